"""What a fit with random effects reports."""

import numpy as np
import pandas as pd
import pytest
from fits import body_of, screening, simulated_centres
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import msscreen as ms

pytestmark = pytest.mark.slow

DATA = simulated_centres(3000, 12, seed=1, on_onset=0.5)
DATA["centre"] = DATA["centre"].map("site {}".format)
SD = "onset.sd[centre]"


@pytest.fixture(scope="module")
def res():
    return screening(DATA, onset="z + (1|centre)").fit()


def test_the_fit_is_the_maximum_and_the_spread_is_near_the_truth(res):
    assert np.abs(res.model.score(res.params) * res.bse).max() < 0.01
    lower, upper = res.conf_int().loc[SD]
    assert lower < DATA.groupby("centre")["u"].first().std() < upper
    assert SD in str(res.summary())


def test_the_limit_of_a_spread_is_where_the_likelihood_has_dropped_enough():
    """The integral is harder there than at the estimate, and a pilot sample is rough."""
    model = screening(simulated_centres(20_000, 60, seed=0, on_sensitivity=0.5), sensitivity="(1|centre)")
    res = model.fit()
    upper = res.profile_interval("sensitivity.sd[centre]")["upper"]
    assert res.conf_int().iloc[-1, 1] == pytest.approx(upper, rel=0.02)
    held = model.fit_constrained(f"sensitivity.sd[centre] = {upper}")
    assert res.llf - held.llf == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.03)


def test_an_effect_is_its_centres_conditional_mode(res):
    table = res.random_effects()
    assert table.index.names == ["block", "factor", "level"]
    own = screening(DATA[DATA["centre"] == "site 3"], onset="z")
    shift = np.eye(4)[0]
    mode = optimize.minimize_scalar(
        lambda u: (u / res.params[SD]) ** 2 / 2 - own.loglike(res.params.to_numpy()[:-1] + u * shift)
    )
    assert table.loc[("onset", "centre", "site 3"), "estimate"] == pytest.approx(mode.x, abs=1e-3)
    truths = DATA.groupby("centre")["u"].first()
    table = table.droplevel([0, 1]).loc[truths.index]
    assert truths.between(table["lower"], table["upper"]).sum() >= 10


def test_tables_are_at_no_effect_or_at_a_named_level_and_an_average_integrates(res):
    typical = np.exp(res.params["onset[Intercept]"])
    effect = res.random_effects().loc[("onset", "centre", "site 3"), "estimate"]

    def onset(at):
        return res.intensities(at)["estimate"].iloc[0]

    assert onset({"z": 0}) == pytest.approx(typical)
    assert onset({"z": 0, "centre": "site 3"}) == pytest.approx(typical * np.exp(effect))
    assert onset(ms.Average(pd.DataFrame({"z": [0]}))) == pytest.approx(typical * np.exp(res.params[SD] ** 2 / 2))
    with pytest.raises(ValueError, match="no level 'site 99'"):
        onset({"z": 0, "centre": "site 99"})


def test_a_risk_uses_the_womans_own_centre(res):
    effects = res.random_effects().droplevel([0, 1])["estimate"]
    data = DATA.assign(mode=DATA["centre"].map(effects))
    known = screening(data, onset="z + offset(mode)").fix(res.params.drop(SD))
    some = data[data["id"] < 8]
    assert_allclose(res.risk(3, some)["estimate"], known.risk(3, some)["estimate"], atol=1e-4)
    assert_allclose(res.decode(some).filter(like="smoothed"), known.decode(some).filter(like="smoothed"), atol=1e-4)


