"""The results of a model of individual histories: every table, test, check and plot that both kinds share."""

from typing import Any

import pandas as pd

from msscreen._common import Seed
from msscreen.results import bootstrap, terms
from msscreen.results.toolbox import Toolbox


class PanelResults(Toolbox):
    def wald_test_terms(self) -> pd.DataFrame:
        """A Wald test of each term in each block, and of each baseline against a constant rate.

        A factor that stands in place of the intercept is tested for equal levels. A term on a boundary has no test.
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
