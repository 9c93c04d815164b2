"""Weighted histories from the table of rounds that a trial publishes, by stage if it gives them so."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Ints, is_number, listing, plain, suggestion
from msscreen._docs import documented
from msscreen.data import columns
from msscreen.data.files.cells import Table, loose
from msscreen.data.files.covariates import read_stages, stage_column
from msscreen.data.files.published import is_total, open_published, read_published
from msscreen.data.files.sources import READING_OPTIONS, TableOrPath
from msscreen.data.files.values import MissingValues, as_written, blank_missing, code_key
from msscreen.exceptions import DataWarning, warn

_NO_STAGE = -1  # also the last column of the counts

_BETWEEN = "interval_cases"
_CASES = ("screen_detected", _BETWEEN)
_COUNTS = ("screened", *_CASES)
_UNKNOWN = "unknown"


@dataclass(frozen=True)
class Rounds:
    """A trial's counts.

    The cancers have a row for each round, a column for each stage, and a last column for an unknown stage.
    """

    screened: Ints
    detected: Ints
    between: Ints
    stages: list[Any] | None  # None if the table is not by stage
    followed: bool  # for one more interval after the last round


@documented(READING_OPTIONS)
def histories_from_counts(
    table: TableOrPath,
    *,
    first_screen: float = 55,
    interval: float = 1,
    stages: Sequence[str | int] | None = None,
    missing_values: MissingValues = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Turn one trial's published rounds into weighted histories, to fit with ``freq_weights="weight"``.

    Those who miss the next round are censored when it falls due. The last round is followed for one more interval,
    unless its ``interval_cases`` are left empty: the histories then end at that round.

    Parameters
    ----------
    table : DataFrame, str or path
        A row per round, with ``screened``, ``screen_detected`` and ``interval_cases`` (those after that round), in
        order or with a ``round`` column. It must follow one cohort, which nobody joins or rejoins. Text of several
        lines is read as the table itself, and a file may be of any kind that ``read_histories`` reads.
        With a ``stage`` column, it may have a row per ``round`` and stage, with ``screened`` on one row of a round or
        on all. A stage that is empty or "unknown" is not known.
    first_screen : float, default 55
        The time of the first round, usually an age.
    interval : float, default 1
        The time between rounds.
    stages : list, optional
        The stages of a table with a column for each: ``["early", "late"]`` reads ``screen_detected_early``,
        ``interval_cases_early`` and so on. Cancers of unknown stage are those in ``screen_detected_unknown`` and
        ``interval_cases_unknown``, and any excess of the totals ``screen_detected`` and ``interval_cases``. Those four
        columns are optional.
    $missing_values $encoding $sheet

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``event`` and ``weight``. Each id is one history, and its weight is how many people had it.
        An interval cancer is ``clinical_by`` at the end of its interval. Counts by stage add ``stage``, on the rows of
        diagnoses.

    Examples
    --------
    >>> import msscreen as ms
    >>> rounds = ms.datasets.cnbss_rounds("CNBSS-1")
    >>> ms.histories_from_counts(rounds, first_screen=45).head(5)
       id  time            event  weight
    0   1  45.0  screen_detected      98
    1   2  45.0         negative      19
    2   2  46.0      clinical_by      19
    3   3  45.0         negative    2673
    4   3  46.0         censored    2673
    """
    rounds = _read_rounds(table, stages, missing_values, encoding, sheet)
    if not is_number(first_screen) or not np.isfinite(first_screen):
        raise ValueError(f"first_screen must be a number, the age at the first round; got {first_screen!r}.")
    if not is_number(interval) or not 0 < interval < np.inf:
        raise ValueError(f"interval must be a positive number, the time between rounds; got {interval!r}.")
    return _weighted_histories(rounds, first_screen, interval)


