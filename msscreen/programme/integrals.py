"""The integrals of Pinsky (2001), section 4: what screens at given ages find in a cohort.

Each is a double integral, over the age of onset and a later age. The inner one does not depend on the schedule, so it
is taken once, from every age at which any schedule has a screen. It is integrated by parts, which needs the sojourn's
survival function but never its density, and the density may be unbounded.

The last axis of an array runs over draws of the parameters. It has length 1 where they all agree.
"""

from collections import defaultdict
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
    Findings,
    Tally,
    Timetable,
    Yields,
    end_to_end,
    rows_of,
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

    def findings(
        self, deaths: Deaths, mesh: AgeMesh, schedules: Sequence[Timetable], draws: int, survival: CancerSurvival | None
    ) -> Findings:
        screens = end_to_end(schedules)
        unscreened = defaultdict[str, Floats](partial(np.zeros, draws))
        by_screen = defaultdict[str, Floats](partial(np.zeros, (len(screens.ages), draws)))
        sensitivity = self.sensitivity(mesh.screens)
        for block in _prospects(self, deaths, mesh, draws):
            for name, each in block.unscreened.items():
                unscreened[name] += each.sum(axis=0)
            tests = sensitivity(block.ages)
            for schedule, rows in zip(schedules, rows_of(schedules), strict=True):
                if not (schedule.ages > block.ages[0]).any():
                    continue
                place = np.searchsorted(mesh.screens, schedule.ages)
                found, missed = _detection(tests[:, place], block.ages, schedule)
                for name, each in block.worth.items():
                    by_screen[name][rows] += _over_onsets(found, each[:, place])
                by_screen["interval"][rows][:-1] -= _over_onsets(missed[:, :-1], np.diff(block.due[:, place], axis=1))
                by_screen["screened"][rows] += _over_onsets(found + missed, block.worth["detected"][:, place])
        if len(screens.ages):
            healthy = self._healthy(deaths, screens.ages) / self._counted(deaths, mesh)
            by_screen["screened"] = (by_screen["screened"] + healthy) * screens.attendance[:, None]
            by_screen["healthy"] += healthy * screens.attendance[:, None]
            by_screen["false"] += by_screen["healthy"] * self.false_positive(screens.ages)
        named = {name: by_screen[name] for name in (*Tally._fields, "healthy", *block.worth)}
        if mesh.horizon.priced:
            named["discounted_diagnoses"] = named["discounted_diagnoses"][None]  # as of a single stage
        return Findings(dict(unscreened), named)

    def _healthy(self, deaths: Deaths, ages: Floats) -> Floats:
        """The share (ages, draws) of those born who are alive, and have had no onset."""
        return (1 - self.onsets.begun(ages)) * deaths.alive_and_healthy(ages)

    def _counted(self, deaths: Deaths, mesh: AgeMesh) -> Floats:
        """The share (1, draws) of those born who are alive and undiagnosed at the start."""
        start = np.array([mesh.horizon.start])
        edges = mesh.onset_edges[mesh.onset_edges <= start]
        if len(edges) < 2:
            return self._healthy(deaths, start)
        ages, shares = _onset_shares(self, deaths, edges, mesh.count)
        indolent = self.indolent(ages)
        hidden = shares * (indolent + (1 - indolent) * self.sojourn_sf(ages, start[None])[:, 0])
        return np.asarray(self._healthy(deaths, start) + hidden.sum(axis=0) * deaths.alive_with_cancer(start))

    def waiting_times(self, deaths: Deaths, mesh: AgeMesh, schedule: Timetable | None, durations: Floats) -> Floats:
        ages, weights = _onset_weights(self, deaths, mesh)
        weights = (weights * (1 - self.indolent(ages)))[:, 0]

        def shares(onsets: Floats, weight: Floats, begin: Floats) -> Floats:
            later = np.minimum(begin[:, None] + durations, mesh.end)
            later = np.maximum(later, mesh.horizon.start)
            alive = deaths.alive_with_cancer((later[:, 1:] + later[:, :-1]) / 2)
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
        for name in blocks[0].worth:
            values = np.concatenate([block.worth[name] for block in blocks])[early, :, 0].T
            by_screen[name] = kinds * [np.bincount(kind.ravel(), row, kinds.shape[1]) for row in values]
        clinical = sum(
            np.sum(each.unscreened["clinical"] - each.unscreened.get("clinical_later", 0)) for each in blocks
        )
        return Yields(np.ones(kinds.shape[1]), by_screen, lambda missed, last: missed * (1 - kinds)[last], clinical)


