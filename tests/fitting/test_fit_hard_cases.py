"""Fits that could mislead or never end: ridges that reach an edge, twin maxima, walls and runaway shapes."""

import numpy as np
import pandas as pd
import pytest
import random_models
from builders import multistate, screening, table

import msscreen as ms
from msscreen.fitting.coordinates import Geometry, Predictor, Space
from msscreen.fitting.objective import Objective
from msscreen.fitting.optimise import Surface, ascend
from msscreen.formula.constraints import Constraints
from msscreen.panel.sample import Sample


def test_a_level_ridge_that_ends_at_a_boundary_is_not_a_sound_fit():
    data = table({55: "negative"}, {55: "screen_detected"}, n=[990, 10])
    model = screening(data, freq_weights="n", initial=45, progression=ms.Fixed(0.3))
    for start in (None, [-5.76, 30.0]):
        with pytest.warns(ms.IdentificationWarning, match=r"cannot identify 'onset\[Intercept\]', 'sensitivity"):
            res = model.fit(start)
        assert res.llf == pytest.approx(10 * np.log(0.01) + 990 * np.log(0.99))
        assert res.bse.isna().all()


def test_two_unseen_stages_can_be_exchanged():
    options = {"transitions": ["1->2", "2->3"], "exact": [3], "censor": {9: [1, 2]}}
    plan = table({0: 1, 8: 9}, outcome="state", n=1000)
    model = multistate(multistate(plan, freq_weights="n", **options).simulate([-0.5, -1.8], rng=0), **options)
    with pytest.warns(ms.IdentificationWarning, match="cannot tell 1->2 from 2->3"):
        res = model.fit()
    assert model.loglike(res.params.to_numpy()[::-1]) == pytest.approx(res.llf)
    assert model.fit_constrained(["1->2[Intercept] = -0.5"]).params.iloc[1] == pytest.approx(-1.8, abs=0.15)


def test_a_sojourn_with_no_spread_stops_at_the_cap_on_its_shape():
    clinical = [{0: "negative", 2.0: "clinical"}, {0: "negative", 2.5: "clinical"}, {0: "negative", 3.0: "clinical"}]
    data = table(*clinical, {0: "negative", 3.0: "censored"})
    model = screening(data, initial="healthy", sojourn="weibull", onset=ms.Fixed(1.0), sensitivity=ms.Fixed(0.5))
    space = Space(model._engine.geometry, Constraints.none(2))
    far = space.params(space.locate(np.array([0.0, 1e9])))
    assert far[1] == pytest.approx(np.exp(4))
    assert not space.slopes(far, np.array([0.0, 1.0])).any()
    assert model.fit_constrained(["progression.shape = 60"]).params.iloc[1] == pytest.approx(60)


def test_an_ascent_gives_up_at_a_wall():
    class Cliff(Objective):
        weight = np.ones(1)

        def by_unit(self, params):
            return np.where(params < 0.7, params - 300, -np.inf), np.ones((1, 1))

    geometry = Geometry(["x"], np.zeros(1, dtype=bool), [Predictor(slice(1), np.ones((1, 1)), -9, 9)])
    surface = Surface(Cliff(), Space(geometry, Constraints.none(1)))
    maximum = ascend(surface, np.zeros(1), None, 500)
    assert not maximum.reached and maximum.point == pytest.approx(0.7, abs=1e-3)
    assert surface.calls < 500


def test_the_subsample_keeps_a_rare_move_in_the_middle_of_a_history():
    record = np.zeros((20_000, 3), dtype=np.int16)
    record[::2000, 1] = 2
    time = np.arange(3) + np.random.default_rng(0).random(record.shape)
    pilot = Sample.of_profiles(time, record, {}, np.arange(len(time))).pilot(1000)
    assert pd.Series(pilot.record).value_counts()[2] == 10
    assert len(pilot.weight) < 1100 and pilot.weight.sum() == pytest.approx(20_000, rel=0.01)


def test_the_search_avoids_hazards_that_round_to_nonsense(aged):
    objective, params = aged.model._engine.objective(), aged.params.copy()
    space = Space(aged.model._engine.geometry, Constraints.none(len(params)))
    objective.tune(params.to_numpy())
    assert Surface(objective, space)(space.locate(params.to_numpy()))[0] == pytest.approx(aged.llf, abs=0.01)
    params[["onset[Intercept]", "onset.slope"]] = 60 + 4 * objective.span.origin, -4.0
    assert not objective.trusts(params.to_numpy())


class NoFailures(Objective):
    """A hundred successes in a hundred trials, beside a normal mean: the log odds run to infinity."""

    weight = np.ones(1)

    def by_unit(self, params):
        llf = -100 * np.logaddexp(0, -params[0]) - 50 * (params[1] - 1) ** 2
        return np.array([llf]), np.array([[100 / (1 + np.exp(params[0])), 100 * (1 - params[1])]])

    def surface(self):
        predictors = [Predictor(slice(place, place + 1), np.ones((1, 1)), -4.5, 4.5) for place in range(2)]
        return Surface(self, Space(Geometry(["odds", "mean"], np.zeros(2, bool), predictors), Constraints.none(2)))


def test_an_ascent_leaps_to_an_edge_instead_of_creeping():
    surface = NoFailures().surface()
    maximum = ascend(surface, np.zeros(2), np.diag([25.0, 100.0]), 500)
    assert maximum.reached and maximum.llf > -1e-8 and maximum.point[1] == pytest.approx(1)
    assert surface.calls < 24  # secant steps of log(2) would need 33


def test_an_ascent_stops_at_its_goal():
    maximum = ascend(NoFailures().surface(), np.zeros(2), np.diag([25.0, 100.0]), 500, goal=-1.0)
    assert not maximum.reached and -1 < maximum.llf < -0.1


def test_a_start_that_passes_close_to_a_maximum_on_an_edge_goes_on_to_a_higher_one():
    case = random_models.draw(156, plain=True)
    with pytest.warns(ms.BoundaryWarning), pytest.warns(ms.MultipleMaximaWarning, match="only 1.78 lower"):
        case.model(random_models.simulated(case, 60, 156)).fit()
