"""The hidden process of a panel model: its states and blocks, and what follows from them. It holds no record."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints
from msscreen._messages import Message
from msscreen.base.covariate_values import At, People
from msscreen.data.histories import Histories, require
from msscreen.formula.baselines import Baseline
from msscreen.formula.blocks import Block, Layout
from msscreen.formula.recipe import Recipe
from msscreen.inference.quantity import Quantity
from msscreen.panel.checks.expected import Changes, Subset
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.likelihood import PanelLikelihood
from msscreen.panel.sample import Sample
from msscreen.panel.scheme import Scheme, Setup
from msscreen.panel.subjects import Facts, Subjects

# Takes each case's designs, start and duration, and the blocks to hold at 0, as ``StateProcess.transitions`` does.
Transitions = Callable[[Mapping[str, Floats], Floats, Floats, Collection[str]], Callable[[Floats], Floats]]

_CEILING = 16.0  # a rate that has grown e**16 = 9 million times acts at once, so it is held there


class Decoded(NamedTuple):
    filtered: Floats  # (rows, states): given the history up to and including the row
    smoothed: Floats  # (rows, states): given all of it
    path: Ints  # (rows,): the likeliest sequence of states


class Simulated(NamedTuple):
    """Simulated histories, with an entry for each new row."""

    who: Ints  # its place among the subjects
    row: Ints  # of the data, which it copies
    time: Floats
    columns: dict[Any, Any]  # the outcome, and all else that is drawn

    def only(self, which: Any) -> "Simulated":
        columns = {name: values[which] for name, values in self.columns.items()}
        return Simulated(self.who[which], self.row[which], self.time[which], columns)


class Endings(NamedTuple):
    """How events cut the histories short."""

    ended: Bools  # (subjects,): but for an event, she would have been followed for longer
    unplanned: Bools  # (rows,): an event's own row, which must not be taken for a visit
    stopping: Mapping[Any, float]  # by outcome that the model itself would follow further, the chance that it is not


class StateProcess(ABC, Generic[Setup]):
    """A family's states, blocks and likelihood. A method that needs subjects is handed a cohort."""

    scheme_class: ClassVar[type[Scheme[Any]]]
    likelihood_class: ClassVar[type[PanelLikelihood]]

    def __init__(self, recipe: Recipe, blocks: Iterable[Block], facts: Facts) -> None:
        self.recipe = recipe
        self.setup: Setup = recipe.setup
        self.scheme: Scheme[Setup] = self.scheme_class(recipe)
        self.layout = Layout(blocks)
        self.facts = facts
        self.weighted = recipe.sampling_weights is not None

    def restated(self, recipe: Recipe, facts: Facts) -> Self:
        """The process with these very blocks, for another table."""
        return type(self)(recipe, self.layout.blocks.values(), facts)

    def learn_from(self, cohort: Cohort) -> None:
        """Work out the ``summaries``."""
        return

    @property
    def summaries(self) -> dict[str, Any]:
        """What it knows of the data beyond ``facts``: the constructor's further arguments, once they are gone."""
        return {}

    # The states, and the blocks that move people between them.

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

    @property
    def hazards(self) -> list[str]:
        """The blocks whose contrasts are log hazard ratios."""
        return [each for name in self.proportional for each in (name, *self.ratios_of(name))]

    def may_follow_time(self, name: str) -> bool:
        """Whether a rate's formula could read the time column."""
        return True

    def ratios_of(self, name: str) -> dict[str, tuple[float, float]]:
        """The blocks that multiply a rate, each after one time and until another."""
        return {}

    def acting(self, off: Collection[str]) -> list[Block]:
        """The blocks that still move people when these are held at 0."""
        names = [each for name in self.rates if name not in off for each in (name, *self.ratios_of(name))]
        return [self.layout.blocks[name] for name in names]

    # The likelihood.

    def sample_of(self, subjects: Subjects) -> Sample:
        """The arrays that the likelihood reads. A family adds to its patterns whatever is ``also_seen``."""
        return subjects.sample()

    def likelihood_of(self, sample: Sample) -> PanelLikelihood:
        return self.likelihood_class(self.layout, sample, self.setup)

    # Looking ahead.

    @abstractmethod
    def transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        """A function from parameters to probabilities (cases, from, to), with the blocks in ``off`` held at 0."""

    def in_the_long_run(self, off: Collection[str]) -> tuple[list[str], Callable[[Floats], Floats]]:
        """What to hold off so that the same ends are reached soonest, and by what that divides each state's time."""
        return list(off), lambda params: np.ones(len(self.states))

    def extrapolated(self, start: Floats, t: Floats) -> Layout:
        """The layout with which to look ``t`` ahead from ``start``, which may lie far beyond the data."""
        first = self.facts.span.first
        last = max(self.facts.span.last, float(start.max()))
        end = float((start + t).max())
        if not end - last > last - first > 0:
            return self.layout
        blocks = []
        for block in self.layout.blocks.values():
            if block.baseline and not block.baseline.stepwise:
                block = replace(block, baseline=Extrapolated(block.baseline, first, last, end))
            blocks.append(block)
        return Layout(blocks)

    def check_times(self, earliest: float, *, entering: bool) -> None:
        """Refuse a time of which the model says nothing."""
        origin = self.recipe.setup.origin
        if entering and origin is not None and earliest < origin:
            raise ValueError(
                f"The model starts at time {origin:g}, so it says nothing of {earliest:g}. Use later times."
            )
        for block in self.layout.blocks.values():
            if block.baseline and block.baseline.needs_positive_time and earliest < 0:
                raise ValueError(f"{block.baseline!r} on {block.name} is undefined at the negative time {earliest:g}.")

    def people(self, at: At) -> People:
        """The people whom a question is about."""
        return People(self.layout.blocks, self.recipe.time, at)

    @property
    def visit_columns(self) -> list[Any]:
        """The covariates that say what is done at a visit, and so are no person's own."""
        return []

    # Decoding.

    @abstractmethod
    def decode(self, cohort: LocalCohort, params: Floats) -> Decoded: ...

    @abstractmethod
    def forecast(self, cohort: LocalCohort, t: Floats) -> Quantity:
        """The state probabilities (subjects, times, states) at these times after each last row. The first is 0."""

    # Simulation.

    @abstractmethod
    def simulate(self, cohort: LocalCohort, params: Floats, rng: np.random.Generator, subjects: Ints) -> Simulated:
        """New histories for these of the cohort's subjects."""

    def amend_simulated(self, cohort: LocalCohort, frame: pd.DataFrame, copied: Ints) -> pd.DataFrame:
        """Correct the covariates of simulated rows. ``copied`` is each one's row in the data."""
        return frame

    def planned(self, histories: Histories, name: Any, rows: Ints) -> pd.Series:
        """A column that is ``also_seen``, on a schedule that borrows these rows. It says what is to be measured."""
        return histories.frame[name].take(rows).reset_index(drop=True)

    def endings(self, cohort: LocalCohort) -> Endings:
        histories = cohort.histories
        ended = self.scheme.rank[histories.record[histories.last]] > 0
        return Endings(ended, np.zeros(cohort.rows, dtype=bool), {})

    # Checks of fit.

    def with_events(self, cohort: LocalCohort) -> Bools:
        """The subjects who have any of the events that the checks of counts count."""
        return np.ones(cohort.units, dtype=bool)

    @abstractmethod
    def changes(self, cohort: LocalCohort, params: Floats) -> Changes:
        """The changes of record, observed and expected."""

    @abstractmethod
    def count_checks(self, cohort: Cohort, params: Floats, subset: Subset) -> dict[str, pd.DataFrame]:
        """The tables of the checks that count events, by the call that gives each."""

    @abstractmethod
    def cells(self, fitted: LocalCohort, cohort: LocalCohort, params: Floats, by: Hashable | None) -> pd.DataFrame:
        """The Pearson-type test's cells for a cohort. The ``fitted`` one sets their limits."""


