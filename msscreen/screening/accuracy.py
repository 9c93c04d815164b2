"""Tables of how well tests do: each alone, and those of a visit together."""

from collections.abc import Sequence
from itertools import product
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Floats, listing
from msscreen.base.covariate_values import At, People, time_of
from msscreen.formula.blocks import Linear
from msscreen.inference.quantity import LOG, LOGIT, Method, Quantity
from msscreen.panel.occasions import Ingredient, Occasions, Subgroup
from msscreen.panel.results.fit import PanelFit
from msscreen.panel.results.probabilities import Asked, levels_of
from msscreen.screening.battery import Modality, of_tests
from msscreen.screening.dependence import at_least_one
from msscreen.screening.process import ScreeningProcess
from msscreen.screening.setup import DEPENDENCE, kind_of

ScreeningFit: TypeAlias = PanelFit[ScreeningProcess]


def _kinds(fit: ScreeningFit, people: People, names: Sequence[str]) -> list[Modality]:
    """The tests that get a row each: those that these blocks tell apart, unless ``at`` has chosen one."""
    battery = fit.process.battery
    used = {each for name in names for each in fit.layout.blocks[name].variables}
    return battery.kinds if battery and used.intersection(battery.columns) and not battery.named_in(people) else []


def occasions_of(fit: ScreeningFit, name: str, tests: Sequence[Subgroup | None] = (None,)) -> Occasions:
    """The occasions on which a block applied: to one test, to all these at one visit, or to a subject."""
    parts = [Ingredient(name, test) for test in tests]
    if len(parts) > 1 and DEPENDENCE in fit.layout.blocks and fit.layout.blocks[DEPENDENCE].design:
        parts.append(Ingredient(DEPENDENCE))
    return Occasions(tuple(parts), once=not of_tests([name]))


def _fixed_log_ratio(fit: ScreeningFit) -> float:
    """The log odds ratio of two tests, where that has no formula. What is fixed is the odds ratio itself."""
    return float(np.log(fit.layout.blocks[DEPENDENCE].fixed))


def _found(
    fit: ScreeningFit, name: str, asked: Asked, tests: Sequence[Modality | None], since_onset: float | None = None
) -> Quantity:
    """The chance that any of these tests finds a cancer. ``name`` is the block of its stage."""
    grown = time_of("since_onset", 0.0 if since_onset is None else since_onset, 0.0)
    place = -1 if since_onset is None else fit.layout.extra(name)
    occasions = occasions_of(fit, name, tests)
    if len(tests) == 1 and place < 0:
        return asked.block(occasions)
    dependent = len(tests) > 1 and DEPENDENCE in fit.layout.blocks

    def any_positive(predictors: Sequence[Linear]) -> Quantity:
        def chance(params: Floats) -> Floats:
            linear = [predictor(params) for predictor in predictors]
            share = 1.0 if place < 0 else grown / (grown + params[place])
            chances = [special.expit(each) * share for each in linear[: len(tests)]]
            if not dependent:
                return at_least_one(chances)
            free = len(linear) > len(tests)
            return at_least_one(chances, linear[-1] if free else np.full_like(linear[0], _fixed_log_ratio(fit)))

        return Quantity(chance, LOGIT)

    return asked.chance(occasions, any_positive)


def one_sensitivity(fit: ScreeningFit, name: str, person: People) -> Quantity:
    """The single number that ``sensitivity`` gives for a person."""
    if kinds := _kinds(fit, person, [name]):
        raise ValueError(f"Each test has a sensitivity of its own. Name one, as in at={kinds[0].values}.")
    return _found(fit, name, Asked(fit, person.frame, [name]), [None])


def _table(
    fit: ScreeningFit,
    asked: Asked,
    chances: Sequence[Quantity],
    kinds: Sequence[Modality],
    alpha: float,
    method: Method,
    *inner: pd.Index,
) -> pd.DataFrame:
    """A table by person; then by any stages, any ``kinds`` of test, and any ``inner`` labels."""
    setup = fit.process.setup
    tests = pd.Index([kind.label for kind in kinds], name="test" if setup.test is None else setup.test)
    levels = [pd.Index(setup.lesions if setup.on_a_graph else (), name="stage"), tests, *inner]
    return fit.stacked(chances, asked.people, tuple(level for level in levels if len(level)), alpha, method)


