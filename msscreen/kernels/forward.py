"""The forward algorithm on any graph of states, and the backward pass that gives its exact gradient.

Histories come as a forest. A node carries its parent's state vector across one stretch of time, and then multiplies
it by one likelihood per state. Histories that begin alike share nodes. Nodes that do not depend on each other are
worked out together, one in each lane of a block. Where intensities vary with time, a stretch is cut into pieces, whose
*exposures* are integrals of the baselines.
"""

from typing import NamedTuple

from msscreen._common import Floats, Ints
from msscreen.kernels import exponential
from msscreen.kernels.arrays import Predictors
from msscreen.kernels.curves import Grid, locate, read
from msscreen.kernels.exponential import (
    AHEAD,
    BEHIND,
    LEAVING,
    LIKELIHOOD,
    LOG_FACTOR,
    OUT,
    OUTFLOW,
    RESULT,
    STAY,
    TARGET,
    USEFUL,
    VECTOR,
    Graph,
    Work,
)
from msscreen.kernels.lanes import LANES, alike, broadcast, gather, load, places, scatter, store, unless_zero
from msscreen.kernels.runtime import exp, helper, kernel, log, subroutine

# Time passes freely; time passes with no jump; a jump happens now; nothing happens.
FLOW, HOLD, JUMP, STILL = range(4)
# What a node refers to: its parent, and columns of the tables of rates, of likelihoods and of useful states.
PARENT, RATES, SEEN, WANTED = range(4)
# What is said of each block to be worked out: its number, its nodes' kind, and the pieces that each is made of.
NUMBER, KIND, PIECES = range(3)


class Tables(NamedTuple):
    """What the nodes refer to."""

    rates: Floats  # (transitions, sets): what multiplies each exposure
    likelihoods: Floats  # (states, observations)
    useful: Floats  # (states, masks): 1 for a state that can lead to the next record, else 0
    curve: Ints  # (transitions, 2): the baseline's column of the exposures, or 0; and its number of parameters


class Sums(NamedTuple):
    """What the sweeps find. The roots are filled in beforehand."""

    vectors: Floats  # (states, blocks, lanes): the state probabilities, given all since the root
    log_mass: Floats  # (1, blocks, lanes): the log probability of all since the root
    weights: Floats  # (blocks, lanes): of that log probability in the objective
    adjoints: Floats  # (states, blocks, lanes): the objective's slope in each vector, through the node's children
    by_rate: Floats  # (transitions + curves, sets): its slope in each log rate, and in each curve's parameter
    by_likelihood: Floats  # (states, observations): its slope in each log likelihood; no rows if it is not wanted


class Tape(NamedTuple):
    """Scratch for one block. Every array has a last axis of lanes."""

    path: Floats  # (pieces + 1, states): the scaled state vector before each piece
    scales: Floats  # (pieces + 2,): the factor that scaled it; last, the product of what was taken out, and its log
    terms: Floats  # (a few pieces, terms, states): the series of the latest pieces
    lengths: Ints  # (a few pieces,), with no lanes: the number of each one's last term
    rates: Floats  # (2, transitions + curves): a column of ``Tables.rates``, and of ``Sums.by_rate``


@subroutine
def _hold_or_jump(graph: Graph, flow: Floats, numbers: Floats, vectors: Floats, kind: int) -> None:
    """Set ``vectors[RESULT]`` to ``vectors[VECTOR]`` after a piece with no jump, or after one jump.

    With ``J`` the off-diagonal part of ``Q``, that is ``v expm(Q - J)`` for ``HOLD``, and ``v J`` for ``JUMP``.
    """
    states = vectors.shape[1]
    for lane in range(LANES):
        slowest = -numbers[LOG_FACTOR, lane]
        for state in range(states):
            if vectors[VECTOR, state, lane] != 0.0 and vectors[OUTFLOW, state, lane] < slowest:
                slowest = vectors[OUTFLOW, state, lane]
        for state in range(states):
            faster = vectors[OUTFLOW, state, lane] - slowest
            if kind == JUMP:
                vectors[STAY, state, lane] = 0.0
            else:
                vectors[STAY, state, lane] = exp(-faster) if faster > 0.0 else 1.0
        numbers[LOG_FACTOR, lane] = -slowest * (0.0 if kind == JUMP else 1.0)
    for state in range(states):
        store(vectors, (RESULT, state), load(vectors, (VECTOR, state)) * load(vectors, (STAY, state)))
    for state in range(states if kind == JUMP else 0):
        for place in range(graph.start[state, OUT], graph.start[state + 1, OUT]):
            each = graph.moves[place, LEAVING]
            target = graph.moves[place, TARGET]
            moved = load(vectors, (VECTOR, state)) * load(flow, (0, each))
            store(vectors, (RESULT, target), load(vectors, (RESULT, target)) + moved)


