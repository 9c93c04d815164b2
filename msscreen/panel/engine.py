"""What the two models of individual histories share."""

import zlib
from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints
from msscreen.data import columns
from msscreen.data.histories import Histories, checked_frame, sort_histories
from msscreen.exceptions import collected
from msscreen.fitting.coordinates import Predictor
from msscreen.fitting.estimate import Estimate
from msscreen.formula.baselines import Span
from msscreen.formula.blocks import Block
from msscreen.formula.recipe import Recipe
from msscreen.inference.priors import PriorTarget
from msscreen.inference.quantity import Quantity
from msscreen.panel.advancing import advancing_columns
from msscreen.panel.clusters import cluster_numbers
from msscreen.panel.cohort import (
    Cohort,
    Facts,
    Plan,
    Prepared,
    apply_block,
    complete_cases,
    fit_block,
    warn_of_ambiguous_ties,
)
from msscreen.panel.decoding import Decoded
from msscreen.panel.holder import CohortHolder, Setup
from msscreen.panel.impossible import refuse_impossible
from msscreen.panel.nesting import Side, embed_blocks, matching_rows
from msscreen.panel.prior_targets import panel_targets
from msscreen.panel.sharded.building import Settle, engine_of, read_shards
from msscreen.panel.simulation import Simulated
from msscreen.panel.starting_values import block_predictors, constant_start

if TYPE_CHECKING:
    from msscreen.panel.expected import Changes, Some

_MOST_TWINS = 24  # the orders of four rates

# Takes each case's designs, start and duration, and the blocks to hold at 0, as ``PanelEngine.transitions`` does.
Ahead = Callable[[Mapping[str, Floats], Floats, Floats, Collection[str]], Callable[[Floats], Floats]]


class Endings(NamedTuple):
    """How events cut the histories short."""

    ended: Bools  # (subjects,): but for an event, she would have been followed for longer
    unplanned: Bools  # (rows,): an event's own row, which must not be taken for a visit
    stopping: Mapping[Any, float]  # by outcome that the model itself would follow further, the chance that it is not


