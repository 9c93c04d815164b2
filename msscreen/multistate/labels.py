"""States that only their markers tell apart may trade labels. They are then put in ascending order of the first."""

from collections import defaultdict
from itertools import chain, combinations, permutations, product
from math import factorial, prod
from typing import Any

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.formula.blocks import Layout
from msscreen.formula.formula import Fixed
from msscreen.formula.recipe import Recipe
from msscreen.multistate.graph import StateGraph

_MOST_TRIED = 5040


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
        if markers[0] and isinstance(markers[0][-1], str):
            alike[markers, named, seen, _first_share(recipe, state), graph.phases.get(state)].append(state)
    groups = [group for group in alike.values() if len(group) > 1]
    if prod(factorial(len(group)) for group in groups) <= _MOST_TRIED:
        trials = [dict(zip(chain(*groups), chain(*each), strict=True)) for each in product(*map(permutations, groups))]
    else:
        trials = [{one: other, other: one} for group in groups for one, other in combinations(group, 2)]
    orders = ([trial.get(state, state) for state in range(graph.size)] for trial in trials)
    return [new for new in orders if all(links.get((new[a], new[b])) == each for (a, b), each in links.items())]


def ordered_pairs(recipe: Recipe, codes: Ints) -> list[tuple[int, int]]:
    """Pairs of states, lower and higher, whose order leaves one of all the labellings that fit alike."""
    if not recipe.setup.markers or recipe.setup.initial == "conditional":
        return []
    pairs = []
    symmetries = _symmetries(recipe, codes)
    for state in range(recipe.setup.size):
        pairs += [(state, other) for other in sorted({each[state] for each in symmetries} - {state})]
        symmetries = [each for each in symmetries if each[state] == state]
    return pairs


def order_rows(graph: StateGraph, layout: Layout, pairs: list[tuple[int, int]]) -> Floats:
    """Combinations of the parameters that are 0 or more in that order."""
    rows = [[layout.at_means(graph.markers[0].blocks[state][-1]) for state in pair] for pair in pairs]
    return np.reshape([higher - lower for lower, higher in rows], (len(pairs), len(layout.names)))
