"""What every model shares: the likelihood at named parameters, the ways to fit it, and ``fix``."""

from collections.abc import Mapping
from typing import Any, Generic, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats.distributions import rv_frozen
from statsmodels.base.model import GenericLikelihoodModel

from msscreen import _storage
from msscreen._common import Floats, Seed, check_count, refusal
from msscreen._docs import documented
from msscreen.base.engine import Engine, FitRequest
from msscreen.base.results import Hypotheses, Results
from msscreen.data.limits import MOST_DRAWS, MOST_IMPUTATIONS
from msscreen.fitting.optimise import MAXITER
from msscreen.fitting.progress import progress
from msscreen.formula.constraints import Constraints, parse_constraints
from msscreen.inference.posterior import sample_posterior

Result = TypeVar("Result", bound=Results[Any])
Params: TypeAlias = ArrayLike | pd.Series | Mapping[str, float]
CovType: TypeAlias = Literal["nonrobust", "HC0", "cluster"] | None

FIT_OPTIONS = {
    "start_params": """start_params : array, Series or dict, optional
        Never needed. It is tried before the model's own starts, which fill in what a Series or dict leaves out.""",
    "cov_type": """cov_type : {"nonrobust", "HC0", "cluster"}, optional
        The standard errors. By default they come from the observed information; with sampling weights, from
        the sandwich (``"HC0"``).""",
    "cov_kwds": """cov_kwds : dict, optional
        For ``"cluster"``: ``{"groups": column}``, and ``"use_correction": False`` to leave out the small-sample
        correction.""",
    "maxiter": """maxiter : int
        The most iterations from each start.""",
    "search": """search : bool, default True
        Ascend from several starts, since a likelihood may have several maxima. ``False`` uses the first alone.""",
    "disp": """disp : bool, default True
        Show a progress bar if the fit takes long.""",
    "imputations": """imputations : int, default 20
        Under ``missing="impute"``, how many completed copies of the data to draw, fit and pool.""",
}


