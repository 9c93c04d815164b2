"""Derived tables, against matrix algebra, differential equations and direct integration."""

import numpy as np
import pandas as pd
import pytest
from fits import generator, illness_model, screening
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats
from statsmodels.tools.numdiff import approx_fprime

import msscreen as ms

Z = stats.norm.isf(0.025)
HER = {"x": 0.7, "region": "b"}


def forward(rates, start, t):
    """The transition matrix of a generator that varies with age."""
    size = len(rates(start))

    def slope(age, flat):
        return (flat.reshape(size, size) @ rates(age)).ravel()

    solved = integrate.solve_ivp(slope, (start, start + t), np.eye(size).ravel(), rtol=1e-10, atol=1e-13)
    return solved.y[:, -1].reshape(size, size)


def four_states(onset, progression, death):
    return np.array(
        [[-onset - death, onset, 0, death], [0, -progression - death, progression, death], [0] * 4, [0] * 4]
    )


def test_rates_ratios_and_their_intervals(fit, visits):
    row = (
        pd.Series({"onset[Intercept]": 1, "onset[x]": 0.7, "onset[region[T.b]]": 1}).reindex(fit.params.index).fillna(0)
    )
    centre, error = row @ fit.params, np.sqrt(row @ fit.cov_params() @ row)
    wanted = np.exp(centre) * np.array([1, error, np.exp(-Z * error), np.exp(Z * error)])
    assert_allclose(fit.intensities(HER, method="wald").loc["onset"], wanted)
    assert_allclose(fit.hazard_ratios().loc["onset[x]", ["lower", "upper"]], np.exp(fit.conf_int().loc["onset[x]"]))
    assert list(fit.hazard_ratios().index) == ["onset[region[T.b]]", "onset[region[T.c]]", "onset[x]", "death[x]"]
    limits = special.expit(fit.conf_int(0.2).loc["sensitivity[Intercept]"])
    assert_allclose(fit.sensitivity(alpha=0.2)[["lower", "upper"]].iloc[0], limits)
    assert_allclose(fit.misclassification().loc["false_negative", "estimate"], 1 - fit.sensitivity()["estimate"])

    mean = visits.groupby("id").x.first().mean()
    at_means = fit.intensities()
    assert at_means.loc["death", "estimate"] == pytest.approx(np.exp(fit.params.filter(like="death") @ [1, mean]))
    assert "covariate means" in str(at_means)


def test_at_takes_several_people_and_a_factor_in_place_of_the_intercept_has_no_ratios(visits):
    res = screening(visits, onset="x", progression="0 + region", sensitivity="x").fit()
    people = pd.DataFrame({"region": ["c", "a"], "x": 0.0}, index=["north", "south"])
    table = res.sojourn_time(people)
    assert list(table.index) == ["north", "south"]
    assert_allclose(table["estimate"], np.exp(-res.params[["progression[region[c]]", "progression[region[a]]"]]))
    assert list(res.hazard_ratios().index) == ["onset[x]"]
    assert list(res.odds_ratios().index) == ["sensitivity[x]"]


def test_an_estimate_that_a_far_higher_point_beats_gets_no_intervals():
    """With the trial's counts tripled, the lower of its two maxima lies 13.5 below the higher."""
    counts = ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2"), first_screen=55)
    counts["weight"] *= 3
    model = ms.ScreeningModel.from_formula("event ~ 1", counts, subject="id", time="time", freq_weights="weight")
    res = model.fit([-6.5, -2.6, -0.7], search=False)
    with pytest.raises(ValueError, match="the data reject the estimate") as refusal:
        res.sojourn_time()
    start = [float(value) for value in str(refusal.value).split("[")[1].split("]")[0].split(",")]
    assert model.fit(start, search=False).llf == pytest.approx(res.llf + 13.52, abs=0.01)
    assert res.sojourn_time(method="wald").notna().all(axis=None)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"x": 0, "regoin": "a"}, "'regoin'.*Did you mean 'region'"),
        ({"x": 0}, "lacks 'region'"),
        ({"x": 0, "region": "z"}, "no level 'z'"),
        ({"x": np.nan, "region": "a"}, "missing value for 'x'"),
        ({"x": "high", "region": "a"}, "is a number in the model"),
        ([0, "a"], "dict or a DataFrame"),
    ],
)
def test_a_bad_at_is_named(fit, at, message):
    with pytest.raises(ValueError, match=message):
        fit.intensities(at)


def test_an_answer_that_depends_on_age_needs_one(aged):
    for call in (aged.intensities, aged.length_of_stay, aged.next_state, lambda: aged.transition_matrix(5)):
        with pytest.raises(ValueError, match="depends on age, because onset varies"):
            call()
    assert len(aged.sojourn_time()) == 1  # which does not


