"""What a history says of the hidden state on any graph, at each row and ahead."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from msscreen._common import Bools, Floats
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.graph.hidden import HiddenGraph
from msscreen.panel.graph.likelihood import GraphLikelihood
from msscreen.panel.graph.trellis import Trellis
from msscreen.panel.process import Decoded, StateProcess, Transitions, last_designs, without_future

_CELLS = 4_000_000  # of the matrices held at once


def trellises(likelihood: GraphLikelihood, params: Floats) -> Iterator[tuple[slice, Trellis]]:
    """The recursions over every history, a run of rows at a time."""
    start = likelihood.sample.start
    subjects = len(start) - 1
    parts = min(int(start[-1]) * likelihood.hidden.size**2 // _CELLS + 1, subjects)
    for who in np.array_split(np.arange(subjects), parts):
        yield slice(start[who[0]], start[who[-1] + 1]), likelihood.trellis(params, start[who], start[who + 1] - 1)


def decode_states(cohort: LocalCohort, params: Floats) -> Decoded:
    """On every row: the filtered and smoothed probabilities of the hidden states, and Viterbi's path through them."""
    likelihood = cohort.fresh_likelihood()
    assert isinstance(likelihood, GraphLikelihood)
    likelihood.calibrate(params)
    shape = cohort.rows, likelihood.hidden.size
    decoded = Decoded(np.empty(shape), np.empty(shape), np.empty(cohort.rows, dtype=np.int64))
    for rows, trellis in trellises(likelihood, params):
        decoded.filtered[rows] = special.softmax(trellis.forward, axis=1)
        decoded.smoothed[rows] = special.softmax(trellis.forward + trellis.backward, axis=1)
        decoded.path[rows] = trellis.likeliest_path()
    return decoded


def as_shown(hidden: HiddenGraph, decoded: Decoded) -> Decoded:
    """A decoding of the hidden states, in the user's. The path is still the likeliest through the hidden ones."""
    filtered, smoothed = (np.einsum("ri,ij->rj", each, hidden.merging) for each in decoded[:2])
    return Decoded(filtered, smoothed, hidden.shown[decoded.path])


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
