"""The convolution model's sojourn distribution, whose scale may depend on the age of onset, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msscreen._common import Floats
from msscreen.formula.sojourn import FAMILIES, Curve, sojourn_distribution, unit_mean
from msscreen.programme import deconvolution
from msscreen.programme.deconvolution import AGES, Onset, SojournSlopes, Survival

_BEND = 0.5  # how far before the narrowest, in log shape, the levelling off begins


def log_shape_range(family: str) -> tuple[float, float]:
    """The lowest and the highest log shape. Beyond them, a shape is as good as 0 or infinite."""
    edge = float(np.log(FAMILIES[family].narrowest_shape))
    if edge < 0:
        return edge, 3.0
    if family == "loglogistic":
        return 0.01, edge  # its mean is infinite from a shape of 1 down
    return -3.0, edge


def levelled_shape(family: str, shape: float) -> tuple[float, float]:
    """The shape that the model works with, and its derivative by the given one.

    The two are equal, until the first levels off smoothly at the narrowest that the grid of ages can resolve.
    """
    edge = float(np.log(FAMILIES[family].narrowest_shape))
    beyond = np.sign(edge) * (np.log(shape) - edge) / _BEND + 1
    if not beyond > 0:
        return shape, 1.0
    used = float(np.exp(edge + np.sign(edge) * _BEND * (np.tanh(beyond) - 1)))
    return used, float(used / shape * (1 - np.tanh(beyond) ** 2))


def usable_shape(family: str, shape: float) -> float:
    """The shape that the model works with."""
    return levelled_shape(family, shape)[0]


@dataclass(frozen=True)
class SojournByAge:
    """A sojourn distribution with one shape, and a scale for each age of onset."""

    family: str
    shape: float
    scale: Floats  # at AGES

    @classmethod
    def with_mean(cls, family: str, shape: float, mean: Floats) -> "SojournByAge":
        """The one with this mean, at one age or at ``AGES``. Its scale is NaN if the shape allows no finite mean."""
        unit = unit_mean(family, shape)
        return cls(family, shape, np.broadcast_to(mean / (unit if np.isfinite(unit) else np.nan), AGES.shape))

    def __call__(self, onset_age: Any) -> Any:
        """The frozen scipy distribution for one age of onset, or for an array of them."""
        return sojourn_distribution(self.family, self.shape, np.interp(onset_age, AGES, self.scale))

    @property
    def varies(self) -> bool:
        return bool((self.scale != self.scale[0]).any())

    def unit_sf(self, durations: Floats) -> Floats:
        """The survival function S at scale 1."""
        with np.errstate(divide="ignore", over="ignore"):
            return FAMILIES[self.family].sf(durations, self.shape)

    def unit_by_log_scale(self, durations: Floats) -> Floats:
        """dS / d log(scale), at scale 1."""
        return self._slope(FAMILIES[self.family].sf_by_log_scale, durations)

    def unit_by_shape(self, durations: Floats) -> Floats:
        """dS / d shape, at scale 1."""
        return self._slope(FAMILIES[self.family].sf_by_shape, durations)

    def _slope(self, formula: Curve, durations: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(durations > 0, formula(durations, self.shape), 0.0)

    @cached_property
    def _unit_median(self) -> float:
        if self.family == "exponential":
            return float(np.log(2))
        return float(FAMILIES[self.family].distribution.ppf(0.5, self.shape))

    def _by_cell(self, unit: Callable[[Floats], Floats]) -> Survival:
        return lambda durations, cells: unit(durations / self.scale[cells])

    def deconvolve(self, incidence: Floats, bandwidth: float) -> Onset:
        """The onset that gives this clinical incidence, which is at ``ENDS``."""
        median = (self.scale if self.varies else self.scale[0]) * self._unit_median
        survival = None if self.family == "exponential" else self._by_cell(self.unit_sf)
        return deconvolution.solve(incidence, median, survival, bandwidth)

    def log_scale_slopes(self, log_mean: Floats, shape: Floats) -> Floats:
        """The derivatives (parameters, AGES) of the log scale, from those of the log mean and of the shape."""
        slopes = log_mean - shape[:, None] * FAMILIES[self.family].log_mean_by_shape(self.shape)
        return np.broadcast_to(slopes, (len(shape), len(AGES)))

    def slopes(self, log_scale: Floats, shape: Floats) -> SojournSlopes:
        """What the deconvolution needs, from the derivatives of the log scale (parameters, AGES) and of the shape."""
        median = np.array([self._unit_median])
        by_cell = np.broadcast_to(shape[:, None], log_scale.shape)
        # The survival function stays at a half there.
        log_median = log_scale + by_cell * self.unit_by_shape(median) / self.unit_by_log_scale(median)
        terms = [(self._by_cell(self.unit_by_log_scale), log_scale), (self._by_cell(self.unit_by_shape), by_cell)]
        return SojournSlopes(log_median, terms)
