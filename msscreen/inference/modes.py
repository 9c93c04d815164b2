"""A posterior's modes and ridges, each with a normal approximation: where importance sampling begins."""

from collections.abc import Callable
from itertools import product
from typing import Self

import numpy as np

from msscreen._common import Bools, Floats
from msscreen.fitting.coordinates import Geometry, Predictor, Space
from msscreen.fitting.objective import PILOT_SIZE, Objective
from msscreen.fitting.optimise import MAXITER, LocalMaximum, NoStart, Surface, ascend, find_maxima
from msscreen.formula.constraints import Constraints
from msscreen.inference.priors import Priors
from msscreen.inference.sampler import Component

_MARGIN = 15.0  # a mode this far below the highest may still be wide enough to matter
_REACH = 7.0  # a ridge is followed until the log density has fallen by this much
_MOST_STEPS = 20  # along one ridge
_MOST_GUESSES = 30  # components in all
_APART = 1.5  # squared standard deviations, within which two components are one


class LogPosterior(Objective):
    """The log posterior ``llf(params(z)) - z'z / 2``. Its parameters ``z`` are the priors' normal deviates."""

    def __init__(self, likelihood: Objective, priors: Priors) -> None:
        self.likelihood = likelihood
        self.priors = priors
        self.weight = likelihood.weight

    def _params(self, normal_deviates: Floats) -> Floats:
        return np.asarray(self.priors.params(normal_deviates[None])[0])

    def _mapped(self, normal_deviates: Floats) -> tuple[Floats, Floats]:
        """The model's parameters, and their derivatives (parameters, normal deviates)."""
        steps = 1e-5 * np.eye(len(normal_deviates))
        params = self.priors.params(np.vstack([normal_deviates, normal_deviates + steps, normal_deviates - steps]))
        ahead, behind = np.split(params[1:], 2)
        return params[0], (ahead - behind).T / 2e-5

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        own, slopes = self._mapped(params)
        loglike, score = self.likelihood.by_unit(own)
        share = 1 / self.weight.sum()
        return loglike - share * params @ params / 2, np.einsum("ij,jk->ik", score, slopes) - share * params

    def total(self, params: Floats, *, gradient: bool = True) -> tuple[float, Floats]:
        own, slopes = self._mapped(params)
        if not np.isfinite(slopes).all() or not self.likelihood.trusts(own):
            return -np.inf, np.zeros(len(params))
        llf, score = self.likelihood.total(own, gradient=gradient)
        return llf - float(params @ params) / 2, score @ slopes - params

    def information_root(self, params: Floats) -> Floats:
        own, slopes = self._mapped(params)
        return np.vstack([np.einsum("ij,jk->ik", self.likelihood.information_root(own), slopes), np.eye(len(params))])

    def collapsed(self, params: Floats) -> Bools:
        return np.full(len(params), self.likelihood.collapsed(self._params(params)).any())

    def tune(self, params: Floats) -> bool:
        own = self._params(params)
        return bool(np.isfinite(own).all()) and self.likelihood.tune(own)

    def calibrate(self, params: Floats) -> bool:
        return self.likelihood.calibrate(self._params(params))

    def crossings(self, best: Floats, other: Floats, margin: float) -> list[Floats]:
        starts = self.likelihood.crossings(self._params(best), self._params(other), margin)
        return [self.priors.start(start) for start in starts]

    def pilot(self, size: int = PILOT_SIZE) -> Self:
        small = self.likelihood.pilot(size)
        return self if small is self.likelihood else type(self)(small, self.priors)


def _space(size: int, held: Constraints | None = None) -> Space:
    """The optimiser's coordinates for so many normal deviates. A step of 1 in one changes a predictor by about 2."""
    everything = Predictor(slice(0, size), 2 * np.eye(size), -np.inf, np.inf)
    return Space(Geometry([""] * size, np.zeros(size, dtype=bool), [everything]), Constraints.none(size), held)


def _laplace(height: float, centre: Floats, curvature: Floats) -> Component:
    """Laplace's normal approximation around a point with this log density and curvature."""
    bends, axes = np.linalg.eigh(curvature)
    variances = 1 / np.maximum(np.abs(bends), 0.5)  # hardly wider than the prior
    return Component(float(np.exp(height + np.log(variances).sum() / 2)), centre, axes * variances @ axes.T)


