"""What a fit has to tell its user, in words."""

from collections.abc import Sequence

import numpy as np

from msscreen import exceptions
from msscreen._common import Floats, listing
from msscreen.exceptions import Finding
from msscreen.fitting.coordinates import Space
from msscreen.fitting.estimate import Examined, loads


def findings(space: Space, best: Examined, rivals: Sequence[Examined]) -> list[Finding]:
    names = np.array(space.geometry.names)

    def named(directions: Floats, least: float = 1e-3) -> str:
        lengths = np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        return listing(names[loads(space.basis, directions / lengths, least)], 12)

    if not best.converged:
        message = (
            f"The fit did not converge in {best.peak.iterations} iterations: the likelihood still rises along "
            f"{named(best.rising, 0.1) or listing(names, 12)}. These are not maximum likelihood estimates, and have no "
            "standard errors. Raise maxiter; if that does not help, simplify those blocks or hold one with ms.Fixed."
        )
        return [(message, exceptions.ConvergenceWarning)]
    found: list[Finding] = []
    if best.boundary.shape[1]:
        message = (
            f"The estimate of {named(best.boundary)} is on its boundary: a probability of 0 or 1, a rate of 0 or "
            "infinity, or an extreme shape, for some or all subjects. It has no standard error, and the others' are "
            "those with it held there; the intervals allow for it. If a rare level is the cause, merge it into another."
        )
        found.append((message, exceptions.BoundaryWarning))
    if best.unidentified.shape[1]:
        message = (
            f"The data cannot identify {named(best.unidentified)}: other values fit equally well, so these are "
            "arbitrary and have no standard errors. Hold one with ms.Fixed or fit_constrained, or simplify the model."
        )
        found.append((message, exceptions.IdentificationWarning))
    if best.weak.shape[1]:
        message = (
            f"The data barely identify {named(best.weak, 0.1)}, so the intervals are wide, and the standard errors "
            "mean little. To narrow them, hold one at an outside estimate with ms.Fixed or fit_constrained."
        )
        found.append((message, exceptions.IdentificationWarning))
    for rival in rivals[:1]:
        apart = (rival.peak.point - best.peak.point)[:, None]
        moved = loads(space.basis, apart / np.linalg.norm(apart), 0.1)
        there = zip(names[moved][:8], space.params(rival.peak.point)[moved], strict=False)
        message = (
            f"A second maximum is only {best.peak.llf - rival.peak.llf:.2f} lower in log-likelihood, at "
            f"{', '.join(f'{name} = {value:.3g}' for name, value in there)}. The higher one is returned. The "
            "intervals allow for both, and the standard errors do not. See mle_retvals['other_maxima']."
        )
        found.append((message, exceptions.MultipleMaximaWarning))
    return found
