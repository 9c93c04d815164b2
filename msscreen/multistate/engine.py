"""A Markov model on any graph of states, seen at visits, perhaps with error."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.base.engine import Identity
from msscreen.base.priors import Handle
from msscreen.data import columns
from msscreen.data.histories import Histories, runs
from msscreen.exceptions import Finding, IdentificationWarning
from msscreen.fitting.estimate import Estimate
from msscreen.multistate import assumptions, goodness_of_fit
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.multistate.rows import endings, flag, outcome_labels, warn_of_mixed_ties
from msscreen.multistate.simulation import simulate_states
from msscreen.multistate.unread_errors import covariates_throughout, sample_with_errors_throughout
from msscreen.panel.cohort import Plan, filled
from msscreen.panel.decoding import Decoded
from msscreen.panel.engine import Endings, PanelEngine
from msscreen.panel.extrapolation import extrapolated
from msscreen.panel.graph.decoding import as_shown, decode_states, forecast_states
from msscreen.panel.handles import rivals_aside
from msscreen.panel.sample import Sample
from msscreen.panel.simulation import Simulated
from msscreen.spec.nesting import not_nested
from msscreen.spec.recipe import Recipe


class MultiStateEngine(PanelEngine[StateGraph]):
    _likelihood_class = MultiStateLikelihood
    _impossible_hint = (
        "Correct those rows, or allow for them: add the transition or the misclassification that they need, "
        "or give initial if not everybody starts in one state."
    )

    changes = goodness_of_fit.changes
    cells = goodness_of_fit.cells

    @property
    def states(self) -> list[Any]:
        return list(self.setup.states)

    @property
    def moves(self) -> list[tuple[int, int, str]]:
        return [(*pair, name) for pair, name in zip(self.setup.transitions, self.setup.rate_blocks, strict=True)]

    @classmethod
    def _records(cls, recipe: Recipe, outcome: pd.Series) -> tuple[Ints, Ints]:
        graph = recipe.setup
        fix = f"The transitions have the states {listing(graph.states, 20)}. Add its transitions, or list it in censor."
        ends_history = np.append(graph.timed, False)
        return columns.encode(outcome, graph.codes, "state", fix), ends_history.astype(np.int64)

    @classmethod
    def record_labels(cls, recipe: Recipe) -> list[str]:
        return [str(each) for each in (*recipe.setup.states * 2, "any", "transient", *recipe.setup.censor)]

    @classmethod
    def _flag_reads(cls, recipe: Recipe, histories: Histories) -> dict[Hashable, Bools]:
        graph, later = recipe.setup, np.ones(len(histories.time), dtype=bool)
        later[histories.first] = False
        reads = {} if isinstance(graph.continuous, bool) else {graph.continuous: later}
        if graph.known is not None:
            read = (histories.record < graph.size) & ~np.isin(histories.record, graph.exact)
            reads[graph.known] = reads.get(graph.known, False) | read
        return reads

    @classmethod
    def _finish_rows(cls, recipe: Recipe, histories: Histories) -> tuple[Histories, Bools | None]:
        graph, record = recipe.setup, histories.record
        if graph.initial == "conditional" and (vague := record[histories.first] >= 2 * graph.size).any():
            raise ValueError(
                f"The first row is a censor code for {histories.named(vague)}, but the likelihood conditions on that "
                "row's state. Remove those rows, or give initial."
            )
        record = record + graph.size * (flag(histories, graph.known, "known") & (record < graph.size))
        continuous = flag(histories, graph.continuous, "continuous")
        continuous[histories.first] = False
        warn_of_mixed_ties(histories, continuous, graph)
        return replace(histories, record=record.astype(np.int16)), continuous if continuous.any() else None

    @classmethod
    def _plans(cls, recipe: Recipe, histories: Histories) -> dict[str, Plan]:
        graph, record = recipe.setup, histories.record
        first = np.zeros(len(record), dtype=bool)
        first[histories.first] = True
        jumps = flag(histories, graph.continuous, "continuous") | graph.timed[record]
        during = np.append(((histories.gap > 0) | jumps)[1:] & ~first[1:], False)
        plans = dict.fromkeys(graph.rate_blocks, Plan(True, during if graph.origin is None else during | first))
        doubtful = graph.allows[:, [truth for truth, _ in graph.errors]].any(axis=1)
        fallible = (record < graph.size) & doubtful[record] & ~flag(histories, graph.known, "known")
        for name, (truth, _) in graph.chance_blocks.items():
            if truth == graph.size:
                plans[name] = Plan(False, first)
            else:  # rows that this state cannot explain may lack values, but count towards the covariates' means
                plans[name] = Plan(False, fallible & (graph.allows[record, truth] | filled(recipe, histories, name)))
        return plans

    @classmethod
    def _event_rows(cls, recipe: Recipe, histories: Histories, block: str) -> Bools:
        target = recipe.setup.transitions[recipe.setup.rate_blocks.index(block)][1]
        arrived: Bools = (histories.record % recipe.setup.size == target) & (histories.record < 2 * recipe.setup.size)
        return arrived & ~np.roll(arrived, 1) & (histories.gap > 0)

    def endings(self) -> Endings:
        return endings(self.cohort, self.setup)

    def _unsupported(self) -> dict[str, str]:
        graph, histories, reasons = self.setup, self.histories, {}
        reaches, codes = np.isfinite(graph.jumps_between), np.unique(histories.record)
        seen = np.asarray(graph.allows[codes].any(axis=0))
        starts = graph.allows[np.unique(histories.record[histories.first])].any(axis=0)
        if graph.initial != "conditional":
            starts = np.isin(np.arange(graph.size), [graph.usual_start, *graph.other_starts])
        for name, (source, target) in zip(graph.rate_blocks, graph.transitions, strict=True):
            if not (reaches[target] & seen).any():
                reasons[name] = f"nobody is ever recorded in the state {graph.states[target]!r}, or beyond it"
            elif not (reaches[:, source] & starts).any():
                reasons[name] = f"nobody can ever be in the state {graph.states[source]!r}"
        for name, (truth, _) in graph.chance_blocks.items():
            if truth < graph.size and not seen[truth]:
                reasons[name] = f"no record could come from the state {graph.states[truth]!r}"
        return reasons

    def starts(self) -> list[Floats]:
        """Crude rates, as if records were true and each change took a shortest path."""
        graph, histories = self.setup, self.histories
        rows = np.flatnonzero(histories.record < 2 * graph.size)
        state, subject = histories.record[rows].astype(np.int64) % graph.size, histories.subject[rows]
        weight = (histories.weight / histories.weight.mean())[subject[1:]] * (subject[1:] == subject[:-1])
        pair, shape, apart = state[:-1] * graph.size + state[1:], (graph.size, graph.size), graph.jumps_between
        moves = np.bincount(pair, weight, graph.size**2).reshape(shape)
        spent = np.bincount(pair, weight * np.diff(histories.time[rows]), graph.size**2).reshape(shape)
        rates = {}
        for name, (source, target) in zip(graph.rate_blocks, graph.transitions, strict=True):
            via_jump = np.isfinite(apart) & (apart[:, [source]] + 1 + apart[target] == apart)
            via_state = np.isfinite(apart) & (apart[:, [source]] + apart[source] == apart)
            exposure = (spent / (apart + 1))[via_state].sum() + self.facts.typical_gap
            rates[name] = np.log((moves[via_jump].sum() + 0.5) / exposure)
        variants = ((0.0, 0.05), (-1.0, 0.2), (0.7, 0.01)) if graph.errors else ((0.0, 0.0), (1.0, 0.0))
        levels = [({name: rate + shift for name, rate in rates.items()}, error) for shift, error in variants]
        for into, out in self._unseen_passages():  # either of the two stages may be the long one
            for lean in (1.0, -1.0):
                levels.append((rates | {into: rates[into] + lean, out: rates[out] - lean}, variants[0][1]))
        starts = []
        for level, error in levels:
            for name, (truth, _) in graph.chance_blocks.items():
                level[name] = special.logit(error) if truth < graph.size else -1.0
            starts.append(self._constant_start(level))
        return starts

    def handles(self) -> list[Handle]:
        truths = {name: truth for name, (truth, _) in self.setup.chance_blocks.items()}
        rivals = [name for name, truth in truths.items() if list(truths.values()).count(truth) > 1]
        return rivals_aside(super().handles(), rivals)

    def _unseen_passages(self) -> list[tuple[str, str]]:
        """Pairs of transitions, into and out of a state that no row names."""
        graph, record = self.setup, np.flatnonzero(np.bincount(self.histories.record))
        named = record[record < 2 * graph.size] % graph.size
        moves = dict(zip(graph.rate_blocks, graph.transitions, strict=True))
        return [(a, b) for a in moves for b in moves if moves[a][1] == moves[b][0] and moves[a][1] not in named]

    def review(self, estimate: Estimate) -> list[Finding]:
        return self._exchangeable_stages(estimate) + assumptions.review(self, estimate.params)

    def _exchangeable_stages(self, estimate: Estimate) -> list[Finding]:
        """Two unseen stages in a row may be exchanged. Each maximum is then sharp, and has a twin of equal height."""
        found: list[Finding] = []
        for into, out in self._unseen_passages():
            one, other = (np.flatnonzero(np.isin(self.names, self.layout.blocks[name].names)) for name in (into, out))
            if len(one) != len(other) or (self.positive[one] != self.positive[other]).any():
                continue
            twin = estimate.params.copy()
            twin[one], twin[other] = twin[other], twin[one]
            allowed = np.allclose(estimate.constraints[0] @ twin, estimate.constraints[1])
            distinct = not np.allclose(twin, estimate.params, atol=1e-3)
            if allowed and distinct and np.isclose(self.loglike(twin), estimate.llf, rtol=1e-8, atol=0):
                message = (
                    f"The data cannot tell {into} from {out}: exchanging their estimates fits equally well, since the "
                    "state between them is never recorded. Hold one with ms.Fixed, or report only the two together."
                )
                found.append((message, IdentificationWarning))
        return found

    def identity(self) -> Identity:
        graph = self.setup
        parts = ["conditional on the first row" if graph.initial == "conditional" else "first row scored"]
        if graph.origin is not None:
            parts.append("conditional on not being absorbed by then")
        if graph.exact and graph.continuous is not True:
            parts.append(f"exact times of entering {sorted(str(graph.states[state]) for state in graph.exact)}")
        meanings = {
            str(code): sorted(str(graph.states[state]) for state in members)
            for code, members in graph.censor.items()
            if self.facts.counts.get(str(code))
        }
        return Identity((self.facts.fingerprint, meanings), "; ".join(parts))

    def embed(self, small: Self, points: Floats) -> Floats | None:
        mine, theirs = self.setup, small.setup
        if mine.initial != theirs.initial or (mine.known != theirs.known and theirs.errors):
            raise not_nested("they make different assumptions about the first state, or about which records are true")
        if mine.initial != "conditional" and mine.states[mine.usual_start] != theirs.states[theirs.usual_start]:
            return None  # their shares are measured against different states
        return super().embed(small, points)

    def simulate(self, params: Floats, rng: np.random.Generator, subjects: Ints) -> Simulated:
        graph, histories = self.setup, self.histories
        self._refuse_drawn_covariates()
        sample = sample_with_errors_throughout(self).take(subjects, np.ones(len(subjects)))
        likelihood = MultiStateLikelihood(self.layout, replace(sample, continuous=None), graph)  # its records are void
        known = flag(histories, graph.known, "known")[runs(histories.first[subjects], sample.lengths)]
        who, step, time, code = simulate_states(likelihood, sample.continuous, known, params, rng)
        return Simulated(
            who, histories.first[subjects[who]] + step, time, {self.recipe.outcome: outcome_labels(graph)[code]}
        )

    def _refuse_drawn_covariates(self) -> None:
        drawn = [self.recipe.outcome, *([] if self.cohort.continuous is None else [self.recipe.time])]
        for block in self.layout.blocks.values():
            if used := [name for name in drawn if name in block.variables]:
                raise ValueError(
                    f"Simulation draws column {used[0]!r} afresh, so it cannot also be a covariate of {block.name}. "
                    "For a rate that varies with time use baseline; to keep the values as they are, copy the column."
                )

    def amend_simulated(self, frame: pd.DataFrame, copied: Ints) -> pd.DataFrame:
        """A jump between two visits copies the later one's flags, but the earlier one's covariates still hold."""
        histories, recipe, covariates = self.histories, self.recipe, covariates_throughout(self)
        holding = copied - (frame[recipe.time].to_numpy() < histories.time[copied])
        variables = {variable for block in self.layout.blocks.values() for variable in block.variables}
        for name in variables - {recipe.subject, recipe.time, recipe.freq_weights}:
            frame[name] = covariates[name].take(holding).reset_index(drop=True)
        if (known := self.setup.known) is not None and frame[known].isna().any():
            frame[known] = columns.flags(frame[known]) == 1
        return frame

    def hidden_transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        graph = replace(self.setup, initial="conditional", exact=[])
        layout, kept = extrapolated(self.layout, self.facts.span, start, t).without(off)
        times = np.column_stack([start, start + t])
        sample = Sample.of_profiles(times, np.full(times.shape, graph.any_state), designs, np.arange(len(t)))
        function = MultiStateLikelihood(layout, sample, graph).transition_function()
        return lambda params: function(params[kept])

    def transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        function, hidden = self.hidden_transitions(designs, start, t, off), self.setup.hidden
        return lambda params: np.einsum("cij,jk->cik", function(params)[:, hidden.entrances], hidden.merging)

    def decode(self, params: Floats) -> Decoded:
        return as_shown(self.setup.hidden, decode_states(self, params))

    def forecast(self, t: Floats) -> Callable[[Floats], Floats]:
        return forecast_states(self, t, self.hidden_transitions)
