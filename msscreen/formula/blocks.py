"""Blocks (one intensity or probability each), their terms, and the names and places of their parameters."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from msscreen._common import Bools, Floats, listing, suggestion
from msscreen._storage import storable
from msscreen.data.limits import MOST_PARAMETERS
from msscreen.formula.ageing import Ageing
from msscreen.formula.baselines import Baseline, Piecewise
from msscreen.formula.design import Design
from msscreen.formula.random_terms import Grouping


@storable
@dataclass(frozen=True)
class Block:
    """One intensity or probability: the inverse link of a linear predictor, times any baseline."""

    name: str
    is_rate: bool
    design: Design | None = None
    fixed: float = 0.0  # its value, if it has no design
    baseline: Baseline | None = None
    extra: str | None = None  # one more positive parameter: a shape, a half-time or a standard deviation
    means: Floats = field(default_factory=lambda: np.zeros(0))  # of the design's columns, over subjects
    steps: Piecewise | None = None  # in place of a baseline: how the rate varies with the time since its state began
    link: str | None = None  # "identity" or "log", for what is neither an intensity nor a probability
    unit: float = 1.0  # a large but ordinary change in its linear predictor
    ageing: Ageing | None = None  # if its formula reads the time column, or one that keeps pace with it
    groupings: tuple[Grouping, ...] = ()  # of its random effects
    is_ratio: bool = False  # it is a hazard ratio, so that even its intercept is a contrast

    @property
    def needs_age(self) -> bool:
        """Whether it varies with the time column."""
        return bool(self.baseline or (self.ageing and self.ageing.follows_time))

    @property
    def level(self) -> float:
        """Its fixed value, on the scale of a linear predictor."""
        if self.link == "identity":
            return self.fixed
        with np.errstate(divide="ignore"):
            return float(np.log(self.fixed) if self.is_rate or self.link else special.logit(self.fixed))

    @property
    def curve(self) -> Baseline | None:
        """What multiplies the rate, on whichever clock."""
        return self.baseline or self.steps

    @property
    def columns(self) -> list[str]:
        return self.design.names if self.design else []

    @property
    def width(self) -> int:
        """How many numbers a row of its design has: one for each of its ``columns``, and then its offsets."""
        return self.design.width if self.design else 0

    def split(self, rows: Floats) -> tuple[Floats, Floats]:
        """Rows of its design, as the columns that have coefficients, and the sum of the offsets."""
        count = len(self.columns)
        return rows[..., :count], rows[..., count:].sum(axis=-1)

    @property
    def mean_offset(self) -> float:
        return float(self.split(self.means)[1])

    def widened(self, named: Sequence[str], offsets: Sequence[str]) -> "Block":
        """The block with more numeric variables in its design, each of which is 0 at the means."""
        assert self.design is not None
        places = [len(self.columns)] * len(named) + [self.width] * len(offsets)
        ageing = self.ageing and replace(self.ageing, means=np.insert(self.ageing.means, places, 0.0))
        means = np.insert(self.means, places, 0.0)
        return replace(self, design=self.design.widened(named, offsets), means=means, ageing=ageing)

    @property
    def variables(self) -> list[str]:
        return self.design.variables if self.design else []

    @property
    def terms(self) -> dict[str, tuple[list[str], int, int]]:
        """Each term's factors, and the range of its columns."""
        return self.design.terms if self.design else {}

    @property
    def shapes(self) -> list[str]:
        return self.curve.names if self.curve else []

    @property
    def names(self) -> list[str]:
        others = [*self.shapes, self.extra] if self.extra else self.shapes
        return [f"{self.name}[{column}]" for column in self.columns] + [f"{self.name}.{other}" for other in others]


class Linear(NamedTuple):
    """The numbers ``offset + rows @ params``."""

    rows: Floats
    offset: Floats

    def __call__(self, params: Floats) -> Floats:
        return np.asarray(self.offset + self.rows @ params)


