"""Averages over a population against the plain mean of what each person gets, and the other derived quantities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from builders import multistate, table
from fits import illness_model, screening, simulated_programme
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tools.numdiff import approx_fprime

import msscreen as ms

LIFE = {"mortality": ms.datasets.us_life_table(), "onset_from": 45}
AGES = [55, 58, 61]


@pytest.fixture(scope="module")
def cohort(visits):
    return visits.groupby("id").first()


def risks(params, people):
    """Of a diagnosis within ten years: the density of two stages, thinned by death, and integrated."""
    region = people["region"].map({each: params.get(f"onset[region[T.{each}]]", 0.0) for each in "abc"})
    onset = np.exp(params["onset[Intercept]"] + params["onset[x]"] * people["x"] + region)
    death = np.exp(params["death[Intercept]"] + params["death[x]"] * people["x"])
    progression = np.exp(params["progression[Intercept]"])
    slow, fast = (-np.expm1(-10 * (rate + death)) / (rate + death) for rate in (onset, progression))
    return onset * progression * (slow - fast) / (progression - onset)


def diagnosed(table):
    return table.xs(("healthy", "clinical"), level=["from", "to"])


def test_an_average_and_its_contrasts_with_their_errors(fit, cohort):
    def numbers(params):
        params = pd.Series(params, fit.params.index)
        a, b = (risks(params, cohort.assign(region=each)).mean() for each in "ab")
        return np.array([a, b, b - a, b / a])

    found = diagnosed(fit.predict(10, at=ms.Average(contrast={"region": ["a", "b"]}), method="wald"))
    slopes = approx_fprime(fit.params.to_numpy(), numbers, 1e-5, centered=True)
    assert list(found.index.get_level_values("at")) == ["region = a", "region = b", "difference", "ratio"]
    assert_allclose(found["estimate"], numbers(fit.params), rtol=1e-5)
    assert_allclose(found["se"], np.sqrt(np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T)), rtol=1e-3)
    assert_allclose(found["upper"].iloc[2], found["estimate"].iloc[2] + stats.norm.isf(0.025) * found["se"].iloc[2])


def test_the_average_is_not_the_person_at_the_means(fit, cohort):
    average = diagnosed(fit.predict(10, at=ms.Average()))["estimate"].item()
    assert_allclose(average, risks(fit.params, cohort).mean(), rtol=1e-5)
    assert average > 1.05 * diagnosed(fit.predict(10))["estimate"].item()


@pytest.mark.parametrize(
    "ask",
    [
        lambda res, at: res.sojourn_time(at),
        lambda res, at: res.sensitivity(at),
        lambda res, at: res.intensities(at),
        lambda res, at: res.length_of_stay(8, at=at),
        lambda res, at: res.first_passage_probability([2, 5], at=at),
        lambda res, at: res.next_state(at=at),
    ],
)
def test_every_table_takes_a_weighted_population(fit, ask):
    people = pd.DataFrame({"x": [-1.0, 0.5, 2.0], "region": list("abb"), "n": [1, 2, 5]})
    each = ask(fit, people.drop(columns="n"))["estimate"].to_numpy().reshape(3, -1)
    assert_allclose(ask(fit, ms.Average(people, weights="n"))["estimate"], people["n"] @ each / 8, atol=1e-9)


def test_each_subject_starts_at_her_own_age(aged, cohort):
    each = diagnosed(aged.predict(5, at=cohort[["x", "time"]].iloc[:600]))["estimate"]
    assert_allclose(diagnosed(aged.predict(5, at=ms.Average(cohort.iloc[:600])))["estimate"], each.mean(), rtol=1e-5)


@pytest.mark.parametrize("initial", ["healthy", 40, "steady_state"])
def test_incidence_and_prevalence_are_among_those_who_are_left(initial):
    """Women at high risk are diagnosed, and smokers die, sooner. Two kinds enter at 50, and a third at 60."""
    women = pd.DataFrame({"risk": [0, 1, 1], "smokes": [0, 0, 1], "n": [70, 20, 10], "time": [50.0, 50.0, 60.0]})
    rows = [women.assign(id=range(3), time=women["time"] + t, event="negative") for t in (0, 2)]
    model = screening(pd.concat(rows), onset="risk", death="smokes", initial=initial, freq_weights="n")
    res = model.fix([np.log(0.003), 2.5, np.log(0.4), np.log(0.01), 2.0, 1.0])
    ages = [55, 75]
    left = np.zeros((2, 2))
    for risk, smokes, n, entry in women.to_numpy():
        onset, death = 0.003 * np.exp(2.5 * risk), 0.01 * np.exp(2 * smokes)
        rates = np.array([[-onset, onset], [0, -0.4]])
        origin = {"healthy": 50, 40: 40, "steady_state": -100}[initial]
        counted = 50 if initial == "healthy" else entry
        then, *later = (linalg.expm((age - origin) * rates)[0] * np.exp(-death * age) for age in (counted, *ages))
        left += n * np.array(later) / then.sum()
    start = {"start": 50} if initial == "healthy" else {}
    prevalence = left[:, 1] / left.sum(axis=1)
    for at in (ms.Average(), ms.Average(women, weights="n")):
        assert_allclose(res.prevalence(ages, at, **start)["estimate"], prevalence, rtol=1e-6)
        assert_allclose(res.incidence(ages, at, **start)["estimate"], 0.4 * prevalence, rtol=1e-6)


def test_those_who_are_left_have_died_at_rates_that_follow_time():
    """Smokers' death rate is raised only from 60. By 75 they are few, and so is their share of the cancers."""
    women = pd.DataFrame({"id": [0, 1], "smokes": [0, 1], "event": "negative"})
    data = pd.concat([women.assign(time=time) for time in (50.0, 58.0, 66.0)])
    res = screening(data, onset="smokes", death="I(smokes * (time >= 60))").fix([-6, 1.5, -1, -4.5, 2, 1])
    each = [linalg.expm(25 * np.array([[-rate, rate], [0, -np.exp(-1)]]))[0] for rate in np.exp([-6, -4.5])]
    left = each[0] + each[1] * np.exp(-15 * (np.exp(-2.5) - np.exp(-4.5)))
    assert res.prevalence(75, ms.Average())["estimate"].item() == pytest.approx(left[1] / left.sum(), rel=1e-5)


