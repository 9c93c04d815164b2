"""Choose, name and type the columns that ride along with a history: covariates, and the stage at diagnosis."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, is_number, listing, plain
from msscreen.data.files.cells import SPECIAL_MISSING, Table, formula_name, loose, plain_forms, text_headers
from msscreen.data.files.values import (
    NumberReader,
    as_factor,
    as_written,
    code_key,
    means_no_answer,
    near_twins,
    unanswered_codes,
)
from msscreen.data.long_integers import LONG, LONG_IN_SPREADSHEETS, exact_column

_HISTORY_COLUMNS = ("id", "time", "event")
_TRUTH = {"true": True, "false": False}
_MOST_TRUTH_SPELLINGS = 6  # true, True and TRUE, and the same of false
_DIGITS = re.compile(r"([+-]?(?:\d+|\d{1,3}([., '])\d{3}(?:\2\d{3})+))(?:[.,]0{1,2})?")  # thousands may be marked
_PERCENTAGE = re.compile(r"[+-]?[\d.,]+ ?%")

_NUMBER = re.compile(r"-?(0|[1-9]\d{0,8})([.,]\d+)?([eE]\+0\d)?")  # 01 is a label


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
        headers = table.frame.columns[~table.frame.columns.isin([*used, *table.unreadable])]
        for header, problem in table.unreadable.items():
            table.notes.append(f"In {table.name}, column {header!r} was left out, as it {problem}")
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


def check_text(table: Table, text: Sequence[Hashable]) -> None:
    """Refuse a name in `text` that is no column."""
    for name in text:
        if not text_headers(table, name):
            table.find(name, "text")  # raises the error that suggests a spelling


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
        elif table.origin != "untyped" and _has_special_missing(stated):
            # Whatever read the export before us took the column for text because of these.
            columns[name] = _infer(table, header, NumberReader(table, [header], None), typed=False)
        elif table.origin == "typed" and stated.dtype.kind in "iuf":
            columns[name] = _narrowest(table, header, numbers.read(header, ""))
        elif table.origin == "frame" or stated.dtype.kind != "O" or isinstance(stated.dtype, pd.CategoricalDtype):
            columns[name] = stated
        else:
            columns[name] = _infer(table, header, numbers, typed=table.origin == "typed")
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table.frame)))


def _has_special_missing(column: pd.Series) -> bool:
    return bool(column.dtype.kind == "O" and column.astype(object).isin(SPECIAL_MISSING).any())


def is_factor(table: Table, header: Hashable) -> bool:
    """Whether value labels name most of a column's values. A few labels, as on 99 for "Refused", leave it a number."""
    values = table.cells(header).values
    labels = table.labels[header]
    answers = [value for value in values if not means_no_answer(labels.get(value, ""))]
    return 2 * sum(value in labels for value in answers) > len(answers) or not all(map(is_number, values))


def _infer(table: Table, header: Hashable, numbers: NumberReader, *, typed: bool) -> pd.Series:
    """A column as truth values, numbers or labels. With `typed`, what the file holds as text is never a number."""
    cells = table.cells(header)
    if 0 < len(cells.values) <= _MOST_TRUTH_SPELLINGS and all(str(value).lower() in _TRUTH for value in cells.values):
        truths = np.array([_TRUTH[str(value).lower()] for value in cells.values], dtype=object)
        return pd.Series(cells.by_row(truths, np.nan)).infer_objects()
    if (not typed or not cells.is_text.any()) and numbers.is_quantity(header):
        if code := numbers.padded_code(header):
            table.notes.append(
                f"In {table.name}, column {header!r} has leading zeros ({code!r}), so it was read as labels. Pass "
                f"text=[{header!r}] to confirm that, or convert it with pandas.to_numeric."
            )
            return _labels(table, header)
        fix = f"Correct it, or list it in missing_values=. If the column holds labels, pass text=[{header!r}]."
        return _narrowest(table, header, numbers.read(header, fix))
    if not cells.is_text.any():
        return pd.Series(cells.by_row(cells.values, None), dtype=object).infer_objects()
    _note_doubtful_labels(table, header, typed=typed)
    return _labels(table, header)


def _note_doubtful_labels(table: Table, header: Hashable, *, typed: bool) -> None:
    cells = table.cells(header)
    letters = [] if typed else _letters_among_numbers(table, header)
    if all(_PERCENTAGE.fullmatch(str(value)) for value in cells.values):
        table.notes.append(
            f"In {table.name}, column {header!r} holds percentages ({cells.values[0]!r}), and was read as labels. Pass "
            f"text=[{header!r}] to confirm that, or take out the % signs to have numbers."
        )
    elif letters:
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


def _letters_among_numbers(table: Table, header: Hashable) -> list[str]:
    """The single capitals in a column that is otherwise whole numbers, as SAS exports its missing values."""
    cells = table.cells(header)
    digits = np.array([as_written(value).isdigit() for value in cells.values])
    rest = [str(value) for value in cells.values[~digits]]
    mostly_numbers = cells.by_row(digits, True).mean() > 0.5 and digits.any()
    if mostly_numbers and all(re.fullmatch("[A-Z_]", each) for each in rest):
        return rest
    return []


def _labels(table: Table, header: Hashable) -> pd.Series:
    cells = table.cells(header)
    return pd.Series(cells.by_row(np.array([as_written(value) for value in cells.values], dtype=object), np.nan))


