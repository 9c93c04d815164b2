"""Choosing covariates, block by block."""

import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats

from msscreen import _storage
from msscreen._common import check_alpha, check_choice, listing, suggestion
from msscreen._docs import documented
from msscreen.base.comparison import lr_term, wald_term
from msscreen.base.engine import Covariance
from msscreen.base.fit import Fit
from msscreen.base.model import FIT_OPTIONS, CovType
from msscreen.base.summary import formatted
from msscreen.exceptions import AssumptionWarning, ConvergenceWarning, warn
from msscreen.fitting.progress import progress
from msscreen.formula.blocks import Term, effect_names, level_term, list_terms
from msscreen.formula.constraints import Constraints
from msscreen.formula.random_terms import written
from msscreen.inference.quantity import COLUMNS, LINEAR, LOG, mixed_scale
from msscreen.panel.engine import PanelEngine
from msscreen.panel.model import PanelModel
from msscreen.panel.results.results import PanelResults

Chosen = frozenset[str]  # the labels of the terms in a model


_MISSED = 0.05  # the share of the printed intervals that may exclude the truth
_EFFECTS = (
    "Effects of the chosen terms, as ratios (for a normal marker's mean, differences), from the fit with every "
    "candidate. The 95% intervals allow for the selection; those of .results do not."
)


class _Choice(NamedTuple):
    results: PanelResults[Any]
    trail: pd.DataFrame


@_storage.storable
class Selection(_Choice):
    """The final fit's ``results``, the ``trail`` of decisions, and the chosen terms' ``effects``.

    The intervals of ``effects`` allow for the selection, and those of ``results`` do not. It unpacks to ``results``
    and ``trail``.
    """

    effects: pd.DataFrame | None  # an earlier release saved none

    def __new__(cls, results: PanelResults[Any], trail: pd.DataFrame, effects: pd.DataFrame | None = None) -> Self:
        selection = super().__new__(cls, results, trail)
        selection.effects = effects
        return selection

    def _state(self) -> dict[str, Any]:
        return {"results": self.results, "trail": self.trail, "effects": self.effects}

    def __reduce__(self) -> tuple[Any, ...]:
        return _storage.reduce(self)

    def __repr__(self) -> str:
        trail = f"Selection of covariates\n{self.trail.to_string(index=False)}"
        if self.effects is None:
            return trail
        if not len(self.effects):
            return f"{trail}\n\nNo term was chosen."
        return f"{trail}\n\n{textwrap.fill(_EFFECTS, 100)}\n{formatted(self.effects).to_string()}"


class _Search:
    """Fits of subsets of a model's terms, all to its own subjects, and the record of what was decided."""

    def __init__(
        self, engine: PanelEngine[Any], keep: Iterable[str], covariance: Covariance, tick: Callable[[], object]
    ) -> None:
        self.engine = engine
        self.covariance = covariance
        self.tick = tick
        self.terms = {term.label: term for term in list_terms(engine.layout) if term.factors}
        if not self.terms:
            raise ValueError("The model has no covariates to choose from. Put every candidate in its formulas.")
        kept = []
        for name in [keep] if isinstance(keep, str) else keep:
            found = [label for label, term in self.terms.items() if name in (label, term.name)]
            if not found:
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

    def submodel(self, chosen: Chosen) -> PanelEngine[Any]:
        formulas = {}
        for name in dict.fromkeys(term.block for term in self.terms.values()):
            used = [term.name for label, term in self.terms.items() if term.block == name and label in chosen]
            block = self.engine.layout.blocks[name]
            assert block.design is not None
            level = level_term(block)
            bare = used and (level is None or level[0] in used)
            always = [*block.design.offsets, *map(written, block.groupings)]
            formulas[name] = " + ".join(["0" if bare else "1", *used, *always])
        return self.engine.respecified(formulas)

    def fit(self, chosen: Chosen) -> Fit[PanelEngine[Any]]:
        engine = self.submodel(chosen)
        free = Constraints.none(len(engine.names))
        fit = Fit(engine, engine.estimate(free, engine.starts(), self.covariance, tick=self.tick)[0])
        self.failed += not fit.converged
        self.aics[chosen] = fit.aic if fit.converged and not engine.weighted else np.nan
        return fit

    def aic(self, chosen: Chosen) -> float:
        if chosen not in self.aics:
            self.fit(chosen)
        return self.aics[chosen]

    def pvalues(self, chosen: Chosen, labels: Iterable[str]) -> dict[str, float]:
        fit = self.fit(chosen)
        if not fit.converged:
            raise ValueError(f"The model with {listing(sorted(chosen), 12)} did not converge. Offer fewer candidates.")
        return {label: self._pvalue(fit, term) for label, term in self.terms_in(fit, labels).items()}

    def terms_in(self, fit: Fit[PanelEngine[Any]], labels: Iterable[str]) -> dict[str, Term]:
        """These terms as a submodel has them, which may spell an interaction in another order."""
        own = {(term.block, term.factors): term for term in list_terms(fit.layout)}
        return {label: own[self.terms[label].block, self.terms[label].factors] for label in labels}

    def _pvalue(self, fit: Fit[PanelEngine[Any]], term: Term) -> float:
        """Wald's test; unless a boundary leaves none, or it would take the variance between clusters as known."""
        statistic, df = (np.nan, 0) if fit.clusters else wald_term(fit, term)
        return lr_term(fit, term, self.tick).pvalue if np.isnan(statistic) else float(stats.chi2.sf(statistic, df))

    def note(self, stage: str, term: str, action: str, pvalue: float, chosen: Chosen) -> None:
        self.steps.append((stage, term, action, pvalue, self.aic(chosen)))


