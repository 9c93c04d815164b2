"""What a schedule of screens does in a birth cohort."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats.distributions import rv_frozen

from msscreen import _storage
from msscreen._common import Floats, check_choice, listing
from msscreen._docs import documented
from msscreen.base.averages import contrast_labels
from msscreen.base.summary import Summary, formatted
from msscreen.programme import plots
from msscreen.programme.arguments import ARGUMENTS
from msscreen.programme.integrals import Timetable, waiting_times
from msscreen.programme.runs import Rows, likelihood_tables
from msscreen.programme.stages import StagedDisease, staged_waiting_times
from msscreen.programme.study import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COUNTS = ["screens", "detections", "overdiagnosed", "interval_cancers", "clinical_cancers", "false_diagnoses"]
COUNTS += ["cancer_deaths", "deaths_averted", "life_years_gained", "false_recalls"]
_NOT_LIVES = (
    "These are measures of earlier diagnosis, not of lives saved. They say nothing of whether a cancer found sooner "
    "is treated with more success."
)
_BY_STAGE_ALONE = (
    "Benefit is assumed to come through the stage at diagnosis alone, and survival by stage is yours: it is taken as "
    "known, so the intervals leave out its uncertainty. It counts from the day when a cancer would have surfaced "
    "unscreened, so earlier diagnosis alone saves nobody, and an overdiagnosed cancer kills nobody."
)
TWO_MEANS = (
    "There are two mean sojourn times. The one under Sojourn is the distribution's own, as if nobody died. "
    "mean_sojourn_time is Pinsky's, among those who live to be diagnosed: death cuts off long sojourns, which makes "
    "it shorter."
)
_LEAD_TIMES = (
    "lead_time is the mean among screen-detected cancers that would have presented. programme_lead_time spreads the "
    "same years over all cancers that would have presented, found by a screen or not."
)


def describe(schedule: Timetable) -> str:
    ages = schedule.ages
    steps = np.diff(schedule.ages)
    if not len(ages):
        return "no screening"
    if len(ages) > 3 and np.ptp(steps) < 1e-9:
        every = "year" if steps[0] == 1 else f"{steps[0]:.4g} years"
        text = f"{len(ages)} screens, every {every} from age {ages[0]:g} to {ages[-1]:g}"
    else:
        text = (
            f"{len(ages)} {'screen' if len(ages) == 1 else 'screens'}, at age {', '.join(f'{age:g}' for age in ages)}"
        )
    shares = " to ".join(f"{share:.0%}" for share in np.unique([schedule.attendance.min(), schedule.attendance.max()]))
    return text if shares == "100%" else f"{text}; each attended by {shares}, independently"


def study_facts(run: Run) -> list[tuple[str, str]]:
    intervals = f"{100 * (1 - run.alpha):g}%, {run.method}" if run.has_intervals else run.method
    study = run.study
    facts = run.study.source.facts()
    for name, parts in (
        ("Mortality", [each.mortality for each in study.members]),
        ("Survival", [each.survival for each in study.members]),
    ):
        if labels := {each.label for each in parts if each}:
            facts.append((name, labels.pop() if len(labels) == 1 else "each person's own"))
    if study.recall is not None:
        facts.append(("Recall", f"{study.recall:.3g} at each screen of a healthy person"))
    return [*facts, ("Intervals", intervals)]


def on_lives_saved(run: Run) -> str:
    return _BY_STAGE_ALONE if run.study.members[0].survival else _NOT_LIVES


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """All that the overdiagnosis ratio has to say comes after its leading 1, so it gets one more digit."""
    longer = table.map(lambda value: "-" if np.isnan(value) else f"{value:.4f}")
    return formatted(table).mask(np.broadcast_to((table.index == "overdiagnosis_ratio")[:, None], table.shape), longer)


@_storage.storable
@documented(ARGUMENTS)
class Evaluation:
    """What a schedule of screens does in a birth cohort, as ``evaluate`` returns it.

    A cancer *would present* if, without screening, it would be diagnosed from symptoms before death. A screen-detected
    one that would not is *overdiagnosed*. Counts are per person born, and a mean over nobody is NaN.

    Attributes
    ----------
    ages : ndarray
        The ages of the screens.
    table : DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper`` of each measure:

        - ``mean_sojourn_time``: years from onset to symptoms, among cancers that would present.
        - ``p_clinical``: the share of onsets that would present.
        - ``programme_lead_time``: years by which diagnosis is advanced, among all cancers that would present.
        - ``lead_time``: the same, among the screen-detected ones.
        - ``length_bias``: the mean time from onset to symptoms or death of screen-detected cancers, over
          ``mean_sojourn_time``.
        - ``overdiagnosis_ratio``: cancers diagnosed with screening, over those without.
        - ``overdiagnosed_share``: ``overdiagnosed / detections``.
        - ``interval_share``: ``interval_cancers / (interval_cancers + detections)``.
        - ``screens_per_detection``: ``screens / detections``.
        - ``screens``, ``detections``, ``overdiagnosed``: counts over a lifetime.
        - ``interval_cancers``: those diagnosed from symptoms between the first screen and the last.
        - ``clinical_cancers``: those diagnosed from symptoms at any age.
        - ``false_diagnoses``: diagnoses of the healthy, only for a fit with ``false_positive``.
        - ``late_stage_ratio``: with stages, the cancers diagnosed in the last with screening, over those without.
        - ``cancer_deaths``, ``deaths_averted``, ``life_years_gained``: with ``survival``; the last two against no
          screening. ``mortality_ratio`` is cancer deaths with screening, over those without.
        - ``screens_per_death_averted``, ``overdiagnosed_per_death_averted``: NaN if no death is averted.
        - ``false_recalls``: with ``recall``, that chance times the screens attended while healthy.
    by_screen : DataFrame
        By age: ``screens``, ``detections``, the ``interval_cancers`` before the next screen, ``p_would_present`` and
        ``lead_time`` among the detected, and any ``false_diagnoses``.
    """

    _title = "Screening programme in a birth cohort"

    def __init__(self, run: Run) -> None:
        self._run = run
        self.ages = run.schedule.ages.copy()
        self.table = Rows(run).table(run.limits).set_axis(pd.Index(run.names, name="measure"))
        names = run.best.by_screen(run.false_diagnoses)
        self.by_screen = pd.DataFrame({name: Rows(run, name).table()["estimate"] for name in names})
        self.by_screen.index = pd.Index(self.ages, name="age")

    def _state(self) -> dict[str, Any]:
        return {"run": self._run}

    __reduce__ = _storage.reduce

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {describe(self._run.schedule)}>"

    def by_screen_interval(self, column: str) -> pd.DataFrame:
        """One column of ``by_screen``, with its interval.

        Parameters
        ----------
        column : str
            Its name, such as ``"detections"``.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by age.
        """
        check_choice("column", column, self.by_screen.columns)
        rows = Rows(self._run, column)
        limits = None if self._run.limits is None or not len(self.ages) else likelihood_tables([rows])[0]
        return rows.table(limits).set_axis(self.by_screen.index)

    def _distribution(self, schedule: Timetable | None, nobody: str) -> rv_frozen:
        run = self._run
        study = self._run.study
        if Rows(run).unidentified()[run.names.index("lead_time" if schedule else "mean_sojourn_time")]:
            raise ValueError("The data cannot identify this distribution. Hold a parameter with ms.Fixed, and vary it.")
        durations = np.append(0.0, np.geomspace(1e-4, study.end - study.source.start, 700))
        shares = np.zeros(len(durations) - 1)
        for member in study.members:
            (disease, deaths) = member.best
            mesh = study.mesh([run.schedule], run.level, member)
            if isinstance(disease, StagedDisease):
                shares += member.share * staged_waiting_times(disease, deaths, mesh, schedule, durations)
            else:
                shares += member.share * waiting_times(disease, deaths, mesh, schedule, durations)
        if not shares.sum() > 0:
            raise ValueError(f"There is no such distribution: {nobody}.")
        return stats.rv_histogram((np.maximum(shares, 0.0), durations), density=False)()

    def lead_time_distribution(self) -> rv_frozen:
        """Lead time among screen-detected cancers that would have presented.

        Returns
        -------
        frozen scipy distribution
            In years, at the estimates. Its mean is the table's ``lead_time``.
        """
        nobody = "the schedule finds no cancer that would have presented"
        if not len(self.ages):
            raise ValueError(f"There is no such distribution: {nobody}.")
        return self._distribution(self._run.schedule, nobody)

    def sojourn_distribution(self) -> rv_frozen:
        """Sojourn time among those who, unscreened, live to be diagnosed.

        Returns
        -------
        frozen scipy distribution
            In years, at the estimates. Its mean is the table's ``mean_sojourn_time``.
        """
        return self._distribution(None, "no cancer is ever diagnosed from symptoms")

    def plot_detections(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each screen's detections, the overdiagnosed among them, and the interval cancers that follow it.

        Parameters
        ----------
        $ax

        Returns
        -------
        $axes
        """
        if not len(self.ages):
            raise ValueError("The schedule has no screens, so there are no detections to draw. Evaluate some ages.")
        return plots.detections(self.by_screen, self.by_screen_interval("detections"), ax)

    def _extra(self) -> tuple[list[tuple[str, str]], list[str]]:
        """A subclass's own facts and notes."""
        return [], []

    def summary(self) -> Summary:
        """The results and their assumptions, on one page.

        Returns
        -------
        $summary
        """
        run = self._run
        facts, notes = self._extra()
        table = self.table if run.has_intervals else self.table[["estimate"]]
        counted = table.index.isin(COUNTS)
        sections = [
            ("Without screening", table.iloc[:2]),
            ("With screening", table[~counted].iloc[2:]),
            ("Over a lifetime, per 1,000 born", 1000 * table[counted]),
        ]
        return Summary(
            self._title,
            [("Schedule", describe(run.schedule)), *facts, *study_facts(run)],
            [(heading, as_text(content)) for heading, content in sections],
            [on_lives_saved(run), TWO_MEANS, _LEAD_TIMES, *notes, *run.study.source.notes()]
            + [f"Warning: {message}" for message in run.warnings],
        )


