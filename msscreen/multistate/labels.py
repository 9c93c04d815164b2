"""States that only their markers tell apart may trade labels. They are then put in the order of one marker."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, combinations, permutations, product
from math import factorial, prod
from typing import Any

import numpy as np

from msscreen._common import Ints, listing
from msscreen.fitting.coordinates import Order
from msscreen.formula.blocks import Layout, effect_names
from msscreen.formula.formula import Fixed
from msscreen.formula.recipe import Recipe
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.markers import Measurement, how_to_order

_MOST_TRIED = 5040


def ordering_marker(graph: StateGraph) -> Measurement:
    """The first marker that has a direction; or failing that, an order."""
    return min(graph.markers, key=lambda marker: (marker.direction is None, not marker.has_order))


def _loosely(recipe: Recipe) -> Recipe:
    """The recipe with every formula alike. Which rate has which covariate is too slender a clue to a state's name."""
    settings = {name: each if isinstance(each, Fixed) else "1" for name, each in recipe.settings.items()}
    return replace(recipe, settings=settings, baselines={})


def _first_share(recipe: Recipe, state: int) -> Any:
    """What says how many start in a state. Free shares are alike whichever of them is the reference."""
    graph = recipe.setup
    shares = {
        other: recipe.settings[name] for name, (truth, other) in graph.chance_blocks.items() if truth == graph.size
    }
    free = [each for each in shares.values() if not isinstance(each, Fixed)]
    if state != graph.usual_start:
        return shares.get(state, Fixed(0))
    if free:
        return free[0] if len(set(free)) == 1 else None
    return Fixed(max(round(1 - sum(each.value for each in shares.values() if isinstance(each, Fixed)), 9), 0))


def _symmetries(recipe: Recipe, codes: Ints) -> list[list[int]]:
    """The permutations of the states that leave the model as it is, on data with these codes."""
    graph: StateGraph = recipe.setup
    settings = recipe.settings
    ordering = ordering_marker(graph)
    links = defaultdict[Any, list[Any]](list)
    alike = defaultdict(list)
    for name, pair in zip(graph.rate_blocks, graph.moves, strict=True):
        links[pair].append((settings[name], recipe.baselines.get(name)))
    for name, pair in graph.chance_blocks.items():
        if pair[0] < graph.size:
            links[pair].append((settings[name], "recorded"))
    for state in range(graph.size):
        markers = tuple(tuple(settings[name] for name in each.blocks.get(state, ())) for each in graph.markers)
        named = state if (codes[codes < 2 * graph.size] % graph.size == state).any() else -1
        seen = graph.allows[codes, state].tobytes()
        if state in ordering.blocks and isinstance(settings[ordering.blocks[state][-1]], str):
            alike[markers, named, seen, _first_share(recipe, state), graph.phases.get(state)].append(state)
    groups = [group for group in alike.values() if len(group) > 1]
    if prod(factorial(len(group)) for group in groups) <= _MOST_TRIED:
        trials = [dict(zip(chain(*groups), chain(*each), strict=True)) for each in product(*map(permutations, groups))]
    else:
        trials = [{one: other, other: one} for group in groups for one, other in combinations(group, 2)]
    orders = ([trial.get(state, state) for state in range(graph.size)] for trial in trials)
    return [new for new in orders if all(links.get((new[a], new[b])) == each for (a, b), each in links.items())]


def ordered_pairs(recipe: Recipe, codes: Ints) -> list[tuple[int, int]]:
    """Pairs of states, healthier first, whose order leaves one of all the labellings that fit alike."""
    graph: StateGraph = recipe.setup
    if not graph.markers or graph.initial == "conditional":
        return []
    pairs = []
    by_default = graph.numbered and not ordering_marker(graph).direction
    symmetries = _symmetries(recipe if by_default else _loosely(recipe), codes)
    for state in graph.by_severity:
        pairs += [(state, other) for other in sorted({each[state] for each in symmetries} - {state})]
        symmetries = [each for each in symmetries if each[state] == state]
    return pairs


def marker_order(graph: StateGraph, layout: Layout, pairs: list[tuple[int, int]]) -> Order:
    """The inequalities that put those pairs in order."""
    marker = ordering_marker(graph)
    levels = np.array([[layout.at_means(marker.blocks[state][-1]) for state in pair] for pair in pairs])
    rows = (levels[:, 1] - levels[:, 0]) * (-1.0 if marker.direction == "down" else 1.0)
    effects = [name for block in layout.blocks.values() for name in effect_names(block)]
    return Order(rows, rows.any(axis=0) & ~np.isin(layout.names, effects), _unsaid(graph, marker, pairs))


def record_orders(graph: StateGraph, layout: Layout) -> Iterator[Order]:
    """For two states that are each taken for the other: that their records inform more than they mislead."""
    free = {pair: name for name, pair in graph.chance_blocks.items() if layout.blocks[name].design}
    for one, other in graph.errors:
        if one < other and (one, other) in free and (other, one) in free:
            log_odds_ratio = -layout.at_means(free[one, other]) - layout.at_means(free[other, one])
            yield Order(log_odds_ratio[None], np.ones(len(layout.names), dtype=bool))


def _unsaid(graph: StateGraph, marker: Measurement, pairs: list[tuple[int, int]]) -> str:
    """What the user must say before those pairs have an order, if anything."""
    names = listing(dict.fromkeys(graph.states[state] for pair in pairs for state in pair), 12)
    problem = f"Only the marker {marker.column!r} tells the states {names} apart, so they could trade labels."
    if not marker.has_order:
        return f"{problem} {how_to_order(marker)}"
    if graph.numbered:
        return ""
    if not marker.direction:
        return f"{problem} Say which way disease moves it: ms.Marker(..., direction='up') or direction='down'."
    if any(healthier not in graph.listed for healthier, _ in pairs):
        return (
            f"{problem} Say which is the healthier: list the states from health to disease in censor, and make the "
            "first of them the reference in initial, as in {'well': None, 'ill': '1'}."
        )
    return ""


def healthiest(graph: StateGraph, marker: Measurement) -> int:
    """The state that disease starts from, among those in which a marker is measured."""
    first, *others = (state for state in graph.by_severity if state in marker.blocks)
    upstream = np.isfinite(graph.jumps_between)
    clear = all(upstream[first, other] and not upstream[other, first] for other in others)
    if not (clear or graph.numbered or first in graph.listed):
        names = listing((graph.states[state] for state in marker.blocks), 12)
        raise ValueError(f"The transitions do not say which of {names} is free of disease. Name it with healthy=.")
    return first
