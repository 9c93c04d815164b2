"""What the rows of a multi-state history say of how it was observed, and of how it ended."""

from typing import Any

import numpy as np

from msscreen._common import Bools, Ints
from msscreen.data import columns
from msscreen.data.histories import Histories
from msscreen.exceptions import DataWarning, warn
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.panel.cohort import Cohort
from msscreen.panel.engine import Endings, PanelEngine


def flag(histories: Histories, name: Any, role: str) -> Bools:
    if name is None or isinstance(name, bool):
        return np.full(len(histories.time), bool(name))
    result: Bools = columns.flags(columns.column(histories.frame, name, role)) == 1
    return result


def only(graph: StateGraph, states: Any) -> Bools:
    """The codes that can stand for none but these states."""
    return np.asarray(~np.delete(graph.allows, states, axis=1).any(axis=1))


def last_record(histories: Histories, size: int) -> Ints:
    """The state last recorded on or before each row, passing over censor codes; -1 if there is none yet."""
    latest = np.maximum.accumulate(np.where(histories.record < 2 * size, np.arange(len(histories.time)), -1))
    return np.where(latest >= histories.first[histories.subject], histories.record[latest] % size, -1)


def timed_changes(engine: PanelEngine[StateGraph]) -> Bools:
    """The rows that are there because the state changed at that very time."""
    assert isinstance(engine.likelihood, MultiStateLikelihood)
    return engine.likelihood.jumps


def endings(cohort: Cohort, graph: StateGraph) -> Endings:
    """Absorption ends a history. So does a record after which most who would have been seen again were not.

    The yardstick is how often the commonest record is followed by another row, at the same place in a history.
    """
    histories = cohort.histories
    size = graph.size
    record = np.where(histories.record < 2 * size, histories.record % size, histories.record)
    weight = cohort.copies[histories.subject]
    final = only(graph, ~graph.transient)
    step = np.arange(len(record)) - histories.first[histories.subject]
    goes_on = step < histories.lengths[histories.subject] - 1
    usual = np.bincount(record, weight * goes_on * (record < size)).argmax()
    among = weight * (record == usual)
    yardstick = np.bincount(step, among * goes_on) / np.maximum(np.bincount(step, among), 1)
    seen, due = (np.bincount(record, weight * each, len(final)) for each in (goes_on, yardstick[step]))
    stops = (seen < due / 2) & (due >= 3) & ~final
    stops[2 * size :] &= ~graph.allows[2 * size :, usual]  # such a code marks the planned end of follow-up
    labels = outcome_labels(graph)
    stopping = {labels[code]: 1 - seen[code] / due[code] for code in np.flatnonzero(stops)}
    ended = final[histories.record[histories.last]] | stops[record[histories.last]]
    return Endings(ended, graph.timed[record] & (step > 0), stopping)


def outcome_labels(graph: StateGraph) -> Any:
    """What the outcome column holds for each code."""
    return np.array([*graph.states * 2, None, None, *graph.censor], dtype=object)


def warn_of_mixed_ties(histories: Histories, continuous: Bools, graph: StateGraph) -> None:
    """The first of the rows at one time says how the gap before them was observed."""
    later = np.ones(len(continuous), dtype=bool)
    later[histories.first] = False
    tied = later & np.roll(later, 1) & (histories.gap == 0) & ~graph.timed[histories.record]
    if (mixed := tied & (continuous != np.roll(continuous, 1))).any():
        warn(
            f"Rows that share a time disagree on {graph.continuous!r}, for "
            f"{histories.named(histories.any_row(mixed))}. The row listed first says how the gap before them was "
            "observed, so the order of rows matters. Give such rows the same value.",
            DataWarning,
        )
