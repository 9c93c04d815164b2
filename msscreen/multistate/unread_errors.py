"""The chances of a wrong record on rows where the likelihood has no use for them, such as a death or a censor code.

Simulation and the checks of fit ask what else could have been recorded there.
"""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from msscreen.formula.blocks import Block
from msscreen.multistate.graph import StateGraph
from msscreen.panel.cohort import Plan, apply_block, filled
from msscreen.panel.engine import PanelEngine
from msscreen.panel.sample import Sample


def error_blocks(engine: PanelEngine[StateGraph]) -> list[Block]:
    """Those with covariates."""
    return [block for name, block in engine.layout.blocks.items() if name.startswith("recorded ") and block.variables]


def covariates_throughout(engine: PanelEngine[StateGraph]) -> pd.DataFrame:
    """The data, in which a row that lacks a covariate of a wrong record takes the nearest that was given."""
    histories = engine.histories
    frame = histories.frame.reset_index(drop=True)
    for name in {variable for block in error_blocks(engine) for variable in block.variables}:
        frame[name] = frame[name].take(histories.nearest(frame[name].notna().to_numpy())).reset_index(drop=True)
    return frame


def sample_with_errors_throughout(engine: PanelEngine[StateGraph]) -> Sample:
    sample = engine.sample()
    patterns = dict(sample.patterns)
    visits = replace(engine.histories, frame=covariates_throughout(engine))
    for block in error_blocks(engine):
        with suppress(ValueError):  # such a row may hold a level that has no coefficient
            patterns[block.name] = apply_block(block, Plan(False, filled(engine.recipe, visits, block.name)), visits)
    return replace(sample, patterns=patterns)
