"""What every kind of disease shares: rates by age, the mesh of ages, and the totals that screens give.

The last axis of an array runs over draws of the parameters. It has length 1 where they all agree.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple, Protocol, Self

import numpy as np

from msscreen._common import Floats, Ints
from msscreen._storage import storable
from msscreen.kernels import curves

# By level: Gauss nodes in a panel, its widest in years, times that it is quartered towards a screen, nodes after onset.
_LEVELS = ((2, 1.0, 0, 5), (3, 1.0, 1, 9), (4, 1.0, 3, 14), (5, 0.5, 4, 20), (6, 0.25, 5, 28))
FINEST = len(_LEVELS) - 1


class Hazard:
    """A rate by age, as a cubic between ``edges``. ``rate`` maps ages (n,) to rates (n, draws)."""

    def __init__(self, edges: Floats, rate: Callable[[Floats], Floats]) -> None:
        self._grid = curves.Grid(edges, np.zeros(0, dtype=np.int64), 0.0)
        nodes = curves.grid_nodes(self._grid)
        self._table = curves.tabulate(self._grid, rate(nodes.ravel()).T.reshape(-1, *nodes.shape))

    @classmethod
    def in_steps(cls, edges: Floats, rates: Floats) -> Self:
        """A hazard that is constant between edges."""
        return cls(edges, lambda ages: rates[np.searchsorted(edges[1:-1], ages, side="right"), None])

    def __call__(self, ages: Floats) -> Floats:
        values = curves.heights_at(self._grid, self._table, ages.ravel())
        return np.maximum(values, 0.0).reshape(*ages.shape, values.shape[1])

    def cumulative(self, ages: Floats) -> Floats:
        """Its integral from the first edge, before which it is 0."""
        values = curves.integrals_at(self._grid, self._table, np.maximum(ages.ravel(), self._grid.edges[0]))
        return np.maximum(values, 0.0).reshape(*ages.shape, values.shape[1])


class Deaths(NamedTuple):
    """The hazards of death from other causes, before onset and after it."""

    healthy: Hazard
    preclinical: Hazard

    def alive_and_healthy(self, ages: Floats) -> Floats:
        """The chance (*ages, draws) of living to these ages, at the rates of the healthy."""
        return np.exp(-self.healthy.cumulative(ages))

    def alive_with_cancer(self, ages: Floats) -> Floats:
        """The chance (*ages, draws) of living to these ages, at the preclinical rates from birth."""
        return np.exp(-self.preclinical.cumulative(ages))

    def on_onset(self, ages: Floats) -> Floats:
        """What turns ``alive_with_cancer`` into the chance of being alive, for onsets at these ages."""
        if self.preclinical is self.healthy:
            return np.ones((*ages.shape, 1))
        return np.exp(self.preclinical.cumulative(ages) - self.healthy.cumulative(ages))


class Horizon(NamedTuple):
    """Whom a study counts, and for how long: those alive and undiagnosed at ``start``, up to the age ``until``."""

    start: float
    until: float
    priced: bool  # whether discounted totals are wanted
    discount: float

    def counted(self, ages: Floats) -> Floats:
        """Whether (*ages, 1) events at these ages come in time to be counted."""
        return np.asarray(ages <= self.until, dtype=np.float64)[..., None]

    def discounted(self, ages: Floats) -> Floats:
        """What (*ages, 1) an event at each age is worth at the start: ``(1 + discount) ** -(age - start)``."""
        years = np.maximum(ages - self.start, 0.0)[..., None]
        return np.asarray(self.counted(ages) * (1.0 + self.discount) ** -years)


class Onsets(Protocol):
    """When cancers begin, death aside."""

    def begun(self, ages: Floats) -> Floats:
        """The share (ages, draws) who have had an onset."""

    def density(self, ages: Floats) -> Floats:
        """The density (ages, draws) of the age of onset."""


@dataclass(frozen=True)
class HazardOnsets:
    """Onsets from a hazard ``h`` with integral ``H``: their density is ``h exp(-H)``."""

    hazard: Hazard

    def begun(self, ages: Floats) -> Floats:
        return -np.expm1(-self.hazard.cumulative(ages))

    def density(self, ages: Floats) -> Floats:
        return self.hazard(ages) * np.exp(-self.hazard.cumulative(ages))


class CancerSurvival(Protocol):
    """The time from clinical diagnosis to death from the cancer, by stage."""

    @property
    def by_age(self) -> bool:
        """Whether the age at diagnosis changes it."""

    def prospects(
        self, alive: Callable[[Floats], Floats], end: float, ages: Floats, found_at: float | None = None
    ) -> tuple[Floats, Floats]:
        """For cancers that surface at these ages: the deaths from them, and the years lived afterwards, up to ``end``.

        Both are (stages, *ages, draws). ``alive`` gives the chance of escaping other deaths until some ages, times any
        discount. With ``found_at``, the cancers would have surfaced, but a screen found them at that age.
        """


def alike_in_survival(survival: CancerSurvival, screens: Floats) -> list[Ints]:
    """The places of the screens, in groups that leave the cancers that they find with one survival."""
    places = np.arange(len(screens))
    return list(places[:, None]) if survival.by_age or not len(places) else [places]


@storable
class Timetable(NamedTuple):
    """A schedule of screens, checked."""

    ages: Floats
    attendance: Floats  # at each

    def only(self, which: slice | Ints) -> "Timetable":
        return Timetable(self.ages[which], self.attendance[which])


NO_SCREENS = Timetable(np.zeros(0), np.zeros(0))


def end_to_end(schedules: Sequence[Timetable]) -> Timetable:
    """The screens of each schedule in turn."""
    return Timetable(*(np.concatenate(each) for each in zip(*schedules, strict=True)))


def rows_of(schedules: Sequence[Timetable]) -> list[slice]:
    """Where each schedule's screens lie, among those laid end to end."""
    ends = accumulate((len(each.ages) for each in schedules), initial=0)
    return [slice(first, last) for first, last in pairwise(ends)]


