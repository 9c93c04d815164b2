"""Which schedules are worth their cost: the efficient frontier, and the chance that each is best at a price."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen.base.fit import Fit
from msscreen.base.plots import COLOURS, axes, legend, marker, text
from msscreen.fitting.progress import progress
from msscreen.inference.posterior import sample_posterior
from msscreen.programme.measures import Measure, Totals
from msscreen.programme.rows import Increments, likelihood_tables
from msscreen.programme.study import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDING = 1e-10  # as a share of the largest cost or effect
_DRAWS = 1000
_FEWEST = 100  # draws from one completed copy
_PRICES = 201  # that are tried by default
_RARELY = 0.01  # a schedule that never has more chance than this is left out of a plot
_MOST_NUMBERED = 40  # dominated schedules in a plot
# A frontier rises and then levels off, and names that slant away from it keep apart on both stretches.
_SLANTED: dict[str, Any] = {"rotation": -30, "rotation_mode": "anchor", "ha": "right", "va": "center", "size": "small"}
_RATIO = ["incremental_ratio", "incremental_ratio_se", "incremental_ratio_lower", "incremental_ratio_upper"]


class Dominance(NamedTuple):
    kind: list[str]  # for each schedule: "simple", "extended", or "" if it is on the frontier
    against: dict[int, int]  # for each on the frontier but the cheapest, the next cheaper one there


def _without_rounding(values: Floats) -> Floats:
    unit = _ROUNDING * np.abs(values).max()
    return np.round(values / unit) if unit else values


def dominance(costs: Floats, effects: Floats) -> Dominance:
    """The upper convex hull of effect against cost.

    A schedule is simply dominated by one that costs no more and does no less, and is better at one of them. It is
    dominated by extension if a mixture of two others would be. Schedules that tie share their fate.
    """
    points, owner = np.unique([_without_rounding(costs), -_without_rounding(effects)], axis=1, return_inverse=True)
    cost, effect = points[0], -points[1]
    kind = ["simple"] * len(cost)
    hull = list[int]()
    for point in range(len(cost)):
        if hull and effect[point] <= effect[hull[-1]]:
            continue
        while len(hull) > 1:
            first, middle = hull[-2:]
            by_mixture = np.interp(cost[middle], cost[[first, point]], effect[[first, point]])
            if by_mixture <= effect[middle] + 1:  # in units of the rounding
                break
            kind[hull.pop()] = "extended"
        kind[point] = ""
        hull.append(point)
    owners = owner.ravel().tolist()
    cheaper = {point: owners.index(before) for before, point in pairwise(hull)}
    against = {place: cheaper[point] for place, point in enumerate(owners) if point in cheaper}
    return Dominance([kind[point] for point in owners], against)


def frontier_table(runs: Mapping[Any, Run], estimates: pd.DataFrame, cost: Measure, effect: Measure) -> pd.DataFrame:
    """One profile's schedules in order of cost. ``estimates`` has a row for each, with ``cost`` and ``effect``."""
    names = list(runs)
    ordered = list(runs.values())
    gains = effect.sign * estimates["effect"].to_numpy()
    kind, against = dominance(estimates["cost"].to_numpy(), gains)
    steps = [Increments(ordered[own], ordered[other], cost, effect) for own, other in against.items()]
    by_likelihood = steps and ordered[0].limits is not None
    limits: Sequence[Floats | None] = likelihood_tables(steps) if by_likelihood else [None] * len(steps)
    increments = np.full((len(names), 2 + len(_RATIO)), np.nan)
    for place, step, own in zip(against, steps, limits, strict=True):
        more_cost, more_effect, ratio = step.table(own).to_numpy()
        increments[place] = more_cost[0], more_effect[0], *ratio
    table = estimates.assign(dominated=[bool(each) for each in kind], dominance=kind)
    cheaper = [names[against[place]] if place in against else None for place in range(len(names))]
    table["against"] = pd.Series(cheaper, table.index, dtype=object)
    table[["incremental_cost", "incremental_effect", *_RATIO]] = increments
    return table.iloc[np.lexsort([-gains, estimates["cost"].to_numpy()])]


