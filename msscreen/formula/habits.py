"""Habits from R: how to write here what R writes otherwise, and formulas that patsy would silently misread."""

import ast
import re
from typing import Any

import pandas as pd
from pandas.api import types

from msscreen.formula.expansion import ExpandedTree, expanded
from msscreen.formula.random_terms import split_random_terms

_RANDOM_EFFECTS = "Write a random effect in brackets, as (1|centre), and a frailty as (1|id)."
_POWERS = "Write a power as I(x**2), and all interactions of two terms as (a + b)**2."
_BOOLEAN_CALLS = re.compile(r"isin|between|(is|not)(nan?|null)|logical_\w+|\w+swith|contains|eq|ne|[gl][et]")

_BY_NAME = {
    "factor ordered": "Write a factor as C(x).",
    "relevel": "Choose the reference level with C(x, Treatment('level')).",
    "poly": "Write a polynomial as x + I(x**2), or center(x) + I(center(x)**2).",
    "ns rcs s pspline": "Write a natural cubic spline as cr(x, df=3, constraints='center').",
    "log log2 log10 log1p exp sqrt floor sin cos": "Write np.{name}(x), after import numpy as np.",
    "mean median": "Write x.{name}(), or center(x) for x less its mean.",
    "sd": "Write x.std(), or standardize(x).",
    "pmin": "Write np.minimum(x, y), after import numpy as np.",
    "pmax": "Write np.maximum(x, y), after import numpy as np.",
    "ifelse": "Write np.where(test, yes, no), after import numpy as np.",
    "cut": "Write pd.cut(x, [0, 50, 120]), after import pandas as pd.",
    "c": "Write a vector as a list, such as [1, 2].",
    "interaction": "Write an interaction as C(a):C(b).",
    "strata": "There are no strata. C(x) gives each its own level; for its own baseline, fit each apart.",
    "frailty": _RANDOM_EFFECTS,
    "cluster": "For errors that allow for clusters, use fit(cov_type='cluster', cov_kwds={'groups': 'centre'}).",
    "tt": "A covariate may change from row to row, and baseline= lets a rate vary with time.",
}
_BY_FUNCTION = {name: advice.replace("{name}", name) for key, advice in _BY_NAME.items() for name in key.split()}
_BY_VARIABLE = {
    "TRUE": "Write True.",
    "FALSE": "Write False.",
    "T": "For R's T, write True.",
    "F": "For R's F, write False.",
    "np": "First import numpy as np.",
    "pd": "First import pandas as pd.",
}

_BY_PATTERN = {
    r"%\s*in\s*%": "For membership write x.isin([1, 2]); for b nested in a, write a / b.",
    r"(^|[-+(*:~])\s*\.\s*($|[-+)*:^])": "'.' does not stand for the other columns. Name each covariate.",
    r"\bas\s*\.\s*(factor|character|ordered)\b": _BY_NAME["factor ordered"],
    r"\bas\s*\.\s*(numeric|integer|double)\b": "Write x.astype(float).",
    r"\bis\s*\.\s*na\b": "Give missing values a level of their own in the data, with fillna.",
    r"\w\s*:\s*:\s*\w": "Leave out R's package. Splines are bs(x, df=4) and cr(x, df=3, constraints='center').",
    r"\([^()]*\b[01]\b[^()<>=]*\||^\w+\s*\|\s*\|\s*\w+$": _RANDOM_EFFECTS,
    r"&\s*&|\|\s*\||!(?!=)": "Write logic inside I(), with &, | and ==, as in I((age > 50) & (smoker == 0)).",
    r"`": "Write an awkward name as Q('a name').",
    r"\$": "Name the column alone, without its table.",
    r"\^|\*\*": _POWERS,
    r"[-+*/]\s*\d|\d\s*[*/]": "Arithmetic goes inside I(), as in I((age - 50) / 10).",
}


def advice_for_name(name: str, called: bool) -> str:
    """How to write an unknown function or variable of R's; empty if there is no advice."""
    return (_BY_FUNCTION if called else _BY_VARIABLE).get(name, "")


def advice_for_syntax(text: str) -> str:
    """The advice for a formula that does not parse; empty if there is none."""
    bare = re.sub(r"'[^']*'|\"[^\"]*\"", "''", text)
    return next((advice for pattern, advice in _BY_PATTERN.items() if re.search(pattern, bare)), "")


