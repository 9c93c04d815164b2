"""The best schedule for an aim."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msscreen import _storage
from msscreen._common import Floats, Ints, Seed, check_alpha, check_choice, check_count, is_number
from msscreen._docs import documented
from msscreen.base.covariate_values import At
from msscreen.inference.quantity import Method
from msscreen.programme.arguments import (
    ARGUMENTS,
    Ages,
    MortalityLike,
    PricesLike,
    Replicates,
    SurvivalLike,
    between,
    check_draws,
)
from msscreen.programme.assumptions import Assumptions
from msscreen.programme.disease import Timetable, Yields
from msscreen.programme.evaluation import Evaluation, describe
from msscreen.programme.measures import BY_NAME, net_cost, qalys_gained
from msscreen.programme.natural_history import Evaluates, NaturalHistory, source_of
from msscreen.programme.rows import Rows
from msscreen.programme.runs import run
from msscreen.programme.search import Problem, search
from msscreen.programme.study import Run, Study

_MOST_CANDIDATES = 400
_FINEST_FOR_SEARCH = 2  # a level of mesh

Cap = tuple[str, float]  # a row of the table, and its highest value


class Aim(NamedTuple):
    label: str
    gain: str  # the total that is maximised
    rows: tuple[str, ...]  # of the table, on which it rests
    needs_survival: bool = False


AIMS = {
    "lead_time": Aim("the most programme lead time", "lead", ("programme_lead_time",)),
    "clinical_cancers": Aim("the fewest clinical cancers", "clinical_averted", ("clinical_cancers",)),
    "deaths_averted": Aim("the most cancer deaths averted", "deaths_averted", ("deaths_averted",), True),
    "life_years_gained": Aim("the most life-years gained", "life_years_gained", ("life_years_gained",), True),
    "net_benefit": Aim("the most net benefit", "net_benefit", ("net_cost", "qalys_gained"), True),
}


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

    _title = "Best screening programme"
    _threshold: float | None = None  # pickles of release 0.1 have none

    def __init__(
        self, run: Run, aim: str, cap: Cap | None, candidates: Floats, exhaustive: bool, threshold: float | None = None
    ) -> None:
        super().__init__(run)
        self.exhaustive = exhaustive
        self._aim = aim
        self._threshold = threshold
        self._cap = cap
        self._candidates = candidates

    def _state(self) -> dict[str, Any]:
        return super()._state() | {
            "aim": self._aim,
            "cap": self._cap,
            "candidates": self._candidates,
            "exhaustive": self.exhaustive,
            "threshold": self._threshold,
        }

    def _extra(self) -> tuple[list[tuple[str, str]], list[str]]:
        ages = self._candidates
        cap = "" if self._cap is None else ", with {} at most {:g}".format(*self._cap)
        how = "exhaustive" if self.exhaustive else "by dynamic programming, not exhaustive"
        price = "" if self._threshold is None else f" at {self._threshold:,.10g} for a QALY"
        facts = [
            ("Aim", AIMS[self._aim].label + price + cap),
            ("Search", f"{how}; {len(ages)} ages, {ages[0]:g} to {ages[-1]:g}"),
        ]
        notes = []
        horizon = self._run.study.assumptions.horizon
        widenable = [age for age in ages[[0, -1]] if horizon.start < age < horizon.until]
        if np.isin(widenable, self.ages).any():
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


def _yields(study: Study, offered: Timetable) -> Yields:
    """Every member's cancers, side by side."""
    level = min(study.estimates([offered])[1], _FINEST_FOR_SEARCH)
    parts = list[Yields]()
    for member in study.members:
        mesh = study.mesh([offered], level, member)
        own = member.disease.yields(member.deaths, mesh, offered, member.survival)
        own = own._replace(by_screen=study.assumptions.with_events(own.by_screen, offered.ages))
        parts.append(own._replace(unscreened=member.share * own.unscreened, clinical=member.share * own.clinical))
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum([len(each.unscreened) for each in parts])

    def after(missed: Floats, last: Ints) -> Floats:
        return np.hstack([each.after(own, last) for each, own in zip(parts, np.hsplit(missed, ends[:-1]), strict=True)])

    by_screen = {name: np.concatenate([each.by_screen[name] for each in parts], axis=-1) for name in parts[0].by_screen}
    unscreened = np.concatenate([each.unscreened for each in parts])
    return Yields(unscreened, by_screen, after, sum(each.clinical for each in parts))


