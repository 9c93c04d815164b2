"""Markers against scipy's distributions, and against the simulated truth."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from builders import GRAPHS, frame, graph_histories, multistate, random_params
from fits import assert_limits_close
from numpy.testing import assert_allclose
from oracles import GraphPaths
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import msscreen as ms
from msscreen import Fixed, Marker

GRADES = ["high", "low", "mid", "none", "top"]
MARKERS = {
    "normal": Marker("normal", "x"),
    "lognormal": Marker("lognormal", "z"),
    "poisson": Marker("poisson", "x"),
    "binomial": Marker("binomial", "z", trials="tried"),
    "categorical": Marker("categorical", "x"),
}
PROGRESSIVE = {"transitions": ["1->2", "2->3"], "exact": [3], "censor": {0: [1, 2]}, "initial": {1: None, 2: "1"}}
TRUTH = {"1->2[Intercept]": -2.0, "2->3[Intercept]": -1.5, "initial 2[Intercept]": -1.5}
TRUTH |= {"psa 1[Intercept]": 0.0, "psa 1.sd": 0.5, "psa 2[Intercept]": 1.5, "psa 2.sd": 0.8}


class MeasuredPaths(GraphPaths):
    def chance_of(self, name, state, row):
        block, value = f"{name} {state}", row[name]
        if name == "categorical":
            odds = [1.0, *(self.ratio(f"{block}->{grade}", row) for grade in GRADES[1:])]
            return odds[GRADES.index(value)] / sum(odds)
        level, spread = self.ratio(block, row), self.params.get(f"{block}.sd")
        if name == "binomial":
            return stats.binom.pmf(value, row["tried"], level / (1 + level))
        if name == "poisson":
            return stats.poisson.pmf(value, level)
        return (stats.norm(math.log(level), spread) if name == "normal" else stats.lognorm(spread, 0, level)).pdf(value)

    def emission(self, row):
        chances = super().emission(row)
        for name in self.options["markers"]:
            for state in np.flatnonzero(chances) if row[name] is not None else ():
                chances[state] *= self.chance_of(name, state + 1, row)
        return chances


def measured_case(graph, names):
    rng, options = np.random.default_rng(1), GRAPHS[graph] | {"markers": {name: MARKERS[name] for name in names}}
    histories = graph_histories(GRAPHS[graph], count=24)
    for row in (row for rows in histories for row in rows):
        drawn = [rng.normal(), rng.lognormal(), rng.integers(4), rng.integers(4), rng.choice(GRADES)]
        row |= {name: value if rng.random() < 0.8 else None for name, value in zip(MARKERS, drawn, strict=True)}
        row["tried"] = rng.integers(3, 6)
    model = multistate(frame(histories), **options)
    params = random_params(model, options)
    return model, histories, {k: 1 + abs(v) if k.endswith(".sd") else v for k, v in params.items()}, options


CASES = [("hidden, censor", [name]) for name in MARKERS]
CASES += [(graph, list(MARKERS)) for graph in ("censor", "from an age", "hidden, known", "partly continuous")]
CASES += [("gompertz", ["normal", "poisson"])]


@pytest.mark.parametrize(("graph", "names"), CASES, ids=str)
@pytest.mark.slow
def test_the_likelihood_and_its_slopes_match_enumeration(graph, names):
    model, histories, params, options = measured_case(graph, names)
    expected = np.log([MeasuredPaths(params, options).probability(rows) for rows in histories])
    assert_allclose(model.loglikeobs(params), expected, rtol=0, atol=2e-6 if graph == "gompertz" else 1e-10)
    point = np.array([params[name] for name in model.exog_names])
    slopes = approx_fprime(point, model.loglikeobs, 1e-6, centered=True)
    assert_allclose(model.score_obs(point), slopes, rtol=1e-5, atol=1e-5)
    assert_allclose(model.score(point), slopes.sum(axis=0), rtol=1e-5, atol=1e-4)


def visits(count, length=5):
    rows = {"id": np.repeat(np.arange(count), length), "time": np.tile(np.arange(float(length)), count)}
    return pd.DataFrame(rows).assign(state=0, psa=np.resize([1.0, 2.0], count * length))


def psa_model(data, marker=Marker("lognormal"), **options):  # noqa: B008
    return multistate(data, markers={"psa": marker}, **(PROGRESSIVE | options))


@pytest.fixture(scope="module")
def blood():
    return psa_model(visits(1500)).simulate(TRUTH, rng=0)


@pytest.fixture(scope="module")
def res(blood):
    return psa_model(blood).fit()


def test_a_fit_needs_no_starting_values_and_finds_the_truth(res, blood):
    assert (np.abs(res.params - pd.Series(TRUTH)) / res.bse).max() < 3.5
    assert blood.loc[blood["state"] == 3, "psa"].isna().all()
    assert "Marker psa, by state" in str(res.summary())


def test_the_tables_are_those_of_the_fitted_distributions(res):
    well, ill = (stats.lognorm(res.params[f"psa {k}.sd"], 0, np.exp(res.params[f"psa {k}[Intercept]"])) for k in "12")
    expected = [each for state in (well, ill) for each in (state.mean(), state.median(), state.std())]
    assert_allclose(res.marker_distribution()["estimate"], expected)
    table = res.marker_accuracy([2, 4])
    assert_allclose(table["estimate"], [*well.cdf([2, 4]), *ill.sf([2, 4])])
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert_allclose(res.marker_accuracy([2, 4], method="profile")[["lower", "upper"]], table.iloc[:, 2:], atol=3e-3)
    legend = [text.get_text() for text in res.plot_marker(threshold=4).get_legend().get_texts()]
    assert legend == [f"1: specificity {well.cdf(4):.1%}", f"2: sensitivity {ill.sf(4):.1%}"]


def test_a_count_at_the_threshold_is_positive_on_either_side():
    rates = {name: TRUTH[name] for name in list(TRUTH)[:3]}
    for well, ill in ((1, 4), (4, 1)):
        res = psa_model(visits(4), Marker("poisson", {1: Fixed(well), 2: Fixed(ill)})).fix(rates)
        positive = [stats.poisson.sf(1, each) if ill > well else stats.poisson.cdf(2, each) for each in (well, ill)]
        assert_allclose(res.marker_accuracy(2)["estimate"], [1 - positive[0], positive[1]])


def test_decoding_weighs_a_marker_by_bayes_rule(res):
    person = pd.DataFrame({"id": [1], "time": [0.0], "state": [0], "psa": [2.5]})
    params, share = res.params, special.expit(res.params["initial 2[Intercept]"])
    well, ill = (stats.norm.pdf(np.log(2.5), params[f"psa {k}[Intercept]"], params[f"psa {k}.sd"]) for k in "12")
    assert_allclose(res.decode(person)["filtered_2"], share * ill / (share * ill + (1 - share) * well))


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_the_unit_of_a_normal_marker_changes_nothing_else(res, blood, unit):
    other = psa_model(blood.assign(psa=unit * (np.log(blood["psa"]) + 50)), Marker("normal")).fit()
    assert_allclose(other.intensities(), res.intensities(), rtol=1e-3)
    assert_allclose(other.params["psa 2.sd"] / unit, res.params["psa 2.sd"], rtol=1e-4)


def test_a_marker_that_falls_with_disease_is_found_too(res, blood):
    other = psa_model(blood.assign(psa=1 / blood["psa"])).fit()
    assert_allclose(other.intensities(), res.intensities(), rtol=1e-3)
    assert_allclose(other.marker_accuracy(1 / 4), res.marker_accuracy(4), rtol=1e-3)


def in_logs(params, values):
    """Each history's log-likelihood and chance of ending ill, by its year of onset: 1->2, a normal marker, no death."""
    rate, odds, *moments = params
    well, ill = (stats.norm.logpdf(values, *each) for each in np.reshape(moments, (2, 2)))
    count = values.shape[1]
    waits = special.log_expit(-odds) - np.exp(rate) * np.arange(count)
    onsets = np.r_[special.log_expit(odds), waits[:-1] + np.log(-np.expm1(-np.exp(rate))), waits[-1]]
    routes = onsets + np.column_stack([well[:, :k].sum(axis=1) + ill[:, k:].sum(axis=1) for k in range(count + 1)])
    return special.logsumexp(routes, axis=1), 1 - special.softmax(routes, axis=1)[:, -1]


