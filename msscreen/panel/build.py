"""From a recipe and a table to a process and a cohort, by steps that run on every shard."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints
from msscreen._messages import Message
from msscreen.data import columns
from msscreen.data.histories import Histories, checked_frame
from msscreen.fitting.coordinates import probe_rows
from msscreen.formula.ageing import course_key
from msscreen.formula.baselines import Baseline, Span
from msscreen.formula.blocks import Block, check_size
from msscreen.formula.design import Design, Draft, fit_design
from msscreen.formula.formula import Fixed, terms_of
from msscreen.formula.random_terms import split_random_terms
from msscreen.formula.recipe import Recipe
from msscreen.formula.weighting import RowWeights
from msscreen.panel.cohort import Cohort, LocalCohort, OneShard, Shards
from msscreen.panel.courses import ageing_of, course_patterns, values_read
from msscreen.panel.process import StateProcess
from msscreen.panel.scheme import Prepared, Scheme
from msscreen.panel.sharded.cohort import ShardedCohort
from msscreen.panel.sharded.dask_shards import DaskShards
from msscreen.panel.subjects import (
    Facts,
    Patterns,
    Plan,
    Subjects,
    apply_block,
    describer,
    design_sums,
    filled,
    on_every_row,
)

Process = TypeVar("Process", bound=StateProcess[Any])
Settle = Callable[[Recipe, Histories], Recipe]  # completes a recipe, from the sorted rows or from a sample of them

_WIDE = 50  # columns: a design that is costly enough to count the whole model's parameters first


def from_table(kind: type[Process], recipe: Recipe, data: Any, settle: Settle) -> tuple[Process, Cohort]:
    """The model of a pandas or Dask table."""
    scheme = kind.scheme_class(recipe)
    tables = DaskShards.of(data, recipe.subject) if columns.is_dask(data) else OneShard(data)
    histories = tables.then(scheme.sorted_rows)
    sample = histories.sampled(lambda own: own, scheme.sorted_rows)
    try:
        settled = settle(recipe, sample)
    except ValueError as error:
        raise histories.explain(error, lambda own: settle(recipe, own)) from None
    return from_histories(kind, settled, histories)


def from_histories(kind: type[Process], recipe: Recipe, histories: Shards) -> tuple[Process, Cohort]:
    """The model of shards that hold sorted rows."""
    scheme = kind.scheme_class(recipe)
    parts = histories.then(scheme.prepare)
    each_facts, each_blanks, each_read = zip(*parts.each(_outline, recipe), strict=True)
    if absent := recipe.baselines.keys() - {block.name for block in each_blanks[0]}:
        raise ValueError(f"baseline names {min(absent)!r}, but the data have none of those events. Leave it out.")
    sample = parts.sampled(attrgetter("subjects.histories"), lambda rows: scheme.prepare(scheme.sorted_rows(rows)))
    facts = replace(_all_facts(each_facts), typical_gap=sample.facts.typical_gap)

    blocks = []
    for block in each_blanks[0]:
        is_read = any(block.name in read for read in each_read)
        block, parts = _with_design(block, recipe, parts, sample, facts.span, is_read)
        blocks.append(_with_baseline(block, scheme, parts, facts.span))
    process = kind(recipe, blocks, facts)
    shards = parts.then(_checked_cohort, process)
    cohort = shards.value if isinstance(shards, OneShard) else _sharded_cohort(process, parts, shards, sample)
    process.learn_from(cohort)
    return process, cohort


def applied(process: Process, data: columns.AnyFrame) -> tuple[Process, LocalCohort]:
    """This very model, with its coding of factors and splines, on other subjects. Weights are optional there."""
    frame = checked_frame(data)
    roles = ("freq_weights", "sampling_weights")
    absent: dict[str, Any] = {role: None for role in roles if getattr(process.recipe, role) not in frame}
    recipe = replace(process.recipe, **absent)
    scheme = process.scheme_class(recipe)
    blocks = process.layout.blocks.values()
    histories = scheme.sorted_rows(frame)
    for variable in (variable for block in blocks for variable in block.variables):
        columns.column(frame, variable, "A formula")
    part = scheme.prepare(histories)
    kept = part.subjects.histories
    for name, rows in part.subjects.holes.items():
        template = "Column {name!r} has no value at entry for {subjects}. Only a fit imputes: fill it in for new data."
        raise ValueError(Message.of(template, name=name, subjects=kept.named(rows[kept.first])))
    process.check_times(part.facts.span.first, entering=True)
    other = process.restated(recipe, part.facts)
    return other, _checked_cohort(_with_patterns(part, process), other)


def with_new_values(part: Prepared, process: StateProcess[Any], changed: Collection[Any]) -> Prepared:
    """Rows in which some columns have ``changed``, with the patterns of the blocks that read those made again."""
    stale = [block for block in process.layout.blocks.values() if any(name in changed for name in block.variables)]
    kept = {name: each for name, each in part.subjects.patterns.items() if name not in {each.name for each in stale}}
    part = part._replace(subjects=replace(part.subjects, patterns=kept))
    for block in stale:
        part = _with_applied(part, block, process.setup.origin, True)
    return part


def with_pooled_means(copies: Sequence[tuple[Process, Cohort]]) -> Process:
    """The first copy's process, with the covariate means of them all."""
    each = [_blocks_with_own_means(*copy) for copy in copies]
    blocks = []
    for own in zip(*each, strict=True):
        ageing = own[0].ageing
        if ageing:
            ageing = replace(ageing, means=np.mean([block.ageing.means for block in own], axis=0))
        blocks.append(replace(own[0], means=np.mean([block.means for block in own], axis=0), ageing=ageing))
    process = copies[0][0]
    return type(process)(process.recipe, blocks, process.facts, **process.summaries)


