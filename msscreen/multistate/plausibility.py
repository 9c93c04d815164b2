"""Multi-state histories that the model can read, but whose shape shows that they do not mean what it would read."""

import numpy as np

from msscreen._common import Bools, listing
from msscreen.formula.recipe import Recipe
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.markers import Measurement
from msscreen.multistate.rows import last_record, only
from msscreen.panel.plausibility import ENOUGH, coarse_unit, events_outlast_follow_up, forgotten_weights
from msscreen.panel.subjects import Subjects

_FEWEST_HISTORIES = 5  # fewer may be a plan of visits to simulate on, however large its weights
_TIED_ROWS = 5
_NO_FOLLOW_UP = (
    "The data have events at exact times, but {}. The time in which others could have had those events is then "
    "missing, which biases the rates upwards. Add a row at the end of each subject's follow-up, with her state if it "
    "is known, or else a censor code. If that end is not known, stop everybody's follow-up at a time until which it is."
)


def check_shape(recipe: Recipe, subjects: Subjects, cut_short: Bools) -> None:
    """Refuse such histories. Those that were ``cut_short`` for a missing value need no end of follow-up."""
    graph = recipe.setup
    histories = subjects.histories
    state = last_record(histories, graph.size)
    later = np.ones(len(state), dtype=bool)
    later[histories.first] = False
    moved = later & (state != np.roll(state, 1))
    timed = later & graph.timed[histories.record]
    if subjects.continuous is not None:
        timed |= moved & subjects.continuous
    message = forgotten_weights(recipe, subjects, histories.any_row(moved))
    if timed.any():
        message = message or _absent_follow_up(graph, subjects, timed, cut_short) or _rounded(graph, subjects, timed)
    if message:
        raise ValueError(message)


def _absent_follow_up(graph: StateGraph, subjects: Subjects, timed: Bools, cut_short: Bools) -> str:
    """What to say if there are events at exact times, but no time at risk of those who had none."""
    histories = subjects.histories
    freq_weights = subjects.freq_weights
    size = graph.size
    last = histories.last
    state = last_record(histories, size)
    at_risk = ~only(graph, ~graph.transient)[histories.record[last]] & (state[last] >= 0) & ~cut_short
    left = np.roll(state, 1)
    left[histories.first] = -1
    people = freq_weights[histories.subject]
    exits, watched = (np.bincount(left + 1, people * rows, size + 1)[1:] for rows in (timed, ~timed))
    stayed = np.bincount(state[last][at_risk], freq_weights[at_risk], size)
    lacking = (exits > 0) & (stayed >= np.maximum(ENOUGH / 2, 0.05 * exits)) & (watched < 0.02 * stayed)
    if lacking.any():
        names = listing(graph.states[each] for each in np.flatnonzero(lacking))
        return _NO_FOLLOW_UP.format(f"next to no follow-up of those who stayed in the state {names}")
    closed = (histories.record[last] >= graph.any_state) | (subjects.continuous is not None)
    if events_outlast_follow_up(subjects, timed, at_risk, closed):
        return _NO_FOLLOW_UP.format("many come later than anybody is seen without one: follow-up stops at a visit")
    return ""


def _rounded(graph: StateGraph, subjects: Subjects, timed: Bools) -> str:
    """What to say if times that count as exact are rounded so coarsely that it moves the rates."""
    histories = subjects.histories
    people = subjects.freq_weights[histories.subject]
    gap = histories.gap
    events = people[timed].sum()
    unwatched = timed if subjects.continuous is None else timed & ~subjects.continuous
    visit_gaps = gap[~timed & (gap > 0)]
    usual = float(np.median(visit_gaps)) if len(visit_gaps) else 0.0
    tied = people[unwatched & (gap == 0)].sum()
    at_visits = tied + people[unwatched & (gap > 0) & np.isclose(gap, usual)].sum()
    on_schedule = at_visits >= max(ENOUGH, 0.9 * events) and 2 * np.isclose(visit_gaps, usual).sum() > len(visit_gaps)
    unit = usual if on_schedule else coarse_unit(gap[timed], people[timed])
    if not unit or timed.sum() < _FEWEST_HISTORIES:
        return ""
    # Half a unit of time at risk may be lost or gained with each event.
    moves_total = unit * events > 0.25 * (people * gap).sum()
    # An event at the instant of a visit must come from the state seen there, whatever lay between.
    moves_source = graph.transient.sum() > 1 and (on_schedule or tied >= max(ENOUGH, 0.25 * events))
    if not (moves_total or moves_source):
        return ""
    return (
        f"The times of events count as exact, but are rounded to whole multiples of {unit:.4g}, which is coarse enough "
        "to bias the rates. Give finer times. Or leave out exact and continuous, and record each change of state at "
        "the first visit that would have shown it."
    )


def refuse_heap(marker: Measurement, subjects: Subjects) -> None:
    """Refuse a continuous marker of which one value is far commoner than rounding explains."""
    if not marker.family.has_spread:
        return
    histories = subjects.histories
    value = marker.read(histories).value
    exact = ~np.isnan(value) & ~np.isin(value, marker.limits)
    values, number, rows = np.unique(value[exact], return_inverse=True, return_counts=True)
    if len(values) < _TIED_ROWS:
        return
    counts = np.bincount(number, subjects.freq_weights[histories.subject[exact]])
    commonest = int(counts.argmax())
    limit = "If it stands for all that lies at or {} a limit of detection, give the Marker limits={}. "
    suspects = [
        (0, 2 * counts[1:4].max(), limit.format("below", "(limit, None)")),
        (-1, 2 * counts[-4:-1].max(), limit.format("above", "(None, limit)")),
        (commonest, 5 * np.delete(counts, commonest).max(), "If it is a limit of detection, give limits=. "),
    ]
    for place, usual, advice in suspects:
        if rows[place] >= _TIED_ROWS and counts[place] - usual > 3 * np.sqrt(counts[place]):
            raise ValueError(
                f"The marker {marker.column!r} has a heap of {counts[place]:,.0f} values tied at {values[place]:g}, "
                f"which a {marker.family_name} distribution cannot give. {advice}If it is a code for no measurement, "
                "or was filled in, make it missing. If the scale is that coarse, make the marker categorical."
            )
