"""The results of a screening model."""

from collections.abc import Callable, Hashable
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
import pandas as pd
from scipy.stats.distributions import rv_frozen

from msscreen._common import Floats, Numbers, suggestion
from msscreen._docs import documented
from msscreen._storage import storable
from msscreen.base import plots, profiles
from msscreen.base.averages import SUBJECTS, Average
from msscreen.base.covariate_values import At, People, time_of, times_of
from msscreen.base.profiles import PlotsRidge
from msscreen.base.results import Sections
from msscreen.data.columns import AnyFrame
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.inference.quantity import LOG, LOGIT, Method, Quantity
from msscreen.panel.occasions import Occasions
from msscreen.panel.results.life_expectancy import Outset
from msscreen.panel.results.plots import plot_times
from msscreen.panel.results.probabilities import Asked
from msscreen.panel.results.results import PanelResults, Suffix
from msscreen.panel.results.subject_results import PANEL_ARGUMENTS
from msscreen.programme.arguments import ARGUMENTS
from msscreen.programme.natural_history import Evaluates, NaturalHistory, history_from
from msscreen.programme.source import OLDEST
from msscreen.screening import accuracy, goodness_of_fit, sojourn
from msscreen.screening.averaged_source import averaged_source
from msscreen.screening.outset import outset
from msscreen.screening.prediction import burden_function, undiagnosed_function
from msscreen.screening.process import ScreeningProcess
from msscreen.screening.setup import CANCER_DEATH, DEPENDENCE, kind_of
from msscreen.screening.source import ScreeningSource
from msscreen.screening.stages.scheme import UNKNOWN
from msscreen.screening.survival import curves
from msscreen.screening.survival.check import cancer_deaths

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_ENTRY = """start : float, optional
        Under ``initial="healthy"`` or ``prevalence``, the time of entry, at which that assumption holds. By default,
        the earliest in the data."""
_STAGE = """stage : optional
        One of the model's ``stages`` or ``precursors``, for that one alone."""


