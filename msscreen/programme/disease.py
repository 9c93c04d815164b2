"""What every kind of disease shares: rates by age, the mesh of ages, and the totals that screens give.

The last axis of an array runs over draws of the parameters. It has length 1 where they all agree.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
        self, other_death: Hazard, end: float, ages: Floats, found_at: float | None = None
    ) -> tuple[list[Floats], list[Floats]]:
        """By stage, for cancers that surface at these ages: the deaths from them, and the years lived afterwards.

        With ``found_at``, they would have surfaced then, but a screen found them at that age.
        """


@storable
class Timetable(NamedTuple):
    """A schedule of screens, checked."""

    ages: Floats
    attendance: Floats  # at each

    def only(self, which: slice | Ints) -> "Timetable":
        return Timetable(self.ages[which], self.attendance[which])


NO_SCREENS = Timetable(np.zeros(0), np.zeros(0))


def cut(edges: Floats, width: float) -> Floats:
    """The edges, with each gap cut evenly into parts no wider than ``width``."""
    parts = np.maximum(np.ceil(np.diff(edges) / width - 1e-9), 1).astype(np.int64)
    step = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(np.repeat(edges[:-1], parts) + step * np.repeat(np.diff(edges) / parts, parts), edges[-1])


class AgeMesh:
    """Panels of age from the first onset to the end of life. They end at every break of a rate and at every screen."""

    def __init__(self, start: float, end: float, breaks: Floats, screens: Floats, level: int) -> None:
        self.count, width, depth, self.near = _LEVELS[level]
        self.screens = screens
        self.end = end
        self.cells = cut(np.unique(np.clip([start, *breaks, end], start, end)), width)
        # Sojourns may be short, and their distribution is seldom smooth at 0: so panels shrink towards each screen.
        steps = width * 0.25 ** np.arange(1, depth + 1)
        gaps = np.diff(screens, prepend=-np.inf, append=np.inf)
        before = (screens[:, None] - steps)[steps < gaps[:-1, None] / 2]
        after = (screens[:, None] + steps)[steps < gaps[1:, None] / 2]
        self.onset_edges = np.unique(np.concatenate([self.cells, screens, before]).clip(start, end))
        self.later_edges = np.unique(np.concatenate([self.cells, screens, after]).clip(start, end))

    @property
    def size(self) -> int:
        """The number of nodes for the age of onset."""
        return (len(self.onset_edges) - 1) * self.count


def onset_shares(onsets: Onsets, deaths: Deaths, edges: Floats, ages: Floats, widths: Floats) -> Floats:
    """A weight (panels, nodes, draws) for onset at each of these nodes.

    Times the survival from birth under preclinical death rates, it is the share of the cohort who had that onset and
    are alive.
    """
    weights = (onsets.density(ages) + 1e-300) * widths[..., None]
    # Each panel gets its exact share, which a step or a pole of the hazard would otherwise upset.
    exact = np.maximum(np.diff(onsets.begun(edges), axis=0) * np.sign(edges[-1] - edges[0]), 0.0)
    weights = weights / weights.sum(axis=1, keepdims=True) * exact[:, None]
    if deaths.preclinical is not deaths.healthy:
        weights = weights * np.exp(deaths.preclinical.cumulative(ages) - deaths.healthy.cumulative(ages))
    return np.asarray(weights)


@storable
class Unscreened(NamedTuple):
    """Totals (draws,) without screening, per person born."""

    onsets: Floats  # in the living
    clinical: Floats  # those who live to be diagnosed
    sojourn: Floats  # their years from onset to diagnosis


@storable
class Tally(NamedTuple):
    """Totals (screens, draws) under one schedule, per person born."""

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
    # Those that need stages, precursors, survival or a rate of recall: (draws,), but removals are (screens, draws).
    totals: dict[str, Floats] | None = None


class Yields(NamedTuple):
    """The cancers that screens at some candidate ages might find, for a search among schedules."""

    unscreened: Floats  # (cancers,)
    by_screen: dict[str, Floats]  # (cancers, candidates): what a screen adds to each total
    # From vectors of cancers unfound, which it may change, and a candidate for each: what a screen there leaves.
    after: Callable[[Floats, Ints], Floats]
    clinical: float  # without screening


@dataclass(frozen=True, kw_only=True)
class Disease(ABC):
    """A natural history at some draws of its parameters, and the method that integrates it over a life."""

    onsets: Onsets
    indolent: Callable[[Floats], Floats]  # from ages of onset to the share (onsets or 1, draws)
    false_positive: Callable[[Floats], Floats]  # from ages of screens to the chance (screens or 1, draws)

    @abstractmethod
    def outcomes(
        self, deaths: Deaths, mesh: AgeMesh, schedules: Sequence[Timetable], draws: int, survival: CancerSurvival | None
    ) -> list[Outcome]:
        """What each schedule finds in a birth cohort."""

    @abstractmethod
    def waiting_times(self, deaths: Deaths, mesh: AgeMesh, schedule: Timetable | None, durations: Floats) -> Floats:
        """The shares of the cohort who would be diagnosed clinically between each two of some durations.

        These run from onset, or, with a schedule, from detection at one of its screens. For a single draw.
        """

    @abstractmethod
    def yields(self, deaths: Deaths, mesh: AgeMesh, offered: Timetable, survival: CancerSurvival | None) -> Yields:
        """What a screen at each of the ``offered`` ages might find. For a single draw."""

    def has_small_arrays(self, level: int) -> bool:
        """Whether many more draws than usual can be integrated at once, on a mesh of this level."""
        return False

    def healthy_screens(self, deaths: Deaths, schedule: Timetable) -> Floats:
        """The screens (screens, draws) attended before any onset, per person born."""
        healthy = (1 - self.onsets.begun(schedule.ages)) * np.exp(-deaths.healthy.cumulative(schedule.ages))
        return np.asarray(healthy * schedule.attendance[:, None])

    def with_the_healthy(self, tally: Tally, deaths: Deaths, schedule: Timetable) -> Tally:
        """A tally of those with cancer, with the screens and the false diagnoses of the healthy added."""
        if len(schedule.ages):
            healthy = self.healthy_screens(deaths, schedule)
            tally.screened[:] += healthy
            tally.false[:] += healthy * self.false_positive(schedule.ages)
        return Tally(*np.maximum(tally, 0.0))


def elapsed(onsets: Floats, ages: Floats) -> Floats:
    """The time (s, x) from each onset to some ages (s or 1, x); 0 for ages before it."""
    result: Floats = np.maximum(ages - onsets[:, None], 0.0)
    return result
