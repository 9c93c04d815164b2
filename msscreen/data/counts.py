"""Weighted histories from the table that a trial publishes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msscreen._common import is_number
from msscreen._docs import documented
from msscreen.data.files.missing import MissingValues
from msscreen.data.files.sources import READING_OPTIONS, TableOrPath
from msscreen.data.files.stages import stage_column
from msscreen.data.rounds import read_rounds

_NO_STAGE = -1  # also the last column of the counts


@documented(READING_OPTIONS)
def histories_from_counts(
    table: TableOrPath,
    *,
    first_screen: float = 55,
    interval: float = 1,
    stages: Sequence[str | int] | None = None,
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
        With a ``stage`` column, it may have a row per ``round`` and stage, with ``screened`` on one row of a round or
        on all. A stage that is empty or "unknown" is not known.
    first_screen : float, default 55
        The time of the first round, usually an age.
    interval : float, default 1
        The time between rounds.
    stages : list, optional
        The stages of a table with a column for each: ``["early", "late"]`` reads ``screen_detected_early``,
        ``interval_cases_early`` and so on. Cancers of unknown stage are those in ``screen_detected_unknown`` and
        ``interval_cases_unknown``, and any excess of the totals ``screen_detected`` and ``interval_cases``. Those four
        columns are optional.
    $missing_values $encoding $sheet

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``event`` and ``weight``. Each id is one history, and its weight is how many people had it.
        An interval cancer is ``clinical_by`` at the end of its interval. Counts by stage add ``stage``, on the rows of
        diagnoses.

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
    rounds = read_rounds(table, stages, missing_values, encoding, sheet)
    if not is_number(first_screen) or not np.isfinite(first_screen):
        raise ValueError(f"first_screen must be a number, the age at the first round; got {first_screen!r}.")
    if not is_number(interval) or not 0 < interval < np.inf:
        raise ValueError(f"interval must be a positive number, the time between rounds; got {interval!r}.")
    screened = rounds.screened
    detected = rounds.detected.sum(axis=1)
    between = rounds.between.sum(axis=1)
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
    labels = rounds.stages or []
    places = [*range(len(labels)), _NO_STAGE]
    histories = []
    for number in range(len(screened)):
        negatives = ["negative"] * (number + 1)
        histories += [([*negatives[1:], "screen_detected"], place, rounds.detected[number, place]) for place in places]
        histories += [([*negatives, "clinical_by"], place, rounds.between[number, place]) for place in places]
        histories.append(([*negatives, "censored"], _NO_STAGE, left[number]))
    seen = [(events, place, weight) for events, place, weight in histories if weight]
    rows = [
        (subject, float(first_screen + step * interval), event, place if step == len(events) - 1 else _NO_STAGE, weight)
        for subject, (events, place, weight) in enumerate(seen, start=1)
        for step, event in enumerate(events)
    ]
    result = pd.DataFrame(rows, columns=["id", "time", "event", "stage", "weight"])
    if rounds.stages is None:
        return result.drop(columns="stage")
    return result.assign(stage=stage_column(labels, result["stage"].to_numpy()))
