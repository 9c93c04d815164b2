"""Keep every digit of integers that a double would round, such as the ids of families."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

LONG = 2**53  # from here on, a double stands for more than one integer
LONG_IN_SPREADSHEETS = 10**15  # they keep 15 digits


def exact_column(integers: Sequence[int | None]) -> pd.Series:
    """Integers and gaps in a type that holds both. Past 64 bits, that is text."""
    known = [each for each in integers if each is not None]
    for dtype in (pd.Int64Dtype(), pd.UInt64Dtype()):
        bounds = np.iinfo(dtype.numpy_dtype)
        if bounds.min <= min(known) and max(known) <= bounds.max:
            filled = np.array([each or 0 for each in integers], dtype=dtype.numpy_dtype)
            return pd.Series(pd.arrays.IntegerArray(filled, np.array([each is None for each in integers])))
    return pd.Series([np.nan if each is None else str(each) for each in integers])


def safe_for_gaps(column: pd.Series) -> pd.Series:
    """A column that keeps its digits when it gets a missing value, for which pandas turns integers into doubles."""
    if pd.api.types.infer_dtype(column) not in ("integer", "integer-na"):
        return column
    known = column.dropna()
    if known.empty or -LONG < known.min() <= known.max() < LONG:
        return column
    integers = [None if pd.isna(each) else int(each) for each in column.astype(object)]
    return exact_column(integers).set_axis(column.index).rename(column.name)


def restore_from_arrow(frame: pd.DataFrame, table: Any) -> pd.DataFrame:
    """The frame that was made from an Arrow table, with the long integers that a gap turned into doubles."""
    import pyarrow as pa

    for field, stored in zip(table.schema, table.columns, strict=True):
        if pa.types.is_integer(field.type) and stored.null_count and list(frame.columns).count(field.name) == 1:
            converted = frame[field.name]
            if converted.dtype.kind == "f" and (converted.abs() >= LONG).any():
                frame[field.name] = exact_column(stored.to_pylist()).array
    return frame
