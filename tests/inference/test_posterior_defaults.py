"""What surrounds the draws: the weak priors, the labels of states, and the numbers that have no interval."""

import numpy as np
import pandas as pd
import pytest
from builders import multistate, screening
from fits import counts_model
from numpy.testing import assert_allclose
from scipy import stats

import msscreen as ms
from msscreen.inference.priors import Priors


def cells(rate, size=100, **columns):
    """A weighted five-year cohort for each combination of the covariates, simulated without the model."""
    groups = pd.MultiIndex.from_product(columns.values(), names=list(columns)).to_frame(index=False)
    ill = np.random.default_rng(0).binomial(size, -np.expm1(-5 * rate(groups)))
    last = pd.concat([groups.assign(state=2, n=ill), groups.assign(state=1, n=size - ill)], ignore_index=True)
    last = last.rename_axis("id").reset_index()
    return pd.concat([last.assign(time=0, state=1), last.assign(time=5)])


def rate_model(data, formula):
    return multistate(data, transitions={"1->2": formula}, freq_weights="n")


@pytest.fixture(scope="module")
def curved():
    return cells(
        lambda rows: 0.01 * np.exp(0.012 * (rows["age"] - 60) ** 2),
        age=range(50, 70, 2),
        year=[2000, 2001, 2003],
        smoker=[0, 1],
    )


def prior_covariance(data, formula, given=None):
    """That of the log rates of the data's groups, which no way of writing one model should change."""
    model = rate_model(data, formula)
    engine, given = model._engine, given or {}
    priors = Priors(engine.prior_targets(given), engine.positive, given)
    params = priors.params(np.vstack([np.eye(len(priors.each)), np.zeros(len(priors.each))]))
    root = (params[:-1] - params[-1]) @ engine.layout.blocks["1->2"].design.matrix(data.iloc[::7]).T
    return root.T @ root


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("age + I(age**2)", "I((age - 60)**2 / 100) + I(age - 60)"),
        ("smoker * year", "smoker * I(10 * (year - 2001))"),
        ("age * year + smoker", "0 + C(smoker) + center(age) * standardize(year)"),
    ],
)
def test_centring_or_rescaling_changes_no_default_prior(curved, one, other):
    covariance = prior_covariance(curved, one)
    assert_allclose(covariance, prior_covariance(curved, other), atol=1e-4)
    assert 4 < covariance.diagonal().min() < covariance.diagonal().max() < 40


def test_a_prior_on_one_coefficient_leaves_the_others_weak_and_no_wider(curved):
    variances = prior_covariance(curved, "age + smoker + year", {"1->2[age]": stats.norm(0, 0.01)}).diagonal()
    assert 4 < variances.min() < variances.max() < 12


def test_a_curve_in_age_survives_the_default_prior(curved):
    model = rate_model(curved, "age + I(age**2)")
    posterior = model.fit_bayes(draws=1000, rng=0)
    assert_allclose(posterior.intensities({"age": [50, 60]}), model.fit().intensities({"age": [50, 60]}), rtol=0.08)
    assert "1->2[age] ~ normal, jointly" in " ".join(str(posterior.summary()).split())
    posterior.plot_posterior("1->2[age]")


@pytest.mark.slow
def test_numbers_without_intervals_come_from_the_draws(curved):
    model = rate_model(curved, "age + year")
    posterior = model.fit_bayes(draws=1000, rng=0)
    draws = posterior.draws.to_numpy()
    risk = np.median(-np.expm1(-5 * np.exp(draws @ [1, 60, 2002])))
    assert posterior.transition_matrix(5, at={"age": 60, "year": 2002}).loc[1, 2] == pytest.approx(risk)
    assert posterior.llf == pytest.approx(model.fit().llf - 1.5, abs=0.4)  # half a unit for each parameter
    assert posterior.loglikeobs().sum() == pytest.approx(posterior.llf) == posterior.loglike()
    assert posterior.check_transitions()["residual"].abs().max() < 0.3
    assert posterior.mle_retvals["converged"] is True


