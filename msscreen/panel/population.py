"""The people whom an ``Average`` is over, or a weighted few who stand for them."""

from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import linalg

from msscreen._common import Floats, Ints, listing
from msscreen.base.averages import Average, Groups, scenarios
from msscreen.base.covariate_values import People
from msscreen.data import columns
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.process import StateProcess

_EXACT = 200  # distinct people, up to which none stands for another
_MOST_MOMENTS = 300
_HIGHEST_DEGREE = 12
_BATCH = 20_000  # people whose moments are held at once


def _fitted_members(cohort: LocalCohort, names: list[Any]) -> tuple[pd.DataFrame, Floats]:
    """Each subject's first value in these columns, and her weight."""
    histories = cohort.histories
    frame = histories.frame[names].reset_index(drop=True).groupby(histories.subject).first()
    return frame.reindex(range(cohort.units)), histories.weight


def _given_members(average: Average, names: list[Any], subject: Any) -> tuple[pd.DataFrame, Floats]:
    """Those of these columns that the table ``over`` has, and its weights."""
    over = columns.as_pandas(average.over)
    weight = np.ones(len(over))
    if average.weights is not None:
        weight = columns.numbers(columns.column(over, average.weights, "weights"), "Give weights as numbers.")
    wrong = ~(np.isfinite(weight) & (weight >= 0))
    if wrong.any() or not weight.any():
        raise ValueError(f"weights must be finite, 0 or more, and not all 0; got {listing(weight[wrong]) or 0}.")
    if subject in over and over[subject].duplicated().any():
        raise ValueError(
            f"over repeats a subject in column {subject!r}, who would count once for each row. Give "
            "one row for each person, or leave over out for the fitted subjects."
        )
    return over[[name for name in names if name in over]], weight


def _fewer(
    process: StateProcess[Any], params: Floats, frame: pd.DataFrame, weight: Floats, least: int
) -> tuple[pd.DataFrame, Floats]:
    """The distinct people; or if they are more than the ``least``, some who stand for them."""
    number, first = columns.distinct_in(frame)
    frame = frame.iloc[first]
    summed = np.bincount(number, weight).astype(np.float64)
    if len(frame) <= least:
        return frame, summed
    kept, share = _stand_ins(process, params, process.people(frame), summed / summed.sum())
    return frame.iloc[kept], share * summed.sum()


def _by_scenario(
    process: StateProcess[Any], params: Floats, average: Average, members: pd.DataFrame, weight: Floats, least: int
) -> list[tuple[pd.DataFrame, Floats]]:
    """For each scenario, the people who stand for these members, and their weights."""
    members = members[weight > 0].dropna(axis=1).reset_index(drop=True)
    found = []
    for values in scenarios(average).values():
        frame = members.copy()
        for name, value in values.items():
            frame[name] = value
        found.append(_fewer(process, params, frame, weight[weight > 0], least))
    return found


def population(
    process: StateProcess[Any], cohort: Cohort, params: Floats, average: Average, *, lifelong: bool = False
) -> People:
    """The people for an ``Average``, with their weights.

    If it is ``lifelong`` nobody has a time of her own; and each is costly, so as few as can be are kept.
    """
    blocks = process.layout.blocks.values()
    time = process.recipe.time
    names = list[Any]()
    for block in blocks:
        names += [*block.variables, time] if block.needs_age else block.variables
    left_out = [*process.visit_columns, time] if lifelong else process.visit_columns
    names = [name for name in dict.fromkeys(names) if name not in left_out]
    least = 1 if lifelong else _EXACT
    if average.over is None:
        label = "the fitted subjects"
        parts = cohort.each(lambda shard: _by_scenario(process, params, average, *_fitted_members(shard, names), least))
    else:
        members, weight = _given_members(average, names, process.recipe.subject)
        label = f"the {len(weight):,} rows given"
        parts = [_by_scenario(process, params, average, members, weight, least)]
    frames = []
    weights = []
    for own in zip(*parts, strict=True):
        frame = pd.concat([frame for frame, _ in own]).dropna(axis=1)
        weight = np.concatenate([each for _, each in own])
        frame, weight = _fewer(process, params, frame, weight, least) if len(own) > 1 else own[0]
        frames.append(frame)
        weights.append(weight / weight.sum())
    people = process.people(pd.concat(frames, ignore_index=True))
    people.groups = Groups(label, list(scenarios(average)), weights)
    people.given = True
    return people


