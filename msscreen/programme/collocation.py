"""Kolmogorov's equations for a chain of stages, by Radau collocation.

The chain only leads onwards, so each stage's equation ``y' = f(t) - q(t) y`` is scalar once its neighbour's is solved.
With ``n`` nodes in a cell the method has order ``2n - 1``. It loses no mass, and is stable however fast a stage passes.
The last axis of an array runs over draws of the parameters, or else over the ages at which the chain is started.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from msscreen._common import Floats
from msscreen.programme.integrals import Hazard


@cache
def _radau(count: int) -> tuple[Floats, Floats]:
    """Nodes in (0, 1], and the weights (nodes, nodes) that integrate from 0 to each."""
    nodes = (np.sort(legendre.legroots(np.r_[np.zeros(count - 1), -1.0, 1.0])).real + 1) / 2
    powers = np.arange(1, count + 1)
    return nodes, nodes[:, None] ** powers / powers @ np.linalg.inv(np.vander(nodes, increasing=True))


class Solution(NamedTuple):
    inside: Floats  # (..., cells, nodes, draws)
    at_edges: Floats  # (..., cells + 1, draws): on reaching each


class Chain:
    """Stages across some cells of age. ``edges`` (cells + 1, 1 or starts) may run down, for the backward equations."""

    def __init__(self, advance: Sequence[Hazard], progression: Sequence[Hazard], edges: Floats, count: int) -> None:
        nodes, rule = _radau(count)
        step = np.diff(edges, axis=0)[:, None]
        self.ages = edges[:-1, None] + step * (nodes * (1 - 1e-9))[:, None]  # the last stays in its cell
        self.weights = np.abs(step) * rule[-1][:, None]
        self.advance, self.progression = ([self.read(each) for each in rates] for rates in (advance, progression))
        self._rule = rule[:, :, None] * np.abs(step)[:, None]  # (cells, nodes, nodes, 1 or starts)
        leaving = [onwards + out for onwards, out in zip([*self.advance, np.zeros(())], self.progression, strict=True)]
        self._operators = [self._operator(rate) for rate in [*leaving, np.zeros_like(self.weights)]]

    def read(self, hazard: Hazard) -> Floats:
        return hazard(self.ages).reshape(*self.ages.shape[:2], -1)

    def _operator(self, rate: Floats) -> tuple[Floats, Floats]:
        """What the values at a cell's nodes gain from that at its first edge, and from ``f`` at each node."""
        count = rate.shape[1]
        rule = self._rule
        # Gauss-Jordan on all cells and draws at once, which is several times as fast as LAPACK on each.
        left = np.eye(count)[:, :, None] + rule * rate[:, None]
        both = np.concatenate([left, *(each + 0 * left[:, :, :1] for each in (np.ones((count, 1, 1)), rule))], axis=2)
        for node in range(count):
            row = both[:, node] / both[:, node, node, None]
            both -= both[:, :, node, None] * row[:, None]
            both[:, node] = row
        return both[:, :, count], both[:, :, count + 1 :]

    def solve(self, stage: int, source: Floats, keep: Floats | None = None, first: Floats | float = 0.0) -> Solution:
        """One stage's equation; one past the last is never left. At each edge only the share ``keep`` goes on."""
        carried, gained = self._operators[stage]
        added = sum(gained[:, :, node] * source[..., None, node, :] for node in range(source.shape[-2]))
        carried = carried if keep is None else carried * keep[:-1, None]
        factor, ends = np.broadcast_arrays(carried[:, -1], np.asarray(added)[..., -1, :])
        at_edges = np.empty((*ends.shape[:-2], ends.shape[-2] + 1, max(ends.shape[-1], np.size(first))))
        at_edges[..., 0, :] = first
        for cell in range(ends.shape[-2]):
            at_edges[..., cell + 1, :] = factor[..., cell, :] * at_edges[..., cell, :] + ends[..., cell, :]
        return Solution(added + carried * at_edges[..., :-1, None, :], at_edges)

    def forward(
        self, sources: Sequence[Floats | float], keep: Sequence[Floats] = (), first: Sequence[Floats | float] = ()
    ) -> list[Solution]:
        """The mass in each stage, from what enters each from outside the chain, and from that at the first edge."""
        found = list[Solution]()
        inflow = np.zeros_like(self.weights)
        for stage in range(len(self.progression)):
            entering = inflow + sources[stage] if stage < len(sources) else inflow
            found.append(self.solve(stage, entering, keep[stage] if keep else None, first[stage] if first else 0.0))
            inflow = self.advance[stage] * found[-1].inside if stage < len(self.advance) else inflow
        return found

    def backward(self, payoffs: Sequence[Floats]) -> list[Solution]:
        """From each stage, the expected total of what each stage pays in a year. The edges must run down."""
        found = list[Solution]()
        for stage in reversed(range(len(self.progression))):
            later = self.advance[stage] * found[0].inside if found else 0.0
            found.insert(0, self.solve(stage, payoffs[stage] + later))
        return found
