"""Episodes: the gaps between rows, cut so finely that a rate whose formula follows time may be held constant in each.

A gap is first cut wherever the formula has a step or a corner. If it is constant in between, that is exact. Otherwise
each step of the integration is two episodes, whose rates blend those at the step's two Gauss nodes so as to have the
right mean and slope. That is a commutator-free Magnus method, and its error falls as the fourth power of the step.
"""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from msscreen._common import Bools, Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import runs
from msscreen.formula.ageing import Ageing, course_key
from msscreen.formula.blocks import Block, Layout
from msscreen.formula.design import Design
from msscreen.kernels.arrays import Predictors
from msscreen.kernels.curves import ROUNDING
from msscreen.panel.rates import Curves, Rates, curve_columns
from msscreen.panel.sample import Sample

_NODE = 0.5 - np.sqrt(3) / 6  # the first Gauss node of a step
_TILT = 2 / np.sqrt(3)
_STEPS = 8  # in the whole follow-up, at the coarsest resolution
_MOST_STEPS = 1_000_000  # past which they are halved no further
_FASTEST = 16.0  # the log of a hazard over the follow-up that acts at once. A rate is held there


class Episodes(NamedTuple):
    gap: Ints  # which of those that were cut
    row: Ints  # whose covariates hold
    begin: Floats
    end: Floats
    entering: Bools  # it lies before the subject's first row
    near: Floats  # the two times whose rates it blends; NaN to keep the row's own
    far: Floats

    @classmethod
    def instants(cls, row: Ints, time: Floats) -> "Episodes":
        """Those of no length, which have the rates of their own times."""
        return cls(np.arange(len(row)), row, time, time, np.zeros(len(row), dtype=bool), time, time)

    @classmethod
    def as_they_are(cls, row: Ints, time: Floats) -> "Episodes":
        """Rows of the data, which keep their own rates."""
        unknown = np.full(len(row), np.nan)
        return cls.instants(row, time)._replace(near=unknown, far=unknown)

    def joined(self, other: "Episodes") -> "Episodes":
        return Episodes._make(np.concatenate(pair) for pair in zip(self, other, strict=True))

    def take(self, which: Ints) -> "Episodes":
        return Episodes._make(field[which] for field in self)


class TimeTerm(NamedTuple):
    """A block that changes with time, and its courses in a sample."""

    block: Block
    design: Design
    ageing: Ageing
    courses: Floats
    number: Ints  # (rows,): each one's course
    before_entry: bool  # it is read there


def pairs(first: Ints, second: Floats) -> Floats:
    """Keys that sort by one array, and then by the other."""
    return np.asarray(first + 1j * second)


def divide(begin: Floats, end: Floats, group: Ints, cuts: Floats) -> tuple[Ints, Floats, Floats]:
    """Cut gaps at the sorted ``pairs`` of their own group and a time. Returns each part's gap, beginning and end."""
    low = np.searchsorted(cuts, pairs(group, begin), side="right")
    count = np.maximum(np.searchsorted(cuts, pairs(group, end), side="left") - low, 0) + 1
    gap = np.repeat(np.arange(len(begin)), count)
    place = runs(low, count)
    times = np.append(cuts.imag, 0.0)
    first = place == low[gap]
    last = place == (low + count - 1)[gap]
    return gap, np.where(first, begin[gap], times[place - 1]), np.where(last, end[gap], times[place])


