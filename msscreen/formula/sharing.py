"""Formulas as they may be sent to others: without any object that would carry records."""

from collections.abc import Iterable
from dataclasses import replace

from msscreen._common import listing
from msscreen.exceptions import DataWarning, warn
from msscreen.formula.design import Design
from msscreen.saving.namespace import Namespace
from msscreen.saving.records import HoldsRecords


def _own_transforms(design: Design, memory: Iterable[str]) -> list[str]:
    """The user's stateful transforms among those that have a memory. patsy's key holds each one's name."""
    return [name for name in design.objects if any(key.endswith(f"__{name}__") for key in memory)]


def carriers(namespace: Namespace, designs: Iterable[Design], records: HoldsRecords) -> list[str]:
    """The names of the objects that hold records, or that learned some from the data. It warns of them."""
    names = namespace.holding(records)
    for design in designs:
        for factor in design.factors.values():
            if (own := _own_transforms(design, factor.memory)) and records(factor.memory):
                names += own
    if names:
        warn(
            f"The formulas use {listing(dict.fromkeys(names))}, which may hold subjects' records, and is left out. The "
            "estimates and the summary stay, but nothing that needs new covariates. To keep those, make it a column of "
            "the data or give it plain numbers in place of a table, and fit again; or pass remove_data=False.",
            DataWarning,
        )
    return names


def without(design: Design, names: list[str]) -> Design:
    factors = {
        code: replace(factor, memory={}) if {*_own_transforms(design, factor.memory)} & {*names} else factor
        for code, factor in design.factors.items()
    }
    return replace(design, objects=design.objects.only(design.objects, names), factors=factors)
