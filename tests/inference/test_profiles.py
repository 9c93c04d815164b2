"""Profile intervals of derived quantities, and what the summary makes of them."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import random_models
import trial_oracle
from fits import assert_limits_close, counts_model, screening
from scipy import optimize, stats

import msscreen as ms

LIFE = ms.datasets.us_life_table()
LIMIT = stats.chi2.isf(0.05, 1) / 2
LIMITS = ["lower", "upper"]


def rounds_model(rounds, formula="event ~ 1", **options):
    data = rounds if "event" in rounds else ms.histories_from_counts(rounds, first_screen=55, interval=1)
    return ms.ScreeningModel.from_formula(formula, data, subject="id", time="time", freq_weights="weight", **options)


def quoted(res):
    return next(table for heading, table in res.summary().sections if heading.startswith("Sojourn time and"))


@pytest.fixture(scope="module")
def two_peaks():
    rounds = pd.DataFrame(
        {
            "screened": [118_000, 106_000, 104_000, 103_000, 59_000],
            "screen_detected": [802, 396, 282, 308, 157],
            "interval_cases": [80, 50, 46, 46, 22],
        }
    )
    with pytest.warns(ms.AssumptionWarning, match="at entry"), pytest.warns(ms.MultipleMaximaWarning):
        return rounds_model(rounds, initial="steady_state").fit()


@pytest.mark.parametrize("trial", ["CNBSS-1", "CNBSS-2"])
@pytest.mark.parametrize("route", ["profile", "default", "without data"])
@pytest.mark.slow
def test_limits_are_the_extremes_of_what_the_likelihood_accepts(trial, route, cnbss1, cnbss2):
    """The first trial's sensitivity is on its boundary, and the second has a long ridge."""
    res = {"CNBSS-1": cnbss1, "CNBSS-2": cnbss2}[trial]
    method, slack = ("profile", 0.0005) if route == "profile" else (None, 0.01)
    if route == "without data":
        res = copy.deepcopy(res)
        res.remove_data()
    onset, sojourn, sensitivity = trial_oracle.accepted(ms.datasets.cnbss_rounds(trial))
    waiting = onset / (1 / sojourn - onset) * (np.exp(-5 * onset) - np.exp(-5 / sojourn))
    ahead = res.predict(5, method=method).xs(5).xs("healthy")
    for row, values in [
        (res.sojourn_time(method=method).iloc[0], sojourn),
        (res.sensitivity(method=method).iloc[0], sensitivity),
        (res.intensities(method=method).loc["onset"], onset),
        (res.length_of_stay(method=method).loc["healthy", "preclinical"], sojourn),
        (res.first_passage_time("clinical", method=method).loc["healthy"], 1 / onset + sojourn),
        (ahead.loc["preclinical"], waiting),
        (ahead.loc["clinical"], 1 - np.exp(-5 * onset) - waiting),
    ]:
        assert row["lower"] <= values.min() * (1 + slack) and values.max() * (1 - slack) <= row["upper"]
        np.testing.assert_allclose(row[LIMITS], [values.min(), values.max()], rtol=0.03)
    assert (ahead.loc["death", LIMITS] == 0).all()


def test_a_weibull_mean_has_the_limits_of_a_search_that_holds_it(visits):
    model = screening(visits[visits["id"] < 700], sojourn="weibull", sensitivity=ms.Fixed(0.75), death=ms.Fixed(0.02))
    res = model.fit()
    limits = res.profile_interval("sojourn_time")
    assert limits.tolist() == res.sojourn_time(method="profile").iloc[0, [0, 2, 3]].tolist()
    for mean in limits[LIMITS]:

        def loss(free, mean=mean):
            speed = np.log(stats.weibull_min.mean(np.exp(free[1])) / mean)
            return res.llf - model.loglike([free[0], speed, np.exp(free[1])])

        start = [res.params.iloc[0], np.log(res.params.iloc[2])]
        assert optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-3).fun == pytest.approx(LIMIT, abs=0.01)
    curve = res.plot_profile("sojourn_time", values=limits[LIMITS]).lines[0]
    np.testing.assert_allclose(curve.get_ydata(), -LIMIT, atol=0.01)


def test_the_stay_in_a_state_with_two_exits(illness):
    for mean in illness.sojourn_time(method="profile").loc["ill", LIMITS]:

        def fall(share, mean=mean):
            held = {"ill->well[Intercept]": np.log(share / mean), "ill->dead[Intercept]": np.log((1 - share) / mean)}
            return illness.llf - illness.model.fit_constrained(held, search=False).llf

        best = optimize.minimize_scalar(fall, bounds=(0.2, 0.7), options={"xatol": 1e-3})
        assert best.fun == pytest.approx(LIMIT, abs=0.01)
    assert illness.profile_interval("sojourn_time[ill]")["upper"] == pytest.approx(mean)


