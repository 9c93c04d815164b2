"""Draws from a posterior that no mixture fits: sequential Monte Carlo, tempered from the prior.

Particles start as the prior's. The likelihood is then turned on by degrees, and after each step they are resampled and
moved by Metropolis's rule (Del Moral, Doucet and Jasra 2006). It needs no mode to start from, but is far slower.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, stats

from msscreen._common import Floats
from msscreen.inference.sampler import (
    Component,
    Resample,
    draw,
    effective_size,
    fitted,
    log_mixture,
    resampled,
)

_PARTICLES = 600
_COMPONENTS = 12
_MOST_TEMPERATURES = 50
# The rank correlation between where the particles were and where they are, and the sweeps allowed to bring it down.
_ON_THE_WAY = 0.5, 8
_BETWEEN_DRAWS = 0.2, 60


class _Particles:
    def __init__(self, loglike: Callable[[Floats], Floats], dimensions: int, rng: np.random.Generator) -> None:
        self._loglike = loglike
        self._rng = rng
        self.points = rng.standard_normal((2 * _PARTICLES, dimensions))
        self.heights = loglike(self.points)
        self.evaluations = len(self.points)
        self.power = 0.0  # of the likelihood

    def cool(self) -> None:
        """Raise the power until the particles are worth half as many, and draw equal ones from them."""
        possible = np.flatnonzero(np.isfinite(self.heights))
        heights = self.heights[possible] - self.heights.max()

        def excess(log_step: float) -> float:
            return effective_size(np.exp(np.exp(log_step) * heights)) - len(heights) / 2

        rest = np.log1p(-self.power)
        step = rest if excess(rest) >= 0 else optimize.brentq(excess, -700.0, rest)
        self.power = 1.0 if step == rest else self.power + np.exp(step)
        kept = self._rng.permutation(possible[resampled(np.exp(np.exp(step) * heights), _PARTICLES, self._rng)])
        self.points = self.points[kept]
        self.heights = self.heights[kept]

    def _try(self, proposed: Floats, log_odds: Floats | float = 0.0) -> None:
        """Metropolis's step. ``log_odds`` are those of proposing the way back, against the way there."""
        heights = self._loglike(proposed)
        self.evaluations += len(heights)
        gain = self.power * (heights - self.heights) + ((self.points**2).sum(axis=1) - (proposed**2).sum(axis=1)) / 2
        accepted = -self._rng.exponential(size=len(gain)) < gain + log_odds
        self.points = np.where(accepted[:, None], proposed, self.points)
        self.heights = np.where(accepted, heights, self.heights)

    def _mixture(self) -> list[Component]:
        covariance = np.atleast_2d(np.cov(self.points.T)) + 1e-12 * np.eye(self.points.shape[1])
        mixture = [Component(1 / _COMPONENTS, centre, covariance) for centre in self.points[:_COMPONENTS]]
        for _ in range(4):
            mixture = fitted(mixture, self.points, np.ones(_PARTICLES))
        return mixture

    def shuffle(self, wanted: float, most: int) -> float:
        """Move the particles until they have forgotten where they were. Returns the correlation that is left.

        A draw from a mixture can cross to another mode. A share of the gap between two others follows a ridge.
        """
        before = stats.zscore(stats.rankdata(self.points, axis=0))
        mixture = self._mixture()
        for _ in range(most // 2):
            proposed = self._rng.permutation(draw(mixture, _PARTICLES, self._rng))
            self._try(proposed, log_mixture(mixture, self.points) - log_mixture(mixture, proposed))
            one, other = self.points[self._rng.integers(_PARTICLES, size=(2, _PARTICLES))]
            self._try(self.points + (one - other) * 10 ** self._rng.uniform(-1.5, 0.0, (_PARTICLES, 1)))
            memory = float((before * stats.zscore(stats.rankdata(self.points, axis=0))).mean(axis=0).max())
            if memory < wanted:
                break
        return memory


def tempered_sample(
    loglike: Callable[[Floats], Floats], dimensions: int, draws: int, rng: np.random.Generator
) -> Resample | None:
    """Draws of equal weight, under a standard normal prior. None if the particles do not mix."""
    particles = _Particles(loglike, dimensions, rng)
    if np.isfinite(particles.heights).sum() < 10 * dimensions:
        return None
    for _ in range(_MOST_TEMPERATURES):
        particles.cool()
        if not particles.shuffle(*_ON_THE_WAY) < 1 or particles.power == 1:
            break
    found = list[Floats]()
    worst = 0.0
    while len(found) * _PARTICLES < draws:
        memory = particles.shuffle(*_BETWEEN_DRAWS) if particles.power == 1 else 1.0
        if not memory < _BETWEEN_DRAWS[0]:
            return None
        found.append(particles.points)
        worst = max(worst, memory)
    points = rng.permutation(np.vstack(found))[:draws]
    return Resample(points, draws * (1 - worst) / (1 + worst), np.nan, particles.evaluations)
