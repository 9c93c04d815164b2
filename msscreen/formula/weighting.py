"""Teaching patsy's stateful transforms from weighted rows, without repeating the rows."""

from typing import Any, NamedTuple

import numpy as np
from patsy import mgcv_cubic_splines, splines, state

from msscreen._common import Floats, Ints

_MOST_REPEATED_ROWS = 20_000_000


class RowWeights(NamedTuple):
    freq_weights: Ints
    population: Floats  # those times any sampling weights, on a scale that keeps their sum

    @classmethod
    def of(cls, freq_weights: Floats, weight: Floats) -> "RowWeights | None":
        """Some rows' weights, where ``weight`` is frequency times sampling weight. None if each counts once."""
        weights = cls(freq_weights.astype(np.int64), weight * (freq_weights.sum() / weight.sum()))
        return weights if weights.sampled or (freq_weights != 1).any() else None

    @property
    def sampled(self) -> bool:
        """Whether there are sampling weights that differ between rows."""
        return not np.allclose(self.population, self.freq_weights, rtol=1e-9, atol=0)

    def repeated(self) -> Ints:
        """Each row's number, once for each copy."""
        total = int(self.freq_weights.sum())
        if total > _MOST_REPEATED_ROWS:
            raise ValueError(
                f"It depends on all the rows at once, and the frequency weights make {total:,} of them; the limit is "
                f"{_MOST_REPEATED_ROWS:,}. Use center() or standardize(), or write the number itself."
            )
        return np.repeat(np.arange(len(self.freq_weights)), self.freq_weights)


class WeightedLearner:
    """Stands in for a transform while it learns. Means and spreads are the population's; knots are the sample's."""

    def __init__(self, learner: Any, weights: RowWeights) -> None:
        self._learner = learner
        self._weights = weights
        self.transform = learner.transform

    def memorize_chunk(self, *args: Any, **options: Any) -> None:
        self._args = args
        self._options = options

    def memorize_finish(self) -> None:
        learner = self._learner
        weight = self._weights.population
        memory = vars(learner)  # what it learns, which a design stores under these names
        cubic = isinstance(learner, mgcv_cubic_splines.CubicRegressionSpline | mgcv_cubic_splines.TE)
        if isinstance(learner, state.Center | state.Standardize):
            self._learn_moments()
        elif isinstance(learner, splines.BS):
            learner.memorize_chunk(*self._args, **self._options)
            placed = memory["_tmp"]["args"]["knots"] is None
            learner.memorize_finish()
            if placed:
                inner = memory["_all_knots"][memory["_degree"] + 1 : -memory["_degree"] - 1]
                shares = np.linspace(0, 1, len(inner) + 2)[1:-1]
                inner[:] = repeated_quantiles(self._x().ravel(), self._weights.freq_weights, shares)
        elif cubic:  # their knots follow the distinct values, whatever the weights
            learner.memorize_chunk(*self._args, **self._options)
            centred = isinstance(memory["_tmp"].get("args", memory["_tmp"])["constraints"], str)
            learner.memorize_finish()
            if centred:
                memory["_constraints"] = None
                basis = np.asarray(learner.transform(*self._args, **self._options))
                memory["_constraints"] = np.average(basis, axis=0, weights=weight)[None]
        else:  # a user's own
            options = {name: self._repeat(value) for name, value in self._options.items()}
            learner.memorize_chunk(*map(self._repeat, self._args), **options)
            learner.memorize_finish()

    def _x(self) -> Floats:
        values = np.asarray(self._args[0] if self._args else self._options["x"], dtype=np.float64)
        return values.reshape(len(self._weights.freq_weights), -1)

    def _learn_moments(self) -> None:
        x = self._x()
        weight = self._weights.population
        count = int(self._weights.freq_weights.sum())
        mean = np.average(x, axis=0, weights=weight)
        if isinstance(self._learner, state.Center):
            vars(self._learner).update(_sum=mean * count, _count=count)
        else:
            vars(self._learner).update(current_n=count, current_mean=mean, current_M2=weight @ (x - mean) ** 2)

    def _repeat(self, value: Any) -> Any:
        by_row = np.shape(value)[:1] == self._weights.freq_weights.shape and hasattr(value, "take")
        return value.take(self._weights.repeated(), axis=0) if by_row else value


def repeated_quantiles(values: Floats, freq_weights: Ints, shares: Floats) -> Floats:
    """What ``np.quantile`` gives when each value is repeated by its frequency weight."""
    order = np.argsort(values)
    passed = np.cumsum(freq_weights[order])
    place = shares * (passed[-1] - 1)
    below = values[order][np.searchsorted(passed, np.floor(place), side="right")]
    above = values[order][np.searchsorted(passed, np.ceil(place), side="right")]
    result: Floats = below + (place % 1) * (above - below)
    return result
