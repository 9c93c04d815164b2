"""Whether there are enough clusters for what takes their variance as known: standard errors and Wald tests."""

from typing import Any

import numpy as np
from scipy import linalg, stats

from msscreen._common import Floats, listing
from msscreen.exceptions import AssumptionWarning, Finding, warn
from msscreen.fitting.coordinates import Space
from msscreen.fitting.estimate import Estimate
from msscreen.inference.sandwich import Summer, Units, products

_FEWEST = 10  # with this many equal clusters, two standard errors cover about 92%
_FEWEST_IN_EFFECT = 5  # as bear on the intercept when ten are split into two arms
_WORST_LEVEL = 0.15  # of a joint test that claims 5%
_AFFECTED = (
    "Standard errors, Wald tests and a bootstrap of the clusters may be far too confident. The tables' intervals and "
    "p-values allow for that, as lr_test does; they are left out for what rests on a single cluster."
)


def few_clusters(total: Summer, space: Space, estimate: Estimate, clusters: Any) -> list[Finding]:
    """Warn if there are few clusters, or if a few of them hold nearly all that is known of some parameter."""
    if (count := int(clusters.max()) + 1) < _FEWEST:
        message = (
            f"There are only {count} clusters, and a variance between clusters needs at least {_FEWEST}. {_AFFECTED}"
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
        parts = (units.scores @ step * units.weight[:, None]) ** 2 / units.copies[:, None]
        return np.vstack([units.by_cluster(parts), (parts**2 / units.copies[:, None]).sum(axis=0)])

    by_cluster = (sums := total(variances))[:-1]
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


def check_joint_test(df: int, clusters: int) -> None:
    """Warn if the chi-square is far from Hotelling's distribution, which allows for the estimated covariance."""
    critical = stats.chi2.isf(0.05, df) * (clusters - df) / (df * (clusters - 1))
    if df > 1 and (level := stats.f.sf(critical, df, clusters - df)) > _WORST_LEVEL:
        warn(
            f"A joint test of {df} hypotheses on {clusters} clusters gives too small a p-value: at the 5% level it "
            f"rejects about {level:.0%} of true hypotheses. Test fewer at once.",
            AssumptionWarning,
        )