def _problem(study: Study, offered: Timetable, aim: str, cap: Cap | None, threshold: float | None = None) -> Problem:
    """The search for this aim. Its load is the overdiagnosis, put so that the cap is a limit on a sum."""
    yields = _yields(study, offered)
    totals = yields.by_screen
    detected = totals["detected"]
    presenting = totals["presenting"]
    prevented = totals.get("clinical_prevented", 0.0)
    totals["clinical_averted"] = presenting - totals.get("presenting_later", 0.0) + prevented
    if threshold is not None:
        priced = totals, study.source, study.assumptions
        totals["net_benefit"] = threshold * qalys_gained(*priced) - net_cost(*priced)
    gain = totals[AIMS[aim].gain]
    load = np.maximum(detected - presenting, 0.0)
    limit = np.inf
    if cap is not None and cap[0] == "overdiagnosed_share":
        load = load - cap[1] * detected
        limit = 0.0
    elif cap is not None:
        load = detected - totals["clinical_averted"]
        limit = (cap[1] - 1) * yields.clinical
    if not ((presenting + np.abs(prevented)) @ yields.unscreened > 0).any():
        raise ValueError(
            "No screen at these ages finds a cancer that would have presented, so none is best. Check candidates "
            "against the age at which onset begins, and the sensitivity and attendance."
        )
    if threshold is None and not (gain @ yields.unscreened > 0).any():
        raise ValueError(
            f"No screen adds to {aim}, so none is best. Check that survival is better in earlier stages, and any "
            "screen_benefit or recurrence."
        )
    return Problem(yields.unscreened, gain.T, load.T, limit, yields.after)


def _check_aim(aim: str, study: Study, screens: int | None, threshold: Any) -> None:
    """Refuse an aim that lacks something, and a threshold that no aim uses."""
    check_choice("aim", aim, AIMS)
    if AIMS[aim].needs_survival and not study.members[0].survival:
        raise ValueError(
            f"aim={aim!r} needs survival=, the time to death from the cancer in each stage, or a fit that has it."
        )
    if aim == "net_benefit":
        if not is_number(threshold) or not 0 <= threshold < np.inf:
            raise ValueError(f"aim='net_benefit' needs threshold=, the price of a QALY: 0 or more; got {threshold!r}.")
        if study.assumptions.costs is None:
            raise ValueError("aim='net_benefit' needs costs=, such as {'screen': 100, 'diagnosis': 20_000}.")
    elif threshold is not None:
        raise ValueError(f"threshold is for aim='net_benefit', but aim is {aim!r}. Leave one of them out.")
    elif screens is None:
        raise ValueError(f"aim={aim!r} counts no cost, so give screens, their number. Or use aim='net_benefit'.")


def _offered(study: Study, candidates: Ages, attendance: float | pd.Series, screens: int) -> Timetable:
    """The candidate ages that lie within the horizon, of which there must be enough."""
    if not is_number(attendance) and not isinstance(attendance, pd.Series):
        raise ValueError(f"attendance must be one share, or a Series of them by age; got {attendance!r}.")
    horizon = study.assumptions.horizon
    offered = study.schedule(*between(candidates, attendance, horizon.start, horizon.until), "candidates")
    if not screens <= len(offered.ages) <= _MOST_CANDIDATES:
        where = "" if study.assumptions.lifelong else " from start to until"
        raise ValueError(
            f"candidates has {len(offered.ages)} ages{where}, for {screens} screens. Give at least as many ages as "
            f"screens, and at most {_MOST_CANDIDATES}."
        )
    return offered


