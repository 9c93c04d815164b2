"""Remembering how finely a likelihood had to be integrated, for a caller who asks for it again and again."""

from copy import copy

import numpy as np

from msscreen._common import Floats
from msscreen.fitting.coordinates import Geometry, to_working
from msscreen.panel.likelihood import Refining

_REMEMBERED = 100
# A check holds for as far as no log rate, logit or log shape moves by more than this: further if it passed with ease.
_LEAST_REACH = 0.1
_MOST_REACH = 0.7
_ORDER = 6  # errors are taken to grow with this power of a rate
_SHAPE_WEIGHT = 3.0  # they follow a shape more steeply


class Calibrations:
    """A level of refinement that was checked at some parameters serves those near them.

    The mesh is still suited to each set of values. Attributes are replaced, never changed, so threads may share this.
    """

    def __init__(self, likelihood: Refining, geometry: Geometry) -> None:
        self._latest = likelihood
        self._positive = geometry.positive
        self._rows = geometry.rows * np.where(geometry.positive, _SHAPE_WEIGHT, 1.0)
        self._checks = np.empty((0, len(self._rows))), np.empty(0), np.empty(0, dtype=int)

    def at(self, params: Floats) -> Refining:
        """The likelihood, at a resolution that is accurate for these values."""
        likelihood = copy(self._latest)
        (places, reaches, levels) = self._checks
        place = self._rows @ to_working(params, self._positive)
        apart = np.abs(places - place).max(axis=1, initial=0.0)
        if (near := apart < reaches).any():
            likelihood.level = int(levels[np.where(near, apart, np.inf).argmin()])
            likelihood.tune(params)
        else:
            likelihood.calibrate(params)
            if np.isfinite(likelihood.error_share):  # otherwise each call must give its warning
                reach = min(_LEAST_REACH - np.log(np.clip(likelihood.error_share, 1e-300, 1)) / _ORDER, _MOST_REACH)
                self._checks = (
                    np.vstack([places, place])[-_REMEMBERED:],
                    np.append(reaches, reach)[-_REMEMBERED:],
                    np.append(levels, likelihood.level)[-_REMEMBERED:],
                )
        self._latest = copy(likelihood)
        return likelihood
