"""Episodes, time from entry, partial dates, placeholders and tables of tumours, against cases worked by hand."""

import datetime as dt
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msscreen as ms

INVENTED = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "invented_files.py"))
NO, YES = "negative", "positive"


def read(*tables, **options):
    """The histories, the counts that are not zero, and what the warning said."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        rows = ms.histories_from_dates(*tables, **options)
    assert [each.category for each in caught] in ([], [ms.DataWarning])
    changes = {name: count for name, count in rows.attrs["changes"].items() if count}
    return rows, changes, "".join(str(each.message) for each in caught)


def in_days(exams, diagnosis=None, columns=("date", "result"), **options):
    """One person's examinations, in days from entry."""
    people = pd.DataFrame({"id": [1], "diagnosis": [diagnosis], "end": 2000})
    screens = pd.DataFrame(exams, columns=list(columns)).assign(id=1)
    return read(people, screens, **{"unit": "days", "time_scale": "since_entry", "mode": None, "death": None} | options)


def story(rows, *extra):
    lines = zip(
        (rows["time"] * 365.25).round().astype(int), rows["event"], *(rows[each] for each in extra), strict=True
    )
    return ", ".join(" ".join(map(str, line)) for line in lines if line[1] != "censored")


EPISODES = {
    "work-up that finds a cancer": ([(0, NO), (700, YES), (712, YES)], 740, {}, "0 negative, 700 screen_detected", 1),
    "a benign recall": ([(0, YES), (12, NO), (700, NO)], None, {}, "0 negative, 700 negative", 1),
    "a repeat of a poor image": ([(0, NO), (20, YES)], 50, {}, "0 screen_detected", 1),
    "the window runs from the work-up": ([(0, YES), (80, YES)], 250, {}, "0 screen_detected", 1),
    "an episode is no chain": ([(0, NO), (90, NO), (91, NO), (170, NO)], None, {}, "0 negative, 91 negative", 2),
    "kept apart": ([(0, NO), (1, NO)], None, {"episode_days": 0}, "0 negative, 1 negative", 0),
    "an image after the diagnosis": ([(0, NO), (45, YES)], 40, {}, "0 negative, 40 clinical", 0),
    "an image before entry": ([(-20, NO), (0, NO)], None, {}, "0 negative", 0),
    "work-up on the same day": ([(0, NO), (0, YES)], 30, {}, "0 screen_detected", 1),
}


@pytest.mark.parametrize("case", EPISODES)
def test_an_episode_is_one_screen(case):
    exams, diagnosis, options, expected, merged = EPISODES[case]
    for ordered in (exams, exams[::-1]):
        rows, changes, _ = in_days(ordered, diagnosis, **options)
        assert (story(rows), changes.get("examinations_merged", 0)) == (expected, merged)


def test_positive_screens_that_only_just_count_as_misses_are_pointed_out():
    rows, _, said = in_days([(0, YES)], 200)
    assert story(rows) == "0 negative, 200 clinical"
    assert "just outside the 183 days up to diagnosis: 1 (id 1)" in said
    assert "detection_days=200" in said
    assert story(in_days([(0, YES)], 200, detection_days=200)[0]) == "0 screen_detected"
    assert "just outside" not in in_days([(0, YES)], 900)[2] + in_days([(0, YES), (120, NO)], 200)[2]
    assert "raise episode_days=" in in_days([(0, YES), (100, YES)], 120)[2]


def test_two_tests_on_one_day_are_two_rows():
    columns = ("date", "result", "modality")
    exams = [(0, NO, "mri"), (0, NO, "film"), (400, YES, "mri"), (400, NO, "film"), (410, YES, "film")]
    rows, changes, said = in_days(exams, 430, columns)
    assert story(rows, "modality") == "0 negative mri, 0 negative film, 400 negative film, 400 screen_detected mri"
    assert (changes["further_tests"], changes["examinations_merged"]) == (2, 1)
    assert "test='modality'" in said
    assert story(in_days(exams, 430, columns, covariates=[])[0]) == "0 negative, 400 screen_detected"

    apart = [(0, YES, "mri"), (6, YES, "film"), (9, YES, "mri")]
    rows, _, said = in_days(apart, 30, columns, test="modality", covariates=[])
    assert story(rows, "modality") == "0 screen_detected mri, 0 screen_detected film"
    assert "taken for" not in said


