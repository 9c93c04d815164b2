"""The tests that make up a screen, for questions about a whole visit: combined sensitivity, and programmes."""

from collections.abc import Hashable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints, listing, plain
from msscreen._storage import storable
from msscreen.base.covariate_values import People
from msscreen.data.columns import distinct_rows
from msscreen.formula.blocks import Block
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.subjects import Plan, design_sums
from msscreen.screening.setup import kind_of
from msscreen.screening.visits import Screens, has_ties, is_test, screens_of

MOST_KINDS = 50
# Without test=, the share of screens that must be alike to speak for all; and that below which repeats are strays.
_USUAL = 0.9
_STRAY = 0.01


def of_tests(names: Iterable[str]) -> list[str]:
    """Those of these blocks that give the chance of a positive result."""
    return [name for name in names if kind_of(name) in ("sensitivity", "false_positive")]


@storable
@dataclass(frozen=True)
class Modality:
    """One kind of test."""

    label: Any
    values: dict[Any, Any]  # of the columns that tell tests apart
    means: dict[str, Floats]  # by block: of the design's columns, over this test's rows

    def of(self, people: People, name: str) -> People:
        """These people having this test, as far as one block can tell."""
        tested = copy(people)
        block = people.blocks[name]
        tested.blocks = {**people.blocks, name: replace(block, means=self.means.get(name, block.means))}
        if people.given or all(each in self.values or each in people.frame for each in block.variables):
            tested.frame = people.frame.copy()
            for column, value in self.values.items():
                tested.frame[column] = value
        return tested

    def rows(self, cohort: LocalCohort, name: str) -> Bools:
        """Which rows are tests of this kind, for any block."""
        histories = cohort.histories
        own = is_test(histories.record)
        for column, value in self.values.items():
            own &= histories.frame[column].isin([value]).to_numpy()
        return own


@storable
@dataclass(frozen=True)
class Battery:
    columns: list[Any]  # that tell tests apart; the one that test= names comes first
    kinds: list[Modality]  # none, if there are too many to be kinds of test
    together: list[int]  # the kinds done at a whole visit; none, if the data do not settle that
    most: int  # tests at one visit

    def named_in(self, people: People) -> bool:
        return any(column in people.frame for column in self.columns)

    def whole_visit(self) -> list[Modality]:
        if self.together:
            return [self.kinds[number] for number in self.together]
        one = f"Name one test in at, by {listing(self.columns)}, or refit" if self.columns else "Refit"
        raise ValueError(
            "Visits differ in the tests that they have, so the data do not say which ones make up a screen. "
            f"{one} with test=, the column that says which test a row is, on data where some visit has them all."
        )

    def complete(self, people: People) -> None:
        """Check the tests that ``at`` names, and add the columns that follow from each."""
        known = {kind.label: kind.values for kind in self.kinds}
        labels = people.frame[self.columns[0]].tolist()
        if unknown := [label for label in labels if label not in known]:
            raise ValueError(f"at names the test {listing(unknown)}, but the data have {listing(known, 12)}.")
        people.frame = people.frame.copy()
        for column in self.columns:
            if column not in people.frame:
                people.frame[column] = [known[label][column] for label in labels]


def battery_of(cohort: LocalCohort, blocks: Mapping[str, Block], test: Hashable | None) -> Battery | None:
    """The kinds of test, with no ``means`` yet. None if a screen is one test, and no column is said to name it."""
    if test is None and not has_ties(cohort.histories):
        return None
    histories = cohort.histories
    screens = screens_of(cohort.histories)
    weight = histories.weight[screens.subject]
    most = int(screens.size.max(initial=0))
    if not most or (test is None and weight[screens.size > 1].sum() <= _STRAY * weight.sum()):
        return None
    variables = [each for name in of_tests(blocks) for each in blocks[name].variables]
    frame = histories.frame[list(dict.fromkeys(variables if test is None else [test, *variables]))].iloc[screens.rows]
    known = np.bincount(screens.number, frame.isna().to_numpy().any(axis=1)) == 0  # the others are never read
    frame = frame[known[screens.number]]
    rows = screens.rows[known[screens.number]]
    if not len(rows):
        return None
    visit = screens.number[known[screens.number]]
    levels = {name: pd.factorize(values)[0] for name, values in frame.items()}
    if test is None:
        columns = [name for name, level in levels.items() if not _settles(visit, level)]
    else:
        columns = [
            name for name, each in levels.items() if name == test or (each.any() and _settles(levels[test], each))
        ]
    kind, members = distinct_rows([levels[name] for name in columns], len(rows))
    if len(members) > MOST_KINDS:
        return Battery(columns, [], [], most)
    kinds = []
    for row in members:
        values = {name: plain(frame[name].iloc[row]) for name in columns}
        label = ", ".join(f"{name} = {value}" for name, value in values.items()) if test is None else values[test]
        kinds.append(Modality(label, values, {}))
    order = sorted(range(len(kinds)), key=lambda number: str(kinds[number].label))
    together = _together(screens, visit, np.argsort(order)[kind], weight * known, test is not None)
    return Battery(columns, [kinds[number] for number in order], together, most)


def _settles(group: Ints, level: Ints) -> bool:
    """Whether each group has one level."""
    own = np.zeros(group.max() + 1, dtype=level.dtype)
    own[group] = level
    return bool((own[group] == level).all())


def sums_by_kind(
    cohort: LocalCohort, plans: Mapping[str, Plan], kinds: list[Modality]
) -> list[dict[str, tuple[Floats, float]]]:
    """The ``design_sums`` of each block over each kind's rows."""
    histories = cohort.histories
    found = []
    for kind in kinds:
        reads = {name: kind.rows(cohort, name) & plans[name].read for name in of_tests(cohort.patterns)}
        found.append(
            {
                name: design_sums(cohort.patterns[name][0], cohort.patterns[name][1][read], histories, read)
                for name, read in reads.items()
            }
        )
    return found


def with_means(battery: Battery, parts: list[list[dict[str, tuple[Floats, float]]]]) -> Battery:
    """The battery with each kind's covariate means, from the ``sums_by_kind`` of each shard."""
    kinds = []
    for kind, *own in zip(battery.kinds, *parts, strict=True):
        sums = {name: [sum(each) for each in zip(*(part[name] for part in own), strict=True)] for name in own[0]}
        kinds.append(replace(kind, means={name: total / weight for name, (total, weight) in sums.items() if weight}))
    return replace(battery, kinds=kinds)


def _together(screens: Screens, visit: Ints, kind: Ints, weight: Floats, stated: bool) -> list[int]:
    """Every kind of test, as often as a whole visit has it."""
    counts = [np.bincount(visit[kind == number], minlength=len(screens.size)) for number in range(kind.max() + 1)]
    mix, members = distinct_rows(counts, len(weight))
    mixes = np.array([count[members] for count in counts]).T
    share = np.bincount(mix, weight) / weight.sum() * mixes.all(axis=1)
    if share.max() <= (0.0 if stated else _USUAL):
        return []
    return [int(number) for number in np.repeat(np.arange(len(counts)), mixes[share.argmax()])]
