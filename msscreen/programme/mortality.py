"""Death from other causes: from a life table, a fitted lifelines model, or the fit itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, listing
from msscreen.data.rates_by_age import check_life_table
from msscreen.exceptions import AssumptionWarning, Finding
from msscreen.programme.arguments import MortalityLike
from msscreen.programme.integrals import Deaths, Hazard
from msscreen.programme.source import OLDEST, Mortality, Source

_LIFE_TABLE = "Give a life table, such as mortality=ms.datasets.us_life_table()."
_MANY = 0.1  # of a cohort: too many to be still alive when life is made to end


def mortality_of(given: MortalityLike, source: Source) -> Mortality:
    if given is None:
        return source.own_mortality()
    if isinstance(given, pd.Series):
        return _life_table(given, source.start)
    model, covariates = given if isinstance(given, tuple) and len(given) == 2 else (given, source.covariates)
    if any(kind.__module__.startswith("lifelines.") for kind in type(model).__mro__):
        return _lifelines(model, covariates)
    raise ValueError(
        "mortality must be a Series of yearly hazards indexed by age, or a fitted lifelines model; got a "
        f"{type(given).__name__}. From a table, use table.set_index('age')['hazard']. For a fit's own death rate, "
        "leave it out."
    )


def steps(edges: Floats, rates: Floats) -> Hazard:
    """A hazard that is constant between edges."""
    return Hazard(edges, lambda ages: rates[np.searchsorted(edges[1:-1], ages, side="right"), None])


def _stepwise(label: str, edges: Floats, rates: Floats, findings: list[Finding]) -> Mortality:
    if edges[0] > 0:
        edges, rates = np.append(0.0, edges), np.append(0.0, rates)
    hazard = steps(edges, rates)
    return Mortality(label, float(edges[-1]), edges, lambda _: Deaths(hazard, hazard), findings=findings)


def _cut_short(what: str, end: float, alive: float) -> list[Finding]:
    message = (
        f"{what} ends at age {end:g}, when {alive:.0%} are still alive. They are all taken to die then, which "
        "overstates overdiagnosis and understates lead time. Use a life table that reaches 100 or more."
    )
    return [(message, AssumptionWarning)] if end < 100 and alive > _MANY else []


def extrapolated(what: str, constant: bool, alive: float) -> list[Finding]:
    """Doubts about a model's death rate as one for a whole life. ``alive`` is the share who reach its end."""
    if constant:
        cause = f"{what} is constant, yet it is carried from a study's few years across a whole lifetime"
    elif alive > _MANY:
        cause = f"{what} is carried beyond the ages of its data, and rises too slowly there"
    else:
        return []
    message = (
        f"{cause}: {alive:.0%} would live to {OLDEST:g}. Real mortality climbs steeply with age, so lead time and "
        f"overdiagnosis may be far out. {_LIFE_TABLE}"
    )
    return [(message, AssumptionWarning)]


def _life_table(table: pd.Series, first_onset: float) -> Mortality:
    edges, rates = check_life_table(table)
    findings = _cut_short("The life table", edges[-1], float(np.exp(-rates @ np.diff(edges))))
    if edges[0] > max(first_onset, 1.0):
        message = (
            f"The life table starts at age {edges[0]:g}, but cancers begin from {first_onset:g}. Nobody is taken to "
            "die before it starts. Give it from birth."
        )
        findings.append((message, AssumptionWarning))
    unlabelled = isinstance(table.index, pd.RangeIndex) and table.index.name is None and edges[0] == 0
    if unlabelled and edges[-1] < 95 and rates[-1] > max(0.25, 5 * rates[0]):
        message = (
            f"The life table reaches a hazard of {rates[-1]:.2g} by age {edges[-2]:g}, so its index looks like row "
            "numbers, not ages. Use table.set_index('age')."
        )
        findings.append((message, AssumptionWarning))
    name = "life table" if table.name is None else str(table.name)
    name = name if "life table" in name else f"life table {name!r}"
    return _stepwise(f"{name}; ages {edges[0]:g} to {edges[-2]:g}", edges, rates, findings)


def _lifelines(model: Any, covariates: Any) -> Mortality:
    name = f"lifelines {type(model).__name__}"
    durations = getattr(model, "durations", None)
    durations = getattr(model, "upper_bound", None) if durations is None else durations
    if durations is None:
        raise ValueError(f"mortality is a {name} that has not been fitted to right-censored ages. Call its fit first.")
    last = float(np.nan_to_num(np.asarray(durations, dtype=np.float64), posinf=0.0).max())
    if not 35 <= last <= 125:
        raise ValueError(
            f"The longest duration in the {name} is {last:g}, so its time does not look like age in years. Fit it with "
            "the age at exit as the duration, and the age at entry as entry."
        )
    # Curves that follow the data go flat beyond them, which would mean that nobody dies.
    cox = getattr(model, "baseline_estimation_method", None)
    parametric = cox != "breslow" if cox else hasattr(model, "log_likelihood_")
    edges = np.arange((OLDEST if parametric else np.floor(last)) + 1)
    with np.errstate(all="ignore"):
        cumulative = np.append(0.0, _cumulative_hazard(model, name, covariates, edges[1:]))
    cumulative = cumulative[: np.argmin(np.append(cumulative < 700, False))]  # Kaplan-Meier may reach 0
    edges, rates = edges[: len(cumulative)], np.diff(cumulative)
    if len(rates) < 2 or (rates < -1e-12).any():
        raise ValueError(f"The cumulative hazard of the {name} is undefined, or falls with age. {_LIFE_TABLE}")
    alive = float(np.exp(-cumulative[-1]))
    if parametric:
        findings = extrapolated(f"The death rate of the {name}", bool(np.ptp(rates) < 1e-6 * rates.max()), alive)
    else:
        findings = _cut_short(f"The {name}", edges[-1], alive)
    return _stepwise(f"{name}, by year of age, up to {edges[-1]:g}", edges, rates.clip(0.0, 5.0), findings)


def _cumulative_hazard(model: Any, name: str, covariates: Any, ages: Floats) -> Floats:
    if hasattr(model, "predict_cumulative_hazard"):
        fix = "Give them with it: mortality=(model, {'smoker': 1})."
        person = covariates if isinstance(covariates, pd.DataFrame) else None
        if isinstance(covariates, Mapping | pd.Series):
            person = pd.DataFrame([dict(covariates.items())])
        if person is None or len(person) != 1:
            raise ValueError(f"The {name} needs one person's covariates. {fix}")
        try:
            values = model.predict_cumulative_hazard(person, times=ages)
        except Exception as error:  # lifelines passes on whatever pandas or its formula engine raises
            raise ValueError(f"The {name} needs other covariates than {listing(person)} ({error}). {fix}") from error
    elif type(model).__name__ == "AalenJohansenFitter":
        raise ValueError(f"A {name} gives a cumulative incidence, not a hazard. Use a NelsonAalenFitter.")
    elif hasattr(model, "cumulative_hazard_"):
        values = model.cumulative_hazard_at_times(ages)
    else:
        values = -np.log(model.survival_function_at_times(ages))
    return np.asarray(values, dtype=np.float64).ravel()
