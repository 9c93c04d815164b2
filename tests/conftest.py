"""Fits that several test files read. None of them changes one."""

import matplotlib
import pytest
from fits import counts_model, illness_model, screening, simulated_illness, simulated_programme
from matplotlib import pyplot

import msscreen as ms

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def visits():
    return simulated_programme(4000, seed=2)


@pytest.fixture(scope="session")
def fit(visits):
    return screening(visits, onset="x + region", death="x").fit()


@pytest.fixture(scope="session")
def aged(visits):
    return screening(visits, onset="x", baseline={"onset": ms.Gompertz()}).fit()


@pytest.fixture(scope="session")
def cnbss2():
    return counts_model("CNBSS-2", initial=45).fit()


@pytest.fixture(scope="session")
def cnbss1():
    with (
        pytest.warns(ms.MultipleMaximaWarning),
        pytest.warns(ms.BoundaryWarning, match="sensitivity.*on its boundary"),
    ):
        return counts_model("CNBSS-1", first_screen=45, initial=35).fit()


@pytest.fixture(scope="session")
def panel():
    return simulated_illness(1200, seed=2)


@pytest.fixture(scope="session")
def illness(panel):
    return illness_model(panel).fit()
