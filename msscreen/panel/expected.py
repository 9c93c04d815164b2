"""Observed events beside those that a model expects, given each subject's history just before.

A visit expects each record with its predicted probability. An event seen at its exact time is expected in proportion
to its hazard over the time at risk. Either way, observed less expected has mean 0 however visits and censoring fall,
so sums of these can be grouped freely.
"""

from typing import Any, NamedTuple

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.kernels import codes
from msscreen.kernels.quadrature import gauss
from msscreen.multistate.decoding import decode_states
from msscreen.multistate.likelihood import record_chances
from msscreen.panel.event_times import Clock
from msscreen.panel.likelihood import make_queries
from msscreen.screening.decoding import log_masses

SCREENING_RECORDS = ("undiagnosed", "screen_detected", "clinical", "death")
_NODES = 3


class Moments(NamedTuple):
    """Occasions on which a subject's record could change. Counts are for one subject, without her weight."""

    row: Ints  # the row of the visit, or the one that ends the gap
    time: Floats
    width: Floats  # of the stretch around that time that it stands for; 0 at a row
    source: Ints  # the last record
    observed: Floats  # (moments, records)
    expected: Floats
    leaving: Floats  # the share of the subject whose time at risk since the row before ends here


def _joined(*parts: Moments) -> Moments:
    return Moments(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def _at_rows(histories: Any, row: Ints, source: Ints, observed: Floats, expected: Floats) -> Moments:
    return Moments(row, histories.time[row], np.zeros(len(row)), source, observed, expected, np.ones(len(row)))


def _later_rows(histories: Any) -> Ints:
    return np.delete(np.arange(len(histories.time)), histories.first)


def last_screen(histories: Any) -> Floats:
    """The time of each row's latest earlier screen; NaN if there is none."""
    rows = np.arange(len(histories.time))
    latest = np.r_[-1, np.maximum.accumulate(np.where(histories.record == codes.NEGATIVE, rows, -1))[:-1]]
    return np.where(latest >= histories.first[histories.subject], histories.time[latest], np.nan)


def screen_moments(model: Any, params: Floats) -> Moments:
    """One for each screen."""
    histories = model._histories
    row = np.flatnonzero((histories.record == codes.NEGATIVE) | (histories.record == codes.SCREEN_DETECTED))
    observed, expected = np.zeros((2, len(row), 4))
    observed[:, 1] = histories.record[row] == codes.SCREEN_DETECTED
    expected[:, 1:2] = _conditional(model, params, row, histories.time[row], [codes.SCREEN_DETECTED])[0]
    return _at_rows(histories, row, np.zeros_like(row), observed, expected)._replace(leaving=np.zeros(len(row)))


def _conditional(model: Any, params: Floats, row: Ints, time: Floats, endings: list[int]) -> tuple[Floats, Floats]:
    """The chance or hazard (rows, endings) of each ending, given undiagnosed until then; and the log chance of that."""
    if not len(row):
        return np.zeros((0, len(endings))), np.zeros(0)
    first = model._histories.first[model._histories.subject[row]]
    queries = make_queries(first[:, None], row[:, None], np.array([codes.NO_TEST, *endings]), time[:, None])
    log_mass = log_masses(model, queries)(params).reshape(len(row), -1)
    return np.exp(log_mass[:, 1:] - log_mass[:, :1]), log_mass[:, 0]


def gap_moments(model: Any, params: Floats, cuts: Floats) -> Moments:
    """Clinical cancers and deaths between rows. Gaps are cut at these times since the last screen.

    A cancer known only to lie in a gap is shared out over it, as is its time at risk, by the model's density.
    """
    histories, record = model._histories, model._histories.record
    later = _later_rows(histories)
    begin, end = histories.time[later - 1, None], histories.time[later, None]
    edges = np.hstack([begin, np.fmin(np.fmax(last_screen(histories)[later, None] + cuts, begin), end), end])
    gap, part = np.nonzero(np.diff(edges, axis=1) > 0)
    nodes, weights = gauss(_NODES)
    width = np.diff(edges, axis=1)[gap, part, None]
    row, time = np.repeat(later[gap], _NODES), (edges[gap, part, None] + width * nodes).ravel()
    endings = [codes.CLINICAL, codes.DEATH][: 1 + ("death" in model._layout.blocks)]
    hazards, log_alive = _conditional(model, params, row, time, endings)
    observed, expected = np.zeros((2, len(row), 4))
    expected[:, 2 : 2 + len(endings)] = hazards * (width * weights).reshape(-1, 1)

    if len(undated := np.flatnonzero(record[row] == codes.CLINICAL_BY)):
        _, heads, case = np.unique(row[undated], return_index=True, return_inverse=True)
        density = expected[undated, 2] * np.exp(log_alive[undated] - log_alive[undated][heads][case])
        observed[undated, 2] = share = density / np.bincount(case, density)[case]
        expected[undated] *= (1 + case - np.cumsum(share) + share / 2)[:, None]
    dated = later[record[later] != codes.CLINICAL_BY]
    seen = np.zeros((len(dated), 4))
    seen[:, 2], seen[:, 3] = record[dated] == codes.CLINICAL, record[dated] == codes.DEATH
    middle = (edges[gap, part, None] + width * (np.cumsum(weights) - weights / 2)).ravel()
    return _joined(
        Moments(row, middle, (width * weights).ravel(), np.zeros_like(row), observed, expected, observed[:, 2]),
        _at_rows(histories, dated, np.zeros_like(dated), seen, np.zeros_like(seen)),
    )


def screening_moments(model: Any, params: Floats) -> Moments:
    cuts = model._facts.typical_gap * 2.0 ** np.arange(5)
    return _joined(screen_moments(model, params), gap_moments(model, params, cuts))


def last_record(model: Any) -> Ints:
    """The state last recorded on or before each row, passing over censor codes; -1 if there is none yet."""
    histories, size = model._histories, model._graph.size
    latest = np.maximum.accumulate(np.where(histories.record < 2 * size, np.arange(len(histories.time)), -1))
    return np.where(latest >= histories.first[histories.subject], histories.record[latest] % size, -1)


def state_moments(model: Any, params: Floats) -> Moments:
    """Changes of the recorded state on any graph."""
    histories, graph, watched = model._histories, model._graph, model._cohort.continuous
    if watched is not None and graph.errors:
        raise ValueError("There is no check of fit for continuous observation with misclassification. Use simulate.")
    row, size, recorded = _later_rows(histories), graph.size, last_record(model)
    row = row[recorded[row - 1] >= 0]
    if not len(row):
        raise ValueError("No subject has two rows, so there is no change of state to check. Pass fuller histories.")
    code, source = histories.record[row], recorded[row - 1]
    held = np.zeros(len(row), dtype=bool) if watched is None else watched[row]
    exact = np.isin(np.arange(size), graph.exact)
    likelihood = model._objective()
    likelihood.calibrate(params)
    clock, before = Clock(likelihood, params), decode_states(model, params).filtered[row - 1]

    parts = 4 if exact.any() or held.any() else 1
    edges = histories.time[row - 1, None] + histories.gap[row, None] * np.linspace(0, 1, parts + 1)
    designs = {name: rows[number[row - 1]] for name, (rows, number) in model._cohort.patterns.items()}
    flows = np.zeros((len(row), parts, size))
    for part in range(parts):
        begin, stop = edges[:, part], edges[:, part + 1]
        for slot, (left, entered) in enumerate(graph.transitions if held.any() else ()):
            flows[held, part, entered] += (before[:, left] * clock.accumulated(slot, row - 1, begin, stop))[held]
        after = np.einsum("ri,rij->rj", before, model._transitions(designs, begin, stop - begin, ())(params))
        stayed = np.maximum((after * ~exact).sum(axis=1, keepdims=True), 1e-300)
        lost = np.maximum((after * exact).sum(axis=1, keepdims=True), 1e-300)
        flows[~held, part] = (-np.log(np.minimum(stayed, 1.0)) * after * exact / lost)[~held]
        before = np.where(held[:, None], before, after * ~exact / stayed)

    odds = [clock.value(len(graph.transitions) + each, row) for each in range(len(graph.chance_blocks))]
    chances = record_chances(graph, model._layout, np.reshape(odds, (-1, len(row))))[:, :size]
    expected = np.where((code < size)[:, None], np.einsum("ri,rij->rj", before, chances), before)
    vague = code >= 2 * size  # only a state outside the code's set would have been recorded
    expected[vague] *= ~graph.allows[code[vague]]
    expected[held | (~vague & exact[code % size])] = 0.0
    observed = np.eye(size)[recorded[row]]
    observed[np.arange(len(row)), source] = expected[np.arange(len(row)), source] = 0.0
    flows[np.arange(len(row)), :, source] = 0.0
    visits = _at_rows(histories, row, source, observed, expected)
    if parts == 1:
        return visits
    middles, flows = (edges[:, 1:] + edges[:, :-1]).ravel() / 2, flows.reshape(-1, size)
    none, widths, source = np.zeros_like(flows), np.diff(edges).ravel(), np.repeat(source, parts)
    return _joined(visits, Moments(np.repeat(row, parts), middles, widths, source, none, flows, none[:, 0]))
