"""The table of a fit's random effects, and its plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from msscreen._common import check_alpha, check_choice, listing
from msscreen.base import plots
from msscreen.exceptions import DataWarning, warn
from msscreen.inference.quantity import COLUMNS, LOG, Quantity
from msscreen.panel.results.fit import AnyFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def effects_table(fit: AnyFit, alpha: float) -> pd.DataFrame:
    """Each level's conditional mode. Its error allows for that of the parameters (Booth and Hobert 1998)."""
    check_alpha(alpha)
    terms = fit.layout.random
    if not terms:
        raise ValueError("The model has no random effects. Give a block one, as in sensitivity='1 + (1|centre)'.")
    effects = fit.effects
    if lost := [term.name for number, term in enumerate(terms) if number not in effects.term]:
        warn(f"The effects behind {listing(lost)} were removed with the records, and are left out.", DataWarning)
    levels = np.arange(len(effects.modes))
    of_parameters = np.einsum("lp,pq,lq->l", effects.slopes, fit.known_covariance, effects.slopes)
    errors = np.sqrt(effects.covariance(levels, levels) + of_parameters)
    # With no spread the effects have no errors either, though each may be as large as the widest spread allows.
    spreads = np.eye(len(fit.params))[fit.layout.sds]
    vanished = fit.estimate.depends_on(spreads, fit.estimate.boundary)[effects.term]
    if vanished.any():
        limits = fit.uncertainty.table(Quantity.linear(spreads, 0.0, LOG, fit.engine.positive), alpha, None)
        errors = np.where(vanished, limits[effects.term, 3], errors)
    margins = stats.norm.isf(alpha / 2) * errors
    errors[vanished] = np.nan
    names = np.array([(term.block, term.factor) for term in terms], dtype=object)[effects.term]
    index = pd.MultiIndex.from_arrays([*names.T, effects.labels], names=["block", "factor", "level"])
    values = np.column_stack([effects.modes, errors, effects.modes - margins, effects.modes + margins])
    return pd.DataFrame(values, index, COLUMNS)


def plot_effects(fit: AnyFit, name: str | None, alpha: float, ax: "Axes | None") -> "Axes":
    table = effects_table(fit, alpha)
    terms = {term.name: term for term in fit.layout.random}
    name = next(iter(terms)) if name is None and len(terms) == 1 else name
    check_choice("name", name, terms)
    term = terms[str(name)]
    block = fit.layout.blocks[term.block]
    own = table[table.index.droplevel("level").isin([(term.block, term.factor)])].droplevel(["block", "factor"])
    if not len(own):
        raise ValueError(f"The effects of {term.factor!r} were removed with the records. Fit the model again.")
    scale = (
        "log hazard ratio"
        if block.is_rate
        else {None: "log odds ratio", "log": "log ratio"}.get(block.link, "difference")
    )
    return plots.caterpillar(
        own, f"Effect on {term.block} ({scale}), with its {100 * (1 - alpha):g}% interval", term.factor, ax
    )
