"""Sojourn distributions at scale 1, with the derivatives that the onset integral needs."""

import math
from typing import NamedTuple

from msscreen._common import Floats
from msscreen.kernels.runtime import exp, helper, log, subroutine

EXPONENTIAL, WEIBULL, GAMMA, LOGNORMAL, LOGLOGISTIC = range(5)
_LOG_ROOT_TWO_PI = 0.5 * log(2 * math.pi)


class Sojourn(NamedTuple):
    family: int
    shape: float
    log_shape: float
    log_gamma: float  # of the shape
    digamma: float  # of the shape
    column: int  # the shape's place among the parameters, or -1


class StepTable(NamedTuple):
    """A hazard that is the rate of progression times a ratio, by the time since onset."""

    edges: Floats  # (periods + 1,): from 0 to infinity
    ratios: Floats  # (periods,)
    column: int  # the place among the parameters of the second period's log ratio


@subroutine
def _gamma_tail(sojourn: Sojourn, u: float, log_u: float) -> tuple[float, float]:
    """The log of the gamma survival function and its derivative in the shape, which scipy does not offer."""
    shape = sojourn.shape
    log_front = shape * log_u - u - sojourn.log_gamma
    front_slope = log_u - sojourn.digamma
    if u < shape + 1.0:  # the power series of the lower tail
        term = 1.0 / shape
        harmonic = 1.0 / shape
        total = term
        slope = -term * harmonic
        for count in range(1, 10000):
            inverse = 1.0 / (shape + count)
            term *= u * inverse
            harmonic += inverse
            total += term
            slope -= term * harmonic
            if term < 1e-16 * total:
                break
        front = exp(log_front)
        survival = 1.0 - front * total
        return log(survival), -front * (total * front_slope + slope) / survival
    # Legendre's continued fraction, from its far end, where a depth that grows as u shrinks is enough.
    depth = int(8.0 + 90.0 / u + 3.0 * math.sqrt(shape))
    fraction = u + 2 * depth + 1 - shape
    slope = -1.0
    for count in range(depth, 0, -1):
        inverse = 1.0 / fraction
        ratio = count * (count - shape) * inverse
        fraction = u + 2 * count - 1 - shape - ratio
        slope = -1.0 + (count + ratio * slope) * inverse
    return log_front - log(fraction), front_slope - slope / fraction


@helper
def log_sojourn(sojourn: Sojourn, u: float, density: bool) -> tuple[float, float, float]:
    """The log of the density or of the survival function at ``u``, and its derivatives in ``u`` and in the shape.

    With shape ``k``, the survival functions are::

        exponential   exp(-u)
        Weibull       exp(-u**k)
        gamma         Gamma(k, u) / Gamma(k), by the upper incomplete gamma function
        log-normal    1 - Phi(log(u) / k)
        log-logistic  1 / (1 + u**k)
    """
    family = sojourn.family
    shape = sojourn.shape
    if family == EXPONENTIAL:
        return -u, -1.0, 0.0
    if u <= 0.0:
        return (-math.inf if density else 0.0), 0.0, 0.0
    log_u = log(u)
    if family == WEIBULL:
        power = exp(min(shape * log_u, 600.0))
        if density:
            log_density = sojourn.log_shape + (shape - 1) * log_u - power
            return log_density, (shape - 1 - shape * power) / u, 1 / shape + log_u * (1 - power)
        return -power, -shape * power / u, -power * log_u
    if family == GAMMA:
        log_density = (shape - 1) * log_u - u - sojourn.log_gamma
        if density:
            return log_density, (shape - 1) / u - 1, log_u - sojourn.digamma
        log_survival, slope = _gamma_tail(sojourn, u, log_u)
        return log_survival, -exp(log_density - log_survival), slope
    if family == LOGNORMAL:
        z = log_u / shape
        log_normal = -0.5 * z * z - _LOG_ROOT_TWO_PI
        if density:
            return log_normal - sojourn.log_shape - log_u, -(1 + z / shape) / u, (z * z - 1) / shape
        if z > 35.0:
            return -math.inf, 0.0, 0.0
        survival = 0.5 * math.erfc(z / math.sqrt(2.0))
        hazard = exp(log_normal) / survival
        return log(survival), -hazard / (shape * u), hazard * z / shape
    z = shape * log_u
    small = exp(-abs(z))
    log_survival = -max(z, 0.0) - math.log1p(small)
    passed = (1.0 if z > 0 else small) / (1.0 + small)
    if density:
        log_density = sojourn.log_shape + z - log_u + 2 * log_survival
        return log_density, (shape - 1 - 2 * shape * passed) / u, 1 / shape + log_u * (1 - 2 * passed)
    return log_survival, -shape * passed / u, -passed * log_u