def _taghipour(search: _Search, alpha: float) -> Chosen:
    chosen = search.kept
    for name in dict.fromkeys(term.name for label, term in search.terms.items() if label not in search.kept):
        labels = [label for label, term in search.terms.items() if term.name == name and label not in search.kept]
        alone = search.kept | search.with_margins(labels)
        pvalues = search.pvalues(alone, labels)
        for label, pvalue in pvalues.items():
            verdict = "significant" if pvalue < alpha else "not significant"
            search.note("alone", label, "no test" if np.isnan(pvalue) else verdict, pvalue, alone)
        if not all(pvalue >= alpha for pvalue in pvalues.values()):
            chosen |= alone
    while True:
        pvalues = search.pvalues(chosen, search.droppable(chosen))
        untested = [label for label, pvalue in pvalues.items() if np.isnan(pvalue)]
        weakest = max((label for label in pvalues if label not in untested), key=pvalues.__getitem__, default=None)
        if weakest is None or pvalues[weakest] < alpha:
            break
        chosen -= {weakest}
        search.note("together", weakest, "dropped", pvalues[weakest], chosen)
    for label, pvalue in pvalues.items():
        search.note("final", label, "kept, with no test" if label in untested else "kept", pvalue, chosen)
    if untested:
        warn(
            f"There is no test of {listing(untested, 12)}, so the selection keeps it. A coefficient is on a boundary "
            "or not identified, or the clusters are too few. Merge a rare level into another, and select again.",
            AssumptionWarning,
        )
    return chosen


def _stepwise(search: _Search) -> Chosen:
    chosen = frozenset(search.terms)
    search.engine.require_likelihood("AIC")
    if search.covariance.clusters is not None:
        warn("AIC treats subjects as independent. With clusters, use method='taghipour'.", AssumptionWarning)
    search.note("start", "", "all terms", np.nan, chosen)
    while True:
        moves = {label: chosen - {label} for label in search.droppable(chosen)}
        moves |= {label: chosen | {label} for label in search.terms if search.with_margins([label]) - chosen == {label}}
        scores = {label: np.nan_to_num(search.aic(after), nan=np.inf) for label, after in moves.items()}
        best = min(scores, key=lambda label: scores[label], default=None)
        if best is None or scores[best] == np.inf or scores[best] >= search.aic(chosen):
            break
        action = "dropped" if best in chosen else "added"
        chosen = moves[best]
        search.note("stepwise", best, action, np.nan, chosen)
    if search.failed:
        warn(f"{search.failed} candidate models did not converge, and were passed over.", ConvergenceWarning)
    return chosen


