"""Read a row for each person, with a time or a pair of limits for each event."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, check_choice, listing, plain, suggestion
from msscreen._docs import documented
from msscreen.data.columns import CONTINUOUS, EXACT
from msscreen.data.files.cells import Table, as_list, plain_forms
from msscreen.data.files.covariates import choose_covariates
from msscreen.data.files.sources import READING_OPTIONS, TableOrPath, open_table
from msscreen.data.files.values import MissingValues, blank_missing, check_columns, read_ids, translate
from msscreen.data.limits import MOST_STATES
from msscreen.data.registry.entries import NO_ACCIDENT, Entries, Report, repeated_rows
from msscreen.data.registry.timekeeping import Timekeeping
from msscreen.data.stays.limits import EventLimits, state_rows
from msscreen.data.stays.states import CENSORED, HEALTHY, read_status
from msscreen.data.stays.study import RESERVED, TIME_OPTIONS, StudyTable, find_columns

_USUAL = {"subject": ("id",), "entry": ("entry",), "end": ("end",), "birth": ("birth",)}
_OPEN_LEFT = re.compile("-(inf|infinity|∞)", re.IGNORECASE)
_OPEN_RIGHT = re.compile(r"\+?(inf|infinity|∞)", re.IGNORECASE)
_SCREENING_EVENTS = (["clinical"], ["clinical", "death"])
_LATE = 1 / 3  # of the longest time: if none is shorter, the clock was running before people entered


@dataclass(frozen=True)
class _EventColumns:
    """The headers that tell of one event."""

    name: Hashable
    times: list[Hashable]  # its time, or its left and right limits
    status: Hashable | None
    codes: list[Any] | None  # the values of the status that mean this event; None for 1, True and yes


@documented(READING_OPTIONS | TIME_OPTIONS)
def histories_from_events(
    people: TableOrPath,
    events: Mapping[Any, str | Sequence[str]],
    *,
    status: Mapping[Any, str | tuple[str, Any] | None] | None = None,
    subject: str | None = "id",
    entry: str | None = "entry",
    end: str | None = "end",
    first_state: str | int | None = None,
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
    """Build the long table that the models take from a row for each person, with the times of her events.

    Each event leads to a state of its name. Nothing is assumed of the time since a person's last visit: she may have
    died healthy or ill, and if she was still alive, her last row has a code such as ``"healthy or ill"``.

    Parameters
    ----------
    people : DataFrame, str or path
        One row per person. A file may be of any kind that ``read_histories`` reads.
    events : dict
        For each event, the column of its time, or those of its left and right limits, as numbers or dates:
        ``{"ill": ("left", "right"), "dead": "exit"}``. List them in the order in which they can happen; nothing
        follows the last. Equal limits are an exact time, and an empty left one is entry. An empty or infinite right
        limit says that she was free of the event at the left one; such a time, that she was until follow-up ended.
    status : dict, optional
        By event, the column that says whether it happened, as 1 or 0. Where it did not, the time or the left limit is
        when she was last known to be free of it. A pair such as ``("cause", 2)`` gives the value that says so, or a
        list of them. ``None`` confirms that an event has no status.
    subject : str or None, default "id"
        The column of ids, used if it is there; otherwise people are numbered from 1. Here and below, ``None`` says
        that there is no such column.
    entry : str or None, default "entry"
        The time of entry, used if the column is there; otherwise 0. Whoever had an event before it enters in that
        state.
    end : str or None, default "end"
        When follow-up ends, used if the column is there. It is needed if the last event has no time for those who did
        not have it.
    first_state : str or int, optional
        The state before any event. By default it is ``"healthy"``; or if the events are ``clinical`` and perhaps
        ``death``, the histories are for a ``ScreeningModel``.
    $birth $unit $inconsistent $covariates $text $missing_values $dayfirst $decimal $encoding $sheet

    Returns
    -------
    DataFrame
        ``id``, ``time``, the state in ``event``, and the covariates. The columns ``seen_throughout`` and
        ``exact_entry`` tell a ``MultiStateModel`` which times are exact; pass it ``attrs["censor"]`` as ``censor``.
        ``attrs["changes"]`` counts what was dropped or changed, and one ``DataWarning`` lists those that are not zero.

    Examples
    --------
    >>> import pandas as pd
    >>> import msscreen as ms
    >>> people = pd.DataFrame({"entry": [70, 72], "left": [74, 75], "right": [76, None], "exit": [80, 79]})
    >>> people["died"] = [1, 0]
    >>> histories = ms.histories_from_events(
    ...     people, {"ill": ("left", "right"), "dead": "exit"}, status={"dead": "died"}
    ... )
    >>> histories
       id  time           event  seen_throughout  exact_entry
    0   1  70.0         healthy            False        False
    1   1  74.0         healthy            False        False
    2   1  76.0             ill            False        False
    3   1  80.0            dead            False         True
    4   2  72.0         healthy            False        False
    5   2  75.0         healthy            False        False
    6   2  79.0  healthy or ill            False        False
    >>> histories.attrs["censor"]
    {'healthy or ill': ['healthy', 'ill']}
    """
    check_choice("inconsistent", inconsistent, ("raise", "drop"))
    status = {} if status is None else status
    _check_arguments(events, status, HEALTHY if first_state is None else first_state)
    wanted = [name for names in events.values() for name in as_list(names)]
    table = open_table(people, "The table of people", wanted, sheet=sheet, encoding=encoding)
    columns = [_find_event(table, name, events[name], status.get(name)) for name in events]
    of_events = [header for event in columns for header in event.times]
    headers = find_columns(table, {"subject": subject, "entry": entry, "end": end, "birth": birth}, _USUAL, of_events)
    time_headers = list(dict.fromkeys([*of_events, *(headers[role] for role in ("entry", "end") if role in headers)]))
    coded = {event.status: event.codes or [0, 1] for event in columns if event.status is not None}
    check_columns(missing_values, [table])
    blank_missing(table, missing_values, subject=headers.get("subject"), amounts=time_headers, coded=coded)
    _blank_infinities(table, columns)

    report = Report(drop_inconsistent=inconsistent == "drop")
    study = StudyTable(table, Timekeeping(unit, dayfirst, decimal), report)
    dated = study.holds_dates(time_headers)
    if dated and "entry" not in headers:
        raise ValueError("With dates, histories need a date of entry. Name its column with entry=.")
    if birth == "birth" and not dated:
        headers.pop("birth", None)
    chosen = choose_covariates(table, [*headers.values(), *time_headers, *coded], covariates, RESERVED)
    person = np.arange(len(table.frame))
    ids = read_ids(table, headers["subject"]) if "subject" in headers else person + 1
    order = _time_order(columns, headers)
    times = study.read_times(
        time_headers, headers.get("birth"), dated=dated, person=person, order=order, beside=chosen.values()
    )
    values = study.read_covariates(chosen, as_list(text), time_headers)
    persons = pd.DataFrame({"id": ids})
    limits = _read_limits(study, persons, columns, headers, times.by_header)
    kept = _distinct(Entries(persons.join(pd.DataFrame(times.by_header), rsuffix="_"), values), limits, report)
    times.check_births(persons, person, limits.entry, report)
    _check_order(limits, persons, columns, report)
    report.stop_on_faults()
    if entry is not None and "entry" not in headers:
        _refuse_late_clock(limits)
    for event, happened in zip(columns, limits.happened, strict=True):
        if event.name not in status and happened.all():
            fix = f"Name it with status=, or pass status={{{event.name!r}: None}} if nobody was censored."
            study.doubt_no_censoring(values, f"Everybody has the event {event.name!r}", fix)

    screening = first_state is None and list(events) in _SCREENING_EVENTS
    kept = _followed(limits, kept, screening, report)
    report.stop_if_nobody(kept)
    rows = state_rows(limits, kept, at_visits=[len(event.times) == 2 for event in columns])
    censor: dict[str, list[Any]] = {}
    if screening:
        rows = _as_screening_events(rows, persons, columns[0])
    else:
        rows, censor = _as_states(rows, [HEALTHY if first_state is None else first_state, *events])
    row = rows["row"].to_numpy()
    rows.insert(0, "id", ids[row])
    rows["time"] = times.in_histories(rows["time"].to_numpy(), row, limits.entry[row])
    return study.histories(rows, values, censor)


def _check_arguments(events: object, status: object, first_state: Hashable) -> None:
    if (
        not isinstance(events, Mapping)
        or not events
        or any(len(as_list(each)) not in (1, 2) for each in events.values())
    ):
        raise ValueError(
            "events must be a dict that gives each event the column of its time, or those of its two limits, such as "
            f"{{'ill': ('left', 'right'), 'dead': 'exit'}}; got {events!r}."
        )
    if len(events) >= MOST_STATES:
        raise ValueError(f"The events make {len(events) + 1} states; the limit is {MOST_STATES}. Merge some.")
    if str(first_state) in map(str, events):
        raise ValueError(f"{first_state!r} is the state before any event. Name another with first_state=.")
    if not isinstance(status, Mapping):
        raise ValueError(
            f"status must be a dict of a column for each event, such as {{'dead': 'died'}}; got {status!r}."
        )
    for name, given in status.items():
        if name not in events:
            raise ValueError(f"status= names {name!r}, which is not among the events. {suggestion(name, events)}")
        if isinstance(given, tuple | list) and len(given) != 2:
            raise ValueError(f"status= must give {name!r} a column, or a pair such as ('cause', 2); got {given!r}.")


def _find_event(table: Table, name: Hashable, times: str | Sequence[str], status: Any) -> _EventColumns:
    headers = [table.find(each, "events") for each in as_list(times)]
    if isinstance(status, tuple | list):
        return _EventColumns(name, headers, table.find(status[0], "status"), as_list(status[1]))
    return _EventColumns(name, headers, None if status is None else table.find(status, "status"), None)


def _blank_infinities(table: Table, columns: Sequence[_EventColumns]) -> None:
    """An open limit may be written as infinite or left empty."""
    patterns = {event.times[0]: _OPEN_LEFT for event in columns}
    patterns |= {event.times[-1]: _OPEN_RIGHT for event in columns}
    marked = {}
    for header, pattern in patterns.items():
        stated = table.frame[header]
        if stated.dtype.kind == "O" or (stated.dtype.kind == "f" and np.isinf(stated).any()):
            written = map(str, table.cells(header).values)
            marked[header] = np.array([bool(pattern.fullmatch(plain_forms(each))) for each in written], dtype=bool)
    table.blank(marked)


def _time_order(columns: Sequence[_EventColumns], headers: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """The pairs of columns whose first should be no later than its second."""
    chain = [headers.get("entry"), *(header for event in columns for header in event.times), headers.get("end")]
    return list(combinations([header for header in chain if header is not None], 2))


def _read_limits(
    study: StudyTable,
    people: pd.DataFrame,
    columns: Sequence[_EventColumns],
    headers: Mapping[str, Any],
    times: Mapping[Any, Floats],
) -> EventLimits:
    """Each event's limits, with the people reported for whom they cannot be true."""

    def fault(rows: Bools, problem: str, fix: str) -> None:
        study.report.fault_people(people, np.flatnonzero(rows), problem, fix)

    entry = times[headers["entry"]] if "entry" in headers else np.zeros(len(people))
    end = times[headers["end"]] if "end" in headers else np.full(len(people), np.nan)
    entering = repr(headers["entry"]) if "entry" in headers else "entry at 0"
    fault(np.isnan(entry), f"No {entering}", "Fill it in.")
    fault(end < entry, f"{headers.get('end')!r} is before {entering}", "Correct the times.")
    found: list[tuple[Floats, Floats, Bools]] = []
    free_until = end
    for event in reversed(columns):  # the last event says when follow-up of the others ends
        left = times[event.times[0]]
        right = times[event.times[-1]]
        happened = ~np.isnan(right) if event.status is None else _read_event_status(study.table, event, columns)
        fault(happened & np.isnan(right), f"{event.status!r} gives an event with no {event.times[-1]!r}", "Fill it in.")
        fault(
            happened & (left > right),
            f"{event.times[0]!r} is after {event.times[-1]!r}",
            "Correct the limits. If the second column says whether the event happened, name it with status=.",
        )
        fault(
            (left < entry) & ~(happened & (right <= entry)),
            f"{event.times[0]!r} is before {entering}, so her state at entry is not known",
            "If she was free of the event then, put her time of entry there.",
        )
        exact = happened & (left == right)
        if len(event.times) == 1:
            left = np.where(np.isnan(left), free_until, left)
            _refuse_open_follow_up(people["id"][np.isnan(left) & ~happened], event)
        left = np.where(np.isnan(left), np.where(happened & (right <= entry), -np.inf, entry), left)
        if not found:
            free_until = np.fmin(end, left)
        found.append((left, np.where(happened, right, np.inf), exact))
    lefts, rights, exacts = (np.array(each[::-1]) for each in zip(*found, strict=True))
    return EventLimits(entry, np.where(np.isnan(end), np.inf, end), lefts, rights, exacts)


