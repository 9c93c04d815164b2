"""The saved form of models and results: builtins and numpy arrays only, under a format version.

Saved objects name no private class and no pandas internals, so they outlive changes to both. Whoever renames a stored
class or field raises ``FORMAT_VERSION`` and adds a step to ``_MIGRATIONS``. Pickles call ``restore`` by its full name,
which therefore never changes.
"""

import dataclasses
import io
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import cloudpickle
import numpy as np
import pandas as pd
from scipy import special

FORMAT_VERSION = 1
_MIGRATIONS: dict[int, Callable[[Any], Any]] = {}  # each takes that version's frozen form to the next one's
_CLASSES: dict[str, Any] = {}
Class = TypeVar("Class", bound=type)


def storable(cls: Class) -> Class:
    """Register a class by its name. A dataclass or NamedTuple is stored by field; any other, by ``_state()``."""
    _CLASSES[cls.__name__] = cls
    return cls


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        # scipy's ufuncs name no module, so pickle would look for them in the script that imported them.
        if isinstance(value, np.ufunc) and getattr(special, name := value.__name__, None) is value:
            return pkgutil.resolve_name, (f"scipy.special:{name}",)
        return super().reducer_override(value)


def _pickled(value: Any) -> bytes:
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


@storable
class Namespace(Mapping[str, Any]):
    """What formulas took from the caller's namespace. Once loaded, an object is rebuilt only when it is needed."""

    def __init__(self, objects: Mapping[str, Any] | None = None, pickled: Mapping[str, bytes] | None = None) -> None:
        self._objects, self._pickled = dict(objects or {}), dict(pickled or {})

    def __getitem__(self, name: str) -> Any:
        if name not in self._objects:
            self._objects[name] = cloudpickle.loads(self._pickled[name])
        return self._objects[name]

    def __iter__(self) -> Iterator[str]:
        return iter({**self._pickled, **self._objects})

    def __len__(self) -> int:
        return len({**self._pickled, **self._objects})

    def _state(self) -> dict[str, Any]:
        return {"pickled": {name: self._pickled.get(name) or _pickled(self[name]) for name in self}}

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce(self)


def freeze(value: Any) -> Any:
    """Tuples become ``(tag, content)`` pairs, and so does everything that is not a builtin or an array."""
    if hasattr(value, "_state"):
        return _stored_name(value), freeze(value._state())
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return _stored_name(value), freeze(fields)
    if isinstance(value, tuple):
        named = hasattr(value, "_asdict")
        return (_stored_name(value), freeze(value._asdict())) if named else ("tuple", freeze(list(value)))  # type: ignore[attr-defined]
    if isinstance(value, list):
        return [freeze(each) for each in value]
    if isinstance(value, dict):
        return {key: freeze(each) for key, each in value.items()}
    if isinstance(value, pd.DataFrame):
        columns = [_freeze_column(value.iloc[:, place]) for place in range(value.shape[1])]
        return "DataFrame", {"index": freeze(value.index), "names": freeze(value.columns), "columns": columns}
    if isinstance(value, pd.Series):
        return "Series", {"index": freeze(value.index), "name": freeze(value.name), "column": _freeze_column(value)}
    if isinstance(value, pd.Index):
        levels = [_freeze_column(value.get_level_values(level)) for level in range(value.nlevels)]
        return "Index", {"names": freeze(list(value.names)), "levels": levels}
    return value


def _stored_name(value: Any) -> str:
    name = type(value).__name__
    if name not in _CLASSES:
        raise ValueError(f"A {name} is not one of msscreen's own classes, so it cannot be saved.")
    return name


def _freeze_column(column: Any) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.array
        return {"codes": np.array(values.codes), "categories": freeze(values.categories), "ordered": values.ordered}
    if isinstance(column.dtype, np.dtype):
        return {"values": column.to_numpy()}
    return {"values": column.to_numpy(dtype=object, na_value=None), "dtype": str(column.dtype)}


def _thaw_column(stored: dict[str, Any]) -> pd.Series:
    if "codes" in stored:
        return pd.Series(pd.Categorical.from_codes(stored["codes"], thaw(stored["categories"]), stored["ordered"]))
    column = pd.Series(stored["values"], dtype=stored["values"].dtype)
    try:  # "str" means pandas 3's strings, but would make pandas 2 write "None" for a missing one
        return column if stored.get("dtype", "str") == "str" else column.astype(stored["dtype"])
    except (TypeError, ImportError):  # a type that this pandas lacks: the values are still whole
        return column


def thaw(value: Any) -> Any:
    if isinstance(value, list):
        return [thaw(each) for each in value]
    if isinstance(value, dict):
        return {key: thaw(each) for key, each in value.items()}
    if not isinstance(value, tuple):
        return value
    tag, content = value
    if tag == "tuple":
        return tuple(thaw(content))
    if tag == "DataFrame":
        frame = pd.DataFrame(dict(enumerate(map(_thaw_column, content["columns"]))))
        return frame.set_axis(thaw(content["index"])).set_axis(thaw(content["names"]), axis=1)
    if tag == "Series":
        return _thaw_column(content["column"]).set_axis(thaw(content["index"])).rename(thaw(content["name"]))
    if tag == "Index":
        levels, names = [_thaw_column(level) for level in content["levels"]], thaw(content["names"])
        return pd.MultiIndex.from_arrays(levels, names=names) if len(levels) > 1 else pd.Index(levels[0], name=names[0])
    return _CLASSES[tag](**thaw(content))


def reduce(value: Any) -> tuple[Any, ...]:
    """What ``__reduce__`` returns, so that plain pickles carry the format version too."""
    return restore, (FORMAT_VERSION, freeze(value))


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This was saved in format {version} by a newer msscreen; this one reads formats up to {FORMAT_VERSION}. "
            "Upgrade msscreen to open it."
        )


def restore(version: int, frozen: Any) -> Any:
    check_version(version)
    for step in range(version, FORMAT_VERSION):
        frozen = _MIGRATIONS[step](frozen)
    return thaw(frozen)
