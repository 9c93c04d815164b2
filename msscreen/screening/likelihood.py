"""The likelihood of screening histories.

Every factor is the probability of a history up to some row. Conditioning on entry divides by one such probability.
A cancer known only to lie between two rows integrates another over the time of diagnosis.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from msscreen._common import Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.formula.baselines import Piecewise, Span
from msscreen.formula.blocks import Layout
from msscreen.formula.sojourn import FAMILIES, log_survival, sojourn_distribution
from msscreen.kernels import arrays, codes, constant, onset, quadrature
from msscreen.kernels.arrays import Predictors, Queries
from msscreen.kernels.sojourn import Sojourn, StepTable
from msscreen.panel.episodes import TimeTerms
from msscreen.panel.likelihood import Kernel, Terms, make_queries, select
from msscreen.panel.rates import Curves, Rates
from msscreen.panel.sample import Sample
from msscreen.screening.dependence import PairedRates
from msscreen.screening.entry import EntryOdds
from msscreen.screening.setup import DEPENDENCE, PROBABILITIES, RATES, ScreeningSetup
from msscreen.screening.split_rows import SplitRows
from msscreen.screening.survival.likelihood import WithSurvival
from msscreen.screening.visits import history_terms

_RIDGE_BLOCKS = ("onset", "progression", "sensitivity")
_MOST_GROUPS = 32
_FEW_ROWS = 1000
_SHARP = 0.3  # a sojourn whose panels are this much narrower than an exponential's needs them only where it ends
_ENTRIES = {"healthy": arrays.HEALTHY, "steady_state": arrays.STEADY_STATE, "prevalence": arrays.PREVALENT}


class Resolution(NamedTuple):
    level: int = 0
    width: float = 1.0
    spread: float = 1.0
    nearness: float = np.inf
    run_in: float = 0.0  # how long before the first row a steady state is started
    fall: tuple[float, float, float] = (0.0, np.inf, 1.0)  # as in the mesh: where it begins and ends, and the widening


def _rounded_down(value: float) -> float:
    """The value rounded down in coarse steps, so that a small move of the parameters seldom changes a mesh."""
    return float(2 ** (np.floor(2 * np.log2(value)) / 2))


@lru_cache(1000)
def _quartiles(family: str, shape: float) -> Floats:
    """A sojourn family's quartiles. scipy takes longer over them than a small sample's likelihood does."""
    return np.asarray(FAMILIES[family].distribution.ppf([0.25, 0.5, 0.75], shape))


class ScreeningLikelihood(WithSurvival):
    def __init__(self, layout: Layout, sample: Sample, setup: ScreeningSetup) -> None:
        super().__init__(layout, sample, setup)
        if DEPENDENCE in layout.blocks:
            self.rates = PairedRates(layout, RATES + PROBABILITIES, sample)
        else:
            self.rates = Rates(layout, RATES + PROBABILITIES, sample, as_odds=False)
        self.entry = _ENTRIES.get(str(setup.initial), arrays.FROM_ORIGIN)
        self.shared_death = "preclinical_death" not in layout.blocks
        first_time = float(self.time.min())
        self.span = Span(first_time if setup.origin is None else setup.origin, first_time, float(self.time.max()))
        self.curves = self._curves(0)
        self.time_terms = TimeTerms(layout, sample, setup.origin, self.curves.from_first)
        indolent = layout.blocks["indolent"]
        forgets = not (setup.sojourn != "exponential" or setup.sensitivity_growth or indolent.design or indolent.fixed)
        self.closed_form = forgets and not self.curves.count
        self.enters_by_odds = forgets and self.entry == arrays.FROM_ORIGIN and not (self.closed_form or self.time_terms)
        if self.enters_by_odds:
            places = self.rates.size + np.arange(len(self.weight))
            self.rates.pattern[arrays.PREVALENCE] = np.repeat(places, sample.lengths)
        from_origin = self.entry == arrays.FROM_ORIGIN and not self.enters_by_odds
        if self.closed_form:  # its kernel begins from those who are undiagnosed at the first row that it is given
            runs_in = from_origin and bool(self.time_terms)
        else:
            runs_in = from_origin or self.entry == arrays.STEADY_STATE
        self._set_terms(history_terms(self, setup.interval_cancers, runs_in))
        self._add_survival()

    def _curves(self, level: int) -> Curves:
        return Curves(self.layout, self.sample, self.span, level, ["death"] if self.shared_death else [])

    def _set_terms(self, terms: Terms) -> None:
        """Terms of undated cancers go last, where ``_evaluate`` expects them."""
        undated = terms.queries.record == codes.CLINICAL_BY
        self.dated = len(undated) - int(undated.sum())
        if undated.any():
            order = np.argsort(undated, kind="stable")
            terms = Terms(select(terms.queries, order), terms.subject[order], terms.sign[order])
        self.terms = terms
        self.exact = self.closed_form and self.time_terms.stepwise and not undated.any()
        self._least_chunk = 3000 if self.closed_form else 600  # less is done sooner than a thread takes it up
        if self.time_terms:
            self._least_chunk = 200
        # Laid out when first needed, and then kept for all copies.
        self._split_for = partial(SplitRows, self.sample, self.rates, self.time_terms, self.span.origin)
        self._split_at = lru_cache(2)(partial(self._split_for, terms.queries))
        self._split: Callable[[], SplitRows] = partial(self._split_at, 0)

    def crossings(self, best: Floats, other: Floats, margin: float) -> list[Floats]:
        """Starts that mix two maxima, level by level of a factor: each level has a ridge of its own."""
        last = self.sample.start[1:] - 1
        blocks = self.sample.patterns
        rows = {name: blocks[name][0][blocks[name][1][last]] for name in _RIDGE_BLOCKS if name in blocks}
        designs = {name: self.layout.blocks[name].split(each)[0] for name, each in rows.items()}
        columns = [column for name in designs.keys() - {"onset"} for column in designs[name].T]
        group, members = distinct_rows([each for each in columns if np.isin(each, (-1, 0, 1)).all()], len(last))
        if not 1 < len(members) <= _MOST_GROUPS:
            return []
        with np.errstate(invalid="ignore"):
            gain = np.bincount(group, self.weight * (self.values(other) - self.values(best)))
        starts = []
        for number in np.flatnonzero(gain > -margin):
            start = best.copy()
            for name, design in designs.items():
                own = self.layout.coefficients[name]
                change = (design @ (other - best)[own]) * (group == number)
                start[own] += np.linalg.lstsq(design, change, rcond=None)[0]
            starts.append(start)
        return starts

    def totals(self, points: Floats) -> Floats:
        """The log-likelihood at each point. On a trial's table a pass is mostly overhead, so they all share one."""
        plain = self.closed_form and not (self.time_terms or self.setup.cancer_survival)
        if not plain or len(self.time) > _FEW_ROWS or len(points) < 2:
            return super().totals(points)
        columns = self.layout.coefficients
        unit = np.zeros(points.shape[1])
        unit[[columns[name].start for name in self.sample.patterns]] = 1.0
        copies = self.on(self.sample.at_each(self.layout, points))
        copies.level = self.level
        copies.tune(unit)
        return np.asarray(np.einsum("ij,j->i", copies.values(unit).reshape(len(points), -1), self.weight))

    def shape(self, params: Floats) -> float:
        place = self.layout.extra("progression")
        return float(params[place]) if place >= 0 else 1.0

    def suit(self, params: Floats, level: int) -> Resolution:
        if self.exact:
            return Resolution()
        predictors = self.rates.at(params, self.curves)[0]
        fastest = [self.rates.values(predictors, slot).max() for slot in range(len(RATES))]
        sharp = scale = 1.0
        if steps := self.setup.steps(self.layout, params):
            scale = 1 / steps.ratios.max()
        elif self.setup.sojourn != "exponential":
            lower, median, upper = _quartiles(self.setup.family, float(f"{self.shape(params):.2g}"))
            sharp = float(np.clip(np.nan_to_num(np.log(upper / lower) / 1.3), 0.05, 1.0))
            scale = max(1.0, median)
        length = max(self.span.last - self.span.origin, 1e-300)
        run_in = self.run_in(params, predictors)[0] if self.entry == arrays.STEADY_STATE and not self.closed_form else 0
        width = 3 * sharp / (fastest[arrays.PROGRESSION] / scale + sum(fastest) - fastest[arrays.PROGRESSION])
        width = float(np.clip(np.nan_to_num(width), 1e-6 * (length + run_in), length + run_in))
        nearness = np.inf
        if self.setup.sensitivity_growth:
            nearness = _rounded_down(max(params[self.layout.extra("sensitivity")], 1e-6 * width))
        finer = 0.5 ** max(level - 1, 0)
        resolution = Resolution(level, _rounded_down(width) * finer, _rounded_down(sharp) * finer, nearness, run_in)
        if sharp < _SHARP and "progression" not in self.curves.baselines:
            return resolution._replace(fall=(*self._fall(params, predictors, level), 1 / _rounded_down(sharp)))
        return resolution

    def _fall(self, params: Floats, predictors: Predictors, level: int) -> tuple[float, float]:
        """Times between which everybody's sojourn all but surely ends, with room for the rates to move a little."""
        speed = np.clip(np.nan_to_num(self.rates.values(predictors, arrays.PROGRESSION)), 1e-30, 1e30)
        distribution = FAMILIES[self.setup.family].distribution
        tail = 1e-7 / 100**level
        shortest = distribution.ppf(tail, self.shape(params)) / speed.max()
        longest = distribution.isf(tail, self.shape(params)) / speed.min()
        return _rounded_down(shortest / 1.15), 1 / _rounded_down(1 / longest / 1.15)

    def run_in(self, params: Floats, predictors: Predictors | None = None) -> tuple[float, float]:
        """How long a run reaches the steady state, and roughly what share of prevalent cancers is older than that.

        Looking back, the healthy pool grows exponentially, and a sojourn with a heavy tail falls more slowly in the
        end. The run then stops where their product is least: on the plateau that the limit is taken to mean.
        """
        predictors = self.rates.at(params, self.curves)[0] if predictors is None else predictors
        onsets, speed, death, late = predictors.value[predictors.pattern[: len(RATES), self.sample.start[:-1]]]
        growth = onsets if self.shared_death else onsets + death - late
        speed = np.clip(np.nan_to_num(speed), 1e-30, 1e30)
        worst = [np.argmax(growth / speed), np.argmin(speed)]
        steps = self.setup.steps(self.layout, params)
        shape = self.shape(params)
        if steps:
            median = float(steps.reached(np.log(2) / speed.min()) * speed.min())
        else:
            median = sojourn_distribution(self.setup.family, shape).median()
        median = float(np.clip(np.nan_to_num(median), 1e-6, 1e6))
        lengths = _rounded_down(median / speed.min()) * 2.0 ** np.arange(2, 16)
        scaled = speed[worst, None] * lengths
        with np.errstate(all="ignore"):
            hazard = speed[worst, None] * steps.accumulated(lengths) if steps else scaled
            log_sojourn_sf = log_survival(self.setup.family, shape, hazard)
            tail = (growth[worst, None] * lengths + log_sojourn_sf + np.log(scaled / median)).max(axis=0)
        best = int(np.argmin(np.maximum(np.nan_to_num(tail, nan=np.inf), -26.0)))
        return float(lengths[best]), float(np.exp(min(tail[best], 0.0)))

    def _adopt(self, resolution: Resolution) -> None:
        level = resolution.level
        if self.curves.count and min(level, 3) != min(getattr(self.resolution, "level", -1), 3):
            self.curves = self._curves(level)
        singular = (self.setup.family != "exponential", self.curves.singular and level > 0)
        panels = resolution.width, resolution.spread, resolution.nearness, *resolution.fall
        nodes, weights, sizes = quadrature.rules(level)
        self.mesh = quadrature.Mesh(*panels, 2 * level, *singular, self.curves.breaks, nodes, weights, sizes)
        if self.enters_by_odds:
            first = self.sample.start[:-1]
            patterns = list(self.rates.pattern[: 2 if self.shared_death else len(RATES), first])
            smooth = min(resolution.width / 6, (self.span.last - self.span.origin) / 16) / (1 + level) or 1.0
            self.odds = EntryOdds(first, self.time[first], patterns, self.span.origin, self.curves.breaks, smooth)
        halvings = 0 if self.time_terms.stepwise else level
        self._split = partial(self._split_at, halvings)
        if self.dated < len(self.terms.sign):
            self.diagnoses = self._diagnosis_times(select(self.terms.queries, slice(self.dated, None)), resolution)
            every = Queries._make(map(np.append, self.terms.queries, self.diagnoses[0]))
            self._split = cache(partial(self._split_for, every, halvings))

    def _diagnosis_times(self, undated: Queries, resolution: Resolution) -> tuple[Queries, Ints, Floats]:
        """Nodes for the time of each undated diagnosis: their queries, the term of each, and their log weights."""
        begin, end = self.time[undated.last - 1, None], undated.time[:, None]
        unit = resolution.width / resolution.spread
        growth = np.log1p(resolution.spread)
        steps = np.arange(np.ceil(np.log1p((end - begin).max() / unit) / growth) + 1)
        breaks = np.tile(self.curves.breaks, (len(end), 1))
        if isinstance(self.setup.sojourn, Piecewise):  # the density bends a cut after whatever changes the onsets
            earlier = self.time[np.minimum(undated.first[:, None] + np.arange(self.longest), undated.last[:, None])]
            changes = np.hstack([breaks, earlier, np.full_like(end, self.span.origin)])
            breaks = np.hstack([breaks, *(changes + cut for cut in self.setup.sojourn.cuts)])
        inner = np.hstack([begin + unit * np.expm1(growth * steps), breaks, end])
        edges = np.sort(np.clip(inner, begin, end), axis=1)
        term, panel = np.nonzero(np.diff(edges, axis=1) > 0)
        part, left, right = self.time_terms.smooth_parts(
            undated.last[term] - 1, edges[term, panel], edges[term, panel + 1]
        )
        term = term[part]
        width = right - left
        rough = self.setup.family != "exponential" or self.setup.sensitivity_growth
        rough = (left == begin[term, 0]) & (rough or (self.curves.singular and left == 0.0))
        owners = []
        times = []
        weights = []
        for which, (nodes, rule) in (
            (rough, quadrature.crowded(resolution.level + 1)),
            (~rough, quadrature.gauss(6 + 2 * resolution.level)),
        ):
            owners.append(np.repeat(term[which], len(nodes)))
            times.append((left[which, None] + width[which, None] * nodes).ravel())
            weights.append((width[which, None] * rule).ravel())
        owner = np.concatenate(owners)
        first, last, _, _, given = select(undated, owner)
        return make_queries(first, last, codes.CLINICAL, np.concatenate(times), given), owner, np.concatenate(weights)

    def _evaluate(self, params: Floats, factor: Floats, each: bool) -> tuple[Floats, Floats]:
        kernel = self._kernel(params)
        dated = slice(self.dated)
        log_mass, score = self._run(kernel, select(self.terms.queries, dated), factor[dated], each)
        if not (count := len(factor) - self.dated):
            return log_mass, score
        queries, owner, weight = self.diagnoses
        log_density, slopes = self._run(kernel, queries, factor[self.dated :][owner], True)
        top = np.full(count, -1e300)
        np.fmax.at(top, owner, log_density)
        with np.errstate(all="ignore"):
            part = weight * np.exp(log_density - top[owner])
            whole = np.bincount(owner, part, count)
            summed = np.zeros((count, slopes.shape[1]))
            np.add.at(summed, owner, slopes * np.nan_to_num(part / whole[owner])[:, None])
            log_mass = np.concatenate([log_mass, top + np.log(whole)])
        return log_mass, np.vstack([score, summed]) if each else score + summed.sum(axis=0)

    def _kernel(self, params: Floats) -> Kernel:
        with np.errstate(over="ignore", invalid="ignore"):
            predictors, table = self.rates.at(params, self.curves)
        if self.time_terms:
            return self._kernel_in_episodes(params, predictors, table)
        kernel = self._kernel_of(self, params, predictors, table, self.entry)
        if not self.enters_by_odds:
            return kernel
        log_mass, score = self._run(kernel, self.odds.queries, np.ones(len(self.odds.queries.first)), True)
        read = self.layout.shapes["progression" if self.shared_death else "preclinical_death"].stop
        predictors = self.odds.as_prevalence(predictors, log_mass, score[:, :read])
        return self._kernel_of(self, params, predictors, table, arrays.PREVALENT)

    def _kernel_in_episodes(self, params: Floats, predictors: Predictors, table: Floats) -> Kernel:
        split = self._split()
        entry = arrays.HEALTHY if self.time_terms.before_entry else self.entry  # the rows then begin at the origin
        kernel = self._kernel_of(split, params, split.rates.of(predictors, params, self.curves), table, entry)
        return lambda queries, *others: kernel(split.restated(queries), *others)

    def _kernel_of(
        self,
        histories: "ScreeningLikelihood | SplitRows",
        params: Floats,
        predictors: Predictors,
        table: Floats,
        entry: int,
    ) -> Kernel:
        origin = float(self.resolution.run_in if entry == arrays.STEADY_STATE else self.span.origin)
        data = (histories.time, histories.record, predictors)
        rows = histories.longest
        slots = len(predictors.width)

        def closed_form(queries: Queries, factor: Floats, log_mass: Floats, score: Floats) -> None:
            scratch = np.empty((rows, constant.TAPE_WIDTH)), np.empty((rows, slots))
            constant.constant_mass(queries, *data, entry, origin, self.shared_death, factor, *scratch, log_mass, score)

        if self.closed_form:
            return closed_form
        half = self.layout.extra("sensitivity")
        shape = self.shape(params)
        process = onset.Process(entry, origin, self.shared_death)
        growth = onset.Growth(float(params[half]), half) if half >= 0 else None
        constants = float(np.log(shape)), float(special.gammaln(shape)), float(special.digamma(shape))
        family = list(FAMILIES).index(self.setup.family)
        sojourn = Sojourn(family, shape, *constants, self.layout.extra("progression"))
        steps = self.setup.steps(self.layout, params)
        stepwise = StepTable(*steps, self.layout.shapes["progression"].start) if steps else None
        model = (process, sojourn, stepwise, growth, self.curves.grid, table, self.mesh)
        curves = self.curves.count

        def integral(queries: Queries, factor: Floats, log_mass: Floats, score: Floats) -> None:
            by_row = np.empty((rows, onset.TAPE_WIDTH)), np.empty((rows + 1, curves)), np.empty((rows, slots))
            scratch = *by_row, np.empty(len(self.rates.scored)), np.empty(curves)
            inputs = *data, *model, factor, *scratch
            onset.onset_mass(queries, *inputs, log_mass, score)

        return integral
