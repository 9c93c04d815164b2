"""One natural history under one mortality, put through some schedules: at the estimates, and in each draw."""

import re
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msscreen._common import Floats
from msscreen._storage import storable
from msscreen.base.fit import Fit
from msscreen.exceptions import AssumptionWarning, Finding
from msscreen.fitting.progress import progress
from msscreen.inference.quantity import Method
from msscreen.kernels.runtime import run_chunks
from msscreen.programme.arguments import Ages, Attendance, MortalityLike, SurvivalLike
from msscreen.programme.integrals import (
    FINEST,
    AgeMesh,
    Deaths,
    Disease,
    Tally,
    Timetable,
    Unscreened,
    healthy_screens,
    integrate,
)
from msscreen.programme.mortality import mortality_of
from msscreen.programme.schedules import timetable
from msscreen.programme.source import Mortality, Source
from msscreen.programme.stages import BirthCohort, StagedDisease, Totals
from msscreen.programme.stated import check_share
from msscreen.programme.survival import Survival

# Refinement stops once a finer mesh moves no total by more than this share of itself.
_TOLERANCE = 1e-5
_TOLERANCE_OF_DRAWS = 2e-3
_TOLERABLE = 2e-3  # estimates that still move by more come with a warning
_FINEST_FOR_DRAWS = 3
_MOST_NODES = 8000
_CHUNK = 100  # draws


def _ratio(above: Floats, below: Floats) -> Floats:
    """NaN where there is nobody to take a mean over."""
    with np.errstate(all="ignore"):
        return np.where(below > 0, above / below, np.nan)


@storable
class Outcome(NamedTuple):
    cohort: Unscreened
    tally: Tally
    totals: Totals | None = None  # those that need stages, survival or a rate of recall

    def measures(self, false_diagnoses: bool) -> dict[str, Floats]:
        """The rows of the table, by draw."""
        cohort = self.cohort
        total = Tally(*(each.sum(axis=0) for each in self.tally))
        sojourn = _ratio(cohort.sojourn, cohort.clinical)
        excess = np.maximum(total.detected - total.presenting, 0.0)
        # Fewer than two screens have no interval between them.
        diagnosed = total.interval + total.detected if len(self.tally.detected) > 1 else np.zeros_like(excess)
        return (
            {
                "mean_sojourn_time": sojourn,
                "p_clinical": np.minimum(_ratio(cohort.clinical, cohort.onsets), 1.0),
                "programme_lead_time": _ratio(total.lead, cohort.clinical),
                "lead_time": _ratio(total.lead, total.presenting),
                "length_bias": _ratio(_ratio(total.length, total.detected), sojourn),
                "overdiagnosis_ratio": 1 + _ratio(excess, cohort.clinical),
                "overdiagnosed_share": _ratio(excess, total.detected),
                "interval_share": _ratio(total.interval, diagnosed),
                "screens_per_detection": _ratio(total.screened, total.detected),
                "screens": total.screened,
                "detections": total.detected,
                "overdiagnosed": excess,
                "interval_cancers": total.interval,
                "clinical_cancers": np.maximum(cohort.clinical - total.presenting, 0.0),
            }
            | ({"false_diagnoses": total.false} if false_diagnoses else {})
            | self._benefit_and_harm(total.screened, excess)
        )

    def _benefit_and_harm(self, screens: Floats, overdiagnosed: Floats) -> dict[str, Floats]:
        totals = self.totals or {}
        rows = {}
        if "late_added" in totals:
            rows["late_stage_ratio"] = np.maximum(1 + _ratio(totals["late_added"], totals["late_unscreened"]), 0.0)
        if "deaths_averted" in totals:
            averted = totals["deaths_averted"]
            unscreened = totals["deaths_unscreened"]
            saved = np.where(averted > 1e-12 * unscreened, averted, 0.0)
            rows |= {
                "cancer_deaths": unscreened - averted,
                "deaths_averted": averted,
                "life_years_gained": totals["life_years_gained"],
                "mortality_ratio": _ratio(unscreened - averted, unscreened),
                "screens_per_death_averted": _ratio(screens, saved),
                "overdiagnosed_per_death_averted": _ratio(overdiagnosed, saved),
            }
        return rows | {name: totals[name] for name in totals.keys() & {"false_recalls"}}

    def by_screen(self, false_diagnoses: bool) -> dict[str, Floats]:
        """The columns of the table by age, as (screens, draws)."""
        tally = self.tally
        interval = self.tally.interval.copy()
        interval[-1:] = np.nan  # no screen follows the last
        return {
            "screens": tally.screened,
            "detections": tally.detected,
            "interval_cancers": interval,
            "p_would_present": np.minimum(_ratio(tally.presenting, tally.detected), 1.0),
            "lead_time": _ratio(tally.lead, tally.presenting),
        } | ({"false_diagnoses": tally.false} if false_diagnoses else {})


