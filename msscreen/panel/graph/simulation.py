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
    (source, target), since = np.array(graph.transitions).T, time[row - 1]
    while len(who):
        arrivals = np.full((len(source), len(who)), np.inf)
        for move in range(len(source)):
            able = state[who] == source[move]
            amount = rng.exponential(size=able.sum())
            for split in (each for each in graph.splits if each.move == move):
                share = clock.value(split.slot, row[able] - 1)
                with np.errstate(divide="ignore"):
                    amount /= 1 - share if split.complement else share
            arrivals[move, able] = clock.arrival(move, row[able] - 1, since[able], amount)
        jumped = arrivals.min(axis=0) < time[row]
        who, row, since = who[jumped], row[jumped], arrivals.min(axis=0)[jumped]
        state[who] = target[arrivals.argmin(axis=0)[jumped]]
        yield who, row, since
