"""Tables of how well tests do: each alone, and those of a visit together."""

from collections.abc import Sequence
from itertools import product
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Floats, listing
from msscreen.base.covariate_values import People, time_of
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.inference.quantity import LOG, LOGIT, Method, Quantity
from msscreen.panel.results.fit import PanelFit
from msscreen.screening.battery import Modality, of_tests
from msscreen.screening.dependence import at_least_one
from msscreen.screening.process import ScreeningProcess
from msscreen.screening.setup import DEPENDENCE, kind_of

ScreeningFit: TypeAlias = PanelFit[ScreeningProcess]


def _told_apart(fit: ScreeningFit, names: Sequence[str]) -> list[Modality]:
    """The kinds of test, if the formulas of these blocks tell them apart."""
    battery = fit.process.battery
    used = {each for name in names for each in fit.layout.blocks[name].variables}
    return battery.kinds if battery and used.intersection(battery.columns) else []


def _kinds(fit: ScreeningFit, people: People, names: Sequence[str]) -> list[Modality]:
    """The tests that get a row each: those that ``test`` names, unless ``at`` has chosen one."""
    battery = fit.process.battery
    kinds = _told_apart(fit, names)
    if not battery or battery.named_in(people) or not kinds:
        return []
    if fit.process.setup.test is not None:
        return kinds
    warn(
        f"Visits have several tests, and this is at the mean of their log odds, which is no test's. Name one in at, by "
        f"{listing(battery.columns)}; use combined_sensitivity; or refit with test= for a row for each.",
        AssumptionWarning,
    )
    return []


def _rows(fit: ScreeningFit, name: str, people: People, test: Modality | None) -> tuple[Floats, float]:
    tested = test.of(people, name) if test else people
    found = fit.rows(name, tested)
    people.used_means |= tested.used_means
    return found


def _log_ratio(fit: ScreeningFit, people: People) -> tuple[Floats, float]:
    """The rows and the offset of the log odds ratio of two tests. What is fixed is the odds ratio itself."""
    block = fit.layout.blocks[DEPENDENCE]
    if block.design:
        return fit.rows(DEPENDENCE, people)
    return np.zeros((len(people), len(fit.params))), float(np.log(block.fixed))


def _found(
    fit: ScreeningFit, name: str, people: People, tests: Sequence[Modality | None], since_onset: float | None = None
) -> Quantity:
    """The chance, for each person, that any of these tests finds her cancer. ``name`` is the block of its stage."""
    grown = time_of("since_onset", 0.0 if since_onset is None else since_onset, 0.0)
    place = -1 if since_onset is None else fit.layout.extra(name)
    levels = [_rows(fit, name, people, test) for test in tests]
    if len(tests) == 1 and place < 0:
        return fit.linear(*levels[0], LOGIT)
    link = _log_ratio(fit, people) if len(tests) > 1 and DEPENDENCE in fit.layout.blocks else None

    def chance(params: Floats) -> Floats:
        share = 1.0 if place < 0 else grown / (grown + params[place])
        chances = [special.expit(offset + rows @ params) * share for rows, offset in levels]
        return at_least_one(chances, None if link is None else link[1] + link[0] @ params)

    return Quantity(chance, LOGIT)


def one_sensitivity(fit: ScreeningFit, name: str, people: People) -> Quantity:
    if kinds := _kinds(fit, people, [name]):
        example = {fit.process.setup.test: kinds[0].label}
        raise ValueError(f"Each test has a sensitivity of its own. Name one, as in at={example}.")
    return _found(fit, name, people, [None])


def _table(
    fit: ScreeningFit,
    people: People,
    chances: Sequence[Quantity],
    kinds: Sequence[Modality],
    alpha: float,
    method: Method,
    *inner: pd.Index,
) -> pd.DataFrame:
    """A table by person; then by any stages, any ``kinds`` of test, and any ``inner`` labels."""
    setup = fit.process.setup
    levels = [pd.Index(setup.stages, name="stage"), pd.Index([kind.label for kind in kinds], name=setup.test), *inner]
    return fit.stacked(chances, people, tuple(level for level in levels if len(level)), alpha, method)


def sensitivity(
    fit: ScreeningFit, people: People, since_onset: float | None, alpha: float, method: Method
) -> pd.DataFrame:
    names = fit.process.setup.named("sensitivity")
    kinds = _kinds(fit, people, names)
    tests: Sequence[Modality | None] = kinds or [None]
    chances = [_found(fit, name, people, [test], since_onset) for name in names for test in tests]
    return _table(fit, people, chances, kinds, alpha, method)


def combined_sensitivity(
    fit: ScreeningFit, people: People, since_onset: float | None, alpha: float, method: Method
) -> pd.DataFrame:
    battery = fit.process.battery
    if battery and battery.named_in(people):
        raise ValueError(
            f"combined_sensitivity is of all the tests of a visit, so leave {listing(battery.columns)} out of at. "
            "For one test, use sensitivity."
        )
    tests: Sequence[Modality | None] = battery.whole_visit() if battery else [None]
    chances = [_found(fit, name, people, tests, since_onset) for name in fit.process.setup.named("sensitivity")]
    return _table(fit, people, chances, [], alpha, method)


def misclassification(fit: ScreeningFit, people: People, alpha: float, method: Method) -> pd.DataFrame:
    kinds = _kinds(fit, people, of_tests(fit.layout.blocks))
    chances = []
    tests: Sequence[Modality | None] = kinds or [None]
    for sensitivity, test in product(fit.process.setup.named("sensitivity"), tests):
        for name, sign in ((sensitivity, -1), ("false_positive", 1)):
            rows, offset = _rows(fit, name, people, test)
            chances.append(fit.linear(sign * rows, sign * offset, LOGIT))
    return _table(fit, people, chances, kinds, alpha, method, pd.Index(["false_negative", "false_positive"]))


def summary_rows(fit: ScreeningFit, name: str, person: People) -> dict[str, Quantity]:
    """The summary's rows for a probability: one for each test or level, since their mean log odds is nobody's."""
    if name == DEPENDENCE:
        return {f"{name} (odds ratio)": fit.linear(*_log_ratio(fit, person), LOG)}
    battery = fit.process.battery
    levels = person.by_level(name)
    kinds = []
    if of_tests([name]) and battery and (battery.together or fit.process.setup.test is not None):
        kinds = _told_apart(fit, [name])
    if len(kinds) >= len(levels):
        rows = {f"{name}: {kind.label}": fit.linear(*_rows(fit, name, person, kind), LOGIT) for kind in kinds}
    else:
        rows = {name + label: fit.linear(*fit.rows(name, each), LOGIT) for label, each in levels.items()}
    if kind_of(name) == "sensitivity" and battery and len(battery.together) > 1:
        rows[f"combined {name}"] = _found(fit, name, person, battery.whole_visit())
    return rows
