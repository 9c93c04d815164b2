"""Drawing. Each function takes the axes to draw on, or makes new ones, and returns them."""

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import interpolate, stats

from msscreen._common import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

COLOURS = 10  # in matplotlib's cycle
_MARKERS = "os^Dv<>P"
_MOST_NAMED = 40  # rows of a plot
_LONGEST_COLUMN = 20  # entries of a legend


def axes(given: "Axes | None", size: tuple[float, float] = (7.0, 4.4)) -> "Axes":
    """The given axes, or those of a new figure of this size; without their top and right edges."""
    ax = given
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: Any) -> str:
    """A label that matplotlib will show as it stands, and not as mathematics or as hidden from the legend."""
    parts = label if isinstance(label, tuple) else (label,)
    joined = ", ".join(str(part) for part in parts).replace("$", r"\$")
    return f" {joined}" if joined.startswith("_") else joined


def wrapped(label: str) -> str:
    """A long label, in lines that fit beside an axis."""
    return textwrap.fill(label, 55)


def marker(number: int) -> str:
    """A marker of its own for each number from 0: shapes, and then numerals."""
    return _MARKERS[number] if number < len(_MARKERS) else f"${number + 1}$"


def _marks(line: int) -> dict[str, Any]:
    """The markers that tell a line from the earlier ones of its colour."""
    earlier = line // COLOURS
    return {"marker": marker(earlier - 1), "markevery": 0.15, "markersize": 5} if earlier else {}


def legend(ax: "Axes", beside: bool = False) -> None:
    """The legend. A long one goes beside the plot, in columns."""
    count = len(ax.get_legend_handles_labels()[1])
    if count <= COLOURS and not beside:
        ax.legend(frameon=False)
        return
    ax.legend(
        frameon=False,
        loc="center left",
        bbox_to_anchor=(1.0, 0.5),
        ncols=-(-count // _LONGEST_COLUMN),
        fontsize="small" if count > COLOURS else None,
    )


def bands(table: pd.DataFrame, along: int, ylabel: str, given: "Axes | None") -> "Axes":
    """A line and its band along one level of the index, for each combination of the other levels."""
    ax = axes(given)
    others = [level for level in range(table.index.nlevels) if level != along]
    if contrasts := table.attrs.get("contrasts"):  # they are on other scales
        table = table.drop(contrasts, level=0)
    curves: dict[tuple[Any, int], list[int]] = {}
    seen: Counter[Any] = Counter()
    for row, key in enumerate(table.index):
        seen[repr(key)] += 1  # people who share a label still have a curve each
        label = text(tuple(key[level] for level in others))
        curves.setdefault((label, seen[repr(key)]), []).append(row)
    for place, ((label, turn), rows) in enumerate(curves.items()):
        part = table.iloc[rows]
        x = part.index.get_level_values(along)
        (line,) = ax.plot(x, part["estimate"], label=label if turn == 1 else f"{label} ({turn})", **_marks(place))
        ax.fill_between(x, part["lower"], part["upper"], color=line.get_color(), alpha=0.18, linewidth=0)
    note = f"\n(at {table.attrs['at']})" if "at" in table.attrs else ""
    ax.set(xlabel=text(table.index.names[along]), ylabel=ylabel + note)
    if others:
        legend(ax)
    return ax


def _ratio_axis(axis: "Axis", low: float, high: float) -> None:
    """Plain numbers on a log scale."""
    from matplotlib import ticker

    wide = ticker.LogLocator(subs=(1, 2, 5) if high / low < 1e3 else (1,))
    axis.set(major_locator=wide if high / low > 8 else ticker.MaxNLocator(6), minor_locator=ticker.NullLocator())
    axis.set_major_formatter("{x:g}")


def forest(table: pd.DataFrame, xlabel: str, given: "Axes | None", fits: Sequence[Any] = ("",)) -> "Axes":
    """A forest plot of a table of ratios, on a log scale, with each row's numbers beside it.

    With several ``fits``, the column ``fit`` has each row's number among them, and rows with one label stand together.
    """
    group, labels = pd.factorize(table.index)
    table = table.iloc[np.argsort(group, kind="stable")]
    group = np.sort(group)
    y = -(np.arange(len(table)) + 0.6 * group * (len(fits) > 1))
    ax = axes(given, (6.0 + 0.05 * max(map(len, labels)), 1.6 - (0.38 if len(fits) == 1 else 0.25) * y[-1]))
    values = table[["estimate", "lower", "upper"]].to_numpy()
    sound = (np.isfinite(values) & (values > 0)).all(axis=1, keepdims=True) | ((values > 0.01) & (values < 100))
    span = np.log([values[sound].min(initial=1 / 1.05), values[sound].max(initial=1.05)])
    low, high = np.exp(span + np.array([-0.08, 0.08]) * np.ptp(span))
    estimate, lower, upper = np.clip(values, low, high).T  # an estimate on its boundary runs off the edge
    ax.axvline(1.0, color="grey", linewidth=0.8)
    for number, name in enumerate(fits):
        own = (table["fit"] == number).to_numpy() if len(fits) > 1 else slice(None)
        colour = f"C{number % COLOURS}"
        ax.hlines(y[own], lower[own], upper[own], color=colour)
        ax.plot(estimate[own], y[own], " ", marker=marker(number), color=colour, clip_on=False, label=text(name))
    if len(fits) > 1:
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=min(len(fits), 3))
    ax.set(xscale="log", xlim=(low, high), ylim=(y[-1] - 0.5, 0.5), xlabel=xlabel)
    ax.set_yticks(np.bincount(group, y) / np.bincount(group), [text(name) for name in labels])
    _ratio_axis(ax.xaxis, low, high)
    for place, row in zip(y, values, strict=True):
        label = "{:.3f} ({:.3f} to {:.3f})".format(*row)
        ax.annotate(label, (1.02, place), xycoords=ax.get_yaxis_transform(), va="center", annotation_clip=False)
    return ax


