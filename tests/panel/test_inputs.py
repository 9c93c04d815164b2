"""The same data in any pandas dress give the same model; and formulas, names, codes, weights and missing values."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import patsy
import pytest
from builders import GRAPHS, frame, graph_case, multistate, screening, screening_histories, table

import msscreen as ms
from msscreen import Fixed

DATA = frame(screening_histories({"death": "1"}, each=4, undated=False)).assign(
    time=lambda data: (data["time"] * 4).round() / 4 + data.groupby("id").cumcount(),
    dose=lambda data: data.index % 17 * 7,
    old=lambda data: data["id"] % 2 == 1,
    site=lambda data: np.array(["east", "north", "west"], dtype=object)[data["id"] % 3],
)[["id", "time", "event", "dose", "old", "site"]]
OPTIONS = {"onset": "I(dose ** 2 / 10000) + old", "sensitivity": "site"}
PARAMS = [-3, 0.4, -0.2, -1, -4, 1, 0.3, -0.5]


@cache
def plain_model():
    return screening(DATA, **OPTIONS)


def assert_same(data, **options):
    before, plain = data.copy(), plain_model()
    model = screening(data, **OPTIONS | options)
    assert model.exog_names == plain.exog_names and model.nobs == plain.nobs
    assert (model.loglike(PARAMS), *model.score(PARAMS)) == pytest.approx((plain.loglike(PARAMS), *plain.score(PARAMS)))
    assert len(model.simulate(PARAMS, rng=0)) >= model.nobs
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        *(("time", each) for each in ("float32", "Float64", "double[pyarrow]", object, "category", str)),
        *(("event", each) for each in ("string", "string[pyarrow]", "category")),
        *(("dose", each) for each in ("int8", "uint8", "Int16", "float16", "int64[pyarrow]", object, "Sparse[int]")),
        *(("old", each) for each in ("boolean", "bool[pyarrow]", object, "category")),
        *(("site", each) for each in ("string", "string[pyarrow]", "category")),
        ("site", pd.CategoricalDtype(["unused", "east", "north", "west"])),
        *(("id", each) for each in (float, "uint8", "Int64", "int32[pyarrow]", str, "string", "datetime64[ns]")),
        ("id", pd.CategoricalDtype(range(99, -1, -1))),
    ],
    ids=str,
)
def test_any_dtype(column, dtype):
    assert_same(DATA.astype({column: dtype}))


@pytest.mark.parametrize(
    "relabel",
    [lambda id: (id // 5, id % 5), lambda id: id if id % 2 else f"w{id}", lambda id: 2**62 + id, Decimal],
    ids=["tuples", "mixed", "huge", "decimal"],
)
def test_any_kind_of_id(relabel):
    assert_same(DATA.assign(id=[relabel(each) for each in DATA["id"].tolist()]))


@pytest.mark.parametrize(
    "reindexed",
    [
        DATA.set_axis([0] * len(DATA)),
        DATA.set_axis(DATA.index[::-1].astype(str)),
        DATA.set_index("id", drop=False),
        DATA.set_index(["id", "time"], drop=False),
        DATA.sample(frac=1, random_state=0).convert_dtypes(),
        DATA.assign(unused=None).rename(columns={"unused": 0}),
    ],
)
def test_any_index_and_order(reindexed):
    assert_same(reindexed)


def test_subjects_are_reported_in_the_order_of_their_ids():
    data = DATA.iloc[::-1].assign(id=lambda data: 100 - data["id"])
    model = screening(data, **OPTIONS)
    assert model.subjects.tolist() == sorted(set(data["id"]))
    np.testing.assert_allclose(model.loglikeobs(PARAMS)[::-1], screening(DATA, **OPTIONS).loglikeobs(PARAMS))


def test_changing_the_frame_afterwards_does_not_change_the_model():
    data = DATA.copy()
    model = screening(data, **OPTIONS)
    expected = model.simulate(PARAMS, rng=0)
    data.loc[:, "time"], data.loc[:, "dose"] = 0.0, 0
    pd.testing.assert_frame_equal(model.simulate(PARAMS, rng=0), expected)


@pytest.mark.parametrize("dtype", [int, float, "Int8", "category"])
def test_own_codes(dtype):
    codes = dict(enumerate(DATA["event"].unique()))
    coded = DATA["event"].map({event: code for code, event in codes.items()}).astype(dtype)
    assert_same(DATA.assign(event=coded), codes=codes)


@pytest.mark.parametrize("synonym", ["enrolled", "censored", "no_test"])
def test_the_three_names_for_no_test_are_valid_on_any_row(synonym):
    assert_same(DATA.assign(event=DATA["event"].replace(["enrolled", "censored", "no_test"], synonym)))


def test_values_that_are_never_read_may_be_missing():
    later, last = DATA["id"].duplicated(), ~DATA["id"].duplicated(keep="last")
    tested = DATA["event"].isin(["negative", "screen_detected"])
    assert_same(DATA.assign(dose=DATA["dose"].mask(later & last), site=DATA["site"].where(tested)))
    assert_same(DATA.assign(site=DATA["site"].where(tested, "not applicable")))


def test_a_record_needs_only_the_covariates_of_errors_that_could_explain_it():
    options = GRAPHS["hidden, known"] | {"transitions": ["1->2", "2->3", "3->2", "2->1", "3->4"]}
    model, histories, params = graph_case(options, count=24)
    data = frame(histories)
    unread = data["sure"] | (data["state"] == 4)
    options["misclassification"] = options["misclassification"] | {"3->2": "y"}
    holed = data.assign(x=data["x"].mask(unread), y=data["z"].mask(unread | (data["state"] == 1)))
    sparse = multistate(holed.assign(sure=data["sure"].astype("boolean").mask(data["state"] == 4)), **options)
    assert sparse.loglike(list(params.values())) == pytest.approx(model.loglike(params))


@pytest.mark.parametrize("column", ["dose", "time", "event", "women"])
def test_dropping_takes_whole_subjects(column):
    data = DATA.assign(women=2)
    holed = data.assign(**{column: data[column].mask(data["id"].isin([1, 7]))})
    with pytest.warns(ms.DataWarning, match=rf"Dropped 2 subjects \(1, 7\) with missing values in '{column}'"):
        model = screening(holed, missing="drop", freq_weights="women", **OPTIONS)
    rest = screening(DATA[~DATA["id"].isin([1, 7])], **OPTIONS)
    assert model.nobs == 2 * rest.nobs and model.loglike(PARAMS) == pytest.approx(2 * rest.loglike(PARAMS))


def test_the_death_block_exists_only_if_the_subjects_kept_have_deaths():
    dead = DATA["id"].isin(DATA.query("event == 'death'")["id"])
    assert "death[Intercept]" not in screening(DATA[~dead]).exog_names
    assert "death[Intercept]" not in screening(DATA.assign(women=1 - dead), freq_weights="women").exog_names


def test_rows_after_a_terminal_event_are_dropped_whatever_they_hold():
    late = DATA.query("event == 'clinical'").assign(time=99.0, event="death", dose=np.nan)
    with pytest.warns(ms.DataWarning, match="Dropped 4 rows after a terminal event"):
        assert_same(pd.concat([late, DATA]))


def test_frequency_weights_stand_for_copies():
    weights = DATA["id"] % 4
    copies = pd.concat(
        DATA[weights > copy].assign(id=lambda data, copy=copy: data["id"] + 100 * copy) for copy in range(3)
    )
    weighted, plain = screening(DATA.assign(w=weights), freq_weights="w", **OPTIONS), screening(copies, **OPTIONS)
    assert weighted.nobs == plain.nobs == copies["id"].nunique()
    assert weighted.loglike(PARAMS) == pytest.approx(plain.loglike(PARAMS))
    np.testing.assert_allclose(weighted.hessian(PARAMS), plain.hessian(PARAMS), atol=1e-6)


@pytest.mark.parametrize("name", ["time", "state", "event", "weight", "onset", "C"])
def test_a_covariate_may_have_any_name(name):
    data = DATA.rename(columns={"time": "age", "event": "what happened"}).rename(columns={"dose": name})
    formula, options = f"Q('what happened') ~ I({name} / 100)", {"subject": "id", "time": "age"}
    params = [-3, 0.2, -1, 0.1, -4, -0.3, 1]
    expected = screening(DATA, "event ~ I(dose / 100)").loglike(params)
    assert ms.ScreeningModel.from_formula(formula, data, **options).loglike(params) == expected


def test_formulas_see_the_callers_names():
    data = DATA.sample(frac=1, random_state=0)
    scale, older, site = 10_000, data["old"].to_numpy(), "a column wins over this"  # noqa: F841

    def square(values):
        return values**2

    options = {"subject": "id", "time": "time", "onset": "~ I(square(dose) / scale) + older", "sensitivity": "site"}
    model = ms.ScreeningModel.from_formula("event ~ 1", data, **options)
    named = dict(zip(model.exog_names, PARAMS, strict=True))
    assert named["onset[older[T.True]]"] == PARAMS[1]
    assert model.loglike(named) == pytest.approx(screening(DATA, **OPTIONS).loglike(PARAMS))
    options = {"subject": "id", "time": "time", "transitions": ["1->2"]}
    data = table({0: 1, 1: 1}, outcome="state", x=3)
    general = ms.MultiStateModel.from_formula("state ~ 0 + square(x)", data, **options)
    assert general.loglike([0.1]) == pytest.approx(-np.exp(0.9))


@pytest.mark.parametrize(
    "formula",
    [
        "site * old",
        "0 + site:dose + old",
        "C(site, Sum) * standardize(dose)",
        "C(site, Treatment('north')):C(old) + np.log1p(dose)",
        "C(site, levels=['west', 'north', 'east']) + center(dose)",
        "bs(dose, df=4):old + C(dose // 40, Poly)",
        "0 + cr(dose, df=3)",
    ],
)
def test_columns_are_patsys_own_on_the_data_and_on_new_values(formula):
    data = DATA.assign(id=range(len(DATA)), event="screen_detected")
    model = screening(data, sensitivity=formula, onset=Fixed(0), progression=Fixed(1), prevalence=Fixed(1))
    design = patsy.dmatrix(formula, data)
    assert model.exog_names == [f"sensitivity[{name}]" for name in design.design_info.column_names]
    params = np.random.default_rng(0).normal(size=design.shape[1]) / np.abs(design).max(axis=0)
    expected = 1 / (1 + np.exp(-np.asarray(design) @ params))
    np.testing.assert_allclose(np.exp(model.loglikeobs(params)), expected, rtol=1e-10)
    at = data.loc[[20, 3], [name for name in ("site", "old", "dose") if name in formula]]
    np.testing.assert_allclose(model.fix(params).sensitivity(at)["estimate"], expected[[20, 3]], rtol=1e-10)


@pytest.mark.parametrize("formula", ["I(dose - dose.mean())", "dose.clip(upper=dose.quantile(0.9))"])
def test_a_term_that_needs_all_the_rows_fits_but_does_not_predict(formula):
    res = screening(DATA, sensitivity=formula).fix([-3, -1, -4, 0, 0.01])
    with pytest.raises(ValueError, match="depends on all the rows at once"):
        res.sensitivity({"dose": 500})


@pytest.mark.parametrize("formula", ["centre", "C(centre)", "x * centre"])
def test_a_factor_with_one_level_is_refused(visits, formula):
    with pytest.raises(ValueError, match=r"for onset, '(C\()?centre\)?' has the single level 'a'.*Leave it out"):
        screening(visits.assign(centre="a"), onset=formula)


def test_one_level_will_do_if_it_has_a_column_or_the_data_are_new(visits):
    one = visits.assign(centre="a")
    assert "onset[centre[a]]" in screening(one, onset="0 + centre").exog_names
    model = screening(visits.assign(centre=np.where(visits["id"] % 2, "a", "b")), onset="centre")
    res = model.fix(pd.Series(-3.0, model.exog_names))
    assert res.risk(5, one.iloc[:1])["estimate"].notna().all()


def test_an_ordered_factor_keeps_its_order_for_new_values():
    order = pd.CategoricalDtype(["west", "middle", "north", "east"], ordered=True)
    res = screening(DATA.astype({"site": order}), sensitivity="I(site > 'middle')").fix([-3, -1, -4, 0, np.log(3)])
    assert res.sensitivity(pd.DataFrame({"site": ["west", "east"]}))["estimate"].tolist() == pytest.approx([0.5, 0.75])
    with pytest.raises(ValueError, match="'site' has no level 'south'"):
        res.sensitivity({"site": "south"})


def test_the_names_of_the_screening_models_parameters():
    baseline = {"onset": ms.Piecewise([55, 57.5]), "death": ms.Gompertz(), "preclinical_death": ms.LogNormal()}
    options = {"preclinical_death": "1", "sensitivity": "C(site)", "false_positive": Fixed(0.01), "indolent": "1"}
    options |= {"death": "1", "sojourn": "gamma", "sensitivity_growth": True}
    assert screening(DATA, "event ~ dose", baseline=baseline, **options).exog_names == [
        *("onset[Intercept]", "onset[dose]", "onset.log_ratio[55]", "onset.log_ratio[57.5]"),
        *("progression[Intercept]", "progression[dose]", "progression.shape", "death[Intercept]", "death.slope"),
        *("preclinical_death[Intercept]", "preclinical_death.mu", "preclinical_death.sigma"),
        *("sensitivity[Intercept]", "sensitivity[C(site)[T.north]]", "sensitivity[C(site)[T.west]]"),
        *("sensitivity.half_time", "indolent[Intercept]"),
    ]


def test_the_names_of_a_graphs_parameters():
    model = multistate(
        table({1: "well", 2: "ill", 3: "dead"}, outcome="state", sex=[0, 1, 0]),
        "state ~ sex",
        transitions={"well -> ill": None, "ill->dead": "1", "well->dead": Fixed(0.1)},
        misclassification=["ill->well"],
        initial={"ill": "1"},
        baseline={"ill -> dead": ms.Spline(df=2), "well->dead": ms.AgePower()},
    )
    assert model.states == ["well", "ill", "dead"]
    assert model.exog_names == [
        *("well->ill[Intercept]", "well->ill[sex]", "ill->dead[Intercept]", "ill->dead.spline[1]"),
        *("ill->dead.spline[2]", "well->dead.power", "recorded ill->well[Intercept]", "initial ill[Intercept]"),
    ]


@pytest.mark.parametrize("dtype", [float, str, "Int8", "category", "string[pyarrow]"])
def test_states_and_censor_codes_of_any_dtype(dtype):
    model, histories, params = graph_case(options := GRAPHS["censor"], count=8)
    assert multistate(frame(histories).astype({"state": dtype}), **options).loglike(params) == model.loglike(params)


def test_parameters_are_matched_by_name():
    model = screening(DATA, **OPTIONS)
    backwards = pd.Series(PARAMS, model.exog_names)[::-1]
    assert model.loglike(backwards) == model.loglike(backwards.to_dict()) == model.loglike(PARAMS)


def test_constraints_are_matched_by_name():
    model = screening(ms.histories_from_counts(ms.datasets.cnbss_rounds("CNBSS-2")), freq_weights="weight", initial=45)
    values = pd.Series([-5.5, -1.0, 1.0], model.exog_names)
    for constraints in (values[::-1], (pd.DataFrame(np.eye(3), columns=values.index[::-1]), values[::-1].to_numpy())):
        np.testing.assert_allclose(model.fit_constrained(constraints).params, values)