def _blocks_with_own_means(process: StateProcess[Any], cohort: Cohort) -> list[Block]:
    """The blocks, whose means may be those of other data, with the means of a cohort that is in memory."""
    blocks = list(process.layout.blocks.values())
    if cohort.stored is None:
        return blocks
    plans = process.scheme.plans(cohort.stored.histories)
    parts = OneShard(Prepared(cohort.stored, process.facts, plans))
    return [_with_means(each, parts, bool(plans[each.name].read.any())) if each.design else each for each in blocks]


def _outline(part: Prepared, recipe: Recipe) -> tuple[Facts, list[Block], set[str]]:
    """A shard's facts, its blocks before they have designs, and the names of those that it reads."""
    blocks = [_blank_block(name, plan, recipe) for name, plan in part.plans.items()]
    return part.facts, blocks, {name for name, plan in part.plans.items() if plan.read.any()}


def _all_facts(parts: tuple[Facts, ...]) -> Facts:
    origins, firsts, lasts = zip(*(each.span for each in parts), strict=True)
    fullest_first = sorted(parts, key=lambda each: -len(each.counts))
    labels = dict.fromkeys(label for each in fullest_first for label in each.counts)
    staged = dict.fromkeys(label for each in fullest_first for label in each.by_stage)
    return replace(
        parts[0],
        span=Span(min(origins), min(firsts), max(lasts)),
        subjects=sum(each.subjects for each in parts),
        rows=sum(each.rows for each in parts),
        dropped=sum(each.dropped for each in parts),
        counts={label: sum(each.counts.get(label, 0.0) for each in parts) for label in labels},
        person_time=sum(each.person_time for each in parts),
        fingerprint=sum(each.fingerprint for each in parts) % 2**64,
        by_stage={label: np.asarray(sum(each.by_stage.get(label, 0.0) for each in parts)) for label in staged},
    )


def _checked_cohort(part: Prepared, process: StateProcess[Any]) -> LocalCohort:
    process.scheme.check_designs(part.subjects)
    return LocalCohort(process, part.subjects)


def _extent(part: Prepared) -> tuple[Floats, dict[str, Floats]]:
    """A shard's subjects, rows and weight; and for each block that it reads, design rows that span its own."""
    histories = part.subjects.histories
    sizes = np.array([len(histories.ids), len(histories.time), histories.weight.sum()])
    patterns = part.subjects.patterns
    read = [name for name, plan in part.plans.items() if name in patterns and plan.read.any()]
    return sizes, {name: probe_rows(patterns[name][0]) for name in read}


def _sharded_cohort(process: StateProcess[Any], parts: Shards, shards: Shards, sample: Prepared) -> ShardedCohort:
    blocks = process.layout.blocks.values()
    sizes, probes = zip(*parts.each(_extent), strict=True)
    units, rows, weight = np.sum(sizes, axis=0)
    designs = {}
    for block in (block for block in blocks if block.design):
        spanning = [each[block.name] for each in probes if block.name in each] or [block.means]
        designs[block.name] = np.unique(np.vstack(spanning), axis=0)
    local_sample = LocalCohort(process, _with_patterns(sample, process).subjects)
    return ShardedCohort(process, shards, local_sample, designs, int(units), int(rows), weight / process.facts.subjects)


