"""The convolution model's likelihood: Pinsky's rates (2) and (3), the counts they give, and two criteria of fit."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from msscreen._common import Floats
from msscreen.convolution.design import MEAN, Designs
from msscreen.convolution.sojourn import SojournByAge, levelled_shape, usable_shape
from msscreen.data.grouped import Grouped
from msscreen.fitting.objective import Objective
from msscreen.kernels.quadrature import gauss
from msscreen.programme.deconvolution import AGES, ENDS, Onset

TYPICAL_SOJOURN = 4.0  # years: the unit in which a formula for the mean is searched
_GRADED = 0.5 ** np.arange(1, 15)  # panels shrink towards each row's time, where a sojourn of 0 is singular


class DiseaseSlopes(NamedTuple):
    """The derivatives of the onset density and of the sojourn distribution, by some parameters."""

    onset: Floats  # (parameters, AGES)
    log_scale: Floats  # (parameters, AGES)
    shape: Floats  # (parameters,)


class Schedule:
    """A group's rows, and the nodes of their integrals over the age of onset.

    A row runs from the age ``start`` to the age ``stop``, and is a screen if these are equal. The rate over a period
    is the mean of J(t) there, so only the sojourn's survival function is needed, and never an unbounded density.
    """

    def __init__(self, start: Floats, stop: Floats) -> None:
        self.times, places = np.unique([start, stop], return_inverse=True)
        self.begin, self.end = places.reshape(2, -1)
        screens = np.flatnonzero(start == stop)
        self.screens = screens[np.argsort(start[screens])]  # rows, in order of age
        self.periods = np.flatnonzero(start < stop)
        self.screens_before = np.searchsorted(start[self.screens], start[self.periods], side="right")
        self.lengths = (stop - start)[self.periods]
        graded = (self.times[:, None] - _GRADED).ravel()
        edges = np.unique(np.clip(np.concatenate([[0.0], AGES, self.times, graded]), 0.0, self.times[-1]))
        nodes, weights = gauss(2)
        self.onsets: Floats = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        self.weights: Floats = np.outer(np.diff(edges), weights).ravel()
        self.since: Floats = np.maximum(self.times[:, None] - self.onsets, 0.0)  # (times, nodes)

    def _at_nodes(self, curves: Floats) -> Floats:
        """Curves (curves, AGES) interpolated at the nodes, as (curves, 1, nodes)."""
        return np.reshape([np.interp(self.onsets, AGES, each) for each in curves], (len(curves), 1, len(self.onsets)))

    def unscreened(self, onset: Floats, sojourn: SojournByAge, slopes: DiseaseSlopes | None) -> tuple[Floats, Floats]:
        """(times, nodes): the share of people who have their onset at a node, and are not clinical at a time.

        ``onset`` is at ``AGES``. Also returns the derivatives (parameters, times, nodes), of which there may be none.
        """
        scale = np.interp(self.onsets, AGES, sojourn.scale)
        begun = self.weights * np.interp(self.onsets, AGES, onset)
        durations = self.since / scale
        sojourn_sf = sojourn.unit_sf(durations)
        if slopes is None:
            return sojourn_sf * begun, np.empty((0, *sojourn_sf.shape))
        sf_slopes = sojourn.unit_by_log_scale(durations) * self._at_nodes(slopes.log_scale * sojourn.scale) / scale
        sf_slopes += sojourn.unit_by_shape(durations) * slopes.shape[:, None, None]
        return sojourn_sf * begun, sf_slopes * begun + sojourn_sf * self.weights * self._at_nodes(slopes.onset)

    def _growth(self, half_time: float) -> Floats:
        """(screens, nodes): the part of its sensitivity that a screen has for an onset."""
        since = self.since[self.begin[self.screens]]
        return since / (since + half_time) if half_time else np.sign(since)

    def _by_row(self, unscreened: Floats, detected: Floats, missed: Floats) -> Floats:
        """Rates (..., rows), from the chances (..., screens, nodes) of being found at a screen, and missed up to it."""
        surfacing = unscreened[..., self.begin[self.periods], :] - unscreened[..., self.end[self.periods], :]
        at_screens = (unscreened[..., self.begin[self.screens], :] * detected).sum(axis=-1)
        rates = np.empty((*at_screens.shape[:-1], len(self.begin)))
        rates[..., self.screens] = at_screens
        rates[..., self.periods] = (surfacing * missed[..., self.screens_before, :]).sum(axis=-1) / self.lengths
        return rates

    def rates(self, unscreened: Floats, sensitivity: Floats, half_time: float) -> Floats:
        """Each row's cases per unit of exposure. ``sensitivity`` has a value per row, read on the screens."""
        found = sensitivity[self.screens, None] * self._growth(half_time)
        missed = _missed(found)
        return self._by_row(unscreened, missed[:-1] * found, missed)

    def test_slopes(self, unscreened: Floats, sensitivity: Floats, half_time: float, design: Floats) -> Floats:
        """The derivatives (parameters, rows) of ``rates`` in the coefficients of the log odds, then any half-time."""
        top = sensitivity[self.screens, None]
        count = len(self.screens)
        found = top * self._growth(half_time)
        found_slopes = design[self.screens].T[..., None] * found * (1 - top)
        if half_time:
            found_slopes = np.concatenate([found_slopes, [-found / (self.since[self.begin[self.screens]] + half_time)]])
        missed = _missed(found)
        missed_slopes = np.zeros((len(found_slopes), count + 1, len(self.onsets)))
        for screen in range(count):
            carried = missed_slopes[:, screen] * (1 - found[screen])
            missed_slopes[:, screen + 1] = carried - missed[screen] * found_slopes[:, screen]
        return self._by_row(unscreened, -np.diff(missed_slopes, axis=1), missed_slopes)


