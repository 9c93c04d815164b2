"""Priors: one for each of a set of quantities that together settle all the parameters.

A posterior is sampled in *normal deviates*: ``z = inverse Phi(F(quantity))``, with ``F`` the distribution function of
the quantity's prior. There the prior is standard normal whatever the user chose, and has no edges.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.stats.distributions import rv_frozen

from msscreen._common import Bools, Floats, listing, suggestion
from msscreen.fitting.coordinates import Order, from_working, to_working
from msscreen.formula.blocks import Layout, effect_names
from msscreen.inference.quantity import LINEAR, LOG, LOGIT, Scale

EFFECT_SD = 2.5  # of a log ratio: between two groups, or across two standard deviations of a covariate
HELD = "it is held with ms.Fixed, or left out."
# Of the logs:
_LEVEL_SD = 2.0
_SHAPE_SD = 1.0


class PriorTarget(NamedTuple):
    """A quantity that can carry a prior: ``scale.inverse(row @ working parameters + bend(parameters))``."""

    name: str
    row: Floats
    scale: Scale
    weak: rv_frozen | None = None  # its prior if it has none from the user, and is needed
    bend: Callable[[Floats], Floats] | None = None  # of rows of parameters. It reads only shapes
    where: str = ""  # for whom and when it holds
    refusal: str = ""  # why the user cannot give it a prior


def covariate_spreads(rows: Floats, weights: Floats | None = None) -> Floats:
    """For each column, a large but ordinary change: from one value to the other, or two standard deviations."""
    mean = np.average(rows, axis=0, weights=weights)
    deviation = np.sqrt(np.average((rows - mean) ** 2, axis=0, weights=weights))
    two_valued = ((rows == rows.min(axis=0)) | (rows == rows.max(axis=0))).all(axis=0)
    return np.where(two_valued, np.ptp(rows, axis=0), 2 * deviation)


def parameter_target(
    layout: Layout, positive: Bools, place: int, centre: float, deviation: float | None
) -> PriorTarget:
    """One parameter as a target. Its weak prior is normal, or log-normal if it must be positive.

    Without a ``deviation`` it has none.
    """
    row = np.eye(len(positive))[place]
    if deviation is None:
        return PriorTarget(layout.names[place], row, LOG if positive[place] else LINEAR)
    if positive[place]:
        return PriorTarget(layout.names[place], row, LOG, stats.lognorm(_SHAPE_SD, scale=centre))
    return PriorTarget(layout.names[place], row, LINEAR, stats.norm(centre, deviation))


def coefficient_targets(
    layout: Layout, positive: Bools, name: str, spreads: Floats, unit: float = 1.0
) -> list[PriorTarget]:
    """A block's coefficients as targets. A factor in place of the intercept gets the priors it has beside one."""
    block = layout.blocks[name]
    first = layout.coefficients[name].start
    effects = effect_names(block)
    deviations = [
        EFFECT_SD * unit / (spread or abs(mean) or 1.0) if parameter in effects else None
        for parameter, spread, mean in zip(block.names, spreads, block.means, strict=False)
    ]
    targets = [parameter_target(layout, positive, first + column, 0.0, each) for column, each in enumerate(deviations)]
    levels = [target for target in targets if target.weak is None]
    for level in levels[1:]:
        weak = stats.norm(0.0, EFFECT_SD * unit)
        targets.append(PriorTarget(f"{level.name} - {levels[0].name}", level.row - levels[0].row, LINEAR, weak))
    return targets


def with_weak_level(target: PriorTarget, working: Floats, positive: Bools, unit: float = 1.0) -> PriorTarget:
    """The target with a weak prior: uniform for a probability, and otherwise normal or log-normal.

    Those are centred on its value at the crude parameters ``working``.
    """
    if target.scale is LOGIT:
        return target._replace(weak=stats.uniform(0, 1))
    bend = target.bend(from_working(working, positive)[None])[0] if target.bend else 0.0
    centre = float(target.scale.inverse(target.row @ working + bend))
    deviation = _LEVEL_SD * unit
    if target.scale is LINEAR:
        return target._replace(weak=stats.norm(centre, deviation))
    return target._replace(weak=stats.lognorm(deviation, scale=centre))


