"""Build histories from a registry's people and screens."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from msscreen._common import check_choice, check_count
from msscreen._docs import documented
from msscreen.data.events import own_codes
from msscreen.data.files.cells import Table, as_list
from msscreen.data.files.covariates import checked_labels
from msscreen.data.files.dates import Days
from msscreen.data.files.sources import READING_OPTIONS, TableOrPath
from msscreen.data.files.values import MissingValues
from msscreen.data.registry import removals, survival, timekeeping, timeline
from msscreen.data.registry.entries import SCREENED_BEFORE, Entries, Report
from msscreen.data.registry.exposures import read_exposures
from msscreen.data.registry.inputs import Inputs, Sheets, blank_codes, covariate_frames, open_inputs
from msscreen.data.registry.people import (
    MODES,
    distinct_people,
    read_facts,
    refuse_stages_without_cancer,
    split_export,
    with_first_cancers,
)
from msscreen.data.registry.screens import (
    RESULTS,
    group_episodes,
    link_screens,
    read_screens,
    tests_in_headers,
    with_covariates,
)
from msscreen.data.registry.timekeeping import DAYS_IN, Timekeeping


@documented(READING_OPTIONS)
def histories_from_dates(
    people: TableOrPath,
    screens: TableOrPath | None = None,
    *,
    time_scale: Literal["age", "since_entry"] = "age",
    subject: str = "id",
    birth: str | None = "birth",
    entry: str | None = "entry",
    diagnosis: str = "diagnosis",
    mode: str | None = "mode",
    stage: str | None = None,
    death: str | None = "death",
    cause: str | None = None,
    cancer_causes: Sequence[str | int | float] | None = None,
    end: str | None = "end",
    survival_end: str | None = None,
    screen: str | Sequence[str] = "date",
    result: str | Sequence[str] | None = "result",
    precursor: str | Sequence[str | None] | None = None,
    precursors: Sequence[str | int] | None = None,
    mode_codes: Mapping[Any, str] | None = None,
    result_codes: Mapping[Any, str] | None = None,
    study_end: str | dt.date | float | None = None,
    unit: Literal["days", "months", "years"] | None = None,
    entry_age: str | None = None,
    cancers: TableOrPath | None = None,
    exposures: TableOrPath | None = None,
    exposure_columns: Mapping[str, str | None] | None = None,
    test: str | Sequence[str] | None = None,
    screen_covariates: Mapping[str, Sequence[str | None]] | None = None,
    episode_days: int | None = None,
    detection_days: int | None = None,
    exclude_months: int = 0,
    inconsistent: Literal["raise", "drop"] = "raise",
    covariates: Sequence[str] | None = None,
    text: Sequence[str] = (),
    missing_values: MissingValues = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: Sheets = None,
) -> pd.DataFrame:
    """Build the long table that the models take from the dates that a registry holds.

    Every history ends in a diagnosis, a death, or a ``censored`` row at the end of follow-up. With ``cause``, each
    diagnosis is followed by one more row: ``cancer_death``, ``death`` or ``censored``.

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
    stage : str, optional
        The column of stages at diagnosis, among the people or in ``cancers``. It keeps this name, and is filled only
        on the row of the diagnosis. Stages are numbers if all of them are, and otherwise text. An empty one is
        unknown, as is that of first cancers on one day whose stages differ. List a code for no cancer in
        ``missing_values``.
    death : str or None, default "death"
        The date of death, which counts after a diagnosis only with ``cause``.
    cause : str, optional
        The people's causes of death. Patients are then followed past their diagnosis, for a model with
        ``cancer_death``.
    cancer_causes : list, optional
        The values of ``cause`` that mean death from this cancer; any other is another cause. An ICD-10 category such
        as ``"C18"`` covers ``C18.7`` and ``C187``.
    end : str or None, default "end"
        The last day on which a cancer would have been recorded. With ``None``, give ``study_end``.
    survival_end : str, optional
        With ``cause``, the last day on which a patient's death would have been recorded. By default it is ``end``; or
        ``study_end``, if ``end`` only repeats the diagnosis for most patients.
    screen : str or list of str, default "date"
        The column of the screens' dates, or one column per round.
    result : str, list of str or None, default "result"
        Their results, likewise, used if the column is there. Without it, every row is a screen attended.
    precursor : str or list of str, optional
        The precursor that a screen removed, likewise, and empty if there was none. Its row is ``removed``.
    precursors : list, optional
        Every precursor, from the least advanced to the most. An episode keeps its most advanced, which is named in the
        column of stages; without ``stage``, that is called ``stage``.
    mode_codes : dict, optional
        Your own codes for ``"screen_detected"`` and ``"clinical"``, such as ``{"S": "screen_detected"}``.
    result_codes : dict, optional
        Your own codes for ``"negative"``, ``"positive"``, ``"no_test"`` and ``"removed"``, or for one of
        ``precursors``.
    study_end : str, date or float, optional
        When follow-up ends for everyone whose own end is later or missing. With ``unit``, a time since entry.
    unit : {"days", "months", "years"}, optional
        Says that every column of dates holds the time since that person's entry, as in a trial's files.
    entry_age : str, optional
        The column of ages at entry, in place of ``birth``. If all are whole years, half a year is added.
    cancers : DataFrame, str or path, optional
        A table with ``diagnosis`` and ``mode``, and any number of rows for a person. The first cancer counts.
    exposures : DataFrame, str or path, optional
        A table with a row for each period of exposure: the id, ``start``, ``stop`` (empty if it goes on), and perhaps
        a ``kind`` and a ``value``. The result gains a covariate for each kind, or else one named after the value, or
        else ``exposed``. It is the value, or 1, from the start until the stop, and otherwise 0 (``"none"`` among
        labels). A ``no_test`` row is added wherever it changes.
    exposure_columns : dict, optional
        Your names for those columns, such as ``{"start": "from", "kind": "drug", "value": "dose"}``. With
        ``{"stop": None}``, no exposure ever stops.
    test : str or list of str, optional
        The column that says which screening test a row is; or each test, for a list in ``screen``. The tests of one
        episode get a row each, at one time.
    screen_covariates : dict, optional
        Covariates with a column for each in ``screen``, such as ``{"psa": ["psa0", "psa1"]}``.
    episode_days : int, optional
        Examinations within this many days of an episode's first are one screen, dated at that first. 0 keeps them
        apart. The default is 90, which is refused if it splits the work-up of many cancers.
    detection_days : int, optional
        The longest wait from a screen to the diagnosis that it leads to. The default is 183, which is refused if many
        diagnoses follow a positive screen a little later.
    exclude_months : int, default 0
        Start follow-up this many calendar months after entry, and drop people whose cancer came sooner. Taghipour et
        al. (2013) use 6. Screens in those months are dropped too, so fit such histories with ``prevalence``.
    $inconsistent $covariates $text $missing_values $dayfirst $decimal $encoding
    sheet : str, int or a tuple of them, optional
        The people's sheet, by name or by position from 0; or those of the people, the screens, and any cancers and
        exposures.

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``event``, any stage and the covariates. ``attrs["changes"]`` counts what was dropped or
        changed, and one ``DataWarning`` lists the counts that are not zero. ``attrs["screened_before"]`` is the share
        of people for whom a screen in the three years before their first row was dropped.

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
    options = {"episode_days": episode_days, "detection_days": detection_days, "study_end": study_end}
    stated = {name for name, value in options.items() if value is not None}
    episode_days = 90 if episode_days is None else episode_days
    detection_days = 183 if detection_days is None else detection_days
    check_count("detection_days", detection_days, 0)
    check_count("episode_days", episode_days, 0)
    check_count("exclude_months", exclude_months, 0)
    if end is None and study_end is None:
        raise ValueError(
            "Histories need an end of follow-up: without the cancer-free time after the last screen, sojourn is "
            "badly underestimated. Name its column with end=, or give one date for everyone with study_end=."
        )
    birth, entry = _origins(time_scale, unit, birth, entry, entry_age)
    precursors = _checked_precursors(precursor, precursors)
    cancer_causes = _checked_causes(cause, cancer_causes, death, survival_end)
    names: dict[str, Any] = {
        "subject": subject,
        "birth": birth,
        "entry": entry,
        "entry_age": entry_age,
        "diagnosis": diagnosis,
        "mode": mode,
        "death": death,
        "cause": cause,
        "end": end,
        "survival_end": survival_end,
        "screen": screen,
        "result": result,
        "precursor": precursor,
        "stage": stage,
        "test": test,
        "screen_covariates": screen_covariates,
        "exposure_columns": exposure_columns,
    }
    # A column that the user has named must exist. Under its default name, it may be absent if nothing needs it.
    spare = {"entry": True, "result": result_codes is None, "birth": time_scale != "age"}
    optional = {role for role in spare if spare[role] and isinstance(names[role], str) and names[role] == role}
    codes: dict[str, Any] = {
        "mode": own_codes(mode_codes, "mode_codes", MODES.values()),
        "result": own_codes(result_codes, "result_codes", [*precursors, *RESULTS.values()]),
        "precursor": precursors,
        "cause": cancer_causes,
    }
    inputs = open_inputs((people, screens, cancers, exposures), names, optional, encoding, sheet)
    blank_codes(inputs, missing_values, codes, elapsed=unit is not None)
    clock = Timekeeping(unit, dayfirst, decimal)
    report = Report(drop_inconsistent=inconsistent == "drop")
    days = {table: clock.read(table, inputs.date_headers(table)) for table in inputs.tables}
    if study_end is None:
        _refuse_open_ends(inputs, days[inputs.people])
    if covariates is not None:
        covariates = [name for name in as_list(covariates) if name != stage]
    persons, visits, test = _read_records(inputs, days, codes, test, covariates, as_list(text), decimal, report)

    known = stated | (inputs.roles if time_scale == "age" else inputs.roles - {"birth", "entry_age"})
    facts = persons.facts
    exams = link_screens(persons.facts, visits, report)
    timekeeping.check_heaps(facts, exams, clock, report)
    if unit is None:
        facts, exams = timekeeping.place_dates(facts, exams, report)
    else:
        facts = facts.assign(entry=0.0)
        known = known | {"entry"}
    last_day = np.nan if study_end is None else clock.study_end(study_end)
    facts = facts.assign(end=np.fmin(facts["end"], last_day))
    facts = timeline.settle_entry(facts, exams, known, report)
    exams = group_episodes(facts, Entries(exams, visits.covariates), episode_days, test, report)
    facts = timeline.settle_outcomes(facts, exams, detection_days, known)
    timeline.find_inconsistent(facts, exams, detection_days, known, report)
    removals.find_uncredited(facts, exams, report)
    if cause is not None:
        facts = survival.settle_survival_end(facts, last_day, known, report)
        survival.find_inconsistent_causes(facts, report)
    exposed = read_exposures(inputs, days, facts, clock, as_list(text), report)
    report.stop_on_faults()
    if stage is not None:
        refuse_stages_without_cancer(inputs, facts, report)
    start = clock.months_later(facts["entry"].to_numpy(), int(exclude_months))
    facts = timeline.close_histories(facts, start, report)
    if cause is not None:
        facts = survival.follow_patients(facts, report)
    rows = timeline.screens_within(facts, exams, report)
    report.stop_if_nobody(facts["kept"])
    report.count("exposures_outside_follow_up", exposed.outside(facts))
    if unit is not None:
        timekeeping.check_unit(facts, exams, clock, report)
    timeline.check_near_misses(facts, exams, detection_days, known, report)
    timekeeping.check_follow_up(facts, clock, known, report)
    if stage is not None:
        report.count("unknown_stages", facts["kept"] & facts["by_cancer"] & facts["stage"].isna())
    if precursors:
        removals.report_precursors(exams, rows, report)

    opening = timeline.last_excluded_screen(facts, exams)
    histories = timeline.write_rows(
        Entries(facts, persons.covariates),
        Entries(rows, visits.covariates),
        exposed,
        opening,
        time_scale,
        stage,
        precursors,
    )
    histories.attrs = {"changes": report.counts, SCREENED_BEFORE: timeline.share_screened_before(facts, exams)}
    report.announce(inputs.tables)
    return histories


