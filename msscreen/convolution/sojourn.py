"""The convolution model's sojourn distribution, whose scale may depend on the age of onset, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from msscreen._common import Floats
from msscreen.formula.sojourn import FAMILIES, sojourn_distribution
from msscreen.programme import deconvolution
from msscreen.programme.deconvolution import AGES, Onset, SojournSlopes, Survival

_BEND = 0.5  # how far before the narrowest, in log shape, the levelling off begins

Curve = Callable[[Floats, float], Floats]


class _Formulas(NamedTuple):
    """A family at scale 1, in the duration ``u`` and the shape ``k``. scipy's own spend their time on checks."""

    narrowest: float  # the shape at which the standard deviation is a twentieth of the mean, as fine as the ages are
    survival: Curve
    by_log_scale: Curve  # the survival function's derivatives
    by_shape: Curve
    log_mean_by_shape: Callable[[float], float]


def _gamma_by_shape(u: Floats, k: float) -> Floats:
    """This has no closed form. The difference is right to eight digits, and smooth enough to be differenced again."""
    step = 1e-4 * min(k, np.sqrt(k))
    result: Floats = (special.gammaincc(k + step, u) - special.gammaincc(k - step, u)) / (2 * step)
    return result


def _gumbel(z: Floats) -> Floats:
    return np.asarray(np.exp(z - np.exp(z)))


def _normal(z: Floats) -> Floats:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def _logistic(z: Floats) -> Floats:
    return np.asarray(special.expit(z) * special.expit(-z))


_FORMULAS = {
    "exponential": _Formulas(
        np.inf, lambda u, k: np.exp(-u), lambda u, k: u * np.exp(-u), lambda u, k: np.zeros_like(u), lambda k: 0.0
    ),
    "weibull": _Formulas(
        25.0,
        lambda u, k: np.exp(-(u**k)),
        lambda u, k: k * _gumbel(k * np.log(u)),
        lambda u, k: -np.log(u) * _gumbel(k * np.log(u)),
        lambda k: -special.digamma(1 + 1 / k) / k**2,
    ),
    "gamma": _Formulas(
        400.0,
        lambda u, k: special.gammaincc(k, u),
        lambda u, k: np.exp(k * np.log(u) - u - special.gammaln(k)),
        _gamma_by_shape,
        lambda k: 1 / k,
    ),
    "lognormal": _Formulas(
        0.05,
        lambda u, k: special.ndtr(-np.log(u) / k),
        lambda u, k: _normal(np.log(u) / k) / k,
        lambda u, k: _normal(np.log(u) / k) * np.log(u) / k**2,
        lambda k: k,
    ),
    "loglogistic": _Formulas(
        36.0,
        lambda u, k: 1 / (1 + u**k),
        lambda u, k: k * _logistic(k * np.log(u)),
        lambda u, k: -np.log(u) * _logistic(k * np.log(u)),
        lambda k: (np.pi / k / np.tan(np.pi / k) - 1) / k,
    ),
}


def log_shape_range(family: str) -> tuple[float, float]:
    """Beyond these, a shape is as good as 0 or infinite. A log-logistic's mean is infinite from 1 down."""
    edge = float(np.log(_FORMULAS[family].narrowest))
    return (edge, 3.0) if edge < 0 else (0.01 if family == "loglogistic" else -3.0, edge)


def levelled_shape(family: str, shape: float) -> tuple[float, float]:
    """The shape itself, until it levels off smoothly at the narrowest that can be resolved; and its derivative."""
    edge = float(np.log(_FORMULAS[family].narrowest))
    beyond = np.sign(edge) * (np.log(shape) - edge) / _BEND + 1
    if not beyond > 0:
        return shape, 1.0
    used = float(np.exp(edge + np.sign(edge) * _BEND * (np.tanh(beyond) - 1)))
    return used, float(used / shape * (1 - np.tanh(beyond) ** 2))


def usable_shape(family: str, shape: float) -> float:
    return levelled_shape(family, shape)[0]


@dataclass(frozen=True)
class SojournByAge:
    family: str
    shape: float
    scale: Floats  # at AGES

    @classmethod
    def with_mean(cls, family: str, shape: float, mean: Floats) -> "SojournByAge":
        """The scale is NaN if no distribution of this shape has a finite mean."""
        unit = 1.0 if family == "exponential" else float(FAMILIES[family].distribution.mean(shape))
        return cls(family, shape, np.broadcast_to(mean / (unit if np.isfinite(unit) else np.nan), AGES.shape))

    def __call__(self, onset_age: Any) -> Any:
        """The frozen scipy distribution for one age of onset, or for an array of them."""
        return sojourn_distribution(self.family, self.shape, np.interp(onset_age, AGES, self.scale))

    @property
    def varies(self) -> bool:
        return bool((self.scale != self.scale[0]).any())

    def unit_survival(self, durations: Floats) -> Floats:
        """At scale 1."""
        with np.errstate(divide="ignore", over="ignore"):
            return _FORMULAS[self.family].survival(durations, self.shape)

    def unit_by_log_scale(self, durations: Floats) -> Floats:
        return self._slope(_FORMULAS[self.family].by_log_scale, durations)

    def unit_by_shape(self, durations: Floats) -> Floats:
        return self._slope(_FORMULAS[self.family].by_shape, durations)

    def _slope(self, formula: Curve, durations: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(durations > 0, formula(durations, self.shape), 0.0)

    @cached_property
    def _unit_median(self) -> float:
        if self.family == "exponential":
            return float(np.log(2))
        return float(FAMILIES[self.family].distribution.ppf(0.5, self.shape))

    def _by_cell(self, unit: Callable[[Floats], Floats]) -> Survival:
        return lambda durations, cells: unit(durations / self.scale[cells])

    def deconvolve(self, incidence: Floats, bandwidth: float) -> Onset:
        median = (self.scale if self.varies else self.scale[0]) * self._unit_median
        survival = None if self.family == "exponential" else self._by_cell(self.unit_survival)
        return deconvolution.solve(incidence, median, survival, bandwidth)

    def log_scale_slopes(self, log_mean: Floats, shape: Floats) -> Floats:
        """(parameters, AGES), from the derivatives of the log mean (parameters, AGES or 1) and of the shape."""
        slopes = log_mean - shape[:, None] * _FORMULAS[self.family].log_mean_by_shape(self.shape)
        return np.broadcast_to(slopes, (len(shape), len(AGES)))

    def slopes(self, log_scale: Floats, shape: Floats) -> SojournSlopes:
        """What the deconvolution needs, from the derivatives of the log scale (parameters, AGES) and of the shape."""
        median = np.array([self._unit_median])
        by_cell = np.broadcast_to(shape[:, None], log_scale.shape)
        # The survival function stays at a half there.
        log_median = log_scale + by_cell * self.unit_by_shape(median) / self.unit_by_log_scale(median)
        terms = [(self._by_cell(self.unit_by_log_scale), log_scale), (self._by_cell(self.unit_by_shape), by_cell)]
        return SojournSlopes(log_median, terms)
