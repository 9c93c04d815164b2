"""What a schedule of screens does in a cohort."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats.distributions import rv_frozen
from statsmodels.stats.proportion import samplesize_proportions_2indep_onetail

from msscreen import _storage
from msscreen._common import Floats, check_alpha, check_choice, is_number, listing
from msscreen._docs import documented
from msscreen.base.averages import contrast_labels
from msscreen.base.plots import axes, wrapped
from msscreen.base.summary import Summary, formatted
from msscreen.programme.arguments import ARGUMENTS
from msscreen.programme.disease import Timetable
from msscreen.programme.measures import BY_NAME, BY_SCREEN, MEASURES, as_bullets
from msscreen.programme.rows import Rows, likelihood_tables
from msscreen.programme.study import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ATTRIBUTES = {
    "measures": "table : DataFrame\n``estimate``, ``se``, ``lower`` and ``upper`` of each measure:\n\n"
    + as_bullets(MEASURES),
    "by_screen": "by_screen : DataFrame\nBy the age of each screen:\n\n" + as_bullets(BY_SCREEN),
}
_NOT_LIVES = (
    "These are measures of earlier diagnosis, not of lives saved. They say nothing of whether a cancer found sooner "
    "is treated with more success."
)
_AS_STATED = (
    "Benefit is assumed to come through {removals}the stage at diagnosis alone, and survival by stage is yours: it is "
    "taken as known, so the intervals leave out its uncertainty. It counts from the day when a cancer would have "
    "surfaced unscreened, so earlier diagnosis alone saves nobody, and an overdiagnosed cancer kills nobody."
)
_AS_FITTED = (
    "Survival is the fit's own, and any intervals include its uncertainty. A screen-detected cancer has that of its "
    "stage at detection, with any screen_benefit. It counts from the day when the cancer would have surfaced, so lead "
    "time alone saves nobody, and an overdiagnosed cancer kills nobody."
)
_PRECURSORS = (
    "A person has one lesion at a time, and after a removal she keeps to the same schedule. A precursor is counted in "
    "removals, and is no cancer in any other row. cancers_prevented is net of the overdiagnosed."
)
_TWO_MEANS = (
    "There are two mean sojourn times. The one under Sojourn is the distribution's own, as if nobody died. "
    "mean_sojourn_time is Pinsky's, among those who live to be diagnosed: death cuts off long sojourns, which makes "
    "it shorter."
)
_LEAD_TIMES = (
    "lead_time is the mean among screen-detected cancers that would have presented. programme_lead_time spreads the "
    "same years over all cancers that would have presented, found by a screen or not."
)
_UNTIL = (
    "overdiagnosis_ratio compares the diagnoses by age {until:g}, so it counts cancers that are only found sooner. "
    "overdiagnosed does not: it, the lead times and the sojourn follow each cancer that begins by then for life."
)
_PRICED = "Costs and disutilities are yours, and are taken as known. Only net_cost and qalys_gained are discounted."


def describe(schedule: Timetable) -> str:
    """A schedule in words."""
    ages = schedule.ages
    steps = np.diff(ages)
    if not len(ages):
        return "no screening"
    if len(ages) > 3 and np.ptp(steps) < 1e-9:
        every = "year" if steps[0] == 1 else f"{steps[0]:.4g} years"
        text = f"{len(ages)} screens, every {every} from age {ages[0]:g} to {ages[-1]:g}"
    else:
        noun = "screen" if len(ages) == 1 else "screens"
        text = f"{len(ages)} {noun}, at age " + ", ".join(f"{age:g}" for age in ages)
    extremes = np.unique([schedule.attendance.min(), schedule.attendance.max()])
    if len(extremes) == 1 and round(100 * extremes[0]) == 100:
        return text
    shares = " to ".join(f"{share:.0%}" for share in extremes)
    return f"{text}; each attended by {shares}, independently"


def study_facts(run: Run) -> list[tuple[str, str]]:
    """What a summary says of a run's disease, assumptions and intervals."""
    intervals = f"{100 * (1 - run.alpha):g}%, {run.method}" if run.has_intervals else run.method
    study = run.study
    facts = study.source.facts()
    for name, parts in (
        ("Mortality", [each.mortality for each in study.members]),
        ("Survival", [each.survival for each in study.members]),
    ):
        if labels := {each.label for each in parts if each}:
            facts.append((name, labels.pop() if len(labels) == 1 else "each person's own"))
    assumptions = study.assumptions
    if assumptions.recall is not None:
        facts.append(("Recall", f"{assumptions.recall:.3g} at each screen of a healthy person"))
    for name, prices in (("Costs", assumptions.costs), ("Disutilities", assumptions.disutilities)):
        if prices:
            facts.append((name, str(prices)))
    if assumptions.discount:
        to = f"age {assumptions.start:g}" if assumptions.start else "birth"
        facts.append(("Discount", f"{100 * assumptions.discount:g}% a year, back to {to}"))
    return [*facts, ("Intervals", intervals)]