class PanelEngine(CohortHolder[Setup]):
    _impossible_hint: ClassVar[str]

    @classmethod
    @abstractmethod
    def _records(cls, recipe: Recipe, outcome: pd.Series) -> tuple[Ints, Ints]:
        """Each row's code; and by code, its rank among rows at one time, which is above 0 if it ends a history."""

    @classmethod
    @abstractmethod
    def _plans(cls, recipe: Recipe, histories: Histories) -> dict[str, Plan]:
        """The blocks that these data call for."""

    @classmethod
    @abstractmethod
    def _finish_rows(cls, recipe: Recipe, histories: Histories) -> tuple[Histories, Bools | None]:
        """Check and complete the rows' codes. Also returns which rows were observed continuously."""

    @classmethod
    @abstractmethod
    def record_labels(cls, recipe: Recipe) -> list[str]:
        """What each code is called."""

    @classmethod
    def _flag_reads(cls, recipe: Recipe, histories: Histories) -> dict[Hashable, Bools]:
        """Columns other than covariates that the likelihood reads."""
        return {}

    @classmethod
    def _event_rows(cls, recipe: Recipe, histories: Histories, block: str) -> Bools:
        """The rows that bear on when a block's events happen, for placing a spline's knots."""
        return np.ones(len(histories.time), dtype=bool)

    @abstractmethod
    def _starts(self) -> list[Floats]:
        """As ``starts``, from histories that are at hand."""

    @abstractmethod
    def _unsupported(self) -> dict[str, str]:
        """The blocks that the data say nothing about, and why."""

    @abstractmethod
    def simulate(self, params: Floats, rng: np.random.Generator, subjects: Ints) -> Simulated:
        """New histories for these subjects."""

    @abstractmethod
    def transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        """A function from parameters to probabilities (cases, from, to), with the blocks in ``off`` held at 0."""

    @abstractmethod
    def decode(self, params: Floats) -> Decoded: ...

    @abstractmethod
    def forecast(self, t: Floats) -> Quantity:
        """The state probabilities (subjects, times, states) at these times after each last row. The first is 0."""

    def with_events(self) -> Bools:
        """The subjects who have any of the events that the checks of counts count."""
        return np.ones(self.units, dtype=bool)

    @abstractmethod
    def changes(self, params: Floats) -> "Changes":
        """The changes of record, observed and expected."""

    @abstractmethod
    def count_checks(self, params: Floats, some: "Some") -> dict[str, pd.DataFrame]:
        """The tables of the checks that count events, by kind."""

    @abstractmethod
    def cells(self, other: "PanelEngine[Setup]", params: Floats, by: Hashable | None, /) -> pd.DataFrame:
        """The Pearson-type test's cells for this model on its own or on simulated data. Its own set their limits."""

    @property
    @abstractmethod
    def states(self) -> list[Any]: ...

    @property
    @abstractmethod
    def moves(self) -> list[tuple[int, int, str]]:
        """Each possible transition: its source, its target, and the block of its intensity."""

    @property
    def stand_ins(self) -> Mapping[str, str]:
        """For a block that the model may lack, the one that then serves."""
        return {}

    @property
    def rates(self) -> list[str]:
        return [name for name, block in self.layout.blocks.items() if block.is_rate]

    @property
    def proportional(self) -> list[str]:
        """The intensities whose covariates act on the hazard."""
        return self.rates

    def acting(self, off: Collection[str]) -> list[Block]:
        """The blocks that still move people when these are held at 0."""
        names = [each for name in self.rates if name not in off for each in (name, *self.ratios_of(name))]
        return [self.layout.blocks[name] for name in names]

    def ratios_of(self, name: str) -> dict[str, tuple[float, float]]:
        """The blocks that multiply a rate, each after one time and until another."""
        return {}

    def in_the_long_run(self, off: Collection[str]) -> tuple[list[str], Callable[[Floats], Floats]]:
        """What to hold off so that the same ends are reached soonest, and by what that divides each state's time."""
        return list(off), lambda params: np.ones(len(self.states))

    def exchangeable(self) -> list[tuple[str, str]]:
        """Pairs of rates into and out of a state that is never seen. Either may be the slow one."""
        return []

    def exchanged(self, params: Floats, one: str, other: str) -> Floats:
        """The parameters with two rates exchanged: whole if they are of one form, and otherwise only their levels."""
        first, second = (np.flatnonzero(np.isin(self.names, self.layout.blocks[name].names)) for name in (one, other))
        twin = params.copy()
        if len(first) == len(second) and (self.positive[first] == self.positive[second]).all():
            twin[first] = params[second]
            twin[second] = params[first]
        elif self.layout.blocks[one].design and self.layout.blocks[other].design:
            level = {name: float(self.layout.at_means(name) @ params) for name in (one, other)}
            start = self._constant_start({one: level[other], other: level[one]})
            twin[first] = start[first]
            twin[second] = start[second]
        return twin

    def twins(self, estimate: Estimate) -> list[Floats]:
        found = [estimate.params]
        for params in found:  # it grows as it is read, since a chain of unseen states has many orders
            for twin in (self.exchanged(params, *pair) for pair in self.exchangeable()):
                if len(found) < _MOST_TWINS and not any(np.allclose(twin, each) for each in found):
                    found.append(twin)
        return [*found[1:], *super().twins(estimate)]

    def plans(self, histories: Histories) -> dict[str, Plan]:
        return self._plans(self.recipe, histories)

    def columns_read(self) -> dict[Hashable, Bools]:
        """The covariates and flags, each with the rows on which the likelihood reads it."""
        reads = dict(self._flag_reads(self.recipe, self.histories))
        for name, plan in self.plans(self.histories).items():
            for variable in self.layout.blocks[name].variables:
                reads[variable] = reads.get(variable, False) | plan.read
        return reads

    def endings(self) -> Endings:
        histories = self.histories
        rank = self._records(self.recipe, histories.frame[self.recipe.outcome].iloc[:1])[1]
        return Endings(rank[histories.record[histories.last]] > 0, np.zeros(len(histories.time), dtype=bool), {})

    @classmethod
    def sorted_rows(cls, recipe: Recipe, data: pd.DataFrame) -> Histories:
        record, rank = cls._records(recipe, columns.column(data, recipe.outcome, "The formula"))
        return sort_histories(data, recipe.subject, recipe.time, recipe.outcome, record, rank, recipe.missing)

    @classmethod
    def read(cls, recipe: Recipe, data: Any, settle: Settle) -> Self:
        """``settle`` completes the recipe, from the sorted rows or from a sample of them."""
        if columns.is_dask(data):
            return read_shards(cls, recipe, data, settle)
        histories = cls.sorted_rows(recipe, data)
        recipe = settle(recipe, histories)
        return cls._from_prepared(recipe, cls.prepared(recipe, histories))

    @classmethod
    def _completed(cls, recipe: Recipe, histories: Histories) -> Prepared:
        plans = cls._plans(recipe, histories)
        given = len(histories.time)
        histories, copies = complete_cases(recipe, histories, cls._flag_reads(recipe, histories), plans)
        histories, continuous = cls._finish_rows(recipe, histories)
        plans = plans if len(histories.time) == given else cls._plans(recipe, histories)
        facts = cls._describe(recipe, histories, copies, continuous)
        return Prepared(Cohort(histories, copies, {}, continuous), facts, plans, {})

    @classmethod
    def prepared(cls, recipe: Recipe, histories: Histories) -> Prepared:
        cohort, facts, plans, _ = cls._completed(recipe, histories)
        if absent := recipe.baselines.keys() - plans.keys():
            raise ValueError(f"baseline names {min(absent)!r}, but the data have none of those events. Leave it out.")
        events = {name: cls._event_rows(recipe, cohort.histories, name) for name in recipe.baselines}
        return Prepared(cohort, facts, plans, events)

    @classmethod
    def _from_prepared(cls, recipe: Recipe, prepared: Prepared) -> Self:
        cohort, facts, plans, events = prepared
        histories = cohort.histories
        blocks = []
        patterns = {}
        for name, plan in plans.items():
            block, found = fit_block(name, plan, recipe, histories)
            if name in recipe.baselines:
                times = histories.time[events[name]]
                copies = cohort.copies[histories.subject[events[name]]]
                block = replace(
                    block, baseline=recipe.baselines[name].bind(name, facts.span, times, copies.astype(np.int64))
                )
            blocks.append(block)
            if found is not None:
                patterns[name] = found
        engine = cls(recipe, blocks, facts, replace(cohort, patterns=patterns))
        engine.check_histories()
        return engine

    def remade(self, recipe: Recipe) -> Self:
        """Another model of the same subjects, who have been warned of already."""
        kind = type(self)
        with collected():
            if not self.sharded:
                return kind._from_prepared(recipe, kind.prepared(recipe, self.histories))
            return engine_of(
                kind, recipe, self.sharded.engines.then(lambda each: kind.prepared(recipe, each.histories))
            )

    @classmethod
    def _describe(cls, recipe: Recipe, histories: Histories, copies: Floats, continuous: Bools | None) -> Facts:
        labels = cls.record_labels(recipe)
        first = float(histories.time.min())
        span = Span(first if recipe.setup.origin is None else recipe.setup.origin, first, float(histories.time.max()))
        counts: dict[str, float] = {}
        for label, count in zip(labels, np.bincount(histories.record, copies[histories.subject]), strict=False):
            counts[label] = counts.get(label, 0.0) + float(count)
        gaps = histories.gap[histories.gap > 0]
        gap = float(np.median(gaps[:: len(gaps) // 4096 + 1])) if len(gaps) else (span.last - span.origin) / 50 or 1.0
        person_time = float((copies * (histories.time[histories.last] - histories.time[histories.first])).sum())
        marks = cls._marks(recipe, histories) * 2
        digest = histories.fingerprint(marks if continuous is None else marks + continuous)
        rows = float((copies * histories.lengths).sum())
        return Facts(span, float(copies.sum()), rows, histories.dropped, counts, gap, person_time, digest)

    def respecified(self, formulas: Mapping[str, str]) -> Self:
        """The model with other formulas in these blocks, on exactly the same subjects."""
        recipe = replace(self.recipe, settings={**self.recipe.settings, **formulas})
        if self.sharded:
            return self.remade(recipe)
        plans = self._plans(recipe, self.histories)
        blocks = dict(self.layout.blocks)
        patterns = {}
        for name in formulas:
            block, found = fit_block(name, plans[name], recipe, self.histories)
            blocks[name] = replace(block, baseline=blocks[name].baseline)
            patterns[name] = found
        cohort = replace(self.cohort, patterns={**self.cohort.patterns, **patterns})  # type: ignore[dict-item]
        return type(self)(recipe, list(blocks.values()), self.facts, cohort)

    def on(self, data: columns.AnyFrame | None) -> Self:
        """This very model, with its coding of factors and splines, on other subjects. Weights are optional there."""
        if data is None:
            return self
        frame = checked_frame(data)
        recipe = self.recipe
        blocks = self.layout.blocks
        absent = {role: None for role in ("freq_weights", "sampling_weights") if getattr(recipe, role) not in frame}
        recipe = replace(recipe, **absent)  # type: ignore[arg-type]
        histories = self.sorted_rows(recipe, frame)
        for variable in (variable for block in blocks.values() for variable in block.variables):
            columns.column(frame, variable, "A formula")
        cohort, facts, plans, _ = self._completed(recipe, histories)
        self.check_times(facts.span.first, entering=True)
        patterns = {
            name: apply_block(each, plans[name], cohort.histories) for name, each in blocks.items() if each.design
        }
        engine = type(self)(recipe, list(blocks.values()), facts, replace(cohort, patterns=patterns))
        unseen = [label for label in facts.counts if not self.facts.counts.get(label)]
        refuse_impossible(engine, engine._neutral_start(), self._impossible_hint, unseen)
        return engine

    def check_times(self, earliest: float, *, entering: bool) -> None:
        origin = self.recipe.setup.origin
        if entering and origin is not None and earliest < origin:
            raise ValueError(
                f"The model starts at time {origin:g}, so it says nothing of {earliest:g}. Use later times."
            )
        for block in self.layout.blocks.values():
            if block.baseline and block.baseline.needs_positive_time and earliest < 0:
                raise ValueError(f"{block.baseline!r} on {block.name} is undefined at the negative time {earliest:g}.")

    def _neutral_start(self) -> Floats:
        rate = -np.log(50 * self.facts.typical_gap)
        wide = {name: 1e100 for name, block in self.layout.blocks.items() if block.link}  # so that no value is absurd
        return self._constant_start(dict.fromkeys(self.rates, rate), wide)

    def check_histories(self) -> None:
        variables = list(dict.fromkeys(variable for block in self.acting(()) for variable in block.variables))
        warn_of_ambiguous_ties(self.histories, variables)
        refuse_impossible(self, self._neutral_start(), self._impossible_hint)

    def state(self) -> dict[str, Any]:
        return self.state_without_data() if self.sharded else self._state_with(self.facts, self._held)

    def state_without_data(self) -> dict[str, Any]:
        return self._state_with(replace(self.facts, advancing=self.advancing, last_entry=self.last_entry), None)

    def _state_with(self, facts: Facts, cohort: object) -> dict[str, Any]:
        return {"recipe": self.recipe, "blocks": list(self.layout.blocks.values()), "facts": facts, "cohort": cohort}

    @cached_property
    def advancing(self) -> tuple[str, ...]:
        """The rates' covariates that advance with time."""
        if not self.has_data:
            return self.facts.advancing
        variables = dict.fromkeys(each for name in self.rates for each in self.layout.blocks[name].variables)
        return advancing_columns(self.at_hand.histories, variables)

    @property
    def last_entry(self) -> float | None:
        if not self.has_data:
            return self.facts.last_entry
        return float(self.at_hand.histories.time[self.at_hand.histories.first].max())

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self.state()), ()  # workers are sent none of what is cached

    @property
    def of_visits(self) -> list[Any]:
        """The covariates that say what is done at a visit, and so are no person's own."""
        return []

    @property
    def also_seen(self) -> list[Any]:
        """The columns beside the outcome whose values the model explains."""
        return []

    def planned(self, name: Any, rows: Ints) -> pd.Series:
        """One of those columns on a schedule that borrows these rows, where it says only what is to be measured."""
        return self.histories.frame[name].take(rows).reset_index(drop=True)

    def prior_targets(self) -> list[PriorTarget]:
        return panel_targets(self.at_hand)

    def starts(self) -> list[Floats]:
        return self.at_hand._starts()

    @cached_property
    def _block_predictors(self) -> dict[str, list[Predictor]]:
        designs = (
            self.sharded.probes if self.sharded else {name: rows for name, (rows, _) in self.cohort.patterns.items()}
        )
        return block_predictors(self.layout, designs, self.facts)

    def predictors(self) -> list[Predictor]:
        return [predictor for predictors in self._block_predictors.values() for predictor in predictors]

    def _constant_start(self, levels: Mapping[str, float], extras: Mapping[str, float] | None = None) -> Floats:
        return constant_start(self.layout, self._block_predictors, self.facts.span, levels, extras or {})

    def check_estimable(self, free: Bools) -> None:
        reasons = self.at_hand._unsupported()
        for name, plan in self.plans(self.at_hand.histories).items():
            if not plan.read.any():
                reasons.setdefault(name, "no row of the data bears on it")
        for name, block in self.layout.blocks.items():
            if name in reasons and free[np.isin(self.names, block.names)].any():
                raise ValueError(
                    f"There is nothing to estimate {name} from: {reasons[name]}. "
                    "Leave it out of the model, or hold it with ms.Fixed(value)."
                )

    def embed(self, small: Self, points: Floats) -> Floats | None:
        if self.sharded or small.sharded:
            return self.at_hand.embed(small.at_hand, points)
        if not (self.has_data and small.has_data):
            return None
        if small.recipe.setup.initial not in (self.recipe.setup.initial, "healthy") and not self._in_step(small):
            return None  # the two assumptions at entry are compared subject by subject
        pair = self._paired(small)
        return None if pair is None else embed_blocks(*pair, points, self.facts.span)

    def _in_step(self, other: Self) -> bool:
        return self.histories.ids.equals(other.histories.ids) and np.array_equal(
            self.histories.time, other.histories.time
        )

    def _paired(self, other: Self) -> tuple[Side, Side] | None:
        """The other model's blocks and this one's on the same rows, whatever the ids, order and weights of each."""
        if (theirs := other._moved_to(self)) is not None:
            return theirs._side(), self._side()
        if (mine := self._moved_to(other)) is not None:
            return other._side(), mine._side()
        rows = matching_rows(*self._marked(), *other._marked())
        return None if rows is None else (other._side().taken(rows), self._side())

    def _moved_to(self, other: Self) -> Self | None:
        """This model on the other's table, if that holds the same histories with the same covariates."""
        layout = {name: getattr(other.recipe, name) for name in ("outcome", "subject", "time", "freq_weights")}
        recipe = replace(self.recipe, **layout, missing="raise")
        try:
            moved = type(self)(recipe, list(self.layout.blocks.values()), self.facts, None).on(other.histories.frame)
        except ValueError:  # it lacks a column or a level
            return None
        digests = [each._side().fingerprint(*each._marked()) for each in (self, moved)]
        return moved if digests[0] == digests[1] else None

    @classmethod
    def _marks(cls, recipe: Recipe, histories: Histories) -> Ints:
        """All that is seen on each row, as a number that does not depend on the order of the states."""
        return label_marks(cls.record_labels(recipe))[histories.record]

    def _marked(self) -> tuple[Histories, Ints]:
        return self.histories, self._marks(self.recipe, self.histories)

    def _side(self) -> Side:
        return Side(self.layout, self.cohort.patterns, self.plans(self.histories), self.stand_ins)

    def clusters(self, groups: Any) -> Any:
        return self.sharded.clusters(groups) if self.sharded else cluster_numbers(self.histories, groups)

    def amend_simulated(self, frame: pd.DataFrame, copied: Ints) -> pd.DataFrame:
        """A last word on simulated rows, given the row of the data that each copies."""
        return frame


def label_marks(labels: Iterable[Any]) -> Ints:
    return np.array([zlib.crc32(str(label).encode()) for label in labels])
