"""The convolution model's numbers, against quadrature, closed forms and simulated lives."""

import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import msscreen as ms

CALVADOS, INCIDENCE = ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()
TREND = "np.maximum(onset_age - 40, 0)"
FLAT = pd.Series({60: 0.001})
ROUNDS = pd.DataFrame(
    [(0, 0), (0, 0.5), (0.5, 2), (2, 2), (2, 3), (3, 3), (3, 4), (5, 7)], columns=["start", "stop"]
).assign(age=56.3, exposure=1e5, cases=100)
UNIT = {"weibull": stats.weibull_min, "gamma": stats.gamma, "lognormal": stats.lognorm, "loglogistic": stats.fisk}


@cache
def calvados(**options):
    return ms.ConvolutionModel(CALVADOS, INCIDENCE, **options).fit(disp=False)


def test_calvados_matches_a_fine_grid():
    """The values come from Pinsky's recipe on a grid of 0.05 years."""
    constant, trend = calvados(), calvados(mean_sojourn=TREND)
    assert list(constant.params.index) == ["mean_sojourn[Intercept]", "sensitivity[Intercept]"]
    assert constant.sojourn_time()["estimate"].item() == pytest.approx(4.8426, abs=0.02)
    assert constant.sensitivity()["estimate"].item() == pytest.approx(0.45892, abs=0.002)
    assert constant.llf == pytest.approx(-36.061, abs=0.02)
    np.testing.assert_allclose(trend.sojourn_time({"onset_age": [50, 65]})["estimate"], [3.4907, 5.6697], atol=0.02)
    np.testing.assert_allclose(constant.check_counts()["expected"], CALVADOS["pinsky_expected_a"], rtol=0.1)


@pytest.mark.parametrize(
    ("family", "shape", "slope", "half_time"),
    [
        ("gamma", 0.3, 0.0, 0.05),
        ("weibull", 3.0, 0.04, 0.0),
        ("lognormal", 0.6, 0.0, 1.0),
        ("loglogistic", 2.5, 0.02, 0.0),
    ],
)
def test_several_screens_match_quadrature_over_the_sojourn(family, shape, slope, half_time):
    options = {"sensitivity": "screen_age", "sensitivity_growth": half_time > 0}
    model = ms.ConvolutionModel(ROUNDS, INCIDENCE, family, "onset_age", **options)
    res = model.fix([2.0, slope, shape, -5.0, 0.1, *[half_time] * (half_time > 0)])
    onset, unit = res._onset(None, res.params.to_numpy()), UNIT[family](shape)
    screens = 56.3 + np.array([0.0, 2.0, 3.0])
    chance = (np.arange(1, 6001) / 6000) ** 4
    for (start, stop), got in zip(
        56.3 + ROUNDS[["start", "stop"]].to_numpy(), res.check_counts()["expected"], strict=True
    ):
        edges, total = np.unique([0, *screens[screens <= start], start, stop]), 0.0
        for low, high in pairwise(edges):
            began = high - (high - low) * np.append(1e-12, chance)
            scale, missed = (2.0 + slope * began) / unit.mean(), 1.0
            for age in screens[screens <= start]:
                since = np.maximum(age - began, 1e-300)
                found = (age > began) * special.expit(-5 + 0.1 * age) * since / (since + half_time)
                missed = missed * (found if age == stop else 1 - found)
            ends = unit.cdf((stop - began) / scale), unit.cdf((start - began) / scale)
            share = 1 - ends[0] if start == stop else (ends[0] - ends[1]) / (stop - start)
            total -= integrate.trapezoid(onset(began) * missed * share, began)
        assert got == pytest.approx(1e5 * total, rel=1e-4)


