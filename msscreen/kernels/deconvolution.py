"""Preclinical onset by age, from clinical incidence and the sojourn time: Pinsky (2001), section 3 and appendix.

The incidence is ``I(t) = integral of g(s) f(t - s | s) ds``. Solving for ``g`` age by age is stable when ``f`` is
exponential, but overflows when it is peaked. So ``g`` is found in three steps:

1. Solve exactly for the exponential sojourn that has the same median.
2. Add the spline that best makes up the incidence left unexplained, under a penalty on its curvature.
3. Smooth with the Epanechnikov kernel.

For an exponential sojourn step 2 adds nothing, which leaves Pinsky's own recipe. Every step is linear in the incidence
and smooth in the sojourn's parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import interpolate, linalg, sparse

from msscreen._common import Floats, is_number

STEP = 0.25
AGES: Floats = np.arange(STEP / 2, 120.0, STEP)  # the middles of the cells on which onset is found
ENDS: Floats = AGES + STEP / 2  # where the incidence is matched
_KNOT_GAP = 1.0
# In years ** 4. It damps the waves of a few years that joining rates by straight lines makes, and spares longer ones.
_PENALTY = 0.01
_MOST_NEGATIVE, _MOST_ERROR = 0.005, 0.05  # the second is Pinsky's limit

# The chance that a sojourn outlasts a duration. It is given durations (n,) and the cells (n,) in which they began.
Survival = Callable[[Floats, Any], Floats]


@dataclass(frozen=True)
class Onset:
    """A preclinical onset density, per person-year. It is not clipped at 0: see ``problems``."""

    density: Floats  # at AGES; linear between them
    unsmoothed: Floats  # at AGES
    incidence: Floats  # at ENDS: what was asked for
    passage: Callable[[], Floats]  # (ENDS, AGES): the incidence that a unit density in each cell gives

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

    def problems(self, first: float = 20.0, last: float = 80.0) -> list[str]:
        """What to warn of, if these are the ages that matter."""
        found = []
        if (share := self.negative_share(last)) > _MOST_NEGATIVE:
            worst = AGES[np.where(last > AGES, self.density, np.inf).argmin()]
            found.append(
                f"The deconvolved preclinical incidence goes negative, most of all near age {worst:.0f} "
                f"({share:.1%} of its area up to age {last:g}): the clinical incidence changes faster than this "
                "sojourn time allows. Smooth the incidence, raise bandwidth, or try a shorter or less peaked sojourn."
            )
        if (error := self.error(first, last)) > _MOST_ERROR:
            found.append(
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
    incidence, bandwidth = np.interp(ENDS, ages, rates), check_bandwidth(bandwidth)
    if not callable(sojourn):
        return solve(incidence, float(sojourn.median()), lambda durations, _: sojourn.sf(durations), bandwidth)
    each = [sojourn(float(age)) for age in AGES]
    table = np.array([one.sf(ENDS) for one in each])

    def survival(durations: Floats, cells: Any) -> Floats:
        result: Floats = table[cells, np.rint(durations / STEP).astype(int) - 1]
        return result

    return solve(incidence, np.array([one.median() for one in each]), survival, bandwidth)


def solve(incidence: Floats, median: Floats | float, survival: Survival | None, bandwidth: float) -> Onset:
    """``deconvolve`` without scipy's overhead. ``incidence`` is at ``ENDS``.

    ``median`` is one number if the sojourn is the same at every age, and otherwise has a value for each of ``AGES``.
    ``survival`` is None for an exponential sojourn.
    """
    by_age = np.ndim(median) > 0
    rate = np.broadcast_to(np.log(2) / median, AGES.shape)

    def exponential(durations: Floats, cells: Any) -> Floats:
        result: Floats = np.exp(-np.minimum(durations * rate[cells], 200.0))  # subnormal numbers would slow the solve
        return result

    if by_age:
        matrix = _since_ever(_passage(exponential, True))
        unsmoothed = linalg.solve_triangular(matrix, incidence, lower=True, check_finite=False)
    else:
        unsmoothed = incidence + np.diff(incidence, prepend=incidence[0]) / np.expm1(min(STEP * rate[0], 200.0))
    if survival is not None:
        unsmoothed = unsmoothed + _correction(_since_ever(_passage(survival, by_age)), incidence, unsmoothed)
    return Onset(
        _smooth(unsmoothed, bandwidth), unsmoothed, incidence, lambda: _passage(survival or exponential, by_age)
    )


def _times(matrix: Floats, vector: Floats) -> Floats:
    """A product too small to be worth BLAS's threads."""
    result: Floats = np.einsum("ij,j->i", matrix, vector)
    return result


@cache
def _pairs() -> tuple[Any, Any, Floats]:
    """Every end with every cell before it, and the time from that cell's start."""
    ends, cells = np.tril_indices(len(AGES))
    return ends * len(AGES) + cells, cells, ENDS[ends - cells]


def _passage(survival: Survival, by_age: bool) -> Floats:
    """(ENDS, AGES): the sojourn's density integrated over each cell, which is exact even where it is unbounded."""
    if not by_age:
        lasting = survival(ENDS, np.zeros(len(ENDS), dtype=int))
        chance = -np.diff(lasting, prepend=1.0)
        result: Floats = linalg.toeplitz(np.where(chance > 1e-60, chance, 0.0), np.zeros(len(AGES)))
        return result
    places, cells, durations = _pairs()
    table = np.ones((len(ENDS) + 1, len(AGES)))
    table[1:].reshape(-1)[places] = np.maximum(survival(durations, cells), 1e-60)
    return table[:-1] - table[1:]


def _since_ever(passage: Floats) -> Floats:
    """Let the first cell's onset have held before birth too."""
    passage[:, 0] = 1 - np.cumsum(passage[:, 0]) + passage[:, 0]
    return passage


@cache
def _splines() -> tuple[Any, Floats]:
    """Cubic B-splines at ``AGES``, and the penalty on their coefficients."""
    knots = np.arange(-3 * _KNOT_GAP, ENDS[-1] + 3.5 * _KNOT_GAP, _KNOT_GAP)
    basis = sparse.csr_array(interpolate.BSpline.design_matrix(AGES, knots, 3))
    slope, bend = (np.diff(np.eye(basis.shape[1]), order, axis=0) / _KNOT_GAP**order for order in (1, 2))
    # The slope and the size count a little, for the oldest onsets, of which the incidence says nothing.
    roughness = bend.T @ bend + 1e-2 * slope.T @ slope + 1e-6 * np.eye(basis.shape[1])
    return basis, _PENALTY * roughness * _KNOT_GAP


def _correction(passage: Floats, incidence: Floats, onset: Floats) -> Floats:
    (basis, penalty), rows = _splines(), passage[1::2]  # half-yearly is plenty for yearly knots
    effects = (basis.T @ rows.T) * np.sqrt(2 * STEP)
    left = (incidence[1::2] - _times(rows, onset)) * np.sqrt(2 * STEP)
    factor = linalg.cho_factor(effects @ effects.T + penalty, check_finite=False)
    result: Floats = basis @ linalg.cho_solve(factor, _times(effects, left), check_finite=False)
    return result


def _smooth(density: Floats, bandwidth: float) -> Floats:
    if bandwidth <= STEP / 2:
        return density
    reach = int(np.ceil(bandwidth / STEP))
    u = np.clip((np.arange(-reach, reach + 2) - 0.5) * STEP / bandwidth, -1, 1)
    return np.convolve(np.pad(density, reach, mode="edge"), np.diff(3 * u - u**3) / 4, mode="valid")
