"""What the two models of individual histories share."""

import zlib
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.base.engine import Engine
from msscreen.data import columns
from msscreen.data.histories import Histories, checked_frame, sort_histories
from msscreen.fitting.coordinates import Predictor
from msscreen.fitting.objective import Objective
from msscreen.panel.advancing import advancing_columns
from msscreen.panel.calibration import Calibrations
from msscreen.panel.clusters import cluster_numbers
from msscreen.panel.cohort import Cohort, Facts, Plan, apply_block, complete_cases, fit_block, warn_of_ambiguous_ties
from msscreen.panel.decoding import Decoded
from msscreen.panel.handles import panel_handles
from msscreen.panel.likelihood import PanelLikelihood
from msscreen.panel.nesting import Side, embed_blocks, matching_rows
from msscreen.panel.sample import Sample
from msscreen.panel.simulation import Simulated
from msscreen.panel.starting_values import block_predictors, constant_start
from msscreen.spec.baselines import Span
from msscreen.spec.blocks import Block, Layout
from msscreen.spec.recipe import Recipe

if TYPE_CHECKING:
    from msscreen.panel.expected import Changes

Setup = TypeVar("Setup")  # the assumptions that are not blocks

# Takes each case's designs, start and duration, and the blocks to hold at 0, as ``PanelEngine.transitions`` does.
Ahead = Callable[[Mapping[str, Floats], Floats, Floats, Collection[str]], Callable[[Floats], Floats]]


class Endings(NamedTuple):
    """How events cut the histories short."""

    ended: Bools  # (subjects,): but for an event, she would have been followed for longer
    unplanned: Bools  # (rows,): an event's own row, which must not be taken for a visit
    stopping: Mapping[Any, float]  # by outcome that the model itself would follow further, the chance that it is not