def test_a_hazard_ratio_has_the_p_value_of_its_own_interval(illness):
    row = illness.hazard_ratios(method="profile").iloc[0]
    held = illness.model.fit_constrained({"well->ill[x]": np.log(row["upper"])})
    assert illness.llf - held.llf == pytest.approx(LIMIT, abs=1e-3)
    test = ms.lr_test(illness.model.fit_constrained("well->ill[x] = 0"), illness)
    assert row["pvalue"] == pytest.approx(test.pvalue, rel=1e-3)


def test_the_convolution_model_at_an_age_of_onset():
    table, incidence = ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.AssumptionWarning)
        res = ms.ConvolutionModel(table, incidence, mean_sojourn="I(onset_age > 55)").fit()
        for mean in res.sojourn_time({"onset_age": 60}, method="profile").iloc[0][LIMITS]:
            held = res.model.fit_constrained(([[1, 1, 0]], [mean]))
            assert res.llf - held.llf == pytest.approx(LIMIT, abs=0.01)


def test_an_interval_spans_a_second_maximum_and_says_so(two_peaks):
    with pytest.warns(ms.MultipleMaximaWarning, match="separate pieces"):
        limits = two_peaks.profile_interval("sojourn_time")
    other = np.exp(-two_peaks.mle_retvals["other_maxima"][0]["params"]["progression[Intercept]"])
    assert limits["lower"] < min(other, limits["estimate"]) < max(other, limits["estimate"]) < limits["upper"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MsscreenWarning)
        for mean in limits[LIMITS]:
            held = two_peaks.model.fit_constrained({"progression[Intercept]": -np.log(mean)})
            assert two_peaks.llf - held.llf == pytest.approx(LIMIT, abs=1e-3)
    with pytest.warns(ms.MultipleMaximaWarning, match="separate pieces"):
        still = two_peaks.predict(2, method="profile").loc[2, "preclinical", "preclinical"]
    np.testing.assert_allclose(still[LIMITS], np.exp(-2 / limits[LIMITS]), rtol=1e-3)
    np.testing.assert_allclose(two_peaks.sojourn_time().iloc[0][LIMITS], limits[LIMITS], rtol=0.01)


def test_the_summary_the_tables_and_conf_int_agree(cnbss2):
    table = quoted(cnbss2)
    assert table.loc["mean sojourn time", LIMITS].tolist() == ["2.09", "10.4"]
    assert table.loc["sensitivity", LIMITS].tolist() == ["0.438", "1.00"]
    assert "from the profile likelihood" in cnbss2.summary().notes[0]
    assert "no sign of misfit" in dict(cnbss2.summary().facts)["Goodness of fit"]
    sojourn = cnbss2.sojourn_time().iloc[0][LIMITS]
    np.testing.assert_allclose(sojourn, [2.09, 10.4], rtol=0.005)
    np.testing.assert_allclose(np.exp(-cnbss2.conf_int().loc["progression[Intercept]", [1, 0]]), sojourn)
    assert cnbss2.sojourn_time(method="wald")["upper"].item() == pytest.approx(5.68, abs=0.01)


def test_what_is_held_has_no_width():
    held = counts_model("CNBSS-2", initial=45, sensitivity=ms.Fixed(0.8), indolent="1")
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):
        res = held.fit_constrained({"progression[Intercept]": np.log(0.4)})
    np.testing.assert_allclose(res.sensitivity().iloc[0], [0.8, 0, 0.8, 0.8])
    np.testing.assert_allclose(res.intensities().loc["progression"], [0.4, 0, 0.4, 0.4])


def test_a_summary_of_fixed_rates():
    case = random_models.draw(60, plain=True)
    fixed = case.model(random_models.simulated(case, 150, 48))
    assert fixed.fit().summary().tables[-1]["estimate"].tolist() == ["6.67"]  # the rate is 0.15


@pytest.mark.parametrize("rhs", ["trial", "0 + trial"])
def test_the_summary_has_a_row_for_each_level(rhs, cnbss1, cnbss2):
    parts = [
        ms.histories_from_counts(ms.datasets.cnbss_rounds(trial), first_screen=55, interval=1).assign(trial=trial)
        for trial in ("CNBSS-1", "CNBSS-2")
    ]
    data = pd.concat(parts).assign(id=lambda rows: rows["trial"] + rows["id"].astype(str))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MsscreenWarning)
        table = quoted(rounds_model(data, f"event ~ {rhs}", initial=45, sensitivity=rhs).fit())
    for trial, alone in (("CNBSS-1", cnbss1), ("CNBSS-2", cnbss2)):
        for name, row in quoted(alone).iterrows():
            together = table.loc[f"{name}: trial = {trial}"].replace("-", "nan").astype(float)
            np.testing.assert_allclose(together, row.replace("-", "nan").astype(float), rtol=0.011)


