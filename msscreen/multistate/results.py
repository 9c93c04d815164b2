"""The results of a multi-state model."""

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen._docs import documented
from msscreen._storage import storable
from msscreen.base.covariate_values import At, People
from msscreen.base.profiles import Quantities
from msscreen.base.results import Sections
from msscreen.data.columns import AnyFrame
from msscreen.formula.durations import mean_through_stages
from msscreen.inference.quantity import LOG, LOGIT, Method, Quantity
from msscreen.multistate import goodness_of_fit, marker_tables
from msscreen.multistate.likelihood import record_chances
from msscreen.multistate.prediction import arrivals
from msscreen.multistate.process import MultiStateProcess
from msscreen.panel.graph.hidden import Pair
from msscreen.panel.results.passage_times import leaving, time_within, total_table, transient
from msscreen.panel.results.results import PANEL_ARGUMENTS, PanelResults, Suffix

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PHASES = (
    "Phases only shape a stay, and other rates for them may give the very same shape. Report sojourn_time and the "
    "predictions, not those rates."
)


@documented(PANEL_ARGUMENTS | marker_tables.MARKER_ARGUMENTS)
@storable
class MultiStateResults(PanelResults[MultiStateProcess]):
    """A fitted ``MultiStateModel``. Start with ``summary``, ``hazard_ratios`` and ``predict``."""

    _count_checks: ClassVar[dict[str, str]] = {"transitions": "Changes of record"}

    def expected_visits(
        self,
        t: float = np.inf,
        *,
        discount: float = 0.0,
        start: float | None = None,
        at: At = None,
        alpha: float = 0.05,
        method: Method = None,
    ) -> pd.DataFrame:
        """How often each ``state`` is expected to be entered during the next ``t``, by someone now in ``from``.

        Parameters
        ----------
        $horizon $discount $start $at $alpha $method

        Returns
        -------
        $table
            The rows are by ``from`` and ``state``. The stay that she is in does not count.
        """
        return total_table(self._fit, t, discount, start, at, alpha, method, partial(arrivals, self._process))

    def check_transitions(self, *, by: Hashable | None = None, data: AnyFrame | None = None) -> pd.DataFrame:
        """How often each recorded state is followed by each other, and how often the model expects it.

        Parameters
        ----------
        $by $data

        Returns
        -------
        DataFrame
            ``observed``, ``expected`` and the Pearson ``residual``, by ``from`` and ``to``.
        """
        engine = self._engine.on(data)
        return goodness_of_fit.transitions(engine.process, engine.cohort, self._fit.params, by)

    def sojourn_time(self, at: At = None, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The mean length of one stay in each state that can be left, for entry at any age in ``at``.

        Parameters
        ----------
        $at $alpha $method

        Returns
        -------
        $table
            A row for each state.
        """
        people = self._fit.people(at)
        states = transient(self._fit)
        stays = [self._stay(state, people) for state in states]
        return self._fit.stacked(stays, people, self._fit.states("state")[states], alpha, method)

    def _stay(self, state: int, people: People) -> Quantity:
        exits = leaving(self._fit, [state])
        if self._fit.changes_ahead(exits):
            return time_within(self._fit, people, [state], [])
        graph = self._process.setup
        ages = np.zeros(len(people))
        first, last = graph.entrances[state : state + 2]
        moves = zip(graph.rate_blocks, graph.moves, graph.phase_moves, strict=True)
        rates = [
            (self._fit.rate_function(name, people), a == b, phase - first)
            for name, (a, b), (phase, _) in moves
            if a == state
        ]

        def mean(params: Floats) -> Floats:
            leaving = np.zeros((2, last - first, len(people)))  # for another state, and for the next phase
            for rate, onwards, phase in rates:
                leaving[int(onwards), phase] += rate(params, ages)
            return mean_through_stages(list(leaving[1, :-1]), list(leaving[0]))

        return Quantity(mean, LOG)

    def _quantities(self) -> Quantities:
        states = self._process.states
        return {f"sojourn_time[{states[state]}]": partial(self._stay, state) for state in transient(self._fit)}

    def _chance(self, people: People, pair: Pair) -> Quantity:
        graph = self._process.setup
        blocks = self._fit.layout.blocks
        rivals = [name for name, (truth, _) in graph.chance_blocks.items() if truth == pair[0]]
        if len(rivals) == 1 and graph.chance_blocks[rivals[0]] == pair:
            return self._fit.block(rivals[0], people)
        rows = {name: self._fit.rows(name, people)[0] for name in rivals if blocks[name].design}

        def chance(params: Floats) -> Floats:
            values = [
                np.exp(np.minimum(rows[name] @ params, 300.0))
                if name in rows
                else np.full(len(people), blocks[name].fixed)
                for name in graph.chance_blocks
            ]
            return record_chances(graph, self._fit.layout, np.reshape(values, (-1, len(people))))[:, pair[0], pair[1]]

        return Quantity(chance, LOGIT)

    def misclassification(self, at: At = None, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The probability of each wrong record.

        Parameters
        ----------
        $at $alpha $method

        Returns
        -------
        $table
            A row for each true->recorded.
        """
        people = self._fit.people(at)
        graph = self._process.setup
        chances = [self._chance(people, pair) for pair in graph.errors]
        return self._fit.stacked(chances, people, [graph.label(pair) for pair in graph.errors], alpha, method)

    def marker_distribution(
        self,
        marker: Hashable | None = None,
        at: At = None,
        *,
        alpha: float = 0.05,
        method: Method = None,
    ) -> pd.DataFrame:
        """A marker's ``mean`` and ``sd`` in each state, with a log-normal's ``median``; or the chance of each category.

        Parameters
        ----------
        $marker $at $alpha $method

        Returns
        -------
        $table
            The rows are by ``state``. A binomial marker whose trials are a column is described for one trial.
        """
        chosen = marker_tables.chosen_marker(self._fit, marker)
        return marker_tables.distribution_table(self._fit, chosen, self._fit.people(at), alpha, method)

    def marker_accuracy(
        self,
        thresholds: object,
        marker: Hashable | None = None,
        at: At = None,
        *,
        healthy: Hashable | None = None,
        positive: Literal["above", "below"] | None = None,
        alpha: float = 0.05,
        method: Method = None,
    ) -> pd.DataFrame:
        """The specificity of calling a marker positive at a threshold, and its sensitivity in each other state.

        Parameters
        ----------
        thresholds : value, or list of values
            A value that equals the threshold is positive. Categories count in their order.
        $marker $at
        healthy : state, optional
            The state in which a positive is false. By default, the first in which the marker is measured.
        positive : {"above", "below"}, optional
            By default, the side on which the other states lie. The table's heading says which.
        $alpha $method

        Returns
        -------
        $table
            The rows are by ``measure``, ``state`` and ``threshold``.
        """
        return marker_tables.marker_accuracy(self._fit, thresholds, marker, at, healthy, positive, alpha, method)

    def plot_marker(
        self,
        marker: Hashable | None = None,
        at: At = None,
        *,
        threshold: object = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a marker's distribution in each state.

        Parameters
        ----------
        $marker $at_one
        threshold : value, optional
            It is drawn as a line, and the legend gives the rows of ``marker_accuracy``.
        $ax

        Returns
        -------
        $axes
        """
        return marker_tables.plot_marker(self._fit, marker, at, threshold, ax)

    def _record_counts(self) -> dict[str, float]:
        return {f"  recorded as {label}": count for label, count in self._process.facts.counts.items()}

    def _assumptions(self) -> list[tuple[str, str]]:
        graph = self._process.setup
        usual = graph.states[graph.usual_start]
        if graph.origin is not None:
            entry = f"everybody was in state {usual} at time {graph.origin:g}; given not absorbed by the first row"
        elif graph.initial == "conditional":
            entry = "conditional on the first row"
        else:
            entry = "first states in the shares below" if graph.other_starts else f"everybody starts in state {usual}"
        exact = [("Exact times", ", ".join(str(graph.states[state]) for state in graph.exact))] if graph.exact else []
        lines = [("At entry", entry), *exact]
        for state, count in graph.phases.items():
            first = "; whoever is in it at her first row has just entered it" if graph.origin is None else ""
            lines.append((f"State {graph.states[state]}", f"{count} phases{first}"))
        lines += [(f"Marker {each.column}", each.family_name) for each in graph.markers]
        order = self._engine.order()
        if order and order.holds(self._fit.params):
            pairs = [f"{graph.states[low]} below {graph.states[high]}" for low, high in self._process.ordered_states]
            lines.append(
                ("Labels", f"could trade places, so {graph.markers[0].column} orders them: {', '.join(pairs)}")
            )
        return lines

    def _stays(self, person: People) -> dict[Any, Quantity]:
        return {self._process.states[state]: self._stay(state, person) for state in transient(self._fit)}

    def _errors(self, person: People) -> dict[str, Quantity]:
        graph = self._process.setup
        return {graph.label(pair): self._chance(person, pair) for pair in graph.errors}

    def _main_tables(self, alpha: float, person: People, suffix: Suffix) -> tuple[Sections, list[str]]:
        fit = self._fit
        graph = self._process.setup
        stays, doubts = self._quoted_table(self._stays(person), alpha)
        errors, more = self._quoted_table(self._errors(person), alpha)
        sections = [
            ("Intensities" + suffix(self._process.rates), self.intensities(person, alpha=alpha)),
            ("Mean sojourn time, by state" + suffix(self._process.rates), stays),
            ("Misclassification, true->recorded" + suffix(graph.chance_blocks), errors),
        ]
        if graph.other_starts:
            states = sorted([graph.usual_start, *graph.other_starts])
            chances = [self._chance(person, (graph.size, state)) for state in states]
            shares = fit.stacked(chances, person, fit.states("state")[states], alpha, None)
            sections.append(("First states" + suffix(graph.chance_blocks), shares))
        for marker in graph.markers:
            table = marker_tables.distribution_table(fit, marker, person, alpha, None)
            blocks = [name for names in marker.blocks.values() for name in names]
            labels = [f"{state}: {quantity}" for state, quantity in table.index]
            sections.append((f"Marker {marker.column}, by state" + suffix(blocks), table.set_axis(labels)))
        notes = list(dict.fromkeys(doubts + more))
        if graph.phases:
            notes.append(_PHASES)
        return sections, notes
