"""Shares of a cohort over time since entry, as product limits of observed or expected changes."""

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.data.histories import Histories, runs
from msscreen.panel.expected import Moments

_BLOCK = 4096  # times whose matrices are held at once
_ENOUGH = 200_000  # moments to make a curve smooth
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall evenly between 0 and 1
_TIE = 1e-9  # of the longest follow-up: times closer than this differ by rounding alone


def since_entry(histories: Histories) -> Floats:
    return np.asarray(histories.time - histories.time[histories.first][histories.subject])


class Timeline:
    """Times since entry as whole numbers, so that ties are exact. A subject's rows at one time follow one another."""

    def __init__(self, histories: Histories) -> None:
        self.histories, self.entry = histories, histories.time[histories.first][histories.subject]
        self.unit = _TIE * 10 ** np.ceil(np.log10(since_entry(histories).max() or 1.0))
        rows = np.arange(len(histories.time))
        fresh = (histories.gap > 0) | (rows == histories.first[histories.subject])
        self.repeat = rows - np.maximum.accumulate(np.where(fresh, rows, 0))
        self.slots = int(self.repeat.max()) + 1

    def ticks(self, since_entry: Floats) -> Ints:
        return np.asarray(np.rint(np.minimum(since_entry / self.unit, 2 / _TIE)), dtype=np.int64)

    def place(self, row: Ints, time: Floats) -> Ints:
        return self.ticks(time - self.entry[row]) * self.slots + self.repeat[row]


def _sum_before(places: Ints, weights: Floats, at: Ints) -> Floats:
    order = np.argsort(places)
    result: Floats = np.r_[0.0, np.cumsum(weights[order])][np.searchsorted(places[order], at)]
    return result


def spread_out(moments: Moments) -> Moments:
    """Scatter each stretch's events evenly over it, lest a curve jump where all subjects' nodes coincide."""
    pieces = np.where(moments.width > 0, np.clip(_ENOUGH // max(len(moments.row), 1), 1, 64), 1)
    row, time, width, source, *counts = Moments._make(np.repeat(each, pieces, axis=0) for each in moments)
    share = 1 / np.repeat(pieces, pieces)
    offset = (runs(np.zeros_like(pieces), pieces) + 0.01 + 0.98 * (np.arange(len(row)) * _GOLDEN % 1)) * share - 0.5
    observed, expected, leaving = ((each.T * share).T for each in counts)
    return Moments(row, time + width * offset, width * share, source, observed, expected, leaving)


def product_limits(
    timeline: Timeline, moments: Moments, weight: Floats, initial: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """The observed and expected shares (times, records): the Aalen-Johansen estimator, and the model's twin of it.

    ``weight`` is each row's, and ``initial`` holds the shares at entry.
    """
    histories, size = timeline.histories, len(initial)
    row, source = moments.row, moments.source
    place, opening = timeline.place(row, moments.time), row == histories.first[histories.subject[row]]
    begin, spell = timeline.place(row - 1, histories.time[row - 1]), weight[row] * moments.leaving
    at_risk = np.zeros(len(row))
    for state in np.unique(source):
        own = source == state
        at_risk[own] = _sum_before(begin[own], spell[own], place[own]) - _sum_before(place[own], spell[own], place[own])
    at_risk[opening] = weight[histories.first].sum()
    share = np.divide(weight[row], at_risk, out=np.zeros(len(row)), where=at_risk > 1e-9 * weight.max())
    wanted = (timeline.ticks(times) + 1) * timeline.slots
    curves = []
    for counts in (moments.observed, moments.expected):
        used = np.flatnonzero(counts.any(axis=1) & (share > 0) & (place < wanted.max()))
        used = used[np.argsort(place[used])]
        distinct, number = np.unique(place[used], return_inverse=True)
        history = [initial[None]]
        for first in range(0, len(distinct), _BLOCK):
            inside = slice(*np.searchsorted(number, [first, first + _BLOCK]))
            steps = np.zeros((min(_BLOCK, len(distinct) - first), size, size))
            moves = used[inside]
            np.add.at(steps, (number[inside] - first, source[moves]), counts[moves] * share[moves, None])
            steps /= np.maximum(steps.sum(axis=2, keepdims=True), 1.0)
            steps[:, np.arange(size), np.arange(size)] = 1 - steps.sum(axis=2)
            history.append(history[-1][-1] @ _running_products(steps))
        curves.append(np.vstack(history)[np.searchsorted(distinct, wanted)].clip(0.0, 1.0))
    return curves[0], curves[1]


def _running_products(matrices: Floats) -> Floats:
    """By doubling, which takes a dozen vectorised passes in place of a step for each matrix."""
    reach = 1
    while reach < len(matrices):
        matrices[reach:] = matrices[:-reach] @ matrices[reach:]
        reach *= 2
    return matrices


def competing_risks(durations: Ints, causes: Floats, weight: Floats, at: Ints) -> Floats:
    """Each cause's cumulative incidence (times, causes), from lifelines' Kaplan-Meier curve of any of them.

    ``causes`` (subjects, causes) holds each subject's share in each. lifelines' own
    Aalen-Johansen fitter jitters tied times, which biases it and reseeds numpy.
    """
    from lifelines import KaplanMeierFitter

    # Whole weights spare a warning about variances, which are not used; the scale cancels.
    counts = np.rint(weight * (1 if np.array_equal(weight, np.rint(weight)) else 1e9 / weight.max()))
    fitter = KaplanMeierFitter().fit(durations, causes.any(axis=1), weights=np.maximum(counts, 1.0))
    table = fitter.event_table
    alive = np.r_[1.0, fitter.survival_function_.to_numpy()[:-1, 0]]
    when = np.searchsorted(table.index, durations)
    steps = np.array([np.bincount(when, counts * each, len(table)) for each in causes.T]).T
    running = np.cumsum(steps * (alive / table["at_risk"].to_numpy())[:, None], axis=0)
    result: Floats = running[np.searchsorted(table.index, at, side="right") - 1]
    return result
