"""A fitted panel model's rates and probabilities, for the people whom a question is about."""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, permutations
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from msscreen._common import Floats, listing
from msscreen.base.averages import Average, set_to
from msscreen.base.covariate_values import At, People, as_frame, labels_of
from msscreen.base.fit import Fit
from msscreen.data.columns import AnyFrame
from msscreen.data.limits import check_predictions
from msscreen.exceptions import collected
from msscreen.formula.blocks import Linear
from msscreen.inference.quantity import COLUMNS, LOG, Method, Quantity, check_request, scale_of
from msscreen.panel.advancing import held_by_earlier_release
from msscreen.panel.engine import PanelEngine
from msscreen.panel.made_up import made_up_population
from msscreen.panel.population import Probes, population
from msscreen.panel.process import StateProcess, Transitions
from msscreen.panel.random.effects import Effects, pooled_effects, predicted_effects
from msscreen.panel.random.levels import has_frailty
from msscreen.panel.random.people import at_levels, grouping_columns, integrating, named_terms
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
            return self.averaged_people(at, self.probes)
        if at is None or isinstance(at, People) or not self.layout.random:
            return self.engine.people(at)
        frame = as_frame(at)
        people = self.engine.people(frame.drop(columns=self._only_groupings, errors="ignore"))
        people.labels = labels_of(frame)
        people.levels = self._levels_in(frame)
        return people

    @property
    def _only_groupings(self) -> list[str]:
        """The columns that group random effects, and are no covariate."""
        variables = {name for block in self.layout.blocks.values() for name in block.variables}
        return [name for name in grouping_columns(self.layout) if name not in variables]

    def _levels_in(self, frame: pd.DataFrame) -> pd.DataFrame:
        levels = frame[[name for name in grouping_columns(self.layout) if name in frame]]
        for name in levels.columns[levels.isna().any()]:
            raise ValueError(f"at has a missing value for {name!r}. Give a value on every row.")
        return levels

    def without_levels(self, average: Average) -> Average:
        """An average, less any levels of random effects that it gives everybody."""
        if named := set(average.contrast or ()).intersection(grouping_columns(self.layout)):
            raise ValueError(
                f"{listing(named)} groups a random effect, which has no contrast. Ask for each level with "
                "ms.Average(at=), or refit without its random effect."
            )
        return replace(average, at={k: each for k, each in (average.at or {}).items() if k not in self._only_groupings})

    def over_effects(self, people: People, average: Average) -> People:
        """The people of an average, which integrates over every random effect whose level it does not give."""
        assert people.groups is not None
        people.levels = self._levels_in(set_to(people.levels, average.at or {}))
        known = named_terms(self.layout, people.levels.columns)
        people.groups = people.groups._replace(shifts=integrating(self.layout, known))
        return people

    def averaged_people(
        self, average: Average, probes: Probes, *, lifelong: bool = False, timed: bool = False
    ) -> People:
        """The ``population`` of an average."""
        arguments = self.process, self.engine.cohort, self.params, self.without_levels(average), probes
        return self.over_effects(population(*arguments, lifelong=lifelong, timed=timed), average)

    def of_people(self, quantity: Quantity, people: People) -> list[Quantity]:
        if len(people.levels.columns):
            sds = self.layout.sds
            covariance = self.known_covariance[sds, sds]
            quantity = at_levels(quantity, people.levels, self.layout, self.effects, self.params, covariance)
        return super().of_people(quantity, people)

    @cached_property
    def effects(self) -> Effects:
        """The predicted random effects."""
        if kept := self.process.facts.effects:
            return cast(Effects, kept)
        if self.copies:
            return pooled_effects(
                [each.effects for each in self.copies], np.array([each.params for each in self.copies])
            )
        return predicted_effects(self.engine.conditional, self.params)

    def on(self, data: AnyFrame | None) -> PanelEngine[Process]:
        """The model on other subjects, or on its own."""
        if data is None and self.copies:
            raise ValueError(
                "This is worked out from each subject's covariates, which differ between the completed copies. Pass "
                "complete data as data=, or ask each of res.fits."
            )
        return self.engine.on(data)

    def observing(self, data: AnyFrame | None, what: str) -> PanelEngine[Process]:
        """The model on other subjects, or on its own, with each level's random effects taken as known."""
        engine = self.on(data)
        if not self.layout.random:
            return engine
        if has_frailty(self.process):
            raise ValueError(
                f"A model with a frailty has no {what}, since a subject's own outcome is all that shows hers. Use the "
                "fit without it, and ms.lr_test to compare the two."
            )
        return engine.given(self.effects)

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

    def rows(self, name: str, people: People) -> Linear:
        """A block's linear predictor for each person, its baseline aside."""
        return self.layout.linear_form(name, people.design(name))

    def rate_function(self, name: str, people: People) -> Callable[..., Floats]:
        """A function from parameters and ages (people, ...) to a block's intensity."""
        level = self.rows(name, people)
        baseline = self.layout.blocks[name].baseline
        ratios = [(self.rows(each, people), *period) for each, period in self.process.ratios_of(name).items()]

        def rate(params: Floats, ages: Floats) -> Floats:
            linear = level(params).reshape(-1, *[1] * (ages.ndim - 1)) + np.zeros(ages.shape)
            if baseline:
                safe = np.maximum(ages, 1e-300) if baseline.needs_positive_time else ages
                linear += baseline.log_curve(safe.ravel(), params[self.layout.shapes[name]])[0].reshape(ages.shape)
            for own, after, until in ratios:
                linear += own(params).reshape(-1, *[1] * (ages.ndim - 1)) * ((ages > after) & (ages <= until))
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
