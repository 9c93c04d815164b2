"""The coordinates in which the optimiser moves.

Positive parameters are replaced by their logs (the working scale). Constraints are eliminated. What is left is
rotated and scaled so that a unit step in any direction changes the model's linear predictors by about 1, which makes
the units of time and of covariates irrelevant.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from msscreen._common import Bools, Floats, listing
from msscreen.formula.constraints import Constraints, on_working_scale, solve_constraints

_MOST_PROBES = 60


class Predictor(NamedTuple):
    """Sample values ``offset + rows @ working[columns]`` of one log rate, logit or shape."""

    columns: slice
    rows: Floats
    low: float  # beyond these, it is as good as infinite
    high: float
    offset: Floats | float = 0.0
    cap: float = np.inf  # for one shape's log: further from 0 than this, the likelihood is too costly to integrate


class Order(NamedTuple):
    """Where parts of a model could trade labels, only parameters with ``rows @ params >= 0`` count."""

    rows: Floats
    levels: Bools  # (parameters,): whoever says what these are has chosen the labels herself
    unsaid: str = ""  # what the user must say, if she does not choose them and this order is only a guess

    def unless_chosen(self, given: Floats) -> "Order | None":
        """This order, or None if the user has chosen the labels. ``given`` has a row for each constraint or prior."""
        return None if given[:, self.levels].any() else self

    def holds(self, params: Floats) -> Bools:
        """Whether each row of parameters is in this order."""
        return np.asarray(~(params @ self.rows.T < 0).any(axis=-1))


class Edges(NamedTuple):
    """Predictors that are beyond their range, each signed to grow outwards."""

    outward: Floats  # (edges, size): a move that adds 1 to this predictor, and nothing to the others
    rows: Floats  # (edges, size): what any move adds to it
    excess: Floats  # (edges,)


def to_working(params: Floats, positive: Bools) -> Floats:
    """The parameters, with those that must be positive replaced by their logs."""
    return np.where(positive, np.log(np.where(positive, params, 1.0)), params)


def from_working(working: Floats, positive: Bools) -> Floats:
    """The parameters at these working values: the inverse of ``to_working``."""
    return np.where(positive, np.exp(np.clip(working, -600, 600)), working)


def _column_scales(design: Floats) -> Floats:
    """Each column's largest absolute value. numpy is slow to reduce a tall array that is stored by rows."""
    result: Floats = np.abs(design, order="F").max(axis=0, initial=1e-300)
    return result


def leverage(design: Floats) -> Floats:
    """How unusual each row is: the diagonal of the hat matrix ``X inv(X'X) X'``, scaled to average 1."""
    scaled = design / _column_scales(design)
    eigenvalues, axes = np.linalg.eigh(np.einsum("ij,ik->jk", scaled, scaled))
    keep = eigenvalues > 1e-13 * eigenvalues.max(initial=0.0)
    whitened = np.einsum("ij,jk->ik", scaled, axes[:, keep] / np.sqrt(eigenvalues[keep]))
    result: Floats = np.einsum("ij,ij->i", whitened, whitened) * len(design) / max(keep.sum(), 1)
    return result


def probe_rows(design: Floats) -> Floats:
    """A few rows that span the design, and include its extremes."""
    if len(design) <= _MOST_PROBES + design.shape[1]:
        return design
    third = _MOST_PROBES // 3
    picked = [np.argpartition(-leverage(design), third)[:third], np.linspace(0, len(design) - 1, 2 * third).astype(int)]
    rows: Floats = design[np.unique(np.concatenate([*picked, design.argmax(axis=0), design.argmin(axis=0)]))]
    scale = _column_scales(design)
    if np.linalg.matrix_rank(rows / scale, tol=1e-7) < design.shape[1]:
        pivots = linalg.qr((design / scale).T, mode="r", pivoting=True)[1]
        rows = np.vstack([rows, design[pivots[: design.shape[1]]]])
    return rows


class Geometry:
    """A model's predictors, stacked."""

    def __init__(
        self, names: Sequence[str], positive: Bools, predictors: Sequence[Predictor], order: Order | None = None
    ) -> None:
        self.names = list(names)
        self.positive = positive
        self.order = order
        sizes = [len(each.rows) for each in predictors]
        self.rows = np.zeros((sum(sizes), len(names)))
        self.offset = np.zeros(sum(sizes))
        self.cap = np.full(len(names), np.inf)
        for each, stop in zip(predictors, np.cumsum(sizes), strict=True):
            self.cap[each.columns] = np.minimum(self.cap[each.columns], each.cap)
            self.rows[stop - len(each.rows) : stop, each.columns] = each.rows
            self.offset[stop - len(each.rows) : stop] = each.offset
        self.weight = np.repeat([size**-0.5 for size in sizes], sizes)  # each predictor counts alike
        self.low = np.repeat([each.low for each in predictors], sizes)
        self.high = np.repeat([each.high for each in predictors], sizes)


