"""Signs, in either family of models, that histories do not mean what the likelihood would read in them."""

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats
from msscreen.data.columns import distinct_in
from msscreen.formula.recipe import Recipe
from msscreen.panel.sample import alike_subjects
from msscreen.panel.subjects import Subjects, variables_of

# events, and visits or subjects, from which a pattern is no accident
ENOUGH = 20
PLENTY = 100

_WEIGHT_NAMES = ("weight", "weights", "wt", "w", "n", "count", "counts", "freq", "frequency", "copies")
_MOST_CELLS = 10  # times, or kinds of subject, in a table of counts


def forgotten_weights(recipe: Recipe, subjects: Subjects, eventful: Bools) -> str:
    """What to say of an unused column that counts the people who share each history.

    A table with one subject for each history makes the ``eventful`` ones far too common, or has no two alike.
    """
    if recipe.freq_weights is not None or recipe.sampling_weights is not None:
        return ""
    histories = subjects.histories
    covariates = list(dict.fromkeys(each for name in recipe.settings for each in variables_of(recipe, histories, name)))
    share = eventful.mean()
    for name, column in histories.frame.items():
        is_named = str(name).lower() in _WEIGHT_NAMES
        if name in (recipe.subject, recipe.time, recipe.outcome, *covariates) or column.dtype.kind not in "iuf":
            continue
        if not is_named and (share < 1 / 3 or len(eventful) > 10 * PLENTY):
            continue
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        weight = values[histories.first]
        if not (weight >= 0).all() or weight.sum() < PLENTY or (values != weight[histories.subject]).any():
            continue
        if (weight == weight.max()).sum() > 2:  # the histories were repeated already, and the column is left over
            continue
        weighted_share = weight[eventful].sum() / weight.sum()
        if is_named:
            counts = 2 * weighted_share < share or (weight.max() > 3 * weight.min() and _is_table(subjects, covariates))
        else:
            counts = 5 * weighted_share < share and weight.min() >= 1 and not (weight % 1).any()
        if counts:
            return (
                f"Column {name!r} looks like weights, but is not used as such: the fit would be of {len(weight):,} "
                f"subjects, not {weight.sum():,.0f}. Pass freq_weights={name!r} if it counts people, as that of "
                "histories_from_counts does, or sampling_weights. If it is no weight, drop the column."
            )
    return ""


def _is_table(subjects: Subjects, covariates: list[str]) -> bool:
    """Whether subjects share a few times and covariates, and yet no two have one history."""
    histories = subjects.histories
    if len(histories.ids) > 10 * PLENTY:
        return False
    time, times = pd.factorize(histories.time)
    kind = distinct_in(histories.frame[covariates])[0]
    if len(times) > _MOST_CELLS or kind.max() >= _MOST_CELLS:
        return False
    return len(alike_subjects(histories.start, [time, histories.record, kind])[1]) == len(histories.ids)


def coarse_unit(waits: Floats, freq_weights: Floats) -> float:
    """The unit of which nearly all these durations are whole multiples; 0 if there is none."""
    if freq_weights.sum() < ENOUGH or not waits.any():
        return 0.0
    number, values = pd.factorize(np.round(waits / waits.max(), 6))
    common = np.sort(values[np.bincount(number, freq_weights) >= 0.02 * freq_weights.sum()]) * waits.max()
    if len(common) < 2:
        return 0.0
    unit = float(np.diff(common).min())
    whole = np.abs(waits / unit - np.round(waits / unit)) < 0.02
    return unit if np.average(whole, weights=freq_weights) > 0.9 else 0.0


def events_outlast_follow_up(subjects: Subjects, events: Bools, survivors: Bools, closed: Bools) -> bool:
    """Whether events come later than anybody is seen to be free of one, as a registry's do after the last visit.

    ``events`` are rows. The ``survivors`` are still at risk at their last rows, which are visits unless ``closed``.
    """
    histories = subjects.histories
    freq_weights = subjects.freq_weights
    visit = ~events & (histories.gap > 0)
    at_risk = freq_weights[survivors].sum()
    if at_risk < 0.2 * freq_weights.sum() or not visit.any():
        return False
    people = freq_weights[histories.subject[events]]
    many = max(ENOUGH / 2, 0.1 * people.sum())

    since_entry = histories.time - histories.time[histories.first][histories.subject]
    longest = since_entry[visit].max()
    stopped_together = freq_weights[survivors & (since_entry[histories.last] > 0.8 * longest)].sum() > at_risk / 3
    if stopped_together and people[since_entry[events] > 1.01 * longest].sum() >= many:
        return True

    if freq_weights[survivors & closed].sum() >= 0.02 * at_risk or not (visit[1:] & visit[:-1]).any():
        return False
    return bool(people[histories.gap[events] > 1.1 * histories.gap[visit].max()].sum() >= many)
