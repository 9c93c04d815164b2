"""The states of the screening model, and the assumptions that are not blocks."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from msscreen._storage import storable

Initial: TypeAlias = Literal["healthy", "birth", "steady_state"] | float
STATES = ("healthy", "preclinical", "clinical", "death")
RATES = ("onset", "progression", "death", "preclinical_death")
PROBABILITIES = ("sensitivity", "false_positive", "indolent", "prevalence")
DEPENDENCE = "test_dependence"  # a log odds ratio; its Fixed value is the odds ratio itself


@storable
@dataclass(frozen=True)
class ScreeningSetup:
    initial: str | float | None  # "healthy", "steady_state", "prevalence" or a time; None until the default is chosen
    sojourn: str
    sensitivity_growth: bool
    interval_cancers: bool
    codes: dict[Any, str]  # the user's own code for each event
    test: Any = None  # the column that says which test a row is
    one_positive: bool = False  # a second positive row at a visit is the same diagnosis again, not another test

    @property
    def origin(self) -> float | None:
        """The time at which everybody was healthy, if the entry assumption names one."""
        return None if self.initial is None or isinstance(self.initial, str) else self.initial
