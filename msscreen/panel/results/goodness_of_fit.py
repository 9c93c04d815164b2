"""Does the model fit? Observed against expected, and a test of their distance."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, Numbers, Seed
from msscreen._storage import storable
from msscreen.base.comparison import HypothesisTest
from msscreen.base.covariate_values import times_of
from msscreen.data.columns import AnyFrame
from msscreen.data.histories import Histories
from msscreen.exceptions import IdentificationWarning, warn
from msscreen.fitting.coordinates import Space
from msscreen.fitting.optimise import MAXITER, Surface, find_peaks
from msscreen.inference.replicates import replicate
from msscreen.panel.engine import PanelEngine
from msscreen.panel.expected import Changes, ExpectedCounts, groups_of
from msscreen.panel.follow_up import full_schedule
from msscreen.panel.holder import PART_ROWS
from msscreen.panel.results import aalen_johansen
from msscreen.panel.results.fit import AnyFit
from msscreen.panel.simulation import simulated_frame

if TYPE_CHECKING:
    from msscreen.panel.results.results import PanelResults

_ROUNDING = 1e-5  # a statistic below this is 0, but for where the search stopped


@storable
@dataclass(frozen=True, repr=False)
class PearsonTest(HypothesisTest):
    """A test of fit: its ``statistic`` and ``pvalue``, the ``table`` of cells, and how many ``replicates`` gave it."""

    replicates: int
    failed: int
    table: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Pearson-type test over {len(self.table)} cells: statistic {self.statistic:.2f}, p-value {self.pvalue:.3g}"
            f"\nReference distribution: {self.replicates} refitted simulations ({self.failed} more failed)"
        )


def _distance(table: pd.DataFrame) -> float:
    return float((table["residual"] ** 2).sum())


@dataclass(frozen=True)
class _Simulator:
    """One replicate of the statistic under the model."""

    fit: AnyFit
    by: Hashable | None
    schedule: PanelEngine[Any]
    stopping: Mapping[Any, float]

    def __call__(self, rng: np.random.Generator) -> float | None:
        params = self.fit.params
        fitted = self.fit.engine
        frame = simulated_frame(self.schedule, params, rng, merge=True, stopping=self.stopping)
        try:
            engine = self.schedule.on(frame)
        except ValueError as error:
            raise ValueError(f"The model cannot read a cohort simulated from it, so has no test. {error}") from error
        space = Space(fitted.geometry, self.fit.estimate.constraints)
        objective = engine.objective().condensed()
        peak = find_peaks(Surface(objective, space), Surface(objective.pilot(), space), [params], MAXITER, 0.0)[0]
        return _distance(fitted.cells(engine, space.params(peak.point), self.by)) if peak.reached else None


def _pooled(changes: Changes) -> Changes:
    """With only the changes that end a history. All who are still at risk form one pool."""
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


def _curves(
    engine: PanelEngine[Any], params: Floats, times: Numbers | None, by: Hashable | None, endings_only: bool
) -> pd.DataFrame:
    histories = engine.histories
    follow_up = histories.time[histories.last] - histories.time[histories.first]
    if times is None:  # the last few subjects make the curves jump
        order = np.argsort(follow_up)
        passed = np.cumsum(histories.weight[order]) / histories.weight.sum()
        times = np.unique(np.linspace(0, follow_up[order][np.searchsorted(passed, 0.98)], 101))
    times = times_of("times", times, 0.0)
    timeline = aalen_johansen.Timeline(follow_up.max(), rough=engine.rows > PART_ROWS)
    group, groups = groups_of(histories, by)

    flows = dict[int, aalen_johansen.Flows]()
    openings = []
    ends = []
    for subjects, part in engine.in_parts():
        changes = part.changes(params)
        if endings_only and not changes.endings:
            raise ValueError("The model has no absorbing state, so no cumulative incidence. Use check_prevalence.")
        if (unknown := changes.opening < 0).any():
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


def check_prevalence(
    self: "PanelResults[Any]",
    times: Numbers | None = None,
    *,
    by: Hashable | None = None,
    data: AnyFrame | None = None,
) -> pd.DataFrame:
    """The observed and expected share whose last record is each state, at ``times`` since entry.

    Both allow for censoring, and for the visits as they really fell. They are NaN past the longest follow-up.

    Parameters
    ----------
    $times $by $data

    Returns
    -------
    DataFrame
        ``observed`` and ``expected``, by ``t`` and ``state``.
    """
    return _curves(self._engine.on(data), self._fit.params, times, by, endings_only=False)


def check_incidence(
    self: "PanelResults[Any]",
    times: Numbers | None = None,
    *,
    by: Hashable | None = None,
    data: AnyFrame | None = None,
) -> pd.DataFrame:
    """The cumulative incidence of each way in which a history can end: nonparametric, and under the model.

    Parameters
    ----------
    $times $by $data

    Returns
    -------
    DataFrame
        ``observed`` and ``expected``, by ``t`` and ``state``.
    """
    return _curves(self._engine.on(data), self._fit.params, times, by, endings_only=True)


def pearson_test(
    self: "PanelResults[Any]", n: int = 200, *, by: Hashable | None = None, n_jobs: int | None = None, rng: Seed = None
) -> PearsonTest:
    """Test the fit by the sum of squared residuals, against ``n`` cohorts simulated from it and refitted.

    They are followed as yours was. One whose history an event cut short is lent the later visits of another.

    Parameters
    ----------
    n : int, default 200
        How many cohorts to simulate.
    $by $n_jobs $rng

    Returns
    -------
    PearsonTest
        With ``statistic``, ``pvalue`` and the ``table`` of cells.
    """
    fit = self._fit
    fit.require_maximum("A test of fit")
    if fit.engine.weighted:
        raise ValueError("With sampling weights a simulated cohort is not drawn as yours was. Use the check tables.")
    recipe = fit.engine.recipe
    if by is not None and by in (
        recipe.subject,
        recipe.time,
        recipe.outcome,
        recipe.freq_weights,
        *fit.engine.also_seen,
    ):
        raise ValueError(f"Simulation draws column {by!r} afresh, so it cannot define groups. Use a covariate.")
    table = fit.engine.cells(fit.engine, fit.params, by)
    rng = np.random.default_rng(rng)
    endings = fit.engine.endings()
    simulator = _Simulator(fit, by, full_schedule(fit.engine, endings, by, rng), endings.stopping)
    statistic = _distance(table)
    found = np.array(replicate(simulator, n, n_jobs, rng))
    pvalue = (1 + (found >= statistic).sum()) / (1 + len(found))
    if max(statistic, np.median(found)) < _ROUNDING:
        pvalue = np.nan
        warn(
            "The model is saturated: it has a parameter for each cell of the test, so it fits any such data exactly "
            "and there is no p-value. Pass by, to split the cells by a column that the model does not use.",
            IdentificationWarning,
        )
    return PearsonTest(statistic, float(pvalue), len(found), int(n) - len(found), table)


def observed_transitions(self: "PanelResults[Any]") -> pd.DataFrame:
    """How often each record (rows) is followed by each (columns) on a subject's next row.

    Returns
    -------
    DataFrame
        Counts, with frequency weights.
    """
    fit = self._fit
    histories = fit.engine.histories
    labels = fit.engine.record_labels(fit.engine.recipe)
    own = {str(each): each for each in (*fit.engine.states, *getattr(fit.engine.recipe.setup, "censor", ()))}
    codes, names = pd.factorize(np.array(labels, dtype=object))
    record = codes[histories.record]
    follows = histories.subject[1:] == histories.subject[:-1]
    weight = fit.engine.copies()[histories.subject[1:]] * follows
    counts = np.bincount(record[:-1] * len(names) + record[1:], weight, len(names) ** 2).reshape(len(names), -1)
    index = pd.Index([own.get(name, name) for name in names])
    seen = np.unique(record)
    table = pd.DataFrame(counts.astype(np.int64), index.rename("from"), index.rename("to")).iloc[seen, seen]
    return table[table.any(axis=1)]
