"""How the screening model reads a table of events, with or without stages."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from msscreen._common import Bools, Ints
from msscreen._messages import Message
from msscreen.data import columns, events
from msscreen.data.histories import Histories, drop_after_terminal, is_material
from msscreen.formula.ageing import course_key
from msscreen.formula.formula import Fixed, blocks_reading
from msscreen.kernels import codes
from msscreen.panel.scheme import Prepared, Scheme
from msscreen.panel.subjects import Facts, Plan, Subjects
from msscreen.screening import plausibility, validation
from msscreen.screening.setup import BENEFIT, CANCER_DEATH, DEPENDENCE, RECURRENCE, ScreeningSetup, kind_of
from msscreen.screening.survival.rows import folded, follow_up_of, refuse_deaths_without_survivors, survival_marks
from msscreen.screening.visits import has_ties, is_test, screens_of

_NONE_ENDS = events.RANK - events.RANK.max()  # the same order of rows, but no event ends a history


class ScreeningScheme(Scheme[ScreeningSetup]):
    @property
    def labels(self) -> list[str]:
        return list(events.EVENT_NAMES)

    @property
    def rank(self) -> Ints:
        return events.RANK

    @property
    def repeatable(self) -> int | None:
        return None if self.setup.one_positive else codes.SCREEN_DETECTED

    def encode(self, outcome: pd.Series) -> Ints:
        return events.encode(outcome, self.setup.codes)

    def sorted_rows(self, data: pd.DataFrame, rank: Ints | None = None) -> Histories:
        if self.setup.test is not None:
            columns.column(data, self.setup.test, "test")
        if not self.setup.cancer_survival:
            return super().sorted_rows(data)
        return drop_after_terminal(folded(super().sorted_rows(data, _NONE_ENDS)), self.rank, self.repeatable)

    def prepare(self, histories: Histories) -> Prepared:
        if self.setup.one_positive:  # which was not known when the rows were sorted
            histories = drop_after_terminal(histories, events.RANK)
        return super().prepare(histories)

    def finish_rows(self, histories: Histories) -> tuple[Histories, Bools | None]:
        removals = histories.any_row(histories.record == codes.REMOVED)
        if removals.any() and not self.setup.precursors:
            raise ValueError(
                Message.of(
                    "Something was removed for {subjects}, but the model has no precursors. Name them, as in "
                    "precursors=['adenoma']; or to ignore them, recode those rows as negative.",
                    subjects=histories.named(removals),
                )
            )
        validation.check_tests(self.recipe, histories)
        return validation.check_events(self.setup, histories), None

    def usable_rows(self, histories: Histories) -> Bools:
        """A row that is left out may have been a screen or a diagnosis, so only a few may be."""
        holes = histories.incomplete
        people = self.people_on_rows(histories)
        people = people * histories.any_row(~holes)[histories.subject]  # who has no complete row goes without bias
        diagnosed = events.IS_DIAGNOSIS[histories.record]
        cancers = people[diagnosed].sum()
        is_last = np.zeros(len(holes), dtype=bool)
        is_last[histories.last] = True
        # Last rows that lack their event more often than other rows do may be diagnoses.
        unnamed = people * (histories.record < 0)
        usual = unnamed[~is_last].sum() / max(people[~is_last].sum(), 1.0) * people[is_last].sum()
        hidden = max(unnamed[is_last].sum() - usual - 4 * np.sqrt(usual), 0.0)
        lost = hidden + people[holes & diagnosed].sum()
        if is_material(people[holes].sum(), people.sum(), cancers) or is_material(lost, cancers, cancers):
            raise ValueError(
                Message.of(
                    "Column {outcome!r} or {time!r} is missing on rows of {subjects}. Those may be screens or "
                    "diagnoses, and leaving so many out would bias the fit. Fill them in: a screen that led to no "
                    "diagnosis is negative, and a missed one is no_test. Where nobody knows what a screen found, "
                    "make it censored and remove her later rows.",
                    outcome=self.recipe.outcome,
                    time=self.recipe.time,
                    subjects=histories.named(histories.any_row(holes)),
                )
            )
        entry_lost = ~holes & ~histories.after(~holes) & events.IS_ABSORBING[histories.record]
        return np.asarray(~holes & ~(histories.any_row(entry_lost) & histories.any_row(holes))[histories.subject])

    def up_to(self, histories: Histories, rows: Bools) -> Histories:
        stop = np.minimum.reduceat(np.where(rows, histories.time, np.inf), histories.first)
        same_visit = (histories.time == stop[histories.subject]) & ~events.IS_ABSORBING[histories.record]
        return histories.keep_rows(same_visit | ~histories.after(rows))

    def unscored(self, histories: Histories, name: Hashable, rows: Bools) -> Histories:
        """A test is taken as not done, whatever it found. The visit's other tests count."""
        if self.setup.cancer_survival:
            self._refuse_losing_diagnoses(histories, name, rows)
        record = histories.record.copy()
        record[rows & is_test(record)] = codes.NO_TEST
        return replace(histories, record=record).keep_rows(~(rows & histories.after(record == codes.SCREEN_DETECTED)))

    def _refuse_losing_diagnoses(self, histories: Histories, name: Hashable, rows: Bools) -> None:
        """A value that only survival needs is missing only for patients, so cutting them short would hide cancers."""
        settings = {
            key: each for key, each in self.recipe.settings.items() if kind_of(key) not in (CANCER_DEATH, BENEFIT)
        }
        plain = type(self)(replace(self.recipe, settings=settings, setup=replace(self.setup, cancer_survival=None)))
        needed_anyway = plain.columns_read(histories, plain.plans(histories)).get(name, np.False_)
        if (lost := rows & ~needed_anyway).any():
            raise ValueError(
                Message.of(
                    "Column {name!r} is missing at the diagnosis of {subjects}, where survival needs it. Dropping "
                    "those diagnoses would bias every rate. Fill it in, or pass missing='impute'.",
                    name=name,
                    subjects=histories.named(histories.any_row(lost)),
                )
            )

    def scored_at_entry(self, histories: Histories) -> Bools:
        may_be_positive = self.setup.initial != "healthy" or self.recipe.settings["false_positive"] != Fixed(0)
        at_entry = histories.time == histories.time[histories.first][histories.subject]
        return histories.any_row(at_entry & is_test(histories.record) & may_be_positive)

    def marks(self, histories: Histories) -> Ints:
        marks = super().marks(histories)
        return marks + survival_marks(histories) if self.setup.cancer_survival else marks

    def check_plausible(self, subjects: Subjects) -> None:
        if self.setup.cancer_survival:
            refuse_deaths_without_survivors(subjects.histories, subjects.freq_weights)
        plausibility.check_shape(self.recipe, subjects, self.closed_by_missing(subjects.histories))

    def check_designs(self, subjects: Subjects) -> None:
        validation.check_pairs(subjects)
        settings = self.recipe.settings
        timed = [name for name in blocks_reading(self.recipe.time, settings) if course_key(name) in subjects.patterns]
        validation.check_steady_state(self.setup, settings, timed)  # a selection adds terms after the first check

    def flag_reads(self, histories: Histories) -> dict[Hashable, Bools]:
        return {} if self.setup.test is None else {self.setup.test: is_test(histories.record)}

    def describe(self, subjects: Subjects) -> Facts:
        """The facts, with screens counted by visit, so that a cancer that two tests found is one cancer."""
        facts = super().describe(subjects)
        histories = subjects.histories
        if self.setup.cancer_survival:
            deaths = float(subjects.freq_weights @ follow_up_of(histories).died)
            facts = replace(facts, counts=facts.counts | {CANCER_DEATH: deaths})
        if not has_ties(histories):
            return facts
        screens = screens_of(histories)
        weight = subjects.freq_weights[screens.subject]
        visits = np.bincount(histories.record[screens.last], weight, len(events.EVENT_NAMES))
        results = {name: float(visits[code]) for code, name in enumerate(self.labels) if events.IS_TEST[code]}
        return replace(facts, counts={name: results.get(name, count) for name, count in facts.counts.items()})

    def plans(self, histories: Histories) -> dict[str, Plan]:
        setup = self.setup
        record = histories.record
        first = np.zeros(len(record), dtype=bool)
        first[histories.first] = True
        tests = is_test(record)
        during = np.append(((histories.gap > 0) | events.IS_ABSORBING[record])[1:] & ~first[1:], False)
        throughout = during if setup.initial in ("healthy", "prevalence") else during | first
        could_find = tests
        if setup.initial == "healthy":
            could_find = tests & (histories.time > np.repeat(histories.time[histories.first], histories.lengths))
        paired = np.zeros(len(record), dtype=bool)
        if DEPENDENCE in self.recipe.settings:
            screens = screens_of(histories)
            paired[screens.rows] = screens.size[screens.number] == 2
        shared_death = "preclinical_death" not in self.recipe.settings
        steps = None if isinstance(setup.sojourn, str) else setup.sojourn
        diagnosis = np.zeros(len(record), dtype=bool)
        diagnosis[histories.last] = events.IS_DIAGNOSIS[record[histories.last]]
        found = diagnosis & tests
        if setup.cancer_survival:  # the rates carry on for as long as her cancer would have stayed hidden
            during = during | found
            throughout = throughout | found
        plans = {
            "onset": Plan(True, throughout),
            RECURRENCE: Plan(False, during, link="log", lasting=True, is_ratio=True),
            "advance": Plan(True, throughout),
            "regression": Plan(True, throughout),
            "progression": Plan(True, throughout, None if setup.family == "exponential" else "shape", steps),
            "death": Plan(True, during, from_entry=True) if shared_death else Plan(True, throughout),
            "preclinical_death": Plan(True, throughout),
            "sensitivity": Plan(False, could_find, "half_time" if setup.sensitivity_growth else None),
            DEPENDENCE: Plan(False, paired & could_find),  # PairedRates needs it to follow sensitivity
            "false_positive": Plan(False, tests),
            "indolent": Plan(False, throughout, lasting=True),
            "prevalence": Plan(False, first),
            CANCER_DEATH: Plan(False, diagnosis, "shape" if setup.cancer_survival == "weibull" else None, link="log"),
            BENEFIT: Plan(False, found, link="log", is_ratio=True),
        }
        return {name: plan for kind, plan in plans.items() for name in self.recipe.settings if kind_of(name) == kind}

    def event_rows(self, histories: Histories, block: str) -> Bools:
        if block.endswith("death"):
            return np.asarray(histories.record == codes.DEATH)
        diagnosed = np.zeros(len(histories.time), dtype=bool)
        diagnosed[histories.last] = events.IS_DIAGNOSIS[histories.record[histories.last]]
        return diagnosed
