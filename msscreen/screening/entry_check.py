"""A test of the assumption at entry: do the data hold as many cancers at the first row as it implies?

The alternative multiplies everybody's odds of being preclinical there by one free ratio. For the simplest model that is
``prevalence="1"``, but it needs no sojourn to be exponential. A score test picks out the few fits that are worth a
likelihood-ratio test. Both read a case-cohort sample, so their cost hardly grows with the cohort.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from msscreen._common import Floats, Ints
from msscreen.base.engine import Engine
from msscreen.data import events
from msscreen.data.histories import lottery
from msscreen.fitting.coordinates import Geometry, Predictor, Space
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.objective import Objective
from msscreen.fitting.optimise import Surface, ascend, settle
from msscreen.formula.constraints import Constraints
from msscreen.kernels import codes
from msscreen.panel.cohort import Cohort, LocalCohort, cluster_labels
from msscreen.panel.entry import DOUBTFUL, MATERIAL
from msscreen.panel.likelihood import make_queries
from msscreen.panel.sample import Sample
from msscreen.screening.process import ScreeningProcess
from msscreen.screening.stages.graph import in_state
from msscreen.screening.visits import history_terms

_SUSPICIOUS = 2.5  # a score, in standard errors, that calls for a closer look
_LEAST_RATIO = 1.25  # of the odds, either way. In a large cohort any slight misfit gives a smaller one
_POOR = 0.4  # a sensitivity
_QUOTA = (1000, 4000)  # the least and the most subjects with each ending, at first glance
_CLOSER = 5  # times as many, for that closer look
_NEGLIGIBLE = 0.15  # if drawing a sample adds a smaller share of the variance, a larger one would show no more
_ENDINGS = len(events.EVENT_NAMES)
_MOST_STEPS = 60
_CLOSE_ENOUGH = 0.02  # in a likelihood-ratio statistic that must pass 15


class Contradiction(NamedTuple):
    odds_ratio: float  # of being preclinical at the first row: the data's, against the assumption's
    block: str  # whose estimate moves most once that is free
    factor: float  # by which it moves
    pvalue: float


class _Drawn(NamedTuple):
    """A case-cohort sample."""

    sample: Sample
    freq_weights: Floats
    chance: Floats  # of being drawn
    ending: Ints
    cluster: Ints  # all 0 if the fit has no clusters


class FreeEntry(Objective):
    """The likelihood with one more parameter, the log of the odds ratio ``c`` at entry.

    Of each probability ``m`` in a history's likelihood, a share ``h`` comes from being healthy at the first row. It
    becomes ``m (h + c (1 - h))``. One of them is that of the first row itself, which keeps the whole a probability.
    """

    def __init__(self, process: ScreeningProcess, sample: Sample) -> None:
        setup = replace(process.setup, interval_cancers=True)
        assumed = process.likelihood_class(process.layout, sample, setup)
        healthy = process.likelihood_class(process.layout, sample, replace(setup, initial="healthy"))
        first = sample.start[:-1]
        self._asks_for_healthy = bool(setup.precursors)
        part = in_state(setup, 0) if self._asks_for_healthy else codes.TRULY_PRECLINICAL
        at_entry = make_queries(first, first, np.array([[codes.NO_TEST], [part]]), sample.time[first])
        self.weight = sample.weight
        self._histories = history_terms(assumed, process.setup.interval_cancers, runs_in=False)
        self._given_entry = process.setup.interval_cancers  # otherwise each screen has its own condition
        self._parts = [each.asking(self._histories.queries) for each in (assumed, healthy)]
        self._parts.append(assumed.asking(at_entry))
        self._latest: tuple[Floats, tuple[Floats, Floats]] | None = None  # each search begins where the last ended

    def tune(self, params: Floats) -> bool:
        changed = [part.tune(params[:-1]) for part in self._parts]
        if any(changed):
            self._latest = None
        return any(changed)

    def trusts(self, params: Floats) -> bool:
        return self._parts[0].trusts(params[:-1])

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        if self._latest is None or not np.allclose(params, self._latest[0], 1e-12, 1e-12):
            self._latest = params, self._worked_out(params)
        return self._latest[1]

    def _worked_out(self, params: Floats) -> tuple[Floats, Floats]:
        assumed, healthy, entry = (np.column_stack(part.by_unit(params[:-1])) for part in self._parts)
        undiagnosed, part = np.split(entry, 2)
        subject = self._histories.subject
        with np.errstate(all="ignore"):
            well = part if self._asks_for_healthy else _rest(undiagnosed, part)
            terms = _with_ratio(assumed, well[subject] + healthy, params[-1]) * self._histories.sign[:, None]
            sums = np.array([np.bincount(subject, column, len(self.weight)) for column in terms.T], dtype=np.float64).T
            if self._given_entry:
                sums -= _with_ratio(undiagnosed, well, params[-1])
        return sums[:, 0], sums[:, 1:]


def _rest(whole: Floats, part: Floats) -> Floats:
    """Rows of a log probability and its gradient, for what a part leaves of the whole."""
    share = np.exp(np.minimum(part[:, :1] - whole[:, :1], -1e-12))
    return np.asarray(whole + np.hstack([np.log1p(-share), (whole - part)[:, 1:] * share / (1 - share)]))


def _with_ratio(whole: Floats, healthy: Floats, log_ratio: float) -> Floats:
    """Rows of a log probability and its gradient, once the part that is not ``healthy`` is multiplied by the ratio."""
    share = np.exp(np.minimum(healthy[:, :1] - whole[:, :1], 0.0))
    ill = np.exp(log_ratio) * (1 - share)
    lean = -np.expm1(log_ratio) * share / (share + ill)
    slopes = whole[:, 1:] + np.where(share > 0, lean * (healthy - whole)[:, 1:], 0.0)
    return np.hstack([whole[:, :1] + np.log(share + ill), slopes, ill / (share + ill)])


def contradiction(model: Engine, process: ScreeningProcess, cohort: Cohort, estimate: Estimate) -> Contradiction | None:
    """How the data contradict the assumption at entry, if they do so beyond chance and by enough to matter."""
    totals = np.sum(cohort.each(_by_ending), axis=0)
    glance = int(np.clip(cohort.units // 80, *_QUOTA))
    assumed = np.append(estimate.params, 0.0)
    starts = [assumed]
    if _explains_by_a_poor_test(process, estimate.params):
        starts.append(np.append(model.starts()[0], 0.0))
    for quota in (glance, _CLOSER * glance):
        drawn = _case_cohort(cohort, totals, quota, estimate.clusters)
        objective = FreeEntry(process, drawn.sample)
        scores = _efficient_scores(objective, model, estimate, assumed)
        variance = _variance(scores, drawn)
        if len(starts) == 1 and not (objective.weight @ scores) ** 2 > _SUSPICIOUS**2 * variance:
            return None
        if len(starts) == 1 and _variance_of_drawing(scores, drawn) < _NEGLIGIBLE * variance:
            break

    held_llf, held = _maximum(objective, model, estimate.constraints, starts, held=True)
    free_llf, free = _maximum(objective, model, estimate.constraints, [held, *starts[1:]], held=False)
    scores = _efficient_scores(objective, model, estimate, free)
    if not (np.isfinite(held_llf) and scores.any()):
        return None
    design_effect = _variance(scores, drawn) / (objective.weight @ scores**2)
    df = np.inf if estimate.clusters is None else int(estimate.clusters.max())
    pvalue = float(2 * stats.t.sf(np.sqrt(2 * max(free_llf - held_llf, 0.0) / design_effect), df))
    if not pvalue < DOUBTFUL:
        return None
    before = _log_levels(process, held[:-1])
    moves = {name: level - before[name] for name, level in _log_levels(process, free[:-1]).items()}
    block = max(moves, key=lambda name: abs(moves[name]), default="")
    if not block or abs(moves[block]) < np.log1p(MATERIAL) or abs(free[-1]) < np.log(_LEAST_RATIO):
        return None
    return Contradiction(float(np.exp(free[-1])), block, float(np.exp(moves[block])), pvalue)


def _explains_by_a_poor_test(process: ScreeningProcess, params: Floats) -> bool:
    """Whether the fit is at the far end of the ridge, where many are ill for long and a screen finds few of them.

    First screens then look like later ones whatever the odds at entry, so the score there says nothing.
    """
    levels = _log_levels(process, params)
    fitted = [levels[name] for name in process.setup.of_cancers("sensitivity") if name in levels]
    return bool(fitted) and max(fitted) < np.log(_POOR)


def _by_ending(shard: LocalCohort) -> Floats:
    """How many subjects have each ending, and their weight."""
    histories = shard.histories
    ending = histories.record[histories.last]
    return np.array([np.bincount(ending, weight, _ENDINGS) for weight in (None, histories.weight)], dtype=np.float64)


def _draw(shard: LocalCohort, totals: Floats, quota: int, clusters: Any) -> _Drawn | None:
    """About ``quota`` of the cohort's subjects with each ending, of whom these are the shard's."""
    histories = shard.histories
    ending = histories.record[histories.last]
    units, weight = totals
    chance = np.where(units[ending] > quota, np.minimum(quota * histories.weight / weight[ending], 1.0), 1.0)
    chosen = np.flatnonzero(lottery(histories.ids) < chance)
    if not len(chosen):
        return None
    part = shard.among(chosen)
    if clusters is None:
        cluster = np.zeros(len(chosen), dtype=np.int64)
    elif isinstance(clusters, np.ndarray):
        cluster = clusters[chosen]
    else:
        cluster = clusters.labels.get_indexer(cluster_labels(part.histories, clusters.name))
    return _Drawn(part.sample(), part.freq_weights, chance[chosen], ending[chosen], cluster)


def _case_cohort(cohort: Cohort, totals: Floats, quota: int, clusters: Any) -> _Drawn:
    """The sample, weighted so that each ending has exactly the weight that it has in the cohort."""
    samples, *columns = zip(*filter(None, cohort.each(_draw, totals, quota, clusters)), strict=True)
    sample = samples[0] if len(samples) == 1 else Sample.joined(samples)
    freq_weights, chance, ending, cluster = map(np.concatenate, columns)
    weight = sample.weight / chance
    thinned = chance < 1
    left = totals[1] - np.bincount(ending, weight * ~thinned, _ENDINGS)
    weight[thinned] *= left[ending[thinned]] / np.bincount(ending, weight * thinned)[ending[thinned]]
    return _Drawn(replace(sample, weight=weight / cohort.weight_scale), freq_weights, chance, ending, cluster)


def _efficient_scores(objective: FreeEntry, model: Engine, estimate: Estimate, params: Floats) -> Floats:
    """Each subject's score for the odds ratio, less the part that the model's own parameters could absorb.

    What is on a boundary absorbs nothing, since it can move one way only.
    """
    objective.tune(params)
    scores = np.nan_to_num(objective.by_unit(params)[1], posinf=0.0, neginf=0.0)
    own = np.einsum("ij,jk->ik", scores[:, :-1] * np.where(model.positive, params[:-1], 1.0), estimate.basis)
    if estimate.boundary is not None:
        own -= own @ estimate.boundary @ estimate.boundary.T
    root = np.sqrt(objective.weight)
    absorbed = own @ np.linalg.lstsq(own * root[:, None], scores[:, -1] * root, rcond=1e-7)[0]
    left = scores[:, -1] - absorbed
    identified = objective.weight @ left**2 > 1e-6 * (objective.weight @ scores[:, -1] ** 2)
    return np.asarray(left * identified)


def _variance(scores: Floats, drawn: _Drawn) -> float:
    """The variance of the scores' weighted sum: that of the cohort itself, and that of drawing a sample from it."""
    weight = drawn.sample.weight
    of_cohort = (weight * scores) ** 2 @ (drawn.chance / drawn.freq_weights)
    sums = np.bincount(drawn.cluster, weight * (scores - np.average(scores, weights=weight)))
    between_clusters = sums @ sums * len(sums) / max(len(sums) - 1, 1)
    return float(max(of_cohort + _variance_of_drawing(scores, drawn), between_clusters))


