"""The cohorts that a test of fit simulates are followed as the real one was."""

import numpy as np
import pytest
from builders import multistate, screening, table

import msscreen as ms
from msscreen.panel.checks.follow_up import full_schedule
from msscreen.panel.simulation import simulated_frame


def replica(model, params, by=None):
    process, cohort, rng = model._engine.process, model._engine.cohort, np.random.default_rng(0)
    endings = process.endings(cohort)
    schedule, planned = full_schedule(process, cohort, endings, by, rng)
    frame = simulated_frame(schedule, planned, np.asarray(params), rng, merge=True, stopping=endings.stopping)
    return frame.assign(n=frame[schedule.recipe.freq_weights], id=frame[schedule.recipe.subject])


def assert_like_counts(frame, data, keys):
    real = data.groupby(keys).size()
    simulated = frame.groupby(keys)["n"].sum()
    assert set(simulated.index) == set(real.index)
    assert ((simulated - real).abs() < 4 * np.sqrt(simulated + real)).all()


def test_screening_histories_cut_short_are_lent_the_visits_of_their_own_arm():
    truth = {"onset": 0.2, "progression": 0.5, "sensitivity": 0.7, "death": 0.05}
    layout = {"end": 7, "enrolled": 0, "initial": "healthy", **truth}
    arms = [ms.simulate_cohort(2000, screens=each, rng=len(each), **layout) for each in ([1, 3, 5], [])]
    data = arms[0].assign(arm="screened").merge(arms[1].assign(arm="control", id=arms[1]["id"] + 5000), how="outer")
    model = screening(data, initial="healthy", **{name: ms.Fixed(value) for name, value in truth.items()})
    frame, data = (
        each[each["event"].isin(["negative", "screen_detected", "clinical", "death"])].assign(
            year=np.ceil(each["time"])
        )
        for each in (replica(model, [], by="arm"), data)
    )
    assert_like_counts(frame, data, ["arm", "event", "year"])


@pytest.mark.parametrize("share", [1.0, 0.8])
def test_a_record_that_ends_real_histories_ends_simulated_ones(share):
    options = {"transitions": ["1->2", "2->3"], "exact": [3]}
    plan = table(dict.fromkeys(range(5), 1), outcome="state", copies=4000)
    data = multistate(plan, freq_weights="copies", **options).simulate([-1.2, -1], rng=0)
    stops = (data["state"] == 2) & (np.random.default_rng(1).random(len(data)) < share)
    data = data[stops.groupby(data["id"]).cumsum() == stops]
    frame, data = (
        each.assign(year=np.ceil(each["time"])) for each in (replica(multistate(data, **options), [-1.2, -1]), data)
    )
    assert_like_counts(frame, data, ["state", "year"])
