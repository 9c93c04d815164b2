"""Assumptions about the first state and the meaning of the labels, held against the data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from msscreen._common import Floats
from msscreen.exceptions import Finding
from msscreen.fitting.estimate import Estimate
from msscreen.multistate.graph import StateGraph
from msscreen.multistate.likelihood import MultiStateLikelihood, record_chances
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.entry import DOUBTFUL, MATERIAL, REFUTED, Doubt, judged
from msscreen.panel.event_times import Clock
from msscreen.panel.process import StateProcess
from msscreen.panel.random.levels import has_frailty


def review(process: StateProcess[StateGraph], cohort: LocalCohort, estimate: Estimate) -> list[Finding]:
    graph = process.setup
    params = estimate.params
    doubts = [Doubt(message, _clearly_swapped(process, estimate)) for message in swapped_labels(process, params)]
    if graph.errors and graph.initial == "shares" and not doubts:
        doubts += _unlikely_first_records(process, cohort, params)
    doubts += map(Doubt, _against_direction(process, params))
    if graph.origin is not None:
        doubts += map(Doubt, _better_origin(process, cohort, params))
    return judged(doubts, _as_argument(graph) if graph.default_entry else None)


def _against_direction(process: StateProcess[StateGraph], params: Floats) -> Iterator[str]:
    """What to say of each marker that, in every later state, moves against its stated direction."""
    graph = process.setup
    for marker in (each for each in graph.markers if each.direction):
        blocks = [marker.blocks[state][-1] for state in graph.by_severity if state in marker.blocks]
        first, *later = (process.layout.level_at_means(name, params) for name in blocks)
        fitted = all(process.layout.blocks[name].design for name in blocks)
        if fitted and later and all((each < first) == (marker.direction == "up") for each in later):
            yield (
                f"The marker {marker.column!r} has direction={marker.direction!r}, but the fit has disease move it the "
                "other way. Check the direction, and that the transitions run from health to disease."
            )


def _as_argument(graph: StateGraph) -> str:
    """The ``initial`` that says what the default came to."""
    others = {graph.states[state]: "1" for state in graph.other_starts}
    shares = {graph.states[graph.usual_start]: None if others else 1}
    return f"initial={shares | others!r}"


def swapped_labels(process: StateProcess[StateGraph], params: Floats) -> list[str]:
    """What to say if two states' records each point to the other. A test that merely misses most cases does not."""
    graph = process.setup
    layout = process.layout
    if not graph.errors:
        return []
    blocks = [layout.blocks[name] for name in graph.chance_blocks]
    values = []
    for block in blocks:
        log_odds = layout.level_at_means(block.name, params)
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
                "labels, and their rates with them. Check that the codes and the transitions mean the same states; "
                "or give initial or known, or hold an error with ms.Fixed."
            ]
    return []


def _clearly_swapped(process: StateProcess[StateGraph], estimate: Estimate) -> bool:
    """Whether the labels stay exchanged even if the errors are as rare as the data allow."""
    if estimate.posterior:
        return all(swapped_labels(process, params) for params in estimate.posterior.draws[:1000])
    if estimate.cov_root is None:
        return False
    errors = [name for name, (truth, _) in process.setup.chance_blocks.items() if truth < process.setup.size]
    row = np.sum([process.layout.at_means(name) for name in errors if process.layout.blocks[name].design], axis=0)
    root = estimate.basis @ estimate.cov_root
    along = row @ root
    step = root @ along / (np.linalg.norm(along) + 1e-300)  # one standard error towards more errors
    nearest = estimate.params - stats.norm.isf(REFUTED / 2) * step
    return not estimate.undetermined(row[None]).any() and bool(swapped_labels(process, nearest))


def _unlikely_first_records(process: StateProcess[StateGraph], cohort: LocalCohort, params: Floats) -> list[Doubt]:
    """The first records that are not the usual first state should be as many as its rivals and the errors explain."""
    graph = process.setup
    histories = cohort.histories
    record = histories.record[histories.first]
    fallible = record < graph.size
    if (
        has_frailty(process) or not fallible.any() or (graph.other_starts and not fallible.all())
    ):  # the others may be chosen by their state
        return []
    likelihood = cohort.fresh_likelihood()
    assert isinstance(likelihood, MultiStateLikelihood)
    likelihood.tune(params)
    chances = likelihood.chances(Clock(likelihood, params), histories.first)
    start = graph.usual_start
    weight = histories.weight * fallible
    seen = np.average(record != start, weights=weight)
    expected = 1 - np.average((chances[:, -1] * chances[:, :-1, start]).sum(axis=1), weights=weight)
    count = round(weight.sum() ** 2 / (weight**2 / cohort.freq_weights).sum())  # subjects, in effect
    number = stats.binom(count, np.clip(expected, 0.0, 1.0))
    pvalue = min(number.sf(np.floor(seen * count + 1e-6) - 1), number.cdf(np.ceil(seen * count - 1e-6)))
    if pvalue > DOUBTFUL or abs(seen - expected) < MATERIAL * max(seen, expected):
        return []
    state = graph.states[start]
    message = (
        f"{seen:.1%} of first records are not {state!r}, where the first states and the fitted errors explain "
        f"{expected:.1%}. That biases the errors and the rates. "
    )
    if seen < expected and (graph.default_entry or not graph.other_starts):
        message += (
            "If the first records were verified, mark them with known. If people were enrolled for what theirs said, "
            f"give that row a censor code, and estimate who was in another state with initial={{{state!r}: None, "
            "other: '1'}."
        )
    else:
        message += (
            f"Estimate the shares of the first states: leave initial out, or give {{{state!r}: None, other: '1'}}."
        )
    return [Doubt(message, pvalue < REFUTED and seen < expected / 2)]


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
    if (heights[best] - heights[graph.usual_start]) / unit < -np.log(DOUBTFUL):
        return []
    return [
        f"initial starts everybody in the state {graph.states[graph.usual_start]!r}, the source of the first "
        f"transition, but the data fit far better if they start in {graph.states[best]!r}. List a transition out of "
        "that state first."
    ]
