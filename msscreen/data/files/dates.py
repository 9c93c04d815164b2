"""Read dates, whole or partial, and refuse those that could be read in two ways."""

import calendar
import datetime as dt
import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, is_number
from msscreen.data.files.cells import Table, plain_forms, tidy


def day_of(date: str) -> float:
    """An ISO date as days since 1970."""
    return float(np.datetime64(date, "D").astype(np.int64))


_EPOCH = dt.date(1970, 1, 1).toordinal()
# Dates outside these years are placeholders. Those in the year 9999 mean "not yet", and others could mean anything.
_EARLIEST = day_of("1850-01-01")
_LATEST = day_of("2099-01-01")
_NOT_YET = day_of("9999-01-01")
_UNKNOWN = (0, 99)  # as a day or a month
_NO_DATE = (np.nan, np.nan)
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
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4})\.?")
_ONE_ORDER = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/. ]+(?P<month>\d\d?)[-/. ]+(?P<day>\d\d?)\.?",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?:\.0)?",
        r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<month>[a-z]+)[-/., ]*(?P<year>\d{4})",
        r"(?P<month>[a-z]+)[-/. ]*(?P<day>\d\d?)(?:st|nd|rd|th)?[-/., ]+(?P<year>\d{4})",
        # A month or a year alone. Not 1950.1, which may be a decimal year.
        r"(?P<year>(?:18|19|20)\d\d)(?P<month>\d\d)?(?:\.0)?",
        r"(?P<year>\d{4})[-/m](?P<month>\d\d?)",
        r"(?P<month>\d\d?(?=[-/])|\d\d(?=\.)|[a-z]+)[-/., ]*(?P<year>\d{4})",
    )
]
_NANOSECONDS = re.compile(r"^(?:1970-01-01[T ]00:00:00|1969-12-31[T ]23:59:59)\.\d*[1-9]", re.MULTILINE)
_FROM_NUMBER = (
    "is a number that pandas.to_datetime took for nanoseconds since 1970",
    "Pass the column as it was before: years, YYYYMM and YYYYMMDD are read as they stand, and time since entry with "
    "unit=.",
)
_FIX = (
    "Write dates as 2004-03-31 or 2004-03, with all four digits of the year. If the columns hold time since entry, "
    "pass unit='days', 'months' or 'years'. If this is a code for no such event, list it in missing_values=. A serial "
    "number needs its day 0: pandas.to_datetime(days, unit='D', origin=...), with '1899-12-30' for Excel, "
    "'1960-01-01' for SAS and Stata, or '1970-01-01' for R."
)


class Days(NamedTuple):
    """The first and last day that each date could be, counted from 1970 or from entry. NaN where there is none."""

    first: Floats
    last: Floats
    not_yet: Bools  # no date, since it was written as 9999-12-31

    @property
    def middle(self) -> Floats:
        return self.first + (self.last - self.first) // 2


def read_dates(table: Table, columns: Iterable[Hashable], dayfirst: bool | None) -> dict[Any, Days]:
    """The days that each column's dates could be, by header. The time of day is ignored."""
    if dayfirst is not None and not isinstance(dayfirst, bool):
        raise ValueError(f"dayfirst must be True, False or None; got {dayfirst!r}.")
    spans: dict[Any, Floats] = {}  # shape (2, rows)
    readings: dict[Any, Floats] = {}
    for column in columns:
        stated = table.frame[column]
        if isinstance(stated.dtype, pd.PeriodDtype):
            spans[column] = np.array([to_days(stated.dt.start_time), to_days(stated.dt.end_time)])
        elif stated.dtype.kind == "M":
            _refuse_nanoseconds(table, column)
            spans[column] = np.array([to_days(stated)] * 2)
        else:
            readings[column] = _both_readings(table, column)
    orders = {order for both in readings.values() for order in _orders_shown(both[..., 0])}
    for column, both in readings.items():
        chosen = both[:, _choose(table, column, both[..., 0], dayfirst, orders)]
        spans[column] = np.array([table.cells(column).by_row(ends, np.nan) for ends in chosen.T])
    return {column: _checked(table, column, *span) for column, span in spans.items()}


def to_days(stamps: pd.Series) -> Floats:
    """Timestamps as days since 1970, by the calendar of their own time zone."""
    return _day_numbers(pd.DatetimeIndex(stamps).tz_localize(None).to_numpy())


def whole_periods(days: Floats, period: np.timedelta64) -> tuple[Floats, Floats]:
    """The first and last days of the months, say, that begin with those of these days."""
    unit, _ = np.datetime_data(period.dtype)
    start = days.astype("datetime64[D]").astype(f"datetime64[{unit}]")
    return _day_numbers(start), _day_numbers(start + period) - 1


