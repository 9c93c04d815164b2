"""A natural history in stages, from stated values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, is_number
from msscreen._storage import storable
from msscreen.formula.durations import mean_through_stages
from msscreen.formula.stages import by_stage, check_stages
from msscreen.programme.mortality import steps
from msscreen.programme.source import Source, mean_sojourn, stage_facts
from msscreen.programme.stages import StagedDisease
from msscreen.programme.stated import StatedOnset, check_share


def _rates(argument: str, given: Any, stages: Sequence[Any]) -> dict[Any, float]:
    rates = dict(zip(stages, by_stage(argument, given, stages), strict=True))
    for stage, rate in rates.items():
        if not is_number(rate) or not 0 <= rate < np.inf:
            raise ValueError(f"{argument}[{stage!r}] must be a yearly rate: a finite number, 0 or more; got {rate!r}.")
    return {stage: float(rate) for stage, rate in rates.items()}


@storable
class StatedStages(Source):
    def __init__(self, onset: StatedOnset, advance: Any, progression: Any, sensitivity: Any, indolent: float) -> None:
        if not isinstance(progression, Mapping | pd.Series):
            raise ValueError(
                "progression must be a dict of yearly rates by stage, in order, such as {'early': 0.15, 'late': 0.8}; "
                f"got {progression!r}."
            )
        self.stages = stages = check_stages("progression", progression.keys())
        self._onset = onset
        self.start = onset.start
        self.breaks = onset.breaks
        self._advance = _rates("advance", advance, stages[:-1])
        self._progression = _rates("progression", progression, stages)
        chances = zip(stages, by_stage("sensitivity", sensitivity, stages), strict=True)
        self._sensitivity = {stage: check_share(f"sensitivity[{stage!r}]", each) for stage, each in chances}
        self._indolent = check_share("indolent", indolent)

    def _state(self) -> dict[str, Any]:
        rates = {"onset": self._onset, "advance": self._advance, "progression": self._progression}
        return {**rates, "sensitivity": self._sensitivity, "indolent": self._indolent}

    def disease(self, end: float, draws: Floats | None) -> StagedDisease:
        advance, progression = (
            [steps(np.array([0.0, end]), np.array([rate])) for rate in rates.values()]
            for rates in (self._advance, self._progression)
        )
        tests = [np.full((1, 1), each) for each in self._sensitivity.values()]
        indolent = np.full((1, 1), self._indolent)
        never = np.zeros((1, 1))
        onsets = self._onset.up_to(end)
        return StagedDisease(onsets, advance, progression, lambda _: indolent, lambda _: tests, lambda _: never)

    def facts(self) -> list[tuple[str, str]]:
        advance, progression = (list(np.array([*rates.values()])) for rates in (self._advance, self._progression))
        mean = mean_sojourn(float(mean_through_stages(advance, progression)), False)
        onwards, surfacing = ([f"{rate:.3g} a year" for rate in each] for each in (advance, progression))
        stages = stage_facts(self.stages, onwards, surfacing, [f"{each:.3g}" for each in self._sensitivity.values()])
        facts = [("Source", "stated values"), ("Onset", self._onset.label), ("Sojourn", f"in stages, {mean}"), *stages]
        return [*facts, ("Indolent share", f"{self._indolent:.3g}")] if self._indolent else facts
