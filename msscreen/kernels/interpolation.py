"""Interpolation in two variables, for many cases at once."""

from msscreen._common import Floats, Ints
from msscreen.kernels.lanes import broadcast, load, store
from msscreen.kernels.runtime import kernel


@kernel
def interpolate(
    table: Floats,  # (groups, across, down, blocks, lanes): its columns, in blocks
    group: Ints,  # (cases,)
    across: Floats,  # (cases, across)
    down: Floats,  # (down, cases)
    found: Floats,  # out (cases, blocks, lanes)
) -> None:
    """For each case, the sum over ``i`` and ``j`` of ``across[i] down[j] table[group, i, j]``."""
    for case in range(len(group)):
        own = group[case]
        for block in range(found.shape[1]):
            total = broadcast(0.0)
            for second in range(len(down)):
                inner = broadcast(0.0)
                for first in range(across.shape[1]):
                    inner += load(table, (own, first, second, block)) * across[case, first]
                total += inner * down[second, case]
            store(found, (case, block), total)
