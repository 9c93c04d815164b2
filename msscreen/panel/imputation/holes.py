"""Missing covariates before any is drawn: those that a subject's other rows settle, and stand-ins for the rest."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Bools, Ints
from msscreen.data.histories import Histories, lottery
from msscreen.panel.advancing import advancing_columns


class Filled(NamedTuple):
    """Histories with a value wherever one is read. Those that are yet to be drawn are only stand-ins."""

    histories: Histories
    holes: dict[Any, Bools]  # by column that has values to draw: the rows on which it is not known
    carried: dict[Any, Bools]  # by column that changes: the rows that are read, and keep an earlier value


def with_columns(histories: Histories, columns: Mapping[Any, pd.Series]) -> Histories:
    """The histories with these values on their rows."""
    frame = histories.frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = values.array
    return replace(histories, frame=frame)


def leading(histories: Histories, holes: Bools) -> Bools:
    """The rows before a subject's first known value, for which one value is drawn."""
    return np.asarray(holes & ~histories.after(~holes))


def changes(histories: Histories, values: pd.Series, known: Bools) -> bool:
    """Whether any subject has two different known values."""
    codes = pd.factorize(values)[0][known]
    return bool(((np.diff(codes) != 0) & (np.diff(histories.subject[known]) == 0)).any())


def filled_in(histories: Histories, absent: Mapping[Hashable, Bools]) -> Filled:
    """Fill the ``absent`` rows. A column that changes keeps its last value, and any other is the subject's own."""
    columns = {}
    holes = {}
    carried = {}
    for name, rows in absent.items():
        values = histories.frame[name]
        known = values.notna().to_numpy()
        _check_imputable(histories, name, known)
        source = histories.nearest(known)
        unknown = ~histories.any_row(known)[histories.subject]
        if changes(histories, values, known):
            unknown = ~known
            carried[name] = rows & ~leading(histories, unknown)
        to_draw = leading(histories, unknown)
        if (rows & to_draw).any():
            holes[name] = unknown
            source = np.where(to_draw, _donors(histories, known)[histories.subject], source)
        columns[name] = values.take(source)
    return Filled(with_columns(histories, columns), holes, carried)


def _donors(histories: Histories, known: Bools) -> Ints:
    """For each subject, a row with some other's first known value."""
    firsts = np.flatnonzero(known & ~histories.after(known))
    return np.asarray(firsts[(lottery(histories.ids) * len(firsts)).astype(np.int64)])


def _check_imputable(histories: Histories, name: Any, known: Bools) -> None:
    if not known.any():
        raise ValueError(
            f"Column {name!r} is missing on every row, so there is nothing to impute it from. Leave it out."
        )
    if np.isfinite(advancing_columns(histories, [name]).get(name, np.nan)):
        raise ValueError(
            f"Column {name!r} keeps pace with time, so its last known value would not hold. Work it out from the time; "
            "or use its value at entry, which can be imputed."
        )
