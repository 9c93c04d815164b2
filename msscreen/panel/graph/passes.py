"""One pass of the forward algorithm over a set of queries: from their rows to a forest, and from its sums to scores."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from msscreen._common import Bools, Floats, Ints
from msscreen.data.histories import runs, starts
from msscreen.kernels import exponential, forward
from msscreen.kernels.arrays import Predictors, Queries
from msscreen.kernels.lanes import LANES, scratch
from msscreen.panel.episodes import EpisodeRates
from msscreen.panel.graph.forest import Links, grow
from msscreen.panel.graph.hidden import Emissions, HiddenGraph
from msscreen.panel.graph.stretches import RECORD, Stretches
from msscreen.panel.rates import Curves

_BATCH_PIECES = 1024  # of whole blocks. The exposures of a cohort followed from birth would fill the memory
_KEPT_BATCHES = 8  # whose exposures also serve the way back
_KEPT_SERIES = 4  # of a block's pieces, likewise
FLOOR = -300.0  # the least log of a density, against the largest of the same observation


class GraphData(NamedTuple):
    """A sample's rows on a graph, as far as they do not depend on parameters, queries or resolution."""

    hidden: HiddenGraph
    graph: exponential.Graph
    stretches: Stretches
    emissions: Emissions
    record: Ints  # (rows,)
    jumps: Bools  # (rows,): the row records a jump at its own time
    entering: Bools  # (rows,): it is a subject's first
    may_reset: Bools  # (rows,): no later row of the same visit resets her state
    pattern: Ints  # (slots, rows): as of the predictors. Any episodes follow the rows
    rate_set: Ints  # (rows,): equal where every transition's rate is
    episode_rates: EpisodeRates | None


class Values(NamedTuple):
    """What the parameters and the resolution settle."""

    predictors: Predictors
    curves: Curves
    table: Floats
    level: int
    columns: int  # of a score


class Swept(NamedTuple):
    """What the sweeps over a forest find."""

    log_mass: Floats  # (queries,)
    scaled_mass: Floats  # the same, less the factors that were taken out of densities
    sums: forward.Sums
    relative: Floats | None  # (states, observations): the logs of any densities, less those factors


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Each key's number, and a place at which each number stands."""
    number, levels = pd.factorize(keys)
    place = np.empty(len(levels), dtype=np.int64)
    place[number] = np.arange(len(keys))
    return number, place


def _useful_states(hidden: HiddenGraph) -> tuple[Floats, Ints]:
    """Sets of states (states, sets), of which the first two are all and the transient.

    Also the number (2, codes) of the set that can lead to a record: now or later; and by a jump that is yet to come.
    """
    leads_to = hidden.allows @ np.isfinite(hidden.jumps_between).T
    masks = np.vstack([np.ones(hidden.size, dtype=bool), hidden.transient, leads_to, leads_to & hidden.transient])
    number, place = _distinct(masks @ (1 << np.arange(hidden.size)))
    return np.array(masks.T, np.float64, order="C"), place[number][2:].reshape(2, -1)


def _scaled(likelihoods: Floats, log_densities: Floats) -> tuple[Floats, Floats, Floats]:
    """The likelihoods times the densities over each observation's largest; the logs of those ratios, and of that."""
    logs = np.where((likelihoods > 0) & (log_densities < np.inf), log_densities, -np.inf)
    top = logs.max(axis=0)
    top[top == -np.inf] = 0.0
    logs -= top
    ratios = np.exp(np.maximum(logs, FLOOR)) * (logs > -np.inf)
    return np.ascontiguousarray(likelihoods * ratios), logs, top


