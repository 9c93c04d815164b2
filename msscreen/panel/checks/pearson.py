"""A Pearson-type test of fit, whose reference distribution comes from simulated and refitted cohorts."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Seed
from msscreen._storage import storable
from msscreen.base.comparison import HypothesisTest
from msscreen.base.fit import Fit
from msscreen.exceptions import IdentificationWarning, warn
from msscreen.fitting.coordinates import Space
from msscreen.fitting.optimise import MAXITER, Surface, find_maxima
from msscreen.inference.draws import replicate
from msscreen.panel.checks.follow_up import full_schedule
from msscreen.panel.engine import PanelEngine
from msscreen.panel.simulation import check_simulable, simulated_frame

_ROUNDING = 1e-5  # a statistic below this is 0, but for where the search stopped


@storable
@dataclass(frozen=True, repr=False)
class PearsonTest(HypothesisTest):
    """A test of fit: its ``statistic`` and ``pvalue``, the ``table`` of cells, and how many ``replicates`` gave it."""

    replicates: int
    failed: int
    table: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Pearson-type test over {len(self.table)} cells: statistic {self.statistic:.2f}, p-value {self.pvalue:.3g}"
            f"\nReference distribution: {self.replicates} refitted simulations ({self.failed} more failed)"
        )


def _distance(table: pd.DataFrame) -> float:
    return float((table["residual"] ** 2).sum())


@dataclass(frozen=True)
class _Simulator:
    """One replicate of the statistic under the model."""

    fit: Fit[PanelEngine[Any]]
    by: Hashable | None
    schedule: PanelEngine[Any]
    stopping: Mapping[Any, float]

    def __call__(self, rng: np.random.Generator) -> float | None:
        params = self.fit.params
        fitted = self.fit.engine
        schedule = self.schedule
        frame = simulated_frame(
            schedule.process, schedule.cohort.whole, params, rng, merge=True, stopping=self.stopping
        )
        try:
            cohort = schedule.on(frame).cohort.whole
        except ValueError as error:
            raise ValueError(f"The model cannot read a cohort simulated from it, so has no test. {error}") from error
        # The statistic needs the maximum alone, so the curvature that a whole fit measures is spared.
        space = Space(fitted.geometry, self.fit.estimate.constraints)
        objective = cohort.fresh_likelihood().condensed()
        peak = find_maxima(Surface(objective, space), Surface(objective.pilot(), space), [params], MAXITER, 0.0)[0]
        if not peak.reached:
            return None
        return _distance(fitted.process.cells(fitted.cohort.whole, cohort, space.params(peak.point), self.by))


def pearson_test(fit: Fit[PanelEngine[Any]], n: int, by: Hashable | None, n_jobs: int | None, rng: Seed) -> PearsonTest:
    """The sum of squared residuals, against those of ``n`` cohorts that are simulated from the fit and refitted."""
    fit.require_maximum("A test of fit")
    process = fit.engine.process
    if process.layout.random:
        raise ValueError("A model with random effects has no Pearson-type test. Use the check tables.")
    if process.weighted:
        raise ValueError("With sampling weights a simulated cohort is not drawn as yours was. Use the check tables.")
    recipe = process.recipe
    drawn = recipe.subject, recipe.time, recipe.outcome, recipe.freq_weights, *process.scheme.also_seen
    if by is not None and by in drawn:
        raise ValueError(f"Simulation draws column {by!r} afresh, so it cannot define groups. Use a covariate.")
    cohort = fit.engine.cohort.whole
    check_simulable(cohort)
    table = process.cells(cohort, cohort, fit.params, by)
    rng = np.random.default_rng(rng)
    endings = process.endings(cohort)
    schedule = PanelEngine(fit.engine.family, *full_schedule(process, cohort, endings, by, rng))
    simulator = _Simulator(fit, by, schedule, endings.stopping)
    statistic = _distance(table)
    found = np.array(replicate(simulator, n, n_jobs, rng))
    pvalue = (1 + (found >= statistic).sum()) / (1 + len(found))
    if max(statistic, np.median(found)) < _ROUNDING:
        pvalue = np.nan
        warn(
            "The model is saturated: it has a parameter for each cell of the test, so it fits any such data exactly "
            "and there is no p-value. Pass by, to split the cells by a column that the model does not use.",
            IdentificationWarning,
        )
    return PearsonTest(statistic, float(pvalue), len(found), int(n) - len(found), table)
