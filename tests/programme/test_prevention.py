"""Removals, cancers prevented and fitted survival, against simulated lives and matrix exponentials."""

import pickle
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from builders import screening, table
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats
from simulated_lives import (
    AGES,
    DISEASE,
    PRECURSORS,
    RATES,
    STATED,
    SURVIVAL,
    US,
    assert_matches_lives,
    flat,
    stated_survival,
)

import msscreen as ms

PLAN = table(
    [(50, "negative"), (52, "screen_detected"), (60, "cancer_death")],
    [(54, "negative"), (56, "clinical"), (70, "censored")],
    [(51, "negative"), (53, "negative"), (55, "censored")],
).assign(x=lambda rows: rows["id"].factorize()[0] % 2)


def fixed_model(**options):
    """Two precursors and two stages, with survival. Whatever ``options`` leave alone is fixed as in ``STATED``."""
    fixed = {kind: {name: ms.Fixed(each) for name, each in values.items()} for kind, values in RATES.items()}
    fixed |= {"indolent": ms.Fixed(0.15), "recurrence": ms.Fixed(2.5), "cancer_death": "1", "initial": 40}
    plan = PLAN.assign(stage=PLAN["event"].map({"screen_detected": "early", "clinical": "late"}))
    return screening(plan, stage="stage", stages=["early", "late"], precursors=PRECURSORS, **fixed | options)


def fixed_fit():
    params = {"onset[Intercept]": np.log(0.03), "onset[x]": 0.5}
    params |= {"cancer_death early[Intercept]": np.log(0.025), "cancer_death late[Intercept]": np.log(0.2)}
    return fixed_model(onset="x", screen_benefit=ms.Fixed(0.5)).fix(params)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [{}, {"start": 50, "until": 71.5}], ids=["for life", "from 50 to 71.5"])
def test_stated_precursors_against_simulated_lives(horizon):
    evaluate = partial(DISEASE.evaluate, mortality=US, survival=SURVIVAL)
    disease = {"onset": lambda age: 0.03 * (age > 40), "to_cancer": flat(0.1), "survival": stated_survival}
    assert_matches_lives(evaluate, horizon, **disease)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [{}, {"start": 48.5, "until": 80}], ids=["for life", "from 48.5 to 80"])
def test_a_fit_whose_rates_deaths_and_survival_follow_age_against_simulated_lives(horizon):
    model = fixed_model(
        advance={"small": ms.Fixed(0.15), "large": "time", "early": ms.Fixed(0.3)},
        recurrence="1",
        death="1",
        preclinical_death="1",
        baseline=dict.fromkeys(["onset", "death", "preclinical_death"], ms.Gompertz()),
        cancer_death="time",
        cancer_survival="weibull",
        screen_benefit="1",
    )
    params = {"onset[Intercept]": -4.5, "onset.slope": 0.02, "recurrence[Intercept]": np.log(2.5)}
    params |= {"large->early[Intercept]": -3.5, "large->early[time]": 0.02, "screen_benefit[Intercept]": -0.7}
    params |= {"death[Intercept]": -10.5, "preclinical_death[Intercept]": -9.5}
    params |= {"death.slope": 0.09, "preclinical_death.slope": 0.09}
    for stage, level, shape in (("early", -9.5, 1.3), ("late", -7.0, 0.7)):
        name = f"cancer_death {stage}"
        params |= {f"{name}[Intercept]": level, f"{name}[time]": 0.09, f"{name}.shape": shape}

    def survival(unit, is_late, age, detected):
        rate = np.exp(np.where(is_late, -7.0, -9.5) + 0.09 * age - 0.7 * detected)
        return (unit / rate) ** (1 / np.where(is_late, 0.7, 1.3))

    assert_matches_lives(
        model.fix(params).evaluate,
        horizon,
        onset=lambda age: np.exp(-4.5 + 0.02 * age) * (age > 40),
        to_cancer=lambda age: np.exp(-3.5 + 0.02 * age),
        survival=survival,
        death=lambda age: np.exp(-10.5 + 0.09 * age),
        with_cancer=lambda age: np.exp(-9.5 + 0.09 * age),
    )


