"""What a graph's rates say of the time ahead: the likelihood of made-up histories."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from msscreen._common import Bools, Floats
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.panel.engine import PanelEngine
from msscreen.panel.event_times import Clock
from msscreen.panel.extrapolation import extrapolated
from msscreen.panel.sample import Sample

Function = Callable[[Floats], Floats]


def _ahead(
    engine: PanelEngine[StateGraph], designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
) -> tuple[MultiStateLikelihood, Bools]:
    """The likelihood of one gap for each case, and the parameters that it has."""
    graph = replace(engine.setup, initial="conditional", exact=[])
    layout, kept = extrapolated(engine.layout, engine.facts.span, start, t).without(off)
    times = np.column_stack([start, start + t])
    sample = Sample.of_profiles(times, np.full(times.shape, graph.any_state), designs, np.arange(len(t)))
    return MultiStateLikelihood(layout, sample, graph), kept


def hidden_transitions(
    engine: PanelEngine[StateGraph], designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
) -> Function:
    likelihood, kept = _ahead(engine, designs, start, t, off)
    function = likelihood.transition_function()
    return lambda params: function(params[kept])


def transitions(
    engine: PanelEngine[StateGraph], designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
) -> Function:
    """Whoever starts in a state has just entered it."""
    function = hidden_transitions(engine, designs, start, t, off)
    hidden = engine.setup.hidden
    return lambda params: np.einsum("cij,jk->cik", function(params)[:, hidden.entrances], hidden.merging)


def arrivals(
    engine: PanelEngine[StateGraph], designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
) -> Function:
    """As ``transitions``, for the rate at which each state is being entered."""
    (likelihood, kept) = _ahead(engine, designs, start, t, off)
    graph = engine.setup
    function = likelihood.transition_function()
    hidden = graph.hidden
    rows = likelihood.sample.start[:-1]

    def entering(params: Floats) -> Floats:
        chances = function(params[kept])[:, hidden.entrances]
        result = np.zeros((len(t), graph.size, graph.size))
        clock = Clock(likelihood, params[kept])
        for move, ((source, target), (phase, _)) in enumerate(zip(graph.moves, graph.phase_moves, strict=True)):
            if source != target:
                rate = clock.rate(move, rows, start + t) * hidden.factor(move, clock.predictors, rows, start + t)
                result[:, :, target] += chances[:, :, phase] * rate[:, None]
        return result

    return entering
