"""Tests and comparisons by the likelihood: of one fit against another, and of a fit against itself less a term."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from msscreen import _storage
from msscreen._common import listing
from msscreen.base.engine import Covariance, Engine
from msscreen.base.fit import Fit
from msscreen.exceptions import AssumptionWarning, ConvergenceWarning, warn
from msscreen.fitting.coordinates import to_working
from msscreen.fitting.progress import progress
from msscreen.spec.constraints import Constraints, on_working_scale
from msscreen.spec.nesting import not_nested
from msscreen.spec.terms import Term, list_terms

if TYPE_CHECKING:
    from msscreen.base.results import Results


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    statistic: float
    pvalue: float

    __reduce__ = _storage.reduce


@_storage.storable
@dataclass(frozen=True, repr=False)
class ChiSquareTest(HypothesisTest):
    """A chi-square test. It unpacks to its ``statistic``, ``pvalue`` and ``df``."""

    df: int

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue, self.df))

    def __getitem__(self, place: int) -> float:
        return tuple(self)[place]

    def __repr__(self) -> str:
        return f"Pearson chi-square {self.statistic:.2f}, df {self.df}, p-value {self.pvalue:.3g}"


@_storage.storable
@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest(ChiSquareTest):
    """It unpacks to its ``statistic``, ``pvalue`` and ``df``. ``distribution`` says what the p-value is taken from."""

    distribution: str

    def __repr__(self) -> str:
        return (
            f"Likelihood-ratio test: statistic {self.statistic:.2f}, df {self.df}, p-value {self.pvalue:.3g}\n"
            f"Reference distribution: {self.distribution}"
        )


def _check_comparable(given: Mapping[str, "Results[Any]"], what: str) -> None:
    for name, results in given.items():
        if not isinstance(getattr(results, "_fit", None), Fit):
            raise ValueError(f"{name} is a {type(results).__name__}, not a fit. Pass what fit() returns.")
        results._engine.require_likelihood(what)
        results._fit.require_maximum(f"The {what} of {name}")
    (first_name, first), *others = given.items()
    for name, fit in others:
        one, other = first._engine.identity(), fit._engine.identity()
        if type(first.model) is not type(fit.model):
            kinds = f"a {type(first.model).__name__} and a {type(fit.model).__name__}"
            raise ValueError(f"{first_name} and {name} are {kinds}, which read different data. Use one class for both.")
        if one.conditioning != other.conditioning:
            raise ValueError(
                f"{first_name} and {name} differ in their conditioning ({one.conditioning}, against "
                f"{other.conditioning}), so their likelihoods cannot be compared. Refit them alike."
            )
        if one.data != other.data:
            raise ValueError(
                f"{first_name} and {name} were fitted to different data (nobs {first.nobs:,} and {fit.nobs:,}), so "
                "their likelihoods cannot be compared. Fit both to the same rows; missing='drop' can drop "
                "different ones."
            )


def _parameters_at_edge(small: Fit[Engine], large: Fit[Engine]) -> int | None:
    """How many free parameters of the large fit the small one holds at an edge; None if nesting cannot be checked."""
    inner, outer = small.estimate, large.estimate
    centre = to_working(inner.params, small.engine.positive)[:, None]
    embedded = large.engine.embed(small.engine, np.hstack([centre, centre + inner.basis]))
    if embedded is None:
        return None
    edge = np.isnan(embedded[:, 0])
    matrix, values = on_working_scale(outer.constraints, large.engine.names, large.engine.positive)
    checkable = ~matrix[:, edge].any(axis=1)
    if not np.allclose(matrix[checkable] @ np.nan_to_num(embedded), values[checkable, None], rtol=1e-6, atol=1e-6):
        raise not_nested("it does not meet the second's constraints")
    return int(np.linalg.matrix_rank(outer.basis[edge])) if edge.any() and outer.basis.size else 0


def lr_test(small: "Results[Any]", large: "Results[Any]") -> LikelihoodRatioTest:
    """Test a fit against a larger one that contains it.

    If the small model holds one parameter on its boundary (no false positives, perfect sensitivity), the p-value
    comes from the equal mixture of two chi-square distributions.

    Parameters
    ----------
    small, large : results
        Fits to the same data. It is an error if ``large`` cannot reproduce ``small``.

    Returns
    -------
    LikelihoodRatioTest
        With ``statistic``, ``pvalue``, ``df`` and ``distribution``.

    Examples
    --------
    >>> import msscreen as ms
    >>> table, incidence = ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()
    >>> free = ms.ConvolutionModel(table, incidence).fit()
    >>> held = ms.ConvolutionModel(table, incidence, sensitivity=ms.Fixed(0.5)).fit()
    >>> ms.lr_test(held, free).df
    1
    """
    _check_comparable({"the first model": small, "the second model": large}, "likelihood-ratio test")
    df = int(large.df_model - small.df_model)
    if df <= 0:
        raise not_nested(f"it has {small.df_model} free parameters, and the second has {large.df_model}")
    edges, statistic = _parameters_at_edge(small._fit, large._fit), 2 * (large.llf - small.llf)
    if statistic < -2e-3:
        raise ValueError(
            f"The smaller model fits better (log-likelihood {small.llf:.3f} against {large.llf:.3f}). Either it is not "
            "nested in the larger, or that fit missed its maximum: refit it with start_params near the smaller's."
        )
    if "cluster" in (small.cov_type, large.cov_type):
        warn("A likelihood-ratio test treats subjects as independent. With clusters, use wald_test.", AssumptionWarning)
    statistic = statistic if statistic > 1e-6 else 0.0
    pvalue, distribution = float(stats.chi2.sf(statistic, df)), f"chi-square({df})"
    if edges == 1:
        pvalue = (pvalue + float(stats.chi2.sf(statistic, df - 1) if df > 1 else statistic == 0)) / 2
        distribution = f"equal mixture of chi-square({df - 1}) and {distribution}: the null is on a boundary"
    elif edges:
        distribution += f", which is only a guide: the null holds {edges} parameters on a boundary"
    elif edges is None:
        distribution += "; nesting and boundaries could not be checked"
    return LikelihoodRatioTest(float(statistic), pvalue, df, distribution)


def compare(fits: Mapping[Any, "Results[Any]"]) -> pd.DataFrame:
    """Compare fits to the same data by their information criteria. They need not be nested.

    Parameters
    ----------
    fits : dict
        Results, by name.

    Returns
    -------
    DataFrame
        A row for each fit: ``llf``, ``k`` (free parameters), ``aic``, ``delta_aic`` and ``bic``.

    Examples
    --------
    >>> import msscreen as ms
    >>> table, incidence = ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()
    >>> fits = {"free": ms.ConvolutionModel(table, incidence).fit()}
    >>> fits["held"] = ms.ConvolutionModel(table, incidence, sensitivity=ms.Fixed(0.5)).fit()
    >>> ms.compare(fits)["k"].to_dict()
    {'free': 2, 'held': 1}
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("compare takes a dict of fits by name, such as {'null': null, 'full': full}.")
    _check_comparable({repr(name): fit for name, fit in fits.items()}, "AIC")
    rows = [(fit.llf, fit.df_model, fit.aic, fit.bic) for fit in fits.values()]
    table = pd.DataFrame(rows, index=list(fits), columns=["llf", "k", "aic", "bic"])
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    return table


