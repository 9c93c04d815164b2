"""How much each subject moves the estimates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from msscreen.panel.results.results import PanelResults


def influence(self: "PanelResults[Any]") -> pd.DataFrame:
    """Each estimate less what it would be without each subject, by one step of Newton's method.

    One with a frequency weight is left out once. A parameter on a boundary, or not identified, has NaN.

    Returns
    -------
    DataFrame
        By subject: a column for each parameter, and ``distance``, the squared length of the whole change in standard
        errors of the observed information. That is msm's score residual.
    """
    fit = self._fit
    fit.require_maximum("Influence")
    engine = fit.engine
    estimate = fit.estimate
    objective = engine.fitting_objective()[0]
    ids = engine.histories.ids
    plain = fit.uncertainty.sandwich.whiten
    root = (estimate.basis @ plain) * np.where(engine.positive, estimate.params, 1.0)[:, None]
    objective.calibrate(estimate.params)
    whitened = objective.by_unit(estimate.params)[1] * (objective.weight / engine.copies())[:, None] @ root
    change = np.where(estimate.undetermined(np.eye(len(root))), np.nan, whitened @ root.T)
    return pd.DataFrame(change, ids, engine.names).assign(distance=(whitened**2).sum(axis=1))
