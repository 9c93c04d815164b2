"""A pass for observations that have densities, of which one may be too small for a float beside another.

A pass holds every density above a floor. That changes nothing unless all other routes through the states are about as
unlikely. The few histories where they are get worked out again, in logs.
"""

import numpy as np
from scipy import special

from msscreen._common import Floats, Ints
from msscreen.kernels.arrays import Queries
from msscreen.panel.graph.passes import FLOOR, GraphData, Pass, Swept, Values
from msscreen.panel.graph.trellis import Trellis
from msscreen.panel.likelihood import select

_MARGIN = 40.0  # in logs: what is this far below a sum is lost to rounding


def lay_pass(data: GraphData, queries: Queries, owner: Ints) -> Pass:
    return (FarValuePass if data.emissions.scaled else Pass)(data, queries, owner)


class FarValuePass(Pass):
    def __init__(self, data: GraphData, queries: Queries, owner: Ints) -> None:
        super().__init__(data, queries, owner)
        self._queries = queries
        self._owner = owner

    def _in_doubt(self, swept: Swept) -> Ints:
        """The queries that are so unlikely that a route which was floored, or underflowed, might count."""
        assert swept.relative is not None
        unlikely = ~(swept.scaled_mass > FLOOR + _MARGIN)
        if unlikely.any():  # as any very long history is
            uneven = (np.isfinite(swept.relative) & (swept.relative < -_MARGIN)).any(axis=0)
            unlikely &= self._sightings @ uneven.astype(np.float64) > 0
        return np.flatnonzero(unlikely)

    def _trellis(self, values: Values, which: Ints) -> Trellis:
        def log_endings(queries: Queries) -> Floats:
            if not len(queries.first):
                return np.empty((0, self.data.hidden.size))
            return Pass(self.data, queries, np.zeros_like(queries.first)).log_endings(values)

        return Trellis(select(self._queries, which), self.data.record, log_endings)

    def endings(self, values: Values) -> tuple[Floats, Floats]:
        swept = self._sweep(values, None)
        log_mass = swept.log_mass
        final = self._final(swept)
        if len(far := self._in_doubt(swept)):
            trellis = self._trellis(values, far)
            log_mass[far] = trellis.log_mass
            with np.errstate(invalid="ignore"):
                final[far] = np.nan_to_num(special.softmax(trellis.forward[trellis.last], axis=1))
        return log_mass, final

    def run(self, values: Values, factor: Floats) -> tuple[Floats, Floats]:
        swept = self._sweep(values, factor)
        far = self._in_doubt(swept)
        if not len(far):
            return swept.log_mass, self._scores(values, swept)
        trellis = self._trellis(values, far)
        log_mass = swept.log_mass
        log_mass[far] = trellis.log_mass
        if not factor[far].any():
            return log_mass, self._scores(values, swept)
        others = factor.copy()
        others[far] = 0.0
        score = super().run(values, others)[1]
        # By Fisher's identity, a history's score is the mean of its steps', weighted by their chances.
        steps, target, query, chance = trellis.likely_steps()
        if len(query):
            stepwise = Pass(self.data, steps, self._owner[far][query], target)
            score[: stepwise.owners] += stepwise.run(values, factor[far][query] * chance)[1]
        return log_mass, score
