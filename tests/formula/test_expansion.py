"""Formulas that are long, or that would expand beyond the limits."""

import pickle
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from fits import screening, simulated_programme

from msscreen.formula.formula import terms_of


def joined(operator, count, prefix="v"):
    return operator.join(f"{prefix}{number}" for number in range(count))


@pytest.fixture(scope="module")
def wide():
    data = simulated_programme(1000, seed=0)
    who = data["id"].factorize()[0]
    numbers = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 600))[who], data.index)
    return data.join([numbers.add_prefix("v"), (numbers > 0).add_prefix("b")]).assign(who=who)


@pytest.mark.parametrize(
    "text",
    ["a*b*c - a:b", "(a + b + c + d)**3 - 1", "0 + (a + b)/(c + d) + 1", "(a*b*c*d)**4", "a:(b - c) + -1", "+a + a"],
)
def test_terms_are_patsy_s_own(text):
    assert terms_of("onset", text) == patsy.ModelDesc.from_formula(text).rhs_termlist


def test_only_the_terms_that_remain_are_held_to_the_limit():
    mains = joined("+", 45)
    assert len(terms_of("onset", f"({mains})**2 - ({mains})")) == 1 + 45 * 44 // 2


@pytest.mark.slow
@pytest.mark.parametrize("term", ["v{}", "b{}", "np.exp(v{})"])
def test_a_sum_of_600_terms_makes_a_model_that_can_be_pickled(wide, term):
    depth = sys.getrecursionlimit()
    model = screening(wide, onset=" + ".join(map(term.format, range(600))))
    names = pickle.loads(pickle.dumps(model)).exog_names
    assert sum(name.startswith("onset[") for name in names) == 601
    assert sys.getrecursionlimit() == depth


def test_crossed_factors_are_counted_by_their_columns(wide):
    names = screening(wide, onset="C(who % 31) * C(who // 31 % 31)").exog_names
    assert sum(name.startswith("onset[") for name in names) == 31 * 31


EXPLOSIONS = {
    "stars": joined("*", 30),
    "a long sum": joined("+", 1001),
    "a power": f"({joined('+', 40)})**40",
    "crossed sums": f"({joined('+', 600)}):({joined('+', 600)})",
    "nesting": f"({joined('+', 600)})/({joined('+', 600, 'b')})",
    "crossed factors": joined(":", 30, "b"),
    "bs": "bs(x, df=100000)",
    "bs by position": "bs(x, 10**9)",
    "degree": "bs(x, degree=10**6)",
    "cr": "cr(x, knots=range(10**9))",
    "cc": "cc(x, df=10**6)",
    "te": "te(cr(x, df=99), cr(v0, df=99), cr(v1, df=99))",
    "Poly": "C(who % 300, Poly)",
    "one expression": f"I({'+'.join(['x'] * 20_000)})",
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # patsy's Poly overflows
@pytest.mark.parametrize("name", EXPLOSIONS)
def test_a_formula_that_explodes_is_refused(wide, name):
    with pytest.raises(ValueError, match="limit"):
        screening(wide, onset=EXPLOSIONS[name])


def test_a_weighted_spline_is_bounded_too(wide):
    with pytest.raises(ValueError, match="100,000 columns"):
        screening(wide.assign(copies=2), onset="bs(x, df=100000)", freq_weights="copies")
