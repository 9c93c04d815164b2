"""The results of a convolution model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from msscreen._common import Floats, check_alpha, is_number, listing
from msscreen.base import intervals, plots
from msscreen.base.covariate_values import Profiles, time_of
from msscreen.base.model import Covariance
from msscreen.base.results import Results, Sections
from msscreen.base.summary import number
from msscreen.convolution.design import MEAN, ONSET_AGE, SCREEN_AGE, Designs
from msscreen.convolution.likelihood import Expectation
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.programme.deconvolution import AGES, ENDS, Onset

_ONSETS = {
    "deconvolved": "deconvolved from the clinical incidence, and smoothed with bandwidth {bandwidth:g}",
    "day_walter": "constant for each group, at the clinical incidence of its age (Day and Walter)",
    "clinical": "equal to the clinical incidence at every age",
}


@dataclass(frozen=True, repr=False)
class ChiSquareTest:
    statistic: float
    pvalue: float
    df: int

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue, self.df))

    def __repr__(self) -> str:
        return f"Pearson chi-square {self.statistic:.2f}, df {self.df}, p-value {self.pvalue:.3g}"


class ConvolutionTables(Results):
    """Tables have ``estimate``, ``se``, ``lower`` and ``upper``. ``at`` is a dict or DataFrame of raw covariates."""

    @property
    def _designs(self) -> Designs:
        return self.model._designs  # type: ignore[no-any-return]

    @property
    def _expectation(self) -> Expectation:
        return self.model._expectation  # type: ignore[no-any-return]

    @property
    def _by_age(self) -> bool:
        return ONSET_AGE in self._designs.layout.blocks[MEAN].variables

    def _require_likelihood(self, what: str) -> None:
        if self.model._least_squares:
            raise ValueError(
                f"There is no {what} for a least-squares fit, which does not maximise a likelihood. "
                "Use wald_test or conf_int, or fit with estimator='poisson'."
            )

    def _people(self, at: Any) -> Profiles:
        return Profiles(self._designs.layout.blocks, ONSET_AGE, at)

    def _rows_by_age(self, name: str, people: Profiles, ages: Floats) -> Floats:
        """A block's design (people, ages, columns). ``ages`` (people, ages) are of onset, or at the screen.

        From these rows, ``Expectation.sojourn``, ``Expectation.onset`` and ``Designs.linear`` give the disease at any
        parameters, without evaluating a formula again.
        """
        block, designs = self._designs.layout.blocks[name], self._designs
        age, sample, weights = ONSET_AGE, designs.groups, designs.group_weights
        if name == "sensitivity":
            age, sample, weights = SCREEN_AGE, designs.screens, designs.screen_weights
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

    def _mean_rows(self, people: Profiles) -> Floats:
        if self._by_age and ONSET_AGE not in people.frame:
            raise ValueError(f"The sojourn time depends on the age of onset. Give one: at={{{ONSET_AGE!r}: 50}}.")
        ages = people.ages([])
        if (wrong := (ages < 0) | (ages > ENDS[-1])).any():
            raise ValueError(f"{ONSET_AGE} must be an age from 0 to {ENDS[-1]:g}; got {listing(ages[wrong])}.")
        rows = self._rows_by_age(MEAN, people, ages[:, None])[:, 0]
        if (wrong := self._designs.linear(MEAN, rows, self._estimate.params) <= 0).any():
            warn(
                f"The formula for {MEAN} is 0 or less on row {listing(people.frame.index[wrong])} of at, so the model "
                "takes the mean there to be almost 0. Do not report it as an estimate.",
                AssumptionWarning,
            )
        return rows

    def _widened(self, name: str, rows: Floats) -> Floats:
        """A block's design rows, over all the parameters."""
        wide = np.zeros((len(rows), len(self.params)))
        wide[:, self._designs.layout.coefficients[name]] = rows
        return wide

    def sojourn_time(self, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean time from onset to clinical diagnosis, death aside, for the ``onset_age`` in ``at``."""
        people, block = self._people(at), self._designs.layout.blocks[MEAN]
        rows = self._mean_rows(people)
        if self._designs.one_mean or not block.design:
            offset = 0.0 if block.design else float(np.log(block.fixed))
            table = self._linear_table(self._widened(MEAN, rows), offset, intervals.LOG, None, alpha)
        else:
            table = self._delta_table(lambda params: self._designs.mean(rows, params), intervals.LOG, None, alpha)
        return people.labelled(table.set_axis(people.index()))

    def sojourn_distribution(self, at: Any = None) -> Any:
        """One person's sojourn time, death aside, as a frozen scipy distribution."""
        return self._expectation.sojourn(self._mean_rows(self._people(at).alone()), self._estimate.params)(0.0)

    def sensitivity(self, at: Any = None, *, since_onset: float | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The probability that a screen finds a preclinical cancer.

        If it grows with the time since onset, this is the level that it tends to, or its value at ``since_onset``.
        """
        people, block = self._people(at), self._designs.layout.blocks["sensitivity"]
        rows = people.design("sensitivity")
        elapsed = time_of("since_onset", 0.0 if since_onset is None else since_onset, 0.0)
        if since_onset is not None and block.extra:
            table = self._delta_table(lambda params: self._chance(rows, params, elapsed), intervals.LOGIT, None, alpha)
        else:
            offset = 0.0 if block.design else float(special.logit(block.fixed))
            table = self._linear_table(self._widened("sensitivity", rows), offset, intervals.LOGIT, None, alpha)
        return people.labelled(table.set_axis(people.index()))

    def _chance(self, rows: Floats, params: Floats, since_onset: Floats | float) -> Floats:
        level = special.expit(self._designs.linear("sensitivity", rows, params))
        result: Floats = level * since_onset / (since_onset + self._designs.extra("sensitivity", params, 0.0))
        return result

    def odds_ratios(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The factor by which one unit of each covariate multiplies the odds of detection, with a ``pvalue``."""
        return self._ratios([self._designs.layout.blocks["sensitivity"]], alpha)

    def _onset(self, at: Any = None) -> Onset:
        people = self._people(at).alone()
        if ONSET_AGE in people.frame:
            raise ValueError(f"The answer covers every age. Leave {ONSET_AGE!r} out of at.")
        rows = self._rows_by_age(MEAN, people, AGES[None])[0]
        return self._expectation.onset(self._expectation.sojourn(rows, self._estimate.params))

    def preclinical_incidence(self, at: Any = None) -> pd.DataFrame:
        """Rates by age: ``preclinical`` onset and its ``unsmoothed`` form; the ``clinical`` incidence as it was given,
        and as it is ``reproduced`` from the smoothed onset."""
        if self._expectation.kind == "day_walter":
            raise ValueError(
                "With onset='day_walter' each group has a constant of its own, and there is no curve by age. "
                "Fit with onset='deconvolved' or 'clinical'."
            )
        onset = self._onset(at)
        curves = {"preclinical": onset(ENDS), "unsmoothed": np.interp(ENDS, AGES, onset.unsmoothed)}
        curves |= {"clinical": onset.incidence, "reproduced": onset.reproduced}
        last = max(self.model._ages[1], self._expectation.curve[0][-1])
        return pd.DataFrame(curves, pd.Index(ENDS, name="age")).loc[:last]

    def plot_incidence(self, at: Any = None, *, ax: Any = None) -> Any:
        """Draw ``preclinical_incidence``: Pinsky's Figure 2."""
        table, ax = self.preclinical_incidence(at) * 1e5, plots.axes(ax)
        table = table[table["preclinical"].abs().cummax() > 1e-3 * table["preclinical"].max()]
        if self._expectation.kind == "deconvolved":
            ax.plot(table["unsmoothed"], color="C1", linewidth=0.9, alpha=0.6, label="preclinical, unsmoothed")
        ax.plot(table["preclinical"], "--", color="C1", linewidth=2, label="preclinical")
        ax.plot(table["reproduced"], color="C0", linewidth=0.9, label="clinical, reproduced")
        ax.plot(table["clinical"], "--", color="C0", linewidth=2, label="clinical, as given")
        ax.axhline(0.0, color="grey", linewidth=0.6)
        ax.set(xlabel="Age", ylabel="Incidence per 100,000 person-years")
        ax.legend(frameon=False)
        return ax

    def plot_sojourn(self, at: Any = None, *, others: Mapping[str, Any] | None = None, ax: Any = None) -> Any:
        """Draw the density of the sojourn time, and of those of ``others``, a dict of fits."""
        curves = {self._expectation.family: self.sojourn_distribution(at)}
        return plots.densities(
            curves | {name: fit.sojourn_distribution(at) for name, fit in (others or {}).items()}, ax
        )

    def check_counts(self) -> pd.DataFrame:
        """Pinsky's Table 1: each row's ``exposure``, ``observed`` and ``expected`` cases, and Pearson ``residual``."""
        data, group = self.model._counts, self.model._options["group"]
        keys = list(dict.fromkeys([*([] if group is None else [group]), "age", "start", "stop"]))
        observed, expected = self._expectation.observed, self._expectation(self._estimate.params)
        with np.errstate(divide="ignore", invalid="ignore"):
            residual = np.where(observed == expected, 0.0, (observed - expected) / np.sqrt(expected))
        values = {"exposure": data.exposure[data.counted], "observed": observed.astype(np.int64), "expected": expected}
        return pd.DataFrame(
            {**values, "residual": residual}, pd.MultiIndex.from_frame(self.model._table[keys][data.counted])
        )

    def _pearson(self) -> ChiSquareTest:
        estimate, residual, used = self._estimate, self.check_counts()["residual"].to_numpy(), 0
        if estimate.fitted:
            lost = 0 if estimate.unidentified is None else estimate.unidentified.shape[1]
            used = self.df_model - lost
        if estimate.fitted and self.model._least_squares and estimate.spread is not None:
            # Only an efficient estimate leaves a chi-square. Take out what a step towards one would explain.
            expected, slopes = self._expectation.with_slopes(estimate.params)
            moves = (slopes * np.where(self.model._positive, estimate.params, 1.0)) @ estimate.basis @ estimate.spread
            moves /= np.sqrt(np.maximum(expected, 1e-300))[:, None]
            residual = residual - moves @ np.linalg.lstsq(moves, residual, rcond=None)[0]
        statistic, df = float(residual @ residual), int(self.nobs - used)
        return ChiSquareTest(statistic, float(stats.chi2.sf(statistic, df)) if df > 0 else np.nan, df)

    def pearson_test(self) -> ChiSquareTest:
        """Pearson's chi-square test of ``check_counts``. It unpacks to the statistic, p-value and df."""
        if self._estimate.fitted:
            self._require_maximum("A test of fit")
        if (test := self._pearson()).df <= 0:
            raise ValueError(
                f"The model has as many free parameters as the table has rows ({self.nobs}), so its fit cannot be "
                "tested. Hold one with ms.Fixed, or split the follow-up into more periods."
            )
        if caution := self._sparse():
            warn(caution, AssumptionWarning)
        return test

    def _sparse(self) -> str:
        expected = self._expectation(self._estimate.params)
        if (expected < 1).mean() <= 0.1 and expected.min() >= 0.1:
            return ""
        return (
            f"Fewer than one case is expected on {(expected < 1).sum()} of {len(expected)} rows, so the chi-square "
            "p-value is rough. Merge periods or age groups."
        )

    def plot_check(self, *, ax: Any = None) -> Any:
        """Draw ``check_counts``."""
        table = self.check_counts().sort_index()
        return plots.counts(
            table.set_axis(pd.Index(_row_labels(table), name="Age group and years since its first screen")),
            "Cancers",
            ax,
        )

    def incidence_error(self, error: float = 0.1, *, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Refit with the incidence too low and too high by this share. ``change`` is relative to this fit's estimate.

        The index is the factor by which the incidence was multiplied, and ``mean_sojourn`` or ``sensitivity``.
        """
        if not is_number(error) or not 0 < error < 1:
            raise ValueError(f"error must be a share between 0 and 1 (0.1 for 10%); got {error!r}.")
        check_alpha(alpha)
        self._require_maximum("The effect of an error in the incidence")
        people, estimate = self._people(at).alone(), self._estimate

        def quantities(fit: ConvolutionTables) -> pd.DataFrame:
            tables = [fit.sojourn_time(at, alpha=alpha), fit.sensitivity(at, alpha=alpha)]
            people.used_means |= any("at" in table.attrs for table in tables)
            return pd.DataFrame(np.vstack(tables), pd.Index([MEAN, "sensitivity"], name="quantity"), intervals.COLUMNS)

        tables, state = {1.0: quantities(self)}, self.model._state()
        for factor in (round(1 - error, 12), round(1 + error, 12)):
            model = type(self.model)(**{**state, "incidence": state["incidence"] * factor})
            starts = [estimate.params, *model._starts()]
            refit, found = model._estimate(estimate.constraints, starts, Covariance(self.cov_type))
            found += model._review(refit) if refit.retvals["converged"] else []
            for message, category in found:
                warn(f"With the incidence times {factor:g}: {message}", category)
            tables[factor] = quantities(type(self)(model, refit))
        parts = {
            factor: tables[factor].assign(change=tables[factor]["estimate"] / tables[1.0]["estimate"] - 1)
            for factor in sorted(tables)
        }
        return people.labelled(pd.concat(parts, names=["incidence"]))

    def _parameter_groups(self) -> dict[str, list[str]]:
        blocks = self._designs.layout.blocks
        headings = {MEAN: "years", "sojourn": f"shape of the {self._expectation.family}", "sensitivity": "log odds"}
        headings["sensitivity"] += ", and a half-time in years" * bool(blocks["sensitivity"].extra)
        return {f"{name}: {heading}": blocks[name].names for name, heading in headings.items()}

    def _facts(self) -> list[tuple[str, str]]:
        data, options, (first, last) = self.model._counts, self.model._options, self.model._ages
        screens, groups, blocks = data.is_screen, len(data.first_rows), self._designs.layout.blocks
        facts = [
            ("Table", f"{self.nobs} rows, {groups} group{'s' * (groups > 1)}, ages {first:g} to {last:g}"),
            ("Screen-detected", f"{data.cases[screens].sum():,.0f} in {data.exposure[screens].sum():,.0f} screens"),
            (
                "Interval cancers",
                f"{data.cases[~screens].sum():,.0f} in {data.exposure[~screens].sum():,.0f} person-years",
            ),
            ("Onset", _ONSETS[options["onset"]].format(**options)),
        ]
        if options["onset"] != "day_walter":
            sojourns = [self._expectation.sojourn(rows, self._estimate.params) for rows in self._designs.mean_rows]
            error = max(self._expectation.onset(each).error(first, last) for each in sojourns)
            facts.append(("Clinical incidence", f"reproduced with a mean error of {error:.1%} at these ages"))
        facts.append(("Sojourn", options["sojourn"]))
        if fixed := [f"{name} = {blocks[name].fixed:g}" for name in (MEAN, "sensitivity") if not blocks[name].design]:
            facts.append(("Fixed", ", ".join(fixed)))
        if (self.mle_retvals["converged"] or not self._estimate.fitted) and (test := self._pearson()).df > 0:
            facts.append(("Goodness of fit", repr(test)))
        return facts

    def _fit_facts(self) -> list[tuple[str, str]]:
        if not self.model._least_squares:
            return super()._fit_facts()
        squares = ((self._expectation.observed - self._expectation(self._estimate.params)) ** 2).sum()
        facts = [
            ("Sum of squares", f"{number(squares)} (least squares: no AIC)"),
            ("Free parameters", str(self.df_model)),
        ]
        if constraints := self._estimate.constraints.describe(self.model._names):
            facts.append(("Constraints", "; ".join(constraints)))
        if not self._estimate.fitted:
            return [*facts, ("Fit", "not fitted: the parameters were fixed at chosen values")]
        state = "converged" if self.mle_retvals["converged"] else "DID NOT CONVERGE"
        return [*facts, ("Fit", state), ("Standard errors", "sandwich, for Poisson counts")]

    def _derived(self, alpha: float) -> tuple[Sections, list[str]]:
        blocks, ages = self._designs.layout.blocks, np.unique(self.model._counts.age)
        ages = np.unique(ages[[0, len(ages) // 2, -1]])
        labels = [f"mean sojourn time, onset at {age:g}" for age in ages] if self._by_age else ["mean sojourn time"]
        labels.append("sensitivity" + " (long after onset)" * bool(blocks["sensitivity"].extra))
        tables = [
            self.sojourn_time({ONSET_AGE: ages} if self._by_age else None, alpha=alpha),
            self.sensitivity(alpha=alpha),
        ]
        heading = "Sojourn time and sensitivity" + ", at the covariate means" * any(
            "at" in each.attrs for each in tables
        )
        sections = [("Odds ratios", self.odds_ratios(alpha=alpha))]
        sections.append((heading, pd.DataFrame(np.vstack(tables), labels, intervals.COLUMNS)))
        notes = ["The clinical incidence is taken as known: incidence_error() shows how much that matters."]
        return sections, notes + [caution for caution in [self._sparse()] if caution]


def _row_labels(table: pd.DataFrame) -> list[str]:
    labels = []
    for *who, age, start, stop in table.index:
        when = f"screen at {start:g}" if start == stop else f"{start:.3g} to {stop:.3g}"
        labels.append(" ".join([*map(str, who), f"{age:g}: {when}"]))
    return labels
