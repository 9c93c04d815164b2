"""Numbers that follow from the parameters, and the scales on which they have no bounds."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cache
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import special

from msscreen._common import Bools, Floats, Ints, check_alpha, check_choice
from msscreen.exceptions import collected
from msscreen.fitting.coordinates import from_working, to_working
from msscreen.fitting.estimate import Estimate
from msscreen.formula.blocks import Block

COLUMNS = ["estimate", "se", "lower", "upper"]
Method: TypeAlias = Literal["wald", "profile"] | None

NUDGE = 1e-2  # standard errors

# In units of the predictors:
_CENTRAL_STEP = 1e-4
_FORWARD_STEP = 1e-5
_ROUNDING = 4e-15  # a relative change that is no change


class Scale(NamedTuple):
    """A link that takes a number's range to the whole line, with its inverse."""

    link: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]  # of the inverse, as a function of the quantity
    unit: Floats | float = 1.0  # a large but ordinary change after the link; 0 if that depends on the quantity
    parts: Sequence["Scale"] = ()  # if each number has a scale of its own

    def only(self, numbers: Ints) -> "Scale":
        """The scale of some of the numbers."""
        return mixed_scale([self.parts[number] for number in numbers]) if self.parts else self


LOG = Scale(np.log, np.exp, lambda value: value)
LOGIT = Scale(special.logit, special.expit, lambda value: value * (1 - value))
LINEAR = Scale(np.asarray, np.asarray, np.ones_like, 0.0)


def scale_of(block: Block) -> Scale:
    """The link of a block's linear predictor."""
    if block.link == "identity":
        return LINEAR
    return LOG if block.is_rate or block.link else LOGIT


def mixed_scale(scales: Sequence[Scale]) -> Scale:
    """One scale for numbers that each have their own."""
    kinds = LOG, LOGIT, LINEAR
    chosen = [np.array([scale is kind for scale in scales], dtype=bool) for kind in kinds]

    def mixed(part: str) -> Callable[[Floats], Floats]:
        return lambda values: np.select(chosen, [getattr(kind, part)(values) for kind in kinds])

    return Scale(mixed("link"), mixed("inverse"), mixed("slope"), np.array([each.unit for each in scales]), scales)


class Quantity(NamedTuple):
    """Numbers that follow from the parameters."""

    function: Callable[[Floats], Floats]
    scale: Scale
    rows: Floats | None = None  # if they are ``scale.inverse(offset + rows @ working parameters)``
    offset: Floats | float = 0.0
    # A quicker way to the numbers (clumps, points, numbers) at parameters (clumps, points, parameters). The points of
    # a clump are so close to its first that the numbers need only be right to first order.
    on_clumps: Callable[[Floats], Floats] | None = None
    narrowed: Callable[[Ints], "Quantity"] | None = None  # a quicker way to some of the numbers
    # If they also rest on independent errors from outside the parameters: the function with each moved by ``NUDGE``.
    nudged: Sequence[Callable[[Floats], Floats]] = ()

    @classmethod
    def linear(cls, rows: Floats, offset: Floats | float, scale: Scale, positive: Bools) -> "Quantity":
        """``scale.inverse(offset + rows @ working parameters)``."""
        return cls(lambda params: scale.inverse(offset + rows @ to_working(params, positive)), scale, rows, offset)

    def only(self, numbers: Ints) -> "Quantity":
        """Some of the numbers."""
        if self.narrowed:
            return self.narrowed(numbers)
        some = Quantity(lambda params: np.ravel(self.function(params))[numbers], self.scale.only(numbers))
        if self.rows is None:
            return some._replace(on_clumps=lambda params: self.at_clumps(params)[..., numbers])
        return some._replace(rows=self.rows[numbers], offset=np.broadcast_to(self.offset, len(self.rows))[numbers])

    def at_clumps(self, params: Floats) -> Floats:
        """The numbers (clumps, points, numbers) at parameters (clumps, points, parameters)."""
        if self.on_clumps:
            return self.on_clumps(params)
        return np.array([[np.ravel(self.function(each)) for each in clump] for clump in params])


def person_by_person(of_people: Callable[[Ints], Quantity], each: int, scale: Scale, numbers: Ints) -> Quantity:
    """Some numbers of a quantity that has ``each`` for every person, worked out for those people alone."""

    @cache
    def built() -> Quantity:
        person, own = np.divmod(numbers, each)
        people, place = np.unique(person, return_inverse=True)
        return of_people(people).only(place * each + own)

    return Quantity(
        lambda params: built().function(params),
        scale,
        on_clumps=lambda params: built().at_clumps(params),
        narrowed=lambda some: person_by_person(of_people, each, scale, numbers[some]),
    )