def test_decoding_and_distributions_are_the_posteriors_own():
    model = counts_model("CNBSS-2", initial=45)
    posterior = model.fit_bayes({"sensitivity": stats.beta(8, 2)}, draws=200, rng=0)
    each = [model.fix(row).decode()["smoothed_preclinical"] for row in posterior.draws.to_numpy()]
    assert_allclose(posterior.decode()["smoothed_preclinical"], np.mean(each, axis=0))
    assert posterior.sojourn_distribution().mean() == pytest.approx(posterior.sojourn_time()["estimate"].item(), 0.01)
    evaluation = posterior.evaluate([55, 57], mortality=ms.datasets.us_life_table(), rng=0)
    assert evaluation.lead_time_distribution().mean() == pytest.approx(
        evaluation.table.at["lead_time", "estimate"], 0.02
    )


def test_two_rates_that_can_be_exchanged_are_each_the_slower_in_half_of_the_draws():
    years = np.arange(11)
    free = (0.4 * np.exp(-0.05 * years) - 0.05 * np.exp(-0.4 * years)) / 0.35
    rows = [(year, 0, "enrolled") for year in years] + [(year, year, "no_test") for year in years[1:]]
    rows += [(year, year + 1, "clinical_by") for year in years[:-1]]
    data = pd.DataFrame(rows, columns=["id", "time", "event"])
    data["n"] = np.round(20_000 * np.r_[-np.diff(free), free[-1]])[data["id"]]
    model = screening(data, freq_weights="n", initial="healthy", sensitivity=ms.Fixed(0.8))
    with pytest.warns(ms.IdentificationWarning, match="can be exchanged"):
        draws = model.fit_bayes(
            dict.fromkeys(["onset", "progression"], stats.lognorm(1.5, 0, 0.15)), draws=1000, rng=0
        ).draws
    assert (draws.iloc[:, 0] < draws.iloc[:, 1]).mean() == pytest.approx(0.5, abs=0.06)


@pytest.fixture(scope="module")
def switching():
    rng = np.random.default_rng(0)
    high = (rng.random((60, 1)) < 0.4) ^ (np.cumsum(rng.random((60, 4)) < 0.2, axis=1) % 2 == 1)
    rows = pd.DataFrame({"id": np.repeat(range(60), 4), "time": np.tile(range(4), 60), "state": 99})
    return rows.assign(y=rng.normal(3.0 * high).ravel())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centres", "spread", "means"), [((0, 0), 10, (0, 3)), ((3, 0), 0.5, (3, 0)), ((3, 0), 1.8, None)]
)
def test_labels_never_mix(switching, centres, spread, means):
    options = {"transitions": ["1->2", "2->1"], "censor": {99: [1, 2]}, "initial": {1: None, 2: "1"}}
    model = multistate(switching, markers={"y": ms.Marker("normal")}, **options)
    priors = {f"y {state}[Intercept]": stats.norm(centre, spread) for state, centre in enumerate(centres, 1)}
    if means is None:
        with pytest.raises(ValueError, match=r"trade labels in \d+% of the draws"):
            model.fit_bayes(priors, draws=400, rng=0)
        return
    limits = model.fit_bayes(priors, draws=400, rng=0).conf_int().loc[list(priors)]
    assert_allclose(limits, np.repeat(means, 2).reshape(2, 2), atol=0.5)


@pytest.mark.slow
def test_records_that_may_be_wrong_both_ways_keep_their_labels():
    options = {"transitions": ["1->2", "2->1"], "misclassification": ["1->2", "2->1"], "initial": {1: None, 2: "1"}}
    plan = pd.DataFrame({"id": 1, "time": range(8), "state": 1, "n": 300})
    data = multistate(plan, freq_weights="n", **options).simulate([-2, -2, -2, -2, 0], rng=0).drop(columns="n")
    posterior = multistate(data, **options).fit_bayes(draws=400, rng=0)
    assert posterior.misclassification()["upper"].max() < 0.25


@pytest.mark.slow
def test_a_shape_that_the_data_barely_fix_does_not_lead_the_search_astray():
    model = counts_model("CNBSS-2", initial=45, sojourn="weibull", indolent="1", false_positive="1")
    posterior = model.fit_bayes(draws=400, rng=0)
    assert posterior.draws["progression.shape"].max() < 55
    assert posterior.llf == pytest.approx(counts_model("CNBSS-2", initial=45).fit().llf, abs=4)
