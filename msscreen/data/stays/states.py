"""Read the columns that name a state, or say whether an event happened."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Bools, Ints, listing, plain
from msscreen.data.events import EVENTS, IS_DIAGNOSIS, IS_TEST
from msscreen.data.files.cells import Table
from msscreen.data.files.covariates import number_or_text
from msscreen.data.files.values import code_key, translate

HEALTHY = "healthy"  # the state before any event, unless the user names it
CENSORED = "censored"  # in place of a state: the stay ended with no event

_CENSORING = dict.fromkeys(("censored", "censor", "cens"), CENSORED)
_NO_EVENT = _CENSORING | dict.fromkeys(("0", "false", "no", "none"), CENSORED)
_HAPPENED = dict.fromkeys(("1", "true", "yes"), 1)
_SCREENING_EVENTS = {code_key(name): name for name in EVENTS}


def read_states(table: Table, column: Hashable, codes: Mapping[Any, Hashable]) -> NDArray[Any]:
    """Each row's state: its meaning in `codes`, its value label, or itself. None where it is empty."""
    return _read(table, column, codes, _CENSORING)


def read_events(table: Table, column: Hashable, codes: Mapping[Any, Hashable]) -> NDArray[Any]:
    """The state that each row's event leads to, or `CENSORED` where there was none, as 0 and False say."""
    events = _read(table, column, codes, _NO_EVENT)
    empty = pd.isna(events)
    if (events == CENSORED).any():  # an empty cell is then not the way to say so
        table.require(column, empty, "event")
    events[empty] = CENSORED
    return events


def _read(table: Table, column: Hashable, codes: Mapping[Any, Hashable], words: Mapping[Any, str]) -> NDArray[Any]:
    cells = table.cells(column)
    labels = table.labels.get(column, {})
    shown = [number_or_text(labels.get(value, value)) for value in cells.values]
    own = np.array([1 if code_key(each) == "true" else each for each in shown], dtype=object)
    meanings, unexplained = translate(table, column, codes, words)
    return np.where(unexplained, cells.by_row(own, None), meanings)


def read_status(table: Table, column: Hashable, fix: str) -> Bools:
    """Which rows say that the event happened, as 1, True or yes."""
    table.require(column, table.cells(column).codes < 0, "status")
    meanings, unknown = translate(table, column, _NO_EVENT, _HAPPENED)
    if unknown.any():
        table.refuse(column, unknown, "is neither 0 nor 1", fix)
    return np.asarray(meanings == 1)


def numbered(table: Table, names: NDArray[Any], stated: Collection[Hashable]) -> tuple[Ints, list[Any]]:
    """Each name's place among the states, or -1 for none; and those. Spellings of one state become its commonest.

    The names that the user has `stated` stay apart.
    """
    number, spellings = pd.factorize(names)
    keys = [(each,) if each in stated else code_key(each) for each in spellings]
    state, _ = pd.factorize(pd.Series(keys, dtype=object))
    uses = pd.Series(np.bincount(number[number >= 0], minlength=len(spellings)))
    labels = list(spellings[uses.groupby(state).idxmax().to_numpy()])
    respelt = [(each, labels[place]) for each, place in zip(spellings, state, strict=True) if each != labels[place]]
    if respelt and not as_screening_events(labels):
        written, read = zip(*respelt, strict=True)
        table.notes.append(
            f"In {table.name}, the state {listing(written)} was read as {listing(read)}. If they differ, name them "
            "with codes=."
        )
    return np.append(state, -1)[number], labels


def state_codes(codes: object) -> dict[Any, Hashable]:
    """The argument `codes`, checked."""
    if codes is None:
        return {}
    if not isinstance(codes, Mapping) or not all(isinstance(plain(each), str | int) for each in codes.values()):
        raise ValueError(f"codes must be a dict such as {{1: 'well', 2: 'ill', 9: 'censored'}}; got {codes!r}.")
    return {plain(code): plain(state) for code, state in codes.items()}


def as_screening_events(states: Iterable[Hashable]) -> list[str] | None:
    """These states as the screening model spells them, if all are its events and one is a test or a diagnosis."""
    names = [_SCREENING_EVENTS.get(code_key(state), "") for state in states]
    # A waiting list or a study of survival has these states too, so they need a screen beside them.
    if {"removed", "cancer_death"} & set(names) and not {"negative", "screen_detected"} & set(names):
        return None
    if all(names) and any(IS_TEST[EVENTS[name]] or IS_DIAGNOSIS[EVENTS[name]] for name in names):
        return names
    return None
