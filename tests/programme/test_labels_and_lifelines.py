"""Series are read by their labels, and every lifelines fitter gives the right hazard or the true reason."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import msscreen as ms
from msscreen.programme.lifelines_curves import life_curve

US = ms.datasets.us_life_table()
DISEASE = ms.NaturalHistory(pd.Series({45: 0.003}), stats.expon(scale=4), 0.8)
PLAN = pd.DataFrame({"age": [50, 55, 60], "share": [0.9, 0.5, 0.2]}, [7, 8, 9])

RNG = np.random.default_rng(2)
LIVES = pd.DataFrame({"entry": RNG.integers(40, 95, 1200) * 1.0, "x": RNG.integers(0, 2, 1200)})
DEATH = 85 * ((LIVES.entry / 85) ** 8 + RNG.exponential(size=1200) / 2.0**LIVES.x) ** (1 / 8)
LIVES = LIVES.assign(exit=np.ceil(2 * np.minimum(DEATH, LIVES.entry + 15)) / 2, dead=LIVES.entry + 15 > DEATH)
LIVES = LIVES.assign(n=RNG.integers(1, 4, 1200), site=RNG.choice(["a", "b"], 1200))
BORN = pd.DataFrame({"x": np.arange(600) % 2})
BORN["exit"] = np.ceil(85 * (RNG.exponential(size=600) / 2.0**BORN.x) ** (1 / 8))


def measure(name, ages=range(50, 75, 4), mortality=US, **options):
    return DISEASE.evaluate(ages, mortality=mortality, **options).table.loc[name, "estimate"]


def share(mortality):
    return measure("overdiagnosed_share", mortality=mortality)


def test_columns_of_one_plan_are_matched_by_row():
    wanted = measure("detections", [50, 55, 60], attendance=[0.9, 0.5, 0.2])
    for column in (PLAN.share, PLAN.share.iloc[::-1], PLAN.set_index("age").share):
        assert measure("detections", PLAN.age, attendance=column) == wanted
    for column in (PLAN.share, PLAN.share.set_axis(pd.Index([1, 2, 3], name="round"))):
        with pytest.raises(ValueError, match="row numbers"):
            measure("detections", [50, 55, 60], attendance=column)


def test_rates_indexed_by_row_numbers_are_refused():
    rates = pd.Series(np.linspace(1e-3, 3e-3, 45))
    with pytest.raises(ValueError, match="row numbers"):
        ms.NaturalHistory(rates, stats.expon(scale=2), 0.8)
    with pytest.raises(ValueError, match="row numbers"):
        ms.ConvolutionModel(ms.datasets.calvados_fobt(), rates.iloc[[3, 4, 5, 6, 8]])
    with pytest.raises(ValueError, match="row numbers"):
        share(US.set_axis(2 * np.arange(len(US))))
    for table in (US[40:], US[[0, 1, *range(5, 90, 5)]]):
        with pytest.raises(ValueError, match="row numbers"):
            share(table.reset_index(drop=True))
    assert "from birth" in repr(ms.NaturalHistory(rates.rename_axis("age"), stats.expon(scale=2), 0.8))


def test_labels_of_schedules_and_curves_are_kept():
    schedules = pd.Series({"none": [], "twice": [50, 60]})
    assert list(ms.compare_schedules(DISEASE, schedules, mortality=US).table.index.unique("schedule")) == list(
        schedules.index
    )
    model = ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence())
    lines = model.fix([2.0, 0.0]).plot_sojourn(others={"exponential": model.fix([4.0, 0.0])}).lines
    for line, mean in zip(lines, (2, 4), strict=True):
        assert_allclose(line.get_ydata(), stats.expon(scale=mean).pdf(line.get_xdata()))


@pytest.mark.parametrize(
    "make",
    [
        lifelines.KaplanMeierFitter,
        lifelines.NelsonAalenFitter,
        lambda: lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False),
        lifelines.BreslowFlemingHarringtonFitter,
    ],
)
def test_a_curve_follows_its_data_whatever_its_timeline(make):
    given = {"durations": LIVES.exit, "event_observed": LIVES.dead, "entry": LIVES.entry, "weights": LIVES.n}
    whole, short = make().fit(**given), make().fit(**given, timeline=[50, 60, 70])
    ages = np.arange(41, 96)
    theirs = whole.predict(ages) if hasattr(whole, "cumulative_hazard_") else -np.log(whole.predict(ages))
    assert_allclose(life_curve(short, "", None).cumulative[ages - 1], theirs, atol=1e-9)
    assert share(short) == share(whole)


@pytest.mark.parametrize("strata", [None, "site", ["site", "n"]])
def test_a_cox_baseline_counts_people_only_once_they_have_entered(strata):
    data, person = LIVES.assign(w=LIVES.n), {"x": 1, "site": "b", "n": 2}
    cox = lifelines.CoxPHFitter().fit(
        data, "exit", "dead", entry_col="entry", weights_col="w", strata=strata, formula="x"
    )
    for column in np.ravel(strata or []):
        data = data[data[column] == person[column]]
    risk = data.w * np.exp(cox.params_["x"] * (data.x - 1))
    dead = data[data.dead & (data.exit <= 85)]
    wanted = sum(w / risk[(data.entry < t) & (t <= data.exit)].sum() for t, w in zip(dead.exit, dead.w, strict=True))
    found = life_curve(cox, "", person).cumulative
    assert found[84] == pytest.approx(wanted)
    assert len(found) == int(data.exit.max())


@pytest.mark.filterwarnings("ignore:::lifelines")
def test_other_regressions_come_near_the_true_life_table():
    truth = share(pd.Series(2 * np.diff((np.arange(111) / 85) ** 8)).clip(upper=5))
    data = LIVES[["entry", "exit", "dead", "x"]]
    for fitted in (
        lifelines.CoxTimeVaryingFitter().fit(data, event_col="dead", start_col="entry", stop_col="exit"),
        lifelines.WeibullAFTFitter().fit(data, "exit", "dead", entry_col="entry"),
        lifelines.CoxPHFitter().fit(data, "exit", "dead", entry_col="entry"),
        lifelines.AalenAdditiveFitter().fit(BORN, "exit"),
    ):
        assert share((fitted, {"x": 1})) == pytest.approx(truth, rel=0.2)


@pytest.mark.filterwarnings("ignore:::lifelines")
def test_refusals_give_the_true_reason():
    varying = lifelines.CoxTimeVaryingFitter().fit(
        LIVES.drop(columns="site")[:200], event_col="dead", start_col="entry", stop_col="exit", weights_col="n"
    )
    layered = lifelines.CoxPHFitter().fit(LIVES, "exit", "dead", strata="site", formula="x")
    ages = BORN.exit[:20]
    for reason, mortality in {
        "does not allow for its weights": (varying, {"x": 1}),
        "stratified by 'site'": (layered, {"x": 1}),
        "no stratum with site = 'c'": (layered, {"x": 1, "site": "c"}),
        "cumulative incidence": lifelines.AalenJohansenFitter(),
        "only bounds": lifelines.KaplanMeierFitter().fit_interval_censoring(ages - 1, ages),
        "has not been fitted": lifelines.CoxPHFitter(),
    }.items():
        with pytest.raises(ValueError, match=reason):
            share(mortality)
    for reason, lives in {
        "starts at age 60": LIVES.query("entry >= 60"),
        "nobody at risk at age": LIVES.query("entry < 45 or entry > 62"),
    }.items():
        with pytest.raises(ValueError, match=reason):
            share(lifelines.NelsonAalenFitter().fit(lives.exit, lives.dead, entry=lives.entry))
    with pytest.raises(ValueError, match="has no covariates"):
        share((lifelines.KaplanMeierFitter().fit(BORN.exit), {"x": 1}))
