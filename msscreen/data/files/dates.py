"""Read dates, and refuse those that could be read in two ways."""

import datetime as dt
import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, is_number
from msscreen.data.files.spelling import plain_forms, tidy
from msscreen.data.files.table import Table

_EPOCH = dt.date(1970, 1, 1).toordinal()
# Dates outside these years are placeholders for "unknown" or "not yet", such as 9999-12-31.
_EARLIEST = dt.date(1850, 1, 1).toordinal() - _EPOCH
_LATEST = dt.date(2099, 1, 1).toordinal() - _EPOCH
# Spelt out, since the calendar module follows the locale.
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS = {name[:length]: number for number, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, None)}
_CLOCK = re.compile(
    r"[T ,:](?:(?<=[T ])|(?<=,) |(?<=\d{4}:))"
    r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[+-][\d:]+))?$",
    re.MULTILINE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ]+(\d\d?)[-/. ]+(\d\d?)\.?|(\d{4})(\d\d)(\d\d)(?:\.0)?")
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4})\.?")
_NAMED_MONTH = (
    re.compile(r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<month>[a-z]+)[-/., ]*(?P<year>\d{4})"),
    re.compile(r"(?P<month>[a-z]+)[-/. ]*(?P<day>\d\d?)(?:st|nd|rd|th)?[-/., ]+(?P<year>\d{4})"),
)
_FIX = (
    "Write it in full, as 2004-03-31. A two-digit year, a year alone and a count of days (whose day 0 differs "
    "between Excel, Stata, SAS and R) could each be read in several ways. Convert those with pandas.to_datetime."
)


def read_dates(table: Table, columns: Iterable[Hashable], dayfirst: bool | None) -> dict[Any, Floats]:
    """Each column as days since 1970, with NaN where it has no date. The time of day is ignored."""
    if dayfirst is not None and not isinstance(dayfirst, bool):
        raise ValueError(f"dayfirst must be True, False or None; got {dayfirst!r}.")
    days: dict[Any, Floats] = {}
    readings: dict[Any, Floats] = {}
    for column in columns:
        if table.frame[column].dtype.kind == "M":
            days[column] = to_days(table.frame[column])
        else:
            readings[column] = _both_readings(table, column)
    orders = {order for both in readings.values() for order in _orders_shown(both)}
    for column, both in readings.items():
        days[column] = table.cells(column).spread(_choose(table, column, both, dayfirst, orders), np.nan)
    for column, values in days.items():
        absurd = (values < _EARLIEST) | (values >= _LATEST)
        if absurd.any():
            table.refuse(column, absurd, "is not a plausible date", "If it stands for no date, leave the cell empty.")
    return days


def to_days(stamps: pd.Series) -> Floats:
    """Timestamps as days since 1970, by the calendar of their own time zone."""
    dates = pd.DatetimeIndex(stamps).tz_localize(None).to_numpy().astype("datetime64[D]")
    return np.where(np.isnat(dates), np.nan, dates.astype(np.int64))


def _both_readings(table: Table, column: Hashable) -> Floats:
    """Each distinct value read day first and month first: shape (values, 2), NaN where that gives no date."""
    cells = table.cells(column)
    written = cells.values.copy()
    written[~cells.is_text] = [_as_text(value) for value in written[~cells.is_text]]
    # With a time of day nearly every value is distinct, so that is taken off in one pass.
    lines = _CLOCK.sub("", plain_forms("\n".join(written))).split("\n")[: len(written)]
    codes, texts = pd.factorize(np.array(lines, dtype=object))
    both: Floats = np.array([_read(text) for text in texts], dtype=float).reshape(-1, 2)[codes]
    not_day_first, not_month_first = np.isnan(both).T
    table.refuse_values(column, not_day_first & not_month_first, "is not a full date", _FIX)

    # A spreadsheet set to the other order swaps the dates that it can, and leaves the rest as text.
    stored = ~cells.is_text
    one_way = not_day_first | not_month_first
    if one_way.any() and stored.any() and all(getattr(value, "day", 31) <= 12 for value in cells.values[stored]):
        problem = "is text among cells stored as dates, whose day and month the spreadsheet may have swapped"
        table.refuse_values(column, one_way, problem, "Read the original export, or import this column as text.")
    return both


def _as_text(value: object) -> str:
    if isinstance(value, dt.date):
        return f"{value.year:04}-{value.month}-{value.day}"
    return f"{value:.10g}" if is_number(value) else tidy(str(value))


def _read(text: str) -> tuple[float, float]:
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, match.groups())
        return _day_number(year, second, first), _day_number(year, first, second)
    day = np.nan
    if match := _YEAR_FIRST.fullmatch(text):
        day = _day_number(*(int(part) for part in match.groups() if part))
    elif match := _NAMED_MONTH[0].fullmatch(text.lower()) or _NAMED_MONTH[1].fullmatch(text.lower()):
        day = _day_number(int(match["year"]), _MONTHS.get(match["month"], 0), int(match["day"]))
    return day, day


def _day_number(year: int, month: int, day: int) -> float:
    with suppress(ValueError):
        return dt.date(year, month, day).toordinal() - _EPOCH
    return np.nan


def _orders_shown(both: Floats) -> set[bool]:
    """The values of `dayfirst` that some date needs."""
    return {order for order, other in ((True, 1), (False, 0)) if np.isnan(both[:, other]).any()}


def _choose(table: Table, column: Hashable, both: Floats, dayfirst: bool | None, table_orders: set[bool]) -> Floats:
    orders = {dayfirst} if dayfirst is not None else _orders_shown(both) or table_orders
    if dayfirst is None and not _orders_shown(both) and len(orders) != 1:
        fix = "Pass dayfirst=True or dayfirst=False."
        table.refuse_values(column, both[:, 0] != both[:, 1], "could be read day first or month first", fix)
    days = both[:, 0 if True in orders else 1]
    source = "the other dates in its column" if dayfirst is None else f"dayfirst={dayfirst}"
    fix = "Write every date in one order, best as 2004-03-31."
    table.refuse_values(column, np.isnan(days), f"does not agree with {source}", fix)
    return days
