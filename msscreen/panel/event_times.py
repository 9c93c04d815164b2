"""Drawing the times of events: intensities as clocks of cumulative hazard, and paths through a hidden graph."""

from collections.abc import Iterator

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.kernels import curves
from msscreen.panel.graph.hidden import HiddenGraph
from msscreen.panel.likelihood import PanelLikelihood


class Clock:
    """The intensities of a likelihood's sample at given parameters. ``rows`` say whose covariates apply."""

    def __init__(self, likelihood: PanelLikelihood, params: Floats) -> None:
        self.predictors, self._table = likelihood.rates.at(params, likelihood.curves)
        self._grid = likelihood.curves.grid
        edges = self._grid.edges
        self._times = np.append(edges[:-1, None] + np.diff(edges)[:, None] * np.arange(16) / 16, edges[-1])
        if likelihood.curves.count:
            self._integrals = curves.integrals_at(self._grid, self._table, self._times)

    def value(self, slot: int, rows: Ints) -> Floats:
        result: Floats = self.predictors.value[self.predictors.pattern[slot, rows]]
        return result

    def rate(self, slot: int, rows: Ints, time: Floats) -> Floats:
        curve = self.predictors.curve[slot]
        return self.value(slot, rows) * (
            1.0 if curve < 0 else curves.heights_at(self._grid, self._table, time)[:, curve]
        )

    def _reading(self, slot: int, time: Floats) -> Floats:
        curve = self.predictors.curve[slot]
        return time if curve < 0 else np.interp(time, self._times, self._integrals[:, curve])

    def accumulated(self, slot: int, rows: Ints, begin: Floats, end: Floats) -> Floats:
        return self.value(slot, rows) * (self._reading(slot, end) - self._reading(slot, begin))

    def arrival(self, slot: int, rows: Ints, begin: Floats, amount: Floats) -> Floats:
        """When this much hazard has built up since ``begin``. Infinite if it never does."""
        curve = self.predictors.curve[slot]
        with np.errstate(divide="ignore"):
            reading: Floats = self._reading(slot, begin) + amount / self.value(slot, rows)
        if curve >= 0:
            reading = np.maximum(np.interp(reading, self._integrals[:, curve], self._times, right=np.inf), begin)
        return np.asarray(reading)


def draw(rng: np.random.Generator, weights: Floats) -> Ints:
    """One choice per row, in proportion to its weights."""
    running = np.cumsum(weights, axis=1)
    result: Ints = (
        (running <= rng.random((len(weights), 1)) * running[:, -1:]).sum(axis=1).clip(0, weights.shape[1] - 1)
    )
    return result


def jumps(
    graph: HiddenGraph, clock: Clock, time: Floats, state: Ints, who: Ints, row: Ints, rng: np.random.Generator
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Carry these subjects' ``state`` across the gap that ends at each one's ``row``.

    After each round of jumps it yields those who jumped, their rows, and when they did.
    """
    source, target = np.array(graph.transitions).T
    since = time[row - 1]
    cuts = np.unique([np.inf, *(each.until for each in graph.multipliers), *(each.after for each in graph.multipliers)])
    while len(who):
        # Where a multiplier changes, the process is started afresh.
        until = np.minimum(time[row], cuts[np.searchsorted(cuts, since, side="right")])
        arrivals = np.full((len(source), len(who)), np.inf)
        for move in range(len(source)):
            able = state[who] == source[move]
            factor = graph.factor(move, clock.predictors, row[able] - 1, until[able])
            with np.errstate(divide="ignore"):
                amount = rng.exponential(size=able.sum()) / factor
            arrivals[move, able] = clock.arrival(move, row[able] - 1, since[able], amount)
        jumped = arrivals.min(axis=0) < until
        since = np.minimum(arrivals.min(axis=0), until)
        state[who[jumped]] = target[arrivals.argmin(axis=0)[jumped]]
        yield who[jumped], row[jumped], since[jumped]
        who, row, since = (each[since < time[row]] for each in (who, row, since))
