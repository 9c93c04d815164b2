"""What the reader of each format is given, and the errors that all of them share."""

import importlib
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from msscreen._common import suggestion


@dataclass(frozen=True)
class Request:
    """A file's content, and what is asked of it."""

    raw: bytes
    name: str  # for messages
    wanted: Sequence[Hashable]  # names that the header should hold
    sheet: str | int | None
    encoding: str | None

    def library(self, package: str) -> Any:
        try:
            return importlib.import_module(package)
        except ImportError as error:
            raise ImportError(
                f"Reading {self.name} needs {package}, from msscreen's 'files' extra. Run: pip install {package}"
            ) from error

    @contextmanager
    def reading(self, kind: str) -> Iterator[None]:
        try:
            yield
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # Each library has its own exceptions for a damaged file.
            raise ValueError(
                f"{self.name} cannot be read as {kind} file ({error}). It may be damaged, locked or of another kind: "
                "export it again, or as CSV."
            ) from error

    def sheets(self, titles: list[str]) -> list[str]:
        """Those of a file's tables that `sheet` allows."""
        if self.sheet is None:
            return titles
        if isinstance(self.sheet, int) and 0 <= self.sheet < len(titles):
            return [titles[self.sheet]]
        if self.sheet not in titles:
            raise ValueError(f"{self.name} has no sheet {self.sheet!r}. {suggestion(self.sheet, titles)}")
        return [str(self.sheet)]
