"""Read rows of start and stop times."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Bools, check_choice, is_number, listing
from msscreen._docs import documented
from msscreen.data.columns import CONTINUOUS, distinct_in
from msscreen.data.files.cells import Table, as_list
from msscreen.data.files.covariates import choose_covariates
from msscreen.data.files.sources import READING_OPTIONS, TableOrPath, open_table
from msscreen.data.files.values import MissingValues, blank_missing, check_columns, read_ids
from msscreen.data.registry.entries import Entries, Report, repeated_rows, varies
from msscreen.data.registry.timekeeping import Timekeeping
from msscreen.data.stays import states
from msscreen.data.stays.study import RESERVED, TIME_OPTIONS, StudyTable, Times, find_columns

_USUAL = {
    "start": ("start", "tstart"),
    "stop": ("stop", "tstop"),
    "from_state": ("from", "istate"),
    "to_state": ("to",),
    "event": ("event", "status"),
    "birth": ("birth",),
}
_NONE = -1  # in place of a state's number
_ROUNDING = 1e-12  # of the largest time


@documented(READING_OPTIONS | TIME_OPTIONS)
def histories_from_spells(
    spells: TableOrPath,
    *,
    subject: str = "id",
    start: str = "start",
    stop: str = "stop",
    from_state: str | None = "from",
    to_state: str | None = "to",
    event: str | None = "event",
    codes: Mapping[Any, str | int] | None = None,
    first_state: str | int | None = None,
    gaps: Literal["raise", "split"] = "raise",
    birth: str | None = "birth",
    unit: Literal["days", "months", "years"] | None = None,
    inconsistent: Literal["raise", "drop"] = "raise",
    covariates: Sequence[str] | None = None,
    text: Sequence[str] = (),
    missing_values: MissingValues = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Build the long table that the models take from rows of start and stop times.

    It reads plain stays, mstate's long format, and the counting-process rows of survival's ``tmerge`` and of
    lifelines. A person is watched throughout each row, whose covariates hold from its start to its stop.

    Parameters
    ----------
    spells : DataFrame, str or path
        A row for each stay, for each part of one, or for each transition that could end one. A file may be of any
        kind that ``read_histories`` reads.
    subject : str, default "id"
        The column of ids.
    start, stop : str, default "start" and "stop"
        The columns of times, as numbers or dates. The defaults also find ``Tstart`` and ``Tstop``.
    from_state : str or None, default "from"
        The state during the row, used if the column is there; the default also finds ``istate``. Here and below,
        ``None`` says that there is no such column.
    to_state : str or None, default "to"
        The state entered at the stop, used if the column is there. None was if it is empty, ``censored`` or the same.
    event : str or None, default "event"
        Used if the column is there; the default also finds ``status``. Beside ``to_state`` it is 1 if that transition
        was made, and 0 if not. Without, it is the state entered at the stop, or 0, False or ``censored`` for none.
    codes : dict, optional
        Names for your own codes of states, such as ``{1: "well", 2: "ill", 9: "censored"}``.
    first_state : str or int, optional
        Without ``from_state``, the state in which everybody enters. By default it is 0 if the others are numbers, and
        otherwise ``"healthy"``; or if they are screening events, the histories are for a ``ScreeningModel``.
    gaps : {"raise", "split"}, default "raise"
        What to do when a stay starts later than the last one stopped. ``"split"`` leaves out the time between: each
        unbroken run is a history, with an id such as ``"7/2"``, and the column ``person`` has the id that you gave.
    $birth $unit $inconsistent $covariates $text $missing_values $dayfirst $decimal $encoding $sheet

    Returns
    -------
    DataFrame
        ``id``, ``time``, the state in ``event``, and the covariates. The column ``seen_throughout`` tells a
        ``MultiStateModel`` that the times are exact. ``attrs["changes"]`` counts what was dropped or changed, and
        one ``DataWarning`` lists the counts that are not zero.

    Examples
    --------
    >>> import pandas as pd
    >>> import msscreen as ms
    >>> stays = pd.DataFrame({"id": [1, 1, 2], "start": [0, 2, 1], "stop": [2, 5, 4]})
    >>> stays["from"] = ["well", "ill", "well"]
    >>> stays["to"] = ["ill", "well", "censored"]
    >>> histories = ms.histories_from_spells(stays)
    >>> histories
       id  time event  seen_throughout
    0   1   0.0  well             True
    1   1   2.0   ill             True
    2   1   5.0  well             True
    3   2   1.0  well             True
    4   2   4.0  well             True
    >>> model = ms.MultiStateModel.from_formula(
    ...     "event ~ 1", histories, subject="id", time="time", transitions=["well->ill", "ill->well"]
    ... )
    >>> model.fit().intensities()["estimate"].round(3).tolist()
    [0.2, 0.333]
    """
    check_choice("gaps", gaps, ("raise", "split"))
    check_choice("inconsistent", inconsistent, ("raise", "drop"))
    own_codes = states.state_codes(codes)
    wanted = [subject, *(name for name in (start, stop) if name not in ("start", "stop"))]
    table = open_table(spells, "The table of spells", wanted, sheet=sheet, encoding=encoding)
    names = {"subject": subject, "start": start, "stop": stop, "birth": birth}
    headers = _find_roles(table, names | {"from_state": from_state, "to_state": to_state, "event": event})
    limits = [headers["start"], headers["stop"]]
    coded = {headers[role]: own_codes for role in ("from_state", "to_state", "event") if role in headers}
    check_columns(missing_values, [table])
    blank_missing(table, missing_values, subject=headers["subject"], amounts=limits, coded=coded)

    report = Report(drop_inconsistent=inconsistent == "drop")
    study = StudyTable(table, Timekeeping(unit, dayfirst, decimal), report)
    dated = study.holds_dates(limits)
    if birth == "birth" and not dated:
        headers.pop("birth", None)
    used = [*headers.values(), *_bookkeeping(table)]
    chosen = choose_covariates(table, used, covariates, [*RESERVED, "person"] if gaps == "split" else RESERVED)
    person, ids = pd.factorize(read_ids(table, headers["subject"]), sort=True)
    people = pd.DataFrame({"id": ids})
    times = study.read_times(
        limits, headers.get("birth"), dated=dated, person=person, order=[(limits[0], limits[1])], beside=chosen.values()
    )
    values = study.read_covariates(chosen, as_list(text), limits)
    stays, labels, screening = _read_stays(table, headers, own_codes, first_state)
    stays = stays.assign(person=person, start=times.by_header[limits[0]], stop=times.by_header[limits[1]])
    times.check_births(people, person, stays["start"].to_numpy(), report)

    stays = _in_order(Entries(stays, values), people, headers, report)
    if {"to_state", "event"} <= headers.keys():
        stays, values = _one_row_each(Entries(stays, values), people, headers, covariates is not None, report)
    stays = _joined(stays, times, report)
    stays = _with_states(stays, headers, screening)
    _check_times(stays, people, headers, gaps, screening, report)
    if not screening:
        _check_states(stays, people, headers, report)
    report.stop_on_faults()
    report.count("inconsistent_people", people.index.isin(report.faulty))
    kept = ~stays["person"].isin(report.faulty)
    report.stop_if_nobody(kept)
    stays = stays[kept]
    report.count("stays_of_no_length", (stays["start"] == stays["stop"]) & (not screening))
    report.count("gaps_left_out", stays["gap"] > 0)
    if event is not None and "event" not in headers and (stays["target"] != _NONE).all():
        fix = "Name it with event=, or pass event=None if nobody was censored."
        study.doubt_no_censoring(values, "Every stay ends in a transition", fix)

    rows = _screening_rows(stays, labels, values) if screening else _state_rows(stays, labels)
    row = rows["row"].to_numpy()
    entry = stays.groupby("person")["start"].transform("min").loc[row].to_numpy()
    rows.insert(0, "id", ids[person[row]])
    rows["time"] = times.in_histories(rows["time"].to_numpy(), row, entry)
    if gaps == "split":
        run = (stays["gap"] > 0).groupby(stays["person"]).cumsum().loc[row].to_numpy() + 1
        rows = rows.assign(id=rows["id"].astype(str) + "/" + run.astype(str).astype(object), person=rows["id"])
    return study.histories(rows, values, {})


