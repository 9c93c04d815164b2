"""The likelihood on any graph against enumeration of hidden paths, and against closed forms."""

import math
import tracemalloc

import numba
import numpy as np
import pytest
from builders import GRAPHS, frame, graph_case, multistate, screening, table
from oracles import GraphPaths, quad
from scipy import stats

import msscreen as ms
from msscreen import Fixed


def states(*histories, **columns):
    return table(*histories, outcome="state", **columns)


def assert_matches_paths(model, histories, params, options, tolerance=1e-10):
    oracle = GraphPaths(params, options)
    expected = np.log([oracle.probability(rows) for rows in histories])
    np.testing.assert_allclose(model.loglikeobs(params), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("options", GRAPHS.values(), ids=GRAPHS)
def test_every_kind_of_observation_matches_enumeration(options):
    assert_matches_paths(*graph_case(options), options, 2e-6 if "baseline" in options else 1e-10)


@pytest.mark.parametrize("log_rate", [-12, 3, 8])
def test_rates_of_very_different_sizes(log_rate):
    model, histories, params = graph_case(GRAPHS["hidden cycle"])
    params |= {"1->2[Intercept]": log_rate, "2->3[Intercept]": log_rate}
    assert_matches_paths(model, histories, params, GRAPHS["hidden cycle"])


@pytest.mark.parametrize("gap", [1e-6, 1, 30, 2000])
def test_a_chain_of_equal_rates_counts_like_poisson(gap):
    chain = {f"{state}->{state + 1}": Fixed(0.7) for state in range(12)}
    model = multistate(states(*({0: 0, gap: state} for state in range(12))), transitions=chain)
    np.testing.assert_allclose(model.loglikeobs([]), stats.poisson.logpmf(range(12), 0.7 * gap), rtol=1e-10, atol=1e-12)


def test_a_cycle_forgets_its_start_over_a_long_gap():
    cycle = {"1->2": Fixed(1), "2->3": Fixed(2), "3->1": Fixed(4)}
    model = multistate(states(*({0: 1, 1e6: state} for state in (1, 2, 3))), transitions=cycle)
    np.testing.assert_allclose(np.exp(model.loglikeobs([])), [4 / 7, 2 / 7, 1 / 7], rtol=1e-8)


@pytest.mark.parametrize("baseline", [None, {"1->2": ms.AgePower(0)}], ids=["constant", "stepped through"])
@pytest.mark.parametrize("gap", [3000, 1e5])
def test_survival_over_a_long_gap_does_not_underflow_beside_absorption(gap, baseline):
    moves = {"1->2": Fixed(0.02), "2->3": Fixed(0.4), "1->4": Fixed(0.01), "2->4": Fixed(0.01)}
    data = states(*({0: 1, gap: state} for state in (1, 2, 3, 4)))
    model, ill = multistate(data, transitions=moves, exact=[3, 4], baseline=baseline), 0.02 / 0.38
    expected = -0.03 * gap + np.log([1, ill, ill * 0.4, (1 + ill) * 0.01])
    np.testing.assert_allclose(model.loglikeobs([]), expected, rtol=0, atol=1e-7)


def test_records_at_one_time_are_independent_given_the_state():
    options = {"transitions": {"1->2": Fixed(1), "2->3": Fixed(0.5)}, "exact": [3], "initial": {1: 0.7, 2: 0.3}}
    options["misclassification"] = {"1->2": Fixed(0.1), "2->1": Fixed(0.2)}
    model = multistate(states([(4, 1), (4, 2), (4, 2)], [(4, 3), (4, 1)]), **options)
    expected = [0.7 * 0.9 * 0.1**2 + 0.3 * 0.2 * 0.8**2, 0.3 * 0.2 * 0.5]
    np.testing.assert_allclose(np.exp(model.loglikeobs([])), expected, rtol=1e-12)


def test_a_history_of_twenty_thousand_visits():
    data = states({time: 1 + time % 2 for time in range(20_001)})
    there, back = (rate / 0.8 * -math.expm1(-0.8) for rate in (0.3, 0.5))
    model = multistate(data, transitions=["1->2", "2->1"])
    assert model.loglike(np.log([0.3, 0.5])) == pytest.approx(10_000 * math.log(there * back), rel=1e-12)


@pytest.mark.parametrize(
    "certain",
    [
        {"misclassification": {"1->2": Fixed(0), "2->1": "z"}},
        {"misclassification": {"2->1": Fixed(1), "3->2": "1"}},
        {"misclassification": {"2->1": Fixed(0.4), "2->3": Fixed(0.6), "1->2": "x"}, "initial": {1: 1.0}},
        {"initial": {1: 0.0, 2: 1.0}},
        {"transitions": {"1->2": "x", "2->3": "1", "3->1": Fixed(0)}, "initial": {1: 0.5, 3: 0.5}},
    ],
    ids=str,
)
def test_rates_and_probabilities_of_exactly_0_or_1(certain):
    model, histories, params = graph_case(options := GRAPHS["cycle"] | certain)
    assert_matches_paths(model, histories, params, options)
    assert np.isfinite(model.score_obs(params)).all()


def test_misclassification_scores_the_first_record_with_a_share_for_each_state_seen():
    model = multistate(states({0: 1}, {0: 2}), transitions=["2->1", "1->2"], misclassification={"2->1": Fixed(0.1)})
    params = {"2->1[Intercept]": 0, "1->2[Intercept]": 0, "initial 1[Intercept]": np.log(0.25)}
    np.testing.assert_allclose(np.exp(model.loglikeobs(params)), [0.2 + 0.8 * 0.1, 0.8 * 0.9])


def test_continuous_observation_has_the_textbook_estimates():
    data = states({0: 1, 2: 2, 3: 1, 7: 1}, {0: 2, 4: 1, 5: 2, 5.5: 2})
    res = multistate(data, transitions=["1->2", "2->1"], continuous=True).fit()
    np.testing.assert_allclose(np.exp(res.params), [2 / 7, 2 / 5.5], rtol=1e-5)
    np.testing.assert_allclose(res.bse, 2**-0.5, rtol=1e-4)


def test_a_cut_between_two_visits_allows_for_absorption_before_it():
    options = {"transitions": {"1->2": Fixed(0.3)}, "baseline": {"1->2": ms.Piecewise([1])}}
    model = multistate(states({0: 1, 3: 2}), **options)
    assert model.loglike([math.log(2)]) == pytest.approx(math.log(1 - math.exp(-0.3 - 1.2)), abs=1e-12)


@pytest.mark.parametrize("power", [-0.7, -0.3, 0.5, 6])
@pytest.mark.parametrize("first", [0, 1e-4])
def test_a_power_of_time_near_time_0(power, first):
    def ill_at(end):
        def integrand(t):
            return t**power * math.exp(-(t ** (power + 1) - first ** (power + 1)) / (power + 1) - 2 * (end - t))

        return quad(integrand, first, end)

    data, ends = states({first: 1, 0.01: 2}, {first: 1, 1.5: 2}), (0.01, 1.5)
    model = multistate(data, transitions={"1->2": Fixed(1), "2->3": Fixed(2)}, baseline={"1->2": ms.AgePower()})
    np.testing.assert_allclose(model.loglikeobs([power]), np.log([ill_at(end) for end in ends]), rtol=0, atol=2e-6)


def test_a_cohort_followed_from_birth_is_right_to_a_thousandth_in_little_memory():
    data, params = ms.datasets.simulated_smpbc(scale=0.005), np.array([-13.4, 1.86, -0.6, 2.2])
    expected = screening(data, baseline={"onset": ms.AgePower()})
    data = data.assign(state=data["event"].map({"negative": 1, "screen_detected": 2, "clinical": 3, "censored": 9}))
    options = {"transitions": ["1->2", "2->3"], "exact": [3], "censor": {9: [1, 2]}, "misclassification": ["2->1"]}
    model, flip = multistate(data, initial="birth", baseline={"1->2": ms.AgePower()}, **options), [1, 1, 1, -1]
    tracemalloc.start()
    try:
        scores, peak = model.score_obs(params * flip), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert model.loglike(params * flip) == pytest.approx(expected.loglike(params), abs=1e-3)
    np.testing.assert_allclose(scores * flip, expected.score_obs(params), rtol=0, atol=2e-5)
    assert peak < 60e6


def test_calendar_years_do_not_overflow():
    options = GRAPHS["gompertz"]
    model, histories, params = graph_case(options, slope=0.5)
    data = frame(histories)
    later = multistate(data.assign(time=data["time"] + 1950), **options | {"initial": options["initial"] + 1950})
    moved = params | {f"{move}[Intercept]": params[f"{move}[Intercept]"] - 0.5 * 1950 for move in options["baseline"]}
    np.testing.assert_allclose(later.loglikeobs(moved), model.loglikeobs(params), rtol=0, atol=2e-6)


def test_neither_threads_nor_the_order_of_rows_matter():
    options = GRAPHS["hidden, known"]
    _, histories, params = graph_case(options, count=36)
    data = frame(histories * 20)
    model, shuffled = multistate(data, **options), multistate(data.sample(frac=1, random_state=0), **options)
    expected, threads = (model.loglike(params), *model.score(params)), numba.get_num_threads()
    assert (shuffled.loglike(params), *shuffled.score(params)) == pytest.approx(expected, rel=1e-10)
    numba.set_num_threads(1)
    try:
        assert (model.loglike(params), *model.score(params)) == pytest.approx(expected, rel=1e-12)
    finally:
        numba.set_num_threads(threads)
