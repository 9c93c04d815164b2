"""The integrals of Pinsky (2001), section 4: what screens at given ages find in a birth cohort.

Each is a double integral, over the age of onset and a later age. The inner one does not depend on the schedule, so it
is taken once, from every age at which any schedule has a screen. It is integrated by parts, which needs the sojourn's
survival function but never its density, and the density may be unbounded.

The last axis of an array runs over draws of the parameters. It has length 1 where they all agree.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from msscreen._common import Floats, Ints
from msscreen._storage import storable
from msscreen.kernels import curves
from msscreen.kernels.quadrature import gauss

_over_onsets = partial(np.einsum, "sjd,sjd->jd")  # chances times shares, summed for each screen and draw
_BLOCK = 300_000  # numbers in a working array: few enough to stay in the processor's cache
# By level: Gauss nodes in a panel, its widest in years, times that it is quartered towards a screen, nodes after onset.
_LEVELS = ((2, 1.0, 0, 5), (3, 1.0, 1, 9), (4, 1.0, 3, 14), (5, 0.5, 4, 20), (6, 0.25, 5, 28))
FINEST = len(_LEVELS) - 1


class Hazard:
    """A rate by age, as a cubic between ``edges``. ``rate`` maps ages (n,) to rates (n, draws)."""

    def __init__(self, edges: Floats, rate: Callable[[Floats], Floats]) -> None:
        self._grid = curves.Grid(edges, np.zeros(0, dtype=np.int64), 0.0)
        nodes = curves.grid_nodes(self._grid)
        self._table = curves.tabulate(self._grid, rate(nodes.ravel()).T.reshape(-1, *nodes.shape))

    def __call__(self, ages: Floats) -> Floats:
        values = curves.heights_at(self._grid, self._table, ages.ravel())
        return np.maximum(values, 0.0).reshape(*ages.shape, values.shape[1])

    def cumulative(self, ages: Floats) -> Floats:
        """Its integral from the first edge, before which it is 0."""
        values = curves.integrals_at(self._grid, self._table, np.maximum(ages.ravel(), self._grid.edges[0]))
        return np.maximum(values, 0.0).reshape(*ages.shape, values.shape[1])


class Deaths(NamedTuple):
    healthy: Hazard
    preclinical: Hazard


class Onsets(Protocol):
    """When cancers begin, death aside."""

    def begun(self, ages: Floats) -> Floats:
        """The share (ages, draws) who have had an onset."""

    def density(self, ages: Floats) -> Floats: ...


@dataclass(frozen=True)
class HazardOnsets:
    hazard: Hazard

    def begun(self, ages: Floats) -> Floats:
        return -np.expm1(-self.hazard.cumulative(ages))

    def density(self, ages: Floats) -> Floats:
        return self.hazard(ages) * np.exp(-self.hazard.cumulative(ages))


class Disease(NamedTuple):
    onsets: Onsets
    # From ages of onset (s,) and later ages (s or 1, x): the chance (s, x, draws) that a sojourn has not yet ended.
    lasting: Callable[[Floats, Floats], Floats]
    indolent: Callable[[Floats], Floats]  # (onsets or 1, draws)
    # Given the screens (j,), a function from ages of onset (s,) to the sensitivity (s or 1, j, draws).
    sensitivity: Callable[[Floats], Callable[[Floats], Floats]]
    false_positive: Callable[[Floats], Floats]  # (screens or 1, draws)


@storable
class Timetable(NamedTuple):
    ages: Floats
    attendance: Floats  # at each

    def only(self, which: slice | Ints) -> "Timetable":
        return Timetable(self.ages[which], self.attendance[which])


def cut(edges: Floats, width: float) -> Floats:
    """The edges, with each gap cut evenly into parts no wider than ``width``."""
    parts = np.maximum(np.ceil(np.diff(edges) / width - 1e-9), 1).astype(np.int64)
    step = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(np.repeat(edges[:-1], parts) + step * np.repeat(np.diff(edges) / parts, parts), edges[-1])


def _nodes(edges: Floats, count: int) -> tuple[Floats, Floats]:
    nodes, weights = gauss(count)
    return edges[:-1, None] + np.diff(edges)[:, None] * nodes, np.diff(edges)[:, None] * weights


class AgeMesh:
    """Panels of age from the first onset to the end of life. They end at every break of a rate and at every screen."""

    def __init__(self, start: float, end: float, breaks: Floats, screens: Floats, level: int) -> None:
        self.count, width, depth, self.near = _LEVELS[level]
        self.screens = screens
        self.end = end
        self.cells = cut(np.unique(np.clip([start, *breaks, end], start, end)), width)
        # Sojourns may be short, and their distribution is seldom smooth at 0: so panels shrink towards each screen.
        steps = width * 0.25 ** np.arange(1, depth + 1)
        gaps = np.diff(screens, prepend=-np.inf, append=np.inf)
        before = (screens[:, None] - steps)[steps < gaps[:-1, None] / 2]
        after = (screens[:, None] + steps)[steps < gaps[1:, None] / 2]
        self.onset_edges, self.later_edges = (
            np.unique(np.concatenate([self.cells, screens, extra]).clip(start, end)) for extra in (before, after)
        )

    @property
    def size(self) -> int:
        return (len(self.onset_edges) - 1) * self.count


def onset_shares(onsets: Onsets, deaths: Deaths, edges: Floats, ages: Floats, widths: Floats) -> Floats:
    """A weight (panels, nodes, draws) for onset at each of these nodes.

    Times the survival from birth under preclinical death rates, it is the share of the cohort who had that onset and
    are alive.
    """
    weights = (onsets.density(ages) + 1e-300) * widths[..., None]
    # Each panel gets its exact share, which a step or a pole of the hazard would otherwise upset.
    exact = np.maximum(np.diff(onsets.begun(edges), axis=0) * np.sign(edges[-1] - edges[0]), 0.0)
    weights = weights / weights.sum(axis=1, keepdims=True) * exact[:, None]
    if deaths.preclinical is not deaths.healthy:
        weights = weights * np.exp(deaths.preclinical.cumulative(ages) - deaths.healthy.cumulative(ages))
    return np.asarray(weights)


def onset_weights(disease: Disease, deaths: Deaths, mesh: AgeMesh) -> tuple[Floats, Floats]:
    """Ages of onset (s,), and their ``onset_shares`` (s, draws)."""
    ages, widths = _nodes(mesh.onset_edges, mesh.count)
    return ages.ravel(), onset_shares(disease.onsets, deaths, mesh.onset_edges, ages, widths).reshape(ages.size, -1)


class Prospects(NamedTuple):
    """What becomes of some onsets without screening, as shares of the cohort. Years are totals over those shares."""

    ages: Floats  # (s,): of onset
    onsets: Floats  # (s, draws): in the living
    clinical: Floats  # (s, draws): those who live to be diagnosed
    sojourn: Floats  # (s, draws): their years from onset to diagnosis
    preclinical: Floats  # (s, screens, draws): alive and undiagnosed at each screen; all are 0 for one before onset
    presenting: Floats  # those of them who would live to be diagnosed
    lead: Floats  # their years from the screen to that diagnosis
    length: Floats  # the years from onset to diagnosis or death, of all the preclinical


def _moments(deaths: Deaths, ages: Floats, widths: Floats) -> tuple[Floats, Floats, Floats]:
    """Quadrature weights for years alive, for deaths, and for deaths times their age."""
    alive = np.exp(-deaths.preclinical.cumulative(ages)) * widths[..., None]
    dying = alive * deaths.preclinical(ages)
    return alive, dying, dying * ages[..., None]


def _from_each(by_panel: Floats) -> Floats:
    """Sums (s, panels + 1, draws) from each edge to the end of life."""
    total = np.zeros((len(by_panel), by_panel.shape[1] + 1, by_panel.shape[2]))
    np.cumsum(by_panel[:, ::-1], axis=1, out=total[:, -2::-1])
    return total


def _just_after(mesh: AgeMesh, onsets: Floats) -> tuple[Floats, Floats, Floats]:
    """Nodes and weights (s, x) that crowd towards each onset and reach the end of the next cell; and that end."""
    cell = np.searchsorted(mesh.cells, onsets, side="right")[:, None] + np.arange(2)
    ends = mesh.cells[np.minimum(cell, len(mesh.cells) - 1)]
    roots = np.cbrt(np.column_stack([onsets, ends]) - onsets[:, None])
    nodes, weights = gauss(mesh.near)
    root = roots[:, :-1, None] + np.diff(roots)[:, :, None] * nodes
    widths = 3 * root**2 * np.diff(roots)[:, :, None] * weights
    return onsets[:, None] + root.reshape(len(onsets), -1) ** 3, widths.reshape(len(onsets), -1), ends[:, -1]


def prospects(disease: Disease, deaths: Deaths, mesh: AgeMesh, draws: int) -> Iterator[Prospects]:
    """The prospects of every onset, a block of them at a time."""
    ages, weights = onset_weights(disease, deaths, mesh)
    later, widths = _nodes(mesh.later_edges, mesh.count)
    moments = _moments(deaths, later, widths)
    screens = mesh.screens[:, None]
    screen_edges = np.searchsorted(mesh.later_edges, mesh.screens)
    alive_then = np.exp(-deaths.preclinical.cumulative(mesh.screens))
    years_left = _from_each(moments[0].sum(axis=1)[None])[0, screen_edges]
    indolent = np.broadcast_to(disease.indolent(ages), (len(ages), draws))
    step = max(_BLOCK // (later.size * draws), 1)
    for block in (slice(first, first + step) for first in range(0, len(ages), step)):
        onsets = ages[block]
        weight = np.broadcast_to(weights[block], (len(onsets), draws))
        first = int(np.searchsorted(mesh.later_edges, onsets[0], side="right")) - 1
        near, near_widths, near_end = _just_after(mesh, onsets)
        # A sojourn that outlasts the life table is as good as indolent. Taking it out keeps small chances accurate.
        shared = disease.lasting(onsets, np.concatenate([later[first:].ravel(), mesh.screens, [mesh.end]])[None])
        endless = shared[:, -1:].copy()
        shared -= endless
        far = shared[:, : later[first:].size].reshape(len(onsets), -1, mesh.count, shared.shape[2])
        tails = [_from_each(np.einsum("spnd,pnd->spd", far, moment[first:])) for moment in moments]
        progressive = weight * (1 - indolent[block])

        own = disease.lasting(onsets, near) - endless
        edge = np.searchsorted(mesh.later_edges, near_end) - first
        years, died, died_at = (
            np.einsum("sxd,sxd->sd", own, moment) + tail[np.arange(len(onsets)), edge]
            for moment, tail in zip(_moments(deaths, near, near_widths), tails, strict=True)
        )
        alive = np.exp(-deaths.preclinical.cumulative(onsets))
        clinical = progressive * ((1 - endless[:, 0]) * alive - died)
        sojourn = progressive * (years - died_at + onsets[:, None] * died)

        years, died, died_at = (tail[:, np.maximum(screen_edges - first, 0)] for tail in tails)
        since = screens - onsets[:, None, None]
        moving = progressive[:, None] * (since > 0)
        resting = (weight - progressive + progressive * endless[:, 0])[:, None] * (since > 0)
        waiting = shared[:, later[first:].size : -1] * alive_then
        preclinical = moving * waiting + resting * alive_then
        presenting = moving * (waiting - died)
        lead = moving * (years - died_at + screens * died)
        length = since * preclinical + moving * years + resting * years_left
        yield Prospects(onsets, weight * alive, clinical, sojourn, preclinical, presenting, lead, length)


def detection(sensitivity: Floats, onsets: Floats, schedule: Timetable) -> tuple[Floats, Floats]:
    """For a cancer that stays preclinical: the chances (s, j, draws) of being found at, and missed up to, a screen."""
    chance = sensitivity * (schedule.attendance * (schedule.ages > onsets[:, None]))[..., None]
    missed = np.cumprod(1 - chance, axis=1, dtype=np.float64)
    chance[:, 1:] *= missed[:, :-1]
    return chance, missed


@storable
class Unscreened(NamedTuple):
    """Totals (draws,) without screening, as in ``Prospects``."""

    onsets: Floats
    clinical: Floats
    sojourn: Floats


@storable
class Tally(NamedTuple):
    """Totals (screens, draws) under one schedule, per person born."""

    detected: Floats
    presenting: Floats  # these three as in Prospects, among the detected
    lead: Floats
    length: Floats
    interval: Floats  # clinical cancers before the next screen; 0 after the last
    screened: Floats
    false: Floats  # diagnoses in the healthy


def integrate(
    disease: Disease, deaths: Deaths, mesh: AgeMesh, schedules: Sequence[Timetable], draws: int
) -> tuple[Unscreened, list[Tally]]:
    cohort = np.zeros((len(Unscreened._fields), draws))
    tallies = [Tally(*np.zeros((len(Tally._fields), len(each.ages), draws))) for each in schedules]
    places = [np.searchsorted(mesh.screens, each.ages) for each in schedules]
    sensitivity = disease.sensitivity(mesh.screens)
    for block in prospects(disease, deaths, mesh, draws):
        cohort += [block.onsets.sum(axis=0), block.clinical.sum(axis=0), block.sojourn.sum(axis=0)]
        tests = sensitivity(block.ages)
        for schedule, place, tally in zip(schedules, places, tallies, strict=True):
            if not (schedule.ages > block.ages[0]).any():
                continue
            found, missed = detection(tests[:, place], block.ages, schedule)
            preclinical = block.preclinical[:, place]
            presenting = block.presenting[:, place]
            tally.detected[:] += _over_onsets(found, preclinical)
            tally.presenting[:] += _over_onsets(found, presenting)
            tally.lead[:] += _over_onsets(found, block.lead[:, place])
            tally.length[:] += _over_onsets(found, block.length[:, place])
            due = np.where((schedule.ages > block.ages[:, None])[..., None], presenting, block.clinical[:, None])
            tally.interval[:-1] -= _over_onsets(missed[:, :-1], np.diff(due, axis=1))
            tally.screened[:] += _over_onsets(found + missed, preclinical) * schedule.attendance[:, None]
    both = zip(tallies, schedules, strict=True)
    return Unscreened(*cohort), [with_the_healthy(tally, disease, deaths, schedule) for tally, schedule in both]


class Screened(Protocol):
    """What any disease says of the healthy."""

    @property
    def onsets(self) -> Onsets: ...

    @property
    def false_positive(self) -> Callable[[Floats], Floats]: ...


def healthy_screens(disease: Screened, deaths: Deaths, schedule: Timetable) -> Floats:
    """Those attended before any onset (screens, draws), per person born."""
    healthy = (1 - disease.onsets.begun(schedule.ages)) * np.exp(-deaths.healthy.cumulative(schedule.ages))
    return np.asarray(healthy * schedule.attendance[:, None])


def with_the_healthy(tally: Tally, disease: Screened, deaths: Deaths, schedule: Timetable) -> Tally:
    """A tally of those with cancer, completed."""
    if len(schedule.ages):
        healthy = healthy_screens(disease, deaths, schedule)
        tally.screened[:] += healthy
        tally.false[:] += healthy * disease.false_positive(schedule.ages)
    return Tally(*np.maximum(tally, 0.0))


def waiting_times(
    disease: Disease, deaths: Deaths, mesh: AgeMesh, schedule: Timetable | None, durations: Floats
) -> Floats:
    """The shares of the cohort who would be diagnosed clinically between each two of some durations.

    These run from onset, or, with a schedule, from detection at one of its screens. For a single draw.
    """
    ages, weights = onset_weights(disease, deaths, mesh)
    weights = (weights * (1 - disease.indolent(ages)))[:, 0]

    def shares(onsets: Floats, weight: Floats, begin: Floats) -> Floats:
        later = np.minimum(begin[:, None] + durations, mesh.end)
        alive = np.exp(-deaths.preclinical.cumulative((later[:, 1:] + later[:, :-1]) / 2))
        result: Floats = weight @ (-np.diff(disease.lasting(onsets, later), axis=1) * alive)[..., 0]
        return result

    if schedule is None:
        return shares(ages, weights, ages)
    found = detection(disease.sensitivity(schedule.ages)(ages), ages, schedule)[0][..., 0] * weights[:, None]
    total = np.zeros(len(durations) - 1)
    for age, weight in zip(schedule.ages, found.T, strict=True):
        if (some := weight > 1e-12 * weight.max()).any():
            total += shares(ages[some], weight[some], np.array([age]))
    return total
