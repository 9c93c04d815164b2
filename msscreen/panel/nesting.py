"""Whether one model's blocks can reproduce another's, judged by their columns and not by their names."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from msscreen._common import Floats
from msscreen.base.model import not_nested
from msscreen.data.columns import distinct_rows
from msscreen.fitting.coordinates import from_working
from msscreen.panel.cohort import Patterns, Plan
from msscreen.panel.starting_values import crossed, sample_times
from msscreen.spec.baselines import Span
from msscreen.spec.blocks import Block, Layout

Side = tuple[Layout, Mapping[str, Patterns], Mapping[str, Plan]]


def solve_exactly(columns: Floats, targets: Floats, name: str) -> Floats:
    """Coefficients with which a block's columns give these predictors."""
    scale = np.abs(columns).max(axis=0, initial=1e-300)
    solution: Floats = np.linalg.lstsq(columns / scale, targets, rcond=None)[0] / scale[:, None]
    if np.abs(columns @ solution - targets).max() > 1e-6 * (1 + np.abs(targets).max()):
        raise not_nested(f"the second's {name} cannot take the form of the first's")
    return solution


def _block(layout: Layout, name: str) -> Block:
    """A block that the model lacks is 0, except that one death rate serves both living states."""
    name = "death" if name == "preclinical_death" and name not in layout.blocks else name
    return layout.blocks.get(name, Block(name, False))


def _level(block: Block) -> float:
    with np.errstate(divide="ignore"):
        return float(np.log(block.fixed) if block.is_rate else special.logit(block.fixed))


def embed_blocks(small: Side, large: Side, points: Floats, span: Span) -> Floats:
    """The large model's working parameters for each column of the small one's. See ``Model._embed``."""
    (inner, _, _), (outer, _, _) = small, large
    result = np.full((len(outer.names), points.shape[1]), np.nan)
    equations: dict[str, list[tuple[Floats, Floats]]] = {}
    for name in dict.fromkeys([*outer.blocks, *inner.blocks]):
        mine, theirs = _block(inner, name), _block(outer, name)
        edges = [None if block.design or np.isfinite(_level(block)) else block.fixed for block in (mine, theirs)]
        if edges[0] is not None and (theirs.design or edges[0] == edges[1]):
            continue
        if edges != [None, None]:
            raise not_nested(f"the second holds {name} at {theirs.fixed:g}, and the first does not")
        equations.setdefault(theirs.name, []).append(_equations(small, large, mine, theirs, points, span))
    for name, parts in equations.items():
        columns, targets = (np.vstack(each) for each in zip(*parts, strict=True))
        start, baseline = outer.coefficients[name].start, outer.blocks[name].baseline
        result[start : start + columns.shape[1]] = solve_exactly(columns, targets, name)
        if baseline and not baseline.log_linear:
            result[outer.shapes[name]] = points[inner.shapes[_block(inner, name).name]]
    for name in (name for name, block in outer.blocks.items() if block.extra):
        if inner.extra(name) >= 0:
            result[outer.extra(name)] = points[inner.extra(name)]
        elif outer.blocks[name].extra == "shape":  # the exponential has shape 1
            result[outer.extra(name)] = 0.0
    return result


def _equations(
    small: Side, large: Side, mine: Block, theirs: Block, points: Floats, span: Span
) -> tuple[Floats, Floats]:
    read = small[2][mine.name].read & large[2][theirs.name].read
    numbers = [side[1][block.name][1][read] for side, block in ((small, mine), (large, theirs)) if block.design]
    first = distinct_rows(numbers, int(read.sum()))[1]
    rows = [
        side[1][block.name][0][side[1][block.name][1][read][first]] if block.design else np.zeros((len(first), 0))
        for side, block in ((small, mine), (large, theirs))
    ]
    targets = rows[0] @ points[small[0].coefficients[mine.name]]
    targets += (0.0 if mine.design else _level(mine)) - (0.0 if theirs.design else _level(theirs))
    if theirs.baseline and not theirs.baseline.log_linear:
        if mine.baseline != theirs.baseline:
            raise not_nested(f"the baselines of {theirs.name} differ")
        return rows[1], targets
    times = sample_times(span, mine.baseline, theirs.baseline)
    curve, columns = np.zeros((len(times), points.shape[1])), np.zeros((len(times), 0))
    if mine.baseline:
        shapes = from_working(points.T, small[0].positive)[:, small[0].shapes[mine.name]]
        curve += np.column_stack([mine.baseline.log_curve(times, shape)[0] for shape in shapes])
    if theirs.baseline:
        fixed, slopes = theirs.baseline.log_curve(times, np.zeros(len(theirs.shapes)))
        curve, columns = curve - fixed[:, None], slopes.T
    both = crossed(targets, curve)
    return crossed(rows[1], columns), both[:, : points.shape[1]] + both[:, points.shape[1] :]
