"""The likelihood of screening histories with stages at diagnosis, by the forward algorithm; and draws from it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Self

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.data import events
from msscreen.data.histories import runs, starts
from msscreen.formula.blocks import Layout
from msscreen.kernels import codes
from msscreen.kernels.arrays import Queries
from msscreen.panel.event_times import Clock, draw, jumps
from msscreen.panel.graph.likelihood import GraphLikelihood
from msscreen.panel.graph.passes import Values
from msscreen.panel.likelihood import make_queries
from msscreen.panel.sample import Sample
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.stages.emissions import INTERPOLATED, Screening
from msscreen.screening.stages.entry import EntryShares, entry_groups
from msscreen.screening.stages.graph import EVENT_COUNT, in_stage, in_state, stage_graph, stages_in, with_stages
from msscreen.screening.survival.likelihood import WithSurvival
from msscreen.screening.survival.rows import without_survival
from msscreen.screening.visits import history_terms


class StagedLikelihood(WithSurvival, GraphLikelihood):
    """The probability of a history with stages, up to any row. Its ``record`` has the codes of ``in_stage``."""

    def __init__(self, layout: Layout, sample: Sample, setup: ScreeningSetup, off: Collection[str] = ()) -> None:
        """The moves in ``off`` are held at 0."""
        super().__init__(layout, sample, setup)
        graph = stage_graph(setup, layout)
        self._entry_at: Callable[[int], EntryShares] | None = None
        if groups := entry_groups(layout, sample, setup, graph):
            walking = partial(type(self), layout, setup=replace(setup, cancer_survival=None))
            states = in_state(setup, graph.unscreened)
            self._entry_at = lru_cache(2)(partial(EntryShares, walking, layout, sample, states, groups))
            setup = replace(setup, initial=INTERPOLATED)
            graph = stage_graph(setup, layout)
        self.graph = graph
        moves = ["" if move in off else block for move, block in zip(graph.moves, graph.blocks, strict=True)]
        self.screening = Screening(layout, sample, setup, graph, moves)
        self.rates = self.screening.rates
        event = self.record
        self.record = in_stage(event, stages_in(sample)).astype(np.int16)
        timed = (event == codes.CLINICAL) | (event == codes.DEATH)
        ending = event[sample.start[1:] - 1]
        diagnosed = events.IS_DIAGNOSIS[ending]
        shared = [] if "preclinical_death" in layout.blocks else ["death"]
        self._set_out(graph.hidden, self.screening, timed, diagnosed, shared)
        self._set_terms(history_terms(self, setup.interval_cancers, setup.origin is not None))
        self._add_survival()

    def _values(self, params: Floats) -> Values:
        values = super()._values(params)
        if not self._entry_at:
            return values
        with np.errstate(all="ignore"):
            entry = self._entry_at(values.level)
            return values._replace(predictors=entry.added_to(values.predictors, self.screening.entry, params))

    @property
    def row_cost(self) -> float:
        return 5.0 if self.exact else 60.0

    def _restated(self, rows: Ints, lengths: Ints, time: Floats, record: Ints) -> Self:
        """The likelihood of histories made of these rows, with other times and codes."""
        patterns = {name: (design, number[rows]) for name, (design, number) in self.sample.patterns.items()}
        sample = Sample(starts(lengths), time, record % EVENT_COUNT, np.ones(len(lengths)), patterns)
        sample = replace(sample, looks_ahead=self.sample.looks_ahead)
        return self.on(without_survival(with_stages(sample, record // EVENT_COUNT - 1)))

    def asking(self, queries: Queries) -> Self:
        """The forward algorithm cannot restate a time, so each query becomes a history of its own."""
        lengths = queries.last - queries.first + 1
        rows = runs(queries.first, lengths)
        last = np.cumsum(lengths) - 1
        time = self.time[rows]
        record = self.record[rows]
        time[last] = queries.time
        record[last] = queries.record
        other = self._restated(rows, lengths, time, record)
        return super(StagedLikelihood, other).asking(other.opening(last - lengths + 1, last))

    def hazards(self, params: Floats, row: Ints, time: Floats, endings: Sequence[int]) -> tuple[Floats, Floats]:
        """Each ending's hazard (times, endings), given undiagnosed at ascending times in the gaps before these rows.

        Also the log chance of that. The times become rows with no test, so one pass serves them all.
        """
        order = np.argsort(np.r_[row, np.arange(len(self.time))], kind="stable")
        rows = np.r_[row - 1, np.arange(len(self.time))][order]
        added = np.flatnonzero(order < len(row))
        record = np.where(order < len(row), codes.NO_TEST, self.record[rows])
        lengths = np.diff(self.sample.start + np.searchsorted(row, self.sample.start))
        other = self._restated(rows, lengths, np.r_[time, self.time][order], record)
        other.level = self.level
        other.tune(params)
        log_alive, states = (each[added] for each in other.filtered(params))
        clock, holding = Clock(self, params).at(row - 1, time)
        hazards = np.zeros((len(row), len(endings)))
        for slot, (source, target) in enumerate(self.hidden.transitions):
            leads = self.hidden.allows[endings, target]
            if leads.any():
                hazards[:, leads] += (states[:, source] * clock.rate(slot, holding, time))[:, None]
        return hazards, log_alive


class StagedLives:
    """The ``HiddenLives`` of a likelihood's subjects."""

    def __init__(self, likelihood: StagedLikelihood, params: Floats, rng: np.random.Generator) -> None:
        first = likelihood.sample.start[:-1]
        self._state = draw(rng, likelihood.ending_function(make_queries(first, first, codes.NO_TEST, 0.0))(params))
        self._likelihood = likelihood
        self._clock = Clock(likelihood, params)
        self._rng = rng
        self.partner = likelihood.screening.partner
        self._removing = np.zeros(len(first), dtype=bool)  # her precursor goes once the visit is over
        self.found = np.full(len(likelihood.time), -1)  # by row: the lesion that a positive test there found

    @property
    def stage(self) -> Ints:
        return self._likelihood.graph.stage[self._state]

    def positive(self, who: Ints, row: Ints) -> Ints:
        self.found[row] = self.stage[who]
        self._removing[who] = self._likelihood.hidden.allows[codes.REMOVED, self._state[who]]
        return np.where(self._removing[who], codes.REMOVED, codes.SCREEN_DETECTED)

    def advance(self, who: Ints, row: Ints) -> tuple[Floats, Bools]:
        hidden = self._likelihood.hidden
        time = self._likelihood.time
        if hidden.resets is not None:
            removed = who[self._removing[who] & (time[row] > time[row - 1])]
            self._state[removed] = hidden.resets[codes.REMOVED]
            self._removing[removed] = False
        last_jump = np.full(len(who), np.inf)
        for moved, _, when in jumps(hidden, self._clock, time, self._state, who, row, self._rng):
            last_jump[np.searchsorted(who, moved)] = when
        state = self._state[who]
        return np.where(hidden.transient[state], np.inf, last_jump), hidden.allows[codes.DEATH, state]

    def chance(self, who: Ints, row: Ints, after_positive: Bools) -> Floats:
        found = self._likelihood.screening.chances(self._clock.predictors, row, after_positive)[0]
        return np.asarray(found[self._likelihood.graph.test[self._state[who]], np.arange(len(who))])
