"""Time spent in states, first passages and next states: all of them integrals or limits of transition probabilities."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, is_number, listing
from msscreen.base import intervals
from msscreen.base.covariate_values import Profiles, times_of
from msscreen.kernels.quadrature import gauss
from msscreen.multistate.graph import place_of
from msscreen.panel.results.tables import PanelTables

_NEGLIGIBLE = 1e-7
Function = Callable[[Floats], Floats]


class Toolbox(PanelTables):
    """Where an intensity varies with age, ``start`` is the age at which the clock begins."""

    def _leaving(self, states: Iterable[int]) -> list[str]:
        """The blocks to hold at 0, so that nobody leaves these states."""
        return [name for source, _, name in self._moves() if source in states]

    def _horizon(self, people: Profiles, off: Collection[str]) -> float:
        """A duration after which the probabilities no longer change."""
        ageing = any(block.baseline or block.extra for block in self._acting(off))
        facts, age = self.model._facts, people.ages([]).min()
        length, before = max(2 * facts.typical_gap, (facts.span.last - age) / 2 * ageing), np.array(np.inf)
        for _ in range(16 if ageing else 36):
            now = self._transition_function(people, np.array([length]), off)(self._estimate.params)
            if np.abs(now - before).max() < (1e-6 if ageing else 1e-9):  # what numerical integrals can tell
                break
            length, before = 2 * length, now
        return float(length)

    def _occupancy(self, people: Profiles, t: float, off: Collection[str] = ()) -> Function:
        """A function for the expected time (people, from, state) in each state during ``t``, perhaps infinite."""
        length = t if np.isfinite(t) else self._horizon(people, off)
        baselines = [block.baseline for block in self._acting(off) if block.baseline]
        ages = np.unique(people.ages([]))
        breaks = [each - age for baseline in baselines for each in baseline.breaks for age in ages]
        halvings = int(np.log2(max(length / self.model._facts.typical_gap, 1.0))) + 8
        edges = np.unique(np.clip([0.0, *(length * 0.5 ** np.arange(halvings)), *breaks], 0.0, length))
        nodes, weights = gauss(8)
        times, widths = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel(), np.outer(np.diff(edges), weights)
        function = self._transition_function(people, np.append(times, length), off)

        def occupancy(params: Floats) -> Floats:
            probabilities = function(params)
            total = np.einsum("ptij,t->pij", probabilities[:, :-1], widths.ravel())
            return np.where(np.isinf(t) & (probabilities[:, -1] > _NEGLIGIBLE), np.inf, total)

        return occupancy

    def _mean_stay(self, people: Profiles, state: int, off: Collection[str], alpha: float) -> pd.DataFrame:
        """The mean length of one stay in a state, by integration."""
        others = [other for other in range(len(self.model.states)) if other != state]
        occupancy = self._occupancy(people, np.inf, [*off, *self._leaving(others)])
        return self._delta_table(lambda params: occupancy(params)[:, state, state], intervals.LOG, None, alpha)

    def _transient(self) -> list[int]:
        return sorted({source for source, _, _ in self._moves()})

    def length_of_stay(
        self, t: float = np.inf, *, start: float | None = None, at: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The expected total time in each ``state`` during the next ``t``, for someone now in the state ``from``."""
        if not is_number(t) or not t >= 0:
            raise ValueError(f"t must be a duration, 0 or more; got {t!r}.")
        people, sources = self._setting_out(at, start), self._transient()
        occupancy = self._occupancy(people, t)
        index = people.index(self._states("from")[sources], self._states("state"))
        return people.labelled(
            self._delta_table(lambda params: occupancy(params)[:, sources], intervals.LOG, index, alpha)
        )

    def first_passage_probability(
        self, t: Any, *, start: float | None = None, at: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The probability of having been in the state ``to`` by the time ``t``, for someone now in ``from``."""
        people, times, sources = self._setting_out(at, start), times_of("t", t, 0.0), self._transient()
        self._ages(people, self._rates)
        functions = [
            self._transition_function(people, times, self._leaving([target]))
            for target in range(len(self.model.states))
        ]

        def passage(params: Floats) -> Floats:
            return np.stack([function(params)[:, :, sources, target] for target, function in enumerate(functions)], -1)

        index = people.index(pd.Index(times, name="t"), self._states("from")[sources], self._states("to"))
        return people.labelled(self._delta_table(passage, intervals.LOGIT, index, alpha))

    def first_passage_time(
        self, to: Any, *, start: float | None = None, at: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean time until first reaching a state, or any of a list of them. Infinite if that is not certain."""
        targets = [
            place_of("to", state, self.model.states) for state in (to if isinstance(to, list | tuple | set) else [to])
        ]
        if not targets:
            raise ValueError(f"to names no state. Choose from: {listing(self.model.states, 20)}.")
        others = [state for state in range(len(self.model.states)) if state not in targets]
        people, sources = self._setting_out(at, start), [state for state in self._transient() if state in others]
        occupancy = self._occupancy(people, np.inf, self._leaving(targets))

        def mean(params: Floats) -> Floats:
            total: Floats = occupancy(params)[:, sources][:, :, others].sum(axis=2)
            return total

        return people.labelled(
            self._delta_table(mean, intervals.LOG, people.index(self._states("from")[sources]), alpha)
        )

    def next_state(self, *, start: float | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The probability that the next move out of the state ``from`` is into the state ``to``."""
        people, sources, size = self._setting_out(at, start), self._transient(), len(self.model.states)
        functions = []
        for source in sources:
            off = self._leaving([other for other in range(size) if other != source])
            functions.append(self._transition_function(people, np.array([self._horizon(people, off)]), off))

        def following(params: Floats) -> Floats:
            ends = [function(params)[:, 0, source] for source, function in zip(sources, functions, strict=True)]
            return np.stack(ends, axis=1) * (1 - np.eye(size)[sources])

        index = people.index(self._states("from")[sources], self._states("to"))
        return people.labelled(self._delta_table(following, intervals.LOGIT, index, alpha))

    def observed_transitions(self) -> pd.DataFrame:
        """How often each record (rows) is followed by each (columns) on a subject's next row."""
        histories, labels = self.model._histories, self.model._record_labels(self.model._recipe)
        own = {str(each): each for each in (*self.model.states, *getattr(self.model._recipe.setup, "censor", ()))}
        codes, names = pd.factorize(np.array(labels, dtype=object))
        record, follows = codes[histories.record], histories.subject[1:] == histories.subject[:-1]
        weight = self.model._copies()[histories.subject[1:]] * follows
        counts = np.bincount(record[:-1] * len(names) + record[1:], weight, len(names) ** 2).reshape(len(names), -1)
        index, seen = pd.Index([own.get(name, name) for name in names]), np.unique(record)
        table = pd.DataFrame(counts.astype(np.int64), index.rename("from"), index.rename("to")).iloc[seen, seen]
        return table[table.any(axis=1)]
