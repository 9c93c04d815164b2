"""Comparing fits by their likelihoods."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from msscreen.base.model import not_nested
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.fitting.coordinates import to_working
from msscreen.spec.constraints import on_working_scale


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest:
    statistic: float
    pvalue: float
    df: int
    distribution: str  # what the p-value is taken from

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue, self.df))

    def __getitem__(self, place: int) -> float:
        return tuple(self)[place]

    def __repr__(self) -> str:
        return (
            f"Likelihood-ratio test: statistic {self.statistic:.2f}, df {self.df}, p-value {self.pvalue:.3g}\n"
            f"Reference distribution: {self.distribution}"
        )


def _check_comparable(fits: Mapping[str, Any], what: str) -> None:
    for name, fit in fits.items():
        if not hasattr(fit, "_require_likelihood"):
            raise ValueError(f"{name} is a {type(fit).__name__}, not a fit. Pass what fit() returns.")
        fit._require_likelihood(what)
        fit._require_maximum(f"The {what} of {name}")
    (first_name, first), *others = fits.items()
    for name, fit in others:
        one, other = first.model._identity(), fit.model._identity()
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


def _parameters_at_edge(small: Any, large: Any) -> int | None:
    """How many free parameters of the large fit the small one holds at an edge; None if nesting cannot be checked."""
    inner, outer = small._estimate, large._estimate
    centre = to_working(inner.params, small.model._positive)[:, None]
    embedded = large._embed(small, np.hstack([centre, centre + inner.basis]))
    if embedded is None:
        return None
    edge = np.isnan(embedded[:, 0])
    matrix, values = on_working_scale(outer.constraints, large.model._names, large.model._positive)
    checkable = ~matrix[:, edge].any(axis=1)
    if not np.allclose(matrix[checkable] @ np.nan_to_num(embedded), values[checkable, None], rtol=1e-6, atol=1e-6):
        raise not_nested("it does not meet the second's constraints")
    return int(np.linalg.matrix_rank(outer.basis[edge])) if edge.any() and outer.basis.size else 0


def lr_test(small: Any, large: Any) -> LikelihoodRatioTest:
    """Test a fit against a larger one that contains it.

    If the small model holds one parameter on its boundary (no false positives, perfect sensitivity), the p-value
    comes from the equal mixture of two chi-square distributions.
    """
    _check_comparable({"the first model": small, "the second model": large}, "likelihood-ratio test")
    df = int(large.df_model - small.df_model)
    if df <= 0:
        raise not_nested(f"it has {small.df_model} free parameters, and the second has {large.df_model}")
    edges, statistic = _parameters_at_edge(small, large), 2 * (large.llf - small.llf)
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


def compare(fits: Mapping[Any, Any]) -> pd.DataFrame:
    """Fits to the same data, one row each: ``llf``, ``k`` (free parameters), ``aic``, ``delta_aic`` and ``bic``."""
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("compare takes a dict of fits by name, such as {'null': null, 'full': full}.")
    _check_comparable({repr(name): fit for name, fit in fits.items()}, "AIC")
    rows = [(fit.llf, fit.df_model, fit.aic, fit.bic) for fit in fits.values()]
    table = pd.DataFrame(rows, index=list(fits), columns=["llf", "k", "aic", "bic"])
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    return table
