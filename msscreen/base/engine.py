"""The one interface between a model and its results. A ``Model`` is the statsmodels face of an ``Engine``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, check_choice
from msscreen.base.covariate_values import At, People
from msscreen.exceptions import Finding
from msscreen.fitting.coordinates import Geometry, Order, Predictor, Space
from msscreen.fitting.estimate import Estimate, findings, maximise, sandwich
from msscreen.fitting.objective import Objective
from msscreen.fitting.optimise import MAXITER
from msscreen.formula.blocks import Layout, by_name
from msscreen.formula.constraints import Constraints, solve_constraints
from msscreen.inference.priors import PriorTarget
from msscreen.inference.sandwich import Summer, Units, few_clusters, score_products


class Identity(NamedTuple):
    """Likelihoods can be compared only if these agree."""

    data: Any  # a digest of the outcomes
    conditioning: str


class Covariance(NamedTuple):
    kind: str = "nonrobust"
    clusters: Any = None  # each unit's number, or something with their ``max``
    correct: bool = False  # for a small number of clusters


class FitRequest(NamedTuple):
    """The arguments of ``Engine.estimate``."""

    constraints: Constraints
    starts: Sequence[Floats]
    covariance: Covariance
    maxiter: int
    tick: Callable[[], object]


class Engine(ABC):
    weighted = False  # by sampling weights, which make the likelihood a pseudo-likelihood
    has_data = True
    keeps_data = True  # when it is saved

    def __init__(self, layout: Layout, positive: Bools, outcome: str, time: Any, units: int, nobs: float) -> None:
        """``time`` is the name under which ``at`` gives an age. ``units`` counts the terms of the likelihood."""
        self.layout = layout
        self.names = layout.names
        self.positive = positive
        self.outcome = outcome
        self.time = time
        self.units = units
        self.nobs = nobs

    @abstractmethod
    def objective(self) -> Objective:
        """A fresh objective, whose resolution the caller may change."""

    @abstractmethod
    def predictors(self) -> list[Predictor]:
        """Every parameter's effect on the model, which sets the optimiser's scales."""

    @abstractmethod
    def starts(self) -> list[Floats]:
        """Starting values, the likeliest first."""

    @abstractmethod
    def identity(self) -> Identity: ...

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """The constructor's arguments, to save."""

    @abstractmethod
    def embed(self, small: Self, points: Floats) -> Floats | None:
        """This model's working parameters (columns) that reproduce ``small`` at each of its own.

        One that must go to the edge of its range is NaN. Raises ``not_nested`` if there are none, and returns None if
        that cannot be seen.
        """

    @abstractmethod
    def check_estimable(self, free: Bools) -> None:
        """Refuse a block that has ``free`` parameters, but that the data say nothing about."""

    @abstractmethod
    def review(self, estimate: Estimate) -> list[Finding]:
        """Warnings that only this kind of model can give. It refuses a fit whose default the data contradict."""

    @abstractmethod
    def clusters(self, groups: Any) -> Any:
        """Each unit's cluster, numbered from 0."""

    @abstractmethod
    def prior_targets(self, given: Collection[str]) -> list[PriorTarget]:
        """What can carry a prior. The weak priors among them, in this order, fill in all that is not ``given``."""

    def ridge(self) -> Floats:
        """Rows of the working parameters that trade off, along which the likelihood may be far from normal."""
        return np.zeros((0, len(self.names)))

    def twins(self, estimate: Estimate) -> list[Floats]:
        """Parameters at or near other maxima that may be just as high."""
        return estimate.twins or []

    def order(self) -> Order | None:
        return None

    def labellings(self) -> list[Order]:
        """Orders that hold unless states have traded labels. A posterior's draws must agree on each."""
        return []

    def freq_weights(self) -> Floats:
        """How many independent units each one stands for."""
        return np.ones(self.units)

    def state_without_data(self) -> dict[str, Any]:
        return self.state()

    def require_likelihood(self, what: str) -> None:
        if self.weighted:
            raise ValueError(
                f"There is no {what} with sampling weights: a weighted sum of log-likelihoods is not a likelihood, "
                "and grows with the weights' scale. Compare nested fits with ms.lr_test or drop1."
            )

    def people(self, at: At | People) -> People:
        return at if isinstance(at, People) else People(self.layout.blocks, self.time, at)

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry(self.names, self.positive, self.predictors(), self.order())

    def vector(self, params: Any, defaults: Floats | None = None) -> Floats:
        return by_name(params, self.names, self.positive, defaults)

    def calibrated(self, params: Any) -> tuple[Objective, Floats]:
        vector = self.vector(params)
        objective = self.objective()
        objective.calibrate(vector)
        return objective, vector

    def loglike(self, params: Any) -> float:
        objective, vector = self.calibrated(params)
        return objective.total(vector, gradient=False)[0]

    def by_unit(self, params: Any) -> tuple[Floats, Floats]:
        """Each unit's log-likelihood and gradient, times its weight."""
        objective, vector = self.calibrated(params)
        loglike, score = objective.by_unit(vector)
        return loglike * objective.weight, score * objective.weight[:, None]

    def fixed(self, params: Any) -> Estimate:
        count = len(self.names)
        return Estimate(self.vector(params), np.nan, Constraints.none(count), np.eye(count), fitted=False)

    def covariance_options(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> Covariance:
        cov_type = cov_type or ("HC0" if self.weighted else "nonrobust")
        cov_type = "HC0" if cov_type == "hc0" else cov_type
        check_choice("cov_type", cov_type, ("nonrobust", "HC0", "cluster"))
        if self.weighted and cov_type == "nonrobust":
            raise ValueError("Sampling weights need sandwich errors. Leave cov_type out, or use 'HC0' or 'cluster'.")
        options = dict(cov_kwds or {})
        if cov_type != "cluster":
            if options:
                raise ValueError(
                    f"cov_kwds is read only with cov_type='cluster'; got {list(options)} with {cov_type!r}."
                )
            return Covariance(cov_type)
        if "groups" not in options or set(options) - {"groups", "use_correction"}:
            raise ValueError(
                f"cov_type='cluster' takes cov_kwds={{'groups': column}}, and perhaps 'use_correction'; "
                f"got {list(options)}."
            )
        return Covariance(cov_type, self.clusters(options["groups"]), bool(options.get("use_correction", True)))

    def fitting_objective(self) -> tuple[Objective, float]:
        """The objective to maximise, and what it must be multiplied by to give the log-likelihood."""
        return self.objective(), 1.0

    def estimate(
        self,
        constraints: Constraints,
        starts: Sequence[Floats],
        covariance: Covariance,
        maxiter: int = MAXITER,
        tick: Callable[[], object] = lambda: None,
    ) -> tuple[Estimate, list[Finding]]:
        """A fit, and the warnings that it calls for."""
        objective, scale = self.fitting_objective()
        self.check_estimable(np.asarray(solve_constraints(constraints)[1].any(axis=1)))
        space = Space(self.geometry, constraints)
        if space.order and space.order.unsaid:
            raise ValueError(space.order.unsaid)
        best, rivals, calls = maximise(objective, space, starts, maxiter, tick)
        params = space.params(best.maximum.point)
        spread = best.cov_root
        total = self.summer(objective, params, covariance.clusters)
        if covariance.kind != "nonrobust":
            whiten = space.slopes(params, np.eye(len(params))) @ spread
            spread = sandwich(spread, self._meat(total, space, whiten, covariance))
        retvals = {
            "converged": best.converged,
            "iterations": best.maximum.iterations,
            "fcalls": calls,
            "score_norm": float(np.linalg.norm(best.maximum.gradient @ best.cov_root)),
            "other_maxima": [
                {"llf": each.maximum.llf * scale, "params": pd.Series(space.params(each.maximum.point), self.names)}
                for each in rivals
            ],
        }
        estimate = Estimate(params, best.maximum.llf * scale, constraints, space.basis)
        estimate = replace(estimate, cov_type=covariance.kind, clusters=covariance.clusters, retvals=retvals)
        found = findings(space, best, rivals)
        if best.converged:
            estimate = replace(
                estimate,
                spread=spread,
                boundary=best.boundary,
                unidentified=best.unidentified,
                plain_spread=None if covariance.kind == "nonrobust" else best.cov_root,
                twins=[space.params(point) for point in best.maximum.twins] if len(starts) > 1 else None,
            )
            if covariance.clusters is not None:
                found += few_clusters(total, space, estimate, covariance.clusters)
        return estimate, found

    def summer(self, objective: Objective, params: Floats, clusters: Any) -> Summer:
        """What adds up a function of the scores of the ``fitting_objective``'s units."""
        return local_summer(objective, params, self.freq_weights(), clusters)

    def _meat(self, total: Summer, space: Space, whiten: Floats, covariance: Covariance) -> Floats:
        """The middle of the sandwich: the sum of the outer products of the units' or the clusters' scores."""
        meat = score_products(total, whiten, covariance.clusters is not None)
        if covariance.clusters is None or not covariance.correct:
            return meat
        # statsmodels' correction for a small sample.
        count = int(covariance.clusters.max()) + 1
        return np.asarray(meat * count / (count - 1) * (self.nobs - 1) / max(self.nobs - space.size, 1))


def local_summer(objective: Objective, params: Floats, freq_weights: Floats, clusters: Any) -> Summer:
    """The ``Summer`` of units that are all in memory. Their scores are worked out once, when first needed."""

    @cache
    def units() -> Units:
        objective.calibrate(params)
        count = 0 if clusters is None else int(clusters.max()) + 1
        return Units(objective.by_unit(params)[1], objective.weight, freq_weights, clusters, count)

    return lambda function: function(units())
