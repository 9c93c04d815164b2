"""Reading a pickle from an earlier release without running it.

Every class or function that it names is answered with a stand-in, which only notes how it was called. Arrays, dates and
the like are then rebuilt from those notes. numpy's own unpickling is not used, since its state can forge pointers.
"""

import datetime
import decimal
import io
import pickle
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd

from msscreen._storage import restore
from msscreen.saving import library


class Noted:
    """An object of the pickle, as the call that would have made it."""

    home = ""  # its class's or function's module, and name
    name = ""
    arguments: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        noted = super().__new__(cls)
        noted.arguments = arguments
        return noted

    def __call__(self, *arguments: Any) -> "Noted":
        return _stand_in("", "call")(self, *arguments)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def _ignore(self, *items: Any) -> None:
        """The items of a user's own list or dict are shut away with it."""

    append = extend = __setitem__ = _ignore


def _stand_in(home: str, name: str) -> type[Noted]:
    return type("Noted", (Noted,), {"home": home, "name": name})


class _Noting(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _stand_in(module, name)


def _dtype(kind: str, *_: Any, state: tuple[Any, ...]) -> np.dtype[Any]:
    unit = f"[{state[8][1][1]}{state[8][1][0].decode()}]" if kind in ("M8", "m8") else ""
    return np.dtype(f"{state[1]}{kind}{unit}")


def _array(content: Any, dtype: np.dtype[Any], shape: tuple[int, ...], order: Any = "C") -> Any:
    if dtype.hasobject:
        return np.fromiter(list(content), object, len(content)).reshape(shape)
    return np.frombuffer(bytes(content), dtype).reshape(shape, order=order).copy()


def _timestamp(value: int, _: Any, zone: Any, resolution: int = 10) -> pd.Timestamp:
    instant = pd.Timestamp(value, unit=_UNITS[resolution])
    return instant if zone is None else instant.tz_localize("UTC").tz_convert(zone)


def _zone(method: Any, key: str, *_: Any) -> zoneinfo.ZoneInfo | None:
    """A time zone is pickled as a call of ``getattr(ZoneInfo, "_unpickle")``."""
    return zoneinfo.ZoneInfo(key) if method is zoneinfo.ZoneInfo else None


_UNITS: dict[int, Any] = {7: "s", 8: "ms", 9: "us", 10: "ns"}
_CONSTANTS = {("numpy", "ndarray"): "ndarray", ("pandas", "NA"): pd.NA, ("zoneinfo", "ZoneInfo"): zoneinfo.ZoneInfo}
# By package and name. These take the state as well as the arguments:
_WITH_STATE: dict[tuple[str, str], Callable[..., Any]] = {
    ("numpy", "dtype"): _dtype,
    ("numpy", "_reconstruct"): lambda *_, state: _array(state[4], state[2], state[1], "F" if state[3] else "C"),
    ("uuid", "UUID"): lambda state: uuid.UUID(int=state["int"]),
}
_BUILDERS: dict[tuple[str, str], Callable[..., Any]] = {
    ("numpy", "_frombuffer"): _array,
    ("numpy", "scalar"): lambda dtype, content: _array(bytes(content), dtype, ())[()],
    ("numpy", "_ufunc_reconstruct"): lambda _, name: library.named(f"numpy:{name}"),
    ("pandas", "_unpickle_timestamp"): _timestamp,
    ("pandas", "_timedelta_unpickle"): lambda value, resolution=10: pd.Timedelta(value, _UNITS[resolution]),
    ("pandas", "_nat_unpickle"): lambda *_: pd.NaT,
    ("pandas", "__nat_unpickle"): lambda *_: pd.NaT,
    ("pandas", "Interval"): pd.Interval,
    ("pytz", "_p"): lambda key, *_: zoneinfo.ZoneInfo(key),
    ("pytz", "_UTC"): lambda: datetime.UTC,
    ("builtins", "getattr"): lambda owner, _: owner if owner is zoneinfo.ZoneInfo else None,
    ("", "call"): _zone,
    ("decimal", "Decimal"): decimal.Decimal,
    ("cloudpickle", "subimport"): library.named,
    ("pkgutil", "resolve_name"): library.named,
    ("msscreen", "restore"): restore,
    **{("datetime", name): getattr(datetime, name) for name in ("date", "datetime", "time", "timedelta", "timezone")},
    **{("builtins", kind.__name__): kind for kind in (complex, range, set, frozenset)},
}


def loads(content: bytes, shut: Callable[[str], Any]) -> Any:
    """What a pickle holds. ``shut`` gives, from its name, what stands for an object that only its code could make."""
    done: dict[int, Any] = {}

    def rebuilt(value: Any) -> Any:
        if type(value) in (list, tuple, set, frozenset):
            return type(value)(map(rebuilt, value))
        if type(value) is dict:
            return {rebuilt(key): rebuilt(each) for key, each in value.items()}
        if not isinstance(value, Noted | type):
            return value
        if id(value) not in done:
            found = _global(value) if isinstance(value, type) else made(value)
            done[id(value)] = shut(value.name) if found is None else found  # type: ignore[union-attr]
        return done[id(value)]

    def made(noted: Noted) -> Any:
        key = noted.home.partition(".")[0], noted.name
        try:
            if key in _WITH_STATE:
                return _WITH_STATE[key](*rebuilt(noted.arguments), state=rebuilt(noted.state))
            if key in _BUILDERS:
                return _BUILDERS[key](*rebuilt(noted.arguments))
        except (TypeError, ValueError, LookupError, AttributeError):
            pass  # it is not the plain thing that its name suggests
        return None

    return rebuilt(_Noting(io.BytesIO(content)).load())


def _global(stand_in: Any) -> Any:
    package = stand_in.home.partition(".")[0]
    if (package, stand_in.name) in _CONSTANTS:
        return _CONSTANTS[package, stand_in.name]
    home = {"scipy": "scipy.special", "patsy": "patsy.builtins"}.get(package, package)
    return library.named(f"{home}:{stand_in.name}")
