"""Each subject's state at entry, interpolated between a few made-up people who walk the years before it.

If people differ only in their onset and their age, the log odds of each state against being healthy are a smooth
function of those two. So Chebyshev's nodes in each serve everybody.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from msscreen._common import Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.formula.blocks import Layout
from msscreen.kernels import codes
from msscreen.kernels.arrays import Predictors
from msscreen.kernels.interpolation import interpolate
from msscreen.kernels.lanes import LANES, scratch
from msscreen.panel.likelihood import PanelLikelihood, make_queries
from msscreen.panel.rates import with_appended
from msscreen.panel.sample import Sample
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.stages.graph import StageGraph

_AGES = 8  # nodes at the coarsest level, and then in the log of onset
_ONSETS = 7
_MARGIN = 0.05  # in that log, beyond the extreme subjects
_MORE = 3  # of each, at each finer level
_WIDEST = 2.5  # the ratio of the longest time since the origin to the shortest, in one group
_SUBJECTS_PER_NODE = 8  # with fewer, each may as well walk for herself
_FINER = 2  # levels, by which the walk is finer than the histories


class Entrants(NamedTuple):
    """Subjects who enter at about one age, and whose rates before that differ only in onset."""

    number: Ints  # (subjects,)
    row: Ints  # (groups,): the first row of a member


def entry_groups(layout: Layout, sample: Sample, setup: ScreeningSetup, graph: StageGraph) -> Entrants | None:
    """The groups, if interpolation can serve and is worth while."""
    onset = layout.blocks["onset"]
    cancels = set() if "preclinical_death" in layout.blocks else {"death"}
    blocks = [layout.blocks[name] for name in sorted({*graph.blocks, "indolent"} - cancels)]
    smooth = any(block.baseline and not block.baseline.stepwise for block in blocks)
    if setup.origin is None or sample.looks_ahead or not smooth or any(block.ageing for block in blocks):
        return None
    first = sample.start[:-1]
    since = sample.time[first] - setup.origin
    if len(onset.columns) < 2 or type(layout) is not Layout or not since.min() > 0:
        return None
    breaks = np.sort([each for block in blocks if block.baseline for each in block.baseline.breaks])
    cell = np.floor(np.log(since / since.min()) / np.log(_WIDEST))
    patterns = [sample.patterns[block.name][1][first] for block in blocks if block.design and block is not onset]
    number, member = distinct_rows([cell, np.searchsorted(breaks, sample.time[first]), *patterns], len(first))
    return Entrants(number, first[member]) if len(member) * _AGES * _ONSETS * _SUBJECTS_PER_NODE < len(first) else None


def _nodes(count: int) -> tuple[Floats, Floats]:
    """Points in (-1, 1), and the matrix from values there to Chebyshev's coefficients."""
    points = chebyshev.chebpts1(count)
    return points, np.asarray(np.linalg.inv(chebyshev.chebvander(points, count - 1)), dtype=np.float64)


