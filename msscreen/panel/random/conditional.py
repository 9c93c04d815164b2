"""The subjects' likelihood given their random effects.

A subject may meet several levels of a grouping, as when she changes centre. Each effect that she meets has a *slot*.
Her blocks get a column for each slot, which is 1 on the rows where it applies. So the kernels' slope in that column is
her slope in the effect, and they need nothing new. Subjects who meet the very same effects form a *stratum*.
"""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from msscreen._common import Bools, Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import Histories, starts
from msscreen.formula.blocks import Block, Layout
from msscreen.panel.process import StateProcess
from msscreen.panel.random.levels import Levels, has_frailty, is_shared, levels_by_grouping
from msscreen.panel.subjects import Subjects

_STRATUM = "number of the stratum"
_MOST_SLOTS = 30
_MOST_CROSSED = 2000  # levels, beside those of the largest grouping
_MOST_CELLS = 100_000_000  # all levels, times those


class _WithEffects(Layout):
    """A layout whose parameters are followed by the effects (strata, slots). A design ends with the stratum."""

    def __init__(self, blocks: Iterable[Block], slots: Mapping[str, Ints]) -> None:
        super().__init__(blocks)
        self._slots = slots
        self._count = sum(map(len, slots.values()))

    def _of(self, blocks: Iterable[Block]) -> Layout:
        return _WithEffects(blocks, self._slots)

    def linear_predictor(self, name: str, design: Floats, params: Floats) -> Floats:
        if name not in self._slots:
            return super().linear_predictor(name, design, params)
        slots = self._slots[name]
        stop = len(self.blocks[name].columns)
        effects = params[len(self.names) + self._count * design[:, -1:].astype(np.int64) + slots]
        added = np.einsum("ij,ij->i", design[:, stop - len(slots) : stop], effects)
        return np.asarray(super().linear_predictor(name, design[:, :-1], params) + added)


def _slots(histories: Histories, levels: Levels) -> tuple[Ints, Ints]:
    """Each subject's levels (subjects, slots), with her first repeated to fill up; and each row's slot."""
    pair, first = distinct_rows([histories.subject, levels.of_row], len(levels.of_row))
    subject = histories.subject[first]
    slot = pd.Series(subject).groupby(subject).cumcount().to_numpy()
    met = np.repeat(levels.of_row[histories.first, None], slot.max() + 1, axis=1)
    met[subject, slot] = levels.of_row[first]
    return met, slot[pair]


