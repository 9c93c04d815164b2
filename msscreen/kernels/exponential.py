"""State vectors times matrix exponentials, one in each lane, and the adjoints of those products.

The series is that of uniformisation: the generator is shifted until no entry is negative, so nothing cancels,
equal rates need no special case, and an impossible transition keeps a probability of exactly 0.
"""

import math
from typing import NamedTuple

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.kernels.lanes import LANES, any_positive, broadcast, larger, load, scratch, store, unless_zero
from msscreen.kernels.runtime import exp, helper, log, subroutine

SERIES_LIMIT = 100.0  # above this many expected jumps, square a matrix instead
_MOST_TERMS = 200  # enough at that limit, before the graph's diameter is added
_NEGLIGIBLE = 3e-14  # a term, relative to the sum
_MOST_SQUARINGS = 44
_LARGEST_SHIFT = 2.0 ** (_MOST_SQUARINGS - 1)

# Rows of ``Work.numbers``, then of ``Work.vectors``.
SHIFT, LOG_FACTOR, _SQUARINGS, _SHRINK = range(4)
VECTOR, RESULT, AHEAD, BEHIND, OUTFLOW, STAY, USEFUL, LIKELIHOOD, _KEPT, _START, _EVEN, _ODD = range(12)
# Columns of ``Graph.moves``: the transitions in order of target, with their sources; and of source, with their targets.
_ARRIVING, _SOURCE, LEAVING, TARGET = range(4)
_IN, OUT = range(2)


class Graph(NamedTuple):
    moves: Ints  # (transitions, 4)
    start: Ints  # (states + 1, 2): where each state's arriving, and leaving, transitions begin in ``moves``
    reaches: Floats  # (states, states): 1 or 0
    diameter: int  # the most jumps that any state needs to reach another


class Work(NamedTuple):
    """Scratch for one exponential. Every array has a last axis of lanes."""

    flow: Floats  # (2, transitions): each intensity, integrated over the step; and the slope in it
    numbers: Floats  # (4 + 2 * _MOST_SQUARINGS,): the last say of each squaring whether it is done, and its scale
    vectors: Floats  # (12, states)
    terms: Floats  # (_MOST_TERMS + diameter, states)
    squares: Floats  # (_MOST_SQUARINGS + 3, states, states); the last two hold adjoints


def make_graph(source: Ints, target: Ints, jumps_between: Floats) -> Graph:
    """The transitions as the kernels read them, given the fewest jumps from each state to each other."""
    arriving = np.argsort(target, kind="stable")
    leaving = np.argsort(source, kind="stable")
    moves = np.column_stack([arriving, source[arriving], leaving, target[leaving]])
    states = np.arange(len(jumps_between) + 1)
    reaches = np.isfinite(jumps_between)
    start = np.column_stack([np.searchsorted(target[arriving], states), np.searchsorted(source[leaving], states)])
    diameter = max(int(jumps_between[reaches].max()), 1)
    return Graph(moves.astype(np.uint32), start.astype(np.uint32), np.array(reaches, np.float64, order="C"), diameter)


def make_work(graph: Graph) -> Work:
    states = len(graph.reaches)
    return Work(
        scratch(2, len(graph.moves)),
        scratch(4 + 2 * _MOST_SQUARINGS),
        scratch(12, states),
        scratch(_MOST_TERMS + graph.diameter, states),
        scratch(_MOST_SQUARINGS + 3, states, states),
    )


@subroutine
def fill_diagonal(graph: Graph, flow: Floats, numbers: Floats, vectors: Floats) -> float:
    """Set each state's outflow, each lane's shift and the shifted diagonal. Returns the largest shift.

    A lane whose flows are too large to compute with gets a log factor of NaN.
    """
    shift = overflow = broadcast(0.0)
    for state in range(vectors.shape[1]):
        total = broadcast(0.0)
        for place in range(graph.start[state, OUT], graph.start[state + 1, OUT]):
            total = total + load(flow, (0, graph.moves[place, LEAVING]))
        store(vectors, (OUTFLOW, state), total)
        shift = larger(larger(total, total * -1.0), shift)  # a step across a steep baseline can have negative flows
        overflow = overflow + total * 0.0
    store(numbers, SHIFT, shift + overflow)
    store(numbers, LOG_FACTOR, shift * -1.0)
    for state in range(vectors.shape[1]):
        store(vectors, (STAY, state), shift - load(vectors, (OUTFLOW, state)))
    largest = 0.0
    for lane in range(LANES):
        if not numbers[SHIFT, lane] < _LARGEST_SHIFT:
            numbers[SHIFT, lane] = 0.0
            numbers[LOG_FACTOR, lane] = math.nan
        elif numbers[SHIFT, lane] > largest:
            largest = numbers[SHIFT, lane]
    return largest


