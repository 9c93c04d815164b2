"""Tables of any library as DataFrames, and single columns of any pandas dtype as checked numpy arrays."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from msscreen._common import Bools, Floats, Ints, listing, suggestion
from msscreen._messages import Affected, Message, first_few
from msscreen.data.long_integers import restore_from_arrow

# The columns in which a reader says how each row was observed, which are the defaults of a multi-state model.
CONTINUOUS = "seen_throughout"  # the state before the row held until it
EXACT = "exact_entry"  # its absorbing state was entered just then, from a state that may not be known

# Wide integers, since I(x ** 2) wraps round in narrow ones.
_PLAIN_TYPES = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64, "O": object}
_KIND_OF_OBJECTS = {"boolean": "b", "integer": "i", "floating": "f", "mixed-integer-float": "f", "decimal": "f"}
_MOSTLY = 0.9  # by chance, one number in seven of the right size is a valid month


class _Convertible(Protocol):
    def to_pandas(self) -> pd.DataFrame: ...


AnyFrame: TypeAlias = pd.DataFrame | _Convertible  # a pandas, polars or Arrow table


def is_dask(data: Any) -> bool:
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "map_partitions") and data.ndim == 2


def empty_like(data: Any) -> pd.DataFrame:
    """A Dask DataFrame's columns, with no rows."""
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in data.dtypes.items()})


def as_pandas(data: Any) -> Any:
    """A polars or Arrow table as a DataFrame, and anything else as it is."""
    kind = type(data)  # a DataFrame would offer its columns as attributes
    if kind.__module__.startswith("polars") and hasattr(kind, "collect"):
        return as_pandas(data.collect())
    if not hasattr(kind, "to_pandas"):
        return data
    try:
        frame = data.to_pandas()
    except ImportError as error:
        raise ImportError("Reading a polars table needs pyarrow. Run: pip install pyarrow") from error
    library, *_ = kind.__module__.split(".")
    if library not in ("polars", "pyarrow") or not isinstance(frame, pd.DataFrame):
        return frame
    return restore_from_arrow(frame, data.select(_with_gaps(data)).to_arrow() if library == "polars" else data)


def _with_gaps(data: Any) -> list[str]:
    """The names of a polars table's columns of integers that have missing values."""
    return [each.name for each in data.get_columns() if each.dtype.is_integer() and each.null_count()]


