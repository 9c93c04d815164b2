"""A row for each person, against worked cases and likelihoods written by hand. All data are simulated or made up."""

import io

import numpy as np
import pandas as pd
import pytest
from builders import multistate, screening
from pandas.testing import assert_frame_equal
from scipy import optimize

import msscreen as ms

ILLNESS_DEATH = {"ill": ("left", "right"), "dead": "exit"}
TRANSITIONS = ["healthy->ill", "healthy->dead", "ill->dead"]
DIED = {"dead": "died"}


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" / ", "\n")))


def story(histories):
    """A star marks a row that was watched up to its time, and an exclamation mark an exact entry."""
    flags = histories.reindex(columns=["seen_throughout", "exact_entry"], fill_value=False).to_numpy()
    marks = ["*" * held + "!" * exact for held, exact in flags.tolist()]
    return ", ".join(f"{row.time:g} {row.event}{mark}" for row, mark in zip(histories.itertuples(), marks, strict=True))


def model_of(histories, **options):
    return multistate(histories, "event ~ 1", transitions=TRANSITIONS, censor=histories.attrs["censor"], **options)


@pytest.fixture(scope="module")
def people():
    """Illness is looked for at visits, but is dated exactly for some and found at death in others."""
    rng = np.random.default_rng(0)
    size = 400
    entry = rng.uniform(0, 3, size)
    leaves = entry + rng.exponential(1 / 0.3, size)
    onset = np.where(rng.random(size) < 2 / 3, leaves, np.inf)
    death = np.where(np.isfinite(onset), onset + rng.exponential(1 / 0.4, size), leaves)
    stop = np.minimum(death, entry + rng.uniform(3, 8, size))
    visits = entry[:, None] + np.arange(5) * rng.uniform(0.7, 1.3, (size, 1))
    visits = np.column_stack([visits, np.where(rng.random(size) < 0.2, stop, np.nan)])
    visits[visits > stop[:, None]] = np.nan
    left = np.where(visits < onset[:, None], visits, -np.inf).max(axis=1)
    right = np.where(visits >= onset[:, None], visits, np.inf).min(axis=1)
    dated = np.isfinite(right) & (rng.random(size) < 0.2)
    limits = {"left": np.where(dated, onset, left), "right": np.where(dated, onset, right)}
    return pd.DataFrame({"entry": entry, **limits, "exit": stop, "died": (stop == death).astype(int)})


def by_hand(params, people):
    """The illness-death likelihood of Joly et al., with constant rates."""
    onset, death, death_if_ill = np.exp(params)
    entry, left, right, stop, died = people[["entry", "left", "right", "exit", "died"]].to_numpy().T
    leaving = onset + death

    def ill_at_exit(time):
        return onset * np.exp(-leaving * (time - entry) - death_if_ill * (stop - time)) * death_if_ill**died

    by = np.minimum(right, stop)
    through_illness = (ill_at_exit(left) - ill_at_exit(by)) / (leaving - death_if_ill)
    never_ill = np.exp(-leaving * (stop - entry)) * death**died * np.isinf(right)
    return np.log(np.where(left == right, ill_at_exit(left), through_illness + never_ill)).sum()


def test_the_default_fit_is_that_of_interval_censored_illness_and_death(people):
    res = model_of(ms.histories_from_events(people, ILLNESS_DEATH, status=DIED)).fit()
    best = optimize.minimize(lambda params: -by_hand(params, people), [-1.5, -2.0, -0.5])
    assert res.llf == pytest.approx(-best.fun, abs=1e-5)
    assert res.params.to_numpy() == pytest.approx(best.x, abs=1e-3)


def test_visits_cannot_be_passed_off_as_exact_times(people):
    with pytest.raises(ValueError, match=r"continuous=True.*'seen_throughout'"):
        model_of(ms.histories_from_events(people, ILLNESS_DEATH, status=DIED), continuous=True)


def test_times_with_a_status_give_events_over_person_time(people):
    ill = np.isfinite(people["right"])
    pairs = people[["entry", "exit", "died"]].assign(ptime=people["right"].where(ill, people["exit"]), pstat=ill)
    histories = ms.histories_from_events(pairs, {"ill": "ptime", "dead": "exit"}, status={"ill": "pstat", **DIED})
    healthy_time = (pairs["ptime"] - pairs["entry"]).sum()
    ill_time = (pairs["exit"] - pairs["ptime"]).sum()
    rates = [ill.sum() / healthy_time, pairs["died"][~ill].sum() / healthy_time, pairs["died"][ill].sum() / ill_time]
    for options in ({}, {"continuous": True}):
        assert np.exp(model_of(histories, **options).fit().params).tolist() == pytest.approx(rates, rel=1e-4)


