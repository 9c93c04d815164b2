"""The profile likelihood of one linear combination of the working parameters."""

from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Protocol

import numpy as np
from scipy import optimize, stats

from msscreen._common import Bools, Floats
from msscreen.fitting.coordinates import Geometry, Space, to_working
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.objective import Objective
from msscreen.fitting.optimise import MAXITER, TOLERANCE, NoStart, Surface, climb, find_peaks, settle
from msscreen.spec.constraints import Constraints

_FARTHEST = 45.0  # in units of the predictors: a profile still high this far out has no limit
_FAR = 5.0  # after so long a jump, what lay on an edge may lie there no more, and would be slow to leave it
_ROUGH = 1e-3  # in place of TOLERANCE
_JUMP = 0.05  # in log-likelihood: a limit that misses its level by more lies at a break in the profile
_MOST_BREAKS = 3


class Maximisable(Protocol):
    """What a profile needs of a model."""

    positive: Bools

    @property
    def geometry(self) -> Geometry: ...
    def fitting_objective(self) -> tuple[Objective, float]: ...
    def starts(self) -> list[Floats]: ...


class Profile:
    def __init__(
        self,
        problem: Maximisable,
        estimate: Estimate,
        row: Floats,
        tick: Callable[[], object] = lambda: None,
        *,
        rough: bool = False,
    ) -> None:
        """A ``rough`` one is right to about 0.001 in log-likelihood, which is enough to guide draws."""
        self.problem, self.estimate, self.row, self.tick = problem, estimate, row, tick
        self.tolerance = _ROUGH if rough else TOLERANCE
        objective, self.scale = problem.fitting_objective()
        self.objective = objective.condensed()
        self.objective.calibrate(estimate.params)
        self.pilot = self.objective.pilot()
        self.centre = float(row @ to_working(estimate.params, problem.positive))
        self.unit = float(np.linalg.norm(row @ estimate.basis))
        self.solved: dict[float, tuple[float, Floats]] = {self.centre: (0.0, estimate.params)}

    def _space(self, value: float) -> Space:
        return Space(self.problem.geometry, self.estimate.constraints, Constraints(self.row[None], np.array([value])))

    def _start(self, space: Space, value: float, nearest: float, *others: float) -> Floats:
        """The nearest solution so far, carried on in line with the next nearest where the path is smooth."""
        point = space.locate(self.solved[nearest][1])
        if abs(value - nearest) > _FAR * self.unit:
            edges = space.edges(point)
            return np.asarray(point - (edges.excess + 1.5) @ edges.outward)
        if others and abs(share := (value - nearest) / (nearest - others[0])) < 3:
            move = share * (point - space.locate(self.solved[others[0]][1]))
            if space.reach(move) < 1:  # or else one of the two may lie on an edge, or on another branch
                return point + move
        return point

    def drop(self, value: float, *, search: bool = False, enough: float = -np.inf) -> float:
        """How far the log-likelihood falls when the combination is held at a value.

        The other parameters climb from the nearest solution so far and, with ``search``, from the model's starts too.
        They stop as soon as the fall is less than ``enough``, and that bound on it is returned.
        """
        if value in self.solved and not search:
            return self.solved[value][0]
        space = self._space(value)
        surface, pilot = Surface(self.objective, space, self.tick), Surface(self.pilot, space, self.tick)
        neighbours = sorted(self.solved, key=lambda known: abs(known - value))
        point, near = self._start(space, value, *neighbours), self.solved[neighbours[0]][1]
        self.pilot.tune(near)
        self.objective.tune(near)
        goal = (self.estimate.llf - enough) / self.scale
        peak = climb(surface, point, pilot.information(point), MAXITER, goal=goal, tolerance=self.tolerance)
        adjust = self.objective.calibrate if search else self.objective.tune
        peaks = [] if peak is None else [settle(surface, peak, MAXITER, adjust, goal)]
        if search:
            with suppress(NoStart):
                peaks += find_peaks(surface, pilot, self.problem.starts(), MAXITER, 0.0)
        if not peaks:
            return np.inf
        best = max(peaks, key=lambda each: each.llf)
        drop = self.estimate.llf - best.llf * self.scale
        if best.llf <= goal:
            self.solved[value] = drop, space.params(best.point)
        return drop

    def limit(self, side: int, alpha: float) -> float:
        """Where, below (-1) or above (1) the estimate, the profile has fallen by half the chi-square quantile.

        It is infinite if the profile cannot be followed that far, since a limit at the break would be too narrow.
        """
        if self.unit == 0.0:
            return self.centre
        if self.runs_off(side):
            return side * np.inf
        target = float(stats.norm.isf(alpha / 2))

        def beyond(value: float) -> float:
            return float(np.sqrt(2 * np.clip(self.drop(value), 0.0, 1e6))) - target

        spread = self.estimate.spread
        error = 0.0 if spread is None else float(np.linalg.norm(self.row @ self.estimate.basis @ spread))
        flat = self.estimate.undetermined(self.row[None])[0] or error == 0.0
        inner, step = self.centre, 2 * self.unit if flat else min(0.6 * target * error, self.unit)
        cap = self.problem.geometry.cap[self.row != 0] @ np.abs(self.row[self.row != 0])  # finite for a shape alone
        breaks = count(1)
        while abs(inner - self.centre) < _FARTHEST * self.unit and side * inner < cap:
            outer = side * min(side * inner + step, cap)
            if beyond(outer) < 0:
                inner, step = outer, min(1.5 * step, 3 * self.unit)
                continue
            root = float(optimize.brentq(beyond, inner, outer, xtol=1e-5 * step))
            followed, level = self.drop(root), target**2 / 2
            if abs(followed - level) > _JUMP:  # the climb failed here, which says nothing of what the data allow
                if next(breaks) > _MOST_BREAKS:
                    break
                self.solved = {known: found for known, found in self.solved.items() if found[0] < level}
                root, followed, step = side * min(side * root + 0.02 * step, cap), np.inf, step / 8
            if (searched := self.drop(root, search=True)) > min(followed, level) - 1e-3:
                return root if searched < 2 * level else side * np.inf
            # Another branch of the likelihood is higher here: forget the old one's values, and follow the new one out.
            self.solved = {known: found for known, found in self.solved.items() if known in (root, self.centre)}
            inner = root
        return side * np.inf

    def runs_off(self, side: int) -> bool:
        """Whether the estimate is already at the edge that lies on this side."""
        boundary = self.estimate.boundary
        if boundary is None or not self.estimate.depends_on(self.row[None], boundary)[0]:
            return False
        space = Space(self.problem.geometry, self.estimate.constraints)
        point, move = space.locate(self.estimate.params), side * boundary @ (self.row @ space.basis @ boundary)
        moved = point + move / space.reach(move)
        return bool((np.abs(space.excess(moved)) >= np.abs(space.excess(point)) - 1e-3).all())
