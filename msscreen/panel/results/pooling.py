"""Fits to completed copies of one data set, as one."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from msscreen._common import listing
from msscreen._storage import freeze
from msscreen.base.engine import Covariance
from msscreen.base.model import model_around
from msscreen.data.limits import MOST_IMPUTATIONS
from msscreen.exceptions import collected
from msscreen.panel import build
from msscreen.panel.engine import PanelEngine
from msscreen.panel.results.results import PanelResults

Result = TypeVar("Result", bound=PanelResults[Any])

_MOST_NOTES = 6  # copies' warnings may differ only in a figure


def pool(fits: Iterable[Result]) -> Result:
    """Pool the fits of one model to copies of a data set whose missing covariates were imputed elsewhere.

    The imputation must have used each subject's outcome and follow-up, or it dilutes every hazard ratio.
    ``missing="impute"`` does that under the model itself.

    Parameters
    ----------
    fits : list of results
        Two or more, of a ``ScreeningModel`` or a ``MultiStateModel``.

    Returns
    -------
    results
        With the usual tables. ``params`` and ``bse`` follow Rubin's rules, and ``fits`` has each copy's own.

    Examples
    --------
    >>> import msscreen as ms
    >>> import numpy as np
    >>> data = ms.datasets.simulated_cnbss(scale=0.2)
    >>> unknown = data["id"] % 10 == 0
    >>> fits = [
    ...     ms.ScreeningModel.from_formula(
    ...         "event ~ 1", data.assign(parous=data["parous"].mask(unknown, guess)), subject="id", time="time",
    ...         initial="healthy", onset="parous", sensitivity=ms.Fixed(0.8),
    ...     ).fit()
    ...     for guess in (0, 1, 1)
    ... ]
    >>> pooled = ms.pool(fits)
    >>> bool(np.allclose(pooled.params, np.mean([each.params for each in fits], axis=0)))
    True
    """
    if not isinstance(fits, Iterable) or isinstance(fits, dict | str):
        raise ValueError(f"pool takes a list of fits, one for each completed copy; got a {type(fits).__name__}.")
    given = list(fits)
    if not 2 <= len(given) <= MOST_IMPUTATIONS:
        raise ValueError(f"pool was given {len(given):,} fits. Give from 2 to {MOST_IMPUTATIONS}.")
    for number, each in enumerate(given):
        if not isinstance(each, PanelResults):
            raise ValueError(
                f"Fit {number} is a {type(each).__name__}. Pass what fit() returns for a ScreeningModel or a "
                "MultiStateModel."
            )
        each._fit.require_maximum(f"Pooling fit {number}")
        _check_alike(given[0], each, number)
    return pooled([_in_the_terms_of(given[0], each, number) for number, each in enumerate(given)])


def _check_alike(first: PanelResults[Any], other: PanelResults[Any], number: int) -> None:
    both = f"Fits 0 and {number}"
    if own := set(first.params.index) ^ set(other.params.index):
        raise ValueError(
            f"{both} differ in their terms: only one has {listing(sorted(own))}. Use one formula, and give a factor "
            "the same levels in every copy."
        )
    described = [
        {
            "order of parameters": each._engine.names,
            "formulas": each._engine.process.recipe.settings,
            "baselines": each._engine.process.recipe.baselines,
            "assumptions": each._engine.process.setup,
            "constraints": each._fit.estimate.constraints,
            "cov_type": each.cov_type,
        }
        for each in (first, other)
    ]
    for what, mine in described[0].items():
        if freeze(mine) != freeze(described[1][what]):
            raise ValueError(f"{both} differ in their {what}. Fit every copy in the same way.")
    if first._engine.identity() != other._engine.identity():
        raise ValueError(
            f"{both} differ in their subjects (nobs {first.nobs:,} and {other.nobs:,}), or in their values of "
            f"{first._engine.outcome!r} or {first._engine.time!r}. Copies may differ only in their covariates."
        )


def _learned(results: PanelResults[Any]) -> Any:
    """What the formulas learned from the data, such as centres and knots."""
    designs = [block.design for block in results._fit.layout.blocks.values() if block.design]
    return freeze([{code: factor.memory for code, factor in design.factors.items()} for design in designs])


def _in_the_terms_of(first: Result, other: Result, number: int) -> Result:
    """A fit, made again if its parameters mean something else than the first's, as after ``center(x)``."""
    if _learned(first) == _learned(other):
        return other
    estimate = other._fit.estimate
    try:
        with collected():
            engine = first._engine.on(other._engine.cohort.whole.histories.frame)
    except ValueError as error:
        raise ValueError(
            f"Fits 0 and {number} learned other centres or knots from their copies, so their parameters cannot be "
            f"averaged. Write those numbers in the formula, and fit again. {error}"
        ) from None
    covariance = Covariance(estimate.cov_type, estimate.clusters, correct=True)
    again, _ = other._fit.refit(engine, estimate.constraints, covariance)
    results = type(other)(model_around(type(other.model), engine), replace(again, notes=estimate.notes))
    results._fit.require_maximum(f"Pooling fit {number}")
    return results


def pooled(fits: Sequence[Result]) -> Result:
    """The pooled results of fits that are known to be alike. Its subjects are those of the first."""
    first = fits[0]
    engine = first._engine
    process = build.with_pooled_means([(each._engine.process, each._engine.cohort) for each in fits])
    model = model_around(type(first.model), PanelEngine(engine.family, process, engine.cohort))
    estimate = replace(
        first._fit.estimate,
        params=np.mean([each.params for each in fits], axis=0),
        llf=float(np.mean([each.llf for each in fits])),
        retvals=first._fit.estimate.retvals | {"imputations": len(fits), "other_maxima": []},
        notes=list(dict.fromkeys(note for each in fits for note in each._fit.estimate.notes))[:_MOST_NOTES],
    )
    return type(first)(model, estimate, None, fits)