def ratios_by_period(
    table: pd.DataFrame, constant: pd.Series, xlabel: Any, ylabel: str, given: "Axes | None"
) -> "Axes":
    """For each name, its ratio and band in each period, over a dashed line at its ``constant`` ratio."""
    ax = axes(given)
    shown = table[["estimate", "lower", "upper"]].to_numpy()
    shown = np.append(shown[np.isfinite(shown) & (shown > 0)].clip(1e-3, 1e3), [1.0, *constant])
    low, high = shown.min() / 1.1, shown.max() * 1.1
    ax.axhline(1.0, color="grey", linewidth=0.8)
    for number, (name, ratio) in enumerate(constant.items()):
        own = table.loc[name].clip(low, high)
        edges = [own.index[0].left, *own.index.right]
        colour = f"C{number % COLOURS}"
        ax.stairs(own["estimate"], edges, baseline=None, color=colour, linewidth=2, label=text(name))
        ax.stairs(
            own["upper"], edges, baseline=own["lower"].to_numpy(), fill=True, color=colour, alpha=0.18, linewidth=0
        )
        ax.axhline(ratio, color=colour, linestyle="--", linewidth=1)
    ax.plot([], [], "--", color="grey", label="if it is constant")
    ax.set(yscale="log", ylim=(low, high), xlabel=text(xlabel), ylabel=ylabel)
    _ratio_axis(ax.yaxis, low, high)
    legend(ax)
    return ax


