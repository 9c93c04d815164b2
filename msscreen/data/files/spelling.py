"""When two pieces of text are the same word."""

import re
import unicodedata
from typing import Any

_INVISIBLE = re.compile("[\x00\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff]")
# A separator between digits (1-2, 1.5) and a hyphen at either end (-1, ER-) carry meaning, so they stay.
_SEPARATORS = re.compile(r"(?<=[^\W\d_])[ _.-]+(?=[^\W_])|(?<=\d)[ _.-]+(?=[^\W\d_])|(?<=\w)[.:]$")
_HYPHENS = str.maketrans(dict.fromkeys("\u2010\u2011\u2013\u2014\u2212", "-"))


def tidy(text: str) -> str:
    """Text without stray spaces or invisible characters, and with accents stored in one way."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def plain_forms(text: str) -> str:
    """Full-width characters and typographic dashes as their ASCII twins."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_HYPHENS)


def loose(name: Any) -> str:
    """What `Screen-detected `, `SCREEN_DETECTED` and `ScreenDetected` have in common."""
    return _SEPARATORS.sub("", plain_forms(tidy(str(name))).casefold())


def formula_name(header: Any) -> str:
    """A header as a name that a formula can use: `Family History` becomes `family_history`."""
    return re.sub(r"\W+", "_", plain_forms(str(header)).lower()).strip("_") or str(header)
