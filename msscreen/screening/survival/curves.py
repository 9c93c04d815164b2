"""Survival from the cancer: as fitted, and beside what the records seem to say."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.duration.survfunc import SurvfuncRight

from msscreen._common import Floats, Numbers
from msscreen.base import plots
from msscreen.base.covariate_values import At, People, times_of
from msscreen.data import events
from msscreen.inference.quantity import LOGIT, Method, Quantity
from msscreen.panel.engine import PanelEngine
from msscreen.screening.accuracy import ScreeningFit
from msscreen.screening.process import ScreeningProcess
from msscreen.screening.setup import CANCER_DEATH
from msscreen.screening.survival.likelihood import Hazards, WithSurvival, shares_within
from msscreen.screening.survival.rows import follow_up_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def require_survival(fit: ScreeningFit) -> None:
    if not fit.process.setup.cancer_survival:
        raise ValueError("The model has no deaths from the cancer. Fit it with cancer_death='1'.")


def survival(fit: ScreeningFit, name: str, people: People, t: Floats) -> Quantity:
    """The chance (people, times) of not having died of a cancer that surfaced in the stage of one block."""
    log_rate = fit.rows(name, people)
    place = fit.layout.extra(name)

    def chance(params: Floats) -> Floats:
        shape = params[place] if place >= 0 else 1.0
        return np.asarray(np.exp(-np.exp(log_rate(params))[:, None] * t**shape))

    return Quantity(chance, LOGIT)


def survival_table(fit: ScreeningFit, t: Numbers, at: At, alpha: float, method: Method) -> pd.DataFrame:
    require_survival(fit)
    setup = fit.process.setup
    times = times_of("t", t, 0.0)
    people = fit.people(at)
    by_stage = [survival(fit, name, people, times).function for name in setup.named(CANCER_DEATH)]
    chances = Quantity(lambda params: np.stack([each(params) for each in by_stage], axis=2), LOGIT)
    stages = [pd.Index(setup.stages, name="stage")] if setup.stages else []
    return fit.by_person(chances, people, alpha, method, pd.Index(times, name="t"), *stages)


def _corrected(engine: PanelEngine[ScreeningProcess], params: Floats, times: Floats) -> Floats:
    """The mean survival of the screen-detected cancers, from the day when each would have surfaced."""
    likelihood = engine.cohort.whole.fresh_likelihood()
    assert isinstance(likelihood, WithSurvival)
    likelihood.tune(params)
    surfacing = likelihood.surfacing(params)
    cases = surfacing.cases
    heads = np.unique(cases.subject[surfacing.nodes.case], return_index=True)[1]
    with np.errstate(all="ignore"):
        shares = shares_within(surfacing.log_chances(params, gradient=False)[0], heads)[1]
    weight = np.bincount(surfacing.nodes.case, shares) * likelihood.weight[cases.subject] * events.IS_TEST[cases.event]
    hazards = Hazards(likelihood.layout, likelihood.sample, likelihood.setup, cases, params)
    alive = np.exp(-np.exp(hazards.log_rate + special.xlogy(hazards.shape, times[:, None])))
    return np.asarray(np.einsum("ti,i->t", alive, weight) / weight.sum())


def plot_survival(fit: ScreeningFit, given: "Axes | None") -> "Axes":
    require_survival(fit)
    engine = fit.observing(None, "plot of survival")
    histories = engine.cohort.whole.histories
    duration, died = follow_up_of(histories)
    found = events.IS_TEST[histories.record[histories.last]]
    if not (found & (duration > 0)).any():
        raise ValueError("No screen-detected cancer was followed after its diagnosis, so there is nothing to correct.")
    ax = plots.axes(given)
    for label, own, colour in (("Screen-detected, from diagnosis", found, "C0"), ("Clinical", ~found, "C1")):
        own = own & (duration >= 0)
        if own.any():
            curve = SurvfuncRight(duration[own], died[own], freq_weights=histories.weight[own])
            times = np.r_[0.0, curve.surv_times, duration[own].max()]
            alive = np.r_[1.0, curve.surv_prob]
            ax.step(times, np.append(alive, alive[-1]), where="post", color=colour, label=label)
    times = np.linspace(0, duration.max(), 101)
    corrected = fit.averaged(lambda params: _corrected(engine, params, times))
    ax.plot(times, corrected, "--", color="C0", label="Screen-detected, corrected for lead time and overdiagnosis")
    ax.set(xlabel="Time since diagnosis, or since it would have come", ylabel="Survival from the cancer")
    plots.legend(ax)
    return ax
