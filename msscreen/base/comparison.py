"""Tests and comparisons by the likelihood: of one fit against another, and of a fit against itself less a term."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import linalg

from msscreen import _storage
from msscreen._common import Floats, listing
from msscreen.base.engine import Covariance, Engine
from msscreen.base.fit import Fit
from msscreen.exceptions import AssumptionWarning, ConvergenceWarning, warn
from msscreen.fitting.coordinates import to_working
from msscreen.fitting.progress import progress
from msscreen.formula.blocks import Term, list_terms
from msscreen.formula.constraints import Constraints, not_nested, on_working_scale
from msscreen.inference.sandwich import Scaling


class FitResults(Protocol):
    """What ``fit`` returns, as far as a comparison reads it."""

    model: Any
    _fit: Fit[Any]

    @property
    def bic(self) -> float: ...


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


def _check_comparable(given: Mapping[str, FitResults], what: str, *, weights_allowed: bool = False) -> None:
    """Refuse unless all are maxima of likelihoods of the same data. ``what`` names the comparison, for messages."""
    for name, results in given.items():
        if not isinstance(getattr(results, "_fit", None), Fit):
            raise ValueError(f"{name} is a {type(results).__name__}, not a fit. Pass what fit() returns.")
        if not (weights_allowed and results._fit.engine.weighted):
            results._fit.engine.require_likelihood(what)
        results._fit.require_maximum(f"The {what} of {name}")
    (first_name, first), *others = given.items()
    for name, fit in others:
        one = first._fit.engine.identity()
        other = fit._fit.engine.identity()
        if type(first.model) is not type(fit.model):
            kinds = f"a {type(first.model).__name__} and a {type(fit.model).__name__}"
            raise ValueError(f"{first_name} and {name} are {kinds}, which read different data. Use one class for both.")
        if one.conditioning != other.conditioning:
            raise ValueError(
                f"{first_name} and {name} differ in their conditioning ({one.conditioning}, against "
                f"{other.conditioning}), so their likelihoods cannot be compared. Refit them alike."
            )
        if one.data != other.data:
            sizes = f"nobs {first.model.nobs:,} and {fit.model.nobs:,}"
            raise ValueError(
                f"{first_name} and {name} were fitted to different data ({sizes}), so "
                "their likelihoods cannot be compared. Fit both to the same rows; missing='drop' can drop "
                "different ones."
            )


def _embedded(small: Fit[Engine], large: Fit[Engine]) -> Floats | None:
    """In the large fit's working parameters: the small one's estimate, and a step along each of its coordinates.

    A parameter that it holds at an edge is NaN. None if nesting cannot be checked.
    """
    centre = to_working(small.params, small.engine.positive)[:, None]
    embedded = large.engine.embed(small.engine, np.hstack([centre, centre + small.estimate.basis]))
    if embedded is None:
        return None
    matrix, values = on_working_scale(large.estimate.constraints, large.engine.names, large.engine.positive)
    checkable = ~matrix[:, np.isnan(embedded[:, 0])].any(axis=1)
    if not np.allclose(matrix[checkable] @ np.nan_to_num(embedded), values[checkable, None], rtol=1e-6, atol=1e-6):
        raise not_nested("it does not meet the second's constraints")
    return embedded


def _hypotheses(small: Fit[Engine], large: Fit[Engine], embedded: Floats | None) -> Floats:
    """Rows for the combinations of the large fit's working parameters that the small one holds."""
    if embedded is not None:
        steps = np.nan_to_num(embedded[:, 1:] - embedded[:, :1])
    elif set(small.engine.names) <= set(large.engine.names):
        steps = pd.DataFrame(small.estimate.basis, small.engine.names).reindex(large.engine.names, fill_value=0.0)
    else:
        raise ValueError(
            "A robust likelihood-ratio test must know which parameters it tests, and that cannot be seen from these "
            "two models. Make the smaller fit with fit_constrained on the larger model."
        )
    basis = large.estimate.basis
    undo = np.linalg.pinv(basis)
    return np.asarray(linalg.null_space((undo @ np.asarray(steps)).T, rcond=1e-7).T @ undo)


