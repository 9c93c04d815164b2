"""The summary's table of the numbers that get quoted. Each has the best interval that is quick, and says which."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from msscreen.base.engine import Engine
from msscreen.base.fit import GAP, Fit
from msscreen.base.intervals import COLUMNS, Quantity
from msscreen.base.summary import formatted
from msscreen.fitting.region import NORMAL_WITHIN

# In the units of ``Engine.effort``, times the rows of the table: about a second, and about ten.
_QUICK, _BEARABLE = 60_000, 600_000
_MOST_WORK, _FEWEST_PASSES = 1e8, 400  # profiles are given up after both: in the same units, and passes over the data
_SLOW = (
    "Where an interval is missing or marked only Wald, the likelihood was too slow or extreme to follow. Pass "
    "method='profile' to sojourn_time or the like, and report those."
)
_FAILED = (
    "The likelihood is far from normal, and the Wald intervals marked too narrow or too wide fail a check against it. "
    "Their profile intervals take longer: pass method='profile' to sojourn_time or the like, and report those."
)
_SKEWED = (
    "The likelihood is far from normal here, so the Wald intervals of the parameters and rates behind these profile "
    "intervals are too narrow on one side. Every table takes method='profile'."
)


class _Spent(Exception):
    pass


_GIVEN_UP = _Spent, ValueError  # a quantity refuses parameters that are too extreme to compute with


def _allowance(passes: float) -> Callable[[], None]:
    """A function that may be called this many times. Work is counted, not timed, so a summary is always the same."""
    calls = count(1)

    def spend() -> None:
        if next(calls) > passes:
            raise _Spent

    return spend


def _checked(fit: Fit[Engine], quantity: Quantity, alpha: float, passes: float) -> str:
    """What the likelihood, at the Wald limits of one number, says of them."""
    estimate, slope = fit.estimate, fit.wald_table(quantity, None, alpha)[1][0]
    assert estimate.spread is not None
    if quantity.rows is None:
        # The least trace of a parameter that is on its boundary would let that one meet any demand.
        root = np.where(estimate.undetermined(np.eye(len(fit.params)))[:, None], 0.0, estimate.basis @ estimate.spread)
        row = slope @ np.linalg.pinv(root)
    else:
        row = quantity.rows[0]
    try:
        with fit.profiling(alpha, watch=_allowance(passes)) as region:
            error = region.deviates(row, region.radius * np.linalg.norm(slope) * np.array([-1, 1])) / region.radius - 1
    except _GIVEN_UP:
        return "Wald"
    if error.min() < -NORMAL_WITHIN:
        return "Wald, too narrow"
    return "Wald, too wide" if error.max() > NORMAL_WITHIN else "Wald, checked"


def headline(fit: Fit[Engine], quantities: Mapping[Any, Quantity], alpha: float) -> tuple[pd.DataFrame, list[str]]:
    """A row for each quantity of one number, to the three digits that a paper would give; and notes on them."""
    table, notes = _table(fit, quantities, alpha)
    return formatted(table, 3), notes


def _table(fit: Fit[Engine], quantities: Mapping[Any, Quantity], alpha: float) -> tuple[pd.DataFrame, list[str]]:
    estimate, notes = fit.estimate, list[str]()
    if not quantities:
        return pd.DataFrame(), notes
    if estimate.spread is None:
        table = pd.DataFrame(np.nan, list(quantities), COLUMNS)
        for label, quantity in quantities.items():
            try:
                table.loc[label] = fit.table(quantity, [label], alpha).iloc[0]
            except ValueError as error:
                notes.append(f"The row {label!r} is empty, since it fails at some of the draws: {error}")
        return table, notes
    table = pd.concat([fit.wald_table(each, [label], alpha)[0] for label, each in quantities.items()])
    table["interval"] = np.where(table["se"] > 0, "Wald", "")
    if fit.why_no_profile():
        return table, notes
    identified = estimate.unidentified is None or not estimate.unidentified.shape[1]
    each, radius = fit.engine.effort(), stats.norm.isf(alpha / 2)
    effort, passes = each * (table["se"] != 0).sum(), max(_MOST_WORK / each, _FEWEST_PASSES)
    spend = _allowance(passes)
    for label, quantity in quantities.items():
        value, se, lower, upper, kind = table.loc[label]
        at_edge = fit.at_edge(quantity).any()
        if not at_edge and (se == 0 or not np.isfinite(value) or not identified):
            continue
        if kind == "Wald" and effort > _QUICK:
            kind = _checked(fit, quantity, alpha, passes / 8)
        if at_edge or effort <= _QUICK or (kind != "Wald, checked" and effort <= _BEARABLE):
            with suppress(*_GIVEN_UP):
                ((lower, upper),), gap = fit.profile_limits(quantity, alpha, watch=spend)
                kind, link = "profile", quantity.scale.link
                with np.errstate(all="ignore"):
                    stretch = np.abs(link(np.array([lower, upper])) - link(value)) * quantity.scale.slope(value) / se
                notes += [GAP] if gap else []
                notes += [_SKEWED] if stretch.max() > radius * (1 + 2 * NORMAL_WITHIN) else []
        notes += [_FAILED] if "too" in kind else [_SLOW] if kind in ("", "Wald") else []
        table.loc[label, ["lower", "upper", "interval"]] = lower, upper, kind
    return table, list(dict.fromkeys(notes))
