"""Where a fit's intervals and p-values come from: its likelihood, or the draws of its posterior."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NoReturn

import numpy as np
from scipy import stats

from msscreen._common import Bools, Floats
from msscreen.exceptions import AssumptionWarning, ConvergenceWarning, MultipleMaximaWarning, collected, warn
from msscreen.fitting.estimate import CLOSE, Estimate
from msscreen.inference.deviance import Estimable
from msscreen.inference.draws import at_draws, draws_table
from msscreen.inference.limits import shared_limits
from msscreen.inference.outline import Outline, outline_of
from msscreen.inference.quantity import NUDGE, Linked, Method, Quantity
from msscreen.inference.region import Region
from msscreen.inference.sandwich import Sandwich, sandwich_of

_MOST_PROFILES = 1000
_ONLY_WALD = "an earlier release saved this fit without its records, and so without its likelihood"
_GAP = (
    "The values that fit form separate pieces, each around a maximum of its own. The profile interval spans them all, "
    "so some values inside it are rejected. plot_profile shows them."
)


class Uncertainty(ABC):
    draws: Floats | None = None  # of the parameters, if they are a posterior's
    outline: Outline | None = None  # what must be kept if the data are removed

    def __init__(self, model: Estimable, estimate: Estimate) -> None:
        self.model = model
        self.estimate = estimate
        self.all_identified = estimate.unidentified is None or not estimate.unidentified.size

    @abstractmethod
    def table(self, quantity: Quantity, alpha: float, method: Method) -> Floats:
        """Each number's estimate, standard error and limits (numbers, 4)."""

    @abstractmethod
    def covariance(self, rows: Floats) -> Floats:
        """The covariance of linear combinations of the parameters."""

    @abstractmethod
    def pvalues(self, places: Sequence[int], method: Method) -> Floats | None:
        """The p-values of some parameters against 0, by the test that gives their intervals. A posterior has none."""

    @abstractmethod
    def describe(self) -> str:
        """How the limits are made, for a summary."""

    @abstractmethod
    def require_maximum(self, what: str) -> None:
        """Refuse ``what`` unless the estimate is a maximum of the likelihood."""

    def require_covariance(self, what: str) -> None:
        """Refuse ``what`` unless the estimate is about normal around the truth, with a known covariance."""
        self.require_maximum(what)

    def for_joint_test(self, rows: Floats) -> tuple[Floats, float]:
        """The covariance by which to test linear combinations together, and the degrees of freedom that it has."""
        return self.covariance(rows), np.inf

    def missing_information(self) -> Floats | None:
        """The fraction of each parameter's information that is missing, if covariates were imputed."""
        return None

    @property
    def region(self) -> Region:
        self.require_maximum("A profile")
        raise NotImplementedError

    @property
    def sandwich(self) -> Sandwich:
        return self.region.sandwich

    def unidentified(self, quantity: Quantity) -> Bools:
        """Which numbers the data cannot tell from others."""
        if self.all_identified:
            return np.zeros(np.size(quantity.function(self.estimate.params)), dtype=bool)
        linked = Linked(quantity, self.estimate, self.model.positive)
        return linked.moves_along(self.estimate.unidentified)

    @contextmanager
    def outlining(self, tested: Sequence[int]) -> Iterator[bool]:
        """Work out the ``outline`` on leaving. It gives whether to make meanwhile the tables that must not change."""
        yield False


class FromDraws(Uncertainty):
    """Medians, standard deviations and quantiles of a posterior's draws."""

    draws: Floats

    def __init__(self, model: Estimable, estimate: Estimate) -> None:
        super().__init__(model, estimate)
        assert estimate.posterior is not None
        self.draws = estimate.posterior.draws

    def table(self, quantity: Quantity, alpha: float, method: Method) -> Floats:
        if method == "profile":
            self.require_maximum("A profile")
        return draws_table(at_draws(quantity, self.draws, self.model.positive), alpha)

    def covariance(self, rows: Floats) -> Floats:
        return np.atleast_2d(np.cov(rows @ self.draws.T))

    def pvalues(self, places: Sequence[int], method: Method) -> None:
        return None

    def describe(self) -> str:
        return "quantiles of the posterior"

    def require_maximum(self, what: str) -> NoReturn:
        raise ValueError(
            f"{what} has no meaning for a posterior. Use its intervals, or a probability worked out from "
            "res.draws; or use fit(), which maximises the likelihood."
        )


