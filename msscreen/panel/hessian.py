"""The Hessian from a pass for each block, where differences of the whole gradient need one for each parameter.

A subject whose covariates hold still depends on a block through one number, its linear predictor. Shifting that for
everybody shows each one's curvature, and her design row spreads it over the coefficients.
"""

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.panel.likelihood import PanelLikelihood

_STEP = 2e-5  # in standard errors, or in the predictors if that is less


def _shifts(likelihood: PanelLikelihood, units: Floats) -> tuple[Floats, Ints, dict[str, Ints]]:
    """Moves (moves, parameters); the move that serves each parameter; and each subject's pattern in shifted blocks."""
    layout = likelihood.layout
    sample = likelihood.sample
    moves = np.diag(units)
    patterns = {}
    serves = np.arange(len(units))
    for name, own in layout.coefficients.items():
        if own.stop - own.start > 1:
            design, number = sample.patterns[name]
            first = number[sample.start[:-1]]
            scale = np.abs(design).max(axis=0, initial=1e-300)
            constant = np.linalg.lstsq(design / scale, np.ones(len(design)), rcond=None)[0] / scale
            if np.array_equal(number, np.repeat(first, sample.lengths)) and np.abs(design @ constant - 1).max() < 1e-11:
                moves[own.start, own] = constant
                serves[own] = own.start
                patterns[name] = first
    kept, serves = np.unique(serves, return_inverse=True)
    return moves[kept], serves, patterns


def passes_needed(likelihood: PanelLikelihood, units: Floats) -> float:
    """By ``hessian``, in passes of the whole gradient, which are the cheaper."""
    return (len(_shifts(likelihood, units)[0]) + 1) * (3.0 if likelihood.exact else 1.2)


def hessian(likelihood: PanelLikelihood, params: Floats, units: Floats) -> tuple[Floats, Floats]:
    """The gradient, and the Hessian. ``units`` are the changes in each parameter that move a predictor by about 1."""
    (moves, serves, patterns) = _shifts(likelihood, units)
    weight = likelihood.weight[:, None]
    scores = likelihood.by_unit(params)[1]
    spread = np.tile(1 / units, (len(weight), 1))
    for name, number in patterns.items():
        spread[:, likelihood.layout.coefficients[name]] = likelihood.sample.patterns[name][0][number]
    along = np.einsum("ij,kj->ik", scores, moves)
    size, axes = np.linalg.eigh(np.einsum("ij,ik->jk", along * weight, along))
    result = np.zeros((len(params), len(params)))
    for axis, step in zip(axes.T, _STEP / np.sqrt(np.maximum(size, 1.0)), strict=True):
        change = likelihood.by_unit(params + step * (axis @ moves))[1] - scores
        result += np.einsum("ij,ik->jk", change * weight, spread) * axis[serves] / step
    return (scores * weight).sum(axis=0), (result + result.T) / 2
