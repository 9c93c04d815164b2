"""From parameters to the rates, probabilities and baseline tables that the kernels read."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from msscreen._common import Floats, Ints
from msscreen.data.columns import distinct_rows
from msscreen.formula.ageing import FormulaCurve
from msscreen.formula.baselines import Span
from msscreen.formula.blocks import Block, Layout
from msscreen.kernels import curves
from msscreen.kernels.arrays import Predictors
from msscreen.panel.sample import Sample

_MIDDLES = (np.arange(16) + 0.5) / 16
_MOST_LOG_HAZARD = 23.0  # rounding then errs by about 1e-6


def curve_columns(block: Block, sample: Sample) -> Ints:
    """The columns of a block's design that a ``FormulaCurve`` stands for. Far ahead, episodes serve in its place."""
    if block.design and block.ageing and block.ageing.alike and not sample.looks_ahead:
        return block.ageing.columns(block.design)
    return np.zeros(0, dtype=np.int64)


def _curve_parameters(layout: Layout, name: str, columns: Ints) -> Ints:
    """The places of the parameters of a block's curve, which stands for these of its columns too."""
    shapes = np.arange(len(layout.names))[layout.shapes[name]] if layout.blocks[name].baseline else columns[:0]
    return np.append(shapes, layout.coefficients[name].start + columns)


class Curves:
    """A model's baselines, tabulated over a span of time. Each is followed by its derivatives."""

    def __init__(self, layout: Layout, sample: Sample, span: Span, level: int, from_first: Sequence[str]) -> None:
        """The blocks in ``from_first`` are never read before the first row."""
        self.layout = layout
        self.span = span
        self.from_first = from_first
        self.baselines = {}
        self.parameters = {}
        for name, block in layout.blocks.items():
            columns = curve_columns(block, sample)
            baseline = block.baseline
            if block.design and block.ageing and len(columns):
                earliest = span.first if name in from_first else span.origin
                baseline = FormulaCurve(block.design, block.ageing, baseline, earliest)
            if baseline:
                self.baselines[name] = baseline
                self.parameters[name] = _curve_parameters(layout, name, columns)
        self.breaks = np.unique([float(each) for baseline in self.baselines.values() for each in baseline.breaks])
        self.singular = any(baseline.needs_positive_time for baseline in self.baselines.values())
        self.stepwise = all(baseline.stepwise for baseline in self.baselines.values())
        cells = 3 if self.stepwise else 384 << min(level, 3)
        edges = self.breaks.tolist()
        if any(baseline.far_reaching for baseline in self.baselines.values()):
            edges += (span.first + (span.last - span.first) * np.geomspace(1e-5, 1, cells)).tolist()
        self.grid = curves.make_grid(*span, edges, self.singular, cells)
        self._nodes = curves.grid_nodes(self.grid).ravel()
        # An event at the very first time reads the cell that ends there.
        entry = span.first - 2 * curves.ROUNDING * abs(span.first)
        self._unread = 4 * int(np.searchsorted(self.grid.edges[1:], entry))
        self._typical = np.linspace(span.first, self.grid.edges[-1], 19)[1::2]
        places = np.cumsum([0, *(1 + len(baseline.names) for baseline in self.baselines.values())])
        self.place = dict(zip(self.baselines, places.tolist(), strict=False))
        self.count = int(places[-1])

    def log_factor(self, name: str, params: Floats) -> float:
        """The log of what is taken out of a block's baseline, so that calendar years cannot overflow."""
        if name not in self.baselines:
            return 0.0
        return float(self.baselines[name].log_curve(self._typical, params[self.parameters[name]])[0].max())

    def tabulate(self, params: Floats) -> tuple[Floats, dict[str, float]]:
        """The table, and each baseline's ``log_factor``."""
        if not self.count:
            return np.zeros((1, 0, 5)), {}
        values = np.empty((self.count, len(self._nodes)))
        log_factors = {}
        for name, baseline in self.baselines.items():
            shape = params[self.parameters[name]]
            place = self.place[name]
            log_factors[name] = self.log_factor(name, params)
            log_curve, slopes = baseline.log_curve(self._nodes, shape)
            values[place] = np.exp(log_curve - log_factors[name])
            if name in self.from_first:
                values[place, : self._unread] = 0.0
            values[place + 1 : place + 1 + len(shape)] = values[place] * slopes
        return curves.tabulate(self.grid, values.reshape(self.count, -1, 4)), log_factors


