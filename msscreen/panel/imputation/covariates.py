"""What a subject's other covariates say of one that she lacks, her history aside.

Every value that is drawn is one that somebody has. So it is in range for a log or a spline, and a count stays whole.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg

from msscreen._common import Bools, Floats, Ints
from msscreen.fitting.multinomial import Multinomial, fit_multinomial

# Takes the features of some people, and draws for each a row of the data that has her value.
Draw: TypeAlias = Callable[[Floats], Ints]

_FEWEST_DONORS = 10


def standardised(values: Floats, usable: Bools) -> Floats:
    """The columns less their means and over their spreads, on the rows that are ``usable``. Any other row is 0."""
    if not usable.any():
        return np.zeros(values.shape)
    spread = values[usable].std(axis=0)
    return np.where(usable[:, None], (values - values[usable].mean(axis=0)) / np.where(spread > 0, spread, np.inf), 0.0)


class Covariate(ABC):
    """One value for each person. It is held as ``source``, a row of the data on which it stands."""

    def __init__(self, values: pd.Series, source: Ints, missing: Bools) -> None:
        self.values = values
        self.source = source
        self.missing = missing

    @abstractmethod
    def features(self, source: Ints) -> Floats:
        """The standardised columns with which these rows' values predict other covariates."""

    @abstractmethod
    def model(self, features: Floats, weight: Floats, people: Floats, rng: np.random.Generator) -> Draw:
        """A draw from the posterior of its regression on everybody's features. Each stands for so many ``people``."""


class Category(Covariate):
    """It is drawn from a multinomial logistic regression."""

    def __init__(self, values: pd.Series, source: Ints, missing: Bools) -> None:
        super().__init__(values, source, missing)
        self._codes = pd.factorize(values)[0]
        known = np.flatnonzero(self._codes >= 0)
        self._examples = known[np.unique(self._codes[known], return_index=True)[1]]
        self._regression: Multinomial | None = None

    def features(self, source: Ints) -> Floats:
        return np.asarray(self._codes[source, None] == np.arange(1, len(self._examples)), dtype=np.float64)

    def model(self, features: Floats, weight: Floats, people: Floats, rng: np.random.Generator) -> Draw:
        counts = weight[:, None] * (self._codes[self.source, None] == np.arange(len(self._examples)))
        self._regression = fit_multinomial(features, counts, self._regression)
        drawn = self._regression.moved(rng.standard_normal(self._regression.coefficients.size))

        def draw(own: Floats) -> Ints:
            log_chances = drawn.log_chances(own)
            return np.asarray(self._examples[(log_chances + rng.gumbel(size=log_chances.shape)).argmax(axis=1)])

        return draw


class Number(Covariate):
    """It is drawn by predictive mean matching: from those whose linear prediction is nearest to hers."""

    def __init__(self, values: pd.Series, source: Ints, missing: Bools) -> None:
        super().__init__(values, source, missing)
        numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
        self._numbers = standardised(numbers[:, None], np.isfinite(numbers))

    def features(self, source: Ints) -> Floats:
        return np.asarray(self._numbers[source])

    def model(self, features: Floats, weight: Floats, people: Floats, rng: np.random.Generator) -> Draw:
        weight = weight * rng.gamma(people) / people  # the Bayesian bootstrap, of the regression and of the donors
        weighted = features.T * weight
        slopes = linalg.lstsq(weighted @ features, weighted @ self._numbers[self.source, 0], cond=1e-10)[0]

        def predicted(own: Floats) -> Floats:
            return np.asarray((own @ slopes).round(9))  # so that people who are alike tie

        order = np.argsort(predicted(features))
        means = predicted(features)[order]
        donors = self.source[order]
        below = np.r_[0.0, np.cumsum(weight[order])]
        window = max(np.sqrt(people.sum()), _FEWEST_DONORS) * below[-1] / people.sum()

        def draw(own: Floats) -> Ints:
            low, high = (below[np.searchsorted(means, predicted(own), side)] for side in ("left", "right"))
            margin = np.maximum(window - (high - low), 0.0) / 2
            chosen = rng.uniform(np.maximum(low - margin, 0.0), np.minimum(high + margin, below[-1]))
            return np.asarray(donors[np.searchsorted(below[1:-1], chosen, "right")])

        return draw