def _missed(found: Floats) -> Floats:
    """(screens + 1, nodes): the chance of being missed by all screens so far."""
    return np.vstack([np.ones(found.shape[1]), np.cumprod(1 - found, axis=0)])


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
        """The sojourn distribution for design rows of the mean: one row, or one for each of ``AGES``."""
        shape = usable_shape(self.family, self.designs.extra("sojourn", params, 1.0))
        return SojournByAge.with_mean(self.family, shape, self.designs.mean(rows, params))

    def onset(self, sojourn: SojournByAge) -> Onset:
        """The density of onset by age.

        Without deconvolution it is the incidence: Day and Walter's constants are single points of that curve.
        """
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
        """The disease's derivatives by the parameters of the mean and the shape, which come first in the layout."""
        layout = self.designs.layout
        shape = np.zeros(layout.coefficients["sensitivity"].start)
        place = layout.extra("sojourn")
        if place >= 0:
            shape[place] = levelled_shape(self.family, params[place])[1]
        log_mean = np.zeros((len(shape), len(rows)))
        log_mean[layout.coefficients[MEAN]] = self.designs.log_mean_slopes(rows, params)
        log_scale = sojourn.log_scale_slopes(log_mean, shape)
        return DiseaseSlopes(onset.slopes(sojourn.slopes(log_scale, shape)), log_scale, shape)

    def _counts(self, params: Floats, *, with_slopes: bool) -> tuple[Floats, Floats]:
        """The counts, and their derivatives if asked for. Both are NaN where the sojourn has no usable scale."""
        designs = self.designs
        data = self.data
        rates = np.full(len(data.age), np.nan)
        slopes = np.full((len(data.age), len(params)), np.nan)
        sojourns = [self.sojourn(rows, params) for rows in designs.mean_rows]
        if not all(np.isfinite(each.scale).all() and each.scale.min() > 1e-100 for each in sojourns):
            return rates[data.counted], slopes[data.counted]
        sensitivity = designs.sensitivity(designs.sensitivity_rows, params)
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
                    tested = designs.layout.blocks["sensitivity"].split(designs.sensitivity_rows[rows])[0]
                    by_test = schedule.test_slopes(pool, sensitivity[rows], half_time, tested)
                    slopes[rows] = np.vstack([found[1:], by_test]).T  # the rates are linear in the pool
        return (rates * data.exposure)[data.counted], (slopes * data.exposure[:, None])[data.counted]


class _Criterion(Objective):
    """A sum over the rows, to be maximised. Its gradient is ``sum((observed - expected) / variance * slopes)``."""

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
        """The expected counts and their derivatives. The last answer is kept."""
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
        """A square root of Fisher's information. With so few rows, the scores' outer product would be singular."""
        expected, slopes = self.counts(params)
        root: Floats = slopes / np.sqrt(self.variance(expected))[:, None]
        return root


class Poisson(_Criterion):
    """The log-likelihood of independent Poisson counts: ``sum(y log(mu) - mu - log(y!))``."""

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
