"""Fit the real counts of a screening trial, then a simulated cohort with risk factors."""

import pandas as pd

import msscreen as ms

# The Canadian National Breast Screening Study 2: first screen at about 55, with onset taken to begin at 45.
counts = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2"), first_screen=55, interval=1)
trial = ms.ScreeningModel.from_formula(
    "event ~ 1", counts, subject="id", time="time", freq_weights="weight", initial=45
).fit()
print("CNBSS-2, real counts, with 95% intervals")
table = pd.concat([trial.intensities(), trial.sojourn_time(), trial.sensitivity()])
table.index = ["onset, a year", "progression, a year", "sojourn time, years", "sensitivity"]
print(table[["estimate", "lower", "upper"]].to_string(float_format="{:.3g}".format))

print("\nA simulated cohort, one row per visit\n")
data = ms.datasets.simulated_cnbss()
layout = {"subject": "id", "time": "time", "initial": "healthy"}
null = ms.ScreeningModel.from_formula("event ~ 1", data, **layout).fit()
full = ms.ScreeningModel.from_formula(
    "event ~ 1", data, onset="age + family", death="age", sensitivity="group", **layout
).fit()
print(full.summary())
print(ms.lr_test(null, full))
