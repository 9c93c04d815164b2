"""The arguments of a multi-state model, checked and turned into a graph and each block's setting."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from msscreen._common import check_count, is_number, plain
from msscreen.data.columns import CONTINUOUS, EXACT
from msscreen.data.histories import Histories
from msscreen.data.limits import MOST_STATES
from msscreen.formula.baselines import Baseline, Piecewise
from msscreen.formula.formula import Fixed, check_setting, names_in
from msscreen.formula.recipe import Recipe, check_baselines, check_origin
from msscreen.multistate.graph import StateGraph, list_states, parse_pairs
from msscreen.multistate.markers import Marker, bind_marker
from msscreen.panel.scheme import place_of


def _members(argument: str, given: Any, states: list[Any]) -> list[int]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return sorted({place_of(argument, state, states) for state in listed})


def _first_source(pairs: list[tuple[int, int]]) -> int:
    """The source of the first transition; or the earliest state that leads to it, if there is no way back."""
    size = np.max(pairs) + 1
    moves = np.zeros((size, size))
    moves[tuple(np.transpose(pairs))] = 1
    reaches = np.isfinite(csgraph.shortest_path(moves))
    return max((source for source, _ in pairs if reaches[source, pairs[0][0]]), key=lambda state: reaches[state].sum())


def _listed(censor: Mapping[Any, Any], states: list[Any], reference: int) -> list[int]:
    """The states from health to disease, as far as the longest censor code and the reference in ``initial`` agree."""
    lists = [members for members in censor.values() if isinstance(members, list | tuple)]
    listed = [place_of("censor", state, states) for state in max(lists, key=len, default=[])]
    return [] if reference in listed[1:] else list(dict.fromkeys([reference, *listed]))


def read_arguments(
    rhs: str,
    transitions: Any,
    exact: Any,
    continuous: Any,
    misclassification: Any,
    censor: Any,
    known: Any,
    initial: Any,
    phases: Any,
    just_entered: Any,
) -> tuple[StateGraph, dict[str, str | Fixed]]:
    moves = parse_pairs("transitions", transitions)
    states = list_states(moves)
    pairs = [(states.index(source), states.index(target)) for source, target in moves]
    mistakes = parse_pairs("misclassification", [] if misclassification is None else misclassification)
    errors = [(place_of("misclassification", a, states), place_of("misclassification", b, states)) for a, b in mistakes]
    exact = _members("exact", [] if exact is None else exact, states)
    for state in exact:
        if any(source == state for source, _ in pairs):
            raise ValueError(
                f"exact names the state {states[state]!r}, which can be left. Only absorbing states can be exact; "
                "for other exact times use continuous."
            )
        if any(state in pair for pair in errors):
            raise ValueError(f"The state {states[state]!r} is exact, so it cannot also be misclassified. Choose one.")
    if censor is not None and not isinstance(censor, Mapping):
        raise ValueError(f"censor must be a dict such as {{99: [1, 2]}}; got {censor!r}.")
    sets = {plain(code): _members("censor", members, states) for code, members in (censor or {}).items()}
    for code, members in sets.items():
        if isinstance(code, bool):
            raise ValueError(
                f"censor has the code {code}, which equals {int(code)}. Use a number or a name, such as 99."
            )
        if pd.isna(code):
            raise ValueError("A censor code cannot be a missing value. Fill those rows with a code, such as 99.")
        if not members or code in states or str(code) in map(str, states):
            raise ValueError(f"The censor code {code!r} must differ from every state, and stand for at least one.")
    for name, flag in (("continuous", continuous), ("known", known)):
        if not isinstance(flag, Hashable) or (name == "known" and isinstance(plain(flag), bool)):
            raise ValueError(f"{name} must be the name of a boolean column; got a {type(flag).__name__}.")

    kind, usual, shares = _read_initial(initial, states, _first_source(pairs), bool(errors))
    if not isinstance(plain(just_entered), bool):
        raise ValueError(f"just_entered must be True or False; got {just_entered!r}.")
    if just_entered and kind not in ("conditional", "shares"):
        raise ValueError(f"With initial={initial!r}, the rates say how far into a stay people are. Drop just_entered.")
    continuous = plain(False if continuous is None else continuous)
    counts = _read_phases(phases, states, pairs)
    graph = StateGraph(states, pairs, errors, exact, sets, continuous, known, kind, usual, list(shares), counts)
    listed = [] if initial is None else _listed(censor or {}, states, usual)
    graph = replace(
        graph, default_entry=initial is None and bool(errors), listed=listed, just_entered=bool(just_entered)
    )
    given: list[Any] = []
    for (source, target), setting in zip(pairs, moves.values(), strict=True):
        count = graph.phases.get(source, 1)
        if isinstance(setting, list | tuple) and len(setting) != count:
            raise ValueError(
                f"transitions gives {graph.label((source, target))} a list of {len(setting)}. A list has a setting for "
                f"each of its source's phases, and that has {count}."
            )
        given += setting if isinstance(setting, list | tuple) else [setting] * count
    given = [rhs if each is None else each for each in given + [None] * (len(graph.moves) - len(given))]
    given += ["1" if each is None else each for each in mistakes.values()] + list(shares.values())
    names = [*graph.rate_blocks, *graph.chance_blocks]
    settings = {
        name: check_setting(name, each, name in graph.chance_blocks) for name, each in zip(names, given, strict=True)
    }
    for truth in range(graph.size + 1):
        own = [settings[name] for name, pair in graph.chance_blocks.items() if pair[0] == truth]
        total = sum(each.value for each in own if isinstance(each, Fixed))
        if total > 1 + 1e-9:
            subject = "first states" if truth == graph.size else f"wrong records of the state {states[truth]!r}"
            raise ValueError(f"The fixed probabilities of {subject} add up to {total:g}. They cannot exceed 1.")
    return graph, settings


def _read_phases(phases: Any, states: list[Any], pairs: list[tuple[int, int]]) -> dict[int, int]:
    if phases is not None and not isinstance(phases, Mapping):
        raise ValueError(f"phases must be a dict of how many each state has, such as {{2: 2}}; got {phases!r}.")
    counts = {place_of("phases", state, states): count for state, count in (phases or {}).items()}
    for state, count in counts.items():
        check_count(f"phases[{states[state]!r}]", count)
        if all(source != state for source, _ in pairs):
            raise ValueError(f"phases names the state {states[state]!r}, which is never left. Leave it out.")
    if len(states) + sum(counts.values()) - len(counts) > MOST_STATES:
        raise ValueError(f"The states and their phases are more than the limit of {MOST_STATES}. Use fewer.")
    return {state: int(count) for state, count in sorted(counts.items()) if count > 1}


def read_baselines(given: Any, graph: StateGraph) -> tuple[StateGraph, dict[str, Baseline], dict[str, str | Fixed]]:
    """The graph, each rate's baseline, and the settings of effects that change. Phases share their transition's."""
    labels = list(map(graph.label, graph.moves))
    named = check_baselines(given, list(dict.fromkeys([*map(graph.label, graph.transitions), *graph.rate_blocks])))
    by_rate = {name: named.get(name, named.get(label)) for name, label in zip(graph.rate_blocks, labels, strict=True)}
    baselines = {name: each for name, each in by_rate.items() if each}
    changing = {name: each for name, each in baselines.items() if isinstance(each, Piecewise) and each.effects}
    graph = replace(graph, changing={name: list(each.cuts) for name, each in changing.items()})
    effects = {
        name: check_setting(name, changing[rate].effects, False) for name, (rate, *_) in graph.ratio_blocks.items()
    }
    return graph, baselines, effects


def with_readers_flags(graph: StateGraph, data: Any, outcome: str, exact: Any, continuous: Any) -> StateGraph:
    """The graph, with what a reader's columns say in place of an ``exact`` or ``continuous`` that was left out."""
    if CONTINUOUS not in data.columns:
        return graph
    if graph.continuous is True and len(data[CONTINUOUS][data[CONTINUOUS] == 0]):
        raise ValueError(
            f"continuous=True takes every change of state as seen when it happened, but column {CONTINUOUS!r} says "
            "that some were not. Leave continuous out, to follow that column."
        )
    if continuous is None:
        graph = replace(graph, continuous=CONTINUOUS)
    if exact is None and EXACT in data.columns and outcome in data.columns:
        entered = {graph.codes.get(state) for state in data[outcome][data[EXACT] == 1].unique()}
        graph = replace(graph, exact=[int(state) for state in np.flatnonzero(~graph.transient) if state in entered])
    return graph