@documented(ARGUMENTS)
def optimal_schedule(
    source: NaturalHistory | Evaluates,
    screens: int | None = None,
    *,
    mortality: MortalityLike = None,
    aim: Literal["lead_time", "clinical_cancers", "deaths_averted", "life_years_gained", "net_benefit"] | None = None,
    threshold: float | None = None,
    candidates: Ages = range(40, 86),
    max_overdiagnosed_share: float | None = None,
    max_overdiagnosis_ratio: float | None = None,
    at: At = None,
    attendance: float | pd.Series = 1.0,
    survival: SurvivalLike = None,
    recall: float | None = None,
    start: float | None = None,
    until: float | None = None,
    costs: PricesLike = None,
    disutilities: PricesLike = None,
    discount: float = 0.0,
    onset_from: float | None = None,
    draws: int | Replicates = 1000,
    rng: Seed = 0,
    alpha: float = 0.05,
    method: Method = None,
) -> OptimalSchedule:
    """The best ages for screens, with their evaluation.

    The search is exhaustive while its partial schedules fit in memory: with the default candidates, up to four
    screens. Only net benefit counts cost and harm, so only it can choose the number of screens.

    Parameters
    ----------
    source : results or NaturalHistory
        The fit of a ``ScreeningModel`` or ``ConvolutionModel``, or a natural history.
    screens : int, optional
        How many there are to be. For net benefit the default is the best number, which may be none.
    $mortality
    aim : {"lead_time", "clinical_cancers", "deaths_averted", "life_years_gained", "net_benefit"}, optional
        The most ``programme_lead_time``, the fewest ``clinical_cancers``, or with a survival the most of that row or of
        ``threshold * qalys_gained - net_cost``. With a ``threshold`` the default is the last. Otherwise it is the
        first; or with precursors the second, since a cancer that is prevented has no lead time.
    threshold : float, optional
        For net benefit, the price of a QALY, in the unit of ``costs``.
    candidates : sequence of float, default each year from 40 to 85
        The ages to choose from: ascending, and 400 at most. Those before ``start`` or after ``until`` are not used.
    max_overdiagnosed_share, max_overdiagnosis_ratio : float, optional
        A cap on that row of the table, at the estimates. Give at most one.
    $at_life
    attendance : float or Series, default 1
        The chance of attending a screen, independently of the others: one share, or a Series of them by age.
    $survival $recall $start_life $until $costs $disutilities $discount
    $onset_from $draws $rng $alpha $method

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
    if screens is not None:
        check_count("screens", screens)
        screens = int(screens)
    check_alpha(alpha)
    check_draws(draws)
    assumptions = Assumptions(mortality, survival, recall, start, until, costs, disutilities, discount).checked()
    study = Study.checked(source_of(source, at, onset_from), assumptions)
    if aim is None:
        aim = "clinical_cancers" if study.source.precursors else "lead_time"
        aim = aim if threshold is None else "net_benefit"
    _check_aim(aim, study, screens, threshold)
    cap = _check_cap(max_overdiagnosed_share, max_overdiagnosis_ratio, bool(study.source.precursors))
    offered = _offered(study, candidates, attendance, screens or 1)
    chosen, exhaustive = search(_problem(study, offered, aim, cap, threshold), screens)
    if chosen is None:
        assert cap is not None
        earliest = offered.only(slice(screens or 1))
        outcomes, _ = study.estimates([earliest])
        least = BY_NAME[cap[0]].formula(study.totals(outcomes[0])).item()
        remedy = "other screens or candidates" if study.source.precursors else "fewer screens or younger candidates"
        raise ValueError(
            f"No schedule was found that keeps {cap[0]} at or below {cap[1]:g}. The earliest ({describe(earliest)}) "
            f"gives {least:.4g}. Raise the cap, or allow {remedy}."
        )
    chosen_run = run([study], [offered.only(chosen)], draws, rng, alpha, method)[0][0]
    # Where no screen is chosen nothing is gained, whatever the parameters, so one screen stands in.
    probe = chosen_run if len(chosen) else run([study], [offered.only(slice(-1, None))], 0, rng, alpha, None)[0][0]
    sought = ["programme_lead_time", *AIMS[aim].rows]
    if Rows(probe).unidentified()[np.isin(probe.names, sought)].any():
        raise ValueError(
            "The data cannot identify what screens gain, so other schedules may be best at values that fit equally "
            "well. Hold a parameter with ms.Fixed, and compare several values."
        )
    return OptimalSchedule(chosen_run, aim, cap, offered.ages, exhaustive, threshold)
