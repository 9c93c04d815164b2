"""Likelihood-ratio tests, profiles, tests of terms and the choice of covariates."""

import pickle

import numpy as np
import pytest
from fits import counts_model, illness_model, screening
from numpy.testing import assert_allclose
from scipy import special, stats

import msscreen as ms


@pytest.fixture(scope="module")
def null(visits):
    return screening(visits).fit()


def test_lr_test_and_compare(null, fit):
    test = ms.lr_test(null, fit)
    statistic = 2 * (fit.llf - null.llf)
    assert tuple(test) == tuple(fit.compare_lr_test(null)) == pytest.approx((statistic, stats.chi2.sf(statistic, 4), 4))
    table = ms.compare({"null": null, "full": fit})
    assert_allclose(table["delta_aic"], [statistic - 8, 0])
    assert_allclose(table["bic"], [null.bic, fit.bic])


@pytest.mark.parametrize(
    ("options", "df"),
    [
        ({"baseline": {"onset": ms.AgePower()}}, 1),
        ({"baseline": {"death": ms.Gompertz()}}, 1),
        ({"baseline": {"onset": ms.Piecewise([55, 60])}}, 2),
        ({"baseline": {"onset": ms.Spline(2)}}, 2),
        ({"sojourn": "weibull"}, 1),
        ({"onset": "0 + region"}, 2),
    ],
)
def test_the_constant_model_is_nested_in(visits, null, options, df):
    test = ms.lr_test(null, screening(visits, **options).fit())
    assert (test.df, test.distribution) == (df, f"chi-square({df})")


def test_a_null_on_its_boundary_gets_the_mixture(cnbss2):
    test = ms.lr_test(counts_model("CNBSS-2", initial=45, sensitivity=ms.Fixed(1)).fit(), cnbss2)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert "mixture" in str(test)
    inside = ms.lr_test(counts_model("CNBSS-2", initial=45, sensitivity=ms.Fixed(0.9)).fit(), cnbss2)
    assert inside.distribution == "chi-square(1)"


def test_fits_that_cannot_be_compared_are_refused(visits, null, fit, illness):
    def refused(small, large, message):
        with pytest.raises(ValueError, match=message):
            ms.lr_test(small, large)

    refused(fit, null, "not nested.*8 free parameters")
    refused(screening(visits, sensitivity="x").fit(), fit, "not nested.*sensitivity")
    refused(null, screening(visits, sojourn="lognormal").fit(), "not a special case")
    with pytest.warns(ms.AssumptionWarning, match="contradicted by the first screens"):
        refused(null, screening(visits, onset="x", initial=45).fit(), "at entry")
    refused(null, illness, "ScreeningModel and a MultiStateModel")
    refused(null, fit.model, "not a fit")
    refused(null, fit.model.fix(fit.params), "fixed, not fitted")
    fewer = screening(visits[visits.id > 0], onset="x").fit()
    refused(null, fewer, "different data")
    with pytest.raises(ValueError, match="different data"):
        ms.compare({"all": null, "fewer": fewer})


def test_a_different_conditioning_is_refused(panel, illness):
    with pytest.raises(ValueError, match="conditioning"):
        ms.compare({"hidden": illness, "seen": illness_model(panel, misclassification=None).fit()})


def test_the_profile_intervals_of_the_canadian_counts(cnbss2):
    limits = {name: cnbss2.profile_interval(f"{name}[Intercept]") for name in ("progression", "onset", "sensitivity")}
    assert list(limits["onset"].index) == ["estimate", "lower", "upper"]
    assert_allclose(np.exp(limits["progression"][1:]), [0.0958, 0.4785], atol=6e-5)
    assert_allclose(1000 * np.exp(limits["onset"][1:]), [2.290, 3.693], atol=6e-4)
    assert_allclose(special.expit(limits["sensitivity"][1:]), [0.438, 1], atol=6e-4)


def test_a_profile_works_at_a_boundary(cnbss1):
    _, lower, upper = cnbss1.profile_interval("sensitivity[Intercept]", alpha=0.1)
    held = counts_model("CNBSS-1", first_screen=45, initial=35, sensitivity=ms.Fixed(special.expit(lower))).fit()
    assert upper == np.inf
    assert 2 * (cnbss1.llf - held.llf) == pytest.approx(stats.chi2.isf(0.1, 1), abs=1e-3)
    assert_allclose(cnbss1.sensitivity(alpha=0.1)[["lower", "upper"]].iloc[0], [special.expit(lower), 1], rtol=1e-4)


@pytest.mark.slow
def test_a_shape_is_profiled_on_the_scale_of_params(visits):
    res = screening(visits, sojourn="gamma").fit()
    for limit in res.profile_interval("progression.shape")[1:]:
        held = res.model.fit_constrained({"progression.shape": limit})
        assert 2 * (res.llf - held.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=5e-3)