def cut(edges: Floats, width: float) -> Floats:
    """The edges, with each gap cut evenly into parts no wider than ``width``."""
    parts = np.maximum(np.ceil(np.diff(edges) / width - 1e-9), 1).astype(np.int64)
    step = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(np.repeat(edges[:-1], parts) + step * np.repeat(np.diff(edges) / parts, parts), edges[-1])


class AgeMesh:
    """Panels of age from the first onset to the end of life.

    They end at every break of a rate, at every screen, and at each end of the horizon.
    """

    def __init__(self, first: float, end: float, breaks: Floats, screens: Floats, horizon: Horizon, level: int) -> None:
        self.count, width, depth, self.near = _LEVELS[level]
        self.screens = screens
        self.end = end
        self.horizon = horizon
        self.cells = cut(np.unique(np.clip([first, *breaks, end], first, end)), width)
        # Sojourns and survival may be short, and are seldom smooth at 0: so panels shrink towards each mark.
        marks = np.union1d(screens, [age for age in (horizon.start, horizon.until) if first < age < end])
        steps = width * 0.25 ** np.arange(1, depth + 1)
        gaps = np.diff(marks, prepend=-np.inf, append=np.inf)
        before = (marks[:, None] - steps)[steps < gaps[:-1, None] / 2]
        after = (marks[:, None] + steps)[steps < gaps[1:, None] / 2]
        self.onset_edges = np.unique(np.concatenate([self.cells, marks, before]).clip(first, min(end, horizon.until)))
        self.later_edges = np.unique(np.concatenate([self.cells, marks, after, horizon.until - steps]).clip(first, end))

    @property
    def size(self) -> int:
        """The number of nodes for the age of onset."""
        return (len(self.onset_edges) - 1) * self.count


@storable
class Unscreened(NamedTuple):
    """Totals (draws,) without screening, per person counted. Each cancer is followed for life."""

    onsets: Floats  # in the living
    clinical: Floats  # those who live to be diagnosed
    sojourn: Floats  # their years from onset to diagnosis


