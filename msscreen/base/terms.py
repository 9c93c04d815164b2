"""Tests of whole terms: a factor, a spline or a baseline is one hypothesis, however many parameters it has."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from msscreen._common import Floats, listing
from msscreen.base.model import Covariance
from msscreen.exceptions import AssumptionWarning, ConvergenceWarning, warn
from msscreen.fitting.progress import progress
from msscreen.spec.blocks import Block, Layout


class Term(NamedTuple):
    block: str
    name: str
    factors: frozenset[str]
    rows: Floats  # combinations of the parameters that are 0 when the term has no effect

    @property
    def label(self) -> str:
        return f"{self.block}[{self.name}]" if self.factors else f"{self.block}.{self.name}"

    def inside(self, others: Iterable["Term"]) -> bool:
        """Whether it is part of an interaction among these, and so cannot be dropped alone."""
        return bool(self.factors) and any(self.block == each.block and self.factors < each.factors for each in others)


def level_term(block: Block) -> tuple[str, Floats] | None:
    """The term that sets a block's overall level, and the weights with which its columns make a constant.

    That is the intercept; or without one, a factor or a spline basis whose columns add up to 1.
    """
    for name, (factors, first, stop) in (block.design.terms if block.design else {}).items():
        for weights in (np.ones(stop - first), np.eye(1, stop - first)[0]):
            if abs(weights @ block.means[first:stop] - 1) < 1e-9 and (stop - first > 1 or not factors):
                return name, weights
    return None


def effect_names(block: Block) -> list[str]:
    """The coefficients that are contrasts. The others are levels: an intercept, or a factor's columns in its place."""
    effect = np.ones(len(block.columns), dtype=bool)
    if block.design and (level := level_term(block)):
        _, first, stop = block.design.terms[level[0]]
        effect[first:stop] = level[1] == 0
    return [block.names[place] for place in np.flatnonzero(effect)]


def list_terms(layout: Layout) -> list[Term]:
    terms, identity = [], np.eye(len(layout.names))
    for name, block in layout.blocks.items():
        level = level_term(block)
        for text, (factors, first, stop) in (block.design.terms if block.design else {}).items():
            rows = identity[layout.coefficients[name]][first:stop]
            if level and level[0] == text:  # without the term, the level stays
                rows = linalg.null_space(level[1][None]).T @ rows
            if len(rows):
                terms.append(Term(name, text, frozenset(factors), rows))
        if block.baseline and block.baseline.log_linear and block.shapes:
            terms.append(Term(name, block.shapes[0].partition("[")[0], frozenset(), identity[layout.shapes[name]]))
    return terms


def wald_terms(results: Any) -> pd.DataFrame:
    terms = list_terms(results._layout)
    tests = [(np.nan, 0) if results._ruled_out(term.rows, 0.0) else results._wald(term.rows) for term in terms]
    table = pd.DataFrame(tests, _labels(terms), ["statistic", "df"])
    return table.assign(pvalue=[stats.chi2.sf(*row) for row in table.to_numpy(dtype=float)])


def _labels(terms: Iterable[Term]) -> pd.Index:
    return pd.Index([term.label for term in terms], name="term")


def without_term(results: Any, term: Term, tick: Callable[[], object] = lambda: None) -> tuple[int, float]:
    """How many free parameters a term has, and the log-likelihood without it: NaN if there is no such fit."""
    model, estimate = results.model, results._estimate
    df = int(np.linalg.matrix_rank(np.round(_unit_rows(term.rows @ estimate.basis), 9)))
    if not df or results._ruled_out(term.rows, 0.0):
        return 0, np.nan
    constraints = estimate.constraints.plus(term.rows, np.zeros(len(term.rows)))
    smaller = model._estimate(constraints, [estimate.params, *model._starts()], Covariance(), tick=tick)[0]
    return df, smaller.llf if smaller.retvals["converged"] else np.nan


def _unit_rows(rows: Floats) -> Floats:
    result: Floats = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
    return result


def drop_each(results: Any) -> pd.DataFrame:
    results._require_likelihood("drop1")
    results._require_maximum("drop1")
    if results.cov_type == "cluster":
        warn("drop1 treats subjects as independent. With clusters, use wald_test_terms.", AssumptionWarning)
    terms = list_terms(results._layout)
    terms = [term for term in terms if not term.inside(terms)]
    with progress("Dropping terms") as tick:
        table = pd.DataFrame([without_term(results, term, tick) for term in terms], _labels(terms), ["df", "llf"])
    if (failed := table["llf"].isna() & (table["df"] > 0)).any():
        warn(f"The fit without {listing(table.index[failed])} did not converge, so has no test.", ConvergenceWarning)
    statistic = (2 * (results.llf - table["llf"].astype(float))).clip(lower=0.0)
    table["aic"] = results.aic + statistic - 2 * table["df"]
    table["delta_aic"] = table["aic"] - results.aic
    return table.assign(statistic=statistic, pvalue=stats.chi2.sf(statistic, table["df"].astype(float)))
