"""Standard errors and intervals of derived quantities, built on a scale that respects their range."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from msscreen._common import Bools, Floats, check_alpha
from msscreen.fitting.coordinates import from_working, to_working
from msscreen.fitting.estimate import Estimate

COLUMNS = ["estimate", "se", "lower", "upper"]


class Scale(NamedTuple):
    link: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]  # of the inverse, as a function of the quantity


LOG = Scale(np.log, np.exp, lambda value: value)
LOGIT = Scale(special.logit, special.expit, lambda value: value * (1 - value))


def wald_frame(linked: Floats, error: Floats, scale: Scale, index: Any, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    with np.errstate(all="ignore"):
        value, margin = scale.inverse(linked), stats.norm.isf(alpha / 2) * error
        se = np.where(error == 0, 0.0, error * scale.slope(value))
        table = np.column_stack([value, se, scale.inverse(linked - margin), scale.inverse(linked + margin)])
    return pd.DataFrame(table, index=index, columns=COLUMNS)


def delta_errors(
    positive: Bools, estimate: Estimate, function: Callable[[Floats], Floats], value: Floats, stretch: Floats
) -> tuple[Floats, Bools]:
    """The standard errors of the linked quantity; and where it moves along a flat direction, and so has none."""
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
