"""The onset integral against scipy.integrate, against Chan's formulas, and against the forward algorithm."""

import math

import numpy as np
import pytest
from builders import (
    AGEING_SCREENING,
    SCREENING,
    SEMI_MARKOV_SCREENING,
    frame,
    multistate,
    screening,
    screening_case,
    table,
)
from oracles import FAMILIES, ScreeningIntegral, quad
from scipy import integrate, stats

import msscreen as ms
from msscreen import Fixed

INTEGRATED = AGEING_SCREENING | SEMI_MARKOV_SCREENING
SHAPES = {"weibull": [0.2, 0.6, 8], "gamma": [0.15, 0.6, 40], "lognormal": [0.1, 3], "loglogistic": [0.3, 1, 10]}


def by_quadrature(histories, params, options):
    oracle = ScreeningIntegral(params, options)
    return np.log([oracle.probability(rows) for rows in histories])


def assert_matches_quadrature(options, **chosen):
    model, histories, params = screening_case(options, **chosen)
    np.testing.assert_allclose(model.loglikeobs(params), by_quadrature(histories, params, options), rtol=0, atol=2e-6)


@pytest.mark.parametrize(
    ("family", "distribution"),
    [("weibull", stats.weibull_min), ("gamma", stats.gamma), ("lognormal", stats.lognorm), ("loglogistic", stats.fisk)],
)
def test_a_sojourn_is_scipys_distribution_with_time_rescaled(family, distribution):
    assert [each(1.3, 0.7) for each in FAMILIES[family]] == pytest.approx(
        [distribution.sf(1.3, 0.7), distribution.pdf(1.3, 0.7)]
    )
    sojourn = distribution(1.7, scale=math.exp(-(-1 + 0.25 * 2)))
    options = {"onset": Fixed(0.1), "progression": "x", "sensitivity": Fixed(1), "initial": "healthy"}
    model = screening(table({0: "enrolled", 3: "clinical"}, x=2), sojourn=family, **options)
    expected = quad(lambda began: 0.1 * math.exp(-0.1 * began) * sojourn.pdf(3 - began), 0, 3)
    assert model.loglike([-1, 0.25, 1.7]) == pytest.approx(math.log(expected), abs=2e-6)


@pytest.mark.parametrize("options", INTEGRATED.values(), ids=INTEGRATED)
def test_every_baseline_family_and_option_matches_quadrature(options):
    assert_matches_quadrature(options)


@pytest.mark.parametrize(("family", "shape"), [(family, shape) for family in SHAPES for shape in SHAPES[family]])
def test_unbounded_and_peaked_densities(family, shape):
    assert_matches_quadrature(SCREENING[family], seed=1, shape=shape)


@pytest.mark.parametrize(
    ("name", "chosen"),
    [
        ("power onset", {"power": -0.5}),
        ("power onset", {"power": 0.3}),
        ("Chan's n and m", {"power": 9}),
        ("gompertz onset", {"slope": 0.8}),
        ("gompertz progression and deaths", {"slope": -0.1}),
        ("lognormal onset", {"mu": 4.0, "sigma": 0.04}),
        ("growth", {"half_time": 1e-3}),
        ("growth", {"half_time": 40}),
    ],
    ids=str,
)
def test_extreme_shapes(name, chosen):
    assert_matches_quadrature(SCREENING[name], seed=1, **chosen)


@pytest.mark.parametrize(("family", "shape"), [("lognormal", 0.7), ("loglogistic", 6), ("weibull", 0.6)])
def test_a_steady_state_with_a_heavy_tail_is_the_plateau_of_a_long_run(family, shape):
    options = {"onset": Fixed(0.003), "sojourn": family, "initial": "steady_state"}
    assert_matches_quadrature(options, each=1, undated=False, shape=shape)


def test_a_likelihood_that_cannot_be_made_accurate_says_so():
    model, _, params = screening_case(SCREENING["power onset"], each=1, undated=False, power=-0.9)
    with pytest.warns(ms.AssumptionWarning, match="accurate only to about"):
        model.loglike(params)


@pytest.mark.parametrize(
    ("name", "chosen"), [("everything", {"shape": 0.7}), ("spline onset", {}), ("gamma, steady", {})]
)
def test_a_weighted_cohort_of_millions_is_right_to_a_thousandth(name, chosen):
    _, histories, params = screening_case(options := SCREENING[name], seed=5, undated=False, **chosen)
    model = screening(frame(histories).assign(women=200_000), freq_weights="women", **options)
    assert model.loglike(params) == pytest.approx(200_000 * by_quadrature(histories, params, options).sum(), abs=1e-3)


@pytest.mark.slow
def test_chans_model_on_the_whole_programme_is_right_to_a_thousandth():
    data, (onset, power, progression, sensitivity) = ms.datasets.simulated_smpbc(), (1.5e-6, 1.86, 0.55, 0.9)
    age, event = data["time"].to_numpy(), data["event"].astype("category").array
    visit = data.groupby("id").cumcount().to_numpy()
    woman, before = data["id"].to_numpy() - 1, np.where(visit > 0, np.roll(age, 1), 0.0)

    def staying_healthy(age):
        return np.exp(-onset * age ** (power + 1) / (power + 1))

    def falling_ill(roots, rows):
        gap = (age - before)[rows, None]
        began = age[rows, None] - gap * roots**2
        lasting = np.exp(-progression * gap * roots**2)
        return onset * began**power * staying_healthy(began) * lasting * gap * 2 * roots

    ill, total = np.zeros(woman[-1] + 1), 0.0  # for each woman, the chance of her results so far and of being ill
    for step in range(visit.max() + 1):
        rows = np.flatnonzero(visit == step)
        fresh = integrate.fixed_quad(falling_ill, 0, 1, (rows,), n=10 if step else 28)[0]
        now = ill[woman[rows]] * np.exp(-progression * (age - before)[rows]) + fresh
        total -= np.log(now + staying_healthy(age[rows])).sum() * (step == 0)
        kinds = [event[rows] == each for each in ("negative", "screen_detected", "clinical")]
        ill[woman[rows]] = now * np.select(kinds, [1 - sensitivity, sensitivity, progression], 1.0)
    last = np.append(visit[1:] == 0, True)
    total += np.log(ill + staying_healthy(age[last]) * (event[last] == "censored")).sum()
    params = [math.log(onset), power, math.log(progression), math.log(9)]
    assert screening(data, baseline={"onset": ms.AgePower()}).loglike(params) == pytest.approx(total, abs=1e-3)


