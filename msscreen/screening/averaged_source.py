"""The natural history of a population, which is stored as that of made-up people."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from msscreen.base.averages import Average
from msscreen.base.covariate_values import People
from msscreen.data.columns import as_pandas
from msscreen.panel.random.people import named_terms
from msscreen.programme.source import AveragedSource, Source
from msscreen.screening.source import ScreeningSource, lifelong_shifts

_PROFILES = 50  # a table with fewer rows holds kinds of people, as ``at`` does, and is stored as it is
_WEIGHT = "weight of a made-up person"


def averaged_source(
    results: Any,
    average: Average,
    population: Callable[[Average], People],
    onset_from: float | None,
    time_is_age: bool | None,
) -> AveragedSource:
    def source(over: Average, made_up: Callable[[], AveragedSource] | None) -> AveragedSource:
        people = population(over)
        assert people.groups is not None
        if named_terms(results._fit.layout, people.levels.columns):
            raise ValueError("A programme cannot be for one level of a random effect. Leave it out, or use C(centre).")
        shifts = lifelong_shifts(results._fit.layout)
        nodes = range(len(shifts.weights)) if shifts else [None]
        rows = (people.frame.iloc[[row]] for row in range(len(people)))
        each: list[Source] = [ScreeningSource(results, row, onset_from, time_is_age, n) for row in rows for n in nodes]
        shares = np.outer(people.groups.weights[0], shifts.weights if shifts else 1.0).ravel()
        settings = [f"with {name} = {value}" for name, value in (over.at or {}).items()]
        return AveragedSource(each, shares, ", ".join([people.groups.label, *settings]), made_up)

    @cache
    def made_up() -> AveragedSource:
        kept = results._fit.made_up(average)
        if kept is None:
            raise ValueError(
                "This programme is an average over people who are too few, or too unusual, to be stored without their "
                "records. Store its tables instead, or evaluate it for a few kinds of people."
            )
        return source(Average(kept.frame.assign(**{_WEIGHT: kept.weight}), weights=_WEIGHT, at=average.at), None)

    return source(average, made_up if average.over is None or len(as_pandas(average.over)) >= _PROFILES else None)
