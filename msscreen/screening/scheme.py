"""How the screening model reads a table of events, with or without stages."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Ints, listing
from msscreen._messages import Affected, Message, first_few
from msscreen.data import columns, events
from msscreen.data.histories import Histories, drop_after_terminal, is_material
from msscreen.formula.ageing import course_key
from msscreen.formula.formula import Fixed, blocks_reading
from msscreen.kernels import codes
from msscreen.panel.scheme import Prepared, Scheme, label_marks, spellings
from msscreen.panel.subjects import Facts, Plan, Subjects
from msscreen.screening import plausibility, validation
from msscreen.screening.setup import DEPENDENCE, ScreeningSetup, kind_of
from msscreen.screening.visits import has_ties, is_test, screens_of

UNKNOWN = "unknown"  # the label of a missing stage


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

    def sorted_rows(self, data: pd.DataFrame) -> Histories:
        if self.setup.test is not None:
            columns.column(data, self.setup.test, "test")
        return super().sorted_rows(data)

    def prepare(self, histories: Histories) -> Prepared:
        if self.setup.one_positive:  # which was not known when the rows were sorted
            histories = drop_after_terminal(histories, events.RANK)
        return super().prepare(histories)

    def finish_rows(self, histories: Histories) -> tuple[Histories, Bools | None]:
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
        record = histories.record.copy()
        record[rows & is_test(record)] = codes.NO_TEST
        return replace(histories, record=record).keep_rows(~(rows & histories.after(record == codes.SCREEN_DETECTED)))

    def scored_at_entry(self, histories: Histories) -> Bools:
        may_be_positive = self.setup.initial != "healthy" or self.recipe.settings["false_positive"] != Fixed(0)
        at_entry = histories.time == histories.time[histories.first][histories.subject]
        return histories.any_row(at_entry & is_test(histories.record) & may_be_positive)

    def check_plausible(self, subjects: Subjects) -> None:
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
        plans = {
            "onset": Plan(True, throughout),
            "advance": Plan(True, throughout),
            "progression": Plan(True, throughout, None if setup.family == "exponential" else "shape", steps),
            "death": Plan(True, during, from_entry=True) if shared_death else Plan(True, throughout),
            "preclinical_death": Plan(True, throughout),
            "sensitivity": Plan(False, could_find, "half_time" if setup.sensitivity_growth else None),
            DEPENDENCE: Plan(False, paired & could_find),  # PairedRates needs it to follow sensitivity
            "false_positive": Plan(False, tests),
            "indolent": Plan(False, throughout, lasting=True),
            "prevalence": Plan(False, first),
        }
        return {name: plan for kind, plan in plans.items() for name in self.recipe.settings if kind_of(name) == kind}

    def event_rows(self, histories: Histories, block: str) -> Bools:
        if block.endswith("death"):
            return np.asarray(histories.record == codes.DEATH)
        diagnosed = np.zeros(len(histories.time), dtype=bool)
        diagnosed[histories.last] = events.IS_DIAGNOSIS[histories.record[histories.last]]
        return diagnosed


class StagedScheme(ScreeningScheme):
    @property
    def also_seen(self) -> list[Any]:
        return [self.setup.stage]

    def without_ending(self, histories: Histories, ids: pd.Index) -> Histories:
        if self.setup.stage not in histories.frame.columns:
            return histories
        undiagnosed = histories.ids.isin(ids) & ~histories.any_row(events.IS_DIAGNOSIS[histories.record])
        return histories.blanked(self.setup.stage, undiagnosed[histories.subject])

    def marks(self, histories: Histories) -> Ints:
        stages = np.append(label_marks(self.setup.stages), 0)[stages_of(self.setup, histories)]
        return np.asarray(super().marks(histories) + (stages << 20))

    def describe(self, subjects: Subjects) -> Facts:
        facts = super().describe(subjects)
        histories = subjects.histories
        kinds = len(self.setup.stages) + 1
        stage = stages_of(self.setup, histories)[histories.last] % kinds  # which puts the unknown last
        ending = histories.record[histories.last]
        by_stage = {}
        for code, name in enumerate(self.labels):
            if events.IS_DIAGNOSIS[code] and name in facts.counts:
                by_stage[name] = np.bincount(stage, subjects.freq_weights * (ending == code), kinds).astype(np.float64)
        return replace(facts, by_stage=by_stage)


def stages_of(setup: ScreeningSetup, histories: Histories) -> Ints:
    """By row: the stage's number on a diagnosis, and -1 if that is unknown or there is none.

    It may stand on any of a subject's rows. Those with no diagnosis need no such column.
    """
    diagnosis = events.IS_DIAGNOSIS[histories.record]
    name = setup.stage
    if name not in histories.frame.columns and not diagnosis.any():
        return np.full(len(diagnosis), -1, dtype=np.int16)
    number, labels = pd.factorize(columns.column(histories.frame, name, "stage"))
    places = {"": -1} | {key: place for place, stage in enumerate(setup.stages) for key in spellings(stage)}
    if unknown := [place for place, label in enumerate(labels) if label not in places]:
        raise ValueError(
            Message.of(
                "Column {name!r} has the unknown stage {unknown}, for {subjects}. The stages are {stages}. Recode it "
                "as one of those, or make it missing if it is not known.",
                name=name,
                unknown=Affected(examples=first_few(labels[unknown])),
                subjects=histories.named(histories.any_row(np.isin(number, unknown))),
                stages=listing(setup.stages, 20),
            )
        )
    given = np.array([*(places[label] for label in labels), -1], dtype=np.int16)[number]
    own = np.maximum.reduceat(given, histories.first)
    torn = histories.any_row((given >= 0) & (given != own[histories.subject]))
    if torn.any():
        raise ValueError(
            Message.of(
                "Column {name!r} gives two different stages for {subjects}. It holds the stage at diagnosis: leave it "
                "missing on the other rows, or repeat that stage there.",
                name=name,
                subjects=histories.named(torn),
            )
        )
    undiagnosed = (own >= 0) & ~histories.any_row(diagnosis)
    if undiagnosed.any():
        raise ValueError(
            Message.of(
                "Column {name!r} gives a stage for {subjects} whose history has no diagnosis. Add the diagnosis; or if "
                "there was none during follow-up, make the stage missing.",
                name=name,
                subjects=histories.named(undiagnosed),
            )
        )
    return np.where(diagnosis, own[histories.subject], -1).astype(np.int16)
