"""What entry, screens and diagnoses say of the hidden stage."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from msscreen._common import Bools, Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.formula.blocks import Layout
from msscreen.kernels import codes as events
from msscreen.kernels.arrays import Predictors
from msscreen.panel.rates import Rates
from msscreen.panel.sample import Sample
from msscreen.screening.dependence import given_first
from msscreen.screening.setup import DEPENDENCE, ScreeningSetup
from msscreen.screening.stages.graph import EVENT_COUNT, StageGraph
from msscreen.screening.visits import is_test, screens_of


class Shares(NamedTuple):
    """The share of people in each state at the first row. Arrays are (states or slots, cases)."""

    chances: Floats
    slopes: Callable[[Floats], Floats]  # of the sum of their logs with these weights, in each slot's predictor


def stated_shares(value: Floats, complement: Floats, free: Bools) -> Shares:
    """The shares by each stage's ``prevalence``: a fixed one is its share, a free one odds against being healthy."""
    with np.errstate(divide="ignore"):
        odds = np.where(free[:, None], value / np.maximum(complement, 1e-130), 0.0)
    fixed = np.where(free[:, None], 0.0, value)
    total = 1 + odds.sum(axis=0)
    healthy = np.maximum(1 - fixed.sum(axis=0), 0.0) / total

    def slopes(weights: Floats) -> Floats:
        return np.asarray(weights[1:] - odds / total * (weights[0] + weights[1:][free].sum(axis=0)))

    return Shares(np.vstack([healthy, fixed + odds * healthy]), slopes)


def steady_shares(rates: Floats, source: Ints, onwards: Ints) -> Shares:
    """The steady state among the undiagnosed. Each rate leaves its ``source``; those at ``onwards`` lead on.

    In the long run all shares fall as fast as that of the slowest state ``m``, and those before it vanish. With ``q``
    each state's total rate, the later ones follow from ``p[j] (q[j] - q[m]) = p[j - 1] rate[j - 1 -> j]``.
    """
    inflow = rates[onwards]
    count = len(onwards) + 1
    outflow = np.array([rates[source == state].sum(axis=0) for state in range(count)])
    reached = np.vstack([np.ones(rates.shape[1], dtype=bool), np.logical_and.accumulate(inflow > 0, axis=0)])
    slowest = count - 1 - np.where(reached, outflow, np.inf)[::-1].argmin(axis=0)
    state = np.arange(count)[:, None]
    case = np.arange(rates.shape[1])
    later = ((state > slowest) & reached)[1:]
    excess = np.where(later, outflow[1:] - outflow[slowest, case], 1.0)
    mass = np.cumprod(np.vstack([np.ones(len(case)), np.where(later, inflow / excess, 1.0)]), axis=0)
    mass *= (state >= slowest) & reached
    chances = mass / mass.sum(axis=0)

    def slopes(weights: Floats) -> Floats:
        by_step = np.cumsum((weights - weights.sum(axis=0) * chances)[::-1], axis=0)[::-1][1:] * later
        by_outflow = np.vstack([np.zeros(len(case)), -by_step / excess])
        by_outflow[slowest, case] = -by_outflow.sum(axis=0)
        found = rates * by_outflow[source]
        found[onwards] += by_step
        return np.asarray(found)

    return Shares(chances, slopes)


