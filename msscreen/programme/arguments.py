"""The arguments that a programme's public calls share: their types, their docstring text and their checks."""

from collections.abc import Callable, Iterable, Mapping
from itertools import compress, islice
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from scipy.stats.distributions import rv_discrete, rv_frozen

from msscreen._common import Floats, is_number, listing
from msscreen.base.covariate_values import At
from msscreen.data.limits import MOST_AGES, MOST_DRAWS, MOST_TIMES, check_length
from msscreen.data.rates_by_age import YOUNGEST_LAST_AGE
from msscreen.programme.disease import Timetable

if TYPE_CHECKING:
    from lifelines.fitters import BaseFitter

Ages: TypeAlias = float | Iterable[float]
Attendance: TypeAlias = float | Iterable[float] | pd.Series
MortalityLike: TypeAlias = "pd.Series | BaseFitter | tuple[BaseFitter, At] | None"
SurvivalLike: TypeAlias = "Mapping[Any, rv_frozen | BaseFitter | tuple[BaseFitter, At]] | None"
PricesLike: TypeAlias = Mapping[str, float | Mapping[Any, float]] | pd.Series | None
OnsetLike: TypeAlias = float | Callable[..., object] | pd.Series
SojournLike: TypeAlias = rv_frozen | Callable[..., rv_frozen]
SensitivityLike: TypeAlias = float | Callable[..., object]

FEWEST_DRAWS = 20


class Replicates(Protocol):
    """What ``res.bootstrap(n)`` returns."""

    @property
    def params(self) -> pd.DataFrame: ...

    @property
    def failed(self) -> int: ...


ARGUMENTS = {
    "ages": """ages : sequence of float
        The ages at which screens are offered: ascending, in years. An empty list means no screening.""",
    "at_life": """at : dict, Series, DataFrame or Average, optional
        One person's covariates, as the data hold them; or ``ms.Average()``, for a population. By default, the
        covariates' means.""",
    "attendance": """attendance : float, sequence of float or Series, default 1
        The chance of attending a screen, independently of the others: one share, a list with one for each screen,
        or a Series by age, whose shares each hold until the next age. A column of the same table as ``ages`` is
        matched to it by row.""",
    "cost_effect": """cost, effect : str, default "net_cost" and "qalys_gained"
        Any two measures, such as ``"screens"`` and ``"life_years_gained"``. If less of the effect is better, as of
        ``"cancer_deaths"``, the gain is its fall.""",
    "costs": """costs : dict, optional
        What one event costs, when it happens. The keys are ``"screen"``, ``"recall"`` (a false one), ``"removal"``,
        ``"diagnosis"`` (a number, or a dict by stage) and ``"cancer_death"``. It adds ``net_cost``, and with a survival
        ``qalys_gained`` and ``cost_per_qaly``.""",
    "discount": """discount : float, default 0
        A yearly rate, such as 0.03, back to ``start``. It applies to ``net_cost`` and ``qalys_gained`` alone.""",
    "disutilities": """disutilities : dict, optional
        The quality-adjusted years that one event takes, with the keys of ``costs``. They are taken from the life-years
        gained, to give ``qalys_gained``, and so need a survival.""",
    "draws": """draws : int or Bootstrap, default 1000
        0 leaves the intervals out, and ``res.bootstrap(n)`` takes them from its replicates. A posterior lends this many
        of its draws, at least 20. Any other fit needs none. Stated values have no intervals.""",
    "indolent": """indolent : float, default 0
        The share of onsets that never progress, yet can be screen-detected.""",
    "mortality": """mortality : Series, lifelines model or (model, covariates), optional
        Death from other causes: a Series of yearly hazards by age, each constant until the next, that reaches 100 or
        ends in an open age group; a lifelines model fitted with age as time; or a pair of a lifelines regression and
        one person's covariates. Only a fit whose own death rate rises with age can do without.""",
    "onset_from": """onset_from : float, optional
        For the fit of a ``ScreeningModel``, the age at which cancers start to arise. By default, the age that
        ``initial`` names. Without that, it is needed unless the fitted onset is rare before the ages of the data.""",
    "onset": """onset : float, callable or Series
        The yearly hazard of becoming preclinical: a number, a function of age, or a Series by age, which is constant
        from each age on and 0 before the first.""",
    "recall": """recall : float, optional
        The chance that a screen of a healthy person leads to a recall. It adds the row ``false_recalls``.""",
    "rng": """rng : int, Generator or SeedSequence, default 0
        Picks which of a posterior's draws are used. The default gives the same intervals each time.""",
    "sensitivity": """sensitivity : float or callable
        The chance that a screen finds a preclinical cancer: a number, or a function called with the keywords
        ``age`` and ``since_onset``.""",
    "sojourn": """sojourn : frozen scipy distribution or callable
        The years from onset to clinical diagnosis, death aside: a distribution, or a function of the age of onset
        that returns one.""",
    "start_life": """start : float, optional
        Counts are per person alive and undiagnosed at this age, who has had no screen, and are of what happens from
        then on. By default they are per person born.""",
    "thresholds": """thresholds : float or sequence of float, optional
        What one unit of the effect is worth, in units of the cost. By default, 201 prices from 0 to about twice the
        highest incremental ratio.""",
    "until": """until : float, optional
        Nothing is counted after this age. Whether a cancer is overdiagnosed, and its lead time, still turn on the
        whole of life.""",
    "survival": """survival : dict by stage, optional
        The years to death from the cancer, other causes aside: a frozen scipy distribution, a fitted lifelines model,
        or a pair of a lifelines regression and one person's covariates. They count from the day when the cancer would
        have surfaced unscreened, and are taken as known. It adds deaths averted and life-years gained. By default, a
        fit with ``cancer_death`` uses its own, with its uncertainty; one given here replaces that and its
        ``screen_benefit``.""",
    "summary": """Summary
        It prints as text, and has ``as_text()``, ``as_html()`` and ``as_latex()``.""",
}


