"""The years left in each living state: from each state, and for people whose state is unknown."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Floats, Numbers, listing
from msscreen.base.averages import Average
from msscreen.base.covariate_values import At, People, times_of
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.inference.quantity import LOG, Method, Quantity
from msscreen.panel.results.fit import AnyFit
from msscreen.panel.results.passage_times import Function, occupancy_function, transient

UNKNOWN = "unknown"
TOTAL = "total"
_MOST_AGES = 200


class Outset(NamedTuple):
    """A time at which the share in each state is known. The model carries those shares forward."""

    since: float
    shares: Function  # of the parameters: (people, states)
    nudged: Sequence[Function] = ()  # as a ``Quantity`` has them


def at_time(people: People, time: float) -> People:
    """The people at another time, with each covariate that keeps pace with time moved along."""
    moved = copy(people)
    moved.under_way = False
    moved.frame = people.frame.copy()
    paces = {
        name: pace for block in people.blocks.values() if block.ageing for name, pace in block.ageing.paces.items()
    }
    for name in paces.keys() & set(people.frame) - {people.time}:
        moved.frame[name] = people.frame[name] + paces[name] * (time - people.ages([]))
    moved.frame[people.time] = time
    return moved


def _remembered(function: Function) -> Function:
    """The function, which is not worked out twice running at the same parameters."""
    cached = lru_cache(1)(lambda packed: function(np.frombuffer(packed)))
    return lambda params: np.asarray(cached(params.tobytes()))


def _from_unknown(fit: AnyFit, people: People, age: float, outset: Outset) -> list[Function]:
    """The years (people, states) of those who are alive at an age: by the outset's shares, and by each nudged one."""
    if outset.since > age:
        return [lambda params: np.full((len(people), len(fit.process.states)), np.nan)] * (1 + len(outset.nudged))
    earlier = at_time(people, outset.since)
    after = age - outset.since
    spent = _remembered(occupancy_function(fit, earlier, np.inf, after=after))
    reached = _remembered(fit.transition_function(earlier, np.array([after])))
    living = transient(fit)

    def years(shares: Function, params: Floats) -> Floats:
        first = shares(params)[:, :, None]
        alive = (first * reached(params)[:, 0])[:, :, living].sum(axis=(1, 2))
        return np.asarray((first * np.where(first > 0, spent(params), 0.0)).sum(axis=1) / alive[:, None])

    return [partial(years, shares) for shares in (outset.shares, *outset.nudged)]


def life_expectancy(
    fit: AnyFit, outset: Callable[[People, float], Outset], ages: Numbers, at: At, alpha: float, method: Method
) -> pd.DataFrame:
    ages = times_of("ages", ages, most=_MOST_AGES)
    time = fit.engine.time
    living = transient(fit)
    states = [fit.process.states[state] for state in living]
    if len(living) == len(fit.process.states):
        raise ValueError("Nobody dies in this model, since every state can be left. Use length_of_stay(t).")
    if taken := {UNKNOWN, TOTAL}.intersection(states):
        raise ValueError(f"The table has a row {listing(taken)} of its own, and so has the model. Rename that state.")
    if not isinstance(at, Average) and time in fit.people(at).frame:
        raise ValueError(f"The ages are the first argument. Leave {time!r} out of at.")
    fit.process.check_times(ages.min(), entering=True)
    each = [fit.setting_out(at, age) for age in ages]
    known = [_remembered(occupancy_function(fit, people, np.inf)) for people in each]
    outsets = [outset(people, age) for people, age in zip(each, ages, strict=True)]
    unknown = [_from_unknown(fit, *own) for own in zip(each, ages, outsets, strict=True)]
    if early := [age for age, own in zip(ages, outsets, strict=True) if own.since > age]:
        message = (
            f"The data begin after {listing(early)}, so nothing says who is in which state then. Those rows are empty."
        )
        warn(message, AssumptionWarning)

    def years(variant: int, params: Floats) -> Floats:
        by_age = [
            np.hstack([own(params)[:, living], others[variant](params)[:, None]])[:, :, living]
            for own, others in zip(known, unknown, strict=True)
        ]
        in_each = np.stack(by_age, axis=1)  # (people, ages, from, state)
        return np.concatenate([in_each, in_each.sum(axis=3, keepdims=True)], axis=3)

    first, *nudged = (partial(years, variant) for variant in range(len(unknown[0])))
    levels = (
        pd.Index(ages, name=time),
        pd.Index([*states, UNKNOWN], name="from"),
        pd.Index([*states, TOTAL], name="state"),
    )
    return fit.by_person(Quantity(first, LOG, nudged=nudged), each[0], alpha, method, *levels)