def sensitivity(fit: ScreeningFit, at: At, since_onset: float | None, alpha: float, method: Method) -> pd.DataFrame:
    names = fit.process.setup.named("sensitivity")
    asked = Asked(fit, at, names)
    kinds = _kinds(fit, asked.people, names)
    tests: Sequence[Modality | None] = kinds or [None]
    chances = [_found(fit, name, asked, [test], since_onset) for name in names for test in tests]
    return _table(fit, asked, chances, kinds, alpha, method)


def combined_sensitivity(
    fit: ScreeningFit, at: At, since_onset: float | None, alpha: float, method: Method
) -> pd.DataFrame:
    battery = fit.process.battery
    names = fit.process.setup.named("sensitivity")
    asked = Asked(fit, at, fit.layout.blocks.keys() & {*names, DEPENDENCE})
    if battery and battery.named_in(asked.people):
        raise ValueError(
            f"combined_sensitivity is of all the tests of a visit, so leave {listing(battery.columns)} out of at. "
            "For one test, use sensitivity."
        )
    tests: Sequence[Modality | None] = battery.whole_visit() if battery else [None]
    return _table(fit, asked, [_found(fit, name, asked, tests, since_onset) for name in names], [], alpha, method)


def misclassification(fit: ScreeningFit, at: At, alpha: float, method: Method) -> pd.DataFrame:
    names = of_tests(fit.layout.blocks)
    asked = Asked(fit, at, names)
    kinds = _kinds(fit, asked.people, names)
    chances = []
    tests: Sequence[Modality | None] = kinds or [None]
    for sensitivity, test in product(fit.process.setup.named("sensitivity"), tests):
        chances.append(asked.block(occasions_of(fit, sensitivity, [test]), -1.0))
        chances.append(asked.block(occasions_of(fit, "false_positive", [test])))
    return _table(fit, asked, chances, kinds, alpha, method, pd.Index(["false_negative", "false_positive"]))


def every_occasion(fit: ScreeningFit) -> list[Occasions]:
    """All that the tables and the summary may be means over."""
    battery = fit.process.battery
    found = []
    for name, block in fit.layout.blocks.items():
        if block.is_rate or block.link or name == DEPENDENCE:
            continue
        subgroups: list[Subgroup | None] = [None, *levels_of(fit, name)]
        if battery and of_tests([name]):
            subgroups += battery.kinds
        found += [occasions_of(fit, name, [each]) for each in subgroups]
        if battery and len(battery.together) > 1 and kind_of(name) == "sensitivity":
            found.append(occasions_of(fit, name, battery.whole_visit()))
    return found


def summary_rows(fit: ScreeningFit, name: str, asked: Asked) -> dict[str, Quantity]:
    """The summary's rows for a probability: one for each test, or for each level of its factors that occurs."""
    block = fit.layout.blocks[name]
    if name == DEPENDENCE:
        people = fit.people(None).by_level(name)
        if not block.design:
            return {f"{name} (odds ratio)": fit.linear(fit.rows(name, people[""])[0], _fixed_log_ratio(fit), LOG)}
        return {f"{name} (odds ratio){label}": fit.linear(*fit.rows(name, each), LOG) for label, each in people.items()}
    battery = fit.process.battery
    kinds = _kinds(fit, asked.people, of_tests([name]))
    levels = levels_of(fit, name)
    subgroups: dict[str, Subgroup | None] = {f": {kind.label}": kind for kind in kinds}
    if len(levels) > len(kinds):
        subgroups = {level.label: level for level in levels}
    rows = {}
    for label, subgroup in (subgroups or {"": None}).items():
        chance = asked.block(occasions_of(fit, name, [subgroup]))
        if not label or not np.isnan(chance.function(fit.params)).any():
            rows[name + label] = chance
    if kind_of(name) == "sensitivity" and battery and len(battery.together) > 1:
        rows[f"combined {name}"] = _found(fit, name, asked, battery.whole_visit())
    return rows
