"""From a recipe and a table to a process and a cohort, by steps that run on every shard."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from msscreen._common import Floats
from msscreen.data import columns
from msscreen.data.histories import Histories, checked_frame
from msscreen.fitting.coordinates import probe_rows
from msscreen.formula.baselines import Span
from msscreen.formula.blocks import Block
from msscreen.formula.recipe import Recipe
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.designs import blank_block, with_baseline, with_design, with_patterns
from msscreen.panel.process import StateProcess
from msscreen.panel.scheme import Prepared
from msscreen.panel.sharded.cohort import ShardedCohort
from msscreen.panel.sharded.dask_shards import DaskShards
from msscreen.panel.shards import OneShard, Shards
from msscreen.panel.subjects import Facts

Process = TypeVar("Process", bound=StateProcess[Any])
Settle = Callable[[Recipe, Histories], Recipe]  # completes a recipe, from the sorted rows or from a sample of them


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
        block, parts = with_design(block, recipe, parts, is_read)
        blocks.append(with_baseline(block, scheme, parts, facts.span))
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
    process.check_times(part.facts.span.first, entering=True)
    other = process.restated(recipe, part.facts)
    return other, _checked_cohort(with_patterns(part, blocks), other)


def _outline(part: Prepared, recipe: Recipe) -> tuple[Facts, list[Block], set[str]]:
    """A shard's facts, its blocks before they have designs, and the names of those that it reads."""
    blocks = [blank_block(name, plan, recipe) for name, plan in part.plans.items()]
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
    return sizes, {name: probe_rows(rows) for name, (rows, _) in patterns.items() if part.plans[name].read.any()}


def _sharded_cohort(process: StateProcess[Any], parts: Shards, shards: Shards, sample: Prepared) -> ShardedCohort:
    blocks = process.layout.blocks.values()
    sizes, probes = zip(*parts.each(_extent), strict=True)
    units, rows, weight = np.sum(sizes, axis=0)
    designs = {}
    for block in (block for block in blocks if block.design):
        spanning = [each[block.name] for each in probes if block.name in each] or [block.means]
        designs[block.name] = np.unique(np.vstack(spanning), axis=0)
    local_sample = LocalCohort(process, with_patterns(sample, blocks).subjects)
    return ShardedCohort(process, shards, local_sample, designs, int(units), int(rows), weight / process.facts.subjects)