def test_a_second_examination_that_only_follows_positives_is_work_up():
    people = pd.DataFrame({"id": range(30), "diagnosis": None, "end": 900})
    screens = people[["id"]].assign(date=0, result=YES, test="film")
    screens = pd.concat([screens, screens.assign(result=NO, test="ultrasound")])
    options = {"unit": "days", "time_scale": "since_entry", "mode": None, "death": None}
    assert set(read(people, screens, **options)[0]["test"]) == {"film"}
    with pytest.raises(ValueError, match="'ultrasound' is given only when another is positive"):
        read(people, screens, test="test", **options)


def test_which_of_two_tests_found_a_cancer_is_not_guessed():
    people = pd.DataFrame({"id": [1], "diagnosis": 20, "mode": "screen", "end": 900})
    screens = pd.DataFrame({"id": 1, "date": 0, "test": ["psa", "dre"]})
    with pytest.raises(ValueError, match="several tests, with none of them known to be positive"):
        ms.histories_from_dates(people, screens, unit="days", time_scale="since_entry", death=None)


def test_two_tests_may_share_a_round_s_date():
    people = pd.DataFrame([[1, 0, 365, NO, NO, YES, None, 1.5, 6.0, 400, 900]])
    people.columns = ["id", "day0", "day1", "psa_r0", "dre_r0", "psa_r1", "dre_r1", "ng0", "ng1", "diagnosis", "end"]
    options = {"unit": "days", "time_scale": "since_entry", "mode": None, "death": None}
    options |= {"screen": ["day0", "day0", "day1", "day1"], "result": ["psa_r0", "dre_r0", "psa_r1", "dre_r1"]}
    rows, _, _ = read(people, screen_covariates={"level": ["ng0", None, "ng1", None]}, **options)
    assert list(rows) == ["id", "time", "event", "level", "test"]
    assert story(rows, "test", "level") == "0 negative psa 1.5, 0 negative dre nan, 365 screen_detected psa 6.0"
    assert read(people, test=["a", "b", "a", "b"], **options)[0]["test"].tolist() == ["a", "b", "a"]
    with pytest.raises(ValueError, match="one column for each of the 4"):
        read(people, screen_covariates={"level": ["ng0", "ng1"]}, **options)


TRIAL = pd.DataFrame({"id": [1, 2], "age": [60, 55], "r0": [0, np.nan], "r1": [1, np.nan], "end": [6, 7]})
TRIAL = TRIAL.assign(diagnosis=[1.25, 3], mode=["screen", "clinical"])
IN_YEARS = {"screen": ["r0", "r1"], "entry_age": "age", "death": None, "unit": "years"}


