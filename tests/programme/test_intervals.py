"""Intervals of a programme's measures: in the interior, at and near a boundary, and where there should be none."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import msscreen as ms
from msscreen.programme.families import survival_function

US = ms.datasets.us_life_table()
AGES = [50, 55, 60]
LIMITS = ["lower", "upper"]


def from_counts(table, **options):
    histories = ms.histories_from_counts(table, first_screen=55)
    model = ms.ScreeningModel.from_formula(
        "event ~ 1", histories, subject="id", time="time", freq_weights="weight", **options
    )
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):
        return model.fit()


def trial(name, times=1, **options):
    table = ms.datasets.cnbss_rounds(name)
    return from_counts(table[["screened", "screen_detected", "interval_cases"]] * times, **options)


@pytest.fixture(scope="module")
def large():
    return trial("CNBSS-2", times=100)


def delta_errors(fit, **options):
    def measures(params):
        return fit.model.fix(params).evaluate(AGES, **options).table["estimate"]

    steps = np.linalg.cholesky(fit.cov_params()).T * 1e-3
    slopes = [(measures(fit.params + step) - measures(fit.params - step)) / 2e-3 for step in steps]
    return np.linalg.norm(slopes, axis=0)


def test_in_a_large_sample_draws_agree_with_the_delta_method(large):
    table = large.evaluate(AGES, mortality=US, alpha=0.2).table
    errors = delta_errors(large, mortality=US)
    np.testing.assert_allclose(table["se"], errors, rtol=0.07)
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * stats.norm.isf(0.1) * errors, rtol=0.1)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_draws_of_a_curved_baseline_and_of_the_fits_own_deaths():
    ages = np.arange(40.0, 90, 5)
    rows = [(age, age + step, event) for age in ages for step, event in enumerate(["negative"] * 3 + ["censored"])]
    options = {"subject": "id", "time": "t", "freq_weights": "n", "death": "1", "sensitivity": ms.Fixed(0.8)}
    options |= {"baseline": {"onset": ms.LogNormal(), "death": ms.Gompertz()}, "progression": ms.Fixed(0.3)}
    design = pd.DataFrame(rows, columns=["id", "t", "event"]).assign(n=600)
    data = ms.ScreeningModel.from_formula("event ~ 1", design, **options).simulate([0.0, 4.3, 0.3, -9, 0.08], rng=0)
    fit = ms.ScreeningModel.from_formula("event ~ 1", data, **options).fit()
    np.testing.assert_allclose(fit.evaluate(AGES, draws=500).table["se"], delta_errors(fit), rtol=0.15)


def test_a_convolution_fit_deconvolves_in_each_draw():
    table = ms.datasets.calvados_fobt()
    table[["exposure", "cases"]] *= 100
    fit = ms.ConvolutionModel(
        table, ms.datasets.calvados_incidence(), mean_sojourn="np.maximum(onset_age - 40, 0)"
    ).fit()
    result = fit.evaluate(AGES, mortality=US, draws=400)
    np.testing.assert_allclose(result.table["se"], delta_errors(fit, mortality=US), rtol=0.12)


@pytest.mark.parametrize("name", ["CNBSS-1", "CNBSS-2"])
def test_at_and_near_a_boundary_intervals_follow_the_profile_likelihood(name):
    fit = trial(name)
    assert np.isnan(fit.bse["sensitivity[Intercept]"]) == (name == "CNBSS-1")
    # With no deaths, lead time is the mean sojourn; and a repeat at once finds the share that the first screen missed.
    result = fit.evaluate([65], mortality=pd.Series(0.0, range(110)), onset_from=60, draws=2000)
    sojourn = np.exp(-fit.profile_interval("progression[Intercept]")[LIMITS[::-1]])
    np.testing.assert_allclose(result.table.loc["lead_time", LIMITS], sojourn, rtol=0.08)
    repeat = fit.evaluate([60, 60.0001], mortality=US, onset_from=59)
    found = repeat._run.drawn.tally.detected
    sensitivity = special.expit(fit.profile_interval("sensitivity[Intercept]")[LIMITS])
    np.testing.assert_allclose(np.quantile(1 - found[1] / found[0], [0.025, 0.975]), sensitivity, atol=0.03)
    reason = "on its boundary" if name == "CNBSS-1" else "far from normal"
    assert reason in dict(result.summary().facts)["Intervals"]


def test_an_indolent_share_of_zero_still_widens_overdiagnosis():
    free, none = (trial("CNBSS-2", initial=45, indolent=share) for share in ("1", ms.Fixed(0)))
    with pytest.warns(ms.IdentificationWarning, match="'progression' reaches further than these draws"):
        wide = free.evaluate(AGES, mortality=US, draws=400).table.loc["overdiagnosed_share"]
    narrow = none.evaluate(AGES, mortality=US, draws=400).table.loc["overdiagnosed_share"]
    assert wide["estimate"] == pytest.approx(narrow["estimate"], rel=1e-3)
    assert wide["upper"] > max(narrow["upper"], special.expit(free.profile_interval("indolent[Intercept]")["upper"]))


def test_results_without_data(tmp_path):
    fit = trial("CNBSS-2", initial=45, sensitivity=ms.Fixed(0.8))  # with no ridge, normal draws are right
    fit.save(tmp_path / "fit", remove_data=True)
    whole, bare = (each.evaluate(AGES, mortality=US, draws=50) for each in (fit, ms.load(tmp_path / "fit")))
    pd.testing.assert_frame_equal(whole.table, bare.table)
    assert "not checked against the likelihood" in dict(bare.summary().facts)["Intervals"]
    edge = trial("CNBSS-1")
    expected = edge.evaluate(AGES, mortality=US, draws=0).table
    edge.remove_data()
    with pytest.warns(ms.BoundaryWarning, match="no intervals.*'sensitivity' is on its boundary.*removed"):
        pd.testing.assert_frame_equal(edge.evaluate(AGES, mortality=US).table, expected)


def test_histories_and_their_results_can_be_pickled(large):
    known = {"sojourn": stats.expon(scale=3), "sensitivity": 0.8}
    deconvolved = ms.NaturalHistory.from_incidence(ms.datasets.calvados_incidence(), **known)
    for history in (large.natural_history(), ms.NaturalHistory(0.003, **known), deconvolved):
        result = pickle.loads(pickle.dumps(history)).evaluate(AGES, mortality=US, draws=20)
        again = pickle.loads(pickle.dumps(result))
        assert str(again.summary()) == str(history.evaluate(AGES, mortality=US, draws=20).summary())
        assert again.lead_time_distribution().median() == result.lead_time_distribution().median()


def test_unidentified_and_unconverged_fits_get_no_intervals(large):
    fit = from_counts(ms.datasets.cnbss_rounds("CNBSS-2").iloc[:1])
    with pytest.warns(ms.IdentificationWarning, match="no intervals, because the data cannot identify"):
        result = fit.evaluate(AGES, mortality=US)
    assert result.table[["se", *LIMITS]].isna().all(axis=None) and "cannot identify" in str(result.summary())
    with pytest.warns(ms.ConvergenceWarning):
        unfinished = large.model.fit(maxiter=1)
    with pytest.warns(ms.ConvergenceWarning, match="no intervals"):
        assert unfinished.evaluate(AGES, mortality=US).table["se"].isna().all()


def test_a_close_second_maximum_is_warned_of(large):
    rival = {"other_maxima": [{"llf": large.llf - 1, "params": large.params}], "converged": True}
    with pytest.warns(ms.MultipleMaximaWarning, match="too narrow"):
        type(large)(large.model, replace(large._fit.estimate, retvals=rival)).evaluate(AGES, mortality=US, draws=20)


def test_bootstrap_replicates_are_evaluated_one_by_one(large):
    bootstrap = large.bootstrap(20, rng=0)
    result = large.evaluate(AGES, mortality=US, draws=bootstrap)
    each = [large.model.fix(row).evaluate(AGES, mortality=US) for row in bootstrap.params.to_numpy()]
    limits = np.quantile([one.table["estimate"] for one in each], [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(result.table[LIMITS], limits, rtol=2e-4)
    limits = np.quantile([one.by_screen["p_would_present"] for one in each], [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(result.by_screen_interval("p_would_present")[LIMITS], limits, rtol=1e-5)
    assert "20 bootstrap replicates" in str(result.summary())
    with pytest.raises(ValueError, match="bootstrap of another fit"):
        trial("CNBSS-2").evaluate(AGES, mortality=US, draws=bootstrap)
    with pytest.raises(ValueError, match="draws must be a number"):
        large.evaluate(AGES, mortality=US, draws=bootstrap.params)


def test_rng_decides_the_intervals_and_never_the_estimates(large):
    first, again, other = (large.evaluate(AGES, mortality=US, draws=30, rng=seed).table for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert first["estimate"].equals(other["estimate"]) and (first["lower"] != other["lower"]).all()


@pytest.mark.parametrize(
    ("family", "distribution"),
    [("weibull", stats.weibull_min), ("gamma", stats.gamma), ("lognormal", stats.lognorm), ("loglogistic", stats.fisk)],
)
def test_tabulated_sojourns_of_many_draws(family, distribution):
    shapes, times = np.array([0.4, 1.0, 3.0]), np.append(0.0, np.geomspace(1e-5, 500, 300))[:, None] * np.ones(3)
    np.testing.assert_allclose(survival_function(family, shapes)(times), distribution.sf(times, shapes), atol=2e-4)
