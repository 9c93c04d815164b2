"""How often 95% intervals hold the truth, over simulated cohorts the size of the Canadian trial's 40-49 group.

The cohorts are drawn without the models. The model is that of Table 3 of Taghipour et al. (2013).
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import msscreen as ms

EFFECTS = {"onset[age]": 0.05116, "onset[no_disease]": -0.4374, "onset[family]": 0.0155, "death[age]": 0.09212}
TRUTH = {name: np.exp(effect) for name, effect in EFFECTS.items()} | {"onset": 0.00184, "death": 0.00092}
TRUTH |= {"sojourn": 1 / 0.4018, "sensitivity": 0.614}


def one_cohort(seed):
    data = ms.datasets.simulated_cnbss(rng=seed).query("group == '40-49'")
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):  # counted below
        res = ms.ScreeningModel.from_formula(
            "event ~ 1",
            data,
            subject="id",
            time="time",
            initial="healthy",
            onset="age + no_disease + family",
            death="age",
        ).fit(disp=False)
    if not res.mle_retvals["converged"]:
        return None
    derived = pd.concat([res.sojourn_time(), res.sensitivity()]).set_axis(["sojourn", "sensitivity"])
    table = pd.concat([res.hazard_ratios(), res.intensities().drop("progression"), derived])[["lower", "upper"]]
    true = table.index.map(TRUTH)
    covers = (table["lower"] <= true) & (true <= table["upper"])
    return pd.DataFrame({"covers": covers, "too low": table["upper"] < true, "too high": table["lower"] > true})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    found = Parallel(options.jobs)(delayed(one_cohort)(seed) for seed in range(options.cohorts))
    fitted = [table for table in found if table is not None]
    print(f"{options.cohorts} simulated cohorts, {len(found) - len(fitted)} failed fits. Percentages:")
    print((100 * pd.concat(fitted).groupby(level=0, sort=False).mean()).round(1))
    print(f"The standard error of a coverage near 95% is {100 * (0.95 * 0.05 / len(fitted)) ** 0.5:.1f} points.")
