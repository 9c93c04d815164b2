"""Preclinical onset by age, from clinical incidence and the sojourn time: Pinsky (2001), section 3 and appendix.

The incidence is ``I(t) = integral of g(s) f(t - s | s) ds``. Solving for ``g`` age by age is stable when ``f`` is
exponential, but overflows when it is peaked. So ``g`` is found in three steps:

1. Solve exactly for the exponential sojourn that has the same median.
2. Add the spline that best makes up the incidence left unexplained, under a penalty on its curvature.
3. Smooth with the Epanechnikov kernel.

For an exponential sojourn step 2 adds nothing, which leaves Pinsky's own recipe. Every step is linear in the incidence
and smooth in the sojourn's parameters, so each has a derivative, written beside it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, linalg, sparse

from msscreen._common import Floats, is_number

STEP = 0.25
AGES: Floats = np.arange(STEP / 2, 120.0, STEP)  # the middles of the cells on which onset is found
ENDS: Floats = AGES + STEP / 2  # where the incidence is matched
_KNOT_GAP = 1.0
# In years ** 4. It damps the waves of a few years that joining rates by straight lines makes, and spares longer ones.
_PENALTY = 0.01
_NOTHING = 1e-60  # smaller chances would lead to subnormal numbers, which are slow
_BATCH = 24  # cells; even, and a divisor of their number
_MOST_NEGATIVE = 0.005  # of the density's area
_MOST_CLIPPED = 0.05  # likewise, if that part is to be set to 0
_MOST_ERROR = 0.05  # of the incidence: Pinsky's limit

# The chance that a sojourn outlasts a duration. It is given durations (..., n) and the cells (n,) they began in.
Survival = Callable[[Floats, Any], Floats]


class SojournSlopes(NamedTuple):
    """The derivatives of a sojourn distribution in some parameters."""

    log_median: Floats  # (parameters, AGES)
    # A sum of terms, each a function like the survival function, times a factor (parameters, AGES) by cell of onset.
    survival: Sequence[tuple[Survival, Floats]]


@dataclass(frozen=True)
class Onset:
    """A preclinical onset density, per person-year. It is not clipped at 0: see ``problems``."""

    density: Floats  # at AGES; linear between them
    unsmoothed: Floats  # at AGES
    incidence: Floats  # at ENDS: what was asked for
    passage: Callable[[], Floats]  # (ENDS, AGES): the incidence that a unit density in each cell gives
    slopes: Callable[[SojournSlopes], Floats]  # (parameters, AGES): the derivatives of the density

    def __call__(self, ages: Any) -> Floats:
        result: Floats = np.interp(ages, AGES, self.density)
        return result

    @cached_property
    def reproduced(self) -> Floats:
        """The incidence at ``ENDS`` that ``density`` gives."""
        return _times(self.passage(), self.density)

    def negative_share(self, last: float = 80.0) -> float:
        """The part of the area under the density's absolute value, up to an age, that lies below 0."""
        density = self.density[: max(int(np.searchsorted(AGES, last)), 1)]
        return float(np.maximum(-density, 0.0).sum() / max(np.abs(density).sum(), 1e-300))

    def error(self, first: float = 20.0, last: float = 80.0) -> float:
        """The area between the reproduced and the given incidence over some ages, as a share of the given one's."""
        within = (first - STEP < ENDS) & (last + STEP > ENDS)
        return float(np.abs(self.reproduced - self.incidence)[within].sum() / max(self.incidence[within].sum(), 1e-300))

    def _goes_negative(self, last: float) -> str:
        worst = AGES[np.where(last > AGES, self.density, np.inf).argmin()]
        return (
            f"The deconvolved preclinical incidence goes negative, most of all near age {worst:.0f} "
            f"({self.negative_share(last):.1%} of its area up to age {last:g}): the clinical incidence changes faster "
            "than this sojourn time allows. Smooth the incidence, raise bandwidth, or try a shorter or less peaked "
            "sojourn."
        )

    def objections(self, last: float = 80.0) -> list[str]:
        """Why lives cannot be made from it: with its negative part set to 0, they would have too many cancers."""
        return [self._goes_negative(last)] if self.negative_share(last) > _MOST_CLIPPED else []

    def problems(self, first: float = 20.0, last: float = 80.0) -> dict[str, str]:
        """Warnings by kind, if these are the ages that matter."""
        found = {}
        if self.negative_share(last) > _MOST_NEGATIVE:
            found["negative onset"] = self._goes_negative(last)
        error = self.error(first, last)
        if error > _MOST_ERROR:
            found["badly reproduced"] = (
                f"The preclinical incidence reproduces the clinical incidence badly: it is {error:.1%} off over ages "
                f"{first:g} to {last:g}. Lower bandwidth, smooth the incidence, give it from a younger age, or try a "
                "shorter or less peaked sojourn."
            )
        return found