def spans_zero(table: Floats) -> Bools:
    """Which rows have 0 between their limits, the last two columns. A ratio to such a number has no bound."""
    return np.asarray((table[:, -2] < 0) & (table[:, -1] > 0))


def check_request(alpha: float, method: Method) -> None:
    check_alpha(alpha)
    if method is not None:
        check_choice("method", method, ("wald", "profile"), "; or leave it out")


class Linked:
    """A quantity after its link, as a function of the optimiser's coordinates, counted from the estimate.

    ``values`` (numbers,) and ``slopes`` (numbers, coordinates) are those at the estimate.
    """

    def __init__(self, quantity: Quantity, estimate: Estimate, positive: Bools) -> None:
        self.quantity = quantity
        self.scale = quantity.scale
        self.linear = quantity.rows is not None
        self._positive = positive
        self._basis = estimate.basis
        self._on_boundary = estimate.boundary is not None and bool(estimate.boundary.size)
        self._working = to_working(estimate.params, positive)
        with np.errstate(all="ignore"):
            self.natural = np.ravel(quantity.function(estimate.params))
            if quantity.rows is None:
                self.values = self.scale.link(self.natural)
                self.slopes = self._central_slopes()
            else:  # a probability that rounds to 1 still has a finite logit
                self.values = quantity.offset + quantity.rows @ self._working
                self.slopes = quantity.rows @ self._basis

    def only(self, numbers: Ints) -> Self:
        """Some of the numbers."""
        part = copy(self)
        part.quantity = self.quantity.only(numbers)
        part.scale = part.quantity.scale
        part.natural = self.natural[numbers]
        part.values = self.values[numbers]
        part.slopes = self.slopes[numbers]
        return part

    def moves_along(self, directions: Floats | None) -> Bools:
        """Which numbers change along these orthonormal directions, by more than a trace."""
        if directions is None or not directions.shape[1]:
            return np.zeros(len(self.values), dtype=bool)
        with np.errstate(invalid="ignore"):
            length = np.linalg.norm(self.slopes, axis=1)
            ordinary = length if self.linear else np.maximum(length, self.scale.unit)
            return np.asarray(np.linalg.norm(self.slopes @ directions, axis=1) > 1e-3 * ordinary + 1e-300)

    def _central_slopes(self) -> Floats:
        """The slopes at the estimate, by central differences."""
        steps = _CENTRAL_STEP * np.vstack([np.zeros(len(self._basis)), self._basis.T, -self._basis.T])
        clump = from_working(self._working + steps, self._positive)
        ahead, behind = np.split(self.quantity.at_clumps(clump[None])[0, 1:], 2)
        return self._slopes(ahead - behind, self.natural, 2 * _CENTRAL_STEP)

    def _slopes(self, changes: Floats, natural: Floats, step: float) -> Floats:
        """The linked slopes (numbers, coordinates), from the ``changes`` in the natural numbers over a step."""
        stretch = self.scale.slope(natural)
        still = (np.abs(changes) <= _ROUNDING * np.abs(natural)) | (stretch == 0)
        return np.where(still, 0.0, changes / (step * stretch)).T

    def at(self, points: Floats, params: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """The values (points, numbers) and slopes (points, numbers, coordinates) at some points.

        ``params`` gives the parameters at a point. The numbers are NaN where the quantity cannot be computed.
        """
        if self.linear:
            slopes = np.broadcast_to(self.slopes, (len(points), *self.slopes.shape))
            return self.values + points @ self.slopes.T, slopes
        # A coordinate that changes nothing at the estimate never will, unless a boundary hides its effect there.
        moving = np.asarray(self.slopes.any(axis=0) | self._on_boundary | ~np.isfinite(self.values).any())
        steps = _FORWARD_STEP * np.vstack([np.zeros(len(moving)), np.eye(len(moving))[moving]])
        slopes = np.zeros((len(points), *self.slopes.shape))
        with np.errstate(all="ignore"), collected():  # a warning about a trial point says nothing of the answer
            natural = self._where_possible(np.array([[params(point + step) for step in steps] for point in points]))
            for own, clump in zip(slopes, natural, strict=True):
                own[:, moving] = self._slopes(clump[1:] - clump[0], clump[0], _FORWARD_STEP)
            return self.scale.link(natural[:, 0]), slopes

    def _where_possible(self, clumps: Floats) -> Floats:
        """The numbers at each clump of parameters; NaN for a clump at which they cannot be computed."""
        try:
            return self.quantity.at_clumps(clumps)
        except ValueError:  # some of the parameters are too extreme to compute with
            if len(clumps) == 1:
                return np.full((1, clumps.shape[1], len(self.values)), np.nan)
            return np.concatenate([self._where_possible(each[None]) for each in clumps])