def check_share(name: str, value: Any, other: str = "") -> float:
    """A probability, as a float. ``other`` names whatever else the argument may be."""
    if not is_number(value) or not 0 <= value <= 1:
        raise ValueError(f"{name} must be a probability from 0 to 1 (0.8, not 80){other}; got {value!r}.")
    return float(value)


def check_draws(draws: Any) -> None:
    """Refuse a number that is no count of draws. A bootstrap is checked against its fit, later."""
    if is_number(draws) and draws != 0 and not (FEWEST_DRAWS <= draws <= MOST_DRAWS and draws % 1 == 0):
        raise ValueError(
            f"draws must be 0, for no intervals, or a whole number of at least {FEWEST_DRAWS}, up to the limit of "
            f"{MOST_DRAWS:,}; got {draws!r}."
        )


def check_thresholds(given: Any) -> Floats:
    """One or more prices of a unit of effect."""
    check_length("thresholds", given, MOST_TIMES)
    prices = list(islice(given, MOST_TIMES)) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not prices or not all(is_number(price) and 0 <= price < np.inf for price in prices):
        raise ValueError(f"thresholds must be prices of a unit of the effect, each 0 or more; got {listing(prices)}.")
    return np.array(prices, dtype=np.float64)


def is_discrete(distribution: Any) -> bool:
    """Whether it is one of scipy's discrete distributions, frozen or not."""
    return isinstance(getattr(distribution, "dist", distribution), rv_discrete)