@pytest.mark.parametrize(("unit", "per_year"), [("years", 1), ("months", 12), ("days", 365.25)])
def test_time_from_entry_in_any_unit(unit, per_year):
    trial = TRIAL.assign(**{name: TRIAL[name] * per_year for name in ("r0", "r1", "end", "diagnosis")})
    options = IN_YEARS | {"unit": unit}
    rows, changes, _ = read(trial, **options)
    assert rows["time"].tolist() == pytest.approx([60.5, 61.5, 55.5, 58.5])
    assert rows["event"].tolist() == ["negative", "screen_detected", "enrolled", "clinical"]
    assert changes["whole_year_ages"] == 2
    rows, _, _ = read(trial.assign(age=[60, 55.2]), time_scale="since_entry", study_end=2 * per_year, **options)
    assert rows[["time", "entry_age"]].to_numpy().ravel() == pytest.approx([0, 60, 1, 60, 0, 55.2, 2, 55.2])
    assert read(trial, exclude_months=13, **options)[0]["id"].tolist() == [2, 2]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"end": 2200}, {}, "2200 years is more than 125 years from entry. Check unit="),
        ({"end": 20041231}, {"unit": "days"}, "a date written as YYYYMMDD"),
        ({"end": "2004-12-31"}, {}, "leave out unit="),
        ({"age": [60, None]}, {}, "No age at entry: 1"),
        ({}, {"unit": None}, "pass unit='days'"),
        ({}, {"unit": "weeks"}, "not known"),
        ({}, {"entry": "r0"}, "everybody enters at 0"),
        ({}, {"birth": "dob"}, "takes the place of birth="),
        ({}, {"study_end": "2004-12-31"}, "number of years from entry"),
    ],
)
def test_a_slip_in_time_from_entry_is_named(columns, options, message):
    with pytest.raises(ValueError, match=message):
        ms.histories_from_dates(TRIAL.assign(**columns), **IN_YEARS | options)


def test_times_that_do_not_suit_their_unit_are_pointed_out():
    assert "Nobody is followed for more than 3 days" in read(TRIAL, **IN_YEARS | {"unit": "days"})[2]
    ages = TRIAL.assign(**{name: TRIAL[name] + 50 for name in ("r0", "r1", "end", "diagnosis")})
    assert "Nobody is screened until 50 years after entry" in read(ages, **IN_YEARS)[2]


def trial_in_days(wait=20, false_positives=0.05):
    """Screens in years 0 to 2. Of 900 people, 60 are diagnosed this long after the second, and 40 have symptoms."""
    rng, ids = np.random.default_rng(0), np.arange(900)
    found, surfaced = ids < 60, ids >= 860
    people = pd.DataFrame({"id": ids, "age": 55.3, "end": 1800})
    for year in range(3):
        people[f"day{year}"] = 400 * year + ids % 30
        people[f"result{year}"] = np.where((rng.random(900) < false_positives) | (found & (year == 1)), YES, NO)
    days = [people["day1"] + wait + ids % 7, rng.integers(40, 1800, 900)]
    return people.assign(diagnosis=np.select([found, surfaced], days, np.nan))


DAYS = ["day0", "day1", "day2"]
TIMES = [*DAYS, "diagnosis", "end"]
BY_DAY = {"unit": "days", "entry_age": "age", "mode": None, "death": None, "screen": DAYS}
BY_DAY["result"] = ["result0", "result1", "result2"]


def detected(*tables, **options):
    rows = read(*tables, **BY_DAY | options)[0]
    return rows[(rows["event"] == "screen_detected") & (rows["id"] < 60)]


def test_a_default_window_that_loses_the_screen_detected_cancers_is_refused():
    assert len(detected(trial_in_days(false_positives=0.4))) == 60
    slow = trial_in_days(wait=220)
    with pytest.raises(ValueError, match=r"just outside the 183 days.*if not, detection_days=183"):
        detected(slow)
    assert (len(detected(slow, detection_days=240)), len(detected(slow, detection_days=183))) == (60, 0)


def test_a_default_episode_that_splits_the_work_up_is_refused():
    people = trial_in_days(wait=130)
    people.loc[:59, ["day2", "result2"]] = people.assign(day2=people["day1"] + 120, result2=YES)
    with pytest.raises(ValueError, match=r"two positive screens.*raise episode_days="):
        detected(people)
    joined, apart = (detected(people, episode_days=days)["time"].to_numpy() for days in (150, 90))
    assert (apart - joined) * 365.25 == pytest.approx([120] * 60)


@pytest.mark.parametrize("code", [-1, 999])
def test_a_placeholder_that_would_give_everybody_cancer_is_refused(code):
    people = trial_in_days()
    with pytest.raises(ValueError, match=f"people have the same diagnosis, {code} days.*missing_values="):
        detected(people.fillna({"diagnosis": code}))
    assert len(detected(people.fillna({"diagnosis": code}), missing_values={"diagnosis": [code]})) == 60
    assert len(detected(people.fillna({"diagnosis": 9999}))) == 60  # after the end, it does no harm


