"""Shares of a cohort over time since entry, as product limits of observed or expected changes."""

from typing import NamedTuple

import numpy as np
from statsmodels.duration.survfunc import CumIncidenceRight

from msscreen._common import Floats, Ints
from msscreen.data.histories import Histories, runs
from msscreen.data.limits import MOST_ROWS_PER_SUBJECT
from msscreen.panel.checks.expected import ExpectedCounts

_BLOCK = 4096  # times whose matrices are held at once
_ENOUGH = 200_000  # moments to make a curve smooth
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall evenly between 0 and 1
# As shares of the longest follow-up. Times closer than the first differ by rounding alone. The second serves a cohort
# that is worked out in parts, and bounds the number of distinct times.
_TIE = 1e-9
_ROUGH_TIE = 1e-5
_SLOTS = MOST_ROWS_PER_SUBJECT + 1  # for a subject's rows at one time, which follow one another


def since_entry(histories: Histories) -> Floats:
    return np.asarray(histories.time - histories.time[histories.first][histories.subject])


class Timeline:
    """Times since entry as whole numbers, so that ties are exact."""

    def __init__(self, longest: float, rough: bool) -> None:
        self._tie = _ROUGH_TIE if rough else _TIE
        self._unit = self._tie * 10 ** np.ceil(np.log10(longest or 1.0))

    def ticks(self, since_entry: Floats) -> Ints:
        return np.asarray(np.rint(np.minimum(since_entry / self._unit, 2 / self._tie)), dtype=np.int64)

    def places(self, histories: Histories, moments: ExpectedCounts) -> tuple[Ints, Ints]:
        """Where each moment falls, and where the row before it does."""
        ticks = self.ticks(since_entry(histories))
        rows = np.arange(len(histories.time))
        fresh = np.diff(ticks, prepend=-1) != 0
        fresh[histories.first] = True
        turn = rows - np.maximum.accumulate(np.where(fresh, rows, 0))
        entry = histories.time[histories.first][histories.subject[moments.row]]
        return self.ticks(moments.time - entry) * _SLOTS + turn[moments.row], (ticks * _SLOTS + turn)[moments.row - 1]


class Flows(NamedTuple):
    """Weighted sums of moments, by place on a timeline and by the last record. They are sorted so."""

    place: Ints
    source: Ints
    observed: Floats  # (flows, records)
    expected: Floats
    joining: Floats  # those at risk just after, less those at risk here


def flows_of(timeline: Timeline, histories: Histories, moments: ExpectedCounts) -> Flows:
    weight = histories.weight[histories.subject[moments.row]]
    place, begin = timeline.places(histories, moments)
    spell = weight * moments.leaving
    ends = Flows(place, moments.source, moments.observed * weight[:, None], moments.expected * weight[:, None], -spell)
    nothing = np.zeros((np.count_nonzero(spell), moments.observed.shape[1]))
    beginnings = Flows(begin[spell != 0], moments.source[spell != 0], nothing, nothing, spell[spell != 0])
    return summed(ends, beginnings)


def summed(*parts: Flows) -> Flows:
    place, source, observed, expected, joining = (np.concatenate(each) for each in zip(*parts, strict=True))
    size = observed.shape[1]
    keys, number = np.unique(place * size + source, return_inverse=True)
    columns = *observed.T, *expected.T, joining
    sums: Floats = np.column_stack([np.bincount(number, each, len(keys)) for each in columns]).astype(float)
    return Flows(keys // size, keys % size, sums[:, :size], sums[:, size:-1], sums[:, -1])


def spread_out(moments: ExpectedCounts) -> ExpectedCounts:
    """Scatter each stretch's events evenly over it, lest a curve jump where all subjects' nodes coincide."""
    pieces = np.where(moments.width > 0, np.clip(_ENOUGH // max(len(moments.row), 1), 1, 64), 1)
    row, time, width, source, *counts = ExpectedCounts._make(np.repeat(each, pieces, axis=0) for each in moments)
    share = 1 / np.repeat(pieces, pieces)
    offset = (runs(np.zeros_like(pieces), pieces) + 0.01 + 0.98 * (np.arange(len(row)) * _GOLDEN % 1)) * share - 0.5
    observed, expected, leaving = ((each.T * share).T for each in counts)
    return ExpectedCounts(row, time + width * offset, width * share, source, observed, expected, leaving)


def product_limits(timeline: Timeline, flows: Flows, opening: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The observed and expected shares (times, records): the Aalen-Johansen estimator, and the model's twin of it.

    ``opening`` is the weight of those with each record at entry.
    """
    place = flows.place
    source = flows.source
    size = len(opening)
    initial = opening / opening.sum()
    at_risk = np.zeros(len(place))
    for state in np.unique(source):
        joining = flows.joining[source == state]
        at_risk[source == state] = np.cumsum(joining) - joining
    at_risk[place == 0] = opening.sum()
    share = np.divide(1.0, at_risk, out=np.zeros(len(place)), where=at_risk > 1e-12 * opening.sum())
    wanted = (timeline.ticks(times) + 1) * _SLOTS
    curves = []
    for counts in (flows.observed, flows.expected):
        used = np.flatnonzero(counts.any(axis=1) & (share > 0) & (place < wanted.max()))
        distinct, number = np.unique(place[used], return_inverse=True)
        history = [initial[None]]
        for first in range(0, len(distinct), _BLOCK):
            inside = slice(*np.searchsorted(number, [first, first + _BLOCK]))
            steps = np.zeros((min(_BLOCK, len(distinct) - first), size, size))
            moves = used[inside]
            steps[number[inside] - first, source[moves]] = counts[moves] * share[moves, None]
            steps /= np.maximum(steps.sum(axis=2, keepdims=True), 1.0)
            steps[:, np.arange(size), np.arange(size)] = 1 - steps.sum(axis=2)
            history.append(history[-1][-1] @ _running_products(steps))
        curves.append(np.vstack(history)[np.searchsorted(distinct, wanted)].clip(0.0, 1.0))
    return curves[0], curves[1]


def _running_products(matrices: Floats) -> Floats:
    """Each matrix times all before it, by doubling: a dozen vectorised passes in place of a step for each."""
    reach = 1
    while reach < len(matrices):
        matrices[reach:] = matrices[:-reach] @ matrices[reach:]
        reach *= 2
    return matrices


def competing_risks(durations: Ints, causes: Floats, weight: Floats, at: Ints) -> Floats:
    """Each cause's cumulative incidence (times, causes). ``causes`` (subjects, causes) has each one's share in each."""
    shares: Floats = np.column_stack([~causes.any(axis=1), causes])  # statsmodels codes the censored as 0
    subject, status = np.nonzero(shares)
    curves = CumIncidenceRight(durations[subject], status, freq_weights=weight[subject] * shares[subject, status])
    incidence = np.zeros((len(curves.times) + 1, causes.shape[1]))
    for cause, curve in enumerate(curves.cinc):
        incidence[1:, cause] = curve
    return np.asarray(incidence[np.searchsorted(curves.times, at, side="right")])