def _origins(
    time_scale: str, unit: str | None, birth: str | None, entry: str | None, entry_age: str | None
) -> tuple[str | None, str | None]:
    """The columns of birth and of entry, or None for one that another option replaces."""
    if unit is not None:
        check_choice("unit", unit, DAYS_IN)
        if entry not in ("entry", None):
            raise ValueError(f"With unit=, everybody enters at 0. Leave out entry={entry!r}.")
        entry = None
    if entry_age is not None:
        if birth not in ("birth", None):
            raise ValueError("entry_age= takes the place of birth=. Pass only one.")
        birth = None
    elif time_scale == "age" and birth is None:
        raise ValueError(
            "Ages need dates of birth or ages at entry. Name their column with birth= or entry_age=, or pass "
            "time_scale='since_entry'."
        )
    return birth, entry


def _checked_precursors(precursor: object, precursors: object) -> list[Any]:
    """The precursors, which must be listed: any word in their column could be a code for nothing found."""
    if precursors is None and precursor is not None:
        raise ValueError(
            "With precursor=, list what that column may name, from the least advanced to the most, as in "
            "precursors=['small', 'large']."
        )
    listed = [] if precursors is None else checked_labels("precursors", precursors)
    if taken := [label for label in listed if label in RESULTS.values()]:
        raise ValueError(f"precursors= has {taken[0]!r}, which is a screen's result. Give the precursor another name.")
    return listed


