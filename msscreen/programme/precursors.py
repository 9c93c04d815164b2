"""What screens remove of the precursors of a cancer, and the cancers that arise all the same.

Onset enters the first precursor, and a cancer begins on leaving the last. Regression and removal lead back to healthy,
so Kolmogorov's forward equations for these states are solved together. They give the ages at which cancers begin under
each schedule, and the cancer's own chain of stages does the rest. Death is left aside, as it is there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from msscreen._common import Floats
from msscreen.programme.disease import (
    NO_SCREENS,
    AgeMesh,
    CancerSurvival,
    Deaths,
    Disease,
    Hazard,
    HazardOnsets,
    Onsets,
    Outcome,
    Timetable,
    Yields,
)
from msscreen.programme.stages import BirthCohort, StagedDisease, linear_yields, radau


class PolynomialOnsets:
    """Onsets whose density in each cell is the polynomial through its values (cells, nodes, draws) at Radau's nodes."""

    def __init__(self, edges: Floats, density: Floats) -> None:
        nodes, rule = radau(density.shape[1])
        self._edges = edges
        self._widths = np.diff(edges)
        self._powers = np.arange(len(nodes))
        self._coefficients = np.linalg.inv(np.vander(nodes, increasing=True)) @ density
        in_cell = self._widths[:, None] * (rule[-1] @ density)
        self._before = np.cumsum(in_cell, axis=0) - in_cell

    def _polynomial(self, ages: Floats, integrated: bool) -> Floats:
        cell = np.searchsorted(self._edges[1:-1], ages, side="right")
        width = self._widths[cell, None]
        place = ((ages - self._edges[cell])[..., None] / width).clip(0.0, 1.0)
        terms = place**self._powers
        if integrated:
            terms = terms * width * place / (self._powers + 1)
        values = np.einsum("...n,...nd->...d", terms, self._coefficients[cell])
        return np.asarray(np.maximum(values + self._before[cell] if integrated else values, 0.0))

    def begun(self, ages: Floats) -> Floats:
        return self._polynomial(ages, integrated=True)

    def density(self, ages: Floats) -> Floats:
        return self._polynomial(ages, integrated=False)


class BeforeCancer(NamedTuple):
    """The people who have no cancer yet, and the ages at which theirs begin."""

    at_screens: Floats  # (the mesh's screens, draws, groups, states): on reaching each
    cancers: Onsets


