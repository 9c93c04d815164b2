"""A model's engine with its estimate: what every table, test and plot is worked out from."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from scipy import stats

from msscreen._common import Floats
from msscreen.base.clusters import check_joint_test
from msscreen.base.engine import Engine
from msscreen.base.intervals import LOG, Scale, delta_errors, wald_frame
from msscreen.fitting.coordinates import to_working
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.profile_likelihood import Profile
from msscreen.spec.blocks import Block
from msscreen.spec.constraints import Constraints
from msscreen.spec.terms import effect_names

AnyEngine = TypeVar("AnyEngine", bound=Engine, covariant=True)


class Fit(Generic[AnyEngine]):
    def __init__(self, engine: AnyEngine, estimate: Estimate) -> None:
        self.engine, self.estimate = engine, estimate
        self.params, self.layout = estimate.params, engine.layout
        self.free = int(estimate.basis.shape[1])  # parameters
        self.converged = bool(estimate.retvals.get("converged"))
        # How many there are, or 0. Without the data, only their number is kept.
        held = estimate.clusters
        self.clusters = int(estimate.retvals.get("clusters", 0) if held is None else held.max() + 1)

    @cached_property
    def llf(self) -> float:
        return self.engine.loglike(self.params) if np.isnan(self.estimate.llf) else self.estimate.llf

    @property
    def aic(self) -> float:
        self.engine.require_likelihood("AIC")
        return float(2 * self.free - 2 * self.llf)

    def require_maximum(self, what: str) -> None:
        if not self.converged:
            cause = "this fit did not converge" if self.estimate.fitted else "these values were fixed, not fitted"
            raise ValueError(f"{what} needs a maximum of the likelihood, but {cause}. Fit the model to convergence.")

    def covariance(self, rows: Floats) -> Floats:
        """That of linear combinations of the parameters; NaN for those that the data leave undetermined."""
        estimate = self.estimate
        if estimate.spread is None:
            return np.full((len(rows), len(rows)), np.nan)
        rows = rows * np.where(self.engine.positive, self.params, 1.0)
        root = rows @ estimate.basis @ estimate.spread
        root[estimate.undetermined(rows)] = np.nan
        result: Floats = root @ root.T + np.where(estimate.undetermined(rows), np.nan, 0.0)
        return result

    @cached_property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance(np.eye(len(self.params)))))

    @property
    def pvalues(self) -> Floats:
        return np.asarray(2 * stats.norm.sf(np.abs(self.params) / np.where(self.errors > 0, self.errors, np.nan)))

    def ruled_out(self, rows: Floats, values: Floats | float) -> bool:
        """Whether the fit's constraints forbid ``rows @ params == values``."""
        held = self.estimate.constraints
        if not len(held.values):
            return False
        matrix, values = held.plus(rows, np.broadcast_to(values, len(rows)))
        size = np.abs(matrix).max(axis=1, initial=1e-300)
        matrix, values = matrix / size[:, None], values / size
        missed = matrix @ np.linalg.lstsq(matrix, values, rcond=None)[0] - values
        return bool(np.abs(missed).max() > 1e-9 * np.abs(values).max())

    def free_among(self, rows: Floats) -> int:
        """How many free parameters these linear combinations hold."""
        free = rows @ self.estimate.basis
        free /= np.maximum(np.linalg.norm(free, axis=1, keepdims=True), 1e-12)
        return int(np.linalg.matrix_rank(np.round(free, 9))) if free.size else 0

    def beyond_clusters(self, rows: Floats) -> str:
        """Why these cannot be tested together, if so: the clusters' scores sum to 0, and span one fewer dimension."""
        if not self.clusters or (df := self.free_among(rows)) < self.clusters:
            return ""
        return f"it has {df} degrees of freedom, and {self.clusters} clusters can test {self.clusters - 1} at most."

    def wald(self, hypothesis: Constraints) -> tuple[float, int]:
        """The statistic and its degrees of freedom. NaN if it involves the undetermined, or cannot be tested."""
        self.require_maximum("A Wald test")
        covariance = self.covariance(hypothesis.matrix)
        error = np.sqrt(np.diag(covariance))
        if np.isnan(error).any() or not (free := error > 0).any():
            return np.nan, int((error != 0).sum())
        if self.beyond_clusters(hypothesis.matrix):
            return np.nan, self.free_among(hypothesis.matrix)
        correlation = covariance[np.ix_(free, free)] / np.outer(error[free], error[free])
        scores = (hypothesis.matrix @ self.params - hypothesis.values)[free] / error[free]
        solution, _, rank, _ = np.linalg.lstsq(correlation, scores, rcond=1e-12)
        if self.clusters:
            check_joint_test(min(int(rank), self.clusters - 1), self.clusters)
        return float(scores @ solution), int(rank)

    def linear_table(
        self, rows: Floats, offset: Floats | float, scale: Scale, index: Any, alpha: float
    ) -> pd.DataFrame:
        """The table of ``scale.inverse(offset + rows @ working parameters)``.

        At a boundary a Wald interval means nothing, so the limits there are those of the profile likelihood.
        """
        estimate, offset = self.estimate, np.broadcast_to(offset, len(rows))
        error = np.full(len(rows), np.nan)
        if estimate.spread is not None:
            error = np.linalg.norm(rows @ estimate.basis @ estimate.spread, axis=1)
            error[estimate.undetermined(rows)] = np.nan
        table = wald_frame(offset + rows @ to_working(self.params, self.engine.positive), error, scale, index, alpha)
        at_edge = estimate.depends_on(rows, estimate.boundary) & ~estimate.depends_on(rows, estimate.unidentified)
        if at_edge.any() and self.engine.has_data and estimate.cov_type == "nonrobust":
            distinct, which = np.unique(rows[at_edge], axis=0, return_inverse=True)
            profiles = [Profile(self.engine, estimate, row) for row in distinct]
            limits = np.array([[profile.limit(side, alpha) for side in (-1, 1)] for profile in profiles])
            with np.errstate(over="ignore"):
                table.iloc[at_edge, 2:] = scale.inverse(limits[which.ravel()] + offset[at_edge, None])
        return table

    def delta_table(self, function: Callable[[Floats], Floats], scale: Scale, index: Any, alpha: float) -> pd.DataFrame:
        """The table of ``function(params)``, by the delta method. What the data leave undetermined gets no interval."""
        with np.errstate(all="ignore"):
            value = np.ravel(function(self.params))
            linked, error = scale.link(value), np.full(len(value), np.nan)
            if self.estimate.spread is not None:
                error, unsteady = delta_errors(self.engine.positive, self.estimate, function, value, scale.slope(value))
                error[unsteady] = np.nan
        return wald_frame(linked, error, scale, index, alpha).assign(estimate=value)

    def ratios(self, blocks: Iterable[Block], alpha: float, sign: float = 1.0) -> pd.DataFrame:
        """The exponentials of these blocks' contrasts, with a ``pvalue``."""
        names = [name for block in blocks for name in effect_names(block)]
        places = [self.engine.names.index(name) for name in names]
        table = self.linear_table(sign * np.eye(len(self.params))[places], 0.0, LOG, names, alpha)
        return table.assign(pvalue=self.pvalues[places])
