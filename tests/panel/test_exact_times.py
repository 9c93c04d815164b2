"""Rows at exact times contribute densities, which change with the unit of time by a known factor and no more."""

import math

import numpy as np
import pytest
from builders import multistate, screening, table

import msscreen as ms
from msscreen import Fixed

RATES = {"1->2": Fixed(0.3), "1->3": Fixed(0.1), "2->3": Fixed(0.5), "2->4": Fixed(0.2)}
NEAR = [1 - 4e-16, 1.0, 1 + 4e-16, 1 + 1e-12]


def states(*histories, **columns):
    return table(*histories, outcome="state", **columns)


def test_a_censor_code_of_exact_states_sums_their_densities():
    data = states({0: 1, 2: 3}, {0: 1, 2: 4}, {0: 1, 2: 9})
    one, other, either = np.exp(multistate(data, transitions=RATES, exact=[3, 4], censor={9: [3, 4]}).loglikeobs([]))
    ill = math.exp(-0.8) - math.exp(-1.4)
    assert either == pytest.approx(0.1 * math.exp(-0.8) + 0.7 * ill, rel=1e-12)
    assert either == pytest.approx(one + other, rel=1e-12)


def test_a_censor_code_that_allows_a_living_state_is_a_probability():
    data = states({0: 1, 2: 9}, {0: 1, 2: 1})
    model = multistate(data, transitions=RATES, exact=[3, 4], censor={9: [2, 3, 4]})
    assert np.exp(model.loglikeobs([])).sum() == pytest.approx(1, rel=1e-12)


def test_under_continuous_observation_a_censor_code_is_an_event_only_if_it_rules_out_staying():
    data = states({0: 1, 2: 9}, {0: 1, 2: 8}, {0: 1, 1: 9, 2: 2}, {0: 1, 2: 8, 3: 8})
    model = multistate(data, transitions=RATES, continuous=True, censor={9: [1, 2], 8: [2, 3]})
    expected = math.exp(-0.8) * np.array([1, 0.4, 0.3, 0.3 * math.exp(-0.7) + 0.1])
    np.testing.assert_allclose(np.exp(model.loglikeobs([])), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("history", "watched", "options"),
    [
        ({0: 1, 1: 1, 2: 1}, True, {"misclassification": ["2->1"]}),
        ({0: 1, 1: 9, 2: 2}, [False, False, True], {"censor": {9: [1, 2]}}),
    ],
)
def test_a_row_that_may_or_may_not_be_a_jump_is_refused(history, watched, options):
    with pytest.raises(ValueError, match=r"With continuous.*stayed in . or jumped to 2"):
        multistate(states(history, watched=watched), transitions=RATES, continuous="watched", **options)


@pytest.mark.parametrize(
    "options", [{"misclassification": {"2->1": Fixed(0.2)}, "known": "sure"}, {"misclassification": {"2->1": Fixed(0)}}]
)
def test_errors_that_cannot_hide_a_jump_are_allowed(options):
    model = multistate(states({0: 1, 1: 1, 2: 2, 3: 4}, sure=True), transitions=RATES, continuous=True, **options)
    assert model.loglike([]) == pytest.approx(math.log(0.3 * 0.2) - 1.5, abs=1e-12)


@pytest.mark.parametrize("unit", [1, 365.25, 1 / 12])
@pytest.mark.parametrize("how", [{"exact": [2]}, {"continuous": True}], ids=str)
def test_an_event_on_a_cut_has_the_rate_under_which_it_was_at_risk(unit, how):
    ends = [3 * each for each in NEAR] + [3.001]
    data = states(*({0: 1, end * unit: 2} for end in ends), {0: 1, 6 * unit: 1})
    model = multistate(data, transitions={"1->2": Fixed(0.3 / unit)}, baseline={"1->2": ms.Piecewise(3 * unit)}, **how)
    expected = np.array([math.log(0.3) - 0.9] * len(NEAR) + [math.log(0.6) - 0.9006]) - math.log(unit)
    np.testing.assert_allclose(model.loglikeobs([math.log(2)])[:-1], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("block", "event"), [("progression", "clinical"), ("death", "death")])
def test_so_has_one_in_the_screening_model(block, event):
    data = table(*({50: "negative", 53 * each: event} for each in [1 - 1e-8, *NEAR]), {50: "negative", 56: "censored"})
    fixed = {"onset": Fixed(0.02), "progression": Fixed(0.4), "sensitivity": Fixed(0.8), "death": Fixed(0.01)}
    values = screening(data, baseline={block: ms.Piecewise(53)}, **fixed).loglikeobs([1.0])
    np.testing.assert_allclose(values[1:-1], values[0], rtol=0, atol=1e-5)


def test_a_death_at_the_very_first_time_has_a_rate():
    data = table([(50, "negative"), (50, "death")], {50: "negative", 56: "censored"})
    fixed = {"onset": Fixed(0.02), "progression": Fixed(0.4), "sensitivity": Fixed(0.8), "death": Fixed(0.01)}
    ageing = screening(data, baseline={"death": ms.Gompertz()}, initial="birth", **fixed).loglikeobs([0.01])
    constant = screening(data, initial="birth", **fixed).loglikeobs([])
    assert ageing[0] - constant[0] == pytest.approx(0.5, abs=1e-6)


def test_a_cut_that_only_rounding_puts_before_the_last_time_is_refused():
    with pytest.raises(ValueError, match="no follow-up after"):
        multistate(states({0: 1, 0.1 * 3: 2}), transitions=["1->2"], baseline={"1->2": ms.Piecewise(0.3)})
