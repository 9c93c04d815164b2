"""Rates and curves that cover only part of a life get the right tail, or are refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter, NelsonAalenFitter, WeibullFitter
from numpy.testing import assert_allclose
from scipy import stats

import msscreen as ms
from msscreen.programme.assumptions import Assumptions
from msscreen.programme.natural_history import source_of
from msscreen.programme.study import Study

US = ms.datasets.us_life_table()
SLOW = ms.NaturalHistory(pd.Series({35: 0.001, 60: 0.005}), stats.gamma(2, scale=3), 0.7)
STAGED = ms.NaturalHistory.from_stages(
    pd.Series({45: 0.004}), advance=0.3, progression={"local": 0.1, "spread": 0.9}, sensitivity=0.8
)
ROWS = ["overdiagnosed_share", "lead_time", "clinical_cancers"]


def measures(mortality, disease=SLOW, ages=range(60, 81, 4)):
    return disease.evaluate(ages, mortality=mortality).table.loc[ROWS, "estimate"]


def grouped(table, firsts):
    """Deaths over person-years in the groups that start at these ages. The last is open."""
    alive = np.exp(-table.cumsum().shift(fill_value=0))
    deaths = alive * -np.expm1(-table)
    group = np.array(firsts)[np.searchsorted(firsts, table.index, side="right") - 1]
    return deaths.groupby(group).sum() / (deaths / table).groupby(group).sum()


@pytest.mark.parametrize("table", [US, ms.datasets.us_life_table(sex="male", year=1990)], ids=["women", "men"])
@pytest.mark.parametrize("firsts", [range(86), [0, 1, *range(5, 86, 5)], [0, 1, *range(5, 96, 5)], range(0, 91, 10)])
def test_an_open_age_group_carries_on(table, firsts):
    short = grouped(table, firsts)
    found = measures(short)
    assert_allclose(found, measures(short.reindex(range(110), method="ffill")), rtol=1e-4)
    assert_allclose(found, measures(table), rtol=0.1)


def test_the_summary_names_the_hazard_that_carries_on():
    result = pickle.loads(pickle.dumps(SLOW.evaluate([70, 90], mortality=grouped(US, range(86)))))
    assert "whose hazard at 85 carries on" in dict(result.summary().facts)["Mortality"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (US.loc[:84], "ends at age 84 with 4"),
        (US.loc[:90], "ends at age 90"),
        (grouped(US, range(0, 91, 5)).loc[:85], "ends at age 85"),
        (grouped(US, range(0, 81, 5)), "open group such as 85 and over"),
        (pd.concat([US.loc[:84], pd.Series({85: 1.0})]), "probabilities of dying"),
        (US.loc[62:], "starts at age 62.*cancers begin from 35"),
    ],
)
def test_a_life_table_that_leaves_out_many_deaths_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        measures(table, ages=[62])


def test_life_can_be_ended_on_purpose():
    closed = measures(pd.concat([US.loc[:84], pd.Series({85: 5.0})]))
    assert_allclose(closed, measures(US.mask(US.index >= 85, 5.0)), rtol=1e-4)


def test_a_saved_study_keeps_the_table_that_it_had():
    study = Study(source_of(SLOW, None, None), Assumptions(US.loc[:84]))
    assert Study._restore(**study._state()).end == 85


def test_a_table_of_adults_counts_per_person_alive_at_its_start():
    assert_allclose(measures(US.loc[40:]), measures(US) / [1, 1, np.exp(-US.loc[:39].sum())], rtol=1e-3)
    with pytest.raises(ValueError, match=r"ages has 36.*mortality starts only at age 40"):
        measures(US.loc[40:], ages=[36, 50])


def test_an_incidence_that_starts_in_middle_age_is_not_carried_back_to_birth():
    late = ms.datasets.calvados_incidence().loc[55:]
    fit = ms.ConvolutionModel(ms.datasets.calvados_fobt(), late).fix([4.0, 0.0])
    known = {"sojourn": stats.expon(scale=4), "sensitivity": 0.5}
    for disease in (fit, pickle.loads(pickle.dumps(ms.NaturalHistory.from_incidence(late, **known)))):
        with pytest.raises(ValueError, match=r"incidence starts at age 57\.5"):
            measures(US, disease)
    completed = ms.NaturalHistory.from_incidence(pd.concat([pd.Series({40: 0.0}), late]), **known)
    whole = ms.NaturalHistory.from_incidence(ms.datasets.calvados_incidence(), **known)
    assert_allclose(measures(US, completed), measures(US, whole), rtol=0.03)


def test_an_incidence_that_ends_while_it_rises_is_refused():
    young = ms.datasets.calvados_incidence().loc[:60]
    with pytest.raises(ValueError, match="while it is still rising"):
        ms.NaturalHistory.from_incidence(young, sojourn=stats.expon(scale=4), sensitivity=0.5)
    with pytest.raises(ValueError, match="while it is still rising"):
        measures(US, ms.ConvolutionModel(ms.datasets.calvados_fobt()[:4], young).fix([4.0, 0.0]))


def test_an_incidence_that_no_onset_could_give_is_refused():
    peak = pd.Series({30: 0.0, 50: 0.004, 53: 0.0005, 80: 0.001})
    with pytest.raises(ValueError, match="goes negative"):
        ms.NaturalHistory.from_incidence(peak, sojourn=stats.expon(scale=6), sensitivity=0.8)


def averted(local):
    survival = {"local": local, "spread": stats.expon(scale=3)}
    table = STAGED.evaluate(range(50, 71, 4), mortality=US, survival=survival).table
    return table.loc[["deaths_averted", "cancer_deaths"], "estimate"]


def followed(years, ends):
    return pd.DataFrame({"years": np.minimum(years, ends), "died": years < ends, "x": np.arange(len(years)) % 2})


FITTERS = {
    "Kaplan-Meier": lambda data: KaplanMeierFitter().fit(data["years"], data["died"]),
    "Nelson-Aalen": lambda data: NelsonAalenFitter().fit(data["years"], data["died"]),
    "Cox": lambda data: (CoxPHFitter().fit(data, "years", "died"), {"x": 0.5}),
}


@pytest.mark.parametrize("fitter", FITTERS)
def test_a_curve_that_stops_while_people_still_die_is_refused(fitter):
    rng = np.random.default_rng(0)
    years = rng.exponential(40, 1500)
    # With the last of these, a few are followed for long, and their curve looks flat.
    for ends in (6, rng.uniform(0, 15, 1500), rng.exponential(2, 1500)):
        with pytest.raises(ValueError, match=r"survival\['local'\] ends after .* still dying.*parametric"):
            averted(FITTERS[fitter](followed(years, ends)))


@pytest.mark.parametrize("fitter", FITTERS)
def test_a_curve_that_has_levelled_off_cures_the_rest(fitter):
    rng = np.random.default_rng(1)
    years = np.where(rng.random(3000) < 0.3, rng.uniform(0, 4, 3000), np.inf)
    truth = stats.rv_histogram(([0.3, 0, 0.7], [0, 4, 500, 501]), density=False)()
    assert_allclose(averted(FITTERS[fitter](followed(years, rng.uniform(4, 9, 3000)))), averted(truth), rtol=0.04)


def test_a_curve_that_misses_the_first_years_is_refused():
    years = 2 + np.random.default_rng(2).exponential(3, 300)
    with pytest.raises(ValueError, match="nobody at risk 0, 1 years after diagnosis"):
        averted(KaplanMeierFitter().fit(years, entry=np.full(300, 2.0)))


@pytest.mark.parametrize(("unit", "end"), [(12, 5), (12, 15), (365.25, 5)])
@pytest.mark.parametrize("fitter", [WeibullFitter, KaplanMeierFitter])
def test_survival_in_months_or_days_is_refused(fitter, unit, end):
    data = followed(np.random.default_rng(3).exponential(20, 500), end)
    with pytest.raises(ValueError, match="look like months, days or ages"):
        averted(fitter().fit(unit * data["years"], data["died"]))


def test_a_rate_held_at_zero_is_exactly_zero():
    plan = pd.DataFrame({"id": 1, "age": [50, 55], "event": ["negative", "censored"], "stage": None})
    rates = {"advance": ms.Fixed(0), "progression": {"a": ms.Fixed(0.3), "b": ms.Fixed(0)}}
    options = {"stage": "stage", "stages": ["a", "b"], "initial": 45, "sensitivity": ms.Fixed(0.8), **rates}
    fit = ms.ScreeningModel.from_formula("event ~ 1", plan, subject="id", time="age", **options).fix([np.log(0.004)])
    stated = ms.NaturalHistory.from_stages(
        pd.Series({45: 0.004}), advance=0, progression={"a": 0.3, "b": 0}, sensitivity=0.8
    )
    found, wanted = (each.evaluate([55, 60], mortality=US) for each in (fit, stated))
    pd.testing.assert_frame_equal(found.table, wanted.table)
    for fact in ("Stage a", "Stage b"):
        assert dict(found.summary().facts)[fact] == dict(wanted.summary().facts)[fact]
