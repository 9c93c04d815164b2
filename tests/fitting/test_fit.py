"""fit(): no tuning, truthful convergence, and results that behave as statsmodels' do."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fits import counts_model, illness_model, screening
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_hess

import msscreen as ms


def test_the_canadian_counts_give_the_published_estimates(cnbss2):
    rates = cnbss2.intensities()["estimate"]
    assert (round(rates["progression"], 2), round(1000 * rates["onset"], 2)) == (0.30, 3.09)
    assert round(cnbss2.sensitivity()["estimate"].item(), 2) == 0.81
    assert cnbss2.nobs == 19711


def test_the_maximum_and_its_curvature_agree_with_scipy_and_statsmodels(fit):
    model = fit.model
    assert isinstance(model, GenericLikelihoodModel)
    found = optimize.minimize(lambda p: -model.loglike(p), fit.params + 0.1, jac=lambda p: -model.score(p))
    assert fit.llf == pytest.approx(-found.fun, abs=1e-6)
    assert_allclose(fit.params, found.x, atol=1e-4)
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(-approx_hess(found.x, model.loglike)))), rtol=1e-3)
    assert fit.mle_retvals["converged"] is True
    assert fit.aic == pytest.approx(2 * 8 - 2 * fit.llf)
    assert fit.bic == pytest.approx(np.log(4000) * 8 - 2 * fit.llf)


def test_days_and_a_covariate_near_2000_need_no_help(visits, fit):
    odd = screening(
        visits.assign(time=visits.time * 365.25, x=2000 + visits.x / 50), onset="x + region", death="x"
    ).fit()
    exact_events = visits.event.isin(["clinical", "death"]).sum()
    assert odd.llf == pytest.approx(fit.llf - exact_events * np.log(365.25), abs=1e-5)
    assert odd.params["onset[x]"] == pytest.approx(50 * fit.params["onset[x]"], rel=1e-4)
    assert odd.bse["onset[x]"] == pytest.approx(50 * fit.bse["onset[x]"], rel=1e-3)
    assert_allclose(odd.sojourn_time(), 365.25 * fit.sojourn_time(), rtol=1e-3)


def test_a_rare_level_is_estimated_and_one_without_events_is_on_its_boundary(visits):
    ending = visits.groupby("id").event.last()
    well, ill = ending.index[ending == "censored"], ending.index[ending == "clinical"]
    rare = screening(visits.assign(rare=visits.id.isin([*well[:4], ill[0]])), onset="rare").fit()
    assert np.abs(rare.model.score(rare.params)).max() < 1e-3
    assert rare.bse["onset[rare[T.True]]"] == pytest.approx(1.0, abs=0.1)  # one event
    with pytest.warns(ms.BoundaryWarning, match=r"estimate of 'onset\[rare\[T.True\]\]' is"):
        none = screening(visits.assign(rare=visits.id.isin(well[:5])), onset="rare").fit()
    assert none.bse.isna().tolist() == [name == "onset[rare[T.True]]" for name in none.params.index]
    ratio = none.hazard_ratios().iloc[0]
    assert ratio["lower"] == 0
    assert 0.5 < ratio["upper"] < 2  # 1.92 events allowed, of about 1.7 expected


def test_the_higher_of_two_maxima_is_returned_from_any_start():
    model = counts_model("CNBSS-2")
    with pytest.warns(ms.MultipleMaximaWarning, match="second maximum"):
        res = model.fit()
    (other,) = res.mle_retvals["other_maxima"]
    assert res.sojourn_time()["estimate"].item() == pytest.approx(2.93, abs=0.01)
    assert np.exp(-other["params"]["progression[Intercept]"]) == pytest.approx(13.6, abs=0.1)
    with pytest.warns(ms.MultipleMaximaWarning):
        assert model.fit(other["params"]).llf == pytest.approx(res.llf, abs=1e-6)
    assert model.fit(other["params"][::-1], search=False).llf == pytest.approx(other["llf"], abs=1e-6)


def test_a_second_maximum_is_found_through_the_subsample_of_a_large_cohort():
    counts = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2"), first_screen=55)
    women = counts.loc[counts.index.repeat(counts["weight"])]
    women["id"] = women["id"] * 100_000 + women.groupby(level=0).cumcount()
    number, ids = pd.factorize(women["id"])
    women["x"] = np.random.default_rng(0).normal(size=len(ids))[number]  # so that no two are alike
    model = ms.ScreeningModel.from_formula("event ~ 1", women, subject="id", time="time", onset="x")
    with pytest.warns(ms.MultipleMaximaWarning):
        (other,) = model.fit().mle_retvals["other_maxima"]
    assert len(model._engine.objective().pilot().weight) < len(ids) / 3
    assert np.exp(-other["params"]["progression[Intercept]"]) == pytest.approx(13.6, rel=0.05)


@pytest.mark.filterwarnings("ignore::msscreen.MsscreenWarning")
def test_each_group_may_have_its_maximum_at_another_end_of_the_ridge():
    data = ms.datasets.simulated_smpbc(scale=0.1, rng=3)
    apart = sum(screening(women, initial="birth").fit().llf for _, women in data.groupby("group"))
    assert screening(data, "group", sensitivity="group", initial="birth").fit().llf == pytest.approx(apart, abs=1e-4)


def test_a_period_without_events_is_on_its_boundary(visits):
    last_death = visits.time[visits.event == "death"].max()
    with pytest.warns(ms.BoundaryWarning, match=r"estimate of 'death\.log_ratio"):
        res = screening(visits, baseline={"death": ms.Piecewise([last_death + 1e-3])}).fit()
    assert res.bse.isna().sum() == 1


def test_identical_histories_count_in_full(cnbss2):
    counts = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2"))
    each = counts.loc[counts.index.repeat(counts.weight)]
    res = screening(each.assign(id=each.id + 100 * each.groupby(level=0).cumcount()), initial=45).fit()
    assert_allclose([res.params, res.bse], [cnbss2.params, cnbss2.bse], rtol=1e-4)
    assert res.llf == pytest.approx(res.model.loglike(res.params), abs=1e-6)


def test_at_a_boundary_the_other_errors_are_those_with_it_held(cnbss1):
    held = counts_model("CNBSS-1", first_screen=45, initial=35, sensitivity=ms.Fixed(1)).fit()
    assert cnbss1.mle_retvals["converged"]
    assert np.isnan(cnbss1.bse["sensitivity[Intercept]"])
    assert_allclose(cnbss1.bse[held.bse.index], held.bse, rtol=1e-3)
    assert "boundary" in str(cnbss1.summary())


def test_one_screen_cannot_identify_three_parameters():
    data = pd.DataFrame({"id": [1, 2], "time": 55.0, "event": ["negative", "screen_detected"], "n": [9900, 100]})
    model = screening(data, freq_weights="n", initial="steady_state", progression=ms.Fixed(0.3))
    with pytest.warns(ms.IdentificationWarning, match=r"cannot identify 'onset\[Intercept\]', 'sensitivity"):
        res = model.fit()
    assert res.llf == pytest.approx(100 * np.log(0.01) + 9900 * np.log(0.99))
    assert res.bse.isna().all()
    assert res.sensitivity()[["lower", "upper"]].isna().all(axis=None)


def test_a_fit_that_stops_early_says_so_and_offers_no_inference(fit):
    with pytest.warns(ms.ConvergenceWarning, match="did not converge.*maxiter"):
        res = fit.model.fit(maxiter=1)
    assert res.mle_retvals["converged"] is False
    assert res.bse.isna().all()
    assert "DID NOT CONVERGE" in str(res.summary())
    for call in (res.drop1, res.bootstrap, res.pearson_test, lambda: res.t_test("onset[x] = 0")):
        with pytest.raises(ValueError, match="did not converge"):
            call()


def test_a_loose_indolent_share_is_warned_of():
    with pytest.warns(ms.MsscreenWarning) as caught:
        counts_model("CNBSS-2", initial=45, indolent="1").fit()
    assert any(each.category is ms.IdentificationWarning and "indolent share" in str(each.message) for each in caught)


def test_constraints_match_the_smaller_formula(visits, fit):
    tied = fit.model.fit_constrained(["onset[region[T.b]] = onset[region[T.c]]", "death[x] = 0"])
    merged = screening(visits, onset="x + I(region != 'a')").fit()
    assert (tied.df_model, tied.params["death[x]"], tied.bse["death[x]"]) == (6, 0, 0)
    assert tied.aic == pytest.approx(merged.aic, abs=1e-6)
    assert tied.bse["onset[region[T.c]]"] == pytest.approx(merged.bse.filter(like="region").item(), rel=1e-4)


def test_wald_tests_and_intervals(fit):
    effect = fit.params["onset[x]"] - fit.params["death[x]"]
    covariance = fit.cov_params().loc[["onset[x]", "death[x]"], ["onset[x]", "death[x]"]].to_numpy()
    z = effect / np.sqrt(covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1])
    assert fit.t_test("onset[x] = death[x]").tvalue == pytest.approx(z)
    assert "c0" in str(fit.t_test("onset[x] = death[x]"))
    assert fit.wald_test("onset[x] = death[x]").pvalue == pytest.approx(stats.chi2.sf(z**2, 1))
    assert_allclose(fit.conf_int(0.1, method="wald")[1], fit.params + stats.norm.isf(0.05) * fit.bse)
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(np.abs(fit.params / fit.bse)))


@pytest.fixture(scope="module")
def lives():
    """Exponential survival, which is also a Poisson regression: one row per person, and the long table."""
    rng = np.random.default_rng(3)
    people = pd.DataFrame({"id": range(600), "x": rng.normal(size=600), "clinic": np.arange(600) // 12})
    life = rng.exponential(np.exp(-0.5 * people.x + rng.normal(size=50)[people.clinic]))
    people = people.assign(time=np.minimum(life, 2), dead=life < 2, w=rng.uniform(1, 9, 600), n=rng.integers(1, 4, 600))
    return people, pd.concat([people.assign(time=0.0, state=1), people.assign(state=1 + people.dead)])


def survival(long, **options):
    options |= {"subject": "id", "time": "time", "transitions": ["1->2"], "exact": [2]}
    return ms.MultiStateModel.from_formula("state ~ x", long, **options)


def poisson(people, **options):
    return sm.GLM(people.dead * 1, sm.add_constant(people.x), sm.families.Poisson(), exposure=people.time, **options)


def test_sandwich_errors_match_a_poisson_regression(lives):
    people, long = lives
    assert_allclose(survival(long).fit(cov_type="HC0").bse, poisson(people).fit(cov_type="HC0").bse, rtol=1e-4)
    theirs = poisson(people).fit(cov_type="cluster", cov_kwds={"groups": people.clinic})
    for groups in ("clinic", long.clinic, people.clinic.to_numpy()):
        assert_allclose(survival(long).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, theirs.bse, rtol=1e-4)
    repeated = poisson(people.loc[people.index.repeat(people.n)]).fit(cov_type="HC0")
    assert_allclose(survival(long, freq_weights="n").fit(cov_type="HC0").bse, repeated.bse, rtol=1e-4)


@pytest.mark.slow
def test_sampling_weights_give_sandwich_errors_at_any_scale_and_no_likelihood(lives):
    people, long = lives
    theirs = poisson(people, var_weights=people.w).fit(cov_type="HC0")
    for scale in (1e-4, 1, 1e5):
        res = survival(long.assign(w=long.w * scale), sampling_weights="w").fit()
        assert_allclose([res.params, res.bse], [theirs.params, theirs.bse], rtol=1e-4)
    assert "no AIC" in str(res.summary())
    for call in [lambda: res.aic, lambda: ms.compare({"a": res}), res.pearson_test]:
        with pytest.raises(ValueError, match="sampling weights"):
            call()
    assert res.bootstrap(150, rng=0).table().loc["1->2[x]", "se"] == pytest.approx(theirs.bse["x"], rel=0.2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "nm"}, TypeError, "method"),
        ({"cov_type": "HC3"}, ValueError, "cov_type='HC3' is not known"),
        ({"cov_type": "cluster"}, ValueError, "groups"),
        ({"cov_kwds": {"groups": "clinic"}}, ValueError, "only with cov_type='cluster'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "event"}}, ValueError, "same on all of a subject's rows"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}}, ValueError, "one value per row"),
        ({"start_params": {"onset[z]": 0}}, ValueError, r"no parameter 'onset\[z\]'"),
    ],
)
def test_bad_options(fit, options, error, message):
    with pytest.raises(error, match=message):
        fit.model.fit(**options)


def test_fixed_values_are_labelled_and_have_no_intervals(fit):
    fixed = fit.model.fix(fit.params[::-1])
    assert fixed.llf == pytest.approx(fit.llf)
    assert "not fitted" in str(fixed.summary())
    assert_allclose(fixed.sojourn_time()["estimate"], fit.sojourn_time()["estimate"])
    assert fixed.sojourn_time()["lower"].isna().all()


def test_the_summary_holds_what_a_paper_needs(fit, visits, illness):
    summary = fit.summary()
    wanted = ["4,000", f"{fit.llf:.2f}", f"{fit.aic:.2f}", f"{(visits.event == 'clinical').sum()}", "Hazard ratios"]
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        for part in [*wanted, "healthy at the first row", f"{fit.profile_interval('sojourn_time')['upper']:.2f}"]:
            assert part in text
    assert "Misclassification" in str(illness.summary())


def test_labels_stay_text_in_html_and_latex(panel):
    label = r"<b>50% & \more_$"
    summary = illness_model(panel.assign(x=panel.x.map({0: "0", 1: label}))).fit().summary()
    assert "<b>" not in summary.as_html()
    assert "&lt;b&gt;50% &amp; " in summary.as_html()
    assert r"50\% \& \textbackslash{}more\_\$" in summary.as_latex()
