"""Sojourn time and the sensitivity of CT in the National Lung Screening Trial, and how far assumptions move them.

The people are real, but the public records lack the screens' dates and results, the mode of detection, deaths and the
end of follow-up. What stands in for those is assumed here, so this is an illustration and not a finding.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import msscreen as ms

ROUNDS = ["ct0", "ct1", "ct2"]
YEAR = 365.25


def histories(people, *, years=5, longest_wait=np.inf):
    """Screens at 0, 1 and 2 years. A cancer is screen-detected if its own year's CT showed a nodule."""
    screen_day = people["cancer_year"] * YEAR
    nodule = np.any([(people["cancer_year"] == year) & (people[ct] == 1) for year, ct in enumerate(ROUNDS)], axis=0)
    detected = nodule & (people["diagnosis_day"] - screen_day <= longest_wait)
    records = people.assign(
        diagnosis=screen_day.where(detected, people["diagnosis_day"]),
        mode=pd.Series("clinical", people.index).mask(detected, "screen").where(people["diagnosis_day"].notna()),
        **{f"day{year}": np.where(people[ct].notna(), year * YEAR, np.nan) for year, ct in enumerate(ROUNDS)},
    )
    with warnings.catch_warnings(action="ignore", category=ms.DataWarning):  # The counts stay in attrs["changes"].
        return ms.histories_from_dates(
            records,
            unit="days",
            entry_age="age",
            screen=["day0", "day1", "day2"],
            death=None,
            end=None,
            study_end=years * YEAR,
            covariates=["female", "current_smoker"],
        )


def fit(data, **changes):
    options = {"onset": "female + current_smoker", "baseline": {"onset": ms.Gompertz()}} | changes
    return ms.ScreeningModel.from_formula("event ~ 1", data, subject="id", time="time", **options).fit()


def headline(res):
    sojourn, sensitivity = res.sojourn_time().iloc[0], res.sensitivity().iloc[0]
    return pd.Series([*sojourn[["estimate", "lower", "upper"]], sensitivity["estimate"]], HEADLINE)


HEADLINE = ["sojourn", "lower", "upper", "sensitivity"]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--brief", action="store_true", help="only the first model and its checks")
brief = parser.parse_args().brief

people = ms.datasets.nlst_people()
people = people[people[ROUNDS].notna().any(axis=1)]
data = histories(people)
print(f"{len(people):,} people had a CT.", {name: count for name, count in data.attrs["changes"].items() if count})

res = fit(data)
print(res.summary())
print("\nCancers found at each screen", res.check_screens().round(2), sep="\n")
print("\nCancers by years since the last screen", res.check_interval_cancers([1, 2]).round(2), sep="\n")

if not brief:
    models = {
        "first model": res,
        "onset constant with age": fit(data, baseline=None, initial="steady_state"),
        "progression by sex": fit(data, progression="female"),
        "Weibull sojourn": fit(data, sojourn="weibull"),
        "some cancers indolent": fit(data, indolent="1"),
    }
    table = pd.DataFrame({name: headline(each) for name, each in models.items()}).T
    print("\nOther models", table.join(ms.compare(models)["aic"]).round(2), sep="\n")

    assumptions = {
        "followed for 4 years": fit(histories(people, years=4)),
        "followed for 6 years": fit(histories(people, years=6)),
        "detected only if diagnosed within 365 days": fit(histories(people, longest_wait=365)),
        "detected only if diagnosed within 183 days": fit(histories(people, longest_wait=183)),
        "prevalence at entry left free": fit(data, prevalence="time + female + current_smoker"),
    }
    table = pd.DataFrame({name: headline(each) for name, each in assumptions.items()}).T
    print("\nOther assumptions, with the first model", table.round(2), sep="\n")
