"""Imputed fits, against the likelihood of what was seen and against fits to the complete data."""

import numpy as np
import pandas as pd
import pytest
from fits import illness_model, screening, simulated_centres
from numpy.testing import assert_allclose
from scipy import optimize, special

import msscreen as ms

pytestmark = pytest.mark.slow

DATA = simulated_centres(3000, 10, seed=2)
HELD = {"progression": ms.Fixed(0.4), "sensitivity": ms.Fixed(0.73)}


def with_holes(data, name, seed=0):
    """The column is missing for half of those with a cancer, and a tenth of the others."""
    ill = data["event"].isin(["clinical", "screen_detected"]).groupby(data["id"]).transform("any")
    lost = np.random.default_rng(seed).random(data["id"].max() + 1)[data["id"]] < np.where(ill, 0.5, 0.1)
    return data.assign(**{name: data[name].mask(lost)})


def assert_near(res, complete, errors=1.5):
    assert list(res.params.index) == list(complete.params.index)
    assert (np.abs(res.params - complete.params) < errors * res.bse).all(), res.params - complete.params


@pytest.fixture(scope="module")
def imputed():
    return screening(with_holes(DATA, "z"), onset="z", missing="impute", **HELD).fit(imputations=40, rng=0)


def test_the_estimates_are_those_of_the_likelihood_summed_over_the_missing_value(imputed):
    seen = with_holes(DATA, "z").groupby("id")["z"].first().to_numpy()
    plain = screening(DATA, **HELD)

    def depth(point):
        chance = special.expit(point[2])
        without, having = (np.exp(plain.loglikeobs([point[0] + z * point[1]])) for z in (0, 1))
        return -np.log((seen != 1) * (1 - chance) * without + (seen != 0) * chance * having).sum()

    right = optimize.minimize(depth, [-3.0, 0.5, 0.0], jac="3-point")
    errors = np.sqrt(np.diag(right.hess_inv))[:2]
    assert_allclose((imputed.params - right.x[:2]) / errors, 0, atol=0.3)
    assert_allclose(imputed.bse, errors, rtol=0.2)
    assert imputed.nobs == 3000


def test_the_summary_gives_the_missing_information_and_a_seed_repeats(imputed):
    assert "fmi" in str(imputed.summary())
    one, again = (imputed.model.fit(imputations=2, rng=5).params for _ in range(2))
    assert one.equals(again)


def test_a_saved_fit_has_the_pooled_intervals(imputed, tmp_path):
    imputed.save(tmp_path / "fit")
    assert_allclose(ms.load(tmp_path / "fit").hazard_ratios(), imputed.hazard_ratios(), rtol=5e-3)


@pytest.mark.parametrize(
    "onset",
    ["x * C(z)", "cr(x, knots=[0], lower_bound=-4, upper_bound=4) + z - 1"],
)
def test_a_number_and_a_factor_inside_interactions_and_splines(onset):
    holed = with_holes(with_holes(DATA, "x"), "z", seed=1)
    res = screening(holed, onset=onset, missing="impute", **HELD).fit(imputations=6, rng=0)
    assert_near(res, screening(DATA, onset=onset, **HELD).fit())


def test_text_on_a_general_graph(panel):
    data = panel.assign(x=panel["x"].map({0: "no", 1: "yes"}))
    holed = data.assign(x=data["x"].mask(data["id"] % 4 == 0))
    assert_near(illness_model(holed, missing="impute").fit(imputations=4, rng=0), illness_model(data).fit())


@pytest.mark.parametrize(("rhs", "centres", "spread"), [("x + (1|centre)", 10, 0.7), ("x + (1|id)", 10**6, 2.0)])
def test_with_random_effects(rhs, centres, spread):
    data = simulated_centres(3000, centres, seed=4, on_onset=spread)
    res = screening(with_holes(data, "x"), onset=rhs, missing="impute", **HELD).fit(imputations=5, rng=0)
    assert_near(res, screening(data, onset=rhs, **HELD).fit())


def test_each_person_behind_a_frequency_weight_is_drawn_apart(imputed):
    holed = with_holes(DATA, "z")
    last = holed.drop_duplicates("id", keep="last").set_index("id")[["time", "event", "z"]]
    kind = last.groupby(list(last), dropna=False).ngroup()
    counted = holed.assign(n=holed["id"].map(kind.map(kind.value_counts())))
    counted = counted[counted["id"].isin(kind.drop_duplicates().index)]
    res = screening(counted, onset="z", missing="impute", freq_weights="n", **HELD).fit(imputations=20, rng=0)
    assert counted["id"].nunique() < 600
    assert_near(res, imputed, 0.4)
    assert_allclose(res.bse, imputed.bse, rtol=0.2)


def test_a_column_that_changes_keeps_its_last_known_value():
    data = DATA.assign(x=DATA["x"] + (DATA["time"] > 53))
    holes = (data["time"] == 54) & (data["event"] == "negative") & (data["id"] % 3 == 0)
    res = screening(data.assign(x=data["x"].mask(holes)), onset="x", missing="impute", **HELD).fit(rng=0)
    carried = screening(data.assign(x=data["x"] - holes), onset="x", **HELD).fit()
    assert_allclose(res.params, carried.params, atol=1e-5)
    assert f"{holes.sum():,}" in str(res.summary())


def test_the_error_about_a_missing_value_points_to_imputation():
    with pytest.raises(ValueError, match="missing='impute'"):
        screening(with_holes(DATA, "z"), onset="z")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.nan, "'w' is missing on every row"),
        (DATA["time"].mask(DATA["id"] % 5 == 0) - DATA["id"] % 7, "'w' keeps pace with time"),
        (pd.Series(DATA["id"] % 60).astype(str).mask(DATA["id"] < 9), "'w' has 60 levels"),
    ],
)
def test_a_column_that_cannot_be_imputed_is_named(values, cause):
    with pytest.raises(ValueError, match=cause):
        screening(DATA.assign(w=values), onset="w", missing="impute").fit()
