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
# iterations over which an ascent's pace is judged; a log-likelihood out of reach
_PATIENCE = 25
_HOPELESS = 10.0
_NEARLY = 1e-3  # as TOLERANCE, but at which all that is left to do may be to run to an edge
# In units of the predictors:
_SLACK = 2.0  # this close to the end of its range, a predictor may be running to an edge
_LEVEL = 1e-9  # the slope that is left after a leap there
_SHARP = 10.0  # the information in a direction that is well determined: a standard error of about 0.3
_STALE = 0.7  # how far an ascent in a hurry goes before it takes the information afresh


class NoStart(ValueError):
    """The likelihood can be computed at none of the starts."""


@dataclass
class Peak:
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
        self.calls += 1
        self.tick()
        with np.errstate(all="ignore"):  # a wild trial step is simply rejected
            params = self.space.params(point)
            if not self.objective.trusts(params) or (self.space.order and not self.space.order.holds(params)):
                return -np.inf, np.zeros(len(point))
            llf, score = self.objective.total(params, gradient=gradient)
            slope = self.space.slopes(params, score)
        return (llf, slope) if np.isfinite(llf + slope.sum()) else (-np.inf, np.zeros(len(point)))

    def information(self, point: Floats) -> Floats:
        with np.errstate(all="ignore"):
            params = self.space.params(point)
            root = np.nan_to_num(self.space.slopes(params, self.objective.information_root(params)), False, 0, 0, 0)
        result: Floats = np.einsum("ij,ik->jk", root, root)
        return result

    def _quick_curvature(self, point: Floats) -> Floats | None:
        params = self.space.params(point)
        space = self.space
        units = np.where(space.positive, params, 1.0) / np.abs(space.geometry.rows).max(axis=0, initial=1e-3)
        if (found := self.objective.quick_hessian(params, units, space.size)) is None:
            return None
        self.calls += 1
        bend = np.divide(found[0], params, out=np.zeros(len(params)), where=space.positive)  # that of their logs
        result = -space.slopes(params, space.slopes(params, found[1] + np.diag(bend)).T)
        return result if np.isfinite(result).all() else None

    def curvature(self, peak: Peak, *, central: bool = False) -> Floats:
        """Minus the Hessian, by differences of the exact gradient along the axes of the current estimate."""
        if not central and (quick := self._quick_curvature(peak.point)) is not None:
            return quick
        size, axes = np.linalg.eigh(peak.curvature)
        steps = (1e-3 if central else 2e-5) / np.maximum(np.sqrt(np.abs(size)), self.space.reach(axes))
        change = np.zeros_like(axes)
        for place, step in enumerate(steps):
            move = axes[:, place] * step
            behind = self(peak.point - move)[1] if central else peak.gradient
            change[:, place] = (behind - self(peak.point + move)[1]) / (step * (1 + central))
        turned = axes.T @ change
        result: Floats = axes @ (turned + turned.T) / 2 @ axes.T
        return result


def climb(
    surface: Surface,
    point: Floats,
    curvature: Floats | None,
    maxiter: int,
    known: Sequence[Peak] = (),
    *,
    hurry: bool = False,
    goal: float = np.inf,
    tolerance: float = TOLERANCE,
) -> Peak | None:
    """Ascend from a point, but no further once the log-likelihood passes ``goal``. Returns None if it is impossible.

    So it does if it comes upon one of the ``known`` peaks, or creeps along too far below the first to catch it up.
    In a ``hurry``, it does not wait for BFGS to unlearn the curvature of a far start.
    """
    llf, gradient = surface(point)
    if llf == -np.inf:
        return None
    peak = Peak(point, llf, gradient, surface.information(point) if curvature is None else curvature)
    radius = 2.0
    fresh = curvature is None
    earlier = llf
    blocked = 0
    informed = point
    next_leap = 0
    while True:
        size, axes = np.linalg.eigh(peak.curvature)
        size = np.maximum(np.abs(size), 1e-12 + 1e-15 * np.abs(size).max(initial=0.0))
        peak.curvature = axes * size @ axes.T
        wanted = axes.T @ peak.gradient / size
        limit = radius / surface.space.reach(axes)
        step = axes @ np.clip(wanted, -limit, limit)
        step *= min(1.0, 2 * radius / float(surface.space.reach(step)))
        promised = float(peak.gradient @ step)
        level = promised < tolerance + 1e-14 * abs(peak.llf)
        if level and not _leave_plateau(surface, peak):
            peak.reached = True
            return peak
        if peak.iterations >= maxiter or peak.llf > goal:
            return peak
        peak.iterations += 1
        length = 0.0 if level else _advance(surface, peak, step)
        if length == 0.0 and not level:
            blocked += 1
            if fresh or blocked > 3:
                return peak
        far_below = hurry and length * promised > 2 * surface.space.size
        fresh = length == 0.0 or bool(far_below and surface.space.reach(peak.point - informed) > _STALE)
        if fresh:
            peak.curvature, informed = surface.information(peak.point), peak.point
        radius = 2.0 if length < 1 or fresh else radius * 1.5 if (np.abs(wanted) > limit).any() else radius
        if level:  # it has just come back from an edge
            next_leap = 2 * peak.iterations
        elif length == 1 and promised < _NEARLY and peak.iterations >= next_leap and _leap_fails(surface, peak, step):
            next_leap = peak.iterations + 3 + next_leap // 2
        if known and peak.iterations % _PATIENCE == 0:
            if peak.llf + 20 * (peak.llf - earlier) < known[0].llf - _HOPELESS:
                return None
            earlier = peak.llf
        if any(_heads_for(surface.space, peak, other) for other in known):
            return None


