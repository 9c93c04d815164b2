"""The summary's line on the fit: the worst cell of the checks that count events."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from msscreen._common import Floats
from msscreen.data.histories import lottery
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.process import StateProcess

_LEVEL = 0.002  # at most this share of sound fits is called poor, by Bonferroni's bound
_MOST_EFFORT = 3_000_000  # beyond it the checks would take many seconds, so a part of the cohort stands for it
# A first look takes everybody with an event, and a sample of the others, which adds at most a quarter to a variance.
_OTHERS_PER_EVENT = 4
_FEWEST_OTHERS = 2000
_SUSPECT = 10  # it leads to the full check if a p-value is under this many times the level


def _surprise(table: pd.DataFrame) -> pd.Series:
    """Each cell's two-sided p-value. A large residual means little where few events are expected."""
    rough = 2 * stats.norm.sf(table["residual"].abs())
    scale = (table["se"] ** 2 / table["expected"]).fillna(1.0) if "se" in table else 1.0
    seen = table["observed"] / scale
    due = table["expected"] / scale
    exact = 2 * np.minimum(stats.poisson.cdf(np.ceil(seen), due), stats.poisson.sf(np.floor(seen) - 1, due))
    return pd.Series(np.nan_to_num(np.fmax(rough, exact), nan=1.0), table.index)


def _drawn(process: StateProcess[Any], share: float, others: float, shard: LocalCohort) -> LocalCohort | None:
    """A share of the subjects. Of those with no event it keeps ``others`` for each unit of weight."""
    histories = shard.histories
    chance = np.where(process.with_events(shard), 1.0, np.minimum(others * histories.weight, 1.0))
    if share == 1 and (chance == 1).all():
        return shard
    chosen = np.flatnonzero(lottery(histories.ids) < share * chance)
    if not len(chosen):
        return None
    kept = shard.subjects.take(chosen)
    return shard.of(kept.weighted(kept.histories.weight / chance[chosen], kept.freq_weights / chance[chosen]))


def _event_counts(shard: LocalCohort, process: StateProcess[Any]) -> Floats:
    """How many have an event; how many have none; and the weight of those."""
    events = process.with_events(shard)
    return np.array([shard.freq_weights[events].sum(), (~events).sum(), shard.histories.weight[~events].sum()])


def verdict(process: StateProcess[Any], cohort: Cohort, params: Floats) -> str:
    """Which checks of counts fail, with the worst cell of each; or that none does."""
    if not cohort.shards.reachable:
        return "not checked, since the data were on a Dask cluster that has closed"
    step = int(cohort.objective().effort() // _MOST_EFFORT) + 1
    part = f", on one subject in {step}" if step > 1 else ""
    events, others, weight = np.sum(cohort.each(_event_counts, process), axis=0)
    wanted = max(_OTHERS_PER_EVENT * events, _FEWEST_OTHERS * step)
    for kept in [wanted / weight, np.inf] if wanted < others / 2 else [np.inf]:
        try:
            found = process.count_checks(cohort, params, partial(_drawn, process, 1 / step, kept))
        except ValueError:  # this kind of model has no such check, and says why when asked for it
            found = {}
        tables = {call: table for call, table in found.items() if len(table)}
        if not tables:
            return "not checked: no check of counts applies to these data"
        chances = {name: _surprise(table) for name, table in tables.items()}
        level = _LEVEL / sum(map(len, chances.values()))
        if min(each.min() for each in chances.values()) > _SUSPECT * level:
            break
    failed = [name for name, each in chances.items() if each.min() < level]
    if not failed:
        return f"no sign of misfit in {' or '.join(tables)}{part}"
    worst = [tables[name][chances[name] < level].sort_values("residual", key=abs).iloc[-1] for name in failed]
    cells = [
        "{} has {observed:,.0f} where {expected:,.1f} are expected (residual {residual:.1f})".format(name, **cell)
        for name, cell in zip(failed, worst, strict=True)
    ]
    return f"POOR{part}: {'; '.join(cells)}. The model does not fit, so its estimates may be far out"
