"""Open a table in memory, or a file of any format that can be read."""

import io
import os
import re
import zipfile
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from msscreen._common import listing
from msscreen.data.columns import AnyFrame, as_pandas
from msscreen.data.files import statistical
from msscreen.data.files.cells import Table, loose
from msscreen.data.files.delimited import read_delimited
from msscreen.data.files.layout import (
    HEADER_SEARCH_ROWS,
    Request,
    best_header,
    index_as_columns,
    name_columns,
    reading,
    typed_table,
)

FilePath: TypeAlias = str | os.PathLike[str]
TableOrPath: TypeAlias = AnyFrame | FilePath
# Docstring entries for the options that every reader of files takes.
READING_OPTIONS = {
    "covariates": """covariates : list of str, optional
        The other columns to keep, spelt as you want them in the result. By default all are kept, and a file's are
        named in lower case with underscores: ``Family History`` becomes ``family_history``.""",
    "text": """text : list of str, optional
        Covariates that hold labels, even where these look like numbers.""",
    "missing_values": """missing_values : list or dict, optional
        Further codes for a missing value, as ``[99]`` or by column, as ``{"race": [99]}``. Those of SAS, Stata and
        SPSS need no telling.""",
    "decimal": """decimal : {".", ","}, optional
        The decimal mark. Needed only when a number such as 1.234 could be read in two ways.""",
    "encoding": """encoding : str, optional
        The code page of a file that is not Unicode, such as ``"cp1250"``.""",
    "sheet": """sheet : str or int, optional
        A workbook's sheet or an R workspace's data frame, by name or by position from 0. Needed only when several
        have these columns.""",
}
_EXCEL_LAST_ROWS = (2**16, 2**20)
# What comes in an archive beside the data.
_NOT_DATA = re.compile(r"^__MACOSX/|/$|(^|/)(\.|readme|licen[cs]e)[^/]*$|\.(pdf|docx?|rtf|html?|md)$", re.IGNORECASE)


def open_table(
    source: TableOrPath, name: str, wanted: Sequence[Hashable], *, sheet: str | int | None, encoding: str | None
) -> Table:
    """The table whose header holds the wanted names. `name` is what messages call a table that has no file."""
    if isinstance(source, str | os.PathLike):
        raw, file_name = _unpacked(Path(source).expanduser())
        return _read_file(Request(raw, file_name, wanted, sheet, encoding))
    frame = as_pandas(source)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"{name} must be a DataFrame or the path of a file; got a {type(source).__name__}.")
    if frame.empty:
        raise ValueError(f"{name} has no rows. Check the step that made it.")
    return Table(index_as_columns(frame), name, "frame")


def _unpacked(file: Path) -> tuple[bytes, str]:
    """A local file's content, unpacked as the end of its name says, and what messages call it."""
    import fsspec

    file.stat()  # an absent file raises the usual error
    name = repr(file.name)
    if file.suffix.lower() == ".zip":
        return _table_in_zip(file, name)
    # Unlike fsspec.open, this takes the path literally: never as a URL, a glob or a chain.
    packed = fsspec.core.OpenFile(fsspec.filesystem("file"), str(file.absolute()), compression="infer")
    with packed as stream, reading(name, "a compressed"):
        return stream.read(), name


def _table_in_zip(file: Path, name: str) -> tuple[bytes, str]:
    """The content and name of an archive's one table. fsspec would take the first member, and ignore the others."""
    with reading(name, "a zip"):
        archive = zipfile.ZipFile(file)
    with archive:
        members = [member for member in archive.namelist() if not _NOT_DATA.search(member)]
        if len(members) != 1:
            held = f"{len(members)} files ({listing(members)})" if members else "no table"
            raise ValueError(f"{name} is a zip archive of {held}. Unpack it, and pass the table's own path.")
        with reading(name, "a zip"):
            return archive.read(members[0]), f"{members[0]!r} in {name}"


def _read_file(request: Request) -> Table:
    """The table in a file's content, whose format is told from its first bytes."""
    kind = next(each for each in _FORMATS if re.match(each.start, request.raw))
    if request.sheet is not None and not kind.has_sheets:
        raise ValueError(
            f"sheet={request.sheet!r} was given, but {request.name} is not an Excel workbook. Leave it out."
        )
    if kind.package:
        request.library(kind.package)
    table = kind.read(request)
    if table.frame.empty:
        raise ValueError(f"{request.name} has no rows of data. Export it again.")
    if table.origin == "untyped" and table.frame.index[-1] in _EXCEL_LAST_ROWS:
        raise ValueError(
            f"{request.name} ends at row {table.frame.index[-1]:,}, where Excel cuts a longer table short. Read the "
            "original export instead. If nothing was cut off, read it with pandas and pass the DataFrame."
        )
    return table


def _read_workbook(request: Request, engine: str) -> Table:
    with reading(request.name, "an Excel"):
        book = pd.ExcelFile(io.BytesIO(request.raw), engine=engine)

    def cells(title: str, n_rows: int | None = None) -> pd.DataFrame:
        with reading(request.name, "an Excel"):
            return pd.read_excel(book, title, header=None, dtype=object, na_filter=False, nrows=n_rows)

    name = request.name
    wanted = request.wanted
    with book:
        titles = request.sheets(book.sheet_names)
        for n_rows in HEADER_SEARCH_ROWS:
            headers = {title: best_header(cells(title, n_rows).to_numpy(), wanted) for title in titles}
            complete = [title for title, ((found, _), _) in headers.items() if found == len(set(map(loose, wanted)))]
            if complete:
                break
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


def _read_arrow(request: Request, kind: str, read: Callable[[io.BytesIO], pd.DataFrame]) -> Table:
    with reading(request.name, kind):
        frame = read(io.BytesIO(request.raw))
    return typed_table(frame, request.name)


def _read_text(request: Request) -> Table:
    return read_delimited(request.raw, request.name, request.wanted, request.encoding)


class _Format(NamedTuple):
    start: bytes  # a pattern for the first bytes
    read: Callable[[Request], Table]
    package: str | None = None  # from the 'files' extra
    has_sheets: bool = False


_R_PLAIN = rb"RD[XA][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n"
_R_COMPRESSED = rb"\x1f\x8b|BZh\d1AY&SY|\xfd7zXZ\x00"  # R compresses without saying so in the name; rdata unpacks it
_FORMATS = (
    _Format(rb"PK\x03\x04", partial(_read_workbook, engine="openpyxl"), "openpyxl", has_sheets=True),
    _Format(rb"\xd0\xcf\x11\xe0", partial(_read_workbook, engine="xlrd"), "xlrd", has_sheets=True),
    _Format(rb"PAR1", partial(_read_arrow, kind="a Parquet", read=pd.read_parquet), "pyarrow"),
    _Format(rb"ARROW1\x00", partial(_read_arrow, kind="an Arrow", read=pd.read_feather), "pyarrow"),
    _Format(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", statistical.read_stata),
    _Format(rb"\x00{12}\xc2\xea\x81\x60", statistical.read_sas),
    _Format(rb"HEADER RECORD\*{7}LIB", statistical.read_sas_transport),
    _Format(rb"\$FL[23]", statistical.read_spss),
    _Format(_R_PLAIN + b"|" + _R_COMPRESSED, statistical.read_r, "rdata", has_sheets=True),
    _Format(rb"", _read_text),
)
