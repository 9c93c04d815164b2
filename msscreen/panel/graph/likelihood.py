"""The likelihood of histories on any graph of states.

With constant or stepwise intensities, the matrix exponentials are exact. With smooth baselines, the forward equations
are solved in fourth-order steps, which are halved until the log-likelihood stops changing.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csgraph

from msscreen._common import Bools, Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.formula.baselines import Span
from msscreen.kernels import exponential
from msscreen.kernels.arrays import Queries
from msscreen.kernels.runtime import chunks, run_chunks
from msscreen.panel.episodes import EpisodeRates, Episodes, TimeTerms
from msscreen.panel.graph.far_values import lay_pass
from msscreen.panel.graph.hidden import Emissions, HiddenGraph
from msscreen.panel.graph.passes import GraphData, Pass, Values
from msscreen.panel.graph.stretches import lay_out
from msscreen.panel.graph.trellis import Trellis
from msscreen.panel.likelihood import Kernel, PanelLikelihood, Terms, make_queries, select
from msscreen.panel.rates import Curves, Rates
from msscreen.panel.sample import Sample

_STRETCHES_PER_PART = 3000, 30_000  # the least that is worth a second thread, and a third, since parts share nothing
_FAR = 0.2  # a change in some probability that calls for a new resolution
Arrays = tuple[Floats, Floats]
Found = TypeVar("Found")


class Part(NamedTuple):
    queries: slice
    lowest_owner: int
    laid_out: Pass


def _share_out(data: GraphData, queries: Queries, owner: Ints | None = None) -> list[Part]:
    """Runs of queries, cut by their size alone. With no ``owner`` (ascending), only the sum of gradients is wanted."""
    count = len(queries.first)
    start = data.stretches.start
    stretches = int((start[queries.last + 1] - start[queries.first]).sum())
    # Densities are worked out by numpy, whose short calls make threads queue.
    least = _STRETCHES_PER_PART[1] if data.emissions.scaled else np.clip(stretches // 3, *_STRETCHES_PER_PART)
    cuts = chunks(count, int(least * count // (stretches + 1) + 1)) if count else []
    owner = np.zeros(count, dtype=np.int64) if owner is None else owner

    def task(_: int, cut: slice) -> Part:
        lowest = int(owner[cut.start])
        return Part(cut, lowest, lay_pass(data, select(queries, cut), owner[cut] - lowest))

    return run_chunks(task, cuts)


def _graph_data(
    hidden: HiddenGraph,
    graph: exponential.Graph,
    emissions: Emissions,
    sample: Sample,
    record: Ints,
    rates: Rates,
    curves: Curves,
    terms: TimeTerms,
    jumps: Bools,
    moved: Bools,
    halvings: int,
) -> GraphData:
    """A sample's rows on a graph, with the steps of any episodes halved so many times."""
    stretches = lay_out(hidden, sample, curves, terms, jumps, moved, halvings)
    entering = np.bincount(sample.start[:-1], minlength=len(record)) > 0
    slots = np.array([*range(len(hidden.transitions)), *(each.slot for each in hidden.multipliers)])
    may_reset = np.ones(len(record), dtype=bool)
    if hidden.resets is not None:
        may_reset[:-1] = (hidden.resets[record[1:]] < 0) | (np.diff(sample.time) != 0) | entering[1:]
    shared = hidden, graph, stretches, emissions, record, jumps, entering, may_reset
    if stretches.episodes is None:
        return GraphData(*shared, rates.pattern, rates.sets(slots), None)
    rows = Episodes.as_they_are(np.arange(len(record)), sample.time)
    episode_rates = EpisodeRates(rates, terms, rows.joined(stretches.episodes))
    pattern = episode_rates.pattern
    return GraphData(*shared, pattern, distinct_rows(list(pattern[slots]), pattern.shape[1])[0], episode_rates)


def _each_part(parts: list[Part], work: Callable[[Part], Found]) -> list[Found]:
    return run_chunks(lambda number, _: work(parts[number]), [part.queries for part in parts])


