"""What ``missing="drop"`` keeps, against histories cut by hand; and that it leaves the rates as they were."""

import numpy as np
import pandas as pd
import pytest
from builders import multistate, screening, table
from numpy.testing import assert_allclose

import msscreen as ms

pytestmark = pytest.mark.filterwarnings("ignore::msscreen.DataWarning")
NAN = np.nan
OTHER = [(50, "negative", 1), (52, "negative", 0), (53, "clinical", 0)]
ILLNESS = {"transitions": ["1->2", "1->3", "2->3"], "exact": [3]}


def rows(*histories, columns=("time", "event", "x")):
    return pd.DataFrame([(who, *row) for who, each in enumerate(histories) for row in each], columns=["id", *columns])


def assert_same_likelihood(one, other):
    params = np.linspace(-1.5, 0.5, len(other.exog_names))
    params[[name.endswith(".sd") for name in other.exog_names]] = 1.0
    assert one.nobs == other.nobs
    assert one.loglike(params) == pytest.approx(other.loglike(params), abs=1e-10)


@pytest.mark.parametrize(
    ("block", "given", "kept"),
    [
        ("onset", [(52, "negative", NAN), (54, "screen_detected", 1)], [(52, "negative", 0)]),
        ("onset", [(52, "negative", NAN), (52, "clinical", 1)], [(52, "negative", 0)]),
        ("onset", [(52, "screen_detected", NAN)], [(52, "screen_detected", 0)]),
        ("sensitivity", [(52, "negative", NAN), (53, "clinical", 1)], [(52, "censored", 0)]),
        ("sensitivity", [(52, "screen_detected", NAN)], [(52, "censored", 0)]),
        ("sensitivity", [(51, "clinical", NAN)], [(51, "clinical", 0)]),
        ("sensitivity", [(52, "negative", NAN), (52, "screen_detected", 1)], [(52, "screen_detected", 1)]),
        ("sensitivity", [(52, "screen_detected", 1), (52, "screen_detected", NAN)], [(52, "screen_detected", 1)]),
        ("sensitivity", [(52, "negative", 1), (52, "screen_detected", NAN)], [(52, "negative", 1)]),
        ("onset", [(52, None, 1), (54, "negative", 1)], [(54, "negative", 1)]),
        ("onset", [(NAN, "negative", 1), (54, "negative", 1)], [(54, "negative", 1)]),
    ],
)
def test_where_a_screening_history_stops(block, given, kept):
    entry = [(50, "negative", 0)]
    dropped = screening(rows(entry + given, OTHER), missing="drop", **{block: "x"})
    assert_same_likelihood(dropped, screening(rows(entry + kept, OTHER), **{block: "x"}))


def test_a_first_screen_counts_if_it_can_be_scored_whatever_it_found():
    unknown = [[(50, "negative", NAN), (52, "censored", NAN)], [(50, "screen_detected", NAN)]]
    assert screening(rows(OTHER, *unknown), onset="x", missing="drop").nobs == 1
    kept = rows(OTHER, [(50, "negative", 0)], [(50, "screen_detected", 0)])
    options = {"onset": "x", "prevalence": "1"}
    assert_same_likelihood(screening(rows(OTHER, *unknown), missing="drop", **options), screening(kept, **options))


@pytest.mark.parametrize("hole", [(52, "screen_detected", NAN), (52, None, 1)])
def test_a_stage_goes_with_the_diagnosis_that_is_left_out(hole):
    options = {"sensitivity": "x", "stage": "stage", "stages": ["early", "late"], "missing": "drop"}
    model = screening(rows([(50, "negative", 0), hole], OTHER).assign(stage="late"), **options)
    kept = rows([(50, "negative", 0), *[(52, "censored", 0)] * bool(hole[1])], OTHER)
    assert_same_likelihood(model, screening(kept.assign(stage=np.where(kept["id"], "late", None)), **options))


@pytest.mark.parametrize(
    ("options", "given", "kept"),
    [
        ({"formula": "state ~ x"}, [(1, 2, NAN), (2, 3, 0)], [(1, 2, 0)]),
        ({}, [(1, NAN, 0), (2, 2, 0)], [(2, 2, 0)]),
        ({"continuous": True}, [(1, 1, 0), (2, NAN, 0), (3, 3, 0)], [(1, 1, 0)]),
        ({"continuous": "x"}, [(1, 1, 1), (2, 2, NAN), (3, 3, 0)], [(1, 1, 1)]),
        ({"misclassification": {"2->1": "x"}, "initial": {1: 1}}, [(1, 2, NAN), (2, 3, 0)], [(1, 99, 0)]),
        ({"misclassification": {"2->1": "x"}, "initial": {1: 1}}, [(1, 3, NAN)], [(1, 3, 0)]),
        ({"misclassification": ["2->1"], "initial": {1: 1}, "known": "x"}, [(1, 1, NAN), (2, 3, 0)], [(1, 99, 0)]),
    ],
)
def test_where_a_history_of_states_stops(options, given, kept):
    other = [(0, 1, 1), (1, 2, 0), (3, 2, 1)]
    given, kept = (rows([(0, 1, 0), *each], other, columns=["time", "state", "x"]) for each in (given, kept))
    dropped = multistate(given, missing="drop", **ILLNESS, **options)
    assert_same_likelihood(dropped, multistate(kept, censor={99: [1, 2]}, **ILLNESS, **options))


