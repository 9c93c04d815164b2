"""Open a registry's tables and find the user's columns in them."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from msscreen._common import check_choice, listing, suggestion
from msscreen.data.files.cells import Table, as_list, loose, text_headers
from msscreen.data.files.covariates import choose_covariates, read_covariates
from msscreen.data.files.sources import TableOrPath, open_table
from msscreen.data.files.values import MissingValues, NumberReader, blank_missing, check_columns
from msscreen.data.long_integers import safe_for_gaps

DATES = ("birth", "entry", "diagnosis", "death", "end", "survival_end")
Sheets: TypeAlias = str | int | tuple[str | int | None, ...] | None
_NOT_OF_PEOPLE = ("screen", "result", "precursor", "test", "screen_covariates", "exposure_columns")
_OF_AN_EXPOSURE = ("start", "stop", "kind", "value")
_TABLES = ("people", "screens", "cancers", "exposures")


@dataclass(frozen=True)
class Inputs:
    """The tables and their headers. The people and the screens are one object when one table holds both."""

    people: Table
    screens: Table
    cancers: Table | None
    exposures: Table | None
    headers: dict[Table, dict[str, Any]]  # of each table, by role
    screen_dates: list[Hashable]
    screen_results: list[Hashable]
    screen_precursors: list[Hashable | None]  # empty, or one for each of screen_dates
    by_round: dict[str, list[Hashable | None]]  # each covariate's header, for each of screen_dates
    wide: bool  # the screens are columns, not rows

    @property
    def tables(self) -> list[Table]:
        return list(self.headers)

    @property
    def roles(self) -> set[str]:
        """The roles for which the user has a column."""
        roles = {role for headers in self.headers.values() for role in headers}
        return roles | {"result"} if self.screen_results else roles

    def holder(self, role: str) -> Table:
        """The table that has the column for this role."""
        return next(table for table, headers in self.headers.items() if role in headers)

    def used(self, table: Table) -> list[Hashable]:
        """The headers of this table that have a role."""
        own = list(self.headers[table].values())
        if table is not self.screens:
            return own
        by_round = dict.fromkeys(header for headers in self.by_round.values() for header in headers)
        # Two tests may share a round's date.
        dates = dict.fromkeys(self.screen_dates) if self.screen_results else self.screen_dates
        optional = [*dict.fromkeys(self.screen_precursors), *by_round]
        return [*own, *dates, *self.screen_results, *(header for header in optional if header is not None)]

    def date_headers(self, table: Table) -> list[Hashable]:
        own = [header for role, header in self.headers[table].items() if role in (*DATES, "start", "stop")]
        return list(dict.fromkeys([*own, *self.screen_dates])) if table is self.screens else own


def open_inputs(
    sources: tuple[TableOrPath, TableOrPath | None, TableOrPath | None, TableOrPath | None],
    names: Mapping[str, Any],
    optional: set[str],
    encoding: str | None,
    sheet: Sheets,
) -> Inputs:
    """The people, screens, cancers and exposures.

    `names` has the user's name for each role, or None. The columns of the `optional` roles may be absent.
    """
    sheets = list(sheet) if isinstance(sheet, tuple | list) else [sheet, None]
    if not 2 <= len(sheets) <= len(_TABLES):
        raise ValueError(
            "sheet must be the people's sheet, or those of the people, the screens and any cancers and exposures; got "
            f"{sheet!r}."
        )
    sheets += [None] * (len(_TABLES) - len(sheets))
    subject = names["subject"]
    rounds = as_list(names["screen"])
    wide = not isinstance(names["screen"], str)
    if subject is None or names["diagnosis"] is None or not rounds:
        raise ValueError("subject=, diagnosis= and screen= must each name a column.")

    def opened(name: str, wanted: list[Hashable]) -> Table | None:
        place = _TABLES.index(name)
        source = sources[place]
        if source is None:
            return None
        return open_table(source, f"The table of {name}", wanted, sheet=sheets[place], encoding=encoding)

    roles = {role: name for role, name in names.items() if name is not None and role not in _NOT_OF_PEOPLE}
    headers: dict[Table, dict[str, Any]] = {}
    cancers = opened("cancers", [subject, names["diagnosis"]])
    if cancers is not None:
        details = [role for role in ("mode", "stage") if role in roles and cancers.matches(roles[role])]
        headers[cancers] = {role: cancers.find(roles.pop(role), role) for role in ["diagnosis", *details]}
    named = _exposure_names(names["exposure_columns"], given=sources[3] is not None)
    exposures = opened("exposures", [subject, *filter(None, named.values())])
    if exposures is not None:
        headers[exposures] = _exposure_headers(exposures, named)
    required = [name for role, name in roles.items() if role not in optional]
    people = open_table(sources[0], "The table of people", required, sheet=sheets[0], encoding=encoding)
    screens = opened("screens", [subject, *rounds])
    if screens is None and not wide and not people.matches(rounds[0]):
        raise ValueError("Pass a table of screens, or list the people's columns for the rounds: screen=['r1', 'r2'].")
    if screens is None or screens.frame.equals(people.frame):
        screens = people

    if cancers is not None and "stage" in roles and not people.matches(roles["stage"]):
        raise ValueError(
            f"Neither the people nor the cancers have a column {roles['stage']!r}. Name yours with stage=. "
            + suggestion(roles["stage"], [*cancers.frame.columns, *people.frame.columns])
        )
    found = {role: _find(people, name, role, optional) for role, name in roles.items()}
    of_people = {role: header for role, header in found.items() if header is not None}
    headers = {screens: {}, people: of_people, **headers}
    for table, own in headers.items():
        own["subject"] = table.find(subject, "subject")
    dates = [screens.find(name, "screen") for name in rounds]
    results = [_find(screens, name, "result", optional) for name in as_list(names["result"])]
    by_round = _by_round(screens, names["screen_covariates"], len(dates))
    if isinstance(names["test"], str) and not wide:
        by_round[names["test"]] = [screens.find(names["test"], "test")]
    elif names["test"] is not None and (not wide or isinstance(names["test"], str) or len(names["test"]) != len(dates)):
        raise ValueError(
            "test= names the column that says which test a screen is. With a list for screen=, it is a list too, "
            f"of each column's test, such as ['psa', 'dre', 'psa', 'dre']; got {names['test']!r}."
        )
    results = [header for header in results if header is not None]
    precursors = [name if name is None else screens.find(name, "precursor") for name in as_list(names["precursor"])]
    inputs = Inputs(people, screens, cancers, exposures, headers, dates, results, precursors, by_round, wide)
    _check_roles(inputs)
    if cancers is not None and people.matches(names["diagnosis"]):
        people.notes.append(f"Diagnoses come from cancers= alone, not from the people's {names['diagnosis']!r}.")
    return inputs


def blank_codes(inputs: Inputs, missing_values: MissingValues, explained: Mapping[str, Any], elapsed: bool) -> None:
    """Blank the user's codes for a missing value in every table.

    `explained` holds the user's codes for the roles "mode", "cause", "result" and "precursor". `elapsed` says that
    times are numbers.
    """
    check_columns(missing_values, inputs.tables)
    for table, headers in inputs.headers.items():
        coded = {headers[role]: explained[role] for role in ("mode", "cause") if role in headers}
        if table is inputs.screens:
            coded |= dict.fromkeys(inputs.screen_results, explained["result"])
            coded |= {header: explained["precursor"] for header in inputs.screen_precursors if header is not None}
        amounts = inputs.date_headers(table) if elapsed else []
        blank_missing(table, missing_values, subject=headers["subject"], amounts=amounts, coded=coded)


def covariate_frames(
    inputs: Inputs, wanted: Sequence[str] | None, text: Sequence[str], decimal: str | None
) -> dict[Table, pd.DataFrame]:
    """Each table's covariates, but for those that have a column for each round."""
    every_header = [header for table in inputs.tables for header in table.frame.columns]
    for argument, names, finder in (("covariates", wanted, Table.matches), ("text", text, text_headers)):
        for name in as_list(names):
            if name not in inputs.by_round and not any(finder(table, name) for table in inputs.tables):
                raise ValueError(f"{argument}= names {name!r}, which is not a column. {suggestion(name, every_header)}")
    listed = [name for name in as_list(wanted) if name not in inputs.by_round]
    frames = {}
    for table in inputs.tables:
        if table is inputs.exposures:
            continue
        own = None if wanted is None else [name for name in listed if table.matches(name)]
        frames[table] = typed_columns(table, choose_covariates(table, inputs.used(table), own), as_list(text), decimal)
    return frames


