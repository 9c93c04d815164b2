"""Histories from registry tables, against worked cases and against a person-by-person reference."""

import datetime as dt
import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msscreen as ms

BORN = dt.date(1950, 1, 1)


def table(text):
    return pd.read_csv(io.StringIO(text), dtype={"id": str})


def registry(screens=("2000-03-01", "2002-03-01"), **facts):
    """Person a, as described, and person z, who gives no trouble."""
    usual = {"birth": "1950-01-01", "diagnosis": None, "mode": None, "death": None, "end": "2005-12-31"}
    other = {"entry": "2000-01-01"} if "entry" in facts else {}
    people = pd.DataFrame([{"id": "a", **usual, **facts}, {"id": "z", **usual, **other}])
    return people, pd.DataFrame({"id": [*"a" * len(screens), "z"], "date": [*screens, "2000-01-01"]})


def build(*tables, **options):
    """The histories and the counts that are not zero. There is one warning exactly when there are such counts."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        histories = ms.histories_from_dates(*tables, **options)
    changes = {name: count for name, count in json.loads(json.dumps(histories.attrs))["changes"].items() if count}
    assert [each.category for each in caught] == [ms.DataWarning] * bool(changes)
    assert all(f": {count:,}" in str(caught[0].message) for count in changes.values())
    return histories, changes


def story(histories, person="a"):
    rows = histories[histories["id"] == person]
    days = [BORN + dt.timedelta(round(time * 365.25)) for time in rows["time"]]
    return ", ".join(f"{day} {event}" for day, event in zip(days, rows["event"], strict=True))


FIRST, BOTH = "2000-03-01 negative", "2000-03-01 negative, 2002-03-01 negative"
CASES = {
    "healthy": ({}, {}, f"{BOTH}, 2005-12-31 censored", {}),
    "follow-up ends at a screen": ({"end": "2002-03-01"}, {}, f"{BOTH}, 2002-03-01 censored", {}),
    "dies": ({"death": "2003-01-01", "end": None}, {}, f"{BOTH}, 2003-01-01 death", {}),
    "dies later": ({"death": "2007-01-01"}, {}, f"{BOTH}, 2005-12-31 censored", {"deaths_after_end": 1}),
    "diagnosed weeks after the screen": (
        {"diagnosis": "2002-04-20", "mode": "Screen-detected ", "death": "2003-01-01"},
        {},
        f"{FIRST}, 2002-03-01 screen_detected",
        {"diagnoses_moved_to_screen": 1},
    ),
    "found within follow-up and confirmed after it": (
        {"diagnosis": "2002-04-20", "mode": "screen"},
        {"study_end": "2002-03-31"},
        f"{FIRST}, 2002-03-01 screen_detected",
        {"diagnoses_moved_to_screen": 1},
    ),
    "found at the first screen": (
        {"diagnosis": "2000-03-01", "mode": 1},
        {"mode_codes": {1: "screen_detected"}},
        "2000-03-01 screen_detected",
        {"screens_after_diagnosis": 1},
    ),
    "interval cancer soon after a screen": (
        {"diagnosis": "2002-04-20", "mode": "interval"},
        {},
        f"{BOTH}, 2002-04-20 clinical",
        {},
    ),
    "examined on the day of a clinical diagnosis": (
        {"diagnosis": "2002-03-01", "mode": "clinical"},
        {},
        f"{FIRST}, 2002-03-01 clinical",
        {"screens_after_diagnosis": 1},
    ),
    "diagnosed at death": (
        {"diagnosis": "2003-01-01", "mode": "clinical", "death": "2003-01-01"},
        {},
        f"{BOTH}, 2003-01-01 clinical",
        {},
    ),
    "diagnosed after the study": (
        {"diagnosis": "2003-01-01", "mode": "clinical"},
        {"study_end": dt.date(2001, 12, 31)},
        f"{FIRST}, 2001-12-31 censored",
        {"diagnoses_after_end": 1, "screens_after_end": 1},
    ),
    "cancer before entry": ({"diagnosis": "1999-01-01"}, {}, "", {"cancers_before_entry": 1}),
    "never screened": ({"screens": []}, {}, "", {"never_entered": 1}),
    "a control": ({"screens": [], "entry": "2000-01-01"}, {}, "2000-01-01 enrolled, 2005-12-31 censored", {}),
    "screened before entry": (
        {"entry": "2001-01-01"},
        {},
        "2001-01-01 enrolled, 2002-03-01 negative, 2005-12-31 censored",
        {"screens_before_entry": 1},
    ),
    "a word for no cancer": ({"mode": "none"}, {}, f"{BOTH}, 2005-12-31 censored", {}),
}


@pytest.mark.parametrize("case", CASES)
def test_worked_case(case):
    facts, options, rows, counts = CASES[case]
    histories, changes = build(*registry(**facts), **options)
    assert (story(histories), changes) == (rows, counts)


@pytest.mark.parametrize(
    ("facts", "rows", "dropped"),
    [
        ({}, "2000-09-01 enrolled, 2002-03-01 negative, 2005-12-31 censored", None),
        ({"diagnosis": "2000-08-31", "mode": "clinical"}, "", "early_cancers"),
        ({"diagnosis": "2000-09-01", "mode": "clinical"}, "", "early_cancers"),  # symptoms were there the day before
        ({"diagnosis": "2000-09-02", "mode": "clinical"}, "2000-09-01 enrolled, 2000-09-02 clinical", None),
        ({"diagnosis": "2000-10-01", "mode": "screen"}, "", "early_cancers"),  # it counts from its screen
        ({"death": "2000-08-01", "screens": ["2000-03-01"]}, "", "never_entered"),
        ({"screens": ["2000-03-01", "2000-09-01"]}, "2000-09-01 negative, 2005-12-31 censored", None),
        ({"screens": ["2000-03-01", "2000-08-25", "2000-09-05"]}, "2000-09-01 enrolled, 2005-12-31 censored", None),
    ],
)
def test_follow_up_starts_when_the_excluded_months_end(facts, rows, dropped):
    histories, changes = build(*registry(**facts), exclude_months=6, detection_days=365)
    assert story(histories) == rows
    assert changes.keys() & {"early_cancers", "never_entered"} == {dropped} - {None}
    assert histories.attrs["screened_before"] == 1


def test_an_excluded_screen_leaves_its_covariates_and_the_clock_as_they_were():
    people, screens = registry()
    histories, changes = build(people, screens.assign(density=[1, 2, 3]), exclude_months=6, time_scale="since_entry")
    assert changes == {"screens_before_entry": 2}
    assert histories["density"].tolist() == [1, 2, 2, 3, 3]
    assert (histories["time"] * 365.25).tolist()[:2] == pytest.approx([184, 730])
    assert histories["entry_age"][0] * 365.25 == pytest.approx((dt.date(2000, 3, 1) - BORN).days)


@pytest.mark.parametrize(("entry", "share"), [("2000-03-01", 0), ("2001-01-01", 0.5), ("2005-06-01", 0)])
def test_only_a_recent_screen_before_entry_counts_as_screened_before(entry, share):
    assert build(*registry(entry=entry))[0].attrs["screened_before"] == share


INCONSISTENT = {
    "No date of birth": {"birth": None},
    "No date of entry": {"entry": None},
    "A date before birth": {"diagnosis": "1900-01-01"},
    "An age over 125": {"birth": "1860-01-01"},
    "A screen after death": {"death": "2001-01-01"},
    "A diagnosis after death": {"death": "2003-01-01", "diagnosis": "2003-02-01", "mode": "clinical"},
    "No diagnosis, death or end of follow-up": {"end": None},
    "A diagnosis with no mode of detection": {"diagnosis": "2003-01-01"},
    "A mode of detection with no date of diagnosis": {"mode": "clinical"},
    "no screen in the 183 days up to its diagnosis": {"diagnosis": "2002-09-01", "mode": "screen"},
    "A screen with no date": {"screens": ["2000-03-01", None]},
}


@pytest.mark.parametrize("problem", INCONSISTENT)
def test_inconsistent_records_are_refused_or_dropped_on_request(problem):
    tables = registry(**INCONSISTENT[problem])
    with pytest.raises(ValueError, match=rf"{problem}: 1 \(id 'a'\)"):
        ms.histories_from_dates(*tables)
    histories, changes = build(*tables, inconsistent="drop")
    assert (set(histories["id"]), changes) == ({"z"}, {"inconsistent_people": 1})


@pytest.mark.parametrize(
    ("facts", "options", "message"),
    [
        ({}, {"end": None}, "need an end of follow-up"),
        ({}, {"death": "died"}, "no column 'died'.*death=None"),
        ({}, {"entry": "joined"}, "no column 'joined'"),
        ({}, {"birth": None}, "Ages need dates of birth"),
        ({}, {"mode": None}, "Nothing says which cancers"),
        ({}, {"death": "end"}, "two roles"),
        ({}, {"covariates": ["bmi"]}, "not a column"),
        ({}, {"exclude_months": 0.5}, "whole number"),
        ({}, {"study_end": "01/02/2004"}, "day first or month first"),
        ({}, {"study_end": "1990-01-01"}, "Nobody is left"),
        ({"diagnosis": "2003-01-01", "mode": "autopsy"}, {}, "'autopsy' is not known.*mode_codes="),
        ({"end": "9999-12-31"}, {}, "not a plausible date"),
        ({"screens": ["01/02/2000"]}, {}, "'01/02/2000' could be read day first or month first.*dayfirst="),
        ({"screens": ["13/02/2000", "02/13/2001"]}, {}, "'02/13/2001' does not agree"),
        ({"screens": ["13/02/2000"]}, {"dayfirst": False}, "does not agree with dayfirst=False"),
        ({"screens": ["13/02/2000", dt.datetime(2001, 3, 2)]}, {}, "may have swapped"),
        *(({"birth": value}, {}, "not a full date") for value in ("31/01/50", 1950.5, 18264, "195013", "1950-02-30")),
    ],
)
def test_bad_input_is_named(facts, options, message):
    with pytest.raises(ValueError, match=message):
        ms.histories_from_dates(*registry(**facts), **options)


@pytest.mark.parametrize(
    "written",
    [
        *("2000/3/21", "20000321", 20000321, "21.03.2000", "3/21/2000 11:30 PM", "2000-03-21T23:30:00-05:00"),
        *(
            "21mar2000",
            "21MAR2000:08:00:00",
            "21 March 2000",
            "Mar 21st, 2000",
            "3/21/2000, 9:05",
            dt.date(2000, 3, 21),
        ),
    ],
)
def test_ways_to_write_a_date(written):
    assert story(ms.histories_from_dates(*registry([written]))).startswith("2000-03-21 negative")


def test_a_time_zone_does_not_move_the_day():
    people, screens = registry()
    late = (pd.to_datetime(screens["date"]) + pd.Timedelta(hours=23)).dt.tz_localize("America/Vancouver")
    assert_frame_equal(
        ms.histories_from_dates(people, screens.assign(date=late)), ms.histories_from_dates(people, screens)
    )


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_types_give_the_same_histories(backend):
    people, screens = registry()
    tables = people, screens.assign(date=pd.to_datetime(screens["date"]))
    converted = (each.convert_dtypes(dtype_backend=backend) for each in tables)
    assert_frame_equal(ms.histories_from_dates(*converted), ms.histories_from_dates(people, screens))


def test_the_order_of_day_and_month_comes_from_the_table_or_the_option():
    assert story(ms.histories_from_dates(*registry(death="01/02/2003", end="31/12/2005"))).endswith("2003-02-01 death")
    assert story(ms.histories_from_dates(*registry(death="01/02/2003"), dayfirst=False)).endswith("2003-01-02 death")


def test_duplicates_are_dropped_and_conflicts_refused():
    people, screens = registry()
    histories, changes = build(pd.concat([people, people[:1]]), pd.concat([screens, screens]))
    assert changes == {"duplicate_people": 1, "duplicate_screens": 3}
    assert_frame_equal(histories, ms.histories_from_dates(people, screens))
    with pytest.raises(ValueError, match=r"rows of people that differ: 1 \('a'\)"):
        ms.histories_from_dates(pd.concat([people, people[:1]]).assign(bmi=[20, 21, 22]), screens)
    with pytest.raises(ValueError, match="Screens on one day that differ: 1"):
        ms.histories_from_dates(people, pd.concat([screens, screens[:1]]).assign(density=[1, 2, 3, 4]))


def test_one_export_can_serve_as_both_tables():
    people, screens = registry()
    people["bmi"] = [22.5, 30.0]
    export = people.merge(screens)
    histories, changes = build(export, export, covariates=["bmi"])
    assert changes == {"duplicate_people": 1}
    assert_frame_equal(histories, ms.histories_from_dates(people, screens))


def test_a_row_of_totals_is_named():
    people, screens = registry()
    with pytest.raises(ValueError, match=r"(?s)id 'Total'.*delete any row of totals"):
        ms.histories_from_dates(pd.concat([people, pd.DataFrame({"id": ["Total"]})]), screens)


def test_ids_must_link():
    people, screens = registry()
    with pytest.raises(ValueError, match=r"not among the people: 1 \(id 'a'\)"):
        ms.histories_from_dates(people[1:], screens)
    assert build(people[1:], screens, inconsistent="drop")[1] == {"screens_of_unknown_people": 2}
    with pytest.raises(ValueError, match="leading zeros"):
        ms.histories_from_dates(people.assign(id=["07", "10"]), screens.assign(id=[7, 7, 10]))
    linked = ms.histories_from_dates(people.assign(id=["7", "10"]).set_index("id"), screens.assign(id=[7.0, 7.0, 10.0]))
    assert story(linked, "7") == f"{BOTH}, 2005-12-31 censored"


@pytest.mark.parametrize("options", [{}, {"mode": None}])
def test_results_pick_the_screen_that_found_the_cancer(options):
    dates = ["2000-03-01", "2001-03-01", "2002-03-01", "2002-03-20"]
    people, screens = registry(dates, diagnosis="2002-04-20", mode="screen")
    screens["result"] = ["Recall", "DNA", "positive", "normal", "normal"]
    histories, changes = build(people, screens, result_codes={"dna": "no_test"}, **options)
    assert story(histories) == f"{FIRST}, 2002-03-01 screen_detected"
    each_once = "screens_not_done screens_after_diagnosis diagnoses_moved_to_screen positive_screens_without_cancer"
    assert changes == dict.fromkeys(each_once.split(), 1)


def test_covariates_follow_their_person_and_screen():
    people, screens = registry(entry="2000-01-01")
    people["BMI"], screens["density"], screens["BMI"] = [22.5, 30.0], [1, 2, 3], [22.5, 22.5, 30.0]
    histories = ms.histories_from_dates(people, screens[::-1], time_scale="since_entry")
    expected = {
        "id": list("aaaazz"),
        "time": np.array([0, 60, 790, 2191, 0, 2191]) / 365.25,
        "event": ["enrolled", "negative", "negative", "censored", "negative", "censored"],
        "BMI": [22.5] * 4 + [30.0] * 2,
        "density": [np.nan, 1, 2, 2, 3, 3],
        "entry_age": 18262 / 365.25,
    }
    assert_frame_equal(histories, pd.DataFrame(expected))
    with pytest.raises(ValueError, match="column 'BMI', and they differ for id 'z'"):
        ms.histories_from_dates(people, screens.assign(BMI=22.5))


def test_rounds_in_columns_and_files_give_the_same_histories(tmp_path):
    people, screens = registry(death="2003-04-25")
    expected = ms.histories_from_dates(people, screens)
    rounds = table("id,round1,round2,round3\na,2000-03-01,,2002-03-01\nz,,2000-01-01,")
    names, wide = list(rounds)[1:], people.merge(rounds)
    assert_frame_equal(ms.histories_from_dates(wide, screen=names), expected)
    assert_frame_equal(ms.histories_from_dates(people, rounds, screen=names), expected)
    assert build(pd.concat([wide, wide]), screen=names)[1] == {"duplicate_people": 2}
    with pytest.warns(ms.DataWarning, match="does not list them: 'round3'"):
        ms.histories_from_dates(wide, screen=names[:2])

    book, text = tmp_path / "registry.xlsx", tmp_path / "people.csv"
    with pd.ExcelWriter(book) as sheets:
        screens.assign(date=pd.to_datetime(screens["date"])).to_excel(sheets, sheet_name="Screens")
        people.to_excel(sheets, sheet_name="People")
    assert_frame_equal(ms.histories_from_dates(book, book), expected)
    people.rename(columns={"birth": "Date of Birth"}).to_csv(text, sep=";", encoding="utf-16")
    assert_frame_equal(ms.histories_from_dates(text, book, birth="date_of_birth", sheet=(None, "Screens")), expected)


def simulated_life(rng):
    """The true history of one person, in days, and what a registry would hold of it."""
    birth, end = -int(rng.integers(15000, 25000)), int(rng.integers(300, 4000))
    onset = int(rng.integers(-300, 9000))
    symptoms, death = max(onset, 0) + int(rng.integers(1, 1500)), int(rng.integers(1, 12000))
    visits = [day for day in (0, *(700 * np.arange(1, 6) + rng.integers(0, 90, 5))) if day < death]
    rows, diagnosis, mode = [], symptoms if symptoms <= death else None, "clinical"
    for day in (day for day in visits if day < symptoms):
        if day >= onset and rng.random() < 0.7:
            diagnosis, mode = day + int(rng.integers(0, 120)), "screen_detected"
            rows.append((day, mode))
            break
        rows.append((day, "negative"))
    else:
        rows.append((symptoms, "clinical") if diagnosis else (death, "death"))
    if rows[-1][0] > end:
        rows = [*(row for row in rows if row[0] <= end), (end, "censored")]
    record = {"birth": birth, "diagnosis": diagnosis, "death": death, "end": end}
    return rows, {**record, "mode": None if diagnosis is None else mode}, visits


@pytest.mark.parametrize("seed", range(3))
def test_simulated_histories_are_recovered_from_their_shuffled_records(seed):
    rng = np.random.default_rng(seed)
    lives = [simulated_life(rng) for _ in range(400)]
    truth = [(i, (day - life[1]["birth"]) / 365.25, event) for i, life in enumerate(lives) for day, event in life[0]]
    people = pd.DataFrame([{"id": i, **life[1]} for i, life in enumerate(lives)])
    screens = pd.DataFrame([(i, day) for i, life in enumerate(lives) for day in life[2]], columns=["id", "date"])
    for frame, columns in ((people, ["birth", "diagnosis", "death", "end"]), (screens, ["date"])):
        for column in columns:
            frame[column] = (frame[column].to_numpy(float) + 9000).astype("datetime64[D]")
    screens = pd.concat([screens, screens[:50]]).sample(frac=1, random_state=seed)
    before = people.copy(), screens.copy()

    histories, changes = build(people, screens)
    assert_frame_equal(histories, pd.DataFrame(truth, columns=["id", "time", "event"]), check_exact=True)
    assert set(histories["event"]) == {"negative", "screen_detected", "clinical", "death", "censored"}
    dropped = changes["duplicate_screens"] + changes["screens_after_diagnosis"] + changes["screens_after_end"]
    assert histories["event"].isin(["negative", "screen_detected"]).sum() + dropped == len(screens)
    assert_frame_equal(people, before[0])
    assert_frame_equal(screens, before[1])
