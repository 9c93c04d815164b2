"""Whole terms: a factor, a spline or a baseline is one hypothesis, however many parameters it has."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from msscreen._common import Floats
from msscreen.formula.blocks import Block, Layout


class Term(NamedTuple):
    block: str
    name: str
    factors: frozenset[str]
    rows: Floats  # combinations of the parameters that are 0 when the term has no effect

    @property
    def label(self) -> str:
        return f"{self.block}[{self.name}]" if self.factors else f"{self.block}.{self.name}"

    def inside(self, others: Iterable["Term"]) -> bool:
        """Whether it is part of an interaction among these, and so cannot be dropped alone."""
        return bool(self.factors) and any(self.block == each.block and self.factors < each.factors for each in others)


def level_term(block: Block) -> tuple[str, Floats] | None:
    """The term that sets a block's overall level, and the weights with which its columns make a constant.

    That is the intercept; or without one, a factor or a spline basis whose columns add up to 1.
    """
    for name, (factors, first, stop) in (block.design.terms if block.design else {}).items():
        for weights in (np.ones(stop - first), np.eye(1, stop - first)[0]):
            if abs(weights @ block.means[first:stop] - 1) < 1e-9 and (stop - first > 1 or not factors):
                return name, weights
    return None


def effect_names(block: Block) -> list[str]:
    """The coefficients that are contrasts. The others are levels: an intercept, or a factor's columns in its place."""
    effect = np.ones(len(block.columns), dtype=bool)
    if block.design and (level := level_term(block)):
        _, first, stop = block.design.terms[level[0]]
        effect[first:stop] = level[1] == 0
    return [block.names[place] for place in np.flatnonzero(effect)]


def list_terms(layout: Layout) -> list[Term]:
    terms = []
    identity = np.eye(len(layout.names))
    for name, block in layout.blocks.items():
        level = level_term(block)
        for text, (factors, first, stop) in (block.design.terms if block.design else {}).items():
            rows = identity[layout.coefficients[name]][first:stop]
            if level and level[0] == text:  # without the term, the level stays
                rows = linalg.null_space(level[1][None]).T @ rows
            if len(rows):
                terms.append(Term(name, text, frozenset(factors), rows))
        if block.curve and block.curve.log_linear and block.shapes:
            terms.append(Term(name, block.shapes[0].partition("[")[0], frozenset(), identity[layout.shapes[name]]))
    return terms
