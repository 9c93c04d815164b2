"""The time column in a rate's formula follows time, and a column that keeps pace with it advances in predictions.

The oracle solves the forward equations with scipy, from rates written out by hand.
"""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import msscreen as ms

LAYOUT = {"subject": "id", "time": "age"}
# By formula: its columns beyond the intercept, as a function of a row and the age; and their coefficients.
TERMS = {
    "age + x": (lambda row, age: [age, row.x], [0.03, 0.4]),
    "x + x:age": (lambda row, age: [row.x, row.x * age], [-1.0, 0.03]),
    "x:np.log(age - 30)": (lambda row, age: [row.x * np.log(age - 30)], [0.3]),
    "x:I(1 * (age >= 53))": (lambda row, age: [row.x * (age > 53)], [0.9]),
    "I(1 * (age > turn))": (lambda row, age: [age > row.turn], [0.9]),
    "np.maximum(age - turn, 0)": (lambda row, age: [max(age - row.turn, 0)], [0.2]),
}


def carried(chances, generator, row, begin, end):
    """The state probabilities after a gap, in which this row's covariates hold."""
    edges = np.unique(np.clip([begin, 53, row.turn, end], begin, end))
    for span in pairwise(edges):
        path = integrate.solve_ivp(lambda age, now: now @ generator(row, age), span, chances, rtol=1e-10, atol=1e-13)
        chances = path.y[:, -1]
    return chances


def rate_of(formula, level):
    columns, coefficients = TERMS[formula]
    return lambda row, age: np.exp(level + np.dot(columns(row, age), coefficients))


def illness_and_death(onset, progression, death):
    def generator(row, age):
        rates = np.zeros((4, 4))
        rates[0, 1] = onset(row, age)
        rates[1, 2] = progression(row, age)
        rates[:2, 3] = death(row, age)
        return rates - np.diag(rates.sum(axis=1))

    return generator


def women():
    endings = ["censored", "clinical", "death", "screen_detected", "clinical_by"]
    rows = [
        (number, 50 + number / 3 + later, event, 0.5 + number / 4 + (later == 2), 51.3 + number)
        for number, ending in enumerate(endings)
        for later, event in [(0, "negative"), (2, "negative"), (5.5, ending)]
    ]
    return pd.DataFrame(rows, columns=["id", "age", "event", "x", "turn"])


def screening_loglike(history, generator, origin):
    rows = list(history.itertuples())
    chances = carried(np.eye(4)[0], generator, rows[0], origin, rows[0].age)[:2]
    chances = np.r_[chances / chances.sum() * [1, 0.2], 0, 0]
    for before, row in pairwise(rows):
        chances = carried(chances, generator, before, before.age, row.age)
        flows = chances[:2] @ generator(before, row.age)[:2]
        found = {"clinical": flows[2], "death": flows[3], "clinical_by": chances[2], "censored": chances[:2].sum()}
        last = (found | {"screen_detected": 0.8 * chances[1]}).get(row.event)
        chances = chances * [1, 0.2, 0, 0]
    return np.log(last)


@pytest.mark.parametrize("formula", TERMS)
@pytest.mark.parametrize("kind", [{}, {"sojourn": "weibull"}, {"stage": "stage", "stages": ["only"]}], ids=str)
@pytest.mark.slow
def test_a_screening_model_follows_time_between_rows_and_before_entry(formula, kind):
    data = women().assign(stage=None)
    blocks = dict.fromkeys(["onset", "progression", "death"], formula)
    model = ms.ScreeningModel.from_formula(
        "event ~ 1", data, **LAYOUT, **blocks, **kind, sensitivity=ms.Fixed(0.8), initial=40
    )
    own = TERMS[formula][1]
    params = np.r_[-6, own, -2.5, own, [1.0] * ("sojourn" in kind), -5, own]
    generator = illness_and_death(*(rate_of(formula, level) for level in (-6, -2.5, -5)))
    expected = [screening_loglike(history, generator, 40) for _, history in data.groupby("id")]
    assert model.loglikeobs(params) == pytest.approx(expected, abs=1e-4)

    direction = np.random.default_rng(0).normal(size=len(params)) * 1e-6
    rise = model.loglike(params + direction) - model.loglike(params - direction)
    assert 2 * model.score(params) @ direction == pytest.approx(rise, rel=1e-5)


