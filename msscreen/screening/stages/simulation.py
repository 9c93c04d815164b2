"""Simulated cancers in stages."""

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.kernels import codes
from msscreen.panel.event_times import Clock, draw
from msscreen.panel.graph.simulation import jumps
from msscreen.panel.likelihood import make_queries
from msscreen.screening.stages.likelihood import StagedLikelihood


class StagedLives:
    """The ``HiddenLives`` of a likelihood's subjects."""

    def __init__(self, likelihood: StagedLikelihood, params: Floats, rng: np.random.Generator) -> None:
        first = likelihood.sample.start[:-1]
        self._state = draw(rng, likelihood.ending_function(make_queries(first, first, codes.NO_TEST, 0.0))(params))
        self._likelihood = likelihood
        self._clock = Clock(likelihood, params)
        self._rng = rng
        self.partner = likelihood.screening.partner

    @property
    def stage(self) -> Ints:
        return self._likelihood.graph.stage[self._state]

    def advance(self, who: Ints, row: Ints) -> tuple[Floats, Bools]:
        hidden = self._likelihood.hidden
        last_jump = np.full(len(who), np.inf)
        for moved, _, when in jumps(hidden, self._clock, self._likelihood.time, self._state, who, row, self._rng):
            last_jump[np.searchsorted(who, moved)] = when
        state = self._state[who]
        return np.where(hidden.transient[state], np.inf, last_jump), hidden.allows[codes.DEATH, state]

    def chance(self, who: Ints, row: Ints, after_positive: Bools) -> Floats:
        found = self._likelihood.screening.chances(self._clock.predictors, row, after_positive)[0]
        return np.asarray(found[self._likelihood.graph.test[self._state[who]], np.arange(len(who))])
