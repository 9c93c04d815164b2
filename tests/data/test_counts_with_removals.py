"""A trial's table with removals by round."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.linalg import expm

import msscreen as ms

PLAIN = pd.DataFrame({"screened": [100, 70], "screen_detected": [3, 1], "interval_cases": [2, 0]})
KINDS = ["small", "large"]


def stories(histories):
    words = histories["event"] + (" " + histories["stage"].astype("string")).fillna("")
    by_person = histories.assign(words=words).groupby("id")
    return dict(zip(by_person["words"].agg(", ".join), by_person["weight"].first(), strict=True))


def test_people_leave_the_table_at_their_removal():
    histories = ms.histories_from_counts(PLAIN.assign(removed=[20, 5]), precursors=["adenoma"])
    assert stories(histories) == {
        "screen_detected": 3,
        "negative, clinical_by": 2,
        "removed adenoma, censored": 20,
        "negative, censored": 5,
        "negative, screen_detected": 1,
        "negative, removed adenoma, censored": 5,
        "negative, negative, censored": 64,
    }
    assert histories.loc[histories["weight"] == 20, "time"].tolist() == [55, 55]


def test_a_total_beyond_the_precursors_is_of_unknown_kind():
    table = PLAIN.assign(removed=[20, 0], removed_small=[12, 0], removed_large=[7, 0])
    told = stories(ms.histories_from_counts(table, precursors=KINDS))
    assert [told[f"removed{kind}, censored"] for kind in (" small", " large", "")] == [12, 7, 1]


def test_stages_in_rows_and_in_columns_agree():
    columns = """Screened,Screen-detected 1,Screen-detected 2,Interval cases 1,Interval cases 2,Removed adenoma
    100,2,1,0,2,20"""
    rows = "round,stage,screened,screen_detected,interval_cases,removed\n1,1,100,2,0,20\n1,2,,1,2,"
    histories = ms.histories_from_counts(columns, stages=[1, 2], precursors=["adenoma"])
    assert histories["stage"].dropna().tolist() == ["1", "2", "2", "adenoma"]
    assert_frame_equal(histories, ms.histories_from_counts(rows, precursors=["adenoma"]))


@pytest.mark.parametrize(
    ("columns", "precursors", "message"),
    [
        ({"removed": [26, 0]}, ["adenoma"], "Round 1 .* 26 removals.* out of all later counts"),
        ({"removed": [20, 5]}, KINDS, "no column 'removed_small', which precursors= calls for"),
        ({"removed_small": [2, 5], "removed_large": [1, 1]}, ["small"], "'removed_large' would be lost"),
        ({"removed": [20, 5]}, "adenoma", "precursors must be a list"),
        ({"removed": [20, 0.5]}, ["adenoma"], "'removed' must hold whole numbers"),
    ],
)
def test_refusals(columns, precursors, message):
    with pytest.raises(ValueError, match=message):
        ms.histories_from_counts(PLAIN.assign(**columns), precursors=precursors)


def test_removals_are_not_ignored_in_silence():
    with pytest.warns(ms.DataWarning, match="'removed' was not read"):
        histories = ms.histories_from_counts(PLAIN.assign(removed=[20, 5]))
    assert_frame_equal(histories, ms.histories_from_counts(PLAIN))


@pytest.mark.slow
def test_a_fit_to_expected_counts_gives_their_rates():
    rates = np.array([0.02, 0.05, 0.4])
    generator = np.diag(rates, 1) - np.diag([*rates, 0])
    people = 1e7 * expm(10 * generator)[0]
    rounds = []
    for _ in range(4):
        people[3] = 0
        found = people * [0, 0.5, 0.9, 0]
        screened = people.sum()
        people = (people - found) @ expm(2 * generator)
        rounds.append([screened, found[1], found[2], people[3]])
        people *= 0.9  # the others do not come back
    table = pd.DataFrame(np.round(rounds), columns=["screened", "removed", "screen_detected", "interval_cases"])
    data = ms.histories_from_counts(table, first_screen=55, interval=2, precursors=["adenoma"])
    sensitivity = {"adenoma": ms.Fixed(0.5), "preclinical": ms.Fixed(0.9)}
    model = {"precursors": ["adenoma"], "stage": "stage", "sensitivity": sensitivity, "initial": 45}
    res = ms.ScreeningModel.from_formula("event ~ 1", data, subject="id", time="time", freq_weights="weight", **model)
    np.testing.assert_allclose(np.exp(res.fit().params), rates, rtol=1e-3)
