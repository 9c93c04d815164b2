"""Blank the cells that hold a user's own codes for a missing value."""

import datetime as dt
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msscreen._common import Bools, listing, suggestion
from msscreen.data.files.covariates import text_headers
from msscreen.data.files.labels import code_key
from msscreen.data.files.table import Table, as_list

MissingValues: TypeAlias = Sequence[Any] | Mapping[str, Any] | None


def check_columns(missing_values: MissingValues, tables: Sequence[Table]) -> None:
    for name in missing_values if isinstance(missing_values, Mapping) else ():
        if not any(text_headers(table, name) for table in tables):
            headers = [header for table in tables for header in table.frame.columns]
            raise ValueError(f"missing_values= names {name!r}, which is not a column. {suggestion(name, headers)}")


def blank_missing(
    table: Table,
    missing_values: MissingValues,
    *,
    subject: Hashable = None,
    amounts: Sequence[Hashable] = (),
    coded: Mapping[Any, Iterable[Any]] | None = None,
) -> None:
    """A list of codes is for every column, but 99 may well be an id, a day, or a code that the user has explained.

    So it spares `subject`, the codes that `coded` lists by header, and values within the range of the `amounts`.
    """
    if isinstance(missing_values, Mapping):
        named = [(header, codes) for name, codes in missing_values.items() for header in text_headers(table, name)]
        table.blank({header: _holds(table, header, as_list(codes)) for header, codes in named})
        return
    if not (codes := as_list(missing_values)):
        return
    marked = {header: _holds(table, header, codes) for header in table.frame.columns.unique() if header != subject}
    for header, explained in (coded or {}).items():
        marked[header] &= ~_holds(table, header, explained)
    numbers = {header: _numbers(table, header) for header in amounts}
    largest = max((np.nanmax(numbers[header][~marked[header]], initial=0) for header in amounts), default=0)
    for header in amounts:
        plausible = marked[header] & (numbers[header] >= 0) & (numbers[header] <= largest)
        if plausible.any():
            marked[header] &= ~plausible
            kept = listing(table.cells(header).values[plausible])
            table.notes.append(
                f"In {table.name}, column {header!r}, {kept} lies among the real values and was kept as one. "
                f"To say where a code means missing, give missing_values= by column, as {{{header!r}: [{kept}]}}."
            )
    table.blank(marked)


def _numbers(table: Table, header: Hashable) -> Any:
    written = pd.Series(table.cells(header).values, dtype=object).astype(str).str.replace(",", ".")
    return pd.to_numeric(written, errors="coerce").to_numpy(dtype=float)


def _holds(table: Table, header: Hashable, codes: Iterable[Any]) -> Bools:
    """Which of a column's distinct values are among the codes, as they stand or by their value labels."""
    keys = {_key(code) for code in codes}
    labels = table.labels.get(table.find(header, "missing_values"), {})
    values = table.cells(header).values
    return np.array([_key(each) in keys or (each in labels and _key(labels[each]) in keys) for each in values], bool)


def _key(value: Any) -> str:
    if isinstance(value, dt.date):
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    return code_key(value).removesuffix(" 00:00:00")