class Member(NamedTuple):
    """One kind of person in a study."""

    share: float
    source: Source
    mortality: Mortality
    survival: Survival | None
    best: tuple[Disease | StagedDisease, Deaths]  # at the estimates

    def outcomes(
        self, mesh: AgeMesh, schedules: Sequence[Timetable], draws: Floats | None, recall: float | None
    ) -> list[Outcome]:
        disease, deaths = self.best
        if draws is not None:
            disease = self.source.disease(self.mortality.end, draws)
            deaths = self.mortality.deaths(draws)
        count = 1 if draws is None else len(draws)
        if isinstance(disease, StagedDisease):
            born = BirthCohort(disease, deaths, mesh, count, self.survival)
            outcomes = [Outcome(born.unscreened, *born.screen(schedule)) for schedule in schedules]
        else:
            cohort, tallies = integrate(disease, deaths, mesh, schedules, count)
            outcomes = [Outcome(cohort, tally) for tally in tallies]
        for place, (outcome, schedule) in enumerate(zip(outcomes, schedules, strict=True)):
            totals = dict(outcome.totals or {}) if self.source.stages else {}
            if recall is not None:
                healthy = healthy_screens(disease, deaths, schedule).sum(axis=0)
                totals["false_recalls"] = recall * healthy + np.zeros(count)
            outcomes[place] = outcome._replace(totals=totals or None)
        return outcomes


