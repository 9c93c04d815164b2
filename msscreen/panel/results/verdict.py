"""The summary's line on the fit: the worst cell of the checks that count events."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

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


def verdict(results: "PanelResults[Any]", kinds: Sequence[str]) -> str:
    engine, tables, data, part = results._engine, {}, None, ""
    if not engine.has_data:
        return "not checked, since the data were removed"
    histories = engine.histories
    if (step := int(len(histories.time) * engine.likelihood.row_cost // _MOST_EFFORT) + 1) > 1:
        data, part = histories.frame[histories.subject % step == 0], f", on one subject in {step}"
    for kind in kinds:
        try:
            tables[f"check_{kind}()"] = getattr(results, f"check_{kind}")(data=data)
        except ValueError:  # this kind of model has no such check, and says why when asked for it
            continue
    tables = {name: table for name, table in tables.items() if len(table)}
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
