"""In a long table, numbers that are alike share their limits, counted in standard errors from their estimates."""

from collections.abc import Callable

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.inference.quantity import Linked

_LONG = 1000  # numbers
_ANGLE = 0.05  # in radians: slopes that differ by less point the same way
_ERRORS_APART = 0.2  # on the log of the standard error
_VALUES_APART = 0.5  # on a log or a logit
_HUGE = 1e17


def shared_limits(
    limits_of: Callable[[Linked, Floats], Floats], linked: Linked, levels: Floats, cov_root: Floats, boundary: Floats
) -> Floats:
    """What ``limits_of(linked, levels)`` gives, worked out for one of each kind of number.

    Beside a ``boundary`` the slopes say too little of a number to tell its kind, unless it is linear.
    """
    if len(levels) < _LONG or (boundary.size and not linked.linear):
        return limits_of(linked, levels)
    with np.errstate(all="ignore"):
        slopes = linked.slopes @ np.hstack([cov_root, boundary])
        errors = np.sqrt(np.einsum("ij,ij->i", slopes, slopes))
        kind, first = _kinds(linked, slopes, errors, 1e-9 if boundary.size else _ANGLE)
        margins = limits_of(linked.only(first), levels[first]) - linked.values[first, None]
        margins[np.isnan(margins)] = 0.0  # a probability of exactly 0 or 1
        radius = errors * np.sqrt(levels)
        stretch = np.where(radius > 0, radius / radius[first][kind], 1.0)
        return np.asarray(linked.values[:, None] + margins[kind] * stretch[:, None])


def _kinds(linked: Linked, slopes: Floats, errors: Floats, angle: float) -> tuple[Ints, Ints]:
    """Each number's kind, and the first number of each kind.

    Linear numbers are alike if their slopes point the same way. Others must also have nearly the same value and error.
    """
    directions = slopes.T / (errors + 1e-300)
    if linked.linear:
        features = [*(directions / (angle / 2))]
    else:
        values = linked.values / np.where(linked.scale.unit, _VALUES_APART, 5 * errors)
        features = [*(directions / angle), np.log(errors) / _ERRORS_APART, values]
    finite = (np.nan_to_num(each, nan=_HUGE, posinf=2 * _HUGE, neginf=-_HUGE) for each in features)
    return distinct_rows([np.rint(each).astype(np.int64) for each in finite], len(errors))
