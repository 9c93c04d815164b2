"""Histories drawn from a multi-state model, one round of visits at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.multistate.markers import Readings
from msscreen.multistate.measurements import in_state
from msscreen.multistate.rows import only
from msscreen.panel.event_times import Clock, draw, jumps
from msscreen.panel.likelihood import make_queries


def _repeatable(graph: StateGraph) -> Bools:
    """The censor codes that can be given whenever the truth is in their set, and an ordinary record otherwise.

    If a wrong record crosses the edge of the set, that ordinary record would say more than the likelihood reads in it.
    """
    crossed = np.zeros(len(graph.allows), dtype=bool)
    for truth, recorded in graph.errors:
        crossed |= graph.allows[:, truth] != graph.allows[:, recorded]
    return (np.arange(len(crossed)) >= 2 * graph.size) & ~crossed


def simulate_states(
    likelihood: MultiStateLikelihood, continuous: Bools | None, known: Bools, params: Floats, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats, Ints, Ints]:
    """By new row: its subject, the place in her schedule that it copies, its time, its code and the true state.

    The likelihood lets follow-up depend on the records alone, so a history ends only at one that proves absorption.
    """
    clock = Clock(likelihood, params)
    sample = likelihood.sample
    graph = likelihood.setup
    first = sample.start[:-1]
    size = graph.size
    hidden = graph.hidden
    if graph.initial == "conditional":
        state: Ints = hidden.entrances[sample.record[first] % size]
    else:
        admitted = graph.any_state if graph.origin is None else graph.any_transient
        state = draw(rng, likelihood.ending_function(make_queries(first, first, admitted, 0.0))(params))
    exact = np.isin(np.arange(size), graph.exact)
    final = only(graph, ~graph.transient)
    repeatable = _repeatable(graph)
    ended = np.zeros(len(first), dtype=bool)
    watched = np.zeros(len(sample.time), dtype=bool) if continuous is None else continuous
    who = np.arange(len(first))
    found = list[tuple[Any, ...]]()

    def record(subjects: Ints, rows: Ints, step: int, time: Floats, on_schedule: bool) -> None:
        truth = hidden.shown[state[subjects]]
        planned = sample.record[rows]
        holding = rows if on_schedule else rows - 1
        code = draw(rng, likelihood.chances(clock, holding)[np.arange(len(rows)), truth])
        code = np.where(known[rows], truth + size, code)
        code = np.where(repeatable[planned] & graph.allows[planned, truth] & on_schedule, planned, code)
        ended[subjects] = final[code]
        found.append((subjects, np.full(len(rows), step), time, code, truth))

    for step in range(likelihood.longest):
        who = who[(sample.lengths[who] > step) & ~ended[who]]
        waiting = who[: len(who) if step else 0]
        before = hidden.shown[state]
        for moving, row, since in jumps(hidden, clock, sample.time, state, waiting, first[waiting] + step, rng):
            now = hidden.shown[state[moving]]
            seen = (watched[row] | exact[now]) & (now != before[moving])
            before[moving] = now
            if seen.any():
                record(moving[seen], row[seen], step, since[seen], on_schedule=False)
        who = who[~ended[who]]
        if len(who):
            record(who, first[who] + step, step, sample.time[first[who] + step], on_schedule=True)
    subject, place, time, code, truth = (np.concatenate(each) for each in zip(*found, strict=True))
    return subject, place, time, code, truth


def simulate_markers(
    likelihood: MultiStateLikelihood,
    params: Floats,
    planned: Sequence[Readings],
    row: Ints,
    truth: Ints,
    rng: np.random.Generator,
) -> dict[Any, Any]:
    """Each marker's column, drawn where it was ``planned`` if that state has it. ``row`` is the likelihood's."""
    predictors = Clock(likelihood, params).predictors
    columns = {}
    for marker, readings in zip(likelihood.setup.markers, planned, strict=True):
        value = np.full(len(row), np.nan)
        for state in marker.blocks:
            own = np.flatnonzero(readings.taken & (truth == state))
            if len(own):
                _, linear, spread = in_state(likelihood.rates, predictors, marker, state, row[own])
                value[own] = marker.family.distribution(readings.trials[own], linear, spread).rvs(random_state=rng)
        columns[marker.column] = marker.as_given(value)
    return columns
