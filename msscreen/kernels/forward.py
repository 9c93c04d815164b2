"""The forward algorithm on any graph of states, and the backward pass that gives its exact gradient.

The way from one row to the next is a run of pieces, each a linear map of the state vector. Slots hold the
transitions first, then the probabilities of wrong records and of first states.
"""

import math
from typing import NamedTuple

from msscreen._common import Bools, Floats, Ints
from msscreen.kernels import exponential
from msscreen.kernels.arrays import Predictors, Queries, add_score
from msscreen.kernels.exponential import Graph, Work
from msscreen.kernels.runtime import helper, kernel, subroutine

# Time passes freely; time passes with no jump; a jump happens now.
FLOW, HOLD, JUMP = range(3)
_LARGEST_FLOW = 2.0 ** (exponential.MOST_SQUARINGS - 1)


class Pieces(NamedTuple):
    start: Ints  # (rows + 1,): the pieces that lead up to each row
    kind: Ints  # (pieces,)
    exposure: Floats  # (pieces, 1 + curves): what multiplies a constant rate, then each tabulated curve


class Records(NamedTuple):
    """How states are recorded. A code below the number of states may be wrong; the others name sets of true states.

    The first state is drawn as if it were the record of one more state, whose correct record is ``usual_start``.
    """

    truth: Ints  # (errors,)
    recorded: Ints  # (errors,)
    fixed: Bools  # (errors,): the value is the probability itself, not its odds against the correct record
    usual_start: int
    allows: Bools  # (codes, states)
    leads_to: Bools  # (2, codes, states): this record can follow, now or later; and by a jump that is yet to come
    at_entry: Bools  # (states,): those that the first row admits


class Tape(NamedTuple):
    """Scratch for one history."""

    vectors: Floats  # (pieces + rows + 1, states): the scaled state vector before each piece and record
    scales: Floats  # (pieces + rows,)
    ahead: Floats  # (2, states)
    chance: Floats  # (states + 1, states): of each record, by true state
    odds: Floats  # (2, states + 1): each state's total odds, and its share that is not fixed
    slope: Floats  # (rows, slots)


@subroutine
def _fill_chances(records: Records, predictors: Predictors, tape: Tape, row: int, filled: int) -> None:
    """Bring ``tape.chance`` from the covariates of the row ``filled`` to those of ``row``.

    Misclassification is a multinomial logit, within the share that fixed probabilities leave::

        Pr(record k | true state) = (1 - sum of fixed) odds[k] / (1 + sum of odds),    odds[correct] = 1
    """
    errors, states = len(records.truth), tape.chance.shape[1]
    offset = len(predictors.width) - errors
    stale = filled < 0
    for error in range(0 if stale else errors):
        stale |= predictors.pattern[offset + error, row] != predictors.pattern[offset + error, filled]
    if not stale:
        return
    for truth in range(states + 1):
        tape.odds[0, truth] = tape.odds[1, truth] = 1.0
    for error in range(errors):
        value = predictors.value[predictors.pattern[offset + error, row]]
        if records.fixed[error]:
            tape.odds[1, records.truth[error]] -= value
        else:
            tape.odds[0, records.truth[error]] += value
    for truth in range(states + 1):
        correct = truth if truth < states else records.usual_start
        tape.chance[truth, correct] = max(tape.odds[1, truth], 0.0) / tape.odds[0, truth]
    for error in range(errors):
        truth, value = records.truth[error], predictors.value[predictors.pattern[offset + error, row]]
        free_share = max(tape.odds[1, truth], 0.0) / tape.odds[0, truth]
        tape.chance[truth, records.recorded[error]] = value if records.fixed[error] else value * free_share


@subroutine
def _add_error_slopes(
    records: Records, predictors: Predictors, tape: Tape, row: int, step: int, truth: int, code: int, weight: float
) -> None:
    """Add ``weight`` times the slope of the log probability that ``truth`` is recorded as ``code``."""
    offset = len(predictors.width) - len(records.truth)
    for error in range(len(records.truth)):
        if records.truth[error] == truth and records.recorded[error] == code and records.fixed[error]:
            return
    for error in range(len(records.truth)):
        if records.truth[error] == truth:
            share = predictors.value[predictors.pattern[offset + error, row]] / tape.odds[0, truth]
            tape.slope[step, offset + error] += weight * ((1.0 if records.recorded[error] == code else 0.0) - share)


