"""Starting values on any graph: crude rates, as if records were true and each change took a shortest path.

Where a row names no state, its markers stand in for a record.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from msscreen._common import Floats, Ints
from msscreen.data.histories import Histories, lottery
from msscreen.fitting.coordinates import Order
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.marker_mixtures import pooled_effects, sortings
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.process import StateProcess

Levels = dict[str, float]
Flat = Callable[[Levels, Levels], Floats]  # from a guess to parameters

_MOST_ROWS = 20_000  # that are sorted by their markers
_STARTS = 3, 8  # the fewest and the most
_HOPELESS = 0.03  # in log-likelihood for each row, below the best start


class Guess(NamedTuple):
    levels: Levels  # by block
    extras: Levels


def unseen_passages(graph: StateGraph, histories: Histories) -> list[tuple[str, str]]:
    """Pairs of transitions, into and out of a state that no row names and no marker shows."""
    record = np.flatnonzero(np.bincount(histories.record))
    seen = {*(record[record < 2 * graph.size] % graph.size), *graph.phases}
    seen.update(state for marker in graph.markers for state in marker.blocks)
    moves = dict(zip(graph.rate_blocks, graph.moves, strict=True))
    return [(a, b) for a in moves for b in moves if moves[a][1] == moves[b][0] and moves[a][1] not in seen]


def _crude_rates(process: StateProcess[StateGraph], cohort: LocalCohort, named: Ints) -> Levels:
    """Log rates as changes over time at risk. ``named`` has each row's state, or -1. Phases take their state's."""
    graph = process.setup
    histories = cohort.histories
    rows = np.flatnonzero(named >= 0)
    state = named[rows]
    subject = histories.subject[rows]
    weight = (histories.weight / histories.weight.mean())[subject[1:]] * (subject[1:] == subject[:-1])
    pair = state[:-1] * graph.size + state[1:]
    shape = (graph.size, graph.size)
    apart = graph.jumps_between
    moves = np.bincount(pair, weight, graph.size**2).reshape(shape)
    spent = np.bincount(pair, weight * np.diff(histories.time[rows]), graph.size**2).reshape(shape)
    rates = {}
    for source, target in graph.transitions:
        via_jump = np.isfinite(apart) & (apart[:, [source]] + 1 + apart[target] == apart)
        via_state = np.isfinite(apart) & (apart[:, [source]] + apart[source] == apart)
        exposure = (spent / (apart + 1))[via_state].sum() + process.facts.typical_gap
        rates[source, target] = (moves[via_jump].sum() + 0.5) / exposure
    for phased in graph.phases:
        rates[phased, phased] = sum(rate for (source, _), rate in rates.items() if source == phased)
    return {name: float(np.log(rates[pair])) for name, pair in zip(graph.rate_blocks, graph.moves, strict=True)}


def _by_markers(process: StateProcess[StateGraph], cohort: LocalCohort) -> list[Guess]:
    """A guess for each way in which the markers might sort the rows into states."""
    graph = process.setup
    histories = cohort.histories
    found = []
    for sorting in sortings(graph, cohort, _named(graph, histories)):
        # Rows that are sorted wrongly make states seem to change more often.
        rates = {name: rate - sorting.doubt for name, rate in _crude_rates(process, cohort, sorting.state).items()}
        first = sorting.state[histories.first]
        counts = np.bincount(first[first >= 0], histories.weight[first >= 0], graph.size) + histories.weight.mean()
        odds = np.log(counts / counts[graph.usual_start])
        shares = {name: odds[state] for name, (truth, state) in graph.chance_blocks.items() if truth == graph.size}
        found.append(Guess(sorting.levels | rates | shares, sorting.spreads))
    return found


def _named(graph: StateGraph, histories: Histories) -> Ints:
    """The state that each row names, or -1."""
    record = histories.record.astype(np.int64)
    return np.where(record < 2 * graph.size, record % graph.size, -1)


def _through_phases(graph: StateGraph, levels: Levels, lean: float) -> Levels:
    """The levels, tilted so that the hazard of leaving rises over a stay (``lean`` above 0) or falls."""
    leaning = dict(levels)
    for name, (source, target), (phase, _) in zip(graph.rate_blocks, graph.moves, graph.phase_moves, strict=True):
        if count := graph.phases.get(source):
            passed = (phase - graph.entrances[source]) / (count - 1)
            leaning[name] += np.log(count) * lean if source == target else lean * (2 * passed - 1)
    return leaning


def _first_odds(graph: StateGraph, histories: Histories, named: Ints) -> Floats:
    """Each state's log odds against the usual first one: those of the first records, if they chose the states."""
    state = named[histories.first]
    counts = np.bincount(state[state >= 0], histories.weight[state >= 0], graph.size)
    if not (graph.default_entry and counts[graph.usual_start]):
        return np.full(graph.size, -1.0)
    return np.asarray(np.log(np.where(counts > 0, counts / counts[graph.usual_start], np.exp(-1.0))))


def likeliest_starts(
    process: StateProcess[StateGraph], cohort: LocalCohort, flat: Flat, order: Order | None
) -> list[Floats]:
    """The starts of a model with markers, which suggest more than are worth an ascent."""
    if cohort.rows > _MOST_ROWS:
        draws = lottery(cohort.histories.ids)
        cohort = cohort.among(np.flatnonzero(draws <= max(_MOST_ROWS / cohort.rows, draws.min())))
    starts = np.array([flat(*guess) for guess in guesses(process, cohort)])
    for marker in process.setup.markers:
        for name, coefficients in pooled_effects(marker, cohort).items():
            starts[:, process.layout.coefficients[name]] += process.layout.blocks[name].split(coefficients)[0]
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(cohort.fresh_likelihood().totals(starts), nan=-np.inf, neginf=-np.inf)
    rows = cohort.histories.weight @ cohort.histories.lengths
    ranked = np.argsort(-heights, kind="stable")
    holds = order.holds(starts[ranked]) if order else np.ones(len(starts), dtype=bool)
    kept = []
    for places in (ranked[holds], ranked[~holds]):  # the others are for a user who chooses the labels
        hopeful = (heights[places] > heights[places[:1]] - _HOPELESS * rows).sum()
        kept += list(starts[places[: np.clip(hopeful, *_STARTS)]])
    return kept


def guesses(process: StateProcess[StateGraph], cohort: LocalCohort) -> list[Guess]:
    graph = process.setup
    named = _named(graph, cohort.histories)
    bases = _by_markers(process, cohort) if graph.markers else [Guess(_crude_rates(process, cohort, named), {})]
    variants = ((0.0, 0.05), (-1.0, 0.2), (0.7, 0.01)) if graph.errors else ((0.0, 0.0), (1.0, 0.0))
    shifts = [
        (dict.fromkeys(graph.rate_blocks, shift), error) for shift, error in variants[: 1 if len(bases) > 1 else 3]
    ]
    for into, out in unseen_passages(graph, cohort.histories):  # either of the two stages may be the long one
        shifts += [({into: lean, out: -lean}, variants[0][1]) for lean in (1.0, -1.0)]
    first_odds = _first_odds(graph, cohort.histories, named)
    found = []
    for (shift, error), (levels, extras) in ((each, base) for each in shifts for base in bases):
        moved = {name: level + shift.get(name, 0.0) for name, level in levels.items()}
        for name, (truth, state) in graph.chance_blocks.items():
            moved[name] = special.logit(error) if truth < graph.size else moved.get(name, first_odds[state])
        found += [
            Guess(_through_phases(graph, moved, lean), extras) for lean in ((1.0, -1.0) if graph.phases else (0,))
        ]
    return found
