"""The coverage of 95% intervals with random effects and after imputation; and the test of proportional hazards.

The cohorts are simulated, without msscreen.
"""

import argparse
import warnings

import benchmark_cohorts as cohorts
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import msscreen as ms

RATE = 0.012
KNOWN = {"progression": ms.Fixed(0.4), "sensitivity": ms.Fixed(1 / (1 + np.exp(-1.2)))}


def fit(data, onset, **options):
    layout = {"subject": "id", "time": "age", "initial": 40}
    return ms.ScreeningModel.from_formula("event ~ 1", data, onset=onset, **layout, **options).fit(disp=False, rng=0)


def covers(res, name, truth):
    lower, upper = res.hazard_ratios().loc[f"onset[{name}]", ["lower", "upper"]]
    return lower < np.exp(truth) < upper


def centres(rng):
    data = cohorts.centres(4000, 25, rng, on_onset=0.3, rate=RATE)
    return {
        "covers urban, with (1|centre)": covers(fit(data, "bmi + dense + urban + (1|centre)", **KNOWN), "urban", 0.25),
        "covers urban, without": covers(fit(data, "bmi + dense + urban", **KNOWN), "urban", 0.25),
    }


def imputation(rng):
    data = cohorts.with_holes(cohorts.centres(3000, 2, rng, rate=RATE), rng, 0.2, "bmi", "dense")
    res = fit(data, "bmi + dense + urban", missing="impute", **KNOWN)
    return {"covers bmi": covers(res, "bmi", 0.3), "covers dense": covers(res, "dense", 0.6)}


def proportional_hazards(rng):
    found = {}
    for fading in (0.0, 1.0):
        res = fit(cohorts.centres(3000, 1, rng, rate=RATE, fading=fading), "offset(0.3 * bmi) + dense", **KNOWN)
        pvalue = res.test_proportional_hazards().loc["onset[dense]", "pvalue"]
        found[f"rejects, if the log ratio falls by {fading}"] = pvalue < 0.05
    return found


STUDIES = {each.__name__: each for each in (centres, imputation, proportional_hazards)}


def one_study(name, seed):
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):  # a spread may be on its boundary
        return STUDIES[name](np.random.default_rng(seed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500, help="of each kind")
    parser.add_argument("--only", choices=STUDIES)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for name in [options.only] if options.only else STUDIES:
        found = Parallel(options.jobs)(delayed(one_study)(name, seed) for seed in range(options.studies))
        print(
            f"Percent of simulated studies: {name}", (100 * pd.DataFrame(found).mean()).round(1).to_string(), sep="\n"
        )
    print(f"The standard error of a coverage near 95% is {100 * (0.95 * 0.05 / options.studies) ** 0.5:.1f} points.")
