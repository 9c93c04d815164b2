"""A state vector times a matrix exponential, and the adjoint of that product.

The series is that of uniformisation: the generator is shifted until no entry is negative, so nothing cancels,
equal rates need no special case, and an impossible transition keeps a probability of exactly 0.
"""

import math
from typing import NamedTuple

from msscreen._common import Bools, Floats, Ints
from msscreen.kernels.runtime import helper, subroutine

SERIES_LIMIT = 24.0  # above this many expected jumps, square a matrix instead
MOST_TERMS = 110  # enough at that limit, before the graph's diameter is added
MOST_SQUARINGS = 44


class Graph(NamedTuple):
    source: Ints  # (transitions,)
    target: Ints
    reaches: Bools  # (states, states)
    diameter: int  # the most jumps that any state needs to reach another


class Work(NamedTuple):
    """Scratch for one exponential."""

    flow: Floats  # (transitions,): each intensity, integrated over the step
    flow_slope: Floats  # (transitions,)
    stay: Floats  # (states,): the diagonal
    terms: Floats  # (MOST_TERMS + diameter, states)
    vectors: Floats  # (4, states)
    squares: Floats  # (MOST_SQUARINGS + 3, states, states); the last two hold adjoints
    square_scale: Floats  # (MOST_SQUARINGS,)
    kept: Bools  # (states,)


@helper
def fill_diagonal(graph: Graph, work: Work) -> float:
    """Set ``work.stay`` to the generator's diagonal, and return the largest outflow."""
    stay, largest = work.stay, 0.0
    for state in range(len(stay)):
        stay[state] = 0.0
    for each in range(len(work.flow)):
        stay[graph.source[each]] -= work.flow[each]
    for state in range(len(stay)):
        if not abs(stay[state]) <= largest:
            largest = abs(stay[state]) if stay[state] == stay[state] else math.inf
    return largest


@subroutine
def series(graph: Graph, work: Work, shift: float, vector: Floats, out: Floats) -> int:
    """Set ``out`` to ``vector @ expm(Q + shift I)``, keeping the terms. Returns the last term's number.

    For the generator ``Q``, that is the sum over ``k`` of ``vector (Q + shift I)**k / k!``.
    """
    terms, states = work.terms, len(vector)
    last, bound = 0, 1.0
    while bound > 1e-13:
        last += 1
        bound *= shift / last
    last += graph.diameter - 1  # so that the farthest state is as accurate, relatively, as the nearest
    for state in range(states):
        terms[0, state] = out[state] = vector[state]
    for order in range(1, last + 1):
        inverse = 1.0 / order
        for state in range(states):
            terms[order, state] = terms[order - 1, state] * (work.stay[state] + shift) * inverse
        for each in range(len(work.flow)):
            terms[order, graph.target[each]] += terms[order - 1, graph.source[each]] * work.flow[each] * inverse
        for state in range(states):
            out[state] += terms[order, state]
    return last


@subroutine
def series_adjoint(graph: Graph, work: Work, shift: float, last: int, ahead: Floats, out: Floats) -> None:
    """After ``series``, pull ``ahead`` back into ``out``, and add its slope in each flow to ``work.flow_slope``."""
    scaled, states = work.vectors[0], len(ahead)
    for state in range(states):
        out[state] = ahead[state]
    for order in range(last, 0, -1):
        inverse = 1.0 / order
        for state in range(states):
            scaled[state] = out[state] * inverse
            out[state] = ahead[state] + (work.stay[state] + shift) * scaled[state]
        for each in range(len(work.flow)):
            source, target = graph.source[each], graph.target[each]
            out[source] += work.flow[each] * scaled[target]
            work.flow_slope[each] += work.terms[order - 1, source] * (scaled[target] - scaled[source])


@subroutine
def _series_from(graph: Graph, work: Work, shift: float, state: int, out: Floats) -> int:
    """``series`` of one state's unit vector."""
    for other in range(len(out)):
        work.vectors[1, other] = 1.0 if other == state else 0.0
    return series(graph, work, shift, work.vectors[1], out)


@subroutine
def square(graph: Graph, work: Work, shift: float, vector: Floats, useful: Bools, out: Floats) -> tuple[int, float]:
    """``vector @ expm(generator)`` for a long step, by repeated squaring. Returns their number and a log factor.

    ``expm(Q) = expm(Q / 2**n) ** (2**n)``, with ``n`` such that less than one jump is expected in the short step.
    Only states on a path from the vector to a ``useful`` state are kept. Rescaling then stops survival over a very
    long gap from underflowing beside the near certainty of absorption. Flows are left scaled down for the adjoint.
    """
    squares, kept, states = work.squares, work.kept, len(vector)
    count = int(math.log(shift) / math.log(2.0)) + 1
    shrink = math.exp(-count * math.log(2.0))
    for each in range(len(work.flow)):
        work.flow[each] *= shrink
    shift = fill_diagonal(graph, work)
    for state in range(states):
        kept[state] = False
        for other in range(states):
            kept[state] |= useful[state] and vector[other] != 0.0 and graph.reaches[other, state]
    for state in range(states):
        _series_from(graph, work, shift, state, squares[0, state])
        for other in range(states):
            squares[0, state, other] *= 1.0 if kept[state] and kept[other] else 0.0
    log_factor = -shift
    for level in range(count):
        largest = 1e-300
        for row in range(states):
            for column in range(states):
                total = 0.0
                for middle in range(states):
                    total += squares[level, row, middle] * squares[level, middle, column]
                squares[level + 1, row, column] = total
                largest = max(largest, total)
        work.square_scale[level] = 1.0 / largest
        log_factor = 2 * log_factor + math.log(largest)
        for row in range(states):
            for column in range(states):
                squares[level + 1, row, column] /= largest
    for column in range(states):
        out[column] = 0.0
        for row in range(states):
            out[column] += vector[row] * squares[count, row, column]
    return count, log_factor


@subroutine
def square_adjoint(graph: Graph, work: Work, count: int, vector: Floats, ahead: Floats, out: Floats) -> None:
    """After ``square``, as ``series_adjoint``."""
    squares, states = work.squares, len(vector)
    here, there = len(squares) - 1, len(squares) - 2
    shrink = math.exp(-count * math.log(2.0))
    for row in range(states):
        out[row] = 0.0
        for column in range(states):
            out[row] += squares[count, row, column] * ahead[column]
            wanted = work.kept[row] and work.kept[column]
            squares[here, row, column] = vector[row] * ahead[column] * shrink if wanted else 0.0
    for level in range(count - 1, -1, -1):
        for row in range(states):
            for column in range(states):
                total = 0.0
                for middle in range(states):
                    total += squares[here, row, middle] * squares[level, column, middle]
                    total += squares[level, middle, row] * squares[here, middle, column]
                # A structural zero has no slope to pass on, and its adjoint could overflow.
                possible = squares[level, row, column] != 0.0
                squares[there, row, column] = total * work.square_scale[level] if possible else 0.0
        here, there = there, here
    shift = fill_diagonal(graph, work)
    for state in range(states):
        last = _series_from(graph, work, shift, state, work.vectors[2])
        series_adjoint(graph, work, shift, last, squares[here, state], work.vectors[2])
