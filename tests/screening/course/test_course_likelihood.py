"""The likelihood with precursors and with deaths from the cancer, against a forward algorithm and quadrature."""

import builders
import numpy as np
import pytest
from course_oracles import Course
from fits import simulated_stages
from numpy.testing import assert_allclose
from oracles import quad
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import msscreen as ms

BASE = {"stage": "stage", "precursors": ["small", "large"], "stages": ["early", "late"], "onset": "x", "death": "z"}
RETURNS = {"regression": "x", "recurrence": "z"}
DYING = {"cancer_death": "x", "screen_benefit": "z"}
MODELS = {
    "plain": {"initial": 45},
    "recurrence": {"initial": "healthy", "recurrence": ms.Fixed(3)},
    "steady": {"initial": "steady_state", "recurrence": "x"},
    "steady, regressing": {"initial": "steady_state", "preclinical_death": "1"} | RETURNS,
    "prevalence": {"prevalence": "x"} | RETURNS,
    "indolent": {"initial": 45, "indolent": "z"} | RETURNS,
    "ageing": {"initial": 45, "baseline": {"onset": ms.Gompertz(), "small->large": ms.Piecewise([54])}} | RETURNS,
    "dying": {"initial": 45} | DYING,
    "dying, weibull": {"initial": 45, "cancer_survival": "weibull", "indolent": "1", "preclinical_death": "x"} | DYING,
    "dying, in steps": {"initial": 45, "baseline": {"progression late": ms.Piecewise([55, 58])}} | DYING,
}
ENDINGS = [
    [("censored", None)],
    [("removed", "large")],
    [("death", None)],
    [("screen_detected", "early"), ("cancer_death", None)],
    [("screen_detected", "late"), ("censored", None)],
    [("screen_detected", None), ("cancer_death", None)],
    [("clinical", "late"), ("cancer_death", None)],
    [("clinical", None), ("death", None)],
    [("clinical_by", "early"), ("cancer_death", None)],
]


def case(name):
    options, rng, histories = BASE | MODELS[name], np.random.default_rng(0), []
    for number, ending in enumerate(ENDINGS):
        middle = [("removed", "small"), ("negative", None), ("removed", None)][number % 3]
        events = [("negative", None), middle, *ending[: 1 + ("cancer_death" in options)]]
        rows = builders.schedule(rng, len(events), ties=False)
        rows[-1]["time"] += 3 * (len(events) - 3)
        histories.append(
            [row | {"event": event, "stage": stage} for row, (event, stage) in zip(rows, events, strict=True)]
        )
    model = builders.screening(builders.frame(histories), **options)
    params = builders.random_params(model, options)
    params |= {name: 0.8 + 0.6 * ("late" in name) for name in params if name.endswith(".shape")}
    return model, histories, params, options


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * ("dying" in name)) for name in MODELS])
def test_each_history_matches_the_forward_algorithm(name):
    model, histories, params, options = case(name)
    oracle = Course(params, options)
    assert_allclose(model.loglikeobs(params), np.log([oracle.probability(rows) for rows in histories]), atol=3e-6)


@pytest.mark.parametrize("name", MODELS)
def test_the_score_is_the_slope(name):
    model, _, params, _ = case(name)
    objective, point = model._engine.calibrated(params)
    direction = np.random.default_rng(0).normal(size=len(point)) * np.where(np.abs(point) < 0.1, 0.01, 1.0)
    change = np.ptp([objective.total(point + sign * 1e-5 * direction)[0] for sign in (1, -1)])
    assert abs(objective.total(point)[1] @ direction) == pytest.approx(change / 2e-5, rel=1e-5)
    assert_allclose(objective.by_unit(point)[1].sum(axis=0), objective.total(point)[1], atol=1e-8)


def test_two_tests_may_both_find_the_precursor_that_is_removed():
    options = BASE | {"initial": 45, "test": "test", "sensitivity": "z", "recurrence": "1"}
    visits = [(50, "removed", "removed"), (52, "negative", "removed"), (55, "negative", "negative")]
    rows = [
        {"time": time, "event": event, "stage": None, "test": test, "x": 0.5, "z": 0.3 * test}
        for time, *events in visits
        for test, event in enumerate(events)
    ]
    options |= {"death": ms.Fixed(0), "onset": "1"}
    model = builders.screening(builders.frame([rows]), **options)
    params = builders.random_params(model, options)
    assert model.loglike(params) == pytest.approx(np.log(Course(params, options).probability(rows)), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("died", [False, True])
def test_a_weibull_sojourn_leaves_a_lead_time_that_depends_on_the_onset(died):
    ending = "cancer_death" if died else "censored"
    data = builders.table({50: "negative", 52: "screen_detected", 58: ending})
    options = {"initial": "healthy", "sojourn": "weibull", "indolent": ms.Fixed(0.2), "sensitivity": ms.Fixed(0.7)}
    model = builders.screening(data, cancer_death=ms.Fixed(0.3), onset=ms.Fixed(0.1), **options)
    sojourn, survival = stats.weibull_min(2.0, scale=3.0), stats.expon(scale=1 / 0.3)

    def given_onset(onset):
        after = survival.pdf if died else survival.sf
        surfaced = quad(lambda time: sojourn.pdf(time - onset) * after(58 - time), 52, 58)
        return 0.8 * surfaced + (not died) * (0.2 + 0.8 * sojourn.sf(58 - onset))

    right = 0.7 * quad(lambda onset: 0.1 * np.exp(-0.1 * (onset - 50)) * given_onset(onset), 50, 52)
    assert model.loglike([-np.log(3.0), 2.0]) == pytest.approx(np.log(right), abs=2e-6)


@pytest.mark.parametrize("more", [{}, {"indolent": "1", "death": ms.Fixed(0.02), "advance": "group"}])
@pytest.mark.slow
def test_states_at_entry_that_are_interpolated_are_those_that_are_walked(more):
    data = simulated_stages(2400, seed=0)
    own = np.random.default_rng(0).random((2400, 2))[data["id"]]
    data = data.assign(time=data["time"] + 12 * own[:, 0], x=2 * own[:, 1] - 1, group=data["id"] % 2)
    options = {"stage": "stage", "stages": ["early", "late"], "onset": "x", "initial": 40} | more
    options["baseline"] = {"onset": ms.Gompertz()}
    model = builders.screening(data, **options)
    params = builders.random_params(model, options) | {"onset[x]": 1.0}
    objective, point = model._engine.calibrated(params)
    assert objective._entry_at
    few = builders.screening(data[data["id"] < 100], **options)
    assert_allclose(objective.by_unit(point)[0][: few.nobs], few.loglikeobs(params), atol=3e-6)
    assert_allclose(objective.by_unit(point)[1][: few.nobs], few.score_obs(params), atol=3e-4)
    slope = approx_fprime(point, lambda each: objective.total(each)[0], 1e-6, centered=True)
    assert_allclose(objective.total(point)[1], slope, rtol=2e-6)
