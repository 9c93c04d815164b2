"""Expected counts under the convolution model, and the two criteria that fit them to the observed ones."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from msscreen._common import Floats
from msscreen.convolution.design import MEAN, Designs
from msscreen.convolution.rates import Schedule
from msscreen.data.grouped import Grouped
from msscreen.fitting.objective import Objective
from msscreen.programme import deconvolution
from msscreen.programme.deconvolution import AGES, ENDS, Onset
from msscreen.spec.sojourn import FAMILIES, sojourn_distribution

TYPICAL_SOJOURN = 4.0  # years: the unit in which a formula for the mean is searched
_NUDGE = 4e-4  # of central differences: small enough for 7 digits, and large enough to be differenced again

# The shapes at which the standard deviation is a twentieth of the mean. The grid of ages resolves nothing narrower.
_NARROWEST = {"exponential": np.inf, "weibull": 25.0, "gamma": 400.0, "lognormal": 0.05, "loglogistic": 36.0}
_BEND = 0.5  # how far before that, in log shape, the levelling off begins
# At scale 1. They are scipy's, without the argument checks that take most of its time.
_SURVIVAL: dict[str, Callable[[Floats, float], Floats]] = {
    "exponential": lambda u, shape: np.exp(-u),
    "weibull": lambda u, shape: np.exp(-(u**shape)),
    "gamma": lambda u, shape: special.gammaincc(shape, u),
    "lognormal": lambda u, shape: special.ndtr(-np.log(u) / shape),
    "loglogistic": lambda u, shape: 1 / (1 + u**shape),
}


def log_shape_range(family: str) -> tuple[float, float]:
    """Beyond these, a shape is as good as 0 or infinite. A log-logistic's mean is infinite from 1 down."""
    edge = float(np.log(_NARROWEST[family]))
    return (edge, 3.0) if edge < 0 else (0.01 if family == "loglogistic" else -3.0, edge)


def usable_shape(family: str, shape: float) -> float:
    """The shape itself, until it levels off smoothly at the narrowest that can be resolved."""
    edge = float(np.log(_NARROWEST[family]))
    beyond = np.sign(edge) * (np.log(shape) - edge) / _BEND + 1
    return float(np.exp(edge + np.sign(edge) * _BEND * (np.tanh(beyond) - 1))) if beyond > 0 else shape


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
            return _SURVIVAL[self.family](durations, self.shape)

    def deconvolve(self, incidence: Floats, bandwidth: float) -> Onset:
        scale = self.scale if self.varies else self.scale[0]
        if self.family == "exponential":
            return deconvolution.solve(incidence, scale * np.log(2), None, bandwidth)
        median = scale * FAMILIES[self.family].distribution.ppf(0.5, self.shape)
        return deconvolution.solve(
            incidence, median, lambda durations, cells: self.unit_survival(durations / self.scale[cells]), bandwidth
        )


