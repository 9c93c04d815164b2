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
RECURRENCE = "recurrence"  # this and the next are log hazard ratios, and their Fixed values the ratios themselves
BENEFIT = "screen_benefit"
CANCER_DEATH = "cancer_death"
_OF_PRECURSORS_TOO = ("sensitivity", "prevalence")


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
    precursors: tuple[Any, ...] = ()
    cancer_survival: str | None = None  # its family, if the rows after a diagnosis are read

    @property
    def on_a_graph(self) -> bool:
        """Whether the disease passes through several states before symptoms, or has its one stage recorded."""
        return bool(self.stages or self.precursors)

    @property
    def cancers(self) -> tuple[Any, ...]:
        """The states of a preclinical cancer."""
        return self.stages or (STATES[1],)

    @property
    def lesions(self) -> tuple[Any, ...]:
        """The states that a screen may find, in order."""
        return *self.precursors, *self.cancers

    def holders(self, kind: str) -> tuple[Any, ...]:
        """The states that each have a block of a kind."""
        if kind == "advance":
            return self.lesions[:-1]
        if kind == "regression":
            return self.precursors
        return self.lesions if kind in _OF_PRECURSORS_TOO else self.cancers

    def named(self, kind: str) -> list[str]:
        """Their blocks."""
        if kind == "advance":
            return [f"{source}->{target}" for source, target in pairwise(self.lesions)]
        return [f"{kind} {each}" if each in (*self.precursors, *self.stages) else kind for each in self.holders(kind)]

    def of_cancers(self, kind: str) -> list[str]:
        """Those of them that belong to no precursor."""
        return self.named(kind)[len(self.precursors) :]

    @property
    def pace(self) -> list[str]:
        """The rates that carry a cancer from its first stage to symptoms."""
        return [*self.of_cancers("advance"), *self.named("progression")]

    @property
    def course(self) -> list[str]:
        """The rates that may follow onset."""
        return [*self.named("advance"), *self.named("regression"), *self.named("progression")]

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
