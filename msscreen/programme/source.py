"""Where a natural history comes from: stated values, or a fit at one person's covariates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NoReturn, Self, TypeAlias

import numpy as np

from msscreen._common import Floats
from msscreen._storage import Apart, storable
from msscreen.base.covariate_values import At
from msscreen.base.fit import Fit
from msscreen.base.results import Results
from msscreen.formula.blocks import Layout
from msscreen.programme.disease import Deaths, Disease, elapsed
from msscreen.programme.fitted_survival import FittedSurvival

OLDEST = 110.0  # where life ends, when mortality comes from a model and not from a table
TYPICAL_ONSET = 60.0  # the age for which a summary gives a sojourn that depends on it
LOOK_BACK = 5.0  # years: the first cancers in any data tell of the onsets this long before them
LIFE_TABLE = "Give a life table, such as mortality=ms.datasets.us_life_table()."

# The messages of AssumptionWarnings, by kind. Those of several people may differ in a figure, and one is enough.
Doubts: TypeAlias = dict[str, str]


@dataclass(frozen=True)
class Mortality:
    """One person's death from other causes."""

    label: str
    end: float  # nobody outlives this age
    breaks: Floats  # ages at which the hazard is not smooth
    deaths: Callable[[Floats | None], Deaths]  # at each row of parameters, or else at the estimates
    objections: Sequence[str] = ()  # why it cannot stand for a whole life
    start: float = 0.0  # nobody dies before this age


class Source(ABC):
    """What a natural history is made from. It gives a ``Disease`` at any parameters, and describes itself."""

    results: Results[Any] | None = None  # the fit, if there is one
    covariates: dict[Any, Any] | None = None
    start = 0.0  # the age at which onset begins
    seen_from = 0.0  # before this age its onset is carried back from later ones, and was neither seen nor stated
    breaks: Floats = np.zeros(0)  # ages at which a rate is not smooth
    stages: tuple[Any, ...] = ()
    precursors: tuple[Any, ...] = ()
    false_diagnoses = False  # whether screens diagnose the healthy

    @abstractmethod
    def disease(self, end: float, draws: Floats | None) -> Disease:
        """The disease up to an age: at each row of parameters (draws, parameters), or else at the estimates."""

    @abstractmethod
    def facts(self) -> list[tuple[str, str]]:
        """What a summary says of it."""

    @property
    def members(self) -> list[tuple[float, "Source"]]:
        """The people whose lives it is made of, each with her share."""
        return [(1.0, self)]

    def shareable(self) -> "Source":
        """The source to store: itself, unless it is made of real people."""
        return self

    def notes(self) -> list[str]:
        """What a summary adds on its assumptions."""
        return []

    def doubts(self, own_mortality: bool) -> Doubts:
        """What to warn of when it is put to use, with its own mortality or with another."""
        return {}

    def objections(self) -> list[str]:
        """Why it cannot be put to use."""
        return []

    def onset_request(self) -> str:
        """What the user must supply, if the results turn on onset before ``seen_from``."""
        return (
            f"The incidence starts at age {self.seen_from + LOOK_BACK:g}, and is taken to be flat from birth until "
            "then. Add its rates at younger ages, such as a 0 at the age when this cancer starts to be seen."
        )

    def own_survival(self) -> FittedSurvival | None:
        """Its own survival from the cancer, if it has one that a programme can use."""
        return None

    def replaced_survival(self) -> list[str]:
        """What to say of any survival of its own, if another was stated."""
        return []

    def own_mortality(self) -> Mortality:
        """Its own rates of death. Without any, it refuses."""
        raise ValueError(
            "Lead time and overdiagnosis depend on deaths from other causes, and this natural history has no death "
            f"rate of its own. {LIFE_TABLE}"
        )


class FittedSource(Source):
    """A fit, at one person's covariates."""

    results: Results[Any]

    def __init__(self, results: Results[Any], at: At) -> None:
        self.results = results
        self._fit: Fit[Any] = results._fit
        self._person = self._fit.engine.people(copy(at))
        if len(self._person) > 1:
            raise ValueError(
                f"A natural history is for one person, but at has {len(self._person)} rows. "
                "Ask for each in turn, or give them all to ms.compare_schedules."
            )
        self.covariates = {name: values.iloc[0] for name, values in self._person.frame.items()}

    @classmethod
    def _restore(cls, seen_from: float = 0.0, **arguments: Any) -> Self:
        source = cls(**arguments)
        source.seen_from = seen_from
        return source

    def _arguments(self) -> dict[str, Any]:
        return {"results": self.results, "at": self._person.frame, "seen_from": self.seen_from}

    def _state(self) -> dict[str, Any]:
        """A programme is about a birth cohort, so its fit is stored without records."""
        return self._arguments() | {"results": Apart(self.results._without_data)}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """Pickles of release 0.1 hold its attributes, which are read only for the constructor's arguments."""
        vars(self).update(attributes)
        arguments = self._arguments()
        vars(self).clear()
        vars(self).update(vars(self._restore(**arguments)))

    def _draws(self, draws: Floats | None) -> Floats:
        """These draws, or else the estimates as a single draw."""
        return self._fit.params[None] if draws is None else draws

    def _origin(self, covered: str) -> list[tuple[str, str]]:
        """The facts on which fit this is, and for whom."""
        state = "fitted" if self._fit.estimate.fitted else "fixed at chosen values"
        who = [f"{name} = {value}" for name, value in (self.covariates or {}).items()]
        if self._person.used_means:
            who.append("the covariate means")
        facts = [("Source", f"{type(self.results.model).__name__}, {state}; {covered}")]
        if who:
            facts.append(("At", ", ".join(who)))
        return facts