class TimeTerms:
    """The blocks that change between the rows of a sample, in ways that no curve stands for. It is false if none do."""

    def __init__(self, layout: Layout, sample: Sample, origin: float | None, from_first: Collection[str]) -> None:
        """The process starts at any ``origin``, but the blocks in ``from_first`` wait for the first row."""
        self.layout = layout
        self._sample = sample
        self._origin = origin
        self.terms = []
        for name, block in layout.blocks.items():
            if block.design and block.ageing and course_key(name) in sample.patterns:
                courses, number = sample.patterns[course_key(name)]
                if block.ageing.moves(courses) and not len(curve_columns(block, sample)):
                    before_entry = origin is not None and name not in from_first
                    self.terms.append(TimeTerm(block, block.design, block.ageing, courses, number, before_entry))
        self.stepwise = all(term.ageing.stepwise for term in self.terms)
        self.before_entry = any(term.before_entry for term in self.terms)

    def __bool__(self) -> bool:
        return bool(self.terms)

    @cached_property
    def _breaks(self) -> list[tuple[Ints, Floats]]:
        """For each term: every row's group, and the ``pairs`` of a group and a time at which its formula breaks."""
        time = self._sample.time
        first = self._sample.start[:-1]
        until = np.append(time[1:], 0.0)
        until[self._sample.start[1:] - 1] = time[self._sample.start[1:] - 1]
        found = []
        for term in self.terms:
            since = time.astype(np.float64)
            if term.before_entry:
                since[first] = self._origin
            alike, member = distinct_rows(list(term.ageing.moving(term.courses).T), len(term.courses))
            group = alike[term.number]
            lasting = until > since
            low = np.full(len(member), np.inf)
            high = np.full(len(member), -np.inf)
            np.minimum.at(low, group[lasting], since[lasting])
            np.maximum.at(high, group[lasting], until[lasting])
            used = np.flatnonzero(high > low)
            cuts = pairs(used[:0], low[:0])
            if len(used):
                owner, times = term.ageing.breaks(term.design, term.courses[member[used]], low[used], high[used])
                approach = term.ageing.scale * 0.5 ** np.arange(1, 25)  # a pole is met by ever shorter steps
                cuts = np.union1d(pairs(used[owner], times), pairs(used[owner[times == 0], None], approach))
            found.append((group, cuts))
        return found

    def smooth_parts(self, row: Ints, begin: Floats, end: Floats) -> tuple[Ints, Floats, Floats]:
        """Gaps in which these rows' covariates hold, cut at every break: each part's gap, beginning and end."""
        gap = np.arange(len(row))
        for group, cuts in self._breaks:
            part, begin, end = divide(begin, end, group[row[gap]], cuts)
            gap = gap[part]
        return gap, begin, end

    def episodes(self, row: Ints, begin: Floats, end: Floats, entering: Bools, level: int) -> Episodes:
        """The episodes of some gaps, in order, when steps are halved ``level`` times."""
        gap, begin, end = self.smooth_parts(row, begin, end)
        # An event exactly on a step has the earlier rate, under which it was at risk.
        just_before = np.maximum(end - ROUNDING * np.abs(end), self._sample.time[row[gap]])
        middle = np.where(end > begin, (begin + end) / 2, just_before)
        whole = Episodes(gap, row[gap], begin, end, entering[gap], middle, middle)
        changing = (end > begin) & (self.before_entry | ~whole.entering) & (not self.stepwise)
        if not changing.any():
            return whole
        parts = whole.take(np.flatnonzero(~changing)).joined(
            self._in_steps(whole.take(np.flatnonzero(changing)), level)
        )
        return parts.take(np.lexsort((parts.begin, parts.gap)))

    def _in_steps(self, parts: Episodes, level: int) -> Episodes:
        """Two episodes for each step. Steps lengthen far beyond the data, and far before entry, which is forgotten."""
        scale = min(term.ageing.scale for term in self.terms)
        unit = np.where(parts.entering, scale / _STEPS, scale)
        anchor = self._sample.time[parts.row]
        low, high = (np.arcsinh((times - anchor) / unit) for times in (parts.begin, parts.end))
        count = np.ceil((high - low) * np.where(parts.entering, 1.5, _STEPS)).clip(1).astype(np.int64)
        count <<= int(np.clip(np.log2(_MOST_STEPS / count.sum()), 0, level))

        part = np.repeat(np.arange(len(count)), count)
        step = runs(np.zeros_like(count), count)
        inner = anchor[part] + unit[part] * np.sinh(low[part] + (high - low)[part] * step / count[part])
        begin = np.where(step == 0, parts.begin[part], inner.clip(parts.begin[part], parts.end[part]))
        end = np.where(step == count[part] - 1, parts.end[part], np.roll(begin, -1))
        middle = (begin + end) / 2
        early = begin + _NODE * (end - begin)
        late = end - _NODE * (end - begin)
        steps = parts.take(part)
        first = steps._replace(begin=begin, end=middle, near=early, far=late)
        return first.joined(steps._replace(begin=middle, end=end, near=late, far=early))


