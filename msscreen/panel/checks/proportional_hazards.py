"""Whether a covariate's hazard ratio holds still over time: the model is fitted again with ratios that change."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from msscreen._common import Floats, check_alpha, check_choice, check_count, listing
from msscreen.base import plots
from msscreen.base.comparison import TermTest, scaled_test
from msscreen.base.engine import Covariance
from msscreen.base.fit import Fit
from msscreen.exceptions import ConvergenceWarning, collected, warn
from msscreen.fitting.progress import progress
from msscreen.formula.blocks import Block, Term, list_terms
from msscreen.formula.constraints import Constraints
from msscreen.inference.quantity import LOG
from msscreen.panel.engine import PanelEngine
from msscreen.panel.results.fit import AnyFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALL = "all"
_MOST_PERIODS = 20


class _Changing(NamedTuple):
    """A model in which some terms' effects change with time."""

    fit: AnyFit
    engine: PanelEngine[Any]
    changes: dict[str, Floats]  # by term: rows (columns, clocks, parameters) that pick out the changes in its effects
    constraints: Constraints  # the fit's own, and those that hold any needless trend of a rate at 0

    def fitted(self, free: Sequence[str], start: Floats | None, tick: Callable[[], object]) -> Fit[PanelEngine[Any]]:
        """Its fit when the effects of these terms alone may change."""
        constraints = self.constraints
        for rows in (self.rows(label) for label in self.changes if label not in free):
            constraints = constraints.plus(rows, np.zeros(len(rows)))
        if start is None:
            start = pd.Series(self.fit.params, self.fit.engine.names).reindex(self.engine.names, fill_value=0.0)
        estimate = self.fit.estimate
        covariance = Covariance(estimate.cov_type, estimate.clusters, correct=True)
        return Fit(self.engine, self.engine.estimate(constraints, [np.asarray(start)], covariance, tick=tick)[0])

    def rows(self, *labels: str) -> Floats:
        return np.vstack([self.changes[label].reshape(-1, len(self.engine.names)) for label in labels])


def _reads_time(fit: AnyFit, term: Term) -> bool:
    ageing = fit.layout.blocks[term.block].ageing
    return bool(ageing and term.factors.intersection(ageing.factors))


def _testable_terms(fit: AnyFit) -> dict[str, Term]:
    """The terms of the rates, by label. One whose effect already changes with time is left out."""
    fit.require_maximum("A test of proportional hazards")
    terms = [term for term in list_terms(fit.layout) if term.factors and term.block in fit.process.proportional]
    timed = [term for term in terms if _reads_time(fit, term)]
    found = {term.label: term for term in terms if not (_reads_time(fit, term) or term.inside(timed))}
    if not found:
        raise ValueError("No rate has a covariate whose effect is taken to be constant, so there is nothing to test.")
    return found


def _term_values(fit: AnyFit, term: Term) -> Floats:
    """A term's columns on each row of the data, less their means."""
    block = fit.layout.blocks[term.block]
    rows, number = fit.engine.cohort.whole.patterns[term.block]
    contrasts = term.rows[:, fit.layout.coefficients[term.block]]
    return np.asarray((block.split(rows - block.means)[0] @ contrasts.T)[number])


def _changing(fit: AnyFit, terms: Sequence[Term], clocks: Sequence[str]) -> _Changing:
    """The model with each term times each of the ``clocks``, which are expressions in ``{time}``.

    The rate gets the clocks themselves too, or a trend that it lacks would pass for one in a covariate's effect.
    """
    process = fit.process
    histories = fit.engine.cohort.whole.histories
    held = "time of the row"  # for a rate that cannot change between rows
    columns: dict[str, Floats] = {held: histories.time}
    formulas = {term.block: str(process.recipe.settings[term.block]) for term in terms}
    times = {name: f"Q({process.recipe.time if process.may_follow_time(name) else held!r})" for name in formulas}
    codes = {name: [f"I({clock.replace('{time}', time)})" for clock in clocks] for name, time in times.items()}
    for name in formulas:
        formulas[name] += "".join(f" + {code}" for code in codes[name])
    added = {}
    for number, term in enumerate(terms):
        added[term.label] = [f"column {place} of term {number}" for place in range(len(term.rows))]
        columns |= dict(zip(added[term.label], _term_values(fit, term).T, strict=True))
        formulas[term.block] += "".join(
            f" + Q({each!r}):{code}" for each in added[term.label] for code in codes[term.block]
        )
    engine = fit.engine.respecified(formulas, columns)

    identity = np.eye(len(engine.names))
    changes = {}
    for term in terms:
        block = engine.layout.blocks[term.block]
        places = [_new_places(block, fit.layout.blocks[term.block], each) for each in added[term.label]]
        changes[term.label] = identity[engine.layout.coefficients[term.block]][places]
    own = pd.DataFrame(fit.estimate.constraints.matrix, columns=fit.engine.names)
    constraints = Constraints(
        own.reindex(columns=engine.names, fill_value=0.0).to_numpy(), fit.estimate.constraints.values
    )
    needless = identity[_needless_trends(engine, fit.engine.names)]
    return _Changing(fit, engine, changes, constraints.plus(needless, np.zeros(len(needless))))


