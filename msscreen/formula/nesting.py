"""What every model's check of nesting shares."""

import numpy as np

from msscreen._common import Floats


def not_nested(reason: str) -> ValueError:
    return ValueError(
        f"The first model is not nested in the second: {reason}. "
        "Give the smaller model first, or use ms.compare for AIC."
    )


def solve_exactly(columns: Floats, targets: Floats, name: str) -> Floats:
    """Coefficients with which a block's columns give these predictors."""
    scale = np.abs(columns).max(axis=0, initial=1e-300)
    solution: Floats = np.linalg.lstsq(columns / scale, targets, rcond=None)[0] / scale[:, None]
    if np.abs(columns @ solution - targets).max() > 1e-6 * (1 + np.abs(targets).max()):
        raise not_nested(f"the second's {name} cannot take the form of the first's")
    return solution