@pytest.mark.parametrize("written", ["Inf", "", "NA", "status"])
def test_an_open_right_limit_may_be_written_in_any_way(people, written, tmp_path):
    status = dict(DIED)
    ill = np.isfinite(people["right"])
    if written == "status":
        saved = people.assign(right=people["right"].where(ill, people["left"]), dementia=ill.astype(int))
        status["ill"] = "dementia"
    else:
        saved = people.assign(right=people["right"].astype(object).where(ill, written))
    saved.to_csv(tmp_path / "people.csv", index=False)
    histories = ms.histories_from_events(tmp_path / "people.csv", ILLNESS_DEATH, status=status)
    assert_frame_equal(histories, ms.histories_from_events(people, ILLNESS_DEATH, status=DIED))


@pytest.mark.parametrize(
    ("row", "expected", "changes"),
    [
        ("1,2,4,6,1", "1 healthy, 2 healthy, 4 ill, 6 dead!", {}),
        ("1,,4,6,0", "1 healthy, 4 ill, 6 ill", {}),
        ("1,-inf,4,4,1", "1 healthy, 4 ill, 4 dead!", {}),
        ("1,3,3,3,1", "1 healthy, 3 ill*, 3 dead!", {}),
        ("1,2,,6,1", "1 healthy, 2 healthy, 6 dead!", {}),
        ("1,6,,6,1", "1 healthy, 6 healthy, 6 dead!", {}),
        ("1,2,,6,0", "1 healthy, 2 healthy, 6 healthy or ill", {}),
        ("1,,,6,0", "1 healthy, 6 healthy or ill", {}),
        ("1,6,,6,0", "1 healthy, 6 healthy", {}),
        ("3,1,2,6,0", "3 ill, 6 ill", {"events_before_entry": 1}),
        ("3,3,3,6,0", "3 healthy, 3 ill*, 6 ill", {"events_at_entry": 1}),
    ],
)
def test_worked_cases(row, expected, changes, recwarn):
    histories = ms.histories_from_events(table(f"entry,left,right,exit,died / {row}"), ILLNESS_DEATH, status=DIED)
    assert story(histories) == expected
    assert {name: count for name, count in histories.attrs["changes"].items() if count} == changes
    assert len(recwarn) == len(changes)


def test_an_illness_that_was_followed_for_less_time_than_death_is_unknown_after_that():
    people = table("ptime,pstat,exit,died / 2,0,5,1 / 2,0,5,0 / 5,0,5,1")
    histories = ms.histories_from_events(people, {"ill": "ptime", "dead": "exit"}, status={"ill": "pstat", **DIED})
    assert story(histories) == (
        "0 healthy*, 2 healthy*, 5 dead!, 0 healthy*, 2 healthy*, 5 healthy or ill, 0 healthy*, 5 dead*"
    )


def test_competing_causes_share_a_time_and_a_status():
    people = table("t,cause / 2,1 / 3,2 / 4,0")
    status = {"relapse": ("cause", 1), "dead": ("cause", 2)}
    histories = ms.histories_from_events(people, {"relapse": "t", "dead": "t"}, status=status, first_state="well")
    assert story(histories) == "0 well*, 2 relapse*, 0 well*, 3 dead*, 0 well*, 4 well*"
    with pytest.warns(ms.DataWarning, match="column 'cause', 1, 0 were all read as censoring"):
        ms.histories_from_events(people, {"dead": "t"}, status={"dead": ("cause", 2)})


def test_dates_that_are_empty_for_no_event_run_to_the_end_of_follow_up():
    people = table(
        "id,birth,entry,onset,death,end,sex / a,1940-01-01,2000-01-01,2004-01-01,9999-12-31,2008-01-01,F / "
        "b,1940-01-01,2000-01-01,,2004-01-01,,M / c,1940-01-01,2000-01-01,,2012-01-01,2008-01-01,F / "
        "d,1940-01-01,2000-01-01,,1996-01-01,2008-01-01,F"
    )
    with pytest.warns(ms.DataWarning, match=r"(?s)came before entry: 1.*after the end of follow-up ignored: 1"):
        histories = ms.histories_from_events(people, {"ill": "onset", "dead": "death"})
    assert story(histories) == "60 healthy*, 64 ill*, 68 ill*, 60 healthy*, 64 dead*, 60 healthy*, 68 healthy*"
    assert "".join(histories["id"] + histories["sex"]) == "aFaFaFbMbMcFcF"