def _read_event_status(table: Table, event: _EventColumns, columns: Sequence[_EventColumns]) -> Bools:
    if event.codes is None:
        fix = f"Say which value is the event, as in status={{{event.name!r}: ({event.status!r}, value)}}."
        return read_status(table, event.status, fix)
    table.require(event.status, table.cells(event.status).codes < 0, "status")
    _, no_event = translate(table, event.status, dict.fromkeys(event.codes, True))
    explained = [code for other in columns if other.status == event.status for code in other.codes or []]
    _, unexplained = translate(table, event.status, dict.fromkeys(explained, True))
    others = table.frame[event.status][unexplained].unique()
    if len(others) > 1:
        table.notes.append(f"In {table.name}, column {event.status!r}, {listing(others)} were all read as censoring.")
    return ~no_event


def _refuse_open_follow_up(ids: pd.Series, event: _EventColumns) -> None:
    """Dropping these people would leave only those who had the event, so that is not offered."""
    if len(ids):
        raise ValueError(
            f"People with no {event.times[0]!r} and no end of follow-up: {len(ids):,} (id {listing(ids)}). Nothing "
            f"says how long they were free of {event.name!r}. Name a column of that time with end=, and fill it in."
        )


def _distinct(people: Entries, limits: EventLimits, report: Report) -> Bools:
    """Which rows are no copy of another. Two different rows for one id are an error."""
    facts = people.facts.join(pd.DataFrame(limits.happened.T).add_prefix("happened "))
    duplicates, conflicts = repeated_rows(Entries(facts, people.covariates), ["id"])
    if conflicts.any():
        ids = facts["id"][conflicts].drop_duplicates()
        raise ValueError(
            f"Ids with rows that differ: {len(ids):,} ({listing(ids)}). Keep one row for each person, or name another "
            "column with subject=. For a row for each stay, use histories_from_spells."
        )
    report.count("duplicate_people", duplicates)
    return ~duplicates