def check_bandwidth(bandwidth: Any) -> float:
    if not is_number(bandwidth) or not 0 <= bandwidth <= 20:
        raise ValueError(
            f"bandwidth is the kernel's half-width in years, from 0 (no smoothing) to 20; got {bandwidth!r}. "
            "Pinsky advises 1.5 to 2."
        )
    return float(bandwidth)


def deconvolve(ages: Floats, rates: Floats, sojourn: Any, bandwidth: float = 1.75) -> Onset:
    """The onset density that gives a clinical incidence.

    ``ages`` ascend, and the incidence is linear between its ``rates`` and flat beyond them. ``sojourn`` is a frozen
    scipy distribution, or a function that returns one for a single age of onset. ``bandwidth`` is the kernel's
    half-width in years.

    An incidence above 0 at birth would need people born preclinical. They are allowed for in the solve, so that a flat
    incidence gives a flat onset, but they are not part of the density or of the incidence that it reproduces.
    """
    bandwidth = check_bandwidth(bandwidth)
    incidence = np.interp(ENDS, ages, rates)
    if not callable(sojourn):
        return solve(incidence, float(sojourn.median()), lambda durations, _: sojourn.sf(durations), bandwidth)
    each = [sojourn(float(age)) for age in AGES]
    table = np.array([one.sf(ENDS) for one in each])

    def survival(durations: Floats, cells: Any) -> Floats:
        result: Floats = table[cells, np.rint(durations / STEP).astype(int) - 1]
        return result

    return solve(incidence, np.array([one.median() for one in each]), survival, bandwidth)


def solve(incidence: Floats, median: Floats | float, survival: Survival | None, bandwidth: float) -> Onset:
    """The onset density that gives an ``incidence`` at ``ENDS``, from the sojourn's median and survival function.

    ``median`` is one number if the sojourn is the same at every age, and otherwise has a value for each of ``AGES``.
    ``survival`` is None for an exponential sojourn.
    """
    by_age = np.ndim(median) > 0
    rate = np.broadcast_to(np.log(2) / median, AGES.shape)

    def exponential(durations: Floats, cells: Any) -> Floats:
        result: Floats = np.exp(-durations * rate[cells])
        return result

    plain = _exponential_onset(incidence, STEP * rate)
    correction = None if survival is None else _Correction(survival, by_age, incidence, plain)
    unsmoothed = plain if correction is None else correction.onset

    def slopes(sojourn: SojournSlopes) -> Floats:
        found = _exponential_slopes(incidence, plain, STEP * rate, -STEP * rate * sojourn.log_median)
        if correction is not None:
            found = correction.slopes(sojourn, found)
        return np.reshape([_smooth(each, bandwidth) for each in found], found.shape)

    density = _smooth(unsmoothed, bandwidth)
    return Onset(density, unsmoothed, incidence, lambda: _passage(survival or exponential, by_age), slopes)


def _times(matrix: Floats, vector: Floats) -> Floats:
    """``matrix @ vector``, which is too small to be worth BLAS's threads."""
    result: Floats = np.einsum("ij,j->i", matrix, vector)
    return result


def _exponential_onset(incidence: Floats, hazard: Floats) -> Floats:
    """Step 1: the onset for an exponential sojourn. ``hazard`` is that of progression in a step, by cell of onset."""
    staying = np.exp(-hazard)
    added = incidence - np.append(0.0, incidence[:-1]) * staying  # what each cell adds to the incidence at its end
    if (hazard != hazard[0]).any():
        fading = added.copy()
        for cell in range(1, len(AGES)):
            earlier = fading[:cell]
            earlier *= staying[:cell]
            fading[cell] = added[cell] = incidence[cell] - earlier.sum()
    return np.append(incidence[0], added[1:] / -np.expm1(-hazard[1:]))  # the first cell's onset has held for ever


def _exponential_slopes(incidence: Floats, onset: Floats, hazard: Floats, hazard_slopes: Floats) -> Floats:
    """The derivatives (parameters, AGES) of ``_exponential_onset``, which gave ``onset``.

    The incidence at the end of cell ``e`` is the sum over ``c`` of ``added[c] exp(-(e - c) hazard[c])``, and is fixed.
    """
    staying = np.exp(-hazard)
    leaving = -np.expm1(-hazard)
    if (hazard == hazard[0]).all() and (hazard_slopes == hazard_slopes[:, :1]).all():
        added_slopes = np.append(0.0, incidence[:-1]) * staying * hazard_slopes
    else:
        steps = linalg.toeplitz(np.arange(float(len(AGES))), np.zeros(len(AGES)))
        fading = np.tril(np.exp(np.maximum(-steps * hazard, np.log(_NOTHING))))
        added = np.append(incidence[0], (onset * leaving)[1:])
        lost = np.einsum("ec,pc->ep", fading * steps, added * hazard_slopes)
        added_slopes = linalg.solve_triangular(fading, lost, lower=True, check_finite=False).T
    slopes: Floats = (added_slopes - onset * staying * hazard_slopes) / leaving
    slopes[:, 0] = 0.0
    return slopes


