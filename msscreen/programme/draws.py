"""Draws from a fit's sampling distribution that stay sensible at, and near, the edge of a parameter's range.

A draw is not a vector of parameters, but a recipe for mixing a quantity's values at a few such vectors. So each
quantity is drawn on a scale that suits it. A rate is normal on its log, even under a baseline that is not log-linear.
A probability is normal as it stands, and stops at 0 and 1: near an edge its logit has a huge standard error, and
normal draws of that would pile up at the wrong end. At the edge itself, draws follow the profile likelihood inwards.
Where the likelihood is far from normal, as on the ridge of sojourn and sensitivity, they follow its profile too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import special, stats

from msscreen._common import Bools, Floats, Ints, Seed, is_number, listing
from msscreen.base.engine import Engine
from msscreen.base.fit import Fit
from msscreen.base.results import Results
from msscreen.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    Finding,
    IdentificationWarning,
    MsscreenWarning,
    MultipleMaximaWarning,
)
from msscreen.fitting.coordinates import from_working, to_working
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.profile_likelihood import Profile
from msscreen.fitting.progress import progress
from msscreen.fitting.region import NORMAL_WITHIN

_FEWEST = 20
_FARTHEST = 3.3  # standard normal deviates: one draw in two thousand lies beyond
_MOST_STEPS, _MOST_UNITS = 60, 45  # how long, and how far, a profile is followed
_TRIAL = 8000, 0  # the number and the seed of the draws that are checked, so that the user's do not sway the check
_LOOSE = 2.0  # a standard error of a log: its 95% interval spans a factor of 2,500

Path = tuple[Floats, Floats]  # signed roots of the deviance (k,), ascending, and the parameters (k, p) that attain them
_PATHS: WeakKeyDictionary[Fit[Engine], dict[bytes, Path]] = (
    WeakKeyDictionary()
)  # by fit and row, since profiling is slow


class Reading(NamedTuple):
    """A linear combination of the working parameters that a natural history reads."""

    block: str
    row: Floats
    # How far it may move before its quantity, continued in a straight line, leaves its range. None for a log.
    room: tuple[float, float] | None = None


def probability_reading(block: str, row: Floats, value: float) -> Reading:
    return Reading(block, row, (-1 / max(1 - value, 1e-300), 1 / max(value, 1e-300)))


@dataclass(frozen=True)
class Draws:
    points: Floats  # (k, parameters); without weights, each is a draw
    along: Floats | None = None  # (k, draws): weights that follow profiles
    across: Floats | None = None  # (k, draws): weights that add normal noise

    def __len__(self) -> int:
        return len(self.points) if self.along is None else self.along.shape[1]

    def __getitem__(self, which: slice | Ints) -> "Draws":
        if self.along is None or self.across is None:
            return Draws(self.points[which])
        return replace(self, along=self.along[:, which], across=self.across[:, which])

    def mix(self, values: Floats) -> Floats:
        """A quantity in each draw (n, draws), from its values (n, k) at the points."""
        if self.along is None or self.across is None:
            return values
        # Two profiles may each bring the same quantity in from its edge, and their sum must not overshoot.
        followed = np.einsum("nk,kd->nd", values, self.along)
        followed = followed.clip(values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True))
        result: Floats = followed + np.einsum("nk,kd->nd", values, self.across)
        return result

    def mix_probabilities(self, values: Floats) -> Floats:
        """They stop just short of 0 and 1, where a mean among the detected would be over nobody."""
        return values if self.along is None else self.mix(values).clip(1e-7, 1 - 1e-7)


class Sampled(NamedTuple):
    draws: Draws | None
    method: str  # for the summary
    findings: Sequence[Finding] = ()


def sample(results: Results[Any] | None, readings: Sequence[Reading], draws: Any, rng: Seed, alpha: float) -> Sampled:
    """``draws`` is a number of them, or a bootstrap of these results."""
    replicates = None if is_number(draws) else _replicates(results, draws)
    if replicates is None and (not np.isfinite(draws) or draws != int(draws) or (draws != 0 and draws < _FEWEST)):
        raise ValueError(f"draws must be 0, for no intervals, or a whole number of at least {_FEWEST}; got {draws!r}.")
    if results is None or not (fit := results._fit).estimate.fitted:
        return Sampled(None, "none: the values were stated, not fitted")
    if replicates is None and draws == 0:
        return Sampled(None, "none: draws=0")
    if posterior := fit.estimate.posterior:
        if replicates is not None:
            fit.refuse_posterior("A bootstrap")
        chosen = posterior.draws[: int(draws)]
        return Sampled(Draws(chosen), f"medians and percentiles of {len(chosen):,} posterior draws")
    estimate: Estimate = fit.estimate
    rows = np.reshape([each.row for each in readings], (len(readings), len(estimate.params)))

    def named(which: Bools) -> str:
        return listing(dict.fromkeys(each.block for each, chosen in zip(readings, which, strict=True) if chosen))

    def without(reason: str, fix: str, category: type[MsscreenWarning]) -> Sampled:
        return Sampled(None, f"none: {reason}", [(f"There are no intervals, because {reason}. {fix}", category)])

    if estimate.spread is None:
        return without("the fit did not converge", "Its estimates are not to be trusted either.", ConvergenceWarning)
    if (loose := estimate.depends_on(rows, estimate.unidentified)).any():
        fix = "Other values fit as well and may give other answers. Hold one with ms.Fixed, and compare several values."
        return without(f"the data cannot identify {named(loose)}", fix, IdentificationWarning)
    if replicates is not None:
        failed = f" ({draws.failed:,} more failed)" if draws.failed else ""
        return Sampled(Draws(replicates), f"percentiles of {len(replicates):,} bootstrap replicates{failed}")

    edge = estimate.depends_on(rows, estimate.boundary)
    method = f"percentiles of {int(draws):,} draws from the fit"
    if edge.any() and fit.why_no_profile():
        lacking = "does not allow for robust errors" if fit.engine.has_data else "needs the data that were removed"
        reason = f"the estimate of {named(edge)} is on its boundary, and its profile likelihood {lacking}"
        return without(reason, _remedy(results, "hold it with ms.Fixed at several values"), BoundaryWarning)
    paths = [_cached_path(fit, row) for row in _independent(estimate, rows[edge])]
    if paths:
        method += f"; along the profile likelihood of {named(edge)}, which is on its boundary"
    if estimate.boundary is not None and estimate.boundary.shape[1] > len(paths):
        method += "; other parameters on a boundary are held there"
    inside = [each for each, outside in zip(readings, edge, strict=True) if not outside]
    doubts, ridge = _doubts(results, inside, alpha), None
    if reason := fit.why_no_profile():
        method += f", taken as normal and not checked against the likelihood, since {reason}"
    elif not doubts:
        errors = _errors(fit, inside, _normal_draws(fit, inside, paths, None, *_TRIAL), alpha)
        if not paths and any(abs(error) > NORMAL_WITHIN for _, error in errors):
            ridge = min(errors, key=lambda each: (each[0].room is not None, -abs(each[1])))[0]
            paths = [_cached_path(fit, ridge.row)]
            method += f"; along the profile likelihood of {ridge.block}, which is far from normal"
            errors = _errors(fit, inside, _normal_draws(fit, inside, paths, ridge, *_TRIAL), alpha)
        if narrow := [each.block for each, error in errors if error < -2 * NORMAL_WITHIN]:
            message = (
                f"The likelihood of {listing(dict.fromkeys(narrow))} reaches further than these draws do, so the "
                "intervals may be too narrow. Use method='profile'."
            )
            doubts.append((message, IdentificationWarning))
    return Sampled(_normal_draws(fit, inside, paths, ridge, int(draws), rng), method, doubts)


def _errors(fit: Fit[Engine], readings: Sequence[Reading], draws: Draws, alpha: float) -> list[tuple[Reading, float]]:
    """For each block, by what share the draws' limits overshoot those of its profile, on the side that is worse."""
    errors, working = [], to_working(draws.points, fit.engine.positive)
    for reading in {
        (each.block, each.room is None, each.row[fit.engine.positive].any()): each for each in readings
    }.values():
        values = (working @ reading.row)[None]
        if reading.room:
            limits = np.quantile(draws.mix_probabilities(special.expit(values)), [alpha / 2, 1 - alpha / 2])
            limits = special.logit(limits[np.abs(limits - 0.5) < 0.45])  # little lies beyond one near an edge
        else:
            limits = np.quantile(draws.mix(values), [alpha / 2, 1 - alpha / 2])
        if len(limits) and np.ptp(values) > 0:
            with fit.profiling(alpha) as region:
                error = region.deviates(reading.row, limits - values[0, 0]) / region.radius - 1
            errors.append((reading, float(error.min() if error.min() < -NORMAL_WITHIN else error.max())))
    return errors


