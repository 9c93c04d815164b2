"""Read the table of rounds that a trial publishes, by stage and by precursor if it gives them so."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Ints, listing, suggestion
from msscreen.data import columns
from msscreen.data.files.cells import Table, loose
from msscreen.data.files.covariates import read_stages
from msscreen.data.files.published import is_total, open_published, read_published
from msscreen.data.files.sources import TableOrPath
from msscreen.data.files.values import MissingValues, as_written, blank_missing, code_key
from msscreen.exceptions import DataWarning, warn

_REMOVED = "removed"
_BETWEEN = "interval_cases"
_CASES = ("screen_detected", _BETWEEN)
_COUNTS = ("screened", *_CASES)
_UNKNOWN = "unknown"


@dataclass(frozen=True)
class Rounds:
    """A trial's counts.

    The cancers have a row for each round, a column for each stage, and a last column for an unknown stage. So do
    the removals, by precursor.
    """

    screened: Ints
    detected: Ints
    between: Ints
    removed: Ints
    stages: list[Any] | None  # None if the table is not by stage
    followed: bool  # for one more interval after the last round


def read_rounds(
    source: TableOrPath,
    stages: list[Any] | None,
    precursors: list[Any],
    missing_values: MissingValues,
    encoding: str | None,
    sheet: str | int | None,
) -> Rounds:
    """The checked counts of a table that is plain, has columns by stage, or has rows by stage."""
    if stages is not None:
        by_stage = [name for kind in _CASES for name in _headers(kind, stages)]
        table = open_published(source, ["screened", *by_stage], sheet=sheet, encoding=encoding)
        if any(table.matches(name) for name in by_stage):
            return _from_columns(table, stages, precursors, missing_values)
    table = open_published(source, _COUNTS, sheet=sheet, encoding=encoding)
    has_stages = bool(table.matches("stage"))
    if stages is not None:
        read = _from_rows if has_stages else _from_columns
        return read(table, stages, precursors, missing_values)
    # With one row for each round, a column called stage is just one more column.
    if has_stages and _repeats_rounds(table):
        return _from_rows(table, None, precursors, missing_values)
    for kind in _CASES:
        found = [stage for stage in _stages_in_headers(table, kind).values() if loose(stage) != _UNKNOWN]
        if found and not table.matches(kind):
            found = [int(stage) if re.fullmatch(r"0|[1-9]\d*", stage) else stage for stage in found]
            raise ValueError(
                f"{table.name} has no column {kind!r}, but seems to give it by stage. Pass stages={found}."
            )
    given = source if table.origin == "frame" else table  # a plain table's index is not read as its rounds
    counts = [*_COUNTS, *_removal_columns(table, precursors)]
    frame = read_published(given, counts, labels=["round"], incomplete=[_BETWEEN], missing_values=missing_values)
    frame, followed = _last_interval(_in_order(frame), [_BETWEEN], np.arange(len(frame)))
    screened, detected, between = (_counts(frame, name) for name in _COUNTS)
    if has_stages and "round" not in frame and ((np.diff(screened) == 0) & (detected + between > 0)[:-1]).any():
        raise _needs_round(table)
    return Rounds(screened, detected[:, None], between[:, None], _removals(table, frame, precursors), None, followed)


def _from_columns(table: Table, stages: list[Any], precursors: list[Any], missing_values: MissingValues) -> Rounds:
    """The counts of a table with a row for each round, and a column for each stage."""
    names = {kind: _headers(kind, [*stages, _UNKNOWN]) for kind in _CASES}
    for kind in _CASES:
        _require(table, _headers(kind, stages), "stages")
    counts = [*_COUNTS, *(name for kind in _CASES for name in names[kind]), *_removal_columns(table, precursors)]
    between = [_BETWEEN, *names[_BETWEEN]]
    frame = read_published(table, counts, labels=["round"], incomplete=between, missing_values=missing_values)
    frame, followed = _last_interval(_in_order(frame), between, np.arange(len(frame)))
    detected, interval_cases = (_by_stage(table, frame, kind, stages) for kind in _CASES)
    removed = _removals(table, frame, precursors)
    return Rounds(_counts(frame, "screened"), detected, interval_cases, removed, stages, followed)


def _require(table: Table, names: list[str], argument: str) -> None:
    counted = "removals" if argument == "precursors" else "cancers"
    for name in names:
        if not table.matches(name):
            raise ValueError(
                f"{table.name} has no column {name!r}, which {argument}= calls for. Add it, with 0 where there were no "
                f"such {counted}, or correct {argument}=. {suggestion(name, table.frame.columns)}"
            )


def _by_stage(table: Table, frame: pd.DataFrame, kind: str, stages: list[Any]) -> Ints:
    """One kind of count, with a column for each stage or precursor, and a last one for those not known."""
    argument, counted = ("precursors", "removals") if kind == _REMOVED else ("stages", "cancers")
    names = _headers(kind, [*stages, _UNKNOWN])
    by_stage = np.column_stack(
        [_counts(frame, name) if name in frame else np.zeros(len(frame), dtype=np.int64) for name in names]
    )
    read = {header for name in names for header in table.matches(name)}
    unlisted = [header for header in _stages_in_headers(table, kind) if header not in read]
    if kind in frame:
        excess = _excess(_counts(frame, kind), by_stage.sum(axis=1), kind)
        by_stage[:, -1] += excess
        if unlisted and excess.any():
            raise ValueError(
                f"{argument}= does not list the stage of column {listing(unlisted)}, so {excess.sum():,} {counted} "
                f"in {kind!r} would pass for those of unknown stage. List it, or add its counts to another "
                "stage's. If their stage is unknown, drop the column."
            )
    elif unlisted:
        raise ValueError(
            f"The {counted} in column {listing(unlisted)} would be lost. List its stage in {argument}=, name it "
            f"{kind!r} if it is the total, or drop it if it does not count {counted}."
        )
    return by_stage


def _removal_columns(table: Table, precursors: list[Any]) -> list[str]:
    """The names of the table's counts of removals. Without precursors none is read, and a warning says so."""
    if not precursors:
        if unread := [*table.matches(_REMOVED), *_stages_in_headers(table, _REMOVED)]:
            warn(
                f"In {table.name}, column {listing(unread)} was not read, so any removal counts as a negative screen. "
                "To read it, name what was removed, as in precursors=['adenoma']. If not, drop the column.",
                DataWarning,
            )
        return []
    if len(precursors) > 1 or not table.matches(_REMOVED):
        _require(table, _headers(_REMOVED, precursors), "precursors")
    return [name for name in (_REMOVED, *_headers(_REMOVED, [*precursors, _UNKNOWN])) if table.matches(name)]


