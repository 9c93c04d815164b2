"""What the optimiser needs from a model."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Self

import numpy as np

from msscreen._common import Bools, Floats

PILOT_SIZE = 1000


class Objective(ABC):
    """A log-likelihood that is a weighted sum over independent units, such as subjects.

    One that integrates numerically holds its resolution still between calls, so the optimiser sees a smooth function.
    """

    weight: Floats  # (units,)
    adaptive = False  # it may move its nodes by itself, which changes its last digits

    @abstractmethod
    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        """Each unit's log-likelihood (units,) and gradient (units, parameters), without weights."""

    def total(self, params: Floats, *, gradient: bool = True) -> tuple[float, Floats]:
        """The log-likelihood and its gradient, which may be left as zeros when it is not wanted."""
        loglike, score = self.by_unit(params)
        return float((self.weight * loglike).sum()), np.einsum("i,ij->j", self.weight, score)

    def totals(self, points: Floats) -> Floats:
        """The log-likelihood at each row of parameters, however far apart they lie."""
        values = np.full(len(points), -np.inf)
        for place, params in enumerate(points):
            if self.trusts(params):
                self.tune(params)
                values[place] = self.total(params, gradient=False)[0]
        return values

    def information_root(self, params: Floats) -> Floats:
        """Rows whose cross-product estimates the information, and is singular just where the model is unidentified."""
        root: Floats = self.by_unit(params)[1] * np.sqrt(self.weight)[:, None]
        return root

    def quick_hessian(self, params: Floats, units: Floats, passes: int) -> tuple[Floats, Floats] | None:
        """The gradient and the Hessian, if there is a way that costs fewer passes. ``units`` are parameters' scales."""
        return None

    def trusts(self, params: Floats) -> bool:
        """Whether the total here is more than rounding error. A search would follow that as if it were real."""
        return True

    def collapsed(self, params: Floats) -> Bools:
        """Which variances are closing in on a point, where the likelihood is infinite and means nothing."""
        return np.zeros(len(params), dtype=bool)

    def tune(self, params: Floats) -> bool:
        """Suit the resolution to these values, without checking it. Returns whether it changed."""
        return False

    def calibrate(self, params: Floats) -> bool:
        """Refine the resolution until the log-likelihood here is accurate. Returns whether it changed."""
        return False

    def crossings(self, best: Floats, other: Floats, margin: float) -> list[Floats]:
        """Starts that take one group's part of ``other`` into ``best``, if that might lose less than ``margin``."""
        return []

    def condensed(self) -> Self:
        """The same total, perhaps over fewer units."""
        return self

    def reweighted(self, factors: Floats) -> Self:
        """With each unit's weight multiplied by its factor."""
        other = copy(self)
        other.weight = self.weight * factors
        return other

    def pilot(self, size: int = PILOT_SIZE) -> Self:
        """A cheap likeness of this objective, on which to search widely: at least ``size`` units of each outcome."""
        return self
