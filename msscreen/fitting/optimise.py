"""Finding the maxima of a likelihood.

The search is a quasi-Newton ascent. It is written here because it needs four things that scipy's lack: steps limited
in the model's own predictors, a leap to the plateau where a probability rounds to 0 or 1, a way back from there, and
an early stop for a start that is heading for a maximum already found.

The routes from the starts decide which maxima are found, and quicker routes find fewer. So short cuts are taken only
at the very end of an ascent, or where the data fix every parameter sharply.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from msscreen._common import Floats
from msscreen.fitting.coordinates import Space
from msscreen.fitting.objective import Objective

MAXITER = 500
SAME_HEIGHT = 2e-3  # maxima closer in log-likelihood than this count as one
TOLERANCE = 1e-8  # twice the log-likelihood still to be gained, at which an ascent stops
_PATIENCE = 25  # iterations over which an ascent's pace is judged
_HOPELESS = 10.0  # a log-likelihood this far above what that pace would reach is out of reach
_STAMINA = 20  # times as many iterations, for which it might keep that pace up
_MOST_GAIN = 3.0  # times what a score test predicts, which a pilot's maximum may gain on the whole cohort
_UNFORESEEN = 3.0  # log-likelihood that it may gain besides
_NEARLY = 1e-3  # as TOLERANCE, but at which all that is left to do may be to run to an edge
# In units of the predictors:
_SLACK = 2.0  # this close to the end of its range, a predictor may be running to an edge
_LEVEL = 1e-9  # the slope that is left after a leap there
_SHARP = 10.0  # the information in a direction that is well determined: a standard error of about 0.3
_STALE = 0.7  # how far an ascent in a hurry goes before it takes the information afresh


class NoStart(ValueError):
    """The likelihood can be computed at none of the starts."""


@dataclass
class LocalMaximum:
    """Where an ascent stands. Once it has ``reached`` the top, that is a local maximum."""

    point: Floats
    llf: float
    gradient: Floats
    curvature: Floats  # an estimate of minus the Hessian
    iterations: int = 0
    reached: bool = False
    sharp: bool = False  # the data are known to fix every parameter well here
    twins: list[Floats] = field(default_factory=list)  # other points of the same height


class Surface:
    """An objective in the coordinates of a space."""

    def __init__(self, objective: Objective, space: Space, tick: Callable[[], object] = lambda: None) -> None:
        self.objective = objective
        self.space = space
        self.tick = tick
        self.calls = 0

    def __call__(self, point: Floats, *, gradient: bool = True) -> tuple[float, Floats]:
        """The log-likelihood and its gradient at a point. Where it cannot be computed, minus infinity and zeros."""
        self.calls += 1
        self.tick()
        with np.errstate(all="ignore"):  # a wild trial step is simply rejected
            params = self.space.params(point)
            if not self.objective.trusts(params) or (self.space.order and not self.space.order.holds(params)):
                return -np.inf, np.zeros(len(point))
            llf, score = self.objective.total(params, gradient=gradient)
            slope = self.space.slopes(params, score)
        if not np.isfinite(llf + slope.sum()):
            return -np.inf, np.zeros(len(point))
        return llf, slope

    def collapses(self, point: Floats) -> bool:
        """Whether a free variance is on its way to 0."""
        return bool(self.space.basis[self.objective.collapsed(self.space.params(point))].any())

    def information(self, point: Floats) -> Floats:
        """An estimate of minus the Hessian: the sum over units of ``weight * outer(score, score)``."""
        with np.errstate(all="ignore"):
            params = self.space.params(point)
            root = self.space.slopes(params, self.objective.information_root(params))
            root = np.nan_to_num(root, copy=False, nan=0, posinf=0, neginf=0)
        result: Floats = np.einsum("ij,ik->jk", root, root)
        return result

    def _quick_curvature(self, point: Floats) -> Floats | None:
        """Minus the Hessian, from the objective's own short cut; None if it has none."""
        space = self.space
        params = space.params(point)
        units = np.where(space.positive, params, 1.0) / np.abs(space.geometry.rows).max(axis=0, initial=1e-3)
        found = self.objective.quick_hessian(params, units, space.size)
        if found is None:
            return None
        self.calls += 1
        gradient, hessian = found
        bend = np.divide(gradient, params, out=np.zeros(len(params)), where=space.positive)  # that of their logs
        result = -space.slopes(params, space.slopes(params, hessian + np.diag(bend)).T)
        return result if np.isfinite(result).all() else None

    def curvature(self, here: LocalMaximum, *, central: bool = False) -> Floats:
        """Minus the Hessian, by differences of the exact gradient along the axes of the current estimate."""
        quick = None if central else self._quick_curvature(here.point)
        if quick is not None:
            return quick
        if self.objective.adaptive:
            here.llf, here.gradient = self(here.point)
        size, axes = np.linalg.eigh(here.curvature)
        steps = (1e-3 if central else 2e-5) / np.maximum(np.sqrt(np.abs(size)), self.space.reach(axes))
        change = np.zeros_like(axes)
        for place, step in enumerate(steps):
            move = axes[:, place] * step
            behind = self(here.point - move)[1] if central else here.gradient
            change[:, place] = (behind - self(here.point + move)[1]) / (2 * step if central else step)
        turned = axes.T @ change
        result: Floats = axes @ (turned + turned.T) / 2 @ axes.T
        return result


