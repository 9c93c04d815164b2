"""The best ages for a given number of screens, and the search for them."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msscreen import _storage
from msscreen._common import Floats, Ints, Seed, check_alpha, check_choice, check_count, is_number
from msscreen._docs import documented
from msscreen.base.covariate_values import At
from msscreen.inference.quantity import Method
from msscreen.programme.arguments import ARGUMENTS, Ages, MortalityLike, Replicates, SurvivalLike, check_draws
from msscreen.programme.assumptions import Assumptions
from msscreen.programme.disease import Timetable, Yields
from msscreen.programme.evaluation import Evaluation, describe
from msscreen.programme.measures import AIMS, BY_NAME
from msscreen.programme.natural_history import Evaluates, NaturalHistory, source_of
from msscreen.programme.runs import Rows, run
from msscreen.programme.study import Run, Study

_MOST_CANDIDATES = 400
_FINEST_FOR_SEARCH = 2  # a level of mesh
_MOST_KEPT = 20_000  # beginnings of schedules
_MOST_NUMBERS = 20_000_000  # the memory that they may fill

Cap = tuple[str, float]  # a row of the table, and its highest value


@_storage.storable
class OptimalSchedule(Evaluation):
    """The ``Evaluation`` of the best schedule, as ``optimal_schedule`` returns it.

    Attributes
    ----------
    ages : ndarray
        The chosen ages.
    exhaustive : bool
        Whether every other schedule was tried. If not, this one may fall slightly short of the best.
    table, by_screen : DataFrame
        As in an ``Evaluation``. The intervals take the ages as given.
    """

    _title = "Best screening programme in a birth cohort"

    def __init__(self, run: Run, aim: str, cap: Cap | None, candidates: Floats, exhaustive: bool) -> None:
        super().__init__(run)
        self.exhaustive = exhaustive
        self._aim = aim
        self._cap = cap
        self._candidates = candidates

    def _state(self) -> dict[str, Any]:
        return super()._state() | {
            "aim": self._aim,
            "cap": self._cap,
            "candidates": self._candidates,
            "exhaustive": self.exhaustive,
        }

    def _extra(self) -> tuple[list[tuple[str, str]], list[str]]:
        ages = self._candidates
        cap = "" if self._cap is None else ", with {} at most {:g}".format(*self._cap)
        how = "exhaustive" if self.exhaustive else "by dynamic programming, not exhaustive"
        facts = [
            ("Aim", AIMS[self._aim].label + cap),
            ("Search", f"{how}; {len(ages)} ages, {ages[0]:g} to {ages[-1]:g}"),
        ]
        notes = []
        if np.isin(ages[[0, -1]], self.ages).any():
            notes.append("The schedule reaches the end of the candidate ages: a wider range might do better.")
        if self._aim == "lead_time" and self._run.study.source.precursors:
            notes.append("A cancer that is prevented has no lead time. To count it, use aim='clinical_cancers'.")
        if self._run.has_intervals:
            notes.append("The ages were chosen at the estimates. The intervals are for those ages, taken as given.")
        return facts, notes


def _check_cap(share: float | None, ratio: float | None, has_precursors: bool) -> Cap | None:
    """The cap that one of the two arguments sets, if either does."""
    if share is not None and ratio is not None:
        raise ValueError("max_overdiagnosed_share and max_overdiagnosis_ratio are two caps. Give one of them.")
    if share is not None and not (is_number(share) and 0 <= share <= 1):
        raise ValueError(f"max_overdiagnosed_share must be a share from 0 to 1 (0.1, not 10); got {share!r}.")
    least = 0 if has_precursors else 1  # only removals lower the number of diagnoses
    if ratio is not None and not (is_number(ratio) and ratio >= least):
        raise ValueError(
            f"max_overdiagnosis_ratio must be {least} or more (1.05 allows 5% more diagnoses); got {ratio!r}."
        )
    if share is not None:
        return "overdiagnosed_share", float(share)
    return None if ratio is None else ("overdiagnosis_ratio", float(ratio))


class Problem(NamedTuple):
    """A schedule's beginning leaves a vector of cancers unfound, in which all that follows is linear."""

    unscreened: Floats  # (cancers,)
    gain: Floats  # (cancers, candidates): from the next screen, to be maximised
    load: Floats  # likewise; its total may not pass the limit
    limit: float  # infinite for none
    # From vectors of cancers unfound, which it may change, and a candidate for each: what a screen there leaves.
    after: Callable[[Floats, Ints], Floats]


class Found(NamedTuple):
    chosen: Ints | None  # None if no schedule that was tried keeps to the limit
    exhaustive: bool


