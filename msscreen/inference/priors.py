"""Priors: one for each of a set of quantities that together settle all the parameters.

A posterior is sampled in *normal deviates*: ``z = inverse Phi(F(quantity))``, with ``F`` the distribution function of
the quantity's prior. There the prior is standard normal whatever the user chose, and has no edges.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats.distributions import rv_frozen

from msscreen._common import Bools, Floats, listing, suggestion
from msscreen.fitting.coordinates import Order, from_working, to_working
from msscreen.formula.blocks import Block, Layout
from msscreen.inference.quantity import LINEAR, LOG, LOGIT, Scale

EFFECT_SD = 2.5  # of a log ratio: between two groups, or across two standard deviations of the covariates
CONFLICT = 3.0  # a normal deviate that lies beyond all but 0.1% of its prior
HELD = "it is held with ms.Fixed, or left out."
# Of the logs:
_LEVEL_SD = 2.0
_SHAPE_SD = 1.0
_COLLINEAR = 1e-11


class PriorTarget(NamedTuple):
    """A quantity that can carry a prior: ``scale.inverse(row @ working parameters + bend(parameters))``."""

    name: str
    row: Floats
    scale: Scale
    weak: rv_frozen | None = None  # its prior if it has none from the user, and is needed
    bend: Callable[[Floats], Floats] | None = None  # of rows of parameters. It reads only shapes
    where: str = ""  # for whom and when it holds
    refusal: str = ""  # why the user cannot give it a prior
    shown: int = -1  # if it only combines coefficients for their weak prior, the one under whose name it is listed


def constant_bend(offset: float) -> Callable[[Floats], Floats] | None:
    """The ``bend`` of a target that has an offset."""
    return (lambda params: np.full(len(params), offset)) if offset else None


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


def _groups(block: Block, rows: Floats) -> Bools:
    """The columns that set one group against the others: those of a factor, or of a covariate with two values."""
    assert block.design is not None
    found = np.zeros(rows.shape[1], dtype=bool)
    for codes, first, stop in block.terms.values():
        if len(codes) == 1:
            (code,) = codes
            found[first:stop] = code in block.variables or block.design.factors[code].levels is not None
    return np.asarray(found & ((rows == rows.min(axis=0)) | (rows == rows.max(axis=0))).all(axis=0))


def coefficient_targets(
    layout: Layout, positive: Bools, name: str, rows: Floats, weights: Floats, given: Collection[str], unit: float
) -> list[PriorTarget]:
    """A block's coefficients as targets, and the combinations of them that carry its effects' weak prior.

    Those are the effects of the design's columns once each is made uncorrelated with the ones before (Gram-Schmidt).
    So the prior is as weak in every direction, however the covariates are centred or scaled. Columns whose priors are
    ``given`` come last, where the others' do not bear on them.
    """
    block = layout.blocks[name]
    rows = block.split(rows)[0]
    places = range(len(positive))[layout.coefficients[name]]
    targets = [parameter_target(layout, positive, place, 0.0, None) for place in places]
    share = weights / weights.sum()
    sizes = np.sqrt(share @ rows**2)
    left = (rows - share @ rows) * np.sqrt(share)[:, None]
    groups = _groups(block, rows)
    open_columns = np.linalg.norm(left, axis=0) > _COLLINEAR * sizes
    for column in sorted(np.flatnonzero(open_columns), key=lambda each: (block.names[each] in given, not groups[each])):
        open_columns[column] = False
        spread = np.linalg.norm(left[:, column])
        if spread <= _COLLINEAR * sizes[column]:  # the last level of a factor that stands in place of the intercept
            continue
        slopes = left[:, column] @ left / spread**2 * open_columns
        left = left - np.outer(left[:, column], slopes)
        row = targets[column].row.copy()
        row[places.start : places.stop] += slopes
        weak = stats.norm(0.0, EFFECT_SD * unit / (np.ptp(rows[:, column]) if groups[column] else 2 * spread))
        targets.append(PriorTarget(block.names[column], row, LINEAR, weak, shown=places[column]))
    if len(targets) == 2 * len(places):  # there is no intercept, so the prior on the block's level settles one
        targets.pop()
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

    def __init__(self, targets: Sequence[PriorTarget], positive: Bools, given: Mapping[str, Any]) -> None:
        """The user's priors, and then weak ones in the order of ``targets`` for whatever those leave open."""
        known = {target.name: target for target in targets if target.shown < 0}
        # They are cut to these orders, and to these sizes of the working parameters.
        self.orders = list[Order]()
        self.cap = np.full(len(positive), np.inf)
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
        self.given_rows = np.reshape([each.target.row for each in chosen], (-1, len(positive)))
        for target in targets:
            if target.weak is not None and not settled(target):
                chosen.append(Prior(target, target.weak, given=False))
        self.each = sorted(chosen, key=lambda prior: max(prior.target.shown, int(np.argmax(prior.target.row != 0))))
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
            params[(np.abs(to_working(params, self.positive)) > self.cap).any(axis=1)] = np.nan
            for order in self.orders:
                params[~order.holds(params)] = np.nan
            return params

    def normal_deviates(self, params: Floats) -> Floats:
        """The normal deviates of one vector of parameters."""
        linked = self._rows @ to_working(params, self.positive) + self._bends(params[None])[0]
        pairs = zip(self.each, linked, strict=True)
        return np.array([prior.normal_deviates(prior.target.scale.inverse(value)) for prior, value in pairs])

    def start(self, params: Floats) -> Floats:
        """The normal deviates from which to search near these parameters."""
        return np.nan_to_num(self.normal_deviates(params)).clip(-CONFLICT, CONFLICT)