def settle_entry(recipe: Recipe, histories: Histories) -> Recipe:
    """The recipe with the time that ``initial`` names; or by default, with a share for each state seen first."""
    graph = recipe.setup
    if graph.initial not in ("conditional", "shares"):
        return replace(recipe, setup=replace(graph, initial=check_origin(graph.initial, histories)))
    if not graph.default_entry:
        return recipe
    states = _first_states(graph, histories) or [graph.usual_start]
    usual = graph.usual_start if graph.usual_start in states else states[0]
    graph = replace(graph, usual_start=usual, other_starts=[state for state in states if state != usual])
    shares = {name: "1" for name, (truth, _) in graph.chance_blocks.items() if truth == graph.size}
    return replace(recipe, settings=recipe.settings | shares, setup=graph)


def _first_states(graph: StateGraph, histories: Histories) -> list[int]:
    """The states that first records name. A censor code that allows none of those adds its own."""
    recorded = np.flatnonzero(histories.record >= 0)
    first = recorded[np.diff(histories.subject[recorded], prepend=-1) > 0]
    codes = np.unique(histories.record[first])
    named = np.isin(np.arange(graph.size), codes)
    shown = named.copy()
    for allowed in graph.allows[codes[codes >= graph.size]]:
        if not (allowed & named).any():
            shown |= allowed
    return [int(state) for state in np.flatnonzero(shown)]


