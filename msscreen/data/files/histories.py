"""Read a file that already has one row per visit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Floats
from msscreen.data.events import EVENTS, own_codes
from msscreen.data.files.covariates import choose_covariates, read_covariates, text_headers
from msscreen.data.files.labels import read_codes, read_ids
from msscreen.data.files.numbers import NumberReader
from msscreen.data.files.sources import FilePath, open_file
from msscreen.data.files.table import Table, as_list
from msscreen.exceptions import DataWarning, warn


def read_histories(
    path: FilePath,
    *,
    subject: str = "id",
    time: str = "time",
    event: str = "event",
    codes: Mapping[Any, str] | None = None,
    states: Sequence[Any] | None = None,
    covariates: Sequence[str] | None = None,
    text: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a file with one row per visit into the long table that the models take.

    Parameters
    ----------
    path
        A CSV, TSV, Excel, Parquet or Stata file, gzipped or not.
    subject, time, event
        Your names for these columns. Case, spaces, hyphens and underscores do not matter.
    codes
        Your own codes for the events, such as ``{0: "negative", 1: "screen_detected"}``.
    states
        For a ``MultiStateModel``: every value that the event column may hold, in place of screening events.
    covariates
        The other columns to keep, spelt as you want them in the result. By default all are kept, in lower case
        with underscores: ``Family History`` becomes ``family_history``.
    text
        Covariates that hold labels, even where these look like numbers.
    decimal
        ``"."`` or ``","``. Needed only when a number such as 1.234 could be read in two ways.
    encoding
        The code page of a text file that is not Unicode.
    sheet
        A sheet's name, or its position from 0. Needed only when several sheets have these columns.

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``event`` and the covariates, in the file's order of rows.
    """
    if codes is not None and states is not None:
        raise ValueError("codes= is for screening events and states= for a MultiStateModel. Pass only one.")
    table = open_file(path, [subject, time, event], sheet=sheet, encoding=encoding)
    used = [table.find(subject, "subject"), table.find(time, "time"), table.find(event, "event")]
    if len(set(used)) < len(used):
        raise ValueError(f"subject=, time= and event= must name three different columns; got {used}.")
    chosen = choose_covariates(table, used, None if covariates is None else as_list(covariates))
    for name in as_list(text):
        if not text_headers(table, name):
            table.find(name, "text")
    numbers = NumberReader(table, [used[1], *chosen.values()], decimal)
    histories = pd.DataFrame(
        {
            "id": read_ids(table, used[0]),
            "time": _read_times(table, used[1], numbers),
            "event": _read_events(table, used[2], codes, states),
        }
    ).infer_objects()
    histories = pd.concat([histories, read_covariates(table, chosen, numbers, as_list(text))], axis=1)
    if table.notes:
        warn(" ".join(table.notes), DataWarning)
    return histories


def _read_times(table: Table, column: Any, numbers: NumberReader) -> Floats:
    fix = "Correct it, or delete the row if it holds units or a note. For dates, use histories_from_dates."
    times = numbers.read(column, fix)
    table.require(column, ~np.isfinite(times), "time")
    return times


def _read_events(
    table: Table, column: Any, codes: Mapping[Any, str] | None, states: Sequence[Any] | None
) -> NDArray[Any]:
    table.require(column, table.cells(column).codes < 0, "event")
    if states is not None:
        return read_codes(table, column, "states", {state: state for state in as_list(states)})
    return read_codes(table, column, "codes", own_codes(codes), {name: name for name in EVENTS})
