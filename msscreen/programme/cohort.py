"""What screens change in a cohort whose states forget their past.

The forward equations give the people in each state at each screen. The backward equations give what would become of
one there without screening. So the effect of a schedule is a sum over its screens: the lesions found, times what
finding one changes. Both equations leave death aside, and the chance of being alive multiplies what is counted.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.programme.collocation import AgeCells
from msscreen.programme.disease import (
    AgeMesh,
    CancerSurvival,
    Deaths,
    Tallies,
    Timetable,
    Yields,
    alike_in_survival,
    end_to_end,
)

Weight = Callable[[Floats], Floats]  # from ages to what an event then counts for (*ages, 1)


class States(NamedTuple):
    """The order of the states.

    First come healthy and each precursor, for those who never had a removal and, if their onset differs, for those who
    have had one. Then come the stages and the indolent cancers. Last come the total years since onset of each of those
    cancers, which flow as the cancers do.
    """

    groups: int
    precursors: int
    stages: int

    @property
    def cancers(self) -> slice:
        first = self.groups * (1 + self.precursors)
        return slice(first, first + self.stages + 1)

    @property
    def people(self) -> slice:
        return slice(0, self.cancers.stop)

    @property
    def years(self) -> slice:
        return slice(self.cancers.stop, self.size)

    @property
    def size(self) -> int:
        return int(self.cancers.stop + self.stages + 1)

    def by_group(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(range(0, self.cancers.start + 1, 1 + self.precursors))]

    def lesions(self) -> Ints:
        """What a screen may find in each state: 0 for nothing, and then the precursors and the stages from 1."""
        stages = 1 + self.precursors + np.r_[np.arange(self.stages), 0]  # an indolent cancer is in the first
        return np.concatenate([np.tile(np.arange(1 + self.precursors), self.groups), stages, stages])

    def only(self, some: slice) -> Floats:
        """1 for each of these states, and 0 for the rest."""
        chosen = np.zeros(self.size)
        chosen[some] = 1.0
        return chosen


class ForwardSolution(NamedTuple):
    """The forward equations, solved in each cell from each state at its first edge, which is the origin."""

    states: States
    cells: AgeCells
    chances: Floats  # (states, nodes, origins, cells, draws)
    arising: Floats  # (nodes, origins, cells, draws): cancers a year
    progression: Floats  # (stages, nodes, cells, draws)
    sensitivity: Floats  # (screens, draws, states)
    false_positive: Floats  # (screens, draws)


class Screened(NamedTuple):
    """The mass (screens, draws, states) at each screen of some schedules, laid end to end."""

    present: Floats
    found: Floats


class CountedCohort:
    """Those who are alive and undiagnosed at the start of a mesh's horizon.

    A *payoff* (origins, cells, draws) is what one person adds to a total in each cell. Its *future*
    (marks, draws, states) is the sum of that from each mark on. The marks are the start, and then the mesh's screens.
    """

    def __init__(self, flows: ForwardSolution, deaths: Deaths, mesh: AgeMesh, survival: CancerSurvival | None) -> None:
        states = flows.states
        self._flows = flows
        self._states = states
        self._deaths = deaths
        self._mesh = mesh
        self._survival = survival
        self._steps = np.ascontiguousarray(flows.chances[:, -1].transpose(2, 3, 1, 0))  # (cells, draws, from, to)
        marks = np.append(mesh.horizon.start, mesh.screens)
        self._edges = np.searchsorted(mesh.later_edges, marks)
        self._is_cancer = states.only(states.cancers)
        self._is_free = states.only(slice(states.cancers.start))  # of cancer
        self._is_healthy = self._is_free * (states.lesions() == 0)
        self._is_precursor = self._is_free - self._is_healthy
        self._alive = np.where(
            self._is_free, deaths.alive_and_healthy(marks)[..., None], deaths.alive_with_cancer(marks)[..., None]
        )
        self._alive_at_nodes = flows.cells.at(deaths.alive_with_cancer)
        self._surfacing = self._leaving(states.cancers)
        # What finding a lesion (found, states) takes from each state. After a removal she is healthy.
        self._taken = np.eye(states.size)
        self._taken[:, states.by_group()[-1].start] -= self._is_precursor
        born = np.zeros((self._steps.shape[1], 1, states.size))
        born[..., 0] = 1.0
        at_start = reduce(np.matmul, self._steps[: self._edges[0]], born)
        undiagnosed = (at_start[:, 0] * self._alive[0])[:, states.people].sum(axis=-1)
        self._born = born / undiagnosed[:, None, None]
        self._at_start = at_start / undiagnosed[:, None, None]

    def _leaving(self, cancers: slice) -> Floats:
        """What surfaces (stages, nodes, origins, cells, draws) at each node: of the cancers, or of their years."""
        flows = self._flows
        return np.asarray(flows.chances[cancers][:-1] * (flows.progression * flows.cells.weights)[:, :, None])

    def _on_surfacing(self, values: Floats) -> Floats:
        """The payoff of values (stages, nodes, cells, draws) that come when a cancer surfaces in each stage."""
        return np.asarray(np.einsum("snocd,sncd->ocd", self._surfacing, values))

    def _while_in(self, some: slice, values: Floats) -> Floats:
        """The payoff of values (nodes, cells, draws) that come each year in some states."""
        flows = self._flows
        return np.asarray(np.einsum("nocd,ncd->ocd", flows.chances[some].sum(axis=0), values * flows.cells.weights))

    def _futures(self, payoffs: Sequence[Floats]) -> Floats:
        """The future of each payoff, by the backward equations."""
        by_cell = np.array(payoffs).transpose(2, 3, 1, 0)
        at_edges = np.zeros((len(by_cell) + 1, *by_cell.shape[1:]))
        for cell in reversed(range(self._edges.min(), len(by_cell))):
            at_edges[cell] = by_cell[cell] + self._steps[cell] @ at_edges[cell + 1]
        return np.moveaxis(at_edges[self._edges], -1, 0)

    def _total(self, future: Floats) -> Floats:
        """A future's total (draws,) in the cohort, without screening."""
        return np.asarray((future[0] * self._at_start[:, 0]).sum(axis=-1))

    def _forgone(self, future: Floats) -> Floats:
        """What finding a lesion in each state, at each screen, takes from a future."""
        return np.asarray(future[..., 1:, :, :] @ self._taken.T)

    def _diagnoses(self, weight: Weight) -> tuple[Floats, Floats]:
        """By stage: the future of clinical diagnoses, and the diagnoses that finding a lesion adds."""
        states = self._states
        counted = self._alive_at_nodes * self._flows.cells.at(weight)
        clinical = self._futures(list(np.einsum("snocd,ncd->socd", self._surfacing, counted)))
        stage = states.lesions() - 1 - states.precursors
        is_stage = (stage == np.arange(states.stages)[:, None]) * self._is_cancer
        detected = is_stage[:, None, None] * self._alive[1:] * weight(self._mesh.screens)[..., None]
        return clinical, detected - self._forgone(clinical)

    def _lives(self, survival: CancerSurvival, weight: Weight) -> tuple[Floats, Floats, Floats]:
        """The future of cancer deaths; and the deaths that finding a lesion averts, and the years that it gains."""
        states = self._states
        cells = self._flows.cells
        screens = self._mesh.screens
        end = min(self._mesh.end, self._mesh.horizon.until)

        def alive(ages: Floats) -> Floats:
            return self._deaths.alive_with_cancer(ages) * weight(ages)

        prospects = partial(survival.prospects, alive, end, cells.ages[..., 0])
        dying, living = prospects()
        free = self._while_in(slice(states.cancers.start), cells.at(self._deaths.alive_and_healthy) * cells.at(weight))
        years = free + self._while_in(states.cancers, cells.at(alive)) + self._on_surfacing(living)
        deaths, years = self._futures([self._on_surfacing(dying), years])
        averted = self._forgone(deaths) * self._is_precursor
        gained = 0.0 - self._forgone(years) * self._is_precursor
        for alike in alike_in_survival(survival, screens):
            # A cancer keeps the survival of the stage in which it is found.
            dying_if_found, living_if_found = prospects(screens[alike[0]])
            changes = [dying - each for each in dying_if_found] + [each - living for each in living_if_found]
            fewer, more = np.split(self._futures([self._on_surfacing(each) for each in changes]), 2)
            for stage, state in enumerate(range(states.cancers.start, states.cancers.stop - 1)):
                averted[alike, :, state] = fewer[stage, 1 + alike, :, state]
                gained[alike, :, state] = more[stage, 1 + alike, :, state]
        return deaths, averted, gained

    def _accounts(self) -> tuple[dict[str, Floats], dict[str, Floats], Floats]:
        """The totals without screening; what finding a lesion adds to each total; and the future of diagnoses.

        The second are (..., screens, draws, states).
        """
        states = self._states
        flows = self._flows
        horizon = self._mesh.horizon
        alive = self._alive_at_nodes
        onsets, presenting, sojourn, undiagnosed_years = self._futures(
            [
                np.einsum("nocd,ncd->ocd", flows.arising, alive * flows.cells.weights),
                self._on_surfacing(alive[None]),
                np.einsum("snocd,ncd->ocd", self._leaving(states.years), alive),
                self._while_in(states.cancers, alive),
            ]
        )
        by_stage, added = self._diagnoses(horizon.counted)
        clinical = by_stage.sum(axis=0)
        unscreened = {
            "onsets": self._total(onsets + self._alive * self._is_cancer),
            "clinical": self._total(presenting),
            "sojourn": self._total(sojourn),
            "late_unscreened": self._total(by_stage[-1]),
        }
        worth = {
            "detected": self._alive[1:] * self._is_cancer,
            "presenting": presenting[1:] * self._is_cancer,
            "lead": sojourn[1:] * self._is_cancer,
            "length": undiagnosed_years[1:] * self._is_cancer + self._alive[1:] * states.only(states.years),
            "late_added": added[-1],
        }
        if states.precursors:
            worth["removals"] = self._alive[1:] * self._is_precursor
            worth["clinical_prevented"] = self._forgone(clinical) * self._is_precursor
        if horizon.until < self._mesh.end:
            unscreened["clinical_later"] = self._total(presenting - clinical)
            worth["presenting_later"] = (presenting - clinical)[1:] * self._is_cancer
        if horizon.priced:
            worth["discounted_diagnoses"] = self._diagnoses(horizon.discounted)[1]
        if self._survival:
            deaths, worth["deaths_averted"], worth["life_years_gained"] = self._lives(self._survival, horizon.counted)
            unscreened["deaths_unscreened"] = self._total(deaths)
        if self._survival and horizon.priced:
            _, averted, worth["discounted_years"] = self._lives(self._survival, horizon.discounted)
            worth["discounted_deaths"] = 0.0 - averted
        return unscreened, worth, clinical

    def _per_attender(self) -> dict[str, Floats]:
        """What somebody in each state adds to some totals (screens, draws, states), whatever her screen finds."""
        healthy = self._alive[1:] * self._is_healthy
        return {
            "screened": self._alive[1:] * self._states.only(self._states.people),
            "healthy": healthy,
            "false": healthy * self._flows.false_positive[..., None],
        }

    def _passages(self) -> list[Floats]:
        """The chances (draws, from, to) of passing to each screen from the mark before."""
        staying = np.eye(self._states.size)[None]
        return [reduce(np.matmul, self._steps[first:last], staying) for first, last in pairwise(self._edges)]

    def screen(self, schedules: Sequence[Timetable]) -> Screened:
        """Put the cohort through all these schedules at once."""
        screens = end_to_end(schedules)
        place = np.searchsorted(self._mesh.screens, screens.ages)
        owner = np.repeat(np.arange(len(schedules)), [len(each.ages) for each in schedules])
        mass = np.repeat(self._at_start, len(schedules), axis=1)  # (draws, schedules, states)
        present = np.empty((len(place), len(mass), self._states.size))
        chance = self._flows.sensitivity[place] * screens.attendance[:, None, None]
        for screen, passage in enumerate(self._passages()):
            rows = np.flatnonzero(place == screen)
            mass = mass @ passage
            here = np.maximum(mass[:, owner[rows]], 0.0)
            present[rows] = here.swapaxes(0, 1)
            mass[:, owner[rows]] = here - (here * chance[rows].swapaxes(0, 1)) @ self._taken
        return Screened(present, present * chance)

    def tallies(self, schedules: Sequence[Timetable]) -> Tallies:
        """What these schedules find."""
        unscreened, worth, clinical = self._accounts()
        screens = end_to_end(schedules)
        place = np.searchsorted(self._mesh.screens, screens.ages)
        present, found = self.screen(schedules)

        def summed(mass: Floats, values: Floats) -> Floats:
            return np.asarray(np.einsum("jds,...jds->...jd", mass, values[..., place, :, :]))

        by_screen = {name: summed(found, each) for name, each in worth.items()}
        for name, each in self._per_attender().items():
            by_screen[name] = summed(present, each) * screens.attendance[:, None]
        due_before = summed(present, clinical[1:])
        due_after = due_before - summed(found, self._forgone(clinical))
        by_screen["interval"] = due_after - np.roll(due_before, -1, axis=0)
        by_screen["interval"][np.cumsum([len(each.ages) for each in schedules if len(each.ages)], dtype=int) - 1] = 0.0
        return Tallies(unscreened, by_screen)

    def onsets(self) -> Floats:
        """The cancers (nodes, cells, draws) that begin at each node without screening, from birth."""
        mass = [self._born]
        for step in self._steps[:-1]:
            mass.append(mass[-1] @ step)
        arising = np.einsum("nocd,cdo->ncd", self._flows.arising, np.array(mass)[:, :, 0])
        return np.asarray(arising * self._flows.cells.weights)

    def yields(self, offered: Timetable) -> Yields:
        """What is left unfound is the mass in each state at each of the ``offered`` ages. For a single draw."""
        people = self._states.people
        count = len(offered.ages)
        _, worth, clinical = self._accounts()
        chance = self._flows.sensitivity[:, 0, people] * offered.attendance[:, None]
        present = self.screen([offered._replace(attendance=np.zeros(count))]).present[:, 0, people]
        onwards = np.zeros((*chance.shape, *chance.shape))  # what finding a lesion takes from each later candidate
        onwards[np.arange(count), :, np.arange(count)] = self._taken[people, people]
        for later, passage in enumerate(self._passages()[1:], start=1):
            onwards[:later, :, later] = onwards[:later, :, later - 1] @ passage[0, people, people]

        def after(missed: Floats, last: Ints) -> Floats:
            found = missed.reshape(len(last), *chance.shape)[np.arange(len(last)), last] * chance[last]
            for state in np.flatnonzero(chance.any(axis=0)):
                missed -= found[:, state, None] * onwards[last, state].reshape(missed.shape)
            return missed

        def on_own_candidate(values: Floats) -> Floats:
            return (np.eye(count)[..., None] * values[..., None, :]).reshape(*values.shape[:-1], -1)

        adds = {name: chance * each[..., 0, people] for name, each in worth.items()}
        adds |= {name: offered.attendance[:, None] * each[:, 0, people] for name, each in self._per_attender().items()}
        by_screen = {name: on_own_candidate(each) for name, each in adds.items()}
        return Yields(present.ravel(), by_screen, after, self._total(clinical).item())
