"""Observed against expected cancers, at screens and between them."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Bools, Floats, Ints, Numbers, listing
from msscreen._messages import Message
from msscreen.base.covariate_values import times_of
from msscreen.data import events
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import Histories
from msscreen.data.limits import MOST_CUTS
from msscreen.kernels import codes
from msscreen.kernels.quadrature import gauss
from msscreen.panel.checks.expected import (
    Changes,
    ExpectedCounts,
    Subset,
    added_up,
    at_rows,
    joined,
    later_rows,
    row_groups,
    tally,
)
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.likelihood import make_queries
from msscreen.panel.process import StateProcess
from msscreen.panel.sample import Sample
from msscreen.screening.decoding import log_masses
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.stages.graph import in_stage
from msscreen.screening.stages.likelihood import StagedLikelihood
from msscreen.screening.stages.scheme import UNKNOWN, stages_of
from msscreen.screening.visits import screens_of

_CLEARED = codes.NEGATIVE, codes.REMOVED
_NODES = 3
_OUTCOMES = len(events.OUTCOMES)  # the columns of moments. After them comes each stage's part of the cancers
_CERTAIN = 25.0  # the log odds against a cancer that leave no trace of it in any count
_SHORT = 12  # rows: a history that is as quickly replayed whole
_GLANCE = 2000  # subjects
_TESTED_ROUNDS = 6  # later rounds share the last cell of the Pearson-type test


def last_screen(histories: Histories) -> Floats:
    """The time of each row's latest earlier screen; NaN if there is none."""
    rows = np.arange(len(histories.time))
    latest = np.r_[-1, np.maximum.accumulate(np.where(np.isin(histories.record, _CLEARED), rows, -1))[:-1]]
    return np.where(latest >= histories.first[histories.subject], histories.time[latest], np.nan)


def _places(setup: ScreeningSetup, event: int) -> Ints:
    """The places among the lesions of those that an event tells apart."""
    if event == codes.REMOVED:
        return np.arange(len(setup.precursors))
    return len(setup.precursors) + np.arange(len(setup.cancers) if setup.on_a_graph else 0)


def _stage_seen(setup: ScreeningSetup, cohort: LocalCohort, rows: Ints, event: int) -> Bools:
    """Whether each of these rows records each of those, as (rows, stages)."""
    if not setup.on_a_graph:
        return np.zeros((len(rows), 0), dtype=bool)
    return np.asarray(stages_of(setup, cohort.histories)[rows, None] == _places(setup, event))


def _any_and_each_stage(setup: ScreeningSetup, event: int) -> list[int]:
    return [int(in_stage(event, stage)) for stage in (-1, *_places(setup, event))]


def screen_counts(
    process: StateProcess[ScreeningSetup], cohort: LocalCohort, params: Floats, event: int = codes.SCREEN_DETECTED
) -> ExpectedCounts:
    """Observed and expected cancers, or else removals, at each screen. One is found if any of its tests is positive."""
    histories = cohort.histories
    screens = screens_of(cohort.histories)
    observed, expected = np.zeros((2, len(screens.last), _OUTCOMES + len(_places(process.setup, event))))
    observed[:, 1] = histories.record[screens.last] == event
    observed[:, _OUTCOMES:] = observed[:, [1]] * _stage_seen(process.setup, cohort, screens.last, event)
    chances = _detection(process, cohort, params, screens.rows, screens.number, event)
    expected[:, 1] = chances[:, 0]
    expected[:, _OUTCOMES:] = chances[:, 1:]
    moments = at_rows(histories, screens.last, np.zeros_like(screens.last), observed, expected)
    return moments._replace(leaving=np.zeros(len(screens.last)))


