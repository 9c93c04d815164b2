"""What a schedule of screens does in a birth cohort."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from msscreen._common import check_choice
from msscreen.base.summary import Summary, formatted
from msscreen.programme import plots
from msscreen.programme.integrals import Schedule, waiting_times
from msscreen.programme.study import Run, interval_table

COUNTS = ["screens", "detections", "overdiagnosed", "interval_cancers", "clinical_cancers", "false_diagnoses"]
NOT_LIVES = (
    "These are measures of earlier diagnosis, not of lives saved. They say nothing of whether a cancer found sooner "
    "is treated with more success."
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


def describe(schedule: Schedule) -> str:
    ages, steps = schedule.ages, np.diff(schedule.ages)
    if not len(ages):
        return "no screening"
    if len(ages) > 3 and np.ptp(steps) < 1e-9:
        every = "year" if steps[0] == 1 else f"{steps[0]:.4g} years"
        text = f"{len(ages)} screens, every {every} from age {ages[0]:g} to {ages[-1]:g}"
    else:
        text = f"{len(ages)} screen{'s' * (len(ages) > 1)}, at age {', '.join(f'{age:g}' for age in ages)}"
    shares = " to ".join(f"{share:.0%}" for share in np.unique([schedule.attendance.min(), schedule.attendance.max()]))
    return text if shares == "100%" else f"{text}; each attended by {shares}, independently"


def study_facts(run: Run) -> list[tuple[str, str]]:
    intervals = run.method if run.drawn is None else f"{100 * (1 - run.alpha):g}%, {run.method}"
    return [*run.study.source.facts(), ("Mortality", run.study.mortality.label), ("Intervals", intervals)]


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """All that the overdiagnosis ratio has to say comes after its leading 1, so it gets one more digit."""
    longer = table.map(lambda value: "-" if np.isnan(value) else f"{value:.4f}")
    return formatted(table).mask(np.outer(table.index == "overdiagnosis_ratio", [True] * table.shape[1]), longer)


class Evaluation:
    """A schedule's results.

    ``table`` has a row for each measure, and ``by_screen`` one for each age. Counts are per person born.
    """

    _title = "Screening programme in a birth cohort"

    def __init__(self, run: Run) -> None:
        self._run, self._false = run, run.study.source.false_diagnoses
        names, estimates, drawn = run.measures()
        self.ages = run.schedule.ages.copy()
        self.table = interval_table(estimates, drawn, pd.Index(names, name="measure"), run.alpha)
        columns = {name: values[:, 0] for name, values in run.best.by_screen(self._false).items()}
        self.by_screen = pd.DataFrame(columns, pd.Index(self.ages, name="age"))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {describe(self._run.schedule)}>"

    def by_screen_interval(self, column: str) -> pd.DataFrame:
        """One column of ``by_screen``, with ``estimate``, ``se``, ``lower`` and ``upper``."""
        check_choice("column", column, self.by_screen.columns)
        run = self._run
        drawn = None if run.drawn is None else run.drawn.by_screen(self._false)[column]
        return interval_table(run.best.by_screen(self._false)[column][:, 0], drawn, self.by_screen.index, run.alpha)

    def _distribution(self, schedule: Schedule | None, nobody: str) -> Any:
        run, study = self._run, self._run.study
        durations = np.append(0.0, np.geomspace(1e-4, study.mortality.end - study.source.start, 700))
        shares = waiting_times(*study.best, study.mesh([run.schedule], run.level), schedule, durations)
        if not shares.sum() > 0:
            raise ValueError(f"There is no such distribution: {nobody}.")
        return stats.rv_histogram((np.maximum(shares, 0.0), durations), density=False)()

    def lead_time_distribution(self) -> Any:
        """Lead time among screen-detected cancers that would have presented, as a frozen scipy distribution."""
        nobody = "the schedule finds no cancer that would have presented"
        if not len(self.ages):
            raise ValueError(f"There is no such distribution: {nobody}.")
        return self._distribution(self._run.schedule, nobody)

    def sojourn_distribution(self) -> Any:
        """Sojourn time among those who, unscreened, live to be diagnosed, as a frozen scipy distribution."""
        return self._distribution(None, "no cancer is ever diagnosed from symptoms")

    def plot_detections(self, *, ax: Any = None) -> Any:
        """Draw each screen's detections, the overdiagnosed among them, and the interval cancers that follow it."""
        if not len(self.ages):
            raise ValueError("The schedule has no screens, so there are no detections to draw. Evaluate some ages.")
        return plots.detections(self.by_screen, self.by_screen_interval("detections"), ax)

    def _extra(self) -> tuple[Sequence[tuple[str, str]], Sequence[str]]:
        """A subclass's own facts and notes."""
        return [], []

    def summary(self) -> Summary:
        """The results on one page. It prints as text, and has ``as_text()``, ``as_html()`` and ``as_latex()``."""
        run, (facts, notes) = self._run, self._extra()
        table = self.table[["estimate"]] if run.drawn is None else self.table
        counted = table.index.isin(COUNTS)
        sections = [
            ("Without screening", table.iloc[:2]),
            ("With screening", table[~counted].iloc[2:]),
            ("Over a lifetime, per 1,000 born", 1000 * table[counted]),
        ]
        return Summary(
            self._title,
            [("Schedule", describe(run.schedule)), *facts, *study_facts(run)],
            [(heading, _as_text(content)) for heading, content in sections],
            [NOT_LIVES, TWO_MEANS, _LEAD_TIMES, *notes, *run.study.source.notes()]
            + [f"Warning: {message}" for message in run.warnings],
        )
