"""What is kept of the likelihood when the data are removed: its drop, slope and curvature around the region's edge.

The points follow from the fit alone, never from a person who was asked about.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from msscreen._common import Bools, Floats
from msscreen._storage import storable
from msscreen.fitting.coordinates import from_working, to_working
from msscreen.inference.deviance import Expansion
from msscreen.inference.limits import Limits
from msscreen.inference.profile import positive_definite
from msscreen.inference.quantity import LINEAR, Linked, Quantity
from msscreen.inference.region import Answer, Region
from msscreen.inference.sandwich import Sandwich

_USUAL_ALPHA = 0.05
# The alphas of the regions that are outlined, and how many points random directions may add.
_MOST_POINTS = {_USUAL_ALPHA: 36, 0.2: 0, 0.1: 6, 0.01: 12, 0.001: 0}
_DIRECTIONS = 400
_TOLERANCE = 0.01  # as a share of half an interval
_BETWEEN = 0.08  # the likely error that is allowed at any other alpha, in the same units
_NEAR = 0.3  # in the predictors: the estimate's own curvature serves this far


@storable
@dataclass(frozen=True, eq=False)
class Outline:
    """Known points of a likelihood, from which a Newton step gives any number's limits."""

    sandwich: Sandwich
    working: Floats  # the estimate, on the working scale
    basis: Floats  # (parameters, coordinates)
    positive: Bools
    cap: Floats  # on the working scale
    points: Floats  # (points, coordinates)
    drops: Floats  # in log-likelihood, at each point
    gradients: Floats
    measured: Floats  # where each point's curvature was measured
    escapes: Floats  # (points, coordinates), and 0 where there is none
    roots: Floats  # Cholesky's, of the curvatures at the estimate and at the points that are not near it
    # The summary's numbers: each one's value and then its slopes, and its limits, all after the link.
    quoted: Floats
    quoted_limits: Floats
    null_drops: Floats  # when each parameter is held at 0

    def params(self, point: Floats) -> Floats:
        """The model's parameters at a point."""
        working = np.clip(self.working + self.basis @ point, -self.cap, self.cap)
        return from_working(working, self.positive)

    @cached_property
    def _known(self) -> list[Expansion]:
        roots = self.roots.astype(float)
        curvatures = roots @ roots.transpose(0, 2, 1)
        far = _is_far(self.points)
        own = np.where(far, np.cumsum(far), 0)
        known = []
        for number, point in enumerate(self.points):
            escape = self.escapes[number] if self.escapes[number].any() else None
            expansion = self.drops[number], self.gradients[number], curvatures[own[number]], self.measured[number]
            known.append(Expansion(point, *expansion, escape=escape))
        return known

    def limits(self, linked: Linked, levels: Floats, alpha: float, precise: bool) -> Floats:
        """Each number's limits (numbers, 2), after the link."""
        limits = Limits(linked, levels, self.params)
        limits.learn_from(self._known)
        if round(alpha, 9) not in _MOST_POINTS and limits.in_doubt(_BETWEEN).any():
            raise ValueError(
                f"Without its data, this fit's likelihood is too far from normal for intervals at alpha={alpha:g}. "
                f"Use one of {', '.join(map(str, sorted(_MOST_POINTS)))}, or fit the model again."
            )
        values = limits.values
        if alpha == _USUAL_ALPHA:
            for number, own in np.argwhere(np.isclose(linked.values[:, None], self.quoted[:, 0], 1e-9, 1e-12)):
                if np.allclose(linked.slopes[number], self.quoted[own, 1:], 1e-5, 1e-8):
                    values[number] = self.quoted_limits[own]
        return values

    def null_loglik_drop(self, place: int, precise: bool) -> float:
        """The drop in log-likelihood when one parameter is held at 0."""
        return float(self.null_drops[place])


