"""A fit whose cluster has closed, and a worker that must read its rows again."""

import pandas as pd
import pytest
from fits import screening
from pandas.testing import assert_frame_equal

from msscreen.panel.sharded import dask_shards, sampling

distributed = pytest.importorskip("distributed")
dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.slow


@pytest.fixture
def client():
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=1, threads_per_worker=2, **options) as client:
        yield client


def test_a_small_cohort_outlives_its_cluster(client, visits):
    model = screening(dd.from_pandas(visits, npartitions=2), onset="x + region", death="x")
    asked, unasked = model.fit(), model.fit()
    summary = str(asked.summary())
    client.close()
    assert str(unasked.summary()) == str(asked.summary()) == summary
    assert_frame_equal(asked.sojourn_time(method="profile"), unasked.sojourn_time(method="profile"), rtol=1e-3)


def test_a_large_cohort_says_what_needs_the_cluster(client, visits, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLED_ROWS", 5000)
    model = screening(dd.from_pandas(visits, npartitions=2), onset="x + region", death="x")
    kept, bare = model.fit(), model.fit()
    bare.remove_data()
    client.close()
    assert "Hazard ratios" in str(bare.summary())
    assert_frame_equal(kept.hazard_ratios(method="wald"), bare.hazard_ratios(method="wald"))
    for call in (kept.summary, kept.decode, kept.check_screens, model.fit):
        with pytest.raises(ValueError, match=r"cluster that has closed.*remove_data"):
            call()


def test_rows_that_are_read_again_must_be_the_same(client, visits, fit, tmp_path):
    def replace_worker():
        client.cluster.scale(0)
        client.sync(client.cluster._correct_state)
        client.cluster.scale(1)
        client.wait_for_workers(1)

    visits.to_parquet(path := tmp_path / "visits.parquet")
    model = screening(dd.read_parquet(path), onset="x + region", death="x")
    replace_worker()
    assert model.loglike(fit.params) == pytest.approx(fit.llf, rel=1e-11)
    visits.assign(x=-visits["x"]).to_parquet(path)
    replace_worker()
    with pytest.raises(ValueError, match="data have changed"):
        model.loglike(fit.params)


def test_any_column_has_a_digest_that_ignores_the_order_of_rows():
    pa = pytest.importorskip("pyarrow")
    nested = pd.array([[1], [2, 3]], pd.ArrowDtype(pa.list_(pa.int64())))
    table = pd.DataFrame({"a": [[1], {}], "b": [b"\xff", None], "c": nested, "d": pd.Categorical(["x", None])})
    assert dask_shards._digest(table) == dask_shards._digest(table[::-1])
    assert dask_shards._digest(table) != dask_shards._digest(table.assign(a=[[2], {}]))
