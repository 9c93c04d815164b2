"""A sample of the subjects, from which the client makes the choices that need no exact count.

It is random, but depends only on the ids. Whatever kind of row it would lack is added, as are the extremes of time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen.data import columns
from msscreen.data.histories import Histories, lottery
from msscreen.panel.cohort import Shards

SAMPLED_ROWS = 300_000
_FEW_VALUES = 50


class Drawn(NamedTuple):
    frame: pd.DataFrame
    out_of: int  # rows


def _witnesses(histories: Histories) -> pd.DataFrame:
    """For each ``kind`` of row, the ``subject`` with the lowest ticket, which is its ``rank``."""
    ticket = lottery(histories.ids)[histories.subject]
    before = np.roll(histories.record, 1)
    before[histories.first] = -2
    features = {-1: pd.Series(2 * before + (histories.gap == 0))}
    for place, (_, column) in enumerate(histories.frame.items()):
        plain = column.dtype != object or pd.api.types.infer_dtype(column) != "mixed"
        few = plain and column.iloc[:: len(column) // 1000 + 1].nunique() <= _FEW_VALUES >= column.nunique()
        if few or column.hasnans:
            features[place] = column if few else column.isna()
    entry = histories.time[histories.first]
    found = list[tuple[Any, ...]]()
    for place, feature in features.items():
        number = columns.distinct_rows([histories.record, pd.factorize(feature)[0]], len(ticket))[0]
        lowest = np.ones(number.max() + 1)
        np.minimum.at(lowest, number, ticket)
        row = np.flatnonzero(ticket == lowest[number])
        kinds = [f"{place} {each}" for each in zip(histories.record[row], feature.iloc[row], strict=True)]
        found += zip(kinds, histories.subject[row], ticket[row], strict=True)
    found += [("first", entry.argmin(), entry.min()), ("entry", entry.argmax(), -entry.max())]
    found.append(("last", histories.subject[histories.time.argmax()], -histories.time.max()))
    return pd.DataFrame(found, columns=["kind", "subject", "rank"])


def drawn_rows(histories: Histories, share: float, also: Any = ()) -> pd.DataFrame:
    """The rows of a share of the subjects, and of those who are ``also`` wanted."""
    chosen = lottery(histories.ids) < share
    chosen[np.asarray(also, dtype=np.int64)] = True
    return histories.frame[chosen[histories.subject]]


def draw_sample(shards: Shards, histories_of: Callable[[Any], Histories]) -> Drawn:
    found = shards.each(lambda part: (len(histories_of(part).time), _witnesses(histories_of(part))))
    rows = sum(count for count, _ in found)
    share = SAMPLED_ROWS / rows
    every = pd.concat([each.assign(shard=number) for number, (_, each) in enumerate(found)])
    best = every.sort_values("rank").drop_duplicates("kind")
    own = [best.loc[best["shard"] == number, "subject"].to_numpy() for number in range(len(found))]
    parts = shards.each(lambda part, also: drawn_rows(histories_of(part), share, also), own=own)
    return Drawn(pd.concat(parts), rows)
