"""Whether there are enough clusters to estimate a variance from."""

import numpy as np
from scipy import linalg, stats

from msscreen._common import Floats, Ints, listing
from msscreen.exceptions import AssumptionWarning, Finding, warn
from msscreen.fitting.coordinates import Space
from msscreen.fitting.estimate import Estimate
from msscreen.fitting.objective import Objective

_FEWEST = 10  # with this many equal clusters, a 95% interval covers about 92%
_FEWEST_IN_EFFECT = 5  # as bear on the intercept when ten are split into two arms
_WORST_LEVEL = 0.15  # of a joint test that claims 5%


def few_clusters(
    objective: Objective, space: Space, estimate: Estimate, copies: Floats, clusters: Ints
) -> list[Finding]:
    """Warn if there are few clusters, or if a few of them hold nearly all that is known of some parameter."""
    if (count := int(clusters.max()) + 1) < _FEWEST:
        message = (
            f"There are only {count} clusters, and a variance between clusters needs at least {_FEWEST}. Standard "
            "errors and intervals by cluster may be far too small. Put the clusters in the formula as a factor, and "
            "do not cluster the errors; an effect that is shared by whole clusters cannot be told from theirs."
        )
        return [(message, AssumptionWarning)]
    assert estimate.boundary is not None and estimate.unidentified is not None
    flat = np.hstack([estimate.boundary, estimate.unidentified])
    sharp = linalg.null_space(flat.T) if flat.shape[1] else np.eye(space.size)
    objective.calibrate(estimate.params)
    scores = space.slopes(estimate.params, objective.by_unit(estimate.params)[1]) @ sharp
    weighted = scores * objective.weight[:, None]
    influence = weighted @ (np.linalg.pinv(scores.T @ weighted, hermitian=True) @ (estimate.basis @ sharp).T)

    # Each unit's part in each parameter's variance. Parts v count as (sum v)^2 / sum v^2 equal ones.
    parts = influence**2 / copies[:, None]
    by_cluster = np.zeros((count, parts.shape[1]))
    np.add.at(by_cluster, clusters, parts)
    with np.errstate(all="ignore"):
        effective = parts.sum(axis=0) ** 2 / (by_cluster**2).sum(axis=0)
        subjects = parts.sum(axis=0) ** 2 / (parts**2 / copies[:, None]).sum(axis=0)
    # A parameter that rests on a few subjects rests on a few clusters too, through no fault of the clustering.
    thin = (effective < np.minimum(_FEWEST_IN_EFFECT, 0.6 * subjects)) & ~estimate.undetermined(np.eye(len(effective)))
    if not thin.any():
        return []
    message = (
        f"Of the {count} clusters, as few as {effective[thin].min():.1f} in effect bear on "
        f"{listing(np.array(space.geometry.names)[thin], 12)}: a covariate sets a few clusters apart, or a few are "
        "much the largest. Standard errors and intervals by cluster may be far too small for these. Do not report "
        "them; merge rare levels, or use smaller clusters if those are independent."
    )
    return [(message, AssumptionWarning)]


def check_joint_test(df: int, clusters: int) -> None:
    """Warn if the chi-square is far from Hotelling's distribution, which allows for the estimated covariance."""
    critical = stats.chi2.isf(0.05, df) * (clusters - df) / (df * (clusters - 1))
    if df > 1 and (level := stats.f.sf(critical, df, clusters - df)) > _WORST_LEVEL:
        warn(
            f"A joint test of {df} hypotheses on {clusters} clusters gives too small a p-value: at the 5% level it "
            f"rejects about {level:.0%} of true hypotheses. Test fewer at once.",
            AssumptionWarning,
        )
