"""What a family hands to the forward algorithm: the hidden states, and what is seen of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csgraph

from msscreen._common import Bools, Floats, Ints
from msscreen.kernels.arrays import Predictors

Pair = tuple[int, int]


class Connections:
    """Where the transitions between numbered states can lead."""

    transitions: list[Pair]

    @property
    def size(self) -> int:
        raise NotImplementedError

    def matrix(self, pairs: Iterable[Pair]) -> Bools:
        """Which of the moves (from, to) are among these pairs."""
        result = np.zeros((self.size, self.size), dtype=bool)
        for pair in pairs:
            result[pair] = True
        return result

    @cached_property
    def jumps_between(self) -> Floats:
        """The fewest jumps from each state to each other; infinite where there is no path."""
        return csgraph.shortest_path(self.matrix(self.transitions), unweighted=True)  # type: ignore[no-any-return]

    @cached_property
    def transient(self) -> Bools:
        return np.asarray(self.matrix(self.transitions).any(axis=1))


class Multiplier(NamedTuple):
    """Another block that a transition's rate is multiplied by, on some stretches of time."""

    move: int
    slot: int
    role: Literal["share", "rest", "ratio"]  # a probability, what a probability leaves, or any other number
    after: float = -np.inf
    until: float = np.inf
    held: bool | None = None  # only while the state is seen to hold, or only while it is not

    def applies(self, time: Floats, held: Bools | bool = False) -> Bools:
        return (time > self.after) & (time <= self.until) & (self.held is None or held == self.held)

    def values(self, predictors: Predictors, rows: Ints) -> Floats:
        table = predictors.complement if self.role == "rest" else predictors.value
        return np.asarray(table[predictors.pattern[self.slot, rows]])

    def slopes(self, predictors: Predictors, rows: Ints) -> Floats | float:
        """The slope of the multiplier's log in its block's linear predictor, on these rows."""
        if self.role == "ratio":
            return 1.0
        return self.values(predictors, rows) - 1 if self.role == "rest" else 1 - self.values(predictors, rows)


@dataclass(frozen=True)
class HiddenGraph(Connections):
    """The rate of each transition is in the slot of the same number. Several hidden states may show as one."""

    transitions: list[Pair]
    shown: Ints  # (states,): the user's state of each; that state is entered at the first of them
    allows: Bools  # (codes, states): the states that each code can stand for
    any_state: int  # two codes
    any_transient: int
    origin: float | None  # the time at which the first state is drawn, if that is before the first row
    multipliers: tuple[Multiplier, ...] = ()
    resets: Ints | None = None  # (codes,): the state in which each leaves her once its visit is over, or else -1

    @property
    def size(self) -> int:
        return len(self.shown)

    @cached_property
    def transient(self) -> Bools:
        """Which states can be left, or end no history: as an indolent cancer does not, even if nobody dies."""
        return np.asarray(self.matrix(self.transitions).any(axis=1) | self.allows[self.any_transient])

    @property
    def moves_while_held(self) -> bool:
        """Whether a subject who is seen to stay in one state may move between its hidden ones."""
        return any(each.held for each in self.multipliers)

    def factor(self, move: int, predictors: Predictors, rows: Ints, time: Floats) -> Floats:
        """All that multiplies a transition's rate at these times, with these rows' covariates."""
        product = np.ones(len(rows))
        for each in self.multipliers:
            if each.move == move:
                product *= np.where(each.applies(time), each.values(predictors, rows), 1.0)
        return product

    @cached_property
    def merging(self) -> Floats:
        """The matrix (hidden states, user's states) that is 1 where the first shows as the second."""
        return np.eye(self.shown.max() + 1)[self.shown]

    @cached_property
    def entrances(self) -> Ints:
        """The hidden state at which each of the user's states is entered."""
        return np.asarray(self.merging.argmax(axis=0))


class Emissions(Protocol):
    """What is seen at a visit, as one likelihood for each hidden state. That is all the forward algorithm reads of it.

    An observation is a row, and a code for what it records. The code ``start`` is one past the graph's own, and its
    likelihoods are the chances of the first state.
    """

    slots: Ints  # of the blocks that the likelihoods depend on
    start: int
    scaled: bool  # it has densities, which may be too small for a float

    def keys(self, rows: Ints, codes: Ints, owner: Ints) -> Ints:
        """Numbers that are equal for observations with equal likelihoods, and whose slopes go to the same ``owner``."""

    def likelihoods(self, predictors: Predictors, rows: Ints, codes: Ints) -> tuple[Floats, Floats | None]:
        """The likelihoods (states, observations); and if ``scaled``, the logs of densities that multiply them."""

    def slopes(self, predictors: Predictors, rows: Ints, codes: Ints, weights: Floats) -> Floats:
        """The slopes (slots, observations) of the log ``likelihoods``, summed over states with these ``weights``."""
