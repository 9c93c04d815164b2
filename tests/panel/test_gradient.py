"""The exact gradients against finite differences, subject by subject, on seeded random models."""

import numpy as np
import pytest
from builders import (
    GRAPHS,
    SCREENING,
    STAGED,
    frame,
    graph_case,
    multistate,
    screening,
    screening_case,
    staged_case,
    table,
)


def assert_gradient(model, params, step=1e-6):
    point = np.array([params[name] for name in model.exog_names] if isinstance(params, dict) else params)
    exact = model.score_obs(point)
    for move in np.random.default_rng(0).normal(0, step, (2, len(point))) / np.abs(exact).max(axis=0).clip(1):
        slope = (model.loglikeobs(point + move) - model.loglikeobs(point - move)) / (2 * step)
        np.testing.assert_allclose(exact @ move / step, slope, rtol=0, atol=1e-6)
    np.testing.assert_allclose(model.score(point), exact.sum(axis=0), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(SCREENING)))
def test_screening_models(seed, name):
    model, _, params = screening_case(SCREENING[name], seed, each=1)
    assert_gradient(model, params)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(STAGED)))
def test_screening_models_with_stages(seed, name):
    model, _, params = staged_case(STAGED[name], seed)
    assert_gradient(model, params)


@pytest.mark.parametrize("family", ["weibull", "gamma", "lognormal", "loglogistic"])
@pytest.mark.parametrize("shape", [0.4, 5])
def test_sojourn_shapes(family, shape):
    model, _, params = screening_case(SCREENING[f"{family}, healthy"], each=1, shape=shape)
    assert_gradient(model, params)


@pytest.mark.parametrize("apart", [0, 1e-3, 0.5])
def test_onset_as_fast_as_progression_or_faster(apart):
    model, _, params = screening_case({"initial": 48, "death": "1"})
    assert_gradient(model, params | {"onset[Intercept]": params["progression[Intercept]"] + apart})


@pytest.mark.parametrize(("seed", "name"), list(enumerate(GRAPHS)))
def test_multistate_models(seed, name):
    model, _, params = graph_case(GRAPHS[name], seed, count=4 if "baseline" in GRAPHS[name] else 8)
    assert_gradient(model, params)


@pytest.mark.parametrize("seed", range(6))
def test_random_graphs(seed):
    rng = np.random.default_rng(seed)
    pairs = [f"{source}->{target}" for source in range(1, 5) for target in range(1, 5) if source != target]
    moves = dict.fromkeys(["1->2", "2->3", "3->4", *rng.choice(pairs, 3).tolist()], "x")
    errors = dict.fromkeys(rng.choice(pairs, 3).tolist(), "z")
    model, _, params = graph_case({"transitions": moves, "misclassification": errors, "initial": {2: "x"}}, seed, 8)
    assert_gradient(model, params)


def test_long_gaps_that_need_squaring():
    data = table({0: 1, 400: 2, 900: 3}, {0: 2, 5000: 1}, {0: 1, 3000: 3}, outcome="state")
    for exact in ([], [3]):
        model = multistate(data, transitions=["1->2", "2->1", "2->3"], exact=exact)
        assert_gradient(model, [0.0, -1.0, -1.5], 1e-4)  # a dozen squarings leave rounding errors of 1e-12


def test_weights_multiply_each_subjects_part():
    plain, histories, params = screening_case(SCREENING["birth"])
    data = frame(histories)
    weighted = screening(data.assign(women=data["id"] + 1), freq_weights="women", **SCREENING["birth"])
    weights = np.arange(1, len(histories) + 1)
    np.testing.assert_allclose(weighted.score_obs(params), plain.score_obs(params) * weights[:, None])
    assert_gradient(weighted, params)
