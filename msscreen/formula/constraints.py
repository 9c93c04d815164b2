"""Linear constraints on named parameters: those that a user writes, and those that nest one model in another."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from msscreen._common import Bools, Floats, listing, suggestion
from msscreen._storage import storable
from msscreen.exceptions import AssumptionWarning, warn

_PARAMETER_NAME = re.compile(r"((recorded|initial|progression|sensitivity|prevalence) (?=\w))?\w(->|[\w.])*(\[.*?\]+)?")
_TWO_READINGS = (
    "A Series could be one contrast, or a value for each parameter. For a contrast pass the pair (series, 0); for "
    "values, series.to_dict()."
)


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
        """Each constraint as an equation in the parameters' names."""
        lines = []
        for row, value in zip(self.matrix, self.values, strict=True):
            parts = []
            for place in np.flatnonzero(row).tolist():
                sign = "-" if row[place] < 0 else "+"
                times = "" if abs(row[place]) == 1 else f"{abs(row[place]):g} * "
                parts.append(f"{sign} {times}{names[place]}")
            lines.append(f"{' '.join(parts).removeprefix('+ ')} = {value + 0.0:g}")
        return lines


def parse_constraints(given: Any, names: Sequence[str]) -> Constraints:
    """Read strings such as ``"a = b"``, a dict of values by name, a matrix, or a pair of matrix and values."""
    if isinstance(given, pd.Series):  # patsy would read it by position, as one row of a matrix
        given = _held_values(given, names)
    elif isinstance(given, tuple) and len(given) == 2 and not isinstance(given[0], str):
        matrix = rows_by_name(given[0], names)
        given = matrix, _values_by_row(given[1], given[0], matrix, names)
    elif not isinstance(given, Mapping):
        given = rows_by_name(given, names)
    if isinstance(given, tuple) and all(isinstance(each, str) for each in given):
        given = list(given)
    if isinstance(given, list | Mapping) and not given:
        return Constraints.none(len(names))
    for text in given if isinstance(given, list | Mapping) else [given]:
        if isinstance(text, str):
            _check_names(text, names)
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(given)
    except RecursionError:
        raise ValueError(
            "A constraint is past the limit on what patsy can read as one text. Give a list of equations, or a pair "
            "(R, q) of a matrix and values."
        ) from None
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"The constraint {given!r} cannot be read: {getattr(error, 'message', error)}. "
            f"Write linear equations in the parameters' names, such as '{names[-1]} = 0'."
        ) from None
    matrix = np.array(parsed.coefs, dtype=np.float64)
    values = np.array(parsed.constants, dtype=np.float64).ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError(
            f"The constraint {given!r} has a number that is not finite. "
            "To hold a rate or a probability at exactly 0 or 1, use ms.Fixed."
        )
    return Constraints(matrix, values)


def parse_hypotheses(given: Any, names: Sequence[str]) -> Constraints:
    """The hypotheses of a test, written as constraints. A Series, which statsmodels reads as a contrast, warns."""
    parsed = parse_constraints(given, names)
    values = parsed.values
    if isinstance(given, pd.Series) and values.any():
        if not values.all() or abs(values.sum()) < 1e-9 * np.abs(values).max():
            raise ValueError(_TWO_READINGS)
        warn(f"{_TWO_READINGS} It is taken as values.", AssumptionWarning)
    return parsed


def _held_values(given: pd.Series, names: Sequence[str]) -> dict[Any, Any]:
    _refuse_repeats(given.index)
    if len(given) == len(names) and given.isin([-1, 0, 1]).all() and given.eq(0).any() and given.ne(0).any():
        raise ValueError(_TWO_READINGS)
    return dict(given.items())


def _refuse_repeats(labels: pd.Index) -> None:
    if labels.has_duplicates:
        raise ValueError(f"The name {listing(labels[labels.duplicated()])} is given twice. Give each once.")


