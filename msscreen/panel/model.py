"""The statsmodels face of a model of individual histories."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Seed
from msscreen._docs import documented
from msscreen.base.engine import FitRequest
from msscreen.base.model import Model, Params, Result, model_around
from msscreen.exceptions import warn
from msscreen.formula.recipe import Recipe
from msscreen.panel.engine import ModelFamily, PanelEngine
from msscreen.panel.imputation.chain import imputed_fits
from msscreen.panel.random.effects import with_drawn_effects
from msscreen.panel.results.pooling import pooled
from msscreen.panel.simulation import simulated_frame

PANEL_ARGUMENTS = {
    "histories": """data : DataFrame
        A row for each visit or event, in any order. A row's covariates hold until the subject's next row.""",
    "subject": """subject, time : column name
        Whose row it is, and when. Time may be age, or time since entry, in any unit.""",
    "weights": """freq_weights, sampling_weights : column name, optional
        How many subjects share a history; and inverse probabilities of being sampled, which give sandwich errors.""",
    "missing": """missing : {"raise", "drop", "impute"}, default "raise"
        On a missing value that is needed, raise an error, or go on. ``"drop"`` leaves out a row with no outcome, and
        keeps a history up to its first missing covariate. ``"impute"`` keeps everybody: ``fit`` draws the missing
        covariates under this very model, and pools the fits.""",
}


@documented()
class PanelModel(Model[Result]):
    _engine: PanelEngine[Any]

    @staticmethod
    def _family(recipe: Recipe) -> ModelFamily:
        raise NotImplementedError

    def __init__(self, recipe: Recipe, *stored: Any, **named: Any) -> None:
        """Make models with ``from_formula``. This constructor only rebuilds a saved one."""
        super().__init__(PanelEngine.restored(self._family(recipe), recipe, *stored, **named))

    def _fitted(self, request: FitRequest, imputations: int, rng: Seed) -> Result:
        if not self._engine.incomplete:
            return super()._fitted(request, imputations, rng)
        fits = imputed_fits(self._engine, request, imputations, np.random.default_rng(rng))
        each = [
            self.results_class(model_around(type(self), engine), replace(estimate, notes=[note for note, _ in found]))
            for engine, estimate, found in fits
        ]
        results: Result = pooled(each)
        categories = {note: category for _, _, found in fits for note, category in found}
        for note in results._fit.estimate.notes:
            warn(note, categories[note])
        return results

    @property
    def states(self) -> list[Any]:
        """The states' labels, in the order that tables use."""
        return list(self._engine.process.states)

    @property
    def subjects(self) -> pd.Index:
        """The subjects' ids, in the order of ``loglikeobs`` and ``score_obs``."""
        return self._engine.cohort.whole.histories.ids

    def simulate(self, params: Params, *, rng: Seed = None) -> pd.DataFrame:
        """Simulate histories for the model's own subjects, covariates and visits.

        Parameters
        ----------
        $params $rng

        Returns
        -------
        DataFrame
            In the layout of the data. Each subject is followed until her last row at most. One with a frequency
            weight becomes that many, with new ids and a weight of 1. Random effects are drawn afresh.
        """
        engine = self._engine
        engine.require_complete("Simulation")
        vector = engine.vector(params)
        generator = np.random.default_rng(rng)
        process = engine.process
        cohort = engine.cohort.whole
        if terms := process.layout.random:
            process, cohort = with_drawn_effects(process, cohort, vector, generator)
        frame = simulated_frame(process, cohort, vector, generator, merge=False)
        return frame.drop(columns=[term.name for term in terms])
