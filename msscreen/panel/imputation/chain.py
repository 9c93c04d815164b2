"""Completed copies of a cohort, by data augmentation under its own model (as in Bartlett et al. 2015).

In turn the parameters are drawn given the completed data, and each subject's missing values given the parameters. For
that, her other covariates propose new values, and the likelihood of her whole history accepts or rejects them.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Bools, Floats, Ints
from msscreen.base.engine import FitRequest
from msscreen.data import columns
from msscreen.data.histories import Histories, runs
from msscreen.exceptions import Finding, collected
from msscreen.fitting.coordinates import Space
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.optimise import Surface, ascend
from msscreen.panel import build
from msscreen.panel.cohort import LocalCohort
from msscreen.panel.engine import PanelEngine
from msscreen.panel.imputation.covariates import Category, Covariate, Draw, Number, standardised
from msscreen.panel.imputation.holes import changes, leading, with_columns
from msscreen.panel.process import StateProcess
from msscreen.panel.random.conditional import Conditional
from msscreen.panel.random.effects import Effects, effects_on_rows, given_effects, predicted_effects
from msscreen.panel.random.levels import has_frailty, is_frailty
from msscreen.panel.random.marginal import marginal
from msscreen.panel.scheme import Prepared

_PROPOSALS = 2  # for each subject, in one cycle
_FORGOTTEN = 0.2  # the most that one copy may be correlated with the next
_MOST_CYCLES = 15  # between two copies
_BURN_IN = 3  # copies' worth of cycles
_FEW_VALUES = 6  # a number with no more is drawn as a category
_MOST_CATEGORIES = 50  # of a covariate that is drawn
_MOST_INDICATORS = 100  # of one that only predicts


def _is_category(process: StateProcess[Any], name: Any, values: pd.Series) -> bool:
    known = columns.covariate(values.dropna())
    designs = [block.design for block in process.layout.blocks.values() if block.design]
    coded = re.compile(rf"C\(\s*(Q\(.)?{re.escape(str(name))}\W*[,)]")
    grouped = any(name in term.grouping for term in process.layout.random)
    as_factor = any(coded.match(code) for design in designs for code in design.factors)
    return known.dtype.kind not in "iuf" or grouped or as_factor or known.nunique() <= _FEW_VALUES


def _first_of(histories: Histories, rows: Bools) -> Ints:
    """Each subject's first of these rows; or if she has none, somebody else's."""
    return np.asarray(histories.nearest(rows)[histories.first])


class Augmentation:
    """The state of the chain. Its *people* are the subjects, with each who lacks a value counted one by one."""

    def __init__(self, engine: PanelEngine[Any], rng: np.random.Generator) -> None:
        self._engine = engine
        self._process = process = engine.process
        self._rng = rng
        self._subjects = subjects = engine.cohort.whole.subjects
        histories = subjects.histories
        if has_frailty(process) and len(process.layout.random) > 1:
            raise ValueError("missing='impute' cannot join a frailty with other random effects. Leave one out.")
        self._to_draw = {name: leading(histories, rows) for name, rows in subjects.holes.items()}
        lacking = np.any([rows[histories.first] for rows in self._to_draw.values()], axis=0)
        self._origin, self._people = subjects.apart(lacking)
        self._weight = (histories.weight / subjects.freq_weights / subjects.weight_scale)[self._origin] * self._people
        self._incomplete = np.flatnonzero(lacking[self._origin])
        self._part = self._part_of(self._origin[self._incomplete])
        self._covariates = {name: self._first_value(name) for name in self._to_draw}
        self._everything = [*self._covariates.values(), *self._later_values()]
        self._known = self._known_features()
        share = max(np.average(each.missing, weights=self._people) for each in self._covariates.values())
        self.cycles = int(np.clip(np.ceil(np.log(_FORGOTTEN) / np.log(min(share, 0.99)) - 0.05), 1, _MOST_CYCLES))

    def _covariate(self, name: Any, source: Ints, missing: Bools) -> Covariate:
        values = self._subjects.histories.frame[name]
        kind = Category if _is_category(self._process, name, values) else Number
        return kind(values, source[self._origin], missing[self._origin])

    def _first_value(self, name: Any) -> Covariate:
        histories = self._subjects.histories
        values = histories.frame[name]
        if _is_category(self._process, name, values) and values.nunique() > _MOST_CATEGORIES:
            raise ValueError(
                f"Column {name!r} has {values.nunique()} levels; the limit for imputing one is {_MOST_CATEGORIES}. "
                "Merge some, or fill it in."
            )
        return self._covariate(name, histories.first, self._to_draw[name][histories.first])

    def _later_values(self) -> Iterator[Covariate]:
        """For a column that changes, its first known value after the first row, which says most of the first.

        Having one depends on the outcome, so it is drawn too for those who have none.
        """
        histories = self._subjects.histories
        for name, holes in self._subjects.holes.items():
            later = ~holes
            later[histories.first] = False
            if changes(histories, histories.frame[name], ~holes):
                yield self._covariate(name, _first_of(histories, later), ~histories.any_row(later))

    def _known_features(self) -> Floats:
        """What predicts every covariate: the time of entry, and the first value of each other column of the model."""
        histories = self._subjects.histories
        layout = self._process.layout
        names = [name for block in layout.blocks.values() for name in block.variables]
        names += [
            name for term in layout.random if not is_frailty(self._process, term.grouping) for name in term.grouping
        ]
        found = [np.ones((len(self._origin), 1))]
        for name in dict.fromkeys([self._process.recipe.time, *names]):
            known = histories.frame[name].notna().to_numpy()
            if name in self._to_draw or not known.any():
                continue
            covariate = self._covariate(name, _first_of(histories, known), ~histories.any_row(known))
            if isinstance(covariate, Number) or covariate.values.nunique() <= _MOST_INDICATORS:
                features = standardised(covariate.features(covariate.source), ~covariate.missing)
                found.append(features[:, features.any(axis=0)])
        return np.hstack(found)

    def _features(self, of: Covariate, sources: dict[Covariate, Ints], who: Any) -> Floats:
        others = [each.features(sources[each][who]) for each in self._everything if each is not of]
        return np.hstack([self._known[who], *others])

    def _part_of(self, origin: Ints) -> tuple[Prepared, Ints]:
        """Some of the subjects, who may repeat; and the row of the data that each of their rows is."""
        histories = self._subjects.histories
        rows = runs(histories.first[origin], histories.lengths[origin])
        subjects = replace(self._subjects, holes={})
        if not np.array_equal(origin, np.arange(len(histories.ids))):
            subjects = subjects.take(origin)
        return Prepared(subjects, self._process.facts, self._process.scheme.plans(subjects.histories)), rows

    def _completed(self, part: Prepared, rows: Ints, sources: dict[Covariate, Ints], who: Ints) -> Prepared:
        """A part of the cohort, with the values of the people ``who``."""
        histories = part.subjects.histories
        values = {}
        for name, covariate in self._covariates.items():
            drawn = sources[covariate][who][histories.subject]
            values[name] = covariate.values.take(np.where(self._to_draw[name][rows], drawn, rows))
        subjects = replace(part.subjects, histories=with_columns(histories, values))
        return build.with_new_values(part._replace(subjects=subjects), self._process, values)

    @property
    def _sources(self) -> dict[Covariate, Ints]:
        return {each: each.source for each in self._everything}

    def copy(self) -> tuple[PanelEngine[Any], Ints]:
        """The model of the data as they are now completed, and which of the given subjects each of its own is."""
        subjects = self._subjects
        who: Ints = np.arange(len(self._origin))
        people = self._people
        if len(who) > len(subjects.freq_weights):  # copies who came out alike are counted together again
            drawn = [each.source for each in self._covariates.values()]
            number, who = columns.distinct_rows([self._origin, *drawn], len(who))
            people = np.bincount(number, people).astype(np.float64)
        origin = self._origin[who]
        completed = self._completed(*self._part_of(origin), self._sources, who).subjects
        completed = completed.weighted((subjects.histories.weight / subjects.freq_weights)[origin] * people, people)
        return PanelEngine(self._engine.family, self._process, LocalCohort(self._process, completed)), origin

    def _loglikes(self, sources: dict[Covariate, Ints], params: Floats, on_rows: Floats | None) -> Floats:
        """The log-likelihood of each incomplete person's history, with any shared effects ``on_rows``."""
        process = self._process
        cohort = LocalCohort(process, self._completed(*self._part, sources, self._incomplete).subjects)
        if on_rows is not None:
            cohort = given_effects(process, cohort, on_rows)[1]
        elif process.layout.random:
            objective = marginal(Conditional(process, cohort.subjects))
            objective.calibrate(params)
            return objective.by_unit(params)[0]
        cohort.likelihood.tune(params)
        return cohort.likelihood.values(params)

    def _proposed(self, draws: dict[Covariate, Draw]) -> dict[Covariate, Ints]:
        """New values from a scan of the covariates in a random order, which makes the proposal reversible."""
        sources = {each: each.source.copy() for each in self._everything}
        for place in self._rng.permutation(len(self._everything)):
            covariate = self._everything[place]
            who = np.flatnonzero(covariate.missing)
            sources[covariate][who] = draws[covariate](self._features(covariate, sources, who))
        return sources

    def redraw(self, params: Floats, effects: Effects | None) -> None:
        """Draw the missing values afresh, by Metropolis and Hastings' rule."""
        everybody = slice(None)
        draws = {
            each: each.model(self._features(each, self._sources, everybody), self._weight, self._people, self._rng)
            for each in self._everything
        }
        on_rows = effects and effects_on_rows(self._process, self._part[0].subjects.histories, effects)
        loglikes = self._loglikes(self._sources, params, on_rows)
        for _ in range(_PROPOSALS):
            proposed = self._proposed(draws)
            theirs = self._loglikes(proposed, params, on_rows)
            taken = theirs - loglikes > -self._rng.exponential(size=len(theirs))
            loglikes = np.where(taken, theirs, loglikes)
            for covariate, source in proposed.items():
                source[self._incomplete[~taken]] = covariate.source[self._incomplete[~taken]]
                covariate.source = source


