"""What the client holds of a cohort on a cluster."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen.inference.sandwich import Units
from msscreen.panel.clusters import check_cluster_count, cluster_labels
from msscreen.panel.cohort import Cohort
from msscreen.panel.sharded.shards import Shards

if TYPE_CHECKING:
    from msscreen.panel.engine import PanelEngine

Result = TypeVar("Result")


class ClusterColumn(NamedTuple):
    """In place of each subject's number, which would be as long as the cohort."""

    name: Hashable
    labels: pd.Index

    def max(self) -> int:
        return len(self.labels) - 1


def _unit_sums(
    engine: "PanelEngine[Any]",
    params: Floats,
    scale: float,
    by: ClusterColumn | None,
    function: Callable[[Units], Floats],
) -> Floats:
    objective = engine.calibrated(params)[0]
    numbers = None if by is None else by.labels.get_indexer(cluster_labels(engine.histories, by.name))
    scores = objective.by_unit(params)[1]
    count = 0 if by is None else len(by.labels)
    return function(Units(scores, objective.weight / scale, engine.copies(), numbers, count))


@dataclass(frozen=True)
class ShardedCohort:
    engines: Shards
    sample: Cohort
    probes: dict[str, Floats]  # by block: design rows that span everybody's
    units: int
    rows: int
    weight_scale: float

    def each_piece(
        self, function: Callable[..., Result], *shared: Any, own: Sequence[Any] | None = None
    ) -> list[Result]:
        return self.engines.each(lambda engine, *rest: function(engine.piece, *rest), *shared, own=own)

    def clusters(self, groups: Any) -> ClusterColumn:
        if not isinstance(groups, str | int):
            raise ValueError("For a cohort on a Dask cluster, groups must be the name of a column.")
        found = self.engines.each(lambda engine: np.asarray(cluster_labels(engine.histories, groups).unique()))
        check_cluster_count(labels := pd.Index(np.concatenate(found)).unique())
        return ClusterColumn(groups, labels)

    def unit_sums(self, params: Floats, by: ClusterColumn | None, function: Callable[[Units], Floats]) -> Floats:
        return np.asarray(sum(self.engines.each(_unit_sums, params, self.weight_scale, by, function)))