def caterpillar(table: pd.DataFrame, xlabel: str, ylabel: str, given: "Axes | None") -> "Axes":
    """Effects in order, with their intervals. Those that exclude 0 are marked; and among many, only they are named."""
    table = table.sort_values("estimate")
    ax = axes(given, (7.0, 1.4 + 0.2 * np.clip(len(table), 8, _MOST_NAMED)))
    y = np.arange(len(table))
    apart = ((table["lower"] > 0) | (table["upper"] < 0)).to_numpy()
    ax.axvline(0.0, color="grey", linewidth=0.8)
    for rows, style, label in ((~apart, "C0o", "within chance of 0"), (apart, "C3D", "stands out")):
        if rows.any():
            ax.hlines(y[rows], table["lower"][rows], table["upper"][rows], color=style[:2], linewidth=1)
            ax.plot(table["estimate"][rows], y[rows], style, markersize=4, label=label)
    named = y if len(table) <= _MOST_NAMED else y[apart & (y % (len(table) // _MOST_NAMED + 1) == 0)]
    ax.set_yticks(named, [text(level) for level in table.index[named]])
    ax.set(xlabel=text(xlabel), ylabel=text(ylabel), ylim=(-1, len(table)))
    ax.legend(frameon=False, loc="lower right")
    return ax


def ridge(
    sojourns: Floats,
    chances: Floats,
    loglik_drops: Floats,
    contours: Mapping[float, float],
    maxima: Sequence[tuple[Floats, float]],
    given: "Axes | None",
) -> "Axes":
    """Contours of the drop in log-likelihood (chances, sojourns), with each maximum marked.

    ``contours`` has the drop at the edge of each confidence region, by its coverage. Each of the ``maxima`` is a
    sojourn time and a chance, with its own drop.
    """
    from matplotlib import ticker

    ax = axes(given)
    shares = list(contours)
    levels = np.sqrt(2 * np.array(list(contours.values())))
    capped = np.minimum(loglik_drops, 20 * levels[-1] ** 2)
    smooth = interpolate.RectBivariateSpline(chances, np.log(sojourns), capped, kx=2, ky=2)
    chances = np.linspace(chances[0], chances[-1], 200)
    sojourns = np.geomspace(sojourns[0], sojourns[-1], 200)
    radius = np.sqrt(2 * smooth(chances, np.log(sojourns)).clip(0.0))
    ax.contourf(sojourns, chances, radius, [-1, *levels], colors=["#6baed6", "#bdd7e7", "#eff3ff"])
    lines = ax.contour(sojourns, chances, radius, levels, colors="C0", linewidths=0.8)
    ax.clabel(lines, fmt={level: f"{share:.0%}" for level, share in zip(lines.levels, shares, strict=True)})
    for (sojourn, chance), drop in maxima:
        label = f"another maximum, {drop:.2f} lower" if drop else "estimate"
        ax.plot(sojourn, chance, "o" if drop else "*", color="black", clip_on=False, label=label)
    ax.set(xscale="log", xlabel="Mean sojourn time", ylabel="Sensitivity", xlim=sojourns[[0, -1]])
    ax.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 2, 3, 5)), minor_formatter=ticker.NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False)
    return ax


def panels(count: int) -> "list[Axes]":
    """The axes of a new figure with so many panels, three to a row."""
    from matplotlib import pyplot

    columns = min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(1 + 3.2 * columns, 3.0 * rows), layout="constrained")
    return [axes(figure.add_subplot(rows, columns, place + 1)) for place in range(count)]


def prior_and_posterior(label: str, quantiles: Floats, levels: Floats, draws: Floats, ax: "Axes") -> None:
    """A histogram of the draws, under the density of a prior that has these quantiles at these levels."""
    low, high = np.quantile(draws, [0.002, 0.998])
    margin = (high - low) / 4
    low = max(low - margin, min(low, quantiles[0]))
    high = min(high + margin, max(high, quantiles[-1]))
    edges = np.linspace(low, high, 41)
    heights = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
    ax.stairs(heights, edges, fill=True, alpha=0.5, label="posterior")
    density = np.diff(np.interp(edges, quantiles, levels)) / np.diff(edges)
    ax.plot((edges[1:] + edges[:-1]) / 2, density, color="black", label="prior")
    ax.set(xlabel=text(label), ylabel="Density")
    ax.locator_params(axis="x", nbins=4)