def _detection(
    process: StateProcess[ScreeningSetup], cohort: LocalCohort, params: Floats, rows: Ints, number: Ints, event: int
) -> Floats:
    """The chance (screens, 1 + stages) that each ends in an event, and that it does so in each stage.

    It is worked out from the tests' ``rows``, and the ``number`` of the screen of each.
    """
    sample = None
    endings = _any_and_each_stage(process.setup, event)
    if (np.diff(number) == 0).any():  # each test's chance is then wanted after negatives, whatever was really seen
        sample = cohort.subjects.sample()
        screens = screens_of(sample)
        record = sample.record.copy()
        record[np.setdiff1d(screens.rows, screens.last)] = codes.NEGATIVE
        sample = replace(sample, record=record)
    time = cohort.histories.time[rows]
    chance = np.fmin(
        _conditional(process, cohort, params, rows, time, endings + [codes.NEGATIVE] * bool(sample), sample)[0], 1.0
    )
    found = np.zeros((number.max(initial=-1) + 1, len(endings)))
    clear = np.ones((len(found), 1))
    place = np.arange(len(rows))
    turn = place - np.searchsorted(number, number)
    for now in (place[turn == each] for each in range(turn.max(initial=-1) + 1)):
        found[number[now]] += clear[number[now]] * chance[now, : len(endings)]
        clear[number[now]] *= chance[now, -1:]
    return found


