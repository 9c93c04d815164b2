"""When two pieces of text are the same word."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

_INVISIBLE = re.compile("[\x00\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff]")
# A separator between digits (1-2, 1.5) and a hyphen at either end (-1, ER-) carry meaning, so they stay.
_SEPARATORS = re.compile(r"(?<=[^\W\d_])[ _.-]+(?=[^\W_])|(?<=\d)[ _.-]+(?=[^\W\d_])|(?<=\w)[.:]$")
# Not Unicode's NFKC, which would turn a footnote mark into one more digit.
_ASCII_TWINS = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u2010\u2011\u2013\u2014\u2212"), ord("-")),
}


def tidy(text: str) -> str:
    """Text without stray spaces or invisible characters, and with accents stored in one way."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def all_tidy(texts: Iterable[str]) -> bool:
    """A quick proof that `tidy` would change none of these."""
    joined = f"|{'|'.join(texts)}|"
    stray_space = " " in joined and any(pair in joined for pair in ("  ", "| ", " |"))
    return joined.isprintable() and not stray_space and unicodedata.is_normalized("NFC", joined)


def plain_forms(text: str) -> str:
    """Full-width characters and typographic dashes as their ASCII twins."""
    return text if text.isascii() else text.translate(_ASCII_TWINS)


def loose(name: Hashable) -> str:
    """What `Screen-detected `, `SCREEN_DETECTED` and `ScreenDetected` have in common."""
    return _SEPARATORS.sub("", plain_forms(tidy(str(name))).casefold())


def formula_name(header: Hashable) -> str:
    """A header as a name that a formula can use: `Family History` becomes `family_history`."""
    # Python reads names in their NFKC form.
    return re.sub(r"\W+", "_", unicodedata.normalize("NFKC", str(header)).lower()).strip("_") or str(header)
