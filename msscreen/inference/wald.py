"""The delta method: standard errors, Wald's limits and Wald's tests, from the covariance at the estimate."""

import numpy as np
from scipy import stats

from msscreen._common import Bools, Floats
from msscreen.fitting.estimate import Estimate
from msscreen.inference.quantity import Linked


def moves_along(linked: Linked, directions: Floats | None) -> Bools:
    """Which numbers change along these orthonormal directions, by more than a trace."""
    if directions is None or not directions.shape[1]:
        return np.zeros(len(linked.values), dtype=bool)
    with np.errstate(invalid="ignore"):
        length = np.linalg.norm(linked.slopes, axis=1)
        ordinary = length if linked.linear else np.maximum(length, linked.scale.unit)
        return np.asarray(np.linalg.norm(linked.slopes @ directions, axis=1) > 1e-3 * ordinary + 1e-300)


def wald_table(linked: Linked, estimate: Estimate, alpha: float) -> Floats:
    """Estimates, standard errors and limits (numbers, 4). A number on a boundary has only its estimate.

    One that the data cannot identify has nothing.
    """
    error = np.full(len(linked.values), np.nan)
    unidentified = moves_along(linked, estimate.unidentified)
    with np.errstate(all="ignore"):
        if estimate.spread is not None:
            sound = ~unidentified & ~moves_along(linked, estimate.boundary) & np.isfinite(linked.natural)
            error[sound] = np.linalg.norm(linked.slopes @ estimate.spread, axis=1)[sound]
        margin = stats.norm.isf(alpha / 2) * error
        se = np.where(error == 0, 0.0, error * linked.scale.slope(linked.natural))
        limits = np.where(error == 0, linked.natural, linked.scale.inverse(linked.values + np.array([-margin, margin])))
    return np.column_stack([np.where(unidentified, np.nan, linked.natural), se, *limits])


def covariance(estimate: Estimate, positive: Bools, rows: Floats) -> Floats:
    """That of linear combinations of the parameters; NaN for those that the data leave undetermined."""
    if estimate.spread is None:
        return np.full((len(rows), len(rows)), np.nan)
    rows = rows * np.where(positive, estimate.params, 1.0)
    root = rows @ estimate.basis @ estimate.spread
    missing = np.where(estimate.undetermined(rows), np.nan, 0.0)
    return np.asarray(root @ root.T + missing + missing[:, None])
