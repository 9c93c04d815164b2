"""The stages of a preclinical cancer, and arguments that give something for each."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import is_number, listing, plain

MOST_STAGES = 20
_TAKEN = ("healthy", "clinical", "death", "unknown")  # by the other states, and by a missing stage


def check_stages(argument: str, given: Any) -> tuple[Any, ...]:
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
