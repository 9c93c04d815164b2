"""Choose a day for each date of which only the month or the year is known.

It is the middle, unless the person's other dates rule part of the span out: nobody is screened after death.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen.data.files.dates import whole_periods
from msscreen.data.registry.entries import per_person
from msscreen.data.registry.inputs import DATES
from msscreen.data.registry.report import Report

_LONGEST_MONTH = 31
_NO_COINCIDENCE = 6  # different dates, all on one day of the month


def place_dates(people: pd.DataFrame, screens: pd.DataFrame, report: Report) -> tuple[pd.DataFrame, pd.DataFrame]:
    people = _months_in_disguise(people, screens, report)
    spans = {role: (people[f"{role}_first"].to_numpy(), people[f"{role}_last"].to_numpy()) for role in DATES}
    of_screens = screens["first"].to_numpy(), screens["last"].to_numpy()
    lengths = np.concatenate([last - first for first, last in (*spans.values(), of_screens)])
    report.count("month_only_dates", (lengths > 0) & (lengths < _LONGEST_MONTH))
    report.count("year_only_dates", lengths >= _LONGEST_MONTH)
    if not (lengths > 0).any():
        return people, screens

    person = screens["person"].to_numpy()
    endings = [spans[role][1] for role in ("diagnosis", "death", "end")]
    first_screen = per_person(people, screens[screens["last"] >= spans["entry"][0][person]], "min", "last")
    entry = _middle(*spans["entry"], [], [first_screen, *endings])
    screens = screens.assign(date=_middle(*of_screens, [entry[person]], [each[person] for each in endings]))

    def last_screen(role: str) -> Floats:
        return per_person(people, screens[screens["date"] <= spans[role][1][person]], "max")

    # A screen in the month of a diagnosis came before it.
    day_after = [np.minimum(each + 1, spans["diagnosis"][1]) for each in (entry, last_screen("diagnosis"))]
    diagnosis = _middle(*spans["diagnosis"], day_after, endings[1:])
    death = _middle(*spans["death"], [entry, last_screen("death"), diagnosis], endings[2:])
    end = _middle(*spans["end"], [entry, last_screen("end"), diagnosis, death], [])
    return people.assign(entry=entry, diagnosis=diagnosis, death=death, end=end), screens


def _middle(first: Floats, last: Floats, not_before: Iterable[Floats], not_after: Iterable[Floats]) -> Floats:
    """Only a bound that falls within a span narrows it."""
    for bound in not_before:
        first = np.where((bound > first) & (bound <= last), bound, first)
    for bound in not_after:
        last = np.where((bound >= first) & (bound < last), bound, last)
    return first + (last - first) // 2


def _months_in_disguise(people: pd.DataFrame, screens: pd.DataFrame, report: Report) -> pd.DataFrame:
    """Software fills in a missing day as the 1st or the 15th, which would put a diagnosis before its screen."""
    diagnosis = people["diagnosis"].to_numpy()
    if (people["diagnosis_last"] > people["diagnosis_first"]).any() or people["diagnosis"].nunique() < _NO_COINCIDENCE:
        return people
    first, last = whole_periods(diagnosis, np.timedelta64(1, "M"))
    dates = screens["date"].unique()
    screen_days = set(dates - whole_periods(dates, np.timedelta64(1, "M"))[0] + 1)
    days = set((diagnosis - first + 1)[~np.isnan(diagnosis)])
    if days not in ({1}, {15}) or screen_days <= days:
        return people
    report.notes.append(f"Every diagnosis is on day {days.pop():.0f} of its month, so only the month was believed.")
    return people.assign(diagnosis_first=first, diagnosis_last=last)
