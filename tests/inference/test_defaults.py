"""Default intervals follow the likelihood: in any unit, in long tables, and where the data cannot tell values apart."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from fits import assert_limits_close, counts_model, screening, simulated_programme
from numpy.testing import assert_allclose
from scipy import optimize, stats

import msscreen as ms

LIMIT = stats.chi2.isf(0.05, 1) / 2
LIMITS = ["lower", "upper"]


def deaths(events, years=60.0):
    """One subject for each death, all at exact times that add up to the ``years``."""
    rows = [(who, time, state) for who in range(events) for time, state in ((0, "alive"), (years / events, "dead"))]
    data = pd.DataFrame(rows, columns=["id", "time", "state"])
    options = {"subject": "id", "time": "time", "transitions": ["alive->dead"], "exact": ["dead"]}
    return ms.MultiStateModel.from_formula("state ~ 1", data, **options).fit()


def without_data(res):
    bare = copy.deepcopy(res)
    bare.remove_data()
    return pickle.loads(pickle.dumps(bare))


@pytest.mark.parametrize("years", [1e-3, 60.0, 1e6])
@pytest.mark.parametrize("alpha", [0.05, 0.001])
def test_three_deaths_have_the_poisson_likelihoods_limits_in_any_unit(years, alpha):
    def excess(expected):
        return expected - 3 - 3 * np.log(expected / 3) - stats.chi2.isf(alpha, 1) / 2

    rates = np.array([optimize.brentq(excess, *ends) for ends in ((1e-3, 3), (3, 50))]) / years
    for res in (fit := deaths(3, years), without_data(fit)):
        assert_allclose(res.intensities(alpha=alpha).iloc[0][LIMITS], rates, rtol=0.01)
        assert_allclose(res.length_of_stay(alpha=alpha).loc["alive", "alive"][LIMITS], 1 / rates[::-1], rtol=0.01)
        dead = res.predict(years / 10, alpha=alpha).xs("dead", level=-1).iloc[0]
        assert_allclose(dead[LIMITS], -np.expm1(-rates * years / 10), rtol=0.01)


def test_beside_a_boundary_limits_are_where_the_test_begins_to_reject(cnbss1):
    assert np.isnan(cnbss1.bse["sensitivity[Intercept]"])
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):
        for name, limits in cnbss1.conf_int().iterrows():
            for value in limits[np.isfinite(limits)]:
                assert cnbss1.llf - cnbss1.model.fit_constrained({name: value}).llf == pytest.approx(LIMIT, abs=0.03)
    assert cnbss1.sensitivity()["upper"].item() == 1


def test_a_p_value_is_that_of_the_test_that_gives_the_interval(illness):
    pvalue = illness.hazard_ratios()["pvalue"].item()
    test = ms.lr_test(illness.model.fit_constrained("well->ill[x] = 0"), illness)
    assert stats.chi2.isf(pvalue, 1) == pytest.approx(test.statistic, rel=0.005)
    assert illness.hazard_ratios(alpha=pvalue)["lower"].item() == pytest.approx(1, abs=0.005)
    assert illness.hazard_ratios(method="wald")["pvalue"].item() == illness.pvalues["well->ill[x]"] != pvalue


def test_a_pooled_p_value_allows_for_the_spread_of_copies_whose_own_underflow():
    def fit(x):
        rows = [(0, 0, 0, "alive"), (0, 0, 3, "dead"), (1, x, 0, "alive"), (1, x, 1, "dead")]
        data = pd.DataFrame(rows, columns=["id", "x", "time", "state"]).assign(n=10_000)
        options = {"subject": "id", "time": "time", "exact": ["dead"], "freq_weights": "n"}
        return ms.MultiStateModel.from_formula("state ~ 1", data, transitions={"alive->dead": "x"}, **options).fit()

    xs = np.array([1.0, 1.5, 2.0])
    effects = np.log(3) / xs
    within = np.mean(2 / 10_000 / xs**2)
    between = (1 + 1 / 3) * effects.var(ddof=1)
    rubin = 2 * stats.t.sf(effects.mean() / np.sqrt(within + between), 2 * (1 + within / between) ** 2)
    assert ms.pool([fit(x) for x in xs]).hazard_ratios()["pvalue"].item() == pytest.approx(rubin, rel=1e-3)


def test_a_marker_mean_in_the_hundreds_has_the_normal_likelihoods_limits():
    values = np.random.default_rng(0).normal(900, 200, 40)
    data = pd.DataFrame({"id": np.arange(40) // 2, "time": np.arange(40) % 2, "state": "well", "cd4": values})
    data.loc[data.index[-9::2], ["state", "cd4"]] = [("ill", value) for value in (300, 350, 400, 480, 520)]
    options = {"subject": "id", "time": "time", "transitions": ["well->ill"], "markers": {"cd4": ms.Marker("normal")}}
    res = ms.MultiStateModel.from_formula("state ~ 1", data, **options).fit()
    well = data.loc[data["state"] == "well", "cd4"]
    margin = well.std(ddof=0) * np.sqrt(np.expm1(2 * LIMIT / len(well)))
    for method in (None, "profile"):
        found = res.marker_distribution(method=method).loc[("well", "mean"), LIMITS]
        assert_allclose(found, well.mean() + np.array([-margin, margin]), atol=0.01 * margin)


def test_rates_that_can_be_exchanged_get_an_interval_that_spans_both():
    """In an unscreened arm only the sum of the times before and after onset is seen."""
    rng, count = np.random.default_rng(0), 5000
    surfaced = rng.exponential(20, count) + rng.exponential(2.5, count)
    ends = pd.DataFrame({"time": np.minimum(surfaced, 15), "event": np.where(surfaced < 15, "clinical", "censored")})
    data = pd.concat([ends.assign(time=0.0, event="enrolled"), ends]).reset_index(names="id")
    with pytest.warns(ms.IdentificationWarning, match="can be exchanged"):
        res = screening(data, sensitivity=ms.Fixed(0.8)).fit()
    for each in (res, without_data(res)):
        sojourn = each.sojourn_time().iloc[0]
        assert 2 < sojourn["lower"] < 2.5 and 20 < sojourn["upper"] < 23
        total = each.first_passage_time("clinical").loc["healthy"]
        assert 21 < total["lower"] < 22.5 < total["upper"] < 24


def test_what_the_data_cannot_identify_has_no_estimate():
    """One round shows prevalence times sensitivity, and one count of interval cancers: two numbers for three."""
    histories = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2").iloc[:1], first_screen=55)
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):
        res = screening(histories, freq_weights="weight", initial="steady_state").fit()
    for table in (res.sojourn_time(), res.sensitivity(), res.sojourn_time(method="wald"), res.prevalence([55])):
        assert table.isna().all(axis=None)


@pytest.mark.slow
def test_an_average_has_the_limits_of_its_profile(fit):
    at = ms.Average(contrast={"region": ["a", "b"]})
    assert_limits_close(fit.predict(10, at=at), fit.predict(10, at=at, method="profile"), 0.04)


def test_a_long_table_has_the_limits_that_each_person_would_get_alone(fit):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.normal(size=1500), "region": rng.choice(list("abc"), 1500)}).rename_axis("who")
    few = people.loc[[0, 1, 2, people["x"].idxmin(), people["x"].idxmax()]]
    for table, share in ((fit.intensities, 0.02), (lambda at, **method: fit.predict(5, at=at, **method), 0.04)):
        alone = table(few, method="profile")
        assert_limits_close(table(people).loc[alone.index], alone, share)


@pytest.mark.slow
def test_the_risks_of_a_cohort_whose_sensitivity_may_be_perfect():
    data = simulated_programme(3000, seed=1)
    res = screening(data, onset="x", sojourn="weibull").fit()
    alone = res.risk(5, data[data["id"] < 4], method="profile")
    assert_limits_close(res.risk(5).loc[alone.index], alone, 0.04)


def test_limits_do_not_depend_on_what_was_asked_before():
    first, second = (counts_model("CNBSS-2", initial=45).fit() for _ in range(2))
    second.predict([1, 5], alpha=0.01)
    second.summary()
    pd.testing.assert_frame_equal(first.prevalence([60]), second.prevalence([60]))


@pytest.mark.slow
def test_without_its_data_a_fit_prints_the_same_tables(fit, cnbss1):
    for res in (fit, cnbss1):
        for table, again in zip(res.summary().tables, without_data(res).summary().tables, strict=True):
            pd.testing.assert_frame_equal(table, again)


@pytest.mark.slow
def test_without_its_data_a_fit_refuses_a_level_that_it_cannot_reach(fit, cnbss2):
    assert_limits_close(without_data(fit).hazard_ratios(alpha=0.03), fit.hazard_ratios(alpha=0.03), 0.02)
    with pytest.raises(ValueError, match=r"Use one of 0.001, 0.01, 0.05, 0.1, 0.2"):
        without_data(cnbss2).sojourn_time(alpha=1e-6)


def test_what_stands_in_for_the_data_does_not_grow_with_them(visits):
    sizes = [len(pickle.dumps(without_data(screening(visits[visits["id"] < count]).fit()))) for count in (1000, 4000)]
    assert sizes[1] < 1.2 * sizes[0] < 60_000
