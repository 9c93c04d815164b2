"""Several tests at one visit, against sums over hidden paths and a Plackett table found by root-finding."""

import math
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from builders import frame, random_params, screening, table
from oracles import ScreeningIntegral, ScreeningPaths, assert_frequencies
from scipy import optimize, special, stats

import msscreen as ms
from msscreen import Fixed

RESULTS = ("negative", "screen_detected")
BOTH = {"sensitivity": "0 + test", "test": "test", "freq_weights": "n"}
TRUTH = {"onset[Intercept]": math.log(0.02), "progression[Intercept]": math.log(0.4)}
TRUTH |= {"sensitivity[test[exam]]": special.logit(0.5), "sensitivity[test[xray]]": special.logit(0.7)}
LINKED = TRUTH | {"test_dependence[Intercept]": 1.2}
LIFE = {"mortality": ms.datasets.us_life_table(), "draws": 0}


def plackett(a, b, ratio):
    """The chances of (first, second) results."""

    def excess(p):
        return p * (1 - a - b + p) - ratio * (a - p) * (b - p)

    p = optimize.brentq(excess, max(0, a + b - 1), min(a, b), xtol=1e-16)
    return {(True, True): p, (True, False): a - p, (False, True): b - p, (False, False): 1 - a - b + p}


def oracle_for(params, options):
    exponential = "sojourn" not in options and not options.get("sensitivity_growth")

    class Paired(ScreeningPaths if exponential else ScreeningIntegral):
        def chance(self, block, row):
            if block != "sensitivity" or "after" not in row or "test_dependence" not in options:
                return super().chance(block, row)
            margins = super().chance(block, row["after"]), super().chance(block, row)
            cells, first = plackett(*margins, self.ratio("test_dependence", row)), row["after"]["event"] == RESULTS[1]
            return cells[first, True] / (cells[first, True] + cells[first, False])

    return Paired(params, options)


def visit(time, first, second, x=0.4):
    one = {"time": time, "event": first, "test": "exam", "x": x, "z": -0.5}
    return [one, {"time": time, "event": second, "test": "xray", "x": x, "z": 0.9, "after": one}]


def histories(options):
    opening = [*visit(51.0, RESULTS[0], RESULTS[0], x=-0.7), visit(52.0, *RESULTS)[0]]
    endings = [visit(53.5, *pair) for pair in product(RESULTS, repeat=2)]
    if options.get("interval_cancers", True):
        for event, time in [("censored", 55.0), ("clinical", 53.5)] + [("death", 53.5)] * ("death" in options):
            endings.append([*endings[0], {"time": time, "event": event, "x": 0.4, "z": 0.0}])
    return [opening + ending for ending in endings] + [visit(50.5, RESULTS[1], RESULTS[1])]


_FREE = {"onset": "x", "sensitivity": "z", "false_positive": "z", "initial": "steady_state"}
_PAIRED = _FREE | {"test": "test", "test_dependence": "x"}
MODELS = {
    "independent": _FREE | {"death": "1"},
    "independent, growing": _FREE | {"initial": 45, "sensitivity_growth": True},
    "independent, screens alone": _FREE | {"interval_cancers": False},
    "dependent": _PAIRED | {"death": "1"},
    "dependent, screens alone": _PAIRED | {"interval_cancers": False},
    "dependent, ageing": _PAIRED | {"initial": "birth", "baseline": {"onset": ms.AgePower()}},
    "dependent, weibull": _PAIRED | {"initial": 45, "sojourn": "weibull", "indolent": "1"},
    "fixed odds ratio": _PAIRED | {"test_dependence": Fixed(0.2)},
    "fixed sensitivity": _PAIRED | {"sensitivity": Fixed(0.6)},
}


