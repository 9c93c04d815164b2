"""Robust variances: the sandwich, and what it does to a likelihood ratio.

With clusters or sampling weights, twice the drop in log-likelihood is about a quantity's *design effect* times a
chi-square. That is its robust variance over its plain one (Rao and Scott 1984). With clusters the robust variance is
corrected for each one's leverage, and the reference is t, with Satterthwaite's degrees of freedom (Bell and McCaffrey
2002). Standard errors and Wald tests take the variance as known, and so warn if the clusters are few.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats
from scipy.stats.distributions import rv_frozen

from msscreen._common import Bools, Floats, Ints, listing
from msscreen._storage import storable
from msscreen.exceptions import AssumptionWarning, Finding
from msscreen.fitting.coordinates import Space, from_working, to_working
from msscreen.fitting.estimate import Estimate, maximise
from msscreen.fitting.optimise import MAXITER
from msscreen.inference.deviance import Estimable

_MOST_KEPT = 200  # clusters whose leverage is worked out: the most influential
_SLIGHT = 0.01  # a leverage that needs no correction of its own
_WHOLE = 0.98  # a leverage at which a cluster fits itself, and leaves no residual
_MOST_UNSEEN = 0.05  # of a variance, that may lie where no cluster has a residual
_ANONYMOUS = 10  # subjects in a cluster
_STEP = 0.01  # in standard errors
_AT_ONCE = 2_000_000  # numbers in a working array

FEWEST_CLUSTERS = 10  # with this many equal clusters, two standard errors cover about 92%
_FEWEST_IN_EFFECT = 5  # as bear on the intercept when ten are split into two arms
_AFFECTED = (
    "Standard errors, Wald tests and a bootstrap of the clusters may be far too confident. The tables' intervals and "
    "p-values allow for that, as lr_test does; they are left out for what rests on a single cluster."
)


class Units(NamedTuple):
    """Some or all of the independent terms of a likelihood, such as subjects."""

    scores: Floats  # (units, parameters), without weights
    weight: Floats
    freq_weights: Floats  # how many independent units each one stands for
    cluster: Ints | None
    clusters: int  # how many there are in all

    def by_cluster(self, values: Floats) -> Floats:
        """The sums (clusters, columns) of values (units, columns)."""
        assert self.cluster is not None
        return np.column_stack([np.bincount(self.cluster, column, self.clusters) for column in values.T])


Summer = Callable[[Callable[[Units], Floats]], Floats]  # adds up what a function gives for each set of units


def products(rows: Floats) -> Floats:
    """The sums of squares and products of the columns, ``rows.T @ rows``."""
    return np.asarray(np.einsum("ij,ik->jk", rows, rows))


def _unit_rows(rows: Floats) -> Floats:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


def _whitened(whiten: Floats, units: Units) -> Floats:
    """Each unit's score, times its weight and ``whiten``."""
    return np.asarray(np.einsum("ij,jk->ik", units.scores * units.weight[:, None], whiten))


def _cluster_scores(whiten: Floats, units: Units) -> Floats:
    return units.by_cluster(_whitened(whiten, units))


def score_products(total: Summer, whiten: Floats, by_cluster: bool) -> Floats:
    """The meat of the sandwich: the sum of ``u u'`` over the independent scores ``u``, each times ``whiten``.

    Those are the clusters' sums; or else the units' own, each of which counts by its frequency weight.
    """
    if by_cluster:
        return products(total(partial(_cluster_scores, whiten)))
    return total(lambda units: products(_whitened(whiten, units) / np.sqrt(units.freq_weights)[:, None]))


class Scaling(NamedTuple):
    """A joint likelihood-ratio statistic, over its degrees of freedom and its design ``effect``, is about F."""

    effect: float
    above: float  # the degrees of freedom of F's numerator
    below: float  # and of its denominator. NaN if the clusters cannot make the test

    def reference(self) -> rv_frozen:
        """The distribution of the statistic over its degrees of freedom and its design effect."""
        if np.isinf(self.below):  # scipy's F does not take infinite degrees of freedom
            return stats.chi2(self.above, scale=1 / self.above)
        return stats.f(self.above, self.below)

    def for_fewer(self, df: int) -> "Scaling":
        """The scaling of a test of all but one of ``df`` hypotheses."""
        share = (df - 1) / df
        return Scaling(self.effect, self.above * share, self.below * (share or 1.0))

    def describe(self, df: int) -> str:
        """The distribution of the scaled statistic."""
        if not df or (np.isinf(self.below) and self.above == df):
            return f"chi-square({df})"
        reference = f"F({self.above:.3g}, {self.below:.3g})"
        return f"{df} times {reference}" if df > 1 else reference