def test_a_marker_without_its_covariate_goes_unread():
    data = table({0: 1, 1: 2, 2: 2}, {0: 1, 1: 1, 2: 2}, outcome="state", m=range(6), x=[0, NAN, 1, 1, 0, 1])
    options = {"transitions": ["1->2"], "markers": {"m": ms.Marker("normal", "x")}}
    kept = data.assign(m=data["m"].mask(data["x"].isna())).drop(2)
    assert_same_likelihood(multistate(data, missing="drop", **options), multistate(kept, **options))


def holed(data, name, share, among=True):
    return data.assign(**{name: data[name].mask((np.random.default_rng(1).random(len(data)) < share) & among)})


@pytest.fixture(scope="module")
def screened():
    rates = {"onset": 0.03, "progression": 0.4, "sensitivity": 0.8, "death": 0.02}
    data = ms.simulate_cohort(20_000, screens=[50, 52, 54, 56], end=58, **rates, rng=0)
    return data.assign(x=data["id"] % 2)


@pytest.fixture(scope="module")
def graded():
    plan = table(dict.fromkeys(range(6), 1), outcome="state", copies=8000)
    model = multistate(plan, freq_weights="copies", misclassification=["2->1"], initial={1: 1}, **ILLNESS)
    data = model.simulate(np.log([0.15, 0.05, 0.3, 0.25]), rng=0)
    return data.assign(x=data["id"] % 2)


def assert_recovered(res, truth):
    intercepts = res.params.index.str.endswith("[Intercept]")
    assert_allclose((res.params[intercepts] - np.log(truth)) / res.bse[intercepts], 0, atol=3)
    assert res.bse.iloc[0] < 0.05  # so that a bias of 15% would show


@pytest.mark.parametrize("block", ["onset", "sensitivity"])
def test_covariates_missing_at_random_screens_bias_nothing(screened, block):
    res = screening(holed(screened, "x", 0.25), missing="drop", **{block: "center(x)"}).fit()
    assert_recovered(res, [0.03, 0.4, 0.02, 4])


@pytest.mark.parametrize(("rates", "errors"), [("center(x)", "1"), ("1", "center(x)")])
def test_covariates_missing_at_random_visits_bias_nothing(graded, rates, errors):
    options = {"misclassification": {"2->1": errors}, "initial": {1: 1}, "missing": "drop", **ILLNESS}
    res = multistate(holed(graded, "x", 0.25), f"state ~ {rates}", **options).fit()
    assert_recovered(res, [0.15, 0.05, 0.3, 0.25])
    again = multistate(res.model.simulate(res.params, rng=0), f"state ~ {rates}", **options)
    assert again.nobs == res.model.nobs


def test_rows_that_cannot_be_left_out_without_bias_are_refused(screened, graded):
    for data in (
        holed(screened, "event", 0.1),
        holed(screened, "time", 0.1),
        holed(screened, "event", 0.1, screened["event"] == "clinical"),
        holed(screened, "time", 0.1, screened["event"] == "clinical"),
    ):
        with pytest.raises(ValueError, match="may be screens or diagnoses"):
            screening(data, missing="drop")
    assert_recovered(screening(holed(screened, "event", 0.005), missing="drop").fit(), [0.03, 0.4, 0.02, 4])

    options = {"misclassification": ["2->1"], "initial": {1: 1}, "missing": "drop", **ILLNESS}
    with pytest.raises(ValueError, match="reached an absorbing state"):
        multistate(holed(graded, "time", 0.1), **options)
    anywhere = holed(graded, "state", 0.15, graded["time"] > 0)
    with pytest.raises(ValueError, match="end each history before its first such row"):
        multistate(anywhere, **options)
    before = anywhere["state"].isna().groupby(anywhere["id"]).cumsum() == 0
    assert_recovered(multistate(anywhere[before], **options).fit(), [0.15, 0.05, 0.3, 0.25])
    living = holed(graded, "state", 0.1, (graded["state"] != 3) & (graded["time"] > 0))
    assert_recovered(multistate(living, **options).fit(), [0.15, 0.05, 0.3, 0.25])
    unseen = holed(graded, "state", 0.4, (graded["state"] != 3) & (graded["time"] > 0))
    with pytest.raises(ValueError, match="give those rows a censor code"):
        multistate(unseen, **options)
    assert_recovered(multistate(unseen.fillna(99), censor={99: [1, 2]}, **options).fit(), [0.15, 0.05, 0.3, 0.25])


def test_records_that_no_censor_code_can_stand_for_are_refused():
    data = table({0: 1, 1: 1, 2: 3}, {0: 1, 1: 2, 2: 4}, outcome="state", x=[0, NAN, 0, 1, 1, 1])
    options = {"transitions": ["1->2", "2->3", "3->4"], "misclassification": {"2->1": "x"}, "initial": {1: 1}}
    with pytest.raises(ValueError, match="only the records 1, 2"):
        multistate(data, missing="drop", **options)


def test_nobody_gets_a_risk_beyond_a_missing_covariate():
    data = rows([(50, "negative", 0), (52, "negative", NAN), (54, "censored", 0)], OTHER)
    risks = screening(data, onset="x", missing="drop").fix([-5, 0.3, -1, 1]).risk(2)["estimate"]
    cut, whole = (risks.loc[subject] for subject in data["id"].unique())
    assert cut.isna().all()
    assert whole.loc[2].sum() == pytest.approx(1)
