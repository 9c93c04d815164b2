"""The search among schedules, for the one with the greatest gain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msscreen._common import Floats, Ints

_MOST_KEPT = 20_000  # beginnings of schedules
_MOST_NUMBERS = 20_000_000  # the memory that they may fill
_PATIENCE = 3  # further screens that gain nothing, after which a search that is not exhaustive ends


class Problem(NamedTuple):
    """A schedule's beginning leaves a vector of cancers unfound, in which all that follows is linear."""

    unscreened: Floats  # (cancers,)
    gain: Floats  # (cancers, candidates): from the next screen, to be maximised
    load: Floats  # likewise; its total may not pass the limit
    limit: float  # infinite for none
    # From vectors of cancers unfound, which it may change, and a candidate for each: what a screen there leaves.
    after: Callable[[Floats, Ints], Floats]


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


def search(problem: Problem, screens: int | None, most: int | None = None) -> Found:
    """The places of the best few screens among the candidate ages; or, with None, of any number of them.

    Schedules grow one screen at a time, from young to old. While there are no more than ``most`` beginnings the search
    is exhaustive. After that it keeps the most promising of those that end at each age. With a perfect test nothing
    before the last screen bears on the future, and that loses nothing; otherwise it is a heuristic.
    """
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
    best = np.zeros(0, dtype=np.int64) if screens is None and problem.limit >= 0 else None
    best_gain = -np.inf if best is None else 0.0
    for step in range(screens or count):
        gains = gain[:, None] + missed @ problem.gain
        loads = load[:, None] + missed @ problem.load
        to_come = screens - step - 1 if screens else 0
        allowed = (np.arange(count) > last[:, None]) & (np.arange(count) < count - to_come)
        within = allowed & (loads <= problem.limit)
        if only_grows:
            allowed = within
        if not to_come and gains.max(where=within, initial=-np.inf) > best_gain:
            row, age = np.unravel_index(np.where(within, gains, -np.inf).argmax(), gains.shape)
            best = np.append(chosen[row], age)
            best_gain = gains[row, age]
        fruitless = screens is None and not exhaustive and best is not None and step + 1 - len(best) >= _PATIENCE
        if step + 1 == screens or fruitless or not allowed.any():
            break
        if allowed.sum() > most:
            exhaustive = False
            each = max(most // int(allowed.any(axis=0).sum()), 1)
            for age in np.flatnonzero(allowed.sum(axis=0) > each):
                rows = np.flatnonzero(allowed[:, age])
                allowed[rows, age] = False
                kept = _promising(gains[rows, age], loads[rows, age] if limited else None, each)
                allowed[rows[kept], age] = True
        parent, last = np.nonzero(allowed)
        chosen = np.column_stack([chosen[parent], last])
        gain = gains[allowed]
        load = loads[allowed]
        missed = problem.after(missed[parent], last)
    return Found(best, exhaustive)
