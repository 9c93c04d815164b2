"""Simulated histories, as a table in the layout of the data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints

if TYPE_CHECKING:
    from msscreen.panel.engine import PanelEngine


class Simulated(NamedTuple):
    """By new row."""

    who: Ints  # its place among the subjects
    row: Ints  # of the data, which it copies
    time: Floats
    columns: dict[Any, Any]  # the outcome, and all else that is drawn

    def only(self, which: Any) -> "Simulated":
        columns = {name: values[which] for name, values in self.columns.items()}
        return Simulated(self.who[which], self.row[which], self.time[which], columns)


def simulated_frame(
    engine: "PanelEngine[Any]",
    params: Floats,
    rng: np.random.Generator,
    merge: bool,
    stopping: Mapping[Any, float] | None = None,
) -> pd.DataFrame:
    """With ``merge``, copies of one subject who come out alike share a history and its frequency weight."""
    histories = engine.histories
    recipe = engine.recipe
    subjects = np.repeat(np.arange(len(histories.ids)), engine.cohort.copies.astype(np.int64))
    drawn = engine.simulate(params, rng, subjects)
    if stopping:
        stops = rng.random(len(drawn.who)) < pd.Series(drawn.columns[recipe.outcome]).map(stopping).to_numpy(float)
        end = np.full(len(subjects), np.inf)
        np.minimum.at(end, drawn.who[stops], drawn.time[stops])
        drawn = drawn.only(drawn.time <= end[drawn.who])
    order = np.argsort(drawn.who, kind="stable")
    copies = np.ones(len(subjects), dtype=np.int64)
    if merge and recipe.freq_weights is not None:
        parts = [drawn.row, drawn.time, *(pd.factorize(values)[0] for values in drawn.columns.values())]
        rows = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(parts))), index=False).to_numpy()
        digests = np.zeros(len(subjects), dtype=np.uint64)
        np.add.at(digests, drawn.who, rows)
        _, kept, counts = np.unique(digests, return_index=True, return_counts=True)
        order = order[np.isin(drawn.who[order], kept)]
        copies[kept] = counts
    drawn = drawn.only(order)
    frame = histories.frame.take(drawn.row).reset_index(drop=True)
    frame[recipe.time] = drawn.time
    for name, values in drawn.columns.items():
        frame[name] = pd.Series(values).infer_objects()
    if recipe.freq_weights is not None:
        frame[recipe.subject] = drawn.who + 1
        frame[recipe.freq_weights] = copies[drawn.who]
    return engine.amend_simulated(frame, drawn.row)
