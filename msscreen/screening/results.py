"""The results of a screening model."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen.base import intervals, plots
from msscreen.base.covariate_values import time_of, times_of
from msscreen.base.model import not_nested
from msscreen.base.results import Sections
from msscreen.fitting.coordinates import from_working
from msscreen.panel.decoding import Decoded
from msscreen.panel.nesting import solve_exactly
from msscreen.panel.results.results import PanelResults
from msscreen.screening.decoding import decode_screening, forecast_screening
from msscreen.screening.goodness_of_fit import ScreeningChecks
from msscreen.screening.prediction import burden_function, entry_logits, off_once_ill
from msscreen.screening.setup import RATES, ScreeningSetup, sojourn_distribution
from msscreen.spec.blocks import Block


class ScreeningTables(PanelResults, ScreeningChecks):
    @property
    def _setup(self) -> ScreeningSetup:
        return self.model._setup  # type: ignore[no-any-return]

    def _moves(self) -> list[tuple[int, int, str]]:
        deaths = [(0, 3, "death"), (1, 3, "preclinical_death")]
        mortal = "death" in self._layout.blocks
        return [(0, 1, "onset"), (1, 2, "progression"), *(deaths if mortal else [])]

    def _acting(self, off: Collection[str]) -> list[Block]:
        return super()._acting(off_once_ill(self._layout, off))

    def _embed(self, small: Any, points: Floats) -> Floats | None:
        """A ``prevalence`` formula contains another assumption at entry only if it can give the same shares."""
        embedded, setup, indolent = super()._embed(small, points), small._setup, small._layout.blocks["indolent"]
        if embedded is None or setup.initial in (self._setup.initial, "healthy"):
            return embedded
        if setup.sojourn != "exponential" or setup.sensitivity_growth or indolent.design or indolent.fixed:
            raise not_nested("cancers present at entry have only just begun in the second, but are older in the first")
        rows, number = self.model._cohort.patterns["prevalence"]
        logits = [entry_logits(small.model, each) for each in from_working(points.T, small.model._positive)]
        solved = solve_exactly(rows[number[self.model._histories.first]], np.column_stack(logits), "prevalence")
        embedded[self._layout.coefficients["prevalence"]] = solved
        return embedded

    def _decoded(self, model: Any) -> Decoded:
        return decode_screening(model, self._estimate.params)

    def _forecast(self, model: Any, t: Floats) -> Callable[[Floats], Floats]:
        return forecast_screening(model, t)

    def _proportional(self) -> list[str]:
        return [name for name in self._rates if name != "progression" or self._setup.sojourn == "exponential"]

    def _distribution(self, params: Floats, scale: Any = 1.0) -> Any:
        place = self._layout.extra("progression")
        return sojourn_distribution(self._setup.sojourn, params[place] if place >= 0 else 1.0, scale)

    def sojourn_time(self, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean time from onset to clinical diagnosis, among progressive cases and death aside.

        If progression varies with age, it is for onset at the age in ``at``.
        """
        people = self._people(at)
        rows, offset = self._rows("progression", people)
        if self._layout.blocks["progression"].baseline:
            table = self._mean_stay(people, 1, ["preclinical_death", "indolent"], alpha)
        elif self._setup.sojourn == "exponential":
            table = self._linear_table(-rows, -offset, intervals.LOG, None, alpha)
        else:

            def mean(params: Floats) -> Floats:
                unit = self._distribution(params).mean()  # scipy gives NaN for a mean that is infinite
                result: Floats = np.exp(-offset - rows @ params) * (np.inf if np.isnan(unit) else unit)
                return result

            table = self._delta_table(mean, intervals.LOG, None, alpha)
        return people.labelled(table.set_axis(people.index()))

    def sojourn_distribution(self, at: Any = None) -> Any:
        """The sojourn time of one person's progressive cancers, death aside, as a frozen scipy distribution."""
        people = self._people(at).alone()
        if self._layout.blocks["progression"].baseline:
            raise ValueError(
                "When progression varies with age, the sojourn time is not one of scipy's distributions. "
                "Use sojourn_time for its mean, or predict for the chance of still being preclinical."
            )
        rows, offset = self._rows("progression", people)
        return self._distribution(self._estimate.params, float(np.exp(-offset - rows[0] @ self._estimate.params)))

    def time_ratios(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The factor by which one unit of each covariate of ``progression`` multiplies the sojourn time."""
        if self._layout.blocks["progression"].baseline:
            raise ValueError("When progression varies with age, covariates do not rescale time. Use hazard_ratios.")
        return self._ratios([self._layout.blocks["progression"]], alpha, -1.0)

    def sensitivity(self, at: Any = None, *, since_onset: float | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The probability that a screen finds a preclinical cancer.

        If it grows with the time since onset, this is the level that it tends to, or its value at ``since_onset``.
        """
        people = self._people(at)
        table = self._block_table("sensitivity", people, alpha)
        grown = time_of("since_onset", 0.0 if since_onset is None else since_onset, 0.0)
        if since_onset is not None and self._setup.sensitivity_growth:
            (rows, offset), place = self._rows("sensitivity", people), self._layout.extra("sensitivity")

            def chance(params: Floats) -> Floats:
                result: Floats = intervals.LOGIT.inverse(offset + rows @ params) * grown / (grown + params[place])
                return result

            table = self._delta_table(chance, intervals.LOGIT, None, alpha)
        return people.labelled(table.set_axis(people.index()))

    def misclassification(self, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The chances of a ``false_negative`` (one minus ``sensitivity``) and of a ``false_positive`` diagnosis."""
        people = self._people(at)
        rows, offset = self._rows("sensitivity", people)
        missed = self._linear_table(-rows, -offset, intervals.LOGIT, None, alpha)
        tables = [missed, self._block_table("false_positive", people, alpha)]
        return self._stacked(tables, people, ["false_negative", "false_positive"])

    def indolent_share(self, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The share of onsets that never progress."""
        people = self._people(at)
        return people.labelled(self._block_table("indolent", people, alpha).set_axis(people.index()))

    def _burden(self, which: int, ages: Any, at: Any, alpha: float) -> pd.DataFrame:
        people, setup, time = self._people(at), self._setup, self.model._recipe.time
        ages = times_of("ages", ages)
        aged = people.at_each(ages)
        began = self.model._facts.span.first if setup.initial in ("healthy", "prevalence") else None
        self.model._check_times(ages.min(), entering=True)
        if began is not None and ages.min() < began:
            raise ValueError(f"The model starts at its first row, time {began:g}. Ask for that time or later ones.")
        apart = "preclinical_death" in self._layout.blocks  # one death rate cancels
        layout, kept = self._layout.without([] if apart else ["death"])
        needed = [name for name in (*RATES, "indolent", "prevalence") if apart or name != "death"]
        designs = aged.designs(needed)
        if began is not None and "prevalence" in designs:  # that share is of the first row, whatever the age asked for
            designs["prevalence"] = people.at_each(np.full(len(ages), began)).design("prevalence")
        self._warn_of_held_time(name for name in needed if name in RATES)
        function = burden_function(layout, setup, designs, aged.ages([]), began)
        scale, index = (intervals.LOGIT, intervals.LOG)[which], people.index(pd.Index(ages, name=time))
        return aged.labelled(self._delta_table(lambda params: function(params[kept])[:, which], scale, index, alpha))

    def prevalence(self, ages: Any, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The share that is preclinical among those alive and undiagnosed at each age, without screening."""
        return self._burden(0, ages, at, alpha)

    def incidence(self, ages: Any, at: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The rate of clinical diagnosis among those alive and undiagnosed at each age, without screening."""
        return self._burden(1, ages, at, alpha)

    def plot_incidence(self, ages: Any = None, at: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw ``incidence`` by age, with its band."""
        table = self.incidence(self._plot_times(ages), at, alpha=alpha)
        return plots.bands(table, table.index.nlevels - 1, "Clinical incidence without screening", ax)

    def plot_sojourn(self, at: Any = None, *, others: Mapping[str, Any] | None = None, ax: Any = None) -> Any:
        """Draw the density of the sojourn time, beside those of ``others``: a dict of fits with other families."""
        fits = {self._setup.sojourn: self, **(others or {})}
        return plots.densities({name: fit.sojourn_distribution(at) for name, fit in fits.items()}, ax)

    def _assumptions(self) -> list[tuple[str, str]]:
        setup = self._setup
        entry = {
            "healthy": "everybody is healthy at the first row",
            "steady_state": "steady state, given alive and undiagnosed at the first row",
            "prevalence": "the share preclinical at the first row comes from the prevalence block",
        }.get(str(setup.initial))
        if setup.origin is not None:
            since = f"time {setup.origin:g}" if setup.origin else "birth"
            entry = f"everybody was healthy at {since}; given alive and undiagnosed at the first row"
        lines = [("At entry", str(entry)), ("Sojourn", setup.sojourn)]
        if not setup.interval_cancers:
            lines.append(("Interval cancers", "not recorded: given undiagnosed at each screen attended"))
        return lines

    def _main_tables(self, alpha: float, at: Any, suffix: Callable[[Iterable[str]], str]) -> tuple[Sections, list[str]]:
        blocks, people, notes = self._layout.blocks, self._people(at), []
        sections = [("Intensities" + suffix(self._proportional()), self.intensities(at, alpha=alpha))]
        if self._setup.sojourn != "exponential":
            sections.insert(0, ("Time ratios: what multiplies the sojourn time", self.time_ratios(alpha=alpha)))
            notes.append("Covariates of progression rescale time: they are not hazard ratios with this sojourn family.")
        rows = {"mean sojourn time": self.sojourn_time(at, alpha=alpha)}
        shown = [
            name for name, block in blocks.items() if not block.is_rate and (block.design or name == "sensitivity")
        ]
        for name in shown:
            label = f"{name} (long after onset)" if blocks[name].extra else name
            rows[label] = self._block_table(name, people, alpha)
        table = pd.DataFrame(np.vstack(list(rows.values())), list(rows), intervals.COLUMNS)
        return [*sections, ("Sojourn time and sensitivity" + suffix(["progression", *shown]), table)], notes
