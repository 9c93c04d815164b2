"""What each event costs, in money or in quality-adjusted years."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msscreen._common import Floats, is_number, suggestion
from msscreen.formula.recipe import by_stage

# The keys of a price list, and the totals that count how many more of each event there are with screening.
_EVENTS = {
    "screen": "discounted_screens",
    "recall": "discounted_recalls",
    "removal": "discounted_removals",
    "diagnosis": "discounted_diagnoses",
    "cancer_death": "discounted_deaths",
}
_LIFETIME = 100  # years


def _entries(name: str, given: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"{name} must be a dict by event, such as {{'screen': ..., 'diagnosis': ...}}; got {given!r}.")
    if isinstance(given, pd.Series) and given.index.has_duplicates:
        raise ValueError(f"{name} repeats the key {given.index[given.index.duplicated()][0]!r}. Give each once.")
    return dict(given.items())


class Prices:
    """The user's ``costs`` or ``disutilities``. An event that has no price is free."""

    def __init__(self, argument: str, given: Any) -> None:
        self._argument = argument
        self.given = dict[str, Any]()
        for event, price in _entries(argument, given).items():
            name = f"{argument}[{event!r}]"
            if event not in _EVENTS:
                raise ValueError(f"{argument} has the key {event!r}, which is no event. {suggestion(event, _EVENTS)}")
            if event == "diagnosis" and isinstance(price, Mapping | pd.Series):
                each = _entries(name, price)
                self.given[event] = {stage: self._amount(f"{name}[{stage!r}]", own) for stage, own in each.items()}
            else:
                self.given[event] = self._amount(name, price)

    def _amount(self, name: str, value: Any) -> float:
        if not is_number(value) or not 0 <= value < np.inf:
            raise ValueError(f"{name} must be what one event costs: a finite number, 0 or more; got {value!r}.")
        if self._argument == "disutilities" and value > _LIFETIME:
            raise ValueError(f"{name} is {value:g} years, which is more than a life. Money goes in costs=.")
        return float(value)

    def check(self, stages: Sequence[Any], lacking: Mapping[str, str]) -> None:
        """Refuse prices that do not suit a disease. ``lacking`` has the events that it does not count, and the fix."""
        for event, needs in lacking.items():
            if self.given.get(event):
                raise ValueError(f"{self._argument}[{event!r}] needs {needs}. Give that, or leave the key out.")
        self._by_stage(stages)

    def _by_stage(self, stages: Sequence[Any]) -> list[float]:
        name = f"{self._argument}['diagnosis']"
        price = self.given.get("diagnosis", 0.0)
        if not stages and isinstance(price, dict):
            raise ValueError(f"{name} is by stage, but the disease has no stages. Give one number.")
        return by_stage(name, price, stages or [None])

    def of(self, totals: Mapping[str, Floats], stages: Sequence[Any]) -> Floats:
        """The price of all the events in some totals. A false diagnosis costs as much as one in the first stage."""
        diagnosis = self._by_stage(stages)
        price = np.tensordot(diagnosis, totals["discounted_diagnoses"], 1)
        price = price + diagnosis[0] * totals["discounted_false_diagnoses"]
        for event, each in self.given.items():
            if event != "diagnosis" and _EVENTS[event] in totals:
                price = price + each * totals[_EVENTS[event]]
        return np.asarray(price)

    def __str__(self) -> str:
        parts = []
        for event, price in self.given.items():
            by_name = {f"{event} {stage}": own for stage, own in price.items()} if isinstance(price, dict) else {}
            parts += [f"{name} {each:,.10g}" for name, each in (by_name or {event: price}).items()]
        return "; ".join(parts) or "none"