@pytest.mark.slow
def test_stand_ins_are_added_until_they_agree_with_everybody():
    """Each of five rates has a long-tailed covariate of its own, which one set of stand-ins gets wrong."""
    rng = np.random.default_rng(1)
    moves = {"1->2": (0, 1), "2->1": (1, 0), "2->3": (1, 2), "1->4": (0, 3), "3->4": (2, 3)}
    people = pd.DataFrame(rng.standard_t(4, (800, 5)), columns=list("abcde"))
    data = pd.concat([people.assign(id=people.index, time=t, state=1) for t in (0.0, 3.0)])
    model = multistate(data, transitions=dict(zip(moves, people, strict=True)))
    res = model.fix(np.tile([-2.0, 0.5], 5))
    rates = np.exp(-2.0 + 0.5 * people.to_numpy())
    generators = np.zeros((len(people), 4, 4))
    for own, (source, target) in zip(rates.T, moves.values(), strict=True):
        generators[:, source, target] += own
        generators[:, source, source] -= own
    everybody = ms.Average()
    assert_allclose(res.intensities(everybody)["estimate"], rates.mean(axis=0), rtol=5e-4)
    stays = -1 / generators[:, range(3), range(3)]
    assert_allclose(res.sojourn_time(everybody)["estimate"], stays.mean(axis=0), rtol=1e-3)
    assert_allclose(res.transition_matrix(4, at=everybody), linalg.expm(4 * generators).mean(axis=0), 1e-3, 1e-12)


def test_a_programme_in_a_population_adds_up_its_people(fit):
    people = pd.DataFrame({"x": np.linspace(-2, 2, 40) ** 3 / 4, "region": "a"})
    each = [fit.evaluate(AGES, at=row, draws=0, **LIFE).table["estimate"] for _, row in people.iterrows()]
    mean, found = pd.concat(each, axis=1).mean(axis=1), fit.evaluate(AGES, at=ms.Average(people), draws=0, **LIFE)
    counts = ["screens", "detections", "overdiagnosed"]
    assert_allclose(found.table.loc[counts, "estimate"], mean[counts], rtol=1e-4)
    share = found.table.loc["overdiagnosed_share", "estimate"]
    assert_allclose(share, mean["overdiagnosed"] / mean["detections"], rtol=1e-4)
    assert "average over the 40 rows given" in " ".join(str(found.summary()).split())
    assert_allclose(found.lead_time_distribution().mean(), found.table.loc["lead_time", "estimate"], rtol=0.01)


