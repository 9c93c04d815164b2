"""When rows with no state or no time cannot be left out of a multi-state model without biasing it."""

import numpy as np

from msscreen._common import Bools, Floats
from msscreen._messages import Message
from msscreen.data.histories import Histories, is_material
from msscreen.formula.recipe import Recipe
from msscreen.multistate.rows import flag, only

_MOST_TIME_LOST = 0.05  # as a share of all follow-up


def check_holes(recipe: Recipe, histories: Histories, people: Floats) -> None:
    """Refuse to leave out a material part of the absorptions, or of the time at risk of them. ``people`` is by row."""
    graph = recipe.setup
    holes = histories.incomplete
    people = people * histories.any_row(~holes)[histories.subject]  # who has no complete row goes without bias
    absorbed = only(graph, ~graph.transient)[histories.record] & (histories.record >= 0)
    # Under continuous observation a history is cut, which loses events and time alike.
    watched = flag(histories, graph.continuous, "continuous")
    last_known = np.maximum.reduceat(np.where(holes, 0, np.arange(len(holes))), histories.first)
    trailing = (np.arange(len(holes)) > last_known[histories.subject]) & ~watched

    def refuse(template: str, name: object, rows: Bools) -> None:
        raise ValueError(Message.of(template, name=name, subjects=histories.named(histories.any_row(rows))))

    events = people[absorbed].sum()
    if is_material(people[holes & absorbed].sum(), events, events):
        refuse(
            "Column {name!r} is missing where {subjects} reached an absorbing state, and leaving so many out would "
            "bias the rates. Fill it in, or end each of those histories where the state was first known.",
            recipe.time,
            holes & absorbed,
        )
    if is_material(_hidden_absorptions(histories, people * ~watched, absorbed), events, events):
        refuse(
            "Column {name!r} is missing on the last rows of {subjects}, so many that some must have reached an "
            "absorbing state. Leaving them out would bias the rates downwards. Fill them in; or if any row's state is "
            "as likely to be missing as another's, end each history before its first such row.",
            recipe.outcome,
            trailing,
        )
    at_risk = people * np.nan_to_num(histories.gap)
    lost = at_risk[trailing].sum() / (at_risk.sum() or 1.0)
    timed = people[absorbed & graph.timed[histories.record]].sum()
    if lost > _MOST_TIME_LOST and is_material(lost * timed, timed, timed):
        refuse(
            "Column {name!r} is missing on the last rows of {subjects}. Leaving those out would lose time in which an "
            "exact state could have been recorded, and bias the rates upwards. If follow-up went on, give those rows "
            "a censor code for the other states. If it did not, remove them.",
            recipe.outcome,
            trailing,
        )


def _hidden_absorptions(histories: Histories, people: Floats, absorbed: Bools) -> float:
    """About how many last rows hide an absorption: 0 unless those seem to go missing as often as other states do."""
    stateless = histories.record < 0
    inner = np.ones(len(stateless), dtype=bool)
    inner[histories.first] = False
    inner[histories.last] = False
    chance = people[inner & stateless].sum() / max(people[inner].sum(), 1.0)
    ended = histories.any_row(absorbed)
    open_ends = histories.last[~ended & (histories.lengths > 1)]
    expected = chance * people[open_ends].sum()
    excess = people[open_ends] @ stateless[open_ends] - expected
    noise = 4 * np.sqrt(expected)
    # Far more than the absorptions could explain are the empty visits of those who left the study.
    explicable = 2 * chance * people[histories.last[ended]].sum() + noise
    return float(excess) if noise < excess < explicable else 0.0
