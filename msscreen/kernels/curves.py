"""Baseline hazards as piecewise polynomials, so that kernels can read any baseline without knowing its formula."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.kernels.runtime import helper

_NODES = (1 + np.polynomial.legendre.leggauss(4)[0]) / 2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_DEGREES = np.arange(1, 5)
_BUCKETS = 4096
ROUNDING = 1e-10  # times this close, relatively, are one time that a change of unit has rounded in two ways


class Grid(NamedTuple):
    """Cells of time. Within each, a hazard is a cubic."""

    edges: Floats  # (cells + 1,)
    bucket_cell: Ints  # (buckets + 1,): the cell in which each of these equal stretches of time begins
    bucket_scale: float  # buckets per unit of time


def make_grid(start: float, first_seen: float, stop: float, breaks: Sequence[float], graded: bool, cells: int) -> Grid:
    """Cells from ``start`` to ``stop`` that end at every break, and shrink towards time 0 if ``graded``."""
    stop = stop + 1e-9 * max(stop - start, abs(stop), 1e-9)  # an event at the last time falls inside a cell
    parts = [np.linspace(start, first_seen, cells // 3), np.linspace(first_seen, stop, cells), np.asarray(breaks)]
    if graded:
        parts += [stop * np.geomspace(1e-6, 0.2, cells // 3), stop * np.geomspace(1e-30, 1e-6, cells // 4)]
    edges = np.unique(np.concatenate(parts).clip(start, stop))
    scale = _BUCKETS / (stop - start)
    bucket_starts = start + (np.arange(_BUCKETS + 1) - 1e-6) / scale - 2 * ROUNDING * max(abs(start), abs(stop))
    cell = (np.searchsorted(edges, bucket_starts, side="right") - 1).clip(0, len(edges) - 2)
    return Grid(edges, cell.astype(np.int64), scale)


def grid_nodes(grid: Grid) -> Floats:
    """The times (cells, 4) at which a curve must be known."""
    return grid.edges[:-1, None] + np.diff(grid.edges)[:, None] * _NODES


def tabulate(grid: Grid, values: Floats) -> Floats:
    """Coefficients (cells, curves, 5) of each curve's integral, from its ``values`` (curves, cells, 4) at the nodes.

    The polynomial is in the fraction of the cell that has passed.
    """
    table = np.zeros((values.shape[1], len(values), 5))
    powers = (values.reshape(-1, 4) @ _TO_POWERS.T).reshape(values.shape).transpose(1, 0, 2)
    table[:, :, 1:] = powers * (np.diff(grid.edges)[:, None, None] / _DEGREES)
    table[1:, :, 0] = np.cumsum(table[:-1, :, 1:].sum(axis=2), axis=0)
    return table


def _locate_all(grid: Grid, times: Floats) -> tuple[Ints, Floats, Floats]:
    cell = (np.searchsorted(grid.edges, times, side="right") - 1).clip(0, len(grid.edges) - 2)
    width = np.diff(grid.edges)[cell]
    return cell, ((times - grid.edges[cell]) / width)[:, None], width[:, None]


def integrals_at(grid: Grid, table: Floats, times: Floats) -> Floats:
    """Every curve's integral (times, curves) from the start of the grid."""
    cell, x, _ = _locate_all(grid, times)
    total: Floats = table[cell, :, 4]
    for degree in (3, 2, 1, 0):
        total = total * x + table[cell, :, degree]
    return total


def heights_at(grid: Grid, table: Floats, times: Floats) -> Floats:
    """Every curve's value (times, curves)."""
    cell, x, width = _locate_all(grid, times)
    total: Floats = 4 * table[cell, :, 4]
    for degree in (3, 2, 1):
        total = total * x + degree * table[cell, :, degree]
    return total / width


@helper
def locate(grid: Grid, time: float) -> tuple[int, float, float]:
    """The cell that holds a time, the fraction of it that has passed, and one over its width.

    A time on an edge belongs to the cell that ends there: an event has the rate under which it was at risk.
    """
    edges = grid.edges
    cell = grid.bucket_cell[min(max(int((time - edges[0]) * grid.bucket_scale), 0), _BUCKETS)]
    earlier = time - ROUNDING * abs(time)
    while earlier > edges[cell + 1] and cell + 2 < len(edges):
        cell += 1
    inverse = 1.0 / (edges[cell + 1] - edges[cell])
    return cell, (time - edges[cell]) * inverse, inverse


@helper
def read(table: Floats, cell: int, curve: int, x: float, inverse: float) -> tuple[float, float]:
    """A curve's value and its integral, at a place that ``locate`` gave."""
    one = table[cell, curve, 1]
    two = table[cell, curve, 2]
    three = table[cell, curve, 3]
    four = table[cell, curve, 4]
    height = (one + x * (2 * two + x * (3 * three + x * 4 * four))) * inverse
    return height, table[cell, curve, 0] + x * (one + x * (two + x * (three + x * four)))
