"""The screening model's likelihood against enumeration of hidden paths, and against the general model."""

import math

import numba
import numpy as np
import pytest
from builders import AGEING_SCREENING, BASELINES, MARKOV_SCREENING, multistate, screening, screening_case, table
from oracles import ScreeningPaths

import msscreen as ms
from msscreen import Fixed

RATES = {"onset": Fixed(0.02), "progression": Fixed(0.4), "death": Fixed(0.01), "sensitivity": Fixed(0.8)}
# A fixed power of 0 changes nothing, but sends the model to the onset integral.
ROUTES = {"closed form": None, "onset integral": {"onset": ms.AgePower(0)}}
routes = pytest.mark.parametrize("baseline", ROUTES.values(), ids=ROUTES)


def assert_matches_paths(model, histories, params, options, tolerance=2e-6):
    oracle = ScreeningPaths(params, options)
    expected = np.log([oracle.probability(rows) for rows in histories])
    np.testing.assert_allclose(model.loglikeobs(params), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("options", MARKOV_SCREENING.values(), ids=MARKOV_SCREENING)
def test_every_event_and_entry_matches_enumeration(options):
    model, histories, params = screening_case(options)
    integrated = "baseline" in options or "indolent" in options
    assert_matches_paths(model, histories, params, options, 2e-6 if integrated else 1e-10)


@pytest.mark.parametrize("name", ["Chan's n and m", "piecewise progression and deaths", "ageing indolent"])
def test_the_onset_integral_solves_the_forward_equations(name):
    model, histories, params = screening_case(AGEING_SCREENING[name], seed=3, each=1)
    assert_matches_paths(model, histories, params, AGEING_SCREENING[name])


@routes
@pytest.mark.parametrize("apart", [0, 1e-10, -1e-3, 0.02])
def test_equal_and_nearly_equal_rates(baseline, apart):
    options = {"initial": 48, "death": Fixed(0.01), "baseline": baseline or {}}
    model, histories, params = screening_case(options, each=1)
    params["onset[Intercept]"] = params["progression[Intercept]"] + apart
    assert_matches_paths(model, histories, params, options | {"baseline": None}, 2e-6 if baseline else 1e-10)


@routes
@pytest.mark.parametrize("gap", [1e-9, 1, 3000, 1e5])
def test_gaps_from_an_instant_to_far_past_underflow(baseline, gap):
    data = table(*({0: "enrolled", gap: event} for event in ("censored", "screen_detected", "clinical", "death")))
    ill = 0.02 / 0.38 * -math.expm1(-0.38 * gap)  # for each one who is still healthy
    expected = -0.03 * gap + np.log([1 + ill, ill * 0.8, ill * 0.4, (1 + ill) * 0.01])
    model = screening(data, initial="healthy", baseline=baseline, **RATES)
    np.testing.assert_allclose(model.loglikeobs([]), expected, rtol=0, atol=1e-6)


@routes
def test_an_undated_cancer_in_an_endless_gap_is_the_lifetime_risk(baseline):
    model = screening(table({0: "enrolled", 1e5: "clinical_by"}), initial="healthy", baseline=baseline, **RATES)
    assert math.exp(model.loglike([])) == pytest.approx(0.02 / 0.03 * 0.4 / 0.41, rel=1e-6)


def test_tests_at_one_time_are_independent_repeats_and_a_terminal_event_follows_them():
    data = table(
        [(5, "screen_detected"), (5, "negative"), (5, "negative")],
        [(5, "clinical"), (5, "negative")],
        [(5, "death"), (5, "enrolled")],
    )
    share = 0.02 / 0.4
    expected = [share * 0.2**2 * 0.8, share * 0.2 * 0.4, 0.01]
    np.testing.assert_allclose(np.exp(screening(data, **RATES).loglikeobs([])), expected, rtol=1e-12)


@routes
def test_a_history_of_thousands_of_screens(baseline):
    count, options = 3000, RATES | {"false_positive": Fixed(0.3), "initial": "healthy"}
    oracle = ScreeningPaths({}, options)
    step = oracle.flow(oracle.intensities({}), 0, 1)[:2, :2] * [0.7, 0.2]
    scaled = np.linalg.matrix_power(step / step[0, 0], count)  # unscaled, it underflows
    data = table({0: "enrolled", **dict.fromkeys(range(1, count + 1), "negative")})
    expected = count * math.log(step[0, 0]) + math.log(scaled[0].sum())
    assert screening(data, baseline=baseline, **options).loglike([]) == pytest.approx(expected, abs=1e-5)


@routes
@pytest.mark.parametrize(
    "certain",
    [
        {"sensitivity": Fixed(1)},
        {"sensitivity": Fixed(0), "false_positive": Fixed(0.1)},
        {"onset": Fixed(0), "prevalence": Fixed(0.3)},
        {"prevalence": Fixed(1)},
        {"prevalence": Fixed(0), "false_positive": "1"},
        {"death": Fixed(0), "preclinical_death": "1"},
    ],
    ids=str,
)
def test_rates_and_probabilities_of_exactly_0_or_1(baseline, certain):
    options = {"death": "1"} | ({} if "prevalence" in certain else {"initial": 45}) | certain
    model, histories, params = screening_case(options | {"baseline": baseline or {}}, seed=4, each=1)
    assert_matches_paths(model, histories, params, options)
    assert np.isfinite(model.score_obs(params)).all()


def test_the_outcomes_of_a_schedule_add_up_to_1():
    histories = [{50: "screen_detected"}, {50: "negative", 52: "clinical_by"}, {50: "negative", 52: "screen_detected"}]
    histories += [{50: "negative", 52: "negative", 55: event} for event in ("clinical_by", "censored")]
    options = {"onset": Fixed(1e-5), "baseline": {"onset": ms.AgePower(2)}, "indolent": Fixed(0.2)}
    model = screening(table(*histories), sojourn="gamma", sensitivity_growth=True, false_positive="1", **options)
    assert np.exp(model.loglikeobs([-1, 0.6, 1.2, 0.5, -3])).sum() == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "default"),
    [
        ({}, "steady_state"),
        ({"sojourn": "gamma"}, "steady_state"),
        ({"baseline": {"death": ms.Gompertz()}}, "steady_state"),
        ({"baseline": {"onset": ms.Gompertz()}}, "birth"),
        ({"baseline": {"progression": ms.Gompertz()}}, "birth"),
        ({"baseline": {"onset": ms.Gompertz()}, "indolent": "1"}, "birth"),
    ],
)
def test_the_default_assumption_at_entry(options, default):
    implied, _, params = screening_case(options | {"death": "1"})
    stated, _, _ = screening_case(options | {"death": "1", "initial": default})
    assert implied.loglike(params) == stated.loglike(params)


