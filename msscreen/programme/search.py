"""The best few screens among some candidate ages.

Schedules grow one screen at a time, from young to old. While all the beginnings fit in memory the search is
exhaustive. After that it keeps the most promising of those that end at each age. With a perfect test nothing before the
last screen bears on the future, and that loses nothing; otherwise it is a heuristic.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msscreen._common import Floats, Ints

# beginnings of schedules, and the memory that they may fill
_MOST_KEPT = 20_000
_MOST_NUMBERS = 20_000_000


class Problem(NamedTuple):
    """A schedule's beginning leaves a vector of cancers unfound, in which all that follows is linear."""

    unscreened: Floats  # (cancers,)
    gain: Floats  # (cancers, candidates): from the next screen, to be maximised
    load: Floats  # likewise; its total may not pass the limit
    limit: float  # infinite for none
    after: Callable[
        [Floats, Ints], Floats
    ]  # what a screen at each candidate leaves of each vector, which it may change


class Found(NamedTuple):
    chosen: Ints | None  # None if no schedule that was tried keeps to the limit
    exhaustive: bool


def _promising(gain: Floats, load: Floats | None, most: int) -> Ints:
    """The places of the best beginnings. Under a limit, those that no lighter one beats by much, across all loads."""
    if load is None:
        return np.argpartition(-gain, most)[:most]
    order = np.argsort(load, kind="stable")
    shortfall = np.maximum.accumulate(gain[order]) - gain[order]
    front = order[shortfall == 0]
    if len(front) >= most:
        return np.asarray(front[np.linspace(0, len(front) - 1, most).round().astype(np.int64)])
    return order[np.argpartition(shortfall, most)[:most]]


def search(problem: Problem, screens: int, most: int | None = None) -> Found:
    most = most or min(_MOST_KEPT, _MOST_NUMBERS // len(problem.unscreened))
    count = problem.gain.shape[1]
    limited = bool(np.isfinite(problem.limit))
    only_grows = bool((problem.load >= 0).all())
    chosen = np.zeros((1, 0), dtype=np.int64)  # a row for each beginning
    missed = problem.unscreened[None]
    gain = np.zeros(1)
    load = np.zeros(1)
    last = np.full(1, -1)
    exhaustive = True
    for step in range(screens):
        gains = gain[:, None] + missed @ problem.gain
        loads = load[:, None] + missed @ problem.load
        allowed = (np.arange(count) > last[:, None]) & (np.arange(count) <= count - screens + step)
        if only_grows or step == screens - 1:
            allowed &= loads <= problem.limit
        if not allowed.any():
            return Found(None, exhaustive)
        if step == screens - 1:
            break
        if allowed.sum() > most:
            exhaustive = False
            each = max(most // int(allowed.any(axis=0).sum()), 1)
            for age in np.flatnonzero(allowed.sum(axis=0) > each):
                rows = np.flatnonzero(allowed[:, age])
                allowed[rows, age] = False
                allowed[rows[_promising(gains[rows, age], loads[rows, age] if limited else None, each)], age] = True
        parent, last = np.nonzero(allowed)
        chosen = np.column_stack([chosen[parent], last])
        gain = gains[allowed]
        load = loads[allowed]
        missed = problem.after(missed[parent], last)
    row, age = np.unravel_index(np.where(allowed, gains, -np.inf).argmax(), gains.shape)
    return Found(np.append(chosen[row], age), exhaustive)
