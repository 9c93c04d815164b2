"""What the client holds of a cohort on a cluster."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen.exceptions import public_call
from msscreen.fitting.objective import Objective
from msscreen.inference.sandwich import Summer, Units
from msscreen.panel.cohort import Cohort, LocalCohort, Observed, Shards, check_cluster_count, cluster_labels
from msscreen.panel.likelihood import Refining
from msscreen.panel.pieces import Summed

Result = TypeVar("Result")


class ClusterColumn(NamedTuple):
    """The column that names the clusters. It replaces each subject's number, which would be as long as the cohort."""

    name: Hashable
    labels: pd.Index

    def max(self) -> int:
        return len(self.labels) - 1


class ShardedCohort(Cohort):
    def __init__(
        self,
        process: Observed,
        shards: Shards,
        local_sample: LocalCohort,
        designs: dict[str, Floats],
        units: int,
        rows: int,
        weight_scale: float,
    ) -> None:
        self._process = process
        self._shards = shards
        self._local_sample = local_sample
        self._designs = designs
        self.units = units
        self.rows = rows
        self.weight_scale = weight_scale
        self.weighted = process.weighted
        # A cohort so small that the sample is everybody outlives its cluster. A resolution is kept shard by shard.
        self._copies: list[LocalCohort] = shards.each(copy) if local_sample.rows == rows else []

    @property
    def _on_client(self) -> bool:
        return bool(self._copies) and not self._shards.reachable

    @property
    def shards(self) -> Shards:
        return self._local_sample.shards if self._on_client else self._shards

    @property
    def whole(self) -> NoReturn:
        raise ValueError(
            f"{public_call()} is not available for a cohort on a Dask cluster: it needs the subjects in one place. "
            "Pass some of them as a pandas DataFrame, in data= if it has that, or else to a model of their own."
        )

    @property
    def local_sample(self) -> LocalCohort:
        return self._local_sample

    @property
    def designs(self) -> Mapping[str, Floats]:
        return self._designs

    @property
    def needs_calibration(self) -> bool:
        return True

    def objective(self, scale: float = 1.0) -> Refining:
        return Summed(self._each_piece, self._process.likelihood_of, np.broadcast_to(np.nan, self.units), scale)

    def _each_piece(
        self, function: Callable[..., Result], *shared: Any, own: Sequence[Any] | None = None
    ) -> list[Result]:
        if self._on_client:
            each = [()] * len(self._copies) if own is None else [(mine,) for mine in own]
            return [function(shard.piece, *mine, *shared) for shard, mine in zip(self._copies, each, strict=True)]
        return self._shards.each(lambda shard, *rest: function(shard.piece, *rest), *shared, own=own)

    def clusters(self, groups: Any) -> ClusterColumn:
        if not isinstance(groups, str | int):
            raise ValueError("For a cohort on a Dask cluster, groups must be the name of a column.")
        found = self.each(lambda shard: np.asarray(cluster_labels(shard.histories, groups).unique()))
        labels = pd.Index(np.concatenate(found)).unique()
        check_cluster_count(labels)
        return ClusterColumn(groups, labels)

    def summer(self, objective: Objective, params: Floats, clusters: Any) -> Summer:
        return partial(self._unit_sums, params, clusters)

    def _unit_sums(self, params: Floats, by: ClusterColumn | None, function: Callable[[Units], Floats]) -> Floats:
        return np.asarray(sum(self.each(_shard_sums, params, self.weight_scale, by, function)))


def _shard_sums(
    shard: LocalCohort, params: Floats, scale: float, by: ClusterColumn | None, function: Callable[[Units], Floats]
) -> Floats:
    objective = shard.objective()
    objective.calibrate(params)
    scores = objective.by_unit(params)[1]
    numbers = None if by is None else by.labels.get_indexer(cluster_labels(shard.histories, by.name))
    count = 0 if by is None else len(by.labels)
    return function(Units(scores, objective.weight / scale, shard.freq_weights, numbers, count))
