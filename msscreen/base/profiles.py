"""The results' methods that follow the profile likelihood of a parameter or a quantity, by name."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, check_alpha, suggestion
from msscreen.base import plots
from msscreen.base.covariate_values import At, People, times_of
from msscreen.base.engine import Engine
from msscreen.base.fit import Fit
from msscreen.inference.deviance import Expansion
from msscreen.inference.quantity import LINEAR, LOG, LOGIT, Linked, Quantity, mixed_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from msscreen.base.results import Results

Quantities = Mapping[str, Callable[[People], Quantity]]
# points on a curve, and on each side of a map
_PLOTTED = 41
_GRID = 21
_SHARES = (0.5, 0.95, 0.99)  # that a map's contours cover
_MAPPED = 1e-3  # the alpha of the intervals that a map spans
_MARGIN = 2.0  # a maximum this far below a limit may still shape the profile beside it


def _named(fit: Fit[Engine], derived: Quantities, name: str, at: At) -> Quantity:
    names = fit.engine.names
    if name in derived:
        return derived[name](fit.engine.people(at).alone())
    if name not in names:
        raise ValueError(f"The model has no parameter {name!r}. {suggestion(name, [*names, *derived])}")
    if at is not None:
        raise ValueError(f"{name} is a parameter, which is the same for everybody. Leave at out.")
    place = names.index(name)
    return fit.linear(np.eye(len(names))[[place]], 0.0, LOG if fit.engine.positive[place] else LINEAR)


def profile_interval(self: "Results[Any]", name: str, alpha: float = 0.05, *, at: At = None) -> pd.Series:
    """The profile likelihood interval: it spans every value that a likelihood-ratio test accepts.

    Parameters
    ----------
    $name $alpha $at_one

    Returns
    -------
    Series
        ``estimate``, ``lower`` and ``upper``. A parameter's are on the scale of ``params``. A limit may be infinite.

    Examples
    --------
    >>> import msscreen as ms
    >>> counts = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2"), first_screen=55, interval=1)
    >>> res = ms.ScreeningModel.from_formula(
    ...     "event ~ 1", counts, subject="id", time="time", freq_weights="weight", initial=45
    ... ).fit()
    >>> res.profile_interval("sojourn_time").round(1).tolist()
    [3.3, 2.1, 10.4]
    """
    check_alpha(alpha)
    quantity = _named(self._fit, self._quantities(), name, at)
    row = self._fit.table(quantity, [name], alpha, "profile").iloc[0]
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


def _drops(fit: Fit[Engine], linked: Linked, grid: Floats, alpha: float) -> Floats:
    """The drop in log-likelihood at each linked value, worked outwards from the estimate."""
    region = fit.uncertainty.region
    centre = linked.values.item()
    maxima = region.maxima(region.levels(linked, alpha).item() + _MARGIN)
    drops = np.empty(len(grid))
    last = dict[bool, Expansion]()
    for place in np.argsort(np.abs(grid - centre)):
        side = bool(grid[place] > centre)
        last[side] = region.held(linked, grid[[place]], [last.get(side, maxima[0]), *maxima[1:]], precise=True)
        drops[place] = last[side].drop
    return drops


def plot_profile(
    self: "Results[Any]",
    name: str,
    *,
    at: At = None,
    alpha: float = 0.05,
    values: Sequence[float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a profile log-likelihood.

    Parameters
    ----------
    $name $at_one $alpha
    values : list of float, optional
        Where to work it out. By default, to a little beyond its interval.
    $ax

    Returns
    -------
    $axes
    """
    check_alpha(alpha)
    quantity = _named(fit := self._fit, self._quantities(), name, at)
    limits, ends = _span(fit, name, quantity, alpha)
    with np.errstate(all="ignore"):
        grid = (
            np.linspace(ends[0], ends[1], _PLOTTED)
            if values is None
            else np.sort(quantity.scale.link(times_of("values", values)))
        )
    if not np.isfinite(grid).all():
        raise ValueError(f"values must lie inside the range of {name}; got {values!r}.")
    linked = _linked(fit, quantity)
    drops = _drops(fit, linked, grid, alpha)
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


def plot_ridge(self: "Results[Any]", at: At = None, *, ax: "Axes | None" = None) -> "Axes":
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
    fit = self._fit
    names = list(self._quantities())[:2]
    pair = [_named(fit, self._quantities(), name, at) for name in names]
    spans = [_span(fit, name, quantity, _MAPPED) for name, quantity in zip(names, pair, strict=True)]
    sojourns = np.interp(np.linspace(0, 1, 2 * _GRID - 1), [0, 1], spans[0][1])
    chances = np.interp(np.linspace(0, 1, _GRID), [0, 1], pair[1].scale.inverse(spans[1][1]).clip(0.002, 0.998))

    def both(params: Floats) -> Floats:
        return np.concatenate([np.ravel(quantity.function(params)) for quantity in pair])

    region = fit.uncertainty.region
    linked = _linked(fit, Quantity(both, mixed_scale([LOG, LOGIT])))
    levels = region.joint_levels(linked, _SHARES)
    maxima = region.maxima(levels.max() + _MARGIN)
    tops = np.array([both(region.deviance.params(each.point)) for each in maxima])
    drops = np.full((len(chances), len(sojourns)), np.nan)
    for column, sojourn in enumerate(sojourns):
        start = maxima[np.argmin(np.abs(np.log(tops[:, 0]) - sojourn))]
        for row, logit in enumerate(pair[1].scale.link(chances)):
            start = region.held(linked, np.array([sojourn, logit]), [start])
            drops[row, column] = start.drop
    peaks = region.peaks(levels.max() + _MARGIN)
    tops = np.array([both(params) for _, params in peaks])
    return plots.ridge(
        np.exp(sojourns), chances, drops, dict(zip(_SHARES, levels, strict=True)), tops, [drop for drop, _ in peaks], ax
    )
