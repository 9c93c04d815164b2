"""Death from other causes, from a life table or a lifelines model; and whether its rates can stand for a life."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Bools, Floats, listing
from msscreen.data.limits import MOST_AGES, check_length
from msscreen.data.rates_by_age import check_life_table
from msscreen.programme.disease import Deaths, Hazard
from msscreen.programme.lifelines_curves import Fitter
from msscreen.programme.source import LIFE_TABLE, OLDEST, Mortality

_OLD = 100.0  # rates that reach this age cover a life
_MANY = 0.1  # of a cohort: too many to be still alive when life is made to end
_AGEING = 0.1  # the yearly rise in the log of adults' death rate. It is only a yardstick, and enters no result
_CLOSING = 1.0  # a last hazard above this is meant to end life
# The deaths that may be left out: before rates start, and in gaps between them.
_MOST_BEFORE = 0.05
_MOST_BETWEEN = 0.01


def _stops_early(end: float, alive: float) -> bool:
    return end < _OLD and alive > _MANY


def _is_open_group(edges: Floats, rates: Floats, reach_last: float) -> bool:
    """Whether a table's last hazard can stand for the rest of life, as that of "85 and over" does.

    It then gives about the life expectancy that Gompertz's law does from the row before: ``exp(z) E1(z) / b``, where
    ``b`` is the rate of ageing and ``z b`` the hazard at the last age.
    """
    if rates[-1] > _CLOSING:
        return True
    youngest = 80 if reach_last < 0.5 else 85  # one hazard is too coarse for a wider group
    if len(rates) < 2 or edges[-2] < youngest:
        return False
    width = edges[-2] - edges[-3]
    z = rates[-2] * width / -np.expm1(-_AGEING * width)
    expectancy = np.exp(z) * special.exp1(z) / _AGEING if z > 0 else 0.0
    return bool(1.25 * expectancy * rates[-1] > 1)


def _check_not_row_numbers(table: pd.Series, edges: Floats, rates: Floats) -> None:
    """Refuse a table with an unnamed index, whose people die far too young or live far too long."""
    if table.index.dtype.kind not in "iu" or table.index.name is not None:
        return
    steep = edges[0] <= 1 and len(rates) == edges[-1] - edges[0] and rates[-1] > 5 * rates[0]
    too_soon = steep and (edges[-1] < 70 or (edges[-1] < 95 and rates[-2] > 0.25))
    too_late = edges[-1] > 130 and len(np.unique(rates)) > 20
    if too_soon or too_late:
        raise ValueError(
            f"The life table reaches a hazard of {rates[-1]:.2g} at age {edges[-2]:g}, so its index looks like row "
            "numbers, not ages. Use table.set_index('age'). If they are ages, say so with rename_axis('age')."
        )


def whole_life_table(table: pd.Series) -> pd.Series:
    """A life table that covers old age. If it stops early its last hazard carries on, or else it is refused."""
    check_length("mortality", table, MOST_AGES)
    edges, rates = check_life_table(table)
    _check_not_row_numbers(table, edges, rates)
    if edges[-1] >= _OLD:
        return table
    last = edges[-2]
    reach_last, alive = np.exp(-np.cumsum(np.append(0.0, rates * np.diff(edges)))[-2:])
    if rates[-1] == 1 and _stops_early(last, reach_last):
        raise ValueError(
            f"The life table ends with 1 at age {last:g}, like a column of probabilities of dying. Give death rates, "
            "in which that of the open age group is 1 over its life expectancy."
        )
    if _stops_early(edges[-1], alive) and not _is_open_group(edges, rates, reach_last):
        raise ValueError(
            f"The life table ends at age {last:g} with {alive:.0%} still alive, and its last hazard, {rates[-1]:.2g}, "
            f"cannot stand for all later ages. Give one that reaches {_OLD:g}, or that ends in an open group such as "
            "85 and over. To carry that hazard on all the same, use "
            f"table.reindex(range({edges[0]:.0f}, {OLDEST:g}), method='ffill')."
        )
    step = float(np.median(np.diff(edges[:-1]))) if len(rates) > 1 else OLDEST
    later = np.append(np.arange(last + step, OLDEST - 1, step), OLDEST - 1)
    name = f"{_name(table)}, whose hazard at {last:g} carries on"
    return pd.Series(np.pad(rates, (0, len(later)), "edge"), np.append(edges[:-1], later), name=name)


def _name(table: pd.Series) -> str:
    name = "life table" if table.name is None else str(table.name)
    return name if "life table" in name else f"life table {name!r}"


def extrapolated(what: str, hazard: Hazard) -> list[str]:
    """An objection if a model's death rate, carried across a life, is nothing like anybody's."""
    alive = np.exp(-hazard.cumulative(np.array([OLDEST]))).item()
    at_50, at_90 = hazard(np.array([50.0, 90.0])).ravel()
    if at_90 <= 1.01 * at_50:
        cause = "does not rise with age"
    elif alive > _MANY or at_90 < 2 * at_50:
        cause = "rises too slowly beyond the ages of its data"
    else:
        return []
    return [
        f"{what} {cause}, so it cannot stand for a whole life: it is {at_50:.2g} a year at 50 and {at_90:.2g} at 90, "
        f"and {alive:.0%} would live to {OLDEST:g}. Lead time and overdiagnosis turn on real mortality. {LIFE_TABLE}"
    ]


def _missing_deaths(edges: Floats, rates: Floats, missing: Bools, known: Bools) -> float:
    """Roughly, the share who would die in the ``missing`` periods: by Gompertz's law, at the level of the ``known``."""
    hazards = rates * np.diff(edges)
    known = known & (np.cumsum(hazards) - hazards < -np.log(_MANY))  # the few who live longer say little
    law = np.diff(np.exp(_AGEING * edges))
    return float(-np.expm1(-law[missing].sum() * hazards[known].sum() / law[known].sum()))


