"""The integrals of Pinsky (2001), section 4: what screens at given ages find in a birth cohort.

Each is a double integral, over the age of onset and a later age. The inner one does not depend on the schedule, so it
is taken once, from every age at which any schedule has a screen. It is integrated by parts, which needs the sojourn's
survival function but never its density, and the density may be unbounded.

The last axis of an array runs over draws of the parameters. It has length 1 where they all agree.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from msscreen._common import Floats
from msscreen.kernels.quadrature import gauss
from msscreen.programme.disease import (
    AgeMesh,
    CancerSurvival,
    Deaths,
    Disease,
    Outcome,
    Tally,
    Timetable,
    Unscreened,
    Yields,
    onset_shares,
)

_over_onsets = partial(np.einsum, "sjd,sjd->jd")  # chances times shares, summed for each screen and draw
_BLOCK = 300_000  # numbers in a working array: few enough to stay in the processor's cache


@dataclass(frozen=True, kw_only=True)
class SojournDisease(Disease):
    """A disease with any distribution of the sojourn time, and no stages."""

    # From ages of onset (s,) and later ages (s or 1, x): the chance (s, x, draws) that a sojourn has not yet ended.
    sojourn_sf: Callable[[Floats, Floats], Floats]
    # Given the screens (j,), a function from ages of onset (s,) to the sensitivity (s or 1, j, draws).
    sensitivity: Callable[[Floats], Callable[[Floats], Floats]]

    def outcomes(
        self, deaths: Deaths, mesh: AgeMesh, schedules: Sequence[Timetable], draws: int, survival: CancerSurvival | None
    ) -> list[Outcome]:
        cohort = np.zeros((len(Unscreened._fields), draws))
        tallies = [Tally(*np.zeros((len(Tally._fields), len(each.ages), draws))) for each in schedules]
        places = [np.searchsorted(mesh.screens, each.ages) for each in schedules]
        sensitivity = self.sensitivity(mesh.screens)
        for block in _prospects(self, deaths, mesh, draws):
            cohort += [block.onsets.sum(axis=0), block.clinical.sum(axis=0), block.sojourn.sum(axis=0)]
            tests = sensitivity(block.ages)
            for schedule, place, tally in zip(schedules, places, tallies, strict=True):
                if not (schedule.ages > block.ages[0]).any():
                    continue
                found, missed = _detection(tests[:, place], block.ages, schedule)
                preclinical = block.preclinical[:, place]
                presenting = block.presenting[:, place]
                tally.detected[:] += _over_onsets(found, preclinical)
                tally.presenting[:] += _over_onsets(found, presenting)
                tally.lead[:] += _over_onsets(found, block.lead[:, place])
                tally.length[:] += _over_onsets(found, block.length[:, place])
                due = np.where((schedule.ages > block.ages[:, None])[..., None], presenting, block.clinical[:, None])
                tally.interval[:-1] -= _over_onsets(missed[:, :-1], np.diff(due, axis=1))
                tally.screened[:] += _over_onsets(found + missed, preclinical) * schedule.attendance[:, None]
        return [
            Outcome(Unscreened(*cohort), self.with_the_healthy(tally, deaths, schedule))
            for tally, schedule in zip(tallies, schedules, strict=True)
        ]

    def waiting_times(self, deaths: Deaths, mesh: AgeMesh, schedule: Timetable | None, durations: Floats) -> Floats:
        ages, weights = _onset_weights(self, deaths, mesh)
        weights = (weights * (1 - self.indolent(ages)))[:, 0]

        def shares(onsets: Floats, weight: Floats, begin: Floats) -> Floats:
            later = np.minimum(begin[:, None] + durations, mesh.end)
            alive = np.exp(-deaths.preclinical.cumulative((later[:, 1:] + later[:, :-1]) / 2))
            result: Floats = weight @ (-np.diff(self.sojourn_sf(onsets, later), axis=1) * alive)[..., 0]
            return result

        if schedule is None:
            return shares(ages, weights, ages)
        found = _detection(self.sensitivity(schedule.ages)(ages), ages, schedule)[0][..., 0] * weights[:, None]
        total = np.zeros(len(durations) - 1)
        for age, weight in zip(schedule.ages, found.T, strict=True):
            some = weight > 1e-12 * weight.max()
            if some.any():
                total += shares(ages[some], weight[some], np.array([age]))
        return total

    def yields(self, deaths: Deaths, mesh: AgeMesh, offered: Timetable, survival: CancerSurvival | None) -> Yields:
        blocks = list(_prospects(self, deaths, mesh, 1))
        onsets = np.concatenate([block.ages for block in blocks])
        early = onsets < offered.ages[-1]
        tests = self.sensitivity(offered.ages)(onsets[early])[..., 0].T
        chance = tests * offered.attendance[:, None] * (offered.ages[:, None] > onsets[early])
        # Onsets that every screen is equally likely to find act as one, which is most of them unless sensitivity grows.
        kinds, kind = np.unique(chance, axis=1, return_inverse=True)
        by_screen = {}
        for name, field in (("detected", "preclinical"), ("presenting", "presenting"), ("lead", "lead")):
            values = np.concatenate([getattr(block, field) for block in blocks])[early, :, 0].T
            by_screen[name] = (kinds * [np.bincount(kind.ravel(), row, kinds.shape[1]) for row in values]).T
        clinical = sum(float(block.clinical.sum()) for block in blocks)
        return Yields(np.ones(kinds.shape[1]), by_screen, lambda missed, last: missed * (1 - kinds)[last], clinical)


def _nodes(edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Gauss nodes and weights (panels, count) in the panels between these edges."""
    nodes, weights = gauss(count)
    return edges[:-1, None] + np.diff(edges)[:, None] * nodes, np.diff(edges)[:, None] * weights