class PrecursorChain:
    """The forward equations on one mesh, by Radau collocation.

    The states are healthy, and then each precursor. The groups are those who never had a removal and, if their onset
    differs, those who have had one.
    """

    def __init__(self, disease: "PrecursorDisease", mesh: AgeMesh) -> None:
        nodes, rule = radau(mesh.count)
        self._edges = mesh.later_edges
        self._screens = mesh.screens
        self._edge = np.searchsorted(self._edges, mesh.screens)
        widths = np.diff(self._edges)[:, None]
        ages = self._edges[:-1, None] + widths * nodes * (1 - 1e-9)  # the last stays in its cell
        onset = disease.onsets.hazard(ages) + 1e-300
        # Each cell gets its exact hazard, which a pole at birth would otherwise upset.
        exact = np.maximum(np.diff(disease.onsets.hazard.cumulative(self._edges), axis=0), 0.0)
        onset = onset / (rule[-1] @ onset)[:, None] * (exact / widths)[:, None]
        onsets = [onset]
        if disease.recurrence:
            ratio = disease.recurrence(ages.ravel())
            onsets.append(onset * (ratio if len(ratio) == 1 else ratio.reshape(*ages.shape, -1)))
        advance = [hazard(ages) for hazard in disease.advance]
        regression = [hazard(ages) for hazard in disease.regression]
        generator = np.stack([_generator([each, *advance], regression) for each in onsets], axis=3)
        self._to_cancer = advance[-1]
        self._to_nodes = _collocated(generator, widths[:, None] * rule)
        self.shape = len(onsets), 1 + len(advance)
        by_precursor = disease.sensitivity(mesh.screens) if len(mesh.screens) else [0.0] * len(advance)
        per_screen = np.zeros((len(mesh.screens), 1))
        self.sensitivity = np.stack(np.broadcast_arrays(per_screen, *by_precursor), axis=-1)[:, :, None]

    def found(self, schedule: Timetable) -> Floats:
        """The chance (screens, draws, 1, states) that each of its screens removes something."""
        place = np.searchsorted(self._screens, schedule.ages)
        return np.asarray(self.sensitivity[place] * schedule.attendance[:, None, None, None])

    def from_birth(self, schedule: Timetable, draws: int) -> BeforeCancer:
        """A cohort that starts healthy, and is offered these screens."""
        healthy = np.zeros((draws, *self.shape))
        healthy[:, 0, 0] = 1.0
        found = dict(zip(np.searchsorted(self._edges, schedule.ages).tolist(), self.found(schedule), strict=True))

        def screened(edge: int, mass: Floats) -> Floats:
            if edge not in found:
                return mass
            removed = mass * found[edge]
            left: Floats = mass - removed
            left[:, -1, 0] += removed.sum(axis=(1, 2))
            return left

        return self._solve(healthy, screened)

    def from_each_screen(self) -> BeforeCancer:
        """In place of draws: one person in each group and state just after each screen, who is not screened again."""
        size = int(np.prod(self.shape))
        each_state = np.tile(np.eye(size), (len(self._edge), 1)).reshape(-1, *self.shape)
        enters = np.repeat(self._edge, size)[:, None, None]
        return self._solve(0 * each_state, lambda edge, mass: mass + each_state * (enters == edge))

    def _solve(self, mass: Floats, jump: Callable[[int, Floats], Floats]) -> BeforeCancer:
        """Carry a mass (draws, groups, states) through life. ``jump`` gives what goes on from each edge."""
        at_edges = [mass]
        in_last_precursor = []
        for edge, to_nodes in enumerate(self._to_nodes):
            at_nodes = np.einsum("dgnij,dgj->ndgi", to_nodes, jump(edge, at_edges[-1]))
            in_last_precursor.append(at_nodes[..., -1].sum(axis=-1))
            at_edges.append(at_nodes[-1])
        cancers = PolynomialOnsets(self._edges, self._to_cancer * np.array(in_last_precursor))
        return BeforeCancer(np.maximum(np.array(at_edges)[self._edge], 0.0), cancers)


def _generator(onwards: Sequence[Floats], regression: Sequence[Floats]) -> Floats:
    """The rates (cells, nodes, draws, to, from), from those of leaving each state for the next and for healthy."""
    count = len(onwards)
    rates = np.zeros((*np.broadcast_shapes(*(each.shape for each in (*onwards, *regression))), count, count))
    for state, rate in enumerate(onwards):
        rates[..., state, state] -= rate
        if state + 1 < count:
            rates[..., state + 1, state] += rate
    for state, rate in enumerate(regression, start=1):
        rates[..., state, state] -= rate
        rates[..., 0, state] += rate
    return rates


def _collocated(generator: Floats, rule: Floats) -> Floats:
    """The chances (cells, draws, groups, nodes, to, from) of passing from a cell's first edge to each of its nodes.

    They solve ``Y[m] = I + sum over n of rule[m, n] Q[n] Y[n]``, where ``Q`` is the generator at each node.
    """
    cells, nodes, draws, groups, states, _ = generator.shape
    size = nodes * states
    system = np.eye(size) - np.einsum("cmn,cndgij->cdgminj", rule, generator).reshape(cells, draws, groups, size, size)
    solved = np.linalg.solve(system, np.tile(np.eye(states), (1, 1, 1, nodes, 1)))
    return np.asarray(solved, dtype=np.float64).reshape(cells, draws, groups, nodes, states, states)


