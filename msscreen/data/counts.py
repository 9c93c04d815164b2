"""Weighted histories from the table that a trial publishes."""

import numpy as np
import pandas as pd

from msscreen._common import Ints, is_number, listing
from msscreen._docs import documented
from msscreen.data import columns
from msscreen.data.files.missing import MissingValues
from msscreen.data.files.published import read_published
from msscreen.data.files.sources import READING_OPTIONS, TableOrPath

_COUNTS = ("screened", "screen_detected", "interval_cases")


@documented(READING_OPTIONS)
def histories_from_counts(
    table: TableOrPath,
    *,
    first_screen: float = 55,
    interval: float = 1,
    missing_values: MissingValues = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Turn one trial's published rounds into weighted histories, to fit with ``freq_weights="weight"``.

    Those who miss the next round are censored when it falls due. The last round is followed for one more interval.

    Parameters
    ----------
    table : DataFrame, str or path
        A row per round, with ``screened``, ``screen_detected`` and ``interval_cases`` (those after that round), in
        order or with a ``round`` column. It must follow one cohort, which nobody joins or rejoins. Text of several
        lines is read as the table itself, and a file may be of any kind that ``read_histories`` reads.
    first_screen : float, default 55
        The time of the first round, usually an age.
    interval : float, default 1
        The time between rounds.
    $missing_values $encoding $sheet

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``event`` and ``weight``. Each id is one history, and its weight is how many people had it.
        An interval cancer is ``clinical_by`` at the end of its interval.

    Examples
    --------
    >>> import msscreen as ms
    >>> rounds = ms.datasets.cnbss_rounds("CNBSS-1")
    >>> ms.histories_from_counts(rounds, first_screen=45).head(5)
       id  time            event  weight
    0   1  45.0  screen_detected      98
    1   2  45.0         negative      19
    2   2  46.0      clinical_by      19
    3   3  45.0         negative    2673
    4   3  46.0         censored    2673
    """
    table = read_published(
        table, _COUNTS, labels=["round"], missing_values=missing_values, encoding=encoding, sheet=sheet
    )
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
    screened, detected, between = (_counts(table, name) for name in _COUNTS)
    if not screened.any():
        raise ValueError("Nobody was screened: column 'screened' is 0 in every round. Check that column.")
    returned = np.append(screened[1:], 0)
    left = screened - detected - between - returned
    if (left < 0).any():
        number = int(np.argmax(left < 0))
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
            ([*negatives, "censored"], left[number]),
        ]
    seen = [(events, weight) for events, weight in histories if weight]
    rows = [
        (subject, float(first_screen + step * interval), event, weight)
        for subject, (events, weight) in enumerate(seen, start=1)
        for step, event in enumerate(events)
    ]
    return pd.DataFrame(rows, columns=["id", "time", "event", "weight"])


def _counts(table: pd.DataFrame, name: str) -> Ints:
    values = columns.numbers(columns.column(table, name, "The table of rounds"), "Give counts as whole numbers.")
    if (wrong := ~np.isfinite(values) | (values < 0) | (values != np.round(values))).any():
        raise ValueError(f"Column {name!r} must hold whole numbers, 0 or more; got {listing(values[wrong])}.")
    return values.astype(np.int64)
