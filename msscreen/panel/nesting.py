"""Comparing two panel models: whether they are of the same data, and whether one can reproduce the other.

Blocks are judged by their columns, and not by their names.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints
from msscreen.base.engine import Identity
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import Histories, runs
from msscreen.fitting.coordinates import from_working
from msscreen.formula.baselines import Span
from msscreen.formula.blocks import Block, Layout
from msscreen.formula.constraints import not_nested, solve_exactly
from msscreen.panel import build
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.process import StateProcess
from msscreen.panel.starting_values import clock_of, crossed, sample_times
from msscreen.panel.subjects import Patterns, Plan

Process = TypeVar("Process", bound=StateProcess[Any], covariant=True)


class DesignedBlocks(NamedTuple):
    """A model's blocks, with their designs on the rows of some data."""

    layout: Layout
    patterns: Mapping[str, Patterns]
    plans: Mapping[str, Plan]
    stand_ins: Mapping[str, str]

    def block(self, name: str) -> Block:
        """The block of that name. One that the model lacks is 0, unless another stands in for it."""
        name = name if name in self.layout.blocks else self.stand_ins.get(name, name)
        return self.layout.blocks.get(name, Block(name, False))

    def rows(self, block: Block, which: Ints) -> Floats:
        """A block's design on these rows of the data."""
        if not block.design:
            return np.zeros((len(which), 0))
        design, number = self.patterns[block.name]
        return design[number[which]]

    def taken(self, rows: Ints) -> "DesignedBlocks":
        patterns = {name: (design, number[rows]) for name, (design, number) in self.patterns.items()}
        plans = {name: plan._replace(read=plan.read[rows]) for name, plan in self.plans.items()}
        return self._replace(patterns=patterns, plans=plans)

    def fingerprint(self, histories: Histories, marks: Ints) -> int:
        """A digest of the weighted histories together with the designs on their rows."""
        digests = marks.astype(np.uint64)
        for name in sorted(self.patterns.keys() & self.plans):
            design, number = self.patterns[name]
            rounded = pd.DataFrame(design.astype(np.float32) + 0.0)
            by_pattern = pd.util.hash_pandas_object(rounded, index=False).to_numpy()
            digests = pd.util.hash_array(digests) + by_pattern[number] * self.plans[name].read
        return histories.fingerprint(digests)


class Nesting(ABC, Generic[Process]):
    """A model, as one of two that are compared."""

    def __init__(self, process: Process, cohort: LocalCohort | None) -> None:
        """The ``cohort`` is everybody or a sample, or None if the data were removed."""
        self.process = process
        self.setup = process.setup
        self.cohort = cohort

    @abstractmethod
    def identity(self) -> Identity:
        """The data and the conditioning, in which two likelihoods must agree to be compared."""

    def embed(self, small: Self, points: Floats) -> Floats | None:
        """This model's working parameters that reproduce ``small`` at each of its own. See ``Engine.embed``."""
        if self.cohort is None or small.cohort is None:
            return None
        same_entry = small.setup.initial in (self.setup.initial, "healthy")
        if not same_entry and not self._in_step(small):
            return None  # the two assumptions at entry are compared subject by subject
        pair = self._paired(small)
        return None if pair is None else embed_blocks(*pair, points, self.process.facts.span)

    def designed_blocks(self) -> DesignedBlocks:
        assert self.cohort is not None
        plans = self.process.scheme.plans(self.cohort.histories)
        return DesignedBlocks(self.process.layout, self.cohort.patterns, plans, self.process.stand_ins)

    def _marked(self) -> tuple[Histories, Ints]:
        assert self.cohort is not None
        return self.cohort.histories, self.process.scheme.marks(self.cohort.histories)

    def _in_step(self, other: Self) -> bool:
        assert self.cohort is not None and other.cohort is not None
        mine, theirs = self.cohort.histories, other.cohort.histories
        return mine.ids.equals(theirs.ids) and np.array_equal(mine.time, theirs.time)

    def _paired(self, other: Self) -> tuple[DesignedBlocks, DesignedBlocks] | None:
        """The other model's blocks and this one's on the same rows, whatever the ids, order and weights of each."""
        if theirs := other._moved_to(self):
            return theirs.designed_blocks(), self.designed_blocks()
        if mine := self._moved_to(other):
            return other.designed_blocks(), mine.designed_blocks()
        rows = matching_rows(*self._marked(), *other._marked())
        return None if rows is None else (other.designed_blocks().taken(rows), self.designed_blocks())

    def _moved_to(self, other: Self) -> Self | None:
        """This model on the other's table, if that holds the same histories with the same covariates."""
        assert other.cohort is not None
        roles = {name: getattr(other.process.recipe, name) for name in ("outcome", "subject", "time", "freq_weights")}
        process = self.process.restated(replace(self.process.recipe, **roles, missing="raise"), self.process.facts)
        try:
            moved = type(self)(*build.applied(process, other.cohort.histories.frame))
        except ValueError:  # it lacks a column or a level
            return None
        digests = [each.designed_blocks().fingerprint(*each._marked()) for each in (self, moved)]
        return moved if digests[0] == digests[1] else None


