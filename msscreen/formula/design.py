"""A formula fitted to data: its columns, and all that it needs to make them again for new values.

patsy parses the formula, evaluates its factors and chooses their coding. The result is kept as plain arrays, because
patsy's own record of it cannot be pickled, and because each distinct covariate row need be built only once.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import guess_categorical

from msscreen._common import Bools, Floats, Ints, listing
from msscreen._messages import Affected, Message
from msscreen._storage import portable, storable
from msscreen.data import columns
from msscreen.data.limits import MOST_LEVELS
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.formula.expansion import BoundedLearner, check_columns, check_contrasts, fewest_columns
from msscreen.formula.formula import OFFSET, is_offset, names_in, resolve_names, terms_of
from msscreen.formula.weighting import RowWeights, WeightedLearner
from msscreen.saving.namespace import Namespace

Describe = Callable[[Bools], Affected | str]  # names some rows, for an error

_BOX = type(patsy.builtins.C([]))


@storable
@dataclass(frozen=True)
class Factor:
    code: str
    memory: dict[str, dict[str, Any]]  # what each stateful transform learned, such as a spline's knots
    levels: list[Any] | None  # None for a numeric factor
    by_row: bool  # its value on a row does not depend on the other rows
    width: int = 1  # the columns of a numeric factor


@storable
@dataclass(frozen=True)
class Design:
    block: str
    text: str
    variables: list[str]
    objects: Namespace
    factors: dict[str, Factor]
    products: list[list[tuple[str, Floats | None]]]  # groups of columns: their factors, with any contrast matrix
    names: list[str]
    terms: dict[str, tuple[list[str], int, int]]  # each term's factors, and the range of its columns
    orders: dict[str, list[Any]] = field(default_factory=dict)  # of ordered variables, for ``grade > "low"``
    offsets: list[str] = field(default_factory=list)  # factors that follow the named columns, and have no coefficient

    @property
    def width(self) -> int:
        """How many numbers a row has."""
        return len(self.names) + len(self.offsets)

    def refuse_empty_terms(self) -> None:
        """Refuse a term that has no column, since a factor in it has one level. Ask this of all the data alone."""
        for codes, first, stop in self.terms.values():
            for code in codes:
                levels = self.factors[code].levels
                if first == stop and levels is not None and len(levels) == 1:
                    raise ValueError(
                        f"In the formula for {self.block}, {code!r} has the single level {listing(levels)} on the rows "
                        "that it reads, so it has no effect to estimate. Leave it out, or add data with other levels."
                    )

    def widened(self, named: Sequence[str], offsets: Sequence[str]) -> "Design":
        """The design with more numeric variables: as columns after its ``named`` ones, and after its offsets."""
        added = [*named, *offsets]
        products = list(self.products)
        end = len(products) - len(self.offsets)
        products[end:end] = [[(name, None)] for name in named]
        return replace(
            self,
            variables=[*self.variables, *added],
            factors=self.factors | {name: Factor(name, {}, None, True) for name in added},
            products=products + [[(name, None)] for name in offsets],
            names=[*self.names, *named],
            offsets=[*self.offsets, *offsets],
        )

    def matrix(self, frame: pd.DataFrame, describe: Describe | None = None) -> Floats:
        """The design's rows for new values."""
        patterns, number = self.patterns(frame, describe)
        return patterns[number]

    def patterns(self, frame: pd.DataFrame, describe: Describe | None) -> tuple[Floats, Ints]:
        """The distinct rows for new values, and each row's number among them."""
        values = self._values(frame, self.factors, describe)
        number, first = _distinct(values, len(frame))
        return self._assemble({code: value[first] for code, value in values.items()}, len(first)), number

    def part(self, frame: pd.DataFrame, codes: Iterable[str], describe: Describe | None) -> Floats:
        """The design's rows, were every factor but these 1. The table needs only their variables."""
        return self._assemble(self._values(frame, codes, describe), len(frame))

    def _values(self, frame: pd.DataFrame, codes: Iterable[str], describe: Describe | None) -> dict[str, Any]:
        describe = describe or (lambda rows: f"row {listing(frame.index[rows])}")
        data = {name: self._in_order(name, columns.covariate(frame[name])) for name in self.variables if name in frame}
        values = {}
        for code in codes:
            factor = self.factors[code]
            if not factor.by_row:
                raise ValueError(
                    f"In the formula for {self.block}, {code!r} depends on all the rows at once, so it cannot be "
                    "applied to new values. Use patsy's center() or standardize(), or make it a column, and refit."
                )
            raw = _evaluate(self.block, code, self.objects, data, factor.memory)[0]
            if factor.levels is None and guess_categorical(raw) and np.asarray(_unbox(raw)).dtype != bool:
                raise ValueError(f"{code!r} is a number in the model, but was given as {listing(_unbox(raw))}.")
            values[code] = _as_array(self.block, code, raw, len(frame), factor.levels is not None, describe)
        return values

    def at_each_level(self, means: Floats, most: int) -> dict[str, Floats]:
        """The row of each combination of levels, with numbers at their means. There are none if there are too many."""
        levels = {code: factor.levels for code, factor in self.factors.items() if factor.levels is not None}
        if not levels or math.prod(map(len, levels.values())) > most:
            return {}
        cells = pd.MultiIndex.from_product(list(levels.values()))
        values: dict[str, Any] = {code: cells.get_level_values(axis).to_numpy() for axis, code in enumerate(levels)}
        for codes, first, stop in self.terms.values():
            numeric = [code for code in codes if code not in levels]
            if codes == numeric and len(codes) == 1:
                values[codes[0]] = np.tile(means[first:stop], (len(cells), 1))
            elif len(numeric) == 1 and stop - first == math.prod(len(levels[each]) for each in codes if each in levels):
                values.setdefault(numeric[0], np.full((len(cells), 1), means[first:stop].sum()))  # a slope by level
        for code, mean in zip(self.offsets, means[len(self.names) :], strict=True):
            values[code] = np.full((len(cells), 1), mean)
        if values.keys() != self.factors.keys():
            return {}
        names = [", ".join(f"{code} = {level}" for code, level in zip(levels, cell, strict=True)) for cell in cells]
        return dict(zip(names, self._assemble(values, len(cells)), strict=True))

    def _in_order(self, name: str, values: pd.Series) -> pd.Series:
        """A variable's values, as an ordered factor if it was fitted as one."""
        if name not in self.orders:
            return values
        order = self.orders[name]
        if unknown := [level for level in values.unique() if level not in order]:
            raise ValueError(f"{name!r} has no level {listing(unknown)}. Choose from: {listing(order, 20)}.")
        return values.astype(object).astype(pd.CategoricalDtype(order, ordered=True))

    def _assemble(self, values: Mapping[str, Any], count: int) -> Floats:
        """The design's rows, from so many values of each factor. One that has none counts as 1."""
        coded = {code: self._code(code, value) for code, value in values.items()}
        groups = []
        for product in self.products:
            group = np.ones((count, 1))
            for code, contrast in product:  # patsy lets the leftmost factor vary fastest
                if code in coded:
                    part = coded[code] if contrast is None else contrast[coded[code]]
                else:
                    part = np.ones((count, self.factors[code].width if contrast is None else contrast.shape[1]))
                group = (part[:, :, None] * group[:, None, :]).reshape(count, part.shape[1] * group.shape[1])
            groups.append(group)
        return np.hstack(groups)

    def _code(self, code: str, value: Any) -> Any:
        """A numeric factor's values as they are, or a categorical one's as the numbers of their levels."""
        levels = self.factors[code].levels
        if levels is None:
            return value
        positions, seen = pd.factorize(value)
        place = {level: number for number, level in enumerate(levels)}
        if unknown := [level for level in seen if level not in place]:
            raise ValueError(
                f"{code!r} has no level {listing(unknown)} in the data that {self.block} was fitted to. "
                f"Choose from: {listing(levels, 20)}."
            )
        return np.array([place[level] for level in seen], dtype=np.int64)[positions]