@pytest.mark.parametrize(
    ("family", "shape"),
    [("exponential", None), ("weibull", 3.0), ("gamma", 2.4), ("lognormal", 0.6), ("loglogistic", 30)],
)
@pytest.mark.parametrize(
    ("options", "mean", "test"),
    [
        ({}, [3.0], [0.4]),
        ({"mean_sojourn": "onset_age", "sensitivity_growth": True}, [3.0, 0.0], [0.4, 0.3]),
        ({"mean_sojourn": "onset_age + arm", "sensitivity": "screen_age"}, [-1.0, 0.08, 0.5], [-5.0, 0.1]),
        ({"mean_sojourn": ms.Fixed(3), "sensitivity": "arm", "onset": "clinical"}, [], [0.4, -1.0]),
        ({"mean_sojourn": "arm", "sensitivity": ms.Fixed(0.9), "onset": "day_walter"}, [3.0, 1.0], []),
    ],
)
def test_the_score_is_the_slope_of_the_likelihood(family, shape, options, mean, test):
    table = pd.concat([ROUNDS.assign(arm=0), ROUNDS.assign(arm=1, age=63.0)])
    model = ms.ConvolutionModel(table, INCIDENCE, family, **options)
    params = np.array([*mean, *([shape] if shape else []), *test])
    steps = [2e-5 / (60 if "_age" in name else 1) for name in model.exog_names]
    rises = [model.loglike(params + move) - model.loglike(params - move) for move in np.diag(steps)]
    np.testing.assert_allclose(model.score(params), np.divide(rises, steps) / 2, rtol=2e-6, atol=2e-5)


def test_simulated_lives_are_matched_and_their_parameters_recovered():
    rng, count, people = np.random.default_rng(3), 600_000, 4e6
    onset, sojourn = stats.norm(66, 13), stats.weibull_min(2, scale=3.5 / special.gamma(1.5))
    ages, quantiles = np.arange(0.0, 111), (np.arange(2000) + 0.5) / 2000
    incidence = pd.Series(count / people * onset.pdf(ages[:, None] - sojourn.ppf(quantiles)).mean(axis=1), ages)
    groups = []
    for age in (52, 64):
        began = onset.rvs(count, random_state=rng) - age
        clinical, hidden, cases = began + sojourn.rvs(count, random_state=rng), np.ones(count, dtype=bool), []
        for start, stop in ROUNDS[["start", "stop"]].to_numpy():
            if start == stop:
                found = hidden & (began < start) & (clinical > start) & (rng.random(count) < 0.7)
                hidden &= ~found
            else:
                found = hidden & (clinical > start) & (clinical <= stop)
            cases.append(found.sum())
        years = (ROUNDS["stop"] - ROUNDS["start"]).replace(0.0, 1.0)
        groups.append(ROUNDS.assign(age=age, exposure=people * years, cases=cases))
    model = ms.ConvolutionModel(pd.concat(groups), incidence, "weibull", bandwidth=0.5)
    truth = np.array([3.5, 2.0, special.logit(0.7)])
    assert model.fix(truth).pearson_test().pvalue > 0.01
    res = model.fit(search=False, disp=False)
    assert (np.abs(res.params - truth) < 3 * res.bse).all()
    assert (res.bse < 0.06).all()
    assert res.sojourn_distribution().mean() == pytest.approx(res.params.iloc[0])


def day_walter_counts(params, rates):
    """One screen, constant onset and an exponential sojourn, in closed form."""
    mean, sensitivity, (start, stop) = params[0], special.expit(params[1]), CALVADOS[["start", "stop"]].to_numpy().T
    pool = mean * -np.expm1(-CALVADOS["age"].to_numpy() / mean)
    before = np.exp(-start / mean) - np.exp(-stop / mean)
    after = 1 - before * (mean - (1 - sensitivity) * pool)
    return rates * CALVADOS["exposure"].to_numpy() * np.where(stop == 0, sensitivity * pool, after)


