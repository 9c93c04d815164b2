"""Choose, name and type the columns that ride along with a history."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, is_number, listing
from msscreen.data.files.labels import as_factor, as_written, means_no_answer, near_twins
from msscreen.data.files.numbers import NumberReader
from msscreen.data.files.spelling import formula_name, loose
from msscreen.data.files.table import SPECIAL_MISSING, Table

_HISTORY_COLUMNS = ("id", "time", "event")
_TRUTH = {"true": True, "false": False}
_MOST_TRUTH_SPELLINGS = 6  # true, True and TRUE, and the same of false
_PERCENTAGE = re.compile(r"[+-]?[\d.,]+ ?%")


def choose_covariates(
    table: Table,
    used: Iterable[Hashable],
    wanted: Sequence[Hashable] | None,
    reserved: Sequence[str] = _HISTORY_COLUMNS,
) -> dict[Any, Any]:
    """Each covariate's name in the result, and its header. Without `wanted`, every column not yet used."""
    if wanted is not None:
        pairs = [(name, table.find(name, "covariates")) for name in dict.fromkeys(wanted)]
    else:
        headers = table.frame.columns[~table.frame.columns.isin(list(used))]
        pairs = [(header if table.origin == "frame" else formula_name(header), header) for header in headers]
    chosen: dict[Any, Any] = {}
    for name, header in pairs:
        if name in chosen or name in reserved:
            raise ValueError(
                f"In {table.name}, the column {header!r} would give the result a second column called {name!r}. "
                "Rename it, or list the columns to keep with covariates=."
            )
        chosen[name] = header
    return chosen


def read_covariates(
    table: Table, chosen: dict[Any, Any], numbers: NumberReader, text: Sequence[Hashable]
) -> pd.DataFrame:
    """The chosen columns, each as numbers, truth values or labels. `text` names those that must be labels."""
    as_text = {header for name in text for header in text_headers(table, name)}
    columns = {}
    for name, header in chosen.items():
        stated = table.frame[header].reset_index(drop=True)
        if header in table.labels and (header in as_text or is_factor(table, header)):
            columns[name] = as_factor(table, header)
        elif header in as_text:
            columns[name] = _labels(table, header)
        elif (
            table.origin != "untyped" and stated.dtype.kind == "O" and stated.astype(object).isin(SPECIAL_MISSING).any()
        ):
            # Whatever read the export before us took the column for text because of these.
            columns[name] = _infer(table, header, NumberReader(table, [header], None), typed=False)
        elif table.origin == "frame" or stated.dtype.kind != "O" or isinstance(stated.dtype, pd.CategoricalDtype):
            widen = table.origin == "typed" and stated.dtype.kind in "iuf"
            columns[name] = _narrowest(numbers.read(header, "")) if widen else stated
        else:
            columns[name] = _infer(table, header, numbers, typed=table.origin == "typed")
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table.frame)))


def text_headers(table: Table, name: Hashable) -> list[Hashable]:
    """The headers that `text=` means by this name, which may be the file's or the result's."""
    return table.matches(name) or [header for header in table.frame.columns if formula_name(header) == name]


def is_factor(table: Table, header: Hashable) -> bool:
    """Whether value labels name most of a column's values. A few labels, as on 99 for "Refused", leave it a number."""
    values = table.cells(header).values
    labels = table.labels[header]
    answers = [value for value in values if not means_no_answer(labels.get(value, ""))]
    return 2 * sum(value in labels for value in answers) > len(answers) or not all(map(is_number, values))


def _infer(table: Table, header: Hashable, numbers: NumberReader, *, typed: bool) -> pd.Series:
    cells = table.cells(header)
    if 0 < len(cells.values) <= _MOST_TRUTH_SPELLINGS and all(str(value).lower() in _TRUTH for value in cells.values):
        truths = np.array([_TRUTH[str(value).lower()] for value in cells.values], dtype=object)
        return pd.Series(cells.spread(truths, np.nan)).infer_objects()
    if (not typed or not cells.is_text.any()) and numbers.is_quantity(header):
        if code := numbers.padded_code(header):
            table.notes.append(
                f"In {table.name}, column {header!r} has leading zeros ({code!r}), so it was read as labels. Pass "
                f"text=[{header!r}] to confirm that, or convert it with pandas.to_numeric."
            )
            return _labels(table, header)
        fix = f"Correct it, or list it in missing_values=. If the column holds labels, pass text=[{header!r}]."
        return _narrowest(numbers.read(header, fix))
    if not cells.is_text.any():
        return pd.Series(cells.spread(cells.values, None), dtype=object).infer_objects()
    if all(_PERCENTAGE.fullmatch(str(value)) for value in cells.values):
        table.notes.append(
            f"In {table.name}, column {header!r} holds percentages ({cells.values[0]!r}), and was read as labels. Pass "
            f"text=[{header!r}] to confirm that, or take out the % signs to have numbers."
        )
    elif not typed and (letters := _letters_among_numbers(table, header)):
        table.notes.append(
            f"In {table.name}, column {header!r} has the letters {listing(letters)} among numbers, and was read as "
            f"labels. SAS exports its missing values so: if they are those, pass missing_values={{{header!r}: "
            f"{letters}}}, and if not, text=[{header!r}]."
        )
    elif twins := near_twins(cells.values, [loose(value) for value in cells.values]):
        table.notes.append(
            f"In {table.name}, column {header!r}, the labels {twins} were kept apart. If they mean the same, spell "
            f"them alike; if not, pass text=[{header!r}]."
        )
    return _labels(table, header)


def _letters_among_numbers(table: Table, header: Hashable) -> list[str]:
    cells = table.cells(header)
    digits = np.array([as_written(value).isdigit() for value in cells.values])
    rest = [str(value) for value in cells.values[~digits]]
    mostly_numbers = cells.spread(digits, True).mean() > 0.5 and digits.any()
    return rest if mostly_numbers and all(re.fullmatch("[A-Z_]", each) for each in rest) else []


def _labels(table: Table, header: Hashable) -> pd.Series:
    cells = table.cells(header)
    return pd.Series(cells.spread(np.array([as_written(value) for value in cells.values], dtype=object), np.nan))


def _narrowest(numbers: Floats) -> pd.Series:
    """Whole numbers as 64-bit integers, so that 1 and 1.0 name the same factor level, and squares do not overflow."""
    whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
    return pd.Series(numbers.astype(np.int64) if whole else numbers)
