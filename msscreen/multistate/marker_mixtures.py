"""Rows sorted into states by their markers alone, for starting values: a finite mixture that ignores time.

Disease may be rare or common, and its states far apart or overlapping. So the rows are cut into groups in several ways,
each of which EM refines, and the groups are then matched to the states in each order that is plausible.
"""

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from msscreen._common import Floats, Ints
from msscreen.data.histories import Histories
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.labels import ordering_marker
from msscreen.multistate.markers import Measurement, Readings, without_outliers

_RATIOS = (1.0, 0.4, 0.1)  # of each group's size to that of the one before
_BLUR = 0.1  # the share of each first group that is drawn from all the rows
_EARLY = 2  # steps of EM, which keep groups that overlap about where they were cut
_LATE = 25
_MOST_MATCHED = 6  # states, all of whose orders are weighed
_IMPOSSIBLE = 5.0  # jumps, which a move that the graph forbids counts as


class Sorting(NamedTuple):
    state: Ints  # (rows,): or -1
    doubt: float  # from 0 to 1: how often that may be wrong
    levels: dict[str, float]  # by block
    spreads: dict[str, float]


class _Values(NamedTuple):
    """One marker, on those of some rows that have it."""

    marker: Measurement
    rows: Ints
    readings: Readings
    linked: Floats  # roughly on the scale of its linear predictor

    @classmethod
    def of(cls, marker: Measurement, readings: Readings) -> "_Values":
        rows = np.flatnonzero(readings.taken)
        value, trials = readings.among(rows)
        if marker.family.link is not None and len(rows):
            value = without_outliers(value)
        linked = marker.family.on_link_scale(value, trials)
        if not marker.has_order:  # the rarer a category, the more it smacks of disease
            linked = -np.bincount(value.astype(np.int64))[value.astype(np.int64)].astype(np.float64)
        return cls(marker, rows, Readings(value, trials), linked)

    def fitted(self, weight: Floats) -> tuple[Floats, float]:
        """The linear predictors and the spread, among rows with these weights."""
        marker = self.marker
        value, trials = self.readings
        weight = weight[self.rows] + 0.01 / len(self.rows)  # so that no group is empty
        if marker.family.has_spread:
            mean = np.average(self.linked, weights=weight)
            spread = np.average((self.linked - mean) ** 2, weights=weight) ** 0.5
            censored = np.average(np.isin(value, marker.limits), weights=weight)  # those hide their spread
            return np.array([mean]), max(spread, marker.unit * max(censored / 2, 1e-3))
        if marker.levels:
            counts = np.bincount(value.astype(np.int64), weight, len(marker.levels))
        else:
            counts = np.array([weight @ (trials - value if marker.family.link is None else trials), weight @ value])
        counts += 0.5
        return np.log(counts[1:] / counts[0]), 1.0

    def log_chance(self, weight: Floats) -> Floats:
        linear, spread = self.fitted(weight)
        return self.marker.log_chance(self.readings, np.repeat(linear[:, None], len(self.rows), axis=1), spread)


def _scores(markers: list[_Values], count: int) -> Floats:
    """All markers as one number for each row. One that falls as the others rise is turned round."""
    total = np.zeros(count)
    for each in markers:
        score = np.zeros(count)
        score[each.rows] = (each.linked - np.median(each.linked)) / (each.linked.std() or 1.0)
        total += score if score @ total >= 0 else -score
    return total


def _cuts(scores: Floats, groups: int) -> Iterator[Ints]:
    """Ways to number each row's group, in ascending order of score."""
    place = (stats.rankdata(scores, "ordinal") - 0.5) / len(scores)
    for ratio in dict.fromkeys([*_RATIOS, *(1 / each for each in _RATIOS)]):
        sizes = ratio ** np.linspace(0, min(groups - 1, 2), groups)
        yield np.searchsorted(np.cumsum(sizes)[:-1] / sizes.sum(), place)
    yield np.searchsorted(np.linspace(scores.min(), scores.max(), groups + 1)[1:-1], scores)