def test_no_spread_is_on_the_boundary_of_the_test():
    data = simulated_centres(1500, 12, seed=1, on_onset=0.4)
    small, large = (screening(data, onset=rhs).fit() for rhs in ("z", "z + (1|centre)"))
    test = ms.lr_test(small, large)
    assert test.statistic == pytest.approx(2 * (large.llf - small.llf))
    assert test.statistic > 1
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_with_no_spread_an_effect_may_still_be_as_large_as_the_widest_spread_allows():
    data = simulated_centres(400, 1, seed=1)
    alike = pd.concat([data.assign(centre=centre, id=data["id"] + 400 * centre) for centre in range(5)])
    with pytest.warns(ms.BoundaryWarning):
        res = screening(alike, onset="z + (1|centre)", sensitivity=ms.Fixed(0.8)).fit()
    effects = res.random_effects()
    widest = res.conf_int().loc[SD, 1]
    assert widest > 0.05
    assert effects["se"].isna().all()
    assert_allclose(effects[["lower", "upper"]], np.tile([-1.96 * widest, 1.96 * widest], (5, 1)), rtol=1e-3)


def test_a_simulation_draws_new_effects(res):
    plan = DATA[DATA["event"] == "enrolled"].assign(centre=lambda rows: rows["id"] % 60, z=0.0, n=20)
    plan = pd.concat([plan, plan.assign(time=58.0, event="censored")])
    model = screening(plan, onset="(1|centre)", progression=ms.Fixed(1e4), sensitivity=ms.Fixed(1), freq_weights="n")
    lives = model.simulate({"onset[Intercept]": -3.0, SD: 0.5}, rng=0).drop_duplicates("id", keep="last")
    logs = np.log(-np.log((lives["event"] == "censored").groupby(lives["centre"]).mean()) / 8)
    assert logs.mean() == pytest.approx(-3.0, abs=0.2)
    assert logs.std() == pytest.approx(0.5, abs=0.13)


def test_a_programme_is_for_a_typical_centre_unless_it_is_averaged():
    model = screening(DATA, sensitivity="(1|centre)")
    res = model.fix([-5.0, -1.0, 1.0, 1.5])

    def found(disease):
        return disease.evaluate([55], mortality=ms.datasets.us_life_table(), draws=0).table

    typical = found(ms.NaturalHistory(np.exp(-5), stats.expon(scale=np.e), special.expit(1.0)))
    row = "detections", "estimate"
    mean = stats.norm(1.0, 1.5).expect(special.expit)
    for at, ratio in ((None, 1.0), (ms.Average(pd.DataFrame(index=[0])), mean / special.expit(1.0))):
        table = found(res.natural_history(at, onset_from=0))
        assert table.loc[row] == pytest.approx(ratio * typical.loc[row], rel=2e-3)


def test_the_plot_has_each_centre_in_order(res):
    ax = res.plot_random_effects()
    order = res.random_effects().droplevel([0, 1])["estimate"].sort_values().index
    assert [label.get_text() for label in ax.get_yticklabels()] == list(order)


def test_a_saved_fit_keeps_its_centres(res, tmp_path):
    res.save(tmp_path / "fit")
    opened = ms.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(opened.random_effects(), res.random_effects())
    at = {"z": 1, "centre": "site 3"}
    assert_allclose(opened.intensities(at), res.intensities(at), rtol=0.02)


def test_a_saved_fit_holds_nobodys_frailty(tmp_path):
    data = DATA[DATA["id"] < 200].assign(id=lambda rows: rows["id"].map("Ms Smith {}".format))
    res = screening(data, onset="(1|id)").fix([-3.0, -1.0, 1.0, 0.8])
    assert len(res.random_effects()) == 200
    res.save(tmp_path / "fit")
    assert b"Smith" not in body_of(tmp_path / "fit")
    with pytest.warns(ms.DataWarning, match="removed with the records"):
        assert ms.load(tmp_path / "fit").random_effects().empty


@pytest.mark.parametrize(
    "call", [lambda res: res.bootstrap(5), lambda res: res.influence(), lambda res: res.model.fit(cov_type="HC0")]
)
def test_what_needs_independent_subjects_is_refused(res, call):
    with pytest.raises(ValueError, match="random effect"):
        call(res)
