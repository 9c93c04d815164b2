"""The people whom an ``Average`` is over, or a weighted few who stand for them."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import linalg

from msscreen._common import Floats, Ints, listing
from msscreen.base.averages import SUBJECTS, Average, Groups, scenarios, set_to
from msscreen.base.covariate_values import People
from msscreen.data import columns
from msscreen.exceptions import collected
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.process import StateProcess

# Gives (people, numbers), such as chances, whose means the stand-ins must get right. 1 is an ordinary size for them.
Probes: TypeAlias = Callable[[People], Floats]

_EXACT = 200  # distinct people, up to which none stands for another
_MOST_MOMENTS = 300
_STRATUM_MOMENTS = 100  # the cost grows as their cube
_HIGHEST_DEGREE = 12
_BATCH = 20_000  # people whose moments are held at once
_TOLERANCE = 5e-4  # the relative error that is allowed in a probe's mean
_SLIGHT = 1e-4  # a smaller mean may have as large an error as this one


def population_columns(process: StateProcess[Any], *, lifelong: bool = False, timed: bool = False) -> list[Any]:
    """The columns that describe a person."""
    time = process.recipe.time
    names = [time] if timed else []
    for block in process.layout.blocks.values():
        names += [*block.variables, time] if block.needs_age else block.variables
    left_out = [*process.visit_columns, time] if lifelong else process.visit_columns
    return [name for name in dict.fromkeys(names) if name not in left_out]


def fitted_members(cohort: LocalCohort, process: StateProcess[Any], names: list[Any]) -> tuple[pd.DataFrame, Floats]:
    """Each subject's first value in these columns, and her weight; which is 0 if one that a rate needs was dropped."""
    of_rates = {variable for block in process.acting(()) for variable in block.variables}
    needed = [name for name in names if name in of_rates and process.recipe.missing == "drop"]
    histories = cohort.histories
    frame = histories.frame[names].reset_index(drop=True).groupby(histories.subject).first()
    frame = frame.reindex(range(cohort.units))
    return frame, histories.weight * frame[needed].notna().to_numpy().all(axis=1)


def given_members(average: Average, names: list[Any], subject: Any) -> tuple[pd.DataFrame, Floats]:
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


def distinct_people(frame: pd.DataFrame, weight: Floats) -> tuple[pd.DataFrame, Floats]:
    """The distinct people, and the weight of each."""
    number, first = columns.distinct_in(frame)
    return frame.iloc[first], np.bincount(number, weight).astype(np.float64)


def joined_people(parts: list[tuple[pd.DataFrame, Floats]]) -> tuple[pd.DataFrame, Floats]:
    frames, weights = zip(*parts, strict=True)
    return pd.concat(frames).dropna(axis=1), np.concatenate(weights)


class _Stratum(NamedTuple):
    members: Ints
    kept: Ints  # those of them who stand for the rest
    share: Floats  # of the whole population, for each who is kept
    error: Floats  # what it adds to each probe's relative error