def dates_as_numbers(times: Floats) -> str | None:
    """The form, such as YYYYMMDD, in which these times are really dates. Registries write 00 or 99 for an unknown."""
    known = times[np.isfinite(times)]
    if not len(known) or known.min() < 185_000 or (known != np.round(known)).any():
        return None
    months = np.where(known < 1e6, known, known // 100)
    days = np.where(known < 1e6, 0, known % 100)
    dates = _in_calendar(months // 100, months % 100, days) | (known == 99_991_231)
    if dates.mean() >= _MOSTLY:
        return "YYYYMM" if known.max() < 1e6 else "YYYYMMDD"
    first = known // 1_000_000
    second = known // 10_000 % 100
    for form, month, day in (("DDMMYYYY", second, first), ("MMDDYYYY", first, second)):
        if known.min() > 1e6 and _in_calendar(known % 10_000, month, day).mean() >= _MOSTLY:
            return form
    return None


def _in_calendar(year: Floats, month: Floats, day: Floats) -> Bools:
    return (year >= 1850) & (year < 2100) & np.isin(month, [*range(13), 99]) & np.isin(day, [*range(32), 99])


def column(frame: pd.DataFrame, name: object, role: str) -> pd.Series:
    if not isinstance(name, Hashable):
        raise ValueError(f"{role} must be the name of a column; got a {type(name).__name__}.")
    if name not in frame.columns:
        indexed = name is not None and name in frame.index.names
        fix = "It is in their index: pass data.reset_index()." if indexed else suggestion(name, frame.columns)
        raise ValueError(f"{role} names {name!r}, which is not a column of the data. {fix}")
    found = frame[name]
    if found.ndim > 1:
        raise ValueError(f"The data have more than one column named {name!r}. Keep one.")
    return found


def _refusal(template: str, values: pd.Series, wrong: Iterable[Any], **fields: Any) -> ValueError:
    """An error that gives a column's name, and some of its ``wrong`` values."""
    return ValueError(Message.of(template, name=values.name, wrong=Affected(examples=first_few(wrong)), **fields))


def numbers(values: pd.Series, fix: str) -> Floats:
    """A column as floats, with NaN where it is missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if types.is_bool_dtype(values) or types.is_complex_dtype(values) or values.dtype.kind in "mM":
        raise ValueError(f"Column {values.name!r} must hold numbers, but its type is {values.dtype}. {fix}")
    parsed = values if types.is_numeric_dtype(values) else pd.to_numeric(values.astype(object), errors="coerce")
    result: Floats = parsed.to_numpy(dtype=np.float64, na_value=np.nan)
    if parsed is not values:
        unread = np.isnan(result) & values.notna().to_numpy()
        if unread.any():
            raise _refusal(
                "Column {name!r} must hold numbers, but has {wrong}. {fix}", values, values[unread].unique(), fix=fix
            )
    return result


def flags(values: pd.Series) -> Floats:
    """A boolean column as 0 and 1, with NaN where it is missing."""
    codes, levels = pd.factorize(values)
    if wrong := [level for level in levels if level not in (0, 1)]:
        raise _refusal("Column {name!r} must hold True and False (or 1 and 0), but has {wrong}.", values, wrong)
    result: Floats = np.array([*(float(level) for level in levels), np.nan])[codes]
    return result


def encode(values: pd.Series, codes: Mapping[Any, int], what: str, fix: str) -> Ints:
    """Each value's code, or -1 where it is missing."""
    positions, levels = pd.factorize(values)
    if unknown := [level for level in levels if level not in codes]:
        raise _refusal("Column {name!r} has the unknown {what} {wrong}. {fix}", values, unknown, what=what, fix=fix)
    result: Ints = np.array([*(codes[level] for level in levels), -1], dtype=np.int16)[positions]
    return result


def covariate(values: pd.Series) -> pd.Series:
    """A column with nothing missing, in a plain type that means the same to patsy whatever pandas stored."""
    values = values.reset_index(drop=True)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values
    kind = values.dtype.kind
    if kind not in "biufmM":
        inferred = types.infer_dtype(values)
        if inferred in ("mixed", "mixed-integer") and any(isinstance(each, str) for each in values):
            raise ValueError(
                f"Column {values.name!r} mixes text and numbers: {listing(values.unique(), 8)}. "
                "Convert it to one or the other, with pd.to_numeric or astype(str)."
            )
        kind = _KIND_OF_OBJECTS.get(inferred, "O")
    if kind in "mM":
        return values
    dtype = _PLAIN_TYPES[kind]
    return pd.Series(values.to_numpy(dtype=dtype), name=values.name, dtype=dtype)


def distinct_rows(columns: Sequence[Any], count: int) -> tuple[Ints, Ints]:
    """Number the distinct rows of some columns. Returns each row's number, and the first row of each number."""
    changed = np.zeros(count, dtype=bool)
    changed[:1] = True
    for values in columns:
        changed[1:] |= values[1:] != values[:-1]
    heads = np.flatnonzero(changed)  # covariates seldom change within a subject, so hash each run once
    number = np.zeros(len(heads), dtype=np.int64)
    for position, values in enumerate(columns):
        codes, levels = pd.factorize(values[heads])
        number = pd.factorize(number * len(levels) + codes)[0] if position else codes
    first = heads[np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))]
    return np.repeat(number, np.diff(heads, append=count)), first


def distinct_in(frame: pd.DataFrame) -> tuple[Ints, Ints]:
    """Each row's number among a table's distinct rows, and the first row of each. Missing values are alike."""
    return distinct_rows([pd.factorize(values)[0] for _, values in frame.items()], len(frame))
