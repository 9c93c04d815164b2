"""A maximum, examined: is it one, how sharp is it, where is the likelihood flat, and what must the user be told?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

from msscreen._common import Bools, Floats, listing
from msscreen._storage import storable
from msscreen.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    Finding,
    IdentificationWarning,
    MultipleMaximaWarning,
    warn,
)
from msscreen.fitting.coordinates import Space, leverage, to_working
from msscreen.fitting.objective import Objective
from msscreen.fitting.optimise import SAME_HEIGHT, LocalMaximum, Surface, ascend, find_maxima, settle
from msscreen.formula.constraints import Constraints

_QUADRATIC = 1e-4  # in the predictors: the outcome of a step this short is known without a pass over the cohort
_CONVERGED = 1e-5  # twice the log-likelihood that a Newton step would still gain
_FLAT = 1e-4  # curvature, per squared unit of a predictor, below which a direction is flat: a standard error of 100
_WEAK = 1e-2
# A second maximum is close if it lies in the 99% confidence region of the two parameters that share the ridge.
CLOSE = float(stats.chi2.ppf(0.99, 2)) / 2


@storable
class Marginal(NamedTuple):
    """One quantity that has a prior."""

    quantity: str  # the name under which the prior is given
    where: str  # for whom and when it holds; empty if it is the same for all
    prior: str
    quantiles: Floats  # the prior's, at even steps from 0.05% to 99.95%
    draws: Floats

    @property
    def label(self) -> str:
        return f"{self.quantity}, at {self.where}" if self.where else self.quantity

    @classmethod
    def _restore(cls, name: str | None = None, **fields: Any) -> "Marginal":
        """Older files hold the ``label`` alone, as ``name``."""
        if name is not None:
            fields["quantity"], _, fields["where"] = name.partition(", at ")
        return cls(**fields)


@storable
class Posterior(NamedTuple):
    """Draws of equal weight, and each prior beside the draws of its quantity."""

    draws: Floats  # (draws, parameters)
    marginals: list[Marginal]
    centre: Floats | None = None  # their mean, if that is as likely as they are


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

    @property
    def plain_cov_root(self) -> Floats | None:
        """A square root of a robust fit's covariance without its sandwich. Saved files call it ``plain_spread``."""
        return self.plain_spread

    def point(self, positive: Bools) -> Floats:
        """The parameters, wherever one set must serve. Of a posterior, its centre or else its most central draw.

        The medians will not do: where parameters are correlated, they make a point that no draw is near.
        """
        if self.posterior is None:
            return self.params
        if self.posterior.centre is not None:
            return self.posterior.centre
        working = to_working(self.posterior.draws, positive)
        return np.array(self.posterior.draws[leverage(working - working.mean(axis=0)).argmin()])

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
        """Which linear combinations of the working parameters are on a boundary, or not identified."""
        return self.depends_on(rows, self.boundary) | self.depends_on(rows, self.unidentified)


def loads(rows: Floats, directions: Floats | None, least: float = 1e-3) -> Bools:
    """Which rows have more than the ``least`` share of their length along some orthonormal directions."""
    if directions is None:
        return np.zeros(len(rows), dtype=bool)
    result: Bools = np.linalg.norm(rows @ directions, axis=1) > least * np.linalg.norm(rows, axis=1) + 1e-300
    return result


class Examined(NamedTuple):
    """A local maximum, with the directions around it sorted by how the likelihood behaves along them."""

    maximum: LocalMaximum
    converged: bool
    cov_root: Floats  # (coordinates, sharp directions): a square root of the plain covariance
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
    maxima = find_maxima(surface, pilot, starts, maxiter, CLOSE)
    examined = []
    close = [maximum for maximum in maxima if maximum.llf > maxima[0].llf - CLOSE]
    for maximum in reversed(close):
        if len(maxima) > 1:
            objective.calibrate(space.params(maximum.point))
            maximum.llf, maximum.gradient = surface(maximum.point)
        examined.append(examine(surface, pilot, maximum, maxiter))
    best, *others = sorted(examined, key=lambda each: -each.maximum.llf)
    if best.converged and best.boundary.shape[1]:
        best = _off_the_edge(surface, pilot, best, maxiter)
    best.maximum.twins = maxima[0].twins
    rivals = [each for each in others if each.converged and SAME_HEIGHT < best.maximum.llf - each.maximum.llf < CLOSE]
    return best, rivals, surface.calls


def _off_the_edge(surface: Surface, pilot: Surface, best: Examined, maxiter: int) -> Examined:
    """A level ridge may end at a boundary, and there it looks like a sound fit. Find a point inside that is as high.

    Such a ridge shows, away from the edge, as a direction in which no subject's likelihood changes.
    """
    space = surface.space
    point = best.maximum.point
    excess = space.excess(point)
    rows = space.rows[excess != 0] @ best.boundary
    excess = excess[excess != 0]
    inside = point - best.boundary @ np.linalg.lstsq(rows, excess + 3 * np.sign(excess), rcond=1e-6)[0]
    information = pilot.information(inside)
    if _unscored(information).shape[1] <= best.unidentified.shape[1]:
        return best
    maximum = ascend(surface, inside, information + np.eye(space.size), maxiter)  # damped, or it would slide out again
    if maximum is not None and maximum.llf > best.maximum.llf - 1e-5:
        maximum = settle(surface, maximum, maxiter, surface.objective.calibrate)
        other = examine(surface, pilot, maximum, maxiter)
        if other.converged and other.unidentified.shape[1] > best.unidentified.shape[1]:
            return other
    return best


