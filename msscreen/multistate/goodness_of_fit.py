"""Observed against expected changes of the recorded state, on any graph."""

from collections.abc import Hashable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Bools, Floats, Ints
from msscreen.data.histories import Histories
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.multistate.prediction import hidden_transitions
from msscreen.multistate.rows import error_blocks, flag, last_record, only, sample_with_errors_throughout, timed_changes
from msscreen.panel.checks.aalen_johansen import since_entry
from msscreen.panel.checks.expected import Changes, ExpectedCounts, Subset, added_up, at_rows, joined, later_rows, tally
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.event_times import Clock
from msscreen.panel.graph.decoding import decode_states
from msscreen.panel.process import StateProcess

_THIRDS = [1 / 3, 2 / 3]
_WORTH_BANDING = 12  # exact changes out of a state


class Stays(NamedTuple):
    """By state, the limits of the cells for changes out of it that are seen at their exact times."""

    cuts: Floats  # (states, 2): of the length of the stay so far
    turn: Floats  # (states,): of the time from entry to the beginning of the stay


def _stay_began(histories: Histories, recorded: Ints) -> Floats:
    """For each row, the time at which its record was first made, in an unbroken run."""
    fresh = recorded != np.roll(recorded, 1)
    fresh[histories.first] = True
    return histories.time[np.maximum.accumulate(np.where(fresh, np.arange(len(fresh)), 0))]


def _final_states(graph: StateGraph) -> list[int]:
    errors = graph.matrix(graph.errors)
    return [int(each) for each in np.flatnonzero(~graph.transient & ~errors.any(axis=0) & ~errors.any(axis=1))]


def state_counts(
    process: StateProcess[StateGraph], cohort: LocalCohort, params: Floats, stays: Stays | None = None
) -> tuple[ExpectedCounts, Floats, Floats]:
    """Changes of the recorded state on any graph, with the gaps cut where ``stays`` says.

    A censor code is shared out over the records that it may hide, by their chances given the history so far. If codes
    fall at random within their sets, observed less expected then has mean 0, however often they fall. Also returns
    the part of what is observed that is hidden so, and the chances of the true states at each subject's last row.
    """
    histories = cohort.histories
    graph = process.setup
    watched = cohort.continuous
    if watched is not None and (graph.errors or graph.phases or graph.changing):
        raise ValueError(
            "There is no check of fit for continuous observation with misclassification, phases or effects that "
            "change. Use simulate."
        )
    row = later_rows(histories)
    size = graph.size
    recorded = last_record(histories, graph.size)
    final = only(graph, _final_states(graph))
    row = row[(recorded[row - 1] >= 0) & ~(final[histories.record] & (histories.record >= 2 * size))[row - 1]]
    if not len(row) and graph.markers:
        raise ValueError("This check follows recorded states, and here only markers show the state. Use check_marker.")
    if not len(row):
        raise ValueError("No subject has two rows, so there is no change of state to check. Pass fuller histories.")
    code = histories.record[row]
    source = recorded[row - 1]
    held = np.zeros(len(row), dtype=bool) if watched is None else watched[row]
    likelihood = cohort.fresh_likelihood()
    if error_blocks(process):
        likelihood = likelihood.on(sample_with_errors_throughout(process, cohort))
    assert isinstance(likelihood, MultiStateLikelihood)
    likelihood.calibrate(params)
    clock = Clock(likelihood, params)
    phases = decode_states(cohort, params).filtered
    filtered = np.einsum("ri,ij->rj", phases, graph.hidden.merging)

    timed = bool(graph.exact) or held.any()
    begin, end = histories.time[row - 1, None], histories.time[row, None]
    edges = begin + (end - begin) * np.linspace(0, 1, 5 if timed else 2)
    if timed and stays is not None:
        cuts = _stay_began(histories, recorded)[row - 1, None] + stays.cuts[source]
        edges = np.sort(np.hstack([edges[:, ::2], cuts.clip(begin, end)]), axis=1)
    flows, before = _flows(process, cohort, params, clock, row, held, edges, phases[row - 1])

    chances = likelihood.chances(clock, row)[:, :size]
    known = flag(histories, graph.known, "known")[row, None]
    expected, shares = (
        np.where(known, each, np.einsum("ri,rij->rj", each, chances)) for each in (before, filtered[row])
    )
    vague = code >= 2 * size
    event = timed_changes(cohort)[row]
    silent = ~event & (held | (vague & np.delete(graph.allows[code], graph.exact, axis=1).all(axis=1)))
    observed = np.where(vague[:, None], shares, np.eye(size)[recorded[row]])
    observed[silent] = 0.0
    expected[held | event | silent] = 0.0
    each = np.arange(len(row))
    observed[each, source] = expected[each, source] = flows[each, :, source] = 0.0
    moments = at_rows(histories, row, source, observed, expected)
    hidden = observed * (vague & ~final[code])[:, None]
    if timed:
        middles = (edges[:, 1:] + edges[:, :-1]).ravel() / 2
        widths = np.diff(edges).ravel()
        none = np.zeros((len(middles), size))
        row = np.repeat(row, flows.shape[1])
        source = np.repeat(source, flows.shape[1])
        moments = joined(
            moments, ExpectedCounts(row, middles, widths, source, none, flows.reshape(-1, size), none[:, 0])
        )
        hidden = np.vstack([hidden, none])
    return moments, hidden, filtered[histories.last]


