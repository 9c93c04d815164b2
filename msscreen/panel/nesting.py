"""Whether one model's blocks can reproduce another's, judged by their columns and not by their names."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import Histories, runs
from msscreen.fitting.coordinates import from_working
from msscreen.formula.baselines import Span
from msscreen.formula.blocks import Block, Layout
from msscreen.formula.nesting import not_nested, solve_exactly
from msscreen.panel.cohort import Patterns, Plan
from msscreen.panel.starting_values import clock_of, crossed, sample_times


class Side(NamedTuple):
    layout: Layout
    patterns: Mapping[str, Patterns]
    plans: Mapping[str, Plan]
    stand_ins: Mapping[str, str]

    def block(self, name: str) -> Block:
        """One that the model lacks is 0, unless another stands in for it."""
        name = name if name in self.layout.blocks else self.stand_ins.get(name, name)
        return self.layout.blocks.get(name, Block(name, False))

    def rows(self, block: Block, which: Ints) -> Floats:
        """A block's design on these rows of the data."""
        if not block.design:
            return np.zeros((len(which), 0))
        design, number = self.patterns[block.name]
        return design[number[which]]

    def taken(self, rows: Ints) -> "Side":
        patterns = {name: (design, number[rows]) for name, (design, number) in self.patterns.items()}
        plans = {name: plan._replace(read=plan.read[rows]) for name, plan in self.plans.items()}
        return self._replace(patterns=patterns, plans=plans)

    def fingerprint(self, histories: Histories, marks: Ints) -> int:
        """A digest of the weighted histories together with the designs on their rows."""
        digests = marks.astype(np.uint64)
        for name, (design, number) in sorted(self.patterns.items()):
            rounded = pd.DataFrame(design.astype(np.float32) + 0.0)
            by_pattern = pd.util.hash_pandas_object(rounded, index=False).to_numpy()
            digests = pd.util.hash_array(digests) + by_pattern[number] * self.plans[name].read
        return histories.fingerprint(digests)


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


def embed_blocks(small: Side, large: Side, points: Floats, span: Span) -> Floats:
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
    return result


def _equations(
    small: Side, large: Side, mine: Block, theirs: Block, points: Floats, span: Span
) -> tuple[Floats, Floats]:
    read = np.flatnonzero(small.plans[mine.name].read & large.plans[theirs.name].read)
    numbers = [side.patterns[block.name][1][read] for side, block in ((small, mine), (large, theirs)) if block.design]
    distinct = read[distinct_rows(numbers, len(read))[1]]
    targets = small.rows(mine, distinct) @ points[small.layout.coefficients[mine.name]]
    targets += (0.0 if mine.design else mine.level) - (0.0 if theirs.design else theirs.level)
    if theirs.baseline and not theirs.baseline.log_linear:
        if mine.baseline != theirs.baseline:
            raise not_nested(f"the baselines of {theirs.name} differ")
        return large.rows(theirs, distinct), targets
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
    return crossed(large.rows(theirs, distinct), columns), both[:, : points.shape[1]] + both[:, points.shape[1] :]