def _heads_for(space: Space, peak: Peak, other: Peak) -> bool:
    """Whether an ascent is just below another peak, and within a standard error of it.

    On an edge the likelihood is far from quadratic, so the ascent must come much closer, and near the same edge.
    """
    apart = peak.point - other.point
    distance = max(other.llf - peak.llf, float(apart @ other.curvature @ apart))
    if peak.llf > other.llf or distance > 0.5:
        return False
    side = np.sign(space.excess(other.point))
    return not side.any() or (distance < 0.01 and bool((side * space.excess(peak.point, _SLACK) > 0)[side != 0].all()))


def _advance(surface: Surface, peak: Peak, step: Floats) -> float:
    """Move the peak along a step, or part of it, and update its curvature (damped BFGS). Returns the part taken."""
    slope = peak.gradient @ step
    length = 1.0
    for _ in range(20):
        llf, gradient = surface(peak.point + length * step)
        if llf >= peak.llf + 1e-4 * length * slope - 1e-14 * abs(peak.llf):
            break
        shortfall = peak.llf + length * slope - llf
        length *= float(np.clip(length * slope / (2 * shortfall), 0.1, 0.5))
        if length < 1e-7:  # against a wall, such as an underflow; any shorter step would pass by rounding alone
            return 0.0
    else:
        return 0.0
    move = length * step
    fall = peak.gradient - gradient
    expected = peak.curvature @ move
    bend = move @ expected
    seen = move @ fall
    if seen < 0.2 * bend:
        mix = 0.8 * bend / (bend - seen)
        fall = mix * fall + (1 - mix) * expected
        seen = 0.2 * bend
    if bend > 0:
        peak.curvature = peak.curvature + np.outer(fall, fall) / seen - np.outer(expected, expected) / bend
    peak.point = peak.point + move
    peak.llf = llf
    peak.gradient = gradient
    return length


def _leap_fails(surface: Surface, peak: Peak, move: Floats) -> bool:
    """Send to their edge any predictors that ``move`` ran towards one. Returns True if that was tried in vain.

    Near an edge the log-likelihood is ``top - slope * exp(-distance)``, and each of Newton's steps would cover only 1.
    """
    space = surface.space
    edges = space.edges(peak.point, _SLACK)
    slope = edges.outward @ peak.gradient
    running = (edges.rows @ move > 0.2) & (slope > 10 * _LEVEL) & (slope < 1) & ~space.capped(edges.outward)
    if not running.any():
        return False
    outward = edges.outward[running]
    rows = edges.rows[running]
    point = peak.point + np.log(slope[running] / _LEVEL) @ outward
    llf, gradient = surface(point)
    left = outward @ gradient
    if llf < peak.llf or (left <= 0).any() or (left > slope[running] / 2).any():
        return True
    others = np.eye(space.size) - outward.T @ rows
    peak.curvature = others.T @ peak.curvature @ others + 10 * _LEVEL * rows.T @ rows
    peak.point = point
    peak.llf = llf
    peak.gradient = gradient
    return False