def ascend(
    surface: Surface,
    point: Floats,
    curvature: Floats | None,
    maxiter: int,
    known: Sequence[LocalMaximum] = (),
    *,
    hurry: bool = False,
    goal: float = np.inf,
    tolerance: float = TOLERANCE,
) -> LocalMaximum | None:
    """The local maximum that a quasi-Newton ascent reaches from a point, or its first point above ``goal``.

    With gradient ``g`` and curvature ``B``, a step is ``inv(B) g``, clipped along each axis of ``B`` so that it moves
    no predictor too far. The ascent ends when ``g @ step`` is below the ``tolerance``.

    Returns None if the start is impossible, if the ascent comes upon one of the ``known`` maxima, or if it creeps
    along too far below the first of them to catch it up. In a ``hurry``, it does not wait for BFGS to unlearn the
    curvature of a far start.
    """
    llf, gradient = surface(point)
    if llf == -np.inf:
        return None
    here = LocalMaximum(point, llf, gradient, surface.information(point) if curvature is None else curvature)
    radius = 2.0
    fresh = curvature is None
    earlier = llf
    blocked = 0
    informed = point
    next_leap = 0
    while True:
        size, axes = np.linalg.eigh(here.curvature)
        size = np.maximum(np.abs(size), 1e-12 + 1e-15 * np.abs(size).max(initial=0.0))
        here.curvature = axes * size @ axes.T
        wanted = axes.T @ here.gradient / size
        limit = radius / surface.space.reach(axes)
        step = axes @ np.clip(wanted, -limit, limit)
        step *= min(1.0, 2 * radius / float(surface.space.reach(step)))
        promised = float(here.gradient @ step)
        level = promised < tolerance + 1e-14 * abs(here.llf)
        if level and not _leave_plateau(surface, here):
            here.reached = True
            return here
        if here.iterations >= maxiter or here.llf > goal or surface.collapses(here.point):
            return here
        here.iterations += 1
        length = 0.0 if level else _advance(surface, here, step)
        if length == 0.0 and not level:
            blocked += 1
            if fresh or blocked > 3:
                return here
        far_below = hurry and length * promised > 2 * surface.space.size
        fresh = length == 0.0 or bool(far_below and surface.space.reach(here.point - informed) > _STALE)
        if fresh:
            here.curvature = surface.information(here.point)
            informed = here.point
        if length < 1 or fresh:
            radius = 2.0
        elif (np.abs(wanted) > limit).any():
            radius *= 1.5
        if level:  # it has just come back from an edge
            next_leap = 2 * here.iterations
        elif length == 1 and promised < _NEARLY and here.iterations >= next_leap and _leap_fails(surface, here, step):
            next_leap = here.iterations + 3 + next_leap // 2
        if known and here.iterations % _PATIENCE == 0:
            if here.llf + _STAMINA * (here.llf - earlier) < known[0].llf - _HOPELESS:
                return None
            earlier = here.llf
        if any(_heads_for(surface.space, here, other) for other in known):
            return None


def _heads_for(space: Space, here: LocalMaximum, other: LocalMaximum) -> bool:
    """Whether an ascent is just below another maximum, and within a standard error of it.

    On an edge the likelihood is far from quadratic, so the ascent must come much closer, and near the same edge.
    """
    apart = here.point - other.point
    distance = max(other.llf - here.llf, float(apart @ other.curvature @ apart))
    if here.llf > other.llf or distance > 0.5:
        return False
    side = np.sign(space.excess(other.point))
    if not side.any():
        return True
    return distance < 0.01 and bool((side * space.excess(here.point, _SLACK) > 0)[side != 0].all())