class _Reducer(NamedTuple):
    """Chooses stand-ins, and checks them against those whom they stand for."""

    process: StateProcess[Any]
    params: Floats
    probes: Probes
    least: int  # so few people all stay

    def fewer(self, frame: pd.DataFrame, weight: Floats) -> tuple[pd.DataFrame, Floats]:
        """The distinct people; or if they are more than the ``least``, some who stand for them."""
        frame, weight = distinct_people(frame, weight)
        while len(frame) > self.least:
            batches = np.array_split(np.arange(len(frame)), len(frame) // _BATCH + 1)
            before = len(frame)
            frame, weight = joined_people([self._checked(frame.iloc[batch], weight[batch]) for batch in batches])
            if len(batches) == 1 or 2 * len(frame) > before:
                break
        return frame, weight

    def _checked(self, frame: pd.DataFrame, weight: Floats) -> tuple[pd.DataFrame, Floats]:
        """Stand-ins whose mean of every probe is everybody's, to within the tolerance.

        Until it is, the stratum with the largest error is cut in two, and each part gets stand-ins of its own. At worst
        that ends with everybody.
        """
        share = weight / weight.sum()
        with collected(), np.errstate(all="ignore"):
            values = self.probes(self.process.people(frame))
        values = values[:, np.isfinite(values).all(axis=0)]
        values = values / np.maximum(share @ values, _SLIGHT)

        def stratum(members: Ints, moments: int) -> _Stratum:
            own = share[members]
            if len(members) <= self.least:
                return _Stratum(members, members, own, np.zeros(values.shape[1]))
            people = self.process.people(frame.iloc[members])
            chosen, part = _stand_ins(self.process, self.params, people, own / own.sum(), moments)
            kept = members[chosen]
            part = part * own.sum()
            return _Stratum(members, kept, part, part @ values[kept] - own @ values[members])

        strata = [stratum(np.arange(len(frame)), _MOST_MOMENTS)]
        while True:
            errors = np.array([each.error for each in strata])
            total = np.abs(errors.sum(axis=0))
            if total.max(initial=0.0) <= _TOLERANCE:
                break
            probe = total.argmax()
            members = strata.pop(np.abs(errors[:, probe]).argmax()).members
            # A cut at the mean sets a long tail apart.
            members = members[np.argsort(values[members, probe])]
            own = values[members, probe]
            cut = np.clip(np.searchsorted(own, own.mean()), 1, len(members) - 1)
            strata += [stratum(part, _STRATUM_MOMENTS) for part in np.split(members, [cut])]
        kept = np.concatenate([each.kept for each in strata])
        return frame.iloc[kept], np.concatenate([each.share for each in strata]) * weight.sum()

    def by_scenario(self, average: Average, members: pd.DataFrame, weight: Floats) -> list[tuple[pd.DataFrame, Floats]]:
        """For each scenario, the people who stand for these members, and their weights."""
        members = members[weight > 0].dropna(axis=1).reset_index(drop=True)
        return [self.fewer(set_to(members, values), weight[weight > 0]) for values in scenarios(average).values()]


def population(
    process: StateProcess[Any],
    cohort: Cohort,
    params: Floats,
    average: Average,
    probes: Probes,
    *,
    lifelong: bool = False,
    timed: bool = False,
) -> People:
    """The people for an ``Average``, with their weights.

    If it is ``lifelong`` nobody has a time of her own; and each is costly, so as few as can be are kept. If it is
    ``timed`` everybody keeps her time, even if no block varies with it.
    """
    names = population_columns(process, lifelong=lifelong, timed=timed)
    reducer = _Reducer(process, params, probes, 1 if lifelong else _EXACT)
    label = SUBJECTS
    if average.over is None and (kept := process.facts.population):
        parts = [reducer.by_scenario(average, kept.frame[[name for name in names if name in kept.frame]], kept.weight)]
    elif average.over is None:
        parts = cohort.each(lambda shard: reducer.by_scenario(average, *fitted_members(shard, process, names)))
    else:
        members, weight = given_members(average, names, process.recipe.subject)
        label = f"the {len(weight):,} rows given"
        parts = [reducer.by_scenario(average, members, weight)]
    found = [reducer.fewer(*joined_people(list(own))) if len(own) > 1 else own[0] for own in zip(*parts, strict=True)]
    people = process.people(pd.concat([frame for frame, _ in found], ignore_index=True))
    people.groups = Groups(label, list(scenarios(average)), [weight / weight.sum() for _, weight in found])
    people.given = True
    return people


def _standardised(values: Floats, weight: Floats) -> Floats:
    """Columns that span the same variation, each from -1 to 1."""
    centred = values - weight @ values
    axes, spread, _ = np.linalg.svd(centred / np.abs(values).max(axis=0, initial=1e-300), full_matrices=False)
    axes = axes[:, spread > 1e-9 * np.sqrt(len(values))]
    return np.asarray(2 * (axes - axes.min(axis=0)) / np.ptp(axes, axis=0) - 1)


def _stand_ins(
    process: StateProcess[Any], params: Floats, people: People, weight: Floats, moments: int
) -> tuple[Ints, Floats]:
    """Some of the people, and weights with which they have everybody's mean of any smooth function of the rates.

    What a person gets depends only on her blocks' linear predictors and her time, so the two sets are made to agree in
    every polynomial of those up to a high degree. For the intervals they agree in each covariate times a lower one.
    """
    layout = process.layout
    nothing = np.zeros((len(people), 0))
    blocks = [name for name, block in layout.blocks.items() if block.variables]
    lasting = {*people.frame} - {people.time}
    designs = {name: people.design(name) for name in blocks if set(layout.blocks[name].variables) <= lasting}
    # A block that time or the tests of a visit complete is known only by its other columns.
    others = {each for name in blocks if name not in designs for each in layout.blocks[name].variables}
    plain = people.frame[[name for name in people.frame if name in others or name == people.time]]
    given = pd.get_dummies(plain).to_numpy(dtype=np.float64) if plain.shape[1] else nothing
    linear = [layout.linear_predictor(name, design, params[None]) for name, design in designs.items()]
    axes, slopes = (_standardised(np.hstack([given, *each]), weight) for each in (linear, designs.values()))
    rank = axes.shape[1]

    def highest(most: float) -> int:
        return max([1, *(degree for degree in range(_HIGHEST_DEGREE + 1) if comb(degree + rank, rank) <= most)])

    degree = highest(moments)
    lower = min(highest(moments / 2 / max(slopes.shape[1], 1)), 3)
    powers = [
        np.bincount(each, minlength=rank + 1)[1:] for each in combinations_with_replacement(range(rank + 1), degree)
    ]

    each_axis = chebyshev.chebvander(axes, degree)
    terms = np.array([each_axis[:, np.arange(rank), power].prod(axis=1) for power in powers]).T
    crossed = terms[:, np.sum(powers, axis=1) <= lower, None] * slopes[:, None]
    kept, share = recombined(np.hstack([terms, crossed.reshape(len(people), -1)]), weight)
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
            idle[gone] = 0.0  # or rounding would give it a trace of weight again
        weight = weight * np.repeat(left / mass, np.diff(heads, append=len(rows)))
        single = len(heads) == len(rows)
        rows = rows[weight > 0]
        weight = weight[weight > 0]
        if single:
            return rows, weight
