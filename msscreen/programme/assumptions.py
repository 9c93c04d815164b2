"""What an evaluation assumes beside the disease: death from other causes, survival from the cancer, and recall."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from msscreen._common import Floats, listing
from msscreen.data.rates_by_age import check_life_table
from msscreen.formula.recipe import by_stage
from msscreen.programme.arguments import MortalityLike, SurvivalLike, check_share
from msscreen.programme.disease import Deaths, Hazard
from msscreen.programme.lifelines_curves import Axis, is_lifelines, life_curve, unused_covariates
from msscreen.programme.source import OLDEST, Doubts, Mortality, Source

_LIFE_TABLE = "Give a life table, such as mortality=ms.datasets.us_life_table()."
_MANY = 0.1  # of a cohort: too many to be still alive when life is made to end
_STEP = 1 / 16  # years, in a curve of survival
_LONG_ENOUGH = 20.0  # years of follow-up after a diagnosis
_TOO_LONG = 75.0  # to be years of follow-up


class Assumptions:
    """The user's keywords, as given. Each person of a study reads them at her own covariates."""

    def __init__(
        self, mortality: MortalityLike = None, survival: SurvivalLike = None, recall: float | None = None
    ) -> None:
        self.mortality = mortality
        self.survival = copy(survival)
        self.recall = None if recall is None else check_share("recall", recall)

    def stored(self) -> dict[str, Any]:
        """The constructor's arguments, as a saved study holds them."""
        survival = None if self.survival is None else dict(self.survival.items())
        return {"mortality": self.mortality, "survival": survival, "recall": self.recall}

    def mortality_of(self, person: Source) -> Mortality:
        """Her death from other causes: from a life table, a fitted lifelines model, or her fit itself."""
        given = self.mortality
        if given is None:
            return person.own_mortality()
        if isinstance(given, pd.Series):
            return _life_table(given, person.start)
        model, covariates = _with_covariates(given, person)
        if is_lifelines(model):
            return _lifelines(model, covariates, person.start, paired=model is not given)
        raise ValueError(
            "mortality must be a Series of yearly hazards indexed by age, or a fitted lifelines model; got a "
            f"{type(given).__name__}. From a table, use table.set_index('age')['hazard']. For a fit's own death rate, "
            "leave it out."
        )

    def survival_of(self, person: Source, end: float) -> "Survival | None":
        """Her survival from the cancer, for up to ``end`` years. None if none was given."""
        return None if self.survival is None else Survival(self.survival, person, end)


def _with_covariates(given: Any, person: Source) -> tuple[Any, Any]:
    """A model and its covariates: those paired with it, or else the person's."""
    if isinstance(given, tuple) and len(given) == 2:
        return given[0], given[1]
    return given, person.covariates


def _stepwise(label: str, edges: Floats, rates: Floats, doubts: Doubts) -> Mortality:
    """The mortality with these rates between these edges, and with none before the first."""
    if edges[0] > 0:
        edges = np.append(0.0, edges)
        rates = np.append(0.0, rates)
    hazard = Hazard.in_steps(edges, rates)
    return Mortality(label, float(edges[-1]), edges, lambda _: Deaths(hazard, hazard), doubts)


def _cut_short(what: str, end: float, alive: float) -> Doubts:
    """A warning if life is made to end early, with a large share ``alive``."""
    message = (
        f"{what} ends at age {end:g}, when {alive:.0%} are still alive. They are all taken to die then, which "
        "overstates overdiagnosis and understates lead time. Use a life table that reaches 100 or more."
    )
    return {"mortality ends early": message} if end < 100 and alive > _MANY else {}


