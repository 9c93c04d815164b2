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
    """One multivariate t distribution of a mixture."""

    share: float
    centre: Floats
    covariance: Floats


class Resample(NamedTuple):
    points: Floats  # (draws, dimensions): of equal weight, in random order
    effective_size: float
    pareto_k: float  # NaN if they were never weighted
    evaluations: int


def is_sound(draws: int, effective_size: float, pareto_k: float) -> bool:
    """Whether draws can bear intervals."""
    return effective_size >= ENOUGH / 2 * draws and not pareto_k >= HEAVY_TAIL


def _degrees_of_freedom(dimensions: int) -> float:
    """The degrees of freedom. Heavy tails guard against a poor fit, but waste points in many dimensions."""
    return 4.0 + dimensions / 2


def _log_parts(mixture: Sequence[Component], points: Floats) -> Floats:
    """Each component's log density times its share (components, points), but for a constant.

    With ``L`` the Cholesky root of its scale, in ``d`` dimensions that is::

        log(share) - log(det(L)) - (df + d) / 2 * log(1 + |inv(L) (x - centre)|**2 / df)
    """
    dimensions = points.shape[1]
    df = _degrees_of_freedom(dimensions)
    roots = np.linalg.cholesky([each.covariance for each in mixture])
    parts = np.empty((len(mixture), len(points)))
    for part, each, root, undo in zip(parts, mixture, roots, np.linalg.inv(roots), strict=True):
        whitened = undo @ (points - each.centre).T
        decay = (df + dimensions) / 2 * np.log1p(np.einsum("ji,ji->i", whitened, whitened) / df)
        part[:] = np.log(each.share) - np.log(root.diagonal()).sum() - decay
    return parts


def log_mixture(mixture: Sequence[Component], points: Floats) -> Floats:
    """The mixture's log density at each point, but for a constant."""
    parts = _log_parts(mixture, points)
    top = parts.max(axis=0)
    return np.asarray(top + np.log(np.exp(parts - top).sum(axis=0)))


def draw(mixture: Sequence[Component], count: int, rng: np.random.Generator) -> Floats:
    """So many points from the mixture, component by component."""
    dimensions = len(mixture[0].centre)
    parts = []
    df = _degrees_of_freedom(dimensions)
    for each, size in zip(mixture, rng.multinomial(count, [each.share for each in mixture]), strict=True):
        normal = np.einsum("ij,kj->ik", rng.standard_normal((size, dimensions)), np.linalg.cholesky(each.covariance))
        parts.append(each.centre + normal / np.sqrt(rng.chisquare(df, (size, 1)) / df))
    return np.vstack(parts)


def _normalised(mixture: Sequence[Component], least: float) -> list[Component]:
    """The mixture with shares that add up to 1, of which none is much under the ``least``."""
    shares = np.array([each.share for each in mixture])
    shares = np.maximum(shares / shares.sum(), least)
    return [each._replace(share=share) for each, share in zip(mixture, shares / shares.sum(), strict=True)]


