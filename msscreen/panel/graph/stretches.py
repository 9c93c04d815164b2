"""The way from each row to the next, as stretches of time within which every baseline is smooth."""

from typing import Any, NamedTuple

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.data.histories import runs, starts
from msscreen.kernels.curves import ROUNDING
from msscreen.kernels.forward import FLOW, HOLD, JUMP, STILL
from msscreen.panel.episodes import Episodes, TimeTerms
from msscreen.panel.graph.hidden import HiddenGraph
from msscreen.panel.rates import Curves
from msscreen.panel.sample import Sample

RECORD = -1  # in place of a code: whatever the row records
# Where the time before entry is cut, counted back from about entry in shares of the model's whole span.
_LOOKING_BACK = np.array([2.0, 0.45, 0.27, 0.15, 0.08, 0.04, 0.018, 0.0])
_FEW = 0.15  # a share of subjects who are seen to move
_FINER = 2  # times as many steps as others, that those get if they are so few


class Stretches(NamedTuple):
    start: Ints  # (rows + 1,): the stretches that lead up to each row
    row: Ints  # (stretches,)
    kind: Ints
    begin: Floats
    end: Floats
    steps: Ints  # at the coarsest resolution; 0 if one piece is exact
    code: Ints  # what is seen at its end
    mode: Ints  # equal where the same multipliers apply
    applying: Bools  # (modes, multipliers)
    episodes: Episodes | None  # one for each stretch, if a formula follows time


