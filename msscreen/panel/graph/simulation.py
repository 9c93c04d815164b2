"""Paths through a hidden graph, one jump at a time."""

from collections.abc import Iterator

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.panel.event_times import Clock
from msscreen.panel.graph.hidden import HiddenGraph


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
