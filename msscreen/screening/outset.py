"""A time from which the screening model says who is in which state, for a life expectancy."""

import numpy as np

from msscreen._common import Floats
from msscreen.base.covariate_values import People
from msscreen.panel.results.life_expectancy import Outset, at_time
from msscreen.screening.accuracy import ScreeningFit
from msscreen.screening.prediction import burden_function
from msscreen.screening.sojourn import mean_time

_RUN_IN = 12.0  # mean sojourn times, after which a steady state is reached


def outset(fit: ScreeningFit, people: People, age: float) -> Outset:
    process = fit.process
    setup = process.setup
    if "death" not in fit.layout.blocks:
        raise ValueError("Nobody dies in this model, so it has no life expectancy. Use length_of_stay(t), or evaluate.")
    people.proviso = "until diagnosis or death"
    healthy = np.tile(np.eye(1, len(process.states)), (len(people), 1))
    since = process.facts.span.origin
    if setup.initial == "steady_state":
        stays = [mean_time(fit, people, stage) for stage in range(-1, len(setup.precursors))]
        since = age - _RUN_IN * sum(float(stay.function(fit.params).max()) for stay in stays)
        death = fit.layout.blocks["death"]
        if death.ageing or (death.baseline and death.baseline.needs_positive_time):
            since = max(since, 0.0)
    if setup.initial != "prevalence":
        return Outset(since, lambda params: healthy)

    since = float(np.clip(age, since, fit.engine.last_entry))
    designs = at_time(people, since).designs(setup.named("prevalence"))
    stages = range(len(setup.lesions)) if setup.on_a_graph else [-1]
    each = [burden_function(fit.layout, setup, designs, np.full(len(people), since), None, stage) for stage in stages]

    def shares(params: Floats) -> Floats:
        ill = np.column_stack([burden(params)[:, 0] for burden in each])
        return np.column_stack([1 - ill.sum(axis=1), ill, healthy[:, 1 + len(each) :]])

    return Outset(since, shares)
