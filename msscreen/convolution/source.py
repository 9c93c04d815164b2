"""A natural history from a fitted ``ConvolutionModel``, for one person."""

from collections.abc import Callable
from typing import Any

import numpy as np

from msscreen._common import Floats, listing
from msscreen._storage import storable
from msscreen.base.covariate_values import At
from msscreen.base.results import Results
from msscreen.convolution.design import MEAN, ONSET_AGE, SCREEN_AGE, Designs
from msscreen.convolution.engine import ConvolutionEngine
from msscreen.convolution.likelihood import Expectation
from msscreen.convolution.sojourn import SojournByAge, usable_shape
from msscreen.formula.sojourn import survival_function
from msscreen.programme.deconvolution import AGES, Onset
from msscreen.programme.disease import Disease, elapsed
from msscreen.programme.integrals import SojournDisease
from msscreen.programme.source import (
    LOOK_BACK,
    TYPICAL_ONSET,
    Doubts,
    FittedSource,
    growing,
    growth_label,
    incidence_ends_early,
    mean_sojourn,
    shapes_of,
)
from msscreen.programme.stated import DensityOnsets, between_ages, constant

_LONGEST = 1e5  # years: a mean sojourn that is as good as infinite


@storable
class ConvolutionSource(FittedSource):
    def __init__(self, results: Results[Any], at: At) -> None:
        super().__init__(results, at)
        if ages := [name for name in (ONSET_AGE, SCREEN_AGE) if name in self._person.frame]:
            raise ValueError(f"A natural history covers every age. Leave {listing(ages)} out of at.")
        self._engine: ConvolutionEngine = self._fit.engine
        self._designs: Designs = self._engine.designs
        self._expectation: Expectation = self._engine.expectation
        self.seen_from = float(self._expectation.curve[0][0]) - LOOK_BACK
        self._layout = self._designs.layout
        self._family = self._expectation.family
        self._mean_rows = self._rows(MEAN, AGES if self._engine.by_age else AGES[:1])
        self._middle = np.array([round(sum(self._engine.ages) / 2)], dtype=np.float64)
        self._middle_row = self._rows("sensitivity", self._middle)

    def _rows(self, name: str, ages: Floats) -> Floats:
        """A block's design rows (ages, columns) for this person."""
        return np.asarray(self._engine.rows_by_age(name, self._person, ages[None])[0])

    def _sojourns(self, draws: Floats) -> list[SojournByAge]:
        """The sojourn distribution in each draw."""
        means = self._designs.mean(self._mean_rows, draws).clip(None, _LONGEST)
        shapes = np.broadcast_to(shapes_of(draws, self._layout.extra("sojourn")), len(draws))
        return [
            SojournByAge.with_mean(self._family, usable_shape(self._family, shape), mean)
            for shape, mean in zip(shapes, means.T, strict=True)
        ]

    def disease(self, end: float, draws: Floats | None) -> Disease:
        drawn = self._draws(draws)
        sojourns = self._sojourns(drawn)
        density = np.column_stack([self._expectation.onset(each).density for each in sojourns])
        scales = np.column_stack([each.scale for each in sojourns])
        survival = survival_function(self._family, np.array([each.shape for each in sojourns]))

        def sojourn_sf(onsets: Floats, ages: Floats) -> Floats:
            return survival(elapsed(onsets, ages)[..., None] / between_ages(scales, onsets)[:, None])

        def sensitivity(screens: Floats) -> Callable[[Floats], Floats]:
            top = np.zeros((1, 1))
            if len(screens):
                top = self._designs.sensitivity(self._rows("sensitivity", screens), drawn)
            return growing(top, screens, drawn, self._layout.extra("sensitivity"))

        return SojournDisease(
            onsets=DensityOnsets(density, end),
            indolent=constant(0.0),
            false_positive=constant(0.0),
            sojourn_sf=sojourn_sf,
            sensitivity=sensitivity,
        )

    def _onset(self) -> Onset:
        """The onset at the estimates."""
        return self._expectation.onset(self._sojourns(self._draws(None))[0])

    def doubts(self, own_mortality: bool) -> Doubts:
        return self._onset().problems(*self._engine.ages) if self._expectation.kind == "deconvolved" else {}

    def objections(self) -> list[str]:
        return self._onset().objections() + incidence_ends_early(*self._expectation.curve)

    def facts(self) -> list[tuple[str, str]]:
        best = self._draws(None)
        ages = self._expectation.curve[0]
        how = "deconvolved from" if self._expectation.kind == "deconvolved" else "equal to"
        mean = float(self._sojourns(best)[0](TYPICAL_ONSET).mean())
        tests = f"{self._designs.sensitivity(self._middle_row, best).item():.3g}"
        if SCREEN_AGE in self._layout.blocks["sensitivity"].variables:
            tests += f" at age {self._middle.item():g}, varying with age"
        return [
            *self._origin("ages {:g} to {:g}".format(*self._engine.ages)),
            ("Onset", f"{how} clinical incidence at ages {ages[0]:g} to {ages[-1]:g}, flat beyond them, from birth"),
            ("Sojourn", f"{self._family}, {mean_sojourn(mean, self._engine.by_age)}"),
            ("Sensitivity", tests + growth_label(self._layout, self._fit.params)),
        ]

    def notes(self) -> list[str]:
        return ["The clinical incidence is taken as known, so the intervals leave out any error in it."]
