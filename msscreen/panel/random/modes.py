"""The conditional modes: the likeliest random effects at some parameters, by Newton's method."""

from typing import NamedTuple

import numpy as np

from msscreen._common import Floats
from msscreen.panel.random.conditional import Conditional
from msscreen.panel.random.precision import Precision

_STEP = 1e-3  # in an effect, over which its curvature is measured
_LONGEST = 1.5  # step of Newton's, in an effect
_STALE = 0.1  # how far the effects may move before their curvature is measured again
_MOST_STEPS = 100
_MOST_HALVINGS = 8


class Standing(NamedTuple):
    """The likelihood at some standardised effects."""

    deviates: Floats  # (levels,): each effect over its standard deviation
    heights: Floats  # (components,): the log-likelihood, less half the squared deviates
    scores: Floats  # (subjects, columns)
    slopes: Floats  # (levels,): of the log-likelihood, in the effects


class ConditionalModes(NamedTuple):
    params: Floats
    effects: Floats  # (levels,)
    standing: Standing
    precision: Precision
    bends: Floats  # (levels,): minus the second derivative of the log-likelihood in each effect
    crossed: Floats  # (levels, parameters): its derivative in an effect and in a parameter that is no sd

    def sensitivities(self, sds: Floats) -> Floats:
        """How each mode changes (levels, parameters) with each of those parameters."""
        return np.asarray(sds[:, None] * self.precision.solve(sds[:, None] * self.crossed))


def _standing(conditional: Conditional, params: Floats, deviates: Floats) -> Standing:
    effects = conditional.sds(params) * deviates
    loglike, scores = conditional.at(params, effects[conditional.level])
    heights = np.bincount(conditional.component, conditional.by_level[0] @ loglike - deviates**2 / 2)
    slopes = conditional.summed(scores.T[conditional.slot_columns])
    return Standing(deviates, np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf), scores, slopes)


def _measured(conditional: Conditional, params: Floats, here: Standing, exact: bool) -> ConditionalModes | None:
    """The curvature at some effects, from differences of the scores: central ones if it must be ``exact``."""
    sds = conditional.sds(params)
    effects = sds * here.deviates
    own = effects[conditional.level]
    changes = []
    for step in np.diag(_STEP * conditional.units):
        ahead = conditional.at(params, own + step)[1]
        behind = conditional.at(params, own - step)[1] if exact else here.scores
        changes.append((ahead - behind) / (step.sum() * (2 if exact else 1)))
    second = np.array(changes)  # (slots, subjects, columns)
    if not np.isfinite(second).all():
        return None
    curvatures = -second[:, :, conditional.slot_columns].transpose(1, 0, 2)
    curvatures = (curvatures + curvatures.transpose(0, 2, 1)) / 2
    bends = conditional.summed(np.diagonal(curvatures, axis1=1, axis2=2).T)
    crossed = conditional.summed(second)[:, conditional.fixed_columns]
    return ConditionalModes(params, effects, here, Precision(conditional, sds, curvatures), bends, crossed)


def _advanced(conditional: Conditional, params: Floats, here: Standing, step: Floats) -> Standing:
    """The effects after a step, which is shortened for any component in which it is too long, or leads down."""
    component = conditional.component
    units = np.array([conditional.layout.blocks[term.block].unit for term in conditional.layout.random])
    longest = np.zeros(len(here.heights))
    np.maximum.at(longest, component, np.abs(step * conditional.sds(params)) / units[conditional.term_of_level])
    share = _LONGEST / np.maximum(longest, _LONGEST)
    for _ in range(_MOST_HALVINGS):
        there = _standing(conditional, params, here.deviates + share[component] * step)
        worse = ~(there.heights >= here.heights - 1e-9 * (1 + np.abs(here.heights)))
        if not worse.any():
            return there
        share[worse] /= 3
    return _standing(conditional, params, here.deviates + np.where(worse, 0.0, share)[component] * step)


def find_modes(
    conditional: Conditional, params: Floats, near: ConditionalModes | None, tolerance: float
) -> ConditionalModes | None:
    """The modes, to a ``tolerance`` in their own standard deviations; or None if the likelihood cannot be computed.

    The search sets out from where the modes at other parameters, ``near``, say that they should be.
    """
    sds = conditional.sds(params)
    here = _standing(conditional, params, _predicted(conditional, params, near))
    if near and not np.isfinite(here.heights.sum() + here.slopes.sum()):
        here = _standing(conditional, params, np.zeros(conditional.size))
    if not np.isfinite(here.heights.sum() + here.slopes.sum()):
        return None
    exact = tolerance < _STEP
    modes = _measured(conditional, params, here, exact=False)
    since = 0
    for _ in range(_MOST_STEPS):
        if modes is None:
            return None
        gradient = sds * here.slopes - here.deviates
        step = modes.precision.solve(gradient)
        moved = np.abs(sds * here.deviates - modes.effects).max()
        if np.abs(step * gradient).max() < tolerance**2:
            if exact or moved > 5 * tolerance:
                return _measured(conditional, params, here, exact)
            return modes._replace(effects=sds * here.deviates, standing=here)
        if moved > _STALE or since > 4:
            modes = _measured(conditional, params, here, exact=False)
            since = 0
        else:
            here = _advanced(conditional, params, here, step)
            since += 1
    return None


def _predicted(conditional: Conditional, params: Floats, near: ConditionalModes | None) -> Floats:
    """The deviates at the modes, by a linear guess from those at other parameters."""
    if near is None:
        return np.zeros(conditional.size)
    before = conditional.sds(near.params)
    sds = conditional.sds(params)
    change = (params - near.params)[: conditional.layout.sds.start]
    shift = before * near.precision.solve(before * (near.crossed @ change))
    deviates = (near.effects + shift) / before
    # A level that the data say little about keeps its slope as the sd changes, and any other keeps its effect.
    bends = np.maximum(near.bends, 0.0)
    return np.asarray(np.clip(deviates * sds / before * (1 + bends * before**2) / (1 + bends * sds**2), -6.0, 6.0))
