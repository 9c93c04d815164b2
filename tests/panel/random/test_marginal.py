"""The marginal likelihood, against integrals over a model in which the effects are offsets."""

import numpy as np
import pytest
from fits import illness_model, screening, simulated_centres
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import msscreen as ms

DATA = simulated_centres(240, 4, seed=0, on_onset=0.6, on_sensitivity=0.6)
DATA["reader"] = np.random.default_rng(0).integers(3, size=len(DATA))  # it changes from screen to screen
DATA["clinic"] = DATA["id"] % 2
FIXED = {"onset[Intercept]": -3.0, "onset[x]": 0.5, "progression[Intercept]": -0.9, "sensitivity[Intercept]": 1.0}
GRID = np.linspace(-6, 6, 61)
LOG_WEIGHTS = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])


def given(block, effect):
    """Each woman's log-likelihood when a block's intercept is moved."""
    name = f"{block}[Intercept]"
    return screening(DATA, onset="x").loglikeobs(FIXED | {name: FIXED[name] + effect})


def integrated(loglikes, groups):
    """The log-likelihood, from each subject's (nodes, subjects) on the grid."""
    by_group = np.array([np.bincount(groups, each) for each in loglikes])
    return special.logsumexp(by_group + LOG_WEIGHTS[:, None], axis=0).sum()


@pytest.mark.parametrize(
    ("block", "factor", "sd"), [("onset", "centre", 0.3), ("sensitivity", "centre", 0.9), ("onset", "id", 1.2)]
)
def test_one_effect_matches_the_integral_on_a_grid(block, factor, sd):
    formulas = {"onset": "x", "sensitivity": "1"}
    formulas[block] += f" + (1|{factor})"
    right = integrated([given(block, sd * node) for node in GRID], DATA.drop_duplicates("id")[factor])
    model = screening(DATA, **formulas)
    assert model.exog_names[-1] == f"{block}.sd[{factor}]"
    assert model.loglike(FIXED | {model.exog_names[-1]: sd}) == pytest.approx(right, abs=3e-3)


def test_a_frailty_on_a_general_graph_matches_the_integral(panel):
    data = panel[panel["id"] < 150]
    moves = {"well->dead": None, "ill->well": None, "ill->dead": None}
    plain = illness_model(data, transitions={"well->ill": "x"} | moves)
    params = np.array([-1.5, 0.4, -3.0, -2.0, -1.6])
    right = integrated([plain.loglikeobs(params + 0.8 * node * np.eye(5)[0]) for node in GRID], np.arange(150))
    frail = illness_model(data, transitions={"well->ill": "x + (1|id)"} | moves)
    assert frail.loglike([*params, 0.8]) == pytest.approx(right, abs=3e-3)


SEVERAL = {
    "two blocks": ("x + (1|centre)", "(1|centre)", "x + C(centre)", "C(centre)"),
    "crossed": ("x + (1|centre)", "(1|reader)", "x + C(centre)", "C(reader)"),
}


@pytest.mark.parametrize("case", SEVERAL)
def test_several_effects_match_laplace_s_method_done_by_hand(case):
    onset, sensitivity, *as_fixed = SEVERAL[case]
    by_level = screening(DATA, onset=f"0 + {as_fixed[0]}", sensitivity=f"0 + {as_fixed[1]}")
    names = [name for name in by_level.exog_names if "C(" in name]
    intercepts = np.array([FIXED[name.partition("[")[0] + "[Intercept]"] for name in names])
    sds = np.array([0.5 if name.startswith("onset") else 0.8 for name in names])

    def depth(deviates):
        params = dict(zip(names, intercepts + sds * deviates, strict=True))
        return deviates @ deviates / 2 - by_level.loglike(params | {"onset[x]": 0.5, "progression[Intercept]": -0.9})

    mode = optimize.minimize(depth, np.zeros(len(names)))
    right = -mode.fun - np.linalg.slogdet(approx_hess3(mode.x, depth, 1e-3))[1] / 2
    model = screening(DATA, onset=onset, sensitivity=sensitivity)
    res = model.fix(FIXED | dict(zip(model.exog_names[-2:], (0.5, 0.8), strict=True)))
    assert res.llf == pytest.approx(right, abs=1e-4)
    assert_allclose(res.random_effects()["estimate"], sds * mode.x, atol=2e-3)


@pytest.mark.parametrize(
    ("onset", "sensitivity"),
    [
        ("x + (1|centre)", "1"),
        ("x + (1|id)", "1"),
        ("x + (1|centre/clinic)", "(1|reader)"),
        ("x + (1|id)", "(1|centre)"),
    ],
)
@pytest.mark.slow
def test_the_score_is_the_slope(onset, sensitivity):
    model = screening(DATA, onset=onset, sensitivity=sensitivity)
    params = np.array([FIXED.get(name, 0.5) for name in model.exog_names])
    objective = model._engine.calibrated(params)[0]
    slope = approx_fprime(params, lambda each: objective.total(each)[0], 1e-4, centered=True)
    assert_allclose(objective.total(params)[1], slope, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("onset", ["x + (1|centre)", "x + (1|id)", "x + (1|id) + (1|centre)"])
@pytest.mark.slow
def test_a_frequency_weight_is_so_many_people(onset):
    data = DATA.assign(n=1 + DATA["id"] % 3)
    repeated = data.loc[data.index.repeat(data["n"])]
    repeated = repeated.assign(id=repeated["id"] + 1000 * repeated.groupby(level=0).cumcount())
    weighted = screening(data, onset=onset, freq_weights="n")
    params = [FIXED.get(name, 0.5) for name in weighted.exog_names]
    assert weighted.loglike(params) == pytest.approx(screening(repeated, onset=onset).loglike(params), abs=3e-3)


@pytest.mark.parametrize(
    ("change", "onset", "cause"),
    [
        ({"centre": DATA["centre"].mask(DATA["id"] == 3)}, "(1|centre)", "'centre'.*missing|missing.*'centre'"),
        ({"centre": "one"}, "(1|centre)", "'centre' has the single level"),
        ({"site": DATA["centre"] + 10}, "(1|centre) + (1|site)", "make the same groups"),
        ({}, "(1|center)", "center"),
        ({}, "(1|centre + clinic)", "not a column's name"),
    ],
)
def test_groups_that_cannot_serve_are_named(change, onset, cause):
    with pytest.raises(ValueError, match=cause):
        screening(DATA.assign(**change), onset=onset)


def test_the_convolution_model_has_no_random_effects():
    with pytest.raises(ValueError, match="random effect"):
        ms.ConvolutionModel(ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence(), sensitivity="(1|age)")
