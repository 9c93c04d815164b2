"""From the bytes of a text file to its text."""

import codecs
import re

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FIX = "Pass encoding= (such as 'cp1252', 'cp1250', 'cp1251' or 'gbk'), or save the file as UTF-8."


def decode(raw: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    """The text. A byte-order mark outranks `encoding`, which may be meant for another file of the same call."""
    known = next((codec for mark, codec in _MARKS if raw.startswith(mark)), encoding) or _unmarked_utf16(raw)
    if known is None and re.search(rb"[\x01-\x08]", raw[:4096]):
        kinds = "CSV, TSV, Excel, Parquet, Stata, SAS (sas7bdat, xpt), SPSS (sav) or R (rds, rda)"
        raise ValueError(f"{name} is not a {kinds} file. Export it as one of those.")
    try:
        return raw.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known. {_FIX}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        start = max(error.start - 10, raw.rfind(b"\n", 0, error.start) + 1)
        near = raw[start : error.end + 10].splitlines()[0]
    if known is not None or not _looks_western(raw):
        raise ValueError(f"{name}, line {line}: {near!r} is not {known or 'UTF-8'} text. {_FIX}")
    # A wrong single-byte code page misspells labels but keeps them apart, so the fit is the same.
    notes.append(
        f"{name} is not UTF-8 and was read as Windows-1252, which gives {near.decode('cp1252')!r} on line {line}. "
        f"{_FIX}"
    )
    return raw.decode("cp1252")


def _unmarked_utf16(raw: bytes) -> str | None:
    even = raw[0:200:2].count(0)
    odd = raw[1:200:2].count(0)
    if max(even, odd) <= len(raw[:200]) / 4 or min(even, odd) > max(even, odd) / 10:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _looks_western(raw: bytes) -> bool:
    """Accents come one or two at a time, all exist in Windows-1252, and none is UTF-8, which would split a label."""
    other_script = re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", raw)
    return not other_script and raw.decode("utf-8", "ignore").isascii()