class Draft(NamedTuple):
    """A fitted formula whose rows, which may be large, are yet to be built."""

    design: Design
    values: dict[str, Any]  # of each factor, on the distinct rows
    number: Ints  # each row's, among those

    def built(self) -> tuple[Design, Floats, Ints]:
        """The design, its distinct rows, and each row's number among them."""
        return self.design, self.design._assemble(self.values, int(self.number.max(initial=-1)) + 1), self.number


def fit_design(
    block: str,
    text: str,
    frame: pd.DataFrame,
    namespace: Namespace,
    describe: Describe,
    weights: RowWeights | None = None,
) -> Draft:
    """Fit a formula to the rows that its block reads."""
    variables, used = resolve_names(block, text, frame.columns, namespace)
    objects = namespace.only(used)
    terms = terms_of(block, text)
    count = len(frame)
    data = {name: columns.covariate(frame[name]) for name in variables}
    raw = {}
    memory = {}
    values = {}
    widths = {}
    by_row = {}
    for code in dict.fromkeys(factor.code for term in terms for factor in term.factors):
        raw[code], memory[code] = _evaluate(block, code, objects, data, None, weights)
        values[code] = _as_array(block, code, raw[code], count, guess_categorical(raw[code]), describe)
        own = data if code in data else {name: data[name] for name in names_in(block, code) if name in data}
        evaluated = block, code, objects, own, memory[code], np.asarray(_unbox(raw[code]))
        by_row[code] = code in data or _works_by_row(*evaluated, weighted=weights is not None)
        if not by_row[code]:
            _refuse_dependence_on_order(*evaluated)
            if weights is not None:
                raw[code], memory[code] = _among_repeated_rows(block, code, objects, data, weights)
                values[code] = _as_array(block, code, raw[code], count, guess_categorical(raw[code]), describe)
    number, first = _distinct(values, count)
    values = {code: value[first] for code, value in values.items()}
    for code, value in values.items():
        widths[code] = value.shape[1] if value.ndim == 2 else len(pd.unique(value))
        if isinstance(raw[code], _BOX) and isinstance(raw[code].levels, Sized):
            widths[code] = max(widths[code], len(raw[code].levels))
        if value.ndim == 1 and widths[code] > MOST_LEVELS:
            raise ValueError(
                f"In the formula for {block}, {code!r} has {widths[code]:,} levels; the limit is {MOST_LEVELS}. "
                "Group its levels, or if it is a number, convert the column with pd.to_numeric."
            )
    categorical = {code for code, value in values.items() if value.ndim == 1}
    terms, offsets = _without_offsets(block, terms, values)
    check_columns(block, text, fewest_columns(terms, widths, categorical), len(first))

    # patsy sees each factor's values as a ready-made column under the factor's own name.
    samples = {code: _sample(raw[code], value) for code, value in values.items()}
    lookups = [patsy.Term([patsy.LookupFactor(factor.code) for factor in term.factors]) for term in terms]
    try:
        info = patsy.design_matrix_builders([lookups], lambda: iter([samples]), patsy.EvalEnvironment([]))[0]
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise ValueError(f"The formula {text!r} for {block} cannot be coded: {error}") from error
    check_columns(block, text, len(info.column_names), len(first))
    factors = {}
    for lookup, details in info.factor_infos.items():
        code = lookup.name()
        levels = None if details.type == "numerical" else list(details.categories)
        factors[code] = Factor(code, memory[code], levels, by_row[code], details.num_columns or 1)
    products = [
        [(each.name(), getattr(part.contrast_matrices.get(each), "matrix", None)) for each in part.factors]
        for parts in info.term_codings.values()
        for part in parts
    ]
    check_contrasts(block, products)
    factors |= {code: Factor(code, memory[code], None, by_row[code]) for code in offsets}
    products += [[(code, None)] for code in offsets]
    spans = {
        term.name(): ([each.name() for each in term.factors], span.start, span.stop)
        for term, span in info.term_slices.items()
    }
    orders = {
        name: each.cat.categories.tolist() for name, each in data.items() if getattr(each.dtype, "ordered", False)
    }
    names = list(info.column_names)
    design = Design(block, text, variables, objects, factors, products, names, spans, orders, offsets)
    return Draft(design, values, number)


