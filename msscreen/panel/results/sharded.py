"""Results that need the subjects themselves, for a cohort on a cluster."""

from collections.abc import Callable
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import pandas as pd

from msscreen.data.columns import AnyFrame
from msscreen.panel.expected import with_residuals

if TYPE_CHECKING:
    from msscreen.panel.engine import PanelEngine


def by_subject(engine: "PanelEngine[Any]", data: AnyFrame | None, table: Callable[["PanelEngine[Any]"], Any]) -> Any:
    """A table of the subjects in ``data``, or of the fitted ones: for those on a cluster, as a Dask one."""
    return engine.sharded.engines.then(table).as_frame() if engine.sharded and data is None else table(engine.on(data))


def counts(
    engine: "PanelEngine[Any]", data: AnyFrame | None, table: Callable[["PanelEngine[Any]"], pd.DataFrame]
) -> pd.DataFrame:
    """As ``by_subject``, for observed and expected counts. Those with sampling weights or stages do not add up."""
    if not engine.sharded or data is not None or engine.weighted or getattr(engine.setup, "stages", None):
        return table(engine.on(data))
    parts, order = engine.each(table), TopologicalSorter[Any]()
    for part in parts:
        for earlier, later in pairwise([None, *part.index]):
            order.add(later, earlier)
    whole = pd.concat(parts).drop(columns="residual")
    whole = whole.groupby(level=list(range(whole.index.nlevels)), sort=False).sum()
    return with_residuals(whole.loc[list(order.static_order())[1:]])
