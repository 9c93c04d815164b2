"""Read a small table of counts, from a file or as it was typed from a paper."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from msscreen.data.columns import as_pandas
from msscreen.data.files.cells import Table, loose, plain_forms, tidy
from msscreen.data.files.covariates import choose_covariates, read_covariates
from msscreen.data.files.delimited import read_delimited
from msscreen.data.files.sources import TableOrPath, open_table
from msscreen.data.files.values import MissingValues, NumberReader, blank_missing, check_columns
from msscreen.exceptions import DataWarning, warn

_TOTAL = re.compile(r"(grand)?totals?|all(rounds|ages)?|overall|sum")
_PLAINLY = "Leave out marks between thousands, and give fractions with other than three decimals."
_ROUND = re.compile(r"(?:round|screen|year|[rt])?(\d+)(?:st|nd|rd|th)?")


def open_published(
    source: TableOrPath, wanted: Sequence[str], *, sheet: str | int | None = None, encoding: str | None = None
) -> Table:
    """The table in a file or a frame, or in text of several lines."""
    if isinstance(source, str) and "\n" in source:
        return read_delimited(source.encode(), "The table", wanted, "utf-8")
    return open_table(source, "The table", wanted, sheet=sheet, encoding=encoding)


def read_published(
    source: TableOrPath | Table,
    counts: Sequence[str],
    *,
    amounts: Sequence[str] = (),
    labels: Sequence[str] = (),
    sparse: Sequence[str] = (),
    incomplete: Sequence[str] = (),
    also_whole: Callable[[pd.DataFrame], pd.Series] | None = None,
    missing_values: MissingValues = None,
) -> pd.DataFrame:
    """The table with these columns under these names, however it spells them. The caller checks what is absent.

    `counts` are whole numbers, and `amounts` any numbers. `labels` are only renamed, but a `round` is made a number.
    `also_whole` picks out further cells that must be whole, from the columns as they were written.
    Those named in `sparse` may have empty cells, and need not add up to a total. Those in `incomplete` may have
    empty cells too, which the caller judges.
    """
    table = source if isinstance(source, Table) else open_published(source, [*counts, *amounts])
    if table.origin == "frame" and missing_values is None and _is_clean(table, [*counts, *amounts], labels):
        return table.frame if source is table else as_pandas(source)
    headers = {name: table.find(name, "table") for name in (*counts, *amounts, *labels) if table.matches(name)}
    check_columns(missing_values, [table])
    blank_missing(table, missing_values)
    others = choose_covariates(table, headers.values(), None, reserved=list(headers))
    whole = [cell for name in counts if name in headers for cell in table.cells(headers[name]).values]
    if also_whole and headers.keys() >= {*counts, *amounts}:
        whole += list(also_whole(pd.DataFrame({name: table.frame[header] for name, header in headers.items()})))
    numbers = NumberReader(table, table.frame.columns.unique(), _decimal_mark(whole), if_unclear=_PLAINLY)
    fix = "Give one number alone, such as 50 for the band 45-54, with no percentage or footnote mark, and 0 for none."
    read = {name: numbers.read(header, fix) for name, header in headers.items() if name not in labels}
    totals = _row_of_totals(table, [read[name] for name in counts if name in read and name not in sparse])
    for name, header in headers.items():
        if table.origin != "frame" and name not in (*sparse, *incomplete):
            table.require(header, (table.cells(header).codes < 0) & ~totals, f"value for {name}")
    frame = read_covariates(table, others, numbers, ())
    for name, header in headers.items():
        stated = table.frame[header].reset_index(drop=True)
        if name in labels:
            frame[name] = _tidied(table, header, name) if stated.dtype.kind == "O" else stated
        elif table.origin == "frame" and stated.dtype.kind in "iuf":
            frame[name] = stated
        else:
            frame[name] = read[name]
    if table.notes:
        warn(" ".join(table.notes), DataWarning)
    names = {header: name for name, header in (others | headers).items()}
    frame = frame[[names[header] for header in table.frame.columns if header in names]].set_axis(table.frame.index)
    return frame[~totals].infer_objects() if totals.any() else frame


def is_total(cell: Hashable) -> bool:
    return bool(_TOTAL.fullmatch(loose(cell)))


def _is_clean(table: Table, numbers: Sequence[str], labels: Sequence[str]) -> bool:
    """Whether every name is spelt exactly, and every number is one."""
    if any(header != name for name in (*numbers, *labels) for header in table.matches(name)):
        return False
    present = table.frame.columns.isin([*numbers, "round"])
    return all(dtype.kind != "O" for dtype in table.frame.dtypes[present])


def _decimal_mark(counts: Iterable[object]) -> str | None:
    """The decimal mark that whole counts imply, if any.

    The mark in 19,711 or 19.711 groups thousands, unless every count is written like 19.000.
    """
    texts = [plain_forms(tidy(each)) for each in counts if isinstance(each, str)]
    for grouping, decimal in (",.", ".,"):
        grouped = any(re.fullmatch(rf"[1-9]\d{{0,2}}([{grouping}]\d{{3}})+", text) for text in texts)
        if grouped:
            return grouping if all(text.endswith(f"{grouping}000") for text in texts) else decimal
    return None


def _row_of_totals(table: Table, counts: Sequence[np.ndarray]) -> np.ndarray:
    """Marks the last row if it is called a total. It must add up, and is no part of the data."""
    totals = np.zeros(len(table.frame), dtype=bool)
    if len(totals) > 1 and any(map(is_total, table.frame.iloc[-1])):
        for column in counts:
            if not np.isnan(column[-1]) and column[-1] != np.nansum(column[:-1]):
                raise ValueError(
                    f"{table.name} ends in a total of {column[-1]:,.0f}, but the rows above it add up to "
                    f"{np.nansum(column[:-1]):,.0f}. Check them against the source; if they are right, delete that row."
                )
        totals[-1] = True
    return totals


def _tidied(table: Table, header: Hashable, name: str) -> pd.Series:
    """A column of labels without stray spaces. In the column `round`, 'Round 2' becomes 2."""
    cells = table.cells(header)
    if not cells.is_text.all() or isinstance(table.frame[header].dtype, pd.CategoricalDtype):
        return table.frame[header].reset_index(drop=True)
    values = cells.values.copy()
    if name == "round":
        for place, value in enumerate(values):
            if match := _ROUND.fullmatch(loose(value)):
                values[place] = int(match[1])
    return pd.Series(cells.by_row(values, np.nan)).infer_objects()