@pytest.mark.parametrize("formula", TERMS)
def test_any_graph_follows_time_in_the_fit_and_ahead(formula):
    data = women().assign(state=[1, 1, 2, 1, 2, 4, 1, 1, 4, 2, 2, 3, 1, 1, 1])
    moves = ["1->2", "2->3", "1->4", "2->4"]
    model = ms.MultiStateModel.from_formula(f"state ~ 1 + {formula}", data, **LAYOUT, transitions=moves, exact=[4])
    levels = {"1->2": -4, "2->3": -2.5, "1->4": -5, "2->4": -5}
    params = np.concatenate([[levels[move], *TERMS[formula][1]] for move in moves])
    generator = illness_and_death(*(rate_of(formula, level) for level in (-4, -2.5, -5)))

    expected = 0.0
    for before, row in pairwise(data.itertuples()):
        if before.id == row.id:
            chances = carried(np.eye(4)[before.state - 1], generator, before, before.age, row.age)
            expected += np.log(chances @ generator(before, row.age)[:, 3] if row.state == 4 else chances[row.state - 1])
    assert model.loglike(params) == pytest.approx(expected, abs=1e-4)

    res = model.fix(params)
    last = next(data.tail(1).itertuples())
    at = {name: getattr(last, name) for name in ("x", "turn") if re.search(rf"\b{name}\b", formula)}
    ahead = carried(np.eye(4)[0], generator, last, 50, 70)
    assert res.transition_matrix(20, at=at or None, start=50).loc[1].to_numpy() == pytest.approx(ahead, abs=1e-6)
    risk = res.risk(10).loc[(last.id, 10), "estimate"].to_numpy()
    assert risk == pytest.approx(carried(np.eye(4)[0], generator, last, last.age, last.age + 10), abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "baseline", "params"),
    [
        ("age", ms.Gompertz(), [-8, 0.04]),
        ("np.log(age)", ms.AgePower(), [-13, 1.7]),
        ("I(age >= 53)", ms.Piecewise([53]), [-6, 0.4]),
    ],
)
def test_a_term_of_time_alone_is_the_baseline_of_that_shape(formula, baseline, params):
    options = {**LAYOUT, "progression": ms.Fixed(0.4), "sensitivity": ms.Fixed(0.8), "death": ms.Fixed(0.01)}
    by_formula = ms.ScreeningModel.from_formula("event ~ 1", women(), onset=formula, **options)
    by_baseline = ms.ScreeningModel.from_formula("event ~ 1", women(), baseline={"onset": baseline}, **options)
    assert by_formula.score_obs(params) == pytest.approx(by_baseline.score_obs(params), abs=1e-6)
    for table in (lambda res: res.incidence([50, 70]), lambda res: res.risk(5), lambda res: res.predict(9, start=50)):
        one, other = (table(model.fix(params))["estimate"].to_numpy() for model in (by_formula, by_baseline))
        assert one == pytest.approx(other, rel=2e-4, abs=1e-9, nan_ok=True)


def test_an_event_on_a_step_has_the_rate_under_which_it_was_at_risk():
    data = pd.DataFrame({"id": 1, "age": [50, 53], "state": [1, 2], "x": 1})
    model = ms.MultiStateModel.from_formula(
        "state ~ x:I(1 * (age >= 53))", data, **LAYOUT, transitions=["1->2"], exact=[2]
    )
    assert model.loglike([np.log(0.1), 2.0]) == pytest.approx(np.log(0.1) - 0.3)


def test_the_log_of_time_since_entry_is_followed_from_zero():
    data = pd.DataFrame({"id": [1, 1, 2, 2], "age": [0, 4, 0, 3], "state": [1, 2, 1, 1], "x": [1, 1, -1, -1]})
    model = ms.MultiStateModel.from_formula("state ~ x:np.log(age)", data, **LAYOUT, transitions=["1->2"], exact=[2])
    expected = np.log(0.1 * 4**0.4) - 0.1 * 4**1.4 / 1.4 - 0.1 * 3**0.6 / 0.6
    assert model.loglike([np.log(0.1), 0.4]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [{}, {"sojourn": "weibull"}, {"stage": "stage", "stages": ["only"]}], ids=str)
