"""Drawing programmes. Each function takes the axes to draw on, or makes new ones, and returns them."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msscreen.base.plots import axes, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def detections(by_screen: pd.DataFrame, limits: pd.DataFrame, given: "Axes | None") -> "Axes":
    ax = axes(given)
    ages = by_screen.index.to_numpy()
    width = 0.6 * min(np.diff(ages).min(initial=np.inf), 3.0)
    found = 1000 * by_screen["detections"]
    presenting = found * by_screen["p_would_present"].fillna(0.0)
    shown: list[Any] = [
        ax.bar(ages, presenting, width, color="C0", label="detected, would have presented"),
        ax.bar(ages, found - presenting, width, presenting, color="C1", label="detected, overdiagnosed"),
    ]
    ax.vlines(ages, 1000 * limits["lower"], 1000 * limits["upper"], color="black", linewidth=1)
    if len(ages) > 1:
        between = (ages[1:] + ages[:-1]) / 2, 1000 * by_screen["interval_cancers"].to_numpy()[:-1]
        shown += ax.plot(*between, "D", color="C3", markersize=4, label="interval cancers")
    else:
        ax.set_xlim(ages[0] - 5, ages[0] + 5)
    ax.set(xlabel="Age", ylabel="Cancers per 1,000 born")
    ax.legend(handles=shown, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, fontsize="small")
    return ax


def trade_off(harm: tuple[str, pd.DataFrame], benefit: tuple[str, pd.DataFrame], given: "Axes | None") -> "Axes":
    """Each is a label, and limits by profile and schedule. Colour tells schedules apart, and the marker profiles."""
    ax = axes(given)
    (harms, benefits) = harm[1].align(benefit[1], join="inner", axis=0)
    profiles, schedules = (harms.index.unique(level) for level in ("profile", "schedule"))
    colours = dict(zip(schedules, cycle(f"C{n}" for n in range(10))))
    markers = dict(zip(profiles, cycle("os^Dv<>P")))
    for (profile, schedule), x, y in zip(harms.index, harms.to_numpy(), benefits.to_numpy(), strict=True):
        ax.plot(x[1:], y[[0, 0]], x[[0, 0]], y[1:], color=colours[schedule], linewidth=1, alpha=0.5)
        ax.plot(x[0], y[0], markers[profile], color=colours[schedule], markeredgecolor="white", markersize=8, zorder=3)
    for schedule, colour in colours.items():
        ax.plot([], [], color=colour, linewidth=3, label=text(schedule))
    if len(profiles) > 1:
        for profile, marker in markers.items():
            ax.plot([], [], marker, color="grey", label=text(profile))
    ax.set(xlabel=harm[0], ylabel=benefit[0])
    ax.update_datalim([(0.0, 0.0)])
    ax.autoscale_view()
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1.0, 0.5))
    return ax
