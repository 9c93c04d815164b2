"""The random effects that a fit predicts for its levels, and a cohort whose effects are taken as known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from msscreen._common import Floats, Ints, listing
from msscreen._storage import storable
from msscreen.data.columns import distinct_rows
from msscreen.data.histories import Histories
from msscreen.formula.blocks import RandomTerm
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.pooling import ANONYMOUS
from msscreen.panel.process import StateProcess
from msscreen.panel.random.conditional import Conditional
from msscreen.panel.random.levels import is_frailty, levels_by_grouping
from msscreen.panel.random.marginal import marginal

Process = TypeVar("Process", bound=StateProcess[Any])

_PRECISE = 2e-3  # of a mode, in its standard deviations


@storable
class Effects(NamedTuple):
    """The conditional modes of every level of every random term, in one run."""

    term: Ints  # its place among the layout's
    labels: pd.Index
    modes: Floats
    slopes: Floats  # (levels, parameters): how each mode follows the parameters
    pairs: Ints  # (2, pairs): each level with itself, and with each other that some subject meets too
    covariances: Floats  # of those pairs, were the parameters known
    sizes: Floats  # how many people meet each level

    def only(self, terms: Sequence[int]) -> "Effects":
        kept = np.isin(self.term, terms)
        paired = kept[self.pairs].all(axis=0)
        return Effects(
            term=self.term[kept],
            labels=self.labels[kept],
            modes=self.modes[kept],
            slopes=self.slopes[kept],
            pairs=(np.cumsum(kept) - 1)[self.pairs[:, paired]],
            covariances=self.covariances[paired],
            sizes=self.sizes[kept],
        )

    def anonymous(self, process: StateProcess[Any]) -> "Effects":
        """Without any term whose levels are so small, as subjects and families are, that they would be records."""
        typical = pd.Series(self.sizes).groupby(self.term).median()
        terms = enumerate(process.layout.random)
        return self.only([n for n, term in terms if typical[n] >= ANONYMOUS and not is_frailty(process, term.grouping)])

    def covariance(self, one: Ints, other: Ints) -> Floats:
        """That of each pair of levels. It is taken as 0 for two that no subject links."""
        known = pd.Series(self.covariances, pd.MultiIndex.from_arrays(list(self.pairs)))
        return np.asarray(known.reindex(pd.MultiIndex.from_arrays([one, other]), fill_value=0.0))

    def places(self, number: int, term: RandomTerm, labels: pd.Index) -> Ints:
        """Where these levels of one term stand."""
        own = np.flatnonzero(self.term == number)
        if not len(own):
            raise ValueError(
                f"The effects of {term.factor!r} were removed with the records, since its levels hold so few people. "
                "Fit the model again, or save it with remove_data=False."
            )
        found = self.labels[own].get_indexer(labels)
        if (found < 0).any():
            raise ValueError(
                f"{term.factor!r} has no level {listing(labels[found < 0].unique())} in the data that {term.block} was "
                f"fitted to, so its effect is unknown. Choose from: {listing(self.labels[own], 20)}."
            )
        return np.asarray(own[found])


def predicted_effects(conditional: Conditional, params: Floats) -> Effects:
    conditional = conditional if conditional.lone_frailty else conditional.condensed
    likelihood = marginal(conditional)
    likelihood.conditional.likelihood.calibrate(conditional.spread_out(params))
    modes = likelihood.modes(params, _PRECISE)
    if modes is None:
        raise ValueError("The likelihood cannot be computed at these parameters, so they give no random effects.")
    sds = conditional.sds(params)
    term = conditional.term_of_level
    of_term = term[:, None] == np.arange(len(conditional.labels))
    by_sd = sds[:, None] * modes.precision.solve(2 * (modes.standing.deviates / sds)[:, None] * of_term)
    level = conditional.level
    one, other = (each.ravel() for each in np.broadcast_arrays(level[:, :, None], level[:, None, :]))
    pairs = np.array([one, other])[:, distinct_rows([one, other], len(one))[1]]
    return Effects(
        term=term,
        labels=pd.Index([label for each in conditional.labels for label in each], dtype=object),
        modes=modes.effects,
        slopes=np.hstack([modes.sensitivities(sds), by_sd]),
        pairs=pairs,
        covariances=modes.precision.covariances(*pairs) * sds[pairs].prod(axis=0),
        sizes=conditional.summed(np.ones(level.T.shape)),
    )


def pooled_effects(copies: Sequence[Effects], params: Floats) -> Effects:
    """The mean effects of fits to completed copies, whose ``params`` are (copies, parameters).

    Their covariances gain the spread between the copies that the parameters do not explain.
    """
    modes = np.array([each.modes for each in copies])
    slopes = np.mean([each.slopes for each in copies], axis=0)
    left = modes - modes.mean(axis=0) - (params - params.mean(axis=0)) @ slopes.T
    between = left[:, copies[0].pairs].prod(axis=1).sum(axis=0) * (1 + 1 / len(copies)) / (len(copies) - 1)
    within = np.mean([each.covariance(*copies[0].pairs) for each in copies], axis=0)
    return copies[0]._replace(modes=modes.mean(axis=0), slopes=slopes, covariances=within + between)


def effects_on_rows(process: StateProcess[Any], histories: Histories, effects: Effects) -> Floats:
    """The mode (terms, rows) of each row's levels."""
    levels = levels_by_grouping(process, histories)
    found = []
    for number, term in enumerate(process.layout.random):
        labels, of_row = levels[term.grouping]
        found.append(effects.modes[effects.places(number, term, labels)][of_row])
    return np.array(found)


def given_effects(process: Process, cohort: LocalCohort, on_rows: Floats) -> tuple[Process, LocalCohort]:
    """The model and the cohort with these effects (terms, rows) as offsets. The parameters are the same."""
    blocks = dict(process.layout.blocks)
    subjects = cohort.subjects
    frame = subjects.histories.frame.copy(deep=False)
    for term, values in zip(process.layout.random, on_rows, strict=True):
        frame[term.name] = values
        subjects = subjects.widened(blocks[term.block], np.zeros((len(values), 0)), values[:, None])
        blocks[term.block] = blocks[term.block].widened([], [term.name])
    given = type(process)(process.recipe, blocks.values(), process.facts, **process.summaries)
    return given, LocalCohort(given, replace(subjects, histories=replace(subjects.histories, frame=frame)))


def with_drawn_effects(
    process: Process, cohort: LocalCohort, params: Floats, rng: np.random.Generator
) -> tuple[Process, LocalCohort]:
    """The ``given_effects`` of a new draw for every level."""
    terms = process.layout.random
    if any(is_frailty(process, term.grouping) for term in terms):
        cohort = cohort.of(cohort.subjects.one_by_one())
    levels = levels_by_grouping(process, cohort.histories)
    drawn = [
        rng.normal(0.0, sd, len(levels[term.grouping].labels))[levels[term.grouping].of_row]
        for term, sd in zip(terms, params[process.layout.sds], strict=True)
    ]
    return given_effects(process, cohort, np.array(drawn))
