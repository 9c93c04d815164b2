"""What screens find of a cancer that passes through stages, each of which forgets its past.

The forward equations give the undetected cancers in each stage at each screen. The backward equations give what would
have become of one there. Death from other causes is alike in every stage, so both leave it aside, and the chance of
being alive multiplies their results. An exponential sojourn is a single stage. Indolent cancers come last in each list.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from msscreen._common import Floats
from msscreen.programme.collocation import Chain
from msscreen.programme.integrals import (
    AgeMesh,
    Deaths,
    Hazard,
    Onsets,
    Tally,
    Timetable,
    Unscreened,
    onset_shares,
    with_the_healthy,
)
from msscreen.programme.survival import Survival

Totals = dict[str, Floats]  # (draws,) each, per person born


class StagedDisease(NamedTuple):
    onsets: Onsets
    advance: Sequence[Hazard]
    progression: Sequence[Hazard]
    indolent: Callable[[Floats], Floats]  # (onsets or 1, draws)
    sensitivity: Callable[[Floats], Sequence[Floats]]  # by stage: (screens or 1, draws)
    false_positive: Callable[[Floats], Floats]

    def chain(self, edges: Floats, count: int) -> Chain:
        return Chain(self.advance, self.progression, edges.reshape(len(edges), -1), count)


def _entering(disease: StagedDisease, deaths: Deaths, chain: Chain, edges: Floats) -> tuple[Floats, Floats]:
    """The shares of the cohort who have a progressive onset, and an indolent one, at each node."""
    ages = chain.ages[..., 0]
    shares = onset_shares(disease.onsets, deaths, edges, ages, chain.weights[..., 0])
    indolent = disease.indolent(ages.ravel())
    resting = shares * (indolent if len(indolent) == 1 else indolent.reshape(*ages.shape, -1))
    return shares - resting, resting


class BirthCohort:
    """A birth cohort on one mesh. ``outlook[name]`` (stages and indolent, screens, draws) is per cancer found."""

    def __init__(
        self, disease: StagedDisease, deaths: Deaths, mesh: AgeMesh, draws: int, survival: Survival | None = None
    ) -> None:
        self._disease = disease
        self._deaths = deaths
        self._mesh = mesh
        self._draws = draws
        self._edge = np.searchsorted(mesh.later_edges, mesh.screens)
        self._ahead = ahead = disease.chain(mesh.later_edges, mesh.count)
        self._sources = [each / ahead.weights for each in _entering(disease, deaths, ahead, mesh.later_edges)]
        self._alive = np.exp(-deaths.preclinical.cumulative(ahead.ages[..., 0]))
        by_stage = disease.sensitivity(mesh.screens) if len(mesh.screens) else [0.0] * len(disease.progression)
        self.sensitivity = np.array([each + np.zeros((len(mesh.screens), draws)) for each in (*by_stage, by_stage[0])])
        self._look_back(survival)

    def _look_back(self, survival: Survival | None) -> None:
        deaths = self._deaths
        mesh = self._mesh
        count = len(self._disease.progression)
        chain = self._disease.chain(mesh.later_edges[::-1], mesh.count)
        alive = np.exp(-deaths.preclinical.cumulative(chain.ages[..., 0]))
        progressive, resting = _entering(self._disease, deaths, chain, mesh.later_edges[::-1])
        place = len(mesh.later_edges) - 1 - self._edge
        shape = (count + 1, len(mesh.screens), self._draws)

        def expected(payoffs: Sequence[Floats]) -> tuple[Floats, Floats, list[Floats]]:
            """The cohort's total, that of a cancer in each stage at each screen, and that at every node."""
            solved = chain.backward(payoffs)
            at_screens = np.zeros(shape)
            at_screens[:-1] = [each.at_edges[place] + at_screens[0] for each in solved]
            total = (progressive * solved[0].inside).sum(axis=(0, 1)) + np.zeros(self._draws)
            return total, at_screens, [each.inside for each in solved]

        def on_surfacing(values: Sequence[Floats]) -> tuple[Floats, Floats, list[Floats]]:
            return expected([rate * value for rate, value in zip(chain.progression, values, strict=True)])

        clinical, presenting, everywhere = on_surfacing([alive] * count)
        sojourn, lead, _ = expected(everywhere)
        years = expected([alive] * count)[1]
        years[-1] = chain.solve(count, alive).at_edges[place]
        late, ends_late, _ = (
            on_surfacing([0 * alive] * (count - 1) + [alive]) if count > 1 else (clinical, presenting, 0)
        )
        onsets = ((progressive + resting) * alive).sum(axis=(0, 1)) + np.zeros(self._draws)
        self.unscreened = Unscreened(onsets, clinical, sojourn)
        self.totals = {"late_unscreened": late}
        detected = np.exp(-deaths.preclinical.cumulative(mesh.screens)) + np.zeros(shape)
        is_late = np.r_[np.arange(count), 0][:, None, None] == count - 1
        self.outlook = {"detected": detected, "presenting": presenting, "lead": lead, "years": years}
        self.outlook["late_added"] = is_late * detected - ends_late
        if survival is None:
            return
        dying, living = survival.prospects(deaths.preclinical, mesh.end, chain.ages[..., 0])
        for name, values, sign in (("deaths_averted", dying, 1.0), ("life_years_gained", living, -1.0)):
            total, change, _ = on_surfacing(values)
            for stage in range(count):  # found there, a cancer keeps that stage's survival
                change[stage] -= on_surfacing([values[stage]] * count)[1][stage]
            self.outlook[name] = sign * change + 0.0
            self.totals |= {"deaths_unscreened": total} if values is dying else {}

    def undetected(self, schedule: Timetable) -> tuple[Floats, Floats, Floats]:
        """On reaching each of the mesh's screens: the cancers (stages and indolent, screens, draws), death aside;
        their total years since onset; and the clinical cancers so far (screens, draws).
        """
        chain = self._ahead
        count = len(self._disease.progression)
        place = np.searchsorted(self._mesh.screens, schedule.ages)
        keep = np.ones((count + 1, len(chain.ages) + 1, self._draws))
        keep[:, self._edge[place]] = 1 - self.sensitivity[:, place] * schedule.attendance[:, None]
        mass = chain.forward(self._sources[:1], list(keep))
        aged = chain.forward([each.inside for each in mass], list(keep))
        surfacing = sum(rate * each.inside for rate, each in zip(chain.progression, mass, strict=True))
        by_cell = (surfacing * self._alive * chain.weights).sum(axis=1)
        clinical = np.vstack([np.zeros(self._draws), np.cumsum(by_cell, axis=0)])
        present, years = np.zeros((2, count + 1, len(self._edge), self._draws))
        if self._sources[1].any():
            mass.append(chain.solve(count, self._sources[1], keep[-1]))
            aged.append(chain.solve(count, mass[-1].inside, keep[-1]))
        present[: len(mass)], years[: len(mass)] = (
            [each.at_edges[self._edge] for each in found] for found in (mass, aged)
        )
        return present, years, clinical[self._edge]

    def found(self, schedule: Timetable) -> Floats:
        """By each of the schedule's screens (stages and indolent, screens, draws), death aside."""
        place = np.searchsorted(self._mesh.screens, schedule.ages)
        return np.asarray((self.undetected(schedule)[0] * self.sensitivity)[:, place] * schedule.attendance[:, None])

    def screen(self, schedule: Timetable) -> tuple[Tally, Totals]:
        place = np.searchsorted(self._mesh.screens, schedule.ages)
        attendance = schedule.attendance[:, None]
        present, years, clinical = (each[..., place, :] for each in self.undetected(schedule))
        chance = self.sensitivity[:, place] * attendance
        alive = self.outlook["detected"][:, place]
        sums = {name: (present * chance * each[:, place]).sum(axis=0) for name, each in self.outlook.items()}
        tally = Tally(
            detected=sums.pop("detected"),
            presenting=sums.pop("presenting"),
            lead=sums.pop("lead"),
            length=sums.pop("years") + (years * chance * alive).sum(axis=0),
            interval=np.diff(clinical, axis=0, append=clinical[-1:]),
            screened=(present * alive).sum(axis=0) * attendance,
            false=np.zeros(clinical.shape),
        )
        totals = self.totals | {name: each.sum(axis=0) for name, each in sums.items()}
        return with_the_healthy(tally, self._disease, self._deaths, schedule), totals


