"""Yearly rates indexed by age, checked: a curve of incidence, and hazards that are constant until the next age."""

import numpy as np
import pandas as pd

from msscreen._common import Floats, listing
from msscreen.data import columns

OLDEST = 120.0
_OLDEST_STEP = 1000.0  # far beyond any life, so that a table may stand for "nobody dies"; but short of calendar years
_HIGHEST_INCIDENCE = 0.2  # a year: several times that of any cancer, even among carriers of a mutation
_HIGHEST_MORTALITY = 5.0  # real tables reach about 1, at age 110
YOUNGEST_LAST_AGE = 25  # an unnamed index that stops sooner numbers the rows
_ADULT_LAST_AGE = 70  # and so may one that runs from 0 and stops before this


def check_indexed_by_age(name: str, rates: pd.Series) -> None:
    """Refuse rates that seem to be indexed by the row numbers of the table that they came from."""
    index = rates.index
    if index.name is not None or index.dtype.kind not in "iu" or not len(index):
        return
    counts_rows = isinstance(index, pd.RangeIndex) and index.max() < YOUNGEST_LAST_AGE
    dense = len(index) > 3 and np.diff(np.sort(index)).max() <= 2
    from_birth = index.min() <= 1 and index.max() < _ADULT_LAST_AGE and rates.all() and rates.nunique() > 1
    if counts_rows or (dense and (index.max() < YOUNGEST_LAST_AGE or from_birth)):
        raise ValueError(
            f"{name} is read by age, but its index, from {index.min()} to {index.max()}, looks like row numbers. Use "
            "table.set_index('age')['rate']. If they are ages, say so with rename_axis('age')."
        )


def _ages_and_rates(name: str, series: pd.Series, rate: str, counted: str, age_fix: str) -> tuple[Floats, Floats]:
    ages = columns.numbers(pd.Series(series.index, name=f"{name}'s index"), age_fix)
    return ages, columns.numbers(series.rename(name), f"Give each {rate} as {counted} per person-year.")


def _refuse_too_high(name: str, ages: Floats, rates: Floats, highest: float, counted: str) -> None:
    if rates.max() > highest:
        raise ValueError(
            f"{name} reaches {rates.max():g} at age {ages[rates.argmax()]:g}, too high for {counted} per person-year. "
            "Divide rates per 100,000 by 100,000, and rates per 1,000 by 1,000."
        )


def check_incidence(incidence: object) -> tuple[Floats, Floats]:
    """The ages, ascending, and the yearly rates per person of a Series of rates indexed by age."""
    if not isinstance(incidence, pd.Series) or incidence.index.nlevels > 1:
        got = "several index levels" if isinstance(incidence, pd.Series) else f"a {type(incidence).__name__}"
        raise ValueError(
            f"incidence must be a Series of rates indexed by age alone; got {got}. "
            "From a table, use table.set_index('age')['rate']."
        )
    if not len(incidence):
        raise ValueError("incidence is empty. Give the rate at one age or more.")
    age_fix = "Index each age group's rate by its middle age."
    ages, rates = _ages_and_rates("incidence", incidence, "rate", "cases", age_fix)
    wrong = ~((ages >= 0) & (ages <= OLDEST))
    if wrong.any():
        raise ValueError(
            f"incidence must be indexed by ages from 0 to {OLDEST:g} years, but has {listing(ages[wrong])}. "
            "Use age in years, not the calendar year."
        )
    order = np.argsort(ages, kind="stable")
    ages = ages[order]
    rates = rates[order]
    twice = np.diff(ages) == 0
    if twice.any():
        raise ValueError(
            f"incidence has more than one rate at age {listing(np.unique(ages[1:][twice]))}. "
            "Keep one population's rates, or pool them."
        )
    wrong = ~np.isfinite(rates)
    if wrong.any():
        raise ValueError(
            f"incidence is missing or infinite at age {listing(ages[wrong])}. "
            "Fill it in, or use incidence.dropna() to draw a straight line across the gap."
        )
    wrong = rates < 0
    if wrong.any():
        raise ValueError(f"incidence is negative at age {listing(ages[wrong])}. Correct those rates.")
    if not rates.any():
        raise ValueError("incidence is 0 at every age, so there would be no cancer to find. Check the rates.")
    _refuse_too_high("incidence", ages, rates, _HIGHEST_INCIDENCE, "cases")
    check_indexed_by_age("incidence", incidence)
    return ages, rates


def check_rates(name: str, ages: Floats, rates: Floats, highest: float) -> None:
    """Refuse hazards that are missing, negative or above `highest`."""
    wrong = ~np.isfinite(rates)
    if wrong.any():
        raise ValueError(f"{name} has a gap: it is missing or infinite at age {listing(ages[wrong])}. Fill it in.")
    wrong = rates < 0
    if wrong.any():
        raise ValueError(f"{name} is negative at age {listing(ages[wrong])}, and a hazard cannot be. Correct it.")
    _refuse_too_high(name, ages, rates, highest, "events")


def check_steps(name: str, hazards: pd.Series, highest: float) -> tuple[Floats, Floats]:
    """The ages and the rates of a Series of hazards."""
    if not len(hazards) or hazards.index.nlevels > 1:
        got = "has several index levels" if len(hazards) else "is empty"
        raise ValueError(f"{name} {got}. Give one population's yearly hazards, indexed by age alone.")
    ages, rates = _ages_and_rates(name, hazards, "hazard", "events", "Index each hazard by its first age.")
    wrong = ~((ages >= 0) & (ages <= _OLDEST_STEP))
    if wrong.any():
        raise ValueError(f"{name} must be indexed by age in years, but has {listing(ages[wrong])}. Correct its index.")
    twice = pd.Index(ages).duplicated()
    if twice.any():
        raise ValueError(
            f"{name} repeats age {listing(np.unique(ages[twice]))}. Keep the rates of one sex and one period."
        )
    back = np.diff(ages) < 0
    if back.any():
        raise ValueError(
            f"{name} is not sorted by age: {ages[1:][back][0]:g} comes after {ages[:-1][back][0]:g}. Use sort_index()."
        )
    check_rates(name, ages, rates, highest)
    return ages, rates


def check_life_table(table: pd.Series) -> tuple[Floats, Floats]:
    """The edges (n + 1,) of the periods, which stop a year after the last age, and their hazards (n,)."""
    ages, rates = check_steps("mortality", table, _HIGHEST_MORTALITY)
    steps = np.diff(ages)
    usual = float(np.median(steps)) if len(steps) else np.inf
    gap = steps > 1.5 * usual
    if usual <= 5 and gap.any():
        raise ValueError(
            f"mortality has a gap: it steps by {usual:g}, but has nothing between ages {ages[:-1][gap][0]:g} and "
            f"{ages[1:][gap][0]:g}. Add those ages; if the earlier hazard holds across them, use reindex(...).ffill()."
        )
    if rates[0] > 0.5 and rates[-1] < rates[0] and (np.diff(rates) <= 0).all():
        raise ValueError(
            f"mortality falls steadily from {rates[0]:g}, like the share still alive. Give yearly hazards: "
            "-np.log(alive).diff().shift(-1).dropna()."
        )
    return np.append(ages, ages[-1] + 1), rates
