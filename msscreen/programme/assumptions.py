"""What an evaluation assumes beside the disease: other deaths, survival, recall, whom it counts, and prices."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, is_number
from msscreen.programme.arguments import MortalityLike, PricesLike, SurvivalLike, check_share
from msscreen.programme.disease import Horizon
from msscreen.programme.fitted_survival import FittedSurvival
from msscreen.programme.lifelines_curves import Fitter, with_covariates
from msscreen.programme.mortality import from_life_table, from_lifelines, whole_life_table
from msscreen.programme.prices import Prices
from msscreen.programme.source import Mortality, Source
from msscreen.programme.stated_survival import Survival

_HIGHEST_DISCOUNT = 0.3  # above this it is a percentage
# Events that come at a screen, and the totals that count them.
_AT_SCREENS = {"screens": "screened", "recalls": "false_recalls", "removals": "removals", "false_diagnoses": "false"}


def _check_age(name: str, age: Any) -> float | None:
    if age is not None and not (is_number(age) and 0 <= age < np.inf):
        raise ValueError(f"{name} must be an age in years, 0 or more; got {age!r}.")
    return None if age is None else float(age)


def _check_discount(discount: Any) -> float:
    if not is_number(discount) or not 0 <= discount < _HIGHEST_DISCOUNT:
        raise ValueError(
            f"discount must be a yearly rate, from 0 to under {_HIGHEST_DISCOUNT:g} (0.03, not 3); got {discount!r}."
        )
    return float(discount)


class Assumptions:
    """The user's keywords. Each person of a study reads them at her own covariates."""

    def __init__(
        self,
        mortality: MortalityLike = None,
        survival: SurvivalLike = None,
        recall: float | None = None,
        start: float | None = None,
        until: float | None = None,
        costs: PricesLike = None,
        disutilities: PricesLike = None,
        discount: float = 0.0,
    ) -> None:
        self.mortality = Fitter.around(mortality)
        self.survival = survival
        if isinstance(survival, Mapping | pd.Series):
            self.survival = {stage: Fitter.around(each) for stage, each in survival.items()}
        self.recall = None if recall is None else check_share("recall", recall)
        self.start = _check_age("start", start) or 0.0
        self.until = _check_age("until", until)
        if self.until is not None and self.until <= self.start:
            raise ValueError(
                f"until={self.until:g} is not after start={self.start:g}. Both are ages: for {self.until:g} years from "
                f"the start, give until={self.start + self.until:g}."
            )
        self.costs = None if costs is None else Prices("costs", costs)
        self.disutilities = None if disutilities is None else Prices("disutilities", disutilities)
        self.discount = _check_discount(discount)

    def checked(self) -> "Assumptions":
        """Those of a new study, whose life table must cover old age."""
        if not isinstance(self.mortality, pd.Series):
            return self
        return Assumptions(**self.stored() | {"mortality": whole_life_table(self.mortality)})

    def stored(self) -> dict[str, Any]:
        """The constructor's arguments, as a saved study holds them."""
        return {
            "mortality": self.mortality,
            "survival": self.survival,
            "recall": self.recall,
            "start": self.start,
            "until": self.until,
            "costs": self.costs and self.costs.given,
            "disutilities": self.disutilities and self.disutilities.given,
            "discount": self.discount,
        }

    @property
    def horizon(self) -> Horizon:
        priced = bool(self.costs or self.disutilities or self.discount)
        return Horizon(self.start, self.until or np.inf, priced, self.discount)

    @property
    def lifelong(self) -> bool:
        """Whether it counts from birth to death."""
        return not self.start and self.until is None

    @property
    def whom(self) -> str:
        """The words after "per person"."""
        people = f"alive and undiagnosed at {self.start:g}" if self.start else "born"
        return people if self.until is None else f"{people}, until age {self.until:g}"

    @property
    def discounting(self) -> str:
        return f"discounted at {100 * self.discount:g}% a year" if self.discount else "undiscounted"

    def mortality_of(self, person: Source) -> Mortality:
        """Her death from other causes: from a life table, a fitted lifelines model, or her fit itself."""
        given = self.mortality
        if given is None:
            return person.own_mortality()
        needed_from = max(person.start, self.start)
        if isinstance(given, pd.Series):
            return from_life_table(given, needed_from)
        model, covariates = with_covariates(given, person.covariates)
        if isinstance(model, Fitter):
            return from_lifelines(model, covariates, needed_from, paired=model is not given)
        raise ValueError(
            "mortality must be a Series of yearly hazards indexed by age, or a fitted lifelines model; got a "
            f"{type(given).__name__}. From a table, use table.set_index('age')['hazard']. For a fit's own death rate, "
            "leave it out."
        )

    def survival_of(self, person: Source, end: float) -> Survival | FittedSurvival | None:
        """Her survival from the cancer, if life lasts to ``end``: as given, or else any that her fit has."""
        if self.survival is None:
            return person.own_survival()
        return Survival(self.survival, person, end, self.horizon.until - max(person.start, self.start))

    def check_priced(self, source: Source, has_survival: bool, compared: Iterable[Source]) -> None:
        """Refuse a price for what this disease does not count. A removal's may be for one ``compared`` with it."""
        lacking = {}
        if self.recall is None:
            lacking["recall"] = "recall=, the chance that a healthy person is recalled"
        if not any(each.precursors for each in (source, *compared)):
            lacking["removal"] = "a disease with precursors"
        if not has_survival:
            needs = "survival=, or a fit with cancer_death"
            lacking["cancer_death"] = needs
            if self.disutilities:
                raise ValueError(f"disutilities are taken from the life-years gained, so QALYs need {needs}.")
            if self.discount and not self.costs:
                raise ValueError(f"discount applies to net_cost and qalys_gained alone. Give costs=, or {needs}.")
        for prices in filter(None, (self.costs, self.disutilities)):
            prices.check(source.stages, lacking)

    def with_events(self, by_screen: dict[str, Floats], ages: Floats) -> dict[str, Floats]:
        """Totals (..., screens, any) for screens at these ages, with the recalls and what is discounted of each."""
        totals = dict(by_screen)
        healthy = totals.pop("healthy")
        if self.recall is not None:
            totals["false_recalls"] = self.recall * healthy
        if self.horizon.priced:
            worth = self.horizon.discounted(ages)
            totals |= {f"discounted_{event}": worth * totals[of] for event, of in _AT_SCREENS.items() if of in totals}
        return totals
