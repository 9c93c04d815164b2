"""A cohort on a Dask cluster, or in pieces, against the same cohort whole in memory."""

import os
import pickle
import signal
import warnings

import numpy as np
import pandas as pd
import pytest
from course_oracles import bowel_lives
from fits import assert_limits_close, body_of, illness_model, screening, simulated_stages
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import msscreen as ms
from msscreen.panel import cohort, pieces
from msscreen.panel.pieces import hessian, passes_needed
from msscreen.panel.sharded import dask_shards, sampling

distributed = pytest.importorskip("distributed")
dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.slow

FORMULAS = {"onset": "bs(x, df=3, degree=2) + region", "death": "center(x)", "baseline": {"death": ms.Spline(2)}}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(dask_shards, "_ROWS", (7000, 1000))  # three or more shards, and a sample that is a small part
        patch.setattr(sampling, "SAMPLED_ROWS", 5000)
        yield client


def scattered(data):
    """A subject's rows lie anywhere, unless they share a time."""
    place = pd.util.hash_pandas_object(data[["id", "time"]], index=False)
    data = data.loc[place.sort_values(kind="stable").index].reset_index(drop=True)
    return data, dd.from_pandas(data, npartitions=5)


def assert_same(one, other):
    """Default limits and p-values rest partly on a pilot sample, which is drawn shard by shard."""
    searched = one.columns.intersection(["lower", "upper", "pvalue"])
    assert_frame_equal(one.drop(columns=searched), other.drop(columns=searched), rtol=2e-4, atol=1e-6)
    if "lower" in searched and other["lower"].notna().any():
        assert_limits_close(one, other, 0.005)
    if "pvalue" in searched:
        assert_allclose(one["pvalue"], other["pvalue"], rtol=0.02)


@pytest.fixture(scope="module")
def both(client, visits, tmp_path_factory):
    """One level is in the last file alone."""
    data = visits.assign(region=visits["region"].mask(visits["id"] >= 3800, "d"))
    data = pd.concat([scattered(data[data["id"] < 3800])[0], data[data["id"] >= 3800]], ignore_index=True)
    dd.from_pandas(data, npartitions=5).to_parquet(folder := tmp_path_factory.mktemp("cohort"))
    return [screening(each, **FORMULAS).fit() for each in (data, dd.read_parquet(folder))]


@pytest.fixture(scope="module")
def plain(client, visits):
    return [screening(each, onset="x + region", death="x").fit() for each in scattered(visits)]


def test_designs_estimates_and_errors_are_the_whole_cohort_s(both):
    memory, cluster = both
    assert_series_equal(cluster.params, memory.params, atol=1e-4)
    assert_series_equal(cluster.bse, memory.bse, rtol=1e-3)
    assert_allclose(cluster.model.loglike(memory.params), memory.llf, rtol=1e-11)
    assert_same(cluster.intensities({"time": 55}), memory.intensities({"time": 55}))
    assert ms.compare({"memory": memory, "cluster": cluster})["delta_aic"].max() < 1e-5
    assert len(cluster._engine.cohort.local_sample.histories.ids) < memory.nobs / 3


def test_the_summary_tables_profiles_and_programmes_agree(plain):
    memory, cluster = plain
    life = {"mortality": ms.datasets.us_life_table(), "onset_from": 45, "at": {"x": 0, "region": "a"}}
    for ask in (
        lambda res: res.sojourn_time(method="profile"),
        lambda res: res.predict(5, at=ms.Average(contrast={"region": ["a", "b"]})),
        lambda res: res.check_screens(by="region"),
        lambda res: res.check_interval_cancers([1, 2]),
        lambda res: res.evaluate([55, 58], draws=0, **life).table,
    ):
        assert_same(ask(cluster), ask(memory))
    assert cluster.summary().facts == memory.summary().facts
    assert_allclose(cluster.drop1()["llf"], memory.drop1()["llf"], atol=1e-5)


def test_formulas_follow_time_alike(client, visits):
    formulas = {"onset": "x + x:I(time - 55)", "death": "cr(time, df=3, constraints='center')", "initial": 45}
    memory, cluster = (screening(each, **formulas) for each in scattered(visits))
    params = [-5, 0.3, 0.05, -1, -4, 0.1, 0.2, 0.3, 1]
    assert_allclose(cluster.loglike(params), memory.loglike(params), rtol=1e-6)
    assert_same(cluster.fix(params).predict(5, start=55), memory.fix(params).predict(5, start=55))


def test_means_over_the_tests_and_checks_by_the_screen_agree(client, visits):
    data = visits.assign(late=1 * (visits["time"] > 58))
    params = [-3.0, 0.6, -1.0, -4.0, 1.0, 0.5, -0.1]
    options = {"onset": "x", "sensitivity": "x + I(time - 58)"}
    memory, cluster = (screening(each, **options).fix(params) for each in scattered(data))
    for ask in (
        lambda res: res.sensitivity(),
        lambda res: res.sensitivity(ms.Average(contrast={"x": [0, 1]})),
        lambda res: res.incidence([60, 70], ms.Average(), start=50),
        lambda res: res.check_screens(by="late"),
    ):
        assert_same(ask(cluster), ask(memory))
    assert_same(pickle.loads(pickle.dumps(cluster)).sensitivity(), memory.sensitivity())