def _advance(surface: Surface, here: LocalMaximum, step: Floats) -> float:
    """Move along a step, as far as Armijo's condition allows, and update the curvature. Returns the share taken.

    Over a move ``s`` the gradient falls by ``y``. The update is BFGS, with ``y`` damped towards ``B s`` until
    ``s'y >= 0.2 s'Bs`` (Powell)::

        B + y y' / s'y - B s s'B / s'Bs
    """
    slope = here.gradient @ step
    length = 1.0
    for _ in range(20):
        llf, gradient = surface(here.point + length * step)
        if llf >= here.llf + 1e-4 * length * slope - 1e-14 * abs(here.llf):
            break
        shortfall = here.llf + length * slope - llf
        length *= float(np.clip(length * slope / (2 * shortfall), 0.1, 0.5))
        if length < 1e-7:  # against a wall, such as an underflow; any shorter step would pass by rounding alone
            return 0.0
    else:
        return 0.0
    move = length * step
    change = here.gradient - gradient
    expected = here.curvature @ move
    bend = move @ expected
    seen = move @ change
    if seen < 0.2 * bend:
        mix = 0.8 * bend / (bend - seen)
        change = mix * change + (1 - mix) * expected
        seen = 0.2 * bend
    if bend > 0:
        here.curvature = here.curvature + np.outer(change, change) / seen - np.outer(expected, expected) / bend
    here.point = here.point + move
    here.llf = llf
    here.gradient = gradient
    return length


def _leap_fails(surface: Surface, here: LocalMaximum, move: Floats) -> bool:
    """Send to their edge any predictors that ``move`` ran towards one. Returns True if that was tried in vain.

    Near an edge the log-likelihood is ``top - slope * exp(-distance)``, and each of Newton's steps would cover only 1.
    """
    space = surface.space
    edges = space.edges(here.point, _SLACK)
    slope = edges.outward @ here.gradient
    running = (edges.rows @ move > 0.2) & (slope > 10 * _LEVEL) & (slope < 1) & ~space.capped(edges.outward)
    if not running.any():
        return False
    outward = edges.outward[running]
    rows = edges.rows[running]
    point = here.point + np.log(slope[running] / _LEVEL) @ outward
    llf, gradient = surface(point)
    left = outward @ gradient
    if llf < here.llf or (left <= 0).any() or (left > slope[running] / 2).any():
        return True
    others = np.eye(space.size) - outward.T @ rows
    here.curvature = others.T @ here.curvature @ others + 10 * _LEVEL * rows.T @ rows
    here.point = point
    here.llf = llf
    here.gradient = gradient
    return False


def _leave_plateau(surface: Surface, here: LocalMaximum) -> bool:
    """Far out on a logit, every slope is tiny. If one points back in, look there, and move if it is higher."""
    edges = surface.space.edges(here.point)
    for inward, excess in zip(-edges.outward, edges.excess, strict=True):
        if not here.gradient @ inward > -1e-14:
            continue
        for distance in np.arange(excess, 0.5, -3.0)[:6]:
            llf, gradient = surface(here.point + distance * inward)
            if llf > here.llf + 1e-6:
                here.point = here.point + distance * inward
                here.llf = llf
                here.gradient = gradient
                return True
    return False


def settle(
    surface: Surface, maximum: LocalMaximum, maxiter: int, adjust: Callable[[Floats], bool], goal: float = np.inf
) -> LocalMaximum:
    """The maximum that is reached by ascending afresh each time that ``adjust`` changes the integrals' resolution."""
    for _ in range(5):
        if not adjust(surface.space.params(maximum.point)):
            break
        higher = ascend(surface, maximum.point, maximum.curvature, maxiter - maximum.iterations, goal=goal)
        if higher is None:
            break
        higher.iterations += maximum.iterations
        maximum = higher
    return maximum


