"""A study's one table: its columns, its times and covariates, and the histories that are written from it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints, check_choice, listing
from msscreen.data.columns import CONTINUOUS, EXACT, dates_as_numbers
from msscreen.data.files.cells import Table
from msscreen.data.files.covariates import check_text, read_covariates
from msscreen.data.files.values import NumberReader, rough_numbers
from msscreen.data.registry.entries import NO_ACCIDENT, Report
from msscreen.data.registry.timekeeping import (
    DAYS_IN,
    DAYS_PER_YEAR,
    OLDEST,
    Timekeeping,
    note_formula_errors,
    place_in_order,
    unknown_births,
)

RESERVED = ("id", "time", "event", CONTINUOUS, EXACT)
_SERIAL_DATES = (10_000, 60_000)  # days, in which recent dates fall under the day 0 of Excel, SAS, Stata and R
# Docstring entries for the options that say how times are written.
TIME_OPTIONS = {
    "birth": """birth : str or None, default "birth"
        The column of dates of birth, used if it is there and the times are dates. ``time`` is then age, and otherwise
        the time since entry, in years of 365.25 days. Times that are numbers stay as they are.""",
    "unit": """unit : {"days", "months", "years"}, optional
        The unit of times that are numbers, to have them in years.""",
}


def find_columns(
    table: Table, names: Mapping[str, str | None], usual: Mapping[str, Sequence[str]], taken: Sequence[Hashable] = ()
) -> dict[str, Any]:
    """The header of each role. One left at its default, the first of its `usual` names, may have any or be absent.

    A default never takes a column that has another role, as those that are `taken` do.
    """
    defaults = [role for role in usual if names[role] == usual[role][0]]
    named = {role: name for role, name in names.items() if name is not None and role not in defaults}
    headers = {role: table.find(name, role) for role, name in named.items()}
    for role in defaults:
        found = [table.find(name, role) for name in usual[role] if table.matches(name)]
        if free := [header for header in found if header not in (*headers.values(), *taken)]:
            headers[role] = free[0]
    return headers


@dataclass(frozen=True)
class Times:
    """A table's times, and what turns them into those of the histories."""

    by_header: dict[Any, Floats]  # in days, if they are dates or have a unit
    clock: Timekeeping | None  # None for numbers that stay as they are
    birth: Hashable | None = None  # the header, if time is age

    def in_histories(self, times: Floats, rows: Ints, entry: Floats) -> Floats:
        """The `time` of the histories, for times from these rows of the table and of people who enter then."""
        if self.clock is None:
            return times
        if self.clock.unit is not None:
            return times / DAYS_PER_YEAR
        origin = entry if self.birth is None else self.by_header[self.birth][rows]
        return (times - origin) / DAYS_PER_YEAR

    def check_births(self, people: pd.DataFrame, person: Ints, entry: Floats, report: Report) -> None:
        """Report those whose ages cannot be worked out. `person` and `entry` are by row of the table."""
        if self.birth is None:
            return
        birth = self.by_header[self.birth]
        facts = pd.DataFrame({"birth": birth, "entry": entry})
        age = (entry - birth) / DAYS_PER_YEAR
        for rows, problem in (
            (np.isnan(birth) | unknown_births(facts), "No date of birth, or a placeholder for it"),
            ((age < 0) | (age > OLDEST), f"An age at entry below 0 or over {OLDEST}"),
            (facts["birth"].groupby(person).transform("nunique").to_numpy() > 1, "Several dates of birth"),
        ):
            report.fault_people(people, person[rows], f"{problem}, in {self.birth!r}", "Give her real one.")


