"""In situ and invasive cancer, after the structure of Gunsoy et al. (2012), fitted to a simulated trial.

An in situ cancer gives no symptoms: it becomes invasive, or is indolent and never does. The rates are made up.
"""

import numpy as np
import pandas as pd

import msscreen as ms

TRUTH = {"onset": 0.002, "in situ->invasive": 1.5, "progression invasive": 0.7}
ODDS = {"sensitivity invasive": 0.85 / 0.15, "indolent": 0.06 / 0.94}

options = {"subject": "id", "time": "age", "stage": "stage", "stages": ["in situ", "invasive"], "initial": 30}
options |= {"progression": {"in situ": ms.Fixed(0), "invasive": "1"}, "indolent": "1"}
# A short stage that is always found looks like a long one that is often missed, so one sensitivity is held.
options["sensitivity"] = {"in situ": ms.Fixed(0.8), "invasive": "1"}

screened = pd.DataFrame(
    {"id": 1, "age": range(40, 50), "event": ["negative"] * 8 + ["no_test", "censored"], "n": 60_000}
)
controls = pd.DataFrame({"id": 2, "age": [40, 49], "event": ["enrolled", "censored"], "n": 100_000})
plan = ms.ScreeningModel.from_formula("event ~ 1", pd.concat([screened, controls]), freq_weights="n", **options)
trial = plan.simulate({f"{name}[Intercept]": np.log(each) for name, each in (TRUTH | ODDS).items()}, rng=0)
print("A simulated trial:", pd.crosstab(trial["event"], trial["stage"]), sep="\n", end="\n\n")

res = ms.ScreeningModel.from_formula("event ~ 1", trial, **options).fit()
print(res.intensities().assign(true=TRUTH).dropna(), res.sensitivity(), res.indolent_share(), sep="\n\n", end="\n\n")
print("Years in situ, for those that progress:", res.sojourn_time(stage="in situ"), sep="\n", end="\n\n")
yearly = res.evaluate(range(40, 50), mortality=ms.datasets.us_life_table())
print(
    "Yearly screens from 40 to 49:",
    yearly.table.loc[["overdiagnosed_share", "late_stage_ratio", "lead_time"]],
    sep="\n",
)
