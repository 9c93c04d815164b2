"""Tables from draws of the parameters: a posterior's, or a bootstrap's."""

from typing import Any, TypeAlias

import numpy as np

from msscreen._common import Bools, Floats
from msscreen.fitting.coordinates import to_working
from msscreen.fitting.progress import progress
from msscreen.inference.quantity import Quantity

# a very long table is worked out from fewer draws
_MOST_VALUES = 20_000_000
_FEWEST_DRAWS = 200

# numpy's rules for the lower and the upper percentile. Only draws that are never infinite can be interpolated.
Rules: TypeAlias = tuple[Any, Any]
NEAREST: Rules = "inverted_cdf", "inverted_cdf"
OUTER: Rules = "lower", "higher"
INTERPOLATED: Rules = "linear", "linear"


def at_draws(quantity: Quantity, draws: Floats, positive: Bools) -> Floats:
    """The quantity's numbers (draws, numbers)."""
    with np.errstate(all="ignore"):
        count = np.size(quantity.function(draws[0]))
        draws = draws[: max(_MOST_VALUES // max(count, 1), _FEWEST_DRAWS)]
        if quantity.rows is not None:
            working = to_working(draws, positive)
            return quantity.scale.inverse(quantity.offset + np.einsum("ij,kj->ik", working, quantity.rows))
        values = []
        with progress("Draws", len(draws)) as tick:
            for params in draws:
                values.append(np.ravel(quantity.function(params)))
                tick()
    return np.array(values)


def draws_table(values: Floats, alpha: float, rules: Rules = NEAREST) -> Floats:
    """Medians, standard deviations and percentiles (numbers, 4) of draws (draws, numbers).

    A mean over nobody is NaN. A few such draws cannot move the limits far, and are passed over; many could.
    """
    table = np.full((values.shape[1], 4), np.nan)
    undefined = np.isnan(values).mean(axis=0)
    table[undefined == 0] = _described(values[:, undefined == 0], alpha, rules)
    for number in np.flatnonzero((undefined > 0) & (undefined <= alpha / 10)):
        table[number] = _described(values[~np.isnan(values[:, number]), number, None], alpha, rules)
    return table


def _described(values: Floats, alpha: float, rules: Rules) -> Floats:
    with np.errstate(invalid="ignore"):
        lower = np.quantile(values, alpha / 2, axis=0, method=rules[0])
        upper = np.quantile(values, 1 - alpha / 2, axis=0, method=rules[1])
        error = np.where(lower == upper, 0.0, values.std(axis=0, ddof=1))
        return np.column_stack([np.median(values, axis=0), error, lower, upper])
