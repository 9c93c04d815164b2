"""Results that need the subjects themselves, for a cohort on a cluster."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from msscreen.data.columns import AnyFrame

if TYPE_CHECKING:
    from msscreen.panel.engine import PanelEngine


def by_subject(engine: "PanelEngine[Any]", data: AnyFrame | None, table: Callable[["PanelEngine[Any]"], Any]) -> Any:
    """A table of the subjects in ``data``, or of the fitted ones: for those on a cluster, as a Dask one."""
    return engine.sharded.engines.then(table).as_frame() if engine.sharded and data is None else table(engine.on(data))
