"""The four-state process of screening: healthy, preclinical, clinical, other death."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints
from msscreen.base.covariate_values import At, People
from msscreen.data import events
from msscreen.data.histories import starts
from msscreen.formula.blocks import Block
from msscreen.formula.recipe import Recipe
from msscreen.formula.sojourn import unit_mean
from msscreen.inference.quantity import Quantity
from msscreen.kernels import codes
from msscreen.panel.checks.expected import Changes, Subset
from msscreen.panel.cohort import Cohort, LocalCohort
from msscreen.panel.likelihood import PanelLikelihood
from msscreen.panel.process import Decoded, Simulated, StateProcess
from msscreen.panel.sample import Sample
from msscreen.panel.scheme import Scheme
from msscreen.panel.subjects import Facts, Subjects
from msscreen.screening import goodness_of_fit
from msscreen.screening.battery import Battery, battery_of, sums_by_kind, with_means
from msscreen.screening.decoding import decode_screening, forecast_screening
from msscreen.screening.likelihood import ScreeningLikelihood
from msscreen.screening.prediction import SHAPE, off_once_ill, transition_function
from msscreen.screening.scheme import ScreeningScheme
from msscreen.screening.setup import BENEFIT, CANCER_DEATH, RECURRENCE, STATES, ScreeningSetup, kind_of
from msscreen.screening.simulation import HiddenLives, Sojourns, follow
from msscreen.screening.stages.graph import with_stages
from msscreen.screening.survival.check import cancer_deaths
from msscreen.screening.survival.rows import DIED, FOLLOWED, follow_up_of, with_follow_up
from msscreen.screening.survival.simulation import last_rows


class _Column(Block):
    """Lets ``at`` name the test, though no formula may use that column."""

    @property
    def variables(self) -> list[str]:
        return [self.name]


class ScreeningProcess(StateProcess[ScreeningSetup]):
    scheme_class: ClassVar[type[Scheme[Any]]] = ScreeningScheme
    likelihood_class: ClassVar[type[PanelLikelihood]] = ScreeningLikelihood

    def __init__(self, recipe: Recipe, blocks: Iterable[Block], facts: Facts, battery: Battery | None = None) -> None:
        super().__init__(recipe, blocks, facts)
        self.battery = battery  # the kinds of test, if a screen may have several

    def learn_from(self, cohort: Cohort) -> None:
        battery = battery_of(cohort.local_sample, self.layout.blocks, self.setup.test)
        if battery:
            scheme = self.scheme
            kinds = battery.kinds
            sums = cohort.each(lambda shard: sums_by_kind(shard, scheme.plans(shard.histories), kinds))
            self.battery = with_means(battery, sums)

    @property
    def summaries(self) -> dict[str, Any]:
        return {"battery": self.battery}

    @property
    def states(self) -> list[Any]:
        return list(STATES)

    @property
    def moves(self) -> list[tuple[int, int, str]]:
        deaths = [(0, 3, "death"), (1, 3, "preclinical_death")] if "death" in self.layout.blocks else []
        return [(0, 1, "onset"), (1, 2, "progression"), *deaths]

    @property
    def stand_ins(self) -> Mapping[str, str]:
        return {"preclinical_death": "death"}

    @property
    def proportional(self) -> list[str]:
        return [name for name in self.rates if not self.layout.blocks[name].extra]

    @property
    def hazards(self) -> list[str]:
        others = [name for name in self.layout.blocks if kind_of(name) in (RECURRENCE, CANCER_DEATH, BENEFIT)]
        return [*super().hazards, *others]

    def sample_of(self, subjects: Subjects) -> Sample:
        sample = subjects.sample()
        return with_follow_up(sample, follow_up_of(subjects.histories)) if self.setup.cancer_survival else sample

    def acting(self, off: Collection[str]) -> list[Block]:
        indolent = [] if "indolent" in off else [self.layout.blocks["indolent"]]
        return super().acting(off_once_ill(self.layout, off)) + indolent

    def transitions(
        self, designs: Mapping[str, Floats], start: Floats, t: Floats, off: Collection[str]
    ) -> Callable[[Floats], Floats]:
        return transition_function(self.extrapolated(start, t), self.setup, designs, start, t, off)

    def may_follow_time(self, name: str) -> bool:
        cancels = name == "death" and "preclinical_death" not in self.layout.blocks
        return (self.setup.initial != "steady_state" or cancels) and not self.layout.blocks[name].steps

    def in_the_long_run(self, off: Collection[str]) -> tuple[list[str], Callable[[Floats], Floats]]:
        """Unless death cuts it short, a sojourn's shape changes only its mean, and its tail may be too long to walk."""
        place = self.layout.extra("progression")
        blocks = self.layout.blocks
        death = blocks.get("preclinical_death", blocks.get("death"))
        mortal = death and death.name not in off_once_ill(self.layout, off) and (death.design or death.fixed)
        if place < 0 or mortal or "progression" in off or blocks["progression"].ageing:
            return super().in_the_long_run(off)
        return [*off, SHAPE], lambda params: np.array([1, unit_mean(self.setup.family, params[place]), 1, 1])

    def people(self, at: At) -> People:
        test = self.setup.test
        if test is None:
            return super().people(at)
        people = People({**self.layout.blocks, "test": _Column(test, False)}, self.recipe.time, at)
        if self.battery and test in people.frame:
            self.battery.complete(people)
        return people

    @property
    def visit_columns(self) -> list[Any]:
        return self.battery.columns if self.battery else []

    def decode(self, cohort: LocalCohort, params: Floats) -> Decoded:
        return decode_screening(self, cohort, params)

    def forecast(self, cohort: LocalCohort, t: Floats) -> Quantity:
        return forecast_screening(self, cohort, t)

    def simulate(self, cohort: LocalCohort, params: Floats, rng: np.random.Generator, subjects: Ints) -> Simulated:
        sample = cohort.subjects.sample().take(subjects, np.ones(len(subjects)))
        lives = Sojourns(ScreeningLikelihood(self.layout, sample, self.setup), params, rng)
        drawn, record = self._followed(cohort, lives, sample, rng, subjects)
        return self._to_the_end(cohort, drawn, record, np.full(len(record), -1), params, rng)

    def amend_simulated(self, cohort: LocalCohort, frame: pd.DataFrame, copied: Ints) -> pd.DataFrame:
        return frame.drop(columns=[FOLLOWED, DIED], errors="ignore")

    def _outcomes(self, record: Ints) -> Any:
        """Some events, in the user's own codes."""
        names = dict(enumerate(events.EVENT_NAMES)) | {codes.NO_TEST: "censored"}
        names |= {events.EVENTS[event]: own for own, event in self.setup.codes.items()}
        return np.array(list(names.values()), object)[record]

    def _to_the_end(
        self, cohort: LocalCohort, drawn: Simulated, record: Ints, stage: Ints, params: Floats, rng: np.random.Generator
    ) -> Simulated:
        """The histories with a row after each diagnosis, if those are read. She is followed as long as in the data."""
        if not self.setup.cancer_survival:
            return drawn
        histories = cohort.histories
        order = np.lexsort([events.RANK[record], drawn.time, drawn.who])
        lengths = np.unique(drawn.who, return_counts=True)[1]
        rows = drawn.row[order]
        patterns = {name: (design, number[rows]) for name, (design, number) in cohort.patterns.items()}
        lives = Sample(starts(lengths), drawn.time[order], record[order], np.ones(len(lengths)), patterns)
        ends = histories.time[histories.last] + np.maximum(follow_up_of(histories).duration, 0.0)
        last = order[lives.start[1:] - 1]
        end = ends[histories.subject[drawn.row[last]]]
        arguments = self.likelihood_class, self.layout, self.setup, with_stages(lives, stage[order]), end
        patients, time, event = last_rows(*arguments, params, rng)
        longer = drawn.only(np.append(np.arange(len(record)), last[patients]))
        longer.time[len(record) :] = time
        for name, values in longer.columns.items():
            values[len(record) :] = self._outcomes(event) if name == self.recipe.outcome else None
        return longer

    def _followed(
        self, cohort: LocalCohort, lives: HiddenLives, sample: Sample, rng: np.random.Generator, subjects: Ints
    ) -> tuple[Simulated, Ints]:
        """The histories of these lives, and each row's event."""
        histories = cohort.histories
        undated = bool(self.facts.counts.get("clinical_by")) and not self.facts.counts.get("clinical")
        who, step, time, record = follow(lives, sample, self.setup.interval_cancers, undated, rng)
        row = histories.first[subjects[who]] + step
        outcome = self._outcomes(record)
        kept = (record == codes.NO_TEST) & (histories.record[row] == codes.NO_TEST)
        outcome[kept] = histories.frame[self.recipe.outcome].to_numpy(dtype=object)[row[kept]]
        return Simulated(who, row, time, {self.recipe.outcome: outcome}), record

    def with_events(self, cohort: LocalCohort) -> Bools:
        histories = cohort.histories
        removed = histories.any_row(histories.record == codes.REMOVED)
        return np.asarray(events.IS_DIAGNOSIS[histories.record[histories.last]] | removed)

    def changes(self, cohort: LocalCohort, params: Floats) -> Changes:
        return goodness_of_fit.changes(self, cohort, params)

    def count_checks(self, cohort: Cohort, params: Floats, subset: Subset) -> dict[str, pd.DataFrame]:
        tables = goodness_of_fit.count_checks(self, cohort, params, subset)
        if self.setup.cancer_survival:
            tables["check_cancer_deaths()"] = cancer_deaths(self, cohort, params, None, subset)
        return tables

    def cells(self, fitted: LocalCohort, cohort: LocalCohort, params: Floats, by: Hashable | None) -> pd.DataFrame:
        return goodness_of_fit.cells(self, cohort, params, by)
