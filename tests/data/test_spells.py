"""Rows of start and stop times, against worked cases and events over person-time. All data are simulated or made up."""

import io

import numpy as np
import pandas as pd
import pytest
from builders import multistate, screening
from pandas.testing import assert_frame_equal

import msscreen as ms

TRANSITIONS = ["1->2", "1->3", "2->1", "2->3"]


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" / ", "\n")))


def story(histories):
    return ", ".join(f"{row.id} {row.time:g} {row.event}" for row in histories.itertuples())


def read(spells, changes, **options):
    with pytest.warns(ms.DataWarning):
        histories = ms.histories_from_spells(spells, **options)
    assert {name: count for name, count in histories.attrs["changes"].items() if count} == changes
    return histories


@pytest.fixture(scope="module")
def stays():
    """Illness with recovery, and death. People enter late and in either state. A stay is cut where `x` changes."""
    rng = np.random.default_rng(0)
    rows = []
    for person in range(150):
        time = rng.uniform(0, 2)
        end = time + rng.uniform(2, 6)
        state = rng.integers(1, 3)
        x = 0
        while state != 3 and time < end:
            waits = rng.exponential([2.0, 8.0 / state / (1 + x), 3.0])
            stop = min(time + waits.min(), end)
            after = state if stop == end else [3 - state, 3, state][waits.argmin()]
            rows.append((person, time, stop, state, after, x))
            x = 1 - x if after == state else x
            time = stop
            state = after
    return pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to", "x"])


def as_mstate(stays):
    options = pd.DataFrame({"from": [1, 1, 2, 2], "to": [2, 3, 1, 3], "trans": [1, 2, 3, 4]})
    long = stays.rename(columns={"to": "entered", "start": "Tstart", "stop": "Tstop"}).merge(options)
    return long.assign(status=(long.pop("entered") == long["to"]).astype(int), time=long["Tstop"] - long["Tstart"])


def as_tmerge(stays):
    events = stays["to"].where(stays["to"] != stays["from"], 0)
    return stays.drop(columns="to").assign(event=events).rename(columns={"from": "istate", "start": "tstart"})


def test_the_default_fit_gives_events_over_person_time(stays):
    res = multistate(ms.histories_from_spells(stays), "event ~ x", transitions=TRANSITIONS).fit()
    exposure = (stays["stop"] - stays["start"]).groupby([stays["from"], stays["x"]]).sum()
    events = stays.groupby(["from", "to", "x"]).size()
    for source, target in [(1, 2), (1, 3), (2, 1), (2, 3)]:
        rates = np.log(events[source, target] / exposure[source])
        assert res.params[f"{source}->{target}[Intercept]"] == pytest.approx(rates[0], abs=1e-5)
        assert res.params[f"{source}->{target}[x]"] == pytest.approx(rates[1] - rates[0], abs=1e-5)


def test_the_model_is_told_of_exact_times_after_a_merge_and_can_be_overruled(stays):
    histories = ms.histories_from_spells(stays)
    merged = histories.merge(pd.DataFrame({"id": range(150), "z": 1}))

    def loglike(data, **options):
        return multistate(data, "event ~ 1", transitions=TRANSITIONS, **options).loglike(np.full(4, -1.0))

    assert loglike(merged) == pytest.approx(loglike(histories, continuous=True))
    assert loglike(histories, continuous=False) == pytest.approx(loglike(histories.drop(columns="seen_throughout")))


