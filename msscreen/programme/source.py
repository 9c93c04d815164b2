"""Where a natural history comes from: stated values, or a fit at one person's covariates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msscreen._common import Floats
from msscreen.kernels.programme import Deaths, Disease
from msscreen.models.diagnose import Finding
from msscreen.programme.draws import Draws, Reading

OLDEST = 110.0  # where life ends, when mortality comes from a model and not from a table
TYPICAL_ONSET = 60.0  # the age for which a summary gives a sojourn that depends on it


@dataclass(frozen=True)
class Mortality:
    label: str
    end: float  # nobody outlives this age
    breaks: Floats  # ages at which the hazard is not smooth
    deaths: Callable[[Draws | None], Deaths]
    readings: Sequence[Reading] = ()
    findings: Sequence[Finding] = ()


class Source(ABC):
    results: Any = None  # the fit, if there is one
    covariates: dict[Any, Any] | None = None
    start = 0.0  # the age at which onset begins
    breaks: Floats = np.zeros(0)  # ages at which a rate is not smooth
    false_diagnoses = False  # whether screens diagnose the healthy

    @abstractmethod
    def disease(self, end: float, draws: Draws | None) -> Disease:
        """The disease up to an age: in each draw, or else at the estimates."""

    @abstractmethod
    def facts(self) -> list[tuple[str, str]]:
        """What a summary says of it."""

    def notes(self) -> list[str]:
        return []

    def readings(self) -> list[Reading]:
        return []

    def findings(self, own_mortality: bool) -> list[Finding]:
        """What to warn of when it is put to use."""
        return []

    def own_mortality(self) -> Mortality:
        raise ValueError(
            "Lead time and overdiagnosis depend on deaths from other causes, and this natural history has no death "
            "rate of its own. Give a life table, such as mortality=ms.datasets.us_life_table()."
        )


def elapsed(onsets: Floats, ages: Floats) -> Floats:
    """The time (s, x) from each onset to some ages (s or 1, x); 0 for ages before it."""
    result: Floats = np.maximum(ages - onsets[:, None], 0.0)
    return result


def mean_sojourn(mean: float, by_age: bool) -> str:
    """The mean of a sojourn distribution in words. scipy gives NaN for some that are infinite."""
    years = f"mean {mean:.3g} years" if np.isfinite(mean) else "infinite mean"
    return f"{years}{f' for onset at {TYPICAL_ONSET:g}' * by_age} (death aside)"
