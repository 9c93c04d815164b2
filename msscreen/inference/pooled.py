"""The uncertainty of fits to several completed copies of one data set, by Rubin's rules."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NoReturn

import numpy as np
from scipy import stats

from msscreen._common import Bools, Floats
from msscreen.fitting.estimate import Estimate
from msscreen.inference.deviance import Estimable
from msscreen.inference.quantity import Method, Quantity
from msscreen.inference.uncertainty import Uncertainty

_LEAST_PVALUE = 1e-300


class Pooled(Uncertainty):
    """With ``m`` copies, a number's variance is the mean ``W`` of theirs, plus ``(1 + 1 / m) B`` for their spread."""

    def __init__(self, model: Estimable, estimate: Estimate, copies: Sequence[Uncertainty]) -> None:
        super().__init__(model, estimate)
        self._copies = copies
        self._inflation = 1 + 1 / len(copies)
        self.all_identified = all(each.all_identified for each in copies)

    def _between(self, values: Floats) -> Floats:
        """What the spread of the copies' values (copies, ...) adds to a variance."""
        return np.asarray(self._inflation * values.var(axis=0, ddof=1))

    def _df(self, within: Floats, between: Floats) -> Floats:
        """Rubin's degrees of freedom."""
        with np.errstate(all="ignore"):
            return np.asarray(np.fmin((len(self._copies) - 1) * (1 + within / between) ** 2, 1e12))

    def table(self, quantity: Quantity, alpha: float, method: Method) -> Floats:
        """Each limit is pooled from the copies' own on that side, so that an interval keeps their skew.

        After the link, a copy's margin over ``z`` is its error on that side. For normal ones this is Rubin's interval.
        """
        tables = np.array([each.table(quantity, alpha, method) for each in self._copies])
        estimates, errors, *limits = tables.transpose(2, 0, 1)
        scale = quantity.scale
        z = stats.norm.isf(alpha / 2)
        with np.errstate(all="ignore"):
            se = np.sqrt((errors**2).mean(axis=0) + self._between(estimates))
            # On a boundary a log or a logit is wherever the search stopped, and no mean of those will do.
            estimate = np.where(
                np.isnan(se), np.median(estimates, axis=0), np.ravel(quantity.function(self.estimate.params))
            )
            centres = scale.link(estimates)
            pooled = []
            for side, natural in zip((-1.0, 1.0), limits, strict=True):
                linked = scale.link(natural)
                margins = np.abs(linked - centres) / z
                within = np.where(
                    np.isnan(se), np.fmin(np.median(margins, axis=0), 2.0) ** 2, (margins**2).mean(axis=0)
                )
                between = self._between(centres if method == "wald" else linked)
                wider = stats.t.isf(alpha / 2, self._df(within, between)) * np.sqrt(within + between)
                own = z * np.where(np.isnan(se), np.sqrt(within), margins.mean(axis=0))
                limit = scale.inverse(linked.mean(axis=0) + side * (wider - own))
                outermost = side * (side * natural).max(axis=0)
                pooled.append(np.where(np.isnan(limit) | (se == 0), outermost, limit))
        estimate[np.isnan(estimates).any(axis=0)] = np.nan
        return np.column_stack([estimate, se, *pooled])

    def _parts(self, rows: Floats) -> tuple[Floats, Floats]:
        """The covariances of some linear combinations: within the copies, and what their spread adds."""
        within = np.mean([each.covariance(rows) for each in self._copies], axis=0)
        values = np.array([rows @ each.estimate.params for each in self._copies])
        values -= values[0]  # so that a constrained one has no trace of a spread
        return within, self._inflation * np.atleast_2d(np.cov(values.T)) * np.outer(*[np.diag(within) != 0] * 2)

    def covariance(self, rows: Floats) -> Floats:
        return np.asarray(np.add(*self._parts(rows)))

    def missing_information(self) -> Floats:
        """The fraction of each parameter's information that is missing."""
        within, between = map(np.diag, self._parts(np.eye(len(self.estimate.params))))
        with np.errstate(all="ignore"):
            return np.asarray((between + 2 * within / (self._df(within, between) + 3)) / (within + between))

    def for_joint_test(self, rows: Floats) -> tuple[Floats, float]:
        """The D1 of Li, Raghunathan and Rubin (1991), which takes as much to be missing in every direction."""
        within, between = self._parts(rows)
        if np.isnan(within).any() or not within.any():
            return within, np.inf
        scale = np.sqrt(np.outer(*[np.where(np.diag(within) > 0, np.diag(within), 1.0)] * 2))
        count = np.linalg.matrix_rank(within / scale, 1e-12)
        ratio = max(np.trace(between / scale @ np.linalg.pinv(within / scale, 1e-12)) / count, 1e-9)
        spread = count * (len(self._copies) - 1)
        if spread > 4 and count > 1:
            return (1 + ratio) * within, 4 + (spread - 4) * (1 + (1 - 2 / spread) / ratio) ** 2
        return (1 + ratio) * within, spread * (1 + 1 / count) * (1 + 1 / ratio) ** 2 / 2

    def pvalues(self, places: Sequence[int], method: Method) -> Floats:
        """Each copy's test is turned into a normal deviate, and those are pooled."""
        values = np.array([each.estimate.params[list(places)] for each in self._copies])
        within, between = map(np.diag, self._parts(np.eye(len(self.estimate.params))[list(places)]))
        wald = self._t_test(values, within, between)
        if method == "wald":
            return wald
        pvalues = np.array([each.pvalues(places, method) for each in self._copies])
        deviates = np.sign(values) * stats.norm.isf(np.maximum(pvalues, _LEAST_PVALUE) / 2)
        pooled = self._t_test(deviates, np.ones(len(places)), self._between(deviates))
        # P-values that underflow would hide how much the copies differ.
        underflows = (pvalues < _LEAST_PVALUE).any(axis=0)
        return np.where(underflows & np.isfinite(wald), wald, pooled)

    def _t_test(self, values: Floats, within: Floats, between: Floats) -> Floats:
        """The p-values of the means of the copies' values (copies, numbers), against 0."""
        with np.errstate(all="ignore"):
            statistic = np.abs(values.mean(axis=0)) / np.sqrt(np.where(within > 0, within + between, np.nan))
        return np.asarray(2 * stats.t.sf(statistic, self._df(within, between)))

    def describe(self) -> str:
        return f"{self._copies[0].describe()}, pooled over {len(self._copies)} completed copies of the data"

    def require_covariance(self, what: str) -> None:
        return

    def require_maximum(self, what: str) -> NoReturn:
        raise ValueError(
            f"{what} needs one likelihood, and pooled fits have one for each copy of the data. Use their tables and "
            "wald_test_terms; or ask each of res.fits."
        )

    def unidentified(self, quantity: Quantity) -> Bools:
        return np.asarray(np.any([each.unidentified(quantity) for each in self._copies], axis=0))

    @contextmanager
    def outlining(self, tested: Sequence[int]) -> Iterator[bool]:
        with ExitStack() as stack:
            needed = [stack.enter_context(each.outlining(tested)) for each in self._copies]
            yield any(needed)
