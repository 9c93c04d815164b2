"""The cumulative hazard of a fitted lifelines model, at each step of time that it can speak for.

lifelines itself gives every parametric curve. Its Kaplan-Meier and Nelson-Aalen curves follow their ``timeline`` and
not their data. Its Cox baseline counts people as at risk before they entered, and is interpolated between its steps.
So those are worked out afresh, from the lives that the model keeps.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Floats, listing
from msscreen._storage import storable
from msscreen.data.columns import as_pandas
from msscreen.programme.source import OLDEST

_COVARIATES = "Give them with it, as a pair: (model, {'smoker': 1})."


class Axis(NamedTuple):
    """The times at which a curve is read, and the argument that it is."""

    argument: str
    step: float
    end: float  # for a parametric curve
    is_age: bool = False

    def up_to(self, last: float) -> Floats:
        """The times from the first step to ``last``: whole years of age, or else enough steps to take it in."""
        steps = min(last, 1000.0) / self.step
        count = np.floor(steps) if self.is_age else np.ceil(steps)
        return np.arange(1.0, count + 1) * self.step


AGE = Axis("mortality", 1.0, OLDEST, is_age=True)


class Lives(NamedTuple):
    """The rows that a model was fitted to."""

    entry: Floats
    exit: Floats
    deaths: Floats  # each row's weight if it ends in death, else 0
    risk: Floats  # its weight, times any hazard ratio

    @classmethod
    def of(cls, entry: Any, exit: Any, died: Any, weight: Any, ratio: Any = 1.0) -> "Lives":
        """The lives in a fitter's arrays, without those that are never at risk or have no weight."""
        exit = np.asarray(exit, dtype=np.float64).ravel()
        entry = np.full(len(exit), -np.inf) if entry is None else np.asarray(entry, dtype=np.float64).ravel()
        weight = np.ones(len(exit)) if weight is None else np.asarray(weight, dtype=np.float64).ravel()
        deaths = weight * np.asarray(died, dtype=bool).ravel()
        first = entry[weight > 0].min(initial=np.inf)
        if deaths[exit == first].any():  # as in lifelines, the first to enter are at risk of the deaths at that time
            entry = np.where(entry == first, np.nextafter(first, -np.inf), entry)
        whole = cls(entry, exit, deaths, weight * np.asarray(ratio))
        return whole.only((entry < exit) & (weight > 0))

    def only(self, rows: Any) -> "Lives":
        return Lives(*(each[rows] for each in self))

    def cumulative(self, axis: Axis, step: Callable[[Floats, Floats], Floats]) -> Floats:
        """The cumulative hazard at each step of the axis, up to the last exit.

        ``step`` gives its rise at a time of death, from the deaths and the risk set.
        """
        times, which = np.unique(self.exit, return_inverse=True)
        deaths = np.bincount(which, self.deaths).astype(np.float64)
        leaving = np.bincount(which, self.risk)
        # Those who enter at a time are not at risk of its deaths.
        entering = np.bincount(np.searchsorted(times, self.entry, side="right"), self.risk, len(times))
        at_risk = np.cumsum((leaving - np.append(entering[1:], 0.0))[::-1])[::-1]
        total = np.append(0.0, np.cumsum(np.where(deaths > 0, step(deaths, at_risk), 0.0)))
        return total[np.searchsorted(times, axis.up_to(times[-1]), side="right")]

    def unobserved(self) -> Floats:
        """The years of age, by their start, in which nobody was at risk."""
        starts = AGE.up_to(self.exit.max()) - 1
        entered = np.searchsorted(np.sort(self.entry), starts + 1)
        return np.extract(entered == np.searchsorted(np.sort(self.exit), starts, side="right"), starts)

    def followed(self) -> float:
        """The time up to which enough were followed to show the hazard: a tenth of the censored go beyond it."""
        censored = self.only(self.deaths == 0)
        if not len(censored.exit):
            return float(self.exit.max())
        order = np.argsort(censored.exit)
        gone = np.cumsum(censored.risk[order])
        return float(censored.exit[order][np.searchsorted(gone, 0.9 * gone[-1])])


@storable
class LifeCurve(NamedTuple):
    """A model's cumulative hazard, and what is known of its data."""

    cumulative: Floats  # after each step
    parametric: bool = False
    unobserved: Floats = np.zeros(0)
    followed: float = np.inf  # few were at risk after this time
    deaths: float = np.inf  # in its data, as are the durations
    durations: Floats = np.zeros(0)

    @classmethod
    def of(cls, cumulative: Floats, lives: Lives) -> "LifeCurve":
        """A curve that is not parametric, and rests on these lives."""
        return cls(cumulative, unobserved=lives.unobserved(), followed=lives.followed(), deaths=lives.deaths.sum())


