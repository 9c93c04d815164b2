"""Read CSV and its relatives as cells of text."""

import codecs
import csv
import io
import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import islice, repeat

import numpy as np
import pandas as pd

from msscreen._common import Ints, listing
from msscreen.data.files.cells import Table
from msscreen.data.files.code_pages import CODE_PAGE, ENCODING_FIX
from msscreen.data.files.layout import HEADER_SEARCH_ROWS, best_header, name_columns
from msscreen.data.files.sizes import check_cells

_SEPARATORS = (",", ";", "\t", "|", " ")
_QUOTE_FIX = 'Look for a stray quotation mark ("), and remove it.'
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")


def read_delimited(raw: bytes, name: str, wanted: Sequence[Hashable], encoding: str | None) -> Table:
    notes: list[str] = []
    text = _decode(raw, name, encoding, notes)
    content = (
        text.replace("\x00", "").replace("\r\n", "\n").replace("\r", "\n").strip("\x1a\ufeff").rstrip("\n").encode()
    )
    del text
    try:
        separator, found, position = _find_header(content, wanted)
        header, header_row, body = _split_at_header(content, separator, position)
        lines = body.count(b"\n") + (0 if body.endswith(b"\n") else 1)
        check_cells(name, lines * len(header))
        widths = _count_fields(body, separator, len(header))
        if not widths.any():
            raise ValueError(f"{name} has no rows of data. Export it again.")
        if not found and len(np.unique(widths[widths > 0])) > 1:
            raise ValueError(
                f"{name} has no header with the columns {listing(wanted)} in its first {HEADER_SEARCH_ROWS[-1]:,} "
                "rows. Give your own names for them, or delete what stands above the header."
            )
        width = _common_width(widths, header, name, header_row + 1)
        check_cells(name, lines * width)
        frame = _read_cells(body, separator, width, len(widths))
    except (csv.Error, pd.errors.ParserError) as error:
        if "out of memory" in str(error):  # as pandas's parser reports it
            raise MemoryError from error
        raise ValueError(f"{name} cannot be split into fields ({error}). {_QUOTE_FIX}") from None
    frame.index += header_row + 1
    if not widths.all():
        frame = frame[widths > 0]
    table = Table(frame, name, "untyped", comma_separated=separator == ",", notes=notes)
    if lines > len(widths):
        _check_quoted_lines(table, separator)
    # R's write.table gives its row names no header. Bare commas could be decimal commas instead.
    if width == len(header) + 1 and (separator != "," or body.startswith(b'"')) and _has_row_names(table.frame):
        header = ["", *header]
    return name_columns(table, header[:width])


