"""Read a registry's times as days: since 1970 if they are dates, or since each person's entry."""

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, is_number
from msscreen.data.columns import dates_as_numbers
from msscreen.data.files.dates import Days, read_dates, to_days
from msscreen.data.files.numbers import NumberReader
from msscreen.data.files.table import FORMULA_ERRORS, Table

DAYS_PER_YEAR = 365.25
DAYS_IN = {"days": 1.0, "months": DAYS_PER_YEAR / 12, "years": DAYS_PER_YEAR}
OLDEST = 125  # years


@dataclass(frozen=True)
class Timekeeping:
    unit: str | None  # of time since entry; None for dates
    dayfirst: bool | None
    decimal: str | None

    def read(self, table: Table, columns: Sequence[Hashable]) -> dict[Any, Days]:
        for column in columns:
            cells = table.frame[column]
            if cells.dtype.kind == "O" and (broken := cells.astype(object).isin(FORMULA_ERRORS)).any():
                table.notes.append(
                    f"In {table.name}, column {column!r} has {broken.sum():,} spreadsheet errors, such as "
                    f"{cells[broken].iloc[0]!r}, read as no such event. If there was one, fill it in."
                )
        if self.unit is None:
            return read_dates(table, columns, self.dayfirst)
        numbers = NumberReader(table, columns, self.decimal)
        elapsed = {column: _elapsed(table, column, numbers, self.unit) for column in columns}
        return {column: Days(days, days, np.zeros(len(days), dtype=bool)) for column, days in elapsed.items()}

    def study_end(self, given: str | dt.date | float) -> float:
        if self.unit is not None:
            if not isinstance(given, str | dt.date) and is_number(given) and 0 < given < np.inf:
                return float(given) * DAYS_IN[self.unit]
            raise ValueError(
                f"With unit={self.unit!r}, study_end is a number of {self.unit} from entry; got {given!r}."
            )
        table = Table(pd.DataFrame({"study_end": [given]}), "The arguments", "frame")
        days = read_dates(table, ["study_end"], self.dayfirst)["study_end"]
        if days.first[0] != days.last[0]:
            raise ValueError(f"study_end must be a date, such as '2004-12-31'; got {given!r}.")
        return float(days.first[0])

    def months_later(self, days: Floats, months: int) -> Floats:
        if self.unit is not None:
            return days + months * DAYS_IN["months"]
        return to_days(pd.DatetimeIndex(days.astype("datetime64[D]")) + pd.DateOffset(months=months))

    def show(self, day: float) -> str:
        """A day as the user wrote it."""
        return str(np.datetime64(int(day), "D")) if self.unit is None else f"{day / DAYS_IN[self.unit]:g} {self.unit}"


def _elapsed(table: Table, column: Hashable, numbers: NumberReader, unit: str) -> Floats:
    if table.frame[column].dtype.kind == "m":
        durations: Floats = (table.frame[column] / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
        return durations
    fix = "If it is a code for no such event, list it in missing_values=. If the columns hold dates, leave out unit=."
    values = numbers.read(column, fix)
    if form := dates_as_numbers(values):
        table.refuse(column, ~np.isnan(values), f"is a date written as {form}", "For dates, leave out unit=.")
    days = values * DAYS_IN[unit]
    if (absurd := np.abs(days) > OLDEST * DAYS_PER_YEAR).any():
        table.refuse(column, absurd, f"{unit} is more than {OLDEST} years from entry", f"Check unit=. {fix}")
    return days
