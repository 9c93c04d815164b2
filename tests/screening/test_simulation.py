"""Simulated screening histories against probabilities that were computed without the package."""

import numpy as np
import pandas as pd
import pytest
from builders import SCREENING, frame, random_params, screening, table
from oracles import ScreeningIntegral, ScreeningPaths, assert_frequencies

import msscreen as ms
from msscreen import Fixed

WOMEN = 20_000
VISITS = [
    {"time": 51.0, "event": "negative", "x": 1.0, "z": -1.0},
    {"time": 53.5, "event": "negative", "x": -2.0, "z": 2.0},
    {"time": 57.0, "event": "censored", "x": 9.0, "z": 9.0},
]


def template(options, visits=VISITS):
    model = screening(frame([visits]).assign(women=WOMEN), freq_weights="women", **options)
    return model, random_params(model, options, seed=1)


def assert_outcomes(data, oracle, visits):
    """Count detections at each screen; and cancers and survivors up to the middle and the end of each gap."""
    endings, counts, chances = data.groupby("id").tail(1), [], []
    for at, visit in enumerate(visits):
        if visit["event"] == "negative":
            counts.append(((endings["time"] == visit["time"]) & (endings["event"] == "screen_detected")).sum())
            chances.append(oracle.probability([*visits[:at], visit | {"event": "screen_detected"}]))
        since = visits[at - 1]["time"]
        for until in [(since + visit["time"]) / 2, visit["time"]] if at else []:
            within = endings["time"].between(since, until, inclusive="right")
            counts += [(within & (endings["event"] == "clinical")).sum(), (endings["time"] >= until).sum()]
            for event in ("clinical_by", "no_test"):
                chances.append(oracle.probability([*visits[:at], visit | {"time": until, "event": event}]))
    assert_frequencies(counts, len(endings), chances)


@pytest.mark.parametrize(
    "name",
    [
        *(f"{entry}, all free" for entry in ("healthy", "steady_state", "birth")),
        *("45", "prevalence", "perfect test", "indolent", "prevalence, ageing", "steady state, ageing death"),
        *("lognormal onset", "Chan's n and m", "piecewise progression and deaths"),
        *("lognormal", "loglogistic, healthy", "weibull, steady", "gamma, healthy", "growth, steady", "everything"),
    ],
)
def test_simulated_outcomes_have_the_models_probabilities(name):
    model, params = template(options := SCREENING[name])
    oracle = (ScreeningPaths if "prevalence" in options else ScreeningIntegral)(params, options)
    assert_outcomes(model.simulate(params, rng=0), oracle, VISITS)


@pytest.mark.parametrize("shape", [0.4, 4])
def test_prevalent_cancers_remember_how_long_they_have_lasted(shape):
    options = {"onset": Fixed(0.05), "progression": Fixed(0.3), "sensitivity": Fixed(0.2), "initial": 45}
    model, _ = template(options := options | {"sojourn": "weibull"})
    assert_outcomes(model.simulate([shape], rng=0), ScreeningIntegral({"progression.shape": shape}, options), VISITS)


def test_without_interval_cancers_those_diagnosed_stop_attending():
    visits = [{"time": time, "event": "negative", "x": 0.0, "z": 0.0} for time in (50.0, 54.0, 55.0)]
    model, params = template(options := SCREENING["no interval cancers"], visits)
    data, oracle = model.simulate(params, rng=0), ScreeningPaths(params, options)
    assert set(data["event"]) == {"negative", "screen_detected"}
    found = (data["event"] == "screen_detected").groupby(data["time"])
    negative = [oracle.probability(visits[:count]) for count in range(4)]
    assert_frequencies(found.sum(), found.size(), 1 - np.divide(negative[1:], negative[:-1]))


def test_undated_cancers_stay_undated():
    data = table({0: "negative", 2: "negative", 5: "censored"}, {0: "negative", 2: "clinical_by"})
    options = {"onset": Fixed(0.1), "progression": Fixed(0.5), "death": Fixed(0.1), "sensitivity": Fixed(0.7)}
    model = screening(data.assign(women=np.where(data["id"], 1, WOMEN)), freq_weights="women", **options)
    cancers = model.simulate([], rng=0).query("event.str.startswith('clinical')")
    assert set(cancers["event"]) == {"clinical_by"} and set(cancers["time"]) == {2, 5}
    expected = ScreeningPaths({}, options | {"initial": "steady_state"}).probability(data[3:].to_dict("records"))
    assert_frequencies((cancers["time"] == 2).sum(), WOMEN + 1, expected)


def test_simulated_data_have_the_layout_of_the_models_own():
    codes = {0: "negative", 1: "screen_detected", 2: "clinical", 3: "censored", 4: "death", 5: "enrolled"}
    data = ms.datasets.simulated_cnbss(scale=0.02).rename(columns={"id": "woman", "time": "years"})
    data = data.assign(woman="w" + data["woman"].astype(str), event=data["event"].map({v: k for k, v in codes.items()}))
    options = {"subject": "woman", "time": "years", "codes": codes, "initial": "healthy", "sensitivity": "group"}
    model, params = ms.ScreeningModel.from_formula("event ~ 1", data, **options), [-3, -1, -3, 1, 0]
    simulated = model.simulate(params, rng=3)
    pd.testing.assert_series_equal(simulated.dtypes, data.dtypes)
    pd.testing.assert_frame_equal(simulated, model.simulate(dict(zip(model.exog_names, params, strict=True)), rng=3))
    assert not simulated.equals(model.simulate(params, rng=4))
    entries = (each.drop_duplicates("woman").sort_values("woman", ignore_index=True) for each in (simulated, data))
    pd.testing.assert_frame_equal(*entries)
    screens = simulated[simulated["event"] <= 1].merge(data[data["event"] <= 1], on=["woman", "years"], how="left")
    assert screens["event_y"].notna().all() and set(simulated["event"]) == set(codes)
    assert (simulated.groupby("woman")["years"].max() <= data.groupby("woman")["years"].max()).all()
    assert ms.ScreeningModel.from_formula("event ~ 1", simulated, **options).nobs == model.nobs


def test_a_frequency_weight_becomes_that_many_subjects():
    model, params = template(SCREENING["healthy"])
    simulated = model.simulate(params, rng=np.random.default_rng(0))
    assert simulated["id"].nunique() == WOMEN and set(simulated["women"]) == {1}


@pytest.mark.parametrize(
    ("enrolled", "initial"), [(None, "steady_state"), (None, "birth"), (None, 48), (48.5, "healthy")]
)
def test_a_cohort_from_a_schedule_and_rates(enrolled, initial):
    rates = {"onset": 0.04, "progression": 0.3, "sensitivity": 0.7, "death": 0.03, "false_positive": 0.02}
    data = ms.simulate_cohort(WOMEN, screens=[50, 52], end=55, enrolled=enrolled, initial=initial, rng=0, **rates)
    events = {enrolled: "enrolled", 50: "negative", 52: "negative", 55: "censored"}
    visits = [{"time": time, "event": event} for time, event in events.items() if time]
    assert list(data.columns) == ["id", "time", "event"] and data["id"].nunique() == WOMEN
    assert_outcomes(data, ScreeningPaths({}, rates | {"initial": initial}), visits)


def test_a_cohort_has_no_deaths_or_false_diagnoses_unless_asked():
    data = ms.simulate_cohort(500, screens=np.arange(3), end=9, onset=0, progression=1, sensitivity=1, rng=0)
    assert data["event"].value_counts().to_dict() == {"negative": 1500, "censored": 500}