@subroutine
def _hold_or_jump_adjoint(graph: Graph, flow: Floats, vectors: Floats, kind: int) -> None:
    """After ``_hold_or_jump``, pull ``vectors[AHEAD]`` back in place, and set its slope in each flow in ``flow[1]``."""
    for state in range(vectors.shape[1]):
        mass = load(vectors, (VECTOR, state))
        behind = load(vectors, (STAY, state)) * load(vectors, (AHEAD, state))
        for place in range(graph.start[state, OUT], graph.start[state + 1, OUT]):
            each = graph.moves[place, LEAVING]
            there = load(vectors, (AHEAD, graph.moves[place, TARGET]))
            if kind == JUMP:
                store(flow, (1, each), mass * there)
                behind += load(flow, (0, each)) * there
            else:
                store(flow, (1, each), mass * behind * -1.0)
        store(vectors, (BEHIND, state), behind)
    for state in range(vectors.shape[1]):
        store(vectors, (AHEAD, state), load(vectors, (BEHIND, state)))


@helper
def _look_up(table: Floats, row: int, where: tuple[int, ...]) -> Floats:
    """As ``gather``, but quick if all lanes name one place."""
    return broadcast(table[row, where[0]]) if alike(where) else gather(table, row, where)


@helper
def _add_to(table: Floats, row: int, where: tuple[int, ...], lanes: Floats) -> None:
    """As ``scatter`` from an array, but quick if all lanes name one place."""
    if alike(where):
        total = 0.0
        for lane in range(LANES):
            total += lanes[lane]
        table[row, where[0]] += total
    else:
        scatter(table, row, where, load(lanes, ()))


