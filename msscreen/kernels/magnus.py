"""The pieces of the forward algorithm when intensities vary with time, made for a few rows at once.

Each step of the forward equations is a product of two exponentials: the fourth-order commutator-free Magnus method.
"""

from typing import NamedTuple

from msscreen._common import Floats, Ints
from msscreen.kernels.curves import Grid, locate, read
from msscreen.kernels.forward import JUMP, Pieces
from msscreen.kernels.runtime import kernel


class Stretches(NamedTuple):
    """Spans of time within which every baseline is smooth."""

    start: Ints  # (rows + 1,): the stretches that lead up to each row
    kind: Ints  # (stretches,): as of pieces
    begin: Floats
    end: Floats
    steps: Ints  # each makes two pieces; 0 if one piece is exact
    graded: bool  # steps are even in the cube root of time, which keeps their order at a singularity at time 0


@kernel
def fill_pieces(
    stretches: Stretches, first: int, last: int, grid: Grid, table: Floats, sums: Floats, out: Pieces
) -> None:
    """Lay out the pieces of the rows from ``first`` to ``last``. ``sums`` is scratch (3, curves).

    With ``A`` and ``B`` the integrals of the intensity matrix ``Q(t)`` over the two halves of a step, the solution of
    Kolmogorov's forward equations ``dP/dt = P Q(t)`` across it is, to fourth order::

        P = expm((7 A - B) / 6) expm((7 B - A) / 6)
    """
    piece = out.start[first] = 0
    for row in range(first, last + 1):
        for each in range(stretches.start[row], stretches.start[row + 1]):
            kind, steps = stretches.kind[each], stretches.steps[each]
            left, end = stretches.begin[each], stretches.end[each]
            low, high = (left ** (1 / 3), end ** (1 / 3)) if stretches.graded else (left, end)
            for step in range(1, max(steps, 1) + 1):
                place = low + (high - low) * step / max(steps, 1)
                right = end if step >= steps else place * place * place if stretches.graded else place
                for point in range(0 if step == 1 else 1, 3):
                    cell, x, inverse = locate(grid, left if point == 0 else right if point == 2 else (left + right) / 2)
                    for curve in range(sums.shape[1]):
                        height, integral = read(table, cell, curve, x, inverse)
                        sums[point, curve] = height if kind >= JUMP else integral
                if steps == 0:
                    out.kind[piece], out.exposure[piece, 0] = kind, 1.0 if kind >= JUMP else right - left
                    for curve in range(sums.shape[1]):
                        out.exposure[piece, 1 + curve] = sums[2, curve] - (0.0 if kind >= JUMP else sums[0, curve])
                    piece += 1
                    continue
                out.kind[piece] = out.kind[piece + 1] = kind
                out.exposure[piece, 0] = out.exposure[piece + 1, 0] = (right - left) / 2
                for curve in range(sums.shape[1]):
                    early, late = sums[1, curve] - sums[0, curve], sums[2, curve] - sums[1, curve]
                    out.exposure[piece, 1 + curve] = (7 * early - late) / 6
                    out.exposure[piece + 1, 1 + curve] = (7 * late - early) / 6
                    sums[0, curve] = sums[2, curve]
                piece, left = piece + 2, right
        out.start[row + 1] = piece
