"""Interpolation in two variables, for many cases at once."""

from msscreen._common import Floats, Ints
from msscreen.kernels.runtime import kernel


@kernel
def interpolate(table: Floats, group: Ints, across: Floats, down: Floats, found: Floats) -> None:
    """Add to ``found`` (cases, columns) each case's ``table`` (groups, across, down, columns), under her weights."""
    for case in range(len(group)):
        own = group[case]
        for first in range(across.shape[1]):
            for second in range(down.shape[1]):
                weight = across[case, first] * down[case, second]
                for column in range(found.shape[1]):
                    found[case, column] += weight * table[own, first, second, column]