def _remedy(results: Results[Any], other: str) -> str:
    if not results._fit.why_no_profile():
        return f"Use method='profile', or {other}."
    if hasattr(results, "bootstrap"):
        return f"Pass draws=res.bootstrap(n), made while the fit has its data, or {other}."
    return f"{other[0].upper()}{other[1:]}."


def _replicates(results: Results[Any] | None, bootstrap: Any) -> Floats:
    params, source = getattr(bootstrap, "params", None), getattr(bootstrap, "results", None)
    if not isinstance(params, pd.DataFrame) or source is None:
        raise ValueError(f"draws must be a number, or what res.bootstrap(n) returns; got a {type(bootstrap).__name__}.")
    if results is None or not source.params.equals(results.params):
        raise ValueError("draws is a bootstrap of another fit. Make it from the fit that this natural history is from.")
    if len(params) < _FEWEST:
        raise ValueError(f"The bootstrap has {len(params)} replicates; intervals need {_FEWEST}, and better hundreds.")
    values: Floats = params[results.params.index].to_numpy(dtype=np.float64)
    return values


def _doubts(results: Results[Any], readings: Sequence[Reading], alpha: float) -> list[Finding]:
    estimate: Estimate = results._fit.estimate
    assert estimate.spread is not None
    found: list[Finding] = []
    errors = [np.linalg.norm(each.row @ estimate.basis @ estimate.spread) for each in readings]
    if loose := [each.block for each, se in zip(readings, errors, strict=True) if not each.room and se > _LOOSE]:
        message = (
            f"The data barely identify {listing(dict.fromkeys(loose))}, so normal draws give only rough intervals. "
            + _remedy(results, "simplify the model")
        )
        found.append((message, IdentificationWarning))
    rivals = estimate.retvals.get("other_maxima")
    # A weighted likelihood grows with the weights' scale, so there any rival that the fit reported counts.
    if rivals and (results._engine.weighted or estimate.llf - rivals[0]["llf"] < stats.chi2.isf(alpha, 1) / 2):
        remedy = _remedy(results, "also evaluate res.model.fix(res.mle_retvals['other_maxima'][0]['params'])")
        message = (
            "A second maximum fits almost as well, and the draws know nothing of it, so the intervals may be too "
            f"narrow. {remedy}"
        )
        found.append((message, MultipleMaximaWarning))
    return found