def _mixtures(markers: list[_Values], weight: Floats, groups: int) -> list[Floats]:
    """Each row's chances (groups, rows) of the groups, in several mixtures. The groups ascend in score."""
    scores = _scores(markers, len(weight))
    found = list[Floats]()
    for group in _cuts(scores, groups):
        chances = (group == np.arange(groups)[:, None]).astype(np.float64)
        if groups == 2 or not all(each.marker.family.has_spread for each in markers):
            chances = (1 - _BLUR) * chances + _BLUR * chances.mean(axis=1, keepdims=True)
        for step in range(1, _LATE + 1):
            logs = np.log(chances @ weight + 0.5)[:, None] + np.zeros(len(weight))
            for each in markers:
                logs[:, each.rows] += [each.log_chance(own * weight) for own in chances]
            before = chances
            chances = special.softmax(logs, axis=0)
            last = step == _LATE or _alike(chances, before, 1e-3)
            if last or step == _EARLY:
                ascending = chances[np.argsort(chances @ scores / (chances.sum(axis=1) + 1e-300))]
                if not any(_alike(ascending, other, 0.15) for other in found):
                    found.append(ascending)
            if last:
                break
    return found


def _alike(one: Floats, other: Floats, tolerance: float) -> bool:
    """Whether every group differs by at most this share of itself."""
    return bool((np.abs(one - other).sum(axis=1) <= tolerance * (one + other).sum(axis=1)).all())


def _orders(graph: StateGraph, hidden: list[int], moves: Floats) -> list[tuple[int, ...]]:
    """The states that ascending groups may be: in the order of the disease, and in whichever best suits their moves."""
    up = tuple(hidden)
    orders = {None: [up, up[::-1]], "up": [up], "down": [up[::-1]]}[ordering_marker(graph).direction]
    if 2 < len(hidden) <= _MOST_MATCHED:
        jumps = np.minimum(graph.jumps_between, _IMPOSSIBLE)
        every = [*orders, *permutations(hidden)]
        orders.append(min(every, key=lambda order: (moves * jumps[np.ix_(order, order)]).sum()))
    return list(dict.fromkeys(orders))


def sortings(graph: StateGraph, histories: Histories, named: Ints) -> Iterator[Sorting]:
    """Several ways to sort the rows. Those that are ``named`` keep their state, and the others have -1 there."""
    readings = [marker.read(histories) for marker in graph.markers]
    weight = (histories.weight / histories.weight.mean())[histories.subject]
    everywhere = [_Values.of(*each) for each in zip(graph.markers, readings, strict=True) if each[1].taken.any()]
    rows = np.flatnonzero((named < 0) & np.any([each.taken for each in readings], axis=0))
    possible = graph.allows[np.unique(histories.record[rows])].any(axis=0)
    hidden = [state for state in graph.by_severity if possible[state] and graph.is_measured(state)]

    def sorting(order: tuple[int, ...], chances: Floats) -> Sorting:
        shares = (named == np.arange(graph.size)[:, None]).astype(np.float64)
        shares[np.ix_(order, rows)] = chances
        state = np.where(shares.any(axis=0), shares.argmax(axis=0), -1)
        unsure = shares.sum(axis=1) @ (1 - (shares**2).sum(axis=1) / (shares.sum(axis=1) + 1e-300)) / shares.sum()
        found = Sorting(state, min(float(unsure) * 5, 1.0), {}, {})
        for each in everywhere:
            for own, blocks in each.marker.blocks.items():
                linear, found.spreads[blocks[0]] = each.fitted(shares[own] * weight)
                found.levels.update(zip(blocks, linear.tolist(), strict=True))
        return found

    if len(hidden) < 2:
        yield sorting(tuple(hidden), np.ones((len(hidden), len(rows))))
        return
    unnamed = [_Values.of(marker, each.among(rows)) for marker, each in zip(graph.markers, readings, strict=True)]
    follows = np.diff(histories.subject[rows]) == 0
    unnamed.sort(key=lambda each: each.marker is not ordering_marker(graph))  # the groups ascend in the first
    for chances in _mixtures([each for each in unnamed if len(each.rows)], weight[rows], len(hidden)):
        moves = chances[:, :-1] * follows @ chances[:, 1:].T
        for order in _orders(graph, hidden, moves):
            yield sorting(order, chances)
