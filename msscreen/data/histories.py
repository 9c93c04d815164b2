"""A long table of visits, checked and sorted into one run of rows per subject."""

import os
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, listing
from msscreen._messages import Affected, Message, first_few
from msscreen._storage import storable
from msscreen.data import columns
from msscreen.data.limits import MOST_ROWS_PER_SUBJECT
from msscreen.exceptions import DataWarning, warn

_MOST_CACHED = 500_000  # rows
_FEW = 10  # rows or subjects, below which no bias can be told from chance
_TIME_FIX = "Give time as a number, such as age in years; ms.histories_from_dates builds that from dates."


def runs(first: Ints, lengths: Ints) -> Ints:
    """The ranges that begin at ``first`` and have these lengths, end to end."""
    ends = np.cumsum(lengths)
    result: Ints = np.arange(ends[-1] if len(ends) else 0) + np.repeat(first - (ends - lengths), lengths)
    return result


def starts(lengths: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def lottery(ids: pd.Series | pd.Index) -> Floats:
    """A ticket from 0 to 1 for each subject, which depends on nothing but her id."""
    kind = ids.dtype.categories.dtype if isinstance(ids.dtype, pd.CategoricalDtype) else ids.dtype
    values = ids.astype(np.float64).to_numpy() + 0.0 if kind.kind in "iuf" else ids.astype(str).to_numpy(dtype=object)
    return np.asarray((pd.util.hash_array(values) >> np.uint64(11)) / 2.0**53)


def _by_row(compute: Callable[["Histories"], Any]) -> Any:
    """A cached property, except in a cohort so large that the memory matters more than the time."""

    def get(self: "Histories") -> Any:
        if len(self.time) > _MOST_CACHED:
            return compute(self)
        name = f"_{compute.__name__}"
        if name not in vars(self):
            vars(self)[name] = compute(self)
        return vars(self)[name]

    return property(get, doc=compute.__doc__)


@storable
@dataclass(frozen=True)
class Histories:
    frame: pd.DataFrame  # the rows in use, sorted, with the caller's index
    position: Ints  # (rows,): each row's place in the caller's table
    ids: pd.Index  # (subjects,)
    start: Ints  # (subjects + 1,)
    time: Floats  # (rows,)
    record: Ints  # (rows,)
    weight: Floats  # (subjects,)
    given_index: pd.Index  # of the caller's table
    dropped: int = 0  # subjects, for missing values

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.start)

    @_by_row
    def subject(self) -> Ints:
        """Each row's subject."""
        return np.repeat(np.arange(len(self.ids)), self.lengths)

    @property
    def first(self) -> Ints:
        return self.start[:-1]

    @property
    def last(self) -> Ints:
        return self.start[1:] - 1

    @property
    def incomplete(self) -> Bools:
        """The rows that have no time or no outcome."""
        return np.asarray(np.isnan(self.time) | (self.record < 0))

    @_by_row
    def gap(self) -> Floats:
        """The time since the subject's previous row; 0 on her first."""
        gap = np.diff(self.time, prepend=0.0)
        gap[self.first] = 0.0
        return gap

    def nearest(self, usable: Bools) -> Ints:
        """For each row, the subject's last usable row so far; failing that her next, or anybody's."""
        rows = pd.Series(np.arange(len(usable))).where(usable)
        rows = rows.groupby(self.subject).ffill().groupby(self.subject).bfill()
        return np.asarray(rows.ffill().bfill().fillna(0), dtype=np.int64)

    def any_row(self, rows: Bools) -> Bools:
        result: Bools = np.logical_or.reduceat(rows, self.first)
        return result

    def after(self, rows: Bools) -> Bools:
        """The rows that come after any of these in the same history."""
        earlier: Ints = np.cumsum(rows) - rows
        return np.asarray(earlier > earlier[self.first][self.subject])

    def named(self, subjects: Bools) -> Affected:
        """A count of subjects with the first few ids, for a message."""
        return Affected(int(subjects.sum()), "subject", first_few(self.ids[subjects]), ascending=True)

    def keep_rows(self, rows: Bools) -> "Histories":
        if not rows.any():
            raise ValueError("No subject is left once those with missing values are dropped. Fill those values in.")
        lengths = np.add.reduceat(rows.astype(np.int64), self.first)
        left = lengths > 0
        by_row = {name: getattr(self, name)[rows] for name in ("frame", "position", "time", "record")}
        by_subject = {name: getattr(self, name)[left] for name in ("ids", "weight")}
        return replace(self, **by_row, **by_subject, start=starts(lengths[left]))

    def blanked(self, name: Hashable, rows: Bools) -> "Histories":
        """The histories with a column made missing on these rows."""
        frame = self.frame.copy(deep=False)
        frame[name] = frame[name].mask(rows)
        return replace(self, frame=frame)

    def take(self, subjects: Ints) -> "Histories":
        rows = runs(self.first[subjects], self.lengths[subjects])
        by_row = {name: getattr(self, name)[rows] for name in ("position", "time", "record")}
        by_subject = {name: getattr(self, name)[subjects] for name in ("ids", "weight")}
        frame = self.frame.iloc[rows]
        start = starts(self.lengths[subjects])
        return replace(self, **by_row, **by_subject, frame=frame, start=start)

    def per_subject(self, values: pd.Series) -> pd.Series:
        """A column that must be the same on all of a subject's rows, as one value per subject."""
        codes = pd.factorize(values)[0]
        known = np.maximum.reduceat(codes, self.first)
        if (varying := self.any_row((codes >= 0) & (codes != known[self.subject]))).any():
            raise ValueError(
                Message.of(
                    "Column {name!r} must be the same on all of a subject's rows, but varies for {subjects}. Give each "
                    "subject one value.",
                    name=values.name,
                    subjects=self.named(varying),
                )
            )
        row = np.maximum.reduceat(np.where(codes >= 0, np.arange(len(codes)), self.first[self.subject]), self.first)
        return values.iloc[row].set_axis(self.ids)

    def fingerprint(self, marks: Ints) -> int:
        """A digest of the weighted histories that does not depend on ids, order or covariates."""
        rows = _scramble(_scramble((self.time + 0.0).view(np.uint64)) + marks.astype(np.uint64))
        whole = np.array_equal(self.weight, np.round(self.weight))
        weight = self.weight.astype(np.uint64) if whole else _scramble(self.weight.view(np.uint64))
        return int((_scramble(np.add.reduceat(rows, self.first)) * weight).sum())


