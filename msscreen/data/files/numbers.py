"""Read numbers written with either decimal mark, and refuse those that could be read in two ways."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, check_choice, is_number
from msscreen.data.files.labels import note_labelled_codes
from msscreen.data.files.spelling import plain_forms
from msscreen.data.files.table import Table

_OTHER = {".": ",", ",": "."}
_SPACERS = " '\u2019"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACERS}])\d{{3}}(?:\1\d{{3}})*|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark in _OTHER
}
_DIGITS_ALIKE = str.maketrans("023456789\x00", "1111111110")


@dataclass(frozen=True)
class _Readings:
    """How each distinct value of a column can be read."""

    under: dict[str, Bools]  # it is a number if this is the decimal mark
    holds: dict[str, Bools]  # this mark is in it
    stored: Bools  # the file holds it as a number, not as text
    zero_padded: Bools

    def only(self, mark: str) -> Bools:
        return self.under[mark] & ~self.under[_OTHER[mark]]

    def two_ways(self, mark: str) -> Bools:
        """Values like 1.234, whose mark may group thousands."""
        return self.under["."] & self.under[","] & self.holds[mark]

    @property
    def numeric(self) -> Bools:
        return self.stored | self.under["."] | self.under[","]


class NumberReader:
    """Reads a table's numbers. The columns given to it lend each other evidence about the decimal mark."""

    def __init__(
        self,
        table: Table,
        columns: Iterable[Hashable],
        decimal: str | None,
        *,
        if_unclear: str = "Pass decimal='.' or decimal=','.",
    ) -> None:
        if decimal is not None:
            check_choice("decimal", decimal, _OTHER)
        self._table = table
        self._decimal = decimal
        self._if_unclear = if_unclear
        unread = [column for column in columns if table.frame[column].dtype.kind not in "iuf"]
        self._readings = {column: _readings(table, column) for column in unread}

    def is_quantity(self, column: Hashable) -> bool:
        """Whether most of a column's values are numbers, or were until a spreadsheet took 1.5 for a date."""
        numeric = self._readings[column].numeric
        made_dates = numeric.any() and (~numeric & ~self._table.cells(column).is_text).any()
        return bool(made_dates or 2 * numeric.sum() >= len(numeric))

    def padded_code(self, column: Hashable) -> str | None:
        """The first value like 007, in a column with no fractions."""
        readings = self._readings[column]
        if not readings.zero_padded.any() or (readings.holds["."] | readings.holds[","]).any():
            return None
        return str(self._table.cells(column).values[readings.zero_padded][0])

    def read(self, column: Hashable, fix: str) -> Floats:
        """The column's numbers, with NaN where it has none."""
        if column in self._table.labels:
            note_labelled_codes(self._table, column)
        if column not in self._readings:
            return _widen(self._table.frame[column])
        cells = self._table.cells(column)
        readings = self._readings[column]
        self._table.refuse_values(column, ~readings.numeric, "is not a number", fix)
        numbers = np.empty(len(cells.values))
        numbers[readings.stored] = cells.values[readings.stored].astype(float)
        if cells.is_text.any():
            mark = self._decimal_mark(column)
            to_python = str.maketrans(mark, ".", _OTHER[mark] + _SPACERS)
            lines = plain_forms("\n".join(cells.values[cells.is_text])).translate(to_python).split("\n")
            numbers[cells.is_text] = np.array(lines, dtype=float)
        return cells.spread(numbers, np.nan)

    def _decimal_mark(self, column: Hashable) -> str:
        readings = self._readings[column]
        shown = [mark for mark in _OTHER if readings.only(mark).any()]
        mark = self._decimal or (shown[0] if shown else self._mark_elsewhere)
        if mark is not None:
            source = f"decimal={mark!r}" if self._decimal else "the other numbers in its column"
            fix = "Write every number with the same decimal mark."
            self._table.refuse_values(column, readings.only(_OTHER[mark]), f"does not agree with {source}", fix)
        if self._decimal is None:
            doubtful = readings.two_ways(".") | readings.two_ways(",")
            if mark is not None:
                # A mark is taken to group thousands only where the column proves it, with a value like 1.234,5.
                groups = (readings.only(mark) & readings.holds[_OTHER[mark]]).any()
                doubtful &= readings.holds[_OTHER[mark]] & ~groups
            problem = "could be read in two ways, as its mark may be a decimal mark or may group thousands"
            self._table.refuse_values(column, doubtful, problem, self._if_unclear)
        return mark or "."

    @cached_property
    def _mark_elsewhere(self) -> str | None:
        numeric = [readings for readings in self._readings.values() if readings.numeric.all()]
        shown = [mark for mark in _OTHER if any(readings.only(mark).any() for readings in numeric)]
        if not shown and self._table.comma_separated:
            return "."
        return shown[0] if len(shown) == 1 else None


def _readings(table: Table, column: Hashable) -> _Readings:
    cells = table.cells(column)
    # With its digits made alike, but for a leading zero, a column has few shapes, and only those are examined.
    lines = plain_forms("\n" + "\n".join(np.where(cells.is_text, cells.values, "")))
    for start in "\n+-":
        lines = lines.replace(start + "0", start + "\x00")
    each_shape = lines.translate(_DIGITS_ALIKE).split("\n")[1 : len(cells.values) + 1]
    codes, shapes = pd.factorize(np.array(each_shape, dtype=object))

    def where(pattern: re.Pattern[str] | str) -> Bools:
        matched: Bools = np.array([re.fullmatch(pattern, shape) is not None for shape in shapes], dtype=bool)[codes]
        return matched

    stored = ~cells.is_text
    stored[stored] = [is_number(value) or isinstance(value, Decimal) for value in cells.values[stored]]
    return _Readings(
        under={mark: where(_NUMBER[mark]) for mark in _OTHER},
        holds={mark: where(f".*[{mark}].*") for mark in _OTHER},
        stored=stored,
        zero_padded=where(r"0\d+"),
    )


def _widen(column: pd.Series) -> Floats:
    """Doubles. Stata stores 50.1 in single precision, which would otherwise become 50.099998."""
    if str(column.dtype).lower() == "float32":
        codes, singles = pd.factorize(column.to_numpy(np.float32, na_value=np.nan))
        column = pd.Series(np.append(singles.astype(str).astype(float), np.nan)[codes])
    numbers: Floats = column.to_numpy(dtype=float, na_value=np.nan)
    return numbers
