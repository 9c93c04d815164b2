"""What entry, screens and diagnoses say of the hidden stage."""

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
from msscreen.screening.stages.graph import EVENT_COUNT, MULTIPLIERS, StageGraph
from msscreen.screening.stages.shares import Shares, stated_shares, steady_shares, steady_shares_with_returns
from msscreen.screening.visits import is_test, screens_of

INTERPOLATED = "interpolated"  # in place of ``initial``: each subject's odds at entry come with the predictors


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
        shares = [""] * (len(graph.unscreened) - 1) if setup.initial == INTERPOLATED else setup.named("prevalence")
        groups = [moves, list(MULTIPLIERS), ["false_positive", *sensitivities], shares]
        groups.append([*sensitivities, DEPENDENCE] if self._paired else [])
        self.rates = rates = Rates(layout, [name for group in groups for name in group], sample, as_odds=False)
        slots = np.split(np.arange(len(rates.blocks)), np.cumsum([len(group) for group in groups[:-1]]))
        self._tests = slots[2]
        self._pairs = slots[4]
        self._graph = graph
        self._initial = setup.initial
        self._count = len(sensitivities)
        self._source, self._target = np.array(graph.hidden.transitions).T
        self._first = graph.unscreened if setup.initial == INTERPOLATED else np.arange(self._count + 1)

        self.partner: Ints = np.arange(len(sample.time))  # for a visit's second test, the row of its first
        if self._paired:
            screens = screens_of(sample)
            self.partner[screens.last[screens.size == 2]] = screens.first[screens.size == 2]
            rates.pattern[self._pairs[:-1]] = rates.pattern[self._pairs[:-1]][:, self.partner]
        self._second = self.partner != np.arange(len(sample.time))
        self._after_positive = self._second & (sample.record[self.partner] != events.NEGATIVE)
        own = rates.sets(np.r_[self._tests, self._pairs])
        self._test_set = distinct_rows([own, self._second, self._after_positive], len(own))[0]

        self.entry = slots[3] if setup.initial in ("prevalence", INTERPOLATED) else slots[0][:0]
        if setup.initial == "steady_state":  # one death rate for all cancels, and may have a baseline
            matters = np.array([name != "death" or "preclinical_death" in layout.blocks for name in moves])
            self.entry = slots[0][matters & (self._source <= self._count)]
        self._entry_set = rates.sets(self.entry)
        free = [slot for slot in np.r_[self._tests, self._pairs, self.entry] if rates.blocks[slot].design]
        if setup.initial == INTERPOLATED:
            self._entry_set = np.repeat(np.arange(len(sample.weight)), sample.lengths)
            rates.pattern[self.entry] = rates.size + self._entry_set + len(sample.weight) * np.c_[: len(self.entry)]
            free += list(self.entry)
        self.slots: Ints = np.array(free, dtype=np.int64)
        self._free_entry = np.isin(self.entry, self.slots)
        self.start = len(graph.hidden.allows)
        self._allows = np.vstack([graph.hidden.allows, np.zeros(graph.hidden.size)]).T
        self._event = np.r_[np.arange(self.start - 1) % EVENT_COUNT, events.NO_TEST, events.NO_TEST]
        self._is_test = is_test(self._event)

    def keys(self, rows: Ints, codes: Ints, owner: Ints) -> Ints:
        tested = self._is_test[codes]
        opening = (codes == self.start) & bool(len(self.entry))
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
        pattern = np.array([predictors.pattern[slot, rows] for slot in self.entry], dtype=np.int64)
        if self._initial == "steady_state":
            source = self._source[self.entry]
            target = self._target[self.entry]
            onwards = np.flatnonzero((target == source + 1) & (target <= self._count))
            with np.errstate(all="ignore"):
                if (target == 0).any():
                    return steady_shares_with_returns(predictors.value[pattern], source, target, self._count + 1)
                return steady_shares(predictors.value[pattern], source, onwards)
        if self._initial in ("prevalence", INTERPOLATED):
            return stated_shares(predictors.value[pattern], predictors.complement[pattern], self._free_entry)
        return Shares(np.eye(self._count + 1, 1), lambda weights: weights[:0])

    def likelihoods(self, predictors: Predictors, rows: Ints, codes: Ints) -> tuple[Floats, None]:
        result = self._allows.take(codes, axis=1)
        event = self._event[codes]
        opening = np.flatnonzero(codes == self.start)
        tested = np.flatnonzero(self._is_test[codes])
        found, missed, _ = self.chances(predictors, rows[tested], self._after_positive[rows[tested]])
        result[:, tested] *= np.where(event[tested] == events.NEGATIVE, missed, found)[self._graph.test]
        for state, chances in zip(self._first, self._first_state(predictors, rows[opening]).chances, strict=True):
            result[state, opening] = chances
        return result, None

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
            by_entry = self._first_state(predictors, rows[opening]).slopes(weights[self._first].take(opening, axis=1))
        for slot, slopes in zip(self.entry, by_entry, strict=True):
            result[slot, opening] = slopes
        return result[self.slots]
