"""Read Excel's workbooks. Only cells that hold something are kept, so one far from the table costs nothing."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msscreen._common import listing
from msscreen.data.files.cells import Table, loose, tidy
from msscreen.data.files.layout import HEADER_SEARCH_ROWS, Request, best_header, name_columns, reading
from msscreen.data.files.sizes import check_bytes, check_cells
from msscreen.data.long_integers import LONG_IN_SPREADSHEETS

_Rows: TypeAlias = dict[int, dict[int, Any]]  # the filled cells, by row and column, both counted from 1
_SAVE_AS = "Save it as an ordinary Excel Workbook (.xlsx), or as CSV."
_OTHER_KINDS = {"xl/workbook.bin": "a binary workbook (.xlsb)", "content.xml": "an OpenDocument file (.ods)"}


class _Uncalculated(str):
    """The text of a formula whose value the workbook does not hold."""


def read_xlsx(request: Request) -> Table:
    import openpyxl

    name = request.name
    with reading(name, "an Excel"):
        archive = zipfile.ZipFile(io.BytesIO(request.raw))
    check_bytes(name, sum(part.file_size for part in archive.infolist()))
    for part, kind in _OTHER_KINDS.items():
        if part in archive.namelist():
            raise ValueError(f"{name} is {kind}, which cannot be read. {_SAVE_AS}")

    # openpyxl gives either the formulas or their stored values, so a sheet with formulas is read twice.
    @cache
    def book(*, data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(request.raw), read_only=True, data_only=data_only, keep_links=False)

    def cells(title: str, n_rows: int | None, *, data_only: bool) -> Iterable[Sequence[Any]]:
        sheet = book(data_only=data_only)[title]
        sheet.reset_dimensions()  # or each row is padded to the width of the widest
        return islice(sheet.rows, n_rows)

    def rows_of(title: str, n_rows: int | None) -> _Rows:
        rows = _filled(cells(title, n_rows, data_only=False), _xlsx_value, name)
        if any(isinstance(value, _Uncalculated) for row in rows.values() for value in row.values()):
            _fill_in_formulas(rows, cells(title, n_rows, data_only=True), archive)
        return {number: row for number, row in rows.items() if row}

    with reading(name, "an Excel"):
        titles = [sheet.title for sheet in book(data_only=False).worksheets]
    if not titles:
        raise ValueError(f"{name} has no sheet that can be read, as when it is saved as Strict Open XML. {_SAVE_AS}")
    return _read_sheet(request, titles, rows_of)


def _xlsx_value(cell: Any) -> Any:
    if cell.data_type == "f":
        return _Uncalculated(getattr(cell.value, "text", cell.value))  # an array formula is an object
    return cell.value


def _fill_in_formulas(rows: _Rows, stored: Iterable[Sequence[Any]], archive: zipfile.ZipFile) -> None:
    """Put its stored value in the place of each formula that has one. Programs other than spreadsheets store none."""
    results = {
        (number, column): cells[column - 1]
        for number, cells in enumerate(stored, 1)
        for column, value in rows.get(number, {}).items()
        if isinstance(value, _Uncalculated)
    }
    # XlsxWriter stores 0 for every formula, and asks Excel to calculate on opening.
    if all(cell.value == 0 for cell in results.values()) and _says(archive, "workbook", rb'fullCalcOnLoad="(1|true)"'):
        return
    # R's openxlsx declares text and stores none, which openpyxl gives just as it gives the result "".
    empty_text_is_real = not _says(archive, "worksheets/", rb"</f></c>")
    for (number, column), cell in results.items():
        if cell.value is None and not (cell.data_type == "str" and empty_text_is_real):
            continue
        if _is_blank(cell.value):
            del rows[number][column]
        else:
            rows[number][column] = _whole_as_integer(cell.value)


def _says(archive: zipfile.ZipFile, start: str, pattern: bytes) -> bool:
    """Whether the pattern is in a part of the workbook whose name starts so."""
    return any(re.search(pattern, archive.read(part)) for part in archive.namelist() if part.startswith(f"xl/{start}"))


def read_xls(request: Request) -> Table:
    import xlrd  # type: ignore[import-untyped]

    with reading(request.name, "an Excel"):
        book = xlrd.open_workbook(file_contents=request.raw, ragged_rows=True, on_demand=True)

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _xls_date(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows_of(title: str, n_rows: int | None) -> _Rows:
        return _filled(islice(book.sheet_by_name(title).get_rows(), n_rows), value_of, request.name)

    return _read_sheet(request, book.sheet_names(), rows_of)


def _xls_date(days: float, datemode: int) -> Any:
    import xlrd

    try:
        moment = xlrd.xldate_as_datetime(days, datemode)
    except OverflowError:  # a number such as 20040331, in a cell that is formatted for dates
        return days
    return moment.time() if 0 <= days < 1 else moment


def _filled(sheet: Iterable[Sequence[Any]], value_of: Callable[[Any], Any], name: str) -> _Rows:
    rows = {}
    n_cells = 0
    for number, cells in enumerate(sheet, 1):
        n_cells += len(cells) + 1
        check_cells(name, n_cells)
        values = ((column, value_of(cell)) for column, cell in enumerate(cells, 1) if cell.value is not None)
        if row := {column: _whole_as_integer(value) for column, value in values if not _is_blank(value)}:
            rows[number] = row
    return rows


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not tidy(value))


def _whole_as_integer(value: Any) -> Any:
    """A number as Excel shows it. One that has lost digits stays a float, by which it is known later."""
    return (
        int(value) if isinstance(value, float) and value.is_integer() and abs(value) < LONG_IN_SPREADSHEETS else value
    )


def _read_sheet(request: Request, titles: list[str], rows_of: Callable[[str, int | None], _Rows]) -> Table:
    """The table on the sheet whose header holds the wanted names. `rows_of` gives a sheet's first rows, or all."""
    name = request.name
    titles = request.sheets(titles)
    for n_rows in HEADER_SEARCH_ROWS:
        with reading(name, "an Excel"):
            tops = {title: [list(row.values()) for row in rows_of(title, n_rows).values()] for title in titles}
        headers = {title: best_header(top, request.wanted) for title, top in tops.items()}
        complete = [
            title for title, ((found, _), _) in headers.items() if found == len(set(map(loose, request.wanted)))
        ]
        if complete:
            break
    if len(complete) > 1:
        raise ValueError(f"{name} has such a table on the sheets {listing(complete)}. Choose one with sheet=.")
    title = max(headers, key=lambda title: headers[title][0])
    with reading(name, "an Excel"):
        rows = rows_of(title, None)
    if not rows:
        raise ValueError(f"{name} is empty. Export it again.")
    _, position = headers[title]
    (_, header), *body = islice(rows.items(), position, None)
    return _table(header, dict(body), f"{name}, sheet {title!r}")


