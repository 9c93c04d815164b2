"""Screening histories with a row for each episode, which is how the screening kernels read rates that follow time."""

import numpy as np

from msscreen._common import Ints
from msscreen.kernels import codes
from msscreen.kernels.arrays import Queries
from msscreen.panel.episodes import EpisodeRates, Episodes, TimeTerms, divide, pairs
from msscreen.panel.likelihood import make_queries
from msscreen.panel.rates import Rates
from msscreen.panel.sample import Sample


class SplitRows:
    """Each row of a sample, after the episodes that lead up to it. An episode is a row with no test."""

    def __init__(
        self, sample: Sample, rates: Rates, terms: TimeTerms, origin: float, queries: Queries, level: int
    ) -> None:
        """An episode ends wherever one of the ``queries`` does."""
        time = sample.time
        rows = np.arange(len(time))
        self._entering = entering = np.zeros(len(time), dtype=bool)
        entering[sample.start[:-1]] = True
        before = np.where(entering, origin if terms.before_entry else time, np.roll(time, 1))
        ends = pairs(queries.last, queries.time)
        lasting = rows[time > before]
        gap, begin, end = divide(before[lasting], time[lasting], lasting, np.unique(ends))

        # An event at an exact time reads the rates of the row before it, so that is an episode of no length.
        events = np.unique(ends[(queries.record == codes.CLINICAL) | (queries.record == codes.DEATH)])
        leads_to = np.append(lasting[gap], events.real.astype(np.int64))
        begin = np.append(begin, events.imag)
        end = np.append(end, events.imag)
        episodes = terms.episodes(leads_to - ~entering[leads_to], begin, end, entering[leads_to], level)
        leads_to = leads_to[episodes.gap]
        order = np.lexsort((episodes.begin, episodes.end, leads_to))
        self._ends = pairs(leads_to, episodes.end)[order]

        together = np.argsort(np.append(leads_to[order], rows), kind="stable")
        episodes = episodes.take(order).joined(Episodes.as_they_are(rows, time)).take(together)
        self.time = episodes.begin
        self.record = np.append(np.full(len(order), codes.NO_TEST), sample.record)[together].astype(np.int16)
        self.rates = EpisodeRates(rates, terms, episodes)
        self.longest = int(np.diff(self._place(sample.start[1:] - 1), prepend=-1).max())

    def _place(self, row: Ints) -> Ints:
        """Where these rows of the sample now stand."""
        return np.asarray(row + np.searchsorted(self._ends.real, row, side="right"))

    def restated(self, queries: Queries) -> Queries:
        """The same queries, of these rows."""
        from_origin = queries.first + np.searchsorted(self._ends.real, queries.first, side="left")
        first = np.where(self._entering[queries.first], from_origin, self._place(queries.first))
        last = queries.last + np.searchsorted(self._ends, pairs(queries.last, queries.time), side="right")
        given = np.where(queries.given < 0, -1, np.minimum(self._place(queries.given), last))
        return make_queries(first, last, queries.record, queries.time, given)
