"""Weighted histories from the table of rounds that a trial publishes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msscreen._common import Ints, is_number
from msscreen._docs import documented
from msscreen.data.files.covariates import checked_labels, lesion_labels, stage_column
from msscreen.data.files.sources import READING_OPTIONS, TableOrPath
from msscreen.data.files.values import MissingValues
from msscreen.data.rounds import Rounds, read_rounds

_NO_STAGE = -1  # also the last column of the counts


@documented(READING_OPTIONS)
def histories_from_counts(
    table: TableOrPath,
    *,
    first_screen: float = 55,
    interval: float = 1,
    stages: Sequence[str | int] | None = None,
    precursors: Sequence[str | int] | None = None,
    missing_values: MissingValues = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Turn one trial's published rounds into weighted histories, to fit with ``freq_weights="weight"``.

    Those who miss the next round are censored when it falls due. The last round is followed for one more interval,
    unless its ``interval_cases`` are left empty: the histories then end at that round.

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
    precursors : list, optional
        The precursors whose removals the table counts: ``["small", "large"]`` reads ``removed_small`` and
        ``removed_large``, with an unknown kind and a total as for stages. For one precursor, ``removed`` is enough.
        People leave the table at their removal: all later counts, interval cases included, must be of the others.
    $missing_values $encoding $sheet

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``event`` and ``weight``. Each id is one history, and its weight is how many people had it.
        An interval cancer is ``clinical_by`` at the end of its interval. Counts by stage add ``stage``, on the rows of
        diagnoses. ``precursors`` adds it too, on the ``removed`` rows.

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
    listed = None if stages is None else checked_labels("stages", stages)
    removable = [] if precursors is None else checked_labels("precursors", precursors)
    rounds = read_rounds(table, listed, removable, missing_values, encoding, sheet)
    if not is_number(first_screen) or not np.isfinite(first_screen):
        raise ValueError(f"first_screen must be a number, the age at the first round; got {first_screen!r}.")
    if not is_number(interval) or not 0 < interval < np.inf:
        raise ValueError(f"interval must be a positive number, the time between rounds; got {interval!r}.")
    return _weighted_histories(rounds, removable, first_screen, interval)


def _weighted_histories(
    rounds: Rounds, precursors: list[str | int], first_screen: float, interval: float
) -> pd.DataFrame:
    """The long table of the distinct histories, each with the number of people who had it as its `weight`."""
    censored = _censored_after(rounds)
    labels = rounds.stages or []
    places = [*range(len(labels)), _NO_STAGE]
    precursor_places = [*range(len(labels), len(labels) + len(precursors)), _NO_STAGE]
    histories = []
    for number in range(len(rounds.screened)):
        earlier = ["negative"] * number
        for place in places:
            histories.append(([*earlier, "screen_detected"], place, rounds.detected[number, place]))
        for place in places:
            histories.append(([*earlier, "negative", "clinical_by"], place, rounds.between[number, place]))
        for place, weight in zip(precursor_places, rounds.removed[number], strict=True):
            histories.append(([*earlier, "removed"], place, weight))
        closing = ["censored"] if rounds.followed or number < len(rounds.screened) - 1 else []
        histories.append(([*earlier, "negative", *closing], _NO_STAGE, censored[number]))
    seen = [(events, place, weight) for events, place, weight in histories if weight]
    rows = []
    for subject, (events, place, weight) in enumerate(seen, start=1):
        for step, event in enumerate(events):
            time = float(first_screen + step * interval)
            stage = place if step == len(events) - 1 else _NO_STAGE
            rows.append((subject, time, event, stage, weight))
        if events[-1] == "removed":  # the row says that follow-up does stop at this screen
            rows.append((subject, time, "censored", _NO_STAGE, weight))
    result = pd.DataFrame(rows, columns=["id", "time", "event", "stage", "weight"])
    if rounds.stages is None and not precursors:
        return result.drop(columns="stage")
    return result.assign(stage=stage_column(lesion_labels(labels, precursors), result["stage"].to_numpy()))


def _censored_after(rounds: Rounds) -> Ints:
    """How many people of each round had no cancer and no removal, and did not come to the next."""
    screened = rounds.screened
    detected = rounds.detected.sum(axis=1)
    between = rounds.between.sum(axis=1)
    if not screened.any():
        raise ValueError("Nobody was screened: column 'screened' is 0 in every round. Check that column.")
    returned = np.append(screened[1:], 0)
    censored: Ints = screened - detected - between - returned
    if (censored < 0).any():
        number = int(np.argmax(censored < 0))
        raise ValueError(
            f"Round {number + 1} screened {screened[number]:,} and had {detected[number] + between[number]:,} cancers, "
            f"and the next screened {returned[number]:,}. Those add up to more than were screened: the table must "
            "follow one cohort, which nobody joins or rejoins."
        )
    removed = rounds.removed.sum(axis=1)
    if (removed > censored).any():
        number = int(np.argmax(removed > censored))
        raise ValueError(
            f"Round {number + 1} screened {screened[number]:,} and had {detected[number] + between[number]:,} cancers "
            f"and {removed[number]:,} removals, and the next screened {returned[number]:,}. Those add up to more than "
            "were screened. Count people, not lesions, and take those who had a removal out of all later counts: a "
            "table cannot follow them. If they cannot be taken out, fit the individual records."
        )
    return np.asarray(censored - removed)
