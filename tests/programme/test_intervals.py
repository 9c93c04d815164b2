"""Intervals of a programme's measures: in the interior, at and near a boundary, and where there should be none."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from fits import assert_limits_close
from scipy import special, stats

import msscreen as ms
from msscreen.formula.sojourn import survival_function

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
    return trial("CNBSS-2", times=100, initial=45)


def delta_errors(fit, **options):
    def measures(params):
        return fit.model.fix(params).evaluate(AGES, **options).table["estimate"]

    steps = np.linalg.cholesky(fit.cov_params()).T * 1e-3
    slopes = [(measures(fit.params + step) - measures(fit.params - step)) / 2e-3 for step in steps]
    return np.linalg.norm(slopes, axis=0)


def test_in_a_large_sample_intervals_agree_with_the_delta_method(large):
    table = large.evaluate(AGES, mortality=US, alpha=0.2).table
    errors = delta_errors(large, mortality=US)
    np.testing.assert_allclose(table["se"], errors, rtol=5e-3)
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * stats.norm.isf(0.1) * errors, rtol=0.01)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_errors_of_a_curved_baseline_and_of_the_fits_own_deaths():
    ages = np.arange(40.0, 90, 5)
    rows = [(age, age + step, event) for age in ages for step, event in enumerate(["negative"] * 3 + ["censored"])]
    options = {"subject": "id", "time": "t", "freq_weights": "n", "death": "1", "sensitivity": ms.Fixed(0.8)}
    options |= {"baseline": {"onset": ms.LogNormal(), "death": ms.Gompertz()}, "progression": ms.Fixed(0.3)}
    design = pd.DataFrame(rows, columns=["id", "t", "event"]).assign(n=600)
    data = ms.ScreeningModel.from_formula("event ~ 1", design, **options).simulate([0.0, 4.3, 0.3, -9, 0.08], rng=0)
    fit = ms.ScreeningModel.from_formula("event ~ 1", data, **options).fit()
    np.testing.assert_allclose(fit.evaluate(AGES).table["se"], delta_errors(fit), rtol=0.01)


def test_a_convolution_fit_deconvolves_at_each_point():
    table = ms.datasets.calvados_fobt()
    table[["exposure", "cases"]] *= 100
    fit = ms.ConvolutionModel(
        table, ms.datasets.calvados_incidence(), mean_sojourn="np.maximum(onset_age - 40, 0)"
    ).fit()
    result = fit.evaluate(AGES, mortality=US)
    np.testing.assert_allclose(result.table["se"], delta_errors(fit, mortality=US), rtol=0.01)


@pytest.mark.parametrize("name", ["CNBSS-1", "CNBSS-2"])
def test_at_and_near_a_boundary_intervals_follow_the_profile_likelihood(name):
    fit = trial(name)
    assert np.isnan(fit.bse["sensitivity[Intercept]"]) == (name == "CNBSS-1")
    # With no deaths, lead time is the mean sojourn.
    result = fit.evaluate([65], mortality=pd.Series(0.0, range(110)), onset_from=60)
    sojourn = np.exp(-fit.profile_interval("progression[Intercept]")[LIMITS[::-1]])
    np.testing.assert_allclose(result.table.loc["lead_time", LIMITS], sojourn, rtol=0.02)


def test_an_indolent_share_of_zero_still_widens_overdiagnosis():
    free, none = (trial("CNBSS-2", initial=45, indolent=share) for share in ("1", ms.Fixed(0)))
    wide, narrow = (each.evaluate(AGES, mortality=US).table.loc["overdiagnosed_share"] for each in (free, none))
    assert wide["estimate"] == pytest.approx(narrow["estimate"], rel=1e-3)
    assert wide["upper"] > max(narrow["upper"], special.expit(free.profile_interval("indolent[Intercept]")["upper"]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CNBSS-1", "CNBSS-2"])
def test_results_without_data(name, tmp_path):
    fit = trial(name, initial=45)
    fit.save(tmp_path / "fit", remove_data=True)
    whole, bare = (each.evaluate(AGES, mortality=US) for each in (fit, ms.load(tmp_path / "fit")))
    pd.testing.assert_frame_equal(whole.table[["estimate", "se"]], bare.table[["estimate", "se"]])
    assert_limits_close(bare.table, whole.table, 0.04)


def test_histories_and_their_results_can_be_pickled(large):
    known = {"sojourn": stats.expon(scale=3), "sensitivity": 0.8}
    deconvolved = ms.NaturalHistory.from_incidence(ms.datasets.calvados_incidence(), **known)
    for history in (large.natural_history(), ms.NaturalHistory(0.003, **known), deconvolved):
        result = pickle.loads(pickle.dumps(history)).evaluate(AGES, mortality=US, draws=20)
        again = pickle.loads(pickle.dumps(result))
        assert str(again.summary()) == str(result.summary())
        original = history.evaluate(AGES, mortality=US, draws=20).table
        pd.testing.assert_frame_equal(again.table, original, rtol=2e-3)  # a pickle's limits come from an outline
        assert again.lead_time_distribution().median() == result.lead_time_distribution().median()


def test_unidentified_and_unconverged_fits_get_no_intervals(large):
    fit = from_counts(ms.datasets.cnbss_rounds("CNBSS-2").iloc[:1], initial=45)
    with pytest.warns(ms.IdentificationWarning, match="cannot identify some of the measures"):
        result = fit.evaluate(AGES, mortality=US)
    assert result.table.loc[["mean_sojourn_time", "lead_time", "overdiagnosed"]].isna().all(axis=None)
    assert "cannot identify" in str(result.summary())
    with pytest.warns(ms.ConvergenceWarning):
        unfinished = large.model.fit(maxiter=1)
    with pytest.warns(ms.ConvergenceWarning, match="no intervals"):
        assert unfinished.evaluate(AGES, mortality=US).table["se"].isna().all()


def test_intervals_reach_a_second_maximum():
    """On half the counts, a mean sojourn of 14 years is accepted, around a maximum of its own."""
    counts = ms.datasets.cnbss_rounds("CNBSS-2")[["screened", "screen_detected", "interval_cases"]]
    fit = from_counts((counts / 2).round().astype(int))
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):
        other = fit.model.fit_constrained({"progression[Intercept]": -np.log(14)})
    assert fit.llf - other.llf < 1.8
    there, found = (each.evaluate(AGES, mortality=US, onset_from=40).table for each in (other, fit))
    assert (found["lower"] <= there["estimate"]).all() and (there["estimate"] <= found["upper"]).all()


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
        trial("CNBSS-2", initial=45).evaluate(AGES, mortality=US, draws=bootstrap)
    with pytest.raises(ValueError, match="draws must be a number"):
        large.evaluate(AGES, mortality=US, draws=bootstrap.params)


def test_rng_picks_a_posteriors_draws_and_never_sways_a_likelihood(large):
    with pytest.warns(ms.AssumptionWarning, match="at entry"):  # as a hundred copies of real counts will
        posterior = large.model.fit_bayes(draws=200, rng=0)
    first, again, other = (posterior.evaluate(AGES, mortality=US, draws=30, rng=seed).table for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert (first["lower"] != other["lower"]).all()
    pd.testing.assert_frame_equal(*(large.evaluate(AGES, mortality=US, rng=seed).table for seed in (1, 2)))


@pytest.mark.parametrize(
    ("family", "distribution"),
    [("weibull", stats.weibull_min), ("gamma", stats.gamma), ("lognormal", stats.lognorm), ("loglogistic", stats.fisk)],
)
def test_tabulated_sojourns_of_many_draws(family, distribution):
    shapes, times = np.array([0.4, 1.0, 3.0]), np.append(0.0, np.geomspace(1e-5, 500, 300))[:, None] * np.ones(3)
    np.testing.assert_allclose(survival_function(family, shapes)(times), distribution.sf(times, shapes), atol=2e-4)
