"""Plots of a panel model's tables."""

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, Numbers
from msscreen.base import plots
from msscreen.base.covariate_values import At, times_of
from msscreen.base.summary import number
from msscreen.inference.quantity import LOG, Method, Quantity
from msscreen.panel.results.fit import AnyFit
from msscreen.panel.states import place_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from msscreen.panel.results.results import PanelResults


def plot_times(fit: AnyFit, ages: Numbers | None) -> Floats:
    """The given ages, or those of the data, with both sides of every step in a baseline."""
    if ages is not None:
        return times_of("ages", ages)
    _, first, last = fit.engine.facts.span
    baselines = [block.baseline for block in fit.layout.blocks.values() if block.baseline]
    cuts = np.array([cut for each in baselines for cut in each.breaks if first < cut < last])
    return np.unique(np.r_[np.linspace(first, last, 81)[int(first == 0) :], cuts, cuts - 1e-6 * (last - first)])


def plot_hazard_ratios(
    self: "PanelResults[Any]", *, alpha: float = 0.05, method: Method = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw ``hazard_ratios`` as a forest plot.

    Parameters
    ----------
    $alpha $method $ax

    Returns
    -------
    $axes
    """
    if not len(table := self.hazard_ratios(alpha=alpha, method=method)):
        raise ValueError("The model has no hazard ratios to draw. Give an intensity a covariate.")
    return plots.forest(table, f"Hazard ratio, with its {100 * (1 - alpha):g}% interval", ax)


def plot_transition_probabilities(
    self: "PanelResults[Any]",
    t: float,
    *,
    source: Hashable | None = None,
    start: float | None = None,
    at: At = None,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the chance of being in each other state, by the time since being in one.

    Parameters
    ----------
    t : float
        How far ahead to draw.
    source : state, optional
        The state at the outset. By default, the source of the first transition.
    $start $at $alpha $ax

    Returns
    -------
    $axes
    """
    fit = self._fit
    states = fit.engine.states
    source = states[fit.engine.moves[0][0] if source is None else place_of("source", source, states)]
    table = self.predict(np.linspace(0, times_of("t", t, 0.0).max(), 61), start=start, at=at, alpha=alpha)
    table = table.xs(source, level="from")
    reached = table["estimate"].groupby(level="to").transform("max") > 0
    table = table[reached & (table.index.get_level_values("to") != source)]
    ax = plots.bands(table, table.index.nlevels - 2, f"Probability, from {plots.text(source)}", ax)
    ax.set(xlabel="Time")
    return ax


def plot_intensities(
    self: "PanelResults[Any]",
    ages: Numbers | None = None,
    at: At = None,
    *,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each intensity by age, on a log scale.

    Parameters
    ----------
    $plotted_ages $at $alpha $ax

    Returns
    -------
    $axes
    """
    fit = self._fit
    people = fit.people(at)
    ages = plot_times(fit, ages)
    names = [name for name in fit.engine.proportional if not fit.layout.blocks[name].steps]
    aged = people.at_each(ages)
    fit.engine.check_times(ages.min(), entering=False)
    rates = [fit.rate_function(name, aged) for name in names]
    grid = aged.ages([])
    levels = pd.Index(names), pd.Index(ages, name=people.time)

    def intensities(params: Floats) -> Floats:
        return np.stack([rate(params, grid).reshape(len(people), -1) for rate in rates], axis=1)

    table = aged.labelled(fit.by_person(Quantity(intensities, LOG), people, alpha, None, *levels))
    ax = plots.bands(table[table["estimate"] > 0], table.index.nlevels - 1, "Intensity", ax)
    ax.set(yscale="log")
    return ax


def plot_states(self: "PanelResults[Any]", at: At = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the states. An arrow shows its intensity, unless that varies with an age not in ``at``.

    Parameters
    ----------
    $at_one $ax

    Returns
    -------
    $axes
    """
    fit = self._fit
    people = fit.engine.people(at).alone()
    blocks = fit.layout.blocks
    arrows = {}
    phased = {source for source, target, _ in fit.engine.moves if source == target}
    for source, target, name in (move for move in fit.engine.moves if move[0] != move[1]):
        name = name if name in blocks else fit.engine.stand_ins[name]
        if name not in fit.engine.proportional or blocks[name].steps or source in phased:
            arrows[source, target] = "not exponential"
        elif blocks[name].baseline and people.time not in people.frame:
            arrows[source, target] = type(blocks[name].baseline).__name__
        else:
            rate = fit.estimates(Quantity(partial(fit.rate_function(name, people), ages=fit.ages(people, [name])), LOG))
            arrows[source, target] = number(rate.item())
    ax = plots.diagram(fit.engine.states, arrows, ax)
    ax.set_title("Intensities, at the covariate means" if people.used_means else "Intensities")
    return ax
