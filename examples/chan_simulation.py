"""Redo the simulation of Chan (1999), chapter 3: samples of 500 women, screened at 40, 45, 50 and 55, followed to 59.

Onset is a rate times age squared. Lives are drawn here, without msscreen. His printed spreads are mostly too small
for samples of this size, so compare bias and coverage, not spreads. Coverage is that of the tables' 95%
intervals, by default and with method="wald". A sample with no interval counts as a miss. So does one whose intervals
are refused, because their search met a far higher maximum than the fit's.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import msscreen as ms

SCREENS, END, WOMEN = np.array([40.0, 45, 50, 55]), 59.0, 500
DESIGNS = {
    "Table 3.1": {"onset": 1e-5, "progression": 0.3, "false_negative": 0.0, "false_positive": 0.0},
    "Table 3.2, first": {"onset": 1e-5, "progression": 0.3, "false_negative": 0.2, "false_positive": 0.1},
    "Table 3.2, second": {"onset": 6e-6, "progression": 0.3, "false_negative": 0.1, "false_positive": 0.01},
}


def draw(rng, onset, progression, false_negative, false_positive):
    rows, woman = [], 0
    while woman < WOMEN:
        began = (3 * rng.exponential() / onset) ** (1 / 3)
        diagnosed = began + rng.exponential(1 / progression)
        if diagnosed <= SCREENS[0]:  # she never comes to a screen
            continue
        woman += 1
        for age in SCREENS[diagnosed > SCREENS]:
            found = rng.random() < (1 - false_negative if began <= age else false_positive)
            rows.append((woman, age, "screen_detected" if found else "negative"))
            if found:
                break
        else:
            rows.append((woman, min(diagnosed, END), "clinical" if diagnosed < END else "censored"))
    return pd.DataFrame(rows, columns=["id", "time", "event"])


def estimates(res, errors, method):
    rates = res.intensities({"time": 1}, method=method)
    return pd.concat([rates, res.misclassification(method=method)]) if errors else rates


def one_sample(truth, seed):
    data, errors = draw(np.random.default_rng(seed), **truth), truth["false_negative"] > 0
    test = {"false_positive": "1"} if errors else {"sensitivity": ms.Fixed(1)}
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):  # counted below
        res = ms.ScreeningModel.from_formula(
            "event ~ 1", data, subject="id", time="time", baseline={"onset": ms.AgePower(2)}, **test
        ).fit(disp=False)
        if not res.mle_retvals["converged"]:
            return None
        wald = estimates(res, errors, "wald")
        try:
            table = estimates(res, errors, None).assign(refused=False)
        except ValueError:
            table = wald.assign(lower=np.nan, upper=np.nan, refused=True)
    true = pd.Series(truth)[table.index]
    table["coverage"] = true.between(table["lower"], table["upper"])
    table["wald_coverage"] = true.between(wald["lower"], wald["upper"])
    return table.assign(true=true, on_boundary=table["se"].isna())


def report(tables):
    by = pd.concat([table for table in tables if table is not None]).groupby(level=0, sort=False)
    table = pd.DataFrame({"true": by["true"].first(), "mean": by["estimate"].mean(), "median": by["estimate"].median()})
    table["bias"], table["sd"] = table["mean"] - table["true"], by["estimate"].std()
    return table.join(by[["coverage", "wald_coverage", "on_boundary", "refused"]].mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for number, (name, truth) in enumerate(DESIGNS.items()):
        tables = Parallel(options.jobs)(delayed(one_sample)(truth, [number, seed]) for seed in range(options.samples))
        print(f"\n{name}: {options.samples} simulated samples, {sum(table is None for table in tables)} failed fits")
        print(report(tables).to_string(float_format="{:.3g}".format))
