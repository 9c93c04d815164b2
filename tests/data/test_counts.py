"""Weighted histories from a trial's table of rounds."""

import numpy as np
import pandas as pd
import pytest
from builders import screening

import msscreen as ms

ROUNDS = pd.DataFrame({"screened": [100, 80], "screen_detected": [5, 3], "interval_cases": [2, 1]})


def stories(histories):
    return {
        tuple(zip(rows["time"], rows["event"], strict=True)): rows["weight"].unique().item()
        for _, rows in histories.groupby("id")
    }


def test_each_fate_becomes_one_weighted_history():
    histories = ms.histories_from_counts(ROUNDS, first_screen=50, interval=2)
    first, second = (50, "negative"), (52, "negative")
    assert list(histories.columns) == ["id", "time", "event", "weight"]
    assert stories(histories) == {
        ((50, "screen_detected"),): 5,
        (first, (52, "clinical_by")): 2,
        (first, (52, "censored")): 13,
        (first, (52, "screen_detected")): 3,
        (first, second, (54, "clinical_by")): 1,
        (first, second, (54, "censored")): 76,
    }


@pytest.mark.parametrize(
    "table",
    [
        ROUNDS.assign(interval_cases=[2, np.nan]),
        ROUNDS.assign(interval_cases=[2, None], round=[1, 2]).astype("Int64").iloc[::-1],
        "round,screened,screen_detected,interval_cases\n1,100,5,2\n2,80,3,\nTotal,180,8,2",
    ],
)
def test_histories_end_at_a_last_round_that_was_not_followed_up(table):
    first = (50, "negative")
    assert stories(ms.histories_from_counts(table, first_screen=50, interval=2)) == {
        ((50, "screen_detected"),): 5,
        (first, (52, "clinical_by")): 2,
        (first, (52, "censored")): 13,
        (first, (52, "screen_detected")): 3,
        (first, (52, "negative")): 77,
    }


def test_fates_that_nobody_met_are_left_out():
    histories = ms.histories_from_counts(ROUNDS.assign(screened=[85, 80], interval_cases=0))
    assert sorted(stories(histories).values()) == [3, 5, 77]


def test_a_round_column_orders_the_rows_and_the_table_is_left_alone():
    table = ROUNDS.assign(round=[1, 2]).iloc[::-1].astype("Int64")
    before = table.copy()
    pd.testing.assert_frame_equal(ms.histories_from_counts(table), ms.histories_from_counts(ROUNDS))
    pd.testing.assert_frame_equal(table, before)


def test_the_real_counts_survive_and_fit_like_individual_women():
    rounds = ms.datasets.cnbss_rounds("CNBSS-2")
    histories = ms.histories_from_counts(rounds)
    totals = histories.pivot_table("weight", "time", "event", "sum", fill_value=0)
    assert (totals["negative"] + totals["screen_detected"]).tolist()[:5] == rounds["screened"].tolist()
    assert totals["clinical_by"].tolist()[1:] == rounds["interval_cases"].tolist()
    women = histories.loc[histories.index.repeat(histories["weight"])]
    women = women.assign(id=women["id"] * 100_000 + women.groupby(level=0).cumcount().to_numpy())
    weighted, single = screening(histories, freq_weights="weight"), screening(women)
    assert weighted.nobs == single.nobs == 19_711
    assert weighted.loglike([-6, -1, 1]) == pytest.approx(single.loglike([-6, -1, 1]), abs=1e-6)


@pytest.mark.parametrize("grouped", ["19,711", "19.711", "19 711", "19711"])
def test_a_table_is_read_as_it_was_typed_from_a_paper(grouped, tmp_path):
    typed = f"""Table 2. Cancers by round

Round\tScreened\tScreen-detected\tInterval cases
2nd\t{grouped.replace("19", "17")}\t66\t10
1st\t{grouped}\t142\t15
Total\t\t208\t25
"""
    clean = pd.DataFrame({"screened": [19_711, 17_711], "screen_detected": [142, 66], "interval_cases": [15, 10]})
    (tmp_path / "rounds.txt").write_text(typed)
    for source in (typed, tmp_path / "rounds.txt", str(tmp_path / "rounds.txt")):
        pd.testing.assert_frame_equal(ms.histories_from_counts(source), ms.histories_from_counts(clean))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (ROUNDS.drop(columns="interval_cases"), {}, "'interval_cases', which is not a column"),
        (ROUNDS.assign(screened=[100, 80.5]), {}, "'screened' must hold whole numbers.*80.5"),
        (ROUNDS.assign(screen_detected=[-1, 0]), {}, "'screen_detected' must hold whole numbers.*-1"),
        (ROUNDS.assign(interval_cases=[np.nan, 0]), {}, "'interval_cases' has no value in round 1"),
        (ROUNDS.assign(screened=["100 (50%)", "80"]), {}, "'screened', index 0: '100 .50%.' is not a number"),
        ("round,screened,screen_detected,interval_cases\n1,100,5,2\nTotal,100,6,2", {}, "total of 6.*add up to 5"),
        ("round,screened,screen_detected,interval_cases\n1,100,5,2\n2,80,,1", {}, "row 3.*no value for screen_det"),
        (ROUNDS, {"missing_values": {"interval_cases": [2]}}, "'interval_cases' has no value in round 1"),
        (ROUNDS.assign(screened=[100, 94]), {}, "Round 1 screened 100 and had 7 cancers.*nobody joins or rejoins"),
        (ROUNDS.assign(screened=[100, 3]), {}, "Round 2 screened 3 and had 4 cancers"),
        (ROUNDS.assign(screened=0, screen_detected=0, interval_cases=0), {}, "Nobody was screened"),
        (ROUNDS.assign(round=[1, 3]), {}, "leave no round out"),
        (ms.datasets.cnbss_rounds(), {}, "Select the rows of one trial"),
        (ROUNDS[:0], {}, "no rows"),
        (ROUNDS.to_dict(), {}, "must be a DataFrame or the path of a file; got a dict"),
        (ROUNDS, {"interval": 0}, "interval must be a positive number"),
        (ROUNDS, {"first_screen": "55"}, "first_screen must be a number"),
    ],
)
def test_a_table_that_cannot_be_one_cohorts_is_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        ms.histories_from_counts(table, **options)