def _drawn_parameters(
    engine: PanelEngine[Any], near: Estimate, refit: bool, rng: np.random.Generator
) -> tuple[Floats, Effects | None]:
    """A draw from the normal approximation to a completed copy's posterior, and one of any shared effects.

    The estimate is that of this copy; or if it needs a ``refit``, of one like it.
    """
    assert near.cov_root is not None
    space = Space(engine.geometry, near.constraints)
    objective, scale = engine.fitting_objective()
    surface = Surface(objective.condensed(), space)
    surface.objective.tune(near.params)
    to_space = np.linalg.pinv(space.basis) @ near.basis
    centre = space.locate(near.params)
    top = near.llf / scale
    if refit:
        undo = np.linalg.pinv(to_space @ (near.cov_root if near.plain_cov_root is None else near.plain_cov_root))
        if maximum := ascend(surface, centre, undo.T @ undo + 0.1 * np.eye(space.size), 10, tolerance=0.02):
            centre = maximum.point
            top = maximum.llf
    deviates: Floats = rng.standard_normal(near.cov_root.shape[1:])
    step = to_space @ near.cov_root @ deviates
    plain = deviates if near.plain_cov_root is None else np.linalg.pinv(to_space @ near.plain_cov_root) @ step
    # Along a ridge that bends, a normal draw may be one that the data reject.
    while space.reach(step) > 0.3 and not top - surface(centre + step, gradient=False)[0] < plain @ plain + 2:
        step /= 2
    params = space.params(centre + step)
    if not engine.layout.random or has_frailty(engine.process):
        return params, None
    effects = predicted_effects(engine.conditional, params)
    levels = np.arange(len(effects.modes))
    return params, effects._replace(modes=rng.normal(effects.modes, np.sqrt(effects.covariance(levels, levels))))


