"""Time spent in states, first passages and next states: all of them integrals or limits of transition probabilities."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from functools import cache, partial

import numpy as np
import pandas as pd

from msscreen._common import Floats, Numbers, is_number, listing
from msscreen.base.covariate_values import At, People, times_of
from msscreen.formula.ageing import course_key
from msscreen.formula.blocks import Block
from msscreen.inference.quantity import LOG, LOGIT, Method, Quantity
from msscreen.kernels.quadrature import gauss
from msscreen.panel.process import Transitions
from msscreen.panel.results.fit import AnyFit
from msscreen.panel.scheme import place_of

_NEGLIGIBLE = 1e-7
_FORGOTTEN = 20.0  # a discount of exp(-20) leaves nothing that counts
Function = Callable[[Floats], Floats]


def leaving(fit: AnyFit, states: Iterable[int]) -> list[str]:
    """The blocks to hold at 0, so that nobody leaves these states."""
    return [name for source, _, name in fit.process.moves if source in states]


def _horizon(fit: AnyFit, people: People, off: Collection[str]) -> Callable[[Floats], float]:
    """A function from parameters to a duration after which the probabilities no longer change."""
    acting = fit.process.acting(off)
    shaped = any(block.extra and f"{block.name}.{block.extra}" not in off for block in acting)
    ageing = shaped or any(block.curve or block.ageing for block in acting)
    facts = fit.process.facts
    age = people.ages([]).min()
    shortest = max(2 * facts.typical_gap, (facts.span.last - age) / 2 if ageing else 0.0)
    tolerance, most = (1e-6, 16) if ageing else (1e-9, 36)  # what numerical integrals can tell

    @cache
    def after(doublings: int) -> Function:
        return fit.transition_function(people, np.array([shortest * 2.0**doublings]), off)

    def settled(params: Floats, doublings: int, tolerance: float) -> int:
        before = after(doublings - 1)(params)
        while doublings < most:
            now = after(doublings)(params)
            if not np.abs(now - before).max() >= tolerance:
                break
            doublings += 1
            before = now
        return doublings

    # Other parameters may need longer. Those near the estimate must not, or differences would be rough.
    least = settled(fit.params, 1, tolerance)
    return lambda params: float(shortest * 2.0 ** settled(params, least, 10 * tolerance))


def _formula_breaks(blocks: Iterable[Block], people: People, length: float) -> Iterator[float]:
    """How far ahead of anybody a formula that changes with time has a step or a corner."""
    ages = people.ages([])
    for block in blocks:
        if block.design and block.ageing and length > 0:
            courses = people.designs([block.name])[course_key(block.name)]
            person, times = block.ageing.breaks(block.design, courses, ages, ages + length)
            yield from np.unique(times - ages[person])


def occupancy_function(
    fit: AnyFit,
    people: People,
    t: float,
    off: Collection[str] = (),
    discount: float = 0.0,
    kind: Transitions | None = None,
    after: float = 0.0,
) -> Function:
    """A function for the expected time (people, from, state) in each state during ``t``, perhaps infinite.

    With ``kind``, it integrates that in place of the transition probabilities. ``t`` begins a time ``after`` the start.
    """
    fit.require_advancing(block.name for block in fit.process.acting(off))
    fit.ages(people, [block.name for block in fit.process.acting(off)])
    t = min(t, _FORGOTTEN / discount) if discount else t
    if np.isinf(t):
        off, stretch = fit.process.in_the_long_run(off)
        horizon = _horizon(fit, people, off)
    baselines = [block.baseline for block in fit.process.acting(off) if block.baseline]
    ages = np.unique(people.ages([]))
    breaks = [each - age for baseline in baselines for each in baseline.breaks for age in ages]
    breaks += [cut for block in fit.process.acting(off) if block.steps for cut in block.steps.cuts]

    turns = partial(_formula_breaks, fit.process.acting(off), people)

    @cache
    def rule(length: float) -> tuple[Function, Floats]:
        halvings = int(np.log2(max(length / fit.process.facts.typical_gap, 1.0))) + 8
        corners = np.array([*breaks, *turns(after + length)]) - after
        edges = np.unique(np.clip([0.0, *(length * 0.5 ** np.arange(halvings)), *corners], 0.0, length))
        nodes, weights = gauss(8)
        times = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        widths = np.outer(np.diff(edges), weights).ravel() * np.exp(-discount * times)
        return fit.transition_function(people, after + np.append(times, length), off, kind), widths

    def occupancy(params: Floats) -> Floats:
        function, widths = rule(horizon(params) if np.isinf(t) else t)
        probabilities = function(params)
        total = np.einsum("ptij,t->pij", probabilities[:, :-1], widths)
        if not np.isinf(t):
            return np.asarray(total)
        never_left = probabilities[:, -1] * (1.0 if kind is None else widths.sum())
        return np.where(never_left > _NEGLIGIBLE, np.inf, total * np.where(total > 0, stretch(params), 0.0))

    return occupancy


def time_within(fit: AnyFit, people: People, states: Sequence[int], off: Collection[str]) -> Quantity:
    """The mean time from entering the first of these states until leaving them all, by integration."""
    others = [other for other in range(len(fit.process.states)) if other not in states]
    # Made when first asked for, so that a summary can print a refusal in place of the number.
    occupancy = cache(partial(occupancy_function, fit, people, np.inf, [*off, *leaving(fit, others)]))
    return Quantity(lambda params: occupancy()(params)[:, states[0], list(states)].sum(axis=1), LOG)


def transient(fit: AnyFit) -> list[int]:
    """The states that can be left."""
    return sorted({source for source, _, _ in fit.process.moves})


def total_table(
    fit: AnyFit,
    t: float,
    discount: float,
    start: float | None,
    at: At,
    alpha: float,
    method: Method,
    kind: Transitions | None = None,
) -> pd.DataFrame:
    """The table of the expected time in each state during ``t``; or with ``kind``, of the integral of that."""
    if not is_number(t) or not t >= 0:
        raise ValueError(f"t must be a duration, 0 or more; got {t!r}.")
    if not is_number(discount) or not 0 <= discount < 1:
        raise ValueError(
            f"discount must be a rate per unit of time, from 0 to under 1 (0.03, not 3); got {discount!r}."
        )
    people = fit.setting_out(at, start)
    sources = transient(fit)
    occupancy = occupancy_function(fit, people, t, (), discount, kind)
    levels = fit.states("from")[sources], fit.states("state")
    return fit.by_person(Quantity(lambda params: occupancy(params)[:, sources], LOG), people, alpha, method, *levels)


def first_passage_probability(
    fit: AnyFit, t: Numbers, start: float | None, at: At, alpha: float, method: Method
) -> pd.DataFrame:
    """The chance of having reached each state by each time: that of being in it, were it never left."""
    people = fit.setting_out(at, start)
    times = times_of("t", t, 0.0)
    sources = transient(fit)
    fit.ages(people, fit.process.rates)
    functions = [
        fit.transition_function(people, times, leaving(fit, [target])) for target in range(len(fit.process.states))
    ]

    def passage(params: Floats) -> Floats:
        return np.stack([function(params)[:, :, sources, target] for target, function in enumerate(functions)], -1)

    levels = pd.Index(times, name="t"), fit.states("from")[sources], fit.states("to")
    return fit.by_person(Quantity(passage, LOGIT), people, alpha, method, *levels)


def first_passage_time(
    fit: AnyFit, to: Hashable | Collection[Hashable], start: float | None, at: At, alpha: float, method: Method
) -> pd.DataFrame:
    """The mean time until reaching any of some states: all that is spent in the others, were those never left."""
    named = to if isinstance(to, list | tuple | set) else [to]
    targets = [place_of("to", state, fit.process.states) for state in named]
    if not targets:
        raise ValueError(f"to names no state. Choose from: {listing(fit.process.states, 20)}.")
    others = [state for state in range(len(fit.process.states)) if state not in targets]
    people = fit.setting_out(at, start)
    sources = [state for state in transient(fit) if state in others]
    occupancy = occupancy_function(fit, people, np.inf, leaving(fit, targets))

    def mean(params: Floats) -> Floats:
        total: Floats = occupancy(params)[:, sources][:, :, others].sum(axis=2)
        return total

    return fit.by_person(Quantity(mean, LOG), people, alpha, method, fit.states("from")[sources])


def next_state(fit: AnyFit, start: float | None, at: At, alpha: float, method: Method) -> pd.DataFrame:
    """The chance of each next state: that of ending in it, were no other state ever left."""
    people = fit.setting_out(at, start)
    sources = transient(fit)
    size = len(fit.process.states)

    def in_the_end(source: int) -> Function:
        off, _ = fit.process.in_the_long_run(leaving(fit, [other for other in range(size) if other != source]))
        horizon = _horizon(fit, people, off)
        after = cache(lambda length: fit.transition_function(people, np.array([length]), off))
        return lambda params: after(horizon(params))(params)

    functions = [in_the_end(source) for source in sources]

    def following(params: Floats) -> Floats:
        ends = [function(params)[:, 0, source] for source, function in zip(sources, functions, strict=True)]
        return np.stack(ends, axis=1) * (1 - np.eye(size)[sources])

    return fit.by_person(
        Quantity(following, LOGIT), people, alpha, method, fit.states("from")[sources], fit.states("to")
    )
