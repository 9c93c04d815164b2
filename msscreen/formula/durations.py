"""Two distributions of a duration that scipy lacks: a hazard in steps, and a passage through stages."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats
from scipy.stats.distributions import rv_frozen

from msscreen._common import Floats


class Steps(NamedTuple):
    """A hazard of ``rate * ratios[k]`` between ``edges[k]`` and ``edges[k + 1]``."""

    edges: Floats  # from 0 to infinity
    ratios: Floats

    @classmethod
    def of(cls, cuts: Sequence[float], log_ratios: Floats) -> "Steps":
        """The steps with these cuts, from the log of each later period's hazard over the first's."""
        return cls(np.r_[0.0, cuts, np.inf], np.exp(np.r_[0.0, log_ratios].clip(-300.0, 300.0)))

    def _passed(self) -> Floats:
        """The cumulative hazard at the start of each period, at a rate of 1."""
        return np.asarray(np.r_[0.0, np.cumsum(np.diff(self.edges[:-1]) * self.ratios[:-1])])

    def period(self, durations: Floats) -> Any:
        """The number of the period in which each duration ends."""
        return np.searchsorted(self.edges[1:-1], durations)

    def accumulated(self, durations: Floats) -> Floats:
        """The cumulative hazard at these durations, at a rate of 1."""
        period = self.period(durations)
        return np.asarray(self._passed()[period] + (durations - self.edges[period]) * self.ratios[period])

    def reached(self, amounts: Floats) -> Floats:
        """The durations at which the cumulative hazard, at a rate of 1, reaches these amounts."""
        period = np.searchsorted(self._passed()[1:], amounts)
        return np.asarray(self.edges[period] + (amounts - self._passed()[period]) / self.ratios[period])

    def mean(self, rates: Floats) -> Floats:
        """The mean duration at each of these rates: the integral of the survival function, period by period."""
        hazards = rates[:, None] * self.ratios
        lengths = np.diff(self.edges[:-1])
        spent = np.column_stack([lengths * special.exprel(-hazards[:, :-1] * lengths), 1 / hazards[:, -1]])
        return np.asarray((np.exp(-rates[:, None] * self._passed()) * spent).sum(axis=1))

    def distribution(self, rate: float) -> rv_frozen:
        """The frozen scipy distribution at this rate."""
        return StepwiseDuration(Steps(self.edges, rate * self.ratios))()


class _Duration(stats.rv_continuous):  # type: ignore[misc]
    """scipy freezes a distribution by making it again, so it must be told of the one argument."""

    def __init__(self, given: Any, **options: Any) -> None:
        self.given = given
        super().__init__(**{"a": 0.0, "name": type(self).__name__.removesuffix("Duration").lower(), **options})

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**super()._updated_ctor_param(), "given": self.given}

    def _cdf(self, x: Floats) -> Floats:
        return np.asarray(1 - self._sf(x))


class StepwiseDuration(_Duration):
    """A piecewise exponential duration. The ``ratios`` of its steps are the hazards themselves."""

    given: Steps

    def _sf(self, x: Floats) -> Floats:
        return np.exp(-self.given.accumulated(x))

    def _pdf(self, x: Floats) -> Floats:
        return np.asarray(self.given.ratios[self.given.period(x)] * self._sf(x))

    def _ppf(self, q: Floats) -> Floats:
        return self.given.reached(-np.log1p(-q))

    def _munp(self, n: int) -> float:
        edges, rates = self.given
        # Within a period that begins at a, the duration is a plus an exponential that is cut off at its end.
        powers = np.arange(n + 1)[:, None]
        inner = special.factorial(powers) / rates**powers * special.gammainc(powers + 1, rates * np.diff(edges))
        return float((special.comb(n, powers) * edges[:-1] ** (n - powers) * inner * self._sf(edges[:-1])).sum())


class StagedDuration(_Duration):
    """The time to leave a chain of exponential stages, from the first: Coxian. ``given`` is their generator."""

    given: Floats

    def _in_each(self, x: Floats) -> Floats:
        """The chance (..., stages) of being in each stage at these times: the first row of ``expm(x Q)``."""
        # scipy's short cut for a triangular matrix loses digits where two rates are nearly equal.
        turned = np.roll(self.given, 1, axis=(0, 1)) + 1e-300
        chances = linalg.expm(np.multiply.outer(x, turned))[..., 1 % len(turned), :]
        return np.asarray(np.roll(chances, -1, axis=-1).clip(0.0, 1.0))

    def _sf(self, x: Floats) -> Floats:
        return np.asarray(self._in_each(x).sum(axis=-1))

    def _pdf(self, x: Floats) -> Floats:
        return np.asarray(self._in_each(x) @ -self.given.sum(axis=1))

    def _munp(self, n: int) -> float:
        return float(special.factorial(n) * np.linalg.matrix_power(np.linalg.inv(-self.given), int(n))[0].sum())


def stays_in_stages(advance: Sequence[Floats], progression: Sequence[Floats]) -> tuple[Floats, Floats]:
    """The chance (stages, ...) of ever reaching each stage, and the mean stay in it, at constant rates."""
    reach = [np.ones_like(progression[0])]
    stays = []
    with np.errstate(divide="ignore", invalid="ignore"):
        for onwards, surfacing in zip([*advance, np.zeros(())], progression, strict=True):
            stays.append(1 / (onwards + surfacing))
            reach.append(reach[-1] * np.nan_to_num(onwards * stays[-1]))
    return np.array(reach[:-1]), np.array(stays)


def mean_through_stages(advance: Sequence[Floats], progression: Sequence[Floats]) -> Floats:
    """The mean time from entering the first stage to surfacing: the sum of each stay times the chance of it."""
    reach, stays = stays_in_stages(advance, progression)
    return np.asarray((reach * np.where(reach > 0, stays, 0.0)).sum(axis=0))
