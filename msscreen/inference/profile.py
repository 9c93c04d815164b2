"""The search for one limit: the greatest value of a number among the parameters whose drop is at most a level.

It is Newton's method along the number's profile likelihood, as in Venzon and Moolgavkar (1988). Each step goes back up
to the profile with the number held, and advances along it to where the root of the drop would reach the level's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from msscreen._common import Floats
from msscreen.inference.deviance import Deviance, Expansion

_ENDLESS = 20.0  # in the predictors: a profile that is still high this far out has no limit
_MOST_STEPS = 1000
_STALLED = 100  # steps without headway, after which a search ends
_HEADWAY = 0.005  # as a share of half an interval
# Of a step, in the predictors:
_FIRST_REACH = 2.0
_LONGEST_REACH = 8.0
_SHORTEST_REACH = 1e-4
_NOISE = 1e-3  # in a log-likelihood whose integrals change their mesh
_STALE = 0.8  # in the predictors: how far a measured curvature holds
_SOFT = 8.0  # a curvature is measured again if it could have fallen below this
_MOST_MEASURED = 6  # directions
_STEP = 1e-3  # over which it is measured
_DAMPINGS = np.array([0.002, 0.01, 0.05])  # least curvatures, tried in turn until a step is within reach
_MOST_CORRECTIONS = 3  # of the pilot, in one search
_MOST_RETURNS = 3  # from a plateau
_WIDE = 50  # coordinates, from which eigenvalues cost more than the likelihood does

ON_EDGE = 1.05  # times the level: a search that follows the region's edge strays about this far outside
FLAT = 1e-5  # the least curvature: it keeps steps finite along a direction in which nothing changes


def _exceeds(curvature: Floats, least: float) -> bool:
    """Whether every eigenvalue is above ``least``, which Cholesky's factorisation tells without finding them."""
    return bool(lapack.dpotrf(curvature - least * np.eye(len(curvature)), lower=True)[1] == 0)


def positive_definite(curvature: Floats, least: float = FLAT, power: int = 1) -> Floats:
    """A symmetric matrix with each eigenvalue ``e`` replaced by ``max(abs(e), least)**power``."""
    if len(curvature) >= _WIDE and _exceeds(curvature, least):
        return np.linalg.matrix_power(curvature, power)
    size, axes = np.linalg.eigh(curvature)
    return np.asarray(axes * np.maximum(np.abs(size), least) ** power @ axes.T)


def inverse(curvature: Floats, least: float = FLAT) -> Floats:
    """The inverse of a curvature that has been made positive."""
    return positive_definite(curvature, least, -1)


def convexified(curvature: Floats, slopes: Floats, least: float = FLAT) -> Floats:
    """A curvature made positive, in a way that leaves the profile of a number with these slopes where it is.

    A profile may bend the wrong way and still be a ridge. Curvature along the number itself does not move a ridge.
    """
    length = np.linalg.norm(slopes)
    if not length > 0 or _exceeds(curvature, least):
        return curvature
    along = np.outer(slopes, slopes) / length**2
    across = np.eye(len(slopes)) - along
    held = across @ curvature @ across + along
    crossed = across @ curvature @ along
    explained = crossed.T @ inverse(held, least) @ crossed
    bend = max(abs(float(np.trace(along @ curvature @ along - explained))), least)
    return np.asarray(positive_definite(held, least) + crossed + crossed.T + explained + (bend - 1) * along)


def secant_update(matrix: Floats, move: Floats, change: Floats, towards: Floats) -> Floats:
    """The symmetric matrix that takes ``move`` to ``change``, and differs from this one only along ``towards``.

    With ``r = change - matrix @ move`` and ``c = towards / (towards @ move)``, it is
    ``matrix + r c' + c r' - (r @ move) c c'``.
    """
    missed = change - matrix @ move
    share = towards / (towards @ move)
    return np.asarray(matrix + np.outer(missed, share) + np.outer(share, missed - (missed @ move) * share))


def updated_curvature(curvature: Floats, move: Floats, gradient_change: Floats) -> Floats:
    """The curvature after a ``move`` over which the gradient fell by ``gradient_change``.

    It is BFGS where the likelihood bent about as expected. Elsewhere BFGS, damped or not, would blow up.
    """
    expected = positive_definite(curvature) @ move
    if not move @ expected > 0:
        return curvature
    ratio = (move @ gradient_change) / (move @ expected)
    towards = gradient_change + np.sqrt(ratio) * expected if ratio > 0.2 else expected
    return secant_update(curvature, move, gradient_change, towards)


