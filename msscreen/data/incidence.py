"""A curve of clinical incidence by age, checked."""

from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, listing
from msscreen.data import columns

OLDEST = 120.0
_HIGHEST_RATE = 0.2  # a year: several times that of any cancer, even among carriers of a mutation


def check_incidence(incidence: Any) -> tuple[Floats, Floats]:
    """The ages, ascending, and the yearly rates per person of a Series of rates indexed by age."""
    if not isinstance(incidence, pd.Series) or incidence.index.nlevels > 1:
        got = "several index levels" if isinstance(incidence, pd.Series) else f"a {type(incidence).__name__}"
        raise ValueError(
            f"incidence must be a Series of rates indexed by age alone; got {got}. "
            "From a table, use table.set_index('age')['rate']."
        )
    if not len(incidence):
        raise ValueError("incidence is empty. Give the rate at one age or more.")
    if isinstance(incidence.index, pd.RangeIndex) and incidence.index.name is None and incidence.index.max() < 25:
        raise ValueError(
            f"incidence is indexed by the row numbers {listing(incidence.index, 3)}, not by age. "
            "Use table.set_index('age')['rate']."
        )
    ages = columns.numbers(
        pd.Series(incidence.index, name="incidence's index"), "Index each age group's rate by its middle age."
    )
    rates = columns.numbers(incidence.rename("incidence"), "Give each rate as cases per person-year.")
    if (wrong := ~((ages >= 0) & (ages <= OLDEST))).any():
        raise ValueError(
            f"incidence must be indexed by ages from 0 to {OLDEST:g} years, but has {listing(ages[wrong])}. "
            "Use age in years, not the calendar year."
        )
    order = np.argsort(ages, kind="stable")
    ages, rates = ages[order], rates[order]
    if (twice := np.diff(ages) == 0).any():
        raise ValueError(
            f"incidence has more than one rate at age {listing(np.unique(ages[1:][twice]))}. "
            "Keep one population's rates, or pool them."
        )
    if (wrong := ~np.isfinite(rates)).any():
        raise ValueError(
            f"incidence is missing or infinite at age {listing(ages[wrong])}. "
            "Fill it in, or use incidence.dropna() to draw a straight line across the gap."
        )
    if (wrong := rates < 0).any():
        raise ValueError(f"incidence is negative at age {listing(ages[wrong])}. Correct those rates.")
    if not rates.any():
        raise ValueError("incidence is 0 at every age, so there would be no cancer to find. Check the rates.")
    if rates.max() > _HIGHEST_RATE:
        raise ValueError(
            f"incidence reaches {rates.max():g} at age {ages[rates.argmax()]:g}, too high for cases per person-year. "
            "Divide rates per 100,000 by 100,000, and rates per 1,000 by 1,000."
        )
    return ages, rates