@_storage.storable
@documented(ARGUMENTS)
class EvaluationContrast:
    """One schedule in a population under each value of a covariate, as ``evaluate`` returns it for a contrast.

    Attributes
    ----------
    table : DataFrame
        That of an ``Evaluation`` for each value, under a first level ``at``; and then the ``difference`` from the
        first value and the ``ratio`` to it, with intervals of their own.
    evaluations : dict
        The ``Evaluation`` for each value.
    """

    def __init__(self, runs: dict[str, Run], limits: list[Floats] | None = None) -> None:
        self._runs = runs
        self.evaluations = {label: Evaluation(each) for label, each in runs.items()}
        first, *later = runs.values()
        contrasts = [Rows(each, None, first, compare) for compare in (np.subtract, np.divide) for each in later]
        if limits is None and first.limits is not None:
            limits = likelihood_tables(contrasts)
        self._limits, tables = limits, [each.table for each in self.evaluations.values()]
        for place, rows in enumerate(contrasts):
            tables.append(rows.table(limits[place] if limits else None).set_axis(tables[0].index))
        self.table = pd.concat(tables, keys=[*runs, *contrast_labels(list(runs))], names=["at"])

    def _state(self) -> dict[str, Any]:
        return {"runs": self._runs, "limits": self._limits}

    __reduce__ = _storage.reduce

    def __repr__(self) -> str:
        return f"<EvaluationContrast: {listing(self._runs)}>"

    def summary(self) -> Summary:
        """The results and their assumptions, on one page. Counts are per person born.

        Returns
        -------
        $summary
        """
        first = next(iter(self.evaluations.values())).summary()
        facts = [*dict.fromkeys(fact for each in self.evaluations.values() for fact in each.summary().facts)]
        sections = [(label, as_text(self.table.loc[label])) for label in self.table.index.unique("at")]
        return Summary(first.title, facts, sections, first.notes)
