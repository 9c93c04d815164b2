"""The time from onset to symptoms in a fitted screening model."""

import numpy as np
from scipy.stats.distributions import rv_frozen

from msscreen._common import Floats
from msscreen.base.covariate_values import People
from msscreen.formula.durations import StagedDuration, mean_through_stages, stays_in_stages
from msscreen.formula.sojourn import sojourn_distribution, unit_mean
from msscreen.inference.quantity import LINEAR, LOG, Quantity
from msscreen.panel.results.passage_times import time_within
from msscreen.screening.accuracy import ScreeningFit


def _follows_age(fit: ScreeningFit) -> bool:
    return fit.changes_ahead(fit.process.setup.pace)


def scales_with_covariates(fit: ScreeningFit) -> bool:
    setup = fit.process.setup
    if setup.family != "exponential":  # covariates set the speed of its clock, even if they change
        return True
    return not (setup.stages or _follows_age(fit)) and isinstance(setup.sojourn, str)


def mean_time(fit: ScreeningFit, people: People, stage: int = -1) -> Quantity:
    """Among progressive cancers, and death aside. With a ``stage``, the mean stay in that lesion, from entering it."""
    setup = fit.process.setup
    layout = fit.layout
    first = len(setup.precursors)
    is_precursor = 0 <= stage < first
    leaving = [name for source, _, name in fit.process.moves if source == 1 + stage and name in setup.course]
    if fit.changes_ahead(leaving) if is_precursor else _follows_age(fit):
        deaths = [name for source, _, name in fit.process.moves if source and name not in setup.course]
        states = range(1 + first, 1 + len(setup.lesions)) if stage < 0 else [1 + stage]
        return time_within(fit, people, states, [*deaths, "indolent"])
    if is_precursor:
        rates = [fit.block(name, people).function for name in leaving]
        return Quantity(lambda params: 1 / np.sum([rate(params) for rate in rates], axis=0), LOG)
    if setup.stages:
        rates = [fit.block(name, people).function for name in setup.pace]
        count = len(setup.stages)

        def mean(params: Floats) -> Floats:
            values = [rate(params) for rate in rates]
            both = values[: count - 1], values[count - 1 :]
            return mean_through_stages(*both) if stage < 0 else stays_in_stages(*both)[1][stage - first]

        return Quantity(mean, LOG)
    rows, offset = fit.rows("progression", people)
    if setup.sojourn == "exponential":
        return fit.linear(-rows, -offset, LOG)

    def shaped(params: Floats) -> Floats:
        rate = np.exp(offset + rows @ params)
        if steps := setup.steps(layout, params):
            return steps.mean(rate)
        return np.asarray(unit_mean(setup.family, params[layout.extra("progression")]) / rate)

    return Quantity(shaped, LOG)


def distribution(fit: ScreeningFit, person: People) -> rv_frozen:
    setup = fit.process.setup
    if _follows_age(fit):
        raise ValueError(
            "When progression varies with age, the sojourn time is not one of scipy's distributions. "
            "Use sojourn_time for its mean, or predict for the chance of still being preclinical."
        )
    paces = [fit.block(name, person) for name in setup.pace]
    block = fit.layout.blocks[setup.pace[-1]]
    shapes = np.isin(fit.layout.names, block.names[len(block.columns) :])
    params = fit.at_medians(mean_time(fit, person), *paces, fit.linear(np.eye(len(shapes))[shapes], 0.0, LINEAR))
    rates = np.array([pace.function(params).item() for pace in paces])
    if count := len(setup.stages):
        advance = rates[: count - 1]
        progression = rates[count - 1 :]
        return StagedDuration(np.diag(advance, 1) - np.diag(progression + np.append(advance, 0.0)))()
    if steps := setup.steps(fit.layout, params):
        return steps.distribution(rates.item())
    place = fit.layout.extra("progression")
    with np.errstate(divide="ignore"):
        return sojourn_distribution(setup.family, params[place] if place >= 0 else 1.0, (1 / rates).item())