@kernel
def sweep(
    nodes: Ints,  # (blocks, 4, lanes)
    blocks: Ints,  # (some blocks, 3), parents first. If ``backward``, they are worked from last to first
    exposures: Floats,  # (their pieces, 1 + curves, lanes): what multiplies a constant rate, then each tabulated curve
    graph: Graph,
    tables: Tables,
    logs: bool,  # the log probabilities are still to be found
    backward: bool,
    tape: Tape,
    work: Work,
    sums: Sums,
) -> None:
    """Work out some blocks, whose parents are done. If ``backward``, so are their children, and slopes are added.

    In a continuous-time hidden Markov model, a history has the likelihood::

        L = p D[0] P[1] D[1] ... P[n] D[n] 1,    D[j] = diag(Pr(record j | true state))

    ``p`` is the distribution of the first state, and ``P[j]`` a product of pieces. With ``Q`` the intensity matrix
    times a piece's exposure, and ``J`` its off-diagonal part, a piece is ``expm(Q)`` for ``FLOW``, ``expm(Q - J)`` for
    ``HOLD``, and ``J`` for ``JUMP``. The score sums ``alpha dM beta / L`` over the factors ``M``, where ``alpha`` and
    ``beta`` are the forward and backward vectors on either side. A shared node adds up its children's ``beta / L``.
    """
    flow, numbers, vectors, _, _ = work
    path, scales, terms, lengths, rates = tape
    states = vectors.shape[1]
    moves = flow.shape[1]
    done = len(exposures) if backward else 0  # where the block's pieces begin among them
    product = len(scales) - 2
    log_total = len(scales) - 1
    for count in range(len(blocks)):
        visit = len(blocks) - 1 - count if backward else count
        block = blocks[visit, NUMBER]
        kind = blocks[visit, KIND]
        pieces = blocks[visit, PIECES]
        if backward:
            done -= pieces
        wanted = places(nodes, (block, WANTED))
        for state in range(states):
            store(vectors, (USEFUL, state), _look_up(tables.useful, state, wanted))
        useful = exponential.useful_states(vectors)
        parents = places(nodes, (block, PARENT))
        store(scales, log_total, gather(sums.log_mass, 0, parents))
        for state in range(states):
            store(path, (0, state), gather(sums.vectors, state, parents) if useful >> state & 1 else broadcast(0.0))
        seen = places(nodes, (block, SEEN))
        for state in range(states):
            likelihood = _look_up(tables.likelihoods, state, seen) if useful >> state & 1 else broadcast(0.0)
            store(vectors, (LIKELIHOOD, state), likelihood)
        sets = places(nodes, (block, RATES))
        for each in range(moves):
            store(rates, (0, each), _look_up(tables.rates, each, sets))
        for each in range(rates.shape[1]):
            store(rates, (1, each), 0.0)
        store(scales, product, 1.0)

        # Up through the pieces, to the observation, and down again. A series that was not kept is redone on the way.
        largest = 0.0
        squarings = 0
        for turn in range(2 * pieces + 1 if backward else pieces + 1):
            piece = turn if turn <= pieces else 2 * pieces - turn
            kept = piece % len(terms)
            if turn != pieces and turn != pieces + 1:
                for each in range(moves):
                    exposure = load(exposures, (done + piece, tables.curve[each, 0]))
                    store(flow, (0, each), load(rates, (0, each)) * exposure)
                for state in range(states):
                    store(vectors, (VECTOR, state), load(path, (piece, state)))
                largest = exponential.fill_diagonal(graph, flow, numbers, vectors)
                if kind != FLOW:
                    _hold_or_jump(graph, flow, numbers, vectors, kind)
                elif largest > exponential.SERIES_LIMIT:
                    squarings = exponential.square(graph, work)
                elif turn < pieces or piece < pieces - len(terms):
                    lengths[kept] = exponential.series(graph, flow, vectors, terms[kept], VECTOR, largest)

            if turn < pieces:
                total = broadcast(0.0)
                for state in range(states):  # without the mask, the absorbed would swamp the living
                    store(vectors, (RESULT, state), load(vectors, (RESULT, state)) * load(vectors, (USEFUL, state)))
                    total += load(vectors, (RESULT, state))
                inverse = unless_zero(total, broadcast(1.0) / total)
                for state in range(states):
                    store(path, (piece + 1, state), load(vectors, (RESULT, state)) * inverse)
                store(scales, piece, inverse)
                store(scales, product, load(scales, product) * total)
                store(scales, log_total, load(scales, log_total) + load(numbers, LOG_FACTOR))
                for lane in range(LANES):
                    if not 1e-50 < scales[product, lane] < 1e50:
                        scales[log_total, lane] += log(scales[product, lane])
                        scales[product, lane] = 1.0
            elif turn == pieces:
                total = broadcast(0.0)
                for state in range(states):
                    total += load(path, (pieces, state)) * load(vectors, (LIKELIHOOD, state))
                inverse = unless_zero(total, broadcast(1.0) / total)
                for state in range(states):
                    ratio = load(vectors, (LIKELIHOOD, state)) * inverse
                    chance = load(path, (pieces, state)) * ratio
                    store(sums.vectors, (state, block), chance)
                    if backward:
                        adjoint = unless_zero(chance, load(sums.adjoints, (state, block)) + load(sums.weights, block))
                        store(vectors, (AHEAD, state), adjoint * ratio)
                        store(vectors, (LIKELIHOOD, state), adjoint * chance)
                store(scales, product, load(scales, product) * total)
                for lane in range(LANES if logs else 0):
                    sums.log_mass[0, block, lane] = scales[log_total, lane] + log(scales[product, lane])
            else:
                for state in range(states):
                    ahead = load(vectors, (AHEAD, state)) * load(scales, piece)
                    store(vectors, (AHEAD, state), unless_zero(load(path, (piece + 1, state)), ahead))
                for each in range(moves):
                    store(flow, (1, each), 0.0)
                if kind != FLOW:
                    _hold_or_jump_adjoint(graph, flow, vectors, kind)
                elif largest > exponential.SERIES_LIMIT:
                    exponential.square_adjoint(graph, work, squarings)
                else:
                    exponential.series_adjoint(graph, flow, vectors, terms[kept], lengths[kept])
                for each in range(moves):
                    by_exposure = load(flow, (1, each)) * load(rates, (0, each))
                    curve = tables.curve[each, 0]
                    for shape in range(tables.curve[each, 1] + 1):
                        column = moves + curve - 1 + shape if shape else each
                        slope = by_exposure * load(exposures, (done + piece, curve + shape))
                        store(rates, (1, column), load(rates, (1, column)) + slope)

        if not backward:
            done += pieces
        else:
            parents = places(nodes, (block, PARENT))
            for state in range(states):
                if useful >> state & 1:
                    scatter(sums.adjoints, state, parents, load(vectors, (AHEAD, state)))
            seen = places(nodes, (block, SEEN))
            for state in range(len(sums.by_likelihood)):
                if useful >> state & 1:
                    _add_to(sums.by_likelihood, state, seen, vectors[LIKELIHOOD, state])
            sets = places(nodes, (block, RATES))
            for each in range(rates.shape[1]):
                _add_to(sums.by_rate, each, sets, rates[1, each])


