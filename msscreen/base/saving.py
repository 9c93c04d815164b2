"""``ms.load``. Pickles of release 0.2 import it from this module."""

from os import PathLike
from typing import Any, cast

from msscreen import _storage
from msscreen.base.results import Results


def load(path: str | PathLike[str]) -> Results[Any]:
    """Open a fit that ``save`` wrote, in this release or any earlier one.

    A saved fit can run code when it is opened: load only files that you trust.

    Parameters
    ----------
    path : str or path
        The file that ``results.save`` wrote.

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
    return cast(Results[Any], _storage.read_file(path))
