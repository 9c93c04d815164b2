"""A formula learns from weighted rows what it would from the same rows repeated."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import msscreen as ms

RNG = np.random.default_rng(3)
PEOPLE = pd.DataFrame({"x": RNG.uniform(20, 40, 40).round(), "z": RNG.random(40), "ill": RNG.integers(1, 3, 40)})
PEOPLE["n"] = np.where(PEOPLE.x < 26, 12, RNG.integers(1, 4, 40))
PEOPLE["capped"] = PEOPLE.x.clip(upper=28)
REPEATED = PEOPLE.loc[PEOPLE.index.repeat(PEOPLE.n)]


def model(rhs, people=PEOPLE, **weights):
    people = people.assign(id=np.arange(len(people)))
    data = pd.concat([people.assign(t=0.0, state=1), people.assign(t=1.0, state=people.ill)])
    return ms.MultiStateModel.from_formula(
        f"state ~ {rhs}", data, subject="id", time="t", transitions=["1->2"], **weights
    )


def rows(built):
    patterns, number = built._engine.cohort.patterns["1->2"]
    return patterns[number[::2]]


@pytest.mark.parametrize(
    "rhs",
    [
        "center(x)",
        "standardize(x, ddof=1) + scale(z)",
        "center(standardize(x) ** 2)",
        "bs(x, df=6)",
        "bs(z, 5, degree=1)",
        "bs(x, knots=[30])",
        "cr(x, df=3, constraints='center')",
        "cc(z, df=3, constraints='center')",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
        "I(x - x.mean())",
        "C(x > np.median(x), Sum)",
        "capped.clip(upper=capped.median())",
        "center(x / x.std())",
        "pd.qcut(z, 3)",
    ],
)
def test_frequency_weights_give_patsys_design_of_the_repeated_rows(rhs):
    found = np.repeat(rows(model(rhs, freq_weights="n")), PEOPLE.n, axis=0)
    assert_allclose(found, patsy.dmatrix(rhs, REPEATED), atol=1e-9)


def test_a_splines_knots_follow_weights_of_any_size():
    times, copies = np.arange(1.0, 9), np.array([5000, 3, 1200, 40, 9000, 700, 2, 1500])
    ended = pd.DataFrame({"id": range(8), "t": times, "state": 2, "n": copies})
    data = pd.concat([ended.assign(t=0.0, state=1), ended])
    options = {"subject": "id", "time": "t", "transitions": ["1->2"], "baseline": {"1->2": ms.Spline(2)}}
    built = ms.MultiStateModel.from_formula("state ~ 1", data, freq_weights="n", **options)
    knots = built._engine.layout.blocks["1->2"].baseline.knots
    assert_allclose(knots, np.quantile(np.repeat(times, copies), [0.05, 0.5, 0.95]))


def test_huge_weights_are_not_repeated_and_what_was_learned_is_saved():
    built = pickle.loads(pickle.dumps(model("standardize(x)", PEOPLE.assign(n=PEOPLE.n * 10**9), freq_weights="n")))
    rate = built.fix([0.0, 1.0]).intensities({"x": 30})["estimate"].item()
    assert np.log(rate) == pytest.approx((30 - REPEATED.x.mean()) / REPEATED.x.std(ddof=0))


@pytest.mark.parametrize("scale", [1e-3, 7.0])
def test_sampling_weights_give_the_populations_moments_and_the_samples_knots(scale):
    sample = PEOPLE.assign(w=PEOPLE.n * scale)
    found = rows(model("standardize(x) + bs(z, df=5)", sample, sampling_weights="w"))
    assert_allclose(found[:, 1], (PEOPLE.x - REPEATED.x.mean()) / REPEATED.x.std(ddof=0))
    assert_allclose(found[:, 2:], patsy.dmatrix("0 + bs(z, df=5)", PEOPLE), atol=1e-9)
    with pytest.warns(ms.AssumptionWarning, match="without the sampling weights"):
        model("I(x - x.mean())", sample, sampling_weights="w")
