"""The highest likelihood when some numbers are held at given values: a point of their profile."""

from collections.abc import Sequence

import numpy as np

from msscreen._common import Floats
from msscreen.fitting.coordinates import Space
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.optimise import MAXITER, Surface, ascend, settle
from msscreen.formula.constraints import Constraints
from msscreen.inference.deviance import Deviance, Estimable, Evaluate, Expansion
from msscreen.inference.profile import inverse
from msscreen.inference.quantity import Linked

_FAR = 5.0  # a jump, in the predictors
_SAME_PLACE = 0.25  # a squared distance, in standard errors
_STIFFNESS = 1e4  # of the hold, against the likelihood's own curvature along each number


class _Penalised(Surface):
    """The surface ``-drop - sum(stiffness * (numbers - values)**2) / 2``, whose maximum lies on the profile."""

    def __init__(
        self,
        deviance: Deviance,
        evaluate: Evaluate,
        linked: Linked,
        values: Floats,
        start: Expansion,
    ) -> None:
        super().__init__(deviance.whole.objective, deviance.space)
        self._deviance = deviance
        self._evaluate = evaluate
        self._linked = linked
        self._values = values
        slopes = self._missed(start.point)[1]
        self._stiffness = _STIFFNESS / (np.einsum("ij,jk,ik->i", slopes, inverse(start.curvature, 1.0), slopes) + 1e-12)
        self._curvature = start.curvature
        self._measured = start.measured
        self.seen = dict[bytes, tuple[Expansion, float]]()

    def _missed(self, point: Floats) -> tuple[Floats, Floats]:
        """By how much the numbers exceed their values at a point, and their slopes there."""
        values, slopes = self._linked.at(point[None], self._deviance.params)
        return values[0] - self._values, np.nan_to_num(slopes[0])

    def __call__(self, point: Floats, *, gradient: bool = True) -> tuple[float, Floats]:
        own = point - self._deviance.origin
        drop, slope, error = self._evaluate(own)
        missed, slopes = self._missed(own)
        penalty = float(self._stiffness @ missed**2) / 2
        if not np.isfinite(drop + penalty):
            return -np.inf, np.zeros(len(point))
        self.seen[point.tobytes()] = Expansion(own, drop, slope, self._curvature, self._measured, error), penalty
        return -drop - penalty, slope - (self._stiffness * missed) @ slopes

    def information(self, point: Floats) -> Floats:
        slopes = self._missed(point - self._deviance.origin)[1]
        return np.asarray(self._curvature + 0.01 * np.eye(len(point)) + slopes.T * self._stiffness @ slopes)


def hold(
    deviance: Deviance,
    linked: Linked,
    values: Floats,
    starts: Sequence[Expansion],
    tolerance: float,
    most: int,
    decisive: float = np.inf,
) -> Expansion:
    """The highest point at which the numbers have these ``values``, from any start and in ``most`` steps at most.

    The drop is right to about the ``tolerance`` times itself plus 1, or else is infinite. One that is surely over
    ``decisive`` is left as the pilot gives it.
    """

    def ascended(evaluate: Evaluate, start: Expansion, allowed: float) -> Expansion:
        surface = _Penalised(deviance, evaluate, linked, values, start)
        maximum = ascend(surface, deviance.origin + start.point, None, most, tolerance=allowed / 2)
        if maximum is None:
            return start._replace(loglik_drop=np.inf, error=0.0)
        here, penalty = surface.seen[maximum.point.tobytes()]
        # Newton's last step would gain a little, and closing the gap to the values would cost the penalty again.
        gain = 0.0
        if maximum.reached:
            gain = float(maximum.gradient @ np.linalg.solve(maximum.curvature, maximum.gradient)) / 2
        return here._replace(
            loglik_drop=here.loglik_drop + penalty - gain + min(penalty, here.loglik_drop / _STIFFNESS)
        )

    rough = sorted((ascended(deviance.rough, start, tolerance) for start in starts), key=lambda each: each.loglik_drop)
    found = []
    for number, here in enumerate(rough):
        allowed = tolerance * (1 + max(here.loglik_drop, 0.0))
        moves = (here.point - other.point for other in rough[:number])
        if here.error <= allowed or here.loglik_drop - 3 * here.error > decisive:
            found.append(here)
        elif all(move @ deviance.curvature @ move > _SAME_PLACE for move in moves):
            found.append(ascended(deviance.exact, here, allowed))
    return min(found, key=lambda each: each.loglik_drop)


def accepts(model: Estimable, estimate: Estimate, row: Floats, value: float, level: float) -> bool:
    """Whether the drop is under a level when a linear combination of the working parameters has a value.

    It stops at the first point that shows so, and needs no covariance, so a fit can afford to ask.
    """
    objective, scale = model.fitting_objective()
    objective = objective.condensed()
    objective.calibrate(estimate.params)
    space = Space(model.geometry, estimate.constraints, Constraints(row[None], np.array([value])))
    point = space.locate(estimate.params)
    edges = space.edges(point)
    if abs(value - row @ estimate.params) > _FAR:  # what lay on an edge may lie there no more, and be slow to leave
        point = point - (edges.excess + 1.5) @ edges.outward
    surface = Surface(objective, space)
    pilot = Surface(objective.pilot(), space)
    pilot.objective.tune(estimate.params)
    goal = (estimate.llf - level) / scale
    maximum = ascend(surface, point, pilot.information(point), MAXITER, goal=goal)
    if maximum is None:
        return False
    return settle(surface, maximum, MAXITER, objective.tune, goal).llf > goal
