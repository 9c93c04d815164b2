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
from msscreen.data.histories import Histories, missing_values, report_missing, sort_histories, subject_weights
from msscreen.formula.baselines import Span
from msscreen.formula.recipe import Recipe
from msscreen.panel.imputation.holes import filled_in
from msscreen.panel.subjects import Facts, Plan, Subjects, groups_of, variables_of

Setup = TypeVar("Setup")  # a family's assumptions that are not blocks

_ENOUGH_GAPS = 4096  # for their median
_CUT_SHORT = "Kept the histories of {subjects} only up to their first missing value in {names}."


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

    @abstractmethod
    def usable_rows(self, histories: Histories) -> Bools:
        """The rows to keep when some lack a time or an outcome. It refuses if leaving those out would bias the fit."""

    @abstractmethod
    def unscored(self, histories: Histories, name: Hashable, rows: Bools) -> Histories:
        """The histories with nothing left, on these rows of their last visits, that needs the column ``name``.

        The time up to such a row must still count, since an event within it would have.
        """

    @abstractmethod
    def scored_at_entry(self, histories: Histories) -> Bools:
        """The subjects whose first visit would add to the likelihood even if they had no other."""

    @abstractmethod
    def check_plausible(self, subjects: Subjects) -> None:
        """Refuse histories that the model can read, but whose shape shows that they do not mean what it would read."""

    def up_to(self, histories: Histories, rows: Bools) -> Histories:
        """Each history as far as the visit of the first of these rows."""
        return histories.keep_rows(~histories.after(rows))

    def without_ending(self, histories: Histories, ids: pd.Index) -> Histories:
        """The histories, with any column that tells how they ended cleared for those ``ids`` who lost that row."""
        return histories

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

    def sorted_rows(self, data: pd.DataFrame, rank: Ints | None = None) -> Histories:
        recipe = self.recipe
        rank = self.rank if rank is None else rank
        record = self.encode(columns.column(data, recipe.outcome, "The formula"))
        names = recipe.subject, recipe.time, recipe.outcome
        histories = sort_histories(
            data, *names, record, rank, recipe.missing, repeatable=self.repeatable, usable=self.usable_rows
        )
        if len(histories.time) == len(data):
            return histories
        holed = (record < 0) | data[recipe.time].isna().to_numpy()
        return self.without_ending(histories, pd.Index(data[recipe.subject][holed]))

    def people_on_rows(self, histories: Histories) -> Floats:
        """How many people each row stands for, before the weights have been checked."""
        name = self.recipe.freq_weights
        if name is None:
            return np.ones(len(histories.time))
        values = columns.column(histories.frame, name, "freq_weights")
        return np.nan_to_num(columns.numbers(values, "Give freq_weights as numbers."))

    def prepare(self, histories: Histories) -> Prepared:
        """Sorted rows with missing values dealt with, weights attached and codes checked. There are no patterns yet."""
        given_rows = len(histories.time)
        plans = self.plans(histories)
        reads = self.columns_read(histories, plans)
        absent = missing_values(histories, reads, self.recipe.missing, self._imputable(histories, plans))
        if absent and self.recipe.missing == "drop":
            histories = self._until_missing(histories, absent)
        histories, freq_weights = self._weighted(histories)
        histories, continuous = self.finish_rows(histories)
        if absent or len(histories.time) != given_rows:
            plans = self.plans(histories)
        subjects = Subjects(histories, freq_weights, {}, continuous)
        if absent and self.recipe.missing == "impute":
            return self._with_stand_ins(subjects, plans)
        return Prepared(subjects, self.describe(subjects), plans)

    def _imputable(self, histories: Histories, plans: dict[str, Plan]) -> set[Hashable]:
        """The covariates, less any that also says what was seen on a row, or whose group a subject is in."""
        covariates: set[Hashable] = {each for name in plans for each in variables_of(self.recipe, histories, name)}
        groups = {each for name in plans for each in groups_of(self.recipe, name)}
        return covariates - {*groups, *self.flag_reads(histories), *self.also_seen}

    def _with_stand_ins(self, subjects: Subjects, plans: dict[str, Plan]) -> Prepared:
        """The subjects with every covariate filled in, and the counts of what that took."""
        given = subjects.histories
        histories, holes, carried = filled_in(given, self._absent(given))
        subjects = replace(subjects, histories=histories, holes=holes)
        people = subjects.freq_weights
        facts = replace(
            self.describe(subjects),
            imputed={str(name): float(people @ rows[given.first]) for name, rows in holes.items()},
            carried={str(name): float(people[given.subject] @ rows) for name, rows in carried.items() if rows.any()},
        )
        return Prepared(subjects, facts, plans)

    def columns_read(self, histories: Histories, plans: dict[str, Plan]) -> dict[Hashable, Bools]:
        """The covariates and flags, each with the rows on which the likelihood reads it."""
        reads = dict(self.flag_reads(histories))
        for name, plan in plans.items():
            for variable in (*variables_of(self.recipe, histories, name), *groups_of(self.recipe, name)):
                reads[variable] = reads.get(variable, False) | plan.read
        return reads

    def closed_by_missing(self, histories: Histories) -> Bools:
        """The subjects whose histories may have been cut short for a missing value."""
        if self.recipe.missing != "drop":
            return np.zeros(len(histories.ids), dtype=bool)
        names = list(self.columns_read(histories, self.plans(histories)))
        return np.asarray(histories.frame[names].iloc[histories.last].isna().any(axis=1), dtype=bool)

    def _absent(self, histories: Histories) -> dict[Hashable, Bools]:
        return missing_values(histories, self.columns_read(histories, self.plans(histories)), "drop")

    def _until_missing(self, given: Histories, absent: dict[Hashable, Bools]) -> Histories:
        """Each history up to its first missing value. Where it stops never depends on what happened then or later."""
        lacking = np.any(list(absent.values()), axis=0)
        cut = given.ids[given.any_row(lacking)]
        histories = self.up_to(given, lacking)  # which is enough for a value that holds until the next row
        for name in absent:
            rows = self._absent(histories).get(name)
            if rows is not None:
                histories = self.unscored(histories, name, rows)
        for name in absent:  # what is still needed bears on the time before its row
            rows = self._absent(histories).get(name)
            if rows is not None:
                histories = histories.keep_rows(~(rows | histories.after(rows)))
        followed = histories.time[histories.last] > histories.time[histories.first]
        empty = histories.ids.isin(cut) & ~followed & ~self.scored_at_entry(histories)
        histories = histories.keep_rows(~empty[histories.subject])
        return report_missing(given, self.without_ending(histories, cut), absent, _CUT_SHORT)

    def _weighted(self, histories: Histories) -> tuple[Histories, Floats]:
        """The histories with their weights; and their frequency weights alone."""
        recipe = self.recipe
        histories = replace(histories, weight=np.ones(len(histories.ids)))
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