def test_simulated_histories_follow_time(kind):
    plan = pd.DataFrame({"id": 1, "age": [50, 58], "event": ["negative", "censored"], "x": 1.0, "n": 20_000})
    options = {"onset": "x:age", "progression": "x:I(1 * (age >= 53))", "sensitivity": ms.Fixed(0.8), "initial": 40}
    model = ms.ScreeningModel.from_formula("event ~ 1", plan, **LAYOUT, **options, **kind, freq_weights="n")
    drawn = model.simulate([-11, 0.15, -2, 0.9, *[1.0] * ("sojourn" in kind)], rng=0)

    generator = illness_and_death(
        lambda row, age: np.exp(-11 + 0.15 * age), rate_of("x:I(1 * (age >= 53))", -2), lambda row, age: 0
    )
    row = next(plan.assign(turn=0).itertuples())
    entry = carried(np.eye(4)[0], generator, row, 40, 50) * [1, 1, 0, 0]
    entry /= entry.sum()
    for age in (53, 58):
        surfaced = carried(entry * [1, 0.2, 0, 0], generator, row, 50, age)[2]
        assert len(drawn.query("event == 'clinical' and age < @age")) / 20_000 == pytest.approx(surfaced, rel=0.08)
    assert (drawn["event"] == "screen_detected").sum() / 20_000 == pytest.approx(0.8 * entry[1], rel=0.07)


@pytest.fixture(scope="module")
def changing_effect():
    """A simulated cohort in which a hazard ratio of 3 ends at 60."""
    rng = np.random.default_rng(1)
    entry = rng.uniform(50, 59, 4000)
    x = rng.integers(0, 2, 4000)
    needed = rng.exponential(size=4000)
    early = 0.02 * 3.0**x
    died = np.where(needed < early * (60 - entry), entry + needed / early, 60 + (needed - early * (60 - entry)) / 0.02)
    ends = pd.DataFrame({"age": np.minimum(died, 75), "state": 1 + (died < 75), "x": x})
    return pd.concat([pd.DataFrame({"age": entry, "state": 1, "x": x}), ends]).rename_axis("id").reset_index()


def test_an_effect_that_ends_is_that_of_person_years_split_by_hand(changing_effect, tmp_path):
    spans = changing_effect.groupby("id").agg(
        a=("age", "min"), b=("age", "max"), x=("x", "max"), state=("state", "max")
    )
    years = spans.assign(early=np.minimum(spans.b, 60) - spans.a, late=np.maximum(spans.b - 60, 0))
    years = years.groupby("x")[["early", "late"]].sum()
    deaths = spans[spans.state == 2].pipe(lambda dead: pd.crosstab(dead.x, dead.b > 60))
    rates = deaths.to_numpy() / years.to_numpy()

    options = {**LAYOUT, "transitions": ["1->2"], "exact": [2]}
    res = ms.MultiStateModel.from_formula("state ~ x * I(age >= 60)", changing_effect, **options).fit()
    ratios = res.hazard_ratios()["estimate"].to_numpy()
    assert ratios[1:] == pytest.approx(
        [rates[1, 0] / rates[0, 0], rates[1, 1] * rates[0, 0] / rates[0, 1] / rates[1, 0]]
    )

    res.save(tmp_path / "fit", remove_data=True)
    early, late = rates[1]
    life = -np.expm1(-5 * early) / early + np.exp(-5 * early) / late
    assert ms.load(tmp_path / "fit").sojourn_time({"x": 1, "age": 55})["estimate"].item() == pytest.approx(
        life, rel=1e-4
    )
    assert "by state, at the covariate means and age 63" in str(res.summary())
    with pytest.raises(ValueError, match="depends on age"):
        res.predict(5, at={"x": 1})