@storable
class Sandwich(NamedTuple):
    """A robust covariance, ``whiten @ meat @ whiten.T``, with what its degrees of freedom need.

    The meat and the leverages are in coordinates in which the plain covariance is the identity.
    """

    whiten: Floats  # (coordinates, sharp directions): a root of the plain covariance
    meat: Floats | None = None  # the robust covariance; None if the fit is not robust
    loglik_scale: float = 1.0  # a drop is multiplied by this to be that of the fit's ``llf``
    clusters: int = 0
    leverages: Floats | None = None  # (some clusters, sharp, sharp): each one's share of the information
    sizes: Floats | None = None  # how many subjects each of those has
    # Where leverages were left out: some unit vectors, and their degrees of freedom with all of them in.
    anchors: Floats | None = None
    anchor_df: Floats | None = None

    def anonymous(self, slopes: Floats) -> "Sandwich":
        """A copy without the leverages of small clusters, which would betray a subject's covariates.

        Numbers with nearly these ``slopes`` keep their degrees of freedom.
        """
        if self.leverages is None or self.sizes is None:
            return self._replace(sizes=None)
        large = self.sizes >= _ANONYMOUS
        if large.all():
            return self._replace(sizes=None)
        anchors = _unit_rows(slopes @ self.whiten)
        df = self._degrees_of_freedom(anchors)
        return self._replace(leverages=self.leverages[large], sizes=None, anchors=anchors, anchor_df=df)

    def scaling(self, slopes: Floats, at_edge: Bools) -> tuple[Floats, Floats]:
        """The design effects and degrees of freedom of numbers with these slopes. NaN if the clusters cannot tell.

        The effect is ``u' meat u``, with ``u`` the unit vector along a number's whitened slopes. A number on a boundary
        has no variance, and takes the average of the directions that have one.
        """
        count = len(slopes)
        size = self.whiten.shape[1]
        if self.meat is None or not size:
            return np.ones(count), np.full(count, self.clusters - 1.0 if self.clusters else np.inf)
        directions = np.vstack([np.nan_to_num(slopes @ self.whiten, posinf=0.0, neginf=0.0), np.eye(size)])
        directions = _unit_rows(directions)
        effect = np.einsum("ij,ij->i", directions @ self.meat, directions)
        df = self._degrees_of_freedom(directions)
        if self.anchors is not None and self.anchor_df is not None:
            alike = np.abs(directions @ self.anchors.T)
            df = np.where(alike.max(axis=1) > 0.9, np.minimum(df, self.anchor_df[alike.argmax(axis=1)]), df)
        average = at_edge | ~directions[:count].any(axis=1)
        typical_df = np.fmin.reduce(df[count:])
        return np.where(average, effect[count:].mean(), effect[:count]), np.where(average, typical_df, df[:count])

    def _degrees_of_freedom(self, directions: Floats) -> Floats:
        """Satterthwaite's degrees of freedom of the variance along each unit vector ``u``: ``1 / trace(W @ W)``.

        ``W`` is the covariance of the clusters' corrected scores along ``u``, if the plain model is near the truth.
        With their leverages ``L``, its diagonal is ``u' L u``, and its other entries are products of the vectors
        ``L (1 - L)**-0.5 u``.
        """
        if self.leverages is None:
            return np.full(len(directions), np.inf)
        shares, axes = np.linalg.eigh(self.leverages)
        whole = shares > _WHOLE
        stretch = np.where(whole, 0.0, shares / np.sqrt(1 - shares.clip(0.0, _WHOLE)))
        others = max(self.clusters - len(shares), 1)
        df = np.empty(len(directions))
        batch = max(_AT_ONCE // max(shares.size, shares.shape[1] ** 2), 1)
        for first in range(0, len(df), batch):
            part = slice(first, first + batch)
            along = np.einsum("ni,cij->ncj", directions[part], axes, optimize=True)
            diagonal = np.einsum("ncj,cj->nc", along**2, shares)
            unseen = np.einsum("ncj,cj->n", along**2, 1.0 * whole)
            vectors = np.einsum("ncj,cij->nci", along * stretch, axes, optimize=True)
            crossed = ((vectors.transpose(0, 2, 1) @ vectors) ** 2).sum(axis=(1, 2))
            crossed -= ((vectors**2).sum(axis=2) ** 2).sum(axis=1)
            rest = np.maximum(1 - diagonal.sum(axis=1), 0.0) ** 2 / others
            squares = np.maximum((diagonal**2).sum(axis=1) + crossed + rest, 1e-300)
            df[part] = np.where(unseen > _MOST_UNSEEN, np.nan, np.clip(1 / squares, 1.0, self.clusters - 1.0))
        return df

    def levels(self, slopes: Floats, at_edge: Bools, alpha: float) -> Floats:
        """The drop in log-likelihood at each number's limits: ``effect * t**2 / 2``, with ``t`` the critical value."""
        effect, df = self.scaling(slopes, at_edge)
        distinct, number = np.unique(df.round(3), return_inverse=True)
        return np.asarray(effect * stats.t.isf(alpha / 2, distinct)[number] ** 2 / 2)

    def pvalues(self, slopes: Floats, at_edge: Bools, loglik_drops: Floats) -> Floats:
        """The p-values that go with ``levels``: the two tails of t beyond ``sqrt(2 * loglik_drop / effect)``."""
        effect, df = self.scaling(slopes, at_edge)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(2 * stats.t.sf(np.sqrt(2 * np.maximum(loglik_drops, 0.0) / effect), df))

    def joint_scaling(self, slopes: Floats, df: int) -> Scaling:
        """The scaling of a joint test of ``df`` hypotheses about numbers with these slopes."""
        if self.meat is None:
            return Scaling(1.0, df, np.inf)
        tested = linalg.orth((slopes @ self.whiten).T, rcond=1e-6)[:, :df]
        axes = np.linalg.eigh(tested.T @ self.meat @ tested)[1]
        slopes = np.zeros((df, len(self.whiten)))  # those that stay 0 are of boundaries
        slopes[: len(axes)] = (tested @ axes).T @ np.linalg.pinv(self.whiten)
        effects, each_df = self.scaling(slopes, np.zeros(df, dtype=bool))
        if np.isnan(each_df).any() or 0 < self.clusters <= df:
            return Scaling(np.nan, np.nan, np.nan)
        # The effects would differ by chance alone, the more so the fewer the clusters.
        below = float(df / np.sum(1 / each_df)) if self.clusters else np.inf
        unevenness = float(effects.var() / max(effects.mean() ** 2, 1e-300))
        above = df / (1 + max(unevenness - (df - 1) / below, 0.0) / (1 + 2 / below))
        return Scaling(float(effects.mean()), above, above * below)


def sandwich_of(model: Estimable, estimate: Estimate) -> Sandwich:
    """A fit's sandwich. With clusters, its meat sums ``(1 - L)**-0.5 u u' (1 - L)**-0.5`` over them.

    ``u`` is a cluster's whitened score, and ``L`` its leverage. Where that is slight, the factor is the usual
    ``clusters / (clusters - 1)``.
    """
    assert estimate.cov_root is not None
    if estimate.cov_type == "nonrobust":
        return Sandwich(estimate.cov_root)
    cov_root = estimate.plain_cov_root
    objective, scale = model.fitting_objective()
    if cov_root is None:  # formats 1 and 2 kept only the sandwich
        space = Space(model.geometry, estimate.constraints)
        cov_root = maximise(objective, space, [estimate.params], MAXITER, lambda: None)[0].cov_root
    if estimate.clusters is None or not cov_root.shape[1]:
        root = np.linalg.pinv(cov_root, rcond=1e-14) @ estimate.cov_root
        return Sandwich(cov_root, root @ root.T, scale)
    count = int(estimate.clusters.max()) + 1
    scores, sizes, kept, leverages = _leverages(model, estimate, cov_root)
    shares, axes = np.linalg.eigh(leverages)
    shares = shares.clip(0.0, 1.0)
    large = shares.max(axis=1) > _SLIGHT
    kept = kept[large]
    shares = shares[large]
    axes = axes[large]
    inflation = np.where(shares > _WHOLE, 0.0, 1 / np.sqrt(1 - shares.clip(0.0, _WHOLE)))
    corrected = scores * np.sqrt(count / (count - 1))
    corrected[kept] = np.einsum("cij,cj,ckj,ck->ci", axes, inflation, axes, scores[kept], optimize=True)
    leverages = (axes * shares[:, None]) @ axes.transpose(0, 2, 1)
    return Sandwich(cov_root, products(corrected), scale, count, leverages, sizes[kept])


def _leverages(model: Estimable, estimate: Estimate, cov_root: Floats) -> tuple[Floats, Floats, Ints, Floats]:
    """Each cluster's whitened score and size; the most influential clusters; and their information, by differences."""
    objective = model.fitting_objective()[0]
    working = to_working(estimate.params, model.positive)
    directions = estimate.basis @ cov_root

    def summed(move: Floats, function: Callable[[Floats, Units], Floats]) -> Floats:
        params = from_working(working + move, model.positive)
        whiten = directions * np.where(model.positive, params, 1.0)[:, None]
        return np.asarray(model.summer(objective, params, estimate.clusters)(partial(function, whiten)))

    def scores_and_squares(whiten: Floats, units: Units) -> Floats:
        each = _whitened(whiten, units)
        return units.by_cluster(np.column_stack([each, units.freq_weights, (each**2).sum(axis=1) / units.freq_weights]))

    sums = summed(0 * working, scores_and_squares)
    scores = sums[:, :-2]
    kept = np.argsort(-sums[:, -1], kind="stable")[:_MOST_KEPT]
    steps = _STEP / np.maximum(np.linalg.norm(cov_root, axis=0), 1.0)
    changes = [
        (scores - summed(step * direction, _cluster_scores))[kept] / step
        for step, direction in zip(steps, directions.T, strict=True)
    ]
    information = np.stack(changes, axis=-1)
    return scores, sums[:, -2], kept, (information + information.transpose(0, 2, 1)) / 2


def few_clusters(total: Summer, space: Space, estimate: Estimate, clusters: Any) -> list[Finding]:
    """The warning, if there are few clusters or a few of them hold nearly all that is known of some parameter."""
    count = int(clusters.max()) + 1
    if count < FEWEST_CLUSTERS:
        message = (
            f"There are only {count} clusters, and a variance between clusters needs at least {FEWEST_CLUSTERS}. "
            f"{_AFFECTED}"
        )
        return [(message, AssumptionWarning)]
    assert estimate.boundary is not None and estimate.unidentified is not None
    flat = np.hstack([estimate.boundary, estimate.unidentified])
    sharp = linalg.null_space(flat.T) if flat.shape[1] else np.eye(space.size)
    across = space.slopes(estimate.params, np.eye(len(estimate.params))) @ sharp
    information = total(lambda units: products(units.scores @ across * np.sqrt(units.weight)[:, None]))
    step = across @ np.linalg.pinv(information, hermitian=True) @ (estimate.basis @ sharp).T

    def variances(units: Units) -> Floats:
        """The units' parts in each parameter's variance, by cluster; and last the sum of their squares."""
        parts = (units.scores @ step * units.weight[:, None]) ** 2 / units.freq_weights[:, None]
        return np.vstack([units.by_cluster(parts), (parts**2 / units.freq_weights[:, None]).sum(axis=0)])

    sums = total(variances)
    by_cluster = sums[:-1]
    squares = sums[-1]
    with np.errstate(all="ignore"):  # parts v count as (sum v)^2 / sum v^2 equal ones
        effective, subjects = by_cluster.sum(axis=0) ** 2 / np.array([(by_cluster**2).sum(axis=0), squares])
    # A parameter that rests on a few subjects rests on a few clusters too, through no fault of the clustering.
    thin = (effective < np.minimum(_FEWEST_IN_EFFECT, 0.6 * subjects)) & ~estimate.undetermined(np.eye(len(effective)))
    if not thin.any():
        return []
    message = (
        f"Of the {count} clusters, as few as {effective[thin].min():.1f} in effect bear on "
        f"{listing(np.array(space.geometry.names)[thin], 12)}: a covariate sets a few clusters apart, or a few are "
        f"much the largest. {_AFFECTED}"
    )
    return [(message, AssumptionWarning)]


def joint_level(df: int, clusters: int) -> float:
    """How often a joint Wald test at the 5% level rejects a true hypothesis, by Hotelling's distribution."""
    critical = stats.chi2.isf(0.05, df) * (clusters - df) / (df * (clusters - 1))
    return float(stats.f.sf(critical, df, clusters - df))
