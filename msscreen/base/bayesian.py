"""What only the results of ``fit_bayes`` have: draws, and each prior beside its posterior."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msscreen._common import suggestion
from msscreen.base import plots
from msscreen.fitting.estimate import Estimate, Marginal, Posterior
from msscreen.inference.draws import draws_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from msscreen.base.results import Results

_MOST_PANELS = 12


class NoPosterior(AttributeError, ValueError):
    """Also an ``AttributeError``, so that ``hasattr(res, "draws")`` tells the two kinds of fit apart."""


def _posterior(estimate: Estimate, what: str) -> Posterior:
    if estimate.posterior is None:
        raise NoPosterior(f"{what} is for a posterior, and these results are not one. Use model.fit_bayes().")
    return estimate.posterior


def _levels(marginal: Marginal) -> np.ndarray[Any, Any]:
    """The prior's probability below each of its ``quantiles``."""
    return np.arange(1, len(marginal.quantiles) + 1) / (len(marginal.quantiles) + 1)


def priors_beside_posteriors(estimate: Estimate, alpha: float) -> pd.DataFrame:
    marginals = _posterior(estimate, "This").marginals
    shares = [0.5, alpha / 2, 1 - alpha / 2]
    before = [np.interp(shares, _levels(each), each.quantiles) for each in marginals]
    after = draws_table(np.column_stack([each.draws for each in marginals]), alpha)[:, [0, 2, 3]]
    columns = ["prior", "from", "to", "posterior", "lower", "upper"]
    return pd.DataFrame(np.hstack([before, after]), [each.name for each in marginals], columns)


def sampling_facts(estimate: Estimate) -> list[tuple[str, str]]:
    posterior = _posterior(estimate, "This")
    found = estimate.retvals
    quality = f"effective size {found['effective_size']:,.0f}, Pareto k {found['pareto_k']:.2f}"
    priors = [("Prior", f"{each.name} ~ {each.prior}") for each in posterior.marginals]
    return [("Fit", f"Bayesian: {len(posterior.draws):,} draws by importance sampling; {quality}"), *priors]


def draws(self: "Results[Any]") -> pd.DataFrame:
    """The draws of ``fit_bayes``: a row for each, of equal weight, and a column for each parameter."""
    return pd.DataFrame(_posterior(self._fit.estimate, "draws").draws, columns=self.params.index, copy=True)


def to_arviz(self: "Results[Any]") -> Mapping[str, Any]:
    """The draws of ``fit_bayes`` for ArviZ, as one chain. It needs the ``bayes`` extra.

    They are not a Markov chain, so R-hat does not apply. Their effective size is in ``mle_retvals``.

    Returns
    -------
    arviz.InferenceData, or from ArviZ 1 an xarray.DataTree
    """
    columns = _posterior(self._fit.estimate, "to_arviz").draws.T
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install 'msscreen[bayes]'") from error
    variables = {name: column[None].copy() for name, column in zip(self.params.index, columns, strict=True)}
    groups = {"posterior": variables}
    early = arviz.__version__.startswith("0.")
    converted: Mapping[str, Any] = arviz.from_dict(**groups) if early else arviz.from_dict(groups)
    return converted


def plot_posterior(self: "Results[Any]", name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a posterior of ``fit_bayes`` over its prior, to show what the data added.

    Parameters
    ----------
    name : str, optional
        A quantity that has a prior, as the summary lists them. By default each gets a panel, up to twelve.
    ax : matplotlib.axes.Axes, optional
        Where to draw the one that is named. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on, or the first of them. ``.figure`` has them all.
    """
    known = {
        each.name.partition(", at ")[0]: each for each in _posterior(self._fit.estimate, "plot_posterior").marginals
    }
    if name is not None and name not in known:
        raise ValueError(f"No prior is on {name!r}. {suggestion(name, known)}")
    chosen = list(known.values()) if name is None else [known[name]]
    if len(chosen) > (_MOST_PANELS if ax is None else 1):
        raise ValueError(f"There is no room for all {len(chosen)} priors. Name one. {suggestion('', known)}")
    panels = plots.panels(len(chosen)) if ax is None else [ax]
    for panel, each in zip(panels, chosen, strict=True):
        plots.prior_and_posterior(each.name, each.quantiles, _levels(each), each.draws, panel)
    panels[0].legend(frameon=False)
    return panels[0]
