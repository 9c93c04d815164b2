"""A Markov process on any graph of states, seen at visits, perhaps with error."""

from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints
from msscreen.data import columns
from msscreen.data.histories import runs
from msscreen.inference.quantity import LOGIT, Quantity
from msscreen.multistate import goodness_of_fit, marker_check, prediction
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.labels import ordered_pairs
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.multistate.markers import Readings
from msscreen.multistate.measurements import with_readings
from msscreen.multistate.rows import covariates_throughout, endings, flag, outcome_labels, sample_with_errors_throughout
from msscreen.multistate.scheme import MultiStateScheme
from msscreen.multistate.simulation import simulate_markers, simulate_states
from msscreen.panel.checks.expected import Changes, Subset
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.graph.decoding import as_shown, decode_states, forecast_states
from msscreen.panel.process import Decoded, Endings, Simulated, StateProcess
from msscreen.panel.sample import Sample
from msscreen.panel.subjects import Subjects


class MultiStateProcess(StateProcess[StateGraph]):
    scheme_class = MultiStateScheme
    likelihood_class = MultiStateLikelihood

    @property
    def states(self) -> list[Any]:
        return list(self.setup.states)

    @property
    def moves(self) -> list[tuple[int, int, str]]:
        return [(*pair, name) for pair, name in zip(self.setup.moves, self.setup.rate_blocks, strict=True)]

    def ratios_of(self, name: str) -> dict[str, tuple[float, float]]:
        return {
            block: (after, until) for block, (rate, after, until) in self.setup.ratio_blocks.items() if rate == name
        }

    @property
    def ordered_states(self) -> list[tuple[int, int]]:
        """Pairs of states, lower and higher, that only the order of their markers tells apart."""
        seen = [self.facts.counts.get(label, 0) for label in self.scheme.labels]
        return ordered_pairs(self.recipe, np.flatnonzero(seen))

    def sample_of(self, subjects: Subjects) -> Sample:
        return with_readings(subjects.sample(), self.setup, subjects.histories)

    def transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        return prediction.transitions(self, designs, start, t, off)

    def decode(self, cohort: LocalCohort, params: Floats) -> Decoded:
        return as_shown(self.setup.hidden, decode_states(cohort, params))

    def forecast(self, cohort: LocalCohort, t: Floats) -> Quantity:
        return Quantity(forecast_states(self, cohort, t, partial(prediction.hidden_transitions, self)), LOGIT)

    def simulate(self, cohort: LocalCohort, params: Floats, rng: np.random.Generator, subjects: Ints) -> Simulated:
        graph = self.setup
        histories = cohort.histories
        self._refuse_drawn_covariates(cohort)
        sample = sample_with_errors_throughout(self, cohort).take(subjects, np.ones(len(subjects)))
        patterns = {name: each for name, each in sample.patterns.items() if name in self.layout.blocks}
        void = replace(sample, continuous=None, patterns=patterns)  # its records and markers are not read
        likelihood = MultiStateLikelihood(self.layout, void, graph)
        known = flag(histories, graph.known, "known")[runs(histories.first[subjects], sample.lengths)]
        who, step, time, code, truth = simulate_states(likelihood, sample.continuous, known, params, rng)
        row = histories.first[subjects[who]] + step
        planned = []
        for value, trials in (marker.read(histories) for marker in graph.markers):
            planned.append(Readings(np.where(time == histories.time[row], value[row], np.nan), trials[row]))
        markers = simulate_markers(likelihood, params, planned, sample.start[who] + step, truth, rng)
        return Simulated(who, row, time, {self.recipe.outcome: outcome_labels(graph)[code], **markers})

    def _refuse_drawn_covariates(self, cohort: LocalCohort) -> None:
        drawn = [self.recipe.outcome, *self.scheme.also_seen]
        if cohort.continuous is not None:
            drawn.append(self.recipe.time)
        for block in self.layout.blocks.values():
            followed = [self.recipe.time] if block.ageing else []
            if used := [name for name in drawn if name in block.variables and name not in followed]:
                raise ValueError(
                    f"Simulation draws column {used[0]!r} afresh, so it cannot also be a covariate of {block.name}. "
                    "To keep the values as they are, copy the column."
                )

    def amend_simulated(self, cohort: LocalCohort, frame: pd.DataFrame, copied: Ints) -> pd.DataFrame:
        """A jump between two visits copies the later one's flags, but the earlier one's covariates still hold."""
        histories = cohort.histories
        recipe = self.recipe
        covariates = covariates_throughout(self, cohort)
        holding = copied - (frame[recipe.time].to_numpy() < histories.time[copied])
        variables = {variable for block in self.layout.blocks.values() for variable in block.variables}
        for name in variables - {recipe.subject, recipe.time, recipe.freq_weights}:
            frame[name] = covariates[name].take(holding).reset_index(drop=True)
        known = self.setup.known
        if known is not None and frame[known].isna().any():
            frame[known] = columns.flags(frame[known]) == 1
        return frame

    def endings(self, cohort: LocalCohort) -> Endings:
        return endings(cohort, self.setup)

    def changes(self, cohort: LocalCohort, params: Floats) -> Changes:
        return goodness_of_fit.changes(self, cohort, params)

    def count_checks(self, cohort: Cohort, params: Floats, subset: Subset) -> dict[str, pd.DataFrame]:
        found = {}
        with suppress(ValueError):  # where only markers show the state, there are no changes of record
            found["check_transitions()"] = goodness_of_fit.transitions(self, cohort, params, None, subset)
        for marker in self.setup.markers:
            table = marker_check.banded(cohort, marker, None, None, subset, params)
            found[f"check_marker({marker.column!r})"] = table
        return found

    def cells(self, fitted: LocalCohort, cohort: LocalCohort, params: Floats, by: Hashable | None) -> pd.DataFrame:
        return goodness_of_fit.cells(self, fitted, cohort, params, by)
