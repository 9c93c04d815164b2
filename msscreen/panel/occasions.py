"""The occasions in the data on which a probability applied, such as the tests that were done, and their design rows."""

from collections.abc import Mapping
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from msscreen._common import Bools, Floats, Ints
from msscreen.base.averages import set_to
from msscreen.base.covariate_values import People
from msscreen.data.columns import distinct_in
from msscreen.formula.blocks import Layout
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.pooling import WeightedRows, pooled
from msscreen.panel.process import StateProcess

# Errors in a mean chance, as shares of it or of its complement, whichever is less.
_EXACT = 5e-5  # up to which pooled rows serve in place of real ones that are at hand
_CLOSE = 5e-3  # and up to which they serve once the data are gone
_MOST_SENT = 5000  # rows, beyond which a shard pools its own
_SATURATED = 15.0  # log odds


class Subgroup(Protocol):
    """Some of a block's occasions, such as one kind of test."""

    @property
    def label(self) -> Any: ...

    @property
    def values(self) -> Mapping[Any, Any]:
        """The covariates that they all share."""

    def of(self, people: People, name: str) -> People:
        """These people on such an occasion, as far as one block can tell."""

    def rows(self, cohort: LocalCohort, name: str) -> Bools:
        """Which rows of the data are such occasions."""


class Ingredient(NamedTuple):
    """One of the linear predictors that a probability is made of."""

    block: str
    subgroup: Subgroup | None = None


class Occasions(NamedTuple):
    """The rows that all these parts read; or the visits that have them all, if they are of several subgroups."""

    parts: tuple[Ingredient, ...]
    once: bool = False  # a subject counts once, at the first of her rows

    @property
    def key(self) -> str:
        """The name under which a fit without its data keeps them."""
        return repr([(block, subgroup and str(subgroup.label)) for block, subgroup in self.parts])

    def designs(self, layout: Layout, rows: Floats) -> list[Floats]:
        """Each part's design, from rows that hold them side by side."""
        widths = [layout.blocks[part.block].width for part in self.parts]
        return np.split(rows, np.cumsum(widths)[:-1], axis=1)


def _rows_read(process: StateProcess[Any], cohort: LocalCohort, occasions: Occasions) -> list[Ints]:
    """For each part, the row of the data that it reads on each occasion."""
    histories = cohort.histories
    plans = process.scheme.plans(histories)
    occasion = np.arange(cohort.rows)
    if occasions.once:
        occasion = histories.subject
    elif len(occasions.parts) > 1 and any(part.subgroup for part in occasions.parts):
        occasion = histories.subject + np.cumsum(histories.gap > 0)
    found = []
    for block, subgroup in occasions.parts:
        read = np.flatnonzero(plans[block].read & (subgroup.rows(cohort, block) if subgroup else True))
        found.append(read[np.diff(occasion[read], prepend=-1) > 0])
    shared = reduce(partial(np.intersect1d, assume_unique=True), [occasion[rows] for rows in found])
    return [rows[np.isin(occasion[rows], shared)] for rows in found]


def _design(
    process: StateProcess[Any], cohort: LocalCohort, name: str, rows: Ints, values: Mapping[Any, Any]
) -> Floats:
    """A block's design on these rows of the data, with some covariates set to other ``values``."""
    block = process.layout.blocks[name]
    if not block.design or not len(rows):
        return np.zeros((len(rows), block.width))
    if not values.keys() & block.variables:
        patterns, number = cohort.patterns[name]
        return np.asarray(patterns[number[rows]])
    frame = set_to(cohort.histories.frame[block.variables].iloc[rows], values)
    alike, first = distinct_in(frame)
    return np.asarray(block.design.matrix(frame.iloc[first])[alike])


def _predictors(layout: Layout, params: Floats, occasions: Occasions, rows: Floats) -> Floats:
    """The linear predictors (rows, parts), in units over which a chance changes as it does with its log odds."""
    found = []
    for (name, _), design in zip(occasions.parts, occasions.designs(layout, rows), strict=True):
        block = layout.blocks[name]
        if block.link:  # a marker's
            place = layout.extra(name)
            unit = params[place] / 2 if place >= 0 else block.unit / 4
            found.append((layout.linear_predictor(name, design, params) - layout.level_at_means(name, params)) / unit)
        else:
            found.append(layout.linear_predictor(name, design, params).clip(-_SATURATED, _SATURATED))
    return np.column_stack(found)


def _pooled_if_close(
    layout: Layout, params: Floats, occasions: Occasions, real: WeightedRows, error: float
) -> WeightedRows | None:
    """The rows pooled; or None if that would move some part's mean chance by more than the ``error``."""
    if not len(real.weight):
        return real
    predictors = partial(_predictors, layout, params, occasions)
    fewer = pooled(real, predictors)
    right, found = (each.mean(lambda rows: special.expit(predictors(rows))) for each in (real, fewer))
    return fewer if (np.abs(found - right) <= error * np.minimum(right, 1 - right)).all() else None


def _of_shard(
    cohort: LocalCohort, process: StateProcess[Any], params: Floats, occasions: Occasions, values: Mapping[Any, Any]
) -> WeightedRows:
    read = _rows_read(process, cohort, occasions)
    subject = cohort.histories.subject[read[0]]
    parts = zip(occasions.parts, read, strict=True)
    rows = np.hstack([_design(process, cohort, part.block, own, values) for part, own in parts])
    people = cohort.freq_weights[subject] / np.bincount(subject)[subject]
    counted = cohort.histories.weight[subject] > 0
    real = WeightedRows(rows[counted], cohort.histories.weight[subject][counted], people[counted]).distinct()
    if len(real.weight) <= _MOST_SENT:
        return real
    return _pooled_if_close(process.layout, params, occasions, real, _EXACT) or real


def design_rows(
    process: StateProcess[Any], cohort: Cohort, params: Floats, occasions: Occasions, values: Mapping[Any, Any]
) -> WeightedRows:
    """The parts' design rows on these occasions, with some covariates set to ``values``; or fewer that do as well."""
    real = WeightedRows.joined(cohort.each(_of_shard, process, params, occasions, values)).distinct()
    return _pooled_if_close(process.layout, params, occasions, real, _EXACT) or real


def anonymous_rows(
    process: StateProcess[Any], cohort: Cohort, params: Floats, every: list[Occasions]
) -> dict[str, WeightedRows]:
    """What stands for these occasions once the data are gone. Nothing, if the subjects are too few to hide among."""
    found = {}
    for occasions in every:
        if not any(process.layout.blocks[part.block].variables for part in occasions.parts):
            continue
        real = WeightedRows.joined(cohort.each(_of_shard, process, params, occasions, {})).distinct()
        kept = _pooled_if_close(process.layout, params, occasions, real, _CLOSE)
        if kept is None:
            return {}
        found[occasions.key] = kept
    return found