@documented(FIT_OPTIONS)
class Model(GenericLikelihoodModel, Generic[Result]):  # type: ignore[misc]
    results_class: type[Result]

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        super().__init__(np.broadcast_to(0.0, max(engine.units, 1)), hasconst=False)
        self.data.xnames = list(engine.names)
        self.data.ynames = engine.outcome
        self.nobs = engine.nobs
        self.nparams = len(engine.names)
        self.k_constant = 0
        self.k_extra = 0

    def _state(self) -> dict[str, Any]:
        return self._engine.state()

    __reduce__ = _storage.reduce
    expandparams = reduceparams = refusal(
        "No parameter is held by position. Hold one with fit_constrained or ms.Fixed."
    )
    hessian_factor = refusal("The Hessian of this model has no factor for each subject. Use hessian.")
    predict = refusal("Predictions come from results: call fit(), or fix(params), and use their tables.")

    def initialize(self) -> None:
        """Set the degrees of freedom. statsmodels calls this when it makes a model."""
        self.df_model = len(self._engine.names)
        self.df_resid = self._engine.nobs - self.df_model

    def loglike(self, params: Params) -> float:
        """The log-likelihood.

        Parameters
        ----------
        $params

        Returns
        -------
        float
        """
        return self._engine.loglike(params)

    def score(self, params: Params) -> Floats:
        """The gradient of the log-likelihood.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray of shape (parameters,)
        """
        objective, vector = self._engine.calibrated(params)
        return objective.total(vector)[1]

    def loglikeobs(self, params: Params) -> Floats:
        """Each subject's part of the log-likelihood, times her weight. For a trial's table, each row's.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray of shape (subjects,)
        """
        return self._engine.by_unit(params)[0]

    def nloglikeobs(self, params: Params) -> Floats:
        """The negative of ``loglikeobs``.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray of shape (subjects,)
        """
        return -self.loglikeobs(params)

    def score_obs(self, params: Params) -> Floats:
        """Each subject's part of the gradient, times her weight. For a trial's table, each row's.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray of shape (subjects, parameters)
        """
        return self._engine.by_unit(params)[1]

    def hessian(self, params: Params) -> Floats:
        """The Hessian of the log-likelihood, by central differences of the gradient.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray of shape (parameters, parameters)
        """
        objective, vector = self._engine.calibrated(params)
        largest_effect = np.abs(self._engine.geometry.rows).max(axis=0, initial=1e-3)
        steps = 1e-5 * np.where(self._engine.positive, vector, 1 / largest_effect)
        change = [objective.total(vector + move)[1] - objective.total(vector - move)[1] for move in np.diag(steps)]
        result: Floats = np.reshape(change, (len(steps), len(steps))) / (2 * steps[:, None])
        return (result + result.T) / 2

    def information(self, params: Params) -> Floats:
        """The observed information: the negative of ``hessian``.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray of shape (parameters, parameters)
        """
        return -self.hessian(params)

    def fix(self, params: Params) -> Result:
        """Results at chosen values, for asking what they imply.

        Parameters
        ----------
        $params

        Returns
        -------
        results
            They are labelled as not fitted, and have no standard errors.
        """
        return self.results_class(self, self._engine.fixed(params))

    def fit(
        self,
        start_params: Params | None = None,
        *,
        cov_type: CovType = None,
        cov_kwds: Mapping[str, object] | None = None,
        maxiter: int = MAXITER,
        search: bool = True,
        disp: bool = True,
        imputations: int = 20,
        rng: Seed = None,
    ) -> Result:
        """Find the maximum likelihood estimates.

        Parameters
        ----------
        $start_params $cov_type $cov_kwds $maxiter $search $disp $imputations $rng

        Returns
        -------
        results
            Of the model's ``results_class``. The fit warns if it did not converge, ended on a boundary, left a
            parameter unidentified or found a second maximum.

        Examples
        --------
        >>> import msscreen as ms
        >>> model = ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence())
        >>> model.fit()
        <ConvolutionResults: 2 parameters, log-likelihood ...>
        """
        options: dict[str, Any] = {"maxiter": maxiter, "search": search, "disp": disp, "imputations": imputations}
        return self.fit_constrained([], start_params, cov_type=cov_type, cov_kwds=cov_kwds, rng=rng, **options)

    def fit_constrained(
        self,
        constraints: Hypotheses,
        start_params: Params | None = None,
        *,
        cov_type: CovType = None,
        cov_kwds: Mapping[str, object] | None = None,
        maxiter: int = MAXITER,
        search: bool = True,
        disp: bool = True,
        imputations: int = 20,
        rng: Seed = None,
    ) -> Result:
        """Find the maximum likelihood estimates under linear constraints.

        Parameters
        ----------
        constraints : str, list of str, or a pair (R, q)
            Equations in the parameters' names, such as ``["1->2[x] = 2->3[x]", "onset[z] = 0"]``; or
            ``R @ params = q``.
        $start_params $cov_type $cov_kwds $maxiter $search $disp $imputations $rng

        Returns
        -------
        results
            As from ``fit``. Their ``df_model`` counts the parameters that are left free.

        Examples
        --------
        >>> import msscreen as ms
        >>> model = ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence())
        >>> model.fit_constrained("mean_sojourn[Intercept] = 3").df_model
        1
        """
        engine = self._engine
        check_count("maxiter", maxiter, 0)
        check_count("imputations", imputations, 2, MOST_IMPUTATIONS)
        covariance = engine.covariance_options(cov_type, cov_kwds)
        parsed = constraints if isinstance(constraints, Constraints) else parse_constraints(constraints, engine.names)
        starts = engine.starts()
        if start_params is not None:
            starts = [engine.vector(start_params, starts[0]), *starts]
        if not search:
            starts = starts[:1]
        with progress("Fitting", show=bool(disp)) as tick:
            return self._fitted(FitRequest(parsed, starts, covariance, int(maxiter), tick), int(imputations), rng)

    def _fitted(self, request: FitRequest, imputations: int, rng: Seed) -> Result:
        estimate, found = self._engine.estimate(*request)
        if estimate.retvals["converged"]:
            found += self._engine.review(estimate)
        return self.results_class(self, estimate.announced(found))

    def fit_bayes(
        self,
        priors: Mapping[str, rv_frozen] | None = None,
        *,
        draws: int = 4000,
        rng: Seed = None,
        disp: bool = True,
    ) -> Result:
        """Draw from the posterior. It needs no tuning.

        Parameters
        ----------
        priors : dict of frozen scipy distributions, optional
            Under a parameter's name, a prior is on that parameter's scale. Under a block's name, or
            ``"sojourn_time"``, it is on the natural scale at the covariate means. Whatever has none gets a weak
            one, which the summary lists.
        draws : int, default 4000
            How many to return. Sampling goes on until they are worth 80% as many independent ones.
        $rng $disp

        Returns
        -------
        results
            As from ``fit``, with ``draws``. In each table the ``estimate`` is the posterior median, ``se`` its
            standard deviation, and the limits its quantiles. Poor draws are refused.

        Examples
        --------
        >>> import msscreen as ms
        >>> from scipy import stats
        >>> counts = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2"), first_screen=55, interval=1)
        >>> model = ms.ScreeningModel.from_formula(
        ...     "event ~ 1", counts, subject="id", time="time", freq_weights="weight", initial=45
        ... )
        >>> res = model.fit_bayes({"sensitivity": stats.beta(38, 7)}, draws=1000, rng=0)
        >>> print(res.sojourn_time()["estimate"].round().item())
        3.0
        """
        check_count("draws", draws, 100, MOST_DRAWS)
        engine = self._engine
        with progress("Sampling", show=bool(disp)) as tick:
            estimate, found = sample_posterior(engine, priors, int(draws), np.random.default_rng(rng), tick)
            found += engine.review(estimate)
        return self.results_class(self, estimate.announced(found))


AnyModel = TypeVar("AnyModel", bound=Model[Any])


def model_around(kind: type[AnyModel], engine: Engine) -> AnyModel:
    """A model of this class for an engine that is already built."""
    model = kind.__new__(kind)
    Model.__init__(model, engine)
    return model