class _Blend(NamedTuple):
    """A block's distinct design rows in some episodes."""

    block: Block
    slots: list[int]
    near: Floats
    far: Floats
    fastest: float


class EpisodeRates:
    """The predictors of a sample, with episodes in place of its rows."""

    def __init__(self, rates: Rates, terms: TimeTerms, episodes: Episodes) -> None:
        self._layout = terms.layout
        self.pattern = np.ascontiguousarray(rates.pattern[:, episodes.row])
        self._blends = []
        taken = rates.size
        for term in terms.terms:
            slots = [slot for slot, block in enumerate(rates.blocks) if block.name == term.block.name]
            if not slots:
                continue
            own = rates.designs[slots[0]]
            read = np.flatnonzero(~np.isnan(episodes.near) & (term.before_entry | ~episodes.entering))
            near, far, number = _distinct_rows(term, episodes.take(read))
            place = self.pattern[slots[0]] - rates.first[slots[0]]
            place[read] = len(own) + number
            self.pattern[slots] = taken + place
            taken += len(own) + len(near)
            fastest = _FASTEST - np.log(term.ageing.scale) * term.block.is_rate
            self._blends.append(_Blend(term.block, slots, np.vstack([own, near]), np.vstack([own, far]), fastest))

    def of(self, predictors: Predictors, params: Floats, curves: Curves) -> Predictors:
        """The episodes' predictors, from those of the rows.

        An episode's design row is the gradient of its log rate, so the kernels' chain rule needs nothing new.
        """
        values = [predictors.value]
        complements = [predictors.complement]
        designs = [predictors.design]
        offset = predictors.design_offset.copy()
        for block, slots, near, far, fastest in self._blends:
            at_near, at_far = (self._layout.linear_predictor(block.name, rows, params) for rows in (near, far))
            tilt = _TILT * (at_near - at_far)
            linear = np.logaddexp(at_near, at_far) + special.log_expit(tilt) + curves.log_factor(block.name, params)
            share = special.expit(at_near - at_far) + _TILT * special.expit(-tilt)
            design = (far + share[:, None] * (near - far))[:, : len(block.columns)]
            design[linear > fastest] = 0.0
            odds = np.exp(np.minimum(linear, fastest))
            value = odds if block.is_rate or block.link else odds / (1 + odds)

            offset[slots] = sum(map(len, designs)) - sum(map(len, values)) * design.shape[1]
            values.append(value)
            complements.append(1 / (1 + odds))
            designs.append(design.ravel())
        return predictors._replace(
            pattern=self.pattern,
            value=np.concatenate(values),
            complement=np.concatenate(complements),
            design=np.concatenate(designs),
            design_offset=offset,
        )


def _distinct_rows(term: TimeTerm, episodes: Episodes) -> tuple[Floats, Floats, Ints]:
    """A term's distinct design rows at the episodes' near and far times, and each episode's number among them."""
    course = term.number[episodes.row]
    number, first = distinct_rows([course, episodes.near, episodes.far], len(course))
    if not len(first):
        none = np.zeros((0, term.design.width))
        return none, none, number
    courses = term.courses[course[first]]
    near = term.ageing.rows(term.design, courses, episodes.near[first])
    if not term.ageing.stepwise:
        return near, term.ageing.rows(term.design, courses, episodes.far[first]), number
    alike, first = distinct_rows(list(near.T), len(near))
    return near[first], near[first], alike[number]
