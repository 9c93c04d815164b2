"""The events of a screening history."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Ints, plain, suggestion
from msscreen.data import columns
from msscreen.kernels.codes import (
    CANCER_DEATH,
    CLINICAL,
    CLINICAL_BY,
    DEATH,
    NEGATIVE,
    NO_TEST,
    REMOVED,
    SCREEN_DETECTED,
)


class Event(NamedTuple):
    name: str
    outcome: str  # how the history stands after it: one of ``OUTCOMES``
    rank: int  # among rows at one time. It is above 0 if it ends a history
    is_test: bool = False
    is_diagnosis: bool = False
    ends_history: bool = False
    is_absorbing: bool = False  # it shows the person in a state that she never leaves, with no error


OUTCOMES = ("undiagnosed", "screen_detected", "clinical", "death")
_TABLE = {
    NO_TEST: Event("no_test", "undiagnosed", -1),
    NEGATIVE: Event("negative", "undiagnosed", -1, is_test=True),
    SCREEN_DETECTED: Event("screen_detected", "screen_detected", 1, is_test=True, is_diagnosis=True, ends_history=True),
    CLINICAL: Event("clinical", "clinical", 2, is_diagnosis=True, ends_history=True, is_absorbing=True),
    CLINICAL_BY: Event("clinical_by", "clinical", 3, is_diagnosis=True, ends_history=True, is_absorbing=True),
    DEATH: Event("death", "death", 4, ends_history=True, is_absorbing=True),
    REMOVED: Event("removed", "undiagnosed", 0, is_test=True),
    CANCER_DEATH: Event("cancer_death", "death", 5, ends_history=True, is_absorbing=True),
}
_BY_CODE = [_TABLE[code] for code in range(len(_TABLE))]
_MISSING = Event("missing", "undiagnosed", -1)  # it comes last, for the code -1 and for a query's TRULY_PRECLINICAL

EVENT_NAMES = tuple(event.name for event in _BY_CODE)
EVENTS = {"enrolled": NO_TEST, "censored": NO_TEST} | {event.name: code for code, event in _TABLE.items()}

# The table's columns, to be indexed by code.
OUTCOME_OF = np.array([OUTCOMES.index(event.outcome) for event in _BY_CODE])
RANK = np.array([event.rank for event in (*_BY_CODE, _MISSING)])
IS_TEST = np.array([event.is_test for event in (*_BY_CODE, _MISSING)])
IS_DIAGNOSIS = np.array([event.is_diagnosis for event in (*_BY_CODE, _MISSING)])
ENDS_HISTORY = np.array([event.ends_history for event in (*_BY_CODE, _MISSING)])
IS_ABSORBING = np.array([event.is_absorbing for event in (*_BY_CODE, _MISSING)])


def own_codes(codes: object, argument: str = "codes", meanings: Iterable[str] = EVENTS) -> dict[Any, str]:
    """A user's codes, checked against what they may mean."""
    meanings = list(dict.fromkeys(meanings))
    if codes is not None and not isinstance(codes, Mapping):
        raise ValueError(f"{argument} must be a dict such as {{0: {meanings[-1]!r}}}; got {codes!r}.")
    for code, event in (codes or {}).items():
        if event not in meanings:
            raise ValueError(f"{argument} maps {code!r} to the unknown event {event!r}. {suggestion(event, meanings)}")
    return {plain(code): event for code, event in (codes or {}).items()}


def encode(outcome: pd.Series, own: Mapping[Any, str]) -> Ints:
    fix = f"The events are {', '.join(EVENTS)}. Give the meaning of your own with codes={{value: event}}."
    return columns.encode(outcome, EVENTS | {code: EVENTS[event] for code, event in own.items()}, "event", fix)
