"""Fit the real counts of a screening trial, then a simulated cohort with risk factors."""

import msscreen as ms

# The Canadian National Breast Screening Study 2: first screen at about 55, with onset taken to begin at 45.
counts = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2"), first_screen=55, interval=1)
trial = ms.ScreeningModel.from_formula(
    "event ~ 1", counts, subject="id", time="time", freq_weights="weight", initial=45
).fit()
rates = trial.intensities()["estimate"]
print("CNBSS-2, real counts")
print(f"  progression  {rates['progression']:.2f} a year")
print(f"  onset        {1000 * rates['onset']:.2f} per 1,000 a year")
for name in ("sensitivity", "sojourn_time"):  # they trade off, so only their profile intervals are wide enough
    print(
        "  {:12} {:.2f} (95% interval {:.2f} to {:.2f})".format(name.replace("_", " "), *trial.profile_interval(name))
    )

print("\nA simulated cohort, one row per visit\n")
data = ms.datasets.simulated_cnbss()
layout = {"subject": "id", "time": "time", "initial": "healthy"}
null = ms.ScreeningModel.from_formula("event ~ 1", data, **layout).fit()
full = ms.ScreeningModel.from_formula(
    "event ~ 1", data, onset="age + family", death="age", sensitivity="group", **layout
).fit()
print(full.summary())
print(ms.lr_test(null, full))
