"""``ms.load``. Pickles of release 0.2 import it from this module."""

from os import PathLike
from typing import Any

from msscreen.base.results import Results


def load(path: str | PathLike[str], *, trusted: bool = False) -> Results[Any]:
    """Open a fit that ``save`` wrote, in this release or any earlier one.

    It runs no code from the file. Formulas may use arithmetic, numpy's functions and patsy's transforms.

    Parameters
    ----------
    path : str or path
        The file that ``results.save`` wrote.
    trusted : bool, default False
        Let the file's own code run, such as a function that a formula calls. Without it, such a fit still gives its
        estimates and summary.

    Returns
    -------
    Results
        The fit, in the class that it was saved from, with its model as ``.model``.

    Raises
    ------
    ValueError
        If the file is damaged, or in the format of a newer msscreen.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import msscreen as ms
    >>> res = ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(pathlib.Path(folder, "calvados.ms"))
    ...     again = ms.load(pathlib.Path(folder, "calvados.ms"))
    >>> again.params.equals(res.params)
    True
    """
    return Results.load(path, trusted=trusted)