def _without_offsets(block: str, terms: list[Any], values: Mapping[str, Any]) -> tuple[list[Any], list[str]]:
    """The terms that have coefficients, and the code of each offset."""
    kept = []
    offsets = []
    for term in terms:
        codes = [factor.code for factor in term.factors]
        if not any(map(is_offset, codes)):
            kept.append(term)
        elif len(codes) == 1 and values[codes[0]].shape[1:] == (1,):
            offsets += codes
        else:
            raise ValueError(
                f"In the formula for {block}, {term.name()!r} is no offset: that is a term of its own, with one number "
                "for each row. Put any product inside it, as in offset(x * z)."
            )
    if not kept:
        raise ValueError(
            f"The formula for {block} has an offset, but nothing to estimate. Keep its intercept; to hold that at 0, "
            f"use fit_constrained('{block}[Intercept] = 0')."
        )
    return kept, offsets


def _evaluate(
    block: str,
    code: str,
    objects: Namespace,
    data: Mapping[str, Any],
    memory: dict[str, Any] | None,
    weights: RowWeights | None = None,
) -> tuple[Any, dict[str, Any]]:
    """A factor's value, and its transforms' memory: learned from these data, unless given."""
    if code in data:
        return data[code], {}
    factor = patsy.EvalFactor(code)
    objects.require_runnable(factor.code, data)
    state = dict[str, Any]()
    try:
        with np.errstate(all="ignore"):  # a value that is not finite is reported with its subject
            passes = factor.memorize_passes_needed(
                state, patsy.EvalEnvironment([{OFFSET: patsy.builtins.I, **objects}])
            )
            learning: dict[str, Any] = state | {"transforms": {}}
            for name, each in state["transforms"].items():
                learner = each if weights is None else WeightedLearner(each, weights)
                learning["transforms"][name] = BoundedLearner(learner, each)
            for number in range(passes if memory is None else 0):
                factor.memorize_chunk(learning, number, data)
                factor.memorize_finish(learning, number)
            if memory is None:
                memory = {name: vars(transform) for name, transform in state["transforms"].items()}
            for transform, learned in zip(state["transforms"].values(), memory.values(), strict=False):
                # As they will be saved, so that a copy answers to the last digit as its original does.
                vars(transform).update({key: portable(each) for key, each in learned.items()})
            value = factor.eval(state, data)
    except Exception as error:  # a formula may run any code
        cause = error.__cause__ or error
        raise ValueError(f"In the formula for {block}, {code!r} failed: {type(cause).__name__}: {cause}") from error
    return value, {name: dict(vars(transform)) for name, transform in state["transforms"].items()}


