"""A few models drawn from all the options. random_models.py says what is demanded of them, and runs long sweeps."""

import pytest
import random_models

import msscreen as ms

SEEDS = [*range(12), 31, 111, 502, 503, 508, 514, 1007, 1010, 2001, 2006, 2016, 2017, 3011, 3021]


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 100)) for seed in SEEDS])
@pytest.mark.parametrize("demand", random_models.PROPERTIES, ids=lambda demand: demand.__name__)
@pytest.mark.slow
def test_a_random_model(demand, seed):
    try:
        random_models.check(demand, seed)
    except random_models.Refusal as refusal:
        pytest.skip(str(refusal))


@pytest.mark.parametrize("seed", [1, 3, 4, 6, 8, 9, 10, 14, 20, 23, 25, 33, 37, 45, 57])
@pytest.mark.slow
def test_a_random_models_default_limits_are_the_profiles(seed):
    random_models.check(random_models.default_limits_are_the_profiles, seed)


@pytest.mark.parametrize("seed", [1, 3, 4, 6, 8, 11, 14, 20, 23])
@pytest.mark.slow
def test_a_random_model_with_imputation(seed):
    random_models.check(random_models.imputation_comes_near_the_complete_data, seed)


def test_those_seeds_draw_the_main_options():
    drawn = [random_models.draw(seed).options for seed in SEEDS]
    assert {"stages", "test", "sojourn", "misclassification", "markers", "phases", "precursors", "cancer_death"} <= {
        name for options in drawn for name in options
    }
    assert all(term in str(drawn) for term in ("offset(", "(1|centre)"))
    assert any(isinstance(options.get("sojourn"), ms.Piecewise) for options in drawn)
