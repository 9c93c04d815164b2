"""Marked ids, names and values are planted in the data, and must be found in nothing that is saved by default."""

import pickle
import struct

import lifelines
import numpy as np
import pandas as pd
import patsy
import pytest
from fits import assert_limits_close, body_of, illness_model, simulated_illness, simulated_stages
from numpy.testing import assert_allclose
from scipy import stats

import msscreen as ms

US = ms.datasets.us_life_table()
LAYOUT = {"subject": "id", "time": "time"}


def planted(data):
    number = data["id"].factorize()[0]
    marks = pd.Series(number, data.index).astype(str)
    weight = np.random.default_rng(0).normal(size=number.max() + 1)[number]
    return data.assign(id="Patient-" + marks, name="Surname-" + marks, weight=weight)


def traces(content, data):
    """How many ids, names and weights it holds: as text, or as the bytes of an array or a pickle."""
    weights = [
        form
        for each in data["weight"].unique().tolist()
        for form in (struct.pack("<d", each), struct.pack(">d", each), repr(each).encode())
    ]
    return sum(form in content for form in [b"Patient-", b"Surname-", *weights])


def saved(res, path, **options):
    res.save(path, **options)
    return body_of(path)


@pytest.fixture(scope="module")
def data(visits):
    return planted(visits[visits.id < 1200])


@pytest.fixture(scope="module")
def res(data):
    options = {"onset": "weight + region", "sensitivity": "weight", "baseline": {"onset": ms.AgePower(2)}}
    return ms.ScreeningModel.from_formula("event ~ 1", data, initial="healthy", **LAYOUT, **options).fit()


@pytest.mark.slow
def test_a_saved_fit_holds_no_record_unless_it_is_asked_to(res, data, tmp_path):
    assert traces(saved(res, tmp_path / "fit"), data) == 0
    assert traces(saved(res, tmp_path / "fit", remove_data=False), data) > 1000
    assert traces(pickle.dumps(res), data) > 1000


@pytest.mark.slow
def test_nor_does_a_clustered_fit_a_posterior_or_a_general_graph(res, data, tmp_path):
    illness = planted(simulated_illness(300, seed=0))
    graph = ms.MultiStateModel.from_formula(
        "state ~ weight",
        illness,
        transitions=["well->ill", "ill->well", "well->dead", "ill->dead"],
        exact=["dead"],
        **LAYOUT,
    )
    clustered = res.model.fit(cov_type="cluster", cov_kwds={"groups": "name"})
    for each, own in [(clustered, data), (graph.fit(), illness), (graph.fit_bayes(draws=100, rng=0), illness)]:
        assert traces(saved(each, tmp_path / "fit"), own) == 0


@pytest.mark.slow
def test_made_up_people_give_the_averages_of_the_real_ones(res, tmp_path):
    res.save(tmp_path / "fit")
    loaded = ms.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(res.summary())
    for at in (ms.Average(), ms.Average(contrast={"region": ["a", "b"]})):
        got, right = (each.predict(10, at=at, method="wald").xs("healthy", level="from") for each in (loaded, res))
        assert_allclose(got["estimate"], right["estimate"], rtol=5e-3, atol=1e-4)
        assert_limits_close(got, right, 0.02)


@pytest.mark.slow
def test_nothing_from_a_programme_holds_a_record(res, data):
    options, her = {"mortality": US, "onset_from": 40, "method": "wald"}, {"weight": 0.25, "region": "a"}
    people = data.groupby("id")[["weight", "region"]].first()
    evaluations = [res.evaluate([50, 55], at=at, **options) for at in (her, ms.Average(), ms.Average(people))]
    for made in evaluations:
        again = pickle.loads(pickle.dumps(made))
        assert again.table.equals(made.table)
        assert again.lead_time_distribution().mean() == pytest.approx(made.lead_time_distribution().mean(), rel=5e-3)
    others = [
        res.natural_history(ms.Average()),
        ms.compare_schedules(res, {"one": [50], "two": [50, 55]}, at=ms.Average(), **options),
        res.evaluate([50], at=ms.Average(contrast={"region": ["a", "b"]}), **options),
        ms.optimal_schedule(res, 2, at=her, **options),
    ]
    assert [traces(pickle.dumps(each), data) for each in evaluations + others] == [0] * 7


@pytest.mark.parametrize("onset", ["scaled(weight)", "looked_up(id)", "ranked(weight)", "like_a_few(weight)"])
@pytest.mark.slow
def test_an_object_that_would_carry_records_is_left_out(data, tmp_path, onset):
    weights = data.groupby("id")["weight"].first().to_dict()
    few = data["weight"].unique()[:15]

    class Ranked:
        def memorize_chunk(self, values):
            self.seen = np.unique(values)

        def memorize_finish(self):
            pass

        def transform(self, values):
            return np.searchsorted(self.seen, values) / len(self.seen)

    scope = {
        "scaled": lambda values: values / data["weight"].std(),
        "looked_up": lambda ids: ids.map(weights),
        "ranked": patsy.stateful_transform(Ranked),
        "like_a_few": lambda values: values - few.mean(),
    }
    scope |= {
        "ms": ms,
        "data": data,
        "options": LAYOUT | {"onset": onset, "initial": "healthy", "sensitivity": ms.Fixed(0.8)},
    }
    res = eval("ms.ScreeningModel.from_formula('event ~ 1', data, **options)", scope).fit()
    name = onset.partition("(")[0]
    with pytest.warns(ms.DataWarning, match=f"'{name}', which may hold subjects' records"):
        assert traces(saved(res, tmp_path / "fit"), data) == 0
    loaded = ms.load(tmp_path / "fit", trusted=True)
    assert str(loaded.summary()) == str(res.summary())
    with pytest.raises(ValueError, match=f"'{name}', which was left out.*remove_data=False"):
        loaded.loglike(data)


def test_a_few_subjects_have_nobody_to_stand_for_them(tmp_path):
    illness = planted(simulated_illness(8, seed=0))
    model = illness_model(illness)
    model.fix(np.full(len(model.exog_names), -1.0)).save(tmp_path / "fit")
    with pytest.raises(ValueError, match="remove_data=False"):
        ms.load(tmp_path / "fit").predict(1, at=ms.Average())


@pytest.mark.slow
def test_a_lifelines_model_is_stored_as_its_curves():
    rng = np.random.default_rng(0)
    lives = pd.DataFrame({"weight": rng.weibull(8, 400) * 85, "x": rng.normal(size=400), "name": "Surname-"})
    lives["years"] = lives["weight"] / 17
    mortality = lifelines.WeibullAFTFitter().fit(lives[["weight", "x"]], "weight")
    survival = {"early": stats.expon(scale=90), "late": lifelines.WeibullFitter().fit(lives["years"])}
    options = {"stage": "stage", "stages": ["early", "late"], "sensitivity": ms.Fixed(0.8), "initial": 40, "onset": "x"}
    res = ms.ScreeningModel.from_formula("event ~ 1", simulated_stages(1500, seed=0), **LAYOUT, **options).fit()
    for at in ({"x": 1}, ms.Average()):
        made = res.evaluate([50, 55], at=at, mortality=mortality, survival=survival, method="wald")
        content = pickle.dumps(made)
        assert traces(content, lives) == traces(content, lives.assign(weight=lives["years"])) == 0
        again = pickle.loads(pickle.dumps(pickle.loads(content)))
        assert again.table.equals(made.table)
        assert again.lead_time_distribution().mean() == pytest.approx(made.lead_time_distribution().mean(), rel=5e-3)
