"""Draws of the parameters: running a bootstrap's replicates, and tables from those or from a posterior's."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from msscreen._common import Bools, Floats, Seed, check_count
from msscreen.data.limits import MOST_JOBS, MOST_REPLICATES
from msscreen.exceptions import ConvergenceWarning, warn
from msscreen.fitting.coordinates import to_working
from msscreen.fitting.progress import progress
from msscreen.inference.quantity import Quantity

# A very long table is worked out from fewer draws.
_MOST_VALUES = 20_000_000
_FEWEST_DRAWS = 200

# numpy's rules for the lower and the upper percentile. Only draws that are never infinite can be interpolated.
Rules: TypeAlias = tuple[Any, Any]
NEAREST: Rules = "inverted_cdf", "inverted_cdf"
OUTER: Rules = "lower", "higher"
INTERPOLATED: Rules = "linear", "linear"

_BATCH = 5  # replicates for each copy of the data sent to a worker


def _batch(task: Callable[[np.random.Generator], Any], seeds: Sequence[int]) -> list[Any]:
    return [task(np.random.default_rng(seed)) for seed in seeds]


@contextmanager
def _start_method_kept() -> Iterator[None]:
    """Leave the way in which processes start undecided, if it was. joblib fixes it, even for one job."""
    undecided = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if undecided:
            multiprocessing.set_start_method(None, force=True)


@_start_method_kept()
def replicate(task: Callable[[np.random.Generator], Any], n: int, n_jobs: int | None, rng: Seed) -> list[Any]:
    """What ``n`` seeded calls of ``task`` return, through joblib and the same on any backend.

    One that returns None has failed, and is left out with a warning.
    """
    from joblib import Parallel, delayed

    check_count("n", n, 2, MOST_REPLICATES)
    if n_jobs is not None and n_jobs > 0:
        check_count("n_jobs", n_jobs, most=MOST_JOBS)
    seeds = np.random.default_rng(rng).integers(2**63, size=int(n)).tolist()
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # a backend that hands over its results only at the end
        parallel = Parallel(n_jobs)
    found = []
    with progress("Replicates", len(seeds)) as tick:
        jobs = (delayed(_batch)(task, seeds[first : first + _BATCH]) for first in range(0, len(seeds), _BATCH))
        for batch in parallel(jobs):
            for result in batch:
                tick()
                if result is not None:
                    found.append(result)
    cause = "did not converge, or lost every subject who bears on some parameter"
    if len(found) < 2:
        raise ValueError(f"{n - len(found)} of {n} replicates {cause}. Simplify the model, or merge rare levels.")
    if len(found) < n:
        warn(
            f"{n - len(found)} of {n} replicates {cause}, and are left out. The rest may understate the uncertainty. "
            "If they are many, simplify the model or merge rare levels.",
            ConvergenceWarning,
        )
    return found


def at_draws(quantity: Quantity, draws: Floats, positive: Bools) -> Floats:
    """A quantity's numbers (draws, numbers) at each draw of the parameters."""
    with np.errstate(all="ignore"):
        count = np.size(quantity.function(draws[0]))
        draws = draws[: max(_MOST_VALUES // max(count, 1), _FEWEST_DRAWS)]
        if quantity.rows is not None:
            working = to_working(draws, positive)
            return quantity.scale.inverse(quantity.offset + np.einsum("ij,kj->ik", working, quantity.rows))
        values = []
        with progress("Draws", len(draws)) as tick:
            for params in draws:
                values.append(np.ravel(quantity.function(params)))
                tick()
    return np.array(values)


def draws_table(values: Floats, alpha: float, rules: Rules = NEAREST) -> Floats:
    """Medians, standard deviations and percentiles (numbers, 4) of draws (draws, numbers).

    A mean over nobody is NaN. A few such draws cannot move the limits far, and are passed over; many could.
    """
    table = np.full((values.shape[1], 4), np.nan)
    undefined = np.isnan(values).mean(axis=0)
    table[undefined == 0] = _described(values[:, undefined == 0], alpha, rules)
    for number in np.flatnonzero((undefined > 0) & (undefined <= alpha / 10)):
        table[number] = _described(values[~np.isnan(values[:, number]), number, None], alpha, rules)
    return table


def _described(values: Floats, alpha: float, rules: Rules) -> Floats:
    with np.errstate(invalid="ignore"):
        lower = np.quantile(values, alpha / 2, axis=0, method=rules[0])
        upper = np.quantile(values, 1 - alpha / 2, axis=0, method=rules[1])
        error = np.where(lower == upper, 0.0, values.std(axis=0, ddof=1))
        return np.column_stack([np.median(values, axis=0), error, lower, upper])