def test_no_value_is_too_far_out():
    values = np.array([[0, 0, 100, 100], [100, 0, 0, 0], [0, 0, 100, 0], [100, 0, 100, 0], [0, 1e4, 0, -1e4]], float)
    values = np.vstack([values, [[0, 50, 50, 0], [53, 53, 53, 0], [0, 57.4, 42.6, 42.6], [1, 2, 3, 4]]])
    model = psa_model(visits(9, 4).assign(psa=values.ravel()), Marker("normal"), transitions=["1->2"], exact=[])
    params = np.array([-1.0, -2.0, 0.0, 1.0, 100.0, 1.0])
    loglikes, ill = in_logs(params, values)
    assert_allclose(model.loglikeobs(params), loglikes, rtol=1e-13)
    assert_allclose(model.loglike(params), loglikes.sum(), rtol=1e-13)
    slopes = approx_fprime(params, lambda each: in_logs(each, values)[0], 1e-6, centered=True)
    ordinary = np.abs(values).max(axis=1) < 1e3  # the others are too large to difference
    assert_allclose(model.score_obs(params)[ordinary], slopes[ordinary], rtol=1e-5, atol=1e-5)
    assert_allclose(model.score(params), model.score_obs(params).sum(axis=0), rtol=1e-10)
    assert 0.1 < ill[2] < 0.9  # two routes, each with a density of exp(-5000)
    assert_allclose(model.fix(params).decode()["smoothed_2"][3::4], ill, atol=1e-7)
    assert_allclose(model.fix(params).risk(0).xs(2, level="state")["estimate"], ill, atol=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_states_that_could_trade_labels_ascend_in_the_marker(sign):
    options = {"transitions": ["1->2", "2->1"], "exact": []}
    truth = {k.replace("2->3", "2->1"): v for k, v in TRUTH.items()}
    data = psa_model(visits(300), Marker("normal"), **options).simulate(truth, rng=1)
    model = psa_model(data.assign(psa=sign * data["psa"]), Marker("normal"), **options)
    res = model.fit()
    assert_allclose(res.params[["psa 1[Intercept]", "psa 2[Intercept]"]], sorted([0, 1.5 * sign]), atol=0.15)
    assert "psa orders them: 1 below 2" in " ".join(str(res.summary()).split())


@pytest.mark.slow
def test_a_posterior_is_near_the_maximum_and_saves(res, tmp_path):
    posterior = res.model.fit_bayes(draws=400, rng=0)
    assert (np.abs(posterior.params - res.params) / res.bse).max() < 0.5
    assert_allclose(posterior.marker_accuracy(3), res.marker_accuracy(3), atol=0.01)
    res.save(tmp_path / "fit.ms", remove_data=True)
    for copy in (ms.load(tmp_path / "fit.ms"), pickle.loads(pickle.dumps(res))):
        assert_allclose(copy.marker_accuracy(3)[["estimate", "se"]], res.marker_accuracy(3)[["estimate", "se"]])
        assert_limits_close(copy.marker_accuracy(3), res.marker_accuracy(3), 0.02)


@pytest.mark.parametrize("name", MARKERS)
def test_simulated_values_have_their_state_s_distribution(name):
    model, _, params, options = measured_case("panel", [name])
    data = pd.concat([model.simulate(params, rng=seed) for seed in range(30)]).dropna(subset=name)
    rows, oracle = data.to_dict("records"), MeasuredPaths(params, options)
    if name in ("normal", "lognormal"):
        blocks, value = [f"{name} {row['state']}" for row in rows], data[name].to_numpy()
        centre = np.log([oracle.ratio(block, row) for block, row in zip(blocks, rows, strict=True)])
        scores = ((value if name == "normal" else np.log(value)) - centre) / [params[f"{k}.sd"] for k in blocks]
        assert stats.kstest(scores, "norm").pvalue > 1e-3
        return
    for value in GRADES if name == "categorical" else range(2):
        chances = np.array([oracle.chance_of(name, row["state"], row | {name: value}) for row in rows])
        assert abs((data[name] == value).sum() - chances.sum()) < 4 * (chances @ (1 - chances)) ** 0.5


def test_a_variance_that_collapses_is_named(blood):
    tied = blood.assign(psa=blood["psa"].mask(blood["psa"] < 2.5, 1.0).mask(blood["psa"] >= 2.5, 5.0))
    with pytest.raises(ValueError, match="variance of the marker 'psa' collapses to 0 in the state"):
        psa_model(tied).fit()


@pytest.mark.parametrize(
    ("marker", "value", "words"),
    [
        (Marker("lognormal"), 0, "'psa' is lognormal, and takes numbers above 0.* 1 subject"),
        (Marker("poisson"), 1.5, "'psa' is poisson, and takes whole numbers"),
        (Marker("binomial", trials=2), 3, "'psa' is binomial, and takes whole numbers, from 0 to"),
        (Marker("normal"), np.inf, "'psa'"),
        (Marker("normal"), "<0.1", "'psa'.*<0.1"),
        (Marker("normal", "psa"), 1, "'psa' is in its own formula"),
        (Marker("normal", {7: "1"}), 1, "'psa'.*7"),
        (Marker("normal", {2: "1"}), 1, "A marker can have a value only in its own states"),
        ("normal", 1, "markers must be a dict such as"),
    ],
)
def test_bad_markers_are_refused_by_name(marker, value, words):
    data = visits(3).astype({"psa": object}).assign(state=[1, 0, 0, 0, 0] * 3)
    data.loc[4, "psa"] = value
    with pytest.raises(ValueError, match=words):
        psa_model(data, marker)


def test_a_ratio_to_a_mean_that_may_be_zero_has_no_bound():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(300), 4), "time": np.tile(range(4), 300)})
    data["x"] = data["id"] % 2
    data["y"] = 1 + (rng.exponential(4, 300)[data["id"]] < data["time"])
    noise = pd.Series(rng.normal(size=len(data)))
    noise -= noise.groupby([data["x"], data["y"]]).transform("mean")
    data["m"] = 0.03 + data["x"] + 2 * (data["y"] - 1) + noise
    options = {"transitions": {"1->2": "1"}, "markers": {"m": ms.Marker("normal", {1: "x", 2: "x"})}}
    res = ms.MultiStateModel.from_formula("y ~ 1", data, subject="id", time="time", **options).fit()
    table = res.marker_distribution(at=ms.Average(contrast={"x": [0, 1]}))[["lower", "upper"]].sort_index()
    assert table.loc[("x = 0", 1, "mean"), "lower"] < 0 < table.loc[("x = 0", 1, "mean"), "upper"]
    assert list(table.loc[("ratio", 1, "mean")]) == [-np.inf, np.inf]
    lower, upper = table.loc[("ratio", 2, "mean")]
    assert 1.2 < lower < 3.03 / 2.03 < upper < 1.8