def _check_ages(name: str, given: Any, end: float) -> Floats:
    """Ascending ages, each given once, and all before ``end``."""
    if isinstance(given, pd.DataFrame):
        raise ValueError(f"{name} must be a list of ages, not a DataFrame. Give its column of ages.")
    values = (
        list(islice(given, MOST_AGES + 1))
        if isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        else [given]
    )
    if len(values) > MOST_AGES:
        raise ValueError(f"{name} has too many ages; the limit is {MOST_AGES:,}. Space them more widely.")
    if not all(is_number(value) for value in values):
        raise ValueError(f"{name} must be a list of ages, such as range(50, 75, 2); got {listing(values)}.")
    ages = np.array(values, dtype=np.float64)
    wrong = ~(np.isfinite(ages) & (ages >= 0))
    if wrong.any():
        raise ValueError(f"{name} must be finite ages in years, 0 or more; got {listing(ages[wrong])}.")
    twice = pd.Index(ages).duplicated()
    if twice.any():
        raise ValueError(f"{name} repeats the age {listing(np.unique(ages[twice]))}. Give each once.")
    back = np.diff(ages) < 0
    if back.any():
        raise ValueError(f"{name} is not sorted: {ages[1:][back][0]:g} comes after {ages[:-1][back][0]:g}. Sort it.")
    late = ages >= end
    if late.any():
        raise ValueError(
            f"{name} goes past the life table: nobody lives to {end:g}, yet it has {listing(ages[late])}. "
            "Drop those ages, or give mortality for them."
        )
    return ages


def _numbers_rows(index: pd.Index, ages: Floats) -> bool:
    """Whether the index of shares for these screens counts rows or rounds, so that it would be absurd as ages."""
    if len(index) < 2 or not len(ages) or index.dtype.kind not in "iu" or "age" in str(index.name).lower():
        return False
    first = index.min()
    last = index.max()
    consecutive = last - first == len(index) - 1
    one_each = len(index) == len(ages)
    if last < min(YOUNGEST_LAST_AGE, ages[0]):
        return bool(consecutive or one_each)
    bound = ages[-1] if first <= 1 < ages[0] else ages[0]
    return bool(consecutive and one_each and last < bound)


def _by_row(attendance: Attendance, ages: Ages) -> Attendance:
    """The attendance as a list if it and ``ages`` are columns of one table, matched by their rows' labels."""
    if not (isinstance(attendance, pd.Series) and isinstance(ages, pd.Series)) or "age" in str(ages.index.name).lower():
        return attendance
    if attendance.index.equals(ages.index):
        return attendance.tolist()
    alike = attendance.index.is_unique and set(attendance.index) == set(ages.index)
    return attendance.loc[ages.index].tolist() if alike else attendance


def _check_attendance(attendance: Any, ages: Floats) -> Floats:
    """A share for each screen. A Series is read by age: each share holds from its age until the next."""
    check_length("attendance", attendance, MOST_AGES)
    given = list(attendance) if isinstance(attendance, Iterable) and not isinstance(attendance, str) else [attendance]
    are_shares = all(is_number(share) and 0 <= share <= 1 for share in given)
    if isinstance(attendance, Mapping | pd.DataFrame) or not are_shares:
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
        place = np.searchsorted(_check_ages("attendance's index", attendance.index, np.inf), ages, side="right") - 1
        if (place < 0).any():
            raise ValueError(f"attendance starts after the screen at age {ages[0]:g}. Give a share for that age.")
        return shares[place]
    if not is_number(attendance) and len(shares) != len(ages):
        raise ValueError(f"attendance has {len(shares)} shares for {len(ages)} screens. Give one each, or one for all.")
    return shares * np.ones(len(ages))


def timetable(name: str, ages: Ages, attendance: Attendance, end: float) -> Timetable:
    """A schedule, checked. ``name`` is what messages call its ages, and ``end`` is the age at which life ends."""
    checked = _check_ages(name, ages, end)
    return Timetable(checked, _check_attendance(_by_row(attendance, ages), checked))


def between(ages: Ages, attendance: Attendance, first: float, last: float) -> tuple[Floats, Attendance]:
    """The candidate ages from ``first`` to ``last``, and the attendance that goes with them."""
    checked = _check_ages("candidates", ages, np.inf)
    within = (checked >= first) & (checked <= last)
    shares = _by_row(attendance, ages)
    return checked[within], list(compress(shares, within)) if isinstance(shares, list) else shares
