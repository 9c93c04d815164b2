"""The likelihood of histories on any graph of states.

With constant or stepwise intensities, the matrix exponentials are exact. With smooth baselines, the forward equations
are solved in fourth-order steps, which are halved until the log-likelihood stops changing.
"""

from collections.abc import Callable, Iterator

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.data.histories import runs, starts
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.kernels import exponential, forward, magnus
from msscreen.kernels.arrays import Queries
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.jumps import timed_jumps
from msscreen.panel.likelihood import Kernel, PanelLikelihood, Terms, join, make_queries, select
from msscreen.panel.rates import Curves, Rates
from msscreen.panel.sample import Sample
from msscreen.spec.baselines import Span
from msscreen.spec.blocks import Layout

_BATCH_PIECES = 100_000
# Where the time before entry is cut, counted back from entry in shares of the model's whole span.
_LOOKING_BACK = np.array([2.0, 0.45, 0.27, 0.15, 0.08, 0.04, 0.018, 0.0])


def _divide(begin: Floats, end: Floats, cuts: Floats) -> tuple[Ints, Floats, Floats]:
    """Cut stretches of time at the ``cuts`` inside them. Returns each part's stretch, beginning and end."""
    low = np.searchsorted(cuts, begin, side="right")
    count = np.maximum(np.searchsorted(cuts, end, side="left") - low, 0) + 1
    owner, place, bounds = np.repeat(np.arange(len(begin)), count), runs(low, count), np.r_[-np.inf, cuts, np.inf]
    return owner, np.maximum(begin[owner], bounds[place]), np.minimum(end[owner], bounds[place + 1])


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


