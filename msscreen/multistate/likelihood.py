"""The likelihood of histories on the user's own graph of states."""

from itertools import compress
from typing import Self

import numpy as np

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.fitting.objective import PILOT_SIZE
from msscreen.formula.blocks import Layout
from msscreen.kernels.arrays import Queries
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.measurements import Measurements, marker_slots
from msscreen.multistate.records import Records
from msscreen.panel.event_times import Clock
from msscreen.panel.graph.likelihood import GraphLikelihood
from msscreen.panel.likelihood import Terms, join, make_queries
from msscreen.panel.rates import Rates
from msscreen.panel.sample import Sample

_NARROW = 0.05  # of a marker's whole spread: a standard deviation that may be collapsing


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


class MultiStateLikelihood(GraphLikelihood):
    setup: StateGraph

    def __init__(self, layout: Layout, sample: Sample, setup: StateGraph) -> None:
        super().__init__(layout, sample, setup)
        self.rates = Rates(layout, [*setup.slots, *marker_slots(setup)], sample, as_odds=True)
        first = sample.start[:-1]
        last = sample.start[1:] - 1
        blocks = layout.blocks
        in_use = [
            a != b and bool(blocks[name].design or blocks[name].fixed)
            for name, (a, b) in zip(setup.rate_blocks, setup.moves, strict=True)
        ]
        some_values = np.array([1.0 if blocks[name].design else blocks[name].fixed for name in setup.chance_blocks])
        recordable = record_chances(setup, layout, some_values[:, None])[0] > 0
        jumps = timed_jumps(setup, setup.matrix(compress(setup.moves, in_use)), sample, recordable)
        changed = (self.record != np.repeat(self.record[first], sample.lengths)) & (self.record < setup.size)
        emissions = Measurements.of(Records(self.rates, setup), self.rates, setup, sample)
        self._set_out(setup.hidden, emissions, jumps, np.logical_or.reduceat(changed, first))

        everyone = np.arange(len(first))
        ones = np.ones(len(first))
        terms = Terms(self.opening(first, last), everyone, ones)
        if setup.origin is not None:
            terms = join(terms, Terms(make_queries(first, first, setup.any_transient, 0.0), everyone, -ones))
        self._set_terms(terms)

    def opening(self, first: Ints, last: Ints) -> Queries:
        given = self.hidden.entrances[self.record[first] % self.setup.size]
        skipped = self.setup.initial == "conditional" and not self.setup.markers  # the first row has nothing to score
        return make_queries(first, last, self.record[last], 0.0, given if skipped else -1)

    @property
    def row_cost(self) -> float:
        return super().row_cost * (3.0 if self.setup.markers else 1.0)

    def pilot(self, size: int = PILOT_SIZE) -> Self:
        """No record sets apart those whose markers show a rare state, so it takes more subjects to hold enough."""
        return super().pilot(size * (3 if self.setup.markers else 1))

    def collapsed(self, params: Floats) -> Bools:
        found = np.zeros(len(params), dtype=bool)
        emissions = self.graph_data.emissions
        for marker in (each for each in self.setup.markers if each.family.has_spread):
            for state, (name, *_) in marker.blocks.items():
                place = self.layout.extra(name)
                if params[place] < _NARROW * marker.unit and isinstance(emissions, Measurements):
                    found[place] = emissions.collapsing(self._values(params).predictors, marker, state)
        return found

    def chances(self, clock: Clock, rows: Ints) -> Floats:
        """The ``record_chances`` on these rows."""
        values = [clock.value(self.rates.slot[name], rows) for name in self.setup.chance_blocks]
        return record_chances(self.setup, self.layout, np.reshape(values, (-1, len(rows))))


def timed_jumps(graph: StateGraph, moves: Bools, sample: Sample, recordable: Bools) -> Bools:
    """Which rows record a jump at their own time.

    Such a row contributes a density, and any other a probability. The two have different units and cannot be added, so
    the records alone must say which a row is. ``moves`` (from, to) and ``recordable`` (true state, record) say what can
    occur; the last row of ``recordable`` says which first states can.
    """
    jumps: Bools = graph.timed[sample.record]
    jumps[sample.start[:-1]] = False
    if sample.continuous is None:
        return jumps
    reaches = np.linalg.matrix_power(moves | np.eye(graph.size, dtype=bool), graph.size)
    allows = np.vstack([recordable[:-1].T, graph.allows[graph.size :]])

    row = sample.start[:-1]
    possible = allows[sample.record[row]]  # (subjects, states): what the records so far leave open
    if graph.origin is not None:
        possible &= reaches[graph.usual_start] & graph.transient
    elif graph.initial == "shares":
        possible &= recordable[-1]
    left = sample.lengths - 1
    while left.any():
        going = left > 0
        row = row[going] + 1
        left = left[going] - 1
        before = possible[going]
        held = sample.continuous[row]
        allowed = allows[sample.record[row]]
        stayed = before & allowed
        moved = before @ moves & allowed
        # A censor code that rules out none of the possible states reports no event.
        uneventful = (sample.record[row] >= graph.any_state) & (stayed == before).all(axis=1)
        jumped = held & moved.any(axis=1) & ~uneventful
        unclear = jumped & stayed.any(axis=1)
        if unclear.any():
            which = int(np.argmax(unclear))
            raise ValueError(_unclear(graph, sample, int(row[which]), stayed[which], moved[which]))
        jumps[row] |= jumped
        flowed = np.where((sample.time[row] > sample.time[row - 1])[:, None], before @ reaches, before) & allowed
        possible = np.where(held[:, None], np.where(jumped[:, None], moved, stayed), flowed)
    return jumps


def _unclear(graph: StateGraph, sample: Sample, row: int, stayed: Bools, moved: Bools) -> str:
    labels = [*graph.states * 2, "any", "transient", *graph.censor]
    before, now = (f"{labels[sample.record[each]]} at {sample.time[each]:g}" for each in (row - 1, row))
    stay, move = (listing([graph.states[state] for state in np.flatnonzero(each)]) for each in (stayed, moved))
    entry = (
        " If everybody starts in one state, say so with initial." if graph.default_entry and graph.other_starts else ""
    )
    return (
        "With continuous, the records must show whether the state changed at each row, and misclassification or a "
        f"censor code hides that here. In a history that reads {before}, then {now}, the subject may have stayed in "
        f"{stay} or jumped to {move} just then. One has a probability and the other a density, so their sum would "
        f"depend on the unit of time. Leave continuous off for such rows, or mark the true records with known.{entry}"
    )
