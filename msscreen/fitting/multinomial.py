"""A weighted multinomial logistic regression, with a weak prior that keeps rare and separated categories finite."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from msscreen._common import Floats
from msscreen._storage import storable

_PRIOR_SD = 5.0  # of the coefficient of a standardised feature
_INTERCEPT_SD = 30.0
_MOST_STEPS = 100


@storable
class Multinomial(NamedTuple):
    coefficients: Floats  # (features, categories - 1): log odds against the first category
    cov_root: Floats  # a square root of their covariance, with the coefficients flattened

    def moved(self, normal_deviates: Floats) -> "Multinomial":
        """The regression with its coefficients so many standard errors away."""
        change = (self.cov_root @ normal_deviates).reshape(self.coefficients.shape)
        return self._replace(coefficients=self.coefficients + change)

    def log_chances(self, features: Floats) -> Floats:
        """The log chance (cases, categories) of each category."""
        return np.asarray(special.log_softmax(np.pad(features @ self.coefficients, ((0, 0), (1, 0))), axis=1))


def fit_multinomial(features: Floats, counts: Floats, near: Multinomial | None = None) -> Multinomial:
    """The posterior's mode, by Newton's method. The first of the ``features`` is 1, and the others are standardised."""
    size = features.shape[1]
    others = counts.shape[1] - 1
    prior = np.repeat(np.r_[_INTERCEPT_SD, np.full(size - 1, _PRIOR_SD)] ** -2.0, others)
    total = counts.sum(axis=1)
    found = near or Multinomial(np.zeros((size, others)), np.zeros(0))

    def height(regression: Multinomial) -> float:
        return float(
            (counts * regression.log_chances(features)).sum() - prior @ regression.coefficients.ravel() ** 2 / 2
        )

    for _ in range(_MOST_STEPS):
        chances = np.exp(found.log_chances(features))[:, 1:]
        gradient = (
            features.T @ (counts[:, 1:] - total[:, None] * chances)
        ).ravel() - prior * found.coefficients.ravel()
        information = np.zeros((size, others, size, others))
        for one, other in zip(*np.triu_indices(others), strict=True):
            weight = total * chances[:, one] * ((one == other) - chances[:, other])
            information[:, one, :, other] = information[:, other, :, one] = features.T * weight @ features
        factor = linalg.cholesky(information.reshape(len(prior), -1) + np.diag(prior))
        found = found._replace(cov_root=linalg.solve_triangular(factor, np.eye(len(prior))))
        step = found.cov_root.T @ gradient
        if step @ step < 1.0:  # within a standard error, the step is all but exact
            found = found.moved(step)
            if near or step @ step < 1e-8:
                break
            continue
        before = height(found)
        while height(found.moved(step)) < before:
            step /= 2
        found = found.moved(step)
    return found
