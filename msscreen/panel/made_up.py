"""Made-up people who stand for real ones in an ``Average``, where no record may be kept.

The real ones are cut into cells of ten or more. In each, the numbers are drawn afresh from a normal distribution, and
the categories are shuffled. The weights are then tilted until the means that matter are the real people's again.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from msscreen._common import Floats
from msscreen.base.averages import Average
from msscreen.base.covariate_values import People
from msscreen.panel.cohort import Cohort
from msscreen.panel.pooling import ANONYMOUS, cells
from msscreen.panel.population import distinct_people, fitted_members, given_members, joined_people, population_columns
from msscreen.panel.process import StateProcess
from msscreen.panel.subjects import Population

_MOST_CELLS = 150  # in one shard
_MOST_REAL = 4000  # distinct people of one shard, whose means are worked out in full
_OUTERMOST = 3  # values, whose mean bounds the made-up ones
_FEW_VALUES = 20  # of a number, which is then kept as a category
# What a unit of each counts for when a cell is cut:
_CATEGORY = 200.0
_PREDICTOR = 30.0
_NUMBER = 6.0
_TOLERANCE = 5e-3  # the relative error that is allowed in a probe's mean
_SLIGHT = 1e-3  # a smaller mean may have as large an error as this one


def _designs(process: StateProcess[Any], people: People) -> Iterator[tuple[str, Floats]]:
    for name, block in process.layout.blocks.items():
        if block.variables and all(variable in people.frame for variable in block.variables):
            yield name, people.design(name)


def _predictors(process: StateProcess[Any], params: Floats, people: People) -> Floats:
    """The blocks' linear predictors (people, some), and the time."""
    found = [process.layout.linear_predictor(name, rows, params) for name, rows in _designs(process, people)]
    return np.column_stack([*found, people.ages([])])


def _standardised(values: Floats) -> Floats:
    spread = values.std(axis=0)
    varies = spread > 1e-9 * np.abs(values).max(axis=0, initial=0.0)
    return np.asarray((values - values.mean(axis=0))[:, varies] / spread[varies])


def _is_category(process: StateProcess[Any], frame: pd.DataFrame, name: Any, counts: Floats) -> bool:
    """Whether a column's values must be kept as they are. It is refused if one of them might single someone out."""
    column = frame[name]
    sizes = pd.Series(counts).groupby(column.to_numpy()).sum()
    designs = [block.design for block in process.layout.blocks.values() if block.design and name in block.variables]
    levels = [factor.levels or [] for design in designs for factor in design.factors.values()]
    if any(all(value in each for value in sizes.index) for each in levels):  # the model itself lists them
        return True
    if column.dtype.kind in "iuf":
        return len(sizes) <= _FEW_VALUES and sizes.min() >= ANONYMOUS
    if sizes.min() < ANONYMOUS:
        raise ValueError(f"{name!r} has rare values.")
    return True