class EntryShares:
    def __init__(
        self,
        walking: Callable[[Sample], PanelLikelihood],
        layout: Layout,
        sample: Sample,
        states: Ints,
        groups: Entrants,
        level: int,
    ) -> None:
        """``walking`` gives the likelihood that walks from the origin, and ``states`` are the codes of the states."""
        self._layout = layout
        first = sample.start[:-1]
        age = sample.time[first]
        design, number = sample.patterns["onset"]
        self._design = design[number[first]]
        self._group = groups.number.astype(np.int64)
        low, high = pd.Series(age).groupby(self._group).agg(["min", "max"]).to_numpy().T
        middle = (high + low) / 2
        half = (high - low) / 2
        ages, to_coefficients = _nodes(_AGES + _MORE * level)
        place = (age - middle[groups.number]) / np.maximum(half, 1e-300)[groups.number]
        self._by_age = np.einsum("ia,ab->ib", chebyshev.chebvander(place, len(ages) - 1), to_coefficients, order="C")
        onsets, self._to_coefficients = _nodes(_ONSETS + _MORE * level)
        self._onsets = onsets
        # From values at those nodes to their polynomial's derivative there.
        self._to_derivative = chebyshev.chebvander(onsets, len(onsets) - 2) @ chebyshev.chebder(self._to_coefficients)

        # The first two coefficients of onset are borrowed, as the middle of its log and half the range of that.
        self._shape = len(groups.row), len(ages), len(onsets), len(states)
        group, at_age, at_onset = (each.ravel() for each in np.indices(self._shape[:3]))
        patterns = {name: (rows, which[groups.row[group]]) for name, (rows, which) in sample.patterns.items()}
        made_up = np.zeros((len(onsets), design.shape[1]))
        made_up[:, :2] = np.column_stack([np.ones(len(onsets)), onsets])
        patterns["onset"] = made_up, at_onset
        time = middle[group] + half[group] * ages[at_age]
        rows = np.arange(len(time))
        record = np.full(len(time), codes.NO_TEST)
        people = Sample(np.append(rows, len(rows)), time, record, np.ones(len(rows)), patterns, looks_ahead=True)
        self._walk = walking(people).asking(make_queries(rows[:, None], rows[:, None], states, time[:, None]))
        self._walk.use(level + _FINER - sample.is_pilot)

    def added_to(self, predictors: Predictors, slots: Ints, params: Floats) -> Predictors:
        """The predictors with each subject's odds in these slots."""
        log_odds, slopes = self._log_odds(params)
        return with_appended(predictors, slots, np.exp(np.minimum(log_odds, 300.0)), np.ones(log_odds.size), slopes)

    def _log_odds(self, params: Floats) -> tuple[Floats, Floats]:
        """Those of each state (states, subjects), and their slopes (states, subjects, parameters)."""
        own = self._layout.coefficients["onset"]
        linear = self._layout.linear_predictor("onset", self._design, params)
        middle = (linear.max() + linear.min()) / 2
        half = np.ptp(linear) / 2 + _MARGIN
        borrowed = params.copy()
        borrowed[own.start : own.start + 2] = middle, half
        walked = np.column_stack(self._walk.by_unit(borrowed)).reshape(*self._shape, -1)
        walked[~np.isfinite(walked[..., 0])] = np.r_[-700.0, np.zeros(len(params))]
        at_nodes = walked[..., 1:, :] - walked[..., :1, :]
        by_own = np.einsum("ce,gaes->gacs", self._to_derivative, at_nodes[..., 0]) / half

        # The nodes follow the two extreme subjects. That matters only as far as the interpolation is inexact.
        slopes = at_nodes[..., 1:]
        by_middle = slopes[..., own.start] - by_own
        by_half = slopes[..., own.start + 1] - by_own * self._onsets[:, None]
        columns = self._design[:, : own.stop - own.start]
        highest, lowest = columns[[linear.argmax(), linear.argmin()]]
        slopes[..., own] = (by_middle[..., None] * (highest + lowest) + by_half[..., None] * (highest - lowest)) / 2

        found = self._interpolated(np.concatenate([at_nodes, by_own[..., None]], axis=4), (linear - middle) / half)
        slopes = np.ascontiguousarray(found[..., 1:-1])
        for place, column in enumerate(columns.T, own.start):
            slopes[..., place] += found[..., -1] * column
        return found[..., 0], slopes

    def _interpolated(self, at_nodes: Floats, place: Floats) -> Floats:
        """Values (groups, ages, onsets, states, columns), as (states, subjects, columns) at her age and place."""
        *nodes, states, columns = at_nodes.shape
        width = states * columns
        blocks = -(width // -LANES)
        series = np.zeros((*nodes, blocks * LANES))
        series[..., :width] = self._to_coefficients @ at_nodes.reshape(*nodes, width)
        by_onset = np.ascontiguousarray(chebyshev.chebvander(place, len(self._onsets) - 1).T, dtype=np.float64)
        found = scratch(len(place), blocks)
        interpolate(series.reshape(*nodes, blocks, LANES), self._group, self._by_age, by_onset, found)
        return found.reshape(len(place), -1)[:, :width].reshape(-1, states, columns).transpose(1, 0, 2)
