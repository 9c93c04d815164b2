"""Assumptions about the first state, the meaning of the labels and the end of follow-up, held against the data."""

from dataclasses import replace

import numpy as np
from scipy import stats

from msscreen._common import Floats
from msscreen.exceptions import AssumptionWarning, Finding, warn
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood, record_chances
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.event_times import Clock
from msscreen.panel.process import StateProcess

_UNLIKELY = 1e-4  # a true model is doubted about this seldom
_ENOUGH = 10  # subjects, below which a pattern may be chance


def warn_of_unlikely_start(process: StateProcess[StateGraph], cohort: LocalCohort) -> None:
    """Warn if first records contradict the default start of a model with misclassification."""
    graph = process.setup
    histories = cohort.histories
    record = histories.record[histories.first]
    graded = record < 2 * graph.size
    counts = np.bincount(record[graded] % graph.size, histories.weight[graded], graph.size)
    commonest = counts.argmax()
    if counts[commonest] > counts[graph.usual_start] and cohort.freq_weights[graded].sum() >= _ENOUGH:
        assumed = graph.states[graph.usual_start]
        seen = graph.states[commonest]
        warn(
            f"With misclassification and no initial, everybody starts in the state {assumed!r}, the source of the "
            f"first transition. But {counts[commonest] / counts.sum():.0%} of first records are {seen!r}, and all of "
            f"those would count as wrong. Say where subjects start: initial={{{seen!r}: 1}}, or "
            f"initial={{{seen!r}: None, {assumed!r}: '1'}} to estimate the shares.",
            AssumptionWarning,
        )


def review(process: StateProcess[StateGraph], cohort: LocalCohort, params: Floats) -> list[Finding]:
    graph = process.setup
    messages = []
    if graph.errors:
        likelihood = cohort.fresh_likelihood()
        assert isinstance(likelihood, MultiStateLikelihood)
        likelihood.tune(params)
        at_entry = likelihood.chances(Clock(likelihood, params), cohort.histories.first)
        messages += swapped_labels(process, params) or _too_many_wrong_at_entry(process, cohort, at_entry)
    if graph.origin is not None:
        messages += _better_origin(process, cohort, params)
    return [(message, AssumptionWarning) for message in messages]


def swapped_labels(process: StateProcess[StateGraph], params: Floats) -> list[str]:
    """What to say if two states' records each point to the other. A test that merely misses most cases does not."""
    graph = process.setup
    layout = process.layout
    if not graph.errors:
        return []
    blocks = [layout.blocks[name] for name in graph.chance_blocks]
    values = []
    for block in blocks:
        log_odds = layout.linear_predictor(block.name, block.means[None], params)[0]
        values.append(np.exp(min(log_odds, 300.0)) if block.design else block.fixed)
    chance = record_chances(graph, layout, np.array(values)[:, None])[0]
    fitted = {pair for pair, block in zip(graph.chance_blocks.values(), blocks, strict=True) if block.design}
    for one, other in graph.errors:
        wrong = chance[one, other], chance[other, one]
        if (one, other) in fitted and wrong[0] * wrong[1] > chance[one, one] * chance[other, other] + 1e-9:
            a = graph.states[one]
            b = graph.states[other]
            return [
                f"The fit has the state {a!r} recorded as {b!r} {wrong[0]:.0%} of the time, and {b!r} as {a!r} "
                f"{wrong[1]:.0%}: the records mislead more than they inform, so the two states have probably exchanged "
                "labels, and their rates with them. Check initial, which by default starts everybody in the source of "
                "the first transition; or give known, or hold an error with ms.Fixed."
            ]
    return []


def _too_many_wrong_at_entry(process: StateProcess[StateGraph], cohort: LocalCohort, chances: Floats) -> list[str]:
    """If all start in one state, any other first record is an error, and should be as rare as errors are later."""
    graph = process.setup
    histories = cohort.histories
    if graph.initial != "shares" or graph.other_starts:
        return []
    record = histories.record[histories.first]
    start = graph.usual_start
    weight = histories.weight * (record < graph.size)
    chance = 1 - chances[:, start, start]
    seen = weight @ (record != start)
    expected = weight @ chance
    if seen <= expected:
        return []
    unit = (weight**2 / cohort.freq_weights).sum() / weight.sum()  # the weight of one subject, in effect
    if stats.binom.sf(np.floor(seen / unit) - 1, round(weight.sum() / unit), expected / weight.sum()) > _UNLIKELY:
        return []
    state = graph.states[start]
    return [
        f"The model starts everybody in the state {state!r}, but {seen / weight.sum():.1%} of first records say "
        f"otherwise, where the fitted errors explain {expected / weight.sum():.1%}. Some probably start elsewhere, "
        f"which biases the errors and the rates. Estimate their shares with initial={{{state!r}: None, other: '1'}}."
    ]


def _better_origin(process: StateProcess[StateGraph], cohort: LocalCohort, params: Floats) -> list[str]:
    """What to say if another state at the origin fits far better. On a cycle, the transitions' order chose it."""
    graph = process.setup
    reaches = np.isfinite(process.setup.jumps_between)
    rivals = np.flatnonzero(reaches[:, graph.usual_start]).tolist()
    if len(rivals) < 2:
        return []
    heights = {}
    for state in rivals:
        likelihood = MultiStateLikelihood(process.layout, cohort.sample(), replace(graph, usual_start=state))
        likelihood.tune(params)
        heights[state] = likelihood.total(params, gradient=False)[0]
    best = max(heights, key=heights.__getitem__)
    unit = (cohort.histories.weight**2 / cohort.freq_weights).sum() / cohort.histories.weight.sum()
    if (heights[best] - heights[graph.usual_start]) / unit < -np.log(_UNLIKELY):
        return []
    return [
        f"initial starts everybody in the state {graph.states[graph.usual_start]!r}, the source of the first "
        f"transition, but the data fit far better if they start in {graph.states[best]!r}. List a transition out of "
        "that state first."
    ]