class Conditional:
    """The levels of all the random terms are numbered in one run, term by term."""

    def __init__(self, process: StateProcess[Any], subjects: Subjects) -> None:
        layout = process.layout
        self.layout = layout
        self._process = process
        self.shared = is_shared(process)
        self.lone_frailty = not self.shared and len(layout.random) == 1
        self._thins = self.lone_frailty or not has_frailty(process)
        if not self._thins:
            subjects = subjects.one_by_one()
        histories = subjects.histories
        by_grouping = levels_by_grouping(process, histories)
        slotted = {grouping: _slots(histories, levels) for grouping, levels in by_grouping.items()}
        self.labels = [by_grouping[term.grouping].labels for term in layout.random]
        self._first_level = starts(np.array([len(each) for each in self.labels]))
        met = [slotted[term.grouping][0] for term in layout.random]
        self.term_of_slot = np.repeat(np.arange(len(met)), [each.shape[1] for each in met])
        self.level = np.hstack(met) + self._first_level[self.term_of_slot]  # (subjects, slots)
        self._check_size()
        self._stratum, first = distinct_rows(list(self.level.T), len(self.level))
        self._strata = len(first)

        blocks = dict(layout.blocks)
        slots = dict[str, Ints]()
        widened = subjects
        stratum_of_row = self._stratum[histories.subject, None].astype(np.float64)
        for name in dict.fromkeys(term.block for term in layout.random):
            own = [number for number, term in enumerate(layout.random) if term.block == name]
            slots[name] = np.flatnonzero(np.isin(self.term_of_slot, own))
            marks = [np.eye(met[each].shape[1])[slotted[layout.random[each].grouping][1]] for each in own]
            widened = widened.widened(blocks[name], np.hstack(marks), stratum_of_row)
            wider = blocks[name].widened([f"slot {slot}" for slot in slots[name]], [_STRATUM])
            blocks[name] = replace(wider, groupings=())
        inner = _WithEffects(blocks.values(), slots)
        place = {name: number for number, name in enumerate(inner.names)}
        self.fixed_columns = np.array([place[name] for name in layout.names[: layout.sds.start]])
        block_of_slot = (layout.random[term].block for term in self.term_of_slot)
        self.slot_columns = np.array([place[f"{name}[slot {slot}]"] for slot, name in enumerate(block_of_slot)])
        self.units = np.array([layout.blocks[layout.random[term].block].unit for term in self.term_of_slot])
        self._plain = process.sample_of(subjects)
        self.likelihood = process.likelihood_class(inner, process.sample_of(widened), process.setup)
        self._pilots = dict[int, Conditional]()
        self.calibrated: Any = None  # the marginal likelihood as it was last calibrated, which spares the next a search

    def _check_size(self) -> None:
        if len(self.term_of_slot) > _MOST_SLOTS:
            raise ValueError(
                f"A subject meets up to {len(self.term_of_slot)} random effects; the limit is {_MOST_SLOTS}. Give them "
                "to fewer blocks, or use groups that change less often."
            )
        crossed = self.size - self.nested.size
        if crossed > _MOST_CROSSED or crossed * self.size > _MOST_CELLS:
            raise ValueError(
                f"The random effects have {self.size:,} levels, of which {crossed:,} cross the others; the limits are "
                f"{_MOST_CROSSED:,} such levels, and {_MOST_CELLS:,} for the product of the two. Merge small groups."
            )

    @property
    def size(self) -> int:
        """How many levels there are."""
        return int(self._first_level[-1])

    @property
    def term_of_level(self) -> Ints:
        return np.repeat(np.arange(len(self.labels)), np.diff(self._first_level))

    @property
    def nested(self) -> Ints:
        """The levels (groups, terms) of the largest grouping that no subject changes. No two groups meet."""
        terms = self.layout.random
        still = np.flatnonzero(np.bincount(self.term_of_slot) == 1)
        if not len(still):
            return np.zeros((0, 1), dtype=np.int64)
        largest = max(still, key=lambda term: len(self.labels[term]))
        alike = [term for term in still if terms[term].grouping == terms[largest].grouping]
        return np.arange(len(self.labels[largest]))[:, None] + self._first_level[alike]

    @cached_property
    def weight(self) -> Floats:
        """What each subject's log-likelihood counts for, given the effects. A frailty is each copy's own."""
        return np.ones(len(self.level)) if self.lone_frailty else self.likelihood.weight

    @cached_property
    def by_level(self) -> list[sparse.csr_array]:
        """For each slot, the matrix (levels, subjects) that adds up the weighted subjects who have each level there."""
        subject = np.arange(len(self.level))
        return [sparse.csr_array((self.weight, (own, subject)), (self.size, len(subject))) for own in self.level.T]

    def summed(self, by_slot: Floats) -> Floats:
        """Numbers (slots, subjects, ...), added up by level."""
        return np.asarray(sum(adder @ each for adder, each in zip(self.by_level, by_slot, strict=True)))

    @cached_property
    def component(self) -> Ints:
        """By level: a number that it shares with all those that subjects link it to."""
        first = np.repeat(self.level[:, 0], self.level.shape[1])
        links = sparse.coo_array((np.ones(len(first)), (first, self.level.ravel())), (self.size, self.size))
        return np.asarray(csgraph.connected_components(sparse.csr_matrix(links), directed=False)[1])

    def sds(self, params: Floats) -> Floats:
        """The standard deviation of each level's effect."""
        return np.asarray(params[self.layout.sds][self.term_of_level])

    def _extended(self, params: Floats, effects: Floats) -> Floats:
        count = len(self.likelihood.layout.names)
        extended = np.zeros(count + self._strata * effects.shape[1])
        extended[self.fixed_columns] = params[: self.layout.sds.start]
        extended[count:].reshape(self._strata, -1)[self._stratum] = effects
        return extended

    def at(self, params: Floats, effects: Floats) -> tuple[Floats, Floats]:
        """Each subject's log-likelihood at her ``effects`` (subjects, slots); and its slopes, in all the columns."""
        return self.likelihood.by_unit(self._extended(params, effects))

    def spread_out(self, params: Floats) -> Floats:
        """The likelihood's own parameters, at effects that span those which matter. Meshes are suited to these."""
        sign = np.where(self._stratum % 2, -1.0, 1.0)
        return self._extended(params, np.outer(sign, np.minimum(2 * params[self.layout.sds][self.term_of_slot], 3.0)))

    def collapsed(self, params: Floats) -> Bools:
        inner = self.likelihood.collapsed(self._extended(params, np.zeros(self.level.shape)))
        return np.append(inner[self.fixed_columns], np.zeros(len(self.labels), dtype=bool))

    def fresh(self) -> Self:
        """A copy whose resolution may be changed."""
        other = copy(self)
        other.likelihood = copy(self.likelihood)
        return other

    def _among(self, which: Ints, weight: Floats) -> Self:
        other = copy(self)
        for name in ("weight", "by_level", "component", "condensed"):
            vars(other).pop(name, None)
        other._pilots = {}
        other.calibrated = None
        other._stratum = self._stratum[which]
        other._plain = self._plain.take(which, weight)
        other.likelihood = self.likelihood.on(self.likelihood.sample.take(which, weight))
        other.level = self.level[which]
        if self.lone_frailty:
            other.level = np.arange(len(which))[:, None]
            other.labels = [self.labels[0][which]]
            other._first_level = np.array([0, len(which)])
        return other

    @property
    def _kept_apart(self) -> Ints | None:
        """The strata that a smaller cohort must keep. A frailty's are single subjects, who may stand for each other."""
        return None if self.lone_frailty else self._stratum

    @cached_property
    def condensed(self) -> "Conditional":
        """The same total over fewer subjects, if many have the same history and levels."""
        still = self.level.shape[1] == len(self.labels)  # or else the rows would have to agree in their slots too
        found = self._plain.distinct(self._kept_apart) if self._thins and still else None
        return self._among(*found) if found else self

    def pilot(self, size: int) -> "Conditional":
        """A weighted few of the subjects, who have each level's own numbers of each outcome."""
        if size not in self._pilots:
            found = self._plain.members_of_pilot(size, len(self.level), self._kept_apart) if self._thins else None
            self._pilots[size] = self._among(*found) if found else self
        return self._pilots[size]
