"""Starting values on any graph: crude rates, as if records were true and each change took a shortest path.

Where a row names no state, its markers stand in for a record: the rows are ranked by them, and shared out in order.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from msscreen._common import Floats, Ints
from msscreen.data.histories import Histories
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.markers import Measurement, Readings
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.process import StateProcess

Levels = dict[str, float]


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


def _rank_by_markers(markers: list[Measurement], readings: list[Readings]) -> Floats:
    """Each row's place, from 0 to 1; NaN if it has none. A marker that falls as the others rise is turned round."""
    total = np.zeros(len(readings[0].value))
    for marker, each in zip(markers, readings, strict=True):
        score = np.zeros(len(total))
        ranks = stats.rankdata(marker.family.on_link_scale(*(part[each.taken] for part in each)))
        score[each.taken] = special.ndtri(ranks / (len(ranks) + 1))
        total += score if (score * total).sum() >= 0 else -score
    taken = np.any([each.taken for each in readings], axis=0)
    place = np.full(len(total), np.nan)
    place[taken] = (stats.rankdata(total[taken], "ordinal") - 0.5) / taken.sum()
    return place


def _marker_guess(markers: list[Measurement], readings: list[Readings], named: Ints, weight: Floats) -> Guess:
    guess = Guess({}, {})
    for marker, each in zip(markers, readings, strict=True):
        value = each.value[each.taken]
        trials = each.trials[each.taken]
        states = named[each.taken]
        for state, blocks in marker.blocks.items():
            share = weight[each.taken] * np.where(states == state, 1.0, 0.05)  # the others temper a wrong guess
            if marker.family.has_spread:
                linked = marker.family.on_link_scale(value, trials)
                guess.levels[blocks[0]] = mean = float(np.average(linked, weights=share))
                guess.extras[blocks[0]] = max(np.average((linked - mean) ** 2, weights=share) ** 0.5, marker.unit / 4)
                continue
            if marker.levels:
                counts = np.bincount(value.astype(np.int64), share, len(marker.levels))
            else:
                counts = np.array([share @ (trials - value if marker.family.link is None else trials), share @ value])
            counts += 0.5 * share.mean()
            guess.levels.update(zip(blocks, np.log(counts[1:] / counts[0]).tolist(), strict=True))
    return guess


def _by_markers(process: StateProcess[StateGraph], cohort: LocalCohort, named: Ints) -> list[Guess]:
    """A guess for each order of the states that the markers might have."""
    graph = process.setup
    histories = cohort.histories
    readings = [marker.read(histories) for marker in graph.markers]
    place = _rank_by_markers(graph.markers, readings)
    open_rows = np.flatnonzero((named < 0) & ~np.isnan(place))
    measured = sorted({state for marker in graph.markers for state in marker.blocks})
    hidden = [state for state in measured if graph.allows[np.unique(histories.record[open_rows]), state].any()]
    guesses = []
    for order in permutations(hidden) if len(hidden) <= 3 else (hidden, hidden[::-1]):
        guessed = named.copy()
        guessed[open_rows] = np.array(order)[(place[open_rows] * len(order)).astype(np.int64)] if order else -1
        levels, extras = _marker_guess(graph.markers, readings, guessed, histories.weight[histories.subject])
        noise = len(open_rows) / max((guessed >= 0).sum(), 1)  # it makes states seem to change more often
        guesses.append(
            Guess(levels | {k: rate - noise for k, rate in _crude_rates(process, cohort, guessed).items()}, extras)
        )
    return guesses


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


def guesses(process: StateProcess[StateGraph], cohort: LocalCohort) -> list[Guess]:
    graph = process.setup
    record = cohort.histories.record.astype(np.int64)
    named = np.where(record < 2 * graph.size, record % graph.size, -1)
    bases = _by_markers(process, cohort, named) if graph.markers else [Guess(_crude_rates(process, cohort, named), {})]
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
            moved[name] = special.logit(error) if truth < graph.size else first_odds[state]
        found += [
            Guess(_through_phases(graph, moved, lean), extras) for lean in ((1.0, -1.0) if graph.phases else (0,))
        ]
    return found
