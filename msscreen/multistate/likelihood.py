"""The likelihood of histories on any graph of states.

With constant or stepwise intensities, the matrix exponentials are exact. With smooth baselines, the forward equations
are solved in fourth-order steps, which are halved until the log-likelihood stops changing.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from msscreen._common import Floats, Ints
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.kernels import exponential
from msscreen.kernels.arrays import Queries
from msscreen.kernels.runtime import chunks, run_chunks
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.jumps import timed_jumps
from msscreen.multistate.passes import Course, Pass, Values
from msscreen.multistate.stretches import lay_out
from msscreen.panel.emissions import Emissions
from msscreen.panel.likelihood import Kernel, PanelLikelihood, Terms, join, make_queries, select
from msscreen.panel.rates import Curves, Rates
from msscreen.panel.sample import Sample
from msscreen.spec.baselines import Span
from msscreen.spec.blocks import Layout

_STRETCHES_PER_PART = 3000, 30_000  # the least that is worth a second thread, and a third, since parts share nothing
Pair = tuple[Floats, Floats]


class Part(NamedTuple):
    queries: slice
    lowest_owner: int
    laid_out: Pass


def record_chances(graph: StateGraph, layout: Layout, values: Floats) -> Floats:
    """The probability (cases, true state, record) of each record; a last true state gives those of first states.

    ``values`` (blocks, cases) has a fixed block's probability, and a free one's odds against the correct record.
    """
    odds, fixed = np.zeros((2, values.shape[1], graph.size + 1, graph.size))
    odds[:, np.arange(graph.size + 1), [*range(graph.size), graph.usual_start]] = 1.0
    for (name, (truth, recorded)), value in zip(graph.chance_blocks.items(), values, strict=True):
        (odds if layout.blocks[name].design else fixed)[:, truth, recorded] = value
    free = np.maximum(1 - fixed.sum(axis=2, keepdims=True), 0.0)
    result: Floats = fixed + odds / odds.sum(axis=2, keepdims=True) * free
    return result


def _share_out(course: Course, queries: Queries, owner: Ints | None = None) -> list[Part]:
    """Runs of queries, cut by their size alone. With no ``owner`` (ascending), only the sum of gradients is wanted."""
    count, start = len(queries.first), course.stretches.start
    stretches = int((start[queries.last + 1] - start[queries.first]).sum())
    least = np.clip(stretches // 3, *_STRETCHES_PER_PART)
    cuts = chunks(count, int(least * count // (stretches + 1) + 1)) if count else []
    owner = np.zeros(count, dtype=np.int64) if owner is None else owner
    parts: dict[int, Part] = {}

    def task(number: int, cut: slice) -> None:
        lowest = int(owner[cut.start])
        parts[number] = Part(cut, lowest, Pass(course, select(queries, cut), owner[cut] - lowest))

    run_chunks(task, cuts)
    return [parts[number] for number in range(len(cuts))]


def _each_part(parts: list[Part], work: Callable[[Part], Pair]) -> list[Pair]:
    found: dict[int, Pair] = {}
    run_chunks(lambda number, _: found.update({number: work(parts[number])}), [part.queries for part in parts])
    return [found[number] for number in range(len(parts))]


class MultiStateLikelihood(PanelLikelihood):
    setup: StateGraph

    def __init__(self, layout: Layout, sample: Sample, setup: StateGraph) -> None:
        super().__init__(layout, sample, setup)
        self.rates = Rates(layout, [*setup.rate_blocks, *setup.chance_blocks], sample, as_odds=True)
        first_time = float(self.time.min())
        self.span = Span(first_time if setup.origin is None else setup.origin, first_time, float(self.time.max()))
        self.curves = Curves(layout, self.span)
        self.exact = self.curves.stepwise
        first, last = sample.start[:-1], sample.start[1:] - 1

        # A transition that is held at 0 is no short cut.
        source, target = np.array(setup.transitions, dtype=np.int64).T
        in_use = [bool(block.design or block.fixed) for block in self.rates.blocks[: len(source)]]
        moves = setup.matrix(zip(source[in_use], target[in_use], strict=True))
        apart = setup.jumps_between if all(in_use) else csgraph.shortest_path(moves, unweighted=True)
        some_values = np.array([1.0 if block.design else block.fixed for block in self.rates.blocks[len(source) :]])
        self.jumps = timed_jumps(setup, moves, sample, record_chances(setup, layout, some_values[:, None])[0] > 0)
        emissions = Emissions(self.rates, list(setup.chance_blocks.values()), setup.usual_start, setup.allows)
        self._course = Course(
            setup=setup,
            graph=exponential.make_graph(source, target, apart),
            stretches=lay_out(setup, sample, self.curves, self.jumps, emissions.start),
            emissions=emissions,
            record=self.record,
            jumps=self.jumps,
            entering=np.bincount(first, minlength=len(self.time)) > 0,
            pattern=self.rates.pattern[: len(source)],
            rate_set=self.rates.sets(np.arange(len(source))),
        )

        everyone, ones = np.arange(len(first)), np.ones(len(first))
        given = self.record[first] % setup.size if setup.initial == "conditional" else -1
        terms = Terms(make_queries(first, last, self.record[last], 0.0, given), everyone, ones)
        if setup.origin is not None:
            terms = join(terms, Terms(make_queries(first, first, setup.any_transient, 0.0), everyone, -ones))
        self._set_terms(terms)

    def _set_terms(self, terms: Terms) -> None:
        self.terms = terms
        # Laid out when first needed, and then kept for all copies.
        self._together = cache(partial(_share_out, self._course, terms.queries))
        self._by_owner = cache(partial(_share_out, self._course, terms.queries, terms.subject))

    def _suit(self, params: Floats, level: int) -> int:
        return level

    def _adopt(self, resolution: int) -> None:
        if not self.exact:
            self.curves = Curves(self.layout, self.span, resolution)

    def _values(self, params: Floats) -> Values:
        with np.errstate(over="ignore", invalid="ignore"):
            predictors, table = self.rates.at(params, self.curves)
        return Values(predictors, self.curves, table, self.resolution or 0)

    def _kernel(self, params: Floats) -> Kernel:
        """The plain way, in which queries share nothing."""

        def run(queries: Queries, factor: Floats, log_mass: Floats, score: Floats) -> None:
            log_mass[:], each = Pass(self._course, queries, np.arange(len(factor))).run(values, factor)
            score += each if len(score) > 1 else each.sum(axis=0)

        values = self._values(params)
        return run

    def _scores(self, params: Floats, parts: list[Part], factor: Floats, owners: int) -> Pair:
        values, log_mass, score = self._values(params), np.empty(len(factor)), np.zeros((owners, len(params)))
        found = _each_part(parts, lambda part: part.laid_out.run(values, factor[part.queries]))
        for part, (logs, own) in zip(parts, found, strict=True):
            log_mass[part.queries] = logs
            score[part.lowest_owner : part.lowest_owner + len(own)] += own
        return log_mass, score

    def _evaluate(self, params: Floats, factor: Floats, each: bool) -> Pair:
        if each:
            return super()._evaluate(params, factor, each)
        log_mass, score = self._scores(params, self._together(), factor, 1)
        return log_mass, score[0]

    def by_unit(self, params: Floats) -> Pair:
        log_mass, score = self._scores(params, self._by_owner(), self.terms.sign, len(self.weight))
        return self._by_subject(log_mass), score

    def endings(self, params: Floats, queries: Queries) -> Pair:
        """Each query's log probability, and the state probabilities (queries, states) at its last row."""
        return self._endings(params, _share_out(self._course, queries))

    def _endings(self, params: Floats, parts: list[Part]) -> Pair:
        values, none = self._values(params), (np.empty(0), np.empty((0, self.setup.size)))
        log_mass, final = zip(none, *_each_part(parts, lambda part: part.laid_out.endings(values)), strict=True)
        return np.concatenate(log_mass), np.concatenate(final)

    def ending_function(self, queries: Queries) -> Callable[[Floats], Floats]:
        """The state probabilities of ``endings``, right to 1e-8, at the resolution that the first call needs."""
        shared = _share_out(self._course, queries)

        def probabilities(params: Floats) -> Floats:
            if self.resolution is None:
                self.tune(params)
                coarse = self._endings(params, shared)[1]
                for level in range(1, 1 if self.exact else 9):
                    self._use(level)
                    fine = self._endings(params, shared)[1]
                    if np.abs(fine - coarse).max() < 1e-7:  # halving the steps divides the error by 16
                        break
                    coarse, error = fine, np.abs(fine - coarse).max()
                    if level == 8 and error > 1e-5:
                        warn(f"So far ahead, probabilities are accurate only to about {error:.1g}.", AssumptionWarning)
            log_mass, final = self._endings(params, shared)
            if not np.isfinite(log_mass).all():
                raise ValueError("An intensity is too large to compute with at these times. Ask about nearer ones.")
            return final.clip(0.0, 1.0)

        return probabilities
