"""The time to death from the cancer, by the stage at diagnosis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from msscreen._common import Floats, listing
from msscreen.exceptions import AssumptionWarning, Finding
from msscreen.formula.stages import by_stage
from msscreen.programme.integrals import Hazard
from msscreen.programme.lifelines_curves import Axis, is_lifelines, life_curve, unused_covariates
from msscreen.programme.source import Source

_STEP = 1 / 16  # years
# years of follow-up
_LONG_ENOUGH = 20.0
_TOO_LONG = 75.0


class Survival:
    def __init__(self, given: Any, source: Source, end: float) -> None:
        if not source.stages:
            raise ValueError(
                "survival needs a natural history with stages. Here screening helps only through the stage at "
                "diagnosis, so without stages it would save nobody by construction. Fit with stage= and stages=, or "
                "use NaturalHistory.from_stages."
            )
        if not isinstance(given, Mapping | pd.Series):
            raise ValueError(
                f"survival must be a dict with an entry for each of the stages {listing(source.stages, 20)}; got a "
                f"{type(given).__name__}."
            )
        self.findings: list[Finding] = []
        self._times = np.arange(2 * np.ceil(end / _STEP) + 1) * _STEP / 2
        entries = zip(source.stages, by_stage("survival", given, source.stages), strict=True)
        names, self._curves = zip(*(self._read(stage, each, source) for stage, each in entries), strict=True)
        self.label = "; ".join(
            f"{stage}: {name}, {np.interp(10, self._times, curve):.0%} at 10 years"
            for stage, name, curve in zip(source.stages, names, self._curves, strict=True)
        )

    def _read(self, stage: Any, given: Any, source: Source) -> tuple[str, Floats]:
        """Its name, and its survival function at each half step."""
        argument = f"survival[{stage!r}]"
        model, covariates = given if isinstance(given, tuple) and len(given) == 2 else (given, source.covariates)
        if is_lifelines(model):
            name = f"lifelines {type(model).__name__}"
            curve = self._from_lifelines(argument, name, model, covariates)
            self.findings += unused_covariates(model, name, covariates) if model is not given else []
        elif hasattr(given, "sf") and not callable(given):
            name = getattr(getattr(given, "dist", None), "name", "stated")
            curve = np.asarray(given.sf(self._times[:, None]))
            if curve.shape[1:] != (1,) or not given.support()[0] >= 0:
                raise ValueError(f"{argument} must be one distribution of times of 0 or more, with valid parameters.")
        else:
            raise ValueError(
                f"{argument} must be a frozen scipy distribution of years, such as stats.expon(scale=20), or a fitted "
                f"lifelines model; got {given!r}."
            )
        curve = np.r_[1.0, curve.ravel()[1:]]
        if not (np.diff(curve) <= 1e-9).all():
            raise ValueError(f"The survival function of {argument} rises, or is undefined. Use another model.")
        return name, curve

    def _from_lifelines(self, argument: str, name: str, model: Any, covariates: Any) -> Floats:
        with np.errstate(all="ignore"):
            curve = life_curve(model, name, covariates, Axis(argument, _STEP / 2, self._times[-1]))
        known = np.exp(-np.r_[0.0, curve.cumulative])
        if curve.last > _TOO_LONG:
            message = (
                f"The longest duration in {argument} is {curve.last:g}, and is taken to be in years from diagnosis. "
                "If it is in months or days, or is an age, refit that model."
            )
            self.findings.append((message, AssumptionWarning))
        if not curve.parametric and curve.last < _LONG_ENOUGH and known[-1] > 0.1:
            message = (
                f"The {name} of {argument} ends after {curve.last:.3g} years, with {known[-1]:.0%} alive. None of them "
                "is taken to die of the cancer later. To extrapolate, use a parametric fitter."
            )
            self.findings.append((message, AssumptionWarning))
        return np.asarray(known[np.minimum(np.arange(len(self._times)), len(known) - 1)])

    def prospects(self, other_death: Hazard, end: float, ages: Floats) -> tuple[list[Floats], list[Floats]]:
        """By stage, for cancers that surface at these ages: the deaths from them, and the years lived afterwards.

        Both are (*ages, draws), and count the chance of being alive then. They are convolutions over steps of age.
        """
        count = len(self._times) // 2
        alive = np.exp(-other_death.cumulative(end - (np.arange(count) + 0.5) * _STEP))
        place = ((end - ages) / _STEP).clip(0, count - 1e-9)
        left = place.astype(np.int64)

        def over_life(by_step: Floats) -> Floats:
            table = np.vstack([0 * alive[:1], signal.fftconvolve(alive, by_step[:, None], axes=0)[:count]]).clip(0.0)
            return np.asarray(table[left] + (place - left)[..., None] * (table[left + 1] - table[left]))

        dying = [over_life(-np.diff(curve[::2])) for curve in self._curves]
        return dying, [over_life((each[:-1:2] + 4 * each[1::2] + each[2::2]) * _STEP / 6) for each in self._curves]