@pytest.mark.parametrize("layout", [as_mstate, as_tmerge, lambda stays: stays.replace({"to": {3: 3.0}})])
@pytest.mark.parametrize("saved", [None, {"sep": ";", "decimal": ","}, {"sep": " "}])
def test_every_layout_and_order_of_rows_gives_the_same_histories(stays, layout, saved, tmp_path):
    source = layout(stays).sample(frac=1, random_state=0)
    if saved:
        source.to_csv(tmp_path / "stays.txt", index=False, **saved)
        source = tmp_path / "stays.txt"
    assert_frame_equal(ms.histories_from_spells(source), ms.histories_from_spells(stays))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("event / 1,0,2,0 / 1,2,5,1 / 2,1,3,0", {}, "1 0 0, 1 2 0, 1 5 1, 2 1 0, 2 3 0"),
        ("event / 1,0,2,False / 1,2,5,True", {}, "1 0 0, 1 2 0, 1 5 1"),
        ("event / 1,0,2,ill / 1,2,3,censor / 1,3,5,dead", {}, "1 0 healthy, 1 2 ill, 1 3 ill, 1 5 dead"),
        ("event / 1,0,2, / 1,2,5,dead", {"first_state": "alive"}, "1 0 alive, 1 2 alive, 1 5 dead"),
        ("event / 1,0,2,alive / 1,2,5,dead", {"first_state": "alive"}, "1 0 alive, 1 2 alive, 1 5 dead"),
        (
            "status / 1,0,2,1 / 2,0,5,2",
            {"codes": {1: "censored", 2: "dead"}},
            "1 0 healthy, 1 2 healthy, 2 0 healthy, 2 5 dead",
        ),
        ("from,to / 1,0,2,0,1 / 1,2,5,1,0 / 1,5,6,0,cens", {}, "1 0 0, 1 2 1, 1 5 0, 1 6 0"),
        ("from,to,status / 1,0,2,1,2,0 / 2,0,3,1,2,1", {"codes": {1: "a", 2: "b"}}, "1 0 a, 1 2 a, 2 0 a, 2 3 b"),
        ("event / 1,0,24,1", {"unit": "months"}, "1 0 0, 1 2 1"),
        ("event / 1,0,0.30000000000000004,0 / 1,0.3,1,1", {}, "1 0 0, 1 0.3 0, 1 1 1"),
    ],
)
def test_worked_cases(text, options, expected):
    assert story(ms.histories_from_spells(table(f"id,start,stop,{text}"), **options)) == expected


def test_a_stay_of_no_length_keeps_its_transition_and_a_copy_counts_once():
    stays = table("id,start,stop,from,to / 1,2,6,1,3 / 1,2,2,2,1 / 1,0,2,1,2 / 1,0,2,1,2 / 2,0,4,2,2")
    histories = read(stays, {"stays_of_no_length": 1, "duplicate_stays": 1})
    assert story(histories) == "1 0 1, 1 2 2, 1 2 1, 1 6 3, 2 0 2, 2 4 2"
    res = multistate(histories, "event ~ 1", transitions=TRANSITIONS[:3]).fit()
    assert np.exp(res.params).tolist() == pytest.approx([1 / 6, 1 / 6, 1 / 4], rel=1e-4)


def test_a_gap_is_refused_or_left_out_of_the_time_at_risk():
    stays = table("id,start,stop,event / 7,0,2,0 / 7,5,6,1 / 8,0,1,0")
    with pytest.raises(ValueError, match=r"gap between stays, as 'start' is after the last 'stop': 1 \(id 7\).*split"):
        ms.histories_from_spells(stays, inconsistent="drop")
    histories = read(stays, {"gaps_left_out": 1}, gaps="split")
    assert story(histories) == "7/1 0 0, 7/1 2 0, 7/2 5 0, 7/2 6 1, 8/1 0 0, 8/1 1 0"
    assert histories["person"].tolist() == [7, 7, 7, 7, 8, 8]
    res = multistate(histories, "event ~ 1", transitions=["0->1"]).fit()
    assert np.exp(res.params.item()) == pytest.approx(1 / 4, rel=1e-4)


def test_dates_give_ages_or_time_since_entry():
    stays = table(
        "id,start,stop,event,birth / 1,01/01/2000,31/12/2003,0,01/01/1960 / 1,01/01/2004,01/01/2008,1,01/01/1960"
    )
    ages = read(stays, {"next_day_starts": 1})["time"]
    assert ages.tolist() == pytest.approx([40, 44 - 1 / 365.25, 48])
    assert read(stays, {"next_day_starts": 1}, birth=None)["time"].tolist() == pytest.approx(ages - 40)


def test_a_month_is_one_day_for_both_stays_that_share_it():
    stays = table("id,start,stop,event / 1,20000321,200003,1 / 1,200003,20000420,2")
    days = read(stays, {"month_only_dates": 2})["time"] * 365.25
    assert days.tolist() == pytest.approx([0, 5, 30])