@pytest.mark.parametrize(
    ("scale", "shift", "unit", "message"),
    [(365.25, 0, "days", "Check unit="), (365.25, 0, "months", "Check unit="), (365.25, 55, "years", "not an age")],
)
def test_a_cohort_whose_times_cannot_be_in_their_unit_is_refused(scale, shift, unit, message):
    people = trial_in_days()
    people[TIMES] = people[TIMES] / scale
    assert len(detected(people, unit="years")) == 60
    with pytest.raises(ValueError, match=message):
        detected(people.assign(**(people[TIMES] + shift)), unit=unit)


def test_a_code_for_missing_does_not_erase_a_day_or_change_the_callers_table():
    people = pd.DataFrame({"id": [99, 2], "r0": 0, "diagnosis": [99, 9999], "mode": ["clinical", None], "end": 900})
    before = people.copy()
    options = {"unit": "days", "time_scale": "since_entry", "death": None, "screen": ["r0"]}
    rows, changes, said = read(people, missing_values=[99, 9999], **options)
    assert (story(rows), changes) == ("0 negative, 99 clinical, 0 negative", {})
    assert "99 lies among the real values" in said
    assert_frame_equal(people, before)


def test_a_cell_that_may_hide_a_cancer_is_pointed_out(tmp_path):
    assert "1 spreadsheet errors, such as '#VALUE!'" in in_days([(0, NO)], "#VALUE!")[2]
    people = TRIAL.drop(columns="end").assign(left=[6, 99])  # Stata reserves the word "end"
    people.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"left": {99: "Ongoing"}})
    said = read(tmp_path / "a.dta", **IN_YEARS | {"unit": "months", "end": "left"})[2]
    assert "among them 99, with the value label 'Ongoing'" in said


def test_a_control_arm_alone_has_histories():
    rows, _, _ = read(TRIAL[1:], **IN_YEARS)
    assert rows[["time", "event"]].to_numpy().tolist() == [[55.5, "enrolled"], [58.5, "clinical"]]


def dated(exams, *, birth="1950-01-01", diagnosis=None, death=None, end="2005-12-31", **options):
    """One person's history as dates, for a birth on the first day of 1950."""
    people = pd.DataFrame({"id": [1], "birth": [birth], "diagnosis": [diagnosis], "death": [death], "end": [end]})
    rows, changes, _ = read(people, pd.DataFrame(exams, columns=["date", "result"]).assign(id=1), mode=None, **options)
    dates = [dt.date(1950, 1, 1) + dt.timedelta(round(time * 365.25)) for time in rows["time"]]
    return ", ".join(f"{date} {event}" for date, event in zip(dates, rows["event"], strict=True)), changes


MARCH = ["2002-03", "200203", 200203.0, "20020300", 20020399, "2002-03-00", "03/2002", "Mar 2002", "2002m3"]


@pytest.mark.parametrize("march", [*MARCH, pd.Period("2002-03")])
def test_a_month_is_the_whole_of_it_for_linking_and_otherwise_its_middle(march):
    assert dated([("2002-03-29", YES)], diagnosis=march)[0] == "2002-03-29 screen_detected"
    assert dated([("2001-09-01", YES)], diagnosis=march)[0] == "2001-09-01 screen_detected"
    history, changes = dated([("2001-01-01", NO)], diagnosis=march)
    assert (history, changes) == ("2001-01-01 negative, 2002-03-16 clinical", {"month_only_dates": 1})


