"""The parameters that a likelihood-ratio test accepts, and the range of any quantity over them.

That range is the quantity's profile interval. A linear quantity is held at one value after another, by ``Profile``.
Any other is pushed to its extremes under the constraint that the likelihood stays high enough, by scipy's SLSQP.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from msscreen._common import Floats
from msscreen.fitting.coordinates import Space
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.optimise import MAXITER, SAME_HEIGHT, Surface, find_peaks
from msscreen.fitting.profile_likelihood import Maximisable, Profile

Function = Callable[[Floats], Floats]  # from parameters (points, parameters) to unbounded values (points, quantities)
NORMAL_WITHIN = 0.13  # limits that are out by this share leave 1.3% to 4.4% in a tail that should hold 2.5%
_FARTHEST = 25.0  # in units of the predictors
_SLACK = 2e-3  # in log-likelihood: a point this far outside the region still counts
_STEP = 1e-4


class Limits(NamedTuple):
    values: Floats  # (quantities, 2)
    gap: bool  # some values between the limits are rejected


class _Chart:
    """Coordinates around one maximum, in which a unit is about a standard error."""

    def __init__(self, surface: Surface, centre: Floats, curvature: Floats) -> None:
        self.surface, self.space, self.centre = surface, surface.space, centre
        bends, axes = np.linalg.eigh(curvature)
        reach = self.space.reach(axes)
        units = np.minimum(1 / np.sqrt(np.abs(bends) + 1e-300), 1 / reach)
        self.axes, self.bound = axes * units, _FARTHEST / (reach * units)

    def params(self, place: Floats) -> Floats:
        return self.space.params(self.centre + self.axes @ place)

    def locate(self, params: Floats) -> Floats:
        return np.clip(np.linalg.solve(self.axes, self.space.locate(params) - self.centre), -self.bound, self.bound)

    def height(self, place: Floats) -> tuple[float, Floats]:
        llf, gradient = self.surface(self.centre + self.axes @ place)
        return llf, gradient @ self.axes

    def values(self, function: Function, place: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(np.clip(function(self.params(place)[None])[0], -700, 700))

    def slopes(self, function: Function, place: Floats) -> Floats:
        """(coordinates, quantities)."""
        places = place + _STEP * np.eye(len(place) + 1, len(place), -1)
        with np.errstate(all="ignore"):
            values = np.clip(function(np.array([self.params(each) for each in places])), -700, 700)
            return np.asarray(np.nan_to_num((values[1:] - values[0]) / _STEP))

    def solve(self, cost: Any, cost_slope: Any, constraint: dict[str, Any], start: Floats) -> Floats:
        """A constrained minimum. The integrals are suited to where it ends, and it is sought again from there."""
        objective, bounds = self.surface.objective, optimize.Bounds(-self.bound, self.bound)
        objective.tune(self.params(start))
        for _ in range(3):
            options = {"ftol": 1e-6, "maxiter": 80}
            start = optimize.minimize(
                cost, start, jac=cost_slope, method="SLSQP", bounds=bounds, constraints=constraint, options=options
            ).x
            if not objective.tune(self.params(start)):
                break
        return start


def _remembering(function: Callable[[Floats], Any]) -> Callable[[Floats], Any]:
    """SLSQP asks for a value and its gradient in turn, and one pass gives both."""
    last: dict[bytes, Any] = {}

    def remembered(place: Floats) -> Any:
        if (key := place.tobytes()) not in last:
            last.clear()
            last[key] = function(place)
        return last[key]

    return remembered


class Region:
    def __init__(self, problem: Maximisable, estimate: Estimate, alpha: float, ridge: Floats) -> None:
        """``ridge`` has linear combinations along which the region may reach far from the estimate."""
        self.problem, self.estimate, self.alpha, self.ridge = problem, estimate, alpha, ridge
        self.tick: Callable[[], object] = lambda: None
        self.radius = float(stats.norm.isf(alpha / 2))
        self.floor = estimate.llf - self.radius**2 / 2
        objective, self.space = (
            problem.fitting_objective()[0].condensed(),
            Space(problem.geometry, estimate.constraints),
        )
        self.surface = Surface(objective, self.space, lambda: self.tick())
        self._lines: dict[bytes, Limits] = {}
        self._deviates: dict[bytes, Floats] = {}
        self._ends: dict[bytes, list[Floats]] = {}  # by row, the parameters at its limits

    @cached_property
    def maxima(self) -> list[tuple[float, Floats]]:
        """The estimate, and then the others within 5 of the floor: each one's log-likelihood and parameters."""
        estimate, surface = self.estimate, self.surface
        known = [each["params"].to_numpy() for each in estimate.retvals.get("other_maxima", [])]
        pilot, starts = (
            Surface(surface.objective.pilot(), self.space, surface.tick),
            [estimate.params, *known, *self.problem.starts()],
        )
        peaks = find_peaks(surface, pilot, starts, MAXITER, estimate.llf - self.floor + 5)
        others = [peak for peak in peaks if abs(peak.llf - estimate.llf) > SAME_HEIGHT and peak.llf > self.floor - 5]
        return [(estimate.llf, estimate.params), *((peak.llf, self.space.params(peak.point)) for peak in others)]

    @property
    def _rivals(self) -> list[Floats]:
        return [params for llf, params in self.maxima[1:] if llf > self.floor]

    def _profile(self, row: Floats, rival: Floats | None = None, *, rough: bool = False) -> Profile:
        estimate = self.estimate if rival is None else replace(self.estimate, params=rival, boundary=None)
        return Profile(self.problem, estimate, row, lambda: self.tick(), rough=rough)

    def linear(self, row: Floats) -> Limits:
        """The limits of a linear combination of the working parameters."""
        if row.any() and row[row != 0][0] < 0:
            mirrored = self.linear(-row)
            return Limits(-mirrored.values[:, ::-1], mirrored.gap)
        if (key := (row + 0.0).tobytes()) not in self._lines:
            main, limits, ends = self._profile(row), [], []
            for side in (-1, 1):
                profile, limit = main, main.limit(side, self.alpha)
                for other in (self._profile(row, rival) for rival in self._rivals):
                    if side * other.centre > side * limit:
                        profile, limit = other, other.limit(side, self.alpha)
                limits.append(limit)
                inside = [value for value, (drop, _) in profile.solved.items() if drop < self.radius**2 / 2 + _SLACK]
                ends.append(profile.solved[side * max(side * value for value in inside)][1])
            self._lines[key], self._ends[key] = Limits(np.array([limits]), self._has_gap(row)), ends
        return self._lines[key]

    def _has_gap(self, row: Floats) -> bool:
        """Whether the profile dips below the floor between two maxima."""
        for rival in self._rivals:
            profile = self._profile(row)
            ends = sorted([profile.centre, self._profile(row, rival).centre])
            if ends[1] - ends[0] > 1e-3 * profile.unit > 0:
                dip = optimize.minimize_scalar(
                    lambda value, profile=profile: -min(profile.drop(value, search=True), 1e6),
                    bounds=ends,
                    options={"xatol": 0.05 * (ends[1] - ends[0])},
                )
                if -dip.fun > self.radius**2 / 2:
                    return True
        return False

    def _landmarks(self, rows: Floats) -> list[Floats]:
        found = []
        for row in rows:
            row = row * np.sign(row[row != 0][0]) + 0.0
            self.linear(row)
            found += self._ends[row.tobytes()]
        return found

    def _chart(self, params: Floats) -> _Chart:
        self.surface.objective.calibrate(params)
        centre = self.space.locate(params)
        return _Chart(self.surface, centre, self.surface.information(centre))

    def extremes(self, function: Function) -> Limits:
        """The least and the greatest of each quantity."""
        estimate = self.estimate
        with np.errstate(all="ignore"):
            best = function(estimate.params[None])[0]
        limits = np.column_stack([best, best])
        if not self.space.size:
            return Limits(limits, False)
        charts = [self._chart(params) for params in reversed([estimate.params, *self._rivals])][::-1]
        origin, each = np.zeros(self.space.size), np.eye(len(estimate.params))
        slopes = [chart.slopes(function, origin) for chart in charts]
        # On the plateau at a boundary no slope leads back in, so the search also starts from inside.
        inner = self._landmarks(each[estimate.undetermined(each)])
        found = [estimate.params, *self._rivals, *inner, *self._landmarks(self.ridge)]
        with np.errstate(all="ignore"):
            seen = function(np.array(found))
            moving = np.isfinite(best) & ((np.abs(slopes[0]).max(axis=0) > 1e-7) | (np.ptp(seen, axis=0) > 1e-7))
        _, first, twin = np.unique(np.nan_to_num(seen), axis=1, return_index=True, return_inverse=True)
        for which in (which for which in first if moving[which]):
            for side in (-1, 1):
                scale = max(
                    float(np.linalg.norm(slopes[0][:, which])), np.ptp(np.nan_to_num(seen[:, which])) / 20, 1e-7
                )
                aim = _Aim(function, int(which), side / min(scale, 10.0))
                starts = [
                    (chart, side * self.radius * slope[:, which] / (np.linalg.norm(slope[:, which]) or 1.0))
                    for chart, slope in zip(charts, slopes, strict=True)
                ]
                starts += [(charts[0], charts[0].locate(params)) for params in inner if params is not estimate.params]
                reached = max(self._push(chart, aim, start) for chart, start in starts)
                known = np.nan_to_num(aim.factor * seen[:, which], nan=-np.inf, posinf=np.inf, neginf=-np.inf)
                if known.max() > reached - 1e-3:
                    start = charts[0].locate(found[int(known.argmax())])
                    reached = max(known.max(), reached, self._push(charts[0], aim, start))
                limits[which, max(side, 0)] = reached / aim.factor
        limits = np.where(moving[:, None], limits[first[twin.ravel()]], limits)
        endless = np.abs(limits - np.nan_to_num(best)[:, None]) > _FARTHEST - 5
        limits = np.where(endless & moving[:, None], [-np.inf, np.inf], limits)
        rows = slopes[0].T[first[moving[first]]] @ np.linalg.pinv(self.space.basis @ charts[0].axes)
        return Limits(limits, any(self._has_gap(row) for row in rows if row.any()))

    def _push(self, chart: _Chart, aim: "_Aim", start: Floats) -> float:
        """The most that the aim reaches within the region, climbing from one start."""
        height, reached = _remembering(chart.height), -np.inf
        value = _remembering(lambda place: aim.factor * chart.values(aim.function, place)[aim.which])

        def room(place: Floats) -> float:
            nonlocal reached
            spare = height(place)[0] - self.floor
            if spare > -_SLACK and value(place) > reached:  # the search may stray, so its best point is kept
                reached = value(place)
            return float(max(spare, -1e6) / self.radius)

        chart.solve(
            lambda place: -np.nan_to_num(value(place), nan=-1e6),
            lambda place: -aim.factor * chart.slopes(aim.function, place)[:, aim.which],
            {"type": "ineq", "fun": room, "jac": lambda place: height(place)[1] / self.radius},
            start,
        )
        return float(reached)

    @cached_property
    def _home(self) -> _Chart:
        return self._chart(self.estimate.params)

    def held(self, function: Function, values: Floats, starts: Sequence[Floats]) -> tuple[float, Floats]:
        """How far the log-likelihood falls when the quantities are held at these values, and the parameters there."""
        chart, least, there = self._home, np.inf, starts[0]
        scale = np.linalg.norm(chart.slopes(function, np.zeros(self.space.size)), axis=0).clip(1e-3, 10.0)
        height = _remembering(chart.height)

        def missed(place: Floats) -> Floats:
            return np.asarray(np.nan_to_num((chart.values(function, place) - values) / scale, nan=1e3))

        for start in starts:
            place = chart.solve(
                lambda place: min(self.estimate.llf - height(place)[0], 1e9),
                lambda place: -height(place)[1],
                {"type": "eq", "fun": missed, "jac": lambda place: (chart.slopes(function, place) / scale).T},
                chart.locate(start),
            )
            drop = self.estimate.llf - chart.height(place)[0]
            if np.abs(missed(place)).max() < 1e-3 and drop < least:
                least, there = drop, chart.params(place)
        return least, there

    def deviates(self, row: Floats, shifts: Floats) -> Floats:
        """The root of twice the profile's fall, where a linear combination has moved this far from its estimate.

        If the likelihood is normal, that is the number of standard errors moved, and one pass shows it.
        """
        if (key := np.append(row, shifts).tobytes()) in self._deviates:
            return self._deviates[key]
        estimate, found = self.estimate, []
        assert estimate.spread is not None
        slope, centre = row @ estimate.basis @ estimate.spread, self.space.locate(estimate.params)
        level = estimate.spread.shape[1] == self.space.size and slope.any()
        for shift in shifts:
            drop, gain = np.inf, np.inf
            if level:
                point = centre + estimate.spread @ slope * shift / (slope @ slope)
                self._home.surface.objective.tune(self.space.params(point))
                llf, gradient = self.surface(point)
                rise = gradient @ estimate.spread
                gain = float(rise @ rise - (rise @ slope) ** 2 / (slope @ slope)) / 2  # by one step of Newton's
                drop = estimate.llf - llf - gain
            if not (gain < 0.25 and np.isfinite(drop)):
                profile = self._profile(row, rough=True)
                drop = profile.drop(profile.centre + shift)
            found.append(np.sqrt(2 * max(drop, 0.0)))
        return self._deviates.setdefault(key, np.array(found))


class _Aim(NamedTuple):
    """One quantity, times a factor that makes greater better, by about 1 for each standard error."""

    function: Function
    which: int
    factor: float
