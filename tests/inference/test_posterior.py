"""Posteriors, against quadrature and conjugate results."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import trial_oracle
from fits import counts_model, illness_model, screening
from scipy import stats

import msscreen as ms
from msscreen.inference import sampler, tempering
from msscreen.inference.priors import Priors
from msscreen.inference.tempering import tempered_sample

PRIORS = {"onset": stats.expon(scale=0.01), "sojourn_time": stats.uniform(0.5, 19.5), "sensitivity": stats.beta(2, 1)}
QUANTILES = ["lower", "estimate", "upper"]


@pytest.fixture(scope="module")
def posterior():
    return counts_model("CNBSS-2", initial=45).fit_bayes(PRIORS, rng=0)


def assert_quantiles(row, cdf, within=0.008):
    """The limits and the median leave the right shares below them."""
    errors = np.abs(cdf(row[QUANTILES].to_numpy(dtype=float)) - [0.025, 0.5, 0.975])
    assert (errors < within * np.array([1, 3, 1])).all(), errors


@pytest.mark.parametrize("trial", ["CNBSS-1", "CNBSS-2"])
def test_a_ridge_and_a_second_mode_get_their_share(trial):
    edges = np.linspace(1e-3, 4.5e-3, 81), np.geomspace(0.9, 20, 161), np.linspace(0.1, 1, 151)
    onset, sojourn, sensitivity = np.meshgrid(
        *((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij", sparse=True
    )
    values = trial_oracle.loglike(ms.datasets.cnbss_rounds(trial), onset, sojourn, sensitivity)
    mass = np.exp(values - values.max() - onset / 0.01) * sojourn * sensitivity  # the cells widen with the sojourn
    res = counts_model(trial, initial=45).fit_bayes(PRIORS, rng=1)
    rows = res.intensities().loc["onset"], res.sojourn_time().iloc[0], res.sensitivity().iloc[0]
    for axis, row in enumerate(rows):
        below = np.append(0, np.cumsum(np.moveaxis(mass, axis, 0).sum(axis=(1, 2)))) / mass.sum()
        assert_quantiles(row, lambda x, axis=axis, below=below: np.interp(x, edges[axis], below))
    assert res.mle_retvals["effective_size"] >= 3200 and res.mle_retvals["pareto_k"] < 0.5


def deaths(days, count=4):
    """Some deaths in 50 years of follow-up."""
    rows = [(who, 0.0, "alive") for who in range(10)]
    rows += [(who, 5.0 * days, "dead" if who < count else "alive") for who in range(10)]
    data = pd.DataFrame(rows, columns=["id", "time", "state"])
    options = {"subject": "id", "time": "time", "transitions": ["alive->dead"], "exact": ["dead"]}
    return ms.MultiStateModel.from_formula("state ~ 1", data, **options)


@pytest.mark.slow
def test_a_gamma_prior_on_a_rate_is_conjugate():
    res = deaths(1).fit_bayes({"alive->dead": stats.gamma(2, scale=1 / 10)}, rng=0)
    exact = stats.gamma(6, scale=1 / 60)
    assert_quantiles(res.intensities().iloc[0], exact.cdf)
    assert_quantiles(res.sojourn_time().iloc[0], lambda mean: exact.sf(1 / mean))
    assert_quantiles(res.length_of_stay().loc["alive", "alive"], lambda mean: exact.sf(1 / mean))
    assert res.intensities()["se"].item() == pytest.approx(exact.std(), rel=0.05)
    assert res.bse.item() == pytest.approx(res.draws.std().item())
    assert np.exp(res.conf_int().iloc[0]).tolist() == pytest.approx(res.intensities().iloc[0, 2:].tolist())


def test_a_rate_with_no_events_needs_a_prior_from_the_user():
    with pytest.raises(ValueError, match="nothing to estimate"):
        deaths(1, 0).fit_bayes()
    with pytest.warns(ms.DataWarning, match="leans on your prior"):
        res = deaths(1, 0).fit_bayes({"alive->dead": stats.gamma(2, scale=1 / 10)}, rng=0)
    assert_quantiles(res.intensities().iloc[0], stats.gamma(2, scale=1 / 60).cdf)


@pytest.mark.slow
def test_the_default_prior_does_not_depend_on_the_unit():
    """Rounding may send two chains different ways, so they agree only as two samples do."""
    years, days = (deaths(unit).fit_bayes(draws=4000, rng=0).intensities() for unit in (1, 365.25))
    np.testing.assert_allclose(days * 365.25, years, rtol=0.08)


def test_default_priors_follow_the_units_of_time_and_covariates(visits):
    options = {"onset": "x + region", "baseline": {"onset": ms.Gompertz()}, "sojourn": "gamma", "sensitivity": "x"}
    normal_deviates, found = np.random.default_rng(0).normal(size=(3, 10)) / 4, []
    for unit in (1, 12):
        model = screening(visits.assign(time=visits["time"] * unit, x=visits["x"] * unit**2 + unit), **options)
        engine = model._engine
        events = (visits["event"].isin(["clinical", "death"])).sum()  # each has a density, per unit of time
        draws = Priors(engine.prior_targets([]), engine.positive, {}).params(normal_deviates)
        found.append([model.loglike(params) + events * np.log(unit) for params in draws])
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_a_prior_on_the_mean_of_a_weibull_and_on_a_rate_that_rises(visits):
    model = screening(visits, onset="x", sojourn="weibull", baseline={"onset": ms.Gompertz()})
    given = {"sojourn_time": stats.uniform(1, 4), "onset": stats.uniform(0.02, 0.04)}
    priors = Priors(model._engine.prior_targets(given), model._engine.positive, given)
    normal_deviates = np.full((1, len(model.exog_names)), stats.norm.ppf(0.75))
    res, middle = model.fix(priors.params(normal_deviates)[0]), (visits["time"].min() + visits["time"].max()) / 2
    assert res.sojourn_time()["estimate"].item() == pytest.approx(4.0)
    assert res.intensities({"time": middle}).loc["onset", "estimate"] == pytest.approx(0.05)
    np.testing.assert_allclose(priors.normal_deviates(res.params.to_numpy()), normal_deviates[0])


@pytest.mark.slow
def test_much_data_give_the_likelihoods_own_intervals(illness):
    res = illness.model.fit_bayes(draws=1500, rng=0)
    assert (np.abs(res.params - illness.params) < 0.25 * illness.bse).all()
    np.testing.assert_allclose(res.bse, illness.bse, rtol=0.12)
    assert "pvalue" not in res.hazard_ratios()


@pytest.mark.slow
def test_the_convolution_model_against_quadrature():
    model = ms.ConvolutionModel(
        ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence(), sensitivity=ms.Fixed(0.5)
    )
    grid, prior = np.linspace(2, 9, 141), stats.gamma(8, scale=0.4)
    density = np.exp([model.loglike([mean]) for mean in grid]) * prior.pdf(grid)
    below = (np.cumsum(density) - density / 2) / density.sum()
    res = model.fit_bayes({"sojourn_time": prior}, draws=1500, rng=0)
    assert_quantiles(res.sojourn_time().iloc[0], lambda x: np.interp(x, grid, below), 0.012)


def test_a_seed_gives_the_same_draws_and_saving_keeps_them(posterior, tmp_path):
    assert posterior.model.fit_bayes(PRIORS, rng=0).draws.equals(posterior.draws)
    posterior.save(tmp_path / "posterior.ms", remove_data=True)
    for again in (ms.load(tmp_path / "posterior.ms"), pickle.loads(pickle.dumps(posterior))):
        assert again.draws.equals(posterior.draws) and again.sojourn_time().equals(posterior.sojourn_time())
        assert again.summary().tables[-1].equals(posterior.summary().tables[-1])


def test_the_summary_and_the_plot_set_each_prior_beside_its_posterior():
    res = counts_model("CNBSS-2", initial=45).fit_bayes({"sensitivity": stats.norm(0.9, 0.1)}, draws=500, rng=0)
    summary, cut = res.summary(), stats.truncnorm(-9, 1, 0.9, 0.1)
    priors = [value for name, value in summary.facts if name == "Prior"]
    assert priors[-1] == "sensitivity ~ norm(0.9, 0.1), cut to its range"
    assert [each.endswith("by default") for each in priors] == [True, True, False]
    row = summary.tables[-1].loc["sensitivity"].astype(float)
    expected = [*cut.ppf([0.5, 0.025, 0.975]), *res.sensitivity().iloc[0, [0, 2, 3]]]
    np.testing.assert_allclose(row, expected, atol=1e-3)
    x, density = res.plot_posterior("sensitivity").lines[0].get_data()
    np.testing.assert_allclose(density[5:-2], cut.pdf(x[5:-2]), rtol=0.05)
    assert len(res.plot_posterior().figure.axes) == 3


def test_a_programme_uses_the_draws(posterior):
    life = ms.datasets.us_life_table()
    chosen = np.random.default_rng(3).permutation(posterior.draws.to_numpy())[:21]
    each = [posterior.model.fix(params).evaluate([55, 60], mortality=life).table["estimate"] for params in chosen]
    table = posterior.evaluate([55, 60], mortality=life, draws=21, rng=3).table
    np.testing.assert_allclose(table[QUANTILES], np.quantile(each, [0.025, 0.5, 0.975], axis=0).T, rtol=3e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.aic,
        lambda res: res.bic,
        lambda res: res.pvalues,
        lambda res: res.tvalues,
        lambda res: res.wald_test("onset[Intercept] = -6"),
        lambda res: res.wald_test_terms(),
        lambda res: res.drop1(),
        lambda res: res.bootstrap(),
        lambda res: res.pearson_test(),
        lambda res: res.sojourn_time(method="profile"),
        lambda res: ms.lr_test(res, res),
    ],
)
def test_tests_of_a_posterior_are_refused(call, posterior):
    with pytest.raises(ValueError, match="no meaning for a posterior"):
        call(posterior)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sojourn": stats.expon()}, "Did you mean 'sojourn_time'"),
        ({"sensitivity": 0.8}, "frozen continuous.*ms.Fixed"),
        ({"sensitivity": stats.beta}, "frozen continuous"),
        ({"sensitivity": stats.beta(-1, 1)}, "valid number"),
        ({"sensitivity": stats.norm(80, 5)}, "0.8, not 80"),
        ({"onset": stats.norm(-6, 1)}, "natural scale"),
        ({"indolent": stats.beta(1, 9)}, "held with ms.Fixed"),
        ({"progression": stats.expon(), "sojourn_time": stats.expon()}, "'progression' already settles"),
        ([stats.expon()], "must be a dict"),
    ],
)
def test_bad_priors_are_named(priors, message, posterior):
    with pytest.raises(ValueError, match=message):
        posterior.model.fit_bayes(priors)


def test_sampling_weights_and_rival_errors_are_refused(panel):
    with pytest.raises(ValueError, match="no posterior with sampling weights"):
        illness_model(panel.assign(w=2.0), sampling_weights="w").fit_bayes()
    options = {"subject": "id", "time": "time", "transitions": ["1->2", "2->3"], "misclassification": ["2->1", "2->3"]}
    data = pd.DataFrame({"id": [1, 1, 1, 2, 2], "time": [0, 1, 2, 0, 1], "state": [1, 2, 3, 1, 1]})
    with pytest.raises(ValueError, match=r"rivals.*recorded 2->1\[Intercept\]"):
        ms.MultiStateModel.from_formula("state ~ 1", data, **options).fit_bayes({"recorded 2->1": stats.beta(1, 9)})


def test_a_prior_that_the_data_contradict_is_pointed_out():
    model = counts_model("CNBSS-2", initial=45, sensitivity=ms.Fixed(0.8))
    with pytest.warns(ms.AssumptionWarning, match="pull 'onset' beyond"):
        model.fit_bayes({"onset": stats.lognorm(0.2, scale=0.03)}, draws=200, rng=0)


@pytest.mark.slow
def test_tempering_takes_over_where_the_mixture_fails(monkeypatch, posterior):
    monkeypatch.setattr(sampler, "_MOST_EFFORT", 0.01)
    tempered = posterior.model.fit_bayes(PRIORS, draws=2400, rng=0)
    assert "by tempering" in str(tempered.summary())
    assert tempered.mle_retvals["converged"]
    below = np.sort(np.exp(-posterior.draws["progression[Intercept]"]))
    assert_quantiles(tempered.sojourn_time().iloc[0], lambda x: np.searchsorted(below, x) / len(below), 0.015)


def test_tempering_gives_each_mode_its_share_and_refuses_what_does_not_mix():
    centres, spread = np.array([[-1.5, 0.0], [1.0, 1.0]]), 0.05

    def two_peaks(points):
        return np.logaddexp(*(-((points - centre) ** 2).sum(axis=1) / (2 * spread**2) for centre in centres))

    points = tempered_sample(two_peaks, 2, 2400, np.random.default_rng(0)).points
    masses = stats.multivariate_normal(np.zeros(2), 1 + spread**2).pdf(centres)
    assert (points[:, 0] < 0).mean() == pytest.approx(masses[0] / masses.sum(), abs=0.04)
    assert points[points[:, 0] < 0].std(axis=0) == pytest.approx(spread, rel=0.1)

    def thin_shell(points):
        return -(((np.linalg.norm(points, axis=1) - 2) / 1e-4) ** 2)

    assert tempered_sample(thin_shell, 6, 600, np.random.default_rng(0)) is None


def test_poor_draws_are_refused(monkeypatch, posterior):
    monkeypatch.setattr(sampler, "_MOST_EFFORT", 0.01)
    monkeypatch.setattr(tempering, "_MOST_TEMPERATURES", 1)
    with pytest.raises(ValueError, match=r"No sound draws.*firmer priors"):
        posterior.model.fit_bayes(PRIORS, rng=0)


def test_the_tail_index_of_pareto_weights():
    assert sampler.pareto_shape(stats.pareto(1 / 0.8).rvs(250_000, random_state=0)) == pytest.approx(0.8, abs=0.1)


def test_arviz_gets_the_draws(posterior, cnbss2, monkeypatch):
    assert not hasattr(cnbss2, "draws")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "arviz", None)
        with pytest.raises(ImportError, match="pip install arviz"):
            posterior.to_arviz()
    values = posterior.to_arviz().posterior["onset[Intercept]"]
    np.testing.assert_array_equal(values.sel(chain=0), posterior.draws["onset[Intercept]"])
