"""Read ids, and codes such as events."""

import re
from collections.abc import Hashable, Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Bools, is_number, listing
from msscreen.data.files.spelling import loose, plain_forms, tidy
from msscreen.data.files.table import Table, distinct_cells

_NOT_AN_INTEGER = re.compile(r"^(?!(?:0|[1-9][0-9]{0,17})$)", re.MULTILINE)
_ROUNDED = re.compile(r"^\d[.,]\d+[eE]\+\d+$", re.MULTILINE)
_LOST_DIGITS = ("is an id that may have lost digits by being stored as a number", "Export the ids again, as text.")
_NO_ANSWER = re.compile(r"missing|refus|unknown|declin|n[o']t (know|appl|ask|answ|avail|rec|done|stat)|^n/?a$", re.I)
_USUAL_MISSING_CODE = re.compile(r"-\d+|9+[5-9]|9|7{2,}|8{2,}")


def read_ids(table: Table, column: Hashable) -> NDArray[Any]:
    """Integers where that loses nothing, and otherwise text. A DataFrame's text stays text."""
    series = table.frame[column]
    cells = None
    if column in table.labels and set(table.cells(column).values) <= set(table.labels[column]):
        series = as_factor(table, column)  # Stata's encode turns ids into labelled numbers
        cells = distinct_cells(series)
    if series.dtype.kind in "iu":
        table.require(column, series.isna().to_numpy(), "id")
        return np.array(series, dtype=np.uint64 if series.max() >= 2**63 else np.int64)
    cells = cells or table.cells(column)
    table.require(column, cells.codes < 0, "id")
    ids = cells.values.copy()
    if not cells.is_text.all():
        # Spreadsheets keep 15 digits, and single precision about 7.
        limit = 2**24 if str(series.dtype).lower() == "float32" else 10**15
        table.refuse_values(column, np.array([is_number(each) and abs(each) >= limit for each in ids]), *_LOST_DIGITS)
        ids[:] = [as_written(each) for each in ids]
    lines = "\n".join(ids)
    if not lines.isascii() and plain_forms(lines).replace("\n", "").isdigit():  # full-width digits
        lines = plain_forms(lines)
        ids = np.array(lines.split("\n"), dtype=object)
    if "+" in lines:
        table.refuse_values(column, np.array([bool(_ROUNDED.match(each)) for each in ids]), *_LOST_DIGITS)
    # A column that once had a gap is saved as 12.0; ids like 12.1 would show that the point means something.
    whole = (lines + "\n").replace(".0\n", "\n")[:-1]
    if whole != lines and whole.replace("\n", "").isdigit():
        lines = whole
        ids = np.array(whole.split("\n"), dtype=object)
    if not _NOT_AN_INTEGER.search(lines) and not (table.origin == "frame" and cells.is_text.any()):
        ids = ids.astype(np.int64)
    else:
        unpadded = re.sub(r"\n0+", "\n", "\n" + plain_forms(lines).casefold()).split("\n")[1:]
        if twins := near_twins(ids, unpadded):
            table.notes.append(
                f"In {table.name}, ids such as {twins} differ only in case or leading zeros, and were kept as "
                "different people. If they are one person, spell them alike."
            )
    per_row: NDArray[Any] = ids[cells.codes]
    return per_row


def near_twins(values: NDArray[Any], keys: list[str]) -> str:
    """The first values that differ but share a key, listed for a message, or else nothing."""
    if len(set(keys)) == len(keys):
        return ""
    pairs = pd.DataFrame({"value": values, "key": keys}, dtype=object).drop_duplicates()
    shared = pairs["key"][pairs["key"].duplicated()]
    return listing(pairs["value"][pairs["key"] == shared.iloc[0]]) if len(shared) else ""


