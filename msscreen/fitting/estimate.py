"""A maximum, examined: is it one, how sharp is it, and in which directions is the likelihood flat?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

from msscreen._common import Bools, Floats
from msscreen._storage import storable
from msscreen.exceptions import Finding, warn
from msscreen.fitting.coordinates import Space
from msscreen.fitting.objective import Objective
from msscreen.fitting.optimise import SAME_HEIGHT, Peak, Surface, climb, find_peaks, settle
from msscreen.formula.constraints import Constraints

_CONVERGED = 1e-5  # twice the log-likelihood that a Newton step would still gain
_FLAT = 1e-4  # curvature, per squared unit of a predictor, below which a direction is flat: a standard error of 100
_WEAK = 1e-2
# A second maximum is close if it lies in the 99% confidence region of the two parameters that share the ridge.
CLOSE = float(stats.chi2.ppf(0.99, 2)) / 2


@storable
class Marginal(NamedTuple):
    """One quantity that has a prior."""

    name: str
    prior: str
    quantiles: Floats  # the prior's, at even steps from 0.05% to 99.95%
    draws: Floats


@storable
class Posterior(NamedTuple):
    draws: Floats  # (draws, parameters)
    marginals: list[Marginal]


@storable
@dataclass(frozen=True)
class Estimate:
    """All that a fit found. Directions are columns in the optimiser's coordinates, which ``basis`` undoes."""

    params: Floats
    llf: float
    constraints: Constraints
    basis: Floats  # (parameters, free): on the working scale
    spread: Floats | None = None  # a square root of the covariance; None if there is none
    boundary: Floats | None = None  # orthonormal: where the likelihood has levelled off towards an edge
    unidentified: Floats | None = None  # orthonormal: where it is flat for any other reason
    cov_type: str = "nonrobust"
    clusters: Any = None  # each unit's number, with cov_type="cluster"
    fitted: bool = True
    retvals: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # the warnings that the fit gave
    posterior: Posterior | None = None  # with one, ``params`` are its medians
    plain_spread: Floats | None = None  # as ``spread`` would be without a sandwich, if there is one
    twins: list[Floats] | None = None  # where other starts ended just as high; None if no others were tried

    @property
    def cov_root(self) -> Floats | None:
        """A square root of the covariance. Saved files call it ``spread``."""
        return self.spread

    def announced(self, found: Sequence[Finding]) -> "Estimate":
        """Give these warnings, and keep them for the summary."""
        for message, category in found:
            self.notes.append(message)
            warn(message, category)
        return self

    def depends_on(self, rows: Floats, directions: Floats | None) -> Bools:
        """Which linear combinations of the working parameters change along these directions."""
        return loads(rows @ self.basis, directions)

    def undetermined(self, rows: Floats) -> Bools:
        return self.depends_on(rows, self.boundary) | self.depends_on(rows, self.unidentified)


def loads(rows: Floats, directions: Floats | None, least: float = 1e-3) -> Bools:
    if directions is None:
        return np.zeros(len(rows), dtype=bool)
    result: Bools = np.linalg.norm(rows @ directions, axis=1) > least * np.linalg.norm(rows, axis=1) + 1e-300
    return result


class Examined(NamedTuple):
    peak: Peak
    converged: bool
    spread: Floats
    boundary: Floats
    unidentified: Floats
    weak: Floats  # directions with a finite but useless standard error
    rising: Floats  # the direction in which the likelihood still rises, if it has not converged


def maximise(
    objective: Objective, space: Space, starts: Sequence[Floats], maxiter: int, tick: Callable[[], object]
) -> tuple[Examined, list[Examined], int]:
    """The highest maximum, those that come close to it, and how often the whole likelihood was computed."""
    objective = objective.condensed()
    surface = Surface(objective, space, tick)
    pilot = Surface(objective.pilot(), space, tick)
    peaks = find_peaks(surface, pilot, starts, maxiter, CLOSE)
    examined = []
    for peak in reversed([peak for peak in peaks if peak.llf > peaks[0].llf - CLOSE]):
        if len(peaks) > 1:
            objective.calibrate(space.params(peak.point))
            peak.llf, peak.gradient = surface(peak.point)
        examined.append(examine(surface, pilot, peak, maxiter))
    best, *others = sorted(examined, key=lambda each: -each.peak.llf)
    if best.converged and best.boundary.shape[1]:
        best = _off_the_edge(surface, pilot, best, maxiter)
    best.peak.twins = peaks[0].twins
    rivals = [each for each in others if each.converged and SAME_HEIGHT < best.peak.llf - each.peak.llf < CLOSE]
    return best, rivals, surface.calls


