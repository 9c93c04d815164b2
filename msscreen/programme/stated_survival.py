"""Survival from the cancer as the user states it, by stage; and whether a curve can stand for the years counted."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import signal

from msscreen._common import Floats, listing
from msscreen.formula.recipe import by_stage
from msscreen.programme.arguments import is_discrete
from msscreen.programme.lifelines_curves import Axis, Fitter, LifeCurve, with_covariates
from msscreen.programme.source import Source

_STEP = 1 / 16  # years, in a curve of survival
_LIFE_LEFT = 30.0  # years after a diagnosis, by which most have died of something else
_MOST_MISSED = 0.05  # of the deaths from a cancer: those after the end of its curve
_STRAY = 3  # deaths: so few in a flat tail do not show that it goes on falling
# Years of follow-up that nobody reaches, and that few do.
_TOO_LONG = 75.0
_VERY_LONG = 50.0


def _last_step(distribution: Any, times: Floats) -> Floats:
    """The times, moved back to where a discrete distribution last stepped. Some of scipy's are wrong in between."""
    if not is_discrete(distribution) or hasattr(distribution.dist, "xk"):  # listed values need not be whole
        return times
    first = distribution.support()[0]
    return np.asarray(first + np.floor(times - first))


def _not_years(argument: str, durations: Floats) -> list[str]:
    """An objection if these times from diagnosis are too long to be years."""
    if durations.max() <= _TOO_LONG and (durations > _VERY_LONG).mean() <= 0.1:
        return []
    return [
        f"The durations in {argument} reach {durations.max():g}, too long for years from diagnosis: they look like "
        f"months, days or ages. Refit that model in years. If they are years, censor them at {_VERY_LONG:g}, or give a "
        "scipy distribution."
    ]


def _share_missed(times: Floats, alive: Floats, curve: LifeCurve, needed: float) -> float:
    """The share of the deaths in the years ``needed`` that would come after a curve's end, if they went on as before.

    The time for which enough were followed is cut into thirds. The last two give the ratio of a geometric series.
    """
    third = min(curve.followed, times[-1]) / 3
    if third <= 0:
        return 1.0
    first, earlier, later = -np.diff(np.interp(third * np.arange(4), times, alive))
    dead = first + earlier + later
    if later <= 0:
        return 0.0
    decay = min(later / (earlier + _STRAY * dead / max(curve.deaths, 1.0)), 1.0)
    further = np.arange(np.ceil(needed / third))
    # How much of each further third lies between the curve's end and the last year needed.
    counted = np.diff(np.clip(third * (3 + further), times[-1], max(needed, times[-1]))) / third
    missed = min(later * decay ** further[1:] @ counted, 1 - dead)
    return float(missed / (dead + missed))


def _incomplete(what: str, curve: LifeCurve, needed: float) -> list[str]:
    """Objections if a curve that is not parametric stops while people still die, or skips years."""
    alive = np.exp(-np.r_[0.0, curve.cumulative])
    times = np.arange(len(alive)) * _STEP / 2
    objections = []
    if _share_missed(times, alive, curve, needed) > _MOST_MISSED:
        objections.append(
            f"{what} ends after {times[-1]:.3g} years, with people still dying of the cancer. Extrapolate it with a "
            "parametric fitter, such as WeibullFitter, or MixtureCureFitter if some are cured. Or give a scipy "
            "distribution."
        )
    skipped = curve.unobserved[curve.unobserved < min(curve.followed, needed) - 1].astype(np.int64)
    if len(skipped):
        objections.append(
            f"{what} has nobody at risk {listing(skipped)} years after diagnosis, so it cannot say who dies then. Fit "
            "it to people followed from diagnosis, or use a parametric fitter."
        )
    return objections