def test_day_and_walter_match_their_closed_form():
    rates, res = np.interp(CALVADOS["age"], INCIDENCE.index, INCIDENCE), calvados(onset="day_walter")

    def loglike(params):
        return stats.poisson.logpmf(CALVADOS["cases"], day_walter_counts(params, rates)).sum()

    best = optimize.minimize(lambda params: -loglike(params), [4, 0], method="Nelder-Mead", options={"xatol": 1e-7})
    np.testing.assert_allclose(res.params, best.x, rtol=1e-4)
    assert res.llf == pytest.approx(-best.fun, abs=1e-6)
    steps = 1e-3 * np.eye(2)
    hessian = [
        [sum(a * b * loglike(best.x + a * one + b * other) for a in (1, -1) for b in (1, -1)) for one in steps]
        for other in steps
    ]
    np.testing.assert_allclose(res.cov_params(), np.linalg.inv(-np.array(hessian) / 4e-6), rtol=2e-3)
    np.testing.assert_allclose(res.model.score([3, 1]), optimize.approx_fprime([3, 1], loglike, 1e-7), rtol=1e-4)
    for limit in res.profile_interval("mean_sojourn[Intercept]")[["lower", "upper"]]:
        held = optimize.minimize_scalar(lambda logit, limit=limit: -loglike([limit, logit]))
        assert 2 * (held.fun - best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_every_onset_agrees_when_incidence_is_flat_and_only_then():
    def expected(incidence, onset):
        return ms.ConvolutionModel(CALVADOS, incidence, onset=onset).fix([4, 0]).check_counts()["expected"]

    for onset in ("deconvolved", "day_walter", "clinical"):
        np.testing.assert_allclose(expected(FLAT, onset), day_walter_counts([4, 0], 0.001), rtol=1e-6)
    prevalent = integrate.quad(
        lambda u: np.interp(50 - u, INCIDENCE.index, INCIDENCE) * np.exp(-u / 4), 0, 50, limit=200
    )
    assert expected(INCIDENCE, "clinical").iloc[0] == pytest.approx(0.5 * 25041 * prevalent[0], rel=1e-3)


def test_least_squares_has_poisson_errors_and_no_likelihood():
    rates = np.interp(CALVADOS["age"], INCIDENCE.index, INCIDENCE)
    res = calvados(onset="day_walter", estimator="least_squares")
    best = optimize.least_squares(
        lambda params: day_walter_counts(params, rates) - CALVADOS["cases"], [4, 0], ftol=1e-14
    )
    np.testing.assert_allclose(res.params, best.x, rtol=1e-4)
    expected, bread = day_walter_counts(best.x, rates), np.linalg.inv(best.jac.T @ best.jac)
    sandwich = bread @ (best.jac.T * expected) @ best.jac @ bread
    np.testing.assert_allclose(res.bse, np.sqrt(np.diag(sandwich)), rtol=0.05)  # observed against expected curvature
    assert res.llf == pytest.approx(stats.poisson.logpmf(CALVADOS["cases"], expected).sum(), abs=1e-4)
    residual, moves = best.fun / np.sqrt(expected), best.jac / np.sqrt(expected)[:, None]
    assert res.pearson_test().statistic == pytest.approx(np.linalg.lstsq(moves, residual, None)[1].item(), rel=1e-4)
    with pytest.warns(ms.ConvergenceWarning, match="fits better than the estimate"):  # a sojourn of over 50 years
        text = str(res.summary())
    assert "Sum of squares" in text and "Log-likelihood" not in text and "for Poisson counts" in text
    for refused in (
        lambda: res.aic,
        lambda: res.bic,
        lambda: ms.lr_test(res, calvados(mean_sojourn=TREND)),
        lambda: ms.compare({"squares": res}),
    ):
        with pytest.raises(ValueError, match="for a least-squares fit"):
            refused()


def test_pearson_test_is_scipys():
    counts = calvados().check_counts()
    statistic = ((counts["observed"] - counts["expected"]) ** 2 / counts["expected"]).sum()
    assert tuple(calvados().pearson_test()) == pytest.approx((statistic, stats.chi2.sf(statistic, 10), 10))


def test_incidence_error_is_a_refit_under_the_same_constraints():
    table = calvados().incidence_error()
    for factor in (0.9, 1.1):
        refit = ms.ConvolutionModel(CALVADOS, INCIDENCE * factor).fit()
        np.testing.assert_allclose(table.loc[(factor, "mean_sojourn")][:4], refit.sojourn_time().iloc[0], rtol=1e-3)
    assert list(np.sign(table["change"])) == [1, -1, 0, 0, -1, 1]  # the directions that Pinsky reports
    held = calvados().model.fit_constrained("sensitivity[Intercept] = 0").incidence_error(0.2)
    np.testing.assert_allclose(held.xs("sensitivity", level="quantity")["estimate"], 0.5)


def test_likelihood_ratio_tests_know_their_degrees_of_freedom_and_boundaries():
    constant, trend = calvados(), calvados(mean_sojourn=TREND)
    statistic = 2 * (trend.llf - constant.llf)
    assert tuple(ms.lr_test(constant, trend)) == pytest.approx((statistic, stats.chi2.sf(statistic, 1), 1))
    assert ms.lr_test(calvados(mean_sojourn=ms.Fixed(4)), constant).distribution == "chi-square(1)"
    assert ms.lr_test(calvados(mean_sojourn=ms.Fixed(4)), trend).df == 2
    perfect = calvados(sensitivity=ms.Fixed(1))
    assert "mixture" in ms.lr_test(perfect, constant).distribution
    assert "mixture" in ms.lr_test(perfect, calvados(sensitivity=ms.Fixed(1), sensitivity_growth=True)).distribution
    shuffled = ms.ConvolutionModel(CALVADOS.sample(frac=1, random_state=0), INCIDENCE[::-1], sensitivity="C(age)").fit()
    assert ms.lr_test(calvados(sensitivity="screen_age"), shuffled).df == 1
    assert list(ms.compare({"a": constant, "b": trend})["aic"]) == [4 - 2 * constant.llf, 6 - 2 * trend.llf]


def test_a_shape_of_one_is_the_exponential():
    with pytest.warns(ms.IdentificationWarning, match="say little about sojourn.shape"):
        weibull = ms.ConvolutionModel(CALVADOS, INCIDENCE, "weibull").fit(search=False, disp=False)
    assert ms.lr_test(calvados(), weibull).distribution == "chi-square(1)"
    for family in ("weibull", "gamma"):
        model = ms.ConvolutionModel(CALVADOS, INCIDENCE, family)
        assert model.loglike({**calvados().params, "sojourn.shape": 1.0}) == pytest.approx(calvados().llf, abs=1e-9)


def test_groups_of_one_age_fit_as_they_do_apart():
    men = CALVADOS.assign(cases=CALVADOS["cases"] + [9, 0, 1, 2] * 3)
    both = pd.concat([CALVADOS.assign(sex="f"), men.assign(sex="m")]).sample(frac=1, random_state=1)
    res = ms.ConvolutionModel(both, INCIDENCE, mean_sojourn="sex", sensitivity="sex", group="sex").fit(disp=False)
    apart = ms.ConvolutionModel(men, INCIDENCE).fit()
    assert res.llf == pytest.approx(apart.llf + calvados().llf, abs=1e-6)
    np.testing.assert_allclose(res.sojourn_time({"sex": "m"}), apart.sojourn_time(), rtol=1e-3)
    np.testing.assert_allclose(res.sensitivity({"sex": "m"}), apart.sensitivity(), rtol=1e-3)
    odds = np.exp(apart.params.iloc[1] - calvados().params.iloc[1])
    assert res.odds_ratios().loc["sensitivity[sex[T.m]]", "estimate"] == pytest.approx(odds, rel=1e-3)
    assert res.sojourn_time().index[0] == "covariate means"
    mixed = ms.ConvolutionModel(both, INCIDENCE, mean_sojourn="sex + onset_age", group="sex").fix([1, 2, 0.05, 0])
    assert list(mixed.sojourn_time({"onset_age": [40, 60]})["estimate"]) == pytest.approx([4, 5])
    assert mixed.sojourn_time({"onset_age": 40, "sex": "m"})["estimate"].item() == pytest.approx(5)


def test_a_screen_without_exposure_still_removes_cancers():
    unknown = ROUNDS.assign(exposure=np.where(ROUNDS["stop"] == 2, 0, 1e5), cases=np.where(ROUNDS["stop"] == 2, 0, 100))
    whole, part = (ms.ConvolutionModel(table, INCIDENCE).fix([3, 1]) for table in (ROUNDS, unknown))
    assert part.nobs == 6
    np.testing.assert_allclose(
        part.check_counts()["expected"], whole.check_counts()["expected"][ROUNDS["stop"].to_numpy() != 2]
    )


def test_tables_follow_both_ages_and_the_time_since_onset():
    model = ms.ConvolutionModel(ROUNDS, INCIDENCE, "gamma", TREND, sensitivity="screen_age", sensitivity_growth=True)
    res = model.fix([2, 0.1, 2, -3, 0.06, 0.5])
    sojourn = res.sojourn_distribution({"onset_age": 60})
    assert (sojourn.mean(), sojourn.var()) == pytest.approx((4, 8))
    grown = res.sensitivity({"screen_age": 60}, since_onset=1.5)["estimate"].item()
    assert grown == pytest.approx(0.75 * special.expit(0.6))


@pytest.mark.parametrize("options", [{"mean_sojourn": TREND}, {"onset": "day_walter", "estimator": "least_squares"}])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The search for intervals met a point")  # least squares, at a sojourn of 50 years
def test_saved_and_pickled_results_are_whole(options, tmp_path):
    res = calvados(**options)
    res.save(tmp_path / "fit", remove_data=True)
    for again in (ms.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert str(again.summary()) == str(res.summary())
        pd.testing.assert_frame_equal(again.check_counts(), res.check_counts())


def test_plots_draw_the_tables():
    from matplotlib.figure import Figure

    res = calvados()
    curves = res.preclinical_incidence()
    slope = (INCIDENCE[62.5] - INCIDENCE[57.5]) / 5
    assert curves.loc[60.0, "preclinical"] == pytest.approx(
        curves.loc[60.0, "clinical"] + res.params.iloc[0] * slope, 1e-3
    )
    lines = {line.get_label(): line for line in res.plot_incidence(ax=Figure().subplots()).lines}
    assert lines["clinical, reproduced"].get_ydata()[-1] == pytest.approx(1e5 * curves["reproduced"].iloc[-1])
    assert [bar.get_height() for bar in res.plot_check(ax=Figure().subplots()).patches] == list(CALVADOS["cases"])
    drawn = res.plot_sojourn(others={"fixed": calvados(mean_sojourn=ms.Fixed(4))}, ax=Figure().subplots()).lines[1]
    np.testing.assert_allclose(drawn.get_ydata(), stats.expon(scale=4).pdf(drawn.get_xdata()))


def test_the_sensitivity_of_all_screens_is_the_mean_of_their_chances():
    table = CALVADOS.assign(older=1 * (CALVADOS["age"] > 60))
    res = ms.ConvolutionModel(table, INCIDENCE, sensitivity="older").fix([4.0, 0.0, 9.0])
    screens = table[table["start"] == table["stop"]]
    mean = np.average(special.expit(9.0 * screens["older"]), weights=screens["exposure"])
    assert res.sensitivity()["estimate"].item() == pytest.approx(mean)
    alike = ms.ConvolutionModel(table, INCIDENCE).fix([4.0, special.logit(mean)])
    found, wanted = (each.evaluate([55, 60], mortality=ms.datasets.us_life_table()).table for each in (res, alike))
    assert found["estimate"].to_numpy() == pytest.approx(wanted["estimate"].to_numpy())
