"""What surrounds a marker's likelihood: the search, limits of detection, labels and the check of fit."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from builders import multistate
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from statsmodels.tools.numdiff import approx_fprime

import msscreen as ms
from msscreen import Marker

RNG = np.random.default_rng
BOTH_WAYS = ["well->ill", "ill->well"]


def hidden(rates, shares, people, visits=5, seed=0):
    """Yearly visits with the true state's number, simulated without the model."""
    rng, rates = RNG(seed), np.array(rates, dtype=float)
    reached = linalg.expm(rates - np.diag(rates.sum(axis=1))).cumsum(axis=1)
    states = [rng.choice(len(shares), people, p=shares)]
    for _ in range(visits - 1):
        states.append((rng.random((people, 1)) > reached[states[-1], :-1]).sum(axis=1))
    rows = {"id": np.repeat(range(people), visits), "time": np.tile(range(visits), people), "state": "unseen"}
    return pd.DataFrame(rows).assign(truth=np.column_stack(states).ravel())


def model(data, marker, states=("well", "ill"), **options):
    defaults = {
        "transitions": [f"{one}->{other}" for one, other in pairwise(states)],
        "censor": {"unseen": list(states)},
        "initial": {states[0]: None} | dict.fromkeys(states[1:], "1"),
    }
    return multistate(data, markers={"y": marker}, **defaults | options)


@pytest.fixture(scope="module")
def onwards():
    return hidden([[0, 0.05], [0, 0]], [0.9, 0.1], 1200)


@pytest.fixture(scope="module")
def anaemia():
    data = hidden([[0, 0.05], [0.5, 0]], [0.91, 0.09], 400, 8)
    return data.assign(y=RNG(0).normal(14 - 4 * data["truth"]))


def assert_recovered(res, truth):
    for name, value in truth.items():
        assert abs(res.params[name] - value) < 3.5 * res.bse[name], name


@pytest.mark.parametrize(("family", "sign"), [("normal", 1), ("normal", -1), ("poisson", 1)])
def test_rare_states_are_found(family, sign):
    data = hidden(np.diag([0.04, 0.1, 0.1], 1), [0.95, 0.02, 0.02, 0.01], 700, 4)
    levels = sign * np.arange(4) * (6 if family == "normal" else 1.1)
    linear = levels[data["truth"]]
    data["y"] = RNG(0).normal(linear) if family == "normal" else RNG(0).poisson(np.exp(linear))
    res = model(data, Marker(family), (1, 2, 3, 4)).fit()
    assert_recovered(res, {f"y {state + 1}[Intercept]": level for state, level in enumerate(levels)})


def test_states_that_lie_far_apart_have_their_own_means():
    data = hidden([[0, 0.05, 0], [0.05, 0, 0.05], [0, 0.05, 0]], [0.87, 0.1, 0.03], 300)
    data["y"] = RNG(0).normal(1000 * data["truth"])
    res = model(data, Marker("normal"), (1, 2, 3), transitions=["1->2", "2->1", "2->3", "3->2"]).fit()
    assert_allclose(res.params.filter(regex=r"y \d\["), data.groupby("truth")["y"].mean(), atol=1e-3)


def test_one_far_value_does_not_turn_the_fit_over():
    data = hidden([[0, 0.1], [0, 0]], [1, 0], 2000, 4)
    data["y"] = RNG(0).normal(1.5 + 8.5 * data["truth"], 0.3 + 2.7 * data["truth"])
    data.loc[0, "y"] = 30
    res = model(data, Marker("normal"), initial={"well": 1}).fit()
    near = model(data, Marker("normal"), initial={"well": 1}).fit([-2.3, 1.5, 0.5, 10, 3], search=False)
    assert res.llf > near.llf - 1e-3
    assert_recovered(res, {"well->ill[Intercept]": np.log(0.1), "y ill[Intercept]": 10})


CENSORED = {
    "normal": (Marker("normal", limits=(1, 4)), lambda level, sd: stats.norm(level, sd)),
    "lognormal": (Marker("lognormal", limits=(1, 4)), lambda level, sd: stats.lognorm(sd, 0, np.exp(level))),
    "poisson": (Marker("poisson", limits=(1, 4)), lambda level, _: stats.poisson(np.exp(level))),
    "binomial": (Marker("binomial", trials=6, limits=(1, 4)), lambda level, _: stats.binom(6, special.expit(level))),
}


