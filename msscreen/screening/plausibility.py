"""Histories that the model can read, but whose shape says that they were not meant as they will be read."""

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats
from msscreen.data.histories import Histories
from msscreen.exceptions import DataWarning, warn
from msscreen.kernels import codes
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.visits import Screens, screens_of
from msscreen.spec.recipe import Recipe

_ENOUGH, _PLENTY = 20, 100  # events, and screens or subjects, from which a pattern is no accident
_WEIGHT_NAMES = ("weight", "weights", "wt", "w", "n", "count", "counts", "freq", "frequency", "copies")


def only_positives_repeat(histories: Histories) -> bool:
    """Whether one diagnosis is listed twice, as for two tumours. Were it two tests, negative visits would have two."""
    screens = screens_of(histories)
    if screens.size.max(initial=0) < 2:
        return False
    negative = histories.record[screens.first] == codes.NEGATIVE
    return bool(negative.sum() >= _PLENTY and (screens.size[negative] == 1).all())


def warn_of_shape(recipe: Recipe, histories: Histories, copies: Floats) -> None:
    _warn_of_absent_follow_up(recipe.setup, histories)
    screens = screens_of(histories)
    if forgotten := _forgotten_weights(recipe, histories):
        warn(forgotten, DataWarning)
        return
    for message in (
        _mostly_positive(histories, copies, screens),
        _lone_positives(histories, copies, screens),
        _clinical_on_schedule(histories, copies, screens),
        _ending_together(histories, copies),
    ):
        if message:
            warn(message, DataWarning)


def _forgotten_weights(recipe: Recipe, histories: Histories) -> str:
    """A column named as weights are, and far larger for those without cancer. No body weight is like that."""
    if recipe.freq_weights is not None or recipe.sampling_weights is not None:
        return ""
    ending = histories.record[histories.last]
    cancer = (ending >= codes.SCREEN_DETECTED) & (ending != codes.DEATH)
    for name, column in histories.frame.items():
        if str(name).lower() not in _WEIGHT_NAMES or not pd.api.types.is_numeric_dtype(column):
            continue
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        weight = values[histories.first]
        if name in (recipe.subject, recipe.time) or not (weight >= 1).all():
            continue
        if (weight == weight.max()).sum() > 2:  # the histories were repeated already, and the column is left over
            continue
        if (values == weight[histories.subject]).all() and 2 * weight[cancer].sum() < cancer.mean() * weight.sum():
            return (
                f"Column {name!r} looks like weights, but is not used as such: each history counts once, so "
                f"{cancer.mean():.0%} of the subjects have cancer, not {weight[cancer].sum() / weight.sum():.1%}. Pass "
                f"freq_weights={name!r} if it counts people, as that of histories_from_counts does."
            )
    return ""


def _mostly_positive(histories: Histories, copies: Floats, screens: Screens) -> str:
    weight, found = histories.weight[screens.subject], histories.record[screens.last] == codes.SCREEN_DETECTED
    if copies[screens.subject].sum() < _PLENTY or weight[found].sum() <= 0.8 * weight.sum():
        return ""
    return (
        f"{weight[found].sum() / weight.sum():.0%} of the screens are screen_detected. Check that negative and "
        "screen_detected are not exchanged in codes, and that the data hold everybody screened, not only the cases."
    )


def _lone_positives(histories: Histories, copies: Floats, screens: Screens) -> str:
    """Stopping at the first positive test is sound, but then a later test's detections follow a negative row."""
    count, found = copies[screens.subject], histories.record[screens.last] == codes.SCREEN_DETECTED
    several = screens.size > 1
    if count[found].sum() < _ENOUGH or several[found].any() or count[several].sum() <= 0.5 * count.sum():
        return ""
    return (
        "Most visits have several tests, but every visit that found a cancer has one row. Leaving out the other "
        "tests' results there biases sensitivity and sojourn. Give each test that was done a row, or each visit one."
    )


def _clinical_on_schedule(histories: Histories, copies: Floats, screens: Screens) -> str:
    """Screens keep to a schedule, and symptoms do not."""
    follows = np.flatnonzero(screens.subject[1:] == screens.subject[:-1])
    again = screens.first[follows + 1]
    again = again[histories.record[again] == codes.NEGATIVE]
    clinical = histories.last[histories.record[histories.last] == codes.CLINICAL]
    clinical = clinical[histories.record[clinical - 1] == codes.NEGATIVE]
    if copies[histories.subject[again]].sum() < _PLENTY or copies[histories.subject[clinical]].sum() < _ENOUGH:
        return ""
    order = again[np.argsort(histories.gap[again])]
    passed = np.cumsum(copies[histories.subject[order]])
    low, high = histories.gap[order[np.searchsorted(passed, np.array([0.025, 0.975]) * passed[-1])]]
    due: Bools = (histories.gap >= low * (1 - 1e-9)) & (histories.gap <= high * (1 + 1e-9))
    share = np.average(due[clinical], weights=copies[histories.subject[clinical]])
    if low <= 0.6 * high or share < 0.8:
        return ""
    return (
        f"{share:.0%} of the interval cancers are dated just when the next screen was due. If screens found them, "
        "clinical and screen_detected are exchanged. If only the interval is known, record them as clinical_by."
    )


def _ending_together(histories: Histories, copies: Floats) -> str:
    """The end of a study falls at one time, or one time after entry, for most people. Death and symptoms do not."""
    ending, end = histories.record[histories.last], histories.time[histories.last]
    for code, event in ((codes.DEATH, "death"), (codes.CLINICAL, "clinical")):
        for clock in (end, end - histories.time[histories.first]):
            last = (ending == code) & (clock >= clock.max() - 1e-9 * np.ptp(clock))
            if copies[last].sum() >= _PLENTY and histories.weight[last].sum() > 0.5 * histories.weight.sum():
                return (
                    f"Most histories end in {event} at the very end of follow-up. "
                    f"Check that {event} and censored are not exchanged in codes."
                )
    return ""


def _warn_of_absent_follow_up(setup: ScreeningSetup, histories: Histories) -> None:
    ending = histories.record[histories.last]
    if (
        not setup.interval_cancers
        or not (ending >= codes.CLINICAL).any()
        or not (well := ending <= codes.NEGATIVE).any()
    ):
        return
    last_screen = np.maximum.reduceat(
        np.where(histories.record == codes.NEGATIVE, histories.time, -np.inf), histories.first
    )
    seen = np.maximum(last_screen, histories.time[histories.first])
    screened = well & np.isfinite(last_screen)
    followed = histories.weight[screened & (histories.time[histories.last] > seen)].sum()
    if followed < 0.02 * histories.weight[screened].sum():
        warn(
            "The data have interval cancers or deaths, but next to no follow-up after anyone else's last screen. The "
            "time in which those events could have happened is then missing, which biases the rates upwards and the "
            "sojourn time downwards. Add a 'censored' row at the end of each subject's follow-up.",
            DataWarning,
        )
