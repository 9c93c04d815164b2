"""Each plot draws its table's numbers on the axes that it is given."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_xydata()


def test_forest(fit, cnbss2, ax):
    assert fit.plot_hazard_ratios(ax=ax) is ax
    assert_allclose(ax.lines[1].get_xdata(), fit.hazard_ratios()["estimate"])
    with pytest.raises(ValueError, match="no hazard ratios"):
        cnbss2.plot_hazard_ratios()


def test_transition_probabilities(illness, ax):
    assert illness.plot_transition_probabilities(5, source="ill", at={"x": [0, 1]}, ax=ax) is ax
    assert_allclose(line(ax, "x = 1, dead")[-1], [5, illness.transition_matrix(5, at={"x": 1}).loc["ill", "dead"]])


def test_intensities_and_incidence_by_age(aged, ax):
    assert aged.plot_intensities([50, 60], {"x": 1}, ax=ax) is ax
    assert line(ax, "onset")[1, 1] == pytest.approx(aged.intensities({"x": 1, "time": 60})["estimate"]["onset"])
    ages, drawn = aged.plot_incidence(start=50).lines[0].get_data()
    assert_allclose(drawn, aged.incidence(ages, start=50)["estimate"])


def test_profile(cnbss2, ax):
    name = "onset[Intercept]"
    assert cnbss2.plot_profile(name, values=cnbss2.profile_interval(name), ax=ax) is ax
    assert_allclose(line(ax, "profile")[:, 1], [-1.9207, 0, -1.9207], atol=1e-3)
    assert np.argmax(line(cnbss2.plot_profile("sensitivity[Intercept]"), "profile")[:, 1]) not in (0, 30)


def test_checks(fit, illness, ax):
    assert fit.plot_check("screens", by="region", ax=ax) is ax
    assert [bar.get_height() for bar in ax.patches] == fit.check_screens(by="region")["observed"].tolist()
    drawn = line(illness.plot_check("prevalence", times=[1, 4]), "ill")
    assert_allclose(drawn[:, 1], illness.check_prevalence([1, 4])["observed"].xs("ill", level="state"))


def test_state_diagram(illness, aged, ax):
    assert illness.plot_states({"x": 0}, ax=ax) is ax
    rate = illness.intensities({"x": 0})["estimate"]["ill->well"]
    assert {"well", "ill", "dead", f"{rate:#.4g}"} <= {each.get_text() for each in ax.texts}
    assert "Gompertz" in {each.get_text() for each in aged.plot_states().texts}


def test_sojourn_densities(fit, cnbss2, ax):
    assert fit.plot_sojourn(others={"trial": cnbss2}, ax=ax) is ax
    x, density = line(ax, "trial").T
    assert_allclose(density, cnbss2.sojourn_distribution().pdf(x))


def test_many_curves_each_have_a_look_of_their_own(illness, ax):
    illness.plot_transition_probabilities(5, source="ill", at={"x": np.linspace(0, 1, 23)}, ax=ax)
    curves = ax.get_legend().get_lines()
    assert len({(each.get_color(), each.get_marker()) for each in curves}) == len(curves) > 40