class Expectation:
    """The expected cases on the rows that have exposure."""

    def __init__(
        self, data: Grouped, designs: Designs, curve: tuple[Floats, Floats], family: str, onset: str, bandwidth: float
    ) -> None:
        self.data, self.designs, self.family, self.kind, self.bandwidth = data, designs, family, onset, bandwidth
        self.curve, self.incidence = curve, np.interp(ENDS, *curve)
        self.rows = [np.flatnonzero(data.group == number) for number in range(len(data.first_rows))]
        self.schedules = [Schedule((data.age + data.start)[rows], (data.age + data.stop)[rows]) for rows in self.rows]
        self.observed: Floats = data.cases[data.counted].round()

    def sojourn(self, rows: Floats, params: Floats) -> SojournByAge:
        """For design rows of the mean: one, or one for each of ``AGES``."""
        shape = usable_shape(self.family, self.designs.extra("sojourn", params, 1.0))
        return SojournByAge.with_mean(self.family, shape, self.designs.mean(rows, params))

    def onset(self, sojourn: SojournByAge) -> Onset:
        """Without deconvolution it is the incidence: Day and Walter's constants are single points of that curve."""
        if self.kind == "deconvolved":
            return sojourn.deconvolve(self.incidence, self.bandwidth)
        density = np.interp(AGES, *self.curve)
        return Onset(density, density, self.incidence, lambda: sojourn.deconvolve(self.incidence, 0.0).passage())

    def _unscreened(self, params: Floats) -> list[Floats]:
        sojourns = [self.sojourn(rows, params) for rows in self.designs.mean_rows]
        if not all(np.isfinite(each.scale).all() and each.scale.min() > 1e-100 for each in sojourns):
            return [np.full(schedule.since.shape, np.nan) for schedule in self.schedules]
        onsets, found = [self.onset(each).density for each in sojourns], []
        for schedule, pattern in zip(self.schedules, self.designs.pattern, strict=True):
            constant = np.full(len(AGES), np.interp(schedule.times[0], *self.curve))
            onset, sojourn = constant if self.kind == "day_walter" else onsets[pattern], sojourns[pattern]
            found.append(schedule.unscreened(onset, sojourn.scale, sojourn.unit_survival))
        return found

    def _screened(self, params: Floats, unscreened: list[Floats]) -> Floats:
        sensitivity = special.expit(self.designs.linear("sensitivity", self.designs.sensitivity_rows, params))
        rates, half_time = np.empty(len(sensitivity)), self.designs.extra("sensitivity", params, 0.0)
        for schedule, rows, pool in zip(self.schedules, self.rows, unscreened, strict=True):
            rates[rows] = schedule.rates(pool, sensitivity[rows], half_time)
        result: Floats = (rates * self.data.exposure)[self.data.counted]
        return result

    def __call__(self, params: Floats) -> Floats:
        return self._screened(params, self._unscreened(params))

    def with_slopes(self, params: Floats) -> tuple[Floats, Floats]:
        """The counts, and their derivatives (rows, parameters)."""
        designs, unscreened = self.designs, self._unscreened(params)
        spans = designs.layout.coefficients
        units = np.ones(len(params))
        units[spans[MEAN]] = 0.5 * TYPICAL_SOJOURN / np.abs(designs.mean_rows).max(axis=(0, 1), initial=1e-300)
        units[spans["sensitivity"]] = 1 / np.abs(designs.sensitivity_rows).max(axis=0, initial=1e-300)
        slopes = np.zeros((len(self.observed), len(params)))
        for place, move in enumerate(np.diag(_NUDGE * np.where(designs.positive, params, units))):
            same_disease = place >= spans["sensitivity"].start
            ahead, behind = (
                self._screened(moved, unscreened) if same_disease else self(moved)
                for moved in (params + move, params - move)
            )
            slopes[:, place] = (ahead - behind) / (2 * move[place])
        return self._screened(params, unscreened), slopes


class _Criterion(Objective):
    def __init__(self, expectation: Expectation) -> None:
        self.expectation, self.observed = expectation, expectation.observed
        self.weight = np.ones(len(self.observed))
        self._last: tuple[bytes, tuple[Floats, Floats]] | None = None

    @abstractmethod
    def terms(self, expected: Floats) -> Floats:
        """Each row's part of the criterion."""

    @abstractmethod
    def variance(self, expected: Floats) -> Floats:
        """What each residual is divided by in the gradient."""

    def counts(self, params: Floats) -> tuple[Floats, Floats]:
        if self._last is None or self._last[0] != params.tobytes():
            self._last = params.tobytes(), self.expectation.with_slopes(params)
        return self._last[1]

    def total(self, params: Floats, *, gradient: bool = True) -> tuple[float, Floats]:
        if gradient:
            return super().total(params)
        return float(self.terms(self.expectation(params)).sum()), np.zeros(len(params))

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        expected, slopes = self.counts(params)
        return self.terms(expected), ((self.observed - expected) / self.variance(expected))[:, None] * slopes

    def information_root(self, params: Floats) -> Floats:
        """Fisher's: with so few rows, the scores' outer product is singular at the maximum of a sound model."""
        expected, slopes = self.counts(params)
        root: Floats = slopes / np.sqrt(self.variance(expected))[:, None]
        return root


class Poisson(_Criterion):
    def terms(self, expected: Floats) -> Floats:
        terms = special.xlogy(self.observed, expected) - expected - special.gammaln(self.observed + 1)
        return np.where(expected >= 0, terms, -np.inf)

    def variance(self, expected: Floats) -> Floats:
        return np.maximum(expected, 1e-300)


class LeastSquares(_Criterion):
    """Minus half the sum of squares, over the mean count: about a log-likelihood's size, as the optimiser expects."""

    def terms(self, expected: Floats) -> Floats:
        return np.where(expected >= 0, -((self.observed - expected) ** 2) / (2 * self.variance(expected)), -np.inf)

    def variance(self, expected: Floats) -> Floats:
        return np.full(len(expected), self.observed.mean())

    def score_noise(self, params: Floats) -> Floats:
        """Rows whose cross-product is the variance of the gradient, when the counts are Poisson."""
        expected, slopes = self.counts(params)
        result: Floats = (np.sqrt(expected) / self.variance(expected))[:, None] * slopes
        return result
