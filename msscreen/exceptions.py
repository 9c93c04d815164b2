"""The warnings that msscreen gives. Bad input raises a plain ``ValueError``."""

import inspect
import warnings
from pathlib import Path

from statsmodels.tools import sm_exceptions

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class MsscreenWarning(UserWarning):
    """The base of every warning below."""


class DataWarning(MsscreenWarning):
    """Rows or subjects were dropped or changed, or the data have a shape that biases the answer."""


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


def warn(message: str, category: type[MsscreenWarning]) -> None:
    """Warn at the line of the user's code, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