def _promising(gain: Floats, load: Floats | None, most: int) -> Ints:
    """The places of the best beginnings. Under a limit, those that no lighter one beats by much, across all loads."""
    if load is None:
        return np.argpartition(-gain, most)[:most]
    order = np.argsort(load, kind="stable")
    shortfall = np.maximum.accumulate(gain[order]) - gain[order]
    front = order[shortfall == 0]
    if len(front) >= most:
        return np.asarray(front[np.linspace(0, len(front) - 1, most).round().astype(np.int64)])
    return order[np.argpartition(shortfall, most)[:most]]


def search(problem: Problem, screens: int, most: int | None = None) -> Found:
    """The places of the best few screens among the candidate ages.

    Schedules grow one screen at a time, from young to old. While there are no more than ``most`` beginnings the search
    is exhaustive. After that it keeps the most promising of those that end at each age. With a perfect test nothing
    before the last screen bears on the future, and that loses nothing; otherwise it is a heuristic.
    """
    most = most or min(_MOST_KEPT, _MOST_NUMBERS // len(problem.unscreened))
    count = problem.gain.shape[1]
    limited = bool(np.isfinite(problem.limit))
    only_grows = bool((problem.load >= 0).all())
    chosen = np.zeros((1, 0), dtype=np.int64)  # a row for each beginning
    missed = problem.unscreened[None]
    gain = np.zeros(1)
    load = np.zeros(1)
    last = np.full(1, -1)
    exhaustive = True
    for step in range(screens):
        gains = gain[:, None] + missed @ problem.gain
        loads = load[:, None] + missed @ problem.load
        allowed = (np.arange(count) > last[:, None]) & (np.arange(count) <= count - screens + step)
        if only_grows or step == screens - 1:
            allowed &= loads <= problem.limit
        if not allowed.any():
            return Found(None, exhaustive)
        if step == screens - 1:
            break
        if allowed.sum() > most:
            exhaustive = False
            each = max(most // int(allowed.any(axis=0).sum()), 1)
            for age in np.flatnonzero(allowed.sum(axis=0) > each):
                rows = np.flatnonzero(allowed[:, age])
                allowed[rows, age] = False
                kept = _promising(gains[rows, age], loads[rows, age] if limited else None, each)
                allowed[rows[kept], age] = True
        parent, last = np.nonzero(allowed)
        chosen = np.column_stack([chosen[parent], last])
        gain = gains[allowed]
        load = loads[allowed]
        missed = problem.after(missed[parent], last)
    row, age = np.unravel_index(np.where(allowed, gains, -np.inf).argmax(), gains.shape)
    return Found(np.append(chosen[row], age), exhaustive)


def _yields(study: Study, offered: Timetable) -> Yields:
    """Every member's cancers, side by side."""
    level = min(study.estimates([offered])[1], _FINEST_FOR_SEARCH)
    parts = list[Yields]()
    for member in study.members:
        mesh = study.mesh([offered], level, member)
        own = member.disease.yields(member.deaths, mesh, offered, member.survival)
        parts.append(own._replace(unscreened=member.share * own.unscreened, clinical=member.share * own.clinical))
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum([len(each.unscreened) for each in parts])

    def after(missed: Floats, last: Ints) -> Floats:
        return np.hstack([each.after(own, last) for each, own in zip(parts, np.hsplit(missed, ends[:-1]), strict=True)])

    by_screen = {name: np.vstack([each.by_screen[name] for each in parts]) for name in parts[0].by_screen}
    unscreened = np.concatenate([each.unscreened for each in parts])
    return Yields(unscreened, by_screen, after, sum(each.clinical for each in parts))


def _problem(study: Study, offered: Timetable, aim: str, cap: Cap | None) -> Problem:
    """The search for this aim. Its load is the overdiagnosis, put so that the cap is a limit on a sum."""
    yields = _yields(study, offered)
    detected = yields.by_screen["detected"]
    presenting = yields.by_screen["presenting"]
    prevented = yields.by_screen.get("clinical_prevented", 0.0)
    gain = (yields.by_screen | {"clinical_averted": presenting + prevented})[AIMS[aim].gain]
    load = np.maximum(detected - presenting, 0.0)
    limit = np.inf
    if cap is not None and cap[0] == "overdiagnosed_share":
        load = load - cap[1] * detected
        limit = 0.0
    elif cap is not None:
        load = load - prevented
        limit = (cap[1] - 1) * yields.clinical
    if not (yields.unscreened @ (presenting + np.abs(prevented)) > 0).any():
        raise ValueError(
            "No screen at these ages finds a cancer that would have presented, so none is best. Check candidates "
            "against the age at which onset begins, and the sensitivity and attendance."
        )
    if not (yields.unscreened @ gain > 0).any():
        raise ValueError(
            f"No screen adds to {aim}, so none is best. Check that survival is better in earlier stages, and any "
            "screen_benefit or recurrence."
        )
    return Problem(yields.unscreened, gain, load, limit, yields.after)


@documented(ARGUMENTS)
def optimal_schedule(
    source: NaturalHistory | Evaluates,
    screens: int,
    *,
    mortality: MortalityLike = None,
    aim: Literal["lead_time", "clinical_cancers", "deaths_averted", "life_years_gained"] | None = None,
    candidates: Ages = range(40, 86),
    max_overdiagnosed_share: float | None = None,
    max_overdiagnosis_ratio: float | None = None,
    at: At = None,
    attendance: float | pd.Series = 1.0,
    survival: SurvivalLike = None,
    recall: float | None = None,
    onset_from: float | None = None,
    draws: int | Replicates = 1000,
    rng: Seed = 0,
    alpha: float = 0.05,
    method: Method = None,
) -> OptimalSchedule:
    """The best ages for a given number of screens, with their evaluation.

    The search is exhaustive while its partial schedules fit in memory: with the default candidates, up to four
    screens. No aim counts cost or harm, so judge the number of screens by ``compare_schedules``.

    Parameters
    ----------
    source : results or NaturalHistory
        The fit of a ``ScreeningModel`` or ``ConvolutionModel``, or a natural history.
    screens : int
        How many there are to be.
    $mortality
    aim : {"lead_time", "clinical_cancers", "deaths_averted", "life_years_gained"}, optional
        The most ``programme_lead_time``, the fewest ``clinical_cancers``, or with a survival the most of that row. The
        default is the first; or with precursors the second, since a cancer that is prevented has no lead time.
    candidates : sequence of float, default each year from 40 to 85
        The ages to choose from: ascending, and 400 at most.
    max_overdiagnosed_share, max_overdiagnosis_ratio : float, optional
        A cap on that row of the table, at the estimates. Give at most one.
    $at_life
    attendance : float or Series, default 1
        The chance of attending a screen, independently of the others: one share, or a Series of them by age.
    $survival $recall $onset_from $draws $rng $alpha $method

    Returns
    -------
    OptimalSchedule
        The evaluation of the chosen ``ages``. ``exhaustive`` says whether every other schedule was tried.

    Examples
    --------
    >>> import msscreen as ms
    >>> from scipy import stats
    >>> disease = ms.NaturalHistory(lambda age: 5e-5 * age, stats.expon(scale=3), sensitivity=0.8)
    >>> life_table = ms.datasets.us_life_table()
    >>> best = ms.optimal_schedule(disease, 3, mortality=life_table, candidates=range(40, 86, 5))
    >>> best.ages.tolist(), best.exhaustive
    ([50.0, 60.0, 70.0], True)
    """
    check_count("screens", screens)
    check_alpha(alpha)
    check_draws(draws)
    if not is_number(attendance) and not isinstance(attendance, pd.Series):
        raise ValueError(f"attendance must be one share, or a Series of them by age; got {attendance!r}.")
    study = Study.checked(source_of(source, at, onset_from), Assumptions.checked(mortality, survival, recall))
    if aim is None:
        aim = "clinical_cancers" if study.source.precursors else "lead_time"
    check_choice("aim", aim, AIMS)
    cap = _check_cap(max_overdiagnosed_share, max_overdiagnosis_ratio, bool(study.source.precursors))
    if AIMS[aim].needs_survival and not study.members[0].survival:
        needs = f"aim={aim!r} needs survival=, the time to death from the cancer in each stage, or a fit that has it."
        raise ValueError(" ".join([needs, *study.source.unused_survival(stated=False)]))
    offered = study.schedule(candidates, attendance, "candidates")
    if not screens <= len(offered.ages) <= _MOST_CANDIDATES:
        raise ValueError(
            f"candidates has {len(offered.ages)} ages, for {screens} screens. Give at least as many ages as screens, "
            f"and at most {_MOST_CANDIDATES}."
        )
    chosen, exhaustive = search(_problem(study, offered, aim, cap), int(screens))
    if chosen is None:
        assert cap is not None
        earliest = offered.only(slice(int(screens)))
        outcomes, _ = study.estimates([earliest])
        least = BY_NAME[cap[0]].formula(study.totals(outcomes[0])).item()
        remedy = "other screens or candidates" if study.source.precursors else "fewer screens or younger candidates"
        raise ValueError(
            f"No schedule was found that keeps {cap[0]} at or below {cap[1]:g}. The earliest ({describe(earliest)}) "
            f"gives {least:.4g}. Raise the cap, or allow {remedy}."
        )
    chosen_run = run([study], [offered.only(chosen)], draws, rng, alpha, method)[0][0]
    sought = ["programme_lead_time", aim] if aim in chosen_run.names else ["programme_lead_time"]
    if Rows(chosen_run).unidentified()[np.isin(chosen_run.names, sought)].any():
        raise ValueError(
            "The data cannot identify what screens gain, so other schedules may be best at values that fit equally "
            "well. Hold a parameter with ms.Fixed, and compare several values."
        )
    return OptimalSchedule(chosen_run, aim, cap, offered.ages, exhaustive)
