"""A Markov model on any graph of states, seen at visits, perhaps with error."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, is_number, listing
from msscreen.base.engine import Identity
from msscreen.data import columns
from msscreen.data.histories import Histories, runs
from msscreen.exceptions import Finding, IdentificationWarning
from msscreen.fitting.coordinates import Order
from msscreen.fitting.estimate import Estimate
from msscreen.formula.nesting import not_nested
from msscreen.formula.recipe import Recipe
from msscreen.formula.terms import effect_names
from msscreen.inference.priors import PriorTarget
from msscreen.inference.quantity import LOGIT, Quantity
from msscreen.multistate import assumptions, goodness_of_fit, prediction
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.labels import order_rows, ordered_pairs
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.multistate.markers import Readings
from msscreen.multistate.measurements import with_readings
from msscreen.multistate.rows import endings, flag, outcome_labels, warn_of_mixed_ties
from msscreen.multistate.simulation import simulate_markers, simulate_states
from msscreen.multistate.starts import guesses, unseen_passages
from msscreen.multistate.unread_errors import covariates_throughout, sample_with_errors_throughout
from msscreen.panel.cohort import Plan, filled
from msscreen.panel.decoding import Decoded
from msscreen.panel.engine import Endings, PanelEngine
from msscreen.panel.graph.decoding import as_shown, decode_states, forecast_states
from msscreen.panel.prior_targets import rivals_aside
from msscreen.panel.sample import Sample
from msscreen.panel.simulation import Simulated


class MultiStateEngine(PanelEngine[StateGraph]):
    _likelihood_class = MultiStateLikelihood
    _impossible_hint = (
        "Correct those rows, or allow for them: add the transition or the misclassification that they need, "
        "or give initial if not everybody starts in one state. A marker can have a value only in its own states."
    )

    changes = goodness_of_fit.changes
    cells = goodness_of_fit.cells
    count_checks = goodness_of_fit.count_checks
    transitions = prediction.transitions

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
    def also_seen(self) -> list[Any]:
        return [marker.column for marker in self.setup.markers]

    def sample(self) -> Sample:
        return with_readings(super().sample(), self.setup, self.histories)

    @classmethod
    def _marks(cls, recipe: Recipe, histories: Histories) -> Ints:
        marks = super()._marks(recipe, histories)
        for marker in recipe.setup.markers:
            values = np.nan_to_num(marker.read(histories).value + 0.0, nan=np.inf)
            marks = marks + (pd.util.hash_array(values) >> 8).astype(np.int64)
        return marks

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
        graph = recipe.setup
        later = np.ones(len(histories.time), dtype=bool)
        later[histories.first] = False
        reads = {} if isinstance(graph.continuous, bool) else {graph.continuous: later}
        if graph.known is not None:
            read = (histories.record < graph.size) & ~np.isin(histories.record, graph.exact)
            reads[graph.known] = reads.get(graph.known, False) | read
        for marker in graph.markers:
            if marker.trials is not None and not is_number(marker.trials):
                taken = columns.column(histories.frame, marker.column, "markers").notna().to_numpy()
                reads[marker.trials] = reads.get(marker.trials, False) | taken
        return reads

    @classmethod
    def _finish_rows(cls, recipe: Recipe, histories: Histories) -> tuple[Histories, Bools | None]:
        graph = recipe.setup
        record = histories.record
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
        graph = recipe.setup
        record = histories.record
        first = np.zeros(len(record), dtype=bool)
        first[histories.first] = True
        jumps = flag(histories, graph.continuous, "continuous") | graph.timed[record]
        during = np.append(((histories.gap > 0) | jumps)[1:] & ~first[1:], False)
        plans = dict.fromkeys(graph.rate_blocks, Plan(True, during if graph.origin is None else during | first))
        plans |= dict.fromkeys(graph.ratio_blocks, plans[graph.rate_blocks[0]]._replace(is_rate=False, link="log"))
        doubtful = graph.allows[:, [truth for truth, _ in graph.errors]].any(axis=1)
        fallible = (record < graph.size) & doubtful[record] & ~flag(histories, graph.known, "known")
        for name, (truth, _) in graph.chance_blocks.items():
            if truth == graph.size:
                plans[name] = Plan(False, first)
            else:  # rows that this state cannot explain may lack values, but count towards the covariates' means
                plans[name] = Plan(False, fallible & (graph.allows[record, truth] | filled(recipe, histories, name)))
        for marker in graph.markers:
            family = marker.family
            taken = marker.read(histories).taken
            plan = Plan(False, taken, "sd" if family.has_spread else None, link=family.link, unit=marker.unit)
            plans |= {name: plan for blocks in marker.blocks.values() for name in blocks}
        return plans

    @classmethod
    def _event_rows(cls, recipe: Recipe, histories: Histories, block: str) -> Bools:
        target = recipe.setup.moves[recipe.setup.rate_blocks.index(block)][1]
        arrived: Bools = (histories.record % recipe.setup.size == target) & (histories.record < 2 * recipe.setup.size)
        return np.asarray(arrived & ~np.roll(arrived, 1) & (histories.gap > 0))

    def endings(self) -> Endings:
        return endings(self.cohort, self.setup)

    def _unsupported(self) -> dict[str, str]:
        graph = self.setup
        histories = self.histories
        reasons = {}
        reaches = np.isfinite(graph.jumps_between)
        codes = np.unique(histories.record)
        seen = np.asarray(graph.allows[codes].any(axis=0))
        starts = graph.allows[np.unique(histories.record[histories.first])].any(axis=0)
        if graph.initial != "conditional":
            starts = np.isin(np.arange(graph.size), [graph.usual_start, *graph.other_starts])
        for name, (source, target) in zip(graph.rate_blocks, graph.moves, strict=True):
            if not (reaches[target] & seen).any():
                reasons[name] = f"nobody is ever recorded in the state {graph.states[target]!r}, or beyond it"
            elif not (reaches[:, source] & starts).any():
                reasons[name] = f"nobody can ever be in the state {graph.states[source]!r}"
        for name, (truth, _) in graph.chance_blocks.items():
            if truth < graph.size and not seen[truth]:
                reasons[name] = f"no record could come from the state {graph.states[truth]!r}"
        for marker in graph.markers:
            value = (readings := marker.read(histories)).value
            taken = readings.taken
            possible = np.asarray(graph.allows[np.unique(histories.record[taken])].any(axis=0))
            for state, blocks in marker.blocks.items():
                if not possible[state]:
                    reasons |= dict.fromkeys(blocks, f"no row with {marker.column!r} can be in that state")
                elif marker.family.has_spread and np.ptp(value[taken]) == 0:
                    reasons |= dict.fromkeys(blocks, f"the marker {marker.column!r} has the same value on every row")
        return reasons

    def _starts(self) -> list[Floats]:
        order = self.order()
        starts = [self._constant_start(*guess) for guess in guesses(self)]
        return sorted(starts, key=lambda start: not order.holds(start)) if order else starts

    @property
    def ordered_states(self) -> list[tuple[int, int]]:
        counts = self.facts.counts
        labels = self.record_labels(self.recipe)
        return ordered_pairs(self.recipe, np.flatnonzero([counts.get(label, 0) for label in labels]))

    def order(self) -> Order | None:
        if not (pairs := self.ordered_states):
            return None
        rows = order_rows(self.setup, self.layout, pairs)
        effects = [name for block in self.layout.blocks.values() for name in effect_names(block)]
        return Order(rows, rows.any(axis=0) & ~np.isin(self.names, effects))

    def estimate(self, *arguments: Any, **options: Any) -> tuple[Estimate, list[Finding]]:
        estimate, found = super().estimate(*arguments, **options)
        self._refuse_collapse(estimate)
        return estimate, found

    def _refuse_collapse(self, estimate: Estimate) -> None:
        """The likelihood has no maximum if a state can close in on one value. A search then stalls on the way."""
        least = 1e-5 if estimate.retvals.get("converged") or estimate.posterior else 1e-2
        for marker in self.setup.markers:
            for state, (name, *_) in marker.blocks.items() if marker.family.has_spread else ():
                place = self.layout.extra(name)
                if estimate.params[place] < least * marker.unit and estimate.basis[place].any():
                    raise ValueError(
                        f"The variance of the marker {marker.column!r} collapses to 0 in the state "
                        f"{self.states[state]!r}, whose values are too few or tied, as at a limit of detection or a "
                        "code for missing. Make such values missing, name its states in the Marker's formula, make it "
                        f"categorical, or tie {name}.sd to another state's with fit_constrained."
                    )

    def prior_targets(self) -> list[PriorTarget]:
        truths = {name: truth for name, (truth, _) in self.setup.chance_blocks.items()}
        rivals = [name for name, truth in truths.items() if list(truths.values()).count(truth) > 1]
        return rivals_aside(super().prior_targets(), rivals)

    def review(self, estimate: Estimate) -> list[Finding]:
        self._refuse_collapse(estimate)
        return self._exchangeable_stages(estimate) + assumptions.review(self.at_hand, estimate.params)

    def exchangeable(self) -> list[tuple[str, str]]:
        return unseen_passages(self.setup, self.at_hand.histories)

    def twins(self, estimate: Estimate) -> list[Floats]:
        """Where states have only traded labels, and so the records mislead, it is the same maximum."""
        swapped = partial(assumptions.swapped_labels, self)
        return [each for each in super().twins(estimate) if bool(swapped(each)) == bool(swapped(estimate.params))]

    def _exchangeable_stages(self, estimate: Estimate) -> list[Finding]:
        """Two unseen stages in a row may be exchanged. Each maximum is then sharp, and has a twin of equal height."""
        found: list[Finding] = []
        for into, out in self.exchangeable():
            twin = self.exchanged(estimate.params, into, out)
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
        for marker in sorted(graph.markers, key=lambda marker: str(marker.column)):
            parts.append(f"the {'density' if marker.family.has_spread else 'chance'} of {marker.column!r}")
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
        families = [{each.column: each.family_name for each in graph.markers} for graph in (mine, theirs)]
        if families[0] != families[1]:
            raise not_nested("their markers have different families")
        if small._phases() != self._phases():
            raise ValueError(
                "The models differ in their phases. With fewer, the rates between phases have no meaning, so the "
                "likelihood ratio has no chi-square distribution. Use ms.compare for AIC."
            )
        if mine.changing != theirs.changing:
            return None  # one's log ratios are the other's blocks
        if mine.initial != "conditional" and mine.states[mine.usual_start] != theirs.states[theirs.usual_start]:
            return None  # their shares are measured against different states
        return super().embed(small, points)

    def _phases(self) -> dict[Any, int]:
        return {self.states[state]: count for state, count in self.setup.phases.items()}

    def simulate(self, params: Floats, rng: np.random.Generator, subjects: Ints) -> Simulated:
        graph = self.setup
        histories = self.histories
        self._refuse_drawn_covariates()
        sample = sample_with_errors_throughout(self).take(subjects, np.ones(len(subjects)))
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

    def _refuse_drawn_covariates(self) -> None:
        drawn = [self.recipe.outcome, *self.also_seen, *([] if self.cohort.continuous is None else [self.recipe.time])]
        for block in self.layout.blocks.values():
            if used := [name for name in drawn if name in block.variables]:
                raise ValueError(
                    f"Simulation draws column {used[0]!r} afresh, so it cannot also be a covariate of {block.name}. "
                    "For a rate that varies with time use baseline; to keep the values as they are, copy the column."
                )

    def amend_simulated(self, frame: pd.DataFrame, copied: Ints) -> pd.DataFrame:
        """A jump between two visits copies the later one's flags, but the earlier one's covariates still hold."""
        histories = self.histories
        recipe = self.recipe
        covariates = covariates_throughout(self)
        holding = copied - (frame[recipe.time].to_numpy() < histories.time[copied])
        variables = {variable for block in self.layout.blocks.values() for variable in block.variables}
        for name in variables - {recipe.subject, recipe.time, recipe.freq_weights}:
            frame[name] = covariates[name].take(holding).reset_index(drop=True)
        if (known := self.setup.known) is not None and frame[known].isna().any():
            frame[known] = columns.flags(frame[known]) == 1
        return frame

    def decode(self, params: Floats) -> Decoded:
        return as_shown(self.setup.hidden, decode_states(self, params))

    def forecast(self, t: Floats) -> Quantity:
        return Quantity(forecast_states(self, t, partial(prediction.hidden_transitions, self)), LOGIT)