class Step(NamedTuple):
    """Newton's step towards the limit of each of some numbers: ``to_profile + advance * tangent``."""

    to_top: Floats  # (coordinates,): the step to the maximum, with nothing held
    tangent: Floats  # (numbers, coordinates): along the profile, for a unit of the number
    variance: Floats  # (numbers,): the number's, by the curvature here
    slope: Floats  # of the drop along the profile: the Lagrange multiplier
    regained: Floats  # of the drop, by ascending to the profile
    advance: Floats  # in the number, from here to the limit. NaN if the level is nowhere near
    final_slope: Floats  # at the limit

    @property
    def to_profile(self) -> Floats:
        """The move (numbers, coordinates) to the highest point at which each number keeps its value."""
        return np.asarray(self.to_top + (self.slope * self.variance)[:, None] * self.tangent)


def newton_step(here: Expansion, covariance: Floats, slopes: Floats, level: Floats | float) -> Step:
    """Newton's step to the upper limit of each number, given their ``slopes`` (numbers, coordinates).

    With ``g`` the gradient of the log-likelihood, ``V`` the ``covariance`` (the inverse of the curvature), ``a`` a
    number's slopes and ``c`` the ``level``::

        variance  v = a'Va
        tangent     = Va / v
        slope     m = -a'Vg / v
        regained    = (g'Vg - m**2 v) / 2, which leaves the profile's drop d
        advance     = (sqrt(m**2 + 2 (c - d) / v) - m) v     if the drop is a parabola in the number
                    = 2 (sqrt(c d) - d) / m                  if its square root is a straight line
    """
    to_top = covariance @ here.gradient
    leaning = slopes @ covariance
    variance = np.einsum("ij,ij->i", leaning, slopes) + 1e-300
    slope = -(slopes @ to_top) / variance
    regained = np.maximum(here.gradient @ to_top - slope**2 * variance, 0.0) / 2
    drop = np.maximum(here.loglik_drop - regained, 0.0)
    with np.errstate(invalid="ignore", divide="ignore"):
        final_slope = np.sqrt(slope**2 + 2 * (level - drop) / variance)
        by_parabola = (final_slope - slope) * variance
        by_root = 2 * (np.sqrt(level * drop) - drop) / slope
    # The root is the straighter of the two, but says nothing near a maximum.
    rooted = (slope > 0) & (drop > 0.05 * level)
    advance = np.where(rooted, np.where(drop < level, np.minimum(by_root, 2 * by_parabola), by_root), by_parabola)
    final_slope = np.where(rooted, slope * np.sqrt(level / np.maximum(drop, 1e-300)), final_slope)
    return Step(to_top, leaning / variance[:, None], variance, slope, regained, advance, final_slope)


def with_curvature_measured(deviance: Deviance, here: Expansion) -> Expansion:
    """An expansion with its curvature measured afresh, by differences, along its softest directions.

    Far from where it was known, the curvature may be much less than it seems, and hide a way further up.
    """
    size, axes = np.linalg.eigh(here.curvature)
    softest = np.argsort(np.abs(size))
    could_be_soft = np.abs(size) * np.exp(-np.linalg.norm(here.point - here.measured)) < _SOFT
    soft = axes[:, softest[: np.clip(could_be_soft.sum(), 1, _MOST_MEASURED)]]
    evaluate = deviance.rough_from(here)
    gradient_changes = np.array([here.gradient - evaluate(here.point + _STEP * axis)[1] for axis in soft.T]).T / _STEP
    missed = gradient_changes - here.curvature @ soft
    change = missed @ soft.T + soft @ missed.T - soft @ (soft.T @ missed + missed.T @ soft) / 2 @ soft.T
    return here._replace(curvature=here.curvature + change, measured=here.point)


class Taylor(NamedTuple):
    """A number around one point, to second order."""

    point: Floats
    value: float
    slopes: Floats
    hessian: Floats

    def at(self, point: Floats) -> tuple[float, Floats]:
        """The number and its slopes at another point, by this expansion."""
        move = point - self.point
        bend = self.hessian @ move
        return float(self.value + (self.slopes + bend / 2) @ move), self.slopes + bend

    def moved(self, point: Floats, value: float, slopes: Floats) -> "Taylor":
        """The expansion around another point. The change in the slopes improves the Hessian, by Powell's update."""
        move = point - self.point
        if move @ move < 1e-6:  # the slopes are differences, and their errors would swamp their change
            return Taylor(point, value, slopes, self.hessian)
        return Taylor(point, value, slopes, secant_update(self.hessian, move, slopes - self.slopes, move))


