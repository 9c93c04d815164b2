"""The exposures of the forward algorithm's pieces when intensities vary with time.

Each step of the forward equations is a product of two exponentials: the fourth-order commutator-free Magnus method.
"""

from msscreen._common import Floats, Ints
from msscreen.kernels.curves import Grid, locate, read
from msscreen.kernels.forward import JUMP, KIND, NUMBER, PIECES
from msscreen.kernels.lanes import LANES
from msscreen.kernels.runtime import kernel


@kernel
def fill_exposures(
    blocks: Ints, begin: Floats, end: Floats, graded: bool, grid: Grid, table: Floats, sums: Floats, out: Floats
) -> None:
    """Fill ``out`` (pieces, 1 + curves, lanes) for some blocks of nodes. ``sums`` is scratch (3, curves).

    With ``A`` and ``B`` the integrals of the intensity matrix ``Q(t)`` over the two halves of a step, the solution of
    Kolmogorov's forward equations ``dP/dt = P Q(t)`` across it is, to fourth order::

        P = expm((7 A - B) / 6) expm((7 B - A) / 6)

    A node of one piece is exact. ``graded`` steps are even in the cube root of time, which keeps their order at a
    singularity at time 0.
    """
    done = 0
    for block in range(len(blocks)):
        number = blocks[block, NUMBER]
        pieces = blocks[block, PIECES]
        jump = blocks[block, KIND] == JUMP
        steps = (pieces + 1) // 2
        for lane in range(LANES):
            left = begin[number, lane]
            stop = end[number, lane]
            if lane > 0 and left == begin[number, lane - 1] and stop == end[number, lane - 1]:
                for piece in range(done, done + pieces):
                    for column in range(out.shape[1]):
                        out[piece, column, lane] = out[piece, column, lane - 1]
                continue
            low, high = (left ** (1 / 3), stop ** (1 / 3)) if graded else (left, stop)
            for step in range(steps):
                piece = done + 2 * step
                place = low + (high - low) * (step + 1) / steps
                right = stop if step + 1 == steps else place * place * place if graded else place
                for point in range(0 if step == 0 else 1, 3):
                    cell, x, inverse = locate(grid, left if point == 0 else right if point == 2 else (left + right) / 2)
                    for curve in range(sums.shape[1]):
                        height, integral = read(table, cell, curve, x, inverse)
                        sums[point, curve] = height if jump else integral
                if pieces == 1:
                    out[piece, 0, lane] = 1.0 if jump else right - left
                    for curve in range(sums.shape[1]):
                        out[piece, 1 + curve, lane] = sums[2, curve] - (0.0 if jump else sums[0, curve])
                    continue
                out[piece, 0, lane] = out[piece + 1, 0, lane] = (right - left) / 2
                for curve in range(sums.shape[1]):
                    early = sums[1, curve] - sums[0, curve]
                    late = sums[2, curve] - sums[1, curve]
                    out[piece, 1 + curve, lane] = (7 * early - late) * (1 / 6)
                    out[piece + 1, 1 + curve, lane] = (7 * late - early) * (1 / 6)
                    sums[0, curve] = sums[2, curve]
                left = right
        done += pieces
