"""The derived tables that both models of individual histories give."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from msscreen._common import Floats
from msscreen.base import intervals
from msscreen.base.covariate_values import Profiles, times_of
from msscreen.base.results import Results, Sections
from msscreen.exceptions import AssumptionWarning, warn
from msscreen.spec.blocks import Block, Layout


class PanelTables(Results):
    """Tables have ``estimate``, ``se``, ``lower`` and ``upper``. ``at`` is a dict or DataFrame of raw covariates."""

    _count_label = "  {}"  # in the summary, for the rows with one record

    @property
    def _layout(self) -> Layout:
        return self.model._layout  # type: ignore[no-any-return]

    @property
    def _rates(self) -> list[str]:
        return [name for name, block in self._layout.blocks.items() if block.is_rate]

    @abstractmethod
    def _moves(self) -> list[tuple[int, int, str]]:
        """Each possible transition: its source, its target, and the block of its intensity."""

    @abstractmethod
    def _assumptions(self) -> list[tuple[str, str]]: ...

    @abstractmethod
    def _main_tables(
        self, alpha: float, at: Any, suffix: Callable[[Iterable[str]], str]
    ) -> tuple[Sections, list[str]]: ...

    def _people(self, at: Any) -> Profiles:
        return at if isinstance(at, Profiles) else Profiles(self._layout.blocks, self.model._recipe.time, at)

    def _setting_out(self, at: Any, start: Any) -> Profiles:
        """The people from whom to look ahead."""
        people = self._people(at)
        if start is not None:
            people.start_at(start)
        self._warn_of_held_time(self._rates)
        return people

    def _warn_of_held_time(self, names: Iterable[str]) -> None:
        time, blocks = self.model._recipe.time, self._layout.blocks
        if held := [name for name in names if name in blocks and time in blocks[name].variables]:
            warn(
                f"The formula for {' and '.join(held)} uses {time!r}, which is held at one value here like any "
                f"covariate, and does not advance. For a rate that follows it, refit with baseline={{{held[0]!r}: "
                "ms.Gompertz()}, or another baseline, in its place.",
                AssumptionWarning,
            )

    def _rows(self, name: str, people: Profiles) -> tuple[Floats, float]:
        """A block's linear predictor, its baseline aside: its rows over all parameters, and its offset."""
        block, rows = self._layout.blocks[name], np.zeros((len(people), len(self.params)))
        if block.design:
            rows[:, self._layout.coefficients[name]] = people.design(name)
            return rows, 0.0
        with np.errstate(divide="ignore"):
            return rows, float(np.log(block.fixed) if block.is_rate else special.logit(block.fixed))

    def _rate_function(self, name: str, people: Profiles) -> Callable[[Floats, Floats], Floats]:
        """A function from parameters and ages (people, ...) to a block's intensity."""
        (rows, offset), baseline = self._rows(name, people), self._layout.blocks[name].baseline

        def rate(params: Floats, ages: Floats) -> Floats:
            linear = (offset + rows @ params).reshape(-1, *[1] * (ages.ndim - 1)) + np.zeros(ages.shape)
            if baseline:
                safe = np.maximum(ages, 1e-300) if baseline.needs_positive_time else ages
                linear += baseline.log_curve(safe.ravel(), params[self._layout.shapes[name]])[0].reshape(ages.shape)
            result: Floats = np.exp(linear)
            return result

        return rate

    def _ages(self, people: Profiles, needed_by: Iterable[str]) -> Floats:
        ages = people.ages(needed_by)
        self.model._check_times(ages.min(), entering=False)
        return ages

    def _block_table(self, name: str, people: Profiles, alpha: float) -> pd.DataFrame:
        """A block's rate or probability for each person."""
        block = self._layout.blocks[name]
        if block.baseline:
            rate, ages = self._rate_function(name, people), self._ages(people, [name])
            return self._delta_table(lambda params: rate(params, ages), intervals.LOG, None, alpha)
        scale = intervals.LOG if block.is_rate else intervals.LOGIT
        return self._linear_table(*self._rows(name, people), scale, None, alpha)

    def _stacked(self, tables: Sequence[pd.DataFrame], people: Profiles, labels: Any) -> pd.DataFrame:
        """Tables with a row per person, as one with the labels within each person."""
        values = np.reshape(tables, (len(tables), len(people), 4)).transpose(1, 0, 2).reshape(-1, 4)
        return people.labelled(pd.DataFrame(values, people.index(pd.Index(labels)), intervals.COLUMNS))

    def _proportional(self) -> list[str]:
        """The intensities whose covariates act on the hazard."""
        return self._rates

    def hazard_ratios(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The factor by which one unit of each covariate multiplies its intensity, with a ``pvalue``."""
        return self._ratios([self._layout.blocks[name] for name in self._proportional()], alpha)

    def odds_ratios(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The factor by which one unit of each covariate multiplies its probability's odds, with a ``pvalue``."""
        return self._ratios([block for block in self._layout.blocks.values() if not block.is_rate], alpha)

    def intensities(self, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each transition's rate per unit of time."""
        people, names = self._people(at), self._proportional()
        return self._stacked([self._block_table(name, people, alpha) for name in names], people, names)

    def _acting(self, off: Collection[str]) -> list[Block]:
        """The blocks that still move people when these are held at 0."""
        blocks = self._layout.blocks
        return [blocks[name] for name in (*self._rates, "indolent") if name in blocks and name not in off]

    def _transition_function(
        self, people: Profiles, t: Floats, off: Collection[str] = ()
    ) -> Callable[[Floats], Floats]:
        """A function from parameters to the transition probabilities (people, times, from, to)."""
        needed = [block.name for block in self._acting(off)]
        ages, size = self._ages(people, needed), len(self.model.states)
        designs = {name: np.repeat(rows, len(t), axis=0) for name, rows in people.designs(needed).items()}
        function = self.model._transitions(designs, np.repeat(ages, len(t)), np.tile(t, len(people)), off)
        return lambda params: function(params).reshape(len(people), len(t), size, size)

    def _states(self, name: str) -> pd.Index:
        return pd.Index(self.model.states, name=name)

    def transition_matrix(self, t: float, *, start: float | None = None, at: Any = None) -> pd.DataFrame:
        """The probability of being in each state (columns) a time ``t`` after being in each (rows), unscreened."""
        people, times = self._setting_out(at, start), times_of("t", t, 0.0)
        if len(times) > 1:
            raise ValueError("transition_matrix takes a single t. For several, use predict.")
        values = self._transition_function(people, times)(self._estimate.params)
        states = pd.Index(self.model.states)
        return people.labelled(pd.DataFrame(values.reshape(-1, len(states)), people.index(states), states))

    def predict(self, t: Any, *, start: float | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Transition probabilities over one or more durations, with intervals, by ``t``, ``from`` and ``to``."""
        people, times = self._setting_out(at, start), times_of("t", t, 0.0)
        function = self._transition_function(people, times)
        index = people.index(pd.Index(times, name="t"), self._states("from"), self._states("to"))
        return people.labelled(self._delta_table(function, intervals.LOGIT, index, alpha))

    def loglikeobs(self, data: pd.DataFrame | None = None) -> pd.Series:
        """Each subject's log-likelihood at the estimates, times her weight. ``data`` may hold new subjects."""
        model = self.model._on(data)
        return pd.Series(model.loglikeobs(self._estimate.params), model.subjects, name="loglike")

    def loglike(self, data: pd.DataFrame | None = None) -> float:
        """The log-likelihood of the model's own subjects, or of new ones, at the estimates."""
        return float(self.loglikeobs(data).sum())

    def _parameter_groups(self) -> dict[str, list[str]]:
        groups = {}
        for name, block in self._layout.blocks.items():
            scale = "log rate" if name in self._proportional() else "log speed" if block.is_rate else "log odds"
            groups[f"{name}: {scale}" + (f", times {block.baseline!r}" if block.baseline else "")] = block.names
        return groups

    def _facts(self) -> list[tuple[str, str]]:
        facts, recipe = self.model._facts, self.model._recipe
        dropped = f" ({facts.dropped:,} more dropped for missing values)" if facts.dropped else ""
        lines = [("Subjects", f"{facts.subjects:,.0f}{dropped}"), ("Rows", f"{facts.rows:,.0f}")]
        lines += [(self._count_label.format(label), f"{count:,.0f}") for label, count in facts.counts.items() if count]
        if recipe.sampling_weights is not None:
            lines.append(("Sampling weights", str(recipe.sampling_weights)))
        fixed = [f"{name} = {block.fixed:g}" for name, block in self._layout.blocks.items() if not block.design]
        return lines + self._assumptions() + ([("Fixed", ", ".join(fixed))] if fixed else [])

    def _derived(self, alpha: float) -> tuple[Sections, list[str]]:
        span, time, blocks = self.model._facts.span, self.model._recipe.time, self._layout.blocks
        age = float(f"{(span.first + span.last) / 2:.{4 if span.first > 100 else 2}g}")
        person = self._people({time: age})
        person.average = True

        def suffix(names: Iterable[str]) -> str:
            used = [blocks[name] for name in names if name in blocks]
            parts = ["the covariate means"] * any(block.variables for block in used)
            parts += [f"{time} {age:g}"] * any(block.baseline is not None for block in used)
            return f", at {' and '.join(parts)}" if parts else ""

        ratios = [("Hazard ratios", self.hazard_ratios(alpha=alpha)), ("Odds ratios", self.odds_ratios(alpha=alpha))]
        sections, notes = self._main_tables(alpha, person, suffix)
        return ratios + sections, notes
