"""From a recipe and a table to the data that a panel model holds."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen._storage import storable
from msscreen.data.columns import distinct_in
from msscreen.data.histories import Histories, require, subject_weights
from msscreen.exceptions import DataWarning, warn
from msscreen.formula.baselines import Piecewise, Span
from msscreen.formula.blocks import Block, check_size
from msscreen.formula.design import Draft, fit_design
from msscreen.formula.formula import Fixed, resolve_names
from msscreen.formula.recipe import Recipe
from msscreen.formula.weighting import RowWeights
from msscreen.panel.sample import Sample

Patterns = tuple[Floats, Ints]

_WIDE = 50  # columns: a design that is costly enough to count the whole model's parameters first


class Plan(NamedTuple):
    """A block before its formula has met the data."""

    is_rate: bool
    read: Bools  # the rows whose covariates the likelihood reads
    extra: str | None = None
    steps: Piecewise | None = None
    link: str | None = None
    unit: float = 1.0


@storable
@dataclass(frozen=True)
class Cohort:
    histories: Histories  # its weights are the product of both kinds
    copies: Floats  # (subjects,): the frequency weights alone
    patterns: dict[str, Patterns]
    continuous: Bools | None

    @property
    def units(self) -> int:
        return len(self.copies)

    @property
    def rows(self) -> int:
        return len(self.histories.time)

    @property
    def weight_scale(self) -> float:
        return float(self.histories.weight.sum() / self.copies.sum())

    def sample(self) -> Sample:
        held = self.histories
        return Sample(
            held.start, held.time, held.record, held.weight, self.patterns, self.continuous, self.weight_scale
        )

    def take(self, subjects: Ints) -> "Cohort":
        sample = self.sample().take(subjects, self.histories.weight[subjects])
        return Cohort(self.histories.take(subjects), self.copies[subjects], dict(sample.patterns), sample.continuous)

    def weighted(self, weight: Floats, copies: Floats) -> "Cohort":
        return replace(self, histories=replace(self.histories, weight=weight), copies=copies)


@storable
@dataclass(frozen=True)
class Facts:
    """What is known of the data once they are gone. None of it is about any one subject."""

    span: Span
    subjects: float
    rows: float
    dropped: int
    counts: dict[str, float]  # of each kind of record
    typical_gap: float
    person_time: float
    fingerprint: int
    # These two are worked out when the data are removed.
    advancing: tuple[str, ...] = ()
    last_entry: float | None = None


class Prepared(NamedTuple):
    """Checked histories that have yet to meet the formulas."""

    cohort: Cohort
    facts: Facts
    plans: dict[str, Plan]
    events: dict[str, Bools]  # by block with a baseline: the rows that bear on when its events happen


def variables_of(recipe: Recipe, histories: Histories, block: str) -> list[str]:
    setting = recipe.settings[block]
    if isinstance(setting, Fixed):
        return []
    return resolve_names(block, setting, histories.frame.columns, recipe.namespace)[0]


def filled(recipe: Recipe, histories: Histories, block: str) -> Bools:
    """The rows that have a value for every covariate of a block."""
    return np.asarray(histories.frame[variables_of(recipe, histories, block)].notna().to_numpy().all(axis=1))


def complete_cases(
    recipe: Recipe, histories: Histories, reads: Mapping[Hashable, Bools], plans: Mapping[str, Plan]
) -> tuple[Histories, Floats]:
    """Apply ``missing`` to all that the likelihood reads, and attach the weights. Also returns the frequencies."""
    reads = dict(reads)
    histories = replace(histories, weight=np.ones(len(histories.ids)))
    for name, plan in plans.items():
        for variable in variables_of(recipe, histories, name):
            reads[variable] = reads.get(variable, False) | plan.read
    histories = require(histories, reads, recipe.missing)
    if recipe.sampling_weights is not None:
        histories, weight = subject_weights(histories, recipe.sampling_weights, "sampling_weights", recipe.missing)
        histories = replace(histories, weight=weight)
    if recipe.freq_weights is None:
        return histories, histories.weight if recipe.sampling_weights is None else np.ones(len(histories.ids))
    histories, copies = subject_weights(histories, recipe.freq_weights, "freq_weights", recipe.missing)
    return replace(histories, weight=histories.weight * copies), copies


def _describer(histories: Histories, read: Bools) -> Callable[[Bools], str]:
    def describe(wrong: Bools) -> str:
        return histories.named(np.isin(np.arange(len(histories.ids)), histories.subject[read][wrong]))

    return describe


def _on_every_row(number: Ints, read: Bools) -> Ints:
    """Rows that are not read take the pattern of the last one that is, which changes nothing."""
    if not number.any():
        return np.zeros(len(read), dtype=np.int32)
    return np.repeat(number.astype(np.int32), np.diff(np.flatnonzero(read)[1:], prepend=0, append=len(read)))


def _draft(name: str, recipe: Recipe, histories: Histories, read: Bools, weights: RowWeights | None) -> Draft:
    frame = histories.frame[variables_of(recipe, histories, name)].reset_index(drop=True)[read]
    return fit_design(name, str(recipe.settings[name]), frame, recipe.namespace, _describer(histories, read), weights)


def _row_weights(recipe: Recipe, histories: Histories, read: Bools) -> RowWeights | None:
    if recipe.freq_weights is None and recipe.sampling_weights is None:
        return None
    copies = np.ones(len(histories.ids))
    if recipe.freq_weights is not None:
        copies = subject_weights(histories, recipe.freq_weights, "freq_weights", recipe.missing)[1]
    subject = histories.subject[read]
    return RowWeights.of(copies[subject], histories.weight[subject])


def _columns_of_others(name: str, recipe: Recipe, histories: Histories) -> int:
    count = 0
    for other, setting in recipe.settings.items():
        if other != name and isinstance(setting, str):
            with suppress(ValueError):  # it is judged in its turn, on the rows that it reads
                count += len(_draft(other, recipe, histories, filled(recipe, histories, other), None).design.names)
    return count


def blank_block(name: str, plan: Plan, recipe: Recipe) -> Block:
    """One with no design yet."""
    fixed = setting.value if isinstance(setting := recipe.settings[name], Fixed) else 0.0
    return Block(name, plan.is_rate, fixed=fixed, extra=plan.extra, steps=plan.steps, link=plan.link, unit=plan.unit)


def design_sums(rows: Floats, number: Ints, histories: Histories, read: Bools | Ints) -> tuple[Floats, float]:
    """The design's rows that are ``read``, summed so that each subject counts by her weight; and the whole weight."""
    subject = histories.subject[read]
    with np.errstate(divide="ignore"):
        share = np.bincount(
            number, (histories.weight / np.bincount(subject, minlength=len(histories.ids)))[subject], len(rows)
        )
    return np.einsum("i,ij->j", share, rows), float(share.sum())