@dataclass(frozen=True)
class StudyTable:
    """A table, with the options that say how to read it and the report of what was changed."""

    table: Table
    written: Timekeeping
    report: Report

    def holds_dates(self, columns: Sequence[Hashable]) -> bool:
        """Whether most of these times are dates, and not numbers."""
        if self.written.unit is not None:
            check_choice("unit", self.written.unit, DAYS_IN)
            return False
        table = self.table
        numbers = NumberReader(table, columns, self.written.decimal)
        balance = 0
        for column in columns:
            stated = table.frame[column]
            if stated.dtype.kind == "m":
                raise ValueError(f"In {table.name}, column {column!r} holds durations. Pass unit='days'.")
            if stated.dtype.kind in "iuf":
                count = stated.count()
                dated = dates_as_numbers(stated.to_numpy(dtype=float, na_value=np.nan)) is not None
            else:
                count = np.sum(table.cells(column).codes >= 0)
                dated = not numbers.is_quantity(column) or dates_as_numbers(rough_numbers(table, column)) is not None
            balance += count if dated else -count
        return bool(balance > 0)

    def read_times(
        self,
        columns: Sequence[Hashable],
        birth: Hashable | None,
        *,
        dated: bool,
        person: Ints,
        order: Iterable[tuple[Any, Any]],
        beside: Iterable[Hashable],
    ) -> Times:
        """The times in these columns. `order` has the pairs of them that bound each other's partial dates.

        The columns `beside` them may show the decimal mark.
        """
        table = self.table
        if birth is not None and not dated:
            raise ValueError(f"birth= names the dates of birth {birth!r}, but the times are numbers. Leave it out.")
        if dated or self.written.unit is not None:
            days = self.written.read(table, columns if birth is None else [*columns, birth])
            return Times(place_in_order(days, person, order, self.report), self.written, birth)
        note_formula_errors(table, columns)
        numbers = NumberReader(table, [*columns, *beside], self.written.decimal)
        fix = "Correct it. If it is a code for no such time, list it in missing_values=."
        by_header = {column: numbers.read(column, fix) for column in columns}
        for column, times in by_header.items():
            if np.isinf(times).any():
                table.refuse(column, np.isinf(times), "is not a time", fix)
        self._doubt_serial_dates(by_header)
        return Times(by_header, None)

    def _doubt_serial_dates(self, times: Mapping[Any, Floats]) -> None:
        """Point out times that look like a spreadsheet's dates. Beside dates of birth, they were meant to give ages."""
        known = np.concatenate(list(times.values()))
        known = known[~np.isnan(known)]
        if len(known) and not (known % 1).any() and _SERIAL_DATES[0] < known.min() <= known.max() < _SERIAL_DATES[1]:
            self.report.doubt(
                f"The times in {listing(times)} look like serial numbers of dates. If so, save them as dates, or use "
                "pandas.to_datetime(days, unit='D', origin=...). If they are ages in days, pass unit='days'.",
                certain=bool(self.table.matches("birth")),
            )

    def read_covariates(self, chosen: dict[Any, Any], text: Sequence[str], beside: Iterable[Hashable]) -> pd.DataFrame:
        """The chosen columns. Those `beside` them may show the decimal mark."""
        check_text(self.table, text)
        columns = [] if self.table.origin == "frame" else [*beside, *chosen.values()]
        return read_covariates(self.table, chosen, NumberReader(self.table, columns, self.written.decimal), text)

    def doubt_no_censoring(self, covariates: pd.DataFrame, problem: str, fix: str) -> None:
        """Point out that nobody is censored. It is refused if an unused column could be the status that says who is."""
        if len(covariates) < NO_ACCIDENT:
            return
        binary = [name for name, column in covariates.items() if set(column.dropna().unique()) == {0, 1}]
        suspects = f" It may be {listing(binary)}." if binary else ""
        message = f"{problem}. If some of those times are of censoring, a column must say which.{suspects} {fix}"
        self.report.doubt(message, certain=bool(binary))

    def histories(self, rows: pd.DataFrame, covariates: pd.DataFrame, censor: Mapping[str, list[Any]]) -> pd.DataFrame:
        """The result. Each of the `rows` takes the covariates at its place `row`."""
        own = rows.drop(columns="row").reset_index(drop=True).infer_objects()
        histories = pd.concat([own, covariates.iloc[rows["row"]].reset_index(drop=True)], axis=1)
        histories.attrs = {"changes": self.report.counts, "censor": dict(censor)}
        self.report.announce([self.table])
        return histories
