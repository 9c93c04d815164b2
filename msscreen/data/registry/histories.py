"""Build histories from a registry's people and screens."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from msscreen._common import Bools, check_choice, check_count, listing
from msscreen._docs import documented
from msscreen.data.files.dates import read_dates
from msscreen.data.files.sources import READING_OPTIONS, FilePath, frame_table
from msscreen.data.registry import timeline
from msscreen.data.registry.inputs import covariate_frames, open_inputs
from msscreen.data.registry.records import Entries, locate_people, read_people, read_screens, repeated_rows
from msscreen.data.registry.report import Report
from msscreen.data.registry.rows import write_rows
from msscreen.exceptions import DataWarning, warn


@documented(READING_OPTIONS)
def histories_from_dates(
    people: pd.DataFrame | FilePath,
    screens: pd.DataFrame | FilePath | None = None,
    *,
    time_scale: Literal["age", "since_entry"] = "age",
    subject: str = "id",
    birth: str | None = "birth",
    entry: str | None = "entry",
    diagnosis: str = "diagnosis",
    mode: str | None = "mode",
    death: str | None = "death",
    end: str | None = "end",
    screen: str | Sequence[str] = "date",
    result: str | Sequence[str] | None = "result",
    mode_codes: Mapping[Any, str] | None = None,
    result_codes: Mapping[Any, str] | None = None,
    study_end: str | dt.date | None = None,
    detection_days: int = 183,
    exclude_months: int = 0,
    inconsistent: Literal["raise", "drop"] = "raise",
    covariates: Sequence[str] | None = None,
    text: Sequence[str] = (),
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | tuple[str | int | None, str | int | None] | None = None,
) -> pd.DataFrame:
    """Build the long table that the models take from the dates that a registry holds.

    Every history ends in a diagnosis, a death, or a ``censored`` row at the end of follow-up.

    Parameters
    ----------
    people : DataFrame, str or path
        One row per person. A file may be of any kind that ``read_histories`` reads.
    screens : DataFrame, str or path, optional
        One row per screen, or per person with a column per round. Leave it out if ``people`` has those columns.
    time_scale : {"age", "since_entry"}, default "age"
        What ``time`` measures, in years of 365.25 days. The second adds ``entry_age`` if there are dates of birth.
    subject : str, default "id"
        The column of ids, in both tables.
    birth : str or None, default "birth"
        The people's dates of birth, which ages need. Here and below, ``None`` says that there is no such column.
    entry : str or None, default "entry"
        Their dates of entry, used if the column is there. Without it, people enter at their first screen.
    diagnosis : str, default "diagnosis"
        The date of the first diagnosis, empty for those with none.
    mode : str or None, default "mode"
        How the cancer was found. With ``None``, it is screen-detected when it follows a positive screen.
    death : str or None, default "death"
        The date of death, which counts only if no diagnosis came first.
    end : str or None, default "end"
        The last day on which a cancer would have been recorded. With ``None``, give ``study_end``.
    screen : str or list of str, default "date"
        The column of the screens' dates, or one column per round.
    result : str, list of str or None, default "result"
        Their results, likewise, used if the column is there. Without it, every row is a screen attended.
    mode_codes : dict, optional
        Your own codes for ``"screen_detected"`` and ``"clinical"``, such as ``{"S": "screen_detected"}``.
    result_codes : dict, optional
        Your own codes for ``"negative"``, ``"positive"`` and ``"no_test"``.
    study_end : str or date, optional
        A date on which follow-up ends for everyone whose own end is later or missing.
    detection_days : int, default 183
        The longest wait from a screen to the diagnosis that it leads to.
    exclude_months : int, default 0
        Drop people whose cancer came less than this many calendar months after entry. Taghipour et al. (2013) use 6.
    inconsistent : {"raise", "drop"}, default "raise"
        What to do with people whose records contradict themselves or lack a needed date.
    $covariates $text
    dayfirst : bool, optional
        Whether 01/02/2004 is in February. Needed only when no date in the table settles it.
    $decimal $encoding
    sheet : str, int or a pair of them, optional
        The people's sheet, by name or by position from 0; or a pair, for the people and the screens.

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``event`` and the covariates. ``attrs["changes"]`` counts what was dropped or changed,
        and one ``DataWarning`` lists the counts that are not zero.

    Examples
    --------
    >>> import pandas as pd
    >>> import msscreen as ms
    >>> people = pd.DataFrame({"id": [1, 2], "birth": ["1950-01-01", "1945-07-01"]})
    >>> people["diagnosis"] = ["2001-07-01", None]
    >>> people["mode"] = ["clinical", None]
    >>> screens = pd.DataFrame({"id": [1, 2, 2], "date": ["2000-01-01", "2000-07-01", "2002-07-01"]})
    >>> ms.histories_from_dates(people, screens, death=None, end=None, study_end="2005-12-31").round(1)
       id  time     event
    0   1  50.0  negative
    1   1  51.5  clinical
    2   2  55.0  negative
    3   2  57.0  negative
    4   2  60.5  censored
    """
    check_choice("time_scale", time_scale, ("age", "since_entry"))
    check_choice("inconsistent", inconsistent, ("raise", "drop"))
    check_count("detection_days", detection_days, 0)
    check_count("exclude_months", exclude_months, 0)
    if end is None and study_end is None:
        raise ValueError(
            "Histories need an end of follow-up: without the cancer-free time after the last screen, sojourn is "
            "badly underestimated. Name its column with end=, or give one date for everyone with study_end=."
        )
    if time_scale == "age" and birth is None:
        raise ValueError("Ages need dates of birth. Name their column with birth=, or pass time_scale='since_entry'.")
    names: dict[str, Any] = {"subject": subject, "birth": birth, "entry": entry, "diagnosis": diagnosis, "mode": mode}
    names |= {"death": death, "end": end, "screen": screen, "result": result}
    # A column that the user has named must exist. Under its default name, it may be absent if nothing needs it.
    spare = {"entry": True, "result": result_codes is None, "birth": time_scale != "age"}
    optional = {role for role in spare if spare[role] and isinstance(names[role], str) and names[role] == role}
    inputs = open_inputs(people, screens, names, optional, encoding, sheet)

    days = [read_dates(table, inputs.date_headers(table), dayfirst) for table in inputs.tables]
    persons = read_people(inputs, days[0], mode_codes)
    visits = read_screens(inputs, days[-1], result_codes, wide=not isinstance(screen, str))
    personal, per_screen = covariate_frames(inputs, covariates, text, decimal)
    known = set(inputs.headers)
    if inputs.screen_results:
        known.add("result")
    if time_scale != "age":
        known.discard("birth")

    report = Report(drop_inconsistent=inconsistent == "drop")
    persons = _distinct_people(Entries(persons, personal), report)
    if inputs.screens is inputs.people:
        visits = visits[visits.index.isin(persons.index)]
    if study_end is not None:
        persons = persons.assign(end=np.fmin(persons["end"], _study_end_day(study_end, dayfirst)))
    visits, faulty = _link_screens(persons, Entries(visits, per_screen), report)
    persons = timeline.settle_outcomes(persons, visits, detection_days, known)
    faulty |= timeline.find_inconsistent(persons, visits, detection_days, known, report)
    report.stop_on_faults()
    report.count("inconsistent_people", faulty)
    persons = timeline.close_histories(persons, ~faulty, int(exclude_months), report)
    visits = timeline.screens_within(persons, visits, report)
    if not persons["kept"].any():
        raise ValueError(
            "Nobody is left. Check the columns and dates, given these counts: " + "; ".join(report.lines())
        )

    histories = write_rows(Entries(persons, personal), Entries(visits, per_screen), time_scale)
    histories.attrs = {"changes": report.counts}
    if lines := [*report.lines(), *dict.fromkeys(note for table in inputs.tables for note in table.notes)]:
        warn("In building the histories:" + "".join(f"\n- {line}" for line in lines), DataWarning)
    return histories


def _study_end_day(study_end: str | dt.date, dayfirst: bool | None) -> float:
    table = frame_table(pd.DataFrame({"study_end": [study_end]}), "The arguments")
    day = float(read_dates(table, ["study_end"], dayfirst)["study_end"][0])
    if np.isnan(day):
        raise ValueError(f"study_end must be a date, such as '2004-12-31'; got {study_end!r}.")
    return day


def _distinct_people(people: Entries, report: Report) -> pd.DataFrame:
    copies, conflicts = repeated_rows(people, ["id"])
    if conflicts.any():
        ids = people.facts["id"][conflicts].drop_duplicates()
        raise ValueError(
            f"Ids with rows of people that differ: {len(ids):,} ({listing(ids)}). Keep one row for each person, "
            "with the first diagnosis if there are several."
        )
    report.count("duplicate_people", copies)
    return people.facts[~copies]


def _link_screens(people: pd.DataFrame, screens: Entries, report: Report) -> tuple[pd.DataFrame, Bools]:
    """The usable screens, with their `person`, and the people who have an unusable one."""
    facts = screens.facts.assign(person=locate_people(people["id"], screens.facts["id"]))
    strangers = facts["person"] < 0
    report.fault(facts["id"][strangers], "Screens of someone who is not among the people", "Add them to the people.")
    report.count("screens_of_unknown_people", strangers)
    report.count("screens_not_done", facts["no_test"] & ~strangers)
    facts = facts[~strangers & ~facts["no_test"]].drop(columns="id")

    copies, conflicts = repeated_rows(Entries(facts, screens.covariates), ["person", "date"])
    report.count("duplicate_screens", copies)
    undated = facts["date"].isna().to_numpy()
    faulty = np.zeros(len(people), dtype=bool)
    for rows, problem, fix in (
        (undated, "A screen with no date", "Fill it in, or delete the row if there was no screen."),
        (facts["no_result"].to_numpy() & ~undated, "A screen with no result", "Fill it in, or pass result=None."),
        (conflicts & ~undated, "Screens on one day that differ", "Keep one, or leave what differs out of covariates=."),
    ):
        persons = facts["person"].to_numpy()[rows]
        report.fault(people["id"].iloc[persons], problem, fix)
        faulty[persons] = True
    return facts[~(copies | conflicts | undated)], faulty
