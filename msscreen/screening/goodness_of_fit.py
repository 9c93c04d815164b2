"""Observed against expected cancers, at screens and between them."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Bools, Floats, Ints, Numbers, listing
from msscreen.base.covariate_values import times_of
from msscreen.data import events
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import Histories
from msscreen.kernels import codes
from msscreen.kernels.quadrature import gauss
from msscreen.panel.engine import PanelEngine
from msscreen.panel.expected import (
    Changes,
    ExpectedCounts,
    Some,
    added_up,
    at_rows,
    groups_of,
    joined,
    later_rows,
    tally,
)
from msscreen.panel.likelihood import make_queries
from msscreen.panel.sample import Sample
from msscreen.screening.decoding import log_masses
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.stages.graph import in_stage
from msscreen.screening.stages.likelihood import StagedLikelihood
from msscreen.screening.stages.records import UNKNOWN, stages_of
from msscreen.screening.visits import is_test, screens_of

_NODES = 3
_OUTCOMES = len(events.OUTCOMES)  # the columns of moments. After them comes each stage's part of the cancers
_CERTAIN = 25.0  # the log odds against a cancer that leave no trace of it in any count
_SHORT = 12  # rows: a history that is as quickly replayed whole
_GLANCE = 2000  # subjects
_TESTED_ROUNDS = 6  # later rounds share the last cell of the Pearson-type test


def last_screen(histories: Histories) -> Floats:
    """The time of each row's latest earlier screen; NaN if there is none."""
    rows = np.arange(len(histories.time))
    latest = np.r_[-1, np.maximum.accumulate(np.where(histories.record == codes.NEGATIVE, rows, -1))[:-1]]
    return np.where(latest >= histories.first[histories.subject], histories.time[latest], np.nan)


def _stage_seen(engine: PanelEngine[ScreeningSetup], rows: Ints) -> Bools:
    """(rows, stages)."""
    if not engine.setup.stages:
        return np.zeros((len(rows), 0), dtype=bool)
    return np.asarray(stages_of(engine.setup, engine.histories)[rows, None] == np.arange(len(engine.setup.stages)))


def _any_and_each_stage(engine: PanelEngine[ScreeningSetup], event: int) -> list[int]:
    return [int(in_stage(event, stage)) for stage in range(-1, len(engine.setup.stages))]


def screen_moments(engine: PanelEngine[ScreeningSetup], params: Floats) -> ExpectedCounts:
    """One for each screen: a cancer is found if any of its tests is positive."""
    histories = engine.histories
    screens = screens_of(engine.histories)
    observed, expected = np.zeros((2, len(screens.last), _OUTCOMES + len(engine.setup.stages)))
    observed[:, 1] = histories.record[screens.last] == codes.SCREEN_DETECTED
    observed[:, _OUTCOMES:] = observed[:, [1]] * _stage_seen(engine, screens.last)
    chances = _detection(engine, params, screens.rows, screens.number)
    expected[:, 1] = chances[:, 0]
    expected[:, _OUTCOMES:] = chances[:, 1:]
    moments = at_rows(histories, screens.last, np.zeros_like(screens.last), observed, expected)
    return moments._replace(leaving=np.zeros(len(screens.last)))


def _detection(engine: PanelEngine[ScreeningSetup], params: Floats, rows: Ints, number: Ints) -> Floats:
    """The chance (screens, 1 + stages) that each finds a cancer, and one in each stage.

    It is worked out from the tests' ``rows``, and the ``number`` of the screen of each.
    """
    sample = None
    if (np.diff(number) == 0).any():  # each test's chance is then wanted after negatives, whatever was really seen
        sample = engine.cohort.sample()
        sample = replace(sample, record=np.where(is_test(sample.record), codes.NEGATIVE, sample.record))
    endings = _any_and_each_stage(engine, codes.SCREEN_DETECTED)
    chance = np.fmin(_conditional(engine, params, rows, engine.histories.time[rows], endings, sample)[0], 1.0)
    found = np.zeros((number.max(initial=-1) + 1, len(endings)))
    place = np.arange(len(rows))
    turn = place - np.searchsorted(number, number)
    for now in (place[turn == each] for each in range(turn.max(initial=-1) + 1)):
        found[number[now]] += (1 - found[number[now], :1]) * chance[now]
    return found


