"""How the screening model reads the stages of cancers, and the precursors that were removed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Ints, listing
from msscreen._messages import Affected, first_few
from msscreen.data import columns, events
from msscreen.data.histories import Histories
from msscreen.kernels import codes
from msscreen.panel.scheme import label_marks, spellings
from msscreen.panel.subjects import Facts, Subjects, refuse
from msscreen.screening.scheme import ScreeningScheme
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.visits import screens_of

UNKNOWN = "unknown"  # the label of a missing stage


class StagedScheme(ScreeningScheme):
    @property
    def also_seen(self) -> list[Any]:
        return [] if self.setup.stage is None else [self.setup.stage]

    def without_ending(self, histories: Histories, ids: pd.Index) -> Histories:
        if self.setup.stage not in histories.frame.columns:
            return histories
        undiagnosed = histories.ids.isin(ids) & ~histories.any_row(events.IS_DIAGNOSIS[histories.record])
        return histories.blanked(self.setup.stage, undiagnosed[histories.subject] & (histories.record != codes.REMOVED))

    def finish_rows(self, histories: Histories) -> tuple[Histories, Bools | None]:
        if (histories.record == codes.REMOVED).any():
            _check_visits(self.setup, histories)
        return super().finish_rows(histories)

    def marks(self, histories: Histories) -> Ints:
        stages = np.append(label_marks(self.setup.lesions), 0)[stages_of(self.setup, histories)]
        return np.asarray(super().marks(histories) + (stages << 20))

    def describe(self, subjects: Subjects) -> Facts:
        facts = super().describe(subjects)
        histories = subjects.histories
        kinds = len(self.setup.lesions) + 1
        stage = stages_of(self.setup, histories) % kinds  # which puts the unknown last
        last_of_visit = np.append(histories.gap[1:] > 0, True)
        last_of_visit[histories.last] = True
        last_of_visit[:-1] |= histories.record[1:] != histories.record[:-1]
        people = subjects.freq_weights[histories.subject] * last_of_visit
        by_stage = {}
        for code, name in enumerate(self.labels):
            if (events.IS_DIAGNOSIS[code] and name in facts.counts) or (
                code == codes.REMOVED and facts.counts.get(name)
            ):
                by_stage[name] = np.bincount(stage, people * (histories.record == code), kinds).astype(np.float64)
        return replace(facts, by_stage=by_stage)


def _check_visits(setup: ScreeningSetup, histories: Histories) -> None:
    """Refuse a visit that finds more than one lesion."""
    record = histories.record
    again = np.append(False, record[:-1] == codes.REMOVED) & (histories.gap == 0)
    again[histories.first] = False
    stage = stages_of(setup, histories)
    other = events.IS_DIAGNOSIS[record] | ((record == codes.REMOVED) & (stage != np.roll(stage, 1)))
    screens = screens_of(histories)
    if setup.test is None and (screens.size[record[screens.last] == codes.NEGATIVE] == 1).all():
        other |= record == codes.REMOVED  # they are two lesions, and not two tests
    template = (
        "One visit finds several lesions for {subjects}, but the model has one at a time. Keep one row, for the most "
        "advanced. If two tests found the same one, name them with test=."
    )
    refuse(histories, again & other, template)


def _labelled(setup: ScreeningSetup, histories: Histories) -> Ints:
    """By row, the place among the lesions of what the column of stages holds, or -1."""
    number, labels = pd.factorize(columns.column(histories.frame, setup.stage, "stage"))
    places = {"": -1} | {key: place for place, stage in enumerate(setup.lesions) for key in spellings(stage)}
    unknown = [place for place, label in enumerate(labels) if label not in places]
    template = (
        "Column {name!r} has the unknown stage {unknown}, for {subjects}. The stages are {stages}. Recode it as one of "
        "those, or make it missing if it is not known."
    )
    fields = {"unknown": Affected(examples=first_few(labels[unknown])), "stages": listing(setup.lesions, 20)}
    refuse(histories, np.isin(number, unknown), template, name=setup.stage, **fields)
    return np.asarray(np.array([*(places[label] for label in labels), -1], dtype=np.int16)[number])


def stages_of(setup: ScreeningSetup, histories: Histories) -> Ints:
    """By row: the place among the lesions of what was diagnosed or removed; -1 if that is unknown, or nothing was.

    A cancer's stage may stand on any of a subject's rows but a removal's. Where nothing was found, no column is needed.
    """
    diagnosis = events.IS_DIAGNOSIS[histories.record]
    removal = histories.record == codes.REMOVED
    name = setup.stage
    first = len(setup.precursors)
    if name is None or (name not in histories.frame.columns and not (diagnosis | removal).any()):
        given: Ints = np.full(len(diagnosis), -1, dtype=np.int16)
    else:
        given = _labelled(setup, histories)
    is_precursor = (given >= 0) & (given < first)
    staged = np.where(is_precursor, -1, given)
    own = np.maximum.reduceat(staged, histories.first)[histories.subject]
    faults = {
        "Column {name!r} names a cancer's stage on a removed row, for {subjects}. Only a precursor is removed. A "
        "cancer that a screen found is screen_detected.": removal & (staged >= 0),
        "Column {name!r} names a precursor on a diagnosis, for {subjects}. A precursor never surfaces, and one that a "
        "screen found is removed.": diagnosis & is_precursor,
        "Column {name!r} names a precursor for {subjects} whose history has no removal. Add the row removed, or make "
        "the stage missing.": is_precursor & ~histories.any_row(removal)[histories.subject],
        "Column {name!r} gives two different stages for {subjects}. It holds the stage at diagnosis: leave it missing "
        "on the other rows, or repeat that stage there.": (staged >= 0) & (staged != own),
        "Column {name!r} gives a stage for {subjects} whose history has no diagnosis. Add the diagnosis; or if there "
        "was none during follow-up, make the stage missing.": (own >= 0)
        & ~histories.any_row(diagnosis)[histories.subject],
    }
    for template, rows in faults.items():
        refuse(histories, rows, template, name=name)
    removed = 0 if first == 1 else given
    diagnosed = first if not setup.stages else own
    return np.select([diagnosis, removal], [diagnosed, removed], -1).astype(np.int16)