class PanelEngine(Engine, Generic[Setup]):
    _likelihood_class: ClassVar[type[PanelLikelihood]]
    _impossible_hint: ClassVar[str]

    def __init__(self, recipe: Recipe, blocks: list[Block], facts: Facts, cohort: Cohort | None) -> None:
        self.recipe, self.facts, self._held = recipe, facts, cohort
        self.setup: Setup = recipe.setup
        self.weighted = recipe.sampling_weights is not None
        self.has_data = cohort is not None
        layout, units = Layout(blocks), 0 if cohort is None else len(cohort.copies)
        super().__init__(layout, layout.positive, str(recipe.outcome), recipe.time, units, round(facts.subjects))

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
    def forecast(self, t: Floats) -> Callable[[Floats], Floats]:
        """A function from parameters to the state probabilities (subjects, times, states) after each last row."""

    @abstractmethod
    def changes(self, params: Floats) -> "Changes":
        """The changes of record, observed and expected."""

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
    def from_histories(cls, recipe: Recipe, histories: Histories) -> Self:
        plans, given = cls._plans(recipe, histories), len(histories.time)
        histories, copies = complete_cases(recipe, histories, cls._flag_reads(recipe, histories), plans)
        histories, continuous = cls._finish_rows(recipe, histories)
        plans = plans if len(histories.time) == given else cls._plans(recipe, histories)
        facts = cls._describe(recipe, histories, copies, continuous)
        if absent := recipe.baselines.keys() - plans.keys():
            raise ValueError(f"baseline names {min(absent)!r}, but the data have none of those events. Leave it out.")
        blocks, patterns = [], {}
        for name, plan in plans.items():
            block, found = fit_block(name, plan, recipe, histories)
            if name in recipe.baselines:
                rows = cls._event_rows(recipe, histories, name)
                events = histories.time[rows], copies[histories.subject[rows]].astype(np.int64)
                block = replace(block, baseline=recipe.baselines[name].bind(name, facts.span, *events))
            blocks.append(block)
            if found is not None:
                patterns[name] = found
        engine = cls(recipe, blocks, facts, Cohort(histories, copies, patterns, continuous))
        engine._check_histories()
        return engine

    @classmethod
    def _describe(cls, recipe: Recipe, histories: Histories, copies: Floats, continuous: Bools | None) -> Facts:
        labels, first = cls.record_labels(recipe), float(histories.time.min())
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
        plans, blocks, patterns = self._plans(recipe, self.histories), dict(self.layout.blocks), {}
        for name in formulas:
            block, found = fit_block(name, plans[name], recipe, self.histories)
            blocks[name], patterns[name] = replace(block, baseline=blocks[name].baseline), found
        cohort = replace(self.cohort, patterns={**self.cohort.patterns, **patterns})  # type: ignore[dict-item]
        return type(self)(recipe, list(blocks.values()), self.facts, cohort)

    def on(self, data: columns.AnyFrame | None) -> Self:
        """This very model, with its coding of factors and splines, on other subjects. Weights are optional there."""
        if data is None:
            return self
        frame = checked_frame(data)
        recipe, blocks = self.recipe, self.layout.blocks
        absent = {role: None for role in ("freq_weights", "sampling_weights") if getattr(recipe, role) not in frame}
        recipe = replace(recipe, **absent)  # type: ignore[arg-type]
        histories = self.sorted_rows(recipe, frame)
        for variable in (variable for block in blocks.values() for variable in block.variables):
            columns.column(frame, variable, "A formula")
        plans = self._plans(recipe, histories)
        histories, copies = complete_cases(recipe, histories, self._flag_reads(recipe, histories), plans)
        histories, continuous = self._finish_rows(recipe, histories)
        plans, facts = self._plans(recipe, histories), self._describe(recipe, histories, copies, continuous)
        self.check_times(facts.span.first, entering=True)
        patterns = {name: apply_block(each, plans[name], histories) for name, each in blocks.items() if each.design}
        engine = type(self)(recipe, list(blocks.values()), facts, Cohort(histories, copies, patterns, continuous))
        engine._refuse_impossible([label for label in facts.counts if not self.facts.counts.get(label)])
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

    def _check_histories(self) -> None:
        variables = list(dict.fromkeys(variable for block in self.acting(()) for variable in block.variables))
        warn_of_ambiguous_ties(self.histories, variables)
        self._refuse_impossible()

    def _refuse_impossible(self, unseen: Collection[str] = ()) -> None:
        """``unseen`` are the records of new data that the fitted data lacked."""
        likelihood, params = self.objective(), self._neutral_start()
        likelihood.tune(params)
        if (impossible := likelihood.values(params) == -np.inf).any():
            histories, labels = self.histories, self.record_labels(self.recipe)
            subject = int(np.argmax(impossible))
            rows = histories.first[subject] + np.arange(_possible_rows(likelihood, params, subject) + 1)
            story = ", ".join(f"{labels[histories.record[row]]} at {histories.time[row]:.10g}" for row in rows[-6:])
            hint = self._impossible_hint
            if new := sorted({labels[record] for record in histories.record[rows]}.intersection(unseen)):
                hint = f"The fitted data had no {listing(new)}: recode those rows, or refit with them. {hint}"
            raise ValueError(
                f"The model makes the history of {histories.named(impossible)} impossible. The first becomes so at the "
                f"row with index {listing(histories.frame.index[rows[-1:]])}, the last of these: "
                f"{'..., ' * (len(rows) > 6)}{story}. {hint}"
            )

    @property
    def cohort(self) -> Cohort:
        if self._held is None:
            raise ValueError(
                "This needs the data, which were removed (remove_data). Pass data, or fit the model again."
            )
        return self._held

    @property
    def histories(self) -> Histories:
        return self.cohort.histories

    def state(self) -> dict[str, Any]:
        blocks = list(self.layout.blocks.values())
        return {"recipe": self.recipe, "blocks": blocks, "facts": self.facts, "cohort": self._held}

    def state_without_data(self) -> dict[str, Any]:
        facts = replace(self.facts, advancing=self.advancing, last_entry=self.last_entry)
        return {**self.state(), "facts": facts, "cohort": None}

    @cached_property
    def advancing(self) -> tuple[str, ...]:
        """The rates' covariates that advance with time."""
        if not self.has_data:
            return self.facts.advancing
        variables = dict.fromkeys(each for name in self.rates for each in self.layout.blocks[name].variables)
        return advancing_columns(self.histories, variables)

    @property
    def last_entry(self) -> float | None:
        return float(self.histories.time[self.histories.first].max()) if self.has_data else self.facts.last_entry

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

    def sample(self) -> Sample:
        """A family adds to its patterns whatever is ``also_seen``."""
        return self.cohort.sample()

    @cached_property
    def likelihood(self) -> PanelLikelihood:
        return self._likelihood_class(self.layout, self.sample(), self.setup)

    def objective(self) -> PanelLikelihood:
        return copy(self.likelihood)

    @cached_property
    def _calibrations(self) -> Calibrations:
        return Calibrations(self.likelihood, self.geometry)

    def calibrated(self, params: Any) -> tuple[Objective, Floats]:
        if self.likelihood.exact:
            return super().calibrated(params)
        vector = self.vector(params)
        return self._calibrations.at(vector), vector

    def fitting_objective(self) -> tuple[Objective, float]:
        # The optimiser's tolerances assume weights of about 1.
        objective = self.objective()
        if (scale := objective.sample.weight_scale) != 1:
            objective = objective.on(replace(objective.sample, weight=objective.weight / scale, weight_scale=1.0))
        return objective, scale

    handles = panel_handles

    def effort(self) -> float:
        likelihood = self.objective().condensed()
        return len(likelihood.time) * likelihood.row_cost

    def copies(self) -> Floats:
        return self.cohort.copies

    @cached_property
    def _block_predictors(self) -> dict[str, list[Predictor]]:
        return block_predictors(self.layout, self.cohort.patterns, self.facts)

    def predictors(self) -> list[Predictor]:
        return [predictor for predictors in self._block_predictors.values() for predictor in predictors]

    def _constant_start(self, levels: Mapping[str, float], extras: Mapping[str, float] | None = None) -> Floats:
        return constant_start(self.layout, self._block_predictors, self.facts.span, levels, extras or {})

    def check_estimable(self, free: Bools) -> None:
        reasons = self._unsupported()
        for name, plan in self._plans(self.recipe, self.histories).items():
            if not plan.read.any():
                reasons.setdefault(name, "no row of the data bears on it")
        for name, block in self.layout.blocks.items():
            if name in reasons and free[np.isin(self.names, block.names)].any():
                raise ValueError(
                    f"There is nothing to estimate {name} from: {reasons[name]}. "
                    "Leave it out of the model, or hold it with ms.Fixed(value)."
                )

    def embed(self, small: Self, points: Floats) -> Floats | None:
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

    def clusters(self, groups: Any) -> Ints:
        return cluster_numbers(self.histories, groups)

    def amend_simulated(self, frame: pd.DataFrame, copied: Ints) -> pd.DataFrame:
        """A last word on simulated rows, given the row of the data that each copies."""
        return frame


def label_marks(labels: Iterable[Any]) -> Ints:
    return np.array([zlib.crc32(str(label).encode()) for label in labels])


def _possible_rows(likelihood: PanelLikelihood, params: Floats, subject: int) -> int:
    """How many rows of an impossible history come before the one that makes it so."""
    sample = likelihood.sample

    def impossible(count: int) -> bool:
        rows = sample.start[subject] + np.arange(count)
        patterns = {name: (design, number[rows]) for name, (design, number) in sample.patterns.items()}
        watched = None if sample.continuous is None else sample.continuous[rows]
        part = Sample(np.array([0, count]), sample.time[rows], sample.record[rows], np.ones(1), patterns, watched)
        opening = likelihood.on(part)
        opening.tune(params)
        return bool(opening.values(params)[0] == -np.inf)

    return bisect_left(range(1, sample.lengths[subject]), True, key=impossible)
