"""Running seeded replicates through joblib, so that they give the same answer on any backend."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from msscreen._common import Seed, check_count
from msscreen.exceptions import ConvergenceWarning, warn
from msscreen.fitting.progress import progress

_BATCH = 5  # replicates for each copy of the data sent to a worker


def _batch(task: Callable[[np.random.Generator], Any], seeds: Sequence[int]) -> list[Any]:
    return [task(np.random.default_rng(seed)) for seed in seeds]


@contextmanager
def _start_method_kept() -> Iterator[None]:
    """joblib fixes how processes start, even for one job, after which the user could not choose it."""
    undecided = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if undecided:
            multiprocessing.set_start_method(None, force=True)


@_start_method_kept()
def replicate(task: Callable[[np.random.Generator], Any], n: int, n_jobs: int | None, rng: Seed) -> list[Any]:
    """What ``n`` calls of ``task`` return. One that returns None has failed, and is left out with a warning."""
    from joblib import Parallel, delayed

    check_count("n", n, 2)
    seeds = np.random.default_rng(rng).integers(2**63, size=int(n)).tolist()
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # a backend that hands over its results only at the end
        parallel = Parallel(n_jobs)
    found = []
    with progress("Replicates", len(seeds)) as tick:
        for batch in parallel(delayed(_batch)(task, seeds[at : at + _BATCH]) for at in range(0, len(seeds), _BATCH)):
            for result in batch:
                tick()
                found += [] if result is None else [result]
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