def fit_block(name: str, plan: Plan, recipe: Recipe, histories: Histories) -> tuple[Block, Patterns | None]:
    block = blank_block(name, plan, recipe)
    if isinstance(recipe.settings[name], Fixed):
        return block, None
    read = plan.read if plan.read.any() else np.ones_like(plan.read)  # fit() will say that nothing is read
    draft = _draft(name, recipe, histories, read, _row_weights(recipe, histories, read))
    if (width := len(draft.design.names)) > _WIDE:
        check_size(width + _columns_of_others(name, recipe, histories))
    design, rows, number = draft.built()
    means = rows[0] if len(rows) == 1 else np.divide(*design_sums(rows, number, histories, read))
    return replace(block, design=design, means=means), (rows, _on_every_row(number, read))


def apply_block(block: Block, plan: Plan, histories: Histories) -> Patterns:
    """A fitted block's patterns on other data."""
    assert block.design is not None
    if not plan.read.any():
        return block.means[None], np.zeros(len(plan.read), dtype=np.int32)
    frame = histories.frame[block.variables].reset_index(drop=True)[plan.read]
    alike, first = distinct_in(frame)
    rows, number = block.design.patterns(
        frame.iloc[first], lambda wrong: _describer(histories, plan.read)(wrong[alike])
    )
    return rows, _on_every_row(number[alike], plan.read)


def warn_of_ambiguous_ties(histories: Histories, columns: list[Any]) -> None:
    """Rows at one time may come in any order, unless they disagree on what holds afterwards."""
    tied = (histories.gap == 0) & (histories.time < histories.time[histories.last][histories.subject])
    tied[histories.first] = False
    rows = np.flatnonzero(tied)
    if not len(rows) or not columns:
        return
    later, earlier = (histories.frame[columns].iloc[each].astype(object) for each in (rows, rows - 1))
    differ = later.to_numpy(dtype=object, na_value=None) != earlier.to_numpy(dtype=object, na_value=None)
    if (rows := rows[(differ & earlier.notna().to_numpy()).any(axis=1)]).size:
        subjects = np.isin(np.arange(len(histories.ids)), histories.subject[rows])
        warn(
            f"Rows that share a time disagree on an intensity's covariates, for {histories.named(subjects)}. The row "
            "listed last holds for the next interval, so the order of rows matters. Give such rows the same values.",
            DataWarning,
        )