def extrapolated(what: str, constant: bool, alive: float) -> Doubts:
    """Doubts about a model's death rate as one for a whole life. ``alive`` is the share who reach its end."""
    if constant:
        cause = f"{what} is constant, yet it is carried from a study's few years across a whole lifetime"
    elif alive > _MANY:
        cause = f"{what} is carried beyond the ages of its data, and rises too slowly there"
    else:
        return {}
    message = (
        f"{cause}: {alive:.0%} would live to {OLDEST:g}. Real mortality climbs steeply with age, so lead time and "
        f"overdiagnosis may be far out. {_LIFE_TABLE}"
    )
    return {"mortality extrapolated": message}


def _starts_late(what: str, start: float, first_onset: float) -> Doubts:
    """A warning if the rates of death start after cancers do."""
    message = (
        f"{what} starts at age {start:g}, but cancers begin from {first_onset:g}. Nobody is taken to die before it "
        "starts. Give it from birth, or let onset begin then."
    )
    return {"mortality starts late": message} if start > max(first_onset, 1.0) else {}


def _life_table(table: pd.Series, first_onset: float) -> Mortality:
    """The mortality in a Series of yearly hazards by age."""
    edges, rates = check_life_table(table)
    doubts = _cut_short("The life table", edges[-1], float(np.exp(-rates @ np.diff(edges))))
    doubts |= _starts_late("The life table", edges[0], first_onset)
    too_soon = edges[0] <= 1 and edges[-1] < 95 and rates[-1] > max(0.25, 5 * rates[0])
    too_late = edges[-1] > 130 and len(np.unique(rates)) > 20
    if table.index.dtype.kind in "iu" and table.index.name is None and (too_soon or too_late):
        doubts["row numbers"] = (
            f"The life table reaches a hazard of {rates[-1]:.2g} by age {edges[-2]:g}, so its index looks like row "
            "numbers, not ages. Use table.set_index('age')."
        )
    name = "life table" if table.name is None else str(table.name)
    if "life table" not in name:
        name = f"life table {name!r}"
    return _stepwise(f"{name}; ages {edges[0]:g} to {edges[-2]:g}", edges, rates, doubts)


def _lifelines(model: Any, covariates: Any, first_onset: float, paired: bool) -> Mortality:
    """A lifelines model's mortality, by year of age. ``paired`` says whether the user gave it the covariates."""
    name = f"lifelines {type(model).__name__}"
    with np.errstate(all="ignore"):
        curve = life_curve(model, name, covariates)
    cumulative = np.append(0.0, curve.cumulative)
    cumulative = cumulative[: np.argmin(np.append(cumulative < 700, False))]  # Kaplan-Meier may reach 0
    edges = np.arange(float(len(cumulative)))
    rates = np.diff(cumulative)
    if len(rates) < 2:
        raise ValueError(f"The cumulative hazard of the {name} is undefined or infinite from age 2. {_LIFE_TABLE}")
    falls = rates < -1e-12
    if falls.any():
        raise ValueError(f"The {name} gives a negative hazard at age {listing(edges[:-1][falls])}. {_LIFE_TABLE}")
    alive = np.exp(-cumulative)
    if curve.parametric:
        constant = bool(np.ptp(rates) < 1e-6 * rates.max())
        doubts = extrapolated(f"The death rate of the {name}", constant, alive[-1])
    else:
        doubts = _cut_short(f"The {name}", edges[-1], alive[-1])
    unobserved = np.isin(edges, curve.unobserved)
    start = float(np.argmin(unobserved))
    doubts |= _starts_late(f"The {name}, whose subjects entered late,", start, first_onset)
    gaps = unobserved & (edges > max(start, first_onset - 1)) & (alive > _MANY)
    if gaps.any():
        message = f"Nobody in the {name} was at risk at age {listing(edges[gaps])}, so nobody is taken to die then."
        doubts["nobody at risk"] = f"{message} {_LIFE_TABLE}"
    if paired:
        doubts |= unused_covariates(model, name, covariates)
    return _stepwise(f"{name}, by year of age, up to {edges[-1]:g}", edges, rates.clip(0.0, 5.0), doubts)