def test_a_programme_s_contrast_uses_the_same_draws(fit):
    at = ms.Average(pd.DataFrame({"x": [0.0, 1.0]}), contrast={"region": ["a", "b"]})
    found = fit.evaluate(AGES, at=at, draws=400, **LIFE)
    rows, effect = found.table.xs("detections", level=1), fit.hazard_ratios().loc["onset[region[T.b]]"]
    a, b = rows["estimate"].iloc[:2]
    assert_allclose(rows["estimate"].iloc[2:], [b - a, b / a])
    assert rows.loc["difference", "se"] < np.hypot(*rows["se"].iloc[:2])
    assert rows.loc["ratio", "se"] < effect["se"]  # those at risk run out
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).table, found.table)
    assert "difference" in str(found.summary())
    compared = ms.compare_schedules(fit, {"three": AGES, "one": [58]}, at=at, draws=0, **LIFE)
    assert_allclose(compared.table.xs(("three", "detections"), level=[1, 2])["estimate"], [a, b])


def test_the_best_schedule_for_a_population_beats_the_others(fit):
    at, ages = ms.Average(pd.DataFrame({"x": [-2.0, 2.0], "region": "a"})), [48, 52, 56, 60, 70]
    best = ms.optimal_schedule(fit, 1, candidates=ages, at=at, draws=0, **LIFE)
    yields = [fit.evaluate([age], at=at, draws=0, **LIFE).table.loc["programme_lead_time", "estimate"] for age in ages]
    assert list(best.ages) == [ages[np.argmax(yields)]]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ms.Average({"x": 1}), "over must be a DataFrame"),
        (lambda: ms.Average(contrast={"x": [1]}), "two or more different values"),
        (lambda: ms.Average(contrast={"y": [0, 1]}), "'y'"),
        (lambda: ms.Average(pd.DataFrame({"x": [1, None], "region": "a"})), "'x'.*missing for some"),
        (lambda: ms.Average(pd.DataFrame({"x": 1, "region": "a", "id": [1, 1]})), "repeats a subject"),
        (lambda: ms.Average(pd.DataFrame({"x": 1, "region": "a", "n": [-1]}), weights="n"), "weights must be"),
    ],
)
def test_a_bad_population_is_refused(fit, make, words):
    with pytest.raises(ValueError, match=words):
        fit.predict(1, at=make())


def test_visits_and_discounted_stays_solve_their_linear_systems():
    rates = {"1->2": 0.3, "2->1": 0.5, "2->3": 0.2, "1->3": 0.05}
    model = multistate(table({0: 1, 1: 2, 2: 3}, outcome="state"), transitions=list(rates))
    res = model.fix({f"{name}[Intercept]": np.log(rate) for name, rate in rates.items()})
    moves = np.array([[0, 0.3, 0.05], [0.5, 0, 0.2], [0, 0, 0]])
    generator = moves - np.diag(moves.sum(axis=1))
    stays = np.linalg.inv(0.03 * np.eye(3) - generator)[:2]
    assert_allclose(res.length_of_stay(discount=0.03)["estimate"], stays.ravel(), rtol=1e-6)
    assert_allclose(res.expected_visits(discount=0.03)["estimate"], (stays @ moves).ravel(), rtol=1e-6)
    assert_allclose(res.expected_visits()["estimate"], (np.linalg.inv(-generator[:2, :2]) @ moves[:2]).ravel(), 1e-6)
    with pytest.raises(ValueError, match=r"0\.03, not 3"):
        res.length_of_stay(discount=3)


def test_a_ratio_of_intensities_is_a_contrast_of_coefficients(illness):
    test = illness.t_test(
        pd.Series({"ill->well[Intercept]": 1, "well->ill[Intercept]": -1})
        .reindex(illness.params.index, fill_value=0)
        .to_numpy()
    )
    found = illness.intensity_ratio("ill->well", "well->ill", {"x": 0}, method="wald")
    assert_allclose(found[["estimate", "lower", "upper"]].iloc[0], np.exp([*test.effect, *test.conf_int()[0]]), 1e-6)
    with pytest.raises(ValueError, match="denominator"):
        illness.intensity_ratio("ill->well", "well->il")


def test_influence_foretells_a_refit_without_the_subject(panel, illness):
    influence = illness.influence()
    who = influence["distance"].sort_values().index[-50]
    change = illness.params - illness_model(panel[panel["id"] != who]).fit(illness.params).params
    assert (
        np.abs((influence.loc[who, illness.params.index] - change) / illness.bse).max()
        < 0.05 * influence.loc[who, "distance"] ** 0.5
    )
    moved = influence[illness.params.index].to_numpy()
    assert_allclose(influence["distance"], (moved @ np.linalg.inv(illness.cov_params()) * moved).sum(axis=1), 1e-6)


def test_influence_is_the_same_under_robust_errors():
    model = screening(simulated_programme(600, seed=1), onset="x", death="1")
    assert_allclose(model.fit(cov_type="HC0").influence(), model.fit().influence(), rtol=1e-3, atol=1e-6)