def test_a_factor_is_one_term(visits, fit):
    names = ["onset[region[T.b]]", "onset[region[T.c]]"]
    statistic = fit.params[names] @ np.linalg.solve(fit.cov_params().loc[names, names], fit.params[names])
    wald = fit.wald_test_terms()
    assert list(wald.index) == ["onset[region]", "onset[x]", "death[x]"]
    assert_allclose(wald.loc["onset[region]"], [statistic, 2, stats.chi2.sf(statistic, 2)])
    smaller, row = screening(visits, onset="x", death="x").fit(), fit.drop1().loc["onset[region]"]
    assert_allclose(row[["statistic", "pvalue", "df", "aic"]], [*ms.lr_test(smaller, fit), smaller.aic], rtol=1e-5)

    levels = screening(visits, onset="0 + region + x", death="x").fit()
    assert_allclose(levels.wald_test_terms(), wald, rtol=1e-3)
    assert_allclose(levels.drop1().loc["onset[region]"], row, rtol=1e-5)


def test_drop1_keeps_the_parts_of_an_interaction_and_tests_baselines(visits, aged):
    assert list(screening(visits, onset="x * region").fit().drop1().index) == ["onset[x:region]"]
    assert aged.drop1().loc["onset.slope", "llf"] == pytest.approx(screening(visits, onset="x").fit().llf, abs=1e-3)
    assert aged.wald_test_terms().loc["onset.slope", "pvalue"] == pytest.approx(aged.pvalues["onset.slope"])


def test_terms_respect_constraints(fit):
    table = fit.model.fit_constrained(["death[x] = 0", "onset[region[T.b]] = onset[region[T.c]]"]).drop1()
    assert table["df"].to_dict() == {"onset[region]": 1, "onset[x]": 1, "death[x]": 0}
    assert table["pvalue"].isna().tolist() == [False, False, True]


def test_taghipours_procedure_follows_the_wald_tests(visits):
    results, trail = ms.select_covariates(screening(visits, "x + region"), alpha=0.01)
    assert list(results.hazard_ratios().index) == ["onset[x]"]
    alone = trail[trail.stage == "alone"].set_index("term")["pvalue"]
    assert_allclose(
        alone[["onset[x]", "progression[x]", "death[x]"]], screening(visits, "x").fit().wald_test_terms().pvalue
    )
    assert set(trail.term[trail.action == "dropped"]) == {"progression[x]", "death[x]"}
    assert trail.aic.iloc[-1] == pytest.approx(results.aic)


def test_stepwise_aic_finds_the_best_of_all_subsets_and_keeps_what_it_is_told_to(visits):
    model = screening(visits, onset="x + region", death="x")
    every = [(onset, death) for onset in ("1", "x", "region", "x + region") for death in ("1", "x")]
    best = min(screening(visits, onset=onset, death=death).fit().aic for onset, death in every)
    chosen = ms.select_covariates(model, method="aic")
    assert chosen.results.aic == pytest.approx(best, abs=1e-6)
    assert chosen.trail.aic.is_monotonic_decreasing
    assert "onset[region[T.b]]" in ms.select_covariates(model, method="aic", keep=["region"]).results.params


def test_a_selection_prints_intervals_that_allow_for_it(visits):
    model = screening(visits, onset="x + region", death="x")
    chosen = ms.select_covariates(model, alpha=0.01)
    everything = model.fit().hazard_ratios(alpha=0.05 * 0.01 / 2, method="profile")
    assert list(chosen.effects.index) == ["onset[x]"]
    assert_allclose(chosen.effects, everything.loc[["onset[x]"], chosen.effects.columns], rtol=5e-3)
    assert_allclose(chosen.results.params, screening(visits, onset="x", death="1").fit().params, atol=1e-4)
    shown = str(pickle.loads(pickle.dumps(chosen)))
    assert f"{chosen.effects['lower'].item():#.4g}" in shown
    assert f"{chosen.results.hazard_ratios()['lower'].item():#.4g}" not in shown


def test_a_dropped_interaction_does_not_change_what_a_chosen_effect_means(visits):
    chosen = ms.select_covariates(screening(visits, onset="x * region"), alpha=0.001)
    additive = screening(visits, onset="x + region").fit().hazard_ratios()
    assert chosen.effects["estimate"].to_dict() == pytest.approx({"onset[x]": additive.loc["onset[x]", "estimate"]})


def test_candidates_share_their_subjects(visits):
    with pytest.warns(ms.DataWarning, match="Dropped 100 subjects"):
        model = screening(visits.assign(region=visits.region.mask(visits.id < 100)), onset="x + region", missing="drop")
    results = ms.select_covariates(model, alpha=0.01).results
    assert (results.nobs, list(results.hazard_ratios().index)) == (3900, ["onset[x]"])


def test_selection_works_on_any_graph_and_names_bad_input(panel, fit, null):
    model = illness_model(panel, transitions=dict.fromkeys(["well->ill", "well->dead", "ill->well", "ill->dead"], "x"))
    assert list(ms.select_covariates(model, alpha=0.01).results.hazard_ratios().index) == ["well->ill[x]"]
    for given, options, message in [
        (fit, {}, r"pass its \.model"),
        (null.model, {}, "no covariates"),
        (fit.model, {"keep": ["y"]}, "keep names 'y'"),
        (fit.model, {"method": "bic"}, "not known"),
    ]:
        with pytest.raises(ValueError, match=message):
            ms.select_covariates(given, **options)
