"""One natural history under one mortality, put through some schedules: at the estimates, and in each draw."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Floats, Seed, check_alpha, is_number, listing
from msscreen._storage import storable
from msscreen.base.intervals import COLUMNS
from msscreen.data.rates_by_age import YOUNGEST_LAST_AGE
from msscreen.exceptions import AssumptionWarning, Finding, warn
from msscreen.fitting.progress import progress
from msscreen.kernels.runtime import run_chunks
from msscreen.programme.arguments import Ages, Attendance, MortalityLike, Replicates
from msscreen.programme.draws import Draws, sample
from msscreen.programme.integrals import FINEST, AgeMesh, Tally, Timetable, Unscreened, integrate
from msscreen.programme.mortality import mortality_of
from msscreen.programme.source import Source

# Refinement stops once a finer mesh moves no total by more than this share of itself.
_TOLERANCE, _TOLERANCE_OF_DRAWS = 1e-5, 2e-3
_TOLERABLE = 2e-3  # estimates that still move by more come with a warning
_FINEST_FOR_DRAWS = 3
_MOST_NODES = 8000
_MOST_SCREENS = 5000
_CHUNK = 100  # draws


def _ratio(above: Floats, below: Floats) -> Floats:
    """NaN where there is nobody to take a mean over."""
    with np.errstate(all="ignore"):
        return np.where(below > 0, above / below, np.nan)


@storable
class Outcome(NamedTuple):
    cohort: Unscreened
    tally: Tally

    def measures(self, false_diagnoses: bool) -> dict[str, Floats]:
        """The rows of the table, by draw."""
        cohort = self.cohort
        total = Tally(*(each.sum(axis=0) for each in self.tally))
        sojourn = _ratio(cohort.sojourn, cohort.clinical)
        excess = np.maximum(total.detected - total.presenting, 0.0)
        # Fewer than two screens have no interval between them.
        diagnosed = total.interval + total.detected if len(self.tally.detected) > 1 else np.zeros_like(excess)
        return {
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
        } | ({"false_diagnoses": total.false} if false_diagnoses else {})

    def by_screen(self, false_diagnoses: bool) -> dict[str, Floats]:
        """The columns of the table by age, as (screens, draws)."""
        tally, interval = self.tally, self.tally.interval.copy()
        interval[-1:] = np.nan  # no screen follows the last
        return {
            "screens": tally.screened,
            "detections": tally.detected,
            "interval_cancers": interval,
            "p_would_present": np.minimum(_ratio(tally.presenting, tally.detected), 1.0),
            "lead_time": _ratio(tally.lead, tally.presenting),
        } | ({"false_diagnoses": tally.false} if false_diagnoses else {})


def interval_table(estimates: Floats, drawn: Floats | None, index: pd.Index | None, alpha: float) -> pd.DataFrame:
    """Estimates (n,), with the spread and the percentiles of their draws (n, draws)."""
    table = np.full((len(estimates), 4), np.nan)
    table[:, 0] = estimates
    if drawn is None:
        return pd.DataFrame(table, index, COLUMNS)
    for row, values in zip(table, drawn, strict=True):
        # A mean over nobody is undefined. A few such draws cannot move the limits far, but many could.
        defined = values[np.isfinite(values)]
        if np.isfinite(row[0]) and len(defined) >= (1 - alpha / 10) * len(values):
            row[1:] = defined.std(ddof=1), *np.quantile(defined, [alpha / 2, 1 - alpha / 2])
    return pd.DataFrame(table, index, COLUMNS)


def check_ages(name: str, given: Any, end: float) -> Floats:
    if isinstance(given, pd.DataFrame):
        raise ValueError(f"{name} must be a list of ages, not a DataFrame. Give its column of ages.")
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    if not all(is_number(value) for value in values):
        raise ValueError(f"{name} must be a list of ages, such as range(50, 75, 2); got {listing(values)}.")
    ages = np.array(values, dtype=np.float64)
    if (wrong := ~(np.isfinite(ages) & (ages >= 0))).any():
        raise ValueError(f"{name} must be finite ages in years, 0 or more; got {listing(ages[wrong])}.")
    if (twice := pd.Index(ages).duplicated()).any():
        raise ValueError(f"{name} repeats the age {listing(np.unique(ages[twice]))}. Give each once.")
    if (back := np.diff(ages) < 0).any():
        raise ValueError(f"{name} is not sorted: {ages[1:][back][0]:g} comes after {ages[:-1][back][0]:g}. Sort it.")
    if (late := ages >= end).any():
        raise ValueError(
            f"{name} goes past the life table: nobody lives to {end:g}, yet it has {listing(ages[late])}. "
            "Drop those ages, or give mortality for them."
        )
    if len(ages) > _MOST_SCREENS:
        raise ValueError(f"{name} has {len(ages):,} ages; the limit is {_MOST_SCREENS:,}. Space them more widely.")
    return ages


def _numbers_rows(index: pd.Index, ages: Floats) -> bool:
    """Whether the index of shares for these screens counts rows or rounds, so that it would be absurd as ages."""
    if len(index) < 2 or not len(ages) or index.dtype.kind not in "iu" or "age" in str(index.name).lower():
        return False
    first, last = index.min(), index.max()
    consecutive, one_each = last - first == len(index) - 1, len(index) == len(ages)
    if last < min(YOUNGEST_LAST_AGE, ages[0]):
        return bool(consecutive or one_each)
    return bool(consecutive and one_each and last < (ages[-1] if first <= 1 < ages[0] else ages[0]))


def _by_row(attendance: Attendance, ages: Ages) -> Attendance:
    """Two columns of one table are matched by their rows' labels."""
    if not (isinstance(attendance, pd.Series) and isinstance(ages, pd.Series)) or "age" in str(ages.index.name).lower():
        return attendance
    if attendance.index.equals(ages.index):
        return attendance.tolist()
    alike = attendance.index.is_unique and set(attendance.index) == set(ages.index)
    return attendance.loc[ages.index].tolist() if alike else attendance


