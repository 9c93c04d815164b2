"""Steps that run on every shard. Each is a pure task, so Dask can run it again if a worker dies."""

import traceback
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from msscreen.data import columns
from msscreen.data.histories import checked_frame, lottery
from msscreen.exceptions import Finding, collected, warn
from msscreen.panel.sharded.messages import by_topic, joined, topic

Result = TypeVar("Result")

_ROWS = 500_000, 2000  # in a shard: the most, and the fewest that are worth another thread
_BYTES_PER_ROW = 200
_TICKET = "msscreen ticket"
_PLACE = "msscreen place"


class Said(NamedTuple):
    found: list[Finding]
    error: str = ""
    lines: tuple[int, ...] = ()  # of the calls that led to it, by which errors are put in the order of their checks


@dataclass(frozen=True)
class Held:
    """What a step left on a worker."""

    value: Any
    rows: int
    report: Said

    def __sizeof__(self) -> int:
        """Dask would otherwise think it cheap to move."""
        return self.rows * _BYTES_PER_ROW


def _attempt(held: Held, own: tuple[Any, ...], step: Callable[..., Any], shared: tuple[Any, ...], stays: bool) -> Held:
    with collected() as found:
        try:
            return Held(step(held.value, *own, *shared), held.rows * stays, Said(found))
        except ValueError as error:
            lines = tuple(line for _, line in traceback.walk_tb(error.__traceback__))
            return Held(None, 0, Said(found, str(error), lines))


def _announce(reports: Sequence[Said]) -> None:
    """Warn and raise as the step would have on the whole cohort."""
    categories = dict(finding for report in reports for finding in report.found)
    for messages in by_topic(message for report in reports for message, _ in report.found).values():
        warn(joined(messages), categories[messages[0]])
    if failed := [report for report in reports if report.error]:
        first = min(failed, key=attrgetter("lines")).error
        raise ValueError(joined(by_topic(report.error for report in failed)[topic(first)]))


def _with_known_categories(data: Any) -> Any:
    """In the order that the partitions give them. Dask would sort them, and so change what a formula means."""
    import dask

    for name in columns.empty_like(data).select_dtypes("category"):
        if not data[name].cat.known:
            kinds = dask.compute(*(part.dtype for part in data[name].to_delayed()))
            kinds = [each for each in kinds if len(each.categories)] or kinds
            if any(each.ordered for each in kinds) and any(each != kinds[0] for each in kinds):
                raise ValueError(
                    f"The partitions differ in the ordered categories of column {name!r}. State them, with "
                    "astype(pd.CategoricalDtype(levels, ordered=True))."
                )
            levels = kinds[0].categories.append([each.categories for each in kinds[1:]]).unique()
            kind = pd.CategoricalDtype(levels, kinds[0].ordered)
            data = data.assign(
                **{name: data[name].map_partitions(_as_kind, kind, meta=pd.Series(name=name, dtype=kind))}
            )
    return data


def _as_kind(values: pd.Series, kind: pd.CategoricalDtype) -> pd.Series:
    return values.cat.set_categories(kind.categories, ordered=kind.ordered)


def _ticketed(part: pd.DataFrame, subject: Hashable, partition_info: dict[str, int] | None = None) -> pd.DataFrame:
    place = np.arange(len(part)) + (max((partition_info or {"number": 0})["number"], 0) << 40)
    return part.assign(**{_TICKET: lottery(part[subject]), _PLACE: place})


def _in_first_order(part: pd.DataFrame) -> Held:
    """The order of rows at one time may matter, and a shuffle does not keep it."""
    return Held(part.sort_values(_PLACE).drop(columns=[_TICKET, _PLACE]), len(part), Said([]))


def _together(function: Callable[..., Result], parts: list[Held], shared: tuple[Any, ...]) -> Held:
    return _attempt(Held([each.value for each in parts], 0, Said([])), (), function, shared, False)


@dataclass(frozen=True)
class Shards:
    client: Any
    futures: list[Any]  # of ``Held``

    @classmethod
    def of(cls, data: Any, subject: Hashable) -> "Shards":
        """A Dask DataFrame as pandas ones."""
        try:
            from distributed import get_client

            client = get_client()
        except (ImportError, ValueError):
            raise ValueError(
                "A Dask DataFrame needs a dask.distributed.Client. Make one first, or pass data.compute()."
            ) from None
        empty = columns.empty_like(data)
        columns.column(empty, subject, "subject")
        if not (rows := len(data)):
            checked_frame(empty)
        count = max(-(-rows // _ROWS[0]), min(sum(client.nthreads().values()), rows // _ROWS[1]))
        ticketed = _with_known_categories(data).map_partitions(_ticketed, subject)
        parts = client.compute(ticketed.shuffle(_TICKET, npartitions=count).to_delayed())
        futures = client.map(_in_first_order, parts, pure=False)
        del parts  # so that the workers can let each go
        sizes = client.gather(client.map(attrgetter("rows"), futures, pure=False))
        return cls(client, [future for future, size in zip(futures, sizes, strict=True) if size])

    def _start(self, step: Callable[..., Any], shared: tuple[Any, ...], own: Sequence[Any] | None, stays: bool) -> Any:
        # Dask would search lists and tuples for its own keys, so the arguments travel inside a function.
        def task(held: Held, mine: Callable[[], tuple[Any, ...]]) -> Held:
            return _attempt(held, mine(), step, shared, stays)

        each = [()] * len(self.futures) if own is None else [(mine,) for mine in own]
        return self.client.map(task, self.futures, [mine.__iter__ for mine in each], key="msscreen", pure=False)

    def then(self, step: Callable[..., Any], *shared: Any) -> "Shards":
        """What a step makes of each shard, left on the workers."""
        futures = self._start(step, shared, None, True)
        _announce(self.client.gather(self.client.map(attrgetter("report"), futures, pure=False)))
        return Shards(self.client, futures)

    def each(self, function: Callable[..., Result], *shared: Any, own: Sequence[Any] | None = None) -> list[Result]:
        """What a function gives for each shard. Its next argument is that shard's ``own``, if there is any."""
        done = self.client.gather(self._start(function, shared, own, False))
        _announce([each.report for each in done])
        return [each.value for each in done]

    def together(self, function: Callable[..., Result], *shared: Any) -> Result:
        """What a function gives for the list of all the shards, on one worker."""
        done = self.client.submit(lambda parts: _together(function, parts, shared), self.futures, pure=False).result()
        _announce([done.report])
        return done.value  # type: ignore[no-any-return]

    def explain(self, error: ValueError, step: Callable[..., Any], *shared: Any) -> ValueError:
        """An error that a step gave on a sample, with the whole cohort's counts if it has any."""
        futures = self._start(step, shared, None, False)
        reports = self.client.gather(self.client.map(attrgetter("report"), futures, pure=False))
        same = by_topic(report.error for report in reports).get(topic(str(error)))
        return ValueError(joined(same, str(error))) if same else error

    def as_frame(self) -> Any:
        """Shards that are pandas tables, as a Dask one."""
        import dask.dataframe

        parts = self.client.map(attrgetter("value"), self.futures, pure=False)
        empty = self.client.submit(lambda part: part.iloc[:0], parts[0], pure=False).result()
        return dask.dataframe.from_delayed(parts, meta=empty)
