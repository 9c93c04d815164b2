"""What the convolution model refuses, and what it warns of."""

import numpy as np
import pandas as pd
import pytest

import msscreen as ms

TABLE, INCIDENCE = ms.datasets.calvados_fobt(), ms.datasets.calvados_incidence()


def model(table=TABLE, incidence=INCIDENCE, **options):
    return ms.ConvolutionModel(table, incidence, **options)


def changed(row, **values):
    table = TABLE.astype(dict.fromkeys(values, object))
    table.loc[row, list(values)] = list(values.values())
    return table


@pytest.fixture(scope="module")
def fit():
    return model().fit()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.to_dict(), "must be a DataFrame"),
        (TABLE[:0], "has no rows"),
        (TABLE.drop(columns="exposure"), "no column 'exposure'.*person-years"),
        (TABLE.assign(age=TABLE["age_group"]), "'45-54' is not a number.*such as 50"),
        (changed(3, cases=None), "'cases' is missing, infinite or negative on row 3"),
        (changed(1, start=-1), "'start' is missing, infinite or negative on row 1"),
        (changed(2, stop=0.5), "stop is before start on row 2"),
        (changed(2, cases=0.3), "not a whole number on row 2"),
        (changed(2, exposure=0), "cases but no exposure on row 2"),
        (TABLE.assign(exposure=TABLE["exposure"] / 1000), "more cases than exposure"),
        (TABLE.assign(age=0), "age is below 1"),
        (TABLE.assign(start=TABLE["start"] * 365, stop=TABLE["stop"] * 365), "not as ages, months or days"),
        (TABLE.drop(4), "no first screen for the group aged 60"),
        (TABLE.assign(age=60), "same start and stop.*group="),
        (changed(2, start=0.5), r"overlaps another \(row 1, 2\)"),
        (changed(2, start=0.5, stop=0.5), "runs across a screen"),
        (TABLE.assign(exposure=0, cases=0), "exposure is 0 on every row"),
        (TABLE.assign(age=TABLE["age"] - 40), "incidence is 0 at age 10"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        model(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sojourn": "normal"}, "Choose from: 'exponential'"),
        ({"onset": "flat"}, "'day_walter'"),
        ({"estimator": "ols"}, "'least_squares'"),
        ({"bandwidth": -1}, "half-width"),
        ({"incidence": INCIDENCE * 1e5}, "per 100,000"),
        ({"sensitivity_growth": "yes"}, "True or False"),
        ({"sensitivity": 0.5}, "bare number"),
        ({"sensitivity": ms.Fixed(0)}, "no screen could find"),
        ({"mean_sojourn": ms.Fixed(0)}, "no screen could find"),
        ({"mean_sojourn": "onset_ag"}, "Did you mean 'onset_age'"),
        ({"mean_sojourn": "start"}, "changes between the rows of one group"),
        ({"mean_sojourn": "screen_age"}, "its age is onset_age"),
        ({"mean_sojourn": "np.log(onset_age - 40)"}, "every age from 0 to 120"),
        ({"mean_sojourn": "np.log(age - 50)"}, "missing or infinite for row 0"),
        ({"sensitivity": "onset_age"}, "use sensitivity_growth"),
        ({"sensitivity": "screen_age", "table": TABLE.assign(screen_age=1)}, "Rename or drop it"),
        ({"sensitivity": "age_group", "table": changed(4, age_group=None)}, "missing on row 4"),
        ({"group": "arm"}, "not a column"),
        ({"group": "age_group", "table": changed(5, age_group=None)}, "Give every row's group"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        model(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: ms.ConvolutionModel.from_formula("cases ~ 1", TABLE), "formulas by name"),
        (lambda fit: model(TABLE.assign(cases=0)).fit(), "has no cases"),
        (lambda fit: model(sensitivity="age + screen_age").fit(), "collinear"),
        (lambda fit: model(sojourn="loglogistic").fix([4, 0.9, 0]), "finite mean only if"),
        (lambda fit: model().fix([-4, 0]), "must be above 0"),
        (lambda fit: model().fit(cov_type="cluster", cov_kwds={"groups": "age"}), "no subjects to cluster"),
        (lambda fit: model(estimator="least_squares").fit(cov_type="HC0"), "Leave cov_type out"),
        (lambda fit: model(mean_sojourn="onset_age").fix([1, 0.05, 0]).sojourn_time(), "at={'onset_age': 50}"),
        (lambda fit: model(mean_sojourn="onset_age").fix([1, 0.05, 0]).sojourn_time({"onset_age": 1990}), "0 to 120"),
        (lambda fit: fit.sojourn_time({"age": 50}), "does not use"),
        (lambda fit: fit.sojourn_distribution({"onset_age": [50, 60]}), "for one person"),
        (lambda fit: fit.preclinical_incidence({"onset_age": 50}), "covers every age"),
        (lambda fit: fit.sensitivity(since_onset=-1), "0 or more"),
        (lambda fit: fit.sensitivity(since_onset=np.array([1, 2])), "single number"),
        (lambda fit: fit.incidence_error(10), r"0\.1 for 10%"),
        (lambda fit: model().fix([4, 0]).incidence_error(), "fixed, not fitted"),
        (lambda fit: model(onset="day_walter").fix([4, 0]).plot_incidence(), "no curve by age"),
        (lambda fit: model(TABLE[4:6], sensitivity="1").fit().pearson_test(), "cannot be tested"),
    ],
)
def test_bad_requests(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_at_must_give_every_covariate_or_none():
    res = model(mean_sojourn="onset_age + age", sensitivity="age_group").fix([1, 0.02, 0.02, 0, 0, 0])
    with pytest.raises(ValueError, match="at lacks 'age'"):
        res.sojourn_time({"onset_age": 50, "age_group": "45-54"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": changed(0, cases=13)}, "different data"),
        ({"incidence": INCIDENCE * 1.1}, "different incidence curves"),
        ({"bandwidth": 2}, "bandwidth=1.75 and bandwidth=2"),
        ({"onset": "clinical"}, "onset='deconvolved' and onset='clinical'"),
        ({"mean_sojourn": ms.Fixed(4), "sensitivity": "C(age)"}, "holds mean_sojourn at 4"),
        ({"mean_sojourn": "0 + age"}, "cannot take the form"),
    ],
)
def test_models_that_are_not_nested(fit, options, message):
    large = model(**{"sensitivity": "age", **options}).fit()
    with pytest.raises(ValueError, match=message):
        ms.lr_test(fit, large)


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [({}, {"sojourn": "lognormal"}, "not a special case"), ({"sensitivity_growth": True}, {}, "only the first has")],
)
def test_families_and_growth_that_are_not_nested(small, large, message):
    with pytest.raises(ValueError, match=message):
        model(**large)._engine.embed(model(**small)._engine, np.zeros((3, 1)))


@pytest.mark.parametrize(
    ("options", "params", "message"),
    [
        ({"incidence": pd.Series({20: 0, 35: 0.002, 38: 0.0002, 75: 0.002})}, [6, 0], "goes negative"),
        ({"bandwidth": 20}, [4, 0], "reproduces the clinical incidence badly"),
        ({"mean_sojourn": "onset_age"}, [-10, 0.2, 0], "is 0 or less at ages of onset from 0 to 50"),
        ({"sojourn": "weibull"}, [4, 200, 0], "works with a shape of 25"),
        ({"sojourn": "lognormal"}, [4, 0.001, 0], "works with a shape of 0.05"),
        ({}, [1000, 0], "as good as infinite"),
    ],
)
def test_doubtful_assumptions_are_named(options, params, message):
    with pytest.warns(ms.AssumptionWarning, match=message):
        res = model(**options).fix(params)
    assert any(message in note for note in res._fit.estimate.notes)


def test_a_fit_warns_of_a_negative_curve_too():
    dip = pd.concat([pd.Series({20: 0.0, 30: 0.001, 32: 0.00003}), INCIDENCE.loc[35:]])
    with pytest.warns(ms.AssumptionWarning, match="goes negative, most of all near age 31"):
        res = model(incidence=dip).fit()
    assert "goes negative" in str(res.summary())


@pytest.mark.parametrize(
    ("incidence", "message"),
    [
        (INCIDENCE / 4, "95 interval cancers, where incidence gives only 39"),
        (INCIDENCE * 10, "only 226 cancers"),
        (INCIDENCE.loc[:60], "incidence covers 17.5 to 57.5"),
    ],
)
def test_an_incidence_that_cannot_belong_to_the_table(incidence, message):
    mismatched = model(incidence=incidence, sensitivity=ms.Fixed(0.5))
    for estimate in (mismatched.fit, mismatched.fit_bayes):
        with pytest.raises(ValueError, match=message):
            estimate()


def test_a_mean_below_zero_is_never_reported():
    with pytest.warns(ms.AssumptionWarning):
        res = model(mean_sojourn="onset_age").fix([-11, 0.2, 0])
    for call in (res.sojourn_time, res.sojourn_distribution):
        with pytest.raises(ValueError, match="gives no sojourn time there"):
            call({"onset_age": 50})
    assert res.sojourn_time({"onset_age": 70})["estimate"].item() == pytest.approx(3, rel=1e-3)
    summary = str(res.summary())
    assert "onset at 70" in summary and "onset at 50" not in summary


def test_one_screen_alone_identifies_only_a_product():
    with pytest.warns(ms.IdentificationWarning, match="cannot identify"):
        assert model(TABLE[:1]).fit().bse.isna().all()


def test_least_squares_has_an_interval_at_a_boundary():
    with pytest.warns(ms.BoundaryWarning, match="on its boundary"):
        res = model(TABLE.assign(cases=TABLE["cases"] * (TABLE["stop"] == 0)), estimator="least_squares").fit()
    row = res.sensitivity().iloc[0]
    assert np.isnan(row["se"]) and 0 < row["lower"] < row["upper"] == 1


def test_sparse_counts_weaken_the_test_of_fit():
    with pytest.warns(ms.AssumptionWarning, match="p-value is rough"):
        model(TABLE.assign(exposure=TABLE["exposure"] / 20, cases=1)).fix([4, 0]).pearson_test()


def test_a_refit_says_which_incidence_it_warns_of(fit):
    with pytest.warns(ms.MsscreenWarning, match="With the incidence times") as caught:
        fit.incidence_error(0.7)
    assert all(str(each.message).startswith("With the incidence times") for each in caught)
