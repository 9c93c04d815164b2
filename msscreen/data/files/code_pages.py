"""Decode the text of Stata's, SAS's and SPSS's files, a column at a time, so that one bad column spoils no other."""

from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from msscreen.data.files.cells import Table

# It gives each byte a character of its own, so that the bytes can be had back.
BYTES_AS_TEXT = "iso8859-1"
# A table has too few words to tell one code page from another, so only the commonest is offered.
CODE_PAGE = "cp1252"
ENCODING_FIX = "Pass encoding= (such as 'cp1252', 'cp1250', 'cp1251' or 'gbk'), or save the file as UTF-8."


def check_encoding(encoding: str | None) -> None:
    try:
        "id".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known. {ENCODING_FIX}") from None


def decode_columns(table: Table, codecs: Sequence[str], *, guessing: bool) -> None:
    """Decode each column that was read as `BYTES_AS_TEXT`, with its header and labels, by the first codec that fits.

    `guessing` says that the user did not name the codecs, and so is told if Windows-1252 is used.
    """
    renamed = {}
    guessed = []
    for header in table.frame.columns:
        column = table.frame[header]
        labels = table.labels.get(header, {})
        texts = [*(column.unique() if column.dtype.kind == "O" else []), header, *labels, *labels.values()]
        foreign = [text for text in texts if isinstance(text, str) and not text.isascii()]
        if not foreign:
            continue
        codec, decoded = _decoded(foreign, codecs)
        if codec is None:
            table.unreadable[header] = f"has text that is not {' or '.join(codecs).upper()}. {ENCODING_FIX}"
            continue
        if guessing and codec == CODE_PAGE:
            guessed.append(decoded[foreign[0]])
        if column.dtype.kind == "O":
            table.frame[header] = pd.Series([decoded.get(each, each) for each in column], column.index)
        renamed[header] = decoded.get(header, header)
        if labels:
            table.labels[header] = {decoded.get(code, code): decoded.get(text, text) for code, text in labels.items()}
    table.frame.columns = [renamed.get(header, header) for header in table.frame.columns]
    table.labels = {renamed.get(header, header): labels for header, labels in table.labels.items()}
    table.periods = {renamed.get(header, header): period for header, period in table.periods.items()}
    if guessed:
        table.notes.append(
            f"{table.name} is not UTF-8 and was read as Windows-1252, which gives {guessed[0]!r}. {ENCODING_FIX}"
        )


def _decoded(texts: Sequence[str], codecs: Sequence[str]) -> tuple[str | None, dict[str, str]]:
    """The first codec that fits all these texts, or None, and what it makes of each."""
    for codec in codecs:
        with suppress(UnicodeError):
            return codec, {text: text.encode(BYTES_AS_TEXT).decode(codec) for text in texts}
    return None, {}
