"""Pinsky's convolution model, for counts of screen-detected and interval cancers by age group."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special, stats

from msscreen._common import Bools, Floats, Ints, check_choice
from msscreen._storage import storable
from msscreen.base.model import Covariance, Identity, Model, not_nested
from msscreen.convolution.design import MEAN, Designs, used_columns, with_ages
from msscreen.convolution.likelihood import (
    TYPICAL_SOJOURN,
    Expectation,
    LeastSquares,
    Poisson,
    log_shape_range,
    usable_shape,
)
from msscreen.data.grouped import COLUMNS, check_table, read_grouped
from msscreen.data.rates_by_age import check_incidence
from msscreen.exceptions import AssumptionWarning, DataWarning, IdentificationWarning, warn
from msscreen.fitting.coordinates import Predictor, Space, from_working, probe_rows
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.fit_warnings import Finding
from msscreen.fitting.objective import Objective
from msscreen.panel.nesting import solve_exactly
from msscreen.programme.deconvolution import AGES, STEP, check_bandwidth
from msscreen.screening.setup import FAMILIES
from msscreen.spec.formula import Fixed, caller_namespace, check_setting
from msscreen.spec.recipe import gather_names

if TYPE_CHECKING:
    from msscreen.programme.fits import ConvolutionResults  # type: ignore[attr-defined, unused-ignore]

# Points along the ridge from which to climb: mean sojourn in years, and sensitivity.
_RIDGE = ((3.0, 0.7), (12.0, 0.3), (0.7, 0.9))
_SHORTEST, _LONGEST = 0.02, 200.0  # years: beyond these a mean sojourn is as good as 0, or infinite
_LOOK_BACK = 20.0  # years before the first screen over which a formula for the mean must be identified
_SQUARES = " (This fit is by least squares: likelihoods and profile_interval need estimator='poisson'.)"


@storable
class ConvolutionModel(Model["ConvolutionResults"]):
    """Sojourn time and sensitivity from a trial's table and the clinical incidence without screening.

    Parameters
    ----------
    table
        A row per screen and per period of follow-up, for each age group: ``age`` at the group's first screen,
        ``start`` and ``stop`` in years since then (equal for a screen), ``exposure`` (the number screened, or
        person-years) and ``cases``.
    incidence
        Cases per person-year without screening, indexed by age: linear between its points, and flat beyond them.
    sojourn
        ``"exponential"``, ``"weibull"``, ``"gamma"``, ``"lognormal"`` or ``"loglogistic"``.
    mean_sojourn
        A formula in years, with no link, that may use ``onset_age`` and columns that describe whole groups; or
        ``Fixed`` years.
    bandwidth
        The half-width, in years, of the kernel that smooths the deconvolved onset.
    sensitivity
        A logistic formula that may use ``screen_age`` and the columns of a screen's row, or a ``Fixed`` probability.
    sensitivity_growth
        Multiply sensitivity by ``u / (u + sensitivity.half_time)``, with ``u`` the time since onset.
    onset
        The preclinical incidence: ``"deconvolved"``; ``"day_walter"``, constant for each group at the clinical
        incidence of its ``age``; or ``"clinical"``, the clinical incidence at every age.
    estimator
        ``"poisson"`` maximum likelihood, or unweighted ``"least_squares"`` on the counts.
    group
        A column that tells apart groups of the same ``age``.
    namespace
        The names that formulas may use. By default, the caller's.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        incidence: pd.Series,
        sojourn: str = "exponential",
        mean_sojourn: str | Fixed = "1",
        bandwidth: float = 1.75,
        *,
        sensitivity: str | Fixed = "1",
        sensitivity_growth: bool = False,
        onset: str = "deconvolved",
        estimator: str = "poisson",
        group: Hashable | None = None,
        namespace: Mapping[str, Any] | None = None,
    ) -> None:
        check_choice("sojourn", sojourn, FAMILIES)
        check_choice("onset", onset, ("deconvolved", "day_walter", "clinical"))
        check_choice("estimator", estimator, ("poisson", "least_squares"))
        if not isinstance(sensitivity_growth, bool | np.bool_):
            raise ValueError(f"sensitivity_growth must be True or False; got {sensitivity_growth!r}.")
        settings = {
            MEAN: check_setting(MEAN, mean_sojourn, False),
            "sensitivity": check_setting("sensitivity", sensitivity, True),
        }
        for name in (name for name, setting in settings.items() if setting == Fixed(0)):
            raise ValueError(f"With {name}=Fixed(0) no screen could find a cancer. Give a value above 0.")
        check_table(table)
        data, curve, bandwidth = read_grouped(table, group), check_incidence(incidence), check_bandwidth(bandwidth)
        caller = caller_namespace(1) if namespace is None else namespace
        frame, namespace = gather_names(with_ages(table, data), settings, caller)
        used = [*COLUMNS, *([] if group is None else [group]), *used_columns(frame, table, settings, namespace)]
        frame = frame[list(dict.fromkeys(used))].copy()
        designs = Designs(frame, data, settings, namespace, sojourn != "exponential", bool(sensitivity_growth))
        self._table, self._counts, self._designs, self._layout = frame, data, designs, designs.layout
        self._expectation = Expectation(data, designs, curve, sojourn, onset, bandwidth)
        self._options: dict[str, Any] = {"sojourn": sojourn, "bandwidth": bandwidth, "onset": onset, **settings}
        self._options |= {"sensitivity_growth": bool(sensitivity_growth), "estimator": estimator}
        self._options |= {"group": group, "namespace": namespace}
        self._least_squares = estimator == "least_squares"
        self._check_incidence_covers_cases()
        rows = int(data.counted.sum())
        super().__init__(self._layout.names, designs.positive, "cases", rows, rows)

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(
            "A ConvolutionModel takes its formulas by name: ms.ConvolutionModel(table, incidence, mean_sojourn='1')."
        )

    def _state(self) -> dict[str, Any]:
        ages, rates = self._expectation.curve
        return {"table": self._table, "incidence": pd.Series(rates, ages), **self._options}

    def _check_incidence_covers_cases(self) -> None:
        data, (ages, rates) = self._counts, self._expectation.curve
        if not data.counted.any():
            raise ValueError("exposure is 0 on every row. Give the numbers screened and the person-years.")
        at = data.age if self._options["onset"] == "day_walter" else data.age + data.stop
        if (wrong := (data.cases > 0) & (np.interp(at, ages, rates) == 0)).any():
            raise ValueError(
                f"The table has cases on {data.named(wrong)}, but incidence is 0 at age {at[wrong][0]:g}. "
                "Check that it is indexed by age, and smooth rates that are 0 by chance."
            )

    def _objective(self) -> Objective:
        return Poisson(self._expectation)

    def _fitting_objective(self) -> tuple[Objective, float]:
        return LeastSquares(self._expectation) if self._least_squares else self._objective(), 1.0

    @property
    def _ages(self) -> tuple[float, float]:
        """The youngest and oldest in the table."""
        return float(self._counts.age.min()), float((self._counts.age + self._counts.stop).max())

    def _probes(self, name: str) -> Floats:
        """Design rows on which the likelihood depends."""
        if name == "sensitivity":
            return probe_rows(self._designs.sensitivity_rows[self._counts.is_screen])
        rows, (first, last) = self._designs.mean_rows, self._ages
        rows = rows[:, (first - _LOOK_BACK < AGES) & (last > AGES)] if rows.shape[1] > 1 else rows
        return probe_rows(rows.reshape(-1, rows.shape[2]))

    def _predictors(self) -> list[Predictor]:
        layout, one, found = self._layout, np.ones((1, 1)), []
        if self._designs.one_mean:
            found.append(Predictor(layout.coefficients[MEAN], one, np.log(_SHORTEST), np.log(_LONGEST)))
        elif layout.blocks[MEAN].design:
            rows = self._probes(MEAN) / TYPICAL_SOJOURN
            found.append(Predictor(layout.coefficients[MEAN], rows, 0.0, _LONGEST / TYPICAL_SOJOURN))
        if layout.blocks["sensitivity"].design:
            found.append(Predictor(layout.coefficients["sensitivity"], self._probes("sensitivity"), -7.0, 7.0))
        for name, limits in (("sojourn", log_shape_range(self._options["sojourn"])), ("sensitivity", (-6.0, 6.0))):
            if (place := layout.extra(name)) >= 0:
                found.append(Predictor(slice(place, place + 1), one, *limits))
        return found

    def _starts(self) -> list[Floats]:
        layout, starts = self._layout, list[Floats]()
        for mean, sensitivity in _RIDGE:
            start = np.zeros(len(self._names))
            for name, level in ((MEAN, mean), ("sensitivity", special.logit(sensitivity))):
                if layout.blocks[name].design:
                    rows = self._probes(name)
                    start[layout.coefficients[name]] = np.linalg.lstsq(rows, np.full(len(rows), level), None)[0]
            for name, value in (("sojourn", FAMILIES[self._options["sojourn"]][1]), ("sensitivity", 0.1 * mean)):
                if layout.extra(name) >= 0:
                    start[layout.extra(name)] = value
            if not any(np.array_equal(start, other) for other in starts):
                starts.append(start)
        return starts

    def _vector(self, params: Any, defaults: Floats | None = None) -> Floats:
        vector = super()._vector(params, defaults)
        if self._options["sojourn"] == "loglogistic" and self._designs.extra("sojourn", vector, 2.0) <= 1:
            raise ValueError("A log-logistic sojourn has a finite mean only if sojourn.shape is above 1. Raise it.")
        return vector

    def _check_estimable(self, free: Bools) -> None:
        if not self._counts.cases.any() and (free.any() or self._least_squares):
            raise ValueError("The table has no cases, so nothing can be estimated. Check its cases column.")

    def _clusters(self, groups: Any) -> Ints:
        raise ValueError("The rows of a ConvolutionModel are independent counts, with no subjects to cluster.")

    def _covariance_options(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> Covariance:
        if not self._least_squares:
            return super()._covariance_options(cov_type, cov_kwds)
        if cov_type not in (None, "poisson_sandwich") or cov_kwds:
            raise ValueError("Least squares has its own standard errors, for Poisson counts. Leave cov_type out.")
        return Covariance("poisson_sandwich")

    def _independent_scores(
        self, objective: Objective, space: Space, params: Floats, clusters: Ints | None, correct: bool
    ) -> Floats:
        if isinstance(objective, LeastSquares):
            return space.slopes(params, objective.score_noise(params))
        return super()._independent_scores(objective, space, params, clusters, correct)

    def _estimate(self, *args: Any, **kwargs: Any) -> tuple[Estimate, list[Finding]]:
        estimate, found = super()._estimate(*args, **kwargs)
        if self._least_squares:  # its criterion is not a log-likelihood, and must not be reported as one
            for other in estimate.retvals["other_maxima"]:
                other["llf"] = self.loglike(other["params"])
            estimate = replace(estimate, llf=np.nan)
            found = [(text + _SQUARES * ("likelihood" in text or "profile_" in text), kind) for text, kind in found]
        return estimate, self._mismatch() + found

    def fix(self, params: Any) -> "ConvolutionResults":
        """Results at chosen values. They are labelled as not fitted, and have no standard errors."""
        results = super().fix(params)
        for message, category in self._review(results._estimate):
            results._estimate.notes.append(message)
            warn(message, category)
        return results

    def _mismatch(self) -> list[Finding]:
        """Whether the table and the incidence seem to be in different units, or of different diseases."""
        data, (ages, rates), (first, last) = self._counts, self._expectation.curve, self._ages
        plain = data.exposure * np.interp(data.age + (data.start + data.stop) / 2, ages, rates)
        seen, due = data.cases[~data.is_screen].sum(), plain[~data.is_screen].sum()
        if seen > 1.5 * due and stats.poisson.sf(seen - 1, 1.5 * due) < 1e-3:
            fault = f"{seen:,.0f} interval cancers, where incidence gives only {due:,.1f} without any screening"
        elif stats.poisson.cdf(data.cases.sum(), 0.15 * plain.sum()) < 1e-3:
            fault = f"only {data.cases.sum():,.0f} cancers, where incidence suggests about {plain.sum():,.0f}"
        elif np.ptp(rates) > 0 and (first < ages[0] - 10 or last > ages[-1] + 10):
            fault = f"ages {first:g} to {last:g}, but incidence covers {ages[0]:g} to {ages[-1]:g}, and is flat beyond"
        else:
            return []
        advice = "Check that incidence is for these people and per person-year, and that exposure is in person-years."
        return [(f"The table has {fault}. {advice}", DataWarning)]

    def _review(self, estimate: Estimate) -> list[Finding]:
        (first, last), messages = self._ages, []
        for rows in self._designs.mean_rows:
            onset = self._expectation.onset(self._expectation.sojourn(rows, estimate.params))
            if self._options["onset"] == "deconvolved":
                messages += onset.problems(first, last)
            below = (self._designs.linear(MEAN, rows, estimate.params) <= 0) & (last > AGES)
            if np.abs(onset.density[below]).sum() > 0.01 * np.abs(onset.density[last > AGES]).sum():
                where = f"at ages of onset from {AGES[below][0]:.0f} to {AGES[below][-1]:.0f}" if len(rows) > 1 else ""
                messages.append(
                    f"The formula for {MEAN} is 0 or less {where or 'for some groups'}, where the mean is taken to "
                    "be almost 0. Use a formula that levels off, such as 'np.maximum(onset_age - 40, 0)'."
                )
            if (longest := self._designs.mean(rows, estimate.params)[: int(last / STEP)].max()) > _LONGEST:
                messages.append(
                    f"The mean sojourn time reaches {longest:.3g} years, which is as good as infinite, so neither it "
                    "nor the standard errors mean anything. Check the incidence, or hold a parameter with ms.Fixed."
                )
        # Groups with different covariates would each say much the same.
        distinct = {text[:25]: text for text in messages}.values()
        return [(message, AssumptionWarning) for message in distinct] + self._review_shape(estimate)

    def _review_shape(self, estimate: Estimate) -> list[Finding]:
        if (place := self._layout.extra("sojourn")) < 0:
            return []
        shape = float(estimate.params[place])
        if abs((used := usable_shape(self._options["sojourn"], shape)) / shape - 1) > 0.01:
            message = (
                f"With sojourn.shape = {shape:.3g} the sojourn time is almost the same for every cancer, which is "
                f"finer than the model can resolve: it works with a shape of {used:.3g}. Do not report the shape as "
                "an estimate, but hold it at several values with fit_constrained."
            )
            return [(message, AssumptionWarning)]
        if estimate.spread is not None and np.linalg.norm(estimate.basis[place] @ estimate.spread) > 1:  # of its log
            message = (
                "The data say little about sojourn.shape, and other shapes would give other means and sensitivities, "
                "so their standard errors may be too small. Use profile_interval, or the exponential sojourn."
            )
            return [(message + _SQUARES * self._least_squares, IdentificationWarning)]
        return []

    def _identity(self) -> Identity:
        return Identity(self._counts.fingerprint, "Poisson counts, given the exposure")

    def _embed(self, small: Any, points: Floats) -> Floats:
        mine, theirs = self._options, small._options
        special_case = theirs["sojourn"] == "exponential" and mine["sojourn"] in ("weibull", "gamma")
        if theirs["sojourn"] != mine["sojourn"] and not special_case:
            raise not_nested(f"the {theirs['sojourn']} sojourn is not a special case of the {mine['sojourn']}")
        if theirs["sensitivity_growth"] > mine["sensitivity_growth"]:
            raise not_nested("only the first has a sensitivity that grows")
        for name in ("onset", "bandwidth")[: 1 + (mine["onset"] == "deconvolved")]:
            if theirs[name] != mine[name]:
                raise not_nested(f"they have {name}={theirs[name]!r} and {name}={mine[name]!r}")
        if not np.allclose(small._expectation.incidence, self._expectation.incidence, rtol=1e-9, atol=0):
            raise not_nested("they assume different incidence curves")
        result = np.full((len(self._names), points.shape[1]), np.nan)
        for name in (MEAN, "sensitivity"):
            result[self._layout.coefficients[name]] = self._reproduce(small, name, points)
        if self._designs.one_mean:
            result[self._layout.coefficients[MEAN]] = np.log(result[self._layout.coefficients[MEAN]])
        for name, absent in (("sojourn", 0.0), ("sensitivity", np.nan)):  # log shape 0; a half-time on its boundary
            if (place := self._layout.extra(name)) >= 0:
                result[place] = points[small._layout.extra(name)] if small._layout.extra(name) >= 0 else absent
        return result

    def _reproduce(self, small: Any, name: str, points: Floats) -> Floats | float:
        """The coefficients with which one of this model's formulas equals the small model's."""
        mine, theirs = self._layout.blocks[name], small._layout.blocks[name]
        if not mine.design and (theirs.design or theirs.fixed != mine.fixed):
            raise not_nested(f"the second holds {name} at {mine.fixed:g}, and the first does not")
        if not mine.design or (name == "sensitivity" and not theirs.design and theirs.fixed == 1):
            return np.nan
        rows, natural = small._aligned_rows(name), from_working(points.T, small._positive)
        targets = np.column_stack([small._designs.linear(name, rows, params) for params in natural])
        return solve_exactly(self._aligned_rows(name), targets, name)

    def _aligned_rows(self, name: str) -> Floats:
        """A block's design rows, in an order that every model of these data shares."""
        data, designs = self._counts, self._designs
        if name == "sensitivity":
            return designs.sensitivity_rows[data.order[data.is_screen[data.order]]]
        rows = designs.mean_rows[designs.pattern[data.group[data.order[data.stop[data.order] == 0]]]]
        return np.concatenate(np.broadcast_to(rows, (len(rows), len(AGES), rows.shape[2])))