@documented(PANEL_ARGUMENTS | ARGUMENTS | {"entry": _ENTRY, "stage": _STAGE})
@storable
class ScreeningResults(PanelResults[ScreeningProcess], Evaluates, PlotsRidge):
    """A fitted ``ScreeningModel``. Start with ``summary``, ``sojourn_time``, ``sensitivity`` and ``evaluate``."""

    _count_checks: ClassVar[dict[str, str]] = {
        "screens": "Screen-detected cancers",
        "interval_cancers": "Clinical cancers",
        "cancer_deaths": "Deaths from the cancer",
    }

    def _family(self) -> str:
        return self._process.setup.sojourn_label

    def sojourn_time(
        self, at: At = None, *, stage: Hashable | None = None, alpha: float = 0.05, method: Method = None
    ) -> pd.DataFrame:
        """The mean time from onset to clinical diagnosis, among progressive cases and death aside.

        If progression varies with age, it is for onset at the age in ``at``. With ``stage``, it is the mean stay in
        that stage or precursor, from entering it.

        Parameters
        ----------
        $at $stage $alpha $method

        Returns
        -------
        $table
            A row for each person.

        Examples
        --------
        >>> import msscreen as ms
        >>> data = ms.simulate_cohort(
        ...     40_000, screens=[50, 52, 54], end=56, onset=0.004, progression=0.4, sensitivity=0.8, rng=1
        ... )
        >>> res = ms.ScreeningModel.from_formula("event ~ 1", data, subject="id", time="time").fit()
        >>> mean = res.sojourn_time().iloc[0]
        >>> bool(mean["lower"] < 1 / 0.4 < mean["upper"])
        True
        """
        people = self._fit.people(at)
        return self._fit.by_person(self._sojourn_time(people, self._stage_number(stage)), people, alpha, method)

    def _stage_number(self, stage: Hashable | None) -> int:
        setup = self._process.setup
        stages = setup.lesions if setup.on_a_graph else ()
        if stage is not None and stage not in stages:
            raise ValueError(f"The model has no stage {stage!r}. {suggestion(stage, stages)}")
        return -1 if stage is None else stages.index(stage)

    def _sojourn_time(self, people: People, stage: int = -1) -> Quantity:
        return sojourn.mean_time(self._fit, people, stage)

    def _quantities(self) -> profiles.Quantities:
        names = self._process.setup.named("sensitivity")
        return {"sojourn_time": self._sojourn_time} | {
            name: partial(accuracy.one_sensitivity, self._fit, name) for name in names
        }

    def sojourn_distribution(self, at: At = None) -> rv_frozen:
        """The distribution of the sojourn time of one person's progressive cancers, death aside.

        Parameters
        ----------
        $at_one

        Returns
        -------
        frozen scipy distribution
        """
        person = self._engine.people(at).alone()
        distribution = sojourn.distribution(self._fit, person)
        self._fit.require_identified(sojourn.mean_time(self._fit, person), "the sojourn time")
        return distribution

    def time_ratios(self, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The factor by which one unit of each covariate of ``progression`` multiplies the sojourn time.

        Parameters
        ----------
        $alpha $method

        Returns
        -------
        $table
            A row for each coefficient that is a contrast, with a ``pvalue``.
        """
        if not sojourn.scales_with_covariates(self._fit):
            raise ValueError(
                "When progression varies with age, comes in steps or has stages, covariates do not rescale the "
                "sojourn. Use hazard_ratios."
            )
        return self._fit.ratios([self._fit.layout.blocks["progression"]], alpha, method, -1.0)

    def sensitivity(
        self, at: At = None, *, since_onset: float | None = None, alpha: float = 0.05, method: Method = None
    ) -> pd.DataFrame:
        """The probability that one test finds a preclinical cancer.

        Parameters
        ----------
        $at_tests $since_onset $alpha $method

        Returns
        -------
        $table
            A row for each person, and for each stage. If there are several tests and ``at`` names none, for each test.

        Examples
        --------
        >>> import msscreen as ms
        >>> data = ms.simulate_cohort(
        ...     40_000, screens=[50, 52, 54], end=56, onset=0.004, progression=0.4, sensitivity=0.8, rng=1
        ... )
        >>> res = ms.ScreeningModel.from_formula("event ~ 1", data, subject="id", time="time").fit()
        >>> found = res.sensitivity().iloc[0]
        >>> bool(found["lower"] < 0.8 < found["upper"])
        True
        """
        return accuracy.sensitivity(self._fit, at, since_onset, alpha, method)

    def combined_sensitivity(
        self, at: At = None, *, since_onset: float | None = None, alpha: float = 0.05, method: Method = None
    ) -> pd.DataFrame:
        """The probability that at least one of a visit's tests finds a preclinical cancer.

        Parameters
        ----------
        $at_tests $since_onset $alpha $method

        Returns
        -------
        $table
            A row for each person.
        """
        return accuracy.combined_sensitivity(self._fit, at, since_onset, alpha, method)

    def misclassification(self, at: At = None, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The chances of a ``false_negative`` (one minus ``sensitivity``) and of a ``false_positive`` diagnosis.

        Parameters
        ----------
        $at_tests $alpha $method

        Returns
        -------
        $table
        """
        return accuracy.misclassification(self._fit, at, alpha, method)

    def indolent_share(self, at: At = None, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The share of onsets that never progress.

        Parameters
        ----------
        at : dict, Series, DataFrame or Average, optional
            Covariates as the data hold them, with a row for each person asked about; or an ``ms.Average``. By default,
            the mean over the fitted subjects.
        $alpha $method

        Returns
        -------
        $table
            A row for each person.
        """
        asked = Asked(self._fit, at, ["indolent"], SUBJECTS)
        share = asked.block(accuracy.occasions_of(self._fit, "indolent"))
        return self._fit.by_person(share, asked.people, alpha, method)

    def _entry_time(self, start: float | None) -> float | None:
        """When the assumption at entry holds, if that is at the first row and not over a run before it."""
        process = self._process
        if process.setup.initial not in ("healthy", "prevalence"):
            if start is not None:
                raise ValueError(
                    "start is for initial='healthy' or prevalence. This model fixes its own: leave it out."
                )
            first = process.facts.span.first
            # Covariates that advance are given as they were at entry, if everybody entered at once.
            return first if self._engine.advancing and self._engine.last_entry == first else None
        if start is not None:
            began = time_of("start", start)
            process.check_times(began, entering=True)
            return began
        began = process.facts.span.first
        latest = self._engine.last_entry
        if latest is not None and latest > began:
            warn(
                f"This counts from entry, and subjects entered at times from {began:g} to {latest:g}. It is for one "
                f"who entered at {began:g}, the earliest. Give the time of entry that you mean, as start=.",
                AssumptionWarning,
            )
        return began

    def _burden(
        self,
        which: Literal["prevalence", "incidence"],
        ages: Numbers,
        *,
        at: At,
        start: float | None,
        stage: Hashable | None,
        alpha: float,
        method: Method,
    ) -> pd.DataFrame:
        setup = self._process.setup
        time = self._engine.time
        ages = times_of("ages", ages)
        self._process.check_times(ages.min(), entering=True)
        began = self._entry_time(start)
        people = self._population(at, timed=began is None) if isinstance(at, Average) else self._fit.people(at)
        aged = people.at_each(ages)
        if began is not None and ages.min() < began:
            raise ValueError(f"The model starts at its first row, time {began:g}. Ask for that time or later ones.")
        apart = "preclinical_death" in self._fit.layout.blocks  # one death rate cancels
        layout, kept = self._fit.layout.without([] if apart else ["death"])
        shares = setup.named("prevalence")
        needed = [name for name in (*self._process.rates, "indolent", *shares) if apart or name != "death"]
        entered = copy(people)
        if began is None:
            designs = entered.designs_at(ages, needed)
        else:
            entered.start_at(began)
            designs = {name: np.repeat(rows, len(ages), axis=0) for name, rows in entered.designs(needed).items()}
        aged.used_means |= entered.used_means
        self._fit.require_advancing(name for name in needed if name not in shares)
        function = burden_function(layout, setup, designs, aged.ages([]), began, self._stage_number(stage))
        column, scale = {"prevalence": (0, LOGIT), "incidence": (1, LOG)}[which]
        burden = Quantity(lambda params: function(params[kept])[:, column], scale)
        if people.groups:
            people.groups = people.groups._replace(log_at_risk=self._undiagnosed(entered, ages, designs, began))
        table = aged.labelled(self._fit.by_person(burden, people, alpha, method, pd.Index(ages, name=time)))
        if began is not None:
            table.attrs["start"] = began
            table.columns.name = ", ".join(filter(None, [table.columns.name, f"after entry at {began:g}"]))
        return table

    def _population(self, average: Average, *, lifelong: bool = False, timed: bool = False) -> People:
        """The people for an average over a whole life, or over so much of one as lies between entry and any age."""
        origin, _, last = self._process.facts.span
        longest = OLDEST if lifelong else 3 * (last - origin)
        probes = partial(self._fit.probes, t=longest * np.array([0.03, 0.2, 1.0]))
        return self._fit.averaged_people(average, probes, lifelong=lifelong, timed=timed)

    def _undiagnosed(
        self, people: People, ages: Floats, designs: dict[str, Floats], began: float | None
    ) -> Callable[[Floats], Floats]:
        """The log chance that each of a population is alive and undiagnosed at each age, as she was when counted.

        That was at entry, if the model starts there; or else at her own time, or for want of one at the model's origin.
        """
        since = np.full(len(people), self._process.facts.span.origin if began is None else began)
        if began is None and people.time in people.frame:
            since = people.ages([])
            self._process.check_times(since.min(), entering=True)
        if "death" in designs:  # it cancels for one person, but changes who is left of many
            self._fit.require_advancing(["death"])
            designs = people.designs_at(ages, ["death"]) | {
                name: rows for name, rows in designs.items() if name != "death"
            }
        since = np.repeat(since, len(ages))
        return undiagnosed_function(self._fit.layout, self._process.setup, designs, since, np.tile(ages, len(people)))

    def prevalence(
        self,
        ages: Numbers,
        at: At = None,
        *,
        start: float | None = None,
        stage: Hashable | None = None,
        alpha: float = 0.05,
        method: Method = None,
    ) -> pd.DataFrame:
        """The share that is preclinical among those alive and undiagnosed at each age, without screening.

        Parameters
        ----------
        ages : float or list of float
            Values of the time column.
        $at $entry $stage $alpha $method

        Returns
        -------
        $table
            A row for each age.
        """
        return self._burden("prevalence", ages, at=at, start=start, stage=stage, alpha=alpha, method=method)

    def incidence(
        self,
        ages: Numbers,
        at: At = None,
        *,
        start: float | None = None,
        stage: Hashable | None = None,
        alpha: float = 0.05,
        method: Method = None,
    ) -> pd.DataFrame:
        """The rate of clinical diagnosis among those alive and undiagnosed at each age, without screening.

        Parameters
        ----------
        ages : float or list of float
            Values of the time column.
        $at $entry $stage $alpha $method

        Returns
        -------
        $table
            A row for each age.
        """
        return self._burden("incidence", ages, at=at, start=start, stage=stage, alpha=alpha, method=method)

    def plot_incidence(
        self,
        ages: Numbers | None = None,
        at: At = None,
        *,
        start: float | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw ``incidence`` by age, with its band.

        Parameters
        ----------
        $plotted_ages $at $entry $alpha $ax

        Returns
        -------
        $axes
        """
        times = plot_times(self._fit, ages)
        if ages is None and start is not None:
            times = np.unique(np.maximum(times, time_of("start", start)))
        table = self.incidence(times, at, start=start, alpha=alpha)
        since = f"\nafter entry at {table.attrs['start']:g}" if "start" in table.attrs else ""
        return plots.bands(table, table.index.nlevels - 1, f"Clinical incidence without screening{since}", ax)

    def check_screens(self, *, by: Hashable | None = None, data: AnyFrame | None = None) -> pd.DataFrame:
        """Screen-detected cancers by ``round``, which counts each subject's own visits with a test, and by any stages.

        The rows of a precursor count its removals.

        Parameters
        ----------
        by : column name, optional
            A covariate of the subject or of the screen. Each group gets rows of its own.
        $data

        Returns
        -------
        DataFrame
            The ``screens``, the ``observed`` and ``expected`` cancers, and the Pearson ``residual``.
        """
        engine = self._fit.observing(data, "check of fit")
        return self._fit.averaged(lambda params: goodness_of_fit.screens(engine.process, engine.cohort, params, by))

    def check_interval_cancers(
        self, cuts: Numbers | None = None, *, by: Hashable | None = None, data: AnyFrame | None = None
    ) -> pd.DataFrame:
        """Clinical cancers by time since the last screen, and by any stages.

        A ``clinical_by`` cancer whose gap spans a cut is shared between the bands, as the model would place it.

        Parameters
        ----------
        cuts : list of float, optional
            Where the bands end. By default, at one to four typical gaps between visits.
        by : column name, optional
            A covariate of the subject, or of the row that began the gap. Each group gets rows of its own.
        $data

        Returns
        -------
        DataFrame
            The ``observed`` and ``expected`` cancers, and the Pearson ``residual``.
        """
        engine = self._fit.observing(data, "check of fit")
        gap = self._process.facts.typical_gap
        return self._fit.averaged(
            lambda params: goodness_of_fit.interval_cancers(engine.process, engine.cohort, params, by, cuts, gap)
        )

    def cancer_survival(self, t: Numbers, at: At = None, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The chance of not having died of a cancer, a time ``t`` after it surfaced. Other deaths are left aside.

        Parameters
        ----------
        $t $at $alpha $method

        Returns
        -------
        $table
            A row for each time, and for each stage.
        """
        return curves.survival_table(self._fit, t, at, alpha, method)

    def check_cancer_deaths(self, *, by: Hashable | None = None, data: AnyFrame | None = None) -> pd.DataFrame:
        """Deaths from the cancer, by the ``mode`` of its detection and by any stages.

        Parameters
        ----------
        by : column name, optional
            A covariate at the diagnosis. Each group gets rows of its own.
        $data

        Returns
        -------
        DataFrame
            The ``patients``, the ``observed`` and ``expected`` deaths, and the Pearson ``residual``.
        """
        curves.require_survival(self._fit)
        engine = self._fit.observing(data, "check of fit")
        return self._fit.averaged(lambda params: cancer_deaths(engine.process, engine.cohort, params, by))

    def plot_cancer_survival(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw Kaplan and Meier's survival by mode of detection, and the screen-detected cancers' corrected survival.

        That is the fitted one of those very cancers, counted from the day when each would have surfaced.

        Parameters
        ----------
        $ax

        Returns
        -------
        $axes
        """
        return curves.plot_survival(self._fit, ax)

    def natural_history(
        self, at: At = None, *, onset_from: float | None = None, time_is_age: bool | None = None
    ) -> NaturalHistory:
        """The fitted disease over one person's whole life. Her covariates hold for life.

        Parameters
        ----------
        $at_life $onset_from
        time_is_age : bool, optional
            Whether the fit's time is age in years. By default that is judged from its range. If it is not, it must
            still be in years, and onset and progression must be constant.

        Returns
        -------
        NaturalHistory
            Its evaluations have intervals.
        """
        if not isinstance(at, Average):
            return history_from(ScreeningSource(self, at, onset_from, time_is_age))
        if at.contrast:
            raise ValueError("This is for one population. Give a contrast to evaluate or to ms.compare_schedules.")
        return history_from(
            averaged_source(self, at, partial(self._population, lifelong=True), onset_from, time_is_age)
        )

    def _outset(self, people: People, age: float) -> Outset:
        return outset(self._fit, people, age)

    def _occasions(self) -> list[Occasions]:
        return accuracy.every_occasion(self._fit)

    def _record_counts(self) -> dict[str, float]:
        facts = self._process.facts
        counts = {}
        for event, count in facts.counts.items():
            counts[f"  {event}"] = count
            for stage, staged in zip(
                (*self._process.setup.lesions, UNKNOWN), facts.by_stage.get(event, ()), strict=False
            ):
                counts[f"    {event}, stage {stage}"] = staged
        return counts

    def _assumptions(self) -> list[tuple[str, str]]:
        setup = self._process.setup
        entry = {
            "healthy": "everybody is healthy at the first row",
            "steady_state": "steady state, given alive and undiagnosed at the first row",
            "prevalence": "the share preclinical at the first row comes from the prevalence block",
        }.get(str(setup.initial))
        if setup.origin is not None:
            since = f"time {setup.origin:g}" if setup.origin else "birth"
            entry = f"everybody was healthy at {since}; given alive and undiagnosed at the first row"
        lines = [("At entry", str(entry)), ("Sojourn", self._family())]
        if setup.on_a_graph:
            lines.append(("Stages", f"{' -> '.join(map(str, setup.lesions))}; a missing one is unknown at random"))
        if setup.precursors:
            lines.append(("Precursors", f"{', '.join(map(str, setup.precursors))}; one lesion at a time"))
        if setup.cancer_survival:
            lines.append(("Cancer survival", f"{setup.cancer_survival}, from the day it surfaced or would have"))
        battery = self._process.battery
        if battery and battery.most > 1:
            how = "with an odds ratio" if DEPENDENCE in self._fit.layout.blocks else "independent given the state"
            lines.append(("Tests at a visit", f"up to {battery.most}, {how}; results above count visits"))
        if not setup.interval_cancers:
            lines.append(("Interval cancers", "not recorded: given undiagnosed at each screen attended"))
        return lines

    def _main_tables(self, alpha: float, person: People, suffix: Suffix) -> tuple[Sections, list[str]]:
        notes = []
        sections = [("Intensities" + suffix(self._process.proportional), self.intensities(person, alpha=alpha))]
        if self._process.setup.family != "exponential":
            sections.insert(0, ("Time ratios: what multiplies the sojourn time", self.time_ratios(alpha=alpha)))
            notes.append("Covariates of progression rescale time: they are not hazard ratios with this sojourn family.")
        setup = self._process.setup
        if len(setup.lesions) > 1:
            stays = {stage: self._sojourn_time(person, number) for number, stage in enumerate(setup.lesions)}
            table, failures = self._quoted_table(stays, alpha)
            notes += failures
            sections.append(("Mean stay in each stage" + suffix(setup.course), table))
        if setup.cancer_survival:
            t = float(f"{3 * self._process.facts.typical_gap:.1g}")
            names = setup.named(CANCER_DEATH)
            each = (curves.survival(self._fit, name, person, np.array([t])) for name in names)
            table, failures = self._quoted_table(dict(zip(setup.cancers, each, strict=True)), alpha)
            notes += failures
            sections.append((f"Survival from the cancer, {t:g} after it surfaces" + suffix(names), table))
        asked = Asked(self._fit, None, self._quoted_blocks())
        table, failures = self._quoted_table(self._quoted_rows(person, asked), alpha)
        heading = "Sojourn time and sensitivity" + suffix([*setup.pace, *self._quoted_blocks()])
        if asked.averaged:
            others = suffix(self._fit.layout.blocks.keys() & {*setup.pace, DEPENDENCE})
            heading = "Sojourn time and sensitivity: chances are means over the data"
            heading += f"; the rest{others}" if others else ""
        return [*sections, (heading, table)], failures + notes

    def _quoted_blocks(self) -> list[str]:
        blocks = self._fit.layout.blocks.items()
        chances = {name: block for name, block in blocks if not (block.is_rate or block.link)}
        return [name for name, block in chances.items() if block.design or kind_of(name) == "sensitivity"]

    def _quoted_rows(self, person: People, asked: Asked) -> dict[str, Quantity]:
        setup = self._process.setup
        levels = person.by_level(*setup.pace)
        rows = {f"mean sojourn time{label}": self._sojourn_time(each) for label, each in levels.items()}
        for name in self._quoted_blocks():
            late = " (long after onset)" if self._fit.layout.blocks[name].extra else ""
            if kind_of(name) == "prevalence" and len(setup.lesions) > 1:  # odds against being healthy, and no share
                continue
            rows |= {label + late: row for label, row in accuracy.summary_rows(self._fit, name, asked).items()}
        return rows