def _find_roles(table: Table, names: Mapping[str, str | None]) -> dict[str, Any]:
    headers = find_columns(table, names, _USUAL)
    for role in ("subject", "start", "stop"):
        if role not in headers:
            table.find(names[role], role)  # raises the error that suggests a spelling
    if not {"to_state", "event"} & headers.keys():
        raise ValueError(
            f"Nothing in {table.name} says how each stay ends. Name the column of the state that is entered with "
            f"to_state=, or that of the event with event=. The columns are {listing(table.frame.columns, 20)}."
        )
    used = pd.Series(list(headers.values()), dtype=object)
    if used.duplicated().any():
        raise ValueError(f"The column {listing(used[used.duplicated()])} was given two roles. Give it one.")
    return headers


def _bookkeeping(table: Table) -> list[Hashable]:
    """mstate's number of each transition and length of each stay, which say nothing that the other columns do not."""
    return [*table.matches("trans"), *table.matches("time")] if table.matches("trans") else []


def _read_stays(
    table: Table, headers: Mapping[str, Any], codes: Mapping[Any, Hashable], first_state: Hashable | None
) -> tuple[pd.DataFrame, list[Any], bool]:
    """Each row's `source` and `target`, as places among the states; those; and whether they are screening events.

    The `source` is the first state where no column gives one. `option` is the target, whether it was entered or not.
    """
    if "to_state" in headers:
        option = states.read_states(table, headers["to_state"], codes)
    else:
        option = states.read_events(table, headers["event"], codes)
    moved = pd.notna(option) & (option != states.CENSORED)
    if {"to_state", "event"} <= headers.keys():
        fix = f"Beside {headers['to_state']!r}, it says whether that transition was made. If not, pass event=None."
        made = states.read_status(table, headers["event"], fix)
        table.require(headers["to_state"], made & ~moved, "state")
        moved = made

    entered = list(pd.unique(option[moved]))
    if "from_state" in headers:
        if first_state is not None:
            raise ValueError(f"The column {headers['from_state']!r} gives each first state. Leave out first_state=.")
        source = states.read_states(table, headers["from_state"], codes)
        table.require(headers["from_state"], pd.isna(source) | (source == states.CENSORED), "state")
    else:
        source = np.full(len(option), _default_first_state(entered) if first_state is None else first_state, object)
    names = np.concatenate([source, np.where(moved, option, np.nan)])
    number, labels = states.numbered(table, names, codes.values())
    stays = pd.DataFrame({"source": number[: len(source)], "target": number[len(source) :]})
    stays["option"] = pd.factorize(option)[0]
    events = states.as_screening_events(labels) if first_state is None else None
    return stays, events or labels, events is not None