def on_benefit(run: Run) -> list[str]:
    """A summary's notes on what its measures say of benefit and cost."""
    source = run.study.source
    assumptions = run.study.assumptions
    stated = assumptions.survival is not None
    if stated:
        lives = _AS_STATED.format(removals="removals and " if source.precursors else "")
    else:
        lives = _AS_FITTED if run.study.members[0].survival else _NOT_LIVES
    notes = [lives, *(source.replaced_survival() if stated else ())]
    if source.precursors:
        notes.append(_PRECURSORS)
    if assumptions.until is not None:
        notes.append(_UNTIL.format(until=assumptions.until))
    if assumptions.costs or assumptions.disutilities:
        notes.append(_PRICED)
    return notes


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """A table of measures, formatted for a summary."""
    text = formatted(table)
    for name, values in table.iterrows():
        decimals = BY_NAME[name].decimals
        if decimals is not None:
            text.loc[name] = ["-" if np.isnan(value) else f"{value:.{decimals}f}" for value in values]
    return text


def _draw_detections(by_screen: pd.DataFrame, limits: pd.DataFrame, whom: str, given: "Axes | None") -> "Axes":
    """Draw the table by screen, with the ``limits`` of its detections, on the given axes or on new ones."""
    ax = axes(given)
    ages = by_screen.index.to_numpy()
    width = 0.6 * min(np.diff(ages).min(initial=np.inf), 3.0)
    found = 1000 * by_screen["detections"]
    presenting = found * by_screen["p_would_present"].fillna(0.0)
    shown: list[Any] = [
        ax.bar(ages, presenting, width, color="C0", label="detected, would have presented"),
        ax.bar(ages, found - presenting, width, presenting, color="C1", label="detected, overdiagnosed"),
    ]
    ax.vlines(ages, 1000 * limits["lower"], 1000 * limits["upper"], color="black", linewidth=1)
    if len(ages) > 1:
        between = (ages[1:] + ages[:-1]) / 2
        interval = 1000 * by_screen["interval_cancers"].to_numpy()[:-1]
        shown += ax.plot(between, interval, "D", color="C3", markersize=4, label="interval cancers")
    else:
        ax.set_xlim(ages[0] - 5, ages[0] + 5)
    ax.set(xlabel="Age", ylabel=wrapped(f"Cancers per 1,000 {whom}"))
    ax.legend(handles=shown, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, fontsize="small")
    return ax