class Survival:
    """The time to death from the cancer, by the stage at diagnosis."""

    def __init__(self, given: Any, source: Source, end: float) -> None:
        if not source.stages:
            raise ValueError(
                "survival needs a natural history with stages. Here screening helps only through the stage at "
                "diagnosis, so without stages it would save nobody by construction. Fit with stage= and stages=, or "
                "use NaturalHistory.from_stages."
            )
        if not isinstance(given, Mapping | pd.Series):
            raise ValueError(
                f"survival must be a dict with an entry for each of the stages {listing(source.stages, 20)}; got a "
                f"{type(given).__name__}."
            )
        self.doubts: Doubts = {}
        self._times = np.arange(2 * np.ceil(end / _STEP) + 1) * _STEP / 2
        entries = zip(source.stages, by_stage("survival", given, source.stages), strict=True)
        names, self._curves = zip(*(self._read(stage, each, source) for stage, each in entries), strict=True)
        self.label = "; ".join(
            f"{stage}: {name}, {np.interp(10, self._times, curve):.0%} at 10 years"
            for stage, name, curve in zip(source.stages, names, self._curves, strict=True)
        )

    def _read(self, stage: Any, given: Any, source: Source) -> tuple[str, Floats]:
        """The name of one stage's curve, and its survival function at each half step."""
        argument = f"survival[{stage!r}]"
        model, covariates = _with_covariates(given, source)
        if is_lifelines(model):
            name = f"lifelines {type(model).__name__}"
            curve = self._from_lifelines(argument, name, model, covariates)
            if model is not given:
                self.doubts |= unused_covariates(model, name, covariates)
        elif hasattr(given, "sf") and not callable(given):
            name = getattr(getattr(given, "dist", None), "name", "stated")
            curve = np.asarray(given.sf(self._times[:, None]))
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

    def _from_lifelines(self, argument: str, name: str, model: Any, covariates: Any) -> Floats:
        """A lifelines model's survival function at each half step. It is flat beyond the model's data."""
        with np.errstate(all="ignore"):
            curve = life_curve(model, name, covariates, Axis(argument, _STEP / 2, self._times[-1]))
        known = np.exp(-np.r_[0.0, curve.cumulative])
        if curve.last > _TOO_LONG:
            self.doubts[f"{argument} not in years"] = (
                f"The longest duration in {argument} is {curve.last:g}, and is taken to be in years from diagnosis. "
                "If it is in months or days, or is an age, refit that model."
            )
        if not curve.parametric and curve.last < _LONG_ENOUGH and known[-1] > 0.1:
            self.doubts[f"{argument} ends early"] = (
                f"The {name} of {argument} ends after {curve.last:.3g} years, with {known[-1]:.0%} alive. None of them "
                "is taken to die of the cancer later. To extrapolate, use a parametric fitter."
            )
        return np.asarray(known[np.minimum(np.arange(len(self._times)), len(known) - 1)])

    def prospects(self, other_death: Hazard, end: float, ages: Floats) -> tuple[list[Floats], list[Floats]]:
        """By stage, for cancers that surface at these ages: the deaths from them, and the years lived afterwards.

        Both are (*ages, draws), and count the chance of being alive then. They are convolutions over steps of age.
        """
        count = len(self._times) // 2
        alive = np.exp(-other_death.cumulative(end - (np.arange(count) + 0.5) * _STEP))
        place = ((end - ages) / _STEP).clip(0, count - 1e-9)
        left = place.astype(np.int64)

        def over_life(by_step: Floats) -> Floats:
            table = np.vstack([0 * alive[:1], signal.fftconvolve(alive, by_step[:, None], axes=0)[:count]]).clip(0.0)
            return np.asarray(table[left] + (place - left)[..., None] * (table[left + 1] - table[left]))

        dying = [over_life(-np.diff(curve[::2])) for curve in self._curves]
        # Simpson's rule gives the years lived in each step.
        living = [over_life((curve[:-1:2] + 4 * curve[1::2] + curve[2::2]) * _STEP / 6) for curve in self._curves]
        return dying, living