@pytest.mark.parametrize(
    ("extra", "neutral"),
    [
        ({"baseline": {"onset": ms.AgePower(), "progression": ms.AgePower()}}, 0),
        ({"baseline": {"onset": ms.Gompertz(), "death": ms.Gompertz()}}, 0),
        ({"baseline": {"onset": ms.Piecewise([55]), "progression": ms.Spline()}}, 0),
        ({"sojourn": "weibull"}, 1),
        ({"sojourn": "gamma"}, 1),
        ({"sensitivity_growth": True}, 1e-10),
    ],
    ids=str,
)
def test_power_0_and_shape_1_give_the_constant_model(extra, neutral):
    for entry in ["healthy", "birth"] + ["steady_state"] * ("baseline" not in extra):
        constant, histories, params = screening_case(options := SCREENING[f"{entry}, all free"])
        model = screening(frame(histories), **options | extra)
        wider = dict.fromkeys(model.exog_names, neutral) | params
        np.testing.assert_allclose(model.loglikeobs(wider), constant.loglikeobs(params), rtol=0, atol=2e-6)
        shared = np.isin(model.exog_names, list(params))
        np.testing.assert_allclose(model.score(wider)[shared], constant.score(params), rtol=0, atol=1e-4)


def test_the_two_likelihoods_agree_to_a_thousandth_on_a_whole_trial():
    data, params = ms.datasets.simulated_cnbss(), [-6.3, 0.015, -1, -6.5, 0.7]
    forward = screening(data, onset="family", initial="healthy").loglike(params)
    integral = screening(data, onset="family", initial="healthy", sojourn="weibull")
    assert integral.loglike(np.insert(params, 3, 1.0)) == pytest.approx(forward, abs=1e-3)


def chan_2_2(a, t, rate_0, n, rate_1, m):
    def integrand(u):
        progressed, onsets = (quad(lambda v, power=power: (a + v) ** power, 0, u) for power in (m, n))
        return math.exp(rate_1 * progressed) * rate_0 * (a + u) ** n * math.exp(-rate_0 * onsets)

    return quad(integrand, 0, t) / math.exp(rate_1 * quad(lambda u: (a + u) ** m, 0, t))


def chan_2_5(a, t, rate_0, n, rate_1, m):
    integral = quad(lambda u: (a + u) ** n * math.exp(rate_1 * u - rate_0 * (a + u) ** (n + 1) / (n + 1)), 0, t)
    return rate_0 * math.exp(rate_0 * a ** (n + 1) / (n + 1) - rate_1 * t) * integral


@pytest.mark.parametrize(("formula", "rate_1", "m"), [(chan_2_5, 0.4, 0), (chan_2_2, 0.4, 0), (chan_2_2, 2.8, -0.5)])
@pytest.mark.parametrize(("a", "t"), [(45, 1.5), (60, 12), (1, 54)])
def test_chans_transition_probability_from_both_classes(formula, rate_1, m, a, t):
    expected, rates = math.log(formula(a, t, 1.5e-6, 1.861, rate_1, m)), [math.log(1.5e-6), 1.861, math.log(rate_1), m]
    options = {"sensitivity": Fixed(1), "baseline": dict.fromkeys(["onset", "progression"], ms.AgePower())}
    integral = screening(table({a: "enrolled", a + t: "screen_detected"}), initial="healthy", **options)
    moves = dict.fromkeys(["0->1", "1->2"], ms.AgePower())
    forward = multistate(table({a: 0, a + t: 1}, outcome="state"), transitions=list(moves), baseline=moves)
    assert [integral.loglike(rates), forward.loglike(rates)] == pytest.approx([expected] * 2, abs=2e-6)


def test_calendar_years_do_not_overflow():
    options = SCREENING["gompertz progression and deaths"] | {"initial": 48}
    model, histories, params = screening_case(options, slope=0.5)
    data = frame(histories)
    later = screening(data.assign(time=data["time"] + 1950), **options | {"initial": 1998})
    moved = params | {f"{each}[Intercept]": params[f"{each}[Intercept]"] - 0.5 * 1950 for each in options["baseline"]}
    np.testing.assert_allclose(later.loglikeobs(moved), model.loglikeobs(params), rtol=0, atol=2e-6)
    assert np.isfinite(later.score(moved)).all()


def test_a_steady_state_is_not_sought_where_a_log_logistic_tail_rounds_to_zero():
    """Two lifetimes back, the share still preclinical has levelled off. Millennia back, the tail would swamp it."""
    data, params = table({150: "screen_detected"}, {150: "negative", 151: "clinical"}), [np.log(0.02), np.log(0.5), 5.0]
    options = {"sojourn": "loglogistic", "sensitivity": ms.Fixed(0.8)}
    steady, long = (screening(data, initial=initial, **options).loglikeobs(params) for initial in ("steady_state", 1))
    np.testing.assert_allclose(steady, long, atol=1e-3)