@_storage.storable
@documented(ARGUMENTS | _ATTRIBUTES)
class Evaluation:
    """What a schedule of screens does in a cohort, as ``evaluate`` returns it.

    A cancer *would present* if, without screening, it would be diagnosed from symptoms before death. A screen-detected
    one that would not is *overdiagnosed*. Counts are per person born, or per person alive and undiagnosed at
    ``start``. A mean over nobody is NaN.

    Attributes
    ----------
    ages : ndarray
        The ages of the screens.
    $measures $by_screen
    """

    _title = "Screening programme"

    def __init__(self, run: Run) -> None:
        self._run = run
        self.ages = run.schedule.ages.copy()
        self.table = Rows(run).table(run.limits).set_axis(pd.Index(run.names, name="measure"))
        self.by_screen = pd.DataFrame({column.name: Rows(run, column).table()["estimate"] for column in run.columns})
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
        rows = Rows(self._run, next(each for each in BY_SCREEN if each.name == column))
        limits = None if self._run.limits is None or not len(self.ages) else likelihood_tables([rows])[0]
        return rows.table(limits).set_axis(self.by_screen.index)

    def _median_draw(self, measure: str) -> Floats | None:
        """Of a posterior, the draw (1, parameters) in which a measure is nearest to its estimate."""
        run = self._run
        if run.fit is None or not run.fit.bayesian:
            return None
        draws = run.fit.points
        (outcome,) = run.study.at_each([run.schedule], run.study.rough_level([run.schedule], draws), draws)
        values = run.study.totals(outcome).values[run.names.index(measure)]
        return draws[[np.nan_to_num(np.abs(values - self.table.at[measure, "estimate"]), nan=np.inf).argmin()]]

    def _distribution(self, schedule: Timetable | None, nobody: str) -> rv_frozen:
        """The time to symptoms: from detection under a schedule, or else from onset.

        ``nobody`` is the reason to give if no cancer has such a time.
        """
        run = self._run
        study = run.study
        mean = "mean_sojourn_time" if schedule is None else "lead_time"
        if Rows(run).unidentified()[run.names.index(mean)]:
            raise ValueError("The data cannot identify this distribution. Hold a parameter with ms.Fixed, and vary it.")
        durations = np.append(0.0, np.geomspace(1e-4, study.end - study.source.start, 700))
        shares = np.zeros(len(durations) - 1)
        draw = self._median_draw(mean)
        attended = schedule and study.attended(schedule)
        for member in study.members:
            mesh = study.mesh([run.schedule], run.level, member)
            disease, deaths = member.life(draw)
            shares += member.share * disease.waiting_times(deaths, mesh, attended, durations)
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
        whom = self._run.study.assumptions.whom
        return _draw_detections(self.by_screen, self.by_screen_interval("detections"), whom, ax)

    def trial_size(self, power: float = 0.8, alpha: float = 0.05) -> int:
        """The number in each arm of a trial that would show this schedule's effect on deaths from the cancer.

        The trial enrols those whom the evaluation counts, at ``start``, and follows them ``until``. It compares the
        shares who die of the cancer, as estimated here, by a two-sided test. Nobody in its control arm is screened.

        Parameters
        ----------
        power : float, default 0.8
            The chance that it shows the effect.
        alpha : float, default 0.05
            The level of the test.

        Returns
        -------
        int
            The number of people in each of two equal arms.
        """
        check_alpha(alpha)
        if not is_number(power) or not alpha < power < 1:
            raise ValueError(f"power must lie between alpha and 1 (0.8, not 80); got {power!r}.")
        if "deaths_averted" not in self.table.index:
            raise ValueError("trial_size needs deaths from the cancer. Give survival=, or use a fit with cancer_death.")
        screened, averted = self.table.loc[["cancer_deaths", "deaths_averted"], "estimate"]
        if np.isnan(screened + averted):
            raise ValueError("The data cannot identify the deaths averted. Hold a parameter with ms.Fixed.")
        if not abs(averted) > 1e-12 * screened:
            raise ValueError("The schedule averts no deaths, so no trial could show an effect. Check it and survival.")
        return int(np.ceil(samplesize_proportions_2indep_onetail(averted, screened, power, alpha=alpha)))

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
        section = np.array([BY_NAME[name].section for name in table.index])
        assumptions = run.study.assumptions
        span = "Over a lifetime, per" if assumptions.until is None else "Per"
        sections = [
            ("Without screening", table[section == "unscreened"]),
            ("With screening", table[section == "screened"]),
            (f"{span} 1,000 {assumptions.whom}", 1000 * table[section == "count"]),
            (f"Per person {assumptions.whom}, {assumptions.discounting}", table[section == "priced"]),
        ]
        return Summary(
            f"{self._title} in {'a birth cohort' if assumptions.lifelong else f'people {assumptions.whom}'}",
            [("Schedule", describe(run.schedule)), *facts, *study_facts(run)],
            [(heading, _as_text(content)) for heading, content in sections if len(content)],
            [*on_benefit(run), _TWO_MEANS, _LEAD_TIMES, *notes, *run.study.source.notes()]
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
        self._limits = limits
        tables = [each.table for each in self.evaluations.values()]
        for place, rows in enumerate(contrasts):
            tables.append(rows.table(limits[place] if limits else None).set_axis(tables[0].index))
        self.table = pd.concat(tables, keys=[*runs, *contrast_labels(list(runs))], names=["at"])

    def _state(self) -> dict[str, Any]:
        return {"runs": self._runs, "limits": self._limits}

    __reduce__ = _storage.reduce

    def __repr__(self) -> str:
        return f"<EvaluationContrast: {listing(self._runs)}>"

    def summary(self) -> Summary:
        """The results and their assumptions, on one page. Counts are per person.

        Returns
        -------
        $summary
        """
        first = next(iter(self.evaluations.values())).summary()
        facts = [*dict.fromkeys(fact for each in self.evaluations.values() for fact in each.summary().facts)]
        facts.append(("Counts", f"per person {next(iter(self._runs.values())).study.assumptions.whom}"))
        sections = [(label, _as_text(self.table.loc[label])) for label in self.table.index.unique("at")]
        return Summary(first.title, facts, sections, first.notes)