def translate(table: Table, column: Hashable, *vocabularies: Mapping[Any, Any]) -> tuple[NDArray[Any], Bools]:
    """Each row's meaning (None if it has none), and which rows hold an unknown word. Earlier vocabularies win.

    A code with a value label is known by either.
    """
    cells = table.cells(column)
    meanings = np.full(len(cells.values), None, dtype=object)
    labels = table.labels.get(column, {})
    shown = np.array([labels.get(value, value) for value in cells.values], dtype=object)
    forms = [shown, cells.values] if labels else [cells.values]
    if any(re.fullmatch(r"-?\d+", code_key(labels[value])) for value in cells.values if value in labels):
        # Where 1 is labelled "0" and 2 is labelled "1", mixing the two ways would merge them.
        known = {code_key(code) for vocabulary in vocabularies for code in vocabulary}
        forms = [shown if known >= set(map(code_key, shown)) else cells.values]
    for vocabulary, values, spell in product(vocabularies, forms, (as_written, code_key)):
        lookup: dict[str, Any] = {}
        for code, meaning in vocabulary.items():
            # A spelling that two codes share, as 'a' and 'A' do, stands for neither.
            lookup[spell(code)] = meaning if lookup.get(spell(code), meaning) == meaning else None
        unknown = pd.isna(meanings)
        meanings[unknown] = [lookup.get(spell(value)) for value in values[unknown]]
    return cells.spread(meanings, None), cells.spread(pd.isna(meanings), False)


def as_factor(table: Table, column: Hashable) -> pd.Series:
    """A column by its value labels, in the order of their codes."""
    cells = table.cells(column)
    labels = table.labels[column]
    names = np.array([tidy(labels.get(value, "")) or as_written(value) for value in cells.values], dtype=object)
    levels = pd.unique(names[np.argsort(cells.values)])
    return pd.Series(pd.Categorical(cells.spread(names, None), list(levels), ordered=True))


def means_no_answer(label: str) -> bool:
    return bool(_NO_ANSWER.search(label))


def note_labelled_codes(table: Table, column: Hashable) -> None:
    """In a column of quantities, point out a value whose label shows that it is none, such as 99 for "Refused"."""
    labels = table.labels[column]
    codes = [
        value
        for value in table.cells(column).values
        if value in labels and not re.search(r"\d", labels[value])
        if means_no_answer(labels[value]) or _USUAL_MISSING_CODE.fullmatch(as_written(value))
    ]
    if codes:
        written = ", ".join(map(as_written, codes))
        table.notes.append(
            f"In {table.name}, column {column!r} was read as numbers, among them {written}, with the value label "
            f"{listing(labels[code] for code in codes)}. If that means missing, pass "
            f"missing_values={{{column!r}: [{written}]}}. If it is a covariate of categories, pass text=[{column!r}]."
        )


def read_codes(table: Table, column: Hashable, argument: str, *vocabularies: Mapping[Any, Any]) -> NDArray[Any]:
    """Each row's meaning, or None where the cell is empty."""
    meanings, unknown = translate(table, column, *vocabularies)
    refuse_unknown(table, column, unknown, argument, vocabularies[-1].values())
    return meanings


def refuse_unknown(table: Table, column: Hashable, unknown: Bools, argument: str, known: Iterable[Any]) -> None:
    if unknown.any():
        codes = table.frame[column][unknown].unique()
        labels = table.labels.get(column, {})
        shown = [labels[code] for code in codes if code in labels]
        labelled = f"(with the value labels {listing(shown)}) " if shown else ""
        fix = (
            f"Correct it, or say with {argument}= what each of {listing(codes)} {labelled}"
            f"means. The meanings are {listing(dict.fromkeys(known), 20)}."
        )
        table.refuse(column, unknown, "is not known", fix)


def as_written(value: Any) -> str:
    whole = is_number(value) and float(value).is_integer()
    return str(int(value)) if whole else tidy(str(value))


def code_key(value: Any) -> str:
    key = loose(as_written(value))
    number = re.fullmatch(r"(-?\d+)(?:[.,]0{1,2})?", key)
    return str(int(number[1])) if number else key