def outline_of(region: Region, quoted: Sequence[Answer], tested: Sequence[int]) -> Outline:
    """The outline of a region. It repeats the ``quoted`` answers exactly, and the ``tested`` parameters' p-values."""
    space = region.deviance.space
    numbers = [answer.linked for answer in quoted]
    found = [point for alpha in _MOST_POINTS for point in _edge(region, numbers, alpha)]
    known = list({each.point.tobytes(): each for each in found}.values())
    points = np.array([each.point for each in known])
    far = _is_far(points)
    curvatures = [each.curvature for each, own in zip(known, far, strict=True) if own]
    null_drops = np.full(len(space.positive), np.nan)
    null_drops[list(tested)] = [region.null_loglik_drop(place, False) for place in tested]
    definite = [positive_definite(each) for each in [region.deviance.curvature, *curvatures]]
    values_and_slopes = [np.column_stack([each.values, each.slopes]) for each in numbers]
    return Outline(
        sandwich=region.sandwich.anonymous(region.linear(region.axes).slopes),
        working=space.offset + space.basis @ region.deviance.origin,
        basis=space.basis,
        positive=space.positive,
        cap=space.cap,
        points=points,
        drops=np.array([each.loglik_drop for each in known]),
        gradients=np.array([each.gradient for each in known]),
        measured=np.array([each.measured if own else 0 * each.point for each, own in zip(known, far, strict=True)]),
        escapes=np.array([0 * each.point if each.escape is None else each.escape for each in known]),
        roots=np.linalg.cholesky(definite).astype(np.float32),
        quoted=np.vstack([np.empty((0, 1 + space.size)), *values_and_slopes]),
        quoted_limits=np.vstack([np.empty((0, 2)), *(answer.limits for answer in quoted)]),
        null_drops=null_drops,
    )


def _is_far(points: Floats) -> Bools:
    return np.asarray(np.linalg.norm(points, axis=1) > _NEAR)


def _edge(region: Region, quoted: Sequence[Linked], alpha: float) -> list[Expansion]:
    """The landmarks of one region, and points on its edge."""
    landmarks = region.landmarks(alpha)
    found = list[Expansion]()
    for numbers in (region.linear(region.axes), *quoted):
        linked, levels = region.with_limits(numbers, alpha)
        if len(levels):
            found = region.search(linked, levels, alpha, found).known[len(landmarks) :]
    known = [*landmarks, *found]
    escapes = np.reshape([each.escape for each in known if each.escape is not None], (-1, len(known[0].point)))
    for numbers in (region.linear(_random_rows(region, escapes)), *_unlinked_at_boundaries(region)):
        linked, levels = region.with_limits(numbers, alpha)
        if len(levels):
            known = region.sketch(linked, levels, known, _TOLERANCE, _MOST_POINTS[alpha])
    return known


def _unlinked_at_boundaries(region: Region) -> list[Linked]:
    """Random combinations in which a parameter on a boundary counts as a probability, if there is one.

    On its logit the region is a tube with a flared end, and no linear number has its limit in the flare.
    """
    positive = region.model.positive
    parameters = region.linear(np.eye(len(positive)))
    at_edge = parameters.moves_along(region.estimate.boundary)
    if not at_edge.any():
        return []

    def unlinked(working: Floats) -> Floats:
        return np.where(at_edge, special.expit(working), working)

    levels = region.levels(parameters, _USUAL_ALPHA)
    limits = np.tile(parameters.values, (2, 1))
    for number in np.flatnonzero(np.isfinite(levels) & ~parameters.moves_along(region.estimate.unidentified)):
        limits[:, number] += region.line(np.eye(len(positive))[number], _USUAL_ALPHA, False)[0]
    widths = np.ptp(unlinked(limits), axis=0)
    rows = np.random.default_rng(0).standard_normal((_DIRECTIONS // 4, len(positive)))
    rows /= np.where(widths > 0, widths, np.inf)
    quantity = Quantity(lambda params: rows @ unlinked(to_working(params, positive)), LINEAR)
    return [Linked(quantity, region.estimate, positive)]


def _random_rows(region: Region, escapes: Floats) -> Floats:
    """Linear combinations of a few coordinates or of many: even rows in standard errors, and odd ones in predictors.

    The odd rows are level along the ``escapes``, or most searches would run off along those and show nothing.
    """
    estimate = region.estimate
    size = region.deviance.space.size
    rng = np.random.default_rng(0)
    slopes = rng.standard_normal((_DIRECTIONS, size))
    slopes *= rng.random(slopes.shape) < rng.choice([2 / size, 0.5, 1.0], (_DIRECTIONS, 1))
    slopes[::2] = slopes[::2] @ np.linalg.cholesky(region.deviance.curvature + np.eye(size)).T
    assert estimate.unidentified is not None
    slopes -= slopes @ estimate.unidentified @ estimate.unidentified.T
    slopes[1::2] -= slopes[1::2] @ np.linalg.pinv(escapes, 0.1) @ escapes
    return np.asarray(slopes @ np.linalg.pinv(estimate.basis))
