"""A model as the user asked for it, apart from any data; and the checks of its baselines, origin and stages."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import check_choice, is_number, listing, plain, suggestion
from msscreen._messages import Message
from msscreen._storage import storable
from msscreen.data.columns import AnyFrame, is_dask
from msscreen.data.histories import Histories, checked_frame
from msscreen.formula.baselines import Baseline
from msscreen.formula.formula import Fixed, SharedSide, adopt_vectors, resolve_names, terms_of
from msscreen.formula.habits import check_habits
from msscreen.saving.namespace import Namespace

MOST_STAGES = 20
_TAKEN = ("healthy", "clinical", "death", "unknown")  # by the other states, and by a missing stage


@storable
@dataclass(frozen=True)
class Recipe:
    """All that makes a panel model from a table of histories."""

    outcome: Any  # these three name columns
    subject: Any
    time: Any
    settings: dict[str, str | Fixed]  # by block
    baselines: dict[str, Baseline]
    setup: Any  # a ScreeningSetup or a StateGraph
    freq_weights: Any
    sampling_weights: Any
    missing: str
    namespace: Namespace

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("raise", "drop", "impute"))
        if self.subject == self.time or self.outcome in (self.subject, self.time):
            raise ValueError("The outcome, subject and time must be three different columns.")
        # Only a new recipe has a SharedSide, so a copy or a loaded one is never refused.
        shared = {name: str(text) for name, text in self.settings.items() if isinstance(text, SharedSide)}
        object.__setattr__(self, "settings", self.settings | shared)
        for text in {self.time, f"Q('{self.time}')", f'Q("{self.time}")'}.intersection(shared.values()):
            raise ValueError(
                f"'{self.outcome} ~ {text}' would make time a covariate of the rates, which is not what it means in "
                f"R's msm. For msm's model write '{self.outcome} ~ 1', since time= names the times. If the covariate "
                f"is meant, write '{self.outcome} ~ 1 + {text}', or let the rates vary with baseline=."
            )


def gather_names(
    given: AnyFrame, settings: Mapping[str, str | Fixed], caller: Mapping[str, Any]
) -> tuple[Any, Namespace]:
    """The data, with any of the caller's variables that are really columns; and the other names that formulas use."""
    formulas = {block: text for block, text in settings.items() if isinstance(text, str)}
    data: Any = given if is_dask(given) else adopt_vectors(checked_frame(given), formulas, caller)
    objects = {}
    for block, text in formulas.items():
        objects.update(resolve_names(block, text, data.columns, caller)[1])
    if isinstance(caller, Namespace):  # which only a model that was made before holds, and that must still open
        return data, caller.only(objects)
    seen = data.partitions[0].map_partitions(pd.DataFrame.head, 10_000).compute() if is_dask(data) else data
    first_blocks = {text: block for block, text in reversed(formulas.items())}
    for text, block in first_blocks.items():
        check_habits(block, text, terms_of(block, text), seen)
    return data, Namespace(objects)


def check_baselines(given: Any, rates: list[str]) -> dict[str, Baseline]:
    """The baselines of the argument ``baseline``, by the name of their block."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(f"baseline must be a dict such as {{{rates[0]!r}: ms.AgePower()}}; got {given!r}.")
    baselines = {}
    for key, baseline in given.items():
        block = "->".join(part.strip() for part in str(key).split("->"))
        if block not in rates:
            raise ValueError(
                f"baseline names {key!r}, which is not an intensity of this model. {suggestion(key, rates)}"
            )
        if not isinstance(baseline, Baseline):
            raise ValueError(f"The baseline for {key} must be an object such as ms.AgePower(); got {baseline!r}.")
        baselines[block] = baseline
    return baselines


def check_origin(initial: Any, histories: Histories) -> float:
    """The time that ``initial="birth"``, or a number, names."""
    entry = histories.time[histories.first]
    if isinstance(initial, str):
        calendar = entry.min() >= 1800 and histories.time.max() <= 2200
        if calendar or not entry.any() or entry.min() < 0:
            seen = "are negative" if entry.any() else "all start at 0"
            raise ValueError(
                f"initial='birth' (a screening model's default when its rates vary with age) needs ages as times, "
                f"but these {'look like calendar years' if calendar else seen}. "
                "Use age as time, or state initial: the time at which everybody was healthy, or another assumption."
            )
        return 0.0
    if not is_number(initial) or not np.isfinite(initial):
        raise ValueError(f"initial must be a finite number, the time at which everybody was healthy; got {initial!r}.")
    early = entry < initial
    if early.any():
        raise ValueError(
            Message.of(
                "initial={initial:g} is later than the first row of {subjects}. Give a time no later than "
                "{earliest:g}.",
                code="initial after entry",
                initial=initial,
                subjects=histories.named(early),
                earliest=entry.min(),
            )
        )
    return float(initial)


def check_stages(argument: str, given: Any) -> tuple[Any, ...]:
    """The stages of a preclinical cancer, in order, from the argument that lists them."""
    if isinstance(given, str | set | frozenset) or not isinstance(given, Iterable):
        raise ValueError(f"{argument} must list the stages in order, such as ['early', 'late']; got {given!r}.")
    stages = tuple(plain(each) for each in given)
    if not 1 <= len(stages) <= MOST_STAGES:
        raise ValueError(f"{argument} has {len(stages)} stages. Give from 1 to {MOST_STAGES}.")
    for stage in stages:
        named = isinstance(stage, str) and stage.strip() and not any(sign in stage for sign in ("->", "[", "]"))
        if not (named or (is_number(stage) and np.isfinite(stage))) or stage in _TAKEN:
            raise ValueError(
                f"{argument} has the stage {stage!r}. A stage is a number, or a name with no '->' or square bracket, "
                f"other than {listing(_TAKEN)}. Leave an unknown stage missing."
            )
    if len(set(stages)) < len(stages) or len(set(map(str, stages))) < len(stages):
        raise ValueError(f"{argument} names a stage twice: {listing(stages, MOST_STAGES)}. Give each once.")
    return stages


def by_stage(argument: str, given: Any, stages: Sequence[Any]) -> list[Any]:
    """An entry for each stage, from a dict by stage or from one value for all."""
    if not isinstance(given, Mapping | pd.Series):
        return [given] * len(stages)
    place = {key: number for number, stage in enumerate(stages) for key in (stage, str(stage))}
    if unknown := [key for key, _ in given.items() if key not in place]:
        raise ValueError(
            f"{argument} names {listing(unknown)}, but is for the stages {listing(stages, MOST_STAGES) or 'none'}. "
            "Give an entry for each of those, and no other."
        )
    found = {place[key]: value for key, value in given.items()}
    if absent := [stage for number, stage in enumerate(stages) if number not in found]:
        raise ValueError(f"{argument} lacks the stage {listing(absent, MOST_STAGES)}. Give an entry for each stage.")
    if len(found) < len(given):
        raise ValueError(f"{argument} names a stage twice. Give each once.")
    return [found[number] for number in range(len(stages))]
