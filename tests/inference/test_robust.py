"""With clusters or sampling weights, the likelihood ratio is scaled to the sandwich."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fits import assert_limits_close
from numpy.testing import assert_allclose
from scipy import stats

import msscreen as ms

LIMITS = ["lower", "upper"]
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
pytestmark = pytest.mark.filterwarnings("ignore:There are only . clusters", "ignore:Of the .* clusters")


def clinics(seed, count, spread=0.3):
    """Simulated: a year of 2,000 people in each. Clinics differ in risk, and half use a protocol that does nothing."""
    rng = np.random.default_rng(seed)
    ill = rng.binomial(2000, -np.expm1(-0.1 * np.exp(rng.normal(0, spread, count))))
    return pd.DataFrame({"clinic": range(count), "new": np.arange(count) % 2, "ill": ill})


def model(table, rhs, **options):
    ends = pd.concat([table.assign(state=2, n=table["ill"]), table.assign(state=1, n=2000 - table["ill"])])
    ends["id"] = range(len(ends))
    data = pd.concat([ends.assign(t=0, state=1), ends.assign(t=1)])
    options = options or {"freq_weights": "n"}
    return ms.MultiStateModel.from_formula(
        f"state ~ {rhs}", data, subject="id", time="t", transitions=["1->2"], **options
    )


@pytest.mark.parametrize("count", [4, 10, 40])
def test_clusters_that_barely_differ_give_students_interval_on_their_own_rates(count):
    table = clinics(count, count, spread=0.1)
    rates = np.log(-np.log1p(-table["ill"] / 2000))
    students = sm.OLS(rates, sm.add_constant(table["new"])).fit()
    res = model(table, "new").fit(**CLUSTERED)
    for method in (None, "profile"):
        found = res.hazard_ratios(method=method).iloc[0]
        assert np.ptp(np.log(found[LIMITS])) == pytest.approx(np.ptp(students.conf_int().loc["new"]), rel=0.05)
        assert stats.t.isf(found["pvalue"] / 2, count - 2) == pytest.approx(abs(students.tvalues["new"]), abs=0.1)
    assert "scaled to the sandwich, with a t reference" in res.summary().notes[0]


@pytest.mark.slow
def test_four_clusters_cover_and_their_test_keeps_its_level():
    covered = rejected = 0
    for seed in range(100):
        large, small = (model(clinics(seed, 4), rhs).fit(**CLUSTERED) for rhs in ("new", "1"))
        found = large.hazard_ratios().iloc[0]
        covered += found["lower"] < 1 < found["upper"]
        rejected += ms.lr_test(small, large).pvalue < 0.05
    assert covered >= 89 and rejected == 100 - covered


def test_the_interval_lr_test_and_drop1_are_one_test():
    table = clinics(0, 10)
    large, small = (model(table, rhs).fit(**CLUSTERED) for rhs in ("new", "1"))
    test = ms.lr_test(small, large)
    assert test.pvalue == pytest.approx(large.hazard_ratios(method="profile")["pvalue"].item(), rel=1e-4)
    assert test.pvalue == pytest.approx(large.drop1()["pvalue"].item(), rel=1e-4)
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, 1, 8), rel=0.05)
    assert "design effect" in test.distribution
    assert ms.lr_test(model(table, "1").fit(), large).pvalue == pytest.approx(test.pvalue)
    with pytest.raises(ValueError, match="Fit the larger with the same cov_type"):
        ms.lr_test(small, model(table, "new").fit())
    for each in (small, large):
        each.remove_data()
    assert ms.lr_test(small, large).pvalue == pytest.approx(test.pvalue)


def test_a_joint_test_between_clusters_is_the_analysis_of_variance():
    table = clinics(1, 24, spread=0.1).assign(arm=lambda rows: rows["clinic"] % 4)
    rates = np.log(-np.log1p(-table["ill"] / 2000))
    anova = stats.f_oneway(*(group for _, group in rates.groupby(table["arm"])))
    test = ms.lr_test(*(model(table, rhs).fit(**CLUSTERED) for rhs in ("1", "C(arm)")))
    assert test.statistic / 3 == pytest.approx(anova.statistic, rel=0.15)
    assert test.pvalue == pytest.approx(anova.pvalue, abs=0.06)


def test_what_rests_on_one_cluster_has_no_interval_and_no_test():
    table = clinics(0, 12).assign(alone=lambda rows: rows["clinic"] == 0)
    large, small = (model(table, rhs).fit(**CLUSTERED) for rhs in ("alone", "1"))
    ratio = large.hazard_ratios().iloc[0]
    assert np.isfinite(ratio["estimate"]) and ratio[[*LIMITS, "pvalue"]].isna().all()
    assert large.intensities({"alone": False})[LIMITS].notna().all(axis=None)
    with pytest.raises(ValueError, match="12 clusters cannot test this"):
        ms.lr_test(small, large)


@pytest.fixture(scope="module")
def sampled():
    """Simulated: every case and a tenth of the rest, weighted back to the cohort."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.normal(size=20_000)})
    people["ill"] = rng.random(20_000) < -np.expm1(-0.03 * np.exp(0.2 * people["x"]))
    people = people[people["ill"] | (rng.random(20_000) < 0.1)].reset_index(names="id")
    people["w"] = np.where(people["ill"], 1.0, 10.0)
    return pd.concat([people.assign(t=0, state=1), people.assign(t=1, state=1 + people["ill"])])


def weighted(data, rhs, scale=1.0, **options):
    layout = {"subject": "id", "time": "t", "transitions": ["1->2"], "sampling_weights": "w"}
    return ms.MultiStateModel.from_formula(f"state ~ {rhs}", data.assign(w=data["w"] * scale), **layout).fit(**options)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
def test_sampling_weights_of_any_scale_give_about_the_sandwichs_answers(sampled, scale):
    large, small = (weighted(sampled, rhs, scale) for rhs in ("x", "1"))
    assert_limits_close(large.hazard_ratios(), large.hazard_ratios(method="wald"), 0.01)
    test = ms.lr_test(small, large)
    assert test.statistic == pytest.approx(large.wald_test("1->2[x] = 0").statistic, rel=0.02)
    dropped = large.drop1().iloc[0]
    assert dropped["statistic"] == pytest.approx(test.statistic, rel=1e-4) and np.isnan(dropped["aic"])


def test_without_its_data_a_fit_keeps_no_trace_of_a_small_cluster(sampled):
    """A cluster's share of the information points along its covariates."""
    data = sampled.assign(rare=sampled["id"].isin(sampled["id"].unique()[::200]))
    with warnings.catch_warnings(action="ignore", category=ms.MsscreenWarning):
        res = weighted(data, "x + rare", cov_type="cluster", cov_kwds={"groups": "id"})
    bare = copy.deepcopy(res)
    bare.remove_data()
    assert len(res._fit.uncertainty.sandwich.leverages) and not len(bare._fit.uncertainty.sandwich.leverages)
    assert_limits_close(bare.hazard_ratios(alpha=0.1), res.hazard_ratios(alpha=0.1), 0.02)
    assert_allclose(bare.hazard_ratios()["pvalue"], res.hazard_ratios()["pvalue"], rtol=1e-3)
