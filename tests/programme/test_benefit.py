"""Stage shift, deaths averted and recalls, against simulated lives."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from builders import screening, table
from fits import simulated_stages
from lifelines import CoxPHFitter, KaplanMeierFitter, WeibullFitter
from numpy.testing import assert_allclose
from scipy import stats

import msscreen as ms

US = ms.datasets.us_life_table()
AGES = np.arange(50.0, 75, 3)
FINE = np.linspace(0, 110, 11001)
SURVIVAL = {"a": stats.expon(scale=80), "b": stats.lognorm(1.0, scale=15), "c": stats.weibull_min(0.7, scale=4)}
STATED = {"advance": {"a": 0.4, "b": 0.5}, "progression": {"a": 0.05, "b": 0.3, "c": 1.5}, "indolent": 0.15}
STATED["sensitivity"] = {"a": 0.5, "b": 0.75, "c": 0.95}
DISEASE = ms.NaturalHistory.from_stages(pd.Series({40: 0.01, 57.5: 0.02}), **STATED)


def arrival(rng, hazard, since):
    total = np.append(0, np.cumsum(hazard((FINE[1:] + FINE[:-1]) / 2) * np.diff(FINE)))
    return np.interp(np.interp(since, FINE, total) + rng.exponential(size=len(since)), total, FINE, right=200.0)


def flat(rate):
    return lambda age: rate + 0 * age


def lives(onset, advance, progression, sensitivity, indolent, attendance, recall):
    """Each measure as two totals over people. One person has one rank of survival, whichever her stage."""
    rng, n, count = np.random.default_rng(2), 300_000, len(progression)
    began, died = (
        arrival(rng, onset, np.zeros(n)),
        arrival(rng, lambda age: US.to_numpy()[age.astype(int)], np.zeros(n)),
    )
    died, entered, shows, natural = np.minimum(died, 110), [began], np.full(n, 200.0), np.zeros(n, dtype=int)
    going = (began < died) & (rng.random(n) >= indolent)
    for stage in range(count):
        out = arrival(rng, progression[stage], np.minimum(entered[-1], 110))
        onwards = arrival(rng, advance[stage], np.minimum(entered[-1], 110)) if stage < count - 1 else np.full(n, 200.0)
        shows[going], natural[going] = out[going], stage
        going &= onwards < out
        entered.append(np.where(going, onwards, 200.0))
    presents, found, actual, screens, recalls = (
        shows < died,
        np.full(n, 200.0),
        natural.copy(),
        np.zeros(n),
        np.zeros(n),
    )
    for age in AGES:
        comes = (np.minimum(died, shows) > age) & (found == 200) & (rng.random(n) < attendance)
        stage = (np.array(entered) < age).sum(axis=0) - 1
        now = comes & (stage >= 0) & (rng.random(n) < np.array(sensitivity)[stage])
        found[now], actual[now] = age, stage[now]
        screens, recalls = screens + comes, recalls + (comes & (stage < 0) & (rng.random(n) < recall))
    detected, everyone, rank = found < 200, np.ones(n), rng.random(n)
    lasts = np.array([each.ppf(rank) for each in SURVIVAL.values()])
    without, offered = (np.minimum(shows + lasts[each, np.arange(n)], died) for each in (natural, actual))
    averted, excess = 1.0 * (without < died) - (offered < died), detected & ~presents
    interval, lead = (
        presents & ~detected & (shows > AGES[0]) & (shows < AGES[-1]),
        (shows - found) * (detected & presents),
    )
    sojourn = (shows - began) * presents
    measures = {
        "mean_sojourn_time": (sojourn, presents),
        "p_clinical": (presents, began < died),
        "lead_time": (lead, detected & presents),
        "length_bias": ((np.minimum(shows, died) - began) * detected / sojourn[presents].mean(), detected),
        "overdiagnosed_share": (excess, detected),
        "screens": (screens, everyone),
        "detections": (detected, everyone),
        "interval_cancers": (interval, everyone),
        "late_stage_ratio": ((detected | presents) & (actual == count - 1), presents & (natural == count - 1)),
        "cancer_deaths": (offered < died, everyone),
        "deaths_averted": (averted, everyone),
        "life_years_gained": (offered - without, everyone),
        "mortality_ratio": (offered < died, without < died),
        "screens_per_death_averted": (screens, averted),
        "overdiagnosed_per_death_averted": (excess, averted),
        "false_recalls": (recalls, everyone),
    }
    return measures, lead[detected & presents], sojourn[presents]


def assert_matches(result, measures, leads, sojourns):
    for name, (above, below) in measures.items():
        ratio = above.sum() / below.sum()
        error = np.linalg.norm(above - ratio * below) / below.sum()
        assert abs(result.table.loc[name, "estimate"] - ratio) < 4 * error < 0.15 * ratio, name
    assert stats.kstest(leads, result.lead_time_distribution().cdf).pvalue > 1e-3
    assert stats.kstest(sojourns, result.sojourn_distribution().cdf).pvalue > 1e-3


def test_stated_stages_against_simulated_lives():
    rates = ([flat(rate) for rate in STATED[kind].values()] for kind in ("advance", "progression"))
    drawn = lives(
        lambda age: np.select([age > 57.5, age > 40], [0.02, 0.01]), *rates, [0.5, 0.75, 0.95], 0.15, 0.8, 0.07
    )
    assert_matches(DISEASE.evaluate(AGES, mortality=US, attendance=0.8, survival=SURVIVAL, recall=0.07), *drawn)


def test_a_fit_whose_rates_follow_age_and_whose_screen_has_two_tests():
    plan = table([(50, "negative"), (50, "negative"), (70, "censored")], test=["one", "two", None])
    options = {
        name: {stage: ms.Fixed(each) for stage, each in STATED[name].items()} for name in ("advance", "progression")
    }
    options["advance"]["a"], options["baseline"] = "1", {"onset": ms.AgePower(), "a->b": ms.Gompertz()}
    model = screening(plan, stage="stage", stages=[*"abc"], test="test", sensitivity="0 + test", **options)
    chances = {
        ("a", "one"): 0.4,
        ("a", "two"): 0.2,
        ("b", "one"): 0.6,
        ("b", "two"): 0.5,
        ("c", "one"): 0.9,
        ("c", "two"): 0.5,
    }
    params = {f"sensitivity {stage}[test[{test}]]": np.log(p / (1 - p)) for (stage, test), p in chances.items()}
    res = model.fix(params | {"onset[Intercept]": -12, "onset.power": 2, "a->b[Intercept]": 1, "a->b.slope": -0.03})
    advance, progression = [lambda age: np.exp(1 - 0.03 * age), flat(0.5)], [flat(0.05), flat(0.3), flat(1.5)]
    for at, sensitivity in ((None, [0.52, 0.8, 0.95]), ({"test": "one"}, [0.4, 0.6, 0.9])):
        drawn = lives(lambda age: np.exp(-12) * age**2, advance, progression, sensitivity, 0, 1, 0.1)
        assert_matches(res.evaluate(AGES, mortality=US, at=at, onset_from=0, survival=SURVIVAL, recall=0.1), *drawn)


@pytest.mark.parametrize("mean", [3.0, 0.01, 400.0])
def test_one_stage_is_an_exponential_sojourn(mean):
    onset, options = pd.Series({40: 0.01, 57.5: 0.02}), {"mortality": US, "attendance": 0.7, "recall": 0.05}
    staged = ms.NaturalHistory.from_stages(
        onset, advance={}, progression={"a": 1 / mean}, sensitivity=0.8, indolent=0.1
    )
    plain = ms.NaturalHistory(onset, stats.expon(scale=mean), 0.8, 0.1).evaluate([30, 50, 52.2, 70], **options)
    found = staged.evaluate(plain.ages, **options)
    assert_allclose(found.table["estimate"].drop("late_stage_ratio"), plain.table["estimate"], rtol=1e-4)
    assert_allclose(found.by_screen, plain.by_screen, rtol=1e-4, atol=1e-12)


def test_without_a_better_survival_or_a_screen_nobody_is_saved():
    alike = DISEASE.evaluate(AGES, mortality=US, survival=dict.fromkeys("abc", stats.expon(scale=9))).table["estimate"]
    none = DISEASE.evaluate([], mortality=US, survival=SURVIVAL, recall=0.1).table["estimate"]
    for each in (alike, none):
        assert each[["deaths_averted", "life_years_gained", "mortality_ratio"]].tolist() == [0, 0, 1]
        assert np.isnan(each["screens_per_death_averted"])
    assert none[["late_stage_ratio", "false_recalls"]].tolist() == [1, 0]


def test_lifelines_models_give_what_their_curves_do():
    rng, rows = np.random.default_rng(0), ["deaths_averted", "life_years_gained", "cancer_deaths"]
    times = pd.DataFrame({"late": rng.integers(0, 2, 4000)})
    times = times.assign(years=rng.exponential(np.where(times["late"], 3, 9)).clip(max=60), died=True)
    cox, weibull = CoxPHFitter().fit(times, "years", "died"), WeibullFitter().fit(times["years"])
    late = times.loc[times["late"] == 1, "years"]

    def found(survival):
        return DISEASE.evaluate(AGES, mortality=US, survival=SURVIVAL | survival).table.loc[rows, "estimate"]

    assert_allclose(
        found({"c": weibull}), found({"c": stats.weibull_min(weibull.rho_, scale=weibull.lambda_)}), rtol=1e-8
    )
    empirical = stats.rv_histogram(np.histogram(late, np.arange(0, 61, 1 / 32)), density=False)()
    assert_allclose(found({"c": KaplanMeierFitter().fit(late, timeline=[0, 5])}), found({"c": empirical}), rtol=1e-6)
    assert_allclose(found({"c": (cox, {"late": 1})}), found({"c": empirical}), rtol=0.01)


@pytest.mark.parametrize(
    ("aim", "cap"), [("deaths_averted", None), ("life_years_gained", None), ("deaths_averted", 0.3)]
)
def test_the_best_schedule_is_the_best_of_all(aim, cap):
    candidates, options = [42, 48, 51, 58, 60, 67, 75], {"mortality": US, "survival": SURVIVAL, "attendance": 0.9}
    every = list(combinations(candidates, 3))
    found = ms.compare_schedules(DISEASE, every, **options).table["estimate"].unstack()
    allowed = found[found["overdiagnosed_share"] <= (cap or 1)]
    assert 0 < len(allowed) < len(found) or not cap
    best = ms.optimal_schedule(DISEASE, 3, aim=aim, candidates=candidates, max_overdiagnosed_share=cap, **options)
    assert tuple(best.ages) == every[allowed[aim].idxmax()[1]]


@pytest.fixture(scope="module")
def res():
    options = {"stage": "stage", "stages": ["early", "late"], "sensitivity": {"early": "1", "late": ms.Fixed(0.95)}}
    return screening(simulated_stages(6000, seed=1).assign(n=30), freq_weights="n", initial=40, **options).fit()


BY_STAGE = {"mortality": US, "survival": {"early": stats.expon(scale=60), "late": stats.expon(scale=9)}, "recall": 0.05}


@pytest.mark.slow
def test_intervals_are_those_of_evaluating_each_draw(res):
    draws = np.random.default_rng(0).multivariate_normal(res.params, res.cov_params(), 100)
    each = pd.DataFrame([res.model.fix(params).evaluate(AGES, **BY_STAGE).table["estimate"] for params in draws])
    found = res.evaluate(AGES, **BY_STAGE)
    assert_allclose(found.table["se"], each.std(), rtol=0.3)
    assert (found.table["lower"] < found.table["upper"]).all()
    assert "through the stage at diagnosis alone" in " ".join(found.summary().notes)
    again = pickle.loads(pickle.dumps(found))
    assert str(again.summary()) == str(found.summary())


def test_a_comparison_plots_benefit_against_harm(res):
    comparison = ms.compare_schedules(res, {"few": [55, 65], "many": AGES}, draws=40, **BY_STAGE)
    values = 1000 * comparison.table["estimate"].loc["all", "many"]
    for options, shown in (
        ({}, ["overdiagnosed", "deaths_averted"]),
        ({"harm": "false_recalls"}, ["false_recalls", "deaths_averted"]),
    ):
        points = [line.get_xydata()[0] for line in comparison.plot(**options).lines if line.get_marker() == "o"]
        assert_allclose(points[1], values[shown])
    assert "Cancer deaths averted per 1,000 born" in str(comparison.summary())
    with pytest.raises(ValueError, match="harm='cost' is not known"):
        comparison.plot(harm="cost")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival": {"a": SURVIVAL["a"]}}, "survival lacks the stage 'b', 'c'"),
        ({"survival": SURVIVAL | {"d": SURVIVAL["a"]}}, "survival names 'd'"),
        ({"survival": SURVIVAL["a"]}, "a dict with an entry for each of the stages"),
        ({"survival": SURVIVAL | {"b": 0.8}}, r"survival\['b'\] must be a frozen scipy distribution"),
        ({"survival": SURVIVAL | {"b": stats.norm(5, 2)}}, "times of 0 or more"),
        ({"survival": SURVIVAL | {"b": KaplanMeierFitter()}}, r"survival\['b'\] is a .* not been fitted"),
        ({"recall": 7}, "recall must be a probability"),
    ],
)
def test_bad_survival_or_recall_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        DISEASE.evaluate(AGES, mortality=US, **options)


def test_benefit_needs_stages_and_survival():
    with pytest.raises(ValueError, match="needs a natural history with stages"):
        ms.NaturalHistory(0.003, stats.expon(scale=3), 0.8).evaluate(AGES, mortality=US, survival=SURVIVAL)
    with pytest.raises(ValueError, match="needs survival="):
        ms.optimal_schedule(DISEASE, 2, mortality=US, aim="deaths_averted")
    with pytest.raises(ValueError, match="survival is better in earlier stages"):
        ms.optimal_schedule(
            DISEASE, 2, mortality=US, aim="deaths_averted", survival=dict.fromkeys("abc", SURVIVAL["a"])
        )
    for change, message in (({"advance": {"a": 0.4}}, "advance lacks the stage 'b'"), ({"progression": 0.3}, "a dict")):
        with pytest.raises(ValueError, match=message):
            ms.NaturalHistory.from_stages(0.003, **STATED | change)
