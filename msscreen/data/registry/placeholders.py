"""Notice dates that stand for "unknown" or "not yet", and times that cannot be in the unit given."""

import datetime as dt

import numpy as np
import pandas as pd

from msscreen._common import Bools
from msscreen.data.files.dates import day_of
from msscreen.data.registry.report import Report
from msscreen.data.registry.timekeeping import DAYS_IN, DAYS_PER_YEAR, Timekeeping

# Day 0 or 1 of Excel, SQL Server, SAS and Stata, and R; and what clerks type.
_ZEROS = [day_of(date) for date in ("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01")]
_LATER_ZEROS = [day_of(date) for date in ("1911-11-11", "1960-01-01", "1970-01-01")]
_NINES = (999, 9999, 99999)
_TOO_OLD_TO_SCREEN = 100  # years
_HEAP = 5  # times as many people as on any other date
_MANY_DATES = 20
_LATEST_FIRST_SCREEN = 5  # years after entry
_MISSED_CANCERS = 20  # so many that chance cannot explain finding none


def unknown_births(people: pd.DataFrame) -> Bools:
    age = (people["entry"] - people["birth"]) / DAYS_PER_YEAR
    result: Bools = (people["birth"].isin(_ZEROS) & (age > _TOO_OLD_TO_SCREEN)).to_numpy()
    return result


def note_heaps(people: pd.DataFrame, screens: pd.DataFrame, clock: Timekeeping, report: Report) -> None:
    """Point out a value that far too many people share."""
    exact = {role: people[role][people[f"{role}_first"] == people[f"{role}_last"]] for role in ("birth", "entry")}
    columns = {**exact, **{role: people[role] for role in ("diagnosis", "death", "end")}, "screen": screens["date"]}
    for role, days in columns.items():
        counts = days.value_counts()
        if clock.unit is None:
            typical = counts.index.isin([*_ZEROS, *_LATER_ZEROS])
        else:
            written = np.round(counts.index / DAYS_IN[clock.unit], 6)
            typical = np.isin(written, _NINES) | ((written < 0) & (role != "birth"))
        if role == "birth":
            # Everyone in a simulated cohort may have one birthday, but real people are spread out.
            spread = len(counts) > _MANY_DATES
            typical = np.full(len(counts), spread) | (typical & (counts.index == 0))
        if len(counts) and typical[0] and counts.iloc[0] >= max(_HEAP * counts.iloc[1:2].sum(), 3):
            report.notes.append(
                f"{counts.iloc[0]:,} people have the same {role}, {clock.show(counts.index[0])}, which looks like a "
                "placeholder but was taken as it stands. If it means no date, list it in missing_values=."
            )


def note_unit(people: pd.DataFrame, screens: pd.DataFrame, clock: Timekeeping, report: Report) -> None:
    longest = people["stop"][people["kept"]].max()
    if clock.unit != "years" and longest < DAYS_PER_YEAR:
        report.notes.append(f"Nobody is followed for more than {clock.show(longest)}. Check unit=.")
    if screens["date"].min() > _LATEST_FIRST_SCREEN * DAYS_PER_YEAR:
        report.notes.append(
            f"Nobody is screened until {clock.show(screens['date'].min())} after entry. With unit=, every time counts "
            "from the person's entry: it is not an age or a serial date."
        )


def check_follow_up(people: pd.DataFrame, clock: Timekeeping, report: Report) -> None:
    """Time in which no cancer could have been recorded would count as time free of cancer."""
    kept = people[people["kept"]]
    last_stop = kept["stop"].max()
    last_cancer = people["diagnosis"].max()
    fix = "Pass study_end=, the last day on which a cancer would have been recorded."
    today = day_of(dt.date.today().isoformat())
    if clock.unit is None and last_stop > today:
        problem = (
            f"Follow-up runs into the future, as far as {clock.show(last_stop)}, for {(kept['stop'] > today).sum():,} "
            f"people. Nobody is known to be free of cancer until then, so that may be a placeholder. {fix}"
        )
        invented = (kept["cancer"] > today).any() or (kept["entry"] > today).all()
        if last_stop > today + DAYS_PER_YEAR and not invented:
            raise ValueError(problem)
        report.notes.append(problem)
    elif last_stop > last_cancer + DAYS_PER_YEAR:
        after = (kept["stop"] - np.maximum(kept["entry"], last_cancer)).clip(lower=0).sum()
        before = (kept["stop"] - kept["entry"]).sum() - after
        if (kept["event"] == "clinical").sum() * after > _MISSED_CANCERS * before:
            report.notes.append(
                f"Follow-up runs to {clock.show(last_stop)}, but the last diagnosis is at {clock.show(last_cancer)}. "
                f"If cancers were no longer recorded, the sojourn will come out far too long. {fix}"
            )
