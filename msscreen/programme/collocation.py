"""Kolmogorov's forward equations across cells of age, by Radau collocation.

With ``n`` nodes in a cell the method has order ``2n - 1``. It loses no mass, and is stable however fast a state passes.
Every cell is solved at once, from each of some origins at its first edge.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from msscreen._common import Floats


@cache
def _radau(count: int) -> tuple[Floats, Floats]:
    """Nodes in (0, 1], and the weights (nodes, nodes) that integrate from 0 to each."""
    nodes = (np.sort(legendre.legroots(np.r_[np.zeros(count - 1), -1.0, 1.0])).real + 1) / 2
    powers = np.arange(1, count + 1)
    return nodes, nodes[:, None] ** powers / powers @ np.linalg.inv(np.vander(nodes, increasing=True))


def _inverse(matrices: Floats) -> Floats:
    """The inverses of many small matrices (size, size, ...). Gauss-Jordan on all at once beats LAPACK on each."""
    inverse = matrices.copy()
    for pivot in range(len(inverse)):
        column = inverse[:, pivot].copy()
        inverse[:, pivot] = 0.0
        inverse[pivot, pivot] = 1.0
        row = inverse[pivot] / column[pivot]
        inverse -= column[:, None] * row
        inverse[pivot] = row
    return inverse


class AgeCells:
    """Cells between some edges, with ``count`` nodes in each. ``ages`` and ``weights`` are (nodes, cells, 1 or starts).

    The last axis of an array runs over draws of the parameters; or, for edges (cells + 1, starts), over their columns.
    """

    def __init__(self, edges: Floats, count: int) -> None:
        nodes, self._rule = _radau(count)
        self.edges = edges
        columns = edges.reshape(len(edges), -1)
        self._widths = np.diff(columns, axis=0)
        self.ages = columns[:-1] + self._widths * nodes[:, None, None] * (1 - 1e-9)  # the last stays in its cell
        self.weights = self._widths * self._rule[-1][:, None, None]

    def at(self, function: Callable[[Floats], Floats]) -> Floats:
        """The values (nodes, cells, draws) of a function from ages to (ages or 1, draws)."""
        values = function(self.ages.ravel())
        return np.broadcast_to(values, (self.ages.size, values.shape[1])).reshape(*self.ages.shape[:2], -1)

    def solver(self, generator: Floats) -> Callable[[Floats, Floats | float], Floats]:
        """A function that solves ``y' = Q y + f`` in each cell, for a generator ``Q`` (to, from, nodes, cells, draws).

        It takes ``y`` (states, origins) at the first edge, and the inflow ``f``. That and its result are
        (states, nodes, origins, cells, draws), with ``y[m] = y(edge) + width * sum of rule[m, n] (Q y + f)[n]``.
        """
        states, _, nodes, cells, _ = generator.shape
        size = states * nodes
        steps = np.einsum("mn,ijncd->imjncd", self._rule, generator * self._widths).reshape(size, size, cells, -1)
        inverse = _inverse(np.eye(size)[..., None, None] - steps)

        def solve(first: Floats, inflow: Floats | float) -> Floats:
            given = np.repeat(first[:, None, :, None, None], nodes, axis=1)
            if np.ndim(inflow):
                given = given + np.einsum("mn,inocd->imocd", self._rule, inflow * self._widths)
            solved = np.einsum("mncd,nocd->mocd", inverse, given.reshape(size, *given.shape[2:]))
            return np.asarray(solved.reshape(states, nodes, *solved.shape[1:]))

        return solve