def effective_size(weights: Floats) -> float:
    """Kish's effective number of points: ``sum(w)**2 / sum(w**2)``."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def _refitted(mixture: Sequence[Component], points: Floats, log_weights: Floats) -> list[Component]:
    """The mixture with a new component at the point that is worst served, fitted to weighted points."""
    dimensions = points.shape[1]
    for power in 0.8 ** np.arange(20):  # a few huge weights would shrink the mixture to those points
        weights = np.exp(power * (log_weights - log_weights.max()))
        if effective_size(weights) > min(20 * dimensions, len(points) / 10):
            break
    weights *= effective_size(weights) / weights.sum()
    heard = weights > 1e-4 * weights.mean()
    points = points[heard]
    weights = weights[heard]
    if len(mixture) < _MOST_COMPONENTS:
        worst = points[np.argmax(weights)]
        nearest = mixture[int(np.argmax(_log_parts(mixture, worst[None])))]
        mixture = [*mixture, Component(0.1, worst, nearest.covariance)]
    return fitted(mixture, points, weights)


def fitted(mixture: Sequence[Component], points: Floats, weights: Floats) -> list[Component]:
    """The mixture after a few steps of EM. The weights add up to what the points are worth."""
    dimensions = points.shape[1]
    # A covariance has many entries to learn, so each leans on its last value as if on this many points.
    inertia = 5.0 + dimensions**2 / 2
    anchors = mixture
    shrink = 1 - 2 / _degrees_of_freedom(dimensions)  # a t's scale is less than its covariance
    for _ in range(4):
        parts = _log_parts(mixture, points)
        updated = []
        for own, anchor in zip(weights * special.softmax(parts, axis=0), anchors, strict=True):
            mass = own.sum()
            centre = (np.einsum("i,ij->j", own, points) + anchor.centre) / (mass + 1)
            scatter = (own * (points - centre).T) @ (points - centre)
            covariance = (shrink * scatter + inertia * anchor.covariance) / (mass + inertia)
            updated.append(Component(mass + 1e-9, centre, covariance))
        mixture = _normalised(updated, 0.2 / len(updated))
    return list(mixture)


def resampled(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """The places of so many points, by systematic resampling, which repeats one only if its weight calls for that."""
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
) -> Resample | None:
    """Draws of equal weight from a density, with measures of their quality. None if they are not sound.

    ``log_density`` takes rows of points, and may be off by a constant. ``modes`` approximate it locally.
    """
    mixture = _normalised(modes, 0.2 / len(modes))
    dimensions = len(modes[0].centre)
    least = max(600, 40 * dimensions)
    budget = _MOST_EFFORT * max(draws, 1000)
    # Fitted to a flatter density, the mixture follows a curved ridge further out. On a normal one that wastes 30%.
    flatter = 1 - np.sqrt(1 - 0.7 ** (2 / dimensions))
    rounds: list[tuple[list[Component], int]] = []
    points = np.zeros((0, dimensions))
    log_target = np.zeros(0)
    log_proposal = np.zeros(0)
    best = 0.0
    while True:
        new = draw(mixture, max(least, len(points) // 8), rng)
        heights = log_density(new)
        if np.isfinite(heights).sum() < 2:
            return None
        efficiency = effective_size(_weights(heights - log_mixture(mixture, new))) / len(new)
        spent = len(points) > budget
        if spent or (len(rounds) >= _FEWEST_ROUNDS and efficiency < 1.1 * best and draws / efficiency < budget):
            most = budget / 2 if spent else 3 * draws / efficiency  # more would mean that a part was missed
            while True:
                weights = _weights(heights - log_mixture(mixture, new))
                chosen = resampled(weights, draws, rng)
                size = effective_size(np.bincount(chosen).astype(np.float64))
                shape = pareto_shape(weights)
                enough = size >= ENOUGH * draws and shape < HEAVY_TAIL
                if enough or len(new) > most:
                    break
                more = draw(mixture, max(least, len(new) // 4), rng)
                new = np.vstack([new, more])
                heights = np.append(heights, log_density(more))
            if enough or spent:
                found = Resample(new[rng.permutation(chosen)], size, shape, len(points) + len(new))
                return found if is_sound(draws, size, shape) else None
        earlier = [np.full(len(new), -np.inf), *(np.log(count) + log_mixture(each, new) for each, count in rounds)]
        points = np.vstack([points, new])
        log_target = np.append(log_target, heights)
        log_proposal = np.append(log_proposal, np.logaddexp.reduce(earlier, axis=0))
        log_proposal = np.logaddexp(log_proposal, np.log(len(new)) + log_mixture(mixture, points))
        rounds.append((mixture, len(new)))
        mixture = _refitted(mixture, points, flatter * log_target - log_proposal)
        best = max(best, efficiency)