def passages(disease: StagedDisease, begin: Floats, end: Floats) -> Floats:
    """The chances (spans, from, to) of each stage or of being indolent, across some spans of age. For one draw."""
    count = len(disease.progression)
    chain = disease.chain(begin + (end - begin) * np.linspace(0, 1, 25)[:, None] ** 2, 3)
    chances = np.tile(np.eye(count + 1), (len(begin), 1, 1))
    for stage, first in enumerate(np.eye(count)):
        chances[:, stage, :count] = np.transpose([each.at_edges[-1] for each in chain.forward([], (), list(first))])
    return chances


def staged_waiting_times(
    disease: StagedDisease, deaths: Deaths, mesh: AgeMesh, schedule: Timetable | None, durations: Floats
) -> Floats:
    """As ``waiting_times``."""
    if schedule is None:
        chain = disease.chain(mesh.later_edges, 2)
        begin = chain.ages.ravel()
        first = np.eye(len(disease.progression), 1) * _entering(disease, deaths, chain, mesh.later_edges)[0].ravel()
    else:
        begin = schedule.ages
        first = BirthCohort(disease, deaths, mesh, 1).found(schedule)[:-1, :, 0]
    chain = disease.chain(np.minimum(begin + durations[:, None], mesh.end), 2)
    surfacing = sum(
        rate * each.inside for rate, each in zip(chain.progression, chain.forward([], (), list(first)), strict=True)
    )
    alive = np.exp(-deaths.preclinical.cumulative(chain.ages))[..., 0]
    return np.asarray((surfacing * alive * chain.weights).sum(axis=(1, 2)))
