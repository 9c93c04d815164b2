"""Read a column's values as ids, codes or numbers, and refuse those that could be read in two ways."""

import datetime as dt
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Bools, Floats, check_choice, is_number, listing, suggestion
from msscreen.data.files.cells import Table, as_list, distinct_cells, loose, plain_forms, text_headers, tidy
from msscreen.data.long_integers import LONG_IN_SPREADSHEETS

_NOT_AN_INTEGER = re.compile(r"^(?!(?:0|[1-9][0-9]{0,17})$)", re.MULTILINE)
_ROUNDED = re.compile(r"^\d[.,]\d+[eE]\+\d+$", re.MULTILINE)
_LOST_DIGITS = ("is an id that may have lost digits by being stored as a number", "Export the ids again, as text.")
_NO_ANSWER = re.compile(r"missing|refus|unknown|declin|n[o']t (know|appl|ask|answ|avail|rec|done|stat)|^n/?a$", re.I)
_USUAL_MISSING_CODE = re.compile(r"-\d+|9+[5-9]|9|7{2,}|8{2,}")

MissingValues: TypeAlias = Sequence[Any] | Mapping[str, Any] | None

_OTHER = {".": ",", ",": "."}
_SPACERS = " '\u2019"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACERS}])\d{{3}}(?:\1\d{{3}})*|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark in _OTHER
}
_DIGITS_ALIKE = str.maketrans("023456789\x00", "1111111110")


def read_ids(table: Table, column: Hashable) -> NDArray[Any]:
    """Each row's id: an integer where that loses nothing, and otherwise text. A DataFrame's text stays text."""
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
        exact = table.origin != "untyped" and pd.api.types.infer_dtype(ids) == "integer"
        if exact and all(abs(each) < 2**63 for each in ids):
            return np.array(ids[cells.codes], dtype=np.int64)
        # Spreadsheets keep 15 digits, and single precision about 7.
        limit = 2**24 if str(series.dtype).lower() == "float32" else LONG_IN_SPREADSHEETS
        too_long = np.array([not exact and is_number(each) and abs(each) >= limit for each in ids])
        table.refuse_values(column, too_long, *_LOST_DIGITS)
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
    if shared.empty:
        return ""
    return listing(pairs["value"][pairs["key"] == shared.iloc[0]])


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
        labels_are_known = known >= set(map(code_key, shown))
        forms = [shown] if labels_are_known else [cells.values]
    for vocabulary, values, spell in product(vocabularies, forms, (as_written, code_key)):
        lookup: dict[str, Any] = {}
        for code, meaning in vocabulary.items():
            # A spelling that two codes share, as 'a' and 'A' do, stands for neither.
            lookup[spell(code)] = meaning if lookup.get(spell(code), meaning) == meaning else None
        unknown = pd.isna(meanings)
        meanings[unknown] = [lookup.get(spell(value)) for value in values[unknown]]
    return cells.by_row(meanings, None), cells.by_row(pd.isna(meanings), False)


def as_factor(table: Table, column: Hashable) -> pd.Series:
    """A column by its value labels, in the order of their codes."""
    cells = table.cells(column)
    labels = table.labels[column]
    names = np.array([tidy(labels.get(value, "")) or as_written(value) for value in cells.values], dtype=object)
    levels = pd.unique(names[np.argsort(cells.values)])
    return pd.Series(pd.Categorical(cells.by_row(names, None), list(levels), ordered=True))


def means_no_answer(label: str) -> bool:
    return bool(_NO_ANSWER.search(label))


def unanswered_codes(table: Table, column: Hashable) -> list[Any]:
    """In a column of quantities, the values whose labels show that they are none, such as 99 for "Refused"."""
    labels = table.labels[column]
    worded = [value for value in table.cells(column).values if value in labels and not re.search(r"\d", labels[value])]
    unanswered = [value for value in worded if means_no_answer(labels[value])]
    if unanswered:
        written = ", ".join(map(as_written, unanswered))
        table.notes.append(
            f"In {table.name}, column {column!r}, {written} has the value label "
            f"{listing(labels[code] for code in unanswered)}, and was read as missing. Pass "
            f"missing_values={{{column!r}: [{written}]}} to confirm that, or text=[{column!r}] for categories."
        )
    codes = [value for value in worded if value not in unanswered and _USUAL_MISSING_CODE.fullmatch(as_written(value))]
    if codes:
        written = ", ".join(map(as_written, codes))
        table.notes.append(
            f"In {table.name}, column {column!r} was read as numbers, among them {written}, with the value label "
            f"{listing(labels[code] for code in codes)}. If that means missing, pass "
            f"missing_values={{{column!r}: [{written}]}}. If it is a covariate of categories, pass text=[{column!r}]."
        )
    return unanswered


