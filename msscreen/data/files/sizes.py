"""Sizes past which a file is refused before it fills the memory. A DataFrame has no such limit."""

MOST_UNPACKED_BYTES = 2_000_000_000  # of whatever is compressed: an archive, a workbook, R's, Parquet's and Arrow's
MOST_CELLS = 500_000_000  # rows times columns, empty ones included

SMALLER = "Export only the rows and columns that you need, or read it yourself and pass the DataFrame."


class TooLargeError(ValueError):
    """A file is past a limit, which is not to say that it is damaged."""


def check_bytes(name: str, n_bytes: int) -> None:
    if n_bytes > MOST_UNPACKED_BYTES:
        raise TooLargeError(f"{name} unpacks to more than the limit of {MOST_UNPACKED_BYTES:,} bytes. {SMALLER}")


def check_cells(name: str, n_cells: int) -> None:
    if n_cells > MOST_CELLS:
        raise TooLargeError(f"{name} has more than the limit of {MOST_CELLS:,} cells, counting empty ones. {SMALLER}")
