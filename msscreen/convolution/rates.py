"""The rates of screen-detected and interval cancers in one group: Pinsky's (2) and (3)."""

from typing import NamedTuple

import numpy as np

from msscreen._common import Floats
from msscreen.convolution.sojourn import SojournByAge
from msscreen.kernels.quadrature import gauss
from msscreen.programme.deconvolution import AGES

_GRADED = 0.5 ** np.arange(1, 15)  # panels shrink towards each row's time, where a sojourn of 0 is singular


class DiseaseSlopes(NamedTuple):
    """Derivatives in some parameters."""

    onset: Floats  # (parameters, AGES)
    log_scale: Floats  # (parameters, AGES)
    shape: Floats  # (parameters,)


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

    def _at_nodes(self, curves: Floats) -> Floats:
        """(curves, 1, nodes), from (curves, AGES)."""
        return np.reshape([np.interp(self.onsets, AGES, each) for each in curves], (len(curves), 1, len(self.onsets)))

    def unscreened(self, onset: Floats, sojourn: SojournByAge, slopes: DiseaseSlopes | None) -> tuple[Floats, Floats]:
        """(times, nodes): the share of people who have their onset at a node, and are not clinical at a time.

        ``onset`` is at ``AGES``. Also returns the derivatives (parameters, times, nodes), of which there may be none.
        """
        scale = np.interp(self.onsets, AGES, sojourn.scale)
        begun = self.weights * np.interp(self.onsets, AGES, onset)
        durations = self.since / scale
        lasting = sojourn.unit_sf(durations)
        if slopes is None:
            return lasting * begun, np.empty((0, *lasting.shape))
        longer = sojourn.unit_by_log_scale(durations) * self._at_nodes(slopes.log_scale * sojourn.scale) / scale
        longer += sojourn.unit_by_shape(durations) * slopes.shape[:, None, None]
        return lasting * begun, longer * begun + lasting * self.weights * self._at_nodes(slopes.onset)

    def _growth(self, half_time: float) -> Floats:
        """(screens, nodes): the part of its sensitivity that a screen has for an onset."""
        since = self.since[self.begin[self.screens]]
        return since / (since + half_time) if half_time else np.sign(since)

    def _by_row(self, unscreened: Floats, detected: Floats, missed: Floats) -> Floats:
        """(..., rows), from the chances (..., screens, nodes) of being found at each screen, and missed up to it."""
        surfacing = unscreened[..., self.begin[self.periods], :] - unscreened[..., self.end[self.periods], :]
        at_screens = (unscreened[..., self.begin[self.screens], :] * detected).sum(axis=-1)
        rates = np.empty((*at_screens.shape[:-1], len(self.begin)))
        rates[..., self.screens] = at_screens
        rates[..., self.periods] = (surfacing * missed[..., self.screens_before, :]).sum(axis=-1) / self.lengths
        return rates

    def rates(self, unscreened: Floats, sensitivity: Floats, half_time: float) -> Floats:
        """Each row's cases per unit of exposure. ``sensitivity`` has a value per row, read on the screens."""
        found = sensitivity[self.screens, None] * self._growth(half_time)
        missed = _missed(found)
        return self._by_row(unscreened, missed[:-1] * found, missed)

    def test_slopes(self, unscreened: Floats, sensitivity: Floats, half_time: float, design: Floats) -> Floats:
        """The derivatives (parameters, rows) of ``rates`` in the coefficients of the log odds, then any half-time."""
        top = sensitivity[self.screens, None]
        count = len(self.screens)
        found = top * self._growth(half_time)
        found_slopes = design[self.screens].T[..., None] * found * (1 - top)
        if half_time:
            found_slopes = np.concatenate([found_slopes, [-found / (self.since[self.begin[self.screens]] + half_time)]])
        missed = _missed(found)
        missed_slopes = np.zeros((len(found_slopes), count + 1, len(self.onsets)))
        for screen in range(count):
            carried = missed_slopes[:, screen] * (1 - found[screen])
            missed_slopes[:, screen + 1] = carried - missed[screen] * found_slopes[:, screen]
        return self._by_row(unscreened, -np.diff(missed_slopes, axis=1), missed_slopes)


def _missed(found: Floats) -> Floats:
    """(screens + 1, nodes): the chance of being missed by all screens so far."""
    return np.vstack([np.ones(found.shape[1]), np.cumprod(1 - found, axis=0)])
