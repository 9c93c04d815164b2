"""The odds of being preclinical at the first row, when those odds are all that the past leaves behind.

That holds for an exponential sojourn with no indolent cases and a sensitivity that does not grow. The long integral
from birth is then taken apart from the rest of each history: once for each age of entry and covariate pattern, or,
where many enter at nearly the same age, at a few ages between which a polynomial is exact enough.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from msscreen._common import Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.kernels import codes
from msscreen.kernels.arrays import PREVALENCE, Predictors
from msscreen.panel.likelihood import make_queries
from msscreen.panel.rates import with_appended

_POINTS = (1 - np.cos(np.pi * np.arange(6) / 5)) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_POINTS, increasing=True))


class EntryOdds:
    def __init__(
        self, first: Ints, entry: Floats, patterns: Sequence[Ints], origin: float, breaks: Floats, width: float
    ) -> None:
        """By subject: her first row, its time, and each rate's pattern there. Over ``width`` the odds are smooth."""
        cell = np.floor((entry - origin) / width)
        group, member = distinct_rows([*patterns, cell, np.searchsorted(breaks, entry)], len(first))
        low, high = entry[member], entry[member]
        np.minimum.at(low, group, entry)
        np.maximum.at(high, group, entry)
        # A power of age is not smooth near the origin.
        crowded = (np.bincount(group) > 2 * len(_POINTS)) & (high > low) & (cell[member] >= 3)
        many = np.flatnonzero(crowded[group])
        few = np.flatnonzero(~crowded[group])
        own, alone = distinct_rows([group[few], entry[few]], len(few))
        rows = np.r_[first[few[alone]], np.repeat(first[member[crowded]], len(_POINTS))]
        times = np.r_[entry[few[alone]], (low[:, None] + (high - low)[:, None] * _POINTS)[crowded].ravel()]
        ill_or_well = np.array([[codes.TRULY_PRECLINICAL], [codes.NO_TEST]])
        self.queries = make_queries(rows, rows, ill_or_well, times, np.array([np.full(len(rows), -1), rows]))

        # Each subject reads one polynomial, at her place in its span. That of a lone age is a constant.
        self._alone = len(alone)
        self._place = np.zeros(len(first))
        self._place[many] = (entry - low[group])[many] / (high - low)[group[many]]
        self._polynomial = (len(alone) + np.cumsum(crowded) - 1).astype(np.int32)[group]
        self._polynomial[few] = own

    def _spread(self, values: Floats) -> Floats:
        """Values at the queries' ages (ages, columns), interpolated to each subject's age."""
        size = len(_POINTS)
        found = values.take(self._polynomial, axis=0, mode="clip")  # which is right for a lone age
        many = np.flatnonzero(self._polynomial >= self._alone)
        place = self._place[many]
        powers = np.ones((len(many), size))
        for power in range(1, size):
            powers[:, power] = powers[:, power - 1] * place
        fitted = _TO_COEFFICIENTS @ values[self._alone :].reshape(-1, size, values.shape[1])
        coefficients = fitted.reshape(-1, values.shape[1])
        cells = (size * (self._polynomial[many, None] - self._alone) + np.arange(size, dtype=np.int32)).ravel()
        rows = np.arange(0, len(cells) + 1, size, dtype=np.int32)
        found[many] = sparse.csr_array((powers.ravel(), cells, rows), (len(many), len(coefficients))) @ coefficients
        return found

    def as_prevalence(self, predictors: Predictors, log_mass: Floats, score: Floats) -> Predictors:
        """The predictors with each subject's share after all other values, given the answers to ``queries``."""
        ill, well = np.split(log_mass, 2)
        ill_score, well_score = np.split(score, 2)
        with np.errstate(all="ignore"):
            odds = np.exp(np.minimum(ill - well, 300.0))
            both = self._spread(np.column_stack([odds, (ill_score - well_score) * odds[:, None]]))
            odds = np.maximum(both[:, 0], 0.0)
            design = both[:, 1:] / np.maximum(odds, 1e-300)[:, None]
        healthy = 1 / (1 + odds)
        return with_appended(predictors, PREVALENCE, odds * healthy, healthy, design)
