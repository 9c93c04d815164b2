"""Choosing covariates, block by block."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from msscreen._common import check_alpha, check_choice, listing, suggestion
from msscreen.base.model import Covariance
from msscreen.base.terms import Term, level_term, list_terms, without_term
from msscreen.exceptions import ConvergenceWarning, warn
from msscreen.fitting.progress import progress
from msscreen.panel.model import PanelModel
from msscreen.spec.constraints import Constraints

Chosen = frozenset[str]  # the labels of the terms in a model


class Selection(NamedTuple):
    results: Any  # the final fit
    trail: pd.DataFrame  # one row per decision


class _Search:
    """Fits of subsets of a model's terms, all to its own subjects, and the record of what was decided."""

    def __init__(self, model: Any, keep: Iterable[str], covariance: Covariance, tick: Callable[[], object]) -> None:
        self.model, self.covariance, self.tick = model, covariance, tick
        self.terms = {term.label: term for term in list_terms(model._layout) if term.factors}
        if not self.terms:
            raise ValueError("The model has no covariates to choose from. Put every candidate in its formulas.")
        kept = []
        for name in [keep] if isinstance(keep, str) else keep:
            if not (found := [label for label, term in self.terms.items() if name in (label, term.name)]):
                raise ValueError(f"keep names {name!r}, which is not a term. {suggestion(name, self.terms)}")
            kept += found
        self.kept = self.with_margins(kept)
        self.aics: dict[Chosen, float] = {}
        self.failed = 0
        self.steps: list[tuple[str, str, str, float, float]] = []

    def with_margins(self, labels: Iterable[str]) -> Chosen:
        wanted = [self.terms[label] for label in labels]
        return frozenset([each.label for each in wanted] + [k for k, each in self.terms.items() if each.inside(wanted)])

    def droppable(self, chosen: Chosen) -> list[str]:
        present = [term for label, term in self.terms.items() if label in chosen]
        return [term.label for term in present if term.label not in self.kept and not term.inside(present)]

    def submodel(self, chosen: Chosen) -> Any:
        formulas = {}
        for name in dict.fromkeys(term.block for term in self.terms.values()):
            used = [term.name for label, term in self.terms.items() if term.block == name and label in chosen]
            level = level_term(self.model._layout.blocks[name])
            bare = used and (level is None or level[0] in used)
            formulas[name] = " + ".join(["0"] * bool(bare) + used) or "1"
        return self.model._respecified(formulas)

    def fit(self, chosen: Chosen) -> Any:
        model = self.submodel(chosen)
        free = Constraints.none(len(model._names))
        fit = model.results_class(model, model._estimate(free, model._starts(), self.covariance, tick=self.tick)[0])
        self.failed += not fit.mle_retvals["converged"]
        self.aics[chosen] = fit.aic if fit.mle_retvals["converged"] and not model._weighted else np.nan
        return fit

    def aic(self, chosen: Chosen) -> float:
        if chosen not in self.aics:
            self.fit(chosen)
        return self.aics[chosen]

    def pvalues(self, chosen: Chosen, labels: Iterable[str]) -> dict[str, float]:
        fit = self.fit(chosen)
        if not fit.mle_retvals["converged"]:
            raise ValueError(f"The model with {listing(sorted(chosen), 12)} did not converge. Offer fewer candidates.")
        own = {frozenset([term.block, *term.factors]): term for term in list_terms(fit._layout)}
        return {
            label: self._pvalue(fit, own[frozenset([self.terms[label].block, *self.terms[label].factors])])
            for label in labels
        }

    def _pvalue(self, fit: Any, term: Term) -> float:
        statistic, df = fit._wald(term.rows)
        if np.isnan(statistic) and not self.model._weighted:  # on a boundary there is no Wald test
            df, llf = without_term(fit, term, self.tick)
            statistic = 2 * (fit.llf - llf)
        return float(stats.chi2.sf(statistic, df))

    def note(self, stage: str, term: str, action: str, pvalue: float, chosen: Chosen) -> None:
        self.steps.append((stage, term, action, pvalue, self.aic(chosen)))


def _taghipour(search: _Search, alpha: float) -> Chosen:
    chosen = search.kept
    for name in dict.fromkeys(term.name for label, term in search.terms.items() if label not in search.kept):
        labels = [label for label, term in search.terms.items() if term.name == name and label not in search.kept]
        alone = search.kept | search.with_margins(labels)
        pvalues = search.pvalues(alone, labels)
        for label, pvalue in pvalues.items():
            search.note("alone", label, "significant" if pvalue < alpha else "not significant", pvalue, alone)
        if any(pvalue < alpha for pvalue in pvalues.values()):
            chosen |= alone
    while True:
        pvalues = search.pvalues(chosen, search.droppable(chosen))
        weakest = max(pvalues, key=lambda label: np.nan_to_num(pvalues[label], nan=1.0), default=None)
        if weakest is None or pvalues[weakest] < alpha:
            break
        chosen -= {weakest}
        search.note("together", weakest, "dropped", pvalues[weakest], chosen)
    for label, pvalue in pvalues.items():
        search.note("final", label, "kept", pvalue, chosen)
    return chosen


def _stepwise(search: _Search) -> Chosen:
    chosen = frozenset(search.terms)
    search.fit(chosen)._require_likelihood("AIC")
    search.note("start", "", "all terms", np.nan, chosen)
    while True:
        moves = {label: chosen - {label} for label in search.droppable(chosen)}
        moves |= {label: chosen | {label} for label in search.terms if search.with_margins([label]) - chosen == {label}}
        scores = {label: np.nan_to_num(search.aic(after), nan=np.inf) for label, after in moves.items()}
        best = min(scores, key=lambda label: scores[label], default=None)
        if best is None or scores[best] == np.inf or scores[best] >= search.aic(chosen):
            break
        action, chosen = "dropped" if best in chosen else "added", moves[best]
        search.note("stepwise", best, action, np.nan, chosen)
    if search.failed:
        warn(f"{search.failed} candidate models did not converge, and were passed over.", ConvergenceWarning)
    return chosen


def select_covariates(
    model: Any,
    *,
    method: str = "taghipour",
    alpha: float = 0.1,
    keep: Iterable[str] = (),
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
) -> Selection:
    """Choose among the terms of ``model``'s formulas. Returns the final fit as ``results``, and the ``trail`` of steps.

    ``"taghipour"`` tries each covariate alone, puts together those with any effect whose Wald p-value is below
    ``alpha``, then drops the weakest effect, one block at a time, until all are below it. ``"aic"`` starts from all
    terms, and drops or adds one at a time while AIC falls. Terms in ``keep`` (``"age"`` or ``"onset[age]"``) stay, as
    do the parts of an interaction. Every candidate is fitted to the subjects of ``model``. The final p-values and
    intervals take no account of the selection.
    """
    if not isinstance(model, PanelModel):
        raise ValueError(
            f"select_covariates takes a ScreeningModel or MultiStateModel with every candidate in its formulas; "
            f"got a {type(model).__name__}. For a fit, pass its .model."
        )
    check_choice("method", method, ("taghipour", "aic"))
    check_alpha(alpha)
    with progress("Selecting") as tick:
        search = _Search(model, keep, model._covariance_options(cov_type, cov_kwds), tick)
        chosen = _taghipour(search, alpha) if method == "taghipour" else _stepwise(search)
    trail = pd.DataFrame(search.steps, columns=["stage", "term", "action", "pvalue", "aic"])
    return Selection(search.submodel(chosen).fit(cov_type=cov_type, cov_kwds=cov_kwds), trail)
