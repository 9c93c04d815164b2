"""The results of a convolution model."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats.distributions import rv_frozen

from msscreen._common import Bools, Floats, is_number, listing, refusal
from msscreen._docs import documented
from msscreen._storage import build, storable
from msscreen.base import plots, profiles
from msscreen.base.averages import Groups
from msscreen.base.comparison import ChiSquareTest
from msscreen.base.covariate_values import At, People, time_of
from msscreen.base.engine import Covariance
from msscreen.base.profiles import PlotsRidge
from msscreen.base.results import Results, Sections
from msscreen.base.summary import number
from msscreen.convolution.design import MEAN, ONSET_AGE
from msscreen.convolution.engine import ConvolutionEngine
from msscreen.convolution.source import ConvolutionSource
from msscreen.exceptions import AssumptionWarning, Finding, collected, warn
from msscreen.inference.quantity import COLUMNS, LOG, LOGIT, Method, Quantity, check_request
from msscreen.programme.deconvolution import AGES, ENDS, Onset
from msscreen.programme.natural_history import Evaluates, NaturalHistory, history_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ONSETS = {
    "deconvolved": "deconvolved from the clinical incidence, and smoothed with bandwidth {bandwidth:g}",
    "day_walter": "constant for each group, at the clinical incidence of its age (Day and Walter)",
    "clinical": "equal to the clinical incidence at every age",
}


@documented()
@storable
class ConvolutionResults(Results[ConvolutionEngine], Evaluates, PlotsRidge):
    """A fitted ``ConvolutionModel``. Start with ``summary``, ``check_counts`` and ``evaluate``."""

    _why_no_onset_from = "In a ConvolutionModel the clinical incidence says when onset begins."
    predict = refusal("For the expected cases use check_counts, and for rates by age, preclinical_incidence.")

    def _mean_rows(self, people: People) -> Floats:
        """The mean's design rows (people, columns), each at that person's age of onset."""
        if self._engine.by_age and ONSET_AGE not in people.frame:
            raise ValueError(f"The sojourn time depends on the age of onset. Give one: at={{{ONSET_AGE!r}: 50}}.")
        ages = people.ages([])
        wrong = (ages < 0) | (ages > ENDS[-1])
        if wrong.any():
            raise ValueError(f"{ONSET_AGE} must be an age from 0 to {ENDS[-1]:g}; got {listing(ages[wrong])}.")
        return self._engine.rows_by_age(MEAN, people, ages[:, None])[:, 0]

    def _has_no_mean(self, people: People) -> Bools:
        """For whom the formula for the mean gives 0 or less."""
        return self._fit.layout.linear_predictor(MEAN, self._mean_rows(people), self._fit.params) <= 0

    def _positive_mean_rows(self, people: People) -> Floats:
        """The mean's design rows, for people who must each have one."""
        wrong = self._has_no_mean(people)
        if wrong.any():
            raise ValueError(
                f"The formula for {MEAN} is 0 or less on row {listing(people.frame.index[wrong])} of at, so it gives "
                "no sojourn time there. Ask at other values, or refit with a formula that levels off, such as "
                "'np.maximum(onset_age - 40, 0)'."
            )
        return self._mean_rows(people)

    def sojourn_time(self, at: At = None, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The mean time from onset to clinical diagnosis, death aside, for the ``onset_age`` in ``at``.

        Parameters
        ----------
        $at $alpha $method

        Returns
        -------
        $table
            A row for each person.
        """
        people = self._engine.people(at)
        return self._fit.by_person(self._sojourn_time(people), people, alpha, method)

    def _sojourn_time(self, people: People) -> Quantity:
        block = self._fit.layout.blocks[MEAN]
        rows = self._positive_mean_rows(people)
        if self._engine.designs.one_mean or not block.design:
            offset = 0.0 if block.design else float(np.log(block.fixed))
            return self._fit.linear(self._fit.layout.linear_form(MEAN, rows).rows, offset, LOG)
        return Quantity(partial(self._engine.designs.mean, rows), LOG)

    def _quantities(self) -> profiles.Quantities:
        return {"sojourn_time": self._sojourn_time, "sensitivity": self._sensitivity}

    def sojourn_distribution(self, at: At = None) -> rv_frozen:
        """The distribution of one person's sojourn time, death aside.

        Parameters
        ----------
        $at_one

        Returns
        -------
        frozen scipy distribution
        """
        person = self._engine.people(at).alone()
        rows = self._positive_mean_rows(person)
        mean = Quantity(partial(self._engine.designs.mean, rows), LOG)
        self._fit.require_identified(mean, "the sojourn time")
        shape = Quantity(lambda params: np.array([self._engine.designs.extra("sojourn", params, 1.0)]), LOG)
        return self._engine.expectation.sojourn(rows, self._fit.at_medians(mean, shape))(0.0)

    def sensitivity(
        self, at: At = None, *, since_onset: float | None = None, alpha: float = 0.05, method: Method = None
    ) -> pd.DataFrame:
        """The probability that a screen finds a preclinical cancer. Without ``at``, its mean over all the screens.

        Parameters
        ----------
        $at $since_onset $alpha $method

        Returns
        -------
        $table
            A row for each person.
        """
        people = self._engine.people(at)
        if self._is_averaged(people):
            people.groups = Groups("the tests that were done", ["average"], [np.ones(1)])
        return self._fit.by_person(self._sensitivity(people, since_onset), people, alpha, method)

    def _is_averaged(self, people: People) -> bool:
        """Whether sensitivity has covariates, and these people have neither values nor a level of them."""
        block = self._fit.layout.blocks["sensitivity"]
        return bool(block.variables) and people.frame.empty and people.blocks["sensitivity"] is block

    def _sensitivity(self, people: People, since_onset: float | None = None) -> Quantity:
        block = self._fit.layout.blocks["sensitivity"]
        elapsed = time_of("since_onset", 0.0 if since_onset is None else since_onset, 0.0)
        if self._is_averaged(people):
            return Quantity(partial(self._mean_sensitivity, None if since_onset is None else elapsed), LOGIT)
        rows = people.design("sensitivity")
        if since_onset is not None and block.extra:
            return Quantity(lambda params: self._grown_sensitivity(rows, params, elapsed), LOGIT)
        return self._fit.linear(*self._fit.layout.linear_form("sensitivity", rows), LOGIT)

    def _mean_sensitivity(self, since_onset: float | None, params: Floats) -> Floats:
        designs = self._engine.designs
        half_time = designs.extra("sensitivity", params, 0.0)
        grown = 1.0 if since_onset is None or not half_time else since_onset / (since_onset + half_time)
        return designs.mean_sensitivity(params) * grown

    def _grown_sensitivity(self, rows: Floats, params: Floats, since_onset: Floats | float) -> Floats:
        """``level * u / (u + half_time)``, with ``u`` the time since onset."""
        level = self._engine.designs.sensitivity(rows, params)
        half_time = self._engine.designs.extra("sensitivity", params, 0.0)
        result: Floats = level * since_onset / (since_onset + half_time)
        return result

    def odds_ratios(self, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The factor by which one unit of each covariate multiplies the odds of detection.

        Parameters
        ----------
        $alpha $method

        Returns
        -------
        $table
            A row for each coefficient that is a contrast, with a ``pvalue``.
        """
        return self._fit.ratios([self._fit.layout.blocks["sensitivity"]], alpha, method)

    def _onset(self, at: At, params: Floats) -> Onset:
        """One person's onset at these parameters."""
        people = self._engine.people(at).alone()
        if ONSET_AGE in people.frame:
            raise ValueError(f"The answer covers every age. Leave {ONSET_AGE!r} out of at.")
        rows = self._engine.rows_by_age(MEAN, people, AGES[None])[0]
        return self._engine.expectation.onset(self._engine.expectation.sojourn(rows, params))

    def preclinical_incidence(self, at: At = None) -> pd.DataFrame:
        """The rate of onset by age, beside the clinical incidence that it comes from.

        Parameters
        ----------
        $at_one

        Returns
        -------
        DataFrame
            By age: ``preclinical`` onset and its ``unsmoothed`` form; the ``clinical`` incidence as it was given, and
            as it is ``reproduced`` from the smoothed onset.
        """
        if self._engine.expectation.kind == "day_walter":
            raise ValueError(
                "With onset='day_walter' each group has a constant of its own, and there is no curve by age. "
                "Fit with onset='deconvolved' or 'clinical'."
            )
        return self._fit.averaged(partial(self._incidence_curves, at))

    def _incidence_curves(self, at: At, params: Floats) -> pd.DataFrame:
        onset = self._onset(at, params)
        curves = {
            "preclinical": onset(ENDS),
            "unsmoothed": np.interp(ENDS, AGES, onset.unsmoothed),
            "clinical": onset.incidence,
            "reproduced": onset.reproduced,
        }
        last = max(self._engine.ages[1], self._engine.expectation.curve[0][-1])
        return pd.DataFrame(curves, pd.Index(ENDS, name="age")).loc[:last]

    def plot_incidence(self, at: At = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw ``preclinical_incidence``: Pinsky's Figure 2.

        Parameters
        ----------
        $at_one $ax

        Returns
        -------
        $axes
        """
        table = self.preclinical_incidence(at) * 1e5
        ax = plots.axes(ax)
        table = table[table["preclinical"].abs().cummax() > 1e-3 * table["preclinical"].max()]
        if self._engine.expectation.kind == "deconvolved":
            ax.plot(table["unsmoothed"], color="C1", linewidth=0.9, alpha=0.6, label="preclinical, unsmoothed")
        ax.plot(table["preclinical"], "--", color="C1", linewidth=2, label="preclinical")
        ax.plot(table["reproduced"], color="C0", linewidth=0.9, label="clinical, reproduced")
        ax.plot(table["clinical"], "--", color="C0", linewidth=2, label="clinical, as given")
        ax.axhline(0.0, color="grey", linewidth=0.6)
        ax.set(xlabel="Age", ylabel="Incidence per 100,000 person-years")
        ax.legend(frameon=False)
        return ax

    def check_counts(self) -> pd.DataFrame:
        """Observed against expected cases on each row: Pinsky's Table 1.

        Returns
        -------
        DataFrame
            The ``exposure``, the ``observed`` and ``expected`` cases, and the Pearson ``residual``.
        """
        data = self._engine.counts
        group = self._engine.options["group"]
        keys = ["age", "start", "stop"]
        if group is not None:
            keys = list(dict.fromkeys([group, *keys]))
        observed = self._engine.expectation.observed
        expected = self._fit.averaged(self._engine.expectation)
        with np.errstate(divide="ignore", invalid="ignore"):
            residual = np.where(observed == expected, 0.0, (observed - expected) / np.sqrt(expected))
        columns = {
            "exposure": data.exposure[data.counted],
            "observed": observed.astype(np.int64),
            "expected": expected,
            "residual": residual,
        }
        return pd.DataFrame(columns, pd.MultiIndex.from_frame(self._engine.table[keys][data.counted]))

    def _pearson(self) -> ChiSquareTest:
        estimate = self._fit.estimate
        residual = self.check_counts()["residual"].to_numpy()
        used = 0
        if estimate.fitted:
            lost = 0 if estimate.unidentified is None else estimate.unidentified.shape[1]
            used = self.df_model - lost
        if estimate.fitted and self._engine.least_squares and estimate.cov_root is not None:
            # Only an efficient estimate leaves a chi-square. Take out what a step towards one would explain.
            expected, slopes = self._engine.expectation.with_slopes(estimate.params)
            working_slopes = slopes * np.where(self._engine.positive, estimate.params, 1.0)
            moves = working_slopes @ estimate.basis @ estimate.cov_root
            moves /= np.sqrt(np.maximum(expected, 1e-300))[:, None]
            residual = residual - moves @ np.linalg.lstsq(moves, residual, rcond=None)[0]
        statistic = float(residual @ residual)
        df = int(self.nobs - used)
        return ChiSquareTest(statistic, float(stats.chi2.sf(statistic, df)) if df > 0 else np.nan, df)

    def pearson_test(self) -> ChiSquareTest:
        """Pearson's chi-square test of ``check_counts``.

        Returns
        -------
        ChiSquareTest
            It unpacks to the statistic, p-value and df.
        """
        if self._fit.estimate.fitted:
            self._fit.require_maximum("A test of fit")
        test = self._pearson()
        if test.df <= 0:
            raise ValueError(
                f"The model has as many free parameters as the table has rows ({self.nobs}), so its fit cannot be "
                "tested. Hold one with ms.Fixed, or split the follow-up into more periods."
            )
        if caution := self._sparse():
            warn(caution, AssumptionWarning)
        return test

    def _sparse(self) -> str:
        """A caution if too few cases are expected for a chi-square test, and else an empty string."""
        expected = self._engine.expectation(self._fit.params)
        if (expected < 1).mean() <= 0.1 and expected.min() >= 0.1:
            return ""
        return (
            f"Fewer than one case is expected on {(expected < 1).sum()} of {len(expected)} rows, so the chi-square "
            "p-value is rough. Merge periods or age groups."
        )

    def plot_check(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw ``check_counts``.

        Parameters
        ----------
        $ax

        Returns
        -------
        $axes
        """
        table = self.check_counts().sort_index()
        labels = pd.Index(_row_labels(table), name="Age group and years since its first screen")
        return plots.counts(table.set_axis(labels), "Cancers", ax)

    def incidence_error(
        self, error: float = 0.1, *, at: At = None, alpha: float = 0.05, method: Method = None
    ) -> pd.DataFrame:
        """Refit with the incidence too low and too high, to see how much its error matters.

        Parameters
        ----------
        error : float, default 0.1
            The share by which it may be wrong.
        $at_one $alpha $method

        Returns
        -------
        $table
            ``change`` is relative to this fit's estimate. The rows are by the factor on the incidence, and by
            ``mean_sojourn`` or ``sensitivity``.
        """
        if not is_number(error) or not 0 < error < 1:
            raise ValueError(f"error must be a share between 0 and 1 (0.1 for 10%); got {error!r}.")
        check_request(alpha, method)
        self._fit.require_maximum("The effect of an error in the incidence")
        people = self._engine.people(at).alone()
        estimate = self._fit.estimate

        def quantities(fit: ConvolutionResults) -> pd.DataFrame:
            tables = [table(at, alpha=alpha, method=method) for table in (fit.sojourn_time, fit.sensitivity)]
            people.used_means |= any("at" in table.attrs for table in tables)
            return pd.DataFrame(np.vstack(tables), pd.Index([MEAN, "sensitivity"], name="quantity"), COLUMNS)

        tables = {1.0: quantities(self)}
        state = self._engine.state()
        for factor in (round(1 - error, 12), round(1 + error, 12)):
            model = build(type(self.model), state | {"incidence": state["incidence"] * factor})
            engine = model._engine
            engine.checks_incidence = False
            refit, found = self._fit.refit(engine, estimate.constraints, Covariance(self.cov_type))
            if refit.retvals["converged"]:
                found += engine.review(refit)
            _warn_of_refit(factor, found)
            with collected() as of_intervals:
                tables[factor] = quantities(type(self)(model, refit))
            _warn_of_refit(factor, of_intervals)
        parts = {
            factor: tables[factor].assign(change=tables[factor]["estimate"] / tables[1.0]["estimate"] - 1)
            for factor in sorted(tables)
        }
        return people.labelled(pd.concat(parts, names=["incidence"]))

    def natural_history(self, at: At = None) -> NaturalHistory:
        """The fitted disease over one person's whole life.

        Parameters
        ----------
        $at_one

        Returns
        -------
        NaturalHistory
            Its evaluations have intervals, for which the onset is deconvolved afresh at every set of parameters.
        """
        return history_from(ConvolutionSource(self, at))

    def _family(self) -> str:
        return self._engine.expectation.family

    def _parameter_groups(self) -> dict[str, list[str]]:
        blocks = self._fit.layout.blocks
        headings = {
            MEAN: "years",
            "sojourn": f"shape of the {self._engine.expectation.family}",
            "sensitivity": "log odds",
        }
        if blocks["sensitivity"].extra:
            headings["sensitivity"] += ", and a half-time in years"
        return {f"{name}: {heading}": blocks[name].names for name, heading in headings.items()}

    def _facts(self) -> list[tuple[str, str]]:
        data = self._engine.counts
        options = self._engine.options
        first, last = self._engine.ages
        screens = data.is_screen
        groups = len(data.first_rows)
        blocks = self._fit.layout.blocks
        facts = [
            ("Table", f"{self.nobs} rows, {groups} group{'s' if groups > 1 else ''}, ages {first:g} to {last:g}"),
            ("Screen-detected", f"{data.cases[screens].sum():,.0f} in {data.exposure[screens].sum():,.0f} screens"),
            (
                "Interval cancers",
                f"{data.cases[~screens].sum():,.0f} in {data.exposure[~screens].sum():,.0f} person-years",
            ),
            ("Onset", _ONSETS[options["onset"]].format(**options)),
        ]
        if options["onset"] != "day_walter":
            sojourns = [
                self._engine.expectation.sojourn(rows, self._fit.params) for rows in self._engine.designs.mean_rows
            ]
            error = max(self._engine.expectation.onset(each).error(first, last) for each in sojourns)
            facts.append(("Clinical incidence", f"reproduced with a mean error of {error:.1%} at these ages"))
        facts.append(("Sojourn", options["sojourn"]))
        if fixed := [f"{name} = {blocks[name].fixed:g}" for name in (MEAN, "sensitivity") if not blocks[name].design]:
            facts.append(("Fixed", ", ".join(fixed)))
        if goodness := self._goodness_of_fit():
            facts.append(("Goodness of fit", goodness))
        return facts

    def _goodness_of_fit(self) -> str:
        """The summary's line on the Pearson test. It is empty if there can be no test."""
        fit = self._fit
        if fit.estimate.fitted and not (fit.converged or fit.bayesian):
            return ""
        test = self._pearson()
        if test.df <= 0:
            return ""
        worst = self.check_counts()["residual"].abs().max()
        if fit.bayesian:
            return f"the largest residual of check_counts() is {worst:.1f}"
        if test.pvalue < 0.002:
            return f"{test!r}. POOR: check_counts() has a residual of {worst:.1f}"
        return repr(test)

    def _criteria(self) -> list[tuple[str, str]]:
        engine = self._engine
        if not engine.least_squares:
            return super()._criteria()
        squares = ((engine.expectation.observed - engine.expectation(self._fit.params)) ** 2).sum()
        return [("Sum of squares", f"{number(squares)} (least squares: no AIC)")]

    def _quoted_rows(self, person: People) -> dict[str, Quantity]:
        """The sojourn times and sensitivities that a summary quotes, by label."""
        blocks = self._fit.layout.blocks
        ages = np.unique(self._engine.counts.age)
        ages = np.unique(ages[[0, len(ages) // 2, -1]])
        if self._engine.by_age:
            quoted = {f", onset at {age:g}": self._engine.people({ONSET_AGE: age}) for age in ages}
        else:
            quoted = person.by_level(MEAN)
        rows = {}
        for label, each in quoted.items():
            if not self._has_no_mean(each).any():
                rows[f"mean sojourn time{label}"] = self._sojourn_time(each)
            person.used_means |= self._engine.by_age and each.used_means
        late = " (long after onset)" if blocks["sensitivity"].extra else ""
        for label, each in person.by_level("sensitivity").items():
            label = " (mean over the screens)" if self._is_averaged(each) else label
            rows[f"sensitivity{label}{late}"] = self._sensitivity(each)
        return rows

    def _derived(self, alpha: float) -> tuple[Sections, list[str]]:
        person = self._engine.people(None)
        table, notes = self._quoted_table(self._quoted_rows(person), alpha)
        heading = "Sojourn time and sensitivity" + (", at the covariate means" if person.used_means else "")
        notes.append("The clinical incidence is taken as known: incidence_error() shows how much that matters.")
        sections = [("Odds ratios", self.odds_ratios(alpha=alpha)), (heading, table)]
        if caution := self._sparse():
            notes.append(caution)
        return sections, notes


def _warn_of_refit(factor: float, found: list[Finding]) -> None:
    """Give each warning once, with the factor on the incidence that led to it."""
    for message, category in dict.fromkeys(found):
        warn(f"With the incidence times {factor:g}: {message}", category)


def _row_labels(table: pd.DataFrame) -> list[str]:
    """A label for each row of ``check_counts``."""
    labels = []
    for *who, age, start, stop in table.index:
        when = f"screen at {start:g}" if start == stop else f"{start:.3g} to {stop:.3g}"
        labels.append(" ".join([*map(str, who), f"{age:g}: {when}"]))
    return labels
