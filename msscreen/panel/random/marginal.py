"""The likelihood with the random effects integrated out: by adaptive quadrature for one, and Laplace's for several."""

from abc import abstractmethod
from copy import copy
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import hermite_e
from scipy import sparse, special

from msscreen._common import Bools, Floats
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.fitting.objective import PILOT_SIZE, Objective
from msscreen.panel.random.conditional import Conditional
from msscreen.panel.random.modes import ConditionalModes, find_modes
from msscreen.panel.random.precision import Precision

_NODES = (3, 5, 7, 11, 17, 25, 41, 65)
_ERROR = 2e-3  # in the whole log-likelihood, by which one rule may differ from the next
_ROUGH = 0.02  # of a mode that only places the nodes, in its standard deviations
_EXACT = 1e-9  # and of one that Laplace's method rests on
_DRIFT = np.array([[0.4], [0.25]])  # of a level's mean and sd, in the same units: past it the nodes are placed afresh
_WIDER = (1.5, 3.0)  # times the sd at which a rule was found to be enough: past each, the next rule is taken
_PROBE = 0.02  # in the same units: the step over which a third derivative is measured


@cache
def normal_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss and Hermite's nodes and weights for the mean over a standard normal."""
    nodes, weights = hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class MarginalLikelihood(Objective):
    """Its units are the sets of subjects that effects link together. Attributes are replaced, never changed."""

    def __init__(self, conditional: Conditional, scale: float = 1.0) -> None:
        """The weights are divided by ``scale``."""
        self._shared_conditional = conditional
        self._scale = scale
        self.conditional = conditional.fresh()
        self.weight = np.ones(conditional.component.max() + 1)
        if conditional.lone_frailty:
            self.weight = conditional.likelihood.weight / scale
        self._given_weight = self.weight
        self._modes: ConditionalModes | None = None

    def __copy__(self) -> Self:
        other = type(self).__new__(type(self))
        vars(other).update(vars(self), conditional=self.conditional.fresh())
        return other

    @abstractmethod
    def by_unit(self, params: Floats) -> tuple[Floats, Floats]: ...

    def _impossible(self, params: Floats) -> tuple[Floats, Floats]:
        return np.full(len(self.weight), -np.inf), np.zeros((len(self.weight), len(params)))

    def _on(self, conditional: Conditional) -> Any:
        return self if conditional is self._shared_conditional else marginal(conditional, self._scale)

    def condensed(self) -> Any:
        return self._on(self._shared_conditional.condensed)

    def pilot(self, size: int = PILOT_SIZE) -> Any:
        return self._on(self._shared_conditional.pilot(size))

    def reweighted(self, factors: Floats) -> Self:
        """The units of shared effects are too few to calibrate a pilot by, so they keep their weights."""
        return self if self.conditional.shared else super().reweighted(factors)

    def trusts(self, params: Floats) -> bool:
        return self.conditional.likelihood.trusts(self.conditional.spread_out(params))

    def collapsed(self, params: Floats) -> Bools:
        return self.conditional.collapsed(params)

    def tune(self, params: Floats) -> bool:
        likelihood = self.conditional.likelihood
        return (likelihood.resolution is None or not likelihood.exact) and likelihood.tune(
            self.conditional.spread_out(params)
        )

    def calibrate(self, params: Floats) -> bool:
        changed = self.conditional.likelihood.calibrate(self.conditional.spread_out(params))
        changed |= self._refined(params)
        if self._modes and np.array_equal(self.weight, self._given_weight):
            self._shared_conditional.calibrated = copy(self)
        return changed

    def _refined(self, params: Floats) -> bool:
        """Make the integral over the effects accurate here. Returns whether that changed it."""
        return False

    def modes(self, params: Floats, tolerance: float) -> ConditionalModes | None:
        return find_modes(self.conditional, params, self._modes, tolerance)

    def information_root(self, params: Floats) -> Floats:
        """A few centres' scores would not do. This is the subjects' information, less what the effects absorb."""
        conditional = self.conditional
        if not conditional.shared:
            return super().information_root(params)
        modes = self.modes(params, _ROUGH)
        if modes is None:
            return np.zeros((1, len(params)))
        sds = conditional.sds(params)
        scores = modes.standing.scores[:, conditional.fixed_columns]
        slopes = modes.standing.scores[:, conditional.slot_columns]
        precision = Precision(conditional, sds, slopes[:, :, None] * slopes[:, None, :])
        crossed = sds[:, None] * conditional.summed(slopes.T[:, :, None] * scores)
        count = scores.shape[1]
        information = np.zeros((len(params), len(params)))
        information[:count, :count] = np.einsum("ij,ik->jk", scores * conditional.weight[:, None], scores)
        information[:count, :count] -= crossed.T @ precision.solve(crossed)
        levels = np.arange(conditional.size)
        reliability = 1 - precision.covariances(levels, levels)
        information[count:, count:] = np.diag(np.bincount(conditional.term_of_level, 2 * (reliability / sds) ** 2))
        scale = np.sqrt(np.abs(np.diag(information))) + 1e-300
        sizes, axes = np.linalg.eigh(information / np.outer(scale, scale))
        return np.asarray((axes * np.sqrt(np.maximum(sizes, 0.0))).T * scale)


