"""What a fit says of a marker: its distribution in each state, and how well a threshold tells them apart."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import optimize

from msscreen._common import Floats, check_choice, check_count, is_number, listing, suggestion
from msscreen.base import plots
from msscreen.base.averages import Average
from msscreen.base.covariate_values import At, People, times_of
from msscreen.formula.blocks import Linear
from msscreen.inference.quantity import LINEAR, LOG, LOGIT, Method, Quantity
from msscreen.multistate.labels import healthiest
from msscreen.multistate.markers import Measurement, how_to_order
from msscreen.multistate.process import MultiStateProcess
from msscreen.panel.occasions import Ingredient, Occasions
from msscreen.panel.results.fit import PanelFit
from msscreen.panel.results.probabilities import Asked
from msscreen.panel.scheme import place_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GraphFit: TypeAlias = PanelFit[MultiStateProcess]
MARKER_ARGUMENTS = {
    "marker": """marker : column name, optional
        It may be left out if there is only one.""",
}


def chosen_marker(fit: GraphFit, name: Hashable | None) -> Measurement:
    markers = {each.column: each for each in fit.process.setup.markers}
    if not markers:
        raise ValueError("The model has no markers. Give it some, as in markers={'psa': ms.Marker('lognormal')}.")
    if name is None and len(markers) == 1:
        return fit.process.setup.markers[0]
    if name not in markers:
        raise ValueError(f"Name one of the model's markers; got {name!r}. {suggestion(name, markers)}")
    return markers[name]


def _blocks(marker: Measurement) -> list[str]:
    return [name for names in marker.blocks.values() for name in names]


def measurements(marker: Measurement, state: int) -> Occasions:
    """The rows on which a marker was measured, with its blocks in one state."""
    return Occasions(tuple(Ingredient(name) for name in marker.blocks[state]))


class Measured(Asked):
    """Whom a marker's table is about, and with how many trials."""

    def __init__(self, fit: GraphFit, marker: Measurement, at: At | People, *, at_means: bool = False) -> None:
        """With ``at_means`` the default is one person, and not all the tests."""
        self.trials = marker.trials if is_number(marker.trials) else marker.usual_trials or 1
        self.per_trial = marker.trials_vary
        if isinstance(at, Mapping | pd.Series) and not is_number(marker.trials) and marker.trials in at:
            self.trials = at[marker.trials]
            self.per_trial = False
            check_count(f"at[{marker.trials!r}]", self.trials)
            if not any(marker.trials in block.variables for block in fit.layout.blocks.values()):
                at = {name: value for name, value in at.items() if name != marker.trials} or None
        super().__init__(fit, fit.people(at) if at_means and not isinstance(at, Average) else at, _blocks(marker))
        if self.per_trial:
            self.people.proviso = "for one trial"

    @property
    def suffix(self) -> str:
        return super().suffix + (", for one trial" if self.per_trial else "")


def described(fit: GraphFit, marker: Measurement, at: At) -> Measured:
    """Whom a marker's distribution is for. Only one that is made of chances is by default that of all the tests."""
    return Measured(fit, marker, at, at_means=marker.family.link is not None)


class _Mixtures:
    """For each row of a table, a marker's distribution over many occasions, each of which has its own."""

    def __init__(self, parts: list[tuple[Any, Floats]]) -> None:
        self._parts = parts

    def _mean_of(self, values: Callable[[Any], Floats]) -> Floats:
        return np.stack([values(each) @ shares for each, shares in self._parts], axis=-1)

    @property
    def chances(self) -> Floats:
        return self._mean_of(lambda each: each.chances)

    def cdf(self, values: Floats) -> Floats:
        return self._mean_of(lambda each: each.cdf(values)).clip(0.0, 1.0)

    def sf(self, values: Floats) -> Floats:
        return self._mean_of(lambda each: each.sf(values)).clip(0.0, 1.0)

    def mean(self) -> Floats:
        return self._mean_of(lambda each: each.mean())

    def std(self) -> Floats:
        """By the law of total variance."""
        spreads = [(each.var() + (each.mean() - each.mean() @ shares) ** 2) @ shares for each, shares in self._parts]
        return np.sqrt(spreads)

    def median(self) -> Floats:
        return np.array([_median(each, shares) for each, shares in self._parts])


