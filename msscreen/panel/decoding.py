"""Hidden states given a history: what both models' decoders share."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.data.histories import Histories, require
from msscreen.formula.blocks import Layout


class Decoded(NamedTuple):
    filtered: Floats  # (rows, states): given the history up to and including the row
    smoothed: Floats  # (rows, states): given all of it
    path: Ints  # (rows,): the likeliest sequence of states


def last_designs(histories: Histories, layout: Layout, names: Iterable[str], followed: Bools) -> dict[str, Floats]:
    """These blocks' design rows after the last row of each ``followed`` subject, which the likelihood never read."""
    designs = {name: design for name in names if name in layout.blocks and (design := layout.blocks[name].design)}
    read = np.zeros(len(histories.time), dtype=bool)
    read[histories.last[followed]] = True
    variables = dict.fromkeys(variable for design in designs.values() for variable in design.variables)
    for variable in variables:
        if (absent := histories.frame[variable].isna().to_numpy() & read).any():
            raise ValueError(
                f"Column {variable!r} is missing on the last row of {histories.named(histories.any_row(absent))}. "
                "That row's covariates hold from then on, so fill them in."
            )
    frame = require(histories, dict.fromkeys(variables, read), "raise").frame[read]
    return {name: design.matrix(frame) for name, design in designs.items()}
