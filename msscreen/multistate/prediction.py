"""What a graph's rates say of the time ahead: the likelihood of made-up histories."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from msscreen._common import Bools, Floats
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.panel.event_times import Clock
from msscreen.panel.likelihood import make_queries
from msscreen.panel.process import StateProcess
from msscreen.panel.sample import Sample

Function = Callable[[Floats], Floats]


def _ahead(
    process: StateProcess[StateGraph], designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
) -> tuple[MultiStateLikelihood, Bools]:
    """The likelihood of one gap for each case, and the parameters that it has."""
    graph = replace(process.setup, initial="shares", exact=[])
    layout, kept = process.extrapolated(start, t).without(off)
    times = np.column_stack([start, start + t])
    sample = Sample.of_profiles(times, np.full(times.shape, graph.any_state), designs, np.arange(len(t)))
    return MultiStateLikelihood(layout, sample, graph), kept


def hidden_transitions(
    process: StateProcess[StateGraph], designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
) -> Function:
    likelihood, kept = _ahead(process, designs, start, t, off)
    function = likelihood.transition_function()
    return lambda params: function(params[kept])


def transitions(
    process: StateProcess[StateGraph], designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
) -> Function:
    """A function for the probabilities (cases, from, to), from each phase to each state."""
    function = hidden_transitions(process, designs, start, t, off)
    hidden = process.setup.hidden
    return lambda params: np.einsum("cij,jk->cik", function(params), hidden.merging)


def phases_within_states(
    process: StateProcess[StateGraph], designs: Mapping[str, Floats], since: float, ages: Floats
) -> Function:
    """A function for the chance (cases, state, phase) of each phase, given the state. All began ``since``."""
    likelihood, kept = _ahead(process, designs, np.full(len(ages), since), ages - since, ())
    hidden = process.setup.hidden
    first = likelihood.sample.start[:-1]
    function = likelihood.ending_function(make_queries(first, first + 1, hidden.any_state, 0.0))
    entering = np.eye(hidden.size)[hidden.entrances]

    def shares(params: Floats) -> Floats:
        # The first phase is the limit, where nobody can be in a state yet.
        joint = function(params[kept])[:, None, :] * hidden.merging.T + 1e-300 * entering
        return np.asarray(joint / joint.sum(axis=2, keepdims=True))

    return shares


def arrivals(
    process: StateProcess[StateGraph], designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
) -> Function:
    """A function for the rate (cases, from a phase, to) at which each state is being entered, a time ``t`` ahead."""
    likelihood, kept = _ahead(process, designs, start, t, off)
    graph = process.setup
    function = likelihood.transition_function()
    hidden = graph.hidden

    def entering(params: Floats) -> Floats:
        chances = function(params[kept])
        result = np.zeros((len(t), hidden.size, graph.size))
        clock, rows = Clock(likelihood, params[kept]).at(likelihood.sample.start[:-1], start + t)
        for move, ((source, target), (phase, _)) in enumerate(zip(graph.moves, graph.phase_moves, strict=True)):
            if source != target:
                rate = clock.rate(move, rows, start + t) * hidden.factor(move, clock.predictors, rows, start + t)
                result[:, :, target] += chances[:, :, phase] * rate[:, None]
        return result

    return entering