@pytest.mark.parametrize("rhs", ["region + x", "region * x", "0 + region + region:x"])
def test_a_level_has_the_numbers_at_their_means(rhs, visits):
    model = screening(visits, progression=rhs)
    res = model.fix(np.random.default_rng(0).normal(-1, 0.3, len(model.exog_names)))
    expected = res.sojourn_time({"region": "b", "x": visits.groupby("id")["x"].first().mean()})["estimate"].item()
    assert quoted(res).loc["mean sojourn time: region = b", "estimate"] == f"{expected:#.3g}"


def test_the_summary_points_to_the_check_that_fails():
    rounds = ms.datasets.cnbss_rounds("CNBSS-2").assign(screen_detected=[142, 20, 110, 20, 28])
    line = dict(rounds_model(rounds, initial=45, sensitivity=ms.Fixed(0.8)).fit().summary().facts)["Goodness of fit"]
    assert line.startswith("POOR: check_screens() has 110 where") and "check_interval_cancers" not in line


@pytest.mark.slow
def test_a_programme_follows_the_ridge(cnbss2):
    ages, ends = [50, 55, 60], []
    for sojourn in cnbss2.profile_interval("sojourn_time")[LIMITS]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ms.MsscreenWarning)
            held = cnbss2.model.fit_constrained({"progression[Intercept]": -np.log(sojourn)})
        ends.append(held.evaluate(ages, mortality=LIFE, draws=0).table["estimate"])
    ends = pd.concat(ends, axis=1).loc[["lead_time", "overdiagnosed_share"]]  # which turn on the sojourn alone, nearly
    profiled = cnbss2.evaluate(ages, mortality=LIFE, method="profile")
    np.testing.assert_allclose(profiled.table.loc[ends.index, LIMITS], ends, rtol=0.01)
    default = cnbss2.evaluate(ages, mortality=LIFE)
    assert "profile likelihood" in dict(default.summary().facts)["Intervals"]
    assert_limits_close(default.table, profiled.table, 0.04)
    first = profiled.by_screen_interval("lead_time").iloc[0]
    np.testing.assert_allclose(first[LIMITS], ends.loc["lead_time"], rtol=0.12)


def test_a_difference_from_no_screening_has_the_limits_of_the_measure():
    res = counts_model("CNBSS-2", initial=45, sensitivity=ms.Fixed(0.8)).fit()
    table = ms.compare_schedules(res, {"none": [], "once": [60]}, mortality=LIFE, method="profile", draws=0).table
    row = table.loc["all", "once", "overdiagnosed"]
    assert row["lower"] < row["estimate"] < row["upper"]
    np.testing.assert_allclose(row[["difference_lower", "difference_upper"]], row[LIMITS], rtol=2e-3)


@pytest.mark.slow
def test_the_map_marks_each_maximum_inside_its_contours(cnbss1):
    ax = cnbss1.plot_ridge()
    points = np.array([line.get_xydata()[0] for line in ax.lines])
    np.testing.assert_allclose(points, [[1.651, 1.0], [9.9, 0.315]], rtol=0.02)
    edge = np.vstack(ax.collections[-1].allsegs[1])  # of the 95% region
    sojourn, sensitivity = edge[np.argmax(edge[:, 0])]
    rounds = ms.datasets.cnbss_rounds("CNBSS-1")
    best = trial_oracle.loglike(rounds, np.geomspace(1e-3, 4e-3, 2000), sojourn, sensitivity).max()
    assert cnbss1.llf - best == pytest.approx(stats.chi2.ppf(0.95, 2) / 2, abs=0.1)


def test_what_has_no_profile_is_refused(cnbss2):
    with pytest.raises(ValueError, match="method='bootstrap' is not known"):
        cnbss2.sojourn_time(method="bootstrap")
    with pytest.raises(ValueError, match="fixed, not fitted"):
        cnbss2.model.fix(cnbss2.params).predict(1, method="profile")
    with pytest.raises(ValueError, match="Did you mean 'sojourn_time'"):
        cnbss2.profile_interval("sojourn")
    with pytest.raises(ValueError, match="Ask for fewer"):
        cnbss2.predict(np.arange(1, 100), method="profile")
    with pytest.raises(ValueError, match="Stated values have no likelihood"):
        ms.NaturalHistory(0.003, stats.expon(scale=3), 0.8).evaluate([50], mortality=LIFE, method="profile")
