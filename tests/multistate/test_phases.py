"""Phases, and effects that change at a cut, against models that spell the same thing out."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from builders import GRAPHS, frame, graph_histories, multistate, random_params, table
from numpy.testing import assert_allclose
from oracles import Blocks, GraphPaths, sum_over_paths
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import msscreen as ms
from msscreen import Fixed

SHOWN = np.array([0, 0, 1, 1, 1, 2, 3])  # with two phases in the first state, and three in the second
PHASES = {1: 2, 2: 3}


class PhasedPaths(GraphPaths):
    def __init__(self, params, options):
        baselines = options.get("baseline", {})
        super().__init__(params, options | {"baseline": None})
        self.named = [f"{k + 1} phase {np.sum(SHOWN[:at] == k) + 1}" if k < 2 else k + 1 for at, k in enumerate(SHOWN)]
        self.first = np.diff(SHOWN, prepend=-1) > 0
        self.links = [(at, at + 1, f"{self.named[at]}->{self.named[at + 1]}") for at in np.flatnonzero(~self.first) - 1]
        curves = {}
        for block in self.moves:
            source, target = self.ends(block)
            for at in np.flatnonzero(source == SHOWN):
                self.links.append((at, list(SHOWN).index(target), name := f"{self.named[at]}->{target + 1}"))
                curves |= {name: baselines[block]} if block in baselines else {}
        Blocks.__init__(self, params, self.settings, curves)

    def intensities(self, row):
        return self.generator(len(SHOWN), [(*link, row, 1) for link in self.links])

    def entry(self, row):
        if not isinstance(self.initial, int):
            return super().entry(row)[SHOWN] * self.first
        alive = self.flow(self.intensities(row), self.initial, row["time"])[0] * (SHOWN < 3)
        return alive / alive.sum()

    def step(self, before, row):
        generator, within = self.intensities(before), SHOWN[:, None] == SHOWN
        jumps, continuous = generator(row["time"]) * ~within, self.options.get("continuous")
        if continuous is True or row.get(continuous):
            stays = self.flow(lambda t: generator(t) * within, before["time"], row["time"])
            return stays @ (jumps + np.eye(len(SHOWN)))
        flow = self.flow(generator, before["time"], row["time"])
        return flow @ jumps if row["state"] in self.options.get("exact", ()) else flow

    def probability(self, rows):
        steps = [self.step(*pair) for pair in pairwise(rows)]
        return sum_over_paths(self.entry(rows[0]), steps, [self.emission(row)[SHOWN] for row in rows])


def assert_slopes(model, params):
    point = np.array([params[name] for name in model.exog_names])
    slopes = approx_fprime(point, model.loglikeobs, 1e-6, centered=True)
    assert_allclose(model.score_obs(point), slopes, rtol=1e-5, atol=1e-5)
    assert_allclose(model.score(point), slopes.sum(axis=0), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["panel", "censor", "continuous", "partly continuous", "hidden, known", "from an age", "ageing, continuous"]
)
def test_phases_match_enumeration(name):
    histories, options = graph_histories(GRAPHS[name]), GRAPHS[name] | {"phases": PHASES}
    options["just_entered"] = not isinstance(options.get("initial"), int)
    model = multistate(frame(histories), **options)
    params = random_params(model, {})
    params |= {
        k: v - 2 * ("phase 1->2[" in k or "phase 2->2[" in k) for k, v in params.items() if "baseline" in options
    }
    expected = np.log([PhasedPaths(params, options).probability(rows) for rows in histories])
    assert_allclose(model.loglikeobs(params), expected, rtol=0, atol=2e-6 if "baseline" in options else 1e-10)
    assert_slopes(model, params)


def erlang(data, **options):
    """Three phases at the rate 0.5, and an exit from the last alone."""
    options = {"just_entered": "initial" not in options} | options
    model = multistate(data, transitions={"1->2": [Fixed(0), Fixed(0), "1"]}, phases={1: 3}, exact=[2], **options)
    return model, dict.fromkeys(model.exog_names, np.log(0.5))


def test_a_chain_of_equal_phases_is_a_gamma_stay():
    model, params = erlang(table({0: 1, 2: 1, 3.5: 2}, {0: 1, 9: 1}, outcome="state"))
    res, stay = model.fix(params), stats.gamma(3, scale=2)
    assert_allclose(model.loglikeobs(params), [stay.logpdf(3.5), stay.logsf(9)])
    assert_allclose(res.sojourn_time()["estimate"], 6)
    assert_allclose(res.first_passage_time(2)["estimate"], 6, rtol=1e-6)
    assert_allclose(res.transition_matrix(4).loc[1, 2], stay.cdf(4))
    assert_allclose(res.expected_visits(4).loc[1, "estimate"], [0, stay.cdf(4)], rtol=1e-7)
    later = res.risk(4, table({0: 1, 9: 1}, outcome="state"))["estimate"]
    assert_allclose(later.xs((4, 1), level=["t", "state"]), stay.sf(13) / stay.sf(9))
    assert "whoever is found in it has just entered it" in " ".join(str(res.summary()).split())


def test_someone_who_is_found_in_a_state_is_some_way_into_her_stay():
    entries = [0, 2, 5, 11]
    model, params = erlang(table(*({age: 1, age + 1: 1} for age in entries), outcome="state"), initial=0)
    res, stay = model.fix(params), stats.gamma(3, scale=2)
    assert_allclose(res.transition_matrix(4, start=5).loc[1, 1], stay.sf(9) / stay.sf(5))
    assert_allclose(res.expected_visits(4, at={"time": 5}).loc[(1, 2), "estimate"], 1 - stay.sf(9) / stay.sf(5))
    left = stay.expect(lambda time: time - 5, lb=5, conditional=True)
    assert_allclose(res.first_passage_time(2, start=5)["estimate"], left, rtol=1e-6)
    everybody = np.mean(stay.sf(np.add(entries, 4)) / stay.sf(entries))
    assert_allclose(res.transition_matrix(4, at=ms.Average()).loc[1, 1], everybody)
    assert_allclose(res.sojourn_time({"time": 5})["estimate"], 6)
    assert res.predict(4).columns.name == "on entering 1"


def test_a_later_state_has_the_phases_that_the_rates_give_it_since_a_common_entry():
    options = {"transitions": {"1->2": "1", "2->3": [Fixed(0), "1"]}, "phases": {2: 2}}
    params = np.log([0.3, 0.5, 0.5])
    res = multistate(table({1: 1, 2: 2}, {1: 1, 3: 3}, outcome="state"), **options).fix(params)
    stay, onset = stats.gamma(2, scale=2), stats.expon(1, 1 / 0.3)
    ill_now, still = (onset.expect(lambda began, end=end: stay.sf(end - began), ub=6) for end in (6, 8))
    assert_allclose(res.transition_matrix(2, start=6).loc[2, 2], still / ill_now, rtol=1e-7)
    assert_allclose(res.transition_matrix(2, start=1).loc[2, 2], stay.sf(2))
    staggered = table({0: 1, 2: 2}, {1: 1, 3: 3}, outcome="state")
    with pytest.raises(ValueError, match=r"any of its phases.*just_entered=True"):
        multistate(staggered, **options).fix(params).predict(2, start=6)
    fresh = multistate(staggered, just_entered=True, **options).fix(params)
    assert_allclose(fresh.transition_matrix(2, start=6).loc[2, 2], stay.sf(2))


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
def test_simulated_stays_have_that_distribution_and_are_recovered(continuous, tmp_path):
    plan = table({0: 1, 3: 1, 200: 1}, outcome="state", n=2000)
    model, params = erlang(plan, freq_weights="n", continuous=continuous)
    data = model.simulate(params, rng=0).drop(columns="n")
    assert len(data[data["state"] == 1]["time"].unique()) == 2
    assert stats.kstest(data.loc[data["state"] == 2, "time"], stats.gamma(3, scale=2).cdf).pvalue > 1e-3
    res = multistate(data, transitions=["1->2"], phases={1: 2}, exact=[2], continuous=continuous, just_entered=True)
    with pytest.warns(ms.MsscreenWarning):
        res = res.fit()
    res.save(tmp_path / "fit.ms")
    assert_allclose(ms.load(tmp_path / "fit.ms").sojourn_time()["estimate"], 6, rtol=0.04)


def test_the_checks_and_a_posterior_of_phases():
    options = {"transitions": ["1->2"], "phases": {1: 2}, "exact": [2], "just_entered": True}
    model = multistate(table({0: 1, 1: 1, 3: 1, 12: 1}, outcome="state", n=1500), freq_weights="n", **options)
    truth = dict(zip(model.exog_names, np.log([1.0, 0.1, 0.5]), strict=True))
    data = model.simulate(truth, rng=0).drop(columns="n")
    model = multistate(data, **options)
    res = model.fit()
    assert (np.abs(res.params - pd.Series(truth)) / res.bse).max() < 3.5
    assert res.check_transitions()["residual"].abs().max() < 2
    assert_allclose(model.fit_bayes(draws=400, rng=0).sojourn_time(), res.sojourn_time(), rtol=0.15)
    with pytest.raises(ValueError, match="differ in their phases"):
        ms.lr_test(multistate(data, transitions=["1->2"], exact=[2]).fit(), res)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"phases": {2: 2}}, "never left"),
        ({"phases": {1: 0}}, r"phases\[1\]"),
        ({"phases": {1: 2}}, r"state with phases \(1\) for 1 subject.*initial='birth'.*just_entered=True"),
        ({"phases": {1: 2}, "initial": {1: 1}}, "Nothing says how long"),
        ({"phases": {1: 2}, "initial": 0, "just_entered": True}, "Drop just_entered"),
        ({"phases": [1]}, "phases must be a dict"),
        ({"phases": {1: 3}, "transitions": {"1->2": ["1", "1"]}}, "a list of 2.*has 3"),
    ],
)
def test_bad_phases_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        multistate(table({0: 1, 1: 2}, outcome="state"), **({"transitions": ["1->2"]} | options))


@pytest.mark.parametrize("name", ["exact", "partly continuous", "hidden"])
def test_effects_that_change_equal_a_covariate_for_the_period(name):
    histories, cuts = graph_histories(GRAPHS[name], count=24), [53, 56.5]
    model = multistate(frame(histories), **GRAPHS[name], baseline={"1->2": ms.Piecewise(cuts, effects="x")})
    params = random_params(model, {})

    class Changing(GraphPaths):
        def hazard(self, block, row):
            ratios = [1.0, *(self.ratio(f"{block} after {cut:g}", row) or 1.0 for cut in cuts)]
            return (lambda t: self.ratio(block, row) * ratios[np.searchsorted(cuts, t)]), None

    oracle = Changing(params, GRAPHS[name])
    oracle.breaks, oracle.curves = cuts, {"": None}
    assert_allclose(model.loglikeobs(params), np.log([oracle.probability(rows) for rows in histories]), atol=1e-8)
    assert_slopes(model, params)
    res, person = model.fix(params), {"x": 0.7, "z": 0.2}
    assert_allclose(
        res.transition_matrix(6, start=52, at=person), oracle.flow(oracle.intensities(person), 52, 58), 1e-7
    )
    assert_allclose(
        res.intensities(person | {"time": 54}).loc["1->2", "estimate"], oracle.hazard("1->2", person)[0](54)
    )


def test_an_effect_that_changes_is_simulated_and_recovered():
    plan = table({0: 1, 2: 1, 6: 1}, {0: 1, 2: 1, 6: 1}, outcome="state", x=[0, 0, 0, 1, 1, 1], n=3000)
    options = {"transitions": {"1->2": "x"}, "exact": [2], "baseline": {"1->2": ms.Piecewise([3], effects="x")}}
    model = multistate(plan, freq_weights="n", **options)
    truth = dict(zip(model.exog_names, [-2, 0.7, 0.3, -1.0], strict=True))
    data = model.simulate(truth, rng=0).drop(columns="n")
    res, ends = multistate(data, **options).fit(), data.groupby("id").last()
    late = ends[ends["time"] > 3].assign(time=ends["time"] - 3, died=ends["state"] == 2).groupby("x").sum()
    rates = late["died"] / late["time"]
    assert (np.abs(res.params - pd.Series(truth)) / res.bse).max() < 3.5
    assert_allclose(res.hazard_ratios()["estimate"].prod(), rates[1] / rates[0], rtol=1e-4)
