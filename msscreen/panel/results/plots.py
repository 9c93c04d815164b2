"""Plots of a panel model's tables. Each draws on ``ax``, or on new axes, and returns them."""

from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen.base import intervals, plots
from msscreen.base.covariate_values import times_of
from msscreen.base.summary import number
from msscreen.multistate.graph import place_of
from msscreen.panel.results.tables import PanelTables


class Figures(PanelTables):
    def _plot_times(self, ages: Any) -> Floats:
        """The given ages, or those of the data, with both sides of every step in a baseline."""
        if ages is not None:
            return times_of("ages", ages)
        _, first, last = self.model._facts.span
        baselines = [block.baseline for block in self._layout.blocks.values() if block.baseline]
        cuts = np.array([cut for each in baselines for cut in each.breaks if first < cut < last])
        return np.unique(np.r_[np.linspace(first, last, 81)[int(first == 0) :], cuts, cuts - 1e-6 * (last - first)])

    def plot_hazard_ratios(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """A forest plot."""
        if not len(table := self.hazard_ratios(alpha=alpha)):
            raise ValueError("The model has no hazard ratios to draw. Give an intensity a covariate.")
        return plots.forest(table, f"Hazard ratio, with its {100 * (1 - alpha):g}% interval", ax)

    def plot_transition_probabilities(
        self,
        t: float,
        *,
        source: Any = None,
        start: float | None = None,
        at: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """The chance of being in each other state, up to a time ``t`` after being in ``source``: the first state."""
        states = self.model.states
        source = states[self._moves()[0][0] if source is None else place_of("source", source, states)]
        table = self.predict(np.linspace(0, times_of("t", t, 0.0).max(), 61), start=start, at=at, alpha=alpha)
        table = table.xs(source, level="from")
        reached = table["estimate"].groupby(level="to").transform("max") > 0
        table = table[reached & (table.index.get_level_values("to") != source)]
        ax = plots.bands(table, table.index.nlevels - 2, f"Probability, from {plots.text(source)}", ax)
        ax.set(xlabel="Time")
        return ax

    def plot_intensities(self, ages: Any = None, at: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Each intensity by age, on a log scale."""
        people, ages, names = self._people(at), self._plot_times(ages), self._proportional()
        aged = people.at_each(ages)
        self.model._check_times(ages.min(), entering=False)
        rates, grid = [self._rate_function(name, aged) for name in names], aged.ages([])
        index = people.index(pd.Index(names), pd.Index(ages, name=people.time))

        def intensities(params: Floats) -> Floats:
            return np.stack([rate(params, grid).reshape(len(people), -1) for rate in rates], axis=1)

        table = aged.labelled(self._delta_table(intensities, intervals.LOG, index, alpha))
        ax = plots.bands(table[table["estimate"] > 0], index.nlevels - 1, "Intensity", ax)
        ax.set(yscale="log")
        return ax

    def plot_states(self, at: Any = None, *, ax: Any = None) -> Any:
        """The states and transitions. An arrow shows its intensity, unless that varies with an age not in ``at``."""
        people, blocks, arrows = self._people(at).alone(), self._layout.blocks, {}
        for source, target, name in self._moves():
            name = name if name in blocks else "death"
            if name not in self._proportional():
                arrows[source, target] = "not exponential"
            elif blocks[name].baseline and people.time not in people.frame:
                arrows[source, target] = type(blocks[name].baseline).__name__
            else:
                rate = self._rate_function(name, people)(self._estimate.params, self._ages(people, [name]))
                arrows[source, target] = number(rate.item())
        ax = plots.diagram(self.model.states, arrows, ax)
        ax.set_title("Intensities" + ", at the covariate means" * people.used_means)
        return ax
