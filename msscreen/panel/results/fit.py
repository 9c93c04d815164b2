"""A fitted panel model's rates and probabilities, for the people whom a question is about."""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from copy import copy
from itertools import pairwise, permutations
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen.base.averages import Average, set_to
from msscreen.base.covariate_values import At, People
from msscreen.base.fit import Fit
from msscreen.data.limits import check_predictions
from msscreen.exceptions import collected
from msscreen.inference.quantity import COLUMNS, LOG, Method, Quantity, check_request, scale_of
from msscreen.panel.advancing import held_by_earlier_release
from msscreen.panel.engine import PanelEngine
from msscreen.panel.made_up import made_up_population
from msscreen.panel.population import population
from msscreen.panel.process import StateProcess, Transitions
from msscreen.panel.subjects import Population

Process = TypeVar("Process", bound=StateProcess[Any], covariant=True)


def _cannot_advance(block: str, column: str, time: Any) -> str:
    if column == time:
        return held_by_earlier_release(block, time)
    return (
        f"The formula for {block} uses {column!r}, which advances with time in the data, and this fit cannot say how "
        f"it goes on. Refit with a term that can: one of {time!r} itself, as in I({time} >= 5), or of a number that "
        "keeps a steady pace, as in I(age**2). For a covariate that stays as it is, use its value at entry."
        " A fit that an earlier release saved need only be made again."
    )


