"""The kinds of file that can be read. Each is told from its first bytes, not its name."""

import io
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd

from msscreen._common import listing
from msscreen.data.files import r_data, statistical
from msscreen.data.files.delimited import read_delimited
from msscreen.data.files.layout import HEADER_SEARCH_ROWS, best_header, name_columns, typed_table
from msscreen.data.files.request import Request
from msscreen.data.files.spelling import loose
from msscreen.data.files.table import Table


def _read_workbook(request: Request, engine: str) -> Table:
    with request.reading("an Excel"):
        book = pd.ExcelFile(io.BytesIO(request.raw), engine=engine)

    def cells(title: str, n_rows: int | None = None) -> pd.DataFrame:
        with request.reading("an Excel"):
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
    with request.reading(kind):
        frame = read(io.BytesIO(request.raw))
    return typed_table(frame, request.name)


def _read_text(request: Request) -> Table:
    return read_delimited(request.raw, request.name, request.wanted, request.encoding)


class _Format(NamedTuple):
    start: bytes  # a pattern for the first bytes
    read: Callable[[Request], Table]
    package: str | None
    has_sheets: bool = False


_FORMATS = (
    _Format(rb"PK\x03\x04", partial(_read_workbook, engine="openpyxl"), "openpyxl", has_sheets=True),
    _Format(rb"\xd0\xcf\x11\xe0", partial(_read_workbook, engine="xlrd"), "xlrd", has_sheets=True),
    _Format(rb"PAR1", partial(_read_arrow, kind="a Parquet", read=pd.read_parquet), "pyarrow"),
    _Format(rb"ARROW1\x00", partial(_read_arrow, kind="an Arrow", read=pd.read_feather), "pyarrow"),
    _Format(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", statistical.read_stata, None),
    _Format(rb"\x00{12}\xc2\xea\x81\x60", statistical.read_sas, "pyreadstat"),
    _Format(rb"HEADER RECORD\*{7}LIB", statistical.read_sas_transport, "pyreadstat"),
    _Format(rb"\$FL[23]", statistical.read_spss, "pyreadstat"),
    _Format(rb"RD[XA][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n", r_data.read_r, "rdata", has_sheets=True),
    _Format(rb"", _read_text, None),
)


def read_content(request: Request) -> Table:
    kind = next(each for each in _FORMATS if re.match(each.start, request.raw))
    if request.sheet is not None and not kind.has_sheets:
        raise ValueError(
            f"sheet={request.sheet!r} was given, but {request.name} is not an Excel workbook. Leave it out."
        )
    if kind.package:
        request.library(kind.package)
    return kind.read(request)
