"""Time random effects and imputation on simulated women, and print ratios from this one run.

Times are CPU seconds, after compilation. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import time

import benchmark_cohorts as cohorts
import numpy as np
import pandas as pd

import msscreen as ms


def fit(data, onset="bmi + dense", **options):
    layout = {"subject": "id", "time": "age", "initial": 40}
    return ms.ScreeningModel.from_formula("event ~ 1", data, onset=onset, **layout, **options).fit(disp=False, rng=0)


def cpu_seconds(call, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return float(np.median(times))


def run(women):
    rng = np.random.default_rng(0)
    readers = cohorts.centres(women, 25, rng, on_sensitivity=0.6)
    few, many = (cohorts.centres(women, count, rng, on_onset=0.3) for count in (25, 500))
    complete = cohorts.centres(women, 25, rng)
    holed = cohorts.with_holes(complete, rng, 0.2, "bmi", "dense")
    str(fit(complete).summary())  # which loads the compiled kernels
    by_centre = "bmi + dense + (1|centre)"
    jobs = {
        "25 centres on sensitivity, against none": (
            cpu_seconds(lambda: str(fit(readers, sensitivity="1 + (1|centre)").summary())),
            cpu_seconds(lambda: str(fit(readers).summary()), 3),
            8.0,
        ),
        "500 centres on onset, against 25": (
            cpu_seconds(lambda: str(fit(many, by_centre).summary())),
            cpu_seconds(lambda: str(fit(few, by_centre).summary())),
            3.0,
        ),
        "20 imputations, against one fit": (
            cpu_seconds(lambda: fit(holed, missing="impute")),
            cpu_seconds(lambda: fit(complete), 3),
            40.0,
        ),
    }
    table = pd.DataFrame(jobs.values(), list(jobs), ["seconds", "against", "at most"])
    table.insert(2, "ratio", table["seconds"] / table["against"])
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--women", type=int, default=50_000, help="the targets are for the default")
    ratios = run(parser.parse_args().women)
    print(ratios.round(2).to_string())
    sys.exit(int((ratios["ratio"] > ratios["at most"]).any()))