def check_attendance(attendance: Any, ages: Floats) -> Floats:
    """A share for each screen. A Series is read by age: each share holds from its age until the next."""
    given = list(attendance) if isinstance(attendance, Iterable) and not isinstance(attendance, str) else [attendance]
    if isinstance(attendance, Mapping | pd.DataFrame) or not all(
        is_number(share) and 0 <= share <= 1 for share in given
    ):
        raise ValueError(
            "attendance must be a share from 0 to 1 (0.8, not 80), a list with one for each screen, or a Series of "
            f"them by age; got {listing(given)}."
        )
    shares = np.array(given, dtype=np.float64)
    if isinstance(attendance, pd.Series):
        if _numbers_rows(attendance.index, ages):
            raise ValueError(
                f"A Series of attendance is read by age, but its index looks like row numbers: "
                f"{listing(attendance.index, 3)}. Use table.set_index('age')['attendance'], or a list of shares."
            )
        place = np.searchsorted(check_ages("attendance's index", attendance.index, np.inf), ages, side="right") - 1
        if (place < 0).any():
            raise ValueError(f"attendance starts after the screen at age {ages[0]:g}. Give a share for that age.")
        return shares[place]
    if not is_number(attendance) and len(shares) != len(ages):
        raise ValueError(f"attendance has {len(shares)} shares for {len(ages)} screens. Give one each, or one for all.")
    return shares * np.ones(len(ages))