def matching_rows(one: Histories, marks: Ints, other: Histories, other_marks: Ints) -> Ints | None:
    """For each row of one table, the same row of the other: by the subjects' ids as text, or else by their order."""
    if len(one.ids) != len(other.ids):
        return None
    places = {str(name): place for place, name in enumerate(other.ids)}
    by_id = np.array([places.get(str(name), -1) for name in one.ids])
    for subjects in (by_id, np.arange(len(by_id))):
        if (subjects >= 0).all() and np.array_equal(one.lengths, other.lengths[subjects]):
            rows = runs(other.first[subjects], one.lengths)
            if np.array_equal(one.time, other.time[rows]) and np.array_equal(marks, other_marks[rows]):
                return rows
    return None


def embed_blocks(small: DesignedBlocks, large: DesignedBlocks, points: Floats, span: Span) -> Floats:
    """The large model's working parameters for each column of the small one's. See ``Engine.embed``."""
    inner = small.layout
    outer = large.layout
    result = np.full((len(outer.names), points.shape[1]), np.nan)
    equations: dict[str, list[tuple[Floats, Floats]]] = {}
    for name in dict.fromkeys([*outer.blocks, *inner.blocks]):
        mine, theirs = small.block(name), large.block(name)
        edges = [None if block.design or np.isfinite(block.level) else block.fixed for block in (mine, theirs)]
        if edges[0] is not None and (theirs.design or edges[0] == edges[1]):
            continue
        if edges != [None, None]:
            raise not_nested(f"the second holds {name} at {theirs.fixed:g}, and the first does not")
        equations.setdefault(theirs.name, []).append(_equations(small, large, mine, theirs, points, span))
    for name, parts in equations.items():
        columns, targets = (np.vstack(each) for each in zip(*parts, strict=True))
        start = outer.coefficients[name].start
        baseline = outer.blocks[name].baseline
        result[start : start + columns.shape[1]] = solve_exactly(columns, targets, name)
        if baseline and not baseline.log_linear:
            result[outer.shapes[name]] = points[inner.shapes[small.block(name).name]]
    for name in (name for name, block in outer.blocks.items() if block.extra):
        if inner.extra(name) >= 0:
            result[outer.extra(name)] = points[inner.extra(name)]
        elif outer.blocks[name].extra == "shape":  # the exponential has shape 1
            result[outer.extra(name)] = 0.0
    for place, term in enumerate(inner.random, inner.sds.start):  # those that only the large model has stay at 0
        if term not in outer.random:
            raise not_nested(f"the first has the random effect {term.name}, and the second does not")
        result[outer.names.index(term.name)] = points[place]
    return result


def _equations(
    small: DesignedBlocks, large: DesignedBlocks, mine: Block, theirs: Block, points: Floats, span: Span
) -> tuple[Floats, Floats]:
    read = np.flatnonzero(small.plans[mine.name].read & large.plans[theirs.name].read)
    numbers = [side.patterns[block.name][1][read] for side, block in ((small, mine), (large, theirs)) if block.design]
    distinct = read[distinct_rows(numbers, len(read))[1]]
    targets = small.layout.linear_predictor(mine.name, small.rows(mine, distinct), points.T)
    covariates, offset = theirs.split(large.rows(theirs, distinct))
    targets -= offset[:, None] if theirs.design else theirs.level
    if theirs.baseline and not theirs.baseline.log_linear:
        if mine.baseline != theirs.baseline:
            raise not_nested(f"the baselines of {theirs.name} differ")
        return covariates, targets
    if mine.baseline and theirs.steps:
        raise not_nested(f"{mine.name} varies with time in the first, and with the time since onset in the second")
    times = sample_times(clock_of(theirs, span), mine.curve, theirs.curve)
    curve = np.zeros((len(times), points.shape[1]))
    columns = np.zeros((len(times), 0))
    if mine.curve:
        shapes = from_working(points.T, small.layout.positive)[:, small.layout.shapes[mine.name]]
        curve += np.column_stack([mine.curve.log_curve(times, shape)[0] for shape in shapes])
    if theirs.curve:
        fixed, slopes = theirs.curve.log_curve(times, np.zeros(len(theirs.shapes)))
        curve = curve - fixed[:, None]
        columns = slopes.T
    both = crossed(targets, curve)
    return crossed(covariates, columns), both[:, : points.shape[1]] + both[:, points.shape[1] :]
