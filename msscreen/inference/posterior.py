"""From a model and its priors to draws from the posterior."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Bools, Floats, listing
from msscreen.exceptions import AssumptionWarning, DataWarning, Finding
from msscreen.fitting.coordinates import Order, Space, from_working, to_working
from msscreen.fitting.estimate import Estimate, Marginal, Posterior
from msscreen.fitting.objective import Objective
from msscreen.formula.blocks import Layout
from msscreen.formula.constraints import Constraints
from msscreen.inference.deviance import Estimable
from msscreen.inference.modes import LogPosterior, components
from msscreen.inference.priors import CONFLICT, Priors, PriorTarget
from msscreen.inference.sampler import Resample, importance_sample
from msscreen.inference.tempering import tempered_sample

_NEGLIGIBLE = 30.0  # a point this far below the highest, in log density, is never drawn
_BATCH = 200  # points
_TOLERANCE = 0.05  # in log-likelihood: a weight that is 5% out
_TOLERABLE = 0.25  # as that, but in the furthest draws, once the integrals have been refined
_AGREED = 0.975  # the share of the draws that must label the states alike
_LEVELS = np.linspace(0.0005, 0.9995, 1999)  # of a prior's quantiles
_POOR = (
    "No sound draws from this posterior could be made, by importance sampling or by tempering. The data leave it a "
    "thin ridge, or many modes. Give firmer priors to what they barely identify, hold it with ms.Fixed, or simplify "
    "the model."
)


class Sampled(Estimable, Protocol):
    """What a posterior needs of a model."""

    layout: Layout

    def prior_targets(self, given: Collection[str]) -> list[PriorTarget]: ...
    def labellings(self) -> list[Order]: ...
    def objective(self) -> Objective: ...
    def loglike(self, params: Floats) -> float: ...
    def check_estimable(self, free: Bools) -> None: ...
    def require_likelihood(self, what: str) -> None: ...


def sample_posterior(
    engine: Sampled, given: Mapping[str, Any] | None, draws: int, rng: np.random.Generator, tick: Callable[[], object]
) -> tuple[Estimate, list[Finding]]:
    """The posterior, and the warnings that it calls for."""
    engine.require_likelihood("posterior")
    count = len(engine.names)
    if not count:
        raise ValueError("Every block is held with ms.Fixed, so there is nothing to draw. Use fit().")
    Space(engine.geometry, Constraints.none(count))  # it refuses collinear columns
    given = {} if given is None else given
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"priors must be a dict of scipy distributions by name; got a {type(given).__name__}.")
    priors = Priors(engine.prior_targets(list(given.keys())), engine.positive, given)
    # Beyond its cap a shape's integrals are noise, which a search would climb. A weak prior has no mass there.
    priors.cap = np.where(priors.given_rows.any(axis=0), np.inf, engine.geometry.cap)
    unseen = _unseen(engine, priors)
    likelihood = engine.objective().condensed()
    if order := engine.geometry.order and engine.geometry.order.unless_chosen(priors.given_rows):
        _impose(order, priors)
    sampled = _sample(engine, likelihood, priors, draws, rng, tick)
    while order := _mixed(engine, priors.params(sampled.points)):
        _impose(order, priors)
        sampled = _sample(engine, likelihood, priors, draws, rng, tick)
    params = priors.params(sampled.points)
    posterior = Posterior(params, _marginals(priors, sampled.points), _centre(likelihood, params, engine.positive))
    retvals = {"effective_size": sampled.effective_size, "pareto_k": sampled.pareto_k, "fcalls": sampled.evaluations}
    medians = np.median(params, axis=0)
    estimate = Estimate(medians, np.nan, Constraints.none(count), np.eye(count), retvals=retvals, posterior=posterior)
    return estimate, unseen + _conflicts(priors, sampled)


def _sample(
    engine: Sampled,
    likelihood: Objective,
    priors: Priors,
    draws: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Resample:
    """Sound draws of the normal deviates: by importance sampling, or failing that by tempering."""
    count = len(engine.names)

    def twins(params: Floats) -> list[Floats]:
        return engine.twins(Estimate(params, np.nan, Constraints.none(count), np.eye(count)))

    modes = components(LogPosterior(likelihood, priors), _starts(engine, priors, rng), twins, tick)
    shortfall = max((mode.centre @ mode.centre for mode in modes), default=0.0) / 2

    def log_prior(normal_deviates: Floats) -> Floats:
        return np.asarray(-np.einsum("ij,ij->i", normal_deviates, normal_deviates) / 2)

    def loglike(normal_deviates: Floats) -> Floats:
        # Far out in the prior's tails the integrals are slow, and the likelihood cannot make up for the prior.
        hopeful = log_prior(normal_deviates) > -shortfall - _NEGLIGIBLE - 2 * count
        values = np.full(len(hopeful), -np.inf)
        params = priors.params(normal_deviates)
        for batch in np.array_split(np.flatnonzero(hopeful), len(normal_deviates) // _BATCH + 1):
            values[batch] = _loglikes(likelihood, params[batch])
            tick()
        return values

    for allowed in (_TOLERANCE, _TOLERABLE):
        sampled = importance_sample(lambda z: log_prior(z) + loglike(z), modes, draws, rng) if modes else None
        if sampled is None:
            modes = []
            sampled = tempered_sample(loglike, count, draws, rng)
        if sampled is None:
            raise ValueError(_POOR)
        error, worst = _worst_error(engine, likelihood, priors.params(sampled.points))
        if error < (allowed if modes else _TOLERABLE):
            return sampled
        likelihood.calibrate(worst)
    raise ValueError(
        f"In the posterior's tails the log-likelihood is accurate only to about {error:.2g}, so the draws are not "
        "sound. Give firmer priors to the shapes of the baseline and the sojourn."
    )


def _impose(order: Order, priors: Priors) -> None:
    if order.unsaid:
        raise ValueError(order.unsaid)
    priors.orders.append(order)


def _mixed(engine: Sampled, params: Floats) -> Order | None:
    """An order on which the draws disagree, so that their labels would mix. It is refused if they are against it."""
    for order in engine.labellings():
        counts = np.unique(params @ order.rows.T >= 0, axis=0, return_counts=True)[1]
        if counts.max() >= _AGREED * len(params):
            continue
        if order.holds(params).sum() < counts.max() / 4:
            names = listing(np.array(engine.names)[order.rows.any(axis=0)], 12)
            raise ValueError(
                f"The states trade labels in {1 - counts.max() / len(params):.0%} of the draws. The priors lean "
                f"against their usual order, too weakly to tell them apart. Give firmer priors to {names}, or none."
            )
        return order
    return None


def _starts(engine: Sampled, priors: Priors, rng: np.random.Generator) -> list[Floats]:
    """Starting deviates: the model's own, and then some with the rates and probabilities drawn from their priors."""
    own = [priors.start(start) for start in engine.starts()]
    level = np.array([prior.given or prior.target.name in engine.layout.blocks for prior in priors.each])
    return own + [np.where(level, rng.standard_normal(len(level)), own[0]) for _ in range(3)]