class RandomTerm(NamedTuple):
    """A normal effect on one block, for each level of a grouping."""

    block: str
    grouping: Grouping

    @property
    def factor(self) -> str:
        return ":".join(self.grouping)

    @property
    def name(self) -> str:
        """That of its parameter."""
        return f"{self.block}.sd[{self.factor}]"

    def __str__(self) -> str:
        return f"{self.block} by {self.factor}"


def check_size(parameters: int) -> None:
    if parameters > MOST_PARAMETERS:
        raise ValueError(
            f"The model has {parameters:,} parameters; the limit is {MOST_PARAMETERS:,}. "
            "Give formulas only to the blocks that need them."
        )


class Layout:
    """The parameter vector: block by block, the coefficients, then the baseline's parameters, then any extra one.

    The standard deviations of any random effects come last. No block's linear predictor reads them.
    """

    def __init__(self, blocks: Iterable[Block]) -> None:
        self.blocks = {block.name: block for block in blocks}
        self.names: list[str] = []
        self.coefficients: dict[str, slice] = {}
        self.shapes: dict[str, slice] = {}
        for block in self.blocks.values():
            middle = len(self.names) + len(block.columns)
            self.coefficients[block.name] = slice(len(self.names), middle)
            self.shapes[block.name] = slice(middle, middle + len(block.shapes))
            self.names += block.names
        self.random = [RandomTerm(block.name, each) for block in self.blocks.values() for each in block.groupings]
        self.sds = slice(len(self.names), len(self.names) + len(self.random))
        self.names += [term.name for term in self.random]
        check_size(len(self.names))

    def extra(self, name: str) -> int:
        """The place of a block's extra parameter, or -1."""
        return self.shapes[name].stop if name in self.blocks and self.blocks[name].extra else -1

    def linear_predictor(self, name: str, design: Floats, params: Floats) -> Floats:
        """A block's log rate or logit at each row of its design: ``columns @ coefficients + offsets``, if not fixed.

        ``params`` are (parameters,) or (points, parameters), and the result is (rows,) or (rows, points).
        """
        block = self.blocks[name]
        if block.design is None:
            return np.full((len(design), *params.shape[:-1]), block.level)
        columns = design[:, : len(block.columns)]
        # Not a matrix product: the threads of BLAS would compete with the kernels'.
        linear = np.einsum("ij,...j->i...", columns, params[..., self.coefficients[name]])
        return np.asarray((linear.T + block.split(design)[1]).T if block.design.offsets else linear)

    def linear_form(self, name: str, design: Floats) -> Linear:
        """A block's linear predictor at each row of its design, as a function of all the model's parameters."""
        block = self.blocks[name]
        slopes = np.zeros((len(design), len(self.names)))
        if block.design is None:
            return Linear(slopes, np.full(len(design), block.level))
        slopes[:, self.coefficients[name]], offset = block.split(design)
        return Linear(slopes, offset)

    def at_means(self, name: str) -> Floats:
        """The slopes of a block's linear predictor at the covariate means."""
        return np.asarray(self.linear_form(name, self.blocks[name].means[None]).rows[0])

    def level_at_means(self, name: str, params: Floats) -> float:
        """A block's linear predictor at the covariate means."""
        return float(self.linear_predictor(name, self.blocks[name].means[None], params)[0])

    def level_direction(self, name: str) -> Floats:
        """The change in the parameters that adds 1 to a block's linear predictor, for everybody."""
        block = self.blocks[name]
        level = level_term(block)
        if level is None:
            raise ValueError(f"A random effect varies around an intercept, and {name} has none. Remove the 0 or -1.")
        term, weights = level
        direction = np.zeros(len(self.names))
        direction[self.coefficients[name]][slice(*block.terms[term][1:])] = weights
        return direction

    def without(self, names: Iterable[str]) -> tuple["Layout", Bools]:
        """The layout with these blocks held at 0, and which parameters are left."""
        return self.replaced(Block(name, True) for name in names)

    def replaced(self, fixed: Iterable[Block]) -> tuple["Layout", Bools]:
        """The layout with these fixed blocks in place of any of their names, and which parameters are left."""
        layout = self._of((self.blocks | {block.name: block for block in fixed}).values())
        return layout, np.isin(self.names, layout.names)

    def _of(self, blocks: Iterable[Block]) -> "Layout":
        return Layout(blocks)

    @cached_property
    def positive(self) -> Bools:
        """Which parameters must be above 0."""
        marked = {
            f"{block.name}.{name}"
            for block in self.blocks.values()
            for name in (block.extra, *(block.baseline.positive if block.baseline else ()))
        }
        marked |= {term.name for term in self.random}
        return np.array([name in marked for name in self.names], dtype=bool)


