"""Assumptions that the data contradict are said, and sound ones are not. Any other warning fails a test."""

import numpy as np
import pandas as pd
import pytest
from builders import multistate, table

import msscreen as ms

CYCLE = BOTH = ["well->ill", "ill->well"]


def simulated(times, params, count=500, first="well", **options):
    plan = table(dict.fromkeys(times, first), outcome="state", copies=count)
    return multistate(plan, freq_weights="copies", **options).simulate(params, rng=3).drop(columns="copies")


@pytest.mark.parametrize("state", ["well", "ill"])
def test_stays_with_no_end_of_follow_up(state):
    options = {"transitions": ["well->ill", "ill->dead"], "continuous": True}
    data = simulated([0, 6], [-1.5, -1.5], **options)
    multistate(data, **options).fit()
    with pytest.raises(ValueError, match=f"no follow-up of those who stayed in the state '{state}'"):
        multistate(data[(data["time"] < 6) | (data["state"] != state)], **options).fit()


def test_deaths_that_are_reported_long_after_the_last_visit():
    options = {"transitions": ["well->ill", "well->dead", "ill->dead"], "exact": ["dead"]}
    data = simulated([0, 1, 2, 3, 9], [-1.5, -3, -2], **options)
    alive = data["time"] == 9
    multistate(
        data.assign(state=data["state"].mask(alive, "alive")), censor={"alive": ["well", "ill"]}, **options
    ).fit()
    multistate(data[data["time"] <= 3], **options).fit()
    with pytest.raises(ValueError, match="follow-up stops at a visit"):
        multistate(data[~alive], **options).fit()


def test_the_first_transition_against_the_first_records():
    data = simulated(range(5), [-1.2, -2, -2.5, -2], transitions=CYCLE, misclassification=BOTH)
    options = {"transitions": CYCLE[::-1], "misclassification": BOTH}
    with pytest.warns(ms.AssumptionWarning, match="starts in the state 'ill'.*initial=\\{'well': 1\\}"):
        model = multistate(data, **options)
    with pytest.warns(ms.AssumptionWarning, match="exchanged labels"):
        model.fit()
    told = multistate(data, initial={"well": 1}, **options).fit()
    assert told.llf == pytest.approx(multistate(data, transitions=CYCLE, misclassification=BOTH).fit().llf)


def test_a_test_that_misses_most_cases_is_not_taken_for_swapped_labels():
    options = {"transitions": ["well->ill"], "misclassification": BOTH}
    res = multistate(simulated(range(8), [-1, -3, 0.8], **options), **options).fit()
    assert res.misclassification()["estimate"]["ill->well"] > 0.6


def test_cases_present_at_entry_are_not_passed_off_as_errors():
    options = {"transitions": ["well->ill", "ill->dead"], "misclassification": BOTH}
    data = simulated(range(6), [-2.5, -2, -3, -2], 1000, initial={"well": 0.75, "ill": 0.25}, **options)
    multistate(data, initial={"well": None, "ill": "1"}, **options).fit()
    with pytest.warns(ms.AssumptionWarning, match="Some probably start elsewhere"):
        multistate(data, **options).fit()


def test_the_state_at_birth_on_a_cycle():
    data = simulated([1, 2, 3, 4], [-1.5, -1.5], transitions=CYCLE, initial="birth")
    multistate(data, transitions=CYCLE, initial="birth").fit()
    with pytest.warns(ms.AssumptionWarning, match="fit far better if they start in 'well'"):
        multistate(data, transitions=CYCLE[::-1], initial="birth").fit()


def test_a_boolean_is_not_a_state_in_a_question():
    res = multistate(pd.DataFrame({"id": 1, "time": [0, 1], "state": [0, 1]}), transitions=["0->1"]).fix([0.0])
    with pytest.raises(ValueError, match="to takes states, not True"):
        res.first_passage_time(np.True_)
