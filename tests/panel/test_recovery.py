"""Fits recover the truth behind simulated data, and published estimates from real counts."""

import numpy as np
import pandas as pd
import pytest
from builders import GRAPHS, frame, graph_case, multistate, screening, table
from scipy import special, stats

import msscreen as ms
from msscreen import Fixed

# Table S2 of the 2017 draft of Ryser et al. (2019): CNBSS-2, with onset from age 45 and screens at 55 to 59.
# By indolent share: the progression rate, onsets per 1,000 a year, and sensitivity.
RYSER = {
    0.0: (0.30, 3.09, 0.81),
    0.05: (0.30, 2.95, 0.75),
    0.1: (0.28, 2.80, 0.69),
    0.2: (0.26, 2.59, 0.59),
    0.4: (0.34, 2.44, 0.51),
}


def assert_recovers(res, truth, widest):
    """The truth is inside the 99.9% confidence region, and that region is small."""
    names = list(truth)
    error = (res.params[names] - pd.Series(truth)).to_numpy()
    distance = error @ np.linalg.solve(res.cov_params().loc[names, names], error)
    assert res.mle_retvals["converged"] and res.bse[names].max() < widest
    assert distance < stats.chi2.ppf(0.999, len(names))


@pytest.mark.parametrize("share", RYSER)
def test_the_published_estimates_for_the_canadian_trial(share):
    data = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2"), first_screen=55)
    onset, progression, sensitivity = (
        screening(data, freq_weights="weight", initial=45, indolent=Fixed(share)).fit().params
    )
    estimates = np.exp(progression), 1000 * np.exp(onset), special.expit(sensitivity)
    assert estimates == pytest.approx(RYSER[share], abs=0.005)


def test_taghipours_estimates_from_the_simulated_trial():
    data = ms.datasets.simulated_cnbss().query("group == '40-49'")
    covariates = ["age", "no_disease", "family"]
    data = data.assign(**(data[covariates] - data.drop_duplicates("id")[covariates].mean()))
    res = screening(data, initial="healthy", onset="age + no_disease + family", death="age").fit()
    truth = {"onset[age]": 0.05116, "onset[no_disease]": -0.4374, "onset[family]": 0.0155, "death[age]": 0.09212}
    rates = {"onset": 0.00184, "progression": 0.4018, "death": 0.00092, "sensitivity": 0.614 / 0.386}
    assert_recovers(res, truth | {f"{block}[Intercept]": np.log(rate) for block, rate in rates.items()}, 0.6)


def test_chans_estimates_from_the_simulated_programme():
    data = ms.datasets.simulated_smpbc(scale=0.15)
    options = {"progression": "0 + group", "sensitivity": Fixed(0.9), "baseline": {"onset": ms.AgePower()}}
    res = screening(data, **options).fit()
    truth = {"onset[Intercept]": np.log(1.499e-6), "onset.power": 1.861, "progression[group[60-69]]": -np.log(2.206)}
    assert_recovers(res, truth, 1.3)


def test_the_rates_behind_a_simulated_cohort():
    rates = {"onset": 0.02, "progression": 0.4, "death": 0.01}
    data = ms.simulate_cohort(20_000, screens=[0, 1, 3], end=7, sensitivity=0.8, false_positive=0.01, rng=0, **rates)
    truth = {f"{block}[Intercept]": np.log(odds) for block, odds in (rates | {"sensitivity": 4}).items()}
    assert_recovers(screening(data, false_positive=Fixed(0.01)).fit(), truth, 0.3)


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({"sojourn": "weibull"}, [-3, -1, 0.7, 1]),
        ({"indolent": "1"}, [-3, -0.5, 1, -1]),
        ({"sensitivity_growth": True, "sensitivity": Fixed(0.9)}, [-3, -1, 0.5]),
        ({"interval_cancers": False, "sensitivity": Fixed(0.8)}, [-3, -1]),
    ],
    ids=str,
)
def test_the_options_of_the_screening_model(options, params):
    visits = table({50: "negative", 50.5: "negative", 52: "negative", 57: "negative", 62: "censored"}, women=4000)
    template = screening(visits, freq_weights="women", initial=40, **options)
    res = screening(template.simulate(params, rng=0), initial=40, **options).fit()
    assert_recovers(res, dict(zip(template.exog_names, params, strict=True)), 0.45)


def test_a_hidden_model_on_a_cyclic_graph():
    _, histories, truth = graph_case(options := GRAPHS["hidden, known"], count=40)
    data = multistate(frame(histories).assign(copies=150), freq_weights="copies", **options).simulate(truth, rng=0)
    assert_recovers(multistate(data, **options).fit(), truth, 0.5)