def _scramble(values: Ints) -> Ints:
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        values = (values ^ (values >> np.uint64(31))) * np.uint64(multiplier) + np.uint64(1)
    return values


def _row_count(marked: Bools) -> Affected:
    return Affected(int(marked.sum()), "row")


def checked_frame(given: columns.AnyFrame) -> pd.DataFrame:
    data = columns.as_pandas(given)
    if not isinstance(data, pd.DataFrame):
        fix = " For a file, use ms.read_histories(path)." if isinstance(data, str | os.PathLike) else ""
        if columns.is_dask(data):
            fix = " Only from_formula takes a Dask DataFrame. Here, compute() it, or a part of it."
        raise ValueError(f"data must be a DataFrame with one row per visit; got a {type(data).__name__}.{fix}")
    if not len(data):
        raise ValueError("The data have no rows. Check the filter that made them.")
    return data


def _in_order(keys: Iterable[Any]) -> bool:
    tie, times, number = keys
    step = np.diff(np.nan_to_num(times, posinf=0, neginf=0))
    later = (step > 0) | ((step == 0) & (tie[1:] >= tie[:-1]))
    return bool(((number[1:] > number[:-1]) | ((number[1:] == number[:-1]) & later)).all())


def _before_first_hole(histories: Histories) -> Bools:
    """The rows before a subject's first missing outcome. A missing time may be anywhere, so it leaves her none."""
    holes = histories.incomplete
    undated = histories.any_row(np.isnan(histories.time))
    partly = undated & histories.any_row(~np.isnan(histories.time))
    if is_material(partly.sum(), len(undated), len(undated)):
        raise ValueError(
            Message.of(
                "Some rows of {subjects} have no time. Dropping so many would drop long histories first, and bias the "
                "answer. Fill the times in, or remove each of those rows with the rows that followed it.",
                subjects=histories.named(partly),
            )
        )
    return np.asarray(~(holes | histories.after(holes) | undated[histories.subject]))


