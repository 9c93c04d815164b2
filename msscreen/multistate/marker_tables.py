"""What a fit says of a marker: its distribution in each state, and how well a threshold tells them apart."""

from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from msscreen._common import Floats, check_choice, is_number, listing, suggestion
from msscreen.base import plots
from msscreen.base.covariate_values import At, People, times_of
from msscreen.inference.quantity import LINEAR, LOG, LOGIT, Method, Quantity
from msscreen.multistate.markers import Measurement
from msscreen.multistate.process import MultiStateProcess
from msscreen.panel.results.fit import PanelFit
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


def _distribution(fit: GraphFit, marker: Measurement, state: int, people: People) -> Callable[[Floats], Any]:
    """A function from parameters to each person's distribution. Where trials vary by row, it is that of one."""
    blocks = [fit.rows(name, people) for name in marker.blocks[state]]
    place = fit.layout.extra(marker.blocks[state][0])
    trials = marker.trials if is_number(marker.trials) else 1

    def at(params: Floats) -> Any:
        linear = np.array([offset + rows @ params for rows, offset in blocks])
        return marker.family.distribution(np.array(trials), linear, params[place] if place >= 0 else 1.0)

    return at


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
    fit: GraphFit, marker: Measurement, people: People, alpha: float, method: Method
) -> pd.DataFrame:
    rows = [_described(marker, _distribution(fit, marker, state, people)) for state in marker.blocks]
    levels = fit.states("state")[list(marker.blocks)], pd.Index(list(rows[0]), name=marker.column)
    return fit.stacked([each for row in rows for each in row.values()], people, levels, alpha, method)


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
    at: At,
    healthy: Hashable | None,
    positive: str | None,
    alpha: float,
    method: Method,
) -> pd.DataFrame:
    """The chance of the right call at each threshold: negative in the ``healthy`` state, and positive in the others."""
    states = fit.process.states
    chosen = chosen_marker(fit, marker)
    people = fit.people(at)
    labels, cuts = _numbered(chosen, thresholds)
    well = next(iter(chosen.blocks)) if healthy is None else place_of("healthy", healthy, states)
    if well not in chosen.blocks:
        raise ValueError(f"The marker {chosen.column!r} is not measured in the state {healthy!r}. Choose another.")
    by_state = {state: _distribution(fit, chosen, state, people) for state in [well, *chosen.blocks]}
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
    table = fit.stacked([right(state) for state in by_state], people, levels, alpha, method)
    return table.rename_axis(columns=", ".join(filter(None, [f"positive at or {positive}", table.columns.name])))


def plot_marker(fit: GraphFit, marker: Hashable | None, at: At, threshold: object, ax: "Axes | None") -> "Axes":
    """Draw a marker's distribution in each state, for one person."""
    chosen = chosen_marker(fit, marker)
    person = fit.engine.people(at).alone()
    ax = plots.axes(ax)
    by_state = {
        fit.process.states[state]: _distribution(fit, chosen, state, person)(fit.params) for state in chosen.blocks
    }
    notes = dict.fromkeys(by_state, "")
    if threshold is not None:
        accuracy = marker_accuracy(fit, [threshold], marker, at, None, None, 0.05, "wald")  # its limits are not shown
        for (measure, state, _), share in accuracy["estimate"].items():
            notes[state] = f": {measure} {share:.1%}"
        ax.axvline(_numbered(chosen, [threshold])[1][0], color="grey", linestyle="--")
    if chosen.levels:
        x = np.arange(len(chosen.levels), dtype=np.float64)
        ax.set_xticks(x, [plots.text(level) for level in chosen.levels])
    else:
        ends = np.array([each.ppf([0.002, 0.998]) for each in by_state.values()])
        x = (np.geomspace if chosen.family_name == "lognormal" else np.linspace)(ends.min(), ends.max(), 400)
        x = x if chosen.family.has_spread else np.unique(x.round())
    logged = chosen.family_name == "lognormal"
    for state, each in by_state.items():
        label = plots.text(state) + notes[state]
        if chosen.family.has_spread:
            ax.plot(x, each.pdf(x) * (x if logged else 1.0), label=label)
        else:
            ax.plot(x, each.chances[:, 0] if chosen.levels else each.pmf(x), "o-", label=label)
    height = "Density of the log" if logged else "Density" if chosen.family.has_spread else "Probability"
    if person.used_means:
        height += "\n(at covariate means)"
    ax.set(xlabel=plots.text(chosen.column), ylabel=height, ylim=(0, None))
    if logged:
        ax.set_xscale("log")
    ax.legend(frameon=False, title="State")
    return ax
