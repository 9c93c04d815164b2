"""All that models and results inherit from statsmodels answers rightly, or refuses in words."""

import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults

import msscreen as ms


@pytest.fixture(scope="module", params=["screening", "multistate", "convolution"])
def res(request):
    if request.param == "convolution":
        table, incidence = ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()
        return ms.ConvolutionModel(table, incidence, mean_sojourn="onset_age").fit()
    data = ms.datasets.simulated_cnbss(scale=0.1)
    columns = {"subject": "id", "time": "time"}
    if request.param == "screening":
        return ms.ScreeningModel.from_formula(
            "event ~ 1", data, **columns, onset="age", sensitivity=ms.Fixed(0.8)
        ).fit()
    data["state"] = np.where(data["event"] == "death", "dead", "alive")
    return ms.MultiStateModel.from_formula("state ~ age", data, **columns, transitions=["alive->dead"]).fit()


def inherited(parent):
    return [name for name in dir(parent) if not name.startswith("_")]


def left_to_statsmodels(owner, parent):
    return {
        name
        for name in inherited(parent)
        if inspect.getattr_static(type(owner), name) is inspect.getattr_static(parent, name)
    }


def test_only_what_is_checked_here_is_left_to_statsmodels(res):
    assert left_to_statsmodels(res, LikelihoodModelResults) == set()
    assert left_to_statsmodels(res.model, GenericLikelihoodModel) == {"endog_names", "exog_names", "nloglike"}
    assert res.model.exog_names == list(res.params.index)
    assert res.model.endog_names in ("event", "state", "cases")
    assert res.model.nloglike(res.params) == pytest.approx(-res.llf)


@pytest.mark.slow
def test_every_inherited_name_answers_or_says_what_to_use(res, tmp_path):
    res.save(path := tmp_path / "fit.ms")
    given = {"params": res.params, "r_matrix": np.eye(1, len(res.params)), "path": path, "t": 1.0}
    refused = set()
    for owner, parent in ((res.model, GenericLikelihoodModel), (ms.load(path), LikelihoodModelResults)):
        for name in sorted(set(inherited(parent)) - {"from_formula"}, key=lambda name: name == "remove_data"):
            if not callable(member := getattr(owner, name)):
                continue
            needed = [each for each in inspect.signature(member).parameters if each in given]
            try:
                member(*(given[each] for each in needed))
            except NotImplementedError as error:
                assert len(str(error).split()) > 8, name
                refused.add(name)
    assert refused == {"expandparams", "reduceparams", "hessian_factor", "predict", "initialize", "t_test_pairwise"}


def test_initialize_keeps_the_degrees_of_freedom(res):
    res.model.initialize()
    assert (res.model.df_model, res.model.df_resid) == (len(res.params), res.nobs - len(res.params))


def test_a_term_of_one_column_has_the_square_of_its_z(res):
    table = res.wald_test_terms()
    assert len(table) == 1
    pd.testing.assert_series_equal(table["statistic"], res.tvalues[table.index] ** 2, check_names=False)
    assert table["pvalue"].item() == pytest.approx(2 * stats.norm.sf(np.sqrt(table["statistic"].item())))


def test_use_t_cannot_be_set_in_vain(res):
    res.use_t = False
    with pytest.raises(ValueError, match="no t distribution"):
        res.use_t = True
    assert res.use_t is False