def rows_by_name(rows: Any, names: Sequence[str]) -> Any:
    """Labelled rows as a matrix, with every parameter in its place and 0 for those left out. Others, as they are."""
    if isinstance(rows, list | tuple) and any(isinstance(row, pd.Series | Mapping) for row in rows):
        return np.vstack([rows_by_name(row, names) for row in rows])
    if isinstance(rows, pd.Series | Mapping):
        rows = pd.Series(rows).to_frame().T
    if not isinstance(rows, pd.DataFrame):
        return rows
    _refuse_repeats(rows.columns)
    for name in rows.columns:
        if name not in names:
            raise ValueError(f"The constraints' column {name!r} is not a parameter. {suggestion(name, names)}")
    return rows.reindex(columns=list(names), fill_value=0.0).to_numpy(dtype=np.float64)


def _values_by_row(values: Any, rows: Any, matrix: Any, names: Sequence[str]) -> Any:
    """The q of a pair (R, q), matched to R's labels, or to the one parameter in each row."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series | Mapping):
        return values
    values = pd.Series(values)
    matrix = np.atleast_2d(matrix)
    numbers = pd.RangeIndex(len(matrix))
    labels = rows.index if isinstance(rows, pd.DataFrame) else numbers
    if values.index.equals(labels):
        return values.to_numpy()
    choices = [labels]
    if matrix.shape[1] == len(names) and (np.count_nonzero(matrix, axis=1) == 1).all():
        choices.append(pd.Index(names)[np.nonzero(matrix)[1]])
    for wanted in choices:
        if values.index.is_unique and set(values.index) == set(wanted):
            return values.loc[wanted].to_numpy()
    if labels.equals(numbers) or values.index.equals(numbers):  # one of the two has no names to go by
        return values.to_numpy()
    raise ValueError(
        f"In the pair (R, q), q is labelled {listing(values.index)}, but the rows of R are {listing(labels)}. "
        "Label them alike, or give q as a list."
    )


def _check_names(text: str, names: Sequence[str]) -> None:
    """Refuse a constraint in which something looks like a parameter's name, but is none."""
    rest = text
    for name in sorted(names, key=len, reverse=True):
        rest = re.sub(rf"(?<![\w.>]){re.escape(name)}(?![\w.\[])", " ", rest)
    rest = re.sub(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.\[]|->)", " ", rest)
    if unknown := _PARAMETER_NAME.search(rest):
        raise ValueError(
            f"The constraint {text!r} names {unknown[0]!r}, which is not a parameter. {suggestion(unknown[0], names)}"
        )


def on_working_scale(constraints: Constraints, names: Sequence[str], positive: Bools) -> Constraints:
    """The same constraints once positive parameters are replaced by their logs."""
    matrix = constraints.matrix.copy()
    values = constraints.values.copy()
    for number, row in enumerate(constraints.matrix):
        used = np.flatnonzero(row)
        if not positive[used].any():
            continue
        if len(used) == 1 and values[number] / row[used[0]] > 0:
            matrix[number, used] = 1.0
            values[number] = np.log(values[number] / row[used[0]])
        elif len(used) == 2 and positive[used].all() and values[number] == 0 and row[used].prod() < 0:
            matrix[number, used] = (1.0, -1.0)
            values[number] = np.log(-row[used[1]] / row[used[0]])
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
    offset = np.zeros(count)
    basis = np.eye(count)[:, free]
    for pivot, number in pivots.items():
        offset[pivot] = rows[number, -1]
        basis[pivot] = -rows[number, free]
    return offset, basis


def not_nested(reason: str) -> ValueError:
    """The error for two models that cannot be tested against each other, for this reason."""
    return ValueError(
        f"The first model is not nested in the second: {reason}. "
        "Give the smaller model first, or use ms.compare for AIC."
    )


def solve_exactly(columns: Floats, targets: Floats, name: str) -> Floats:
    """Coefficients with which the columns of the block ``name`` give these predictors; or else ``not_nested``."""
    scale = np.abs(columns).max(axis=0, initial=1e-300)
    solution: Floats = np.linalg.lstsq(columns / scale, targets, rcond=None)[0] / scale[:, None]
    if np.abs(columns @ solution - targets).max() > 1e-6 * (1 + np.abs(targets).max()):
        raise not_nested(f"the second's {name} cannot take the form of the first's")
    return solution
