"""Tables of how well tests do: each alone, and those of a visit together."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Floats, listing
from msscreen.base.covariate_values import People, time_of
from msscreen.base.intervals import LOG, LOGIT, Method, Quantity
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.panel.results.fit import PanelFit
from msscreen.screening.battery import TEST_BLOCKS, Modality
from msscreen.screening.dependence import at_least_one
from msscreen.screening.engine import ScreeningEngine
from msscreen.screening.setup import DEPENDENCE

ScreeningFit: TypeAlias = PanelFit[ScreeningEngine]


def _told_apart(fit: ScreeningFit, names: Sequence[str]) -> list[Modality]:
    """The kinds of test, if the formulas of these blocks tell them apart."""
    battery, used = fit.engine.battery, {each for name in names for each in fit.layout.blocks[name].variables}
    return battery.kinds if battery and used.intersection(battery.columns) else []


def _kinds(fit: ScreeningFit, people: People, names: Sequence[str]) -> list[Modality]:
    """The tests that get a row each: those that ``test`` names, unless ``at`` has chosen one."""
    battery = fit.engine.battery
    if not battery or battery.named_in(people) or not (kinds := _told_apart(fit, names)):
        return []
    if fit.engine.setup.test is not None:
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
    """As ``fit.rows``, for the dependence, whose fixed value is an odds ratio."""
    block = fit.layout.blocks[DEPENDENCE]
    if block.design:
        return fit.rows(DEPENDENCE, people)
    return np.zeros((len(people), len(fit.params))), float(np.log(block.fixed))


def _found(
    fit: ScreeningFit, people: People, tests: Sequence[Modality | None], since_onset: float | None = None
) -> Quantity:
    """The chance, for each person, that any of these tests finds her cancer."""
    grown = time_of("since_onset", 0.0 if since_onset is None else since_onset, 0.0)
    place = -1 if since_onset is None else fit.layout.extra("sensitivity")
    levels = [_rows(fit, "sensitivity", people, test) for test in tests]
    if len(tests) == 1 and place < 0:
        return fit.linear(*levels[0], LOGIT)
    link = _log_ratio(fit, people) if len(tests) > 1 and DEPENDENCE in fit.layout.blocks else None

    def chance(params: Floats) -> Floats:
        share = 1.0 if place < 0 else grown / (grown + params[place])
        chances = [special.expit(offset + rows @ params) * share for rows, offset in levels]
        return at_least_one(chances, None if link is None else link[1] + link[0] @ params)

    return Quantity(chance, LOGIT)


def one_sensitivity(fit: ScreeningFit, people: People) -> Quantity:
    if kinds := _kinds(fit, people, ["sensitivity"]):
        example = {fit.engine.setup.test: kinds[0].label}
        raise ValueError(f"Each test has a sensitivity of its own. Name one, as in at={example}.")
    return _found(fit, people, [None])


def sensitivity(
    fit: ScreeningFit, people: People, since_onset: float | None, alpha: float, method: Method
) -> pd.DataFrame:
    if kinds := _kinds(fit, people, ["sensitivity"]):
        labels = pd.Index([kind.label for kind in kinds], name=fit.engine.setup.test)
        return fit.stacked([_found(fit, people, [kind], since_onset) for kind in kinds], people, labels, alpha, method)
    return fit.by_person(_found(fit, people, [None], since_onset), people, alpha, method)


def combined_sensitivity(fit: ScreeningFit, people: People, since_onset: float | None) -> Quantity:
    battery = fit.engine.battery
    if battery and battery.named_in(people):
        raise ValueError(
            f"combined_sensitivity is of all the tests of a visit, so leave {listing(battery.columns)} out of at. "
            "For one test, use sensitivity."
        )
    return _found(fit, people, battery.whole_visit() if battery else [None], since_onset)


def misclassification(fit: ScreeningFit, people: People, alpha: float, method: Method) -> pd.DataFrame:
    kinds, errors, chances = _kinds(fit, people, TEST_BLOCKS), ["false_negative", "false_positive"], []
    tests: Sequence[Modality | None] = kinds or [None]
    for test in tests:
        for name, sign in zip(TEST_BLOCKS, (-1, 1), strict=True):
            rows, offset = _rows(fit, name, people, test)
            chances.append(fit.linear(sign * rows, sign * offset, LOGIT))
    if not kinds:
        return fit.stacked(chances, people, errors, alpha, method)
    index = people.index(pd.Index([kind.label for kind in kinds], name=fit.engine.setup.test), pd.Index(errors))
    return fit.stacked(chances, people, range(len(chances)), alpha, method).set_axis(index)


def summary_rows(fit: ScreeningFit, name: str, person: People) -> dict[str, Quantity]:
    """A block that is not a rate. Each test or level has a row, since an average of their log odds is nobody's."""
    if name == DEPENDENCE:
        return {f"{name} (odds ratio)": fit.linear(*_log_ratio(fit, person), LOG)}
    battery, levels, kinds = fit.engine.battery, person.by_level(name), []
    if name in TEST_BLOCKS and battery and (battery.together or fit.engine.setup.test is not None):
        kinds = _told_apart(fit, [name])
    if len(kinds) >= len(levels):
        rows = {f"{name}: {kind.label}": fit.linear(*_rows(fit, name, person, kind), LOGIT) for kind in kinds}
    else:
        rows = {name + label: fit.linear(*fit.rows(name, each), LOGIT) for label, each in levels.items()}
    if name == "sensitivity" and battery and len(battery.together) > 1:
        rows["combined sensitivity"] = _found(fit, person, battery.whole_visit())
    return rows
