"""What a user may write for a block: a patsy right-hand side, or a fixed value."""

import ast
import builtins
import keyword
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from msscreen._common import is_number, suggestion
from msscreen._storage import reduce, storable
from msscreen.data.limits import MOST_PARAMETERS
from msscreen.formula.expansion import TooManyTerms, expanded
from msscreen.formula.habits import advice_for_name, advice_for_syntax
from msscreen.formula.random_terms import split_random_terms

OFFSET = "offset"


@storable
@dataclass(frozen=True)
class Fixed:
    """In place of a formula, holds a rate or a probability at this value on its natural scale.

    Parameters
    ----------
    value : float
        A rate, of 0 or more per unit of time, or a probability from 0 to 1. It is not a log or a logit.

    Examples
    --------
    A model given ``sensitivity=known`` estimates no parameter for it.

    >>> import msscreen as ms
    >>> known = ms.Fixed(0.8)
    >>> known.value
    0.8
    """

    value: float

    def __post_init__(self) -> None:
        if not is_number(self.value) or not 0 <= self.value < np.inf:
            raise ValueError(f"Fixed takes a rate or a probability: a finite number, 0 or more; got {self.value!r}.")
        object.__setattr__(self, "value", float(self.value))

    __reduce__ = reduce


class SharedSide(str):
    """The right-hand side of ``"outcome ~ rhs"``, as against a formula that was given to one block."""


def split_formula(formula: str) -> tuple[str, str]:
    """The outcome's column and the right-hand side of ``"outcome ~ rhs"``."""
    text = formula if isinstance(formula, str) else ""
    outcome, _, rest = (part.strip() for part in text.partition("~"))
    if not (outcome and rest):
        raise ValueError(f"The formula must name the outcome's column, as in 'event ~ 1'; got {formula!r}.")
    if re.match(r"(Surv|Hist|cbind)\s*\(", outcome):
        raise ValueError(
            f"The outcome must be one column of states or events, not {outcome}. Give each subject a row at entry and "
            "one at each later visit or exit, write 'state ~ 1', and name the column of times with time=."
        )
    if outcome.startswith("Q(") and outcome.endswith(")"):
        outcome = outcome[2:-1].strip().strip("'\"")
    return outcome, SharedSide(rest)


def check_setting(block: str, setting: Any, probability: bool) -> str | Fixed:
    """A block's setting, as a bare right-hand side or a ``Fixed``."""
    if isinstance(setting, Fixed):
        if probability and setting.value > 1:
            raise ValueError(f"{block} is a probability, so it cannot be Fixed({setting.value:g}). Give 0 to 1.")
        return setting
    if is_number(setting):
        raise ValueError(
            f"{block}={setting!r} is a bare number. Write ms.Fixed({setting!r}) to hold it at that value, "
            "or the formula '1' to estimate one value for everybody."
        )
    if not isinstance(setting, str):
        raise ValueError(f"{block} must be a formula such as 'age + sex', or ms.Fixed(value); got {setting!r}.")
    text = setting.strip().removeprefix("~").strip()
    if not terms_of(block, text):
        raise ValueError(f"The formula {setting!r} for {block} has no terms. Write '1', or ms.Fixed(value).")
    return SharedSide(text) if isinstance(setting, SharedSide) else text


def terms_of(block: str, text: str) -> list[Any]:
    """patsy's terms of a block's right-hand side. Its offsets are among them, and its random effects are not."""
    try:
        description = expanded(split_random_terms(block, text)[0] or "0").description
    except patsy.PatsyError as error:
        message = f"The formula {text!r} for {block} cannot be read: {error.message}. {advice_for_syntax(text)}"
        raise ValueError(message.strip()) from None
    except TooManyTerms:
        raise ValueError(
            f"The formula {shorten(text, 200)!r} for {block} has too many terms; the limit is {MOST_PARAMETERS:,} "
            "parameters. Each * doubles the terms: join covariates with +, and cross only those that need it."
        ) from None
    if description.lhs_termlist:
        raise ValueError(f"The formula {text!r} for {block} has a left-hand side. Give only what follows the '~'.")
    return list(description.rhs_termlist)