def _stepwise(
    what: str, label: str, edges: Floats, rates: Floats, known: Bools, first_onset: float, objections: list[str]
) -> Mortality:
    """The mortality with these rates between edges from birth. Nobody dies in a period whose rate is not ``known``."""
    start = float(edges[np.argmax(known)])
    before = edges[:-1] < start
    died_before = _missing_deaths(edges, rates, before, known)
    if start > first_onset and died_before > _MOST_BEFORE:
        objections.append(
            f"{what} starts at age {start:g}, by when about {died_before:.0%} would have died, but cancers begin from "
            f"{first_onset:g}. Give mortality from birth, with hazards of 0 if nobody is to die sooner."
        )
    gaps = ~known & ~before & (np.cumsum(rates * np.diff(edges)) < -np.log(_MANY))
    if _missing_deaths(edges, rates, gaps, known) > _MOST_BETWEEN:
        ages = listing(edges[:-1][gaps])
        objections.append(f"{what} has nobody at risk at age {ages}, so it cannot say who dies then. {LIFE_TABLE}")
    if start > 1:
        label += f"; nobody dies before {start:g}"
    hazard = Hazard.in_steps(edges, rates)
    return Mortality(label, float(edges[-1]), edges, lambda _: Deaths(hazard, hazard), objections, start)


def from_life_table(table: pd.Series, first_onset: float) -> Mortality:
    """The mortality in a Series of yearly hazards by age."""
    edges, rates = check_life_table(table)
    first = edges[0]
    label = f"{_name(table)}; ages {first:g} to {edges[-2]:g}"
    if first > 0:
        edges = np.append(0.0, edges)
        rates = np.append(0.0, rates)
    return _stepwise("The life table", label, edges, rates, edges[:-1] >= first, first_onset, [])


def from_lifelines(model: Fitter, covariates: Any, first_onset: float, paired: bool) -> Mortality:
    """A lifelines model's mortality, by year of age. ``paired`` says whether the user gave it the covariates."""
    name = model.name
    curve = model.curve(covariates)
    cumulative = np.append(0.0, curve.cumulative)
    cumulative = cumulative[: np.argmin(np.append(cumulative < 700, False))]  # Kaplan-Meier may reach 0
    edges = np.arange(float(len(cumulative)))
    rates = np.diff(cumulative)
    if len(rates) < 2:
        raise ValueError(f"The cumulative hazard of the {name} is undefined or infinite from age 2. {LIFE_TABLE}")
    falls = rates < -1e-12
    if falls.any():
        raise ValueError(f"The {name} gives a negative hazard at age {listing(edges[:-1][falls])}. {LIFE_TABLE}")
    rates = rates.clip(0.0, 5.0)
    alive = float(np.exp(-cumulative[-1]))
    objections = model.unused(covariates) if paired else []
    if curve.parametric and edges[-1] == OLDEST:
        objections += extrapolated(f"The death rate of the {name}", Hazard.in_steps(edges, rates))
    elif _stops_early(edges[-1], alive):
        objections.append(
            f"The {name} ends at age {edges[-1]:g}, when {alive:.0%} are still alive, so it cannot say when they die. "
            f"{LIFE_TABLE} Or extrapolate with a parametric fitter."
        )
    known = ~np.isin(edges[:-1], curve.unobserved)
    label = f"{name}, by year of age, up to {edges[-1]:g}"
    return _stepwise(f"The {name}", label, edges, rates, known, first_onset, objections)
