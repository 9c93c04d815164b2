"""Results on disk: a line that names the format, a checksum, then a pickle of builtins."""

import hashlib
import io
import os
import pickle
import re
import uuid
import zlib
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from msscreen import _storage

if TYPE_CHECKING:
    from msscreen.base.results import Results

_HEADER = re.compile(rb"msscreen results, format (\d+)\n")
_DIGEST = hashlib.sha256().digest_size


def save(results: "Results[Any]", path: str | PathLike[str]) -> None:
    """The file appears whole or not at all, so a failure leaves an earlier one as it was."""
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    body = zlib.compress(pickle.dumps(_storage.freeze(results), protocol=4), 1)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            if path.exists():
                partial.chmod(path.stat().st_mode)
            file.writelines(
                [b"msscreen results, format %d\n" % _storage.FORMAT_VERSION, hashlib.sha256(body).digest(), body]
            )
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | PathLike[str]) -> "Results[Any]":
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
    content = Path(path).expanduser().read_bytes()
    if not (header := _HEADER.match(content)):
        raise ValueError(
            f"{os.fspath(path)!r} is damaged, or was not written by results.save(). Open a pickle with pickle.load."
        )
    _storage.check_version(version := int(header[1]))
    digest = content[header.end() : header.end() + _DIGEST]
    body = content[header.end() + _DIGEST :]
    if hashlib.sha256(body).digest() != digest:
        raise ValueError(f"{os.fspath(path)!r} is damaged: its checksum does not match. Copy or save it again.")
    frozen = _storage.Unpickler(io.BytesIO(zlib.decompress(body))).load()
    return cast("Results[Any]", _storage.restore(version, frozen))
