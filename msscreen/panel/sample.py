"""Histories and their covariate patterns, as the arrays that a likelihood reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import runs, starts
from msscreen.fitting.coordinates import leverage
from msscreen.formula.blocks import Layout

_MOST_PER_OUTCOME = 20_000  # in a pilot
_MOST_UNUSUAL = 50.0
_PILOT_PER_MOVE = 100
_PILOT_PER_STRATUM = 4
_AT_ONCE = 20_000  # subjects, whose rows then fit in the processor's cache


def alike_subjects(start: Ints, columns: Sequence[Ints | Bools]) -> tuple[Ints, Ints]:
    """Number the subjects so that those whose rows agree in these columns share a number.

    Returns each subject's number, and the first subject with each. ``start`` has each one's first row, and the end.
    """
    count = len(start) - 1
    sums = []
    for low in range(0, count, _AT_ONCE):
        own = start[low : low + _AT_ONCE + 1]
        digests = (np.arange(own[0], own[-1]) - np.repeat(own[:-1], np.diff(own))).view(np.uint64)
        for column in columns:
            digests = pd.util.hash_array(digests) + column[own[0] : own[-1]].astype(np.uint64)
        sums.append(np.add.reduceat(pd.util.hash_array(digests), own[:-1] - own[0]))
    return distinct_rows([np.concatenate(sums)], count)


@dataclass(frozen=True)
class Sample:
    start: Ints  # (subjects + 1,)
    time: Floats  # (rows,)
    record: Ints  # (rows,)
    weight: Floats  # (subjects,)
    patterns: Mapping[str, tuple[Floats, Ints]]  # by block: the distinct design rows, and each row's number among them
    continuous: Bools | None = None  # (rows,): the previous state held until this row
    weight_scale: float = 1.0  # the mean sampling weight, by which ``weight`` overstates the number of subjects
    looks_ahead: bool = False  # its histories are made up, and may run far beyond the data
    is_pilot: bool = False  # so that its integrals may start coarser

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.start)

    @classmethod
    def of_profiles(cls, time: Floats, record: Ints, designs: Mapping[str, Floats], profile: Ints) -> "Sample":
        """Made-up histories of equal length (subjects, rows), each with the constant covariates of one profile."""
        count, length = time.shape
        patterns = {name: (design, np.repeat(profile, length)) for name, design in designs.items()}
        start = np.arange(count + 1) * length
        return cls(start, time.ravel(), record.ravel(), np.ones(count), patterns, looks_ahead=True)

    def take(self, subjects: Ints, weight: Floats) -> "Sample":
        rows = runs(self.start[subjects], self.lengths[subjects])
        patterns = {}
        for name, (design, number) in self.patterns.items():
            used = np.zeros(len(design), dtype=bool)
            used[number[rows]] = True
            patterns[name] = design[used], (np.cumsum(used) - 1)[number[rows]]
        continuous = None if self.continuous is None else self.continuous[rows]
        start = starts(self.lengths[subjects])
        return Sample(start, self.time[rows], self.record[rows], weight, patterns, continuous, self.weight_scale)

    def at_each(self, layout: Layout, points: Floats) -> "Sample":
        """A copy for each row of parameters, with the linear predictors there as each design's first column."""
        count = len(points)
        patterns = {}
        copy = np.repeat(np.arange(count), len(self.time))
        for name, (design, number) in self.patterns.items():
            folded = np.zeros((count * len(design), design.shape[1]))
            folded[:, 0] = layout.linear_predictor(name, design, points).T.ravel()
            patterns[name] = folded, np.tile(number, count) + copy * len(design)
        continuous = None if self.continuous is None else np.tile(self.continuous, count)
        time = np.tile(self.time, count)
        record = np.tile(self.record, count)
        weight = np.tile(self.weight, count)
        return Sample(starts(np.tile(self.lengths, count)), time, record, weight, patterns, continuous)

    def run(self, subjects: slice) -> "Sample":
        """A run of the subjects. It copies next to nothing, unless a design is long."""
        start = self.start[subjects.start : subjects.stop + 1]
        rows = slice(start[0], start[-1])
        if any(len(design) > len(start) for design, _ in self.patterns.values()):
            return self.take(np.arange(subjects.start, subjects.stop), self.weight[subjects])
        patterns = {name: (design, number[rows]) for name, (design, number) in self.patterns.items()}
        held = self.time[rows], self.record[rows], self.weight[subjects], patterns
        return Sample(
            start - start[0], *held, None if self.continuous is None else self.continuous[rows], self.weight_scale
        )

    def scaled(self, scale: float) -> "Sample":
        """The sample with its weights divided by ``scale``."""
        return self if scale == 1 else replace(self, weight=self.weight / scale, weight_scale=self.weight_scale / scale)

    def alike(self, columns: Sequence[Ints]) -> tuple[Ints, Ints]:
        """The ``alike_subjects`` by these columns, and by how their rows were observed."""
        watched = [] if self.continuous is None else [self.continuous]
        return alike_subjects(self.start, [*columns, *watched])

    @cached_property
    def condensed(self) -> "Sample | None":
        """Identical histories as one, with their summed weight, if that at least halves the work."""
        found = self.distinct()
        return self.take(*found) if found else None

    def distinct(self, strata: Ints | None = None) -> tuple[Ints, Floats] | None:
        """The subjects and the weights of ``condensed``. Those in different ``strata`` stay apart."""
        columns = [self.time.view(np.uint64), self.record, *(number for _, number in self.patterns.values())]
        columns += [] if strata is None else [np.repeat(strata, self.lengths)]
        for part in (columns[:1], columns):
            number, first = self.alike(part)
            if 2 * len(first) > len(self.weight):  # the times alone usually show this
                return None
        return first, np.bincount(number, self.weight).astype(np.float64)

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        patterns = {}
        for name in parts[0].patterns:
            designs, numbers = zip(*(each.patterns[name] for each in parts), strict=True)
            shifted = map(np.add, numbers, starts(np.array([len(each) for each in designs])))
            design, place = np.unique(np.vstack(designs), axis=0, return_inverse=True)
            patterns[name] = design, place.ravel()[np.concatenate(list(shifted))]
        held = np.concatenate(
            [np.zeros(len(each.time), bool) if each.continuous is None else each.continuous for each in parts]
        )
        lengths, time, record, weight = (
            np.concatenate([getattr(each, name) for each in parts]) for name in ("lengths", "time", "record", "weight")
        )
        return cls(starts(lengths), time, record, weight, patterns, held if held.any() else None, parts[0].weight_scale)

    @cached_property
    def _pilots(self) -> dict[int, "Sample | None"]:
        return {}

    def pilot(self, least: int) -> "Sample | None":
        if least not in self._pilots:
            self._pilots[least] = self.part_of_pilot(least, len(self.weight))
        return self._pilots[least]

    def part_of_pilot(self, least: int, everybody: int) -> "Sample | None":
        """This sample's part of a pilot: a weighted few of ``everybody``, chosen as in a case-cohort study."""
        found = self.members_of_pilot(least, everybody)
        return replace(self.take(*found), is_pilot=True) if found else None

    def members_of_pilot(self, least: int, everybody: int, strata: Ints | None = None) -> tuple[Ints, Floats] | None:
        """The subjects and the weights of a pilot. Each of any ``strata`` keeps its own weight of each outcome.

        Rare outcomes and moves are kept whole. The others are sampled systematically, unusual covariates more often.
        """
        first, last = self.start[:-1], self.start[1:] - 1
        outcome = self.record[last].astype(np.int64)
        share = len(outcome) / everybody
        quota = share * np.clip(everybody // 80, least, _MOST_PER_OUTCOME)
        if np.minimum(np.bincount(outcome), quota).sum() > len(outcome) / 3:
            return None
        unusual = np.ones(len(outcome))
        for design, number in self.patterns.values():
            if design.shape[1] > 1:
                counts = np.bincount(number, minlength=len(design)) + 1e-9
                by_pattern = leverage(design * np.sqrt(counts)[:, None]) * counts.mean() / counts
            elif len(design) > 2 and design.size:  # such as a marker, whose extremes are all that shows a rare disease
                by_pattern = np.nan_to_num((design[:, 0] - np.nanmean(design)) ** 2 / (np.nanvar(design) or 1.0))
                by_pattern = by_pattern.clip(max=_MOST_UNUSUAL)
            else:
                continue
            unusual = np.maximum(unusual, np.maximum.reduceat(by_pattern[number], first))
        size = self.weight * unusual
        chance = np.minimum(size * quota / np.bincount(outcome, size)[outcome], 1.0)
        chance[np.bincount(outcome)[outcome] <= quota] = 1.0
        chance = np.maximum(chance, self._chance_by_rarest_move(share))
        cell: Ints = outcome
        if strata is not None:
            cell = distinct_rows([outcome, strata], len(outcome))[0]
            chance = np.maximum(chance, np.minimum(_PILOT_PER_STRATUM / np.bincount(cell)[cell], 1.0))
            if chance.sum() > len(chance) / 2:
                return None
        follow_up = self.time[last] - self.time[first]
        order = np.argsort(cell * 64 + np.minimum(self.lengths, 63) + follow_up / (follow_up.max() * 1.01 + 1e-300))
        passed = np.floor(np.cumsum(chance[order]) + 0.5)
        picked = np.sort(order[np.diff(passed, prepend=0.0) > 0])
        weight = self.weight[picked] / chance[picked]
        if strata is not None:
            weight *= np.bincount(cell, self.weight)[cell[picked]] / np.bincount(cell[picked], weight)[cell[picked]]
        return picked, weight

    def _chance_by_rarest_move(self, share: float) -> Floats:
        """How often to sample each subject, to keep enough of every pair of records in a row, however it all ends."""
        move = self.record.astype(np.int32)
        move[1:] += (move[:-1] + 1) * (move.max() + 1)
        move[self.start[:-1]] = self.record[self.start[:-1]]
        chance = np.minimum(share * _PILOT_PER_MOVE / np.maximum(np.bincount(move), 1), 1.0)
        result: Floats = np.maximum.reduceat(chance[move], self.start[:-1])
        return result