class FromLikelihood(Uncertainty):
    """Errors by the delta method, and limits from the profile likelihood or Wald's.

    Nothing is worked out until it is asked for. Values that are no maximum get no intervals.
    """

    def __init__(self, model: Estimable, estimate: Estimate, outline: Outline | None = None) -> None:
        super().__init__(model, estimate)
        self.outline = outline
        self._is_maximum = estimate.cov_root is not None
        self._only_wald = not model.has_data and outline is None and bool(estimate.basis.size)

    def require_maximum(self, what: str) -> None:
        if not self._is_maximum:
            cause = "this fit did not converge" if self.estimate.fitted else "these values were fixed, not fitted"
            raise ValueError(f"{what} needs a maximum of the likelihood, but {cause}. Fit the model to convergence.")

    @cached_property
    def region(self) -> Region:
        self.require_maximum("A profile")
        if not self.model.has_data:
            raise ValueError("A profile needs the data, which were removed (remove_data). Fit the model again.")
        return Region(self.model, self.estimate, sandwich_of(self.model, self.estimate))

    @property
    def sandwich(self) -> Sandwich:
        if self.model.has_data:
            return self.region.sandwich
        if self.outline is None:
            raise ValueError(f"There is no robust likelihood ratio: {_ONLY_WALD}. Use wald_test, or fit it again.")
        return self.outline.sandwich

    def _likelihood(self, method: Method) -> Region | Outline | None:
        """What gives this method's limits, unless they are Wald's."""
        if method == "profile":
            return self.region
        if method == "wald" or not self._is_maximum or not self.estimate.basis.size:
            return None
        if self._only_wald:
            warn(f"These limits are Wald's, since {_ONLY_WALD}. Fit it again for the likelihood's.", AssumptionWarning)
        return self.region if self.model.has_data else self.outline

    def table(self, quantity: Quantity, alpha: float, method: Method) -> Floats:
        likelihood = self._likelihood(method)
        if not self._is_maximum:
            with np.errstate(all="ignore"):
                values = np.ravel(quantity.function(self.estimate.params))
            return np.column_stack([values, np.full((len(values), 3), np.nan)])
        linked = Linked(quantity, self.estimate, self.model.positive)
        table = _wald_table(linked, self.estimate, alpha)
        if likelihood is None or not self.estimate.basis.size:
            return table
        at_edge = linked.moves_along(self.estimate.boundary)
        levels = likelihood.sandwich.levels(linked.slopes, at_edge, alpha)
        limits = np.full((len(table), 2), np.nan)
        wanted = np.flatnonzero(np.isfinite(levels) & ~np.isnan(table[:, 0]))
        if len(wanted):
            limits[wanted] = self._limits(likelihood, linked.only(wanted), levels[wanted], alpha, method)
        with np.errstate(all="ignore"):
            table[:, 2:] = np.where(linked.values == limits.T, linked.natural, linked.scale.inverse(limits.T)).T
        # Such as the effect of a covariate on a probability that is 1 for everybody.
        table[at_edge & (limits == [-np.inf, np.inf]).all(axis=1), 0] = np.nan
        if isinstance(likelihood, Region):
            _check_for_higher_point(likelihood)
        return table

    def _limits(
        self, likelihood: Region | Outline, linked: Linked, levels: Floats, alpha: float, method: Method
    ) -> Floats:
        """Each number's limits (numbers, 2) from the likelihood, after the link."""
        if method != "profile":
            assert self.estimate.boundary is not None
            limits_of = partial(likelihood.limits, alpha=alpha, precise=False)
            return shared_limits(limits_of, linked, levels, likelihood.sandwich.whiten, self.estimate.boundary)
        if len(levels) > _MOST_PROFILES:
            raise ValueError(
                f"This table has {len(levels):,} rows, and each needs a search of its own; the limit for "
                f"method='profile' is {_MOST_PROFILES:,}. Ask for fewer people or times, or leave method out."
            )
        limits = self.region.limits(linked, levels, alpha, precise=True)
        if self.region.has_gap(linked, levels):
            warn(_GAP, MultipleMaximaWarning)
        return limits

    def covariance(self, rows: Floats) -> Floats:
        return _wald_covariance(self.estimate, self.model.positive, rows)

    def pvalues(self, places: Sequence[int], method: Method) -> Floats:
        estimate = self.estimate
        rows = np.eye(len(estimate.params))[list(places)]
        likelihood = self._likelihood(method)
        if likelihood is None:
            errors = np.sqrt(np.diag(self.covariance(rows)))
            z = rows @ estimate.params / np.where(errors > 0, errors, np.nan)
            return np.asarray(2 * stats.norm.sf(np.abs(z)))
        slopes = rows @ estimate.basis
        loglik_drops = np.full(len(rows), np.nan)
        for number in np.flatnonzero(slopes.any(axis=1) & ~estimate.depends_on(rows, estimate.unidentified)):
            loglik_drops[number] = likelihood.null_loglik_drop(places[int(number)], method == "profile")
        return likelihood.sandwich.pvalues(slopes, estimate.depends_on(rows, estimate.boundary), loglik_drops)

    def describe(self) -> str:
        if self._only_wald:
            return f"Wald's, since {_ONLY_WALD}"
        if self.estimate.cov_type == "nonrobust":
            return "from the profile likelihood"
        if self.estimate.cov_type == "poisson_sandwich":
            return "from the profile of the sum of squares, scaled to the sandwich"
        few = ", with a t reference" if self.estimate.cov_type == "cluster" else ""
        return f"from the profile likelihood, scaled to the sandwich{few}"

    @contextmanager
    def outlining(self, tested: Sequence[int]) -> Iterator[bool]:
        if self.outline is not None or not (self.model.has_data and self._is_maximum and self.estimate.basis.size):
            yield False
            return
        with collected(), self.region.recording() as quoted:
            yield True
        self.outline = outline_of(self.region, quoted, tested)