def test_removals_and_cancers_prevented_against_matrix_exponentials():
    # Healthy, adenoma, the same two after a removal, cancer, and diagnosed.
    rates = np.zeros((6, 6))
    rates[[0, 1, 1, 2, 3, 3, 4], [1, 0, 4, 3, 2, 4, 5]] = [0.02, 0.05, 0.1, 0.06, 0.05, 0.1, 0.3]
    rates -= np.diag(rates.sum(axis=1) + 0.01 * (np.arange(6) < 5))
    screen = np.diag([1, 0.6, 1, 0.6, 0.2, 1])
    screen[[1, 3, 4], [2, 2, 5]] = [0.4, 0.4, 0.8]
    first = linalg.expm(10 * rates)[0]
    second = first @ screen @ linalg.expm(5.5 * rates)
    prevented = linalg.expm(70 * rates)[0, 5] - (second @ screen @ linalg.expm(54.5 * rates))[5]
    disease = ms.NaturalHistory.from_stages(
        pd.Series({40: 0.02}),
        advance=0.1,
        progression={"cancer": 0.3},
        sensitivity={"adenoma": 0.4, "cancer": 0.8},
        precursors=["adenoma"],
        recurrence=3,
        regression=0.05,
    )
    result = disease.evaluate([30, 50, 55.5], mortality=pd.Series(0.01, range(110)))
    removals = [0, *(0.4 * np.exp(-0.4) * each[[1, 3]].sum() for each in (first, second))]
    assert_allclose(result.by_screen["removals"], removals, rtol=1e-6, atol=1e-15)
    assert_allclose(result.table.loc["cancers_prevented", "estimate"], np.exp(-0.4) * prevented, rtol=1e-5)


def test_no_screens_prevent_nothing():
    estimates = DISEASE.evaluate([], mortality=US, survival=SURVIVAL, recall=0.1).table["estimate"]
    assert not estimates[["removals", "cancers_prevented", "deaths_averted", "life_years_gained"]].any()


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [False, True])
def test_the_search_finds_the_best_of_all_schedules(fitted):
    source, life = (fixed_fit(), {"at": ms.Average()}) if fitted else (DISEASE, {"survival": SURVIVAL})
    life |= {"mortality": US, "attendance": 0.8}
    candidates = [38, 44, 48, 53, 57, 60, 66, 73]
    schedules = list(combinations(candidates, 3))
    estimates = ms.compare_schedules(source, schedules, **life).table["estimate"].droplevel(0).unstack()
    scores = estimates.assign(
        clinical_cancers=-estimates["clinical_cancers"], lead_time=estimates["programme_lead_time"]
    )
    for aim in ("lead_time", "clinical_cancers", "deaths_averted", "life_years_gained"):
        best = ms.optimal_schedule(source, 3, aim=aim, candidates=candidates, **life)
        assert tuple(best.ages) == schedules[scores[aim].idxmax()], aim
    for row in ("overdiagnosis_ratio", "overdiagnosed_share"):
        cap = (estimates.loc[scores["lead_time"].idxmax(), row] + estimates[row].min()) / 2
        best = ms.optimal_schedule(source, 3, candidates=candidates, **life, **{f"max_{row}": cap})
        assert tuple(best.ages) == schedules[scores["lead_time"][estimates[row] <= cap].idxmax()], row


@pytest.mark.slow
def test_a_stated_survival_replaces_the_fitted_one_and_its_benefit():
    res = fixed_fit()
    life = {"mortality": US, "survival": {"early": stats.expon(scale=40), "late": stats.expon(scale=5)}}
    stated = res.evaluate(AGES, at={"x": 0}, **life)
    assert_allclose(stated.table, DISEASE.evaluate(AGES, **life).table, rtol=1e-6)
    assert "replaces the fit's own cancer_death and screen_benefit" in " ".join(stated.summary().notes)
    own = res.evaluate(AGES, at={"x": 0}, mortality=US)
    assert own.table.loc["deaths_averted", "estimate"] > 1.02 * stated.table.loc["deaths_averted", "estimate"]
    without_benefit = fixed_model(onset="x").fix(res.params).evaluate(AGES, at={"x": 0}, mortality=US)
    assert_allclose(without_benefit.table, stated.table, rtol=1e-4)
    for result in (own, stated, DISEASE.evaluate(AGES, **life)):
        again = pickle.loads(pickle.dumps(result))
        pd.testing.assert_frame_equal(again.by_screen, result.by_screen)
        assert str(again.summary()) == str(result.summary())


def without_stages(**options):
    fixed = {"onset": ms.Fixed(0.01), "progression": ms.Fixed(0.3), "sensitivity": ms.Fixed(0.8), "initial": 40}
    return screening(PLAN, **fixed | {"cancer_death": "1", "screen_benefit": ms.Fixed(0.5)} | options)


def test_without_stages_a_screen_saves_lives_by_its_benefit():
    res = without_stages().fix({"cancer_death[Intercept]": np.log(0.1)})
    estimates = res.evaluate([60], mortality=pd.Series(0.02, range(110))).table["estimate"]

    def dying(rate):
        def surfacing_after(t):
            return 0.3 * np.exp(-0.32 * t) * rate / (rate + 0.02) * -np.expm1(-(rate + 0.02) * (50 - t))

        return integrate.quad(surfacing_after, 0, 50)[0]

    assert_allclose(estimates["deaths_averted"], estimates["detections"] * (dying(0.1) - dying(0.05)), rtol=1e-5)
    assert "late_stage_ratio" not in estimates