def _batches(blocks: Ints, curves: Curves) -> list[Ints]:
    """Runs of blocks, whose exposures are worked out together."""
    if not curves.count:
        return [blocks]
    return np.split(blocks, np.flatnonzero(np.diff(np.cumsum(blocks[:, forward.PIECES]) // _BATCH_PIECES)) + 1)


class Pass:
    """Queries, laid out once to be worked out at any parameters.

    The gradients of queries with one ``owner`` are summed, so those alone share nodes. Owners count up from 0.
    """

    def __init__(self, data: GraphData, queries: Queries, owner: Ints, ending: Ints | None = None) -> None:
        """With ``ending``, each query also asks that its last row find her in this hidden state."""
        hidden = data.hidden
        stretches = data.stretches
        self.data = data
        self.owners = int(owner[-1]) + 1
        if not data.entering[queries.first[queries.given < 0]].all():
            raise ValueError("A query that begins after a subject's first row must give her state there.")
        begin = stretches.start[queries.first + (queries.given >= 0)]
        lengths = stretches.start[queries.last + 1] - begin
        bounds = starts(lengths)
        stretch = runs(begin, lengths)
        query = np.repeat(np.arange(len(begin)), lengths)
        row = stretches.row[stretch]
        kind = stretches.kind[stretch]
        record = np.where(row == queries.last[query], queries.record[query], data.record[row])
        code = np.where(stretches.code[stretch] == RECORD, record, stretches.code[stretch])
        entering = data.entering[row]
        owner = owner[query]

        holding = len(data.record) + stretch if data.episode_rates else row - ~entering  # whose rates apply
        holding[kind == forward.STILL] = 0
        rate_set = data.rate_set[holding] + owner * (kind != forward.STILL) * len(data.rate_set)
        mode = stretches.mode[stretch]
        rates, place = _distinct(rate_set * len(stretches.applying) + mode)
        self._applying = stretches.applying[mode[place]].T
        self._rate_rows = holding[place]
        self._rate_owner = owner[place] * (kind[place] != forward.STILL)
        # An observation of nothing comes first, for the nodes that the forest adds.
        keys = np.r_[hidden.any_state, data.emissions.keys(row, code, owner)]
        self._confined = None
        if ending is None:
            seen, place = _distinct(keys)
        else:
            state = np.full(len(keys), hidden.size)
            state[bounds[1:][lengths > 0]] = ending[lengths > 0]
            seen, place = _distinct(keys * (hidden.size + 1) + state)
            self._confined = (state[place] == hidden.size) | (state[place] == np.arange(hidden.size)[:, None])
        self._seen_rows = np.r_[0, row][place]
        self._seen_codes = np.r_[hidden.any_state, code][place]
        self._seen_owner = np.r_[0, owner][place]
        if data.emissions.scaled:
            self._sightings = sparse.csr_array((np.ones(len(row)), seen[1:], bounds), (len(lengths), len(place)))
            self._last_seen = np.where(lengths > 0, seen[bounds[1:]], 0)

        self._useful, leading = _useful_states(hidden)
        wanted = np.where(entering, 1, leading[data.jumps.view(np.int8)[row], record])
        wanted[kind != forward.FLOW] = 0

        # Root 0 is a vector of ones, and the others are the states.
        certain = np.append(np.where(hidden.allows.sum(axis=1) == 1, hidden.allows.argmax(axis=1) + 1, -1), -1)
        reset = np.zeros(len(row), dtype=np.int64)
        if hidden.resets is not None:
            reset = (np.append(hidden.resets, -1)[code] + 1) * data.may_reset[row]
        root = np.roll(np.where(reset > 0, reset, certain[code]), 1)
        root[bounds[:-1][lengths > 0]] = queries.given[lengths > 0] + 1
        times = stretches.begin[stretch], stretches.end[stretch], stretches.steps[stretch].astype(np.int64)
        share = self.owners < len(lengths)
        self.forest, node = grow(Links(kind, *times, rates, seen[1:], wanted), root, hidden.size + 1, share)
        ends = np.flatnonzero(np.roll(root, -1) >= 0)
        shape = len(lengths), self.forest.end.size
        self._ends = sparse.csr_array((np.ones(len(ends)), node[ends], np.searchsorted(ends, bounds)), shape)
        self._weigh = self._ends.T
        node = np.where(reset > 0, reset, node)
        self._last = np.where(lengths > 0, np.r_[0, node][bounds[1:]], queries.given + 1)
        self._recorded = node[stretches.code[stretch] == RECORD].astype(np.uint32)
        self._patterns = data.pattern[: len(hidden.transitions), self._rate_rows].astype(np.int64, order="C")

    def endings(self, values: Values) -> tuple[Floats, Floats]:
        """Each query's log probability, and the state probabilities at its last row."""
        swept = self._sweep(values, None)
        return swept.log_mass, self._final(swept)

    def log_endings(self, values: Values) -> Floats:
        """The log probability (queries, states) of each query and a last state. For one step, it is never floored."""
        swept = self._sweep(values, None)
        with np.errstate(divide="ignore"):
            logs: Floats = np.nan_to_num(swept.log_mass, nan=-np.inf, neginf=-np.inf)[:, None] + np.log(
                self._final(swept)
            )
        if swept.relative is not None:
            logs += np.minimum(swept.relative[:, self._last_seen] - FLOOR, 0.0).T
        return logs

    def _final(self, swept: Swept) -> Floats:
        vectors = swept.sums.vectors
        return np.where(np.isfinite(swept.log_mass), vectors.reshape(len(vectors), -1)[:, self._last], 0.0).T

    def filtered(self, values: Values) -> tuple[Floats, Floats]:
        """On every row of every query: the log probability since the state was last known, and the states' chances."""
        sums = self._sweep(values, None).sums
        return sums.log_mass.ravel()[self._recorded], sums.vectors.reshape(len(sums.vectors), -1)[:, self._recorded].T

    def run(self, values: Values, factor: Floats) -> tuple[Floats, Floats]:
        """Each query's log probability, and the sums (owners, parameters) of their gradients times ``factor``."""
        swept = self._sweep(values, factor)
        return swept.log_mass, self._scores(values, swept)

    def _scores(self, values: Values, swept: Swept) -> Floats:
        score = np.zeros((self.owners, values.columns))
        sums = swept.sums
        if not len(sums.adjoints):
            return score
        predictors = values.predictors
        emissions = self.data.emissions
        moves = len(self._patterns)
        forward.add_scores(predictors, np.arange(moves), self._rate_rows, sums.by_rate, self._rate_owner, score)
        for each, applies in zip(self.data.hidden.multipliers, self._applying, strict=True):
            slope = sums.by_rate[[each.move]] * applies * each.slopes(predictors, self._rate_rows)
            forward.add_scores(predictors, np.array([each.slot]), self._rate_rows, slope, self._rate_owner, score)
        for slot in np.flatnonzero(predictors.shapes):
            for shape in range(predictors.shapes[slot]):
                slope = sums.by_rate[moves + predictors.curve[slot] + 1 + shape]
                column = predictors.column[slot] + predictors.width[slot] + shape
                score[:, column] = np.bincount(self._rate_owner, slope, self.owners)
        if len(emissions.slots):
            slopes = emissions.slopes(predictors, self._seen_rows, self._seen_codes, sums.by_likelihood)
            forward.add_scores(predictors, emissions.slots, self._seen_rows, slopes, self._seen_owner, score)
        return score

    def _sweep(self, values: Values, factor: Floats | None) -> Swept:
        """Work the forest out. With a ``factor`` for each query, the sums hold the slopes of that objective too."""
        weights = self._weigh @ factor if factor is not None and factor.any() else None
        predictors = values.predictors
        data = self.data
        forest = self.forest
        size = data.hidden.size
        moves = len(self._patterns)
        count = len(forest.nodes)
        blocks = forest.at_level(values.level)
        rates = predictors.value[self._patterns]
        for each, applies in zip(data.hidden.multipliers, self._applying, strict=True):
            rates[each.move] *= np.where(applies, each.values(predictors, self._rate_rows), 1.0)
        likelihoods, relative = data.emissions.likelihoods(predictors, self._seen_rows, self._seen_codes)
        if self._confined is not None:
            likelihoods = likelihoods * self._confined
        if relative is not None:
            likelihoods, relative, log_factors = _scaled(likelihoods, relative)
        tables = forward.Tables(
            rates,
            likelihoods,
            self._useful,
            np.column_stack([predictors.curve[:moves] + 1, predictors.shapes[:moves]]),
        )
        width = moves + values.curves.count
        most = blocks[:, forward.PIECES].max(initial=0)
        backward = weights is not None
        sums = forward.Sums(
            vectors=scratch(size, count),
            log_mass=np.zeros((1, count, LANES)),
            weights=(np.empty(0) if weights is None else weights).reshape(-1, LANES),
            adjoints=np.zeros((size if backward else 0, count, LANES)),
            by_rate=np.zeros((width if backward else 0, len(self._rate_rows))),
            by_likelihood=np.zeros((size if len(data.emissions.slots) else 0, len(self._seen_rows))),
        )
        sums.vectors.reshape(size, -1)[:, : size + 1] = np.eye(size, size + 1, 1) + (np.arange(size + 1) == 0)
        work = exponential.make_work(data.graph)
        terms = scratch(_KEPT_SERIES, len(work.terms), size)
        lengths = np.zeros(_KEPT_SERIES, dtype=np.int64)
        tape = forward.Tape(scratch(most + 1, size), scratch(most + 2), terms, lengths, scratch(2, width))

        def sweep(batch: Ints, exposures: Floats, logs: bool, back: bool) -> None:
            forward.sweep(forest.nodes, batch, exposures, data.graph, tables, logs, back, tape, work, sums)

        # The way back works each block out again, so the leaves then need no other visit.
        batches = _batches(blocks[: forest.inner] if backward else blocks, values.curves)
        exposures = lru_cache(_KEPT_BATCHES)(lambda number: self._exposures(batches[number], values))
        for number, batch in enumerate(batches):
            sweep(batch, exposures(number), logs=True, back=False)
        if backward:
            for batch in _batches(blocks[forest.inner :], values.curves):
                sweep(batch, self._exposures(batch, values), logs=True, back=True)
            for number in reversed(range(len(batches))):
                sweep(batches[number], exposures(number), logs=False, back=True)
        scaled_mass = self._ends @ sums.log_mass.ravel()
        log_mass = scaled_mass if relative is None else scaled_mass + self._sightings @ log_factors
        return Swept(log_mass, scaled_mass, sums, relative)

    def _exposures(self, blocks: Ints, values: Values) -> Floats:
        """The exposures (pieces, 1 + curves, lanes) of some blocks."""
        forest = self.forest
        curves = values.curves
        if not curves.count:
            timed = blocks[blocks[:, forward.PIECES] > 0]
            lengths = forest.end[timed[:, forward.NUMBER]]
            lengths -= forest.begin[timed[:, forward.NUMBER]]
            lengths[timed[:, forward.KIND] == forward.JUMP] = 1.0
            return lengths.reshape(-1, 1, LANES)
        exposures = scratch(blocks[:, forward.PIECES].sum(), 1 + curves.count)
        times = forest.begin, forest.end, curves.singular
        forward.fill_exposures(blocks, *times, curves.grid, values.table, np.empty((3, curves.count)), exposures)
        return exposures