def _wald_table(linked: Linked, estimate: Estimate, alpha: float) -> Floats:
    """Estimates, standard errors and Wald's limits (numbers, 4), by the delta method.

    After the link, a number with slopes ``a`` has the error ``sqrt(a' covariance a)``, and its limits lie ``z`` errors
    on either side. A number on a boundary has only its estimate, and one that the data cannot identify has nothing.
    """
    error = np.full(len(linked.values), np.nan)
    unidentified = linked.moves_along(estimate.unidentified)
    with np.errstate(all="ignore"):
        if estimate.cov_root is not None:
            sound = ~unidentified & ~linked.moves_along(estimate.boundary) & np.isfinite(linked.natural)
            error[sound] = np.linalg.norm(linked.slopes @ estimate.cov_root, axis=1)[sound]
        margin = stats.norm.isf(alpha / 2) * error
        se = np.where(error == 0, 0.0, error * linked.scale.slope(linked.natural))
        limits = np.where(error == 0, linked.natural, linked.scale.inverse(linked.values + np.array([-margin, margin])))
    return np.column_stack([np.where(unidentified, np.nan, linked.natural), se, *limits])


def with_outside_errors(table: Floats, quantity: Quantity, params: Floats, alpha: float) -> Floats:
    """A table (numbers, 4), widened by the errors that a quantity has from outside the parameters.

    After the link, each side's margin and the outside one add in squares (Zou and Donner 2008).
    """
    if not quantity.nudged:
        return table
    scale = quantity.scale
    with np.errstate(all="ignore"):
        centre, *nudged = (scale.link(np.ravel(each(params))) for each in (quantity.function, *quantity.nudged))
        outside = np.linalg.norm(np.nan_to_num(np.array(nudged) - centre, posinf=0.0, neginf=0.0), axis=0) / NUDGE
        estimate, se = table[:, :2].T
        margins = np.hypot(scale.link(table[:, 2:].T) - scale.link(estimate), stats.norm.isf(alpha / 2) * outside)
        limits = scale.inverse(scale.link(estimate) + margins * np.array([[-1.0], [1.0]]))
        widened = np.column_stack([estimate, np.hypot(se, outside * scale.slope(estimate)), *limits])
    return np.where(outside[:, None] > 0, widened, table)


def _wald_covariance(estimate: Estimate, positive: Bools, rows: Floats) -> Floats:
    """The covariance of linear combinations of the parameters; NaN for those that the data leave undetermined."""
    if estimate.cov_root is None:
        return np.full((len(rows), len(rows)), np.nan)
    rows = rows * np.where(positive, estimate.params, 1.0)
    root = rows @ estimate.basis @ estimate.cov_root
    missing = np.where(estimate.undetermined(rows), np.nan, 0.0)
    return np.asarray(root @ root.T + missing + missing[:, None])


def _check_for_higher_point(region: Region) -> None:
    """Warn if a search met a point that fits better than the estimate, and raise if that rejects the estimate.

    An estimate that is still a close rival keeps its intervals, which span both.
    """
    if not (higher := region.higher_point()):
        return
    gain, params = higher
    news = f"The search for intervals met a point that fits better than the estimate, by {gain:.2f} in log-likelihood."
    remedy = f"fit again with start_params=[{', '.join(f'{value:.4g}' for value in params)}]"
    if gain > CLOSE:
        raise ValueError(
            f"{news} So the data reject the estimate, and it has no intervals: {remedy}. If that fit is absurd, the "
            "model probably lacks something, such as a covariate. method='wald' describes this lower maximum alone."
        )
    warn(f"{news} The intervals include it. For the higher maximum, {remedy}.", ConvergenceWarning)


def uncertainty_of(model: Estimable, estimate: Estimate, outline: Outline | None) -> Uncertainty:
    if estimate.posterior:
        return FromDraws(model, estimate)
    return FromLikelihood(model, estimate, outline)
