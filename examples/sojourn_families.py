"""Compare sojourn families by AIC, on a simulated cohort whose sojourn times are Weibull with shape 2 and mean 3."""

import argparse

import numpy as np
import pandas as pd
from scipy.special import gamma

import msscreen as ms

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scale", type=float, default=1.0, help="share of 100,000 women")
women = round(100_000 * parser.parse_args().scale)

schedule = pd.DataFrame({"id": 1, "time": [50, 52, 54, 56, 62], "event": [*["negative"] * 4, "censored"], "n": women})
layout = {"subject": "id", "time": "time", "initial": 35}
truth = {
    "onset[Intercept]": np.log(0.004),
    "progression[Intercept]": -np.log(3 / gamma(1.5)),
    "progression.shape": 2.0,
    "sensitivity[Intercept]": np.log(0.8 / 0.2),
}
planned = ms.ScreeningModel.from_formula("event ~ 1", schedule, sojourn="weibull", freq_weights="n", **layout)
data = planned.simulate(truth, rng=0)

families = ["exponential", "weibull", "gamma", "lognormal", "loglogistic"]
fits = {name: ms.ScreeningModel.from_formula("event ~ 1", data, sojourn=name, **layout).fit() for name in families}
table = ms.compare(fits).drop(columns="bic")
table["mean sojourn"] = [fit.sojourn_time()["estimate"].item() for fit in fits.values()]
table["sensitivity"] = [fit.sensitivity()["estimate"].item() for fit in fits.values()]
print(f"{women:,} simulated women; the true mean sojourn is 3 years and the sensitivity 0.8\n{table.round(2)}\n")
print(ms.lr_test(fits["exponential"], fits["weibull"]))

ax = fits.pop("exponential").plot_sojourn(others=fits)
ax.figure.savefig("sojourn_families.png", dpi=120)
print("\nWrote sojourn_families.png")
