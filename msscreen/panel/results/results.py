"""The results of a model of individual histories: every table, test, check and plot that both kinds share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, Seed
from msscreen.base import intervals, terms
from msscreen.base.covariate_values import times_of
from msscreen.panel.decoding import Decoded
from msscreen.panel.results import bootstrap
from msscreen.panel.results.goodness_of_fit import Checks
from msscreen.panel.results.passage_times import Toolbox
from msscreen.panel.results.plots import Figures


class PanelResults(Toolbox, Checks, Figures):
    @abstractmethod
    def _decoded(self, model: Any) -> Decoded: ...

    @abstractmethod
    def _forecast(self, model: Any, t: Floats) -> Callable[[Floats], Floats]: ...

    def wald_test_terms(self) -> pd.DataFrame:
        """A Wald test of each term in each block, and of each baseline against a constant rate.

        A factor that stands in place of the intercept is tested for equal levels. A term on a boundary has no
        test, nor has one that a constraint keeps from 0.
        """
        return terms.wald_terms(self)

    def drop1(self) -> pd.DataFrame:
        """Refit without each term in turn: its likelihood-ratio test and AIC. Parts of an interaction stay in."""
        return terms.drop_each(self)

    def bootstrap(
        self, n: int = 200, *, groups: Any = None, n_jobs: int | None = None, rng: Seed = None
    ) -> bootstrap.Bootstrap:
        """Refit ``n`` resamples of the subjects, or of clusters: ``groups``, or else those of the fit.

        Replicates run through joblib, so ``n_jobs`` and ``joblib.parallel_config`` choose where.
        """
        return bootstrap.bootstrap(self, n, groups, n_jobs, rng)

    def decode(self, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """The hidden state at each row of the data, or of new ``data``, under the same index.

        ``filtered_<state>`` is its probability given the history so far, ``smoothed_<state>`` given all of it, and
        ``path`` is the likeliest sequence. Rows that the model dropped are NaN.
        """
        model = self.model._on(data)
        histories, states, decoded = model._histories, model.states, self._decoded(model)
        values = np.full((len(histories.given_index), 2 * len(states)), np.nan)
        path = np.full(len(values), -1)
        values[histories.position], path[histories.position] = np.hstack(decoded[:2]), decoded.path
        names = [f"{kind}_{state}" for kind in ("filtered", "smoothed") for state in states]
        return pd.DataFrame(values, histories.given_index, names).assign(path=pd.Categorical.from_codes(path, states))

    def risk(self, t: Any, data: pd.DataFrame | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each subject's chance of being in each state now, and a time ``t`` from now, given her history.

        Now is her last row, whose covariates hold from then on, and has ``t`` 0 in the index. In a screening model,
        ``clinical`` is diagnosis within ``t`` with no further screen, and a screen-detected subject's rows are NaN.
        """
        model, times = self.model._on(data), np.union1d(0.0, times_of("t", t, 0.0))
        self._warn_of_held_time(self._rates)
        index = pd.MultiIndex.from_product([model.subjects, pd.Index(times, name="t"), self._states("state")])
        return self._delta_table(self._forecast(model, times), intervals.LOGIT, index, alpha)
