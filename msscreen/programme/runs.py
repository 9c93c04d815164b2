"""Schedules' results in a study, with their intervals: from the fit's likelihood, or from draws of its parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Seed, is_number
from msscreen.base.fit import Fit
from msscreen.exceptions import ConvergenceWarning, Finding, IdentificationWarning, warn
from msscreen.inference.draws import INTERPOLATED, draws_table
from msscreen.inference.quantity import COLUMNS, LINEAR, LOG, LOGIT, Method, Quantity, Scale, check_request, mixed_scale
from msscreen.programme.arguments import FEWEST_DRAWS, Replicates
from msscreen.programme.disease import Outcome, Timetable
from msscreen.programme.measures import Measure
from msscreen.programme.study import Run, Study


class Rows(NamedTuple):
    """A run's measures, or one column of its table by screen; or the comparison of those with another run's."""

    run: Run
    column: Measure | None = None
    other: Run | None = None
    compare: np.ufunc = np.subtract

    def _read(self, run: Run, outcome: Outcome) -> Floats:
        totals = run.study.totals(outcome)
        if self.column:
            return self.column.formula(totals)
        return np.array([measure.formula(totals) for measure in run.measures])

    def numbers(self, own: Outcome, other: Outcome | None) -> Floats:
        """Their values (rows, draws), from the two runs' outcomes."""
        with np.errstate(all="ignore"):
            values = self._read(self.run, own)
            if self.other is None or other is None:
                return values
            return np.asarray(self.compare(values, self._read(self.other, other)))

    def estimates(self) -> Floats:
        return self.numbers(self.run.best, self.other.best if self.other else None)[:, 0]

    def scales(self) -> list[Scale]:
        """The scale on which each row's interval is found."""
        measures = [self.column] * len(self.run.schedule.ages) if self.column else self.run.measures
        if self.other is None:
            return [measure.scale for measure in measures]
        if self.compare is np.subtract:
            return [LINEAR] * len(measures)
        return [LOG if measure.scale is LOGIT else measure.scale for measure in measures]  # a ratio may pass 1

    def unidentified(self) -> Bools:
        """Which rows the data cannot identify."""
        fit = self.run.fit
        if fit is None or fit.uncertainty.all_identified:
            return np.zeros(len(self.scales()), dtype=bool)
        return fit.uncertainty.unidentified(_quantity([self], precise=False))

    def table(self, limits: Floats | None = None) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper``: from any draws, and with ``limits`` as the last columns."""
        run = self.run
        estimates = self.estimates()
        table = np.full((len(estimates), len(COLUMNS)), np.nan)
        if run.drawn is not None:
            drawn = self.numbers(run.drawn, self.other.drawn if self.other else None)
            table = draws_table(drawn.T, run.alpha, INTERPOLATED)
        by_median = bool(run.fit and run.fit.bayesian) & ~np.isnan(table[:, 0])
        table[:, 0] = np.where(by_median, table[:, 0], estimates)
        if limits is not None:
            table[:, -limits.shape[1] :] = limits
        table[np.isnan(estimates) | self.unidentified()] = np.nan
        return pd.DataFrame(table, columns=COLUMNS)


def _quantity(wanted: Sequence[Rows], precise: bool) -> Quantity:
    """All these rows, as one function of their fit's parameters. Each study is integrated once for its schedules."""
    by_study = dict[Study, dict[int, Run]]()
    for rows in wanted:
        for each in filter(None, (rows.run, rows.other)):
            by_study.setdefault(each.study, {})[id(each)] = each
    schedules = {study: [each.schedule for each in runs.values()] for study, runs in by_study.items()}
    levels = {
        study: next(iter(runs.values())).level if precise else study.rough_level(schedules[study], None)
        for study, runs in by_study.items()
    }

    def numbers(draws: Floats) -> Floats:
        outcomes = dict[int, Outcome]()
        for study, runs in by_study.items():
            outcomes.update(zip(runs, study.at_each(schedules[study], levels[study], draws), strict=True))
        return np.vstack([rows.numbers(outcomes[id(rows.run)], outcomes.get(id(rows.other))) for rows in wanted]).T

    def on_clumps(params: Floats) -> Floats:
        return numbers(params.reshape(-1, params.shape[2])).reshape(*params.shape[:2], -1)

    scale = mixed_scale([scale for rows in wanted for scale in rows.scales()])
    return Quantity(lambda params: numbers(params[None])[0], scale, on_clumps=on_clumps)


def likelihood_tables(wanted: Sequence[Rows]) -> list[Floats]:
    """The table (rows, 4) of each set of rows. All belong to one fit, and share the searches for their limits."""
    first = wanted[0].run
    assert first.fit is not None
    quantity = _quantity(wanted, first.request == "profile")
    table = first.fit.uncertainty.table(quantity, first.alpha, first.request)
    estimates = [rows.estimates() for rows in wanted]
    best = np.concatenate(estimates)
    link = quantity.scale.link
    with np.errstate(all="ignore"):  # the estimates come from a finer mesh, and the limits move with them
        shift = np.nan_to_num(link(best) - link(table[:, 0]), posinf=0.0, neginf=0.0)
        limits = quantity.scale.inverse(link(table[:, 2:].T) + shift).T
    table[:, 2:] = np.where(table[:, 2:] == table[:, :1], best[:, None], limits)
    table[:, 0] = np.where(np.isnan(table[:, 0]), np.nan, best)
    return np.split(table, np.cumsum([len(each) for each in estimates])[:-1])