class Goal(NamedTuple):
    """What a search looks for, and how closely."""

    level: float  # of the drop
    unit: float  # a large but ordinary change in the number
    size: float  # of its interval
    tolerance: float  # as a share of that
    arrival: float  # as that, for the last step alone. It may be the finer, as the pilot's error needs no more passes
    enough: float  # a value that is as good as infinite
    to_beat: float  # the limit that another search found, or minus infinity
    is_covered: Callable[[Floats], bool] | None  # whether a point is so near that search's end as to lead there


class Search:
    """Call ``run``. While it ends with no ``limit``, ``tell`` the search the number where it stands, and run it again.

    So several searches can share the work of computing a table. A linear number never has to be told.
    """

    def __init__(self, deviance: Deviance, start: Expansion, value: float, slopes: Floats, goal: Goal, linear: bool):
        self.deviance = deviance
        self.goal = goal
        self.here = start
        self.limit: float | None = None
        self.final_slope = 0.0  # of the drop along the profile, at the limit
        self.steps = 0  # each is one evaluation of the likelihood
        self._start = start
        self._number = Taylor(start.point, value, slopes, np.zeros_like(start.curvature))
        self._first_number = self._number
        self._within = start  # the last point within the level
        self._told = start  # where the number was last computed
        self._number_reach = np.inf if linear else _FIRST_REACH  # how far from there its expansion is trusted
        self._reach = _FIRST_REACH
        self._evaluate = deviance.rough_from(start)
        self._multiplier = 0.0  # Lagrange's, as last estimated
        self._headway = value  # the number when the search last made any
        self._deadline = _STALLED  # the step by which it must make more
        self._returns = 0
        self._corrections = 0
        self._best = -np.inf, start  # the highest limit found before a return from a plateau

    def run(self) -> None:
        """Step on until the ``limit`` is found, or until the number must be computed afresh at ``here``."""
        while self.limit is None:
            value, slopes = self._number.at(self.here.point)
            step = self._newton(slopes)
            away = float(self.deviance.space.reach(self.here.point - self._number.point))
            arrived = self._has_arrived(step)
            endless = not arrived and self._is_endless(value, slopes)
            self._note_headway(value)
            stuck = self.steps > self._deadline or min(self._reach, self._number_reach) < _SHORTEST_REACH
            covered = self.goal.is_covered is not None and self.goal.is_covered(self.here.point)
            ending = arrived or endless or stuck or covered
            if np.isfinite(self._number_reach) and away > (1e-12 if ending else 0.9 * self._number_reach):
                return
            if not ending:
                self._move(step, value, slopes, min(self._reach, self._number_reach - away))
            elif covered:
                self._finish(self.goal.to_beat, step)
            elif arrived and np.linalg.norm(self.here.point - self.here.measured) > _STALE:
                self.here = with_curvature_measured(self.deviance, self.here)
            elif self._pilot_is_too_rough(step, arrived):
                self._correct_pilot()
            elif endless:
                self.here = self.here._replace(escape=step.tangent[0] / np.linalg.norm(step.tangent[0]))
                self._finish(np.inf, step)
            elif not self._returns_from_plateau(step, value, slopes):
                self._finish(self._final_limit(step, value), step)

    @property
    def never_set_out(self) -> bool:
        """Whether it gave up where it began, which shows nothing of its limit."""
        stayed = self.deviance.space.reach(self.here.point - self._start.point) < 100 * _SHORTEST_REACH
        return bool(self.limit == np.inf and stayed and self._reach < _SHORTEST_REACH)

    def tell(self, value: float, slopes: Floats) -> None:
        """Take in the number and its slopes at ``here``, and go back if they fall far short of what was expected."""
        here = self.here
        before = self._number
        if value > self.goal.enough and here.loglik_drop < self.goal.level:
            self.limit = np.inf
            return
        away = float(self.deviance.space.reach(here.point - before.point))
        promised = before.at(here.point)[0]
        shortfall = np.inf
        if np.isfinite(value + slopes.sum()):
            shortfall = (promised - value) / (abs(promised - before.value) + self.goal.tolerance * self.goal.size)
            self._number = before.moved(here.point, value, slopes)
        worse = shortfall > 0.9 or value < before.value - self.goal.tolerance * self.goal.size
        if np.isinf(shortfall) or (worse and self._told.loglik_drop < self.goal.level * (1 + self.goal.tolerance)):
            self._number = before._replace(hessian=self._number.hessian)
            self._number_reach = away / 3
            self.here = self._told._replace(curvature=here.curvature)
            return
        if abs(shortfall) < 0.5:
            self._number_reach = min(max(self._number_reach, 2 * away), _LONGEST_REACH)
        self._told = here

    def _newton(self, slopes: Floats, damping: float = FLAT) -> Step:
        """Newton's step from here, with the Lagrangian's curvature: the drop's, less a multiple of the number's."""
        here = self.here
        hessian = self._number.hessian

        def with_multiplier(multiplier: float) -> Step:
            lagrangian = convexified(here.curvature - multiplier * hessian, slopes, damping)
            return newton_step(here, inverse(lagrangian, damping), slopes[None], self.goal.level)

        step = with_multiplier(self._multiplier)
        for _ in range(6 if hessian.any() else 0):
            if not abs(step.final_slope[0] - self._multiplier) > 0.3 * self._multiplier:
                break
            self._multiplier = step.final_slope[0]
            step = with_multiplier(self._multiplier)
        # The number may have a maximum of its own, before the level is reached.
        bend = step.tangent[0] @ hessian @ step.tangent[0]
        if bend < 0:
            return step._replace(advance=np.minimum(step.advance, -1 / bend))
        return step

    def _note_headway(self, value: float) -> None:
        """Put off the deadline if the number has grown. On a narrow, curved ridge it may for hundreds of steps."""
        grown = value > self._headway + _HEADWAY * self.goal.size
        if grown and self.here.loglik_drop < ON_EDGE * self.goal.level and self.steps < _MOST_STEPS:
            self._headway = value
            self._deadline = self.steps + _STALLED

    def _has_arrived(self, step: Step) -> bool:
        """Whether the last step can be taken on trust, given that it squares the errors that are left."""
        tolerance = self.goal.arrival
        if abs(step.advance[0]) > 0.4 * np.sqrt(tolerance) * self.goal.size:
            return False
        return bool(2 * step.regained[0] <= tolerance * self.goal.size * step.final_slope[0])

    def _pilot_is_too_rough(self, step: Step, arrived: bool) -> bool:
        """Whether the pilot's error here could move the limit too far, or the search is ending short of its level."""
        allowed = self.goal.tolerance * self.goal.size * step.final_slope[0]
        return bool(self.here.error > allowed or (self.here.error and not arrived))

    def _is_endless(self, value: float, slopes: Floats) -> bool:
        """Whether the number has grown for a very long way, within the level, and grows still."""
        far = np.linalg.norm(self.here.point - self._start.point) > _ENDLESS
        grown = value - self._first_number.value > _ENDLESS * self.goal.unit / 2
        return bool(
            far and grown and self.here.loglik_drop < self.goal.level and np.abs(slopes).max() > self.goal.unit / 100
        )

    def _move(self, step: Step, value: float, slopes: Floats, reach: float) -> None:
        """Take the step, or as much of it as lies within ``reach``; and keep it if it did about what it promised."""
        here = self.here
        level = self.goal.level
        space = self.deviance.space
        leapt_a_valley = here.loglik_drop > level and not step.slope[0] > 0
        if leapt_a_valley and here.point is not self._within.point:
            self._reach = min(self._reach, float(space.reach(here.point - self._within.point))) / 2.5
            self.here = self._within
            return
        for damping in _DAMPINGS / max(reach, 0.5) ** 2:
            if not space.reach(step.to_profile[0] + step.advance[0] * step.tangent[0]) < reach:
                step = self._newton(slopes, damping)
        ascended = min(1.0, reach / float(space.reach(step.to_profile[0])))
        furthest = reach / float(space.reach(step.tangent[0]))
        advance = float(np.clip(np.nan_to_num(step.advance[0], nan=-np.inf), -furthest, furthest))
        move = ascended * step.to_profile[0] + advance * step.tangent[0]
        length = float(space.reach(move))
        self.steps += 1
        drop, gradient, error = self._evaluate(here.point + move)
        if not np.isfinite(drop):
            self._reach = min(length, reach) / 4
            return

        # The Lagrangian should fall by what is regained, and rise only as the profile curves.
        change = drop - here.loglik_drop - step.slope[0] * (self._number.at(here.point + move)[0] - value)
        curving = advance**2 / (2 * step.variance[0])
        to_level = abs(level - here.loglik_drop + step.regained[0]) * min(1.0, abs(advance / step.advance[0]) or 1.0)
        allowed = curving + np.nan_to_num(to_level) + _NOISE * min(1.0, 10 * length) - 0.1 * ascended * step.regained[0]
        if change < 10 * (level + here.loglik_drop):  # or else the change of slope says nothing of the curvature here
            self.here = here._replace(curvature=updated_curvature(here.curvature, move, here.gradient - gradient))
        if change > allowed:
            self._reach = min(length, reach) / 2.5
            return
        self.here = self.here._replace(
            point=here.point + move, loglik_drop=drop, gradient=gradient, error=error, escape=None
        )
        if drop < level:
            self._within = self.here
        if change < curving + 0.2 * level:
            self._reach = min(max(self._reach, 2 * length), _LONGEST_REACH)

    def _correct_pilot(self) -> None:
        """Correct the pilot where the search stands. If that keeps failing, or it has led far astray, do without it."""
        self._corrections += 1
        self._reach = _FIRST_REACH
        self._deadline = self.steps + _STALLED
        self._within = self._start
        self.here = self._exact(self.here)
        astray = not self.here.loglik_drop < 2 * self.goal.level + 1
        if astray:
            self.here = self._exact(self._start)
            self._number = self._first_number
        self._told = self.here
        trusted = not astray and self._corrections <= _MOST_CORRECTIONS
        self._evaluate = self.deviance.rough_from(self.here) if trusted else self.deviance.exact
        if not trusted:
            self._within = self._start._replace(error=0.0)

    def _exact(self, rough: Expansion) -> Expansion:
        """An expansion with the drop and gradient of the whole cohort, in place of the pilot's."""
        drop, gradient, error = self.deviance.exact(rough.point)
        return rough._replace(loglik_drop=drop, gradient=gradient, error=error)

    def _returns_from_plateau(self, step: Step, value: float, slopes: Floats) -> bool:
        """Go back inside if a slope points in from an edge, and say whether it did.

        Far out on a logit every slope is tiny, and seems to promise nothing.
        """
        here = self.here
        edges = self.deviance.edges(here.point)
        pull = -edges.outward @ (here.gradient + step.final_slope[0] * slopes)
        flat = np.einsum("ij,jk,ik->i", edges.outward, here.curvature, edges.outward) < 0.02
        inward = flat & (pull > 1e-14) & (pull < 0.01)
        limit = value + step.advance[0]
        if not inward.any() or self._returns == _MOST_RETURNS or not limit > self._best[0] + 1e-3 * self.goal.size:
            return False
        steepest = np.maximum(pull, np.abs(edges.outward @ here.gradient))[inward]
        distance = np.minimum(np.log(0.05 / steepest), edges.excess[inward] + 2)
        point = here.point - np.maximum(distance, 0.0) @ edges.outward[inward]
        drop, gradient, error = self._evaluate(point)
        if not drop < self.goal.level + 1:
            return False
        self._returns += 1
        self._best = limit, here
        curvature = here.curvature + 0.05 * edges.rows[inward].T @ edges.rows[inward]
        self.here = Expansion(point, drop, gradient, curvature, here.measured, error)
        self._reach = _FIRST_REACH
        return True

    def _final_limit(self, step: Step, value: float) -> float:
        """The limit of a search that has ended.

        If the likelihood could not be followed to near the level it is infinite: where it stopped would be too narrow.
        """
        profile_drop = self.here.loglik_drop - step.regained[0]
        lost_the_ridge = profile_drop < self.goal.level / 2 < step.regained[0] and not self._has_arrived(step)
        if abs(step.advance[0]) < self.goal.size / 4 and not lost_the_ridge:
            return float(value + step.advance[0])
        at_its_maximum = self._number_reach < _SHORTEST_REACH
        return value if at_its_maximum or value < self.goal.to_beat else np.inf

    def _finish(self, limit: float, step: Step) -> None:
        self.limit = limit
        self.final_slope = float(step.final_slope[0])
        if limit < self._best[0]:
            self.limit, self.here = self._best
        self.here = self.here._replace(curvature=convexified(self.here.curvature, self._number.slopes))