class Prior:
    """A distribution, cut to the range of its quantity."""

    def __init__(self, target: PriorTarget, distribution: Any, given: bool) -> None:
        if not isinstance(getattr(distribution, "dist", None), stats.rv_continuous):
            raise ValueError(
                f"The prior for {target.name} must be a frozen continuous scipy distribution, such as "
                f"stats.beta(8, 2); got {distribution!r}. To hold a value, use ms.Fixed in the model."
            )
        median = distribution.median()
        if np.ndim(median) or not np.isfinite(median):
            raise ValueError(f"The prior for {target.name} needs one valid number for each of its arguments.")
        self.target = target
        self.distribution = distribution
        self.given = given
        low, high = target.scale.inverse(np.array([-np.inf, np.inf]))
        self._below = float(distribution.cdf(low))
        self._above = float(distribution.sf(high))
        self.inside = 1 - self._below - self._above
        if self.inside < 0.499:
            raise ValueError(
                f"{target.name} lies between {low:g} and {high:g}, but only {self.inside:.0%} of its prior does. A "
                "prior under this name is on the natural scale: a rate, a time, or a probability (0.8, not 80)."
            )

    def values(self, normal_deviates: Floats) -> Floats:
        """The quantity at these normal deviates: the prior's quantiles at ``Phi(z)``."""
        tail = special.ndtr(-np.abs(normal_deviates)) * self.inside
        lower = normal_deviates < 0
        values = np.empty(len(normal_deviates))
        values[lower] = self.distribution.ppf(self._below + tail[lower])
        values[~lower] = self.distribution.isf(self._above + tail[~lower])
        return values

    def normal_deviates(self, values: Floats) -> Floats:
        """The normal deviates of these values of the quantity: the inverse of ``values``."""
        return np.asarray(special.ndtri(np.clip((self.distribution.cdf(values) - self._below) / self.inside, 0, 1)))

    def __str__(self) -> str:
        frozen = self.distribution
        arguments = [*(f"{each:.3g}" for each in frozen.args), *(f"{k}={each:.3g}" for k, each in frozen.kwds.items())]
        cut = ", cut to its range" if self.inside < 0.999 else ""
        default = "" if self.given else ", by default"
        return f"{frozen.dist.name}({', '.join(arguments)}){cut}{default}"


class Priors:
    """Independent priors that settle every parameter, and the map between parameters and normal deviates."""

    def __init__(
        self,
        targets: Sequence[PriorTarget],
        positive: Bools,
        given: Mapping[str, Any] | None,
        order: Order | None = None,
    ) -> None:
        """The user's priors, and then weak ones in the order of ``targets`` for whatever those leave open."""
        given = {} if given is None else given
        if not isinstance(given, Mapping | pd.Series):
            raise ValueError(f"priors must be a dict of scipy distributions by name; got a {type(given).__name__}.")
        known = {target.name: target for target in targets}
        self.positive = positive
        chosen = list[Prior]()

        def settled(target: PriorTarget) -> bool:
            rows = np.array([*(each.target.row for each in chosen), target.row])
            return bool(np.linalg.matrix_rank(rows / np.abs(rows).max(axis=0, initial=1e-300), 1e-9) < len(rows))

        for name, distribution in given.items():
            if name not in known:
                usable = [each for each, target in known.items() if not target.refusal]
                raise ValueError(f"priors names {name!r}, which this model does not have. {suggestion(name, usable)}")
            if known[name].refusal:
                raise ValueError(f"{name} cannot be given a prior: {known[name].refusal}")
            if settled(known[name]):
                same = [each.target.name for each in chosen if each.target.row[known[name].row != 0].any()]
                raise ValueError(f"The prior for {listing(same)} already settles that for {name!r}. Leave one out.")
            chosen.append(Prior(known[name], distribution, given=True))
        given_rows = np.reshape([each.target.row for each in chosen], (-1, len(positive)))
        self._order = order and order.unless_chosen(given_rows)
        for target in targets:
            if target.weak is not None and not settled(target):
                chosen.append(Prior(target, target.weak, given=False))
        self.each = sorted(chosen, key=lambda prior: int(np.argmax(prior.target.row != 0)))
        self._rows = np.array([prior.target.row for prior in self.each])
        self._undo = np.linalg.inv(self._rows)

    def _bends(self, params: Floats) -> Floats:
        bends = [prior.target.bend for prior in self.each]
        return np.column_stack([bend(params) if bend else np.zeros(len(params)) for bend in bends])

    def values(self, normal_deviates: Floats) -> Floats:
        """The quantities (points, priors) at these normal deviates."""
        return np.column_stack(
            [prior.values(column) for prior, column in zip(self.each, normal_deviates.T, strict=True)]
        )

    def params(self, normal_deviates: Floats) -> Floats:
        """The parameters (points, parameters) at these normal deviates. They are not finite where there are none."""
        with np.errstate(all="ignore"):
            columns = zip(self.each, self.values(normal_deviates).T, strict=True)
            linked = np.column_stack([prior.target.scale.link(values) for prior, values in columns])
            params = from_working(np.einsum("ij,kj->ik", linked, self._undo), self.positive)
            if any(prior.target.bend for prior in self.each):  # the shapes are right already
                params = from_working(np.einsum("ij,kj->ik", linked - self._bends(params), self._undo), self.positive)
            return np.where(self._order.holds(params)[:, None], params, np.nan) if self._order else params

    def normal_deviates(self, params: Floats) -> Floats:
        """The normal deviates of one vector of parameters."""
        linked = self._rows @ to_working(params, self.positive) + self._bends(params[None])[0]
        pairs = zip(self.each, linked, strict=True)
        return np.array([prior.normal_deviates(prior.target.scale.inverse(value)) for prior, value in pairs])
