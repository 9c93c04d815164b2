"""How far the log-likelihood drops below its maximum: exactly, or by a pilot sample that is corrected to match.

Points are in the optimiser's coordinates, counted from the estimate. There a unit step moves the predictors by about 1.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from msscreen._common import Bools, Floats
from msscreen.fitting.coordinates import Edges, Geometry, Space
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.objective import Objective
from msscreen.fitting.optimise import LocalMaximum, Surface

_PILOT_SIZE = 300  # subjects with each outcome
_CORRECTED = 1.5  # in the predictors: about how far a correction of the pilot reaches
_REMEMBERED = 2000  # points: a table that is asked for again retraces its steps
_ABSURD = 10.0  # a log-likelihood this far above the maximum comes from integrals that have broken down
_PILOT_ERROR = 0.05  # as a share of the drop's departure from a quadratic: it is seldom over 0.02

# Gives the drop at a point, the gradient of the log-likelihood, and a bound on the drop's error.
Evaluate = Callable[[Floats], tuple[float, Floats, float]]


class Estimable(Protocol):
    """What inference needs of a model."""

    names: list[str]
    positive: Bools
    has_data: bool

    @property
    def geometry(self) -> Geometry: ...
    def fitting_objective(self) -> tuple[Objective, float]: ...
    def starts(self) -> list[Floats]: ...
    def ridge(self) -> Floats: ...
    def twins(self, estimate: Estimate) -> list[Floats]: ...
    def summer(self, objective: Objective, params: Floats, clusters: Any) -> Any: ...


class Expansion(NamedTuple):
    """The log-likelihood around one point, to second order."""

    point: Floats
    loglik_drop: float  # the log-likelihood at the estimate, less that here
    gradient: Floats
    curvature: Floats  # a positive estimate of minus the Hessian
    measured: Floats  # where that was last measured, and not just updated
    error: float = 0.0  # a bound on that of the drop, if the pilot gave it
    escape: Floats | None = None  # a direction in which the likelihood never falls, if the point lies far along one


class Deviance:
    """The drop in log-likelihood, ``llf(estimate) - llf(point)``, which is half the likelihood-ratio statistic."""

    def __init__(self, model: Estimable, estimate: Estimate, cov_root: Floats) -> None:
        """``cov_root`` is that of the plain covariance, whatever the fit's standard errors are."""
        self.tick: Callable[[], object] = lambda: None
        self.space = Space(model.geometry, estimate.constraints)
        self.origin = self.space.locate(estimate.params)
        self.whole = Surface(model.fitting_objective()[0].condensed(), self.space, lambda: self.tick())
        self.pilot = Surface(self.whole.objective.pilot(_PILOT_SIZE), self.space, self.whole.tick)
        self.has_pilot = self.pilot.objective is not self.whole.objective
        undo = np.linalg.pinv(cov_root, rcond=1e-14)
        self.curvature: Floats = undo.T @ undo  # it is 0 in the flat directions
        self.highest = 0.0, 0 * self.origin  # the least drop that has been met, and where
        self._cov_root = cov_root
        self._boundary = estimate.boundary
        self._sharp = cov_root @ undo
        self._by_pilot = lru_cache(_REMEMBERED)(self._pilot_drop)
        self._by_whole = lru_cache(_REMEMBERED)(self._whole_drop)

    def params(self, point: Floats) -> Floats:
        """The model's parameters at a point."""
        return self.space.params(self.origin + point)

    def locate(self, params: Floats) -> Floats:
        """The point of some parameters."""
        return self.space.locate(params) - self.origin

    def edges(self, point: Floats) -> Edges:
        return self.space.edges(self.origin + point)

    def information(self, point: Floats) -> Floats:
        """An estimate of the curvature from the pilot's scores."""
        self.pilot.objective.tune(self.params(point))
        return self.pilot.information(self.origin + point)

    @cached_property
    def metric(self) -> Floats:
        """Moves times this are in standard errors; or along a flat direction, about in units of the predictors.

        A move along a boundary counts for next to nothing, since the model is the same all over its plateau.
        """
        assert self._boundary is not None
        plateau = self._boundary @ self._boundary.T
        elsewhere = np.eye(len(plateau)) - plateau
        return np.asarray(np.linalg.cholesky(self.curvature + 0.5 * elsewhere + 1e-3 * plateau), dtype=float)

    @cached_property
    def _top(self) -> float:
        """The log-likelihood at the estimate."""
        self.whole.objective.calibrate(self.space.params(self.origin))
        return self.whole(self.origin, gradient=False)[0]

    @cached_property
    def _matched(self) -> tuple[Surface, float, Floats, Floats]:
        """The pilot, with weights that put its maximum at the estimate; and its height, slope and excess curvature.

        The weights are calibrated as a survey's are, by the least change that makes the scores add up to 0.
        """
        params = self.space.params(self.origin)
        objective = self.pilot.objective
        objective.tune(params)
        scores = self.space.slopes(params, objective.by_unit(params)[1]) @ self._cov_root * objective.weight[:, None]
        change = scores @ np.linalg.lstsq(scores.T @ scores, scores.sum(axis=0), rcond=1e-10)[0]
        matched = Surface(objective.reweighted(np.clip(1 - change, 0.2, 5.0)), self.space, self.whole.tick)
        matched.objective.calibrate(params)
        height, gradient = matched(self.origin)
        curvature = matched.curvature(LocalMaximum(self.origin, height, gradient, self.curvature))
        return matched, height, self._sharp @ gradient, self._sharp @ curvature @ self._sharp - self.curvature

    def _tuned(self, surface: Surface, point: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient, at a resolution that suits the point."""
        surface.objective.tune(self.params(point))
        return surface(self.origin + point)

    def exact(self, point: Floats) -> tuple[float, Floats, float]:
        """The drop, the gradient of the log-likelihood, and an error of 0."""
        return self._by_whole(point.tobytes())

    def _whole_drop(self, coordinates: bytes) -> tuple[float, Floats, float]:
        top = self._top
        point = np.frombuffer(coordinates)
        height, gradient = self._tuned(self.whole, point)
        drop = top - height if top - height > -_ABSURD else np.inf
        if drop < self.highest[0]:
            self.highest = drop, point
        return drop, gradient, 0.0

    def checked(self, point: Floats) -> float:
        """The drop, with integrals that are refined for a point that may be far from the estimate."""
        objective = copy(self.whole.objective)
        objective.calibrate(self.params(point))
        return self._top - Surface(objective, self.space)(self.origin + point, gradient=False)[0]

    def rough(self, point: Floats) -> tuple[float, Floats, float]:
        """The drop and gradient from the pilot, if there is one, and a bound on the drop's error.

        Near the estimate a quadratic gives the pilot the whole cohort's curvature, so that only the terms beyond that
        rest on the sample.
        """
        return self._by_pilot(point.tobytes()) if self.has_pilot else self.exact(point)

    def _pilot_drop(self, coordinates: bytes) -> tuple[float, Floats, float]:
        point = np.frombuffer(coordinates)
        matched, top, slope, curvature = self._matched
        height, gradient = self._tuned(matched, point)
        missed = float(slope @ point - point @ curvature @ point / 2)
        fade, change, change_slope = _faded(point, missed, slope - curvature @ point)
        drop = float(top - height + change)
        if not -_ABSURD < drop < np.inf:
            return np.inf, gradient, 0.0
        beyond_quadratic = min(abs(drop - point @ self.curvature @ point / 2), abs(drop) + 1)
        uncorrected = beyond_quadratic + 0.03 * np.linalg.norm(point) + (1 - fade) * abs(drop)
        return drop, gradient - change_slope, float(_PILOT_ERROR * uncorrected)

    def rough_from(self, known: Expansion) -> Evaluate:
        """A function like ``rough``, tilted to agree with a ``known`` point. Near there its error is that point's."""
        if not self.has_pilot or not known.point.any():
            return self.rough

        def tilted(point: Floats) -> tuple[float, Floats, float]:
            drop_there, gradient_there, _ = self.rough(known.point)
            if not np.isfinite(drop_there):
                return self.exact(point)
            move = point - known.point
            slope = gradient_there - known.gradient
            _, change, change_slope = _faded(move, known.loglik_drop - drop_there + float(slope @ move), slope)
            drop, gradient, error = self.rough(point)
            error = max(error, abs(change))
            return drop + change, gradient - change_slope, min(error, known.error + 1.5 * float(move @ move) * error)

        return tilted


def _faded(move: Floats, change: float, slope: Floats) -> tuple[float, float, Floats]:
    """The share of a correction that is left after a ``move``, and what is left of its change and of its slope.

    It fades as ``exp(-(|move| / _CORRECTED)**4)``, since a ridge may bend away from where it is right.
    """
    distance = float(move @ move) / _CORRECTED**2
    fade = float(np.exp(-(distance**2)))
    return fade, float(fade * change), fade * (slope - change * 4 * distance * move / _CORRECTED**2)
