"""The results of any model: estimates, their covariance, tests and profile intervals."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from msscreen import _storage
from msscreen._common import Floats, listing, refusal
from msscreen._docs import documented
from msscreen.base import bayesian, comparison, profiles
from msscreen.base.covariate_values import At
from msscreen.base.engine import Engine
from msscreen.base.fit import Fit
from msscreen.base.summary import Summary, formatted, number
from msscreen.fitting.estimate import Estimate
from msscreen.formula.constraints import parse_hypotheses, rows_by_name
from msscreen.inference.outline import Outline
from msscreen.inference.quantity import COLUMNS, Method, Quantity
from msscreen.saving.files import read_file, write_file
from msscreen.saving.namespace import Unavailable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AnyEngine = TypeVar("AnyEngine", bound=Engine)
Sections = list[tuple[str, pd.DataFrame]]
Hypotheses: TypeAlias = str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]

_ERRORS = {
    "nonrobust": "observed information",
    "HC0": "sandwich (HC0)",
    "cluster": "sandwich, by cluster",
    "poisson_sandwich": "sandwich, for Poisson counts",
}
_ARGUMENTS = {
    "r_matrix": """r_matrix : str, list of str, dict, array, DataFrame, or a pair (R, q)
        Equations in the parameters' names, as for ``fit_constrained``. An array is tested against 0.
        A DataFrame's columns, and a Series as ``R`` or ``q``, are read by name.""",
    "name": """name : str
        A parameter, ``"sojourn_time"``, or ``"sensitivity"`` and any stage after it, as in ``"sensitivity early"``.
        In a ``MultiStateModel``, ``"sojourn_time[state]"``.""",
    "path": """path : str or Path
        The file.""",
}


