"""Weighted histories from a trial's counts by stage, in columns or in rows."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msscreen as ms

STAGES = ["early", "late"]
PLAIN = pd.DataFrame({"screened": [100, 80], "screen_detected": [6, 3], "interval_cases": [2, 1]})
WIDE = pd.DataFrame(
    {
        "screened": [100, 80],
        "screen_detected_early": [3, 3],
        "screen_detected_late": [2, 0],
        "screen_detected_unknown": [1, 0],
        "interval_cases_early": [0, 1],
        "interval_cases_late": [2, 0],
    }
)
LONG = pd.DataFrame(
    [(1, "early", 100, 3, 0), (1, "late", 100, 2, 2), (1, None, 100, 1, 0), (2, "early", 80, 3, 1)],
    columns=["round", "stage", "screened", "screen_detected", "interval_cases"],
)
EXPECTED = pd.DataFrame(
    [
        (1, 55.0, "screen_detected", "early", 3),
        (2, 55.0, "screen_detected", "late", 2),
        (3, 55.0, "screen_detected", np.nan, 1),
        (4, 55.0, "negative", np.nan, 2),
        (4, 56.0, "clinical_by", "late", 2),
        (5, 55.0, "negative", np.nan, 12),
        (5, 56.0, "censored", np.nan, 12),
        (6, 55.0, "negative", np.nan, 3),
        (6, 56.0, "screen_detected", "early", 3),
        (7, 55.0, "negative", np.nan, 1),
        (7, 56.0, "negative", np.nan, 1),
        (7, 57.0, "clinical_by", "early", 1),
        (8, 55.0, "negative", np.nan, 76),
        (8, 56.0, "negative", np.nan, 76),
        (8, 57.0, "censored", np.nan, 76),
    ],
    columns=["id", "time", "event", "stage", "weight"],
)
NUMBERED = EXPECTED.assign(stage=EXPECTED["stage"].map({"early": 1, "late": 2}).astype("Int64"))
TYPED_WIDE = """Table 3. Cancers by stage
Round;Screened;Screen-detected;Screen-detected early;Screen-detected late;Interval cases early;Interval cases late
2nd;80;3;3;0;1;0
1st;100;6;3;2;0;2
Total;180;9;6;2;1;2
"""
TYPED_LONG = """Round;Stage;Screened;Screen-detected;Interval cases
1;1.0;100;3;0
1;2;;2;2
1;Unknown;;1;0
2;1;80;3;1
;Total;180;9;3
"""
LAYOUTS = {
    "columns": (WIDE, {"stages": STAGES}),
    "an excess in the totals": (
        WIDE.drop(columns="screen_detected_unknown").join(PLAIN.iloc[:, 1:]),
        {"stages": STAGES},
    ),
    "totals that include the unknown": (WIDE.assign(screen_detected=[6, 3]), {"stages": STAGES}),
    "typed columns": (TYPED_WIDE, {"stages": STAGES}),
    "rows": (LONG, {}),
    "rows in another order": (LONG.iloc[::-1], {}),
    "rows and stages": (LONG, {"stages": STAGES}),
    "rows typed with spaces": (LONG.to_csv(sep=" ", na_rep="NA", index=False), {"stages": STAGES}),
    "rows in the index": (LONG.set_index(["round", "stage"]), {}),
    "screened once": (LONG.assign(screened=[None, 100, None, 80]), {}),
    "a factor": (LONG.astype({"stage": "category"}), {}),
    "a code for unknown": (LONG.fillna({"stage": "X"}), {"missing_values": {"stage": ["X"]}}),
}


@pytest.mark.parametrize(("table", "options"), LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_same_histories(table, options, tmp_path):
    assert_frame_equal(ms.histories_from_counts(table, **options), EXPECTED)
    if isinstance(table, pd.DataFrame):
        table.to_csv(tmp_path / "rounds.csv")
        assert_frame_equal(ms.histories_from_counts(tmp_path / "rounds.csv", **options), EXPECTED)


def test_numbered_stages_stay_whole_numbers():
    wide = WIDE.rename(columns=lambda name: name.replace("early", "1").replace("late", "2"))
    assert_frame_equal(ms.histories_from_counts(wide, stages=[1, 2]), NUMBERED)
    assert_frame_equal(ms.histories_from_counts(wide, stages=[1.0, 2.0]), NUMBERED)
    assert_frame_equal(ms.histories_from_counts(LONG.assign(stage=[1, 2, np.nan, 1])), NUMBERED)
    assert_frame_equal(ms.histories_from_counts(TYPED_LONG), NUMBERED)


def test_without_stages_a_table_of_totals_ignores_its_other_columns():
    plain = ms.histories_from_counts(PLAIN)
    for table in (
        PLAIN.join(WIDE.iloc[:, 1:]),
        PLAIN.assign(stage=["prevalence", "incidence"]),
        PLAIN.assign(stage=["pilot", None], round=[1, 2]),
        PLAIN.set_axis(pd.Index([3, 1], name="round")),
    ):
        assert_frame_equal(ms.histories_from_counts(table), plain)


def test_a_stage_that_is_left_out_of_a_total_is_not_taken_for_unknown():
    table = WIDE.rename(columns={"screen_detected_unknown": "screen_detected_dcis"}).assign(screen_detected=[6, 3])
    with pytest.raises(ValueError, match="'screen_detected_dcis', so 1 cancers"):
        ms.histories_from_counts(table, stages=STAGES)
    assert_frame_equal(ms.histories_from_counts(table.drop(columns="screen_detected_dcis"), stages=STAGES), EXPECTED)


@pytest.mark.parametrize(
    "table",
    [
        WIDE.assign(interval_cases_early=[0, None], interval_cases_late=[2, None]),
        LONG.assign(interval_cases=[0, 2, 0, None]).iloc[::-1],
    ],
)
def test_a_last_round_with_no_follow_up(table):
    last = pd.DataFrame({"id": 7, "time": [55.0, 56.0], "event": "negative", "weight": 77})
    expected = pd.concat([EXPECTED[EXPECTED["id"] < 7], last], ignore_index=True)
    assert_frame_equal(ms.histories_from_counts(table, stages=STAGES), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("table", "stages", "message"),
    [
        (WIDE, None, r"no column 'screen_detected'.*Pass stages=\['early', 'late'\]"),
        ("Screened,Screen-detected (IIA),Screen-detected 3\n9,1,1", None, r"Pass stages=\['IIA', 3\]"),
        (WIDE.drop(columns="interval_cases_late"), STAGES, "no column 'interval_cases_late'.*Add it, with 0"),
        (PLAIN, STAGES, "no column 'screen_detected_early'"),
        (WIDE, ["early"], "'screen_detected_late' would be lost. List its stage"),
        (WIDE.assign(screen_detected=[5, 3]), STAGES, "'screen_detected' has 5 in round 1, but its stages add up to 6"),
        (WIDE.assign(interval_cases_late=[-1, 0]), STAGES, "'interval_cases_late' must hold whole numbers"),
        (WIDE.assign(screened=[100, 93]), STAGES, "Round 1 screened 100 and had 8 cancers"),
        (WIDE.assign(interval_cases_late=[2, None]), STAGES, "'interval_cases_late' has no value in round 2"),
        (WIDE, "early", "stages must be a list"),
        (WIDE, [], "stages must be a list"),
        (WIDE, ["early", None], "stages must be a list"),
        (WIDE, ["early", "Early"], "each stage once"),
        (WIDE, [*STAGES, "unknown"], "leave out 'unknown'"),
        (LONG.drop(columns="round"), None, "no column 'round'"),
        (LONG.drop(columns="round"), STAGES, "no column 'round'"),
        (LONG.assign(round=[1, 1, 1, 3]), None, "leave no round out"),
        (LONG.assign(stage=["early", "early", None, "late"]), None, "'early' twice in round 1"),
        (LONG.fillna({"stage": "All"}), None, "'stage', index 2: 'All' would count its round's cancers twice"),
        (LONG, ["early", "advanced"], "'late', which stages= does not list"),
        (LONG.assign(screened=[60, 40, None, 80]), None, "'screened' has 40, 60 in round 1"),
        (LONG.assign(screened=[100, 100, 100, None]), None, "'screened' has nothing in round 2"),
        (LONG.drop(columns="screened"), None, "'screened', which is not a column"),
    ],
)
def test_counts_that_do_not_add_up_are_refused(table, stages, message):
    with pytest.raises(ValueError, match=message):
        ms.histories_from_counts(table, stages=stages)