def _standardised(values: Floats, weight: Floats) -> Floats:
    """Columns that span the same variation, each from -1 to 1."""
    centred = values - weight @ values
    axes, spread, _ = np.linalg.svd(centred / np.abs(values).max(axis=0, initial=1e-300), full_matrices=False)
    axes = axes[:, spread > 1e-9 * np.sqrt(len(values))]
    return np.asarray(2 * (axes - axes.min(axis=0)) / np.ptp(axes, axis=0) - 1)


def _stand_ins(process: StateProcess[Any], params: Floats, people: People, weight: Floats) -> tuple[Ints, Floats]:
    """Some of the people, and weights with which they have everybody's mean of any smooth function of the rates.

    What a person gets depends only on her blocks' linear predictors and her time, so the two sets are made to agree in
    every polynomial of those up to a high degree. For the intervals they agree in each covariate times a lower one.
    """
    layout = process.layout
    nothing = np.zeros((len(people), 0))
    blocks = [name for name, block in layout.blocks.items() if block.variables]
    designs = {name: people.design(name) for name in blocks if set(layout.blocks[name].variables) <= {*people.frame}}
    # A block that the tests of a visit complete is known only by its other columns.
    others = {each for name in blocks if name not in designs for each in layout.blocks[name].variables}
    plain = people.frame[[name for name in people.frame if name in others or name == people.time]]
    given = pd.get_dummies(plain).to_numpy(dtype=np.float64) if plain.shape[1] else nothing
    linear = [layout.linear_predictor(name, design, params[None]) for name, design in designs.items()]
    axes, slopes = (_standardised(np.hstack([given, *each]), weight) for each in (linear, designs.values()))
    rank = axes.shape[1]

    def highest(most: float) -> int:
        return max([1, *(degree for degree in range(_HIGHEST_DEGREE + 1) if comb(degree + rank, rank) <= most)])

    degree = highest(_MOST_MOMENTS)
    lower = min(highest(_MOST_MOMENTS / 2 / max(slopes.shape[1], 1)), 3)
    powers = [
        np.bincount(each, minlength=rank + 1)[1:] for each in combinations_with_replacement(range(rank + 1), degree)
    ]

    def moments(who: Ints) -> Floats:
        each_axis = chebyshev.chebvander(axes[who], degree)
        terms = np.array([each_axis[:, np.arange(rank), power].prod(axis=1) for power in powers]).T
        crossed = terms[:, np.sum(powers, axis=1) <= lower, None] * slopes[who, None]
        return np.hstack([terms, crossed.reshape(len(who), -1)])

    kept = np.zeros(0, dtype=np.int64)
    share = np.zeros(0)
    for batch in np.array_split(np.arange(len(people)), len(people) // _BATCH + 1):
        kept = np.append(kept, batch)
        chosen, share = recombined(moments(kept), np.append(share, weight[batch]))
        kept = kept[chosen]
    return kept, share / share.sum()


def recombined(moments: Floats, weight: Floats) -> tuple[Ints, Floats]:
    """No more rows than there are columns, and positive weights that give the same weighted sums (Caratheodory).

    Runs of rows are treated as single points, so that each round halves the rows that are left.
    """
    rows = np.arange(len(weight))
    most = 2 * moments.shape[1]
    while True:
        heads = np.unique(np.linspace(0, len(rows), most, endpoint=False).astype(np.int64))
        mass = np.add.reduceat(weight, heads)
        idle = linalg.null_space((np.add.reduceat(moments[rows] * weight[:, None], heads) / mass[:, None]).T, 1e-11)
        left = mass.copy()
        while idle.shape[1]:  # move weight in a direction that changes no sum, until some run has none
            with np.errstate(divide="ignore", invalid="ignore"):
                gone = int(np.argmin(np.where(idle[:, 0] > 1e-13, left / idle[:, 0], np.inf)))
            left = np.maximum(left - idle[:, 0] * left[gone] / idle[gone, 0], 0.0)
            left[gone] = 0.0
            pivot = np.argmax(np.abs(idle[gone]))
            idle = np.delete(idle - np.outer(idle[:, pivot], idle[gone] / idle[gone, pivot]), pivot, axis=1)
        weight = weight * np.repeat(left / mass, np.diff(heads, append=len(rows)))
        single = len(heads) == len(rows)
        rows = rows[weight > 0]
        weight = weight[weight > 0]
        if single:
            return rows, weight
