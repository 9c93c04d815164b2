"""Decide where each person's history starts and stops and which screens lie within it, and write its rows.

Dates are days, and NaN is "never". A comparison with NaN is false, which the rules below rely on.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.data.files.covariates import with_stages
from msscreen.data.registry.entries import NO_ACCIDENT, Entries, Report, at_screens, joined, per_person
from msscreen.data.registry.exposures import Exposures
from msscreen.data.registry.removals import UNNAMED, with_precursors, with_removals
from msscreen.data.registry.timekeeping import DAYS_PER_YEAR, OLDEST, unknown_births

_NO_SCREEN = -1
_MANY_MISSES = 0.1  # of the screen-detected cancers
_RECENT = 3 * DAYS_PER_YEAR  # for this long, a screen leaves fewer cancers behind it than there would have been


def settle_entry(people: pd.DataFrame, screens: pd.DataFrame, known: set[str], report: Report) -> pd.DataFrame:
    """Fill in `entry`, and `birth` from the age at entry.

    `screens.person` is a position in `people`. `known` holds the roles for which the user has a column, and the
    options that she gave.
    """
    if "entry" not in known:
        people = people.assign(entry=per_person(people, screens, "min"))
    ages = people["entry_age"]
    if ages.isna().all():
        return people
    if (ages.dropna() % 1 == 0).all():
        report.count("whole_year_ages", ages.notna())
        ages = ages + 0.5
    return people.assign(birth=people["entry"] - ages * DAYS_PER_YEAR)


def settle_outcomes(people: pd.DataFrame, screens: pd.DataFrame, detection_days: int, known: set[str]) -> pd.DataFrame:
    """Add `cancer`: the day of a clinical diagnosis, or of the episode whose examination (`finder`) found it."""
    in_window = _wait(people, screens) <= detection_days
    if "result" in known:
        in_window &= screens["positive"]
    finders = screens[in_window]
    episode = per_person(people, finders, "max", "episode")
    detected = (people["mode"] == "screen_detected").to_numpy() if "mode" in known else ~np.isnan(episode)
    return people.assign(
        detected=detected,
        unlinked=detected & np.isnan(episode),
        finder=per_person(people, finders, "max"),
        cancer=np.where(detected & ~np.isnan(episode), episode, people["diagnosis"]),
    )


def _wait(people: pd.DataFrame, screens: pd.DataFrame) -> pd.Series:
    """The fewest days there can have been from each screen to the diagnosis; NaN if none came after it."""
    diagnosis = at_screens(people, screens, "diagnosis")
    earliest = at_screens(people, screens, "diagnosis_first")
    return (earliest - screens["last"]).where(screens["date"] <= diagnosis)


def check_near_misses(
    people: pd.DataFrame, screens: pd.DataFrame, detection_days: int, known: set[str], report: Report
) -> None:
    """Point out positive screens that are written as misses, though they may well have led to the diagnosis.

    Where there are far more than false positives explain, a window that the user did not choose is refused.
    """
    wait = _wait(people, screens)
    person = screens["person"].to_numpy()
    event = at_screens(people, screens, "event")
    stop = at_screens(people, screens, "stop")
    kept = at_screens(people, screens, "kept")
    positive = screens["positive"].to_numpy()
    detected = (people["kept"] & (people["event"] == "screen_detected")).sum()

    def beyond_chance(rows: pd.Series) -> bool:
        hits, among = (len(np.unique(person[each])) for each in (rows & positive, rows))
        rate = pd.Series(positive).groupby(screens["number"].to_numpy()).any().mean()
        return bool(hits >= max(NO_ACCIDENT, _MANY_MISSES * detected) and stats.binom.sf(hits - 1, among, rate) < 1e-6)

    latest = screens["episode"] == per_person(people, screens[wait.notna()], "max", "episode")[person]
    last_before = kept & latest & (event == "clinical") & (wait <= max(2 * detection_days, DAYS_PER_YEAR))
    late = last_before & positive
    if late.any() and "mode" not in known:
        waits = wait[late].groupby(person[late]).min()
        report.doubt(
            f"Cancers written as clinical whose last screen was positive, but just outside the {detection_days} days "
            f"up to diagnosis: {len(waits):,} (id {listing(people['id'].iloc[waits.index])}). If those screens found "
            f"them, pass detection_days={np.ceil(waits.max()):.0f}; if not, detection_days={detection_days}.",
            certain="detection_days" not in known and beyond_chance(last_before & (wait > detection_days)),
        )
    earlier = kept & (event == "screen_detected") & (screens["episode"] < stop) & (wait <= detection_days)
    if (earlier & positive).any():
        ids = people["id"].iloc[np.unique(person[earlier & positive])]
        report.doubt(
            f"Cancers with two positive screens in the {detection_days} days up to diagnosis, the first written as a "
            f"miss: {len(ids):,} (id {listing(ids)}). If the second was work-up, raise episode_days=; if it was a "
            "screen of its own, state the episode_days= that you mean.",
            certain="episode_days" not in known and beyond_chance(earlier),
        )


def find_inconsistent(
    people: pd.DataFrame, screens: pd.DataFrame, detection_days: int, known: set[str], report: Report
) -> None:
    """Report the people whose records cannot all be true, or lack something that their history needs."""
    first_screen = per_person(people, screens, "min")
    last_screen = per_person(people, screens, "max")
    dates = people[["entry", "diagnosis", "death", "end"]].assign(first=first_screen, last=last_screen)
    last_seen = np.fmax(last_screen, people[["cancer", "death", "end"]].min(axis=1))
    diagnosed = people["diagnosis"].notna()
    entered = people["entry"].notna()
    # Nothing else about a cancer matters once it falls outside follow-up.
    followed = (people["diagnosis"] >= people["entry"]) & ~(people["diagnosis"] - detection_days > people["end"])
    a_screen = "positive screen" if "result" in known else "screen"
    correct = "Correct the dates."
    credited = screens[screens["own_row"] & (screens["sole"] | screens["flagged"])]
    credited = credited[credited["episode"] == at_screens(people, credited, "cancer")]
    rules = [
        (people["birth"].isna() & ("birth" in known), "No date of birth", "Fill it in."),
        (people["entry_age"].isna() & ("entry_age" in known), "No age at entry", "Fill it in."),
        (unknown_births(people), "A placeholder, such as 1900-01-01, for the date of birth", "Fill in the real one."),
        (~entered & ("entry" in known), "No date of entry", "Fill it in."),
        (dates.min(axis=1) < people["birth"], "A date before birth", correct),
        (last_seen - people["birth"] > OLDEST * DAYS_PER_YEAR, f"An age over {OLDEST}", correct),
        (last_screen > people["death"], "A screen after death", correct),
        (people["cancer"] > people["death"], "A diagnosis after death", correct),
        (
            entered & ~diagnosed & people["death"].isna() & people["end"].isna(),
            "No diagnosis, death or end of follow-up",
            "Fill in the end, or pass study_end=, the last day on which a cancer would have been recorded.",
        ),
        (
            followed & people["mode"].isna() & ("mode" in known),
            "A diagnosis with no mode of detection",
            "Fill it in, or pass mode=None to infer every mode from the screens' results.",
        ),
        (
            ~diagnosed & people["mode"].notna(),
            "A mode of detection with no date of diagnosis",
            "Fill in the date, or leave the mode empty for people with no cancer.",
        ),
        (
            followed & people["unlinked"],
            f"A screen-detected cancer with no {a_screen} in the {detection_days} days up to its diagnosis",
            "Add the screen, correct the mode, or raise detection_days=.",
        ),
        (
            followed & people["detected"] & ~people["unlinked"] & np.isnan(per_person(people, credited, "max")),
            "A cancer found at a screen of several tests, with none of them known to be positive",
            "Give each test's result, with result=.",
        ),
    ]
    for broken, problem, fix in rules:
        report.fault_people(people, np.flatnonzero(broken), problem, fix)


def close_histories(people: pd.DataFrame, start: Floats, report: Report) -> pd.DataFrame:
    """Add the day on which each history starts, the day (`stop`) and `event` that end it, and `kept`.

    The `start` is entry, or the end of any excluded months: no cancer could have been recorded in those.
    """
    entry = people["entry"].to_numpy()
    cancer = people["cancer"].to_numpy()
    death = people["death"].to_numpy()
    end = people["end"].to_numpy()
    detected = people["detected"].to_numpy()
    keep = ~np.isin(np.arange(len(people)), report.faulty)
    report.count("inconsistent_people", ~keep)

    def diagnosed_by(day: Floats) -> Bools:
        """A cancer found by a screen on that day is new; symptoms on that day were there before it."""
        return np.asarray((cancer < day) | ((cancer == day) & ~detected))

    exclusions = {
        "cancers_before_entry": diagnosed_by(entry),
        "early_cancers": diagnosed_by(start) & ~(cancer > end),
        "never_entered": np.isnan(entry) | (np.fmin(death, end) < start),
    }
    for change, excluded in exclusions.items():
        report.count(change, keep & excluded)
        keep = keep & ~excluded

    stop = np.fmin(np.fmin(cancer, death), end)
    by_cancer = cancer == stop
    by_death = (death == stop) & ~by_cancer
    report.count("diagnoses_moved_to_screen", keep & by_cancer & (cancer < people["diagnosis"]))
    report.count("diagnoses_after_end", keep & (cancer > stop))
    report.count("deaths_after_end", keep & ~by_cancer & (death > stop))
    endings = np.array(["screen_detected", "clinical", "death", "censored"], dtype=object)
    first_to_apply = np.argmax([by_cancer & detected, by_cancer, by_death, np.ones_like(keep)], axis=0)
    people = people.assign(last_seen=np.nan, fate=None)  # only causes of death call for a row after the diagnosis
    return people.assign(kept=keep, start=start, stop=stop, event=endings[first_to_apply], by_cancer=by_cancer)


def screens_within(people: pd.DataFrame, exams: pd.DataFrame, report: Report) -> pd.DataFrame:
    """The rows of kept people's screens within their histories, with `found` on those that end one, and `removed`."""
    screens = exams[at_screens(people, exams, "kept")]
    early = screens["episode"].to_numpy() < at_screens(people, screens, "start")
    stop = at_screens(people, screens, "stop")
    by_cancer = at_screens(people, screens, "by_cancer")
    detected = at_screens(people, screens, "detected")
    finder = at_screens(people, screens, "finder")
    diagnosis = at_screens(people, screens, "diagnosis")
    date = screens["date"].to_numpy()
    own_row = screens["own_row"].to_numpy()
    finding = by_cancer & detected & (screens["episode"].to_numpy() == stop)
    found = finding & own_row & (screens["sole"] | screens["flagged"]).to_numpy()
    # An examination on the day of a clinical diagnosis is part of that diagnosis, not a screen that missed it.
    too_late = np.where(finding, date > np.where(own_row, diagnosis, finder), date >= stop)
    outside = {
        "screens_before_entry": early,
        "screens_after_diagnosis": by_cancer & too_late & ~found & ~early,
        "screens_after_end": ~by_cancer & (date > stop) & ~early,
    }
    for change, rows in outside.items():
        report.count(change, rows)
    within = ~np.any(list(outside.values()), axis=0)
    report.count("examinations_merged", within & ~own_row)
    screens = with_removals(people, exams, screens.assign(found=found)[within & own_row], report)
    report.count("further_tests", screens["number"].duplicated())
    report.count("positive_screens_without_cancer", screens["flagged"] & ~screens["found"] & ~screens["removed"])
    return screens