def test_a_likelihood_ratio_test_checks_nesting(plain, visits):
    small = [screening(each, onset="x", death="x").fit() for each in scattered(visits)]
    one, other = (ms.lr_test(*pair) for pair in zip(small, plain, strict=True))
    assert one.distribution == other.distribution == "chi-square(2)"
    assert_allclose(one.statistic, other.statistic, atol=1e-5)


def test_robust_errors_and_weights_agree(client, visits):
    data = visits.assign(w=1 + 3 * (visits["id"] % 3), n=1 + visits["id"] % 2)
    options = {"onset": "standardize(x)", "sampling_weights": "w", "freq_weights": "n"}
    models = [screening(each, **options) for each in scattered(data)]
    for options in ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}):
        memory, cluster = (model.fit(**options) for model in models)
        assert_allclose(cluster.llf, memory.llf, rtol=1e-10)
        assert_same(cluster.cov_params() * 100, memory.cov_params() * 100)
    assert pickle.loads(pickle.dumps(cluster))._fit.clusters == 200


def test_categories_keep_their_order_and_covariates_are_chosen_alike(client, visits, tmp_path):
    data = visits[visits["id"] < 1000].astype({"region": pd.CategoricalDtype(["c", "a", "b"], ordered=True)})
    dd.from_pandas(data, npartitions=3).to_parquet(tmp_path)
    models = [screening(each, onset="region + I(region > 'a'):x") for each in (data, dd.read_parquet(tmp_path))]
    assert models[1].exog_names == models[0].exog_names
    memory, cluster = (ms.select_covariates(model, method="aic").results for model in models)
    assert_series_equal(cluster.params, memory.params, atol=1e-3)


def test_a_general_graph_and_stages_agree(client, panel):
    staged = {"stage": "stage", "stages": ["early", "late"], "initial": 40}
    staged["sensitivity"] = {"early": "1", "late": ms.Fixed(0.95)}
    for make, data in ((illness_model, panel), (lambda each: screening(each, **staged), simulated_stages(4000, 0))):
        memory, cluster = (make(each).fit() for each in scattered(data))
        assert_same(cluster.sojourn_time(), memory.sojourn_time())
        assert cluster.summary().facts == memory.summary().facts


def test_what_has_a_row_for_each_subject_is_a_dask_table_or_is_refused_by_name(plain):
    memory, cluster = plain
    assert_same(cluster.decode().compute().sort_index(), memory.decode())
    assert_allclose(cluster.loglikeobs().compute().sort_index(), memory.loglikeobs(), atol=1e-4)
    for name, call in {
        "risk": lambda: cluster.risk(1),
        "influence": cluster.influence,
        "bootstrap": cluster.bootstrap,
        "pearson_test": cluster.pearson_test,
        "check_incidence": cluster.check_incidence,
        "simulate": lambda: cluster.model.simulate(cluster.params),
        "score_obs": lambda: cluster.model.score_obs(cluster.params),
    }.items():
        with pytest.raises(ValueError, match=f"^{name} is not available for a cohort on a Dask cluster"):
            call()


def test_a_saved_fit_holds_no_records(plain, visits, tmp_path):
    plain[1].save(tmp_path / "fit.ms")
    stored = body_of(tmp_path / "fit.ms")
    diagnosed_at = visits.loc[visits["event"] == "clinical", "time"].to_numpy()
    assert not any(time.tobytes() in stored for time in diagnosed_at)
    loaded = ms.load(tmp_path / "fit.ms")
    assert_same(loaded.sojourn_time(), plain[0].sojourn_time())
    with pytest.raises(ValueError, match="needs the subjects' records"):
        loaded.decode()


def said(data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ms.MsscreenWarning)
        try:
            end = f"{screening(data, **options).nobs} subjects"
        except ValueError as error:
            end = str(error)
    return sorted(str(each.message) for each in caught if issubclass(each.category, ms.MsscreenWarning)), end


def every(data, step):
    return (data["id"] % step == 7) & (data["event"] == "enrolled")


