"""The file of a saved fit: a line that names the format, a checksum, and a compressed body.

The body is one line of JSON, followed by the bytes that it refers to. Formats 1 and 2 held a pickle there.
"""

import enum
import hashlib
import json
import os
import re
import uuid
import zlib
from functools import cache
from pathlib import Path
from typing import Any

from msscreen._storage import FORMAT_VERSION, PLAIN, check_version, freeze, opening, restore
from msscreen.saving import inert
from msscreen.saving.namespace import NOT_TRUSTED, Unopened, opened
from msscreen.saving.pickling import pickled, unpickled

_HEADER = re.compile(rb"msscreen results, format (\d+)\n")
_DIGEST = hashlib.sha256().digest_size
_FIRST_PLAIN_FORMAT = 3


def _encoded(frozen: Any) -> bytes:
    tail = bytearray()

    def place(content: bytes) -> list[int]:
        tail.extend(content)
        return [len(tail) - len(content), len(tail)]

    def own(value: Any) -> dict[str, Any]:
        """A user's own object, such as a cell of her data."""
        if not isinstance(value, Unopened):
            return {"pickle": place(pickled(value)), "name": type(value).__name__}
        if value.content is None:
            raise ValueError(f"The data hold a {value.name}, which would be lost, since it {value.reason}.")
        return {"pickle": place(value.content), "name": value.name}

    def as_json(value: Any) -> Any:
        if type(value) is bytes:
            return {"bytes": place(value)}
        if type(value) in PLAIN or (isinstance(value, str) and not isinstance(value, enum.Enum)):
            return value
        if type(value) is list:
            return [as_json(each) for each in value]
        if type(value) is dict:
            return {"keys": as_json(list(value)), "values": as_json(list(value.values()))}
        if type(value) is tuple:
            tag, content = value
            return {"tag": tag, "content": own(content) if tag == "as is" else as_json(content)}
        return {"tag": "as is", "content": own(value)}

    return json.dumps(as_json(frozen), separators=(",", ":")).encode() + b"\n" + tail


def _decoded(body: bytes, trusted: bool) -> Any:
    text, _, tail = body.partition(b"\n")
    once = cache(opened)  # equal cells stay equal, even unopened

    def from_json(entry: dict[str, Any]) -> Any:
        if "bytes" in entry:
            return tail[slice(*entry["bytes"])]
        if "pickle" in entry:
            return once(entry["name"], tail[slice(*entry["pickle"])], trusted)
        if "tag" in entry:
            return entry["tag"], entry["content"]
        return dict(zip(entry["keys"], entry["values"], strict=True))

    return json.loads(text, object_hook=from_json)


def write_file(results: Any, path: str | os.PathLike[str]) -> None:
    """The file appears whole or not at all, so a failure leaves an earlier one as it was."""
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    body = zlib.compress(_encoded(freeze(results)), 1)
    header = b"msscreen results, format %d\n" % FORMAT_VERSION
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            if path.exists():
                partial.chmod(path.stat().st_mode)
            file.writelines([header, hashlib.sha256(body).digest(), body])
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _frozen(body: bytes, version: int, trusted: bool) -> Any:
    if version >= _FIRST_PLAIN_FORMAT:
        return _decoded(body, trusted)
    return unpickled(body) if trusted else inert.loads(body, lambda name: Unopened(name, NOT_TRUSTED))


def read_file(path: str | os.PathLike[str], kind: type, trusted: bool) -> Any:
    """The results, of this ``kind``, that ``write_file`` wrote in this format or an earlier one."""
    if not isinstance(trusted, bool):
        raise ValueError(f"trusted must be True or False; got {trusted!r}.")
    name = repr(os.fspath(path))
    content = Path(path).expanduser().read_bytes()
    if not (header := _HEADER.match(content)):
        raise ValueError(f"{name} is damaged, or was not written by results.save(). Open a pickle with pickle.load.")
    version = int(header[1])
    check_version(version)
    digest = content[header.end() : header.end() + _DIGEST]
    body = content[header.end() + _DIGEST :]
    if hashlib.sha256(body).digest() != digest:
        raise ValueError(f"{name} is damaged: its checksum does not match. Copy or save it again.")
    try:
        with opening(trusted):
            results = restore(version, _frozen(zlib.decompress(body), version, trusted))
    except MemoryError:
        raise ValueError(f"{name} unpacks to more than the memory that is free. Open it on a larger machine.") from None
    except Exception as error:  # anybody can write a file with a checksum that matches
        raise ValueError(f"{name} cannot be opened: {error}") from error
    if not isinstance(results, kind):
        raise ValueError(f"{name} holds no fit. It was not written by results.save().")
    return results
