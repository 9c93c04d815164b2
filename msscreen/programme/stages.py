"""What screens find of a cancer that passes through stages, each of which forgets its past.

The forward equations give the undetected cancers in each stage at each screen. The backward equations give what would
have become of one there. Death from other causes is alike in every stage, so both leave it aside, and the chance of
being alive multiplies their results. An exponential sojourn is a single stage. Indolent cancers come last in each list.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre

from msscreen._common import Floats, Ints
from msscreen.programme.disease import (
    NO_SCREENS,
    AgeMesh,
    CancerSurvival,
    Deaths,
    Disease,
    Hazard,
    Onsets,
    Outcome,
    Tally,
    Timetable,
    Unscreened,
    Yields,
    onset_shares,
)


@cache
def radau(count: int) -> tuple[Floats, Floats]:
    """Nodes in (0, 1], and the weights (nodes, nodes) that integrate from 0 to each."""
    nodes = (np.sort(legendre.legroots(np.r_[np.zeros(count - 1), -1.0, 1.0])).real + 1) / 2
    powers = np.arange(1, count + 1)
    return nodes, nodes[:, None] ** powers / powers @ np.linalg.inv(np.vander(nodes, increasing=True))


class Solution(NamedTuple):
    """One stage's ``y``, at the nodes and at the edges."""

    inside: Floats  # (..., cells, nodes, draws)
    at_edges: Floats  # (..., cells + 1, draws): on reaching each


class Chain:
    """Kolmogorov's equations for a chain of stages across some cells of age, by Radau collocation.

    The chain only leads onwards, so each stage's equation ``y' = f(t) - q(t) y`` is scalar once its neighbour's is
    solved. With ``n`` nodes in a cell the method has order ``2n - 1``. It loses no mass, and is stable however fast a
    stage passes.

    ``edges`` (cells + 1, 1 or starts) may run down, for the backward equations. The last axis of an array runs over
    draws of the parameters, or else over the ages at which the chain is started.
    """

    def __init__(self, advance: Sequence[Hazard], progression: Sequence[Hazard], edges: Floats, count: int) -> None:
        nodes, rule = radau(count)
        step = np.diff(edges, axis=0)[:, None]
        self.ages = edges[:-1, None] + step * (nodes * (1 - 1e-9))[:, None]  # the last stays in its cell
        self.weights = np.abs(step) * rule[-1][:, None]
        self.advance = [self._at_nodes(each) for each in advance]
        self.progression = [self._at_nodes(each) for each in progression]
        self._rule = rule[:, :, None] * np.abs(step)[:, None]  # (cells, nodes, nodes, 1 or starts)
        leaving = [onwards + out for onwards, out in zip([*self.advance, np.zeros(())], self.progression, strict=True)]
        self._operators = [self._operator(rate) for rate in [*leaving, np.zeros_like(self.weights)]]

    def _at_nodes(self, hazard: Hazard) -> Floats:
        return hazard(self.ages).reshape(*self.ages.shape[:2], -1)

    def _operator(self, rate: Floats) -> tuple[Floats, Floats]:
        """What the values at a cell's nodes gain from that at its first edge, and from ``f`` at each node."""
        count = rate.shape[1]
        rule = self._rule
        # Gauss-Jordan on all cells and draws at once, which is several times as fast as LAPACK on each.
        left = np.eye(count)[:, :, None] + rule * rate[:, None]
        both = np.concatenate([left, *(each + 0 * left[:, :, :1] for each in (np.ones((count, 1, 1)), rule))], axis=2)
        for node in range(count):
            row = both[:, node] / both[:, node, node, None]
            both -= both[:, :, node, None] * row[:, None]
            both[:, node] = row
        return both[:, :, count], both[:, :, count + 1 :]

    def solve(self, stage: int, source: Floats, keep: Floats | None = None, first: Floats | float = 0.0) -> Solution:
        """The solution for one stage, with ``f`` as its ``source``. The stage after the last is never left.

        It starts from ``first``, and at each edge only the share ``keep`` goes on.
        """
        carried, gained = self._operators[stage]
        added = sum(gained[:, :, node] * source[..., None, node, :] for node in range(source.shape[-2]))
        carried = carried if keep is None else carried * keep[:-1, None]
        factor, ends = np.broadcast_arrays(carried[:, -1], np.asarray(added)[..., -1, :])
        at_edges = np.empty((*ends.shape[:-2], ends.shape[-2] + 1, max(ends.shape[-1], np.size(first))))
        at_edges[..., 0, :] = first
        for cell in range(ends.shape[-2]):
            at_edges[..., cell + 1, :] = factor[..., cell, :] * at_edges[..., cell, :] + ends[..., cell, :]
        return Solution(added + carried * at_edges[..., :-1, None, :], at_edges)

    def forward(
        self, sources: Sequence[Floats | float], keep: Sequence[Floats] = (), first: Sequence[Floats | float] = ()
    ) -> list[Solution]:
        """The mass in each stage, from what enters each from outside the chain, and from that at the first edge."""
        found = list[Solution]()
        inflow = np.zeros_like(self.weights)
        for stage in range(len(self.progression)):
            entering = inflow + sources[stage] if stage < len(sources) else inflow
            kept = keep[stage] if keep else None
            at_first = first[stage] if first else 0.0
            found.append(self.solve(stage, entering, kept, at_first))
            if stage < len(self.advance):
                inflow = self.advance[stage] * found[-1].inside
        return found

    def surfacing(self, mass: Sequence[Solution]) -> Floats:
        """The rate of clinical diagnosis at each node, from the mass in each stage."""
        return np.asarray(sum(rate * each.inside for rate, each in zip(self.progression, mass, strict=True)))

    def backward(self, payoffs: Sequence[Floats]) -> list[Solution]:
        """From each stage, the expected total of what each stage pays in a year. The edges must run down."""
        found = list[Solution]()
        for stage in reversed(range(len(self.progression))):
            later = self.advance[stage] * found[0].inside if found else 0.0
            found.insert(0, self.solve(stage, payoffs[stage] + later))
        return found