def _check_order(limits: EventLimits, people: pd.DataFrame, columns: Sequence[_EventColumns], report: Report) -> None:
    for earlier, later in combinations(range(len(columns)), 2):
        by = limits.right[later]
        both_exact = limits.exact[earlier] & limits.exact[later]
        too_late = (limits.right[earlier] > by) | ((limits.left[earlier] >= by) & ~both_exact)
        report.fault_people(
            people,
            np.flatnonzero(limits.happened[earlier] & too_late),
            f"{columns[earlier].name!r}, by {listing(columns[earlier].times)}, comes after {columns[later].name!r}",
            "Correct the times, or list the events in the order in which they happen. If they can come in any order, "
            "use histories_from_spells.",
        )


def _refuse_late_clock(limits: EventLimits) -> None:
    """Stop if times look like ages: the years before entry would count as free of events."""
    times = np.concatenate([limits.left, limits.right])
    times = times[np.isfinite(times) & (times > 0)]
    if len(limits.entry) >= NO_ACCIDENT and len(times) and times.min() > _LATE * times.max():
        raise ValueError(
            "No time is within the first third of follow-up, as if the times were ages and people entered late. Name "
            "the column of their times of entry with entry=, or pass entry=None if everybody was followed from 0."
        )


def _followed(limits: EventLimits, kept: Bools, screening: bool, report: Report) -> Bools:
    """Those of the `kept` who have a history, with the others and what falls outside follow-up counted."""
    before_entry = (limits.right < limits.entry) | ((limits.right == limits.entry) & ~limits.exact)
    exclusions = {
        "inconsistent_people": np.isin(np.arange(len(kept)), report.faulty),
        "cancers_before_entry": (limits.right[0] <= limits.entry) & screening,
        "ended_before_entry": before_entry[-1],
    }
    for change, excluded in exclusions.items():
        report.count(change, kept & excluded)
        kept = kept & ~excluded
    report.count("events_before_entry", kept & before_entry)
    report.count("events_at_entry", kept & limits.exact & (limits.right == limits.entry))
    report.count("events_after_end", kept & limits.happened & (limits.right > limits.end))
    return kept


