"""Formulas that patsy would read without complaint, but not as someone who comes from R means them."""

import ast
from typing import Any

import pandas as pd
from pandas.api import types
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from msscreen.exceptions import AssumptionWarning, warn
from msscreen.formula.formula import terms_of
from msscreen.formula.respelling import NO_RANDOM_EFFECTS, POWERS


def check_habits(block: str, text: str, data: pd.DataFrame) -> None:
    where = f"In the formula for {block},"
    _refuse_lost_powers(where, parse_formula(text))
    for code in dict.fromkeys(factor.code.strip() for term in terms_of(block, text) for factor in term.factors):
        whole = ast.parse(code, mode="eval").body
        if _is_operation(whole, ast.BitOr) and not _is_logical(whole, data):
            raise ValueError(f"{where} {code!r} would be a bitwise OR of numbers. {NO_RANDOM_EFFECTS}")
        for node in ast.walk(whole):
            if _is_operation(node, ast.BitXor) and not _is_logical(node, data):
                raise ValueError(f"{where} the ^ in {code!r} would be a bitwise XOR, not a power. {POWERS}")
            if isinstance(node, ast.Compare) and _lacks_brackets(code, node, data):
                raise ValueError(
                    f"{where} {code!r} would work out & or | before the comparison, unlike R. Put each comparison "
                    "in brackets, as in I((age > 50) & (smoker == 1))."
                )
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add) and _adds_booleans(node, data):
                warn(
                    f"{where} {code!r} adds booleans, which in Python means 'or', and not their count as in R. "
                    "For the count write I(1 * a + 1 * b); for 'or', I(a | b).",
                    AssumptionWarning,
                )


def _refuse_lost_powers(where: str, node: Any) -> None:
    """Outside ``I()``, ``**`` and ``*`` cross terms, and a term crossed with itself is only that term."""
    if node.type in ("**", "*", ":"):
        left, right = node.args
        terms = Evaluator().eval(left).terms
        lost = int(right.token.extra) > 1 if node.type == "**" else terms == Evaluator().eval(right).terms
        if lost and len(terms) == 1:
            name = terms[0].name()
            raise ValueError(
                f"{where} {node.type} crosses {name} with itself, which gives only {name} again, and not its power. "
                f"Arithmetic goes inside I(), as in I({name}**2)."
            )
    for part in node.args:
        _refuse_lost_powers(where, part)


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
    if (values := _column(node, data)) is not None:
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


def _adds_booleans(node: ast.BinOp, data: pd.DataFrame) -> bool:
    def boolean(side: ast.AST) -> bool:
        values = _column(side, data)
        return isinstance(side, ast.Compare) if values is None else types.infer_dtype(values) == "boolean"

    return boolean(node.left) and boolean(node.right)


def _lacks_brackets(code: str, node: ast.Compare, data: pd.DataFrame) -> bool:
    """Whether it is like ``age > 50 & smoker``, which Python reads as ``age > (50 & smoker)``."""
    source = code.encode()  # the nodes' offsets count bytes
    for side in (node.left, *node.comparators):
        if not isinstance(side, ast.BinOp) or not _is_operation(side, ast.BitAnd, ast.BitOr):
            continue
        before, after = source[: side.col_offset].rstrip(), source[side.end_col_offset :].lstrip()
        if before.endswith(b"(") and after.startswith(b")"):
            continue
        mask = isinstance(side.right, ast.Constant)  # flags & 4 > 0
        alike = _is_logical(side, data) and ast.unparse(node).endswith((" == 1", " > 0"))  # read either way
        if side is not node.left or not (mask or alike):
            return True
    return False
