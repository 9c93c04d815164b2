"""Does the model fit? Observed against expected, and a test of their distance."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints, Seed, check_choice
from msscreen.base import plots
from msscreen.base.covariate_values import times_of
from msscreen.data import columns
from msscreen.fitting.coordinates import Space
from msscreen.fitting.optimise import MAXITER, Surface, find_peaks
from msscreen.fitting.replicates import replicate
from msscreen.panel.expected import Moments
from msscreen.panel.results import aalen_johansen as curves
from msscreen.panel.results.tables import PanelTables


@dataclass(frozen=True, repr=False)
class PearsonTest:
    statistic: float
    pvalue: float
    replicates: int
    failed: int
    table: pd.DataFrame  # the cells

    def __repr__(self) -> str:
        return (
            f"Pearson-type test over {len(self.table)} cells: statistic {self.statistic:.2f}, p-value {self.pvalue:.3g}"
            f"\nReference distribution: {self.replicates} refitted simulations ({self.failed} more failed)"
        )


def _groups(model: Any, by: Hashable | None) -> tuple[Ints, pd.Index]:
    """Each subject's group, and the groups' labels."""
    histories = model._histories
    if by is None:
        return np.zeros(len(histories.ids), dtype=np.int64), pd.Index(["all"])
    number, labels = pd.factorize(histories.per_subject(columns.column(histories.frame, by, "by")), sort=True)
    if (number < 0).any():
        raise ValueError(f"Column {by!r} is missing for {histories.named(number < 0)}. Give every subject a group.")
    if len(labels) > 100:
        raise ValueError(f"Column {by!r} has {len(labels):,} values. Band it first, for example with pd.cut.")
    return number, pd.Index(list(labels), name=by)


def tally(
    model: Any, by: Hashable | None, row: Ints, cell: Ints, labels: pd.Index, counts: dict[str, Floats]
) -> pd.DataFrame:
    """Weighted sums by group and cell, with the Pearson ``residual``. Cells where nothing can happen are left out."""
    subject, (group, groups) = model._histories.subject[row], _groups(model, by)
    place, weight, size = group[subject] * len(labels) + cell, model._histories.weight[subject], len(labels)
    table = pd.DataFrame({name: np.bincount(place, each * weight, len(groups) * size) for name, each in counts.items()})
    if model._weighted:
        table["se"] = _weighted_error(model, subject, place, counts["observed"] - counts["expected"], table["expected"])
    index = labels[np.tile(np.arange(size), len(groups))].to_frame(index=False)
    if by is not None:
        index.insert(0, by, groups.repeat(size), allow_duplicates=True)
    table.index = pd.MultiIndex.from_frame(index) if index.shape[1] > 1 else pd.Index(index.iloc[:, 0])
    table = table[table.any(axis=1)]
    excess = table["observed"] - table["expected"]
    return table.assign(residual=(excess / table.get("se", np.sqrt(table["expected"]))).mask(excess == 0, 0.0))


def _weighted_error(model: Any, subject: Ints, place: Ints, excess: Floats, expected: pd.Series) -> Floats:
    """The sandwich error of each cell's observed less expected, which holds however the weights follow the outcome.

    Where few events were seen it would be too small, so it is at least that of Poisson counts at the least weight.
    """
    weight, copies = model._histories.weight, model._copies()
    pairs, number = np.unique(subject * len(expected) + place, return_inverse=True)
    who, cell = np.divmod(pairs, len(expected))
    variance = np.bincount(cell, (np.bincount(number, excess) * weight[who]) ** 2 / copies[who], len(expected))
    result: Floats = np.sqrt(np.maximum(variance, (weight / copies).min() * expected.to_numpy()))
    return result


def _distance(table: pd.DataFrame) -> float:
    return float((table["residual"] ** 2).sum())


@dataclass(frozen=True)
class _Simulator:
    """One replicate of the statistic under the model."""

    results: Any
    by: Hashable | None

    def __call__(self, rng: np.random.Generator) -> float | None:
        params, fitted = self.results._estimate.params, self.results.model
        model, space = fitted._simulated(params, rng), Space(fitted._geometry, self.results._estimate.constraints)
        objective = model._objective().condensed()
        peak = find_peaks(Surface(objective, space), Surface(objective.pilot(), space), [params], MAXITER, 0.0)[0]
        return _distance(self.results._cells(model, space.params(peak.point), self.by)) if peak.reached else None


class Checks(PanelTables):
    """``by`` names a column that puts each subject in a group. ``data`` may hold new subjects."""

    _count_checks: ClassVar[dict[str, str]]  # the kinds of ``check_...`` that count events, and what they count

    @abstractmethod
    def _changes(self, model: Any) -> tuple[Moments, Ints, list[Any], list[int]]:
        """The moments; the record as each row leaves it, or -1; the records' names; and those that end a history."""

    @abstractmethod
    def _cells(self, model: Any, params: Floats, by: Hashable | None) -> pd.DataFrame:
        """The cells of the Pearson-type test."""

    def _first_records(self, model: Any, recorded: Ints) -> Ints:
        return recorded[model._histories.first]  # type: ignore[no-any-return]

    def _curves(self, times: Any, by: Hashable | None, data: pd.DataFrame | None, endings_only: bool) -> pd.DataFrame:
        model = self.model._on(data)
        histories, (moments, recorded, names, endings) = model._histories, self._changes(model)
        if endings_only and not endings:
            raise ValueError("The model has no absorbing state, so no cumulative incidence. Use check_prevalence.")
        follow_up = curves.since_entry(histories)[histories.last]
        if times is None:  # the last few subjects make the curves jump
            order = np.argsort(follow_up)
            passed = np.cumsum(histories.weight[order]) / histories.weight.sum()
            times = np.unique(np.linspace(0, follow_up[order][np.searchsorted(passed, 0.98)], 101))
        times, timeline = times_of("times", times, 0.0), curves.Timeline(histories)
        opening, (group, groups), tables = self._first_records(model, recorded), _groups(model, by), {}
        if (opening < 0).any():
            raise ValueError(
                f"The first row is a censor code for {histories.named(opening < 0)}. Leave those rows out."
            )
        shown, moments = endings if endings_only else list(range(len(names))), curves.spread_out(moments)
        if endings_only:  # all who are still at risk form one pool
            pool = next(state for state in range(len(names)) if state not in endings)
            still, ends = ~np.isin(moments.source, endings), np.isin(np.arange(len(names)), endings)
            moments = Moments._make(each[still] for each in moments)
            observed, expected = moments.observed * ends, moments.expected * ends
            moments = moments._replace(source=np.full(still.sum(), pool), observed=observed, expected=expected)
            opening = np.where(np.isin(opening, endings), opening, pool)
            ended = np.minimum.reduceat(np.where(np.isin(recorded, endings), histories.time, np.inf), histories.first)
            durations = timeline.ticks(np.minimum(ended - histories.time[histories.first], follow_up))
        for number, label in enumerate(groups):
            own = group == number
            weight = histories.weight * own
            initial = np.bincount(opening, weight, len(names)) / weight.sum()
            pair = curves.product_limits(timeline, moments, weight[histories.subject], initial, times)
            observed, expected = (each[:, shown] for each in pair)
            if endings_only:
                cause = recorded[histories.last][own]
                observed = curves.competing_risks(durations[own], cause, weight[own], endings, timeline.ticks(times))
            index = pd.MultiIndex.from_product([times, [names[each] for each in shown]], names=["t", "state"])
            tables[label] = pd.DataFrame({"observed": observed.ravel(), "expected": expected.ravel()}, index)
            tables[label][np.repeat(timeline.ticks(times) > timeline.ticks(follow_up[own]).max(), len(shown))] = np.nan
        return tables["all"] if by is None else pd.concat(tables, names=[by])

    def check_prevalence(
        self, times: Sequence[float] | None = None, *, by: Hashable | None = None, data: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """The observed and expected share whose last record is each state, at ``times`` since entry.

        Both allow for censoring, and for the visits as they really fell. They are NaN past the longest follow-up.
        """
        return self._curves(times, by, data, endings_only=False)

    def check_incidence(
        self, times: Sequence[float] | None = None, *, by: Hashable | None = None, data: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """The cumulative incidence of each way in which a history can end: nonparametric, and under the model."""
        return self._curves(times, by, data, endings_only=True)

    def plot_check(self, kind: str = "incidence", *, ax: Any = None, **options: Any) -> Any:
        """Draw the table of ``check_<kind>(**options)``."""
        shares = {"prevalence": "Share, by last record", "incidence": "Cumulative incidence"}
        check_choice("kind", kind, [*self._count_checks, *shares])
        table = getattr(self, f"check_{kind}")(**options)
        if kind in shares:
            return plots.agreement(table, shares[kind], ax)
        return plots.counts(table, self._count_checks[kind], ax)

    def pearson_test(
        self, n: int = 200, *, by: Hashable | None = None, n_jobs: int | None = None, rng: Seed = None
    ) -> PearsonTest:
        """Test the fit by the sum of squared residuals, against ``n`` cohorts simulated from it and refitted."""
        self._require_maximum("A test of fit")
        if self.model._weighted:
            raise ValueError(
                "With sampling weights a simulated cohort is not drawn as yours was. Use the check tables."
            )
        recipe = self.model._recipe
        if by is not None and by in (recipe.subject, recipe.time, recipe.outcome, recipe.freq_weights):
            raise ValueError(f"Simulation draws column {by!r} afresh, so it cannot define groups. Use a covariate.")
        table = self._cells(self.model, self._estimate.params, by)
        statistic, found = _distance(table), np.array(replicate(_Simulator(self, by), n, n_jobs, rng))
        pvalue = (1 + (found >= statistic).sum()) / (1 + len(found))
        return PearsonTest(statistic, float(pvalue), len(found), int(n) - len(found), table)
