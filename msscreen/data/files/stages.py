"""Read the stage at diagnosis, as labels that can be typed into `stages=`."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import is_number, listing
from msscreen.data.files.covariates import is_factor, text_headers
from msscreen.data.files.labels import as_factor, as_written, means_no_answer, near_twins, note_labelled_codes
from msscreen.data.files.spelling import loose, plain_forms
from msscreen.data.files.table import Table

_NUMBER = re.compile(r"-?(0|[1-9]\d{0,8})([.,]\d+)?([eE]\+0\d)?")  # 01 is a label


def read_stages(table: Table, header: Hashable, text: Sequence[Hashable] = ()) -> pd.Series:
    """Each row's stage: its value label, a number if every stage is one, or else text, as in 1, 2A and 2B."""
    as_text = any(header in text_headers(table, name) for name in text)
    if header in table.labels and (as_text or is_factor(table, header)):
        stages = as_factor(table, header)
    else:
        if header in table.labels:
            note_labelled_codes(table, header)
        cells = table.cells(header)
        stated = table.frame[header]
        labels = [_number_or_text(value) for value in cells.values]
        if as_text or any(isinstance(label, str) for label in labels):
            # Among text, 1.10 is not 1.1.
            pairs = zip(labels, cells.values, strict=True)
            labels = [as_written(value if isinstance(label, float) else label) for label, value in pairs]
        stages = stage_column(labels, cells.codes)
        if isinstance(stated.dtype, pd.CategoricalDtype):
            levels = stages.iloc[np.argsort(stated.cat.codes.to_numpy())].dropna().unique().tolist()
            stages = stages.astype(object).astype(pd.CategoricalDtype(levels, stated.cat.ordered))
    _note_doubtful(table, header, [stage for stage in stages.dropna().unique() if isinstance(stage, str)])
    return stages


def stage_column(labels: Sequence[Any], places: Any) -> pd.Series:
    """The label at each place, or a gap at -1. Whole numbers stay whole beside the gaps."""
    column = pd.Series(np.array([*labels, np.nan], dtype=object)[places])
    if all(is_number(label) and float(label).is_integer() for label in labels):
        return column.astype("Int64")
    return column.infer_objects()


def with_stages(histories: pd.DataFrame, name: str, stages: pd.Series) -> pd.DataFrame:
    """The histories with their stages next to the events."""
    if name in histories:
        raise ValueError(
            f"stage= would give the result a second column called {name!r}. Rename one of the two, or list the "
            "other columns to keep with covariates=."
        )
    histories.insert(3, name, stages.array)
    return histories


def refuse_strays(table: Table, header: Hashable, ids: pd.Series, stages: pd.Series) -> None:
    """Stop if there are any of these: the stages of people with no diagnosis, and their ids."""
    if len(ids):
        people = ids.drop_duplicates()
        codes = listing(stages.unique())
        raise ValueError(
            f"In {table.name}, column {header!r} gives a stage ({codes}) to people with no diagnosis: "
            f"{len(people):,} (id {listing(people)}). If that is a code for no cancer, pass "
            f"missing_values={{{header!r}: [{codes}]}}. If not, fill in the diagnosis or empty the stage."
        )


def _number_or_text(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    written = as_written(value)
    if not _NUMBER.fullmatch(plain_forms(written)):
        return written
    number = float(plain_forms(written).replace(",", "."))
    return int(number) if number.is_integer() else number


def _note_doubtful(table: Table, header: Hashable, labels: list[str]) -> None:
    if unknown := [label for label in labels if means_no_answer(label)]:
        table.notes.append(
            f"In {table.name}, column {header!r}, {listing(unknown)} was kept as a stage. If it means that the stage "
            f"is not known, pass missing_values={{{header!r}: {unknown}}}."
        )
    if twins := near_twins(np.array(labels, dtype=object), [loose(label) for label in labels]):
        table.notes.append(
            f"In {table.name}, column {header!r}, the stages {twins} were kept apart. If they are one stage, spell "
            "them alike."
        )