class Intervals(NamedTuple):
    """Where a fit's intervals come from."""

    description: str
    draws: Floats | None = None
    by_likelihood: bool = False
    findings: Sequence[Finding] = ()


def _intervals(fit: Fit[Any] | None, draws: Any, rng: np.random.Generator, method: Method) -> Intervals:
    """How a fit's intervals are to be made. ``draws`` is a number of them, or a bootstrap of this fit."""
    replicates = None if is_number(draws) else _replicates(fit, draws)
    if fit is not None and method == "profile":
        fit.require_maximum("A profile")
        return Intervals(fit.uncertainty.describe(), by_likelihood=True)
    if fit is None or not fit.estimate.fitted:
        return Intervals("none: the values were stated, not fitted")
    if replicates is not None:
        fit.require_maximum("A bootstrap")
        failed = f" ({draws.failed:,} more failed)" if draws.failed else ""
        return Intervals(f"percentiles of {len(replicates):,} bootstrap replicates{failed}", replicates)
    if draws == 0:
        return Intervals("none: draws=0")
    posterior = fit.uncertainty.draws
    if posterior is not None:
        chosen = rng.permutation(posterior)[: int(draws)]
        return Intervals(f"medians and percentiles of {len(chosen):,} posterior draws", chosen)
    if not fit.converged:
        message = (
            "There are no intervals, because the fit did not converge. Its estimates are not to be trusted either."
        )
        return Intervals("none: the fit did not converge", findings=[(message, ConvergenceWarning)])
    description = "Wald's, by the delta method" if method == "wald" else fit.uncertainty.describe()
    return Intervals(description, by_likelihood=True)


def _replicates(fit: Fit[Any] | None, bootstrap: Any) -> Floats:
    """The parameters (replicates, parameters) of a bootstrap, which must be of this fit."""
    params = getattr(bootstrap, "params", None)
    source = getattr(bootstrap, "results", None)
    if not isinstance(params, pd.DataFrame) or source is None:
        raise ValueError(f"draws must be a number, or what res.bootstrap(n) returns; got a {type(bootstrap).__name__}.")
    if fit is None or not source.params.equals(pd.Series(fit.params, fit.engine.names)):
        raise ValueError("draws is a bootstrap of another fit. Make it from the fit that this natural history is from.")
    if len(params) < FEWEST_DRAWS:
        raise ValueError(
            f"The bootstrap has {len(params)} replicates; intervals need {FEWEST_DRAWS}, and better hundreds."
        )
    values: Floats = params[fit.engine.names].to_numpy(dtype=np.float64)
    return values


def _with_limits(runs: Sequence[Run], reference: int | None) -> list[Run]:
    """The runs, with the likelihood's limits for their measures and for their differences from a reference."""
    wanted = [Rows(each) for each in runs]
    if reference is not None:
        wanted += [Rows(each, None, runs[reference]) for each in runs]
    tables = likelihood_tables(wanted)
    own = tables[: len(runs)]
    differences = [None] * len(runs) if reference is None else tables[len(runs) :]
    return [
        replace(each, limits=limits, apart=apart) for each, limits, apart in zip(runs, own, differences, strict=True)
    ]


def _unidentified(runs: Sequence[Run]) -> list[Finding]:
    """A warning if the data cannot identify some measure of these runs."""
    message = (
        "The data cannot identify some of the measures, which are left empty: other values fit as well, and give other "
        "answers. Hold a parameter with ms.Fixed, and compare several values."
    )
    return [(message, IdentificationWarning)] if any(Rows(each).unidentified().any() for each in runs) else []


def run(
    studies: Sequence[Study],
    schedules: Sequence[Timetable],
    draws: int | Replicates,
    rng: Seed,
    alpha: float,
    method: Method,
    reference: int | None = None,
) -> list[list[Run]]:
    """A ``Run`` for each study, and within it for each schedule. Studies of one fit share any draws.

    Each warning is given once. ``reference`` is the place of the schedule that the others are set against.
    """
    check_request(alpha, method)
    generator = np.random.default_rng(rng)
    by_fit = {fit: _intervals(fit, draws, generator, method) for fit in dict.fromkeys(each.fit for each in studies)}
    if method == "profile" and all(fit is None for fit in by_fit):
        raise ValueError("Stated values have no likelihood, and so no profile intervals. Leave method out.")
    runs = []
    findings = list[Finding]()
    for study in studies:
        intervals = by_fit[study.fit]
        best, level = study.estimates(schedules)
        for schedule, outcome in zip(schedules, best, strict=True):
            study.check_screens_seen(schedule, outcome)
        drawn: Sequence[Outcome | None] = [None] * len(schedules)
        if intervals.draws is not None:
            drawn = study.at_each(schedules, study.rough_level(schedules, intervals.draws), intervals.draws)
        own = [
            Run(study, level, schedule, at_estimates, in_draws, alpha, intervals.description, [], request=method)
            for schedule, at_estimates, in_draws in zip(schedules, best, drawn, strict=True)
        ]
        if intervals.by_likelihood:
            own = _with_limits(own, reference)
        found = [*study.findings, *intervals.findings, *_unidentified(own)]
        findings += found
        runs.append([replace(each, warnings=[message for message, _ in found]) for each in own])
    for message, category in dict.fromkeys(findings):
        warn(message, category)
    return runs