class Findable(NamedTuple):
    """What a screen at each candidate age might find, in each of some states."""

    present: Floats  # (candidates, states): without screening, death aside
    chance: Floats  # likewise: of being found
    onwards: Floats  # (candidates, states, candidates, states): what finding one takes from each later candidate
    worth: dict[str, Floats]  # (candidates, states): what finding one adds to each total


def linear_yields(findable: Findable, clinical: float) -> Yields:
    """The yields, where what is left unfound is the mass in each state at each candidate."""
    present, chance, onwards, worth = findable

    def after(missed: Floats, last: Ints) -> Floats:
        found = missed.reshape(len(last), *chance.shape)[np.arange(len(last)), last] * chance[last]
        for state, each in enumerate(found.T):
            missed -= each[:, None] * onwards[last, state].reshape(missed.shape)
        return missed

    own = np.repeat(np.eye(len(chance)), chance.shape[1], axis=0)
    by_screen = {name: own * (chance * each).reshape(-1, 1) for name, each in worth.items()}
    return Yields(present.ravel(), by_screen, after, clinical)


@dataclass(frozen=True, kw_only=True)
class StagedDisease(Disease):
    """A disease whose cancers advance from each stage to the next, or surface, at rates that depend on age alone."""

    advance: Sequence[Hazard]  # by stage, but for the last
    progression: Sequence[Hazard]  # by stage
    sensitivity: Callable[[Floats], Sequence[Floats]]  # from ages of screens; by stage: (screens or 1, draws)

    def chain(self, edges: Floats, count: int) -> Chain:
        """Its stages across the cells between these edges, with ``count`` nodes in each."""
        return Chain(self.advance, self.progression, edges.reshape(len(edges), -1), count)

    def has_small_arrays(self, level: int) -> bool:
        return level < 2

    def outcomes(
        self, deaths: Deaths, mesh: AgeMesh, schedules: Sequence[Timetable], draws: int, survival: CancerSurvival | None
    ) -> list[Outcome]:
        born = BirthCohort(self, deaths, mesh, draws, survival)
        return [born.screen(schedule) for schedule in schedules]

    def waiting_times(self, deaths: Deaths, mesh: AgeMesh, schedule: Timetable | None, durations: Floats) -> Floats:
        if schedule is None:
            chain = self.chain(mesh.later_edges, 2)
            begin = chain.ages.ravel()
            progressive, _ = _entering(self, deaths, chain, mesh.later_edges)
            first = np.eye(len(self.progression), 1) * progressive.ravel()
        else:
            begin = schedule.ages
            first = BirthCohort(self, deaths, mesh, 1).found(schedule)[:-1, :, 0]
        chain = self.chain(np.minimum(begin + durations[:, None], mesh.end), 2)
        surfacing = chain.surfacing(chain.forward([], (), list(first)))
        alive = np.exp(-deaths.preclinical.cumulative(chain.ages))[..., 0]
        return np.asarray((surfacing * alive * chain.weights).sum(axis=(1, 2)))

    def yields(self, deaths: Deaths, mesh: AgeMesh, offered: Timetable, survival: CancerSurvival | None) -> Yields:
        """The cancers are those in each stage at each candidate. One that is found is missing from all later ones."""
        born = BirthCohort(self, deaths, mesh, 1, survival)
        return linear_yields(born.findable(offered), born.unscreened.clinical.item())

    def passages(self, begin: Floats, end: Floats) -> Floats:
        """The chances (spans, from, to) of each stage or of being indolent, across spans of age. For one draw."""
        count = len(self.progression)
        chain = self.chain(begin + (end - begin) * np.linspace(0, 1, 25)[:, None] ** 2, 3)
        chances = np.tile(np.eye(count + 1), (len(begin), 1, 1))
        for stage, first in enumerate(np.eye(count)):
            chances[:, stage, :count] = np.transpose([each.at_edges[-1] for each in chain.forward([], (), list(first))])
        return chances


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
        self, disease: StagedDisease, deaths: Deaths, mesh: AgeMesh, draws: int, survival: CancerSurvival | None = None
    ) -> None:
        self._disease = disease
        self._deaths = deaths
        self._mesh = mesh
        self._draws = draws
        self._edge = np.searchsorted(mesh.later_edges, mesh.screens)
        ahead = disease.chain(mesh.later_edges, mesh.count)
        self._ahead = ahead
        self._sources = self._onset_rates()
        self._alive = np.exp(-deaths.preclinical.cumulative(ahead.ages[..., 0]))
        by_stage = disease.sensitivity(mesh.screens) if len(mesh.screens) else [0.0] * len(disease.progression)
        self.sensitivity = np.array([each + np.zeros((len(mesh.screens), draws)) for each in (*by_stage, by_stage[0])])
        self._look_back(survival)

    def _onset_rates(self) -> list[Floats]:
        """The yearly progressive onsets, and the indolent ones, at each node of the forward equations."""
        entering = _entering(self._disease, self._deaths, self._ahead, self._mesh.later_edges)
        return [each / self._ahead.weights for each in entering]

    def with_onsets(self, onsets: Onsets, draws: int | None = None) -> Self:
        """The cohort if its cancers began at other ages. It shares the backward solutions, and ``unscreened``."""
        other = copy(self)
        other._disease = replace(self._disease, onsets=onsets)
        other._draws = draws or self._draws
        other._sources = other._onset_rates()
        return other

    def _look_back(self, survival: CancerSurvival | None) -> None:
        """Solve the backward equations, for ``unscreened``, ``totals`` and ``outlook``."""
        deaths = self._deaths
        mesh = self._mesh
        count = len(self._disease.progression)
        chain = self._disease.chain(mesh.later_edges[::-1], mesh.count)
        alive = np.exp(-deaths.preclinical.cumulative(chain.ages[..., 0]))
        self._back = chain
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
        life_left = chain.solve(count, alive)
        years[-1] = life_left.at_edges[place]
        if count > 1:
            late, ends_late, late_everywhere = on_surfacing([0 * alive] * (count - 1) + [alive])
        else:
            late = clinical
            ends_late = presenting
            late_everywhere = everywhere
        onsets = ((progressive + resting) * alive).sum(axis=(0, 1)) + np.zeros(self._draws)
        self.unscreened = Unscreened(onsets, clinical, sojourn)
        self.totals = {"late_unscreened": late}
        detected = np.exp(-deaths.preclinical.cumulative(mesh.screens)) + np.zeros(shape)
        is_late = np.r_[np.arange(count), 0][:, None, None] == count - 1
        self.outlook = {"detected": detected, "presenting": presenting, "lead": lead, "years": years}
        self.outlook["late_added"] = is_late * detected - ends_late
        self._per_onset = {"clinical_prevented": everywhere[0], "late_added": -late_everywhere[0]}
        if survival is None:
            return
        prospects = partial(survival.prospects, deaths.preclinical, mesh.end, chain.ages[..., 0])
        dying, living = prospects()
        self.totals["deaths_unscreened"], averted, deaths_everywhere = on_surfacing(dying)
        _, years_forgone, years_everywhere = on_surfacing(living)
        screens = np.arange(len(mesh.screens))
        for alike in screens[:, None] if survival.by_age else [screens][: len(screens)]:
            for change, values in zip((averted, years_forgone), prospects(mesh.screens[alike[0]]), strict=True):
                for stage in range(count):  # found there, a cancer keeps that stage's survival
                    change[stage, alike] -= on_surfacing([values[stage]] * count)[1][stage, alike]
        self.outlook["deaths_averted"] = averted + 0.0
        self.outlook["life_years_gained"] = 0.0 - years_forgone
        self._per_onset["deaths_averted"] = deaths_everywhere[0]
        self._per_onset["life_years_gained"] = on_surfacing([life_left.inside] * count)[2][0] - years_everywhere[0]

    def burden(self) -> dict[str, Floats]:
        """What it would add to each total (draws,) if none of the cohort's cancers began."""
        chain = self._back
        deaths = self._deaths
        progressive, resting = _entering(self._disease, deaths, chain, self._mesh.later_edges[::-1])
        by_node = {name: progressive * each for name, each in self._per_onset.items()}
        if "life_years_gained" in by_node and deaths.preclinical is not deaths.healthy:
            # Any cancer, even an indolent one, also brings the other rate of death from other causes.
            healthy, preclinical = (each.cumulative(chain.ages[..., 0]) for each in deaths)
            never_left = len(chain.progression)
            if_healthy = chain.solve(never_left, np.exp(-healthy)).inside * np.exp(healthy - preclinical)
            lost = if_healthy - chain.solve(never_left, np.exp(-preclinical)).inside
            by_node["life_years_gained"] = by_node["life_years_gained"] + (progressive + resting) * lost
        return {name: each.sum(axis=(0, 1)) + np.zeros(self._draws) for name, each in by_node.items()}

    def findable(self, offered: Timetable) -> Findable:
        """The cancers in each stage, or indolent, at each of the mesh's screens. For one draw."""
        chance = (self.sensitivity[..., 0] * offered.attendance).T
        count = len(offered.ages)
        onwards = np.zeros((count, chance.shape[1], *chance.shape))
        onwards[np.arange(count), :, np.arange(count)] = np.eye(chance.shape[1])
        if count > 1:
            for later, step in enumerate(self._disease.passages(offered.ages[:-1], offered.ages[1:]), start=1):
                onwards[:later, :, later] = onwards[:later, :, later - 1] @ step
        worth = {name: each[..., 0].T for name, each in self.outlook.items()}
        return Findable(self.undetected(NO_SCREENS)[0][..., 0].T, chance, onwards, worth)

    def undetected(self, schedule: Timetable) -> tuple[Floats, Floats, Floats]:
        """The state of the cohort on reaching each of the mesh's screens.

        That is the cancers (stages and indolent, screens, draws), death aside; their total years since onset; and the
        clinical cancers so far (screens, draws).
        """
        chain = self._ahead
        count = len(self._disease.progression)
        place = np.searchsorted(self._mesh.screens, schedule.ages)
        keep = np.ones((count + 1, len(chain.ages) + 1, self._draws))
        keep[:, self._edge[place]] = 1 - self.sensitivity[:, place] * schedule.attendance[:, None]
        mass = chain.forward(self._sources[:1], list(keep))
        aged = chain.forward([each.inside for each in mass], list(keep))
        surfacing = chain.surfacing(mass)
        by_cell = (surfacing * self._alive * chain.weights).sum(axis=1)
        clinical = np.vstack([np.zeros(self._draws), np.cumsum(by_cell, axis=0)])
        present, years = np.zeros((2, count + 1, len(self._edge), self._draws))
        if self._sources[1].any():
            mass.append(chain.solve(count, self._sources[1], keep[-1]))
            aged.append(chain.solve(count, mass[-1].inside, keep[-1]))
        present[: len(mass)] = [each.at_edges[self._edge] for each in mass]
        years[: len(aged)] = [each.at_edges[self._edge] for each in aged]
        return present, years, clinical[self._edge]

    def found(self, schedule: Timetable) -> Floats:
        """The cancers (stages and indolent, screens, draws) that each of the schedule's screens finds, death aside."""
        place = np.searchsorted(self._mesh.screens, schedule.ages)
        return np.asarray((self.undetected(schedule)[0] * self.sensitivity)[:, place] * schedule.attendance[:, None])

    def screen(self, schedule: Timetable) -> Outcome:
        """What one schedule finds."""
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
        return Outcome(self.unscreened, self._disease.with_the_healthy(tally, self._deaths, schedule), totals)
