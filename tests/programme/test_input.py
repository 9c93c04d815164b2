"""Bad natural histories, schedules and life tables each get a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msscreen as ms

US = ms.datasets.us_life_table()
STATED = {"onset": 0.003, "sojourn": stats.expon(scale=3), "sensitivity": 0.8}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"onset": 250}, "per 100,000"),
        ({"onset": pd.Series({40: 170.0, 60: 300.0})}, "per 100,000"),
        ({"onset": lambda age: 3 * age}, "per 100,000"),
        ({"onset": -0.01}, "negative"),
        ({"onset": lambda age: 1e-4 * (age - 30)}, "negative at age"),
        ({"onset": pd.Series({60: 0.003, 40: 0.001})}, "not sorted"),
        ({"onset": pd.Series([0.001, 0.003])}, "row numbers"),
        ({"onset": 0}, "0 at every age"),
        ({"onset": "high"}, "must be a yearly hazard"),
        ({"sojourn": 3}, "frozen scipy distribution"),
        ({"sojourn": stats.gamma}, "Freeze it"),
        ({"sojourn": stats.norm(3)}, "can be negative"),
        ({"sojourn": stats.expon(scale=-1)}, "invalid parameters"),
        ({"sojourn": lambda age: 3}, "frozen scipy distribution"),
        ({"sojourn": lambda age: stats.expon(scale=(age - 20) / 10)}, "onset at age .* invalid parameters"),
        ({"sensitivity": 80}, "0.8, not 80"),
        ({"sensitivity": lambda age: 0.8}, r"sensitivity\(age=..., since_onset=...\)"),
        ({"sensitivity": lambda age, since_onset: since_onset / 2}, "from 0 to 1, but gives"),
        ({"indolent": 1.5}, "indolent must be a probability"),
    ],
)
def test_bad_natural_histories(changes, message):
    with pytest.raises(ValueError, match=message):
        ms.NaturalHistory(**STATED | changes).evaluate([50], mortality=US)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ages": [60, 50]}, "not sorted: 50 comes after 60"),
        ({"ages": [50, 60, 60]}, "repeats the age 60"),
        ({"ages": [50, 110]}, "past the life table"),
        ({"ages": [-1, 50]}, "0 or more"),
        ({"ages": [50, np.nan]}, "finite"),
        ({"ages": "50-70"}, "list of ages"),
        ({"mortality": US.drop(range(60, 63))}, "gap.*between ages 59 and 63"),
        ({"mortality": US.mask(US.index == 70)}, "gap: it is missing or infinite at age 70"),
        ({"mortality": US.mask(US.index == 70, -0.01)}, "negative at age 70"),
        ({"mortality": US * 1e5}, "per 100,000"),
        ({"mortality": US * 1e3}, "per 1,000"),
        ({"mortality": pd.concat([US, US])}, "repeats age"),
        ({"mortality": US[::-1]}, "not sorted"),
        ({"mortality": np.exp(-US.cumsum())}, "share still alive"),
        ({"mortality": US.set_axis(US.index + 1900)}, "indexed by age"),
        ({"mortality": US.to_frame()}, "must be a Series"),
        ({"mortality": None}, "Give a life table"),
        ({"attendance": 80}, "0.8, not 80"),
        ({"attendance": [0.8]}, "1 shares for 2 screens"),
        ({"attendance": pd.Series({55: 0.8})}, "starts after the screen at age 50"),
        ({"alpha": 95}, "alpha"),
        ({"draws": 3}, "at least 20"),
    ],
)
def test_bad_evaluations(changes, message):
    with pytest.raises(ValueError, match=message):
        ms.NaturalHistory(**STATED).evaluate(**{"ages": [50, 60], "mortality": US} | changes)


def test_an_abridged_life_table_holds_each_hazard_until_the_next():
    history = ms.NaturalHistory(**STATED)
    abridged = US[[0, 1, *range(5, 110, 5)]]
    tables = [history.evaluate([50], mortality=each).table for each in (abridged, abridged.reindex(range(106)).ffill())]
    pd.testing.assert_frame_equal(*tables)


def test_an_incidence_too_high_to_be_a_density():
    with pytest.raises(ValueError, match="more onsets than people"):
        ms.NaturalHistory.from_incidence(pd.Series({30: 0.02, 80: 0.05}), sojourn=stats.expon(), sensitivity=0.8)