def _pvalue(statistic: float, df: int, scaling: Scaling) -> float:
    """The chance of so large a scaled statistic from ``df`` hypotheses."""
    if not df:
        return float(statistic == 0)
    return float(scaling.reference().sf(statistic / df))


def _scaling(fit: Fit[Engine], rows: Floats, df: int) -> Scaling:
    """The design effect and reference distribution of ``df`` hypotheses, which are rows over the working parameters."""
    if fit.estimate.cov_type == "nonrobust":
        return Scaling(1.0, df, np.inf)
    sandwich = fit.uncertainty.sandwich
    scaling = sandwich.joint_scaling(rows @ fit.estimate.basis, df)
    return scaling._replace(effect=scaling.effect * sandwich.loglik_scale)


def lr_test(small: FitResults, large: FitResults) -> LikelihoodRatioTest:
    """Test a fit against a larger one that contains it.

    If the small model holds one parameter on its boundary (no false positives, perfect sensitivity), the p-value
    comes from the equal mixture of two chi-square distributions. If the large fit is robust, to clusters or sampling
    weights, the statistic is divided by its design effect (Rao and Scott 1984), and few clusters get an F reference.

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
    named = {"the first model": small, "the second model": large}
    _check_comparable(named, "likelihood-ratio test", weights_allowed=True)
    return _likelihood_ratio_test(small._fit, large._fit)


def _likelihood_ratio_test(small: Fit[Engine], large: Fit[Engine]) -> LikelihoodRatioTest:
    """The test of ``2 (large.llf - small.llf) / design effect``, for two fits to the same data."""
    df = large.free - small.free
    if df <= 0:
        raise not_nested(f"it has {small.free} free parameters, and the second has {large.free}")
    embedded = _embedded(small, large)
    statistic = 2 * (large.llf - small.llf)
    if statistic < -2e-3:
        raise ValueError(
            f"The smaller model fits better (log-likelihood {small.llf:.3f} against {large.llf:.3f}). Either it is not "
            "nested in the larger, or that fit missed its maximum: refit it with start_params near the smaller's."
        )
    scaling = _robust_scaling(small, large, embedded, df)
    statistic = float(statistic / scaling.effect) if statistic > 1e-6 else 0.0
    pvalue = _pvalue(statistic, df, scaling)
    distribution = scaling.describe(df)
    at_edge = np.isnan(embedded[:, 0]) if embedded is not None else np.zeros(len(large.params), dtype=bool)
    edges = large.free_among(np.eye(len(at_edge))[at_edge])
    if edges == 1:
        fewer = scaling.for_fewer(df)
        pvalue = (pvalue + _pvalue(statistic, df - 1, fewer)) / 2
        distribution = f"equal mixture of {fewer.describe(df - 1)} and {distribution}: the null is on a boundary"
    elif edges:
        distribution += f", which is only a guide: the null holds {edges} parameters on a boundary"
    elif embedded is None:
        distribution += "; nesting and boundaries could not be checked"
    if large.estimate.cov_type != "nonrobust":
        distribution += f"; the statistic is divided by its design effect, {scaling.effect:.3g}"
    return LikelihoodRatioTest(statistic, pvalue, df, distribution)


def _robust_scaling(small: Fit[Engine], large: Fit[Engine], embedded: Floats | None, df: int) -> Scaling:
    """The design effect and reference distribution of the test of two fits, from the large one's covariance."""
    kinds = ["nonrobust", "HC0", "cluster"]
    if kinds.index(small.estimate.cov_type) > kinds.index(large.estimate.cov_type):
        raise ValueError(
            f"The smaller fit has cov_type={small.estimate.cov_type!r}, but the test takes its variance from the "
            f"larger, which has {large.estimate.cov_type!r}. Fit the larger with the same cov_type and cov_kwds."
        )
    if large.estimate.cov_type == "nonrobust":
        return Scaling(1.0, df, np.inf)
    scaling = _scaling(large, _hypotheses(small, large, embedded), df)
    if np.isnan(scaling.below):
        raise ValueError(
            f"The {large.clusters} clusters cannot test this: it has {df} degrees of freedom, or rests on a single "
            "cluster. Test fewer parameters at once, or merge a level that has only one cluster into another."
        )
    return scaling


