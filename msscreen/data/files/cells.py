"""A user's table before its values are understood: its cells, when two are spelt alike, and errors that point in."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from string import ascii_letters
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Bools, Ints, plain, suggestion
from msscreen.data.long_integers import safe_for_gaps

_INVISIBLE = re.compile("[\x00\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff]")
# A separator between digits (1-2, 1.5) and a hyphen at either end (-1, ER-) carry meaning, so they stay.
_SEPARATORS = re.compile(r"(?<=[^\W\d_])[ _.-]+(?=[^\W_])|(?<=\d)[ _.-]+(?=[^\W\d_])|(?<=\w)[.:]$")
# Not Unicode's NFKC, which would turn a footnote mark into one more digit.
_ASCII_TWINS = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u2010\u2011\u2013\u2014\u2212"), ord("-")),
}

# The special missing values of SAS and Stata, as they are exported.
SPECIAL_MISSING = tuple(f".{letter}" for letter in f"{ascii_letters}_")
NESTED = "holds lists or records, not one value in each row. Give each part a column of its own."
FORMULA_ERRORS = ("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
_MISSING = (
    *FORMULA_ERRORS,
    *SPECIAL_MISSING,
    *("0000-00-00", "0000-00-00 00:00:00"),
    *("", ".", "NA", "na", "N/A", "n/a", "N/a", "NaN", "nan", "NAN", "NaT", "NULL", "null", "<NA>"),
    "#N/A",
)


def tidy(text: str) -> str:
    """Text without stray spaces or invisible characters, and with accents stored in one way."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def all_tidy(texts: Iterable[str]) -> bool:
    """A quick proof that `tidy` would change none of these."""
    joined = f"|{'|'.join(texts)}|"
    stray_space = " " in joined and any(pair in joined for pair in ("  ", "| ", " |"))
    return joined.isprintable() and not stray_space and unicodedata.is_normalized("NFC", joined)


def plain_forms(text: str) -> str:
    """Full-width characters and typographic dashes as their ASCII twins."""
    return text if text.isascii() else text.translate(_ASCII_TWINS)


def loose(name: Hashable) -> str:
    """A key that ignores case and separators: `Screen-detected `, `SCREEN_DETECTED` and `ScreenDetected` share one."""
    return _SEPARATORS.sub("", plain_forms(tidy(str(name))).casefold())


def formula_name(header: Hashable) -> str:
    """A header as a name that a formula can use: `Family History` becomes `family_history`."""
    # Python reads names in their NFKC form.
    return re.sub(r"\W+", "_", unicodedata.normalize("NFKC", str(header)).lower()).strip("_") or str(header)


@dataclass(frozen=True)
class Cells:
    """A column as its distinct values, so that each is interpreted once however many rows hold it."""

    values: NDArray[Any]  # objects; text is tidied, and none is missing
    is_text: Bools  # of each value
    codes: Ints  # each row's place in values, or -1 where it is missing

    def by_row(self, per_value: NDArray[Any], missing: Any) -> NDArray[Any]:
        """One entry for each row, given one for each distinct value and one for the rows that are missing."""
        return np.append(per_value, np.array([missing], dtype=per_value.dtype))[self.codes]


