"""The integrals of Pinsky (2001), section 4: what screens find of a disease with any distribution of the sojourn time.

Each is a double integral, over the age of onset and a later age. The outer one is taken here.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.programme.disease import (
    AgeMesh,
    CancerSurvival,
    Deaths,
    Disease,
    Tallies,
    Tally,
    Timetable,
    Yields,
    end_to_end,
    rows_of,
)
from msscreen.programme.prospects import Begun, SojournSf, gauss_nodes, prospects_of

_over_onsets = partial(np.einsum, "sjd,sjd->jd")  # chances times shares, summed for each screen and draw


@dataclass(frozen=True, kw_only=True)
class SojournDisease(Disease):
    """A disease with any distribution of the sojourn time, and no stages."""

    sojourn_sf: SojournSf
    # Given the screens (j,), a function from ages of onset (s,) to the sensitivity (s or 1, j, draws).
    sensitivity: Callable[[Floats], Callable[[Floats], Floats]]

    def tallies(
        self, deaths: Deaths, mesh: AgeMesh, schedules: Sequence[Timetable], draws: int, survival: CancerSurvival | None
    ) -> Tallies:
        screens = end_to_end(schedules)
        unscreened = defaultdict[str, Floats](partial(np.zeros, draws))
        by_screen = defaultdict[str, Floats](partial(np.zeros, (len(screens.ages), draws)))
        sensitivity = self.sensitivity(mesh.screens)
        for block in prospects_of(self._begun(deaths, mesh), deaths, mesh, draws, survival):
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
        return Tallies(dict(unscreened), _as_one_stage(named))

    def _begun(self, deaths: Deaths, mesh: AgeMesh) -> Begun:
        """The onsets at a mesh's nodes, per person counted."""
        ages, shares = _onset_shares(self, deaths, mesh.onset_edges, mesh.count)
        return Begun(ages, shares / self._counted(deaths, mesh), self.indolent(ages), self.sojourn_sf)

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
        begun = self._begun(deaths, mesh)
        ages = begun.ages
        weights = (begun.shares * (1 - begun.indolent))[:, 0]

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
        blocks = list(prospects_of(self._begun(deaths, mesh), deaths, mesh, 1, survival))
        onsets = np.concatenate([block.ages for block in blocks])
        early = onsets < offered.ages[-1]
        tests = self.sensitivity(offered.ages)(onsets[early])[..., 0].T
        chance = tests * offered.attendance[:, None] * (offered.ages[:, None] > onsets[early])
        # Onsets that every screen is equally likely to find act as one, which is most of them unless sensitivity grows.
        kinds, kind = np.unique(chance, axis=1, return_inverse=True)
        kinds = np.pad(kinds, [(0, 0), (0, 1)])  # the last kind is the healthy
        worth = {}
        for name in blocks[0].worth:
            values = np.concatenate([block.worth[name] for block in blocks])[early, :, 0].T
            worth[name] = np.array([np.bincount(kind.ravel(), row, kinds.shape[1]) for row in values])
        by_screen = {name: kinds * each for name, each in worth.items()}
        healthy = np.zeros(kinds.shape)
        healthy[:, -1:] = self._healthy(deaths, offered.ages) / self._counted(deaths, mesh)
        by_screen["screened"] = (healthy + worth["detected"]) * offered.attendance[:, None]
        by_screen["healthy"] = healthy * offered.attendance[:, None]
        by_screen["false"] = by_screen["healthy"] * self.false_positive(offered.ages)
        clinical = sum(
            np.sum(each.unscreened["clinical"] - each.unscreened.get("clinical_later", 0)) for each in blocks
        )

        def after(missed: Floats, last: Ints) -> Floats:
            return np.asarray(missed * (1 - kinds)[last])

        return Yields(np.ones(kinds.shape[1]), _as_one_stage(by_screen), after, clinical)


def _as_one_stage(by_screen: dict[str, Floats]) -> dict[str, Floats]:
    """Totals, with a first axis for the stage in any diagnoses."""
    return {name: each[None] if name == "discounted_diagnoses" else each for name, each in by_screen.items()}


def _onset_shares(disease: SojournDisease, deaths: Deaths, edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Ages of onset (s,) between these edges, and a weight (s, draws) for each.

    Times ``alive_with_cancer``, it is the share of those born who had that onset and are alive.
    """
    ages, widths = gauss_nodes(edges, count)
    weights = (disease.onsets.density(ages) + 1e-300) * widths[..., None]
    # Each panel gets its exact share, which a step or a pole of the hazard would otherwise upset.
    exact = np.maximum(np.diff(disease.onsets.begun(edges), axis=0), 0.0)
    weights = weights / weights.sum(axis=1, keepdims=True) * exact[:, None] * deaths.on_onset(ages)
    return ages.ravel(), weights.reshape(ages.size, -1)


def _detection(sensitivity: Floats, onsets: Floats, schedule: Timetable) -> tuple[Floats, Floats]:
    """For a cancer that stays preclinical: the chances (s, j, draws) of being found at, and missed up to, a screen."""
    chance = sensitivity * (schedule.attendance * (schedule.ages > onsets[:, None]))[..., None]
    missed = np.cumprod(1 - chance, axis=1, dtype=np.float64)
    chance[:, 1:] *= missed[:, :-1]
    return chance, missed