@dataclass(frozen=True)
class Extrapolated(Baseline):
    """A baseline far beyond the data, where a rising hazard overflows and even cells miss the years that matter."""

    inner: Baseline
    first: float  # the times of the data and of the question's start
    last: float
    end: float
    far_reaching: ClassVar[bool] = True

    @property
    def needs_positive_time(self) -> bool:  # type: ignore[override]
        return self.inner.needs_positive_time

    @property
    def names(self) -> list[str]:
        return self.inner.names

    @property
    def breaks(self) -> tuple[float, ...]:
        length = self.last - self.first
        doublings = self.last + length * 2.0 ** np.arange(-1, np.log2((self.end - self.last) / length))
        return (*self.inner.breaks, *doublings.tolist())

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        log_curve, slopes = self.inner.log_curve(time, shape)
        near = self.inner.log_curve(np.linspace(self.first, self.last, 9)[1:], shape)[0].max()
        return np.minimum(log_curve, np.where(time > self.last, near + _CEILING, np.inf)), slopes


def without_future(process: StateProcess[Any], histories: Histories) -> Bools:
    """The subjects who, under ``missing="drop"``, lack a covariate for the time after their last rows."""
    variables = [variable for block in process.acting(()) for variable in block.variables]
    lacking = histories.frame[list(dict.fromkeys(variables))].iloc[histories.last].isna().to_numpy().any(axis=1)
    return np.asarray(lacking & (process.recipe.missing == "drop"))


def last_designs(
    process: StateProcess[Any], histories: Histories, names: Iterable[str], followed: Bools
) -> dict[str, Floats]:
    """The ``designs`` after the last row of each ``followed`` subject, which the likelihood never read."""
    layout = process.layout
    time = process.recipe.time
    blocks = [layout.blocks[name] for name in names if name in layout.blocks]
    read = np.zeros(len(histories.time), dtype=bool)
    read[histories.last[followed]] = True
    variables = dict.fromkeys(variable for block in blocks for variable in block.variables)
    for variable in variables:
        absent = histories.frame[variable].isna().to_numpy() & read
        if absent.any():
            raise ValueError(
                Message.of(
                    "Column {name!r} is missing on the last row of {subjects}. That row's covariates hold from then "
                    "on, so fill them in.",
                    name=variable,
                    subjects=histories.named(histories.any_row(absent)),
                )
            )
    frame = require(histories, dict.fromkeys(variables, read), "raise").frame[read]
    people = People(layout.blocks, time, frame[list(dict.fromkeys([*variables, time]))])
    return people.designs(block.name for block in blocks)
