"""Group examinations into episodes: a screen with its recalls and work-up is one screen.

An episode has a row in the histories for each screening test in it, and its other examinations are merged into those.
"""

import re

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, listing
from msscreen.data.registry.entries import Entries, varies
from msscreen.data.registry.report import Report

_NAMES_A_TEST = re.compile(r"(^|_)(test|modality|method)(_?(type|name|kind))?$", re.IGNORECASE)
_MOST_TESTS = 10
_NO_COINCIDENCE = 20  # episodes


def group_episodes(
    people: pd.DataFrame, screens: Entries, episode_days: int, test: str | None, report: Report
) -> pd.DataFrame:
    """Add the date of each examination's `episode`, whether it has its `own_row`, and that row's result.

    `flagged` says that the row was positive, and `sole` that no other test shares its episode.
    """
    # Of examinations on one day, the screen is the one that caused a recall, and has the fullest record.
    gaps = screens.covariates.isna().sum(axis=1).to_numpy()[screens.facts.index]
    facts = screens.facts
    facts = facts.iloc[np.lexsort((gaps, ~facts["positive"], facts["date"], facts["person"]))]
    person, date, positive = (facts[name].to_numpy() for name in ("person", "date", "positive"))
    start = _episode_starts(person, date, people["entry"].to_numpy()[person], episode_days)
    opens = (np.diff(person, prepend=-1) != 0) | (np.diff(start, prepend=np.nan) != 0)
    number = np.cumsum(opens) - 1
    facts = facts.assign(episode=start, number=number)

    eligible = np.ones(len(facts), dtype=bool)
    if test is None:
        eligible = date == start
        test = _test_column(people, Entries(facts[eligible], screens.covariates), report)
    which = np.zeros(len(facts), dtype=np.int64)
    if test is not None:
        which = pd.factorize(screens.covariates[test].iloc[facts.index])[0]
        report.fault_people(
            people, person[eligible & (which < 0)], f"A screen with no {test!r}", "Say which test it was."
        )
    pair = pd.factorize(number * (which.max(initial=0) + 2) + which)[0]
    own_row = eligible & ~pd.Series(pair).duplicated().to_numpy()

    def any_in(groups: np.ndarray, rows: Bools) -> Bools:
        result: Bools = np.bincount(groups, rows)[groups] > 0
        return result

    sole = np.bincount(number, own_row)[number] == 1
    on_recall = np.where(sole, any_in(number, positive), any_in(pair, positive))
    flagged = np.where(any_in(number, own_row & positive), positive, on_recall)
    if test is not None:
        others_positive = np.bincount(number, own_row & positive)[number] > positive
        _note_work_up(screens.covariates[test].iloc[facts.index[own_row]], others_positive[own_row], report)
    return facts.assign(own_row=own_row, sole=sole, flagged=flagged)


def _episode_starts(person: np.ndarray, date: Floats, entry: Floats, episode_days: int) -> Floats:
    """The rows are sorted. No episode runs across entry, or the screen at entry could be lost with an earlier one."""
    near = (person[1:] == person[:-1]) & (np.diff(date) <= episode_days)
    across_entry = (date[:-1] < entry[1:]) & (entry[1:] <= date[1:])
    start = date.copy()
    for row in np.flatnonzero(near & ~across_entry) + 1:
        if date[row] - start[row - 1] <= episode_days:
            start[row] = start[row - 1]
    return start


def _test_column(people: pd.DataFrame, first_days: Entries, report: Report) -> str | None:
    """The covariate that tells apart two tests on an episode's first day, if that is what its rows are."""
    shared = first_days.facts["number"].duplicated(keep=False).to_numpy()
    if not shared.any():
        return None
    facts = first_days.facts[shared]
    covariates = first_days.covariates_of(shared)
    differs = varies(covariates, facts["number"].to_numpy(), dropna=True)
    few = [name for name in covariates if differs[name].any() and covariates[name].nunique() <= _MOST_TESTS]
    named = [name for name in few if _NAMES_A_TEST.search(str(name))]
    words = [name for name in few if covariates[name].dtype.kind == "O" and differs[name].mean() > 0.5]
    # A second test is given whatever the first one shows. Work-up follows only a positive screen.
    after_positive = facts.groupby("number")["positive"].any()
    if after_positive.all() and (not named or len(after_positive) >= _NO_COINCIDENCE):
        return None
    if named or words:
        test: str = (named or words)[0]
        report.notes.append(
            f"Screens on one day that differ in {test!r} were taken for different tests. Pass test={test!r} to "
            "confirm that, or leave it out of covariates= to have one screen."
        )
        return test
    unclear = facts["number"].isin(differs.index[differs.any(axis=1) & ~after_positive])
    fix = (
        f"They differ in {listing(differs.columns[differs.any()])}. If they are different tests, name the column that "
        "says which with test=. To have one screen, leave what differs out of covariates=."
    )
    report.fault_people(people, facts["person"][unclear], "Screens on one day that differ", fix)
    return None


def _note_work_up(tests: pd.Series, others_positive: Bools, report: Report) -> None:
    given = pd.Series(others_positive).groupby(tests.to_numpy()).agg(["all", "size"])
    if len(work_up := given.index[given["all"] & (given["size"] >= _NO_COINCIDENCE)]):
        report.notes.append(
            f"The test {listing(work_up)} is given only when another is positive, like work-up, and would be fitted "
            "as a screen of everyone. Leave out test=, or those examinations."
        )
