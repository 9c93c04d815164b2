"""A disease whose states forget their past: any precursors, and then a cancer that passes through stages.

Onset enters the first precursor, and a cancer begins on leaving the last. Regression leads back to healthy, so those
states are solved together. The stages only lead onwards, so each is solved by itself once its neighbour is. An
exponential sojourn is a single stage.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msscreen._common import Floats
from msscreen.programme.cohort import CountedCohort, ForwardSolution, States
from msscreen.programme.collocation import AgeCells
from msscreen.programme.disease import (
    AgeMesh,
    CancerSurvival,
    Deaths,
    Disease,
    Hazard,
    HazardOnsets,
    Tallies,
    Timetable,
    Yields,
)


class Precursors(NamedTuple):
    """Lesions that a screen may remove before they become a cancer. Each list has an entry for each."""

    advance: Sequence[Hazard] = ()  # from the last, to the cancer
    regression: Sequence[Hazard] = ()  # or none
    recurrence: Callable[[Floats], Floats] | None = None  # from ages to the ratio of onset after a removal


def _generator(onwards: Sequence[Floats], regression: Sequence[Floats]) -> Floats:
    """The rates (to, from, ...) among healthy and the precursors, from those onwards and those back to healthy."""
    count = len(onwards)
    rates = np.zeros((count, count, *np.broadcast_shapes(*(each.shape for each in (*onwards, *regression)))))
    for state, rate in enumerate(onwards):
        rates[state, state] -= rate
        if state + 1 < count:
            rates[state + 1, state] += rate
    for state, rate in enumerate(regression, start=1):
        rates[state, state] -= rate
        rates[0, state] += rate
    return rates


class _Stages:
    """A cancer's stages across some cells. Indolent cancers come last, and never leave."""

    def __init__(self, cells: AgeCells, advance: Sequence[Hazard], progression: Sequence[Hazard]) -> None:
        self._advance = [cells.at(hazard) for hazard in advance]
        self.progression = np.array(np.broadcast_arrays(*(cells.at(hazard) for hazard in progression)))
        leaving = [out + onwards for out, onwards in zip(self.progression, [*self._advance, 0.0], strict=True)]
        self._solvers = [cells.solver(-rate[None, None]) for rate in (*leaving, 0 * cells.weights)]

    def solve(self, first: Floats, inflows: Sequence[Floats | float]) -> list[Floats]:
        """By stage, the mass (nodes, origins, cells, draws): from that at the first edge, and what enters it after."""
        masses = list[Floats]()
        for stage, (solve, inflow) in enumerate(zip(self._solvers, inflows, strict=True)):
            if 0 < stage <= len(self._advance):
                inflow = inflow + self._advance[stage - 1][:, None] * masses[-1]
            masses.append(solve(first[[stage]], np.asarray(inflow)[None] if np.ndim(inflow) else 0.0)[0])
        return masses