def _leave_plateau(surface: Surface, peak: Peak) -> bool:
    """Far out on a logit, every slope is tiny. If one points back in, look there, and move if it is higher."""
    edges = surface.space.edges(peak.point)
    for inward, excess in zip(-edges.outward, edges.excess, strict=True):
        for distance in np.arange(excess, 0.5, -3.0)[:6] if peak.gradient @ inward > -1e-14 else ():
            llf, gradient = surface(peak.point + distance * inward)
            if llf > peak.llf + 1e-6:
                peak.point = peak.point + distance * inward
                peak.llf = llf
                peak.gradient = gradient
                return True
    return False


def settle(surface: Surface, peak: Peak, maxiter: int, adjust: Callable[[Floats], bool], goal: float = np.inf) -> Peak:
    """Climb on for as long as ``adjust`` changes the resolution of the numerical integrals."""
    for _ in range(5):
        if not adjust(surface.space.params(peak.point)):
            break
        higher = climb(surface, peak.point, peak.curvature, maxiter - peak.iterations, goal=goal)
        if higher is None:
            break
        higher.iterations += peak.iterations
        peak = higher
    return peak


def find_peaks(surface: Surface, pilot: Surface, starts: Sequence[Floats], maxiter: int, margin: float) -> list[Peak]:
    """The distinct maxima within about ``margin`` of the highest, highest first. Each start is tried on the pilot."""
    space = surface.space
    found = list[Peak]()

    def explore(starts: Sequence[Floats]) -> None:
        for start in starts:
            point = space.locate(start)
            hurry = len(found) == 1 and found[0].sharp
            pilot.objective.tune(space.params(point))
            if (peak := climb(pilot, point, None, maxiter, found, hurry=hurry)) is not None:
                peak = settle(pilot, peak, maxiter, pilot.objective.tune)
                peak.sharp = not found and len(starts) > 1 and _is_sharp(pilot, peak)
                found[:] = _ranked(found, peak)

    explore(starts)
    parents = [space.params(peak.point) for peak in found if peak.reached or peak is found[0]]
    for _ in range(4 * (len(parents) > 1)):
        leader = found[0]
        best = space.params(leader.point)
        for other in parents:
            explore([] if np.array_equal(best, other) else pilot.objective.crossings(best, other, margin + 10))
        if found[0].llf < leader.llf + SAME_HEIGHT:
            break
    peaks = list[Peak]()
    noise = 0.0
    for rough in found:
        surface.objective.tune(space.params(rough.point))
        peak = rough
        if pilot.objective is not surface.objective:
            if peaks and surface(rough.point, gradient=False)[0] < peaks[0].llf - margin - 10 - 3 * noise:
                continue
            pilot.objective.tune(space.params(rough.point))
            curvature = rough.curvature
            # The pilot's Hessian saves about two passes over the whole cohort, and must cost less than those.
            if space.size * len(pilot.objective.weight) < 2 * len(surface.objective.weight):
                rough.llf, rough.gradient = pilot(rough.point)
                curvature = pilot.curvature(rough)
            if (refined := climb(surface, rough.point, curvature, maxiter, peaks)) is None:
                continue
            peak = refined
            apart = peak.point - rough.point
            noise = max(noise, float(apart @ peak.curvature @ apart) / 2)
        elif peaks and rough.llf < peaks[0].llf - (margin + 1) * rough.reached:
            continue
        peak = settle(surface, peak, maxiter, surface.objective.calibrate)
        peak.twins = rough.twins
        peaks = _ranked(peaks, peak)
    if not peaks:
        raise NoStart(
            "The likelihood is 0 or cannot be computed at any starting value. "
            "Check start_params, and that the constraints and Fixed values are on the right scale."
        )
    if len(found) > 1:
        surface.objective.calibrate(space.params(peaks[0].point))
    return peaks


def _is_sharp(surface: Surface, peak: Peak) -> bool:
    if not peak.reached or surface.space.excess(peak.point).any():
        return False
    return bool(np.linalg.eigvalsh(surface.information(peak.point)).min(initial=np.inf) > _SHARP)


def _ranked(peaks: list[Peak], new: Peak) -> list[Peak]:
    """Add a peak, unless one of the same height is there. Of two such, the later start's becomes a twin."""
    for place, peak in enumerate(peaks):
        if abs(peak.llf - new.llf) < SAME_HEIGHT:
            better = new.reached > peak.reached or new.llf > peak.llf + 1e-5
            kept, twin = (new, peak) if better else (peak, new)
            kept.twins = [*peak.twins, *new.twins, twin.point]
            return [*peaks[:place], kept, *peaks[place + 1 :]]
    return sorted([*peaks, new], key=lambda peak: -peak.llf)
