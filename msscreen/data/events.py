"""The events of a screening history."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Ints, plain, suggestion
from msscreen.data import columns
from msscreen.kernels.codes import CLINICAL, CLINICAL_BY, DEATH, NEGATIVE, NO_TEST, SCREEN_DETECTED

EVENTS = {
    "enrolled": NO_TEST,
    "censored": NO_TEST,
    "no_test": NO_TEST,
    "negative": NEGATIVE,
    "screen_detected": SCREEN_DETECTED,
    "clinical": CLINICAL,
    "clinical_by": CLINICAL_BY,
    "death": DEATH,
}
EVENT_NAMES = ("no_test", "negative", "screen_detected", "clinical", "clinical_by", "death")  # by code

# How a history stands after a row. ``OUTCOME_OF[code]`` is a place in ``OUTCOMES``.
OUTCOMES = ("undiagnosed", "screen_detected", "clinical", "death")
_OUTCOME = {
    NO_TEST: "undiagnosed",
    NEGATIVE: "undiagnosed",
    SCREEN_DETECTED: "screen_detected",
    CLINICAL: "clinical",
    CLINICAL_BY: "clinical",
    DEATH: "death",
}
OUTCOME_OF = np.array([OUTCOMES.index(_OUTCOME[EVENTS[name]]) for name in EVENT_NAMES])

# The order of rows at one time, by code; above 0, a row ends its history. The last is for a missing event, coded -1.
_RANK = {NO_TEST: 0, NEGATIVE: 0, SCREEN_DETECTED: 1, CLINICAL: 2, CLINICAL_BY: 3, DEATH: 4}
RANK = np.array([*(_RANK[EVENTS[name]] for name in EVENT_NAMES), 0])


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
