"""A disease apart from any data: how it begins, how long it hides, and how well a screen finds it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.stats.distributions import rv_frozen

from msscreen import _storage
from msscreen._common import Seed
from msscreen._docs import documented
from msscreen.base import plots
from msscreen.base.averages import Average, each_scenario
from msscreen.base.covariate_values import At
from msscreen.base.engine import Engine
from msscreen.base.summary import Summary
from msscreen.data.rates_by_age import check_incidence
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.inference.quantity import Method
from msscreen.programme.arguments import (
    ARGUMENTS,
    Ages,
    Attendance,
    MortalityLike,
    OnsetLike,
    PricesLike,
    Replicates,
    SensitivityLike,
    SojournLike,
    SurvivalLike,
    check_draws,
    check_share,
)
from msscreen.programme.assumptions import Assumptions
from msscreen.programme.deconvolution import AGES, STEP, deconvolve
from msscreen.programme.evaluation import Evaluation, EvaluationContrast
from msscreen.programme.runs import run
from msscreen.programme.source import LOOK_BACK, Source, incidence_ends_early
from msscreen.programme.stated import StatedOnset, StatedSojourn, StatedSource, StatedStages, hazard_onset
from msscreen.programme.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@_storage.storable
@documented(ARGUMENTS)
class NaturalHistory:
    """A disease to try schedules on. State one, deconvolve one, or take it from a fit with ``res.natural_history``.

    A person becomes preclinical at age ``s`` with density ``g(s) = h(s) exp(-H(s))``, where ``h`` is the hazard of
    onset and ``H`` its integral. With ``f`` the sojourn's density, and death aside, the clinical incidence is::

        I(t) = (1 - indolent) * integral of g(s) f(t - s | s) ds

    Parameters
    ----------
    $onset $sojourn $sensitivity $indolent

    Examples
    --------
    >>> import msscreen as ms
    >>> from scipy import stats
    >>> disease = ms.NaturalHistory(onset=0.003, sojourn=stats.expon(scale=3), sensitivity=0.8)
    >>> result = disease.evaluate(range(50, 75, 2), mortality=ms.datasets.us_life_table())
    >>> print(result.table.loc["lead_time", "estimate"].round(2))
    2.87
    """

    _source: Source

    def __init__(
        self, onset: OnsetLike, sojourn: SojournLike, sensitivity: SensitivityLike, indolent: float = 0
    ) -> None:
        self._source = StatedSource(hazard_onset(onset), StatedSojourn.checked(sojourn), sensitivity, indolent)

    @classmethod
    def _restore(cls, source: Source) -> Self:
        history = cls.__new__(cls)
        history._source = source
        return history

    def _state(self) -> dict[str, Any]:
        return {"source": self._source}

    __reduce__ = _storage.reduce

    @classmethod
    def from_incidence(
        cls,
        incidence: pd.Series,
        *,
        sojourn: SojournLike,
        sensitivity: SensitivityLike,
        indolent: float = 0,
        bandwidth: float = 1.75,
    ) -> Self:
        """The natural history that gives a known clinical incidence without screening, by Pinsky's deconvolution.

        It solves ``I(t) = integral of g(s) f(t - s | s) ds`` for ``g``, the density of onset of progressive cancers.
        Indolent ones come on top. A negative stretch of ``g`` is set to 0 if it is small, and else refused.

        Parameters
        ----------
        incidence : Series
            Yearly rates of clinical diagnosis by age: linear between its points, flat beyond them. Start it at an age
            when the cancer is still rare, and take it into old age.
        $sojourn $sensitivity $indolent
        bandwidth : float, default 1.75
            The half-width in years of the kernel that smooths the onset, from 0 (no smoothing) to 20.

        Returns
        -------
        NaturalHistory
            Its values count as stated, so its evaluations have no intervals.
        """
        ages, rates = check_incidence(incidence)
        stated = StatedSojourn.checked(sojourn)
        onset = deconvolve(ages, rates, stated.at if stated.by_age else stated.given, bandwidth)
        label = f"deconvolved from clinical incidence at ages {ages[0]:g} to {ages[-1]:g}, flat beyond them"
        progressive = onset.density[AGES < 100].clip(0.0).sum() * STEP
        if progressive >= 1 - check_share("indolent", indolent):
            raise ValueError(
                f"This incidence gives {progressive:.0%} of people a progressive cancer by age 100, so with "
                f"indolent={indolent:g} there would be more onsets than people. It is taken as a density, which suits "
                "only a rare disease: check its units, or state onset as a hazard with ms.NaturalHistory."
            )
        if objections := onset.objections() + incidence_ends_early(ages, rates):
            raise ValueError(" ".join(objections))
        for message in onset.problems().values():
            warn(message, AssumptionWarning)
        density = onset.density[:, None] / (1 - indolent)
        every_onset = StatedOnset(label, 0.0, np.zeros(0), "density", [density], float(ages[0]) - LOOK_BACK)
        return cls._restore(StatedSource(every_onset, stated, sensitivity, indolent))

    @classmethod
    def from_stages(
        cls,
        onset: OnsetLike,
        *,
        advance: float | Mapping[Any, float],
        progression: Mapping[Any, float],
        sensitivity: float | Mapping[Any, float],
        indolent: float = 0,
        precursors: Sequence[Any] | None = None,
        recurrence: float = 1,
        regression: float | Mapping[Any, float] = 0,
    ) -> Self:
        """A disease in stages. Onset enters the first, and from each a cancer advances to the next or surfaces.

        Any precursors come before the stages, and onset then enters the first of them.

        Parameters
        ----------
        $onset
        advance : dict or float
            By precursor and by stage, but for the last: the yearly rate of passing to the next.
        progression : dict
            By stage, in order: the yearly rate of clinical diagnosis.
        sensitivity : dict or float
            By precursor and by stage: the chance that a screen finds a lesion there.
        indolent : float, default 0
            The share of cancers that stay in the first stage for life.
        precursors : list, optional
            Lesions that never surface, in order. A screen that finds one removes it, and the person is healthy again.
        recurrence : float, default 1
            The hazard ratio of onset for the rest of her life, once anything has been removed.
        regression : dict or float, default 0
            By precursor: the yearly rate of going back to healthy.

        Returns
        -------
        NaturalHistory
            Its evaluations have the stage shift, and take ``survival``. With precursors they have ``removals`` and
            ``cancers_prevented``.

        Examples
        --------
        >>> import msscreen as ms
        >>> from scipy import stats
        >>> disease = ms.NaturalHistory.from_stages(
        ...     0.002, advance={"early": 0.25}, progression={"early": 0.15, "late": 0.8}, sensitivity=0.8
        ... )
        >>> survival = {"early": stats.expon(scale=90), "late": stats.expon(scale=20)}
        >>> result = disease.evaluate(range(50, 75, 2), mortality=ms.datasets.us_life_table(), survival=survival)
        >>> bool(result.table.loc["mortality_ratio", "estimate"] < 1)
        True
        """
        source = StatedStages(
            hazard_onset(onset), advance, progression, sensitivity, indolent, precursors, recurrence, regression
        )
        return cls._restore(source)

    def __repr__(self) -> str:
        facts = "; ".join(f"{name.lower()}: {value}" for name, value in self._source.facts())
        return f"<NaturalHistory: {facts}>"

    def summary(self) -> Summary:
        """What it assumes.

        Returns
        -------
        $summary
        """
        return Summary("Natural history", self._source.facts(), [], self._source.notes())

    def evaluate(
        self,
        ages: Ages,
        *,
        mortality: MortalityLike = None,
        attendance: Attendance = 1.0,
        survival: SurvivalLike = None,
        recall: float | None = None,
        start: float | None = None,
        until: float | None = None,
        costs: PricesLike = None,
        disutilities: PricesLike = None,
        discount: float = 0.0,
        draws: int | Replicates = 1000,
        rng: Seed = 0,
        alpha: float = 0.05,
        method: Method = None,
    ) -> Evaluation:
        """Lead time, overdiagnosis, workload, and any benefit and cost, of screens at these ages.

        The measures are those of Pinsky (2001, section 4), which are of earlier diagnosis. Lives saved need stages and
        ``survival``, or a fit with ``cancer_death``.

        Parameters
        ----------
        $ages $mortality $attendance $survival $recall $start_life $until $costs $disutilities $discount
        $draws $rng $alpha $method

        Returns
        -------
        Evaluation
            With the measures in ``table``, and each screen's results in ``by_screen``.
        """
        check_draws(draws)
        assumptions = Assumptions(mortality, survival, recall, start, until, costs, disutilities, discount).checked()
        study = Study.checked(self._source, assumptions)
        schedule = study.schedule(ages, attendance)
        return Evaluation(run([study], [schedule], draws, rng, alpha, method)[0][0])


def history_from(source: Source) -> NaturalHistory:
    """The natural history with this source."""
    return NaturalHistory._restore(source)


@documented(ARGUMENTS)
class Evaluates(ABC):
    """What the results of every model of screening can say of the disease over a whole life."""

    _why_no_onset_from: ClassVar[str] = ""

    @property
    @abstractmethod
    def _engine(self) -> Engine: ...

    @abstractmethod
    def _family(self) -> str: ...

    @abstractmethod
    def sojourn_distribution(self, at: At = None) -> rv_frozen: ...

    @abstractmethod
    def natural_history(self, at: At = None) -> NaturalHistory: ...

    def _history(self, at: At, onset_from: float | None) -> NaturalHistory:
        if onset_from is None:
            return self.natural_history(at)
        if self._why_no_onset_from:
            raise ValueError(f"{self._why_no_onset_from} Leave onset_from out.")
        return self.natural_history(at, onset_from=onset_from)  # type: ignore[call-arg]

    def evaluate(
        self,
        ages: Ages,
        *,
        mortality: MortalityLike = None,
        at: At = None,
        attendance: Attendance = 1.0,
        survival: SurvivalLike = None,
        recall: float | None = None,
        start: float | None = None,
        until: float | None = None,
        costs: PricesLike = None,
        disutilities: PricesLike = None,
        discount: float = 0.0,
        onset_from: float | None = None,
        draws: int | Replicates = 1000,
        rng: Seed = 0,
        alpha: float = 0.05,
        method: Method = None,
    ) -> Evaluation | EvaluationContrast:
        """Lead time, overdiagnosis and workload of screens at these ages, and any benefit and cost, with intervals.

        Parameters
        ----------
        $ages $mortality $at_life $attendance $survival $recall $start_life $until $costs $disutilities $discount
        $onset_from $draws $rng $alpha $method

        Returns
        -------
        Evaluation
            With the measures in ``table``, and each screen's results in ``by_screen``. For an ``Average`` with a
            ``contrast`` it is an ``EvaluationContrast``, whose ``table`` has the differences and ratios too.

        Examples
        --------
        >>> import msscreen as ms
        >>> res = ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()).fit()
        >>> res.evaluate(range(50, 75, 2), mortality=ms.datasets.us_life_table(), draws=0)
        <Evaluation: 13 screens, every 2 years from age 50 to 74>
        """
        check_draws(draws)
        people = each_scenario(at) if isinstance(at, Average) and at.contrast else {"": at}
        assumptions = Assumptions(mortality, survival, recall, start, until, costs, disutilities, discount).checked()
        studies = [Study.checked(source_of(self, each, onset_from), assumptions) for each in people.values()]
        schedule = studies[0].schedule(ages, attendance)
        runs = [each[0] for each in run(studies, [schedule], draws, rng, alpha, method)]
        if len(runs) == 1:
            return Evaluation(runs[0])
        return EvaluationContrast(dict(zip(people, runs, strict=True)))

    def plot_sojourn(
        self, at: At = None, *, others: Mapping[str, "Evaluates"] | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the density of the sojourn time.

        Parameters
        ----------
        $at_one
        others : dict, optional
            Fits with other families, by label, to draw beside it.
        $ax

        Returns
        -------
        $axes
        """
        others = {} if others is None else others
        if not isinstance(others, Mapping | pd.Series):
            raise ValueError(f"others must be a dict of fits by label; got a {type(others).__name__}.")
        own = self._family()
        while own in others:
            own += " (this fit)"
        fits = {own: self, **others}
        return plots.densities({name: fit.sojourn_distribution(at) for name, fit in fits.items()}, ax)


def source_of(given: NaturalHistory | Evaluates, at: At, onset_from: float | None) -> Source:
    """The source of a natural history as it stands, or of a fit at these covariates."""
    if isinstance(given, Evaluates):
        return given._history(at, onset_from)._source
    if not isinstance(given, NaturalHistory):
        raise ValueError(
            "source must be a NaturalHistory, or the fit of a ScreeningModel or ConvolutionModel; got a "
            f"{type(given).__name__}."
        )
    if at is not None or onset_from is not None:
        raise ValueError("at and onset_from are for a fit. A natural history already has them: leave them out.")
    return given._source
