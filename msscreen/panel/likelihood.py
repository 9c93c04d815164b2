"""The likelihood of a panel of histories, as a signed sum of log probabilities that a kernel computes."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from msscreen._common import Floats, Ints
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.fitting.coordinates import Geometry, to_working
from msscreen.fitting.objective import PILOT_SIZE, Objective
from msscreen.formula.blocks import Layout
from msscreen.kernels.arrays import Queries
from msscreen.kernels.runtime import chunks, run_chunks
from msscreen.panel.episodes import TimeTerms
from msscreen.panel.rates import Curves, Rates
from msscreen.panel.sample import Sample

# Two resolutions in a row must agree this well, on the whole cohort and on each history.
_COHORT_ERROR = 2e-4
_HISTORY_ERROR = 1e-6
_LARGE = 2500  # histories. With more, the errors allowed grow in proportion, up to so many times:
_MOST_LEEWAY = 10.0
_EPISODE_LEEWAY = 50  # times those errors are allowed in episodes, whose every halving doubles the rows
_MOST_CHECKED = 500  # queries, on which a resolution is tried for all

_REMEMBERED = 100  # calibrations
# A check holds for as far as no log rate, logit or log shape moves by more than this: further if it passed with ease.
_LEAST_REACH = 0.1
_MOST_REACH = 0.7
_ORDER = 6  # errors are taken to grow with this power of a rate
_SHAPE_WEIGHT = 3.0  # they follow a shape more steeply

# Takes queries, their gradient factors, and the arrays for their log probabilities and gradients.
Kernel = Callable[[Queries, Floats, Floats, Floats], None]


class Terms(NamedTuple):
    queries: Queries
    subject: Ints
    sign: Floats


def make_queries(first: Any, last: Any, record: Any, time: Any, given: Any = -1) -> Queries:
    kinds = (np.int64, np.int64, np.int16, np.float64, np.int64)
    arrays = np.broadcast_arrays(first, last, record, time, given)
    return Queries(*(np.array(array, dtype=kind).ravel() for array, kind in zip(arrays, kinds, strict=True)))


def select(queries: Queries, which: Any) -> Queries:
    return Queries(*(array[which] for array in queries))


def join(*terms: Terms) -> Terms:
    """Several sets of terms as one, in order of subject so that threads get equal shares."""
    queries, subjects, signs = zip(*terms, strict=True)
    order = np.argsort(np.concatenate(subjects), kind="stable")
    joined = Queries(*(np.concatenate(arrays)[order] for arrays in zip(*queries, strict=True)))
    return Terms(joined, np.concatenate(subjects)[order], np.concatenate(signs)[order])


class Discrepancy(NamedTuple):
    """The difference between the log-likelihoods at two resolutions."""

    net: float
    gross: float  # had no errors cancelled
    worst: float  # in one history
    finite: bool  # every finer one is


class _Calibrated(NamedTuple):
    """A level that was found to be enough."""

    weight: Floats  # a copy of the likelihood that has other units has another array
    params: Floats
    level: int
    error_share: float


class Refining(Objective):
    """A likelihood whose numerical integrals have a resolution."""

    exact: bool  # no numerical integral, so no resolution to refine
    _levels = range(1, 8)
    _calibrated: _Calibrated | None = None  # the latest

    def __init__(self) -> None:
        self.resolution: Any = None
        self.level = 0  # of refinement, as last found to be enough
        self.error_share = np.inf  # of what is allowed, had no errors cancelled; infinite if no level was enough

    @abstractmethod
    def suit(self, params: Floats, level: int) -> Any:
        """A resolution for these values. Higher levels are finer."""

    @abstractmethod
    def _adopt(self, resolution: Any) -> None:
        """Build whatever depends on the resolution. Attributes are replaced, never changed, since copies share them."""

    @abstractmethod
    def _refinements(self, params: Floats) -> Iterator[Discrepancy]:
        """Move to each of the ``_levels`` in turn, and say what that changed."""

    @abstractmethod
    def effort(self) -> float:
        """About how costly a pass is, in rows of the screening model with constant rates."""

    def use(self, resolution: Any) -> bool:
        if resolution == self.resolution:
            return False
        self._adopt(resolution)
        self.resolution = resolution
        return True

    def tune(self, params: Floats) -> bool:
        with np.errstate(all="ignore"):
            return self.use(self.suit(params, self.level)) and not self.exact

    def calibrate(self, params: Floats) -> bool:
        known = self._calibrated
        if known and known.weight is self.weight and np.array_equal(known.params, params):
            self.level = known.level
            self.error_share = known.error_share
            return self.tune(params)
        before = self.resolution
        self.level = 0
        self.error_share = np.inf
        self.tune(params)
        if self.exact:
            return False
        settled = self.resolution
        for level, (net, gross, worst, finite) in enumerate(self._refinements(params)):
            if abs(net) < _COHORT_ERROR and worst < _HISTORY_ERROR:
                self.level = level
                self.error_share = max(gross / _COHORT_ERROR, worst / _HISTORY_ERROR)
                self._calibrated = _Calibrated(self.weight, params.copy(), level, self.error_share)
                self.use(settled)
                break
            if level == len(self._levels) - 1 and finite and not abs(net) < _COHORT_ERROR:
                warn(
                    f"At these extreme parameter values the log-likelihood is accurate only to about {abs(net):.2g}. "
                    "Simplify the baseline or the sojourn distribution.",
                    AssumptionWarning,
                )
            settled = self.resolution
        return bool(self.resolution != before)


class PanelLikelihood(Refining):
    _least_chunk = 64  # queries worth handing to another thread
    rates: Rates
    curves: Curves
    time_terms: TimeTerms
    _adding: tuple[Ints, sparse.csr_array | None] | None = None

    def __init__(self, layout: Layout, sample: Sample, setup: Any) -> None:
        super().__init__()
        self.layout = layout
        self.sample = sample
        self.setup = setup
        self.weight = sample.weight
        # How many subjects each unit's error counts for.
        self.freq_weights = sample.weight if sample.weight_scale == 1 else sample.weight / sample.weight_scale
        self.record = np.ascontiguousarray(sample.record, dtype=np.int16)
        self.time = np.require(sample.time, np.float64, ["C", "W"])
        self.longest = int(sample.lengths.max())
        self.exact = True
        self.forgiving = False  # small probabilities need only be right absolutely
        self.terms: Terms

    @abstractmethod
    def _kernel(self, params: Floats) -> Kernel: ...

    def effort(self) -> float:
        return len(self.time) * self.row_cost

    @property
    def row_cost(self) -> float:
        """About how long a row takes, against one of the screening model with constant rates."""
        return (1.0 if self.exact else 25.0) * (3.0 if self.time_terms else 1.0)

    def on(self, sample: Sample) -> Self:
        return type(self)(self.layout, sample, self.setup)

    def condensed(self) -> Self:
        sample = self.sample.condensed
        return self.on(sample) if sample else self

    def pilot(self, size: int = PILOT_SIZE) -> Self:
        sample = self.sample.pilot(size)
        return self.on(sample) if sample else self

    def asking(self, queries: Queries) -> Self:
        """A likelihood whose units are these queries."""
        other = copy(self)
        count = len(queries.first)
        other.weight = other.freq_weights = np.full(count, 1 / max(count, 1))
        other.resolution = None
        other.forgiving = True
        other._set_terms(Terms(queries, np.arange(count), np.ones(count)))
        return other

    def _set_terms(self, terms: Terms) -> None:
        self.terms = terms

    def trusts(self, params: Floats) -> bool:
        return not self.rates.swamped(params, self.curves)

    def discrepancy(self, coarse: Floats, fine: Floats) -> Discrepancy:
        error = np.where(fine == coarse, 0.0, fine - coarse)
        if self.forgiving:
            error = np.where(np.abs(np.exp(fine) - np.exp(coarse)) < 1e-13, 0.0, error)
        net, gross = ((each * self.freq_weights).sum() for each in (error, np.abs(error)))
        worst = np.abs(error).max(initial=0.0)
        leeway = float(np.clip(len(error) / _LARGE, 1.0, _MOST_LEEWAY))
        if not self.time_terms.stepwise:
            leeway = _EPISODE_LEEWAY
            worst /= max(1.0, len(error) / 5 / leeway)  # in a large cohort, one history counts for little
        return Discrepancy(net / leeway, gross / leeway, worst / leeway, bool(np.isfinite(fine).all()))

    def _refinements(self, params: Floats) -> Iterator[Discrepancy]:
        fine = self.values(params)
        for level in self._levels:
            with np.errstate(all="ignore"):
                self.use(self.suit(params, level))
                coarse = fine
                fine = self.values(params)
                found = self.discrepancy(coarse, fine)
            yield found

    def _run(self, kernel: Kernel, queries: Queries, factor: Floats, each: bool) -> tuple[Floats, Floats]:
        """The queries' log probabilities; and their gradients times ``factor``, one row ``each`` or else summed."""
        count = len(factor)
        width = len(self.rates.scored)
        parts = chunks(count, self._least_chunk)
        log_mass = np.empty(count)
        score = np.zeros((count if each else len(parts), width))

        def task(number: int, part: slice) -> None:
            # Padding keeps the threads' running sums on separate cache lines.
            own = score[part] if each else np.zeros(width + 32)[16 : 16 + width].reshape(1, width)
            kernel(select(queries, part), factor[part], log_mass[part], own)
            if not each:
                score[number] = own[0]

        run_chunks(task, parts if count else [])
        score = self.rates.by_parameter(score)
        return log_mass, score if each else score.sum(axis=0)

    def _evaluate(self, params: Floats, factor: Floats, each: bool) -> tuple[Floats, Floats]:
        """The terms' log probabilities; and their gradients times ``factor``, one row ``each`` or else summed."""
        return self._run(self._kernel(params), self.terms.queries, factor, each)

    def _by_subject(self, log_mass: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            sums = np.bincount(self.terms.subject, log_mass * self.terms.sign, len(self.weight))
        return np.where(np.isfinite(sums), sums, -np.inf)

    def values(self, params: Floats) -> Floats:
        """Each subject's log-likelihood, without weights."""
        return self._by_subject(self._evaluate(params, np.zeros(len(self.terms.sign)), False)[0])

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        log_mass, score = self._evaluate(params, self.terms.sign, True)
        return self._by_subject(log_mass), score if self._adder is None else self._adder @ score

    @property
    def _adder(self) -> sparse.csr_array | None:
        """The matrix that adds up each subject's terms, unless each has just her one."""
        subject = self.terms.subject
        if self._adding is None or self._adding[0] is not subject:
            count = len(subject)
            matrix = sparse.csr_array((np.ones(count), (subject, np.arange(count))), (len(self.weight), count))
            self._adding = subject, None if np.array_equal(subject, np.arange(len(self.weight))) else matrix
        return self._adding[1]

    def total(self, params: Floats, *, gradient: bool = True) -> tuple[float, Floats]:
        factor = self.terms.sign * self.weight[self.terms.subject]
        log_mass, score = self._evaluate(params, factor if gradient else np.zeros(len(factor)), False)
        with np.errstate(invalid="ignore"):
            llf = float((log_mass * factor).sum())
        return (llf if np.isfinite(llf) else -np.inf), score


class LogMasses:
    """Some queries' log probabilities, as a function of the parameters. The first call settles how fine a mesh is."""

    def __init__(self, likelihood: PanelLikelihood, queries: Queries) -> None:
        self._asked = likelihood.asking(queries)
        step = len(queries.first) // _MOST_CHECKED
        self._sample = likelihood.asking(select(queries, slice(None, None, step | 1))) if step > 1 else self._asked

    def _suit(self, params: Floats) -> PanelLikelihood:
        if self._asked.resolution is None and not self._asked.exact:
            self._sample.calibrate(params)
            self._asked.level = self._sample.level
        self._asked.tune(params)
        return self._asked

    def __call__(self, params: Floats) -> Floats:
        return self._suit(params).values(params)

    def around(self, clump: Floats) -> Floats:
        """The values at rows of parameters that differ by a hair, from one pass with its gradient."""
        values, slopes = self._suit(clump[0]).by_unit(clump[0])
        return np.asarray(values + np.einsum("kj,ij->ki", clump - clump[0], np.nan_to_num(slopes)))


class Calibrations:
    """A level of refinement that was checked at some parameters serves those near them.

    The mesh is still suited to each set of values. Attributes are replaced, never changed, so threads may share this.
    """

    def __init__(self, likelihood: Refining, geometry: Geometry) -> None:
        self._latest = likelihood
        self._positive = geometry.positive
        self._rows = geometry.rows * np.where(geometry.positive, _SHAPE_WEIGHT, 1.0)
        self._checks = np.empty((0, len(self._rows))), np.empty(0), np.empty(0, dtype=int)

    def at(self, params: Floats) -> Refining:
        """The likelihood, at a resolution that is accurate for these values."""
        likelihood = copy(self._latest)
        places, reaches, levels = self._checks
        place = self._rows @ to_working(params, self._positive)
        apart = np.abs(places - place).max(axis=1, initial=0.0)
        near = apart < reaches
        if near.any():
            likelihood.level = int(levels[np.where(near, apart, np.inf).argmin()])
            likelihood.tune(params)
        else:
            likelihood.calibrate(params)
            if np.isfinite(likelihood.error_share):  # otherwise each call must give its warning
                reach = min(_LEAST_REACH - np.log(np.clip(likelihood.error_share, 1e-300, 1)) / _ORDER, _MOST_REACH)
                self._checks = (
                    np.vstack([places, place])[-_REMEMBERED:],
                    np.append(reaches, reach)[-_REMEMBERED:],
                    np.append(levels, likelihood.level)[-_REMEMBERED:],
                )
        self._latest = copy(likelihood)
        return likelihood
