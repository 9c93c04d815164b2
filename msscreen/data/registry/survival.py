"""Read the causes of death, and follow each patient from her diagnosis to her death or the end of follow-up.

Dates are days, and NaN is "never". A comparison with NaN is false, which the rules below rely on.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import listing
from msscreen.data.files.cells import Table
from msscreen.data.files.values import as_written, code_key, means_no_answer, translate
from msscreen.data.registry.entries import Report

_ICD10 = re.compile(r"([A-Z]\d\d)\.?[\dX-]{1,2}", re.IGNORECASE)  # a subcategory, such as C18.7 or C187
_SHORTEST_CATEGORY = 3  # characters, as in ICD-9's 153
_HALF_A_DAY = 0.5


def read_causes(table: Table, header: Hashable, cancer_causes: Sequence[Any]) -> pd.DataFrame:
    """Each row's `cause` as it was written, missing if it is not known, and whether it is `of_cancer`."""
    cells = table.cells(header)
    labels = table.labels.get(header, {})
    listed = {code_key(code) for code in cancer_causes}
    written = [as_written(value) for value in cells.values]
    matches = [_ICD10.fullmatch(each) for each in written]
    in_category = np.array([match is not None and code_key(match[1]) in listed for match in matches], dtype=bool)
    meanings, _ = translate(table, header, dict.fromkeys(cancer_causes, "cancer_death"))
    of_cancer = pd.notna(meanings) | cells.by_row(in_category, False)
    unknown = np.array([means_no_answer(str(labels.get(value, value))) for value in cells.values], dtype=bool)
    cause = pd.Series(cells.by_row(np.array(written, dtype=object), None), dtype=object)
    cause = cause.mask(cells.by_row(unknown, False) & ~of_cancer)

    categories = [code for code in listed if len(code) >= _SHORTEST_CATEGORY]
    others = cause[~of_cancer].dropna().unique()
    if alike := [each for each in others if any(code in code_key(each) for code in categories)]:
        table.notes.append(
            f"In {table.name}, column {header!r}, {listing(alike)} contains one of cancer_causes=, but was read as "
            "another cause. If it is this cancer, list it there."
        )
    if not of_cancer.any():
        table.notes.append(
            f"In {table.name}, column {header!r} has none of cancer_causes=, so nobody dies of the cancer. The causes "
            f"are {listing(others) or 'all missing'}."
        )
    return pd.DataFrame({"cause": cause, "of_cancer": of_cancer})


def settle_survival_end(people: pd.DataFrame, study_end: float, known: set[str], report: Report) -> pd.DataFrame:
    """Fill in `survival_end`, the last day on which a patient's death would have been recorded.

    `study_end` is NaN if the user gave none. To drop patients who lack an end would leave only the dead.
    """
    if "survival_end" in known:
        end = people["survival_end"]
    else:
        end = people["end"].mask(_ended_by_diagnosis(people, study_end, report))
    people = people.assign(survival_end=np.fmin(end, study_end))
    endless = _patients(people) & people["death"].isna() & people["survival_end"].isna()
    if endless.any():
        raise ValueError(
            f"Patients with no date of death and no end of follow-up: {endless.sum():,} (id "
            f"{listing(people['id'][endless])}). Survival needs the last day on which a death would have been "
            "recorded. Fill it in, or give one for everybody with study_end=."
        )
    return people


def _patients(people: pd.DataFrame) -> pd.Series:
    """Who has a diagnosis within her follow-up."""
    return (people["cancer"] >= people["entry"]) & ~(people["cancer"] > people["end"])


def _ended_by_diagnosis(people: pd.DataFrame, study_end: float, report: Report) -> pd.Series:
    """The patients whose `end` only repeats their diagnosis. That is believed of a column, never of a few people."""
    outlived = _patients(people) & people["end_first"].notna() & ~(people["death"] <= people["diagnosis"])
    outlived &= ~(people["diagnosis"] >= study_end)
    repeated = outlived & (people["end_first"] <= people["diagnosis_last"])
    survivors = outlived & people["death"].isna()  # the end of the others may be their death
    if not any(2 * (repeated & group).sum() > group.sum() for group in (outlived, survivors)):
        return pd.Series(False, index=people.index)
    if np.isnan(study_end):
        raise ValueError(
            f"Follow-up ends at the diagnosis for most patients, or most survivors: {repeated.sum():,} (id "
            f"{listing(people['id'][repeated])}). That does not say how long the survivors lived. Name the column of "
            "the last day on which a death would have been recorded with survival_end=, or give one for everybody "
            "with study_end=."
        )
    report.count("ends_at_diagnosis", repeated)
    return repeated


def find_inconsistent_causes(people: pd.DataFrame, report: Report) -> None:
    """Report the people whose cause of death contradicts their dates, or is needed and missing."""
    undated = people["death"].isna()
    stray = undated & people["cause"].notna()
    others = people["cause"][stray & ~people["of_cancer"]].value_counts()
    if len(others) and 2 * others.iloc[0] > undated.sum():
        stray &= people["cause"] != others.index[0]
        report.notes.append(
            f"Most people with no date of death have the cause {others.index[0]!r}, and were taken to be alive: "
            f"{others.iloc[0]:,}. If they died, fill in the dates."
        )
    died_in_follow_up = (people["death"] >= people["entry"]) & ~(people["death"] > people["end"])
    rules = [
        (stray, "A cause of death with no date of death", "Fill in the date, or empty the cause if she is alive."),
        (
            died_in_follow_up & people["of_cancer"] & people["diagnosis"].isna(),
            "A death from the cancer with no diagnosis",
            "Fill in the diagnosis, on the day of death if the cancer was known only from that.",
        ),
        (
            _patients(people) & ~undated & people["cause"].isna() & ~(people["death"] > people["survival_end"]),
            "A patient's death with no known cause",
            "Fill it in. If nobody knows it, give it a code such as 'other', and fit with and without that code in "
            "cancer_causes=.",
        ),
        (
            _patients(people) & (people["survival_end_last"] < people["cancer"]),
            "An end of follow-up for survival that is before the diagnosis",
            "Correct the dates.",
        ),
    ]
    for broken, problem, fix in rules:
        report.fault_people(people, np.flatnonzero(broken), problem, fix)


def follow_patients(people: pd.DataFrame, report: Report) -> pd.DataFrame:
    """Add the day (`last_seen`) and the event (`fate`) of the row after each diagnosis in the histories."""
    patient = people["kept"] & people["by_cancer"]
    last_seen = np.fmax(np.fmin(people["death"], people["survival_end"]), people["stop"]).where(patient)
    died = people["death"] == last_seen
    cancer_death = died & people["of_cancer"]
    report.count("deaths_after_end", people["death"] > last_seen)
    report.count("patients_not_followed", ~died & (last_seen == people["stop"]))
    report.count("unknown_causes", people["kept"] & (people["event"] == "death") & people["cause"].isna())

    # A survival time of 0 has no density after a screen, or under a Weibull model.
    at_once = cancer_death & (last_seen == people["stop"])
    report.count("deaths_on_day_of_diagnosis", at_once)
    if at_once.any():
        report.notes.append(
            f"The cancer killed on the day of diagnosis for id {listing(people['id'][at_once])}. If it was known only "
            "from the death, change that diagnosis to clinical_by in the histories."
        )
    fate = np.select([cancer_death, died], ["cancer_death", "death"], "censored")
    return people.assign(last_seen=last_seen + _HALF_A_DAY * at_once, fate=fate)