def lay_out(
    graph: HiddenGraph, sample: Sample, curves: Curves, terms: TimeTerms, jumps: Bools, moved: Bools, level: int
) -> Stretches:
    """The stretches that lead up to every row of a sample.

    A first row is led up to by the draw of the first state, any years before entry, and being there to be seen.
    ``jumps`` marks the rows that record one at their own time, and ``moved`` the subjects who are ever seen to move.
    The ``level`` is the resolution of any episodes.
    """
    time = np.asarray(sample.time, dtype=np.float64)
    first = sample.start[:-1]
    before = np.r_[0.0, time[:-1]]
    before[first] = time[first] if graph.origin is None else graph.origin
    held = np.zeros(len(time), dtype=bool) if sample.continuous is None else sample.continuous.copy()
    held[first] = False
    frozen = held & (not graph.moves_while_held)
    flowing = ~frozen & (time > before)
    still = ~(flowing | frozen | jumps)
    still[first] = True

    holding = np.flatnonzero(frozen)
    jumping = np.flatnonzero(jumps)
    part, *waits = _divide(before[holding], time[holding], curves.breaks)
    row, begin, end, steps = _flows(np.flatnonzero(flowing), before, time, first, curves)
    if steps.any() and moved.mean() < _FEW:  # those few would set the resolution for all
        steps = steps * np.repeat(np.where(moved, _FINER, 1), sample.lengths)[row]
    if sample.is_pilot:
        steps = (steps + 1) // 2
    entries = first[:0] if graph.origin is None else first  # rows that were led up to from the origin
    parts: list[tuple[Any, ...]] = [
        (first, STILL, 0.0, 0.0, 0, len(graph.allows)),
        (row, FLOW, begin, end, steps, graph.any_state),
        (holding[part], HOLD, *waits, 0, graph.any_state),
        (jumping, JUMP, time[jumping], time[jumping], 0, graph.any_state),
        (entries, STILL, 0.0, 0.0, 0, graph.any_transient),
        (np.flatnonzero(still), STILL, 0.0, 0.0, 0, RECORD),
    ]
    row, *fields = (np.concatenate(each) for each in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True))
    order = np.argsort(row, kind="stable")
    row, kind, begin, end, steps, code = (field[order] for field in (row, *fields))
    episodes = None
    if terms:
        episodes = _episodes(terms, row, kind, begin, end, np.isin(row, first), level)
        row, kind, steps, code = (field[episodes.gap] for field in (row, kind, steps, code))
        begin = episodes.begin
        end = episodes.end
        steps = -(steps // -np.bincount(episodes.gap)[episodes.gap])
    start = starts(np.bincount(row, minlength=len(time)))
    code[start[1:] - 1] = RECORD
    mode, applying = _modes(graph, curves.breaks, kind, end, held[row])
    if not curves.count:  # only the length matters, so equal gaps can be shared
        end = end - begin
        begin = np.zeros(len(end))
    small = steps.astype(np.int32), code.astype(np.int16)
    return Stretches(start, row, kind.astype(np.int8), begin, end, *small, mode, applying, episodes)


def _episodes(
    terms: TimeTerms, row: Ints, kind: Ints, begin: Floats, end: Floats, entering: Bools, level: int
) -> Episodes:
    """The episodes of some stretches, in order. One in which no time passes and nobody jumps stays as it is."""
    timed = np.flatnonzero(kind != STILL)
    still = np.flatnonzero(kind == STILL)
    found = terms.episodes((row - ~entering)[timed], begin[timed], end[timed], entering[timed], level)
    kept = Episodes.as_they_are(row[still], begin[still])
    episodes = found._replace(gap=timed[found.gap]).joined(kept._replace(gap=still))
    return episodes.take(np.argsort(episodes.gap, kind="stable"))


def _modes(graph: HiddenGraph, breaks: Floats, kind: Ints, end: Floats, held: Bools) -> tuple[Ints, Bools]:
    """Each stretch's mode, and which multipliers apply (modes, multipliers) in each."""
    if not graph.multipliers:
        return np.zeros(len(kind), dtype=np.int16), np.zeros((1, 0), dtype=bool)
    period = np.searchsorted(breaks, end - (kind == JUMP) * ROUNDING * np.abs(end))  # an event on a cut is before it
    ends = np.repeat(np.append(breaks, np.inf), 2)
    watched = np.resize([False, True], 2 * len(breaks) + 2)
    every = np.column_stack([each.applies(ends, watched) for each in graph.multipliers])
    applying, mode = np.unique(every, axis=0, return_inverse=True)
    return mode.ravel().astype(np.int16)[2 * period + (held & (kind == FLOW))], applying


def _flows(rows: Ints, before: Floats, time: Floats, first: Ints, curves: Curves) -> tuple[Ints, Floats, Floats, Ints]:
    """The stretches in which time passes freely before these rows: row, beginning, end and steps."""
    span = curves.span
    begin = before[rows]
    end = time[rows]
    length = span.last - span.origin
    if curves.stepwise:
        owner, begin, end = _divide(begin, end, curves.breaks)
        return rows[owner], begin, end, np.zeros(len(owner), dtype=np.int64)
    entering = np.isin(rows, first)
    if entering.any():
        # Steps grow with the distance before entry, since a process forgets its past. They are counted back from a
        # round time, so that those who enter at about one age take the same ones.
        entry = end[entering, None]
        width = length * _LOOKING_BACK[-2]
        rounded = np.minimum(span.origin + np.floor((entry - span.origin) / width) * width, entry)
        edges = np.hstack([np.maximum(rounded - length * _LOOKING_BACK, span.origin), entry])
        each, part = np.nonzero(edges[:, 1:] > edges[:, :-1])
        rows = np.append(rows[entering][each], rows[~entering])
        begin = np.append(edges[each, part], begin[~entering])
        end = np.append(edges[each, part + 1], end[~entering])
        entering = np.arange(len(rows)) < len(each)
    owner, begin, end = _divide(begin, end, curves.breaks)
    share = (end - begin) / (span.last - span.first or length)
    if curves.singular:
        share = np.maximum(share, (np.cbrt(end) - np.cbrt(begin)) / np.cbrt(span.last))
    steps = np.where(entering[owner], 1, np.ceil(12 * share)).astype(np.int64)
    if curves.singular:  # the first step would otherwise set the resolution for all
        steps[entering[owner] & (begin == span.origin)] = 4
    return rows[owner], begin, end, steps


def _divide(begin: Floats, end: Floats, cuts: Floats) -> tuple[Ints, Floats, Floats]:
    """Cut stretches of time at the ``cuts`` inside them. Returns each part's stretch, beginning and end."""
    if not len(cuts):
        return np.arange(len(begin)), begin, end
    low = np.searchsorted(cuts, begin, side="right")
    count = np.maximum(np.searchsorted(cuts, end, side="left") - low, 0) + 1
    owner = np.repeat(np.arange(len(begin)), count)
    place = runs(low, count)
    bounds = np.r_[-np.inf, cuts, np.inf]
    return owner, np.maximum(begin[owner], bounds[place]), np.minimum(end[owner], bounds[place + 1])