@pytest.mark.parametrize("family", CENSORED)
def test_a_value_at_a_limit_has_the_chance_of_its_tail(family):
    marker, distribution = CENSORED[family]
    values = [0, 1, "<1", "≤ 1", 2, 3, 4, 6, ">4"]
    data = pd.DataFrame({"id": range(9), "time": 0, "state": "unseen", "y": values})
    own = model(data, marker, transitions={"well->ill": ms.Fixed(0.1)}, initial={"well": 0.7, "ill": 0.3})
    continuous = family.endswith("normal")
    params = np.array([0.2, 0.8, 1.1, 1.3] if continuous else [0.2, 1.1])
    states = [
        distribution(*each) for each in (params.reshape(2, 2) if continuous else zip(params, params, strict=True))
    ]
    chances = [
        [*[each.cdf(1)] * 4, *(each.pdf if continuous else each.pmf)([2, 3]), *[each.sf(4 if continuous else 3)] * 3]
        for each in states
    ]
    assert_allclose(own.loglikeobs(params), np.log(np.dot([0.7, 0.3], chances)))
    assert_allclose(own.score_obs(params), approx_fprime(params, own.loglikeobs, centered=True), atol=1e-7)
    assert own.simulate(params, rng=0)["y"].between(1, 4).all()


@pytest.mark.parametrize("written", [0, 2, 4])
def test_values_that_are_mostly_below_the_limit(onwards, written):
    level = RNG(0).lognormal(4 * onwards["truth"], 1.2 - 0.2 * onwards["truth"])
    data = onwards.assign(y=np.where(level < 4, written, level))
    with pytest.raises(ValueError, match=r"limits=\(limit, None\)"):
        model(data, Marker("lognormal")).fit()
    res = model(data, Marker("lognormal", limits=(4, None))).fit()
    assert_recovered(res, {"initial ill[Intercept]": special.logit(0.1), "y well[Intercept]": 0, "y well.sd": 1.2})
    assert res.check_marker()["residual"].abs().max() < 3


