"""Whether a formula's object would carry subjects' records into a file, as a function does the table that it reads."""

import types
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msscreen.data.limits import MOST_LEVELS
from msscreen.saving import library
from msscreen.saving.pickling import pickled

_SHORT = 20  # entries: knots, or scores for a few levels
_LONG_TEXT = 5000  # characters
_SHARED_NUMBERS = 12  # a few may be quantiles
_LEAST_ID = 10_000  # smaller whole numbers are ages, years and counts too


class HoldsRecords:
    """A test of an object: does it hold more entries than a lookup table has, or values that single out subjects?"""

    def __init__(self, frame: pd.DataFrame | None = None, subject: Hashable = None, subjects: float = np.inf) -> None:
        self._frame = pd.DataFrame() if frame is None else frame
        self._subject = subject
        self._most = max(min(MOST_LEVELS, subjects / 2), _SHORT)

    @cached_property
    def _telling(self) -> set[Any]:
        """The values of the columns that have about one for each subject."""
        found = set()
        for _, column in self._frame.items():
            values = {each for each in column.tolist() if isinstance(each, str | float | int)}
            if len(values) > self._most:
                found |= {each for each in values if isinstance(each, str) or each * 100 % 1 or each >= _LEAST_ID}
        return found

    def __call__(self, value: Any) -> bool:
        if library.name_of(value):
            return False
        suspects = list[Any]()
        seen = set[Any]()

        def inspect(part: Any) -> None:
            if isinstance(part, types.CodeType):
                seen.update(each for each in part.co_consts if isinstance(each, str | float | int))
            elif isinstance(part, str | float | int):
                seen.add(part)
            elif _length(part) > self._most:
                suspects.append(part)
            elif isinstance(part, np.ndarray | pd.Series | pd.Index | pd.DataFrame):
                seen.update(each for each in np.ravel(part).tolist() if isinstance(each, str | float | int))
                if self._subject is not None and self._subject in _labels(part):
                    suspects.append(part)

        pickled(value, inspect)
        if suspects or any(isinstance(each, str) and len(each) > _LONG_TEXT for each in seen):
            return True
        shared = seen & self._telling
        return len(shared) >= _SHARED_NUMBERS or any(isinstance(each, str) for each in shared)


def _length(part: Any) -> int:
    if isinstance(part, list | tuple | dict | set | frozenset):
        return len(part)
    shape = getattr(part, "shape", None)
    return max(shape, default=0) if isinstance(shape, tuple) else 0


def _labels(table: Any) -> list[Any]:
    if not isinstance(table, pd.Series | pd.DataFrame):
        return []
    return [*table.index.names, *(table.columns if isinstance(table, pd.DataFrame) else [table.name])]