def _onset_weights(disease: SojournDisease, deaths: Deaths, mesh: AgeMesh) -> tuple[Floats, Floats]:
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


def _prospects(disease: SojournDisease, deaths: Deaths, mesh: AgeMesh, draws: int) -> Iterator[Prospects]:
    """The prospects of every onset, a block of them at a time."""
    ages, weights = _onset_weights(disease, deaths, mesh)
    later, widths = _nodes(mesh.later_edges, mesh.count)
    moments = _moments(deaths, later, widths)
    screens = mesh.screens[:, None]
    screen_edges = np.searchsorted(mesh.later_edges, mesh.screens)
    alive_then = np.exp(-deaths.preclinical.cumulative(mesh.screens))
    years_left = _from_each(moments[0].sum(axis=1)[None])[0, screen_edges]
    indolent = np.broadcast_to(disease.indolent(ages), (len(ages), draws))
    step = max(_BLOCK // (later.size * draws), 1)
    for begin in range(0, len(ages), step):
        block = slice(begin, begin + step)
        onsets = ages[block]
        weight = np.broadcast_to(weights[block], (len(onsets), draws))
        first = int(np.searchsorted(mesh.later_edges, onsets[0], side="right")) - 1
        near, near_widths, near_end = _just_after(mesh, onsets)
        # A sojourn that outlasts the life table is as good as indolent. Taking it out keeps small chances accurate.
        shared = disease.sojourn_sf(onsets, np.concatenate([later[first:].ravel(), mesh.screens, [mesh.end]])[None])
        endless = shared[:, -1:].copy()
        shared -= endless
        far = shared[:, : later[first:].size].reshape(len(onsets), -1, mesh.count, shared.shape[2])
        tails = [_from_each(np.einsum("spnd,pnd->spd", far, moment[first:])) for moment in moments]
        progressive = weight * (1 - indolent[block])

        own = disease.sojourn_sf(onsets, near) - endless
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


def _detection(sensitivity: Floats, onsets: Floats, schedule: Timetable) -> tuple[Floats, Floats]:
    """For a cancer that stays preclinical: the chances (s, j, draws) of being found at, and missed up to, a screen."""
    chance = sensitivity * (schedule.attendance * (schedule.ages > onsets[:, None]))[..., None]
    missed = np.cumprod(1 - chance, axis=1, dtype=np.float64)
    chance[:, 1:] *= missed[:, :-1]
    return chance, missed
