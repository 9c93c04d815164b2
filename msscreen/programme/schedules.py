"""A schedule's ages and attendance, checked."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, is_number, listing
from msscreen.data.rates_by_age import YOUNGEST_LAST_AGE
from msscreen.programme.arguments import Ages, Attendance
from msscreen.programme.integrals import Timetable

_MOST_SCREENS = 5000


def check_ages(name: str, given: Any, end: float) -> Floats:
    if isinstance(given, pd.DataFrame):
        raise ValueError(f"{name} must be a list of ages, not a DataFrame. Give its column of ages.")
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    if not all(is_number(value) for value in values):
        raise ValueError(f"{name} must be a list of ages, such as range(50, 75, 2); got {listing(values)}.")
    ages = np.array(values, dtype=np.float64)
    if (wrong := ~(np.isfinite(ages) & (ages >= 0))).any():
        raise ValueError(f"{name} must be finite ages in years, 0 or more; got {listing(ages[wrong])}.")
    if (twice := pd.Index(ages).duplicated()).any():
        raise ValueError(f"{name} repeats the age {listing(np.unique(ages[twice]))}. Give each once.")
    if (back := np.diff(ages) < 0).any():
        raise ValueError(f"{name} is not sorted: {ages[1:][back][0]:g} comes after {ages[:-1][back][0]:g}. Sort it.")
    if (late := ages >= end).any():
        raise ValueError(
            f"{name} goes past the life table: nobody lives to {end:g}, yet it has {listing(ages[late])}. "
            "Drop those ages, or give mortality for them."
        )
    if len(ages) > _MOST_SCREENS:
        raise ValueError(f"{name} has {len(ages):,} ages; the limit is {_MOST_SCREENS:,}. Space them more widely.")
    return ages


def _numbers_rows(index: pd.Index, ages: Floats) -> bool:
    """Whether the index of shares for these screens counts rows or rounds, so that it would be absurd as ages."""
    if len(index) < 2 or not len(ages) or index.dtype.kind not in "iu" or "age" in str(index.name).lower():
        return False
    first, last = index.min(), index.max()
    consecutive = last - first == len(index) - 1
    one_each = len(index) == len(ages)
    if last < min(YOUNGEST_LAST_AGE, ages[0]):
        return bool(consecutive or one_each)
    return bool(consecutive and one_each and last < (ages[-1] if first <= 1 < ages[0] else ages[0]))


def _by_row(attendance: Attendance, ages: Ages) -> Attendance:
    """Two columns of one table are matched by their rows' labels."""
    if not (isinstance(attendance, pd.Series) and isinstance(ages, pd.Series)) or "age" in str(ages.index.name).lower():
        return attendance
    if attendance.index.equals(ages.index):
        return attendance.tolist()
    alike = attendance.index.is_unique and set(attendance.index) == set(ages.index)
    return attendance.loc[ages.index].tolist() if alike else attendance


def check_attendance(attendance: Any, ages: Floats) -> Floats:
    """A share for each screen. A Series is read by age: each share holds from its age until the next."""
    given = list(attendance) if isinstance(attendance, Iterable) and not isinstance(attendance, str) else [attendance]
    if isinstance(attendance, Mapping | pd.DataFrame) or not all(
        is_number(share) and 0 <= share <= 1 for share in given
    ):
        raise ValueError(
            "attendance must be a share from 0 to 1 (0.8, not 80), a list with one for each screen, or a Series of "
            f"them by age; got {listing(given)}."
        )
    shares = np.array(given, dtype=np.float64)
    if isinstance(attendance, pd.Series):
        if _numbers_rows(attendance.index, ages):
            raise ValueError(
                f"A Series of attendance is read by age, but its index looks like row numbers: "
                f"{listing(attendance.index, 3)}. Use table.set_index('age')['attendance'], or a list of shares."
            )
        place = np.searchsorted(check_ages("attendance's index", attendance.index, np.inf), ages, side="right") - 1
        if (place < 0).any():
            raise ValueError(f"attendance starts after the screen at age {ages[0]:g}. Give a share for that age.")
        return shares[place]
    if not is_number(attendance) and len(shares) != len(ages):
        raise ValueError(f"attendance has {len(shares)} shares for {len(ages)} screens. Give one each, or one for all.")
    return shares * np.ones(len(ages))


def timetable(name: str, ages: Ages, attendance: Attendance, end: float) -> Timetable:
    checked = check_ages(name, ages, end)
    return Timetable(checked, check_attendance(_by_row(attendance, ages), checked))
