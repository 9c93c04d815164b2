"""Pickles of a user's own objects. Opening one runs its code."""

import dis
import io
import marshal
import pickle
import pkgutil
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from scipy import special

from msscreen import _storage
from msscreen._storage import FORMAT_VERSION, Scalar, is_scipys, reduce, restore


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """For a user's objects, with any arrays, tables and code inside them in the saved form."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ufunc):  # pickle would look in a private module, or in the script that imported it
            name = value.__name__
            for module in (np, special):
                if getattr(module, name, None) is value:
                    return pkgutil.resolve_name, (f"{module.__name__}:{name}",)
        if isinstance(value, types.CodeType):
            return restore, (FORMAT_VERSION, ("code", {"python": _storage.PYTHON, "content": marshal.dumps(value)}))
        table = type(value) in (np.ndarray, pd.Series, pd.DataFrame)
        if table or isinstance(value, pd.Index | Scalar) or is_scipys(value):
            return reduce(value)
        return super().reducer_override(value)


def pickled(value: Any, inspect: Callable[[Any], None] | None = None) -> bytes:
    """``inspect`` is shown every object that goes into the pickle."""

    class Inspecting(_Pickler):
        def persistent_id(self, part: Any) -> None:
            assert inspect is not None
            inspect(part)

    buffer = io.BytesIO()
    (Inspecting if inspect else _Pickler)(buffer).dump(value)
    return buffer.getvalue()


def unpickled(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()


class _Unpickler(pickle.Unpickler):
    """Also reads format 1, which named numpy's private modules and did not say which Python its code was for."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("cloudpickle") and name == "_builtin_type":
            return lambda kind: _unlabelled_code if kind == "CodeType" else getattr(types, kind)
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def _unlabelled_code(*fields: Any) -> types.CodeType:
    """Another Python's bytecode can crash this one. It shows in how instructions are numbered and padded."""
    bytecode = fields[6]
    written = [offset for offset in range(0, len(bytecode), 2) if bytecode[offset]]
    read = [offset for offset, *_ in dis._unpack_opargs(bytecode)]  # type: ignore[attr-defined]
    if read != written or dis.opmap["RESUME"] not in bytecode[::2]:
        raise ValueError(f"its code is for another version of Python than this {_storage.PYTHON}")
    return types.CodeType(*fields)
