"""A simulated blood marker, from visits to a choice of threshold. Writes blood_marker.png."""

import argparse

import numpy as np
import pandas as pd
from matplotlib import pyplot

import msscreen as ms

SPECIFICITY = 0.97  # the least that the programme will accept, given the number of biopsies that it can do

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--men", type=int, default=10_000)
men, rng = parser.parse_args().men, np.random.default_rng(0)

# Nobody is biopsied, so no row says who has a cancer. Only the marker and later diagnoses do.
options = {"subject": "id", "time": "year", "transitions": ["well->cancer", "cancer->diagnosed"]}
options |= {"exact": ["diagnosed"], "censor": {"unseen": ["well", "cancer"]}, "initial": {"well": None, "cancer": "1"}}
options["markers"] = {"level": ms.Marker("lognormal", {"well": "I(age - 60)", "cancer": "1"})}

plan = pd.DataFrame({"id": np.repeat(np.arange(men), 5), "year": np.tile([0, 2, 4, 6, 8], men), "state": "unseen"})
plan["age"] = rng.integers(50, 65, men)[plan["id"]] + plan["year"]
plan["level"] = np.where(rng.random(len(plan)) < 0.85, rng.random(len(plan)) + 1, np.nan)  # says where blood is taken
truth = {"well->cancer[Intercept]": np.log(0.01), "cancer->diagnosed[Intercept]": np.log(0.15)}
truth |= {"initial cancer[Intercept]": -3.0, "level well[Intercept]": 0.0, "level well[I(age - 60)]": 0.03}
truth |= {"level well.sd": 0.6, "level cancer[Intercept]": 1.7, "level cancer.sd": 0.7}
visits = ms.MultiStateModel.from_formula("state ~ 1", plan, **options).simulate(truth, rng=rng)

res = ms.MultiStateModel.from_formula("state ~ 1", visits, **options).fit()
print(f"Fitted to {res.nobs:,} simulated men.")
print(pd.DataFrame({"true": truth, "estimate": res.params, "se": res.bse}).round(3), end="\n\n")

thresholds, chosen = np.arange(2, 7.01, 0.25), {}
for label, at in {"everybody": ms.Average(), "age 55": {"age": 55}, "age 70": {"age": 70}}.items():
    table = res.marker_accuracy(thresholds, at=at)
    specificity, sensitivity = table.loc["specificity"].loc["well"], table.loc["sensitivity"].loc["cancer"]
    lowest = specificity.index[specificity["lower"] >= SPECIFICITY][0]
    chosen[label] = {"threshold": lowest, "specificity": specificity.loc[lowest, "estimate"]}
    chosen[label] |= (
        sensitivity.loc[lowest, ["estimate", "lower", "upper"]].rename({"estimate": "sensitivity"}).to_dict()
    )
print(f"The lowest threshold whose specificity is surely {SPECIFICITY:.0%} or more:")
print(pd.DataFrame(chosen).T.round(3))

ax = res.plot_marker(at={"age": 55}, threshold=chosen["age 55"]["threshold"])
ax.set_title("A simulated marker at age 55")
pyplot.savefig("blood_marker.png", dpi=100)
