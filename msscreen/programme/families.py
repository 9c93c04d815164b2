"""The fitted models' sojourn families and growing sensitivity, for many draws at once."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from msscreen._common import Floats
from msscreen.formula.blocks import Layout
from msscreen.programme.integrals import Hazard
from msscreen.programme.source import elapsed


def growth_label(layout: Layout, params: Floats) -> str:
    place = layout.extra("sensitivity")
    return "" if place < 0 else f" long after onset; half of that after {params[place]:.3g} years"


def shapes_of(draws: Floats, place: int) -> Floats:
    """The sojourn's shape in each draw (draws,). It is 1 if its place is -1."""
    return np.ones(1) if place < 0 else draws[:, place]


def lasting_in_steps(edges: Floats, periods: Sequence[Hazard], end: float, onsets: Floats, ages: Floats) -> Floats:
    """As ``Disease.lasting``, when each of the ``periods`` between two ``edges`` after onset has a hazard by age."""
    total: Floats | float = 0.0
    for (low, high), hazard in zip(pairwise(edges), periods, strict=True):
        begins, ends = (np.minimum(onsets + each, end)[:, None] for each in (low, high))
        before = hazard.cumulative(begins)
        total = total + np.minimum(np.maximum(hazard.cumulative(ages), before), hazard.cumulative(ends)) - before
    return np.exp(-np.minimum(total, 200.0))


def growing(top: Floats, screens: Floats, draws: Floats, place: int) -> Callable[[Floats], Floats]:
    """Sensitivity by age of onset, from its level long after onset (screens or 1, draws) and its half-time's place."""
    top = np.broadcast_to(top, (1, len(screens), top.shape[1]))
    if place < 0:
        return lambda _: top
    half_time = np.maximum(draws[:, place], 1e-12)

    def sensitivity(onsets: Floats) -> Floats:
        since = elapsed(onsets, screens[None])[..., None]
        result: Floats = top * since / (since + half_time)
        return result

    return sensitivity
