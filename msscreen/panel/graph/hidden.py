"""What a family hands to the forward algorithm: the hidden states, and what is seen of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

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


class Split(NamedTuple):
    """A transition that takes only a share of its block's rate."""

    move: int
    slot: int  # of the probability
    complement: bool  # it takes what that probability leaves


@dataclass(frozen=True)
class HiddenGraph(Connections):
    """The rate of each transition is in the slot of the same number. Several hidden states may show as one."""

    transitions: list[Pair]
    shown: Ints  # (states,): the user's state of each; that state is entered at the first of them
    allows: Bools  # (codes, states): the states that each code can stand for
    any_state: int  # two codes
    any_transient: int
    origin: float | None  # the time at which the first state is drawn, if that is before the first row
    splits: tuple[Split, ...] = ()

    @property
    def size(self) -> int:
        return len(self.shown)

    @cached_property
    def merging(self) -> Floats:
        """(states, user's states)."""
        return np.eye(self.shown.max() + 1)[self.shown]

    @cached_property
    def entrances(self) -> Ints:
        """By user's state."""
        return np.asarray(self.merging.argmax(axis=0))


class Emissions(Protocol):
    """What is seen at a visit, as one likelihood for each hidden state. That is all the forward algorithm reads of it.

    An observation is a row, and a code for what it records. The code ``start`` is one past the graph's own, and its
    likelihoods are the chances of the first state.
    """

    slots: Ints  # of the blocks that the likelihoods depend on
    start: int

    def keys(self, rows: Ints, codes: Ints, owner: Ints) -> Ints:
        """Numbers that are equal for observations with equal likelihoods, and whose slopes go to the same ``owner``."""

    def likelihoods(self, predictors: Predictors, rows: Ints, codes: Ints) -> Floats:
        """Of each observation (states, observations)."""

    def slopes(self, predictors: Predictors, rows: Ints, codes: Ints, weights: Floats) -> Floats:
        """The slopes (slots, observations) of the log ``likelihoods``, summed over states with these ``weights``."""