def _new_places(block: Block, before: Block, variable: str) -> list[int]:
    """The places among a block's columns of one added variable times each clock."""
    return [
        first
        for name, (codes, first, _) in block.terms.items()
        if name not in before.terms and f"Q({variable!r})" in codes
    ]


def _needless_trends(engine: PanelEngine[Any], before: Sequence[str]) -> list[int]:
    """The added parameters that those before them span, as a Gompertz baseline spans a trend."""
    order = np.argsort(~np.isin(engine.names, before), kind="stable")
    rows = engine.geometry.rows[:, order]
    rows = rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
    kept = list(range(len(before)))
    needless = []
    for place in range(len(before), len(order)):
        left = rows[:, place] - rows[:, kept] @ linalg.lstsq(rows[:, kept], rows[:, place])[0]
        if np.linalg.norm(left) < 1e-3:
            needless.append(int(order[place]))
        else:
            kept.append(place)
    return needless


def test_each_term(fit: AnyFit) -> pd.DataFrame:
    """Likelihood-ratio tests against log hazard ratios that are linear in time."""
    terms = _testable_terms(fit)
    _, first, last = fit.process.facts.span
    model = _changing(fit, list(terms.values()), [f"({{time}} - {(first + last) / 2!r}) / {last - first or 1.0!r}"])
    tests = dict[str, TermTest]()
    with progress("Testing") as tick, collected():
        null = model.fitted([], None, tick)
        for label, free in {**{label: [label] for label in terms}, ALL: list(terms)}.items():
            if label == ALL and len(terms) == 1:
                tests[label] = tests[free[0]]
                continue
            large = model.fitted(free, null.params, tick)
            df = large.free - null.free
            tests[label] = (
                scaled_test(large, model.rows(*free), df, null.llf)
                if null.converged and large.converged
                else TermTest(df)
            )
    table = pd.DataFrame(tests.values(), pd.Index(tests, name="term"))[["statistic", "df", "pvalue"]]
    if (failed := table["pvalue"].isna()).any():
        warn(
            f"There is no test of {listing(table.index[failed])}: the data cannot bear its change.", ConvergenceWarning
        )
    return table


def plot_effect(fit: AnyFit, label: str, periods: int, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw a term's hazard ratios in periods that hold about as many events each, over the constant ones."""
    check_alpha(alpha)
    check_count("periods", periods, 2, _MOST_PERIODS)
    terms = _testable_terms(fit)
    check_choice("term", label, terms)
    term = terms[label]
    histories = fit.engine.cohort.whole.histories
    rows = fit.process.scheme.event_rows(histories, term.block)
    order = np.argsort(histories.time[rows])
    events = np.cumsum(histories.weight[histories.subject[rows]][order])
    _, first, last = fit.process.facts.span
    cuts = np.unique(histories.time[rows][order][np.searchsorted(events, events[-1] * np.arange(1, periods) / periods)])
    cuts = cuts[(cuts > first) & (cuts < last)].tolist()
    if not cuts:
        raise ValueError(f"The events of {term.block} are all seen at one time, so they show no change over time.")
    model = _changing(fit, [term], [f"1 * ({{time}} >= {cut!r})" for cut in cuts])
    with progress("Fitting") as tick, collected():
        stepped = model.fitted([label], None, tick)
    stepped.require_maximum("A plot over time")

    names = [fit.engine.names[place] for place in np.abs(term.rows).argmax(axis=1)]
    level = pd.DataFrame(term.rows, columns=fit.engine.names).reindex(columns=model.engine.names, fill_value=0.0)
    by_period = level.to_numpy()[:, None] + np.pad(model.changes[label].cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    index = pd.MultiIndex.from_product([names, pd.IntervalIndex.from_tuples(list(pairwise([first, *cuts, last])))])
    table = stepped.table(stepped.linear(by_period.reshape(len(index), -1), 0.0, LOG), index, alpha)
    constant = pd.Series(np.exp(term.rows @ fit.params), names)
    ylabel = f"Hazard ratio, with its {100 * (1 - alpha):g}% interval"
    return plots.ratios_by_period(table, constant, fit.engine.time, ylabel, ax)