@pytest.mark.parametrize("baseline", [None, *BASELINES.values()], ids=["constant", *BASELINES])
@pytest.mark.parametrize("initial", ["healthy", 35])
def test_the_two_classes_agree(baseline, initial):
    if initial == "healthy" and isinstance(baseline, ms.Piecewise):
        baseline = ms.Piecewise([55, 57])
    options = {"onset": "x", "progression": "z", "death": "x", "preclinical_death": "z", "initial": initial}
    options |= {"false_positive": "x", "baseline": {"onset": baseline, "progression": baseline} if baseline else {}}
    model, histories, params = screening_case(options, undated=False)
    states = {"negative": 1, "screen_detected": 2, "clinical": 3, "death": 4}
    blocks = {"onset": "1->2", "progression": "2->3", "preclinical_death": "2->4", "death": "1->4"}
    general = multistate(
        table(*([(row["time"], states.get(row["event"], 9)) for row in rows] for rows in histories), outcome="state")
        .assign(**{name: [row[name] for rows in histories for row in rows] for name in "xz"}),
        transitions={move: options[block] for block, move in blocks.items()},
        misclassification={"1->2": "x", "2->1": "1"},
        exact=[3, 4],
        censor={9: [1, 2]},
        initial={1: 1.0} if initial == "healthy" else initial,
        baseline={blocks[block]: each for block, each in options["baseline"].items()},
    )  # fmt: skip
    renamed = {"recorded 2->1[Intercept]": -params["sensitivity[Intercept]"]}
    for block, move in (blocks | {"false_positive": "recorded 1->2"}).items():
        renamed |= {move + name.removeprefix(block): value for name, value in params.items() if name.startswith(block)}
    np.testing.assert_allclose(general.loglikeobs(renamed), model.loglikeobs(params), rtol=0, atol=3e-6)


@pytest.mark.parametrize("sojourn", ["exponential", "weibull"])
def test_neither_threads_nor_the_order_of_rows_matter(sojourn):
    data = ms.datasets.simulated_cnbss(scale=0.2 if sojourn == "exponential" else 0.02)
    options = {"initial": "healthy", "onset": "family", "sojourn": sojourn}
    model, shuffled = screening(data, **options), screening(data.sample(frac=1, random_state=0), **options)
    params = [-6, 0.01, -1, *[1.4] * (sojourn == "weibull"), -6.5, 0.7]
    expected, threads = (model.loglike(params), *model.score(params)), numba.get_num_threads()
    assert (shuffled.loglike(params), *shuffled.score(params)) == pytest.approx(expected, rel=1e-12)
    numba.set_num_threads(1)
    try:
        assert (model.loglike(params), *model.score(params)) == pytest.approx(expected, rel=1e-12)
    finally:
        numba.set_num_threads(threads)
