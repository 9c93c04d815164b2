"""Take a file's content out of its compression or its archive, up to a limit."""

import io
import re
import zipfile
from pathlib import Path

from msscreen._common import listing
from msscreen.data.files.layout import reading
from msscreen.data.files.sizes import check_bytes

_CHUNK = 2**24  # bytes
# What comes in an archive beside the data.
_NOT_DATA = re.compile(r"^__MACOSX/|/$|(^|/)(\.|readme|licen[cs]e)[^/]*$|\.(pdf|docx?|rtf|html?|md)$", re.IGNORECASE)


def unpacked(file: Path) -> tuple[bytes, str]:
    """A local file's content, unpacked as the end of its name says, and what messages call it."""
    import fsspec

    file.stat()  # an absent file raises the usual error
    name = repr(file.name)
    if file.suffix.lower() == ".zip":
        return _table_in_zip(file, name)
    # Unlike fsspec.open, this takes the path literally: never as a URL, a glob or a chain.
    packed = fsspec.core.OpenFile(fsspec.filesystem("file"), str(file.absolute()), compression="infer")
    with packed as stream, reading(name, "a compressed"):
        return read_to_limit(stream, name) if packed.compression else stream.read(), name


def read_to_limit(stream: io.BufferedIOBase, name: str) -> bytes:
    """All that a stream unpacks to. Its size is not known beforehand, so it is taken a piece at a time."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        check_bytes(name, content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()


def _table_in_zip(file: Path, name: str) -> tuple[bytes, str]:
    """The content and name of an archive's one table. fsspec would take the first member, and ignore the others."""
    with reading(name, "a zip"):
        archive = zipfile.ZipFile(file)
    with archive:
        members = [member for member in archive.namelist() if not _NOT_DATA.search(member)]
        if len(members) != 1:
            held = f"{len(members)} files ({listing(members)})" if members else "no table"
            raise ValueError(f"{name} is a zip archive of {held}. Unpack it, and pass the table's own path.")
        check_bytes(name, archive.getinfo(members[0]).file_size)  # zipfile gives no more than is declared
        with reading(name, "a zip"):
            return archive.read(members[0]), f"{members[0]!r} in {name}"
