"""Fitting a formula that changes as time passes: the times that it learns from, and each row's course."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints
from msscreen.data.columns import distinct_in, distinct_rows
from msscreen.data.histories import Histories
from msscreen.formula.ageing import Ageing, after_zero, course_key
from msscreen.formula.baselines import Span
from msscreen.formula.blocks import Block
from msscreen.formula.design import Design
from msscreen.formula.recipe import Recipe
from msscreen.panel.advancing import advancing_columns
from msscreen.panel.subjects import Patterns, Plan, describer, on_every_row, variables_of

_PROBES = 2000  # gaps, which show whether a formula is constant between its breaks


def _gaps(plan: Plan, histories: Histories, origin: float | None) -> tuple[Ints, Floats, Floats]:
    """The gaps over which a block is read: the row whose covariates hold, and the two ends.

    That after each row comes first, and then any before entry.
    """
    time = histories.time.astype(np.float64)
    until = np.roll(time, -1)
    until[histories.last] = time[histories.last]
    rows = np.flatnonzero(plan.read)
    if origin is None or plan.from_entry:
        return rows, time[rows], until[rows]
    first = histories.first[plan.read[histories.first]]
    return (
        np.append(rows, first),
        np.append(time[rows], np.full(len(first), origin)),
        np.append(until[rows], time[first]),
    )


def values_read(name: str, recipe: Recipe, plan: Plan, histories: Histories) -> tuple[Ints, pd.DataFrame]:
    """The rows that a block reads, and their values of its variables.

    One that follows time reads each row again at the far end of its gap, so that a spline spans all the times.
    """
    frame = histories.frame[variables_of(recipe, histories, name)].reset_index(drop=True)
    if not ((plan.is_rate or plan.lasting) and recipe.time in frame):
        read = np.flatnonzero(plan.read)
        return read, frame.take(read)
    rows, begin, end = _gaps(plan, histories, recipe.setup.origin)
    rows = np.tile(rows, 2)
    frame = frame.iloc[rows].reset_index(drop=True)
    frame[recipe.time] = after_zero(np.append(begin, end))
    return rows, frame


def ageing_of(block: Block, recipe: Recipe, plan: Plan, histories: Histories, span: Span) -> Ageing | None:
    """How a block's formula changes as time passes, as far as these histories show; or None if it does not."""
    if not (block.design and (plan.is_rate or plan.lasting)):
        return None
    paces = advancing_columns(histories, [name for name in block.variables if name != recipe.time])
    paces = {name: pace for name, pace in paces.items() if np.isfinite(pace)}
    if recipe.time in block.variables:
        paces[recipe.time] = 1.0
    if not paces:
        return None
    scale = span.last - span.first or span.last - span.origin or 1.0
    ageing = Ageing.of(block.design, recipe.time, paces, histories.frame, scale)
    if list(ageing.paces) != [recipe.time]:
        return ageing if ageing.paces else None

    rows, begin, end = _gaps(plan, histories, recipe.setup.origin)
    if not len(rows):
        return ageing
    some = np.linspace(0, len(rows) - 1, _PROBES).astype(np.int64)
    courses = ageing.courses(block.design, histories.frame.iloc[rows[some]], describer(histories, rows[some]))
    share = (np.arange(1, _PROBES + 1) * np.sqrt(2)) % 1  # which meets no round time
    passed = (end - begin)[some] * share
    now = ageing.rows(block.design, courses, begin[some] + passed)
    just_before = ageing.rows(block.design, courses, begin[some] + passed * (1 - 1e-9))
    ageing = replace(ageing, stepwise=np.array_equal(now, just_before))
    earliest = span.first if plan.from_entry else span.origin
    return _with_curve(ageing, block.design, earliest, span.last) if plan.is_rate else ageing


def _with_curve(ageing: Ageing, design: Design, earliest: float, latest: float) -> Ageing:
    """The ageing of a rate, with what its ``FormulaCurve`` needs if it changes alike for everybody."""
    terms = [set(codes) for codes, _, _ in design.terms.values() if set(codes) & set(ageing.factors)]
    if ageing.variables != [ageing.time] or not all(codes <= set(ageing.factors) for codes in terms):
        return ageing
    if set(design.offsets) & set(ageing.factors):  # a curve has a coefficient for each of its columns
        return ageing
    times = ageing.breaks(design, ageing.bare_course(design), np.array([earliest]), np.array([latest]))[1]
    cuts = np.unique(times[(times > earliest) & (times < latest)])
    singular = earliest == 0 and 0 in times and not ageing.stepwise
    return replace(ageing, alike=True, cuts=tuple(cuts.tolist()), singular=singular)


def course_patterns(block: Block, plan: Plan, histories: Histories, origin: float | None) -> dict[str, Patterns]:
    """A block's courses on the rows that it reads; and if it follows time, design rows that stand for their gaps."""
    design = block.design
    ageing = block.ageing
    assert design is not None and ageing is not None
    key = course_key(block.name)
    read = plan.read
    if not read.any():
        held = np.zeros((1, design.width + 2 * len(ageing.variables)))
        return {key: (held, np.zeros(len(read), dtype=np.int32))}
    frame = histories.frame[[name for name in block.variables if name != ageing.time]].reset_index(drop=True)[read]
    alike, first = distinct_in(frame)
    describe = describer(histories, read)
    courses = ageing.courses(design, frame.iloc[first], lambda wrong: describe(wrong[alike]))
    course = on_every_row(alike, read)
    if not ageing.follows_time:
        return {key: (courses, course)}

    # A row stands at the middle of its gap. Both ends are listed too, so that the patterns span all that is read.
    rows, begin, end = _gaps(plan, histories, origin)
    own = np.tile(course[rows], 3)
    times = np.concatenate([begin + share * (end - begin) for share in (0.5, 0.01, 0.99)])
    values = ageing.rows(design, courses[own], times)
    number, first = distinct_rows(list(values.T), len(values))
    return {key: (courses, course), block.name: (values[first], on_every_row(number[: read.sum()], read))}