def _median(distributions: Any, shares: Floats) -> float:
    """The median of a mixture of positive values, which lies among those of its parts."""
    ends = np.log(distributions.median())
    logged = optimize.brentq(
        lambda log: distributions.cdf(np.exp(log)) @ shares - 0.5, ends.min() - 1, ends.max() + 1, xtol=1e-14
    )
    return float(np.exp(logged))


def _distribution(fit: GraphFit, marker: Measurement, state: int, asked: Measured) -> Callable[[Floats], Any]:
    """A function from parameters to each person's distribution."""
    place = fit.layout.extra(marker.blocks[state][0])

    def at(predictors: list[Linear], params: Floats) -> Any:
        linear = np.array([predictor(params) for predictor in predictors])
        return marker.family.distribution(np.array(asked.trials), linear, params[place] if place >= 0 else 1.0)

    occasions = measurements(marker, state)
    mixes = asked.mixes(occasions)
    if mixes is None:
        return partial(at, [asked.linear(part) for part in occasions.parts])
    return lambda params: _Mixtures([(at(mix.predictors, params), mix.shares) for mix in mixes])


def _described(marker: Measurement, distribution: Callable[[Floats], Any]) -> dict[Any, Quantity]:
    def category(number: int) -> Quantity:
        return Quantity(lambda params: distribution(params).chances[number], LOGIT)

    if marker.levels:
        return {level: category(number) for number, level in enumerate(marker.levels)}
    rows = {
        "mean": Quantity(
            lambda params: distribution(params).mean(), LINEAR if marker.family.link == "identity" else LOG
        )
    }
    if marker.family_name == "lognormal":
        rows["median"] = Quantity(lambda params: distribution(params).median(), LOG)
    return rows | {"sd": Quantity(lambda params: distribution(params).std(), LOG)}


def distribution_table(
    fit: GraphFit, marker: Measurement, asked: Measured, alpha: float, method: Method
) -> pd.DataFrame:
    rows = [_described(marker, _distribution(fit, marker, state, asked)) for state in marker.blocks]
    levels = fit.states("state")[list(marker.blocks)], pd.Index(list(rows[0]), name=marker.column)
    return fit.stacked([each for row in rows for each in row.values()], asked.people, levels, alpha, method)


def _numbered(marker: Measurement, thresholds: Any) -> tuple[pd.Index, Floats]:
    if not marker.levels:
        numbers = times_of("thresholds", thresholds)
        return pd.Index(numbers, name="threshold"), numbers
    given = list(thresholds) if isinstance(thresholds, Iterable) and not isinstance(thresholds, str) else [thresholds]
    if not given or any(each not in marker.levels for each in given):
        raise ValueError(f"thresholds must be categories of {marker.column!r}: {listing(marker.levels, 30)}.")
    return pd.Index(given, name="threshold"), np.array([marker.levels.index(each) for each in given], dtype=np.float64)


def marker_accuracy(
    fit: GraphFit,
    thresholds: object,
    marker: Hashable | None,
    at: At | People,
    healthy: Hashable | None,
    positive: str | None,
    alpha: float,
    method: Method,
) -> pd.DataFrame:
    """The chance of the right call at each threshold: negative in the ``healthy`` state, and positive in the others."""
    chosen = chosen_marker(fit, marker)
    return _accuracy(fit, thresholds, chosen, Measured(fit, chosen, at), healthy, positive, alpha, method)


