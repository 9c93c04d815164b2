"""The profile likelihood of a parameter or a derived quantity, by name: its interval, its curve, and a map of two."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, check_alpha, suggestion
from msscreen._docs import documented
from msscreen.base import plots
from msscreen.base.covariate_values import At, People, times_of
from msscreen.base.engine import Engine
from msscreen.base.fit import Fit
from msscreen.inference.deviance import Expansion
from msscreen.inference.quantity import LINEAR, LOG, LOGIT, Linked, Quantity, mixed_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Quantities = Mapping[str, Callable[[People], Quantity]]
_PLOTTED = 41  # points on a curve
_GRID = 21  # points on each side of a map
_SHARES = (0.5, 0.95, 0.99)  # that a map's contours cover
_MAPPED = 1e-3  # the alpha of the intervals that a map spans
_MARGIN = 2.0  # a maximum this far below a limit may still shape the profile beside it


def _named(fit: Fit[Engine], derived: Quantities, name: str, at: At) -> Quantity:
    """The parameter, or one person's derived quantity, that has this name."""
    names = fit.engine.names
    if name in derived:
        return derived[name](fit.engine.people(at).alone())
    if name not in names:
        raise ValueError(f"The model has no parameter {name!r}. {suggestion(name, [*names, *derived])}")
    if at is not None:
        raise ValueError(f"{name} is a parameter, which is the same for everybody. Leave at out.")
    place = names.index(name)
    return fit.linear(np.eye(len(names))[[place]], 0.0, LOG if fit.engine.positive[place] else LINEAR)


def profile_interval(fit: Fit[Engine], derived: Quantities, name: str, at: At, alpha: float) -> pd.Series:
    """The ``estimate`` of a named quantity, and the ``lower`` and ``upper`` limits of its profile likelihood."""
    check_alpha(alpha)
    quantity = _named(fit, derived, name, at)
    row = fit.table(quantity, [name], alpha, "profile").iloc[0]
    return row[["estimate", "lower", "upper"]]


def _span(fit: Fit[Engine], name: str, quantity: Quantity, alpha: float) -> tuple[Floats, Floats]:
    """On the linked scale: the limits, and a finite range a little wider."""
    fit.require_maximum("A profile")
    fit.require_identified(quantity, name)
    limits = fit.table(quantity, None, alpha)[["lower", "upper"]].to_numpy()[0]
    if np.isnan(limits).any():
        raise ValueError(f"{name} rests on a single cluster, so it has no profile. Fit without clusters.")
    unit = 1.0  # of a log or a logit
    if quantity.scale is LINEAR and quantity.rows is not None:
        unit = float(np.linalg.norm(quantity.rows @ fit.estimate.basis))
    with np.errstate(all="ignore"):
        centre = float(_linked(fit, quantity).values.item())
        limits = quantity.scale.link(limits)
    if limits[0] == limits[1]:
        raise ValueError(f"{name} is held by a constraint or by ms.Fixed, so it has no profile. Choose a free one.")
    known = limits[np.isfinite(limits)]
    anchor = np.clip(centre, known[0] - 3 * unit, known[0] + 3 * unit) if len(known) else centre
    ends = np.where(np.isfinite(limits), limits, anchor + unit * np.array([-4, 4]))
    return limits, ends + np.ptp(ends) * np.array([-0.15, 0.15])


def _linked(fit: Fit[Engine], quantity: Quantity) -> Linked:
    return Linked(quantity, fit.estimate, fit.engine.positive)


def _loglik_drops(fit: Fit[Engine], linked: Linked, grid: Floats, alpha: float) -> Floats:
    """The drop in log-likelihood at each linked value, worked outwards from the estimate."""
    region = fit.uncertainty.region
    centre = linked.values.item()
    maxima = region.near_maxima(region.levels(linked, alpha).item() + _MARGIN)
    drops = np.empty(len(grid))
    last = dict[bool, Expansion]()
    for place in np.argsort(np.abs(grid - centre)):
        side = bool(grid[place] > centre)
        last[side] = region.profile_at(linked, grid[[place]], [last.get(side, maxima[0]), *maxima[1:]], precise=True)
        drops[place] = last[side].loglik_drop
    return drops


