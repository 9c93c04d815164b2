"""Read a registry's people: one row each, with the first cancer.

A date such as `death` is the middle of what was written, which runs from `death_first` to `death_last`.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import listing
from msscreen.data.files.cells import Table
from msscreen.data.files.covariates import read_stages, refuse_strays
from msscreen.data.files.dates import Days
from msscreen.data.files.values import NumberReader, read_ids, refuse_unknown, translate
from msscreen.data.registry.entries import Entries, Report, joined, locate_people, repeated_rows, varies
from msscreen.data.registry.inputs import DATES, Inputs
from msscreen.data.registry.survival import read_causes

MODES = {
    **dict.fromkeys(("screen_detected", "screen", "screening"), "screen_detected"),
    **dict.fromkeys(("clinical", "interval", "interval_cancer", "symptomatic"), "clinical"),
}
_OF_A_CANCER = ["diagnosis", "diagnosis_first", "diagnosis_last"]


def read_facts(
    inputs: Inputs,
    table: Table,
    days: Mapping[Any, Days],
    codes: Mapping[str, Any],
    text: Sequence[str],
    decimal: str | None,
) -> pd.DataFrame:
    """The `id`, dates, `entry_age`, `mode` and any `stage` and `cause` in the table of people or of cancers.

    `days` is by header, and the user's `codes` by role.
    """
    headers = inputs.headers[table]
    facts = pd.DataFrame({"id": read_ids(table, headers["subject"]), "entry_age": np.nan, "mode": None})
    for role in DATES:
        if role in headers:
            span = days[headers[role]]
            facts[role] = span.middle
            facts[f"{role}_first"] = span.first
            facts[f"{role}_last"] = span.last
        else:
            facts[[role, f"{role}_first", f"{role}_last"]] = np.nan
    if "entry_age" in headers:
        numbers = NumberReader(table, [headers["entry_age"]], decimal)
        facts["entry_age"] = numbers.read(headers["entry_age"], "Give each age in years, not as a band of ages.")
    if "mode" in headers:
        facts["mode"], unknown = translate(table, headers["mode"], codes["mode"], MODES)
        # People with no cancer often have a mode like "none" or 0. If the cancers lie elsewhere, it counts as none.
        unknown &= facts["diagnosis"].notna().to_numpy()
        refuse_unknown(table, headers["mode"], unknown, "mode_codes", MODES.values())
    if "stage" in headers:
        facts["stage"] = read_stages(table, headers["stage"], text)
    if "cause" in headers:
        facts = facts.join(read_causes(table, headers["cause"], codes["cause"]))
    return facts


def split_export(export: Entries) -> tuple[Entries, pd.DataFrame]:
    """From one table with a row for each screen: the people, and the covariates that change between their screens."""
    person = pd.factorize(export.facts["id"])[0]
    changing = varies(export.covariates, person).any()
    # A diagnosis may stand only on the row of the screen before it.
    facts = export.facts.where(export.facts.notna(), export.facts.groupby(person).transform("first"))
    if "cause" in facts:
        facts["of_cancer"] = facts["of_cancer"].groupby(person).transform("any")
    return Entries(facts, export.covariates.loc[:, ~changing]), export.covariates.loc[:, changing]


def distinct_people(people: Entries, report: Report) -> Entries:
    """The people without their exact duplicates. Two different rows for one id are an error."""
    duplicates, conflicts = repeated_rows(people, ["id"])
    if conflicts.any():
        ids = people.facts["id"][conflicts].drop_duplicates()
        rows = people.facts["id"].isin(ids).to_numpy()
        stated = people.facts[rows].filter([*DATES, "entry_age", "mode", "stage", "cause"])
        both = pd.concat([stated, people.covariates_of(rows)], axis=1)
        person, _ = pd.factorize(people.facts["id"][rows])
        differing = varies(both.set_axis(range(both.shape[1]), axis=1), person).any()
        raise ValueError(
            f"Ids with rows of people that differ: {len(ids):,} ({listing(ids)}), in "
            f"{listing(both.columns[differing.to_numpy()])}. Keep one row for each person. Several diagnoses go in a "
            "table of their own, as cancers=, and what changes from screen to screen goes with the screens."
        )
    report.count("duplicate_people", duplicates)
    return Entries(people.facts[~duplicates], people.covariates)


def with_first_cancers(people: Entries, cancers: Entries, roles: Collection[str], report: Report) -> Entries:
    """The people, each with the date, mode, stage and covariates of their first cancer. `roles` are the cancers'."""
    facts = people.facts.reset_index(drop=True)
    tumours = cancers.facts.assign(person=locate_people(facts["id"], cancers.facts["id"], "cancers"))
    strangers = tumours["person"] < 0
    report.fault(tumours["id"][strangers], "Cancers of someone who is not among the people", "Add them to the people.")
    report.count("cancers_of_unknown_people", strangers)
    tumours = tumours[~strangers]
    undated = tumours["diagnosis"].isna()
    fix = "Fill it in, if only with the year, or delete the row if there was no cancer."
    report.fault_people(facts, tumours["person"][undated], "A cancer with no date", fix)

    first = tumours[tumours["diagnosis"] == tumours.groupby("person")["diagnosis"].transform("min")]
    person = first["person"].to_numpy()
    report.count("later_cancers", np.ones(len(tumours) - undated.sum() - len(set(person)), dtype=bool))
    taken = [*_OF_A_CANCER, "mode"] if "mode" in roles else _OF_A_CANCER
    facts[taken] = first[taken].groupby(person).first().reindex(facts.index)
    two_modes = varies(first[["mode"]], person, dropna=True)["mode"]
    problem = "First cancers on one day with different modes of detection"
    report.fault_people(facts, two_modes.index[two_modes], problem, "Keep the one that came to light first.")
    if "stage" in roles:
        facts["stage"] = _first_stages(first, facts["id"], report)

    details = cancers.covariates.iloc[first.index]
    unsettled = varies(details, person, dropna=True)
    if unsettled.any(axis=None):
        report.notes.append(
            f"{unsettled.any(axis=1).sum():,} people have first cancers on one day that differ in "
            f"{listing(unsettled.columns[unsettled.any()])}, which is left missing for them. To choose, keep one row."
        )
    details = details.groupby(person).first().mask(unsettled).reindex(facts.index)
    personal = people.covariates.iloc[people.facts.index].reset_index(drop=True)
    return Entries(facts, joined(personal, details, facts["id"], "cancers"))


def _first_stages(first: pd.DataFrame, ids: pd.Series, report: Report) -> pd.Series:
    """Each person's stage. The most advanced of several would be usual, but labels do not say which that is."""
    staged = first.dropna(subset="stage").drop_duplicates(["person", "stage"]).set_index("person")["stage"]
    tied = staged.index.duplicated(keep=False)
    if tied.any():
        people = ids.iloc[np.unique(staged.index[tied])]
        report.notes.append(
            f"People whose first cancers, on one day, differ in stage, which is left unknown: {len(people):,} (id "
            f"{listing(people)}). To choose, keep one row, usually that of the most advanced."
        )
    return staged[~tied].reindex(ids.index)


def refuse_stages_without_cancer(inputs: Inputs, facts: pd.DataFrame, report: Report) -> None:
    """Stop if anyone with no diagnosis has a stage.

    Dropping these people is not offered: with a code for no cancer, it would leave only the cases.
    """
    stray = (facts["stage"].notna() & facts["diagnosis"].isna()).to_numpy(copy=True)
    stray[report.faulty] = False
    table = inputs.holder("stage")
    refuse_strays(table, inputs.headers[table]["stage"], facts["id"][stray], facts["stage"][stray])
