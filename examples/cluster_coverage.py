"""How often a clustered fit's 95% intervals hold the truth, with 4, 10 and 40 simulated clinics of 1,500 women.

The clinics differ in their rate of onset, and in the effect of a woman's own risk factor, which is nil on average.
Half of them follow a protocol that does nothing. Lives are drawn here, without msscreen.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import msscreen as ms

WOMEN, SCREENS, END = 1500, [2.0, 4.0, 6.0], 8.0
ONSET, SOJOURN, SENSITIVITY = 0.01, 2.5, 0.8
SPREAD = 0.3  # of the clinics' log rates, and of their log hazard ratios
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}, "disp": False}
TRUTH = pd.Series({"onset[protocol]": 1.0, "onset[risk]": 1.0, "sojourn time": SOJOURN, "sensitivity": SENSITIVITY})


def draw(rng, clinics):
    clinic = np.repeat(np.arange(clinics), WOMEN)
    women = pd.DataFrame({"clinic": clinic, "protocol": clinic % 2, "risk": rng.choice([-0.5, 0.5], len(clinic))})
    level, effect = rng.normal(0, SPREAD, (2, clinics))
    began = rng.exponential(size=len(women)) / (ONSET * np.exp(level[clinic] + effect[clinic] * women["risk"]))
    surfaces = began + rng.exponential(SOJOURN, len(women))
    rows, undetected = [women.assign(time=0.0, event="enrolled")], np.ones(len(women), dtype=bool)
    for time in SCREENS:
        screened = undetected & (surfaces > time)
        found = screened & (began < time) & (rng.random(len(women)) < SENSITIVITY)
        rows.append(women.assign(time=time, event=np.where(found, "screen_detected", "negative"))[screened])
        undetected &= ~found
    ends = women.assign(time=np.minimum(surfaces, END), event=np.where(surfaces < END, "clinical", "censored"))
    return pd.concat([*rows, ends[undetected]]).reset_index(names="id")


def fit(data, onset):
    layout = {"subject": "id", "time": "time", "initial": "healthy"}
    return ms.ScreeningModel.from_formula("event ~ 1", data, onset=onset, **layout).fit(**CLUSTERED)


def one_study(clinics, seed):
    data = draw(np.random.default_rng([clinics, seed]), clinics)
    found = {}
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):  # few clusters, and boundaries
        res = fit(data, "protocol + risk")
        for label, method in {"default": None, "Wald": "wald"}.items():
            tables = res.hazard_ratios(method=method), res.sojourn_time(method=method), res.sensitivity(method=method)
            table = pd.concat(tables).set_axis(TRUTH.index)
            found[label] = TRUTH.between(table["lower"], table["upper"])  # no interval counts as a miss
            found[f"{label} has none"] = table["lower"].isna()
        found["default"]["lr_test keeps the protocol's null"] = ms.lr_test(fit(data, "risk"), res).pvalue > 0.05
    return pd.concat(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500, help="for each number of clinics")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    run, seeds = Parallel(options.jobs), range(options.studies)
    shares = {
        f"{clinics} clinics": pd.DataFrame(run(delayed(one_study)(clinics, seed) for seed in seeds)).mean()
        for clinics in (4, 10, 40)
    }
    print("Percent of simulated studies", (100 * pd.DataFrame(shares)).round(1).to_string(), sep="\n")
    print(f"The standard error of a coverage near 95% is {100 * (0.95 * 0.05 / options.studies) ** 0.5:.1f} points.")