def _candidates(
    process: StateProcess[Any], params: Floats, real: Population, counts: Floats, rng: np.random.Generator
) -> Population:
    """Made-up people, before they are tilted. ``counts`` is how many subjects each real row is."""
    frame, weight = real
    categories = [name for name in frame if _is_category(process, frame, name, counts)]
    numbers = frame.drop(columns=categories)
    values = numbers.to_numpy(dtype=np.float64)
    features = [
        *(_CATEGORY * pd.get_dummies(frame[name]).to_numpy(dtype=np.float32) for name in categories),
        _PREDICTOR * _standardised(_predictors(process, params, process.people(frame))),
        _NUMBER * _standardised(values),
        np.zeros((len(frame), 1)),
    ]
    coarse = counts * min(ANONYMOUS * _MOST_CELLS / len(counts), 1.0)
    drawn = []
    picks = []
    shares = []
    for cell in cells(np.hstack(features), weight / weight.sum(), coarse):
        share = weight[cell] / weight[cell].sum()
        mean = values[cell[0]] + share @ (values[cell] - values[cell[0]])  # exact where all are alike
        noise = rng.standard_normal((ANONYMOUS // 2, len(cell))) @ ((values[cell] - mean) * np.sqrt(share)[:, None])
        drawn += [mean + noise, mean - noise]
        members = cell[np.searchsorted(np.cumsum(share), (np.arange(ANONYMOUS) + 0.5) / ANONYMOUS)]
        picks.append(rng.permuted(np.tile(members, (len(categories), 1)), axis=1))
        shares.append(weight[cell].sum() / ANONYMOUS)
    # A formula may be undefined beyond the data, and the very extremes are somebody's own.
    ordered = np.sort(values, axis=0)
    low = np.minimum(ordered[:_OUTERMOST].mean(axis=0), ordered[-1]).clip(min=ordered[0])
    high = np.maximum(ordered[-_OUTERMOST:].mean(axis=0), ordered[0]).clip(max=ordered[-1])
    if len(values) < ANONYMOUS:  # each row is many subjects
        low, high = ordered[[0, -1]]
    made = pd.DataFrame(np.vstack(drawn).clip(low, high), columns=numbers.columns)
    for name, rows in zip(categories, np.hstack(picks), strict=True):
        made[name] = frame[name].array[rows]
    return Population(*distinct_people(made, np.repeat(shares, ANONYMOUS)))


def _tilted(weight: Floats, gaps: Floats) -> Floats:
    """The weights nearest to these, in entropy, under which each column of ``gaps`` has a mean of 0."""
    share: Floats = weight / weight.sum()
    spread = np.sqrt(share @ (gaps - share @ gaps) ** 2)
    gaps = gaps[:, spread > 1e-9] / spread[spread > 1e-9]
    _, sizes, axes = np.linalg.svd((gaps - share @ gaps) * np.sqrt(share)[:, None], full_matrices=False)
    kept = np.flatnonzero(sizes > 1e-3 * sizes.max(initial=0.0))[: max(len(share) // 3, 1)]
    if not len(kept):
        return share
    gaps = gaps @ (axes[kept].T / sizes[kept])

    def dual(tilt: Floats) -> tuple[float, Floats]:
        logs = np.log(share) + gaps @ tilt
        return special.logsumexp(logs) + 1e-4 * tilt @ tilt, special.softmax(logs) @ gaps + 2e-4 * tilt

    tilt = optimize.minimize(dual, np.zeros(len(kept)), jac=True, method="BFGS", tol=1e-9).x
    return np.asarray(special.softmax(np.log(share) + gaps @ tilt))


def _moments(process: StateProcess[Any], params: Floats, people: People, centre: Floats) -> Floats:
    """The design's columns; and the linear predictors, their products and their exponentials."""
    predictors = _predictors(process, params, people) - centre
    products = [one * other for one, other in combinations_with_replacement(predictors.T, 2)]
    designs = [rows for _, rows in _designs(process, people)]
    return np.column_stack([*designs, predictors, *products, np.exp(predictors[:, :-1]), np.exp(-predictors[:, :-1])])


def _sampled(process: StateProcess[Any], params: Floats, real: Population, rng: np.random.Generator) -> Population:
    """The distinct real people; or if they are many, a sample of them that has their moments."""
    frame, weight = distinct_people(*real)
    if len(frame) <= _MOST_REAL:
        return Population(frame, weight)
    people = process.people(frame)
    moments = _moments(process, params, people, np.average(_predictors(process, params, people), 0, weight))
    unusual = 1 + (_standardised(moments) ** 2).max(axis=1, initial=0.0)
    chance = weight * unusual / (weight @ unusual)
    chosen, times = np.unique(rng.choice(len(frame), _MOST_REAL, p=chance), return_counts=True)
    share = _tilted(times / unusual[chosen], moments[chosen] - np.average(moments, 0, weight))
    return Population(frame.iloc[chosen], share * weight.sum())


def _made_up_and_real(
    process: StateProcess[Any], params: Floats, frame: pd.DataFrame, weight: Floats, counts: Floats
) -> list[Population]:
    """Of some people: those who are to stand for them, and enough real ones to hold those against."""
    kept = weight > 0
    if counts[kept].sum() < ANONYMOUS:
        raise ValueError("They are too few to hide among.")
    real = Population(frame[kept].dropna(axis=1).reset_index(drop=True), weight[kept])
    rng = np.random.default_rng(0)
    return [_candidates(process, params, real, counts[kept], rng), _sampled(process, params, real, rng)]


def made_up_population(
    process: StateProcess[Any], cohort: Cohort, params: Floats, average: Average, probes: Callable[..., Floats]
) -> Population | None:
    """Those who stand for the people of an ``Average``. None if they are too few or too unusual to be stood for.

    ``probes`` takes people and durations. The weights are tilted to its own durations, and checked at others.
    """
    names = population_columns(process, timed=True)
    if process.recipe.subject in names:
        return None
    both = partial(_made_up_and_real, process, params)
    with suppress(ValueError), np.errstate(all="ignore"):
        if average.over is None:
            parts = cohort.each(lambda shard: both(*fitted_members(shard, process, names), shard.freq_weights))
        else:
            members, weight = given_members(average, names, process.recipe.subject)
            parts = [both(members, weight, np.ones(len(weight)))]
        (made, weight), (real, share) = (joined_people(list(each)) for each in zip(*parts, strict=True))
        share = share / share.sum()
        people = [process.people(frame.reset_index(drop=True)) for frame in (made, real)]
        centre = share @ _predictors(process, params, people[1])
        own, wanted = (np.hstack([_moments(process, params, each, centre), probes(each)]) for each in people)
        gaps = own - share @ wanted
        weight = _tilted(weight, gaps[:, np.isfinite(gaps).all(axis=0)])
        _, first, last = process.facts.span
        got, right = (probes(each, (last - first or 1.0) * np.array([0.25, 6.0])) for each in people)
        if not (np.abs(weight @ got - share @ right) > _TOLERANCE * np.maximum(share @ right, _SLIGHT)).any():
            return Population(people[0].frame[weight > 0], weight[weight > 0])
    return None
