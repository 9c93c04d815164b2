"""A Markov model on any graph of states, seen at visits, perhaps with error."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Bools, Floats, Ints, listing
from msscreen._storage import storable
from msscreen.base.model import Identity, not_nested
from msscreen.data import columns
from msscreen.data.histories import Histories
from msscreen.exceptions import DataWarning, IdentificationWarning, warn
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.fit_warnings import Finding
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.multistate.simulation import simulate_states
from msscreen.multistate.validation import read_arguments
from msscreen.panel.cohort import Plan, apply_block, filled
from msscreen.panel.extrapolation import extrapolated
from msscreen.panel.likelihood import make_queries
from msscreen.panel.model import PanelModel
from msscreen.panel.sample import Sample
from msscreen.spec.baselines import Baseline
from msscreen.spec.blocks import Block
from msscreen.spec.formula import Fixed, caller_namespace, split_formula
from msscreen.spec.recipe import Recipe, check_baselines, check_origin, gather_names

if TYPE_CHECKING:
    from msscreen.multistate.results import MultiStateResults  # noqa: F401

Settings = Iterable[str] | Mapping[str, str | Fixed | None]


@storable
class MultiStateModel(PanelModel["MultiStateResults"]):
    """A continuous-time Markov model with any states and transitions. Make one with ``from_formula``."""

    _likelihood_class = MultiStateLikelihood
    _impossible_hint = (
        "Correct those rows, or allow for them: add the transition or the misclassification that they need, "
        "or give initial if not everybody starts in one state."
    )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        subject: Hashable,
        time: Hashable,
        transitions: Settings,
        exact: Iterable[Hashable] | None = None,
        continuous: bool | Hashable = False,
        misclassification: Settings | None = None,
        censor: Mapping[Any, Iterable[Hashable]] | None = None,
        known: Hashable | None = None,
        initial: Mapping[Any, float | str | Fixed | None] | str | float | None = None,
        baseline: Mapping[str, Baseline] | None = None,
        freq_weights: Hashable | None = None,
        sampling_weights: Hashable | None = None,
        missing: str = "raise",
    ) -> Self:
        """A model of a long table with one row per visit.

        Parameters
        ----------
        formula
            ``"outcome ~ rhs"``. The right-hand side serves every transition without a formula of its own.
        subject, time
            Columns of ``data``.
        transitions
            ``["1->2", ...]``, or a dict that gives each a log-linear formula, a ``Fixed`` rate or None.
        exact
            Absorbing states that are entered at exactly the recorded time, from an unknown state.
        continuous
            ``True``, or a boolean column: the previous state held until this row.
        misclassification
            ``["2->1", ...]`` as true->recorded, or a dict that gives each a logistic formula or a ``Fixed`` value.
        censor
            Codes that mean "truly in one of these states": ``{99: [1, 2, 3]}``.
        known
            A boolean column: this row's record is the truth.
        initial
            The states' shares at the first row, as numbers or formulas. Or ``"birth"``, or the time at which
            everybody was in the source of the first transition; the likelihood then conditions on not having been
            absorbed by the first row.
        baseline
            By transition, how it varies with ``time``: ``{"1->2": ms.Gompertz()}``.
        freq_weights, sampling_weights
            Columns: how many subjects share a history, and inverse probabilities of being sampled.
        missing
            ``"raise"``, or ``"drop"`` to drop whole subjects.
        """
        outcome, rhs = split_formula(formula)
        graph, settings = read_arguments(rhs, transitions, exact, continuous, misclassification, censor, known, initial)
        baselines = check_baselines(baseline, graph.rate_blocks)
        data, namespace = gather_names(data, settings, caller_namespace(1))
        weights = freq_weights, sampling_weights
        recipe = Recipe(outcome, subject, time, settings, baselines, graph, *weights, missing, namespace)
        histories = cls._sorted(recipe, data)
        if graph.initial not in ("conditional", "shares"):
            recipe = replace(recipe, setup=replace(graph, initial=check_origin(graph.initial, histories)))
        return cls._from_histories(recipe, histories)

    @property
    def states(self) -> list[Any]:
        return list(self._graph.states)

    @property
    def _graph(self) -> StateGraph:
        return self._recipe.setup  # type: ignore[no-any-return]

    @classmethod
    def _records(cls, recipe: Recipe, outcome: pd.Series) -> tuple[Ints, Ints]:
        graph = recipe.setup
        fix = f"The transitions have the states {listing(graph.states, 20)}. Add its transitions, or list it in censor."
        return columns.encode(outcome, graph.codes, "state", fix), np.isin(
            np.arange(len(graph.allows) + 1), graph.exact
        ) * 1

    @classmethod
    def _record_labels(cls, recipe: Recipe) -> list[str]:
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

    @staticmethod
    def _flag(histories: Histories, name: Any, role: str) -> Bools:
        if name is None or isinstance(name, bool):
            return np.full(len(histories.time), bool(name))
        result: Bools = columns.flags(columns.column(histories.frame, name, role)) == 1
        return result

    @classmethod
    def _finish_rows(cls, recipe: Recipe, histories: Histories) -> tuple[Histories, Bools | None]:
        graph, record = recipe.setup, histories.record
        if graph.initial == "conditional" and (vague := record[histories.first] >= 2 * graph.size).any():
            raise ValueError(
                f"The first row is a censor code for {histories.named(vague)}, but the likelihood conditions on that "
                "row's state. Remove those rows, or give initial."
            )
        record = record + graph.size * (cls._flag(histories, graph.known, "known") & (record < graph.size))
        continuous = cls._flag(histories, graph.continuous, "continuous")
        continuous[histories.first] = False
        _warn_of_mixed_ties(histories, continuous, graph)
        return replace(histories, record=record.astype(np.int16)), continuous if continuous.any() else None

    @classmethod
    def _plans(cls, recipe: Recipe, histories: Histories) -> dict[str, Plan]:
        graph, record = recipe.setup, histories.record
        first = np.zeros(len(record), dtype=bool)
        first[histories.first] = True
        exact = np.isin(record % graph.size, graph.exact) & (record < 2 * graph.size)
        jumps = cls._flag(histories, graph.continuous, "continuous") | exact
        during = np.append(((histories.gap > 0) | jumps)[1:] & ~first[1:], False)
        plans = dict.fromkeys(graph.rate_blocks, Plan(True, during if graph.origin is None else during | first))
        doubtful = graph.allows[:, [truth for truth, _ in graph.errors]].any(axis=1)
        fallible = (record < graph.size) & doubtful[record] & ~cls._flag(histories, graph.known, "known")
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

    def _unsupported(self) -> dict[str, str]:
        graph, histories, reasons = self._graph, self._histories, {}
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

    def _starts(self) -> list[Floats]:
        """Crude rates, as if records were true and each change took a shortest path."""
        graph, histories = self._graph, self._histories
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
            exposure = (spent / (apart + 1))[via_state].sum() + self._facts.typical_gap
            rates[name] = np.log((moves[via_jump].sum() + 0.5) / exposure)
        variants = ((0.0, 0.05), (-1.0, 0.2), (0.7, 0.01)) if graph.errors else ((0.0, 0.0), (1.0, 0.0))
        levels = [({name: rate + shift for name, rate in rates.items()}, error) for shift, error in variants]
        for into, out in self._unseen_passages():  # either of the two stages may be the long one
            for lean in (1.0, -1.0):
                levels.append((rates | {into: rates[into] + lean, out: rates[out] - lean}, variants[0][1]))
        return [
            self._constant_start(
                level
                | {
                    name: special.logit(error) if pair[0] < graph.size else -1.0
                    for name, pair in graph.chance_blocks.items()
                }
            )
            for level, error in levels
        ]

    def _unseen_passages(self) -> list[tuple[str, str]]:
        """Pairs of transitions, into and out of a state that no row names."""
        graph, record = self._graph, np.flatnonzero(np.bincount(self._histories.record))
        named = record[record < 2 * graph.size] % graph.size
        moves = dict(zip(graph.rate_blocks, graph.transitions, strict=True))
        return [(a, b) for a in moves for b in moves if moves[a][1] == moves[b][0] and moves[a][1] not in named]

    def _review(self, estimate: Estimate) -> list[Finding]:
        """Two unseen stages in a row may be exchanged. Each maximum is then sharp, and has a twin of equal height."""
        found: list[Finding] = []
        for into, out in self._unseen_passages():
            one, other = (np.flatnonzero(np.isin(self._names, self._layout.blocks[name].names)) for name in (into, out))
            if len(one) != len(other) or (self._positive[one] != self._positive[other]).any():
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

    def _identity(self) -> Identity:
        graph = self._graph
        parts = ["conditional on the first row" if graph.initial == "conditional" else "first row scored"]
        if graph.origin is not None:
            parts.append("conditional on not being absorbed by then")
        if graph.exact and graph.continuous is not True:
            parts.append(f"exact times of entering {sorted(str(graph.states[state]) for state in graph.exact)}")
        meanings = {
            str(code): sorted(str(graph.states[state]) for state in members)
            for code, members in graph.censor.items()
            if self._facts.counts.get(str(code))
        }
        return Identity((self._facts.fingerprint, meanings), "; ".join(parts))

    def _embed(self, small: Any, points: Floats) -> Floats | None:
        mine, theirs = self._graph, small._graph
        if mine.initial != theirs.initial or (mine.known != theirs.known and theirs.errors):
            raise not_nested("they make different assumptions about the first state, or about which records are true")
        if mine.initial != "conditional" and mine.states[mine.usual_start] != theirs.states[theirs.usual_start]:
            return None  # their shares are measured against different states
        return super()._embed(small, points)

    def _error_blocks(self) -> list[Block]:
        return [
            block for name, block in self._layout.blocks.items() if name.startswith("recorded ") and block.variables
        ]

    def _simulate(self, params: Floats, rng: np.random.Generator, subjects: Ints) -> tuple[Ints, Ints, Floats, Any]:
        graph, histories, patterns = self._graph, self._histories, dict(self._cohort.patterns)
        for block in self._error_blocks():  # a record may now be wrong on a row that the likelihood does not read
            with suppress(ValueError):  # which may hold a level that has no coefficient
                plan = Plan(False, filled(self._recipe, histories, block.name))
                patterns[block.name] = apply_block(block, plan, histories)
        sample = replace(self._cohort.sample(), patterns=patterns).take(subjects, np.ones(len(subjects)))
        who, step, time, code = simulate_states(MultiStateLikelihood(self._layout, sample, graph), params, rng)
        labels = np.array([*graph.states * 2, None, None, *graph.censor], dtype=object)
        return who, histories.first[subjects[who]] + step, time, labels[code]

    def _amend_simulated(self, frame: pd.DataFrame, copied: Ints) -> pd.DataFrame:
        """A jump between two visits copies the later one's flags, but the earlier one's covariates still hold."""
        histories, recipe = self._histories, self._recipe
        holding = copied - (frame[recipe.time].to_numpy() < histories.time[copied])
        variables = {variable for block in self._layout.blocks.values() for variable in block.variables}
        of_errors = {variable for block in self._error_blocks() for variable in block.variables}
        for name in variables - {recipe.outcome, recipe.subject, recipe.time, recipe.freq_weights}:
            values = histories.frame[name].reset_index(drop=True)
            if name in of_errors:  # a visit in place of a death needs a value, and was simulated with the last one
                values = values.take(np.maximum.accumulate(np.where(values.isna(), 0, np.arange(len(values)))))
            frame[name] = values.take(holding).reset_index(drop=True)
        if (known := self._graph.known) is not None and frame[known].isna().any():
            frame[known] = columns.flags(frame[known]) == 1
        return frame

    def _transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        graph, (layout, kept) = (
            replace(self._graph, initial="conditional", exact=[]),
            extrapolated(self._layout, self._facts.span, start, t).without(off),
        )
        times = np.column_stack([start, start + t])
        sample = Sample.of_profiles(times, np.full(times.shape, graph.any_state), designs, np.arange(len(t)))
        first = sample.start[:-1, None]
        queries = make_queries(first, first + 1, graph.any_state, 0.0, np.arange(graph.size))
        function = MultiStateLikelihood(layout, sample, graph).ending_function(queries)
        return lambda params: function(params[kept]).reshape(len(t), graph.size, graph.size)


def _warn_of_mixed_ties(histories: Histories, continuous: Bools, graph: StateGraph) -> None:
    """The first of the rows at one time says how the gap before them was observed."""
    later = np.ones(len(continuous), dtype=bool)
    later[histories.first] = False
    tied = later & np.roll(later, 1) & (histories.gap == 0) & ~np.isin(histories.record % graph.size, graph.exact)
    if (mixed := tied & (continuous != np.roll(continuous, 1))).any():
        warn(
            f"Rows that share a time disagree on {graph.continuous!r}, for "
            f"{histories.named(histories.any_row(mixed))}. The row listed first says how the gap before them was "
            "observed, so the order of rows matters. Give such rows the same value.",
            DataWarning,
        )