@storable
class Tally(NamedTuple):
    """Totals (screens, draws) under one schedule, per person counted."""

    detected: Floats
    presenting: Floats  # those of them who, unscreened, would live to be diagnosed
    lead: Floats  # their years from the screen to that diagnosis
    length: Floats  # the years from onset to diagnosis or death, of all the detected
    interval: Floats  # clinical cancers before the next screen; 0 after the last
    screened: Floats
    false: Floats  # diagnoses in the healthy


@storable
class Outcome(NamedTuple):
    """All that is integrated for one schedule. Its measures are worked out from this."""

    cohort: Unscreened
    tally: Tally
    # The rest of the ``Tallies``. All but the removals are summed over the screens.
    totals: dict[str, Floats] | None = None


class Tallies(NamedTuple):
    """What some schedules find, by name. There are the fields of ``Unscreened`` and of ``Tally``, and any others."""

    unscreened: dict[str, Floats]  # (draws,)
    by_screen: dict[str, Floats]  # (..., screens, draws): what each screen adds, with the schedules laid end to end

    @classmethod
    def joined(cls, parts: Sequence[Self], join: Callable[[Sequence[Floats]], Floats]) -> Self:
        """One from those of several chunks of draws, or of several people."""
        tables = zip(*parts, strict=True)
        return cls(*({name: join([part[name] for part in each]) for name in each[0]} for each in tables))

    def outcomes(self, schedules: Sequence[Timetable]) -> list[Outcome]:
        """The outcome of each schedule."""
        unscreened = dict(self.unscreened)
        by_screen = dict(self.by_screen)
        cohort = Unscreened(*(unscreened.pop(name) for name in Unscreened._fields))
        tally = np.maximum([by_screen.pop(name) for name in Tally._fields], 0.0)
        outcomes = []
        for rows in rows_of(schedules):
            own = {name: each[..., rows, :] for name, each in by_screen.items()}
            totals = {name: each if name == "removals" else each.sum(axis=-2) for name, each in own.items()}
            outcomes.append(Outcome(cohort, Tally(*tally[:, rows]), unscreened | totals))
        return outcomes


class Yields(NamedTuple):
    """The cancers that screens at some candidate ages might find, for a search among schedules."""

    unscreened: Floats  # (cancers,)
    by_screen: dict[str, Floats]  # (..., candidates, cancers): what a screen adds to each total
    # From vectors of cancers unfound, which it may change, and a candidate for each: what a screen there leaves.
    after: Callable[[Floats, Ints], Floats]
    clinical: float  # within the horizon, without screening


@dataclass(frozen=True, kw_only=True)
class Disease(ABC):
    """A natural history at some draws of its parameters, and the method that integrates it over a life."""

    onsets: Onsets
    indolent: Callable[[Floats], Floats]  # from ages of onset to the share (onsets or 1, draws)
    false_positive: Callable[[Floats], Floats]  # from ages of screens to the chance (screens or 1, draws)

    @abstractmethod
    def tallies(
        self, deaths: Deaths, mesh: AgeMesh, schedules: Sequence[Timetable], draws: int, survival: CancerSurvival | None
    ) -> Tallies:
        """What these schedules find. Beside the tally there is ``healthy``, the screens that the healthy attend."""

    @abstractmethod
    def waiting_times(self, deaths: Deaths, mesh: AgeMesh, schedule: Timetable | None, durations: Floats) -> Floats:
        """The shares of the cohort who would be diagnosed clinically between each two of some durations.

        These run from onset, or, with a schedule, from detection at one of its screens. For a single draw.
        """

    @abstractmethod
    def yields(self, deaths: Deaths, mesh: AgeMesh, offered: Timetable, survival: CancerSurvival | None) -> Yields:
        """What a screen at each of the ``offered`` ages might find. For a single draw."""


def elapsed(onsets: Floats, ages: Floats) -> Floats:
    """The time (s, x) from each onset to some ages (s or 1, x); 0 for ages before it."""
    result: Floats = np.maximum(ages - onsets[:, None], 0.0)
    return result