def imputed_fits(
    engine: PanelEngine[Any], request: FitRequest, count: int, rng: np.random.Generator
) -> list[tuple[PanelEngine[Any], Estimate, list[Finding]]]:
    """So many completed copies of a model's data, each with its fit and that fit's warnings."""
    constraints, starts, covariance, maxiter, tick = request
    chain = Augmentation(engine, rng)

    def fitted(starts: Sequence[Floats]) -> tuple[PanelEngine[Any], Estimate, list[Finding]]:
        copy, origin = chain.copy()
        clusters = None if covariance.clusters is None else covariance.clusters[origin]
        estimate, found = copy.estimate(constraints, starts, covariance._replace(clusters=clusters), maxiter, tick)
        if not estimate.retvals["converged"]:
            raise ValueError(f"A completed copy of the data has no estimates to pool. {found[0][0]}")
        return copy, estimate, found

    with collected():  # of stand-ins, which say nothing of the answer
        copy, estimate, _ = fitted(starts)
    fits = list[tuple[PanelEngine[Any], Estimate, list[Finding]]]()
    for number in range(count):
        for cycle in range(chain.cycles * (1 if number else _BURN_IN)):
            chain.redraw(*_drawn_parameters(chain.copy()[0] if cycle else copy, estimate, cycle > 0, rng))
            tick()
        others = [each["params"].to_numpy() for each in estimate.retvals["other_maxima"]]
        copy, estimate, found = fitted([estimate.params, *(others if number else starts)])
        fits.append((copy, estimate, found if number else found + copy.review(estimate)))
    return fits