@storable
class Study:
    def __init__(self, source: Source, mortality: MortalityLike) -> None:
        self.source = source
        self._given = mortality
        self.mortality = mortality_of(mortality, source)
        self.findings = [*source.findings(mortality is None), *self.mortality.findings]
        if source.start >= (end := self.mortality.end):
            raise ValueError(f"Onset begins at age {source.start:g}, but nobody lives to {end:g}. Check both ages.")
        self.best = source.disease(end, None), self.mortality.deaths(None)

    def _state(self) -> dict[str, Any]:
        return {"source": self.source, "mortality": self._given}  # the rest holds closures, and is quickly made again

    def schedule(self, ages: Ages, attendance: Attendance, name: str = "ages") -> Timetable:
        checked = check_ages(name, ages, self.mortality.end)
        return Timetable(checked, check_attendance(_by_row(attendance, ages), checked))

    def mesh(self, schedules: Sequence[Timetable], level: int) -> AgeMesh:
        screens = np.unique(np.concatenate([each.ages for each in schedules]))
        breaks = np.append(self.source.breaks, self.mortality.breaks)
        return AgeMesh(self.source.start, self.mortality.end, breaks, screens, level)

    def _integrate(self, schedules: Sequence[Timetable], level: int, draws: Draws | None) -> list[Outcome]:
        if draws is None:
            disease, deaths = self.best
        else:
            disease, deaths = self.source.disease(self.mortality.end, draws), self.mortality.deaths(draws)
        count = 1 if draws is None else len(draws)
        cohort, tallies = integrate(disease, deaths, self.mesh(schedules, level), schedules, count)
        return [Outcome(cohort, tally) for tally in tallies]

    def _refine(
        self, schedules: Sequence[Timetable], level: int, draws: Draws | None, tolerance: float, finest: int
    ) -> tuple[list[Outcome], int, float]:
        """The outcomes on the finest mesh tried, the level before it, and how far apart those two are."""
        outcomes = self._integrate(schedules, level, draws)
        while True:
            coarse = _totals(outcomes)
            outcomes = self._integrate(schedules, level + 1, draws)
            fine = _totals(outcomes)
            # Totals far below the cohort's own cannot be told from rounding error.
            change = float((np.abs(coarse - fine) / np.maximum(np.abs(fine), 1e-6 * fine[0] + 1e-300)).max())
            if change < tolerance or level + 1 == finest or self.mesh(schedules, level + 2).size > _MOST_NODES:
                return outcomes, level, change
            level += 1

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

    def drawn(self, schedules: Sequence[Timetable], draws: Draws) -> list[Outcome]:
        """The outcomes in each draw, on the coarsest mesh that serves the draws near the ends of an interval."""
        pilot = self._integrate([Timetable(np.zeros(0), np.zeros(0))], 0, draws[:_CHUNK])[0].cohort
        order = np.argsort(_ratio(pilot.sojourn, pilot.clinical))
        extremes = draws[order[[1, len(order) // 2, -2]]]
        _, level, _ = self._refine(schedules, 0, extremes, _TOLERANCE_OF_DRAWS, _FINEST_FOR_DRAWS)
        chunks = [slice(first, first + _CHUNK) for first in range(0, len(draws), _CHUNK)]
        parts: list[list[Outcome]] = [[] for _ in chunks]
        with progress("Drawing", total=len(chunks)) as tick:

            def task(number: int, chunk: slice) -> None:
                parts[number] = self._integrate(schedules, level, draws[chunk])
                tick()

            run_chunks(task, chunks)
        cohort = Unscreened(*np.concatenate([part[0].cohort for part in parts], axis=-1))
        return [
            Outcome(cohort, Tally(*np.concatenate([outcome.tally for outcome in each], axis=-1)))
            for each in zip(*parts, strict=True)
        ]


def _totals(outcomes: Sequence[Outcome]) -> Floats:
    return np.vstack([*outcomes[0].cohort, *(np.sum(each.tally, axis=1) for each in outcomes)])


@storable
@dataclass(frozen=True)
class Run:
    """One schedule's results in one study."""

    study: Study
    level: int
    schedule: Timetable
    best: Outcome
    drawn: Outcome | None
    alpha: float
    method: str  # how the intervals were made
    warnings: Sequence[str]

    @property
    def false_diagnoses(self) -> bool:
        return self.study.source.false_diagnoses

    def measures(self) -> tuple[list[str], Floats, Floats | None]:
        """Their names, estimates (n,) and draws (n, draws)."""
        best = self.best.measures(self.false_diagnoses)
        drawn = None if self.drawn is None else np.array(list(self.drawn.measures(self.false_diagnoses).values()))
        return list(best), np.concatenate(list(best.values())), drawn


def run(
    studies: Sequence[Study], schedules: Sequence[Timetable], draws: int | Replicates, rng: Seed, alpha: float
) -> list[list[Run]]:
    """By study, then by schedule. Studies of one fit share their draws. Each warning is given once."""
    check_alpha(alpha)
    generator = np.random.default_rng(rng)
    samples = {}
    for fit in dict.fromkeys(study.source.results for study in studies):
        related = [study for study in studies if study.source.results is fit]
        readings = [each for study in related for each in (*study.source.readings(), *study.mortality.readings)]
        samples[fit] = sample(fit, readings, draws, generator, alpha)
    runs, findings = [], list[Finding]()
    for study in studies:
        sampled = samples[study.source.results]
        best, level = study.estimates(schedules)
        drawn = [None] * len(schedules) if sampled.draws is None else study.drawn(schedules, sampled.draws)
        found = [*study.findings, *sampled.findings]
        findings += found
        shared = alpha, sampled.method, [message for message, _ in found]
        runs.append([Run(study, level, *each, *shared) for each in zip(schedules, best, drawn, strict=True)])
    for message, category in dict.fromkeys(findings):
        warn(message, category)
    return runs