@helper
def _apply(
    graph: Graph,
    predictors: Predictors,
    pieces: Pieces,
    work: Work,
    piece: int,
    row: int,
    useful: Bools,
    vector: Floats,
    out: Floats,
) -> tuple[float, float, int]:
    """Apply one piece. Returns the log of a factor left out, the largest outflow, and the length of the series."""
    for each in range(len(work.flow)):
        exposure = pieces.exposure[piece, predictors.curve[each] + 1]
        work.flow[each] = predictors.value[predictors.pattern[each, row]] * exposure
    kind, largest = pieces.kind[piece], exponential.fill_diagonal(graph, work)
    if not largest < _LARGEST_FLOW:
        return math.nan, largest, 0
    if kind == FLOW and largest > exponential.SERIES_LIMIT:
        count, log_factor = exponential.square(graph, work, largest, vector, useful, out)
        return log_factor, largest, count
    if kind == FLOW:
        length = exponential.series(graph, work, largest, vector, out)
        for state in range(len(vector)):  # or the absorbed would swamp the living over many pieces
            out[state] *= 1.0 if useful[state] else 0.0
        return -largest, largest, length
    if kind == HOLD:
        slowest = -largest
        for state in range(len(vector)):
            if vector[state] != 0.0:
                slowest = max(slowest, work.stay[state])
        for state in range(len(vector)):
            work.stay[state] = math.exp(min(work.stay[state] - slowest, 0.0))
            out[state] = vector[state] * work.stay[state]
        return slowest, largest, 0
    for state in range(len(vector)):
        work.stay[state] = out[state] = 0.0
    for each in range(len(work.flow)):
        out[graph.target[each]] += vector[graph.source[each]] * work.flow[each]
    return 0.0, largest, 0


@helper
def _pull_back(
    graph: Graph, work: Work, kind: int, largest: float, length: int, vector: Floats, ahead: Floats, out: Floats
) -> None:
    """After ``_apply``, carry ``ahead`` to before the piece, and set ``work.flow_slope``."""
    for each in range(len(work.flow)):
        work.flow_slope[each] = 0.0
    if kind == FLOW and largest > exponential.SERIES_LIMIT:
        exponential.square_adjoint(graph, work, length, vector, ahead, out)
    elif kind == FLOW:
        exponential.series_adjoint(graph, work, largest, length, ahead, out)
    else:
        for state in range(len(vector)):
            out[state] = work.stay[state] * ahead[state]
        for each in range(len(work.flow)):
            source, target = graph.source[each], graph.target[each]
            if kind == HOLD:
                work.flow_slope[each] = -vector[source] * out[source]
            else:
                work.flow_slope[each] = vector[source] * ahead[target]
                out[source] += work.flow[each] * ahead[target]


@helper
def _jumps_into(pieces: Pieces, row: int) -> int:
    stop = pieces.start[row + 1]
    return 1 if stop > pieces.start[row] and pieces.kind[stop - 1] == JUMP else 0


@helper
def _emission(records: Records, tape: Tape, code: int, state: int, entering: bool) -> float:
    if entering and not records.at_entry[state]:
        return 0.0
    if code < tape.chance.shape[1]:
        return tape.chance[state, code]  # type: ignore[no-any-return]
    return 1.0 if records.allows[code, state] else 0.0


@helper
def _rescale(vector: Floats) -> float:
    total = 0.0
    for state in range(len(vector)):
        total += vector[state]
    inverse = 1.0 / total
    for state in range(len(vector)):
        vector[state] *= inverse
    return total