def test_a_partial_date_keeps_its_order_with_the_others():
    assert dated([("2002-03-20", NO)], diagnosis="2002-03")[0] == "2002-03-20 negative, 2002-03-26 clinical"
    assert dated([("2002-03-21", NO)], death="2002-03")[0] == "2002-03-21 negative, 2002-03-26 death"
    assert dated([("2002-03-21", NO)], end="2002-03")[0] == "2002-03-21 negative, 2002-03-26 censored"
    assert dated([("2002-03", YES)], diagnosis="2002-03-05")[0] == "2002-03-03 screen_detected"
    assert dated([("2001-01-01", NO)], diagnosis="2002-03", death="2002-03-05")[0].endswith("2002-03-03 clinical")
    assert dated([("2002-04-01", YES), ("2000-01-01", NO)], diagnosis="2002-03")[0].endswith("2002-03-16 clinical")
    with pytest.raises(ValueError, match="A screen dated by its year alone"):
        dated([("2002", NO)])


@pytest.mark.parametrize("year", [1949, "1949", "19490000", "19499999"])
def test_a_birth_year_is_its_middle(year):
    # Born on 2 July, she is 183 days older than if born on the next New Year's Day.
    history, changes = dated([("2001-01-01", NO)], birth=year)
    assert (history[:10], changes) == ("2001-07-03", {"year_only_dates": 1})


def cohort(size=60, **columns):
    ids = np.arange(size)
    people = pd.DataFrame({"id": ids, "birth": pd.Timestamp("1940-01-05") + pd.to_timedelta(ids * 37, "D")})
    people["date"] = pd.Timestamp("2000-01-03") + pd.to_timedelta(ids * 11, "D")
    return people.assign(**{"result": NO, "diagnosis": None, "death": None, "end": "2005-12-31"} | columns)


def test_diagnoses_all_on_the_first_of_a_month_are_months():
    people = cohort(result=YES)
    people["diagnosis"] = people["date"].dt.to_period("M").dt.start_time
    rows, changes, said = read(people, mode=None)
    assert (rows["event"].tolist(), changes["month_only_dates"]) == (["screen_detected"] * 60, 60)
    assert "on day 1 of its month" in said


def test_9999_is_not_yet():
    never = dict.fromkeys(["diagnosis", "death", "end"], "9999-12-31")
    assert dated([("2001-01-01", NO)], study_end="2004-05-06", **never) == (
        "2001-01-01 negative, 2004-05-06 censored",
        {},
    )
    with pytest.raises(ValueError, match=r"not ended yet. Pass study_end="):
        dated([("2001-01-01", NO)], inconsistent="drop", **never)
    with pytest.raises(ValueError, match="99999999 is not a full date"):
        dated([("2001-01-01", NO)], diagnosis=99999999)


def test_follow_up_in_the_future_is_refused():
    later = dt.date.today() + dt.timedelta(3000)
    for options in ({"end": later}, {"end": None, "study_end": later}, {"end": None, "death": later}):
        with pytest.raises(ValueError, match=f"into the future, as far as {later}"):
            dated([("2001-01-01", NO)], **options)
    assert dated([("2001-01-01", NO)], end=later, study_end="2004-05-06")[0].endswith("2004-05-06 censored")


def test_follow_up_long_after_the_last_cancer_is_refused_unless_it_is_meant():
    people = cohort(100)
    people["diagnosis"] = (people["date"] + pd.Timedelta(days=300)).where(people["id"] % 3 == 0)
    with pytest.raises(ValueError, match=r"the last diagnosis is at 2003-10-23.*study_end="):
        read(people.assign(end="2015-12-31"), mode=None)
    assert "the last diagnosis" in read(people, mode=None, end=None, study_end="2015-12-31")[2]
    assert not read(people.assign(end="2003-12-31"), mode=None)[2]


def test_placeholder_births_are_named():
    people = cohort()
    people.loc[:0, "birth"] = pd.Timestamp("1899-12-30")
    with pytest.raises(ValueError, match=r"placeholder.*date of birth: 1 \(id 0\)"):
        read(people, mode=None)
    people.loc[:5, "birth"] = pd.Timestamp("1960-01-01")
    assert "6 people have the same birth, 1960-01-01" in read(people, mode=None)[2]
    with pytest.raises(ValueError, match="No date of birth: 6"):
        read(people, mode=None, missing_values=["1960-01-01"])


