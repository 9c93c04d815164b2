"""Curves from lifelines and scipy, against what those libraries themselves say of them."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import msscreen as ms
from msscreen.programme.lifelines_curves import AGE, Axis, life_curve

US = ms.datasets.us_life_table()
STAGED = ms.NaturalHistory.from_stages(0.002, advance={"a": 0.3}, progression={"a": 0.1, "b": 0.8}, sensitivity=0.8)
YEARS = Axis("survival", 0.25, 30.0)
AXES = pytest.mark.parametrize(("axis", "first"), [(YEARS, 0.0), (AGE, 50.0)], ids=["survival", "mortality"])


def completed_years(first):
    """Times in whole years, so that some die at the very first."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 400)
    years = np.floor(rng.exponential(6 / (1 + x)))
    return pd.DataFrame({"exit": first + years.clip(max=20), "dead": years < 20, "x": x})


def at_steps(curve, times):
    """A step function that is 0 before it starts."""
    return curve.squeeze().reindex(times, method="ffill").fillna(0.0)


@AXES
@pytest.mark.parametrize("late", [0, 3])
@pytest.mark.parametrize("kind", ["KaplanMeier", "NelsonAalen", "BreslowFlemingHarrington"])
def test_deaths_at_the_first_entry_count(kind, late, axis, first):
    data = completed_years(first)
    entry = first + late * ((data["exit"] > first + late) & (data["x"] == 1))
    model = getattr(lifelines, f"{kind}Fitter")().fit(data["exit"], data["dead"], entry=entry)
    own = model.cumulative_hazard_ if kind == "NelsonAalen" else -np.log(model.survival_function_)
    found = life_curve(model, kind, None, axis).cumulative
    assert own.squeeze()[first] > 0.1
    assert_allclose(found, at_steps(own, axis.up_to(first + 20)), atol=1e-12)


@AXES
@pytest.mark.parametrize("options", [{}, {"strata": "site"}, {"weights_col": "n"}, {"entry_col": "entry"}], ids=str)
@pytest.mark.parametrize("wait", [0, 2])
def test_a_cox_curve_is_breslow_s_step_function(options, wait, axis, first):
    data = completed_years(first + wait).assign(site=np.arange(400) % 2, n=np.arange(400) % 3 + 1)
    data["entry"] = first - 0.5
    model = lifelines.CoxPHFitter().fit(data, "exit", "dead", formula="x", **options)
    person = {"x": 1, "site": 0}
    own = model.predict_cumulative_hazard(pd.DataFrame([person]))
    found = life_curve(model, "Cox", person, axis).cumulative
    assert_allclose(found, at_steps(own, axis.up_to(axis.end)[: len(found)]), atol=1e-12)


def benefit(late):
    survival = {"a": stats.expon(scale=90), "b": late}
    table = STAGED.evaluate([50, 55, 60], mortality=US, survival=survival).table
    return table.loc[["deaths_averted", "life_years_gained"], "estimate"]


@pytest.mark.parametrize(
    "late", [stats.logser(0.8), stats.hypergeom(30, 12, 9, loc=0.5), stats.poisson(3)], ids=range(3)
)
def test_a_discrete_survival_steps_only_at_its_values(late):
    values = late.support()[0] + np.arange(200)
    listed = stats.rv_discrete(values=(values, late.pmf(values)))()
    assert_allclose(benefit(late), benefit(listed), rtol=1e-6)


def test_a_certain_time_of_death_is_like_a_nearly_certain_one():
    assert_allclose(benefit(stats.randint(3, 4)), benefit(stats.uniform(2.9, 0.2)), rtol=0.003)


@pytest.mark.parametrize(
    "sojourn", [stats.poisson(3), lambda age: stats.geom(20 / (age + 30)), stats.rv_discrete(values=([2.5], [1]))]
)
def test_a_discrete_sojourn_is_refused(sojourn):
    with pytest.raises(ValueError, match="sojourn is a discrete"):
        ms.NaturalHistory(0.002, sojourn, 0.8)
    with pytest.raises(ValueError, match="sojourn is a discrete"):
        ms.NaturalHistory.from_incidence(pd.Series(0.002, range(40, 90, 5)), sojourn=sojourn, sensitivity=0.8)
