"""Observed and expected curves over the time since entry, and the table of observed transitions."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, Numbers
from msscreen.base.covariate_values import times_of
from msscreen.data.histories import Histories
from msscreen.panel.checks import aalen_johansen
from msscreen.panel.checks.expected import Changes, ExpectedCounts, groups_of
from msscreen.panel.cohort import PART_ROWS, LocalCohort
from msscreen.panel.process import StateProcess


def _pooled(changes: Changes) -> Changes:
    """The changes that end a history, with all who are still at risk in one pool."""
    moments = changes.moments
    records = np.arange(len(changes.names))
    endings = changes.endings
    pool = np.setdiff1d(records, endings)[0]
    ends = np.isin(records, endings)
    moments = ExpectedCounts._make(each[~ends[moments.source]] for each in moments)
    observed = moments.observed * ends
    expected = moments.expected * ends
    moments = moments._replace(source=np.full(len(observed), pool), observed=observed, expected=expected)
    return changes._replace(moments=moments, opening=np.where(ends[changes.opening], changes.opening, pool))


def _how_each_ends(histories: Histories, changes: Changes) -> tuple[Floats, Floats]:
    """Each subject's time from entry to an ending or her last row, and her share in each ending."""
    ended = np.where(np.isin(changes.recorded, changes.endings), histories.time, np.inf)
    end = np.minimum(np.minimum.reduceat(ended, histories.first), histories.time[histories.last])
    last = np.eye(len(changes.names))[changes.recorded[histories.last]] if changes.closing is None else changes.closing
    return end - histories.time[histories.first], last[:, changes.endings]


def observed_and_expected(
    process: StateProcess[Any],
    cohort: LocalCohort,
    params: Floats,
    times: Numbers | None,
    by: Hashable | None,
    endings_only: bool,
) -> pd.DataFrame:
    """The share with each last record at ``times`` since entry; or the cumulative incidence of each ending."""
    histories = cohort.histories
    follow_up = histories.time[histories.last] - histories.time[histories.first]
    if times is None:  # the last few subjects make the curves jump
        order = np.argsort(follow_up)
        passed = np.cumsum(histories.weight[order]) / histories.weight.sum()
        times = np.unique(np.linspace(0, follow_up[order][np.searchsorted(passed, 0.98)], 101))
    times = times_of("times", times, 0.0)
    timeline = aalen_johansen.Timeline(follow_up.max(), rough=cohort.rows > PART_ROWS)
    group, groups = groups_of(histories, by)

    flows = dict[int, aalen_johansen.Flows]()
    openings = []
    ends = []
    for subjects, part in cohort.in_parts():
        changes = process.changes(part, params)
        if endings_only and not changes.endings:
            raise ValueError("The model has no absorbing state, so no cumulative incidence. Use check_prevalence.")
        unknown = changes.opening < 0
        if unknown.any():
            raise ValueError(
                f"The first row is a censor code for {part.histories.named(unknown)}. Leave those rows out."
            )
        changes = changes._replace(moments=aalen_johansen.spread_out(changes.moments))
        changes = _pooled(changes) if endings_only else changes
        openings.append(changes.opening)
        ends.append(_how_each_ends(part.histories, changes))
        member = group[subjects][part.histories.subject[changes.moments.row]]
        for number in np.unique(group[subjects]):
            moments = ExpectedCounts._make(each[member == number] for each in changes.moments)
            found = aalen_johansen.flows_of(timeline, part.histories, moments)
            flows[number] = aalen_johansen.summed(flows[number], found) if number in flows else found

    names = changes.names
    tables = {}
    shown = changes.endings if endings_only else list(range(len(names)))
    opening = np.concatenate(openings)
    durations, causes = (np.concatenate(each) for each in zip(*ends, strict=True))
    for number, label in enumerate(groups):
        own = group == number
        weight = histories.weight[own]
        at_entry = np.bincount(opening[own], weight, len(names)).astype(float)
        pair = aalen_johansen.product_limits(timeline, flows[number], at_entry, times)
        observed, expected = (each[:, shown] for each in pair)
        if endings_only:
            ticks = timeline.ticks(durations[own])
            observed = aalen_johansen.competing_risks(ticks, causes[own], weight, timeline.ticks(times))
        index = pd.MultiIndex.from_product([times, [names[each] for each in shown]], names=["t", "state"])
        tables[label] = pd.DataFrame({"observed": observed.ravel(), "expected": expected.ravel()}, index)
        tables[label][np.repeat(timeline.ticks(times) > timeline.ticks(follow_up[own]).max(), len(shown))] = np.nan
    return tables["all"] if by is None else pd.concat(tables, names=[by])


def transition_counts(process: StateProcess[Any], cohort: LocalCohort) -> pd.DataFrame:
    """How often each record (rows) is followed by each (columns)."""
    histories = cohort.histories
    own = {str(each): each for each in (*process.states, *getattr(process.setup, "censor", ()))}
    codes, names = pd.factorize(np.array(process.scheme.labels, dtype=object))
    record = codes[histories.record]
    follows = histories.subject[1:] == histories.subject[:-1]
    weight = cohort.freq_weights[histories.subject[1:]] * follows
    counts = np.bincount(record[:-1] * len(names) + record[1:], weight, len(names) ** 2).reshape(len(names), -1)
    index = pd.Index([own.get(name, name) for name in names])
    seen = np.unique(record)
    table = pd.DataFrame(counts.astype(np.int64), index.rename("from"), index.rename("to")).iloc[seen, seen]
    return table[table.any(axis=1)]