def test_covariates_of_single_transitions_are_left_out_with_a_note(stays):
    long = as_mstate(stays)
    long["x.1"] = long["x"] * (long["trans"] == 1)
    with pytest.warns(ms.DataWarning, match=r"differ in 'x\.1', which was left out"):
        assert_frame_equal(ms.histories_from_spells(long), ms.histories_from_spells(stays))
    with pytest.raises(ValueError, match=r"differ in 'x\.1'\. Leave that out of covariates="):
        ms.histories_from_spells(long, covariates=["x.1"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to / 7,0,3,1,2 / 7,2,5,2,3", r"overlap, as 'start' is before the last 'stop': 1 \(id 7\)"),
        ("from,to / 7,0,3,1,2 / 7,0,3,1,3", "overlap.*a row for each possible transition"),
        (
            "from,to / 7,0,3,1,2 / 7,3,5,1,3",
            r"'from' is not the state in which the last one ended, by 'to': 1 \(id 7\)",
        ),
        ("from,to / 7,3,2,1,2", r"'stop' is before its 'start': 1 \(id 7\)"),
        ("from,to / 7,,2,1,2", r"no 'start': 1 \(id 7\)"),
        ("from,to / 7,0,,1,", r"no 'stop': 1 \(id 7\).*end of follow-up"),
        ("from,to / 7,0,inf,1,", "column 'stop'.*is not a time"),
        ("from,to / 7,0,1,,2", "column 'from'.*gives no state"),
        ("from,to,status / 7,0,3,1,2,1 / 7,0,3,1,3,1", r"several transitions whose 'status' is 1: 1 \(id 7\)"),
        ("from,to,status / 7,0,3,1,2,2", "column 'status'.*neither 0 nor 1"),
        ("from,to,status / 7,0,3,1,,1", "column 'to'.*gives no state"),
        ("event / 7,0,3,1 / 7,3,4,1", r"by 'event', enter the state that they are in: 1 \(id 7\).*recurs"),
        ("event / 7,0,3,0 / 7,3,4,", "column 'event'.*gives no event"),
        ("event / 7,0,3,negative / 7,4,5,clinical", "gap between stays.*remove her stays after it"),
        ("event,birth / 7,36964,37396,1,18311", "'start', 'stop' look like serial numbers"),
        ("died / 7,0,3,1", "says how each stay ends.*'died'"),
        ("event / 7,01/02/2000,03/04/2001,1", "day first or month first"),
        ("event,birth / 7,2000-01-01,2001-01-01,1,", r"No date of birth.*'birth': 1 \(id 7\)"),
    ],
)
def test_bad_stays_are_refused_by_column_and_subject(text, message):
    with pytest.raises(ValueError, match=message):
        ms.histories_from_spells(table(f"id,start,stop,{text}"))


def test_the_spellings_of_a_state_are_one_unless_codes_part_them():
    stays = table("id,start,stop,from,to / 1,0,1,a,ill / 1,1,2,Ill,A / 2,0,1,a,ill")
    with pytest.warns(ms.DataWarning, match="'Ill', 'A' was read as 'ill', 'a'"):
        assert story(ms.histories_from_spells(stays)) == "1 0 a, 1 1 ill, 1 2 a, 2 0 a, 2 1 ill"
    parted = ms.histories_from_spells(stays, codes={"a": "a", "A": "A", "ill": "ill"})
    assert story(parted) == "1 0 a, 1 1 ill, 1 2 A, 2 0 a, 2 1 ill"


def test_inconsistent_people_may_be_dropped():
    stays = table("id,start,stop,from,to / 7,0,3,1,2 / 7,2,5,2,3 / 8,0,1,1,2 / 9,2,1,1,2")
    assert story(read(stays, {"inconsistent_people": 2}, inconsistent="drop")) == "8 0 1, 8 1 2"


def test_a_status_that_was_not_named_is_missed_aloud():
    stays = pd.DataFrame({"id": range(20), "start": 0, "stop": 1, "from": 1, "to": 2, "died": [0, 1] * 10})
    with pytest.raises(ValueError, match=r"Every stay ends in a transition.*'died'.*event="):
        ms.histories_from_spells(stays)
    assert (ms.histories_from_spells(stays, event="died")["event"] == 2).sum() == 10
    assert (ms.histories_from_spells(stays, event=None)["event"] == 2).sum() == 20


def test_a_screen_is_an_event_and_no_state():
    stays = table(
        "id,start,stop,event,x / 1,50,51,Negative,0 / 1,51,52,0,0 / 1,52,53,negative,1 / 1,53,54,0,2 / "
        "2,50,52,Screen-detected,0"
    )
    histories = ms.histories_from_spells(stays)
    assert story(histories) == (
        "1 50 enrolled, 1 51 negative, 1 52 no_test, 1 53 negative, 1 53 no_test, 1 54 censored, "
        "2 50 enrolled, 2 52 screen_detected"
    )
    assert histories["x"].tolist() == [0, 0, 1, 1, 2, 2, 0, 0]


def test_screening_stays_give_the_likelihood_of_their_visits():
    visits = ms.simulate_cohort(1500, screens=[50, 52], end=55, onset=0.01, progression=0.4, sensitivity=0.8, rng=0)
    before = visits.groupby("id")["time"].shift().fillna(visits["time"])
    stays = visits.assign(start=before).rename(columns={"time": "stop"})
    params = np.array([-4.5, -1.0, 1.0])
    assert screening(ms.histories_from_spells(stays)).loglike(params) == pytest.approx(
        screening(visits).loglike(params)
    )