def _normal_draws(
    fit: Fit[Engine], readings: Sequence[Reading], paths: Sequence[Path], ridge: Reading | None, count: int, seed: Seed
) -> Draws:
    """The noise leaves the ``ridge`` alone, since a path moves it."""
    estimate, positive, rng = fit.estimate, fit.engine.positive, np.random.default_rng(seed)
    assert estimate.spread is not None
    root = estimate.basis @ estimate.spread
    if ridge:
        slope = ridge.row @ root
        root = root - np.outer(root @ slope, slope) / (slope @ slope)
    noise = rng.standard_normal((count, root.shape[1])).T
    for reading in readings:  # a draw beyond an edge moves back to it, and takes correlated parameters along
        if reading.room and np.abs(slope := reading.row @ root).max(initial=0.0) > 1e-9:
            moved = slope @ noise
            noise = noise + np.outer(slope, np.clip(moved, *reading.room) - moved) / (slope @ slope)
    steps = 1e-3 / np.maximum(np.linalg.norm(estimate.spread, axis=0), 1.0)
    centre = to_working(estimate.params, positive)
    nearby = [from_working(centre + sign * (root * steps).T, positive) for sign in (1, -1)]
    points = np.vstack([estimate.params, *nearby, *(params for _, params in paths)])
    along, across = np.zeros((2, len(points), count))
    first = 1 + 2 * len(steps)  # of the points on the paths
    across[1:first] = np.vstack([noise, -noise]) / np.tile(2 * steps, 2)[:, None]
    along[0] = 1 - len(paths)
    for roots, _ in paths:
        deviates = rng.standard_normal(count)
        along[first : first + len(roots)] = [np.interp(deviates, roots, knot) for knot in np.eye(len(roots))]
        first += len(roots)
    return Draws(points, along, across)


