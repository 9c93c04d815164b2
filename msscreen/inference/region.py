"""The confidence region of a fit that has its data: the parameters that a likelihood-ratio test accepts.

A number's interval is its range over that region.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from msscreen._common import Bools, Floats
from msscreen.exceptions import collected
from msscreen.fitting.estimate import CLOSE, Estimate
from msscreen.fitting.optimise import MAXITER, LocalMaximum, ascend, find_maxima
from msscreen.fitting.progress import progress
from msscreen.inference.deviance import Deviance, Estimable, Expansion
from msscreen.inference.held import hold
from msscreen.inference.limits import Limits
from msscreen.inference.profile import inverse, with_curvature_measured
from msscreen.inference.quantity import LINEAR, Linked, Quantity
from msscreen.inference.sandwich import Sandwich

_REGULAR = 1.0  # a direction is near enough to normal if its Wald limits move no predictor by more than this
_SHAPE_WEIGHT = 2.0  # a likelihood levels off sooner along the log of a shape
# A region is far from an ellipsoid if it reaches further than either of these:
_WINDING = 3.0  # in the predictors
_WINDING_ERRORS = 20.0  # standard errors, as along a narrow ridge that curves
_ALONE = 100  # linear numbers, up to which each is searched for by itself, so that no table sways another
_LINE = 0.005  # the error of such a number, as a share of half its interval
_LEVEL = 0.3  # a profile whose drop grows by less than this share of itself, over a unit of the predictors
_OFF_THE_EDGE = 0.05  # the drop at which searches set out from a maximum on a boundary
_HIGHER = 0.05  # in log-likelihood: more than the error of any integral
_DECISIVE = 20.0  # a drop whose p-value, under 1e-9, need not be exact
_PATIENCE = 40  # steps of an ascent that need not be exact
# Tolerances of a drop, as shares of itself plus 1:
_EXACT = 1e-7
_ROUGH = 2e-3


class Answer(NamedTuple):
    """Some numbers, and their limits (numbers, 2) after the link."""

    linked: Linked
    limits: Floats


class Region:
    """The parameters at which the drop in log-likelihood is within a level, and the searches that find its edge."""

    def __init__(self, model: Estimable, estimate: Estimate, sandwich: Sandwich) -> None:
        self.model = model
        self.estimate = estimate
        self.sandwich = sandwich
        self.deviance = Deviance(model, estimate, sandwich.whiten)
        self._lock = threading.RLock()  # a likelihood's resolution changes as it is searched
        self._maxima = dict[float, list[tuple[Expansion, Expansion]]]()  # by how far below the highest they may lie
        self._landmarks = dict[float, list[Expansion]]()  # by alpha
        self._lines = dict[tuple[bytes, float, bool], tuple[Floats, list[Expansion]]]()
        self._record: list[Answer] | None = None
        self._nulls = dict[tuple[int, bool], float]()

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Hold the lock and show progress. Warnings about trial points say nothing of the answer, and are dropped."""
        with self._lock, progress("Profiling") as tick, collected(), np.errstate(all="ignore"):
            self.deviance.tick = tick
            yield

    @contextmanager
    def recording(self) -> Iterator[list[Answer]]:
        """Gives a list of what ``limits`` answers meanwhile. Other threads wait."""
        with self._lock:
            self._record = []
            try:
                yield self._record
            finally:
                self._record = None

    def linear(self, rows: Floats) -> Linked:
        """Linear combinations of the working parameters."""
        positive = self.model.positive
        return Linked(Quantity.linear(rows, 0.0, LINEAR, positive), self.estimate, positive)

    def levels(self, linked: Linked, alpha: float) -> Floats:
        """The drop in log-likelihood at each number's limits."""
        return self.sandwich.levels(linked.slopes, linked.moves_along(self.estimate.boundary), alpha)

    def joint_levels(self, linked: Linked, coverages: Sequence[float]) -> Floats:
        """The drops at the edges of joint confidence regions of some numbers."""
        count = len(linked.values)
        scaling = self.sandwich.joint_scaling(linked.slopes, count)
        if np.isnan(scaling.below):
            raise ValueError("The clusters are too few for a joint confidence region. Fit without clusters.")
        return np.asarray(scaling.effect * count * scaling.reference().ppf(coverages) / 2)

    def limits(self, linked: Linked, levels: Floats, alpha: float, precise: bool) -> Floats:
        """Each number's limits (numbers, 2), after the link."""
        with self._working():
            limits = self._limits(linked, levels, alpha, precise)
            if self._record is not None:
                self._record.append(Answer(linked, limits))
            return limits

    def _limits(self, linked: Linked, levels: Floats, alpha: float, precise: bool) -> Floats:
        if linked.quantity.rows is not None and len(levels) <= _ALONE:
            margins = [self.line(row, alpha, precise)[0] for row in linked.quantity.rows]
            return np.asarray(linked.values[:, None] + margins)
        also = []
        if np.isposinf(linked.natural).any():  # a mean that is infinite at the estimate may not be at other shapes
            shapes = np.eye(len(self.model.names))[self.model.positive & self.estimate.basis.any(axis=1)]
            also = [point for row in shapes for point in self.line(row, alpha, False)[1]]
        return self.search(linked, levels, alpha, also, precise=precise).values

    def search(
        self,
        linked: Linked,
        levels: Floats,
        alpha: float,
        also: Sequence[Expansion] = (),
        *,
        precise: bool = False,
        tolerance: float = 0.0,
    ) -> Limits:
        """These numbers' limits, searched for from the landmarks and from any points that are ``also`` known."""
        with self._working():
            landmarks = self.landmarks(alpha)
            limits = Limits(linked, levels, self.deviance.params, winding=self._winds(landmarks))
            limits.learn_from(landmarks, hopeful=True)
            limits.learn_from(also)
            limits.search(self.deviance, precise=precise, tolerance=tolerance)
            return limits

    def sketch(
        self, linked: Linked, levels: Floats, known: Sequence[Expansion], tolerance: float, most: int
    ) -> list[Expansion]:
        """The ``known`` points, and at ``most`` so many more, where these numbers' limits are most in doubt."""
        with self._working():
            limits = Limits(linked, levels, self.deviance.params)
            limits.learn_from(known)
            limits.search(self.deviance, tolerance=tolerance, most=most)
            return limits.known

    def line(self, row: Floats, alpha: float, precise: bool) -> tuple[Floats, list[Expansion]]:
        """A linear number's limits less its estimate, and the points that were found on the way."""
        if row.any() and row[row != 0][0] < 0:
            margins, points = self.line(-row, alpha, precise)
            return -margins[::-1], points
        key = (row + 0.0).tobytes(), alpha, precise  # adding 0 turns -0.0 into 0.0
        if key not in self._lines:
            linked = self.linear(row[None])
            also = self.line(row, alpha, False)[1] if precise else []
            levels = self.levels(linked, alpha)
            tolerance = 0.0 if precise else _LINE
            found = self.search(linked, levels, alpha, also, precise=precise, tolerance=tolerance)
            self._lines[key] = found.values[0] - linked.values, found.known[len(self.landmarks(alpha)) :]
        return self._lines[key]

    def with_limits(self, linked: Linked, alpha: float) -> tuple[Linked, Floats]:
        """Those of some numbers that can have an interval, and their levels."""
        levels = self.levels(linked, alpha)
        usable = linked.slopes.any(axis=1) & np.isfinite(levels) & ~linked.moves_along(self.estimate.unidentified)
        return linked.only(np.flatnonzero(usable)), levels[usable]

    @cached_property
    def axes(self) -> Floats:
        """Rows for what trades off, and for each parameter."""
        rows = np.vstack([self.model.ridge(), np.eye(len(self.estimate.params))])
        return np.asarray(rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])])

    def landmarks(self, alpha: float) -> list[Expansion]:
        """Where searches may start: the maxima, and the ends of the region wherever it is far from an ellipsoid."""
        if alpha in self._landmarks:
            return self._landmarks[alpha]
        linked, levels = self.with_limits(self.linear(self.axes), alpha)
        found = self.near_maxima(levels.max(initial=0.0))
        irregular = np.zeros(len(levels), dtype=bool)
        assert linked.quantity.rows is not None
        weight = np.where(linked.quantity.rows[:, self.model.positive].any(axis=1), _SHAPE_WEIGHT, 1.0)
        for maximum in found:
            towards = linked.slopes @ inverse(maximum.curvature)
            room = 2 * (levels - maximum.loglik_drop) / np.einsum("ij,ij->i", towards, linked.slopes)
            irregular |= weight * self.deviance.space.reach((towards * np.sqrt(room)[:, None]).T) > _REGULAR
        # A boundary or a second maximum, however low, hints at other ridges than the estimate's own.
        assert self.estimate.boundary is not None
        rugged = bool(self.estimate.boundary.size) or len(self._maxima_within(CLOSE)) > 1
        doubtful = rugged & (linked.quantity.rows[:, None] == self.model.ridge()).all(axis=2).any(axis=1)
        for number in np.flatnonzero(doubtful)[:1]:
            alone = linked.only(np.array([number]))
            for start in self._starts:
                point = self.profile_at(alone, alone.values + alone.slopes @ start.point, [start])
                found += self._if_within(point, levels[number])
        which = np.flatnonzero(irregular | doubtful)
        if len(which):
            found = self._ends(linked.only(which), levels[which], doubtful[which], found)
        return self._landmarks.setdefault(alpha, found)

    def _winds(self, points: Sequence[Expansion]) -> bool:
        """Whether these points show the region to reach far from the estimate."""
        moves = np.array([each.point for each in points])
        reach = self.deviance.space.reach(moves.T)
        squared_errors = np.einsum("ij,jk,ik->i", moves, self.deviance.curvature, moves)
        return bool(reach.max() > _WINDING or squared_errors.max() > _WINDING_ERRORS**2)

    def _ends(self, linked: Linked, levels: Floats, doubtful: Bools, maxima: list[Expansion]) -> list[Expansion]:
        """The maxima, and the points at these numbers' limits.

        Where a profile is nearly level at its limit it may rise again, so the model's own starts are tried beyond.
        """
        found = list[Expansion]()
        beyond = maxima
        tried = set[tuple[int, int, float]]()
        while beyond:
            limits = Limits(linked, levels, self.deviance.params)
            limits.learn_from(found)
            limits.learn_from(beyond, hopeful=True)
            limits.search(self.deviance)
            found = limits.known
            beyond = []
            level = limits.steepness < _LEVEL
            for number, side in np.argwhere((level | doubtful[:, None]) & np.isfinite(limits.values)):
                alone = linked.only(np.array([number]))
                unit = np.linalg.norm(linked.slopes[number])
                further = unit if level[number, side] else 0.03 * min(np.ptp(limits.values[number]), 4 * unit)
                value = limits.values[[number], side] + (2 * side - 1) * further
                key = number, side, round(value.item() / further)
                if key not in tried:
                    tried.add(key)
                    nearest = min(found, key=lambda each: abs(alone.values + alone.slopes @ each.point - value).item())
                    point = self.profile_at(alone, value, [nearest, *self._starts])
                    beyond += self._if_within(point, levels[number])
        return found

    def _if_within(self, found: Expansion, level: float) -> list[Expansion]:
        """The point with its curvature measured, in a list; which is empty unless it is surely within the level."""
        if not (
            found.loglik_drop < level
            and abs(self.deviance.checked(found.point) - found.loglik_drop) < 0.2 + found.error
        ):
            return []
        return [with_curvature_measured(self.deviance, found)]

    @cached_property
    def _starts(self) -> list[Expansion]:
        """The model's own starting values. Only where they lie, and the curvature there, are known."""
        points = [self.deviance.locate(params) for params in self.model.starts()]
        return [Expansion(each, 0.0, 0 * each, self.deviance.information(each), each) for each in points]

    def _maxima_within(self, level: float) -> list[tuple[Expansion, Expansion]]:
        """The estimate, and then any other maxima whose drop is within ``level``; each with a point to start from."""
        margin = CLOSE if level <= CLOSE else 2 ** np.ceil(np.log2(level))
        with self._working():
            if margin not in self._maxima:
                self._maxima[margin] = [(each, self._off_the_edge(each)) for each in self._find_maxima(margin)]
            return [(maximum, start) for maximum, start in self._maxima[margin] if maximum.loglik_drop <= level]

    def maxima(self, level: float) -> list[tuple[float, Floats]]:
        """The drop and the parameters of each maximum within a level."""
        return [(maximum.loglik_drop, self.deviance.params(maximum.point)) for maximum, _ in self._maxima_within(level)]

    def near_maxima(self, level: float) -> list[Expansion]:
        """A point at or beside each maximum within a level."""
        return [start for _, start in self._maxima_within(level)]

    def _find_maxima(self, margin: float) -> list[Expansion]:
        """The estimate, and every other local maximum that is found within about ``margin`` of it."""
        deviance = self.deviance
        estimate = self.estimate
        others = [each["params"].to_numpy() for each in estimate.retvals.get("other_maxima", [])]
        if margin > CLOSE or estimate.twins is None:  # the fit did not look so far
            starts = [estimate.params, *self.model.starts()]
            maxima = find_maxima(deviance.pilot, deviance.pilot, starts, MAXITER, margin)
            others += [deviance.space.params(maximum.point) for maximum in maxima]
            twins = [deviance.space.params(point) for point in maxima[0].twins]
            estimate = replace(estimate, twins=[*(estimate.twins or []), *twins])
        known = [LocalMaximum(deviance.origin, estimate.llf, 0 * deviance.origin, deviance.curvature)]
        nowhere = np.zeros(deviance.space.size)
        found = [Expansion(nowhere, 0.0, nowhere, deviance.curvature, nowhere)]
        for params in [*others, *self.model.twins(estimate)]:
            start = deviance.space.locate(params)
            if _is_new(start, known):
                deviance.whole.objective.tune(params)
                maximum = ascend(deviance.whole, start, None, MAXITER, tolerance=1e-4)
                if maximum is not None and _is_new(maximum.point, known):
                    known.append(maximum)
                    curvature = linalg.inv(inverse(deviance.whole.curvature(maximum)))
                    point = maximum.point - deviance.origin
                    drop, gradient, _ = deviance.exact(point)
                    found.append(Expansion(point, drop, gradient, curvature, point))
        return found

    def _off_the_edge(self, maximum: Expansion) -> Expansion:
        """A point beside a maximum where the likelihood begins to fall. On a boundary's plateau no slope leads away."""
        edges = self.deviance.edges(maximum.point)
        flat = np.einsum("ij,jk,ik->i", edges.outward, maximum.curvature, edges.outward) < 1e-3
        if not flat.any():
            return maximum
        outward = edges.outward[flat]
        rows = edges.rows[flat]
        gradient = self.deviance.exact(maximum.point)[1]
        # There the drop is the slope, and grows as the exponential of the distance.
        distance = np.log(_OFF_THE_EDGE / np.maximum(np.abs(outward @ gradient), 1e-300))
        distance = np.clip(distance, 0.0, edges.excess[flat] + 3)
        for _ in range(12):
            point = maximum.point - distance @ outward
            drop, gradient, _ = self.deviance.exact(point)
            if drop - maximum.loglik_drop < 3 * _OFF_THE_EDGE * len(rows):
                bends = np.maximum(np.abs(outward @ gradient), 1e-4)
                return Expansion(point, drop, gradient, maximum.curvature + rows.T * bends @ rows, point)
            distance = np.maximum(distance - 1, distance / 2)
        return maximum

    def profile_at(
        self,
        linked: Linked,
        values: Floats,
        starts: Sequence[Expansion],
        *,
        precise: bool = False,
        decisive: float = np.inf,
    ) -> Expansion:
        """The highest point at which the numbers have these values, after the link."""
        with self._working():
            if precise:
                return hold(self.deviance, linked, values, starts, _EXACT, MAXITER)
            return hold(self.deviance, linked, values, starts, _ROUGH, _PATIENCE, decisive)

    def higher_point(self) -> tuple[float, Floats] | None:
        """By how much the highest point that any search has met beats the estimate, and its parameters; if it does."""
        drop, point = self.deviance.highest
        if drop > -_HIGHER:
            return None
        with self._working():
            drop = self.deviance.checked(point)
        return (-drop, self.deviance.params(point)) if drop < -_HIGHER else None

    def has_gap(self, linked: Linked, levels: Floats) -> bool:
        """Whether some number's profile dips below its level between two maxima."""
        with self._working():
            centre, *rivals = self.near_maxima(levels.max())
            for rival in rivals:
                there = linked.at(rival.point[None], self.deviance.params)[0][0]
                apart = np.abs(there - linked.values) / np.linalg.norm(linked.slopes @ self.sandwich.whiten, axis=1)
                apart = np.where(rival.loglik_drop < levels, np.nan_to_num(apart, posinf=0.0), 0.0)
                # If any number has a gap, it is the one that sets the maxima furthest apart.
                number = np.argmax(apart, keepdims=True)
                if not apart.max() > 1:
                    continue
                between = np.linspace(linked.values[number], there[number], 7)[1:-1]
                alone = linked.only(number)
                profile = (self.profile_at(alone, value, [centre, rival]) for value in between)
                if any(point.loglik_drop > levels[number] for point in profile):
                    return True
        return False

    def null_loglik_drop(self, place: int, precise: bool) -> float:
        """The drop in log-likelihood when one parameter is held at 0."""
        if (place, precise) not in self._nulls:
            row = np.eye(len(self.estimate.params))[place]
            linked = self.linear(row[None])
            with self._working():
                maxima = self.near_maxima(CLOSE)
                landmarks = [each for each in self.landmarks(0.05) if all(each is not maximum for maximum in maxima)]
                # In an irregular region, one of its ends may lead to 0 by a higher ridge.
                apart = [abs(linked.values[0] + linked.slopes[0] @ each.point) for each in landmarks]
                starts = [*maxima, *(landmarks[each] for each in np.argsort(apart)[:2])]
                decisive = _DECISIVE if self.estimate.cov_type == "nonrobust" else np.inf
                null = self.profile_at(linked, np.zeros(1), starts, precise=precise, decisive=decisive)
                self._nulls[place, precise] = null.loglik_drop
        return self._nulls[place, precise]


def _is_new(point: Floats, known: Sequence[LocalMaximum]) -> bool:
    """Whether a point is more than half a standard error from each of these maxima."""
    return all((point - each.point) @ each.curvature @ (point - each.point) > 0.25 for each in known)
