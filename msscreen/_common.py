"""Type aliases and the small helpers that error messages share."""

import difflib
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, Literal, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Numbers: TypeAlias = float | Sequence[float] | NDArray[np.number[Any]] | pd.Series | pd.Index  # one, or several
Missing: TypeAlias = Literal["raise", "drop"]


def plain(value: Any) -> Any:
    """A numpy scalar as its Python twin, which prints without its type."""
    return value.item() if isinstance(value, np.generic) else value


def listing(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, for a message."""
    first = [repr(plain(value)) for value in islice(values, most + 1)]
    return ", ".join(first[:most]) + (", ..." if len(first) > most else "")


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """The close of a message about an unknown name: the nearest known one, or else all of them."""
    known = list(known)
    near = difflib.get_close_matches(str(name), [str(each) for each in known], n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from: {listing(known, 20) or 'nothing'}."


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def refusal(advice: str) -> Callable[..., NoReturn]:
    """A method that statsmodels offers, and that has no meaning here."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(advice)

    refuse.__doc__ = f"Not available. {advice}"
    return refuse


def check_choice(name: str, value: Any, choices: Iterable[str], others: str = "") -> None:
    """Refuse an argument that is none of the ``choices``. ``others`` ends the message's list of them."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known. Choose from: {listing(choices, 20)}{others}.")


def check_alpha(alpha: float) -> None:
    if not is_number(alpha) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives a 95% interval); got {alpha!r}.")


def check_count(name: str, value: Any, least: int = 1, most: float = np.inf) -> None:
    if not is_number(value) or not least <= value < np.inf or value != int(value):
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    if value > most:
        raise ValueError(f"{name} is {int(value):,}; the limit is {most:,}. Give a smaller number.")