def _accuracy(
    fit: GraphFit,
    thresholds: object,
    chosen: Measurement,
    asked: Measured,
    healthy: Hashable | None,
    positive: str | None,
    alpha: float,
    method: Method,
) -> pd.DataFrame:
    states = fit.process.states
    labels, cuts = _numbered(chosen, thresholds)
    if asked.per_trial:
        raise ValueError(
            f"The trials of {chosen.column!r} vary, and a threshold's accuracy turns on how many there are. Give one "
            f"number, as in at={{{chosen.trials!r}: 12}}."
        )
    if not chosen.has_order:
        if len(chosen.levels) > 2 or len(cuts) > 1 or positive:
            raise ValueError(f"A threshold needs an order. {how_to_order(chosen)}")
        positive = "above" if cuts[0] else "below"  # of two categories, the one that is named is the positive
    well = healthiest(fit.process.setup, chosen) if healthy is None else place_of("healthy", healthy, states)
    if well not in chosen.blocks:
        raise ValueError(f"The marker {chosen.column!r} is not measured in the state {healthy!r}. Choose another.")
    ill = [state for state in fit.process.setup.by_severity if state in chosen.blocks]
    by_state = {state: _distribution(fit, chosen, state, asked) for state in [well, *ill]}
    if positive is None and chosen.direction:
        positive = "above" if chosen.direction == "up" else "below"
    if positive is None:
        means = [each(fit.params).mean().mean() for each in by_state.values()]
        if min(means) < means[0] < max(means):
            raise ValueError(f"{chosen.column!r} is higher in some states and lower in others. Give positive=.")
        positive = "above" if means[0] == min(means) else "below"
    check_choice("positive", positive, ("above", "below"))
    above = positive == "above"
    cuts = np.ceil(cuts) - 1 if above and not chosen.family.has_spread else cuts

    def right(state: int) -> Quantity:
        tail = "sf" if above == (state != well) else "cdf"
        return Quantity(lambda params: getattr(by_state[state](params), tail)(cuts[:, None]).T, LOGIT)

    measures = [("specificity" if state == well else "sensitivity", states[state]) for state in by_state]
    levels = pd.MultiIndex.from_tuples(measures, names=["measure", "state"]), labels
    table = fit.stacked([right(state) for state in by_state], asked.people, levels, alpha, method)
    return table.rename_axis(columns=", ".join(filter(None, [f"positive at or {positive}", table.columns.name])))


def plot_marker(fit: GraphFit, marker: Hashable | None, at: At, threshold: object, ax: "Axes | None") -> "Axes":
    """Draw a marker's distribution in each state, for one person."""
    chosen = chosen_marker(fit, marker)
    if isinstance(at, Average):
        raise ValueError("This is for one person, so at takes her covariates, and no Average.")
    asked = Measured(fit, chosen, at, at_means=True)
    person = asked.people.alone()
    ax = plots.axes(ax)
    by_state = {fit.process.states[state]: _distribution(fit, chosen, state, asked) for state in chosen.blocks}
    notes = dict.fromkeys(by_state, "")
    if threshold is not None:
        accuracy = _accuracy(fit, [threshold], chosen, asked, None, None, 0.05, "wald")  # no limits are shown
        for (measure, state, _), share in accuracy["estimate"].items():
            notes[state] = f": {measure} {share:.1%}"
        ax.axvline(_numbered(chosen, [threshold])[1][0], color="grey", linestyle="--")
    if chosen.levels:
        x = np.arange(len(chosen.levels), dtype=np.float64)
        ax.set_xticks(x, [plots.text(level) for level in chosen.levels])
    else:
        ends = np.array([each(fit.params).ppf([0.002, 0.998]) for each in by_state.values()])
        x = (np.geomspace if chosen.family_name == "lognormal" else np.linspace)(ends.min(), ends.max(), 400)
        x = x if chosen.family.has_spread else np.unique(x.round())
    logged = chosen.family_name == "lognormal"

    def heights(distribution: Callable[[Floats], Any], params: Floats) -> Floats:
        each = distribution(params)
        if chosen.family.has_spread:
            return np.asarray(each.pdf(x) * (x if logged else 1.0))
        return np.asarray(each.chances[:, 0] if chosen.levels else each.pmf(x))

    for state, each in by_state.items():
        style = "-" if chosen.family.has_spread else "o-"
        ax.plot(x, fit.averaged(partial(heights, each)), style, label=plots.text(state) + notes[state])
    height = "Density of the log" if logged else "Density" if chosen.family.has_spread else "Probability"
    if asked.per_trial:
        height += ", for one trial"
    if person.used_means:
        height += "\n(at covariate means)"
    ax.set(xlabel=plots.text(chosen.column), ylabel=height, ylim=(0, None))
    if logged:
        ax.set_xscale("log")
    ax.legend(frameon=False, title="State")
    return ax
