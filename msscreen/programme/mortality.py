"""Death from other causes: from a life table, a fitted lifelines model, or the fit itself."""

from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, listing
from msscreen.data.rates_by_age import check_life_table
from msscreen.exceptions import AssumptionWarning, Finding
from msscreen.programme.arguments import MortalityLike
from msscreen.programme.integrals import Deaths, Hazard
from msscreen.programme.lifelines_curves import is_lifelines, life_curve, unused_covariates
from msscreen.programme.source import OLDEST, Mortality, Source

_LIFE_TABLE = "Give a life table, such as mortality=ms.datasets.us_life_table()."
_MANY = 0.1  # of a cohort: too many to be still alive when life is made to end


def mortality_of(given: MortalityLike, source: Source) -> Mortality:
    if given is None:
        return source.own_mortality()
    if isinstance(given, pd.Series):
        return _life_table(given, source.start)
    model, covariates = given if isinstance(given, tuple) and len(given) == 2 else (given, source.covariates)
    if is_lifelines(model):
        return _lifelines(model, covariates, source.start, paired=model is not given)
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
        edges = np.append(0.0, edges)
        rates = np.append(0.0, rates)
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


def _starts_late(what: str, start: float, first_onset: float) -> list[Finding]:
    message = (
        f"{what} starts at age {start:g}, but cancers begin from {first_onset:g}. Nobody is taken to die before it "
        "starts. Give it from birth, or let onset begin then."
    )
    return [(message, AssumptionWarning)] if start > max(first_onset, 1.0) else []


def _life_table(table: pd.Series, first_onset: float) -> Mortality:
    edges, rates = check_life_table(table)
    findings = _cut_short("The life table", edges[-1], float(np.exp(-rates @ np.diff(edges))))
    findings += _starts_late("The life table", edges[0], first_onset)
    too_soon = edges[0] <= 1 and edges[-1] < 95 and rates[-1] > max(0.25, 5 * rates[0])
    too_late = edges[-1] > 130 and len(np.unique(rates)) > 20
    if table.index.dtype.kind in "iu" and table.index.name is None and (too_soon or too_late):
        message = (
            f"The life table reaches a hazard of {rates[-1]:.2g} by age {edges[-2]:g}, so its index looks like row "
            "numbers, not ages. Use table.set_index('age')."
        )
        findings.append((message, AssumptionWarning))
    name = "life table" if table.name is None else str(table.name)
    name = name if "life table" in name else f"life table {name!r}"
    return _stepwise(f"{name}; ages {edges[0]:g} to {edges[-2]:g}", edges, rates, findings)


def _lifelines(model: Any, covariates: Any, first_onset: float, paired: bool) -> Mortality:
    name = f"lifelines {type(model).__name__}"
    with np.errstate(all="ignore"):
        curve = life_curve(model, name, covariates)
    cumulative = np.append(0.0, curve.cumulative)
    cumulative = cumulative[: np.argmin(np.append(cumulative < 700, False))]  # Kaplan-Meier may reach 0
    edges = np.arange(float(len(cumulative)))
    rates = np.diff(cumulative)
    if len(rates) < 2:
        raise ValueError(f"The cumulative hazard of the {name} is undefined or infinite from age 2. {_LIFE_TABLE}")
    if (falls := rates < -1e-12).any():
        raise ValueError(f"The {name} gives a negative hazard at age {listing(edges[:-1][falls])}. {_LIFE_TABLE}")
    alive = np.exp(-cumulative)
    if curve.parametric:
        findings = extrapolated(f"The death rate of the {name}", bool(np.ptp(rates) < 1e-6 * rates.max()), alive[-1])
    else:
        findings = _cut_short(f"The {name}", edges[-1], alive[-1])
    unobserved = np.isin(edges, curve.unobserved)
    start = float(np.argmin(unobserved))
    findings += _starts_late(f"The {name}, whose subjects entered late,", start, first_onset)
    if (gaps := unobserved & (edges > max(start, first_onset - 1)) & (alive > _MANY)).any():
        message = f"Nobody in the {name} was at risk at age {listing(edges[gaps])}, so nobody is taken to die then."
        findings.append((f"{message} {_LIFE_TABLE}", AssumptionWarning))
    findings += unused_covariates(model, name, covariates) if paired else []
    return _stepwise(f"{name}, by year of age, up to {edges[-1]:g}", edges, rates.clip(0.0, 5.0), findings)
