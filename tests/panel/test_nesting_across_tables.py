"""Nesting is checked however the two fits' tables name, order or weight the same subjects."""

import numpy as np
import pandas as pd
import pytest
from builders import multistate

import msscreen as ms


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(4)
    x, z = rng.integers(2, size=(2, 150))
    ill = rng.exponential(3 / (1 + x))
    rows = [(i, t, 1 + (ill[i] < t), x[i], z[i]) for i in range(150) for t in (0, 1, 2)]
    return pd.DataFrame(rows, columns=["id", "time", "state", "x", "z"])


def counted(data):
    kind = data.groupby("id")["state"].transform("sum") * 4 + data["x"] * 2 + data["z"]
    return data.assign(id=kind, n=kind.map(kind.value_counts() // 3)).drop_duplicates(), {"freq_weights": "n"}


TABLES = {
    "ids as text": lambda data: (data.assign(id=data["id"].astype(str)), {}),
    "renumbered": lambda data: (data.assign(id=149 - data["id"]), {}),
    "weights": counted,
    "other columns": lambda data: (data.assign(id=data["id"].astype(str), x=2 * data["x"], z=2 * data["z"]), {}),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("changed", ["small", "large"])
def test_nesting_is_judged_on_the_same_subjects(people, name, changed):
    def fit(rhs, role):
        data, options = TABLES[name](people) if role == changed else (people, {})
        return multistate(data, f"state ~ {rhs}", transitions=["1->2"], **options).fit()

    small = fit("x", "small")
    assert ms.lr_test(small, fit("x + z", "large")).distribution == "chi-square(1)"
    with pytest.raises(ValueError, match="not nested"):
        ms.lr_test(small, fit("z + I(x * z)", "large"))