def _effects(search: _Search, chosen: Chosen, by_chance: float) -> pd.DataFrame:
    """The chosen terms' effects, with intervals that allow for the choice. An idle term is chosen ``by_chance``.

    They come from the fit with every candidate, which the choice does not change. There an interval at the level
    ``1 - a`` misses with the chance ``a``, and so a chosen term's does with at most ``a / P(chosen)``. With
    ``a = 0.05 min(by_chance / 2, 1 / coefficients)`` that is at most 0.05, and so is the chance that any misses. The
    half allows for correlated candidates, among which a term is chosen less often.
    """
    if not chosen:
        return pd.DataFrame(columns=COLUMNS, dtype=float)
    # An interaction that was dropped would change what its parts' coefficients mean.
    dropped = {
        label
        for label, term in search.terms.items()
        if label not in chosen and any(search.terms[each].inside([term]) for each in chosen)
    }
    fit = search.fit(frozenset(search.terms.keys() - dropped))
    blocks = fit.layout.blocks
    names = []
    scales = []
    for term in search.terms_in(fit, [label for label in search.terms if label in chosen]).values():
        block = blocks[term.block]
        _, first, stop = block.terms[term.name]
        own = [name for name in block.names[first:stop] if name in effect_names(block)]
        names += own
        scales += [LINEAR if block.link == "identity" else LOG] * len(own)
    candidates = sum(len(term.rows) for term in search.terms.values())
    rows = np.eye(len(fit.params))[[fit.engine.names.index(name) for name in names]]
    effects = fit.linear(rows, 0.0, mixed_scale(scales))
    try:
        fit.require_maximum("An interval")
        return fit.table(effects, names, _MISSED * min(by_chance / 2, 1 / candidates))
    except ValueError:
        warn(
            "The model with every candidate has no clear maximum, so the chosen terms have no intervals that allow for "
            "the selection. Offer fewer candidates.",
            ConvergenceWarning,
        )
        return pd.DataFrame(np.nan, names, COLUMNS)


@documented(FIT_OPTIONS)
def select_covariates(
    model: PanelModel[Any],
    *,
    method: Literal["taghipour", "aic"] = "taghipour",
    alpha: float = 0.1,
    keep: Iterable[str] = (),
    cov_type: CovType = None,
    cov_kwds: Mapping[str, object] | None = None,
) -> Selection:
    """Choose among the terms of a model's formulas.

    Every candidate is fitted to the same subjects. Print the selection for intervals that allow for the choice.

    Parameters
    ----------
    model : ScreeningModel or MultiStateModel
        With every candidate in its formulas.
    method : {"taghipour", "aic"}, default "taghipour"
        ``"taghipour"`` tries each covariate alone, puts together those with any effect whose Wald p-value is below
        ``alpha``, then drops the weakest effect, one block at a time, until all are below it. A term with no test
        stays. ``"aic"`` starts from all terms, and drops or adds one at a time while AIC falls.
    alpha : float, default 0.1
        The level of those Wald tests.
    keep : list of str
        Terms that stay, such as ``"age"`` or ``"onset[age]"``. So do the parts of an interaction.
    $cov_type $cov_kwds

    Returns
    -------
    Selection
        The ``trail`` of steps; the chosen terms' ``effects``, with 95% intervals that allow for the selection; and as
        ``results`` the plain fit of those terms, whose intervals and p-values do not.

    Examples
    --------
    >>> import msscreen as ms
    >>> data = ms.datasets.simulated_cnbss(scale=0.2)
    >>> model = ms.ScreeningModel.from_formula(
    ...     "event ~ 1", data, subject="id", time="time", initial="healthy",
    ...     death="age", sensitivity=ms.Fixed(0.8),
    ... )
    >>> ms.select_covariates(model).trail["action"].tolist()
    ['significant', 'kept']
    """
    if not isinstance(model, PanelModel):
        raise ValueError(
            f"select_covariates takes a ScreeningModel or MultiStateModel with every candidate in its formulas; "
            f"got a {type(model).__name__}. For a fit, pass its .model."
        )
    check_choice("method", method, ("taghipour", "aic"))
    check_alpha(alpha)
    with progress("Selecting") as tick:
        search = _Search(model._engine, keep, model._engine.covariance_options(cov_type, cov_kwds), tick)
        chosen = _taghipour(search, alpha) if method == "taghipour" else _stepwise(search)
        # AIC keeps a coefficient whose likelihood-ratio statistic is over 2, and a term of several if their mean is.
        widest = max(len(term.rows) for term in search.terms.values())
        by_chance = alpha if method == "taghipour" else float(stats.chi2.sf(2 * widest, widest))
        effects = _effects(search, chosen, by_chance)
    trail = pd.DataFrame(search.steps, columns=["stage", "term", "action", "pvalue", "aic"])
    engine = search.submodel(chosen)
    state: dict[str, Any] = engine.state() | {"cohort": engine.cohort.stored or engine.cohort}
    final = type(model)(**state)
    return Selection(final.fit(cov_type=cov_type, cov_kwds=cov_kwds), trail, effects)
