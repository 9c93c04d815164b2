"""Turn a registry's times into days, be they whole dates, partial ones or placeholders.

Days count from 1970 if the times are dates, and otherwise from each person's entry.
"""

import datetime as dt
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, is_number
from msscreen.data.columns import dates_as_numbers
from msscreen.data.files.cells import FORMULA_ERRORS, Table
from msscreen.data.files.dates import Days, day_of, read_dates, to_days, whole_periods
from msscreen.data.files.values import NumberReader
from msscreen.data.registry.entries import NO_ACCIDENT, Report, per_person
from msscreen.data.registry.inputs import DATES

DAYS_PER_YEAR = 365.25
DAYS_IN = {"days": 1.0, "months": DAYS_PER_YEAR / 12, "years": DAYS_PER_YEAR}
OLDEST = 125  # years

_LONGEST_MONTH = 31
_NO_COINCIDENCE = 6  # different dates, all on one day of the month

# Day 0 or 1 of Excel, SQL Server, SAS and Stata, and R; and what clerks type.
_ZEROS = [day_of(date) for date in ("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01")]
_LATER_ZEROS = [day_of(date) for date in ("1911-11-11", "1960-01-01", "1970-01-01")]
_NINES = (999, 9999, 99999)
_TOO_OLD_TO_SCREEN = 100  # years
_HEAP = 5  # times as many people as on any other date
_MANY_DATES = 20
_LATEST_FIRST_SCREEN = 5  # years after entry
_SHORTEST_STUDY = 90  # days


@dataclass(frozen=True)
class Timekeeping:
    """How the user's tables write times."""

    unit: str | None  # of time since entry; None for dates
    dayfirst: bool | None
    decimal: str | None

    @property
    def counts_days(self) -> bool:
        """Whether times are written to the day, so that the day after a stop may be meant to follow on from it."""
        return self.unit in (None, "days")

    def read(self, table: Table, columns: Sequence[Hashable]) -> dict[Any, Days]:
        """The days that each column's times could be, by header."""
        note_formula_errors(table, columns)
        if self.unit is None:
            return read_dates(table, columns, self.dayfirst)
        numbers = NumberReader(table, columns, self.decimal)
        elapsed = {column: _elapsed(table, column, numbers, self.unit) for column in columns}
        return {column: Days(days, days, np.zeros(len(days), dtype=bool)) for column, days in elapsed.items()}

    def study_end(self, given: str | dt.date | float) -> float:
        """The argument `study_end` as a day."""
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
        if self.unit is None:
            return str(np.datetime64(int(day), "D"))
        return f"{day / DAYS_IN[self.unit]:g} {self.unit}"


def note_formula_errors(table: Table, columns: Sequence[Hashable]) -> None:
    """Point out spreadsheet errors among times, since an empty time says that there was no such event."""
    for column in columns:
        cells = table.frame[column]
        if cells.dtype.kind != "O":
            continue
        broken = cells.astype(object).isin(FORMULA_ERRORS)
        if broken.any():
            table.notes.append(
                f"In {table.name}, column {column!r} has {broken.sum():,} spreadsheet errors, such as "
                f"{cells[broken].iloc[0]!r}, read as no such event. If there was one, fill it in."
            )


