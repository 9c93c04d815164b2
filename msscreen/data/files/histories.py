"""Read a file that already has one row per visit."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Floats, listing
from msscreen._docs import documented
from msscreen.data.columns import dates_as_numbers
from msscreen.data.events import EVENTS, IS_DIAGNOSIS, own_codes
from msscreen.data.files.cells import Table, as_list
from msscreen.data.files.covariates import (
    check_text,
    choose_covariates,
    read_covariates,
    read_stages,
    refuse_strays,
    with_stages,
)
from msscreen.data.files.sources import READING_OPTIONS, TableOrPath, open_table
from msscreen.data.files.values import MissingValues, NumberReader, blank_missing, check_columns, read_codes, read_ids
from msscreen.exceptions import DataWarning, warn

_DIAGNOSES = [name for name, code in EVENTS.items() if IS_DIAGNOSIS[code]]


@documented(READING_OPTIONS)
def read_histories(
    path: TableOrPath,
    *,
    subject: str = "id",
    time: str = "time",
    event: str = "event",
    stage: str | None = None,
    codes: Mapping[Any, str] | None = None,
    states: Sequence[Hashable] | None = None,
    covariates: Sequence[str] | None = None,
    text: Sequence[str] = (),
    missing_values: MissingValues = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a file with one row per visit into the long table that the models take.

    Parameters
    ----------
    path : str, path or DataFrame
        A CSV, TSV, Excel, Parquet, Stata, SAS, SPSS or R file, zipped or not.
    subject, time, event : str, default "id", "time" and "event"
        Your names for these columns. Case, spaces, hyphens and underscores do not matter.
    stage : str, optional
        The column of stages at diagnosis, on the row of the diagnosis or on all of that person's rows. It keeps this
        name. Stages are numbers if all of them are, and otherwise text; an empty one is unknown. On a ``removed`` row
        it names the precursor.
    codes : dict, optional
        Your own codes for the events, such as ``{0: "negative", 1: "screen_detected"}``.
    states : list, optional
        For a ``MultiStateModel``: every value that the event column may hold, in place of screening events.
    $covariates $text $missing_values $decimal $encoding $sheet

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``event``, any stage and the covariates, in the file's order of rows.

    Examples
    --------
    >>> from pathlib import Path
    >>> import msscreen as ms
    >>> lines = ["Woman;Age;Outcome;Family History", "7;50,2;0;1", "7;52,1;Screen-detected;1"]
    >>> _ = Path("visits.csv").write_text("\\n".join(lines))
    >>> ms.read_histories("visits.csv", subject="woman", time="age", event="outcome", codes={0: "negative"})
       id  time            event  family_history
    0   7  50.2         negative               1
    1   7  52.1  screen_detected               1
    """
    if codes is not None and states is not None:
        raise ValueError("codes= is for screening events and states= for a MultiStateModel. Pass only one.")
    if stage is not None and states is not None:
        raise ValueError("stage= is for screening events and states= for a MultiStateModel. Pass only one.")
    table = open_table(path, "The table", [subject, time, event], sheet=sheet, encoding=encoding)
    id_header = table.find(subject, "subject")
    time_header = table.find(time, "time")
    event_header = table.find(event, "event")
    used = [id_header, time_header, event_header]
    if len(set(used)) < len(used):
        raise ValueError(f"subject=, time= and event= must name three different columns; got {used}.")
    stage_header = None if stage is None else table.find(stage, "stage")
    if stage_header in used:
        raise ValueError(f"The column {stage_header!r} was given two roles. Name another with stage=.")
    if stage is not None:
        used.append(stage_header)
    explained = own_codes(codes) if states is None else as_list(states)
    check_columns(missing_values, [table])
    blank_missing(table, missing_values, subject=id_header, amounts=[time_header], coded={event_header: explained})
    wanted = None if covariates is None else [name for name in as_list(covariates) if name != stage]
    chosen = choose_covariates(table, used, wanted)
    check_text(table, as_list(text))
    numbers = NumberReader(table, [time_header, *chosen.values()], decimal)
    histories = pd.DataFrame(
        {
            "id": read_ids(table, id_header),
            "time": _read_times(table, time_header, numbers),
            "event": _read_events(table, event_header, codes, states),
        }
    ).infer_objects()
    histories = pd.concat([histories, read_covariates(table, chosen, numbers, as_list(text))], axis=1)
    if stage is not None:
        histories = with_stages(histories, stage, read_stages(table, stage_header, as_list(text)))
        _check_stages(table, stage_header, histories, stage)
    if table.notes:
        warn(" ".join(table.notes), DataWarning)
    return histories


def _check_stages(table: Table, column: Hashable, histories: pd.DataFrame, name: str) -> None:
    """Refuse a stage for someone with no diagnosis, and two stages for one person. A precursor is no stage."""
    diagnosed = histories["id"][histories["event"].isin(_DIAGNOSES)]
    labelled = histories.loc[histories[name].notna(), ["id", "event", name]]
    # A precursor's name may be repeated on her other rows, as a stage may.
    removal = labelled["event"] == "removed"
    is_precursor = removal.groupby([labelled["id"], labelled[name]], observed=True).transform("any").astype(bool)
    staged = labelled.loc[~is_precursor | labelled["event"].isin(_DIAGNOSES), ["id", name]].drop_duplicates()
    strays = staged[~staged["id"].isin(diagnosed)]
    refuse_strays(table, column, strays["id"], strays[name])
    ids = staged["id"][staged["id"].duplicated()].drop_duplicates()
    if len(ids):
        raise ValueError(
            f"In {table.name}, column {column!r} gives some people more than one stage: {len(ids):,} (id "
            f"{listing(ids)}). Keep the stage at the first diagnosis, and list any code for no cancer in "
            "missing_values=."
        )


def _read_times(table: Table, column: Hashable, numbers: NumberReader) -> Floats:
    fix = "Correct it, or delete the row if it holds units or a note. For dates, use histories_from_dates."
    times = numbers.read(column, fix)
    table.require(column, ~np.isfinite(times), "time")
    if form := dates_as_numbers(times):
        fix = "Differences between such numbers are not times. For dates, use histories_from_dates."
        table.refuse(column, np.ones(len(times), dtype=bool), f"is a date written as {form}", fix)
    return times


def _read_events(
    table: Table, column: Hashable, codes: Mapping[Any, str] | None, states: Sequence[Hashable] | None
) -> NDArray[Any]:
    table.require(column, table.cells(column).codes < 0, "event")
    if states is not None:
        return read_codes(table, column, "states", {state: state for state in as_list(states)})
    return read_codes(table, column, "codes", own_codes(codes), {name: name for name in EVENTS})