def _as_states(rows: pd.DataFrame, names: Sequence[Hashable]) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    """The rows with each set of states named, and the members of those sets that have several."""
    number, sets = pd.factorize(rows["states"], sort=True)
    members = [[plain(name) for place, name in enumerate(names) if states >> place & 1] for states in sets]
    labels = [each[0] if len(each) == 1 else " or ".join(map(str, each)) for each in members]
    censor = {label: each for label, each in zip(labels, members, strict=True) if len(each) > 1}
    named = rows[["row", "time"]].assign(event=np.array(labels, dtype=object)[number])
    named[CONTINUOUS] = rows["held"]
    if rows["exact"].any():
        named[EXACT] = rows["exact"]
    return named, censor


def _as_screening_events(rows: pd.DataFrame, people: pd.DataFrame, clinical: _EventColumns) -> pd.DataFrame:
    """The rows up to each diagnosis, named as the screening model's events."""
    named, censor = _as_states(rows, [CENSORED, "clinical", "death"])
    diagnosed = named["event"] == "clinical"
    named = named[diagnosed.groupby(named["row"]).cumsum() - diagnosed == 0]
    event = named["event"]
    how = rows.loc[named.index]
    # A death is known to be of someone undiagnosed only if she was seen to be so until then.
    unseen = how["exact"] & (how["time"] > how["time"].shift())
    unclear = event.isin(list(censor)) | ((event == "death") & (unseen | ~(how["held"] | how["exact"])))
    if unclear.any():
        ids = people["id"].iloc[named["row"][unclear].unique()]
        raise ValueError(
            f"People who, by {listing(clinical.times)}, may have been diagnosed or have died unseen: {len(ids):,} (id "
            f"{listing(ids)}). A ScreeningModel needs to know that whoever died had no diagnosis, and when she died. "
            "Follow both events for equally long, or pass first_state='healthy' and fit a MultiStateModel."
        )
    event = event.mask((event == "clinical") & ~(how["held"] | how["exact"]), "clinical_by")
    event = event.mask((event == CENSORED) & named["row"].duplicated(keep="last"), "no_test")
    return named[["row", "time"]].assign(event=event.where(named["row"].duplicated(), "enrolled"))