def _unscored(information: Floats) -> Floats:
    """Orthonormal directions in which no unit's likelihood changes: the null space of the information."""
    size, axes = np.linalg.eigh(information)
    return axes[:, size < 1e-7 + 1e-12 * size.max(initial=0.0)]


def examine(surface: Surface, pilot: Surface, maximum: LocalMaximum, maxiter: int) -> Examined:
    """Take the Hessian, finish with Newton's method, and sort the directions into sharp and flat.

    With gradient ``g`` and Hessian ``-H``, a point has converged if, across the flat directions, ``H`` is positive and
    ``g' inv(H) g`` is negligible; and if along them the likelihood no longer creeps up.
    """
    space = surface.space
    for attempt in range(8):
        curvature = surface.curvature(maximum, central=attempt > 1)
        if pilot.objective is not surface.objective:
            pilot.objective.tune(space.params(maximum.point))
        flat, size, axes = _split_flat(surface, pilot.information(maximum.point), curvature)
        step = axes @ (axes.T @ maximum.gradient / np.abs(size))
        saddle = size.min(initial=0.0) < 0
        creep = np.abs(flat.T @ maximum.gradient) / space.reach(flat)
        converged = bool(not saddle and maximum.gradient @ step < _CONVERGED and creep.max(initial=0.0) < 1e-4)
        if converged or maximum.iterations >= maxiter or attempt == 7:
            break
        start = maximum.point
        if saddle:
            start = start + axes[:, 0] * np.copysign(0.1 / space.reach(axes[:, 0]), axes[:, 0] @ maximum.gradient)
        higher = ascend(surface, start, curvature, maxiter - maximum.iterations - 1)
        if higher is None or higher.llf < maximum.llf - 1e-9:
            maximum.iterations += 1
            continue
        higher.iterations += maximum.iterations + 1
        maximum = higher
    if converged and maximum.gradient @ step > 1e-10:
        if space.reach(step) < _QUADRATIC:
            llf = maximum.llf + float(maximum.gradient @ step) / 2
            gradient = maximum.gradient - curvature @ step
        else:
            llf, gradient = surface(maximum.point + step)
        if llf >= maximum.llf - 1e-13 * abs(llf):
            maximum = LocalMaximum(maximum.point + step, llf, gradient, curvature, maximum.iterations, reached=True)
    rising = axes[:, 0] if saddle else step + flat @ (flat.T @ maximum.gradient)
    weak = axes[:, size / space.reach(axes) ** 2 < _WEAK]
    boundary, unidentified = space.split_by_saturation(maximum.point, flat)
    return Examined(maximum, converged, axes / np.sqrt(np.abs(size)), boundary, unidentified, weak, rising[:, None])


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


def sandwich(cov_root: Floats, meat: Floats) -> Floats:
    """A square root of the robust covariance ``R M R'``.

    ``R`` is a root of the plain covariance, and the meat ``M`` sums the squares and products of the scores times ``R``.
    """
    size, axes = np.linalg.eigh(meat)
    result: Floats = cov_root @ (axes * np.sqrt(np.maximum(size, 0.0)))
    return result


def findings(space: Space, best: Examined, rivals: Sequence[Examined]) -> list[Finding]:
    """The warnings that a maximum calls for: no convergence, a boundary, weak or no identification, or a rival."""
    names = np.array(space.geometry.names)

    def named(directions: Floats, least: float = 1e-3) -> str:
        lengths = np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        return listing(names[loads(space.basis, directions / lengths, least)], 12)

    if not best.converged:
        message = (
            f"The fit did not converge in {best.maximum.iterations} iterations: the likelihood still rises along "
            f"{named(best.rising, 0.1) or listing(names, 12)}. These are not maximum likelihood estimates, and have no "
            "standard errors. Raise maxiter; if that does not help, simplify those blocks or hold one with ms.Fixed."
        )
        return [(message, ConvergenceWarning)]
    found: list[Finding] = []
    if best.boundary.shape[1]:
        message = (
            f"The estimate of {named(best.boundary)} is on its boundary: a probability of 0 or 1, a rate of 0 or "
            "infinity, a spread of 0, or an extreme shape, for some or all subjects. It has no standard error, and the "
            "others' are those with it held there; the intervals allow for it. If a rare level is the cause, merge it "
            "into another."
        )
        found.append((message, BoundaryWarning))
    if best.unidentified.shape[1]:
        message = (
            f"The data cannot identify {named(best.unidentified)}: other values fit equally well, so these are "
            "arbitrary and have no standard errors. Hold one with ms.Fixed or fit_constrained, or simplify the model."
        )
        found.append((message, IdentificationWarning))
    if best.weak.shape[1]:
        message = (
            f"The data barely identify {named(best.weak, 0.1)}, so the intervals are wide, and the standard errors "
            "mean little. To narrow them, hold one at an outside estimate with ms.Fixed or fit_constrained."
        )
        found.append((message, IdentificationWarning))
    for rival in rivals[:1]:
        apart = (rival.maximum.point - best.maximum.point)[:, None]
        moved = loads(space.basis, apart / np.linalg.norm(apart), 0.1)
        there = zip(names[moved][:8], space.params(rival.maximum.point)[moved], strict=False)
        message = (
            f"A second maximum is only {best.maximum.llf - rival.maximum.llf:.2f} lower in log-likelihood, at "
            f"{', '.join(f'{name} = {value:.3g}' for name, value in there)}. The higher one is returned. The "
            "intervals allow for both, and the standard errors do not. See mle_retvals['other_maxima']."
        )
        found.append((message, MultipleMaximaWarning))
    return found