class _Integral(NamedTuple):
    loglike: Floats  # (levels,)
    scores: Floats  # (levels, parameters)
    moments: Floats  # (2, levels): the mean and sd of the nodes, given the data


class Quadrature(MarginalLikelihood):
    """For one effect, of which each subject meets one level.

    Near its mode a level's log-likelihood is ``pull * u - bend * u**2 / 2``, where ``pull`` is linear in the
    parameters. That says where the nodes belong at other parameters too, so that most passes need no new mode.
    """

    adaptive = True

    def __init__(self, conditional: Conditional, scale: float = 1.0) -> None:
        super().__init__(conditional, scale)
        self._rule = 0
        self._moments = np.zeros(0)  # as they were when the nodes were placed
        self._enough = 0  # the rule that was last found to be enough
        self._checked = np.inf  # and the sd at which it was

    def tune(self, params: Floats) -> bool:
        before = self._rule
        if np.isinf(self._checked) and self.pilot() is not self:
            self._choose_rule(params)
        self._rule = min(self._enough + int(np.searchsorted(_WIDER, params[-1] / self._checked)), len(_NODES) - 1)
        return super().tune(params) or self._rule != before

    def _placed(self, params: Floats) -> _Integral | None:
        """Place the nodes afresh."""
        modes = self.modes(params, _ROUGH)
        if modes is None:
            return None
        self._modes = modes
        found = self._integral(params, self._rule)
        self._moments = found.moments
        return found

    def _drift(self, found: _Integral) -> float:
        """How far the nodes are out of place, as a share of what is allowed."""
        return float(np.nan_to_num(np.abs((found.moments - self._moments) / _DRIFT).max(), nan=np.inf))

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        found = self._integral(params, self._rule) if self._modes else None
        if found is None or self._drift(found) > 1:
            found = self._placed(params)
        return (found.loglike, found.scores) if found else self._impossible(params)

    def _integral(self, params: Floats, rule: int) -> _Integral:
        """Each level's ``log E[L(sd * z)]`` over a standard normal ``z``, with its exact gradient."""
        conditional = self.conditional
        modes = self._modes
        assert modes is not None
        sd = params[-1]
        bend = np.maximum(modes.bends, 0.0)
        pull = modes.standing.slopes + bend * modes.effects + modes.crossed @ (params - modes.params)[:-1]
        precision = 1 + bend * sd**2
        width = precision**-0.5
        nodes, weights = (each[:, None] for each in normal_rule(_NODES[rule]))
        deviates = sd * pull / precision + width * nodes

        (adder,) = conditional.by_level
        passes = (conditional.at(params, sd * each[conditional.level]) for each in deviates)
        loglike, scores = map(np.array, zip(*((adder @ own, adder @ slopes) for own, slopes in passes), strict=True))
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(loglike, nan=-np.inf, neginf=-np.inf) + (nodes**2 - deviates**2) / 2 + np.log(weights)
            total = special.logsumexp(logs, axis=0)
            shares = np.exp(logs - total)
            scores[~(shares > 0)] = 0.0
            slopes = scores[:, :, conditional.slot_columns[0]]

            # The nodes move with the parameters, which matters only as far as the rule is inexact.
            rise = shares * (sd * slopes - deviates)
            by_centre = rise.sum(axis=0)
            by_width = (rise * nodes).sum(axis=0) + 1 / width
            by_fixed = np.einsum("kl,klj->lj", shares, scores)[:, conditional.fixed_columns]
            by_fixed += (by_centre * sd / precision)[:, None] * modes.crossed
            by_sd = (shares * slopes * deviates).sum(axis=0)
            by_sd += by_centre * pull * (2 - precision) / precision**2 - by_width * bend * sd * width**3

            mean = (shares * nodes).sum(axis=0)
            moments = np.array([mean, np.sqrt((shares * (nodes - mean) ** 2).sum(axis=0))])
        return _Integral(total + np.log(width), np.column_stack([by_fixed, by_sd]), moments)

    def _refined(self, params: Floats) -> bool:
        before = self._rule
        if not 0.8 < params[-1] / self._checked < 1.25:
            self._choose_rule(params)
        self._rule = self._enough
        if self._modes and self._drift(self._integral(params, self._rule)) < 0.5:
            return self._rule != before
        self._placed(params)
        return True

    def _choose_rule(self, params: Floats) -> None:
        """Find the first rule that agrees with the next. A pilot's integrands have the same shapes, so it will do."""
        self._checked = params[-1]
        if (pilot := self.pilot()) is not self:
            pilot.calibrate(params)
            self._enough = pilot._enough
            return
        self._rule = self._enough
        found = self._placed(params)
        error = 0.0
        while found and self._enough < len(_NODES) - 1:
            finer = self._integral(params, self._enough + 1)
            with np.errstate(invalid="ignore"):
                error = abs(self.weight @ (finer.loglike - found.loglike))
            if not error > _ERROR:
                return
            found = finer
            self._enough += 1
            self._moments = finer.moments
        if error > 10 * _ERROR:
            message = f"The random effect is so wide that the log-likelihood is accurate only to about {error:.2g}."
            warn(message, AssumptionWarning)