@storable
class Study:
    def __init__(
        self, source: Source, mortality: MortalityLike, survival: SurvivalLike = None, recall: float | None = None
    ) -> None:
        self.source = source
        self.recall = None if recall is None else check_share("recall", recall)
        self._given = mortality
        self._given_survival = copy(survival)
        self.members = list[Member]()
        found = list[Finding]()
        for share, person in source.members:
            own = mortality_of(mortality, person)
            if person.start >= own.end:
                raise ValueError(
                    f"Onset begins at age {person.start:g}, but nobody lives to {own.end:g}. Check both ages."
                )
            curves = None if survival is None else Survival(survival, person, own.end)
            self.members.append(Member(share, person, own, curves, (person.disease(own.end, None), own.deaths(None))))
            found += [*person.findings(mortality is None), *own.findings, *(curves.findings if curves else ())]
        if len(self.members) > 1:  # those of different people may differ only in a figure
            found = list({re.sub(r"[\d.]+", "", each[0]): each for each in found}.values())
        self.findings = found
        self.end = min(each.mortality.end for each in self.members)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Pickles of release 0.1 hold its attributes, which are read only for the constructor's arguments."""
        Study.__init__(self, attributes["source"], attributes["_given"])

    def _state(self) -> dict[str, Any]:
        """The rest holds closures, and is quickly made again."""
        survival = None if self._given_survival is None else dict(self._given_survival.items())
        return {"source": self.source, "mortality": self._given, "survival": survival, "recall": self.recall}

    def schedule(self, ages: Ages, attendance: Attendance, name: str = "ages") -> Timetable:
        return timetable(name, ages, attendance, self.end)

    def mesh(self, schedules: Sequence[Timetable], level: int, member: Member | None = None) -> AgeMesh:
        screens = np.concatenate([each.ages for each in schedules])
        mortality = (member or self.members[0]).mortality
        breaks = np.append(self.source.breaks, mortality.breaks)
        return AgeMesh(self.source.start, mortality.end, breaks, np.unique(screens), level)

    def integrate(self, schedules: Sequence[Timetable], level: int, draws: Floats | None) -> list[Outcome]:
        each = [one.outcomes(self.mesh(schedules, level, one), schedules, draws, self.recall) for one in self.members]
        shares = [member.share for member in self.members]
        return [_joined(parts, lambda values: np.tensordot(shares, values, 1)) for parts in zip(*each, strict=True)]

    def _refine(
        self, schedules: Sequence[Timetable], level: int, draws: Floats | None, tolerance: float, finest: int
    ) -> tuple[list[Outcome], int, float]:
        """The outcomes on the finest mesh tried, the level before it, and how far apart those two are."""
        outcomes = self.integrate(schedules, level, draws)
        while True:
            coarse = _totals(outcomes)
            outcomes = self.integrate(schedules, level + 1, draws)
            fine = _totals(outcomes)
            # Totals far below the cohort's own cannot be told from rounding error.
            change = float((np.abs(coarse - fine) / np.maximum(np.abs(fine), 1e-6 * fine[0] + 1e-300)).max())
            if change < tolerance or level + 1 == finest or self.mesh(schedules, level + 2).size > _MOST_NODES:
                return outcomes, level, change
            level += 1

    @property
    def fit(self) -> Fit[Any] | None:
        """None if the values were stated."""
        return self.source.results._fit if self.source.results else None

    def estimates(self, schedules: Sequence[Timetable]) -> tuple[list[Outcome], int]:
        """The outcomes at the estimates, and a level of mesh that is fine enough for them."""
        outcomes, level, change = self._refine(schedules, 1, None, _TOLERANCE, FINEST)
        if not np.isfinite(_totals(outcomes)).all() or not outcomes[0].cohort.onsets[0] > 0:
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
            pilot = self.integrate([Timetable(np.zeros(0), np.zeros(0))], 0, draws[:_CHUNK])[0].cohort
            order = np.argsort(_ratio(pilot.sojourn, pilot.clinical))
            draws = draws[order[[1, len(order) // 2, -2]]]
        return self._refine(schedules, 0, draws, _TOLERANCE_OF_DRAWS, _FINEST_FOR_DRAWS)[1]

    def at_each(self, schedules: Sequence[Timetable], level: int, draws: Floats) -> list[Outcome]:
        """As ``integrate``, for any number of draws."""
        light = isinstance(self.members[0].best[0], StagedDisease) and level < 2  # its arrays are smaller
        size = _CHUNK * 5 if light else min(_CHUNK, max(len(draws) // 2 + 1, _CHUNK // 10))
        chunks = [slice(first, first + size) for first in range(0, len(draws), size)]
        with progress("Programmes", total=len(chunks)) as tick:

            def task(_: int, chunk: slice) -> list[Outcome]:
                with np.errstate(all="ignore"):  # extreme parameters give NaN, which their caller expects
                    outcomes = self.integrate(schedules, level, draws[chunk])
                tick()
                return outcomes

            parts = run_chunks(task, chunks)
        return [_joined(each, partial(np.concatenate, axis=-1)) for each in zip(*parts, strict=True)]


def _joined(parts: Sequence[Outcome], join: Callable[[Sequence[Any]], Floats]) -> Outcome:
    """Those of several runs of draws, or of several people."""
    cohorts, tallies, totals = zip(*parts, strict=True)
    named = {name: join([each[name] for each in totals]) for name in totals[0] or ()}
    return Outcome(Unscreened(*join(cohorts)), Tally(*join(tallies)), named or None)


def _totals(outcomes: Sequence[Outcome]) -> Floats:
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
    def false_diagnoses(self) -> bool:
        return self.study.source.false_diagnoses

    @property
    def has_intervals(self) -> bool:
        return self.drawn is not None or self.limits is not None

    @property
    def names(self) -> list[str]:
        return list(self.best.measures(self.false_diagnoses))
