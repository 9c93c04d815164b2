"""Results as statsmodels' MICE and ArviZ take them."""

import numpy as np
import pytest
from fits import screening
from numpy.testing import assert_allclose
from statsmodels.imputation import mice

import msscreen as ms


class Imputations:
    """What MICE asks of its data, with a covariate drawn afresh for some subjects at each update."""

    def __init__(self, visits):
        self.data = visits
        self._rng = np.random.default_rng(0)

    def update_all(self, cycles):
        drawn = self._rng.normal(size=self.data["id"].max() + 1)[self.data["id"]]
        self.data = self.data.assign(x=self.data["x"].mask(self.data["id"] % 5 == 0, drawn))


def test_mice_pools_fits_by_rubin_s_rules(visits):
    options = {"subject": "id", "time": "time", "initial": "healthy", "onset": "x"}
    analysis = mice.MICE("event ~ 1", ms.ScreeningModel, Imputations(visits), init_kwds=options)
    pooled = analysis.fit(n_burnin=1, n_imputations=3)
    estimates = np.array([each.params for each in analysis.results_list])
    within = np.mean([each.bse**2 for each in analysis.results_list], axis=0)
    assert_allclose(pooled.params, estimates.mean(axis=0))
    assert_allclose(pooled.bse**2, within + (1 + 1 / 3) * estimates.var(axis=0, ddof=1))
    assert "onset[x]" in str(pooled.summary())


@pytest.mark.slow
def test_arviz_gets_names_that_xarray_takes(visits):
    pytest.importorskip("arviz")
    res = screening(visits, onset="I(x / 2)", sensitivity=ms.Fixed(0.8)).fit_bayes(draws=200, rng=0)
    posterior = res.to_arviz()["posterior"]
    assert len(posterior.data_vars) == len(res.params)
    assert_allclose(posterior["onset[I(x ÷ 2)]"][0], res.draws["onset[I(x / 2)]"])