def _removals(table: Table, frame: pd.DataFrame, precursors: list[Any]) -> Ints:
    """The removals of each round, with a column for each precursor, and a last one for an unknown kind."""
    if not precursors:
        return np.zeros((len(frame), 1), dtype=np.int64)
    removed = _by_stage(table, frame, _REMOVED, precursors)
    if len(precursors) == 1:  # which leaves no kind in doubt
        removed[:, 0] += removed[:, 1]
        removed[:, 1] = 0
    return removed


def _excess(total: Ints, staged: Ints, kind: str) -> Ints:
    """The cancers of each round that are in its total but in no stage."""
    short = total < staged
    if short.any():
        number = int(short.argmax())
        raise ValueError(
            f"Column {kind!r} has {total[number]:,} in round {number + 1}, but its stages add up to "
            f"{staged[number]:,}. Check them against the source: the total counts every stage, known or not."
        )
    return total - staged


def _from_rows(table: Table, stages: list[Any] | None, precursors: list[Any], missing_values: MissingValues) -> Rounds:
    """The counts of a table with a row for each round and stage."""
    if not table.matches("round"):
        raise _needs_round(table)
    of_rounds = ["screened", *_removal_columns(table, precursors)]
    frame = read_published(
        table,
        [*of_rounds, *_CASES],
        labels=["round", "stage"],
        sparse=[*of_rounds, "stage"],
        incomplete=[_BETWEEN],
        missing_values=missing_values,
    )
    rounds, row = np.unique(_counts(frame, "round"), return_inverse=True)
    _check_rounds(rounds)
    frame, followed = _last_interval(frame, [_BETWEEN], row)
    stages, place = _stages_of_rows(table, len(frame), stages)
    twice = pd.MultiIndex.from_arrays([row, place]).duplicated() & (place >= 0)
    if twice.any():
        first = int(twice.argmax())
        raise ValueError(
            f"Column 'stage' has {stages[place[first]]!r} twice in round {rounds[row[first]]}. Add those rows up, or "
            "select the rows of one trial or age group."
        )
    by_round = pd.DataFrame({name: _of_rounds(frame, name, row, rounds) for name in of_rounds})
    cases = np.zeros((len(_CASES), len(rounds), len(stages) + 1), dtype=np.int64)
    for by_stage, kind in zip(cases, _CASES, strict=True):
        np.add.at(by_stage, (row, place), _counts(frame, kind))
    removed = _removals(table, by_round, precursors)
    return Rounds(by_round["screened"].to_numpy(), cases[0], cases[1], removed, stages, followed)


