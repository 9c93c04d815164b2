"""Expected counts under the convolution model, and the two criteria that fit them to the observed ones."""

from abc import abstractmethod

import numpy as np
from scipy import special

from msscreen._common import Floats
from msscreen.convolution.design import MEAN, Designs
from msscreen.convolution.rates import DiseaseSlopes, Schedule
from msscreen.convolution.sojourn import SojournByAge, levelled_shape, usable_shape
from msscreen.data.grouped import Grouped
from msscreen.fitting.objective import Objective
from msscreen.programme.deconvolution import AGES, ENDS, Onset

TYPICAL_SOJOURN = 4.0  # years: the unit in which a formula for the mean is searched


class Expectation:
    """The expected cases on the rows that have exposure."""

    def __init__(
        self, data: Grouped, designs: Designs, curve: tuple[Floats, Floats], family: str, onset: str, bandwidth: float
    ) -> None:
        self.data = data
        self.designs = designs
        self.family = family
        self.kind = onset
        self.bandwidth = bandwidth
        self.curve = curve
        self.incidence = np.interp(ENDS, *curve)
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
        return Onset(
            density,
            density,
            self.incidence,
            lambda: sojourn.deconvolve(self.incidence, 0.0).passage(),
            lambda slopes: np.zeros(slopes.log_median.shape),
        )

    def __call__(self, params: Floats) -> Floats:
        return self._counts(params, with_slopes=False)[0]

    def with_slopes(self, params: Floats) -> tuple[Floats, Floats]:
        """The counts, and their derivatives (rows, parameters)."""
        return self._counts(params, with_slopes=True)

    def _disease_slopes(self, rows: Floats, params: Floats, sojourn: SojournByAge, onset: Onset) -> DiseaseSlopes:
        """In the parameters of the mean and the shape, which come first."""
        layout = self.designs.layout
        shape = np.zeros(layout.coefficients["sensitivity"].start)
        if (place := layout.extra("sojourn")) >= 0:
            shape[place] = levelled_shape(self.family, params[place])[1]
        log_mean = np.zeros((len(shape), len(rows)))
        log_mean[layout.coefficients[MEAN]] = self.designs.log_mean_slopes(rows, params)
        log_scale = sojourn.log_scale_slopes(log_mean, shape)
        return DiseaseSlopes(onset.slopes(sojourn.slopes(log_scale, shape)), log_scale, shape)

    def _counts(self, params: Floats, *, with_slopes: bool) -> tuple[Floats, Floats]:
        designs = self.designs
        data = self.data
        rates = np.full(len(data.age), np.nan)
        slopes = np.full((len(data.age), len(params)), np.nan)
        sojourns = [self.sojourn(rows, params) for rows in designs.mean_rows]
        if not all(np.isfinite(each.scale).all() and each.scale.min() > 1e-100 for each in sojourns):
            return rates[data.counted], slopes[data.counted]
        sensitivity = special.expit(designs.linear("sensitivity", designs.sensitivity_rows, params))
        half_time = designs.extra("sensitivity", params, 0.0)
        for pattern, sojourn in enumerate(sojourns):
            onset = self.onset(sojourn)
            disease = self._disease_slopes(designs.mean_rows[pattern], params, sojourn, onset) if with_slopes else None
            for group in np.flatnonzero(designs.pattern == pattern):
                schedule = self.schedules[group]
                rows = self.rows[group]
                density = onset.density
                if self.kind == "day_walter":
                    density = np.full(len(AGES), np.interp(schedule.times[0], *self.curve))
                pool, pool_slopes = schedule.unscreened(density, sojourn, disease)
                found = schedule.rates(np.concatenate([pool[None], pool_slopes]), sensitivity[rows], half_time)
                rates[rows] = found[0]
                if with_slopes:
                    by_test = schedule.test_slopes(pool, sensitivity[rows], half_time, designs.sensitivity_rows[rows])
                    slopes[rows] = np.vstack([found[1:], by_test]).T  # the rates are linear in the pool
        return (rates * data.exposure)[data.counted], (slopes * data.exposure[:, None])[data.counted]


class _Criterion(Objective):
    def __init__(self, expectation: Expectation) -> None:
        self.expectation = expectation
        self.observed = expectation.observed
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
