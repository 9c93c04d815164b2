"""Read a registry's screens, link them to its people, and group them into episodes.

An episode is a screen with its recalls and work-up. It has a row in the histories for each screening test in it, and
its other examinations are merged into those.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.data.files.cells import formula_name
from msscreen.data.files.dates import Days
from msscreen.data.files.values import read_codes, read_ids
from msscreen.data.long_integers import safe_for_gaps
from msscreen.data.registry.entries import NO_ACCIDENT, Entries, Report, locate_people, repeated_rows, varies
from msscreen.data.registry.inputs import Inputs, stem, typed_columns
from msscreen.data.registry.removals import UNNAMED, read_precursors

RESULTS = {
    **dict.fromkeys(("negative", "normal"), "negative"),
    **dict.fromkeys(("positive", "abnormal", "recall", "screen_detected"), "positive"),
    "removed": "removed",
    "no_test": "no_test",
}
_LONGEST_SPAN = 92  # days: a screen may be dated by its month or its quarter
_OFTEN = 0.2  # of the rarer test's screens

_NAMES_A_TEST = re.compile(r"(^|_)(test|modality|method)(_?(type|name|kind))?$", re.IGNORECASE)
_MOST_TESTS = 10


def read_screens(
    inputs: Inputs, days: Mapping[Any, Days], codes: Mapping[Any, str], precursors: Sequence[Any]
) -> pd.DataFrame:
    """`id`, `date` (from `first` to `last`), and whether the screen was `positive`, was `no_test`, or has `no_result`.

    `removal` says that it removed a precursor, and `precursor` which, if that is known.
    The index is each screen's `column`, a place in `screen_dates`, and its `row` in the user's table.
    """
    table = inputs.screens
    ids = read_ids(table, inputs.headers[table]["subject"])
    meanings = RESULTS | {label: label for label in precursors if isinstance(label, str)}
    results = [read_codes(table, header, "result_codes", codes, meanings) for header in inputs.screen_results]
    rounds = []
    for number, header in enumerate(inputs.screen_dates):
        span = days[header]
        screens = pd.DataFrame({"id": ids, "date": span.middle, "first": span.first, "last": span.last})
        screens[["positive", "no_test", "no_result"]] = False
        named = _named_precursors(inputs, number, results, precursors)
        screens["precursor"] = named
        screens["removal"] = named != UNNAMED
        screens["positive"] = screens["removal"]  # unless a result says otherwise
        held = screens["date"].notna().to_numpy()
        if results:
            result = pd.Series(results[number], dtype=object)
            removed = result.isin(["removed", *precursors])
            screens["positive"] = (result == "positive") | removed | (screens["removal"] & result.isna())
            screens["removal"] |= removed
            screens["no_test"] = results[number] == "no_test"
            screens["no_result"] = result.isna() & ~screens["removal"]
            # Where two tests share a date, it may be the date of the other one alone.
            sharing = [
                pd.notna(each) for each, date in zip(results, inputs.screen_dates, strict=True) if date == header
            ]
            held = (held & ~np.any(sharing, axis=0)) | pd.notna(results[number])
        held = held | screens["removal"].to_numpy()
        if not inputs.wide:
            # In one table of both, someone never screened still needs a row. Any other row is a screen.
            held = held | screens["id"].duplicated(keep=False).to_numpy() | (table is not inputs.people)
        rounds.append(screens[held])
    return pd.concat(rounds, keys=range(len(rounds)), names=["column", "row"])


def _named_precursors(inputs: Inputs, number: int, results: Sequence[NDArray[Any]], precursors: Sequence[Any]) -> Ints:
    """By row, the precursor that this column of screens found, be it named in a column of its own or by the result."""
    named = np.full(len(inputs.screens.frame), UNNAMED)
    header = inputs.screen_precursors[number] if inputs.screen_precursors else None
    if header is not None:
        named = read_precursors(inputs.screens, header, precursors)
    if header is not None and results:
        # Where two tests share the column, it does not speak for one that was not done.
        done = [pd.notna(result) & (result != "no_test") for result in results]
        sharing = [each for each, other in zip(done, inputs.screen_precursors, strict=True) if other == header]
        named[np.any(sharing, axis=0) & ~done[number]] = UNNAMED
    if precursors and results:
        named = np.maximum(named, pd.Index(precursors, dtype=object).get_indexer(results[number]))
    return named


def with_covariates(
    inputs: Inputs, screens: pd.DataFrame, by_row: pd.DataFrame, text: Sequence[str], decimal: str | None
) -> Entries:
    """The screens with their covariates. `by_row` holds those that have one column in the table of screens."""
    column = screens.index.get_level_values("column").to_numpy()
    row = screens.index.get_level_values("row").to_numpy()
    covariates = by_row.iloc[row].reset_index(drop=True)
    for name, headers in inputs.by_round.items():
        if name in covariates:
            raise ValueError(f"screen_covariates= would give the screens a second column called {name!r}. Rename it.")
        chosen = {number: header for number, header in enumerate(headers) if header is not None}
        as_text = [*chosen.values()] if name in text else text
        rounds = typed_columns(inputs.screens, chosen, as_text, decimal)
        values = rounds.reindex(columns=range(len(headers))).astype(object).to_numpy()[row, column]
        covariates[name] = safe_for_gaps(pd.Series(np.where(pd.isna(values), np.nan, values))).infer_objects()
        if len(chosen) and all(isinstance(dtype, pd.CategoricalDtype) for dtype in rounds.dtypes):
            levels = dict.fromkeys(level for number in rounds for level in rounds[number].cat.categories)
            covariates[name] = pd.Categorical(covariates[name], list(levels))
    return Entries(screens.reset_index(drop=True), covariates)


def tests_in_headers(inputs: Inputs, screens: pd.DataFrame) -> list[str] | None:
    """Each column's test, if the headers are like psa_days0 and dre_days0, and the two often fall on one day."""
    families = (inputs.screen_dates, inputs.screen_results)
    headers = next((each for each in families if len(set(map(stem, each))) > 1), None)
    if headers is None:
        return None
    tests = _distinctive_words(headers)
    done = screens.assign(test=np.array(tests)[screens.index.get_level_values("column")])[~screens["no_test"]]
    together = (done.groupby(["id", "date"])["test"].nunique() > 1).sum()
    if together and together >= _OFTEN * done["test"].value_counts().min():
        return tests
    return None


