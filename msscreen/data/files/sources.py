"""Open a file of any supported kind, or a DataFrame, as a table."""

import gzip
import importlib
import io
import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from msscreen._common import listing, suggestion
from msscreen.data.files.delimited import read_delimited
from msscreen.data.files.layout import HEADER_SEARCH_ROWS, best_header, name_columns
from msscreen.data.files.spelling import loose
from msscreen.data.files.table import Table

FilePath: TypeAlias = str | os.PathLike[str]
# Docstring entries for the options that every reader of files takes.
READING_OPTIONS = {
    "covariates": """covariates : list of str, optional
        The other columns to keep, spelt as you want them in the result. By default all are kept, and a file's are
        named in lower case with underscores: ``Family History`` becomes ``family_history``.""",
    "text": """text : list of str, optional
        Covariates that hold labels, even where these look like numbers.""",
    "decimal": """decimal : {".", ","}, optional
        The decimal mark. Needed only when a number such as 1.234 could be read in two ways.""",
    "encoding": """encoding : str, optional
        The code page of a text file that is not Unicode, such as ``"cp1250"``.""",
}
_EXCEL_LAST_ROWS = (2**16, 2**20)


def open_file(path: FilePath, wanted: Sequence[Hashable], *, sheet: str | int | None, encoding: str | None) -> Table:
    """The table whose header holds the wanted names. The kind of file is told from its content, not its name."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Expected the path of a file; got a {type(path).__name__}.")
    file = Path(path).expanduser()
    name = repr(file.name)
    raw = file.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        with _reading(name, "a gzip"):
            raw = gzip.decompress(raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        table = _read_workbook(raw, name, wanted, sheet)
    elif sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but {name} is not an Excel workbook. Leave it out.")
    elif raw.startswith(b"PAR1"):
        _require("pyarrow", name)
        with _reading(name, "a Parquet"):
            frame = pd.read_parquet(io.BytesIO(raw), engine="pyarrow")
        table = _typed_table(frame, name)
    elif raw.startswith(b"<stata_dta>") or file.name.lower().endswith((".dta", ".dta.gz")):
        with _reading(name, "a Stata"):
            frame = pd.read_stata(io.BytesIO(raw))
        table = _typed_table(frame, name)
    else:
        table = read_delimited(raw, name, wanted, encoding)
    if table.frame.empty:
        raise ValueError(f"{name} has no rows of data. Export it again.")
    if table.origin == "untyped" and table.frame.index[-1] in _EXCEL_LAST_ROWS:
        table.notes.append(
            f"{name} ends at row {table.frame.index[-1]:,}, where Excel cuts a longer table short. "
            "If it passed through Excel, read the original export instead."
        )
    return table


def frame_table(frame: pd.DataFrame, name: str) -> Table:
    if frame.empty:
        raise ValueError(f"{name} has no rows. Check the step that made it.")
    return Table(_index_as_columns(frame), name, "frame")


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Ids are often kept in a named index."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _typed_table(frame: pd.DataFrame, name: str) -> Table:
    frame = _index_as_columns(frame).set_axis(range(1, len(frame) + 1))
    return name_columns(Table(frame, name, "typed"), list(frame.columns))


def _read_workbook(raw: bytes, name: str, wanted: Sequence[Hashable], sheet: str | int | None) -> Table:
    engine = "openpyxl" if raw.startswith(b"PK") else "xlrd"
    _require(engine, name)
    with _reading(name, "an Excel"):
        book = pd.ExcelFile(io.BytesIO(raw), engine=engine)

    def cells(title: str, n_rows: int | None = None) -> pd.DataFrame:
        with _reading(name, "an Excel"):
            return pd.read_excel(book, title, header=None, dtype=object, na_filter=False, nrows=n_rows)

    with book:
        titles = book.sheet_names if sheet is None else [_sheet_title(book.sheet_names, sheet, name)]
        headers = {title: best_header(cells(title, HEADER_SEARCH_ROWS).to_numpy(), wanted) for title in titles}
        complete = [title for title, ((found, _), _) in headers.items() if found == len(set(map(loose, wanted)))]
        if len(complete) > 1:
            raise ValueError(f"{name} has such a table on the sheets {listing(complete)}. Choose one with sheet=.")
        title = max(headers, key=lambda title: headers[title][0])
        grid = cells(title)
        _, position = headers[title]
    if grid.empty:
        raise ValueError(f"{name} is empty. Export it again.")
    grid.index += 1
    table = Table(grid.iloc[position + 1 :], f"{name}, sheet {title!r}", "untyped")
    return name_columns(table, list(grid.iloc[position]))


def _sheet_title(titles: list[str], sheet: str | int, name: str) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return titles[sheet]
    if sheet not in titles:
        raise ValueError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, titles)}")
    return str(sheet)


def _require(package: str, name: str) -> None:
    try:
        importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"Reading {name} needs {package}, from msscreen's 'files' extra. Run: pip install {package}"
        ) from error


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        raise ValueError(
            f"{name} cannot be read as {kind} file ({error}). It may be damaged, locked or of another kind: "
            "export it again, or as CSV."
        ) from error