def read_codes(table: Table, column: Hashable, argument: str, *vocabularies: Mapping[Any, Any]) -> NDArray[Any]:
    """Each row's meaning, or None where the cell is empty."""
    meanings, unknown = translate(table, column, *vocabularies)
    refuse_unknown(table, column, unknown, argument, vocabularies[-1].values())
    return meanings


def refuse_unknown(table: Table, column: Hashable, unknown: Bools, argument: str, known: Iterable[Any]) -> None:
    """Stop if any row is marked as unknown, and say to explain its code with `argument`."""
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
    """A value as text, with a whole number written without a point."""
    whole = is_number(value) and float(value).is_integer()
    return str(int(value)) if whole else tidy(str(value))


def code_key(value: Any) -> str:
    """A key that the spellings of one code share, such as 1, '01' and '1.0', or 'Yes' and 'yes'."""
    key = loose(as_written(value))
    number = re.fullmatch(r"(-?\d+)(?:[.,]0{1,2})?", key)
    return str(int(number[1])) if number else key


def check_columns(missing_values: MissingValues, tables: Sequence[Table]) -> None:
    """Refuse a name in `missing_values` that is a column of none of the tables."""
    if not isinstance(missing_values, Mapping):
        return
    for name in missing_values:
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
    """Blank the cells that hold the user's own codes for a missing value.

    A list of codes is for every column, but 99 may well be an id, a day, or a code that the user has explained. So it
    spares `subject`, the codes that `coded` lists by header, and values within the range of the `amounts`.
    """
    if isinstance(missing_values, Mapping):
        named = [(header, codes) for name, codes in missing_values.items() for header in text_headers(table, name)]
        table.blank({header: _holds(table, header, as_list(codes)) for header, codes in named})
        return
    if not (codes := as_list(missing_values)):
        return
    # A column that cannot be read is refused where it is asked for.
    headers = table.frame.columns.drop_duplicates(keep=False).difference([subject, *table.unreadable], sort=False)
    marked = {header: _holds(table, header, codes) for header in headers}
    for header, explained in (coded or {}).items():
        marked[header] &= ~_holds(table, header, explained)
    numbers = {header: rough_numbers(table, header) for header in amounts}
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


def rough_numbers(table: Table, header: Hashable) -> Any:
    """Each distinct value as a number, or NaN. Any comma is taken for a decimal mark."""
    written = pd.Series(table.cells(header).values, dtype=object).astype(str).str.replace(",", ".")
    return pd.to_numeric(written, errors="coerce").to_numpy(dtype=float)


def _holds(table: Table, header: Hashable, codes: Iterable[Any]) -> Bools:
    """Which of a column's distinct values are among the codes, as they stand or by their value labels."""
    keys = {_missing_key(code) for code in codes}
    labels = table.labels.get(table.find(header, "missing_values"), {})
    labelled = {code for code, label in labels.items() if _missing_key(label) in keys}
    return np.array([_missing_key(value) in keys or value in labelled for value in table.cells(header).values], bool)


def _missing_key(value: Any) -> str:
    if isinstance(value, dt.date):
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    return code_key(value).removesuffix(" 00:00:00")


@dataclass(frozen=True)
class _Readings:
    """How each distinct value of a column can be read."""

    under: dict[str, Bools]  # it is a number if this is the decimal mark
    holds: dict[str, Bools]  # this mark is in it
    stored: Bools  # the file holds it as a number, not as text
    zero_padded: Bools

    def only(self, mark: str) -> Bools:
        """Which values are numbers under this decimal mark, and not under the other."""
        return self.under[mark] & ~self.under[_OTHER[mark]]

    def two_ways(self, mark: str) -> Bools:
        """Which values are like 1.234, in which this mark may be decimal or may group thousands."""
        return self.under["."] & self.under[","] & self.holds[mark]

    @property
    def numeric(self) -> Bools:
        return self.stored | self.under["."] | self.under[","]


