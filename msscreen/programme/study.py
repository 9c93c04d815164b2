"""One natural history under one set of assumptions, put through some schedules: at the estimates, and in each draw."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from msscreen._common import Floats, listing
from msscreen._storage import storable
from msscreen.base.fit import Fit
from msscreen.exceptions import AssumptionWarning, Finding
from msscreen.fitting.progress import progress
from msscreen.inference.quantity import Method
from msscreen.kernels.runtime import run_chunks
from msscreen.programme.arguments import Ages, Attendance, MortalityLike, timetable
from msscreen.programme.assumptions import Assumptions
from msscreen.programme.disease import (
    FINEST,
    NO_SCREENS,
    AgeMesh,
    Deaths,
    Disease,
    Outcome,
    Tallies,
    Timetable,
    cut,
    end_to_end,
)
from msscreen.programme.fitted_survival import FittedSurvival
from msscreen.programme.measures import BY_SCREEN, Measure, Totals, ratio
from msscreen.programme.source import Doubts, Mortality, Source
from msscreen.programme.stated_survival import Survival

# Refinement stops once a finer mesh moves no total by more than this share of itself.
_TOLERANCE = 1e-5
_TOLERANCE_OF_DRAWS = 2e-3
_TOLERABLE = 2e-3  # estimates that still move by more come with a warning
_FINEST_FOR_DRAWS = 3
_MOST_NODES = 8000
_CHUNK = 100  # draws
_MOST_UNSEEN = 0.1  # of the cancers: results turn on onset at ages that the data never saw, if more begin there


class Member(NamedTuple):
    """One kind of person in a study."""

    share: float
    source: Source
    mortality: Mortality
    survival: Survival | FittedSurvival | None
    disease: Disease  # this and the next are at the estimates
    deaths: Deaths

    def objections(self) -> list[str]:
        """Why her disease, her mortality or her survival cannot stand for a whole life."""
        of_survival = self.survival.objections if self.survival else []
        return [*self.source.objections(), *self.mortality.objections, *of_survival]

    def onsets(self, edges: Floats) -> Floats:
        """Roughly, the share of such people who have an onset between each two of these ages."""
        alive = self.deaths.alive_and_healthy(edges[:-1])
        return np.ravel(np.diff(self.disease.onsets.begun(edges), axis=0) * alive)

    def life(self, draws: Floats | None) -> tuple[Disease, Deaths]:
        """Her disease and her deaths from other causes: in each draw, or else at the estimates."""
        if draws is None:
            return self.disease, self.deaths
        return self.source.disease(self.mortality.end, draws), self.mortality.deaths(draws)

    def tallies(self, mesh: AgeMesh, schedules: Sequence[Timetable], draws: Floats | None) -> Tallies:
        """What the schedules find in a cohort of such people: in each draw, or else at the estimates."""
        disease, deaths = self.life(draws)
        count = 1 if draws is None else len(draws)
        return disease.tallies(deaths, mesh, schedules, count, self.survival.at(draws) if self.survival else None)


@storable
class Study:
    """A natural history and the assumptions under which it is evaluated. It integrates any schedules."""

    def __init__(self, source: Source, assumptions: "Assumptions | MortalityLike") -> None:
        if not isinstance(assumptions, Assumptions):  # pickles of release 0.1 call this with a mortality
            assumptions = Assumptions(assumptions)
        self.source = source
        self.assumptions = assumptions
        self.members = list[Member]()
        doubts: Doubts = {}
        for share, person in source.members:
            mortality = assumptions.mortality_of(person)
            if person.start >= mortality.end:
                raise ValueError(
                    f"Onset begins at age {person.start:g}, but nobody lives to {mortality.end:g}. Check both ages."
                )
            if assumptions.start >= mortality.end:
                raise ValueError(f"start is {assumptions.start:g}, but nobody lives to {mortality.end:g}. Lower it.")
            survival = assumptions.survival_of(person, mortality.end)
            disease = person.disease(mortality.end, None)
            self.members.append(Member(share, person, mortality, survival, disease, mortality.deaths(None)))
            doubts |= person.doubts(own_mortality=assumptions.mortality is None)
        self.findings: list[Finding] = [(message, AssumptionWarning) for message in doubts.values()]
        self.end = min(each.mortality.end for each in self.members)

    @classmethod
    def checked(cls, source: Source, assumptions: Assumptions, compared: Iterable[Source] = ()) -> Self:
        """A new study. It is refused if something in it cannot stand for a whole life, as a saved one never is."""
        if assumptions.horizon.until <= source.start:
            raise ValueError(
                f"until is {assumptions.until:g}, but onset begins only at age {source.start:g}. Give a later age."
            )
        study = cls(source, assumptions)
        assumptions.check_priced(source, study.members[0].survival is not None, compared)
        objections = study._unseen_onset()
        # People's objections differ only in their figures, so those of one are enough.
        objections += next(filter(None, (member.objections() for member in study.members)), [])
        if objections:
            raise ValueError("\n".join(objections))
        return study

    def _unseen_onset(self) -> list[str]:
        """An objection if many of the cancers counted begin at ages of which the source says nothing."""
        source = self.source
        if source.seen_from <= source.start:
            return []
        last = min(self.end, self.assumptions.horizon.until)
        if self.assumptions.start and source.seen_from < last:
            (unseen,) = self._unseen_shares([NO_SCREENS], lambda outcome: outcome.cohort.onsets)
        else:
            edges = cut(np.array([source.start, last]), 0.5)
            onsets = np.sum([member.share * member.onsets(edges) for member in self.members], axis=0)
            unseen = ratio(onsets[edges[1:] <= source.seen_from].sum(), onsets.sum()).item()
        if not unseen > _MOST_UNSEEN:
            return []
        cause = f"The results turn on onset at ages that the data never saw: {unseen:.0%} of all onsets."
        return [f"{cause} {source.onset_request()}"]

    def _unseen_shares(self, schedules: Sequence[Timetable], total: Callable[[Outcome], Floats]) -> Floats:
        """The share of each schedule's total that would be lost if onset began only at the ages that were seen."""
        whole, seen = (
            np.array([total(each).sum() for each in self._tallies(schedules, 0, None, first).outcomes(schedules)])
            for first in (self.source.start, self.source.seen_from)
        )
        return 1 - ratio(seen, whole)

    def check_screens_seen(self, schedules: Sequence[Timetable], outcomes: Sequence[Outcome]) -> None:
        """Refuse a schedule if many of the cancers that it finds began at ages of which the source says nothing."""
        source = self.source
        unseen = np.zeros(len(schedules))
        if self.assumptions.start and source.seen_from > source.start:  # a first screen finds what began long before
            unseen = self._unseen_shares(schedules, lambda outcome: outcome.tally.detected)
        for schedule, outcome, share in zip(schedules, outcomes, unseen, strict=True):
            detected = outcome.tally.detected[:, 0]
            early = schedule.ages < source.seen_from
            if detected[early].sum() > _MOST_UNSEEN * detected.sum() or share > _MOST_UNSEEN:
                ages = schedule.ages[early] if early.any() else schedule.ages[:1]
                raise ValueError(
                    f"The screens at age {listing(ages)} turn on onset at ages that the data never saw. "
                    f"{source.onset_request()}"
                )

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Pickles of release 0.1 hold its attributes, which are read only for the constructor's arguments."""
        Study.__init__(self, attributes["source"], attributes["_given"])

    @classmethod
    def _restore(cls, source: Source, **assumptions: Any) -> Self:
        return cls(source, Assumptions(**assumptions))

    def _state(self) -> dict[str, Any]:
        """The constructor's arguments. The rest holds closures, and is quickly made again."""
        source = self.source.shareable()
        if source is not self.source:
            Study(source, self.assumptions)  # so that any lifelines model is read for its people too
        return {"source": source, **self.assumptions.stored()}

    def totals(self, outcome: Outcome) -> Totals:
        """One of its outcomes, as the measures read it."""
        return Totals(outcome, self.source, self.assumptions)

    def schedule(self, ages: Ages, attendance: Attendance, name: str = "ages") -> Timetable:
        """A schedule, checked against the ages that mortality covers."""
        schedule = timetable(name, ages, attendance, self.end)
        before = schedule.ages[schedule.ages < self.assumptions.start]
        if len(before):
            raise ValueError(
                f"{name} has {listing(before)}, before start={self.assumptions.start:g}. If these people have had no "
                "screen, drop those ages. To value going on with a programme, start at its first screen, and compare "
                "schedules that stop at different ages."
            )
        start = max(each.mortality.start for each in self.members)
        early = schedule.ages[schedule.ages < start]
        if len(early):
            raise ValueError(
                f"{name} has {listing(early)}, but mortality starts only at age {start:g}. Drop those ages, or give "
                "mortality for them."
            )
        return schedule

    def attended(self, schedule: Timetable) -> Timetable:
        """A schedule as it is counted: nobody attends after the end of the horizon."""
        return schedule._replace(attendance=schedule.attendance * (schedule.ages <= self.assumptions.horizon.until))

    def mesh(
        self, schedules: Sequence[Timetable], level: int, member: Member | None = None, first: float | None = None
    ) -> AgeMesh:
        """The mesh of this level for a member, by default the first. Onset begins at ``first``, if that is given."""
        screens = np.unique(end_to_end(schedules).ages)
        mortality = (member or self.members[0]).mortality
        breaks = np.append(self.source.breaks, mortality.breaks)
        return AgeMesh(first or self.source.start, mortality.end, breaks, screens, self.assumptions.horizon, level)

    def _tallies(
        self, schedules: Sequence[Timetable], level: int, draws: Floats | None, first: float | None = None
    ) -> Tallies:
        """The tallies on one mesh, averaged over the members: in each draw, or else at the estimates."""
        attended = [self.attended(each) for each in schedules]
        total = None
        for member in self.members:
            own = member.tallies(self.mesh(schedules, level, member, first), attended, draws)
            total = Tallies.joined([own, total] if total else [own], partial(_weighted, member.share))
        assert total is not None
        return total._replace(by_screen=self.assumptions.with_events(total.by_screen, end_to_end(schedules).ages))

    def integrate(self, schedules: Sequence[Timetable], level: int, draws: Floats | None) -> list[Outcome]:
        """Each schedule's outcome on one mesh: in each draw, or else at the estimates."""
        return self._tallies(schedules, level, draws).outcomes(schedules)

    def _refine(
        self, schedules: Sequence[Timetable], level: int, draws: Floats | None, tolerance: float, finest: int
    ) -> tuple[list[Outcome], int, float]:
        """The outcomes on the finest mesh tried, the level before it, and how far apart those two are."""
        outcomes = self.integrate(schedules, level, draws)
        while True:
            coarse = _stacked(outcomes)
            outcomes = self.integrate(schedules, level + 1, draws)
            fine = _stacked(outcomes)
            # Totals far below the cohort's own cannot be told from rounding error.
            change = float((np.abs(coarse - fine) / np.maximum(np.abs(fine), 1e-6 * fine[0] + 1e-300)).max())
            if change < tolerance or level + 1 == finest or self.mesh(schedules, level + 2).size > _MOST_NODES:
                return outcomes, level, change
            level += 1

    @property
    def fit(self) -> Fit[Any] | None:
        """The fit that it comes from; None if the values were stated."""
        return self.source.results._fit if self.source.results else None

    def estimates(self, schedules: Sequence[Timetable]) -> tuple[list[Outcome], int]:
        """The outcomes at the estimates, and a level of mesh that is fine enough for them."""
        outcomes, level, change = self._refine(schedules, 1, None, _TOLERANCE, FINEST)
        if not np.isfinite(_stacked(outcomes)).all() or not outcomes[0].cohort.onsets[0] > 0:
            raise ValueError(
                "Nobody gets this cancer while alive, or its rates cannot be computed. Check the onset, the sojourn "
                "and the mortality, and that their unit is the year."
            )
        if change > _TOLERABLE:
            message = (
                f"The integrals did not settle, and may be {change:.1%} out. The sojourn time is very short or nearly "
                "fixed, or a function jumps: smooth it, or check that its unit is the year."
            )
            self.findings.append((message, AssumptionWarning))
        return outcomes, level

    def rough_level(self, schedules: Sequence[Timetable], draws: Floats | None) -> int:
        """The coarsest mesh that serves intervals: at the estimates, or in the draws near the ends of one."""
        if draws is not None:
            pilot = self.integrate([NO_SCREENS], 0, draws[:_CHUNK])[0].cohort
            order = np.argsort(ratio(pilot.sojourn, pilot.clinical))
            draws = draws[order[[1, len(order) // 2, -2]]]
        return self._refine(schedules, 0, draws, _TOLERANCE_OF_DRAWS, _FINEST_FOR_DRAWS)[1]

    def at_each(self, schedules: Sequence[Timetable], level: int, draws: Floats) -> list[Outcome]:
        """Each schedule's outcome in any number of draws, which are shared among threads in chunks."""
        lesions = len(self.source.precursors) + len(self.source.stages)
        most = _CHUNK // max(lesions // 3, 1) ** 2  # memory grows as the square of the states
        size = max(min(most, max(len(draws) // 2 + 1, _CHUNK // 10)), 1)
        chunks = [slice(first, first + size) for first in range(0, len(draws), size)]
        with progress("Programmes", total=len(chunks)) as tick:

            def task(_: int, chunk: slice) -> Tallies:
                with np.errstate(all="ignore"):  # extreme parameters give NaN, which their caller expects
                    tallies = self._tallies(schedules, level, draws[chunk])
                tick()
                return tallies

            parts = run_chunks(task, chunks)
        return Tallies.joined(parts, partial(np.concatenate, axis=-1)).outcomes(schedules)


def _weighted(share: float, totals: Sequence[Floats]) -> Floats:
    """A share of the first of some totals, added to the rest."""
    return sum(totals[1:], share * totals[0])


def _stacked(outcomes: Sequence[Outcome]) -> Floats:
    """Every total (totals, draws) of these outcomes. The first is the cohort's onsets."""
    named = [total for each in outcomes for total in (each.totals or {}).values()]
    return np.vstack([*outcomes[0].cohort, *(np.sum(each.tally, axis=1) for each in outcomes), *named])


@storable
@dataclass(frozen=True)
class Run:
    """One schedule's results in one study."""

    study: Study
    level: int
    schedule: Timetable
    best: Outcome
    drawn: Outcome | None  # in the draws of a posterior or a bootstrap
    alpha: float
    method: str  # how the intervals were made, in words
    warnings: Sequence[str]
    # From the likelihood: the last columns of the table of measures, and of their differences from a reference.
    limits: Floats | None = None
    apart: Floats | None = None
    request: Method = "profile"  # the ``method`` that gave those

    @property
    def fit(self) -> Fit[Any] | None:
        return self.study.fit

    @property
    def has_intervals(self) -> bool:
        return self.drawn is not None or self.limits is not None

    def totals(self, drawn: bool = False) -> Totals:
        """Its totals: in its draws, or else at the estimates."""
        outcome = self.drawn if drawn else self.best
        assert outcome is not None
        return self.study.totals(outcome)

    @property
    def measures(self) -> list[Measure]:
        """The rows of its table."""
        return self.totals().measures

    @property
    def columns(self) -> list[Measure]:
        """The columns of its table by screen."""
        totals = self.totals()
        return [measure for measure in BY_SCREEN if measure.exists(totals)]

    @property
    def names(self) -> list[str]:
        return [measure.name for measure in self.measures]