class MultiStateLikelihood(PanelLikelihood):
    setup: StateGraph
    _least_chunk = 120

    def __init__(self, layout: Layout, sample: Sample, setup: StateGraph) -> None:
        super().__init__(layout, sample, setup)
        self.rates = Rates(layout, [*setup.rate_blocks, *setup.chance_blocks], sample, as_odds=True)
        first_time = float(self.time.min())
        self.span = Span(first_time if setup.origin is None else setup.origin, first_time, float(self.time.max()))
        self.curves = Curves(layout, self.span)
        self.exact = self.curves.stepwise
        reaches = np.isfinite(setup.jumps_between)
        source, target = np.array(setup.transitions, dtype=np.int64).T.copy()
        self.graph = exponential.Graph(source, target, reaches, int(setup.jumps_between[reaches].max()))
        truth, recorded = np.array(list(setup.chance_blocks.values()), dtype=np.int64).reshape(-1, 2).T.copy()
        fixed = np.array([layout.blocks[name].design is None for name in setup.chance_blocks], dtype=bool)
        at_entry = setup.transient | (setup.origin is None)
        allows = np.ascontiguousarray(setup.allows)
        leads_to = np.array([allows @ reaches.T, (allows @ reaches.T) & setup.transient])
        self.records = forward.Records(truth, recorded, fixed, setup.usual_start, allows, leads_to, at_entry)
        some_values = np.where(fixed, [layout.blocks[name].fixed for name in setup.chance_blocks], 1.0)
        self.jumps = timed_jumps(setup, layout, sample, record_chances(setup, layout, some_values[:, None])[0] > 0)

        first, last = sample.start[:-1], sample.start[1:] - 1
        everyone, ones = np.arange(len(first)), np.ones(len(first))
        given = self.record[first] % setup.size if setup.initial == "conditional" else -1
        self.terms = Terms(make_queries(first, last, self.record[last], 0.0, given), everyone, ones)
        if setup.origin is not None:
            self.terms = join(self.terms, Terms(make_queries(first, first, setup.any_transient, 0.0), everyone, -ones))

    def _suit(self, params: Floats, level: int) -> int:
        return level

    def _adopt(self, resolution: int) -> None:
        """Lay out the stretches that lead up to each row."""
        time, first = self.time, self.sample.start[:-1]
        self.curves = Curves(self.layout, self.span, resolution) if not self.exact else self.curves
        before = np.r_[0.0, time[:-1]]
        before[first] = time[first] if self.setup.origin is None else self.setup.origin
        held = np.zeros(len(time), dtype=bool) if self.sample.continuous is None else self.sample.continuous.copy()
        held[first] = False

        row, begin, end, steps = self._flows(np.flatnonzero(~held & (time > before)), before)
        holding, jumping = np.flatnonzero(held), np.flatnonzero(self.jumps)
        kinds = [np.full(len(row), forward.FLOW), np.full(len(holding), forward.HOLD)]
        kinds.append(np.full(len(jumping), forward.JUMP))
        row = np.concatenate([row, holding, jumping])
        order = np.argsort(row, kind="stable")
        kind = np.concatenate(kinds).astype(np.int8)[order]
        begin = np.concatenate([begin, before[holding], time[jumping]])[order]
        end = np.concatenate([end, time[holding], time[jumping]])[order]
        steps = np.pad(steps << resolution, (0, len(row) - len(steps)))[order]
        start = starts(np.bincount(row, minlength=len(time)))
        self.stretches = magnus.Stretches(start, kind, begin, end, steps, self.curves.singular)
        self.duration = np.where(kind >= forward.JUMP, 1.0, end - begin)[:, None]
        self.piece_start = starts(np.maximum(2 * steps, 1))[start]
        self.most_pieces = int(np.diff(self.piece_start[self.sample.start]).max())

    def _flows(self, rows: Ints, before: Floats) -> tuple[Ints, Floats, Floats, Ints]:
        """The stretches in which time passes freely before these rows: row, beginning, end and steps at level 0."""
        begin, end, length = before[rows], self.time[rows], self.span.last - self.span.origin
        entering = np.isin(rows, self.sample.start) & (not self.exact)
        if entering.any():  # steps grow with the distance before entry, since a process forgets its past
            edges = np.maximum(end[entering, None] - length * _LOOKING_BACK, self.span.origin)
            each, part = np.nonzero(edges[:, 1:] > edges[:, :-1])
            rows = np.append(rows[entering][each], rows[~entering])
            begin, end = (
                np.append(edges[each, part], begin[~entering]),
                np.append(edges[each, part + 1], end[~entering]),
            )
            entering = np.arange(len(rows)) < len(each)
        owner, begin, end = _divide(begin, end, self.curves.breaks)
        if self.exact:
            return rows[owner], begin, end, np.zeros(len(owner), dtype=np.int64)
        share = (end - begin) / length
        if self.curves.singular:
            share = np.maximum(share, (np.cbrt(end) - np.cbrt(begin)) / np.cbrt(self.span.last))
        return rows[owner], begin, end, np.where(entering[owner], 1, np.ceil(12 * share)).astype(np.int64)

    def _batches(self, queries: Queries, table: Floats) -> Iterator[tuple[slice, forward.Pieces]]:
        """Runs of queries, each with its pieces. Those of a whole cohort followed from birth would fill the memory."""
        stretches, count = self.stretches, self.curves.count
        if not count:
            yield slice(None), forward.Pieces(stretches.start, stretches.kind, self.duration)
            return
        start, size = np.empty_like(stretches.start), _BATCH_PIECES // (self.most_pieces + 1) + 1
        for part in (slice(place, place + size) for place in range(0, len(queries.first), size)):
            first, last = int(queries.first[part].min()), int(queries.last[part].max())
            needed = self.piece_start[last + 1] - self.piece_start[first]
            pieces = forward.Pieces(start, np.empty(needed, dtype=np.int8), np.empty((needed, 1 + count)))
            magnus.fill_pieces(stretches, first, last, self.curves.grid, table, np.empty((3, count)), pieces)
            yield part, pieces

    def _kernel(self, params: Floats, final: Floats | None = None) -> Kernel:
        with np.errstate(over="ignore", invalid="ignore"):
            predictors, table = self.rates.at(params, self.curves)
        size, count, places = self.setup.size, len(self.graph.source), self.most_pieces + self.longest + 1

        def run(queries: Queries, factor: Floats, log_mass: Floats, score: Floats) -> None:
            tape = forward.Tape(
                vectors=np.zeros((places, size)),
                scales=np.zeros(places),
                ahead=np.zeros((2, size)),
                chance=np.zeros((size + 1, size)),
                odds=np.zeros((2, size + 1)),
                slope=np.empty((self.longest, len(predictors.width))),
            )
            work = exponential.Work(
                flow=np.empty(count),
                flow_slope=np.empty(count),
                stay=np.empty(size),
                terms=np.empty((exponential.MOST_TERMS + self.graph.diameter, size)),
                vectors=np.empty((4, size)),
                squares=np.empty((exponential.MOST_SQUARINGS + 3, size, size)),
                square_scale=np.empty(exponential.MOST_SQUARINGS),
                kept=np.empty(size, dtype=bool),
            )
            for part, pieces in self._batches(queries, table):
                model = self.record, predictors, self.graph, pieces, self.records
                ends = np.empty((1, size)) if final is None else final[part]
                out = log_mass[part], ends, score[part] if len(score) > 1 else score
                forward.forward_mass(select(queries, part), *model, factor[part], tape, work, *out)

        return run

    def endings(self, params: Floats, queries: Queries) -> tuple[Floats, Floats]:
        """Each query's log probability, and the state probabilities (queries, states) at its last row."""
        count = len(queries.first)
        log_mass, final = np.empty(count), np.zeros((count, self.setup.size))
        self._kernel(params, final)(queries, np.zeros(count), log_mass, np.zeros((1, len(params))))
        return log_mass, final

    def ending_function(self, queries: Queries) -> Callable[[Floats], Floats]:
        """The state probabilities of ``endings``, right to 1e-8, at the resolution that the first call needs."""

        def probabilities(params: Floats) -> Floats:
            if self.resolution is None:
                self.tune(params)
                coarse = self.endings(params, queries)[1]
                for level in range(1, 1 if self.exact else 9):
                    self._use(level)
                    fine = self.endings(params, queries)[1]
                    if np.abs(fine - coarse).max() < 1e-7:  # halving the steps divides the error by 16
                        break
                    coarse, error = fine, np.abs(fine - coarse).max()
                    if level == 8 and error > 1e-5:
                        warn(f"So far ahead, probabilities are accurate only to about {error:.1g}.", AssumptionWarning)
            log_mass, final = self.endings(params, queries)
            if not np.isfinite(log_mass).all():
                raise ValueError("An intensity is too large to compute with at these times. Ask about nearer ones.")
            return final.clip(0.0, 1.0)

        return probabilities