def _flows(
    process: StateProcess[StateGraph],
    cohort: LocalCohort,
    params: Floats,
    clock: Clock,
    row: Ints,
    held: Bools,
    edges: Floats,
    start: Floats,
) -> tuple[Floats, Floats]:
    """The hazard (rows, parts, states) of entering each state at an exact time, in the parts of the gaps before these
    rows; and the chances of the true states at the rows, given no such event. ``start`` has those of the hidden ones.
    """
    graph = process.setup
    free = ~held
    exact = np.isin(graph.hidden.shown, graph.exact)
    chances = start.copy()
    designs = {name: rows[number[row[free] - 1]] for name, (rows, number) in cohort.patterns.items()}
    flows = np.zeros((len(row), edges.shape[1] - 1, graph.hidden.size))
    for part, (begin, stop) in enumerate(pairwise(edges.T)):
        if held.any():
            hazards = np.zeros((held.sum(), graph.size, graph.size))
            for spell in clock.spells(row[held] - 1, begin[held], stop[held]):
                for slot, (left, entered) in enumerate(graph.transitions):
                    hazard = spell.clock.accumulated(slot, spell.rows, spell.begin, spell.end)
                    hazards[spell.which, left, entered] += hazard
            total = hazards.sum(axis=2)
            leaves = hazards * special.exprel(-total)[:, :, None]
            with np.errstate(divide="ignore"):
                staying = np.log(chances[held]) - total
            moved = np.einsum("ri,rij->rj", chances[held], leaves)
            flows[held, part] = _shared(-special.logsumexp(staying, axis=1), moved)
            chances[held] = special.softmax(staying, axis=1)
        if free.any():
            moves = hidden_transitions(process, designs, begin[free], (stop - begin)[free], ())(params)
            after = np.einsum("ri,rij->rj", chances[free], moves)
            stayed = (after * ~exact).sum(axis=1).clip(1e-300, 1.0)
            flows[free, part] = _shared(-np.log(stayed), after * exact)
            chances[free] = after * ~exact / stayed[:, None]
    return flows @ graph.hidden.merging, chances @ graph.hidden.merging


def _shared(total: Floats, parts: Floats) -> Floats:
    return np.asarray(total.clip(0.0)[:, None] * parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300))


def changes(process: StateProcess[StateGraph], cohort: LocalCohort, params: Floats) -> Changes:
    """The changes of record, observed and expected.

    A censor code leaves the last record as it was, so what it hides is neither. One that ends a history is shared out.
    """
    histories = cohort.histories
    graph = process.setup
    endings = _final_states(process.setup)
    moments, hidden, at_last = state_counts(process, cohort, params)
    moments = moments._replace(observed=moments.observed - hidden, expected=moments.expected - hidden)
    recorded = last_record(histories, graph.size)
    opening = recorded[histories.first]
    closed = only(graph, endings)[histories.record]
    closing = np.where(closed[histories.last, None], at_last, np.eye(graph.size)[recorded[histories.last]])
    recorded = np.where(closed, at_last.argmax(axis=1)[histories.subject], recorded)
    return Changes(moments, recorded, opening, process.states, endings, closing)