def _is_a(model: Any, *names: str) -> bool:
    """Whether the model is of one of these classes. They are named, so that lifelines need not be imported."""
    return any(kind.__name__ in names for kind in type(model).__mro__)


@storable
class Fitter:
    """A fitted lifelines model. It holds its subjects' records, so only the curves that were read of it are stored."""

    def __init__(self, model: Any, name: str, has_covariates: bool, curves: dict[str, LifeCurve]) -> None:
        self._model = model
        self.name = name
        self._has_covariates = has_covariates
        self._curves = curves

    @classmethod
    def around(cls, given: Any) -> Any:
        """A lifelines model as a ``Fitter``, also in a pair with its covariates. Anything else is left as it is."""
        if isinstance(given, tuple) and len(given) == 2:
            return cls.around(given[0]), given[1]
        if not any(kind.__module__.startswith("lifelines.") for kind in type(given).__mro__):
            return given
        return cls(given, f"lifelines {type(given).__name__}", _is_a(given, "RegressionFitter"), {})

    def _state(self) -> dict[str, Any]:
        curves = {key: curve._replace(durations=np.zeros(1)) for key, curve in self._curves.items()}
        return {"model": None, "name": self.name, "has_covariates": self._has_covariates, "curves": curves}

    def curve(self, covariates: Any, axis: Axis = AGE) -> LifeCurve:
        personal = self._has_covariates and covariates is not None
        person = _person(self.name, covariates).to_dict("records") if personal else None
        key = repr((person, axis.argument, float(axis.end)))
        if key not in self._curves:
            with np.errstate(all="ignore"):
                self._curves[key] = life_curve(self._model, self.name, covariates, axis)
        return self._curves[key]

    def unused(self, covariates: Any) -> list[str]:
        """An objection if covariates were given with a model that has none."""
        if covariates is None or not len(covariates) or self._has_covariates:
            return []
        problem = f"The {self.name} has no covariates, yet some are given with it."
        return [f"{problem} Fit it to such people, and give it alone."]


def life_curve(model: Any, name: str, covariates: Any, axis: Axis = AGE) -> LifeCurve:
    """A model's curve along an axis, at one person's covariates. ``name`` is what messages call the model."""
    if _is_a(model, "AalenJohansenFitter"):
        raise ValueError(
            f"A {name} gives a cumulative incidence, not a hazard. Use a NelsonAalenFitter, with that kind of death "
            "as the event and every other exit censored."
        )
    durations = _durations(model, name, axis)
    return _curve(model, name, covariates, axis, durations.max(initial=0.0))._replace(durations=durations)


def _curve(model: Any, name: str, covariates: Any, axis: Axis, last: float) -> LifeCurve:
    if _is_a(model, "KaplanMeierFitter", "NelsonAalenFitter", "BreslowFlemingHarringtonFitter"):
        return _nonparametric(model, name, axis, last)
    ages = axis.up_to(axis.end)
    if not _is_a(model, "RegressionFitter"):
        return LifeCurve(np.ravel(model.cumulative_hazard_at_times(ages)), parametric=True)
    person = _person(name, covariates)
    if _is_a(model, "CoxTimeVaryingFitter"):
        return _time_varying_cox(model, name, person, axis)
    if _is_a(model, "AalenAdditiveFitter"):
        curve = _predicted(name, model.predict_cumulative_hazard, person)
        return LifeCurve(_at_ages(curve, ages[ages <= curve.index.max()]))
    if getattr(model, "baseline_estimation_method", None) == "breslow":
        return _cox(model, name, person, axis)
    return LifeCurve(np.ravel(_predicted(name, model.predict_cumulative_hazard, person, times=ages)), parametric=True)


def _durations(model: Any, name: str, axis: Axis) -> Floats:
    """The durations in the model's data, which on an axis of age must look like ages."""
    ends = [getattr(model, each) for each in ("durations", "lower_bound", "upper_bound") if hasattr(model, each)]
    if hasattr(model, "start_stop_and_events"):
        ends = [model.start_stop_and_events["stop"]]
    if not ends:
        raise ValueError(f"{axis.argument} is a {name} that has not been fitted. Call its fit first.")
    durations = np.concatenate([np.ravel(each) for each in ends]).astype(np.float64)
    durations = durations[durations < 1e20]  # lifelines may put 1e25 for an open end
    last = durations.max(initial=0.0)
    if axis.is_age and not 35 <= last <= 125:
        raise ValueError(
            f"The longest duration in the {name} is {last:g}, so its time does not look like age in years. Fit it with "
            "the age at exit as the duration, and the age at entry as entry."
        )
    return np.asarray(durations)


