"""The results of a model of individual histories: every table, test, check and plot that both kinds share."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints, Numbers, check_choice
from msscreen._docs import documented
from msscreen.base import comparison
from msscreen.base.covariate_values import At, People, times_of
from msscreen.base.plots import agreement, counts
from msscreen.base.results import Results, Sections
from msscreen.data.columns import AnyFrame
from msscreen.inference.quantity import LOG, LOGIT, Method, Quantity, person_by_person, scale_of
from msscreen.panel.engine import PanelEngine
from msscreen.panel.results import goodness_of_fit, passage_times, plots
from msscreen.panel.results.bootstrap import bootstrap
from msscreen.panel.results.fit import PanelFit
from msscreen.panel.results.influence import influence
from msscreen.panel.results.sharded import by_subject
from msscreen.panel.results.verdict import verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AnyEngine = TypeVar("AnyEngine", bound=PanelEngine[Any])
Suffix = Callable[[Iterable[str]], str]  # says for whom a table of these blocks holds

PANEL_ARGUMENTS = {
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


def _decoded(params: Floats, engine: PanelEngine[Any]) -> pd.DataFrame:
    histories = engine.histories
    states = engine.states
    decoded = engine.decode(params)
    values = np.full((len(histories.given_index), 2 * len(states)), np.nan)
    path = np.full(len(values), -1)
    values[histories.position] = np.hstack(decoded[:2])
    path[histories.position] = decoded.path
    names = [f"{kind}_{state}" for kind in ("filtered", "smoothed") for state in states]
    return pd.DataFrame(values, histories.given_index, names).assign(path=pd.Categorical.from_codes(path, states))


@documented(PANEL_ARGUMENTS)
class PanelResults(Results[AnyEngine]):
    _fit: PanelFit[AnyEngine]
    _fit_class = PanelFit
    _count_label = "  {}"  # in the summary, for the rows with one record
    _count_checks: ClassVar[dict[str, str]]  # the kinds of ``check_...`` that count events, and what they count

    @abstractmethod
    def _assumptions(self) -> list[tuple[str, str]]: ...

    @abstractmethod
    def _main_tables(self, alpha: float, person: People, suffix: Suffix) -> tuple[Sections, list[str]]: ...

    bootstrap = bootstrap
    influence = influence
    length_of_stay = passage_times.length_of_stay
    first_passage_probability = passage_times.first_passage_probability
    first_passage_time = passage_times.first_passage_time
    next_state = passage_times.next_state
    observed_transitions = goodness_of_fit.observed_transitions
    check_prevalence = goodness_of_fit.check_prevalence
    check_incidence = goodness_of_fit.check_incidence
    pearson_test = goodness_of_fit.pearson_test
    plot_hazard_ratios = plots.plot_hazard_ratios
    plot_transition_probabilities = plots.plot_transition_probabilities
    plot_intensities = plots.plot_intensities
    plot_states = plots.plot_states

    def hazard_ratios(self, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The factor by which one unit of each covariate multiplies its intensity.

        Parameters
        ----------
        $alpha $method

        Returns
        -------
        $table
            A row for each coefficient that is a contrast, with a ``pvalue``.

        Examples
        --------
        >>> import msscreen as ms
        >>> data = ms.datasets.simulated_cnbss(scale=0.2)
        >>> res = ms.ScreeningModel.from_formula(
        ...     "event ~ 1", data, subject="id", time="time", onset="age", sensitivity=ms.Fixed(0.8)
        ... ).fit()
        >>> list(res.hazard_ratios().index)
        ['onset[age]']
        """
        names = [each for name in self._engine.proportional for each in (name, *self._engine.ratios_of(name))]
        return self._fit.ratios([self._fit.layout.blocks[name] for name in names], alpha, method)

    def odds_ratios(self, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """The factor by which one unit of each covariate multiplies its probability's odds.

        Parameters
        ----------
        $alpha $method

        Returns
        -------
        $table
            A row for each coefficient that is a contrast, with a ``pvalue``.
        """
        blocks = [block for block in self._fit.layout.blocks.values() if scale_of(block) is LOGIT]
        return self._fit.ratios(blocks, alpha, method)

    def intensities(self, at: At = None, *, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """Each transition's rate per unit of time.

        Parameters
        ----------
        $at $alpha $method

        Returns
        -------
        $table
            A row for each intensity, or each of its steps. If one varies with time, ``at`` must give that too.
        """
        people = self._fit.people(at)
        names = self._engine.proportional
        rates = {label: rate for name in names for label, rate in self._fit.by_period(name, people).items()}
        return self._fit.stacked(list(rates.values()), people, list(rates), alpha, method)

    def intensity_ratio(
        self, numerator: str, denominator: str, at: At = None, *, alpha: float = 0.05, method: Method = None
    ) -> pd.DataFrame:
        """One intensity over another.

        Parameters
        ----------
        numerator, denominator : str
            Two rows of ``intensities``, such as ``"2->1"`` and ``"1->2"``.
        $at $alpha $method

        Returns
        -------
        $table
            A row for each person.
        """
        fit = self._fit
        people = self._fit.people(at)
        pair = []
        for argument, label in (("numerator", numerator), ("denominator", denominator)):
            name = next((each for each in fit.engine.proportional if str(label).startswith(f"{each}, ")), label)
            check_choice(argument, name, fit.engine.proportional)
            check_choice(argument, label, rates := fit.by_period(name, people))
            pair.append(rates[label])
        above, below = pair
        ratio = Quantity(lambda params: above.function(params) / below.function(params), LOG)
        if above.rows is not None and below.rows is not None:
            ratio = fit.linear(above.rows - below.rows, above.offset - below.offset, LOG)
        return fit.by_person(ratio, people, alpha, method)

    def transition_matrix(self, t: float, *, start: float | None = None, at: At = None) -> pd.DataFrame:
        """The probability of being in each state (columns) a time ``t`` after being in each (rows), unscreened.

        Parameters
        ----------
        t : float
            A duration, in the unit of the time column.
        $start $at

        Returns
        -------
        DataFrame
            For intervals, use ``predict``.
        """
        people = self._fit.setting_out(at, start)
        times = times_of("t", t, 0.0)
        if len(times) > 1:
            raise ValueError("transition_matrix takes a single t. For several, use predict.")
        chances = Quantity(self._fit.transition_function(people, times), LOGIT)
        parts = people.groups.quantities(chances) if people.groups else [chances]
        values = np.concatenate([self._fit.estimates(each) for each in parts])
        states = pd.Index(self._engine.states)
        return people.labelled(pd.DataFrame(values.reshape(-1, len(states)), people.index(states), states))

    def predict(
        self, t: Numbers, *, start: float | None = None, at: At = None, alpha: float = 0.05, method: Method = None
    ) -> pd.DataFrame:
        """Transition probabilities over one or more durations, with intervals.

        Parameters
        ----------
        $t $start $at $alpha $method

        Returns
        -------
        $table
            The rows are by ``t``, ``from`` and ``to``. Nobody is screened meanwhile.

        Examples
        --------
        >>> import msscreen as ms
        >>> data = ms.datasets.simulated_cnbss(scale=0.2)
        >>> res = ms.ScreeningModel.from_formula(
        ...     "event ~ 1", data, subject="id", time="time", onset="age", sensitivity=ms.Fixed(0.8)
        ... ).fit()
        >>> risk = res.predict(10, at={"age": 55}).loc[10, "healthy", "clinical"]
        >>> bool(risk["lower"] < risk["estimate"] < risk["upper"])
        True
        """
        people = self._fit.setting_out(at, start)
        times = times_of("t", t, 0.0)
        function = self._fit.transition_function(people, times)
        levels = pd.Index(times, name="t"), self._fit.states("from"), self._fit.states("to")
        return self._fit.by_person(Quantity(function, LOGIT), people, alpha, method, *levels)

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
        params = self._fit.params
        return by_subject(
            self._engine, data, lambda part: pd.Series(part.by_unit(params)[0], part.histories.ids, name="loglike")
        )

    def loglike(self, data: AnyFrame | None = None) -> float:
        """The log-likelihood at the estimates.

        Parameters
        ----------
        $data

        Returns
        -------
        float
        """
        return self._engine.on(data).loglike(self._fit.params)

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
        return by_subject(self._engine, data, partial(_decoded, self._fit.params))

    def risk(
        self, t: Numbers, data: AnyFrame | None = None, *, alpha: float = 0.05, method: Method = None
    ) -> pd.DataFrame:
        """Each subject's chance of being in each state now, and a time ``t`` from now, given her history.

        Now is her last row, whose covariates hold from then on, and has ``t`` 0 in the index. In a screening model,
        ``clinical`` is diagnosis within ``t`` with no further screen, and a screen-detected subject's rows are NaN.

        Parameters
        ----------
        $t $data $alpha $method

        Returns
        -------
        $table
            The rows are by subject, ``t`` and ``state``.
        """
        engine = self._engine.on(data)
        times = np.union1d(0.0, times_of("t", t, 0.0))
        self._fit.warn_of_held_time(self._engine.rates)
        index = pd.MultiIndex.from_product([engine.histories.ids, pd.Index(times, name="t"), self._fit.states("state")])

        def forecast(subjects: Ints) -> Quantity:
            return (engine if len(subjects) == engine.units else engine.among(subjects)).forecast(times)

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

    def plot_check(
        self,
        kind: Literal["incidence", "prevalence", "screens", "interval_cancers", "transitions"] = "incidence",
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

    def _parameter_groups(self) -> dict[str, list[str]]:
        groups = {}
        for name, block in self._fit.layout.blocks.items():
            scale = {None: "log odds", "identity": "mean", "log": "log scale"}[block.link]
            if block.is_rate:
                scale = "log rate" if name in self._engine.proportional else "log speed"
            groups[f"{name}: {scale}" + (f", times {block.curve!r}" if block.curve else "")] = block.names
        return groups

    def _facts(self) -> list[tuple[str, str]]:
        facts = self._engine.facts
        recipe = self._engine.recipe
        dropped = f" ({facts.dropped:,} more dropped for missing values)" if facts.dropped else ""
        lines = [("Subjects", f"{facts.subjects:,.0f}{dropped}"), ("Rows", f"{facts.rows:,.0f}")]
        lines += [(self._count_label.format(label), f"{count:,.0f}") for label, count in facts.counts.items() if count]
        if recipe.sampling_weights is not None:
            lines.append(("Sampling weights", str(recipe.sampling_weights)))
        fixed = [f"{name} = {block.fixed:g}" for name, block in self._fit.layout.blocks.items() if not block.design]
        lines += self._assumptions() + ([("Fixed", ", ".join(fixed))] if fixed else [])
        if self._fit.converged or self._fit.bayesian:
            lines.append(("Goodness of fit", verdict(self._engine, self._fit.params)))
        return lines

    def _typical_person(self) -> People:
        """At the covariate means, and at a round time in the middle of the data."""
        span = self._engine.facts.span
        age = float(f"{(span.first + span.last) / 2:.{4 if span.first > 100 else 2}g}")
        person = self._engine.people({self._engine.time: age})
        person.average = True
        return person

    def _derived(self, alpha: float) -> tuple[Sections, list[str]]:
        time = self._engine.time
        blocks = self._fit.layout.blocks
        person = self._typical_person()
        age = person.frame[time].item()

        def suffix(names: Iterable[str]) -> str:
            used = [blocks[name] for name in names if name in blocks]
            parts = ["the covariate means"] if any(block.variables for block in used) else []
            if any(block.baseline for block in used):
                parts.append(f"{time} {age:g}")
            return f", at {' and '.join(parts)}" if parts else ""

        ratios = [("Hazard ratios", self.hazard_ratios(alpha=alpha)), ("Odds ratios", self.odds_ratios(alpha=alpha))]
        sections, notes = self._main_tables(alpha, person, suffix)
        if held := self._fit.held_time(self._engine.rates):
            notes.append(held)
        return ratios + sections, notes
