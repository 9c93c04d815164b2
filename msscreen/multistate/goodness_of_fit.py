"""Observed against expected changes of the recorded state, on any graph."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints
from msscreen.multistate.decoding import decode_states
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import record_chances
from msscreen.panel.engine import PanelEngine
from msscreen.panel.event_times import Clock
from msscreen.panel.expected import Changes, Moments, at_rows, joined, later_rows, tally
from msscreen.panel.results.aalen_johansen import since_entry


def last_record(engine: PanelEngine[StateGraph]) -> Ints:
    """The state last recorded on or before each row, passing over censor codes; -1 if there is none yet."""
    histories, size = engine.histories, engine.setup.size
    latest = np.maximum.accumulate(np.where(histories.record < 2 * size, np.arange(len(histories.time)), -1))
    return np.where(latest >= histories.first[histories.subject], histories.record[latest] % size, -1)


def state_moments(engine: PanelEngine[StateGraph], params: Floats) -> Moments:
    """Changes of the recorded state on any graph."""
    histories, graph, watched = engine.histories, engine.setup, engine.cohort.continuous
    if watched is not None and graph.errors:
        raise ValueError("There is no check of fit for continuous observation with misclassification. Use simulate.")
    row, size, recorded = later_rows(histories), graph.size, last_record(engine)
    row = row[recorded[row - 1] >= 0]
    if not len(row):
        raise ValueError("No subject has two rows, so there is no change of state to check. Pass fuller histories.")
    code, source = histories.record[row], recorded[row - 1]
    held = np.zeros(len(row), dtype=bool) if watched is None else watched[row]
    exact = np.isin(np.arange(size), graph.exact)
    likelihood = engine.objective()
    likelihood.calibrate(params)
    clock, before = Clock(likelihood, params), decode_states(engine, params).filtered[row - 1]

    parts = 4 if exact.any() or held.any() else 1
    edges = histories.time[row - 1, None] + histories.gap[row, None] * np.linspace(0, 1, parts + 1)
    designs = {name: rows[number[row - 1]] for name, (rows, number) in engine.cohort.patterns.items()}
    flows = np.zeros((len(row), parts, size))
    for part in range(parts):
        begin, stop = edges[:, part], edges[:, part + 1]
        for slot, (left, entered) in enumerate(graph.transitions if held.any() else ()):
            flows[held, part, entered] += (before[:, left] * clock.accumulated(slot, row - 1, begin, stop))[held]
        after = np.einsum("ri,rij->rj", before, engine.transitions(designs, begin, stop - begin, ())(params))
        stayed = np.maximum((after * ~exact).sum(axis=1, keepdims=True), 1e-300)
        lost = np.maximum((after * exact).sum(axis=1, keepdims=True), 1e-300)
        flows[~held, part] = (-np.log(np.minimum(stayed, 1.0)) * after * exact / lost)[~held]
        before = np.where(held[:, None], before, after * ~exact / stayed)

    odds = [clock.value(len(graph.transitions) + each, row) for each in range(len(graph.chance_blocks))]
    chances = record_chances(graph, engine.layout, np.reshape(odds, (-1, len(row))))[:, :size]
    expected = np.where((code < size)[:, None], np.einsum("ri,rij->rj", before, chances), before)
    vague = code >= 2 * size  # only a state outside the code's set would have been recorded
    expected[vague] *= ~graph.allows[code[vague]]
    expected[held | (~vague & exact[code % size])] = 0.0
    observed = np.eye(size)[recorded[row]]
    observed[np.arange(len(row)), source] = expected[np.arange(len(row)), source] = 0.0
    flows[np.arange(len(row)), :, source] = 0.0
    visits = at_rows(histories, row, source, observed, expected)
    if parts == 1:
        return visits
    middles = (edges[:, 1:] + edges[:, :-1]).ravel() / 2
    none, widths = np.zeros((len(middles), size)), np.diff(edges).ravel()
    row, source = np.repeat(row, parts), np.repeat(source, parts)
    return joined(visits, Moments(row, middles, widths, source, none, flows.reshape(-1, size), none[:, 0]))


def changes(engine: PanelEngine[StateGraph], params: Floats) -> Changes:
    graph, recorded = engine.setup, last_record(engine)
    errors = graph.matrix(graph.errors)
    endings = np.flatnonzero(~graph.transient & ~errors.any(axis=0) & ~errors.any(axis=1)).tolist()
    return Changes(state_moments(engine, params), recorded, recorded[engine.histories.first], engine.states, endings)


def tallied(
    engine: PanelEngine[StateGraph], params: Floats, by: Hashable | None, cuts: Floats, turn: float
) -> pd.DataFrame:
    """Changes of record, by band of the time since the row before, and by whether that row came after ``turn``.

    A change seen at its exact time chose the length of its own gap, so it has no band.
    """
    histories, moments, size = engine.histories, state_moments(engine, params), engine.setup.size
    band = np.searchsorted(cuts, histories.gap[moments.row] * (1 - 1e-9))[:, None]
    band = np.where(np.isin(np.arange(size), engine.setup.exact), len(cuts), band)
    if (watched := engine.cohort.continuous) is not None:
        band[watched[moments.row]] = len(cuts)
    late = since_entry(histories)[moments.row - 1, None] > turn * (1 + 1e-9)
    cell = (((moments.source[:, None] * size + np.arange(size)) * 2 + late) * (len(cuts) + 1) + band).ravel()
    periods = pd.Index([f"up to {turn:.4g}", "later"], name="last row since entry")
    bands = pd.Index([*(f"up to {cut:.4g}" for cut in cuts), "other"], name="gap")
    labels = pd.MultiIndex.from_product([engine.states, engine.states, periods, bands])
    labels = labels.set_names(["from", "to"], level=[0, 1])
    counts = {"observed": moments.observed.ravel(), "expected": moments.expected.ravel()}
    return tally(engine, by, np.repeat(moments.row, size), cell, labels, counts)


def cells(
    fitted: PanelEngine[StateGraph], engine: PanelEngine[StateGraph], params: Floats, by: Hashable | None
) -> pd.DataFrame:
    own = fitted.histories
    rows = np.flatnonzero(own.gap > 0)
    cuts = np.unique(np.quantile(own.gap[rows], [1 / 3, 2 / 3]))
    return tallied(engine, params, by, cuts, np.median(since_entry(own)[rows - 1]))
