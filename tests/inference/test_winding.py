"""Confidence regions that are far from an ellipsoid, in models that have more parameters than their data can bear."""

from unittest import mock

import numpy as np
import pytest
import random_models
from scipy import stats

from msscreen.inference.deviance import Deviance

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::msscreen.exceptions.MsscreenWarning")]

LIMIT = stats.chi2.isf(0.05, 1) / 2


def random_model(seed):
    case = random_models.draw(seed)
    return case.model(random_models.simulated(case, 2000, seed))


def test_a_small_table_does_not_search_from_every_landmark_for_every_row():
    res = random_model(11).fit()
    res.conf_int()
    with mock.patch.object(Deviance, "rough", autospec=True, side_effect=Deviance.rough) as evaluate:
        res.predict(3, start=51)
    assert 0 < evaluate.call_count < 1000


def test_a_limit_does_not_rest_on_a_point_that_only_the_pilot_accepts():
    res = random_model(21).fit()
    name = res.params.index[8]
    held = res.model.fit_constrained({name: res.profile_interval(name)["lower"]})
    assert res.llf - held.llf == pytest.approx(LIMIT, abs=0.02)


def test_a_ridge_that_is_lost_far_within_the_region_has_no_limit():
    """As its sigma grows, a log-normal onset tends to a power of age, which fits these data as well."""
    assert random_model(35).fit().profile_interval("onset.sigma")["upper"] == np.inf
