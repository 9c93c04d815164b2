"""From a model and its priors to draws from the posterior."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, Protocol, Self

import numpy as np
from scipy import special

from msscreen._common import Bools, Floats, listing
from msscreen.exceptions import AssumptionWarning, ConvergenceWarning, DataWarning, Finding
from msscreen.fitting.coordinates import Geometry, Order, Predictor, Space
from msscreen.fitting.estimate import Estimate, Marginal, Posterior
from msscreen.fitting.objective import PILOT_SIZE, Objective
from msscreen.fitting.optimise import MAXITER, Surface, ascend, find_maxima
from msscreen.formula.blocks import Layout
from msscreen.formula.constraints import Constraints
from msscreen.inference.deviance import Estimable
from msscreen.inference.priors import Priors, PriorTarget
from msscreen.inference.sampler import ENOUGH, HEAVY_TAIL, Component, Resample, importance_sample

_MARGIN = 15.0  # a mode this far below the highest may still be wide enough to matter
_NEGLIGIBLE = 30.0  # a point this far below the highest, in log density, is never drawn
_REACH = 7.0  # a ridge is followed until the log density has fallen by this much
_MOST_STEPS = 20  # along one ridge
_MOST_GUESSES = 30  # components in all
_BATCH = 200  # points
_TOLERANCE = 0.05  # in log-likelihood: a weight that is 5% out
_CONFLICT = 3.0  # a posterior median with this normal deviate lies beyond all but 0.1% of its prior


class Sampled(Estimable, Protocol):
    """What a posterior needs of a model."""

    layout: Layout

    def prior_targets(self) -> list[PriorTarget]: ...
    def order(self) -> Order | None: ...
    def objective(self) -> Objective: ...
    def loglike(self, params: Floats) -> float: ...
    def check_estimable(self, free: Bools) -> None: ...
    def require_likelihood(self, what: str) -> None: ...


class LogPosterior(Objective):
    """The log posterior ``llf(params(z)) - z'z / 2``. Its parameters ``z`` are the priors' normal deviates."""

    def __init__(self, likelihood: Objective, priors: Priors) -> None:
        self.likelihood = likelihood
        self.priors = priors
        self.weight = likelihood.weight

    def _params(self, normal_deviates: Floats) -> Floats:
        return np.asarray(self.priors.params(normal_deviates[None])[0])

    def _mapped(self, normal_deviates: Floats) -> tuple[Floats, Floats]:
        """The model's parameters, and their derivatives (parameters, normal deviates)."""
        steps = 1e-5 * np.eye(len(normal_deviates))
        params = self.priors.params(np.vstack([normal_deviates, normal_deviates + steps, normal_deviates - steps]))
        ahead, behind = np.split(params[1:], 2)
        return params[0], (ahead - behind).T / 2e-5

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        own, slopes = self._mapped(params)
        loglike, score = self.likelihood.by_unit(own)
        share = 1 / self.weight.sum()
        return loglike - share * params @ params / 2, np.einsum("ij,jk->ik", score, slopes) - share * params

    def total(self, params: Floats, *, gradient: bool = True) -> tuple[float, Floats]:
        own, slopes = self._mapped(params)
        if not np.isfinite(slopes).all() or not self.likelihood.trusts(own):
            return -np.inf, np.zeros(len(params))
        llf, score = self.likelihood.total(own, gradient=gradient)
        return llf - float(params @ params) / 2, score @ slopes - params

    def information_root(self, params: Floats) -> Floats:
        own, slopes = self._mapped(params)
        return np.vstack([np.einsum("ij,jk->ik", self.likelihood.information_root(own), slopes), np.eye(len(params))])

    def tune(self, params: Floats) -> bool:
        own = self._params(params)
        return bool(np.isfinite(own).all()) and self.likelihood.tune(own)

    def calibrate(self, params: Floats) -> bool:
        return self.likelihood.calibrate(self._params(params))

    def crossings(self, best: Floats, other: Floats, margin: float) -> list[Floats]:
        starts = self.likelihood.crossings(self._params(best), self._params(other), margin)
        return [self.priors.normal_deviates(start).clip(-_CONFLICT, _CONFLICT) for start in starts]

    def pilot(self, size: int = PILOT_SIZE) -> Self:
        small = self.likelihood.pilot(size)
        return self if small is self.likelihood else type(self)(small, self.priors)


