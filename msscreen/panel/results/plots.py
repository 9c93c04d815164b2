"""Plots of a panel model's tables."""

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from msscreen._common import Floats, Numbers
from msscreen.base import plots
from msscreen.base.covariate_values import At, times_of
from msscreen.base.summary import number
from msscreen.inference.quantity import LOG, Quantity
from msscreen.panel.results.fit import AnyFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_times(fit: AnyFit, ages: Numbers | None) -> Floats:
    """The given ages, or those of the data, with both sides of every step in a baseline."""
    if ages is not None:
        return times_of("ages", ages)
    _, first, last = fit.process.facts.span
    baselines = [block.baseline for block in fit.layout.blocks.values() if block.baseline]
    cuts = np.array([cut for each in baselines for cut in each.breaks if first < cut < last])
    return np.unique(np.r_[np.linspace(first, last, 81)[int(first == 0) :], cuts, cuts - 1e-6 * (last - first)])


def plot_transition_probabilities(table: pd.DataFrame, source: Hashable, ax: "Axes | None") -> "Axes":
    """Draw the rows of ``predict`` that lead from one state to any other that is reached."""
    table = table.xs(source, level="from")
    reached = table["estimate"].groupby(level="to").transform("max") > 0
    table = table[reached & (table.index.get_level_values("to") != source)]
    ax = plots.bands(table, table.index.nlevels - 2, f"Probability, from {plots.text(source)}", ax)
    ax.set(xlabel="Time")
    return ax


def plot_intensities(fit: AnyFit, ages: Numbers | None, at: At, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw each intensity by age, with its band."""
    people = fit.people(at)
    ages = plot_times(fit, ages)
    names = [name for name in fit.process.proportional if not fit.layout.blocks[name].steps]
    aged = people.at_each(ages)
    fit.process.check_times(ages.min(), entering=False)
    rates = [fit.rate_function(name, aged) for name in names]
    grid = aged.ages([])
    levels = pd.Index(names), pd.Index(ages, name=people.time)

    def intensities(params: Floats) -> Floats:
        return np.stack([rate(params, grid).reshape(len(people), -1) for rate in rates], axis=1)

    table = aged.labelled(fit.by_person(Quantity(intensities, LOG), people, alpha, None, *levels))
    ax = plots.bands(table[table["estimate"] > 0], table.index.nlevels - 1, "Intensity", ax)
    ax.set(yscale="log")
    return ax


def plot_states(fit: AnyFit, at: At, ax: "Axes | None") -> "Axes":
    """Draw the states, with an arrow for each transition."""
    people = fit.process.people(at).alone()
    blocks = fit.layout.blocks
    arrows = {}
    phased = {source for source, target, _ in fit.process.moves if source == target}
    for source, target, name in (move for move in fit.process.moves if move[0] != move[1]):
        name = name if name in blocks else fit.process.stand_ins[name]
        if name not in fit.process.proportional or blocks[name].steps or source in phased:
            arrows[source, target] = "not exponential"
        elif blocks[name].baseline and people.time not in people.frame:
            arrows[source, target] = type(blocks[name].baseline).__name__
        else:
            rate = fit.estimates(Quantity(partial(fit.rate_function(name, people), ages=fit.ages(people, [name])), LOG))
            arrows[source, target] = number(rate.item())
    ax = plots.diagram(fit.process.states, arrows, ax)
    ax.set_title("Intensities, at the covariate means" if people.used_means else "Intensities")
    return ax