def _posterior_draws(fit: Fit[Any]) -> Floats:
    """Draws under the default priors. Those of a pooled fit come in equal shares from its completed copies."""
    copies = fit.copies or [fit]
    rng = np.random.default_rng(0)
    shares = []
    with progress("Sampling") as tick:
        for each in copies:
            posterior = sample_posterior(each.engine, None, max(_DRAWS // len(copies), _FEWEST), rng, tick)[0].posterior
            assert posterior is not None
            shares.append(posterior.draws)
    return np.vstack(shares)


def in_draws(runs: Sequence[Run], sampled: dict[Any, Floats]) -> list[Totals]:
    """The totals of one study's runs in draws of its parameters: their own, or else a posterior's.

    ``sampled`` keeps the posterior of each fit.
    """
    first = runs[0]
    fit = first.fit
    if first.drawn is not None:
        return [each.totals(drawn=True) for each in runs]
    if fit is None or not first.has_intervals:
        raise ValueError(f"A chance needs the uncertainty of a fit, but the intervals here are {first.method}.")
    estimate = fit.estimate
    if not fit.engine.has_data or estimate.cov_type != "nonrobust" or len(estimate.constraints.values):
        raise ValueError(
            "A chance needs draws of the parameters, and none can be made from a fit that is robust, constrained or "
            "without its records. Give compare_schedules draws=res.bootstrap(500), or a posterior."
        )
    if fit not in sampled:
        sampled[fit] = _posterior_draws(fit)
    schedules = [each.schedule for each in runs]
    outcomes = first.study.at_each(schedules, first.study.rough_level(schedules, sampled[fit]), sampled[fit])
    return [first.study.totals(each) for each in outcomes]


def values_in(totals: Sequence[Totals], measure: Measure) -> Floats:
    """A measure (schedules, draws)."""
    with np.errstate(all="ignore"):
        return np.array([measure.formula(each) for each in totals])


def default_prices(costs: Floats, gains: Floats) -> Floats:
    """From 0 to twice the highest incremental ratio on the frontier of the medians."""
    cost, gain = np.nanmedian([costs, gains], axis=2)
    steps = dominance(cost, gain).against.items()
    highest = max(((cost[own] - cost[other]) / (gain[own] - gain[other]) for own, other in steps), default=1.0)
    return np.linspace(0.0, float(f"{2 * highest:.1g}"), _PRICES)


def chances_of_being_best(costs: Floats, gains: Floats, prices: Floats) -> Floats:
    """The share (prices, schedules) of the draws in which each has the most net benefit. Ties share a draw."""
    if np.isnan(costs + gains).any():
        raise ValueError("The cost or the effect has no value in some of the draws. Choose other measures.")
    chances = np.empty((len(prices), len(costs)))
    for row, price in zip(chances, prices, strict=True):
        benefit = price * gains - costs
        best = benefit >= benefit.max(axis=0) - _ROUNDING * np.abs(benefit).max(axis=0)
        row[:] = (best / best.sum(axis=0)).mean(axis=1)
    return chances


def draw_frontier(table: pd.DataFrame, sign: int, labels: tuple[str, str], given: "Axes | None") -> "Axes":
    """Draw effect against cost, with a line along each profile's frontier. The ``sign`` turns an effect into a gain.

    The schedules on it are named there. The others are numbered, and named in the legend, unless they are very many.
    """
    ax = axes(given, (8.5, 5.0))
    profiles = table.index.unique("profile")
    by_profile = [own.sort_values("cost") for _, own in table.groupby(level="profile", sort=False, dropna=False)]
    for own in by_profile:
        own["dominated"] = np.array(dominance(own["cost"].to_numpy(), sign * own["effect"].to_numpy()).kind) != ""
    table = pd.concat(by_profile)
    others = table[table["dominated"]].index.unique("schedule")
    numbers = {name: number for number, name in enumerate(others, 1) if len(others) <= _MOST_NUMBERED}
    for place, profile in enumerate(profiles):
        own = table.xs(profile, level="profile")
        style: dict[str, Any] = {"color": f"C{place % COLOURS}", "marker": marker(place), "markersize": 5}
        efficient = own[~own["dominated"]]
        ax.plot(efficient["cost"], efficient["effect"], label=text(profile) if len(profiles) > 1 else None, **style)
        dominated = own[own["dominated"]]
        ax.plot(dominated["cost"], dominated["effect"], linestyle="", fillstyle="none", alpha=0.6, **style)
        for name, *point in efficient[["cost", "effect"]].itertuples():
            ax.annotate(text(name), tuple(point), (-4, 4), textcoords="offset points", **_SLANTED)
        for name, *point in dominated[["cost", "effect"]].itertuples() if numbers else ():
            ax.annotate(str(numbers[name]), tuple(point), (4, -8), textcoords="offset points", size="x-small")
    for name, number in numbers.items():
        ax.plot([], [], " ", label=f"{number}: {text(name)}")
    ax.margins(x=0.2, y=0.14)  # room for the names
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if numbers or len(profiles) > 1:
        legend(ax, beside=True)
    return ax


def draw_acceptability(table: pd.DataFrame, labels: tuple[str, str], given: "Axes | None") -> "Axes":
    """Draw each schedule's chance against the price, for each profile."""
    ax = axes(given, (8.5, 4.4))
    profiles = table.index.unique("profile")
    lines = 0
    for profile in profiles:
        own = table.xs(profile, level="profile").sort_index()
        likely = own.loc[:, own.max() > _RARELY]
        for place in np.argsort(likely.to_numpy().argmax(axis=0), kind="stable"):
            name = likely.columns[place]
            label = text((profile, name) if len(profiles) > 1 else name)
            ax.plot(likely.index, likely.iloc[:, place], linestyle=["-", "--", ":"][lines // COLOURS % 3], label=label)
            lines += 1
    ax.set(xlabel=labels[0], ylabel=labels[1], ylim=(-0.02, 1.02))
    legend(ax, beside=True)
    return ax
