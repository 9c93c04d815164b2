"""Yearly hazards by age, each constant until the next age, checked."""

import numpy as np
import pandas as pd

from msscreen._common import Floats, listing
from msscreen.data import columns

_OLDEST = 1000.0  # far beyond any life, so that a table may stand for "nobody dies"; but short of calendar years
_HIGHEST_MORTALITY = 5.0  # real tables reach about 1, at age 110


def check_rates(name: str, ages: Floats, rates: Floats, highest: float) -> None:
    if (wrong := ~np.isfinite(rates)).any():
        raise ValueError(f"{name} has a gap: it is missing or infinite at age {listing(ages[wrong])}. Fill it in.")
    if (wrong := rates < 0).any():
        raise ValueError(f"{name} is negative at age {listing(ages[wrong])}, and a hazard cannot be. Correct it.")
    if rates.max() > highest:
        raise ValueError(
            f"{name} reaches {rates.max():g} at age {ages[rates.argmax()]:g}, too high for events per person-year. "
            "Divide rates per 100,000 by 100,000, and rates per 1,000 by 1,000."
        )


def check_steps(name: str, hazards: pd.Series, highest: float) -> tuple[Floats, Floats]:
    """The ages and the rates of a Series of hazards."""
    if not len(hazards) or hazards.index.nlevels > 1:
        got = "has several index levels" if len(hazards) else "is empty"
        raise ValueError(f"{name} {got}. Give one population's yearly hazards, indexed by age alone.")
    ages = columns.numbers(pd.Series(hazards.index, name=f"{name}'s index"), "Index each hazard by its first age.")
    rates = columns.numbers(hazards.rename(name), "Give each hazard as events per person-year.")
    if (wrong := ~((ages >= 0) & (ages <= _OLDEST))).any():
        raise ValueError(f"{name} must be indexed by age in years, but has {listing(ages[wrong])}. Correct its index.")
    if (twice := pd.Index(ages).duplicated()).any():
        raise ValueError(
            f"{name} repeats age {listing(np.unique(ages[twice]))}. Keep the rates of one sex and one period."
        )
    if (back := np.diff(ages) < 0).any():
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
    if usual <= 5 and (gap := steps > 1.5 * usual).any():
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