@kernel
def fill_exposures(
    blocks: Ints, begin: Floats, end: Floats, graded: bool, grid: Grid, table: Floats, sums: Floats, out: Floats
) -> None:
    """Fill ``out`` (pieces, 1 + curves, lanes) for some blocks of nodes. ``sums`` is scratch (3, curves).

    With ``A`` and ``B`` the integrals of the intensity matrix ``Q(t)`` over the two halves of a step, the solution of
    Kolmogorov's forward equations ``dP/dt = P Q(t)`` across it is, by the fourth-order commutator-free Magnus
    method::

        P = expm((7 A - B) / 6) expm((7 B - A) / 6)

    A node of one piece is exact. ``graded`` steps are even in the cube root of time, which keeps their order at a
    singularity at time 0.
    """
    done = 0
    for block in range(len(blocks)):
        number = blocks[block, NUMBER]
        pieces = blocks[block, PIECES]
        jump = blocks[block, KIND] == JUMP
        steps = (pieces + 1) // 2
        for lane in range(LANES):
            left = begin[number, lane]
            stop = end[number, lane]
            if lane > 0 and left == begin[number, lane - 1] and stop == end[number, lane - 1]:
                for piece in range(done, done + pieces):
                    for column in range(out.shape[1]):
                        out[piece, column, lane] = out[piece, column, lane - 1]
                continue
            low = left ** (1 / 3) if graded else left
            high = stop ** (1 / 3) if graded else stop
            for step in range(steps):
                piece = done + 2 * step
                place = low + (high - low) * (step + 1) / steps
                if step + 1 == steps:
                    right = stop
                elif graded:
                    right = place * place * place
                else:
                    right = place
                for point in range(0 if step == 0 else 1, 3):
                    if point == 0:
                        time = left
                    elif point == 2:
                        time = right
                    else:
                        time = (left + right) / 2
                    cell, x, inverse = locate(grid, time)
                    for curve in range(sums.shape[1]):
                        height, integral = read(table, cell, curve, x, inverse)
                        sums[point, curve] = height if jump else integral
                if pieces == 1:
                    out[piece, 0, lane] = 1.0 if jump else right - left
                    for curve in range(sums.shape[1]):
                        out[piece, 1 + curve, lane] = sums[2, curve] - (0.0 if jump else sums[0, curve])
                    continue
                out[piece, 0, lane] = out[piece + 1, 0, lane] = (right - left) / 2
                for curve in range(sums.shape[1]):
                    early = sums[1, curve] - sums[0, curve]
                    late = sums[2, curve] - sums[1, curve]
                    out[piece, 1 + curve, lane] = (7 * early - late) * (1 / 6)
                    out[piece + 1, 1 + curve, lane] = (7 * late - early) * (1 / 6)
                    sums[0, curve] = sums[2, curve]
                left = right
        done += pieces


@kernel
def add_scores(predictors: Predictors, slots: Ints, rows: Ints, slopes: Floats, owner: Ints, score: Floats) -> None:
    """The chain rule, from ``slopes`` (slots, cases) in the linear predictors of some ``rows`` to coefficients.

    Each case is added to the row ``owner`` of ``score``.
    """
    for place in range(len(slots)):
        slot = slots[place]
        width = predictors.width[slot]
        column = predictors.column[slot]
        for case in range(len(rows)):
            start = predictors.design_offset[slot] + predictors.pattern[slot, rows[case]] * width
            for each in range(width):
                score[owner[case], column + each] += slopes[place, case] * predictors.design[start + each]


@kernel
def merge(root: Ints, keys: Ints, roots: int, table: Ints, node: Ints, found: Ints) -> int:
    """Make a forest of chains of links, in which links with one parent and equal ``keys`` (words, links) are one node.

    A link follows the one before it, unless it names a ``root``. Sets each link's ``node``, and in ``found`` each
    node's first link, parent and depth. ``table`` is a hash table of zeros, whose length is a power of 2. The
    ``roots`` are the first nodes. Returns the number of nodes.
    """
    count = roots
    mask = len(table) - 1
    for link in range(len(root)):
        parent = root[link] if root[link] >= 0 else node[link - 1]
        digest = parent
        for word in range(len(keys)):
            digest = (digest ^ (digest >> 31) ^ keys[word, link]) * 0x2545F4914F6CDD1D
        place = (digest >> 32) & mask
        while table[place] != 0:
            same = found[1, table[place]] == parent
            for word in range(len(keys)):
                same = same and keys[word, found[0, table[place]]] == keys[word, link]
            if same:
                break
            place = (place + 1) & mask
        if table[place] == 0:
            table[place] = count
            found[0, count] = link
            found[1, count] = parent
            found[2, count] = found[2, parent] + 1
            count += 1
        node[link] = table[place]
    return count