def _checked_causes(cause: str | None, cancer_causes: Any, death: str | None, survival_end: str | None) -> list[Any]:
    """The codes for death from this cancer."""
    if cause is None:
        if cancer_causes is not None or survival_end is not None:
            raise ValueError(
                "cancer_causes= and survival_end= need the causes of death. Name their column with cause=."
            )
        return []
    if death is None:
        raise ValueError("cause= needs the dates of death. Name their column with death=.")
    if isinstance(cancer_causes, Mapping) or not as_list(cancer_causes):
        raise ValueError(
            f"With cause=, list the values of {cause!r} that mean death from this cancer, as in "
            f"cancer_causes=['C18', 'C19']; got {cancer_causes!r}."
        )
    return as_list(cancer_causes)


def _refuse_open_ends(inputs: Inputs, days: Mapping[Any, Days]) -> None:
    """Stop if follow-up ends in 9999 for anyone with no diagnosis or death.

    Dropping those still followed would leave only the cases and the dead, so that is not offered.
    """
    headers = inputs.headers[inputs.people]
    still_followed = days[headers["end"]].not_yet
    for role in headers.keys() & {"diagnosis", "death"}:
        still_followed = still_followed & np.isnan(days[headers[role]].first)
    if still_followed.any():
        fix = "Pass study_end=, the last day on which a cancer would have been recorded."
        problem = "is not a plausible date, and says only that follow-up has not ended yet"
        inputs.people.refuse(headers["end"], still_followed, problem, fix)


