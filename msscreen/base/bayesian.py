"""What only the results of ``fit_bayes`` have: draws, and each prior beside its posterior."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, suggestion
from msscreen.base import plots
from msscreen.fitting.estimate import Estimate, Marginal, Posterior
from msscreen.inference.draws import draws_table
from msscreen.inference.sampler import is_sound

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 12


class NoPosterior(AttributeError, ValueError):
    """Also an ``AttributeError``, so that ``hasattr(res, "draws")`` tells the two kinds of fit apart."""


def _posterior(estimate: Estimate, what: str) -> Posterior:
    if estimate.posterior is None:
        raise NoPosterior(f"{what} is for a posterior, and these results are not one. Use model.fit_bayes().")
    return estimate.posterior


def _levels(marginal: Marginal) -> Floats:
    """The prior's probability below each of its ``quantiles``."""
    return np.arange(1, len(marginal.quantiles) + 1) / (len(marginal.quantiles) + 1)


def priors_beside_posteriors(estimate: Estimate, alpha: float) -> pd.DataFrame:
    """A row for each quantity that has a prior: the median and limits of the prior, and then of the posterior."""
    marginals = _posterior(estimate, "This").marginals
    shares = [0.5, alpha / 2, 1 - alpha / 2]
    before = [np.interp(shares, _levels(each), each.quantiles) for each in marginals]
    after = draws_table(np.column_stack([each.draws for each in marginals]), alpha)[:, [0, 2, 3]]
    columns = ["prior", "from", "to", "posterior", "lower", "upper"]
    return pd.DataFrame(np.hstack([before, after]), [each.label for each in marginals], columns)


def has_sound_draws(estimate: Estimate) -> bool:
    draws = len(_posterior(estimate, "This").draws)
    return is_sound(draws, estimate.retvals["effective_size"], estimate.retvals["pareto_k"])


def sampling_facts(estimate: Estimate) -> list[tuple[str, str]]:
    """The summary's lines on the quality of the draws, and on each prior."""
    posterior = _posterior(estimate, "This")
    found = estimate.retvals
    quality = f"effective size {found['effective_size']:,.0f}"
    how = f"importance sampling; {quality}, Pareto k {found['pareto_k']:.2f}"
    if np.isnan(found["pareto_k"]):
        how = f"tempering; {quality}"
    priors = [("Prior", f"{each.label} ~ {each.prior}") for each in posterior.marginals]
    return [("Fit", f"Bayesian: {len(posterior.draws):,} draws by {how}"), *priors]


def posterior_draws(estimate: Estimate, names: Sequence[str]) -> pd.DataFrame:
    """A copy of the draws, with a column for each parameter."""
    return pd.DataFrame(_posterior(estimate, "draws").draws, columns=names, copy=True)


def to_arviz(estimate: Estimate, names: Sequence[str]) -> Mapping[str, Any]:
    """The draws as one chain, in the container of the installed ArviZ."""
    columns = _posterior(estimate, "to_arviz").draws.T
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from error
    # xarray and netCDF would read a slash as a path between groups.
    variables = {name.replace("/", "÷"): column[None].copy() for name, column in zip(names, columns, strict=True)}
    groups = {"posterior": variables}
    early = arviz.__version__.startswith("0.")
    converted: Mapping[str, Any] = arviz.from_dict(**groups) if early else arviz.from_dict(groups)
    return converted


def plot_posterior(estimate: Estimate, name: str | None, ax: "Axes | None") -> "Axes":
    """Draw one quantity's posterior over its prior, or each one's in a panel. Returns the first axes."""
    known = {each.quantity: each for each in _posterior(estimate, "plot_posterior").marginals}
    if name is not None and name not in known:
        raise ValueError(f"No prior is on {name!r}. {suggestion(name, known)}")
    chosen = list(known.values()) if name is None else [known[name]]
    room = _MOST_PANELS if ax is None else 1
    if len(chosen) > room:
        raise ValueError(f"There is no room for all {len(chosen)} priors. Name one. {suggestion('', known)}")
    panels = plots.panels(len(chosen)) if ax is None else [ax]
    for panel, each in zip(panels, chosen, strict=True):
        label = f"{each.quantity},\nat {each.where}" if each.where else each.quantity
        plots.prior_and_posterior(label, each.quantiles, _levels(each), each.draws, panel)
    panels[0].legend(frameon=False)
    return panels[0]
