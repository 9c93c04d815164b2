"""Data that contradict what was assumed of them, and answers that hold only from some time."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from builders import screening, table
from scipy import integrate

import msscreen as ms
from msscreen import Fixed

RATES = {"onset": 0.02, "progression": 0.4, "sensitivity": 0.8}
PARAMS = [math.log(0.02), math.log(0.4), math.log(4)]


@pytest.fixture(scope="module")
def cohort():
    return ms.simulate_cohort(4000, screens=[50, 52, 54], end=56, enrolled=49.9, death=0.01, **RATES, rng=2)


def test_a_trials_weights_are_missed_even_after_a_round_trip():
    counts = pd.DataFrame(ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-1")).to_dict("list"))
    with pytest.raises(ValueError, match="freq_weights='weight'"):
        screening(counts)
    assert screening(counts.assign(weight=60 + counts["id"])).nobs == counts["id"].nunique()  # in kilograms


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize(("copies", "loose"), [(1, True), (300, False)])
def test_the_indolent_warning_follows_the_data_and_not_the_scale_of_weights(scale, copies, loose):
    counts = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2"))
    counts = counts.assign(weight=counts["weight"] * copies, w=scale)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        screening(counts, freq_weights="weight", sampling_weights="w", initial=45, indolent="1").fit()
    assert any("barely identify the indolent" in str(each.message) for each in seen) == loose


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        (("negative", "screen_detected"), "negative is not exchanged"),
        (("clinical", "screen_detected"), "clinical and screen_detected are exchanged"),
        (("death", "censored"), "death and censored are not exchanged"),
        (("clinical", "censored"), "clinical and censored are not exchanged"),
        (("negative", "censored"), "negative is not exchanged"),
    ],
)
def test_exchanged_codes_are_refused(cohort, pair, message):
    with warnings.catch_warnings(), pytest.raises(ValueError, match=message):
        warnings.simplefilter("ignore", ms.DataWarning)  # of the rows that then follow a terminal event
        screening(cohort, codes=dict([pair, pair[::-1]]))


def test_cancers_present_at_entry_contradict_a_healthy_start(cohort):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        screening(cohort, initial="healthy").fit()
    assert any("First screens found" in str(each.message) for each in seen)


def test_an_unscreened_arm_cannot_tell_onset_from_progression():
    arm = ms.simulate_cohort(5000, screens=[], enrolled=0, end=12, initial="healthy", **RATES, rng=0)
    with pytest.warns(ms.IdentificationWarning, match="can be exchanged"):
        screening(arm, initial="healthy", sensitivity=Fixed(0.8)).fit()
    held = screening(arm, initial="healthy", sensitivity=Fixed(0.8), onset=Fixed(0.02)).fit().sojourn_time().iloc[0]
    assert held["lower"] < 2.5 < held["upper"]


def test_incidence_says_when_its_clock_starts():
    data = table({40: "enrolled", 41: "censored"}, {50: "enrolled", 51: "negative", 53: "censored"})
    res = screening(data, initial="healthy").fix(PARAMS)

    def incidence(t):
        ill = 0.02 * (math.exp(-0.02 * t) - math.exp(-0.4 * t)) / 0.38
        return 0.4 * ill / (ill + math.exp(-0.02 * t))

    found = res.incidence([51], start=50)
    assert found["estimate"].item() == pytest.approx(incidence(1))
    assert found.columns.name == "after entry at 50"
    with pytest.warns(ms.AssumptionWarning, match="entered at times from 40 to 50"):
        assert res.prevalence([51])["estimate"].item() == pytest.approx(incidence(11) / 0.4)
    assert "after entry at 50" in res.plot_incidence(start=50).get_ylabel()
    with pytest.raises(ValueError, match="start is for"):
        screening(data).fix(PARAMS).incidence([51], start=50)
    res.remove_data()
    with pytest.warns(ms.AssumptionWarning, match="entered at times from 40 to 50"):
        res.incidence([51])


@pytest.mark.parametrize("column", ["time", "age"])
def test_the_sojourn_lets_age_advance(cohort, column):
    data = cohort[cohort["id"] <= 300].assign(age=lambda rows: rows["time"] + rows["id"] % 7)
    res = screening(data, progression=column, death=Fixed(0.01)).fix([PARAMS[0], -1.5, 0.01, PARAMS[2]])
    onset_at_50 = integrate.quad(lambda t: np.exp(-np.exp(-1.5 + 0.5) * np.expm1(0.01 * t) / 0.01), 0, 100)[0]
    assert res.sojourn_time({column: 50})["estimate"].item() == pytest.approx(onset_at_50, rel=1e-4)
    with pytest.raises(ValueError, match="not one of scipy's distributions"):
        res.sojourn_distribution({column: 50})


@pytest.mark.parametrize(("event", "block"), [("clinical", "progression"), ("death", "death")])
def test_an_event_on_a_cut_has_the_rate_of_the_period_before(event, block):
    def loglike(time):
        data = table({50: "negative", time: event}, {50: "negative", 56: "censored"})
        model = screening(data, initial=40, baseline={block: ms.Piecewise([53])})
        return model.loglike(np.linspace(-2.0, -0.5, len(model.exog_names)))

    assert loglike(53.0) == pytest.approx(loglike(53.0 - 1e-7), abs=1e-5)
