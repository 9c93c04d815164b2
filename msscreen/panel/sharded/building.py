"""A model's engine from shards. Every check of a row is made on them all, and so is all that a formula learns."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints
from msscreen.data import columns
from msscreen.data.histories import Histories
from msscreen.exceptions import collected
from msscreen.fitting.coordinates import probe_rows
from msscreen.formula.baselines import Span
from msscreen.formula.blocks import Block
from msscreen.formula.design import Design, fit_design
from msscreen.formula.formula import Fixed, terms_of
from msscreen.formula.recipe import Recipe
from msscreen.formula.weighting import RowWeights
from msscreen.panel.cohort import (
    Cohort,
    Facts,
    Prepared,
    apply_block,
    blank_block,
    design_sums,
    fit_block,
    variables_of,
)
from msscreen.panel.sharded.cohort import ShardedCohort
from msscreen.panel.sharded.sampling import Drawn, draw_sample
from msscreen.panel.sharded.shards import Shards

if TYPE_CHECKING:
    from msscreen.panel.engine import PanelEngine

AnyEngine = TypeVar("AnyEngine", bound="PanelEngine[Any]")
Settle = Callable[[Recipe, Histories], Recipe]


class Counted(NamedTuple):
    """Distinct rows, and how much each counts."""

    frame: pd.DataFrame
    copies: Floats
    weight: Floats

    def distinct(self) -> "Counted":
        number, first = columns.distinct_in(self.frame)
        return Counted(self.frame.iloc[first], *(np.bincount(number, each).astype(np.float64) for each in self[1:]))

    @classmethod
    def of_all(cls, parts: list["Counted"]) -> "Counted":
        frames, *counts = zip(*[each for each in parts if len(each.frame)] or parts, strict=True)
        return cls(pd.concat(frames, ignore_index=True), *map(np.concatenate, counts)).distinct()


def _counted(cohort: Cohort, frame: pd.DataFrame, rows: Bools | Ints) -> Counted:
    subject = cohort.histories.subject[rows]
    return Counted(frame, cohort.copies[subject], cohort.histories.weight[subject]).distinct()


def _lessons(part: Prepared, name: str, recipe: Recipe, unread: bool) -> Counted:
    """The values that a formula learns from. A number that is a factor as it stands has nothing to teach."""
    histories = part.cohort.histories
    read = part.plans[name].read | unread
    codes = {factor.code for term in terms_of(name, str(recipe.settings[name])) for factor in term.factors}
    frame = histories.frame[variables_of(recipe, histories, name)].reset_index(drop=True)[read]
    for each in codes.intersection(frame.select_dtypes("number")):
        if not any(each in code for code in codes - {each}):
            frame = frame.assign(**{each: 0.0})
    return _counted(part.cohort, frame, read)


class _Undefined(ValueError):
    """A factor has no value for some rows, whose subjects only the shards can name."""


def _nobody(rows: Bools) -> NoReturn:
    raise _Undefined


def _learn(lessons: list[Counted], name: str, recipe: Recipe) -> tuple[Design, Floats] | None:
    """The design, and one of its rows."""
    frame, copies, weight = Counted.of_all(lessons)
    text = str(recipe.settings[name])
    weights = RowWeights.of(copies, weight)
    try:
        design = fit_design(name, text, frame, recipe.namespace, _nobody, weights).design
    except _Undefined:
        return None
    return design, design.matrix(frame.iloc[:1])[0]


def _event_times(part: Prepared, name: str) -> Counted:
    rows = part.events[name]
    return _counted(part.cohort, pd.DataFrame({"time": part.cohort.histories.time[rows]}), rows)


def _bind(events: list[Counted], name: str, recipe: Recipe, span: Span) -> Any:
    frame, copies, _ = Counted.of_all(events)
    return recipe.baselines[name].bind(name, span, frame["time"].to_numpy(), copies.astype(np.int64))


def _learnt(block: Block, recipe: Recipe, parts: Shards, span: Span, unread: bool) -> Block:
    name = block.name
    if name in recipe.baselines:
        block = replace(block, baseline=parts.then(_event_times, name).together(_bind, name, recipe, span))
    if isinstance(recipe.settings[name], Fixed):
        return block
    if not (found := parts.then(_lessons, name, recipe, unread).together(_learn, name, recipe)):
        parts.each(lambda part: fit_block(name, part.plans[name], recipe, part.cohort.histories) and None)
        raise ValueError(f"The formula for {name} is missing or infinite on some rows. Make its terms columns.")
    return replace(block, design=found[0], means=found[1])


def _with_patterns(part: Prepared, blocks: list[Block]) -> Prepared:
    histories = part.cohort.histories
    patterns = {each.name: apply_block(each, part.plans[each.name], histories) for each in blocks if each.design}
    return part._replace(cohort=replace(part.cohort, patterns=patterns))


def _spanned(part: Prepared) -> dict[str, tuple[Floats, float, Floats]]:
    """By block that it reads: the ``design_sums``, and rows that span the design."""
    return {
        name: (*design_sums(rows, number[read], part.cohort.histories, read), probe_rows(rows))
        for name, (rows, number) in part.cohort.patterns.items()
        if (read := part.plans[name].read).any()
    }


def _outline(part: Prepared, recipe: Recipe) -> tuple[Facts, list[Block], set[str], Floats]:
    histories = part.cohort.histories
    blocks = [blank_block(name, plan, recipe) for name, plan in part.plans.items()]
    sizes = np.array([len(histories.ids), len(histories.time), histories.weight.sum()])
    return part.facts, blocks, {name for name, plan in part.plans.items() if plan.read.any()}, sizes


def _all_facts(parts: list[Facts]) -> Facts:
    origins, firsts, lasts = zip(*(each.span for each in parts), strict=True)
    labels = dict.fromkeys(label for each in sorted(parts, key=lambda each: -len(each.counts)) for label in each.counts)
    added = ("subjects", "rows", "dropped", "person_time")
    sums: dict[str, Any] = {name: sum(getattr(each, name) for each in parts) for name in added}
    return replace(
        parts[0],
        span=Span(min(origins), min(firsts), max(lasts)),
        counts={label: sum(each.counts.get(label, 0.0) for each in parts) for label in labels},
        fingerprint=sum(each.fingerprint for each in parts) % 2**64,
        **sums,
    )


def _checked_engine(part: Prepared, kind: type[AnyEngine], recipe: Recipe, blocks: list[Block], facts: Facts) -> Any:
    engine = kind(recipe, blocks, facts, part.cohort)
    engine.check_histories()
    return engine


def engine_of(kind: type[AnyEngine], recipe: Recipe, parts: Shards, drawn: Drawn | None = None) -> AnyEngine:
    """From shards that are ``Prepared``. A sample that is ``drawn`` already serves, unless rows were dropped since."""
    each_facts, blanks, read, sizes = zip(*parts.each(_outline, recipe), strict=True)
    facts = _all_facts(list(each_facts))
    (units, rows, weight) = np.sum(sizes, axis=0)
    blocks = [_learnt(each, recipe, parts, facts.span, each.name not in set().union(*read)) for each in blanks[0]]
    parts = parts.then(_with_patterns, blocks)
    probes = {}
    spanned = parts.each(_spanned)
    for place, block in enumerate(blocks):
        if own := [each[block.name] for each in spanned if block.name in each]:
            totals, shares, samples = zip(*own, strict=True)
            probes[block.name] = np.unique(np.vstack(samples), axis=0)
            means = probes[block.name][0] if len(probes[block.name]) == 1 else np.sum(totals, axis=0) / sum(shares)
            blocks[place] = replace(block, means=means)
        elif block.design:
            probes[block.name] = block.means[None]
    drawn = drawn if drawn and drawn.out_of == rows else draw_sample(parts, attrgetter("cohort.histories"))
    with collected():
        sample = kind.prepared(recipe, kind.sorted_rows(recipe, drawn.frame))
    facts = replace(facts, typical_gap=sample.facts.typical_gap)
    engines = parts.then(_checked_engine, kind, recipe, blocks, facts)
    cohort = _with_patterns(sample, blocks).cohort
    scale = weight / facts.subjects
    return kind(recipe, blocks, facts, ShardedCohort(engines, cohort, probes, int(units), int(rows), scale))


def read_shards(kind: type[AnyEngine], recipe: Recipe, data: Any, settle: Settle) -> AnyEngine:
    parts = Shards.of(data, recipe.subject).then(lambda frame: kind.sorted_rows(recipe, frame))
    drawn = draw_sample(parts, lambda histories: histories)
    with collected():
        sample = kind.sorted_rows(recipe, drawn.frame)
    try:
        settled = settle(recipe, sample)
    except ValueError as error:
        raise parts.explain(error, lambda histories: settle(recipe, histories)) from None
    parts = parts.then(lambda histories: kind.prepared(settled, histories))
    return engine_of(kind, settled, parts, drawn)