def _flushed(values: Floats) -> Floats:
    """The values, with 0 for those that would lead to subnormal numbers."""
    return np.where(np.abs(values) < _NOTHING, 0.0, values)


def _passage(survival: Survival, by_age: bool, every: int = 1, at_onset: float = 1.0) -> Floats:
    """(``ENDS[every - 1 :: every]``, ``AGES``): the sojourn's density integrated over each cell.

    As a difference of the survival function, that is exact even where the density is unbounded. A derivative of the
    survival function, which is 0 ``at_onset``, gives the derivative of this.
    """
    count = len(AGES)
    if not by_age:
        chance = -np.diff(survival(ENDS, np.zeros(count, dtype=int)), prepend=at_onset)
        padded = np.append(np.zeros(count - 1), _flushed(chance))
        result: Floats = np.lib.stride_tricks.sliding_window_view(padded, count)[every - 1 :: every, ::-1].copy()
        return result
    result = np.zeros((count // every, count))
    for first in range(0, count, _BATCH):  # in strips, which skips most of the ages before onset
        cells = np.arange(first, first + _BATCH)
        ends = np.arange(first, count + 1)[:, None]
        durations = STEP * np.maximum(ends - cells, 1)
        sojourn_sf = np.where(ends > cells, _flushed(survival(durations, cells)), at_onset)
        result[first // every :, first : first + _BATCH] = sojourn_sf[every - 1 : -1 : every] - sojourn_sf[every::every]
    return result


@cache
def _splines() -> tuple[Any, Floats]:
    """Cubic B-splines at ``AGES``, and the penalty on their coefficients."""
    knots = np.arange(-3 * _KNOT_GAP, ENDS[-1] + 3.5 * _KNOT_GAP, _KNOT_GAP)
    basis = sparse.csr_array(interpolate.BSpline.design_matrix(AGES, knots, 3))
    identity = np.eye(basis.shape[1])
    slope = np.diff(identity, axis=0) / _KNOT_GAP
    bend = np.diff(identity, 2, axis=0) / _KNOT_GAP**2
    # The slope and the size count a little, for the oldest onsets, of which the incidence says nothing.
    roughness = bend.T @ bend + 1e-2 * slope.T @ slope + 1e-6 * identity
    return basis, _PENALTY * roughness * _KNOT_GAP


class _Correction:
    """Step 2: ``onset`` is the exponential's, plus the spline that penalised least squares gives."""

    def __init__(self, survival: Survival, by_age: bool, incidence: Floats, plain: Floats) -> None:
        basis, penalty = _splines()
        self._by_age = by_age
        self._incidence = incidence[1::2]  # half-yearly is plenty for yearly knots
        self._rows = self._passage(survival, 1.0)
        effects = basis.T @ self._rows.T
        normal = np.einsum("ik,jk->ij", effects, effects) + penalty / (2 * STEP)
        self._factor = linalg.cho_factor(normal, check_finite=False)
        self.onset = plain + self._spline(_times(effects, self._unexplained(plain)))

    def _passage(self, survival: Survival, at_onset: float) -> Floats:
        rows = _passage(survival, self._by_age, 2, at_onset)
        rows[:, 0] = survival(ENDS[::2], np.zeros(len(rows), dtype=int))  # the first cell's onset has held for ever
        return rows

    def _unexplained(self, onset: Floats) -> Floats:
        return self._incidence - _times(self._rows, onset)

    def _spline(self, right_side: Floats) -> Floats:
        result: Floats = _splines()[0] @ linalg.cho_solve(self._factor, right_side, check_finite=False)
        return result

    def slopes(self, sojourn: SojournSlopes, plain_slopes: Floats) -> Floats:
        """The derivatives (parameters, AGES) of ``onset``, from those of the normal equations."""
        unexplained = self._unexplained(self.onset)
        pull = np.zeros_like(plain_slopes)
        gained = np.einsum("ec,pc->pe", self._rows, plain_slopes)
        for function, factor in sojourn.survival:
            rows = self._passage(function, 0.0)
            gained += np.einsum("ec,pc->pe", rows, factor * self.onset)
            pull += factor * _times(rows.T, unexplained)
        pull -= np.einsum("ec,pe->pc", self._rows, gained)
        return plain_slopes + self._spline(_splines()[0].T @ pull.T).T


def _smooth(density: Floats, bandwidth: float) -> Floats:
    """Step 3: the density under the Epanechnikov kernel, ``3 (1 - u ** 2) / 4``, integrated over each cell."""
    if bandwidth <= STEP / 2:
        return density
    reach = int(np.ceil(bandwidth / STEP))
    u = np.clip((np.arange(-reach, reach + 2) - 0.5) * STEP / bandwidth, -1, 1)
    return np.convolve(np.pad(density, reach, mode="edge"), np.diff(3 * u - u**3) / 4, mode="valid")