def _table(header: dict[int, Any], body: _Rows, name: str) -> Table:
    filled = set(header).union(*body.values())
    # Values right beside the table may have slipped out of it. Those beyond an empty column are no part of it.
    width = max(header)
    while width + 1 in filled:
        width += 1
    columns = sorted(column for column in filled if column <= width)
    check_cells(name, len(body) * len(columns))
    places = {column: place for place, column in enumerate(columns)}
    grid = np.full((len(body), len(columns)), "", dtype=object)
    strays = []
    unreadable: dict[str, str] = {}
    for line, (number, row) in zip(grid, body.items(), strict=True):
        for column, value in row.items():
            if column > width:
                strays.append(f"row {number}, column {column}")
            elif isinstance(value, _Uncalculated) and column in header:
                unreadable.setdefault(tidy(str(header[column])), _no_value(value, number))
            else:
                line[places[column]] = value
    frame = pd.DataFrame(grid, index=list(body), columns=columns, dtype=object)
    table = Table(frame, name, "untyped", unreadable=unreadable)
    if strays:
        table.notes.append(
            f"In {name}, cells that stand apart from the table, under no header, were left out: {len(strays):,} "
            f"(the first in {strays[0]})."
        )
    return name_columns(table, [header.get(column, "") for column in columns], columns)


def _no_value(formula: str, number: int) -> str:
    return (
        f"has a formula with no stored value in row {number} ({formula}). Open the workbook in Excel and save it, "
        "which stores the values, or write values in place of the formulas."
    )
