"""The summary's line on the fit: the worst cell of the checks that count events."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from msscreen.exceptions import collected
from msscreen.panel.sharded.sampling import drawn_rows

if TYPE_CHECKING:
    from msscreen.panel.results.results import PanelResults

_LEVEL = 0.002  # at most this share of sound fits is called poor, by Bonferroni's bound
_MOST_EFFORT = 3_000_000  # beyond it the checks would take many seconds, so a part of the cohort stands for it


def _surprise(table: pd.DataFrame) -> pd.Series:
    """Each cell's two-sided p-value. A large residual means little where few events are expected."""
    rough = 2 * stats.norm.sf(table["residual"].abs())
    scale = (table["se"] ** 2 / table["expected"]).fillna(1.0) if "se" in table else 1.0
    seen, due = table["observed"] / scale, table["expected"] / scale
    exact = 2 * np.minimum(stats.poisson.cdf(np.ceil(seen), due), stats.poisson.sf(np.floor(seen) - 1, due))
    return pd.Series(np.nan_to_num(np.fmax(rough, exact), nan=1.0), table.index)


def _checks(data: pd.DataFrame | None, results: "PanelResults[Any]", kinds: Sequence[str]) -> dict[str, pd.DataFrame]:
    tables = {}
    for kind in kinds:
        with suppress(ValueError):  # this kind of model has no such check, and says why when asked for it
            tables[f"check_{kind}()"] = getattr(results, f"check_{kind}")(data=data)
    return {name: table for name, table in tables.items() if len(table)}


def verdict(results: "PanelResults[Any]", kinds: Sequence[str]) -> str:
    engine = results._engine
    if not engine.has_data:
        return "not checked, since the data were removed"
    step = int(engine.summed().effort() // _MOST_EFFORT) + 1
    part = f", on one subject in {step}" * (step > 1)
    if engine.sharded:
        drawn = engine.sharded.engines.then(lambda shard: drawn_rows(shard.histories, 1 / step))
        with collected():
            tables = drawn.together(lambda frames: _checks(pd.concat(frames), results, kinds))
    else:
        tables = _checks(drawn_rows(engine.histories, 1 / step) if step > 1 else None, results, kinds)
    if not tables:
        return "not checked: no check of counts applies to these data"
    chances = {name: _surprise(table) for name, table in tables.items()}
    level = _LEVEL / sum(map(len, chances.values()))
    failed = [name for name, each in chances.items() if each.min() < level]
    if not failed:
        return f"no sign of misfit in {' or '.join(tables)}{part}"
    worst = [tables[name][chances[name] < level].sort_values("residual", key=abs).iloc[-1] for name in failed]
    cells = [
        "{} has {observed:,.0f} where {expected:,.1f} are expected (residual {residual:.1f})".format(name, **cell)
        for name, cell in zip(failed, worst, strict=True)
    ]
    return f"POOR{part}: {'; '.join(cells)}. The model does not fit, so its estimates may be far out"
