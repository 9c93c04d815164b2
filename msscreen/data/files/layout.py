"""Find the table that was asked for within a file: its sheet, its header, and which rows and columns hold data."""

import importlib
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, suggestion
from msscreen.data.files.cells import Table, distinct_cells, loose, tidy
from msscreen.data.files.sizes import TooLargeError

HEADER_SEARCH_ROWS = (200, 5000)  # a quick look, and a longer one if that fails
PACKING_FIX = "If it is packed, and only then, its name must end in .gz, .bz2, .xz or .zip."
_DAMAGED = f"It may be damaged, locked or of another kind: export it again, or as CSV. {PACKING_FIX}"
# What pandas and readr call a column that had no name when they read it.
_PLACEHOLDER = re.compile(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+")


@dataclass(frozen=True)
class Request:
    """A file's content, and what is asked of it."""

    raw: bytes
    name: str  # for messages
    wanted: Sequence[Hashable]  # names that the header should hold
    sheet: str | int | None
    encoding: str | None

    def require(self, package: str) -> None:
        """Stop unless the package that this file's format needs is installed."""
        try:
            importlib.import_module(package)
        except ImportError as error:
            raise ImportError(f"Reading {self.name} needs {package}. Run: pip install {package}") from error

    def sheets(self, titles: list[str]) -> list[str]:
        """Those of a file's tables that `sheet` allows."""
        if self.sheet is None:
            return titles
        if isinstance(self.sheet, int) and 0 <= self.sheet < len(titles):
            return [titles[self.sheet]]
        if self.sheet not in titles:
            raise ValueError(f"{self.name} has no sheet {self.sheet!r}. {suggestion(self.sheet, titles)}")
        return [str(self.sheet)]


@contextmanager
def reading(name: str, kind: str, fix: str = _DAMAGED) -> Iterator[None]:
    """Turn a library's failure to read a file into an error that names the file and the remedy."""
    try:
        yield
    except (ImportError, MemoryError, TooLargeError):
        raise
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        raise ValueError(f"{name} cannot be read as {kind} file ({error}). {fix}") from error


def best_header(rows: Iterable[Sequence[Any]], wanted: Sequence[Hashable]) -> tuple[tuple[int, int], int]:
    """The score and position of the row most like a header: the most wanted names, then the most words."""
    keys = {loose(name) for name in wanted}
    best = (0, 0)
    position = 0
    for number, row in enumerate(rows):
        found = len(keys & {loose(cell) for cell in set(row)})
        words = sum(isinstance(cell, str) and any(map(str.isalpha, cell)) for cell in row)
        if (found, words) > best:
            best = (found, words)
            position = number
        if found == len(keys):
            break
    return best, position


def name_columns(table: Table, header: Sequence[Any], numbers: Sequence[int] | None = None) -> Table:
    """Put the header on a table's columns, and take out row numbers, empty columns and empty rows.

    `numbers` are the columns' places in the file, if some were skipped.
    """
    names = ["" if pd.isna(cell) else tidy(str(cell)) for cell in header]
    names += [""] * (table.frame.shape[1] - len(names))
    named = [place for place, name in enumerate(names) if name and not _PLACEHOLDER.fullmatch(name)]
    if not named:
        raise ValueError(f"{table.name} is empty. Export it again.")
    table.frame.columns = numbers or range(1, len(names) + 1)
    for place in sorted(set(range(len(names))) - set(named)):
        _check_unnamed(table, int(table.frame.columns[place]), could_be_index=place < named[0] or bool(names[place]))
    frame = table.frame.iloc[:, named].set_axis([names[place] for place in named], axis=1)
    empty = _empty_rows(frame)
    table.frame = frame[~empty] if empty.any() else frame
    return table


def index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Ids are often kept in a named index."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def typed_table(table: Table) -> Table:
    """The table of a file that states its columns' names and types, with its headers tidied and its rows numbered."""
    table.frame = index_as_columns(table.frame).set_axis(range(1, len(table.frame) + 1))
    table.labels = {tidy(header): dict(each) for header, each in table.labels.items()}
    table.periods = {tidy(header): each for header, each in table.periods.items()}
    table.unreadable = {tidy(header): each for header, each in table.unreadable.items()}
    return name_columns(table, list(table.frame.columns))


def _check_unnamed(table: Table, column: int, *, could_be_index: bool) -> None:
    """Refuse values under no header, unless they could be row labels, which are left out."""
    cells = distinct_cells(table.frame[column])
    if not len(cells.values):
        return
    if not could_be_index:
        fix = "Name the column or delete it. If the row has slipped, put quotes round values that hold the separator."
        table.refuse(column, cells.codes >= 0, "stands under no header", fix)
    if not "".join(map(str, cells.values)).isdigit():
        table.notes.append(f"Column {column} of {table.name} has no name and was left out. Name it to keep it.")


def _empty_rows(frame: pd.DataFrame) -> Bools:
    empty = np.ones(len(frame), dtype=bool)
    # Each column is read only where those before it were empty.
    for place in range(frame.shape[1]):
        column = frame.iloc[:, place][empty]
        empty[empty] = distinct_cells(column).codes < 0
        if not empty.any():
            break
    return empty