def _of_rounds(frame: pd.DataFrame, name: str, round_of_row: Ints, rounds: Ints) -> Ints:
    """A count that belongs to a whole round, and stands on one of its rows or on all."""
    given = columns.column(frame, name, "The table of rounds").notna().to_numpy()
    counts = _counts(frame[given], name)
    by_round = []
    for number, label in enumerate(rounds):
        stated = np.unique(counts[round_of_row[given] == number])
        if len(stated) != 1:
            raise ValueError(
                f"Column {name!r} has {listing(stated) or 'nothing'} in round {label}. Give the number {name} in "
                "the whole round, on one of its rows or alike on all."
            )
        by_round.append(stated[0])
    return np.array(by_round)


def _stages_of_rows(table: Table, n_rows: int, listed: list[Any] | None) -> tuple[list[Any], Ints]:
    """The stages, and the place among them of each of the first rows, or -1. Any row after those holds totals."""
    header = table.find("stage", "table")
    own = Table(table.frame[[header]].iloc[:n_rows], table.name, table.origin, labels=table.labels)
    blank_missing(own, [_UNKNOWN])
    stages = read_stages(own, header)
    totals = np.array([is_total(stage) for stage in stages.astype(object)])
    if totals.any():
        fix = "Delete such rows, and give the cancers of unknown stage a row with an empty stage."
        own.refuse(header, totals, "would count its round's cancers twice", fix)
    places, found = pd.factorize(stages, sort=True)
    labels = found.tolist()
    if listed is not None:
        known = {code_key(stage): place for place, stage in enumerate(listed)}
        if others := [label for label in labels if code_key(label) not in known]:
            raise ValueError(
                f"Column {header!r} has {listing(others)}, which stages= does not list. List it there, or in "
                "missing_values= if it means that the stage is not known."
            )
        return listed, np.array([*(known[code_key(label)] for label in labels), -1])[places]
    if own.notes:
        warn(" ".join(own.notes), DataWarning)
    return labels, places


def _headers(kind: str, stages: list[Any]) -> list[str]:
    return [f"{kind}_{as_written(stage)}" for stage in stages]


def _stages_in_headers(table: Table, kind: str) -> dict[Hashable, Any]:
    """The headers that are like `screen_detected_early`, and the stage in each."""
    pattern = re.compile(kind.replace("_", r"[\W_]*") + r"[\W_]*(.*?[^\W_]\+?)\W*", re.IGNORECASE)
    matches = {header: pattern.fullmatch(str(header)) for header in table.frame.columns}
    return {header: match[1] for header, match in matches.items() if match}


def _repeats_rounds(table: Table) -> bool:
    if not table.matches("round"):
        return False
    codes = table.cells(table.find("round", "table")).codes
    return not pd.Index(codes[codes >= 0]).is_unique


def _needs_round(table: Table) -> ValueError:
    return ValueError(f"{table.name} has rows by stage, but no column 'round'. Add one that numbers the rounds.")


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    if "round" not in frame.columns:
        return frame
    rounds = _counts(frame, "round")
    _check_rounds(rounds)
    return frame.iloc[np.argsort(rounds)]


def _last_interval(frame: pd.DataFrame, names: list[str], round_of_row: Ints) -> tuple[pd.DataFrame, bool]:
    """The table with no empty count of interval cancers, and whether its last round was followed up."""
    names = [name for name in names if name in frame]
    empty = frame[names].isna().to_numpy()
    if not empty.any():
        return frame, True
    last = round_of_row == round_of_row.max()
    unexplained = empty & ~last[:, None] if empty[last].all() else empty
    if unexplained.any():
        row, place = np.argwhere(unexplained)[0]
        raise ValueError(
            f"Column {names[place]!r} has no value in round {round_of_row[row] + 1}. Fill it in, with 0 for none. "
            "Only if the last round was not followed up, leave all of that round's interval cases empty."
        )
    return frame.assign(**{name: frame[name].astype(object).where(~last, 0) for name in names}), False


def _check_rounds(rounds: Ints) -> None:
    if (np.diff(np.sort(rounds)) != 1).any():
        raise ValueError(
            f"Column 'round' must count one trial's rounds, each once; got {listing(rounds, 12)}. "
            "Select the rows of one trial or age group, and leave no round out."
        )


def _counts(table: pd.DataFrame, name: str) -> Ints:
    values = columns.numbers(columns.column(table, name, "The table of rounds"), "Give counts as whole numbers.")
    wrong = ~np.isfinite(values) | (values < 0) | (values != np.round(values))
    if wrong.any():
        raise ValueError(f"Column {name!r} must hold whole numbers, 0 or more; got {listing(values[wrong])}.")
    return values.astype(np.int64)