def typed_columns(table: Table, chosen: dict[Any, Any], text: Sequence[Hashable], decimal: str | None) -> pd.DataFrame:
    """The chosen columns of a table, each as numbers, truth values or labels."""
    numbers = NumberReader(table, [] if table.origin == "frame" else chosen.values(), decimal)
    columns = read_covariates(table, chosen, numbers, text)
    # Rows such as that of entry will lack some of them.
    return pd.DataFrame({name: safe_for_gaps(column) for name, column in columns.items()}, index=columns.index)


def stem(header: Hashable) -> str:
    """A header with `#` for its numbers, which the columns of every round have in common."""
    return re.sub(r"\d+", "#", loose(header))


def _find(table: Table, name: Hashable, role: str, optional: set[str]) -> Any:
    """The header for a role, or None if the role is optional and the table has no such column."""
    if table.matches(name) or role in ("subject", "diagnosis", "entry_age", "stage", "cause", "survival_end"):
        return table.find(name, role)
    if role not in optional:
        otherwise = f"pass {role}=None if it has none"
        if role == "birth":
            otherwise = "name the age at entry with entry_age=, or pass time_scale='since_entry'"
        raise ValueError(
            f"{table.name} has no column {name!r}. Name yours with {role}=, or {otherwise}. "
            + suggestion(name, table.frame.columns)
        )
    return None


