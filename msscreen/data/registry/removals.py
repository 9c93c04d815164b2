"""The precursors that a registry's screens removed.

An examination's `precursor` is a place among the user's precursors, which run from the least advanced to the most.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Ints, listing
from msscreen.data.files.cells import Table
from msscreen.data.files.covariates import lesion_labels, stage_column
from msscreen.data.files.values import translate
from msscreen.data.registry.entries import Report, at_screens

UNNAMED = -1


def read_precursors(table: Table, header: Hashable, precursors: Sequence[Any]) -> Ints:
    """The precursor that each row names, if any."""
    places, unknown = translate(table, header, {label: place for place, label in enumerate(precursors)})
    if unknown.any():
        others = listing(table.frame[header][unknown].unique(), 20)
        fix = f"List it there; or if it means that none was found, pass missing_values={{{header!r}: [{others}]}}."
        table.refuse(header, unknown, "is not among precursors=", fix)
    return np.where(pd.isna(places), UNNAMED, places).astype(np.int64)


def find_uncredited(people: pd.DataFrame, exams: pd.DataFrame, report: Report) -> None:
    """Report the removals that no test of their episode is known to have led to."""
    credited = exams["number"][exams["own_row"] & (exams["sole"] | exams["flagged"])]
    outside = (exams["episode"] < at_screens(people, exams, "entry")) | (
        exams["episode"] >= at_screens(people, exams, "cancer")
    )
    outside |= exams["episode"] > at_screens(people, exams, "end")
    uncredited = exams["removal"] & ~outside & ~exams["number"].isin(credited)
    problem = "A removal at a screen of several tests, with none of them positive"
    report.fault_people(people, exams["person"][uncredited], problem, "Correct the result of the test that found it.")


def with_removals(people: pd.DataFrame, exams: pd.DataFrame, screens: pd.DataFrame, report: Report) -> pd.DataFrame:
    """Add `removed` to the tests that led to a removal, and their episode's most advanced `precursor`.

    `screens` are those of the examinations that have a row in the histories.
    """
    removals = exams[exams["removal"] & at_screens(people, exams, "kept")]
    if removals.empty:
        return screens.assign(removed=False)
    early = removals["episode"] < at_screens(people, removals, "start")
    with_cancer = removals["number"].isin(screens["number"][screens["found"]])
    # What is removed in the work-up of symptoms was not found by the screen before them.
    after_diagnosis = removals["date"] >= at_screens(people, removals, "cancer")
    late = ~early & ~with_cancer & (after_diagnosis | ~removals["number"].isin(screens["number"]))
    report.count("removals_before_entry", early)
    report.count("removals_with_cancer", with_cancer)
    report.count("removals_after_end", late)

    removals = removals[~(early | with_cancer | late)]
    most_advanced = removals.groupby("number")["precursor"].max()
    named = removals["precursor"] != UNNAMED
    report.count("lesser_precursors", named & (removals["precursor"] < removals["number"].map(most_advanced)))
    precursor = screens["number"].map(most_advanced)
    removed = precursor.notna() & (screens["sole"] | screens["flagged"])
    return screens.assign(removed=removed, precursor=precursor.where(removed, UNNAMED).astype(np.int64))


def report_precursors(exams: pd.DataFrame, screens: pd.DataFrame, report: Report) -> None:
    """Count the removals whose precursor is not named, and point out a registry that has no removal."""
    report.count("unknown_precursors", screens["removed"] & (screens["precursor"] == UNNAMED))
    if not exams["removal"].any():
        report.notes.append(
            "No screen removed any of precursors=. Name their column with precursor=, or give the results that mean a "
            "removal in result_codes=."
        )


def with_precursors(stages: pd.Series, places: Ints, precursors: Sequence[Any]) -> pd.Series:
    """One column of the cancers' stages and of the precursors at these places, row by row."""
    stage_places, found = pd.factorize(stages)
    labels = lesion_labels(found.tolist(), precursors)
    return stage_column(labels, np.where(places == UNNAMED, stage_places, len(found) + places))