def prevalent_excess(process: StateProcess[ScreeningSetup], cohort: LocalCohort, params: Floats) -> str:
    """What to say if first screens found far more cancers than can have arisen since entry."""
    histories = cohort.histories
    screens = screens_of(cohort.histories)
    opening = np.flatnonzero(np.diff(screens.subject, prepend=-1))
    weight = histories.weight[screens.subject[opening]]
    event = codes.REMOVED if process.setup.precursors else codes.SCREEN_DETECTED
    found = histories.record[screens.last[opening]] == event
    if not found.any():
        return ""
    size = weight / cohort.freq_weights[screens.subject[opening]]
    seen = float(weight[found].sum())
    # A part of a large cohort says closely enough what is expected, unless the excess is near the limit or beyond.
    for step in dict.fromkeys([len(opening) // _GLANCE + 1, 1]):
        part = opening[::step]
        leeway = 1.0 if step == 1 else 1.1
        own = np.isin(screens.number, part)
        number = np.searchsorted(part, screens.number[own])
        chances = _detection(process, cohort, params, screens.rows[own], number, event)[:, 0]
        expected = weight[::step] * chances * weight.sum() / weight[::step].sum()
        variance = max(float((size[::step] * expected).sum()), float((size * weight)[found].sum()))
        due = float(expected.sum())
        if seen * leeway < 1.25 * due or seen * leeway - due < 4 * np.sqrt(variance):
            return ""
    return (
        f"First screens found {seen / due:.1f} times as many cancers as the fit expects. initial='healthy' says that "
        "nobody had one at her first row, and the data contradict that. Use another initial, or prevalence='1'."
    )


def _conditional(
    process: StateProcess[ScreeningSetup],
    cohort: LocalCohort,
    params: Floats,
    row: Ints,
    time: Floats,
    endings: list[int],
    sample: Sample | None = None,
) -> tuple[Floats, Floats]:
    """The chance or hazard (rows, endings) of each ending, given undiagnosed until then; and the log chance of that."""
    log_mass = np.zeros((len(row), 1 + len(endings)))
    first = _remembered_from(process, cohort, params)[row]
    shortened = first > cohort.histories.first[cohort.histories.subject[row]]
    for healthy in np.unique(shortened):
        own = shortened == healthy
        queries = make_queries(first[own, None], row[own, None], np.array([codes.NO_TEST, *endings]), time[own, None])
        log_mass[own] = log_masses(process, cohort, queries, sample, healthy=healthy)(params).reshape(own.sum(), -1)
    return np.exp(log_mass[:, 1:] - log_mass[:, :1]), log_mass[:, 0]


def _remembered_from(process: StateProcess[ScreeningSetup], cohort: LocalCohort, params: Floats) -> Ints:
    """For each row, an earlier one at which the subject was as good as certain to be healthy; or else her first.

    A cancer that began before it would have been missed by every screen since. Replaying a history from there, and
    not from its start, keeps the work in proportion to the number of rows.
    """
    histories = cohort.histories
    layout = process.layout
    entry = histories.first[histories.subject]
    if histories.lengths.max() <= _SHORT or process.setup.precursors:
        return np.asarray(entry)

    def chance(name: str) -> Floats:
        if not layout.blocks[name].design:
            return np.full(len(entry), layout.blocks[name].fixed)
        design, number = cohort.patterns[name]
        return np.asarray(special.expit(layout.linear_predictor(name, design, params))[number])

    # A growing sensitivity is at least half its top after one half-time.
    place = layout.extra("sensitivity")
    half_time = params[place] if place >= 0 else 0.0
    found = np.min([chance(name) for name in process.setup.named("sensitivity")], axis=0) / (2 if half_time else 1)
    evidence = np.log1p(-chance("false_positive").clip(0.0, 0.999)) - np.log1p(-found.clip(0.0, 0.999))
    opens = histories.gap > 0  # a visit's later tests may depend on its first
    total = np.cumsum(np.where(opens & (histories.record == codes.NEGATIVE), evidence.clip(0.0), 0.0))
    visit = np.maximum.accumulate(np.where(opens | (entry == np.arange(len(entry))), np.arange(len(entry)), 0))
    enough = np.maximum(np.searchsorted(total, total[np.maximum(visit - 1, 0)] - _CERTAIN) - 1, entry)
    clock = np.cumsum(histories.gap)
    grown = np.minimum(np.searchsorted(clock, clock[enough] - half_time, side="right") - 1, enough)
    return np.asarray(np.maximum(visit[np.maximum(grown, 0)], entry))


def gap_counts(
    process: StateProcess[ScreeningSetup], cohort: LocalCohort, params: Floats, cuts: Floats, deaths: bool
) -> ExpectedCounts:
    """Clinical cancers, and perhaps deaths, between rows. Gaps are cut at these times since the last screen.

    A cancer known only to lie in a gap is shared out over it, as is its time at risk, by the model's density.
    """
    if not process.setup.interval_cancers:
        raise ValueError("With interval_cancers=False nothing is seen between screens. Use check_screens.")
    histories = cohort.histories
    record = cohort.histories.record
    later = later_rows(histories)
    begin, end = histories.time[later - 1, None], histories.time[later, None]
    edges = np.hstack([begin, np.fmin(np.fmax(last_screen(histories)[later, None] + cuts, begin), end), end])
    gap, part = np.nonzero(np.diff(edges, axis=1) > 0)
    nodes, weights = gauss(_NODES)
    width = np.diff(edges, axis=1)[gap, part, None]
    row = np.repeat(later[gap], _NODES)
    time = (edges[gap, part, None] + width * nodes).ravel()
    endings = _any_and_each_stage(process.setup, codes.CLINICAL)
    if deaths:
        endings.append(codes.DEATH)
    likelihood = cohort.fresh_likelihood()
    if isinstance(likelihood, StagedLikelihood):
        likelihood.calibrate(params)
        hazards, log_alive = likelihood.hazards(params, row, time, endings)
    else:
        hazards, log_alive = _conditional(process, cohort, params, row, time, endings)
    observed, expected = np.zeros((2, len(row), _OUTCOMES + len(_places(process.setup, codes.CLINICAL))))
    columns = [2, *range(_OUTCOMES, observed.shape[1]), 3][: len(endings)]
    expected[:, columns] = hazards * (width * weights).reshape(-1, 1)
    undated = np.flatnonzero(record[row] == codes.CLINICAL_BY)
    if len(undated):
        _, heads, case = np.unique(row[undated], return_index=True, return_inverse=True)
        stage = _stage_seen(process.setup, cohort, row[undated], codes.CLINICAL)
        density = np.where(stage.any(axis=1), (expected[undated, _OUTCOMES:] * stage).sum(axis=1), expected[undated, 2])
        density *= np.exp(log_alive[undated] - log_alive[undated][heads][case])
        observed[undated, 2] = share = density / np.bincount(case, density)[case]
        observed[undated, _OUTCOMES:] = share[:, None] * stage
        expected[undated] *= (1 + case - np.cumsum(share) + share / 2)[:, None]

    dated = later[record[later] != codes.CLINICAL_BY]
    seen = np.zeros((len(dated), observed.shape[1]))
    seen[:, 2] = record[dated] == codes.CLINICAL
    seen[:, 3] = record[dated] == codes.DEATH
    seen[:, _OUTCOMES:] = seen[:, [2]] * _stage_seen(process.setup, cohort, dated, codes.CLINICAL)
    middle = (edges[gap, part, None] + width * (np.cumsum(weights) - weights / 2)).ravel()
    return joined(
        ExpectedCounts(row, middle, (width * weights).ravel(), np.zeros_like(row), observed, expected, observed[:, 2]),
        at_rows(histories, dated, np.zeros_like(dated), seen, np.zeros_like(seen)),
    )


def changes(process: StateProcess[ScreeningSetup], cohort: LocalCohort, params: Floats) -> Changes:
    cuts = process.facts.typical_gap * 2.0 ** np.arange(5)
    moments = joined(
        screen_counts(process, cohort, params),
        gap_counts(process, cohort, params, cuts, "death" in process.layout.blocks),
    )
    names = [name for name in events.OUTCOMES if name != "death" or name in process.layout.blocks]
    moments = moments._replace(observed=moments.observed[:, : len(names)], expected=moments.expected[:, : len(names)])
    opening = np.zeros(len(cohort.histories.ids), dtype=np.int64)  # the first screen is a change like any other
    return Changes(moments, events.OUTCOME_OF[cohort.histories.record], opening, names, list(range(1, len(names))))


def merged(cohort: LocalCohort, by: Hashable | None) -> LocalCohort:
    """The cohort with like subjects as one, which gives the same counts. Most of a trial's histories are alike."""
    histories = cohort.histories
    sample = cohort.sample()
    patterns = [number for design, number in sample.patterns.values() if len(design) > 1]
    group = row_groups(histories, by)[0]
    same_rows = sample.alike([histories.time.view(np.uint64), histories.record, group, *patterns])[0]
    sampling_weight = histories.weight / cohort.freq_weights
    number, first = distinct_rows([same_rows, sampling_weight], cohort.units)
    if 2 * len(first) > cohort.units:
        return cohort
    weight = np.bincount(number, histories.weight).astype(np.float64)
    freq_weights = np.bincount(number, cohort.freq_weights).astype(np.float64)
    return cohort.of(cohort.subjects.take(first).weighted(weight, freq_weights))


def _share_unstaged(setup: ScreeningSetup, cohort: Cohort, kinds: list[int]) -> float:
    """The share of these kinds of event whose stage is unknown."""

    def weights(shard: LocalCohort) -> Floats:
        histories = shard.histories
        rows = screens_of(histories).last if kinds == [codes.REMOVED] else histories.last
        weight = histories.weight[histories.subject[rows]] * np.isin(histories.record[rows], kinds)
        return np.array([weight @ (stages_of(setup, histories)[rows] < 0), weight.sum()])

    if not setup.on_a_graph:
        return 0.0
    unstaged, everybody = np.sum(cohort.each(weights), axis=0)
    return float(unstaged / everybody) if unstaged else 0.0


def _check_groups(process: StateProcess[ScreeningSetup], histories: Histories, by: Hashable | None) -> None:
    """Refuse groups that follow from what was found, or that split a screen."""
    if by is None:
        return
    if by in (process.recipe.outcome, *process.scheme.also_seen):
        raise ValueError(f"Column {by!r} says what was found, so it cannot define groups. Use a covariate.")
    screens = screens_of(histories)
    group = row_groups(histories, by)[0]
    split = np.zeros(len(group), dtype=bool)
    split[screens.rows] = group[screens.rows] != group[screens.last][screens.number]
    if split.any():
        raise ValueError(
            Message.of(
                "Column {name!r} differs between the tests of one visit for {subjects}, but a visit is counted once, "
                "whichever test finds the cancer. Use a column that describes the whole visit.",
                name=by,
                subjects=histories.named(histories.any_row(split)),
            )
        )


def _cancers(
    process: StateProcess[ScreeningSetup],
    cohort: LocalCohort,
    by: Hashable | None,
    moments: ExpectedCounts,
    cell: Ints,
    labels: pd.Index,
    others: dict[str, Floats],
    lost: float,
    event: int,
) -> pd.DataFrame:
    """The events of one kind, by cell and by any stages. All are expected to have ``lost`` their stage alike."""
    _check_groups(process, cohort.histories, by)
    outcome = 2 if event == codes.CLINICAL else 1
    observed = moments.observed[:, outcome]
    expected = moments.expected[:, outcome]
    stages = [process.setup.lesions[place] for place in _places(process.setup, event)]
    if not stages:
        return tally(cohort, by, moments.row, cell, labels, others | {"observed": observed, "expected": expected})
    seen = moments.observed[:, _OUTCOMES:]
    due = moments.expected[:, _OUTCOMES:]
    if lost:
        unknown = observed - seen.sum(axis=1)
        seen = np.column_stack([seen, unknown])
        due = np.column_stack([due * (1 - lost), expected * lost])
        stages.append(f"{UNKNOWN} precursor" if event == codes.REMOVED else UNKNOWN)
    counts = {name: np.repeat(each, len(stages)) for name, each in others.items()}
    counts |= {"observed": seen.ravel(), "expected": due.ravel()}
    cell = (cell[:, None] * len(stages) + np.arange(len(stages))).ravel()
    labels = pd.MultiIndex.from_product([labels, pd.Index(stages, dtype=object, name="stage")])
    return tally(cohort, by, np.repeat(moments.row, len(stages)), cell, labels, counts)


def screens(
    process: StateProcess[ScreeningSetup],
    cohort: Cohort,
    params: Floats,
    by: Hashable | None,
    most: float = np.inf,
    subset: Subset = None,
) -> pd.DataFrame:
    found = [codes.REMOVED] * bool(process.setup.precursors) + [codes.SCREEN_DETECTED]
    lost = {event: _share_unstaged(process.setup, cohort, [event]) for event in found}

    def of_one_kind(part: LocalCohort, event: int) -> pd.DataFrame:
        moments = screen_counts(process, part, params, event)
        subject = part.histories.subject[moments.row]
        number = np.minimum(np.arange(len(subject)) - np.searchsorted(subject, subject), most - 1).astype(np.int64)
        rounds = pd.RangeIndex(1, number.max(initial=0) + 2, name="round")
        return _cancers(
            process, part, by, moments, number, rounds, {"screens": np.ones(len(number))}, lost[event], event
        )

    def tallied(part: LocalCohort) -> pd.DataFrame:
        return pd.concat([of_one_kind(part, event) for event in found])

    return added_up(cohort, by, tallied, subset)


def interval_cancers(
    process: StateProcess[ScreeningSetup],
    cohort: Cohort,
    params: Floats,
    by: Hashable | None,
    cuts: Numbers | None,
    gap: float,
    subset: Subset = None,
) -> pd.DataFrame:
    """Clinical cancers by the time since the last screen. By default, the bands are about a ``gap`` wide."""
    unit = float(f"{gap:.1g}")
    cuts = times_of("cuts", unit * np.arange(1, 5) if cuts is None else cuts, 0.0, MOST_CUTS)
    if cuts[0] == 0:
        cuts = cuts[1:]
    if (np.diff(cuts, prepend=0.0) <= 0).any():
        raise ValueError(f"cuts must ascend, with no repeats; got {listing(cuts, 12)}.")
    bands = [f"{low:g} to {high:g}" for low, high in pairwise([0, *cuts])]
    labels = pd.Index(["before any screen", *bands, f"over {cuts.max(initial=0):g}"], name="time since last screen")
    lost = _share_unstaged(process.setup, cohort, [codes.CLINICAL, codes.CLINICAL_BY])

    def tallied(part: LocalCohort) -> pd.DataFrame:
        moments = gap_counts(process, part, params, cuts, deaths=False)
        since = moments.time - last_screen(part.histories)[moments.row]
        cell = np.where(np.isnan(since), 0, 1 + np.searchsorted(cuts, since - 1e-9 * unit))
        moments = moments._replace(row=moments.row - 1)  # a gap is in the group of the row that began it
        return _cancers(process, part, by, moments, cell, labels, {}, lost, codes.CLINICAL)

    return added_up(cohort, by, tallied, subset)


def count_checks(
    process: StateProcess[ScreeningSetup], cohort: Cohort, params: Floats, subset: Subset
) -> dict[str, pd.DataFrame]:
    tables = {"check_screens()": screens(process, cohort, params, None, subset=subset)}
    if process.setup.interval_cancers:
        tables["check_interval_cancers()"] = interval_cancers(
            process, cohort, params, None, None, process.facts.typical_gap, subset
        )
    return tables


def cells(
    process: StateProcess[ScreeningSetup], cohort: LocalCohort, params: Floats, by: Hashable | None
) -> pd.DataFrame:
    cohort = merged(cohort, by)
    tables = {"screen_detected": screens(process, cohort, params, by, _TESTED_ROUNDS)}
    if process.setup.interval_cancers:
        tables["clinical"] = interval_cancers(process, cohort, params, by, None, process.facts.typical_gap)
    names = ["event", *([] if by is None else [by]), "round or time since last screen"]
    names += ["stage"] if process.setup.on_a_graph else []
    return pd.concat(tables, names=names)[["observed", "expected", "residual"]]
