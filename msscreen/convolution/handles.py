"""The quantities of a convolution model that can carry a prior."""

from typing import TYPE_CHECKING

from scipy import stats

from msscreen.convolution.design import MEAN
from msscreen.convolution.likelihood import TYPICAL_SOJOURN
from msscreen.fitting.coordinates import to_working
from msscreen.inference.priors import (
    HELD,
    Handle,
    coefficient_handles,
    covariate_spreads,
    parameter_handle,
    with_weak_level,
)
from msscreen.inference.quantity import LINEAR, LOG, LOGIT

if TYPE_CHECKING:
    from msscreen.convolution.engine import ConvolutionEngine


def convolution_handles(engine: "ConvolutionEngine") -> list[Handle]:
    layout = engine.layout
    positive = engine.positive
    start = engine.starts()[0]
    handles = []
    for name in (MEAN, "sensitivity"):
        block = layout.blocks[name]
        scale = LOGIT if name != MEAN else LOG if engine.designs.one_mean else LINEAR
        level = Handle(name, layout.at_means(name), scale, where="the covariate means" if block.variables else "")
        if block.design:
            unit = TYPICAL_SOJOURN if name == MEAN else 1.0
            handles += coefficient_handles(layout, positive, name, covariate_spreads(engine.aligned_rows(name)), unit)
            level = with_weak_level(level, to_working(start, positive), positive)
        else:
            level = level._replace(refusal=HELD)
        handles += [level, level._replace(name="sojourn_time", weak=None)] if name == MEAN else [level]
    for name in ("sojourn", "sensitivity"):
        if (place := layout.extra(name)) >= 0:
            handles.append(parameter_handle(layout, positive, place, start[place], 1.0))
            if name == "sojourn" and engine.options["sojourn"] == "loglogistic":  # it has no mean below a shape of 1
                handles[-1] = handles[-1]._replace(weak=stats.lognorm(1.0, loc=1.0))
    return handles
