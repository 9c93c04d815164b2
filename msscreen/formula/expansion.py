"""Expanding a formula into terms and splines into columns, with their size checked before patsy does the work."""

import inspect
import math
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from itertools import chain
from textwrap import shorten
from typing import Any, TypeAlias

import numpy as np
from patsy import desc, mgcv_cubic_splines, splines
from patsy.parse_formula import parse_formula

from msscreen._common import Floats, is_number
from msscreen.data.limits import MOST_DESIGN_CELLS, MOST_EXPANDED_TERMS, MOST_PARAMETERS, check_length

Terms: TypeAlias = set[frozenset[str]]  # each as the codes of its factors

_MOST_PAIRS = 100 * MOST_EXPANDED_TERMS  # of terms that are crossed, many of which may give the same product


class TooManyTerms(ValueError):
    """A formula would expand beyond the limits."""


def _bottom_up(tree: Any) -> list[Any]:
    """The nodes of patsy's parse tree, each after its operands. A sum is as deep as it is long, so nothing recurses."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(node.args)
    return nodes[::-1]


class ExpandedTree(desc.Evaluator):  # type: ignore[misc]
    """What patsy makes of each node of a parse tree. It is worked out from the leaves, so that no call goes deep."""

    def __init__(self, tree: Any) -> None:
        super().__init__()
        _check_term_count(tree)
        self.of: dict[Any, Any] = {}
        for node in _bottom_up(tree):
            if node.type != "NUMBER":  # an exponent has no terms, and patsy refuses any other number
                self.of[node] = self.eval(node, require_evalexpr=node is not tree)
        self.description = self.of[tree]

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        return self.of[tree] if tree in self.of else super().eval(tree, require_evalexpr)


@lru_cache(64)  # making one model reads each formula many times
def expanded(text: str) -> ExpandedTree:
    return ExpandedTree(parse_formula(text))


def _check_term_count(tree: Any) -> None:
    """Count the terms as plain sets, which is far quicker than patsy and can stop part of the way."""
    found = dict[Any, Terms]()
    for node in _bottom_up(tree):
        found[node] = _terms(node, [found.pop(each) for each in node.args])
        if len(found[node]) > MOST_EXPANDED_TERMS:
            raise TooManyTerms
    if len(found[tree]) > MOST_PARAMETERS:
        raise TooManyTerms


def _terms(node: Any, operands: list[Terms]) -> Terms:
    """A node's terms other than the intercept, from those of its operands."""
    if node.type == "PYTHON_EXPR":
        return {frozenset([node.token.extra])}
    if len(operands) < 2:
        return operands[0] if operands else set()
    left, right = operands
    match node.type:
        case "-":
            return left - right
        case ":":
            return _crossed(left, right)
        case "*":
            return left | right | _crossed(left, right)
        case "/":
            return left | _crossed({frozenset[str]().union(*left)}, right)
        case "**":
            exponent = node.args[1].token.extra if node.args[1].type == "NUMBER" else ""
            return _power(left, int(exponent) if exponent.isdecimal() else 1)
    return left | right


def _power(terms: Terms, exponent: int) -> Terms:
    found = terms
    for _ in range(1, min(exponent, len(terms))):
        found = _crossed(terms, found)
    return found


def _crossed(left: Terms, right: Terms) -> Terms:
    if len(left) * len(right) > _MOST_PAIRS:
        raise TooManyTerms
    found: Terms = set()
    for term in left:
        found.update(term | other for other in right)
        if len(found) > MOST_EXPANDED_TERMS:
            raise TooManyTerms
    return found


def fewest_columns(terms: Iterable[Any], widths: Mapping[str, int], categorical: Collection[str]) -> int:
    """A lower bound on a design's columns, from each factor's number of columns or of levels.

    A term adds its contrasts to those of the others, and with its margins it spans all of its cells.
    """
    contrasts = {code: max(width - (code in categorical), 1) for code, width in widths.items()}
    codes = [[factor.code for factor in term.factors] for term in terms]
    added = sum(math.prod(contrasts[code] for code in term) for term in codes)
    return max(added, *(math.prod(widths[code] for code in term) for term in codes))


def check_columns(block: str, text: str, columns: int, rows: int) -> None:
    if columns > MOST_PARAMETERS or columns * rows > MOST_DESIGN_CELLS:
        raise ValueError(
            f"The formula {shorten(text, 200)!r} for {block} makes {columns:,} columns or more for {rows:,} distinct "
            f"rows; the limits are {MOST_PARAMETERS:,} columns and {MOST_DESIGN_CELLS:,} cells. Simplify it, or round "
            "covariates."
        )


def check_contrasts(block: str, products: Iterable[Iterable[tuple[str, Floats | None]]]) -> None:
    """Refuse a coding that is not finite: ``Poly`` raises each level to as many powers as there are levels."""
    for code, contrast in chain.from_iterable(products):
        if contrast is not None and not np.isfinite(contrast).all():
            raise ValueError(
                f"In the formula for {block}, the contrasts of {code!r} are not finite for its {len(contrast)} levels. "
                "That is past the limit of Poly: for a smooth trend, use a spline such as cr(x, df=4)."
            )


class BoundedLearner:
    """Stands in for a transform while it learns, and refuses a spline of too many columns before it is built."""

    def __init__(self, learner: Any, transform: Any) -> None:
        """``learner`` is the ``transform`` itself, or another stand-in for it."""
        self._learner = learner
        self._transform = transform
        self.transform = learner.transform
        self.memorize_finish = learner.memorize_finish

    def memorize_chunk(self, *args: Any, **options: Any) -> None:
        if (columns := self._least_columns(args, options)) > MOST_PARAMETERS:
            raise ValueError(
                f"it makes {columns:,} columns or more; the limit is {MOST_PARAMETERS:,}. Lower df or degree."
            )
        self._learner.memorize_chunk(*args, **options)

    def _least_columns(self, args: Iterable[Any], options: dict[str, Any]) -> float:
        transform = self._transform
        if isinstance(transform, mgcv_cubic_splines.TE):
            return math.prod(math.prod(np.shape(basis)[1:]) for basis in args)
        if not isinstance(transform, splines.BS | mgcv_cubic_splines.CubicRegressionSpline):
            return 0
        given = inspect.signature(transform.memorize_chunk).bind(*args, **options).arguments
        check_length("knots", given.get("knots"), MOST_PARAMETERS)
        return max((given[name] for name in ("df", "degree") if is_number(given.get(name))), default=0)