def _blank_block(name: str, plan: Plan, recipe: Recipe) -> Block:
    """A block that has no design or baseline yet."""
    setting = recipe.settings[name]
    fixed = setting.value if isinstance(setting, Fixed) else 0.0
    planned = {field: getattr(plan, field) for field in ("extra", "steps", "link", "unit", "is_ratio")}
    return Block(name, plan.is_rate, fixed=fixed, **planned)


def _with_design(
    block: Block, recipe: Recipe, parts: Shards, sample: Prepared, span: Span, is_read: bool
) -> tuple[Block, Shards]:
    """The block with its formula fitted, and the ``Prepared`` shards with its patterns.

    A block that no row reads is fitted to them all, and ``fit`` will say that nothing is read.
    """
    name = block.name
    if isinstance(recipe.settings[name], Fixed):
        return block, parts
    if isinstance(parts, OneShard):  # only here can a term such as ``x - x.mean()`` see every row
        design, patterns = _fit_in_place(parts.value, name, recipe, is_read)
        any_row = patterns[0][0]
        parts = OneShard(_with_pattern(parts.value, {name: patterns}))
    else:
        design, any_row = _fit_across(parts, name, recipe, is_read)
    design.refuse_empty_terms()
    groupings = split_random_terms(name, str(recipe.settings[name]))[1]
    block = replace(block, design=design, means=any_row, groupings=groupings)
    block = replace(block, ageing=ageing_of(block, recipe, sample.plans[name], sample.subjects.histories, span))
    if block.ageing or not isinstance(parts, OneShard):
        parts = parts.then(_with_applied, block, recipe.setup.origin, is_read)
    return _with_means(block, parts, is_read), parts


def _with_means(block: Block, parts: Shards, is_read: bool) -> Block:
    name = block.name
    if block.ageing:
        block = replace(block, ageing=replace(block.ageing, means=_means(parts, name, course_key(name), is_read)))
    return replace(block, means=_means(parts, name, name, is_read))


def _means(parts: Shards, name: str, key: str, is_read: bool) -> Floats:
    """The mean over subjects of the patterns under ``key``, on the rows that the block of this name reads."""
    totals, weights = zip(*parts.each(_design_sums, name, key, is_read), strict=True)
    return np.asarray(np.sum(totals, axis=0) / sum(weights))


def _with_baseline(block: Block, scheme: Scheme[Any], parts: Shards, span: Span) -> Block:
    """The block with any baseline bound to the times of its events."""
    if baseline := scheme.recipe.baselines.get(block.name):
        events = parts.then(_event_times, block.name, scheme)
        return replace(block, baseline=events.together(_bind, baseline, block.name, span))
    return block


def _with_patterns(part: Prepared, process: StateProcess[Any]) -> Prepared:
    """Rows that the blocks were not fitted to, with their patterns."""
    for block in process.layout.blocks.values():
        if block.design:
            part = _with_applied(part, block, process.setup.origin, True)
    return part


def _rows_read(part: Prepared, name: str, is_read: bool) -> Bools:
    return part.plans[name].read | (not is_read)


def _with_pattern(part: Prepared, patterns: Mapping[str, Patterns]) -> Prepared:
    return part._replace(subjects=replace(part.subjects, patterns={**part.subjects.patterns, **patterns}))


def _with_applied(part: Prepared, block: Block, origin: float | None, is_read: bool) -> Prepared:
    histories = part.subjects.histories
    plan = part.plans[block.name]._replace(read=_rows_read(part, block.name, is_read))
    patterns = course_patterns(block, plan, histories, origin) if block.ageing else {}
    if block.name not in {*patterns, *part.subjects.patterns}:
        patterns[block.name] = apply_block(block, plan.read, histories)
    return _with_pattern(part, patterns)


def _design_sums(part: Prepared, name: str, key: str, is_read: bool) -> tuple[Floats, float]:
    rows, number = part.subjects.patterns[key]
    histories = part.subjects.histories
    read = _rows_read(part, name, is_read)
    if len(rows) > 1:
        return design_sums(rows, number[read], histories, read)
    weight = float(histories.weight[histories.any_row(read)].sum())
    return rows[0] * weight, weight


def _draft(
    name: str, recipe: Recipe, histories: Histories, rows: Ints, frame: pd.DataFrame, weights: RowWeights | None
) -> Draft:
    return fit_design(name, str(recipe.settings[name]), frame, recipe.namespace, describer(histories, rows), weights)


