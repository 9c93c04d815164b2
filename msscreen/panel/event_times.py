"""Intensities as clocks: how much hazard builds up between two times, and when a given amount has."""

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.kernels import curves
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