def tallied(
    process: StateProcess[StateGraph],
    cohort: LocalCohort,
    params: Floats,
    by: Hashable | None,
    cuts: Floats,
    turn: float,
    stays: Stays | None = None,
) -> pd.DataFrame:
    """Changes of record, by band of the time since the row before, and by whether that row came after ``turn``.

    A change seen at its exact time chose the length of its own gap. So it is banded, if at all, by the length of the
    stay that it ends, and by when that began.
    """
    histories = cohort.histories
    size = process.setup.size
    moments = state_counts(process, cohort, params, stays)[0]
    row = moments.row
    source = moments.source
    slack = 1 + 1e-9
    timed = np.tile(np.isin(np.arange(size), process.setup.exact), (len(row), 1))
    if cohort.continuous is not None:
        timed[cohort.continuous[row]] = True
    band = np.where(timed, len(cuts), np.searchsorted(cuts * slack, histories.gap[row])[:, None])
    period = (since_entry(histories)[row - 1, None] > turn * slack).astype(np.int64)
    if stays is not None:
        began = _stay_began(histories, last_record(histories, size))[row - 1]
        length = ((moments.time - began)[:, None] > stays.cuts[source] * slack).sum(axis=1)
        late = began - histories.time[histories.first][histories.subject[row]] > stays.turn[source] * slack
        band = np.where(timed, len(cuts) + 1 + length[:, None], band)
        period = np.where(timed, 2 + late[:, None], period)
    periods = [f"up to {turn:.4g}", "later", "stay began early", "stay began late"]
    bands = [*(f"up to {cut:.4g}" for cut in cuts), "other", "short stay", "middling stay", "long stay"]
    cell = (((source[:, None] * size + np.arange(size)) * len(periods) + period) * len(bands) + band).ravel()
    names = ["from", "to", "last row since entry", "gap"]
    labels = pd.MultiIndex.from_product([process.states, process.states, periods, bands], names=names)
    counts = {"observed": moments.observed.ravel(), "expected": moments.expected.ravel()}
    return tally(cohort, by, np.repeat(row - 1, size), cell, labels, counts)  # by the group in which a gap began


def transitions(
    process: StateProcess[StateGraph], cohort: Cohort, params: Floats, by: Hashable | None, subset: Subset = None
) -> pd.DataFrame:
    return added_up(cohort, by, lambda part: tallied(process, part, params, by, np.zeros(0), np.inf), subset).droplevel(
        [-2, -1]
    )


def cells(
    process: StateProcess[StateGraph], fitted: LocalCohort, cohort: LocalCohort, params: Floats, by: Hashable | None
) -> pd.DataFrame:
    own = fitted.histories
    graph = process.setup
    watched = fitted.continuous
    timed = timed_changes(fitted)
    weight = own.weight[own.subject]
    since = since_entry(own)
    visits = np.flatnonzero((own.gap > 0) & ~(timed if watched is None else timed | watched))
    cuts = np.unique(_quantiles(own.gap[visits], weight[visits], _THIRDS))
    turn = _quantiles(since[visits - 1], weight[visits], [0.5]).item()
    recorded = last_record(own, graph.size)
    began = _stay_began(own, recorded)
    stays = Stays(np.empty((graph.size, 2)), np.empty(graph.size))
    for state in range(graph.size):
        rows = np.flatnonzero(timed & (np.roll(recorded, 1) == state))
        length = own.time[rows] - began[rows - 1]
        stays.cuts[state] = _quantiles(length, weight[rows], _THIRDS)
        stays.turn[state] = _quantiles(since[rows] - length, weight[rows], [0.5]).item()
        if weight[rows].sum() < _WORTH_BANDING:
            stays.cuts[state] = stays.turn[state] = np.inf
    return added_up(cohort, by, lambda part: tallied(process, part, params, by, cuts, turn, stays))


def _quantiles(values: Floats, weight: Floats, levels: list[float]) -> Floats:
    """The quantiles of the values, each repeated by its weight; infinite if there are none."""
    order = np.argsort(values)
    passed = np.cumsum(weight[order])
    return np.asarray(np.append(values[order], np.inf)[np.searchsorted(passed, np.multiply(levels, weight.sum()))])
