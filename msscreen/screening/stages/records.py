"""The column of stages, read and checked."""

import numpy as np
import pandas as pd

from msscreen._common import Bools, Ints, listing
from msscreen.data import columns
from msscreen.data.histories import Histories
from msscreen.kernels import codes
from msscreen.panel.states import spellings
from msscreen.screening.setup import ScreeningSetup

UNKNOWN = "unknown"


def is_diagnosis(record: Ints) -> Bools:
    return np.asarray((record >= codes.SCREEN_DETECTED) & (record != codes.DEATH))


def stages_of(setup: ScreeningSetup, histories: Histories) -> Ints:
    """By row: the stage's number on a diagnosis, and -1 if that is unknown or there is none.

    It may stand on any of a subject's rows. Those with no diagnosis need no such column.
    """
    diagnosis = is_diagnosis(histories.record)
    name = setup.stage
    if name not in histories.frame.columns and not diagnosis.any():
        return np.full(len(diagnosis), -1, dtype=np.int16)
    number, labels = pd.factorize(columns.column(histories.frame, name, "stage"))
    places = {"": -1} | {key: place for place, stage in enumerate(setup.stages) for key in spellings(stage)}
    if unknown := [place for place, label in enumerate(labels) if label not in places]:
        raise ValueError(
            f"Column {name!r} has the unknown stage {listing(labels[unknown])}, for "
            f"{histories.named(histories.any_row(np.isin(number, unknown)))}. The stages are "
            f"{listing(setup.stages, 20)}. Recode it as one of those, or make it missing if it is not known."
        )
    given = np.array([*(places[label] for label in labels), -1], dtype=np.int16)[number]
    own = np.maximum.reduceat(given, histories.first)
    if (torn := histories.any_row((given >= 0) & (given != own[histories.subject]))).any():
        raise ValueError(
            f"Column {name!r} gives two different stages for {histories.named(torn)}. It holds the stage at "
            "diagnosis: leave it missing on the other rows, or repeat that stage there."
        )
    if (undiagnosed := (own >= 0) & ~histories.any_row(diagnosis)).any():
        raise ValueError(
            f"Column {name!r} gives a stage for {histories.named(undiagnosed)} whose history has no diagnosis. Add the "
            "diagnosis; or if there was none during follow-up, make the stage missing."
        )
    return np.where(diagnosis, own[histories.subject], -1).astype(np.int16)
