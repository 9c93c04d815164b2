"""Profiles that break before they reach their limit, on surfaces whose limits are known."""

import numpy as np
import pytest

from msscreen.fitting.coordinates import Geometry, Predictor
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.objective import Objective
from msscreen.formula.constraints import Constraints
from msscreen.inference.profile import positive_definite
from msscreen.inference.quantity import LINEAR, Quantity
from msscreen.inference.uncertainty import FromLikelihood


class Ridge(Objective):
    """Along y = slant * x, it is standard normal in x. Along y = 0 lies a lower ridge, which is level."""

    names, has_data = ("x", "y"), True
    weight, positive = np.ones(1), np.zeros(2, dtype=bool)
    geometry = Geometry(["x", "y"], positive, [Predictor(slice(n, n + 1), np.ones((1, 1)), -99, 99) for n in (0, 1)])

    def __init__(self, slant, wall=np.inf):
        self.slant, self.wall = slant, wall

    def by_unit(self, params):
        (x, y), off = params, params[1] - self.slant * params[0]
        heights = np.array([-(x**2) / 2 - 2 * off**2, -12 - 2 * y**2])
        slopes = np.array([[4 * self.slant * off - x, -4 * off], [0, -4 * y]])
        height = np.logaddexp(*heights)
        return np.array([height]), (np.exp(heights - height) @ slopes)[None]

    def information_root(self, params):
        return 2 * np.eye(2)

    def trusts(self, params):
        return params[0] < self.wall

    def fitting_objective(self):
        return self, 1.0

    def starts(self):
        return [np.zeros(2)]

    def ridge(self):
        return np.zeros((0, 2))

    def twins(self, estimate):
        return []

    def limits(self, method):
        nothing, cov_root = np.zeros((2, 0)), np.array([[1.0, 0.0], [self.slant, 0.5]])
        estimate = Estimate(np.zeros(2), 0.0, Constraints.none(2), np.eye(2), cov_root, nothing, nothing, twins=[])
        x = Quantity(lambda params: params[:1], LINEAR, np.eye(2)[:1])
        return FromLikelihood(self, estimate).table(x, 0.05, method)[0, 2:].tolist()


@pytest.mark.parametrize("method", [None, "profile"])
@pytest.mark.parametrize("slant", [0.5, 4, 8, 12])
def test_a_step_that_lands_on_a_lower_ridge_does_not_end_the_interval(slant, method):
    assert Ridge(slant).limits(method) == pytest.approx([-1.96, 1.96], abs=1e-3)


@pytest.mark.parametrize("method", [None, "profile"])
def test_a_wall_within_the_interval_is_not_its_limit(method):
    assert Ridge(0.5, wall=1.2).limits(method) == pytest.approx([-1.96, np.inf], abs=1e-3)
    assert Ridge(0.5, wall=1.98).limits(method) == pytest.approx([-1.96, 1.96], abs=1e-3)


class Misled(Ridge):
    """Its pilot agrees near the maximum, but then falls far too slowly."""

    def pilot(self, size):
        return Plateau(self.slant)

    def by_unit(self, params):
        x, off = params[0], params[1] - self.slant * params[0]
        drop, slope = self.drop(x)
        return np.array([-drop - 2 * off**2]), np.array([[4 * self.slant * off - slope, -4 * off]])

    def drop(self, x):
        return x**2 / 2 + x**4, x + 4 * x**3


class Plateau(Misled):
    def drop(self, x):
        return np.log1p(x**2) / 2, x / (1 + x**2)


def test_a_search_that_its_pilot_leads_astray_begins_again():
    model, nothing = Misled(0.5), np.zeros((2, 0))
    cov_root = np.array([[1.0, 0.0], [0.5, 0.5]])
    estimate = Estimate(np.zeros(2), 0.0, Constraints.none(2), np.eye(2), cov_root, nothing, nothing, twins=[])
    curved = Quantity(lambda params: np.sinh(params[:1] / 2), LINEAR)
    limit = np.sinh(np.sqrt(np.roots([1, 0.5, -1.9207]).max()) / 2)
    assert FromLikelihood(model, estimate).table(curved, 0.05, None)[0, 2:] == pytest.approx([-limit, limit], rel=0.02)


@pytest.mark.parametrize("lowest", [0.5, 1e-7, -2.0])
@pytest.mark.parametrize("power", [1, -1])
def test_a_wide_curvature_is_made_positive_by_its_eigenvalues(lowest, power):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(80, 80)))[0]
    sizes = np.append(lowest, np.arange(1.0, 80))
    wanted = axes * np.maximum(np.abs(sizes), 1e-3) ** power @ axes.T
    assert np.allclose(positive_definite(axes * sizes @ axes.T, 1e-3, power), wanted)