def test_transition_probabilities_and_their_errors(fit, illness):
    assert_allclose(fit.transition_matrix(7, at=HER), linalg.expm(7 * four_states(*fit.intensities(HER)["estimate"])))
    assert_allclose(illness.transition_matrix(3, at={"x": 1}), linalg.expm(3 * generator(illness, 1)), atol=1e-12)

    def chance(params):
        return linalg.expm(3 * generator(illness.model.fix(params), 1))[0, 1]

    slope, row = (
        approx_fprime(illness.params.to_numpy(), chance),
        illness.predict([1, 3], at={"x": 1}, method="wald").loc[3, "well", "ill"],
    )
    assert row["se"] == pytest.approx(np.sqrt(slope @ illness.cov_params() @ slope), rel=1e-4)
    assert special.logit(row[["lower", "upper"]]).mean() == pytest.approx(special.logit(row["estimate"]))


def test_results_follow_age(visits):
    model = screening(visits, initial=30, baseline={"onset": ms.AgePower(), "progression": ms.Gompertz()})
    values = {"onset[Intercept]": -11, "onset.power": 2, "progression[Intercept]": -4, "progression.slope": 0.05}
    res = model.fix(values | {"death[Intercept]": -4, "sensitivity[Intercept]": 1})

    def rates(age):
        return four_states(np.exp(-11) * age**2, np.exp(-4 + 0.05 * age), np.exp(-4))

    assert_allclose(res.transition_matrix(12, start=55), forward(rates, 55, 12), atol=1e-7)
    assert res.intensities({"time": 60}).loc["onset", "estimate"] == pytest.approx(rates(60)[0, 1])
    healthy, ill = forward(rates, 30, 35)[0, :2]
    assert res.prevalence([40, 65])["estimate"][65] == pytest.approx(ill / (healthy + ill), rel=1e-6)
    assert res.incidence(65)["estimate"].item() == pytest.approx(rates(65)[1, 2] * ill / (healthy + ill), rel=1e-6)
    stay = integrate.quad(lambda u: np.exp(-(rates(50 + u)[1, 2] - rates(50)[1, 2]) / 0.05), 0, 150)[0]
    assert res.sojourn_time({"time": 50})["estimate"].item() == pytest.approx(stay, rel=1e-5)


def test_any_graph_follows_age(panel, illness):
    model = illness_model(panel, baseline={"ill->dead": ms.Gompertz(), "well->ill": ms.Piecewise([3])})
    res = model.fix(illness.params.to_dict() | {"ill->dead.slope": 0.2, "well->ill.log_ratio[3]": 0.9})

    def rates(age):
        matrix = generator(illness, 1) * (1 - np.eye(3))
        matrix[1, 2] *= np.exp(0.2 * age)
        matrix[0, 1] *= np.exp(0.9 * (age >= 3))
        return matrix - np.diag(matrix.sum(axis=1))

    assert_allclose(res.transition_matrix(4, start=1, at={"x": 1}), forward(rates, 1, 4), atol=1e-6)
    time_ill = integrate.quad(lambda t: forward(rates, 1, t)[0, 1], 0, 4, points=[2], epsabs=1e-6)[0]
    assert res.length_of_stay(4, start=1, at={"x": 1}).loc[("well", "ill"), "estimate"] == pytest.approx(time_ill, 1e-5)


@pytest.mark.parametrize(
    ("family", "shape", "distribution"),
    [("weibull", 0.7, stats.weibull_min), ("gamma", 2.0, stats.gamma), ("lognormal", 0.8, stats.lognorm)],
)
def test_sojourn_families_rescale_time(visits, family, shape, distribution):
    model = screening(visits, progression="x", sojourn=family, indolent=ms.Fixed(0.2), death=ms.Fixed(0.02))
    values = {"onset[Intercept]": -3, "progression[Intercept]": -1, "progression[x]": 0.5, "progression.shape": shape}
    res, sojourn = model.fix(values | {"sensitivity[Intercept]": 1}), distribution(shape, scale=np.exp(0.5))
    assert res.sojourn_distribution({"x": 1}).cdf(2) == pytest.approx(sojourn.cdf(2))
    assert res.sojourn_time({"x": 1})["estimate"].item() == pytest.approx(sojourn.mean())
    assert res.time_ratios()["estimate"].item() == pytest.approx(np.exp(-0.5))
    assert res.indolent_share()["estimate"].item() == pytest.approx(0.2)
    assert res.hazard_ratios().empty
    assert "not hazard ratios" in str(res.summary())
    onset = np.exp(-3)
    ill = integrate.quad(lambda s: onset * np.exp(-onset * s) * (0.2 + 0.8 * sojourn.sf(6 - s)), 0, 6)[0]
    assert res.transition_matrix(6, at={"x": 1}).iloc[0, 1] == pytest.approx(ill * np.exp(-0.12), rel=1e-5)


def test_a_mean_sojourn_may_be_infinite(visits):
    model = screening(visits, sojourn="loglogistic")
    res = model.fix(dict.fromkeys(model.exog_names, -2.0) | {"progression.shape": 0.9})
    assert res.sojourn_time()["estimate"].item() == np.inf


