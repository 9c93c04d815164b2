"""Removals, cancers prevented and fitted survival, against simulated lives and matrix exponentials."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from builders import screening, table
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import msscreen as ms

US = ms.datasets.us_life_table()
AGES = np.arange(50.0, 75, 4)
FINE = np.linspace(0, 110, 2201)
NEVER = 200.0
HEALTHY, SMALL, LARGE, EARLY = range(4)
PRECURSORS = ["small", "large"]
RATES = {
    "advance": {"small": 0.15, "large": 0.1, "early": 0.3},
    "regression": {"small": 0.1, "large": 0.02},
    "progression": {"early": 0.1, "late": 0.7},
    "sensitivity": {"small": 0.2, "large": 0.4, "early": 0.6, "late": 0.9},
}
STATED = RATES | {"precursors": PRECURSORS, "recurrence": 2.5, "indolent": 0.15}
DISEASE = ms.NaturalHistory.from_stages(pd.Series({40: 0.03}), **STATED)
SURVIVAL = {"early": stats.expon(scale=40), "late": stats.weibull_min(0.7, scale=5)}
PLAN = table(
    [(50, "negative"), (52, "screen_detected"), (60, "cancer_death")],
    [(54, "negative"), (56, "clinical"), (70, "censored")],
    [(51, "negative"), (53, "negative"), (55, "censored")],
).assign(x=lambda rows: rows["id"].factorize()[0] % 2)


def flat(rate):
    return lambda age: rate + 0 * age


def life_table(age):
    return US.to_numpy()[age.astype(int)]


def arrival(rng, hazard, since, ratio=1.0):
    total = np.append(0, np.cumsum(hazard((FINE[1:] + FINE[:-1]) / 2) * np.diff(FINE)))
    return np.interp(np.interp(since, FINE, total) + rng.exponential(size=len(since)) / ratio, total, FINE, right=NEVER)


def arm(seed, screens, onset, to_cancer, survival, death=life_table, with_cancer=life_table, attendance=0.8):
    """What happens to each of many lives. ``survival`` maps stage, age at diagnosis and mode to years."""
    rng, n = np.random.default_rng(seed), 300_000
    exits = {
        HEALTHY: [(SMALL, onset)],
        SMALL: [(LARGE, flat(0.15)), (HEALTHY, flat(0.1))],
        LARGE: [(EARLY, to_cancer), (HEALTHY, flat(0.02))],
    }
    died = np.minimum(arrival(np.random.default_rng(0), death, np.zeros(n)), 110)
    state, ratio = np.zeros(n, dtype=int), np.ones(n)
    began, late, shows, found = np.full((4, n), NEVER)
    attended, healthy, removed = np.zeros((3, len(screens), n))

    def live(since, until):
        who = np.flatnonzero((state < EARLY) & (died > since))
        clock = np.full(n, float(since))
        while len(who):
            when, target = np.full(len(who), np.inf), state[who]
            for source, ways in exits.items():
                here = np.flatnonzero(state[who] == source)
                for goal, hazard in ways:
                    time = arrival(rng, hazard, clock[who[here]], ratio[who[here]] if source == HEALTHY else 1.0)
                    sooner = time < when[here]
                    when[here[sooner]], target[here[sooner]] = time[sooner], goal
            moves = when < np.minimum(until, died[who])
            who = who[moves]
            state[who], clock[who] = target[moves], when[moves]
            new = who[state[who] == EARLY]
            began[new] = clock[new]
            if with_cancer is not death:
                died[new] = np.minimum(arrival(rng, with_cancer, began[new]), 110)
            new = new[rng.random(len(new)) >= 0.15]
            leaves = began[new] + rng.exponential(1 / 0.4, len(new))
            advances = rng.random(len(new)) < 0.3 / 0.4
            late[new] = np.where(advances, leaves, NEVER)
            shows[new] = leaves + advances * rng.exponential(1 / 0.7, len(new))
            who = who[state[who] < EARLY]

    for number, (before, age) in enumerate(zip([0, *screens], screens, strict=False)):
        live(before, age)
        comes = (np.minimum(died, shows) > age) & (found == NEVER) & (rng.random(n) < attendance)
        positive = comes & (rng.random(n) < np.array([0, 0.2, 0.4, 0.6, 0.9])[state + (late < age)])
        attended[number], healthy[number] = comes, comes & (state == HEALTHY)
        found[positive & (state == EARLY)] = age
        removal = positive & (state < EARLY)
        removed[number], state[removal], ratio[removal] = removal, HEALTHY, 2.5
    live(screens[-1] if len(screens) else 0, 110)
    detected, presents, diagnosed = found < NEVER, shows < died, np.minimum(found, shows)
    is_late = late < diagnosed
    killed = shows + survival(rng.exponential(size=n), is_late, diagnosed, detected)
    return {
        "screens": attended.sum(axis=0),
        "healthy": healthy.sum(axis=0),
        "removals": removed,
        "onsets": began < NEVER,
        "detected": detected,
        "clinical": presents & ~detected,
        "cancers": presents | detected,
        "late": (presents | detected) & is_late,
        "interval": presents & ~detected & (shows > AGES[0]) & (shows < AGES[-1]),
        "advanced": detected & presents,
        "lead": (shows - found) * (detected & presents),
        "sojourn": (shows - began) * presents,
        "length": (np.minimum(shows, died) - began) * detected,
        "deaths": killed < died,
        "years": np.minimum(killed, died),
    }


def assert_matches_lives(result, **disease):
    on = {name: 1.0 * each for name, each in arm(1, AGES, **disease).items()}
    off = {name: 1.0 * each for name, each in arm(2, [], **disease).items()}
    everyone = np.ones(len(on["years"]))
    measures = {
        "mean_sojourn_time": (off["sojourn"], off["clinical"]),
        "p_clinical": (off["clinical"], off["onsets"]),
        "programme_lead_time": (on["lead"], off["clinical"]),
        "lead_time": (on["lead"], on["advanced"]),
        "length_bias": (on["length"] * off["clinical"].sum() / off["sojourn"].sum(), on["detected"]),
        "overdiagnosis_ratio": (on["cancers"], off["cancers"]),
        "overdiagnosed_share": (on["detected"] - on["advanced"], on["detected"]),
        "interval_share": (on["interval"], on["interval"] + on["detected"]),
        "screens": (on["screens"], everyone),
        "detections": (on["detected"], everyone),
        "interval_cancers": (on["interval"], everyone),
        "clinical_cancers": (on["clinical"], everyone),
        "removals": (on["removals"].sum(axis=0), everyone),
        "cancers_prevented": (off["cancers"] - on["cancers"], everyone),
        "late_stage_ratio": (on["late"], off["late"]),
        "cancer_deaths": (on["deaths"], everyone),
        "deaths_averted": (off["deaths"] - on["deaths"], everyone),
        "life_years_gained": (on["years"] - off["years"], everyone),
        "mortality_ratio": (on["deaths"], off["deaths"]),
        "false_recalls": (0.1 * on["healthy"], everyone),
    }
    for name, (above, below) in measures.items():
        ratio = above.sum() / below.sum()
        error = np.linalg.norm(above - ratio * below) / below.sum()
        assert abs(result.table.loc[name, "estimate"] - ratio) < 4 * error < 0.15 * ratio, name
    assert_allclose(result.by_screen["removals"], on["removals"].mean(axis=1), rtol=0.05)
    assert stats.kstest(on["lead"][on["advanced"] > 0], result.lead_time_distribution().cdf).pvalue > 1e-3
    assert stats.kstest(off["sojourn"][off["clinical"] > 0], result.sojourn_distribution().cdf).pvalue > 1e-3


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
def test_stated_precursors_against_simulated_lives():
    def survival(unit, is_late, age, detected):
        return np.where(is_late, 5 * unit ** (1 / 0.7), 40 * unit)

    result = DISEASE.evaluate(AGES, mortality=US, attendance=0.8, survival=SURVIVAL, recall=0.1)
    assert_matches_lives(result, onset=lambda age: 0.03 * (age > 40), to_cancer=flat(0.1), survival=survival)


@pytest.mark.slow
def test_a_fit_whose_rates_deaths_and_survival_follow_age_against_simulated_lives():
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
        model.fix(params).evaluate(AGES, attendance=0.8, recall=0.1),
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
def test_a_summary_says_why_another_sojourn_counts_no_deaths():
    res = without_stages(sojourn="weibull").fix({"cancer_death[Intercept]": -2.0, "progression.shape": 1.5})
    result = res.evaluate([60], mortality=US)
    assert "deaths_averted" not in result.table.index
    assert "only with an exponential sojourn" in " ".join(result.summary().notes)
    with pytest.raises(ValueError, match="only with an exponential sojourn"):
        ms.optimal_schedule(res, 2, mortality=US, aim="deaths_averted")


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