def _at_ages(curve: pd.DataFrame, ages: Floats) -> Floats:
    """The values at these ages of a step function that is 0 before its first time."""
    return np.append(0.0, curve.to_numpy().ravel())[np.searchsorted(curve.index, ages, side="right")]


def _nonparametric(model: Any, name: str, axis: Axis, last: float) -> LifeCurve:
    """The curve of a Kaplan-Meier, Nelson-Aalen or Breslow-Fleming-Harrington fitter."""
    censoring = vars(model)["_censoring_type"].value
    if censoring == "interval":
        raise ValueError(
            f"A {name} of interval-censored ages gives only bounds on survival, not one hazard. Use a parametric "
            "fitter, such as WeibullFitter, with fit_interval_censoring."
        )
    if censoring == "left":
        ages = axis.up_to(min(last, np.max(model.timeline)))
        return LifeCurve(_at_ages(-np.log(model.survival_function_), ages))

    def step(deaths: Floats, at_risk: Floats) -> Floats:
        if _is_a(model, "KaplanMeierFitter"):
            return np.where(deaths < at_risk * (1 - 1e-9), -np.log1p(-deaths / at_risk), np.inf)
        if getattr(model, "nelson_aalen_smoothing", True):  # tied deaths come one after another
            return np.asarray(special.digamma(at_risk + 1) - special.digamma(at_risk - deaths + 1))
        return deaths / at_risk

    lives = Lives.of(model.entry, model.durations, model.event_observed, model.weights)
    return LifeCurve.of(lives.cumulative(axis, step), lives)


def _person(name: str, covariates: Any) -> pd.DataFrame:
    """One person's covariates, as a table of one row."""
    covariates = as_pandas(covariates)
    if isinstance(covariates, Mapping | pd.Series):
        covariates = pd.DataFrame([dict(covariates.items())])
    if not isinstance(covariates, pd.DataFrame) or len(covariates) != 1:
        raise ValueError(f"The {name} needs one person's covariates. {_COVARIATES}")
    return covariates.reset_index(drop=True)


def _predicted(name: str, predict: Callable[..., Any], person: pd.DataFrame, **options: Any) -> Any:
    """What ``predict`` gives for the person. Any failure is put down to her covariates."""
    try:
        return predict(person, **options)
    except Exception as error:  # lifelines passes on whatever pandas or its formula engine raises
        raise ValueError(
            f"The {name} needs other covariates than {listing(person)} ({error}). {_COVARIATES}"
        ) from error


def _cox(model: Any, name: str, person: pd.DataFrame, axis: Axis) -> LifeCurve:
    """Breslow's baseline in the person's stratum, times her hazard ratio."""
    ratios = vars(vars(model).get("_model", model))["_predicted_partial_hazards_"]["P"]  # indexed by stratum
    own = np.ones(len(ratios), dtype=bool)
    strata = [model.strata] if isinstance(model.strata, str) else model.strata
    for column in strata or []:
        if column not in person:
            raise ValueError(f"The {name} is stratified by {column!r}, which the covariates lack. {_COVARIATES}")
        levels = ratios.index.get_level_values(column)
        own &= levels == person[column].iloc[0]
        if not own.any():
            raise ValueError(
                f"The {name} has no stratum with {column} = {listing(person[column])}. "
                f"Choose from: {listing(levels.unique(), 20)}."
            )
    lives = Lives.of(model.entries, model.durations, model.event_observed, model.weights * own, ratios)
    ratio = np.ravel(_predicted(name, model.predict_partial_hazard, person))
    return LifeCurve.of(ratio * lives.cumulative(axis, np.divide), lives)


def _time_varying_cox(model: Any, name: str, person: pd.DataFrame, axis: Axis) -> LifeCurve:
    """The fitter's baseline, times the hazard ratio of a person whose covariates stay constant."""
    if model.strata is not None or (np.asarray(model.weights) != 1).any():
        raise ValueError(
            f"The baseline of a {name} does not allow for its {'weights' if model.strata is None else 'strata'}. "
            "Fit the same rows with CoxPHFitter, giving their start as entry_col."
        )
    rows = model.start_stop_and_events
    lives = Lives.of(rows["start"], rows["stop"], rows["event"], None)
    ratio = np.ravel(_predicted(name, model.predict_partial_hazard, person))
    baseline = _at_ages(model.baseline_cumulative_hazard_, axis.up_to(lives.exit.max()))
    return LifeCurve.of(ratio * baseline, lives)


def with_covariates(given: Any, own: Any) -> tuple[Any, Any]:
    """A model and its covariates: those paired with it, or else the person's ``own``."""
    if isinstance(given, tuple) and len(given) == 2:
        return given[0], given[1]
    return given, own
