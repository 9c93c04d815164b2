"""A value for each shard of a cohort, and the steps that run on them all. A cohort in memory is one shard."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from msscreen.data.histories import Histories

Result = TypeVar("Result")


class Shards(ABC):
    """Each subject lies whole in one shard. A step warns and raises as it would have on the whole cohort."""

    @abstractmethod
    def then(self, step: Callable[..., Any], *shared: Any) -> "Shards":
        """``step(shard, *shared)`` for each shard, left where the shard is."""

    @abstractmethod
    def each(self, function: Callable[..., Result], *shared: Any, own: Sequence[Any] | None = None) -> list[Result]:
        """``function(shard, *shared)`` for each shard. With ``own``, that shard's entry comes before the ``shared``."""

    @abstractmethod
    def together(self, function: Callable[..., Result], *shared: Any) -> Result:
        """``function(shards, *shared)``, for the list of them all."""

    @abstractmethod
    def sampled(self, histories_of: Callable[[Any], Histories], remake: Callable[[pd.DataFrame], Result]) -> Result:
        """The like of a shard, in this process, for a sample of the subjects. ``remake`` makes that of their rows."""

    @abstractmethod
    def explain(self, error: ValueError, step: Callable[..., Any]) -> ValueError:
        """An error that a step gave on a sample, with the whole cohort's counts if it has any."""

    @abstractmethod
    def as_table(self) -> Any:
        """Shards that are pandas tables, as one table."""


@dataclass(frozen=True)
class OneShard(Shards):
    value: Any

    def then(self, step: Callable[..., Any], *shared: Any) -> "OneShard":
        return OneShard(step(self.value, *shared))

    def each(self, function: Callable[..., Result], *shared: Any, own: Sequence[Any] | None = None) -> list[Result]:
        return [function(self.value, *(own or ()), *shared)]

    def together(self, function: Callable[..., Result], *shared: Any) -> Result:
        return function([self.value], *shared)

    def sampled(self, histories_of: Callable[[Any], Histories], remake: Callable[[pd.DataFrame], Result]) -> Any:
        return self.value

    def explain(self, error: ValueError, step: Callable[..., Any]) -> ValueError:
        return error

    def as_table(self) -> Any:
        return self.value