def is_offset(code: str) -> bool:
    """Whether a factor is written ``offset(...)``."""
    node = ast.parse(code.strip(), mode="eval").body
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == OFFSET


def names_in(block: str, text: str) -> list[str]:
    """The variables that a formula refers to."""
    return [name for name, called in _references(block, text) if not called]


def _references(block: str, text: str) -> list[tuple[str, bool]]:
    """Each name that a formula refers to, and whether it is called."""
    found = []
    for code in (factor.code for term in terms_of(block, text) for factor in term.factors):
        try:
            nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
        except SyntaxError:
            hint = "is a Python keyword" if keyword.iskeyword(code) else "is not valid Python"
            advice = advice_for_syntax(code) or "Write such a name as Q('name')."
            raise ValueError(f"In the formula for {block}, {code!r} {hint}. {advice}") from None
        except RecursionError:
            raise ValueError(
                f"In the formula for {block}, {shorten(code, 200)!r} is past Python's limit on the length of an "
                "expression. Make it a column of the data."
            ) from None
        local = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Name) and node.id not in local:
                found.append((node.id, id(node) in called))
            elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "Q":
                found += [(str(each.value), False) for each in node.args if isinstance(each, ast.Constant)]
    return list(dict.fromkeys(found))


def resolve_names(
    block: str, text: str, columns: Collection[str], namespace: Mapping[str, Any]
) -> tuple[list[str], dict[str, Any]]:
    """Split a formula's names into the data's columns, and the objects that it needs from the caller's namespace."""
    variables = []
    objects = {}
    for name, called in _references(block, text):
        if name == OFFSET and called:
            continue
        if name in columns and not called:
            variables.append(name)
        elif name in namespace and (not called or callable(namespace[name])):
            objects[name] = namespace[name]
        elif name not in patsy.builtins.__all__ and not hasattr(builtins, name):
            dotted = [each for each in columns if str(each).startswith(f"{name}.") and each in text]
            advice = f"Write that column as Q({dotted[0]!r})." if dotted else advice_for_name(name, called)
            raise ValueError(
                f"The formula {text!r} for {block} uses {name!r}, which is neither a column of the data nor "
                f"a name where the model was made. {advice or suggestion(name, columns)}"
            )
    return variables, objects


def blocks_reading(column: Any, settings: Mapping[str, str | Fixed]) -> set[str]:
    """The blocks whose formulas read a column."""
    formulas = {block: text for block, text in settings.items() if isinstance(text, str)}
    return {block for block, text in formulas.items() if (column, False) in _references(block, text)}


def adopt_vectors(data: pd.DataFrame, formulas: Mapping[str, str], namespace: Mapping[str, Any]) -> pd.DataFrame:
    """Make columns of the caller's variables that have a value per row, so that they are sorted with the rows."""
    vectors = {}
    for block, text in formulas.items():
        for name, value in resolve_names(block, text, data.columns, namespace)[1].items():
            if isinstance(value, pd.DataFrame):
                raise ValueError(
                    f"The formula for {block} reads the table {name!r}. Name the data's columns directly instead."
                )
            if isinstance(value, pd.Series) and len(value) == len(data) and not value.index.equals(data.index):
                raise ValueError(f"The Series {name!r} in the formula for {block} lacks the data's index. Align it.")
            # A short list is more likely to be knots or levels, whatever the number of rows.
            shortest = 1 if isinstance(value, pd.Series | pd.Categorical) else 10
            is_array = isinstance(value, np.ndarray) and value.ndim > 0
            listed = is_array or isinstance(value, pd.Series | pd.Categorical | list)
            if listed and len(value) == len(data) >= shortest:
                if np.ndim(value) > 1:
                    raise ValueError(f"The formula for {block} reads the matrix {name!r}. Add its columns to the data.")
                vectors[name] = value
    return data.assign(**vectors) if vectors else data


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """The names visible ``depth`` calls above the function that calls this one."""
    return patsy.EvalEnvironment.capture(depth + 1).namespace  # type: ignore[no-any-return]