def test_a_heap_is_refused_and_rounding_is_not(onwards):
    level = RNG(0).lognormal(1.6 * onwards["truth"], 0.7)
    model(onwards.assign(y=np.ceil(level * 10) / 10), Marker("lognormal")).fit()
    for values, words in [
        (level.round(1).clip(0.7), r"tied at 0.7.*limits=\(limit, None\)"),
        (level.clip(max=15), r"tied at 15.*limits=\(None, limit\)"),
        (np.where(onwards["id"] % 10, level, 1.23), "tied at 1.23.*filled in"),
    ]:
        with pytest.raises(ValueError, match=words):
            model(onwards.assign(y=values), Marker("lognormal")).fit()


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("normal", {"limits": 4}),
        ("normal", {"limits": (4, 1)}),
        ("lognormal", {"limits": (0, None)}),
        ("poisson", {"limits": (None, 2.5)}),
        ("categorical", {"limits": (1, None)}),
        ("normal", {"direction": "higher"}),
    ],
)
def test_bad_limits_and_directions(family, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Marker(family, **options)


def test_a_code_for_missing_is_not_taken_for_a_low_value(onwards):
    with pytest.raises(ValueError, match="It has -9"):
        model(onwards.assign(y=np.where(onwards["id"], 5, -9)), Marker("lognormal", limits=(4, None)))


@pytest.mark.parametrize("transitions", [BOTH_WAYS, BOTH_WAYS[::-1], {"well->ill": "1", "ill->well": "time"}], ids=str)
def test_named_states_need_a_direction_and_then_follow_it(anaemia, transitions):
    with pytest.raises(ValueError, match=r"Only the marker 'y' tells.*direction="):
        model(anaemia, Marker("normal"), transitions=transitions).fit()
    res = model(anaemia, Marker("normal", direction="down"), transitions=transitions).fit()
    assert_recovered(res, {"well->ill[Intercept]": np.log(0.05), "y well[Intercept]": 14})
    assert "well above ill" in " ".join(str(res.summary()).split())
    assert_allclose(res.marker_accuracy(12)["estimate"], stats.norm.cdf(2), atol=0.02)


def test_a_constraint_or_numbers_may_say_which_state_is_which(anaemia):
    res = model(anaemia, Marker("normal"), transitions=BOTH_WAYS).fit_constrained("y well[Intercept] = 14")
    assert_recovered(res, {"well->ill[Intercept]": np.log(0.05)})
    res = model(anaemia, Marker("normal", direction="down"), (1, 2), transitions=["2->1", "1->2"]).fit()
    assert_recovered(res, {"1->2[Intercept]": np.log(0.05)})
    with pytest.raises(ValueError, match="which is the healthier"):
        model(
            anaemia, Marker("normal", direction="down"), transitions=BOTH_WAYS, censor={"unseen": ["ill", "well"]}
        ).fit()


def test_the_order_of_transitions_chooses_neither_the_healthy_state_nor_that_at_birth(onwards):
    data = onwards.assign(y=RNG(0).lognormal(1.6 * onwards["truth"], 0.7), time=onwards["time"] + 2)
    moves = {"ill->dead": ms.Fixed(1e-4), "well->ill": "1"}
    for initial in ({"well": None, "ill": "1"}, 0):
        table = model(data, Marker("lognormal"), transitions=moves, initial=initial).fit().marker_accuracy(3)
        assert table.index.get_level_values("state").tolist() == ["well", "ill"]
        assert_allclose(table["estimate"], stats.norm.cdf([np.log(3) / 0.7, (1.6 - np.log(3)) / 0.7]), atol=0.03)


def test_the_alphabet_orders_no_categories(onwards):
    grades, draw = ["low", "medium", "high"], RNG(0).random(len(onwards))
    number = np.where(onwards["truth"], 1 * (draw > 0.1) + (draw > 0.4), 1 * (draw > 0.8) + (draw > 0.95))
    text = onwards.assign(y=np.array(grades)[number])
    for data in (text, text.astype({"y": "category"})):
        with pytest.raises(ValueError, match=r"needs an order.*pd.Categorical"):
            model(data, Marker("categorical")).fit().marker_accuracy("medium")
    with pytest.raises(ValueError, match="no order but the alphabet's"):
        model(text, Marker("categorical"), (1, 2), transitions=["1->2", "2->1"]).fit()
    res = model(text.assign(y=pd.Categorical(text["y"], grades)), Marker("categorical")).fit()
    assert_allclose(res.marker_accuracy("medium")["estimate"], [0.8, 0.9], atol=0.03)
    res = model(text.assign(y=np.where(number, "abnormal", "normal")), Marker("categorical")).fit()
    assert_allclose(res.marker_accuracy("abnormal")["estimate"], [0.8, 0.9], atol=0.03)


def test_a_threshold_is_for_a_stated_number_of_trials(onwards):
    params = [-3, -2, special.logit(0.05), special.logit(0.4)]
    right = [stats.binom.cdf(2, 12, 0.05), stats.binom.sf(2, 12, 0.4)]
    marker = Marker("binomial", trials="cores")
    assert_allclose(model(onwards.assign(y=1, cores=12), marker).fix(params).marker_accuracy(3)["estimate"], right)
    res = model(onwards.assign(y=1, cores=6 + onwards["time"]), marker).fix(params)
    assert_allclose(res.marker_accuracy(3, at={"cores": 12})["estimate"], right)
    assert res.marker_distribution().columns.name == "for one trial"
    with pytest.raises(ValueError, match=r"trials of 'y' vary.*at=\{'cores': 12\}"):
        res.marker_accuracy(3)


def test_the_check_expects_a_first_value_from_the_mixture(onwards):
    data = onwards[onwards["time"] == 0].assign(y=lambda rows: RNG(0).normal(3 * rows["truth"]))
    table = model(data, Marker("normal")).fix([-3, special.logit(0.1), 0, 1, 3, 1]).check_marker(cuts=[0, 2])
    below = 0.9 * stats.norm.cdf([0, 2]) + 0.1 * stats.norm.cdf([0, 2], 3)
    assert_allclose(table["expected"], 1200 * np.diff([0, *below, 1]))
    assert table["observed"].tolist() == np.histogram(data["y"], [-np.inf, 0, 2, np.inf])[0].tolist()


def test_the_check_passes_a_true_model_and_sees_a_wrong_family_or_a_level_of_ones_own(onwards):
    noise = RNG(0).normal(size=len(onwards))
    own = RNG(1).normal(size=1200)[onwards["id"]]
    res = model(onwards.assign(y=4 * onwards["truth"] + noise), Marker("normal")).fit()
    assert "no sign of misfit in check_marker('y')" in str(res.summary())
    assert res.plot_check("marker").figure is not None
    for y in (np.exp(1.6 * onwards["truth"] + 0.7 * noise), 6 * onwards["truth"] + noise + own):
        assert "POOR: check_marker('y')" in str(model(onwards.assign(y=y), Marker("normal")).fit().summary())
