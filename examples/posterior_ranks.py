"""Check the posterior, under its default prior on effects, where the covariates are uncentred and correlated.

Each simulated cohort's truth is drawn from that prior, without the models. Its rank among the posterior's draws must
then be uniform (Talts et al. 2018).
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import msscreen as ms

PEOPLE = 300
YEARS = 5
RATE = stats.lognorm(0.5, scale=0.1)  # at the means of the design's columns


def ranks(seed):
    """For each coefficient, and the log rate of a woman of 50 in 2005, the share of the draws below the truth."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(50, 70, PEOPLE)
    year = 2000 + 0.4 * (age - 50) + rng.normal(size=PEOPLE)
    columns = np.column_stack([age, age**2, year])
    effects = rng.multivariate_normal(np.zeros(3), 1.25**2 * np.linalg.inv(np.cov(columns.T, bias=True)))
    truth = np.r_[np.log(RATE.rvs(random_state=rng)) - columns.mean(axis=0) @ effects, effects]
    onset = rng.exponential(np.exp(-truth[0] - columns @ effects))
    people = pd.DataFrame({"id": range(PEOPLE), "age": age, "year": year})
    data = pd.concat([people.assign(t=0, state=1), people.assign(t=YEARS, state=1 + (onset < YEARS))])
    model = ms.MultiStateModel.from_formula(
        "state ~ age + I(age**2) + year", data, subject="id", time="t", transitions=["1->2"]
    )
    with warnings.catch_warnings(action="ignore", category=ms.AssumptionWarning):  # a truth far out in its prior
        draws = model.fit_bayes({"1->2": RATE}, draws=400, rng=rng, disp=False).draws
    woman = np.array([1, 50, 50**2, 2005])
    return {**(draws < truth).mean(), "rate at 50": np.mean(draws.to_numpy() @ woman < truth @ woman)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    found = pd.DataFrame(Parallel(options.jobs)(delayed(ranks)(seed) for seed in range(options.cohorts)))
    for name, shares in found.items():
        tenths = np.histogram(shares, np.linspace(0, 1, 11))[0]
        covers = 100 * shares.between(0.025, 0.975).mean()
        print(f"{name:20}{tenths}  uniform: p = {stats.chisquare(tenths).pvalue:.2f}; covers {covers:.1f}%")