def _default_first_state(entered: list[Any]) -> Hashable:
    if states.as_screening_events(entered):
        return "enrolled"
    return 0 if all(map(is_number, entered)) else states.HEALTHY


def _in_order(rows: Entries, people: pd.DataFrame, headers: Mapping[str, Any], report: Report) -> pd.DataFrame:
    """The rows by person and time, without copies and those with no sound times. Ties keep the table's order."""
    stays = rows.facts
    start = repr(headers["start"])
    stop = repr(headers["stop"])
    report.fault_people(people, stays["person"][stays["start"].isna()], f"A stay with no {start}", "Fill it in.")
    if stays["stop"].isna().any():  # to drop those whose stays go on would leave only people with events
        ids = people["id"].iloc[stays["person"][stays["stop"].isna()].unique()]
        raise ValueError(
            f"People with a stay that has no {stop}: {len(ids):,} (id {listing(ids)}). Fill it in; for a stay that "
            "goes on, with the end of follow-up. Delete any row of totals or notes."
        )
    backwards = stays["stop"] < stays["start"]
    fix = "Correct the times. A stop is a time on the same clock as its start, and not a length."
    report.fault_people(people, stays["person"][backwards], f"A stay whose {stop} is before its {start}", fix)
    duplicates, _ = repeated_rows(rows, ["person", "start", "stop", "option"])
    report.count("duplicate_stays", duplicates)
    stays = stays[~duplicates & ~stays["person"].isin(report.faulty)]
    return stays.iloc[np.lexsort((stays["stop"], stays["start"], stays["person"]))]