def _decode(raw: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    """The file's text. A byte-order mark outranks `encoding`, which may be meant for another file of the same call."""
    import chardet

    codec = encoding
    if encoding is None or raw.startswith(_BYTE_ORDER_MARKS):
        detected = chardet.detect(
            raw, max_bytes=max(len(raw), 1), include_encodings=[*_UNICODE, CODE_PAGE], compat_names=False
        )
        codec = detected["encoding"]
    if codec is None:
        raise ValueError(
            f"{name} is not a CSV, TSV, Excel, Parquet, Stata, SAS (sas7bdat, xpt), SPSS (sav) or R (rds, rda) file. "
            "Export it as one of those."
        )
    try:
        text = raw.decode(codec)
    except UnicodeDecodeError as error:
        line, near = _line_at(raw, error.start)
        raise ValueError(f"{name}, line {line}: {near!r} is not {codec.upper()} text. {ENCODING_FIX}") from None
    if encoding is None and codec == CODE_PAGE and not text.isascii():
        _refuse_mixed_encodings(raw, name)
        line, near = _line_at(raw, int(np.argmax(np.frombuffer(raw, np.uint8) > 127)))
        notes.append(
            f"{name} is not UTF-8 and was read as Windows-1252, which gives {near.decode(codec)!r} on line {line}. "
            + ENCODING_FIX
        )
    return text


def _refuse_mixed_encodings(raw: bytes, name: str) -> None:
    """Two stacked exports may spell one label in two encodings, which would split it into two levels."""
    if utf8 := re.search(r"[^\x00-\x7f]", raw.decode("utf-8", "ignore")):
        line, near = _line_at(raw, max(raw.find(utf8[0].encode()), 0))
        raise ValueError(
            f"{name}, line {line}: {near!r} is UTF-8 text, but other parts of the file are not. If it joins two "
            f"exports, save each as UTF-8 first. {ENCODING_FIX}"
        )


def _line_at(raw: bytes, position: int) -> tuple[int, bytes]:
    """The number of the line that holds this byte, and the bytes around it on that line."""
    start = max(position - 10, raw.rfind(b"\n", 0, position) + 1)
    return raw.count(b"\n", 0, position) + 1, raw[start : position + 11].splitlines()[0]


def _rows(stream: io.BytesIO, separator: str) -> Iterator[list[str]]:
    return csv.reader(map(bytes.decode, stream), delimiter=separator, skipinitialspace=True)


def _find_header(content: bytes, wanted: Sequence[Hashable]) -> tuple[str, int, int]:
    """The separator, how many of the wanted names the header holds, and its position."""

    def search(separator: str, n_rows: int) -> tuple[tuple[int, int], int]:
        (found, words), position = best_header(islice(_rows(io.BytesIO(content), separator), n_rows), wanted)
        # Any title splits at its spaces, so they count only when they bring out every name.
        if separator != " ":
            return (found, words), position
        if found == len(set(wanted)):
            return (found, 0), position
        return (-1, 0), position

    for n_rows in HEADER_SEARCH_ROWS:
        headers = {separator: search(separator, n_rows) for separator in _SEPARATORS}
        separator = max(headers, key=lambda separator: headers[separator][0])
        (found, _), position = headers[separator]
        if found == len(set(wanted)):
            break
    return separator, found, position


def _split_at_header(content: bytes, separator: str, position: int) -> tuple[list[str], int, bytes]:
    """The header, its row number, and all that follows it."""
    stream = io.BytesIO(content)
    header = next(islice(_rows(stream, separator), position, None), [])
    return header, position + 1, stream.read()


def _count_fields(body: bytes, separator: str, expected: int) -> Ints:
    """The number of fields in each row, since pandas pads a short one without a word. Empty rows may count 0."""
    if b'"' in body or separator == " ":
        widths = np.fromiter(map(len, _rows(io.BytesIO(body), separator)), np.int64)
    else:
        widths = np.fromiter(map(bytes.count, io.BytesIO(body), repeat(separator.encode())), np.int64) + 1
    if not np.isin(widths, (0, expected)).all():
        filled = np.fromiter((bool("".join(row).strip()) for row in _rows(io.BytesIO(body), separator)), bool)
        widths[~filled] = 0
    return widths


def _common_width(widths: Ints, header: list[str], name: str, first_row: int) -> int:
    """The number of fields in every row. It may differ from the header's by row names or trailing separators."""
    named = max((place + 1 for place, cell in enumerate(header) if cell.strip()), default=0)
    commonest = int(np.bincount(widths[widths > 0]).argmax())
    width = len(header) if (widths == len(header)).any() or commonest < named else commonest
    ragged = np.flatnonzero((widths > 0) & (widths != width))
    if len(ragged):
        more = f" (and {len(ragged) - 1:,} more)" if len(ragged) > 1 else ""
        raise ValueError(
            f"{name}, row {ragged[0] + first_row}{more}: {width} fields expected, {widths[ragged[0]]} found. "
            "Delete the row if it is a note, put quotes round values that hold the separator, "
            "and check that the file was not cut short."
        )
    return width


def _read_cells(body: bytes, separator: str, width: int, n_rows: int) -> pd.DataFrame:
    # A header of numbers fixes the width, whatever the first rows hold.
    numbers = separator.join(map(str, range(width))).encode() + b"\n"
    frame = pd.read_csv(
        io.BytesIO(numbers + body),
        sep=separator,
        usecols=range(width),
        index_col=False,
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    if len(frame) != n_rows:
        raise csv.Error(f"it has either {len(frame)} or {n_rows} rows")
    return frame.set_axis(range(1, width + 1), axis=1)


def _check_quoted_lines(table: Table, separator: str) -> None:
    """Refuse a cell that has swallowed the rows between two stray quotes, such as ditto marks."""
    in_a_row = table.frame.shape[1] - 1
    for column in table.frame:
        cells = table.frame[column]
        if swallowed := [cell for cell in cells.unique() if "\n" in cell and cell.count(separator) >= in_a_row]:
            table.refuse(column, cells.isin(swallowed).to_numpy(), "seems to hold whole rows", _QUOTE_FIX)


def _has_row_names(frame: pd.DataFrame) -> bool:
    return bool(frame.iloc[:, 0].is_unique and any(map(str.strip, frame.iloc[:, -1])))
