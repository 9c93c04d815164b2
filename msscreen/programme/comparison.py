"""Several schedules for several people, side by side."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msscreen import _storage
from msscreen._common import Floats, Seed, check_choice, listing, suggestion
from msscreen._docs import documented
from msscreen.base.averages import Average, each_scenario
from msscreen.base.covariate_values import At
from msscreen.base.plots import COLOURS, axes, legend, marker, text, wrapped
from msscreen.base.summary import Summary, formatted
from msscreen.data.columns import as_pandas
from msscreen.data.limits import MOST_SCHEDULES, check_length
from msscreen.inference.quantity import Method
from msscreen.programme.arguments import (
    ARGUMENTS,
    Ages,
    Attendance,
    MortalityLike,
    PricesLike,
    Replicates,
    SurvivalLike,
    check_draws,
    check_thresholds,
)
from msscreen.programme.assumptions import Assumptions
from msscreen.programme.evaluation import describe, on_benefit, study_facts
from msscreen.programme.frontier import (
    chances_of_being_best,
    default_prices,
    draw_acceptability,
    draw_frontier,
    frontier_table,
    in_draws,
    values_in,
)
from msscreen.programme.measures import BY_NAME, Totals
from msscreen.programme.natural_history import Evaluates, NaturalHistory, source_of
from msscreen.programme.rows import Rows
from msscreen.programme.runs import run
from msscreen.programme.source import Source
from msscreen.programme.study import Run, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DIFFERENCES = ["difference", "difference_se", "difference_lower", "difference_upper"]
_BENEFITS = ("deaths_averted", "cancers_prevented", "programme_lead_time")
_SHORT_NAMES = {"difference_lower": "lower", "difference_upper": "upper"}  # in a summary


def _draw_trade_off(harm: tuple[str, pd.DataFrame], benefit: tuple[str, pd.DataFrame], given: "Axes | None") -> "Axes":
    """Draw benefit against harm, each a label and a table.

    The marker tells profiles apart, and colour schedules. Where the colours run out, the schedules are numbered too.
    """
    ax = axes(given)
    harms, benefits = harm[1].align(benefit[1], join="inner", axis=0)
    profiles = harms.index.unique("profile")
    schedules = harms.index.unique("schedule")
    numbered = len(schedules) > COLOURS
    numbers = {schedule: place + 1 for place, schedule in enumerate(schedules)}
    colours = {schedule: f"C{place % COLOURS}" for place, schedule in enumerate(schedules)}
    markers = {profile: marker(place) for place, profile in enumerate(profiles)}
    for (profile, schedule), x, y in zip(harms.index, harms.to_numpy(), benefits.to_numpy(), strict=True):
        colour = colours[schedule]
        ax.plot(x[1:], y[[0, 0]], x[[0, 0]], y[1:], color=colour, linewidth=1, alpha=0.5)
        ax.plot(x[0], y[0], marker=markers[profile], color=colour, markeredgewidth=0, markersize=7, zorder=3)
        if numbered:
            ax.annotate(str(numbers[schedule]), (x[0], y[0]), (4, 3), textcoords="offset points", size="small")
    for schedule, colour in colours.items():
        if numbered:
            size = 6 if numbers[schedule] < 10 else 10
            ax.plot([], [], " ", marker=f"${numbers[schedule]}$", markersize=size, color=colour, label=text(schedule))
        else:
            ax.plot([], [], color=colour, linewidth=3, label=text(schedule))
    if len(profiles) > 1:
        for profile, shape in markers.items():
            ax.plot([], [], " ", marker=shape, color="grey", label=text(profile))
    ax.set(xlabel=harm[0], ylabel=benefit[0])
    ax.update_datalim([(0.0, 0.0)])
    ax.autoscale_view()
    legend(ax, beside=True)
    return ax


def _with_study(runs: Mapping[Any, Run], study: Any) -> dict[Any, Run]:
    return {name: replace(each, study=study) for name, each in runs.items()}


@_storage.storable
@documented(ARGUMENTS)
class ScheduleComparison:
    """Several schedules for several risk profiles, as ``compare_schedules`` returns them.

    Attributes
    ----------
    table : DataFrame
        By ``profile``, ``schedule`` and ``measure`` (those of an ``Evaluation``): ``estimate``, ``se``, ``lower`` and
        ``upper``. ``difference``, ``difference_se``, ``difference_lower`` and ``difference_upper`` hold each schedule
        less the reference, for the same profile.
    reference : hashable
        The name of the schedule that the others are set against.
    """

    def __init__(
        self, studies: Mapping[Any, Study], runs: Mapping[Any, Mapping[Any, Run]], reference: Hashable
    ) -> None:
        self.reference = reference
        self._runs = {profile: _with_study(runs[profile], study) for profile, study in studies.items()}
        parts = []
        labels = []
        for profile, by_schedule in self._runs.items():
            for schedule, each in by_schedule.items():
                differences = Rows(each, None, by_schedule[reference]).table(each.apart)
                parts.append(Rows(each).table(each.limits).join(differences.set_axis(_DIFFERENCES, axis=1)))
                labels += [(profile, schedule, name) for name in each.names]
        # Levels in order of appearance keep the index sorted, which pandas needs to look up its leading levels.
        codes, levels = zip(*(pd.Series(level).factorize() for level in zip(*labels, strict=True)), strict=True)
        self.table = pd.concat(parts).set_axis(pd.MultiIndex(levels, codes, names=["profile", "schedule", "measure"]))

    def _state(self) -> dict[str, Any]:
        # A study may hold a fit and its data, so it is stored once and not with each schedule.
        studies = {profile: runs[self.reference].study for profile, runs in self._runs.items()}
        bare = {profile: _with_study(runs, None) for profile, runs in self._runs.items()}
        return {"studies": studies, "runs": bare, "reference": self.reference}

    __reduce__ = _storage.reduce

    @property
    def _assumptions(self) -> Assumptions:
        return next(iter(self._runs.values()))[self.reference].study.assumptions

    @cached_property
    def _drawn(self) -> list[list[Totals]]:
        """By profile and schedule, the totals in draws of the parameters."""
        posteriors = dict[Any, Floats]()
        return [in_draws(list(runs.values()), posteriors) for runs in self._runs.values()]

    def __repr__(self) -> str:
        schedules = self.table.index.unique("schedule")
        return f"<ScheduleComparison: schedules {listing(schedules)}; profiles {listing(self._runs)}>"

    def plot(self, *, benefit: str | None = None, harm: str = "overdiagnosed", ax: "Axes | None" = None) -> "Axes":
        """Draw benefit against harm, with a point and its intervals for each schedule.

        Parameters
        ----------
        benefit : str, optional
            A measure. By default the first there is of ``"deaths_averted"``, ``"cancers_prevented"`` and
            ``"programme_lead_time"``.
        harm : str, default "overdiagnosed"
            Another, such as ``"false_recalls"`` or ``"screens"``.
        $ax

        Returns
        -------
        $axes
        """
        measures = self.table.index.unique("measure")
        if benefit is None:
            benefit = next(each for each in _BENEFITS if each in measures)
        check_choice("harm", harm, measures)
        check_choice("benefit", benefit, measures)
        return _draw_trade_off(self._along_axis(harm), self._along_axis(benefit), ax)

    def _along_axis(self, measure: str) -> tuple[str, pd.DataFrame]:
        """A measure's label on a plot, and its estimates and limits in that label's unit."""
        rows = self.table.xs(measure, level="measure")[["estimate", "lower", "upper"]]
        return wrapped(BY_NAME[measure].heading(self._assumptions)), BY_NAME[measure].unit * rows

    def _traded(self, cost: str, effect: str) -> pd.DataFrame:
        """The estimates of ``cost`` and ``effect``, which every profile and schedule must have."""
        estimates = {}
        for argument, name in (("cost", cost), ("effect", effect)):
            needs = "; net_cost needs costs=, and qalys_gained a survival too"
            check_choice(argument, name, self.table.index.unique("measure"), needs)
            estimates[argument] = self.table["estimate"].xs(name, level="measure")
        table = pd.DataFrame(estimates, self.table.index.droplevel("measure").unique())
        lacking = table[table.isna().any(axis=1)].index.unique("schedule")
        if len(lacking):
            raise ValueError(
                f"{cost} or {effect} has no value for the schedule {listing(lacking)}: it is a mean over nobody, or "
                "the data cannot identify it. Choose other measures, or hold a parameter with ms.Fixed."
            )
        return table

    def frontier(self, cost: str = "net_cost", effect: str = "qalys_gained") -> pd.DataFrame:
        """The schedules that no other, and no mixture of others, beats; and what each step among them costs.

        Parameters
        ----------
        $cost_effect

        Returns
        -------
        DataFrame
            By ``profile`` and ``schedule``, in order of cost: the estimates of ``cost`` and ``effect``; whether it is
            ``dominated``; and its ``dominance``, which is ``"simple"``, ``"extended"`` or empty. Each of the others is
            set ``against`` the next cheaper of them, with its ``incremental_cost``, ``incremental_effect`` and
            ``incremental_ratio``, and that ratio's ``_se``, ``_lower`` and ``_upper``.

        Examples
        --------
        >>> import msscreen as ms
        >>> from scipy import stats
        >>> disease = ms.NaturalHistory(onset=0.003, sojourn=stats.expon(scale=3), sensitivity=0.8)
        >>> schedules = {"none": [], "spread": [55, 65], "close": [55, 56]}
        >>> comparison = ms.compare_schedules(disease, schedules, mortality=ms.datasets.us_life_table())
        >>> comparison.frontier(cost="screens", effect="detections")["dominance"].droplevel("profile").to_dict()
        {'none': '', 'spread': '', 'close': 'simple'}
        """
        by_profile = self._traded(cost, effect).groupby(level="profile", sort=False, dropna=False)
        each = zip(self._runs.values(), by_profile, strict=True)
        return pd.concat([frontier_table(runs, own, BY_NAME[cost], BY_NAME[effect]) for runs, (_, own) in each])

    def plot_frontier(
        self, cost: str = "net_cost", effect: str = "qalys_gained", *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw effect against cost, with a line along the frontier and each schedule named.

        Parameters
        ----------
        $cost_effect $ax

        Returns
        -------
        $axes
        """
        table = self._traded(cost, effect) * (BY_NAME[cost].unit, BY_NAME[effect].unit)
        labels = self._along_axis(cost)[0], self._along_axis(effect)[0]
        return draw_frontier(table, BY_NAME[effect].sign, labels, ax)

    def acceptability(
        self, thresholds: float | Iterable[float] | None = None, *, cost: str = "net_cost", effect: str = "qalys_gained"
    ) -> pd.DataFrame:
        """The chance that each schedule has the most net benefit, ``threshold * effect - cost``, at each price.

        It is a share of the draws of a posterior or a bootstrap. For any other fit, 1,000 draws are first made from its
        posterior under the default priors, which takes as long as ``fit_bayes``.

        Parameters
        ----------
        $thresholds $cost_effect

        Returns
        -------
        DataFrame
            By ``profile`` and ``threshold``, with a column for each schedule. Each row adds up to 1.
        """
        self._traded(cost, effect)
        prices = None if thresholds is None else check_thresholds(thresholds)
        drawn = [
            (values_in(totals, BY_NAME[cost]), BY_NAME[effect].sign * values_in(totals, BY_NAME[effect]))
            for totals in self._drawn
        ]
        if prices is None:
            prices = max((default_prices(*each) for each in drawn), key=max)
        chances = np.vstack([chances_of_being_best(*each, prices) for each in drawn])
        profiles = self.table.index.unique("profile")
        rows = pd.MultiIndex.from_product([profiles, prices], names=["profile", "threshold"])
        return pd.DataFrame(chances, rows, self.table.index.unique("schedule"))

    def plot_acceptability(
        self,
        thresholds: float | Iterable[float] | None = None,
        *,
        cost: str = "net_cost",
        effect: str = "qalys_gained",
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw ``acceptability``. A schedule whose chance never passes 1% is left out.

        Parameters
        ----------
        $thresholds $cost_effect $ax

        Returns
        -------
        $axes
        """
        table = self.acceptability(thresholds, cost=cost, effect=effect)
        in_money = (cost, effect) == ("net_cost", "qalys_gained")
        price = "Price of a QALY" if in_money else f"Price: {cost} for one of {effect}"
        return draw_acceptability(table, (price, f"Chance of being best,\nfor people {self._assumptions.whom}"), ax)

    def summary(self) -> Summary:
        """The main measures on one page. ``table`` has them all.

        Returns
        -------
        $summary
        """
        first = {profile: by_schedule[self.reference] for profile, by_schedule in self._runs.items()}
        facts = [(str(name), describe(each.schedule)) for name, each in next(iter(self._runs.values())).items()]
        stated = {profile: dict(study_facts(each)) for profile, each in first.items()}
        for name in dict.fromkeys(name for each in stated.values() for name in each):
            values = {profile: each.get(name, "none") for profile, each in stated.items()}
            alike = len(set(values.values())) == 1
            facts += [(name if alike else f"{name}, {profile}", value) for profile, value in values.items()]
        if any(each.has_intervals for each in first.values()):
            levels = ["estimate", "lower", "upper"]
            differences = ["difference", "difference_lower", "difference_upper"]
        else:
            levels = ["estimate"]
            differences = ["difference"]
        columns = levels + differences
        sections = []
        headlines = {name: BY_NAME[name].headline for name in self.table.index.unique("measure")}
        for headline, measure in sorted((headline, name) for name, headline in headlines.items() if headline):
            part = headline.unit * self.table.xs(measure, level="measure")[columns]
            part.loc[[schedule == self.reference for _, schedule in part.index], differences] = None
            part.index = [f"{who}, {schedule}" if len(first) > 1 else str(schedule) for who, schedule in part.index]
            sections.append((BY_NAME[measure].heading(self._assumptions), formatted(part).rename(columns=_SHORT_NAMES)))
        notes = [note for each in first.values() for note in on_benefit(each)]
        notes.append(f"Differences are from {self.reference!r}.")
        notes += [note for each in first.values() for note in each.study.source.notes()]
        notes += [f"Warning: {message}" for each in first.values() for message in each.warnings]
        return Summary("Schedules compared", [*dict.fromkeys(facts)], sections, [*dict.fromkeys(notes)])


def _sources(source: Any, at: At, onset_from: float | None) -> dict[Any, Source]:
    """The source of each profile, by its label."""
    if isinstance(source, Mapping):
        if not source:
            raise ValueError("source is an empty dict. Give at least one natural history or fit.")
        return {label: source_of(each, at, onset_from) for label, each in source.items()}
    if at is None or not isinstance(source, Evaluates):
        return {"all": source_of(source, at, onset_from)}
    if isinstance(at, Average):
        return {label: source_of(source, each, onset_from) for label, each in each_scenario(at).items()}
    if isinstance(at, Mapping) and at and all(isinstance(each, Mapping | Average) for each in at.values()):
        return {label: source_of(source, each, onset_from) for label, each in at.items()}
    people = source._engine.people(at)
    labels = people.labels
    if labels.has_duplicates:
        raise ValueError(f"at repeats the label {listing(labels[labels.duplicated()])}. Rename or remove a row.")
    return {label: source_of(source, people.frame.iloc[[row]], onset_from) for row, label in enumerate(labels)}


def _by_name(schedules: object) -> Mapping[Any, Ages]:
    """The ages of each schedule, by its name or its number."""
    if isinstance(as_pandas(schedules), pd.DataFrame):
        raise ValueError("schedules is a DataFrame, whose rows or columns could be meant. Give a dict of ages by name.")
    if isinstance(schedules, pd.Series) and all(isinstance(ages, Iterable) for ages in schedules):
        twice = schedules.index.duplicated()
        if twice.any():
            raise ValueError(f"schedules repeats the name {listing(schedules.index[twice])}. Rename one.")
        schedules = schedules.to_dict()
    if isinstance(schedules, Mapping) and schedules:
        return schedules
    if isinstance(schedules, Iterable) and not isinstance(schedules, str):
        numbered = dict(enumerate(schedules))
        if numbered and all(isinstance(ages, Iterable) for ages in numbered.values()):
            return numbered
    raise ValueError(
        "schedules must hold one or more lists of ages, as in {'none': [], 'biennial': range(50, 75, 2)}. "
        "For a single schedule, use evaluate."
    )


@documented(ARGUMENTS)
def compare_schedules(
    source: NaturalHistory | Evaluates | Mapping[Any, NaturalHistory | Evaluates],
    schedules: Mapping[Any, Ages] | Iterable[Ages],
    *,
    mortality: MortalityLike = None,
    at: At = None,
    reference: Hashable | None = None,
    attendance: Attendance = 1.0,
    survival: SurvivalLike = None,
    recall: float | None = None,
    start: float | None = None,
    until: float | None = None,
    costs: PricesLike = None,
    disutilities: PricesLike = None,
    discount: float = 0.0,
    onset_from: float | None = None,
    draws: int | Replicates = 1000,
    rng: Seed = 0,
    alpha: float = 0.05,
    method: Method = None,
) -> ScheduleComparison:
    """Evaluate every schedule for every risk profile, with intervals for the differences between schedules.

    Parameters
    ----------
    source : results, NaturalHistory or dict
        The fit of a ``ScreeningModel`` or ``ConvolutionModel``, a natural history, or a dict of them with a label
        for each profile.
    schedules : dict, Series or list
        From a name to the ages of the screens, or a list of such ages, which are then numbered from 0.
    $mortality
    at : DataFrame, dict or Average, optional
        For a fit, the profiles: a DataFrame of covariates with a row for each, a dict from a label to a dict, or a
        population under each value of its contrast. By default, one profile at the covariates' means.
    reference : hashable, optional
        The schedule that the others are set against. By default, the first.
    $attendance $survival $recall $start_life $until $costs $disutilities $discount
    $onset_from $draws $rng $alpha $method

    Returns
    -------
    ScheduleComparison
        With ``table``, ``summary()``, ``frontier()`` and plots. A difference has an interval of its own, so it can be
        clear even where two intervals overlap.

    Examples
    --------
    >>> import msscreen as ms
    >>> from scipy import stats
    >>> disease = ms.NaturalHistory(onset=0.003, sojourn=stats.expon(scale=3), sensitivity=0.8)
    >>> schedules = {"triennial": range(50, 75, 3), "biennial": range(50, 75, 2)}
    >>> comparison = ms.compare_schedules(disease, schedules, mortality=ms.datasets.us_life_table())
    >>> print(comparison.table.loc[("all", "biennial", "programme_lead_time"), "difference"].round(2))
    0.08
    """
    check_draws(draws)
    check_length("schedules", schedules, MOST_SCHEDULES)
    schedules = _by_name(schedules)
    reference = next(iter(schedules)) if reference is None else reference
    if reference not in list(schedules):
        raise ValueError(f"reference={reference!r} is not one of the schedules. {suggestion(reference, schedules)}")
    assumptions = Assumptions(mortality, survival, recall, start, until, costs, disutilities, discount).checked()
    sources = _sources(source, at, onset_from)
    studies = {label: Study.checked(each, assumptions, sources.values()) for label, each in sources.items()}
    shortest = min(studies.values(), key=lambda study: study.end)
    checked = [shortest.schedule(ages, attendance, f"The schedule {name!r}") for name, ages in schedules.items()]
    runs = run(list(studies.values()), checked, draws, rng, alpha, method, list(schedules).index(reference))
    by_profile = {label: dict(zip(schedules, each, strict=True)) for label, each in zip(studies, runs, strict=True)}
    return ScheduleComparison(studies, by_profile, reference)
