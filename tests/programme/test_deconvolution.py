import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import msscreen as ms
from msscreen.data.rates_by_age import check_incidence
from msscreen.programme.deconvolution import AGES, deconvolve

CALVADOS = check_incidence(ms.datasets.calvados_incidence())
PEAKED = [stats.gamma(3, scale=1.6), stats.weibull_min(3, scale=5), stats.lognorm(0.3, scale=5), stats.fisk(4, scale=4)]


def true_onset(age):
    return 0.15 * stats.norm.pdf(age, 68, 14)


def lengthening(age):
    return stats.gamma(2, scale=1 + age / 40)


@pytest.mark.parametrize("bandwidth", [1.0, 1.75, 3.0])
def test_exponential_is_the_smoothed_closed_form(bandwidth):
    ages, rates = CALVADOS
    onset, mean = deconvolve(ages, rates, stats.expon(scale=4.55), bandwidth), 4.55
    u = (np.arange(4000) + 0.5) / 2000 - 1
    for age in AGES[160:360:7]:
        near = age + bandwidth * u
        slope = (np.interp(near + 1e-6, ages, rates) - np.interp(near - 1e-6, ages, rates)) / 2e-6
        exact = np.average(np.interp(near, ages, rates) + mean * slope, weights=1 - u**2)
        assert onset(age) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("sojourn", [*PEAKED, stats.gamma(0.4, scale=10), stats.lognorm(1.2, scale=2), lengthening])
def test_recovers_the_onset_that_made_the_incidence(sojourn):
    ages, chance = np.arange(0.0, 121), (np.arange(2000) + 0.5) / 2000
    if callable(sojourn):
        began = np.arange(0.01, 120, 0.02)
        rates = (true_onset(began) * sojourn(began).pdf(ages[:, None] - began)).sum(axis=1) * 0.02
    else:
        rates = true_onset(ages[:, None] - sojourn.ppf(chance)).mean(axis=1)
    onset, checked = deconvolve(ages, rates, sojourn, 0.0), np.arange(40, 91)
    np.testing.assert_allclose(onset(checked), true_onset(checked), rtol=0.01)


@pytest.mark.parametrize("sojourn", [*PEAKED, stats.weibull_min(6, scale=10)])
def test_peaked_sojourns_give_a_sound_curve(sojourn):
    onset = deconvolve(*CALVADOS, sojourn)
    assert onset.problems() == {}
    assert onset.density.max() < 1.1 * CALVADOS[1].max()
    for age in (50, 60, 70):
        again = integrate.trapezoid(onset(age - (u := np.linspace(0, age, 5001))) * sojourn.pdf(u), u)
        assert again == pytest.approx(np.interp(age, *CALVADOS), rel=0.01)
        assert again == pytest.approx(onset.reproduced[4 * age - 1], rel=1e-3)


def test_moves_smoothly_with_the_shape_and_through_the_exponential():
    shapes = np.linspace(1, 5, 41)
    values = np.array([deconvolve(*CALVADOS, stats.weibull_min(shape, scale=6))([50, 60, 70]) for shape in shapes])
    np.testing.assert_allclose(values[0], deconvolve(*CALVADOS, stats.expon(scale=6))([50, 60, 70]), rtol=1e-10)
    assert np.abs(np.diff(values, 3, axis=0) / values[0]).max() < 2e-3


@pytest.mark.parametrize("sojourn", [stats.expon(scale=4), *PEAKED[:2]])
def test_flat_incidence_gives_the_same_flat_onset(sojourn):
    np.testing.assert_allclose(deconvolve(np.array([50.0]), np.array([0.002]), sojourn).density, 0.002, rtol=1e-8)


def test_names_a_negative_curve_and_a_bad_match():
    ages, rates = np.array([20.0, 50, 53, 80]), np.array([0, 0.003, 0.0003, 0.0003])
    (negative,) = deconvolve(ages, rates, stats.expon(scale=6)).problems().values()
    assert "goes negative, most of all near age 52" in negative
    assert (
        "reproduces the clinical incidence badly"
        in deconvolve(ages, rates, stats.expon(scale=0.5), 15).problems()["badly reproduced"]
    )


def test_unsorted_ages_are_sorted():
    ages, rates = check_incidence(pd.Series({60: 0.002, 40: 0.001}))
    assert (list(ages), list(rates)) == ([40, 60], [0.001, 0.002])


@pytest.mark.parametrize(
    ("incidence", "message"),
    [
        (0.002, "must be a Series"),
        (pd.Series({(50, "f"): 0.002}), "several index levels"),
        (pd.Series([], dtype=float), "is empty"),
        (pd.Series([0.001, 0.002]), "row numbers"),
        (pd.Series({"45-54": 0.001}), "middle age"),
        (pd.Series([0.001], pd.IntervalIndex.from_breaks([45, 55])), "middle age"),
        (pd.Series({50: "few"}), "must hold numbers"),
        (pd.Series({1990: 0.001}), "not the calendar year"),
        (pd.Series([0.001, 0.002], [50, 50]), "more than one rate at age 50"),
        (pd.Series({40: 0.001, 50: np.nan, 60: 0.002}), "missing or infinite at age 50"),
        (pd.Series({40: -0.001}), "negative at age 40"),
        (pd.Series({40: 0.0}), "0 at every age"),
        (pd.Series({40: 12.0, 60: 99.0}), "per 100,000"),
    ],
)
def test_bad_incidence_is_refused(incidence, message):
    with pytest.raises(ValueError, match=message):
        check_incidence(incidence)


@pytest.mark.parametrize("bandwidth", [-1, np.nan, "2", 50])
def test_bad_bandwidth_is_refused(bandwidth):
    with pytest.raises(ValueError, match="half-width in years"):
        deconvolve(*CALVADOS, stats.expon(), bandwidth)
