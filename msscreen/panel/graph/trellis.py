"""The forward and backward recursions in logs, row by row: slower than a pass, but no chance is too small for them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.data.histories import runs, starts
from msscreen.kernels.arrays import Queries
from msscreen.panel.likelihood import make_queries

_NEGLIGIBLE = 36.0  # a route this far below the total, in logs, is lost to rounding


class Trellis:
    """The rows of some queries, one after another.

    With ``M[j]`` the chance of moving from each state at row ``j - 1`` to each state and what is seen at row ``j``::

        forward[j] = forward[j - 1] M[j]        filtered is forward, scaled to add up to 1
        backward[j - 1] = M[j] backward[j]      smoothed is forward * backward, likewise
    """

    def __init__(self, queries: Queries, record: Ints, log_endings: Callable[[Queries], Floats]) -> None:
        """``log_endings`` gives the log chances (queries, states) of queries of one step, by their last state."""
        lengths = queries.last - queries.first + 1
        bounds = starts(lengths)
        self.first = bounds[:-1]
        self.last = bounds[1:] - 1
        self.steps = [self.first[lengths > step] + step for step in range(1, lengths.max())]
        self.query = np.repeat(np.arange(len(lengths)), lengths)
        self._given = queries.given
        self._row = runs(queries.first, lengths)
        self._code = record[self._row]
        self._code[self.last] = queries.record

        opening = log_endings(self._one_step(self.first, 0))
        size = opening.shape[1]
        later = np.delete(np.arange(len(self._row)), self.first)
        self.moves = np.full((len(self._row), size, size), -np.inf)  # a first row is reached as if from state 0
        self.moves[self.first, 0] = opening
        self.moves[later] = log_endings(self._one_step(later[:, None], np.arange(size))).reshape(-1, size, size)
        self.forward = self.moves[:, 0].copy()
        for row in self.steps:
            self.forward[row] = np.logaddexp.reduce(self.forward[row - 1, :, None] + self.moves[row], axis=1)
        self.log_mass = np.logaddexp.reduce(self.forward[self.last], axis=1)

    def _one_step(self, place: Ints, source: Ints | int) -> Queries:
        """Queries for the step to each of these rows, from a state at the row before if there is one."""
        query = self.query[place]
        later = place > self.first[query]
        given = np.where(later, source, self._given[query])
        return make_queries(self._row[place] - later, self._row[place], self._code[place], 0.0, given)

    @cached_property
    def backward(self) -> Floats:
        backward = np.zeros_like(self.forward)
        for row in reversed(self.steps):
            backward[row - 1] = np.logaddexp.reduce(self.moves[row] + backward[row, None, :], axis=2)
        return backward

    def likely_steps(self) -> tuple[Queries, Ints, Ints, Floats]:
        """Each step that a history may have taken: its query, the state it ends in, whose it is, and its chance."""
        before = np.roll(self.forward, 1, axis=0)
        before[self.first] = 0.0
        with np.errstate(invalid="ignore"):
            logs = before[:, :, None] + self.moves + (self.backward - self.log_mass[self.query, None])[:, None, :]
        place, source, target = np.nonzero(logs > -_NEGLIGIBLE)
        return self._one_step(place, source), target, self.query[place], np.exp(logs[place, source, target].clip(max=0))

    def likeliest_path(self) -> Ints:
        """The state at each row, by Viterbi's recursion: the forward one, with a maximum in place of the sum."""
        best = self.moves[:, 0].copy()
        came_from = np.zeros(best.shape, dtype=np.int64)
        for row in self.steps:
            routes = best[row - 1, :, None] + self.moves[row]
            best[row] = routes.max(axis=1)
            came_from[row] = routes.argmax(axis=1)
        path: Ints = best.argmax(axis=1)
        for row in reversed(self.steps):
            path[row - 1] = came_from[row, path[row]]
        return path
