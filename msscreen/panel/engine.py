"""The engine of a model of individual histories. It joins a family's process to a cohort, and has no subclass."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, Generic, NamedTuple, Self, TypeVar

import pandas as pd

from msscreen._common import Bools, Floats
from msscreen.base.covariate_values import At, People
from msscreen.base.engine import Covariance, Engine, Identity
from msscreen.data.columns import AnyFrame, is_dask
from msscreen.exceptions import Finding, collected
from msscreen.fitting.coordinates import Order, Predictor
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.objective import Objective
from msscreen.formula import sharing
from msscreen.formula.blocks import Block
from msscreen.formula.recipe import Recipe
from msscreen.inference.priors import PriorTarget
from msscreen.inference.sandwich import Summer
from msscreen.panel import build
from msscreen.panel.advancing import advancing_columns, held_by_earlier_release
from msscreen.panel.cohort import Cohort, LocalCohort, RemovedCohort
from msscreen.panel.estimation import Estimation
from msscreen.panel.imputation.holes import with_columns
from msscreen.panel.likelihood import Calibrations
from msscreen.panel.nesting import Nesting
from msscreen.panel.process import StateProcess
from msscreen.panel.random.conditional import Conditional
from msscreen.panel.random.effects import Effects, effects_on_rows, given_effects, predicted_effects
from msscreen.panel.random.levels import check_groupings, has_frailty, is_shared
from msscreen.panel.random.marginal import marginal
from msscreen.panel.subjects import Facts, Subjects, groups_of
from msscreen.saving.records import HoldsRecords

Process = TypeVar("Process", bound=StateProcess[Any], covariant=True)


class ModelFamily(NamedTuple):
    """The classes in which one family of models differs from another."""

    process: type[StateProcess[Any]]
    estimation: type[Estimation[Any]]
    nesting: type[Nesting[Any]]


class PanelEngine(Engine, Generic[Process]):
    def __init__(self, family: ModelFamily, process: Process, cohort: Cohort) -> None:
        self.family = family
        self.process = process
        self.cohort = cohort
        self.estimation = family.estimation(process, cohort)
        self.weighted = process.weighted
        self.has_data = not isinstance(cohort, RemovedCohort)
        self.keeps_data = cohort.stored is not None or not self.has_data
        layout = process.layout
        recipe = process.recipe
        nobs = round(process.facts.subjects)
        super().__init__(layout, layout.positive, str(recipe.outcome), recipe.time, cohort.units, nobs)

    # Making one.

    @classmethod
    def read(cls, family: ModelFamily, recipe: Recipe, data: Any, settle: build.Settle) -> "PanelEngine[Any]":
        """The model of a pandas or Dask table. ``settle`` completes the recipe, once the rows are sorted."""
        if is_dask(data) and any(groups_of(recipe, name) for name in recipe.settings):
            raise ValueError("Random effects link subjects, so they need the data in memory. Call compute() on them.")
        if is_dask(data) and recipe.missing == "impute":
            raise ValueError("missing='impute' needs the data in memory. Call compute() on them.")
        process, cohort = build.from_table(family.process, recipe, data, settle)
        cohort.each(family.estimation.check_histories, process)
        process.scheme.check_plausible(cohort.local_sample.subjects)
        if process.layout.random:
            check_groupings(process, cohort.whole.histories)
        return PanelEngine(family, process, cohort)

    @classmethod
    def restored(
        cls,
        family: ModelFamily,
        recipe: Recipe,
        blocks: Iterable[Block],
        facts: Facts,
        cohort: Cohort | Subjects | None,
        **summaries: Any,
    ) -> "PanelEngine[Any]":
        """The model whose ``state`` this is."""
        process = family.process(recipe, blocks, facts, **summaries)
        if cohort is None:
            return PanelEngine(family, process, RemovedCohort())
        if isinstance(cohort, Subjects):
            cohort = LocalCohort(process, cohort)
            process.learn_from(cohort)
        return PanelEngine(family, process, cohort)

    def remade(self, recipe: Recipe, columns: Mapping[str, Floats] | None = None) -> "PanelEngine[Process]":
        """Another model of exactly the same subjects, who have been checked and warned of already.

        A cohort in memory may be given more ``columns``.
        """
        self.require_complete("A model with other terms")
        histories = self.cohort.shards.then(attrgetter("histories"))
        if columns:
            histories = histories.then(with_columns, {name: pd.Series(each) for name, each in columns.items()})
        with collected():
            return PanelEngine(self.family, *build.from_histories(type(self.process), recipe, histories))

    def respecified(
        self, formulas: Mapping[str, str], columns: Mapping[str, Floats] | None = None
    ) -> "PanelEngine[Process]":
        """The model with other formulas in these blocks, which may read more ``columns``."""
        self._refuse_held_time()
        recipe = self.process.recipe
        return self.remade(replace(recipe, settings={**recipe.settings, **formulas}), columns)

    def _refuse_held_time(self) -> None:
        for block in self.process.acting(()):
            if self.time in block.variables and not block.ageing:
                raise ValueError(held_by_earlier_release(block.name, self.time))

    def on(self, data: AnyFrame | None) -> "PanelEngine[Process]":
        """This very model on other subjects, or by default on its own."""
        if data is None:
            return self
        engine = PanelEngine(self.family, *build.applied(self.process, data))
        unseen = [label for label in engine.process.facts.counts if not self.process.facts.counts.get(label)]
        engine.estimation.refuse_impossible(unseen)
        return engine

    def given(self, effects: Effects) -> "PanelEngine[Process]":
        """The model with each level's random effects as offsets, for what is worked out subject by subject."""
        cohort = self.cohort.whole
        on_rows = effects_on_rows(self.process, cohort.histories, effects)
        return PanelEngine(self.family, *given_effects(self.process, cohort, on_rows))

    # Saving it.

    def state(self) -> dict[str, Any]:
        if not self.keeps_data:
            return self.state_without_data()
        process = self.process
        state = {"recipe": process.recipe, "blocks": list(self.layout.blocks.values()), "facts": process.facts}
        return state | {"cohort": self.cohort.stored} | ({} if self.has_data else process.summaries)

    def state_without_data(self) -> dict[str, Any]:
        facts = replace(self.process.facts, advancing=self.advancing, last_entry=self.last_entry)
        recipe = self.process.recipe
        blocks = list(self.layout.blocks.values())
        frame = self.cohort.local_sample.histories.frame if self.has_data else None
        designs = [block.design for block in blocks if block.design]
        if names := sharing.carriers(recipe.namespace, designs, HoldsRecords(frame, recipe.subject, facts.subjects)):
            recipe = replace(recipe, namespace=recipe.namespace.only(recipe.namespace, names))
            blocks = [replace(block, design=block.design and sharing.without(block.design, names)) for block in blocks]
        return {"recipe": recipe, "blocks": blocks, "facts": facts, "cohort": None} | self.process.summaries

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(self.restored, self.family, **self.state()), ()  # workers are sent none of what is cached

    @cached_property
    def advancing(self) -> tuple[str, ...]:
        """The rates' covariates that advance with time."""
        if not self.has_data:
            return self.process.facts.advancing
        variables = dict.fromkeys(each for block in self.process.acting(()) for each in block.variables)
        variables.pop(self.time, None)
        return tuple(advancing_columns(self.cohort.local_sample.histories, variables))

    @property
    def last_entry(self) -> float | None:
        """The latest time of any first row."""
        if not self.has_data:
            return self.process.facts.last_entry
        histories = self.cohort.local_sample.histories
        return float(histories.time[histories.first].max())

    # The likelihood, which the cohort gives.

    @cached_property
    def conditional(self) -> Conditional:
        """The likelihood given the random effects."""
        return Conditional(self.process, self.cohort.whole.subjects)

    @property
    def incomplete(self) -> bool:
        """Whether it has covariates yet to be imputed, for which its cohort holds only stand-ins."""
        return bool(self.cohort.stored and self.cohort.stored.holes)

    def require_complete(self, what: str) -> None:
        if self.incomplete:
            raise ValueError(
                f"{what} needs complete data, and these have covariates to impute. Call fit(), and use the model of "
                "any of its fits."
            )

    def fixed(self, params: Any) -> Estimate:
        self.require_complete("fix")
        return super().fixed(params)

    def objective(self, scale: float = 1.0) -> Objective:
        self.require_complete("A likelihood")
        return marginal(self.conditional, scale) if self.layout.random else self.cohort.objective(scale)

    def fitting_objective(self) -> tuple[Objective, float]:
        scale = self.cohort.weight_scale  # the optimiser's tolerances assume weights of about 1
        return self.objective(scale), scale

    @cached_property
    def _calibrations(self) -> Calibrations:
        return Calibrations(self.cohort.objective(), self.geometry)

    def calibrated(self, params: Any) -> tuple[Objective, Floats]:
        vector = self.vector(params)
        if self.cohort.needs_calibration and not (self.layout.random or self.incomplete):
            return self._calibrations.at(vector), vector
        return super().calibrated(vector)

    def require_independent(self, what: str) -> None:
        """Refuse ``what`` unless each subject has a likelihood of her own."""
        if self.layout.random and not (self.has_data and self.conditional.lone_frailty):
            cause = "Subjects share a random effect" if is_shared(self.process) else "The model has several frailties"
            raise ValueError(f"{cause}, so it has no {what}. Leave that out, or refit without the random effect.")

    def by_unit(self, params: Any) -> tuple[Floats, Floats]:
        self.require_independent("likelihood or score for each subject")
        self.freq_weights()  # which a cohort on a cluster refuses
        return super().by_unit(params)

    def freq_weights(self) -> Floats:
        return self.cohort.whole.freq_weights

    def clusters(self, groups: Any) -> Any:
        return self.cohort.clusters(groups)

    def covariance_options(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> Covariance:
        if cov_type not in (None, "nonrobust"):
            self.require_independent(f"cov_type={cov_type!r}")
        return super().covariance_options(cov_type, cov_kwds)

    def summer(self, objective: Objective, params: Floats, clusters: Any) -> Summer:
        return self.cohort.summer(objective, params, clusters)

    # What the family knows.

    def people(self, at: At | People) -> People:
        return at if isinstance(at, People) else self.process.people(at)

    def predictors(self) -> list[Predictor]:
        return self.estimation.predictors()

    def starts(self) -> list[Floats]:
        return self.estimation.starts()

    def ridge(self) -> Floats:
        return self.estimation.ridge()

    def order(self) -> Order | None:
        return self.estimation.order()

    def labellings(self) -> list[Order]:
        return self.estimation.labellings()

    def twins(self, estimate: Estimate) -> list[Floats]:
        return self.estimation.twins(estimate)

    def prior_targets(self, given: Collection[str]) -> list[PriorTarget]:
        return self.estimation.prior_targets(given)

    def check_estimable(self, free: Bools) -> None:
        self.estimation.check_estimable(free)

    def estimate(self, *arguments: Any, **options: Any) -> tuple[Estimate, list[Finding]]:
        self._refuse_held_time()
        estimate, found = super().estimate(*arguments, **options)
        self.estimation.check_estimate(estimate)
        return estimate, found

    def review(self, estimate: Estimate) -> list[Finding]:
        if not self.layout.random or has_frailty(self.process):
            return self.estimation.review(self, estimate)
        given = self.given(predicted_effects(self.conditional, estimate.point(self.positive)))
        return given.estimation.review(self, estimate)

    @property
    def _nesting(self) -> Nesting[Any]:
        return self.family.nesting(self.process, self.cohort.local_sample if self.has_data else None)

    def identity(self) -> Identity:
        return self._nesting.identity()

    def embed(self, small: Self, points: Floats) -> Floats | None:
        return self._nesting.embed(small._nesting, points)
