"""The quantities of a convolution model that can carry a prior."""

from typing import TYPE_CHECKING

from scipy import stats

from msscreen.convolution.design import MEAN
from msscreen.convolution.likelihood import TYPICAL_SOJOURN
from msscreen.fitting.coordinates import to_working
from msscreen.inference.priors import (
    HELD,
    PriorTarget,
    coefficient_targets,
    covariate_spreads,
    parameter_target,
    with_weak_level,
)
from msscreen.inference.quantity import LINEAR, LOG, LOGIT

if TYPE_CHECKING:
    from msscreen.convolution.engine import ConvolutionEngine


def convolution_targets(engine: "ConvolutionEngine") -> list[PriorTarget]:
    layout = engine.layout
    positive = engine.positive
    start = engine.starts()[0]
    targets = []
    for name in (MEAN, "sensitivity"):
        block = layout.blocks[name]
        scale = LOGIT if name != MEAN else LOG if engine.designs.one_mean else LINEAR
        level = PriorTarget(name, layout.at_means(name), scale, where="the covariate means" if block.variables else "")
        if block.design:
            unit = TYPICAL_SOJOURN if name == MEAN else 1.0
            targets += coefficient_targets(layout, positive, name, covariate_spreads(engine.aligned_rows(name)), unit)
            level = with_weak_level(level, to_working(start, positive), positive)
        else:
            level = level._replace(refusal=HELD)
        targets += [level, level._replace(name="sojourn_time", weak=None)] if name == MEAN else [level]
    for name in ("sojourn", "sensitivity"):
        if (place := layout.extra(name)) >= 0:
            targets.append(parameter_target(layout, positive, place, start[place], 1.0))
            if name == "sojourn" and engine.options["sojourn"] == "loglogistic":  # it has no mean below a shape of 1
                targets[-1] = targets[-1]._replace(weak=stats.lognorm(1.0, loc=1.0))
    return targets