def by_name(params: Any, names: Sequence[str], positive: Bools, defaults: Floats | None = None) -> Floats:
    """Parameters in the model's order. A Series or dict is matched by name, and ``defaults`` fills what it lacks."""
    if isinstance(params, pd.Series | Mapping):
        given = dict(params.items())
        if len(given) < len(params):
            raise ValueError("The parameters name one of them twice. Give each once.")
        for name in given:
            if name not in names:
                raise ValueError(f"The model has no parameter {name!r}. {suggestion(name, names)}")
        absent = [name for name in names if name not in given]
        if absent and defaults is None:
            raise ValueError(f"No value was given for the parameters {listing(absent, 12)}. Give every one.")
        params = [given[name] if name in given else defaults[place] for place, name in enumerate(names)]  # type: ignore[index]
    try:
        values = np.array(params, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"The parameters must be numbers, in order or by name; got {params!r}.") from None
    if values.shape != (len(names),):
        raise ValueError(f"Expected {len(names)} parameters ({listing(names, 12)}); got shape {values.shape}.")
    wrong = ~np.isfinite(values)
    if wrong.any():
        raise ValueError(
            f"The parameters {listing(np.array(names)[wrong])} are not finite. "
            "To hold a rate or a probability at exactly 0 or 1, use ms.Fixed."
        )
    wrong = positive & (values <= 0)
    if wrong.any():
        raise ValueError(
            f"The parameters {listing(np.array(names)[wrong])} must be above 0; got {listing(values[wrong])}."
        )
    return values


class Term(NamedTuple):
    """A factor, a spline or a baseline: one hypothesis, however many parameters it has."""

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
    for name, (factors, first, stop) in block.terms.items():
        for weights in (np.ones(stop - first), np.eye(1, stop - first)[0]):
            if abs(weights @ block.means[first:stop] - 1) < 1e-9 and (stop - first > 1 or not factors):
                return name, weights
    return None


def effect_names(block: Block) -> list[str]:
    """The coefficients that are contrasts. The others are levels: an intercept, or a factor's columns in its place."""
    effect = np.ones(len(block.columns), dtype=bool)
    if not block.is_ratio and (level := level_term(block)):
        name, weights = level
        _, first, stop = block.terms[name]
        effect[first:stop] = weights == 0
    return [block.names[place] for place in np.flatnonzero(effect)]


def list_terms(layout: Layout) -> list[Term]:
    """Every term of every block that can be tested, and each log-linear baseline against a constant rate."""
    terms = []
    identity = np.eye(len(layout.names))
    for name, block in layout.blocks.items():
        level = level_term(block)
        for text, (factors, first, stop) in block.terms.items():
            rows = identity[layout.coefficients[name]][first:stop]
            if level and level[0] == text:  # without the term, the level stays
                rows = linalg.null_space(level[1][None]).T @ rows
            if len(rows):
                terms.append(Term(name, text, frozenset(factors), rows))
        if block.curve and block.curve.log_linear and block.shapes:
            terms.append(Term(name, block.curve.term, frozenset(), identity[layout.shapes[name]]))
    return terms
