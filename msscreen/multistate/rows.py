"""What the rows of a multi-state history say of how it was observed, and of how it ended."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Ints
from msscreen._messages import Message
from msscreen.data import columns
from msscreen.data.histories import Histories
from msscreen.exceptions import DataWarning, warn
from msscreen.formula.blocks import Block
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.process import Endings, StateProcess
from msscreen.panel.sample import Sample
from msscreen.panel.subjects import apply_block, filled


def flag(histories: Histories, name: Any, role: str) -> Bools:
    """By row, the value of a boolean column; or of ``name`` itself, if that is True, False or None."""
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


def timed_changes(cohort: LocalCohort) -> Bools:
    """The rows that are there because the state changed at that very time."""
    assert isinstance(cohort.likelihood, MultiStateLikelihood)
    return cohort.likelihood.jumps


def endings(cohort: LocalCohort, graph: StateGraph) -> Endings:
    """Absorption ends a history. So does a record after which most who would have been seen again were not.

    The yardstick is how often the commonest record is followed by another row, at the same place in a history.
    """
    histories = cohort.histories
    size = graph.size
    record = np.where(histories.record < 2 * size, histories.record % size, histories.record)
    weight = cohort.freq_weights[histories.subject]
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
    return np.array([*graph.states * 2, "any", "transient", *graph.censor], dtype=object)


def warn_of_mixed_ties(histories: Histories, continuous: Bools, graph: StateGraph) -> None:
    """The first of the rows at one time says how the gap before them was observed."""
    later = np.ones(len(continuous), dtype=bool)
    later[histories.first] = False
    tied = later & np.roll(later, 1) & (histories.gap == 0) & ~graph.timed[histories.record]
    mixed = tied & (continuous != np.roll(continuous, 1))
    if mixed.any():
        message = Message.of(
            "Rows that share a time disagree on {name!r}, for {subjects}. The row listed first says how the gap "
            "before them was observed, so the order of rows matters. Give such rows the same value.",
            name=graph.continuous,
            subjects=histories.named(histories.any_row(mixed)),
        )
        warn(message, DataWarning)


def error_blocks(process: StateProcess[StateGraph]) -> list[Block]:
    """The blocks of wrong records that have covariates."""
    graph = process.setup
    blocks = [process.layout.blocks[name] for name, pair in graph.chance_blocks.items() if pair in graph.errors]
    return [block for block in blocks if block.variables]


def covariates_throughout(process: StateProcess[StateGraph], cohort: LocalCohort) -> pd.DataFrame:
    """The data, in which a row that lacks a covariate of a wrong record takes the nearest that was given."""
    histories = cohort.histories
    frame = histories.frame.reset_index(drop=True)
    for name in {variable for block in error_blocks(process) for variable in block.variables}:
        frame[name] = frame[name].take(histories.nearest(frame[name].notna().to_numpy())).reset_index(drop=True)
    return frame


def sample_with_errors_throughout(process: StateProcess[StateGraph], cohort: LocalCohort) -> Sample:
    """The sample with the chances of a wrong record on every row, even where the likelihood has no use for them.

    Simulation and the checks of fit ask what else could have been recorded at a death, or at a censor code.
    """
    sample = cohort.sample()
    patterns = dict(sample.patterns)
    visits = replace(cohort.histories, frame=covariates_throughout(process, cohort))
    for block in error_blocks(process):
        with suppress(ValueError):  # such a row may hold a level that has no coefficient
            patterns[block.name] = apply_block(block, filled(process.recipe, visits, block.name), visits)
    return replace(sample, patterns=patterns)
