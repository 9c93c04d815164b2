"""The hidden states of a disease in stages.

They are: healthy; each precursor; each stage; clinical, by stage; indolent, if any are; healthy after a removal, with
its own precursors if those may regress to it; and dead.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from msscreen._common import Bools, Ints
from msscreen.formula.blocks import Layout
from msscreen.kernels import codes
from msscreen.panel.graph.hidden import HiddenGraph, Multiplier
from msscreen.panel.sample import Sample
from msscreen.screening.setup import RECURRENCE, ScreeningSetup

EVENT_COUNT = codes.TRULY_PRECLINICAL + 1
MULTIPLIERS = ("indolent", RECURRENCE)  # their slots follow the transitions'
STAGE = "stage at diagnosis"  # among a sample's patterns


def in_stage(event: Ints | int, stage: Ints | int) -> Ints:
    """The code of an event in a stage, which is its place among the lesions. That of -1 is the event's own."""
    return np.asarray(event + EVENT_COUNT * (stage + 1))


def in_state(setup: ScreeningSetup, state: Ints | int) -> Ints:
    """The code that says which hidden state she is in."""
    return in_stage(codes.TRULY_PRECLINICAL, len(setup.lesions) + state)


def with_stages(sample: Sample, stage: Ints) -> Sample:
    """The sample with each row's stage, which is -1 if it is unknown or the row found nothing."""
    known = np.arange(-1.0, stage.max(initial=-1) + 1)[:, None]
    return replace(sample, patterns={**sample.patterns, STAGE: (known, stage + 1)})


def stages_in(sample: Sample) -> Ints:
    if STAGE not in sample.patterns:
        return np.full(len(sample.time), -1, dtype=np.int16)
    known, number = sample.patterns[STAGE]
    return np.asarray(known[number, 0], dtype=np.int16)


class StageGraph(NamedTuple):
    hidden: HiddenGraph
    moves: list[str]  # by transition: its name in the process's ``moves``
    blocks: list[str]  # by transition: the block of its rate
    test: Ints  # by state: 0 if a positive result is false, else one more than the lesion whose sensitivity applies
    stage: Ints  # by state: the lesion that is recorded there
    unscreened: Ints  # the states of the undiagnosed who never had a removal, healthy first
    indolent: int | None  # that state


class _Move(NamedTuple):
    source: int
    target: int
    name: str
    block: str
    multiplier: tuple[str, Literal["share", "rest", "ratio"]] | None = None