@dataclass(frozen=True, kw_only=True)
class StagedDisease(Disease):
    """A disease whose cancers advance from each stage to the next, or surface, at rates that depend on age alone."""

    onsets: HazardOnsets
    precursors: Precursors
    advance: Sequence[Hazard]  # by stage, but for the last
    progression: Sequence[Hazard]  # by stage
    sensitivity: Callable[[Floats], Sequence[Floats]]  # from ages; by precursor and by stage: (screens or 1, draws)

    def tallies(
        self, deaths: Deaths, mesh: AgeMesh, schedules: Sequence[Timetable], draws: int, survival: CancerSurvival | None
    ) -> Tallies:
        return CountedCohort(self._flows(deaths, mesh, draws, mesh.count), deaths, mesh, survival).tallies(schedules)

    def yields(self, deaths: Deaths, mesh: AgeMesh, offered: Timetable, survival: CancerSurvival | None) -> Yields:
        return CountedCohort(self._flows(deaths, mesh, 1, mesh.count), deaths, mesh, survival).yields(offered)

    def waiting_times(self, deaths: Deaths, mesh: AgeMesh, schedule: Timetable | None, durations: Floats) -> Floats:
        flows = self._flows(deaths, mesh, 1, mesh.count if schedule else 2)  # without screens, each node starts a chain
        cohort = CountedCohort(flows, deaths, mesh, None)
        count = len(self.progression) + 1
        if schedule is None:
            begin = flows.cells.ages.ravel()
            progressive = cohort.onsets() * (1 - flows.cells.at(self.indolent))
            mass = np.eye(count, 1) * progressive.ravel()
        else:
            begin = schedule.ages
            mass = cohort.screen([schedule]).found[:, 0, flows.states.cancers].T
        cells = AgeCells(np.minimum(begin + durations[:, None], mesh.end), 2)
        stages = _Stages(cells, self.advance, self.progression)
        chances = np.array(stages.solve(np.eye(count), [0.0] * count))
        counted = cells.weights * cells.at(deaths.alive_with_cancer) * (cells.ages > mesh.horizon.start)
        surfacing = np.einsum("snocd,sncd->cod", chances[:-1], stages.progression * counted)
        shares = np.zeros(len(surfacing))
        for cell, each in enumerate(surfacing):
            shares[cell] = (each * mass).sum()
            mass = np.einsum("sod,od->sd", chances[:, -1, :, cell], mass)
        return shares

    def _onset_rates(self, cells: AgeCells) -> list[Floats]:
        """The hazard of onset at the nodes: without a removal, and after one if that differs."""
        hazard = self.onsets.hazard
        rate = cells.at(hazard) + 1e-300
        # Each cell gets its exact hazard, which a pole at birth would otherwise upset.
        exact = np.maximum(np.diff(hazard.cumulative(cells.edges), axis=0), 0.0)
        rate = rate / (cells.weights * rate).sum(axis=0) * exact
        recurrence = self.precursors.recurrence
        return [rate, rate * cells.at(recurrence)] if recurrence else [rate]

    def _flows(self, deaths: Deaths, mesh: AgeMesh, draws: int, nodes: int) -> ForwardSolution:
        """The forward equations, solved in each cell of a mesh."""
        cells = AgeCells(mesh.later_edges, nodes)
        onsets = self._onset_rates(cells)
        advance = [cells.at(hazard) for hazard in self.precursors.advance]
        regression = [cells.at(hazard) for hazard in self.precursors.regression]
        states = States(len(onsets), len(advance), len(self.progression))
        chances = np.zeros((states.size, nodes, states.size, len(mesh.later_edges) - 1, draws))
        arising = np.zeros(chances.shape[1:])
        for group, onset in zip(states.by_group(), onsets, strict=True):
            onwards = [onset, *advance]
            before_cancer = cells.solver(_generator(onwards, regression))(np.eye(len(onwards)), 0.0)
            chances[group, :, group] = before_cancer
            arising[:, group] = onwards[-1][:, None] * before_cancer[-1]
        arising *= (cells.ages < mesh.horizon.until)[:, None]
        arising *= cells.at(deaths.on_onset)[:, None]

        stages = _Stages(cells, self.advance, self.progression)
        people = states.people
        indolent = cells.at(self.indolent)[:, None] * arising[:, people]
        inflows: list[Floats | float] = [arising[:, people] - indolent, *[0.0] * len(self.advance), indolent]
        first = np.eye(people.stop)[states.cancers]
        chances[states.cancers, :, people] = stages.solve(first, inflows)
        chances[states.years, :, people] = stages.solve(0 * first, list(chances[states.cancers, :, people]))
        chances[states.years, :, states.years] = chances[states.cancers, :, states.cancers]

        sensitivity = np.zeros((len(mesh.screens), draws, states.size))
        false_positive = np.zeros((len(mesh.screens), draws))
        if len(mesh.screens):
            by_lesion = np.stack(np.broadcast_arrays(0.0, *self.sensitivity(mesh.screens)), axis=-1)
            sensitivity[:] = by_lesion[..., states.lesions()]
            false_positive[:] = self.false_positive(mesh.screens)
        return ForwardSolution(states, cells, chances, arising, stages.progression, sensitivity, false_positive)
