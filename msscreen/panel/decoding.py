"""Hidden states given a history: what both models' decoders share."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.data.histories import require


class Decoded(NamedTuple):
    filtered: Floats  # (rows, states): given the history up to and including the row
    smoothed: Floats  # (rows, states): given all of it
    path: Ints  # (rows,): the likeliest sequence of states


def last_designs(model: Any, names: Iterable[str], followed: Bools) -> dict[str, Floats]:
    """These blocks' design rows after the last row of each ``followed`` subject, which the likelihood never read."""
    histories, blocks = model._histories, model._layout.blocks
    blocks = {name: blocks[name] for name in names if name in blocks and blocks[name].design}
    read = np.zeros(len(histories.time), dtype=bool)
    read[histories.last[followed]] = True
    variables = dict.fromkeys(variable for block in blocks.values() for variable in block.variables)
    for variable in variables:
        if (absent := histories.frame[variable].isna().to_numpy() & read).any():
            raise ValueError(
                f"Column {variable!r} is missing on the last row of {histories.named(histories.any_row(absent))}. "
                "That row's covariates hold from then on, so fill them in."
            )
    frame = require(histories, dict.fromkeys(variables, read), "raise").frame[read]
    return {name: block.design.matrix(frame) for name, block in blocks.items()}