@pytest.mark.parametrize("name", MODELS)
def test_a_visit_has_the_joint_probability_of_its_tests_and_an_exact_gradient(name):
    options = MODELS[name]
    data = frame(histories(options)).drop(columns="after")
    model = screening(data.sample(frac=1, random_state=0), **options)
    others = {key: value for key, value in options.items() if key != "test_dependence"}
    params = dict(random_params(screening(data, **others), others, seed=3))
    if options.get("test_dependence") == "x":
        params |= {"test_dependence[Intercept]": 0.3, "test_dependence[x]": 2.0}  # of either sign
    params, oracle = pd.Series(params)[model.exog_names], oracle_for(params, options)
    expected = [math.log(oracle.probability(rows)) for rows in histories(options)]
    np.testing.assert_allclose(model.loglikeobs(params), expected, atol=2e-6)
    steps = 1e-5 * np.eye(len(params))
    slopes = [(model.loglike(params + step) - model.loglike(params - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(model.score(params), slopes, rtol=1e-4, atol=1e-5)


def plan(n, **columns):
    rows = [row for time in (50.0, 52.0, 54.0) for row in visit(time, RESULTS[0], RESULTS[0])]
    return frame([[*rows, {"time": 57.0, "event": "censored"}]])[["id", "time", "event", "test"]].assign(n=n, **columns)


@pytest.fixture(scope="module")
def trial():
    return screening(plan(12_000), **BOTH, test_dependence="1").simulate(LINKED, rng=1)


@pytest.fixture(scope="module")
def fitted(trial):
    return screening(trial, **BOTH, test_dependence="1").fit()


def test_simulation_does_every_test_of_the_last_visit(trial):
    first = trial[trial["time"] == 50].pivot(index="id", columns="test", values="event")
    assert first.notna().all(axis=None)
    cells, ill = plackett(0.5, 0.7, math.exp(1.2)), 0.02 / 0.4
    outcomes = [(True, True), (True, False), (False, True)]
    counts = [((first == RESULTS[1]) == each).all(axis=1).sum() for each in outcomes]
    assert_frequencies(counts, len(first), [ill * cells[each] for each in outcomes])
    found = trial[trial["event"] == RESULTS[1]].groupby("id")["time"].min()
    assert (trial.groupby("id")["time"].max()[found.index] == found).all()


def test_the_fit_recovers_the_truth_and_counts_cancers_once(trial, fitted):
    assert ((fitted.params - pd.Series(LINKED)).abs() < 3 * fitted.bse).all()
    cancers = trial.loc[trial["event"] == RESULTS[1], "id"].nunique()
    counts = [line.split()[-1] for line in str(fitted.summary()).splitlines() if "screen_detected" in line]
    assert counts == [f"{cancers:,}"]
    assert fitted.check_screens()["observed"].sum() == cancers


def test_checks_and_decoding_take_a_visit_whole(trial):
    model = screening(trial, **BOTH, test_dependence="1")
    res = model.fix(LINKED)
    rounds = res.check_screens()
    assert rounds["screens"].tolist() == [trial.loc[trial["time"] == time, "id"].nunique() for time in (50, 52, 54)]
    found = 1 - plackett(0.5, 0.7, math.exp(1.2))[False, False]
    assert rounds["expected"].iloc[0] == pytest.approx(12_000 * 0.05 * found)
    few = trial[trial["id"] <= 400]
    for check in (res.check_screens, res.check_interval_cancers, res.check_incidence):
        pd.testing.assert_frame_equal(check(data=few), check(data=few.iloc[::-1]))
    decoded = res.decode(few)
    pd.testing.assert_frame_equal(decoded, res.decode(few.iloc[::-1]).iloc[::-1])
    at_first = decoded.loc[few["time"] == 50, "filtered_preclinical"].round(9)
    assert set(at_first) == {1.0, round(0.05 * (1 - found) / (1 - 0.05 * found), 9)}


def test_the_cells_of_the_pearson_test_are_those_of_the_checks(trial):
    data = trial.assign(site=trial["id"] % 2)
    res = screening(data, **BOTH).fit()
    cells = res.pearson_test(2, by="site", rng=0, n_jobs=1).table
    rounds = res.check_screens(by="site")
    np.testing.assert_allclose(cells.loc["screen_detected"], rounds[["observed", "expected", "residual"]])


def test_independence_is_nested_inside_the_range_of_dependence(trial, fitted):
    independent = screening(trial, **BOTH).fit()
    test = ms.lr_test(independent, fitted)
    assert test.pvalue == pytest.approx(special.chdtrc(1, 2 * (fitted.llf - independent.llf)))
    assert screening(trial, **BOTH, test_dependence=Fixed(1)).loglike(TRUTH) == pytest.approx(
        independent.model.loglike(TRUTH)
    )


def programme(sensitivity):
    stated = ms.NaturalHistory(onset=0.02, sojourn=stats.expon(scale=2.5), sensitivity=sensitivity)
    return stated.evaluate([50, 52, 54], **LIFE).table["estimate"]


@pytest.mark.parametrize(
    ("options", "params", "together"),
    [
        (BOTH | {"test_dependence": "1"}, LINKED, 1 - plackett(0.5, 0.7, math.exp(1.2))[False, False]),
        (BOTH | {"test_dependence": Fixed(3)}, TRUTH, 1 - plackett(0.5, 0.7, 3)[False, False]),
        (BOTH, TRUTH, 0.85),
        (BOTH | {"test": None}, TRUTH, 0.85),
    ],
)
def test_a_programme_has_every_test_unless_one_is_named(options, params, together):
    res = screening(plan(10), **options).fix(params)
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    assert res.combined_sensitivity()["estimate"].item() == pytest.approx(together)
    for at, chance in ((None, together), ({"test": "xray"}, 0.7)):
        found = res.evaluate([50, 52, 54], at=at, onset_from=0, **LIFE).table["estimate"]
        np.testing.assert_allclose(found, programme(chance), rtol=1e-6)


def test_each_test_keeps_its_own_sensitivity_at_the_means_and_at_given_covariates():
    data = pd.concat([plan(1, dense=0), plan(3, dense=1).assign(id=1)]).assign(imaged=lambda d: d["test"] == "xray")
    params = {name: TRUTH[name] for name in list(TRUTH)[:2]}
    params |= {"sensitivity[Intercept]": 0.0, "sensitivity[imaged[T.True]]": 1.0, "sensitivity[dense]": -0.8}
    res = screening(data, **BOTH | {"sensitivity": "imaged + dense"}).fix(params)
    for at, shift in ((None, -0.6), ({"dense": 1}, -0.8)):
        each = special.expit(np.array([0.0, 1.0]) + shift)
        assert res.sensitivity(at)["estimate"].to_dict() == pytest.approx({"exam": each[0], "xray": each[1]})
        assert res.misclassification(at)["estimate"]["xray", "false_negative"] == pytest.approx(1 - each[1])
        assert res.combined_sensitivity(at)["estimate"].item() == pytest.approx(1 - np.prod(1 - each))
    assert res.sensitivity({"test": "xray", "dense": 0})["estimate"].item() == pytest.approx(special.expit(1))


def test_growing_tests_combine_at_each_age_of_the_cancer():
    res = screening(plan(10), **BOTH, sensitivity_growth=True).fix(TRUTH | {"sensitivity.half_time": 1.0})
    assert res.combined_sensitivity(since_onset=1)["estimate"].item() == pytest.approx(1 - 0.75 * 0.65)
    stated = programme(
        lambda age, since_onset: 1 - (1 + 0.5 * since_onset) * (1 + 0.3 * since_onset) / (1 + since_onset) ** 2
    )
    np.testing.assert_allclose(res.evaluate([50, 52, 54], onset_from=0, **LIFE).table["estimate"], stated, rtol=1e-4)


def test_a_programme_refuses_to_guess_between_different_visits():
    one_test = plan(10).assign(id=1).query("test != 'exam'")
    res = screening(pd.concat([plan(10), one_test]), **BOTH | {"test": None}).fix(TRUTH)
    with pytest.raises(ValueError, match="Visits differ in the tests"):
        res.evaluate([50], **LIFE)
    with pytest.warns(ms.AssumptionWarning, match="no test's"):
        res.sensitivity()
    res = screening(pd.concat([plan(10), one_test]), **BOTH).fix(TRUTH)
    assert res.combined_sensitivity()["estimate"].item() == pytest.approx(0.85)
    with pytest.raises(ValueError, match="'mri', but the data have"):
        res.sensitivity({"test": "mri"})
    with pytest.raises(ValueError, match="leave 'test' out"):
        res.combined_sensitivity({"test": "xray"})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (plan(1), {"test_dependence": "1", "test": None}, "needs test="),
        (plan(1), {"test_dependence": Fixed(0)}, "odds ratio itself"),
        (plan(1), {"test_dependence": "test"}, "belongs to the pair"),
        (plan(1), {"test_dependence": "1", "sensitivity_growth": True}, "cannot be combined with sensitivity_growth"),
        (pd.concat([plan(1), plan(1)[:1].assign(test="mri")]), {"test_dependence": "1"}, "a visit has more"),
        (pd.concat([plan(1), plan(1)[:1]]), {}, "one test twice"),
        (plan(1), {"test": "kind"}, "'kind'"),
        (plan(1).replace({"test": {"exam": None}}), {"sensitivity": "1"}, "'test' is missing"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        screening(data, **BOTH | options)


def test_a_diagnosis_listed_twice_is_not_two_tests():
    once = table({50: "negative", 52: "negative", 54: "censored"}, {50: "screen_detected"}, n=1)
    once = pd.concat([once.assign(id=once["id"] + 2 * copy) for copy in range(60)])
    with pytest.warns(ms.DataWarning, match="Dropped 60 rows"):
        model = screening(pd.concat([once, once[once["event"] == RESULTS[1]]]))
    assert model.loglike([-4, -1, 1]) == screening(once).loglike([-4, -1, 1])


def test_leaving_out_the_other_test_of_a_detection_is_reported(trial):
    found = (trial["event"] == RESULTS[1]).groupby([trial["id"], trial["time"]]).transform("any")
    finder = trial[found].sort_values("event").drop_duplicates("id", keep="last")
    with pytest.raises(ValueError, match="every visit that found a cancer has one row"):
        screening(pd.concat([trial[~found], finder]), **BOTH)


def test_a_tests_means_leave_out_the_visit_at_which_everybody_is_healthy():
    rows = [visit(0, "negative", "negative", x=9.0) + visit(1, "negative", "negative", x=x) for x in (0.0, 1.0, 2.0)]
    res = screening(frame(rows), initial="healthy", sensitivity="test + x", test="test").fix([-4, -1, 0.5, 1.0, 0.25])
    np.testing.assert_allclose(res.sensitivity()["estimate"], special.expit([0.75, 1.75]))
