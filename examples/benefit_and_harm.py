"""From simulated records with stages to the benefit and harm of three schedules. Writes benefit_and_harm.png."""

import argparse

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import stats

import msscreen as ms

SCHEDULES = {"every 3 years, 50 to 71": range(50, 72, 3), "every 2 years, 50 to 74": range(50, 75, 2)}
SCHEDULES["yearly, 40 to 74"] = range(40, 75)
# Made up, as is the chance of a recall. Take yours from a registry's cancers that were found from symptoms.
SURVIVAL = {"early": stats.expon(scale=90), "late": stats.weibull_min(0.9, scale=22)}
SHOWN = ["deaths_averted", "life_years_gained", "overdiagnosed", "false_recalls"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--women", type=int, default=150_000)
women = parser.parse_args().women

options = {"subject": "id", "time": "age", "stage": "stage", "stages": ["early", "late"], "initial": 30}
options |= {"baseline": {"onset": ms.Gompertz()}, "indolent": ms.Fixed(0.05)}
options["sensitivity"] = {"early": "1", "late": ms.Fixed(0.95)}

# Each woman is offered four screens, and is followed for four years after the last.
entries = np.arange(45, 68)
plan = pd.DataFrame({"id": np.repeat(entries, 5), "age": (entries[:, None] + [0, 2, 4, 6, 10]).ravel()})
plan = plan.assign(event=(["negative"] * 4 + ["censored"]) * len(entries), n=women // len(entries))
truth = {
    "onset": 0.0005,
    "early->late": 0.25,
    "progression early": 0.15,
    "progression late": 0.8,
    "sensitivity early": 7 / 3,
}
params = {f"{block}[Intercept]": np.log(value) for block, value in truth.items()} | {"onset.slope": 0.03}
records = ms.ScreeningModel.from_formula("event ~ 1", plan, freq_weights="n", **options).simulate(params, rng=0)

res = ms.ScreeningModel.from_formula("event ~ 1", records, **options).fit()
print(f"Fitted to {res.nobs:,} simulated women:", res.intensities({"age": 60}), res.sensitivity(), sep="\n", end="\n\n")

comparison = ms.compare_schedules(res, SCHEDULES, mortality=ms.datasets.us_life_table(), survival=SURVIVAL, recall=0.07)
table = comparison.table.loc["all"]["estimate"].unstack(sort=False)
print("Per 1,000 born:", (1000 * table[SHOWN]).round(1).to_string(), sep="\n", end="\n\n")
print(table[["late_stage_ratio", "screens_per_death_averted", "overdiagnosed_per_death_averted"]].round(2).to_string())

ax = comparison.plot()
ax.set_title("Benefit and harm of three schedules (simulated data)")
pyplot.savefig("benefit_and_harm.png", dpi=100)