class NumberReader:
    """Reads a table's numbers. The columns given to it lend each other evidence about the decimal mark."""

    def __init__(
        self,
        table: Table,
        columns: Iterable[Hashable],
        decimal: str | None,
        *,
        if_unclear: str = "Pass decimal='.' or decimal=','.",
    ) -> None:
        if decimal is not None:
            check_choice("decimal", decimal, _OTHER)
        self._table = table
        self._decimal = decimal
        self._if_unclear = if_unclear
        unread = [column for column in columns if table.frame[column].dtype.kind not in "iuf"]
        self._readings = {column: _readings(table, column) for column in unread}

    def is_quantity(self, column: Hashable) -> bool:
        """Whether most of a column's values are numbers, or were until a spreadsheet took 1.5 for a date."""
        numeric = self._readings[column].numeric
        made_dates = numeric.any() and (~numeric & ~self._table.cells(column).is_text).any()
        return bool(made_dates or 2 * numeric.sum() >= len(numeric))

    def padded_code(self, column: Hashable) -> str | None:
        """The first value like 007, in a column with no fractions."""
        readings = self._readings[column]
        if not readings.zero_padded.any() or (readings.holds["."] | readings.holds[","]).any():
            return None
        return str(self._table.cells(column).values[readings.zero_padded][0])

    def read(self, column: Hashable, fix: str) -> Floats:
        """The column's numbers, with NaN where it has none."""
        numbers = self._parse(column, fix)
        if column not in self._table.labels:
            return numbers
        return np.where(np.isin(numbers, unanswered_codes(self._table, column)), np.nan, numbers)

    def _parse(self, column: Hashable, fix: str) -> Floats:
        if column not in self._readings:
            return _widen(self._table.frame[column])
        cells = self._table.cells(column)
        readings = self._readings[column]
        self._table.refuse_values(column, ~readings.numeric, "is not a number", fix)
        numbers = np.empty(len(cells.values))
        numbers[readings.stored] = cells.values[readings.stored].astype(float)
        if cells.is_text.any():
            mark = self._decimal_mark(column)
            to_python = str.maketrans(mark, ".", _OTHER[mark] + _SPACERS)
            lines = plain_forms("\n".join(cells.values[cells.is_text])).translate(to_python).split("\n")
            numbers[cells.is_text] = np.array(lines, dtype=float)
        return cells.by_row(numbers, np.nan)

    def _decimal_mark(self, column: Hashable) -> str:
        """The column's decimal mark. Values that contradict it, or leave it in doubt, are refused."""
        readings = self._readings[column]
        shown = [mark for mark in _OTHER if readings.only(mark).any()]
        mark: str | None
        if self._decimal is not None:
            mark = self._decimal
        elif shown:
            mark = shown[0]
        else:
            mark = self._mark_elsewhere
        if mark is not None:
            source = f"decimal={mark!r}" if self._decimal else "the other numbers in its column"
            fix = "Write every number with the same decimal mark."
            self._table.refuse_values(column, readings.only(_OTHER[mark]), f"does not agree with {source}", fix)
        if self._decimal is None:
            doubtful = readings.two_ways(".") | readings.two_ways(",")
            if mark is not None:
                # A mark is taken to group thousands only where the column proves it, with a value like 1.234,5.
                groups = (readings.only(mark) & readings.holds[_OTHER[mark]]).any()
                doubtful &= readings.holds[_OTHER[mark]] & ~groups
            problem = "could be read in two ways, as its mark may be a decimal mark or may group thousands"
            self._table.refuse_values(column, doubtful, problem, self._if_unclear)
        return mark or "."

    @cached_property
    def _mark_elsewhere(self) -> str | None:
        """The decimal mark that the table's other columns show, if they agree on one."""
        numeric = [readings for readings in self._readings.values() if readings.numeric.all()]
        shown = [mark for mark in _OTHER if any(readings.only(mark).any() for readings in numeric)]
        if not shown and self._table.comma_separated:
            return "."
        return shown[0] if len(shown) == 1 else None


def _readings(table: Table, column: Hashable) -> _Readings:
    cells = table.cells(column)
    # With its digits made alike, but for a leading zero, a column has few shapes, and only those are examined.
    lines = plain_forms("\n" + "\n".join(np.where(cells.is_text, cells.values, "")))
    for start in "\n+-":
        lines = lines.replace(start + "0", start + "\x00")
    each_shape = lines.translate(_DIGITS_ALIKE).split("\n")[1 : len(cells.values) + 1]
    codes, shapes = pd.factorize(np.array(each_shape, dtype=object))

    def where(pattern: re.Pattern[str] | str) -> Bools:
        matched: Bools = np.array([re.fullmatch(pattern, shape) is not None for shape in shapes], dtype=bool)[codes]
        return matched

    stored = ~cells.is_text
    stored[stored] = [is_number(value) for value in cells.values[stored]]
    return _Readings(
        under={mark: where(_NUMBER[mark]) for mark in _OTHER},
        holds={mark: where(f".*[{mark}].*") for mark in _OTHER},
        stored=stored,
        zero_padded=where(r"0\d+"),
    )


def _widen(column: pd.Series) -> Floats:
    """A numeric column as doubles. Stata's single-precision 50.1 becomes 50.1, not 50.099998."""
    if str(column.dtype).lower() == "float32":
        codes, singles = pd.factorize(column.to_numpy(np.float32, na_value=np.nan))
        column = pd.Series(np.append(singles.astype(str).astype(float), np.nan)[codes])
    numbers: Floats = column.to_numpy(dtype=float, na_value=np.nan)
    return numbers