@dataclass(frozen=True, kw_only=True)
class PrecursorDisease(Disease):
    """A disease whose ``onsets`` are those of a precursor, which a screen may remove before it becomes a cancer."""

    onsets: HazardOnsets
    cancer: StagedDisease  # its onsets are replaced by those that the precursors give
    advance: Sequence[Hazard]  # by precursor; from the last, to the cancer
    regression: Sequence[Hazard]  # by precursor, or empty
    recurrence: Callable[[Floats], Floats] | None  # from ages to the ratio (ages or 1, draws) of onset after a removal
    sensitivity: Callable[[Floats], Sequence[Floats]]  # from ages of screens; by precursor: (screens or 1, draws)

    @classmethod
    def before(cls, cancer: StagedDisease, **precursors: Any) -> Self:
        """This cancer, with its hazard of onset leading to these precursors first."""
        assert isinstance(cancer.onsets, HazardOnsets)
        return cls(
            onsets=cancer.onsets,
            indolent=cancer.indolent,
            false_positive=cancer.false_positive,
            cancer=cancer,
            **precursors,
        )

    def _cancer_under(self, chain: PrecursorChain, schedule: Timetable, draws: int) -> StagedDisease:
        return replace(self.cancer, onsets=chain.from_birth(schedule, draws).cancers)

    def outcomes(
        self, deaths: Deaths, mesh: AgeMesh, schedules: Sequence[Timetable], draws: int, survival: CancerSurvival | None
    ) -> list[Outcome]:
        chain = PrecursorChain(self, mesh)
        unscreened = BirthCohort(self._cancer_under(chain, NO_SCREENS, draws), deaths, mesh, draws, survival)
        burden = unscreened.burden()
        outcomes = []
        for schedule in schedules:
            before = chain.from_birth(schedule, draws)
            born = unscreened.with_onsets(before.cancers)
            cohort, tally, totals = born.screen(schedule)
            assert totals is not None
            for name, left in born.burden().items():
                totals[name] = totals.get(name, 0.0) + (burden[name] - left)
            alive = np.exp(-deaths.healthy.cumulative(schedule.ages))
            present = before.at_screens[np.searchsorted(mesh.screens, schedule.ages)] * alive[..., None, None]
            totals["removals"] = (present * chain.found(schedule)).sum(axis=(2, 3))
            healthy = present[..., 0].sum(axis=2) * schedule.attendance[:, None]
            totals["healthy_screens"] = healthy.sum(axis=0)
            if len(schedule.ages):
                tally = tally._replace(false=healthy * self.false_positive(schedule.ages))
            outcomes.append(Outcome(cohort, tally, totals))
        return outcomes

    def waiting_times(self, deaths: Deaths, mesh: AgeMesh, schedule: Timetable | None, durations: Floats) -> Floats:
        cancer = self._cancer_under(PrecursorChain(self, mesh), schedule or NO_SCREENS, 1)
        return cancer.waiting_times(deaths, mesh, schedule, durations)

    def yields(self, deaths: Deaths, mesh: AgeMesh, offered: Timetable, survival: CancerSurvival | None) -> Yields:
        """The lesions are those in each state at each candidate. A removal swaps one's future for the healthy's."""
        chain = PrecursorChain(self, mesh)
        unscreened = chain.from_birth(NO_SCREENS, 1)
        born = BirthCohort(replace(self.cancer, onsets=unscreened.cancers), deaths, mesh, 1, survival)
        cancers = born.findable(offered)
        count = len(offered.ages)
        groups, states = chain.shape
        size = groups * states

        def removed(future: Floats) -> Floats:
            """What a removal takes away (candidates, states, ...), from the future of one person in each."""
            future = future.reshape(count, size, *future.shape[1:])
            return np.asarray(future - future[:, size - states, None])

        futures = chain.from_each_screen()
        theirs = born.with_onsets(futures.cancers, count * size)
        later_precursors = futures.at_screens.reshape(count, -1, size).swapaxes(0, 1)
        later_cancers = theirs.undetected(NO_SCREENS)[0].T
        of_precursors = removed(np.concatenate([later_precursors, later_cancers], axis=2))
        of_cancers = np.pad(cancers.onwards, [(0, 0), (0, 0), (0, 0), (size, 0)])
        prevented = {name: removed(each) for name, each in theirs.burden().items()}
        worth = {
            name: np.hstack([prevented.get(name, np.zeros((count, size))), cancers.worth.get(name, 0 * cancers.chance)])
            for name in cancers.worth | prevented
        }
        lesions = cancers._replace(
            present=np.hstack([unscreened.at_screens.reshape(count, size), cancers.present]),
            chance=np.hstack([np.tile(chain.found(offered)[:, 0, 0], groups), cancers.chance]),
            onwards=np.concatenate([of_precursors, of_cancers], axis=1),
            worth=worth,
        )
        return linear_yields(lesions, born.unscreened.clinical.item())
