"""The quantities of a panel model that can carry a prior."""

from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from msscreen._common import Floats
from msscreen.fitting.coordinates import to_working
from msscreen.inference.priors import (
    EFFECT_SD,
    HELD,
    PriorTarget,
    coefficient_targets,
    covariate_spreads,
    parameter_target,
    with_weak_level,
)
from msscreen.inference.quantity import LOG, scale_of
from msscreen.panel.starting_values import clock_of, sample_times

if TYPE_CHECKING:
    from msscreen.panel.engine import PanelEngine


def panel_targets(engine: "PanelEngine[Any]") -> list[PriorTarget]:
    layout = engine.layout
    positive = engine.positive
    start = engine.starts()[0]
    targets = []
    histories = engine.histories
    plans = engine.plans(engine.histories)
    for name, block in layout.blocks.items():
        if block.curve:
            places = range(len(start))[layout.shapes[name]]
            times = sample_times(clock_of(block, engine.facts.span), block.curve)
            slopes = block.curve.log_curve(times, start[places])[1]
            for place, slope in zip(places, slopes, strict=True):
                targets.append(parameter_target(layout, positive, place, start[place], EFFECT_SD / (slope.std() or 1)))
        if block.extra:
            targets.append(parameter_target(layout, positive, layout.extra(name), start[layout.extra(name)], 1.0))
        if not block.design:
            targets.append(PriorTarget(name, np.zeros(len(start)), LOG, refusal=HELD))
            continue
        (rows, number) = engine.cohort.patterns[name]
        read = plans[name].read
        weights = np.bincount(number[read], histories.weight[histories.subject[read]], len(rows)).astype(np.float64)
        targets += coefficient_targets(
            layout, positive, name, covariate_spreads(rows[weights > 0], weights[weights > 0]), block.unit
        )
        targets.append(with_weak_level(_level(engine, name), to_working(start, positive), positive, block.unit))
    return targets


def _middle(engine: "PanelEngine[Any]") -> float:
    return float(engine.facts.span.first + engine.facts.span.last) / 2


def _level(engine: "PanelEngine[Any]", name: str) -> PriorTarget:
    block = engine.layout.blocks[name]
    row = engine.layout.at_means(name)
    where = ["the covariate means"] if block.variables else []
    if block.baseline:
        where.append(f"{engine.time} {_middle(engine):.4g}")
    if block.steps:
        where.append("the first period")
    return PriorTarget(name, row, scale_of(block), bend=_log_baseline(engine, name), where=" and ".join(where))


def _log_baseline(engine: "PanelEngine[Any]", name: str) -> Callable[[Floats], Floats] | None:
    baseline = engine.layout.blocks[name].baseline
    time = np.array([_middle(engine)])
    if baseline is None:
        return None
    shapes = engine.layout.shapes[name]
    if not baseline.log_linear:
        return lambda params: np.array([baseline.log_curve(time, shape)[0][0] for shape in params[:, shapes]])
    fixed, slopes = baseline.log_curve(time, np.zeros(len(baseline.names)))
    return lambda params: np.asarray(fixed[0] + np.einsum("ij,j->i", params[:, shapes], slopes[:, 0]))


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