def find_maxima(
    surface: Surface, pilot: Surface, starts: Sequence[Floats], maxiter: int, margin: float
) -> list[LocalMaximum]:
    """The distinct maxima within about ``margin`` of the highest, highest first. Each start is tried on the pilot."""
    space = surface.space
    found = list[LocalMaximum]()
    collapsed = list[LocalMaximum]()  # no maxima, however high

    def explore(starts: Sequence[Floats]) -> None:
        for start in starts:
            point = space.locate(start)
            hurry = len(found) == 1 and found[0].sharp
            pilot.objective.tune(space.params(point))
            maximum = ascend(pilot, point, None, maxiter, found, hurry=hurry)
            if maximum is not None and pilot.collapses(maximum.point):
                collapsed.append(maximum)
            elif maximum is not None:
                maximum = settle(pilot, maximum, maxiter, pilot.objective.tune)
                maximum.sharp = not found and len(starts) > 1 and _is_sharp(pilot, maximum)
                found[:] = _ranked(found, maximum)

    explore(starts)
    found[:] = found or collapsed[:1]
    parents = [space.params(maximum.point) for maximum in found if maximum.reached or maximum is found[0]]
    for _ in range(4 if len(parents) > 1 else 0):
        leader = found[0]
        best = space.params(leader.point)
        for other in parents:
            if not np.array_equal(best, other):
                explore(pilot.objective.crossings(best, other, margin + 10))
        if found[0].llf < leader.llf + SAME_HEIGHT:
            break
    maxima = list[LocalMaximum]()
    for rough in found:
        surface.objective.tune(space.params(rough.point))
        maximum = rough
        if pilot.objective is not surface.objective:
            pilot.objective.tune(space.params(rough.point))
            if maxima and _ceiling(surface, pilot, rough) < maxima[0].llf - margin:
                continue
            curvature = rough.curvature
            # The pilot's Hessian saves about two passes over the whole cohort, and must cost less than those.
            if space.size * len(pilot.objective.weight) < 2 * len(surface.objective.weight):
                rough.llf, rough.gradient = pilot(rough.point)
                curvature = pilot.curvature(rough)
            refined = ascend(surface, rough.point, curvature, maxiter, maxima)
            if refined is None:
                continue
            maximum = refined
        elif maxima:
            allowance = margin + 1 if rough.reached else 0.0
            if rough.llf < maxima[0].llf - allowance:
                continue
        maximum = settle(surface, maximum, maxiter, surface.objective.calibrate)
        maximum.twins = rough.twins
        maxima = _ranked(maxima, maximum)
    if not maxima:
        raise NoStart(
            "The likelihood is 0 or cannot be computed at any starting value. "
            "Check start_params, and that the constraints and Fixed values are on the right scale."
        )
    if len(found) > 1:
        surface.objective.calibrate(space.params(maxima[0].point))
    return maxima


def _ceiling(surface: Surface, pilot: Surface, rough: LocalMaximum) -> float:
    """A generous bound on the whole cohort's log-likelihood, at its maximum near one of the pilot's.

    With the cohort's gradient ``g`` and information ``I`` there, the gain is about half the score statistic,
    ``g' inv(I) g / 2``. On an edge or short of the top, that may miss some.
    """
    llf, gradient = surface(rough.point)
    size, axes = np.linalg.eigh(pilot.information(rough.point))
    gain = float(((gradient @ axes) ** 2 / np.maximum(size, 1e-9)).sum()) / 2
    regular = rough.reached and not surface.space.excess(rough.point).any()
    return llf + _MOST_GAIN * gain + (_UNFORESEEN if regular else _HOPELESS)


def _is_sharp(surface: Surface, maximum: LocalMaximum) -> bool:
    """Whether a maximum is on no boundary, and well determined in every direction."""
    if not maximum.reached or surface.space.excess(maximum.point).any():
        return False
    return bool(np.linalg.eigvalsh(surface.information(maximum.point)).min(initial=np.inf) > _SHARP)


def _ranked(maxima: list[LocalMaximum], new: LocalMaximum) -> list[LocalMaximum]:
    """The maxima with a new one, highest first. Of two of the same height, one is kept and the other is its twin."""
    for place, maximum in enumerate(maxima):
        if abs(maximum.llf - new.llf) < SAME_HEIGHT:
            better = (new.reached and not maximum.reached) or new.llf > maximum.llf + 1e-5
            kept, twin = (new, maximum) if better else (maximum, new)
            kept.twins = [*maximum.twins, *new.twins, twin.point]
            return [*maxima[:place], kept, *maxima[place + 1 :]]
    return sorted([*maxima, new], key=lambda maximum: -maximum.llf)