def _fit_in_place(part: Prepared, name: str, recipe: Recipe, is_read: bool) -> tuple[Design, Patterns]:
    histories = part.subjects.histories
    read = _rows_read(part, name, is_read)
    rows, frame = values_read(name, recipe, part.plans[name]._replace(read=read), histories)
    weights = None
    if recipe.freq_weights is not None or recipe.sampling_weights is not None:
        subject = histories.subject[rows]
        weights = RowWeights.of(part.subjects.freq_weights[subject], histories.weight[subject])
    draft = _draft(name, recipe, histories, rows, frame, weights)
    if len(draft.design.names) > _WIDE:
        check_size(len(draft.design.names) + _columns_of_others(name, recipe, histories))
    design, patterns, number = draft.built()
    return design, (patterns, on_every_row(number[: np.count_nonzero(read)], read))


def _columns_of_others(name: str, recipe: Recipe, histories: Histories) -> int:
    count = 0
    for other, setting in recipe.settings.items():
        if other != name and isinstance(setting, str):
            with suppress(ValueError):  # it is judged in its turn, on the rows that it reads
                read = values_read(other, recipe, Plan(False, filled(recipe, histories, other)), histories)
                count += len(_draft(other, recipe, histories, *read, None).design.names)
    return count


class _Counted(NamedTuple):
    """Distinct rows, and how much each counts."""

    frame: pd.DataFrame
    freq_weights: Floats
    weight: Floats

    @classmethod
    def of(cls, frame: pd.DataFrame, subjects: Subjects, rows: Bools | Ints) -> "_Counted":
        subject = subjects.histories.subject[rows]
        return cls(frame, subjects.freq_weights[subject], subjects.histories.weight[subject]).distinct()

    @classmethod
    def of_all(cls, parts: list["_Counted"]) -> "_Counted":
        frames, *counts = zip(*[each for each in parts if len(each.frame)] or parts, strict=True)
        return cls(pd.concat(frames, ignore_index=True), *map(np.concatenate, counts)).distinct()

    def distinct(self) -> "_Counted":
        number, first = columns.distinct_in(self.frame)
        return _Counted(self.frame.iloc[first], *(np.bincount(number, each).astype(np.float64) for each in self[1:]))


class _Undefined(ValueError):
    """A factor has no value for some rows, whose subjects only the shards can name."""


def _fit_across(parts: Shards, name: str, recipe: Recipe, is_read: bool) -> tuple[Design, Floats]:
    """The design, from the distinct values of all the shards; and one of its rows, for a shard that reads none."""
    found = parts.then(_distinct_values, name, recipe, is_read).together(_fit_to_values, name, recipe)
    if found is None:
        parts.each(lambda part: _fit_in_place(part, name, recipe, is_read) and None)  # it raises, with the subjects
        raise ValueError(f"The formula for {name} is missing or infinite on some rows. Make its terms columns.")
    return found


def _distinct_values(part: Prepared, name: str, recipe: Recipe, is_read: bool) -> _Counted:
    """The values that a formula learns from. A number that is a factor as it stands has nothing to teach."""
    histories = part.subjects.histories
    read = _rows_read(part, name, is_read)
    codes = {factor.code for term in terms_of(name, str(recipe.settings[name])) for factor in term.factors}
    rows, frame = values_read(name, recipe, part.plans[name]._replace(read=read), histories)
    for each in codes.intersection(frame.select_dtypes("number")):
        if not any(each in code for code in codes - {each}):
            frame = frame.assign(**{each: 0.0})
    return _Counted.of(frame, part.subjects, rows)


def _fit_to_values(values: list[_Counted], name: str, recipe: Recipe) -> tuple[Design, Floats] | None:
    def undefined(rows: Bools) -> NoReturn:
        raise _Undefined

    frame, freq_weights, weight = _Counted.of_all(values)
    weights = RowWeights.of(freq_weights, weight)
    try:
        design = fit_design(name, str(recipe.settings[name]), frame, recipe.namespace, undefined, weights).design
    except _Undefined:
        return None
    return design, design.matrix(frame.iloc[:1])[0]


def _event_times(part: Prepared, name: str, scheme: Scheme[Any]) -> _Counted:
    histories = part.subjects.histories
    rows = scheme.event_rows(histories, name)
    return _Counted.of(pd.DataFrame({"time": histories.time[rows]}), part.subjects, rows)


def _bind(events: list[_Counted], baseline: Baseline, name: str, span: Span) -> Baseline:
    frame, freq_weights, _ = _Counted.of_all(events)
    return baseline.bind(name, span, frame["time"].to_numpy(), freq_weights.astype(np.int64))