def test_a_control_arm_goes_into_the_screening_model():
    people = table("entry,left,right,exit,died / 50,52,54,60,1 / 50,53,53,55,0 / 50,56,,56,1 / 50,58,,58,0")
    events = {"clinical": ("left", "right"), "death": "exit"}
    histories = ms.histories_from_events(people, events, status={"death": "died"})
    assert story(histories) == (
        "50 enrolled, 52 no_test, 54 clinical_by, 50 enrolled, 53 clinical, 50 enrolled, 56 no_test, 56 death, "
        "50 enrolled, 58 censored"
    )
    model = screening(histories, initial="healthy", progression=ms.Fixed(0.5), death=ms.Fixed(0.02))
    times = np.array([2, 4, 6, 8])
    undiagnosed = (0.5 * np.exp(-0.1 * times) - 0.1 * np.exp(-0.5 * times)) / 0.4
    density = 0.1 * 0.5 * (np.exp(-0.3) - np.exp(-1.5)) / 0.4
    alive = np.exp(-0.02 * (3 + 6 + 8)) * 0.02
    surfaced = np.diff([0.05 / 0.4 * (np.exp(-0.52 * t) / 0.52 - np.exp(-0.12 * t) / 0.12) for t in times[:2]]).item()
    expected = np.log(surfaced * density * undiagnosed[2] * undiagnosed[3] * alive)
    assert model.loglike([np.log(0.1), 0.0]) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"may have been diagnosed.*1 \(id 3\).*MultiStateModel"):
        ms.histories_from_events(people.replace({"left": {56: 55}}), events, status={"death": "died"})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("7,1,4,3,6,1", r"'left' is after 'right': 1 \(id 7\)"),
        ("7,1,2,8,6,1", r"'ill', by 'left', 'right', comes after 'dead': 1 \(id 7\)"),
        ("7,1,0,3,6,1", r"'left' is before 'entry'.*\(id 7\)"),
        ("7,,2,3,6,1", r"No 'entry': 1 \(id 7\)"),
        ("7,1,2,3,,1", r"'died' gives an event with no 'exit': 1 \(id 7\)"),
        ("7,1,2,3,,0", r"no 'exit' and no end of follow-up: 1 \(id 7\).*end="),
        ("7,1,2,3,6,2", r"column 'died'.*neither 0 nor 1.*\('died', value\)"),
        ("7,1,2,3,6,", "column 'died'.*gives no status"),
        ("7,1,inf,inf,6,1", "column 'left'.*is not a time"),
        ("7,1,2,3,6,1 / 7,1,2,3,6,0", r"Ids with rows that differ: 1 \(7\)"),
    ],
)
def test_bad_rows_are_refused_by_column_and_subject(rows, message):
    with pytest.raises(ValueError, match=message):
        ms.histories_from_events(table(f"id,entry,left,right,exit,died / {rows}"), ILLNESS_DEATH, status=DIED)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": ["left", "right"]}, "events must be a dict"),
        ({"events": {"ill": ("left", "rihgt"), "dead": "exit"}}, "no column 'rihgt'.*Did you mean 'right'"),
        ({"events": {"healthy": "left"}}, "first_state="),
        ({"events": {"dead": ("exit", "died")}, "status": None}, "'exit' is after 'died'.*status="),
        ({"status": {"died": "died"}}, "not among the events"),
        ({"status": None}, "Everybody has the event 'dead'.*It may be 'died'"),
        ({"birth": "entry"}, "the times are numbers"),
    ],
)
def test_bad_arguments_are_refused(people, options, message):
    with pytest.raises(ValueError, match=message):
        ms.histories_from_events(people, **{"events": ILLNESS_DEATH, "status": DIED, **options})


def test_ages_need_a_time_of_entry(people):
    ages = (people[["left", "right", "exit"]] + 65).assign(died=people["died"])
    with pytest.raises(ValueError, match=r"people entered late.*entry=None"):
        ms.histories_from_events(ages, ILLNESS_DEATH, status=DIED)
    assert ms.histories_from_events(ages, ILLNESS_DEATH, status=DIED, entry=None)["time"].min() == 0
