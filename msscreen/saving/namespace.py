"""What formulas took from the caller's namespace, and whether their code may be run."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from msscreen._storage import PLAIN, file_is_trusted, freeze, opening, reduce, storable
from msscreen.saving import inert, library
from msscreen.saving.pickling import pickled, unpickled

_DATA = {*PLAIN, list, tuple, dict, set, frozenset, range, np.ndarray, pd.Series}
NOT_TRUSTED = "waits for you to trust the file. If you trust whoever made it, open it with ms.load(path, trusted=True)"
_LEFT_OUT = (
    "was left out when the fit was saved, since it held a table that may be subjects' records. Make the model again, "
    "or save the original with remove_data=False"
)


class Unavailable(ValueError):
    """A formula cannot be worked out here."""


class Unopened:
    """Stands for a user's object that is not rebuilt, so that all that does not use it still works."""

    def __init__(self, name: str, reason: str, content: bytes | None = None) -> None:
        self.name = name
        self.reason = reason
        self.content = content  # its pickle, if that is known

    def __repr__(self) -> str:
        return f"<unopened {self.name}>"

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise Unavailable(f"A formula uses {self.name!r}, which {self.reason}.")


def opened(name: str, content: bytes, trusted: bool) -> Any:
    """A pickled object, or what stands for it."""
    if not trusted:
        shut = list[str]()
        with opening(trusted=False):
            try:
                value = inert.loads(content, shut.append)
            except Exception:  # whatever it is, it is no plain data
                shut.append(name)
        return Unopened(name, NOT_TRUSTED, content) if shut else value
    try:
        return unpickled(content)
    except Exception as error:  # unpickling may run any code
        reason = (
            f"was saved with the model but cannot be opened here: {error}. Use the Python and the modules that it was "
            "saved with, or make the model again"
        )
        return Unopened(name, reason, content)


def _is_data(value: Any) -> bool:
    def builtin(frozen: Any) -> bool:
        if type(frozen) in (list, tuple, dict):
            return all(map(builtin, frozen.values() if type(frozen) is dict else frozen))
        return type(frozen) in PLAIN and frozen != "as is"

    try:
        return (type(value) in _DATA or isinstance(value, np.generic | pd.Index)) and builtin(freeze(value))
    except ValueError:
        return False


@storable
class Namespace(Mapping[str, Any]):
    """Once loaded, a pickled object is rebuilt only when it is needed, and only if the file is trusted."""

    def __init__(
        self,
        objects: Mapping[str, Any] | None = None,
        pickled: Mapping[str, bytes] | None = None,
        named: Mapping[str, str] | None = None,
        left_out: Iterable[str] = (),
        trusted: bool = True,
    ) -> None:
        self._objects = dict(objects or {})
        self._objects |= {name: library.named(each) for name, each in (named or {}).items()}
        self._pickled = dict(pickled or {})
        self._left_out = list(left_out)
        # A copy inherits distrust. A file has no say in whether it is trusted.
        self.trusted = trusted if file_is_trusted.get() is None else bool(file_is_trusted.get())

    def __getitem__(self, name: str) -> Any:
        if name in self._left_out:
            return Unopened(name, _LEFT_OUT)
        if name not in self._objects:
            value = opened(name, self._pickled[name], self.trusted)
            if isinstance(value, Unopened):
                return value
            self._objects[name] = value
        return self._objects[name]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._pickled, *self._objects, *self._left_out]))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def only(self, names: Collection[str], left_out: Collection[str] = ()) -> "Namespace":
        """Those of these names that it has. Of any that are ``left_out`` it keeps nothing but that they were."""
        gone = [name for name in self if name in names and (name in left_out or name in self._left_out)]
        kept = {*names} - {*gone}
        objects = {name: each for name, each in self._objects.items() if name in kept}
        contents = {name: each for name, each in self._pickled.items() if name in kept}
        return Namespace(objects, contents, None, gone, self.trusted)

    def holding(self, records: Callable[[Any], bool]) -> list[str]:
        """The names of the objects that hold ``records``. One that cannot be opened and looked at might."""
        values = {name: self[name] for name in self if name not in self._left_out}
        unknown = {name for name, value in values.items() if isinstance(value, Unopened)}
        return [name for name, value in values.items() if name in unknown or records(value)]

    def require_runnable(self, code: str, columns: Collection[str]) -> None:
        """Refuse a factor's code unless its objects are at hand, and it is trusted or can do no harm."""
        for value in self.values():
            if isinstance(value, Unopened):
                value()
        if not self.trusted and (part := library.needs_trust(code, columns, self)):
            Unopened(part, NOT_TRUSTED)()

    def _state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"objects": {}, "pickled": {}, "named": {}}
        for name in (name for name in self if name not in self._left_out):
            value = self._objects.get(name)
            if name not in self._objects:
                state["pickled"][name] = self._pickled[name]
            elif own := library.name_of(value):
                state["named"][name] = own
            elif _is_data(value):
                state["objects"][name] = value
            else:
                state["pickled"][name] = self._pickled.get(name) or pickled(value)
        return state | {"left_out": self._left_out, "trusted": self.trusted}

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce(self)