def _among_repeated_rows(
    block: str, code: str, objects: Namespace, data: Mapping[str, Any], weights: RowWeights
) -> tuple[Any, dict[str, Any]]:
    """A factor such as ``x - x.mean()``, as it is when each row is repeated by its frequency weight."""
    if weights.sampled:
        warn(
            f"In the formula for {block}, {code!r} is worked out from the sample, without the sampling weights. For "
            "the population's mean or spread use center() or standardize(); otherwise write the number itself.",
            AssumptionWarning,
        )
    try:
        rows = weights.repeated()
    except ValueError as error:
        raise ValueError(f"In the formula for {block}, {code!r} cannot be used. {error}") from None
    raw, memory = _evaluate(block, code, objects, _rows_of(data, rows), None)
    values = _unbox(raw)
    first = np.cumsum(weights.freq_weights) - weights.freq_weights
    if not hasattr(values, "take"):
        values = np.asarray(values)
    values = values.take(first, axis=0)
    if isinstance(raw, _BOX):
        values = patsy.builtins.C(values, raw.contrast, raw.levels)
    return values, memory


def _rows_of(data: Mapping[str, Any], rows: Any) -> dict[str, Any]:
    return {name: values.iloc[rows].reset_index(drop=True) for name, values in data.items()}


def _unbox(value: Any) -> Any:
    return value.data if isinstance(value, _BOX) else value


