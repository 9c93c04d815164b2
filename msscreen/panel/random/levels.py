"""The level of each random effect that each row of the data is at."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Bools, Ints, listing
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import Histories
from msscreen.formula.random_terms import Grouping
from msscreen.panel.process import StateProcess


class Levels(NamedTuple):
    """The levels of one grouping."""

    labels: pd.Index
    of_row: Ints


def is_frailty(process: StateProcess[Any], grouping: Grouping) -> bool:
    return grouping == (process.recipe.subject,)


def has_frailty(process: StateProcess[Any]) -> bool:
    return any(is_frailty(process, term.grouping) for term in process.layout.random)


def is_shared(process: StateProcess[Any]) -> bool:
    """Whether subjects share a random effect, and so are not independent."""
    return not all(is_frailty(process, term.grouping) for term in process.layout.random)


def labelled_levels(frame: pd.DataFrame) -> Levels:
    """The distinct rows of a grouping's columns, in order. Those of several columns are labelled ``a:b``."""
    codes = [pd.factorize(values, sort=True)[0] for _, values in frame.items()]
    first, number = np.unique(np.column_stack(codes), axis=0, return_index=True, return_inverse=True)[1:]
    distinct = frame.iloc[first]
    labels = distinct.iloc[:, 0] if len(codes) == 1 else distinct.astype(str).agg(":".join, axis=1)
    return Levels(pd.Index(labels.tolist()), number.ravel())


def _levels(histories: Histories, grouping: Grouping, read: Bools) -> Levels:
    """A row that no block reads takes the level of the nearest that one does."""
    frame = histories.frame[list(grouping)]
    unread = ~histories.any_row(read)[histories.subject]
    nearest = histories.nearest(read | (unread & frame.notna().all(axis=1).to_numpy()))
    number, first = distinct_rows([pd.factorize(values)[0][nearest] for _, values in frame.items()], len(nearest))
    labels, place = labelled_levels(frame.iloc[nearest[first]])
    return Levels(labels, place[number])


def levels_by_grouping(process: StateProcess[Any], histories: Histories) -> dict[Grouping, Levels]:
    plans = process.scheme.plans(histories)
    read = dict[Grouping, Any]()
    for block, grouping in process.layout.random:
        read[grouping] = read.get(grouping, False) | plans[block].read
    return {
        grouping: Levels(histories.ids, histories.subject)
        if is_frailty(process, grouping)
        else _levels(histories, grouping, rows)
        for grouping, rows in read.items()
    }


def check_groupings(process: StateProcess[Any], histories: Histories) -> None:
    """Refuse random effects that cannot be estimated, or that the weights would bias."""
    layout = process.layout
    levels = levels_by_grouping(process, histories)
    for term in layout.random:
        layout.level_direction(term.block)
        labels, of_row = levels[term.grouping]
        if len(labels) < 2 and not is_frailty(process, term.grouping):
            raise ValueError(
                f"Column {term.factor!r} has the single level {listing(labels)}, so {term.block} has no spread between "
                "levels to estimate. Leave its random effect out."
            )
        for other in (each for each in layout.random if each.block == term.block and each != term):
            theirs = levels[other.grouping]
            if len(labels) == len(theirs.labels) == len(distinct_rows([of_row, theirs.of_row], len(of_row))[1]):
                raise ValueError(
                    f"{term.factor!r} and {other.factor!r} make the same groups, so their effects on {term.block} "
                    "cannot be told apart. Leave one out."
                )
    if process.weighted and (is_shared(process) or len(layout.random) > 1):
        raise ValueError(
            "With sampling_weights, the chance of sampling would pass for spread between groups, so the only random "
            "effect is one frailty. Use C(centre), or fit with cov_type='cluster'."
        )
