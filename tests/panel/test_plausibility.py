"""Data that cannot be what they claim are refused; their sound neighbours, and the remedies, give the right rates."""

import numpy as np
import pandas as pd
import pytest
from builders import multistate, screening, table
from numpy.testing import assert_allclose

import msscreen as ms

SCREENING = [0.03, 0.4, 4]  # onset, progression, and the odds of detection
ILLNESS = [0.15, 0.03, 0.3]
MOVES = ["1->2", "1->3", "2->3"]


def assert_recovered(model, truth):
    res = model.fit()
    assert_allclose((res.params - np.log(truth)) / res.bse, 0, atol=3)


@pytest.fixture(scope="module")
def screened():
    return ms.simulate_cohort(20_000, screens=[50, 52, 54], end=56, onset=0.03, progression=0.4, sensitivity=0.8, rng=0)


@pytest.fixture(scope="module")
def visited():
    plan = table(dict.fromkeys(range(7), 1), outcome="state", copies=4000)
    model = multistate(plan, freq_weights="copies", transitions=MOVES, exact=[3])
    return model.simulate(np.log(ILLNESS), rng=0).drop(columns="copies")


@pytest.mark.parametrize(
    ("form", "pattern"), [("YYYYMMDD", "%Y%m%d"), ("YYYYMM", "%Y%m"), ("DDMMYYYY", "%d%m%Y"), ("MMDDYYYY", "%m%d%Y")]
)
def test_dates_are_not_times(form, pattern):
    dates = pd.to_datetime(["2003-11-25", "2004-02-14", "2005-06-30"]).strftime(pattern).astype(int)
    data = pd.DataFrame({"id": 1, "time": dates, "event": "negative", "state": 1})
    with pytest.raises(ValueError, match=f"dates written as {form},"):
        screening(data)
    with pytest.raises(ValueError, match=f"dates written as {form},"):
        multistate(data, transitions=["1->2"])
    assert screening(data.assign(time=[438_312, 447_090, 455_871])).nobs == 1  # ages in hours


@pytest.mark.parametrize("spread", [0, 1])  # whether screens fall anywhere in a year of age
def test_interval_cancers_in_whole_years(screened, spread):
    age = screened["time"] + spread * (screened["id"] * 0.618034 % 1)
    years = screened.assign(time=np.floor(age))
    with pytest.raises(ValueError, match=r"look rounded.*clinical_by"):
        screening(years)
    clinical = years["event"] == "clinical"
    due = years["time"].mask(clinical, years["time"].shift() + 2)
    assert_recovered(screening(years.assign(time=due, event=years["event"].mask(clinical, "clinical_by"))), SCREENING)
    assert_recovered(screening(screened.assign(time=np.round(12 * age) / 12)), SCREENING)


def test_rounding_is_refused_where_it_moves_the_answer(screened):
    for time in (np.floor(4 * screened["time"]) / 4, np.ceil(screened["time"])):
        with pytest.raises(ValueError, match="whole multiples"):
            screening(screened.assign(time=time))
    assert_recovered(screening(screened.assign(time=np.round(4 * screened["time"]) / 4)), SCREENING)


def test_deaths_in_whole_years(visited):
    for rounded in (np.floor, np.ceil):
        with pytest.raises(ValueError, match="rounded to whole multiples of 1,"):
            multistate(visited.assign(time=rounded(visited["time"])), transitions=MOVES, exact=[3])
    assert_recovered(multistate(visited.assign(time=np.ceil(visited["time"])), transitions=MOVES), ILLNESS)
    months = visited.assign(time=np.round(12 * visited["time"]) / 12)
    assert_recovered(multistate(months, transitions=MOVES, exact=[3]), ILLNESS)


@pytest.mark.parametrize("rate", [0.03, 0.6])
def test_survival_in_whole_years_is_refused_only_if_it_is_short(rate):
    life = np.random.default_rng(0).exponential(1 / rate, 2000)
    data = table(*([(0, 1), (min(np.floor(each), 20), 1 + (each < 20))] for each in life), outcome="state")
    if rate < 0.1:
        assert_recovered(multistate(data, transitions=["1->2"], exact=[2]), [rate])
    else:
        with pytest.raises(ValueError, match="rounded"):
            multistate(data, transitions=["1->2"], continuous=True)


def test_follow_up_that_ends_at_the_last_screen_must_end_there_for_cancers_too(screened):
    censored = screened["event"] == "censored"
    last_contact = screened.assign(time=screened["time"].mask(censored, 54))
    for data in (screened[~censored], last_contact, screened[~censored | (screened["id"] % 4 == 0)]):
        with pytest.raises(ValueError, match="Add a 'censored' row"):
            screening(data)
    assert_recovered(screening(screened[screened["time"] <= 54]), SCREENING)


def test_women_who_stop_at_different_rounds_need_a_row_that_says_so(screened):
    end = 52 + 2 * (screened["id"] % 2)
    data = screened[screened["time"] <= end]
    with pytest.raises(ValueError, match="put the row at that time"):
        screening(data)
    closing = data[(data["time"] == end[data.index]) & (data["event"] == "negative")].assign(event="censored")
    assert_recovered(screening(pd.concat([data, closing])), SCREENING)
    to_one_age = data.assign(time=data["time"] + 54 - end[data.index])
    assert_recovered(screening(to_one_age), SCREENING)


def test_deaths_that_are_recorded_for_one_more_interval_than_survivors(visited):
    with pytest.raises(ValueError, match="follow-up stops at a visit"):
        multistate(visited[visited["time"] < 5], transitions=MOVES, exact=[3])
    assert_recovered(multistate(visited[visited["time"] <= 4], transitions=MOVES, exact=[3]), ILLNESS)


@pytest.mark.parametrize("name", ["weight", "women"])
def test_a_trials_counts_need_their_weights(name):
    counts = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2")).rename(columns={"weight": name})
    with pytest.raises(ValueError, match=f"15 subjects, not 19,711. Pass freq_weights='{name}'"):
        screening(counts)
    assert screening(counts.drop(columns=name)).nobs == 15


def test_a_table_of_transitions_needs_its_weights():
    pairs = ({0: before, 1: after} for before in (1, 2) for after in (1, 2))
    data = table(*pairs, outcome="state", n=np.repeat([300, 90, 200, 250], 2))
    with pytest.raises(ValueError, match="freq_weights='n'"):
        multistate(data, transitions=["1->2", "2->1"])


def test_visits_that_found_a_cancer_need_all_their_tests(screened):
    few = screened[screened["id"] < 600]
    negative = few[few["event"] == "negative"]
    data = pd.concat([few.assign(test="a"), negative.assign(test="b")])
    with pytest.warns(ms.DataWarning, match="stopped at the first positive"):
        screening(data, test="test")
    second = (data["event"] == "screen_detected") & (data["id"] % 2 == 0)
    with pytest.raises(ValueError, match="Give each test that was done a row"):
        screening(data.assign(test=data["test"].mask(second, "b")), test="test")
