"""The precision of the standardised effects given the data, as a matrix that is too large to hold whole."""

import numpy as np
from scipy import sparse

from msscreen._common import Floats, Ints
from msscreen.panel.random.conditional import Conditional

_LEAST = 1e-3  # an eigenvalue. The prior alone gives 1


class Precision:
    """``H = I + D W D``, where ``D`` has the standard deviations and ``W`` is minus the Hessian in the effects.

    The groups of the largest grouping never meet, so their part ``A`` falls into small blocks. With ``B`` their links
    to the other levels, and ``S`` what is left of those levels' own part once ``A`` is eliminated::

        inv(H) = inv(A) + Y inv(S) Y',  where Y = [-inv(A) B; I]

    If it is not ``definite``, one that is stands in for it.
    """

    def __init__(self, conditional: Conditional, sds: Floats, curvatures: Floats) -> None:
        """``curvatures`` (subjects, slots, slots) are minus each subject's Hessian in her effects."""
        size = conditional.size
        level = conditional.level
        rows, columns = np.broadcast_arrays(level[:, :, None], level[:, None, :])
        values = conditional.weight[:, None, None] * curvatures * sds[rows] * sds[columns]
        matrix = sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (size, size))
        matrix = matrix + sparse.csr_array(sparse.identity(size))

        nested = conditional.nested
        rows, columns = (each.ravel() for each in np.broadcast_arrays(nested[:, :, None], nested[:, None, :]))
        blocks = _entries(matrix, rows, columns).reshape(*nested.shape, nested.shape[1])
        inverses, own_logs, own_definite = _inverted(blocks)
        self._within = sparse.csr_array((inverses.ravel(), (rows, columns)), (size, size))

        crossed = np.setdiff1d(np.arange(size), nested, assume_unique=True)
        links = matrix[:, crossed]
        count = len(crossed)
        self._reach = sparse.csr_array((np.ones(count), (crossed, np.arange(count))), (size, count))
        self._reach = self._reach - self._within @ links
        between, other_logs, other_definite = _inverted((links.T @ self._reach).toarray()[None])
        self._between = between[0]
        self.definite = own_definite and other_definite
        self.log_pivots = np.zeros(size)  # over any set of levels that meet no others, they add up to a log determinant
        self.log_pivots[nested] = own_logs
        self.log_pivots[crossed] = other_logs[0]

    def solve(self, right: Floats) -> Floats:
        """``inv(H) @ right``."""
        return np.asarray(self._within @ right + self._reach @ (self._between @ (self._reach.T @ right)))

    def covariances(self, rows: Ints, columns: Ints) -> Floats:
        """These entries of ``inv(H)``."""
        spread = self._reach @ self._between
        asked = self._reach[columns].tocoo()
        shared = np.bincount(asked.row, asked.data * spread[rows[asked.row], asked.col], len(rows))
        return np.asarray(_entries(self._within, rows, columns) + shared)


def _entries(matrix: sparse.csr_array, rows: Ints, columns: Ints) -> Floats:
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.zeros(0)


def _inverted(blocks: Floats) -> tuple[Floats, Floats, bool]:
    """The inverses of symmetric blocks, once made definite; the logs of their pivots; and whether they were so."""
    sizes, axes = (blocks[:, 0], np.ones_like(blocks)) if blocks.shape[1] == 1 else np.linalg.eigh(blocks)
    definite = bool((sizes > _LEAST).all())
    sizes = np.where(sizes > _LEAST, sizes, np.maximum(-sizes, 1.0))
    inverses = axes / sizes[:, None, :] @ axes.transpose(0, 2, 1)
    if blocks.shape[1] == 1 or not definite:
        return inverses, np.log(sizes), definite
    return inverses, 2 * np.log(np.diagonal(np.linalg.cholesky(blocks), axis1=1, axis2=2)), definite