@pytest.mark.parametrize(
    ("family", "shape", "mean"),
    [
        ("loglogistic", 1.5, np.pi / 1.5 / np.sin(np.pi / 1.5)),
        ("loglogistic", 0.9, np.inf),
        ("lognormal", 2, np.exp(2)),
    ],
)
def test_a_heavy_tail_is_followed_to_its_end(visits, family, shape, mean):
    deathless = visits.replace({"event": {"death": "censored"}})
    params = {"onset[Intercept]": np.log(0.02), "progression[Intercept]": np.log(0.5), "progression.shape": shape}
    res = screening(deathless, sojourn=family, initial="healthy", sensitivity=ms.Fixed(0.8)).fix(params)
    stay = res.length_of_stay()["estimate"]
    assert_allclose(stay["healthy"], [50, 2 * mean, np.inf, 0], rtol=1e-5)
    assert_allclose(stay["preclinical"], [0, 2 * mean, np.inf, 0], rtol=1e-5)
    assert_allclose(res.first_passage_time("clinical")["estimate"], [50 + 2 * mean, 2 * mean], rtol=1e-5)
    assert res.next_state().loc[("preclinical", "clinical"), "estimate"] == pytest.approx(1)


def test_death_cuts_a_heavy_tail_short(visits):
    params = {"onset[Intercept]": np.log(0.02), "progression[Intercept]": np.log(0.5), "progression.shape": 1.5}
    params["death[Intercept]"] = np.log(0.01)
    res = screening(visits, sojourn="loglogistic", initial="healthy", sensitivity=ms.Fixed(0.8)).fix(params)
    mean = integrate.quad(lambda t: stats.fisk(1.5, scale=2).sf(t) * np.exp(-0.01 * t), 0, np.inf)[0]
    stay = res.length_of_stay()["estimate"].xs("preclinical", level="state")
    assert_allclose(stay, [mean * 2 / 3, mean], rtol=1e-4)


def test_the_toolbox_matches_matrix_algebra(illness):
    rates, at = generator(illness, 1), {"x": 1}
    fundamental = np.linalg.inv(-rates[:2, :2])
    stays = illness.length_of_stay(at=at)["estimate"].unstack(sort=False)
    assert_allclose(stays[["well", "ill"]], fundamental, rtol=1e-6)
    assert (stays["dead"] == np.inf).all()
    assert_allclose(illness.first_passage_time("dead", at=at)["estimate"], fundamental.sum(axis=1), rtol=1e-6)
    assert illness.first_passage_time("ill", at=at)["estimate"].item() == np.inf  # she may die first
    assert_allclose(illness.sojourn_time(at)["estimate"], -1 / np.diag(rates)[:2])
    jumps = (rates / -np.diag(rates).clip(max=-1e-9)[:, None])[:2] * (1 - np.eye(3))[:2]
    assert_allclose(illness.next_state(at=at)["estimate"], jumps.ravel(), atol=1e-8)
    reached = linalg.expm(5 * rates * [[1], [0], [1]])[0, 1]
    row = illness.first_passage_probability(5, at=at).loc[5, "well", "ill"]
    assert row["estimate"] == pytest.approx(reached)
    assert 0 < row["lower"] < reached < row["upper"] < 1


def test_observed_transitions(illness, panel):
    wanted = pd.crosstab(panel.groupby("id").state.shift(), panel.state)
    assert illness.observed_transitions().stack().to_dict() == wanted.stack().to_dict()


def test_the_likelihood_of_new_subjects_keeps_the_fitted_coding(visits):
    res = screening(visits, onset="region + bs(x, df=4)").fit()
    few = visits[(visits.region == "c") & (visits.id < 60)]
    assert_allclose(res.loglikeobs(few), res.loglikeobs()[few.id.unique()])
    assert res.loglike() == pytest.approx(res.llf)


@pytest.mark.parametrize("t", [200, 1e5])
def test_a_rising_hazard_can_be_followed_for_ever(visits, t):
    model = screening(visits, baseline={"onset": ms.Gompertz()}, progression=ms.Fixed(0.05), death=ms.Fixed(0.05))
    res = model.fix({"onset[Intercept]": -10, "onset.slope": 0.1, "sensitivity[Intercept]": 0})
    ever_ill = (
        1 - forward(lambda age: four_states(np.exp(-10 + 0.1 * age), 0, 0.05) * [[1], [0], [0], [0]], 60, 70)[0, 3]
    )
    assert res.transition_matrix(t, start=60).loc["healthy", "clinical"] == pytest.approx(ever_ill / 2, rel=1e-5)


def test_a_falling_progression_may_never_end_and_an_overflow_is_refused(visits, panel, illness):
    model = screening(visits, baseline={"progression": ms.Gompertz()}, sensitivity_growth=True)
    values = {"progression[Intercept]": 0.5, "progression.slope": -0.03, "sensitivity.half_time": 0.4}
    assert (
        model.fix(dict.fromkeys(model.exog_names, -3) | values).sojourn_time({"time": 60})["estimate"].item() == np.inf
    )
    steep = illness_model(panel, baseline={"ill->dead": ms.Gompertz()}).fix({**illness.params, "ill->dead.slope": 1})
    with pytest.raises(ValueError, match="too large to compute"):
        steep.transition_matrix(10, start=60)
