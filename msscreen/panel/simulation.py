"""Simulated histories, as a table in the layout of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints
from msscreen.data.histories import starts
from msscreen.data.limits import MOST_SIMULATED_PEOPLE, MOST_SIMULATED_ROWS
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.process import Simulated, StateProcess
from msscreen.panel.sample import alike_subjects


def check_simulable(cohort: LocalCohort) -> None:
    """Refuse a cohort that would be too large, once each subject is repeated by her frequency weight."""
    people = cohort.freq_weights.sum()
    rows = cohort.freq_weights @ cohort.histories.lengths
    if people > MOST_SIMULATED_PEOPLE or rows > MOST_SIMULATED_ROWS:
        raise ValueError(
            f"This would simulate {people:,.0f} people on {rows:,.0f} rows, counting any frequency weights; the limits "
            f"are {MOST_SIMULATED_PEOPLE:,} people and {MOST_SIMULATED_ROWS:,} rows. Use a smaller cohort."
        )


def simulated_frame(
    process: StateProcess[Any],
    cohort: LocalCohort,
    params: Floats,
    rng: np.random.Generator,
    merge: bool,
    stopping: Mapping[Any, float] | None = None,
) -> pd.DataFrame:
    """A new history for each person in the cohort.

    With ``merge``, copies of one subject who come out alike share a history and its frequency weight. ``stopping`` has
    the chance that each outcome ends follow-up.
    """
    check_simulable(cohort)
    recipe = process.recipe
    subjects = np.repeat(np.arange(cohort.units), cohort.freq_weights.astype(np.int64))
    drawn = process.simulate(cohort, params, rng, subjects)
    if stopping:
        stops = rng.random(len(drawn.who)) < pd.Series(drawn.columns[recipe.outcome]).map(stopping).to_numpy(float)
        end = np.full(len(subjects), np.inf)
        np.minimum.at(end, drawn.who[stops], drawn.time[stops])
        drawn = drawn.only(drawn.time <= end[drawn.who])
    drawn = drawn.only(np.argsort(drawn.who, kind="stable"))
    freq_weights: Ints = np.ones(len(subjects), dtype=np.int64)
    if merge and recipe.freq_weights is not None:
        freq_weights = _merged_weights(drawn, len(subjects))
        drawn = drawn.only(freq_weights[drawn.who] > 0)

    frame = cohort.histories.frame.take(drawn.row).reset_index(drop=True)
    frame[recipe.time] = drawn.time
    for name, values in drawn.columns.items():
        frame[name] = pd.Series(values).infer_objects()
    if recipe.freq_weights is not None:
        frame[recipe.subject] = drawn.who + 1
        frame[recipe.freq_weights] = freq_weights[drawn.who]
    return process.amend_simulated(cohort, frame, drawn.row)


def _merged_weights(drawn: Simulated, count: int) -> Ints:
    """For the first of each set of like histories, how many there are; and 0 for the others."""
    who, lengths = np.unique(drawn.who, return_counts=True)
    outcomes = [pd.factorize(values)[0] for values in drawn.columns.values()]
    number, first = alike_subjects(starts(lengths), [drawn.row, drawn.time.view(np.uint64), *outcomes])
    freq_weights = np.zeros(count, dtype=np.int64)
    freq_weights[who[first]] = np.bincount(number)
    return freq_weights