@pytest.mark.slow
def test_deaths_averted_with_a_weibull_sojourn_against_quadrature():
    res = without_stages(sojourn="weibull").fix({"cancer_death[Intercept]": np.log(0.1), "progression.shape": 2.0})
    estimates = res.evaluate([60], mortality=pd.Series(0.02, range(110))).table["estimate"]
    density = res.sojourn_distribution().pdf
    nodes, weights = np.polynomial.legendre.leggauss(200)

    def deaths(rate, first, last, after):
        onsets = (first + (last - first) * (nodes + 1) / 2)[:, None]
        since = np.maximum(onsets, after)
        ages = since + (110 - since) * (nodes + 1) / 2
        dying = np.exp(-0.02 * ages) * rate / (rate + 0.02) * -np.expm1(-(rate + 0.02) * (110 - ages))
        each = 0.01 * np.exp(-0.01 * (onsets - 40)) * density(ages - onsets) * dying * (110 - since) / 2
        return weights @ each @ weights * (last - first) / 2

    averted = 0.8 * (deaths(0.1, 40, 60, 60) - deaths(0.05, 40, 60, 60))
    assert_allclose(estimates[["deaths_averted", "cancer_deaths"]], [averted, deaths(0.1, 40, 110, 0) - averted], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [{}, {"start": 52, "until": 69}])
def test_a_weibull_sojourn_of_shape_one_has_the_deaths_and_costs_of_an_exponential(horizon):
    options = {"cancer_death": "time", "cancer_survival": "weibull", "indolent": ms.Fixed(0.1)}
    params = {"cancer_death[Intercept]": -4.0, "cancer_death[time]": 0.03, "cancer_death.shape": 0.8}
    exponential = without_stages(**options).fix(params)
    weibull = without_stages(sojourn="weibull", **options).fix(params | {"progression.shape": 1.0})
    life = {"mortality": US, "attendance": 0.8, "recall": 0.05, "discount": 0.03, **horizon}
    life["costs"] = {"screen": 500, "recall": 400, "diagnosis": 2e4, "cancer_death": 5e4}
    one, other = (
        ms.optimal_schedule(each, threshold=4e4, candidates=range(53, 90, 4), **life) for each in (exponential, weibull)
    )
    assert len(one.ages) > 1
    assert_allclose(other.ages, one.ages)
    assert_allclose(other.table["estimate"], one.table["estimate"], rtol=1e-4)


@pytest.mark.slow
def test_intervals_hold_the_uncertainty_of_every_block():
    plan = table(*[[*((age, "negative") for age in range(50, 62, 2)), (72, "censored")]] * 3000)
    plan.loc[1:2, "event"] = "removed", "screen_detected"
    plan = plan.drop(index=range(3, 6))
    options = {"precursors": ["adenoma"], "sensitivity": ms.Fixed(0.6), "initial": 40, "recurrence": "1"}
    options |= {"cancer_death": "1", "screen_benefit": "1"}
    model = screening(plan, **options)
    truth = {"onset": 0.03, "adenoma->preclinical": 0.1, "progression": 0.3, "recurrence": 1.5}
    truth |= {"cancer_death": 0.1, "screen_benefit": 0.6}
    data = model.simulate({f"{name}[Intercept]": np.log(value) for name, value in truth.items()}, rng=0)
    res = screening(data, **options).fit()
    rows = ["removals", "cancers_prevented", "deaths_averted", "life_years_gained"]

    def estimates(step):
        return model.fix(res.params + step).evaluate(AGES, mortality=US).table.loc[rows, "estimate"]

    slopes = np.array([(estimates(step) - estimates(-step)) / 0.02 for step in 0.01 * np.eye(len(res.params))])
    expected = np.sqrt(np.diag(slopes.T @ res.cov_params().to_numpy() @ slopes))
    result = res.evaluate(AGES, mortality=US)
    assert_allclose(result.table.loc[rows, "se"], expected, rtol=0.01)
    removals = result.by_screen_interval("removals")
    assert ((removals["lower"] < removals["estimate"]) & (removals["estimate"] < removals["upper"])).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"precursors": "small"}, "precursors must be a list"),
        ({"precursors": ["small", "early"]}, "Take it out of progression"),
        ({"precursors": ["small", "small"]}, "precursors names a stage twice"),
        ({"precursors": None}, "recurrence needs precursors"),
        ({"precursors": None, "recurrence": 1}, "regression needs precursors"),
        ({"recurrence": -1}, "recurrence must be a hazard ratio"),
        ({"regression": {"small": 0.1}}, "regression lacks"),
        ({"regression": -0.1}, r"regression\['small'\] must be a yearly rate"),
        ({"sensitivity": {"early": 0.6, "late": 0.9}}, "sensitivity lacks"),
    ],
)
def test_bad_precursors_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        ms.NaturalHistory.from_stages(0.01, **STATED | change)
