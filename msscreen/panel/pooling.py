"""A few made-up design rows that stand for many real ones in a mean, and are no subject's record."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen._storage import storable
from msscreen.data.columns import distinct_rows

ANONYMOUS = 10  # subjects in a cell
# A cell is cut while its share of the weight, times the square of its variance, is above these:
_PREDICTOR_SPREAD = 1e-7  # in a linear predictor, which decides the estimate
_COLUMN_SPREAD = 2e-3  # in a standardised column, which bears only on the intervals


@storable
class WeightedRows(NamedTuple):
    rows: Floats  # (rows, columns)
    weight: Floats
    subjects: Floats  # how many people each holds, when a person is shared out among her rows

    @classmethod
    def joined(cls, parts: list["WeightedRows"]) -> "WeightedRows":
        return cls(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def distinct(self) -> "WeightedRows":
        number, first = distinct_rows(list(self.rows.T), len(self.weight))
        sums = (np.bincount(number, each).astype(np.float64) for each in (self.weight, self.subjects))
        return WeightedRows(self.rows[first], *sums)

    def mean(self, function: Callable[[Floats], Floats]) -> Floats:
        return np.asarray(np.average(function(self.rows), axis=0, weights=self.weight))


def pooled(given: WeightedRows, predictors: Callable[[Floats], Floats]) -> WeightedRows:
    """Rows with nearly the same mean of any smooth function, above all of one of the ``predictors`` (rows, some).

    The rows are cut into narrow cells of ten subjects or more. Each is replaced by points with its mean and covariance.
    """
    if len(given.weight) < 2:
        return given
    share = given.weight / given.weight.sum()
    linear = predictors(given.rows)
    varying = given.rows[:, np.ptp(given.rows, axis=0) > 0]
    errors = np.sqrt(_variance(varying, share))
    features = np.hstack([linear / _PREDICTOR_SPREAD**0.25, varying / errors / _COLUMN_SPREAD**0.25])
    return WeightedRows.joined([_points(given, cell) for cell in cells(features, share, given.subjects)])


def cells(features: Floats, share: Floats, subjects: Floats) -> Iterator[Ints]:
    """The rows of each cell. A cell is cut until it is narrow in every feature, or would have too few subjects."""
    waiting = [np.arange(len(share))]
    while waiting:
        cell = waiting.pop()
        low = _cut(features[cell], share[cell], subjects[cell])
        if low is None:
            yield cell
        else:
            waiting += [cell[low], cell[~low]]


def _variance(values: Floats, weight: Floats) -> Floats:
    return np.asarray(np.average((values - np.average(values, 0, weight)) ** 2, 0, weight))


def _cut(features: Floats, share: Floats, subjects: Floats) -> Bools | None:
    """The rows on one side of a cut across a cell's widest feature. None if it is narrow enough, or too small."""
    variance = _variance(features, share)
    if share.sum() * variance.max() ** 2 <= 1:
        return None
    values = features[:, variance.argmax()]
    low: Bools = values <= np.average(values, weights=share)
    if min(subjects[low].sum(), subjects[~low].sum()) >= ANONYMOUS:
        return low
    order = np.argsort(values, kind="stable")
    below = np.cumsum(subjects[order])
    allowed = np.flatnonzero((below >= ANONYMOUS) & (below <= below[-1] - ANONYMOUS))
    if not len(allowed):
        return None
    last = allowed[np.abs(allowed + 1 - low.sum()).argmin()]
    return np.isin(np.arange(len(values)), order[: last + 1])


def _points(given: WeightedRows, cell: Ints) -> WeightedRows:
    """Two points on each principal axis of a cell, which together have its mean and covariance."""
    rows = given.rows[cell]
    weight = given.weight[cell]
    points = rows
    if len(cell) > 1:
        centre = np.average(rows, 0, weight)
        unit = np.where(np.ptp(rows, axis=0) > 0, np.ptp(rows, axis=0), np.inf)
        scaled = (rows - centre) / unit * np.sqrt(weight / weight.sum())[:, None]
        _, spread, axes = np.linalg.svd(scaled, full_matrices=False)
        steps = (spread[:, None] * axes * np.ptp(rows, axis=0))[spread >= 1e-7 * spread[0]]
        points = centre + np.sqrt(len(steps)) * np.vstack([steps, -steps])
    each = np.full(len(points), 1 / len(points))
    return WeightedRows(points, each * weight.sum(), each * given.subjects[cell].sum())
