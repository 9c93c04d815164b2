"""Which rows record a jump at their own time.

Such a row contributes a density, and any other a probability. The two have different units and cannot be added, so
the records alone must say which a row is.
"""

import numpy as np

from msscreen._common import Bools, listing
from msscreen.multistate.graph import StateGraph
from msscreen.panel.sample import Sample


def timed_jumps(graph: StateGraph, moves: Bools, sample: Sample, recordable: Bools) -> Bools:
    """By row, given which ``moves`` (from, to) and which records (true state, record) can occur.

    The last row of ``recordable`` says which first states can.
    """
    jumps: Bools = graph.timed[sample.record]
    jumps[sample.start[:-1]] = False
    if sample.continuous is None:
        return jumps
    reaches = np.linalg.matrix_power(moves | np.eye(graph.size, dtype=bool), graph.size)
    allows = np.vstack([recordable[:-1].T, graph.allows[graph.size :]])

    row = sample.start[:-1]
    possible = allows[sample.record[row]]  # (subjects, states): what the records so far leave open
    if graph.origin is not None:
        possible &= reaches[graph.usual_start] & graph.transient
    elif graph.initial == "shares":
        possible &= recordable[-1]
    left = sample.lengths - 1
    while (going := left > 0).any():
        row = row[going] + 1
        left = left[going] - 1
        before = possible[going]
        held = sample.continuous[row]
        allowed = allows[sample.record[row]]
        stayed = before & allowed
        moved = before @ moves & allowed
        # A censor code that rules out none of the possible states reports no event.
        uneventful = (sample.record[row] >= graph.any_state) & (stayed == before).all(axis=1)
        jumped = held & moved.any(axis=1) & ~uneventful
        if (unclear := jumped & stayed.any(axis=1)).any():
            which = int(np.argmax(unclear))
            raise ValueError(_unclear(graph, sample, int(row[which]), stayed[which], moved[which]))
        jumps[row] |= jumped
        flowed = np.where((sample.time[row] > sample.time[row - 1])[:, None], before @ reaches, before) & allowed
        possible = np.where(held[:, None], np.where(jumped[:, None], moved, stayed), flowed)
    return jumps


def _unclear(graph: StateGraph, sample: Sample, row: int, stayed: Bools, moved: Bools) -> str:
    labels = [*graph.states * 2, "any", "transient", *graph.censor]
    before, now = (f"{labels[sample.record[each]]} at {sample.time[each]:g}" for each in (row - 1, row))
    stay, move = (listing([graph.states[state] for state in np.flatnonzero(each)]) for each in (stayed, moved))
    return (
        "With continuous, the records must show whether the state changed at each row, and misclassification or a "
        f"censor code hides that here. In a history that reads {before}, then {now}, the subject may have stayed in "
        f"{stay} or jumped to {move} just then. One has a probability and the other a density, so their sum would "
        "depend on the unit of time. Leave continuous off for such rows, or mark the true records with known."
    )