@dataclass(eq=False)
class Table:
    """Named columns. The frame's index holds the row numbers that the user sees."""

    frame: pd.DataFrame
    name: str
    # CSV and spreadsheet cells need their type worked out; other files and DataFrames state it.
    origin: Literal["untyped", "typed", "frame"]
    comma_separated: bool = False
    notes: list[str] = field(default_factory=list)
    labels: dict[Any, dict[Any, str]] = field(default_factory=dict)  # by header, the value label of each code
    periods: dict[Any, np.timedelta64] = field(default_factory=dict)  # by header, if a date stands for a month, say
    # By header, what is wrong with a column and the remedy. It is refused only if it is asked for.
    unreadable: dict[Any, str] = field(default_factory=dict)
    _cells: dict[Any, Cells] = field(default_factory=dict)

    @cached_property
    def _spellings(self) -> dict[str, list[Any]]:
        spellings: dict[str, list[Any]] = {}
        for header in self.frame.columns:
            spellings.setdefault(loose(header), []).append(header)
        return spellings

    def matches(self, name: Hashable) -> list[Any]:
        """The headers that spell this name. An exact spelling hides the others."""
        alike = self._spellings.get(loose(name), [])
        return [each for each in alike if each == name] or alike

    def find(self, name: Hashable, argument: str) -> Any:
        """The one header that spells this name."""
        found = self.matches(name)
        if not found:
            raise ValueError(
                f"{self.name} has no column {name!r}. Name yours with {argument}=. "
                + suggestion(name, self.frame.columns)
            )
        if len(found) > 1:
            raise ValueError(f"{self.name} has {len(found)} columns called {name!r}: {found}. Rename all but one.")
        self.refuse_unreadable(found[0])
        return found[0]

    def refuse_unreadable(self, column: Hashable) -> None:
        if column in self.unreadable:
            raise ValueError(f"In {self.name}, column {column!r} {self.unreadable[column]}")

    def cells(self, column: Hashable) -> Cells:
        if column not in self._cells:
            self._cells[column] = distinct_cells(self.frame[column])
        return self._cells[column]

    def blank(self, marked: Mapping[Any, Bools]) -> None:
        """Make missing the distinct values that are marked, by header."""
        changed = {}
        for column, values in marked.items():
            if values.any():
                rows = self._cells.pop(column).by_row(values, False)
                kept = safe_for_gaps(self.frame[column]).mask(rows)
                if isinstance(kept.dtype, pd.CategoricalDtype):
                    changed[column] = kept.cat.remove_unused_categories()
                else:
                    changed[column] = kept.infer_objects()
        if changed:
            self.frame = pd.concat([changed.get(name, column) for name, column in self.frame.items()], axis=1)

    def refuse(self, column: Hashable, rows: Bools, problem: str, fix: str) -> NoReturn:
        """Stop, naming the first of these rows and its value."""
        first = int(np.argmax(rows))
        others = int(rows.sum()) - 1
        place = "index" if self.origin == "frame" else "row"
        more = f" (and {others:,} more)" if others else ""
        raise ValueError(
            f"{self.name}, column {column!r}, {place} {plain(self.frame.index[first])!r}{more}: "
            f"{plain(self.frame[column].iloc[first])!r} {problem}. {fix}"
        )

    def refuse_values(self, column: Hashable, bad: Bools, problem: str, fix: str) -> None:
        """Stop if any of the column's distinct values is marked bad."""
        if bad.any():
            self.refuse(column, self.cells(column).by_row(bad, False), problem, fix)

    def require(self, column: Hashable, missing: Bools, what: str) -> None:
        """Stop if any row is marked as missing. `what` is what the column should give."""
        if missing.any():
            fix = "Fill it in, or delete the row if it holds a total, units or a note."
            self.refuse(column, missing, f"gives no {what}", fix)


def distinct_cells(column: pd.Series) -> Cells:
    """A column's distinct values, with text tidied and the usual spellings of a missing value taken out."""
    codes, uniques = pd.factorize(column)
    values = np.array(uniques.astype(object), dtype=object)
    if pd.api.types.infer_dtype(values) == "string":
        is_text = np.ones(len(values), dtype=bool)
    else:
        is_text = np.array([isinstance(value, str) for value in values], dtype=bool)
        if uniques.dtype.kind == "O":
            values[:] = [_as_number(value) if isinstance(value, Decimal) else value for value in values]
    if not all_tidy(values[is_text].tolist()):
        values[is_text] = [tidy(value) for value in values[is_text]]
    present = ~(pd.isna(values) | pd.Series(values, dtype=object).isin(_MISSING).to_numpy())
    places = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)
    return Cells(values[present], is_text[present], places[codes])


def _as_number(value: Decimal) -> int | float:
    """A database's 1.0000000000 is the code 1, and its long ids keep every digit."""
    return int(value) if value.is_finite() and value == value.to_integral_value() else float(value)


def as_list(names: str | Sequence[Any] | None) -> list[Any]:
    """One column's name, several or none, as a list."""
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]


def text_headers(table: Table, name: Hashable) -> list[Hashable]:
    """The headers that `text=` means by this name, which may be the file's or the result's."""
    return table.matches(name) or [header for header in table.frame.columns if formula_name(header) == name]
