"""The engine of the convolution model: its starts, priors, checks and nesting."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special, stats

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.base.covariate_values import People
from msscreen.base.engine import Covariance, Engine, Identity
from msscreen.convolution.design import MEAN, ONSET_AGE, SCREEN_AGE, Built, Designs
from msscreen.convolution.likelihood import TYPICAL_SOJOURN, Expectation, LeastSquares, Poisson
from msscreen.convolution.sojourn import log_shape_range, usable_shape
from msscreen.data.grouped import Grouped
from msscreen.exceptions import AssumptionWarning, Finding, IdentificationWarning
from msscreen.fitting.coordinates import Predictor, from_working, probe_rows, to_working
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.objective import Objective
from msscreen.formula import sharing
from msscreen.formula.constraints import not_nested, solve_exactly
from msscreen.formula.sojourn import FAMILIES, check_nested
from msscreen.inference.priors import (
    HELD,
    PriorTarget,
    coefficient_targets,
    constant_bend,
    parameter_target,
    with_weak_level,
)
from msscreen.inference.quantity import LINEAR, LOG, LOGIT
from msscreen.inference.sandwich import Summer, Units
from msscreen.programme.deconvolution import AGES, STEP
from msscreen.saving.records import HoldsRecords

# Points along the ridge from which to ascend: mean sojourn in years, and sensitivity.
_RIDGE = ((3.0, 0.7), (12.0, 0.3), (0.7, 0.9))
# years: beyond these a mean sojourn is as good as 0, or infinite
_SHORTEST = 0.02
_LONGEST = 200.0
_LOOK_BACK = 20.0  # years before the first screen over which a formula for the mean must be identified


class ConvolutionEngine(Engine):
    """Fits counts of screen-detected and interval cancers by age group, given the clinical incidence."""

    def __init__(
        self, table: pd.DataFrame, counts: Grouped, curve: tuple[Floats, Floats], built: Built, **options: Any
    ) -> None:
        """``options`` are the model's other arguments, checked."""
        self.table = table
        self.counts = counts
        self.options = options
        self.checks_incidence = True  # False in a refit whose incidence is wrong on purpose
        self.least_squares = options["estimator"] == "least_squares"
        settings = {name: options[name] for name in (MEAN, "sensitivity")}
        family = options["sojourn"]
        shaped = family != "exponential"
        self.designs = Designs(
            table, counts, settings, options["namespace"], shaped, options["sensitivity_growth"], built
        )
        self.expectation = Expectation(counts, self.designs, curve, family, options["onset"], options["bandwidth"])
        self._check_incidence_covers_cases()
        rows = int(counts.counted.sum())
        super().__init__(self.designs.layout, self.designs.positive, "cases", ONSET_AGE, rows, rows)

    def state(self) -> dict[str, Any]:
        ages, rates = self.expectation.curve
        return {"table": self.table, "incidence": pd.Series(rates, ages), "built": self.designs.built, **self.options}

    def state_without_data(self) -> dict[str, Any]:
        """The table holds only counts, but a formula's object may refer to records."""
        built = self.designs.built
        namespace = self.options["namespace"]
        names = sharing.carriers(namespace, [design for design, _, _ in built.values()], HoldsRecords())
        bare = {block: (sharing.without(design, names), *rows) for block, (design, *rows) in built.items()}
        return self.state() | {"built": bare, "namespace": namespace.only(namespace, names)}

    def _check_incidence_covers_cases(self) -> None:
        data = self.counts
        ages, rates = self.expectation.curve
        if not data.counted.any():
            raise ValueError("exposure is 0 on every row. Give the numbers screened and the person-years.")
        at = data.age if self.options["onset"] == "day_walter" else data.age + data.stop
        wrong = (data.cases > 0) & (np.interp(at, ages, rates) == 0)
        if wrong.any():
            raise ValueError(
                f"The table has cases on {data.named(wrong)}, but incidence is 0 at age {at[wrong][0]:g}. "
                "Check that it is indexed by age, and smooth rates that are 0 by chance."
            )

    def objective(self) -> Objective:
        return Poisson(self.expectation)

    def fitting_objective(self) -> tuple[Objective, float]:
        criterion = LeastSquares(self.expectation) if self.least_squares else self.objective()
        return criterion, 1.0

    @property
    def ages(self) -> tuple[float, float]:
        """The youngest age and the oldest in the table."""
        return float(self.counts.age.min()), float((self.counts.age + self.counts.stop).max())

    @property
    def by_age(self) -> bool:
        """Whether the mean sojourn time depends on the age of onset."""
        return ONSET_AGE in self.layout.blocks[MEAN].variables

    def rows_by_age(self, name: str, people: People, ages: Floats) -> Floats:
        """A block's design (people, ages, columns). ``ages`` (people, ages) are of onset, or at the screen.

        From these rows, ``Expectation.sojourn``, ``Expectation.onset`` and ``Designs.sensitivity`` give the disease at
        any parameters, without evaluating a formula again.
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
        absent = [variable for variable in others if variable not in people.frame]
        if absent and not at_means:
            raise ValueError(f"at lacks {listing(absent, 12)}, which {name} depends on. Give a value for each.")
        people.used_means |= at_means
        frame = (sample if at_means else people.frame)[others]
        each = np.tile(ages.ravel(), len(frame)) if at_means else ages.ravel()
        frame = frame.iloc[np.repeat(np.arange(len(frame)), len(each) // len(frame))].assign(**{age: each})
        rows = block.design.matrix(frame).reshape(-1, *ages.shape, block.width)
        result: Floats = np.average(rows, axis=0, weights=weights if at_means else None)
        return result

    def _probes(self, name: str) -> tuple[Floats, Floats]:
        """Design rows on which the likelihood depends, and their offsets."""
        block = self.layout.blocks[name]
        if name == "sensitivity":
            return block.split(probe_rows(self.designs.sensitivity_rows[self.counts.is_screen]))
        rows = self.designs.mean_rows
        first, last = self.ages
        if rows.shape[1] > 1:
            rows = rows[:, (first - _LOOK_BACK < AGES) & (last > AGES)]
        return block.split(probe_rows(rows.reshape(-1, rows.shape[2])))

    def predictors(self) -> list[Predictor]:
        layout = self.layout
        one = np.ones((1, 1))
        found = []
        if self.designs.one_mean:
            found.append(Predictor(layout.coefficients[MEAN], one, np.log(_SHORTEST), np.log(_LONGEST)))
        elif layout.blocks[MEAN].design:
            rows, offset = (each / TYPICAL_SOJOURN for each in self._probes(MEAN))
            found.append(Predictor(layout.coefficients[MEAN], rows, 0.0, _LONGEST / TYPICAL_SOJOURN, offset))
        if layout.blocks["sensitivity"].design:
            rows, offset = self._probes("sensitivity")
            found.append(Predictor(layout.coefficients["sensitivity"], rows, -7.0, 7.0, offset))
        for name, limits in (("sojourn", log_shape_range(self.options["sojourn"])), ("sensitivity", (-6.0, 6.0))):
            place = layout.extra(name)
            if place >= 0:
                found.append(Predictor(slice(place, place + 1), one, *limits))
        return found

    def starts(self) -> list[Floats]:
        layout = self.layout
        starts = list[Floats]()
        for mean, sensitivity in _RIDGE:
            start = np.zeros(len(self.names))
            for name, level in ((MEAN, mean), ("sensitivity", special.logit(sensitivity))):
                if layout.blocks[name].design:
                    rows, offset = self._probes(name)
                    start[layout.coefficients[name]] = np.linalg.lstsq(rows, level - offset, None)[0]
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

    def _block_targets(self, name: str, start: Floats, given: Collection[str]) -> list[PriorTarget]:
        """The prior targets of a block's coefficients, and last that of its level at the covariate means."""
        layout = self.layout
        block = layout.blocks[name]
        scale = LOGIT
        unit = 1.0
        if name == MEAN:
            scale = LOG if self.designs.one_mean else LINEAR
            unit = TYPICAL_SOJOURN
        where = "the covariate means" if block.variables else ""
        level = PriorTarget(name, layout.at_means(name), scale, bend=constant_bend(block.mean_offset), where=where)
        if not block.design:
            return [level._replace(refusal=HELD)]
        rows = self.aligned_rows(name)
        coefficients = coefficient_targets(layout, self.positive, name, rows, np.ones(len(rows)), given, unit)
        return [*coefficients, with_weak_level(level, to_working(start, self.positive), self.positive)]

    def prior_targets(self, given: Collection[str]) -> list[PriorTarget]:
        start = self.starts()[0]
        targets = self._block_targets(MEAN, start, given)
        targets.append(targets[-1]._replace(name="sojourn_time", weak=None))
        targets += self._block_targets("sensitivity", start, given)
        for name in ("sojourn", "sensitivity"):
            place = self.layout.extra(name)
            if place < 0:
                continue
            target = parameter_target(self.layout, self.positive, place, start[place], 1.0)
            if name == "sojourn" and self.options["sojourn"] == "loglogistic":  # it has no mean below a shape of 1
                target = target._replace(weak=stats.lognorm(1.0, loc=1.0))
            targets.append(target)
        return targets

    def vector(self, params: Any, defaults: Floats | None = None) -> Floats:
        vector = super().vector(params, defaults)
        if self.options["sojourn"] == "loglogistic" and self.designs.extra("sojourn", vector, 2.0) <= 1:
            raise ValueError("A log-logistic sojourn has a finite mean only if sojourn.shape is above 1. Raise it.")
        return vector

    def check_estimable(self, free: Bools) -> None:
        if not self.counts.cases.any() and (free.any() or self.least_squares):
            raise ValueError("The table has no cases, so nothing can be estimated. Check its cases column.")
        if self.checks_incidence:
            self._check_incidence_suits_table()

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
        return estimate, found

    def fixed(self, params: Any) -> Estimate:
        estimate = super().fixed(params)
        return estimate.announced(self.review(estimate))

    def _check_incidence_suits_table(self) -> None:
        """Refuse a table and an incidence in different units, of different diseases or of different ages."""
        data = self.counts
        ages, rates = self.expectation.curve
        first, last = self.ages
        plain = data.exposure * np.interp(data.age + (data.start + data.stop) / 2, ages, rates)
        seen = data.cases[~data.is_screen].sum()
        due = plain[~data.is_screen].sum()
        # A first screen finds about a year's cancers or more. Later ones only bring forward those of the follow-up.
        expected = due + plain[data.first_rows].sum()
        finds_all = due > 0 and data.counted[data.is_screen].all()
        advice = (
            "Check that incidence is per person-year, and that exposure is in person-years. If these people's risk is "
            "not that population's, multiply the incidence by their relative risk."
        )
        if seen > 1.5 * due and stats.poisson.sf(seen - 1, 1.5 * due) < 1e-3:
            fault = f"{seen:,.0f} interval cancers, where incidence gives only {due:,.1f} without any screening"
        elif finds_all and stats.poisson.cdf(data.cases.sum(), 0.15 * expected) < 1e-3:
            fault = f"only {data.cases.sum():,.0f} cancers, where incidence suggests about {expected:,.0f}"
        elif np.ptp(rates) > 0 and (first < ages[0] - 10 or last > ages[-1] + 10):
            fault = f"ages {first:g} to {last:g}, but incidence covers {ages[0]:g} to {ages[-1]:g}"
            advice = "Add its rates at the table's ages. If it is flat there, repeat the nearest rate."
        else:
            return
        raise ValueError(f"The table has {fault}. {advice}")

    def review(self, estimate: Estimate) -> list[Finding]:
        doubts = dict[str, str]()
        for rows in self.designs.mean_rows:  # groups with different covariates would each say much the same
            doubts |= self._doubts(rows, estimate.params)
        return [(message, AssumptionWarning) for message in doubts.values()] + self._review_shape(estimate)

    def _doubts(self, rows: Floats, params: Floats) -> dict[str, str]:
        """Warnings, by kind, on the onset and the mean sojourn time of the groups with these design rows."""
        first, last = self.ages
        onset = self.expectation.onset(self.expectation.sojourn(rows, params))
        doubts = onset.problems(first, last) if self.options["onset"] == "deconvolved" else {}
        below = (self.layout.linear_predictor(MEAN, rows, params) <= 0) & (last > AGES)
        if np.abs(onset.density[below]).sum() > 0.01 * np.abs(onset.density[last > AGES]).sum():
            where = "for some groups"
            if len(rows) > 1:
                where = f"at ages of onset from {AGES[below][0]:.0f} to {AGES[below][-1]:.0f}"
            doubts["mean below 0"] = (
                f"The formula for {MEAN} is 0 or less {where}, where the mean is taken to be almost 0. "
                "Use a formula that levels off, such as 'np.maximum(onset_age - 40, 0)'."
            )
        longest = self.designs.mean(rows, params)[: int(last / STEP)].max()
        if longest > _LONGEST:
            doubts["infinite mean"] = (
                f"The mean sojourn time reaches {longest:.3g} years, which is as good as infinite, so neither it "
                "nor the standard errors mean anything. Check the incidence, or hold a parameter with ms.Fixed."
            )
        return doubts

    def _review_shape(self, estimate: Estimate) -> list[Finding]:
        """A warning if the sojourn's shape is finer than the model resolves, or barely identified."""
        place = self.layout.extra("sojourn")
        if place < 0:
            return []
        shape = float(estimate.params[place])
        used = usable_shape(self.options["sojourn"], shape)
        if abs(used / shape - 1) > 0.01:
            message = (
                f"With sojourn.shape = {shape:.3g} the sojourn time is almost the same for every cancer, which is "
                f"finer than the model can resolve: it works with a shape of {used:.3g}. Do not report the shape as "
                "an estimate, but hold it at several values with fit_constrained."
            )
            return [(message, AssumptionWarning)]
        root = estimate.cov_root
        if root is not None and np.linalg.norm(estimate.basis[place] @ root) > 1:  # the standard error of its log
            message = (
                "The data say little about sojourn.shape, and other shapes would give other means and sensitivities, "
                "which their intervals allow for and their standard errors do not. The exponential sojourn is simpler."
            )
            return [(message, IdentificationWarning)]
        return []

    def identity(self) -> Identity:
        return Identity(self.counts.fingerprint, "Poisson counts, given the exposure")

    def embed(self, small: Self, points: Floats) -> Floats:
        mine = self.options
        theirs = small.options
        check_nested(theirs["sojourn"], mine["sojourn"], theirs["sensitivity_growth"], mine["sensitivity_growth"])
        shared = ["onset", "bandwidth"] if mine["onset"] == "deconvolved" else ["onset"]
        for name in shared:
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
            place = self.layout.extra(name)
            their_place = small.layout.extra(name)
            if place >= 0:
                result[place] = points[their_place] if their_place >= 0 else absent
        return result

    def _reproduce(self, small: Self, name: str, points: Floats) -> Floats | float:
        """The coefficients with which one of this model's formulas equals the small model's."""
        mine = self.layout.blocks[name]
        theirs = small.layout.blocks[name]
        if not mine.design and (theirs.design or theirs.fixed != mine.fixed):
            raise not_nested(f"the second holds {name} at {mine.fixed:g}, and the first does not")
        if not mine.design or (name == "sensitivity" and not theirs.design and theirs.fixed == 1):
            return np.nan
        rows = small.aligned_rows(name)
        natural = from_working(points.T, small.positive)
        targets = small.layout.linear_predictor(name, rows, natural)
        columns, offset = mine.split(self.aligned_rows(name))
        return solve_exactly(columns, targets - offset[:, None], name)

    def aligned_rows(self, name: str) -> Floats:
        """A block's design rows, in an order that every model of these data shares."""
        data = self.counts
        designs = self.designs
        if name == "sensitivity":
            return designs.sensitivity_rows[data.order[data.is_screen[data.order]]]
        first_screens = data.order[data.stop[data.order] == 0]
        rows = designs.mean_rows[designs.pattern[data.group[first_screens]]]
        return np.concatenate(np.broadcast_to(rows, (len(rows), len(AGES), rows.shape[2])))