def _space(size: int, held: Constraints | None = None) -> Space:
    """The optimiser's coordinates for so many normal deviates. A step of 1 in one changes a predictor by about 2."""
    everything = Predictor(slice(0, size), 2 * np.eye(size), -np.inf, np.inf)
    return Space(Geometry([""] * size, np.zeros(size, dtype=bool), [everything]), Constraints.none(size), held)


def _laplace(height: float, centre: Floats, curvature: Floats) -> Component:
    """Laplace's normal approximation around a point with this log density and curvature."""
    bends, axes = np.linalg.eigh(curvature)
    variances = 1 / np.maximum(np.abs(bends), 0.5)  # hardly wider than the prior
    return Component(float(np.exp(height + np.log(variances).sum() / 2)), centre, axes * variances @ axes.T)


def _along_ridge(target: LogPosterior, mode: Component, top: float, place: int, side: int) -> list[Component]:
    """Normal approximations at steps along one deviate's profile, for as far as the posterior reaches."""
    found = list[Component]()
    last = mode
    row = np.eye(len(mode.centre))[[place]]
    while len(found) < _MOST_STEPS:
        variance = last.covariance[place, place]
        step = min(1.5 * np.sqrt(variance), 0.7)
        guess = last.centre + side * step * last.covariance[place] / variance
        surface = Surface(target, _space(len(guess), Constraints(row, guess[[place]])))
        target.tune(guess)
        maximum = ascend(surface, surface.space.locate(guess), None, 8)
        if maximum is None or maximum.llf < top - _REACH:
            break
        centre = surface.space.params(maximum.point)
        root = target.information_root(centre)
        information = np.einsum("ij,ik->jk", root, root)
        if not np.isfinite(information).all():
            break
        last = _laplace(maximum.llf - top, centre, information + row.T @ row / (2 * step) ** 2)
        found.append(last)
    return found


def _is_normal(target: LogPosterior, mode: Component, height: float, place: int, side: int) -> bool:
    """Whether one deviate's profile, three standard deviations out, has fallen about as a normal one would."""
    move = 3 * side * mode.covariance[place] / np.sqrt(mode.covariance[place, place])
    target.tune(mode.centre + move)
    with np.errstate(all="ignore"):
        there, slope = target.total(mode.centre + move)
    gain = (slope @ mode.covariance @ slope - (slope @ move / 3) ** 2) / 2
    return bool(gain < 1 and height - there - gain > 3.5)


def _components(target: LogPosterior, starts: list[Floats], tick: Callable[[], object]) -> list[Component]:
    """Normal approximations at each mode, the highest first, and along the ridges that lead from them."""
    space = _space(len(starts[0]))
    surface = Surface(target, space, tick)
    undo = np.linalg.inv(space.basis)
    modes = list[Component]()
    maxima = find_maxima(surface, Surface(target.pilot(), space, tick), starts, MAXITER, _MARGIN)
    for maximum in reversed(maxima):
        centre = space.params(maximum.point)
        target.calibrate(centre)
        maximum.llf, maximum.gradient = surface(maximum.point)
        curvature = undo.T @ surface.curvature(maximum, central=True) @ undo
        modes.insert(0, _laplace(maximum.llf - maxima[0].llf, centre, curvature))
    largest = max(mode.share for mode in modes)
    kept = [(maximum, mode) for maximum, mode in zip(maxima, modes, strict=True) if mode.share > 1e-5 * largest]
    found = [mode for _, mode in kept]
    for (maximum, mode), place, side in product(kept, range(space.size), (-1, 1)):
        if space.size > 1 and len(found) < _MOST_GUESSES and not _is_normal(target, mode, maximum.llf, place, side):
            for each in _along_ridge(target, mode, maxima[0].llf, place, side):
                apart = [(each.centre - other.centre, other.covariance) for other in found]
                if min(gap @ np.linalg.solve(covariance, gap) for gap, covariance in apart) > 1.5:
                    found.append(each)
            tick()
    return found


