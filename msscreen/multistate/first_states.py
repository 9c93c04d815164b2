"""Who is in which state when follow-up begins. Where the model conditions on that, a regression of its own says."""

from functools import partial
from typing import NamedTuple

import numpy as np

from msscreen._common import Floats, Ints
from msscreen._storage import storable
from msscreen.base.covariate_values import People
from msscreen.fitting.multinomial import Multinomial, fit_multinomial
from msscreen.inference.quantity import NUDGE
from msscreen.multistate.fit import MultiStateFit
from msscreen.multistate.likelihood import record_chances
from msscreen.panel.results.life_expectancy import Outset, at_time
from msscreen.panel.results.passage_times import transient


@storable
class FirstStates(NamedTuple):
    """A multinomial regression of the first row's state on its time, and on the columns of the rates' formulas."""

    states: Ints  # those that any first row is in
    centre: Floats
    scale: Floats  # infinite for a column that does not vary
    regression: Multinomial | None  # if there are several states

    def features(self, columns: Floats) -> Floats:
        return np.column_stack(
            [np.ones(len(columns)), ((columns - self.centre) / self.scale)[:, np.isfinite(self.scale)]]
        )


def _columns(fit: MultiStateFit, people: People) -> Floats:
    blocks = {block.design.text: block.name for block in fit.process.acting(()) if block.design}
    return np.column_stack([people.ages([]), *(people.design(name) for name in blocks.values())])


def fit_first_states(fit: MultiStateFit) -> FirstStates:
    process = fit.process
    cohort = fit.engine.cohort.local_sample
    histories = cohort.histories
    names = dict.fromkeys([process.recipe.time, *(name for block in process.acting(()) for name in block.variables)])
    frame = histories.frame[list(names)].iloc[histories.first]
    complete = frame.notna().all(axis=1).to_numpy()
    shares = np.eye(process.setup.size)[np.minimum(histories.record[histories.first], process.setup.size - 1)]
    if (histories.record[histories.first] >= process.setup.size).any():  # a censor code leaves it to the later rows
        shares = process.decode(cohort, fit.params).smoothed[histories.first]
    counts = (shares * histories.weight[:, None] / cohort.weight_scale)[complete]
    states = np.array([state for state in transient(fit) if counts[:, state].sum() > 1e-6])
    columns = _columns(fit, process.people(frame[complete].rename_axis("subject")))
    spread = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
    found = FirstStates(states, columns.mean(axis=0), spread, None)
    if len(states) == 1:
        return found
    return found._replace(regression=fit_multinomial(found.features(columns), counts[:, states]))


def _by_regression(fit: MultiStateFit, people: People, first: FirstStates) -> Outset:
    """The shares at the earliest entry. Later entrants may be chosen for being well, so the rates say the rest."""
    since = fit.process.facts.span.first
    features = first.features(_columns(fit, at_time(people, since)))
    places = np.eye(fit.process.setup.size)[first.states]

    def shares(regression: Multinomial | None, params: Floats) -> Floats:
        return np.asarray((np.exp(regression.log_chances(features)) if regression else features[:, :1]) @ places)

    fitted = first.regression
    nudged = [fitted.moved(nudge) for nudge in NUDGE * np.eye(fitted.coefficients.size)] if fitted else []
    return Outset(since, partial(shares, fitted), [partial(shares, each) for each in nudged])


def outset(fit: MultiStateFit, people: People, age: float, first: FirstStates | None) -> Outset:
    graph = fit.process.setup
    if first is not None:
        return _by_regression(fit, people, first)
    since = fit.process.facts.span.origin
    if graph.other_starts:  # their shares are those of whoever enters
        since = float(np.clip(age, since, fit.engine.last_entry))
    entering = at_time(people, since)
    blocks = [fit.layout.blocks[name] for name, (truth, _) in graph.chance_blocks.items() if truth == graph.size]
    log_odds = {block.name: fit.rows(block.name, entering) for block in blocks if block.design}

    def shares(params: Floats) -> Floats:
        values = [
            np.exp(np.minimum(log_odds[name](params), 300.0))
            if name in log_odds
            else np.full(len(people), fit.layout.blocks[name].fixed)
            for name in graph.chance_blocks
        ]
        return record_chances(graph, fit.layout, np.reshape(values, (-1, len(people))))[:, graph.size]

    return Outset(since, shares)
