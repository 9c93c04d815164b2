"""The results of any model: estimates, their covariance, tests and profile intervals."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from msscreen import _storage
from msscreen._common import Floats, check_alpha, listing, suggestion
from msscreen.base import comparison, intervals, plots, saving
from msscreen.base.intervals import Scale
from msscreen.base.summary import Summary, formatted
from msscreen.base.terms import effect_names
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.profile_likelihood import Profile
from msscreen.fitting.progress import progress
from msscreen.spec.blocks import Block
from msscreen.spec.constraints import Constraints, parse_constraints

Sections = list[tuple[str, pd.DataFrame]]


class Results(LikelihoodModelResults, ABC):  # type: ignore[misc]
    """What ``fit`` and ``fix`` return. A subclass names its model: ``class R(Results, model=M)``."""

    def __init_subclass__(cls, model: Any = None) -> None:
        if model is not None:
            model.results_class = _storage.storable(cls)

    def __init__(self, model: Any, estimate: Estimate) -> None:
        self.model, self._estimate = model, estimate
        self.params = pd.Series(estimate.params.copy(), index=model._names, dtype=float)
        self.nobs, self.k_constant, self.scale, self._use_t = model.nobs, 0, 1.0, False
        self.df_model = estimate.basis.shape[1]
        self.df_resid = self.nobs - self.df_model
        self.cov_type, self.mle_retvals = estimate.cov_type, {"converged": False, **estimate.retvals}

    @abstractmethod
    def _facts(self) -> list[tuple[str, str]]:
        """The head of the summary: the data and the assumptions."""

    @abstractmethod
    def _derived(self, alpha: float) -> tuple[Sections, list[str]]:
        """The summary's tables of derived quantities, and its notes on them."""

    @abstractmethod
    def _parameter_groups(self) -> dict[str, list[str]]:
        """The parameters' names, under the heading of their block."""

    def _state(self) -> dict[str, Any]:
        return {"model": self.model, "estimate": self._estimate}

    def __reduce__(self) -> tuple[Any, ...]:
        return _storage.reduce(self)

    def __repr__(self) -> str:
        state = f"log-likelihood {self.llf:.2f}" if self._estimate.fitted else "not fitted"
        return f"<{type(self).__name__}: {len(self.params)} parameters, {state}>"

    @cached_property
    def llf(self) -> float:
        known = self._estimate.llf
        return float(self.model.loglike(self._estimate.params)) if np.isnan(known) else known

    def _require_likelihood(self, what: str) -> None:
        if self.model._weighted:
            raise ValueError(
                f"There is no {what} with sampling weights: a weighted sum of log-likelihoods is not a likelihood, "
                "and grows with the weights' scale. Use wald_test, wald_test_terms or bootstrap."
            )

    def _require_maximum(self, what: str) -> None:
        if not self.mle_retvals["converged"]:
            cause = "this fit did not converge" if self._estimate.fitted else "these values were fixed, not fitted"
            raise ValueError(f"{what} needs a maximum of the likelihood, but {cause}. Fit the model to convergence.")

    @property
    def aic(self) -> float:
        self._require_likelihood("AIC")
        return float(2 * self.df_model - 2 * self.llf)

    @property
    def bic(self) -> float:
        self._require_likelihood("BIC")
        return float(np.log(self.nobs) * self.df_model - 2 * self.llf)

    def _covariance(self, rows: Floats) -> Floats:
        """That of linear combinations of the parameters; NaN for those that the data leave undetermined."""
        estimate = self._estimate
        if estimate.spread is None:
            return np.full((len(rows), len(rows)), np.nan)
        rows = rows * np.where(self.model._positive, estimate.params, 1.0)
        root = rows @ estimate.basis @ estimate.spread
        root[estimate.undetermined(rows)] = np.nan
        result: Floats = root @ root.T + 0.0 * np.where(estimate.undetermined(rows), np.nan, 0.0)
        return result

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """The covariance of the parameters, of some (``column``), or of linear combinations of them (``r_matrix``)."""
        if r_matrix is not None:
            return self._covariance(np.atleast_2d(np.asarray(r_matrix, dtype=float)))
        table = pd.DataFrame(self._covariance(np.eye(len(self.params))), self.params.index, self.params.index)
        if column is None:
            return table
        return (table.iloc if np.asarray(column).dtype.kind in "iu" else table.loc)[column, column]

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params()

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse.replace(0.0, np.nan)

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(2 * stats.norm.sf(self.tvalues.abs()), self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald limits, in the columns 0 and 1. Those of a parameter that must be positive are built on its log."""
        check_alpha(alpha)
        params, positive = self._estimate.params, self.model._positive
        margins = stats.norm.isf(alpha / 2) * np.outer(self.bse, [-1, 1])
        limits = params[:, None] + margins
        with np.errstate(over="ignore"):
            limits[positive] = params[positive, None] * np.exp(margins[positive] / params[positive, None])
        return pd.DataFrame(limits, self.params.index)

    def _hypothesis(self, r_matrix: Any) -> tuple[Constraints, Floats, Floats]:
        self._require_maximum("A Wald test")
        hypothesis = parse_constraints(r_matrix, self.model._names)
        return hypothesis, hypothesis.matrix @ self._estimate.params, self._covariance(hypothesis.matrix)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """A z test of each linear hypothesis, written as for ``fit_constrained``."""
        hypothesis, effect, covariance = self._hypothesis(r_matrix)
        error = np.sqrt(np.diag(covariance))
        statistic = (effect - hypothesis.values) / np.where(error > 0, error, np.nan)
        return ContrastResults(
            effect=effect, statistic=statistic, sd=error, df_denom=self.df_resid, distribution="norm"
        )

    def _ruled_out(self, rows: Floats, values: Floats | float) -> bool:
        """Whether the fit's constraints forbid ``rows @ params == values``."""
        held = self._estimate.constraints
        if not len(held.values):
            return False
        matrix, values = held.plus(rows, np.broadcast_to(values, len(rows)))
        size = np.abs(matrix).max(axis=1, initial=1e-300)
        matrix, values = matrix / size[:, None], values / size
        missed = matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0] - values
        return bool(np.abs(missed).max() > 1e-9 * np.abs(values).max())

    def _wald(self, r_matrix: Any) -> tuple[float, int]:
        """The statistic and its degrees of freedom. NaN if it involves the undetermined, or nothing free."""
        hypothesis, effect, covariance = self._hypothesis(r_matrix)
        error = np.sqrt(np.diag(covariance))
        if np.isnan(error).any() or not (free := error > 0).any():
            return np.nan, int((error != 0).sum())
        correlation = (covariance / np.outer(*[np.where(free, error, 1.0)] * 2))[np.ix_(free, free)]
        scores = (effect - hypothesis.values)[free] / error[free]
        solution, _, rank, _ = np.linalg.lstsq(correlation, scores, rcond=1e-12)
        return float(scores @ solution), int(rank)

    def wald_test(self, r_matrix: Any, *, use_f: bool = False, scalar: bool = True) -> ContrastResults:
        """A joint test of linear hypotheses. The statistic is always a scalar."""
        statistic, df = self._wald(r_matrix)
        if not np.isnan(statistic) and self._ruled_out(*self._hypothesis(r_matrix)[0]):
            raise ValueError("The hypothesis contradicts the constraints of this fit. Test it on a fit without them.")
        if np.isnan(statistic):
            used = self.params.index[self._hypothesis(r_matrix)[0].matrix.any(axis=0)]
            raise ValueError(
                f"A Wald test needs standard errors, and among {listing(used)} some are constrained, on a boundary "
                "or not identified. Use ms.lr_test."
            )
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid, df_num=df)
        return ContrastResults(chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,))

    def f_test(self, r_matrix: Any) -> ContrastResults:
        return self.wald_test(r_matrix, use_f=True)

    def _embed(self, small: Any, points: Floats) -> Floats | None:
        """``Model._embed``, for a smaller fit."""
        return self.model._embed(small.model, points)  # type: ignore[no-any-return]

    def compare_lr_test(self, restricted: "Results") -> comparison.LikelihoodRatioTest:
        """``ms.lr_test(restricted, self)``. As in statsmodels, it unpacks to the statistic, p-value and df."""
        return comparison.lr_test(restricted, self)

    def _profile(self, name: str, tick: Callable[[], object]) -> Profile:
        self._require_likelihood("profile likelihood")
        self._require_maximum("A profile")
        if name not in self.params.index:
            raise ValueError(f"The model has no parameter {name!r}. {suggestion(name, self.params.index)}")
        if self.cov_type == "cluster":
            warn("A profile likelihood treats subjects as independent, and ignores the clusters.", AssumptionWarning)
        return Profile(self.model, self._estimate, (self.params.index == name).astype(float), tick)

    def profile_interval(self, name: str, alpha: float = 0.05) -> pd.Series:
        """The profile likelihood interval of a parameter, on the scale of ``params``. A limit may be infinite."""
        check_alpha(alpha)
        with progress(f"Profiling {name}") as tick:
            profile = self._profile(name, tick)
            limits = np.array([profile.limit(side, alpha) for side in (-1, 1)])
        limits = np.exp(limits) if self.model._positive[self.params.index.get_loc(name)] else limits
        return pd.Series([self.params[name], *limits], ["estimate", "lower", "upper"], name=name)

    def plot_profile(
        self, name: str, *, alpha: float = 0.05, values: Sequence[float] | None = None, ax: Any = None
    ) -> Any:
        """Draw a parameter's profile log-likelihood, over ``values`` or a little beyond its interval."""
        check_alpha(alpha)
        with progress(f"Profiling {name}") as tick:
            return plots.profile(self, name, self._profile(name, tick), alpha, values, ax)

    def _linear_table(
        self, rows: Floats, offset: Floats | float, scale: Scale, index: Any, alpha: float
    ) -> pd.DataFrame:
        return intervals.linear_table(self.model, self._estimate, rows, offset, scale, index, alpha)

    def _delta_table(
        self, function: Callable[[Floats], Floats], scale: Scale, index: Any, alpha: float
    ) -> pd.DataFrame:
        return intervals.delta_table(self.model, self._estimate, function, scale, index, alpha)

    def _ratios(self, blocks: Iterable[Block], alpha: float, sign: float = 1.0) -> pd.DataFrame:
        names = [name for block in blocks for name in effect_names(block)]
        rows = np.eye(len(self.params))[self.params.index.get_indexer(names)]
        return self._linear_table(sign * rows, 0.0, intervals.LOG, names, alpha).assign(pvalue=self.pvalues[names])

    def _fit_facts(self) -> list[tuple[str, str]]:
        estimate, facts = self._estimate, []
        if self.model._weighted:
            facts.append(("Pseudo-log-likelihood", f"{self.llf:.2f} (sampling weights: no AIC)"))
        elif self.model._has_data() or not np.isnan(estimate.llf):
            facts += [("Log-likelihood", f"{self.llf:.2f}"), ("AIC", f"{self.aic:.2f}"), ("BIC", f"{self.bic:.2f}")]
        facts.append(("Free parameters", str(self.df_model)))
        if len(estimate.constraints.values):
            facts.append(("Constraints", "; ".join(estimate.constraints.describe(self.model._names))))
        if not estimate.fitted:
            return [*facts, ("Fit", "not fitted: the parameters were fixed at chosen values")]
        errors = {"nonrobust": "observed information", "HC0": "sandwich (HC0)", "cluster": "sandwich, by cluster"}
        converged = "converged" if self.mle_retvals["converged"] else "DID NOT CONVERGE"
        return [*facts, ("Fit", converged), ("Standard errors", errors[self.cov_type])]

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> Summary:
        """The fit on one page. It prints as text, and has ``as_text()``, ``as_html()`` and ``as_latex()``."""
        limits = self.conf_int(alpha)
        table = pd.DataFrame({"estimate": self.params, "se": self.bse, "lower": limits[0], "upper": limits[1]})
        table["pvalue"] = self.pvalues.mask(self.model._positive)  # 0 is no hypothesis for a positive parameter
        sections = [(heading, table.loc[names]) for heading, names in self._parameter_groups().items() if names]
        derived, notes = self._derived(alpha)
        if self._estimate.spread is not None:
            edge = (
                self._estimate.boundary is not None
                and self._estimate.boundary.shape[1]
                and self.cov_type == "nonrobust"
            )
            kind = "those of the profile likelihood" if self.model._has_data() else "none, since the data were removed"
            profiled = f"; at a boundary, {kind}" if edge else ""
            notes = [f"Intervals are {100 * (1 - alpha):g}% confidence intervals{profiled}.", *notes]
        return Summary(
            title or f"{type(self.model).__name__} results" + ("" if self._estimate.fitted else " (not fitted)"),
            self._facts() + self._fit_facts(),
            [(heading, formatted(content)) for heading, content in sections + derived if len(content)],
            [*notes, *(f"Warning: {note}" for note in self._estimate.notes)],
        )

    def _without_data(self) -> dict[str, Any]:
        llf = self.llf if self.model._has_data() else self._estimate.llf
        return {"model": self.model._without_data(), "estimate": replace(self._estimate, llf=llf, clusters=None)}

    def remove_data(self) -> None:
        """Forget every subject's record. Estimates, derived tables and whatever takes new data keep working."""
        self.model, self._estimate = self._without_data().values()

    def save(self, path: str | PathLike[str], remove_data: bool = False) -> None:
        """Write the results for ``ms.load``. With ``remove_data``, the file holds no subject's record."""
        saving.save(type(self)(**self._without_data()) if remove_data else self, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Any:
        return saving.load(path)