def sort_histories(
    data: pd.DataFrame,
    subject: Hashable,
    time: Hashable,
    outcome: Hashable,
    record: Ints,
    rank: Ints,
    missing: str,
    *,
    repeatable: int | None = None,
    usable: Callable[[Histories], Bools] = _before_first_hole,
) -> Histories:
    """Sort rows by subject and time. ``rank[record]`` orders rows that share a time; above 0, it ends a history.

    A ``repeatable`` record may stand on several rows at one time, and the history then ends after the last of them.
    If rows that lack a time or an outcome are to be dropped, ``usable`` gives the rows to keep.
    """
    given = columns.column(data, subject, "subject")
    try:
        number, levels = pd.factorize(given, sort=True)
    except TypeError:  # ids of types that cannot be ordered
        number, levels = pd.factorize(given)
    if (nameless := number < 0).any():
        raise ValueError(
            Message.of(
                "Column {name!r} is missing on {rows} (index {index}). They may belong to anyone, so give them their "
                "subject or remove them.",
                name=subject,
                rows=_row_count(nameless),
                index=Affected(examples=first_few(data.index[nameless]), ascending=True),
            )
        )
    _refuse_twin_ids(subject, levels)
    times = columns.numbers(columns.column(data, time, "time"), _TIME_FIX)
    if form := columns.dates_as_numbers(times):
        raise ValueError(
            f"Column {time!r} holds dates written as {form}, whose differences are not durations. {_TIME_FIX} "
            "If they are no dates, give them in a larger unit."
        )
    keys = rank[record], times, number
    order: Ints = np.arange(len(data), dtype=np.int32)
    if not _in_order(keys):
        order = np.argsort(number, kind="stable")  # far quicker than the whole sort, and often enough
        order = order if _in_order(each[order] for each in keys) else np.lexsort(keys)
    frame = data.take(order)  # copy() would also merge the columns' arrays, at several times the cost
    times = columns.numbers(frame[time], _TIME_FIX)  # a view of our own copy, if they are floats already
    ids = pd.Index(levels, name=subject)
    start = starts(np.bincount(number))
    histories = Histories(frame, order, ids, start, times, record[order], np.ones(len(ids)), data.index)
    del number, keys
    if (endless := histories.lengths > MOST_ROWS_PER_SUBJECT).any():
        raise ValueError(
            Message.of(
                "{subjects} have more than {most:,} rows, which is the limit. Check that column {name!r} identifies "
                "people.",
                subjects=histories.named(endless),
                most=MOST_ROWS_PER_SUBJECT,
                name=subject,
            )
        )
    refuse_infinite(histories, time, np.isinf(histories.time))
    histories = drop_after_terminal(histories, rank, repeatable)
    absent = {time: np.isnan(histories.time), outcome: histories.record < 0}
    absent = _to_drop(histories, absent, missing)
    if not absent:
        return histories
    left = histories.keep_rows(usable(histories))
    return report_missing(histories, left, absent, "Left out rows of {subjects} for missing values in {names}.")


def _refuse_twin_ids(subject: Hashable, ids: pd.Index) -> None:
    """Stacking two files can leave one person as both 7 and "7", which would split her history."""
    if ids.inferred_type in ("mixed", "mixed-integer") and (twins := ids.map(str).duplicated()).any():
        raise ValueError(
            f"Column {subject!r} has {listing(ids[twins].map(str))} both as text and as a number. "
            "Convert the column to one or the other, with astype(str) or pd.to_numeric."
        )


def refuse_infinite(histories: Histories, name: Hashable, rows: Bools) -> None:
    if rows.any():
        raise ValueError(
            Message.of(
                "Column {name!r} is infinite on {rows}, for {subjects}. Correct those values, or remove those "
                "subjects.",
                name=name,
                rows=_row_count(rows),
                subjects=histories.named(histories.any_row(rows)),
            )
        )


def drop_after_terminal(histories: Histories, rank: Ints, repeatable: int | None = None) -> Histories:
    terminal = (rank[histories.record] > 0) & (histories.record >= 0)
    if repeatable is not None:
        terminal[:-1] &= ~((histories.record[1:] == repeatable) & (histories.time[1:] == histories.time[:-1]))
    terminal[histories.last] = False
    if not terminal.any():
        return histories
    # A row with no time sorts last, but may belong anywhere: it stays, to be reported as missing.
    late = histories.after(terminal) & ~np.isnan(histories.time)
    if late.any():
        message = Message.of(
            "Dropped {rows} after a terminal event, for {subjects}. A history ends at its first terminal event.",
            rows=_row_count(late),
            subjects=histories.named(histories.any_row(late)),
        )
        warn(message, DataWarning)
    return histories.keep_rows(~late)


def is_material(affected: float, total: float, events: float) -> bool:
    """Whether a bias of ``affected / total`` is over 2%, and over half the standard error of a rate of ``events``."""
    return bool(affected >= _FEW and affected > total * max(0.02, 0.5 / np.sqrt(max(events, 1.0))))


