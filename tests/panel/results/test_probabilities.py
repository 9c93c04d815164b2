"""Chances are means over the tests that were done: against plain means of the rows, with and without the data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from builders import multistate
from fits import assert_limits_close, body_of, screening
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import msscreen as ms


@pytest.fixture(scope="module")
def screens(visits):
    """Later screens are digital, and each has a density of its own. Neither is known on other rows."""
    tested = visits["event"].isin(["negative", "screen_detected"])
    density = np.random.default_rng(0).gamma(3, 1, len(visits))
    digital = visits.groupby("id").cumcount() > 1
    return visits.assign(digital=digital.astype(float).where(tested), density=pd.Series(density).where(tested))


@pytest.fixture(scope="module")
def res(screens):
    return screening(screens, sensitivity="digital + density").fit()


def mean_sensitivity(params, tests):
    return special.expit(params[-3] + params[-2] * tests["digital"] + params[-1] * tests["density"]).mean()


def without_data(res):
    bare = pickle.loads(pickle.dumps(res))
    bare.remove_data()
    return pickle.loads(pickle.dumps(bare))


def test_sensitivity_is_the_mean_over_the_screens(res, screens):
    params = np.array([-3.0, -1.0, -4.0, 0.5, 3.0, -0.7])
    stated = res.model.fix(params)
    right = mean_sensitivity(params, screens)
    for at in (None, ms.Average()):
        table = stated.sensitivity(at)
        assert table["estimate"].item() == pytest.approx(right, abs=1e-5)
        assert table.columns.name == "over the tests that were done"
        assert stated.misclassification(at).loc["false_negative", "estimate"] == pytest.approx(1 - right, abs=1e-5)
    assert stated.summary().tables[-1].loc["sensitivity", "estimate"] == f"{right:.3f}"
    film, digital = (mean_sensitivity(params, screens.assign(digital=each)) for each in (0, 1))
    contrast = stated.sensitivity(ms.Average(contrast={"digital": [0, 1]}))["estimate"]
    assert_allclose(contrast, [film, digital, digital - film, digital / film], atol=5e-5)
    given = screens.dropna().iloc[:50].drop(columns="id")
    assert stated.sensitivity(ms.Average(given))["estimate"].item() == pytest.approx(mean_sensitivity(params, given))


def test_its_limits_are_where_the_likelihood_has_fallen_far_enough(screens):
    data = screens[screens["id"] < 1200]
    res = screening(data, sensitivity="digital + density").fit()
    tests = data.dropna()
    table = res.sensitivity()
    for limit in table.iloc[0][["lower", "upper"]]:
        held = {"type": "eq", "fun": lambda params, limit=limit: 100 * (mean_sensitivity(params, tests) - limit)}
        best = optimize.minimize(
            lambda params: -res.model.loglike(params),
            res.params.to_numpy(),
            jac=lambda params: -np.asarray(res.model.score(params)),
            constraints=held,
        )
        assert np.sqrt(2 * (res.llf + best.fun)) == pytest.approx(1.96, abs=0.08)
    assert_limits_close(table, res.profile_interval("sensitivity").to_frame().T, 0.04)


def test_a_fit_without_records_gives_the_same_mean_and_holds_no_screen(res, screens, tmp_path):
    res.save(tmp_path / "fit", remove_data=True)
    bare = ms.load(tmp_path / "fit")
    assert_allclose(bare.sensitivity()["estimate"], mean_sensitivity(res.params.to_numpy(), screens), atol=1e-5)
    assert_allclose(bare.sensitivity(ms.Average()), res.sensitivity(), rtol=1e-6)
    content = body_of(tmp_path / "fit")
    assert not any(value.tobytes() in content for value in screens["density"].dropna().to_numpy()[::5])
    with pytest.raises(ValueError, match="which were removed"):
        bare.sensitivity(ms.Average(at={"digital": 1}))


def test_too_few_subjects_to_hide_among_leave_only_their_means_and_say_so(screens):
    stated = screening(screens[screens["id"] < 6], sensitivity="density", death=ms.Fixed(0.02)).fix([-3, -1, 6, -2])
    assert list(without_data(stated).sensitivity().index) == ["covariate means"]


def test_a_level_in_the_summary_is_the_mean_over_its_own_screens(screens):
    stated = screening(screens, sensitivity="C(digital) + density").fix([-3.0, -1.0, -4.0, 0.5, 3.0, -0.7])
    right = [mean_sensitivity(stated.params.to_numpy(), own) for _, own in screens.groupby("digital")]
    for each in (stated, without_data(stated)):
        assert each.summary().tables[-1]["estimate"].iloc[1:].tolist() == [f"{mean:.3f}" for mean in right]


def test_a_sensitivity_of_one_in_a_group_leaves_the_others_in_the_mean():
    trials = [ms.histories_from_counts(ms.datasets.cnbss_rounds(f"CNBSS-{n}"), first_screen=55) for n in (1, 2)]
    data = pd.concat([each.assign(second=n, id=2 * each["id"] + n) for n, each in enumerate(trials)])
    with pytest.warns(ms.MsscreenWarning):
        res = screening(data, "second", sensitivity="second", freq_weights="weight", initial=45).fit()
    done = data[data["event"].isin(["negative", "screen_detected"])].groupby("second")["weight"].sum()
    each = res.sensitivity({"second": [0, 1]})
    mean = res.sensitivity().iloc[0]
    assert mean["estimate"] == pytest.approx(np.average(each["estimate"], weights=done))
    assert each["lower"].min() < mean["lower"] < mean["estimate"] < mean["upper"] == 1


def test_shares_of_subjects_count_each_once(visits):
    stated = screening(visits, indolent="x").fix([-3, -1, -4, 1, -1, 2])
    x = visits.groupby("id")["x"].first()
    assert stated.indolent_share()["estimate"].item() == pytest.approx(special.expit(-1 + 2 * x).mean(), abs=1e-5)
    stated = screening(visits, initial=None, prevalence="x").fix([-3, -1, -4, 1, -3, 1.5])
    shown = float(stated.summary().tables[-1].loc["prevalence", "estimate"])
    assert shown == pytest.approx(special.expit(-3 + 1.5 * x).mean(), rel=0.006)


@pytest.fixture(scope="module")
def readings():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(300), 3), "time": np.tile([0.0, 1.0, 2.0], 300)})
    return data.assign(state=data["time"].astype(int) + 1, x=data["time"] + rng.normal(size=900), level=rng.random(900))


def test_rival_errors_and_first_states_are_means_of_chances(readings):
    errors = {"2->1": "x", "2->3": "x"}
    model = multistate(readings, transitions=["1->2", "2->3"], misclassification=errors, initial={1: None, 2: "x"})
    values = [-1, -1, -2, 1.5, -1, -1, -2, 2]
    stated = model.fix(values)
    x = readings["x"].to_numpy()
    right = special.softmax([-2 + 1.5 * x, -1 - x, 0 * x], axis=0).mean(axis=1)[:2]
    first = special.expit(-2 + 2 * x[::3]).mean()
    for each, error in ((stated, 1e-4), (without_data(stated), 1e-3)):
        assert_allclose(each.misclassification()["estimate"], right, atol=error)
        shares = dict(each.summary().sections)["First states, over the fitted subjects"]
        assert_allclose(shares["estimate"].astype(float), [1 - first, first], atol=error)


def test_a_marker_is_described_over_all_its_measurements(readings):
    markers = {"level": ms.Marker("lognormal", "x")}
    model = multistate(readings, transitions=["1->2", "2->3"], markers=markers)
    stated = model.fix([-1, -1, 0, 0.5, 0.4, 1, 0.5, 0.4, 2, 0.5, 0.4])
    well = stats.lognorm(0.4, scale=np.exp(0.5 * readings["x"].to_numpy()))
    assert stated.marker_accuracy(3)["estimate"].iloc[0] == pytest.approx(well.cdf(3).mean(), abs=1e-4)
    mean, median, sd = stated.marker_distribution(at=ms.Average())["estimate"].iloc[:3]
    assert well.cdf(median).mean() == pytest.approx(0.5, abs=1e-4)
    assert_allclose([mean, mean**2 + sd**2], [well.mean().mean(), (well.var() + well.mean() ** 2).mean()], rtol=2e-3)


def test_counts_are_checked_by_a_covariate_of_the_screen(res, screens):
    table = res.check_screens(by="digital")
    assert_allclose(table.loc[0.0], res.check_screens().iloc[:1])
    assert_allclose(table.loc[1.0], res.check_screens().iloc[1:])
    before = screens.groupby("id")["digital"].shift().fillna(-1)
    filled = screens.fillna({"digital": -1})
    found = res.check_interval_cancers(by="digital", data=filled).groupby(level="digital").sum()
    assert found["observed"].to_dict() == before[screens["event"] == "clinical"].value_counts().to_dict()
    assert found["expected"].sum() == pytest.approx(res.check_interval_cancers()["expected"].sum())
    with pytest.raises(ValueError, match="'digital' is missing"):
        res.check_interval_cancers(by="digital")
    with pytest.raises(ValueError, match="says what was found"):
        res.check_screens(by="event")
    few = screening(filled[filled["id"] < 600], sensitivity="digital").fit()
    cells = few.pearson_test(2, by="digital", rng=0, n_jobs=1).table
    assert_allclose(cells.loc["screen_detected", "expected"], few.check_screens(by="digital")["expected"])


def test_a_programme_without_at_has_the_mean_sensitivity_of_the_tests():
    plan = pd.DataFrame({"id": [1, 1, 2, 2], "time": [50, 52] * 2, "event": "negative", "new": [0, 1, 1, 1]})
    layout = {"subject": "id", "time": "time", "initial": 40}
    res = ms.ScreeningModel.from_formula("event ~ 1", plan, sensitivity="new", **layout).fix([-6, -1, 0, 30])
    alike = ms.ScreeningModel.from_formula("event ~ 1", plan, sensitivity=ms.Fixed(0.875), **layout).fix([-6, -1])
    found, wanted = (each.evaluate([55, 60], mortality=ms.datasets.us_life_table()).table for each in (res, alike))
    assert found["estimate"].to_numpy() == pytest.approx(wanted["estimate"].to_numpy())
