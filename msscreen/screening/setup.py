"""The states of the screening model, and the assumptions that are not blocks."""

from dataclasses import dataclass
from typing import Any

from scipy import stats

from msscreen._storage import storable

STATES = ("healthy", "preclinical", "clinical", "death")
RATES = ("onset", "progression", "death", "preclinical_death")
PROBABILITIES = ("sensitivity", "false_positive", "indolent", "prevalence")

# Each family's scipy distribution and starting shape, in the order of the kernel's codes.
FAMILIES: dict[str, tuple[Any, float]] = {
    "exponential": (stats.expon, 1.0),
    "weibull": (stats.weibull_min, 1.0),
    "gamma": (stats.gamma, 1.0),
    "lognormal": (stats.lognorm, 1.0),
    "loglogistic": (stats.fisk, 2.0),
}


def sojourn_distribution(family: str, shape: float, scale: Any = 1.0) -> Any:
    distribution = FAMILIES[family][0]
    return distribution(scale=scale) if family == "exponential" else distribution(shape, scale=scale)


@storable
@dataclass(frozen=True)
class ScreeningSetup:
    initial: str | float | None  # "healthy", "steady_state", "prevalence" or a time; None until the default is chosen
    sojourn: str
    sensitivity_growth: bool
    interval_cancers: bool
    codes: dict[Any, str]  # the user's own code for each event

    @property
    def origin(self) -> float | None:
        """The time at which everybody was healthy, if the entry assumption names one."""
        return None if self.initial is None or isinstance(self.initial, str) else self.initial