@kernel
def forward_mass(
    queries: Queries,
    record: Ints,  # (rows,)
    predictors: Predictors,
    graph: Graph,
    pieces: Pieces,
    records: Records,
    factor: Floats,  # (queries,): multiplies the gradient; 0 skips it
    tape: Tape,
    work: Work,
    log_mass: Floats,  # out (queries,)
    final: Floats,  # out (queries, states), or one row: the state probabilities at the last row
    score: Floats,  # out (queries, parameters), or one row for their sum
) -> None:
    """Each query's log-likelihood, and its score, in a continuous-time hidden Markov model.

    ::

        L = p D[0] P[1] D[1] ... P[n] D[n] 1,    D[j] = diag(Pr(record j | true state))

    ``p`` is the distribution of the first state; a ``given`` state replaces ``p D[0]``. ``P[j]`` is the product of the
    pieces that lead to row ``j``. With ``Q`` the intensity matrix times a piece's exposure, and ``J`` its off-diagonal
    part, a piece is ``expm(Q)`` for ``FLOW``, ``expm(Q - J)`` for ``HOLD``, and ``J`` for ``JUMP``.
    The score sums ``alpha dM beta / L`` over the factors ``M``, where ``alpha`` and ``beta`` are the
    forward and backward vectors on either side.
    """
    vectors, states, filled = tape.vectors, tape.vectors.shape[1], -1
    for query in range(len(log_mass)):
        first, last, given = queries.first[query], queries.last[query], queries.given[query]
        scored = first if given < 0 else first + 1
        _fill_chances(records, predictors, tape, first, filled)
        filled = first
        for state in range(states):
            vectors[0, state] = tape.chance[states, state] if given < 0 else 1.0 if state == given else 0.0

        place, log_total, product = 0, 0.0, 1.0
        for row in range(scored, last + 1):
            code = queries.record[query] if row == last else record[row]
            start, useful = max(row - 1, first), records.leads_to[_jumps_into(pieces, row), code]
            for piece in range(pieces.start[row], pieces.start[row + 1] + 1):
                before, after = vectors[place], vectors[place + 1]
                if piece < pieces.start[row + 1]:
                    log_total += _apply(graph, predictors, pieces, work, piece, start, useful, before, after)[0]
                else:
                    _fill_chances(records, predictors, tape, row, filled)
                    filled = row
                    for state in range(states):
                        after[state] = before[state] * _emission(records, tape, code, state, row == first)
                tape.scales[place] = _rescale(after)
                product *= tape.scales[place]
                place += 1
                if not 1e-50 < product < 1e50:
                    log_total, product = log_total + (math.log(product) if product > 0.0 else -math.inf), 1.0
                if not log_total > -math.inf:
                    break
            if not log_total > -math.inf:
                break
        log_mass[query] = log_total + math.log(product)
        if not log_total > -math.inf:
            continue
        for state in range(states):
            final[query if len(final) > 1 else 0, state] = vectors[place, state]
        if factor[query] == 0.0:
            continue

        target, ahead, behind = score[query if len(score) > 1 else 0], tape.ahead[0], tape.ahead[1]
        for step in range(last - first + 1):
            for slot in range(tape.slope.shape[1]):
                tape.slope[step, slot] = 0.0
        for state in range(states):
            ahead[state] = 1.0
        for row in range(last, scored - 1, -1):
            code = queries.record[query] if row == last else record[row]
            _fill_chances(records, predictors, tape, row, filled)
            filled = row
            for state in range(states):
                weight = vectors[place, state] * ahead[state]
                if code < states and weight != 0.0:
                    _add_error_slopes(records, predictors, tape, row, row - first, state, code, weight)
                chance = _emission(records, tape, code, state, row == first)
                ahead[state] = ahead[state] * chance / tape.scales[place - 1] if weight != 0.0 else 0.0
            place -= 1
            start, useful = max(row - 1, first), records.leads_to[_jumps_into(pieces, row), code]
            for piece in range(pieces.start[row + 1] - 1, pieces.start[row] - 1, -1):
                place -= 1
                before = vectors[place]
                _, largest, length = _apply(graph, predictors, pieces, work, piece, start, useful, before, behind)
                for state in range(states):
                    ahead[state] /= tape.scales[place]
                _pull_back(graph, work, pieces.kind[piece], largest, length, before, ahead, behind)
                ahead, behind = behind, ahead
                for each in range(len(work.flow)):
                    by_exposure = work.flow_slope[each] * predictors.value[predictors.pattern[each, start]]
                    curve, column = predictors.curve[each] + 1, predictors.column[each] + predictors.width[each]
                    tape.slope[start - first, each] += by_exposure * pieces.exposure[piece, curve]
                    for shape in range(predictors.shapes[each]):
                        target[column + shape] += (
                            factor[query] * by_exposure * pieces.exposure[piece, curve + 1 + shape]
                        )
        for state in range(states if given < 0 else 0):
            _add_error_slopes(records, predictors, tape, first, 0, states, state, vectors[0, state] * ahead[state])
        add_score(predictors, first, last - first + 1, tape.slope, factor[query], target)
