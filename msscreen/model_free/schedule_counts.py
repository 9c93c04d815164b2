"""Count detections by screening schedule, as Jia and Lee's estimator of sensitivity needs them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, Missing, check_choice, is_number, listing
from msscreen._docs import documented
from msscreen.data import columns, events
from msscreen.data.histories import Histories, checked_frame, require, sort_histories, subject_weights
from msscreen.data.limits import MOST_CUTS, check_length
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.kernels.codes import CANCER_DEATH, DEATH, NO_TEST, REMOVED, SCREEN_DETECTED

_TERMS = ("t012", "t12", "t02", "t2")
# Detection rates rise by a few percent with each year of age, and the estimator takes differences between them.
_LARGEST_AGE_GAP = 0.5
_ROUNDING = 1e-9  # years


@documented()
def exact_sensitivity_counts(
    data: columns.AnyFrame,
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
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Count, by age group, the four proportions that ``exact_sensitivity`` takes.

    A person's first screen counts towards ``t2``. The second counts towards ``t12`` if it came one interval later,
    and ``t02`` if two. The third counts towards ``t012`` if all three were one interval apart. Each history must
    begin with the person's first screen ever. A removal is a screen that found no cancer.

    Parameters
    ----------
    data : DataFrame
        The long table, with time in years.
    ages : list of float
        The edges of the age groups ``[a, b)``. A screen is grouped by the age at exam 1, whose sensitivity is
        estimated: one interval before the screen that is counted.
    interval : float or a pair of them, default 1
        The years between exams, or a pair: from exam 0 to 1, and from 1 to 2.
    tolerance : float, default 0.25
        How many years a gap between screens may be off schedule.
    subject, time, event : str, default "id", "time" and "event"
        The names of these columns.
    codes : dict, optional
        Your own codes for the events, such as ``{0: "negative", 1: "screen_detected"}``.
    entry_age : str, optional
        The column of ages at time 0, when time is not itself age.
    freq_weights : str, optional
        The column that says how many people each history stands for.
    $missing

    Returns
    -------
    DataFrame
        ``age_group``, ``term``, ``cases``, ``screened`` and ``mean_age``. ``attrs["screens"]`` says how many screens
        were counted, and why the others were not.

    References
    ----------
    Jia, N. and Lee, S. J. (2014). An exact formula for estimation of age-specific sensitivity for screening tests.
    """
    edges = _check_ages(ages)
    first_gap, second_gap = _check_schedule(interval, tolerance)
    check_choice("missing", missing, ("raise", "drop"))
    data = checked_frame(data)
    record = events.encode(columns.column(data, event, "event"), events.own_codes(codes))
    follow_up = _after_diagnosis(data, subject, time, record)
    if follow_up.any():
        data = data[~follow_up]
        record = record[~follow_up]
    histories = sort_histories(data, subject, time, event, record, events.RANK, missing)
    screens = _screens(histories, entry_age, freq_weights, missing)

    number = screens.groupby("person").cumcount()
    gap = screens["time"].diff()

    def near(gaps: pd.Series, due: float) -> pd.Series:
        return (gaps - due).abs() <= tolerance + _ROUNDING

    schedules = [
        (number == 2) & near(gap, second_gap) & near(gap.shift(), first_gap),
        (number == 1) & near(gap, second_gap),
        (number == 1) & near(gap, first_gap + second_gap),
        number == 0,
    ]
    term = np.select(schedules, range(len(_TERMS)), -1)
    age = screens["age"].to_numpy() - second_gap
    group = np.searchsorted(edges, age + _ROUNDING, side="right") - 1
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
    return counts


def _after_diagnosis(data: pd.DataFrame, subject: str, time: str, record: Ints) -> Bools:
    """The rows that say how long a patient lived, which have no bearing on the counts."""
    person = pd.factorize(columns.column(data, subject, "subject"))[0]
    times = pd.to_numeric(columns.column(data, time, "time"), errors="coerce").astype(float).reset_index(drop=True)
    diagnosed = times.where(events.IS_DIAGNOSIS[record]).groupby(person).transform("min")
    return np.asarray(np.isin(record, [NO_TEST, DEATH, CANCER_DEATH]) & (times >= diagnosed))


def _screens(histories: Histories, entry_age: str | None, freq_weights: str | None, missing: str) -> pd.DataFrame:
    """A row for each screen, in order: its `person`, `time`, `age` and `weight`, and whether it `detected` a cancer."""
    if entry_age is not None:
        columns.column(histories.frame, entry_age, "entry_age")
        histories = require(histories, {entry_age: np.ones(len(histories.time), dtype=bool)}, missing)
    weight = histories.weight
    if freq_weights is not None:
        histories, weight = subject_weights(histories, freq_weights, "freq_weights", missing)
    at_entry = np.zeros(len(weight))
    if entry_age is not None:
        at_entry = columns.numbers(histories.per_subject(histories.frame[entry_age]), "Give it in years.")
    person = histories.subject
    detected = histories.record == SCREEN_DETECTED
    rows = pd.DataFrame({"person": person, "time": histories.time, "weight": weight[person], "detected": detected})
    rows = rows.assign(age=at_entry[person] + histories.time, removed=histories.record == REMOVED)
    tests = rows[events.IS_TEST[histories.record]]
    # A visit that removed anything is one screen. Its last row is the cancer, if it found one too.
    with_removal = tests.groupby(["person", "time"])["removed"].transform("any")
    return tests[~(with_removal & tests.duplicated(["person", "time"], keep="last"))]


def _check_ages(ages: Sequence[float]) -> Floats:
    check_length("ages", ages, MOST_CUTS)
    edges = list(ages) if pd.api.types.is_list_like(ages) else []
    if len(edges) < 2 or not all(map(is_number, edges)) or not (np.diff(edges) > 0).all():
        raise ValueError(f"ages must be the rising edges of the age groups, such as [40, 50, 60]; got {ages!r}.")
    return np.array(edges)


def _check_schedule(interval: Any, tolerance: float) -> tuple[float, float]:
    """The years from exam 0 to exam 1, and from exam 1 to exam 2."""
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
    age_range = (means.max(axis=1) - means.min(axis=1)).to_numpy()
    unequal = age_range > _LARGEST_AGE_GAP
    if unequal.any():
        warn(
            f"In the age groups {listing(map(str, groups[unequal]))}, the mean ages of the four terms differ by up to "
            f"{age_range[unequal].max():.1f} years, which biases the estimate. Use narrower groups, or only ages that "
            "every schedule covers.",
            AssumptionWarning,
        )
