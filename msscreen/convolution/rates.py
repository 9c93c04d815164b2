"""The rates of screen-detected and interval cancers in one group: Pinsky's (2) and (3)."""

from collections.abc import Callable

import numpy as np

from msscreen._common import Floats
from msscreen.kernels.quadrature import gauss
from msscreen.programme.deconvolution import AGES

_GRADED = 0.5 ** np.arange(1, 15)  # panels shrink towards each row's time, where a sojourn of 0 is singular


class Schedule:
    """A group's rows, and the nodes of their integrals over the age of onset.

    A row runs from the age ``start`` to the age ``stop``, and is a screen if these are equal. The rate over a period
    is the mean of J(t) there, so only the sojourn's survival function is needed, and never an unbounded density.
    """

    def __init__(self, start: Floats, stop: Floats) -> None:
        self.times, places = np.unique([start, stop], return_inverse=True)
        self.begin, self.end = places.reshape(2, -1)
        self.screens = np.flatnonzero(start == stop)[np.argsort(start[start == stop])]  # rows, in order of age
        self.periods = np.flatnonzero(start < stop)
        self.screens_before = np.searchsorted(start[self.screens], start[self.periods], side="right")
        self.lengths = (stop - start)[self.periods]
        graded = (self.times[:, None] - _GRADED).ravel()
        edges = np.unique(np.clip(np.concatenate([[0.0], AGES, self.times, graded]), 0.0, self.times[-1]))
        nodes, weights = gauss(2)
        self.onsets: Floats = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        self.weights: Floats = np.outer(np.diff(edges), weights).ravel()
        self.since: Floats = np.maximum(self.times[:, None] - self.onsets, 0.0)  # (times, nodes)

    def unscreened(self, onset: Floats, scale: Floats, survival: Callable[[Floats], Floats]) -> Floats:
        """(times, nodes): the share of people who have their onset at a node, and are not clinical at a time.

        ``onset`` and the sojourn's ``scale`` are at ``AGES``. ``survival`` is at scale 1.
        """
        lasting = survival(self.since / np.interp(self.onsets, AGES, scale))
        result: Floats = lasting * (self.weights * np.interp(self.onsets, AGES, onset))
        return result

    def rates(self, unscreened: Floats, sensitivity: Floats, half_time: float) -> Floats:
        """Each row's cases per unit of exposure. ``sensitivity`` has a value per row, read on the screens."""
        since = self.since[self.begin[self.screens]]
        found = sensitivity[self.screens, None] * (since / (since + half_time) if half_time else since > 0)
        missed = np.vstack([np.ones(len(self.onsets)), np.cumprod(1 - found, axis=0)])  # by all screens so far
        surfacing = unscreened[self.begin[self.periods]] - unscreened[self.end[self.periods]]
        rates = np.empty(len(self.begin))
        rates[self.screens] = (unscreened[self.begin[self.screens]] * missed[:-1] * found).sum(axis=1)
        rates[self.periods] = (surfacing * missed[self.screens_before]).sum(axis=1) / self.lengths
        return rates