def wald_term(fit: Fit[Engine], term: Term) -> tuple[float, int]:
    if reason := fit.beyond_clusters(term.rows):
        warn(f"{term.label} has no test: {reason}", AssumptionWarning)
    return fit.wald(Constraints(term.rows, np.zeros(len(term.rows))))


def wald_terms(fit: Fit[Engine]) -> pd.DataFrame:
    fit.refuse_posterior("A Wald test")
    terms = list_terms(fit.layout)
    tests = [(np.nan, 0) if fit.ruled_out(term.rows, 0.0) else wald_term(fit, term) for term in terms]
    table = pd.DataFrame(tests, _labels(terms), ["statistic", "df"])
    return table.assign(pvalue=[stats.chi2.sf(*row) for row in table.to_numpy(dtype=float)])


def _labels(terms: Iterable[Term]) -> pd.Index:
    return pd.Index([term.label for term in terms], name="term")


def without_term(fit: Fit[Engine], term: Term, tick: Callable[[], object] = lambda: None) -> tuple[int, float]:
    """How many free parameters a term has, and the log-likelihood without it: NaN if there is no such fit."""
    engine, estimate = fit.engine, fit.estimate
    df = fit.free_among(term.rows)
    if not df or fit.ruled_out(term.rows, 0.0):
        return 0, np.nan
    constraints = estimate.constraints.plus(term.rows, np.zeros(len(term.rows)))
    smaller = engine.estimate(constraints, [estimate.params, *engine.starts()], Covariance(), tick=tick)[0]
    return df, smaller.llf if smaller.retvals["converged"] else np.nan


def drop_each(fit: Fit[Engine]) -> pd.DataFrame:
    fit.engine.require_likelihood("drop1")
    fit.require_maximum("drop1")
    if fit.estimate.cov_type == "cluster":
        warn("drop1 treats subjects as independent. With clusters, use wald_test_terms.", AssumptionWarning)
    terms = list_terms(fit.layout)
    terms = [term for term in terms if not term.inside(terms)]
    with progress("Dropping terms") as tick:
        table = pd.DataFrame([without_term(fit, term, tick) for term in terms], _labels(terms), ["df", "llf"])
    if (failed := table["llf"].isna() & (table["df"] > 0)).any():
        warn(f"The fit without {listing(table.index[failed])} did not converge, so has no test.", ConvergenceWarning)
    statistic = (2 * (fit.llf - table["llf"].astype(float))).clip(lower=0.0)
    table["aic"] = fit.aic + statistic - 2 * table["df"]
    table["delta_aic"] = table["aic"] - fit.aic
    return table.assign(statistic=statistic, pvalue=stats.chi2.sf(statistic, table["df"].astype(float)))
