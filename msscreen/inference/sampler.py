"""Draws from a density, by adaptive importance sampling from a mixture of t distributions.

The mixture begins with components at each mode and along each ridge, and is refitted after each round to all the
points so far (Cornuet et al. 2012). The draws then come from fresh points, since those that shaped it would understate
the tails. Unlike a Markov chain, it need not cross the valley between two modes to give each its share.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from msscreen._common import Floats, Ints

ENOUGH = 0.8  # sampling stops when the effective size is this share of the draws
HEAVY_TAIL = 0.7  # the Pareto shape beyond which weighted means are unreliable (Vehtari et al. 2024)
_FEWEST_ROUNDS = 3
_MOST_COMPONENTS = 40
_MOST_EFFORT = 25  # evaluations for each draw asked for


class Component(NamedTuple):
    share: float
    centre: Floats
    covariance: Floats


class Resample(NamedTuple):
    points: Floats  # (draws, dimensions): of equal weight, in random order
    effective_size: float
    pareto_k: float
    evaluations: int


def _freedom(dimensions: int) -> float:
    """Heavy tails guard against a poor fit, but waste more points the more dimensions there are."""
    return 4.0 + dimensions / 2


def _log_parts(mixture: Sequence[Component], points: Floats) -> Floats:
    """Each component's log density times its share (components, points), but for a constant."""
    dimensions = points.shape[1]
    freedom = _freedom(dimensions)
    roots = np.linalg.cholesky([each.covariance for each in mixture])
    parts = np.empty((len(mixture), len(points)))
    for part, each, root, undo in zip(parts, mixture, roots, np.linalg.inv(roots), strict=True):
        whitened = undo @ (points - each.centre).T
        fall = (freedom + dimensions) / 2 * np.log1p(np.einsum("ji,ji->i", whitened, whitened) / freedom)
        part[:] = np.log(each.share) - np.log(root.diagonal()).sum() - fall
    return parts


def _log_density(mixture: Sequence[Component], points: Floats) -> Floats:
    parts = _log_parts(mixture, points)
    top = parts.max(axis=0)
    return np.asarray(top + np.log(np.exp(parts - top).sum(axis=0)))


def _draw(mixture: Sequence[Component], count: int, rng: np.random.Generator) -> Floats:
    dimensions = len(mixture[0].centre)
    parts = []
    freedom = _freedom(dimensions)
    for each, size in zip(mixture, rng.multinomial(count, [each.share for each in mixture]), strict=True):
        normal = np.einsum("ij,kj->ik", rng.standard_normal((size, dimensions)), np.linalg.cholesky(each.covariance))
        parts.append(each.centre + normal / np.sqrt(rng.chisquare(freedom, (size, 1)) / freedom))
    return np.vstack(parts)


def _normalised(mixture: Sequence[Component], least: float) -> list[Component]:
    """No share is so small that its component would go unheard."""
    shares = np.array([each.share for each in mixture])
    shares = np.maximum(shares / shares.sum(), least)
    return [each._replace(share=share) for each, share in zip(mixture, shares / shares.sum(), strict=True)]


