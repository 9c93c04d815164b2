"""A few models drawn from all the options. random_models.py says what is demanded of them, and runs long sweeps."""

import pytest
import random_models


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("demand", random_models.PROPERTIES, ids=lambda demand: demand.__name__)
def test_a_random_model(demand, seed):
    try:
        random_models.check(demand, seed)
    except random_models.Refusal as refusal:
        pytest.skip(str(refusal))