class Survival:
    """The time to death from the cancer, by the stage at diagnosis."""

    by_age = False

    def __init__(self, given: Any, source: Source, end: float, counted: float) -> None:
        """Life lasts to the age ``end``, and nobody is ``counted`` for more than so many years after a diagnosis."""
        stages = source.stages or ("preclinical",)  # as a fit with precursors names a cancer without stages
        if not source.stages and not source.precursors:
            raise ValueError(
                "survival needs a natural history with stages. Here screening helps only through the stage at "
                "diagnosis, so without stages it would save nobody by construction. Fit with stage= and stages=, or "
                "use NaturalHistory.from_stages."
            )
        if not isinstance(given, Mapping | pd.Series):
            raise ValueError(
                f"survival must be a dict with an entry for each of the stages {listing(stages, 20)}; got a "
                f"{type(given).__name__}."
            )
        self.objections = list[str]()  # why a curve cannot stand for the rest of a life
        self._needed = min(counted, _LIFE_LEFT)
        self._times = np.arange(2 * np.ceil(end / _STEP) + 1) * _STEP / 2
        entries = zip(stages, by_stage("survival", given, stages), strict=True)
        names, self._curves = zip(*(self._read(stage, each, source) for stage, each in entries), strict=True)
        self.label = "; ".join(
            f"{stage}: {name}, {np.interp(10, self._times, curve):.0%} at 10 years"
            for stage, name, curve in zip(stages, names, self._curves, strict=True)
        )

    def _read(self, stage: Any, given: Any, source: Source) -> tuple[str, Floats]:
        """The name of one stage's curve, and its survival function at each half step."""
        argument = f"survival[{stage!r}]"
        model, covariates = with_covariates(given, source.covariates)
        if isinstance(model, Fitter):
            name = model.name
            curve = self._from_lifelines(argument, name, model, covariates)
            if model is not given:
                self.objections += model.unused(covariates)
        elif hasattr(given, "sf") and not callable(given):
            name = getattr(getattr(given, "dist", None), "name", "stated")
            curve = np.asarray(given.sf(_last_step(given, self._times[:, None])))
            if curve.shape[1:] != (1,) or not given.support()[0] >= 0:
                raise ValueError(f"{argument} must be one distribution of times of 0 or more, with valid parameters.")
        else:
            raise ValueError(
                f"{argument} must be a frozen scipy distribution of years, such as stats.expon(scale=20), or a fitted "
                f"lifelines model; got {given!r}."
            )
        curve = np.r_[1.0, curve.ravel()[1:]]
        if not (np.diff(curve) <= 1e-9).all():
            raise ValueError(f"The survival function of {argument} rises, or is undefined. Use another model.")
        return name, curve

    def _from_lifelines(self, argument: str, name: str, model: Fitter, covariates: Any) -> Floats:
        """A lifelines model's survival function at each half step. It is flat beyond the model's data."""
        curve = model.curve(covariates, Axis(argument, _STEP / 2, self._times[-1]))
        known = np.exp(-np.r_[0.0, curve.cumulative])
        if not_years := _not_years(argument, curve.durations):
            self.objections += not_years
        elif not curve.parametric:
            self.objections += _incomplete(f"The {name} of {argument}", curve, self._needed)
        return np.asarray(known[np.minimum(np.arange(len(self._times)), len(known) - 1)])

    def at(self, draws: Floats | None) -> Self:
        """Itself, since it is taken as known."""
        return self

    def prospects(
        self, alive: Callable[[Floats], Floats], end: float, ages: Floats, found_at: float | None = None
    ) -> tuple[Floats, Floats]:
        """By stage, for cancers that surface at these ages: the deaths from them, and the years lived afterwards.

        They are convolutions over steps of age. A cancer that a screen found does as well as any other of its stage.
        """
        count = len(self._times) // 2
        spared = alive(end - (np.arange(count) + 0.5) * _STEP)
        place = ((end - ages) / _STEP).clip(0, count - 1e-9)
        left = place.astype(np.int64)

        def over_life(by_step: Floats) -> Floats:
            table = np.vstack([0 * spared[:1], signal.fftconvolve(spared, by_step[:, None], axes=0)[:count]]).clip(0.0)
            return np.asarray(table[left] + (place - left)[..., None] * (table[left + 1] - table[left]))

        dying = [over_life(-np.diff(curve[::2])) for curve in self._curves]
        # Simpson's rule gives the years lived in each step.
        living = [over_life((curve[:-1:2] + 4 * curve[1::2] + curve[2::2]) * _STEP / 6) for curve in self._curves]
        return np.array(dying), np.array(living)
