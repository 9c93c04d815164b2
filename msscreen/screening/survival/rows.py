"""The rows after a diagnosis. A history still ends at its diagnosis, whose row is told what followed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.data import events
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import Histories, is_material
from msscreen.kernels import codes
from msscreen.panel.sample import Sample
from msscreen.panel.subjects import refuse

FOLLOWED = "time followed after diagnosis"  # two columns that the histories gain, and the first a sample's pattern
DIED = "died of the cancer"
_MOST_UNFOLLOWED = 0.1  # of the diagnosed


class FollowUp(NamedTuple):
    """By subject. The duration is -1 for those who have none."""

    duration: Floats
    died: Bools


def refuse_deaths_without_diagnosis(histories: Histories) -> None:
    undiagnosed = (histories.record == codes.CANCER_DEATH) & ~histories.after(events.IS_DIAGNOSIS[histories.record])
    template = (
        "There is a cancer_death with no diagnosis before it for {subjects}. Add the diagnosis: as clinical_by "
        "at the time of death, if the cancer was known only from that."
    )
    refuse(histories, undiagnosed, template)


def folded(histories: Histories) -> Histories:
    """The histories without the rows that say how long a patient lived. Each of her rows gets that in two columns."""
    record = histories.record
    refuse_deaths_without_diagnosis(histories)
    is_death = (record == codes.DEATH) | (record == codes.CANCER_DEATH)
    is_diagnosis = events.IS_DIAGNOSIS[record] & ~histories.after(is_death)
    diagnosed = np.minimum.reduceat(np.where(is_diagnosis, histories.time, np.inf), histories.first)
    telling = (is_death | (record == codes.NO_TEST)) & ~histories.after(is_death)
    telling &= histories.time >= diagnosed[histories.subject]
    end = np.maximum.reduceat(np.where(telling, histories.time, -np.inf), histories.first)
    died = histories.any_row(telling & (record == codes.CANCER_DEATH))
    before = follow_up_of(histories)  # a table that has been read already holds them so
    frame = histories.frame.copy(deep=False)
    frame[FOLLOWED] = np.maximum(end - diagnosed, before.duration)[histories.subject]
    frame[DIED] = (died | before.died)[histories.subject]
    return replace(histories, frame=frame).keep_rows(~(telling & histories.after(is_diagnosis)))


def follow_up_of(histories: Histories) -> FollowUp:
    if FOLLOWED not in histories.frame:
        return FollowUp(np.full(len(histories.ids), -1.0), np.zeros(len(histories.ids), dtype=bool))
    last = histories.last
    diagnosed = events.IS_DIAGNOSIS[histories.record[last]]  # a missing value may have cut her history short
    duration = histories.frame[FOLLOWED].to_numpy(dtype=np.float64)[last]
    return FollowUp(np.where(diagnosed, duration, -1.0), diagnosed & histories.frame[DIED].to_numpy(dtype=bool)[last])


def refuse_deaths_at_diagnosis(histories: Histories, family: str) -> None:
    """Those have a density of 0 or infinity."""
    duration, died = follow_up_of(histories)
    ending = histories.record[histories.last]
    at_once = died & (duration == 0)
    at_once &= (ending == codes.SCREEN_DETECTED) | ((ending == codes.CLINICAL) & (family == "weibull"))
    template = (
        "The cancer_death is at the very time of diagnosis for {subjects}, which this model rules out. Give it "
        "a later time. A cancer that was known only from the death is clinical_by."
    )
    refuse(histories, histories.last[at_once], template)


def refuse_deaths_without_survivors(histories: Histories, people: Floats) -> None:
    duration, died = follow_up_of(histories)
    diagnosed = events.IS_DIAGNOSIS[histories.record[histories.last]]
    unfollowed = diagnosed & (duration < 0)
    lacking, patients, deaths = (people[each].sum() for each in (unfollowed, diagnosed, died))
    if deaths and lacking > _MOST_UNFOLLOWED * patients and is_material(lacking, patients, deaths):
        template = (
            "The data have cancer deaths, but no row after the diagnosis of {subjects}. If those are the "
            "survivors, leaving out their years would bias survival far downwards. Add a 'censored' row at the end "
            "of each one's follow-up; or at her diagnosis, if nobody would have learned of her death."
        )
        refuse(histories, histories.last[unfollowed], template)


def with_follow_up(sample: Sample, follow_up: FollowUp) -> Sample:
    """The sample with each subject's follow-up as a pattern of her last row."""
    by_subject = np.vstack([[-1.0, 0.0], np.column_stack(follow_up)])
    alike, first = distinct_rows(list(by_subject.T), len(by_subject))
    number = np.full(len(sample.time), alike[0], dtype=np.int32)
    number[sample.start[1:] - 1] = alike[1:]
    return replace(sample, patterns={**sample.patterns, FOLLOWED: (by_subject[first], number)})


def follow_up_in(sample: Sample) -> FollowUp:
    rows, number = sample.patterns[FOLLOWED]
    duration, died = rows[number[sample.start[1:] - 1]].T
    return FollowUp(duration, died > 0)


def without_survival(sample: Sample) -> Sample:
    return replace(sample, patterns={name: each for name, each in sample.patterns.items() if name != FOLLOWED})


def survival_marks(histories: Histories) -> Ints:
    """What followed each row, as a number."""
    duration, died = follow_up_of(histories)
    marks = np.zeros(len(histories.time), dtype=np.int64)
    marks[histories.last] = (duration.astype(np.float32).view(np.int32).astype(np.int64) * 2 + died) << 24
    return marks