def _distinctive_words(headers: Sequence[Hashable]) -> list[str]:
    words = [re.findall(r"[^\W\d_]+", formula_name(header)) for header in headers]
    common = set.intersection(*map(set, words))
    return ["_".join([word for word in each if word not in common] or each) for each in words]


def link_screens(people: pd.DataFrame, screens: Entries, report: Report) -> pd.DataFrame:
    """The usable screens, with their `person`."""
    facts = screens.facts.assign(person=locate_people(people["id"], screens.facts["id"], "screens"))
    strangers = facts["person"] < 0
    report.fault(facts["id"][strangers], "Screens of someone who is not among the people", "Add them to the people.")
    report.count("screens_of_unknown_people", strangers)
    not_done = facts["person"][facts["no_test"] & facts["removal"] & ~strangers]
    report.fault_people(people, not_done, "A precursor at a screen whose result is no_test", "Correct one of the two.")
    report.count("screens_not_done", facts["no_test"] & ~strangers)
    facts = facts[~strangers & ~facts["no_test"]].drop(columns="id")

    duplicates, _ = repeated_rows(Entries(facts, screens.covariates), ["person", "date"])
    report.count("duplicate_screens", duplicates)
    undated: Bools = facts["date"].isna().to_numpy()
    for rows, problem, fix in (
        (undated, "A screen with no date", "Fill it in, or delete the row if there was no screen."),
        (facts["last"] - facts["first"] > _LONGEST_SPAN, "A screen dated by its year alone", "Give its month."),
        (facts["no_result"] & ~undated, "A screen with no result", "Fill it in, as no_test if there was no test."),
    ):
        report.fault_people(people, facts["person"][rows], problem, fix)
    return facts[~(duplicates | undated)]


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
    person = facts["person"].to_numpy()
    date = facts["date"].to_numpy()
    positive = facts["positive"].to_numpy()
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
        _refuse_work_up(screens.covariates[test].iloc[facts.index[own_row]], others_positive[own_row])
    return facts.assign(own_row=own_row, sole=sole, flagged=flagged)


def _episode_starts(person: np.ndarray, date: Floats, entry: Floats, episode_days: int) -> Floats:
    """The date on which each examination's episode began. The rows are sorted by person and date.

    No episode runs across entry, or the screen at entry could be lost with an earlier one.
    """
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
    if after_positive.all() and (not named or len(after_positive) >= NO_ACCIDENT):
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


def _refuse_work_up(tests: pd.Series, others_positive: Bools) -> None:
    given = pd.Series(others_positive).groupby(tests.to_numpy()).agg(["all", "size"])
    work_up = given.index[given["all"] & (given["size"] >= NO_ACCIDENT)]
    if len(work_up):
        raise ValueError(
            f"The test {listing(work_up)} is given only when another is positive, like work-up, and would be fitted "
            "as a screen of everyone. Leave out those examinations; or leave the column that names the tests out of "
            "test= and covariates=, so that a screen and its work-up are one."
        )