def _one_row_each(
    rows: Entries, people: pd.DataFrame, headers: Mapping[str, Any], listed: bool, report: Report
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each stay, from one for each transition that could end it; and the covariates that those share.

    `listed` says that the user asked for each of the covariates.
    """
    stays = rows.facts
    stay, first = distinct_in(stays[["person", "start", "stop", "source"]])
    if len(first) == len(stays):
        return stays, rows.covariates
    made = np.bincount(stay, stays["target"] != _NONE)[stay]
    problem = f"A stay with several transitions whose {headers['event']!r} is 1"
    report.fault_people(people, stays["person"][made > 1], problem, "Keep the 1 for the one that came first.")
    differing = varies(rows.covariates.iloc[stays.index], stay).any()
    if differing.any():
        problem = f"The rows of one stay differ in {listing(differing.index[differing])}"
        advice = "A formula gives each transition its own effect of a covariate that they share."
        if listed:
            raise ValueError(f"{problem}. Leave that out of covariates=. {advice}")
        report.notes.append(f"{problem}, which was left out. {advice}")
    target = stays["target"].groupby(stay).transform("max")
    return stays.assign(target=target).iloc[first], rows.covariates.loc[:, ~differing]


def _joined(stays: pd.DataFrame, times: Times, report: Report) -> pd.DataFrame:
    """Add the `gap` since the person's last stay, NaN for her first. A stay that follows on starts as that stops."""
    last_stop = stays.groupby("person")["stop"].shift()
    gap = stays["start"] - last_stop
    follows = gap.abs() <= _ROUNDING * stays[["start", "stop"]].abs().max(axis=None)
    if times.clock is not None and times.clock.counts_days:
        report.count("next_day_starts", gap == 1)
        follows |= gap == 1
    start = stays["start"].mask(follows, last_stop)
    return stays.assign(start=start, stop=np.maximum(stays["stop"], start), gap=gap.mask(follows, 0.0))


def _with_states(stays: pd.DataFrame, headers: Mapping[str, Any], screening: bool) -> pd.DataFrame:
    """Add the state `during` each stay and that `after` it. A `target` that only repeats the state is taken out."""
    entered = stays["target"].where(stays["target"] != _NONE)
    during = stays["source"]
    if "from_state" not in headers:
        latest = entered.groupby(stays["person"]).ffill().groupby(stays["person"]).shift()
        during = latest.fillna(stays["source"]).astype(np.int64)
    unchanged = stays["target"] == during
    if screening or {"to_state", "event"} <= headers.keys():
        unchanged[:] = False
    elif "event" in headers:  # an event may recur, but the first state is none
        unchanged &= (during == stays["source"]) & ("from_state" not in headers)
    after = entered.fillna(during).astype(np.int64)
    return stays.assign(during=during, after=after, target=stays["target"].mask(unchanged, _NONE))


def _check_times(
    stays: pd.DataFrame, people: pd.DataFrame, headers: Mapping[str, Any], gaps: str, screening: bool, report: Report
) -> None:
    start = repr(headers["start"])
    stop = repr(headers["stop"])
    report.fault_people(
        people,
        stays["person"][stays["gap"] < 0],
        f"Stays that overlap, as {start} is before the last {stop}",
        "Correct the times: all of a person's are on one clock, which does not go back to 0. If a stay has a row for "
        "each possible transition, name the columns with to_state= and event=.",
    )
    broken = people["id"].iloc[stays["person"][stays["gap"] > 0].unique()]
    if broken.empty or (gaps == "split" and not screening):
        return
    # Only those who came through a gap are seen after it, so to bridge it would hide deaths.
    otherwise = "pass gaps='split' to leave that time out"
    if screening:
        otherwise = "remove her stays after it: what earlier screens showed would be lost in a new history"
    raise ValueError(
        f"People with a gap between stays, as {start} is after the last {stop}: {len(broken):,} (id "
        f"{listing(broken)}). If any event in the gap would have been recorded, start the later stay when the earlier "
        f"stops. If not, {otherwise}."
    )


def _check_states(stays: pd.DataFrame, people: pd.DataFrame, headers: Mapping[str, Any], report: Report) -> None:
    ending = repr(headers.get("to_state", headers.get("event")))
    report.fault_people(
        people,
        stays["person"][(stays["gap"] == 0) & (stays["during"] != stays["after"].shift())],
        f"A stay whose {headers.get('from_state')!r} is not the state in which the last one ended, by {ending}",
        "Correct the states, or add the stay that is missing. List stays of no length at one time in their order.",
    )
    recurring = people["id"].iloc[stays["person"][stays["target"] == stays["during"]].unique()]
    if len(recurring):  # to drop these people would leave those with few events
        raise ValueError(
            f"People who, by {ending}, enter the state that they are in: {len(recurring):,} (id {listing(recurring)}). "
            "A model would see no event there. If an event recurs, number it 1, 2, 3 and so on, to make each a state. "
            "If that value means no event, say so with codes={value: 'censored'}."
        )


def _state_rows(stays: pd.DataFrame, labels: Sequence[Hashable]) -> pd.DataFrame:
    """A row where each stay starts, and one where it stops unless another starts then."""
    names = np.array(labels, dtype=object)
    closes = np.asarray(stays["gap"].shift(-1) != 0)
    rows = _interleaved(stays, np.ones_like(closes), names[stays["during"]], closes, names[stays["after"]])
    return rows.assign(**{CONTINUOUS: True})


def _screening_rows(stays: pd.DataFrame, labels: Sequence[str], covariates: pd.DataFrame) -> pd.DataFrame:
    """A row at entry, at each event, where covariates change, and at the end. A test has its own stay's covariates."""
    names = np.array(labels, dtype=object)
    first = np.asarray(stays["gap"].isna())
    pattern, _ = distinct_in(covariates.iloc[stays.index])
    opens = first | (np.diff(pattern, prepend=_NONE) != 0)
    eventful = np.asarray(stays["target"] != _NONE)
    opening = np.where(first, names[stays["source"]], "no_test")
    closing = np.where(eventful, names[stays["target"]], states.CENSORED)
    return _interleaved(stays, opens, opening, eventful | np.roll(first, -1), closing)


def _interleaved(
    stays: pd.DataFrame, opens: Bools, opening: NDArray[Any], closes: Bools, closing: NDArray[Any]
) -> pd.DataFrame:
    """The `time`, `event` and `row` at the start of each stay that `opens`, and the stop of each that `closes`."""
    wanted = np.column_stack([opens, closes])
    return pd.DataFrame(
        {
            "time": stays[["start", "stop"]].to_numpy()[wanted],
            "event": np.column_stack([opening, closing])[wanted],
            "row": np.column_stack([stays.index, stays.index])[wanted],
        }
    )
