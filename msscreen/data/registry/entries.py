"""Rows of people, cancers or screens: how they are matched, and the report of what was done to them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.data.files.cells import Table
from msscreen.exceptions import DataWarning, warn

# In the histories' ``attrs``: the share of people who had a screen shortly before their first row.
SCREENED_BEFORE = "screened_before"

NO_ACCIDENT = 20  # people or events, from which a pattern is not chance

_CHANGES = {
    "duplicate_people": "repeats of a person's row counted once",
    "duplicate_screens": "duplicate screens dropped",
    "inconsistent_people": "people dropped for inconsistent records",
    "screens_of_unknown_people": "screens dropped for an id that is not among the people",
    "cancers_of_unknown_people": "cancers dropped for an id that is not among the people",
    "later_cancers": "cancers after a person's first ignored",
    "whole_year_ages": "ages at entry in whole years, to which half a year was added",
    "month_only_dates": "dates known only to the month, put at its middle",
    "year_only_dates": "dates known only to the year or a part of it, put at its middle",
    "never_entered": "people dropped who have no screen or entry date within their follow-up",
    "cancers_before_entry": "people dropped for a cancer before entry",
    "early_cancers": "people dropped for a cancer in the excluded first months",
    "screens_not_done": "screens dropped whose result is no_test",
    "screens_before_entry": "screens before entry, or in the excluded first months, dropped",
    "screens_after_diagnosis": "screens after diagnosis, or after the screen that led to it, dropped",
    "screens_after_end": "screens after the end of follow-up dropped",
    "examinations_merged": "recalls and work-up merged into the screen that began their episode",
    "further_tests": "further tests at a screen given rows of their own, at the same time",
    "diagnoses_moved_to_screen": "diagnoses moved back to the screen that found them",
    "diagnoses_after_end": "diagnoses after the end of follow-up ignored",
    "deaths_after_end": "deaths after the end of follow-up ignored",
    "positive_screens_without_cancer": "positive screens that led to no screen-detected cancer written as negative",
    "unknown_stages": "diagnoses whose stage is unknown",
    "exposures_of_unknown_people": "exposures dropped for an id that is not among the people",
    "exposures_of_no_length": "exposures dropped that stop when they start",
    "exposures_outside_follow_up": "exposures wholly outside follow-up ignored",
    "exposures_merged": "exposures merged with one that they overlap or continue",
    "next_day_starts": "stays or exposures that start the day after the last one stopped, taken to follow on",
    "duplicate_stays": "duplicate rows of stays dropped",
    "stays_of_no_length": "stays of no length kept, with any transition that ends them",
    "gaps_left_out": "gaps between stays left out, with a new history after each",
    "ended_before_entry": "people dropped whose last event came before entry",
    "events_before_entry": "events before entry, which only set the state at entry",
    "events_at_entry": "events at the very time of entry kept as events",
    "events_after_end": "events after the end of follow-up ignored",
}
# Only a registry with removals, or with causes of death, has these counts.
_FURTHER_CHANGES = {
    "removals_before_entry": "removals before entry, or in the excluded first months, dropped as if there were none",
    "removals_with_cancer": "removals dropped in the episode that found a cancer",
    "removals_after_end": "removals after diagnosis or the end of follow-up dropped",
    "lesser_precursors": "precursors dropped for a more advanced one in their episode",
    "unknown_precursors": "removals whose precursor is unknown",
    "ends_at_diagnosis": "patients followed to study_end, since their own end only repeats the diagnosis",
    "patients_not_followed": "patients censored on the day of diagnosis, where their follow-up ends",
    "deaths_on_day_of_diagnosis": "cancer deaths on the day of diagnosis put half a day later",
    "unknown_causes": "deaths with no diagnosis and no known cause written as death",
}


@dataclass(frozen=True)
class Entries:
    """Rows of people, cancers or screens.

    The facts have fixed column names, and dates as days. Their index is a position among the covariates.
    """

    facts: pd.DataFrame
    covariates: pd.DataFrame

    def covariates_of(self, rows: Bools) -> pd.DataFrame:
        return self.covariates.iloc[self.facts.index[rows]]


def repeated_rows(entries: Entries, key: list[str]) -> tuple[Bools, Bools]:
    """Which rows copy an earlier one, and which share an earlier one's key but differ from it."""
    facts = entries.facts.reset_index(drop=True)
    duplicates = np.zeros(len(facts), dtype=bool)
    shared = facts.duplicated(key, keep=False).to_numpy()
    if not shared.any():
        return duplicates, duplicates
    covariates = entries.covariates_of(shared).set_axis(facts.index[shared])
    duplicates[shared] = pd.concat([facts[shared], covariates], axis=1, ignore_index=True).duplicated().to_numpy()
    return duplicates, facts.duplicated(key).to_numpy() & ~duplicates


