"""The families of sojourn distributions."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import stats

from msscreen._common import Floats, listing
from msscreen.formula.baselines import Piecewise
from msscreen.formula.nesting import not_nested

FamilyName: TypeAlias = Literal["exponential", "weibull", "gamma", "lognormal", "loglogistic"]


class Family(NamedTuple):
    distribution: Any  # scipy's
    starting_shape: float = 1.0
    largest_log_shape: float = 4.0  # there the sojourn time varies by 2% to 4%: it is as good as constant
    contains_exponential: bool = False  # at a shape of 1


# In the order of the kernel's codes.
FAMILIES = {
    "exponential": Family(stats.expon),
    "weibull": Family(stats.weibull_min, contains_exponential=True),
    "gamma": Family(stats.gamma, largest_log_shape=6.5, contains_exponential=True),
    "lognormal": Family(stats.lognorm),
    "loglogistic": Family(stats.fisk, starting_shape=2.0),
}


def sojourn_distribution(family: str, shape: float, scale: Any = 1.0) -> Any:
    distribution = FAMILIES[family].distribution
    return distribution(scale=scale) if family == "exponential" else distribution(shape, scale=scale)


def log_survival(family: str, shape: float, durations: Floats) -> Floats:
    """At a scale of 1, and finite in the far tail, where two of scipy's round to minus infinity."""
    if family == "loglogistic":
        return np.asarray(-np.logaddexp(0.0, shape * np.log(durations)))
    found = sojourn_distribution(family, shape).logsf(durations)
    return np.where(np.isinf(found) & (family == "gamma"), -durations, found)


def unit_mean(family: str, shape: float) -> float:
    """The mean at a scale of 1."""
    mean = float(sojourn_distribution(family, shape).mean())
    return math.inf if math.isnan(mean) else mean  # scipy gives NaN for some that are infinite


def family_name(sojourn: str | Piecewise) -> str:
    return sojourn if isinstance(sojourn, str) else f"stepwise, with cuts at {listing(sojourn.cuts, 12)}"


def check_nested(small: str | Piecewise, large: str | Piecewise, small_grows: bool, large_grows: bool) -> None:
    """Refuse unless the large model's family, and its growth of sensitivity, contain the small one's."""
    if isinstance(large, str):
        nested = small == large or (small == "exponential" and FAMILIES[large].contains_exponential)
    else:
        nested = small == "exponential" if isinstance(small, str) else set(small.cuts) <= set(large.cuts)
    if not nested:
        raise not_nested(f"the {family_name(small)} sojourn is not a special case of the {family_name(large)}")
    if small_grows and not large_grows:
        raise not_nested("only the first has a sensitivity that grows")