class Screening:
    """The ``Emissions`` of a cancer in stages, with the ``rates`` that they and the transitions read.

    If two tests go together, a visit's second row has the chance of its result given the first's. It reads the
    first's sensitivity through further slots, which hold each row's partner's patterns.
    """

    scaled = False

    def __init__(self, layout: Layout, sample: Sample, setup: ScreeningSetup, graph: StageGraph, moves: list[str]):
        """``moves`` has the block in each transition's slot."""
        sensitivities = setup.named("sensitivity")
        self._paired = DEPENDENCE in layout.blocks
        groups = [moves, ["indolent"], ["false_positive", *sensitivities], setup.named("prevalence")]
        groups.append([*sensitivities, DEPENDENCE] if self._paired else [])
        self.rates = rates = Rates(layout, [name for group in groups for name in group], sample, as_odds=False)
        slots = np.split(np.arange(len(rates.blocks)), np.cumsum([len(group) for group in groups[:-1]]))
        self._tests = slots[2]
        self._pairs = slots[4]
        self._graph = graph
        self._initial = setup.initial
        self._count = len(setup.stages)
        self._source, target = np.array(graph.hidden.transitions).T
        self._onwards = np.flatnonzero((target == self._source + 1) & (target <= self._count))

        self.partner: Ints = np.arange(len(sample.time))  # for a visit's second test, the row of its first
        if self._paired:
            screens = screens_of(sample)
            self.partner[screens.last[screens.size == 2]] = screens.first[screens.size == 2]
            rates.pattern[self._pairs[:-1]] = rates.pattern[self._pairs[:-1]][:, self.partner]
        self._second = self.partner != np.arange(len(sample.time))
        self._after_positive = self._second & (sample.record[self.partner] == events.SCREEN_DETECTED)
        own = rates.sets(np.r_[self._tests, self._pairs])
        self._test_set = distinct_rows([own, self._second, self._after_positive], len(own))[0]

        self._entry = slots[3] if setup.initial == "prevalence" else slots[0][:0]
        if setup.initial == "steady_state":  # one death rate for all cancels, and may have a baseline
            self._entry = slots[0][[name != "death" or "preclinical_death" in layout.blocks for name in moves]]
        self._entry_set = rates.sets(self._entry)
        free = [slot for slot in np.r_[self._tests, self._pairs, self._entry] if rates.blocks[slot].design]
        self.slots: Ints = np.array(free, dtype=np.int64)
        self.start = len(graph.hidden.allows)
        self._allows = np.vstack([graph.hidden.allows, np.zeros(graph.hidden.size)]).T
        self._event = np.r_[np.arange(self.start - 1) % EVENT_COUNT, events.NO_TEST, events.NO_TEST]
        self._is_test = is_test(self._event)

    def keys(self, rows: Ints, codes: Ints, owner: Ints) -> Ints:
        tested = self._is_test[codes]
        opening = (codes == self.start) & bool(len(self._entry))
        sets = np.where(tested, self._test_set[rows], self._entry_set[rows]) + owner * len(self._second)
        return np.where(tested | opening, sets * (self.start + 1), 0) + codes

    def chances(self, predictors: Predictors, rows: Ints, after_positive: Bools) -> tuple[Floats, Floats, Floats]:
        """The chances of a positive result and of a negative one (healthy and stages, rows).

        Also, on second rows, the slopes (3, stages, rows) of the log odds in the first's, their own and the dependence.
        """
        pattern = predictors.pattern[self._tests[:, None], rows]
        found = predictors.value[pattern]
        missed = predictors.complement[pattern]
        second = self._second[rows]
        if not second.any():
            return found, missed, np.empty((3, self._count, 0))
        pattern = predictors.pattern[self._pairs[:, None], rows[second]]
        link = self.rates.blocks[self._pairs[-1]]
        with np.errstate(divide="ignore", invalid="ignore"):
            own = np.log(found[1:, second] / missed[1:, second])
            others = np.log(predictors.value[pattern] / predictors.complement[pattern])
        ratio = others[-1] if link.design else np.log(link.fixed)
        sign = np.where(after_positive[second], 1.0, -1.0)
        log_odds, slopes = given_first(sign * others[:-1], own, sign * ratio)
        found[1:, second] = special.expit(log_odds)
        missed[1:, second] = special.expit(-log_odds)
        slopes[[0, 2]] *= sign
        return found, missed, slopes

    def _first_state(self, predictors: Predictors, rows: Ints) -> Shares:
        pattern = predictors.pattern[self._entry[:, None], rows]
        if self._initial == "steady_state":
            with np.errstate(all="ignore"):
                return steady_shares(predictors.value[pattern], self._source[self._entry], self._onwards)
        if self._initial == "prevalence":
            free = np.isin(self._entry, self.slots)
            return stated_shares(predictors.value[pattern], predictors.complement[pattern], free)
        return Shares(np.eye(self._count + 1, 1), lambda weights: weights[:0])

    def likelihoods(self, predictors: Predictors, rows: Ints, codes: Ints) -> tuple[Floats, None]:
        result = self._allows[:, codes]
        event = self._event[codes]
        opening = codes == self.start
        tested = np.flatnonzero(self._is_test[codes])
        found, missed, _ = self.chances(predictors, rows[tested], self._after_positive[rows[tested]])
        result[:, tested] *= np.where(event[tested] == events.NEGATIVE, missed, found)[self._graph.test]
        result[: self._count + 1, opening] = self._first_state(predictors, rows[opening]).chances
        return np.ascontiguousarray(result), None

    def slopes(self, predictors: Predictors, rows: Ints, codes: Ints, weights: Floats) -> Floats:
        result = np.zeros((len(self.rates.blocks), len(rows)))
        event = self._event[codes]
        tested = np.flatnonzero(self._is_test[codes])
        opening = np.flatnonzero(codes == self.start)
        found, missed, paired = self.chances(predictors, rows[tested], self._after_positive[rows[tested]])
        by_test = np.array([weights[self._graph.test == each].sum(axis=0)[tested] for each in range(len(found))])
        by_test *= np.where(event[tested] == events.NEGATIVE, -found, missed)
        second = self._second[rows[tested]]
        if second.any():
            by_first, by_own, by_ratio = paired * by_test[1:, second]
            result[self._pairs[:, None], tested[second]] = np.vstack([by_first, by_ratio.sum(axis=0)])
            by_test[1:, second] = by_own
        result[self._tests[:, None], tested] = by_test
        with np.errstate(all="ignore"):
            by_entry = self._first_state(predictors, rows[opening]).slopes(weights[: self._count + 1, opening])
        result[self._entry[:, None], opening] = by_entry
        return np.ascontiguousarray(result[self.slots])
