"""Time 200 schedules with costs and intervals, against three under an earlier release, and print the ratio.

The cohort is simulated. Times are CPU seconds, after compilation. The exit status is 1 if the target is missed.
"""

import argparse
import json
import sys
import tempfile
import warnings
from pathlib import Path

import benchmark
import benchmark_cohorts as cohorts
import numpy as np
from benchmark_wait import cpu_seconds, fit
from scipy import stats

import msscreen as ms

AT_MOST = 10.0
THREE = [range(50, 75, step) for step in (1, 2, 3)]
MANY = [np.arange(first, last, step) for first in range(45, 55, 2) for last in range(66, 82, 2) for step in range(1, 6)]
PRICES = {
    "start": 45,
    "costs": {"screen": 100, "recall": 400, "diagnosis": {"early": 20_000, "late": 45_000}, "cancer_death": 60_000},
    "disutilities": {"recall": 0.01, "diagnosis": {"early": 0.2, "late": 0.6}},
    "discount": 0.03,
}


def seconds(job):
    life = {"at": {"x": 0}, "mortality": ms.datasets.us_life_table(), "recall": 0.05}
    life["survival"] = {"early": stats.expon(scale=90), "late": stats.weibull_min(0.9, scale=22)}
    res = fit("stages", cohorts.two_stages(20_000))
    res.evaluate([50], draws=0, **life)  # which loads the compiled kernels
    schedules, prices = (THREE, {}) if job == "three" else (MANY, PRICES)
    return cpu_seconds(lambda: ms.compare_schedules(res, schedules, **life, **prices))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="its python, or the folder that holds its package")
    parser.add_argument("--job", choices=["three", "many"], help="time one job, under this version alone")
    options = parser.parse_args()
    if options.job:
        warnings.simplefilter("ignore", ms.MsscreenWarning)
        print(json.dumps({"seconds": seconds(options.job), "package": ms.__path__[0]}))
        sys.exit()
    if not (options.release and options.release.exists()):
        parser.error("give --job, or --release with a path that exists")
    with tempfile.TemporaryDirectory() as folder:
        ours = benchmark.runner(__file__, folder)("--job", "many")["seconds"]
        theirs = benchmark.runner(__file__, folder, options.release)("--job", "three")["seconds"]
    print(f"{len(MANY)} schedules with costs: {ours:.1f} s. Three under the release: {theirs:.1f} s.")
    print(f"The ratio is {ours / theirs:.1f}; at most {AT_MOST:g}.")
    sys.exit(int(ours / theirs > AT_MOST))
