"""Histories simulated on any graph, against enumeration of their probabilities and against the likelihood."""

from itertools import product

import numpy as np
import pytest
from builders import GRAPHS, frame, graph_case, multistate, random_params, table
from oracles import GraphPaths, assert_frequencies

import msscreen as ms
from msscreen import Fixed

VISITS = [
    {"time": 50.0, "x": 1.0, "z": -1.0, "sure": False},
    {"time": 53.5, "x": -2.0, "z": 2.0, "sure": True},
    {"time": 57.0, "x": 0.5, "z": -3.0, "sure": False},
]


@pytest.mark.parametrize(
    "name",
    ["cycle", "hidden cycle", "hidden absorption", "hidden, known", "hidden, fixed errors", "shares", "piecewise"],
)
def test_sequences_of_records_have_the_models_probabilities(name):
    data = frame([VISITS]).assign(state=1, copies=20_000)
    model = multistate(data, freq_weights="copies", **(options := GRAPHS[name]))
    oracle = GraphPaths(params := random_params(model, options), options)
    visits = model.simulate(params, rng=0).loc[lambda rows: rows["time"].isin(data["time"])]
    seen = visits.pivot(index="id", columns="time", values="state").value_counts()
    first = [1] if name == "cycle" else [1, 2, 3]
    sequences = list(product(first, [1, 2, 3], [1, 2, 3]))
    chances = [
        oracle.probability([visit | {"state": state} for visit, state in zip(VISITS, sequence, strict=True)])
        for sequence in sequences
    ]
    assert_frequencies([seen.get(sequence, 0) for sequence in sequences], 20_000, chances)


def test_exact_times_follow_the_baseline():
    options = {"transitions": {"1->2": Fixed(0.002)}, "exact": [2], "baseline": {"1->2": ms.AgePower(2)}}
    model = multistate(table({5: 1, 9: 1, 12: 1}, outcome="state", copies=20_000), freq_weights="copies", **options)
    deaths, ages = model.simulate([], rng=0).query("state == 2")["time"], np.arange(6, 13)
    assert_frequencies([(deaths <= age).sum() for age in ages], 20_000, 1 - np.exp(-0.002 * (ages**3 - 125) / 3))


@pytest.mark.parametrize(
    ("name", "copies"),
    [
        *((name, 1500) for name in ("two exact", "continuous", "partly continuous", "censor", "hidden, censor")),
        *((name, 1500) for name in ("from an age", "ageing, continuous")),
        ("gompertz", 120),
        ("power from birth", 30),
    ],
)
def test_the_score_at_the_truth_averages_0(name, copies):
    _, histories, params = graph_case(options := GRAPHS[name], seed=2)
    if options.get("continuous"):  # each stay needs its end of follow-up
        for rows in histories:
            if rows[-1]["state"] not in options.get("exact", ()):
                rows.append(rows[-1] | {"time": rows[-1]["time"] + 1})
    data = multistate(frame(histories).assign(copies=copies), freq_weights="copies", **options).simulate(params, rng=0)
    scores = multistate(data, **options).score_obs(params)
    assert np.abs(scores.sum(axis=0) / np.sqrt((scores**2).sum(axis=0))).max() < 3.9


def test_a_jump_between_visits_keeps_the_covariates_that_held():
    data = table({0: 1, 10: 1}, outcome="state", dose=[3, 7], copies=50)
    model = multistate(data, "state ~ dose", transitions=["1->2", "2->1"], continuous=True, freq_weights="copies")
    simulated = model.simulate([0, 0, 0, 0], rng=0)
    assert len(simulated) > 400 and (simulated["dose"] == np.where(simulated["time"] < 10, 3, 7)).all()


def test_a_visit_in_place_of_a_death_is_given_the_values_that_it_needs():
    data = table({0: 1, 2: 3}, outcome="state", reader=[0.5, np.nan], sure=[False, None], copies=50)
    options = {"transitions": ["1->2", "2->3"], "exact": [3], "misclassification": {"1->2": "reader"}, "known": "sure"}
    simulated = multistate(data, freq_weights="copies", **options).simulate([-1, -1, -1, 0], rng=0)
    assert set(simulated["reader"]) == {0.5} and multistate(simulated, **options).nobs == 50


def test_named_states_and_censor_codes_come_back_as_they_were_given():
    data = table({0: "well", 1: "well", 2: "alive"}, outcome="state", copies=300)
    options = {"transitions": ["well->ill", "ill->dead"], "exact": ["dead"], "censor": {"alive": ["well", "ill"]}}
    simulated = multistate(data, freq_weights="copies", **options).simulate([0, 0], rng=0)
    assert set(simulated.query("time == 1")["state"]) == {"well", "ill"}
    assert set(simulated.query("time == 2")["state"]) == {"alive"}
    assert set(simulated.query("time % 1 > 0")["state"]) == {"dead"}
    assert set(simulated.groupby("id")["state"].last()) == {"alive", "dead"}


ERRORS = {"transitions": ["1->2", "2->3"], "misclassification": ["1->2", "2->1", "2->3", "3->2"]}
TWO_DEATHS = {"transitions": ["1->2", "1->3", "2->3", "2->4"], "exact": [3, 4]}


@pytest.mark.parametrize(
    ("states", "options"),
    [
        ([1, 1, 1, 1, 1], {"transitions": ["1->2"], "misclassification": ["1->2"]}),
        ([1, 1, 1, 1, 1], ERRORS | {"known": "sure", "initial": {1: None, 2: "1"}}),
        ([1, 9, 2, 9, 2], ERRORS | {"censor": {9: [2, 3]}}),  # errors cross the edge of the code's set
        ([1, 9, 2, 9, 2], ERRORS | {"censor": {9: [2, 3]}, "misclassification": ["2->3", "3->2"], "known": "sure"}),
        ([1, 9, 9, 9, 3], ERRORS | {"censor": {9: [3]}, "misclassification": ["1->2", "2->1"], "known": "sure"}),
        ([1, 1, 2, 2, 9], TWO_DEATHS | {"censor": {9: [3, 4]}}),
        ([1, 1, 2, 2, 9], TWO_DEATHS | {"censor": {9: [1, 2]}, "continuous": True}),
        ([1, 1, 1, 1, 1], TWO_DEATHS | {"continuous": "sure", "baseline": {"1->2": ms.Piecewise([2.5])}}),
    ],
)
def test_what_is_recorded_and_when_it_stops_depend_on_nothing_that_the_likelihood_ignores(states, options):
    options = {"initial": {1: 1} if "misclassification" in options else None} | options
    plan = table(dict(enumerate(states)), outcome="state", copies=6000, sure=[False, True, False, True, False])
    model = multistate(plan, freq_weights="copies", **options)
    params = np.linspace(-1.0, -1.6, len(model.exog_names))
    scores = multistate(model.simulate(params, rng=1), **options).score_obs(params)
    assert np.abs(scores.sum(axis=0) / np.sqrt((scores**2).sum(axis=0))).max() < 3.5


def test_a_covariate_that_simulation_would_redraw_is_refused():
    data = table({0: 1, 1: 2, 3: 1, 4: 1}, outcome="state")
    options = {"transitions": {"1->2": "1", "2->1": "1"}, "continuous": True, "initial": {1: None, 2: "time"}}
    with pytest.raises(ValueError, match="draws column 'time' afresh"):
        multistate(data, **options).simulate([0, 0, 0, 0])