class Space:
    """``working = offset + basis @ point``, for every point that meets the constraints.

    A shape stays at its cap however far the point goes, so the likelihood levels off there as at any other boundary.
    """

    def __init__(self, geometry: Geometry, constraints: Constraints, held: Constraints | None = None) -> None:
        """``held`` adds constraints that are already on the working scale."""
        self.geometry = geometry
        self.constraints = constraints
        self.positive = geometry.positive
        self.order = geometry.order and geometry.order.unless_chosen(constraints.matrix)
        working = on_working_scale(constraints, geometry.names, geometry.positive)
        if held:
            working = working.plus(*held)
        self.offset, free = solve_constraints(working)
        self.cap = np.where(working.matrix.any(axis=0), np.inf, geometry.cap)  # a constraint overrides it
        metric = (geometry.rows * geometry.weight[:, None]) @ free
        scale = np.maximum(np.linalg.norm(metric, axis=0), 1e-300)
        padded = np.vstack([metric / scale, np.zeros((max(len(scale) - len(metric), 0), len(scale)))])
        _, singular_values, axes = np.linalg.svd(padded, full_matrices=False)
        null = singular_values < 1e-9
        if null.any():
            involved = np.abs(free) @ (np.abs(axes[null]).max(axis=0) > 1e-6) > 0
            raise ValueError(
                f"The columns behind {listing(np.array(geometry.names)[involved], 12)} are collinear: one is constant, "
                "or a combination of the others, on the rows that the likelihood reads. Drop one from the formula."
            )
        self.basis: Floats = (free / scale) @ (axes.T / singular_values @ axes)
        self.rows: Floats = geometry.rows @ self.basis
        self._base: Floats = geometry.offset + geometry.rows @ self.offset

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    def params(self, point: Floats) -> Floats:
        """The model's parameters at a point."""
        return from_working(np.clip(self.offset + self.basis @ point, -self.cap, self.cap), self.positive)

    def locate(self, params: Floats) -> Floats:
        """The point whose predictors come closest to those of ``params``."""
        wanted = self.geometry.rows @ (to_working(params, self.positive) - self.offset)
        point: Floats = (wanted * self.geometry.weight**2) @ self.rows
        return point

    def slopes(self, params: Floats, gradient: Floats) -> Floats:
        """Gradients in the parameters (..., parameters), as gradients in the point."""
        capped = np.abs(to_working(params, self.positive)) > self.cap - 1e-12
        scaled = gradient * np.where(capped, 0.0, np.where(self.positive, params, 1.0))
        result: Floats = np.einsum("...i,ij->...j", scaled, self.basis)
        return result

    def reach(self, steps: Floats) -> Floats:
        """The largest change in any predictor that a step makes, or each column of steps."""
        result: Floats = np.abs(self.rows @ steps).max(axis=0, initial=1e-300)
        return result

    def excess(self, point: Floats, slack: float = 0.0) -> Floats:
        """How far each predictor lies above its range (positive) or below it (negative), narrowed by ``slack``."""
        value = self._base + self.rows @ point
        low = self.geometry.low
        high = self.geometry.high
        narrowing = np.minimum(slack, (high - low) / 3)
        result: Floats = value - np.clip(value, low + narrowing, high - narrowing)
        return result

    def saturated(self, point: Floats, slack: float = 0.0) -> Floats:
        """Orthonormal directions that move only the predictors that are beyond their range."""
        inside = (self.rows * self.geometry.weight[:, None])[self.excess(point, slack) == 0]
        moved, axes = np.linalg.eigh(inside.T @ inside)
        return axes[:, moved < 1e-6]

    def edges(self, point: Floats, slack: float = 0.0) -> Edges:
        """The saturated directions, as moves that each take one predictor further out and leave the others be."""
        excess = self.excess(point, slack)
        directions = self.saturated(point, slack) if excess.any() else np.zeros((self.size, 0))
        if not directions.shape[1]:
            return Edges(directions.T, directions.T, np.zeros(0))
        rows = (self.rows * np.sign(excess)[:, None])[excess != 0]
        excess = np.abs(excess[excess != 0])
        picked = linalg.qr((rows @ directions).T, mode="r", pivoting=True)[1][: directions.shape[1]]
        return Edges((directions @ np.linalg.pinv(rows[picked] @ directions)).T, rows[picked], excess[picked])

    def capped(self, moves: Floats) -> Bools:
        """Which of these moves (rows) change a shape that has a cap."""
        return np.asarray((np.abs(moves @ self.basis[np.isfinite(self.cap)].T) > 1e-6).any(axis=1))

    def split_by_saturation(self, point: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """Split orthonormal directions into the saturated ones and the others.

        Just short of an edge, the other parameters still lean on the saturated one a little. That trace is removed.
        """
        saturated = self.saturated(point)
        projected = saturated @ (saturated.T @ directions)
        share, axes = np.linalg.eigh(projected.T @ projected)
        near = share > 0.999
        return projected @ axes[:, near] / np.sqrt(share[near]), directions @ axes[:, ~near]
