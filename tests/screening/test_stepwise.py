"""A sojourn whose hazard comes in steps. Its likelihood and gradient are checked with the other families'."""

import numpy as np
import pytest
from builders import screening, table
from fits import counts_model
from numpy.testing import assert_allclose
from scipy import integrate, stats

import msscreen as ms

STEPS = ms.Piecewise([1, 2.5])
PARAMS = {"onset[Intercept]": -3.0, "progression[Intercept]": np.log(0.15), "progression[x]": 0.5}
PARAMS |= {"progression.log_ratio[1]": np.log(4), "progression.log_ratio[2.5]": np.log(2), "sensitivity[Intercept]": 1}
PLAN = table(*[{50: "negative", 51.5: "negative", 53: "negative", 60: "censored"}] * 2, n=15_000)
PLAN["x"] = PLAN["id"]
OPTIONS = {"progression": "x", "sojourn": STEPS, "initial": 40}


def survival(time, x):
    return np.exp(-np.exp(0.5 * x) * (0.15 * min(time, 1) + 0.6 * np.clip(time - 1, 0, 1.5) + 0.3 * max(time - 2.5, 0)))


@pytest.fixture(scope="module")
def stated():
    return screening(PLAN, freq_weights="n", **OPTIONS).fix(PARAMS)


def test_covariates_multiply_the_hazard_and_leave_the_cuts(stated):
    at, sojourn = {"x": 1}, stated.sojourn_distribution({"x": 1})
    moments = [
        integrate.quad(lambda t, n=n: n * t ** (n - 1) * survival(t, 1), 0, 90, points=[1, 2.5])[0] for n in (1, 2)
    ]
    assert stated.sojourn_time(at)["estimate"].item() == pytest.approx(moments[0])
    assert [sojourn.mean(), sojourn.moment(2), sojourn.sf(2)] == pytest.approx([*moments, survival(2, 1)])
    assert sojourn.cdf(sojourn.ppf([0.1, 0.9])) == pytest.approx([0.1, 0.9])
    assert sojourn.pdf(2) == pytest.approx(0.6 * np.exp(0.5) * survival(2, 1))
    assert stated.transition_matrix(2, at=at).loc["preclinical", "preclinical"] == pytest.approx(survival(2, 1))
    stay = stated.length_of_stay(at=at).loc[("preclinical", "preclinical"), "estimate"]
    assert stay == pytest.approx(moments[0], rel=1e-5)
    rates = stated.intensities({"x": 0})["estimate"].iloc[1:].to_dict()
    assert rates == pytest.approx(
        {"progression, 0 to 1": 0.15, "progression, 1 to 2.5": 0.6, "progression, over 2.5": 0.3}
    )
    assert stated.hazard_ratios().loc["progression[x]", "estimate"] == pytest.approx(np.exp(0.5))


def test_a_programme_uses_the_same_distribution(stated):
    class Steps(stats.rv_continuous):
        def _sf(self, time):
            return np.exp(-np.exp(0.5) * np.interp(time, [0, 1, 2.5, 202.5], [0, 0.15, 1.05, 61.05]))

        def _munp(self, n):
            return 1.0  # only the summary reads it

    life, ages = ms.datasets.us_life_table(), [50, 53, 56]
    twin = ms.NaturalHistory(np.exp(-3), Steps(a=0)(), 1 / (1 + np.exp(-1))).evaluate(ages, mortality=life)
    found = stated.evaluate(ages, mortality=life, at={"x": 1}, onset_from=0)
    assert_allclose(found.table["estimate"], twin.table["estimate"], rtol=1e-4)


def test_a_fit_recovers_the_steps_and_rejects_the_exponential(stated):
    data = stated.model.simulate(PARAMS, rng=0).drop(columns="n")
    res, plain = screening(data, **OPTIONS).fit(), screening(data, **OPTIONS | {"sojourn": "exponential"}).fit()
    assert (np.abs(res.params - list(PARAMS.values())) < 3.5 * res.bse).all()
    test = ms.lr_test(plain, res)
    assert (test.df, test.distribution) == (2, "chi-square(2)")
    assert test.pvalue < 1e-3
    assert res.wald_test_terms().loc["progression.log_ratio", "df"] == 2
    lead = res.evaluate([50, 53], mortality=ms.datasets.us_life_table(), draws=40).table.loc["lead_time"]
    assert lead["lower"] < lead["estimate"] < lead["upper"]


@pytest.mark.slow
def test_a_posterior_and_a_summary_on_a_trials_table():
    res = counts_model("CNBSS-2", initial=45, sojourn=ms.Piecewise([1])).fit_bayes(draws=200, rng=0)
    assert "stepwise, with cuts at 1.0" in str(res.summary())
    means = [res.model.fix(row).sojourn_distribution().mean() for row in res.draws.to_numpy()[:200]]
    assert res.sojourn_time()["estimate"].item() == pytest.approx(np.median(means))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sojourn": ms.Piecewise([0, 1])}, "must be above 0"),
        ({"sojourn": ms.Gompertz()}, r"or ms.Piecewise\(cuts\)"),
        ({"baseline": {"progression": ms.Gompertz()}}, "Choose one of the two"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        screening(PLAN, **OPTIONS | options)