def _off_the_edge(surface: Surface, pilot: Surface, best: Examined, maxiter: int) -> Examined:
    """A level ridge may end at a boundary, and there it looks like a sound fit. Find a point inside that is as high.

    Such a ridge shows, away from the edge, as a direction in which no subject's likelihood changes.
    """
    space = surface.space
    point = best.peak.point
    excess = space.excess(point)
    rows = space.rows[excess != 0] @ best.boundary
    excess = excess[excess != 0]
    inside = point - best.boundary @ np.linalg.lstsq(rows, excess + 3 * np.sign(excess), rcond=1e-6)[0]
    information = pilot.information(inside)
    if _unscored(information).shape[1] <= best.unidentified.shape[1]:
        return best
    peak = climb(surface, inside, information + np.eye(space.size), maxiter)  # damped, or it would slide out again
    if peak is not None and peak.llf > best.peak.llf - 1e-5:
        other = examine(surface, pilot, settle(surface, peak, maxiter, surface.objective.calibrate), maxiter)
        if other.converged and other.unidentified.shape[1] > best.unidentified.shape[1]:
            return other
    return best


def _unscored(information: Floats) -> Floats:
    size, axes = np.linalg.eigh(information)
    return axes[:, size < 1e-7 + 1e-12 * size.max(initial=0.0)]


def examine(surface: Surface, pilot: Surface, peak: Peak, maxiter: int) -> Examined:
    """Take the Hessian, and finish with Newton's method. Only a point that passes both checks has converged."""
    space = surface.space
    for attempt in range(8):
        curvature = surface.curvature(peak, central=attempt > 1)
        if pilot.objective is not surface.objective:
            pilot.objective.tune(space.params(peak.point))
        flat, size, axes = _split_flat(surface, pilot.information(peak.point), curvature)
        step = axes @ (axes.T @ peak.gradient / np.abs(size))
        saddle = size.min(initial=0.0) < 0
        creep = np.abs(flat.T @ peak.gradient) / space.reach(flat)
        converged = bool(not saddle and peak.gradient @ step < _CONVERGED and creep.max(initial=0.0) < 1e-4)
        if converged or peak.iterations >= maxiter or attempt == 7:
            break
        start = peak.point
        if saddle:
            start = start + axes[:, 0] * np.copysign(0.1 / space.reach(axes[:, 0]), axes[:, 0] @ peak.gradient)
        higher = climb(surface, start, curvature, maxiter - peak.iterations - 1)
        if higher is None or higher.llf < peak.llf - 1e-9:
            peak.iterations += 1
            continue
        higher.iterations += peak.iterations + 1
        peak = higher
    if converged and peak.gradient @ step > 1e-10:
        llf, gradient = surface(peak.point + step)
        if llf >= peak.llf - 1e-13 * abs(llf):
            peak = Peak(peak.point + step, llf, gradient, curvature, peak.iterations, True)
    rising = axes[:, 0] if saddle else step + flat @ (flat.T @ peak.gradient)
    weak = axes[:, size / space.reach(axes) ** 2 < _WEAK]
    boundary, unidentified = space.split_by_saturation(peak.point, flat)
    return Examined(peak, converged, axes / np.sqrt(np.abs(size)), boundary, unidentified, weak, rising[:, None])


def _split_flat(surface: Surface, information: Floats, curvature: Floats) -> tuple[Floats, Floats, Floats]:
    """The flat directions; and across them, the curvature's eigenvalues and axes.

    Along a curved ridge the Hessian is singular only at the exact maximum, but the scores are at every point. So the
    scores propose flat directions, and the Hessian need only agree roughly.
    """
    proposed = _unscored(information)
    size, axes = np.linalg.eigh(proposed.T @ curvature @ proposed)
    flat = proposed @ axes[:, np.abs(size) < _WEAK + 1e-7 * np.abs(curvature).max(initial=0.0)]
    across = linalg.null_space(flat.T) if flat.shape[1] else np.eye(len(curvature))
    size, axes = np.linalg.eigh(across.T @ curvature @ across)
    axes = across @ axes
    level = np.abs(size) / surface.space.reach(axes) ** 2 < _FLAT
    return np.hstack([flat, axes[:, level]]), size[~level], axes[:, ~level]


def sandwich(spread: Floats, middle: Floats) -> Floats:
    """A square root of the robust covariance, from that of the plain one and the products of the scores along it."""
    size, axes = np.linalg.eigh(middle)
    result: Floats = spread @ (axes * np.sqrt(np.maximum(size, 0.0)))
    return result
