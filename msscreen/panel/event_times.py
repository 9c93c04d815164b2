"""Drawing the times of events: intensities as clocks of cumulative hazard, and paths through a hidden graph."""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.kernels import curves
from msscreen.panel.episodes import EpisodeRates, Episodes
from msscreen.panel.graph.hidden import HiddenGraph
from msscreen.panel.likelihood import PanelLikelihood

_HALVINGS = 2  # of the episodes within which an event's time is drawn


class Spell(NamedTuple):
    """A part of some subjects' gaps, within which no formula's value changes."""

    which: Ints  # of the gaps
    clock: "Clock"
    rows: Ints  # of that clock
    begin: Floats
    end: Floats


class Clock:
    """The intensities of a likelihood's sample at given parameters. ``rows`` say whose covariates apply.

    A formula that follows time has its due value only in the clocks that ``at`` and ``spells`` give.
    """

    def __init__(self, likelihood: PanelLikelihood, params: Floats) -> None:
        self.predictors, self._table = likelihood.rates.at(params, likelihood.curves)
        self._likelihood = likelihood
        self._params = params
        self._grid = likelihood.curves.grid
        edges = self._grid.edges
        self._times = np.append(edges[:-1, None] + np.diff(edges)[:, None] * np.arange(16) / 16, edges[-1])
        if likelihood.curves.count:
            self._integrals = curves.integrals_at(self._grid, self._table, self._times)

    def _in(self, episodes: Episodes) -> "Clock":
        """The clock whose rows are these episodes."""
        likelihood = self._likelihood
        rates = EpisodeRates(likelihood.rates, likelihood.time_terms, episodes)
        other = copy(self)
        other.predictors = rates.of(self.predictors, self._params, likelihood.curves)
        return other

    def at(self, rows: Ints, time: Floats) -> tuple["Clock", Ints]:
        """A clock, and rows of it, for these rows at these times."""
        if not self._likelihood.time_terms:
            return self, rows
        rows, time = np.broadcast_arrays(rows, time)
        return self._in(Episodes.instants(rows.ravel(), time.ravel())), np.arange(rows.size).reshape(rows.shape)

    def spells(self, rows: Ints, begin: Floats, end: Floats) -> Iterator[Spell]:
        """The first episode of each of these gaps, then the second of each that has one, and so on."""
        terms = self._likelihood.time_terms
        if not terms or not len(rows):
            yield Spell(np.arange(len(rows)), self, rows, begin, end)
            return
        episodes = terms.episodes(rows, begin, end, np.zeros(len(rows), dtype=bool), _HALVINGS)
        clock = self._in(episodes)
        counts = np.bincount(episodes.gap)
        first = np.cumsum(counts) - counts
        for turn in range(counts.max()):
            which = np.flatnonzero(counts > turn)
            own = first[which] + turn
            yield Spell(which, clock, own, episodes.begin[own], episodes.end[own])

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
    for spell in clock.spells(row - 1, time[row - 1], time[row]):
        for which, when in _jumps_in(graph, spell, state, who[spell.which], rng):
            yield who[spell.which[which]], row[spell.which[which]], when


def _jumps_in(
    graph: HiddenGraph, spell: Spell, state: Ints, who: Ints, rng: np.random.Generator
) -> Iterator[tuple[Ints, Floats]]:
    """After each round of jumps within a spell: the places of those who jumped, and when they did."""
    _, clock, rows, since, end = spell
    source, target = np.array(graph.transitions).T
    cuts = np.unique([np.inf, *(each.until for each in graph.multipliers), *(each.after for each in graph.multipliers)])
    place = np.arange(len(who))
    while len(who):
        # Where a multiplier changes, the process is started afresh.
        until = np.minimum(end, cuts[np.searchsorted(cuts, since, side="right")])
        arrivals = np.full((len(source), len(who)), np.inf)
        for move in range(len(source)):
            able = state[who] == source[move]
            factor = graph.factor(move, clock.predictors, rows[able], until[able])
            with np.errstate(divide="ignore"):
                amount = rng.exponential(size=able.sum()) / factor
            arrivals[move, able] = clock.arrival(move, rows[able], since[able], amount)
        jumped = arrivals.min(axis=0) < until
        since = np.minimum(arrivals.min(axis=0), until)
        state[who[jumped]] = target[arrivals.argmin(axis=0)[jumped]]
        yield place[jumped], since[jumped]
        who, place, rows, since, end = (each[since < end] for each in (who, place, rows, since, end))