def _independent(estimate: Estimate, rows: Floats) -> list[Floats]:
    """One of these rows for each direction in which they can leave the boundary."""
    chosen, seen = list[Floats](), list[Floats]()
    for row in rows:
        assert estimate.boundary is not None
        move = row @ estimate.basis @ estimate.boundary
        if np.linalg.matrix_rank(np.array([*seen, move / np.linalg.norm(move)]), tol=1e-2) > len(seen):
            chosen.append(row)
            seen.append(move / np.linalg.norm(move))
    return chosen


def _cached_path(fit: Fit[Engine], row: Floats) -> Path:
    known = _PATHS.setdefault(fit, {})
    if row.tobytes() not in known:
        with progress("Profiling") as tick:
            profile = Profile(fit.engine, fit.estimate, row, tick, rough=True)
            knots = [*reversed(_walk(profile, -1)), (0.0, fit.estimate.params), *_walk(profile, 1)]
        known[row.tobytes()] = np.array([root for root, _ in knots]), np.array([params for _, params in knots])
    return known[row.tobytes()]


def _walk(profile: Profile, side: int) -> list[tuple[float, Floats]]:
    """Points of a profile on one side of the estimate, about half a standard normal deviate apart."""
    knots: list[tuple[float, Floats]] = []
    if profile.runs_off(side):
        return knots
    value, reached, caution, estimate = profile.centre, 0.0, 1.0, profile.estimate
    assert estimate.spread is not None
    at_edge, error = (
        estimate.undetermined(profile.row[None])[0],
        np.linalg.norm(profile.row @ estimate.basis @ estimate.spread),
    )
    for _ in range(_MOST_STEPS):
        # Near an edge the deviance grows as the exponential of the distance travelled.
        step = profile.unit * min(2 * np.log1p(0.55 / max(reached, 1e-3)), 4.0)
        step = caution * (step if at_edge else min(0.6 * error, profile.unit))
        root = float(np.sqrt(2 * max(profile.drop(value + side * step), 0.0)))
        if root > reached + 0.9 and caution > 0.01:
            profile.solved.pop(value + side * step, None)  # it may lie on a lower ridge, and must not be a start
            caution /= 2
            continue
        if not np.isfinite(root):
            break
        value += side * step
        if knots and root < reached + 0.3:
            caution *= 1.5
        if root > reached + 0.02:
            knots.append((side * root, profile.solved[value][1]))
            reached = root
        if reached > _FARTHEST or abs(value - profile.centre) > _MOST_UNITS * profile.unit:
            break
    return knots
