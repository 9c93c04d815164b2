"""Schedules' results in a study, with their intervals: from the fit's likelihood, or from draws of its parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msscreen._common import Floats, Seed, is_number
from msscreen.base.fit import Fit
from msscreen.exceptions import ConvergenceWarning, Finding, IdentificationWarning, warn
from msscreen.inference.quantity import Method, check_request
from msscreen.programme.arguments import FEWEST_DRAWS, Replicates
from msscreen.programme.disease import Outcome, Timetable
from msscreen.programme.rows import Rows, likelihood_tables
from msscreen.programme.study import Run, Study


class Intervals(NamedTuple):
    """Where a fit's intervals come from."""

    description: str
    draws: Floats | None = None
    by_likelihood: bool = False
    findings: Sequence[Finding] = ()


def _intervals(fit: Fit[Any] | None, draws: Any, rng: np.random.Generator, method: Method) -> Intervals:
    """How a fit's intervals are to be made. ``draws`` is a number of them, or a bootstrap of this fit."""
    replicates = None if is_number(draws) else _replicates(fit, draws)
    if fit is not None and method == "profile":
        fit.require_maximum("A profile")
        return Intervals(fit.uncertainty.describe(), by_likelihood=True)
    if fit is None or not fit.estimate.fitted:
        return Intervals("none: the values were stated, not fitted")
    if replicates is not None:
        fit.require_maximum("A bootstrap")
        failed = f" ({draws.failed:,} more failed)" if draws.failed else ""
        return Intervals(f"percentiles of {len(replicates):,} bootstrap replicates{failed}", replicates)
    if draws == 0:
        return Intervals("none: draws=0")
    posterior = fit.uncertainty.draws
    if posterior is not None:
        chosen = rng.permutation(posterior)[: int(draws)]
        return Intervals(f"medians and percentiles of {len(chosen):,} posterior draws", chosen)
    if not fit.converged:
        message = (
            "There are no intervals, because the fit did not converge. Its estimates are not to be trusted either."
        )
        return Intervals("none: the fit did not converge", findings=[(message, ConvergenceWarning)])
    description = "Wald's, by the delta method" if method == "wald" else fit.uncertainty.describe()
    return Intervals(description, by_likelihood=True)


def _replicates(fit: Fit[Any] | None, bootstrap: Any) -> Floats:
    """The parameters (replicates, parameters) of a bootstrap, which must be of this fit."""
    params = getattr(bootstrap, "params", None)
    source = getattr(bootstrap, "results", None)
    if not isinstance(params, pd.DataFrame) or source is None:
        raise ValueError(f"draws must be a number, or what res.bootstrap(n) returns; got a {type(bootstrap).__name__}.")
    if fit is None or not source.params.equals(pd.Series(fit.params, fit.engine.names)):
        raise ValueError("draws is a bootstrap of another fit. Make it from the fit that this natural history is from.")
    if len(params) < FEWEST_DRAWS:
        raise ValueError(
            f"The bootstrap has {len(params)} replicates; intervals need {FEWEST_DRAWS}, and better hundreds."
        )
    values: Floats = params[fit.engine.names].to_numpy(dtype=np.float64)
    return values


def _with_limits(runs: Sequence[Run], reference: int | None) -> list[Run]:
    """The runs, with the likelihood's limits for their measures and for their differences from a reference."""
    wanted = [Rows(each) for each in runs]
    if reference is not None:
        wanted += [Rows(each, None, runs[reference]) for each in runs]
    tables = likelihood_tables(wanted)
    own = tables[: len(runs)]
    differences = [None] * len(runs) if reference is None else tables[len(runs) :]
    return [
        replace(each, limits=limits, apart=apart) for each, limits, apart in zip(runs, own, differences, strict=True)
    ]


def _unidentified(runs: Sequence[Run]) -> list[Finding]:
    """A warning if the data cannot identify some measure of these runs."""
    message = (
        "The data cannot identify some of the measures, which are left empty: other values fit as well, and give other "
        "answers. Hold a parameter with ms.Fixed, and compare several values."
    )
    return [(message, IdentificationWarning)] if any(Rows(each).unidentified().any() for each in runs) else []


def run(
    studies: Sequence[Study],
    schedules: Sequence[Timetable],
    draws: int | Replicates,
    rng: Seed,
    alpha: float,
    method: Method,
    reference: int | None = None,
) -> list[list[Run]]:
    """A ``Run`` for each study, and within it for each schedule. Studies of one fit share any draws.

    Each warning is given once. ``reference`` is the place of the schedule that the others are set against.
    """
    check_request(alpha, method)
    generator = np.random.default_rng(rng)
    by_fit = {fit: _intervals(fit, draws, generator, method) for fit in dict.fromkeys(each.fit for each in studies)}
    if method == "profile" and all(fit is None for fit in by_fit):
        raise ValueError("Stated values have no likelihood, and so no profile intervals. Leave method out.")
    runs = []
    findings = list[Finding]()
    for study in studies:
        intervals = by_fit[study.fit]
        best, level = study.estimates(schedules)
        study.check_screens_seen(schedules, best)
        drawn: Sequence[Outcome | None] = [None] * len(schedules)
        if intervals.draws is not None:
            drawn = study.at_each(schedules, study.rough_level(schedules, intervals.draws), intervals.draws)
        own = [
            Run(study, level, schedule, at_estimates, in_draws, alpha, intervals.description, [], request=method)
            for schedule, at_estimates, in_draws in zip(schedules, best, drawn, strict=True)
        ]
        if intervals.by_likelihood:
            own = _with_limits(own, reference)
        found = [*study.findings, *intervals.findings, *_unidentified(own)]
        findings += found
        runs.append([replace(each, warnings=[message for message, _ in found]) for each in own])
    for message, category in dict.fromkeys(findings):
        warn(message, category)
    return runs
