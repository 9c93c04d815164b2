"""The results' methods that follow the profile likelihood of a parameter or a quantity, by name."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from msscreen._common import Floats, check_alpha, suggestion
from msscreen.base import plots
from msscreen.base.covariate_values import At, People, times_of
from msscreen.base.engine import Engine
from msscreen.base.fit import GAP, Fit
from msscreen.base.intervals import LINEAR, LOG, Quantity
from msscreen.exceptions import MultipleMaximaWarning, warn
from msscreen.fitting.profile_likelihood import Profile
from msscreen.fitting.region import Region

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from msscreen.base.results import Results

Quantities = Mapping[str, Callable[[People], Quantity]]
_PLOTTED, _GRID = 41, 21  # points on a curve, and on each side of a map
_MAPPED = 1e-3  # the alpha of the intervals that a map spans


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
    (limits,), gap = self._fit.profile_limits(quantity, alpha)
    if gap:
        warn(GAP, MultipleMaximaWarning)
    return pd.Series(
        [np.ravel(quantity.function(self._fit.params))[0], *limits], ["estimate", "lower", "upper"], name=name
    )


def _span(fit: Fit[Engine], name: str, quantity: Quantity, alpha: float) -> tuple[float, Floats, Floats]:
    """On the linked scale: the estimate, its limits, and a finite range a little wider."""
    (limits,), _ = fit.profile_limits(quantity, alpha)
    unit = 1.0  # of a log or a logit
    if quantity.scale is LINEAR and quantity.rows is not None:
        unit = float(np.linalg.norm(quantity.rows @ fit.estimate.basis))
    with np.errstate(all="ignore"):
        centre, limits = float(np.clip(quantity.linked(fit.params[None])[0, 0], -700, 700)), quantity.scale.link(limits)
    if limits[0] == limits[1]:
        raise ValueError(f"{name} is held by a constraint or by ms.Fixed, so it has no profile. Choose a free one.")
    known = limits[np.isfinite(limits)]
    anchor = np.clip(centre, known[0] - 3 * unit, known[0] + 3 * unit) if len(known) else centre
    ends = np.where(np.isfinite(limits), limits, anchor + unit * np.array([-4, 4]))
    return centre, limits, ends + np.ptp(ends) * np.array([-0.15, 0.15])


def _falls(region: Region, quantity: Quantity, grid: Floats, centre: float) -> Floats:
    """The fall in log-likelihood at each linked value, worked outwards from the estimate."""
    falls, order = np.empty(len(grid)), np.argsort(np.abs(grid - centre))
    if quantity.rows is not None:
        profile = Profile(region.problem, region.estimate, quantity.rows[0], region.tick)
        falls[order] = [profile.drop(value, search=True) for value in grid[order] - np.ravel(quantity.offset)[0]]
        return falls
    maxima, last = [params for _, params in region.maxima], dict[bool, Floats]()
    for place in order:
        side = bool(grid[place] > centre)
        starts = [last.get(side, maxima[0]), *maxima[1:]]
        falls[place], last[side] = region.held(quantity.linked, grid[[place]], starts)
    return falls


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
    centre, limits, ends = _span(fit, name, quantity, alpha)
    with np.errstate(all="ignore"):
        grid = (
            np.linspace(ends[0], ends[1], _PLOTTED)
            if values is None
            else np.sort(quantity.scale.link(times_of("values", values)))
        )
    if not np.isfinite(grid).all():
        raise ValueError(f"values must lie inside the range of {name}; got {values!r}.")
    with fit.profiling(alpha, f"Profiling {name}") as region:
        falls = _falls(region, quantity, grid, centre)
    ax, shown = plots.axes(ax), quantity.scale.inverse
    ax.plot(shown(grid), -falls, label="profile")
    ax.axhline(-stats.chi2.isf(alpha, 1) / 2, color="grey", linestyle="--", label=f"{100 * (1 - alpha):g}% limit")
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
    fit, names = self._fit, list(self._quantities())[:2]
    pair = [_named(fit, self._quantities(), name, at) for name in names]
    spans = [_span(fit, name, quantity, _MAPPED) for name, quantity in zip(names, pair, strict=True)]
    sojourns = np.interp(np.linspace(0, 1, 2 * _GRID - 1), [0, 1], spans[0][2])
    chances = np.interp(np.linspace(0, 1, _GRID), [0, 1], pair[1].scale.inverse(spans[1][2]).clip(0.002, 0.998))

    def both(points: Floats) -> Floats:
        return np.hstack([quantity.linked(points) for quantity in pair])

    falls = np.full((len(chances), len(sojourns)), np.nan)
    with fit.profiling(_MAPPED, "Mapping the likelihood") as region:
        peaks = np.array([params for _, params in region.maxima])
        tops = np.array([np.ravel([quantity.function(params) for quantity in pair]) for params in peaks])
        for column, sojourn in enumerate(sojourns):
            start = peaks[np.argmin(np.abs(np.log(tops[:, 0]) - sojourn))]
            for row, logit in enumerate(pair[1].scale.link(chances)):
                falls[row, column], start = region.held(both, np.array([sojourn, logit]), [start])
    return plots.ridge(np.exp(sojourns), chances, falls, tops, [fit.llf - llf for llf, _ in region.maxima], ax)
