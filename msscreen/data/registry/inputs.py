"""Open a registry's tables and find the user's columns in them."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from msscreen._common import listing, suggestion
from msscreen.data.files.covariates import choose_covariates, read_covariates, text_headers
from msscreen.data.files.numbers import NumberReader
from msscreen.data.files.sources import FilePath, frame_table, open_file
from msscreen.data.files.spelling import loose
from msscreen.data.files.table import Table, as_list

DATES = ("birth", "entry", "diagnosis", "death", "end")


@dataclass(frozen=True)
class Inputs:
    """The two tables, which are one object when the screens are columns of the people, and their headers."""

    people: Table
    screens: Table
    headers: dict[str, Any]  # of the people, by role
    screen_subject: Hashable
    screen_dates: list[Hashable]
    screen_results: list[Hashable]

    @property
    def tables(self) -> list[Table]:
        return [self.people] if self.screens is self.people else [self.people, self.screens]

    def used(self, table: Table) -> list[Hashable]:
        """The headers of this table that have a role."""
        used = list(self.headers.values()) if table is self.people else [self.screen_subject]
        return [*used, *self.screen_dates, *self.screen_results] if table is self.screens else used

    def date_headers(self, table: Table) -> list[Hashable]:
        own = [self.headers[role] for role in DATES if role in self.headers] if table is self.people else []
        return [*own, *self.screen_dates] if table is self.screens else own


def open_inputs(
    people: pd.DataFrame | FilePath,
    screens: pd.DataFrame | FilePath | None,
    names: Mapping[str, Any],
    optional: set[str],
    encoding: str | None,
    sheet: str | int | tuple[str | int | None, str | int | None] | None,
) -> Inputs:
    """`names` holds the user's name for each role, or None. An `optional` role's column may be absent."""
    sheets = list(sheet) if isinstance(sheet, tuple | list) else [sheet, None]
    if len(sheets) != 2:
        raise ValueError(f"sheet must be the people's sheet, or a pair for the people and the screens; got {sheet!r}.")
    rounds = as_list(names["screen"])
    if names["subject"] is None or names["diagnosis"] is None or not rounds:
        raise ValueError("subject=, diagnosis= and screen= must each name a column.")
    if screens is None and isinstance(names["screen"], str):
        raise ValueError("Pass a table of screens, or list the people's columns for the rounds: screen=['r1', 'r2'].")
    roles = {role: name for role, name in names.items() if name is not None and role not in ("screen", "result")}
    required = [name for role, name in roles.items() if role not in optional]
    people_table = _open(people, "people", required, sheets[0], encoding)
    screens_table = people_table
    if screens is not None:
        screens_table = _open(screens, "screens", [names["subject"], *rounds], sheets[1], encoding)

    headers = {role: _find(people_table, name, role, optional) for role, name in roles.items()}
    results = [_find(screens_table, name, "result", optional) for name in as_list(names["result"])]
    inputs = Inputs(
        people_table,
        screens_table,
        {role: header for role, header in headers.items() if header is not None},
        screens_table.find(names["subject"], "subject"),
        [screens_table.find(name, "screen") for name in rounds],
        [header for header in results if header is not None],
    )
    _check_roles(inputs)
    return inputs


def covariate_frames(
    inputs: Inputs, wanted: Sequence[str] | None, text: Sequence[str], decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariates of the people and of the screens."""
    every_header = [header for table in inputs.tables for header in table.frame.columns]
    for argument, names, finder in (("covariates", wanted, Table.matches), ("text", text, text_headers)):
        for name in as_list(names):
            if not any(finder(table, name) for table in inputs.tables):
                raise ValueError(f"{argument}= names {name!r}, which is not a column. {suggestion(name, every_header)}")
    frames = []
    for table in inputs.tables:
        own = None if wanted is None else [name for name in as_list(wanted) if table.matches(name)]
        chosen = choose_covariates(table, inputs.used(table), own)
        numbers = NumberReader(table, [] if table.origin == "frame" else chosen.values(), decimal)
        frames.append(read_covariates(table, chosen, numbers, as_list(text)))
    return frames[0], frames[1] if len(frames) > 1 else frames[0].iloc[:, :0]


def _open(
    source: pd.DataFrame | FilePath, name: str, wanted: list[Hashable], sheet: str | int | None, encoding: str | None
) -> Table:
    if isinstance(source, pd.DataFrame):
        return frame_table(source, f"The table of {name}")
    return open_file(source, wanted, sheet=sheet, encoding=encoding)


def _find(table: Table, name: Hashable, role: str, optional: set[str]) -> Any:
    if table.matches(name) or role in ("subject", "diagnosis"):
        return table.find(name, role)
    if role not in optional:
        otherwise = ", or pass time_scale='since_entry'" if role == "birth" else f", or pass {role}=None if it has none"
        raise ValueError(
            f"{table.name} has no column {name!r}. Name yours with {role}={otherwise}. "
            + suggestion(name, table.frame.columns)
        )
    return None


def _check_roles(inputs: Inputs) -> None:
    dates, results = inputs.screen_dates, inputs.screen_results
    if results and len(results) != len(dates):
        raise ValueError(f"result= must name one column for each of the {len(dates)} in screen=; got {results}.")
    if "mode" not in inputs.headers and not results:
        raise ValueError(
            "Nothing says which cancers were screen-detected. Name the people's mode of detection with mode=, "
            "or the screens' results with result=."
        )
    for table in inputs.tables:
        # The first round may also serve as the date of entry.
        entry = inputs.headers.get("entry") if table is inputs.screens else None
        used = pd.Series([header for header in inputs.used(table) if header != entry], dtype=object)
        if used.duplicated().any():
            raise ValueError(f"The column {listing(used[used.duplicated()])} was given two roles. Give it one.")
    stems = {re.sub(r"\d+", "#", loose(header)) for header in dates if re.search(r"\d", str(header))}
    unused = [header for header in inputs.screens.frame.columns if header not in inputs.used(inputs.screens)]
    if forgotten := [header for header in unused if re.sub(r"\d+", "#", loose(header)) in stems]:
        inputs.screens.notes.append(f"Not read as screens, since screen= does not list them: {listing(forgotten)}.")