def compare(fits: Mapping[Any, FitResults]) -> pd.DataFrame:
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
    rows = [(each._fit.llf, each._fit.free, each._fit.aic, each.bic) for each in fits.values()]
    table = pd.DataFrame(rows, index=list(fits), columns=["llf", "k", "aic", "bic"])
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    return table


def wald_term(fit: Fit[Engine], term: Term) -> tuple[float, int]:
    """Wald's statistic for a term against no effect, and its degrees of freedom."""
    if reason := fit.beyond_clusters(term.rows):
        warn(f"{term.label} has no test: {reason}", AssumptionWarning)
    return fit.wald(Constraints(term.rows, np.zeros(len(term.rows))))


def wald_terms(fit: Fit[Engine]) -> pd.DataFrame:
    """A row for each term: Wald's ``statistic``, its ``df`` and ``pvalue``."""
    fit.refuse_posterior("A Wald test")
    terms = list_terms(fit.layout)
    tests = [(np.nan, 0) if fit.ruled_out(term.rows, 0.0) else wald_term(fit, term) for term in terms]
    table = pd.DataFrame(tests, _labels(terms), ["statistic", "df"])
    return table.assign(pvalue=[fit.wald_pvalue(term.rows, *test) for term, test in zip(terms, tests, strict=True)])


def _labels(terms: Iterable[Term]) -> pd.Index:
    return pd.Index([term.label for term in terms], name="term")


class TermTest(NamedTuple):
    """The likelihood-ratio test of a term. All but ``df`` are NaN if there is no fit without it."""

    df: int
    llf: float = np.nan  # without the term
    statistic: float = np.nan
    pvalue: float = np.nan


def lr_term(fit: Fit[Engine], term: Term, tick: Callable[[], object]) -> TermTest:
    """The likelihood-ratio test of a term, from a fit in which it is held at no effect."""
    engine = fit.engine
    estimate = fit.estimate
    df = fit.free_among(term.rows)
    if not df or fit.ruled_out(term.rows, 0.0):
        return TermTest(0)
    constraints = estimate.constraints.plus(term.rows, np.zeros(len(term.rows)))
    smaller = fit.refit(engine, constraints, Covariance(), tick)[0]
    if not smaller.retvals["converged"]:
        return TermTest(df)
    return scaled_test(fit, term.rows, df, smaller.llf)


def scaled_test(fit: Fit[Engine], rows: Floats, df: int, llf: float) -> TermTest:
    """The test of a fit against one that holds these rows at 0, and has this log-likelihood."""
    scaling = _scaling(fit, rows, df)
    if not df or np.isnan(scaling.below):
        return TermTest(df, llf)
    statistic = max(2 * (fit.llf - llf), 0.0) / scaling.effect
    return TermTest(df, llf, statistic, _pvalue(statistic, df, scaling))


def drop_each(fit: Fit[Engine]) -> pd.DataFrame:
    """A row for each term that is in no interaction: the fit without it, and its likelihood-ratio test."""
    fit.require_maximum("drop1")
    terms = list_terms(fit.layout)
    terms = [term for term in terms if not term.inside(terms)]
    with progress("Dropping terms") as tick:
        table = pd.DataFrame([lr_term(fit, term, tick) for term in terms], _labels(terms), TermTest._fields)
    failed = table["llf"].isna() & (table["df"] > 0)
    if failed.any():
        warn(f"The fit without {listing(table.index[failed])} did not converge, so has no test.", ConvergenceWarning)
    untested = table["pvalue"].isna() & table["llf"].notna()
    if untested.any():
        warn(f"The clusters are too few to test {listing(table.index[untested])}.", AssumptionWarning)
    aic = np.nan if fit.engine.weighted else fit.aic
    change = (2 * (fit.llf - table["llf"].astype(float))).clip(lower=0.0) - 2 * table["df"]
    table.insert(2, "aic", aic + change)
    table.insert(3, "delta_aic", table["aic"] - aic)
    return table
