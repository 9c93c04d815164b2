"""Histories drawn from a multi-state model, one round of visits at a time."""

from typing import Any

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.multistate.likelihood import MultiStateLikelihood, record_chances
from msscreen.panel.event_times import Clock, draw
from msscreen.panel.likelihood import make_queries


def simulate_states(
    likelihood: MultiStateLikelihood, params: Floats, rng: np.random.Generator
) -> tuple[Ints, Ints, Floats, Ints]:
    """By new row: its subject, the place in her schedule that it copies, its time and its code."""
    clock, sample, graph = Clock(likelihood, params), likelihood.sample, likelihood.setup
    first, size = sample.start[:-1], graph.size
    if graph.initial == "conditional":
        state: Ints = sample.record[first].astype(np.int64) % size
    else:
        admitted = graph.any_state if graph.origin is None else graph.any_transient
        state = draw(rng, likelihood.ending_function(make_queries(first, first, admitted, 0.0))(params))
    exact, misread = np.isin(np.arange(size), graph.exact), graph.matrix(graph.errors).any(axis=1)
    watched = np.zeros(len(sample.time), dtype=bool) if sample.continuous is None else sample.continuous
    source, target = np.array(graph.transitions).T
    who, found = np.arange(len(first)), list[tuple[Any, ...]]()

    def record(subjects: Ints, rows: Ints, step: int, time: Floats, on_schedule: bool) -> None:
        truth, planned, holding = state[subjects], sample.record[rows], rows if on_schedule else rows - 1
        odds = np.reshape(
            [clock.value(len(source) + each, holding) for each in range(len(graph.chance_blocks))], (-1, len(rows))
        )
        code = draw(rng, record_chances(graph, likelihood.layout, odds)[np.arange(len(rows)), truth])
        code = np.where((planned >= size) & (planned < 2 * size), truth, code)
        censored = (planned >= 2 * size) & graph.allows[planned, truth] & on_schedule
        found.append((subjects, np.full(len(rows), step), time, np.where(censored, planned, code)))

    for step in range(likelihood.longest):
        who = who[sample.lengths[who] > step]
        moving, since = who[: len(who) if step else 0], sample.time[first[who] + step - 1][: len(who) if step else 0]
        while len(moving):
            row = first[moving] + step
            arrivals = np.full((len(source), len(moving)), np.inf)
            for each in range(len(source)):
                able = state[moving] == source[each]
                arrivals[each, able] = clock.arrival(each, row[able] - 1, since[able], rng.exponential(size=able.sum()))
            jumped = arrivals.min(axis=0) < sample.time[row]
            moving, row, since = moving[jumped], row[jumped], arrivals.min(axis=0)[jumped]
            state[moving] = target[arrivals.argmin(axis=0)[jumped]]
            if (seen := watched[row] | exact[state[moving]]).any():
                record(moving[seen], row[seen], step, since[seen], on_schedule=False)
                who = np.setdiff1d(who, moving[seen & ~graph.transient[state[moving]]], assume_unique=True)
        if len(who):
            record(who, first[who] + step, step, sample.time[first[who] + step], on_schedule=True)
        who = who[(graph.transient | misread)[state[who]]]
    subject, place, time, code = (np.concatenate(each) for each in zip(*found, strict=True))
    return subject, place, time, code
