"""Weighted histories from the table that a trial publishes."""

import numpy as np
import pandas as pd

from msscreen._common import Ints, is_number, listing
from msscreen.data import columns
from msscreen.data.histories import check_frame


def histories_from_counts(table: pd.DataFrame, *, first_screen: float = 55, interval: float = 1) -> pd.DataFrame:
    """Turn one trial's rounds into histories (``id``, ``time``, ``event``, ``weight``) for ``freq_weights="weight"``.

    ``table`` has a row per round, with ``screened``, ``screen_detected`` and ``interval_cases`` (those after that
    round), in order or with a ``round`` column. The first round is at the time ``first_screen``, and the others follow
    every ``interval``. Those who miss the next round are censored when it falls due; the last round is followed for
    one more interval.
    """
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"table must be a pandas DataFrame with one row per round; got a {type(table).__name__}.")
    check_frame(table)
    if not is_number(first_screen) or not np.isfinite(first_screen):
        raise ValueError(f"first_screen must be a number, the age at the first round; got {first_screen!r}.")
    if not is_number(interval) or not 0 < interval < np.inf:
        raise ValueError(f"interval must be a positive number, the time between rounds; got {interval!r}.")
    if "round" in table.columns:
        rounds = _counts(table, "round")
        if (np.diff(np.sort(rounds)) != 1).any():
            raise ValueError(
                f"Column 'round' must count one trial's rounds, each once; got {listing(rounds, 12)}. "
                "Select the rows of one trial or age group, and leave no round out."
            )
        table = table.iloc[np.argsort(rounds)]
    screened, detected, between = (_counts(table, name) for name in ("screened", "screen_detected", "interval_cases"))
    if not screened.any():
        raise ValueError("Nobody was screened: column 'screened' is 0 in every round. Check that column.")
    undiagnosed, returned = screened - detected - between, np.append(screened[1:], 0)
    for number in np.flatnonzero(undiagnosed < returned)[:1]:
        raise ValueError(
            f"Round {number + 1} screened {screened[number]:,} and had {detected[number] + between[number]:,} cancers, "
            f"and the next screened {returned[number]:,}. Those add up to more than were screened: the table must "
            "follow one cohort, which nobody joins or rejoins."
        )
    histories = []
    for number in range(len(table)):
        negatives = ["negative"] * (number + 1)
        histories += [
            ([*negatives[1:], "screen_detected"], detected[number]),
            ([*negatives, "clinical_by"], between[number]),
            ([*negatives, "censored"], undiagnosed[number] - returned[number]),
        ]
    rows = [
        (subject, float(first_screen + step * interval), event, weight)
        for subject, (events, weight) in enumerate((history for history in histories if history[1]), start=1)
        for step, event in enumerate(events)
    ]
    return pd.DataFrame(rows, columns=["id", "time", "event", "weight"])


def _counts(table: pd.DataFrame, name: str) -> Ints:
    values = columns.numbers(columns.column(table, name, "The table of rounds"), "Give counts as whole numbers.")
    if (wrong := ~np.isfinite(values) | (values < 0) | (values != np.round(values))).any():
        raise ValueError(f"Column {name!r} must hold whole numbers, 0 or more; got {listing(values[wrong])}.")
    return values.astype(np.int64)