def prevalent_excess(engine: PanelEngine[ScreeningSetup], params: Floats) -> str:
    """What to say if first screens found far more cancers than can have arisen since entry."""
    histories = engine.histories
    screens = screens_of(engine.histories)
    opening = np.flatnonzero(np.diff(screens.subject, prepend=-1))
    weight = histories.weight[screens.subject[opening]]
    found = histories.record[screens.last[opening]] == codes.SCREEN_DETECTED
    if not found.any():
        return ""
    size = weight / engine.copies()[screens.subject[opening]]
    seen = float(weight[found].sum())
    # A part of a large cohort says closely enough what is expected, unless the excess is near the limit or beyond.
    for step in dict.fromkeys([len(opening) // _GLANCE + 1, 1]):
        part = opening[::step]
        leeway = 1.0 if step == 1 else 1.1
        own = np.isin(screens.number, part)
        chances = _detection(engine, params, screens.rows[own], np.searchsorted(part, screens.number[own]))[:, 0]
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
    engine: PanelEngine[ScreeningSetup],
    params: Floats,
    row: Ints,
    time: Floats,
    endings: list[int],
    sample: Sample | None = None,
) -> tuple[Floats, Floats]:
    """The chance or hazard (rows, endings) of each ending, given undiagnosed until then; and the log chance of that."""
    log_mass = np.zeros((len(row), 1 + len(endings)))
    first = _remembered_from(engine, params)[row]
    shortened = first > engine.histories.first[engine.histories.subject[row]]
    for healthy in np.unique(shortened):
        own = shortened == healthy
        queries = make_queries(first[own, None], row[own, None], np.array([codes.NO_TEST, *endings]), time[own, None])
        log_mass[own] = log_masses(engine, queries, sample, healthy=healthy)(params).reshape(own.sum(), -1)
    return np.exp(log_mass[:, 1:] - log_mass[:, :1]), log_mass[:, 0]


def _remembered_from(engine: PanelEngine[ScreeningSetup], params: Floats) -> Ints:
    """For each row, an earlier one at which the subject was as good as certain to be healthy; or else her first.

    A cancer that began before it would have been missed by every screen since. Replaying a history from there, and
    not from its start, keeps the work in proportion to the number of rows.
    """
    histories = engine.histories
    layout = engine.layout
    entry = histories.first[histories.subject]
    if histories.lengths.max() <= _SHORT:
        return np.asarray(entry)

    def chance(name: str) -> Floats:
        if not layout.blocks[name].design:
            return np.full(len(entry), layout.blocks[name].fixed)
        design, number = engine.cohort.patterns[name]
        return np.asarray(special.expit(design @ params[layout.coefficients[name]])[number])

    # A growing sensitivity is at least half its top after one half-time.
    half_time = params[place] if (place := layout.extra("sensitivity")) >= 0 else 0.0
    found = np.min([chance(name) for name in engine.setup.named("sensitivity")], axis=0) / (2 if half_time else 1)
    evidence = np.log1p(-chance("false_positive").clip(0.0, 0.999)) - np.log1p(-found.clip(0.0, 0.999))
    opens = histories.gap > 0  # a visit's later tests may depend on its first
    total = np.cumsum(np.where(opens & (histories.record == codes.NEGATIVE), evidence.clip(0.0), 0.0))
    visit = np.maximum.accumulate(np.where(opens | (entry == np.arange(len(entry))), np.arange(len(entry)), 0))
    enough = np.maximum(np.searchsorted(total, total[np.maximum(visit - 1, 0)] - _CERTAIN) - 1, entry)
    clock = np.cumsum(histories.gap)
    grown = np.minimum(np.searchsorted(clock, clock[enough] - half_time, side="right") - 1, enough)
    return np.asarray(np.maximum(visit[np.maximum(grown, 0)], entry))


def gap_moments(engine: PanelEngine[ScreeningSetup], params: Floats, cuts: Floats, deaths: bool) -> ExpectedCounts:
    """Clinical cancers, and perhaps deaths, between rows. Gaps are cut at these times since the last screen.

    A cancer known only to lie in a gap is shared out over it, as is its time at risk, by the model's density.
    """
    if not engine.setup.interval_cancers:
        raise ValueError("With interval_cancers=False nothing is seen between screens. Use check_screens.")
    histories = engine.histories
    record = engine.histories.record
    later = later_rows(histories)
    begin, end = histories.time[later - 1, None], histories.time[later, None]
    edges = np.hstack([begin, np.fmin(np.fmax(last_screen(histories)[later, None] + cuts, begin), end), end])
    gap, part = np.nonzero(np.diff(edges, axis=1) > 0)
    nodes, weights = gauss(_NODES)
    width = np.diff(edges, axis=1)[gap, part, None]
    row = np.repeat(later[gap], _NODES)
    time = (edges[gap, part, None] + width * nodes).ravel()
    endings = _any_and_each_stage(engine, codes.CLINICAL) + [codes.DEATH] * deaths
    if isinstance(likelihood := engine.objective(), StagedLikelihood):
        likelihood.calibrate(params)
        hazards, log_alive = likelihood.hazards(params, row, time, endings)
    else:
        hazards, log_alive = _conditional(engine, params, row, time, endings)
    observed, expected = np.zeros((2, len(row), _OUTCOMES + len(engine.setup.stages)))
    columns = [2, *range(_OUTCOMES, observed.shape[1]), 3][: len(endings)]
    expected[:, columns] = hazards * (width * weights).reshape(-1, 1)
    if len(undated := np.flatnonzero(record[row] == codes.CLINICAL_BY)):
        _, heads, case = np.unique(row[undated], return_index=True, return_inverse=True)
        stage = _stage_seen(engine, row[undated])
        density = np.where(stage.any(axis=1), (expected[undated, _OUTCOMES:] * stage).sum(axis=1), expected[undated, 2])
        density *= np.exp(log_alive[undated] - log_alive[undated][heads][case])
        observed[undated, 2] = share = density / np.bincount(case, density)[case]
        observed[undated, _OUTCOMES:] = share[:, None] * stage
        expected[undated] *= (1 + case - np.cumsum(share) + share / 2)[:, None]

    dated = later[record[later] != codes.CLINICAL_BY]
    seen = np.zeros((len(dated), observed.shape[1]))
    seen[:, 2] = record[dated] == codes.CLINICAL
    seen[:, 3] = record[dated] == codes.DEATH
    seen[:, _OUTCOMES:] = seen[:, [2]] * _stage_seen(engine, dated)
    middle = (edges[gap, part, None] + width * (np.cumsum(weights) - weights / 2)).ravel()
    return joined(
        ExpectedCounts(row, middle, (width * weights).ravel(), np.zeros_like(row), observed, expected, observed[:, 2]),
        at_rows(histories, dated, np.zeros_like(dated), seen, np.zeros_like(seen)),
    )


def changes(engine: PanelEngine[ScreeningSetup], params: Floats) -> Changes:
    cuts = engine.facts.typical_gap * 2.0 ** np.arange(5)
    moments = joined(screen_moments(engine, params), gap_moments(engine, params, cuts, "death" in engine.layout.blocks))
    names = [name for name in events.OUTCOMES if name != "death" or name in engine.layout.blocks]
    moments = moments._replace(observed=moments.observed[:, : len(names)], expected=moments.expected[:, : len(names)])
    opening = np.zeros(len(engine.histories.ids), dtype=np.int64)  # the first screen is a change like any other
    return Changes(moments, events.OUTCOME_OF[engine.histories.record], opening, names, list(range(1, len(names))))


def merged(engine: PanelEngine[ScreeningSetup], by: Hashable | None) -> PanelEngine[ScreeningSetup]:
    """The model with like subjects as one, which gives the same counts. Most of a trial's histories are alike."""
    cohort = engine.cohort
    histories = engine.histories
    step = np.arange(len(histories.time)) - histories.first[histories.subject]
    rows = pd.DataFrame({"step": step, "time": histories.time, "record": histories.record})
    rows = rows.assign(
        **{name: number for name, (design, number) in engine.sample().patterns.items() if len(design) > 1}
    )
    digest = np.add.reduceat(pd.util.hash_pandas_object(rows, index=False).to_numpy(), histories.first)
    alike = [digest, groups_of(histories, by)[0], histories.weight / cohort.copies]
    number, first = distinct_rows(alike, len(digest))
    if 2 * len(first) > len(digest):
        return engine
    weight, copies = (np.bincount(number, each).astype(np.float64) for each in (histories.weight, cohort.copies))
    return engine.of(cohort.take(first).weighted(weight, copies))


def _share_unstaged(engine: PanelEngine[ScreeningSetup], diagnoses: list[int]) -> float:
    def weights(shard: PanelEngine[ScreeningSetup]) -> Floats:
        histories = shard.histories
        weight = histories.weight * np.isin(histories.record[histories.last], diagnoses)
        return np.array([weight @ (stages_of(shard.setup, histories)[histories.last] < 0), weight.sum()])

    unstaged, everybody = np.sum(engine.each(weights), axis=0) if engine.setup.stages else (0.0, 0.0)
    return float(unstaged and unstaged / everybody)


def _cancers(
    engine: PanelEngine[ScreeningSetup],
    by: Hashable | None,
    moments: ExpectedCounts,
    outcome: int,
    cell: Ints,
    labels: pd.Index,
    others: dict[str, Floats],
    lost: float,
) -> pd.DataFrame:
    """Those of one outcome, by cell and by any stages. All are expected to have ``lost`` their stage equally often."""
    observed = moments.observed[:, outcome]
    expected = moments.expected[:, outcome]
    stages = list(engine.setup.stages)
    if not stages:
        return tally(engine, by, moments.row, cell, labels, others | {"observed": observed, "expected": expected})
    seen = moments.observed[:, _OUTCOMES:]
    due = moments.expected[:, _OUTCOMES:]
    if lost:
        unknown = observed - seen.sum(axis=1)
        seen = np.column_stack([seen, unknown])
        due = np.column_stack([due * (1 - lost), expected * lost])
        stages.append(UNKNOWN)
    counts = {name: np.repeat(each, len(stages)) for name, each in others.items()}
    counts |= {"observed": seen.ravel(), "expected": due.ravel()}
    cell = (cell[:, None] * len(stages) + np.arange(len(stages))).ravel()
    labels = pd.MultiIndex.from_product([labels, pd.Index(stages, dtype=object, name="stage")])
    return tally(engine, by, np.repeat(moments.row, len(stages)), cell, labels, counts)


def screens(
    engine: PanelEngine[ScreeningSetup], params: Floats, by: Hashable | None, most: float = np.inf, some: Some = None
) -> pd.DataFrame:
    lost = _share_unstaged(engine, [codes.SCREEN_DETECTED])

    def tallied(part: PanelEngine[ScreeningSetup]) -> pd.DataFrame:
        moments = screen_moments(part, params)
        subject = part.histories.subject[moments.row]
        number = np.minimum(np.arange(len(subject)) - np.searchsorted(subject, subject), most - 1).astype(np.int64)
        rounds = pd.RangeIndex(1, number.max(initial=0) + 2, name="round")
        return _cancers(part, by, moments, 1, number, rounds, {"screens": np.ones(len(number))}, lost)

    return added_up(engine, by, tallied, some)


def interval_cancers(
    engine: PanelEngine[ScreeningSetup],
    params: Floats,
    by: Hashable | None,
    cuts: Numbers | None,
    gap: float,
    some: Some = None,
) -> pd.DataFrame:
    """By default, the bands are about a ``gap`` wide."""
    unit = float(f"{gap:.1g}")
    cuts = times_of("cuts", unit * np.arange(1, 5) if cuts is None else cuts, 0.0)
    if (np.diff(cuts := cuts[int(cuts[0] == 0) :], prepend=0.0) <= 0).any():
        raise ValueError(f"cuts must ascend, with no repeats; got {listing(cuts, 12)}.")
    bands = [f"{low:g} to {high:g}" for low, high in pairwise([0, *cuts])]
    labels = pd.Index(["before any screen", *bands, f"over {cuts.max(initial=0):g}"], name="time since last screen")
    lost = _share_unstaged(engine, [codes.CLINICAL, codes.CLINICAL_BY])

    def tallied(part: PanelEngine[ScreeningSetup]) -> pd.DataFrame:
        moments = gap_moments(part, params, cuts, deaths=False)
        since = moments.time - last_screen(part.histories)[moments.row]
        cell = np.where(np.isnan(since), 0, 1 + np.searchsorted(cuts, since - 1e-9 * unit))
        return _cancers(part, by, moments, 2, cell, labels, {}, lost)

    return added_up(engine, by, tallied, some)


def count_checks(engine: PanelEngine[ScreeningSetup], params: Floats, some: Some) -> dict[str, pd.DataFrame]:
    tables = {"screens": screens(engine, params, None, some=some)}
    if engine.setup.interval_cancers:
        tables["interval_cancers"] = interval_cancers(engine, params, None, None, engine.facts.typical_gap, some)
    return tables


def cells(
    fitted: PanelEngine[ScreeningSetup], engine: PanelEngine[ScreeningSetup], params: Floats, by: Hashable | None
) -> pd.DataFrame:
    engine = merged(engine, by)
    tables = {"screen_detected": screens(engine, params, by, _TESTED_ROUNDS)}
    if engine.setup.interval_cancers:
        tables["clinical"] = interval_cancers(engine, params, by, None, fitted.facts.typical_gap)
    names = ["event", *([] if by is None else [by]), "round or time since last screen"]
    names += ["stage"] if engine.setup.stages else []
    return pd.concat(tables, names=names)[["observed", "expected", "residual"]]
