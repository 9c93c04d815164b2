"""Baselines far beyond the data, where a rising hazard overflows and even cells miss the years that matter."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from msscreen._common import Floats
from msscreen.formula.baselines import Baseline, Span
from msscreen.formula.blocks import Layout

_CEILING = 16.0  # a rate that has grown e**16 = 9 million times acts at once, so it is held there


@dataclass(frozen=True)
class Extrapolated(Baseline):
    inner: Baseline
    first: float  # the times of the data and of the question's start
    last: float
    end: float
    far_reaching: ClassVar[bool] = True

    @property
    def needs_positive_time(self) -> bool:  # type: ignore[override]
        return self.inner.needs_positive_time

    @property
    def names(self) -> list[str]:
        return self.inner.names

    @property
    def breaks(self) -> tuple[float, ...]:
        length = self.last - self.first
        doublings = self.last + length * 2.0 ** np.arange(-1, np.log2((self.end - self.last) / length))
        return (*self.inner.breaks, *doublings.tolist())

    def log_curve(self, time: Floats, shape: Floats) -> tuple[Floats, Floats]:
        log_curve, slopes = self.inner.log_curve(time, shape)
        near = self.inner.log_curve(np.linspace(self.first, self.last, 9)[1:], shape)[0].max()
        return np.minimum(log_curve, np.where(time > self.last, near + _CEILING, np.inf)), slopes


def extrapolated(layout: Layout, span: Span, start: Floats, t: Floats) -> Layout:
    """The layout with which to look ``t`` ahead from ``start``."""
    first = span.first
    last = max(span.last, float(start.max()))
    end = float((start + t).max())
    if not end - last > last - first > 0:
        return layout
    return Layout(
        replace(block, baseline=Extrapolated(block.baseline, first, last, end))
        if block.baseline and not block.baseline.stepwise
        else block
        for block in layout.blocks.values()
    )