def _to_drop(
    histories: Histories, absent: Mapping[Hashable, Bools], missing: str, covariates: Collection[Hashable] = ()
) -> dict[Hashable, Bools]:
    """The columns that are missing on any row, each with those rows. Only ``covariates`` can be imputed."""
    absent = {name: rows for name, rows in absent.items() if rows.any()}
    for name, rows in absent.items():
        if missing == "drop" or (missing == "impute" and name in covariates):
            continue
        remedy = "Fill them in, or pass missing='drop' to use only what is known."
        if name in covariates:
            remedy = "Fill them in; or pass missing='impute' to keep everybody, or missing='drop' to use what is known."
        elif missing == "impute":
            remedy = f"Only covariates are imputed. {remedy}"
        raise ValueError(
            Message.of(
                "Column {name!r} is missing on {rows} that the likelihood reads, for {subjects}. {remedy}",
                name=name,
                rows=_row_count(rows),
                subjects=histories.named(histories.any_row(rows)),
                remedy=remedy,
            )
        )
    return absent


def missing_values(
    histories: Histories, reads: Mapping[Hashable, Bools], missing: str, covariates: Collection[Hashable] = ()
) -> dict[Hashable, Bools]:
    """The columns that are missing on rows where the likelihood reads them, each with those rows."""
    absent = {}
    for name, read in reads.items():
        values = columns.column(histories.frame, name, "A formula")
        if values.dtype.kind == "f":
            refuse_infinite(histories, name, np.isinf(values.to_numpy(dtype=np.float64, na_value=0.0)) & read)
        absent[name] = values.isna().to_numpy() & read
    return _to_drop(histories, absent, missing, covariates)


def report_missing(given: Histories, left: Histories, absent: Mapping[Hashable, Bools], partly: str = "") -> Histories:
    """Warn of what the ``absent`` values cost, and count the subjects who went. ``partly`` is said of the others."""
    dropped = ~given.ids.isin(left.ids)
    shortened = given.any_row(np.any(list(absent.values()), axis=0)) & ~dropped
    names = Affected(examples=first_few(absent))
    for subjects, template in ((dropped, "Dropped {subjects} with missing values in {names}."), (shortened, partly)):
        if subjects.any():
            warn(Message.of(template, subjects=given.named(subjects), names=names), DataWarning)
    return replace(left, dropped=given.dropped + int(dropped.sum()))


def require(histories: Histories, reads: Mapping[Hashable, Bools], missing: str) -> Histories:
    """Check columns that hold one value for each subject. Only a subject who has it on no row is ever dropped."""
    absent = missing_values(histories, reads, missing)
    known = {name: histories.any_row(histories.frame[name].notna().to_numpy()) for name in absent}
    return _drop_subjects(histories, {name: ~subjects for name, subjects in known.items()}, missing)


def _drop_subjects(histories: Histories, lacking: Mapping[Hashable, Bools], missing: str) -> Histories:
    """The histories without the subjects who are ``lacking`` each column."""
    absent = _to_drop(histories, {name: subjects[histories.subject] for name, subjects in lacking.items()}, missing)
    if not absent:
        return histories
    return report_missing(histories, histories.keep_rows(~np.any(list(absent.values()), axis=0)), absent)


def subject_weights(histories: Histories, name: Hashable, role: str, missing: str) -> tuple[Histories, Floats]:
    """One weight per subject. Subjects who lack one follow ``missing``; those of weight 0 count for nothing."""
    values = columns.numbers(columns.column(histories.frame, name, role), f"Give {role} as numbers.")
    weight = histories.per_subject(pd.Series(values, name=name)).to_numpy()
    whole = role == "freq_weights"
    wrong = (weight < 0) | np.isinf(weight)
    if whole:
        wrong |= (weight != np.round(weight)) & ~np.isnan(weight)
    if wrong.any():
        kind = "whole numbers, 0 or more. For survey weights use sampling_weights" if whole else "finite, 0 or more"
        raise ValueError(
            Message.of(
                "Column {name!r} has {values} for {subjects}, but {role} must be {kind}.",
                name=name,
                values=Affected(examples=first_few(np.unique(weight[wrong])), ascending=True),
                subjects=histories.named(wrong),
                role=role,
                kind=kind,
            )
        )
    histories = _drop_subjects(histories, {name: np.isnan(weight)}, missing)
    weight = weight[~np.isnan(weight)]
    if not weight.any():
        raise ValueError(f"Every weight in column {name!r} is 0, so there is nothing to fit. Check that column.")
    if not weight.all():
        histories = histories.keep_rows((weight > 0)[histories.subject])
    return histories, weight[weight > 0]
