"""Linear constraints on named parameters."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from msscreen._common import Bools, Floats, listing, suggestion
from msscreen._storage import storable


@storable
class Constraints(NamedTuple):
    """``matrix @ params == values``."""

    matrix: Floats
    values: Floats

    @classmethod
    def none(cls, count: int) -> "Constraints":
        return cls(np.zeros((0, count)), np.zeros(0))

    def plus(self, matrix: Floats, values: Any) -> "Constraints":
        return Constraints(np.vstack([self.matrix, matrix]), np.append(self.values, values))

    def describe(self, names: Sequence[str]) -> list[str]:
        lines = []
        for row, value in zip(self.matrix, self.values, strict=True):
            parts = [
                f"{'-' if factor < 0 else '+'} {'' if abs(factor) == 1 else f'{abs(factor):g} * '}{name}"
                for factor, name in zip(row, names, strict=True)
                if factor
            ]
            lines.append(f"{' '.join(parts).removeprefix('+ ')} = {value + 0.0:g}")
        return lines


def parse_constraints(given: Any, names: Sequence[str]) -> Constraints:
    """Read strings such as ``"a = b"``, a dict of values by name, a matrix, or a pair of matrix and values."""
    if isinstance(given, pd.Series):  # patsy would read it by position, as one row of a matrix
        given = given.to_dict()
    if isinstance(given, pd.DataFrame):
        given = _by_columns(given, names)
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], pd.DataFrame):
        given = _by_columns(given[0], names), given[1]
    if isinstance(given, tuple) and all(isinstance(each, str) for each in given):
        given = list(given)
    if isinstance(given, list | Mapping) and not given:
        return Constraints.none(len(names))
    for text in given if isinstance(given, list | Mapping) else [given]:
        if isinstance(text, str):
            _check_names(text, names)
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"The constraint {given!r} cannot be read: {getattr(error, 'message', error)}. "
            f"Write linear equations in the parameters' names, such as '{names[-1]} = 0'."
        ) from None
    matrix, values = np.array(parsed.coefs, dtype=np.float64), np.array(parsed.constants, dtype=np.float64).ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError(
            f"The constraint {given!r} has a number that is not finite. "
            "To hold a rate or a probability at exactly 0 or 1, use ms.Fixed."
        )
    return Constraints(matrix, values)


def _by_columns(matrix: pd.DataFrame, names: Sequence[str]) -> Any:
    """A matrix whose columns name some of the parameters, with every parameter in its place."""
    for name in matrix.columns:
        if name not in names:
            raise ValueError(f"The constraints' column {name!r} is not a parameter. {suggestion(name, names)}")
    return matrix.reindex(columns=list(names), fill_value=0.0).to_numpy()


def _check_names(text: str, names: Sequence[str]) -> None:
    rest = text
    for name in sorted(names, key=len, reverse=True):
        rest = re.sub(rf"(?<![\w.>]){re.escape(name)}(?![\w.\[])", " ", rest)
    rest = re.sub(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.\[]|->)", " ", rest)
    if unknown := re.search(r"(recorded |initial )?\w(->|[\w.])*(\[.*?\]+)?", rest):
        raise ValueError(
            f"The constraint {text!r} names {unknown[0]!r}, which is not a parameter. {suggestion(unknown[0], names)}"
        )


def on_working_scale(constraints: Constraints, names: Sequence[str], positive: Bools) -> Constraints:
    """The same constraints once positive parameters are replaced by their logs."""
    matrix, values = constraints.matrix.copy(), constraints.values.copy()
    for number, row in enumerate(constraints.matrix):
        used = np.flatnonzero(row)
        if not positive[used].any():
            continue
        if len(used) == 1 and values[number] / row[used[0]] > 0:
            matrix[number, used], values[number] = 1.0, np.log(values[number] / row[used[0]])
        elif len(used) == 2 and positive[used].all() and values[number] == 0 and row[used].prod() < 0:
            matrix[number, used], values[number] = (1.0, -1.0), np.log(-row[used[1]] / row[used[0]])
        else:
            raise ValueError(
                f"The constraint {constraints.describe(names)[number]!r} cannot be used: "
                f"{listing(np.array(names)[used[positive[used]]])} must stay above 0. "
                "Fix it at a positive value, or tie it to another such parameter."
            )
    return Constraints(matrix, values)


def solve_constraints(constraints: Constraints) -> tuple[Floats, Floats]:
    """All solutions, as ``offset + basis @ free``. Elimination keeps fixed and tied parameters exactly so."""
    rows = np.column_stack([constraints.matrix, constraints.values])
    rows = rows / np.abs(rows).max(axis=1, keepdims=True, initial=1e-300)
    count = rows.shape[1] - 1
    pivots = {}
    for number in range(len(rows)):
        pivot = int(np.argmax(np.abs(rows[number, :-1])))
        if abs(rows[number, pivot]) < 1e-11:
            if abs(rows[number, -1]) > 1e-9:
                raise ValueError("The constraints contradict one another. Remove one of those that do.")
            continue
        row = rows[number] / rows[number, pivot]
        rows -= np.outer(rows[:, pivot], row)
        rows[number] = row
        pivots[pivot] = number
    free = [place for place in range(count) if place not in pivots]
    offset, basis = np.zeros(count), np.eye(count)[:, free]
    for pivot, number in pivots.items():
        offset[pivot], basis[pivot] = rows[number, -1], -rows[number, free]
    return offset, basis
