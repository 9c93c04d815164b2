"""Decide where each person's history starts and stops, and which screens lie within it.

Dates are days, and NaN is "never". A comparison with NaN is false, which the rules below rely on.
"""

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats
from msscreen.data.files.dates import to_days
from msscreen.data.registry.report import Report

DAYS_PER_YEAR = 365.25
_OLDEST = 125


def settle_outcomes(people: pd.DataFrame, screens: pd.DataFrame, detection_days: int, known: set[str]) -> pd.DataFrame:
    """Add `entry`, and `cancer`: the day of a clinical diagnosis, or of the screen that found the cancer.

    `screens.person` is a position in `people`. `known` holds the roles for which the user has a column.
    """
    diagnosis = people["diagnosis"].to_numpy()[screens["person"]]
    in_window = (screens["date"] <= diagnosis) & (diagnosis - screens["date"] <= detection_days)
    finder = _per_person(people, screens[in_window & screens["positive"]], "max")
    if "mode" in known:
        detected = (people["mode"] == "screen_detected").to_numpy()
        if "result" not in known:
            finder = _per_person(people, screens[in_window], "max")
    else:
        detected = ~np.isnan(finder)
    return people.assign(
        entry=people["entry"] if "entry" in known else _per_person(people, screens, "min"),
        detected=detected,
        unlinked=detected & np.isnan(finder),
        cancer=np.where(detected & ~np.isnan(finder), finder, people["diagnosis"]),
    )


def find_inconsistent(
    people: pd.DataFrame, screens: pd.DataFrame, detection_days: int, known: set[str], report: Report
) -> Bools:
    """The people whose records cannot all be true, or lack something that their history needs."""
    first_screen, last_screen = _per_person(people, screens, "min"), _per_person(people, screens, "max")
    dates = people[["entry", "diagnosis", "death", "end"]].assign(first=first_screen, last=last_screen)
    last_seen = np.fmax(last_screen, people[["cancer", "death", "end"]].min(axis=1))
    diagnosed = people["diagnosis"].notna()
    entered = people["entry"].notna()
    # Nothing else about a cancer matters once it falls outside follow-up.
    followed = (people["diagnosis"] >= people["entry"]) & ~(people["diagnosis"] - detection_days > people["end"])
    a_screen = "positive screen" if "result" in known else "screen"
    correct = "Correct the dates."
    rules = [
        (people["birth"].isna() & ("birth" in known), "No date of birth", "Fill it in."),
        (~entered & ("entry" in known), "No date of entry", "Fill it in, or pass entry=None to start at a screen."),
        (dates.min(axis=1) < people["birth"], "A date before birth", correct),
        (last_seen - people["birth"] > _OLDEST * DAYS_PER_YEAR, f"An age over {_OLDEST}", correct),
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
    ]
    for broken, problem, fix in rules:
        report.fault(people["id"][broken], problem, fix)
    inconsistent: Bools = np.any([broken for broken, _, _ in rules], axis=0)
    return inconsistent


def close_histories(people: pd.DataFrame, keep: Bools, exclude_months: int, report: Report) -> pd.DataFrame:
    """Add the day (`stop`) and `event` that end each history, and `kept`."""
    entry, cancer, death, end = (people[name].to_numpy() for name in ("entry", "cancer", "death", "end"))
    detected = people["detected"].to_numpy()
    exclusions = {
        # A cancer found by the screen at entry counts; symptoms on that day were there before it.
        "cancers_before_entry": (cancer < entry) | ((cancer == entry) & ~detected),
        "never_entered": np.isnan(entry) | (np.fmin(death, end) < entry),
        "early_cancers": (cancer < _months_later(entry, exclude_months)) & ~(cancer > end),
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
    return people.assign(kept=keep, stop=stop, event=endings[first_to_apply], by_cancer=by_cancer)


def screens_within(people: pd.DataFrame, screens: pd.DataFrame, report: Report) -> pd.DataFrame:
    """The screens of kept people between entry and the end of the history, with `found` on those that end it."""
    screens = screens[people["kept"].to_numpy()[screens["person"]]]
    entry, stop, by_cancer, detected = (
        people[name].to_numpy()[screens["person"]] for name in ("entry", "stop", "by_cancer", "detected")
    )
    date = screens["date"].to_numpy()
    found = by_cancer & detected & (date == stop)
    # An examination on the day of a clinical diagnosis is part of that diagnosis, not a screen that missed it.
    outside = {
        "screens_before_entry": date < entry,
        "screens_after_diagnosis": by_cancer & (date >= stop) & ~found,
        "screens_after_end": ~by_cancer & (date > stop),
    }
    for change, rows in outside.items():
        report.count(change, rows)
    screens = screens.assign(found=found)[~np.any(list(outside.values()), axis=0)]
    report.count("positive_screens_without_cancer", screens["positive"] & ~screens["found"])
    return screens


def _per_person(people: pd.DataFrame, screens: pd.DataFrame, extreme: str) -> Floats:
    """The date of each person's first ("min") or last ("max") screen among these."""
    dates: Floats = screens.groupby("person")["date"].agg(extreme).reindex(range(len(people))).to_numpy(dtype=float)
    return dates


def _months_later(days: Floats, months: int) -> Floats:
    return to_days(pd.DatetimeIndex(days.astype("datetime64[D]")) + pd.DateOffset(months=months))
