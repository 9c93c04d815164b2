"""The part of a panel model's results that goes back to the subjects: their states, refits, and checks of fit."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Ints, Numbers, Seed, check_choice
from msscreen._docs import documented
from msscreen.base import comparison
from msscreen.base.covariate_values import times_of
from msscreen.base.plots import agreement, counts
from msscreen.base.results import Results
from msscreen.data.columns import AnyFrame
from msscreen.data.limits import check_predictions
from msscreen.inference.quantity import LOGIT, Method, Quantity, person_by_person
from msscreen.panel.checks import curves, proportional_hazards
from msscreen.panel.checks.pearson import PearsonTest, pearson_test
from msscreen.panel.engine import PanelEngine
from msscreen.panel.process import StateProcess
from msscreen.panel.results.bootstrap import Bootstrap, Groups, influence, resampled_estimates
from msscreen.panel.results.by_subject import decoded_rows, subject_loglikes
from msscreen.panel.results.fit import PanelFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Process = TypeVar("Process", bound=StateProcess[Any])

PANEL_ARGUMENTS = {
    "at_tests": """at : dict, Series, DataFrame or Average, optional
        Covariates as the data hold them, with a row for each person asked about; or an ``ms.Average``, for contrasts or
        another population. By default, the mean over the tests that were done.""",
    "discount": """discount : float, default 0
        A rate per unit of time: what happens a time ``u`` ahead counts ``exp(-discount * u)``.""",
    "horizon": """t : float, default infinity
        A duration, in the unit of the time column.""",
    "t": """t : float or list of float
        Durations, in the unit of the time column.""",
    "times": """times : list of float, optional
        Times since entry. By default, a grid over nearly all the follow-up.""",
    "plotted_ages": """ages : list of float, optional
        Values of the time column. By default, the range of the data.""",
}


@documented(PANEL_ARGUMENTS)
class SubjectResults(Results[PanelEngine[Process]]):
    _fit: PanelFit[Process]
    _fit_class: ClassVar[type[PanelFit[Any]]] = PanelFit
    _count_checks: ClassVar[dict[str, str]]  # the kinds of ``check_...`` that count events, and what they count

    @property
    def _process(self) -> Process:
        return self._fit.process

    def loglikeobs(self, data: AnyFrame | None = None) -> pd.Series:
        """Each subject's log-likelihood at the estimates, times her weight.

        Parameters
        ----------
        $data

        Returns
        -------
        Series
            By subject.
        """
        engine = self._fit.on(data)
        if engine.layout.random:
            loglikes = self._fit.averaged(lambda params: engine.by_unit(params)[0])
            return pd.Series(loglikes, engine.cohort.whole.histories.ids, name="loglike")
        return engine.cohort.shards.then(subject_loglikes, self._fit.points).as_table()

    def loglike(self, data: AnyFrame | None = None) -> float:
        """The log-likelihood at the estimates.

        Parameters
        ----------
        $data

        Returns
        -------
        float
        """
        return self._fit.averaged(self._fit.on(data).loglike)

    def decode(self, data: AnyFrame | None = None) -> pd.DataFrame:
        """The hidden state at each row of the data.

        Parameters
        ----------
        $data

        Returns
        -------
        DataFrame
            Under the data's index. ``filtered_<state>`` is the state's probability given the history so far,
            ``smoothed_<state>`` given all of it, and ``path`` is the likeliest sequence. Dropped rows are NaN.
        """
        engine = self._fit.observing(data, "decoding")
        return engine.cohort.shards.then(decoded_rows, engine.process, self._fit.points).as_table()

    def risk(
        self, t: Numbers, data: AnyFrame | None = None, *, alpha: float = 0.05, method: Method = None
    ) -> pd.DataFrame:
        """Each subject's chance of being in each state now, and a time ``t`` from now, given her history.

        Now is her last row, whose covariates hold from then on, and has ``t`` 0 in the index. In a screening model,
        ``clinical`` is diagnosis within ``t`` with no further screen, and a screen-detected subject's rows are NaN.
        So are those of one whose history ``missing="drop"`` ended at a missing covariate of a rate.

        Parameters
        ----------
        $t $data $alpha $method

        Returns
        -------
        $table
            The rows are by subject, ``t`` and ``state``.
        """
        engine = self._fit.observing(data, "risk for each subject")
        cohort = engine.cohort.whole
        times = np.union1d(0.0, times_of("t", t, 0.0))
        check_predictions(cohort.units, len(times) - 1)
        self._fit.require_advancing(block.name for block in self._process.acting(()))
        index = pd.MultiIndex.from_product([cohort.histories.ids, pd.Index(times, name="t"), self._fit.states("state")])

        def forecast(subjects: Ints) -> Quantity:
            return engine.process.forecast(cohort if len(subjects) == cohort.units else cohort.among(subjects), times)

        risks = person_by_person(forecast, len(index) // engine.units, LOGIT, np.arange(len(index)))
        return self._fit.table(risks, index, alpha, method)

    def drop1(self) -> pd.DataFrame:
        """Refit without each term in turn. Parts of an interaction stay in.

        Returns
        -------
        DataFrame
            A row for each term: its ``df``; the ``llf``, ``aic`` and ``delta_aic`` without it; and the ``statistic``
            and ``pvalue`` of its likelihood-ratio test, scaled as in ``lr_test``. Sampling weights leave no AIC.
        """
        return comparison.drop_each(self._fit)

    def bootstrap(
        self, n: int = 200, *, groups: Groups = None, n_jobs: int | None = None, rng: Seed = None
    ) -> Bootstrap:
        """Refit resamples of the subjects, or of clusters.

        Parameters
        ----------
        n : int, default 200
            How many resamples.
        groups : column name or array, optional
            The clusters to draw whole. By default, those of the fit, if it has any.
        $n_jobs $rng

        Returns
        -------
        Bootstrap
            Its ``table`` gives errors and intervals of any quantity.
        """
        found = resampled_estimates(self._fit, n, groups, n_jobs, rng)
        return Bootstrap(self, pd.DataFrame(found, columns=self.params.index), int(n) - len(found))

    def influence(self) -> pd.DataFrame:
        """Each estimate less what it would be without each subject, by one step of Newton's method.

        One with a frequency weight is left out once. A parameter on a boundary, or not identified, has NaN.

        Returns
        -------
        DataFrame
            By subject: a column for each parameter, and ``distance``, the squared length of the whole change in
            standard errors of the observed information. That is msm's score residual.
        """
        return influence(self._fit)

    def observed_transitions(self) -> pd.DataFrame:
        """How often each record (rows) is followed by each (columns) on a subject's next row.

        Returns
        -------
        DataFrame
            Counts, with frequency weights.
        """
        return curves.transition_counts(self._process, self._engine.cohort.whole)

    def check_prevalence(
        self,
        times: Numbers | None = None,
        *,
        by: Hashable | None = None,
        data: AnyFrame | None = None,
    ) -> pd.DataFrame:
        """The observed and expected share whose last record is each state, at ``times`` since entry.

        Both allow for censoring, and for the visits as they really fell. They are NaN past the longest follow-up.

        Parameters
        ----------
        $times $by $data

        Returns
        -------
        DataFrame
            ``observed`` and ``expected``, by ``t`` and ``state``.
        """
        return self._curves(times, by, data, endings_only=False)

    def check_incidence(
        self,
        times: Numbers | None = None,
        *,
        by: Hashable | None = None,
        data: AnyFrame | None = None,
    ) -> pd.DataFrame:
        """The cumulative incidence of each way in which a history can end: nonparametric, and under the model.

        Parameters
        ----------
        $times $by $data

        Returns
        -------
        DataFrame
            ``observed`` and ``expected``, by ``t`` and ``state``.
        """
        return self._curves(times, by, data, endings_only=True)

    def _curves(
        self, times: Numbers | None, by: Hashable | None, data: AnyFrame | None, endings_only: bool
    ) -> pd.DataFrame:
        engine = self._fit.observing(data, "check of fit")
        cohort = engine.cohort.whole
        return self._fit.averaged(
            lambda params: curves.observed_and_expected(engine.process, cohort, params, times, by, endings_only)
        )

    def pearson_test(
        self, n: int = 200, *, by: Hashable | None = None, n_jobs: int | None = None, rng: Seed = None
    ) -> PearsonTest:
        """Test the fit by the sum of squared residuals, against ``n`` cohorts simulated from it and refitted.

        They are followed as yours was. One whose history an event cut short is lent the later visits of another.

        Parameters
        ----------
        n : int, default 200
            How many cohorts to simulate.
        $by $n_jobs $rng

        Returns
        -------
        PearsonTest
            With ``statistic``, ``pvalue`` and the ``table`` of cells.
        """
        return pearson_test(self._fit, n, by, n_jobs, rng)

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Test each term of each rate against a log hazard ratio that is linear in time, by refitting.

        Returns
        -------
        DataFrame
            A row for each term, and one for ``"all"``: the likelihood-ratio ``statistic``, its ``df`` and ``pvalue``.
        """
        return proportional_hazards.test_each_term(self._fit)

    def plot_proportional_hazards(
        self, term: str, *, periods: int = 4, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a term's hazard ratios over time, beside the constant ones.

        Parameters
        ----------
        term : str
            A row of ``test_proportional_hazards``, such as ``"onset[density]"``.
        periods : int, default 4
            How many periods get a ratio of their own. They hold about as many events each.
        $alpha $ax

        Returns
        -------
        $axes
        """
        return proportional_hazards.plot_effect(self._fit, term, periods, alpha, ax)

    def plot_check(
        self,
        kind: str = "incidence",
        *,
        times: Numbers | None = None,
        cuts: Numbers | None = None,
        by: Hashable | None = None,
        data: AnyFrame | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw observed against expected.

        Parameters
        ----------
        kind : str, default "incidence"
            Which of this model's ``check_<kind>`` tables to draw.
        times, cuts : list of float, optional
            For a table that takes them.
        $by $data $ax

        Returns
        -------
        $axes
        """
        shares = {"prevalence": "Share, by last record", "incidence": "Cumulative incidence"}
        check_choice("kind", kind, [*self._count_checks, *shares])
        given = {name: value for name, value in (("times", times), ("cuts", cuts)) if value is not None}
        table = getattr(self, f"check_{kind}")(**given, by=by, data=data)
        if kind in shares:
            return agreement(table, shares[kind], ax)
        return counts(table, self._count_checks[kind], ax)
