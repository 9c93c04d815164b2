"""Screening histories that the model can read, but whose shape shows that they do not mean what it would read."""

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.data import events
from msscreen.data.histories import Histories, is_material
from msscreen.exceptions import DataWarning, warn
from msscreen.formula.recipe import Recipe
from msscreen.kernels import codes
from msscreen.panel.plausibility import ENOUGH, PLENTY, coarse_unit, events_outlast_follow_up, forgotten_weights
from msscreen.panel.subjects import Subjects
from msscreen.screening.setup import ScreeningSetup
from msscreen.screening.visits import has_ties, screens_of

_SAMPLED = 10_000  # gaps, for their quantiles


def only_positives_repeat(histories: Histories) -> bool:
    """Whether one diagnosis is listed twice, as for two tumours. Were it two tests, negative visits would have two."""
    if not has_ties(histories):
        return False
    screens = screens_of(histories)
    negative = histories.record[screens.first] == codes.NEGATIVE
    return bool(negative.sum() >= PLENTY and screens.size[negative].max() == 1 and screens.size.max() > 1)


def check_shape(recipe: Recipe, subjects: Subjects, cut_short: Bools) -> None:
    """Refuse such histories. Those that were ``cut_short`` for a missing value need no end of follow-up."""
    setup = recipe.setup
    histories = subjects.histories
    freq_weights = subjects.freq_weights
    message = (
        forgotten_weights(recipe, subjects, events.IS_DIAGNOSIS[histories.record[histories.last]])
        or _mostly_positive(setup, histories, freq_weights)
        or _ending_together(histories, freq_weights)
        or _clinical_on_schedule(histories, freq_weights)
        or _absent_follow_up(subjects, cut_short)
        or _rounded(histories, freq_weights)
        or _lone_positives(setup, histories, freq_weights)
    )
    if message:
        raise ValueError(message)


def _round_of(histories: Histories) -> Ints:
    """By row, how many visits its subject had before."""
    visits = np.cumsum(histories.gap > 0)
    return np.asarray(visits - visits[histories.first][histories.subject])


def _mostly_positive(setup: ScreeningSetup, histories: Histories, freq_weights: Floats) -> str:
    """What to say if most screen-detected cancers are found in rounds at which nearly every screen finds one."""
    if setup.initial == "prevalence":
        return ""
    tests = np.flatnonzero(events.IS_TEST[histories.record])
    subject = histories.subject[tests]
    round_of = _round_of(histories)[tests]
    weight = histories.weight[subject]
    screened = np.bincount(round_of, weight)
    found = np.bincount(round_of, weight * (histories.record[tests] == codes.SCREEN_DETECTED))
    suspect = found > 0.8 * screened
    if freq_weights[subject[suspect[round_of]]].sum() < PLENTY or found[suspect].sum() < 0.5 * found.sum():
        return ""
    return (
        f"In some rounds, {found[suspect].sum() / screened[suspect].sum():.0%} of screens are screen_detected. Check "
        "that negative is not exchanged with another event in codes, and that the data hold every screen, not only "
        "those of cases. If so many truly have cancer at entry, say so with prevalence='1'."
    )


def _lone_positives(setup: ScreeningSetup, histories: Histories, freq_weights: Floats) -> str:
    """What to say if only visits that found a cancer have one test.

    Stopping at the first positive is sound. It has that shape only if the later tests never found a cancer.
    """
    if not has_ties(histories):
        return ""
    screens = screens_of(histories)
    count = freq_weights[screens.subject]
    found = histories.record[screens.last] == codes.SCREEN_DETECTED
    several = screens.size > 1
    if count[found].sum() < ENOUGH or several[found].any() or count[several].sum() <= 0.5 * count.sum():
        return ""
    message = (
        "Most visits have several tests, but every visit that found a cancer has one row. Leaving out the other "
        "tests' results there biases sensitivity and sojourn. Give each test that was done a row, or each visit one."
    )
    finders = 1 if setup.test is None else histories.frame[setup.test].iloc[screens.last[found]].nunique()
    if finders > 1 or count[found].sum() >= PLENTY:
        return message
    warn(f"{message} All is well if testing stopped at the first positive.", DataWarning)
    return ""