def varies(frame: pd.DataFrame, groups: Ints, *, dropna: bool = False) -> pd.DataFrame:
    """Whether each column has several values in each group."""
    return frame.groupby(groups).nunique(dropna=dropna) > 1


def per_person(people: pd.DataFrame, screens: pd.DataFrame, extreme: str, column: str = "date") -> Floats:
    """The date of each person's first ("min") or last ("max") screen among these."""
    dates: Floats = screens.groupby("person")[column].agg(extreme).reindex(range(len(people))).to_numpy(dtype=float)
    return dates


def at_screens(people: pd.DataFrame, screens: pd.DataFrame, column: str) -> NDArray[Any]:
    """A column of the people, with one entry for each screen."""
    values: NDArray[Any] = people[column].to_numpy()[screens["person"]]
    return values


def locate_people(people_ids: pd.Series, ids: pd.Series, whose: str) -> Ints:
    """The position of each of these ids among the people, or -1."""
    if people_ids.dtype != ids.dtype:
        people_ids = people_ids.astype(str)
        ids = ids.astype(str)
    places: Ints = pd.Index(people_ids).get_indexer(ids)
    strangers = ids[places < 0].drop_duplicates()
    if len(strangers):
        padded = strangers.astype(str).str.lstrip("0").isin(people_ids.astype(str).str.lstrip("0"))
        if padded.any():
            raise ValueError(
                f"The {whose}' ids {listing(strangers[padded])} match people only if leading zeros are ignored. "
                "Write the ids alike in both tables, as text."
            )
    return places


def joined(ours: pd.DataFrame, theirs: pd.DataFrame, ids: pd.Series, whose: str) -> pd.DataFrame:
    """The people's covariates beside those of another table. A column that both have must agree."""
    shared = [name for name in theirs if name in ours]
    for name in shared:
        own = ours[name].astype(object).where(ours[name].notna(), None).to_numpy()
        other = theirs[name].astype(object).where(theirs[name].notna(), None).to_numpy()
        differs = theirs[name].notna().to_numpy() & (own != other)
        if differs.any():
            raise ValueError(
                f"Both the people and the {whose} have a column {name!r}, and they differ for id "
                f"{listing(pd.unique(ids[differs]))}. Rename one of them, or leave both out of covariates=."
            )
    return pd.concat([ours, theirs.drop(columns=shared)], axis=1)


@dataclass
class Report:
    """What was changed in a registry's records, and which of them are inconsistent."""

    drop_inconsistent: bool
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_CHANGES, 0))
    faults: list[str] = field(default_factory=list)
    faulty: list[int] = field(default_factory=list)  # positions among the people
    notes: list[str] = field(default_factory=list)

    def count(self, change: str, rows: Bools | pd.Series) -> None:
        self.counts[change] = self.counts.get(change, 0) + int(np.sum(rows))

    def doubt(self, problem: str, *, certain: bool) -> None:
        """Note what looks like a slip; or refuse it, if it is ``certain`` and would bias a fit."""
        if certain:
            raise ValueError(problem)
        self.notes.append(problem)

    def fault(self, ids: pd.Series, problem: str, fix: str) -> None:
        """Note records that contradict themselves."""
        ids = ids.drop_duplicates()
        if len(ids):
            self.faults.append(f"{problem}: {len(ids):,} (id {listing(ids)}). {fix}")

    def fault_people(self, people: pd.DataFrame, positions: Ints | pd.Series, problem: str, fix: str) -> None:
        """Note a fault in the people at these positions, who are dropped if that is allowed."""
        self.fault(people["id"].iloc[positions], problem, fix)
        self.faulty.extend(positions.tolist())

    def stop_on_faults(self) -> None:
        """Raise one error that names every kind of fault, as a run on a national registry is slow to repeat."""
        if self.faults and not self.drop_inconsistent:
            raise ValueError(
                "Some people's records are inconsistent.\n"
                + "".join(f"- {fault}\n" for fault in self.faults)
                + "Correct the records above, and delete any row of totals or notes. Or pass inconsistent='drop' to "
                "leave these people out, which biases the rates if they are mostly cases."
            )

    def lines(self) -> list[str]:
        """A line for each change that was made, each fault and each note."""
        wording = _CHANGES | _FURTHER_CHANGES
        changes = [f"{wording[change]}: {count:,}" for change, count in self.counts.items() if count]
        return changes + self.faults + self.notes

    def stop_if_nobody(self, kept: Bools | pd.Series) -> None:
        if not kept.any():
            raise ValueError(
                "Nobody is left. Check the columns and dates, given these counts: " + "; ".join(self.lines())
            )

    def announce(self, tables: Iterable[Table]) -> None:
        """Give one warning of all this, and of what was noted in reading the tables."""
        notes = dict.fromkeys(note for table in tables for note in table.notes)
        if lines := [*self.lines(), *notes]:
            warn("In building the histories:" + "".join(f"\n- {line}" for line in lines), DataWarning)