def _variance_of_drawing(scores: Floats, drawn: _Drawn) -> float:
    weight = drawn.sample.weight
    lost = weight * (1 - drawn.chance)
    means = np.bincount(drawn.ending, lost * scores) / np.maximum(np.bincount(drawn.ending, lost), 1e-300)
    return float((weight * lost) @ (scores - means[drawn.ending]) ** 2)


def _maximum(
    objective: FreeEntry, model: Engine, constraints: Constraints, starts: list[Floats], *, held: bool
) -> tuple[float, Floats]:
    """The log-likelihood and the parameters at the highest maximum, with the odds ratio ``held`` at 1 or else free."""
    count = len(model.names)
    ratio = Predictor(slice(count, count + 1), np.ones((1, 1)), -8.0, 8.0)
    geometry = Geometry([*model.names, "odds ratio"], np.append(model.positive, False), [*model.predictors(), ratio])
    constraints = Constraints(np.pad(constraints.matrix, ((0, 0), (0, 1))), constraints.values)
    space = Space(geometry, constraints.plus(np.eye(count + 1)[-1:], 0.0) if held else constraints)
    surface = Surface(objective, space)
    found = [(-np.inf, starts[0])]
    for start in starts:
        objective.tune(start)
        maximum = ascend(surface, space.locate(start), None, _MOST_STEPS, tolerance=_CLOSE_ENOUGH)
        if maximum is not None:
            maximum = settle(surface, maximum, _MOST_STEPS, objective.tune)
            found.append((maximum.llf, space.params(maximum.point)))
    return max(found, key=lambda each: each[0])


def _log_levels(process: ScreeningProcess, params: Floats) -> dict[str, float]:
    """The logs of the cancer's fitted rates and of sensitivity, at the covariate means and the middle time."""
    setup = process.setup
    layout = process.layout
    middle = np.array([process.facts.span.first + process.facts.span.last]) / 2
    levels = {}
    for name in ("onset", *setup.course, *setup.named("sensitivity")):
        block = layout.blocks.get(name)
        if block and block.design:
            linear = layout.level_at_means(name, params)
            if block.baseline:
                linear += block.baseline.log_curve(middle, params[layout.shapes[name]])[0].item()
            levels[name] = linear if block.is_rate else float(special.log_expit(linear))
    return levels
