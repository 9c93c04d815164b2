"""Read a registry's screens, from rows or from a column for each round, and link them to its people."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools
from msscreen.data.files.dates import Days
from msscreen.data.files.labels import read_codes, read_ids
from msscreen.data.files.spelling import formula_name
from msscreen.data.registry.entries import Entries, locate_people, repeated_rows
from msscreen.data.registry.inputs import Inputs, stem, typed_columns
from msscreen.data.registry.report import Report

RESULTS = {
    **dict.fromkeys(("negative", "normal"), "negative"),
    **dict.fromkeys(("positive", "abnormal", "recall", "screen_detected"), "positive"),
    "no_test": "no_test",
}
_LONGEST_SPAN = 92  # days: a screen may be dated by its month or its quarter
_OFTEN = 0.2  # of the rarer test's screens


def read_screens(inputs: Inputs, days: Mapping[Any, Days], codes: Mapping[Any, str]) -> pd.DataFrame:
    """`id`, `date` (from `first` to `last`), and whether the screen was `positive`, was `no_test`, or has `no_result`.

    The index is each screen's `column`, a place in `screen_dates`, and its `row` in the user's table.
    """
    table = inputs.screens
    ids = read_ids(table, inputs.headers[table]["subject"])
    results = [read_codes(table, header, "result_codes", codes, RESULTS) for header in inputs.screen_results]
    rounds = []
    for number, header in enumerate(inputs.screen_dates):
        span = days[header]
        screens = pd.DataFrame({"id": ids, "date": span.middle, "first": span.first, "last": span.last})
        screens[["positive", "no_test", "no_result"]] = False
        held = screens["date"].notna().to_numpy()
        if results:
            screens["positive"] = results[number] == "positive"
            screens["no_test"] = results[number] == "no_test"
            screens["no_result"] = pd.isna(results[number])
            # Where two tests share a date, it may be the date of the other one alone.
            sharing = [
                pd.notna(each) for each, date in zip(results, inputs.screen_dates, strict=True) if date == header
            ]
            held = (held & ~np.any(sharing, axis=0)) | pd.notna(results[number])
        if not inputs.wide:
            # In one table of both, someone never screened still needs a row. Any other row is a screen.
            held = held | screens["id"].duplicated(keep=False).to_numpy() | (table is not inputs.people)
        rounds.append(screens[held])
    return pd.concat(rounds, keys=range(len(rounds)), names=["column", "row"])


def with_covariates(
    inputs: Inputs, screens: pd.DataFrame, by_row: pd.DataFrame, text: Sequence[str], decimal: str | None
) -> Entries:
    """`by_row` holds the covariates that have one column in the table of screens."""
    column, row = (screens.index.get_level_values(level).to_numpy() for level in ("column", "row"))
    covariates = by_row.iloc[row].reset_index(drop=True)
    for name, headers in inputs.by_round.items():
        if name in covariates:
            raise ValueError(f"screen_covariates= would give the screens a second column called {name!r}. Rename it.")
        chosen = {number: header for number, header in enumerate(headers) if header is not None}
        as_text = [*chosen.values()] if name in text else text
        rounds = typed_columns(inputs.screens, chosen, as_text, decimal)
        values = rounds.reindex(columns=range(len(headers))).astype(object).to_numpy()[row, column]
        covariates[name] = pd.Series(np.where(pd.isna(values), np.nan, values)).infer_objects()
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
    return tests if together and together >= _OFTEN * done["test"].value_counts().min() else None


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
    report.count("screens_not_done", facts["no_test"] & ~strangers)
    facts = facts[~strangers & ~facts["no_test"]].drop(columns="id")

    copies, _ = repeated_rows(Entries(facts, screens.covariates), ["person", "date"])
    report.count("duplicate_screens", copies)
    undated: Bools = facts["date"].isna().to_numpy()
    for rows, problem, fix in (
        (undated, "A screen with no date", "Fill it in, or delete the row if there was no screen."),
        (facts["last"] - facts["first"] > _LONGEST_SPAN, "A screen dated by its year alone", "Give its month."),
        (facts["no_result"] & ~undated, "A screen with no result", "Fill it in, as no_test if there was no test."),
    ):
        report.fault_people(people, facts["person"][rows], problem, fix)
    return facts[~(copies | undated)]
