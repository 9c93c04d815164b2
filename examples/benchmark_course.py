"""Time fits with a precursor and with cancer deaths, against the same with neither, and print ratios from this run.

All have two stages and a Gompertz onset, on simulated people. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import warnings

import benchmark_cohorts as cohorts
import numpy as np
import pandas as pd
from benchmark_regression import cpu_seconds

import msscreen as ms

AT_MOST = 3.0
TESTS = {"early": "1", "late": ms.Fixed(0.95)}
JOBS = {
    "neither": {"sensitivity": TESTS},
    "a precursor": {"sensitivity": TESTS | {"adenoma": ms.Fixed(0.4)}, "precursors": ["adenoma"]},
    "cancer deaths": {"sensitivity": TESTS, "cancer_death": "1"},
}


def seconds(people, options):
    data = cohorts.whole_course(
        people, np.random.default_rng(0), adenomas="precursors" in options, deaths="cancer_death" in options
    )
    shared = {"subject": "id", "time": "age", "onset": "x", "initial": 40, "baseline": {"onset": ms.Gompertz()}}
    shared |= {"stage": "stage", "stages": ["early", "late"]}
    return cpu_seconds(lambda: ms.ScreeningModel.from_formula("event ~ 1", data, **shared, **options).fit(disp=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=20_000, help="the target is for the default")
    people = parser.parse_args().people
    warnings.simplefilter("ignore", ms.MsscreenWarning)
    seconds(2000, JOBS["neither"])  # which loads the compiled kernels
    table = pd.DataFrame({"CPU seconds": {name: seconds(people, options) for name, options in JOBS.items()}})
    table["ratio"] = table["CPU seconds"] / table["CPU seconds"].iloc[0]
    print(table.round(2).to_string())
    sys.exit(int((table["ratio"] > AT_MOST).any()))
