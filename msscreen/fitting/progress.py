"""A progress bar for long work, shown only where a person is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PATIENCE = 2  # seconds: work that ends sooner shows nothing


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress(label: str, total: int | None = None, *, show: bool = True) -> Iterator[Callable[[], object]]:
    """Gives a function to call after each step."""
    if not (show and _watched()):
        yield lambda: None
        return
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class Bar(tqdm):  # type: ignore[misc]
        monitor_interval = 0  # its watcher is a thread that never ends

    Bar.set_lock(TqdmDefaultWriteLock.th_lock)  # the default adds a lock between processes, which fixes how they start
    with Bar(desc=label, total=total, delay=PATIENCE, miniters=1, leave=False, unit=" steps") as bar:
        yield bar.update