def _along_ridge(target: LogPosterior, mode: Component, top: float, place: int, side: int) -> list[Component]:
    """Normal approximations at steps along one deviate's profile, for as far as the posterior reaches."""
    found = list[Component]()
    last = mode
    row = np.eye(len(mode.centre))[[place]]
    while len(found) < _MOST_STEPS:
        variance = last.covariance[place, place]
        step = min(1.5 * np.sqrt(variance), 0.7)
        guess = last.centre + side * step * last.covariance[place] / variance
        surface = Surface(target, _space(len(guess), Constraints(row, guess[[place]])))
        target.tune(guess)
        maximum = ascend(surface, surface.space.locate(guess), None, 8)
        if maximum is None or maximum.llf < top - _REACH:
            break
        centre = surface.space.params(maximum.point)
        root = target.information_root(centre)
        information = np.einsum("ij,ik->jk", root, root)
        if not np.isfinite(information).all():
            break
        last = _laplace(maximum.llf - top, centre, information + row.T @ row / (2 * step) ** 2)
        found.append(last)
    return found


def _is_normal(target: LogPosterior, mode: Component, height: float, place: int, side: int) -> bool:
    """Whether one deviate's profile, three standard deviations out, has fallen about as a normal one would."""
    move = 3 * side * mode.covariance[place] / np.sqrt(mode.covariance[place, place])
    target.tune(mode.centre + move)
    with np.errstate(all="ignore"):
        there, slope = target.total(mode.centre + move)
    gain = (slope @ mode.covariance @ slope - (slope @ move / 3) ** 2) / 2
    return bool(gain < 1 and height - there - gain > 3.5)


def _is_new(centre: Floats, found: list[Component]) -> bool:
    gaps = [(centre - other.centre, other.covariance) for other in found]
    return all(gap @ np.linalg.solve(covariance, gap) > _APART for gap, covariance in gaps)


def components(
    target: LogPosterior, starts: list[Floats], twins: Callable[[Floats], list[Floats]], tick: Callable[[], object]
) -> list[Component]:
    """Normal approximations at each mode, and along the ridges that lead from them. There may be none.

    ``twins`` gives the parameters at which the likelihood may be as high as at some others.
    """
    space = _space(len(starts[0]))
    surface = Surface(target, space, tick)
    undo = np.linalg.inv(space.basis)
    try:
        maxima = find_maxima(surface, Surface(target.pilot(), space, tick), starts, MAXITER, _MARGIN)
    except NoStart:
        return []
    top = maxima[0].llf
    modes = list[Component]()
    heights = list[float]()

    def add(maximum: LocalMaximum | None) -> None:
        if maximum is None or maximum.llf < top - _MARGIN or not _is_new(space.params(maximum.point), modes):
            return
        centre = space.params(maximum.point)
        target.calibrate(centre)
        maximum.llf, maximum.gradient = surface(maximum.point)
        curvature = undo.T @ surface.curvature(maximum, central=True) @ undo
        if np.isfinite(maximum.llf + curvature.sum()):
            modes.append(_laplace(min(maximum.llf - top, _MARGIN), centre, curvature))
            heights.append(maximum.llf)

    for maximum in maxima:
        add(maximum)
    # The search for a maximum counts two of one height as one. Here each holds its share.
    exchanged = twins(target.priors.params(space.params(maxima[0].point)[None])[0])
    rivals = [*(space.params(point) for each in maxima for point in each.twins), *map(target.priors.start, exchanged)]
    for start in rivals:
        if _is_new(start, modes):
            target.tune(start)
            add(ascend(surface, space.locate(start), None, MAXITER))
    if not modes:
        return []
    target.calibrate(modes[0].centre)
    largest = max(mode.share for mode in modes)
    kept = [(height, mode) for height, mode in zip(heights, modes, strict=True) if mode.share > 1e-5 * largest]
    found = [mode for _, mode in kept]
    for (height, mode), place, side in product(kept, range(space.size), (-1, 1)):
        if space.size > 1 and len(found) < _MOST_GUESSES and not _is_normal(target, mode, height, place, side):
            for each in _along_ridge(target, mode, top, place, side):
                if _is_new(each.centre, found):
                    found.append(each)
            tick()
    return found
