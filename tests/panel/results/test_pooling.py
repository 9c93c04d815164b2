"""Fits to completed copies, pooled."""

import numpy as np
import pytest
from fits import screening, simulated_centres
from numpy.testing import assert_allclose
from scipy import stats

import msscreen as ms

pytestmark = pytest.mark.slow

DATA = simulated_centres(1500, 10, seed=5)


def copy(seed):
    """A tenth of the women have another value of x in each copy."""
    noise = np.random.default_rng(seed).normal(1, 1, 1500)[DATA["id"]]
    return DATA.assign(x=DATA["x"].mask(DATA["id"] % 10 == 0, noise))


def fit(data, onset="x", **options):
    return screening(data, onset=onset, sensitivity=ms.Fixed(0.73), **options).fit()


@pytest.fixture(scope="module")
def fits():
    return [fit(copy(seed)) for seed in range(5)]


def test_rubins_rules(fits):
    pooled = ms.pool(fits)
    estimates = np.array([each.params for each in fits])
    within = np.mean([each.cov_params() for each in fits], axis=0)
    between = 1.2 * np.cov(estimates.T)
    assert_allclose(pooled.params, estimates.mean(axis=0))
    assert_allclose(pooled.cov_params(), within + between, rtol=1e-6)
    df = 4 * (1 + within[1, 1] / between[1, 1]) ** 2
    limits = stats.t.interval(0.95, df, pooled.params.iloc[1], pooled.bse.iloc[1])
    assert_allclose(pooled.conf_int().iloc[1], limits, atol=0.05 * pooled.bse.iloc[1])


def test_copies_that_agree_have_the_one_fits_skewed_intervals(fits):
    assert_allclose(ms.pool([fits[0]] * 3).sojourn_time(), fits[0].sojourn_time(), rtol=2e-3)


def test_centres_that_each_copy_learned_are_made_the_same(fits):
    centred = ms.pool(fit(copy(seed), "center(x)") for seed in range(5))
    assert_allclose(centred.intensities({"x": 2}), ms.pool(fits).intensities({"x": 2}), rtol=2e-3)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: fit(copy(1)[DATA["id"] > 0]), "differ in their subjects"),
        (lambda: fit(copy(1), "x + z"), r"differ in their terms: only one has 'onset\[z\]'"),
        (lambda: fit(copy(1), initial=50), "differ in their assumptions"),
        (lambda: "a fit", "Fit 1 is a str"),
    ],
)
def test_fits_that_are_not_copies_are_refused(fits, other, cause):
    with pytest.raises(ValueError, match=cause):
        ms.pool([fits[0], other()])


def test_a_pooled_fit_has_no_likelihood_to_compare(fits):
    with pytest.raises(ValueError, match="pooled"):
        ms.lr_test(fit(DATA, "1"), ms.pool(fits))