def share_screened_before(people: pd.DataFrame, screens: pd.DataFrame) -> float:
    """The share of kept people with a recent screen that their history does not show."""
    earlier = screens[screens["episode"] < at_screens(people, screens, "start")]
    recent = people["start"] - per_person(people, earlier, "max") < _RECENT
    return float(recent[people["kept"]].mean())


def last_excluded_screen(people: pd.DataFrame, screens: pd.DataFrame) -> Ints:
    """The index of each person's last screen in the excluded months, if she had one."""
    entry = at_screens(people, screens, "entry")
    start = at_screens(people, screens, "start")
    excluded = screens[screens["own_row"] & screens["episode"].between(entry, start, inclusive="left")]
    last = excluded.drop_duplicates("person", keep="last")
    index = np.full(len(people), _NO_SCREEN)
    index[last["person"]] = last.index
    return index


def write_rows(
    people: Entries,
    screens: Entries,
    exposures: Exposures,
    opening: Ints,
    time_scale: str,
    stage: str | None,
    precursors: Sequence[Any],
) -> pd.DataFrame:
    """The long table: an `enrolled` row unless a screen falls on the start, the screens, and the row that ends it.

    `opening` is the screen, if any, whose covariates each person's `enrolled` row has. A `no_test` row marks each
    other day on which an exposure starts or stops. With causes of death, one more row follows each diagnosis.
    """
    facts = people.facts
    visits = screens.facts.sort_index().sort_values(["found", "removed"], kind="stable")
    start = facts["start"].to_numpy()
    kept = facts["kept"].to_numpy()
    screened = visits["person"].to_numpy()
    screen_dates = visits["episode"].to_numpy()
    unscreened_at_start = kept.copy()
    unscreened_at_start[screened[screen_dates == start[screened]]] = False
    opened = np.flatnonzero(unscreened_at_start)
    closed = np.flatnonzero(kept & (facts["event"] != "screen_detected").to_numpy())
    stop = facts["stop"].to_numpy()
    exposed, change_dates = exposures.changes(facts, screened, screen_dates)
    followed = np.flatnonzero(facts["last_seen"].notna())

    person = np.concatenate([opened, screened, exposed, closed, followed])
    day = np.concatenate([start[opened], screen_dates, change_dates, stop[closed], facts["last_seen"].iloc[followed]])
    outcome = np.select([visits["found"], visits["removed"]], [2, 1], 0)
    results = np.array(["negative", "removed", "screen_detected"], dtype=object)[outcome]
    enrolments = np.array(["enrolled"], dtype=object).repeat(len(opened))
    changes = np.array(["no_test"], dtype=object).repeat(len(exposed))
    endings = facts["event"].to_numpy(dtype=object)[closed]
    fates = facts["fate"].to_numpy(dtype=object)[followed]
    event = np.concatenate([enrolments, results, changes, endings, fates])
    untested = np.full(len(exposed) + len(closed) + len(followed), _NO_SCREEN)
    screen_row = np.concatenate([opening[opened], visits.index, untested])
    # The sort is stable, so the rows of one day stay in the order in which they were joined.
    order = np.lexsort((day, person))
    person = person[order]
    day = day[order]
    event = event[order]
    screen_row = screen_row[order]
    # Rows that are no test repeat the last screen's covariates, which hold until the next.
    has_own = (screen_row != _NO_SCREEN) | (np.diff(person, prepend=-1) != 0)
    screen_row = screen_row[np.maximum.accumulate(np.where(has_own, np.arange(len(person)), 0))]

    origin = facts["birth" if time_scale == "age" else "entry"].to_numpy()
    core = {"id": facts["id"].to_numpy()[person], "time": (day - origin[person]) / DAYS_PER_YEAR, "event": event}
    personal = people.covariates.iloc[facts.index[person]].reset_index(drop=True)
    per_screen = screens.covariates.reindex(screen_row).reset_index(drop=True)
    histories = pd.concat([pd.DataFrame(core), joined(personal, per_screen, core["id"], "screens")], axis=1)
    if time_scale == "since_entry" and facts["birth"].notna().any() and "entry_age" not in histories:
        histories["entry_age"] = ((facts["entry"] - facts["birth"]) / DAYS_PER_YEAR).to_numpy()[person]
    histories = exposures.added_to(histories, person, day)
    if stage is None and not precursors:
        return histories
    stages = pd.Series(np.nan, index=histories.index)
    if stage is not None:
        stages = facts["stage"].iloc[person].where(np.isin(event, ["screen_detected", "clinical"]))
    if precursors:
        places = visits["precursor"].reindex(screen_row, fill_value=UNNAMED).to_numpy()
        stages = with_precursors(stages, np.where(event == "removed", places, UNNAMED), precursors)
    return with_stages(histories, stage or "stage", stages)
