"""Several schedules for several people, side by side."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd

from msscreen._common import Seed, listing, suggestion
from msscreen.base.summary import Summary, formatted
from msscreen.programme import plots
from msscreen.programme.evaluation import NOT_LIVES, describe, study_facts
from msscreen.programme.natural_history import NaturalHistory, history_of
from msscreen.programme.study import Run, Study, interval_table, run

_DIFFERENCES = ["difference", "difference_se", "difference_lower", "difference_upper"]
_SHOWN = {
    "programme_lead_time": ("Programme lead time, in years", 1),
    "clinical_cancers": ("Clinical cancers per 1,000 born", 1000),
    "overdiagnosed": ("Overdiagnosed cancers per 1,000 born", 1000),
    "screens": ("Screens per person born", 1),
}


class ScheduleComparison:
    """``table`` has a row for each profile, schedule and measure.

    Its ``difference`` columns hold each schedule less the ``reference`` one, for the same profile and the same draws.
    """

    def __init__(self, runs: Mapping[Any, Mapping[Any, Run]], reference: Hashable) -> None:
        self._runs, self.reference = runs, reference
        parts, labels = [], []
        for profile, by_schedule in runs.items():
            _, base, drawn_base = by_schedule[reference].measures()
            for schedule, each in by_schedule.items():
                names, estimates, drawn = each.measures()
                apart = None if drawn is None or drawn_base is None else drawn - drawn_base
                differences = interval_table(estimates - base, apart, None, each.alpha).set_axis(_DIFFERENCES, axis=1)
                parts.append(interval_table(estimates, drawn, None, each.alpha).join(differences))
                labels += [(profile, schedule, name) for name in names]
        # Levels in order of appearance keep the index sorted, which pandas needs to look up its leading levels.
        codes, levels = zip(*(pd.Series(level).factorize() for level in zip(*labels, strict=True)), strict=True)
        self.table = pd.concat(parts).set_axis(pd.MultiIndex(levels, codes, names=["profile", "schedule", "measure"]))

    def __repr__(self) -> str:
        schedules = self.table.index.unique("schedule")
        return f"<ScheduleComparison: schedules {listing(schedules)}; profiles {listing(self._runs)}>"

    def plot(self, *, ax: Any = None) -> Any:
        """Draw programme lead time against overdiagnosis, with a point and its intervals for each schedule."""
        return plots.trade_off(self.table, ax)

    def summary(self) -> Summary:
        """The main measures on one page. ``table`` has them all."""
        first = {profile: by_schedule[self.reference] for profile, by_schedule in self._runs.items()}
        facts = [(str(name), describe(each.schedule)) for name, each in next(iter(self._runs.values())).items()]
        stated = {profile: dict(study_facts(each)) for profile, each in first.items()}
        for name in dict.fromkeys(name for each in stated.values() for name in each):
            values = {profile: each.get(name, "none") for profile, each in stated.items()}
            alike = len(set(values.values())) == 1
            facts += [(name if alike else f"{name}, {profile}", value) for profile, value in values.items()]
        columns = ["estimate", "lower", "upper", "difference", "difference_lower", "difference_upper"]
        columns = columns if any(each.drawn is not None for each in first.values()) else columns[::3]
        sections = []
        for measure, (heading, unit) in _SHOWN.items():
            part = unit * self.table.xs(measure, level="measure")[columns]
            part.loc[[schedule == self.reference for _, schedule in part.index], columns[len(columns) // 2 :]] = None
            part.index = [f"{who}, {schedule}" if len(first) > 1 else str(schedule) for who, schedule in part.index]
            sections.append((heading, formatted(part).set_axis([name.split("_")[-1] for name in columns], axis=1)))
        notes = [NOT_LIVES, f"Differences are from {self.reference!r}."]
        notes += [note for each in first.values() for note in each.study.source.notes()]
        notes += [f"Warning: {message}" for each in first.values() for message in each.warnings]
        return Summary("Schedules compared", [*dict.fromkeys(facts)], sections, [*dict.fromkeys(notes)])


def _histories(source: Any, at: Any, onset_from: float | None) -> dict[Any, NaturalHistory]:
    if isinstance(source, Mapping):
        histories = {label: history_of(each, at, onset_from) for label, each in source.items()}
    elif at is None or not hasattr(source, "_people"):
        histories = {"all": history_of(source, at, onset_from)}
    elif isinstance(at, Mapping) and at and all(isinstance(each, Mapping) for each in at.values()):
        histories = {label: history_of(source, each, onset_from) for label, each in at.items()}
    else:
        people = source._people(at).frame
        if people.index.has_duplicates:
            raise ValueError(f"at repeats the label {listing(people.index[people.index.duplicated()])}. Rename a row.")
        histories = {
            label: history_of(source, people.iloc[[row]], onset_from) for row, label in enumerate(people.index)
        }
    if not histories:
        raise ValueError("source is an empty dict. Give at least one natural history or fit.")
    return histories


def compare_schedules(
    source: Any,
    schedules: Any,
    *,
    mortality: Any = None,
    at: Any = None,
    reference: Hashable | None = None,
    attendance: Any = 1.0,
    onset_from: float | None = None,
    draws: Any = 1000,
    rng: Seed = 0,
    alpha: float = 0.05,
) -> ScheduleComparison:
    """Evaluate every schedule for every risk profile, with intervals for the differences between schedules.

    Parameters
    ----------
    source
        A fit, a ``NaturalHistory``, or a dict of them with a label for each profile.
    schedules
        A dict from a name to the ages of the screens, or a list of such ages, which are then numbered from 0.
    at
        For a fit, the profiles: a DataFrame of covariates with a row for each, or a dict from a label to a dict.
    reference
        The schedule that the others are set against. By default, the first.

    The rest are as for ``evaluate``.
    """
    if isinstance(schedules, Iterable) and not isinstance(schedules, Mapping | str):
        schedules = dict(enumerate(schedules))
        if not all(isinstance(ages, Iterable) for ages in schedules.values()):
            schedules = None
    if not isinstance(schedules, Mapping) or not schedules:
        raise ValueError(
            "schedules must hold one or more lists of ages, as in {'none': [], 'biennial': range(50, 75, 2)}. "
            "For a single schedule, use evaluate."
        )
    reference = next(iter(schedules)) if reference is None else reference
    if reference not in list(schedules):
        raise ValueError(f"reference={reference!r} is not one of the schedules. {suggestion(reference, schedules)}")
    studies = {label: Study(each._source, mortality) for label, each in _histories(source, at, onset_from).items()}
    shortest = min(studies.values(), key=lambda study: study.mortality.end)
    checked = [shortest.schedule(ages, attendance, f"The schedule {name!r}") for name, ages in schedules.items()]
    runs = run(list(studies.values()), checked, draws, rng, alpha)
    by_profile = {label: dict(zip(schedules, each, strict=True)) for label, each in zip(studies, runs, strict=True)}
    return ScheduleComparison(by_profile, reference)