def _exposure_names(columns: object, *, given: bool) -> dict[str, Hashable | None]:
    """The user's names for the columns that a table of exposures must have; None for one that it has not."""
    if columns is None:
        columns = {}
    elif not given:
        raise ValueError("exposure_columns= names the columns of a table of exposures. Pass that as exposures=.")
    if not isinstance(columns, Mapping):
        raise ValueError(f"exposure_columns must be a dict such as {{'kind': 'drug'}}; got {columns!r}.")
    for role in columns:
        check_choice("A key of exposure_columns", role, _OF_AN_EXPOSURE)
    return {"start": "start", "stop": "stop", **columns}


def _exposure_headers(table: Table, named: Mapping[str, Hashable | None]) -> dict[str, Any]:
    """The header of each role. A kind and a value are used if a column has that name."""
    if named["start"] is None:
        raise ValueError("exposure_columns= must name the column that says when an exposure starts.")
    names = {role: role for role in _OF_AN_EXPOSURE if table.matches(role)} | dict(named)
    return {role: table.find(name, "exposure_columns") for role, name in names.items() if name is not None}


def _by_round(screens: Table, given: object, n_columns: int) -> dict[str, list[Hashable | None]]:
    """The headers of each covariate in `screen_covariates`, one for each round."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(
            f"screen_covariates must be a dict such as {{'psa': ['psa0', 'psa1']}}; got {given!r}. In a table with a "
            "row for each screen, its covariates need no telling."
        )
    by_round = {}
    for name, columns in (given or {}).items():
        if name in ("id", "time", "event"):
            raise ValueError(f"screen_covariates= would give the result a second column called {name!r}. Rename it.")
        if len(as_list(columns)) != n_columns:
            raise ValueError(
                f"screen_covariates= must give {name!r} one column for each of the {n_columns} in screen=, with None "
                f"where it was not measured; got {columns!r}."
            )
        by_round[name] = [
            each if each is None else screens.find(each, "screen_covariates") for each in as_list(columns)
        ]
    return by_round


def _check_roles(inputs: Inputs) -> None:
    """Refuse columns that are too few or have two roles, and point out rounds that were not listed."""
    dates = inputs.screen_dates
    results = inputs.screen_results
    if results and len(results) != len(dates):
        raise ValueError(f"result= must name one column for each of the {len(dates)} in screen=; got {results}.")
    if inputs.screen_precursors and len(inputs.screen_precursors) != len(dates):
        raise ValueError(
            f"precursor= must name one column for each of the {len(dates)} in screen=, with None where there is none; "
            f"got {inputs.screen_precursors}."
        )
    if "mode" not in inputs.roles and not results:
        raise ValueError(
            "Nothing says which cancers were screen-detected. Name the people's mode of detection with mode=, "
            "or the screens' results with result=."
        )
    measured = {header for headers in inputs.by_round.values() for header in headers}
    for table in inputs.tables:
        # The first round may also serve as the date of entry, and a result as a covariate.
        shared = {inputs.headers[table].get("entry"), *measured} if table is inputs.screens else set()
        used = pd.Series([header for header in inputs.used(table) if header not in shared], dtype=object)
        if used.duplicated().any():
            raise ValueError(f"The column {listing(used[used.duplicated()])} was given two roles. Give it one.")
    stems = {stem(header) for header in dates if re.search(r"\d", str(header))}
    unused = inputs.screens.frame.columns.difference(inputs.used(inputs.screens), sort=False)
    if forgotten := [header for header in unused if stem(header) in stems]:
        inputs.screens.notes.append(f"Not read as screens, since screen= does not list them: {listing(forgotten)}.")
