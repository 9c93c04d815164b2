"""The warnings that msscreen gives. Bad input raises a plain ``ValueError``."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from statsmodels.tools import sm_exceptions

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class MsscreenWarning(UserWarning):
    """The base of every warning below."""


class DataWarning(MsscreenWarning):
    """Rows or subjects were dropped or changed, or rows that share a time disagree."""


class ConvergenceWarning(MsscreenWarning, sm_exceptions.ConvergenceWarning):  # type: ignore[misc]
    """The optimiser stopped short of a maximum."""


class BoundaryWarning(MsscreenWarning):
    """An estimate lies at the edge of its range: a probability of 0 or 1, or a rate of 0 or infinity."""


class IdentificationWarning(MsscreenWarning):
    """The data cannot tell some parameter values apart, or barely can."""


class MultipleMaximaWarning(MsscreenWarning):
    """A second maximum of the likelihood fits almost as well as the one returned."""


class AssumptionWarning(MsscreenWarning):
    """The answer rests on an assumption or an approximation that looks unsafe here."""


Finding = tuple[str, type[MsscreenWarning]]  # a warning that has yet to be given


_collecting = ContextVar[list[Finding] | None]("collecting", default=None)


@contextmanager
def collected() -> Iterator[list[Finding]]:
    """Hold back this thread's warnings, in the list that it gives."""
    token = _collecting.set(found := list[Finding]())
    try:
        yield found
    finally:
        _collecting.reset(token)


def public_call() -> str:
    """The name of what the user called."""
    return next((frame.f_code.co_name for frame in reversed(_own_frames())), "This")


def _own_frames() -> list[FrameType]:
    frames = []
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frames.append(frame)
        frame = frame.f_back
    return frames


def warn(message: str, category: type[MsscreenWarning]) -> None:
    """Warn at the line of the user's code, however deep in the package the cause was found."""
    if (found := _collecting.get()) is not None:
        found.append((message, category))
    else:
        warnings.warn(str(message), category, stacklevel=len(_own_frames()))
