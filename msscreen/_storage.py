"""The saved form of models and results: builtins only, under a format version.

Saved objects name no private class and nothing of numpy's or pandas', so they outlive changes to all three. Whoever
renames a stored class or field raises ``FORMAT_VERSION`` and adds a step to ``_MIGRATIONS``. Pickles call ``restore``
by its full name, which therefore never changes.
"""

import copyreg
import dataclasses
import datetime
import decimal
import io
import marshal
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import stats

FORMAT_VERSION = 3
# Each takes that version's frozen form to the next one's.
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {
    1: lambda frozen: frozen,  # it held arrays and labels as themselves, which thawing passes over
    2: lambda frozen: frozen,  # it lacked only fields that have defaults
}
_CLASSES: dict[str, Any] = {}
_IN_NO_FIT = set[str]()
PLAIN = {type(None), bool, int, float, str, bytes}
PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
Scalar = np.generic | pd.Interval | pd.Timestamp | pd.Timedelta | pd.Period | type(pd.NA) | type(pd.NaT)
# Python's own values that their text gives back.
_FROM_TEXT: dict[Any, Callable[[str], Any]] = {
    **{kind: kind.fromisoformat for kind in (datetime.date, datetime.datetime, datetime.time)},
    **{kind: kind for kind in (decimal.Decimal, uuid.UUID, complex)},
}
Class = TypeVar("Class", bound=type)

file_is_trusted = ContextVar[bool | None]("file_is_trusted", default=None)  # None unless one is being opened


@contextmanager
def opening(trusted: bool) -> Iterator[None]:
    token = file_is_trusted.set(trusted)
    try:
        yield
    finally:
        file_is_trusted.reset(token)


def _is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == __package__


def storable(cls: Class) -> Class:
    """Register a class by its name. A dataclass or NamedTuple is stored by field; any other, by ``_state()``.

    Those are the arguments of its constructor, or of its ``_restore`` if it has one. A class that was renamed gives
    the name that files know it by as ``stored_as``.
    """
    name = getattr(cls, "stored_as", cls.__name__)
    if name in _CLASSES and not _is_ours(cls):  # one of ours is registered again if its module is reloaded
        raise TypeError(f"Saved files know {_CLASSES[name]} by the name {name!r}. Give {cls} another name.")
    _CLASSES[name] = cls
    if cls.__module__.startswith("msscreen.programme"):
        _IN_NO_FIT.add(name)
    return cls


class Apart(NamedTuple):
    """A part of a state that is left to pickle, which writes a fit once however many objects share it."""

    value: Any


def freeze(value: Any) -> Any:
    """A value in builtins alone. Tuples become ``(tag, content)`` pairs, and so does all that is not a builtin."""
    if type(value) in PLAIN:
        return value
    if isinstance(value, Apart):
        return "as is", value.value
    if hasattr(value, "_state"):
        return _stored_name(value), freeze(value._state())
    if dataclasses.is_dataclass(value) and not callable(value):  # a user's function is left to pickle
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return _stored_name(value), freeze(fields)
    if isinstance(value, tuple):
        if hasattr(value, "_asdict"):
            return _stored_name(value), freeze(value._asdict())
        return "tuple", freeze(list(value))
    if isinstance(value, list):
        return [freeze(each) for each in value]
    if isinstance(value, dict):
        if set(map(type, value)) <= PLAIN:
            return {key: freeze(each) for key, each in value.items()}
        return "dict", {"keys": freeze(list(value)), "values": freeze(list(value.values()))}
    if isinstance(value, np.ndarray):
        return _freeze_array(value)
    if isinstance(value, Scalar):
        return _freeze_scalar(value)
    if isinstance(value, pd.DataFrame):
        columns = [_freeze_column(value.iloc[:, place]) for place in range(value.shape[1])]
        return "DataFrame", {"index": freeze(value.index), "names": freeze(value.columns), "columns": columns}
    if isinstance(value, pd.Series):
        return "Series", {"index": freeze(value.index), "name": freeze(value.name), "column": _freeze_column(value)}
    if isinstance(value, pd.Index):
        levels = [_freeze_column(value.get_level_values(level)) for level in range(value.nlevels)]
        return "Index", {"names": freeze(list(value.names)), "levels": levels}
    if type(value) in _FROM_TEXT:
        return "text", {"kind": type(value).__name__, "text": str(value)}
    if type(value) in (set, frozenset):
        return type(value).__name__, {"items": freeze(list(value))}
    if type(value) is range:
        return "range", {"ends": [value.start, value.stop, value.step]}
    if type(value) is datetime.timedelta:
        return "duration", {"days": value.days, "seconds": value.seconds, "microseconds": value.microseconds}
    if is_scipys(value):
        return "distribution", freeze({"name": value.dist.name, "args": value.args, "keywords": value.kwds})
    return value


def is_scipys(value: Any) -> bool:
    """Whether it is a distribution that its name rebuilds. Pickled, it holds scipy's internals and a random state."""
    if not isinstance(value, stats.distributions.rv_frozen):
        return False
    named = getattr(stats, value.dist.name, None)
    return type(named) is type(value.dist) and (named.a, named.b) == (value.dist.a, value.dist.b)  # type: ignore[union-attr]


def _stored_name(value: Any) -> str:
    name = getattr(type(value), "stored_as", type(value).__name__)
    if name not in _CLASSES:
        raise ValueError(f"A {name} is not one of msscreen's own classes, so it cannot be saved.")
    return name


def portable(values: Any) -> Any:
    """Long doubles, whose size and layout differ between machines, as doubles. Anything else is left as it is."""
    if isinstance(values, np.ndarray | np.generic) and values.dtype.char in "gG":
        return values.astype(np.float64 if values.dtype.kind == "f" else np.complex128)
    return values