def _as_array(block: str, code: str, raw: Any, count: int, categorical: bool, describe: Describe) -> Any:
    """A factor's values: (rows,) labels if it is categorical, else (rows, columns) floats."""
    value = np.asarray(_unbox(raw))
    if value.ndim not in (1, 2) or len(value) != count or value.dtype.kind in "mM":
        raise ValueError(
            f"In the formula for {block}, {code!r} does not give one number or label per row. "
            "Check that it names a column of the data, and turn dates into numbers."
        )
    if categorical:
        value = value.reshape(count)
        wrong = pd.isna(value)
    else:
        value = value.astype(np.float64).reshape(count, math.prod(value.shape[1:]))
        wrong = ~np.isfinite(value).all(axis=1)
    if wrong.any():
        raise ValueError(
            Message.of(
                "In the formula for {block}, {term!r} is missing or infinite for {subjects}. Correct those values, or "
                "use a transformation that is defined for them.",
                block=block,
                term=code,
                subjects=describe(np.asarray(wrong)),
            )
        )
    return value


def _distinct(values: Mapping[str, Any], count: int) -> tuple[Ints, Ints]:
    """Each row's number among the distinct rows of these factors, and the first row with each number."""
    each = [column for value in values.values() for column in (value.T if value.ndim == 2 else [value])]
    return columns.distinct_rows(each, count)


def _sample(raw: Any, value: Any) -> Any:
    """Just enough of a factor for patsy to see its width, or its levels and their coding."""
    if value.ndim == 2:
        return np.zeros((1, value.shape[1]))
    dtype = getattr(_unbox(raw), "dtype", None)
    seen: Any = pd.unique(value)
    if isinstance(dtype, pd.CategoricalDtype):
        seen = pd.Categorical(seen, dtype=dtype).remove_unused_categories()
    elif seen.dtype != bool:
        seen = pd.Series(seen.tolist(), dtype=object)
    return patsy.builtins.C(seen, getattr(raw, "contrast", None), raw.levels if isinstance(raw, _BOX) else None)


def _works_by_row(
    block: str,
    code: str,
    objects: Namespace,
    data: Mapping[str, Any],
    memory: dict[str, Any],
    value: Any,
    *,
    weighted: bool,
) -> bool:
    """Whether a few rows give what they gave among the others, which ``x - x.mean()`` does not."""
    numeric = [values for values in data.values() if values.dtype.kind in "if"]
    extremes = [row for values in numeric for row in (values.argmin(), values.argmax())]
    chosen = list({0, len(value) // 2, len(value) - 1, *extremes})
    trials = [[row] for row in chosen]
    if weighted:  # a quantile may be an extreme of these rows, and yet not of their copies
        trials += [chosen + [row] * 1000 for row in chosen]
    for rows in trials:
        try:
            again = np.asarray(_unbox(_evaluate(block, code, objects, _rows_of(data, rows), memory)[0])).ravel()
            wanted = value[rows].ravel()
            same = np.allclose(again, wanted, rtol=1e-9, atol=1e-12) if value.dtype.kind == "f" else again == wanted
        except ValueError:
            return False
        if not np.all(same):
            return False
    return True


def _refuse_dependence_on_order(
    block: str, code: str, objects: Namespace, data: Mapping[str, Any], memory: dict[str, Any], value: Any
) -> None:
    """Refuse ``x.shift()`` or an outside vector. A formula sees only its block's rows, sorted, so those misalign."""
    order = np.random.default_rng(0).permutation(len(value))
    again = np.asarray(_unbox(_evaluate(block, code, objects, _rows_of(data, order), memory)[0]))
    agree = np.allclose if value.dtype.kind == "f" else np.array_equal
    if not agree(again, value[order]):
        raise ValueError(
            f"In the formula for {block}, {code!r} depends on the order of the rows, which the model sorts and "
            "selects. Make it a column of the data."
        )
