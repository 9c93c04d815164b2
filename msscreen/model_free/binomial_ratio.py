"""Inference on a ratio of two signed sums of independent binomial proportions."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import optimize, special, stats

from msscreen._common import Floats

_MOST_WIDENINGS = 60  # of the bracket round a Lagrange multiplier, each by a factor of 4


@dataclass(frozen=True)
class BinomialRatio:
    """`(top @ p) / (bottom @ p)`, where `p` is estimated by `cases / screened`. All have one entry per proportion."""

    cases: Floats
    screened: Floats
    top: Floats
    bottom: Floats

    def exact_sum(self, weights: Floats) -> Fraction:
        """`weights @ p`, in fractions, so that a sum of zero is not mistaken for a tiny one."""
        terms = zip(weights, self.cases, self.screened, strict=True)
        return sum((Fraction(int(weight * cases), int(screened)) for weight, cases, screened in terms), Fraction())

    @property
    def estimate(self) -> float:
        return float(self.exact_sum(self.top) / self.exact_sum(self.bottom))

    @property
    def se(self) -> float:
        """The delta-method standard error, `sqrt(sum(g**2 * p * (1 - p) / screened))` for the ratio's gradient `g`."""
        p = self.cases / self.screened
        gradient = (self.top - self.estimate * self.bottom) / float(self.exact_sum(self.bottom))
        return float(np.sqrt(gradient**2 @ (p * (1 - p) / self.screened)))

    def bottom_could_be_zero(self, alpha: float) -> bool:
        """Whether a likelihood-ratio test at level `alpha` accepts that the denominator is zero."""
        return bool(self._deviance(self.bottom) <= stats.chi2.isf(alpha, 1))

    def interval(self, alpha: float, least: float, most: float) -> tuple[float, float]:
        """The extremes of the likelihood-ratio confidence set within limits that enclose the estimate."""
        critical = stats.chi2.isf(alpha, 1)
        estimate = self.estimate

        def excess(ratio: float) -> float:
            return float(self._deviance(self.top - ratio * self.bottom) - critical)

        # As in Fieller's theorem, the set is an interval or the complement of one, so each side has one crossing.
        def edge(limit: float) -> float:
            return limit if excess(limit) <= 0 else float(optimize.brentq(excess, limit, estimate))

        return edge(least), edge(most)

    def _deviance(self, weights: Floats) -> float:
        """Twice the log-likelihood that is lost by requiring `weights @ p == 0`."""
        x = self.cases
        n = self.screened

        def fitted(multiplier: float) -> Floats:
            # The root in [0, 1] of a p^2 - (n + a) p + x = 0, by whichever form does not cancel.
            a = multiplier * weights
            b = n + a
            q = np.abs(b) + np.sqrt(np.maximum(b**2 - 4 * a * x, 0))
            with np.errstate(divide="ignore", invalid="ignore"):
                p: Floats = np.where(b > 0, 2 * x / q, -q / (2 * a)).clip(0, 1)
            return p

        observed = float(weights @ fitted(0.0))
        if observed == 0:
            return 0.0
        # The sum falls as the multiplier grows. It never crosses zero if all weights have one sign.
        reach = np.sign(observed) * n.min()
        for _ in range(_MOST_WIDENINGS):
            if observed * (weights @ fitted(reach)) <= 0:
                p = fitted(optimize.brentq(lambda multiplier: weights @ fitted(multiplier), 0, reach))
                return 2 * float(np.sum(special.kl_div(x, n * p) + special.kl_div(n - x, n * (1 - p))))
            reach *= 4
        return np.inf
