"""Covariates that advance with time, as attained age does. A prediction holds them still, and must say so."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints
from msscreen.data.histories import Histories

_ENOUGH_ROWS = 50_000
_SLIPS = 0.01  # the share of changes that may go the wrong way, as slips in the records do


def advancing_columns(histories: Histories, columns: Iterable[str]) -> tuple[str, ...]:
    rows = np.flatnonzero(histories.subject <= histories.subject[:_ENOUGH_ROWS][-1])
    found = []
    for name in columns:
        column = histories.frame[name].iloc[rows]
        known = rows[column.notna().to_numpy()]
        if _advances(column.dropna(), histories.time[known], histories.subject[known]):
            found.append(name)
    return tuple(found)


def _advances(column: pd.Series, time: Floats, subject: Ints) -> bool:
    numeric = column.dtype.kind in "iuf"
    values = column.to_numpy(dtype=float) if numeric else pd.factorize(column)[0].astype(float)
    within = subject[1:] == subject[:-1]
    steps = np.diff(values)[within]
    if not steps.any():
        return False
    if np.count_nonzero(np.diff(values[np.lexsort((values, time))])) < min(len(np.unique(values)), len(values) / 10):
        return True  # bands of the time column
    if not numeric or min((steps > 0).sum(), (steps < 0).sum()) > _SLIPS * np.count_nonzero(steps):
        return False
    change, followed = (np.bincount(subject[1:][within], each) for each in (steps, np.diff(time)[within]))
    # It keeps pace with time, roughly: whole years and a square do, but a treatment that some begin does not.
    paced = followed * (change @ followed) / max(followed @ followed, 1e-300)
    return bool(np.linalg.norm(change - paced) < 0.4 * np.linalg.norm(change))
