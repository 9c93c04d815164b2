"""The test of proportional hazards, against models whose change over time is written out."""

import numpy as np
import pytest
from fits import illness_model, screening, simulated_centres

import msscreen as ms

pytestmark = pytest.mark.slow

HELD = {"progression": ms.Fixed(0.4), "sensitivity": ms.Fixed(0.73)}
DATA = simulated_centres(2500, 1, seed=0, fading=1.2)


@pytest.fixture(scope="module")
def res():
    return screening(DATA, onset="x + z", **HELD).fit()


def test_only_the_effect_that_fades_is_rejected(res):
    table = res.test_proportional_hazards()
    assert table["df"].to_dict() == {"onset[x]": 1, "onset[z]": 1, "all": 2}
    assert table.loc["onset[z]", "pvalue"] < 1e-3
    small, large = (screening(DATA, onset=rhs, **HELD).fit() for rhs in ("x + z + time", "x + z * time"))
    assert table.loc["onset[z]", "statistic"] == pytest.approx(2 * (large.llf - small.llf), abs=0.02)


def test_a_general_graph_with_a_baseline_that_spans_the_trend(panel):
    gompertz = {"baseline": {"well->ill": ms.Gompertz()}}
    res = illness_model(panel, **gompertz).fit()
    moves = {"well->ill": "x + x:time", "well->dead": None, "ill->well": None, "ill->dead": None}
    large = illness_model(panel, transitions=moves, **gompertz).fit()
    table = res.test_proportional_hazards()
    assert table.loc["well->ill[x]", "statistic"] == pytest.approx(2 * (large.llf - res.llf), abs=0.02)


def test_the_plot_shows_the_ratio_falling(res):
    ax = res.plot_proportional_hazards("onset[z]", periods=2)
    early, late = ax.patches[0].get_data().values
    assert np.log(early / late) == pytest.approx(1.2, abs=0.6)


def test_there_must_be_a_term_to_test(res):
    with pytest.raises(ValueError, match="nothing to test"):
        screening(DATA, **HELD).fit().test_proportional_hazards()
    with pytest.raises(ValueError, match=r"onset\[z\]"):
        res.plot_proportional_hazards("z")
