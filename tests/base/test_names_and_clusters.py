"""Labels are read by name; and a term or a variance that cannot be estimated is said to be so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import msscreen as ms

RNG = np.random.default_rng(5)
PEOPLE = pd.DataFrame({"id": range(1200), "x": RNG.normal(size=1200), "z": RNG.normal(size=1200)})
PEOPLE["kind"] = np.where(PEOPLE.id < 20, "rare", RNG.choice(["high", "low"], 1200))
PEOPLE["ill"] = RNG.random(1200) < PEOPLE.kind.map({"high": 0.5, "low": 0.2, "rare": 0.0})
X, Z = "1->2[x]", "1->2[z]"


def model(rhs, clusters=40, **options):
    people = PEOPLE.assign(centre=PEOPLE.id % clusters, w=2.0 - PEOPLE.ill)
    data = pd.concat([people.assign(t=0.0, state=1), people.assign(t=1.0, state=1 + people.ill)])
    return ms.MultiStateModel.from_formula(
        f"state ~ {rhs}", data, subject="id", time="t", transitions=["1->2"], **options
    )


def clustered(rhs, clusters):
    return model(rhs, clusters).fit(cov_type="cluster", cov_kwds={"groups": "centre"})


@pytest.fixture(scope="module")
def res():
    return model("x + z").fit()


def test_labelled_contrasts_are_read_by_name(res):
    contrast, row = pd.Series({Z: -2.0, X: 1.0}), np.array([0.0, 1.0, -2.0])
    variance = row @ res.cov_params().to_numpy() @ row
    for given in (contrast, contrast.to_frame().T, [contrast], contrast.to_dict()):
        assert_allclose(res.cov_params(r_matrix=given), [[variance]])
    for given in ((contrast, 0), [contrast], contrast.to_frame().T):
        assert res.wald_test(given).statistic == pytest.approx((row @ res.params) ** 2 / variance)
    with pytest.raises(ValueError, match="not a parameter"):
        res.cov_params(r_matrix=pd.Series({"x": 1.0}))


def test_a_bare_series_is_never_silently_another_hypothesis(res):
    contrast = pd.Series([0.0, 1.0, -1.0], res.params.index)
    for call in (res.wald_test, res.t_test, res.model.fit_constrained, lambda each: res.f_test(each.iloc[1:])):
        with pytest.raises(ValueError, match="could be one contrast"):
            call(contrast)
    with pytest.warns(ms.AssumptionWarning, match="taken as values"):
        assert res.wald_test(res.params).statistic == 0


def test_q_is_matched_to_the_rows_of_r(res):
    named = pd.DataFrame(np.eye(2), ["first", "second"], [X, Z])
    for pair in ((named, pd.Series({"second": 0.2, "first": 0.1})), (np.eye(3)[1:], pd.Series({Z: 0.2, X: 0.1}))):
        assert_allclose(res.model.fit_constrained(pair).params[[X, Z]], [0.1, 0.2])
    with pytest.raises(ValueError, match="Label them alike"):
        res.t_test((named, pd.Series({"first": 0.1, "third": 0.2})))


def test_people_who_share_a_label_have_a_curve_each(res):
    at = pd.DataFrame({"x": [0.0, 5.0], "z": 0.0}, ["her", "her"])
    lines = res.plot_intensities([0.2, 0.8], at).lines
    assert_allclose([line.get_ydata()[0] for line in lines], res.intensities(at)["estimate"])


@pytest.mark.filterwarnings("ignore::msscreen.BoundaryWarning")
@pytest.mark.parametrize(
    ("weights", "errors"), [("w", {}), (None, {"cov_type": "cluster", "cov_kwds": {"groups": "centre"}})]
)
def test_selection_tests_a_term_on_its_boundary_by_the_scaled_likelihood_ratio(weights, errors):
    chosen = ms.select_covariates(model("kind + x", sampling_weights=weights), alpha=0.001, **errors)
    assert chosen.trail["action"].tolist() == ["significant", "not significant", "kept"]
    assert chosen.trail["pvalue"].iloc[-1] == pytest.approx(chosen.results.drop1()["pvalue"].item())


@pytest.mark.filterwarnings("ignore::msscreen.AssumptionWarning")
def test_selection_keeps_a_term_that_has_no_test():
    with pytest.warns(ms.AssumptionWarning, match=r"no test of '1->2\[C\(id // 6 % 5\)\]'"):
        chosen = ms.select_covariates(model("C(id // 6 % 5)", 3), cov_type="cluster", cov_kwds={"groups": "centre"})
    assert chosen.trail["action"].tolist() == ["no test", "kept, with no test"]


def test_few_clusters_are_said_by_the_fit_and_the_bootstrap(res):
    with pytest.warns(ms.AssumptionWarning, match="only 3 clusters"):
        few = clustered("x + z", 3)
    with pytest.raises(ValueError, match=r"only 2 clusters.*cov_type=.cluster"):
        res.bootstrap(2, groups=PEOPLE.id.to_numpy() % 2, rng=0)
    few.remove_data()
    with pytest.raises(ValueError, match="3 clusters can test 2 at most"):
        few.wald_test(np.eye(3))


def test_a_covariate_that_sets_few_clusters_apart_is_named():
    with pytest.warns(ms.AssumptionWarning, match=r"in effect bear on '1->2\[I\(centre < 2\)\[T.True\]\]':"):
        clustered("x + I(centre < 2)", 40)
    sound = clustered("x + I(centre < 20)", 40)
    test = sound.f_test(f"{X} = 0")
    assert test.pvalue == pytest.approx(2 * stats.t.sf(abs(sound.tvalues[X]), 39))


def test_joint_tests_need_many_more_clusters_than_hypotheses():
    with pytest.warns(ms.AssumptionWarning, match="only 4 clusters"):
        few = clustered("cr(x, df=4, constraints='center')", 4)
    with pytest.warns(ms.AssumptionWarning, match="has no test"):
        assert few.wald_test_terms()["pvalue"].isna().all()
    some = clustered("C(id // 20 % 7)", 20)
    with pytest.warns(ms.AssumptionWarning, match="6 hypotheses on 20 clusters"):
        assert some.wald_test_terms()["pvalue"].isna().all()
    with pytest.raises(ValueError, match="Use drop1"):
        some.wald_test(np.eye(7)[1:])
    assert some.drop1()["pvalue"].notna().all()
