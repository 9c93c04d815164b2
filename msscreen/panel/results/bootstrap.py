"""How the estimates move when subjects are drawn again or left out: the bootstrap, and influence."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msscreen import _storage
from msscreen._common import Floats, Ints, Seed, check_alpha
from msscreen._docs import documented
from msscreen.base.results import Results
from msscreen.exceptions import warn
from msscreen.fitting.coordinates import Space
from msscreen.fitting.estimate import maximise
from msscreen.fitting.optimise import MAXITER
from msscreen.inference.draws import OUTER, draws_table, replicate
from msscreen.inference.quantity import COLUMNS
from msscreen.inference.sandwich import FEWEST_CLUSTERS, few_clusters
from msscreen.panel.likelihood import PanelLikelihood
from msscreen.panel.results.fit import AnyFit
from msscreen.panel.sample import Sample

Groups: TypeAlias = Hashable | ArrayLike | None


@documented()
@_storage.storable
@dataclass(frozen=True, repr=False)
class Bootstrap:
    """A bootstrap of ``results``. ``params`` has a row for each replicate but those that ``failed``."""

    results: Results[Any]
    params: pd.DataFrame
    failed: int

    __reduce__ = _storage.reduce

    def table(self, quantity: Callable[[Any], Any] | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Standard errors and percentile intervals.

        Parameters
        ----------
        quantity : function of results, optional
            It may return a derived table, as ``lambda res: res.sojourn_time()`` does, or any numbers. By default,
            the parameters.
        $alpha

        Returns
        -------
        $table
        """
        check_alpha(alpha)
        if quantity is not None and not callable(quantity):
            raise ValueError(f"quantity must be a function such as lambda res: res.sojourn_time(); got {quantity!r}.")
        function = quantity or (lambda results: results.params)
        whole = _estimates(function(self.results))
        found = (_estimates(function(self.results.model.fix(row))) for row in self.params.to_numpy())
        values = np.array([_aligned(each, whole.index) for each in found])
        return pd.DataFrame(draws_table(values, alpha, OUTER), whole.index, COLUMNS).assign(estimate=whole.to_numpy())

    def __repr__(self) -> str:
        return f"Bootstrap: {len(self.params)} replicates, and {self.failed} that failed\n{self.table()}"


def _estimates(value: Any) -> pd.Series:
    if isinstance(value, pd.DataFrame):
        value = value["estimate"] if "estimate" in value else value.stack(future_stack=True)
    return pd.Series(value if isinstance(value, pd.Series | dict) else np.ravel(value)).astype(float)


def _aligned(values: pd.Series, index: pd.Index) -> pd.Series:
    """A replicate's values in the order of the fit's own, since a function may sort them."""
    if values.index.equals(index):
        return values
    if len(values) != len(index) or not (index.is_unique and index.isin(values.index).all()):
        raise ValueError("quantity gives other rows for a replicate than for the fit. Select rows by label, not value.")
    return values.reindex(index)


@dataclass(frozen=True)
class _Resampler:
    """Draws and fits one resample. It holds arrays only, and no table of records, since it travels to the workers."""

    likelihood_of: Callable[[Sample], PanelLikelihood]
    sample: Sample
    freq_weights: Floats
    clusters: Ints | None
    space: Space
    starts: list[Floats]
    unidentified: int  # directions, in the fit itself

    def __call__(self, rng: np.random.Generator) -> Floats | None:
        if self.clusters is None:
            factor = (
                rng.multinomial(round(self.freq_weights.sum()), self.freq_weights / self.freq_weights.sum())
                / self.freq_weights
            )
        else:
            count = int(self.clusters.max()) + 1
            factor = rng.multinomial(count, np.full(count, 1 / count))[self.clusters].astype(float)
        drawn = np.flatnonzero(factor)
        sample = self.sample.take(drawn, (self.sample.weight * factor)[drawn])
        best = maximise(self.likelihood_of(sample), self.space, self.starts, MAXITER, lambda: None)[0]
        sound = best.converged and best.unidentified.shape[1] <= self.unidentified
        return self.space.params(best.maximum.point) if sound else None


def resampled_estimates(fit: AnyFit, n: int, groups: Groups, n_jobs: int | None, rng: Seed) -> list[Floats]:
    """The parameters of each of ``n`` resamples whose fit succeeded."""
    fit.require_maximum("The bootstrap")
    if fit.layout.random:
        raise ValueError("A model with random effects has no bootstrap. Its tables' intervals allow for them.")
    engine = fit.engine
    estimate = fit.estimate
    process = fit.process
    cohort = engine.cohort.whole
    assert estimate.unidentified is not None
    task = _Resampler(
        partial(process.likelihood_class, process.layout, setup=process.setup),
        cohort.sample().scaled(cohort.weight_scale),
        cohort.freq_weights,
        estimate.clusters if groups is None else cohort.clusters(groups),
        Space(engine.geometry, estimate.constraints),
        [estimate.params, *engine.starts()],
        estimate.unidentified.shape[1],
    )
    if task.clusters is not None:
        if (count := int(task.clusters.max()) + 1) < FEWEST_CLUSTERS:
            raise ValueError(
                f"There are only {count} clusters, and a bootstrap of fewer than {FEWEST_CLUSTERS} gives intervals "
                "that are far too narrow. Fit with cov_type='cluster': the intervals of its tables allow for so few."
            )
        total = engine.summer(task.likelihood_of(task.sample), estimate.params, task.clusters)
        for message, category in few_clusters(total, task.space, estimate, task.clusters):
            warn(message, category)
    return replicate(task, n, n_jobs, rng)


def influence(fit: AnyFit) -> pd.DataFrame:
    """The change ``covariance @ score`` that each subject makes to the estimates, and its squared length."""
    fit.require_maximum("Influence")
    engine = fit.engine
    engine.require_independent("influence of each subject")
    estimate = fit.estimate
    cohort = engine.cohort.whole
    objective = engine.fitting_objective()[0]
    objective.calibrate(estimate.params)
    scores = objective.by_unit(estimate.params)[1] * (objective.weight / cohort.freq_weights)[:, None]
    plain_root = estimate.basis @ fit.uncertainty.sandwich.whiten
    root = plain_root * np.where(engine.positive, estimate.params, 1.0)[:, None]
    whitened = scores @ root
    change = np.where(estimate.undetermined(np.eye(len(root))), np.nan, whitened @ root.T)
    return pd.DataFrame(change, cohort.histories.ids, engine.names).assign(distance=(whitened**2).sum(axis=1))