class GraphLikelihood(PanelLikelihood):
    """A family's subclass gives the ``rates``, and then calls ``_set_out``."""

    hidden: HiddenGraph

    def _set_out(
        self, hidden: HiddenGraph, emissions: Emissions, jumps: Bools, moved: Bools, from_first: Sequence[str] = ()
    ) -> None:
        """Lay the sample's rows out on a graph.

        ``jumps`` marks the rows that record one at their own time, and ``moved`` the subjects who are ever seen to
        move. ``from_first`` is handed to ``Curves``.
        """
        first_time = float(self.time.min())
        moves = len(hidden.transitions)
        self.span = Span(first_time if hidden.origin is None else hidden.origin, first_time, float(self.time.max()))
        self.curves = Curves(self.layout, self.sample, self.span, 0, from_first)
        self.hidden = hidden
        self.jumps = jumps
        self.time_terms = TimeTerms(self.layout, self.sample, hidden.origin, from_first)
        self.exact = self.curves.stepwise and self.time_terms.stepwise
        # A transition that is held at 0 is no short cut.
        source, target = np.array(hidden.transitions, dtype=np.int64).T
        in_use = [bool(block.design or block.fixed) for block in self.rates.blocks[:moves]]
        apart = csgraph.shortest_path(hidden.matrix(zip(source[in_use], target[in_use], strict=True)), unweighted=True)
        graph = exponential.make_graph(source, target, apart)
        given = hidden, graph, emissions, self.sample, self.record, self.rates, self.curves, self.time_terms
        self._data_at = lru_cache(2)(partial(_graph_data, *given, jumps, moved))
        self._halvings = 0
        self.graph_data = self._data_at(0)

    def opening(self, first: Ints, last: Ints) -> Queries:
        """Queries for whole histories up to a row."""
        return make_queries(first, last, self.record[last], 0.0)

    def _set_terms(self, terms: Terms) -> None:
        self.terms = terms
        # Laid out when first needed, and then kept for all copies.
        self._together = cache(partial(_share_out, self.graph_data, terms.queries))
        self._by_owner = cache(partial(_share_out, self.graph_data, terms.queries, terms.subject))

    def suit(self, params: Floats, level: int) -> int:
        return level

    def _adopt(self, resolution: int) -> None:
        if not self.curves.stepwise:
            self.curves = Curves(self.layout, self.sample, self.span, resolution, self.curves.from_first)
        if not self.time_terms.stepwise and resolution != self._halvings:
            self._halvings = resolution
            self.graph_data = self._data_at(resolution)
            self._set_terms(self.terms)

    def _values(self, params: Floats) -> Values:
        with np.errstate(over="ignore", invalid="ignore"):
            predictors, table = self.rates.at(params, self.curves)
        if self.graph_data.episode_rates:
            predictors = self.graph_data.episode_rates.of(predictors, params, self.curves)
        return Values(predictors, self.curves, table, self.resolution or 0, len(self.rates.scored))

    def _kernel(self, params: Floats) -> Kernel:
        """A function that works out any queries at these parameters, with nothing shared between them."""
        values = self._values(params)

        def run(queries: Queries, factor: Floats, log_mass: Floats, score: Floats) -> None:
            log_mass[:], each = lay_pass(self.graph_data, queries, np.arange(len(factor))).run(values, factor)
            score += each if len(score) > 1 else each.sum(axis=0)

        return run

    def _scores(self, params: Floats, parts: list[Part], factor: Floats, owners: int) -> Arrays:
        """Each query's log probability, and the sums (owners, parameters) of their gradients times ``factor``."""
        values = self._values(params)
        log_mass = np.empty(len(factor))
        score = np.zeros((owners, values.columns))
        found = _each_part(parts, lambda part: part.laid_out.run(values, factor[part.queries]))
        for part, (logs, own) in zip(parts, found, strict=True):
            log_mass[part.queries] = logs
            score[part.lowest_owner : part.lowest_owner + len(own)] += own
        return log_mass, self.rates.by_parameter(score)

    def _evaluate(self, params: Floats, factor: Floats, each: bool) -> Arrays:
        if each:
            return super()._evaluate(params, factor, each)
        log_mass, score = self._scores(params, self._together(), factor, 1)
        return log_mass, score[0]

    def by_unit(self, params: Floats) -> Arrays:
        log_mass, score = self._scores(params, self._by_owner(), self.terms.sign, len(self.weight))
        return self._by_subject(log_mass), score

    def trellis(self, params: Floats, first: Ints, last: Ints) -> Trellis:
        """The recursions over the histories that have these first and last rows."""
        values = self._values(params)

        def log_endings(queries: Queries) -> Floats:
            found = _each_part(_share_out(self.graph_data, queries), lambda part: part.laid_out.log_endings(values))
            return np.concatenate([np.empty((0, self.hidden.size)), *found])

        return Trellis(self.opening(first, last), self.record, log_endings)

    def filtered(self, params: Floats) -> Arrays:
        """On every row: the log probability since the state was last known, and the state probabilities."""
        whole = self.opening(self.sample.start[:-1], self.sample.start[1:] - 1)
        return self._endings(params, _share_out(self.graph_data, whole), "filtered")

    def _endings(self, params: Floats, parts: list[Part], read: Literal["endings", "filtered"] = "endings") -> Arrays:
        values = self._values(params)
        none = (np.empty(0), np.empty((0, self.hidden.size)))
        log_mass, final = zip(none, *_each_part(parts, lambda part: getattr(part.laid_out, read)(values)), strict=True)
        return np.concatenate(log_mass), np.concatenate(final)

    def ending_function(self, queries: Queries) -> Callable[[Floats], Floats]:
        """A function of the parameters that gives the state probabilities at each query's last row, right to 1e-8.

        The resolution is chosen afresh only where they have moved far, so they can be differenced around any point.
        """
        shared = lru_cache(1)(lambda halvings: _share_out(self.graph_data, queries))
        settled = list[Floats]()

        def refine(params: Floats) -> None:
            self.use(0)
            coarse = self._endings(params, shared(self._halvings))[1]
            for level in range(1, 1 if self.exact else 9):
                self.use(level)
                fine = self._endings(params, shared(self._halvings))[1]
                error = np.abs(fine - coarse).max()
                coarse = fine
                if error < 1e-7:  # halving the steps divides the error by 16
                    break
                if level == 8 and error > 1e-5:
                    warn(f"So far ahead, probabilities are accurate only to about {error:.1g}.", AssumptionWarning)
            settled[:] = [coarse]

        def probabilities(params: Floats) -> Floats:
            if not settled:
                refine(params)
            log_mass, final = self._endings(params, shared(self._halvings))
            if not self.exact and np.abs(final - settled[0]).max() > _FAR:
                refine(params)
                log_mass, final = self._endings(params, shared(self._halvings))
            if not np.isfinite(log_mass).all():
                raise ValueError("An intensity is too large to compute with at these times. Ask about nearer ones.")
            return final.clip(0.0, 1.0)

        return probabilities

    def transition_function(self) -> Callable[[Floats], Floats]:
        """For a sample with two rows a subject: the probabilities (subjects, from, to) between hidden states."""
        first = self.sample.start[:-1, None]
        size = self.hidden.size
        function = self.ending_function(make_queries(first, first + 1, self.hidden.any_state, 0.0, np.arange(size)))
        return lambda params: function(params).reshape(len(first), size, size)