def _held_patterns(block: Block, sample: Sample) -> tuple[Floats, Ints]:
    """A block's patterns, with 0 in any columns that its curve stands for."""
    design, number = sample.patterns[block.name]
    columns = curve_columns(block, sample)
    if not len(columns):
        return design, number
    held = design.copy()
    held[:, columns] = 0.0
    alike, first = distinct_rows(list(held.T), len(held))
    return held[first], alike[number]


def with_appended(
    predictors: Predictors, slots: Ints | int, value: Floats, complement: Floats, slopes: Floats
) -> Predictors:
    """The predictors with more values after all the others, for slots whose patterns point there.

    Their design rows are the ``slopes`` (..., parameters) of their log odds, so the kernels' chain rule serves.
    """
    width = predictors.width.copy()
    offset = predictors.design_offset.copy()
    width[slots] = slopes.shape[-1]
    offset[slots] = len(predictors.design) - len(predictors.value) * slopes.shape[-1]
    return predictors._replace(
        value=np.append(predictors.value, value),
        complement=np.append(predictors.complement, complement),
        design=np.append(predictors.design, slopes),
        design_offset=offset,
        width=width,
    )


class Rates:
    """The blocks of a sample, slot by slot. A slot whose block the model lacks holds 0."""

    def __init__(self, layout: Layout, slots: Sequence[str], sample: Sample, as_odds: bool) -> None:
        """With ``as_odds``, a free probability is given as its odds. A slot may also name one extra parameter."""
        self.layout = layout
        self.as_odds = as_odds
        self.blocks = [layout.blocks.get(name, Block(name, False)) for name in slots]
        patterns = {each.name: _held_patterns(each, sample) for each in self.blocks if each.design}
        self.designs = [patterns[each.name][0] if each.design else np.zeros((1, 0)) for each in self.blocks]
        self.slot = {name: slot for slot, name in enumerate(slots)}
        self._extras = {slot: layout.names.index(name) for slot, name in enumerate(slots) if name in layout.names}
        for slot in self._extras:
            self.designs[slot] = np.ones((1, 1))
        self.first = np.cumsum([0, *(len(design) for design in self.designs)])
        self._rows = len(sample.time)
        self.pattern = pattern = np.empty((len(slots), len(sample.time)), dtype=np.uint32)
        for slot, block in enumerate(self.blocks):
            pattern[slot] = self.first[slot] + (patterns[block.name][1] if block.design else 0)
        sloped = [
            design[:, : len(block.columns)] if block.design else design
            for block, design in zip(self.blocks, self.designs, strict=True)
        ]
        width = np.array([design.shape[1] for design in sloped], dtype=np.int64)
        offset = np.cumsum([0, *(design.size for design in sloped)])[:-1] - self.first[:-1] * width
        column = np.array([layout.coefficients.get(name, slice(0, 0)).start for name in slots], dtype=np.int64)
        column[list(self._extras)] = list(self._extras.values())
        shapes = np.array([len(block.shapes) if block.baseline else 0 for block in self.blocks], dtype=np.int64)
        # A kernel puts a curve's slopes after its block's. So a block with a formula's curve gets spare columns.
        self.scored = np.arange(len(layout.names))  # the parameter of each column of a kernel's score
        for name in patterns:
            columns = curve_columns(layout.blocks[name], sample)
            if len(columns):
                own = _curve_parameters(layout, name, columns)
                places = [slot for slot, block in enumerate(self.blocks) if block.name == name]
                column[places] = len(self.scored)
                shapes[places] = len(own)
                coefficients = np.arange(len(layout.names))[layout.coefficients[name]]
                self.scored = np.concatenate([self.scored, coefficients, own])
        flat = np.concatenate([design.ravel() for design in sloped])
        value = np.repeat([block.fixed for block in self.blocks], np.diff(self.first))
        self._packed: list[tuple[np.uint32, Ints]] | None = None
        self._blank = Predictors(
            pattern[:, :0].copy(), value, 1 - value, flat, offset, width, column, np.full(len(slots), -1), shapes
        )

    @property
    def size(self) -> int:
        """How many values its predictors have."""
        return int(self.first[-1])

    def by_parameter(self, score: Floats) -> Floats:
        """A kernel's scores (cases, columns), with each spare column added to that of its parameter."""
        count = len(self.layout.names)
        for column in range(count, len(self.scored)):
            score[:, self.scored[column]] += score[:, column]
        return score[:, :count]

    def rest(self) -> None:
        """Pack ``pattern``, the largest array that a likelihood keeps, until it is next read."""
        if self._packed is None:
            packed = []
            for row in self.pattern:
                above = row - row.min()
                narrow = above.astype(np.min_scalar_type(above.max()))
                packed.append((row.min(), narrow if narrow.any() else narrow[:1].copy()))
            self._packed = packed
        vars(self).pop("pattern", None)

    @cached_property
    def pattern(self) -> Ints:
        """(slots, rows): the place of each one's value."""
        pattern = np.empty((len(self.blocks), self._rows), dtype=np.uint32)
        for row, (low, above) in zip(pattern, self._packed or (), strict=True):
            np.add(above, low, out=row, dtype=np.uint32)
        return pattern

    def at(self, params: Floats, tabulated: Curves) -> tuple[Predictors, Floats]:
        table, log_factors = tabulated.tabulate(params)
        value = self._blank.value.copy()
        complement = self._blank.complement.copy()
        curve = self._blank.curve.copy()
        for slot, (block, design) in enumerate(zip(self.blocks, self.designs, strict=True)):
            here = slice(self.first[slot], self.first[slot + 1])
            log_factor = log_factors.get(block.name, 0.0)
            if block.name in tabulated.place:
                curve[slot] = tabulated.place[block.name]
            if slot in self._extras:
                value[here] = params[self._extras[slot]]
            if block.design is None:
                if block.baseline:
                    value[here] *= np.exp(log_factor)
                continue
            linear = self.layout.linear_predictor(block.name, design, params)
            if block.is_rate:
                value[here] = np.exp(linear + log_factor)
            elif block.link == "identity":
                value[here] = linear
            elif self.as_odds or block.link == "log":
                value[here] = np.exp(np.minimum(linear, 300.0))
            else:
                value[here] = special.expit(linear)
                complement[here] = special.expit(-linear)
        return self._blank._replace(pattern=self.pattern, value=value, complement=complement, curve=curve), table

    def swamped(self, params: Floats, tabulated: Curves) -> bool:
        """Whether a baseline builds up so much hazard that the differences taken from its table lose their digits."""
        for block, design in zip(self.blocks, self.designs, strict=True):
            if baseline := tabulated.baselines.get(block.name):
                origin, first, last = tabulated.span
                begin = first if block.name in tabulated.from_first else origin
                shape = params[tabulated.parameters[block.name]]
                height = baseline.log_curve(begin + (last - begin) * _MIDDLES, shape)[0].max()
                level = self.layout.linear_predictor(block.name, design, params).max()
                if height + level + np.log(last - begin) > _MOST_LOG_HAZARD:
                    return True
        return False

    def sets(self, slots: Ints) -> Ints:
        """A number for each row, which is equal where the covariates of all these slots are."""
        varying = [self.pattern[slot] for slot in slots if len(self.designs[slot]) > 1]
        return distinct_rows(varying, self.pattern.shape[1])[0]

    def values(self, predictors: Predictors, slot: int) -> Floats:
        """One slot's values, by pattern."""
        return predictors.value[self.first[slot] : self.first[slot + 1]]
