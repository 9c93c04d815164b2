"""A default at entry that the data refute is refused, and the way on gives the truth. Any warning fails a test."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from builders import screening
from dask.distributed import Client
from numpy.testing import assert_allclose
from random_models import draw, simulated
from scipy import special

import msscreen as ms
from msscreen.screening.entry_check import FreeEntry

SOJOURN = 2.5
SCREENS = (50, 52, 54)
FEWER = "default at entry.*fewer preclinical cancers.*prevalence='1'.*initial='healthy'.*pass initial="


def women(count, *, before=(), referred=0.0, seed=0):
    """Simulated without the model. Screens ``before`` are not in the table; those ``referred`` enter with a cancer."""
    rng = np.random.default_rng(seed)
    onset = np.where(rng.random(count) < referred, 49.999, 30 + rng.exponential(50, count))
    advanced = onset + rng.exponential(SOJOURN, count)
    symptoms = onset + rng.exponential(SOJOURN, count)
    ages = np.array([*before, *SCREENS])
    positive = (onset[:, None] < ages) & (rng.random((count, len(ages))) < 0.8)
    found = np.where(positive, ages, np.inf).min(axis=1)
    end = np.minimum(np.minimum(found, symptoms), 56)
    ending = np.select([end == found, end == symptoms], ["screen_detected", "clinical"], "censored")
    stage = np.where(ending == "censored", None, np.where(end < advanced, "early", "late"))
    last = pd.DataFrame({"id": range(count), "time": end, "event": ending, "stage": stage})[end >= 50]
    clear = [last[last["time"] > age].assign(time=age, event="negative") for age in SCREENS]
    return pd.concat([*clear, last], ignore_index=True).assign(centre=lambda rows: rows["id"] % 40)


@pytest.fixture(scope="module")
def screened():
    return women(30_000, before=(47, 49))


def assert_finds_the_sojourn(res):
    found = res.sojourn_time(method="wald").iloc[0]
    assert abs(found["estimate"] - SOJOURN) < 3 * found["se"] < 0.3 * SOJOURN


def test_women_who_were_screened_before_the_table_begins(screened):
    with pytest.raises(ValueError, match=FEWER + "'steady_state'"):
        screening(screened).fit()
    assert_finds_the_sojourn(screening(screened, prevalence="1").fit())
    with pytest.warns(ms.AssumptionWarning, match="assumption at entry, initial='steady_state', is contradicted"):
        stated = screening(screened, initial="steady_state", sensitivity=ms.Fixed(0.8)).fit()
    assert stated.sojourn_time()["upper"].item() < 0.85 * SOJOURN


def test_women_who_came_because_they_were_ill():
    data = women(20_000, referred=0.08)
    with pytest.raises(ValueError, match=r"more preclinical cancers.*prevalence='1'"):
        screening(data).fit()
    assert_finds_the_sojourn(screening(data, prevalence="1").fit())


def weighted(data):
    """Everybody with a cancer, and a fifth of the others."""
    kept = data[data["stage"].notna() | (data["id"] % 5 == 0)]
    return screening(kept.assign(w=np.where(kept["stage"].isna(), 500.0, 100.0)), sampling_weights="w").fit()


def counted(data):
    """Times to the quarter. The default then fits best if everybody is ill, and is 50 times out."""
    data = data.assign(time=np.ceil(data["time"] * 4 - 0.5) / 4 + 0.01 * (data["event"] == "clinical"))
    ending = data.groupby("id").tail(1).groupby(["time", "event"])["id"].agg(["first", "size"]).set_index("first")
    return screening(data.join(ending["size"], on="id", how="inner"), freq_weights="size").fit()


def sharded(data):
    table = dd.from_pandas(data.drop(columns="stage").sort_values("id", ignore_index=True), npartitions=3)
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        return screening(table).fit(cov_type="cluster", cov_kwds={"groups": "centre"})


WAYS = {
    "stages": lambda data: screening(data, stage="stage", stages=["early", "late"], sensitivity=ms.Fixed(0.8)).fit(),
    "baseline": lambda data: screening(data, baseline={"onset": ms.AgePower(1)}).fit(),
    "age in a formula": lambda data: screening(data, onset="I(time >= 53)", sensitivity=ms.Fixed(0.8)).fit(),
    "weibull": lambda data: screening(data, sojourn="weibull").fit_constrained("progression.shape = 1.1"),
    "clusters": lambda data: screening(data).fit(cov_type="cluster", cov_kwds={"groups": "centre"}),
    "sampling weights": weighted,
    "frequency weights": counted,
    "posterior": lambda data: screening(data).fit_bayes(draws=200, rng=0),
    "shards": sharded,
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_every_kind_of_fit_is_refused_where_it_should_be_and_only_there(screened, way):
    with pytest.raises(ValueError, match=FEWER):
        WAYS[way](screened)
    assert np.isfinite(WAYS[way](women(5000, seed=1)).params).all()


def test_centres_that_differ_at_entry_are_no_evidence_if_they_are_the_clusters():
    data = pd.concat(
        [women(20_000, before=(49,)).assign(centre=0), women(6000).assign(id=lambda rows: -1 - rows["id"])]
    )
    with pytest.raises(ValueError, match=FEWER):
        screening(data).fit()
    with pytest.warns(ms.AssumptionWarning, match="cluster"):
        screening(data).fit(cov_type="cluster", cov_kwds={"groups": "centre"})


def test_a_free_odds_ratio_is_a_free_prevalence():
    data, rates = women(300), np.log([0.02, 0.4, 4])
    engine = screening(data)._engine
    loglike = FreeEntry(engine.process, engine.cohort.sample())
    loglike.tune(params := np.append(rates, -0.7))
    stated = screening(data, prevalence="1").loglikeobs([*rates, special.logit(0.02 / 0.4) - 0.7])
    assert_allclose(loglike.by_unit(params)[0], stated, atol=1e-10)


@pytest.mark.parametrize("seed", range(1, 30, 2))
def test_the_free_odds_ratio_contains_any_model_and_has_its_gradient(seed):
    case = draw(seed)
    case.visits.append(case.visits[-1] | {"time": 57, "y": "censored"})
    data = simulated(case, 10, seed)
    case.options |= {"initial": 44, "prevalence": None}
    model = case.model(data)
    params = np.array([case.params[name] for name in model.exog_names])
    loglike = FreeEntry(model._engine.process, model._engine.cohort.sample())
    loglike.tune(assumed := np.append(params, 0.0))
    assert_allclose(loglike.by_unit(assumed)[0], model.loglikeobs(params), atol=2e-3)
    other, step = np.append(params, -0.5), np.random.default_rng(seed).normal(0, 1e-6, len(assumed))
    change = loglike.total(other + step)[0] - loglike.total(other - step)[0]
    assert change == pytest.approx(2 * loglike.total(other)[1] @ step, rel=1e-3)


def registry(data, **options):
    last = data.groupby("id").tail(1)
    cancer = last["event"] != "censored"
    people = last[["id"]].assign(diagnosis=last["time"].where(cancer) - 50, mode=last["event"].where(cancer), end=6.0)
    screens = data[data["event"].isin(["negative", "screen_detected"])]
    options |= {"unit": "years", "time_scale": "since_entry", "death": None}
    with pytest.warns(ms.DataWarning, match="excluded first months"):
        return ms.histories_from_dates(people, screens[["id"]].assign(date=screens["time"] - 50), **options)


def test_those_left_after_the_excluded_months_are_no_steady_state():
    data = registry(women(60_000), exclude_months=6)
    assert_finds_the_sojourn(screening(data, prevalence="1").fit())
    with pytest.raises(ValueError, match=r"recent screen for 100%.*exclude_months.*prevalence='1'"):
        screening(data[data["id"] < 3000]).fit()  # too few for their cancers to show it
    with pytest.raises(ValueError, match=FEWER):
        screening(pd.DataFrame(data.to_dict("list"))).fit()
    with pytest.warns(ms.AssumptionWarning, match="initial='healthy', does not describe.*more cancers"):
        screening(data, initial="healthy", sensitivity=ms.Fixed(0.8)).fit()


def test_a_tail_that_reaches_no_steady_state_is_warned_of():
    data = women(3000)
    with pytest.warns(ms.AssumptionWarning, match=r"no steady state is reached.*initial=age"):
        screening(data, sojourn="loglogistic").fit_constrained("progression.shape = 1.1")
    screening(data, sojourn="loglogistic", initial=30).fit_constrained("progression.shape = 1.1")


def test_a_reopened_model_remembers_that_its_entry_was_a_default(screened, tmp_path):
    screening(screened).fix(np.log([0.02, 0.4, 4])).save(tmp_path / "fit", remove_data=False)
    with pytest.raises(ValueError, match=FEWER):
        ms.load(tmp_path / "fit").model.fit()
