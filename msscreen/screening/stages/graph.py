"""The hidden states of a cancer in stages: healthy; each stage; clinical, by stage; indolent, if any are; and dead."""

from typing import NamedTuple

import numpy as np

from msscreen._common import Ints
from msscreen.formula.blocks import Layout
from msscreen.kernels import codes
from msscreen.panel.graph.hidden import HiddenGraph, Multiplier
from msscreen.screening.setup import ScreeningSetup

EVENT_COUNT = codes.TRULY_PRECLINICAL + 1


def in_stage(event: Ints | int, stage: Ints | int) -> Ints:
    """The code of an event in a stage. That of an unknown stage, -1, is the event's own."""
    return np.asarray(event + EVENT_COUNT * (stage + 1))


class StageGraph(NamedTuple):
    hidden: HiddenGraph
    moves: list[str]  # by transition: its name in the process's ``moves``
    blocks: list[str]  # by transition: the block of its rate
    test: Ints  # by state: 0 if a positive result is false, else one more than the stage whose sensitivity applies
    stage: Ints  # by state: the stage that a diagnosis there records


def stage_graph(setup: ScreeningSetup, layout: Layout) -> StageGraph:
    """The slot after the transitions' is to hold the indolent share."""
    count = len(setup.stages)
    share = layout.blocks["indolent"]
    ill = list(range(1, count + 1))
    moves = [(0, 1, "onset"), *zip(ill[:-1], ill[1:], setup.named("advance"), strict=True)]
    moves += [(state, state + count, name) for state, name in zip(ill, setup.named("progression"), strict=True)]
    shown = [0, *ill, *[count + 1] * count]
    stage = [0, *range(count), *range(count)]
    if indolent := bool(share.design or share.fixed):
        moves.insert(1, (0, len(shown), "onset"))
        ill.append(len(shown))
        shown.append(1)
        stage.append(0)
    blocks = [name for _, _, name in moves]
    if "death" in layout.blocks:
        names = setup.named("preclinical_death")
        moves += [(0, len(shown), "death"), *((state, len(shown), names[stage[state]]) for state in ill)]
        blocks += ["death", *["preclinical_death" if "preclinical_death" in layout.blocks else "death"] * len(ill)]
    shown.append(count + 2)
    stage.append(0)

    seen = np.array(shown)
    staged = np.array(stage)
    state = np.arange(len(shown))
    alive = seen <= count
    preclinical = np.isin(state, ill)
    allows = []
    for known in range(-1, count):
        fitting = (staged == known) | (known < 0)
        by_event = {codes.NO_TEST: alive, codes.NEGATIVE: alive, codes.DEATH: seen == count + 2}
        by_event |= dict.fromkeys([codes.CLINICAL, codes.CLINICAL_BY], fitting & (seen == count + 1))
        by_event |= {codes.SCREEN_DETECTED: fitting & alive, codes.TRULY_PRECLINICAL: fitting & preclinical}
        allows += [by_event[event] for event in range(EVENT_COUNT)]
    hidden = HiddenGraph(
        transitions=[(source, target) for source, target, _ in moves],
        shown=seen,
        allows=np.array([*allows, state >= 0]),
        any_state=len(allows),
        any_transient=codes.NO_TEST,
        origin=setup.origin,
        multipliers=(Multiplier(0, len(moves), "rest"), Multiplier(1, len(moves), "share")) if indolent else (),
    )
    return StageGraph(hidden, [name for _, _, name in moves], blocks, np.where(preclinical, staged + 1, 0), staged)
