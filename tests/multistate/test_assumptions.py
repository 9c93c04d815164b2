"""Assumptions that the data contradict are said, and sound ones are not. Any other warning fails a test."""

import numpy as np
import pandas as pd
import pytest
from builders import multistate, table
from scipy import special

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


def noisy(ill, count=1500, seed=0):
    """Five yearly tests, simulated without the model. The rate is 0.1, and 5% and 15% of records are wrong."""
    rng = np.random.default_rng(seed)
    onset = np.where(rng.random(count) < ill, -1, rng.exponential(10, count))
    rows = pd.DataFrame({"id": np.repeat(range(count), 5), "time": np.tile(range(5), count)})
    truly = onset[rows["id"]] < rows["time"]
    positive = rng.random(len(rows)) < np.where(truly, 0.85, 0.05)
    return rows.assign(state=np.where(positive, "ill", "well"), truth=np.where(truly, "ill", "well"))


ONWARDS = {"transitions": ["well->ill"], "misclassification": BOTH}
TRUTH = {"well->ill": np.log(0.1), "recorded well->ill": special.logit(0.05), "recorded ill->well": special.logit(0.15)}


def assert_recovered(res, **more):
    for block, value in (TRUTH | more).items():
        name = f"{block}[Intercept]"
        assert abs(res.params[name] - value) < 3 * res.bse[name] < 0.9, name


@pytest.mark.parametrize("ill", [0.15, 0.6])
def test_the_shares_of_the_first_states_are_estimated_by_default(ill):
    res = multistate(noisy(ill), **ONWARDS).fit()
    assert_recovered(res, **{"initial ill": special.logit(ill)})


def test_a_stated_start_that_the_first_records_contradict_is_warned_of():
    for initial in ({"well": 1}, {"well": 0.3, "ill": 0.7}):
        with pytest.warns(ms.AssumptionWarning, match="of first records are not.*leave initial out"):
            multistate(
                noisy(0.25),
                initial=initial,
                misclassification=dict.fromkeys(BOTH, ms.Fixed(0.1)),
                transitions=["well->ill"],
            ).fit()


@pytest.mark.parametrize(
    ("first", "shares", "entry"),
    [
        ([1, 1], [], "everybody starts in state 1"),
        ([2, 2], [], "everybody starts in state 2"),
        ([3, 2], ["initial 3"], "shares"),
        ([1, 9], [], "everybody starts in state 1"),
        ([9, 9], ["initial 2"], "shares"),
        ([1, 8], ["initial 2", "initial 3"], "shares"),
    ],
)
def test_which_states_get_a_share(first, shares, entry):
    data = table(*({0: state, 1: 3} for state in first), outcome="state")
    options = {"transitions": ["1->2", "2->3", "3->4"], "misclassification": ["2->1"], "censor": {9: [1, 2], 8: [2, 3]}}
    model = multistate(data, **options)
    assert [name.partition("[")[0] for name in model.exog_names[4:]] == shares
    assert entry in str(model.fix(np.zeros(len(model.exog_names))).summary())


def test_the_order_of_the_transitions_does_not_choose_the_first_state():
    data = simulated(
        range(5), [-1.2, -2, -2.5, -2, -1], transitions=CYCLE, misclassification=BOTH, initial={"ill": "1"}
    )
    one, other = (multistate(data, transitions=each, misclassification=BOTH).fit() for each in (CYCLE, CYCLE[::-1]))
    assert one.intensities()["estimate"].to_dict() == pytest.approx(other.intensities()["estimate"].to_dict(), rel=1e-3)


def test_first_records_that_were_verified_are_not_scored_as_fallible():
    data = noisy(0.0)
    data["state"] = data["state"].mask(data["time"] == 0, data["truth"])
    with pytest.raises(ValueError, match=r"0.0% of first records.*known.*pass initial=\{'well': 1\}"):
        multistate(data, **ONWARDS).fit()
    with pytest.warns(ms.AssumptionWarning, match="0.0% of first records"):
        multistate(data, initial={"well": 1}, **ONWARDS).fit()
    assert_recovered(multistate(data.assign(sure=data["time"] == 0), known="sure", **ONWARDS).fit())


def test_people_enrolled_for_a_negative_record_may_be_ill():
    data = noisy(0.3, 3000)
    data = data[data.groupby("id")["state"].transform("first") == "well"]
    with pytest.raises(ValueError, match="give that row a censor code"):
        multistate(data, **ONWARDS).fit()
    data = data.assign(state=data["state"].mask(data["time"] == 0, "either"))
    assert_recovered(multistate(data, censor={"either": ["well", "ill"]}, **ONWARDS).fit())


def test_codes_that_are_the_wrong_way_round_are_refused():
    data = noisy(0.2)
    data["state"] = data["state"].map({"well": "ill", "ill": "well"})
    with pytest.raises(ValueError, match=r"exchanged labels.*pass initial=\{'well': None, 'ill': '1'\}"):
        multistate(data, **ONWARDS).fit([-2, 2, 2, -1])
    with pytest.warns(ms.AssumptionWarning, match="exchanged labels"):
        multistate(data, initial={"well": None, "ill": "1"}, **ONWARDS).fit([-2, 2, 2, -1])


def test_a_test_that_misses_most_cases_is_not_taken_for_swapped_labels():
    res = multistate(simulated(range(8), [-1, -3, 0.8], **ONWARDS), initial={"well": 1}, **ONWARDS).fit()
    assert res.misclassification()["estimate"]["ill->well"] > 0.6


def test_the_state_at_birth_on_a_cycle():
    data = simulated([1, 2, 3, 4], [-1.5, -1.5], transitions=CYCLE, initial="birth")
    multistate(data, transitions=CYCLE, initial="birth").fit()
    with pytest.warns(ms.AssumptionWarning, match="fit far better if they start in 'well'"):
        multistate(data, transitions=CYCLE[::-1], initial="birth").fit()


def test_a_boolean_is_not_a_state_in_a_question():
    res = multistate(pd.DataFrame({"id": 1, "time": [0, 1], "state": [0, 1]}), transitions=["0->1"]).fix([0.0])
    with pytest.raises(ValueError, match="to takes states, not True"):
        res.first_passage_time(np.True_)
