"""What every model shares: named parameters, ``fit``, ``fit_constrained`` and ``fix``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from msscreen import _storage
from msscreen._common import Bools, Floats, Ints, check_choice, check_count
from msscreen.exceptions import warn
from msscreen.fitting.coordinates import Geometry, Predictor, Space
from msscreen.fitting.estimate import Estimate, maximise, sandwich
from msscreen.fitting.fit_warnings import Finding, findings
from msscreen.fitting.objective import Objective
from msscreen.fitting.optimise import MAXITER
from msscreen.fitting.progress import progress
from msscreen.spec.blocks import by_name
from msscreen.spec.constraints import Constraints, parse_constraints, solve_constraints

Result = TypeVar("Result")


class Identity(NamedTuple):
    """Likelihoods can be compared only if these agree."""

    data: Any  # a digest of the outcomes
    conditioning: str


class Covariance(NamedTuple):
    kind: str = "nonrobust"
    clusters: Ints | None = None
    correct: bool = False  # for a small number of clusters


def not_nested(reason: str) -> ValueError:
    return ValueError(
        f"The first model is not nested in the second: {reason}. "
        "Give the smaller model first, or use ms.compare for AIC."
    )


class Model(GenericLikelihoodModel, ABC, Generic[Result]):  # type: ignore[misc]
    # Set by the results classes, since imports may not point that way.
    results_class: ClassVar[Any]
    _weighted = False  # by sampling weights, which make the likelihood a pseudo-likelihood

    def __init__(self, names: Sequence[str], positive: Bools, outcome: str, units: int, nobs: float) -> None:
        super().__init__(np.zeros(max(units, 1)), hasconst=False)
        self.data.xnames, self.data.ynames = list(names), outcome
        self._names, self._positive = list(names), positive
        self.nobs, self.nparams, self.k_constant, self.k_extra = nobs, len(names), 0, 0
        self.df_model, self.df_resid = len(names), nobs - len(names)

    @abstractmethod
    def _objective(self) -> Objective:
        """A fresh objective, whose resolution the caller may change."""

    @abstractmethod
    def _predictors(self) -> list[Predictor]:
        """Every parameter's effect on the model, which sets the optimiser's scales."""

    @abstractmethod
    def _starts(self) -> list[Floats]:
        """Starting values, the likeliest first."""

    @abstractmethod
    def _identity(self) -> Identity: ...

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """The constructor's arguments, to save."""

    @abstractmethod
    def _embed(self, small: Any, points: Floats) -> Floats | None:
        """This model's working parameters (columns) that reproduce ``small`` at each of its own.

        One that must go to the edge of its range is NaN. Raises ``not_nested`` if there are none, and returns None if
        that cannot be seen.
        """

    def _check_estimable(self, free: Bools) -> None:
        """Refuse a block that has ``free`` parameters, but that the data say nothing about."""

    def _review(self, estimate: Estimate) -> list[Finding]:
        """Warnings that only this kind of model can give."""
        return []

    def _clusters(self, groups: Any) -> Ints:
        raise ValueError(f"A {type(self).__name__} has no subjects to cluster.")

    def _copies(self) -> Floats:
        """How many independent units each one stands for."""
        return np.ones(len(self.endog))

    def _has_data(self) -> bool:
        return True

    def _without_data(self) -> Any:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _storage.reduce(self)

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry(self._names, self._positive, self._predictors())

    def _vector(self, params: Any, defaults: Floats | None = None) -> Floats:
        return by_name(params, self._names, self._positive, defaults)

    def _calibrated(self, params: Any) -> tuple[Objective, Floats]:
        vector, objective = self._vector(params), self._objective()
        objective.calibrate(vector)
        return objective, vector

    def loglike(self, params: Any) -> float:
        """The log-likelihood. Here and below, a Series or dict of parameters is matched by name."""
        objective, vector = self._calibrated(params)
        return objective.total(vector, gradient=False)[0]

    def score(self, params: Any) -> Floats:
        """The gradient of the log-likelihood."""
        objective, vector = self._calibrated(params)
        return objective.total(vector)[1]

    def loglikeobs(self, params: Any) -> Floats:
        """Each subject's part of the log-likelihood, times her weight."""
        objective, vector = self._calibrated(params)
        return objective.by_unit(vector)[0] * objective.weight

    def nloglikeobs(self, params: Any) -> Floats:
        return -self.loglikeobs(params)

    def score_obs(self, params: Any) -> Floats:
        """Each subject's part of the gradient, times her weight."""
        objective, vector = self._calibrated(params)
        return objective.by_unit(vector)[1] * objective.weight[:, None]

    def hessian(self, params: Any) -> Floats:
        """The Hessian, by central differences of the gradient."""
        objective, vector = self._calibrated(params)
        steps = 1e-5 * np.where(self._positive, vector, 1 / np.abs(self._geometry.rows).max(axis=0, initial=1e-3))
        change = [objective.total(vector + move)[1] - objective.total(vector - move)[1] for move in np.diag(steps)]
        result: Floats = np.reshape(change, (len(steps), len(steps))) / (2 * steps[:, None])
        return (result + result.T) / 2

    def information(self, params: Any) -> Floats:
        return -self.hessian(params)

    def fix(self, params: Any) -> Result:
        """Results at chosen values. They are labelled as not fitted, and have no standard errors."""
        count = len(self._names)
        estimate = Estimate(self._vector(params), np.nan, Constraints.none(count), np.eye(count), fitted=False)
        return self.results_class(self, estimate)  # type: ignore[no-any-return]

    def fit(self, start_params: Any = None, **options: Any) -> Result:
        """Find the maximum likelihood estimates. The options are those of ``fit_constrained``."""
        return self.fit_constrained([], start_params, **options)

    def fit_constrained(
        self,
        constraints: Any,
        start_params: Any = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = MAXITER,
        search: bool = True,
        disp: bool = True,
    ) -> Result:
        """Fit under linear constraints on named parameters, such as ``["1->2[x] = 2->3[x]", "onset[z] = 0"]``.

        ``start_params`` is never needed. It is tried before the model's own starts, or alone if ``search=False``.
        ``cov_type`` is ``"nonrobust"``, ``"HC0"`` or ``"cluster"``; the last takes ``cov_kwds={"groups": column}``.
        ``disp=False`` hides the progress bar of a long fit.
        """
        check_count("maxiter", maxiter, 0)
        covariance = self._covariance_options(cov_type, cov_kwds)
        parsed = constraints if isinstance(constraints, Constraints) else parse_constraints(constraints, self._names)
        starts = self._starts()
        starts = ([] if start_params is None else [self._vector(start_params, starts[0])]) + starts
        with progress("Fitting", show=bool(disp)) as tick:
            estimate, found = self._estimate(parsed, starts if search else starts[:1], covariance, int(maxiter), tick)
            found += self._review(estimate) if estimate.retvals["converged"] else []
        for message, category in found:
            estimate.notes.append(message)
            warn(message, category)
        return self.results_class(self, estimate)  # type: ignore[no-any-return]

    def _covariance_options(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> Covariance:
        cov_type = cov_type or ("HC0" if self._weighted else "nonrobust")
        cov_type = "HC0" if cov_type == "hc0" else cov_type
        check_choice("cov_type", cov_type, ("nonrobust", "HC0", "cluster"))
        if self._weighted and cov_type == "nonrobust":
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
        return Covariance(cov_type, self._clusters(options["groups"]), bool(options.get("use_correction", True)))

    def _fitting_objective(self) -> tuple[Objective, float]:
        """The objective to maximise, and what it must be multiplied by to give the log-likelihood."""
        return self._objective(), 1.0

    def _estimate(
        self,
        constraints: Constraints,
        starts: Sequence[Floats],
        covariance: Covariance,
        maxiter: int = MAXITER,
        tick: Callable[[], object] = lambda: None,
    ) -> tuple[Estimate, list[Finding]]:
        """A fit, and the warnings that it calls for."""
        cov_type, clusters, correct = covariance
        objective, scale = self._fitting_objective()
        self._check_estimable(np.asarray(solve_constraints(constraints)[1].any(axis=1)))
        space = Space(self._geometry, constraints)
        best, rivals, calls = maximise(objective, space, starts, maxiter, tick)
        params, spread = space.params(best.peak.point), best.spread
        if cov_type != "nonrobust":
            spread = sandwich(spread, self._independent_scores(objective, space, params, clusters, correct))
        retvals = {
            "converged": best.converged,
            "iterations": best.peak.iterations,
            "fcalls": calls,
            "score_norm": float(np.linalg.norm(best.peak.gradient @ best.spread)),
            "other_maxima": [
                {"llf": each.peak.llf * scale, "params": pd.Series(space.params(each.peak.point), self._names)}
                for each in rivals
            ],
        }
        estimate = Estimate(params, best.peak.llf * scale, constraints, space.basis)
        estimate = replace(estimate, cov_type=cov_type, clusters=clusters, retvals=retvals)
        if best.converged:
            estimate = replace(estimate, spread=spread, boundary=best.boundary, unidentified=best.unidentified)
        return estimate, findings(space, best, rivals)

    def _independent_scores(
        self, objective: Objective, space: Space, params: Floats, clusters: Ints | None, correct: bool
    ) -> Floats:
        objective.calibrate(params)
        scores: Floats = space.slopes(params, objective.by_unit(params)[1]) * objective.weight[:, None]
        if clusters is None:
            return scores / np.sqrt(self._copies())[:, None]
        count = int(clusters.max()) + 1
        sums = np.zeros((count, space.size))
        np.add.at(sums, clusters, scores)
        small_sample = count / (count - 1) * (self.nobs - 1) / max(self.nobs - space.size, 1)  # as statsmodels
        result: Floats = sums * np.sqrt(small_sample if correct else 1.0)
        return result
