"""The results of a multi-state model."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints
from msscreen.base import intervals
from msscreen.base.covariate_values import Profiles
from msscreen.base.results import Sections
from msscreen.multistate.decoding import decode_states, forecast_states
from msscreen.multistate.graph import Pair, StateGraph
from msscreen.multistate.likelihood import record_chances
from msscreen.multistate.model import MultiStateModel
from msscreen.panel import expected
from msscreen.panel.decoding import Decoded
from msscreen.panel.results.aalen_johansen import since_entry
from msscreen.panel.results.goodness_of_fit import tally
from msscreen.panel.results.results import PanelResults


class MultiStateResults(PanelResults, model=MultiStateModel):
    """A fitted ``MultiStateModel``."""

    _count_label = "  recorded as {}"
    _count_checks: ClassVar[dict[str, str]] = {"transitions": "Changes of record"}

    @property
    def _graph(self) -> StateGraph:
        return self.model._graph  # type: ignore[no-any-return]

    def _moves(self) -> list[tuple[int, int, str]]:
        return [(*pair, name) for pair, name in zip(self._graph.transitions, self._graph.rate_blocks, strict=True)]

    def _decoded(self, model: Any) -> Decoded:
        return decode_states(model, self._estimate.params)

    def _forecast(self, model: Any, t: Floats) -> Callable[[Floats], Floats]:
        return forecast_states(model, t)

    def _changes(self, model: Any) -> tuple[expected.Moments, Ints, list[Any], list[int]]:
        graph = self._graph
        certain = ~graph.transient & ~graph.matrix(graph.errors).any(axis=0) & ~graph.matrix(graph.errors).any(axis=1)
        moments = expected.state_moments(model, self._estimate.params)
        return moments, expected.last_record(model), model.states, np.flatnonzero(certain).tolist()

    def _tallied(self, model: Any, params: Floats, by: Hashable | None, cuts: Floats, turn: float) -> pd.DataFrame:
        """Changes of record, by band of the time since the row before, and by whether that row came after ``turn``.

        A change seen at its exact time chose the length of its own gap, so it has no band.
        """
        histories, moments, size = model._histories, expected.state_moments(model, params), self._graph.size
        band = np.searchsorted(cuts, histories.gap[moments.row] * (1 - 1e-9))[:, None]
        band = np.where(np.isin(np.arange(size), self._graph.exact), len(cuts), band)
        if (watched := model._cohort.continuous) is not None:
            band[watched[moments.row]] = len(cuts)
        late = since_entry(histories)[moments.row - 1, None] > turn * (1 + 1e-9)
        cell = (((moments.source[:, None] * size + np.arange(size)) * 2 + late) * (len(cuts) + 1) + band).ravel()
        periods = pd.Index([f"up to {turn:.4g}", "later"], name="last row since entry")
        bands = pd.Index([*(f"up to {cut:.4g}" for cut in cuts), "other"], name="gap")
        labels = pd.MultiIndex.from_product([self._states("from"), self._states("to"), periods, bands])
        counts = {"observed": moments.observed.ravel(), "expected": moments.expected.ravel()}
        return tally(model, by, np.repeat(moments.row, size), cell, labels, counts)

    def _cells(self, model: Any, params: Floats, by: Hashable | None) -> pd.DataFrame:
        own = self.model._histories
        rows = np.flatnonzero(own.gap > 0)
        cuts = np.unique(np.quantile(own.gap[rows], [1 / 3, 2 / 3]))
        return self._tallied(model, params, by, cuts, np.median(since_entry(own)[rows - 1]))

    def check_transitions(self, *, by: Hashable | None = None, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """How often each recorded state is followed by each other, and how often the model expects it."""
        return self._tallied(self.model._on(data), self._estimate.params, by, np.zeros(0), np.inf).droplevel([-2, -1])

    def sojourn_time(self, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean length of one stay in each state that can be left, for entry at any age in ``at``."""
        people, states = self._people(at), self._transient()
        return self._stacked(
            [self._stay(people, state, alpha) for state in states], people, self._states("state")[states]
        )

    def _stay(self, people: Profiles, state: int, alpha: float) -> pd.DataFrame:
        exits = self._leaving([state])
        if any(self._layout.blocks[name].baseline for name in exits):
            return self._mean_stay(people, state, [], alpha)
        rates, ages = [self._rate_function(name, people) for name in exits], np.zeros(len(people))
        return self._delta_table(
            lambda params: 1 / np.sum([rate(params, ages) for rate in rates], 0), intervals.LOG, None, alpha
        )

    def _chance_table(self, people: Profiles, pair: Pair, alpha: float) -> pd.DataFrame:
        graph, blocks = self._graph, self._layout.blocks
        rivals = [name for name, (truth, _) in graph.chance_blocks.items() if truth == pair[0]]
        if len(rivals) == 1 and graph.chance_blocks[rivals[0]] == pair:
            return self._block_table(rivals[0], people, alpha)
        rows = {name: self._rows(name, people)[0] for name in rivals if blocks[name].design}

        def chance(params: Floats) -> Floats:
            values = [
                np.exp(np.minimum(rows[name] @ params, 300.0))
                if name in rows
                else np.full(len(people), blocks[name].fixed)
                for name in graph.chance_blocks
            ]
            return record_chances(graph, self._layout, np.reshape(values, (-1, len(people))))[:, pair[0], pair[1]]

        return self._delta_table(chance, intervals.LOGIT, None, alpha)

    def misclassification(self, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The probability of each wrong record, as true->recorded."""
        people, graph = self._people(at), self._graph
        tables = [self._chance_table(people, pair, alpha) for pair in graph.errors]
        return self._stacked(tables, people, [graph.label(pair) for pair in graph.errors])

    def _assumptions(self) -> list[tuple[str, str]]:
        graph = self._graph
        usual = graph.states[graph.usual_start]
        if graph.origin is not None:
            entry = f"everybody was in state {usual} at time {graph.origin:g}; given not absorbed by the first row"
        elif graph.initial == "conditional":
            entry = "conditional on the first row"
        else:
            entry = "first states in the shares below" if graph.other_starts else f"everybody starts in state {usual}"
        exact = [("Exact times", ", ".join(str(graph.states[state]) for state in graph.exact))] if graph.exact else []
        return [("At entry", entry), *exact]

    def _main_tables(self, alpha: float, at: Any, suffix: Callable[[Iterable[str]], str]) -> tuple[Sections, list[str]]:
        graph, people = self._graph, self._people(at)
        sections = [
            ("Intensities" + suffix(self._rates), self.intensities(at, alpha=alpha)),
            ("Mean sojourn time, by state" + suffix(self._rates), self.sojourn_time(at, alpha=alpha)),
            (
                "Misclassification, true->recorded" + suffix(graph.chance_blocks),
                self.misclassification(at, alpha=alpha),
            ),
        ]
        if graph.other_starts:
            states = sorted([graph.usual_start, *graph.other_starts])
            tables = [self._chance_table(people, (graph.size, state), alpha) for state in states]
            sections.append(
                (
                    "First states" + suffix(graph.chance_blocks),
                    self._stacked(tables, people, self._states("state")[states]),
                )
            )
        return sections, []
