"""Open a table in memory, or a file of any format that can be read."""

import os
import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from msscreen.data.columns import AnyFrame, as_pandas
from msscreen.data.files import arrow, r_data, statistical, workbooks
from msscreen.data.files.cells import NESTED, Table
from msscreen.data.files.code_pages import check_encoding
from msscreen.data.files.delimited import read_delimited
from msscreen.data.files.layout import Request, index_as_columns
from msscreen.data.files.packing import unpacked
from msscreen.data.files.sizes import SMALLER

FilePath: TypeAlias = str | os.PathLike[str]
TableOrPath: TypeAlias = AnyFrame | FilePath
# Docstring entries for the options that the readers of files share.
READING_OPTIONS = {
    "covariates": """covariates : list of str, optional
        The other columns to keep, spelt as you want them in the result. By default all are kept, and a file's are
        named in lower case with underscores: ``Family History`` becomes ``family_history``.""",
    "text": """text : list of str, optional
        Covariates that hold labels, even where these look like numbers.""",
    "missing_values": """missing_values : list or dict, optional
        Further codes for a missing value, as ``[99]`` or by column, as ``{"race": [99]}``. Those of SAS, Stata and
        SPSS need no telling.""",
    "inconsistent": """inconsistent : {"raise", "drop"}, default "raise"
        What to do with people whose records contradict themselves or lack a needed date.""",
    "dayfirst": """dayfirst : bool, optional
        Whether 01/02/2004 is in February. Needed only when no date in the table settles it.""",
    "decimal": """decimal : {".", ","}, optional
        The decimal mark. Needed only when a number such as 1.234 could be read in two ways.""",
    "encoding": """encoding : str, optional
        The code page of a file that is not Unicode, such as ``"cp1250"``.""",
    "sheet": """sheet : str or int, optional
        A workbook's sheet or an R workspace's data frame, by name or by position from 0. Needed only when several
        have these columns.""",
}
_EXCEL_LAST_ROWS = (2**16, 2**20)


def open_table(
    source: TableOrPath, name: str, wanted: Sequence[Hashable], *, sheet: str | int | None, encoding: str | None
) -> Table:
    """The table whose header holds the wanted names. `name` is what messages call a table that has no file."""
    if isinstance(source, str | os.PathLike):
        return _open_file(Path(source).expanduser(), wanted, sheet, encoding)
    frame = as_pandas(source)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"{name} must be a DataFrame or the path of a file; got a {type(source).__name__}.")
    if frame.empty:
        raise ValueError(f"{name} has no rows. Check the step that made it.")
    nested = [header for header, column in frame.items() if _is_nested(column)]
    return Table(index_as_columns(frame), name, "frame", unreadable=dict.fromkeys(nested, NESTED))


def _is_nested(column: pd.Series) -> bool:
    if column.dtype.kind != "O" or pd.api.types.infer_dtype(column) not in ("mixed", "mixed-integer", "unknown-array"):
        return False
    return not all(map(pd.api.types.is_hashable, column))


def _open_file(file: Path, wanted: Sequence[Hashable], sheet: str | int | None, encoding: str | None) -> Table:
    check_encoding(encoding)
    # The error is raised outside the handler, whose traceback holds on to all that was read.
    with suppress(MemoryError):
        return _read_file(Request(*unpacked(file), wanted, sheet, encoding))
    raise ValueError(f"{file.name!r} is too large for the memory that is free, once it is unpacked and read. {SMALLER}")


def _read_file(request: Request) -> Table:
    """The table in a file's content, whose format is told from its first bytes."""
    kind = next(each for each in _FORMATS if re.match(each.start, request.raw))
    if request.sheet is not None and not kind.has_sheets:
        raise ValueError(
            f"sheet={request.sheet!r} was given, but {request.name} is not an Excel workbook. Leave it out."
        )
    if kind.package:
        request.require(kind.package)
    table = kind.read(request)
    if table.frame.empty:
        for header in table.unreadable:
            table.refuse_unreadable(header)
        raise ValueError(f"{request.name} has no rows of data. Export it again.")
    last_row = table.frame.index[-1]
    # A stray cell in the last row is not a table that reaches it.
    if table.origin == "untyped" and last_row in _EXCEL_LAST_ROWS and len(table.frame) > last_row / 4:
        raise ValueError(
            f"{request.name} ends at row {last_row:,}, where Excel cuts a longer table short. Read the "
            "original export instead. If nothing was cut off, read it with pandas and pass the DataFrame."
        )
    return table


def _read_text(request: Request) -> Table:
    return read_delimited(request.raw, request.name, request.wanted, request.encoding)


class _Format(NamedTuple):
    start: bytes  # a pattern for the first bytes
    read: Callable[[Request], Table]
    package: str | None = None  # that is installed only on request
    has_sheets: bool = False


_FORMATS = (
    _Format(rb"PK\x03\x04", workbooks.read_xlsx, "openpyxl", has_sheets=True),
    _Format(rb"\xd0\xcf\x11\xe0", workbooks.read_xls, "xlrd", has_sheets=True),
    _Format(rb"PAR1", arrow.read_parquet, "pyarrow"),
    _Format(rb"ARROW1\x00", arrow.read_feather, "pyarrow"),
    _Format(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01", statistical.read_stata),
    _Format(rb"\x00{12}\xc2\xea\x81\x60", statistical.read_sas),
    _Format(rb"HEADER RECORD\*{7}LIB", statistical.read_sas_transport),
    _Format(rb"\$FL[23]", statistical.read_spss),
    _Format(r_data.R_START, r_data.read_r, "rdata", has_sheets=True),
    _Format(rb"", _read_text),
)