def _day_numbers(stamps: Any) -> Floats:
    dates = stamps.astype("datetime64[D]")
    return np.where(np.isnat(dates), np.nan, dates.astype(np.int64))


def _checked(table: Table, column: Hashable, first: Floats, last: Floats) -> Days:
    if column in table.periods:
        first, last = whole_periods(first, table.periods[column])
    not_yet = first >= _NOT_YET
    absurd = ((first < _EARLIEST) | (first >= _LATEST)) & ~not_yet
    if absurd.any():
        fix = "If it says that there was no such event, or none yet, list it in missing_values=. Otherwise correct it."
        table.refuse(column, absurd, "is not a plausible date, and may be a placeholder", fix)
    return Days(np.where(not_yet, np.nan, first), np.where(not_yet, np.nan, last), not_yet)


def _refuse_nanoseconds(table: Table, column: Hashable) -> None:
    stamps = pd.DatetimeIndex(table.frame[column]).tz_localize(None).to_numpy()
    since = np.abs(stamps - np.datetime64("1970-01-01"))
    # Even SPSS's dates, which count the seconds since 1582, come to less than a minute.
    numbers = (since > np.timedelta64(0, "s")) & (since < np.timedelta64(1, "m"))
    if numbers.any():
        table.refuse(column, numbers, *_FROM_NUMBER)


def _both_readings(table: Table, column: Hashable) -> Floats:
    """Each distinct value's first and last day, read day first and month first: shape (values, 2 orders, 2 ends)."""
    cells = table.cells(column)
    written = cells.values.copy()
    written[~cells.is_text] = [_as_text(value) for value in written[~cells.is_text]]
    joined = plain_forms("\n".join(written))
    if _NANOSECONDS.search(joined):
        table.refuse_values(column, np.array([bool(_NANOSECONDS.match(each)) for each in written]), *_FROM_NUMBER)
    # With a time of day nearly every value is distinct, so that is taken off in one pass.
    lines = _CLOCK.sub("", joined).split("\n")[: len(written)]
    codes, texts = pd.factorize(np.array(lines, dtype=object))
    both: Floats = np.array([_read(text) for text in texts], dtype=float).reshape(-1, 2, 2)[codes]
    not_day_first, not_month_first = np.isnan(both[..., 0]).T
    table.refuse_values(column, not_day_first & not_month_first, "is not a full date, a month or a year", _FIX)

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


def _read(text: str) -> tuple[tuple[float, float], tuple[float, float]]:
    """The first and last day that the text could be, read day first and then month first."""
    if match := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, match.groups())
        return _span(year, second, first), _span(year, first, second)
    for pattern in _ONE_ORDER:
        if match := pattern.fullmatch(text.lower()):
            month = match["month"] or "0"
            number = int(month) if month.isdigit() else _MONTHS.get(month, -1)
            span = _span(int(match["year"]), number, int(match.groupdict().get("day", 0)))
            return span, span
    return _NO_DATE, _NO_DATE


def _span(year: int, month: int, day: int) -> tuple[float, float]:
    """The first and last day of a date whose day or month may be unknown. NaN if there is no such date."""
    with suppress(ValueError):
        if day not in _UNKNOWN:
            first = last = dt.date(year, month, day)
        elif year == dt.MAXYEAR:  # 99999999 is an event on an unknown day, which is not the same as none yet
            return _NO_DATE
        elif month in _UNKNOWN:
            first = dt.date(year, 1, 1)
            last = dt.date(year, 12, 31)
        else:
            _, n_days = calendar.monthrange(year, month)
            first = dt.date(year, month, 1)
            last = dt.date(year, month, n_days)
        return first.toordinal() - _EPOCH, last.toordinal() - _EPOCH
    return _NO_DATE


def _orders_shown(both: Floats) -> set[bool]:
    """The values of `dayfirst` that some date needs."""
    return {order for order, other in ((True, 1), (False, 0)) if np.isnan(both[:, other]).any()}


def _choose(table: Table, column: Hashable, both: Floats, dayfirst: bool | None, table_orders: set[bool]) -> int:
    """Which reading holds: 0 for day first, or 1."""
    if dayfirst is not None:
        orders = {dayfirst}
    elif shown := _orders_shown(both):
        orders = shown
    else:
        orders = table_orders
        if len(orders) != 1:
            fix = "Pass dayfirst=True or dayfirst=False."
            table.refuse_values(column, both[:, 0] != both[:, 1], "could be read day first or month first", fix)
    reading = 0 if True in orders else 1
    source = "the other dates in its column" if dayfirst is None else f"dayfirst={dayfirst}"
    fix = "Write every date in one order, best as 2004-03-31."
    table.refuse_values(column, np.isnan(both[:, reading]), f"does not agree with {source}", fix)
    return reading
