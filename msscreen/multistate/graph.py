"""The states of a multi-state model, the transitions between them, and how they are recorded."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msscreen._common import Bools
from msscreen._storage import storable
from msscreen.data.limits import MOST_STATES
from msscreen.panel.graph.hidden import Connections, HiddenGraph, Pair
from msscreen.panel.states import as_state, spellings


@storable
@dataclass(frozen=True)
class StateGraph(Connections):
    """States are numbered by their place in ``states``.

    A row's code is a state as recorded; or that plus the number of states, if it is known to be true; or, from twice
    that number on, a set of true states: any state, any transient one, then each ``censor`` code.
    """

    states: list[Any]
    transitions: list[Pair]
    errors: list[Pair]  # true state, record
    exact: list[int]
    censor: dict[Any, list[int]]
    continuous: Any  # a column, or True or False
    known: Any  # a column, or None
    initial: str | float  # "conditional", "shares" or the time at which all were in the usual first state
    usual_start: int
    other_starts: list[int]

    @property
    def origin(self) -> float | None:
        return None if isinstance(self.initial, str) else self.initial

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def any_state(self) -> int:
        return 2 * self.size

    @property
    def any_transient(self) -> int:
        return 2 * self.size + 1

    def label(self, pair: Pair) -> str:
        return f"{self.states[pair[0]]}->{self.states[pair[1]]}"

    @cached_property
    def rate_blocks(self) -> list[str]:
        return [self.label(pair) for pair in self.transitions]

    @cached_property
    def chance_blocks(self) -> dict[str, Pair]:
        """The probabilities of wrong records; then of first states, as records of one state more."""
        errors = {f"recorded {self.label(pair)}": pair for pair in self.errors}
        return errors | {f"initial {self.states[state]}": (self.size, state) for state in self.other_starts}

    @cached_property
    def codes(self) -> dict[Any, int]:
        """The code of each value that the outcome column may hold."""
        states = {key: place for place, state in enumerate(self.states) for key in spellings(state)}
        return states | {
            key: self.any_transient + 1 + place for place, code in enumerate(self.censor) for key in spellings(code)
        }

    @cached_property
    def allows(self) -> Bools:
        """The true states (codes, states) that each code can stand for."""
        same = np.eye(self.size, dtype=bool)
        sets = [same[members].any(axis=0) for members in self.censor.values()]
        return np.vstack([same | self.matrix(self.errors).T, same, same.any(axis=0), self.transient, *sets])

    @cached_property
    def timed(self) -> Bools:
        """The codes that record an entry at exactly their time: exact states, and censor codes of those alone."""
        inexact = ~np.isin(np.arange(self.size), self.exact)
        return np.asarray(~(self.allows & inexact).any(axis=1))

    @cached_property
    def hidden(self) -> HiddenGraph:
        shown = np.arange(self.size)
        return HiddenGraph(self.transitions, shown, self.allows, self.any_state, self.any_transient, self.origin)


def parse_pairs(argument: str, given: Any) -> dict[tuple[Any, Any], Any]:
    """``["1->2", ...]`` or ``{"1->2": setting}``, as each pair of states with its setting (None in a list)."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"{argument} must be a list such as ['1->2', '2->3'], or a dict of formulas; got {given!r}.")
    if isinstance(given, set | frozenset):
        raise ValueError(f"{argument} is a set, whose order changes from run to run. Give a list.")
    pairs: dict[tuple[Any, Any], Any] = {}
    for text in given:
        ends = [end.strip() for end in text.split("->")] if isinstance(text, str) else []
        if len(ends) != 2 or not all(ends) or ends[0] == ends[1]:
            raise ValueError(f"{argument} has {text!r}. Write each as 'from->to', with two different states.")
        pair = as_state(ends[0]), as_state(ends[1])
        if pair in pairs:
            raise ValueError(f"{argument} lists {text!r} twice. Give it once.")
        pairs[pair] = given[text] if isinstance(given, Mapping) else None
    return pairs


def list_states(transitions: Iterable[tuple[Any, Any]]) -> list[Any]:
    """Numbers in ascending order; names in the order in which they appear."""
    states = list(dict.fromkeys(state for pair in transitions for state in pair))
    if not states:
        raise ValueError("transitions is empty. List at least one, such as ['1->2'].")
    if len(states) > MOST_STATES:
        raise ValueError(f"The transitions name {len(states)} states; the limit is {MOST_STATES}. Merge some.")
    return states if any(isinstance(state, str) for state in states) else sorted(states)
