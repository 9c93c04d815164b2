"""How finely a likelihood is integrated."""

import warnings

import numpy as np
import pytest
from builders import SCREENING, frame, screening, screening_case

import msscreen as ms
from msscreen.screening.likelihood import ScreeningLikelihood


def per_unit_of_weight(name, scale, **chosen):
    """A log-likelihood under sampling weights of some scale, divided by that; and the warnings that it gave."""
    _, histories, params = screening_case(SCREENING[name], each=1, undated=False, **chosen)
    for rows in histories:
        if rows[-1]["event"] == "negative":
            rows.append(rows[-1] | {"event": "censored"})
    data = frame(histories).assign(n=300, w=lambda rows: scale * (1 + rows["id"] % 2))
    weighted = screening(data, freq_weights="n", sampling_weights="w", **SCREENING[name])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ms.AssumptionWarning)
        return weighted.loglike(params) / scale, [str(each.message) for each in caught]


@pytest.mark.parametrize("scale", [1e-9, 1e12])
@pytest.mark.parametrize(
    ("name", "chosen", "warned"), [("everything", {"shape": 0.7}, False), ("power onset", {"power": -0.9}, True)]
)
def test_the_scale_of_sampling_weights_changes_neither_the_quadrature_nor_its_warning(name, chosen, warned, scale):
    llf, messages = per_unit_of_weight(name, 1.0, **chosen)
    assert bool(messages) == warned
    assert per_unit_of_weight(name, scale, **chosen) == (pytest.approx(llf, rel=1e-13), messages)


def walk(params, steps, size):
    """Each parameter wanders by a share of itself, and so keeps its sign."""
    moves = np.random.default_rng(0).normal(0, size, (steps, len(params)))
    return np.array(list(params.values())) * np.exp(np.cumsum(moves, axis=0))


def test_calls_near_an_earlier_one_take_one_pass(monkeypatch):
    model, _, params = screening_case(SCREENING["weibull"])
    model.loglike(params)
    passes, evaluate = [], ScreeningLikelihood._evaluate
    monkeypatch.setattr(ScreeningLikelihood, "_evaluate", lambda *given: passes.append(1) or evaluate(*given))
    for near in walk(params, 5, 0.002):
        model.loglike(near)
        model.score(near)
    assert len(passes) == 10


@pytest.mark.parametrize("name", ["weibull", "everything", "power onset"])
def test_a_long_run_of_calls_stays_accurate(name):
    model, _, params = screening_case(SCREENING[name], undated=False)
    finest = model._engine.objective()
    finest.level = 4
    for each in walk(params, 60, 0.03):
        finest.tune(each)
        np.testing.assert_allclose(model.loglikeobs(each), finest.values(each), rtol=0, atol=2e-6)


def test_every_inaccurate_call_says_so():
    model, _, params = screening_case(SCREENING["power onset"], each=1, undated=False, power=-0.9)
    for _ in range(2):
        with pytest.warns(ms.AssumptionWarning, match="accurate only to about"):
            model.loglike(params)