def _nodes(edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Gauss nodes and weights (panels, count) in the panels between these edges."""
    nodes, weights = gauss(count)
    return edges[:-1, None] + np.diff(edges)[:, None] * nodes, np.diff(edges)[:, None] * weights


def _onset_shares(disease: SojournDisease, deaths: Deaths, edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Ages of onset (s,) between these edges, and a weight (s, draws) for each.

    Times ``alive_with_cancer``, it is the share of those born who had that onset and are alive.
    """
    ages, widths = _nodes(edges, count)
    weights = (disease.onsets.density(ages) + 1e-300) * widths[..., None]
    # Each panel gets its exact share, which a step or a pole of the hazard would otherwise upset.
    exact = np.maximum(np.diff(disease.onsets.begun(edges), axis=0), 0.0)
    weights = weights / weights.sum(axis=1, keepdims=True) * exact[:, None] * deaths.on_onset(ages)
    return ages.ravel(), weights.reshape(ages.size, -1)


def _onset_weights(disease: SojournDisease, deaths: Deaths, mesh: AgeMesh) -> tuple[Floats, Floats]:
    """The ``_onset_shares`` of a whole mesh, per person counted."""
    ages, shares = _onset_shares(disease, deaths, mesh.onset_edges, mesh.count)
    return ages, shares / disease._counted(deaths, mesh)


class Prospects(NamedTuple):
    """What becomes of some onsets without screening, as shares of the cohort. Years are totals over those shares."""

    ages: Floats  # (s,): of onset
    unscreened: dict[str, Floats]  # (s, draws): their parts of the cohort's totals
    worth: dict[str, Floats]  # (s, screens, draws): what a screen that found all of them would add to each total
    due: Floats  # (s, screens, draws): the clinical diagnoses from each screen to the end of the horizon


def _moments(deaths: Deaths, ages: Floats, widths: Floats) -> list[Floats]:
    """Quadrature weights for years alive, for deaths, and for deaths times their age."""
    alive = deaths.alive_with_cancer(ages) * widths[..., None]
    dying = alive * deaths.preclinical(ages)
    return [alive, dying, dying * ages[..., None]]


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
    horizon = mesh.horizon
    marks = np.concatenate([[horizon.start], mesh.screens, [min(horizon.until, mesh.end)]])
    mark_edges = np.searchsorted(mesh.later_edges, marks)
    alive_then = deaths.alive_with_cancer(marks)
    years_left = _from_each(moments[0].sum(axis=1)[None])[0, mark_edges]
    # Discounting acts as one more hazard of death.
    fading = (moments[1] + np.log1p(horizon.discount) * moments[0]) * horizon.discounted(later)
    indolent = np.broadcast_to(disease.indolent(ages), (len(ages), draws))
    step = max(_BLOCK // (later.size * draws), 1)
    for begin in range(0, len(ages), step):
        block = slice(begin, begin + step)
        onsets = ages[block]
        weight = np.broadcast_to(weights[block], (len(onsets), draws))
        first = int(np.searchsorted(mesh.later_edges, onsets[0], side="right")) - 1
        near, near_widths, near_end = _just_after(mesh, onsets)
        # A sojourn that outlasts the life table is as good as indolent. Taking it out keeps small chances accurate.
        shared = disease.sojourn_sf(onsets, np.concatenate([later[first:].ravel(), marks, [mesh.end]])[None])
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
        alive = deaths.alive_with_cancer(onsets)
        clinical = progressive * ((1 - endless[:, 0]) * alive - died)
        sojourn = progressive * (years - died_at + onsets[:, None] * died)

        at_marks = np.maximum(mark_edges - first, 0)
        years, died, died_at = (tail[:, at_marks] for tail in tails)
        since = marks[:, None] - onsets[:, None, None]
        moving = progressive[:, None] * (since > 0)
        resting = (weight - progressive + progressive * endless[:, 0])[:, None] * (since > 0)
        waiting = shared[:, later[first:].size : -1] * alive_then
        preclinical = moving * waiting + resting * alive_then
        presenting = moving * (waiting - died)
        lead = moving * (years - died_at + marks[:, None] * died)
        length = since * preclinical + moving * years + resting * years_left

        prevalent = since[:, 0] > 0  # those that began before the start count only if they are still undiagnosed
        unscreened = {
            "onsets": np.where(prevalent, preclinical[:, 0], weight * alive),
            "clinical": np.where(prevalent, presenting[:, 0], clinical),
            "sojourn": np.where(prevalent, lead[:, 0] + since[:, 0] * presenting[:, 0], sojourn),
        }
        worth = {"detected": preclinical, "presenting": presenting, "lead": lead, "length": length}
        if horizon.until < mesh.end:
            unscreened["clinical_later"] = presenting[:, -1]
            worth["presenting_later"] = presenting[:, -1:] * (since > 0)
        if horizon.priced:
            faded = _from_each(np.einsum("spnd,pnd->spd", far, fading[first:]))[:, at_marks]
            worth_then = horizon.discounted(marks)
            forgone = moving * (waiting * worth_then - waiting[:, -1:] * worth_then[-1] - faded)
            worth["discounted_diagnoses"] = preclinical * worth_then - forgone
        due = np.maximum(np.where(since > 0, presenting, clinical[:, None]) - presenting[:, -1:], 0.0)
        yield Prospects(onsets, unscreened, {name: each[:, 1:-1] for name, each in worth.items()}, due[:, 1:-1])


def _detection(sensitivity: Floats, onsets: Floats, schedule: Timetable) -> tuple[Floats, Floats]:
    """For a cancer that stays preclinical: the chances (s, j, draws) of being found at, and missed up to, a screen."""
    chance = sensitivity * (schedule.attendance * (schedule.ages > onsets[:, None]))[..., None]
    missed = np.cumprod(1 - chance, axis=1, dtype=np.float64)
    chance[:, 1:] *= missed[:, :-1]
    return chance, missed
