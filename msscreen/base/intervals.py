"""Standard errors and intervals of derived quantities, built on a scale that respects their range."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special, stats

from msscreen._common import Bools, Floats, check_alpha, check_choice
from msscreen.fitting.coordinates import from_working, to_working
from msscreen.fitting.estimate import Estimate
from msscreen.spec.blocks import Block

COLUMNS = ["estimate", "se", "lower", "upper"]
Method: TypeAlias = Literal["wald", "profile"]


class Scale(NamedTuple):
    link: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]  # of the inverse, as a function of the quantity


LOG = Scale(np.log, np.exp, lambda value: value)
LOGIT = Scale(special.logit, special.expit, lambda value: value * (1 - value))
LINEAR = Scale(np.asarray, np.asarray, np.ones_like)


def scale_of(block: Block) -> Scale:
    if block.link == "identity":
        return LINEAR
    return LOG if block.is_rate or block.link else LOGIT


class Quantity(NamedTuple):
    """Numbers that follow from the parameters."""

    function: Callable[[Floats], Floats]
    scale: Scale
    rows: Floats | None = None  # if they are ``scale.inverse(offset + rows @ working parameters)``
    offset: Floats | float = 0.0

    def linked(self, points: Floats) -> Floats:
        """Their unbounded values (points, numbers) at each row of parameters."""
        return self.scale.link(np.array([np.ravel(self.function(params)) for params in points]))


def check_request(alpha: float, method: str) -> None:
    check_alpha(alpha)
    check_choice("method", method, ("wald", "profile"))


def posterior_frame(values: Floats, index: Any, alpha: float) -> pd.DataFrame:
    """From draws (draws, numbers). One may be infinite, so nothing is interpolated."""
    with np.errstate(invalid="ignore"):
        lower, median, upper = np.quantile(values, [alpha / 2, 0.5, 1 - alpha / 2], axis=0, method="inverted_cdf")
        median = np.where(np.isfinite(values).all(axis=0), np.median(values, axis=0), median)
        error = np.where(lower == upper, 0.0, values.std(axis=0, ddof=1))
    return pd.DataFrame(np.column_stack([median, error, lower, upper]), index, COLUMNS)


def wald_frame(linked: Floats, error: Floats, scale: Scale, index: Any, alpha: float) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        value, margin = scale.inverse(linked), stats.norm.isf(alpha / 2) * error
        se = np.where(error == 0, 0.0, error * scale.slope(value))
        table = np.column_stack([value, se, scale.inverse(linked - margin), scale.inverse(linked + margin)])
    return pd.DataFrame(table, index=index, columns=COLUMNS)


def delta_slopes(positive: Bools, estimate: Estimate, quantity: Quantity, value: Floats) -> Floats:
    """The linked numbers' slopes (directions, numbers) along ``estimate.spread``; NaN if they move along a flat one."""
    working, function, stretch = to_working(estimate.params, positive), quantity.function, quantity.scale.slope(value)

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
    return np.where((np.abs(flat) > 1e-3).any(axis=0) | ~np.isfinite(value), np.nan, slopes(estimate.spread))
