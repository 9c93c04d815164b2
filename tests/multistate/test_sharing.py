"""Cohorts large enough to share work and fill the lanes, against a forward algorithm that takes one row at a time."""

import math
from itertools import pairwise

import numba
import numpy as np
import pytest
from builders import frame, multistate, table
from oracles import GraphPaths
from scipy import stats

import msscreen as ms
from msscreen import Fixed
from msscreen.panel.graph import likelihood

# Each gives the gaps between one subject's visits.
GAPS = {
    "waves": lambda rng: rng.choice([1.0, 1.0, 2.0], rng.integers(4)),
    "irregular": lambda rng: rng.uniform(0.2, 2, rng.integers(4)),
    "long and short": lambda rng: 10 ** rng.uniform(-2, 3.3, rng.integers(4)),
}


def random_graph(rng, covariate):
    """A cycle with chords, of which one is held at 0, and ways from it to an absorbing state."""
    size = int(rng.integers(4, 8))
    pairs = [(source, source % (size - 1) + 1) for source in range(1, size)] + [(size - 1, size)]
    others = [(a, b) for a in range(1, size) for b in range(1, size + 1) if a != b and (a, b) not in pairs]
    closed, *chords = (others[each] for each in rng.permutation(len(others))[:3])
    moves = {f"{a}->{b}": covariate if rng.random() < 0.7 else "1" for a, b in pairs + chords}
    return size, moves | {"{}->{}".format(*closed): Fixed(0)}


def random_case(seed, gaps, covariate, seen, count=60):
    """A model, histories, their frequencies, parameters and options. Every other seed has equal rates."""
    rng = np.random.default_rng(seed)
    size, moves = random_graph(rng, covariate)
    hidden = {"misclassification": {"1->2": covariate, "2->1": "1", "2->3": Fixed(0.1)}, "exact": [size]}
    options = {"transitions": moves} | {
        "panel": {},
        "exact": {"exact": [size], "censor": {99: [1, 2]}},
        "watched": {"exact": [size], "continuous": "watched"},
        "hidden": hidden | {"initial": {2: "z"}, "known": "sure"},
        "stepwise": hidden | {"initial": 47, "baseline": {"1->2": ms.Piecewise([49, 51.5])}},
        "smooth": hidden | {"initial": 47, "baseline": {"1->2": ms.Gompertz()}},
    }[seen]
    schedules = []
    for number in range(count):
        person = {"x": rng.normal(), "z": number % 2, "state": 1}
        times = 50 + (gaps != "waves") * rng.random() + np.cumsum([0, *GAPS[gaps](rng)])
        flags = rng.random((len(times), 2)) < 0.3
        schedules.append(
            [person | {"time": t, "watched": a, "sure": b} for t, (a, b) in zip(times, flags, strict=True)]
        )
    params = {}
    for name in multistate(frame(schedules), **options).exog_names:
        params[name] = rng.normal(0, 0.3) * (seed % 2) - name.endswith("[Intercept]")
    if seen == "smooth":
        params |= {"1->2.slope": 0.1, "1->2[Intercept]": -6.0}
    if gaps == "long and short":  # or nobody would outlive a long gap
        params |= {name: -7.0 for name in params if name.endswith(f"->{size}[Intercept]")}
    oracle = GraphPaths(params, options)
    histories = [draw_records(rng, oracle, rows) for rows in schedules]
    copies = rng.integers(1, 4, count)
    data = frame(histories)
    return (
        multistate(data.assign(n=copies[data["id"]]), freq_weights="n", **options),
        histories,
        copies,
        params,
        options,
    )


def draw_records(rng, oracle, rows):
    """Any records that are not so unlikely that expm would lose their digits."""
    history, vector = [], None
    for row in rows:
        for code in rng.permutation([*range(1, oracle.size + bool(history)), *[99] * bool(history)]).tolist():
            if code != 99 or "censor" in oracle.options:
                drawn = row | {"state": code}
                after = vector @ oracle.step(history[-1], drawn) if history else oracle.entry(drawn)
                if (after := after * oracle.emission(drawn)).sum() > 1e-4:
                    break
        else:
            break
        history, vector = [*history, drawn], after / after.sum()
        if code == oracle.size:
            break
    return history


def plain_loglike(histories, params, options):
    oracle, found = GraphPaths(params, options), []
    for rows in histories:
        vector = oracle.entry(rows[0]) * oracle.emission(rows[0])
        for before, row in pairwise(rows):
            vector = vector @ oracle.step(before, row) * oracle.emission(row)
        found.append(math.log(vector.sum()))
    return np.array(found)


def assert_matches_plain(model, histories, copies, params, options, error=1e-9):
    """Values, and slopes in a random direction: of the total, whose subjects share, and of each subject."""
    expected, point = copies * plain_loglike(histories, params, options), np.array(list(params.values()))
    np.testing.assert_allclose(model.loglikeobs(params), expected, rtol=0, atol=error)
    assert model.loglike(params) == pytest.approx(expected.sum(), abs=10 * error)
    way = np.random.default_rng(0).normal(size=len(point)) / [50 if ".slope" in name else 1 for name in params]
    up, down = (
        plain_loglike(histories, dict(zip(params, point + step * way, strict=True)), options) for step in (1e-4, -1e-4)
    )
    slopes, scores = copies * (up - down) / 2e-4, model.score_obs(params)
    np.testing.assert_allclose(scores @ way, slopes, rtol=1e-6, atol=1e-6 + 10 * error)
    np.testing.assert_allclose(model.score(params), scores.sum(axis=0), rtol=1e-9, atol=1e-9)