def _clinical_on_schedule(histories: Histories, freq_weights: Floats) -> str:
    """What to say if interval cancers keep to the schedule of the screens, as symptoms do not."""
    record = histories.record
    gap = histories.gap
    again = np.flatnonzero((record[1:] == codes.NEGATIVE) & (record[:-1] == codes.NEGATIVE) & (gap[1:] > 0)) + 1
    again = again[:: len(again) // _SAMPLED + 1]
    clinical = histories.last[record[histories.last] == codes.CLINICAL]
    clinical = clinical[record[clinical - 1] == codes.NEGATIVE]
    if (
        freq_weights[histories.subject[again]].sum() < PLENTY
        or freq_weights[histories.subject[clinical]].sum() < 1.5 * ENOUGH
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
            if freq_weights[last].sum() >= PLENTY and histories.weight[last].sum() > 0.5 * histories.weight.sum():
                return (
                    f"Most histories end in {event} at the very end of follow-up. "
                    f"Check that {event} and censored are not exchanged in codes. A time that was planned, and not "
                    "one that the disease chose, is censored."
                )
    return ""


def _absent_follow_up(subjects: Subjects, cut_short: Bools) -> str:
    """What to say if interval cancers or deaths were recorded in time for which nobody else's follow-up was."""
    histories = subjects.histories
    ending = histories.record[histories.last]
    surfaced = events.IS_ABSORBING[histories.record]
    if not surfaced.any():
        return ""
    well = ~events.ENDS_HISTORY[ending] & ~cut_short
    followed = (ending == codes.NO_TEST) & (histories.gap[histories.last] > 0)
    unclosed = well & (events.IS_TEST[ending] | (histories.lengths == 1))
    outlast = events_outlast_follow_up(subjects, surfaced, well, followed)
    if not (outlast or _events_lack_peers(subjects, well, unclosed)):
        return ""
    return (
        "The data have interval cancers or deaths after a last screen, but next to no follow-up after anyone else's. "
        "The time in which those events could have happened is then missing, which biases the rates upwards and the "
        "sojourn time downwards. Add a 'censored' row at the end of each subject's follow-up. If that truly was her "
        "last screen, put the row at that time, and remove every event that came after such an end."
    )


def _events_lack_peers(subjects: Subjects, well: Bools, unclosed: Bools) -> bool:
    """Whether many events follow a round at which many histories stop, with no row to say that follow-up did."""
    histories = subjects.histories
    freq_weights = subjects.freq_weights
    if freq_weights[unclosed].sum() <= freq_weights[well].sum() / 3:
        return False
    round_of = _round_of(histories)
    rounds = int(round_of.max()) + 1
    people = freq_weights[histories.subject]
    before_event = np.flatnonzero(events.IS_ABSORBING[histories.record]) - 1
    # Those who stop at an upper age are no peers of younger women whose next round was still to come.
    latest = np.full(rounds, -np.inf)
    np.maximum.at(latest, round_of[before_event], histories.time[before_event])
    stops = histories.last[unclosed]
    stops = stops[histories.time[stops] <= latest[round_of[stops]]]
    goes_on = np.flatnonzero(histories.gap > 0) - 1
    stopped, went_on, happened = (
        np.bincount(round_of[rows], people[rows], rounds) for rows in (stops, goes_on, before_event)
    )
    unmatched = float((happened * stopped / np.maximum(stopped + went_on, 1)).sum())
    return unmatched > 0.05 * happened.sum() and is_material(unmatched, happened.sum(), happened.sum())


def _rounded(histories: Histories, freq_weights: Floats) -> str:
    """What to say if interval cancers are dated too coarsely to show how soon after a screen they come.

    In simulations the mean sojourn is 10% out once the unit is a fifth of it, and far sooner if the rounding moves
    cancers one way and leaves the screens where they are.
    """
    record = histories.record
    people = freq_weights[histories.subject]
    clinical = np.flatnonzero(record == codes.CLINICAL)
    clinical = clinical[record[clinical - 1] == codes.NEGATIVE]
    waits = histories.gap[clinical]
    tied = people[clinical][waits == 0].sum()
    unit = coarse_unit(waits, people[clinical])
    if tied >= max(ENOUGH / 2, 0.2 * people[clinical].sum()):
        problem = f"{tied / people[clinical].sum():.0%} of them fall at the very time of a negative screen"
    elif unit and unit > _coarsest(waits / unit, people[clinical]) * _rough_sojourn(histories, freq_weights) > 0:
        problem = f"they come whole multiples of {unit:.4g} after a screen"
    else:
        return ""
    return (
        f"The times of clinical cancers count as exact, but look rounded: {problem}. That biases the sojourn time and "
        "sensitivity. Give finer times. Or record each as clinical_by, at the time when her next screen was due or "
        "her follow-up would have ended."
    )


def _coarsest(waits: Floats, people: Floats) -> float:
    """The largest harmless unit, as a share of the sojourn time, given the ``waits`` since a screen in that unit.

    Where rounding goes both ways, a wait of 0 covers half the time that one of 1 does, and a little under half as many.
    """
    early = people[waits < 1.5].sum()
    one_sided = abs(people[waits < 0.5].sum() - 0.3 * early) > 2 * np.sqrt(0.3 * 0.7 * early)
    return 0.1 if one_sided else 0.2


def _rough_sojourn(histories: Histories, freq_weights: Floats) -> float:
    """Prevalence over incidence; or the time between screens if that is longer, as after earlier screening."""
    screens = screens_of(histories)
    opening = np.diff(screens.subject, prepend=-1) > 0
    first = screens.last[opening]
    screened = screens.subject[opening]
    people = freq_weights[screened]
    prevalent = histories.record[first] == codes.SCREEN_DETECTED
    incident = events.IS_DIAGNOSIS[histories.record[histories.last[screened]]] & ~prevalent
    person_time = people @ (histories.time[histories.last[screened]] - histories.time[first])
    sojourn = np.average(prevalent, weights=people) * person_time / people[incident].sum()
    intervals = np.diff(histories.time[screens.first])[~opening[1:]]
    return float(max(sojourn, np.median(intervals) if len(intervals) else 0.0))
