"""The bootstrap: what it resamples, and that a seed gives one answer on every backend."""

import joblib
import numpy as np
import pandas as pd
import pytest
from fits import counts_model, screening
from numpy.testing import assert_allclose

import msscreen as ms


@pytest.fixture(scope="module")
def boot(fit):
    return fit.bootstrap(120, rng=0)


def test_errors_agree_with_the_information(fit, boot):
    assert (len(boot.params), boot.failed) == (120, 0)
    assert_allclose(boot.table()["se"], fit.bse, rtol=0.25)
    assert_allclose(boot.table()["estimate"], fit.params)


def test_any_derived_table_gets_percentile_intervals(fit, boot):
    sojourns = np.sort(np.exp(-boot.params["progression[Intercept]"]))
    row = boot.table(lambda res: res.sojourn_time(), alpha=0.1).iloc[0]
    assert_allclose(row, [fit.sojourn_time()["estimate"].item(), sojourns.std(ddof=1), sojourns[5], sojourns[-6]])
    matrix = boot.table(lambda res: res.transition_matrix(5))
    assert matrix.loc[("healthy", "clinical"), "se"] == pytest.approx(fit.predict(5)["se"].iloc[2], rel=0.25)
    assert len(boot.table(lambda res: res.params["onset[x]"] ** 2)) == 1


def test_frequency_weights_are_that_many_subjects():
    res = counts_model("CNBSS-2", initial=45, sensitivity=ms.Fixed(0.8)).fit()
    assert_allclose(res.bootstrap(80, rng=1).table()["se"], res.bse, rtol=0.25)


def test_clusters_are_resampled_whole(visits):
    few = visits[visits.id < 600].assign(twin=lambda rows: rows.id)
    copies = pd.concat([few.assign(id=few.id + 1000 * copy) for copy in range(4)])
    wanted = screening(few, onset="x").fit().bse["onset[x]"]
    model = screening(copies, onset="x")
    by_argument = model.fit().bootstrap(60, groups="twin", rng=2)
    assert by_argument.table().loc["onset[x]", "se"] == pytest.approx(wanted, rel=0.25)
    from_fit = model.fit(cov_type="cluster", cov_kwds={"groups": "twin"}).bootstrap(5, rng=2)
    assert_allclose(from_fit.params, by_argument.params[:5])


def test_replicates_that_lose_a_level_are_counted(visits):
    case = visits.id[visits.event == "clinical"].iloc[0]
    res = screening(visits.assign(lone=visits.id == case), progression="lone").fit()
    with pytest.warns(ms.ConvergenceWarning, match=r"\d+ of 20 replicates.*left out"):
        found = res.bootstrap(20, rng=3)
    assert 2 <= found.failed <= 14  # each misses her with chance 1 / e
    assert found.failed + len(found.params) == 20


def test_constraints_hold_in_every_replicate(illness):
    found = illness.model.fit_constrained(["well->dead[Intercept] = ill->dead[Intercept]"]).bootstrap(4, rng=4).params
    assert_allclose(found["well->dead[Intercept]"], found["ill->dead[Intercept]"])
    assert found["well->ill[x]"].nunique() == 4


@pytest.mark.parametrize("backend", ["threading", "loky"])
@pytest.mark.slow
def test_a_seed_gives_one_answer_on_any_backend(fit, boot, backend):
    with joblib.parallel_config(backend=backend):
        assert_allclose(fit.bootstrap(12, n_jobs=2, rng=0).params, boot.params[:12], rtol=1e-9)


@pytest.mark.slow
def test_a_general_graph_travels_to_other_processes(illness):
    assert_allclose(illness.bootstrap(6, n_jobs=2, rng=0).params, illness.bootstrap(6, rng=0).params, rtol=1e-9)


@pytest.mark.slow
def test_the_same_call_runs_on_a_dask_cluster(fit, boot):
    from dask import distributed

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as stream:
            found = fit.bootstrap(12, rng=0)
        assert stream.data
    assert_allclose(found.params, boot.params[:12], rtol=1e-9)


def test_bad_input(fit, boot):
    with pytest.raises(ValueError, match="n must be a whole number"):
        fit.bootstrap(0)
    with pytest.raises(ValueError, match="must be a function"):
        boot.table(fit.sojourn_time())