@helper
def useful_states(vectors: Floats) -> int:
    """A bit for each state that is ``USEFUL`` in some lane. No other state leads to one of those."""
    bits = 0
    for state in range(vectors.shape[1]):
        if any_positive(load(vectors, (USEFUL, state))):
            bits |= 1 << state
    return bits


@subroutine
def series(graph: Graph, flow: Floats, vectors: Floats, terms: Floats, start: int, shift: float) -> int:
    """Set ``vectors[RESULT]`` to ``vectors[start] @ expm(Q + shift I)``. Returns the last term's number.

    That is the sum over ``k`` of the ``terms``, ``v (Q + shift I)**k / k!``. ``shift`` is the largest of any lane.
    Only the ``USEFUL`` states are worked out, which mostly leaves out the absorbing ones.
    """
    useful = useful_states(vectors)
    least = 0
    poisson = exp(-shift)
    while poisson > _NEGLIGIBLE or least < shift:
        least += 1
        poisson *= shift / least
    for state in range(vectors.shape[1]):
        store(terms, (0, state), load(vectors, (start, state)))
        store(vectors, (RESULT, state), load(vectors, (start, state)))
    order = 0
    while True:
        order += 1
        inverse = 1.0 / order
        for state in range(vectors.shape[1]):
            if not useful >> state & 1:
                continue
            term = load(vectors, (STAY, state)) * load(terms, (order - 1, state))
            for place in range(graph.start[state, _IN], graph.start[state + 1, _IN]):
                each = graph.moves[place, _ARRIVING]
                source = graph.moves[place, _SOURCE]
                term += load(flow, (0, each)) * load(terms, (order - 1, source))
            store(terms, (order, state), term * inverse)
            store(vectors, (RESULT, state), load(vectors, (RESULT, state)) + term * inverse)
        if order < least:
            continue
        # A far state may need more terms to be as accurate, relatively, as a near one: at most one for each jump.
        unsettled = broadcast(0.0)
        for state in range(vectors.shape[1]):
            if useful >> state & 1:
                excess = load(terms, (order, state)) - load(vectors, (RESULT, state)) * _NEGLIGIBLE
                unsettled = larger(excess * load(vectors, (USEFUL, state)), unsettled)
        if order == least + graph.diameter - 1 or not any_positive(unsettled):
            return order


@subroutine
def series_adjoint(graph: Graph, flow: Floats, vectors: Floats, terms: Floats, last: int) -> None:
    """After ``series``, pull ``vectors[AHEAD]`` back in place, and add its slope in each flow to ``flow[1]``.

    It must be 0 in the states that are not ``USEFUL``, and it stays so.
    """
    useful = useful_states(vectors)
    for state in range(vectors.shape[1]):
        store(vectors, (_EVEN, state), 0.0)
        store(vectors, (_ODD, state), 0.0)
    now = AHEAD
    then = _EVEN
    spare = _ODD
    for order in range(last, 0, -1):
        inverse = 1.0 / order
        for state in range(vectors.shape[1]):
            if not useful >> state & 1:
                continue
            here = load(vectors, (now, state))
            mass = load(terms, (order - 1, state)) * inverse
            total = load(vectors, (STAY, state)) * here
            for place in range(graph.start[state, OUT], graph.start[state + 1, OUT]):
                each = graph.moves[place, LEAVING]
                there = load(vectors, (now, graph.moves[place, TARGET]))
                total += load(flow, (0, each)) * there
                store(flow, (1, each), load(flow, (1, each)) + mass * (there - here))
            store(vectors, (then, state), load(vectors, (AHEAD, state)) + total * inverse)
        now, then, spare = then, spare, then
    for state in range(vectors.shape[1]):
        store(vectors, (AHEAD, state), load(vectors, (now, state)))


