"""Pinsky's convolution model, for counts of screen-detected and interval cancers by age group."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special, stats

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.base.covariate_values import People
from msscreen.base.engine import Covariance, Engine, Identity
from msscreen.convolution.design import MEAN, ONSET_AGE, SCREEN_AGE, Designs
from msscreen.convolution.likelihood import TYPICAL_SOJOURN, Expectation, LeastSquares, Poisson
from msscreen.convolution.prior_targets import convolution_targets
from msscreen.convolution.sojourn import log_shape_range, usable_shape
from msscreen.data.grouped import Grouped
from msscreen.exceptions import AssumptionWarning, DataWarning, Finding, IdentificationWarning
from msscreen.fitting.coordinates import Predictor, from_working, probe_rows
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.objective import Objective
from msscreen.formula.nesting import not_nested, solve_exactly
from msscreen.formula.sojourn import FAMILIES, check_nested
from msscreen.inference.sandwich import Summer, Units
from msscreen.programme.deconvolution import AGES, STEP

# Points along the ridge from which to climb: mean sojourn in years, and sensitivity.
_RIDGE = ((3.0, 0.7), (12.0, 0.3), (0.7, 0.9))
# years: beyond these a mean sojourn is as good as 0, or infinite
_SHORTEST = 0.02
_LONGEST = 200.0
_LOOK_BACK = 20.0  # years before the first screen over which a formula for the mean must be identified


class ConvolutionEngine(Engine):
    def __init__(self, table: pd.DataFrame, counts: Grouped, curve: tuple[Floats, Floats], **options: Any) -> None:
        """``options`` are the model's other arguments, checked."""
        self.table = table
        self.counts = counts
        self.options = options
        self.least_squares = options["estimator"] == "least_squares"
        settings = {name: options[name] for name in (MEAN, "sensitivity")}
        family = options["sojourn"]
        shaped = family != "exponential"
        self.designs = Designs(table, counts, settings, options["namespace"], shaped, options["sensitivity_growth"])
        self.expectation = Expectation(counts, self.designs, curve, family, options["onset"], options["bandwidth"])
        self._check_incidence_covers_cases()
        rows = int(counts.counted.sum())
        super().__init__(self.designs.layout, self.designs.positive, "cases", ONSET_AGE, rows, rows)

    def state(self) -> dict[str, Any]:
        ages, rates = self.expectation.curve
        return {"table": self.table, "incidence": pd.Series(rates, ages), **self.options}

    def _check_incidence_covers_cases(self) -> None:
        data = self.counts
        (ages, rates) = self.expectation.curve
        if not data.counted.any():
            raise ValueError("exposure is 0 on every row. Give the numbers screened and the person-years.")
        at = data.age if self.options["onset"] == "day_walter" else data.age + data.stop
        if (wrong := (data.cases > 0) & (np.interp(at, ages, rates) == 0)).any():
            raise ValueError(
                f"The table has cases on {data.named(wrong)}, but incidence is 0 at age {at[wrong][0]:g}. "
                "Check that it is indexed by age, and smooth rates that are 0 by chance."
            )

    def objective(self) -> Objective:
        return Poisson(self.expectation)

    def fitting_objective(self) -> tuple[Objective, float]:
        return LeastSquares(self.expectation) if self.least_squares else self.objective(), 1.0

    @property
    def ages(self) -> tuple[float, float]:
        """The youngest and oldest in the table."""
        return float(self.counts.age.min()), float((self.counts.age + self.counts.stop).max())

    @property
    def by_age(self) -> bool:
        return ONSET_AGE in self.layout.blocks[MEAN].variables

    def rows_by_age(self, name: str, people: People, ages: Floats) -> Floats:
        """A block's design (people, ages, columns). ``ages`` (people, ages) are of onset, or at the screen.

        From these rows, ``Expectation.sojourn``, ``Expectation.onset`` and ``Designs.linear`` give the disease at any
        parameters, without evaluating a formula again.
        """
        block = self.layout.blocks[name]
        designs = self.designs
        age = ONSET_AGE
        sample = designs.groups
        weights = designs.group_weights
        if name == "sensitivity":
            age = SCREEN_AGE
            sample = designs.screens
            weights = designs.screen_weights
        others = [variable for variable in block.variables if variable != age]
        if block.design is None or age not in block.variables:
            return np.repeat(people.design(name)[:, None], ages.shape[1], axis=1)
        at_means = bool(others) and not set(people.frame.columns) - {ONSET_AGE, SCREEN_AGE}
        if not at_means and (absent := [variable for variable in others if variable not in people.frame]):
            raise ValueError(f"at lacks {listing(absent, 12)}, which {name} depends on. Give a value for each.")
        people.used_means |= at_means
        frame = (sample if at_means else people.frame)[others]
        each = np.tile(ages.ravel(), len(frame)) if at_means else ages.ravel()
        frame = frame.iloc[np.repeat(np.arange(len(frame)), len(each) // len(frame))].assign(**{age: each})
        rows = block.design.matrix(frame).reshape(-1, *ages.shape, len(block.columns))
        result: Floats = np.average(rows, axis=0, weights=weights if at_means else None)
        return result

    def widened(self, name: str, rows: Floats) -> Floats:
        """A block's design rows, over all the parameters."""
        wide = np.zeros((len(rows), len(self.names)))
        wide[:, self.layout.coefficients[name]] = rows
        return wide

    def _probes(self, name: str) -> Floats:
        """Design rows on which the likelihood depends."""
        if name == "sensitivity":
            return probe_rows(self.designs.sensitivity_rows[self.counts.is_screen])
        rows = self.designs.mean_rows
        (first, last) = self.ages
        rows = rows[:, (first - _LOOK_BACK < AGES) & (last > AGES)] if rows.shape[1] > 1 else rows
        return probe_rows(rows.reshape(-1, rows.shape[2]))

    def predictors(self) -> list[Predictor]:
        layout = self.layout
        one = np.ones((1, 1))
        found = []
        if self.designs.one_mean:
            found.append(Predictor(layout.coefficients[MEAN], one, np.log(_SHORTEST), np.log(_LONGEST)))
        elif layout.blocks[MEAN].design:
            rows = self._probes(MEAN) / TYPICAL_SOJOURN
            found.append(Predictor(layout.coefficients[MEAN], rows, 0.0, _LONGEST / TYPICAL_SOJOURN))
        if layout.blocks["sensitivity"].design:
            found.append(Predictor(layout.coefficients["sensitivity"], self._probes("sensitivity"), -7.0, 7.0))
        for name, limits in (("sojourn", log_shape_range(self.options["sojourn"])), ("sensitivity", (-6.0, 6.0))):
            if (place := layout.extra(name)) >= 0:
                found.append(Predictor(slice(place, place + 1), one, *limits))
        return found

    def starts(self) -> list[Floats]:
        layout = self.layout
        starts = list[Floats]()
        for mean, sensitivity in _RIDGE:
            start = np.zeros(len(self.names))
            for name, level in ((MEAN, mean), ("sensitivity", special.logit(sensitivity))):
                if layout.blocks[name].design:
                    rows = self._probes(name)
                    start[layout.coefficients[name]] = np.linalg.lstsq(rows, np.full(len(rows), level), None)[0]
            for name, value in (
                ("sojourn", FAMILIES[self.options["sojourn"]].starting_shape),
                ("sensitivity", 0.1 * mean),
            ):
                if layout.extra(name) >= 0:
                    start[layout.extra(name)] = value
            if not any(np.array_equal(start, other) for other in starts):
                starts.append(start)
        return starts

    def ridge(self) -> Floats:
        rows = [self.layout.at_means(name) for name in (MEAN, "sensitivity") if self.layout.blocks[name].design]
        return np.reshape(rows, (-1, len(self.names)))

    prior_targets = convolution_targets

    def vector(self, params: Any, defaults: Floats | None = None) -> Floats:
        vector = super().vector(params, defaults)
        if self.options["sojourn"] == "loglogistic" and self.designs.extra("sojourn", vector, 2.0) <= 1:
            raise ValueError("A log-logistic sojourn has a finite mean only if sojourn.shape is above 1. Raise it.")
        return vector

    def check_estimable(self, free: Bools) -> None:
        if not self.counts.cases.any() and (free.any() or self.least_squares):
            raise ValueError("The table has no cases, so nothing can be estimated. Check its cases column.")

    def clusters(self, groups: Any) -> Ints:
        raise ValueError("The rows of a ConvolutionModel are independent counts, with no subjects to cluster.")

    def covariance_options(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> Covariance:
        if not self.least_squares:
            return super().covariance_options(cov_type, cov_kwds)
        if cov_type not in (None, "poisson_sandwich") or cov_kwds:
            raise ValueError("Least squares has its own standard errors, for Poisson counts. Leave cov_type out.")
        return Covariance("poisson_sandwich")

    def summer(self, objective: Objective, params: Floats, clusters: Any) -> Summer:
        if not isinstance(objective, LeastSquares):
            return super().summer(objective, params, clusters)
        noise = objective.score_noise(params)
        return lambda function: function(Units(noise, np.ones(len(noise)), np.ones(len(noise)), None, 0))

    def require_likelihood(self, what: str) -> None:
        if self.least_squares:
            raise ValueError(
                f"There is no {what} for a least-squares fit, which does not maximise a likelihood. "
                "Use wald_test or conf_int, or fit with estimator='poisson'."
            )

    def estimate(self, *args: Any, **kwargs: Any) -> tuple[Estimate, list[Finding]]:
        estimate, found = super().estimate(*args, **kwargs)
        if self.least_squares:  # its criterion is not a log-likelihood, and must not be reported as one
            for other in estimate.retvals["other_maxima"]:
                other["llf"] = self.loglike(other["params"])
            estimate = replace(estimate, llf=np.nan)
        return estimate, self._mismatch() + found

    def fixed(self, params: Any) -> Estimate:
        estimate = super().fixed(params)
        return estimate.announced(self.review(estimate))

    def _mismatch(self) -> list[Finding]:
        """Whether the table and the incidence seem to be in different units, or of different diseases."""
        data = self.counts
        (ages, rates) = self.expectation.curve
        (first, last) = self.ages
        plain = data.exposure * np.interp(data.age + (data.start + data.stop) / 2, ages, rates)
        seen = data.cases[~data.is_screen].sum()
        due = plain[~data.is_screen].sum()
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

    def review(self, estimate: Estimate) -> list[Finding]:
        (first, last) = self.ages
        messages = []
        for rows in self.designs.mean_rows:
            onset = self.expectation.onset(self.expectation.sojourn(rows, estimate.params))
            if self.options["onset"] == "deconvolved":
                messages += onset.problems(first, last)
            below = (self.designs.linear(MEAN, rows, estimate.params) <= 0) & (last > AGES)
            if np.abs(onset.density[below]).sum() > 0.01 * np.abs(onset.density[last > AGES]).sum():
                where = f"at ages of onset from {AGES[below][0]:.0f} to {AGES[below][-1]:.0f}" if len(rows) > 1 else ""
                messages.append(
                    f"The formula for {MEAN} is 0 or less {where or 'for some groups'}, where the mean is taken to "
                    "be almost 0. Use a formula that levels off, such as 'np.maximum(onset_age - 40, 0)'."
                )
            if (longest := self.designs.mean(rows, estimate.params)[: int(last / STEP)].max()) > _LONGEST:
                messages.append(
                    f"The mean sojourn time reaches {longest:.3g} years, which is as good as infinite, so neither it "
                    "nor the standard errors mean anything. Check the incidence, or hold a parameter with ms.Fixed."
                )
        # Groups with different covariates would each say much the same.
        distinct = {text[:25]: text for text in messages}.values()
        return [(message, AssumptionWarning) for message in distinct] + self._review_shape(estimate)

    def _review_shape(self, estimate: Estimate) -> list[Finding]:
        if (place := self.layout.extra("sojourn")) < 0:
            return []
        shape = float(estimate.params[place])
        if abs((used := usable_shape(self.options["sojourn"], shape)) / shape - 1) > 0.01:
            message = (
                f"With sojourn.shape = {shape:.3g} the sojourn time is almost the same for every cancer, which is "
                f"finer than the model can resolve: it works with a shape of {used:.3g}. Do not report the shape as "
                "an estimate, but hold it at several values with fit_constrained."
            )
            return [(message, AssumptionWarning)]
        if estimate.spread is not None and np.linalg.norm(estimate.basis[place] @ estimate.spread) > 1:  # of its log
            message = (
                "The data say little about sojourn.shape, and other shapes would give other means and sensitivities, "
                "which their intervals allow for and their standard errors do not. The exponential sojourn is simpler."
            )
            return [(message, IdentificationWarning)]
        return []

    def identity(self) -> Identity:
        return Identity(self.counts.fingerprint, "Poisson counts, given the exposure")

    def embed(self, small: Self, points: Floats) -> Floats:
        mine, theirs = self.options, small.options
        check_nested(theirs["sojourn"], mine["sojourn"], theirs["sensitivity_growth"], mine["sensitivity_growth"])
        for name in ["onset", "bandwidth"] if mine["onset"] == "deconvolved" else ["onset"]:
            if theirs[name] != mine[name]:
                raise not_nested(f"they have {name}={theirs[name]!r} and {name}={mine[name]!r}")
        if not np.allclose(small.expectation.incidence, self.expectation.incidence, rtol=1e-9, atol=0):
            raise not_nested("they assume different incidence curves")
        result = np.full((len(self.names), points.shape[1]), np.nan)
        for name in (MEAN, "sensitivity"):
            result[self.layout.coefficients[name]] = self._reproduce(small, name, points)
        if self.designs.one_mean:
            result[self.layout.coefficients[MEAN]] = np.log(result[self.layout.coefficients[MEAN]])
        for name, absent in (("sojourn", 0.0), ("sensitivity", np.nan)):  # log shape 0; a half-time on its boundary
            if (place := self.layout.extra(name)) >= 0:
                result[place] = points[small.layout.extra(name)] if small.layout.extra(name) >= 0 else absent
        return result

    def _reproduce(self, small: Self, name: str, points: Floats) -> Floats | float:
        """The coefficients with which one of this model's formulas equals the small model's."""
        mine, theirs = self.layout.blocks[name], small.layout.blocks[name]
        if not mine.design and (theirs.design or theirs.fixed != mine.fixed):
            raise not_nested(f"the second holds {name} at {mine.fixed:g}, and the first does not")
        if not mine.design or (name == "sensitivity" and not theirs.design and theirs.fixed == 1):
            return np.nan
        rows = small.aligned_rows(name)
        natural = from_working(points.T, small.positive)
        targets = np.column_stack([small.designs.linear(name, rows, params) for params in natural])
        return solve_exactly(self.aligned_rows(name), targets, name)

    def aligned_rows(self, name: str) -> Floats:
        """A block's design rows, in an order that every model of these data shares."""
        data = self.counts
        designs = self.designs
        if name == "sensitivity":
            return designs.sensitivity_rows[data.order[data.is_screen[data.order]]]
        rows = designs.mean_rows[designs.pattern[data.group[data.order[data.stop[data.order] == 0]]]]
        return np.concatenate(np.broadcast_to(rows, (len(rows), len(AGES), rows.shape[2])))
