"""The quantities of a panel model that can carry a prior."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
from scipy import stats

from msscreen._common import Floats
from msscreen.fitting.coordinates import to_working
from msscreen.formula.baselines import Baseline
from msscreen.inference.priors import (
    EFFECT_SD,
    HELD,
    PriorTarget,
    coefficient_targets,
    constant_bend,
    parameter_target,
    with_weak_level,
)
from msscreen.inference.quantity import LOG, scale_of
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.process import StateProcess
from msscreen.panel.starting_values import clock_of, sample_times


def panel_targets(
    process: StateProcess[Any], cohort: LocalCohort, start: Floats, given: Collection[str]
) -> list[PriorTarget]:
    """Each block's shapes, coefficients and level. Their weak priors are centred on ``start``."""
    layout = process.layout
    positive = layout.positive
    histories = cohort.histories
    plans = process.scheme.plans(histories)
    targets = []
    for name, block in layout.blocks.items():
        if block.curve:
            places = range(len(start))[layout.shapes[name]]
            times = sample_times(clock_of(block, process.facts.span), block.curve)
            slopes = block.curve.log_curve(times, start[places])[1]
            for place, slope in zip(places, slopes, strict=True):
                targets.append(parameter_target(layout, positive, place, start[place], EFFECT_SD / (slope.std() or 1)))
        if block.extra:
            targets.append(parameter_target(layout, positive, layout.extra(name), start[layout.extra(name)], 1.0))
        if not block.design:
            targets.append(PriorTarget(name, np.zeros(len(start)), LOG, refusal=HELD))
            continue
        rows, number = cohort.patterns[name]
        read = plans[name].read
        weights = np.bincount(number[read], histories.weight[histories.subject[read]], len(rows)).astype(np.float64)
        used = weights > 0
        targets += coefficient_targets(layout, positive, name, rows[used], weights[used], given, block.unit)
        targets.append(with_weak_level(_level(process, name), to_working(start, positive), positive, block.unit))
    for place, term in enumerate(layout.random, layout.sds.start):
        weak = stats.halfnorm(scale=layout.blocks[term.block].unit)
        targets.append(PriorTarget(term.name, np.eye(len(start))[place], LOG, weak))
    return targets


def _level(process: StateProcess[Any], name: str) -> PriorTarget:
    """A block's rate or probability at the covariate means, and in the middle of the times observed."""
    layout = process.layout
    block = layout.blocks[name]
    middle = float(process.facts.span.first + process.facts.span.last) / 2
    where = ["the covariate means"] if block.variables else []
    bend = constant_bend(block.mean_offset)
    if block.baseline:
        where.append(f"{process.recipe.time} {middle:.4g}")
        bend = _log_baseline(block.baseline, layout.shapes[name], np.array([middle]), block.mean_offset)
    if block.steps:
        where.append("the first period")
    return PriorTarget(name, layout.at_means(name), scale_of(block), bend=bend, where=" and ".join(where))


def _log_baseline(baseline: Baseline, shapes: slice, time: Floats, offset: float) -> Callable[[Floats], Floats]:
    """A function from rows of parameters to the log of a baseline at one time, plus an offset."""
    if not baseline.log_linear:
        return lambda params: offset + np.array([baseline.log_curve(time, shape)[0][0] for shape in params[:, shapes]])
    fixed, slopes = baseline.log_curve(time, np.zeros(len(baseline.names)))
    return lambda params: np.asarray(offset + fixed[0] + np.einsum("ij,j->i", params[:, shapes], slopes[:, 0]))


def rivals_aside(targets: Iterable[PriorTarget], rivals: Collection[str]) -> list[PriorTarget]:
    """Each of the blocks in ``rivals`` is odds against one outcome that they share, and no probability."""
    kept = []
    for each in targets:
        if each.name in rivals and not each.refusal:
            reason = f"its probability depends on its rivals'. Give one to its log odds, {each.name}[Intercept]."
            kept.append(each._replace(weak=None, refusal=reason))
            each = each._replace(name=f"{each.name}, rivals aside")
        kept.append(each)
    return kept