def _weighted_histories(rounds: Rounds, first_screen: float, interval: float) -> pd.DataFrame:
    """The long table of the distinct histories, each with the number of people who had it as its `weight`."""
    censored = _censored_after(rounds)
    labels = rounds.stages or []
    places = [*range(len(labels)), _NO_STAGE]
    histories = []
    for number in range(len(rounds.screened)):
        earlier = ["negative"] * number
        for place in places:
            histories.append(([*earlier, "screen_detected"], place, rounds.detected[number, place]))
        for place in places:
            histories.append(([*earlier, "negative", "clinical_by"], place, rounds.between[number, place]))
        closing = ["censored"] if rounds.followed or number < len(rounds.screened) - 1 else []
        histories.append(([*earlier, "negative", *closing], _NO_STAGE, censored[number]))
    seen = [(events, place, weight) for events, place, weight in histories if weight]
    rows = []
    for subject, (events, place, weight) in enumerate(seen, start=1):
        for step, event in enumerate(events):
            time = float(first_screen + step * interval)
            stage = place if step == len(events) - 1 else _NO_STAGE
            rows.append((subject, time, event, stage, weight))
    result = pd.DataFrame(rows, columns=["id", "time", "event", "stage", "weight"])
    if rounds.stages is None:
        return result.drop(columns="stage")
    return result.assign(stage=stage_column(labels, result["stage"].to_numpy()))


def _censored_after(rounds: Rounds) -> Ints:
    """How many people of each round had no cancer, and did not come to the next."""
    screened = rounds.screened
    detected = rounds.detected.sum(axis=1)
    between = rounds.between.sum(axis=1)
    if not screened.any():
        raise ValueError("Nobody was screened: column 'screened' is 0 in every round. Check that column.")
    returned = np.append(screened[1:], 0)
    censored: Ints = screened - detected - between - returned
    if (censored < 0).any():
        number = int(np.argmax(censored < 0))
        raise ValueError(
            f"Round {number + 1} screened {screened[number]:,} and had {detected[number] + between[number]:,} cancers, "
            f"and the next screened {returned[number]:,}. Those add up to more than were screened: the table must "
            "follow one cohort, which nobody joins or rejoins."
        )
    return censored


def _read_rounds(
    source: TableOrPath, stages: object, missing_values: MissingValues, encoding: str | None, sheet: str | int | None
) -> Rounds:
    """The checked counts of a table that is plain, has columns by stage, or has rows by stage."""
    listed = None if stages is None else _checked_stages(stages)
    if listed is not None:
        by_stage = [name for kind in _CASES for name in _headers(kind, listed)]
        table = open_published(source, ["screened", *by_stage], sheet=sheet, encoding=encoding)
        if any(table.matches(name) for name in by_stage):
            return _from_columns(table, listed, missing_values)
    table = open_published(source, _COUNTS, sheet=sheet, encoding=encoding)
    has_stages = bool(table.matches("stage"))
    if listed is not None:
        read = _from_rows if has_stages else _from_columns
        return read(table, listed, missing_values)
    # With one row for each round, a column called stage is just one more column.
    if has_stages and _repeats_rounds(table):
        return _from_rows(table, None, missing_values)
    for kind in _CASES:
        found = [stage for stage in _stages_in_headers(table, kind).values() if loose(stage) != _UNKNOWN]
        if found and not table.matches(kind):
            found = [int(stage) if re.fullmatch(r"0|[1-9]\d*", stage) else stage for stage in found]
            raise ValueError(
                f"{table.name} has no column {kind!r}, but seems to give it by stage. Pass stages={found}."
            )
    given = source if table.origin == "frame" else table  # a plain table's index is not read as its rounds
    frame = read_published(given, _COUNTS, labels=["round"], incomplete=[_BETWEEN], missing_values=missing_values)
    frame, followed = _last_interval(_in_order(frame), [_BETWEEN], np.arange(len(frame)))
    screened, detected, between = (_counts(frame, name) for name in _COUNTS)
    if has_stages and "round" not in frame and ((np.diff(screened) == 0) & (detected + between > 0)[:-1]).any():
        raise _needs_round(table)
    return Rounds(screened, detected[:, None], between[:, None], None, followed)