@pytest.mark.parametrize(
    ("spoil", "options"),
    [
        (lambda data: data.assign(x=data["x"].mask(every(data, 90))), {"onset": "x"}),
        (lambda data: data.assign(x=data["x"].mask(every(data, 90))), {"onset": "x", "missing": "drop"}),
        (lambda data: data.assign(x=data["x"].abs().mask(every(data, 900), 0)), {"onset": "np.log(x)"}),
        (lambda data: data.assign(event=data["event"].mask(every(data, 50), "enroled")), {}),
        (lambda data: data.assign(event=data["event"].mask(every(data, 50), "screen_detected")), {}),
        (lambda data: data.assign(event=data["event"].mask(every(data, 70), "death")), {}),
        (lambda data: data.assign(id=data["id"].mask(every(data, 300))), {}),
        (lambda data: data.assign(n=np.where(every(data, 400), 2, 1)), {"freq_weights": "n"}),
        (lambda data: data.assign(x=data["x"].mask(data.index % 9 == 0)), {"sensitivity": "x", "missing": "drop"}),
        (lambda data: data.assign(event=data["event"].mask(data.index % 301 == 0)), {"missing": "drop"}),
        (lambda data: data.assign(time=20_000_101 + 10_000 * (data["time"] // 1)), {}),
        (lambda data: data[data["event"] != "censored"], {}),
        (lambda data: data, {"initial": 51}),
        (lambda data: data, {"onset": "regoin"}),
        (lambda data: data.iloc[:0], {}),
    ],
)
def test_bad_input_gets_the_same_messages(client, visits, spoil, options):
    memory, cluster = (said(each, **options) for each in scattered(spoil(visits)))
    assert memory != ([], "4000 subjects")
    assert cluster == memory


def test_a_worker_that_dies_in_mid_fit_changes_nothing(client, both, monkeypatch):
    total, calls, victim = pieces.Summed.total, [], max(client.run(os.getpid).values())

    def fatal(self, *arguments, **options):
        calls.append(None)
        if len(calls) == 10:
            os.kill(victim, signal.SIGKILL)
        return total(self, *arguments, **options)

    monkeypatch.setattr(pieces.Summed, "total", fatal)
    again = both[1].model.fit()
    assert len(calls) > 10
    assert victim not in client.run(os.getpid, on_error="ignore").values()
    assert_series_equal(again.params, both[1].params, check_exact=True)
    assert_series_equal(again.bse, both[1].bse, check_exact=True)


def test_a_cohort_that_is_large_enough_for_a_pilot(client, monkeypatch):
    monkeypatch.setattr(dask_shards, "_ROWS", (50_000, 1000))
    memory, cluster = (
        screening(each, onset="age + family").fit() for each in scattered(ms.datasets.simulated_cnbss(scale=0.4))
    )
    objective = cluster._engine.objective().condensed()
    assert len(objective.pilot().weight) < len(objective.weight) / 3
    assert_allclose(objective.pilot().weight.sum(), cluster.nobs, rtol=0.02)
    assert_same(cluster.hazard_ratios(), memory.hazard_ratios())


def test_a_cohort_in_pieces_equals_the_whole(visits, aged, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 5000)
    monkeypatch.setattr(cohort, "MOST_IN_ONE", 10_000)
    model = screening(visits, onset="x", baseline={"onset": ms.Gompertz()})
    res = model.fit()
    assert isinstance(model._engine.objective(), pieces.LocalSum)
    assert_series_equal(res.params, aged.params, atol=1e-4)
    assert_series_equal(res.bse, aged.bse, rtol=1e-3)
    assert_allclose(model.score_obs(aged.params), aged.model.score_obs(aged.params), atol=1e-4)
    assert_allclose(model.fit(cov_type="HC0").bse, aged.model.fit(cov_type="HC0").bse, rtol=1e-3)


@pytest.mark.parametrize("onset", ["x + region", "0 + region + I(time > 55)"])
def test_the_hessian_by_blocks_equals_that_by_parameters(visits, onset):
    """Calendar years, and a covariate far from 0, make it ill-conditioned."""
    data = visits.assign(x=visits["x"] + 100, time=visits["time"] + 1950 * ("x" in onset))
    options = {"onset": onset, "death": "x + region", "sojourn": "weibull", "baseline": {"onset": ms.Gompertz()}}
    res = screening(data, **options).fit()
    likelihood, params = res._engine.calibrated(res.params)
    units = np.where(res._engine.positive, params, 1) / np.abs(res._engine.geometry.rows).max(axis=0)
    assert passes_needed(likelihood, units) <= len(params)
    assert_allclose(np.diag(np.linalg.inv(-hessian(likelihood, params, units)[1])) ** 0.5, res.bse, rtol=2e-4)


def test_precursors_and_deaths_from_the_cancer(client):
    options = {"initial": 40, "onset": "x", "precursors": ["adenoma"], "recurrence": "1", "cancer_death": "1"}
    options["sensitivity"] = {"adenoma": ms.Fixed(0.5), "preclinical": ms.Fixed(0.8)}
    whole, sharded = (screening(each, **options).fit() for each in scattered(bowel_lives(2500, 0)))
    assert sharded.llf == pytest.approx(whole.llf, abs=1e-5)
    assert_allclose(sharded.params, whole.params, atol=1e-4)
    assert_allclose(sharded.bse, whole.bse, rtol=1e-3)
