"""The states of a multi-state model, the transitions between them, and how they are recorded."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from msscreen._common import Bools
from msscreen._storage import storable
from msscreen.data.limits import MOST_STATES
from msscreen.multistate.markers import Measurement
from msscreen.panel.graph.hidden import Connections, HiddenGraph, Multiplier, Pair
from msscreen.panel.scheme import as_state, spellings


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
    phases: dict[int, int] = field(default_factory=dict)  # how many, in each state that has more than one
    markers: list[Measurement] = field(default_factory=list)
    changing: dict[str, list[float]] = field(default_factory=dict)  # by rate: the cuts at which its effects change
    default_entry: bool = False  # ``initial`` was left out with misclassification, so the first records chose it
    listed: list[int] = field(default_factory=list)  # states from health to disease, as far as the user has said
    just_entered: bool = True  # whoever is found in a state is in its first phase. Older files take it so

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

    @property
    def numbered(self) -> bool:
        return not any(isinstance(state, str) for state in self.states)

    @cached_property
    def by_severity(self) -> list[int]:
        """The states, each after those that lead only to it. Otherwise numbers ascend, and names are as ``listed``."""
        reached_from = np.isfinite(self.jumps_between).sum(axis=0)
        stated = [*([] if self.numbered else self.listed), *range(self.size)]
        return sorted(range(self.size), key=lambda state: (reached_from[state], stated.index(state)))

    def is_measured(self, state: int) -> bool:
        return any(state in marker.blocks for marker in self.markers)

    def label(self, pair: Pair) -> str:
        return f"{self.states[pair[0]]}->{self.states[pair[1]]}"

    @cached_property
    def entrances(self) -> list[int]:
        """The number of each state's first phase among all phases; and last, how many there are."""
        return list(accumulate((self.phases.get(state, 1) for state in range(self.size)), initial=0))

    @cached_property
    def _rates(self) -> dict[str, tuple[Pair, Pair]]:
        """By block: the states that it leads between, and the phases."""

        def named(state: int, phase: int) -> str:
            return f"{self.states[state]} phase {phase + 1}" if state in self.phases else str(self.states[state])

        rates = {}
        first = self.entrances
        for source, target in self.transitions:
            for phase in range(self.phases.get(source, 1)):
                name = f"{named(source, phase)}->{self.states[target]}"
                rates[name] = (source, target), (first[source] + phase, first[target])
        for state, count in self.phases.items():
            for phase in range(count - 1):
                name = f"{named(state, phase)}->{named(state, phase + 1)}"
                rates[name] = (state, state), (first[state] + phase, first[state] + phase + 1)
        return rates

    @property
    def rate_blocks(self) -> list[str]:
        return list(self._rates)

    @property
    def moves(self) -> list[Pair]:
        """The states that each rate leads between: one and the same, if it leads to the next phase."""
        return [states for states, _ in self._rates.values()]

    @property
    def phase_moves(self) -> list[Pair]:
        return [phases for _, phases in self._rates.values()]

    @cached_property
    def ratio_blocks(self) -> dict[str, tuple[str, float, float]]:
        """Each multiplies a rate, after one time and until another."""
        periods = [(name, *ends) for name, cuts in self.changing.items() for ends in pairwise([*cuts, np.inf])]
        return {f"{name} after {after:.12g}": (name, after, until) for name, after, until in periods}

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
    def _escapes(self) -> list[int]:
        """The rates that need a twin. While a state is seen to hold, its phases move on, and the twins take the place
        of the rates between states. They lead to one more hidden state, which no record allows.
        """
        watched = self.phases and self.continuous is not False
        return [move for move, (source, target) in enumerate(self.moves) if watched and source != target]

    @cached_property
    def slots(self) -> list[str]:
        """The block of each hidden transition; then the chances, the ratios, and one that holds 0."""
        twins = [self.rate_blocks[move] for move in self._escapes]
        return [*self.rate_blocks, *twins, *self.chance_blocks, *self.ratio_blocks, ""]

    @cached_property
    def hidden(self) -> HiddenGraph:
        shown = np.repeat(np.arange(self.size), np.diff(self.entrances))
        moves = self.phase_moves
        allows = self.allows[:, shown]
        slots = self.slots
        multipliers = []
        for move in self._escapes:
            multipliers += [Multiplier(each, len(slots) - 1, "ratio", held=each == move) for each in (move, len(moves))]
            moves.append((moves[move][0], len(shown)))
        if self._escapes:
            shown = np.append(shown, 0)
            allows = np.column_stack([allows, np.arange(len(allows)) == self.any_state])
        for name, (rate, after, until) in self.ratio_blocks.items():
            own = [move for move in range(len(moves)) if slots[move] == rate]
            multipliers += [Multiplier(move, slots.index(name), "ratio", after, until) for move in own]
        return HiddenGraph(moves, shown, allows, self.any_state, self.any_transient, self.origin, tuple(multipliers))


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
