"""How often the intervals that a selection prints exclude the truth, beside those of its plain final fit.

Each simulated cohort has 400 people who are seen twice, and four candidates for the one rate.
"""

import argparse

import numpy as np
import pandas as pd

import msscreen as ms

PEOPLE = 400
CANDIDATES = ["a", "b", "c", "d"]
# The log hazard ratios, whose standard errors are about 0.08; and the correlation of any two candidates.
SETTINGS = {
    "noise": ([0, 0, 0, 0], 0.0),
    "correlated noise": ([0, 0, 0, 0], 0.5),
    "effects": ([0.4, 0.15, 0.08, 0], 0.0),
    "correlated effects": ([0.4, 0.15, 0.08, 0], 0.5),
}


def model(effects, correlation, rng):
    shared = np.sqrt(correlation) * rng.normal(size=(PEOPLE, 1))
    values = shared + np.sqrt(1 - correlation) * rng.normal(size=(PEOPLE, len(CANDIDATES)))
    ill = rng.exponential(size=PEOPLE) < 0.6 * np.exp(values @ effects)
    people = pd.DataFrame(values, columns=CANDIDATES).assign(id=range(PEOPLE))
    data = pd.concat([people.assign(time=0.0, state=1), people.assign(time=1.0, state=1 + ill)])
    formula = "state ~ " + " + ".join(CANDIDATES)
    return ms.MultiStateModel.from_formula(formula, data, subject="id", time="time", transitions=["1->2"])


def misses(table, truth):
    right = truth.reindex(table.index)
    return int(((right < table["lower"]) | (right > table["upper"])).sum())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=400)
replicates = parser.parse_args().samples
for label, (effects, correlation) in SETTINGS.items():
    rng = np.random.default_rng(0)
    truth = pd.Series(np.exp(effects), [f"1->2[{name}]" for name in CANDIDATES])
    found = []
    for _ in range(replicates):
        chosen = ms.select_covariates(model(effects, correlation, rng))
        plain = chosen.results.hazard_ratios()
        found.append((len(chosen.effects), misses(chosen.effects, truth), misses(plain, truth)))
    printed, missed, plainly = np.sum(found, axis=0)
    print(f"{label}: of {printed} printed intervals {missed} miss, and of the plain fits' {plainly}", flush=True)