@pytest.mark.parametrize("form", [lambda stamps: stamps, lambda stamps: stamps.astype(str)])
def test_numbers_that_became_1970_are_named(form):
    for number in (1950, 19500317, -3652):
        with pytest.raises(ValueError, match=r"nanoseconds since 1970\. Pass the column as it was"):
            read(cohort(1, birth=form(pd.to_datetime([number]))), mode=None)


def test_the_first_of_a_table_of_tumours_counts():
    people = cohort(3).drop(columns=["diagnosis", "result"])
    cancers = pd.DataFrame(
        [
            (0, "2004-01-01", "clinical", "IV"),
            (0, "2000-02", "screen", "I"),
            (2, "2003-01-01", "clinical", "II"),
            (2, "2003-01-01", None, "III"),
        ],
        columns=["id", "diagnosis", "mode", "stage"],
    )
    for table in (cancers, cancers[::-1]):
        rows, changes, said = read(people, cancers=table)
        last = rows.groupby("id").tail(1).fillna("")
        assert last[["event", "stage"]].to_numpy().tolist() == [
            ["screen_detected", "I"],
            ["censored", ""],
            ["clinical", ""],
        ]
        assert changes["later_cancers"] == 2
        assert "differ in 'stage'" in said
    for change, message in (
        ({"id": [0, 0, 2, 7]}, r"not among the people: 1 \(id 7\)"),
        ({"diagnosis": [None, "2000-02", "2003", "2003"]}, r"A cancer with no date: 1 \(id 0\)"),
        ({"mode": ["clinical", "screen", "clinical", "screen"]}, r"different modes of detection: 1 \(id 2\)"),
    ):
        with pytest.raises(ValueError, match=message):
            read(people, cancers=cancers.assign(**change))


def test_one_export_holds_people_screens_and_a_control():
    export = pd.DataFrame({"id": [1, 1, 2], "date": [30, 700, None], "density": [3, 2, None], "family": [1, 1, 0]})
    export = export.assign(diagnosis=[None, 900, None], mode=[None, "clinical", None], end=2000)
    rows, _, _ = read(export, unit="days", time_scale="since_entry", death=None)
    expected = "0 enrolled 1 nan, 30 negative 1 3.0, 700 negative 1 2.0, 900 clinical 1 2.0, 0 enrolled 0 nan"
    assert story(rows, "family", "density") == expected
    with pytest.raises(ValueError, match=r"differ: 1 \(1\), in 'diagnosis'.*cancers="):
        read(export.assign(diagnosis=[800, 900, None]), unit="days", time_scale="since_entry", death=None)


@pytest.mark.parametrize("layout", ["nlst", "plco", "bcsc"])
def test_an_invented_file_gives_the_clean_histories_and_fit(tmp_path, layout):
    with pytest.warns(ms.DataWarning):
        clean, rows = INVENTED[layout](tmp_path, 800, np.random.default_rng(1))
    rows = rows.sort_values("id", kind="stable", ignore_index=True)
    assert set(clean["event"]) >= {"negative", "screen_detected", "clinical", "death", "censored"}
    assert_frame_equal(rows[["id", "event"]], clean[["id", "event"]])
    # A birth is known to the month in one layout. That moves all of a woman's ages alike.
    shift = (rows["time"] - clean["time"]).groupby(clean["id"])
    assert shift.max().abs().max() < (16.01 / 365.25 if layout == "bcsc" else 1e-9)
    assert (shift.max() - shift.min()).max() < 1e-9
    if layout == "plco":
        screens = rows["event"].isin(["negative", "screen_detected"])
        assert rows["test"][screens].tolist() == clean["test"][screens].tolist()
        assert rows["psa"][screens].notna().tolist() == (clean["test"][screens] == "psa").tolist()
    expected, got = (INVENTED["fit"](each, INVENTED[layout]) for each in (clean, rows))
    assert got.params.to_numpy() == pytest.approx(expected.params.to_numpy(), abs=1e-5)