def _read_records(
    inputs: Inputs,
    days: Mapping[Table, Mapping[Any, Days]],
    codes: Mapping[str, Any],
    test: str | Sequence[str] | None,
    covariates: Sequence[str] | None,
    text: Sequence[str],
    decimal: str | None,
    report: Report,
) -> tuple[Entries, Entries, str | None]:
    """The people, the screens, and the covariate that says which test a screen is."""
    frames = covariate_frames(inputs, covariates, text, decimal)

    def entries(table: Table) -> Entries:
        return Entries(read_facts(inputs, table, days[table], codes, text, decimal), frames[table])

    people = entries(inputs.people)
    by_row = frames[inputs.screens]
    facts = read_screens(inputs, days[inputs.screens], codes["result"], codes["precursor"])
    if inputs.screens is inputs.people and not inputs.wide:
        people, by_row = split_export(people)
    people = distinct_people(people, report)
    if inputs.screens is inputs.people and inputs.wide:
        facts = facts[facts.index.isin(people.facts.index, level="row")]
        by_row = by_row.iloc[:, :0]
    if inputs.cancers is not None:
        people = with_first_cancers(people, entries(inputs.cancers), inputs.headers[inputs.cancers], report)
    screens = with_covariates(inputs, facts, by_row, text, decimal)
    if not inputs.wide:
        return people, screens, None if test is None else str(test)
    tests = tests_in_headers(inputs, facts) if test is None else list(test)
    if tests is None:
        return people, screens, None
    if "test" in screens.covariates or "test" in people.covariates:
        raise ValueError(
            "The result says which test a screen is in a column 'test'. Rename the covariate of that name."
        )
    screens.covariates["test"] = np.array(tests, dtype=object)[facts.index.get_level_values("column")]
    return people, screens, "test"