class _Builder:
    def __init__(self, setup: ScreeningSetup, layout: Layout) -> None:
        self.setup = setup
        self.layout = layout
        self.shown = list[int]()
        self.stage = list[int]()
        self.moves = list[_Move]()
        first = len(setup.precursors)
        count = len(setup.lesions)
        share = layout.blocks["indolent"]
        healthy = self._state(0, first)  # a false diagnosis is recorded in the first stage
        lesions = [self._state(1 + place, place) for place in range(count)]
        precursors = lesions[:first]
        cancers = lesions[first:]
        clinical = [self._state(count + 1, place) for place in range(first, count)]
        self.indolent = self._state(1 + first, first) if share.design or share.fixed else None
        self.unscreened = [healthy, *lesions, *filter(None, [self.indolent])]

        self._lead_to_cancer(healthy, precursors, cancers[0])
        for source, target, name in zip(cancers[:-1], cancers[1:], setup.of_cancers("advance"), strict=True):
            self._move(source, target, name)
        for source, target, name in zip(cancers, clinical, setup.named("progression"), strict=True):
            self._move(source, target, name)
        self.after_removal = healthy
        if RECURRENCE in layout.blocks:
            self.after_removal = self._state(0, first)
            if setup.named("regression")[0] in layout.blocks:
                again = [self._state(1 + place, place) for place in range(first)]
                self._lead_to_cancer(self.after_removal, again, cancers[0])
                self.moves = [self._recurring(move) for move in self.moves]
            else:
                self.moves.append(self._recurring(_Move(self.after_removal, precursors[0], "onset", "onset")))
        self._add_deaths(self._state(count + 2, first))

    def _state(self, shown: int, stage: int) -> int:
        self.shown.append(shown)
        self.stage.append(stage)
        return len(self.shown) - 1

    def _move(self, source: int, target: int, name: str) -> None:
        self.moves.append(_Move(source, target, name, name))

    def _recurring(self, move: _Move) -> _Move:
        return move._replace(multiplier=(RECURRENCE, "ratio")) if move.source == self.after_removal else move

    def _lead_to_cancer(self, healthy: int, precursors: list[int], cancer: int) -> None:
        names = ["onset", *self.setup.named("advance")]
        for source, target, name in zip([healthy, *precursors], [*precursors, cancer], names, strict=False):
            self._move(source, target, name)
        if self.indolent:
            last = self.moves.pop()
            self.moves.append(last._replace(multiplier=("indolent", "rest")))
            self.moves.append(last._replace(target=self.indolent, multiplier=("indolent", "share")))
        for source, name in zip(precursors, self.setup.named("regression"), strict=True):
            if name in self.layout.blocks:
                self._move(source, healthy, name)

    def _add_deaths(self, dead: int) -> None:
        if "death" not in self.layout.blocks:
            return
        with_cancer = "preclinical_death" if "preclinical_death" in self.layout.blocks else "death"
        by_shown = [("death", "death"), *((f"death {each}", "death") for each in self.setup.precursors)]
        by_shown += [(name, with_cancer) for name in self.setup.named("preclinical_death")]
        living = [(state, shown) for state, shown in enumerate(self.shown) if shown < len(by_shown)]
        self.moves += [_Move(state, dead, *by_shown[shown]) for state, shown in living]


def _allowed(setup: ScreeningSetup, shown: Ints, stage: Ints) -> Bools:
    """The states (codes, states) that each code can stand for. The last code stands for any."""
    count = len(setup.lesions)
    alive = shown <= count
    precursor = (shown > 0) & (shown <= len(setup.precursors))
    allows = np.zeros((1 + count + len(shown), EVENT_COUNT, len(shown)), dtype=bool)
    for known, by_event in enumerate(allows[: 1 + count], -1):
        fitting = (stage == known) | (known < 0)
        by_event[[codes.NO_TEST, codes.NEGATIVE]] = alive
        by_event[codes.DEATH] = shown == count + 2
        by_event[[codes.CLINICAL, codes.CLINICAL_BY]] = fitting & (shown == count + 1)
        by_event[codes.SCREEN_DETECTED] = fitting & alive & ~precursor
        by_event[codes.REMOVED] = fitting & precursor
        by_event[codes.TRULY_PRECLINICAL] = fitting & alive & (shown > 0) & ~(precursor & (known < 0))
    allows[1 + count :, codes.TRULY_PRECLINICAL] = np.eye(len(shown))
    return np.vstack([allows.reshape(-1, len(shown)), np.ones(len(shown), dtype=bool)])


def stage_graph(setup: ScreeningSetup, layout: Layout) -> StageGraph:
    built = _Builder(setup, layout)
    moves = built.moves
    shown = np.array(built.shown)
    stage = np.array(built.stage)
    allows = _allowed(setup, shown, stage)
    removes = np.append(np.arange(len(allows) - 1) % EVENT_COUNT == codes.REMOVED, False)
    hidden = HiddenGraph(
        transitions=[(move.source, move.target) for move in moves],
        shown=shown,
        allows=allows,
        any_state=len(allows) - 1,
        any_transient=codes.NO_TEST,
        origin=setup.origin,
        multipliers=tuple(
            Multiplier(number, len(moves) + MULTIPLIERS.index(move.multiplier[0]), move.multiplier[1])
            for number, move in enumerate(moves)
            if move.multiplier
        ),
        resets=np.where(removes, built.after_removal, -1) if setup.precursors else None,
    )
    test = np.where(shown <= len(setup.lesions), shown, 0)
    names = [move.name for move in moves]
    blocks = [move.block for move in moves]
    return StageGraph(hidden, names, blocks, test, stage, np.array(built.unscreened), built.indolent)
