"""Observed events beside those that a model expects, given each subject's history just before.

A visit expects each record with its predicted probability. An event seen at its exact time is expected in proportion
to its hazard over the time at risk. Either way, observed less expected has mean 0 however visits and censoring fall,
so sums of these can be grouped freely.
"""

from collections.abc import Callable, Hashable
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints
from msscreen._messages import Message
from msscreen.data import columns
from msscreen.data.histories import Histories
from msscreen.panel.cohort import Cohort, LocalCohort

# From a shard to some of its subjects, or to None if none is chosen. None itself stands for everybody.
Subset: TypeAlias = Callable[[LocalCohort], LocalCohort | None] | None


class ExpectedCounts(NamedTuple):
    """Occasions on which a subject's record could change. Counts are for one subject, without her weight."""

    row: Ints  # the row of the visit, or the one that ends the gap
    time: Floats
    width: Floats  # of the stretch around that time that it stands for; 0 at a row
    source: Ints  # the last record
    observed: Floats  # (moments, records)
    expected: Floats
    leaving: Floats  # the share of the subject whose time at risk since the row before ends here


class Changes(NamedTuple):
    moments: ExpectedCounts
    recorded: Ints  # (rows,): the record as each row leaves it, or -1
    opening: Ints  # (subjects,): the record from which each sets out
    names: list[Any]  # of the records
    endings: list[int]  # the records that end a history
    closing: Floats | None = None  # (subjects, records): her share in each last record, if some are in doubt


def joined(*parts: ExpectedCounts) -> ExpectedCounts:
    return ExpectedCounts(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def at_rows(histories: Histories, row: Ints, source: Ints, observed: Floats, expected: Floats) -> ExpectedCounts:
    """Occasions that fall at the rows' own times."""
    return ExpectedCounts(row, histories.time[row], np.zeros(len(row)), source, observed, expected, np.ones(len(row)))


def later_rows(histories: Histories) -> Ints:
    """Every row but each subject's first."""
    return np.delete(np.arange(len(histories.time)), histories.first)


def _numbered(values: pd.Series, by: Hashable) -> tuple[Ints, pd.Index]:
    number, labels = pd.factorize(values, sort=True)
    if len(labels) > 100:
        raise ValueError(f"Column {by!r} has {len(labels):,} values. Band it first, for example with pd.cut.")
    return number, pd.Index(list(labels), name=by)


def groups_of(histories: Histories, by: Hashable | None) -> tuple[Ints, pd.Index]:
    """Each subject's group, and the groups' labels."""
    if by is None:
        return np.zeros(len(histories.ids), dtype=np.int64), pd.Index(["all"])
    number, labels = _numbered(histories.per_subject(columns.column(histories.frame, by, "by")), by)
    if (number < 0).any():
        template = "Column {name!r} is missing for {subjects}. Give every subject a group."
        raise ValueError(Message.of(template, name=by, subjects=histories.named(number < 0)))
    return number, labels


def row_groups(histories: Histories, by: Hashable | None) -> tuple[Ints, pd.Index]:
    """Each row's group, or -1; and the groups' labels. A subject who has just one value has it on all her rows."""
    if by is None:
        return np.zeros(len(histories.time), dtype=np.int64), pd.Index(["all"])
    number, labels = _numbered(columns.column(histories.frame, by, "by"), by)
    own = np.maximum.reduceat(number, histories.first)[histories.subject]
    varies = histories.any_row((number >= 0) & (number != own))
    return np.where(varies[histories.subject], number, own), labels


def tally(
    cohort: LocalCohort, by: Hashable | None, row: Ints, cell: Ints, labels: pd.Index, counts: dict[str, Floats]
) -> pd.DataFrame:
    """Weighted sums by group and cell, for ``added_up``. With sampling weights, each cell's variance too.

    Each count goes to the group of its ``row``, which must be known before what is counted happens.
    """
    subject = cohort.histories.subject[row]
    group, groups = row_groups(cohort.histories, by)
    if (absent := group[row] < 0).any():
        template = "Column {name!r} is missing for {subjects}. Give a group on every row that a count follows from."
        who = cohort.histories.named(np.bincount(subject[absent], minlength=cohort.units) > 0)
        raise ValueError(Message.of(template, name=by, subjects=who))
    place = group[row] * len(labels) + cell
    weight = cohort.histories.weight[subject]
    size = len(labels)
    table = pd.DataFrame({name: np.bincount(place, each * weight, len(groups) * size) for name, each in counts.items()})
    if cohort.weighted:
        excess = counts["observed"] - counts["expected"]
        table["variance"] = _weighted_variance(cohort, subject, place, excess, table["expected"])
    index = labels[np.tile(np.arange(size), len(groups))].to_frame(index=False)
    if by is not None:
        index.insert(0, by, groups.repeat(size), allow_duplicates=True)
    table.index = pd.MultiIndex.from_frame(index) if index.shape[1] > 1 else pd.Index(index.iloc[:, 0])
    return table


def added_up(
    cohort: Cohort, by: Hashable | None, tallied: Callable[[LocalCohort], pd.DataFrame], subset: Subset = None
) -> pd.DataFrame:
    """The sum of a ``tally`` over the cohort, a part at a time, with the Pearson ``residual``.

    Cells where nothing can happen are left out.
    """

    def of_shard(shard: LocalCohort) -> tuple[pd.Index, list[pd.DataFrame]]:
        chosen = subset(shard) if subset else shard
        tables = [tallied(part) for _, part in chosen.in_parts()] if chosen else []
        return row_groups(shard.histories, by)[1], tables

    groups, by_shard = zip(*cohort.each(of_shard), strict=True)
    table = pd.concat([part for parts in by_shard for part in parts])
    table = table.groupby(level=list(range(table.index.nlevels)), sort=False).sum()
    if by is not None:
        order = TopologicalSorter[Any]()
        for labels in groups:
            for earlier, later in pairwise([None, *labels]):
                order.add(later, earlier)
        rank = {label: place for place, label in enumerate(order.static_order())}
        table = table.iloc[np.argsort([rank[each] for each in table.index.get_level_values(0)], kind="stable")]
    if "variance" in table:
        table["se"] = np.sqrt(table.pop("variance"))
    table = table[table.any(axis=1)]
    excess = table["observed"] - table["expected"]
    return table.assign(residual=(excess / table.get("se", np.sqrt(table["expected"]))).mask(excess == 0, 0.0))


def _weighted_variance(cohort: LocalCohort, subject: Ints, place: Ints, excess: Floats, expected: pd.Series) -> Floats:
    """The sandwich variance of each cell's observed less expected, which holds however the weights follow the outcome.

    Where few events were seen it would be too small, so it is at least that of Poisson counts at the least weight.
    """
    weight = cohort.histories.weight
    freq_weights = cohort.freq_weights
    pairs, number = np.unique(subject * len(expected) + place, return_inverse=True)
    who, cell = np.divmod(pairs, len(expected))
    variance = np.bincount(cell, (np.bincount(number, excess) * weight[who]) ** 2 / freq_weights[who], len(expected))
    result: Floats = np.maximum(variance, (weight / freq_weights).min() * expected.to_numpy())
    return result
