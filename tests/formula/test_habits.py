"""What people who come from R write in a formula either works, or gets the right spelling."""

import pickle
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msscreen as ms

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame({"id": range(60), "x": RNG.integers(40, 70, 60), "centre": RNG.integers(0, 5, 60)})
PEOPLE = PEOPLE.assign(a=RNG.integers(0, 2, 60), b=RNG.random(60) < 0.5, **{"bmi.group": RNG.integers(0, 3, 60)})
DATA = pd.concat(
    [
        PEOPLE.assign(t=0.0, state=1, event="negative"),
        PEOPLE.assign(t=1.0, state=1 + PEOPLE.id % 2, event=np.where(PEOPLE.id % 2, "clinical", "censored")),
    ]
)


def multistate(rhs, transitions=("1->2",)):
    return ms.MultiStateModel.from_formula(f"state ~ {rhs}", DATA, subject="id", time="t", transitions=transitions)


def screening(rhs):
    return ms.ScreeningModel.from_formula(f"event ~ {rhs}", DATA, subject="id", time="t", initial="healthy")


def convolution(rhs):
    table = ms.datasets.calvados_fobt()
    table = table.join(PEOPLE.drop(columns="id").set_axis(range(60)))
    return ms.ConvolutionModel(table, ms.datasets.calvados_incidence(), sensitivity=rhs)


@pytest.mark.parametrize("model", [multistate, screening, convolution])
@pytest.mark.parametrize(
    ("rhs", "advice"),
    [
        ("x + I(x^2)", "I(x**2)"),
        ("x^2", "I(x**2)"),
        ("I((x - 50)^2)", "I(x**2)"),
        ("(x + a)^2", "(a + b)**2"),
        ("x + x**2", "I(x**2)"),
        ("a + a:center(x)**3", "I(center(x)**2)"),
        ("x*x", "I(x**2)"),
        ("x:x", "I(x**2)"),
        ("x/10", "inside I()"),
        ("(1 + x|centre)", "random slope"),
        ("(a|centre)", "random slope"),
        ("a + (a|b)", "random slope"),
        ("(0 + b|a)", "random slope"),
        ("x:(1|centre)", "a term of its own"),
        ("I(b + (x > 50))", "I(1 * a + 1 * b)"),
        ("I(a + (~b + centre.isin([1, 2])))", "I(1 * a + 1 * b)"),
        ("C((b & (x > 50)) + a.astype(bool))", "I(1 * a + 1 * b)"),
        ("(x||centre)", "random slope"),
        ("frailty(centre)", "(1|"),
        ("I(x > 50 & a)", "brackets"),
        ("I(a & x > 50)", "brackets"),
        ("I(x > 50 && a)", "I((age > 50) &"),
        ("I(!b)", "I((age > 50) &"),
        ("factor(centre)", "C(x)"),
        ("as.factor(centre)", "C(x)"),
        ("poly(x, 2)", "I(x**2)"),
        ("ns(x, 3)", "cr(x"),
        ("splines::ns(x, 3)", "cr(x"),
        ("log(x)", "np.log(x)"),
        ("strata(centre)", "C(x)"),
        (".", "Name each covariate"),
        (". - x", "Name each covariate"),
        ("centre %in% c(1, 2)", "isin"),
        ("I(b == TRUE)", "Write True"),
        ("bmi.group", "Q('bmi.group')"),
        ("`bmi.group`", "Q('a name')"),
        ("data$x", "column alone"),
    ],
)
def test_r_spellings_get_the_right_one(model, rhs, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        model(rhs)


def test_a_survival_outcome_is_told_the_layout():
    with pytest.raises(ValueError, match="a row at entry"):
        ms.ScreeningModel.from_formula("Surv(t, event) ~ x", DATA, subject="id", time="t")


@pytest.mark.parametrize(
    ("rhs", "column"),
    [
        ("(x + a)**2", DATA.x * DATA.a),
        ("I(x**2)", DATA.x**2),
        ("I(a ^ b)", DATA.a != DATA.b),
        ("I((x > 50) | b)", np.maximum(DATA.x > 50, DATA.b)),
        ("I(a | b)", np.maximum(DATA.a, DATA.b)),
        ("I(a + b)", DATA.a + DATA.b.astype(int)),
        ("I(1 * b + 1 * (x > 50))", DATA.b.astype(int) + (DATA.x > 50).astype(int)),
        ("I((a & b) == 0)", DATA.a * DATA.b == 0),
        ("I(centre & 2 > 0)", DATA.centre.isin([2, 3])),
    ],
)
def test_deliberate_python_still_works(rhs, column):
    assert_allclose(multistate(rhs)._engine.layout.blocks["1->2"].design.matrix(DATA)[:, -1], column.astype(float))


@pytest.mark.parametrize("model", [multistate, screening])
def test_msms_own_formula_is_refused_and_a_deliberate_time_covariate_never(model):
    with pytest.raises(ValueError, match=r"msm's model write '\w+ ~ 1'.*~ 1 \+ t'"):
        model("t")
    assert pickle.loads(pickle.dumps(model("1 + t"))).exog_names[1].endswith("[t]")
    assert "1->2[t]" in multistate("1", {"1->2": "t"}).exog_names


def test_too_many_parameters_are_refused_before_any_design_is_built():
    people = pd.DataFrame({"id": range(6000), "x": RNG.random(6000), "g": np.arange(6000) % 280})
    data = pd.concat([people.assign(t=0.0, state=1), people.assign(t=1.0, state=2)])
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="1,124 parameters; the limit"):
            ms.MultiStateModel.from_formula(
                "state ~ x + C(g)", data, subject="id", time="t", transitions=["1->2", "2->1", "2->3", "1->3"]
            )
        assert tracemalloc.get_traced_memory()[1] < 6000 * 281 * 8  # one block's design
    finally:
        tracemalloc.stop()