def _size(weights: Floats) -> float:
    """Kish's effective number of points."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def _refitted(mixture: Sequence[Component], points: Floats, log_weights: Floats) -> list[Component]:
    """A new component at the point that is worst served, and then a few steps of weighted EM."""
    dimensions = points.shape[1]
    for power in 0.8 ** np.arange(20):  # a few huge weights would shrink the mixture to those points
        weights = np.exp(power * (log_weights - log_weights.max()))
        if _size(weights) > min(20 * dimensions, len(points) / 10):
            break
    weights *= _size(weights) / weights.sum()
    heard = weights > 1e-4 * weights.mean()
    points = points[heard]
    weights = weights[heard]
    # A covariance has many entries to learn, so each leans on its last value as if on this many points.
    inertia = 5.0 + dimensions**2 / 2
    if len(mixture) < _MOST_COMPONENTS:
        worst = points[np.argmax(weights)]
        nearest = mixture[int(np.argmax(_log_parts(mixture, worst[None])))]
        mixture = [*mixture, Component(0.1, worst, nearest.covariance)]
    # a t's scale is less than its covariance
    anchors = mixture
    shrink = 1 - 2 / _freedom(dimensions)
    for _ in range(4):
        parts = _log_parts(mixture, points)
        updated = []
        for own, anchor in zip(weights * special.softmax(parts, axis=0), anchors, strict=True):
            mass = own.sum()
            centre = (np.einsum("i,ij->j", own, points) + anchor.centre) / (mass + 1)
            scatter = (own * (points - centre).T) @ (points - centre)
            updated.append(
                Component(mass + 1e-9, centre, (shrink * scatter + inertia * anchor.covariance) / (mass + inertia))
            )
        mixture = _normalised(updated, 0.2 / len(updated))
    return list(mixture)


def _resampled(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematic resampling, which repeats a point only when its weight calls for that."""
    marks = (np.arange(count) + rng.random()) / count * weights.sum()
    return np.asarray(np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1))


def pareto_shape(weights: Floats) -> float:
    """Hill's estimate, from the largest weights. They have a finite variance below 0.5, and a finite mean below 1."""
    tail = np.sort(weights)[-int(np.sqrt(len(weights))) - 1 :]
    return float(np.log(tail[1:] / tail[0]).mean()) if tail[0] > 0 else np.inf


def _weights(log_weights: Floats) -> Floats:
    return np.asarray(np.exp(log_weights - log_weights.max()))


def importance_sample(
    log_density: Callable[[Floats], Floats], modes: Sequence[Component], draws: int, rng: np.random.Generator
) -> Resample:
    """``log_density`` takes rows of points, and may be off by a constant. ``modes`` approximate it locally."""
    mixture = _normalised(modes, 0.2 / len(modes))
    dimensions = len(modes[0].centre)
    least = max(600, 40 * dimensions)
    budget = _MOST_EFFORT * max(draws, 1000)
    # Fitted to a flatter density, the mixture follows a curved ridge further out. On a normal one that wastes 30%.
    flatter = 1 - np.sqrt(1 - 0.7 ** (2 / dimensions))
    rounds: list[tuple[list[Component], int]] = []
    points = np.zeros((0, dimensions))
    target = np.zeros(0)
    offered = np.zeros(0)
    best = 0.0
    while True:
        new = _draw(mixture, max(least, len(points) // 8), rng)
        heights = log_density(new)
        efficiency = _size(_weights(heights - _log_density(mixture, new))) / len(new)
        spent = len(points) > budget
        if spent or (len(rounds) >= _FEWEST_ROUNDS and efficiency < 1.1 * best and draws / efficiency < budget):
            most = budget / 2 if spent else 3 * draws / efficiency  # more would mean that a part was missed
            while True:
                weights = _weights(heights - _log_density(mixture, new))
                chosen = _resampled(weights, draws, rng)
                size = _size(np.bincount(chosen).astype(np.float64))
                shape = pareto_shape(weights)
                enough = size >= ENOUGH * draws and shape < HEAVY_TAIL
                if enough or len(new) > most:
                    break
                more = _draw(mixture, max(least, len(new) // 4), rng)
                new = np.vstack([new, more])
                heights = np.append(heights, log_density(more))
            if enough or spent:
                return Resample(new[rng.permutation(chosen)], size, shape, len(points) + len(new))
        earlier = [np.full(len(new), -np.inf), *(np.log(count) + _log_density(each, new) for each, count in rounds)]
        points = np.vstack([points, new])
        target = np.append(target, heights)
        offered = np.append(offered, np.logaddexp.reduce(earlier, axis=0))
        offered = np.logaddexp(offered, np.log(len(new)) + _log_density(mixture, points))
        rounds.append((mixture, len(new)))
        mixture = _refitted(mixture, points, flatter * target - offered)
        best = max(best, efficiency)
