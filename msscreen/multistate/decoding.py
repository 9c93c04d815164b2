"""What a history says of the hidden state on any graph: the forward, backward and Viterbi recursions."""

from collections.abc import Callable

import numpy as np
from scipy import special

from msscreen._common import Floats, Ints
from msscreen.kernels.arrays import Queries
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.panel.decoding import Decoded, last_designs
from msscreen.panel.engine import PanelEngine
from msscreen.panel.likelihood import make_queries

_CELLS = 4_000_000  # of the matrices held at once


def decode_states(engine: PanelEngine[StateGraph], params: Floats) -> Decoded:
    likelihood, histories, size = engine.objective(), engine.histories, engine.setup.size
    assert isinstance(likelihood, MultiStateLikelihood)
    likelihood.calibrate(params)
    rows = len(histories.time)
    decoded = Decoded(np.empty((rows, size)), np.empty((rows, size)), np.empty(rows, dtype=np.int64))
    for who in np.array_split(np.arange(len(histories.ids)), min(rows * size**2 // _CELLS + 1, len(histories.ids))):
        part = slice(histories.start[who[0]], histories.start[who[-1] + 1])
        with np.errstate(divide="ignore"):
            found = _decode(likelihood, params, histories.first[who], histories.lengths[who])
        for whole, piece in zip(decoded, found, strict=True):
            whole[part] = piece
    return decoded


def _opening(likelihood: MultiStateLikelihood, first: Ints, last: Ints) -> Queries:
    """Queries for whole histories up to a row."""
    given = likelihood.record[first] % likelihood.setup.size if likelihood.setup.initial == "conditional" else -1
    return make_queries(first, last, likelihood.record[last], 0.0, given)


def _decode(likelihood: MultiStateLikelihood, params: Floats, first: Ints, lengths: Ints) -> Decoded:
    """For a run of subjects, in logs."""
    size, count, offset = likelihood.setup.size, int(lengths.sum()), first[0]
    later = np.setdiff1d(np.arange(count), first - offset)[:, None] + offset
    queries = make_queries(later - 1, later, likelihood.record[later], 0.0, np.arange(size))
    log_mass, final = likelihood.endings(params, queries)
    moves = np.zeros((count, size, size))  # from each state at the row before, to each state and this row's record
    moves[later[:, 0] - offset] = (log_mass[:, None] + np.log(final)).reshape(-1, size, size)

    forward, backward, best = np.zeros((3, count, size))
    came_from, path = np.zeros((count, size), dtype=np.int64), np.zeros(count, dtype=np.int64)
    forward[first - offset] = np.log(likelihood.endings(params, _opening(likelihood, first, first))[1])
    best[first - offset] = forward[first - offset]
    steps = [first[lengths > step] - offset + step for step in range(1, lengths.max())]
    for row in steps:
        forward[row] = special.logsumexp(forward[row - 1, :, None] + moves[row], axis=1)
        routes = best[row - 1, :, None] + moves[row]
        best[row], came_from[row] = routes.max(axis=1), routes.argmax(axis=1)
    last = first - offset + lengths - 1
    path[last] = best[last].argmax(axis=1)
    for row in reversed(steps):
        backward[row - 1] = special.logsumexp(moves[row] + backward[row, None, :], axis=2)
        path[row - 1] = came_from[row, path[row]]
    return Decoded(special.softmax(forward, axis=1), special.softmax(forward + backward, axis=1), path)


def forecast_states(engine: PanelEngine[StateGraph], t: Floats) -> Callable[[Floats], Floats]:
    """A function that gives each subject's state probabilities (subjects, times, states) after her last row."""
    histories, graph, likelihood = engine.histories, engine.setup, engine.objective()
    assert isinstance(likelihood, MultiStateLikelihood)
    now = likelihood.ending_function(_opening(likelihood, histories.first, histories.last))
    followed = np.asarray((graph.allows[histories.record[histories.last]] & graph.transient).any(axis=1))
    if not followed.any():
        return lambda params: np.repeat(now(params)[:, None], len(t), axis=1)
    designs = {name: np.tile(block.means, (followed.sum(), 1)) for name, block in engine.layout.blocks.items()}
    designs |= last_designs(histories, engine.layout, graph.rate_blocks, followed)
    designs = {name: np.repeat(rows, len(t), axis=0) for name, rows in designs.items()}
    start = histories.time[histories.last[followed]]
    moves = engine.transitions(designs, np.repeat(start, len(t)), np.tile(t, len(start)), ())

    def probabilities(params: Floats) -> Floats:
        result: Floats = np.repeat(now(params)[:, None], len(t), axis=1)
        matrices = moves(params).reshape(len(start), len(t), graph.size, graph.size)
        result[followed] = np.einsum("pti,ptij->ptj", result[followed], matrices)
        return result

    return probabilities
