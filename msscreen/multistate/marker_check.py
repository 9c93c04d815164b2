"""Observed against expected values of a marker, each given the subject's history before it and its row's record."""

from collections.abc import Hashable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Floats, Ints, Numbers
from msscreen.base.covariate_values import times_of
from msscreen.data.limits import MOST_CUTS
from msscreen.multistate.likelihood import MultiStateLikelihood
from msscreen.multistate.markers import Measurement
from msscreen.multistate.measurements import Measurements, in_state
from msscreen.panel.checks.expected import Subset, added_up, tally
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.event_times import Clock
from msscreen.panel.graph.decoding import trellises

_QUANTILES = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]
_LAST_VALUES = ["none", "low", "high"]


class Bands(NamedTuple):
    cuts: Floats  # the upper end of each band but the last
    labels: list[Any]
    middle: float  # a value above it is high


def bands_of(marker: Measurement, cohort: LocalCohort, cuts: Numbers | None = None) -> Bands:
    value = marker.read(cohort.histories).value
    seen = np.unique(value[~np.isnan(value)])
    if len(seen) < 2:
        raise ValueError(f"The marker {marker.column!r} has fewer than two values in these data. Pass more of them.")
    # Half way between two values, a cut is the same whether or not they were rounded.
    between = (seen[1:] + seen[:-1]) / 2
    places = np.searchsorted(seen, np.nanquantile(value, _QUANTILES, method="lower")).clip(max=len(between) - 1)
    middle = between[places[len(places) // 2]]
    if marker.levels:
        return Bands(np.arange(len(marker.levels) - 1.0), marker.levels, middle)
    low, high = marker.limits
    if cuts is None:
        chosen = np.unique((between if marker.family.has_spread else seen)[places])
    else:
        chosen = np.unique(times_of("cuts", cuts, most=MOST_CUTS))
    if chosen[0] < low or chosen[-1] >= high:
        raise ValueError(f"cuts must lie within the limits of {marker.column!r}, from {low:g} to under {high:g}.")
    inner = [f"{below:.4g} to {above:.4g}" for below, above in pairwise(chosen)]
    return Bands(chosen, [f"up to {chosen[0]:.4g}", *inner, f"over {chosen[-1]:.4g}"], middle)


def _states_before_markers(likelihood: MultiStateLikelihood, params: Floats, clock: Clock, rows: Ints) -> Floats:
    """The chances (rows, states) given all that was seen until then, but for the values of that row's markers."""
    emissions = likelihood.graph_data.emissions
    assert isinstance(emissions, Measurements)
    hidden = likelihood.hidden
    forward = np.vstack([trellis.forward for _, trellis in trellises(likelihood, params)])[rows]
    densities = emissions.log_densities(clock.predictors, rows, likelihood.record[rows])[hidden.shown].T
    logs = np.subtract(forward, densities, out=forward, where=np.isfinite(forward))
    return np.asarray(special.softmax(logs, axis=1) @ hidden.merging)


def tallied(
    cohort: LocalCohort, marker: Measurement, bands: Bands, by: Hashable | None, params: Floats
) -> pd.DataFrame:
    histories = cohort.histories
    readings = marker.read(histories)
    rows = np.flatnonzero(readings.taken)
    value, trials = readings.among(rows)
    count = len(bands.labels)
    below = np.zeros((len(bands.cuts), len(rows)))
    if len(rows):
        likelihood = cohort.fresh_likelihood()
        assert isinstance(likelihood, MultiStateLikelihood)
        likelihood.calibrate(params)
        clock = Clock(likelihood, params)
        states = _states_before_markers(likelihood, params, clock, rows)
        for state in marker.blocks:
            _, linear, spread = in_state(likelihood.rates, clock.predictors, marker, state, rows)
            below += states[:, state] * marker.family.distribution(trials, linear, spread).cdf(bands.cuts[:, None])
    expected = np.diff(below, axis=0, prepend=0.0, append=1.0).T
    observed = np.eye(count)[np.searchsorted(bands.cuts, value)]
    follows = np.diff(histories.subject[rows], prepend=-1) == 0
    last = follows * (1 + (np.roll(value, 1) > bands.middle))
    cell = last[:, None] * count + np.arange(count)
    labels = pd.MultiIndex.from_product([_LAST_VALUES, bands.labels], names=["last value", "value"])
    counts = {"observed": observed.ravel(), "expected": expected.ravel()}
    return tally(cohort, by, np.repeat(rows, count), cell.ravel(), labels, counts)


def banded(
    cohort: Cohort,
    marker: Measurement,
    cuts: Numbers | None,
    by: Hashable | None,
    subset: Subset,
    params: Floats,
) -> pd.DataFrame:
    bands = bands_of(marker, cohort.local_sample, cuts)
    return added_up(cohort, by, lambda part: tallied(part, marker, bands, by, params), subset)
