"""The fitted models' sojourn families and growing sensitivity, for many draws at once."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from msscreen._common import Floats
from msscreen.formula.blocks import Layout
from msscreen.formula.sojourn import FAMILIES
from msscreen.programme.integrals import Hazard
from msscreen.programme.source import elapsed

_KNOTS = 1000


def growth_label(layout: Layout, params: Floats) -> str:
    place = layout.extra("sensitivity")
    return "" if place < 0 else f" long after onset; half of that after {params[place]:.3g} years"


def shapes_of(draws: Floats, place: int) -> Floats:
    """The sojourn's shape in each draw (draws,). It is 1 if its place is -1."""
    return np.ones(1) if place < 0 else draws[:, place]


def survival_function(family: str, shape: Floats) -> Callable[[Floats], Floats]:
    """From times at scale 1 (..., draws), which it may overwrite, to the chance of outlasting them."""
    if family == "exponential":
        # Subnormal results would slow everything that follows.
        return lambda times: np.exp(np.maximum(np.negative(times, out=times), -200.0, out=times), out=times)

    def exact(times: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            result: Floats = np.maximum(FAMILIES[family].distribution.sf(times, shape), 1e-90)
        return result

    if len(shape) == 1:
        return exact
    # scipy is too slow for every node of every draw. A table is good to 1e-4, far finer than an interval needs.
    with np.errstate(all="ignore"):
        lowest, highest = np.log(FAMILIES[family].distribution.ppf([[1e-6], [1 - 1e-9]], shape)).clip(-30.0, 30.0)
    step = np.maximum(highest - lowest, 1e-6) / (_KNOTS - 1)
    table = exact(np.exp(lowest + step * np.arange(_KNOTS)[:, None]))
    values = table.T.ravel()
    slopes = np.diff(table, axis=0, append=table[-1:]).T.ravel()
    offsets = np.arange(len(shape)) * _KNOTS

    def tabulated(times: Floats) -> Floats:
        place = ((np.log(np.maximum(times, 1e-300)) - lowest) / step).clip(0, _KNOTS - 1)
        left = place.astype(np.int64)
        result: Floats = values[left + offsets] + (place - left) * slopes[left + offsets]
        return result

    return tabulated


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
