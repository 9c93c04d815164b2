"""How a family of models reads a table: what each row records, and which rows each block's formula reads."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, listing, plain
from msscreen.data import columns
from msscreen.data.histories import Histories, require, sort_histories, subject_weights
from msscreen.formula.baselines import Span
from msscreen.formula.recipe import Recipe
from msscreen.panel.subjects import Facts, Plan, Subjects, variables_of

Setup = TypeVar("Setup")  # a family's assumptions that are not blocks

_ENOUGH_GAPS = 4096  # for their median


class Prepared(NamedTuple):
    """Checked histories, before or after they have met the formulas."""

    subjects: Subjects
    facts: Facts
    plans: dict[str, Plan]


class Scheme(ABC, Generic[Setup]):
    """The observation scheme of a recipe. It knows no parameter."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.setup: Setup = recipe.setup

    @property
    @abstractmethod
    def labels(self) -> list[str]:
        """What each code is called."""

    @property
    @abstractmethod
    def rank(self) -> Ints:
        """By code, its place among rows at one time, which is above 0 if it ends a history."""

    @abstractmethod
    def encode(self, outcome: pd.Series) -> Ints:
        """Each row's code, or -1 if it is missing."""

    @abstractmethod
    def plans(self, histories: Histories) -> dict[str, Plan]:
        """The blocks that these data call for."""

    @abstractmethod
    def finish_rows(self, histories: Histories) -> tuple[Histories, Bools | None]:
        """The histories with their codes checked and completed, and which rows were observed continuously."""

    @abstractmethod
    def flag_reads(self, histories: Histories) -> dict[Hashable, Bools]:
        """The columns other than covariates that the likelihood reads, each with the rows on which it does."""

    @abstractmethod
    def event_rows(self, histories: Histories, block: str) -> Bools:
        """The rows that bear on when a block's events happen, for placing a spline's knots."""

    @property
    def repeatable(self) -> int | None:
        """A code that ends a history, and yet may stand on several rows at one time."""
        return None

    @property
    def also_seen(self) -> list[Any]:
        """The columns beside the outcome whose values the model explains."""
        return []

    def check_designs(self, subjects: Subjects) -> None:
        """Refuse design rows that the likelihood cannot use."""
        return

    def marks(self, histories: Histories) -> Ints:
        """All that is seen on each row, as a number that does not depend on the order of the states."""
        return label_marks(self.labels)[histories.record]

    def sorted_rows(self, data: pd.DataFrame) -> Histories:
        recipe = self.recipe
        record = self.encode(columns.column(data, recipe.outcome, "The formula"))
        names = recipe.subject, recipe.time, recipe.outcome
        return sort_histories(data, *names, record, self.rank, recipe.missing, repeatable=self.repeatable)

    def prepare(self, histories: Histories) -> Prepared:
        """Sorted rows with missing values dealt with, weights attached and codes checked. There are no patterns yet."""
        given_rows = len(histories.time)
        plans = self.plans(histories)
        histories, freq_weights = self._complete_cases(histories, plans)
        histories, continuous = self.finish_rows(histories)
        if len(histories.time) != given_rows:
            plans = self.plans(histories)
        subjects = Subjects(histories, freq_weights, {}, continuous)
        return Prepared(subjects, self.describe(subjects), plans)

    def columns_read(self, histories: Histories, plans: dict[str, Plan]) -> dict[Hashable, Bools]:
        """The covariates and flags, each with the rows on which the likelihood reads it."""
        reads = dict(self.flag_reads(histories))
        for name, plan in plans.items():
            for variable in variables_of(self.recipe, histories, name):
                reads[variable] = reads.get(variable, False) | plan.read
        return reads

    def _complete_cases(self, histories: Histories, plans: dict[str, Plan]) -> tuple[Histories, Floats]:
        """The histories that ``missing`` leaves, with their weights; and their frequency weights alone."""
        recipe = self.recipe
        histories = replace(histories, weight=np.ones(len(histories.ids)))
        histories = require(histories, self.columns_read(histories, plans), recipe.missing)
        if recipe.sampling_weights is not None:
            histories, weight = subject_weights(histories, recipe.sampling_weights, "sampling_weights", recipe.missing)
            histories = replace(histories, weight=weight)
        if recipe.freq_weights is None:
            return histories, histories.weight if recipe.sampling_weights is None else np.ones(len(histories.ids))
        histories, freq_weights = subject_weights(histories, recipe.freq_weights, "freq_weights", recipe.missing)
        return replace(histories, weight=histories.weight * freq_weights), freq_weights

    def describe(self, subjects: Subjects) -> Facts:
        histories = subjects.histories
        freq_weights = subjects.freq_weights
        first = float(histories.time.min())
        origin = self.recipe.setup.origin
        span = Span(first if origin is None else origin, first, float(histories.time.max()))

        counts: dict[str, float] = {}
        by_code = np.bincount(histories.record, freq_weights[histories.subject])
        for label, count in zip(self.labels, by_code, strict=False):
            counts[label] = counts.get(label, 0.0) + float(count)

        gaps = histories.gap[histories.gap > 0]
        if len(gaps):
            typical_gap = float(np.median(gaps[:: len(gaps) // _ENOUGH_GAPS + 1]))
        else:
            typical_gap = (span.last - span.origin) / 50 or 1.0

        marks = self.marks(histories) * 2
        if subjects.continuous is not None:
            marks = marks + subjects.continuous
        follow_up = histories.time[histories.last] - histories.time[histories.first]
        return Facts(
            span=span,
            subjects=float(freq_weights.sum()),
            rows=float((freq_weights * histories.lengths).sum()),
            dropped=histories.dropped,
            counts=counts,
            typical_gap=typical_gap,
            person_time=float((freq_weights * follow_up).sum()),
            fingerprint=histories.fingerprint(marks),
        )


def label_marks(labels: Iterable[Any]) -> Ints:
    """A number for each label, which depends on its text alone."""
    return np.array([zlib.crc32(str(label).encode()) for label in labels])


def spellings(state: Any) -> list[Any]:
    """The ways to write a state, which may be a number in the data and text in the transitions, or the reverse."""
    return [state, str(state), as_state(str(state))]


def as_state(text: str) -> Any:
    for kind in (int, float):
        try:
            if str(kind(text)) == text and np.isfinite(kind(text)):
                return kind(text)
        except ValueError:
            pass
    return text


def place_of(argument: str, state: object, states: list[Any]) -> int:
    if isinstance(plain(state), bool) and str(state) not in states:  # or True would be the state 1
        raise ValueError(
            f"{argument} takes states, not {state}. Name them, as in [{states[-1]!r}]; "
            f"the transitions have: {listing(states, 20)}."
        )
    for spelling in spellings(plain(state)):
        if spelling in states:
            return states.index(spelling)
    raise ValueError(f"{argument} names the unknown state {state!r}. The transitions have: {listing(states, 20)}.")
