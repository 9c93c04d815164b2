"""Who is in which state at the first row: as stated, or in the steady state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msscreen._common import Bools, Floats, Ints


class Shares(NamedTuple):
    """The share of people in each state at the first row. Arrays are (states or slots, cases)."""

    chances: Floats
    slopes: Callable[[Floats], Floats]  # of the sum of their logs with these weights, in each slot's predictor


def stated_shares(value: Floats, complement: Floats, free: Bools) -> Shares:
    """The shares by each stage's ``prevalence``: a fixed one is its share, a free one odds against being healthy."""
    with np.errstate(divide="ignore"):
        odds = np.where(free[:, None], value / np.maximum(complement, 1e-130), 0.0)
    fixed = np.where(free[:, None], 0.0, value)
    total = 1 + odds.sum(axis=0)
    healthy = np.maximum(1 - fixed.sum(axis=0), 0.0) / total

    def slopes(weights: Floats) -> Floats:
        return np.asarray(weights[1:] - odds / total * (weights[0] + weights[1:][free].sum(axis=0)))

    return Shares(np.vstack([healthy, fixed + odds * healthy]), slopes)


def steady_shares(rates: Floats, source: Ints, onwards: Ints) -> Shares:
    """The steady state among the undiagnosed. Each rate leaves its ``source``; those at ``onwards`` lead on.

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


def steady_shares_with_returns(rates: Floats, source: Ints, target: Ints, count: int) -> Shares:
    """The same where precursors regress: the leading left eigenvector ``p`` of the first ``count`` states' generator.

    Its slopes come from differentiating ``p (Q - e I) = 0`` and ``sum(p) = 1``, where ``e`` is the eigenvalue.
    """
    cases = np.arange(rates.shape[1])
    target = np.minimum(target, count)
    generator = np.zeros((len(cases), count + 1, count + 1))
    for rate, start, end in zip(np.nan_to_num(rates), source, target, strict=True):
        generator[:, start, end] += rate
        generator[:, start, start] -= rate
    sizes, vectors = np.linalg.eig(generator[:, :count, :count].transpose(0, 2, 1))
    leading = sizes.real.argmax(axis=1)
    mass = np.abs(vectors[cases, :, leading])
    chances = (mass / mass.sum(axis=1, keepdims=True)).T

    def slopes(weights: Floats) -> Floats:
        bordered = generator - sizes.real[cases, leading, None, None] * np.eye(count + 1)
        bordered[:, :, count] = 1.0
        bordered[:, count] = np.column_stack([-chances.T, np.zeros(len(cases))])
        wanted = np.vstack([np.where(chances > 0, weights / chances, 0.0), np.zeros(len(cases))])
        worth = np.linalg.solve(bordered + 1e-300 * np.eye(count + 1), wanted.T[:, :, None])[:, :, 0].T
        worth[count] = 0.0
        return np.asarray(chances[source] * rates * (worth[source] - worth[target]))

    return Shares(chances, slopes)
