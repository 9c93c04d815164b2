"""Standard errors and intervals of derived quantities, built on a scale that respects their range."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from msscreen._common import Bools, Floats, check_alpha
from msscreen.fitting.coordinates import from_working, to_working
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.profile_likelihood import Profile

COLUMNS = ["estimate", "se", "lower", "upper"]


class Scale(NamedTuple):
    link: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]  # of the inverse, as a function of the quantity


LOG = Scale(np.log, np.exp, lambda value: value)
LOGIT = Scale(special.logit, special.expit, lambda value: value * (1 - value))


def _frame(linked: Floats, error: Floats, scale: Scale, index: Any, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    with np.errstate(all="ignore"):
        value, margin = scale.inverse(linked), stats.norm.isf(alpha / 2) * error
        se = np.where(error == 0, 0.0, error * scale.slope(value))
        table = np.column_stack([value, se, scale.inverse(linked - margin), scale.inverse(linked + margin)])
    return pd.DataFrame(table, index=index, columns=COLUMNS)


def linear_table(
    model: Any, estimate: Estimate, rows: Floats, offset: Floats | float, scale: Scale, index: Any, alpha: float
) -> pd.DataFrame:
    """The table of ``scale.inverse(offset + rows @ working parameters)``.

    At a boundary a Wald interval means nothing, so the limits there are those of the profile likelihood.
    """
    offset = np.broadcast_to(offset, len(rows))
    error = np.full(len(rows), np.nan)
    if estimate.spread is not None:
        error = np.linalg.norm(rows @ estimate.basis @ estimate.spread, axis=1)
        error[estimate.undetermined(rows)] = np.nan
    table = _frame(offset + rows @ to_working(estimate.params, model._positive), error, scale, index, alpha)
    at_edge = estimate.depends_on(rows, estimate.boundary) & ~estimate.depends_on(rows, estimate.unidentified)
    if at_edge.any() and model._has_data() and estimate.cov_type == "nonrobust":
        distinct, which = np.unique(rows[at_edge], axis=0, return_inverse=True)
        profiles = [Profile(model, estimate, row) for row in distinct]
        limits = np.array([[profile.limit(side, alpha) for side in (-1, 1)] for profile in profiles])
        with np.errstate(over="ignore"):
            table.iloc[at_edge, 2:] = scale.inverse(limits[which.ravel()] + offset[at_edge, None])
    return table


def delta_table(
    model: Any, estimate: Estimate, function: Callable[[Floats], Floats], scale: Scale, index: Any, alpha: float
) -> pd.DataFrame:
    """The table of ``function(params)``, by the delta method. What the data leave undetermined gets no interval."""
    with np.errstate(all="ignore"):
        value = np.ravel(function(estimate.params))
        linked, error = scale.link(value), np.full(len(value), np.nan)
        if estimate.spread is not None:
            error, unsteady = _errors(model._positive, estimate, function, value, scale.slope(value))
            error[unsteady] = np.nan
    table = _frame(linked, error, scale, index, alpha)
    table["estimate"] = value
    return table


def _errors(
    positive: Bools, estimate: Estimate, function: Callable[[Floats], Floats], value: Floats, stretch: Floats
) -> tuple[Floats, Bools]:
    working = to_working(estimate.params, positive)

    def slopes(directions: Floats | None) -> Floats:
        """Of the linked quantity, along each direction."""
        found = [np.zeros(len(value))]
        for direction in () if directions is None else directions.T:
            step = 1e-3 / max(float(np.linalg.norm(direction)), 1.0)
            ahead, behind = (
                np.ravel(function(from_working(working + sign * step * estimate.basis @ direction, positive)))
                for sign in (1, -1)
            )
            still = (ahead == behind) | (np.abs(ahead - behind) <= 4e-15 * np.abs(value)) | (stretch == 0)
            found.append(np.where(still, 0.0, (ahead - behind) / (2 * step * stretch)))
        return np.array(found)

    flat = np.vstack([slopes(estimate.boundary), slopes(estimate.unidentified)])
    return np.linalg.norm(slopes(estimate.spread), axis=0), (np.abs(flat) > 1e-3).any(axis=0) | ~np.isfinite(value)
