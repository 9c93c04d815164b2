"""What a history says of the hidden state on any graph: the forward, backward and Viterbi recursions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from msscreen._common import Bools, Floats, Ints
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.graph.hidden import HiddenGraph
from msscreen.panel.graph.likelihood import GraphLikelihood
from msscreen.panel.likelihood import make_queries
from msscreen.panel.process import Decoded, StateProcess, Transitions, last_designs, without_future

_CELLS = 4_000_000  # of the matrices held at once


def decode_states(cohort: LocalCohort, params: Floats) -> Decoded:
    """On every row: the filtered and smoothed probabilities of the hidden states, and Viterbi's path through them."""
    likelihood = cohort.fresh_likelihood()
    histories = cohort.histories
    assert isinstance(likelihood, GraphLikelihood)
    likelihood.calibrate(params)
    rows = len(histories.time)
    size = likelihood.hidden.size
    decoded = Decoded(np.empty((rows, size)), np.empty((rows, size)), np.empty(rows, dtype=np.int64))
    for who in np.array_split(np.arange(len(histories.ids)), min(rows * size**2 // _CELLS + 1, len(histories.ids))):
        part = slice(histories.start[who[0]], histories.start[who[-1] + 1])
        with np.errstate(divide="ignore"):
            found = _decode(likelihood, params, histories.first[who], histories.lengths[who])
        for whole, piece in zip(decoded, found, strict=True):
            whole[part] = piece
    return decoded


def as_shown(hidden: HiddenGraph, decoded: Decoded) -> Decoded:
    """A decoding of the hidden states, in the user's. The path is still the likeliest through the hidden ones."""
    filtered, smoothed = (np.einsum("ri,ij->rj", each, hidden.merging) for each in decoded[:2])
    return Decoded(filtered, smoothed, hidden.shown[decoded.path])


def _decode(likelihood: GraphLikelihood, params: Floats, first: Ints, lengths: Ints) -> Decoded:
    """The decoding of a run of subjects, worked out in logs.

    With ``M[j]`` the chance of moving from each state at row ``j - 1`` to each state and the record of row ``j``::

        forward[j] = forward[j - 1] M[j]        filtered is forward, scaled to add up to 1
        backward[j - 1] = M[j] backward[j]      smoothed is forward * backward, likewise

    Viterbi's recursion is the forward one with a maximum in place of the sum.
    """
    size = likelihood.hidden.size
    count = int(lengths.sum())
    offset = first[0]
    later = np.setdiff1d(np.arange(count), first - offset)[:, None] + offset
    queries = make_queries(later - 1, later, likelihood.record[later], 0.0, np.arange(size))
    log_mass, final = likelihood.endings(params, queries)
    moves = np.zeros((count, size, size))  # from each state at the row before, to each state and this row's record
    moves[later[:, 0] - offset] = (log_mass[:, None] + np.log(final)).reshape(-1, size, size)

    forward, backward, best = np.zeros((3, count, size))
    came_from = np.zeros((count, size), dtype=np.int64)
    path = np.zeros(count, dtype=np.int64)
    forward[first - offset] = np.log(likelihood.endings(params, likelihood.opening(first, first))[1])
    best[first - offset] = forward[first - offset]
    steps = [first[lengths > step] - offset + step for step in range(1, lengths.max())]
    for row in steps:
        forward[row] = special.logsumexp(forward[row - 1, :, None] + moves[row], axis=1)
        routes = best[row - 1, :, None] + moves[row]
        best[row] = routes.max(axis=1)
        came_from[row] = routes.argmax(axis=1)
    last = first - offset + lengths - 1
    path[last] = best[last].argmax(axis=1)
    for row in reversed(steps):
        backward[row - 1] = special.logsumexp(moves[row] + backward[row, None, :], axis=2)
        path[row - 1] = came_from[row, path[row]]
    return Decoded(special.softmax(forward, axis=1), special.softmax(forward + backward, axis=1), path)


def forecast_states(
    process: StateProcess[Any], cohort: LocalCohort, t: Floats, transitions: Transitions, beyond: Bools | bool = False
) -> Callable[[Floats], Floats]:
    """A function that gives each subject's state probabilities (subjects, times, states) after her last row.

    ``transitions`` are between hidden states. Those who are ``beyond`` the model by then get NaN.
    """
    histories = cohort.histories
    likelihood = cohort.fresh_likelihood()
    assert isinstance(likelihood, GraphLikelihood)
    hidden = likelihood.hidden
    now = likelihood.ending_function(likelihood.opening(histories.first, histories.last))
    followed = np.asarray((hidden.allows[likelihood.record[histories.last]] & hidden.transient).any(axis=1))
    beyond = beyond | (followed & without_future(process, histories))
    followed &= ~beyond
    blank = np.where(beyond, np.nan, 0.0).reshape(-1, 1, 1) + np.zeros((len(t), 1))
    if not followed.any():
        return lambda params: (now(params) @ hidden.merging)[:, None] + blank

    designs = last_designs(process, histories, [block.name for block in process.acting(())], followed)
    designs = {name: np.repeat(rows, len(t), axis=0) for name, rows in designs.items()}
    start = histories.time[histories.last[followed]]
    moves = transitions(designs, np.repeat(start, len(t)), np.tile(t, len(start)), ())

    def probabilities(params: Floats) -> Floats:
        result = np.repeat(now(params)[:, None], len(t), axis=1)
        matrices = moves(params).reshape(len(start), len(t), hidden.size, hidden.size)
        result[followed] = np.einsum("pti,ptij->ptj", result[followed], matrices)
        return np.asarray(np.einsum("pti,ij->ptj", result, hidden.merging) + blank)

    return probabilities