def _narrowest(table: Table, header: Hashable, numbers: Floats) -> pd.Series:
    """Whole numbers as 64-bit integers, so that 1 and 1.0 name the same factor level, and squares do not overflow."""
    known = numbers[~np.isnan(numbers)]
    if not (np.isfinite(known) & (known == np.round(known))).all():
        return pd.Series(numbers)
    if (np.abs(known) >= (LONG_IN_SPREADSHEETS if table.origin == "untyped" else LONG)).any():
        return _long_integers(table, header, numbers)
    return pd.Series(numbers.astype(np.int64) if len(known) == len(numbers) else numbers)


def _long_integers(table: Table, header: Hashable, numbers: Floats) -> pd.Series:
    """A column of whole numbers with all the digits that the file has. `numbers` holds them as doubles."""
    cells = table.cells(header)
    digits = [
        None if isinstance(value, float) else _DIGITS.fullmatch(plain_forms(str(value))) for value in cells.values
    ]
    if not all(digits):
        table.notes.append(
            f"In {table.name}, column {header!r} has numbers so long that they may have lost digits. If they are ids, "
            "export them again, as text."
        )
        return pd.Series(numbers)
    distinct = [int(re.sub("[., ']", "", match[1])) for match in digits if match]
    integers = cells.by_row(np.array(distinct, dtype=object), None)
    integers[np.isnan(numbers)] = None  # a value label may say that there is no answer
    column = exact_column(integers.tolist())
    return column.astype(np.int64) if column.dtype == "Int64" and not column.hasnans else column


def read_stages(table: Table, header: Hashable, text: Sequence[Hashable] = ()) -> pd.Series:
    """Each row's stage: its value label, a number if every stage is one, or else text, as in 1, 2A and 2B."""
    as_text = any(header in text_headers(table, name) for name in text)
    if header in table.labels and (as_text or is_factor(table, header)):
        stages = as_factor(table, header)
    else:
        if header in table.labels:
            unanswered = unanswered_codes(table, header)
            table.blank({header: np.array([value in unanswered for value in table.cells(header).values], dtype=bool)})
        cells = table.cells(header)
        stated = table.frame[header]
        labels = [number_or_text(value) for value in cells.values]
        if as_text or any(isinstance(label, str) for label in labels):
            # Among text, 1.10 is not 1.1.
            pairs = zip(labels, cells.values, strict=True)
            labels = [as_written(value if isinstance(label, float) else label) for label, value in pairs]
        stages = stage_column(labels, cells.codes)
        if isinstance(stated.dtype, pd.CategoricalDtype):
            levels = stages.iloc[np.argsort(stated.cat.codes.to_numpy())].dropna().unique().tolist()
            stages = stages.astype(object).astype(pd.CategoricalDtype(levels, stated.cat.ordered))
    _note_doubtful_stages(table, header, [stage for stage in stages.dropna().unique() if isinstance(stage, str)])
    return stages


def checked_labels(argument: str, labels: Any) -> list[Any]:
    """The argument "stages" or "precursors" as a list of distinct labels."""
    listed = [plain(each) for each in labels] if pd.api.types.is_list_like(labels, allow_sets=False) else []
    if not listed or not all(isinstance(each, str) or (is_number(each) and np.isfinite(each)) for each in listed):
        example = ["early", "late"] if argument == "stages" else ["adenoma"]
        raise ValueError(f"{argument} must be a list of labels, such as {example}; got {labels!r}.")
    if len({"unknown", *map(code_key, listed)}) <= len(listed):
        each = argument.removesuffix("s")
        raise ValueError(f"{argument} must name each {each} once, and leave out 'unknown'; got {labels!r}.")
    return listed


def lesion_labels(stages: Sequence[Any], precursors: Sequence[Any]) -> list[Any]:
    """The stages and then the precursors, for the one column that holds both: numbers if all are, and else text."""
    taken = set(map(code_key, stages))
    if shared := [label for label in precursors if code_key(label) in taken]:
        raise ValueError(
            f"{listing(shared)} is both in precursors= and among the stages of cancers, and one column holds them all. "
            "Give each its own label. A precursor that a screen found is a removal, and no diagnosis."
        )
    labels = [*stages, *precursors]
    if precursors and not all(map(is_number, labels)):
        return [label if isinstance(label, str) else as_written(label) for label in labels]
    return labels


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
    """Stop if anyone with no diagnosis has a stage. `ids` and `stages` are those people's."""
    if len(ids):
        people = ids.drop_duplicates()
        codes = listing(stages.unique())
        raise ValueError(
            f"In {table.name}, column {header!r} gives a stage ({codes}) to people with no diagnosis: "
            f"{len(people):,} (id {listing(people)}). If that is a code for no cancer, pass "
            f"missing_values={{{header!r}: [{codes}]}}. If not, fill in the diagnosis or empty the stage."
        )


def number_or_text(value: Any) -> Any:
    """A label as the number that it spells, if it does."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    written = as_written(value)
    if not _NUMBER.fullmatch(plain_forms(written)):
        return written
    number = float(plain_forms(written).replace(",", "."))
    return int(number) if number.is_integer() else number


def _note_doubtful_stages(table: Table, header: Hashable, labels: list[str]) -> None:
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
