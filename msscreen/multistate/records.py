"""The likelihood of a recorded state, which may be wrong."""

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.kernels.arrays import Predictors
from msscreen.multistate.graph import StateGraph
from msscreen.panel.rates import Rates


class Records:
    """The ``Emissions`` of a graph whose states are recorded.

    A code below the number of states may be wrong; the others name sets of true states. One more, ``start``, gives
    the distribution of the first state, which is drawn as if it were the record of one more state.
    Errors are a multinomial logit, within the share that fixed probabilities leave::

        Pr(record k | true state) = (1 - sum of fixed) odds[k] / (1 + sum of odds),    odds[correct] = 1
    """

    scaled = False

    def __init__(self, rates: Rates, graph: StateGraph) -> None:
        errors = list(graph.chance_blocks.values())
        usual_start = graph.usual_start
        allows = graph.allows
        size = graph.size
        count = len(errors)
        hidden = graph.hidden
        self.slots: Ints = np.array([rates.slot[name] for name in graph.chance_blocks], dtype=np.int64)
        self.start = len(allows)
        self._pattern_set = rates.sets(self.slots)
        self._truth = np.array([truth for truth, _ in errors], dtype=np.int64)
        self._free = np.array([rates.blocks[slot].design is not None for slot in self.slots], dtype=bool)
        fixed = np.where(self._free, 0.0, [rates.blocks[slot].fixed for slot in self.slots])
        self._left = np.maximum(1 - np.bincount(self._truth, fixed, size + 1), 0.0)[:, None]

        # Each likelihood is an entry in a list: the errors, each true state's correct record, then 0 and 1.
        self._entry = count + size + 1 + np.vstack([allows, np.zeros(size, dtype=bool)])
        self._entry[np.arange(size), np.arange(size)] = count + np.arange(size)
        self._entry[self.start, usual_start] = count + size
        for error, (truth, recorded) in enumerate(errors):
            self._entry[(recorded, truth) if truth < size else (self.start, recorded)] = error
        if graph.initial == "conditional":  # the first record then says which
            self._entry[self.start] = count + size + 2
        # Phases share their state's likelihood, but only the first can be started in.
        possible = np.vstack([hidden.allows, np.isin(np.arange(hidden.size), hidden.entrances)])
        self._entry = np.where(possible, self._entry[:, hidden.shown], count + size + 1)
        self._certain = np.ascontiguousarray((self._entry != count + size + 1).T, np.float64)  # if nothing can be wrong
        moving = np.r_[self._free, np.isin(np.arange(size + 1), self._truth[self._free]), False, False]
        self._has_slope: Bools = np.asarray(moving[self._entry].any(axis=1))

    def keys(self, rows: Ints, codes: Ints, owner: Ints) -> Ints:
        if not self._has_slope.any():
            return codes.astype(np.int64)
        sets = self._pattern_set[rows] + owner * len(self._pattern_set)
        return np.where(self._has_slope[codes], sets * (self.start + 1), 0) + codes

    def _odds(self, predictors: Predictors, rows: Ints) -> tuple[Floats, Floats]:
        """Each error's odds or fixed probability (errors, rows), and each true state's total odds."""
        values = predictors.value[predictors.pattern[self.slots[:, None], rows]]
        totals = np.ones((len(self._left), len(rows)))
        for error in np.flatnonzero(self._free):
            totals[self._truth[error]] += values[error]
        return values, totals

    def likelihoods(self, predictors: Predictors, rows: Ints, codes: Ints) -> tuple[Floats, None]:
        if not len(self.slots):
            return self._certain.take(codes, axis=1), None
        values, totals = self._odds(predictors, rows)
        correct = self._left / totals
        values[self._free] *= correct[self._truth[self._free]]
        entries = np.concatenate([values, correct, np.zeros((1, len(rows))), np.ones((1, len(rows)))])
        return np.ascontiguousarray(entries[self._entry[codes].T, np.arange(len(rows))]), None

    def slopes(self, predictors: Predictors, rows: Ints, codes: Ints, weights: Floats) -> Floats:
        values, totals = self._odds(predictors, rows)
        by_entry = np.zeros((len(values) + len(totals) + 2, len(rows)))
        for entry, weight in zip(self._entry[codes].T, weights, strict=True):
            by_entry[entry, np.arange(len(rows))] += weight
        by_error = by_entry[: len(values)]
        by_truth = by_entry[len(values) : -2]
        for error in np.flatnonzero(self._free):
            by_truth[self._truth[error]] += by_error[error]
        return np.ascontiguousarray(by_error - values * (by_truth / totals)[self._truth])
