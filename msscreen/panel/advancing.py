"""Covariates that keep pace with time, as attained age does. A prediction must advance them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints
from msscreen.data.histories import Histories

_ENOUGH_ROWS = 10_000
_FEW_STEPS = 10  # sizes of change, which a measurement may show by chance to be all one way
_SLIPS = 0.01  # the share of changes that may go the wrong way, as slips in the records do


def advancing_columns(histories: Histories, columns: Iterable[str]) -> dict[str, float]:
    """Those of these columns that advance, each with its change per unit of time; or NaN if that is not steady."""
    rows = np.searchsorted(histories.subject, histories.subject[:_ENOUGH_ROWS][-1], side="right")
    found = {}
    for name in columns:
        column = histories.frame[name].iloc[:rows]
        known = np.flatnonzero(column.notna().to_numpy())
        pace = _pace(column.dropna(), histories.time[known], histories.subject[known])
        if pace != 0:
            found[name] = pace
    return found


def held_by_earlier_release(block: str, time: Any) -> str:
    """Why a saved model whose rate reads the time column can neither be refitted nor look ahead."""
    return (
        f"An earlier release made this model, and held {time!r} still between rows in the formula for {block}. "
        "Make it again with from_formula, and fit that."
    )


def _pace(column: pd.Series, time: Floats, subject: Ints) -> float:
    """The column's change per unit of time: 0 if it does not advance, and NaN if it does so unsteadily."""
    numeric = column.dtype.kind in "iuf"
    values = column.to_numpy(dtype=float) if numeric else pd.factorize(column)[0].astype(float)
    within = subject[1:] == subject[:-1]
    steps = np.diff(values)[within]
    if not steps.any():
        return 0.0
    levels = np.unique(values)
    by_time = np.diff(values[np.lexsort((values, time))])
    if numeric:
        of_time = (by_time >= 0).all() or (np.diff(values[np.lexsort((-values, time))]) <= 0).all()
    else:
        of_time = np.count_nonzero(by_time) < min(len(levels), len(values) / 10)  # bands
    one_way = min((steps > 0).sum(), (steps < 0).sum()) <= _SLIPS * np.count_nonzero(steps)
    if not (numeric and one_way and len(levels) > 2):
        return np.nan if of_time else 0.0

    first = np.searchsorted(subject, subject)
    change = values - values[first]
    followed = time - time[first]
    pace = float(change @ followed) / max(float(followed @ followed), 1e-300)
    astray = np.abs(change - pace * followed)
    # Whole years and a square keep pace roughly, but a dose that some raise does not.
    roughly = np.linalg.norm(astray) < 0.4 * np.linalg.norm(change)
    rounding = _rounding(levels)
    if (roughly or of_time) and np.mean(astray > 1.05 * rounding + 0.02 * np.abs(change)) <= _SLIPS:
        return pace
    varied = len(np.unique((steps / np.ptp(levels)).round(6))) > _FEW_STEPS
    return np.nan if of_time or (roughly and varied) else 0.0


def _rounding(levels: Floats) -> float:
    """The unit to which some sorted values were rounded, or 0 if they were not."""
    gaps = np.diff(levels)
    multiples = gaps / gaps.min()
    return float(gaps.min()) if np.allclose(multiples, multiples.round(), atol=1e-3) else 0.0
