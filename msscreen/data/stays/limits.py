"""From the limits of each person's events to rows of the states that she can be in.

The events are in the order in which they can happen, and her state is the last that has. A set of states is an integer
with a bit for each: the lowest for the first state, and then one for each event.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints

_VISIT = 0  # the step of a row that says what is known just before any exact event of that time


@dataclass(frozen=True)
class EventLimits:
    """When each event happened. The arrays of events have the shape (events, people)."""

    entry: Floats  # (people,)
    end: Floats  # (people,): infinity if nothing but the events ends her follow-up
    left: Floats  # she is known to be free of it until then
    right: Floats  # it had happened by then; infinity if it is not known to have
    exact: Bools  # it happened at `right`

    @property
    def happened(self) -> Bools:
        return np.isfinite(self.right)


def state_rows(limits: EventLimits, kept: Bools, *, at_visits: Sequence[bool]) -> pd.DataFrame:
    """Each row's person (`row`), `time` and set of `states`, and how it was observed.

    A row is `held` if the state before it lasted until then, and `exact` if it enters the last state just then from one
    that may not be known. `at_visits` says of each event whether it is looked for at visits, or watched for throughout.
    """
    person, time, step = _moments(limits, kept)
    states = _possible_states(limits, person, time, step)
    first = np.diff(person, prepend=-1) != 0
    last_state = 1 << len(at_visits)
    earliest = states & -states
    no_news = ~first & (earliest == np.roll(earliest, 1))
    stayed = no_news & (states == earliest) & (states == np.roll(states, 1))
    jump = step != _VISIT
    watched = (stayed | first | jump) & (not any(at_visits))
    exact = (step == len(at_visits)) & (not at_visits[-1]) & ~np.roll(watched, 1)
    held = (watched | jump) & ~exact

    implied = stayed & np.roll(stayed | (jump & held), -1)
    any_later_state = states == 2 * last_state - earliest
    any_before_last = (states == last_state - earliest) & np.roll(exact, -1)
    idle = implied | (no_news & (any_later_state | any_before_last))
    return pd.DataFrame({"row": person, "time": time, "states": states, "held": held, "exact": exact})[~idle]


def _moments(limits: EventLimits, kept: Bools) -> tuple[Ints, Floats, Ints]:
    """In order: the person, time and step of each limit within follow-up. Exact events add steps 1, 2 and so on."""
    visits = np.vstack([limits.entry, limits.left, limits.right, limits.end])
    times = np.vstack([visits, np.where(limits.exact, limits.right, np.inf)])
    steps = np.append(np.full(len(visits), _VISIT), np.arange(len(limits.left)) + 1)
    within = kept & np.isfinite(times) & (times >= limits.entry) & (times <= limits.end)
    place, person = np.nonzero(within)
    time = times[within]
    step = steps[place]
    order = np.lexsort((step, time, person))
    moments = pd.DataFrame({"person": person[order], "time": time[order], "step": step[order]})
    moments = moments[(moments != moments.shift()).any(axis=1)]
    return moments["person"].to_numpy(), moments["time"].to_numpy(), moments["step"].to_numpy()


def _possible_states(limits: EventLimits, person: Ints, time: Floats, step: Ints) -> Ints:
    states = np.ones(len(person), dtype=np.int64)
    not_before = np.full(len(person), -np.inf)
    for number, (left, right, exact) in enumerate(zip(limits.left, limits.right, limits.exact, strict=True), 1):
        state = 1 << number
        happened = (time > right[person]) | ((time == right[person]) & (~exact[person] | (step >= number)))
        may_have = time > np.maximum(left[person], not_before)
        states = np.where(happened, state, np.where(may_have, states | state, states))
        # An event that did happen came before any that is listed after it.
        not_before = np.where(np.isfinite(right[person]), np.maximum(not_before, left[person]), not_before)
    return states
