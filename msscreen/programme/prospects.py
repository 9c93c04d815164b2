"""What becomes of a cancer that begins at each age, under any distribution of the sojourn time.

These are the inner integrals of Pinsky (2001), section 4. They do not depend on the schedule, so they are taken once,
from every age at which any schedule has a screen. They are integrated by parts, which needs the sojourn's survival
function but never its density, and the density may be unbounded.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline

from msscreen._common import Floats, Ints
from msscreen.kernels.quadrature import gauss
from msscreen.programme.disease import AgeMesh, CancerSurvival, Deaths, alike_in_survival

_BLOCK = 300_000  # numbers in a working array: few enough to stay in the processor's cache

# From ages of onset (s,) and later ages (s or 1, x): the chance (s, x, draws) that a sojourn has not yet ended.
SojournSf = Callable[[Floats, Floats], Floats]


def gauss_nodes(edges: Floats, count: int) -> tuple[Floats, Floats]:
    """Gauss nodes and weights (panels, count) in the panels between these edges."""
    nodes, weights = gauss(count)
    return edges[:-1, None] + np.diff(edges)[:, None] * nodes, np.diff(edges)[:, None] * weights


class Begun(NamedTuple):
    """The cancers that begin in a cohort."""

    ages: Floats  # (s,): of onset
    shares: Floats  # (s, draws): times ``alive_with_cancer``, those who had that onset and are alive
    indolent: Floats  # (s or 1, draws)
    sojourn_sf: SojournSf


class Prospects(NamedTuple):
    """What becomes of some onsets without screening, as shares of the cohort. Years are totals over those shares."""

    ages: Floats  # (s,): of onset
    unscreened: dict[str, Floats]  # (s, draws): their parts of the cohort's totals
    worth: dict[str, Floats]  # (s, screens, draws): what a screen that found all of them would add to each total
    due: Floats  # (s, screens, draws): the clinical diagnoses from each screen to the end of the horizon


def _moments(deaths: Deaths, ages: Floats, widths: Floats) -> list[Floats]:
    """Quadrature weights for years alive, for deaths, and for deaths times their age."""
    alive = deaths.alive_with_cancer(ages) * widths[..., None]
    dying = alive * deaths.preclinical(ages)
    return [alive, dying, dying * ages[..., None]]


def _from_each(by_panel: Floats) -> Floats:
    """Sums (s, panels + 1, draws) from each edge to the end of life."""
    total = np.zeros((len(by_panel), by_panel.shape[1] + 1, by_panel.shape[2]))
    np.cumsum(by_panel[:, ::-1], axis=1, out=total[:, -2::-1])
    return total


def _just_after(mesh: AgeMesh, onsets: Floats) -> tuple[Floats, Floats, Floats]:
    """Nodes and weights (s, x) that crowd towards each onset and reach the end of the next cell; and that end."""
    cell = np.searchsorted(mesh.cells, onsets, side="right")[:, None] + np.arange(2)
    ends = mesh.cells[np.minimum(cell, len(mesh.cells) - 1)]
    roots = np.cbrt(np.column_stack([onsets, ends]) - onsets[:, None])
    nodes, weights = gauss(mesh.near)
    root = roots[:, :-1, None] + np.diff(roots)[:, :, None] * nodes
    widths = 3 * root**2 * np.diff(roots)[:, :, None] * weights
    return onsets[:, None] + root.reshape(len(onsets), -1) ** 3, widths.reshape(len(onsets), -1), ends[:, -1]


class _Payoff:
    """What a cancer brings if it surfaces at each age up to ``end``, as a spline through some values."""

    def __init__(self, ages: Floats, values: Floats) -> None:
        self._spline = CubicSpline(ages, values)
        self._end = ages[-1]

    def __call__(self, ages: Floats, derivative: int = 0) -> Floats:
        return np.asarray(self._spline(ages, derivative) * (ages <= self._end)[..., None])


class _Lives(NamedTuple):
    deaths: _Payoff  # from the cancer, without screening
    changes: list[tuple[str, Ints, _Payoff]]  # what finding a cancer adds to a total, at the places of some screens


def _lives(survival: CancerSurvival, deaths: Deaths, mesh: AgeMesh) -> _Lives:
    """What survival from the cancer brings."""
    horizon = mesh.horizon
    end = min(mesh.end, horizon.until)
    nodes = np.append(mesh.later_edges, gauss_nodes(mesh.later_edges, mesh.count)[0])
    ages = np.append(np.unique(nodes[nodes < end - 1e-8].round(9)), end)

    def prospects(weight: Callable[[Floats], Floats], found_at: float | None = None) -> Floats:
        """The deaths and the years lived (2, ages, draws)."""
        both = survival.prospects(lambda then: deaths.alive_with_cancer(then) * weight(then), end, ages, found_at)
        return np.concatenate(both)

    unscreened = prospects(horizon.counted)
    discounted = prospects(horizon.discounted) if horizon.priced else None
    changes = []
    for alike in alike_in_survival(survival, mesh.screens):
        age = mesh.screens[alike[0]]
        dying, living = prospects(horizon.counted, age) - unscreened
        named = {"deaths_averted": 0.0 - dying, "life_years_gained": living}
        if discounted is not None:
            named["discounted_deaths"], named["discounted_years"] = prospects(horizon.discounted, age) - discounted
        changes += [(name, alike, _Payoff(ages, values)) for name, values in named.items()]
    return _Lives(_Payoff(ages, unscreened[0]), changes)


class _Marks(NamedTuple):
    """The start, the screens and the end of the horizon; and the nodes of the integrals that run from them."""

    ages: Floats
    edges: Ints  # of each, among the mesh's later edges
    nodes: Floats  # (panels, count)
    widths: Floats

    @classmethod
    def of(cls, mesh: AgeMesh) -> Self:
        ages = np.concatenate([[mesh.horizon.start], mesh.screens, [min(mesh.horizon.until, mesh.end)]])
        return cls(ages, np.searchsorted(mesh.later_edges, ages), *gauss_nodes(mesh.later_edges, mesh.count))


class _Sojourns:
    """The sojourns from some onsets (s,), with ``S`` their survival function.

    What surfacing brings, ``g``, adds up from an age ``a`` to ``g(a) S(a)`` plus the integral of ``g' S`` from ``a``.
    """

    def __init__(self, sojourn_sf: SojournSf, mesh: AgeMesh, marks: _Marks, onsets: Floats) -> None:
        self._first = int(np.searchsorted(mesh.later_edges, onsets[0], side="right")) - 1
        self.near, self.near_widths, near_end = _just_after(mesh, onsets)
        later = marks.nodes[self._first :]
        shared = sojourn_sf(onsets, np.concatenate([later.ravel(), marks.ages, [mesh.end]])[None])
        # A sojourn that outlasts the life table is as good as indolent. Taking it out keeps small chances accurate.
        self.endless = shared[:, -1].copy()
        shared -= self.endless[:, None]
        self.at_marks = shared[:, later.size : -1]
        self._far = shared[:, : later.size].reshape(len(onsets), *later.shape, shared.shape[2])
        self._own = sojourn_sf(onsets, self.near) - self.endless[:, None]
        self._past_near = np.arange(len(onsets)), np.searchsorted(mesh.later_edges, near_end) - self._first
        self._marks = np.maximum(marks.edges - self._first, 0)

    def _from_each_edge(self, weights: Floats) -> Floats:
        return _from_each(np.einsum("spnd,pnd->spd", self._far, weights[self._first :]))

    def from_marks(self, weights: Floats) -> Floats:
        """The integrals (s, marks, draws) of ``S`` from each mark, with these weights at the nodes."""
        return self._from_each_edge(weights)[:, self._marks]

    def integrals(self, weights: Floats, near: Floats) -> tuple[Floats, Floats]:
        """Those from onset (s, draws), which need weights at the ``near`` nodes too; and those from each mark."""
        tails = self._from_each_edge(weights)
        return np.einsum("sxd,sxd->sd", self._own, near) + tails[self._past_near], tails[:, self._marks]


def prospects_of(
    begun: Begun, deaths: Deaths, mesh: AgeMesh, draws: int, survival: CancerSurvival | None
) -> Iterator[Prospects]:
    """The prospects of every onset, a block of them at a time."""
    ages = begun.ages
    horizon = mesh.horizon
    marks = _Marks.of(mesh)
    moments = _moments(deaths, marks.nodes, marks.widths)
    alive_then = deaths.alive_with_cancer(marks.ages)
    years_left = _from_each(moments[0].sum(axis=1)[None])[0, marks.edges]
    # Discounting acts as one more hazard of death.
    fading = (moments[1] + np.log1p(horizon.discount) * moments[0]) * horizon.discounted(marks.nodes)
    lives = _lives(survival, deaths, mesh) if survival else None
    indolent = np.broadcast_to(begun.indolent, (len(ages), draws))
    step = max(_BLOCK // (marks.nodes.size * draws), 1)
    for begin in range(0, len(ages), step):
        block = slice(begin, begin + step)
        onsets = ages[block]
        weight = np.broadcast_to(begun.shares[block], (len(onsets), draws))
        progressive = weight * (1 - indolent[block])
        sojourns = _Sojourns(begun.sojourn_sf, mesh, marks, onsets)
        near = _moments(deaths, sojourns.near, sojourns.near_widths)
        from_onset, from_marks = zip(*map(sojourns.integrals, moments, near), strict=True)

        years, died, died_at = from_onset
        alive = deaths.alive_with_cancer(onsets)
        clinical = progressive * ((1 - sojourns.endless) * alive - died)
        sojourn = progressive * (years - died_at + onsets[:, None] * died)

        years, died, died_at = from_marks
        since = marks.ages[:, None] - onsets[:, None, None]
        moving = progressive[:, None] * (since > 0)
        resting = (weight - progressive + progressive * sojourns.endless)[:, None] * (since > 0)
        waiting = sojourns.at_marks * alive_then
        preclinical = moving * waiting + resting * alive_then
        presenting = moving * (waiting - died)
        lead = moving * (years - died_at + marks.ages[:, None] * died)
        length = since * preclinical + moving * years + resting * years_left

        prevalent = since[:, 0] > 0  # those that began before the start count only if they are still undiagnosed
        unscreened = {
            "onsets": np.where(prevalent, preclinical[:, 0], weight * alive),
            "clinical": np.where(prevalent, presenting[:, 0], clinical),
            "sojourn": np.where(prevalent, lead[:, 0] + since[:, 0] * presenting[:, 0], sojourn),
        }
        worth = {"detected": preclinical, "presenting": presenting, "lead": lead, "length": length}
        if horizon.until < mesh.end:
            unscreened["clinical_later"] = presenting[:, -1]
            worth["presenting_later"] = presenting[:, -1:] * (since > 0)
        if horizon.priced:
            discounted = horizon.discounted(marks.ages)
            forgone = waiting * discounted - waiting[:, -1:] * discounted[-1] - sojourns.from_marks(fading)
            worth["discounted_diagnoses"] = preclinical * discounted - moving * forgone
        if lives:
            dying, changes = _by_survival(lives, sojourns, marks, onsets, horizon.priced)
            unscreened["deaths_unscreened"] = progressive * dying
            worth |= {name: moving * each for name, each in changes.items()}
        due = np.maximum(np.where(since > 0, presenting, clinical[:, None]) - presenting[:, -1:], 0.0)
        yield Prospects(onsets, unscreened, {name: each[:, 1:-1] for name, each in worth.items()}, due[:, 1:-1])


def _by_survival(
    lives: _Lives, sojourns: _Sojourns, marks: _Marks, onsets: Floats, priced: bool
) -> tuple[Floats, dict[str, Floats]]:
    """For a progressive onset: the deaths (s, draws) that it brings; and what finding it changes (s, marks, draws)."""

    def slopes(payoff: _Payoff, nodes: Floats = marks.nodes, widths: Floats = marks.widths) -> Floats:
        return payoff(nodes, 1) * widths[..., None]

    deaths = lives.deaths
    from_onset, from_marks = sojourns.integrals(slopes(deaths), slopes(deaths, sojourns.near, sojourns.near_widths))
    from_onset = from_onset + (1 - sojourns.endless) * deaths(onsets)
    from_marks = from_marks + sojourns.at_marks * deaths(marks.ages)
    names = ["deaths_averted", "life_years_gained", *(["discounted_deaths", "discounted_years"] if priced else [])]
    changes = {name: np.zeros_like(from_marks) for name in names}
    for name, alike, payoff in lives.changes:
        change = sojourns.at_marks * payoff(marks.ages) + sojourns.from_marks(slopes(payoff))
        changes[name][:, 1 + alike] = change[:, 1 + alike]
    return np.where(onsets[:, None] < marks.ages[0], from_marks[:, 0], from_onset), changes