def plot_profile(
    fit: Fit[Engine],
    derived: Quantities,
    name: str,
    at: At,
    alpha: float,
    values: Sequence[float] | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw the profile log-likelihood of a named quantity at these ``values``, or by default around its interval."""
    check_alpha(alpha)
    quantity = _named(fit, derived, name, at)
    limits, ends = _span(fit, name, quantity, alpha)
    with np.errstate(all="ignore"):
        if values is None:
            grid = np.linspace(ends[0], ends[1], _PLOTTED)
        else:
            grid = np.sort(quantity.scale.link(times_of("values", values)))
    if not np.isfinite(grid).all():
        raise ValueError(f"values must lie inside the range of {name}; got {values!r}.")
    linked = _linked(fit, quantity)
    drops = _loglik_drops(fit, linked, grid, alpha)
    level = fit.uncertainty.region.levels(linked, alpha).item()
    ax = plots.axes(ax)
    shown = quantity.scale.inverse
    ax.plot(shown(grid), -drops, label="profile")
    ax.axhline(-level, color="grey", linestyle="--", label=f"{100 * (1 - alpha):g}% limit")
    for limit in limits[(limits >= grid[0]) & (limits <= grid[-1])]:
        ax.axvline(float(shown(limit)), color="grey", linestyle=":")
    ax.set(xlabel=plots.text(name), ylabel="Log-likelihood less its maximum")
    ax.legend(frameon=False)
    return ax


def _plot_ridge(fit: Fit[Engine], derived: Quantities, at: At, ax: "Axes | None") -> "Axes":
    """Draw the joint confidence regions of the first two ``derived`` quantities: a mean time and a probability."""
    names = list(derived)[:2]
    pair = [_named(fit, derived, name, at) for name in names]
    spans = [_span(fit, name, quantity, _MAPPED) for name, quantity in zip(names, pair, strict=True)]
    sojourns = np.interp(np.linspace(0, 1, 2 * _GRID - 1), [0, 1], spans[0][1])
    chances = np.interp(np.linspace(0, 1, _GRID), [0, 1], pair[1].scale.inverse(spans[1][1]).clip(0.002, 0.998))

    def both(params: Floats) -> Floats:
        return np.concatenate([np.ravel(quantity.function(params)) for quantity in pair])

    region = fit.uncertainty.region
    linked = _linked(fit, Quantity(both, mixed_scale([LOG, LOGIT])))
    levels = region.joint_levels(linked, _SHARES)
    starts = region.near_maxima(levels.max() + _MARGIN)
    tops = np.array([both(region.deviance.params(each.point)) for each in starts])
    drops = np.full((len(chances), len(sojourns)), np.nan)
    for column, sojourn in enumerate(sojourns):
        start = starts[np.argmin(np.abs(np.log(tops[:, 0]) - sojourn))]
        for row, logit in enumerate(pair[1].scale.link(chances)):
            start = region.profile_at(linked, np.array([sojourn, logit]), [start])
            drops[row, column] = start.loglik_drop
    maxima = region.maxima(levels.max() + _MARGIN)
    contours = dict(zip(_SHARES, levels, strict=True))
    marked = [(both(params), drop) for drop, params in maxima]
    return plots.ridge(np.exp(sojourns), chances, drops, contours, marked, ax)


@documented()
class PlotsRidge(ABC):
    """Results whose first two derived quantities are the mean sojourn time and a sensitivity."""

    _fit: Any  # a Fit, of whichever kind the results hold

    @abstractmethod
    def _quantities(self) -> Quantities: ...

    def plot_ridge(self, at: At = None, *, ax: "Axes | None" = None) -> "Axes":
        """Map the likelihood over mean sojourn time and sensitivity, with every other parameter at its best.

        With stages, the sensitivity is that of the first.

        Parameters
        ----------
        $at_one $ax

        Returns
        -------
        $axes
            The contours bound the 50%, 95% and 99% confidence regions of the pair, and each maximum is marked.
        """
        return _plot_ridge(self._fit, self._quantities(), at, ax)
