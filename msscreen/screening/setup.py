"""The states of the screening model, and the assumptions that are not blocks."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, TypeAlias

from msscreen._common import Floats
from msscreen._storage import storable
from msscreen.formula.baselines import Piecewise
from msscreen.formula.blocks import Layout
from msscreen.formula.durations import Steps
from msscreen.formula.sojourn import family_name

Initial: TypeAlias = Literal["healthy", "birth", "steady_state"] | float
STATES = ("healthy", "preclinical", "clinical", "death")
RATES = ("onset", "progression", "death", "preclinical_death")
PROBABILITIES = ("sensitivity", "false_positive", "indolent", "prevalence")
DEPENDENCE = "test_dependence"  # a log odds ratio; its Fixed value is the odds ratio itself


def kind_of(block: str) -> str:
    """The argument that a block comes from."""
    return "advance" if "->" in block else block.partition(" ")[0]


@storable
@dataclass(frozen=True)
class ScreeningSetup:
    initial: str | float | None  # "healthy", "steady_state", "prevalence" or a time; None until the default is chosen
    sojourn: str | Piecewise
    sensitivity_growth: bool
    interval_cancers: bool
    codes: dict[Any, str]  # the user's own code for each event
    test: Any = None  # the column that says which test a row is
    one_positive: bool = False  # a second positive row at a visit is the same diagnosis again, not another test
    stage: Any = None  # the column of the stage at diagnosis
    stages: tuple[Any, ...] = ()
    default_entry: bool = False  # ``initial`` was left out, so nobody has vouched for it

    def named(self, kind: str) -> list[str]:
        """The blocks of a kind that each stage has one of."""
        if kind == "advance":
            return [f"{source}->{target}" for source, target in pairwise(self.stages)]
        return [f"{kind} {stage}" for stage in self.stages] or [kind]

    @property
    def pace(self) -> list[str]:
        """The rates that carry a cancer from onset to symptoms."""
        return [*self.named("advance"), *self.named("progression")]

    @property
    def origin(self) -> float | None:
        """The time at which everybody was healthy, if the entry assumption names one."""
        return None if self.initial is None or isinstance(self.initial, str) else self.initial

    @property
    def family(self) -> str:
        """The smooth family of the sojourn. One in steps is an exponential on a clock of its own."""
        return self.sojourn if isinstance(self.sojourn, str) else "exponential"

    @property
    def sojourn_label(self) -> str:
        return "exponential in each stage" if self.stages else family_name(self.sojourn)

    def steps(self, layout: Layout, params: Floats) -> Steps | None:
        if isinstance(self.sojourn, str):
            return None
        return Steps.of(self.sojourn.cuts, params[layout.shapes["progression"]])