def with_markers(recipe: Recipe, markers: Any, histories: Histories) -> Recipe:
    """The recipe with the blocks of these markers."""
    graph = recipe.setup
    settings = dict(recipe.settings)
    bound = []
    for name, marker in markers.items():
        if name in (recipe.outcome, recipe.subject, recipe.time):
            raise ValueError(f"The marker {name!r} is the outcome, subject or time. Give it a column of its own.")
        measurement, own = bind_marker(name, marker, graph.states, graph.allows[histories.record], histories)
        if shared := own.keys() & {*settings, *graph.slots}:
            raise ValueError(f"The marker {name!r} would have a block named like another, {min(shared)!r}. Rename it.")
        bound.append(measurement)
        settings |= own
    return replace(recipe, settings=settings, setup=replace(graph, markers=bound))


def marker_formulas(markers: Any) -> dict[str, str | Fixed]:
    """The markers' formulas, checked, before their states are known."""
    if not isinstance(markers, Mapping) or not all(isinstance(each, Marker) for each in markers.values()):
        raise ValueError(f"markers must be a dict such as {{'psa': ms.Marker('lognormal')}}; got {markers!r}.")
    formulas = {}
    for name, marker in markers.items():
        by_state = marker.formula if isinstance(marker.formula, Mapping) else {"": marker.formula}
        for state, formula in by_state.items():
            block = f"{name} {state}".strip()
            formulas[block] = check_setting(block, formula, marker.family == "binomial")
            text = formulas[block]
            if isinstance(text, str) and name in names_in(block, text):
                raise ValueError(
                    f"The marker {name!r} is in its own formula. For its last value, make a column of that."
                )
    return formulas


def _read_initial(initial: Any, states: list[Any], source: int, hidden: bool) -> tuple[Any, int, dict[int, Any]]:
    """The kind of entry, the state against which the others' shares are measured, and those others' settings."""
    if initial is None:
        return "shares" if hidden else "conditional", source, {}
    if is_number(initial) or (isinstance(initial, str) and initial == "birth"):
        return initial, source, {}
    if not isinstance(initial, Mapping) or not initial:
        raise ValueError(
            f"initial must be 'birth', a time, or each state's share such as {{1: 0.7, 2: 0.3}}; got {initial!r}."
        )
    if any(is_number(each) and not 0 <= each <= 1 for each in initial.values()):
        raise ValueError(f"The shares in initial must lie between 0 and 1; got {initial!r}.")
    shares = {
        place_of("initial", state, states): Fixed(each) if is_number(each) else each for state, each in initial.items()
    }
    if len(shares) < len(initial):
        raise ValueError(f"initial names a state twice: {initial!r}. Give each once.")
    formulas = {state: each for state, each in shares.items() if not isinstance(each, Fixed)}
    if not formulas:
        total = sum(each.value for each in shares.values())
        if not np.isclose(total, 1.0, rtol=0, atol=1e-6):
            raise ValueError(f"The shares in initial add up to {total:g}. They must add up to 1.")
        usual = max(shares, key=lambda state: shares[state].value)
    elif None not in formulas.values() and source not in shares:
        usual = source
    else:
        usual = min(formulas, key=lambda state: (formulas[state] is not None, state != source))
        others = [each for state, each in formulas.items() if state != usual]
        if not others or None in others or formulas[usual] not in (None, "1", *others):
            raise ValueError(
                f"In initial, formulas give log odds against one state, here {states[usual]!r}, which takes whatever "
                f"is left and has no formula of its own. Write it as in {{{states[usual]!r}: None, other: 'age'}}."
            )
    return "shares", usual, {state: each for state, each in shares.items() if state != usual}