def check_habits(block: str, text: str, terms: list[Any], data: pd.DataFrame) -> None:
    """Refuse what patsy would read otherwise than R does, in a formula that has these ``terms``."""
    where = f"In the formula for {block},"
    _refuse_lost_powers(where, expanded(split_random_terms(block, text)[0]))
    for code in dict.fromkeys(factor.code.strip() for term in terms for factor in term.factors):
        whole = ast.parse(code, mode="eval").body
        if _is_operation(whole, ast.BitOr):
            raise ValueError(
                f"{where} {code!r} looks like a random effect, but would be read as 'or'. "
                f"{_RANDOM_EFFECTS} If 'or' is meant, put it inside I(), as in I(a | b)."
            )
        for node in ast.walk(whole):
            if _is_operation(node, ast.BitXor) and not _is_logical(node, data):
                raise ValueError(f"{where} the ^ in {code!r} would be a bitwise XOR, not a power. {_POWERS}")
            if isinstance(node, ast.Compare) and _lacks_brackets(code, node, data):
                raise ValueError(
                    f"{where} {code!r} would work out & or | before the comparison, unlike R. Put each comparison "
                    "in brackets, as in I((age > 50) & (smoker == 1))."
                )
            if _is_operation(node, ast.Add) and _is_boolean(node, data):
                raise ValueError(
                    f"{where} {code!r} adds booleans, which in Python means 'or', and not their count as in R. "
                    "For the count write I(1 * a + 1 * b); for 'or', I(a | b)."
                )


def _refuse_lost_powers(where: str, expansion: ExpandedTree) -> None:
    """Refuse ``x**2`` or ``x * x`` outside ``I()``. There they cross a term with itself, which is only that term."""
    for node in expansion.of:
        if node.type not in ("**", "*", ":"):
            continue
        left, right = node.args
        terms = expansion.of[left].terms
        lost = int(right.token.extra) > 1 if node.type == "**" else terms == expansion.of[right].terms
        if lost and len(terms) == 1:
            name = terms[0].name()
            raise ValueError(
                f"{where} {node.type} crosses {name} with itself, which gives only {name} again, and not its power. "
                f"Arithmetic goes inside I(), as in I({name}**2)."
            )


def _is_operation(node: ast.AST, *operators: type[ast.operator]) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, operators)


def _column(node: ast.AST, data: pd.DataFrame) -> pd.Series | None:
    """The known values of the column that a node names, if it names one."""
    name: object = node.id if isinstance(node, ast.Name) else None
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
        name = getattr(node.args[0], "value", None)
    found = data.get(name) if isinstance(name, str) else None
    return found.dropna() if isinstance(found, pd.Series) else None


def _is_logical(node: ast.AST, data: pd.DataFrame) -> bool:
    """Whether it may hold only truth values, or 0 and 1. What a call gives is unknown, and so may."""
    values = _column(node, data)
    if values is not None:
        return all(value in (0, 1) for value in values.unique())
    if isinstance(node, ast.BinOp):
        if isinstance(node.op, ast.BitXor | ast.BitAnd) and ast.unparse(node.right) == "1":  # a flip, or the last bit
            return isinstance(node.op, ast.BitAnd) or _is_logical(node.left, data)
        logic = _is_operation(node, ast.BitAnd, ast.BitOr, ast.BitXor, ast.Mult)
        return logic and _is_logical(node.left, data) and _is_logical(node.right, data)
    if isinstance(node, ast.UnaryOp):
        return _is_logical(node.operand, data)
    if isinstance(node, ast.Constant):
        return isinstance(node.value, bool)
    return not isinstance(node, ast.Name)


def _is_boolean(node: ast.AST, data: pd.DataFrame) -> bool:
    """Whether its type is boolean, as against numbers that are 0 and 1."""
    values = _column(node, data)
    if values is not None:
        return bool(types.infer_dtype(values) == "boolean")
    if isinstance(node, ast.BinOp):
        keeps_type = _is_operation(node, ast.Add, ast.Mult, ast.BitAnd, ast.BitOr, ast.BitXor)
        return keeps_type and _is_boolean(node.right, data) and _is_boolean(node.left, data)  # the left is deep
    if isinstance(node, ast.UnaryOp):
        return _is_boolean(node.operand, data)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        if node.func.attr == "astype":
            return any(ast.unparse(kind).strip("'") == "bool" for kind in node.args)
        return bool(_BOOLEAN_CALLS.fullmatch(node.func.attr))
    return isinstance(node, ast.Compare)


def _lacks_brackets(code: str, node: ast.Compare, data: pd.DataFrame) -> bool:
    """Whether it is like ``age > 50 & smoker``, which Python reads as ``age > (50 & smoker)``."""
    source = code.encode()  # the nodes' offsets count bytes
    for side in (node.left, *node.comparators):
        if not isinstance(side, ast.BinOp) or not _is_operation(side, ast.BitAnd, ast.BitOr):
            continue
        before = source[: side.col_offset].rstrip()
        after = source[side.end_col_offset :].lstrip()
        if before.endswith(b"(") and after.startswith(b")"):
            continue
        mask = isinstance(side.right, ast.Constant)  # flags & 4 > 0
        alike = _is_logical(side, data) and ast.unparse(node).endswith((" == 1", " > 0"))  # read either way
        if side is not node.left or not (mask or alike):
            return True
    return False
