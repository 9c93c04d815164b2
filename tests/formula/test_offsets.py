"""An offset is a term whose coefficient is 1."""

import builders
import numpy as np
import pandas as pd
import pytest
from fits import illness_model, screening
from numpy.testing import assert_allclose
from oracles import ScreeningPaths

import msscreen as ms


def test_offsets_in_rates_and_probabilities_match_the_sum_over_paths():
    options = {"onset": "x + offset(z)", "sensitivity": "offset(x)", "death": "offset(x) + offset(z)", "initial": 45}
    model, histories, params = builders.screening_case(options)
    ones = dict.fromkeys(["onset[z]", "sensitivity[x]", "death[x]", "death[z]"], 1.0)
    oracle = ScreeningPaths(params | ones, options)
    assert not ones.keys() & set(model.exog_names)
    assert_allclose(np.exp(model.loglikeobs(params)), [oracle.probability(rows) for rows in histories], rtol=1e-7)


def test_a_fit_and_its_tables_are_those_of_a_coefficient_held_at_one(panel):
    moves = {"well->dead": None, "ill->well": None, "ill->dead": None}
    data = panel.assign(half=panel["x"] / 2)
    res = illness_model(data, transitions={"well->ill": "offset(half)"} | moves).fit()
    held = illness_model(data, transitions={"well->ill": "half"} | moves).fit_constrained("well->ill[half] = 1")
    assert res.llf == pytest.approx(held.llf, abs=1e-5)
    assert res.df_model == held.df_model
    for at in (None, {"half": [0.0, 2.0]}, ms.Average(data.drop_duplicates("id"))):
        assert_allclose(res.intensities(at), held.intensities(at), rtol=5e-3)


def test_an_offset_may_follow_time(visits):
    data = visits[visits["id"] < 300]
    values = {"onset[Intercept]": -3.0, "progression[Intercept]": -1.0, "sensitivity[Intercept]": 1.0}
    values["death[Intercept]"] = -4.0
    by_offset = screening(data, onset="offset(0.05 * (time - 55))", death="1").loglike(values)
    curve = screening(data, death="1", baseline={"onset": ms.Gompertz()})
    assert by_offset == pytest.approx(
        curve.loglike(values | {"onset[Intercept]": -5.75, "onset.slope": 0.05}), abs=0.01
    )


def test_an_offset_in_the_convolution_model():
    table = ms.datasets.calvados_fobt().assign(odds=lambda rows: 0.03 * (rows["age"] - 60))
    incidence = ms.datasets.calvados_incidence()
    res = ms.ConvolutionModel(table, incidence, sensitivity="offset(odds)").fit(disp=False)
    held = ms.ConvolutionModel(table, incidence, sensitivity="odds").fit_constrained("sensitivity[odds] = 1")
    assert res.llf == pytest.approx(held.llf, abs=1e-5)
    at = pd.DataFrame({"odds": [-1.0, 0.5]})
    assert_allclose(res.sensitivity(at), held.sensitivity(at), rtol=5e-3)


@pytest.mark.parametrize(
    ("rhs", "cause"),
    [
        ("x:offset(x)", "is no offset"),
        ("offset(region)", "is no offset"),
        ("0 + offset(x)", "nothing to estimate"),
        ("offset(np.log(x - x))", r"offset\(np.log"),
    ],
)
def test_an_offset_that_is_no_number_is_refused(visits, rhs, cause):
    with np.errstate(divide="ignore"), pytest.raises(ValueError, match=cause):
        screening(visits, onset=rhs, death="1")