class PanelFit(Fit[PanelEngine[Process]]):
    @property
    def process(self) -> Process:
        return self.engine.process

    def people(self, at: At | People) -> People:
        """The people whom a question is about. For an ``Average``, the population or some who stand for it."""
        if isinstance(at, Average):
            return population(self.process, self.engine.cohort, self.params, at, self.probes)
        return self.engine.people(at)

    def made_up(self, average: Average) -> Population | None:
        """People who are nobody's record, and can stand for those of an ``Average``; if there are such."""
        if average.over is None and not self.engine.has_data:
            return self.process.facts.population
        with collected():
            return made_up_population(self.process, self.engine.cohort, self.params, average, self.probes)

    def probes(self, people: People, t: Floats | None = None) -> Floats:
        """What tables are made of (people, numbers), by which to check those who stand for a population.

        That is each block's value, its inverse, the ratios of the rates, and the transition probabilities over ``t``.
        """
        _, first, last = self.process.facts.span
        length = last - first or 1.0
        t = length * np.array([0.1, 0.5, 3.0]) if t is None else t
        alike = copy(people)  # as when a call gives everybody one start
        alike.frame = set_to(people.frame, {people.time: (first + last) / 2})
        found = [np.zeros((len(people), 0))]
        for each in [people, alike] if people.time in people.frame else [alike]:
            rates = [np.full(len(people), 1 / length)]
            for name, block in self.layout.blocks.items():
                with suppress(ValueError):  # a population need have only the columns that its table reads
                    (rates if block.is_rate else found).append(self.block(name, each).function(self.params))
            found += [above / below for above, below in permutations(rates, 2)]
            for duration in t[:, None]:
                with suppress(ValueError):
                    found.append(self.transition_function(each, duration)(self.params).reshape(len(people), -1))
        return np.abs(np.column_stack(found))

    def setting_out(self, at: At | People, start: float | None) -> People:
        """The people from whom to look ahead."""
        people = self.people(at)
        if start is not None:
            people.start_at(start)
        return people

    def _held_still(self, names: Iterable[str]) -> list[tuple[str, str]]:
        """Each of these blocks that reads a column which should advance with time, and cannot; with that column."""
        blocks = [self.layout.blocks[name] for name in names if name in self.layout.blocks]
        return [
            (block.name, column)
            for block in blocks
            for column in (self.engine.time, *self.engine.advancing)
            if column in block.variables and not (block.ageing and column in block.ageing.paces)
        ]

    def require_advancing(self, names: Iterable[str]) -> None:
        """Refuse to look ahead with these blocks, unless each can follow time."""
        if held := self._held_still(names):
            raise ValueError(_cannot_advance(*held[0], self.engine.time))

    def changes_ahead(self, names: Collection[str]) -> bool:
        """Whether any of these blocks changes as time passes."""
        blocks = [self.layout.blocks[name] for name in names]
        return any(block.baseline or block.ageing for block in blocks) or bool(self._held_still(names))

    def rows(self, name: str, people: People) -> tuple[Floats, float]:
        """A block's linear predictor, its baseline aside: its rows over all parameters, and its offset."""
        block = self.layout.blocks[name]
        if block.design:
            return self.layout.predictor_slopes(name, people.design(name)), 0.0
        return np.zeros((len(people), len(self.params))), block.level

    def rate_function(self, name: str, people: People) -> Callable[..., Floats]:
        """A function from parameters and ages (people, ...) to a block's intensity."""
        rows, offset = self.rows(name, people)
        baseline = self.layout.blocks[name].baseline
        ratios = [(self.rows(each, people)[0], *period) for each, period in self.process.ratios_of(name).items()]

        def rate(params: Floats, ages: Floats) -> Floats:
            linear = (offset + rows @ params).reshape(-1, *[1] * (ages.ndim - 1)) + np.zeros(ages.shape)
            if baseline:
                safe = np.maximum(ages, 1e-300) if baseline.needs_positive_time else ages
                linear += baseline.log_curve(safe.ravel(), params[self.layout.shapes[name]])[0].reshape(ages.shape)
            for own, after, until in ratios:
                linear += (own @ params).reshape(-1, *[1] * (ages.ndim - 1)) * ((ages > after) & (ages <= until))
            result: Floats = np.exp(linear)
            return result

        return rate

    def ages(self, people: People, needed_by: Iterable[str]) -> Floats:
        """Each person's time, checked. It must have been given if any of these blocks has a baseline."""
        ages = people.ages(needed_by)
        self.process.check_times(ages.min(), entering=False)
        return ages

    def block(self, name: str, people: People) -> Quantity:
        """A block's rate or probability for each person."""
        block = self.layout.blocks[name]
        if block.baseline:
            rate = self.rate_function(name, people)
            ages = self.ages(people, [name])
            return Quantity(lambda params: rate(params, ages), LOG)
        return self.linear(*self.rows(name, people), scale_of(block))

    def period_labels(self, name: str) -> list[str]:
        """What tables call a block's rate. One in steps has a label for each step."""
        steps = self.layout.blocks[name].steps
        if not steps:
            return [name]
        periods = [*(f"{low:g} to {high:g}" for low, high in pairwise([0, *steps.cuts])), f"over {steps.cuts[-1]:g}"]
        return [f"{name}, {period}" for period in periods]

    def by_period(self, name: str, people: People) -> dict[str, Quantity]:
        """A block's rate for each person, under each of its ``period_labels``."""
        if not self.layout.blocks[name].steps:
            return {name: self.block(name, people)}
        rows, offset = self.rows(name, people)
        ratios = [0.0, *np.eye(len(self.params))[self.layout.shapes[name]]]
        rates = [self.linear(rows + ratio, offset, LOG) for ratio in ratios]
        return dict(zip(self.period_labels(name), rates, strict=True))

    def stacked(
        self, quantities: Sequence[Quantity], people: People, labels: Any, alpha: float, method: Method
    ) -> pd.DataFrame:
        """Quantities as one table, in turn within each person. ``labels`` is one level of its index, or a tuple."""
        check_request(alpha, method)
        index = people.index(*(labels if isinstance(labels, tuple) else [pd.Index(labels)]))
        parts = [self.for_people(each, people, alpha, method) for each in quantities]
        return people.labelled(pd.DataFrame(np.hstack(parts or [np.zeros(0)]).reshape(-1, 4), index, COLUMNS))

    def transition_function(
        self, people: People, t: Floats, off: Collection[str] = (), kind: Transitions | None = None
    ) -> Callable[[Floats], Floats]:
        """A function from parameters to the transition probabilities (people, times, from, to), or to their like."""
        check_predictions(len(people), len(t))
        needed = [block.name for block in self.process.acting(off)]
        self.require_advancing(needed)
        ages = self.ages(people, needed)
        size = len(self.process.states)
        designs = {name: np.repeat(rows, len(t), axis=0) for name, rows in people.designs(needed).items()}
        function = (kind or self.process.transitions)(designs, np.repeat(ages, len(t)), np.tile(t, len(people)), off)
        return lambda params: function(params).reshape(len(people), len(t), -1, size)

    def states(self, name: str) -> pd.Index:
        return pd.Index(self.process.states, name=name)


AnyFit: TypeAlias = PanelFit[StateProcess[Any]]
