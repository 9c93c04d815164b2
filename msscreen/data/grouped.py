"""A table of cases by age group, at screens and between them, checked."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.data import columns
from msscreen.data.files.published import read_published
from msscreen.data.files.sources import TableOrPath
from msscreen.data.rates_by_age import OLDEST

COLUMNS = {
    "age": "the group's age at its first screen, such as 50 for ages 45-54",
    "start": "the years from the first screen to the row's beginning",
    "stop": "the years from the first screen to the row's end, equal to start for a screen",
    "exposure": "the number screened, or the person-years of follow-up",
    "cases": "the number of cancers",
}


@dataclass(frozen=True)
class Grouped:
    """One value per row, in the table's order."""

    labels: pd.Index
    group: Ints  # people who share an age and a schedule, numbered from 0
    age: Floats
    start: Floats
    stop: Floats
    exposure: Floats
    cases: Floats

    @property
    def is_screen(self) -> Bools:
        result: Bools = self.start == self.stop
        return result

    @property
    def counted(self) -> Bools:
        """Which rows have a result. A screen with no exposure took place, but its result is not known."""
        return self.exposure > 0

    @property
    def first_rows(self) -> Ints:
        """Each group's first screen."""
        rows = np.flatnonzero(self.stop == 0)
        return rows[np.argsort(self.group[rows])]

    @property
    def order(self) -> Ints:
        """The rows in an order that does not depend on the table's."""
        return np.lexsort((self.cases, self.exposure, self.stop, self.start, self.age))

    @property
    def fingerprint(self) -> str:
        """A digest of the numbers, whatever the order of the rows."""
        values = np.column_stack([self.age, self.start, self.stop, self.exposure, self.cases])[self.order]
        return hashlib.sha256((values + 0.0).tobytes()).hexdigest()

    def named(self, rows: Bools | Ints) -> str:
        return f"row {listing(self.labels[rows])}"


def checked_table(given: TableOrPath) -> pd.DataFrame:
    """The user's table, with every one of ``COLUMNS`` under that name."""
    table = read_published(given, ["cases"], amounts=["age", "start", "stop", "exposure"], also_whole=_numbers_screened)
    for name, meaning in COLUMNS.items():
        if name not in table.columns:
            raise ValueError(f"The table has no column {name!r}. Add or rename one: it holds {meaning}.")
    return table


def _numbers_screened(cells: pd.DataFrame) -> pd.Series:
    return cells["exposure"][cells["start"] == cells["stop"]]


def read_grouped(table: pd.DataFrame, group: Hashable | None) -> Grouped:
    """The table's rows as checked arrays. ``group`` names a column that tells apart groups of one age."""
    values = {}
    for name, meaning in COLUMNS.items():
        values[name] = columns.numbers(columns.column(table, name, name), f"It holds {meaning}.")
        wrong = ~(np.isfinite(values[name]) & (values[name] >= 0))
        if wrong.any():
            raise ValueError(
                f"Column {name!r} is missing, infinite or negative on row {listing(table.index[wrong])}. "
                f"Correct it: it holds {meaning}."
            )
    for name in ("start", "stop"):  # so that 0.1 + 0.2 and 0.3 are one time
        values[name] = values[name].round(9)
    keys = [values["age"]]
    if group is not None:
        keys.append(pd.factorize(columns.column(table, group, "group"))[0])
        wrong = keys[1] < 0
        if wrong.any():
            raise ValueError(
                f"Column {group!r} is missing on row {listing(table.index[wrong])}. Give every row's group."
            )
    group_of_row, _ = columns.distinct_rows(keys, len(table))
    grouped = Grouped(table.index, group_of_row, **values)
    _check_rows(grouped)
    for number in range(int(grouped.group.max()) + 1):
        _check_schedule(grouped, np.flatnonzero(grouped.group == number))
    return grouped


def _check_rows(data: Grouped) -> None:
    faults = {
        "stop is before start on {}. Both are years since the group's first screen.": data.stop < data.start,
        "cases is not a whole number on {}. Give counts, not rates.": np.abs(data.cases - data.cases.round()) > 1e-8,
        "There are cases but no exposure on {}. Give the number screened, or the person-years.": (
            (data.cases > 0) & ~data.counted
        ),
        "There are more cases than exposure on {}. Check that the two are not swapped, and that exposure counts "
        "people or person-years, not thousands of them.": data.cases > data.exposure,
        "age is below 1 on {}. Give the group's age in years, not the time since entry.": data.age < 1,
        f"age + stop is above {OLDEST:g} on {{}}. Give age in years, and start and stop in years since the first "
        "screen, not as ages, months or days.": data.age + data.stop > OLDEST,
    }
    for message, wrong in faults.items():
        if wrong.any():
            raise ValueError(message.format(data.named(wrong)))


def _check_schedule(data: Grouped, rows: Ints) -> None:
    rows = rows[np.lexsort((data.stop[rows], data.start[rows]))]
    start = data.start[rows]
    stop = data.stop[rows]
    who = f"the group aged {data.age[rows[0]]:g}"
    if stop[0] != 0:
        raise ValueError(
            f"There is no first screen for {who} ({data.named(rows)}). Add a row with start and stop 0, with an "
            "exposure of 0 if its result is unknown. All of a group's rows carry its age at that screen."
        )
    twice = (start[1:] == start[:-1]) & (stop[1:] == stop[:-1])
    if twice.any():
        place = int(twice.argmax())
        raise ValueError(
            f"Two rows of {who} have the same start and stop ({data.named(rows[place : place + 2])}). "
            "Add them up, or if they are of different people, name the column that tells them apart with group=."
        )
    overlap = start[1:] < stop[:-1]
    if overlap.any():
        place = int(overlap.argmax())
        cause = "runs across a screen" if start[place + 1] == stop[place + 1] else "overlaps another"
        raise ValueError(
            f"A period of follow-up of {who} {cause} ({data.named(rows[place : place + 2])}). Split the period, and "
            "count start and stop from the first screen, not from the latest."
        )
