"""Read a table of exposures, and turn it into covariates that change between screens.

An exposure holds from its start up to, but not on, its stop. One that goes on stops at infinity.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msscreen._common import Bools, Floats, Ints, listing
from msscreen.data.files.cells import Table, formula_name
from msscreen.data.files.dates import Days
from msscreen.data.files.values import as_written, code_key, near_twins, read_ids
from msscreen.data.registry.entries import Report, locate_people
from msscreen.data.registry.inputs import Inputs, typed_columns
from msscreen.data.registry.timekeeping import Timekeeping, place_in_order

_UNEXPOSED = "none"
_MOST_KINDS = 100


def _no_periods() -> pd.DataFrame:
    return pd.DataFrame({"person": np.zeros(0, dtype=np.int64), "start": np.zeros(0), "stop": np.zeros(0)})


@dataclass(frozen=True)
class Exposures:
    """Periods with a `person`, `kind`, `start`, `stop` and `value`, in that order. None overlaps one of its kind."""

    periods: pd.DataFrame = field(default_factory=_no_periods)
    names: Sequence[Hashable] = ()  # of each kind's covariate
    values: pd.Series | None = None  # what each period's `value` is a place in. The last is that of no exposure

    def outside(self, people: pd.DataFrame) -> Bools:
        """Which periods of the people who are kept touch no part of their histories."""
        own = people[["kept", "start", "stop"]].iloc[self.periods["person"]].set_axis(self.periods.index)
        missed = (self.periods["stop"] <= own["start"]) | (self.periods["start"] > own["stop"])
        return np.asarray(own["kept"] & missed)

    def changes(self, people: pd.DataFrame, screened: Ints, screen_dates: Floats) -> tuple[Ints, Floats]:
        """The person and day of each start or stop that falls within her history, on a day with no screen."""
        person = np.tile(self.periods["person"], 2)
        day = np.concatenate([self.periods["start"], self.periods["stop"]])
        own = people[["kept", "start", "stop"]].iloc[person]
        within = np.asarray(own["kept"] & (own["start"] < day) & (day < own["stop"]))
        if not within.any():
            return person[within], day[within]
        moments = np.setdiff1d(_moments(person[within], day[within]), _moments(screened, screen_dates))
        return moments.real.astype(np.int64), moments.imag

    def added_to(self, histories: pd.DataFrame, person: Ints, day: Floats) -> pd.DataFrame:
        """The histories with a covariate for each kind. Their rows are of these people on these days."""
        if self.values is None:
            return histories
        if taken := [name for name in self.names if name in histories]:
            raise ValueError(
                f"exposures= would give the result a second column called {listing(taken)}. Rename one of the two, or "
                "list the other columns to keep with covariates=."
            )
        rows = _moments(person, day)
        covariates = {}
        for kind, name in enumerate(self.names):
            periods = self.periods[self.periods["kind"] == kind]
            latest = np.searchsorted(_moments(periods["person"], periods["start"]), rows, side="right") - 1
            period = periods.reset_index(drop=True).reindex(latest)
            holds = (period["person"].to_numpy() == person) & (day < period["stop"].to_numpy())
            place = np.where(holds, period["value"], -1).astype(np.int64)
            covariates[name] = _without_unused_labels(self.values.iloc[place]).array
        return pd.concat([histories, pd.DataFrame(covariates)], axis=1)


def _moments(person: Ints, day: Floats) -> NDArray[np.complex128]:
    """Keys that sort by person and then by day, as complex numbers do."""
    return np.asarray(person) + 1j * np.asarray(day)


def _without_unused_labels(values: pd.Series) -> pd.Series:
    """A label that only another kind has would be a column of zeros in a design."""
    return values.cat.remove_unused_categories() if isinstance(values.dtype, pd.CategoricalDtype) else values


def read_exposures(
    inputs: Inputs,
    days: Mapping[Table, Mapping[Any, Days]],
    people: pd.DataFrame,
    clock: Timekeeping,
    text: Sequence[str],
    report: Report,
) -> Exposures:
    """The exposures of these people, with what cannot be true of them reported."""
    table = inputs.exposures
    if table is None:
        return Exposures()
    headers = inputs.headers[table]
    if unread := [header for header in table.frame.columns if header not in headers.values()]:
        table.notes.append(
            f"In {table.name}, {listing(unread)} was not read. If it gives an exposure's kind or value, name it with "
            "exposure_columns=."
        )
    ids = pd.Series(read_ids(table, headers["subject"]))
    person = locate_people(people["id"], ids, "exposures")
    strangers = person < 0
    report.fault(ids[strangers], "Exposures of someone who is not among the people", "Add them to the people.")
    report.count("exposures_of_unknown_people", strangers)

    order = [(headers["start"], headers["stop"])] if "stop" in headers else []
    placed = place_in_order(days[table], person, order, report)
    start = placed[headers["start"]]
    stop = np.nan_to_num(placed[headers["stop"]], nan=np.inf) if order else np.inf
    kind, names = _read_kinds(table, headers)
    value, values = _read_values(table, headers, text, clock.decimal)
    periods = pd.DataFrame({"person": person, "kind": kind, "start": start, "stop": stop, "value": value})[~strangers]

    for rows, problem, fix in (
        (periods["start"].isna(), f"An exposure with no {headers['start']!r}", "Fill it in, or delete the row."),
        (
            periods["stop"] < periods["start"],
            f"An exposure whose {headers.get('stop')!r} is before its {headers['start']!r}",
            "Correct the dates, and leave the stop empty if the exposure goes on.",
        ),
    ):
        report.fault_people(people, periods["person"][rows], problem, fix)
    report.count("exposures_of_no_length", periods["stop"] == periods["start"])
    periods = _merged(periods[periods["stop"] > periods["start"]], clock, report)
    overlapping = periods["start"] < periods.groupby(["person", "kind"])["stop"].shift()
    report.fault_people(
        people,
        periods["person"][overlapping],
        f"Exposures that overlap, and differ in {headers.get('value')!r}",
        "Stop each where the next starts, and give a time in which both held a row of its own.",
    )
    return Exposures(periods, names, values)


def _merged(periods: pd.DataFrame, clock: Timekeeping, report: Report) -> pd.DataFrame:
    """The periods in order, with those of one kind and value that overlap or touch made one."""
    if clock.counts_days:
        periods = _up_to_next_day(periods, report)
    alike = ["person", "kind", "value"]
    periods = periods.sort_values([*alike, "start"])
    reached = periods.assign(stop=periods.groupby(alike)["stop"].cummax()).groupby(alike)["stop"].shift()
    continues = periods["start"] <= reached
    report.count("exposures_merged", continues)
    stop = periods["stop"].groupby((~continues).cumsum()).transform("max")
    return periods.assign(stop=stop)[~continues].sort_values(["person", "kind", "start"])


def _up_to_next_day(periods: pd.DataFrame, report: Report) -> pd.DataFrame:
    """The periods, a day longer where the next of their kind starts on the day after they stop."""
    periods = periods.sort_values(["person", "kind", "start"])
    by_kind = periods.groupby(["person", "kind"])
    reached = by_kind["stop"].cummax()
    next_start = by_kind["start"].shift(-1)
    report.count("next_day_starts", next_start == reached + 1)
    # A period that holds shorter ones is not the row before the break.
    resumed = next_start.where(next_start >= reached).groupby([periods["person"], periods["kind"]]).bfill()
    return periods.assign(stop=periods["stop"] + (resumed == periods["stop"] + 1))


def _read_kinds(table: Table, headers: Mapping[str, Any]) -> tuple[Ints, list[Hashable]]:
    """Each row's kind, as a place among the names of the kinds' covariates."""
    if "kind" not in headers:
        name = headers.get("value", "exposed")
        return np.zeros(len(table.frame), dtype=np.int64), [name if table.origin == "frame" else formula_name(name)]
    header = headers["kind"]
    cells = table.cells(header)
    table.require(header, cells.codes < 0, "kind")
    labels = table.labels.get(header, {})
    written = [as_written(labels.get(value, value)) for value in cells.values]
    spelling, keys = pd.factorize(np.array([code_key(each) for each in written], dtype=object), sort=True)
    if len(keys) > _MOST_KINDS:
        raise ValueError(
            f"In {table.name}, column {header!r} has {len(keys):,} kinds, each of which would be a covariate; the "
            f"limit is {_MOST_KINDS}. Group them, or keep the rows of those that you need."
        )
    kinds = pd.Series(written).groupby(spelling).min().to_numpy(dtype=object)
    # A formula's names cannot begin with a digit.
    names = [formula_name(f"{header} {kind}" if kind[0].isdigit() else kind) for kind in kinds]
    if twins := near_twins(kinds, names):
        raise ValueError(f"In {table.name}, column {header!r}, the kinds {twins} would share a name. Rename one.")
    return spelling[cells.codes], list(names)


def _read_values(
    table: Table, headers: Mapping[str, Any], text: Sequence[str], decimal: str | None
) -> tuple[Ints, pd.Series]:
    """Each row's place among the distinct values, and those values followed by that of no exposure."""
    if "value" not in headers:
        return np.zeros(len(table.frame), dtype=np.int64), pd.Series([1, 0])
    column = typed_columns(table, {"value": headers["value"]}, text, decimal)["value"].infer_objects()
    place, distinct = pd.factorize(column, sort=True, use_na_sentinel=False)
    if column.dtype.kind in "biuf":
        return place, pd.Series(np.append(distinct.to_numpy(dtype=float, na_value=np.nan), 0.0))
    # The first level is a formula's reference.
    levels = list(dict.fromkeys([_UNEXPOSED, *distinct.dropna()]))
    return place, pd.Series(pd.Categorical([*distinct, _UNEXPOSED], levels))
