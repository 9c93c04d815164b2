"""Check the default intervals, and the posterior, on tables of counts simulated at the size of the CNBSS-2 trial.

The tables are drawn without the models. With the truth drawn from the prior, its rank among the posterior's draws must
be uniform (Talts et al. 2018).
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import linalg, stats

import msscreen as ms

SCREENED = ms.datasets.cnbss_rounds("CNBSS-2")["screened"]
TRUTHS = [  # about the real trial's estimates, and a point on each side of them along the ridge
    {"onset": 0.0031, "sojourn_time": 3.3, "sensitivity": 0.8},
    {"onset": 0.0031, "sojourn_time": 2.5, "sensitivity": 0.92},
    {"onset": 0.0030, "sojourn_time": 5.0, "sensitivity": 0.65},
]
PRIORS = {
    "onset": stats.gamma(4, scale=0.00075),
    "sojourn_time": stats.uniform(0.5, 19.5),
    "sensitivity": stats.beta(2, 1),
}


def simulated_model(rng, onset, sojourn_time, sensitivity):
    """Yearly screens from 55, of women who were healthy at 45."""
    rates, rows = np.array([[-onset, onset], [0, -1 / sojourn_time]]), []
    shares = linalg.expm(10 * rates)[0]  # healthy, and preclinical
    for invited in SCREENED:
        screened = min(invited, rows[-1][0] - sum(rows[-1][1:])) if rows else invited  # no more than are undiagnosed
        shares /= shares.sum()
        found = shares[1] * sensitivity
        shares = shares * [1, 1 - sensitivity] @ linalg.expm(rates)
        rows.append([screened, *rng.multinomial(screened, [found, 1 - found - shares.sum(), shares.sum()])[:2]])
    table = pd.DataFrame(rows, columns=["screened", "screen_detected", "interval_cases"])
    data = ms.histories_from_counts(table, first_screen=55, interval=1)
    return ms.ScreeningModel.from_formula(
        "event ~ 1", data, subject="id", time="time", freq_weights="weight", initial=45
    )


def coverage(seed, truth):
    found = {}
    true = pd.Series(truth)
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):  # boundaries and second maxima
        res = simulated_model(np.random.default_rng(seed), **truth).fit(disp=False)
        for label, method in {"default": None, "Wald": "wald"}.items():
            onset = res.intensities(method=method).loc[["onset"]]
            table = pd.concat([onset, res.sojourn_time(method=method), res.sensitivity(method=method)])
            table.index = true.index
            found[label] = true.between(table["lower"], table["upper"])
    return pd.DataFrame(found).stack()


def ranks(seed):
    """For each quantity, the share of the draws that lie below the truth."""
    rng = np.random.default_rng(seed)
    truth = {name: prior.rvs(random_state=rng) for name, prior in PRIORS.items()}
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):  # a truth far out in its prior
        draws = simulated_model(rng, **truth).fit_bayes(PRIORS, draws=1000, rng=rng, disp=False).draws.to_numpy()
    natural = np.exp(draws[:, 0]), np.exp(-draws[:, 1]), stats.logistic.cdf(draws[:, 2])
    return {name: np.mean(values < truth[name]) for name, values in zip(truth, natural, strict=True)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=1000, help="for each truth, and for the ranks")
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    run, seeds = Parallel(options.jobs), range(options.tables)
    for number, truth in enumerate(TRUTHS):
        covers = pd.DataFrame(run(delayed(coverage)((number, seed), truth) for seed in seeds))
        print(f"\nPercent of 95% intervals that cover {truth}", (100 * covers.mean()).unstack().round(1), sep="\n")
    print(f"The standard error of a coverage near 95% is {100 * (0.95 * 0.05 / options.tables) ** 0.5:.1f} points.")

    found = pd.DataFrame(run(delayed(ranks)(seed) for seed in seeds))
    print("\nPosterior ranks, by tenths")
    for name, shares in found.items():
        tenths = np.histogram(shares, np.linspace(0, 1, 11))[0]
        covers = 100 * shares.between(0.025, 0.975).mean()
        print(
            f"{name:13}{tenths}  uniform: p = {stats.chisquare(tenths).pvalue:.2f}; 95% interval covers {covers:.1f}%"
        )
