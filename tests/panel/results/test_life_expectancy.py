"""Years in each state, against the inverse of the intensity matrix and against differential equations."""

import numpy as np
import pytest
from fits import generator, illness_model, screening
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import msscreen as ms

pytestmark = pytest.mark.slow

LIVING = ["well", "ill"]


def years(table, *row):
    return table["estimate"].sort_index().loc[row].unstack()


def test_constant_rates_give_the_fundamental_matrix(illness):
    table = illness.life_expectancy([0, 4], {"x": [0, 1]})
    assert table.index.names == ["at", "time", "from", "state"]
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    matrix = generator(illness, 1)
    right = linalg.inv(-matrix[:2, :2])
    found = years(table, "x = 1", 4.0)
    assert_allclose(found.loc[LIVING, LIVING], right, rtol=1e-5)
    assert_allclose(found.loc[LIVING, "total"], right.sum(axis=1), rtol=1e-5)
    alive = linalg.expm(4 * matrix)[0, :2]
    assert_allclose(found.loc["unknown", LIVING], alive / alive.sum() @ right, rtol=1e-4)


def test_rates_that_rise_with_age(panel):
    model = illness_model(panel, baseline=dict.fromkeys(["well->dead", "ill->dead"], ms.Gompertz()))
    res = model.fix({name: 0.1 if name.endswith("slope") else -2.0 for name in model.exog_names})
    rate = np.exp(-2.0)

    def flow(age, state):
        dying = rate * np.exp(0.1 * age)
        return [*state[:2] @ [[-rate - dying, rate], [rate, -rate - dying]], *state[:2]]

    right = integrate.solve_ivp(flow, (5, 60), [0, 1, 0, 0], rtol=1e-9, atol=1e-12).y[2:, -1]
    assert_allclose(years(res.life_expectancy(5, {"x": 0}), 5.0).loc["ill", LIVING], right, rtol=1e-3)


@pytest.mark.parametrize("initial", [40, "steady_state"])
def test_in_screening_the_years_end_at_diagnosis_or_death(visits, initial):
    res = screening(visits, death="1", initial=initial).fix(np.log([0.04, 0.4, 0.02, 3.0]))
    matrix = np.array([[-0.06, 0.04], [0.0, -0.42]])
    shares = linalg.expm(matrix * (15 if initial == 40 else 300))[0]
    found = years(res.life_expectancy(55), 55.0).loc["unknown", ["healthy", "preclinical"]]
    assert_allclose(found, shares / shares.sum() @ linalg.inv(-matrix), rtol=1e-3)


def test_a_fit_without_its_records_gives_the_same_table(illness, tmp_path):
    illness.save(tmp_path / "fit")
    assert_allclose(ms.load(tmp_path / "fit").life_expectancy(3), illness.life_expectancy(3), rtol=0.01)


def test_a_model_without_death_is_refused(panel):
    data = panel[panel["state"] != "dead"]
    model = ms.MultiStateModel.from_formula(
        "state ~ 1", data, subject="id", time="time", transitions=["well->ill", "ill->well"]
    )
    with pytest.raises(ValueError, match="Nobody dies"):
        model.fix([-1.0, -1.0]).life_expectancy(0)