@documented(_ARGUMENTS)
class Results(LikelihoodModelResults, ABC, Generic[AnyEngine]):  # type: ignore[misc]
    """What ``fit`` and ``fix`` return."""

    _fit_class: ClassVar[type[Fit[Any]]] = Fit

    def __init__(
        self,
        model: GenericLikelihoodModel,
        estimate: Estimate,
        outline: Outline | None = None,
        fits: Sequence[Self] = (),
    ) -> None:
        self.model = model
        self._fits = list(fits)
        self._fit: Fit[AnyEngine] = self._fit_class(model._engine, estimate, outline, [each._fit for each in fits])
        self.params = pd.Series(estimate.params.copy(), index=model.exog_names, dtype=float)
        self.nobs = model.nobs
        self.k_constant = 0
        self.scale = 1.0
        self.df_model = self._fit.free
        self.df_resid = model.nobs - self._fit.free
        self.cov_type = estimate.cov_type
        self.mle_retvals = {"converged": False, **estimate.retvals}
        if estimate.posterior:  # older files hold poor draws too, and do not say which
            self.mle_retvals["converged"] = bayesian.has_sound_draws(estimate)

    @abstractmethod
    def _facts(self) -> list[tuple[str, str]]:
        """The head of the summary: the data and the assumptions."""

    @abstractmethod
    def _derived(self, alpha: float) -> tuple[Sections, list[str]]:
        """The summary's tables of derived quantities, and its notes on them."""

    @abstractmethod
    def _parameter_groups(self) -> dict[str, list[str]]:
        """The parameters' names, under the heading of their block."""

    @abstractmethod
    def _quantities(self) -> profiles.Quantities:
        """The derived quantities that have a profile by name."""

    @property
    def _engine(self) -> AnyEngine:
        return self._fit.engine

    @property
    def _results(self) -> "Results[AnyEngine]":
        """Where statsmodels' MICE looks for the results inside their wrapper. These have none."""
        return self

    def _state(self) -> dict[str, Any]:
        kept = self if self._engine.keeps_data else self._without_data
        return {"model": kept.model, "estimate": kept._fit.estimate, "outline": kept._fit.outline, "fits": kept._fits}

    __reduce__ = _storage.reduce
    initialize = refusal("Results do not change once they are made. For other values, use model.fix(params).")
    t_test_pairwise = refusal("Write each comparison of two levels for t_test, or test them all with wald_test_terms.")

    def __repr__(self) -> str:
        draws = self._fit.uncertainty.draws
        if draws is not None:
            state = f"{len(draws):,} posterior draws"
        elif self._fits:
            state = f"pooled over {len(self._fits)} completed copies"
        elif self._fit.estimate.fitted:
            state = f"log-likelihood {self.llf:.2f}"
        else:
            state = "not fitted"
        return f"<{type(self).__name__}: {len(self.params)} parameters, {state}>"

    @property
    def fits(self) -> list[Self]:
        """Of pooled results, the fit to each completed copy of the data. Any others have none."""
        return list(self._fits)

    @property
    def use_t(self) -> bool:
        """Always False: ``pvalues`` and ``t_test`` rest on the normal distribution."""
        return False

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value:
            raise ValueError(
                "These estimates have no t distribution, so use_t stays False. The tables' intervals follow the "
                "likelihood, and allow for few clusters."
            )

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates; or its mean over a posterior, or over pooled fits."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, for ``nobs`` subjects."""
        self._engine.require_likelihood("BIC")
        self._fit.require_one_likelihood("BIC")
        return float(np.log(self.nobs) * self.df_model - 2 * self.llf)

    def cov_params(self, r_matrix: ArrayLike | None = None, column: ArrayLike | None = None) -> pd.DataFrame | Floats:
        """The covariance of the estimates. It is NaN for those on a boundary, or not identified.

        Parameters
        ----------
        r_matrix : array, DataFrame, Series or dict, optional
            A row for each linear combination of the parameters, for their covariance instead. Labels are read as
            the parameters' names, and those left out count as 0.
        column : list, optional
            The names or places of some parameters, for theirs alone.

        Returns
        -------
        DataFrame, or an array if ``r_matrix`` is given
        """
        if r_matrix is not None:
            if column is not None:
                raise ValueError("r_matrix and column are two ways to choose. Give one of them.")
            rows = np.atleast_2d(np.asarray(rows_by_name(r_matrix, self._engine.names), dtype=float))
            if rows.shape[1:] != self.params.shape:
                raise ValueError(
                    f"r_matrix needs a column for each of {len(self.params)} parameters; got {rows.shape}."
                )
            return self._fit.uncertainty.covariance(rows)
        covariance = self._fit.uncertainty.covariance(np.eye(len(self.params)))
        table = pd.DataFrame(covariance, self.params.index, self.params.index)
        if column is None:
            return table
        if np.asarray(column).dtype.kind in "iu":
            return table.iloc[column, column]
        return table.loc[column, column]

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as ``cov_params()``."""
        return self.cov_params()

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(self._fit.errors, self.params.index, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        self._fit.refuse_posterior("A test statistic")
        return self.params / self.bse.replace(0.0, np.nan)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values against 0."""
        self._fit.refuse_posterior("A p-value")
        return pd.Series(self._fit.uncertainty.pvalues(range(len(self.params)), "wald"), self.params.index)

    def conf_int(self, alpha: float = 0.05, *, method: Method = None) -> pd.DataFrame:
        """Each parameter's interval.

        Parameters
        ----------
        $alpha $method

        Returns
        -------
        DataFrame
            A row for each parameter, with its limits in the columns 0 and 1.
        """
        table = self._fit.table(self._fit.parameters(), self.params.index, alpha, method)
        return table[["lower", "upper"]].set_axis([0, 1], axis=1)

    def profile_interval(self, name: str, alpha: float = 0.05, *, at: At = None) -> pd.Series:
        """The profile likelihood interval: it spans every value that a likelihood-ratio test accepts.

        Parameters
        ----------
        $name $alpha $at_one

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``. A parameter's are on the scale of ``params``. A limit may be
            infinite.

        Examples
        --------
        >>> import msscreen as ms
        >>> counts = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2"), first_screen=55, interval=1)
        >>> res = ms.ScreeningModel.from_formula(
        ...     "event ~ 1", counts, subject="id", time="time", freq_weights="weight", initial=45
        ... ).fit()
        >>> res.profile_interval("sojourn_time").round(1).tolist()
        [3.3, 2.1, 10.4]
        """
        return profiles.profile_interval(self._fit, self._quantities(), name, at, alpha)

    def plot_profile(
        self,
        name: str,
        *,
        at: At = None,
        alpha: float = 0.05,
        values: Sequence[float] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a profile log-likelihood.

        Parameters
        ----------
        $name $at_one $alpha
        values : list of float, optional
            Where to work it out. By default, to a little beyond its interval.
        $ax

        Returns
        -------
        $axes
        """
        return profiles.plot_profile(self._fit, self._quantities(), name, at, alpha, values, ax)

    def t_test(self, r_matrix: Hypotheses) -> ContrastResults:
        """A z test of each linear hypothesis.

        Parameters
        ----------
        $r_matrix

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        self._fit.uncertainty.require_covariance("A Wald test")
        rows, values = parse_hypotheses(r_matrix, self._engine.names)
        effect = rows @ self._fit.params
        error = np.sqrt(np.diag(self._fit.uncertainty.covariance(rows)))
        statistic = (effect - values) / np.where(error > 0, error, np.nan)
        return ContrastResults(
            effect=effect, statistic=statistic, sd=error, df_denom=self.df_resid, distribution="norm"
        )

    def wald_test(self, r_matrix: Hypotheses, *, use_f: bool = False, scalar: bool = True) -> ContrastResults:
        """A joint test of linear hypotheses.

        Parameters
        ----------
        $r_matrix
        use_f : bool, default False
            Refer the statistic to the F distribution, not to the chi-square. Pooled results always do.
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        hypothesis = parse_hypotheses(r_matrix, self._engine.names)
        statistic, df = self._fit.wald(hypothesis)
        if reason := self._fit.beyond_clusters(hypothesis.matrix):
            raise ValueError(f"This hypothesis has no test: {reason}")
        if np.isnan(statistic):
            used = self.params.index[hypothesis.matrix.any(axis=0)]
            raise ValueError(
                f"A Wald test needs standard errors, and among {listing(used)} some are constrained, on a boundary "
                "or not identified. Use ms.lr_test."
            )
        if self._fit.ruled_out(*hypothesis):
            raise ValueError("The hypothesis contradicts the constraints of this fit. Test it on a fit without them.")
        left = self._fit.uncertainty.for_joint_test(hypothesis.matrix)[1]
        if use_f or self._fits:
            left = min(left, self._fit.clusters - 1 if self._fit.clusters else self.df_resid)  # as statsmodels
            return ContrastResults(F=statistic / df, df_denom=left, df_num=df)
        return ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,))

    def f_test(self, r_matrix: Hypotheses) -> ContrastResults:
        """``wald_test``, referred to the F distribution.

        Parameters
        ----------
        $r_matrix

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(self) -> pd.DataFrame:
        """A Wald test of each term in each block, and of each baseline against a constant rate.

        A factor that stands in place of the intercept is tested for equal levels. A term on a boundary has no
        test, nor has one that a constraint keeps from 0.

        Returns
        -------
        DataFrame
            A row for each term: ``statistic``, ``df`` and ``pvalue``.
        """
        return comparison.wald_terms(self._fit)

    def compare_lr_test(self, restricted: "Results[Any]") -> comparison.LikelihoodRatioTest:
        """``ms.lr_test(restricted, self)``.

        Parameters
        ----------
        restricted : results
            A fit of a smaller model to the same data.

        Returns
        -------
        LikelihoodRatioTest
            As in statsmodels, it unpacks to the statistic, p-value and df.
        """
        return comparison.lr_test(restricted, self)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws of ``fit_bayes``: a row for each, of equal weight, and a column for each parameter."""
        return bayesian.posterior_draws(self._fit.estimate, self.params.index)

    def to_arviz(self) -> Mapping[str, Any]:
        """The draws of ``fit_bayes`` for ArviZ, as one chain. It needs the ``bayes`` extra.

        They are not a Markov chain, so R-hat does not apply. Their effective size is in ``mle_retvals``.

        Returns
        -------
        arviz.InferenceData, or from ArviZ 1 an xarray.DataTree
        """
        return bayesian.to_arviz(self._fit.estimate, self.params.index)

    def plot_posterior(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a posterior of ``fit_bayes`` over its prior, to show what the data added.

        Parameters
        ----------
        name : str, optional
            A quantity that has a prior, as the summary lists them. By default each gets a panel, up to twelve.
        ax : matplotlib.axes.Axes, optional
            Where to draw the one that is named. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on, or the first of them. ``.figure`` has them all.
        """
        return bayesian.plot_posterior(self._fit.estimate, name, ax)

    def _criteria(self) -> list[tuple[str, str]]:
        """What the summary says of the height of the fit."""
        if self._fits:
            return [("Pooled", f"{len(self._fits)} completed copies of the data, by Rubin's rules")]
        if self._engine.weighted:
            return [("Pseudo-log-likelihood", f"{self.llf:.2f} (sampling weights: no AIC)")]
        return [("Log-likelihood", f"{self.llf:.2f}"), ("AIC", f"{self.aic:.2f}"), ("BIC", f"{self.bic:.2f}")]

    def _fit_facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the fit itself: its height, constraints, convergence and kind of errors."""
        estimate = self._fit.estimate
        engine = self._engine
        if self._fit.bayesian:
            return bayesian.sampling_facts(estimate)
        facts = self._criteria() if engine.has_data or not np.isnan(estimate.llf) else []
        facts.append(("Free parameters", str(self.df_model)))
        if constraints := estimate.constraints.describe(engine.names):
            facts.append(("Constraints", "; ".join(constraints)))
        if not estimate.fitted:
            return [*facts, ("Fit", "not fitted: the parameters were fixed at chosen values")]
        converged = "converged" if self._fit.converged else "DID NOT CONVERGE"
        errors = _ERRORS[self.cov_type]
        if self._fit.clusters:
            errors += f" ({self._fit.clusters:,} clusters)"
        return [*facts, ("Fit", converged), ("Standard errors", errors)]

    def _quoted_table(self, quantities: Mapping[Any, Quantity], alpha: float) -> tuple[pd.DataFrame, list[str]]:
        """A row for each quantity of one number, to the three digits that a paper would give; and notes on them."""
        table = pd.DataFrame(np.nan, list(quantities), COLUMNS)
        notes = []
        for row, (label, quantity) in enumerate(quantities.items()):
            try:
                table.iloc[row] = self._fit.table(quantity, None, alpha).iloc[0]
            except ValueError as error:  # a posterior may reach values that are too extreme to compute with
                notes.append(f"The row {label!r} is empty: {error}")
        return formatted(table, 3), notes

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> Summary:
        """The fit on one page: its data, assumptions, estimates, derived quantities and warnings.

        Parameters
        ----------
        $alpha
        title : str, optional
            In place of the model's name.

        Returns
        -------
        Summary
            It prints as text, and has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.

        Examples
        --------
        >>> import msscreen as ms
        >>> res = ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()).fit()
        >>> print(res.summary())
        ConvolutionModel results
        ...
        """
        fit = self._fit
        estimate = self._fit.estimate
        table = fit.table(fit.parameters(), self.params.index, alpha).assign(se=self.bse)
        pvalues = fit.uncertainty.pvalues(fit.testable, None)
        if pvalues is not None:
            table["pvalue"] = pd.Series(pvalues, table.index[fit.testable])
        missing = fit.uncertainty.missing_information()
        if missing is not None:
            table["fmi"] = [number(each, 2) for each in missing]
        sections = [(heading, table.loc[names]) for heading, names in self._parameter_groups().items() if names]
        try:
            derived, notes = self._derived(alpha)
        except Unavailable as error:
            derived = []
            notes = [f"The derived tables are left out. {error}"]
        level = f"{100 * (1 - alpha):g}%"
        if fit.bayesian:
            beside = bayesian.priors_beside_posteriors(estimate, alpha)
            derived.append(("Priors and posteriors: medians and intervals", beside))
            notes.insert(0, f"Estimates are posterior medians, with {level} credible intervals.")
        elif fit.converged:
            notes.insert(0, f"The {level} confidence intervals and the p-values are {fit.uncertainty.describe()}.")
        if missing is not None:
            notes.insert(1, "fmi is the fraction of missing information. Use 100 times its largest value in copies.")
        own_title = f"{type(self.model).__name__} results"
        if not estimate.fitted:
            own_title += " (not fitted)"
        return Summary(
            title or own_title,
            self._facts() + self._fit_facts(),
            [(heading, formatted(content)) for heading, content in sections + derived if len(content)],
            [*notes, *(f"Warning: {note}" for note in estimate.notes)],
        )

    def _summary_tables(self) -> None:
        """Work out every interval that the summary shows, so that a fit without its data can repeat them."""
        self.conf_int()
        with suppress(Unavailable):
            self._derived(0.05)

    def _model_without_data(self) -> dict[str, Any]:
        """The state of a model that holds no subject's record."""
        return self._engine.state_without_data()

    @cached_property
    def _without_data(self) -> "Results[AnyEngine]":
        """A copy that holds no subject's record, and an outline of the likelihood in their place."""
        model = _storage.build(type(self.model), self._model_without_data())
        if not model._engine.has_data:
            try:
                with self._fit.uncertainty.outlining(self._fit.testable) as needed:
                    if needed:
                        self._summary_tables()
            except ValueError as error:
                raise ValueError(
                    f"{error} To save the fit as it is, with its records, pass remove_data=False."
                ) from None
        return self._under(model)

    def _under(self, model: GenericLikelihoodModel) -> Self:
        """These results, for their model without its records."""
        estimate = self._fit.estimate
        retvals = estimate.retvals | ({"clusters": self._fit.clusters} if self._fit.clusters else {})
        llf = self.llf if self._engine.has_data else estimate.llf
        outline = None if model._engine.has_data else self._fit.uncertainty.outline
        fits = [each._under(model) for each in self._fits]
        return type(self)(model, replace(estimate, llf=llf, clusters=None, retvals=retvals), outline, fits)

    def remove_data(self) -> None:
        """Forget every subject's record. Estimates, derived tables and whatever takes new data keep working."""
        bare = self._without_data
        self.model = bare.model
        self._fit = bare._fit
        self._fits = bare._fits

    def save(self, path: str | PathLike[str], remove_data: bool = True) -> None:
        """Write the results for ``ms.load``. Every later release opens the file.

        Parameters
        ----------
        $path
        remove_data : bool, default True
            Leave out every subject's record. With False, the file holds every column of the data.
        """
        write_file(self._without_data if remove_data else self, path)

    @classmethod
    def load(cls, path: str | PathLike[str], *, trusted: bool = False) -> "Results[Any]":
        """The same as ``ms.load``.

        Parameters
        ----------
        $path
        trusted : bool, default False
            Let the file's own code run.

        Returns
        -------
        results
        """
        return cast("Results[Any]", read_file(path, Results, trusted))