CASES = [
    (gaps, covariate, seen)
    for gaps in GAPS
    for covariate in "zx"
    for seen in ("panel", "exact", "hidden", "watched")
    if (gaps, seen) != ("long and short", "watched")
]


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)), ids=[", ".join(case) for case in CASES])
@pytest.mark.slow
def test_constant_rates_match_expm(seed, case):
    assert_matches_plain(*random_case(seed + seed // 4, *case))


@pytest.mark.parametrize(("seed", "covariate", "seen"), [(1, "z", "stepwise"), (3, "z", "smooth"), (2, "x", "smooth")])
def test_rates_that_vary_with_time_match_an_ode_solver(seed, covariate, seen):
    assert_matches_plain(*random_case(seed, "irregular", covariate, seen, 34), 1e-8 if seen == "stepwise" else 5e-6)


def test_a_power_of_age_from_birth_matches_its_closed_form():
    """Many enter at each age, so lanes share their exposures. Survival from ``a`` to ``b`` is exp(H(a) - H(b))."""
    entry, x = np.repeat([40.0, 55.5, 70.0], 20), np.linspace(-1, 1, 60)
    data = table(*({age: 1, age + 1 + each % 2: 1} for each, age in enumerate(entry)), outcome="state")
    options = {"transitions": {"1->2": "x"}, "initial": "birth", "baseline": {"1->2": ms.AgePower()}}
    model = multistate(data.assign(x=x[data["id"]]), **options)
    hazard = np.exp(-9 + x / 2) * ((entry + 1 + np.arange(60) % 2) ** 2.5 - entry**2.5) / 2.5
    np.testing.assert_allclose(model.loglikeobs([-9, 0.5, 1.5]), -hazard, rtol=1e-7)
    np.testing.assert_allclose(model.score([-9, 0.5, 1.5])[:2], [-hazard.sum(), -hazard @ x], rtol=1e-7)


@pytest.mark.parametrize("fast", [50, 5000])
def test_many_gaps_from_one_state_beside_a_fast_rate(fast):
    """Several runs of siblings, each behind a rung of its own."""
    rng, options = np.random.default_rng(0), {"transitions": ["1->2", "2->1", "2->3", "3->2", "3->4"], "exact": [4]}
    histories = [[{"time": 0, "state": 1}, {"time": rng.uniform(0.5, 3), "state": 1 + each % 4}] for each in range(400)]
    model = multistate(frame(histories), **options)
    params = dict(zip(model.exog_names, np.log([0.5, 0.2, 0.4, fast, fast / 10]), strict=True))
    assert_matches_plain(model, histories, 1, params, options)


@pytest.mark.parametrize("count", [5, 400], ids=["alone", "behind rungs"])
def test_the_far_end_of_a_chain_is_as_accurate_as_the_near_end(count):
    """With equal rates the number of jumps is Poisson, whose log probability has the slope jumps - mean."""
    gaps, jumps = np.tile(np.geomspace(1e-6, 5, count), 2), np.repeat([1, 14], count)
    data = table(*({0: 1, gap: 1 + each} for gap, each in zip(gaps, jumps, strict=True)), outcome="state")
    model = multistate(data, transitions=[f"{state}->{state + 1}" for state in range(1, 16)])
    np.testing.assert_allclose(model.loglikeobs(np.zeros(15)), stats.poisson.logpmf(jumps, gaps), rtol=0, atol=1e-12)
    assert model.score(np.zeros(15)).sum() == pytest.approx((jumps - gaps).sum(), rel=1e-12)


def test_what_is_impossible_has_a_probability_of_exactly_0_and_spoils_no_neighbour():
    gaps = np.geomspace(0.01, 2000, 40)
    data = table(*({0: first, gap: 1} for gap in gaps for first in (1, 2)), outcome="state")
    found = multistate(data, transitions=["1->2", "2->3", "3->2", "2->1"]).loglikeobs([math.log(0.3), 0, 1, -800])
    np.testing.assert_allclose(found[::2], -0.3 * gaps, rtol=1e-10)
    assert (found[1::2] == -np.inf).all()


def test_a_rate_that_overflows_spoils_no_neighbour():
    data = table(*[{0: 1, 1: 1}] * 20, outcome="state")
    x = np.r_[np.linspace(-1, 1, 18), 40, 800]
    found = multistate(data.assign(x=x[data["id"]]), transitions={"1->2": "x"}).loglikeobs([0, 1])
    np.testing.assert_allclose(found, np.r_[-np.exp(x[:18]), -np.inf, -np.inf], rtol=1e-12)


@pytest.mark.parametrize("case", [("irregular", "z", "exact"), ("waves", "x", "hidden"), ("waves", "z", "smooth")])
def test_the_number_of_threads_changes_no_bit(case, monkeypatch):
    _, histories, _, params, options = random_case(1, *case, 12)
    data = frame([[row | {"x": row["x"] + each} for row in rows] for each in range(4) for rows in histories])
    data["time"] += data["id"] // 12 / 8
    expected = multistate(data, **options).score_obs(params)
    monkeypatch.setattr(likelihood, "_STRETCHES_PER_PART", (10, 10))
    found, threads = [], numba.get_num_threads()
    try:
        for count in (1, threads):
            numba.set_num_threads(count)
            model = multistate(data, **options)
            found.append(np.r_[model.loglike(params), model.score(params), model.score_obs(params).ravel()])
    finally:
        numba.set_num_threads(threads)
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(model.score_obs(params), expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(model.score(params), expected.sum(axis=0), rtol=0, atol=1e-10)