def _loglikes(likelihood: Objective, params: Floats) -> Floats:
    """The log-likelihood at each row of parameters; minus infinity where it cannot be computed."""
    values = np.full(len(params), -np.inf)
    usable = np.isfinite(params).all(axis=1)
    with np.errstate(all="ignore"):
        values[usable] = likelihood.totals(params[usable])
    return np.where(np.isfinite(values), values, -np.inf)


def _worst_error(engine: Sampled, likelihood: Objective, params: Floats) -> tuple[float, Floats]:
    """The largest error of the numerical integrals among a few outlying draws, and where it is."""
    outlying = np.argsort(np.abs((params - params.mean(axis=0)) / params.std(axis=0).clip(1e-300)).max(axis=1))
    probes = params[outlying[(np.array([0.5, 0.95, 0.98, 0.99]) * len(params)).astype(int)]]
    errors = np.abs(_loglikes(likelihood, probes) - [engine.loglike(each) for each in probes])
    return float(errors.max()), probes[int(np.argmax(errors))]


def _centre(likelihood: Objective, params: Floats, positive: Bools) -> Floats | None:
    """The draws' mean, unless it lies between two modes or off a curved ridge."""
    mean = from_working(to_working(params, positive).mean(axis=0), positive)
    own, *others = _loglikes(likelihood, np.vstack([mean, params[:20]]))
    return mean if own >= np.median(others) else None


def _unseen(engine: Sampled, priors: Priors) -> list[Finding]:
    """The warning for a block that has no events, but a prior from the user. Without a prior it is refused."""
    vague = np.ones(len(engine.names), dtype=bool)
    try:
        engine.check_estimable(vague)
    except ValueError as error:
        for prior in priors.each:
            vague &= (prior.target.row == 0) | (not prior.given)
        engine.check_estimable(vague)
        return [(f"The posterior takes it that no such events happened, and leans on your prior. {error}", DataWarning)]
    return []


def _marginals(priors: Priors, normal_deviates: Floats) -> list[Marginal]:
    """Each prior's quantiles, beside the draws of its quantity. Effects that share a prior are shown one by one."""
    found = []
    params = priors.params(normal_deviates)
    before = priors.params(np.random.default_rng(0).standard_normal((20_000, len(priors.each))))
    for prior, values in zip(priors.each, priors.values(normal_deviates).T, strict=True):
        target = prior.target
        if target.shown >= 0 and np.count_nonzero(target.row) > 1:
            quantiles = np.nanquantile(before[:, target.shown], _LEVELS)
            words = "normal, jointly with the block's other effects, by default"
            found.append(Marginal(target.name, "", words, quantiles, params[:, target.shown]))
        else:
            found.append(Marginal(target.name, target.where, str(prior), prior.values(special.ndtri(_LEVELS)), values))
    return found


def _conflicts(priors: Priors, sampled: Resample) -> list[Finding]:
    """The warning for a prior that the data contradict."""
    extreme = np.abs(np.median(sampled.points, axis=0)) > CONFLICT
    if not extreme.any():
        return []
    names = [prior.target.name for prior, far in zip(priors.each, extreme, strict=True) if far]
    message = (
        f"The data pull {listing(names)} beyond all but 0.1% of the prior, so the two disagree, and the posterior "
        "is a compromise. Check the prior's scale and unit, or give a wider one; plot_posterior shows both."
    )
    return [(message, AssumptionWarning)]
