"""The likelihood of a visit that has markers as well as a recorded state."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import Histories
from msscreen.kernels.arrays import Predictors
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.markers import Measurement, Readings
from msscreen.multistate.records import Records
from msscreen.panel.rates import Rates
from msscreen.panel.sample import Sample


def _seen(marker: Measurement) -> list[str]:
    """The names, among a sample's patterns, of its readings."""
    return [f"[{part}] {marker.column}" for part in Readings._fields]


def with_readings(sample: Sample, graph: StateGraph, histories: Histories) -> Sample:
    patterns = dict(sample.patterns)
    for marker in graph.markers:
        for name, values in zip(_seen(marker), marker.read(histories), strict=True):
            number, distinct = pd.factorize(values, use_na_sentinel=False)
            patterns[name] = distinct[:, None], number
    return replace(sample, patterns=patterns)


def marker_slots(graph: StateGraph) -> list[str]:
    """Each block, and after a state's blocks any standard deviation."""
    slots = []
    for marker in graph.markers:
        for blocks in marker.blocks.values():
            slots += blocks
            if marker.family.has_spread:
                slots.append(f"{blocks[0]}.sd")
    return slots


def in_state(
    rates: Rates, predictors: Predictors, marker: Measurement, state: int, rows: Ints
) -> tuple[list[int], Floats, float]:
    """The slots of a marker's parameters in one state; its linear predictors on these rows; and its spread."""
    slots = [rates.slot[name] for name in marker.blocks[state]]
    linear = np.array([predictors.value.take(predictors.pattern[slot].take(rows)) for slot in slots])
    with np.errstate(divide="ignore"):
        if marker.family.link is None and not rates.blocks[slots[0]].design:
            linear = special.logit(linear)
        elif marker.family.link != "identity":
            linear = np.log(linear) if marker.family_name == "poisson" else np.log(np.maximum(linear, 1e-300))
    if not marker.family.has_spread:
        return slots, linear, 1.0
    return [*slots, slots[-1] + 1], linear, float(rates.values(predictors, slots[-1] + 1)[0])


class Measurements:
    """The ``Emissions`` of records and markers together, which are independent given the state.

    A state in which a marker is not measured cannot give a value of it.
    """

    scaled = True

    def __init__(self, records: Records, rates: Rates, graph: StateGraph, sample: Sample) -> None:
        self._records = records
        self._rates = rates
        self._graph = graph
        self.start = records.start
        self._readings = [
            Readings(*(sample.patterns[name][0][sample.patterns[name][1], 0] for name in _seen(marker)))
            for marker in graph.markers
        ]
        self._own = np.array([rates.slot[name] for name in marker_slots(graph)])
        self.slots: Ints = np.r_[records.slots, self._own]
        numbers = [sample.patterns[name][1] for marker in graph.markers for name in _seen(marker)]
        self._set = distinct_rows([*numbers, rates.sets(self.slots)], len(sample.time))[0]
        self._measured = np.any([each.taken for each in self._readings], axis=0)
        # The other codes stand on the way to a row, or ask only who is there.
        self._records_a_row = ~np.isin(np.arange(self.start + 1), [graph.any_state, graph.any_transient, self.start])

    @classmethod
    def of(cls, records: Records, rates: Rates, graph: StateGraph, sample: Sample) -> "Records | Measurements":
        """A made-up sample has no readings."""
        measured = graph.markers and _seen(graph.markers[0])[0] in sample.patterns
        return cls(records, rates, graph, sample) if measured else records

    def keys(self, rows: Ints, codes: Ints, owner: Ints) -> Ints:
        own = (self._set[rows] + owner * len(self._set)) * self.start + codes
        measured = self._measured[rows] & self._records_a_row[codes]
        return np.where(measured, -1 - own, self._records.keys(rows, codes, owner))

    def _each(self, rows: Ints, codes: Ints) -> Iterator[tuple[Measurement, Ints, Readings]]:
        """Each marker, the observations that have it, and its readings there."""
        for marker, readings in zip(self._graph.markers, self._readings, strict=True):
            which = np.flatnonzero(~np.isnan(readings.value[rows]) & self._records_a_row[codes])
            yield marker, which, readings.among(rows[which])

    def log_densities(self, predictors: Predictors, rows: Ints, codes: Ints) -> Floats:
        """The log density (states, observations) of all the markers together."""
        logs = np.zeros((self._graph.size, len(rows)))
        with np.errstate(all="ignore"):
            for marker, which, readings in self._each(rows, codes):
                taken = rows[which]
                added = np.zeros(len(rows))
                for state, row in enumerate(logs):
                    if state in marker.blocks:
                        _, linear, spread = in_state(self._rates, predictors, marker, state, taken)
                        added[which] = marker.log_chance(readings, linear, spread)
                    else:
                        added[which] = -np.inf
                    row += added
        return logs

    def likelihoods(self, predictors: Predictors, rows: Ints, codes: Ints) -> tuple[Floats, Floats]:
        recorded = self._records.likelihoods(predictors, rows, codes)[0]
        return recorded, self.log_densities(predictors, rows, codes)[self._graph.hidden.shown]

    def collapsing(self, predictors: Predictors, marker: Measurement, state: int) -> bool:
        """Whether a state has closed in on so few values that its mean can pass through them all."""
        readings = self._readings[self._graph.markers.index(marker)]
        rows = np.flatnonzero(readings.taken & ~np.isin(readings.value, marker.limits))
        slots, linear, spread = in_state(self._rates, predictors, marker, state, rows)
        near = np.abs(marker.family.on_link_scale(*readings.among(rows)) - linear[0]) < 4 * spread
        return 0 < len(np.unique(readings.value[rows[near]])) <= max(len(self._rates.blocks[slots[0]].columns), 1)

    def slopes(self, predictors: Predictors, rows: Ints, codes: Ints, weights: Floats) -> Floats:
        own = np.zeros((len(self._own), len(rows)))
        shown = self._graph.hidden.shown
        for marker, which, readings in self._each(rows, codes):
            taken = rows[which]
            for state in marker.blocks:
                slots, linear, spread = in_state(self._rates, predictors, marker, state, taken)
                slopes = marker.slopes(readings, linear, spread) * weights[shown == state].sum(axis=0)[which]
                for slot, slope in zip(slots, slopes, strict=True):
                    own[slot - self._own[0]][which] = slope
        if not len(self._records.slots):
            return own
        return np.vstack([self._records.slopes(predictors, rows, codes, weights), own])
