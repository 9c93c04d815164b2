"""Rows of people, cancers or screens, and how they are matched."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, listing


@dataclass(frozen=True)
class Entries:
    """The facts have fixed column names, and dates as days. Their index is a position among the covariates."""

    facts: pd.DataFrame
    covariates: pd.DataFrame

    def covariates_of(self, rows: Bools) -> pd.DataFrame:
        return self.covariates.iloc[self.facts.index[rows]]


def repeated_rows(entries: Entries, key: list[str]) -> tuple[Bools, Bools]:
    """Which rows copy an earlier one, and which share an earlier one's key but differ from it."""
    facts = entries.facts.reset_index(drop=True)
    copies = np.zeros(len(facts), dtype=bool)
    shared = facts.duplicated(key, keep=False).to_numpy()
    if not shared.any():
        return copies, copies
    covariates = entries.covariates_of(shared).set_axis(facts.index[shared])
    copies[shared] = pd.concat([facts[shared], covariates], axis=1, ignore_index=True).duplicated().to_numpy()
    return copies, facts.duplicated(key).to_numpy() & ~copies


def varies(frame: pd.DataFrame, groups: Ints, *, dropna: bool = False) -> pd.DataFrame:
    """Whether each column has several values in each group."""
    return frame.groupby(groups).nunique(dropna=dropna) > 1


def per_person(people: pd.DataFrame, screens: pd.DataFrame, extreme: str, column: str = "date") -> Floats:
    """The date of each person's first ("min") or last ("max") screen among these."""
    dates: Floats = screens.groupby("person")[column].agg(extreme).reindex(range(len(people))).to_numpy(dtype=float)
    return dates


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
        own, other = (each[name].astype(object).where(each[name].notna(), None).to_numpy() for each in (ours, theirs))
        differs = theirs[name].notna().to_numpy() & (own != other)
        if differs.any():
            raise ValueError(
                f"Both the people and the {whose} have a column {name!r}, and they differ for id "
                f"{listing(pd.unique(ids[differs]))}. Rename one of them, or leave both out of covariates=."
            )
    return pd.concat([ours, theirs.drop(columns=shared)], axis=1)
