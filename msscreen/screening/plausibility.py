"""Histories that the model can read, but whose shape says that they were not meant as they will be read."""

import numpy as np
import pandas as pd

from msscreen._common import Floats
from msscreen.data import events
from msscreen.data.histories import Histories
from msscreen.exceptions import DataWarning, warn
from msscreen.formula.recipe import Recipe
from msscreen.kernels import codes
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.visits import has_ties, screens_of

# events, and screens or subjects, from which a pattern is no accident
_ENOUGH = 20
_PLENTY = 100
_SAMPLED = 10_000  # gaps, for their quantiles
_WEIGHT_NAMES = ("weight", "weights", "wt", "w", "n", "count", "counts", "freq", "frequency", "copies")


def only_positives_repeat(histories: Histories) -> bool:
    """Whether one diagnosis is listed twice, as for two tumours. Were it two tests, negative visits would have two."""
    if not has_ties(histories):
        return False
    screens = screens_of(histories)
    negative = histories.record[screens.first] == codes.NEGATIVE
    return bool(negative.sum() >= _PLENTY and screens.size[negative].max() == 1 and screens.size.max() > 1)


def warn_of_shape(recipe: Recipe, histories: Histories, freq_weights: Floats) -> None:
    _warn_of_absent_follow_up(recipe.setup, histories)
    if forgotten := _forgotten_weights(recipe, histories):
        warn(forgotten, DataWarning)
        return
    for check in (_mostly_positive, _lone_positives, _clinical_on_schedule, _ending_together):
        if message := check(histories, freq_weights):
            warn(message, DataWarning)


def _forgotten_weights(recipe: Recipe, histories: Histories) -> str:
    """What to say of an unused column that is named as weights are, and is far larger for those without cancer."""
    if recipe.freq_weights is not None or recipe.sampling_weights is not None:
        return ""
    ending = histories.record[histories.last]
    cancer = events.IS_DIAGNOSIS[ending]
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


def _mostly_positive(histories: Histories, freq_weights: Floats) -> str:
    found = histories.record[histories.last] == codes.SCREEN_DETECTED
    cleared = histories.any_row(histories.record == codes.NEGATIVE)
    weight = histories.weight * (found | cleared)
    if freq_weights[found | cleared].sum() < _PLENTY or weight[~cleared].sum() <= 0.8 * weight.sum():
        return ""
    return (
        f"{weight[~cleared].sum() / weight.sum():.0%} of first screens are screen_detected. Check that negative and "
        "screen_detected are not exchanged in codes, and that the data hold everybody screened, not only the cases."
    )


def _lone_positives(histories: Histories, freq_weights: Floats) -> str:
    """What to say if only visits that found a cancer have one test. Stopping at the first positive is sound."""
    if not has_ties(histories):
        return ""
    screens = screens_of(histories)
    count = freq_weights[screens.subject]
    found = histories.record[screens.last] == codes.SCREEN_DETECTED
    several = screens.size > 1
    if count[found].sum() < _ENOUGH or several[found].any() or count[several].sum() <= 0.5 * count.sum():
        return ""
    return (
        "Most visits have several tests, but every visit that found a cancer has one row. Leaving out the other "
        "tests' results there biases sensitivity and sojourn. Give each test that was done a row, or each visit one."
    )


def _clinical_on_schedule(histories: Histories, freq_weights: Floats) -> str:
    """What to say if interval cancers keep to the schedule of the screens, as symptoms do not."""
    record = histories.record
    gap = histories.gap
    again = np.flatnonzero((record[1:] == codes.NEGATIVE) & (record[:-1] == codes.NEGATIVE) & (gap[1:] > 0)) + 1
    again = again[:: len(again) // _SAMPLED + 1]
    clinical = histories.last[record[histories.last] == codes.CLINICAL]
    clinical = clinical[record[clinical - 1] == codes.NEGATIVE]
    if (
        freq_weights[histories.subject[again]].sum() < _PLENTY
        or freq_weights[histories.subject[clinical]].sum() < _ENOUGH
    ):
        return ""
    order = again[np.argsort(gap[again])]
    passed = np.cumsum(freq_weights[histories.subject[order]])
    low, high = gap[order[np.searchsorted(passed, np.array([0.025, 0.975]) * passed[-1])]]
    due = (gap[clinical] >= low * (1 - 1e-9)) & (gap[clinical] <= high * (1 + 1e-9))
    share = np.average(due, weights=freq_weights[histories.subject[clinical]])
    if low <= 0.6 * high or share < 0.8:
        return ""
    return (
        f"{share:.0%} of the interval cancers are dated just when the next screen was due. If screens found them, "
        "clinical and screen_detected are exchanged. If only the interval is known, record them as clinical_by."
    )


def _ending_together(histories: Histories, freq_weights: Floats) -> str:
    """What to say if most deaths or symptoms fall at one time, or one time after entry, as a study's end does."""
    ending = histories.record[histories.last]
    end = histories.time[histories.last]
    for code, event in ((codes.DEATH, "death"), (codes.CLINICAL, "clinical")):
        if 2 * histories.weight[ending == code].sum() <= histories.weight.sum():
            continue
        for clock in (end, end - histories.time[histories.first]):
            last = (ending == code) & (clock >= clock.max() - 1e-9 * np.ptp(clock))
            if freq_weights[last].sum() >= _PLENTY and histories.weight[last].sum() > 0.5 * histories.weight.sum():
                return (
                    f"Most histories end in {event} at the very end of follow-up. "
                    f"Check that {event} and censored are not exchanged in codes."
                )
    return ""


def _warn_of_absent_follow_up(setup: ScreeningSetup, histories: Histories) -> None:
    ending = histories.record[histories.last]
    well = ~events.ENDS_HISTORY[ending]
    if not (setup.interval_cancers and events.IS_ABSORBING[ending].any() and well.any()):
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