@storable
class AveragedSource(Source):
    """A population. Each of its ``people`` lives her own life, and their totals are added up."""

    def __init__(
        self, people: list[Source], shares: Floats, label: str, made_up: "Callable[[], AveragedSource] | None" = None
    ) -> None:
        """If the people are real ones, ``made_up`` gives the source to store in their place."""
        self._made_up = made_up
        self._people = people
        self._shares = shares
        self._label = label
        self.results = people[0].results
        self.start = people[0].start
        self.seen_from = people[0].seen_from
        self.breaks = people[0].breaks
        self.stages = people[0].stages
        self.precursors = people[0].precursors
        self.false_diagnoses = people[0].false_diagnoses

    def _state(self) -> dict[str, Any]:
        kept = self.shareable()
        return {"people": kept._people, "shares": kept._shares, "label": self._label}

    def shareable(self) -> "AveragedSource":
        if self._made_up is None:
            return self
        kept = self._made_up()
        kept._label = self._label
        return kept

    @property
    def members(self) -> list[tuple[float, Source]]:
        return list(zip(self._shares.tolist(), self._people, strict=True))

    def disease(self, end: float, draws: Floats | None) -> NoReturn:
        raise NotImplementedError("Only its members have one.")

    def replaced_survival(self) -> list[str]:
        return self._people[0].replaced_survival()

    def onset_request(self) -> str:
        return self._people[0].onset_request()

    def facts(self) -> list[tuple[str, str]]:
        """The facts that hold for everybody."""
        each = [dict(person.facts()) for person in self._people]
        facts = {
            name: value if all(one[name] == value for one in each) else "each person's own"
            for name, value in each[0].items()
        }
        return list((facts | {"At": f"the average over {self._label}"}).items())

    def notes(self) -> list[str]:
        return [*self._people[0].notes(), "Counts are averaged over the people, and ratios are those of the averages."]


def incidence_ends_early(ages: Floats, rates: Floats) -> list[str]:
    """An objection if an incidence stops, still rising, before the ages at which most cancers come."""
    if ages[-1] >= 65 or rates[-1] <= np.interp(ages[-1] - 10, ages, rates):
        return []
    return [
        f"The incidence ends at age {ages[-1]:g} while it is still rising, and a life needs it into old age. Add its "
        "rates at older ages. If it levels off, repeat the last rate at age 100."
    ]


def shapes_of(draws: Floats, place: int) -> Floats:
    """The sojourn's shape in each draw (draws,). It is 1 if its place is -1."""
    return np.ones(1) if place < 0 else draws[:, place]


def growing(top: Floats, screens: Floats, draws: Floats, place: int) -> Callable[[Floats], Floats]:
    """A function from ages of onset to the sensitivity ``top * u / (u + half_time)``, ``u`` years after onset.

    ``top`` is (screens or 1, draws). ``place`` is that of the half-time among the parameters, or -1 for no growth.
    """
    top = np.broadcast_to(top, (1, len(screens), top.shape[1]))
    if place < 0:
        return lambda _: top
    half_time = np.maximum(draws[:, place], 1e-12)

    def sensitivity(onsets: Floats) -> Floats:
        since = elapsed(onsets, screens[None])[..., None]
        result: Floats = top * since / (since + half_time)
        return result

    return sensitivity


def growth_label(layout: Layout, params: Floats) -> str:
    """What follows a sensitivity in a summary, if it grows with the time since onset."""
    place = layout.extra("sensitivity")
    if place < 0:
        return ""
    return f" long after onset; half of that after {params[place]:.3g} years"


def mean_sojourn(mean: float, by_age: bool) -> str:
    """The mean of a sojourn distribution in words. scipy gives NaN for some that are infinite."""
    years = f"mean {mean:.3g} years" if np.isfinite(mean) else "infinite mean"
    return f"{years} for onset at {TYPICAL_ONSET:g} (death aside)" if by_age else f"{years} (death aside)"


def precursor_facts(
    precursors: Sequence[Any], advance: Sequence[str], regression: Sequence[str], sensitivity: Sequence[str]
) -> list[tuple[str, str]]:
    """A summary's line for each precursor, from its rates and sensitivity in words. ``regression`` may be empty."""
    back = [f"regresses at {rate}; " for rate in regression] or [""] * len(precursors)
    each = zip(precursors, advance, back, sensitivity, strict=True)
    return [(f"Precursor {name}", f"advances at {rate}; {goes}sensitivity {test}") for name, rate, goes, test in each]


def stage_facts(
    stages: Sequence[Any], advance: Sequence[str], progression: Sequence[str], sensitivity: Sequence[str]
) -> list[tuple[str, str]]:
    """A summary's line for each stage, from its rates and its sensitivity in words."""
    onwards = [*(f"advances at {rate}; " for rate in advance), ""]
    each = zip(stages, onwards, progression, sensitivity, strict=True)
    return [(f"Stage {stage}", f"{moves}surfaces at {rate}; sensitivity {test}") for stage, moves, rate, test in each]
