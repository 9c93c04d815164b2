"""Count detections by screening schedule, as Jia and Lee's estimator of sensitivity needs them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, is_number, listing
from msscreen.data.events import EVENTS, NEGATIVE, SCREEN_DETECTED
from msscreen.data.files.histories import find_history_columns, read_events, read_times
from msscreen.data.files.labels import read_ids
from msscreen.data.files.numbers import NumberReader
from msscreen.data.files.sources import frame_table
from msscreen.data.files.table import Table
from msscreen.exceptions import AssumptionWarning, DataWarning, warn

_TERMS = ("t012", "t12", "t02", "t2")
# Detection rates rise by a few percent with each year of age, and the estimator takes differences between them.
_LARGEST_AGE_GAP = 0.5


def exact_sensitivity_counts(
    data: pd.DataFrame,
    *,
    ages: Sequence[float],
    interval: float | tuple[float, float] = 1.0,
    tolerance: float = 0.25,
    subject: str = "id",
    time: str = "time",
    event: str = "event",
    codes: Mapping[Any, str] | None = None,
    entry_age: str | None = None,
    freq_weights: str | None = None,
) -> pd.DataFrame:
    """Count, by age group, the four proportions that ``exact_sensitivity`` takes.

    A person's first screen counts towards ``t2``. The second counts towards ``t12`` if it came one interval later,
    and ``t02`` if two. The third counts towards ``t012`` if all three were one interval apart. Each history must
    begin with the person's first screen ever.

    Parameters
    ----------
    data
        The long table, with time in years.
    ages
        The edges of the age groups ``[a, b)``. A screen is grouped by the age at exam 1, whose sensitivity is
        estimated: one interval before the screen that is counted.
    interval
        The years between exams, or a pair: from exam 0 to 1, and from 1 to 2.
    tolerance
        How many years a gap between screens may be off schedule.
    subject, time, event, codes, freq_weights
        As for ``ScreeningModel``.
    entry_age
        The column of ages at time 0, when time is not itself age.

    Returns
    -------
    DataFrame
        ``age_group``, ``term``, ``cases``, ``screened`` and ``mean_age``. ``attrs["screens"]`` says how many screens
        were counted, and why the others were not.
    """
    edges, (first_gap, second_gap) = _check_ages(ages), _check_schedule(interval, tolerance)
    table = frame_table(data, "data")
    screens = _screens(table, find_history_columns(table, subject, time, event), codes, entry_age, freq_weights)

    number = screens.groupby("person").cumcount()
    gap = screens["time"].diff()

    def near(gaps: pd.Series, due: float) -> pd.Series:
        return (gaps - due).abs() <= tolerance + 1e-9

    schedules = [
        (number == 2) & near(gap, second_gap) & near(gap.shift(), first_gap),
        (number == 1) & near(gap, second_gap),
        (number == 1) & near(gap, first_gap + second_gap),
        number == 0,
    ]
    term = np.select(schedules, range(len(_TERMS)), -1)
    age = screens["age"].to_numpy() - second_gap
    group = np.searchsorted(edges, age + 1e-9, side="right") - 1
    counted = (term >= 0) & (group >= 0) & (group < len(edges) - 1)
    if not counted.any():
        raise ValueError(
            f"No screen falls in the age groups {listing(edges, 20)}. If time is not age, name the column of ages "
            "at time 0 with entry_age=."
        )

    weight = screens["weight"].to_numpy()
    groups = pd.IntervalIndex.from_breaks(edges, closed="left")
    counts = pd.MultiIndex.from_product([groups, _TERMS], names=["age_group", "term"]).to_frame(index=False)

    def total(values: Floats) -> Any:
        return np.bincount((group * len(_TERMS) + term)[counted], values[counted], len(counts))

    counts["cases"] = total(weight * screens["detected"].to_numpy()).astype(np.int64)
    counts["screened"] = total(weight).astype(np.int64)
    counts["mean_age"] = total(weight * age) / counts["screened"].where(counts["screened"] > 0)
    fates = {
        "counted": counted,
        "after_the_third": number > 2,
        "off_schedule": (term < 0) & (number <= 2),
        "outside_the_ages": (term >= 0) & ~counted,
    }
    counts.attrs = {"screens": {fate: int(weight[rows].sum()) for fate, rows in fates.items()}}
    _warn_of_unequal_ages(counts, groups)
    if table.notes:
        warn(" ".join(table.notes), DataWarning)
    return counts


def _screens(
    table: Table, headers: list[Any], codes: Mapping[Any, str] | None, entry_age: str | None, freq_weights: str | None
) -> pd.DataFrame:
    """The screens of each person in order, up to the event that ends the history."""
    extras = {"entry_age": entry_age, "freq_weights": freq_weights}
    extras = {argument: table.find(name, argument) for argument, name in extras.items() if name is not None}
    numbers = NumberReader(table, [headers[1], *extras.values()], None)
    rows = pd.DataFrame(
        {
            "person": pd.factorize(read_ids(table, headers[0]))[0],
            "time": read_times(table, headers[1], numbers),
            "event": pd.Series(read_events(table, headers[2], codes)).map(EVENTS),
            "entry_age": 0.0,
            "freq_weights": 1.0,
        }
    )
    for argument, header in extras.items():
        values = rows[argument] = numbers.read(header, "Correct it.")
        table.require(header, ~np.isfinite(values), argument)
        varies = (rows.groupby("person")[argument].transform("first") != values).to_numpy()
        if varies.any():
            table.refuse(header, varies, "differs from the subject's first row", f"Give each subject one {argument}.")
        if argument == "freq_weights" and (bad := (values < 0) | (values != np.round(values))).any():
            table.refuse(header, bad, "is not a whole number of subjects", "Survey weights cannot be used here.")

    rows = rows.sort_values(["person", "time", "event"], kind="stable")
    terminal = rows["event"] >= SCREEN_DETECTED
    too_late = terminal.groupby(rows["person"]).cumsum() > terminal
    if too_late.any():
        table.notes.append(f"Rows after a diagnosis or death were dropped: {int(too_late.sum()):,}.")
    rows = rows[~too_late & rows["event"].isin([NEGATIVE, SCREEN_DETECTED])]
    return rows.assign(
        age=rows["entry_age"] + rows["time"], weight=rows["freq_weights"], detected=rows["event"] == SCREEN_DETECTED
    )


def _check_ages(ages: Any) -> Any:
    edges = list(ages) if pd.api.types.is_list_like(ages) else []
    if len(edges) < 2 or not all(map(is_number, edges)) or not (np.diff(edges) > 0).all():
        raise ValueError(f"ages must be the rising edges of the age groups, such as [40, 50, 60]; got {ages!r}.")
    return np.array(edges)


def _check_schedule(interval: Any, tolerance: float) -> tuple[float, float]:
    gaps = list(interval) if pd.api.types.is_list_like(interval) else [interval, interval]
    if len(gaps) != 2 or not all(is_number(gap) and 0 < gap < np.inf for gap in gaps):
        raise ValueError(f"interval must be a positive number of years, or a pair of them; got {interval!r}.")
    if not is_number(tolerance) or not 0 <= tolerance < min(gaps) / 2:
        raise ValueError(
            f"tolerance must be at least 0 and under half the interval ({min(gaps) / 2:g}), or a screen could fit "
            f"two schedules; got {tolerance!r}."
        )
    return gaps[0], gaps[1]


def _warn_of_unequal_ages(counts: pd.DataFrame, groups: pd.IntervalIndex) -> None:
    means = pd.DataFrame(counts["mean_age"].to_numpy().reshape(len(groups), len(_TERMS)))
    spread = (means.max(axis=1) - means.min(axis=1)).to_numpy()
    if (unequal := spread > _LARGEST_AGE_GAP).any():
        warn(
            f"In the age groups {listing(map(str, groups[unequal]))}, the mean ages of the four terms differ by up to "
            f"{spread[unequal].max():.1f} years, which biases the estimate. Use narrower groups, or only ages that "
            "every schedule covers.",
            AssumptionWarning,
        )
