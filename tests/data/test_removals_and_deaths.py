"""Removals and causes of death in a registry's records and in a file of visits, against worked cases."""

import datetime as dt
import io
import warnings

import numpy as np
import pandas as pd
import pytest

import msscreen as ms

POLYPS = {"precursor": "polyp", "precursors": ["small", "large"]}
CAUSES = {"cause": "cause", "cancer_causes": ["C18"]}
END = "2005-12-31 censored"
PATIENT = {"diagnosis": "2001-05-01", "mode": "clinical"}
DIAGNOSED = "2000-03-01 negative, 2001-05-01 clinical"


def table(text):
    return pd.read_csv(io.StringIO(text.replace("|", "\n")))


def people(*others, **facts):
    """Person a, as described; any others; and person z, who gives no trouble."""
    usual = {"birth": "1950-01-01", "diagnosis": None, "mode": None, "death": None, "end": "2005-12-31"}
    rows = [{"id": "a", **facts}, *({"id": f"b{n}", **each} for n, each in enumerate(others)), {"id": "z"}]
    return pd.DataFrame([usual | row for row in rows])


def read(*tables, **options):
    """Person a's history in words, the counts that are not zero, and the warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        histories = ms.histories_from_dates(*tables, **options)
    told = []
    for row in histories[histories["id"] == "a"].to_dict("records"):
        day = dt.datetime(1950, 1, 1) + dt.timedelta(round(row["time"] * 365.25, 3))
        words = [str(day).removesuffix(" 00:00:00"), row["event"], row.get("test"), row.get("stage")]
        told.append(" ".join(str(word) for word in words if pd.notna(word)))
    changes = {name: count for name, count in histories.attrs["changes"].items() if count}
    changes.pop("never_entered", None)
    return ", ".join(told), changes, " ".join(str(each.message) for each in caught)


def read_deaths(persons, **options):
    return read(persons, pd.DataFrame({"id": persons["id"], "date": "2000-03-01"}), **(CAUSES | options))


REMOVALS = {
    "the history goes on": (
        "id,date,polyp|a,2000-03-01, Large|a,2002-03-01,",
        {},
        POLYPS,
        f"2000-03-01 removed large, 2002-03-01 negative, {END}",
        {},
    ),
    "a result alone": (
        "id,date,result|a,2000-03-01,P",
        {},
        {"result_codes": {"P": "removed"}},
        f"2000-03-01 removed, {END}",
        {},
    ),
    "results that name the precursor, or do not": (
        "id,date,result|a,2000-03-01,3|a,2002-03-01,removed",
        {},
        {"result_codes": {3: "large"}, "precursors": ["small", "large"]},
        f"2000-03-01 removed large, 2002-03-01 removed, {END}",
        {"unknown_precursors": 1},
    ),
    "several polyps at the work-up": (
        "id,date,result,polyp|a,2000-03-01,positive,|a,2000-04-01,,large|a,2000-04-01,negative,small",
        {},
        POLYPS,
        f"2000-03-01 removed large, {END}",
        {"examinations_merged": 2, "lesser_precursors": 1},
    ),
    "in the episode that finds a cancer": (
        "id,date,polyp|a,2000-03-01,small|a,2002-03-01,large",
        {"diagnosis": "2002-03-01", "mode": "screen", "stage": 2},
        POLYPS | {"stage": "stage"},
        "2000-03-01 removed small, 2002-03-01 screen_detected 2",
        {"removals_with_cancer": 1},
    ),
    "in the work-up of symptoms": (
        "id,date,result,polyp|a,2001-04-01,negative,|a,2001-05-01,negative,small",
        PATIENT,
        POLYPS,
        "2001-04-01 negative, 2001-05-01 clinical",
        {"removals_after_end": 1, "screens_after_diagnosis": 1},
    ),
    "in the excluded months": (
        "id,date,polyp|a,2000-03-01,small",
        {},
        POLYPS | {"exclude_months": 6},
        f"2000-09-01 enrolled, {END}",
        {"removals_before_entry": 1, "screens_before_entry": 1},
    ),
    "one of two tests": (
        "id,date,test,result,polyp|a,2000-03-01,fit,positive,small|a,2000-03-01,dna,negative,small",
        {},
        POLYPS | {"test": "test"},
        f"2000-03-01 negative dna, 2000-03-01 removed fit small, {END} fit",
        {"further_tests": 1},
    ),
}


@pytest.mark.parametrize(("screens", "facts", "options", "story", "changes"), REMOVALS.values(), ids=REMOVALS)
def test_removals(screens, facts, options, story, changes):
    assert read(people(**facts), table(screens), **options)[:2] == (story, changes)


def test_two_tests_in_columns_share_one_of_precursors():
    wide = people(d0="2000-03-01", d1="2002-03-01", fit0="positive", fit1="negative", dna1="positive")
    wide = wide.assign(dna0=None, p0=["small", None], p1=["large", None])
    rounds = {"screen": ["d0", "d0", "d1", "d1"], "result": ["fit0", "dna0", "fit1", "dna1"]}
    options = POLYPS | rounds | {"precursor": ["p0", "p0", "p1", "p1"], "test": ["fit", "dna"] * 2}
    expected = f"2000-03-01 removed fit small, 2002-03-01 negative fit, 2002-03-01 removed dna large, {END} dna"
    assert read(wide, **options)[0] == expected


@pytest.mark.parametrize(
    ("screens", "options", "message"),
    [
        ("id,date,polyp|a,2000-03-01,none", POLYPS, "not among precursors=.*missing_values"),
        ("id,date,polyp|a,2000-03-01,small", {"precursor": "polyp"}, "least advanced"),
        ("id,date,polyp|a,,small", POLYPS, "screen with no date: 1"),
        ("id,date,result,polyp|a,2000-03-01,no_test,small", POLYPS, "result is no_test: 1"),
        (
            "id,date,test,result,polyp|a,2000-03-01,fit,negative,small|a,2000-03-01,dna,negative,",
            POLYPS | {"test": "test"},
            r"none of them positive: 1 \(id 'a'",
        ),
    ],
)
def test_removals_that_are_refused(screens, options, message):
    with pytest.raises(ValueError, match=message):
        read(people(), table(screens), **options)


DEATHS = {
    "survives": ({}, {}, END, {}),
    "dies of it": ({"death": "2003-01-01", "cause": "c18.7"}, {}, "2003-01-01 cancer_death", {}),
    "dies of another cause": ({"death": "2003-01-01", "cause": "I21"}, {}, "2003-01-01 death", {}),
    "dies after the end": ({"death": "2007-01-01", "cause": "C18"}, {}, END, {"deaths_after_end": 1}),
    "dies that day": (
        {"death": "2001-05-01", "cause": "C18"},
        {},
        "2001-05-01 12:00:00 cancer_death",
        {"deaths_on_day_of_diagnosis": 1},
    ),
    "the end repeats the diagnosis": (
        {"end": "2001-05-01"},
        {"study_end": "2005-12-31"},
        END,
        {"ends_at_diagnosis": 1},
    ),
    "deaths are known for longer": (
        {"end": "2001-05-01", "linked": "2008-01-01", "death": "2007-01-01", "cause": "C187"},
        {"survival_end": "linked"},
        "2007-01-01 cancer_death",
        {},
    ),
}


@pytest.mark.parametrize(("facts", "options", "last", "changes"), DEATHS.values(), ids=DEATHS)
def test_a_patient_is_followed_past_her_diagnosis(facts, options, last, changes):
    persons = people(**(PATIENT | {"cause": None} | facts))
    assert read_deaths(persons, **options)[:2] == (f"{DIAGNOSED}, {last}", changes)


def test_one_patient_of_several_may_be_lost_at_her_diagnosis():
    persons = people(PATIENT, PATIENT, **PATIENT, end="2001-05-01", cause=None)
    expected = (f"{DIAGNOSED}, 2001-05-01 censored", {"patients_not_followed": 1})
    assert read_deaths(persons, study_end="2005-12-31")[:2] == expected


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"death": "2003-01-01", "cause": "C18"}, "death from the cancer with no diagnosis"),
        ({"cause": "I21"}, "cause of death with no date"),
        (PATIENT | {"death": "2003-01-01", "cause": None}, "death with no known cause"),
        (PATIENT | {"death": "2003-01-01", "cause": "Unknown"}, "death with no known cause"),
    ],
)
def test_inconsistent_causes_are_named_or_dropped(facts, message):
    with pytest.raises(ValueError, match=rf"{message}.*: 1 \(id 'a'"):
        read_deaths(people(**facts))
    assert read_deaths(people(**facts), inconsistent="drop")[:2] == ("", {"inconsistent_people": 1})


@pytest.mark.parametrize(("end", "message"), [(None, "no end of follow-up"), ("2001-05-01", "ends at the diagnosis")])
def test_survivors_are_never_dropped_for_want_of_an_end(end, message):
    with pytest.raises(ValueError, match=message):
        read_deaths(people(**PATIENT, end=end, cause=None), inconsistent="drop")


def test_doubtful_causes_are_pointed_out():
    persons = people(**PATIENT, death="2003-01-01").assign(cause=["1537", "alive"])
    story, _, warning = read_deaths(persons, cancer_causes=[153])
    assert story == f"{DIAGNOSED}, 2003-01-01 death"
    assert "'1537' contains one of cancer_causes=" in warning
    assert "'alive', and were taken to be alive: 1" in warning


def test_one_table_may_give_the_death_on_one_row_alone():
    export = table("id,date,death,cause|a,2000-03-01,,|a,2001-03-01,2003-01-01,C18")
    export = export.assign(birth="1950-01-01", end="2005-12-31", **PATIENT)
    assert read(export, **CAUSES)[0].endswith("2001-05-01 clinical, 2003-01-01 cancer_death")


def test_a_file_of_visits_comes_through_whole(tmp_path):
    path = tmp_path / "visits.csv"
    path.write_text("id,time,event,kind\n1,50,R,small\n1,52,R,large\n1,53,clinical,II\n1,55,Cancer death,II\n2,50,R,\n")
    rows = ms.read_histories(path, stage="kind", codes={"R": "removed"})
    assert rows["event"].tolist() == ["removed", "removed", "clinical", "cancer_death", "removed"]
    assert rows["kind"].fillna("").tolist() == ["small", "large", "II", "II", ""]
    path.write_text("id,time,event,kind\n1,50,removed,small\n1,52,censored,II\n")
    with pytest.raises(ValueError, match=r"gives a stage \('II'\) to people with no diagnosis"):
        ms.read_histories(path, stage="kind")


def test_stays_on_a_waiting_list_are_not_screens():
    stays = table("id,start,stop,event|1,0,2,removed|2,0,3,death")
    assert ms.histories_from_spells(stays).iloc[:, 2].tolist() == ["healthy", "removed", "healthy", "death"]


RATES = {"onset": 0.05, "advance": 0.2, "progression": 0.4, "cancer_death": 0.3}


def simulated_life(rng):
    """Rows of (day, event, stage) for someone healthy on day 0, screened every two years and followed for 12."""
    rows = [(0, "enrolled", None)]
    waits = 365.25 / np.array([RATES["onset"], RATES["advance"], RATES["progression"], RATES["cancer_death"]])
    adenoma, cancer, symptoms, death = np.cumsum(rng.exponential(waits))
    for day in range(730, 3651, 730):
        if day >= symptoms:
            break
        if day >= cancer and rng.random() < 0.9:
            rows.append((day, "screen_detected", None))
            break
        if adenoma <= day < cancer and rng.random() < 0.6:
            rows.append((day, "removed", "adenoma"))
            adenoma, cancer, symptoms, death = day + np.cumsum(rng.exponential(waits))
        else:
            rows.append((day, "negative", None))
    if rows[-1][1] != "screen_detected" and symptoms < 4380:
        rows.append((symptoms, "clinical", None))
    return [*rows, (min(death, 4380), "cancer_death" if death < 4380 else "censored", None)]


@pytest.mark.slow
@pytest.mark.parametrize("reader", ["dates", "visits"])
def test_a_fit_finds_the_rates_of_simulated_lives(reader, tmp_path):
    rng = np.random.default_rng(0)
    lives = [(person, *row) for person in range(4000) for row in simulated_life(rng)]
    rows = pd.DataFrame(lives, columns=["id", "day", "event", "stage"])
    if reader == "visits":
        rows.assign(day=rows["day"] / 365.25).sample(frac=1, random_state=0).to_csv(tmp_path / "v.csv", index=False)
        data = ms.read_histories(tmp_path / "v.csv", time="day", stage="stage")
    else:
        cancers = rows[rows["event"].isin(["screen_detected", "clinical"])].set_index("id")
        deaths = rows[rows["event"] == "cancer_death"].set_index("id").assign(cause="C18.7")
        columns = {"diagnosis": cancers["day"], "mode": cancers["event"], "death": deaths["day"]}
        persons = pd.DataFrame(columns | {"cause": deaths["cause"]}, index=pd.RangeIndex(4000, name="id"))
        screens = rows[rows["event"].isin(["negative", "removed", "screen_detected"])].drop(columns="event")
        clock = {"unit": "days", "time_scale": "since_entry", "end": None, "study_end": 4380, "screen": "day"}
        options = CAUSES | clock | {"precursor": "stage", "precursors": ["adenoma"]}
        data = ms.histories_from_dates(persons.reset_index(), screens, **options)
        assert data["event"].tolist() == rows["event"].tolist()
        np.testing.assert_allclose(data["time"], rows["day"] / 365.25)
    sensitivity = {"adenoma": ms.Fixed(0.6), "preclinical": ms.Fixed(0.9)}
    model = {"precursors": ["adenoma"], "stage": "stage", "sensitivity": sensitivity, "cancer_death": "1"}
    res = ms.ScreeningModel.from_formula("event ~ 1", data, subject="id", time="time", initial="healthy", **model).fit()
    np.testing.assert_allclose(np.exp(res.params), list(RATES.values()), rtol=0.12)
