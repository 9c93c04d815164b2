"""The screening process when a preclinical cancer passes through stages."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Floats, Ints
from msscreen.data import events
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import Histories
from msscreen.formula.blocks import Block
from msscreen.inference.quantity import LOGIT, Quantity
from msscreen.kernels import codes
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.graph.decoding import as_shown, decode_states, forecast_states
from msscreen.panel.process import Decoded, Simulated
from msscreen.panel.sample import Sample
from msscreen.panel.subjects import Subjects
from msscreen.screening.process import ScreeningProcess
from msscreen.screening.stages.graph import MULTIPLIERS, stage_graph, with_stages
from msscreen.screening.stages.likelihood import StagedLikelihood, StagedLives
from msscreen.screening.stages.scheme import StagedScheme, stages_of
from msscreen.screening.visits import visit_ends


class StagedProcess(ScreeningProcess):
    scheme_class = StagedScheme
    likelihood_class = StagedLikelihood

    @property
    def states(self) -> list[Any]:
        return ["healthy", *self.setup.lesions, "clinical", "death"]

    @property
    def moves(self) -> list[tuple[int, int, str]]:
        graph = stage_graph(self.setup, self.layout)
        ends = graph.hidden.shown[graph.hidden.transitions].tolist()
        return list(
            dict.fromkeys((source, target, name) for (source, target), name in zip(ends, graph.moves, strict=True))
        )

    @property
    def stand_ins(self) -> Mapping[str, str]:
        graph = stage_graph(self.setup, self.layout)
        return {**super().stand_ins, **dict(zip(graph.moves, graph.blocks, strict=True))}

    def acting(self, off: Collection[str]) -> list[Block]:
        names = [self.stand_ins[name] for _, _, name in self.moves if name not in off]
        names += [name for name in MULTIPLIERS if name in self.layout.blocks and name not in off]
        return [self.layout.blocks[name] for name in dict.fromkeys(names)]

    def diagnoses(self) -> tuple[Floats, Floats]:
        """How many cancers screens found, and how many surfaced: in each stage, and last in an unknown one."""
        found, surfaced = np.zeros((2, len(self.setup.cancers) + 1))
        for event, counts in self.facts.by_stage.items():
            if event == "screen_detected":
                found += counts[len(self.setup.precursors) :]
            elif event != "removed":
                surfaced += counts[len(self.setup.precursors) :]
        return found, surfaced

    def removals(self) -> Floats:
        """How many of each precursor were removed, and last how many of an unknown one."""
        counts = self.facts.by_stage.get("removed", np.zeros(len(self.setup.lesions) + 1))
        return np.append(counts[: len(self.setup.precursors)], counts[-1])

    def sample_of(self, subjects: Subjects) -> Sample:
        return with_stages(super().sample_of(subjects), stages_of(self.setup, subjects.histories))

    def _hidden_transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        layout = self.extrapolated(start, t)
        acting = {each.name for each in self.acting(off)}
        layout, kept = layout.without(name for name in self.rates if name not in acting)
        times = np.column_stack([start, start + t])
        sample = Sample.of_profiles(times, np.full(times.shape, codes.NO_TEST), designs, np.arange(len(t)))
        function = StagedLikelihood(layout, sample, replace(self.setup, initial="healthy"), off).transition_function()
        return lambda params: function(params[kept])

    def transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        """Whoever starts in the first stage has just entered it, and so may be indolent."""
        function = self._hidden_transitions(designs, start, t, off)
        graph = stage_graph(self.setup, self.layout)
        hidden = graph.hidden
        first = 1 + len(self.setup.precursors)
        share = self.layout.blocks["indolent"]

        def probabilities(params: Floats) -> Floats:
            moved = np.einsum("cij,jk->cik", function(params), hidden.merging)
            result = moved[:, hidden.entrances]
            if graph.indolent and "indolent" not in off:
                resting: Floats | float = share.fixed
                if share.design:
                    resting = special.expit(self.layout.linear_predictor("indolent", designs["indolent"], params[None]))
                result[:, first] += resting * (moved[:, graph.indolent] - result[:, first])
            return np.asarray(result)

        return probabilities

    def decode(self, cohort: LocalCohort, params: Floats) -> Decoded:
        decoded = as_shown(stage_graph(self.setup, self.layout).hidden, decode_states(cohort, params))
        waiting = np.flatnonzero(~events.IS_ABSORBING[cohort.histories.record])
        ends = visit_ends(cohort.histories, waiting)
        for table in decoded:  # a visit's results, and any removal, come all at once
            table[waiting] = table[ends]
        return decoded

    def forecast(self, cohort: LocalCohort, t: Floats) -> Quantity:
        treated = cohort.histories.record[cohort.histories.last] == codes.SCREEN_DETECTED
        return Quantity(forecast_states(self, cohort, t, self._hidden_transitions, treated), LOGIT)

    def planned(self, histories: Histories, name: Any, rows: Ints) -> pd.Series:
        return pd.Series(np.nan, range(len(rows)))

    def simulate(self, cohort: LocalCohort, params: Floats, rng: np.random.Generator, subjects: Ints) -> Simulated:
        """New histories, in which stages go unknown as often as in the data, for each way of being diagnosed."""
        # A schedule's records say only which visits have tests.
        sample = cohort.subjects.sample().take(subjects, np.ones(len(subjects)))
        lives = StagedLives(StagedLikelihood(self.layout, sample, self.setup), params, rng)
        drawn, record = self._followed(cohort, lives, sample, rng, subjects)
        place = drawn.row - cohort.histories.first[subjects[drawn.who]] + sample.start[drawn.who]
        stage = np.where(record == codes.REMOVED, lives.found[place], -1)
        stage = np.where(events.IS_DIAGNOSIS[record], lives.stage[drawn.who], stage)
        if self.setup.stage is not None:
            shares = [counts[-1] / (counts.sum() or 1) for counts in (*self.diagnoses(), self.removals())]
            lost = np.select([record == codes.SCREEN_DETECTED, record == codes.REMOVED], shares[::2], shares[1])
            luck = rng.random(len(subjects))[drawn.who]
            if self.setup.precursors:  # one draw for each visit
                visit = distinct_rows([drawn.who, drawn.time], len(record))[0]
                luck = rng.random(len(record))[visit]
            labels = np.array([*self.setup.precursors, *(self.setup.stages or [None]), None], dtype=object)
            drawn.columns[self.setup.stage] = labels[np.where(luck >= lost, stage, -1)]
        return self._to_the_end(cohort, drawn, record, stage, params, rng)