class Laplace(MarginalLikelihood):
    """For several effects: ``loglike(u) - z'z / 2 - log det(H) / 2`` at the modes, where ``u = sd * z``."""

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        conditional = self.conditional
        modes = self.modes(params, _EXACT)
        if modes is None or not modes.precision.definite:
            return self._impossible(params)
        self._modes = modes
        standing = modes.standing
        precision = modes.precision
        sds = conditional.sds(params)
        levels = np.arange(conditional.size)

        # The determinant changes with the parameters, and with the modes, which follow them.
        of_determinant = self._determinant_slopes(modes)
        pulled = precision.solve(sds * conditional.summed(of_determinant.T[conditional.slot_columns]))
        by_fixed = conditional.by_level[0] @ (standing.scores + of_determinant)[:, conditional.fixed_columns]
        by_fixed += (sds * pulled)[:, None] * modes.crossed
        deviates = standing.deviates
        by_sd = (deviates**2 - 1 + precision.covariances(levels, levels) + 2 * pulled * deviates) / sds
        by_term = by_sd[:, None] * (conditional.term_of_level[:, None] == np.arange(len(conditional.labels)))

        adder = sparse.csr_array((np.ones(len(levels)), (conditional.component, levels)))
        return standing.heights - adder @ precision.log_pivots / 2, adder @ np.hstack([by_fixed, by_term])

    def _determinant_slopes(self, modes: ConditionalModes) -> Floats:
        """Each subject's part in the slopes of ``-log det(H) / 2``: half of ``trace(C Hessian)``, for each score.

        ``C`` is the covariance of her effects. That trace adds up the second differences along the columns of its root.
        """
        conditional = self.conditional
        level = conditional.level
        sds = conditional.sds(modes.params)
        rows, columns = np.broadcast_arrays(level[:, :, None], level[:, None, :])
        covariances = modes.precision.covariances(rows.ravel(), columns.ravel()).reshape(rows.shape)
        roots = sds[level][:, :, None] * np.linalg.cholesky(covariances + 1e-12 * np.eye(level.shape[1]))
        effects = modes.effects[level]
        total = np.zeros_like(modes.standing.scores)
        for step in _PROBE * roots.transpose(2, 0, 1):
            ahead, behind = (conditional.at(modes.params, effects + sign * step)[1] for sign in (1, -1))
            total += ahead + behind - 2 * modes.standing.scores
        return total / (2 * _PROBE**2)


def marginal(conditional: Conditional, scale: float = 1.0) -> MarginalLikelihood:
    """A likelihood of its own for the caller. It begins where the last was calibrated."""
    known: MarginalLikelihood | None = conditional.calibrated
    if known and known._scale == scale:
        return copy(known)
    return (Quadrature if conditional.level.shape[1] == 1 else Laplace)(conditional, scale)
