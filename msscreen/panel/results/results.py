"""The results of a model of individual histories: the tables, plots and summary that both kinds share."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msscreen._common import Numbers, check_choice
from msscreen._docs import documented
from msscreen.base.averages import Average
from msscreen.base.covariate_values import At, People, times_of
from msscreen.base.plots import forest
from msscreen.base.results import Sections
from msscreen.inference.quantity import LOG, LOGIT, Method, Quantity, scale_of
from msscreen.panel.checks.verdict import verdict
from msscreen.panel.occasions import Occasions, anonymous_rows
from msscreen.panel.random.levels import has_frailty
from msscreen.panel.results import passage_times, plots, random_effects
from msscreen.panel.results.life_expectancy import Outset, life_expectancy
from msscreen.panel.results.subject_results import PANEL_ARGUMENTS, Process, SubjectResults
from msscreen.panel.scheme import place_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Suffix = Callable[[Iterable[str]], str]  # says for whom a table of these blocks holds


@documented(PANEL_ARGUMENTS)
class PanelResults(SubjectResults[Process]):
    @abstractmethod
    def _record_counts(self) -> dict[str, float]:
        """How many rows have each record, under its label in the summary."""

    @abstractmethod
    def _assumptions(self) -> list[tuple[str, str]]: ...

    @abstractmethod
    def _main_tables(self, alpha: float, person: People, suffix: Suffix) -> tuple[Sections, list[str]]: ...

    @abstractmethod
    def _occasions(self) -> list[Occasions]:
        """All that its tables of probabilities may be means over."""

    @abstractmethod
    def _outset(self, people: People, age: float) -> Outset:
        """From when, and from what shares, the states of these people at an age follow."""

    def _model_without_data(self) -> dict[str, Any]:
        state = super()._model_without_data()
        if self._engine.has_data:
            fit = self._fit
            state["facts"] = replace(
                state["facts"],
                pooled=anonymous_rows(self._process, self._engine.cohort, fit.params, self._occasions()),
                population=fit.made_up(Average()),
                verdict=self._verdict() if fit.converged or fit.bayesian else "",
                effects=fit.effects.anonymous(self._process) if fit.layout.random else None,
            )
        return state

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
        ...     "event ~ 1", data, subject="id", time="time", initial="healthy",
        ...     onset="age", sensitivity=ms.Fixed(0.8),
        ... ).fit()
        >>> list(res.hazard_ratios().index)
        ['onset[age]']
        """
        return self._fit.ratios([self._fit.layout.blocks[name] for name in self._process.hazards], alpha, method)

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

    def random_effects(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each level's shrunken effect on its block's log rate or log odds: the conditional mode.

        Parameters
        ----------
        $alpha

        Returns
        -------
        $table
            The rows are by ``block``, ``factor`` and ``level``.
        """
        return random_effects.effects_table(self._fit, alpha)

    def plot_random_effects(self, name: str | None = None, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Axes":
        """Draw one term's ``random_effects`` in order, and mark the levels whose intervals exclude 0.

        Parameters
        ----------
        name : str, optional
            The term's parameter, such as ``"sensitivity.sd[centre]"``. It may be left out if there is only one.
        $alpha $ax

        Returns
        -------
        $axes
        """
        return random_effects.plot_effects(self._fit, name, alpha, ax)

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
        names = self._process.proportional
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
        blocks = {label: name for name in fit.process.proportional for label in fit.period_labels(name)}
        check_choice("numerator", numerator, blocks)
        check_choice("denominator", denominator, blocks)
        above, below = (fit.by_period(blocks[label], people)[label] for label in (numerator, denominator))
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
        values = np.concatenate([self._fit.estimates(each) for each in self._fit.of_people(chances, people)])
        states = pd.Index(self._process.states)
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
        ...     "event ~ 1", data, subject="id", time="time", initial="healthy",
        ...     onset="age", sensitivity=ms.Fixed(0.8),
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

    def length_of_stay(
        self,
        t: float = np.inf,
        *,
        discount: float = 0.0,
        start: float | None = None,
        at: At = None,
        alpha: float = 0.05,
        method: Method = None,
    ) -> pd.DataFrame:
        """The expected total time in each ``state`` during the next ``t``, for someone now in the state ``from``.

        Parameters
        ----------
        $horizon $discount $start $at $alpha $method

        Returns
        -------
        $table
            The rows are by ``from`` and ``state``.
        """
        return passage_times.total_table(self._fit, t, discount, start, at, alpha, method)

    def life_expectancy(
        self, ages: Numbers, at: At = None, *, alpha: float = 0.05, method: Method = None
    ) -> pd.DataFrame:
        """The years left in each living state, and in all, at each age. A state that cannot be left is an end.

        Parameters
        ----------
        ages : float or list of float
            Values of the time column.
        $at $alpha $method

        Returns
        -------
        $table
            The rows are by age, ``from`` and ``state``. From ``"unknown"`` is for all who are alive at that age, and
            the state ``"total"`` adds up the others.
        """
        return life_expectancy(self._fit, self._outset, ages, at, alpha, method)

    def first_passage_probability(
        self,
        t: Numbers,
        *,
        start: float | None = None,
        at: At = None,
        alpha: float = 0.05,
        method: Method = None,
    ) -> pd.DataFrame:
        """The probability of having been in the state ``to`` by the time ``t``, for someone now in ``from``.

        Parameters
        ----------
        $t $start $at $alpha $method

        Returns
        -------
        $table
            The rows are by ``t``, ``from`` and ``to``.
        """
        return passage_times.first_passage_probability(self._fit, t, start, at, alpha, method)

    def first_passage_time(
        self,
        to: Hashable | Collection[Hashable],
        *,
        start: float | None = None,
        at: At = None,
        alpha: float = 0.05,
        method: Method = None,
    ) -> pd.DataFrame:
        """The mean time until first reaching a state, or any of a list of them. Infinite if that is not certain.

        Parameters
        ----------
        to : state or list
            What is to be reached.
        $start $at $alpha $method

        Returns
        -------
        $table
            A row for each other state that can be left.
        """
        return passage_times.first_passage_time(self._fit, to, start, at, alpha, method)

    def next_state(
        self,
        *,
        start: float | None = None,
        at: At = None,
        alpha: float = 0.05,
        method: Method = None,
    ) -> pd.DataFrame:
        """The probability that the next move out of the state ``from`` is into the state ``to``.

        Parameters
        ----------
        $start $at $alpha $method

        Returns
        -------
        $table
            The rows are by ``from`` and ``to``.
        """
        return passage_times.next_state(self._fit, start, at, alpha, method)

    def plot_hazard_ratios(self, *, alpha: float = 0.05, method: Method = None, ax: "Axes | None" = None) -> "Axes":
        """Draw ``hazard_ratios`` as a forest plot. For several fits, odds ratios or labels, use ``ms.plot_ratios``.

        Parameters
        ----------
        $alpha $method $ax

        Returns
        -------
        $axes
        """
        table = self.hazard_ratios(alpha=alpha, method=method)
        if not len(table):
            raise ValueError("The model has no hazard ratios to draw. Give an intensity a covariate.")
        return forest(table, f"Hazard ratio, with its {100 * (1 - alpha):g}% interval", ax)

    def plot_transition_probabilities(
        self,
        t: float,
        *,
        source: Hashable | None = None,
        start: float | None = None,
        at: At = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the chance of being in each other state, by the time since being in one.

        Parameters
        ----------
        t : float
            How far ahead to draw.
        source : state, optional
            The state at the outset. By default, the source of the first transition.
        $start $at $alpha $ax

        Returns
        -------
        $axes
        """
        states = self._process.states
        source = states[self._process.moves[0][0] if source is None else place_of("source", source, states)]
        table = self.predict(np.linspace(0, times_of("t", t, 0.0).max(), 61), start=start, at=at, alpha=alpha)
        return plots.plot_transition_probabilities(table, source, ax)

    def plot_intensities(
        self,
        ages: Numbers | None = None,
        at: At = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each intensity by age, on a log scale.

        Parameters
        ----------
        $plotted_ages $at $alpha $ax

        Returns
        -------
        $axes
        """
        return plots.plot_intensities(self._fit, ages, at, alpha, ax)

    def plot_states(self, at: At = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the states. An arrow shows its intensity, unless that varies with an age not in ``at``.

        Parameters
        ----------
        $at_one $ax

        Returns
        -------
        $axes
        """
        return plots.plot_states(self._fit, at, ax)

    def _parameter_groups(self) -> dict[str, list[str]]:
        groups = {}
        for name, block in self._fit.layout.blocks.items():
            scale = {None: "log odds", "identity": "mean", "log": "log scale"}[block.link]
            if block.is_rate:
                scale = "log rate" if name in self._process.proportional else "log speed"
            groups[f"{name}: {scale}" + (f", times {block.curve!r}" if block.curve else "")] = block.names
        return groups | {"Random effects: standard deviations": [term.name for term in self._fit.layout.random]}

    def _facts(self) -> list[tuple[str, str]]:
        facts = self._process.facts
        recipe = self._process.recipe
        dropped = f" ({facts.dropped:,} more dropped for missing values)" if facts.dropped else ""
        lines = [("Subjects", f"{facts.subjects:,.0f}{dropped}"), ("Rows", f"{facts.rows:,.0f}")]
        lines += [(label, f"{count:,.0f}") for label, count in self._record_counts().items() if count]
        if facts.imputed:
            lines.append(("Imputed", ", ".join(f"{name} for {n:,.0f} subjects" for name, n in facts.imputed.items())))
        if facts.carried:
            lines.append(
                ("Carried forward", ", ".join(f"{name} on {n:,.0f} rows" for name, n in facts.carried.items()))
            )
        if recipe.sampling_weights is not None:
            lines.append(("Sampling weights", str(recipe.sampling_weights)))
        fixed = [f"{name} = {block.fixed:g}" for name, block in self._fit.layout.blocks.items() if not block.design]
        lines += self._assumptions()
        if terms := self._fit.layout.random:
            lines.append(("Random effects", f"normal, and at 0 in the tables below: {', '.join(map(str, terms))}"))
        if fixed:
            lines.append(("Fixed", ", ".join(fixed)))
        if self._fit.converged or self._fit.bayesian:
            lines.append(("Goodness of fit", self._verdict()))
        return lines

    def _verdict(self) -> str:
        if not self._engine.has_data:
            return self._process.facts.verdict or "not checked, since the data were removed"
        if has_frailty(self._process):
            return "not checked: the checks of counts cannot allow for a frailty"
        fit = self._fit.copies[0] if self._fit.copies else self._fit
        engine = fit.observing(None, "check of fit")
        return verdict(engine.process, engine.cohort, fit.params) + (" (in the first copy)" if self._fit.copies else "")

    def _typical_person(self) -> People:
        """At the covariate means, and at a round time in the middle of the data."""
        span = self._process.facts.span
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
            if any(block.needs_age for block in used):
                parts.append(f"{time} {age:g}")
            return f", at {' and '.join(parts)}" if parts else ""

        ratios = [("Hazard ratios", self.hazard_ratios(alpha=alpha)), ("Odds ratios", self.odds_ratios(alpha=alpha))]
        sections, notes = self._main_tables(alpha, person, suffix)
        return ratios + sections, notes
