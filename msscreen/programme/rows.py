"""Rows of a programme's tables: their estimates, and their limits from draws or from the fit's likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints
from msscreen.inference.draws import INTERPOLATED, draws_table
from msscreen.inference.quantity import COLUMNS, LINEAR, LOG, LOGIT, Quantity, Scale, mixed_scale, spans_zero
from msscreen.programme.measures import BY_NAME, Measure, Totals, ratio
from msscreen.programme.study import Run, Study

_UNBOUNDED = 1e100  # stands for infinity among draws, since percentiles interpolate


@dataclass(frozen=True)
class Rows:
    """A run's measures, or one column of its table by screen; or the comparison of those with another run's."""

    run: Run
    column: Measure | None = None
    other: Run | None = None
    compare: np.ufunc = np.subtract

    def numbers(self, own: Totals, other: Totals | None) -> Floats:
        """Their values (rows, draws), from the two runs' totals."""
        with np.errstate(all="ignore"):
            if self.column:
                return self.column.formula(own)
            return own.values if other is None else np.asarray(self.compare(own.values, other.values))

    def _values(self, drawn: bool) -> Floats:
        """Their values (rows, draws): in the runs' draws, or else at the estimates."""
        return self.numbers(self.run.totals(drawn), self.other.totals(drawn) if self.other else None)

    def estimates(self) -> Floats:
        return self._values(drawn=False)[:, 0]

    def scales(self) -> list[Scale]:
        """The scale on which each row's interval is found."""
        measures = [self.column] * len(self.run.schedule.ages) if self.column else self.run.measures
        if self.other is None:
            return [measure.scale for measure in measures]
        if self.compare is np.subtract:
            return [LINEAR] * len(measures)
        return [LOG if measure.scale is LOGIT else measure.scale for measure in measures]  # a ratio may pass 1

    def ratios(self) -> list[tuple[int, int, int]]:
        """The place of each row that is a ratio to a gain, which may be none; and those of the two in the ratio."""
        if self.column or self.other:
            return []
        place = {name: row for row, name in enumerate(self.run.names)}
        return [(place[name], place[parts[0]], place[parts[1]]) for name in place if (parts := BY_NAME[name].parts)]

    def unidentified(self) -> Bools:
        """Which rows the data cannot identify."""
        fit = self.run.fit
        if fit is None or fit.uncertainty.all_identified:
            return np.zeros(len(self.scales()), dtype=bool)
        return fit.uncertainty.unidentified(_quantity([self], precise=False))

    def _from_draws(self) -> Floats:
        """The table (rows, 4) of medians, standard deviations and percentiles."""
        drawn = self._values(drawn=True).copy()
        for row, above, below in self.ratios():
            drawn[row] = np.where(drawn[below] <= 0, np.sign(drawn[above]) * _UNBOUNDED, drawn[row])
        table = draws_table(drawn.T, self.run.alpha, INTERPOLATED)
        return np.where(np.abs(table) > np.sqrt(_UNBOUNDED), np.copysign(np.inf, table), table)

    def _of_unbounded(self) -> list[int]:
        """The rows that compare two ratios, of which one has no bound. Such a comparison has no interval."""
        if self.other is None or self.run.limits is None or self.other.limits is None or self.ratios():
            return []
        unbounded = np.isinf(np.hstack([self.run.limits, self.other.limits]))
        return [row for row, _, _ in Rows(self.run).ratios() if unbounded[row].any()]

    def _over_nothing(self) -> list[int]:
        """The rows that divide by another run's measure whose interval spans 0."""
        other = self.other
        if self.compare is not np.divide or other is None or other.limits is None or other.request == "wald":
            return []
        return list(np.flatnonzero(spans_zero(other.limits)))

    def table(self, limits: Floats | None = None) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper``: from any draws, and with ``limits`` as the last columns."""
        run = self.run
        estimates = self.estimates()
        table = np.full((len(estimates), len(COLUMNS)), np.nan) if run.drawn is None else self._from_draws()
        by_median = bool(run.fit and run.fit.bayesian) & ~np.isnan(table[:, 0])
        table[:, 0] = np.where(by_median, table[:, 0], estimates)
        if limits is not None:
            table[:, -limits.shape[1] :] = limits
            table[self._over_nothing(), 2:] = -np.inf, np.inf
            table[self._of_unbounded(), 2:] = np.nan
        table[np.isnan(estimates) | self.unidentified()] = np.nan
        return pd.DataFrame(table, columns=COLUMNS)


class Increments(Rows):
    """What one run costs and gains beyond another, and the ratio of the two."""

    def __init__(self, run: Run, other: Run, cost: Measure, effect: Measure) -> None:
        super().__init__(run, None, other)
        self._cost = cost
        self._effect = effect

    def numbers(self, own: Totals, other: Totals | None) -> Floats:
        assert other is not None
        with np.errstate(all="ignore"):
            cost = self._cost.formula(own) - self._cost.formula(other)
            gain = self._effect.sign * (self._effect.formula(own) - self._effect.formula(other))
        return np.array([cost, gain, ratio(cost, gain)])

    def scales(self) -> list[Scale]:
        return [LINEAR] * 3

    def ratios(self) -> list[tuple[int, int, int]]:
        return [(2, 0, 1)]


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
        totals = dict[int, Totals]()
        for study, runs in by_study.items():
            outcomes = study.at_each(schedules[study], levels[study], draws)
            totals.update(zip(runs, map(study.totals, outcomes), strict=True))
        return np.vstack([rows.numbers(totals[id(rows.run)], totals.get(id(rows.other))) for rows in wanted]).T

    def on_clumps(params: Floats) -> Floats:
        return numbers(params.reshape(-1, params.shape[2])).reshape(*params.shape[:2], -1)

    scale = mixed_scale([scale for rows in wanted for scale in rows.scales()])
    return Quantity(lambda params: numbers(params[None])[0], scale, on_clumps=on_clumps)


def _table_by_angles(run: Run, quantity: Quantity, ratios: Ints) -> Floats:
    """A quantity's table, where some numbers are ``ratios`` (3, ratios) of two others.

    A ratio has a pole where its gain is 0, but its angle ``arctan2(cost, gain)`` is smooth there. So the limits are
    sought for the angle, and one that passes a right angle is infinite, as in Fieller's interval.
    """
    assert run.fit is not None
    wald = run.fit.uncertainty.table(quantity, run.alpha, "wald")
    rows, above, below = ratios[:, np.isfinite(wald[ratios[0], 0])]
    units = np.abs(wald[:, 0]) + np.nan_to_num(wald[:, 1]) + 1e-300

    def on_clumps(params: Floats) -> Floats:
        numbers = quantity.at_clumps(params)
        numbers[..., rows] = np.arctan2(numbers[..., above] / units[above], numbers[..., below] / units[below])
        return numbers

    scales = list(quantity.scale.parts)
    is_positive = np.array([scales[row] is LOG for row in rows], dtype=bool)
    for row in rows:
        scales[row] = LINEAR
    turned = Quantity(lambda params: on_clumps(params[None, None])[0, 0], mixed_scale(scales), on_clumps=on_clumps)
    table = run.fit.uncertainty.table(turned, run.alpha, run.request)
    angles = table[rows, 2:]
    angles[is_positive] = angles[is_positive].clip(0.0)
    limits = np.tan(angles) * (units[above] / units[below])[:, None]
    table[rows, 2:] = np.where(np.abs(angles) >= np.pi / 2, np.copysign(np.inf, angles), limits)
    table[rows, :2] = wald[rows, :2]
    return table


def likelihood_tables(wanted: Sequence[Rows]) -> list[Floats]:
    """The table (rows, 4) of each set of rows. All belong to one fit, and share the searches for their limits."""
    first = wanted[0].run
    assert first.fit is not None
    quantity = _quantity(wanted, first.request == "profile")
    estimates = [rows.estimates() for rows in wanted]
    ends = np.cumsum([0, *map(len, estimates)])
    ratios = [np.add(each, begin) for rows, begin in zip(wanted, ends, strict=False) for each in rows.ratios()]
    if ratios and first.request != "wald":
        table = _table_by_angles(first, quantity, np.transpose(ratios))
    else:
        table = first.fit.uncertainty.table(quantity, first.alpha, first.request)
    best = np.concatenate(estimates)
    link = quantity.scale.link
    with np.errstate(all="ignore"):  # the estimates come from a finer mesh, and the limits move with them
        shift = np.nan_to_num(link(best) - link(table[:, 0]), posinf=0.0, neginf=0.0)
        limits = quantity.scale.inverse(link(table[:, 2:].T) + shift).T
    table[:, 2:] = np.where(table[:, 2:] == table[:, :1], best[:, None], limits)
    table[:, 0] = np.where(np.isnan(table[:, 0]), np.nan, best)
    return np.split(table, ends[1:-1])
