"""The chances of being healthy, or in each stage, at the first row. Arrays are (states or slots, cases)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msscreen._common import Bools, Floats, Ints


class Shares(NamedTuple):
    chances: Floats
    slopes: Callable[[Floats], Floats]  # of the sum of their logs with these weights, in each slot's predictor


def stated_shares(value: Floats, complement: Floats, free: Bools) -> Shares:
    """From each stage's ``prevalence``: a fixed one is its share, and a free one gives odds against being healthy."""
    with np.errstate(divide="ignore"):
        odds = np.where(free[:, None], value / np.maximum(complement, 1e-130), 0.0)
    fixed = np.where(free[:, None], 0.0, value)
    total = 1 + odds.sum(axis=0)
    healthy = np.maximum(1 - fixed.sum(axis=0), 0.0) / total

    def slopes(weights: Floats) -> Floats:
        return np.asarray(weights[1:] - odds / total * (weights[0] + weights[1:][free].sum(axis=0)))

    return Shares(np.vstack([healthy, fixed + odds * healthy]), slopes)


def steady_shares(rates: Floats, source: Ints, onwards: Ints) -> Shares:
    """Those that last among the undiagnosed. Each rate leaves its ``source``; those at ``onwards`` lead down the chain.

    In the long run all shares fall as fast as that of the slowest state ``m``, and those before it vanish. With ``q``
    each state's total rate, the later ones follow from ``p[j] (q[j] - q[m]) = p[j - 1] rate[j - 1 -> j]``.
    """
    inflow = rates[onwards]
    count = len(onwards) + 1
    outflow = np.array([rates[source == state].sum(axis=0) for state in range(count)])
    reached = np.vstack([np.ones(rates.shape[1], dtype=bool), np.logical_and.accumulate(inflow > 0, axis=0)])
    slowest = count - 1 - np.where(reached, outflow, np.inf)[::-1].argmin(axis=0)
    state = np.arange(count)[:, None]
    case = np.arange(rates.shape[1])
    later = ((state > slowest) & reached)[1:]
    excess = np.where(later, outflow[1:] - outflow[slowest, case], 1.0)
    mass = np.cumprod(np.vstack([np.ones(len(case)), np.where(later, inflow / excess, 1.0)]), axis=0)
    mass *= (state >= slowest) & reached
    chances = mass / mass.sum(axis=0)

    def slopes(weights: Floats) -> Floats:
        by_step = np.cumsum((weights - weights.sum(axis=0) * chances)[::-1], axis=0)[::-1][1:] * later
        by_outflow = np.vstack([np.zeros(len(case)), -by_step / excess])
        by_outflow[slowest, case] = -by_outflow.sum(axis=0)
        found = rates * by_outflow[source]
        found[onwards] += by_step
        return np.asarray(found)

    return Shares(chances, slopes)
