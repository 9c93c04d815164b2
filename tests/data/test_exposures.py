"""Tables of exposures, against worked cases and a day-by-day reference. All data are simulated or made up."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from builders import screening
from pandas.testing import assert_frame_equal

import msscreen as ms

YEARS = {"unit": "years", "time_scale": "since_entry", "death": None}


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" / ", "\n")))


def build(*tables, **options):
    with warnings.catch_warnings(action="ignore", category=ms.DataWarning):
        return ms.histories_from_dates(*tables, **options)


def one_woman(exposures, **options):
    """She enters at 0, is screened at 1 and 4, and is followed until 8."""
    people = table("id,diagnosis,mode,end / 7,,,8")
    return build(people, table("id,date,density / 7,1,a / 7,4,b"), exposures=table(exposures), **YEARS, **options)


def story(histories, column):
    return ", ".join(f"{time:g} {event} {value}" for time, event, value in histories[["time", "event", column]].values)


def test_rows_are_added_where_an_exposure_starts_or_stops_and_carry_the_last_screens_covariates():
    histories = one_woman("id,start,stop / 7,-3,0.5 / 7,2,3 / 7,4,6 / 7,5,7 / 7,7.5, / 7,-9,-8 / 7,3.5,3.5")
    assert story(histories, "exposed") == (
        "0 enrolled 1, 0.5 no_test 0, 1 negative 0, 2 no_test 1, 3 no_test 0, 4 negative 1, 7 no_test 0, "
        "7.5 no_test 1, 8 censored 1"
    )
    assert "".join(histories["density"].fillna("-")) == "--aaabbbb"
    changes = {name: count for name, count in histories.attrs["changes"].items() if count}
    assert changes == {"exposures_merged": 1, "exposures_outside_follow_up": 1, "exposures_of_no_length": 1}


def test_each_kind_is_a_covariate_that_holds_its_value():
    text = "id,from,stop,drug,dose / 7,2,3,HRT,1.5 / 7,3,,hrt,2 / 7,2,5,Low-dose aspirin,75"
    histories = one_woman(text, exposure_columns={"start": "from", "kind": "drug", "value": "dose"})
    assert histories["time"].tolist() == [0, 1, 2, 3, 4, 5, 8]
    assert histories["hrt"].tolist() == [0, 0, 1.5, 2, 2, 2, 2]
    assert histories["low_dose_aspirin"].tolist() == [0, 0, 75, 75, 75, 0, 0]


def test_labels_have_no_exposure_as_their_reference_and_a_missing_one_stays_missing():
    values = one_woman("id,start,stop,value / 7,2,3,high / 7,5,6,")["value"]
    assert values.cat.categories.tolist() == ["none", "high"]
    assert values.astype(object).fillna("?").tolist() == ["none", "none", "high", "none", "none", "?", "none", "none"]


def test_an_exposure_may_never_stop_and_an_unread_column_is_pointed_out():
    people = table("id,diagnosis,mode,end / 7,,,8")
    options = {"exposures": table("id,start,dose / 7,2,5"), "exposure_columns": {"stop": None}, **YEARS}
    with pytest.warns(ms.DataWarning, match="'dose' was not read"):
        histories = ms.histories_from_dates(people, table("id,date / 7,0"), **options)
    assert story(histories, "exposed") == "0 negative 0, 2 no_test 1, 8 censored 1"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,start,stop / 7,3,2", {}, r"'stop' is before its 'start': 1 \(id 7\)"),
        ("id,start,stop / 7,,2", {}, r"no 'start': 1 \(id 7\)"),
        ("id,start,stop / 9,1,2", {}, r"not among the people: 1 \(id 9\)"),
        ("id,start,stop,value / 7,1,3,1 / 7,2,4,2", {}, r"overlap, and differ in 'value': 1 \(id 7\)"),
        ("id,start,stop,kind / 7,1,3,", {}, "column 'kind'.*gives no kind"),
        ("id,start,stop,kind / 7,1,3,density", {}, "second column called 'density'"),
        ("id,start,stop,kind / 7,1,3,ER+ / 7,1,3,ER-", {}, "would share a name"),
        ("id,start,until / 7,1,3", {}, "no column 'stop'.*exposure_columns="),
        ("id,start,stop / 7,1,3", {"exposure_columns": {"end": "stop"}}, "'end' is not known"),
    ],
)
def test_bad_exposures_are_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        one_woman(text, **options)


@pytest.fixture(scope="module")
def registry():
    """People, their screens, and up to three exposures each, which may overlap. Diagnoses come after their screens."""
    rng = np.random.default_rng(0)
    rows = ms.simulate_cohort(1500, screens=[50, 52, 54], end=57, onset=0.02, progression=0.4, sensitivity=0.8, rng=0)
    birth = pd.Timestamp("1950-01-01")
    rows["date"] = birth + pd.to_timedelta(np.ceil(rows["time"] * 365.25), "D")
    last = rows.groupby("id").tail(1)
    diagnosis = last["date"] + pd.to_timedelta(40 * (last["event"] == "screen_detected"), "D")
    diagnosed = last["event"] != "censored"
    people = last[["id"]].assign(birth=birth, entry=pd.Timestamp("1999-10-01"), end=pd.Timestamp("2007-01-02"))
    people = people.assign(diagnosis=diagnosis.where(diagnosed), mode=last["event"].where(diagnosed), death=None)
    screens = rows.loc[rows["event"].isin(["negative", "screen_detected"]), ["id", "date"]]
    start = pd.Timestamp("1998-01-01") + pd.to_timedelta(10 * rng.integers(0, 400, 2500), "D")
    stop = (start + pd.to_timedelta(10 * rng.integers(1, 90, 2500), "D")).where(rng.random(2500) < 0.8)
    return people, screens, pd.DataFrame({"id": rng.choice(people["id"], 2500), "start": start, "stop": stop})


@pytest.mark.parametrize("options", [{}, {"entry": None, "covariates": []}, {"exclude_months": 6}])
def test_the_covariate_is_right_on_every_day_and_the_other_rows_are_as_they_were(registry, options):
    people, screens, exposures = registry
    histories = build(people, screens, exposures=exposures, **options)
    plain = histories[histories["event"] != "no_test"].drop(columns="exposed").reset_index(drop=True)
    assert_frame_equal(plain, build(people, screens, **options))

    rows = histories.assign(day=(histories["time"] * 365.25).round(), row=range(len(histories)))
    rows["eve_of_next"] = (rows.groupby("id")["day"].shift(-1) - 1).clip(lower=rows["day"]).fillna(rows["day"])
    rows["midway"] = (rows["day"] + rows["eve_of_next"]) // 2
    days = exposures[["start", "stop"]].apply(lambda dates: (dates - pd.Timestamp("1950-01-01")).dt.days)
    pairs = rows.merge(days.fillna(np.inf).assign(id=exposures["id"]), how="left")
    for day in ("day", "midway", "eve_of_next"):
        covered = pairs[day].between(pairs["start"], pairs["stop"], inclusive="left").groupby(pairs["row"]).any()
        assert covered.tolist() == (histories["exposed"] == 1).tolist()
    added = histories["event"] == "no_test"
    assert added.sum() > 1000
    assert (histories["exposed"].diff()[added] != 0).all()


def test_added_rows_change_no_fit_and_give_an_exposure_its_own_rate(registry):
    people, screens, exposures = registry
    histories = build(people, screens, exposures=exposures)
    res = screening(histories, sensitivity=ms.Fixed(0.8)).fit()
    plain = screening(build(people, screens), sensitivity=ms.Fixed(0.8)).fit()
    assert res.llf == pytest.approx(plain.llf)
    assert_frame_equal(res.check_screens(), plain.check_screens(), rtol=1e-4)

    # An exposure of everybody from the age of 53 is a change of rate at that age.
    day = round(53 * 365.25)
    everybody = people[["id"]].assign(start=pd.Timestamp("1950-01-01") + pd.Timedelta(days=day), stop=None)
    exposed = screening(build(people, screens, exposures=everybody), onset="exposed", initial="birth").fit()
    stepped = screening(histories, baseline={"onset": ms.Piecewise([day / 365.25])}, initial="birth").fit()
    assert exposed.llf == pytest.approx(stepped.llf)


def test_a_file_of_exposures_follows_the_rules_for_dates(tmp_path):
    people = table("id,birth,diagnosis,mode,death,end / 7,1950-01-01,,,,2005-12-31")
    lines = [
        "Prescriptions",
        "ID;Start;Stop",
        "7;15/01/2001;31/01/2001",
        "7;01/02/2001;2001-06",
        "7;01/03/2003;31/12/9999",
    ]
    (tmp_path / "drugs.csv").write_text("\n".join(lines))
    histories = build(people, table("id,date / 7,2000-01-01"), exposures=tmp_path / "drugs.csv")
    dates = pd.Timestamp("1950-01-01") + pd.to_timedelta((histories["time"] * 365.25).round(), "D")
    assert dates.astype(str).tolist() == ["2000-01-01", "2001-01-15", "2001-06-15", "2003-03-01", "2005-12-31"]
    assert histories["exposed"].tolist() == [0, 1, 0, 1, 1]
    assert histories.attrs["changes"]["next_day_starts"] == 1
