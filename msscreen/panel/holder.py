"""How an engine reaches its subjects and their likelihood: in memory, in pieces, on a cluster, or not at all."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from msscreen._common import Floats, Ints
from msscreen.base.engine import Engine
from msscreen.data.histories import Histories
from msscreen.exceptions import public_call
from msscreen.fitting.objective import Objective
from msscreen.formula.blocks import Block, Layout
from msscreen.formula.recipe import Recipe
from msscreen.inference.sandwich import Summer
from msscreen.panel.calibration import Calibrations
from msscreen.panel.cohort import (
    Cohort,
    Facts,
)
from msscreen.panel.likelihood import PanelLikelihood, Refining
from msscreen.panel.pieces import MOST_IN_ONE, LocalPieces, LocalSum, Piece, Summed
from msscreen.panel.sample import Sample
from msscreen.panel.sharded.cohort import ShardedCohort

Result = TypeVar("Result")
Setup = TypeVar("Setup")  # the assumptions that are not blocks
PART_ROWS = 50_000


class CohortHolder(Engine, Generic[Setup]):
    _likelihood_class: ClassVar[type[PanelLikelihood]]

    def __init__(
        self, recipe: Recipe, blocks: list[Block], facts: Facts, cohort: Cohort | ShardedCohort | None
    ) -> None:
        self.recipe = recipe
        self.facts = facts
        self._held = cohort
        self.setup: Setup = recipe.setup
        self.weighted = recipe.sampling_weights is not None
        self.has_data = cohort is not None
        self.sharded = cohort if isinstance(cohort, ShardedCohort) else None
        self.keeps_data = not self.sharded
        layout = Layout(blocks)
        units = 0 if cohort is None else cohort.units
        super().__init__(layout, layout.positive, str(recipe.outcome), recipe.time, units, round(facts.subjects))

    @property
    def cohort(self) -> Cohort:
        if self._held is None:
            raise ValueError(
                "This needs the data, which were removed (remove_data). Pass data, or fit the model again."
            )
        if isinstance(self._held, ShardedCohort):
            raise ValueError(
                f"{public_call()} is not available for a cohort on a Dask cluster: it needs the subjects in one place. "
                "Pass some of them as a pandas DataFrame, in data= if it has that, or else to a model of their own."
            )
        return self._held

    def of(self, cohort: Cohort) -> Self:
        """This very model, with the facts of all its subjects, on some of them."""
        return type(self)(self.recipe, list(self.layout.blocks.values()), self.facts, cohort)

    def among(self, subjects: Ints) -> Self:
        return self.of(self.cohort.take(subjects))

    def in_parts(self) -> Iterator[tuple[slice, Self]]:
        """Runs of subjects, each with its model: for work that holds many numbers for each row."""
        cuts = np.unique(np.searchsorted(self.histories.start, [*range(0, self.rows, PART_ROWS), self.rows]))
        for first, stop in pairwise(cuts):
            yield slice(first, stop), self.among(np.arange(first, stop)) if len(cuts) > 2 else self

    @cached_property
    def _sampled(self) -> Self:
        assert self.sharded is not None
        return self.of(self.sharded.sample)

    @property
    def at_hand(self) -> Self:
        """Itself; or for a cohort on a cluster, the model of a sample."""
        return self._sampled if self.sharded else self

    def each(self, function: Callable[..., Result], *shared: Any) -> list[Result]:
        """What a function gives for the engine of each shard. In memory there is one."""
        return self.sharded.engines.each(function, *shared) if self.sharded else [function(self, *shared)]

    @property
    def rows(self) -> int:
        return (self.sharded or self.cohort).rows

    @property
    def histories(self) -> Histories:
        return self.cohort.histories

    def sample(self) -> Sample:
        """A family adds to its patterns whatever is ``also_seen``."""
        return self.cohort.sample()

    @property
    def likelihood_of(self) -> Callable[[Sample], PanelLikelihood]:
        return partial(self._likelihood_class, self.layout, setup=self.setup)

    @cached_property
    def likelihood(self) -> PanelLikelihood:
        return self.likelihood_of(self.sample())

    def objective(self) -> PanelLikelihood:
        return copy(self.likelihood)

    @cached_property
    def piece(self) -> Piece:
        """Of a shard."""
        return Piece(self.objective)

    @cached_property
    def _pieces(self) -> LocalPieces:
        return LocalPieces(self.sample(), self.likelihood_of)

    def summed(self, scale: float = 1.0) -> Refining:
        """The likelihood over ``scale``, wherever the cohort lies and however large it is."""
        if self.sharded:
            return Summed(self.sharded.each_piece, self.likelihood_of, np.broadcast_to(np.nan, self.units), scale)
        if self.rows > MOST_IN_ONE:
            return LocalSum(self._pieces, scale)
        return self.objective() if scale == 1 else self.likelihood_of(self.likelihood.sample.scaled(scale))

    @cached_property
    def _calibrations(self) -> Calibrations:
        return Calibrations(self.summed(), self.geometry)

    def calibrated(self, params: Any) -> tuple[Objective, Floats]:
        vector = self.vector(params)
        if self.rows <= MOST_IN_ONE and not self.sharded and self.likelihood.exact:
            return super().calibrated(vector)
        return self._calibrations.at(vector), vector

    def fitting_objective(self) -> tuple[Objective, float]:
        scale = (self.sharded or self.cohort).weight_scale  # the optimiser's tolerances assume weights of about 1
        return self.summed(scale), scale

    def by_unit(self, params: Any) -> tuple[Floats, Floats]:
        self.copies()  # which a cohort on a cluster refuses
        return super().by_unit(params)

    def summer(self, objective: Objective, params: Floats, clusters: Any) -> Summer:
        if self.sharded:
            return partial(self.sharded.unit_sums, params, clusters)
        return super().summer(objective, params, clusters)

    def copies(self) -> Floats:
        return self.cohort.copies
