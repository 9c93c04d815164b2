"""The families of sojourn distributions: one table of their formulas. The kernels compile their own."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special, stats

from msscreen._common import Floats, listing
from msscreen.formula.baselines import Piecewise
from msscreen.formula.constraints import not_nested

FamilyName: TypeAlias = Literal["exponential", "weibull", "gamma", "lognormal", "loglogistic"]
Curve: TypeAlias = Callable[[Floats, Any], Floats]  # of durations, and of one shape or an array of them

_KNOTS = 1000  # in a tabulated survival function


class Family(NamedTuple):
    """A family at scale 1, in the duration ``u`` and the shape ``k``.

    Its formulas are written out because scipy's spend their time on checks, and have no derivatives.
    """

    distribution: Any  # scipy's
    sf: Curve  # the survival function S
    sf_by_log_scale: Curve  # dS / d log(scale), which is u times the density
    sf_by_shape: Curve  # dS / dk
    log_mean_by_shape: Callable[[float], float]  # d log(mean) / dk
    narrowest_shape: float  # there the standard deviation is a twentieth of the mean
    starting_shape: float = 1.0
    largest_log_shape: float = 4.0  # there the sojourn time varies by 2% to 4%: it is as good as constant
    contains_exponential: bool = False  # at a shape of 1


def _gamma_by_shape(u: Floats, k: float) -> Floats:
    """dS / dk, by a central difference: it is right to eight digits, and smooth enough to be differenced again."""
    step = 1e-4 * min(k, np.sqrt(k))
    result: Floats = (special.gammaincc(k + step, u) - special.gammaincc(k - step, u)) / (2 * step)
    return result


def _gumbel(z: Floats) -> Floats:
    """The density of the log of a standard exponential."""
    return np.asarray(np.exp(z - np.exp(z)))


def _normal(z: Floats) -> Floats:
    """The standard normal density."""
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def _logistic(z: Floats) -> Floats:
    """The standard logistic density."""
    return np.asarray(special.expit(z) * special.expit(-z))


# In the order of the kernel's codes.
FAMILIES = {
    "exponential": Family(
        stats.expon,
        sf=lambda u, k: np.exp(-u),
        sf_by_log_scale=lambda u, k: u * np.exp(-u),
        sf_by_shape=lambda u, k: np.zeros_like(u),
        log_mean_by_shape=lambda k: 0.0,
        narrowest_shape=np.inf,
    ),
    "weibull": Family(
        stats.weibull_min,
        sf=lambda u, k: np.exp(-(u**k)),
        sf_by_log_scale=lambda u, k: k * _gumbel(k * np.log(u)),
        sf_by_shape=lambda u, k: -np.log(u) * _gumbel(k * np.log(u)),
        log_mean_by_shape=lambda k: -special.digamma(1 + 1 / k) / k**2,
        narrowest_shape=25.0,
        contains_exponential=True,
    ),
    "gamma": Family(
        stats.gamma,
        sf=lambda u, k: special.gammaincc(k, u),
        sf_by_log_scale=lambda u, k: np.exp(k * np.log(u) - u - special.gammaln(k)),
        sf_by_shape=_gamma_by_shape,
        log_mean_by_shape=lambda k: 1 / k,
        narrowest_shape=400.0,
        largest_log_shape=6.5,
        contains_exponential=True,
    ),
    "lognormal": Family(
        stats.lognorm,
        sf=lambda u, k: special.ndtr(-np.log(u) / k),
        sf_by_log_scale=lambda u, k: _normal(np.log(u) / k) / k,
        sf_by_shape=lambda u, k: _normal(np.log(u) / k) * np.log(u) / k**2,
        log_mean_by_shape=lambda k: k,
        narrowest_shape=0.05,
    ),
    "loglogistic": Family(
        stats.fisk,
        sf=lambda u, k: 1 / (1 + u**k),
        sf_by_log_scale=lambda u, k: k * _logistic(k * np.log(u)),
        sf_by_shape=lambda u, k: -np.log(u) * _logistic(k * np.log(u)),
        log_mean_by_shape=lambda k: (np.pi / k / np.tan(np.pi / k) - 1) / k,
        narrowest_shape=36.0,
        starting_shape=2.0,
    ),
}


def sojourn_distribution(family: str, shape: float, scale: Any = 1.0) -> Any:
    """The frozen scipy distribution. An exponential ignores the shape."""
    distribution = FAMILIES[family].distribution
    return distribution(scale=scale) if family == "exponential" else distribution(shape, scale=scale)


def log_survival(family: str, shape: float, durations: Floats) -> Floats:
    """log S at a scale of 1. It is finite in the far tail, where two of scipy's round to minus infinity."""
    if family == "loglogistic":
        return np.asarray(-np.logaddexp(0.0, shape * np.log(durations)))
    found = sojourn_distribution(family, shape).logsf(durations)
    return np.where(np.isinf(found) & (family == "gamma"), -durations, found)


def survival_function(family: str, shape: Floats) -> Callable[[Floats], Floats]:
    """S at a scale of 1, for a shape in each draw: a function of times (..., draws), which it may overwrite."""
    if family == "exponential":
        # Subnormal results would slow everything that follows.
        return lambda times: np.exp(np.maximum(np.negative(times, out=times), -200.0, out=times), out=times)

    def exact(times: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            result: Floats = np.maximum(FAMILIES[family].sf(times, shape), 1e-90)
        return result

    if len(shape) == 1:
        return exact
    # A formula is too slow for every node of every draw. A table is good to 1e-4, far finer than an interval needs.
    with np.errstate(all="ignore"):
        lowest, highest = np.log(FAMILIES[family].distribution.ppf([[1e-6], [1 - 1e-9]], shape)).clip(-30.0, 30.0)
    step = np.maximum(highest - lowest, 1e-6) / (_KNOTS - 1)
    table = exact(np.exp(lowest + step * np.arange(_KNOTS)[:, None]))
    values = table.T.ravel()
    slopes = np.diff(table, axis=0, append=table[-1:]).T.ravel()
    offsets = np.arange(len(shape)) * _KNOTS

    def tabulated(times: Floats) -> Floats:
        place = ((np.log(np.maximum(times, 1e-300)) - lowest) / step).clip(0, _KNOTS - 1)
        left = place.astype(np.int64)
        result: Floats = values[left + offsets] + (place - left) * slopes[left + offsets]
        return result

    return tabulated


def unit_mean(family: str, shape: float) -> float:
    """The mean at a scale of 1, which may be infinite."""
    if family == "exponential":
        return 1.0
    mean = float(FAMILIES[family].distribution.mean(shape))
    return math.inf if math.isnan(mean) else mean  # scipy gives NaN for some that are infinite


def family_name(sojourn: str | Piecewise) -> str:
    """The family in words, for a message."""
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