def _freeze_array(values: Any) -> tuple[str, Any]:
    if values.dtype.hasobject:
        cells = [_freeze_cell(cell) for cell in values.ravel().tolist()]
        return "cells", {"cells": cells, "shape": list(values.shape)}
    buffer = io.BytesIO()
    np.save(buffer, portable(values))  # a documented format, which states size and byte order
    return "array", {"content": buffer.getvalue()}


def _freeze_cell(cell: Any) -> Any:
    try:
        return freeze(cell)
    except ValueError:  # a user's own record in a column of her data
        return "as is", cell


def _freeze_scalar(value: Any) -> tuple[str, Any]:
    if isinstance(value, np.generic):
        value = portable(value)
        item = value.astype(np.int64).item() if value.dtype.kind in "mM" else value.item()
        return "scalar", {"item": item, "dtype": value.dtype.str}
    if isinstance(value, pd.Interval):
        return "interval", freeze({"left": value.left, "right": value.right, "closed": value.closed})
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)  # of zoneinfo, or of pytz
        return "timestamp", {"text": value.isoformat(), "zone": zone}
    if isinstance(value, pd.Timedelta):
        return "timedelta", {"value": freeze(value.to_timedelta64())}
    if isinstance(value, pd.Period):
        return "period", {"text": str(value), "frequency": value.freqstr}
    return "missing", {"name": "NA" if value is pd.NA else "NaT"}


def _freeze_column(column: Any) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.array
        return freeze({"codes": values.codes, "categories": values.categories, "ordered": values.ordered})
    if isinstance(column.dtype, np.dtype):
        return freeze({"values": column.to_numpy()})
    return freeze({"values": column.to_numpy(dtype=object, na_value=None), "dtype": str(column.dtype)})


def _column(stored: dict[str, Any]) -> pd.Series:
    if "codes" in stored:
        return pd.Series(pd.Categorical.from_codes(**stored))
    column = pd.Series(stored["values"], dtype=stored["values"].dtype)
    try:  # "str" means pandas 3's strings, but would make pandas 2 write "None" for a missing one
        return column if stored.get("dtype", "str") == "str" else column.astype(stored["dtype"])
    except (TypeError, ValueError, ImportError):  # a type that this pandas lacks: the values are still whole
        return column


def _frame(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(map(_column, columns)))).set_axis(index).set_axis(names, axis=1)


def _index(names: list[Any], levels: list[Any]) -> pd.Index:
    levels = [_column(level) for level in levels]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0])


def _array(content: bytes) -> Any:
    values = np.load(io.BytesIO(content))
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _period(text: str, frequency: str) -> pd.Period:
    try:
        return pd.Period(text, frequency)
    except ValueError:  # pandas has renamed some frequencies, but infers them from the text
        return pd.Period(text)


def _distribution(name: str, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    family = getattr(stats, name)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"{name!r} is not a distribution")
    return family(*args, **keywords)


def _code(python: str, content: bytes) -> Any:
    if file_is_trusted.get() is False:
        raise ValueError("it holds code")
    if python != PYTHON:
        raise ValueError(f"its code is for {python}, and this is {PYTHON}")
    return marshal.loads(content)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "array": _array,
    "cells": lambda cells, shape: np.fromiter(cells, object, len(cells)).reshape(shape),
    "scalar": lambda item, dtype: np.array(item, dtype)[()],
    "interval": pd.Interval,
    "timestamp": lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
    "timedelta": pd.Timedelta,
    "period": _period,
    "missing": lambda name: {"NA": pd.NA, "NaT": pd.NaT}[name],
    "text": lambda kind, text: {each.__name__: read for each, read in _FROM_TEXT.items()}[kind](text),
    "set": lambda items: set(items),
    "frozenset": lambda items: frozenset(items),
    "range": lambda ends: range(*ends),
    "duration": datetime.timedelta,
    "code": _code,
    "distribution": _distribution,
    "DataFrame": _frame,
    "Series": lambda index, name, column: _column(column).set_axis(index).rename(name),
    "Index": _index,
}


def thaw(value: Any) -> Any:
    """The value that ``freeze`` was given, from its frozen form in the current format."""
    if isinstance(value, list):
        return [thaw(each) for each in value]
    if isinstance(value, dict):
        return {key: thaw(each) for key, each in value.items()}
    if not isinstance(value, tuple):
        return value
    tag, content = value
    if tag == "as is":
        return content
    if tag == "tuple":
        return tuple(thaw(content))
    if file_is_trusted.get() is False and tag in _IN_NO_FIT:
        raise ValueError(f"no fit holds a {tag}")
    return build(_BUILDERS.get(tag) or _CLASSES[tag], thaw(content))


def build(kind: Any, state: dict[str, Any]) -> Any:
    """The object of a class that has this state."""
    return getattr(kind, "_restore", kind)(**state)


def reduce(value: Any) -> tuple[Any, ...]:
    """What ``__reduce__`` returns, so that plain pickles carry the format version too."""
    kind = type(value)
    if not _is_ours(kind) and isinstance(value, tuple(_CLASSES.values())):  # a user's subclass
        return copyreg.__newobj__, (kind,), vars(value)  # type: ignore[attr-defined]
    return restore, (FORMAT_VERSION, freeze(value))


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This was saved in format {version} by a newer msscreen; this one reads formats up to {FORMAT_VERSION}. "
            "Upgrade msscreen to open it."
        )


def restore(version: int, frozen: Any) -> Any:
    """The value that was frozen in this version of the format."""
    check_version(version)
    for step in range(version, FORMAT_VERSION):
        frozen = _MIGRATIONS[step](frozen)
    return thaw(frozen)
