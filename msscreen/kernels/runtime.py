"""Compiling kernels, and running them on several cores.

Kernels release the GIL and run on a pool of Python threads. Unlike numba's own ``parallel=True``, that compiles
quickly, survives ``fork`` and may be entered from several threads at once. Work is cut into chunks by its size
alone, so the number of threads does not change any result.
"""

import hashlib
import math
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

# Kernels allocate nothing, so they need no reference counts, whose atomic updates would make the threads queue.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_HELPER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
_MOST_PER_CHUNK = 16384
_sharing = threading.local()
_NO_CACHE = "To keep the result for later runs, set NUMBA_CACHE_DIR to a writable folder."

# Kernels count on log(0) and overflows being infinite. Under NUMBA_DISABLE_JIT, math's functions would raise instead.
exp: Callable[[float], float] = np.exp if numba.config.DISABLE_JIT else math.exp
log: Callable[[float], float] = np.log if numba.config.DISABLE_JIT else math.log


@cache
def _digest() -> str:
    """A digest of this folder, which holds every helper, constant and array type that is compiled into a kernel."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]


@cache
def _sweep(folder: str) -> None:
    """Delete what other releases compiled. numba gives each folder of sources a cache folder of its own."""
    with suppress(OSError):
        for path in Path(folder).glob("*.nb[ic]"):
            if _digest() not in path.name:
                path.unlink(missing_ok=True)


class _Notice(event.Listener):  # type: ignore[misc]
    """Says, once, why the user is kept waiting. numba sends no event for a kernel that it finds in its cache."""

    given = False

    def on_start(self, event: Any) -> None:
        compiling = event.data["dispatcher"]
        module = compiling.py_func.__module__ or ""  # another package's function may have none
        if self.given or sys.stderr is None or not module.startswith(f"{__package__}."):
            return
        self.given = True
        later = "Later runs reuse the result." if compiling.stats.cache_path else _NO_CACHE
        print(f"msscreen is compiling, which takes some seconds for each kind of model. {later}", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk wherever numba finds room."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # as silent as compiled code
    # numba notices a change only in the kernel's own file, and pip leaves the cache behind. Its files take this name.
    function.__qualname__ += f"_{_digest()}"
    try:
        compiled = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache folder: compile in each process
        return cast(Function, numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function))
    _sweep(compiled.stats.cache_path)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, into each of its callers."""
    return cast(Function, numba.njit(forceinline=True, **_HELPER)(function))


def subroutine(function: Function) -> Function:
    """Compile, once, a function that only kernels call: one that is too long or too seldom reached to inline."""
    return cast(Function, numba.njit(**_HELPER)(function))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(max(numba.config.NUMBA_NUM_THREADS - 1, 1), "msscreen")


def _threads() -> int:
    """How many threads numba would use. Asking it too early would fix its threading layer and the start method."""
    try:
        numba.threading_layer()
    except ValueError:  # not launched, so set_num_threads has not been called
        return int(numba.config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


def chunks(count: int, least: int) -> list[slice]:
    """Cut ``range(count)`` into a power of two of slices, none shorter than ``least`` unless it is alone."""
    pieces = 1
    while count >= 2 * pieces * least and (pieces < 16 or count > pieces * _MOST_PER_CHUNK):
        pieces *= 2
    return [slice(*ends) for ends in pairwise(count * piece // pieces for piece in range(pieces + 1))]


def run_chunks(task: Callable[[int, slice], Result], parts: Sequence[slice]) -> list[Result]:
    """What ``task(number, part)`` gives for every part. Ctrl-C takes effect when the running chunks end."""
    pending = list(enumerate(parts))
    found = dict[int, Result]()

    def drain() -> None:
        outer = getattr(_sharing, "now", False)
        _sharing.now = True
        try:
            while True:
                try:
                    number, part = pending.pop()
                except IndexError:
                    return
                found[number] = task(number, part)
        finally:
            _sharing.now = outer

    if len(parts) < 2 or getattr(_sharing, "now", False):  # within a task the threads are taken already
        return [task(number, part) for number, part in enumerate(parts)]
    extra = min(_threads(), len(parts)) - 1
    workers = [_pool(os.getpid()).submit(drain) for _ in range(extra)]
    try:
        drain()
    finally:
        pending.clear()
        started = [worker for worker in workers if not worker.cancel()]
    for worker in started:
        worker.result()
    return [found[number] for number in range(len(parts))]