def densities(distributions: Mapping[str, Any], given: "Axes | None") -> "Axes":
    """The densities of some frozen distributions of sojourn time, by label."""
    ax = axes(given)
    x = np.linspace(0, max(each.ppf(0.95) for each in distributions.values()), 400)[1:]
    styles = cycle(["-", "--", "-.", ":"])
    for place, (name, each) in enumerate(distributions.items()):
        ax.plot(x, each.pdf(x), next(styles), label=text(name), **_marks(place))
    ax.set(xlabel="Sojourn time", ylabel="Density", xlim=(0, x[-1]))
    ax.set_ylim(0, 1.25 * max(each.pdf(x[8:]).max() for each in distributions.values()))
    legend(ax)
    return ax


def counts(table: pd.DataFrame, ylabel: str, given: "Axes | None") -> "Axes":
    """Observed counts as bars; expected ones as points, with the range in which 95% of counts would fall."""
    ax = axes(given)
    x = np.arange(len(table))
    ax.bar(x, table["observed"], color="C0", alpha=0.45, label="observed")
    limits = stats.poisson.interval(0.95, table["expected"].clip(lower=1e-12))
    if "se" in table:  # weighted counts are not Poisson
        limits = np.maximum(stats.norm.interval(0.95, table["expected"], table["se"]), 0.0)
    ax.vlines(x, *limits, color="black", linewidth=1)
    ax.plot(x, table["expected"], "o", color="black", label="expected, with 95% of chance variation")
    labels = [text(each) for each in table.index]
    if sum(map(len, labels)) > 60:
        ax.set_xticks(x, labels, rotation=40, ha="right")
    else:
        ax.set_xticks(x, labels)
    ax.set(xlabel=text(tuple(table.index.names)), ylabel=ylabel)
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2)
    return ax


def agreement(table: pd.DataFrame, ylabel: str, given: "Axes | None") -> "Axes":
    """Observed curves as steps under the model's dashes. The index ends with the time and the state."""
    ax = axes(given)
    time = table.index.nlevels - 2
    others = [level for level in range(table.index.nlevels) if level != time]
    curves = table.groupby(level=others if len(others) > 1 else others[0], sort=False)
    for place, (label, part) in enumerate(curves):
        x = part.index.get_level_values(time)
        (line,) = ax.step(x, part["observed"], where="post", alpha=0.6, label=text(label), **_marks(place))
        ax.step(x, part["expected"], "--", where="post", color=line.get_color(), **_marks(place))
    ax.plot([], [], "-", color="grey", label="observed")
    ax.plot([], [], "--", color="grey", label="model")
    ax.set(xlabel="Time since entry", ylabel=ylabel)
    legend(ax)
    return ax


def diagram(states: Sequence[Any], arrows: Mapping[tuple[int, int], str], given: "Axes | None") -> "Axes":
    """States on a circle, where no arrow can pass through a third state."""
    ax = axes(given, (6.5, 5.0))
    used = sorted({state for pair in arrows for state in pair})
    first_angle = np.pi * (1 - 1 / len(used)) if len(used) > 2 else np.pi
    angles = first_angle - 2 * np.pi * np.arange(len(used)) / len(used)
    place = dict(zip(used, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    style = {"boxstyle": "round,pad=0.7", "facecolor": "#dce9f5", "edgecolor": "C0"}
    centred: dict[str, Any] = {"ha": "center", "va": "center"}
    boxes = {state: ax.text(x, y, text(states[state]), bbox=style, **centred) for state, (x, y) in place.items()}
    for (source, target), label in arrows.items():
        bend = 0.15 if (target, source) in arrows else 0.0
        along = place[target] - place[source]
        ends = {"patchA": boxes[source].get_bbox_patch(), "patchB": boxes[target].get_bbox_patch()}
        arrow = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "color": "black", **ends}
        ax.annotate("", place[target], place[source], arrowprops=arrow)
        x, y = place[source] + 0.4 * along + 0.48 * bend * np.array([along[1], -along[0]])
        ax.text(x, y, text(label), size="small", bbox={"color": "white", "pad": 1.5}, zorder=5, **centred)
    ax.set(xlim=(-1.3, 1.3), ylim=(-1.15, 1.15))
    ax.set_axis_off()
    return ax