def _starts(engine: Sampled, priors: Priors, rng: np.random.Generator) -> list[Floats]:
    """Starting deviates: the model's own, and then some with the rates and probabilities drawn from their priors."""
    own = [np.nan_to_num(priors.normal_deviates(start)).clip(-_CONFLICT, _CONFLICT) for start in engine.starts()]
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


def sample_posterior(
    engine: Sampled, given: Mapping[str, Any] | None, draws: int, rng: np.random.Generator, tick: Callable[[], object]
) -> tuple[Estimate, list[Finding]]:
    """The posterior, and the warnings that it calls for."""
    engine.require_likelihood("posterior")
    count = len(engine.names)
    if not count:
        raise ValueError("Every block is held with ms.Fixed, so there is nothing to draw. Use fit().")
    Space(engine.geometry, Constraints.none(count))  # it refuses collinear columns
    priors = Priors(engine.prior_targets(), engine.positive, given, engine.order())
    likelihood = engine.objective().condensed()
    unseen = _unseen(engine, priors)
    modes = _components(LogPosterior(likelihood, priors), _starts(engine, priors, rng), tick)
    shortfall = max(mode.centre @ mode.centre for mode in modes) / 2

    def log_density(normal_deviates: Floats) -> Floats:
        values: Floats = -np.einsum("ij,ij->i", normal_deviates, normal_deviates) / 2
        # Far out in the prior's tails the integrals are slow, and the likelihood cannot make up for the prior.
        hopeful = values > -shortfall - _NEGLIGIBLE - 2 * count
        values[~hopeful] = -np.inf
        params = priors.params(normal_deviates)
        for batch in np.array_split(np.flatnonzero(hopeful), len(normal_deviates) // _BATCH + 1):
            values[batch] += _loglikes(likelihood, params[batch])
            tick()
        return values

    for _ in range(2):
        sampled = importance_sample(log_density, modes, draws, rng)
        params = priors.params(sampled.points)
        error, worst = _worst_error(engine, likelihood, params)
        if error < _TOLERANCE:
            break
        likelihood.calibrate(worst)
    posterior = Posterior(params, _marginals(priors, sampled.points))
    retvals = {"effective_size": sampled.effective_size, "pareto_k": sampled.pareto_k, "fcalls": sampled.evaluations}
    medians = np.median(params, axis=0)
    estimate = Estimate(
        medians, engine.loglike(medians), Constraints.none(count), np.eye(count), retvals=retvals, posterior=posterior
    )
    return estimate, unseen + _findings(priors, sampled, error)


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
    """Each prior's quantiles, beside the draws of its quantity."""
    found = []
    grid = special.ndtri(np.linspace(0.0005, 0.9995, 1999))
    for prior, values in zip(priors.each, priors.values(normal_deviates).T, strict=True):
        found.append(Marginal(prior.target.name, prior.target.where, str(prior), prior.values(grid), values))
    return found


def _findings(priors: Priors, sampled: Resample, error: float) -> list[Finding]:
    """The warnings for poor draws, rough integrals, and a prior that the data contradict."""
    found: list[Finding] = []
    draws = len(sampled.points)
    if sampled.effective_size < ENOUGH / 2 * draws or sampled.pareto_k >= HEAVY_TAIL:
        message = (
            f"The draws are poor: {draws:,} of them are worth {sampled.effective_size:,.0f} independent ones, and the "
            f"Pareto k of their weights is {sampled.pareto_k:.2f}, where under {HEAVY_TAIL} is sound. Do not trust the "
            "intervals. Give firmer priors to what the data barely identify, or simplify the model."
        )
        found.append((message, ConvergenceWarning))
    if error >= _TOLERANCE:
        message = (
            f"In the posterior's tails the log-likelihood is accurate only to about {error:.2g}, so the limits are "
            "rough. Give firmer priors to the shapes of the baseline and the sojourn."
        )
        found.append((message, ConvergenceWarning))
    extreme = np.abs(np.median(sampled.points, axis=0)) > _CONFLICT
    if extreme.any():
        names = [prior.target.name for prior, far in zip(priors.each, extreme, strict=True) if far]
        message = (
            f"The data pull {listing(names)} beyond all but 0.1% of the prior, so the two disagree, and the posterior "
            "is a compromise. Check the prior's scale and unit, or give a wider one; plot_posterior shows both."
        )
        found.append((message, AssumptionWarning))
    return found
