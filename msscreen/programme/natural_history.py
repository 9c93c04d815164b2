"""A disease apart from any data: how it begins, how long it hides, and how well a screen finds it."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from msscreen._common import Seed
from msscreen.base.summary import Summary
from msscreen.data.rates_by_age import check_incidence
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.programme.deconvolution import AGES, STEP, deconvolve
from msscreen.programme.evaluation import Evaluation
from msscreen.programme.source import Source
from msscreen.programme.stated import DensityOnsets, StatedOnset, StatedSojourn, StatedSource, check_share, hazard_onset
from msscreen.programme.study import Study, run


class NaturalHistory:
    """A disease to try schedules on. State one, deconvolve one, or take it from a fit with ``res.natural_history``.

    Parameters
    ----------
    onset
        The yearly hazard of becoming preclinical: a number, a function of age, or a Series by age, which is constant
        from each age on and 0 before the first.
    sojourn
        The years from onset to clinical diagnosis, death aside: a frozen scipy distribution, or a function of the age
        of onset that returns one.
    sensitivity
        The chance that a screen finds a preclinical cancer: a number, or a function called with the keywords ``age``
        and ``since_onset``.
    indolent
        The share of onsets that never progress, yet can be screen-detected.
    """

    _source: Source

    def __init__(self, onset: Any, sojourn: Any, sensitivity: Any, indolent: float = 0) -> None:
        self._source = StatedSource(hazard_onset(onset), StatedSojourn(sojourn), sensitivity, indolent)

    @classmethod
    def _of(cls, source: Source) -> Self:
        history = cls.__new__(cls)
        history._source = source
        return history

    @classmethod
    def from_incidence(
        cls, incidence: pd.Series, *, sojourn: Any, sensitivity: Any, indolent: float = 0, bandwidth: float = 1.75
    ) -> Self:
        """The natural history that gives a known clinical incidence without screening, by Pinsky's deconvolution.

        ``incidence`` holds yearly rates by age: linear between its points, flat beyond them. It fixes the onset of
        progressive cancers, and ``indolent`` ones come on top. ``bandwidth`` is the smoother's half-width in years.
        """
        (ages, rates), stated = check_incidence(incidence), StatedSojourn(sojourn)
        onset = deconvolve(ages, rates, stated.at if stated.by_age else stated.given, bandwidth)
        label = f"deconvolved from clinical incidence at ages {ages[0]:g} to {ages[-1]:g}, flat beyond them"
        if (progressive := onset.density[AGES < 100].clip(0.0).sum() * STEP) >= 1 - check_share("indolent", indolent):
            raise ValueError(
                f"This incidence gives {progressive:.0%} of people a progressive cancer by age 100, so with "
                f"indolent={indolent:g} there would be more onsets than people. It is taken as a density, which suits "
                "only a rare disease: check its units, or state onset as a hazard with ms.NaturalHistory."
            )
        for message in onset.problems():
            warn(message, AssumptionWarning)
        up_to = partial(DensityOnsets, onset.density[:, None] / (1 - indolent))
        return cls._of(StatedSource(StatedOnset(label, 0.0, np.zeros(0), up_to), stated, sensitivity, indolent))

    def __repr__(self) -> str:
        return f"<NaturalHistory: {'; '.join(f'{name.lower()}: {value}' for name, value in self._source.facts())}>"

    def summary(self) -> Summary:
        """What it assumes."""
        return Summary("Natural history", self._source.facts(), [], self._source.notes())

    def evaluate(
        self,
        ages: Any,
        *,
        mortality: Any = None,
        attendance: Any = 1.0,
        draws: Any = 1000,
        rng: Seed = 0,
        alpha: float = 0.05,
    ) -> Evaluation:
        """Lead time, overdiagnosis and workload in a birth cohort that is offered screens at these ages.

        Parameters
        ----------
        ages
            Ascending, in years. An empty list means no screening.
        mortality
            Death from other causes: a Series of yearly hazards by age, each constant until the next, whose last year
            nobody outlives; a lifelines model fitted with age as time; or a pair of a lifelines regression and one
            person's covariates. If the history is from a fit with a ``death`` block, leave it out to use that.
        attendance
            The chance of attending a screen, independently of the others: one share, a list with one for each screen,
            or a Series by age.
        draws, rng, alpha
            If the history is from a fit, intervals come from this many draws (0 for none), or from the replicates of
            ``res.bootstrap(n)``. The default ``rng`` gives the same intervals each time.
        """
        study = Study(self._source, mortality)
        return Evaluation(run([study], [study.schedule(ages, attendance)], draws, rng, alpha)[0][0])


def history_of(given: Any, at: Any, onset_from: float | None) -> NaturalHistory:
    """A natural history as it stands, or that of a fit."""
    if isinstance(given, NaturalHistory):
        if at is not None or onset_from is not None:
            raise ValueError("at and onset_from are for a fit. A natural history already has them: leave them out.")
        return given
    if not hasattr(given, "natural_history"):
        raise ValueError(
            "source must be a NaturalHistory, or the fit of a ScreeningModel or ConvolutionModel; got a "
            f"{type(given).__name__}."
        )
    if onset_from is not None and not given._takes_onset_from:
        raise ValueError("In a ConvolutionModel the clinical incidence says when onset begins. Leave onset_from out.")
    history: NaturalHistory = given.natural_history(at, **({} if onset_from is None else {"onset_from": onset_from}))
    return history
