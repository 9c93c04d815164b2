"""What a formula from an untrusted file may use: arithmetic, and functions that only turn numbers into numbers."""

import ast
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from scipy import special

# Each module's ufuncs are on offer, and these. None takes a file, or a name that it would look up.
_OFFERED: dict[ModuleType, str] = {
    np: "abs all any arange around array asarray clip column_stack cumsum digitize e float64 inf int64 interp isclose "
    "isin linspace max mean median min nan nan_to_num ones_like percentile pi quantile round searchsorted select sinc "
    "std sum var where zeros_like",
    special: "",
    pd: "Categorical Interval cut isna isnull notna notnull qcut",
    patsy.builtins: " ".join(patsy.builtins.__all__),
    patsy: " ".join(patsy.builtins.__all__),
}
_MODULES = {module.__name__: module for module in _OFFERED}
_BUILTINS = {"abs", "bool", "float", "int", "len", "list", "max", "min", "pow", "range", "round", "str", "sum"}
_METHODS = (
    "abs astype between cat clip codes endswith eq fillna ge gt isin isna le lower lt map mask max mean median min ne "
    "notna quantile replace round startswith std str strip to_numpy upper values where"
)
_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Load, ast.Attribute, ast.Call, ast.keyword),
    *(ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop, ast.Compare, ast.cmpop, ast.BoolOp, ast.boolop, ast.IfExp),
    *(ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice),
)


def _offers(module: ModuleType, name: str) -> bool:
    return name in _OFFERED[module].split() or isinstance(vars(module).get(name), np.ufunc)


def named(name: str) -> Any:
    """The module or function on offer under a name such as ``"numpy:log"``; or None."""
    home, _, attribute = name.partition(":")
    module = _MODULES.get(home)
    if module is None or not attribute:
        return module
    return getattr(module, attribute, None) if _offers(module, attribute) else None


def name_of(value: Any) -> str:
    """The inverse of ``named``. It is empty for anything that is not on offer."""
    for home, module in _MODULES.items():
        if value is module:
            return home
        for name, each in vars(module).items():
            if each is value and _offers(module, name):
                return f"{home}:{name}"
    return ""


def needs_trust(code: str, columns: Collection[str], objects: Mapping[str, Any]) -> str:
    """The first thing in a factor's code that is not on offer; empty if there is none."""

    def module_of(node: ast.expr) -> ModuleType | None:
        found = objects.get(node.id) if isinstance(node, ast.Name) and node.id not in columns else None
        return found if isinstance(found, ModuleType) else None

    def allowed(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            if node.id in objects:
                return not callable(objects[node.id]) or bool(name_of(objects[node.id]))
            return node.id in columns or node.id in _BUILTINS or node.id in (*patsy.builtins.__all__, "offset")
        if isinstance(node, ast.Attribute):
            module = module_of(node.value)
            return module in _OFFERED and _offers(module, node.attr) if module else node.attr in _METHODS.split()
        if isinstance(node, ast.Call):
            return isinstance(node.func, ast.Name | ast.Attribute)
        return isinstance(node, _SYNTAX)

    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError:
        return code
    return next((ast.unparse(node) or code for node in nodes if not allowed(node)), "")