def _checked_stages(stages: Any) -> list[Any]:
    listed = [plain(stage) for stage in stages] if pd.api.types.is_list_like(stages, allow_sets=False) else []
    if not listed or not all(isinstance(stage, str) or (is_number(stage) and np.isfinite(stage)) for stage in listed):
        raise ValueError(f"stages must be a list of labels, such as ['early', 'late']; got {stages!r}.")
    if len({_UNKNOWN, *map(code_key, listed)}) <= len(listed):
        raise ValueError(f"stages must name each stage once, and leave out {_UNKNOWN!r}; got {stages!r}.")
    return listed


def _from_columns(table: Table, stages: list[Any], missing_values: MissingValues) -> Rounds:
    """The counts of a table with a row for each round, and a column for each stage."""
    names = {kind: _headers(kind, [*stages, _UNKNOWN]) for kind in _CASES}
    required = [name for kind in _CASES for name in _headers(kind, stages)]
    for name in required:
        if not table.matches(name):
            raise ValueError(
                f"{table.name} has no column {name!r}, which stages= calls for. Add it, with 0 where there were no "
                f"such cancers, or correct stages=. {suggestion(name, table.frame.columns)}"
            )
    counts = [*_COUNTS, *(name for kind in _CASES for name in names[kind])]
    between = [_BETWEEN, *names[_BETWEEN]]
    frame = read_published(table, counts, labels=["round"], incomplete=between, missing_values=missing_values)
    frame, followed = _last_interval(_in_order(frame), between, np.arange(len(frame)))
    cases = []
    for kind in _CASES:
        by_stage = np.column_stack(
            [_counts(frame, name) if name in frame else np.zeros(len(frame), dtype=np.int64) for name in names[kind]]
        )
        read = {header for name in names[kind] for header in table.matches(name)}
        unlisted = [header for header in _stages_in_headers(table, kind) if header not in read]
        if kind in frame:
            excess = _excess(_counts(frame, kind), by_stage.sum(axis=1), kind)
            by_stage[:, -1] += excess
            if unlisted and excess.any():
                raise ValueError(
                    f"stages= does not list the stage of column {listing(unlisted)}, so {excess.sum():,} cancers "
                    f"in {kind!r} would pass for those of unknown stage. List it, or add its counts to another "
                    "stage's. If their stage is unknown, drop the column."
                )
        elif unlisted:
            raise ValueError(
                f"The cancers in column {listing(unlisted)} would be lost. List its stage in stages=, name it {kind!r} "
                "if it is the total, or drop it if it does not count cancers."
            )
        cases.append(by_stage)
    return Rounds(_counts(frame, "screened"), cases[0], cases[1], stages, followed)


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


def _from_rows(table: Table, stages: list[Any] | None, missing_values: MissingValues) -> Rounds:
    """The counts of a table with a row for each round and stage."""
    if not table.matches("round"):
        raise _needs_round(table)
    frame = read_published(
        table,
        _COUNTS,
        labels=["round", "stage"],
        sparse=["screened", "stage"],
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
    given = columns.column(frame, "screened", "The table of rounds").notna().to_numpy()
    sizes = _counts(frame[given], "screened")
    screened = []
    for number, name in enumerate(rounds):
        stated = np.unique(sizes[row[given] == number])
        if len(stated) != 1:
            raise ValueError(
                f"Column 'screened' has {listing(stated) or 'nothing'} in round {name}. Give the number screened in "
                "the whole round, on one of its rows or alike on all."
            )
        screened.append(stated[0])
    cases = np.zeros((len(_CASES), len(rounds), len(stages) + 1), dtype=np.int64)
    for by_stage, kind in zip(cases, _CASES, strict=True):
        np.add.at(by_stage, (row, place), _counts(frame, kind))
    return Rounds(np.array(screened), cases[0], cases[1], stages, followed)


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
