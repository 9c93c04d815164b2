"""A probability for whoever ``at`` names, and by default its mean over the occasions on which it applied."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats
from msscreen.base.averages import Average, Groups, scenarios, set_to, weighted_mean
from msscreen.base.covariate_values import At, People
from msscreen.formula.blocks import Linear
from msscreen.inference.quantity import LOGIT, Quantity
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.occasions import Ingredient, Occasions, design_rows
from msscreen.panel.population import given_members
from msscreen.panel.results.fit import AnyFit

TESTS = "the tests that were done"


class Mix(NamedTuple):
    """The occasions that one row of a table is the mean over."""

    predictors: list[Linear]  # of each part
    shares: Floats


class Asked:
    """Whom a table of probabilities is about. ``people`` has a row for each person, or for each mean."""

    def __init__(self, fit: AnyFit, at: At | People, blocks: Iterable[str], over: str = TESTS) -> None:
        """``over`` names the occasions on which these ``blocks`` apply. ``People`` are taken as they are."""
        self._fit = fit
        self._given: tuple[pd.DataFrame, Floats] | None = None
        self._found: dict[str, list[Mix]] = {}
        process = fit.process
        variables = list(dict.fromkeys(each for name in blocks for each in fit.layout.blocks[name].variables))
        if isinstance(at, Average):
            if at.over is not None:
                own = [name for name in variables if name not in process.visit_columns]
                self._given = given_members(at, own, process.recipe.subject)
                over = f"the {len(self._given[1]):,} rows given"
            each = scenarios(fit.without_levels(at))
            self.people = process.people(pd.DataFrame(list(each.values())))
            self.people.groups = Groups(over, list(each), [np.ones(1)] * len(self.people))
            fit.over_effects(self.people, at)
            self.averaged = True
            return
        self.people = fit.people(at)
        known = fit.engine.has_data or (bool(process.facts.pooled) and self.people.frame.empty)
        self.averaged = known and bool(variables) and not self.people.given and not isinstance(at, People)
        if self.averaged and self.people.frame.empty and self.people.levels.empty:
            self.people.groups = Groups(over, ["average"], [np.ones(1)])

    @property
    def suffix(self) -> str:
        """What a summary's heading says of whom the chances that were worked out are for."""
        if self.people.groups:
            return f", over {self.people.groups.label}"
        return ", at the covariate means" if self.people.used_means else ""

    def linear(self, part: Ingredient, people: People | None = None) -> Linear:
        """A part's linear predictor for each person."""
        people = people or self.people
        tested = part.subgroup.of(people, part.block) if part.subgroup else people
        found = self._fit.rows(part.block, tested)
        people.used_means |= tested.used_means
        return found

    def mixes(self, occasions: Occasions) -> list[Mix] | None:
        """For each row of ``people``, what it is the mean over. None if those rows settle every covariate."""
        blocks = self._fit.layout.blocks
        settled = all(
            variable in self.people.frame or (subgroup and variable in subgroup.values)
            for block, subgroup in occasions.parts
            for variable in blocks[block].variables
        )
        if settled or not self.averaged:
            return None
        if occasions.key not in self._found:
            frame = self.people.frame
            used = [name for name in frame if any(name in blocks[part.block].variables for part in occasions.parts)]
            each = [{name: frame[name].iloc[row] for name in used} for row in range(len(frame))]
            mix = self._of_given if self._given else self._of_data
            self._found[occasions.key] = [mix(occasions, values) for values in each]
        return self._found[occasions.key]

    def _of_given(self, occasions: Occasions, values: Mapping[Any, Any]) -> Mix:
        assert self._given is not None
        members, weight = self._given
        people = self._fit.people(set_to(members[weight > 0].dropna(axis=1), values))
        people.groups = self.people.groups
        people.given = True
        return Mix([self.linear(part, people) for part in occasions.parts], weight[weight > 0] / weight.sum())

    def _of_data(self, occasions: Occasions, values: Mapping[Any, Any]) -> Mix:
        fit = self._fit
        layout = fit.layout
        kept = None if values or fit.engine.has_data else fit.process.facts.pooled.get(occasions.key)
        rows, weight, _ = kept or design_rows(fit.process, fit.engine.cohort, fit.params, occasions, values)
        designs = zip(occasions.parts, occasions.designs(layout, rows), strict=True)
        predictors = [layout.linear_form(part.block, design) for part, design in designs]
        return Mix(predictors, weight / weight.sum())

    def chance(self, occasions: Occasions, of: Callable[[Sequence[Linear]], Quantity]) -> Quantity:
        """A chance for each row of ``people``. ``of`` makes it from the parts' linear predictors."""
        mixes = self.mixes(occasions)
        if mixes is None:
            return of([self.linear(part) for part in occasions.parts])
        each = [(of(mix.predictors), mix.shares) for mix in mixes]
        if len(each) == 1 and len(each[0][1]) == 1:
            return each[0][0]
        return Quantity(lambda params: np.array([_mean(*pair, params) for pair in each]), LOGIT)

    def block(self, occasions: Occasions, sign: float = 1.0) -> Quantity:
        """The chance that a single part gives; or with a ``sign`` of -1, its complement."""
        return self.chance(occasions, lambda linear: self._fit.linear(sign * linear[0][0], sign * linear[0][1], LOGIT))


def _mean(chances: Quantity, shares: Floats, params: Floats) -> float:
    """The mean of some chances, which is NaN if there are none."""
    return float(weighted_mean(chances.function(params), shares)) if len(shares) else np.nan


@dataclass(frozen=True, eq=False)
class Level:
    """The occasions at one level of a block's factors."""

    label: str
    design: Floats  # a row at that level, with numbers at their means
    columns: Bools  # those of the design that the factors settle alone

    @property
    def values(self) -> Mapping[Any, Any]:
        return {}

    def of(self, people: People, name: str) -> People:
        return people.by_level(name)[self.label]

    def rows(self, cohort: LocalCohort, name: str) -> Bools:
        patterns, number = cohort.patterns[name]
        return np.asarray(np.isclose(patterns, self.design)[:, self.columns].all(axis=1))[number]


def levels_of(fit: AnyFit, name: str) -> list[Level]:
    """The levels of a block's factors. There are none if it has none, or too many, or its design hides them."""
    block = fit.layout.blocks[name]
    if not block.design:
        return []
    columns = np.zeros(block.width, dtype=bool)
    for codes, first, stop in block.terms.values():
        columns[first:stop] = all(block.design.factors[code].levels is not None for code in codes)
    people = fit.people(None).by_level(name)
    levels = [Level(label, each.blocks[name].means, columns) for label, each in people.items() if label]
    return levels if len({level.design[columns].tobytes() for level in levels}) == len(levels) else []