def visits(column):
    """At random times since entry."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(200), 4), "time": rng.uniform(0, 6, 800), "state": 1})
    return data.assign(entry=rng.uniform(50, 70, 200)[data["id"]]).assign(c=column)


def followed(column):
    """A model with a log rate of -2 + 0.1 c."""
    model = ms.MultiStateModel.from_formula(
        "state ~ c", visits(column), subject="id", time="time", transitions=["1->2"]
    )
    return model.fix([-2.0] + [0.1] * (len(model.exog_names) - 1))


@pytest.mark.parametrize(
    ("column", "pace"),
    [
        (lambda d: d["entry"] + d["time"], 1),
        (lambda d: np.floor(d["entry"] + d["time"]), 1),
        (lambda d: (d["entry"] + d["time"]) * 12, 12),
        (lambda d: d["entry"], 0),
        (lambda d: np.random.default_rng(1).normal(size=len(d)), 0),
        (lambda d: (d["time"] > d["entry"] - 55).astype(int), 0),
    ],
    ids=["age", "whole years", "months", "age at entry", "a measurement", "a treatment that some begin"],
)
def test_a_column_advances_in_predictions_at_its_pace_in_the_data(column, pace, tmp_path):
    def survival(t):
        return np.exp(-integrate.quad(lambda u: np.exp(-2 + 0.1 * (3 + pace * u)), 0, t)[0])

    followed(column).save(tmp_path / "fit", remove_data=True)
    res = ms.load(tmp_path / "fit")
    assert res.transition_matrix(2, at={"c": 3}).loc[1, 1] == pytest.approx(survival(2), rel=3e-3)
    life = integrate.quad(survival, 0, 40 if pace else 200)[0]
    assert res.sojourn_time({"c": 3})["estimate"].item() == pytest.approx(life, rel=1e-2)


def test_the_fit_reads_an_advancing_column_at_each_row():
    def age(data):
        return data["entry"] + data["time"] - 60

    res = followed(age)
    rows = visits(age).sort_values(["id", "time"])
    gaps = -rows.groupby("id")["time"].diff(-1)
    assert res.llf == pytest.approx(-(np.exp(-2 + 0.1 * rows["c"]) * gaps).sum())


@pytest.mark.parametrize(
    "column", [lambda d: (d["entry"] + d["time"]) ** 2 / 1000, lambda d: pd.cut(d["time"], [-1, 2, 4, 9]).astype(str)]
)
def test_a_column_that_advances_unsteadily_refuses_to_look_ahead(column):
    res = followed(column)
    for table in (res.sojourn_time, res.next_state, lambda: res.predict(5), lambda: res.risk(5)):
        with pytest.raises(ValueError, match=r"'c', which advances with time.*value at entry"):
            table()
    assert "which advances with time" in " ".join(res.summary().notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"onset": "x:age", "initial": "steady_state"}, "no steady state when onset varies"),
        ({"progression": "age", "sojourn": ms.Piecewise([2])}, "another clock"),
        ({"onset": "I((place == 'a') * age)"}, "Make 'place' a term of its own"),
        ({"onset": "C(age)"}, "must have a value at every time"),
    ],
)
def test_what_cannot_follow_time_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ms.ScreeningModel.from_formula("event ~ 1", women().assign(place=list("abc") * 5), **LAYOUT, **options)


def test_a_programme_refuses_a_second_clock():
    data = women().assign(year=lambda rows: 1950 + rows["id"] + rows["age"])
    res = ms.ScreeningModel.from_formula("event ~ 1", data, **LAYOUT, onset="I(year - 2000)").fix([-6, 0.1, -1, -5, 1])
    with pytest.raises(ValueError, match="'year', which advances with time in the data, so one value"):
        res.evaluate([50, 52], at={"year": 2000}, onset_from=40, mortality=ms.datasets.us_life_table())


@pytest.mark.parametrize("initial", ["healthy", "steady_state"])
def test_attained_age_advances_from_entry_in_a_prevalence(initial):
    data = women().assign(time=[0, 2, 5.5] * 5)
    options = {"progression": ms.Fixed(0.4), "sensitivity": ms.Fixed(0.8), "death": ms.Fixed(0.01), "initial": initial}
    model = ms.ScreeningModel.from_formula("event ~ 1", data, subject="id", time="time", onset="age", **options)
    found = model.fix([-9, 0.06]).prevalence([10], at={"age": 60})["estimate"].item()
    generator = illness_and_death(lambda row, age: np.exp(-9 + 0.06 * age), lambda *_: 0.4, lambda *_: 0)
    prevalent = 0 if initial == "healthy" else np.exp(-9 + 0.06 * 60) / 0.4
    well, ill = carried(np.array([1 - prevalent, prevalent, 0, 0]), generator, next(data.itertuples()), 60, 70)[:2]
    assert found == pytest.approx(ill / (well + ill), rel=1e-4)