@subroutine
def square(graph: Graph, work: Work) -> int:
    """Set ``vectors[RESULT]`` to ``vectors[VECTOR] @ expm(Q)`` by squaring. Returns the most squarings of any lane.

    ``expm(Q) = expm(Q / 2**n) ** (2**n)``, with ``n`` such that less than one jump is expected in the short step.
    Only states on a path from the vector to a ``USEFUL`` state are kept. Rescaling, by the ``LOG_FACTOR``, then stops
    survival over a very long gap from underflowing beside the near certainty of absorption. Flows are left scaled
    down for the adjoint.
    """
    flow, numbers, vectors, terms, squares = work
    states = vectors.shape[1]
    levels = 0
    for lane in range(LANES):
        count = 0
        shrink = 1.0
        while numbers[SHIFT, lane] * shrink >= 1.0:
            count = count + 1
            shrink = shrink / 2
        numbers[_SQUARINGS, lane] = count
        numbers[_SHRINK, lane] = shrink
        levels = max(levels, count)
    store(numbers, LOG_FACTOR, load(numbers, LOG_FACTOR) * load(numbers, _SHRINK))
    for each in range(flow.shape[1]):
        store(flow, (0, each), load(flow, (0, each)) * load(numbers, _SHRINK))
    for state in range(states):
        store(vectors, (STAY, state), load(vectors, (STAY, state)) * load(numbers, _SHRINK))
        reached = broadcast(0.0)
        for other in range(states):
            reached += unless_zero(load(vectors, (VECTOR, other)), graph.reaches[other, state])
        store(vectors, (_KEPT, state), unless_zero(reached, load(vectors, (USEFUL, state))))
    for row in range(states):
        for state in range(states):
            store(vectors, (_START, state), load(vectors, (_KEPT, state)) * (1.0 if state == row else 0.0))
        series(graph, flow, vectors, terms, _START, 2.0)  # spare terms, since each squaring doubles the error
        for state in range(states):
            store(squares, (0, row, state), load(vectors, (RESULT, state)) * load(vectors, (_KEPT, state)))
    for level in range(levels):
        active = 4 + 2 * level
        scale = 5 + 2 * level
        for lane in range(LANES):
            numbers[active, lane] = 1.0 if level < numbers[_SQUARINGS, lane] else 0.0
        on = load(numbers, active)
        size = broadcast(1e-300)
        for row in range(states):
            for column in range(states):
                total = broadcast(0.0)
                for middle in range(states):
                    total += load(squares, (level, row, middle)) * load(squares, (level, middle, column))
                total = total * on + load(squares, (level, row, column)) * (broadcast(1.0) - on)
                store(squares, (level + 1, row, column), total)
                size = larger(total, size)
        store(numbers, scale, size)
        for lane in range(LANES):
            doubled = (1.0 + numbers[active, lane]) * numbers[LOG_FACTOR, lane]
            numbers[LOG_FACTOR, lane] = doubled + log(numbers[scale, lane])
            numbers[scale, lane] = 1.0 / numbers[scale, lane]
        for row in range(states):
            for column in range(states):
                store(squares, (level + 1, row, column), load(squares, (level + 1, row, column)) * load(numbers, scale))
    for column in range(states):
        total = broadcast(0.0)
        for row in range(states):
            total += load(vectors, (VECTOR, row)) * load(squares, (levels, row, column))
        store(vectors, (RESULT, column), total)
    return levels


@subroutine
def square_adjoint(graph: Graph, work: Work, levels: int) -> None:
    """After ``square``, pull ``vectors[AHEAD]`` back in place, and add its slope in each flow to ``flow[1]``."""
    flow, numbers, vectors, terms, squares = work
    states = vectors.shape[1]
    here = len(squares) - 1
    there = len(squares) - 2
    for row in range(states):
        total = broadcast(0.0)
        for column in range(states):
            entry = load(squares, (levels, row, column))
            ahead = load(vectors, (AHEAD, column))
            total += entry * ahead
            slope = load(vectors, (VECTOR, row)) * ahead * load(numbers, _SHRINK)
            store(squares, (here, row, column), unless_zero(entry, slope))
        store(vectors, (BEHIND, row), total)
    for level in range(levels - 1, -1, -1):
        on = load(numbers, 4 + 2 * level)
        scale = load(numbers, 5 + 2 * level)
        for row in range(states):
            for column in range(states):
                total = broadcast(0.0)
                for middle in range(states):
                    total += load(squares, (here, row, middle)) * load(squares, (level, column, middle))
                    total += load(squares, (level, middle, row)) * load(squares, (here, middle, column))
                total = total * on + load(squares, (here, row, column)) * (broadcast(1.0) - on)
                # A structural zero has no slope to pass on, and its adjoint could overflow.
                store(squares, (there, row, column), unless_zero(load(squares, (level, row, column)), total * scale))
        here, there = there, here
    for row in range(states):
        for state in range(states):
            store(vectors, (_START, state), 1.0 if state == row else 0.0)
            store(vectors, (AHEAD, state), load(squares, (here, row, state)))
        series_adjoint(graph, flow, vectors, terms, series(graph, flow, vectors, terms, _START, 2.0))
    for state in range(states):
        store(vectors, (AHEAD, state), load(vectors, (BEHIND, state)))
