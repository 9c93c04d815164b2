"""How a marker's values are distributed in one state, given that state's linear predictors.

``linear`` is (predictors, ...): one for most families, and one for each category but the first.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from msscreen._common import Bools, Floats

_UNDERFLOW = -650.0
_TERMS = 300


class MarkerFamily(ABC):
    link: ClassVar[str | None]  # of its blocks; None for a logit
    has_spread: ClassVar[bool] = False  # a standard deviation, which also makes it a density
    values: ClassVar[str]  # its range, in words

    @abstractmethod
    def admits(self, value: Floats, trials: Floats) -> Bools: ...

    @abstractmethod
    def on_link_scale(self, value: Floats, trials: Floats) -> Floats:
        """The values, roughly on the scale of the linear predictor, for starting values."""

    @abstractmethod
    def log_chance(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats: ...

    @abstractmethod
    def slopes(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        """The slopes of ``log_chance``, in each predictor and then in any standard deviation."""

    @abstractmethod
    def log_tail(self, side: int, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        """The log chance of this value or one beyond it: above if ``side`` is 1, and below if it is -1."""

    @abstractmethod
    def tail_slopes(self, side: int, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        """The slopes of ``log_tail``."""

    @abstractmethod
    def distribution(self, trials: Floats, linear: Floats, spread: float) -> Any:
        """The marker's distribution, with scipy's ``mean``, ``sf``, ``cdf`` and ``rvs``."""


class NormalMarker(MarkerFamily):
    link = "identity"
    has_spread = True
    values = "finite numbers"

    def admits(self, value: Floats, trials: Floats) -> Bools:
        return np.isfinite(value)

    def on_link_scale(self, value: Floats, trials: Floats) -> Floats:
        return value

    def log_chance(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        return np.asarray(-(((value - linear[0]) / spread) ** 2) / 2 - np.log(spread * np.sqrt(2 * np.pi)))

    def slopes(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        score = (self.on_link_scale(value, trials) - linear[0]) / spread
        return np.array([score / spread, (score**2 - 1) / spread])

    def log_tail(self, side: int, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        return np.asarray(special.log_ndtr(side * (linear[0] - self.on_link_scale(value, trials)) / spread))

    def tail_slopes(self, side: int, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        score = side * (linear[0] - self.on_link_scale(value, trials)) / spread
        inverse_mills = np.sqrt(2 / np.pi) / special.erfcx(-score / np.sqrt(2))
        return np.array([side * inverse_mills / spread, -score * inverse_mills / spread])

    def distribution(self, trials: Floats, linear: Floats, spread: float) -> Any:
        return stats.norm(linear[0], spread)


class LogNormalMarker(NormalMarker):
    link = "log"
    values = "numbers above 0 (if 0 means below a limit of detection, give the Marker limits=(limit, None))"

    def admits(self, value: Floats, trials: Floats) -> Bools:
        return np.isfinite(value) & (value > 0)

    def on_link_scale(self, value: Floats, trials: Floats) -> Floats:
        return np.log(value)

    def log_chance(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        logged = np.log(value)
        return super().log_chance(logged, trials, linear, spread) - logged

    def distribution(self, trials: Floats, linear: Floats, spread: float) -> Any:
        return stats.lognorm(spread, scale=np.exp(linear[0]))


class PoissonMarker(MarkerFamily):
    link = "log"
    values = "whole numbers, 0 or more"

    def admits(self, value: Floats, trials: Floats) -> Bools:
        return np.asarray(np.isfinite(value) & (value >= 0) & (value == np.round(value)))

    def on_link_scale(self, value: Floats, trials: Floats) -> Floats:
        return np.log(value + 0.5)

    def log_chance(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        mean = np.exp(linear[0])
        return np.asarray(special.xlogy(value, mean) - mean - special.gammaln(value + 1))

    def slopes(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        return np.asarray(value - np.exp(linear))

    def log_tail(self, side: int, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        counts = self.distribution(trials, linear, spread)
        logs = np.array(counts.logsf(value - 1) if side > 0 else counts.logcdf(value))
        if (far := logs < _UNDERFLOW).any():  # out there the first terms are all of a tail
            beyond = value[far] + side * np.arange(_TERMS)[:, None]
            terms = self.log_chance(beyond, trials[far], linear[:, far], spread)
            logs[far] = np.logaddexp.reduce(np.where(self.admits(beyond, trials[far]), terms, -np.inf), axis=0)
        return logs

    def tail_slopes(self, side: int, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        log_share = self.log_chance(value, trials, linear, spread) - self.log_tail(side, value, trials, linear, spread)
        return np.asarray(np.exp(log_share) * self._tail_factor(side, value, trials, linear[0]))[None]

    def _tail_factor(self, side: int, value: Floats, trials: Floats, linear: Floats) -> Floats:
        """The slope of a tail, over the chance of the count at which it begins."""
        return value if side > 0 else -np.exp(linear)

    def distribution(self, trials: Floats, linear: Floats, spread: float) -> Any:
        return stats.poisson(np.exp(linear[0]))


class BinomialMarker(PoissonMarker):
    link = None  # type: ignore[assignment]
    values = "whole numbers, from 0 to the number of trials"

    def admits(self, value: Floats, trials: Floats) -> Bools:
        return super().admits(value, trials) & super().admits(trials - value, trials)

    def on_link_scale(self, value: Floats, trials: Floats) -> Floats:
        return np.asarray(np.log((value + 0.5) / (trials - value + 0.5)))

    def log_chance(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        ways = -np.log1p(trials) - special.betaln(value + 1, trials - value + 1)
        hits = special.expit(linear[0])
        misses = special.expit(-linear[0])
        return np.asarray(ways + special.xlogy(value, hits) + special.xlogy(trials - value, misses))

    def slopes(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        return np.asarray(value - trials * special.expit(linear))

    def _tail_factor(self, side: int, value: Floats, trials: Floats, linear: Floats) -> Floats:
        return np.asarray(value * special.expit(-linear) if side > 0 else (value - trials) * special.expit(linear))

    def distribution(self, trials: Floats, linear: Floats, spread: float) -> Any:
        return stats.binom(np.rint(trials).astype(np.int64), special.expit(linear[0]))


class Categories:
    """A distribution over the numbers of the categories."""

    def __init__(self, linear: Floats) -> None:
        self.log_chances = special.log_softmax(np.concatenate([np.zeros_like(linear[:1]), linear]), axis=0)
        self.chances = np.exp(self.log_chances)

    def _numbers(self) -> Floats:
        return np.arange(float(len(self.chances)))

    def mean(self) -> Floats:
        return np.asarray(self._numbers() @ self.chances)

    def cdf(self, values: Floats) -> Floats:
        """``values`` is a column, as is that of ``sf``."""
        return np.asarray((self._numbers() <= values) @ self.chances)

    def sf(self, values: Floats) -> Floats:
        return np.asarray((self._numbers() > values) @ self.chances)

    def rvs(self, random_state: np.random.Generator) -> Floats:
        below = np.cumsum(self.chances[:-1], axis=0) <= random_state.random(self.chances.shape[1:])
        return np.asarray(below.sum(axis=0), dtype=np.float64)


class CategoricalMarker(PoissonMarker):
    """Its values are the categories' numbers, from 0."""

    link = None  # type: ignore[assignment]

    def on_link_scale(self, value: Floats, trials: Floats) -> Floats:
        return value

    def log_chance(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        return np.asarray(Categories(linear).log_chances[value.astype(np.int64), np.arange(len(value))])

    def slopes(self, value: Floats, trials: Floats, linear: Floats, spread: float) -> Floats:
        return np.asarray((value == np.arange(1, len(linear) + 1)[:, None]) - Categories(linear).chances[1:])

    def distribution(self, trials: Floats, linear: Floats, spread: float) -> Any:
        return Categories(linear)


MARKER_FAMILIES: dict[str, MarkerFamily] = {
    "normal": NormalMarker(),
    "lognormal": LogNormalMarker(),
    "poisson": PoissonMarker(),
    "binomial": BinomialMarker(),
    "categorical": CategoricalMarker(),
}