def _elapsed(table: Table, column: Hashable, numbers: NumberReader, unit: str) -> Floats:
    """A column of times since entry, in days."""
    if table.frame[column].dtype.kind == "m":
        durations: Floats = (table.frame[column] / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
        return durations
    fix = "If it is a code for no such event, list it in missing_values=. If the columns hold dates, leave out unit=."
    values = numbers.read(column, fix)
    if form := dates_as_numbers(values):
        table.refuse(column, ~np.isnan(values), f"is a date written as {form}", "For dates, leave out unit=.")
    days = values * DAYS_IN[unit]
    absurd = np.abs(days) > OLDEST * DAYS_PER_YEAR
    if absurd.any():
        table.refuse(column, absurd, f"{unit} is more than {OLDEST} years from entry", f"Check unit=. {fix}")
    return days


def place_dates(people: pd.DataFrame, screens: pd.DataFrame, report: Report) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The people and the screens, with a day chosen for each date of which only the month or the year is known.

    It is the middle, unless the person's other dates rule part of the span out: nobody is screened after death.
    """
    people = _months_in_disguise(people, screens, report)
    spans = {role: (people[f"{role}_first"].to_numpy(), people[f"{role}_last"].to_numpy()) for role in DATES}
    of_screens = screens["first"].to_numpy(), screens["last"].to_numpy()
    lengths = np.concatenate([last - first for first, last in (*spans.values(), of_screens)])
    _count_partial_dates(lengths, report)
    if not (lengths > 0).any():
        return people, screens

    person = screens["person"].to_numpy()
    endings = [spans[role][1] for role in ("diagnosis", "death", "end")]
    first_screen = per_person(people, screens[screens["last"] >= spans["entry"][0][person]], "min", "last")
    entry = _middle(*spans["entry"], [], [first_screen, *endings])
    screens = screens.assign(date=_middle(*of_screens, [entry[person]], [each[person] for each in endings]))

    def last_screen(role: str) -> Floats:
        return per_person(people, screens[screens["date"] <= spans[role][1][person]], "max")

    # A screen in the month of a diagnosis came before it.
    day_after = [np.minimum(each + 1, spans["diagnosis"][1]) for each in (entry, last_screen("diagnosis"))]
    diagnosis = _middle(*spans["diagnosis"], day_after, endings[1:])
    death = _middle(*spans["death"], [entry, last_screen("death"), diagnosis], endings[2:])
    end = _middle(*spans["end"], [entry, last_screen("end"), diagnosis, death], [])
    survival_end = _middle(*spans["survival_end"], [diagnosis, death], [])
    return people.assign(entry=entry, diagnosis=diagnosis, death=death, end=end, survival_end=survival_end), screens


def place_in_order(
    days: Mapping[Any, Days], person: Ints, order: Iterable[tuple[Any, Any]], report: Report
) -> dict[Any, Floats]:
    """A day for each date, by header. `order` has the pairs of columns whose first cannot be later than its second.

    A month or a year is put at the middle of what that order leaves of it, and on one day wherever a person has it.
    """
    columns = list(days)
    first = np.array([span.first for span in days.values()])  # (columns, rows)
    last = np.array([span.last for span in days.values()])
    _count_partial_dates(last - first, report)
    partial = last > first
    earliest = first.copy()
    latest = last.copy()
    for pair in order:
        before, after = map(columns.index, pair)
        meet = (first[before] <= last[after]) & (first[after] <= last[before])
        earliest[after, meet] = np.maximum(earliest[after], first[before])[meet]
        latest[before, meet] = np.minimum(latest[before], last[after])[meet]
    written = [person[np.nonzero(partial)[1]], first[partial], last[partial]]
    low = pd.Series(earliest[partial]).groupby(written).transform("max").to_numpy()
    high = pd.Series(latest[partial]).groupby(written).transform("min").to_numpy()
    first[partial] = _middle(low, high, [], [])
    return dict(zip(columns, first, strict=True))


def _count_partial_dates(lengths: Floats, report: Report) -> None:
    report.count("month_only_dates", (lengths > 0) & (lengths < _LONGEST_MONTH))
    report.count("year_only_dates", lengths >= _LONGEST_MONTH)


def _middle(first: Floats, last: Floats, not_before: Iterable[Floats], not_after: Iterable[Floats]) -> Floats:
    """The middle day of each span, after narrowing it by those bounds that fall within it."""
    for bound in not_before:
        first = np.where((bound > first) & (bound <= last), bound, first)
    for bound in not_after:
        last = np.where((bound >= first) & (bound < last), bound, last)
    return first + (last - first) // 2


def _months_in_disguise(people: pd.DataFrame, screens: pd.DataFrame, report: Report) -> pd.DataFrame:
    """The people, with each diagnosis widened to its month if all fall on the 1st, or all on the 15th.

    Software fills in a missing day so, which would put a diagnosis before its screen.
    """
    diagnosis = people["diagnosis"].to_numpy()
    if (people["diagnosis_last"] > people["diagnosis_first"]).any() or people["diagnosis"].nunique() < _NO_COINCIDENCE:
        return people
    first, last = whole_periods(diagnosis, np.timedelta64(1, "M"))
    dates = screens["date"].unique()
    screen_days = set(dates - whole_periods(dates, np.timedelta64(1, "M"))[0] + 1)
    days = set((diagnosis - first + 1)[~np.isnan(diagnosis)])
    if days not in ({1}, {15}) or screen_days <= days:
        return people
    report.notes.append(f"Every diagnosis is on day {days.pop():.0f} of its month, so only the month was believed.")
    return people.assign(diagnosis_first=first, diagnosis_last=last)


def unknown_births(people: pd.DataFrame) -> Bools:
    """Which people have a placeholder, such as 1900-01-01, for their date of birth."""
    age = (people["entry"] - people["birth"]) / DAYS_PER_YEAR
    result: Bools = (people["birth"].isin(_ZEROS) & (age > _TOO_OLD_TO_SCREEN)).to_numpy()
    return result


def check_heaps(people: pd.DataFrame, screens: pd.DataFrame, clock: Timekeeping, report: Report) -> None:
    """Point out a value that far too many people share, and refuse one that would give them events."""
    exact = {role: people[role][people[f"{role}_first"] == people[f"{role}_last"]] for role in ("birth", "entry")}
    columns = {**exact, **{role: people[role] for role in ("diagnosis", "death", "end")}, "screen": screens["date"]}
    for role, days in columns.items():
        counts = days.value_counts()
        if clock.unit is None:
            typical = counts.index.isin([*_ZEROS, *_LATER_ZEROS])
        else:
            written = np.round(counts.index / DAYS_IN[clock.unit], 6)
            typical = np.isin(written, _NINES) | ((written < 0) & (role != "birth"))
        if role == "birth":
            # Everyone in a simulated cohort may have one birthday, but real people are spread out.
            varied = len(counts) > _MANY_DATES
            typical = np.full(len(counts), varied) | (typical & (counts.index == 0))
        if len(counts) and typical[0] and counts.iloc[0] >= max(_HEAP * counts.iloc[1:2].sum(), 3):
            day = counts.index[0]
            report.doubt(
                f"{counts.iloc[0]:,} people have the same {role}, {clock.show(day)}, which looks like a placeholder. "
                "If it means no date, list it in missing_values=. If it stands for a date that is not known, fill "
                "that in or leave those people out.",
                certain=counts.iloc[0] >= NO_ACCIDENT and _would_count(role, day, len(counts), people),
            )


def _would_count(role: str, day: float, different_days: int, people: pd.DataFrame) -> bool:
    """Whether a placeholder would be taken for an event. After the end of follow-up it is ignored, as it should be."""
    if (people["end"] < day).all():
        return False
    if role == "screen":  # on a fixed schedule, everybody may be screened on one day
        return different_days > _MANY_DATES and day >= 0
    return role in ("diagnosis", "death")


def check_unit(people: pd.DataFrame, screens: pd.DataFrame, clock: Timekeeping, report: Report) -> None:
    """Point out times that are implausible in the unit given, and refuse those that cannot be in it."""
    kept = people[people["kept"]]
    longest = kept["stop"].max()
    if clock.unit != "years" and longest < DAYS_PER_YEAR:
        rounds_merged = 2 * (~screens["own_row"]).sum() > screens["own_row"].sum()
        report.doubt(
            f"Nobody is followed for more than {clock.show(longest)}. Check unit=. If the study was that short, give "
            "its times in years.",
            certain=len(kept) >= NO_ACCIDENT and (longest < _SHORTEST_STUDY or rounds_merged),
        )
    first = screens["date"].min()
    if first > _LATEST_FIRST_SCREEN * DAYS_PER_YEAR:
        report.doubt(
            f"Nobody is screened until {clock.show(first)} after entry. With unit=, every time counts from the "
            "person's entry: it is not an age or a serial date. Subtract her time of entry from each.",
            certain=not (kept["stop"] < first).any() and _cancers_are_due(kept, 0.0, first),
        )


def _cancers_are_due(kept: pd.DataFrame, begin: float, end: float) -> bool:
    """Whether chance could not leave these days free of clinical cancers, at the rate of the rest of follow-up."""
    within = (np.minimum(kept["stop"], end) - np.maximum(kept["start"], begin)).clip(lower=0).sum()
    outside = (kept["stop"] - kept["start"]).sum() - within
    cancers = (kept["event"] == "clinical").sum()
    return bool(cancers >= NO_ACCIDENT and cancers * within > NO_ACCIDENT * outside)


def check_follow_up(people: pd.DataFrame, clock: Timekeeping, known: set[str], report: Report) -> None:
    """Refuse, or point out, follow-up in which no cancer could have been recorded: it would count as free of cancer."""
    kept = people[people["kept"]]
    last_stop = kept["stop"].max()
    last_cancer = people["diagnosis"].max()
    fix = "Pass study_end=, the last day on which a cancer would have been recorded."
    today = day_of(dt.date.today().isoformat())
    last_seen = np.fmax(kept["stop"], kept["last_seen"])
    latest = last_seen.max()
    if clock.unit is None and latest > today:
        invented = (kept["cancer"] > today).any() or (kept["entry"] > today).all()
        report.doubt(
            f"Follow-up runs into the future, as far as {clock.show(latest)}, for {(last_seen > today).sum():,} "
            f"people. Nobody is known to be free of cancer until then, so that may be a placeholder. {fix}",
            certain=latest > today + DAYS_PER_YEAR and not invented,
        )
    if last_stop > last_cancer + DAYS_PER_YEAR and _cancers_are_due(kept, last_cancer, np.inf):
        report.doubt(
            f"Follow-up runs to {clock.show(last_stop)}, but the last diagnosis is at {clock.show(last_cancer)}. "
            f"If cancers were no longer recorded, the sojourn will come out far too long. {fix}",
            certain="study_end" not in known,
        )
