"""The likelihood of what follows a diagnosis, given the history up to it.

With ``p`` the chance that the cancer surfaced at a node, ``v`` the time since, and ``H = rate * v**shape``, that is the
sum over nodes of ``p exp(-H)``, times the hazard if she died of it. A cancer that has not yet surfaced kills nobody.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Self

import numpy as np

from msscreen._common import Bools, Floats, Ints
from msscreen.formula.blocks import Layout
from msscreen.kernels import codes
from msscreen.kernels.arrays import Queries
from msscreen.panel.likelihood import PanelLikelihood
from msscreen.panel.sample import Sample
from msscreen.screening.setup import BENEFIT, CANCER_DEATH, ScreeningSetup
from msscreen.screening.survival.rows import FOLLOWED
from msscreen.screening.survival.surfacing import Cases, Surfacing


class Hazards:
    """Each case's log rate of death from the cancer, and her shape."""

    def __init__(self, layout: Layout, sample: Sample, setup: ScreeningSetup, cases: Cases, params: Floats) -> None:
        self._layout = layout
        names = setup.named(CANCER_DEATH)
        applying = {name: cases.stage == stage for stage, name in enumerate(names)}
        if BENEFIT in layout.blocks:
            applying[BENEFIT] = cases.event == codes.SCREEN_DETECTED
        self.log_rate = np.zeros(len(cases.row))
        self._designs = dict[str, tuple[Bools, Floats]]()
        for name, which in applying.items():
            design = np.zeros((which.sum(), 0))
            if layout.blocks[name].design:
                rows, number = sample.patterns[name]
                design = rows[number[cases.row[which]]]
            self.log_rate[which] += layout.linear_predictor(name, design, params)
            self._designs[name] = which, design
        self._places = np.array([layout.extra(name) for name in names])[cases.stage]
        self.shape: Floats = np.where(self._places >= 0, params[self._places], 1.0)

    def scores(self, by_rate: Floats, by_shape: Floats) -> Floats:
        """The slopes (cases, parameters) that follow from those in each case's log rate and shape."""
        scores = np.zeros((len(by_rate), len(self._layout.names)))
        for name, (which, design) in self._designs.items():
            columns = self._layout.blocks[name].split(design)[0]
            scores[which, self._layout.coefficients[name]] = by_rate[which, None] * columns
        shaped = np.flatnonzero(self._places >= 0)
        scores[shaped, self._places[shaped]] = by_shape[shaped]
        return scores


def shares_within(logs: Floats, heads: Ints) -> tuple[Floats, Floats]:
    """The log of the sum of each run that begins at one of the ``heads``, and each term's share of its run."""
    lengths = np.diff(heads, append=len(logs))
    top = np.maximum(np.maximum.reduceat(logs, heads), -1e300)
    terms = np.exp(logs - np.repeat(top, lengths))
    sums = np.add.reduceat(terms, heads)
    return top + np.log(sums), np.nan_to_num(terms / np.repeat(sums, lengths))


def survival_terms(
    surfacing: Surfacing, hazards: Hazards, params: Floats, gradient: bool
) -> tuple[Ints, Floats, Floats]:
    """The patients who were followed; the log-likelihood of what followed for each; and its slopes."""
    case, _, since, _, surfaces = surfacing.nodes
    subjects, heads = np.unique(surfacing.cases.subject[case], return_index=True)
    died = surfacing.cases.died[case]
    shape = hazards.shape[case]
    log_rate = hazards.log_rate[case]
    log_since = np.log(np.maximum(since, 1e-300))
    cumulative = surfaces * np.exp(log_rate + shape * log_since)
    log_hazard = np.where(surfaces, log_rate + np.log(shape) + (shape - 1) * log_since, -np.inf)
    logs, slopes = surfacing.log_chances(params, gradient=gradient)
    before, prior = shares_within(logs, heads)
    after, posterior = shares_within(logs - cumulative + np.where(died, log_hazard, 0.0), heads)

    by_rate = np.nan_to_num(posterior * (died - cumulative))
    by_shape = by_rate * log_since + posterior * died / shape
    scores = np.add.reduceat((posterior - prior)[:, None] * slopes, heads)
    by_case = hazards.scores(*np.add.reduceat([by_rate, by_shape], np.unique(case, return_index=True)[1], axis=1))
    loglike = np.nan_to_num(after - before, nan=-np.inf, neginf=-np.inf)
    return subjects, loglike, scores + np.add.reduceat(by_case, case[heads])


class WithSurvival(PanelLikelihood):
    """A screening likelihood that also scores any follow-up that its sample has. Its queries never do."""

    setup: ScreeningSetup
    _surfacing_at: Callable[[int], Surfacing] | None = None
    _surfacing: Surfacing | None = None  # as last tuned

    def _add_survival(self) -> None:
        if self.setup.cancer_survival and FOLLOWED in self.sample.patterns:
            self._surfacing_at = lru_cache(2)(partial(Surfacing, type(self), self.layout, self.sample, self.setup))
            self.exact = False

    def asking(self, queries: Queries) -> Self:
        other = super().asking(queries)
        other._surfacing_at = None
        return other

    def surfacing(self, params: Floats) -> Surfacing:
        assert self._surfacing_at is not None
        level = getattr(self.resolution, "level", self.resolution) or 0
        if self._surfacing is None or self._surfacing.level != level:
            self._surfacing = self._surfacing_at(level).tuned(params)
        return self._surfacing

    def tune(self, params: Floats) -> bool:
        changed = super().tune(params)
        if not self._surfacing_at:
            return changed
        before = self.surfacing(params)
        self._surfacing = before.tuned(params)
        return changed or self._surfacing is not before

    def survival(self, params: Floats, *, gradient: bool = True) -> tuple[Ints, Floats, Floats]:
        """The ``survival_terms``."""
        if not (self._surfacing_at and len((surfacing := self.surfacing(params)).cases.row)):
            return np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros((0, len(self.layout.names)))
        with np.errstate(all="ignore"):
            hazards = Hazards(self.layout, self.sample, self.setup, surfacing.cases, params)
            return survival_terms(surfacing, hazards, params, gradient)

    def values(self, params: Floats) -> Floats:
        values = super().values(params)
        subjects, loglike, _ = self.survival(params, gradient=False)
        values[subjects] += loglike
        return values

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values, scores = super().by_unit(params)
        subjects, loglike, slopes = self.survival(params)
        values[subjects] += loglike
        scores[subjects] += slopes
        return values, scores

    def total(self, params: Floats, *, gradient: bool = True) -> tuple[float, Floats]:
        llf, score = super().total(params, gradient=gradient)
        subjects, loglike, slopes = self.survival(params, gradient=gradient)
        weight = self.weight[subjects]
        return llf + float((weight * loglike).sum()), score + np.einsum("i,ij->j", weight, slopes)
