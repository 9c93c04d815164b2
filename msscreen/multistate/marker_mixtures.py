"""Rows sorted into states by their markers alone, for starting values: a finite mixture that ignores time.

Disease may be rare or common, and its states far apart or overlapping. So the rows are cut into groups in several ways,
each of which EM refines, and the groups are then matched to the states in each order that is plausible.
"""

from collections.abc import Iterator
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from msscreen._common import Floats, Ints
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.labels import ordering_marker
from msscreen.multistate.markers import Measurement, Readings, without_outliers
from msscreen.panel.cohort import LocalCohort

_ILL = (0.03, 0.12, 0.3)  # shares of the rows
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
    offset: Floats  # what covariates add to its linear predictor
    linked: Floats  # the values, roughly on that scale, less the offset

    @classmethod
    def of(cls, marker: Measurement, readings: Readings, offset: Floats) -> "_Values":
        rows = np.flatnonzero(readings.taken)
        value, trials = readings.among(rows)
        if marker.family.link is not None and len(rows):
            value = without_outliers(value)
        linked = marker.family.on_link_scale(value, trials) - offset[rows]
        if not marker.has_order:  # the rarer a category, the more it smacks of disease
            linked = -np.bincount(value.astype(np.int64))[value.astype(np.int64)].astype(np.float64)
        return cls(marker, rows, Readings(value, trials), offset[rows], linked)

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
            exposure = (trials - value if marker.family.link is None else trials) * np.exp(self.offset)
            counts = np.array([weight @ exposure, weight @ value])
        return np.log((counts[1:] + 0.5) / (counts[0] + 0.5)), 1.0

    def log_chance(self, weight: Floats) -> Floats:
        linear, spread = self.fitted(weight)
        return self.marker.log_chance(self.readings, linear[:, None] + self.offset, spread)


def pooled_effects(marker: Measurement, cohort: LocalCohort) -> dict[str, Floats]:
    """By block: the coefficients of a regression that ignores the states, less their mean effect."""
    blocks = [name for name, *_ in marker.blocks.values() if name in cohort.patterns and not marker.levels]
    readings = marker.read(cohort.histories)
    values = _Values.of(marker, readings, np.zeros(cohort.rows))
    effects = {}
    for name in blocks if len(values.rows) else ():
        patterns, number = cohort.patterns[name]
        scale = np.abs(patterns).max(axis=0, initial=1e-300)
        design = patterns[number[values.rows]] / scale
        effects[name] = np.linalg.lstsq(design, values.linked - values.linked.mean(), rcond=None)[0] / scale
    return effects


def _offset(marker: Measurement, cohort: LocalCohort) -> Floats:
    """What covariates add on each row. Left out, they would split the healthy in two."""
    for name, coefficients in pooled_effects(marker, cohort).items():
        patterns, number = cohort.patterns[name]
        return np.asarray((patterns @ coefficients)[number])
    return np.zeros(cohort.rows)


def _scores(markers: list[_Values], count: int) -> Floats:
    """All markers as one number for each row. One that falls as the others rise is turned round."""
    total = np.zeros(count)
    for each in markers:
        score = np.zeros(count)
        score[each.rows] = (each.linked - np.median(each.linked)) / (each.linked.std() or 1.0)
        total += score if score @ total >= 0 else -score
    return total


def _cuts(scores: Floats, groups: int) -> Iterator[Ints]:
    """Ways to number each row's group: of equal size or width, or with the healthy at one end and the ill cut so."""
    place = (stats.rankdata(scores, "ordinal") - 0.5) / len(scores)

    def evenly(values: Floats, count: int) -> Ints:
        return np.searchsorted(np.linspace(values.min(), values.max(), count + 1)[1:-1], values)

    for values in (place, scores):
        yield evenly(values, groups)
    longer_tail = place if stats.skew(scores) >= 0 else 1 - place
    for outlying, share in [*product([longer_tail], _ILL), (1 - longer_tail, _ILL[1])]:
        ill = outlying > 1 - share
        for values in (place, scores)[: 1 + (groups > 2)] if ill.any() else ():
            group = np.zeros(len(scores), dtype=np.int64)
            group[ill] = 1 + evenly(values[ill], groups - 1)
            yield group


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

        def strain(order: tuple[int, ...]) -> float:
            return float((moves * jumps[np.ix_(order, order)]).sum())

        best = min(permutations(hidden), key=strain)
        if strain(best) < 0.7 * min(map(strain, orders)):
            orders.append(best)
    return orders


def sortings(graph: StateGraph, cohort: LocalCohort, named: Ints) -> Iterator[Sorting]:
    """Several ways to sort the rows. Those that are ``named`` keep their state, and the others have -1 there."""
    histories = cohort.histories
    readings = [marker.read(histories) for marker in graph.markers]
    measured = [(marker, each, _offset(marker, cohort)) for marker, each in zip(graph.markers, readings, strict=True)]
    weight = (histories.weight / histories.weight.mean())[histories.subject]
    everywhere = [_Values.of(marker, each, offset) for marker, each, offset in measured if each.taken.any()]
    rows = np.flatnonzero((named < 0) & np.any([each.taken for each in readings], axis=0))
    possible = np.asarray(graph.allows[np.unique(histories.record[rows])].any(axis=0))
    hidden = [state for state in graph.by_severity if possible[state] and graph.is_measured(state)]

    def sorting(order: tuple[int, ...], chances: Floats) -> Sorting:
        shares = (named == np.arange(graph.size)[:, None]).astype(np.float64)
        shares[np.ix_(np.array(order, dtype=np.int64), rows)] = chances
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
    unnamed = [_Values.of(marker, each.among(rows), offset[rows]) for marker, each, offset in measured]
    follows = np.diff(histories.subject[rows]) == 0
    unnamed.sort(key=lambda each: each.marker is not ordering_marker(graph))  # the groups ascend in the first
    for chances in _mixtures([each for each in unnamed if len(each.rows)], weight[rows], len(hidden)):
        moves = chances[:, :-1] * follows @ chances[:, 1:].T
        for order in _orders(graph, hidden, moves):
            yield sorting(order, chances)
