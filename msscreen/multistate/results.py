"""The results of a multi-state model."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from msscreen._common import Floats, Numbers
from msscreen._docs import documented
from msscreen._storage import storable
from msscreen.base.averages import SUBJECTS
from msscreen.base.covariate_values import At, People
from msscreen.base.profiles import Quantities
from msscreen.base.results import Sections
from msscreen.data.columns import AnyFrame
from msscreen.formula.blocks import Linear
from msscreen.formula.durations import mean_through_stages
from msscreen.inference.quantity import LOG, LOGIT, Method, Quantity
from msscreen.multistate import goodness_of_fit, marker_check, marker_tables
from msscreen.multistate.first_states import FirstStates, fit_first_states, outset
from msscreen.multistate.fit import MultiStateFit
from msscreen.multistate.labels import ordering_marker
from msscreen.multistate.likelihood import record_chances
from msscreen.multistate.prediction import arrivals
from msscreen.multistate.process import MultiStateProcess
from msscreen.panel.graph.hidden import Pair
from msscreen.panel.occasions import Ingredient, Occasions
from msscreen.panel.results.life_expectancy import Outset
from msscreen.panel.results.passage_times import leaving, time_within, total_table, transient
from msscreen.panel.results.probabilities import Asked
from msscreen.panel.results.results import PanelResults, Suffix
from msscreen.panel.results.subject_results import PANEL_ARGUMENTS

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

    _fit: MultiStateFit
    _fit_class = MultiStateFit
    _count_checks: ClassVar[dict[str, str]] = {"transitions": "Changes of record", "marker": "Measurements"}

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
        by : column name, optional
            A covariate of the subject, or of the earlier of the two rows. Each group gets rows of its own.
        $data

        Returns
        -------
        DataFrame
            ``observed``, ``expected`` and the Pearson ``residual``, by ``from`` and ``to``.
        """
        engine = self._fit.observing(data, "check of fit")
        return self._fit.averaged(partial(goodness_of_fit.transitions, engine.process, engine.cohort, by=by))

    def check_marker(
        self,
        marker: Hashable | None = None,
        *,
        cuts: Numbers | None = None,
        by: Hashable | None = None,
        data: AnyFrame | None = None,
    ) -> pd.DataFrame:
        """How many of a marker's values fall in each band, and how many the model expects from the history before.

        Parameters
        ----------
        $marker
        cuts : list of float, optional
            The upper ends of the bands. By default, quantiles that set both tails apart. Categories need none.
        by : column name, optional
            A covariate of the subject or of the row. Each group gets rows of its own.
        $data

        Returns
        -------
        DataFrame
            ``observed``, ``expected`` and the Pearson ``residual``: by whether the subject's ``last value`` was low or
            high, and by ``value``. If each person has a level of her own, too many stay on one side.
        """
        chosen = marker_tables.chosen_marker(self._fit, marker)
        engine = self._fit.observing(data, "check of fit")
        return self._fit.averaged(partial(marker_check.banded, engine.cohort, chosen, cuts, by, None))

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

    @cached_property
    def _first_states(self) -> FirstStates | None:
        if self._process.setup.initial != "conditional":
            return None
        return self._process.facts.first_states or fit_first_states(self._fit)

    def _outset(self, people: People, age: float) -> Outset:
        return outset(self._fit, people, age, self._first_states)

    def _model_without_data(self) -> dict[str, Any]:
        state = super()._model_without_data()
        with suppress(ValueError):  # a formula that cannot be applied to new values gives no life expectancy anyway
            state["facts"] = replace(state["facts"], first_states=self._first_states)
        return state

    def _rivals(self, truth: int) -> Occasions:
        """The records that one true state could have given; or for the last, the first rows."""
        blocks = self._process.setup.chance_blocks
        return Occasions(tuple(Ingredient(name) for name, (state, _) in blocks.items() if state == truth))

    def _occasions(self) -> list[Occasions]:
        graph = self._process.setup
        markers = [marker_tables.measurements(marker, state) for marker in graph.markers for state in marker.blocks]
        return [*map(self._rivals, range(graph.size + 1)), *markers]

    def _chance(self, asked: Asked, pair: Pair) -> Quantity:
        graph = self._process.setup
        layout = self._fit.layout
        occasions = self._rivals(pair[0])
        rivals = [part.block for part in occasions.parts]
        if len(rivals) == 1 and graph.chance_blocks[rivals[0]] == pair:
            return asked.block(occasions)

        def of_record(predictors: Sequence[Linear]) -> Quantity:
            free = {name: own for name, own in zip(rivals, predictors, strict=True) if layout.blocks[name].design}
            count = len(predictors[0].rows)

            def chance(params: Floats) -> Floats:
                values = [
                    np.exp(np.minimum(free[name](params), 300.0))
                    if name in free
                    else np.full(count, layout.blocks[name].fixed)
                    for name in graph.chance_blocks
                ]
                return record_chances(graph, layout, np.array(values))[:, pair[0], pair[1]]

            return Quantity(chance, LOGIT)

        return asked.chance(occasions, of_record)

    def _error_blocks(self) -> list[str]:
        graph = self._process.setup
        return [name for name, (truth, _) in graph.chance_blocks.items() if truth < graph.size]

    def misclassification(self, at: At = None, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The probability of each wrong record.

        Parameters
        ----------
        $at_tests $alpha $method

        Returns
        -------
        $table
            A row for each true->recorded.
        """
        asked = Asked(self._fit, at, self._error_blocks())
        errors = self._errors(asked)
        return self._fit.stacked(list(errors.values()), asked.people, list(errors), alpha, method)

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
        $marker
        at : dict, Series, DataFrame or Average, optional
            Covariates as the data hold them, with a row for each person asked about; or an ``ms.Average``, for all the
            measurements together. That is the default for chances, and for other values the covariates' means are.
        $alpha $method

        Returns
        -------
        $table
            The rows are by ``state``. If a binomial marker's trials vary, ``at`` may give their column. Otherwise
            it is described for one trial.
        """
        chosen = marker_tables.chosen_marker(self._fit, marker)
        return marker_tables.distribution_table(
            self._fit, chosen, marker_tables.described(self._fit, chosen, at), alpha, method
        )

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
            A value that equals the threshold is positive. Categories need an order. If a binomial marker's trials
            vary, ``at`` must give their column.
        $marker $at_tests
        healthy : state, optional
            The state in which a positive is false. By default, the one that the disease starts from.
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
            fresh = graph.just_entered and graph.origin is None
            first = "; whoever is found in it has just entered it" if fresh else ""
            lines.append((f"State {graph.states[state]}", f"{count} phases{first}"))
        lines += [(f"Marker {each.column}", each.description) for each in graph.markers]
        order = self._engine.order()
        if order and order.holds(self._fit.params):
            marker = ordering_marker(graph)
            side = "above" if marker.direction == "down" else "below"
            pairs = [f"{graph.states[low]} {side} {graph.states[high]}" for low, high in self._process.ordered_states]
            lines.append(("Labels", f"could trade places, so {marker.column} orders them: {', '.join(pairs)}"))
        return lines

    def _stays(self, person: People) -> dict[Any, Quantity]:
        return {self._process.states[state]: self._stay(state, person) for state in transient(self._fit)}

    def _errors(self, asked: Asked) -> dict[str, Quantity]:
        graph = self._process.setup
        return {graph.label(pair): self._chance(asked, pair) for pair in graph.errors}

    def _main_tables(self, alpha: float, person: People, suffix: Suffix) -> tuple[Sections, list[str]]:
        fit = self._fit
        graph = self._process.setup
        stays, doubts = self._quoted_table(self._stays(person), alpha)
        asked = Asked(fit, None, self._error_blocks())
        errors, more = self._quoted_table(self._errors(asked), alpha)
        sections = [
            ("Intensities" + suffix(self._process.rates), self.intensities(person, alpha=alpha)),
            ("Mean sojourn time, by state" + suffix(self._process.rates), stays),
            ("Misclassification, true->recorded" + asked.suffix, errors),
        ]
        if graph.other_starts:
            states = sorted([graph.usual_start, *graph.other_starts])
            asked = Asked(fit, None, [part.block for part in self._rivals(graph.size).parts], SUBJECTS)
            chances = [self._chance(asked, (graph.size, state)) for state in states]
            shares = fit.stacked(chances, asked.people, fit.states("state")[states], alpha, None)
            sections.append(("First states" + asked.suffix, shares.rename_axis(columns=None)))
        for marker in graph.markers:
            asked = marker_tables.described(fit, marker, None)
            table = marker_tables.distribution_table(fit, marker, asked, alpha, None).rename_axis(columns=None)
            labels = [f"{state}: {quantity}" for state, quantity in table.index]
            sections.append((f"Marker {marker.column}, by state" + asked.suffix, table.set_axis(labels)))
        notes = list(dict.fromkeys(doubts + more))
        if graph.phases:
            notes.append(_PHASES)
        return sections, notes
